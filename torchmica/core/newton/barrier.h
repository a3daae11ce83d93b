// The barrier problem of one Newton search, at its current point:
//
//     minimise  f(x) - mu sum(log gaps)   with  c(x) + s = targets
//
// Only inequalities have slacks s. A gap is a slack, or the distance to a bound. All numbers keep the user's units,
// and whatever needs a unit takes it from the scales, so a problem in other units takes the same steps.
#pragma once

#include "../kernels/search/solvers/rounding.h"
#include "structure.h"

namespace torchmica::newton {

constexpr double FLAT = 1e-6;  // a row's scale is at least this share of its value
// This share of the curvature counts in the objective's scale, because slopes vanish at an optimum.
constexpr double BEND_SHARE = 0.01;
// The barrier alone would push an unbounded variable out for ever. A linear term stops a gap at so many reaches, plus
// a share of its size. That share is below 1, or the gap would grow again at each new mu.
constexpr double DAMPING_REACHES = 100, DAMPING_SHARE = 0.5;
// A search aims at the edge of an equality's tolerance band. In a band narrower than this the gain is negligible, and
// the targets of dependent rows conflict, so a sparse search aims at the middle. A dense one keeps to the SQP's edge.
constexpr double NARROW_BAND = 1e-8;
// The first weight of a pair's product p q, in units of the scales, and the power by which it grows as mu falls.
constexpr double PAIR_WEIGHT = 30, PAIR_POWER = 0.1;

// Where a search starts, and what it may do; the arrays are [n]. A variable with equal bounds is held.
struct Start {
    const Task* task;
    const double *params, *x, *low, *high, *reach;
    double push;  // how far from the bounds it begins, as a share of the scales
};

// A bound on entry `place` of `Iterate::w`. The `sign` is 1 for a lower bound, and -1 for an upper one.
struct Side {
    Index place;
    double sign, bound;
};

// The gaps are kept beside the point, as they may be smaller than one rounding of it.
struct Iterate {
    Reals w;  // the variables, and then a slack for each row
    Reals gaps, residuals;
    double f = 0;
};

class Barrier {
   public:
    const Structure& structure;
    const Index variables, rows;
    std::vector<Side> sides;
    Reals low, high;  // [variables]
    Reals scales;     // of the variables, and then of the rows
    double objective_scale = 1;
    double magnitude = 0;  // of the terms of the Lagrangian, which rounding acts on
    Reals row_noise;       // the rounding error of each row
    Iterate at;
    Reals multipliers, duals;           // of the rows, and of the sides
    Reals gradient, diagonal, entries;  // of f; of the Hessian; and the structure's entries
    Index evaluations = 0, linearisations = 0;
    bool has_met_edge = false;  // the functions were not finite at some point

    Barrier(const Structure& given, const Start& start)
        : structure(given),
          variables(given.variables),
          rows(given.rows),
          low(variables, -INFINITE),
          high(variables, INFINITE),
          scales(variables + rows, 1.0),
          row_noise(rows),
          multipliers(rows),
          gradient(variables),
          diagonal(variables),
          entries(given.entries.size()),
          task_(*start.task),
          values_(given.elements.make_values()),
          params_(start.params, start.params + given.param_count),
          reach_(variables),
          widest_gaps_(variables + rows),
          seeds_(variables, 1.0),
          targets_(rows),
          weights_(1 + rows),
          hessian_(given.elements.hessian().size()),
          has_free_variable_(rows) {
        params_.resize(given.param_count + given.lifted.pairs.size());
        at = {Reals(variables + rows), {}, Reals(rows)};
        for (Index j = 0; j < task_.n; ++j)
            place_variable(j, start.x[j], start.low[j], start.high[j], start.reach[j], start.push);
        place_new_variables(start.push);
        given.elements.seed(seeds_.data(), values_);
    }

    bool is_free(Index j) const { return seeds_[j] != 0; }
    bool is_inequality(Index i) const { return i < structure.inequalities; }
    bool has_pairs() const { return !structure.lifted.pairs.empty(); }
    Index first_slack() const { return static_cast<Index>(sides.size()) - structure.inequalities; }

    // Give the inequalities their slacks. Tells whether the functions are finite.
    bool begin(double push) {
        if (!evaluate(at)) return false;
        linearise(1);
        rescale();
        for (Index i = 0; i < structure.inequalities; ++i) {
            at.w[variables + i] = at_least(-at.residuals[i], push * scales[variables + i]);
            at.residuals[i] += at.w[variables + i];
            add_side(variables + i, 1, 0);
        }
        for (Index i = 0; i < rows; ++i) {
            for_each_slope(
                1 + i, [&](Id j, double /*slope*/) { has_free_variable_[i] = has_free_variable_[i] || is_free(j); });
            if (!has_free_variable_[i]) targets_[i] = std::exchange(at.residuals[i], 0.0);
        }
        duals.resize(sides.size());
        return true;
    }

