// Each operation's value, with its first and second derivatives, by the rules of compiler/chain_rule.h.
#pragma once

#include "../compiler/chain_rule.h"

// Everything that such a function calls is inlined, so that the compiler shares the work of its rules.
#ifdef __GNUC__
#define FLATTENED __attribute__((flatten))
#else
#define FLATTENED
#endif

namespace torchmica {

// For single numbers the standard library is faster than the tape's functions of vectors.
inline double value_of(Op op, double a, double b) {
    // clang-format off
    switch (op) {
        case Op::NEGATE: return -a;
        case Op::ABS: return absolute(a);
        case Op::SQRT: return std::sqrt(a);
        case Op::EXP: return std::exp(a);
        case Op::LOG: return std::log(a);
        case Op::SIN: return std::sin(a);
        case Op::COS: return std::cos(a);
        case Op::FLOOR: return std::floor(a);
        case Op::ROUND: return nearest(a);
        case Op::SIGN: return (a > 0 ? 1.0 : 0.0) - (a < 0 ? 1.0 : 0.0);
        case Op::ADD: return a + b;
        case Op::SUBTRACT: return a - b;
        case Op::MULTIPLY: return a * b;
        case Op::DIVIDE: return a / b;
        case Op::POWER: return std::pow(a, b);
        case Op::MAXIMUM: return a >= b || std::isnan(a) ? a : b;
        case Op::MINIMUM: return a <= b || std::isnan(a) ? a : b;
        case Op::LESS: return a < b ? 1.0 : 0.0;
        case Op::LESS_EQUAL: return a <= b ? 1.0 : 0.0;
        case Op::EQUAL: return a == b ? 1.0 : 0.0;
        case Op::WITH_SLOPE_OF: return a;
        default: return rare_operation(op, a, b);
    }
    // clang-format on
}

struct Number {
    double value;

    static Number number(double given) { return {given}; }
    Number apply(Op op, Number other = {}) const { return {value_of(op, value, other.value)}; }
    Number choose(Number yes, Number no) const { return value != 0 ? yes : no; }
};

// A number with its slope along one direction. The slope of a derivative rule is a second derivative.
struct Dual {
    double value, slope;

    static Dual number(double given) { return {given, 0}; }
    Dual choose(Dual yes, Dual no) const { return value != 0 ? yes : no; }

    // A slope of 0 is not passed on, so that a pole in an operand that does not move gives no NaN.
    template <Op OP>
    Dual apply(FixedOp<OP> op, Dual other = {}) const {
        const double result = value_of(op, value, other.value);
        const auto part = [&](int k, double seed) {
            const bool moves = has_slope(op, k) && seed != 0;
            return moves ? chain<Number>(op, k, {value}, {other.value}, {result}, {seed}).value : 0.0;
        };
        return {result, part(0, slope) + part(1, other.slope)};
    }
};

struct Partials {
    double value;
    std::array<double, 3> first{};   // in each operand
    std::array<double, 3> second{};  // in a twice, in a and b, and in b twice
};

// The derivatives in b are left at 0 unless `b_varies`.
template <Op OP>
FLATTENED Partials partials(double a, double b, double c, bool b_varies) {
    if (OP == Op::POWER && b == 2 && !b_varies) return {a * a, {2 * a, 0, 0}, {2, 0, 0}};  // too common to call pow
    const double value = OP == Op::WHERE ? (a != 0 ? b : c) : value_of(OP, a, b);
    const auto slope = [&](int k) {
        if (!has_slope(OP, k) || (k == 1 && !b_varies)) return 0.0;
        return chain<Number>(FixedOp<OP>(), k, {a}, {b}, {value}, {1}).value;
    };
    const std::array<double, 3> first = {slope(0), slope(1), slope(2)};
    // The slope, along the operand number `along`, of the rule for the operand number `k`.
    const auto bend = [&](int k, int along) {
        if (!operation(OP).bends[k + along] || (k == 1 && !b_varies)) return 0.0;
        const Dual x = {a, along == 0 ? 1.0 : 0.0}, y = {b, along == 1 ? 1.0 : 0.0};
        return chain<Dual>(FixedOp<OP>(), k, x, y, {value, first[along]}, {1, 0}).slope;
    };
    return {value, first, {bend(0, 0), bend(1, 0), bend(1, 1)}};
}

template <std::size_t... CODES>
constexpr auto list_partials(std::index_sequence<CODES...> /*codes*/) {
    return std::array{partials<static_cast<Op>(CODES)>...};
}

// `partials` for each operation, by its code.
constexpr auto PARTIALS = list_partials(std::make_index_sequence<std::size(OPERATIONS)>());

}  // namespace torchmica
