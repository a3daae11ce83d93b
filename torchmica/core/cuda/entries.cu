// The kernels that core/gpu.py launches. One launch takes every run through all the cycles of a plan.
#define TORCHMICA_PITCH 32
#include "imperial.h"
#include "mica_sqp.h"

namespace torchmica::cuda {

namespace {

// Each block takes its runs one after another, in its own part of `scratch`.
template <void (*RUN_STAGE)(Stage, const Team&, const Memory&)>
KERNEL void advance(const Job& job, double* scratch) {
    const ScratchSizes& sizes = job.scratch;
    const Index thread = threadIdx.x;
    double *common = scratch + blockIdx.x * sizes.total(), *arrays = common + sizes.common;
    double *vectors = arrays + THREADS * sizes.own, *slots = vectors + THREADS * sizes.own;
    for (Index k = blockIdx.x; k < job.runs.count; k += gridDim.x) {
        const Team team = {
            job, job.runs[k], thread, slots + thread, {arrays + thread * sizes.own, sizes.own, vectors + thread}};
        const Stage* stage = job.plan.stages;
        for (Index number = 0; number < job.plan.count && job.log.status[team.run.row] == RUNNING; ++number) {
            const Cycle& cycle = job.plan.cycles[number];
            Team::wait();  // all must have read the status before one writes it
            for (Index left = cycle.stages; left > 0; --left) RUN_STAGE(*stage++, team, Memory(common, sizes.common));
            team.once([&] {
                if (job.log.record_cycle(team.run, cycle) == RUNNING && number + 1 == job.plan.count)
                    job.log.save_archive(team.run);
            });
        }
    }
}

}  // namespace

extern "C" __global__ void __launch_bounds__(THREADS)
    advance_imperial(const __grid_constant__ Job job, double* scratch) {
    advance<imperial::run_stage>(job, scratch);
}

extern "C" __global__ void __launch_bounds__(THREADS)
    advance_mica_sqp(const __grid_constant__ Job job, double* scratch) {
    advance<mica_sqp::run_stage>(job, scratch);
}

}  // namespace torchmica::cuda
