// The one set of derivative rules. They agree with autograd's, at kinks and poles too.
//
// They are written over a type T that has the members `number`, `apply` and `choose`. With `Term` they add a
// derivative's nodes to a graph (derivatives.h). With `Dual` they give the numbers that the Newton search needs
// (newton/partials.h).
#pragma once

#include <type_traits>

#include "graph.h"

namespace torchmica {

// An operation that is known at compile time, so that a rule on numbers shrinks to its own few instructions.
template <Op OP>
using FixedOp = std::integral_constant<Op, OP>;

// clang-format off
template <class T> using Formula = decltype(std::declval<T>().number(0));
template <Op OP, class T, class... Second> T apply(T a, Second... b) { return a.apply(FixedOp<OP>(), b...); }
template <class T> Formula<T> operator-(T a) { return apply<Op::NEGATE>(a); }
template <class T> Formula<T> operator+(T a, T b) { return apply<Op::ADD>(a, b); }
template <class T> Formula<T> operator-(T a, T b) { return apply<Op::SUBTRACT>(a, b); }
template <class T> Formula<T> operator*(T a, T b) { return apply<Op::MULTIPLY>(a, b); }
template <class T> Formula<T> operator/(T a, T b) { return apply<Op::DIVIDE>(a, b); }
template <class T> Formula<T> operator<(T a, T b) { return apply<Op::LESS>(a, b); }
template <class T> Formula<T> operator==(T a, T b) { return apply<Op::EQUAL>(a, b); }
// clang-format on

constexpr double TETRAGAMMA_STEP = 1e-5;  // relative; a central difference stands in for the slope of trigamma

// `seed` times the slope of r = op(a, b, ...) in its operand number `k`. `op` is an `Op`, or `FixedOp`.
template <class T, class Code>
T chain(Code op, int k, T a, T b, T r, T seed) {
    const T zero = r.number(0), one = r.number(1);
    const auto gauss = [&](T x) { return apply<Op::EXP>(-(x * x)) * r.number(2 / std::sqrt(PI)); };
    const auto if_greater = [&](T x, T y) { return (x < y).choose(zero, (x == y).choose(seed * r.number(0.5), seed)); };
    const auto central_difference = [&] {
        const T step = a * r.number(TETRAGAMMA_STEP);
        return (apply<Op::TRIGAMMA>(a + step) - apply<Op::TRIGAMMA>(a - step)) / (step + step);
    };
    // clang-format off
    switch (static_cast<Op>(op)) {
        case Op::NEGATE: return -seed;
        case Op::ABS: return seed * apply<Op::SIGN>(a);
        case Op::SQRT: return seed / (r + r);
        case Op::EXP: return seed * r;
        case Op::LOG: return seed / a;
        case Op::SIN: return seed * apply<Op::COS>(a);
        case Op::COS: return seed * -apply<Op::SIN>(a);
        case Op::TAN: return seed * (one + r * r);
        case Op::ASIN: return seed / apply<Op::SQRT>(one - a * a);
        case Op::ACOS: return -seed / apply<Op::SQRT>(one - a * a);
        case Op::ATAN: return seed / (one + a * a);
        case Op::SINH: return seed * apply<Op::COSH>(a);
        case Op::COSH: return seed * apply<Op::SINH>(a);
        case Op::TANH: return seed * (one - r * r);
        case Op::ASINH: return seed / apply<Op::SQRT>(a * a + one);
        case Op::ACOSH: return seed / apply<Op::SQRT>(a * a - one);
        case Op::ATANH: return seed / (one - a * a);
        case Op::EXPM1: return seed * (r + one);
        case Op::LOG1P: return seed / (a + one);
        case Op::ERF: return seed * gauss(a);
        case Op::ERFC: return -seed * gauss(a);
        case Op::ERFINV: return seed / gauss(r);
        case Op::LGAMMA: return seed * apply<Op::DIGAMMA>(a);
        case Op::DIGAMMA: return seed * apply<Op::TRIGAMMA>(a);
        case Op::TRIGAMMA: return seed * central_difference();
        case Op::TO_FLOAT32: case Op::ADD: case Op::WITH_SLOPE_OF: return seed;
        case Op::SUBTRACT: return k == 0 ? seed : -seed;
        case Op::MULTIPLY: return seed * (k == 0 ? b : a);
        case Op::DIVIDE: return k == 0 ? seed / b : -seed * (r / b);
        case Op::POWER:
            if (k == 0) return (b == zero).choose(zero, seed * (b * apply<Op::POWER>(a, b - one)));
            return seed * ((a == zero) * apply<Op::LESS_EQUAL>(zero, b)).choose(zero, r * apply<Op::LOG>(a));
        case Op::ATAN2: return (a * a + b * b == zero).choose(zero, seed * (k == 0 ? b : -a) / (a * a + b * b));
        case Op::FMOD: return k == 0 ? seed : -seed * apply<Op::ROUND>((a - r) / b);
        case Op::MAXIMUM: return k == 0 ? if_greater(a, b) : if_greater(b, a);
        case Op::MINIMUM: return k == 0 ? if_greater(b, a) : if_greater(a, b);
        case Op::WHERE: return k == 1 ? a.choose(seed, zero) : a.choose(zero, seed);
        default: throw std::invalid_argument("the tape has an operation with no derivative");
    }
    // clang-format on
}

}  // namespace torchmica
