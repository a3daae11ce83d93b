// Flattening nested sums: a node as a constant plus multiples of nodes that are not sums.
#pragma once

#include <queue>
#include <utility>

#include "../compiler/graph.h"

namespace torchmica::newton {

constexpr Index MOST_VISITS = 20000000;  // of all the sweeps over one graph, which take about a second

// The Newton search would take too long to set up, or to take a step.
struct TooLarge : std::length_error {
    TooLarge() : std::length_error("its second derivatives are too long") {}
};

struct Multiple {
    Id id;
    double factor;
};

struct LinearForm {
    std::vector<Multiple> terms;  // by falling id
    double constant = 0;
};

// The order of the derivatives that are wanted. The slope that a WITH_SLOPE_OF is given is right only to the first
// order, so for the second its value is differentiated. Unless it is detached, the two differ only at kinks and poles.
enum class Order : std::uint8_t { FIRST, SECOND };

inline bool is_detached(const Graph& graph, const Node& node) {
    return node.op == Op::WITH_SLOPE_OF && graph.is_constant(node.operands[1]);
}

// The factors of a node's first two operands, if it is their sum with such factors; else zeros.
inline std::array<double, 2> linear_factors(const Graph& graph, const Node& node, Order order) {
    const Id b = node.operands[1];
    const double number = b != NONE && graph.is_constant(b) ? finite_or_zero(graph[b].number) : 0.0;
    // clang-format off
    switch (node.op) {
        case Op::NEGATE: return {-1, 0};
        case Op::ADD: return {1, 1};
        case Op::SUBTRACT: return {1, -1};
        case Op::MULTIPLY: return {number, 0};
        case Op::DIVIDE: return {finite_or_zero(1 / number), 0};
        case Op::TO_FLOAT32: return {1, 0};
        case Op::WITH_SLOPE_OF: return {order == Order::FIRST || is_detached(graph, node) ? 0.0 : 1.0, 0};
        default: return {0, 0};
    }
    // clang-format on
}

class LinearForms {
   public:
    LinearForms(const Graph& graph, Order order) : graph_(graph), order_(order) {}

    // The form of the node `plus`, less the node `minus` if there is one.
    LinearForm of(Id plus, Id minus = NONE) {
        factors_.resize(graph_.size());
        is_pending_.resize(graph_.size());
        LinearForm form;
        add(plus, 1, form);
        if (minus != NONE) add(minus, -1, form);
        while (!pending_.empty()) {
            const Id id = pending_.top();
            pending_.pop();
            is_pending_[id] = false;
            if (++visits_ > MOST_VISITS) throw TooLarge();
            stop_if_cancelled(1);
            const double factor = std::exchange(factors_[id], 0.0);
            if (factor == 0) continue;
            const Node& node = graph_[id];
            const auto [first, second] = linear_factors(graph_, node, order_);
            if (first == 0) form.terms.push_back({id, factor});
            if (first != 0) add(node.operands[0], factor * first, form);
            if (second != 0) add(node.operands[1], factor * second, form);
        }
        return form;
    }

   private:
    void add(Id id, double factor, LinearForm& form) {
        if (graph_.is_constant(id)) {
            form.constant += factor * graph_[id].number;
            return;
        }
        factors_[id] += factor;
        if (!is_pending_[id]) pending_.push(id);
        is_pending_[id] = true;
    }

    const Graph& graph_;
    Order order_;
    std::vector<double> factors_;
    std::vector<bool> is_pending_;
    std::priority_queue<Id> pending_;
    Index visits_ = 0;
};

// The k with which `a` is k times `b`, or 0 if there is none.
inline double proportion(const LinearForm& a, const LinearForm& b) {
    if (a.terms.size() != b.terms.size() || a.terms.empty()) return 0;
    const double k = a.terms[0].factor / b.terms[0].factor;
    const auto fits = [&](double mine, double theirs) {
        return absolute(mine - k * theirs) <= 8 * EPS * absolute(mine);
    };
    for (std::size_t i = 0; i < a.terms.size(); ++i) {
        if (a.terms[i].id != b.terms[i].id || !fits(a.terms[i].factor, b.terms[i].factor)) return 0;
    }
    return fits(a.constant, b.constant) ? finite_or_zero(k) : 0.0;
}

}  // namespace torchmica::newton
