// The twin of optimality/kkt.py: the Lagrange multipliers at a point, and how nearly they meet the KKT conditions.
//
// Their least squares is the dual of a programme: the shortest step down the gradient that no active side forbids.
#pragma once

#include "model.h"
#include "qp.h"

namespace torchmica {

constexpr double UNAFFORDABLE = 1e12;

// Rows are the constraints, then the lower and the upper bounds.
struct Kkt {
    double* multipliers;  // [m + 2n]
    bool* active;         // [m + 2n]
    double* residual;
};

KERNEL double typical_size(const Task& task, Index j, double x) {
    const double width = task.high[j] - task.low[j];
    const double size =
        at_most(width, absolute(x) + at_most(width, WIDE_BOX) * SHARE_OF_BOX + (width > WIDE_BOX ? 1 : 0));
    return size > 0 ? size : 1.0;
}

KERNEL void find_active(const Task& task, const double* x, const double* scale, const double* values,
                        const double* jacobian, bool* active) {
    const Index n = task.n, m = task.m();
    const double near = NEAR_ROUNDINGS * std::sqrt(task.precision.eps);
    for (Index i = 0; i < m; ++i) {
        double reach = 0;
        for (Index j = 0; j < n; ++j) reach += absolute(jacobian[(1 + i) * n + j]) * (scale[j] + absolute(x[j]));
        active[i] = i >= task.n_ineq || values[1 + i] >= -near * reach;
    }
    for (Index j = 0; j < n; ++j) {
        active[m + j] = !task.is_integer[j] && task.low[j] - x[j] >= -near * scale[j];
        active[m + n + j] = !task.is_integer[j] && x[j] - task.high[j] >= -near * scale[j];
    }
}

// The multipliers of the constraints.
template <class Memory, class Halt>
KERNEL void least_squares(const Task& task, const double* scale, const double* jacobian, const Kkt& kkt, Memory memory,
                          Halt halt) {
    const Index n = task.n, m = task.m();
    Index *sides = memory.indices(side_count(task)), count = 0;
    for (Index i = 0; i < side_count(task); ++i) {
        if (i >= m || kkt.active[i]) sides[count++] = i;
    }
    Programme qp = make_programme(n, count, memory);
    double *sizes = memory.reals(count), *found = memory.reals(count);
    const auto normalise = [&](Padded to, Index row, double sign) {
        double size = TINY;
        for (Index j = 0; j < n; ++j) size = at_least(size, absolute(jacobian[row * n + j] * scale[j]));
        to.set(n, [&](Index j) { return sign * jacobian[row * n + j] * scale[j] / size; });
        return sign * size;
    };
    const auto constraint = [&](Index k) { return sides[k] < m ? sides[k] : sides[k] - task.n_eq; };
    const double height = normalise(qp.gradient, 0, 1), room = 2 * std::sqrt(static_cast<double>(n));
    for (Index k = 0; k < count; ++k) sizes[k] = normalise(qp.row(k), 1 + constraint(k), sides[k] < m ? 1 : -1);
    qp.values.clear(count);
    for (Index j = 0; j < n; ++j) qp.hessian_row(j).set(n, [&](Index k) { return k == j ? 1.0 : 0.0; });
    qp.lower.set(n, [&](Index j) { return kkt.active[m + j] ? 0.0 : -room; });
    qp.upper.set(n, [&](Index j) { return kkt.active[m + n + j] ? 0.0 : room; });
    qp.penalty = UNAFFORDABLE;
    ActiveSet solver(n, count, memory);
    solver.solve(qp, halt, 1.0);
    solver.multipliers(found);
    fill(kkt.multipliers, 0, m);
    for (Index k = 0; k < count; ++k)
        kkt.multipliers[constraint(k)] += found[k] == 0 ? 0.0 : found[k] * height / sizes[k];
}

// At `x`, which has the `values` and the `jacobian` [1 + m, n], which is overwritten. Integers get no multipliers.
template <class Memory, class Halt>
KERNEL void kkt_at(const Task& task, const double* x, const double* values, double* jacobian, const Kkt& kkt,
                   Memory memory, Halt halt) {
    const Index n = task.n, m = task.m();
    double *scale = memory.reals(n), *slope = memory.reals(n), flaw = 0;
    for (Index j = 0; j < n; ++j) {
        scale[j] = typical_size(task, j, x[j]);
        for (Index row = 0; row <= m; ++row) {
            double& entry = jacobian[row * n + j];
            flaw += task.is_integer[j] ? 0.0 : entry * 0.0;
            entry = task.is_integer[j] ? 0.0 : finite_or_zero(entry);
        }
    }
    find_active(task, x, scale, values, jacobian, kkt.active);
    least_squares(task, scale, jacobian, kkt, memory, halt);

    double worst = 0, excess = 0;
    copy(slope, jacobian, n);
    for (Index i = 0; i < m; ++i) {
        add_scaled(slope, kkt.multipliers[i], jacobian + (1 + i) * n, n);
        if (i < task.n_ineq) worst = at_least(worst, absolute(kkt.multipliers[i] * values[1 + i]));
        excess = at_least(excess, task.residual(i, values[1 + i]) - task.tolerance[i]);
    }
    for (Index j = 0; j < n; ++j) {  // the active bounds take up what is left
        const double lower = kkt.active[m + j] ? at_least(slope[j], 0.0) : 0.0;
        const double upper = kkt.active[m + n + j] ? at_least(-slope[j], 0.0) : 0.0;
        kkt.multipliers[m + j] = lower;
        kkt.multipliers[m + n + j] = upper;
        const double slack =
            lower > 0 ? lower * (x[j] - task.low[j]) : (upper > 0 ? upper * (task.high[j] - x[j]) : 0.0);
        worst = at_least(at_least(worst, absolute(slope[j] - lower + upper)), slack);
    }
    *kkt.residual = at_least(worst / at_least(largest_size(jacobian, n), 1.0), excess);
    if (flaw == 0 && all_finite(values, 1 + m)) return;
    fill(kkt.multipliers, NAN, m + 2 * n);
    *kkt.residual = NAN;
}

}  // namespace torchmica
