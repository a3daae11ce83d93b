// Rewriting a graph's kinks, and the edges of its domain, as further variables and constraints that are smooth.
//
//     max(a, b, ...), where less is better:  t, with a <= t, b <= t, ...
//     max(a, b), where that is not known:    a + p, with a + p = b + q, p >= 0, q >= 0, and a penalty on p q
//     a norm sqrt(s), where less is better:  (s / t + t) / 2, with t >= 0, which is least at t = sqrt(s)
//     the sum of the k largest of a list, where less is better:  k t + sum(s), with item - t <= s, and s >= 0
//     sqrt(u), log(u) or a root of u:        the same of v, with v = u and v >= 0; asin and acos likewise
//     where(a < b, infinity, f):             f, with b <= a
//
// A maximum where more is better is left as it is, since a search moves away from its kink.
#pragma once

#include <map>

#include "../compiler/derivatives.h"
#include "../kernels/model/task.h"
#include "pattern.h"
#include "trends.h"

namespace torchmica::newton {

// Rows are g <= 0, then h = 0.
struct Statement {
    Id objective;
    std::vector<Id> inequalities, equalities;
};

struct NewVariable {
    Id origin;   // its value, in terms of the user's variables
    Id measure;  // a node whose value and slopes give its scale
    Interval range;
};

// A sorted list is lifted at so many ranks, or at as many as take so many new variables.
constexpr Index TOP_SUMS = 4, TOP_VARIABLES = 10000;

constexpr Interval ANY = {-INFINITE, INFINITE}, POSITIVE = {0, INFINITE}, SINES = {-1, 1};

struct Lifted {
    Statement statement;  // with the user's rows first in each kind
    std::vector<NewVariable> variables;
    std::vector<Index> pairs;  // the places of the p's. Each q follows its p, and a further parameter weighs p q.
    std::vector<Index> norms;  // the places of their t's
    bool has_kinks = false;    // it has lifted a maximum where less is better, or a test that guards infinity
    bool has_edges = false;    // of the domain of a root, a logarithm or the like
};

class Lifter {
   public:
    // `positive` [n] marks the variables that their bounds keep from being negative.
    Lifter(Graph& graph, Id count, const std::vector<bool>& positive, Index params)
        : graph_(graph),
          forms_(graph, Order::SECOND),
          n_(static_cast<Index>(positive.size())),
          params_(params),
          signs_(count),
          trends_(count),
          uses_(count),
          pieces_(count),
          is_inner_(count),
          adds_picks_(count),
          ends_sum_(count),
          rewritten_(count) {
        for (Id id = 0; id < count; ++id) {
            const Node& node = graph[id];
            const bool is_positive = node.op == Op::VARIABLE && positive[static_cast<Index>(node.number)];
            signs_[id] = is_positive ? UP : sign_of(graph, node, signs_);
            rewritten_[id] = id;
            const auto [first, second] = linear_factors(graph, node, Order::SECOND);
            adds_picks_[id] = node.op == Op::PICK || (first != 0 && adds_picks_[node.operands[0]]) ||
                              (second != 0 && adds_picks_[node.operands[1]]);
        }
    }

    Lifted lift(const Statement& given, bool with_edges) {
        with_edges_ = with_edges;
        find_trends(given);
        for (Id id = 0; id < static_cast<Id>(rewritten_.size()); ++id) {
            if (trends_[id] != 0 && !is_inner_[id]) rewritten_[id] = rewrite(id);
        }
        Statement& all = lifted_.statement;
        const auto put_first = [&](std::vector<Id>& rows, std::vector<Id> own) {
            for (Id& row : own) row = rewritten_[row];
            rows.insert(rows.begin(), own.begin(), own.end());
        };
        put_first(all.inequalities, given.inequalities);
        put_first(all.equalities, given.equalities);
        all.objective =
            penalty_ == NONE ? rewritten_[given.objective] : (rewritten(given.objective) + term(penalty_)).id;
        return lifted_;
    }

