// The twin of search/solvers/linearisation.py: the linearised problem, which the SQP and the integer moves share.
#pragma once

#include "../../elementary.h"
#include "../../model/task.h"

namespace torchmica {

// An objective and rows c <= 0, linearised in the user's units.
struct Linearisation {
    Index n, rows;
    double f;
    double* gradient;  // [n]
    double* c;         // [rows]
    double* jacobian;  // [rows, n]

    KERNEL double* row(Index i) const { return jacobian + i * n; }
    KERNEL double row_after(Index i, const double* step) const { return c[i] + dot(row(i), step, n); }

    KERNEL void lagrangian_gradient(const double* multipliers, double* slope) const {
        copy(slope, gradient, n);
        for (Index i = 0; i < rows; ++i) {
            if (multipliers[i] != 0) add_scaled(slope, multipliers[i], row(i), n);
        }
    }
};

KERNEL Index side_count(const Task& task) { return task.n_ineq + 2 * task.n_eq; }

template <class Memory>
KERNEL Linearisation make_linearisation(const Task& task, Memory& memory) {
    const Index rows = side_count(task);
    return {task.n, rows, 0.0, memory.reals(task.n), memory.reals(rows), memory.reals(rows * task.n)};
}

// The sides are the rows that are <= 0 when feasible: g, and then the upper and the lower edge of the band about h = 0.
KERNEL Index constraint_of(const Task& task, Index side) { return side < task.m() ? side : side - task.n_eq; }

// Side i, where its constraint has the `value`.
KERNEL double side(const Task& task, Index i, double value) {
    return i < task.n_ineq ? value : (i < task.m() ? value : -value) - task.tolerance[constraint_of(task, i)];
}

KERNEL double side(const Task& task, Column values, Index i) {
    return side(task, i, values[1 + constraint_of(task, i)]);
}

// A smooth stand-in for the largest violation among `c(0)` to `c(rows - 1)`.
template <class Rows>
KERNEL double smooth_violation(Index rows, Rows c) {
    double top = TINY, sum = 0;
    for (Index i = 0; i < rows; ++i) top = at_least(top, c(i));
    for (Index i = 0; i < rows; ++i) sum += whole_power(at_least(c(i), 0.0) / top, NORM_POWER);
    return top * std::pow(sum, 1.0 / NORM_POWER);
}

// Fill the `model` from the `values` and the `jacobian` [1 + m, n]. Numbers that are not finite become 0.
KERNEL void linear_model(const Task& task, Column values, const double* jacobian, Linearisation& model) {
    model.f = finite_or_zero(values[0]);
    for (Index j = 0; j < task.n; ++j) model.gradient[j] = finite_or_zero(jacobian[j]);
    for (Index k = 0; k < task.m() * task.n; ++k) model.jacobian[k] = finite_or_zero(jacobian[task.n + k]);
    for (Index k = 0; k < task.n_eq * task.n; ++k) model.row(task.m())[k] = -model.row(task.n_ineq)[k];
    for (Index i = 0; i < model.rows; ++i)
        model.c[i] = side(task, i, finite_or_zero(values[1 + constraint_of(task, i)]));
}

// Replace the problem by that of minimising the violation, with no constraints.
KERNEL void restoration(Linearisation& model) {
    if (model.rows == 0) return;
    model.f = smooth_violation(model.rows, [&](Index i) { return model.c[i]; });
    fill(model.gradient, 0, model.n);
    for (Index i = 0; i < model.rows; ++i) {
        const double share = number_or_zero(at_least(model.c[i], 0.0) / model.f);
        add_scaled(model.gradient, whole_power(share, NORM_POWER - 1), model.row(i), model.n);
    }
    fill(model.c, -1, model.rows);
    fill(model.jacobian, 0, model.rows * model.n);
}

}  // namespace torchmica
