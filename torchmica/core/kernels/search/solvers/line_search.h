// The twin of search/solvers/line_search.py: a ladder of step lengths along a corrected arc.
#pragma once

#include "subproblem.h"

namespace torchmica {

// 1, 1/2, 1/8 and 1/64.
KERNEL double rung_length(Index rung) {
    return 1.0 / static_cast<double>(1U << static_cast<unsigned>(rung * (rung + 1) / 2));
}

// Where a search may go from `x`; all are [n].
struct Region {
    const double* x;
    double *floor, *ceiling;

    KERNEL void about(const Task& task, const double* at, const bool* free, bool avoids_bounds) {
        x = at;
        for (Index j = 0; j < task.n; ++j) {
            const auto edge = [&](double bound) {
                return avoids_bounds ? task.precision.round((1 - KEEP_OFF) * bound + KEEP_OFF * x[j]) : bound;
            };
            floor[j] = free[j] ? edge(task.low[j]) : x[j];
            ceiling[j] = free[j] ? edge(task.high[j]) : x[j];
        }
    }

    KERNEL void step_bounds(Index n, double radius, const StepBounds& bounds) const {
        for (Index j = 0; j < n; ++j) {
            bounds.below[j] = at_least(floor[j] - x[j], -bounds.scale[j] * radius);
            bounds.above[j] = at_most(ceiling[j] - x[j], bounds.scale[j] * radius);
        }
    }

    // Variable j after `move`, which is part of a step of length `whole`. Very near a bound, it lands on the bound.
    template <class T>
    KERNEL T land(const Task& task, Index j, T move, double whole) const {
        const T near = SHORT_OF_STEP * whole + SHORT_OF_MOVE * absolute(move), point = x[j] + move;
        const T high = point + near >= ceiling[j] ? filled<T>(ceiling[j]) : point;
        return task.confine(j, point - near <= floor[j] ? filled<T>(floor[j]) : high);
    }
};

// The l1 merit function, or the violation alone where a search is `restoring`.
struct Merit {
    double *weights, *margin;  // [rows]
    double noise;
    bool restoring;

    KERNEL double of(const Task& task, Column values) const {
        const Index rows = side_count(task);
        double merit = values[0], flaw = values[0] * 0.0;
        for (Index i = 0; i < rows; ++i) {
            const double c = side(task, values, i);
            merit += weights[i] * at_least(c + 0.5 * margin[i], 0.0);
            flaw += c * 0.0;
        }
        if (restoring && rows > 0) merit = smooth_violation(rows, [&](Index i) { return side(task, values, i); });
        return is_finite(merit + flaw) ? merit : INFINITE;
    }
};

struct Landing {
    Column x, values;
    double taken;  // the share of the step, which is 0 on failure
};

// The point of least merit among the `start`, the `plain` step and so many `rungs` of the `arc`, all evaluated.
KERNEL Landing best_on_arc(const Task& task, const Merit& merit, const Trials& start, const Trials& plain,
                           const Trials& arc, Index rungs) {
    Landing best = {start.point(0), start.values_at(0), 0.0};
    double least = merit.of(task, best.values);
    for (Index k = -1; k < rungs; ++k) {
        const Landing trial = k < 0 ? Landing{plain.point(0), plain.values_at(0), 1.0}
                                    : Landing{arc.point(k), arc.values_at(k), rung_length(k)};
        // Within rounding, trust the model and take the longest step.
        const double height = merit.of(task, trial.values) - merit.noise * trial.taken;
        if (height < least) {
            best = trial;
            least = height;
        }
    }
    return best;
}

}  // namespace torchmica
