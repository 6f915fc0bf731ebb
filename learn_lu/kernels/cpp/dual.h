// Vectors that carry their derivatives by N inputs, so that a pointwise formula is written once.
// With N = 0 they are plain values.
#pragma once

#include "lanes.h"

struct Turn {
  vec sin, cos;
};

// 1 + x² ratio(1) (1 + x² ratio(2) (…)), whose coefficients are worked out by the compiler.
template <int TERMS, class Ratio>
INLINE vec series(vec square, Ratio ratio) {
  real coefficients[TERMS];
  double term = coefficients[0] = 1;
  _Pragma("GCC unroll 24") for (int n = 1; n < TERMS; ++n) coefficients[n] = term *= ratio(n);
  vec sum = splat(coefficients[TERMS - 1]);
  _Pragma("GCC unroll 24") for (int n = TERMS - 2; n >= 0; --n)
    sum = sum * square + coefficients[n];
  return sum;
}

constexpr bool SINGLE = sizeof(real) == 4;
constexpr double PI = 3.14159265358979323846;

// Taylor's series within 45 degrees of the nearest quarter turn.
INLINE Turn sine_and_cosine(vec angle) {
  const vec quarters = round_down(angle * real(2 / PI) + real(0.5));
  // π/2 in three parts, of which the first two have few digits, so their products are exact.
  const vec x = angle - quarters * real(1.5703125) - quarters * real(4.837512969970703125e-4) -
                quarters * real(7.5497899548918821691639751442e-8);
  constexpr int TERMS = SINGLE ? 5 : 9;
  const vec sin = x * series<TERMS>(x * x, [](int n) { return -1.0 / (2 * n * (2 * n + 1)); });
  const vec cos = series<TERMS + 1>(x * x, [](int n) { return -1.0 / (2 * n * (2 * n - 1)); });
  const vec quadrant = quarters - 4 * round_down(quarters * real(0.25));
  const mask odd = magnitude(quadrant - 2) == 1;
  const vec s = odd ? cos : sin, c = odd ? -sin : cos;
  return {quadrant >= 2 ? -s : s, quadrant >= 2 ? -c : c};
}

// Taylor's series within 22.5 degrees of the nearest eighth of a turn. Zeros keep their signs.
INLINE vec arctangent(vec y, vec x) {
  const mask sign = mask(-vec{});
  const vec across = vec(mask(x) & ~sign), up = vec(mask(y) & ~sign);
  const mask steep = up > across;
  const vec less = steep ? across : up, more = steep ? up : across;
  const mask diagonal = less > real(0.41421356237309505) * more;
  const vec below = diagonal ? less + more : more;
  const vec t = (diagonal ? less - more : less) / (below == 0 ? splat(1) : below);
  vec angle = t * series<SINGLE ? 9 : 20>(t * t, [](int n) { return (1.0 - 2 * n) / (2 * n + 1); });
  angle = diagonal ? angle + real(PI / 4) : angle;
  angle = steep ? real(PI / 2) - angle : angle;
  angle = x < 0 ? real(PI) - angle : angle;
  return vec(mask(angle) | (mask(y) & sign));
}

template <int N>
struct Dual {
  vec value;
  Slot slope[N ? N : 1];
};

// A function's `value`, with its derivatives `by_a` and `by_b`.
template <int N>
INLINE Dual<N> chain(vec value, const Dual<N>& a, vec by_a, const Dual<N>& b, vec by_b) {
  Dual<N> out = {value, {}};
  UNROLLED (int n = 0; n < N; ++n)
    out.slope[n].value = by_a * a.slope[n].value + by_b * b.slope[n].value;
  return out;
}

template <int N>
INLINE Dual<N> chain(vec value, const Dual<N>& a, vec by_a) {
  Dual<N> out = {value, {}};
  UNROLLED (int n = 0; n < N; ++n) out.slope[n].value = by_a * a.slope[n].value;
  return out;
}

#define DUAL template <int N> INLINE Dual<N>
DUAL operator+(const Dual<N>& a, const Dual<N>& b) {
  return chain(a.value + b.value, a, splat(1), b, splat(1));
}
DUAL operator-(const Dual<N>& a, const Dual<N>& b) {
  return chain(a.value - b.value, a, splat(1), b, splat(-1));
}
DUAL operator*(const Dual<N>& a, const Dual<N>& b) {
  return chain(a.value * b.value, a, b.value, b, a.value);
}
DUAL operator+(const Dual<N>& a, real b) { return chain(a.value + b, a, splat(1)); }
DUAL operator*(const Dual<N>& a, real b) { return chain(a.value * b, a, splat(b)); }
DUAL inverse(const Dual<N>& a) {
  const vec value = 1 / a.value;
  return chain(value, a, -value * value);
}
DUAL root(const Dual<N>& a) {
  const vec value = root(a.value);
  return chain(value, a, value == 0 ? vec{} : real(0.5) / value);
}
DUAL arctangent(const Dual<N>& y, const Dual<N>& x) {
  const vec squared = x.value * x.value + y.value * y.value;
  const vec scale = squared == 0 ? vec{} : 1 / squared;
  return chain(arctangent(y.value, x.value), y, x.value * scale, x, -y.value * scale);
}

template <int N>
struct Angle {
  Dual<N> sin, cos;

  INLINE explicit Angle(const Dual<N>& angle) {
    const Turn turn = sine_and_cosine(angle.value);
    sin = chain(turn.sin, angle, turn.cos), cos = chain(turn.cos, angle, -turn.sin);
  }
};