   private:
    // The node is `sense` times the greatest of `sense` times each of these.
    struct Pieces {
        std::vector<Id> parts;
        Signs sense = 0;
    };

    Term term(Id id) const { return {&graph_, id}; }
    Term rewritten(Id id) const { return term(rewritten_[id]); }
    // A part of `Pieces`, in the new variables and in the original ones.
    Term piece(Id id) const { return id < 0 ? -rewritten(-1 - id) : rewritten(id); }
    Term original(Id id) const { return id < 0 ? -term(-1 - id) : term(id); }

    void find_trends(const Statement& given) {
        push(given.objective, UP);
        for (const Id row : given.inequalities) push(row, UP);
        for (const Id row : given.equalities) push(row, EITHER);
        for (Id id = static_cast<Id>(trends_.size()) - 1; id >= 0; --id) {
            if (trends_[id] == 0) continue;
            stop_if_cancelled(1);
            const Node& node = graph_[id];
            pieces_[id] = pieces_of(node);
            const bool is_sum = linear_factors(graph_, node, Order::SECOND)[0] != 0;
            for (int k = 0; k < operand_count(node.op); ++k) push(node.operands[k], trend_of_operand(id, k), !is_sum);
            if (!takes_list(node.op)) continue;
            const std::vector<Id>& items = graph_.items(node);
            stop_if_cancelled(static_cast<Index>(items.size()));
            for (std::size_t k = 0; k < items.size(); ++k) {
                if (graph_[items[k]].op == Op::VARIABLE) continue;
                push(items[k], times(trends_[id], sign_of_item(graph_, node, k)) | (trends_[id] & GUARDED));
            }
        }
        for (Id id = 0; id < static_cast<Id>(trends_.size()); ++id) gather_inner(id);
    }

    void push(Id id, Signs trend, bool ends_sum = true) {
        if (ends_sum) ends_sum_[id] = true;
        trends_[id] |= trend;
        uses_[id] += trend & EITHER ? 1 : 0;
    }

    Signs trend_of_operand(Id id, int k) const {
        const Node& node = graph_[id];
        if (node.op == Op::WHERE && pieces_[id].sense != 0) return k == 0 ? 0 : trends_[id];
        if (node.op == Op::WHERE && (finite_branch(node) == k || safe_radicand(node) != NONE))
            return k == 0 ? 0 : trends_[id];
        if (node.op == Op::WITH_SLOPE_OF) return k > 0 ? 0 : (is_detached(graph_, node) ? GUARDED : trends_[id]);
        if (node.op == Op::WHERE || !has_slope(node.op, k)) return GUARDED;
        return times(trends_[id], slope_sign(graph_, node, k, signs_)) | (trends_[id] & GUARDED);
    }

    // A negative part, -1 - id, stands for the opposite of that node.
    Pieces pieces_of(const Node& node) {
        const auto [a, b, c] = node.operands;
        if (node.op == Op::ABS && signs_[a] == EITHER) return {{a, -1 - a}, UP};
        if (node.op == Op::MAXIMUM || node.op == Op::MINIMUM) return {{a, b}, node.op == Op::MAXIMUM ? UP : DOWN};
        if (node.op != Op::WHERE || !is_comparison(a)) return {};
        const Node& test = graph_[a];
        const double k = proportion(forms_.of(b, c), forms_.of(test.operands[1], test.operands[0]));
        return k == 0 ? Pieces{} : Pieces{{b, c}, sign_of(k)};
    }

    bool is_comparison(Id id) const { return graph_[id].op == Op::LESS || graph_[id].op == Op::LESS_EQUAL; }
    bool has_epigraph(Id id) const { return pieces_[id].sense != 0 && (trends_[id] & EITHER) == pieces_[id].sense; }

