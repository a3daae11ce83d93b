// A tape as a graph in which no node stands twice, and no operation has only constants.
#pragma once

#include <array>
#include <cstring>
#include <stdexcept>
#include <unordered_map>
#include <vector>

#include "../kernels/tape.h"

namespace torchmica {

using Id = std::int32_t;
constexpr Id NONE = -1;

constexpr int operand_count(Op op) {
    if (op <= Op::PARAMETER) return 0;
    if (op <= Op::TO_FLOAT32) return 1;
    return op == Op::WHERE ? 3 : 2;
}

struct Node {
    Op op;
    std::array<Id, 3> operands;
    double number;  // a constant's value, or an input's place
};

class Graph {
   public:
    const Node& operator[](Id id) const { return nodes_[id]; }
    Id size() const { return static_cast<Id>(nodes_.size()); }
    bool is_constant(Id id) const { return nodes_[id].op == Op::CONSTANT; }
    bool equals(Id id, double value) const { return is_constant(id) && nodes_[id].number == value; }

    Id leaf(Op op, double number) { return intern({op, {NONE, NONE, NONE}, number}); }
    Id constant(double value) { return leaf(Op::CONSTANT, value); }

    // NOLINTNEXTLINE(misc-no-recursion): one level deep
    Id make(Op op, Id a, Id b = NONE, Id c = NONE) {
        if ((op == Op::ADD || op == Op::MULTIPLY) && is_constant(a)) std::swap(a, b);
        if (is_constant(a) && op == Op::WHERE) return equals(a, 0) ? c : b;
        if (is_constant(a) && (b == NONE || is_constant(b))) return constant(fold(op, a, b == NONE ? a : b));
        const bool by_one = op == Op::MULTIPLY || op == Op::DIVIDE || op == Op::POWER;
        if ((by_one && equals(b, 1)) || ((op == Op::ADD || op == Op::SUBTRACT) && equals(b, 0))) return a;
        // 0 times infinity is NaN, but a variable is always finite.
        if (op == Op::MULTIPLY && equals(b, 0) && nodes_[a].op == Op::VARIABLE) return b;
        if (op == Op::POWER && equals(b, 0)) return constant(1);
        if (op == Op::POWER && equals(b, -0.5))
            return intern({Op::DIVIDE, {constant(1), make(Op::SQRT, a), NONE}, 0.0});
        return intern({op, {a, b, c}, 0.0});
    }

   private:
    double fold(Op op, Id a, Id b) const {
        std::array<Real, 2> slots = {filled(nodes_[a].number), filled(nodes_[b].number)};
        const Instruction step = {op, 0, 0, 1, 0, 0, 0.0};
        replay<1>(&step, 1, {}, slots.data());
        return lane(slots[0], 0);
    }

    // By their bits, so that NaN equals itself and -0 does not equal 0.
    using Key = std::array<std::uint64_t, 3>;
    struct Hash {
        std::size_t operator()(const Key& key) const {
            constexpr std::uint64_t ODD = 0x9E3779B97F4A7C15;
            return ((key[0] * ODD + key[1]) * ODD + key[2]) * ODD >> 16U;
        }
    };

    Id intern(const Node& node) {
        Key key{};
        const std::array<Id, 4> words = {static_cast<Id>(node.op), node.operands[0], node.operands[1],
                                         node.operands[2]};
        std::memcpy(key.data(), words.data(), sizeof words);
        std::memcpy(&key[2], &node.number, sizeof node.number);
        key[2] ^= key[2] >> 32U;
        const auto [place, is_new] = known_.try_emplace(key, size());
        if (is_new) nodes_.push_back(node);
        return place->second;
    }

    std::vector<Node> nodes_;
    std::unordered_map<Key, Id, Hash> known_;
};

// A node, so that formulas read as formulas.
struct Term {
    Graph* graph;
    Id id;

    Term number(double value) const { return {graph, graph->constant(value)}; }
    Term apply(Op op) const { return {graph, graph->make(op, id)}; }
    Term apply(Op op, Term other) const { return {graph, graph->make(op, id, other.id)}; }
    Term choose(Term yes, Term no) const { return {graph, graph->make(Op::WHERE, id, yes.id, no.id)}; }
};

inline Term operator-(Term a) { return a.apply(Op::NEGATE); }
inline Term operator+(Term a, Term b) { return a.apply(Op::ADD, b); }
inline Term operator-(Term a, Term b) { return a.apply(Op::SUBTRACT, b); }
inline Term operator*(Term a, Term b) { return a.apply(Op::MULTIPLY, b); }
inline Term operator/(Term a, Term b) { return a.apply(Op::DIVIDE, b); }
inline Term operator<(Term a, Term b) { return a.apply(Op::LESS, b); }
inline Term operator==(Term a, Term b) { return a.apply(Op::EQUAL, b); }

}  // namespace torchmica
