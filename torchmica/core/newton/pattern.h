// Where a sparse matrix has its entries.
#pragma once

#include <algorithm>

#include "../compiler/graph.h"

namespace torchmica::newton {

using Reals = std::vector<double>;

// The numbers from `first` up to `last`.
struct Span {
    Index first, last;

    Index size() const { return last - first; }
};

// Compressed sparse rows. The columns of each row ascend.
struct Pattern {
    std::vector<Index> starts{0};
    std::vector<Id> columns;

    Index rows() const { return static_cast<Index>(starts.size()) - 1; }
    Index size() const { return static_cast<Index>(columns.size()); }
    Span row(Index i) const { return {starts[i], starts[i + 1]}; }

    // `visit(place, column)` gets each entry of row i.
    template <class Visit>
    void for_each(Index i, Visit visit) const {
        for (Index p = starts[i], last = starts[i + 1]; p < last; ++p) visit(p, columns[p]);
    }

    // Whether that part of a row has no gaps, and is long enough for the lanes.
    bool is_unbroken(Span part) const {
        return part.size() > LANES && columns[part.last - 1] - columns[part.first] == part.size() - 1;
    }

    // The part less a lone entry at either end, as a row of a matrix has with its slack, if that has no gaps. Otherwise
    // an empty span at its start.
    Span unbroken_within(Span part) const {
        if (is_unbroken(part)) return part;
        for (const Span inner : {Span{part.first, part.last - 1}, Span{part.first + 1, part.last}}) {
            if (is_unbroken(inner)) return inner;
        }
        return {part.first, part.first};
    }

    // The dot product of a `vector` with the `values` on that part of a row.
    double times(Span part, const Reals& values, const Reals& vector) const {
        const Span run = unbroken_within(part);
        double sum = run.size() > 0 ? dot(&values[run.first], &vector[columns[run.first]], run.size()) : 0.0;
        for (Index p = part.first; p < run.first; ++p) sum += values[p] * vector[columns[p]];
        for (Index p = run.last; p < part.last; ++p) sum += values[p] * vector[columns[p]];
        return sum;
    }

    // Put the `values` of row i in their places in a `vector`.
    void scatter(Index i, const Reals& values, double* vector) const {
        if (!is_unbroken(row(i))) return for_each(i, [&](Index p, Id j) { vector[j] = values[p]; });
        std::copy_n(&values[starts[i]], row(i).size(), &vector[columns[starts[i]]]);
    }

    void subtract(Span part, double factor, const Reals& values, Reals& from) const {
        if (factor == 0) return;
        const Span run = unbroken_within(part);
        if (run.size() > 0) add_scaled(&from[columns[run.first]], -factor, &values[run.first], run.size());
        for (Index p = part.first; p < run.first; ++p) from[columns[p]] -= factor * values[p];
        for (Index p = run.last; p < part.last; ++p) from[columns[p]] -= factor * values[p];
    }

    void add_row(const Pattern& other, Span part) {
        columns.insert(columns.end(), other.columns.begin() + part.first, other.columns.begin() + part.last);
        starts.push_back(size());
    }

    void end_row() {
        const auto first = columns.begin() + starts.back();
        if (std::is_sorted(columns.rbegin(), std::make_reverse_iterator(first))) std::reverse(first, columns.end());
        if (!std::is_sorted(first, columns.end())) std::sort(first, columns.end());
        starts.push_back(size());
    }
};

}  // namespace torchmica::newton
