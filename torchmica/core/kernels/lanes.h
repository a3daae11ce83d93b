// The lane type. On a CPU a `Real` is a vector of LANES numbers; on a GPU it is one, and each thread is a lane.
//
// Everything in this folder and below it is device code: it allocates nothing, throws nothing and calls only <cmath>.
#pragma once

#ifdef __CUDACC_RTC__
#include "../cuda/standard.h"
#else
#include <cmath>
#include <cstdint>
#endif

#ifdef __CUDACC__
#define KERNEL __device__ inline
#else
#define KERNEL inline
#endif

// For the smallest loops, whose calls would cost as much as their work.
#ifdef __GNUC__
#define INLINED __attribute__((always_inline)) KERNEL
#else
#define INLINED KERNEL
#endif

// For long functions with many callers, whose copies would make NVRTC take minutes.
#ifdef __CUDACC__
#define OUTLINED __device__ __noinline__
#else
#define OUTLINED inline
#endif

#if defined(__GNUC__) && !defined(__CUDACC__)
#define UNROLLED _Pragma("GCC unroll 4")
#else
#define UNROLLED
#endif

#ifndef TORCHMICA_LANES
#define TORCHMICA_LANES 1
#endif

#ifndef TORCHMICA_PITCH
#define TORCHMICA_PITCH 1
#endif

#if TORCHMICA_LANES > 1 && defined(__SSE2__)
#include <immintrin.h>
#endif

namespace torchmica {

using Index = std::int64_t;
constexpr Index LANES = TORCHMICA_LANES;
// How far apart the vectors of scratch memory lie. A GPU's threads interleave theirs, so that their reads coalesce.
constexpr Index PITCH = TORCHMICA_PITCH;
constexpr double INFINITE = HUGE_VAL;
constexpr double PI = 3.14159265358979323846;
constexpr double EPS = 0x1p-52, TINY = 0x1p-1022, LARGEST = 0x1.fffffffffffffp1023;

// One thread's share of a run's points: the vectors that start at `first`, `first + step` and so on. A CPU takes all.
struct Share {
    Index first = 0, step = LANES;
};

KERNEL double absolute(double x) { return std::fabs(x); }
KERNEL double square_root(double x) { return std::sqrt(x); }
KERNEL bool any(bool mask) { return mask; }
KERNEL double to_real(std::uint32_t word) { return word; }
KERNEL double to_float32(double x) { return static_cast<float>(x); }

#if TORCHMICA_LANES == 1

using Real = double;
using Unaligned = double;
using Word = std::uint32_t;

template <class Function>
KERNEL Real each_lane(Function function) {
    return function(0);
}
KERNEL double lane(Real x, Index /*lane*/) { return x; }
KERNEL Word lane_numbers() { return 0; }

#else

using Real = double __attribute__((vector_size(8 * LANES)));
typedef double Unaligned __attribute__((vector_size(8 * LANES), aligned(8)));  // NOLINT(modernize-use-using)
using Mask = decltype(Real{} < 0.0);
using Bits = std::uint64_t __attribute__((vector_size(8 * LANES)));
using Word = std::uint32_t __attribute__((vector_size(4 * LANES)));

// The vector whose lane k is function(k).
template <class Function>
KERNEL Real each_lane(Function function) {
#if TORCHMICA_LANES == 2
    return Real{function(0), function(1)};
#elif TORCHMICA_LANES == 4
    return Real{function(0), function(1), function(2), function(3)};
#else
    return Real{function(0), function(1), function(2), function(3), function(4), function(5), function(6), function(7)};
#endif
}

KERNEL double lane(Real x, Index k) { return x[k]; }

KERNEL Word lane_numbers() {
    return __builtin_convertvector(each_lane([](Index k) { return static_cast<double>(k); }), Word);
}

KERNEL Bits bits_of(Real x) { return reinterpret_cast<Bits>(x); }
KERNEL Real from_bits(Bits bits) { return reinterpret_cast<Real>(bits); }
KERNEL Real absolute(Real x) { return from_bits(bits_of(x) << 1U >> 1U); }

KERNEL Real square_root(Real x) {
    return each_lane([&](Index k) { return std::sqrt(x[k]); });
}

KERNEL bool any(Mask mask) {
#if TORCHMICA_LANES == 8 && defined(__AVX512DQ__)
    return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask)) != 0;
