// The twin of search/integers.py: a dive on the linearised problem, and neighbours of the best point.
#pragma once

#include "solvers/bfgs.h"
#include "solvers/subproblem.h"

namespace torchmica {

// Whether a search is to dive, and whether one of its integers must then change.
struct Dive {
    bool is_wanted, must_move;
};

// The draws of one search.
struct DiveDraws {
    Draws draws;
    Index first, n;

    KERNEL double priority(Index j) const { return draws[first + j]; }
    KERNEL double threshold(Index j) const { return draws[first + n + j]; }
    KERNEL double hold(Index j) const { return draws[first + 2 * n + j]; }
    KERNEL double jitter(Index j) const { return draws[first + 3 * n + j]; }
    KERNEL double far() const { return draws[first + 4 * n]; }
    KERNEL double stiff() const { return draws[first + 4 * n + 1]; }
    KERNEL double share() const { return draws[first + 4 * n + 2]; }
    KERNEL double upward() const { return draws[first + 4 * n + 3]; }
};

KERNEL bool is_free_integer(const Task& task, Index j) { return task.is_integer[j] && task.high[j] > task.low[j]; }

// Draw the `bounds` of a dive's step: how far the integers may go, which of them stay, and which is forced to move.
KERNEL void neighbourhood(const Task& task, const double* x, bool must_move, const DiveDraws& draws,
                          const StepBounds& bounds) {
    double greatest = 0;
    for (Index j = 0; j < task.n; ++j)
        greatest = is_free_integer(task, j) ? at_least(greatest, draws.hold(j)) : greatest;
    for (Index j = 0; j < task.n; ++j) {
        const bool integer = is_free_integer(task, j), moving = integer && must_move;
        const double below = task.low[j] - x[j], above = task.high[j] - x[j], scale = bounds.scale[j];
        double radius =
            integer && scale != 1 ? at_least(nearest(std::pow(scale, draws.far() * draws.far())), 1.0) : scale;
        if (moving && draws.hold(j) < MOST_HELD * (2 * draws.share() - 1)) radius = 0;
        bounds.below[j] = at_least(below, -radius);
        bounds.above[j] = at_most(above, radius);
        if (moving && draws.hold(j) == greatest) {
            bounds.below[j] = bounds.above[j] = (draws.upward() < 0.5 || below == 0) && above > 0 ? 1.0 : -1.0;
        }
    }
}

// Fix a share of the integers whose `step` is fractional, with `left` rounds to go. Tells whether there were any.
template <class Memory>
KERNEL bool round_some(const Task& task, const DiveDraws& draws, Index left, const StepBounds& bounds, double* step,
                       Memory memory) {
    Index *fractional = memory.indices(task.n), count = 0;
    for (Index j = 0; j < task.n; ++j) {
        if (is_free_integer(task, j) && absolute(step[j] - nearest(step[j])) > WHOLE_ENOUGH) fractional[count++] = j;
    }
    sort(fractional, count, [&](Index a, Index b) { return draws.priority(a) < draws.priority(b); });
    for (Index rank = 0; rank * left < count; ++rank) {
        const Index j = fractional[rank];
        const double rounded = round_down(step[j] + (left > 1 ? draws.threshold(j) : 0.5));
        step[j] = bounds.below[j] = bounds.above[j] = clamp(rounded, bounds.below[j], bounds.above[j]);
    }
    return count > 0;
}

// Move `x` [n] of search number i, which has the `values` and the `jacobian`. If it `must_move`, one integer changes.
template <class Memory, class Halt>
KERNEL void dive(const Task& task, const Key& key, Index i, double* x, double* scale, bool must_move, Column values,
                 const double* jacobian, Memory memory, Halt halt) {
    const Index n = task.n;
    const DiveDraws draws = {key.uniform(DIVE), i * (4 * n + 4), n};
    const StepBounds bounds = {memory.reals(n), memory.reals(n), scale};
    double *hessian = memory.reals(n * n), *step = memory.reals(n);
    Linearisation model = make_linearisation(task, memory);
    Subproblem subproblem(task, memory);
    linear_model(task, values, jacobian, model);
    for (Index j = 0; j < n; ++j) model.gradient[j] *= 1 - JITTER + 2 * JITTER * draws.jitter(j);
    diagonal_hessian(n, model.gradient, scale, std::pow(10.0, CURVATURE_DECADES * draws.stiff() + FLATTEST_DECADE),
                     hessian);
    neighbourhood(task, x, must_move, draws, bounds);
    subproblem.scale_model(model, model.c, hessian, bounds, INFINITE);
    for (Index left = at_most(1 + (task.integers + 1) / 2, MOST_ROUNDS); left > 0; --left) {
        subproblem.solve(model, model.c, hessian, bounds, DIVE_PENALTY, step, halt);
        if (!round_some(task, draws, left, bounds, step, memory)) break;
    }
    for (Index j = 0; j < n; ++j) x[j] = task.confine(j, x[j] + step[j]);
}

KERNEL Index neighbour_count(const Task& task) { return at_most(2 * task.n * task.n, MOST_NEIGHBOURS); }

// Points near `best`, made by a few steps of -1, 0 or 1 along random axes.
KERNEL void neighbours(const Task& task, const Key& key, Column best, const Trials& trials) {
    const Draws draws = key.uniform(NEIGHBOURS);
    const Index count = neighbour_count(task);
    for (Index j = 0; j < task.n; ++j) fill(trials.axis(j), best[j], count);
    for (Index i = 0; i < count; ++i) {
        Index axes[NEIGHBOUR_STEPS];
        for (Index k = 0; k < NEIGHBOUR_STEPS; ++k) {
            const Index place = 2 * (i * NEIGHBOUR_STEPS + k);
            axes[k] = index_below(task.n, draws[place]);
            trials.axis(axes[k])[i] += static_cast<double>(index_below(3, draws[place + 1]) - 1);
        }
        for (const Index j : axes) trials.axis(j)[i] = task.confine(j, trials.axis(j)[i]);
    }
}

}  // namespace torchmica
