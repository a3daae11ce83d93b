// The twin of search/exploration.py: assimilation that keeps exploring, for the default method.
#pragma once

#include "../operators/empires.h"

namespace torchmica {

// The two rates for the trials of the countries from `first` on: their `rates` [2, count], or sometimes new draws.
KERNEL void trial_rates(Draws draws, const double* rates, Index first, Index count, Real* found) {
    for (Index k = 0; k < 2; ++k) {
        const Real old = load(rates + k * count + first, count - first);
        found[k] = draws.from(k * count + first) < RENEWAL ? draws.from((2 + k) * count + first) : old;
    }
}

KERNEL void explore(const Task& task, const Key& key, const Points& countries, const Empires& empires,
                    const double* rates, const Trials& trials, Share share = {}) {
    const Index count = countries.count;
    const Draws draws = key.uniform(EXPLORE);
    for (Index first = share.first; first < count; first += share.step) {
        Real own[2];
        trial_rates(draws, rates, first, count, own);
        const Real weight = LEAST_DIFFERENCE + (1 - LEAST_DIFFERENCE) * own[0];
        const Real forced = round_down(draws.from(7 * count + first) * static_cast<double>(task.n));
        Index leaders[LANES], others[3][LANES];
        empires.leaders_from(first, count, leaders);
        for (Index other = 0; other < 3; ++other) {
            const Real lots = draws.from((4 + other) * count + first);
            for (Index k = 0; k < LANES; ++k) others[other][k] = index_below(count, lane(lots, k));
        }
        for (Index j = 0; j < task.n; ++j) {
            const double* axis = countries.axis(j);
            const Real x = load(axis + first, count - first), base = gather(axis, others[0]);
            const Real pulled = base + PULL * (gather(axis, leaders) - base);
            const Real moved = pulled + weight * (gather(axis, others[1]) - gather(axis, others[2]));
            const Real inside = clamp(moved, task.low[j], task.high[j]);
            const Real trial = task.is_integer[j] ? inside : (inside == moved ? inside : (x + inside) * 0.5);
            const auto changes = draws.from((8 + j) * count + first) < own[1] || forced == static_cast<double>(j);
            store(trials.axis(j) + first, task.confine(j, changes ? trial : x));
        }
    }
}

// Countries are ranked with each constraint divided by its entry of `units` [m], and must meet g <= 0 exactly.
KERNEL Grade<Real> grade_countries(const Task& task, Column values, const double* units) {
    return task.grade<Real>(
        values, [&](Index i, Real size) { return (i < task.n_ineq ? size : size - task.tolerance[i]) / units[i]; });
}

// Each country takes its evaluated trial, and the rates that made it, if that is no worse.
KERNEL void select_trials(const Task& task, const Key& key, const Points& countries, double* rates, const double* units,
                          const Trials& trials, Share share = {}) {
    const Index count = countries.count;
    for (Index first = share.first; first < count; first += share.step) {
        const Grade<Real> old = countries.grades_from(first),
                          trial = grade_countries(task, trials.values_at(first), units);
        const auto stays = old.beats(trial);
        if (!any(!stays)) continue;
        const auto replace = [&](double* kept, Real offered) {
            store(kept + first, stays ? load(kept + first, count - first) : offered, count - first);
        };
        Real own[2];
        trial_rates(key.uniform(EXPLORE), rates, first, count, own);
        for (Index k = 0; k < 2; ++k) replace(rates + k * count, own[k]);
        for (Index j = 0; j < task.n; ++j) replace(countries.axis(j), load(trials.axis(j) + first));
        replace(countries.f, trial.f);
        replace(countries.infeasibility, trial.infeasibility);
        replace(countries.violation, trial.violation);
    }
}

// The interquartile range of each constraint over `count` evaluated trials.
template <class Memory>
KERNEL void spreads(const Task& task, const Trials& trials, Index count, double* units, Memory memory) {
    double* sizes = memory.reals(count);
    for (Index i = 0; i < task.m(); ++i) {
        for (Index k = 0; k < count; ++k) sizes[k] = finite_or_zero(task.residual(i, trials.values_at(k)[1 + i]));
        sort(sizes, count, [](double a, double b) { return a < b; });
        double spread = task.precision.round(sizes[3 * (count / 4)] - sizes[count / 4]);
        spread = spread > 0 ? spread : largest_size(sizes, count);
        units[i] = spread > 0 ? spread : 1.0;
    }
}

}  // namespace torchmica
