// A tape as a graph, with equal nodes merged and operations on constants folded.
#pragma once

#include <array>
#include <cstring>
#include <deque>
#include <stdexcept>
#include <vector>

#include "../kernels/tape.h"
#include "../runtime/cancellation.h"

namespace torchmica {

using Id = std::int32_t;
constexpr Id NONE = -1;

// What the table of operations in tape/nodes.py says. `k` is the number of an operand.
constexpr const Operation& operation(Op op) { return OPERATIONS[static_cast<int>(op)]; }
constexpr int operand_count(Op op) { return operation(op).operands; }
constexpr bool has_slope(Op op, int k) { return operation(op).trends[k] != '0'; }
constexpr bool rises(Op op, int k) { return operation(op).trends[k] == '+'; }
constexpr bool falls(Op op, int k) { return operation(op).trends[k] == '-'; }

constexpr bool takes_list(Op op) { return op == Op::DOT || op == Op::SORTED; }

// One that takes a list has the list's number as its first operand.
struct Node {
    Op op;
    std::array<Id, 3> operands;
    double number;  // a constant's value, an input's place, or where the weights of a DOT start
};

class Graph {
   public:
    const Node& operator[](Id id) const { return nodes_[id]; }
    Id size() const { return static_cast<Id>(nodes_.size()); }
    bool is_constant(Id id) const { return nodes_[id].op == Op::CONSTANT; }
    bool equals(Id id, double value) const { return is_constant(id) && nodes_[id].number == value; }

    Index list_count() const { return static_cast<Index>(lists_.size()); }
    const std::vector<Id>& items(const Node& node) const { return lists_[node.operands[0]]; }
    Index size_of_list(Id list) const { return static_cast<Index>(lists_[list].size()); }
    const double* weights(const Node& node) const { return weights_.data() + static_cast<Index>(node.number); }
    Index rank(const Node& pick) const { return static_cast<Index>(nodes_[pick.operands[1]].number); }

    // Returns where they start.
    double add_weights(const double* weights, Index count) {
        weights_.insert(weights_.end(), weights, weights + count);
        return static_cast<double>(static_cast<Index>(weights_.size()) - count);
    }
    Id add_list(std::vector<Id> items) {
        lists_.push_back(std::move(items));
        return static_cast<Id>(lists_.size() - 1);
    }
    Id of_list(Op op, Id list, double first_weight = 0) { return intern({op, {list, NONE, NONE}, first_weight}); }

    void reserve(Index count) {
        std::size_t room = 1;
        while (room <= 2 * static_cast<std::size_t>(count)) room *= 2;
        nodes_.reserve(room / 2);
        table_.assign(room, NONE);
        for (Id id = 0; id < size(); ++id) place_of(nodes_[id]) = id;
    }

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

    // Nodes are compared by their bits, so that NaN equals itself and -0 does not equal 0.
    using Key = std::array<std::uint64_t, 3>;

    static Key key_of(const Node& node) {
        const auto pair = [](Id high, Id low) {
            return std::uint64_t{static_cast<std::uint32_t>(high)} << 32U | static_cast<std::uint32_t>(low);
        };
        Key key = {pair(static_cast<Id>(node.op), node.operands[0]), pair(node.operands[1], node.operands[2]), 0};
        std::memcpy(&key[2], &node.number, sizeof node.number);
        return key;
    }

    // The place in the table that holds the node, or else the free one that it would take.
    Id& place_of(const Node& node) {
        constexpr std::uint64_t ODD = 0x9E3779B97F4A7C15;
        const Key key = key_of(node);
        std::uint64_t place = ((key[0] * ODD + key[1]) * ODD + (key[2] ^ key[2] >> 32U)) * ODD >> 32U;
        for (;; ++place) {
            Id& held = table_[place & (table_.size() - 1)];
            if (held == NONE || key_of(nodes_[held]) == key) return held;
        }
    }

    Id intern(const Node& node) {
        stop_if_cancelled(1);
        if (2 * nodes_.size() >= table_.size()) reserve(2 * Index{size()} + 1);
        Id& held = place_of(node);
        if (held == NONE) {
            held = size();
            nodes_.push_back(node);
        }
        return held;
    }

    std::vector<Node> nodes_;
    std::deque<std::vector<Id>> lists_;  // which stay in place as others are added
    std::vector<double> weights_;
    std::vector<Id> table_;  // by hash; at most half full
};

// A node with its graph, so that new nodes can be written with arithmetic operators.
struct Term {
    Graph* graph;
    Id id;

    Term number(double value) const { return {graph, graph->constant(value)}; }
    Term apply(Op op) const { return {graph, graph->make(op, id)}; }
    Term apply(Op op, Term other) const { return {graph, graph->make(op, id, other.id)}; }
    Term choose(Term yes, Term no) const { return {graph, graph->make(Op::WHERE, id, yes.id, no.id)}; }
};

}  // namespace torchmica
