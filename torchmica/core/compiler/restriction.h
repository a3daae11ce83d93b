// A copy of a graph in which some variables are constants. A row of a matrix keeps only its other columns.
#pragma once

#include "graph.h"

namespace torchmica {

class Restriction {
   public:
    // Of the first `count` nodes. Variable j becomes variable `places[j]`, or the constant `x[j]` if that is NONE.
    Restriction(const Graph& whole, Id count, const std::vector<Id>& places, const double* x)
        : whole_(whole), ids_(count), lists_(whole.list_count()) {
        for (Id id = 0; id < count; ++id) {
            const Node& node = whole[id];
            const auto j = static_cast<Index>(node.op == Op::VARIABLE ? node.number : 0);
            if (node.op == Op::VARIABLE) {
                ids_[id] = places[j] == NONE ? graph_.constant(x[j]) : graph_.leaf(Op::VARIABLE, places[j]);
            } else {
                ids_[id] = takes_list(node.op) ? of_list(node) : of_operation(node);
            }
        }
    }

    const Graph& graph() const { return graph_; }
    Id operator[](Id id) const { return ids_[id]; }

   private:
    // The places in a list of the items that still vary, and of the constants other than 0.
    struct Split {
        Id list = NONE;
        std::vector<Id> varying, constant;
    };

    // A product with 0 is dropped even if it might be NaN, since the whole graph judges every point that is kept.
    Id of_operation(const Node& node) {
        if (operand_count(node.op) == 0) return graph_.leaf(node.op, node.number);
        const auto operand = [&](int k) { return k < operand_count(node.op) ? ids_[node.operands[k]] : NONE; };
        const bool vanishes = node.op == Op::MULTIPLY && (graph_.equals(operand(0), 0) || graph_.equals(operand(1), 0));
        return vanishes ? graph_.constant(0) : graph_.make(node.op, operand(0), operand(1), operand(2));
    }

    Id of_list(const Node& node) {
        const std::vector<Id>& items = whole_.items(node);
        const Split& split = split_of(node);
        if (node.op == Op::SORTED) return graph_.of_list(Op::SORTED, split.list);
        const double* weights = whole_.weights(node);
        double constant = 0;
        for (const Id k : split.constant) constant += weights[k] * graph_[ids_[items[k]]].number;
        if (split.varying.empty()) return graph_.constant(constant);
        kept_.clear();
        for (const Id k : split.varying) kept_.push_back(weights[k]);
        const double first = graph_.add_weights(kept_.data(), static_cast<Index>(kept_.size()));
        return graph_.make(Op::ADD, graph_.of_list(Op::DOT, split.list, first), graph_.constant(constant));
    }

    const Split& split_of(const Node& node) {
        Split& split = lists_[node.operands[0]];
        if (split.list != NONE) return split;
        const std::vector<Id>& items = whole_.items(node);
        std::vector<Id> kept;
        for (Id k = 0; k < static_cast<Id>(items.size()); ++k) {
            const Id item = ids_[items[k]];
            if (node.op == Op::SORTED || !graph_.is_constant(item)) {
                split.varying.push_back(k);
                kept.push_back(item);
            } else if (!graph_.equals(item, 0)) {
                split.constant.push_back(k);
            }
        }
        split.list = graph_.add_list(std::move(kept));
        return split;
    }

    const Graph& whole_;
    Graph graph_;
    std::vector<Id> ids_;
    std::vector<Split> lists_;
    std::vector<double> kept_;
};

}  // namespace torchmica