#elif TORCHMICA_LANES == 4 && defined(__AVX__)
    return _mm256_movemask_pd(reinterpret_cast<__m256d>(mask)) != 0;
#else
    auto sum = mask[0];  // each true lane is -1
    for (Index k = 1; k < LANES; ++k) sum += mask[k];
    return sum != 0;
#endif
}

KERNEL Real to_real(Word word) {
    using Signed = std::int32_t __attribute__((vector_size(4 * LANES)));  // most CPUs convert only these
    return __builtin_convertvector(reinterpret_cast<Signed>(word ^ 0x80000000U), Real) + 0x1p31;
}

KERNEL Real to_float32(Real x) {
    using Single = float __attribute__((vector_size(4 * LANES)));
    return __builtin_convertvector(__builtin_convertvector(x, Single), Real);
}

#endif

// a * b + c, in one rounding where the CPU can.
KERNEL Real fused(Real a, Real b, Real c) {
#if TORCHMICA_LANES == 8 && defined(__AVX512F__)
    return _mm512_fmadd_pd(a, b, c);
#elif TORCHMICA_LANES == 4 && defined(__FMA__)
    return _mm256_fmadd_pd(a, b, c);
#else
    return a * b + c;
#endif
}

template <class T = Real>
KERNEL T filled(double value) {
    return value - T{};
}

// This avoids memcpy, which may alias anything and would make the compiler reload every size and pointer.
template <class T = Real>
KERNEL T load(const double* from) {
    if constexpr (sizeof(T) == sizeof(double)) {
        return *from;
    } else {
        return *reinterpret_cast<const Unaligned*>(from);
    }
}

KERNEL void store(double* to, Real x) { *reinterpret_cast<Unaligned*>(to) = x; }

// For arrays that have only `left` more numbers. Spare lanes repeat the last one.
KERNEL Real load(const double* from, Index left) {
    return left >= LANES ? load(from) : each_lane([&](Index k) { return from[k < left ? k : left - 1]; });
}

KERNEL void store(double* to, Real x, Index left) {
    if (left >= LANES) {
        store(to, x);
    } else {
        for (Index k = 0; k < left; ++k) to[k] = lane(x, k);
    }
}

KERNEL Real gather(const double* from, const Index* index) {
    return each_lane([&](Index k) { return from[index[k]]; });
}

KERNEL double total(Real x) {
    double sum = lane(x, 0);
    for (Index k = 1; k < LANES; ++k) sum += lane(x, k);
    return sum;
}

KERNEL double greatest(Real x) {
    double found = lane(x, 0);
    for (Index k = 1; k < LANES; ++k) found = lane(x, k) > found ? lane(x, k) : found;
    return found;
}

// As torch.clamp: a NaN in `x` stays.
template <class T, class Limit>
KERNEL T at_least(T x, Limit limit) {
    return x < limit ? limit - T{} : x;
}
template <class T, class Limit>
KERNEL T at_most(T x, Limit limit) {
    return x > limit ? limit - T{} : x;
}
template <class T, class Limit>
KERNEL T clamp(T x, Limit low, Limit high) {
    return at_most(at_least(x, low), high);
}

template <class T>
KERNEL auto is_finite(T x) {
    return absolute(x) < INFINITE;
}
template <class T>
KERNEL T finite_or_zero(T x) {
    return is_finite(x) ? x : T{};
}
template <class T>
KERNEL auto is_number(T x) {
    return x == x;  // NOLINT(misc-redundant-expression)
}
template <class T>
KERNEL T number_or_zero(T x) {
    return is_number(x) ? x : T{};
}

// To the nearest whole number, and to the even one on a tie. Beyond 2^52 every number is whole.
template <class T>
KERNEL T nearest(T x) {
    const T shift = x < 0.0 ? filled<T>(-0x1p52) : filled<T>(0x1p52);
    return absolute(x) < 0x1p52 ? (x + shift) - shift : x;
}

template <class T>
KERNEL T round_down(T x) {
    const T whole = nearest(x);
    return whole > x ? whole - 1.0 : whole;
}

}  // namespace torchmica
