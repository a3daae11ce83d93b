// The twin of model/task.py: one run's problem, without its functions.
#pragma once

#include "../base/points.h"

namespace torchmica {

// The dtype of a solve. The core computes in float64, and rounds what a float32 solve stores.
struct Precision {
    bool single;
    double eps, tiny, largest;

    template <class T>
    KERNEL T round(T x) const {
        return single ? to_float32(x) : x;
    }
    KERNEL double roundings(double count) const { return single ? std::pow(count, FLOAT32_POWER) : count; }
};

KERNEL Precision precision_of(bool single) {
    return single ? Precision{true, 0x1p-23, 0x1p-126, 0x1.fffffep127} : Precision{false, EPS, TINY, LARGEST};
}

// Points to be evaluated, and their values. There is room for a whole vector after the last.
struct Trials {
    double* x;       // [n, stride]
    double* values;  // [1 + m, stride]
    Index stride;

    KERNEL Trials from(Index i) const { return {x + i, values + i, stride}; }
    KERNEL Column point(Index i) const { return {x + i, stride}; }
    KERNEL Column values_at(Index i) const { return {values + i, stride}; }
    KERNEL double* axis(Index j) const { return x + j * stride; }

    KERNEL void put(Index i, const double* from, Index n) const {
        for (Index j = 0; j < n; ++j) axis(j)[i] = from[j];
    }
};

struct Interval {
    double low, high;
};

struct Task {
    Index n, n_ineq, n_eq, integers, x0_count;
    bool is_sparse;  // its searches are all Newton's, and keep no matrix
    Precision precision;
    const double *low, *high, *units;  // [n]
    const bool* is_integer;            // [n]
    const double* tolerance;           // [m]
    const double* x0;                  // [x0_count, n]

    KERNEL Index m() const { return n_ineq + n_eq; }
    KERNEL Index rows() const { return 1 + m(); }
    KERNEL Index hessian_size() const { return is_sparse ? 0 : n * n; }

    // The nearest value of variable j at which the user's functions may be called.
    template <class T>
    INLINED T confine(Index j, T x) const {
        x = clamp(number_or_zero(x), at_least(low[j], -precision.largest), at_most(high[j], precision.largest));
        return precision.round(is_integer[j] ? nearest(x) : x);
    }

    KERNEL double anchor(Index j) const { return clamp(0.0, low[j], high[j]); }
    KERNEL double open_span(Index j, double reach, double unit = 1) const {
        return reach * (unit + FAR_BOUND * absolute(anchor(j)));
    }

    KERNEL Interval box(Index j) const {
        const double span = open_span(j, OPEN_REACH);
        return {is_finite(low[j]) ? low[j] : anchor(j) - span, is_finite(high[j]) ? high[j] : anchor(j) + span};
    }

    KERNEL double sample(Index j, double draw, Interval within) const {
        const double half = is_integer[j] ? 0.5 : 0.0;
        return confine(j, (1 - draw) * (within.low - half) + draw * (within.high + half));
    }

    KERNEL void put_x0(const Trials& trials) const {
        for (Index i = 0; i < x0_count; ++i) trials.put(i, x0 + i * n, n);
    }

    // g or |h|, of constraint i.
    template <class T>
    KERNEL T residual(Index i, T value) const {
        return i < n_ineq ? value : absolute(value);
    }

    // Formula (4) at the point, or the lanes of points, whose values start at `values`.
    // `excess(i, residual)` tells how far constraint i is beyond its tolerance.
    template <class T, class Excess>
    KERNEL Grade<T> grade(Column values, Excess excess) const {
        const T f = load<T>(&values[0]);
        T flaw = f * 0.0, squares{}, farthest{}, violation{};  // `flaw` becomes NaN if any value is not finite
        for (Index i = 0; i < m(); ++i) {
            const T size = residual(i, load<T>(&values[1 + i])), beyond = at_least(excess(i, size), 0.0);
            flaw += size * 0.0;
            squares += beyond * beyond;
            farthest = at_least(farthest, beyond);
            violation = at_least(violation, size);
        }
        // Feasibility is decided before squaring, which can underflow.
        const T infeasibility =
            farthest > 0.0 ? precision.round(clamp(squares, precision.tiny, precision.largest)) : T{};
        const T worst = filled<T>(INFINITE);
        return {flaw == 0.0 ? f : worst, flaw == 0.0 ? infeasibility : worst, flaw == 0.0 ? violation : worst};
    }

    template <class T = double>
    KERNEL Grade<T> grade(Column values) const {
        return grade<T>(values, [&](Index i, T size) { return size - tolerance[i]; });
    }
};

// Take evaluated `trials` as `points`, graded by `grade(values)`.
template <class Grader>
KERNEL void adopt(const Points& points, const Trials& trials, Grader grade, Share share = {}) {
    for (Index j = 0; j < points.n; ++j) {
        for (Index i = share.first; i < points.count; i += share.step)
            store(points.axis(j) + i, load(trials.axis(j) + i), points.count - i);
    }
    for (Index i = share.first; i < points.count; i += share.step)
        points.put_grades_from(i, grade(trials.values_at(i)));
}

KERNEL void adopt(const Task& task, const Points& points, const Trials& trials, Share share = {}) {
    adopt(points, trials, [&](Column values) { return task.grade<Real>(values); }, share);
}

// Formula (12): `x` and its n forward neighbours. A step that would leave the box is taken backwards.
KERNEL void difference_stencil(const Task& task, Column x, const double* scale, const Trials& stencil) {
    for (Index j = 0; j < task.n; ++j) {
        const double relative =
            std::sqrt(task.precision.eps * scale[j]) * std::sqrt(at_least(absolute(x[j]), scale[j]));
        const double size = task.is_integer[j] ? 1.0 : relative;
        const bool forward = x[j] + size <= task.high[j] || task.high[j] - x[j] >= x[j] - task.low[j];
        fill(stencil.axis(j), x[j], task.n + 1);
        stencil.axis(j)[1 + j] = task.confine(j, forward ? x[j] + size : x[j] - size);
    }
}

// The `values` and the `jacobian` [1 + m, n] from an evaluated stencil.
KERNEL void differences(const Task& task, const Trials& stencil, Column values, double* jacobian) {
    for (Index row = 0; row < task.rows(); ++row) {
        values[row] = stencil.values_at(0)[row];
        for (Index j = 0; j < task.n; ++j) {
            const double step = stencil.axis(j)[1 + j] - stencil.axis(j)[0];
            jacobian[row * task.n + j] = step == 0 ? 0.0 : (stencil.values_at(1 + j)[row] - values[row]) / step;
        }
    }
}

}  // namespace torchmica
