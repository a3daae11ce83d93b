// What the generated loops are made of. A value is a vector with one lane for each run of a block.
// It includes no header, since reading one would take longer than compiling the rest.

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX2__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif

typedef double Real __attribute__((vector_size(8 * LANES)));
typedef float Single __attribute__((vector_size(4 * LANES)));
typedef decltype(Real{} < Real{}) Whole;  // true is -1

#define INLINE inline __attribute__((always_inline))
#define CALLED static __attribute__((noinline, unused))
#define NEST CALLED void
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)
#define INF __builtin_inf()
#define NAN __builtin_nan("")

INLINE Real all(double x) { return x - Real{}; }
INLINE Whole all(long long x) { return Whole{} + x; }
INLINE Real to_real(Whole x) { return __builtin_convertvector(x, Real); }
INLINE Whole to_whole(Real x) { return __builtin_convertvector(x, Whole); }
INLINE Real single(Real x) { return __builtin_convertvector(__builtin_convertvector(x, Single), Real); }

CALLED bool any_lane(Whole mask) {
  long long found = 0;
  for (int lane = 0; lane < LANES; lane++) found |= mask[lane];
  return found;
}

// Elementwise functions, with torch's treatment of NaN.

template <class T> INLINE T vmaximum(T a, T b) { return a != a ? a : a > b ? a : b; }
template <class T> INLINE T vminimum(T a, T b) { return a != a ? a : a < b ? a : b; }
INLINE Whole vabs(Whole x) { return x < 0 ? -x : x; }
INLINE Real vabs(Real x) { return (Real)((Whole)x & 0x7FFFFFFFFFFFFFFF); }
INLINE Whole vsign(Whole x) { return (x < 0) - (x > 0); }
INLINE Real vsign(Real x) { return to_real((x < 0) - (x > 0)); }
INLINE Real vlerp(Real a, Real b, Real w) { return vabs(w) < 0.5 ? a + w * (b - a) : b - (b - a) * (1 - w); }

// Where the C library has vector forms of its functions, the compiler is told of them.
#ifdef LIBMVEC
#define VECTORISED _Pragma("omp declare simd notinbranch")
#else
#define VECTORISED
#endif
#define LANEWISE(name, parameters, call) \
  CALLED Real v##name parameters { \
    Real out; \
    EACH_LANE ((double*)&out)[lane] = call; \
    return out; \
  }
#define AT(x) ((double*)&x)[lane]
#define UNARY(name) \
  extern "C" { VECTORISED double name(double) noexcept __attribute__((const)); } \
  LANEWISE(name, (Real x), name(AT(x)))
#define BINARY(name) \
  extern "C" { VECTORISED double name(double, double) noexcept __attribute__((const)); } \
  LANEWISE(name, (Real x, Real y), name(AT(x), AT(y)))

UNARY(acos) UNARY(asin) UNARY(atan) UNARY(cos) UNARY(cosh) UNARY(erf) UNARY(erfc) UNARY(exp) UNARY(exp2)
UNARY(expm1) UNARY(log) UNARY(log10) UNARY(log1p) UNARY(log2) UNARY(sin) UNARY(sinh) UNARY(tan) UNARY(tanh)
BINARY(atan2) BINARY(hypot) BINARY(pow)
LANEWISE(sqrt, (Real x), __builtin_sqrt(AT(x)))
LANEWISE(floor, (Real x), __builtin_floor(AT(x)))
LANEWISE(ceil, (Real x), __builtin_ceil(AT(x)))
LANEWISE(trunc, (Real x), __builtin_trunc(AT(x)))
LANEWISE(round, (Real x), __builtin_nearbyint(AT(x)))
LANEWISE(fmod, (Real x, Real y), __builtin_fmod(AT(x), AT(y)))

INLINE Whole vfmod(Whole x, Whole y) { return x % ((y == 0) | (y == -1) ? all(1LL) : y); }  // those two can trap
template <class T> CALLED T vremainder(T x, T y) {
  T rest = vfmod(x, y);
  return (rest != 0) & ((rest < 0) != (y < 0)) ? rest + y : rest;
}
CALLED Real vfloor_divide(Real x, Real y) { return y == 0 ? x / y : vround((x - vremainder(x, y)) / y); }
CALLED Whole vfloor_divide(Whole x, Whole y) {
  return y == -1 ? -x : (x - vremainder(x, y)) / ((y == 0) | (y == -1) ? all(1LL) : y);
}

