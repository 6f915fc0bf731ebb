// A vector of neighbouring cells, as wide as the processor allows. REAL is float or double.
// The vectors are explicit, so the speed does not rest on what a compiler chooses to vectorise.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#ifdef __AVX__
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16") for

using real = REAL;
using index_t = std::int64_t;

constexpr int HALO = 2;
constexpr real INFINITE = __builtin_inf();

#if defined(__AVX512F__)
constexpr int WIDTH = 64 / sizeof(real);
#elif defined(__AVX__)
constexpr int WIDTH = 32 / sizeof(real);
#else
constexpr int WIDTH = 4;
#endif

typedef real quad __attribute__((vector_size(4 * sizeof(real))));
typedef real vec __attribute__((vector_size(WIDTH * sizeof(real))));
typedef std::int32_t ivec __attribute__((vector_size(WIDTH * sizeof(std::int32_t))));
using mask = decltype(vec{} < vec{});
using Lanes = std::make_integer_sequence<int, WIDTH>;

struct alignas(sizeof(vec)) Slot {
  vec value;
};
using Scratch = std::vector<Slot>;

INLINE vec splat(real value) { return value - vec{}; }

template <int... LANE>
INLINE vec count_up(std::integer_sequence<int, LANE...>) {
  return vec{real(LANE)...};
}

template <class Vector = vec>
INLINE Vector load(const real* from) {
  Vector value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class Vector>
INLINE void store(real* to, Vector value) {
  std::memcpy(to, &value, sizeof value);
}

// Given a count, `load` and `store` touch only that many cells. The other lanes load as zero.
#if defined(__AVX512F__)
INLINE __m512 load_lanes(const float* p, unsigned k) { return _mm512_maskz_loadu_ps(k, p); }
INLINE __m512d load_lanes(const double* p, unsigned k) { return _mm512_maskz_loadu_pd(k, p); }
INLINE void store_lanes(float* p, unsigned k, __m512 v) { _mm512_mask_storeu_ps(p, k, v); }
INLINE void store_lanes(double* p, unsigned k, __m512d v) { _mm512_mask_storeu_pd(p, k, v); }
INLINE vec load(const real* from, int count) { return load_lanes(from, (1u << count) - 1); }
INLINE void store(real* to, vec value, int count) { store_lanes(to, (1u << count) - 1, value); }
#elif defined(__AVX__)
INLINE __m256 load_lanes(const float* p, __m256i k) { return _mm256_maskload_ps(p, k); }
INLINE __m256d load_lanes(const double* p, __m256i k) { return _mm256_maskload_pd(p, k); }
INLINE void store_lanes(float* p, __m256i k, __m256 v) { _mm256_maskstore_ps(p, k, v); }
INLINE void store_lanes(double* p, __m256i k, __m256d v) { _mm256_maskstore_pd(p, k, v); }
INLINE __m256i first_lanes(int count) { return __m256i(count_up(Lanes{}) < real(count)); }
INLINE vec load(const real* from, int count) {
  if (__builtin_constant_p(count) && count == WIDTH) return load(from);
  return load_lanes(from, first_lanes(count));
}
// A masked store is slow on AMD's processors.
INLINE void store(real* to, vec value, int count) {
  __builtin_expect(count == WIDTH, 1) ? store(to, value)
                                      : store_lanes(to, first_lanes(count), value);
}
#else
NOINLINE vec load_few(const real* from, int count) {
  vec value = {};
  std::memcpy(&value, from, count * sizeof(real));
  return value;
}
NOINLINE void store_few(real* to, vec value, int count) {
  std::memcpy(to, &value, count * sizeof(real));
}
INLINE vec load(const real* from, int count) {
  return __builtin_expect(count == WIDTH, 1) ? load(from) : load_few(from, count);
}
INLINE void store(real* to, vec value, int count) {
  __builtin_expect(count == WIDTH, 1) ? store(to, value) : store_few(to, value, count);
}
#endif

// A block touches more planes than the processor follows by itself. They are fetched to the second
// level only, because on a 2^k grid they would evict each other from the first.
INLINE void prefetch(const real* cell) { __builtin_prefetch(cell + 256 / sizeof(real), 0, 2); }

INLINE int lanes_for(index_t cells) { return cells < WIDTH ? cells : WIDTH; }

// Call `use(i, count)` for each vector of cells in a row.
template <class Use>
INLINE void along(index_t cells, Use use) {
  // Whole vectors have their own copy of `use`, which needs no masks.
  index_t i = 0;
  for (; i + WIDTH <= cells; i += WIDTH) use(i, WIDTH);
  if (i < cells) use(i, int(cells - i));
}

#define CELLS [&](index_t i, int count) __attribute__((always_inline))

INLINE void add(real* to, vec value, int count) { store(to, load(to, count) + value, count); }

// `value` in the first `count` lanes.
INLINE vec only(int count, vec value, real otherwise) {
  return count_up(Lanes{}) < real(count) ? value : splat(otherwise);
}

INLINE bool any(mask flags) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(flags), __m512i(flags));
#elif defined(__AVX__)
  return _mm256_movemask_ps(__m256(flags));
