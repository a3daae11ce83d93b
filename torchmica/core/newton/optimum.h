// The multipliers at a point of a tape, and the KKT system for its derivatives. optimality/kkt.py and implicit.py do
// the same with dense matrices.
#pragma once

#include "structure.h"

namespace torchmica::newton {

constexpr double RIDGE = 1e-10, WRONG_SIGN = 1e-12;  // in units in which the rows and the gradient are of order 1

inline double typical_size(const Task& task, Index j, double x) {
    const double width = task.high[j] - task.low[j];
    const double size =
        at_most(width, absolute(x) + at_most(width, WIDE_BOX) * SHARE_OF_BOX + (width > WIDE_BOX ? 1 : 0));
    return size > 0 ? size : 1.0;
}

// Sides are the constraints, then the lower and the upper bounds. The structure has lifted nothing, and only
// `differentiate` needs its second order.
class Optimum {
   public:
    Optimum(const Structure& structure, const Task& task, const double* x, const double* params)
        : structure_(structure),
          elements_(structure.elements),
          task_(task),
          x_(x),
          n_(task.n),
          m_(task.m()),
          at_(structure.elements.make_values()),
          factors_(structure.factors.make_values()),
          scales_(n_ + m_),
          gradient_(n_),
          slope_(n_),
          multipliers_(m_ + 2 * n_),
          active_(m_ + 2 * n_),
          diagonal_(n_ + m_),
          entries_(structure.entries.size()) {
        Reals seeds(n_);
        for (Index j = 0; j < n_; ++j) {
            seeds[j] = task.is_integer[j] ? 0 : 1;
            scales_[j] = typical_size(task, j, x[j]);
        }
        elements_.evaluate(x, params, at_);
        elements_.seed(seeds.data(), at_);
        elements_.differentiate(at_);
        elements_.for_each_slope(0, at_, [&](Id j, double slope) { gradient_[j] = slope; });
        for (Index j = 0; j < n_; ++j) f_scale_ = at_least(f_scale_, absolute(gradient_[j]) * scales_[j]);
        find_active();
        find_multipliers();
    }

    // Write the `multipliers` and `active` [m + 2n], and the `gradient` [n] of f. Returns the KKT residual.
    double report(double* multipliers, bool* active, double* gradient) const {
        double worst = 0, excess = 0;
        for (Index k = 0; k < m_ + 2 * n_; ++k) {
            active[k] = active_[k];
            multipliers[k] = is_finite_ ? multipliers_[k] : NAN;
            if (is_one_sided(k) && multipliers_[k] != 0) worst = at_least(worst, absolute(multipliers_[k] * slack(k)));
            if (k < m_) excess = at_least(excess, task_.residual(k, slack(k)) - task_.tolerance[k]);
        }
        for (Index j = 0; j < n_; ++j)
            worst = at_least(worst, absolute(slope_[j] - multipliers_[m_ + j] + multipliers_[m_ + n_ + j]));
        copy(gradient, gradient_.data(), n_);
        return is_finite_ ? at_least(worst / at_least(largest_size(gradient_.data(), n_), 1.0), excess) : NAN;
    }

    // Tells whether the implicit function theorem applies. `adjoint` [n + m] comes with a gradient in x, and leaves as
    // the solution of the KKT system for it.
    bool differentiate(double* adjoint) {
        const auto threshold = [&](double power) { return std::pow(task_.precision.eps, power); };
        fill_matrix(active_, false);
        bool is_regular = is_finite_ && factorise(0, -threshold(LEAST_INDEPENDENCE));
        fill_matrix(active_, true);
        is_regular = is_regular && factorise(-threshold(LEAST_CURVATURE), RIDGE) && factorise(0, RIDGE);
        for (Index j = 0; j < n_; ++j) {
            is_regular = is_regular &&
                         (is_held(active_, j) || absolute(slope_[j]) * scales_[j] <= threshold(MOST_SLOPE) * f_scale_);
        }
        for (Index k = 0; k < m_ + 2 * n_; ++k) {
            const Index j = (k - m_ + n_) % n_;
            const bool must_push = active_[k] && is_one_sided(k) && (k < m_ || task_.low[j] < task_.high[j]);
            is_regular = is_regular && !(must_push && force(k) < threshold(LEAST_FORCE));
        }
        Reals wanted(n_ + m_);
        for (Index j = 0; j < n_; ++j) wanted[j] = is_held(active_, j) ? 0.0 : adjoint[j] * scales_[j];
        const Reals found = is_regular ? solve(wanted) : Reals(n_ + m_);
        for (Index k = 0; k < n_ + m_; ++k)
            adjoint[k] = k < n_ ? found[k] * scales_[k] / f_scale_ : found[k] / scales_[k];
        return is_regular;
    }

