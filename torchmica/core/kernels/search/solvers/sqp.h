// The twin of search/solvers/sqp.py: one iteration of one SQP search.
#pragma once

#include "bfgs.h"
#include "line_search.h"
#include "rounding.h"
#include "searches.h"

namespace torchmica {

constexpr double SUFFICIENT_GAIN = 0.1;

// What the model says of a step.
struct Forecast {
    double decrease, distance;
    bool blocked, stuck;
};

// Python's `sqp_step`, cut where it evaluates: `begin`, `propose_step`, `propose_arc` and `finish`.
class SqpStep {
   public:
    template <class Memory>
    KERNEL SqpStep(const Task& task, Memory& memory)
        : subproblem_(task, memory),
          model_(make_linearisation(task, memory)),
          bounds_{memory.reals(task.n), memory.reals(task.n), nullptr},
          region_{nullptr, memory.reals(task.n), memory.reals(task.n)},
          magnitudes_{memory.reals(task.n), memory.reals(model_.rows), 0.0},
          merit_{memory.reals(model_.rows), memory.reals(model_.rows), 0.0, false},
          hessian_(memory.reals(task.n * task.n)),
          step_(memory.reals(task.n)),
          correction_(memory.reals(task.n)),
          multipliers_(memory.reals(model_.rows)),
          free_(memory.flags(task.n)) {}

    // Put the search's point in `start`, and its `scale` [n] where finite differences will find it.
    KERNEL void begin(const Task& task, const Search& search, const Trials& start, double* scale) {
        task_ = &task;
        search_ = search;
        search.scale(task, scale);
        bounds_.scale = scale;
        start.put(0, search.x, task.n);
    }

    // From the linearised `start`, whose `jacobian` [1 + m, n] is overwritten, to the `plain` step's point.
    template <class Memory, class Halt>
    KERNEL void propose_step(const Trials& start, double* jacobian, const Trials& plain, Memory memory, Halt halt,
                             bool rescales = true) {
        const Task& task = *task_;
        hold_variables(jacobian);
        linear_model(task, start.values_at(0), jacobian, model_);
        if (*search_.restoring) restoration(model_);
        next_hessian(rescales, memory);
        magnitudes_.measure(search_.x, bounds_.scale, model_);

        double* aimed = memory.reals(model_.rows);
        for (Index i = 0; i < model_.rows; ++i)
            aimed[i] = model_.c[i] + (merit_.margin[i] = magnitudes_.margin(task, i));
        region_.about(task, search_.x, free_, *search_.avoids_bounds);
        region_.step_bounds(task.n, *search_.radius, bounds_);
        subproblem_.scale_model(model_, aimed, hessian_, bounds_, *search_.objective_scale);
        subproblem_.solve(model_, aimed, hessian_, bounds_, *search_.penalty, step_, halt);
        length_ = subproblem_.length();
        penalty_share_ = subproblem_.prices(task, multipliers_, merit_.weights);
        for (Index i = 0; i < model_.rows; ++i) {
            merit_.weights[i] += WEIGHT_MEMORY * at_least(search_.weights[i] - merit_.weights[i], 0.0);
        }
        merit_.noise = magnitudes_.merit_noise(task, merit_.weights);
        merit_.restoring = *search_.restoring;
        for (Index j = 0; j < task.n; ++j)
            plain.point(0)[j] = region_.land(task, j, step_[j], length_ * bounds_.scale[j]);
    }

    // Put the RUNGS points of the `arc` in place. It is the step, corrected by the model's error at the `plain` point.
    template <class Memory>
    KERNEL void propose_arc(const Trials& plain, const Trials& arc, Memory memory) {
        const Task& task = *task_;
        double* moved = memory.reals(task.n);
        for (Index j = 0; j < task.n; ++j) moved[j] = plain.point(0)[j] - search_.x[j];
        const auto error = [&](Index i) {
            return merit_.restoring ? 0.0 : side(task, plain.values_at(0), i) - model_.row_after(i, moved);
        };
        subproblem_.correction(task.n, bounds_.scale, error, correction_);
        for (Index first = 0; first < RUNGS; first += LANES) {
            const Real length = each_lane([&](Index k) { return rung_length(at_most(first + k, RUNGS - 1)); });
            for (Index j = 0; j < task.n; ++j) {
                const Real move = length * (step_[j] + length * correction_[j]);
                store(arc.axis(j) + first, region_.land(task, j, move, length_ * bounds_.scale[j]));
            }
        }
    }

