// One whole Newton search: a primal-dual interior-point method with a filter, after Waechter and Biegler (2006).
//
// Its tests compare predicted gains with mu and with rounding, so they do not depend on the user's units. Where no step
// is acceptable, a restoration phase lowers the squared residuals alone, by the same Newton steps with soft rows.
#pragma once

#include "filter.h"
#include "step.h"

namespace torchmica::newton {

constexpr double MU_SHRINK = 0.2, MU_POWER = 0.4, LEAST_MU_SHRINK = 1e-3;  // mu falls ever faster, within these
constexpr double CENTRED = 10;        // a barrier problem is solved once its errors are within so many mu
constexpr double CENTRED_GAIN = 0.1;  // and its step promises less than this share of what the barrier costs
constexpr double FINAL_GAP = 30;      // roundings of the magnitude, which the barrier may cost at the end
constexpr double TO_BOUNDARY = 0.99, LONGEST_STEP = 10, SHORTEST_STEP = 1e-9, DUAL_RANGE = 1e10;
constexpr double NOISE = 10, RESTORED = 0.1, CORRECTION_GAIN = 0.99, FEASIBLE_ENOUGH = 1e-9;
constexpr Index MOST_SECOND_ORDER = 3, MOST_RESTORATIONS = 12, MOST_FAILURES = 3;
constexpr double SHIFT_WEIGHT = 10, SHORT_STEP = 0.1, STEEPER = 10, STALLED = 1e-10;
constexpr Index WATCHED_STEPS = 5, MOST_SHORT_STEPS = 10;

enum class Ending : std::uint8_t { OPTIMAL, INFEASIBLE, STUCK, STOPPED, STALLED };

inline bool has_arrived(Ending ending) { return ending == Ending::OPTIMAL || ending == Ending::STALLED; }

// A `Monitor` has `is_cancelled()`, `must_stop(barrier)`, and `visit(barrier, gap)`, which gets the point at each mu.
template <class Monitor>
class Descent {
   public:
    // It ends once the barrier changes the objective by less than `accuracy` times the problem's magnitude.
    Descent(Barrier& barrier, Monitor& monitor, double accuracy = FINAL_GAP * EPS)
        : b_(barrier), monitor_(monitor), stepper_(barrier), accuracy_(accuracy) {}

    // `push` is the start's, and the first mu is that `share` of the objective's scale.
    Ending run(double push, double share) {
        if (!b_.begin(push)) return Ending::STUCK;
        first_mu_ = share * b_.objective_scale;
        centre_duals(mu_ = first_mu_);
        begin_level();
        Index restorations = 0, failures = 0;
        while (!monitor_.must_stop(b_)) {
            b_.linearise(1);
            if (!stepper_.factorise([&] { return monitor_.is_cancelled(); })) return Ending::STUCK;
            const bool gives_up_level = failures >= MOST_FAILURES || has_stalled();
            if (const auto ending = lower_mu_while_centred(gives_up_level)) return *ending;
            if (is_stale_) continue;
            failures = gives_up_level ? 0 : failures;
            const bool crawls = short_steps_ >= MOST_SHORT_STEPS && b_.infeasibility(b_.at) > FLAT;
            if (!crawls && search_line()) continue;
            short_steps_ = 0;
            b_.evaluate(b_.at);
            if (b_.infeasibility(b_.at) <= FEASIBLE_ENOUGH) {
                ++failures;
                stepper_.raise_shift();
            } else if (const auto ending = ++restorations > MOST_RESTORATIONS ? Ending::STUCK : restore()) {
                return *ending;
            }
        }
        return Ending::STOPPED;
    }

    // Meet the constraints alone, as far as they can be met.
    void restore_fully(double push) {
        if (!b_.begin(push)) return;
        first_mu_ = mu_ = b_.objective_scale;
        bool goes_on = true;
        while (goes_on && b_.infeasibility(b_.at) > NOISE * EPS) goes_on = !restore();
    }

    // What the barrier may still cost the objective.
    double gap() const { return mu_ * side_count(); }

   private:
    double side_count() const { return at_least(static_cast<double>(b_.sides.size()), 1.0); }
    double least_mu() const { return accuracy_ * b_.magnitude / side_count(); }

    void centre_duals(double mu) const {
        for (std::size_t k = 0; k < b_.sides.size(); ++k) b_.duals[k] = mu / b_.at.gaps[k];
        fill(b_.multipliers.data(), 0, b_.rows);
        copy(b_.multipliers.data(), b_.duals.data() + b_.first_slack(), b_.structure.inequalities);
    }

    void begin_level() {
        b_.set_targets(mu_);
        if (b_.has_pairs()) b_.evaluate(b_.at);
        filter_.reset(b_.infeasibility(b_.at));
        last_check_ = {b_.infeasibility(b_.at), b_.at.f};
        steps_since_check_ = 0;
    }