    bool evaluate(Iterate& point) {
        ++evaluations;
        structure.elements.evaluate(point.w.data(), params_.data(), values_);
        point.f = structure.elements.value_of(0, values_);
        for (Index i = 0; i < rows; ++i) {
            point.residuals[i] = structure.elements.value_of(1 + i, values_) + point.w[variables + i] - targets_[i];
        }
        const bool is_sound = is_finite(point.f) && all_finite(point.residuals.data(), rows);
        has_met_edge = has_met_edge || !is_sound;
        // A diverging search works in float64, but must end at a point that the solve's dtype can hold.
        const double most = task_.precision.largest / 2;
        return is_sound && point.f > -most && largest_size(point.w.data(), task_.n) < most;
    }

    // Differentiate at the point that was evaluated last, with f times `weight`. Slopes that are not finite become 0.
    void linearise(double weight) {
        ++linearisations;
        const Elements& elements = structure.elements;
        elements.differentiate(values_);
        weights_[0] = weight;
        copy(weights_.data() + 1, multipliers.data(), rows);
        elements.curvature(weights_.data(), values_, hessian_.data());
        double* entry = entries.data();
        for (Index j = 0; j < variables; ++j) {
            const Span row = elements.hessian().row(j);
            entry = std::copy(&hessian_[row.first], &hessian_[row.last - 1], entry);
            diagonal[j] = hessian_[row.last - 1];
        }
        fill(gradient.data(), 0, variables);
        for_each_slope(0, [&](Id j, double slope) { gradient[j] = weight * slope; });
        for (Index i = 0; i < rows; ++i) for_each_slope(1 + i, [&](Id /*j*/, double slope) { *entry++ = slope; });
    }

    template <class Visit>
    void for_each_slope(Index output, Visit visit) const {
        structure.elements.for_each_slope(output, values_,
                                          [&](Id j, double slope) { visit(j, finite_or_zero(slope)); });
    }

    double steepest() const {
        double found = 0;
        for (Index j = 0; j < variables; ++j) found = at_least(found, unpenalised_slope(j) * scale_of(j));
        return found;
    }

    // Measure the scales and the magnitudes anew.
    void rescale() {
        double bend = 0;
        magnitude = absolute(at.f);
        for (Index j = 0; j < variables; ++j) {
            scales[j] = scale_of(j);
            widest_gaps_[j] = widest_gap(reach_[j], at.w[j]);
            bend += absolute(diagonal[j]) * scales[j] * scales[j];
            magnitude +=
                (unpenalised_slope(j) + std::pow(EPS, CURVATURE_POWER - 1) * absolute(diagonal[j]) * size_of(j)) *
                size_of(j);
        }
        const double height = steepest() + BEND_SHARE * bend / static_cast<double>(variables);
        objective_scale = height > 0 && is_finite(height) ? height : objective_scale;
        for (Index i = 0; i < rows; ++i) {
            const double value = structure.elements.value_of(1 + i, values_);
            double scale = FLAT * absolute(value), reach = 0, size = 0;
            for_each_slope(1 + i, [&](Id j, double slope) {
                scale = at_least(scale, absolute(slope) * scales[j]);
                reach = at_least(reach, absolute(slope) * reach_[j]);
                size += absolute(slope) * size_of(j);
            });
            scales[variables + i] = scale > 0 ? scale : 1.0;
            widest_gaps_[variables + i] = widest_gap(reach, value);
            row_noise[i] = EPS * size;
            magnitude += absolute(multipliers[i]) * size;
        }
        magnitude = at_least(magnitude, EPS * objective_scale);
    }

    // Aim a few roundings inside each inequality, and at the edge of an equality's band that its multiplier prefers.
    // Under the barrier `mu`, a small multiplier gets only part of the way there.
    void set_targets(double mu) {
        const Index first_equality = structure.inequalities;
        for (Index i = 0; i < rows; ++i) {
            if (!has_free_variable_[i]) continue;
            const double margin = AIM_INSIDE * row_noise[i] * task_.precision.eps / EPS, y = multipliers[i];
            double target = -margin;
            if (!is_inequality(i) && i - first_equality < task_.n_eq) {
                const double band = at_least(
                    task_.tolerance[task_.n_ineq + i - first_equality] - (task_.is_sparse ? NARROW_BAND : 0.0) - margin,
                    0.0);
                target = band * number_or_zero(band * y / (mu + std::hypot(mu, band * y)));
            }
            at.residuals[i] += std::exchange(targets_[i], target) - target;
        }
        double* weight = params_.data() + params_.size() - structure.lifted.pairs.size();
        for (const Index p : structure.lifted.pairs) {
            *weight++ =
                PAIR_WEIGHT * objective_scale * std::pow(objective_scale / mu, PAIR_POWER) / (reach_[p] * reach_[p]);
        }
    }

