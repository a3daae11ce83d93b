// Which way each node of a graph pushes the objective and the constraints.
#pragma once

#include "forms.h"

namespace torchmica::newton {

// A set of signs. For a node's value, UP means that it may be positive. For its trend, UP means that raising it may
// raise the objective or violate a constraint.
using Signs = unsigned;
constexpr Signs UP = 1, DOWN = 2, EITHER = UP | DOWN;
constexpr Signs GUARDED = 4;  // in a trend: the node feeds a branch, a comparison or a rounding

constexpr Signs opposite(Signs signs) {
    return (signs & GUARDED) | (signs & UP ? DOWN : 0U) | (signs & DOWN ? UP : 0U);
}
constexpr Signs times(Signs signs, Signs sign) {
    return (sign & UP ? signs : 0U) | (sign & DOWN ? opposite(signs) : 0U);
}
inline Signs sign_of(double number) { return (number <= 0 ? 0U : UP) | (number >= 0 ? 0U : DOWN); }

inline bool is_even_power(const Graph& graph, const Node& node) {
    const auto [a, b, c] = node.operands;
    if (node.op == Op::MULTIPLY) return a == b;
    return node.op == Op::POWER && graph.is_constant(b) && std::fmod(graph[b].number, 2) == 0;
}

// The sign of the node's slope in item number `k` of its list.
inline Signs sign_of_item(const Graph& graph, const Node& node, std::size_t k) {
    return node.op == Op::DOT ? sign_of(graph.weights(node)[k]) : UP;
}

inline Signs sign_of(const Graph& graph, const Node& node, const std::vector<Signs>& signs) {
    const auto of = [&](int k) { return signs[node.operands[k]]; };
    if (is_even_power(graph, node)) return UP;
    if (takes_list(node.op)) {
        const std::vector<Id>& items = graph.items(node);
        Signs found = 0;
        for (std::size_t k = 0; k < items.size() && found != EITHER; ++k)
            found |= times(signs[items[k]], sign_of_item(graph, node, k));
        return found;
    }
    // clang-format off
    switch (node.op) {
        case Op::CONSTANT: return sign_of(node.number);
        case Op::ABS: case Op::SQRT: case Op::EXP: case Op::COSH: case Op::ERFC:
        case Op::LESS: case Op::LESS_EQUAL: case Op::EQUAL: return UP;
        case Op::TANH: case Op::ATAN: case Op::EXPM1: case Op::LOG1P: case Op::TO_FLOAT32: case Op::WITH_SLOPE_OF:
        case Op::PICK: return of(0);
        case Op::NEGATE: return opposite(of(0));
        case Op::ADD: return of(0) | of(1);
        case Op::SUBTRACT: return of(0) | opposite(of(1));
        case Op::MULTIPLY: case Op::DIVIDE: return times(of(0), of(1));
        case Op::POWER: return of(0) & DOWN ? EITHER : UP;
        case Op::MAXIMUM: return ((of(0) | of(1)) & UP) | (of(0) & of(1) & DOWN);
        case Op::MINIMUM: return ((of(0) | of(1)) & DOWN) | (of(0) & of(1) & UP);
        case Op::WHERE: return of(1) | of(2);
        default: return EITHER;
    }
    // clang-format on
}

// The sign of the node's slope in its operand number `k`.
inline Signs slope_sign(const Graph& graph, const Node& node, int k, const std::vector<Signs>& signs) {
    const auto of = [&](int other) { return signs[node.operands[other]]; };
    if (rises(node.op, k)) return UP;
    if (falls(node.op, k)) return DOWN;
    if (node.op == Op::ABS || node.op == Op::COSH) return of(0);
    if (node.op == Op::POWER && k == 0 && (!(of(0) & DOWN) || is_even_power(graph, node))) return times(of(0), of(1));
    if (node.op == Op::MULTIPLY) return of(1 - k);
    if (node.op == Op::DIVIDE) return k == 0 ? of(1) : opposite(of(0));
    return EITHER;
}

}  // namespace torchmica::newton
