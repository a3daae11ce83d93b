// The twin of driver/runs/standings.py: the status that a run has earned.
#pragma once

#include "model/task.h"
#include "operators/archive.h"

namespace torchmica {

// Whether feasible points have diverged along a variable that lacks a bound.
KERNEL bool has_escaped(const Task& task, const Points& archive) {
    bool open = false, escaped = false;
    for (Index j = 0; j < task.n; ++j) open = open || !is_finite(task.low[j]) || !is_finite(task.high[j]);
    // So far out, rounding alone violates an equality. With equalities, the archive's nearly feasible points count too.
    for (Index slot = 0; open && slot < (task.n_eq > 0 ? SLOTS : 1); ++slot) {
        bool beyond = false;
        double size = 0;
        for (Index j = 0; j < task.n; ++j) {
            const double x = absolute(archive.axis(j)[slot]);
            size = at_least(size, x);
            if (x <= HORIZON) continue;
            double known = at_least(absolute(finite_or_zero(task.low[j])), absolute(finite_or_zero(task.high[j])));
            for (Index k = 0; k < task.x0_count; ++k) known = at_least(known, absolute(task.x0[k * task.n + j]));
            beyond = beyond || x > BEYOND_GIVEN * known;
        }
        escaped = escaped || (beyond && (slot == 0 || archive.violation[slot] <= std::sqrt(task.precision.eps) * size));
    }
    return escaped ||
           (open && archive.f[0] < -HORIZON && archive.f[0] < -std::pow(task.precision.largest, ABYSS_POWER));
}

// A run with a point far out is paused, and waits for driver/runs/unbounded.py to see whether f keeps falling.
KERNEL Index judge(const Task& task, const Points& archive, bool converged, double target) {
    const Grade<> best = archive.grade(0);
    if (best.feasible() && best.f <= target) return TARGET;
    const Index status = converged ? CONVERGED : RUNNING;
    return best.feasible() && has_escaped(task, archive) ? PAUSED - status : status;
}

}  // namespace torchmica