    // Flatten max(a, max(b, c)) if nothing else uses the inner maximum, so that one new variable serves both.
    void gather_inner(Id id) {
        if (!has_epigraph(id) || (trends_[id] & GUARDED)) return;
        std::vector<Id> parts;
        for (const Id part : pieces_[id].parts) {
            if (part < 0 || uses_[part] > 1 || !has_epigraph(part) || trends_[part] != trends_[id]) {
                parts.push_back(part);
                continue;
            }
            std::vector<Id> inner = std::move(pieces_[part].parts);
            if (inner.size() > parts.size()) inner.swap(parts);
            parts.insert(parts.end(), inner.begin(), inner.end());
            is_inner_[part] = true;
        }
        pieces_[id].parts = std::move(parts);
    }

    // For a WHERE with one branch that is infinite or NaN, the operand number of the other branch; else -1.
    int finite_branch(const Node& node) const {
        const auto is_bad = [&](Id id) { return graph_.is_constant(id) && !is_finite(graph_[id].number); };
        if (!is_comparison(node.operands[0])) return -1;
        return is_bad(node.operands[1]) ? 2 : (is_bad(node.operands[2]) ? 1 : -1);
    }

    // The s of a node that is sqrt(s); else NONE.
    Id radicand(const Node& node) const {
        const bool is_root = node.op == Op::SQRT || (node.op == Op::POWER && graph_.equals(node.operands[1], 0.5));
        return is_root ? node.operands[0] : NONE;
    }

    // The s of a node that is sqrt(s) as `safe_root` of tape/reductions.py writes it; else NONE.
    Id safe_radicand(const Node& node) const {
        if (node.op != Op::WHERE || !graph_.equals(node.operands[1], 0)) return NONE;
        const Id inner = radicand(graph_[node.operands[2]]);
        const Node& test = graph_[node.operands[0]];
        const bool is_safe =
            inner != NONE && graph_[inner].op == Op::WHERE && graph_[inner].operands[0] == node.operands[0];
        return is_safe && test.op == Op::EQUAL && graph_.equals(test.operands[1], 0) ? test.operands[0] : NONE;
    }

    bool adds_squares(const Node& node) const {
        if (node.op != Op::DOT) return is_even_power(graph_, node);
        const std::vector<Id>& items = graph_.items(node);
        return *std::min_element(graph_.weights(node), graph_.weights(node) + items.size()) >= 0 &&
               std::all_of(items.begin(), items.end(), [&](Id item) { return is_even_power(graph_, graph_[item]); });
    }

    bool is_sum_of_squares(Id id) {
        const LinearForm form = forms_.of(id);
        return form.constant == 0 && std::all_of(form.terms.begin(), form.terms.end(), [&](const Multiple& each) {
                   return each.factor > 0 && adds_squares(graph_[each.id]);
               });
    }

    Id rewrite(Id id) {
        stop_if_cancelled(1);
        const Node node = graph_[id];
        if (takes_list(node.op)) return graph_.of_list(node.op, rewritten_list(node), node.number);
        if (!(trends_[id] & GUARDED)) {
            if (adds_picks_[id] && ends_sum_[id] && trends_[id] != EITHER) return with_top_sums(id);
            if (has_epigraph(id)) return epigraph(id);
            if (trends_[id] & pieces_[id].sense) return complementary(id);
            const Id square = node.op == Op::WHERE ? safe_radicand(node) : radicand(node);
            if (square != NONE && trends_[id] == UP && is_sum_of_squares(square)) return norm(id, square);
            if (with_edges_ && node.op == Op::WHERE && finite_branch(node) > 0) return constrain_branch(node);
            if (with_edges_ && needs_positive(node)) return within_domain(node, POSITIVE);
            if (with_edges_ && (node.op == Op::ASIN || node.op == Op::ACOS)) return within_domain(node, SINES);
        }
        std::array<Id, 3> operands = node.operands;
        for (int k = 0; k < operand_count(node.op); ++k) operands[k] = rewritten_[operands[k]];
        return operands == node.operands ? id : graph_.make(node.op, operands[0], operands[1], operands[2]);
    }

