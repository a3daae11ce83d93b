// Sparse first and second derivatives of a graph. Its elements are sums of any length and single operations, and a
// link joins an element to one of its operands.
//
// Sparse gradients flow forward and adjoints backward. The Hessian is then a sum of outer products of the operands'
// gradients, as in Gay (1996), "More AD of nonlinear AMPL models", and is formed row by row.
#pragma once

#include <algorithm>

#include "../compiler/lists.h"
#include "dense.h"
#include "forms.h"
#include "partials.h"
#include "pattern.h"

namespace torchmica::newton {

constexpr Index MOST_SLOPES = 30000000;  // that flow in one linearisation
constexpr Index MATRIX_COPIES = 4;
constexpr Index MOST_PRODUCTS = 500000000;  // in one Hessian

// Outer products of gradients that fill half of at least so many variables go to the BLAS, if there are so many.
constexpr Index LEAST_WIDTH = 48, LEAST_WIDE = 8, WIDE_SPEED = 100;

// A sum has the operation ADD, and its constant as `number`. A parameter has its place there.
struct Element {
    Op op;
    Span links;
    double number;
};

// What one search computes on the elements.
struct ElementValues {
    Reals values, adjoints;  // [elements]
    Reals factors;           // of the links
    Reals bends;             // [elements, 3]
    Reals slopes;            // on the pattern of the gradients
    Reals row;               // [variables], which holds zeros between uses
    OuterProducts wide;
    std::vector<Id> ranked;  // for each SORTED, from its `number` on: its operands in rising order
};

class Elements {
   public:
    Elements(const Graph& graph, const std::vector<Id>& outputs, Index variables, Order order, const Blas& blas)
        : variables_(variables), order_(order), blas_(blas) {
        std::vector<LinearForm> sums(graph.size());
        const std::vector<Need> needs = find_needs(graph, outputs, sums);
        std::vector<Id> element_of(graph.size(), NONE);
        elements_.assign(variables, {Op::VARIABLE, {}, 0.0});
        for (Id id = 0; id < graph.size(); ++id) {
            if (needs[id] != Need::NOTHING) element_of[id] = add_node(graph, id, needs[id], sums[id], element_of);
        }
        for (const Id output : outputs) outputs_.push_back(element_of[output]);
        find_gradients();
    }

    Index count() const { return static_cast<Index>(elements_.size()); }
    const Element& element(Index e) const { return elements_[e]; }
    Id output(Index k) const { return outputs_[k]; }
    Id operand(Index link) const { return operands_[link]; }
    double factor(Index link) const { return factors_[link]; }
    const Pattern& gradients() const { return gradients_; }
    const Pattern& hessian() const { return hessian_; }  // below and on the diagonal
    Span gradient_of(Index output) const { return gradients_.row(outputs_[output]); }
    double value_of(Index output, const ElementValues& at) const { return at.values[outputs_[output]]; }

    // After `differentiate`: `visit(variable, slope)` gets each entry of an output's gradient.
    template <class Visit>
    void for_each_slope(Index output, const ElementValues& at, Visit visit) const {
        gradients_.for_each(outputs_[output], [&](Index p, Id j) { visit(j, at.slopes[p]); });
    }

    ElementValues make_values() const {
        const std::size_t count = elements_.size();
        return {Reals(count),
                Reals(count),
                factors_,
                Reals(3 * count),
                Reals(gradients_.size()),
                Reals(variables_),
                {},
                std::vector<Id>(sorted_items_)};
    }

