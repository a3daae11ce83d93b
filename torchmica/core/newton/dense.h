// Dense algebra whose products go to the BLAS: sums of outer products, and L D L' with no pivoting.
#pragma once

#include "pattern.h"

namespace torchmica::newton {

constexpr Index STRIP = 192;  // a triangle is computed in rectangles of this width

// What core/blas.py has found in torch. Either may be null.
struct Blas {
    using Gemm = void (*)(const char*, const char*, const int*, const int*, const int*, const double*, const double*,
                          const int*, const double*, const int*, const double*, double*, const int*);
    using SetThreads = int (*)(int);  // for the calling thread; it returns the number before

    Gemm gemm;
    SetThreads set_threads;

    // c -= a b', for a [rows, depth] and b [columns, depth], by columns. One thread keeps the rounding the same.
    void subtract_product(Index rows, Index columns, Index depth, const double* a, Index a_stride, const double* b,
                          Index b_stride, double* c, Index c_stride) const {
        const double minus = -1, one = 1;
        std::array<int, 6> sizes{};
        std::copy_n(std::array{rows, columns, depth, a_stride, b_stride, c_stride}.begin(), sizes.size(),
                    sizes.begin());
        const auto& [m, n, k, lda, ldb, ldc] = sizes;
        const int before = set_threads != nullptr ? set_threads(1) : 0;
        gemm("N", "T", &m, &n, &k, &minus, a, &lda, b, &ldb, &one, c, &ldc);
        if (set_threads != nullptr) set_threads(before);
    }
};

// The lower triangle of -sum(a b'), for pairs of vectors that are gathered until they make a product of matrices.
class OuterProducts {
   public:
    void begin(Index width) {
        width_ = width;
        sum_.assign(width * width, 0.0);
        a_.resize(width * AT_ONCE);
        b_.resize(width * AT_ONCE);
        count_ = 0;
    }

    // Zeros for the next a and b.
    std::pair<double*, double*> next(const Blas& blas) {
        if (count_ == AT_ONCE) flush(blas);
        double *a = &a_[count_ * width_], *b = &b_[count_ * width_];
        ++count_;
        fill(a, 0, width_);
        fill(b, 0, width_);
        return {a, b};
    }

    // The BLAS stores by columns, so it is given the transpose.
    void flush(const Blas& blas) {
        for (Index i = 0; count_ > 0 && i < width_; i += STRIP) {
            const Index rows = std::min(STRIP, width_ - i);
            blas.subtract_product(i + rows, rows, count_, b_.data(), width_, &a_[i], width_, &sum_[i * width_], width_);
        }
        count_ = 0;
    }

    const double* row(Index i) const { return &sum_[i * width_]; }

   private:
    static constexpr Index AT_ONCE = 256;
    Index width_ = 0, count_ = 0;
    Reals sum_, a_, b_;
};

// Works on the lower triangle of a `matrix` that is stored by columns, and leaves L there, with D on the diagonal.
class DenseFactoriser {
   public:
    static constexpr Index NARROW = 8;  // columns that are done one by one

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
            for (Index k = first; k < j; ++k)
                add_scaled(entry(j, j), -*entry(j, k) * *entry(k, k), entry(j, k), size_ - j);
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
        blas_.subtract_product(size_ - j, width, last - first, entry(j, first), size_, scaled_.data(), width,
                               entry(j, j), size_);
    }

    Blas blas_;
    Index size_;
    double* matrix_;
    Reals& scaled_;
};

}  // namespace torchmica::newton
