// Calls every kernel from device code, so that CUDA's compiler checks it. It is never run.
#include "kernels/assimilation.h"
#include "kernels/competition.h"
#include "kernels/exchange.h"
#include "kernels/exploration.h"
#include "kernels/integers.h"
#include "kernels/kkt.h"
#include "kernels/launch.h"
#include "kernels/ledger.h"
#include "kernels/local_search.h"
#include "kernels/sqp.h"
#include "kernels/stopping.h"
#include "kernels/tape.h"

using namespace torchmica;

struct Memory {
    double* next;

    template <class T>
    KERNEL T* take(Index count) {
        T* taken = reinterpret_cast<T*>(next);
        next += (count * sizeof(T) + 7) / 8;
        return taken;
    }
    KERNEL double* reals(Index count) { return take<double>(count); }
    KERNEL Real* vectors(Index count) { return take<Real>(count); }
    KERNEL Index* indices(Index count) { return take<Index>(count); }
    KERNEL bool* flags(Index count) { return take<bool>(count); }
};

__global__ void published(Task task, Key key, Points countries, Empires empires, Points archive, Trials trials,
                          double* x, Memory memory) {
    form_empires(task, countries, empires, key.uniform(DEAL), memory);
    assimilate(task, countries, empires, archive, key, x[0], x[1], trials, memory);
    assimilate_originally(task, countries, empires, key, x[0], x[1], trials, memory);
    adopt(task, countries, trials);
    exchange(countries, empires);
    difference_stencil(task, countries.point(0), x, trials);
    differences(task, trials, trials.values_at(0), x);
    steepest_slope(task, true, trials.values_at(0), x, x);
    LineSearch search(task, countries, 0, x);
    search.propose_ladder(x[0], x[1], trials);
    search.take_best_rung(trials);
    search.take_ladder(trials);
    search.propose_zoom(x[0], trials);
    search.take_zoom(trials);
    search.propose_parabola(x[0], trials);
    search.take_parabola(trials);
    search.finish();
    compete(task, countries, empires, key.uniform(CONTEST), x[0], false, memory);
    update_archive(archive, countries, memory);
}

__global__ void by_default(Task task, Key key, Points countries, Empires empires, Points archive, Search search,
                           Roles roles, Evidence evidence, Trials trials, double* x, Memory memory) {
    const auto halt = [] { return false; };
    spreads(task, trials, countries.count, x, memory);
    first_searches(task, countries, x, search, roles, memory);
    explore(task, key, countries, empires, x, trials);
    select_trials(task, key, countries, x, x, trials);
    launch(task, key, countries, empires, archive, search, roles, evidence, 0);
    regroup(task, search, roles, search, roles, memory);
    dive(task, key, 0, search.x, x, true, trials.values_at(0), x, memory, halt);
    neighbours(task, key, archive.point(0), trials);
    SqpStep step(task, memory);
    step.begin(task, search, trials, x);
    step.propose_step(trials, x, trials, memory, halt);
    step.propose_arc(trials, trials, memory);
    const StepReport reports[] = {step.finish(trials, trials, trials, x),
                                  evaluate_only(task, search, trials.values_at(0))};
    review(task, search, reports, roles, evidence, archive, countries, memory);
    *search.age = judge(task, archive, has_converged(archive, roles, evidence, 64), x[0]);
}

__global__ void functions(Task task, const Instruction* program, Index count, Ports ports, Kkt kkt, double* x,
                          Memory memory) {
    replay<1>(program, count, ports, x);
    kkt_at(task, x, x, x, kkt, memory);
}
