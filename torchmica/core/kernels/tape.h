// Replaying a recorded function, or its derivatives, across lanes.
#pragma once

#include "elementary.h"
#include "vectors.h"

namespace torchmica {

// clang-format off
enum class Op : std::uint8_t {
    TORCHMICA_OPERATIONS,
    // Only programs have these. They take `number` as an operand.
    SHIFT, SCALE, SUBTRACT_FROM, ADD_SCALED, WHOLE_POWER, OUTPUT,
};
// clang-format on

// `to`, `a`, `b` and `c` are slots. `place` is the number of the input or output, for VARIABLE, PARAMETER and OUTPUT.
struct Instruction {
    Op op;
    std::int32_t to, a, b, c, place;
    double number;
};

// Where a replay reads and writes, from its first point on.
struct ReplayArrays {
    const double* x;  // [n, stride]
    double* outputs;  // [outputs, stride]
    Index stride;
    const double* const* params;  // for each point
};

// The operations that go lane by lane, through <cmath>.
KERNEL double rare_operation(Op op, double a, double b) {
    // clang-format off
    switch (op) {
        case Op::TAN: return std::tan(a);
        case Op::ASIN: return std::asin(a);
        case Op::ACOS: return std::acos(a);
        case Op::ATAN: return std::atan(a);
        case Op::SINH: return std::sinh(a);
        case Op::COSH: return std::cosh(a);
        case Op::TANH: return std::tanh(a);
        case Op::ASINH: return std::asinh(a);
        case Op::ACOSH: return std::acosh(a);
        case Op::ATANH: return std::atanh(a);
        case Op::EXPM1: return std::expm1(a);
        case Op::LOG1P: return std::log1p(a);
        case Op::ERF: return std::erf(a);
        case Op::ERFC: return std::erfc(a);
        case Op::ERFINV: return inverse_erf(a);
        case Op::LGAMMA: return log_gamma(a);
        case Op::DIGAMMA: return digamma(a);
        case Op::TRIGAMMA: return trigamma(a);
        case Op::POWER: return std::pow(a, b);
        case Op::ATAN2: return std::atan2(a, b);
        case Op::FMOD: return std::fmod(a, b);
        default: return NAN;
    }
    // clang-format on
}

template <class Test>
KERNEL Real indicator(Test holds) {
    return holds ? filled(1.0) : Real{};
}

// As torch.maximum and torch.minimum: a NaN in either wins.
KERNEL Real maximum(Real a, Real b) { return is_number(b) ? at_least(a, b) : b; }
KERNEL Real minimum(Real a, Real b) { return is_number(b) ? at_most(a, b) : b; }

// Run `count` instructions on VECTORS * LANES points. Several vectors share the cost of reading an instruction.
// `slots` has VECTORS vectors for each slot.
template <Index VECTORS>
KERNEL void replay(const Instruction* program, Index count, const ReplayArrays& arrays, Real* slots) {
    for (const Instruction* step = program; step != program + count; ++step) {
        const auto slot = [&](Index number) { return slots + number * VECTORS * PITCH; };
        Real* const to = slot(step->to);
        const Real *const a = slot(step->a), *const b = slot(step->b);
        const auto set = [&](auto function) { UNROLLED for (Index v = 0; v < VECTORS; ++v) to[v] = function(v); };
        const double number = step->number;
        const Index place = step->place;
        // clang-format off
        switch (step->op) {
            case Op::CONSTANT: set([&](Index) { return filled(number); }); break;
            case Op::VARIABLE: set([&](Index v) { return load(arrays.x + place * arrays.stride + v * LANES); }); break;
            case Op::PARAMETER:
                set([&](Index v) { return each_lane([&](Index k) { return arrays.params[v * LANES + k][place]; }); });
                break;
            case Op::OUTPUT:
                for (Index v = 0; v < VECTORS; ++v) store(arrays.outputs + place * arrays.stride + v * LANES, a[v]);
                break;
            case Op::NEGATE: set([&](Index v) { return -a[v]; }); break;
            case Op::ABS: set([&](Index v) { return absolute(a[v]); }); break;
            case Op::SQRT: set([&](Index v) { return square_root(a[v]); }); break;
            case Op::EXP: set([&](Index v) { return exponential(a[v]); }); break;
            case Op::LOG: set([&](Index v) { return logarithm(a[v]); }); break;
            case Op::SIN: set([&](Index v) { return sine(a[v]); }); break;
            case Op::COS: set([&](Index v) { return cosine(a[v]); }); break;
            case Op::FLOOR: set([&](Index v) { return round_down(a[v]); }); break;
            case Op::ROUND: set([&](Index v) { return nearest(a[v]); }); break;
            case Op::SIGN: set([&](Index v) { return indicator(a[v] > 0.0) - indicator(a[v] < 0.0); }); break;
            case Op::TO_FLOAT32: set([&](Index v) { return to_float32(a[v]); }); break;
            case Op::ADD: set([&](Index v) { return a[v] + b[v]; }); break;
            case Op::SUBTRACT: set([&](Index v) { return a[v] - b[v]; }); break;
            case Op::MULTIPLY: set([&](Index v) { return a[v] * b[v]; }); break;
            case Op::DIVIDE: set([&](Index v) { return a[v] / b[v]; }); break;
            case Op::MAXIMUM: set([&](Index v) { return maximum(a[v], b[v]); }); break;
            case Op::MINIMUM: set([&](Index v) { return minimum(a[v], b[v]); }); break;
            case Op::LESS: set([&](Index v) { return indicator(a[v] < b[v]); }); break;
            case Op::LESS_EQUAL: set([&](Index v) { return indicator(a[v] <= b[v]); }); break;
            case Op::EQUAL: set([&](Index v) { return indicator(a[v] == b[v]); }); break;
            case Op::WITH_SLOPE_OF: set([&](Index v) { return a[v]; }); break;
            case Op::WHERE: set([&](Index v) { return a[v] != 0.0 ? b[v] : slot(step->c)[v]; }); break;
            case Op::SHIFT: set([&](Index v) { return a[v] + number; }); break;
            case Op::SCALE: set([&](Index v) { return a[v] * number; }); break;
            case Op::SUBTRACT_FROM: set([&](Index v) { return number - a[v]; }); break;
            case Op::ADD_SCALED: set([&](Index v) { return a[v] + b[v] * number; }); break;
            case Op::WHOLE_POWER: set([&](Index v) { return whole_power(a[v], static_cast<int>(number)); }); break;
            default:
                for (Index v = 0; v < VECTORS; ++v) {
                    to[v] = each_lane([&](Index k) { return rare_operation(step->op, lane(a[v], k), lane(b[v], k)); });
                }
        }
        // clang-format on
    }
}

}  // namespace torchmica