    // Whether a trial at that share of the step's `length` gains enough, by Armijo's rule, to need no shorter one.
    KERNEL bool is_enough(Column start, Column trial, double length) const {
        const double gain = merit_.of(*task_, start) - merit_.of(*task_, trial), predicted = forecast_step().decrease;
        return !smooth_ || predicted <= merit_.noise || gain >= SUFFICIENT_GAIN * length * predicted;
    }

    // Advance the search. The report's point is copied to `found` [n].
    KERNEL StepReport finish(const Trials& start, const Trials& plain, const Trials& arc, double* found) {
        const Landing landing = best_on_arc(*task_, merit_, start, plain, arc, RUNGS);
        return conclude(start, landing, landing.taken == 0, RADIUS_FAILURE, found);
    }

    KERNEL bool is_smooth() const { return smooth_; }

    KERNEL Landing better_of(const Trials& start, const Trials& plain) const {
        return best_on_arc(*task_, merit_, start, plain, plain, 0);
    }

    // After `conclude`, let the next Hessian learn from a `rejected` point, whose `jacobian` is overwritten.
    KERNEL void learn_from(const Trials& rejected, double* jacobian) {
        const Task& task = *task_;
        if (!without_held(jacobian) || !is_finite(task.grade(rejected.values_at(0)).f)) return;
        linear_model(task, rejected.values_at(0), jacobian, model_);
        if (*search_.restoring) restoration(model_);
        model_.lagrangian_gradient(search_.multipliers, search_.slope);
        for (Index j = 0; j < task.n; ++j) search_.previous[j] = rejected.point(0)[j];
    }

    // Move to the `landing`. The radius keeps at least `least_share` of a few such steps.
    KERNEL StepReport conclude(const Trials& start, const Landing& landing, bool has_failed, double least_share,
                               double* found) {
        const Task& task = *task_;
        const Forecast forecast = forecast_step();
        *search_.stalls = has_failed || forecast.stuck || !smooth_ ? *search_.stalls + 1 : 0;
        const bool still =
            magnitudes_.is_still(task, search_.x, step_) || forecast.decrease <= NEGLIGIBLE * merit_.noise;
        bool ended = (still && smooth_ && may_end(landing)) || *search_.stalls >= MOST_STALLS;
        for (Index row = 0; row < task.rows(); ++row) ended = ended || !is_finite(start.values_at(0)[row]);

        for (Index j = 0; j < task.n; ++j) found[j] = landing.x[j];
        smooth_ ? advance(landing, forecast, least_share) : edge_back();
        const bool finishing = !(forecast.decrease > FINISHING * magnitudes_.f);
        return {{found, 1},
                magnitudes_.grade(task, landing.values, ended, finishing),
                smooth_ ? forecast.decrease : INFINITE,
                magnitudes_.resolution(task, hessian_, free_),
                forecast.blocked,
                ended};
    }

   private:
    // Whether variable j lies on a bound from which f or g rises with infinite slope, as sqrt(x) does from 0.
    KERNEL bool is_pinned(Index j, const double* jacobian) const {
        const Task& task = *task_;
        const bool at_low = search_.x[j] == task.low[j], at_high = search_.x[j] == task.high[j];
        for (Index row = 0; (at_low || at_high) && row <= task.n_ineq; ++row) {
            if (jacobian[row * task.n + j] == (at_low ? INFINITE : -INFINITE)) return true;
        }
        return false;
    }

    KERNEL void hold_variables(double* jacobian) {
        const Task& task = *task_;
        for (Index j = 0; j < task.n; ++j) {
            free_[j] = task.high[j] > task.low[j] && !task.is_integer[j] && !is_pinned(j, jacobian);
        }
        smooth_ = without_held(jacobian);
    }

    // Clear the slopes of the variables that are held, and tell whether the others are finite.
    KERNEL bool without_held(double* jacobian) const {
        const Task& task = *task_;
        for (Index j = 0; j < task.n; ++j) {
            for (Index row = 0; !free_[j] && row < task.rows(); ++row) jacobian[row * task.n + j] = 0;
        }
        return all_finite(jacobian, task.rows() * task.n);
    }

    template <class Memory>
    KERNEL void next_hessian(bool rescales, Memory memory) {
        const Index n = model_.n;
        if (*search_.age == 0 || *search_.stalls == RESET_STALLS) {
            diagonal_hessian(n, model_.gradient, bounds_.scale, FIRST_STEPS, hessian_);
            return;
        }
        double *step = memory.reals(n), *change = memory.reals(n);
        model_.lagrangian_gradient(search_.multipliers, change);
        for (Index j = 0; j < n; ++j) {
            step[j] = search_.x[j] - search_.previous[j];
            change[j] -= search_.slope[j];
        }
        bfgs(n, search_.hessian, step, change, *search_.age == 1, rescales, hessian_, memory);
    }

