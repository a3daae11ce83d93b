// Each operation's value, with its first and second derivatives.
#pragma once

#include "../kernels/tape.h"

namespace torchmica::newton {

struct Partials {
    double value;
    std::array<double, 3> first{};   // in each operand
    std::array<double, 3> second{};  // in a twice, in a and b, and in b twice
};

// Whether the operation's second derivative of that number can be other than 0.
constexpr bool bends(Op op, int number) {
    if (op == Op::MULTIPLY) return number == 1;
    if (op == Op::DIVIDE) return number > 0;
    if (op == Op::POWER || op == Op::ATAN2) return true;
    return number == 0 && op >= Op::SQRT && op <= Op::DIGAMMA;
}

// For a power whose exponent is fixed at 2, which is so common that it must not cost a logarithm.
inline Partials square_partials(double a) { return {a * a, {2 * a, 0, 0}, {2, 0, 0}}; }

inline Partials power_partials(double a, double b) {
    const double value = std::pow(a, b), lower = b == 0 && a == 0 ? 0.0 : std::pow(a, b - 1);
    const double log = a > 0 ? std::log(a) : 0.0;
    return {value,
            {b * lower, value * log, 0},
            {b == 0 || b == 1 ? 0.0 : b * (b - 1) * std::pow(a, b - 2), lower * (1 + b * log), value * log * log}};
}

// For the operations that go through `rare_operation`, whose `value` at `a` is given.
inline Partials rare_partials(Op op, double a, double value) {
    constexpr double STEP = 1e-5;  // of the difference that stands for the tetragamma function
    const auto with = [&](double slope, double growth) {
        return Partials{value, {slope, 0, 0}, {slope * growth, 0, 0}};
    };
    const auto gauss = [](double x) { return 2 / std::sqrt(PI) * std::exp(-x * x); };
    // clang-format off
    switch (op) {
        case Op::TAN: return with(1 + value * value, 2 * value);
        case Op::ASIN: return with(1 / std::sqrt(1 - a * a), a / (1 - a * a));
        case Op::ACOS: return with(-1 / std::sqrt(1 - a * a), a / (1 - a * a));
        case Op::ATAN: return with(1 / (1 + a * a), -2 * a / (1 + a * a));
        case Op::SINH: return {value, {std::cosh(a), 0, 0}, {value, 0, 0}};
        case Op::COSH: return {value, {std::sinh(a), 0, 0}, {value, 0, 0}};
        case Op::TANH: return with(1 - value * value, -2 * value);
        case Op::ASINH: return with(1 / std::sqrt(a * a + 1), -a / (a * a + 1));
        case Op::ACOSH: return with(1 / std::sqrt(a * a - 1), -a / (a * a - 1));
        case Op::ATANH: return with(1 / (1 - a * a), 2 * a / (1 - a * a));
        case Op::EXPM1: return with(value + 1, 1);
        case Op::LOG1P: return with(1 / (1 + a), -1 / (1 + a));
        case Op::ERF: return with(gauss(a), -2 * a);
        case Op::ERFC: return with(-gauss(a), -2 * a);
        case Op::ERFINV: return with(1 / gauss(value), 2 * value / gauss(value));
        case Op::LGAMMA: return {value, {digamma(a), 0, 0}, {trigamma(a), 0, 0}};
        case Op::DIGAMMA:
            return {value, {trigamma(a), 0, 0}, {(trigamma(a * (1 + STEP)) - trigamma(a * (1 - STEP))) / (2 * STEP * a), 0, 0}};
        default: return {value};
    }
    // clang-format on
}

inline Partials partials(Op op, double a, double b, double c) {
    const auto unary = [](double value, double slope, double bend) {
        return Partials{value, {slope, 0, 0}, {bend, 0, 0}};
    };
    const auto pick = [&](bool first) {
        const double share = a == b ? 0.5 : (first ? 1.0 : 0.0);
        return Partials{first ? a : b, {share, 1 - share, 0}};
    };
    const double sign = (a > 0 ? 1.0 : 0.0) - (a < 0 ? 1.0 : 0.0);
    // clang-format off
    switch (op) {
        case Op::MULTIPLY: return {a * b, {b, a, 0}, {0, 1, 0}};
        case Op::DIVIDE: return {a / b, {1 / b, -a / b / b, 0}, {0, -1 / (b * b), 2 * (a / b) / (b * b)}};
        case Op::POWER: return power_partials(a, b);
        case Op::ABS: return unary(absolute(a), sign, 0);
        case Op::SQRT: return unary(std::sqrt(a), 0.5 / std::sqrt(a), -0.25 / (a * std::sqrt(a)));
        case Op::EXP: return unary(std::exp(a), std::exp(a), std::exp(a));
        case Op::LOG: return unary(std::log(a), 1 / a, -1 / (a * a));
        case Op::SIN: return unary(std::sin(a), std::cos(a), -std::sin(a));
        case Op::COS: return unary(std::cos(a), -std::sin(a), -std::cos(a));
        case Op::FLOOR: return {std::floor(a)};
        case Op::ROUND: return {nearest(a)};
        case Op::SIGN: return {sign};
        case Op::FMOD: return {std::fmod(a, b), {1, -nearest((a - std::fmod(a, b)) / b), 0}};
        case Op::MAXIMUM: return pick(a >= b || std::isnan(a));
        case Op::MINIMUM: return pick(a <= b || std::isnan(a));
        case Op::LESS: return {a < b ? 1.0 : 0.0};
        case Op::LESS_EQUAL: return {a <= b ? 1.0 : 0.0};
        case Op::EQUAL: return {a == b ? 1.0 : 0.0};
        case Op::WITH_SLOPE_OF: return {a, {0, 1, 0}};
        case Op::WHERE: return a != 0 ? Partials{b, {0, 1, 0}} : Partials{c, {0, 0, 1}};
        case Op::ATAN2: {
            if (a * a + b * b == 0) return {std::atan2(a, b)};
            const double p = a / (a * a + b * b), q = b / (a * a + b * b);
            return {std::atan2(a, b), {q, -p, 0}, {-2 * p * q, p * p - q * q, 2 * p * q}};
        }
        default: return rare_partials(op, a, rare_operation(op, a, b));
    }
    // clang-format on
}

}  // namespace torchmica::newton
