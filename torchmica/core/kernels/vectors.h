// Sums, copies and sorting on plain arrays.
#pragma once

#include "shared.h"

namespace torchmica {

// The sum over j below n of `term(zero, j)`, which gives one term or a vector of them, as the type of `zero` says.
template <class Term>
INLINED double sum_of(Index n, Term term) {
    double sum = 0;
    Index j = 0;
    if (n >= LANES) {
        Real sums{};
        for (; j + LANES <= n; j += LANES) sums += term(Real{}, j);
        sum = total(sums);
    }
    for (; j < n; ++j) sum += term(0.0, j);
    return sum;
}

INLINED double dot(const double* a, const double* b, Index n) {
    return sum_of(n, [&](auto zero, Index j) { return load<decltype(zero)>(a + j) * load<decltype(zero)>(b + j); });
}

// The sum of |a| b.
KERNEL double absolute_dot(const double* a, const double* b, Index n) {
    return sum_of(
        n, [&](auto zero, Index j) { return absolute(load<decltype(zero)>(a + j)) * load<decltype(zero)>(b + j); });
}

KERNEL bool all_finite(const double* a, Index n) {
    return sum_of(n, [&](auto zero, Index j) { return load<decltype(zero)>(a + j) * zero; }) == 0;
}

// to += factor * from
INLINED void add_scaled(double* to, double factor, const double* from, Index n) {
    Index j = 0;
    for (; j + LANES <= n; j += LANES) store(to + j, load(to + j) + factor * load(from + j));
    for (; j < n; ++j) to[j] += factor * from[j];
}

template <class Numbers>
KERNEL double largest_size(Numbers a, Index n) {
    double largest = 0;
    for (Index j = 0; j < n; ++j) largest = at_least(largest, absolute(a[j]));
    return largest;
}

template <class T>
KERNEL void copy(T* to, const T* from, Index n) {
    for (Index j = 0; j < n; ++j) to[j] = from[j];
}

template <class T, class Value>
KERNEL void fill(T* to, Value value, Index n) {
    for (Index j = 0; j < n; ++j) to[j] = static_cast<T>(value);
}

KERNEL Index vectors(Index n) { return static_cast<Index>(static_cast<std::uint64_t>(n + LANES - 1) / LANES); }
KERNEL Index padded(Index n) { return vectors(n) * LANES; }

// An array that is filled up with zeros to whole vectors. Loops over it need no scalar tail, which small sizes would
// spend much of their time in.
class Padded {
   public:
    Padded() = default;
    KERNEL explicit Padded(Real* first) : first_(first) {}

    KERNEL Real& at(Index vector) const { return first_[vector * PITCH]; }
    KERNEL double& operator[](Index j) const { return reinterpret_cast<double*>(first_)[j * PITCH]; }
    KERNEL Padded row(Index i, Index n) const { return Padded(first_ + i * vectors(n) * PITCH); }

    KERNEL void clear(Index n) const {
        for (Index v = 0; v < vectors(n); ++v) at(v) = Real{};
    }

    // Number j becomes `entry(j)`.
    template <class Entry>
    INLINED void set(Index n, Entry entry) const {
        if (n > 0) at(vectors(n) - 1) = Real{};
        for (Index j = 0; j < n; ++j) (*this)[j] = entry(j);
    }

   private:
    Real* first_ = nullptr;
};

template <class Memory>
KERNEL Padded make_padded(Memory& memory, Index rows, Index n) {
    return Padded(memory.vectors(rows * vectors(n)));
}

INLINED double dot(Padded a, Padded b, Index n) {
    Real sums{};
    for (Index v = 0; v < vectors(n); ++v) sums = fused(a.at(v), b.at(v), sums);
    return total(sums);
}

INLINED void add_scaled(Padded to, double factor, Padded from, Index n) {
    for (Index v = 0; v < vectors(n); ++v) to.at(v) = fused(filled(factor), from.at(v), to.at(v));
}

// Numbers that lie `stride` apart: one point of an array that has the points axis last.
struct Column {
    double* first;
    Index stride;

    KERNEL double& operator[](Index j) const { return first[j * stride]; }
};

// Shell's sort, which needs no memory.
template <class T, class Before>
KERNEL void sort(T* items, Index count, Before before) {
    Index gap = 1;
    while (gap < count / 9) gap = 3 * gap + 1;
    for (; gap > 0; gap /= 3) {
        for (Index next = gap; next < count; ++next) {
            const T item = items[next];
            Index place = next;
            for (; place >= gap && before(item, items[place - gap]); place -= gap) items[place] = items[place - gap];
            items[place] = item;
        }
    }
}

// The indices 0 to count - 1 in the order of `before`; ties keep theirs.
template <class Before>
KERNEL void argsort(Index* order, Index count, Before before) {
    for (Index i = 0; i < count; ++i) order[i] = i;
    sort(order, count, [&](Index a, Index b) { return a < b ? !before(b, a) : before(a, b); });
}

}  // namespace torchmica
