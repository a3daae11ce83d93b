// Reading the arrays of a `Tape` (tape/nodes.py) into a graph. Every index is checked.
#pragma once

#include <map>

#include "../compiler/graph.h"
#include "../runtime/arguments.h"

namespace torchmica {

class TapeReader {
   public:
    TapeReader(const Arguments& given, Index n, Index params, Graph& graph)
        : graph_(graph),
          n_(n),
          params_(params),
          count_(given.length<Index>("nodes") / 4),
          constant_count_(given.length<double>("constants")),
          item_count_(given.length<Index>("lists")),
          nodes_(given.array<Index>("nodes", {count_, 4})),
          items_(given.array<Index>("lists", {item_count_})),
          constants_(given.array("constants", {constant_count_})) {}

    // Returns the graph's node for each of the tape's.
    std::vector<Id> read() {
        ids_.reserve(count_);
        graph_.reserve(count_);
        if (item_count_ > 0) graph_.add_weights(constants_, constant_count_);
        for (const Index* row = nodes_; row != nodes_ + 4 * count_; row += 4) ids_.push_back(read_row(row));
        return std::move(ids_);
    }

   private:
    static Index within(Index index, Index limit) {
        if (index < 0 || index >= limit) Arguments::refuse("nodes", "holds an index out of range");
        return index;
    }

    Id earlier(Index index) const { return ids_[within(index, static_cast<Index>(ids_.size()))]; }

    // A SORTED has no value of its own.
    Id operand(Index index) const {
        if (graph_[earlier(index)].op == Op::SORTED) Arguments::refuse("nodes", "uses a sorted list as a number");
        return earlier(index);
    }

    // A row is an operation and three operands, which are earlier rows. A leaf has its place instead.
    Id read_row(const Index* row) {
        const auto op = static_cast<Op>(within(row[0], std::size(OPERATIONS)));
        if (op == Op::CONSTANT) return graph_.constant(constants_[within(row[1], constant_count_)]);
        if (takes_list(op)) return read_list(op, row[1], row[2], row[3]);
        if (op == Op::PICK) return read_pick(earlier(row[1]), earlier(row[2]));
        if (operand_count(op) == 0)
            return graph_.leaf(op, static_cast<double>(within(row[1], op == Op::VARIABLE ? n_ : params_)));
        const auto at = [&](int k) { return k < operand_count(op) ? operand(row[1 + k]) : NONE; };
        return graph_.make(op, at(0), at(1), at(2));
    }

    Id read_list(Op op, Index start, Index count, Index first_weight) {
        within(start, item_count_ + 1 - within(count, item_count_ + 1));
        if (op == Op::DOT && count == 0) return graph_.constant(0);
        const auto [known, is_new] = lists_.try_emplace({op, start, count}, NONE);
        if (is_new) {
            std::vector<Id> items(count);
            for (Index k = 0; k < count; ++k) items[k] = operand(items_[start + k]);
            known->second = graph_.add_list(std::move(items));
        }
        const Index first = op == Op::DOT ? within(first_weight, constant_count_ + 1 - count) : 0;
        return graph_.of_list(op, known->second, static_cast<double>(first));
    }

    Id read_pick(Id sorted, Id rank) {
        const bool fits = graph_[sorted].op == Op::SORTED && graph_.is_constant(rank) && graph_[rank].number >= 0 &&
                          graph_[rank].number < static_cast<double>(graph_.items(graph_[sorted]).size());
        if (!fits) Arguments::refuse("nodes", "picks what no sorted list has");
        return graph_.make(Op::PICK, sorted, rank);
    }

    Graph& graph_;
    Index n_, params_, count_, constant_count_, item_count_;
    const Index *nodes_, *items_;
    const double* constants_;
    std::vector<Id> ids_;
    std::map<std::tuple<Op, Index, Index>, Id> lists_;  // the rows of a full matrix share one
};

}  // namespace torchmica
