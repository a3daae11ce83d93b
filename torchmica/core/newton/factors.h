// L D L' of a sparse symmetric matrix, in a fixed order, so that all searches share the pattern.
#pragma once

#include "dense.h"
#include "ordering.h"

namespace torchmica::newton {

constexpr Index MOST_FILL = 50000000, MOST_OPERATIONS = 20000000000;
constexpr Index LEAST_DENSE = 32;  // full columns at the end, from which they go to the BLAS
constexpr Index DENSE_SPEED = 8;   // how many times as fast it is

struct FactorValues {
    Reals below, pivots;
    Reals work;            // [size]
    Reals dense, scratch;  // for the full columns at the end
    OuterProducts wide;
};

class Factors {
   public:
    // The `entries` lie below the diagonal.
    Factors(const Pattern& entries, const Blas& blas) : blas_(blas), size_(entries.rows()), rank_(size_) {
        Neighbours neighbours(size_);
        const auto for_each_entry = [&](auto visit) {
            for (Id i = 0; i < size_; ++i) {
                entries.for_each(i, [&](Index /*place*/, Id j) { visit(i, j); });
                stop_if_cancelled(1 + entries.row(i).size());
            }
        };
        for_each_entry([&](Id i, Id j) {
            neighbours[i].push_back(j);
            neighbours[j].push_back(i);
        });
        order_ = MinimumDegree(neighbours).order();
        for (Index k = 0; k < size_; ++k) rank_[order_[k]] = static_cast<Id>(k);
        find_columns(neighbours);
        find_rows();
        places_.reserve(entries.size());
        for_each_entry([&](Id i, Id j) {
            places_.push_back(place_of(std::max(rank_[i], rank_[j]), std::min(rank_[i], rank_[j])));
        });
    }

    FactorValues make_values() const { return {Reals(columns_.size()), Reals(size_), Reals(size_), {}, {}, {}}; }

    // Tells whether exactly so many pivots are `negative`, and the others positive. `halt()` may end it early.
    template <class Halt>
    bool factorise(const Reals& diagonal, const Reals& entries, Index negative, FactorValues& to, Halt halt) const {
        constexpr Index SLOW_ROW = 256;  // entries, from which a row is slow enough to call `halt`
        fill(to.below.data(), 0, columns_.size());
        for (std::size_t k = 0; k < places_.size(); ++k) to.below[places_[k]] = entries[k];
        const auto accept = [&](double pivot) {
            return is_finite(pivot) && is_finite(1 / pivot) && !(pivot < 0 && --negative < 0);
        };
        const Index dense = size_ - first_dense_;
        to.dense.resize(dense * dense);
        for (Index j = 0; j < size_; ++j) {
            columns_.scatter(j, to.below, to.work.data());
            to.work[j] = diagonal[order_[j]];
            for (Index k = row_starts_[j]; k < row_starts_[j + 1];) k += subtract_columns(k, row_starts_[j + 1], to);
            if (row_starts_[j + 1] - row_starts_[j] > SLOW_ROW && halt()) return false;
            if (j >= first_dense_) {
                std::copy(&to.work[j], to.work.data() + size_, &to.dense[(j - first_dense_) * (dense + 1)]);
                continue;
            }
            to.pivots[j] = to.work[j];
            if (!accept(to.pivots[j])) return false;
            const double inverse = 1 / to.work[j];
            columns_.for_each(j, [&](Index p, Id i) { to.below[p] = to.work[i] * inverse; });
        }
        if (!wide_.empty()) subtract_wide_columns(to);
        auto goes_on = [&](double pivot) { return accept(pivot) && !halt(); };
        if (dense > 0 && !DenseFactoriser(blas_, dense, to.dense.data(), to.scratch).factorise(0, dense, goes_on))
            return false;
        for (Index j = first_dense_; j < size_; ++j) {
            const double* column = &to.dense[(j - first_dense_) * (dense + 1)];
            to.pivots[j] = *column;
            std::copy(column + 1, column + size_ - j, to.below.begin() + columns_.starts[j]);
        }
        return negative == 0;
    }

    // Solve for the `vector`, in place.
    void solve(FactorValues& with, Reals& vector) const {
        for (Index j = 0; j < size_; ++j) with.work[j] = vector[order_[j]];
        for (Index j = 0; j < size_; ++j) columns_.subtract(columns_.row(j), with.work[j], with.below, with.work);
        for (Index j = size_ - 1; j >= 0; --j) {
            with.work[j] = with.work[j] / with.pivots[j] - columns_.times(columns_.row(j), with.below, with.work);
            vector[order_[j]] = with.work[j];
        }
    }

   private:
    void subtract_wide_columns(FactorValues& at) const {
        const Index dense = size_ - first_dense_;
        at.wide.begin(dense);
        for (const auto& [first, j] : wide_) {
            const auto [a, b] = at.wide.next(blas_);
            for (Index p = first; p < columns_.starts[j + 1]; ++p) b[columns_.columns[p] - first_dense_] = at.below[p];
            add_scaled(a, at.pivots[j], b, dense);
        }
        at.wide.flush(blas_);
        for (Index i = 0; i < dense; ++i) {
            for (Index j = 0; j <= i; ++j) at.dense[j * dense + i] += at.wide.row(i)[j];
        }
    }

