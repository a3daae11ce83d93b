// Tightening the variables' bounds through the rows, by intervals: forward to the outputs, and back again.
#pragma once

#include "../kernels/search/solvers/rounding.h"
#include "structure.h"

namespace torchmica::newton {

constexpr Index MOST_PASSES = 8;
constexpr double LENIENCE = 1e-9;  // relative, for rounding, which these intervals do not track
constexpr double NOTABLE = 0.1;    // the share of its width that a variable must lose to be worth another pass
constexpr double NEARLY_WHOLE = 1e-6;

using Box = std::vector<Interval>;

inline Interval operator*(Interval a, Interval b) {
    const auto times = [](double x, double y) { return x == 0 || y == 0 ? 0.0 : x * y; };
    const auto [low, high] =
        std::minmax({times(a.low, b.low), times(a.low, b.high), times(a.high, b.low), times(a.high, b.high)});
    return {low, high};
}

inline Interval inverse(Interval a) {
    if (a.low < 0 && a.high > 0) return ANY;
    if (a.low == 0 && a.high == 0) return ANY;
    return {a.high == 0 ? -INFINITE : 1 / a.high, a.low == 0 ? INFINITE : 1 / a.low};
}

inline bool has_zero(Interval a) { return a.low <= 0 && a.high >= 0; }
inline Interval sizes(Interval a) { return {at_least(at_least(a.low, -a.high), 0.0), at_least(-a.low, a.high)}; }

// Negative numbers in `a` count as 0.
inline Interval power(Interval a, double exponent) {
    const auto [low, high] =
        std::minmax({std::pow(at_least(a.low, 0.0), exponent), std::pow(at_least(a.high, 0.0), exponent)});
    return {low, high};
}

class Ranges {
   public:
    Ranges(const Structure& structure, const Task& task, const double* params)
        : structure_(structure),
          elements_(structure.elements),
          task_(task),
          params_(params),
          ranges_(structure.elements.count()) {}

    // Shrink the `box` [n] around its feasible points with f at most `cutoff`. Tells whether there may be any.
    bool tighten(Box& box, double cutoff) {
        std::copy(box.begin(), box.end(), ranges_.begin());
        for (Index j = task_.n; j < structure_.variables; ++j)
            ranges_[j] = structure_.lifted.variables[j - task_.n].range;
        is_empty_ = false;
        for (Index pass = 0; pass < MOST_PASSES && !is_empty_; ++pass) {
            for (Index e = structure_.variables; e < elements_.count(); ++e) ranges_[e] = forward(elements_.element(e));
            has_shrunk_ = false;
            for (Index output = 0; output <= structure_.rows; ++output)
                narrow(elements_.output(output), allowed(output, cutoff));
            for (Index e = elements_.count() - 1; e >= structure_.variables && !is_empty_; --e)
                backward(elements_.element(e), ranges_[e]);
            if (!has_shrunk_) break;
        }
        std::copy_n(ranges_.begin(), task_.n, box.begin());
        return !is_empty_;
    }

   private:
    Interval allowed(Index output, double cutoff) const {
        if (output == 0) return {-INFINITE, cutoff};
        if (output <= structure_.inequalities) return {-INFINITE, 0};
        const Index k = output - 1 - structure_.inequalities;
        const double band = k < task_.n_eq ? task_.tolerance[task_.n_ineq + k] : 0.0;
        return {-band, band};
    }

    Id operand(const Element& element, Index k) const {
        return elements_.operand(at_most(element.links.first + k, element.links.last - 1));
    }
    Interval term(Index link) const {
        const double factor = elements_.factor(link);
        const Interval range = ranges_[elements_.operand(link)];
        return factor > 0 ? Interval{factor * range.low, factor * range.high}
                          : Interval{factor * range.high, factor * range.low};
    }

    Interval forward(const Element& element) const {
        if (element.op == Op::PARAMETER) {
            const auto place = static_cast<Index>(element.number);
            return place < structure_.param_count ? Interval{params_[place], params_[place]} : Interval{0, 0};
        }
        Interval found = {element.number, element.number};
        if (element.op == Op::SORTED) return ANY;
        if (element.op == Op::ADD) {
            for (Index k = element.links.first; k < element.links.last; ++k)
                found = {found.low + term(k).low, found.high + term(k).high};
        } else {
            found = of_operation(element.op, ranges_[operand(element, 0)], ranges_[operand(element, 1)],
                                 operand(element, 0) == operand(element, 1));
        }
        return found.low <= found.high ? found : ANY;
    }