   private:
    using Mask = std::vector<bool>;

    bool is_one_sided(Index k) const { return k < task_.n_ineq || k >= m_; }
    bool is_held(const Mask& used, Index j) const { return task_.is_integer[j] || used[m_ + j] || used[m_ + n_ + j]; }
    double force(Index k) const { return multipliers_[k] * scales_[k < m_ ? n_ + k : (k - m_) % n_] / f_scale_; }

    double slack(Index k) const {
        if (k < m_) return elements_.value_of(1 + k, at_);
        return k < m_ + n_ ? task_.low[k - m_] - x_[k - m_] : x_[k - m_ - n_] - task_.high[k - m_ - n_];
    }

    void find_active() {
        const double near = NEAR_ROUNDINGS * std::sqrt(task_.precision.eps);
        is_finite_ = all_finite(gradient_.data(), n_) && is_finite(elements_.value_of(0, at_));
        for (Index i = 0; i < m_; ++i) {
            double reach = 0, size = TINY;
            elements_.for_each_slope(1 + i, at_, [&](Id j, double slope) {
                reach += absolute(slope) * (scales_[j] + absolute(x_[j]));
                size = at_least(size, absolute(slope) * scales_[j]);
            });
            is_finite_ = is_finite_ && is_finite(reach + slack(i));
            scales_[n_ + i] = size;
            active_[i] = i >= task_.n_ineq || slack(i) >= -near * reach;
        }
        for (Index k = 0; k < 2 * n_; ++k)
            active_[m_ + k] = !task_.is_integer[k % n_] && slack(m_ + k) >= -near * scales_[k % n_];
    }

    // [H A'; A 0] of the `used` sides, scaled. H is the Lagrangian's if `is_curved`, and else the identity.
    void fill_matrix(const Mask& used, bool is_curved) {
        const Pattern& pattern = elements_.hessian();
        Reals hessian(pattern.size()), weights(1 + m_, 1.0);
        copy(weights.data() + 1, multipliers_.data(), m_);
        if (is_curved) elements_.curvature(weights.data(), at_, hessian.data());
        const auto unit = [&](Index j) { return is_held(used, j) ? 0.0 : scales_[j]; };
        for (Index j = 0; j < n_; ++j) pattern.for_each(j, [&](Index p, Id i) { hessian[p] *= unit(j) * unit(i); });
        f_scale_ += largest_size(hessian.data(), pattern.size());
        double* entry = entries_.data();
        for (Index j = 0; j < n_; ++j) {
            for (Index p = pattern.starts[j]; p < pattern.starts[j + 1] - 1; ++p) *entry++ = hessian[p] / f_scale_;
            diagonal_[j] = is_curved && !is_held(used, j) ? hessian[pattern.starts[j + 1] - 1] / f_scale_ : 1.0;
        }
        for (Index i = 0; i < m_; ++i) {
            elements_.for_each_slope(
                1 + i, at_, [&](Id j, double slope) { *entry++ = used[i] ? slope * unit(j) / scales_[n_ + i] : 0.0; });
            diagonal_[n_ + i] = used[i] ? 0.0 : -1.0;
        }
    }

    // Tells whether it has the inertia of a minimum.
    bool factorise(double shift, double softness) {
        Reals shifted = diagonal_;
        for (Index k = 0; k < n_ + m_; ++k) shifted[k] += k < n_ ? shift + RIDGE * RIDGE : -softness;
        return structure_.factors.factorise(shifted, entries_, m_, factors_, halt_by_throwing);
    }

