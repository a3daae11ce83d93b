// The twin of search/searches.py: the state of one local search, and what an iteration tells of it.
#pragma once

#include "model.h"

namespace torchmica {

struct Search {
    double *x, *previous, *reach;   // [n]
    double* hessian;                // [n, n]
    double* slope;                  // [n]
    double *multipliers, *weights;  // [rows]
    double *radius, *penalty, *objective_scale;
    Index *age, *stalls;
    bool *avoids_bounds, *restoring;

    // The one that lies `i` places on.
    KERNEL Search next(const Task& task, Index i) const {
        const Index n = task.n, rows = side_count(task);
        return {x + i * n,
                previous + i * n,
                reach + i * n,
                hessian + i * task.hessian_size(),
                slope + i * n,
                multipliers + i * rows,
                weights + i * rows,
                radius + i,
                penalty + i,
                objective_scale + i,
                age + i,
                stalls + i,
                avoids_bounds + i,
                restoring + i};
    }

    // Begin anew, from the `x`, `previous` and `reach` that it has been given.
    KERNEL void start(const Task& task, bool restores) const {
        fill(hessian, 0, task.hessian_size());
        fill(slope, 0, task.n);
        fill(multipliers, 0, side_count(task));
        fill(weights, 0, side_count(task));
        *radius = 1;
        *penalty = FIRST_PENALTY;
        *objective_scale = INFINITE;
        *age = *stalls = 0;
        *avoids_bounds = false;
        *restoring = restores;
    }

    KERNEL void take_over(const Task& task, const Search& other) const {
        copy(x, other.x, task.n);
        copy(previous, other.previous, task.n);
        copy(reach, other.reach, task.n);
        copy(hessian, other.hessian, task.hessian_size());
        copy(slope, other.slope, task.n);
        copy(multipliers, other.multipliers, side_count(task));
        copy(weights, other.weights, side_count(task));
        *radius = *other.radius;
        *penalty = *other.penalty;
        *objective_scale = *other.objective_scale;
        *age = *other.age;
        *stalls = *other.stalls;
        *avoids_bounds = *other.avoids_bounds;
        *restoring = *other.restoring;
    }

    // The size [n] of a long move in each variable.
    KERNEL void scale(const Task& task, double* found) const {
        for (Index j = 0; j < task.n; ++j) {
            const double size = at_most(task.high[j] - task.low[j], absolute(x[j]) + reach[j]);
            found[j] = size > 0 ? size : 1.0;
        }
    }
};

struct StepReport {
    Column x;
    Grade<> found;
    double predicted_decrease, resolution;
    bool blocked, ended;
};

}  // namespace torchmica