    void evaluate(const double* x, const double* params, ElementValues& at) const {
        copy(at.values.data(), x, variables_);
        for (Index e = variables_; e < count(); ++e) {
            const auto& [op, span, number] = elements_[e];
            const Span links = span;  // C++17 cannot capture a binding
            if (op == Op::PARAMETER) {
                at.values[e] = params[static_cast<Index>(number)];
            } else if (op == Op::SORTED) {
                Id* ranked = at.ranked.data() + static_cast<Index>(number);
                copy(ranked, operands_.data() + links.first, links.size());
                std::sort(ranked, ranked + links.size(),
                          [&](Id a, Id b) { return sorts_before(at.values[a], at.values[b]); });
            } else if (op == Op::PICK) {
                at.values[e] = at.values[picked(e, at)];
            } else if (op == Op::ADD && is_run_[e]) {
                at.values[e] = number + dot(&factors_[links.first], &at.values[operands_[links.first]], links.size());
            } else if (op == Op::ADD) {
                at.values[e] =
                    number + sum_of(links.size(), [&, first = links.first](auto zero, Index k) {
                        const auto operand = [&](Index lane) { return at.values[operands_[first + k + lane]]; };
                        if constexpr (std::is_same_v<decltype(zero), double>) {
                            return factors_[first + k] * operand(0);
                        } else {
                            return load(&factors_[first + k]) * each_lane(operand);
                        }
                    });
            } else {
                const auto operand = [&](Index k) {
                    return at.values[operands_[at_most(links.first + k, links.last - 1)]];
                };
                const bool b_varies = links.size() > 1 && gradients_.row(operands_[links.first + 1]).size() > 0;
                const Partials found = PARTIALS[static_cast<int>(op)](operand(0), operand(1), operand(2), b_varies);
                at.values[e] = found.value;
                copy(at.factors.data() + links.first, found.first.data(), links.size());
                copy(at.bends.data() + 3 * e, found.second.data(), 3);
            }
        }
    }

    // `seeds` [variables] are 1, or 0 for a variable that is held. This finds the gradients that never change.
    void seed(const double* seeds, ElementValues& at) const {
        copy(at.slopes.data(), seeds, variables_);
        for (Index e = variables_; e < count(); ++e) {
            if (is_linear_[e]) gather_slopes(e, at);
        }
    }

    // After `seed` and `evaluate`.
    void differentiate(ElementValues& at) const {
        for (Index e = variables_; e < count(); ++e) {
            if (elements_[e].op == Op::PICK) {
                copy_picked_slopes(e, at);
            } else if (!is_linear_[e] && elements_[e].op != Op::SORTED) {
                gather_slopes(e, at);
            }
        }
    }

    // Work out the pattern of the Hessian, which only `curvature` needs. To the first order it is a diagonal of zeros.
    void find_hessian() {
        find_products();
        std::vector<Index> seen(variables_, -1);
        for (Index i = 0; i < variables_; ++i) {
            const auto note = [&](Index /*slope*/, Id j) {
                if (std::exchange(seen[j], i) != i) hessian_.columns.push_back(j);
            };
            for (Id j = i < width_ ? 0 : static_cast<Id>(i); j <= i; ++j) note(0, j);
            for (Index k = product_starts_[i]; k < product_starts_[i + 1]; ++k) up_to_diagonal(products_[k], i, note);
            hessian_.end_row();
            stop_if_cancelled(hessian_.row(i).size() * (1 + product_starts_[i + 1] - product_starts_[i]));
            if (hessian_.size() > most_slopes()) throw TooLarge();
        }
    }

    // After `differentiate`: the `entries` of the Hessian of the outputs times their `weights`.
    void curvature(const double* weights, ElementValues& at, double* entries) const {
        sweep_back(weights, at);
        if (width_ > 0) add_wide_products(at);
        for (Index i = 0; i < variables_; ++i) {
            if (i < width_) copy(at.row.data(), at.wide.row(i), i + 1);
            for (Index k = product_starts_[i]; k < product_starts_[i + 1]; ++k) {
                const Product& product = products_[k];
                const double adjoint = at.adjoints[product.bend / 3], slope = at.slopes[product.left];
                if (adjoint == 0 || slope == 0) continue;
                const double factor = adjoint * at.bends[product.bend] * slope;
                const Span right = gradients_.row(product.right);
                const Id first = gradients_.columns[right.first];
                if (gradients_.is_unbroken(right)) {
                    add_scaled(&at.row[first], factor, &at.slopes[right.first],
                               std::clamp<Index>(i + 1 - first, 0, right.size()));
                } else {
                    up_to_diagonal(product, i, [&](Index place, Id j) { at.row[j] += factor * at.slopes[place]; });
                }
            }
            hessian_.for_each(i, [&](Index k, Id j) { entries[k] = finite_or_zero(std::exchange(at.row[j], 0.0)); });
        }
    }

