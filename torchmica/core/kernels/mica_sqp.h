// The twins of the stages in methods/default, for a CPU and a GPU alike.
//
// An `Executor` is a `Block` (one CPU thread with several runs) or a `cuda::Team` (many GPU threads with one run). It
// is a range of runs, which all have the shapes of the first. All its threads go through a stage: they divide the work
// with `each`, `once` and `share`, and evaluate with `try_points`. Only `sqp_step` and `dive_all` are written for each
// executor, in host/mica_sqp.h and cuda/mica_sqp.h.
#pragma once

#include "operators/exchange.h"
#include "search/exploration.h"
#include "search/integers.h"
#include "search/launch.h"
#include "search/solvers/sqp.h"

namespace torchmica::mica_sqp {

// Offer `points` to the archive, and end the stage.
template <class Memory>
OUTLINED void offer(const Run& run, const Points& points, const Memory& memory) {
    const Grade<> old = run.archive.grade(0);
    const auto ranked = [&](Index i) {
        return Offer{points.point(i), by_violation(run.task.precision, points.grade(i))};
    };
    update_archive(run.archive, points.count, ranked, memory);
    run.evidence.after(run.task.precision, old, run.archive.grade(0));
    run.key.next();
}

template <class Memory>
OUTLINED void compete(const Run& run, const Memory& memory) {
    compete(run.task, run.countries, run.empires, run.key.uniform(CONTEST), SIGMA, false, memory);
}

// Take evaluated `trials` as new countries, with their empires, their rates and the units of the constraints.
template <class Memory>
KERNEL void populate(const Run& run, const Trials& trials, const Memory& memory) {
    const Index count = run.countries.count;
    spreads(run.task, trials, count, run.units, memory);
    adopt(run.countries, trials, [&](Column values) { return grade_countries(run.task, values, run.units); });
    form_empires(run.task, run.countries, run.empires, run.key.uniform(DEAL), memory);
    const Draws draws = run.key.uniform(RATES);
    for (Index i = 0; i < 2 * count; i += LANES) store(run.rates + i, draws.from(i), 2 * count - i);
}

// Draw new countries. The first ones include the user's points, and the searches and the archive begin from them.
template <class Executor, class Memory>
KERNEL void create_empires(const Executor& executor, bool is_first, Memory memory) {
    const Index count = executor.begin()->countries.count, n = executor.begin()->task.n;
    double* reaches = memory.reals(executor.size() * count * n);
    const auto reach = [&](const Run& run) { return reaches + (&run - executor.begin()) * count * n; };
    const auto propose = [&](const Run& run, const Trials& trials) {
        if (is_first) executor.once([&] { run.key.start(executor.seed(), run.number); });
        executor.each(count,
                      [&](Index i) { scatter(run.task, run.key, i, count, trials.point(i), reach(run) + i * n); });
        if (is_first) executor.once([&] { run.task.put_x0(trials); });
    };
    executor.try_points(count, memory, propose, [&](const Run& run, const Trials& trials) {
        executor.once([&] {
            populate(run, trials, memory);
            if (!is_first) return run.key.next();
            first_searches(run, reach(run), memory);
            clear_archive(run.archive, run.countries.point(0));
            run.evidence.clear();
            offer(run, run.countries, memory);
            run.evidence.clear();  // the first sample does not count as a gain
        });
    });
}

template <class Executor, class Memory>
KERNEL void assimilate(const Executor& executor, Memory memory) {
    const auto propose = [&](const Run& run, const Trials& trials) {
        explore(run.task, run.key, run.countries, run.empires, run.rates, trials, executor.share());
    };
    executor.try_points(executor.begin()->countries.count, memory, propose, [&](const Run& run, const Trials& trials) {
        select_trials(run.task, run.key, run.countries, run.rates, run.units, trials, executor.share());
        executor.wait();
        executor.once([&] {
            exchange(run.countries, run.empires);
            run.key.next();
        });
    });
}

// Call `start(i)` for each search that is `wanted(i)`; a search that has started must no longer be wanted. Only the
// first can claim the best point, so it goes alone and the others go together.
template <class Executor, class Test, class Start>
KERNEL void launch_all(const Executor& executor, const Run& run, Test wanted, Start start) {
    executor.once([&] {
        for (Index i = 0; i < run.roles.count; ++i) {
            if (wanted(i)) return start(i);
        }
    });
    executor.each(run.roles.count, [&](Index i) {
        if (wanted(i)) start(i);
    });
}

// Start the idle searches, move all by `advance(reports, found)`, and end the cycle with the review and the
// competition. The `reports` [runs, searches] may point into `found` [runs, searches, n].
template <class Executor, class Memory, class Advance>
KERNEL void search_and_review(const Executor& executor, Memory& memory, Advance advance, bool competes = true) {
    const Index count = executor.begin()->roles.count;
    for (const Run& run : executor) {
        if (run.task.integers > 0) break;  // `move_integers` has started them
        launch_all(executor, run, [&](Index i) { return run.roles.idle[i]; }, [&](Index i) { launch(run, i); });
    }
    auto* reports = memory.template take<StepReport>(executor.size() * count);
    advance(reports, memory.reals(executor.size() * count * executor.begin()->task.n));
    for (const Run& run : executor) {
        executor.once([&] {
            review(run.task, run.searches, reports, run.roles, run.evidence, run.archive, run.countries, memory);
            if (competes) compete(run, memory);
            run.key.next();
        });
        reports += count;
    }
}

// When all variables are integers, a search has nothing to move, so its point is only evaluated.
template <class Executor, class Memory>
KERNEL void evaluate_searches(const Executor& executor, StepReport* reports, Memory memory) {
    const Index count = executor.begin()->roles.count;
    const auto propose = [&](const Run& run, const Trials& trials) {
        executor.each(count, [&](Index i) { trials.put(i, run.search(i).x, run.task.n); });
    };
    executor.try_points(count, memory, propose, [&](const Run& run, const Trials& trials) {
        executor.each(count,
                      [&](Index i) { reports[i] = evaluate_only(run.task, run.search(i), trials.values_at(i)); });
        reports += count;
    });
}

template <class Executor, class Memory>
KERNEL void step(const Executor& executor, Memory memory) {
    const bool only_integers = executor.begin()->task.integers == executor.begin()->task.n;
    search_and_review(executor, memory, [&](StepReport* reports, double* found) {
        only_integers ? evaluate_searches(executor, reports, memory) : sqp_step(executor, reports, found, memory);
    });
}

// Searches that have ended, or are blocked and do not lead, start again with other integers.
template <class Executor, class Memory>
KERNEL void move_integers(const Executor& executor, Memory memory) {
    const Index count = executor.begin()->roles.count;
    auto* const dives = memory.template take<Dive>(executor.size() * count);
    for (const Run& run : executor) {
        const Roles& roles = run.roles;
        Dive* own = dives + (&run - executor.begin()) * count;
        executor.each(count, [&](Index i) { own[i] = {false, false}; });
        const auto is_free = [&](Index i) { return roles.idle[i] || (roles.blocked[i] && !roles.leading[i]); };
        launch_all(executor, run, is_free, [&](Index i) {
            own[i].must_move = launch(run, i).seen;
            own[i].is_wanted = !roles.leading[i];
        });
    }
    dive_all(executor, dives, memory);
    for (const Run& run : executor) executor.once([&] { run.key.next(); });
}

template <class Executor, class Memory>
KERNEL void try_neighbours(const Executor& executor, Memory memory) {
    const Points points = make_points(memory, neighbour_count(executor.begin()->task), executor.begin()->task.n);
    const auto propose = [&](const Run& run, const Trials& trials) {
        executor.once([&] { neighbours(run.task, run.key, run.archive.point(0), trials); });
    };
    executor.try_points(points.count, memory, propose, [&](const Run& run, const Trials& trials) {
        adopt(run.task, points, trials, executor.share());
        executor.wait();
        executor.once([&] { offer(run, points, memory); });
    });
}

// Any stage but those of Newton's method and of the trust region, which only the host has.
template <class Executor, class Memory>
KERNEL void run_stage(Stage stage, const Executor& executor, const Memory& memory) {
    if (stage == Stage::MICASQP_INIT || stage == Stage::RESTART)
        return create_empires(executor, stage == Stage::MICASQP_INIT, memory);
    if (stage == Stage::ASSIMILATE) return assimilate(executor, memory);
    if (stage == Stage::STEP) return step(executor, memory);
    if (stage == Stage::MOVE_INTEGERS) return move_integers(executor, memory);
    if (stage == Stage::TRY_NEIGHBOURS) return try_neighbours(executor, memory);
    for (const Run& run : executor) {  // the other stages evaluate nothing
        executor.once([&] {
            if (stage == Stage::REGROUP) regroup(run, executor.old_searches(), memory);
            if (stage == Stage::COUNT_LONG_ERA) ++*run.evidence.eras_without_gain;
            if (stage == Stage::STEP_WITHOUT_GRADIENT) {
                compete(run, memory);
                offer(run, run.countries, memory);
            }
        });
    }
}

}  // namespace torchmica::mica_sqp
