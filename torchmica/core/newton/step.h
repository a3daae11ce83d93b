// The Newton step of a barrier problem, with the slacks and the sides' duals eliminated:
//
//     [ H + Z / gaps + shift   J'                      ] [dx]     [ the Lagrangian's gradient ]
//     [ J                      -(s / z + softness)     ] [dy] = - [ the residuals             ]
//
// The order of the pivots is fixed, so both diagonal blocks are regularised. Iterative refinement removes that error.
#pragma once

#include "barrier.h"

namespace torchmica::newton {

constexpr double LEAST_SHIFT = 1e-9, LEAST_SOFTNESS = 1e-10;  // in units of the scales
// In a larger system both fall with the square of its size, as the least eigenvalue of a long chain of rows does.
constexpr double USUAL_SIZE = 500;
// The Hessian is shifted until the matrix has the inertia of a minimum: Waechter and Biegler (2006), Algorithm IC.
constexpr double FIRST_SHIFT = 1e-4, MOST_SHIFT = 1e14, FIRST_SHIFT_GROWTH = 100, SHIFT_GROWTH = 8, SHIFT_DECAY = 3;
constexpr double UNIT_FLOOR = 1e-2;  // a variable's own unit of curvature is at least this share of the objective's
constexpr double EXACT_ENOUGH = 1e-8, LEAST_PROGRESS = 0.5;  // of a solution's error, and of a refinement
constexpr Index MOST_CORRECTIONS = 6;

struct Direction {
    Reals w, multipliers;
};

class Stepper {
   public:
    double softness = 0;  // a row may miss by its multiplier times this, in units of the scales

    explicit Stepper(const Barrier& barrier)
        : b_(barrier),
          size_(barrier.variables + barrier.rows),
          factors_(barrier.structure.factors.make_values()),
          exact_(size_),
          shifted_(size_),
          units_(barrier.variables),
          stiffness_(size_),
          slopes_(size_),
          wanted_(size_),
          solution_(size_),
          error_(size_),
          trial_(size_) {}

    // Make the next step shorter, and nearer to steepest descent.
    void raise_shift() { least_shift_ = at_least(FIRST_SHIFT_GROWTH * at_least(shift_, least_shift_), FIRST_SHIFT); }
    double shift() const { return shift_; }

    template <class Halt>
    bool factorise(Halt halt) {
        find_diagonal();
        shift_ = std::exchange(least_shift_, 0.0);
        while (!try_shift(halt)) {
            const double growth = last_shift_ > 0 ? SHIFT_GROWTH : FIRST_SHIFT_GROWTH;
            shift_ = shift_ > 0 ? shift_ * growth
                                : (last_shift_ > 0 ? at_least(last_shift_ / SHIFT_DECAY, LEAST_SHIFT) : FIRST_SHIFT);
            if (shift_ > MOST_SHIFT || halt()) return false;
        }
        last_shift_ = shift_ > 0 ? shift_ : last_shift_;
        return true;
    }

    // The step that cancels the `residuals`. Returns the slope of the barrier objective along it.
    double find(double mu, const Reals& residuals, Direction& step) {
        copy(slopes_.data(), b_.gradient.data(), b_.variables);
        fill(slopes_.data() + b_.variables, 0, b_.rows);
        for (Index k = 0; k < static_cast<Index>(b_.sides.size()); ++k)
            slopes_[b_.sides[k].place] += b_.sides[k].sign * b_.gap_slope(k, mu);
        for (Index j = 0; j < b_.variables; ++j) wanted_[j] = -slopes_[j];
        for (Index i = 0, k = b_.variables; i < b_.rows; ++i, ++k) {
            const double y = b_.multipliers[i];
            b_.structure.entries.subtract(b_.structure.entries.row(k), y, b_.entries, wanted_);
            wanted_[k] = softness * row_unit(k) * y - residuals[i] +
                         (b_.is_inequality(i) ? (slopes_[k] + y) / stiffness_[k] : 0.0);
        }
        solve();
        step.w = solution_;
        step.multipliers.assign(solution_.begin() + b_.variables, solution_.end());
        for (Index i = 0, k = b_.variables; i < b_.rows; ++i, ++k) {
            step.w[k] = b_.is_inequality(i) ? -(slopes_[k] + b_.multipliers[i] + solution_[k]) / stiffness_[k] : 0.0;
        }
        return dot(slopes_.data(), step.w.data(), size_);
    }