    Id rewritten_list(const Node& node) {
        const auto [known, is_new] = lists_.try_emplace(node.operands[0], node.operands[0]);
        if (!is_new) return known->second;
        std::vector<Id> items = graph_.items(node);
        for (Id& item : items) item = rewritten_[item];
        return known->second = items == graph_.items(node) ? node.operands[0] : graph_.add_list(std::move(items));
    }

    // A weighted sum of a list's ranks is a sum over r of (weight r - weight r-1) times the sum of the ranks from r on.
    // Those of these sums for which less is better are lifted. The others stay, since a search moves off their kinks.
    Id with_top_sums(Id id) {
        const LinearForm form = forms_.of(id);
        std::map<Id, Reals> weights;  // of each SORTED, by rank
        Term sum = term(id).number(form.constant);
        for (const auto [part, factor] : form.terms) {
            const Node node = graph_[part];
            if (node.op == Op::PICK) {
                Reals& own = weights[node.operands[0]];
                own.resize(graph_.items(graph_[node.operands[0]]).size());
                own[graph_.rank(node)] = factor;
            } else {
                sum = sum + rewritten(part) * sum.number(factor);
            }
        }
        for (const auto& [sorted, own] : weights) {
            double left = own[0];  // the weight that the lifted sums leave to each rank
            Reals remaining(own.size(), left);
            for (std::size_t r = 1; r < own.size(); ++r) {
                const double rise = own[r] - own[r - 1];
                const bool is_convex =
                    times(trends_[id], sign_of(rise)) == UP && absolute(rise) > 8 * EPS * absolute(own[r]);
                const Id top = is_convex ? top_sum(sorted, static_cast<Index>(r)) : NONE;
                if (top != NONE) sum = sum + term(top) * sum.number(rise);
                remaining[r] = left += top == NONE ? rise : 0.0;
            }
            sum = sum + by_rank(rewritten_[sorted], remaining);
        }
        return sum.id;
    }

    // The ranks of a SORTED times their `weights`. If those are all alike, nothing need be sorted.
    Term by_rank(Id sorted, const Reals& weights) {
        const bool is_even = std::equal(weights.begin() + 1, weights.end(), weights.begin());
        Term sum = term(sorted).number(0);
        for (std::size_t r = 0; r < weights.size(); ++r) {
            if (weights[r] == 0) continue;
            sum = sum + (is_even ? term(graph_.items(graph_[sorted])[r]) : pick(sorted, r)) * sum.number(weights[r]);
        }
        return sum;
    }

    Term pick(Id sorted, std::size_t rank) {
        return term(sorted).apply(Op::PICK, term(sorted).number(static_cast<double>(rank)));
    }

    // An upper bound on the sum of the items from that `rank` on, which is tight where it is least (Ogryczak and
    // Tamir, 2003). NONE if the list has been lifted so often that it would make the problem too large.
    Id top_sum(Id sorted, Index rank) {
        const std::vector<Id>& items = graph_.items(graph_[sorted]);
        const auto count = static_cast<Index>(items.size());
        std::map<Index, Id>& known = top_sums_[sorted];
        if (known.count(rank) > 0) return known[rank];
        if (static_cast<Index>(known.size()) >= std::max(TOP_SUMS, TOP_VARIABLES / count)) return NONE;
        const Term level = pick(sorted, rank), t = new_variable(level, pick(sorted, count - 1) - pick(sorted, 0), ANY);
        Term sum = t * t.number(static_cast<double>(count - rank));
        for (const Id item : items) {
            const Term above = term(item) - level;
            const Term s = new_variable(above.apply(Op::MAXIMUM, t.number(0)), above, POSITIVE);
            lifted_.statement.inequalities.push_back((rewritten(item) - t - s).id);
            sum = sum + s;
        }
        lifted_.has_kinks = true;
        return known[rank] = sum.id;
    }

