// The dense stages of host/mica_sqp.h, with a thread for each country or search.
#pragma once

#include "../kernels/operators/exchange.h"
#include "../kernels/search/solvers/sqp.h"
#include "team.h"

namespace torchmica::cuda::mica_sqp {

// A launch is short, and cannot be halted.
struct Never {
    KERNEL bool operator()() const { return false; }
};

// The first countries come with the user's points and with the searches.
KERNEL void create_empires(const Team& team, bool is_first, Memory common) {
    const Run& run = team.run;
    const Index count = run.countries.count, n = run.task.n;
    const Trials trials = team.trials(count, common);
    double* reach = common.reals(count * n);
    if (is_first) team.once([&] { run.key.start(team.job.seed, run.number); });
    team.each(count, [&](Index i) { scatter(run.task, run.key, i, count, trials.point(i), reach + i * n); });
    if (is_first) team.once([&] { run.task.put_x0(trials); });
    team.evaluate_together(trials, count);
    team.once([&] {
        populate(run, trials, common);
        is_first ? begin_searches(run, reach, common) : run.key.next();
    });
}

KERNEL void assimilate(const Team& team, Memory common) {
    const Run& run = team.run;
    const Trials trials = team.trials(run.countries.count, common);
    explore(run.task, run.key, run.countries, run.empires, run.rates, trials, team.share());
    team.evaluate_together(trials, run.countries.count);
    select_trials(run.task, run.key, run.countries, run.rates, run.units, trials, team.share());
    Team::wait();
    team.once([&] {
        exchange(run.countries, run.empires);
        run.key.next();
    });
}

// Start the searches that are `wanted` again, and note in `seen` which start where one has been. Only the first can
// claim the best point, so it goes alone and the others together.
KERNEL void launch_all(const Team& team, const bool* wanted, bool* seen) {
    const Run& run = team.run;
    Index first = 0;
    while (first < run.roles.count && !wanted[first]) ++first;
    if (first == run.roles.count) return;
    team.once([&] { seen[first] = launch(run, first).seen; });
    team.each(run.roles.count, [&](Index i) {
        if (i > first && wanted[i]) seen[i] = launch(run, i).seen;
    });
}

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
            step.propose_step(start, jacobian, plain, memory, Never());
            team.evaluate(plain);
            step.propose_arc(plain, arc, memory);
        }
        team.evaluate_together(arcs, count * RUNGS);
        team.each(count, [&](Index) { reports[i] = step.finish(start, plain, arc, found + i * n); });
    }
}

KERNEL void evaluate_only(const Team& team, StepReport* reports, Memory common) {
    const Run& run = team.run;
    const Trials point = team.trials(THREADS, common).from(team.thread);
    team.each(run.roles.count, [&](Index i) {
        for (Index j = 0; j < run.task.n; ++j) point.point(0)[j] = run.search(i).x[j];
        team.evaluate(point);
        reports[i] = evaluate_only(run.task, run.search(i), point.values_at(0));
    });
}

KERNEL void step(const Team& team, Memory common) {
    const Run& run = team.run;
    const Index count = run.roles.count;
    bool *wanted = common.flags(count), *seen = common.flags(count);
    auto* reports = common.take<StepReport>(count);
    double* found = common.reals(count * run.task.n);
    team.each(count, [&](Index i) { wanted[i] = run.task.integers == 0 && run.roles.idle[i]; });
    launch_all(team, wanted, seen);
    run.task.integers == run.task.n ? evaluate_only(team, reports, common) : sqp_step(team, reports, found, common);
    team.once([&] { end_cycle(run, reports, common); });
}

KERNEL void move_integers(const Team& team, Memory common) {
    const Run& run = team.run;
    const Index count = run.roles.count, n = run.task.n;
    bool *wanted = common.flags(count), *seen = common.flags(count);
    const Trials start = team.start(common);
    Memory memory = team.own;
    double *scale = memory.reals(n), *jacobian = memory.reals(run.task.rows() * n);
    team.each(count, [&](Index i) { wanted[i] = is_free(run.roles, i); });
    launch_all(team, wanted, seen);
    team.each(count, [&](Index i) {
        if (!wanted[i] || run.roles.leading[i]) return;
        const Search search = run.search(i);
        search.scale(run.task, scale);
        for (Index j = 0; j < n; ++j) start.point(0)[j] = search.x[j];
        team.linearise(start, scale, jacobian, memory);
        dive(run.task, run.key, i, search.x, scale, seen[i], start.values_at(0), jacobian, memory, Never());
    });
    team.once([&] { run.key.next(); });
}

KERNEL void try_neighbours(const Team& team, Memory common) {
    const Run& run = team.run;
    const Points points = make_points(common, neighbour_count(run.task), run.task.n);
    const Trials trials = team.trials(points.count, common);
    team.once([&] { neighbours(run.task, run.key, run.archive.point(0), trials); });
    team.evaluate_together(trials, points.count);
    adopt(run.task, points, trials, team.share());
    Team::wait();
    team.once([&] { offer(run, points, common); });
}

KERNEL void run_stage(Stage stage, const Team& team, const Memory& common) {
    const Run& run = team.run;
    if (stage == Stage::INIT || stage == Stage::RESTART) create_empires(team, stage == Stage::INIT, common);
    if (stage == Stage::ASSIMILATE) assimilate(team, common);
    if (stage == Stage::STEP) step(team, common);
    if (stage == Stage::MOVE_INTEGERS) move_integers(team, common);
    if (stage == Stage::TRY_NEIGHBOURS) try_neighbours(team, common);
    if (stage == Stage::REGROUP) team.once([&] { regroup(run, team.job.old, common); });
    if (stage == Stage::COUNT_LONG_ERA) team.once([&] { ++*run.evidence.eras_without_gain; });
    if (stage == Stage::STEP_WITHOUT_GRADIENT) {
        team.once([&] {
            compete(run, common);
            offer(run, run.countries, common);
        });
    }
}

}  // namespace torchmica::cuda::mica_sqp