   private:
    // One slope of an operand, times a second derivative, times the gradient of an operand.
    struct Product {
        Id left, bend, right;
    };

    // A node that only feeds comparisons or roundings needs no gradient, which could be long.
    enum class Need : std::uint8_t { NOTHING, VALUE, GRADIENT };

    // A large matrix raises the limit, since its derivatives are no larger than a few copies of it.
    Index most_slopes() const {
        return std::min(MOST_SLOPES + MATRIX_COPIES * static_cast<Index>(operands_.size()), MOST_PRODUCTS);
    }

    bool is_sum(const Graph& graph, Id id) const {
        return graph.is_constant(id) || linear_factors(graph, graph[id], order_)[0] != 0;
    }

    std::vector<Need> find_needs(const Graph& graph, const std::vector<Id>& outputs,
                                 std::vector<LinearForm>& sums) const {
        LinearForms forms(graph, order_);
        std::vector<Need> needs(graph.size());
        const auto ask = [&](Id id, Need need) { needs[id] = std::max(needs[id], need); };
        for (const Id output : outputs) ask(output, Need::GRADIENT);
        for (Id id = graph.size() - 1; id >= 0; --id) {
            if (needs[id] == Need::NOTHING) continue;
            if (takes_list(graph[id].op)) {
                for (const Id item : graph.items(graph[id])) ask(item, needs[id]);
            } else if (is_sum(graph, id)) {
                sums[id] = forms.of(id);
                for (const Multiple& term : sums[id].terms) ask(term.id, needs[id]);
            } else {
                for (int k = 0; k < operand_count(graph[id].op); ++k)
                    ask(graph[id].operands[k], has_slope(graph[id].op, k) ? needs[id] : Need::VALUE);
            }
        }
        return needs;
    }

    Id add_node(const Graph& graph, Id id, Need need, const LinearForm& sum, const std::vector<Id>& element_of) {
        const Node& node = graph[id];
        if (node.op == Op::VARIABLE) return static_cast<Id>(node.number);
        const auto first = static_cast<Index>(operands_.size());
        const auto link = [&](Id operand, double factor, bool carries_slope) {
            operands_.push_back(element_of[operand]);
            factors_.push_back(factor);
            carries_slope_.push_back(carries_slope && need == Need::GRADIENT ? 1 : 0);
        };
        if (takes_list(node.op)) {
            const std::vector<Id>& items = graph.items(node);
            const auto count = static_cast<Index>(items.size());
            stop_if_cancelled(count);
            for (Index k = 0; k < count; ++k) link(items[k], node.op == Op::DOT ? graph.weights(node)[k] : 0.0, true);
            const double first_ranked =
                node.op == Op::DOT ? 0 : static_cast<double>(std::exchange(sorted_items_, sorted_items_ + count));
            elements_.push_back({node.op == Op::DOT ? Op::ADD : node.op, {first, first + count}, first_ranked});
            return static_cast<Id>(this->count() - 1);
        }
        const bool adds = is_sum(graph, id);
        stop_if_cancelled(1 + static_cast<Index>(sum.terms.size()));
        for (const Multiple& term : sum.terms) link(term.id, term.factor, true);
        for (int k = 0; !adds && k < operand_count(node.op); ++k) link(node.operands[k], 0, has_slope(node.op, k));
        const Span links = {first, static_cast<Index>(operands_.size())};
        elements_.push_back(adds ? Element{Op::ADD, links, sum.constant} : Element{node.op, links, node.number});
        return static_cast<Id>(count() - 1);
    }

    // The operand of a SORTED that the PICK `e` has chosen.
    Id picked(Index e, const ElementValues& at) const {
        const Index first = elements_[e].links.first;
        return at
            .ranked[static_cast<Index>(elements_[operands_[first]].number + elements_[operands_[first + 1]].number)];
    }

    // A PICK has the pattern of all that it may choose.
    void copy_picked_slopes(Index e, ElementValues& at) const {
        const Span own = gradients_.row(e), from = own.size() > 0 ? gradients_.row(picked(e, at)) : Span{};
        for (Index p = own.first, i = from.first; p < own.last; ++p)
            at.slopes[p] = i < from.last && gradients_.columns[i] == gradients_.columns[p] ? at.slopes[i++] : 0.0;
    }