   private:
    double row_unit(Index k) const { return b_.scales[k] * (b_.scales[k] / b_.objective_scale); }
    double variable_unit(Index j) const { return b_.objective_scale / b_.scales[j] / b_.scales[j]; }

    // Each variable is shifted by its own curvature and slopes, as Marquardt (1963) damps it.
    void find_diagonal() {
        fill(stiffness_.data(), 0, size_);
        for (std::size_t k = 0; k < b_.sides.size(); ++k) stiffness_[b_.sides[k].place] += b_.duals[k] / b_.at.gaps[k];
        for (Index j = 0; j < b_.variables; ++j) units_[j] = absolute(b_.gradient[j]);
        for (Index i = 0; i < b_.rows; ++i) {
            b_.for_each_slope(1 + i, [&](Id j, double slope) { units_[j] += absolute(b_.multipliers[i] * slope); });
        }
        for (Index j = 0; j < b_.variables; ++j) {
            units_[j] = absolute(b_.diagonal[j]) + units_[j] / b_.scales[j];
            if (b_.rows > 0 || !(units_[j] > 0)) units_[j] += UNIT_FLOOR * variable_unit(j);
        }
    }

    template <class Halt>
    bool try_shift(Halt halt) {
        const double fineness = at_most(whole_power(USUAL_SIZE / static_cast<double>(size_), 2), 1.0);
        for (Index j = 0; j < b_.variables; ++j) {
            exact_[j] = b_.is_free(j) ? b_.diagonal[j] + stiffness_[j] + shift_ * units_[j] : 1.0;
            shifted_[j] = exact_[j] + (b_.rows > 0 ? fineness * LEAST_SHIFT : FORGIVEN * EPS) * units_[j];
        }
        for (Index i = 0, k = b_.variables; i < b_.rows; ++i, ++k) {
            exact_[k] = -softness * row_unit(k) - (b_.is_inequality(i) ? 1 / stiffness_[k] : 0.0);
            shifted_[k] = exact_[k] - fineness * LEAST_SOFTNESS * row_unit(k);
        }
        return b_.structure.factors.factorise(shifted_, b_.entries, b_.rows, factors_, halt);
    }

    // Put the residual of the solution `x` in `error_`, and return its size in units of the scales.
    double measure_error(const Reals& x) {
        error_ = wanted_;
        b_.structure.subtract_product(exact_, b_.entries, x, error_);
        return size_of(error_);
    }

    double size_of(const Reals& values) const {
        double sum = 0;
        for (Index j = 0; j < b_.variables; ++j) sum += absolute(values[j]) * b_.scales[j] / b_.objective_scale;
        for (Index k = b_.variables; k < size_; ++k) sum += absolute(values[k]) / b_.scales[k];
        return sum;
    }

    void solve() {
        const Factors& factors = b_.structure.factors;
        solution_ = wanted_;
        factors.solve(factors_, solution_);
        const double enough = EXACT_ENOUGH * size_of(wanted_);
        double error = measure_error(solution_);
        for (Index pass = 0; pass < MOST_CORRECTIONS && error > enough; ++pass) {
            factors.solve(factors_, error_);
            for (Index k = 0; k < size_; ++k) trial_[k] = solution_[k] + error_[k];
            const double before = std::exchange(error, measure_error(trial_));
            if (error < before) solution_.swap(trial_);
            if (!(error < LEAST_PROGRESS * before)) break;
        }
    }

    const Barrier& b_;
    Index size_;
    FactorValues factors_;
    Reals exact_, shifted_;  // the diagonal, and the one that is factorised
    Reals units_, stiffness_, slopes_, wanted_, solution_, error_, trial_;
    double shift_ = 0, last_shift_ = 0, least_shift_ = 0;
};

}  // namespace torchmica::newton