// Winitzki's approximation, then Halley's method, which in the tails needs erfc and one more turn.
CALLED Real verfinv(Real y) {
  Real size = vabs(y), level = vlog((1 - size) * (1 + size)), shift = 4.3307 + 0.5 * level;
  Real x = vsqrt(vmaximum(vsqrt(shift * shift - level / 0.147) - shift, Real{}));
  for (int turn = 0; turn < 2; turn++) {
    Real error = verf(x) - size;
    x = size > 0.999 ? x : x - error / (1.1283791670955126 * vexp(-x * x) + x * error);
  }
  for (int turn = 0; turn < 3 && any_lane(size > 0.999); turn++) {
    Real error = (1 - size) - verfc(x);
    x = size > 0.999 ? x - error / (1.1283791670955126 * vexp(-x * x) + x * error) : x;
  }
  return vsign(y) * (size == 1 ? all(INF) : x);
}

// Accumulators.

INLINE Real highest(Real) { return all(INF); }
INLINE Whole highest(Whole) { return all(0x7FFFFFFFFFFFFFFFLL); }
#define FOLD(Name, start, next) \
  template <class T> struct Name { \
    T result = start; \
    INLINE void add(T x) { result = next; } \
  };
FOLD(Last, T{}, x)
FOLD(Sum, T{}, result + x)
FOLD(Product, T{} + 1, result * x)
FOLD(Any, T{}, result | x)
FOLD(All, ~T{}, result & x)
FOLD(Most, -highest(T{}), vmaximum(x, result))
FOLD(Least, highest(T{}), vminimum(x, result))

template <class T> struct WhereLeast {
  T least = highest(T{});
  Whole result = {}, place = {};
  INLINE void add(T x) {
    Whole wins = ~(x >= least) & (least == least);
    least = wins ? x : least, result = wins ? place : result, place += 1;
  }
};
template <class T> struct WhereMost : WhereLeast<T> {
  INLINE void add(T x) { WhereLeast<T>::add(-x); }
};

// Lines of `size` elements, `stride` apart. An index out of range is clamped, so that no memory is harmed.

INLINE Whole place_of(Whole index, long stride, long long size) {
  return vminimum(vmaximum(index, Whole{}), all(size - 1)) * stride;
}

INLINE Whole lane_numbers() {
  constexpr long long numbers[8] __attribute__((aligned(64))) = {0, 1, 2, 3, 4, 5, 6, 7};
  return *(const Whole*)numbers;
}

INLINE Whole fetch(const void* base, Whole place) {
#if defined(__AVX512F__)
  typedef long long Raw __attribute__((vector_size(64)));
  return (Whole)__builtin_ia32_gatherdiv8di(Raw{}, base, (Raw)place, 0xFF, 8);
#else
  Whole found;
  for (int lane = 0; lane < LANES; lane++) found[lane] = ((const long long*)base)[place[lane]];
  return found;
#endif
}

INLINE void put(void* base, Whole place, Whole value) {
#if defined(__AVX512F__)
  typedef long long Raw __attribute__((vector_size(64)));
  __builtin_ia32_scatterdiv8di(base, 0xFF, (Raw)place, (Raw)value, 8);
#else
  for (int lane = 0; lane < LANES; lane++) ((long long*)base)[place[lane]] = value[lane];
#endif
}

template <class T> INLINE T gather(T* line, long stride, long size, Whole index) {
  return (T)fetch(line, place_of(index, stride * LANES, size) + lane_numbers());
}
INLINE Real gather(const double* table, long stride, long size, Whole index) {
  return (Real)fetch(table, place_of(index, stride, size));
}
INLINE Whole gather(const long long* table, long stride, long size, Whole index) {
  return fetch(table, place_of(index, stride, size));
}

template <template <class> class Fold, class T>
INLINE void scatter(T* line, long stride, long size, Whole index, T value) {
  Whole place = place_of(index, stride * LANES, size) + lane_numbers();
  Fold<T> fold{(T)fetch(line, place)};
  fold.add(value);
  put(line, place, (Whole)fold.result);
}

template <class T> CALLED void cumsum(long size, T* out, long out_stride, T* x, long stride) {
  T total = {};
  for (long i = 0; i < size; i++) out[i * out_stride] = total += x[i * stride];
}

// Integers in the order of the numbers, with NaN last.
INLINE Whole sort_key(Whole x) { return x; }
INLINE Whole sort_key(Real x) {
  Whole size = (Whole)vabs(x);
  return x != x ? highest(Whole{}) : x < 0 ? -size : size;
}