    // A factor of 0 passes on no slope, not even a NaN from a branch that is not taken.
    void gather_slopes(Index e, ElementValues& at) const {
        const Span own = gradients_.row(e);
        double* slopes = at.slopes.data() + own.first;
        fill(slopes, 0, own.size());
        const Id* place = places_.data() + place_starts_[e];
        for (Index k = elements_[e].links.first; k < elements_[e].links.last; ++k) {
            const Span from = carries_slope_[k] != 0 ? gradients_.row(operands_[k]) : Span{};
            const double factor = at.factors[k];
            if (factor != 0 && from.size() == own.size() && is_finite(factor)) {
                add_scaled(slopes, factor, at.slopes.data() + from.first, own.size());
            } else {
                for (Index i = from.first; factor != 0 && i < from.last; ++i) {
                    if (at.slopes[i] != 0) slopes[place[i - from.first]] += factor * at.slopes[i];
                }
            }
            place += from.size();
        }
    }

    template <class Visit>
    void for_each_inflow(Index e, Visit visit) const {
        for (Index k = elements_[e].links.first; k < elements_[e].links.last; ++k) {
            if (carries_slope_[k] != 0) gradients_.for_each(operands_[k], [&](Index /*place*/, Id j) { visit(j); });
        }
    }

    void find_gradients() {
        std::vector<Index> seen(variables_, -1);
        std::vector<Id> place_of(variables_);
        for (Index e = 0; e < count(); ++e) {
            if (e < variables_) gradients_.columns.push_back(static_cast<Id>(e));
            for_each_inflow(e, [&](Id j) {
                if (std::exchange(seen[j], e) != e) gradients_.columns.push_back(j);
            });
            gradients_.end_row();
            gradients_.for_each(e, [&](Index p, Id j) { place_of[j] = static_cast<Id>(p - gradients_.starts[e]); });
            const auto first = operands_.begin() + elements_[e].links.first,
                       last = operands_.begin() + elements_[e].links.last;
            const auto is_fixed = [&](Id other) { return other < variables_ || is_linear_[other]; };
            const auto is_gap = [](Id a, Id b) { return b != a + 1; };
            is_linear_.push_back(elements_[e].op == Op::ADD && std::all_of(first, last, is_fixed));
            is_run_.push_back(last - first > LANES && std::adjacent_find(first, last, is_gap) == last);
            place_starts_.push_back(static_cast<Index>(places_.size()));
            for_each_inflow(e, [&](Id j) { places_.push_back(place_of[j]); });
            if (static_cast<Index>(places_.size()) > most_slopes()) throw TooLarge();
            stop_if_cancelled(1 + static_cast<Index>(places_.size()) - place_starts_.back());
        }
    }

    // `visit(left, bend, right)` gets the elements of each outer product, in both orders if they are two.
    template <class Visit>
    void for_each_outer(Visit visit) const {
        for (Index e = variables_; order_ == Order::SECOND && e < count(); ++e) {
            const Span links = elements_[e].links;
            stop_if_cancelled(1 + gradients_.row(e).size());
            for (int number = 0; number < 3; ++number) {
                if (!operation(elements_[e].op).bends[number] || carries_slope_[links.first] == 0) continue;
                const Id a = operands_[links.first + number / 2], b = operands_[links.first + (number + 1) / 2];
                visit(a, static_cast<Id>(3 * e + number), b);
                if (number == 1) visit(b, static_cast<Id>(3 * e + number), a);
            }
        }
    }

    Index end_of(Id e) const {
        return gradients_.row(e).size() > 0 ? gradients_.columns[gradients_.starts[e + 1] - 1] + 1 : 0;
    }
    bool is_wide(Id e) const { return width_ > 0 && end_of(e) <= width_ && 2 * gradients_.row(e).size() >= width_; }

