// Taking a batch of runs through the cycles that Python has planned, and keeping their standings.
#pragma once

#include "../cuda/job.h"
#include "../runtime/workers.h"
#include "imperial.h"
#include "newton_stages.h"
#include "trust_region.h"

namespace torchmica {

// The countries or searches in a block: enough to fill the lanes, and few enough to stay in the cache.
constexpr Index BLOCK_COUNTRIES = 320, BLOCK_SEARCHES = 16;

constexpr bool is_operator(Stage stage) { return stage >= Stage::MICA_ASSIMILATE; }
constexpr bool is_default(Stage stage) { return stage >= Stage::MICASQP_INIT && !is_operator(stage); }
constexpr bool is_newton(Stage stage) { return stage >= Stage::STEP_AND_FINISH && !is_operator(stage); }

inline void run_stage(Stage stage, const Block& block, const Memory& memory) {
    if (is_operator(stage)) return imperial::run_operator(stage, block, memory);
    if (stage == Stage::IMPERIAL_INIT) return imperial::init(block, memory);
    if (stage == Stage::MICA_STEP) return imperial::mica_step(block, memory);
    if (stage == Stage::ICA_STEP) return imperial::ica_step(block, memory);
    if (stage == Stage::TRUST_REGION) return trust_region_cycle(block, memory);
    if (stage == Stage::STEP_AND_FINISH) return mica_sqp::step_and_finish(block, memory);
    if (stage == Stage::NEWTON_STEP) return mica_sqp::newton_step(block, memory);
    if (stage == Stage::BRANCH) return mica_sqp::branch(block, memory);
    mica_sqp::run_stage(stage, block, memory);
}

class Cycles {
   public:
    explicit Cycles(const Arguments& given)
        : given_(given),
          runs_(read_runs(given)),
          functions_{given.address<const Recording*>("recording"), given.address<Functions::Callback>("callback"),
                     given.flag("has_gradient"), given.flag("by_differences")},
          count_(given.length<Cycle>("cycles")),
          cycles_(given.array<Cycle>("cycles", {count_})),
          stages_(given.indices("stages", {given.length<Index>("stages")}, static_cast<Index>(Stage::COUNT))),
          log_{read_points(given, "standings.archive", runs_.total, SLOTS, runs_.first.task.n),
               given.array<Index>("standings.status", {runs_.total}),
               given.array("history", {given.count("records"), runs_.total, 3}),
               runs_.total,
               given.number("target"),
               given.count("widest")},
          max_evals_(given.number("max_evals")) {
        check_plan();
        check_functions();
    }

    void run(Cancellation& cancellation) const {
        std::vector<Index> live;
        for (Index k = 0; k < runs_.count; ++k) {
            if (log_.status[runs_.rows[k]] == RUNNING) live.push_back(k);
        }
        const auto runs = static_cast<Index>(live.size());
        const Index threads = given_.count("threads", 1), size = block_size(runs, threads);
        share_out((runs + size - 1) / size, threads, cancellation, [&](Index number, const Memory& memory) {
            if (cancellation.is_cancelled()) return;
            Block block = {&given_, &functions_, &cancellation, log_.target, 0.0, {}};
            for (Index k = number * size; k < std::min(runs, (number + 1) * size); ++k)
                block.runs.push_back(runs_[live[k]]);
            try {
                run_block(block, memory);
            } catch (const Cancelled&) {  // NOLINT(bugprone-empty-catch): Python raises it, after the runs are saved
            }
            for (const Run& run : block.runs) log_.save_archive(run);
        });
    }