    // Whether the last few steps were nearly feasible but gained nothing, as when degenerate rows prevent centring.
    // If the objective has grown far steeper since mu was set, this also raises mu to match.
    bool has_stalled() {
        if (++steps_since_check_ < WATCHED_STEPS) return false;
        const Merits now = {b_.infeasibility(b_.at), b_.at.f}, then = std::exchange(last_check_, now);
        steps_since_check_ = 0;
        if (const double growth = b_.steepest() / b_.objective_scale; growth > STEEPER) {
            b_.rescale();
            mu_ *= growth;
            first_mu_ *= growth;
            begin_level();
            return false;
        }
        return now.infeasibility < FLAT && now.infeasibility >= then.infeasibility / 2 &&
               absolute(now.objective - then.objective) <= at_least(gap(), STALLED * b_.magnitude);
    }

    // Lower mu for as long as the point is centred, and at least once if `is_forced`. Leaves the next step in `step_`,
    // or sets `is_stale_` if the point must be linearised again first.
    std::optional<Ending> lower_mu_while_centred(bool is_forced) {
        is_stale_ = false;
        for (slope_ = stepper_.find(mu_, b_.at.residuals, step_); is_forced || is_centred(); is_forced = false) {
            monitor_.visit(b_, gap());
            const double old_scale = b_.objective_scale;
            b_.rescale();
            if (!is_finite(mu_)) return Ending::STUCK;
            if (!(mu_ > 2 * least_mu())) {
                if (search_line()) monitor_.visit(b_, gap());
                return is_forced ? Ending::STALLED : Ending::OPTIMAL;
            }
            const double shrink =
                is_forced ? LEAST_MU_SHRINK
                          : clamp(std::pow(mu_ / at_most(first_mu_, old_scale), MU_POWER), LEAST_MU_SHRINK, MU_SHRINK);
            mu_ = at_least(mu_ * shrink, least_mu());
            begin_level();
            is_stale_ = b_.has_pairs();
            if (is_stale_) break;
            slope_ = stepper_.find(mu_, b_.at.residuals, step_);
        }
        return std::nullopt;
    }

    bool is_centred() const {
        const double level = CENTRED * mu_, noise = NOISE * EPS * b_.magnitude;
        double cost = 0;
        for (Index i = 0; i < b_.rows; ++i) {
            const double miss = absolute(b_.at.residuals[i]) - AIM_INSIDE / 2 * b_.row_noise[i];
            if (miss * b_.objective_scale > level * side_count() * b_.scales[b_.variables + i]) return false;
            cost += b_.at.residuals[i] * (b_.multipliers[i] + step_.multipliers[i]);
        }
        for (std::size_t k = 0; k < b_.sides.size(); ++k) {
            if (b_.duals[k] * b_.at.gaps[k] > level) return false;
        }
        return absolute(slope_ - cost) * (1 + SHIFT_WEIGHT * stepper_.shift()) <= CENTRED_GAIN * gap() + noise;
    }

    double boundary_share() const {
        return at_least(TO_BOUNDARY, 1 - std::sqrt(mu_ / first_mu_) * (1 - TO_BOUNDARY) - FLAT);
    }

    double longest_length(const Direction& step) const {
        double length = 1;
        const double share = boundary_share();
        for (std::size_t k = 0; k < b_.sides.size(); ++k) {
            const double closing = -b_.sides[k].sign * step.w[b_.sides[k].place];
            if (closing * length > share * b_.at.gaps[k]) length = share * b_.at.gaps[k] / closing;
        }
        for (Index j = 0; j < b_.variables; ++j) {
            const double room = LONGEST_STEP * (absolute(b_.at.w[j]) + b_.scales[j]);
            if (absolute(step.w[j]) * length > room) length = room / absolute(step.w[j]);
        }
        return length;
    }

    // Move to the trial point, which lies that far along the `step`.
    void take(const Direction& step, double length, double mu) {
        const auto change = [&](std::size_t k) {
            return (mu - b_.duals[k] * b_.sides[k].sign * step.w[b_.sides[k].place]) / b_.at.gaps[k] - b_.duals[k];
        };
        double dual_length = 1;
        const double share = boundary_share();
        for (std::size_t k = 0; k < b_.sides.size(); ++k) {
            if (-change(k) * dual_length > share * b_.duals[k]) dual_length = -share * b_.duals[k] / change(k);
        }
        for (std::size_t k = 0; k < b_.sides.size(); ++k) {
            const double central = mu / trial_.gaps[k];
            b_.duals[k] = clamp(b_.duals[k] + dual_length * change(k), central / DUAL_RANGE, central * DUAL_RANGE);
        }
        add_scaled(b_.multipliers.data(), length, step.multipliers.data(), b_.rows);
        short_steps_ = length < SHORT_STEP && stepper_.softness == 0 ? short_steps_ + 1 : 0;
        std::swap(b_.at, trial_);
    }

    Merits merits(const Iterate& point) const {
        return {b_.infeasibility(point), (point.f + b_.barrier_value(point, mu_)) / b_.objective_scale};
    }

    bool try_length(const Direction& step, double length) {
        b_.move(step.w, length, trial_);
        return b_.evaluate(trial_);
    }

