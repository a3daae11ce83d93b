// Gradients of a graph by reverse mode, on numbers. Each costs about one evaluation, however many variables there are.
#pragma once

#include <numeric>

#include "../compiler/lists.h"
#include "partials.h"
#include "pattern.h"

namespace torchmica::newton {

class Sweeps {
   public:
    // Of the first `count` nodes.
    Sweeps(const Graph& graph, Id count, Index n)
        : graph_(graph), n_(n), values_(count), adjoints_(count), slopes_(count), lists_(graph.list_count()) {}

    double value(Id id) const { return values_[id]; }

    void evaluate(const double* x, const double* params) {
        for (Id id = 0; id < static_cast<Id>(values_.size()); ++id) {
            const Node& node = graph_[id];
            if (takes_list(node.op)) {
                values_[id] = of_list(id);
            } else if (node.op == Op::PICK) {
                const List& list = lists_[graph_[node.operands[0]].operands[0]];
                values_[id] = list.values[list.order[graph_.rank(node)]];
            } else if (operand_count(node.op) == 0) {
                const double* inputs = node.op == Op::VARIABLE ? x : params;
                values_[id] = node.op == Op::CONSTANT ? node.number : inputs[static_cast<Index>(node.number)];
            } else {
                const auto operand = [&](int k) {
                    return values_[node.operands[std::min(k, operand_count(node.op) - 1)]];
                };
                const bool b_varies = operand_count(node.op) > 1 && !graph_.is_constant(node.operands[1]);
                const Partials found =
                    PARTIALS[static_cast<int>(node.op)](operand(0), operand(1), operand(2), b_varies);
                values_[id] = found.value;
                slopes_[id] = found.first;
            }
        }
    }

    // After `evaluate`: the `gradient` [n] of the sum of `count` `outputs` times their `weights`.
    void differentiate(const Id* outputs, const double* weights, Index count, double* gradient) {
        fill(gradient, 0, n_);
        for (Index k = 0; k < count; ++k) adjoints_[outputs[k]] += weights[k];
        for (Id id = *std::max_element(outputs, outputs + count); id >= 0; --id) {
            const Node& node = graph_[id];
            if (const double adjoint = std::exchange(adjoints_[id], 0.0); adjoint != 0)
                pass_back(id, adjoint, gradient);
            if (!takes_list(node.op)) continue;
            List& list = lists_[node.operands[0]];
            if (id != list.first_user || !std::exchange(list.has_adjoints, false)) continue;
            const std::vector<Id>& items = graph_.items(node);
            for (std::size_t k = 0; k < items.size(); ++k) adjoints_[items[k]] += std::exchange(list.adjoints[k], 0.0);
        }
    }

   private:
    // The items' numbers lie side by side, so that a row of a matrix takes them a vector at a time.
    struct List {
        Id first_user = NONE;
        Reals values, adjoints;
        std::vector<Id> order;
        bool has_adjoints = false;
    };

    double of_list(Id id) {
        const Node& node = graph_[id];
        const std::vector<Id>& items = graph_.items(node);
        const auto count = static_cast<Index>(items.size());
        List& list = lists_[node.operands[0]];
        if (list.first_user == NONE) list = {id, Reals(count), Reals(count), {}, false};
        for (Index k = 0; id == list.first_user && k < count; ++k) list.values[k] = values_[items[k]];
        stop_if_cancelled(1);
        if (node.op == Op::DOT) return dot(graph_.weights(node), list.values.data(), count);
        list.order.resize(count);
        std::iota(list.order.begin(), list.order.end(), 0);
        std::sort(list.order.begin(), list.order.end(),
                  [&](Id a, Id b) { return sorts_before(list.values[a], list.values[b]); });
        return 0;
    }

    // A slope of 0 passes on nothing, not even a NaN.
    void pass_back(Id id, double adjoint, double* gradient) {
        const Node& node = graph_[id];
        if (node.op == Op::VARIABLE) {
            gradient[static_cast<Index>(node.number)] = adjoint;
        } else if (node.op == Op::DOT) {
            List& list = lists_[node.operands[0]];
            add_scaled(list.adjoints.data(), adjoint, graph_.weights(node), static_cast<Index>(list.values.size()));
            list.has_adjoints = true;
        } else if (node.op == Op::PICK) {
            List& list = lists_[graph_[node.operands[0]].operands[0]];
            list.adjoints[list.order[graph_.rank(node)]] += adjoint;
            list.has_adjoints = true;
        } else {
            for (int k = 0; k < operand_count(node.op); ++k)
                adjoints_[node.operands[k]] += slopes_[id][k] == 0 ? 0.0 : adjoint * slopes_[id][k];
        }
    }

    const Graph& graph_;
    Index n_;
    Reals values_, adjoints_;
    std::vector<std::array<double, 3>> slopes_;  // of each node, in its operands
    std::vector<List> lists_;
};

}  // namespace torchmica::newton