    void find_width() {
        for_each_outer([&](Id left, Id /*bend*/, Id right) {
            const Index width = std::max(end_of(left), end_of(right));
            if (2 * std::min(gradients_.row(left).size(), gradients_.row(right).size()) >= width)
                width_ = std::max(width_, width);
        });
        Index count = 0;
        for_each_outer([&](Id left, Id /*bend*/, Id right) { count += is_wide(left) && is_wide(right) ? 1 : 0; });
        if (width_ < LEAST_WIDTH || count < LEAST_WIDE || blas_.gemm == nullptr) width_ = 0;
    }

    void add_wide_products(ElementValues& at) const {
        at.wide.begin(width_);
        for (const auto [left, bend, right] : wide_) {
            const double factor = finite_or_zero(at.adjoints[bend / 3] * at.bends[bend]);
            if (factor == 0) continue;
            const auto [a, b] = at.wide.next(blas_);
            gradients_.scatter(left, at.slopes, a);
            gradients_.scatter(right, at.slopes, b);
            for (Index j = 0; j < width_; ++j) a[j] *= -factor;
            stop_if_cancelled(width_);
        }
        at.wide.flush(blas_);
    }

    void find_products() {
        product_starts_.assign(variables_ + 1, 0);
        Index work = 0;
        // The rows in which an outer product has entries on or below the diagonal.
        const auto for_each_row = [&](Id left, Id right, auto visit) {
            if (gradients_.row(right).size() == 0) return;
            gradients_.for_each(left, [&](Index i, Id j) {
                if (j >= gradients_.columns[gradients_.starts[right]]) visit(i, j);
            });
        };
        find_width();
        for_each_outer([&](Id left, Id bend, Id right) {
            if (is_wide(left) && is_wide(right)) {
                work += width_ * width_ / WIDE_SPEED;
                return wide_.push_back({left, bend, right});
            }
            work += gradients_.row(left).size() * gradients_.row(right).size();
            for_each_row(left, right, [&](Index /*slope*/, Id j) { ++product_starts_[j + 1]; });
        });
        if (work > MOST_PRODUCTS) throw TooLarge();
        for (Index j = 0; j < variables_; ++j) product_starts_[j + 1] += product_starts_[j];
        std::vector<Index> next = product_starts_;
        products_.resize(next.back());
        for_each_outer([&](Id left, Id bend, Id right) {
            if (is_wide(left) && is_wide(right)) return;
            for_each_row(left, right, [&](Index i, Id j) { products_[next[j]++] = {static_cast<Id>(i), bend, right}; });
        });
    }

    template <class Visit>
    void up_to_diagonal(const Product& product, Index row, Visit visit) const {
        const Span right = gradients_.row(product.right);
        for (Index i = right.first; i < right.last && gradients_.columns[i] <= row; ++i)
            visit(i, gradients_.columns[i]);
    }

    void sweep_back(const double* weights, ElementValues& at) const {
        fill(at.adjoints.data(), 0, count());
        for (std::size_t k = 0; k < outputs_.size(); ++k) at.adjoints[outputs_[k]] += weights[k];
        for (Index e = count() - 1; e >= variables_; --e) {
            const double adjoint = is_linear_[e] ? 0.0 : at.adjoints[e];
            if (elements_[e].op == Op::PICK) {
                at.adjoints[picked(e, at)] += adjoint;
                continue;
            }
            for (Index k = elements_[e].links.first; adjoint != 0 && k < elements_[e].links.last; ++k) {
                if (at.factors[k] != 0) at.adjoints[operands_[k]] += adjoint * at.factors[k];
            }
        }
    }

    Index variables_, sorted_items_ = 0;
    Order order_;
    Blas blas_;
    Index width_ = 0;                // the wide products lie within so many leading variables
    std::vector<Product> wide_;      // whose `left` is an element too
    std::vector<Element> elements_;  // the variables first
    std::vector<Id> outputs_;
    std::vector<Id> operands_;  // of the links, as are the next two
    Reals factors_;
    std::vector<std::uint8_t> carries_slope_;
    Pattern gradients_, hessian_;
    std::vector<Id> places_;  // where each slope that flows into an element goes in its gradient
    std::vector<Index> place_starts_;
    std::vector<bool> is_linear_;  // in the variables
    std::vector<bool> is_run_;     // its operands are consecutive elements
    std::vector<Product> products_;
    std::vector<Index> product_starts_;  // for each row of the Hessian
};

}  // namespace torchmica::newton