    KERNEL Forecast forecast_step() const {
        double gain = 0, unmet = 0, distance = 0, distances = 0;
        for (Index i = 0; i < model_.rows; ++i) {
            const double before = at_least(model_.c[i], 0.0), after = at_least(model_.row_after(i, step_), 0.0);
            if (before == 0 && after == 0) continue;
            gain += merit_.weights[i] * (before - after);
            unmet += at_least(after - UNMET * magnitudes_.rows[i], 0.0) / subproblem_.row_scale(i);
            distance = at_least(distance, before / subproblem_.row_scale(i));
            distances += before / subproblem_.row_scale(i);
        }
        const bool blocked = penalty_share_ > AT_PENALTY && unmet > 0;
        const double decrease = absolute(gain - dot(model_.gradient, step_, model_.n));
        return {decrease, distance, blocked, blocked && unmet > NO_HEADWAY * distances};
    }

    KERNEL bool may_end(const Landing& landing) const {
        if (merit_.restoring || *search_.radius < SPENT_RADIUS * task_->precision.eps) return true;
        for (Index i = 0; i < model_.rows; ++i) {
            if (!(side(*task_, landing.values, i) <= 0)) return false;
        }
        return true;
    }

    KERNEL void advance(const Landing& landing, const Forecast& forecast, double least_share) const {
        const Index n = model_.n;
        const double trust = forecast.blocked ? FIRST_PENALTY / *search_.penalty : 1.0;
        for (Index i = 0; i < model_.rows; ++i) {
            search_.multipliers[i] = multipliers_[i] * trust;
            search_.weights[i] = merit_.weights[i] * trust;
        }
        copy(search_.previous, search_.x, n);
        for (Index j = 0; j < n; ++j) search_.x[j] = landing.x[j];
        copy(search_.hessian, hessian_, n * n);
        model_.lagrangian_gradient(search_.multipliers, search_.slope);
        *search_.objective_scale = subproblem_.objective_scale();
        *search_.radius = next_radius(landing.taken, forecast.distance, least_share);
        const double calm = clamp(FIRST_PENALTY * penalty_share_, PENALTY_SHRINK, 1.0);
        *search_.penalty =
            clamp(*search_.penalty * (forecast.blocked ? PENALTY_GROWTH : calm), FIRST_PENALTY, MOST_PENALTY);
        ++*search_.age;
    }

    KERNEL double next_radius(double taken, double distance, double least_share) const {
        const double old = *search_.radius, steps = RADIUS_STEPS * length_;
        const bool far = distance > FAR_FROM_FEASIBLE * old && taken > 0;
        const double shortened = steps * (far ? 1.0 : at_least(taken, least_share));
        double size = 0;
        for (Index j = 0; j < model_.n; ++j) size = at_least(size, magnitudes_.x[j] / bounds_.scale[j]);
        const double radius = at_most(taken == 1 ? at_least(steps, old / RADIUS_SHRINK) : shortened, MOST_RADIUS);
        return at_least(radius, LEAST_RADIUS * task_->precision.eps * size);
    }

    // With no finite gradient, as at the root of x log x, go back towards the last point.
    KERNEL void edge_back() const {
        for (Index j = 0; j < model_.n; ++j) {
            if (free_[j])
                search_.x[j] = task_->confine(j, search_.x[j] + EDGE_BACK * (search_.previous[j] - search_.x[j]));
        }
        *search_.avoids_bounds = true;
    }

    const Task* task_ = nullptr;
    Search search_{};
    Subproblem subproblem_;
    Linearisation model_;
    StepBounds bounds_;
    Region region_;
    Magnitudes magnitudes_;
    Merit merit_;
    double *hessian_, *step_, *correction_, *multipliers_;
    bool* free_;
    double length_ = 0, penalty_share_ = 0;
    bool smooth_ = false;
};

// The report of a search whose variables are all integers, from the `values` at its point.
KERNEL StepReport evaluate_only(const Task& task, const Search& search, Column values) {
    const Grade<> found = task.grade(values);
    const double resolution = MERIT_NOISE * task.precision.eps * finite_or_zero(absolute(found.f));
    return {{search.x, 1}, found, 0.0, resolution, !found.feasible(), true};
}

}  // namespace torchmica
