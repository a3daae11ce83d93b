// The twin of search/solvers/subproblem.py: the linearised problem, scaled and solved as a quadratic programme.
#pragma once

#include "linearisation.h"
#include "qp.h"

namespace torchmica {

// The steps that a subproblem allows; all are [n]. Where `below` equals `above`, the variable is held there.
struct StepBounds {
    double *below, *above, *scale;

    KERNEL bool is_movable(Index j) const { return above[j] > below[j]; }
};

class Subproblem {
   public:
    template <class Memory>
    KERNEL Subproblem(const Task& task, Memory& memory)
        : solver_(task.n, side_count(task), memory),
          programme_(make_programme(task.n, side_count(task), memory)),
          row_scale_(memory.reals(side_count(task))),
          movable_(memory.indices(task.n)) {}

    KERNEL double row_scale(Index i) const { return row_scale_[i]; }
    KERNEL double objective_scale() const { return objective_scale_; }

    // Choose what the rows and the objective are divided by. `c` [rows] is used in place of `model.c`.
    KERNEL void scale_model(const Linearisation& model, const double* c, const double* hessian,
                            const StepBounds& bounds, double last_scale) {
        const Index n = model.n, count = find_movable(n, bounds);
        double distance = LEAST_DISTANCE, curvature = 0, steepest = 0;
        for (Index i = 0; i < model.rows; ++i) {
            double size = FLAT_ROW * absolute(c[i]);
            for (Index k = 0; k < count; ++k) {
                size = at_least(size, absolute(model.row(i)[movable_[k]] * bounds.scale[movable_[k]]));
            }
            row_scale_[i] = size > 0 ? size : 1.0;
            if (c[i] > 0) distance = at_least(distance, c[i] / row_scale_[i]);
        }
        for (Index k = 0; k < count; ++k) {
            const Index j = movable_[k];
            curvature += hessian[j * n + j] * bounds.scale[j] * bounds.scale[j];
            steepest = at_least(steepest, absolute(model.gradient[j] * bounds.scale[j]));
        }
        const double cost = CURVATURE_SHARE * at_most(distance, 1.0) * curvature / static_cast<double>(n);
        objective_scale_ = steepest + at_most(cost, last_scale);
        objective_scale_ = objective_scale_ > 0 ? objective_scale_ : 1.0;
    }

    // The `step` [n], in the user's units. Held variables are taken out of the programme.
    template <class Halt>
    KERNEL void solve(const Linearisation& model, const double* c, const double* hessian, const StepBounds& bounds,
                      double penalty, double* step, Halt halt) {
        const Index n = model.n, count = programme_.n = find_movable(n, bounds);
        const double* scale = bounds.scale;
        bool displaced = false;
        for (Index j = 0; j < n; ++j) {
            step[j] = bounds.is_movable(j) ? 0.0 : bounds.below[j];
            displaced = displaced || step[j] != 0;
        }
        const auto take_scaled = [&](Padded to, const double* from, double factor) {
            to.set(count, [&](Index k) { return from[movable_[k]] * scale[movable_[k]] * factor; });
        };
        const auto after_held = [&](double level, const double* slope) {
            return displaced ? level + dot(slope, step, n) : level;
        };
        const double per_objective = at_most(1 / objective_scale_, LARGEST);
        for (Index k = 0; k < count; ++k) {
            take_scaled(programme_.hessian_row(k), hessian + movable_[k] * n, scale[movable_[k]] * per_objective);
        }
        programme_.gradient.set(count, [&](Index k) {
            const Index j = movable_[k];
            return after_held(model.gradient[j], hessian + j * n) * scale[j] * per_objective;
        });
        programme_.lower.set(count, [&](Index k) { return bounds.below[movable_[k]] / scale[movable_[k]]; });
        programme_.upper.set(count, [&](Index k) { return bounds.above[movable_[k]] / scale[movable_[k]]; });
        programme_.values.set(model.rows, [&](Index i) {
            const double factor = at_most(1 / row_scale_[i], LARGEST);
            take_scaled(programme_.row(i), model.row(i), factor);
            return after_held(c[i], model.row(i)) * factor;
        });
        programme_.penalty = penalty;
        solver_.solve(programme_, halt);
        for (Index k = 0; k < count; ++k) step[movable_[k]] = solver_.step()[k] * scale[movable_[k]];
    }

    // The length of the last step, in units of the variables' scales.
    KERNEL double length() const { return largest_size(solver_.step(), programme_.n); }

    // The `multipliers` [rows] and the `weights` that a merit function must charge, in the user's units.
    // Returns the largest multiplier as a share of the penalty.
    KERNEL double prices(const Task& task, double* multipliers, double* weights) const {
        solver_.multipliers(multipliers);
        for (Index i = task.n_ineq; i < task.m(); ++i) {  // the two sides of a band push against each other
            multipliers[i] -= multipliers[i + task.n_eq];
            multipliers[i + task.n_eq] = -multipliers[i];
        }
        const double largest = largest_size(multipliers, programme_.m);
        for (Index i = 0; i < programme_.m; ++i) {
            const double price = objective_scale_ / row_scale_[i];
            weights[i] = at_most(WEIGHT_SAFETY * absolute(multipliers[i]) + LEAST_WEIGHT, programme_.penalty) * price;
            multipliers[i] = at_least(multipliers[i], 0.0) * price;
        }
        return largest / programme_.penalty;
    }

    // The second-order correction [n] for `error(row)`; never longer than the step.
    template <class Error>
    KERNEL void correction(Index n, const double* scale, Error error, double* found) {
        const Padded move = solver_.correction([&](Index i) { return finite_or_zero(error(i) / row_scale_[i]); });
        const double share = at_most(number_or_zero(length() / largest_size(move, programme_.n)), 1.0);
        fill(found, 0, n);
        for (Index k = 0; k < programme_.n; ++k) found[movable_[k]] = move[k] * scale[movable_[k]] * share;
    }

   private:
    KERNEL Index find_movable(Index n, const StepBounds& bounds) const {
        Index count = 0;
        for (Index j = 0; j < n; ++j) {
            if (bounds.is_movable(j)) movable_[count++] = j;
        }
        return count;
    }

    ActiveSet solver_;
    QuadraticProgramme programme_;
    double* row_scale_;
    Index* movable_;
    double objective_scale_ = 1;
};

}  // namespace torchmica
