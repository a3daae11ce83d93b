// L D L' of a dense symmetric matrix with no pivoting, in blocks whose products go to the BLAS.
#pragma once

#include "pattern.h"

namespace torchmica::newton {

// What core/blas.py has found in torch. Either may be null.
struct Blas {
    using Gemm = void (*)(const char*, const char*, const int*, const int*, const int*, const double*, const double*,
                          const int*, const double*, const int*, const double*, double*, const int*);
    using SetThreads = int (*)(int);  // for the calling thread; it returns the number before

    Gemm gemm;
    SetThreads set_threads;

    // c -= a b', for a [rows, depth] and b [columns, depth], by columns. One thread keeps the rounding the same.
    void subtract_product(int rows, int columns, int depth, const double* a, int a_stride, const double* b, int b_stride,
                          double* c, int c_stride) const {
        const double minus = -1, one = 1;
        const int before = set_threads != nullptr ? set_threads(1) : 0;
        gemm("N", "T", &rows, &columns, &depth, &minus, a, &a_stride, b, &b_stride, &one, c, &c_stride);
        if (set_threads != nullptr) set_threads(before);
    }
};

// Works on the lower triangle of a `matrix` that is stored by columns, and leaves L there, with D on the diagonal.
class DenseFactoriser {
   public:
    static constexpr Index NARROW = 8, STRIP = 192;  // columns that are done one by one, and that one product updates

    DenseFactoriser(const Blas& blas, Index size, double* matrix, Reals& scratch)
        : blas_(blas), size_(size), matrix_(matrix), scaled_(scratch) {
        scaled_.resize(STRIP * (size / 2 + 1));
    }

    // `accept(pivot)` tells whether to go on. Halving the columns puts nearly all the work into large products.
    template <class Accept>
    // NOLINTNEXTLINE(misc-no-recursion): its depth is the logarithm of the size
    bool factorise(Index first, Index last, Accept& accept) {
        if (last - first <= NARROW) return factorise_narrow(first, last, accept);
        const Index middle = (first + last) / 2;
        if (!factorise(first, middle, accept)) return false;
        for (Index j = middle; j < last; j += STRIP) update(first, middle, j, std::min(STRIP, last - j));
        return factorise(middle, last, accept);
    }

   private:
    double* entry(Index row, Index column) const { return matrix_ + column * size_ + row; }

    template <class Accept>
    bool factorise_narrow(Index first, Index last, Accept& accept) const {
        for (Index j = first; j < last; ++j) {
            for (Index k = first; k < j; ++k) add_scaled(entry(j, j), -*entry(j, k) * *entry(k, k), entry(j, k), size_ - j);
            if (!accept(*entry(j, j))) return false;
            const double inverse = 1 / *entry(j, j);
            double* below = entry(j + 1, j);
            for (Index i = 0; i < size_ - j - 1; i += LANES) {
                store(below + i, load(below + i, size_ - j - 1 - i) * inverse, size_ - j - 1 - i);
            }
        }
        return true;
    }

    // Take from `width` columns, starting at `j`, what the finished columns from `first` to `last` contribute.
    void update(Index first, Index last, Index j, Index width) {
        for (Index k = first; k < last; ++k) {
            for (Index i = 0; i < width; ++i) scaled_[(k - first) * width + i] = *entry(j + i, k) * *entry(k, k);
        }
        const auto as_int = [](Index number) { return static_cast<int>(number); };
        blas_.subtract_product(as_int(size_ - j), as_int(width), as_int(last - first), entry(j, first), as_int(size_),
                               scaled_.data(), as_int(width), entry(j, j), as_int(size_));
    }

    Blas blas_;
    Index size_;
    double* matrix_;
    Reals& scaled_;
};

}  // namespace torchmica::newton