    bool search_line() {
        const Merits now = merits(b_.at);
        Merits noise = {0.0, NOISE * EPS * (absolute(now.objective) + b_.magnitude / b_.objective_scale)};
        for (Index i = 0; i < b_.rows; ++i) noise.infeasibility += b_.row_noise[i] / b_.scales[b_.variables + i];
        const double longest = longest_length(step_);
        // NOLINTNEXTLINE(*-float-loop-counter, cert-flp30-c): halving is exact
        for (double length = longest; length > SHORTEST_STEP * longest && !monitor_.must_stop(b_); length /= 2) {
            const auto is_good = [&] {
                return filter_.accepts(now, merits(trial_), slope_ / b_.objective_scale, length, noise);
            };
            if (!try_length(step_, length)) continue;
            if (is_good()) {
                take(step_, length, mu_);
                return true;
            }
            if (length == longest && b_.infeasibility(trial_) > now.infeasibility && correct(length, is_good))
                return true;
        }
        return false;
    }

    // Second-order corrections, for a step that the curvature of the rows has spoilt.
    template <class Test>
    bool correct(double length, Test is_good) {
        missed_ = b_.at.residuals;
        for (Index pass = 0; pass < MOST_SECOND_ORDER && !monitor_.must_stop(b_); ++pass) {
            const double before = b_.infeasibility(trial_);
            for (Index i = 0; i < b_.rows; ++i) missed_[i] = length * missed_[i] + trial_.residuals[i];
            stepper_.find(mu_, missed_, corrected_);
            length = longest_length(corrected_);
            if (!try_length(corrected_, length)) return false;
            if (is_good()) {
                take(corrected_, length, mu_);
                return true;
            }
            if (b_.infeasibility(trial_) > CORRECTION_GAIN * before) break;
        }
        return false;
    }

    // Half the squared residuals in units of the scales, over the stepper's softness, in the objective's unit.
    double squares(const Iterate& point) const {
        double sum = 0;
        for (Index i = 0; i < b_.rows; ++i) sum += whole_power(point.residuals[i] / b_.scales[b_.variables + i], 2);
        return sum / 2 * b_.objective_scale / stepper_.softness;
    }

    // The restoration phase. Returns nothing if it has made the point much less infeasible, and else why it ended.
    std::optional<Ending> restore() {
        b_.linearise(1);
        b_.rescale();
        const double wanted = RESTORED * b_.infeasibility(b_.at);
        stepper_.softness = 1;
        stepper_.softness = squares(b_.at) / b_.objective_scale;
        double mu = RESTORED * b_.objective_scale / side_count();
        centre_duals(mu);
        while (b_.infeasibility(b_.at) > wanted) {
            if (monitor_.must_stop(b_)) return Ending::STOPPED;
            const double gain = lower_squares(mu);
            if (!(gain >= 0)) return Ending::STUCK;
            if (gain > mu * side_count()) continue;
            if (mu * side_count() < FLAT * squares(b_.at)) return Ending::INFEASIBLE;
            mu *= MU_SHRINK * MU_SHRINK;
        }
        stepper_.softness = 0;
        centre_duals(mu_);
        filter_.reset(b_.infeasibility(b_.at));
        return std::nullopt;
    }

    // One step of the restoration. Returns its predicted gain, or NaN if it fails.
    double lower_squares(double mu) {
        for (Index i = 0; i < b_.rows; ++i) {
            const double scale = b_.scales[b_.variables + i];
            b_.multipliers[i] = b_.at.residuals[i] / scale * b_.objective_scale / scale / stepper_.softness;
        }
        b_.linearise(0);
        if (!stepper_.factorise([&] { return monitor_.is_cancelled(); })) return NAN;
        double slope = stepper_.find(mu, b_.at.residuals, step_);
        for (Index i = 0; i < b_.rows; ++i) slope += b_.at.residuals[i] * step_.multipliers[i];
        const double now = squares(b_.at) + b_.barrier_value(b_.at, mu), longest = longest_length(step_);
        // NOLINTNEXTLINE(*-float-loop-counter, cert-flp30-c): halving is exact
        for (double length = longest; length > SHORTEST_STEP * longest && !monitor_.must_stop(b_); length /= 2) {
            if (!try_length(step_, length)) continue;
            const double enough = now + ARMIJO * length * slope + NOISE * EPS * absolute(now);
            if (squares(trial_) + b_.barrier_value(trial_, mu) <= enough) {
                take(step_, length, mu);
                return absolute(slope);
            }
        }
        return NAN;
    }

    Barrier& b_;
    Monitor& monitor_;
    Stepper stepper_;
    Filter filter_;
    Direction step_, corrected_;
    Iterate trial_;
    Reals missed_;
    double accuracy_, mu_ = 0, first_mu_ = 0, slope_ = 0;
    Merits last_check_{};
    Index steps_since_check_ = 0, short_steps_ = 0;
    bool is_stale_ = false;
};

}  // namespace torchmica::newton