    // Subtract from `at.work` the earlier column that belongs to entry `k` of the current row, which ends at `last`.
    // Four equally dense columns are taken at once, to save loads and stores. Returns how many were taken.
    Index subtract_columns(Index k, Index last, FactorValues& at) const {
        constexpr Index AT_ONCE = 4;
        const auto part = [&](Index i) { return Span{rows_[k + i].first, columns_.starts[rows_[k + i].second + 1]}; };
        const auto factor = [&](Index i) { return at.below[rows_[k + i].first] * at.pivots[rows_[k + i].second]; };
        const Index size = part(0).size();
        Index alike = 0;
        while (alike < at_most(AT_ONCE, last - k) && part(alike).size() == size && columns_.is_unbroken(part(alike)))
            ++alike;
        if (alike < AT_ONCE) {
            columns_.subtract(part(0), factor(0), at.below, at.work);
            return 1;
        }
        const double *a = &at.below[part(0).first], *b = &at.below[part(1).first];
        const double *c = &at.below[part(2).first], *d = &at.below[part(3).first];
        const std::array<double, AT_ONCE> by = {factor(0), factor(1), factor(2), factor(3)};
        double* work = &at.work[columns_.columns[part(0).first]];
        Index i = 0;
        for (; i + LANES <= size; i += LANES) {
            store(work + i, load(work + i) - (by[0] * load(a + i) + by[1] * load(b + i) +
                                              (by[2] * load(c + i) + by[3] * load(d + i))));
        }
        for (; i < size; ++i) work[i] -= by[0] * a[i] + by[1] * b[i] + (by[2] * c[i] + by[3] * d[i]);
        return AT_ONCE;
    }

    Id place_of(Id row, Id column) const {
        const Span span = columns_.row(column);
        const auto first = columns_.columns.begin();
        if (columns_.is_unbroken(span)) return static_cast<Id>(span.first + row - first[span.first]);
        return static_cast<Id>(std::lower_bound(first + span.first, first + span.last, row) - first);
    }

    // A column has its own entries, and those of the columns whose first entry lies in its row.
    void find_columns(const Neighbours& neighbours) {
        Neighbours children(size_);
        std::vector<Index> seen(size_, -1);
        Index operations = 0;
        for (Index j = 0; j < size_; ++j) {
            const auto note = [&](Id i) {
                if (i > j && std::exchange(seen[i], j) != j) columns_.columns.push_back(i);
            };
            for (const Id other : neighbours[order_[j]]) note(rank_[other]);
            for (const Id child : children[j]) columns_.for_each(child, [&](Index /*place*/, Id i) { note(i); });
            columns_.end_row();
            const Span own = columns_.row(j);
            if (own.size() > 0) children[columns_.columns[own.first]].push_back(static_cast<Id>(j));
            const bool is_full = own.size() == size_ - 1 - j && own.size() >= LEAST_DENSE && blas_.gemm != nullptr;
            if (is_full) first_dense_ = std::min(first_dense_, j);
            operations += own.size() * own.size() / (is_full ? DENSE_SPEED : 1);
            if (columns_.size() > MOST_FILL || operations > MOST_OPERATIONS) throw TooLarge();
            stop_if_cancelled(1 + own.size());
        }
    }

    // A sparse column that fills half of the dense rows gives them its share through the BLAS, and the others by rows.
    void find_rows() {
        std::vector<Index> ends(first_dense_);
        row_starts_.assign(size_ + 1, 0);
        for (Index j = 0; j < first_dense_; ++j) {
            const Span own = columns_.row(j);
            const auto all = columns_.columns.begin();
            const Index first = std::lower_bound(all + own.first, all + own.last, first_dense_) - all;
            const bool is_wide = first < own.last && 2 * (own.last - first) >= size_ - first_dense_;
            if (is_wide) wide_.emplace_back(first, j);
            ends[j] = is_wide ? first : own.last;
            for (Index p = own.first; p < ends[j]; ++p) ++row_starts_[columns_.columns[p] + 1];
        }
        for (Index j = 0; j < size_; ++j) row_starts_[j + 1] += row_starts_[j];
        std::vector<Index> next = row_starts_;
        rows_.resize(row_starts_.back());
        for (Index j = 0; j < first_dense_; ++j) {
            for (Index p = columns_.starts[j]; p < ends[j]; ++p)
                rows_[next[columns_.columns[p]]++] = {static_cast<Id>(p), static_cast<Id>(j)};
            stop_if_cancelled(1 + columns_.row(j).size());
        }
    }

    Blas blas_;
    Index size_, first_dense_ = size_;
    std::vector<Id> order_, rank_;
    Pattern columns_;  // of L, below the diagonal
    std::vector<std::pair<Id, Id>>
        rows_;  // the entries of the sparse columns by rows, each as its place and its column
    std::vector<Index> row_starts_;
    std::vector<std::pair<Id, Id>> wide_;  // the wide columns, each after the place of its first dense row
    std::vector<Id> places_;               // in L, of the matrix's entries
};

}  // namespace torchmica::newton
