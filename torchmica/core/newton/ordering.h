// An order of elimination with little fill: approximate minimum degree, after Amestoy, Davis and Duff (1996).
#pragma once

#include <functional>

#include "forms.h"
#include "pattern.h"

namespace torchmica::newton {

constexpr double DENSE_ROOTS = 10;  // a row with more entries than this times sqrt(size) goes last

using Neighbours = std::vector<std::vector<Id>>;

// An eliminated vertex is kept as a clique, the list of its neighbours, so that the graph never gains edges.
class MinimumDegree {
   public:
    explicit MinimumDegree(Neighbours neighbours)
        : size_(static_cast<Id>(neighbours.size())),
          neighbours_(std::move(neighbours)),
          cliques_(size_),
          members_(size_),
          degrees_(size_),
          is_gone_(size_),
          joined_(size_, NONE),
          counted_(size_, NONE),
          outside_(size_) {}

    std::vector<Id> order() {
        std::vector<Id> order, dense;
        for (Id v = 0; v < size_; ++v) {
            is_gone_[v] = static_cast<double>(neighbours_[v].size()) > DENSE_ROOTS * std::sqrt(size_);
            if (is_gone_[v]) dense.push_back(v);
        }
        for (Id v = 0; v < size_; ++v) {
            drop_if(neighbours_[v], [&](Id other) { return is_gone_[other]; });
            if (!is_gone_[v]) set_degree(v, count(neighbours_[v]));
        }
        while (!queue_.empty()) {
            const auto [degree, v] = queue_.top();
            queue_.pop();
            if (is_gone_[v] || degree != degrees_[v]) continue;
            order.push_back(v);
            eliminate(v, order);
        }
        order.insert(order.end(), dense.begin(), dense.end());
        return order;
    }

   private:
    static Index count(const std::vector<Id>& items) { return static_cast<Index>(items.size()); }

    template <class Test>
    static void drop_if(std::vector<Id>& items, Test test) {
        items.erase(std::remove_if(items.begin(), items.end(), test), items.end());
    }

    void set_degree(Id v, Index degree) { queue_.emplace(degrees_[v] = degree, v); }

    void eliminate(Id pivot, std::vector<Id>& order) {
        is_gone_[pivot] = true;
        std::vector<Id>& clique = members_[pivot];
        const auto join = [&](const std::vector<Id>& vertices) {
            for (const Id v : vertices) {
                if (!is_gone_[v] && std::exchange(joined_[v], pivot) != pivot) clique.push_back(v);
            }
        };
        join(neighbours_[pivot]);
        for (const Id other : cliques_[pivot]) join(std::exchange(members_[other], {}));
        for (const Id v : clique) {
            for (const Id other : cliques_[v]) {
                if (std::exchange(counted_[other], pivot) != pivot) outside_[other] = count(members_[other]);
                --outside_[other];
            }
        }
        for (const Id v : clique) {
            stop_if_cancelled(1 + count(neighbours_[v]) + count(cliques_[v]));
            drop_if(neighbours_[v], [&](Id other) { return is_gone_[other] || joined_[other] == pivot; });
            drop_if(cliques_[v], [&](Id other) { return outside_[other] <= 0; });
            is_gone_[v] = neighbours_[v].empty() && cliques_[v].empty();  // it adds no fill, so it goes at once
            if (is_gone_[v]) order.push_back(v);
        }
        drop_if(clique, [&](Id v) { return is_gone_[v]; });
        for (const Id v : clique) {
            Index degree = count(neighbours_[v]);
            for (const Id other : cliques_[v]) degree += outside_[other];
            cliques_[v].push_back(pivot);
            set_degree(v, at_most(degree, degrees_[v]) + count(clique) - 1);
        }
    }

    using Ranked = std::pair<Index, Id>;

    Id size_;
    Neighbours neighbours_, cliques_, members_;  // a vertex's neighbours and cliques, and a clique's vertices
    std::vector<Index> degrees_;
    std::vector<bool> is_gone_;
    std::vector<Id> joined_, counted_;  // the last pivot that met each vertex, and each clique
    std::vector<Index> outside_;        // how many members of a clique lie outside the pivot's
    std::priority_queue<Ranked, std::vector<Ranked>, std::greater<>> queue_;
};

}  // namespace torchmica::newton
