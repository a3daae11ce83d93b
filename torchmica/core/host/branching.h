// Branch and bound on the integers, through relaxations on the tape. The user's functions see none of those points.
//
// A relaxation is solved locally, so where it is not convex a branch may be cut wrongly. Each tree therefore starts
// from a new point with new priorities, and their sizes follow the sequence of Luby, Sinclair and Zuckerman (1993).
#pragma once

#include "../newton/ranges.h"
#include "newton_search.h"

namespace torchmica {

constexpr std::uint32_t BRANCH = purpose("branch");
constexpr Index TREE_NODES = 60, RELAXED_ITERATIONS = 80;
constexpr double RELAXED_GAP = 1e-7;  // of the magnitude, to which a relaxation is solved
constexpr double FRACTIONAL = 1e-3, LEAST_GAIN = 1e-6, COLLAPSED = 1e-7, NODE_SHARE = 0.1;

// 1, 1, 2, 1, 1, 2, 4, 1, ..., from k = 1.
inline Index luby(Index k) {
    for (;;) {
        Index size = 1;
        while (2 * size - 1 < k) size *= 2;
        if (2 * size - 1 == k) return size;
        k -= size - 1;
    }
}

class Tree {
   public:
    Tree(const Block& block, const Run& run, Memory memory)
        : block_(block),
          run_(run),
          task_(run.task),
          structure_(block.functions->recording->structure()),
          ranges_(*structure_, run.task, run.params),
          budget_{block, run},
          draws_(run.key.uniform(BRANCH)),
          low_(task_.n),
          high_(task_.n),
          reach_(task_.n),
          x_(task_.n),
          costs_(2 * task_.n),
          memory_(memory) {}

    // Search from `start` [n], and archive what is found. Tells whether `nodes` were enough to finish the tree.
    bool search(const double* start, Index nodes) {
        Node root = {{}, {start, start + task_.n}};
        for (Index j = 0; j < task_.n; ++j) root.box.push_back({task_.low[j], task_.high[j]});
        open_.push_back(std::move(root));
        for (bool dives = true; !open_.empty(); --nodes) {
            if (nodes <= 0 || !budget_.affords(0, 0) || is_cancelled() || block_.meets_target(run_.archive.grade(0)))
                return false;
            Node node = take(dives);
            dives = node.bound < cutoff() && ranges_.tighten(node.box, cutoff()) && expand(node);
        }
        return true;
    }

    // The tree is the `Monitor` of the descents that solve its relaxations.
    bool is_cancelled() const { return block_.cancellation->is_cancelled(); }
    bool must_stop(const newton::Barrier& barrier) const {
        return is_cut_off_ || barrier.linearisations >= RELAXED_ITERATIONS || is_cancelled() ||
               !budget_.affords(barrier.evaluations, barrier.linearisations);
    }
    void visit(const newton::Barrier& barrier, double gap) {
        is_cut_off_ = barrier.at.f - newton::CENTRED * gap > cutoff();
    }

   private:
    struct Node {
        newton::Box box;
        newton::Reals x;  // its parent's solution
        double bound = -INFINITE;
        Index side = -1;      // 2 j below a split on variable j, and 2 j + 1 above it
        double distance = 0;  // by which that split moves the variable
    };

    // The mean rise of the bound for a unit move, on one side of one variable.
    struct PseudoCost {
        double sum = 0, count = 0;
    };

    double draw() { return draws_[task_.n + 1 + drawn_++]; }

    double cutoff() const {
        const Grade<> best = run_.archive.grade(0);
        return best.feasible() ? best.f - LEAST_GAIN * absolute(best.f) - PETTY_GAIN * *run_.evidence.resolution
                               : INFINITE;
    }

    // A dive goes on with the newest node. After one, half of the trees turn to the node with the least bound.
    Node take(bool dives) {
        if (!dives && draws_[task_.n] < 0.5) {
            const auto is_lower = [](const Node& a, const Node& b) { return a.bound < b.bound; };
            std::swap(*std::min_element(open_.rbegin(), open_.rend(), is_lower), open_.back());
        }
        Node node = std::move(open_.back());
        open_.pop_back();
        return node;
    }

    bool is_open(const Node& node, Index j) const { return task_.is_integer[j] && node.box[j].high > node.box[j].low; }

    // A continuous variable keeps its stated bounds unless the node fixes it. Tightened ones would repeat the rows that
    // imply them, and make the problem degenerate.
    newton::Start start_of(const Node& node, double push) {
        for (Index j = 0; j < task_.n; ++j) {
            const auto [low, high] = node.box[j];
            const bool is_fixed =
                high - low <= COLLAPSED * finite_or_zero(absolute(low)) + TINY ||
                (high - low <= COLLAPSED * task_.units[j] && (low == task_.low[j] || high == task_.high[j]));
            x_[j] = is_fixed ? (high == task_.high[j] ? high : low) : clamp(node.x[j], low, high);
            low_[j] = is_fixed ? x_[j] : (task_.is_integer[j] ? low : task_.low[j]);
            high_[j] = is_fixed ? x_[j] : (task_.is_integer[j] ? high : task_.high[j]);
            reach_[j] = MOST_REACH * task_.units[j];
        }
        return {&task_, run_.params, x_.data(), low_.data(), high_.data(), reach_.data(), push};
    }

