// The twin of operators/local_search.py: the paper's local search on the imperialists, formulas (12) to (14).
#pragma once

#include "empires.h"

namespace torchmica {

// The gradient of the objective (f1) at a `feasible` point, and of the infeasibility (f2) at any other.
KERNEL void steepest_slope(const Task& task, bool feasible, Column values, const double* jacobian, double* slope) {
    for (Index j = 0; j < task.n; ++j) slope[j] = feasible ? jacobian[j] : 0.0;
    for (Index i = 0; i < task.m(); ++i) {
        const double excess = task.residual(i, values[1 + i]) - task.tolerance[i];
        if (excess > 0)
            add_scaled(slope, std::copysign(2 * excess, values[1 + i]), jacobian + (1 + i) * task.n, task.n);
    }
}

// Where the parabola through `heights` at 1 / ratio, 1 and `ratio` is least; else 1.
KERNEL double parabola_minimum(const double* heights, double ratio) {
    const double left = (heights[0] - heights[1]) * (ratio - 1), right = (heights[2] - heights[1]) * (1 - 1 / ratio);
    const double shift = 0.5 * (left * (ratio - 1) - right * (1 - 1 / ratio)) / (left + right);
    return clamp(1 + finite_or_zero(shift), 1 / ratio, ratio);
}

// One imperialist's search. Each `propose` is followed by an evaluation, and then by the `take` of the same name.
class LineSearch {
   public:
    // `slope` [n] is overwritten. The start stays in `countries` until `finish`.
    KERNEL LineSearch(const Task& task, const Points& countries, Index country, double* slope)
        : task_(&task), countries_(&countries), country_(country), direction_(slope), best_(countries.grade(country)) {
        for (Index j = 0; j < task.n; ++j) slope[j] = finite_or_zero(slope[j]);
        const double steepest = largest_size(slope, task.n);
        for (Index j = 0; j < task.n; ++j) slope[j] = number_or_zero(-slope[j] / steepest);
    }

    // Step lengths that rise by a fixed ratio up to about the box's `width`. The draw `shift` shortens them all.
    KERNEL void propose_ladder(double width, double shift, const Trials& trials) {
        lengths_[LADDER_RUNGS - 1] = width * std::pow(1 / RUNG_RATIO, shift);
        for (Index k = LADDER_RUNGS - 1; k > 0; --k) lengths_[k - 1] = lengths_[k] * (1 / RUNG_RATIO);
        propose(LADDER_RUNGS, trials);
    }

    // Ranks the trials by their grades, so that a feasible imperialist stays feasible. A tie goes to the longest step.
    KERNEL void take_best_rung(const Trials& trials) {
        Grade<> grades[LADDER_RUNGS];
        grade(LADDER_RUNGS, trials, grades);
        for (Index k = LADDER_RUNGS - 1; k >= 0; --k) {
            if (grades[k].beats(best_)) keep(k, grades[k]);
        }
    }

    KERNEL void take_ladder(const Trials& trials) {
        double heights[LADDER_RUNGS + 2];
        heights[0] = heights[LADDER_RUNGS + 1] = INFINITE;
        measure(LADDER_RUNGS, trials, heights + 1);
        bracket(LADDER_RUNGS, lengths_, heights);
    }

    // `ratio` is that of neighbouring lengths in the finer grid.
    KERNEL void propose_zoom(double ratio, const Trials& trials) {
        double factor = ratio;
        for (Index k = 1; k < ZOOM_PARTS; ++k, factor *= ratio) {
            lengths_[ZOOM_PARTS - 1 - k] = middle_ / factor;
            lengths_[ZOOM_PARTS - 2 + k] = middle_ * factor;
        }
        propose(ZOOM_POINTS, trials);
    }

    KERNEL void take_zoom(const Trials& trials) {
        double found[ZOOM_POINTS], grid[ZOOM_POINTS + 1], heights[ZOOM_POINTS + 3];
        measure(ZOOM_POINTS, trials, found);
        for (Index k = 0; k < ZOOM_POINTS; ++k) {
            const Index place = k < ZOOM_PARTS - 1 ? k : k + 1;
            grid[place] = lengths_[k];
            heights[1 + place] = found[k];
        }
        grid[ZOOM_PARTS - 1] = middle_;
        for (Index k = 0; k < 3; ++k) heights[k * ZOOM_PARTS] = bracket_[k];
        bracket(ZOOM_POINTS + 1, grid, heights);
    }

    KERNEL void propose_parabola(double ratio, const Trials& trials) {
        lengths_[0] = middle_ * parabola_minimum(bracket_, ratio);
        propose(1, trials);
    }

    KERNEL void take_parabola(const Trials& trials) {
        double height = 0;
        measure(1, trials, &height);
    }

    // Replace the imperialist by the best point that was found.
    KERNEL void finish() const {
        for (Index j = 0; j < task_->n; ++j) direction_[j] = along(j, best_length_);
        countries_->put(country_, {direction_, 1}, best_);
    }

   private:
    template <class T>
    KERNEL T along(Index j, T length) const {
        return task_->confine(j, countries_->axis(j)[country_] + length * direction_[j]);
    }

    KERNEL void propose(Index count, const Trials& trials) const {
        for (Index k = 0; k < count; k += LANES) {
            const Real lengths = load(lengths_ + k, count - k);
            for (Index j = 0; j < task_->n; ++j) store(trials.axis(j) + k, along(j, lengths));
        }
    }

    KERNEL void grade(Index count, const Trials& trials, Grade<>* grades) const {
        for (Index first = 0; first < count; first += LANES) {
            const Grade<Real> some = task_->grade<Real>(trials.values_at(first));
            for (Index k = 0; k < at_most(LANES, count - first); ++k) {
                grades[first + k] = {lane(some.f, k), lane(some.infeasibility, k), lane(some.violation, k)};
            }
        }
    }

    KERNEL void keep(Index k, const Grade<>& grade) {
        best_ = grade;
        best_length_ = lengths_[k];
    }

    // Put f, or the infeasibility if the start is infeasible, of each trial in `heights`, and keep the lowest trial.
    KERNEL void measure(Index count, const Trials& trials, double* heights) {
        const bool feasible = countries_->grade(country_).feasible();
        Grade<> grades[LADDER_RUNGS];
        grade(count, trials, grades);
        for (Index k = 0; k < count; ++k) {
            heights[k] = feasible ? grades[k].f : grades[k].infeasibility;
            if (heights[k] < (feasible ? best_.f : best_.infeasibility)) keep(k, grades[k]);
        }
    }

    // Note the best of `lengths`, and the three heights about it; `heights` has one more at each end.
    KERNEL void bracket(Index count, const double* lengths, const double* heights) {
        Index least = 0;
        for (Index k = 1; k < count; ++k) least = heights[1 + k] < heights[1 + least] ? k : least;
        middle_ = lengths[least];
        copy(bracket_, heights + least, 3);
    }

    const Task* task_;
    const Points* countries_;
    Index country_;
    double* direction_;
    Grade<> best_;
    double best_length_ = 0, middle_ = 0, bracket_[3]{}, lengths_[LADDER_RUNGS]{};
};

}  // namespace torchmica
