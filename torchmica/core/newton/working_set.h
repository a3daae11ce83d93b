// The variables that a search with a large dense matrix lets move. The others rest on a bound, as most assets of a
// portfolio do, and cost its Newton steps nothing. After each descent, the resting ones that pull hardest are let in.
#pragma once

#include <numeric>

#include "barrier.h"

namespace torchmica::newton {

constexpr Index LEAST_JOINING = 64;   // variables that may join at once, however few are moving
constexpr Index SHEDDING_ROUNDS = 8;  // after which no variable leaves, so that the rounds come to an end
constexpr double AT_REST = 1e-5;      // the share of its size in the set by which a variable may be off its bound
constexpr double LEAST_PULL = 1e-9;   // of the steepest slope

class WorkingSet {
   public:
    Reals x;                 // [n]
    std::vector<Id> moving;  // in rising order
    std::vector<Id> places;  // [n]: in `moving`, or NONE

    // A start that is near an optimum keeps its variables off the bounds. Of any other, the highest few move first.
    WorkingSet(const Start& start, Index n, bool is_near_optimum)
        : x(start.x, start.x + n), places(n, NONE), start_(start) {
        std::vector<Id> order;
        for (Id j = 0; j < n; ++j) {
            const bool can_rest = is_near_optimum ? x[j] == start.low[j] || x[j] == start.high[j] : start.low[j] >= 0;
            (can_rest ? order : moving).push_back(j);
        }
        const auto height = [&](Id j) {
            return (x[j] - start.low[j]) / at_most(start.high[j] - start.low[j], start.reach[j]);
        };
        Reals heights(n);
        for (const Id j : order) heights[j] = finite_or_zero(height(j));
        for (const Id j : order) x[j] = is_near_optimum ? x[j] : start.low[j];
        for (const Id j : join(order, heights, is_near_optimum && !moving.empty() ? 0 : LEAST_JOINING))
            x[j] = start.x[j];
    }

    Index size() const { return static_cast<Index>(moving.size()); }
    bool is_whole() const { return moving.size() == x.size(); }

    // The moving variables' part of an array [n].
    Reals part_of(const double* all) const {
        Reals part;
        for (const Id j : moving) part.push_back(all[j]);
        return part;
    }

    // The Lagrangian has the `slopes` [n] at the end of a descent. Tells whether any variable has joined.
    bool update(const Reals& slopes, bool may_shed) {
        const double least = LEAST_PULL * largest_size(slopes.data(), static_cast<Index>(slopes.size()));
        std::vector<Id> pulling;
        Reals pulls(x.size());
        for (Id j = 0; j < static_cast<Id>(x.size()); ++j) {
            pulls[j] = x[j] == start_.high[j] ? slopes[j] : -slopes[j];
            if (places[j] == NONE && start_.low[j] < start_.high[j] && !(pulls[j] <= least)) pulling.push_back(j);
        }
        if (pulling.empty()) return false;
        if (may_shed && ++rounds_ <= SHEDDING_ROUNDS) shed(slopes);
        for (double& pull : pulls) pull = std::isnan(pull) ? INFINITE : pull;
        join(pulling, pulls, std::max(LEAST_JOINING, size()));
        return true;
    }

    // For when the slopes do not tell which variables are missing.
    void take_all() {
        moving.resize(x.size());
        std::iota(moving.begin(), moving.end(), 0);
        places = moving;
    }

   private:
    // Let in up to `most` of the `candidates`, by falling `merit`, and return those.
    std::vector<Id> join(std::vector<Id> candidates, const Reals& merit, Index most) {
        std::sort(candidates.begin(), candidates.end(),
                  [&](Id a, Id b) { return std::pair(merit[b], a) < std::pair(merit[a], b); });
        candidates.resize(std::min<std::size_t>(candidates.size(), most));
        moving.insert(moving.end(), candidates.begin(), candidates.end());
        std::sort(moving.begin(), moving.end());
        std::fill(places.begin(), places.end(), NONE);
        for (Id k = 0; k < size(); ++k) places[moving[k]] = k;
        return candidates;
    }

    // Put to rest the variables that are pushed against their lower bound.
    void shed(const Reals& slopes) {
        double farthest = 0;
        for (const Id j : moving) farthest = at_least(farthest, finite_or_zero(x[j] - start_.low[j]));
        const auto rests = [&](Id j) { return slopes[j] > 0 && x[j] - start_.low[j] < AT_REST * farthest; };
        const auto first = std::partition(moving.begin(), moving.end(), std::not_fn(rests));
        for (auto j = first; j != moving.end(); ++j) x[*j] = start_.low[*j];
        moving.erase(first, moving.end());
    }

    Start start_;
    Index rounds_ = 0;
};

}  // namespace torchmica::newton