    Term new_variable(Term origin, Term measure, Interval range) {
        lifted_.variables.push_back({origin.id, measure.id, range});
        return term(
            graph_.leaf(Op::VARIABLE, static_cast<double>(n_ + static_cast<Index>(lifted_.variables.size()) - 1)));
    }

    Id epigraph(Id id) {
        const Pieces& pieces = pieces_[id];
        const Term t = new_variable(term(id), original(pieces.parts.front()) - original(pieces.parts.back()), ANY);
        for (const Id part : pieces.parts) {
            lifted_.statement.inequalities.push_back((pieces.sense == UP ? piece(part) - t : t - piece(part)).id);
        }
        lifted_.has_kinks = true;
        return t.id;
    }

    Id complementary(Id id) {
        Id a = pieces_[id].parts[0], b = pieces_[id].parts[1];
        if (b >= 0 && graph_.is_constant(b)) std::swap(a, b);  // so that the new formula is short
        const Term sense = term(id).number(pieces_[id].sense == UP ? 1 : -1), apart = original(a) - original(b);
        const Term weight = term(graph_.leaf(Op::PARAMETER, static_cast<double>(params_ + lifted_.pairs.size())));
        lifted_.pairs.push_back(n_ + static_cast<Index>(lifted_.variables.size()));
        const Term p = new_variable(sense * (term(id) - original(a)), apart, POSITIVE);
        const Term q = new_variable(sense * (term(id) - original(b)), apart, POSITIVE);
        lifted_.statement.equalities.push_back((piece(a) - piece(b) + sense * (p - q)).id);
        penalty_ = penalty_ == NONE ? (p * q * weight).id : (term(penalty_) + p * q * weight).id;
        return (b < 0 ? (p + q) * p.number(0.5) : piece(a) + sense * p).id;
    }

    Id norm(Id id, Id square) {
        const Term t = new_variable(term(id), term(id), POSITIVE);
        lifted_.norms.push_back(n_ + static_cast<Index>(lifted_.variables.size()) - 1);
        return ((rewritten(square) / t + t) * t.number(0.5)).id;
    }

    Id constrain_branch(const Node& node) {
        const int branch = finite_branch(node);
        const std::array<Id, 3> sides = graph_[node.operands[0]].operands;
        lifted_.statement.inequalities.push_back((rewritten(sides[branch - 1]) - rewritten(sides[2 - branch])).id);
        lifted_.has_kinks = lifted_.has_edges = true;
        return rewritten_[node.operands[branch]];
    }

    bool needs_positive(const Node& node) const {
        const Id b = node.operands[1];
        const bool is_root = node.op == Op::POWER && graph_.is_constant(b) && std::fmod(graph_[b].number, 1) != 0;
        return (is_root || node.op == Op::SQRT || node.op == Op::LOG) && (signs_[node.operands[0]] & DOWN);
    }

    Id within_domain(const Node& node, Interval domain) {
        const Term v = new_variable(term(node.operands[0]), term(node.operands[0]), domain);
        const Term u = rewritten(node.operands[0]);
        lifted_.statement.equalities.push_back((v - u).id);
        lifted_.has_edges = true;
        return graph_.make(node.op, v.id, node.operands[1]);
    }

    Graph& graph_;
    LinearForms forms_;
    Index n_, params_;
    bool with_edges_ = false;
    std::vector<Signs> signs_, trends_;
    std::vector<Id> uses_;
    std::vector<Pieces> pieces_;
    std::vector<bool> is_inner_;
    std::vector<bool> adds_picks_, ends_sum_;  // it is linear in some PICK; something other than a sum uses it
    std::map<Id, Id> lists_;                   // as they were rewritten
    std::map<Id, std::map<Index, Id>> top_sums_;
    std::vector<Id> rewritten_;
    Id penalty_ = NONE;
    Lifted lifted_{};
};

}  // namespace torchmica::newton