    // Solve the node, and split it unless it can be cut off. Tells whether it was split.
    bool expand(Node& node) {
        bool has_choice = false;
        for (Index j = 0; j < task_.n; ++j) has_choice = has_choice || is_open(node, j);
        if (has_choice && !relax(node)) return false;
        const Index j = has_choice ? choose_variable(node) : -1;
        if (j < 0 || fraction(node.x[j]) < FRACTIONAL) {
            try_rounded(node);
            if (j < 0 || node.bound >= cutoff()) return false;
        }
        split(node, j);
        return true;
    }

    // Tells whether the node may still hold a better point. If the descent fails, it keeps its parent's bound.
    bool relax(Node& node) {  // NOLINT(misc-no-recursion): one level deep
        newton::Barrier barrier(*structure_, start_of(node, FRESH_PUSH));
        newton::Descent<Tree> descent(barrier, *this, RELAXED_GAP);
        is_cut_off_ = false;
        const newton::Ending ending = descent.run(FRESH_PUSH, node.side < 0 ? 1.0 : NODE_SHARE);
        budget_.charge(barrier.evaluations, barrier.linearisations);
        if (barrier.has_met_edge && !is_cut_off_ && ending != newton::Ending::OPTIMAL) {
            const newton::Structure* edged = block_.functions->recording->with_edges();
            if (edged != nullptr && std::exchange(structure_, edged) != edged) return relax(node);
        }
        for (Index j = 0; j < task_.n; ++j) node.x[j] = clamp(number_or_zero(barrier.at.w[j]), low_[j], high_[j]);
        if (is_cut_off_ || newton::has_arrived(ending)) {
            if (const double rise = barrier.at.f - node.bound; node.side >= 0 && is_finite(rise)) {
                for (PseudoCost* cost : {&costs_[node.side], &all_costs_})
                    *cost = {cost->sum + at_least(rise, 0.0) / node.distance, cost->count + 1};
            }
            node.bound = barrier.at.f;
        }
        return !is_cut_off_ && ending != newton::Ending::INFEASIBLE && node.bound < cutoff();
    }

    static double fraction(double x) { return absolute(x - nearest(x)); }

    // The variable to split on. Its score is the product of the rises expected on both sides, as in Achterberg, Koch
    // and Martin (2005), times a random factor.
    Index choose_variable(const Node& node) const {
        const double usual = all_costs_.sum > 0 ? all_costs_.sum / all_costs_.count : 1.0;
        const auto cost = [&](Index side) { return (costs_[side].sum / usual + 0.5) / (costs_[side].count + 0.5); };
        Index chosen = -1;
        double most = -1;
        for (Index j = 0; j < task_.n; ++j) {
            if (!is_open(node, j)) continue;
            const double part = fraction(node.x[j]), chance = 0.5 + draws_[j];
            const double score =
                part < FRACTIONAL ? 0.0 : part * (1 - part) * cost(2 * j) * cost(2 * j + 1) * chance * chance;
            if (score > most) std::tie(most, chosen) = std::pair(score, j);
        }
        return chosen;
    }

    void try_rounded(Node node) {
        for (Index j = 0; j < task_.n; ++j) {
            if (task_.is_integer[j])
                node.box[j].low = node.box[j].high = clamp(nearest(node.x[j]), node.box[j].low, node.box[j].high);
        }
        if (!ranges_.tighten(node.box, cutoff())) return;
        Memory memory = memory_;
        double* x = memory.reals(task_.n);
        archive_if_best(run_,
                        NewtonSearch(block_, run_, x, memory).descend(start_of(node, TAKEOVER_PUSH), TAKEOVER_PUSH), x,
                        memory);
    }

    void split(Node& node, Index j) {
        const double below = clamp(std::floor(node.x[j]), node.box[j].low, node.box[j].high - 1),
                     part = node.x[j] - below;
        Node down = node, up = std::move(node);
        down.box[j].high = below;
        up.box[j].low = below + 1;
        std::tie(down.side, down.distance) = std::pair(2 * j, at_least(part, FRACTIONAL));
        std::tie(up.side, up.distance) = std::pair(2 * j + 1, at_least(1 - part, FRACTIONAL));
        if (draw() < part) std::swap(down, up);
        open_.push_back(std::move(up));
        open_.push_back(std::move(down));
    }

    const Block& block_;
    const Run& run_;
    const Task& task_;
    const newton::Structure* structure_;
    newton::Ranges ranges_;
    Budget budget_;
    Draws draws_;
    Index drawn_ = 0;
    newton::Reals low_, high_, reach_, x_;
    std::vector<Node> open_;
    std::vector<PseudoCost> costs_;
    PseudoCost all_costs_;
    bool is_cut_off_ = false;
    Memory memory_;
};

}  // namespace torchmica
