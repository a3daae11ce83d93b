// exp, log, sin and cos across lanes, to about one rounding, and the special functions that <cmath> lacks.
//
// Each reduces its argument to a small interval and sums a Taylor series there. Arguments outside the range of that
// reduction go to <cmath>, and so do all when there is only one lane.
#pragma once

#include "lanes.h"

namespace torchmica {

#if TORCHMICA_LANES == 1

KERNEL Real exponential(Real x) { return std::exp(x); }
KERNEL Real logarithm(Real x) { return std::log(x); }
KERNEL Real sine(Real x) { return std::sin(x); }
KERNEL Real cosine(Real x) { return std::cos(x); }

#else

constexpr double ROUNDER = 0x1.8p52;  // adding it leaves the nearest whole number in the lowest bits
// ln 2 and pi / 2 in parts, of which all but the last are short enough to be multiplied exactly.
constexpr double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;
constexpr double HALF_PI_HIGH = 0x1.921fb544p0, HALF_PI_MIDDLE = 0x1.0b4611a6p-34, HALF_PI_LOW = 0x1.3198a2e037073p-69;
constexpr double LARGEST_EXPONENT = 700, LARGEST_ANGLE = 1e5;

constexpr double inverse_factorial(int k) {
    double factorial = 1;
    for (int factor = 2; factor <= k; ++factor) factorial *= factor;
    return 1 / factorial;
}

// The sum of x^i / (FIRST + STEP * i)!, up to LAST!.
template <int FIRST, int STEP, int LAST>
INLINED Real factorial_series(Real x) {
    constexpr double COEFFICIENT = inverse_factorial(FIRST);
    if constexpr (FIRST >= LAST) {
        return filled(COEFFICIENT);
    } else {
        return fused(x, factorial_series<FIRST + STEP, STEP, LAST>(x), filled(COEFFICIENT));
    }
}

// The sum of 2 x^i / (FIRST + 2 i), up to 2 / LAST.
template <int FIRST, int LAST>
INLINED Real odd_series(Real x) {
    if constexpr (FIRST >= LAST) {
        return filled(2.0 / FIRST);
    } else {
        return fused(x, odd_series<FIRST + 2, LAST>(x), filled(2.0 / FIRST));
    }
}

template <class Function>
__attribute__((noinline)) Real lane_by_lane(Real x, Function function) {
    return each_lane([&](Index k) { return function(x[k]); });
}

// The `result` in the lanes that are `in_range`, and `function(x)` in the others.
template <class Function>
INLINED Real with_fallback(Mask in_range, Real result, Real x, Function function) {
    return any(~in_range) ? (in_range ? result : lane_by_lane(x, function)) : result;
}

KERNEL Real exponential(Real x) {
    const Real shifted = x * (1 / (LN2_HIGH + LN2_LOW)) + ROUNDER, doublings = shifted - ROUNDER;
    const Real r = (x - doublings * LN2_HIGH) - doublings * LN2_LOW, square = r * r;
    const Real near =
        1.0 + (r + square * (factorial_series<2, 2, 12>(square) + r * factorial_series<3, 2, 13>(square)));
    const Real result = from_bits(bits_of(near) + (bits_of(shifted) << 52U));
    return with_fallback(absolute(x) < LARGEST_EXPONENT, result, x, [](double y) { return std::exp(y); });
}

// With x = 2^k (1 + f) and s = f / (2 + f), log(1 + f) = 2 artanh(s).
KERNEL Real logarithm(Real x) {
    const Bits one = bits_of(filled(1.0)), from_root = bits_of(x) + (one - bits_of(filled(0.7071067811865476)));
    const Bits exponent = from_root >> 52U;
    const Real doublings = from_bits(exponent | bits_of(filled(0x1p52))) - (0x1p52 + 1023);
    const Real f = from_bits(bits_of(x) + one - (exponent << 52U)) - 1.0, s = f / (2.0 + f), half_square = 0.5 * f * f;
    const Real rest = s * (half_square + s * s * odd_series<3, 21>(s * s)) + doublings * LN2_LOW;
    const Real result = doublings * LN2_HIGH + (f - (half_square - rest));
    return with_fallback((x >= TINY) & (x < INFINITE), result, x, [](double y) { return std::log(y); });
}

// sin(x + quarters * pi / 2), for angles up to LARGEST_ANGLE.
INLINED Real shifted_sine(Real x, std::uint64_t quarters) {
    const Real shifted = fused(x, filled(2 / PI), filled(ROUNDER)), turns = ROUNDER - shifted;
    const Real near = fused(turns, filled(HALF_PI_MIDDLE), fused(turns, filled(HALF_PI_HIGH), x));
    const Real r = fused(turns, filled(HALF_PI_LOW), near), minus = -r * r;
    const Real odd = fused(r * minus, factorial_series<3, 2, 17>(minus), r);
    const Real even = factorial_series<0, 2, 16>(minus);
    const Bits quarter = bits_of(shifted) + quarters, is_even = -(quarter & 1U);
    return from_bits(((bits_of(even) & is_even) | (bits_of(odd) & ~is_even)) ^ (quarter >> 1U << 63U));
}

INLINED Real sine(Real x) {
    return with_fallback(absolute(x) < LARGEST_ANGLE, shifted_sine(x, 0), x, [](double y) { return std::sin(y); });
}

INLINED Real cosine(Real x) {
    return with_fallback(absolute(x) < LARGEST_ANGLE, shifted_sine(x, 1), x, [](double y) { return std::cos(y); });
}

#endif

template <class T>
KERNEL T whole_power(T x, int exponent) {
    T result = filled<T>(1.0);
    for (int left = exponent < 0 ? -exponent : exponent; left > 0; left /= 2, x *= x) {
        if (left % 2 == 1) result *= x;
    }
    return exponent < 0 ? 1.0 / result : result;
}

// The gamma family: reflection, recurrence, and then the asymptotic series (Abramowitz and Stegun, 6.1 to 6.4).
constexpr double ASYMPTOTIC = 20;

// The sum of B(2k) x^(-2k) * weight(2k), for the Bernoulli numbers B.
template <class Weight>
KERNEL double bernoulli_series(double x, Weight weight) {
    const double y = 1 / (x * x);
    return y * (weight(2) / 6 -
                y * (weight(4) / 30 - y * (weight(6) / 42 - y * (weight(8) / 30 - y * weight(10) * 5 / 66))));
}

KERNEL double digamma(double x) {
    if (x == 0) return -1 / x;
    double sum = 0;
    if (x < 0) {
        if (x == nearest(x)) return NAN;
        sum = -PI / std::tan(PI * (x - nearest(x)));
        x = 1 - x;
    }
    while (x < ASYMPTOTIC) sum -= 1 / x++;
    return sum + std::log(x) - 0.5 / x - bernoulli_series(x, [](double k) { return 1 / k; });
}

KERNEL double trigamma(double x) {
    const bool reflected = x < 0.5;
    const double pole = reflected ? PI / std::sin(PI * x) : 0;
    double sum = 0;
    x = reflected ? 1 - x : x;
    while (x < ASYMPTOTIC) sum += 1 / std::pow(x++, 2);
    sum += (1 + 0.5 / x + bernoulli_series(x, [](double /*k*/) { return 1.0; })) / x;
    return reflected ? pole * pole - sum : sum;
}

// std::lgamma writes its sign to a global, which threads would share.
KERNEL double log_gamma(double x) {
    if (!is_finite(x)) return absolute(x);
    if (absolute(x) < ASYMPTOTIC) return x <= 0 && x == nearest(x) ? INFINITE : std::log(absolute(std::tgamma(x)));
    const double y = x < 0 ? 1 - x : x;
    const double stirling = (y - 0.5) * std::log(y) - y + 0.5 * std::log(2 * PI) +
                            y * bernoulli_series(y, [](double k) { return 1 / (k * (k - 1)); });
    return x < 0 ? std::log(PI / absolute(std::sin(PI * (x - nearest(x))))) - stirling : stirling;
}

// Halley's method, from a guess that is accurate both near 0 and near 1.
KERNEL double inverse_erf(double y) {
    const double size = absolute(y);
    if (!(size < 1)) return size == 1 ? y * INFINITE : NAN;
    double x = std::sqrt(-std::log1p(-size * size)) * (0.886 + 0.07 * size);
    for (int round = 0; round < 6; ++round) {
        const double miss = size < 0.5 ? std::erf(x) - size : (1 - size) - std::erfc(x);
        const double step = miss * std::exp(x * x) * std::sqrt(PI) / 2;
        x -= step / (1 + x * step);
    }
    return y < 0 ? -x : x;
}

}  // namespace torchmica