    Reals solve(const Reals& wanted) {
        Reals found(n_ + m_), error = wanted;
        for (Index pass = 0; pass < REFINEMENTS; ++pass) {
            structure_.factors.solve(factors_, error);
            add_scaled(found.data(), 1, error.data(), n_ + m_);
            error = wanted;
            structure_.subtract_product(diagonal_, entries_, found, error);
        }
        return found;
    }

    // Take the multipliers of the rows from a least-squares `solution`, clipped to their signs. The active bounds
    // absorb what they can of the remaining gradient. Returns the square of what is left.
    double take_multipliers(const Reals& solution) {
        double left = 0;
        slope_ = gradient_;
        for (Index i = 0; i < m_; ++i) {
            const double y = solution[n_ + i] * f_scale_ / scales_[n_ + i];
            multipliers_[i] = finite_or_zero(is_one_sided(i) ? at_least(y, 0.0) : y);
            elements_.for_each_slope(1 + i, at_, [&](Id j, double slope) { slope_[j] += multipliers_[i] * slope; });
        }
        for (Index j = 0; j < n_; ++j) {
            const double lower = multipliers_[m_ + j] = active_[m_ + j] ? at_least(slope_[j], 0.0) : 0.0;
            const double upper = multipliers_[m_ + n_ + j] = active_[m_ + n_ + j] ? at_least(-slope_[j], 0.0) : 0.0;
            left += whole_power((slope_[j] - lower + upper) * scales_[j] / f_scale_, 2);
        }
        return left;
    }

    // Whether side `k` must change: it is used and its multiplier has the wrong sign, or is unused and blocks the step.
    bool is_misplaced(Index k, const Mask& used, const Reals& solution) const {
        const Index j = (k - m_ + n_) % n_;
        if (!active_[k] || !is_one_sided(k) || (k >= m_ && active_[m_ + j] && active_[m_ + n_ + j])) return false;
        const double outward = k < m_ + n_ ? -1 : 1;
        if (k >= m_) return outward * (used[k] ? slope_[j] * scales_[j] / f_scale_ : solution[j]) > WRONG_SIGN;
        double rise = 0;
        elements_.for_each_slope(
            1 + k, at_, [&](Id i, double slope) { rise += slope * scales_[i] * solution[i] / scales_[n_ + k]; });
        return (used[k] ? -solution[n_ + k] : rise) > WRONG_SIGN;
    }

    // Block pivoting; a small ridge shares the load among redundant rows.
    void find_multipliers() {
        Mask used = active_;
        Reals best(n_ + m_), wanted(n_ + m_);
        double least = INFINITE;
        for (Index sweep = 0, changes = 1; sweep < MOST_SWEEPS && changes > 0 && is_finite_; ++sweep) {
            stop_if_cancelled(n_ + structure_.entries.size());
            fill_matrix(used, false);
            if (!factorise(0, RIDGE)) break;
            for (Index j = 0; j < n_; ++j) wanted[j] = is_held(used, j) ? 0.0 : -gradient_[j] * scales_[j] / f_scale_;
            const Reals solution = solve(wanted);
            if (const double left = take_multipliers(solution); left < least)
                std::tie(least, best) = std::pair(left, solution);
            changes = 0;
            for (Index k = 0; k < m_ + 2 * n_ && least > EPS && (changes == 0 || sweep < BLOCK_SWEEPS); ++k) {
                if (!is_misplaced(k, used, solution)) continue;
                used[k] = !used[k];
                ++changes;
            }
        }
        take_multipliers(best);
    }

    const Structure& structure_;
    const Elements& elements_;
    const Task& task_;
    const double* x_;
    Index n_, m_;
    ElementValues at_;
    FactorValues factors_;
    Reals scales_;            // of the variables, and then of the rows
    Reals gradient_, slope_;  // of f, and of the Lagrangian without the bounds
    Reals multipliers_;
    Mask active_;
    Reals diagonal_, entries_;
    double f_scale_ = TINY;
    bool is_finite_ = false;
};

}  // namespace torchmica::newton
