// The parts of the default method's stages that are a GPU's own. Each thread takes one search through all its steps.
#pragma once

#include "../kernels/mica_sqp.h"
#include "team.h"

namespace torchmica::cuda {

// One iteration of every search. The `reports` point into `found` [searches, n].
KERNEL void sqp_step(const Team& team, StepReport* reports, double* found, Memory common) {
    const Run& run = team.run;
    const Index n = run.task.n;
    const Trials start = team.start(common), plain = team.trials(THREADS, common).from(team.thread);
    const Trials arcs = team.trials(THREADS * RUNGS, common), arc = arcs.from(team.thread * RUNGS);
    Memory memory = team.own;
    double *scale = memory.reals(n), *jacobian = memory.reals(run.task.rows() * n);
    SqpStep step(run.task, memory);
    for (Index first = 0; first < run.roles.count; first += THREADS) {
        const Index count = at_most(run.roles.count - first, THREADS), i = first + team.thread;
        if (team.thread < count) {
            step.begin(run.task, run.search(i), start, scale);
            team.linearise(start, scale, jacobian, memory);
            step.propose_step(start, jacobian, plain, memory, NeverHalt());
            team.evaluate(plain);
            step.propose_arc(plain, arc, memory);
        }
        team.evaluate_together(arcs, count * RUNGS);
        team.each(count, [&](Index) { reports[i] = step.finish(start, plain, arc, found + i * n); });
    }
}

KERNEL void dive_all(const Team& team, const Dive* dives, Memory common) {
    const Run& run = team.run;
    const Trials start = team.start(common);
    Memory memory = team.own;
    double *scale = memory.reals(run.task.n), *jacobian = memory.reals(run.task.rows() * run.task.n);
    team.each(run.roles.count, [&](Index i) {
        if (!dives[i].is_wanted) return;
        const Search search = run.search(i);
        search.scale(run.task, scale);
        start.put(0, search.x, run.task.n);
        team.linearise(start, scale, jacobian, memory);
        dive(run.task, run.key, i, search.x, scale, dives[i].must_move, start.values_at(0), jacobian, memory,
             NeverHalt());
    });
}

}  // namespace torchmica::cuda
