// Which trial points a line search accepts, after Waechter and Biegler (2006), section 2.3, with their constants.
#pragma once

#include "pattern.h"

namespace torchmica::newton {

constexpr double INFEASIBILITY_MARGIN = 1e-5, OBJECTIVE_MARGIN = 1e-8, ARMIJO = 1e-8;
constexpr double SLOPE_POWER = 2.3, INFEASIBILITY_POWER = 1.1, NEARLY_FEASIBLE = 1e-4, MOST_GROWTH = 1e3;

// In units of the scales.
struct Merits {
    double infeasibility, objective;
};

class Filter {
   public:
    // Forget all points, and allow none that is far more infeasible than this one.
    void reset(double infeasibility) {
        const double level = at_least(infeasibility, 1.0);
        corners_ = {{MOST_GROWTH * level, -INFINITE}};
        nearly_feasible_ = NEARLY_FEASIBLE * level;
    }

    // Whether to accept the `trial`, a step of that `length` from `now` along which the objective has the `slope`.
    // A change within `noise` does not count against it.
    bool accepts(Merits now, Merits trial, double slope, double length, Merits noise) {
        trial = {trial.infeasibility - noise.infeasibility, trial.objective - noise.objective};
        const auto beats = [&](Merits corner) {
            return trial.infeasibility < corner.infeasibility || trial.objective < corner.objective;
        };
        if (!std::all_of(corners_.begin(), corners_.end(), beats)) return false;
        const bool descends =
            slope < 0 && length * std::pow(-slope, SLOPE_POWER) > std::pow(now.infeasibility, INFEASIBILITY_POWER);
        const bool is_lower = trial.objective <= now.objective + ARMIJO * length * slope;
        if (descends && is_lower) return true;
        if ((descends && now.infeasibility <= nearly_feasible_) || now.infeasibility == 0) return is_lower;
        const Merits corner = {(1 - INFEASIBILITY_MARGIN) * now.infeasibility,
                               now.objective - OBJECTIVE_MARGIN * now.infeasibility};
        if (!beats(corner)) return false;
        corners_.push_back(corner);
        return true;
    }

   private:
    std::vector<Merits> corners_;
    double nearly_feasible_ = 0;
};

}  // namespace torchmica::newton