#else
  return flags[0] | flags[1] | flags[2] | flags[3];
#endif
}

INLINE vec round_down(vec value) {
#if defined(__AVX512F__)
  if constexpr (sizeof(real) == 4) return vec(_mm512_floor_ps(__m512(value)));
  return vec(_mm512_floor_pd(__m512d(value)));
#elif defined(__AVX__)
  if constexpr (sizeof(real) == 4) return vec(_mm256_floor_ps(__m256(value)));
  return vec(_mm256_floor_pd(__m256d(value)));
#else
  UNROLLED (int lane = 0; lane < WIDTH; ++lane) value[lane] = __builtin_floor(value[lane]);
  return value;
#endif
}

INLINE vec root(vec value) {
#if defined(__AVX512F__)
  if constexpr (sizeof(real) == 4) return vec(_mm512_sqrt_ps(__m512(value)));
  return vec(_mm512_sqrt_pd(__m512d(value)));
#elif defined(__AVX__)
  if constexpr (sizeof(real) == 4) return vec(_mm256_sqrt_ps(__m256(value)));
  return vec(_mm256_sqrt_pd(__m256d(value)));
#else
  UNROLLED (int lane = 0; lane < WIDTH; ++lane) value[lane] = __builtin_sqrt(value[lane]);
  return value;
#endif
}

INLINE vec larger(vec a, vec b) { return a > b ? a : b; }
INLINE vec smaller(vec a, vec b) { return a < b ? a : b; }
INLINE vec magnitude(vec value) { return larger(value, -value); }

// exp(x) = 2^n exp(r), by a Taylor series in r. It holds to round-off for |x| < 80.
INLINE vec exponential(vec x) {
  constexpr bool SINGLE = sizeof(real) == 4;
  const vec n = round_down(x * real(1.4426950408889634) + real(0.5));
  // The first part of log 2 has so few digits that its product is exact.
  const vec r = (x - n * real(0.693359375)) + n * real(2.1219444005469058e-4);
  vec sum = splat(1);
  UNROLLED (int k = SINGLE ? 7 : 13; k > 0; --k) sum = 1 + sum * (r * real(1.0 / k));
  const mask exponent = __builtin_convertvector(n, mask) + (SINGLE ? 127 : 1023);
  return sum * vec(exponent << (SINGLE ? 23 : 52));
}

INLINE real total(vec value) {
  real sum = 0;
  for (int lane = 0; lane < WIDTH; ++lane) sum += value[lane];
  return sum;
}

INLINE real largest(vec value) {
  real most = value[0];
  for (int lane = 1; lane < WIDTH; ++lane) most = value[lane] > most ? value[lane] : most;
  return most;
}

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, mask{__VA_ARGS__})
#endif

