// The stages of host/imperial.h, with a thread for each country or imperialist.
#pragma once

#include "../kernels/operators/assimilation.h"
#include "team.h"

namespace torchmica::cuda::imperial {

KERNEL void move_countries(const Team& team, const Trials& moved) {
    team.evaluate_together(moved, team.run.countries.count);
    adopt(team.run.task, team.run.countries, moved, team.share());
    Team::wait();
}

// Steps 1 and 2.
KERNEL void init(const Team& team, Memory common) {
    const Run& run = team.run;
    const Trials trials = team.trials(run.countries.count, common);
    team.once([&] { run.key.start(team.job.seed, run.number); });
    sample_countries(run, trials, team.thread, THREADS);
    Team::wait();
    team.once([&] { run.task.put_x0(trials); });
    move_countries(team, trials);
    team.once([&] { begin_empires(run, common); });
}

// Of empire `e`, by one thread.
KERNEL void search_line(const Team& team, Index e, const Trials& start, const Trials& trials) {
    const Run& run = team.run;
    const Task& task = run.task;
    const Index country = run.empires.imperialist[e];
    Memory memory = team.own;
    double *slope = memory.reals(task.n), *jacobian = memory.reals(task.rows() * task.n);
    for (Index j = 0; j < task.n; ++j) {
        start.point(0)[j] = run.countries.point(country)[j];
        slope[j] = task.box(j).high - task.box(j).low;
    }
    team.linearise(start, slope, jacobian, memory);
    steepest_slope(task, run.countries.grade(country).feasible(), start.values_at(0), jacobian, slope);

    LineSearch search(task, run.countries, country, slope);
    search.propose_ladder(widest_side(task), run.key.uniform(LADDER)[e], trials);
    team.evaluate(trials, LADDER_RUNGS);
    if (team.job.settings.keep_feasible) {
        search.take_best_rung(trials);
    } else {
        search.take_ladder(trials);
        double ratio = RUNG_RATIO;
        for (Index zoom = 0; zoom < ZOOMS; ++zoom) {
            search.propose_zoom(ratio = std::pow(ratio, 1.0 / ZOOM_PARTS), trials);
            team.evaluate(trials, ZOOM_POINTS);
            search.take_zoom(trials);
        }
        search.propose_parabola(ratio, trials);
        team.evaluate(trials);
        search.take_parabola(trials);
    }
    search.finish();
}

KERNEL void local_search(const Team& team, Memory common) {
    const Trials start = team.start(common);
    const Trials trials = team.trials(THREADS * LADDER_RUNGS, common).from(team.thread * LADDER_RUNGS);
    team.each(team.run.empires.count, [&](Index e) {
        if (team.run.empires.alive[e]) search_line(team, e, start, trials);
    });
}

// Steps 3 to 5.
KERNEL void mica_step(const Team& team, Memory common) {
    const Run& run = team.run;
    const Settings& settings = team.job.settings;
    const Trials moved = team.trials(run.countries.count, common);
    auto* partners = common.take<Partners>(1);
    Index* members = common.indices(run.countries.count);
    team.once([&] {
        partners->members = members;
        partners->find(run.countries, run.archive);
    });
    assimilate(run.task, run.countries, run.empires, run.archive, *partners, run.key, settings.phi, settings.tau, moved,
               team.own, team.share());
    move_countries(team, moved);
    team.once([&] { archive_and_exchange(run, common); });
    if (team.job.has_gradient) local_search(team, common);
    team.once([&] {
        if (team.job.has_gradient) archive_imperialists(run, common);
        contest(run, settings.sigma, false, settings.reform, common);
        run.key.next();
    });
}

KERNEL void ica_step(const Team& team, Memory common) {
    const Run& run = team.run;
    const Settings& settings = team.job.settings;
    const Trials moved = team.trials(run.countries.count, common);
    assimilate_originally(run.task, run.countries, run.empires, run.key, settings.beta, settings.gamma, moved, team.own,
                          team.share());
    move_countries(team, moved);
    team.once([&] {
        archive_and_exchange(run, common);
        contest(run, settings.sigma, true, false, common);
        run.key.next();
    });
}

KERNEL void run_stage(Stage stage, const Team& team, const Memory& common) {
    if (stage == Stage::IMPERIAL_INIT) init(team, common);
    if (stage == Stage::MICA_STEP) mica_step(team, common);
    if (stage == Stage::ICA_STEP) ica_step(team, common);
}

}  // namespace torchmica::cuda::imperial