    // The barrier's slope in the gap of side number `k`.
    double gap_slope(Index k, double mu) const { return mu * (1 / widest_gaps_[sides[k].place] - 1 / at.gaps[k]); }

    double barrier_value(const Iterate& point, double mu) const {
        double sum = 0;
        for (std::size_t k = 0; k < sides.size(); ++k) {
            const Index place = sides[k].place;
            sum += point.gaps[k] / widest_gaps_[place] - std::log(point.gaps[k] / scales[place]);
        }
        return mu * sum;
    }

    double infeasibility(const Iterate& point) const {
        double sum = 0;
        for (Index i = 0; i < rows; ++i) sum += absolute(point.residuals[i]) / scales[variables + i];
        return sum;
    }

    // `to` becomes the point that lies `length` times the `step` on.
    void move(const Reals& step, double length, Iterate& to) const {
        to = at;
        for (Index j = 0; j < variables + rows; ++j) to.w[j] += length * step[j];
        for (std::size_t k = 0; k < sides.size(); ++k) {
            const auto [place, sign, bound] = sides[k];
            to.gaps[k] += length * sign * step[place];
            if (to.gaps[k] < at_most(absolute(to.w[place]), FLAT * scales[place]) ||
                sign * (to.w[place] - bound) <= 0) {
                to.w[place] = bound + sign * to.gaps[k];
            }
        }
    }

   private:
    // The size of f's slope in variable j, without the penalty on the pairs. That penalty's weight is set from these
    // slopes, and would otherwise keep raising itself.
    double unpenalised_slope(Index j) const {
        const std::vector<Index>& pairs = structure.lifted.pairs;
        const auto pair = std::lower_bound(pairs.begin(), pairs.end(), j - 1);
        if (pair == pairs.end() || *pair > j) return absolute(gradient[j]);
        return absolute(gradient[j] - weights_[0] * params_.end()[pair - pairs.end()] * at.w[2 * *pair + 1 - j]);
    }

    static double widest_gap(double reach, double size) {
        return DAMPING_REACHES * (reach > 0 ? reach : 1.0) + DAMPING_SHARE * absolute(size);
    }

    double scale_of(Index j) const {
        const double scale = at_most(high[j] - low[j], absolute(at.w[j]) + reach_[j]);
        return scale > 0 ? scale : 1.0;
    }

    double size_of(Index j) const { return absolute(at.w[j]) + at_most(NEAR_ZERO * scale_of(j), 1.0); }

    void add_side(Index place, double sign, double bound) {
        sides.push_back({place, sign, bound});
        at.gaps.push_back(at_least(sign * (at.w[place] - bound), TINY));
    }

    void place_variable(Index j, double x, double lowest, double highest, double reach, double push) {
        low[j] = lowest;
        high[j] = highest;
        reach_[j] = reach;
        at.w[j] = x;
        scales[j] = scale_of(j);
        if (!(highest - lowest > FORGIVEN * EPS * absolute(x))) {
            seeds_[j] = 0;
            return;
        }
        at.w[j] = clamp(x, lowest + push * scales[j], highest - push * scales[j]);
        if (is_finite(lowest)) add_side(j, 1, lowest);
        if (is_finite(highest)) add_side(j, -1, highest);
    }

    void place_new_variables(double push) {
        if (!structure.origins) return;
        const Elements& origins = *structure.origins;
        ElementValues found = origins.make_values();
        origins.evaluate(at.w.data(), params_.data(), found);
        origins.seed(seeds_.data(), found);
        origins.differentiate(found);
        for (Index j = task_.n, k = 0; j < variables; ++j, ++k) {
            double reach = finite_or_zero(absolute(origins.value_of(2 * k + 1, found)));
            origins.for_each_slope(2 * k + 1, found, [&](Id i, double slope) {
                reach = at_least(reach, finite_or_zero(absolute(slope) * scales[i]));
            });
            const Interval range = structure.lifted.variables[k].range;
            reach = reach > 0 ? reach : 1.0;
            place_variable(j, finite_or_zero(origins.value_of(2 * k, found)) + push * reach, range.low, range.high,
                           reach, push);
        }
    }

    const Task& task_;
    ElementValues values_;
    Reals params_;  // the run's, and then the weights of the pairs
    Reals reach_, widest_gaps_, seeds_, targets_, weights_, hessian_;
    // Whether a row has a free variable. Any other row is taken as met, since it would leave the barrier no interior.
    std::vector<bool> has_free_variable_;
};

}  // namespace torchmica::newton
