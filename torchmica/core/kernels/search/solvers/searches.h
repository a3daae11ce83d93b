// The twin of search/solvers/searches.py: the state of one local search, and what an iteration tells of it.
#pragma once

#include "linearisation.h"

namespace torchmica {

// What the records do with each field in LAYOUT of core/state.py.
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types and names
#define DECLARE_FIELD(type, name, numbers) type* name;
#define ADVANCE_FIELD(type, name, numbers) name + i*(numbers),
#define COPY_FIELD(type, name, numbers) copy(name, other.name, numbers);
// NOLINTEND(bugprone-macro-parentheses)

struct Search {
    TORCHMICA_SEARCHES(DECLARE_FIELD)

    // The search that lies `i` places on.
    KERNEL Search offset(const Task& task, Index i) const { return {TORCHMICA_SEARCHES(ADVANCE_FIELD)}; }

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

    KERNEL void copy_from(const Task& task, const Search& other) const {TORCHMICA_SEARCHES(COPY_FIELD)}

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