    // Describe the same work for a GPU, which already holds the arrays and a copy of the plan.
    cuda::Job job() const {
        const Index stages = given_.length<Index>("stages");
        const auto setting = [&](const char* name) { return given_.has(name) ? given_.number(name) : 0.0; };
        cuda::Job job = {};
        job.runs = runs_;
        job.log = log_;
        job.plan = {given_.array<Cycle>("gpu.cycles", {count_}), count_, given_.array<Stage>("gpu.stages", {stages})};
        job.values = read_program("gpu.values");
        job.slopes = read_program("gpu.slopes");
        job.has_gradient = functions_.has_gradient;
        job.by_differences = functions_.by_differences;
        job.settings = {setting("method.phi"),
                        setting("method.tau"),
                        setting("method.sigma"),
                        setting("method.beta"),
                        setting("method.gamma"),
                        setting("method.reform") != 0,
                        setting("method.keep_feasible") != 0};
        for (Index k = 0; k < stages; ++k) {
            const auto stage = static_cast<Stage>(stages_[k]);
            if (stage >= Stage::TRUST_REGION) Arguments::refuse("stages", "are not all for a GPU");
            if (stage == Stage::REGROUP) job.old = read_old_searches(given_, runs_.first.task);
            if (stage == Stage::IMPERIAL_INIT || stage == Stage::MICASQP_INIT)
                copy(job.seed, read_seed(given_, runs_.first), 2);
        }
        job.scratch = cuda::scratch_sizes(runs_.first, given_.count("gpu.slots", 1));
        return job;
    }

   private:
    cuda::Program read_program(const char* name) const {
        const Index count = given_.length<Instruction>(name);
        return {given_.array<Instruction>(name, {count}), count};
    }

    Index block_size(Index runs, Index threads) const {
        if (functions_.recording == nullptr) return std::max<Index>(runs, 1);
        const Run& shapes = runs_.first;
        const Index runs_to_fill =
            shapes.roles.count > 0 ? BLOCK_SEARCHES / shapes.roles.count : BLOCK_COUNTRIES / shapes.countries.count;
        return std::max<Index>(std::min(runs_to_fill, runs / threads), 1);
    }

    void run_block(Block& block, const Memory& memory) const {
        const Index* stage = stages_;
        for (const Cycle* cycle = cycles_; cycle != cycles_ + count_ && !block.runs.empty(); ++cycle) {
            if (cycle != cycles_ && block.cancellation->is_cancelled()) break;
            block.allowance = max_evals_ - static_cast<double>(cycle->counts[1]) -
                              static_cast<double>(block.task().n) * static_cast<double>(cycle->counts[2]);
            for (Index k = 0; k < cycle->stages; ++k) run_stage(static_cast<Stage>(*stage++), block, memory);
            const auto finishes = [&](const Run& run) { return log_.record_cycle(run, *cycle) != RUNNING; };
            block.runs.erase(std::remove_if(block.runs.begin(), block.runs.end(), finishes), block.runs.end());
        }
    }

    void check_plan() const {
        Index left = given_.length<Index>("stages");
        for (Index k = 0; k < left; ++k) {
            const auto stage = static_cast<Stage>(stages_[k]);
            const bool is_dense =
                stage == Stage::STEP || stage == Stage::TRUST_REGION || stage == Stage::STEP_AND_FINISH;
            if (is_default(stage) && runs_.first.roles.count == 0) Arguments::refuse("stages", "need searches");
            if (is_newton(stage) && functions_.recording == nullptr) Arguments::refuse("stages", "need a recording");
            if (is_dense && runs_.first.task.is_sparse) Arguments::refuse("stages", "need matrices");
        }
        for (const Cycle* cycle = cycles_; cycle != cycles_ + count_; ++cycle) {
            const bool fits = cycle->stages >= 0 && cycle->stages <= left && cycle->record < given_.count("records");
            if (!fits) Arguments::refuse("cycles", "holds an index out of range");
            left -= cycle->stages;
        }
    }

    void check_functions() const {
        const Recording* recording = functions_.recording;
        const Task& task = runs_.first.task;
        if (recording == nullptr) {
            if (functions_.callback == nullptr) Arguments::refuse("callback", "is missing");
        } else if (!recording->fits(task) || recording->param_count() != runs_.param_count ||
                   (functions_.has_gradient && !functions_.by_differences && !recording->has_jacobian())) {
            Arguments::refuse("recording", "is of another problem");
        }
    }

    const Arguments& given_;
    Runs runs_;
    Functions functions_;
    Index count_;
    const Cycle* cycles_;
    const Index* stages_;
    RunLog log_;
    double max_evals_;
};

}  // namespace torchmica
