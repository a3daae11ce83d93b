// Differentiating a graph: the entries of its Jacobian become further nodes of it.
//
// A NaN in one row spoils no other. Unlike in autograd, a NaN in a branch that is not taken spoils nothing.
#pragma once

#include <algorithm>
#include <queue>
#include <utility>

#include "chain_rule.h"

namespace torchmica {

constexpr Index MOST_LINKS = 4000000;  // that the sweeps may follow, which takes about a second

// Whether the node's slope in its operand number `k` is finite at every point, so that it turns a seed of 0 into 0.
inline bool has_finite_slope(const Graph& graph, const Node& node, int k) {
    const auto is_usual = [&](Id id) { return graph.is_constant(id) && std::isnormal(graph[id].number); };
    // clang-format off
    switch (node.op) {
        case Op::MULTIPLY: case Op::DIVIDE: return k == 0 && is_usual(node.operands[1]);
        case Op::NEGATE: case Op::ABS: case Op::TO_FLOAT32: case Op::ADD: case Op::SUBTRACT: case Op::MAXIMUM:
        case Op::MINIMUM: case Op::WITH_SLOPE_OF: case Op::WHERE: return true;
        default: return false;
    }
    // clang-format on
}

// An entry of a Jacobian [outputs, n] that is not always 0.
struct Entry {
    Id node;
    Index place;
};

class Differentiator {
   public:
    Differentiator(Graph& graph, const std::vector<Id>& outputs, Index n)
        : graph_(graph), outputs_(outputs), n_(n), slopes_(graph.size()), varies_(graph.size()) {
        for (Id id = 0; id < graph.size(); ++id) {
            varies_[id] = graph[id].op == Op::VARIABLE;
            for (int k = 0; k < 3; ++k) {
                varies_[id] = varies_[id] || is_link(id, k);
                links_ += is_link(id, k) ? 1 : 0;
            }
        }
    }

    // By reverse mode, with one sweep for each output. If the outputs share so much that this gets long, by forward
    // mode, with one sweep for each variable.
    std::vector<Entry> jacobian() {
        const Index forward = n_ * links_;
        std::vector<Entry> entries;
        Index followed = 0;
        for (Index row = 0; row < static_cast<Index>(outputs_.size()); ++row) {
            followed += sweep_back(row, entries);
            if (followed > std::min(2 * forward, MOST_LINKS)) {
                if (forward > MOST_LINKS) throw std::length_error("its derivatives are too long for a tape");
                entries.clear();
                for (Index j = 0; j < n_; ++j) sweep_forward(j, entries);
                break;
            }
        }
        return entries;
    }

   private:
    struct Slope {
        Id node = NONE;
        bool has_branched = false;  // some of it has come through a WHERE, which makes it 0 in the branch not taken
    };

    Id operand(Id id, int k) const { return graph_[id].operands[k]; }
    bool is_link(Id id, int k) const { return has_slope(graph_[id].op, k) && varies_[operand(id, k)]; }

    // Add to the slope of `to` what `seed` gives through operand `k` of node `id`. Tells whether `to` had none yet.
    bool flow(Id to, Id id, int k, Slope seed) {
        const Node node = graph_[id];
        const Term from = {&graph_, seed.node};
        Term part =
            chain<Term>(node.op, k, {&graph_, node.operands[0]}, {&graph_, node.operands[1]}, {&graph_, id}, from);
        if (seed.has_branched && !has_finite_slope(graph_, node, k)) part = from.choose(part, part.number(0));
        const Slope before = slopes_[to];
        slopes_[to] = {before.node == NONE ? part.id : graph_.make(Op::ADD, before.node, part.id),
                       before.has_branched || seed.has_branched || node.op == Op::WHERE};
        stop_if_cancelled(1);
        return before.node == NONE;
    }

    // Returns how many links it followed.
    Index sweep_back(Index row, std::vector<Entry>& entries) {
        std::priority_queue<Id> pending;
        Index followed = 0;
        pending.push(outputs_[row]);
        slopes_[pending.top()] = {graph_.constant(1)};
        while (!pending.empty()) {
            const Id id = pending.top();
            const Slope seed = std::exchange(slopes_[id], {});
            pending.pop();
            if (graph_[id].op == Op::VARIABLE)
                entries.push_back({seed.node, row * n_ + static_cast<Index>(graph_[id].number)});
            for (int k = 0; k < 3; ++k) {
                if (!is_link(id, k)) continue;
                ++followed;
                if (flow(operand(id, k), id, k, seed)) pending.push(operand(id, k));
            }
        }
        return followed;
    }

    void sweep_forward(Index j, std::vector<Entry>& entries) {
        stop_if_cancelled(static_cast<Index>(slopes_.size()));
        for (Id id = 0; id < static_cast<Id>(slopes_.size()); ++id) {
            const bool is_start = graph_[id].op == Op::VARIABLE && graph_[id].number == static_cast<double>(j);
            slopes_[id] = {is_start ? graph_.constant(1) : NONE};
            for (int k = 0; k < 3; ++k) {
                if (is_link(id, k) && slopes_[operand(id, k)].node != NONE) flow(id, id, k, slopes_[operand(id, k)]);
            }
        }
        for (Index row = 0; row < static_cast<Index>(outputs_.size()); ++row) {
            if (const Id node = slopes_[outputs_[row]].node; node != NONE) entries.push_back({node, row * n_ + j});
        }
    }

    Graph& graph_;
    const std::vector<Id>& outputs_;
    Index n_, links_ = 0;
    std::vector<Slope> slopes_;
    std::vector<bool> varies_;
};

}  // namespace torchmica