template <int START, int... LANE>
INLINE vec window(vec a, vec b, std::integer_sequence<int, LANE...>) {
  return SHUFFLE(a, b, (START + LANE)...);
}

// The lanes from START onwards of `a` followed by `b`.
template <int START>
INLINE vec window(vec a, vec b) {
  return window<START>(a, b, Lanes{});
}

// Alternate runs of RUN lanes from `a` and `b`, taken from one half of each group of four.
template <int RUN, int HALF, int... LANE>
INLINE vec interleave(vec a, vec b, std::integer_sequence<int, LANE...>) {
  return SHUFFLE(a, b, (LANE / 4 * 4 + 2 * HALF + (RUN == 1 ? LANE / 2 : LANE) % 2 +
                        LANE / RUN % 2 * WIDTH)...);
}

// Transpose the 4 x 4 matrix that each group of four lanes holds.
INLINE void transpose(vec (&v)[4]) {
  const vec a = interleave<1, 0>(v[0], v[1], Lanes{}), b = interleave<1, 0>(v[2], v[3], Lanes{});
  const vec c = interleave<1, 1>(v[0], v[1], Lanes{}), d = interleave<1, 1>(v[2], v[3], Lanes{});
  v[0] = interleave<2, 0>(a, b, Lanes{}), v[1] = interleave<2, 1>(a, b, Lanes{});
  v[2] = interleave<2, 0>(c, d, Lanes{}), v[3] = interleave<2, 1>(c, d, Lanes{});
}

// Group g of the result is the four cells at `from + at[4 g]`.
INLINE vec load_quads(const real* from, const std::int32_t* at) {
#if defined(__AVX512F__)
  if constexpr (sizeof(real) == 4) {
    const auto part = [&](int g) { return _mm_loadu_ps((const float*)from + at[4 * g]); };
    const __m512 half = _mm512_insertf32x4(_mm512_castps128_ps512(part(0)), part(1), 1);
    return vec(_mm512_insertf32x4(_mm512_insertf32x4(half, part(2), 2), part(3), 3));
  }
  const auto part = [&](int g) { return _mm256_loadu_pd((const double*)from + at[4 * g]); };
  return vec(_mm512_insertf64x4(_mm512_castpd256_pd512(part(0)), part(1), 1));
#elif defined(__AVX__)
  if constexpr (sizeof(real) == 8) return load(from + at[0]);
  const auto part = [&](int g) { return _mm_loadu_ps((const float*)from + at[4 * g]); };
  return vec(_mm256_insertf128_ps(_mm256_castps128_ps256(part(0)), part(1), 1));
#else
  return load(from + at[0]);
#endif
}

INLINE void add_quads(real* to, const std::int32_t* at, vec v) {
  UNROLLED (int lane = 0; lane < WIDTH; lane += 4) {
    real* cells = to + at[lane];
    store(cells, load<quad>(cells) + load<quad>((const real*)&v + lane));
  }
}

// Each group of four lanes, filled with its lane K.
template <int K, int... LANE>
INLINE vec repeat(vec v, std::integer_sequence<int, LANE...>) {
  return SHUFFLE(v, v, (LANE / 4 * 4 + K)...);
}

INLINE vec repeat(vec v, int k) {
  return k < 2 ? (k == 0 ? repeat<0>(v, Lanes{}) : repeat<1>(v, Lanes{}))
               : (k == 2 ? repeat<2>(v, Lanes{}) : repeat<3>(v, Lanes{}));
}

// Hides a pointer's origin. Otherwise GCC works out every address of a gather ahead of the loop
// over channels, and spends longer spilling and reloading them than it saves.
template <class T>
INLINE T* opaque(T* pointer) {
  asm volatile("" : "+r"(pointer));
  return pointer;
}

// Puts a value in a register here. Otherwise GCC loads it again for each use, or defers every term
// of a sum to the end and spills them meanwhile.
INLINE vec held(vec value) {
#ifdef __AVX__
  asm volatile("" : "+v"(value));
#endif
  return value;
}
