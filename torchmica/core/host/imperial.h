// The twins of the stages in methods/imperial.py, mica.py and ica.py.
#pragma once

#include <new>

#include "../kernels/operators/assimilation.h"
#include "../kernels/operators/exchange.h"
#include "block.h"

namespace torchmica::imperial {

// Every country becomes the point that `propose(run, trials)` gives it.
template <class Propose>
void move_countries(const Block& block, Memory& memory, Propose propose) {
    block.try_points(block.runs.front().countries.count, memory, propose,
                     [](const Run& run, const Trials& moved) { adopt(run.task, run.countries, moved); });
}

// Steps 1 and 2.
inline void init(const Block& block, Memory memory) {
    for (const Run& run : block.runs) run.key.start(block.seed(), run.number);
    move_countries(block, memory, [](const Run& run, const Trials& trials) {
        sample_countries(run, trials);
        run.task.put_x0(trials);
    });
    for (const Run& run : block.runs) begin_empires(run, memory);
}

// Collapsed empires are searched too, as the tensor engine must, so that both count the same evaluations.
inline void local_search(const Block& block, bool keep_feasible, Memory memory) {
    const Index n = block.task().n, empires = block.runs.front().empires.count, count = block.size() * empires;
    const auto run_of = [&](Index i) -> const Run& { return block.runs[i / empires]; };
    const auto country = [&](Index i) { return run_of(i).empires.imperialist[i % empires]; };
    const Trials starts = block.trials(count, memory), trials = block.trials(count * LADDER_RUNGS, memory);
    double* slopes = memory.reals(count * n);
    auto* searches = memory.take<LineSearch>(count);
    for (Index i = 0; i < count; ++i) {
        const Column x = run_of(i).countries.point(country(i));
        for (Index j = 0; j < n; ++j) starts.point(i)[j] = x[j];
        starts.values[i] = run_of(i).countries.grade(country(i)).feasible() ? 1 : 0;
    }
    block.steepest_slopes(starts, block.for_each_run(empires), slopes, memory);

    for (Index k = 0, i = 0; k < block.size(); ++k) {
        const Run& run = block.runs[k];
        const double width = widest_side(run.task);
        for (Index e = 0; e < empires; ++e, ++i) {
            new (searches + i) LineSearch(run.task, run.countries, run.empires.imperialist[e], slopes + i * n);
            searches[i].propose_ladder(width, run.key.uniform(LADDER)[e], trials.from(i * LADDER_RUNGS));
        }
    }
    const auto measure = [&](Index each, void (LineSearch::*take)(const Trials&)) {
        block.evaluate(trials, block.for_each_run(empires * each), memory);
        for (Index i = 0; i < count; ++i) (searches[i].*take)(trials.from(i * each));
    };
    measure(LADDER_RUNGS, keep_feasible ? &LineSearch::take_best_rung : &LineSearch::take_ladder);
    if (!keep_feasible) {
        double ratio = RUNG_RATIO;
        for (Index zoom = 0; zoom < ZOOMS; ++zoom) {
            ratio = std::pow(ratio, 1.0 / ZOOM_PARTS);
            for (Index i = 0; i < count; ++i) searches[i].propose_zoom(ratio, trials.from(i * ZOOM_POINTS));
            measure(ZOOM_POINTS, &LineSearch::take_zoom);
        }
        for (Index i = 0; i < count; ++i) searches[i].propose_parabola(ratio, trials.from(i));
        measure(1, &LineSearch::take_parabola);
    }
    for (Index i = 0; i < count; ++i) {
        if (run_of(i).empires.alive[i % empires]) searches[i].finish();
    }
}

// Steps 3 to 5.
inline void mica_step(const Block& block, Memory memory) {
    const Arguments& settings = *block.settings;
    const double phi = settings.number("phi"), tau = settings.number("tau"), sigma = settings.number("sigma");
    const bool reform = settings.flag("reform"), keep_feasible = settings.flag("keep_feasible");
    Memory moving = memory;
    Partners partners = {moving.indices(block.runs.front().countries.count), 0, false};
    move_countries(block, moving, [&](const Run& run, const Trials& moved) {
        partners.find(run.countries, run.archive);
        assimilate(run.task, run.countries, run.empires, run.archive, partners, run.key, phi, tau, moved, moving);
    });
    for (const Run& run : block.runs) {
        exchange(run.countries, run.empires);
        if (block.functions->has_gradient && !keep_feasible) archive_imperialists(run, memory);
    }
    if (block.functions->has_gradient) local_search(block, keep_feasible, memory);
    for (const Run& run : block.runs) end_cycle(run, sigma, false, reform, memory);
}

inline void ica_step(const Block& block, Memory memory) {
    const Arguments& settings = *block.settings;
    const double beta = settings.number("beta"), gamma = settings.number("gamma"), sigma = settings.number("sigma");
    move_countries(block, memory, [&](const Run& run, const Trials& moved) {
        assimilate_originally(run.task, run.countries, run.empires, run.key, beta, gamma, moved, memory);
    });
    for (const Run& run : block.runs) {
        exchange(run.countries, run.empires);
        end_cycle(run, sigma, true, false, memory);
    }
}

}  // namespace torchmica::imperial