// Batcher's merge exchange (Knuth, algorithm 5.2.2M), whose comparisons do not depend on the data. It is stable.
template <class T> CALLED void argsort(long size, Whole* out, long out_stride, T* x, long stride, bool descending) {
  Whole keys[size];
  for (long i = 0; i < size; i++) keys[i] = sort_key(x[i * stride]) ^ -descending, out[i * out_stride] = Whole{} + i;
  long top = 1;
  while (2 * top < size) top *= 2;
  for (long p = top; p > 0; p /= 2)
    for (long q = top, r = 0, d = p; d > 0; d = q - p, q /= 2, r = p)
      for (long i = 0; i + d < size; i++)
        if ((i & p) == r) {
          Whole a = keys[i], b = keys[i + d], first = out[i * out_stride], second = out[(i + d) * out_stride];
          Whole swap = (a > b) | ((a == b) & (first > second));
          keys[i] = swap ? b : a, keys[i + d] = swap ? a : b;
          out[i * out_stride] = swap ? second : first, out[(i + d) * out_stride] = swap ? first : second;
        }
}

// Matrices, each given by its address and two strides.

#define MATRIX(name) Real *name##_start, long name##_down, long name##_across
#define ENTRY(name, i, j) name##_start[(i) * name##_down + (j) * name##_across]

CALLED void cholesky(long n, long, MATRIX(out), MATRIX(a)) {
  for (long j = 0; j < n; j++) {
    Real inverse = {};
    for (long i = 0; i < j; i++) ENTRY(out, i, j) = Real{};
    for (long i = j; i < n; i++) {
      Real rest = ENTRY(a, i, j);
      for (long k = 0; k < j; k++) rest -= ENTRY(out, i, k) * ENTRY(out, j, k);
      if (i == j) inverse = 1 / vsqrt(rest);
      ENTRY(out, i, j) = rest * inverse;
    }
  }
}

CALLED void substitute(long n, long columns, MATRIX(out), MATRIX(a), MATRIX(right), bool upper) {
  for (long j = 0; j < columns; j++)
    for (long done = 0; done < n; done++) {
      long i = upper ? n - 1 - done : done, step = upper ? -1 : 1;
      Real rest = ENTRY(right, i, j);
      for (long k = i - done * step; k != i; k += step) rest -= ENTRY(a, i, k) * ENTRY(out, k, j);
      ENTRY(out, i, j) = rest / ENTRY(a, i, i);
    }
}

// The way in and out: contiguous tensors, with a row for each lane. The first `shared` of them have
// a row for each `share` lanes. Spare lanes repeat the last row.

struct Ports {
  void** data;
  long first, last, shared, share;

  Whole own_rows() const { return vminimum(lane_numbers(), Whole{} + (last - first)); }
  Whole rows(long port) const { return port < shared ? (own_rows() + first) / share : own_rows() + first; }
};

template <class Item, class T> CALLED void load(T* out, long size, void* port, Whole rows) {
  Whole start = rows * size;
  Item* data = (Item*)port;
  for (long i = 0; i < size; i++)
    if (sizeof(Item) == 8) out[i] = (T)fetch(data + i, start);
    else for (int lane = 0; lane < LANES; lane++) out[i][lane] = data[start[lane] + i] * (sizeof(Item) == 1 ? -1 : 1);
}

template <class Item, class T> CALLED void store(T* values, long size, void* port, Whole rows) {
  Whole start = rows * size;
  Item* data = (Item*)port;
  for (long i = 0; i < size; i++)
    if (sizeof(Item) == 8) put(data + i, start, (Whole)values[i]);
    else for (int lane = 0; lane < LANES; lane++) data[start[lane] + i] = values[i][lane];
}

static void block(Whole* memory, const Ports& ports, void** tables);

extern "C" void run(Whole* memory, void** data, void** tables, long first, long end, long shared, long share) {
  for (; first < end; first += LANES) block(memory, {data, first, end - 1, shared, share}, tables);
}

// An inner kernel, on the rows of this block that are not spare.
struct Inner { decltype(run)* entry; void** tables; long long shared, share, ports, starts[]; };

CALLED void call(Whole* memory, const long long* table, const Ports& outer) {
  const Inner& inner = *(const Inner*)table;
  void* data[inner.ports];
  for (long port = 0; port < inner.ports; port++) data[port] = memory + inner.starts[port];
  long rows = outer.own_rows()[LANES - 1] + 1;
  inner.entry(memory, data, inner.tables, 0, rows * inner.share, inner.shared, inner.share);
}