    static Interval of_operation(Op op, Interval a, Interval b, bool is_same) {
        if (op == Op::MULTIPLY) return is_same ? power(sizes(a), 2) : a * b;
        if (op == Op::DIVIDE) return a * inverse(b);
        if (op == Op::ABS) return sizes(a);
        if (op == Op::SIN || op == Op::COS) return SINES;
        if (op == Op::POWER && b.low == b.high) {
            if (std::fmod(b.low, 2) == 0) return power(sizes(a), b.low);
            return a.low >= 0 || std::fmod(b.low, 1) != 0 ? power(a, b.low) : ANY;
        }
        if (op == Op::SQRT || op == Op::LOG) a.low = at_least(a.low, 0.0);
        const bool is_rising = rises(op, 0) && rises(op, operand_count(op) - 1);
        return is_rising ? Interval{value_of(op, a.low, b.low), value_of(op, a.high, b.high)} : ANY;
    }

    void backward(const Element& element, Interval own) {
        if (element.op == Op::ADD) return backward_sum(element, own);
        if (element.op == Op::PARAMETER || element.op == Op::SORTED) return;
        const Id i = operand(element, 0), j = operand(element, 1);
        const Interval a = ranges_[i], b = ranges_[j];
        const bool is_square = element.op == Op::MULTIPLY && i == j,
                   is_power = element.op == Op::POWER && b.low == b.high;
        if (is_square || element.op == Op::ABS || (is_power && (a.low >= 0 || std::fmod(b.low, 2) == 0))) {
            const Interval size = element.op == Op::ABS ? own : power(own, is_square ? 0.5 : 1 / b.low);
            narrow(i, {a.low > -size.low || a.low >= 0 ? size.low : -size.high,
                       a.high < size.low && a.high <= 0 ? -size.low : size.high});
        } else if (element.op == Op::MULTIPLY) {
            if (!(has_zero(own) && has_zero(b))) narrow(i, own * inverse(b));
            if (!(has_zero(own) && has_zero(a))) narrow(j, own * inverse(a));
        } else if (element.op == Op::DIVIDE) {
            narrow(i, own * b);
            if (!(has_zero(own) && has_zero(a))) narrow(j, a * inverse(own));
        } else if (element.op == Op::SQRT) {
            narrow(i, power(own, 2));
        } else if (element.op == Op::EXP) {
            narrow(i, {std::log(at_least(own.low, 0.0)), std::log(at_least(own.high, TINY))});
        } else if (element.op == Op::LOG) {
            narrow(i, {std::exp(own.low), std::exp(own.high)});
        }
    }

    // Narrow each term to the sum's range less the other terms' ranges. If only one term is unbounded on a side, that
    // term still gets a bound there.
    void backward_sum(const Element& element, Interval own) {
        Interval sum = {element.number, element.number};
        double size = absolute(element.number);
        Index open_below = 0, open_above = 0;
        for (Index k = element.links.first; k < element.links.last; ++k) {
            const auto [low, high] = term(k);
            sum = {sum.low + finite_or_zero(low), sum.high + finite_or_zero(high)};
            size += absolute(finite_or_zero(low)) + absolute(finite_or_zero(high));
            open_below += is_finite(low) ? 0 : 1;
            open_above += is_finite(high) ? 0 : 1;
        }
        const double noise = FORGIVEN * EPS * size;
        for (Index k = element.links.first; k < element.links.last; ++k) {
            const auto [low, high] = term(k);
            const double least = open_above > (is_finite(high) ? 0 : 1)
                                     ? -INFINITE
                                     : own.low - (sum.high - finite_or_zero(high)) - noise;
            const double most =
                open_below > (is_finite(low) ? 0 : 1) ? INFINITE : own.high - (sum.low - finite_or_zero(low)) + noise;
            const double factor = elements_.factor(k);
            narrow(elements_.operand(k),
                   factor > 0 ? Interval{least / factor, most / factor} : Interval{most / factor, least / factor});
        }
    }

    // Intersect the range of element `e` with `to`. An end that is NaN is ignored.
    void narrow(Id e, Interval to) {
        Interval& range = ranges_[e];
        if (!(to.low > range.low || to.high < range.high)) return;
        if (e < task_.n && task_.is_integer[e])
            to = {std::ceil(to.low - NEARLY_WHOLE), std::floor(to.high + NEARLY_WHOLE)};
        Interval found = {to.low > range.low ? to.low : range.low, to.high < range.high ? to.high : range.high};
        if (found.low > found.high) {
            is_empty_ = is_empty_ || found.low - found.high > LENIENCE * (1 + absolute(finite_or_zero(found.low)));
            found.low = found.high = clamp(found.low, range.low, range.high);
        }
        has_shrunk_ = has_shrunk_ || (e < task_.n && found.high - found.low < (1 - NOTABLE) * (range.high - range.low));
        range = found;
    }

    const Structure& structure_;
    const Elements& elements_;
    const Task& task_;
    const double* params_;
    Box ranges_;  // of the elements
    bool is_empty_ = false, has_shrunk_ = false;
};

}  // namespace torchmica::newton
