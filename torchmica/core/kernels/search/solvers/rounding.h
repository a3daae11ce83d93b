// The twin of search/solvers/rounding.py: how far inside to aim, what to forgive, and what counts as no change.
#pragma once

#include "linearisation.h"

namespace torchmica {

// The sizes of the numbers that rounding acts on.
struct Magnitudes {
    double* x;     // [n]
    double* rows;  // [rows]
    double f;

    KERNEL void measure(const double* at, const double* scale, const Linearisation& model) {
        for (Index j = 0; j < model.n; ++j) x[j] = absolute(at[j]) + at_most(NEAR_ZERO * scale[j], 1.0);
        for (Index i = 0; i < model.rows; ++i) rows[i] = absolute_dot(model.row(i), x, model.n);
        f = absolute(model.f) + absolute_dot(model.gradient, x, model.n);
    }

    // How far inside row i to aim. For an equality, that is at most its tolerance, so that the two sides do not cross.
    KERNEL double margin(const Task& task, Index i) const {
        const double wanted = AIM_INSIDE * task.precision.eps * rows[i];
        return i < task.n_ineq ? wanted : at_most(wanted, task.tolerance[constraint_of(task, i)]);
    }

    KERNEL double merit_noise(const Task& task, const double* weights) const {
        return MERIT_NOISE * task.precision.eps * (f + dot(weights, rows, side_count(task)));
    }

    KERNEL bool is_still(const Task& task, const double* at, const double* step) const {
        const double of_x = task.precision.roundings(STILL_OF_X);
        for (Index j = 0; j < task.n; ++j) {
            if (!(absolute(step[j]) <= task.precision.eps * (of_x * absolute(at[j]) + STILL_OF_SIZE * x[j])))
                return false;
        }
        return true;
    }

    KERNEL double resolution(const Task& task, const double* hessian, const bool* free) const {
        const double eps = task.precision.eps;
        const double share =
            task.precision.single ? std::pow(0x1p-23, CURVATURE_POWER) : std::pow(EPS, CURVATURE_POWER);
        double curvature = 0;
        for (Index j = 0; j < task.n; ++j) curvature += free[j] ? hessian[j * task.n + j] * x[j] * x[j] : 0.0;
        return RESOLUTION * eps * f + at_most(share * curvature, eps * (f + SMALL_OBJECTIVE));
    }

    // An inequality may be violated only by rounding, within `ineq_tol`. It gets more once the search has `ended`, and
    // nothing while it is `finishing`, or a point just outside would beat the polished one.
    KERNEL Grade<> grade(const Task& task, Column values, bool ended, bool finishing) const {
        const double eps = task.precision.eps;
        const double share = ended ? std::sqrt(eps) : (finishing ? 0.0 : task.precision.roundings(FORGIVEN) * eps);
        return task.grade<double>(values, [&](Index i, double size) {
            return size - (i < task.n_ineq ? at_most(task.tolerance[i], rows[i] * share) : task.tolerance[i]);
        });
    }
};

}  // namespace torchmica
