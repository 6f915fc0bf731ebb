// The pointwise formulas of geometry/sphere.py. Each takes `first` and then `second` as its inputs.
#pragma once

#include "dual.h"

namespace sphere {

// `sin` and `cos` are those of the row's latitude.
struct Row {
  real per_radius, lon_spacing, lat_spacing, sin, cos;
};

// `Sphere.offsets`, from a displacement.
struct Offsets {
  static constexpr int FIRST = 2, SECOND = 0, OUT = 2;

  template <int N>
  INLINE static void apply(const Row& k, const Dual<N>* in, Dual<N>* out) {
    Dual<N> east = in[0] * k.per_radius, north = in[1] * k.per_radius;
    const Dual<N> angle = root(east * east + north * north + real(1e-30));
    const Angle<N> arc(angle);
    // As a quotient, the derivative would be the difference of two huge numbers.
    const vec ratio = arc.sin.value / angle.value;
    const Dual<N> sinc = chain(ratio, angle, (arc.cos.value - ratio) / angle.value);
    east = sinc * east, north = sinc * north;
    const Dual<N> outward = arc.cos * k.cos - north * k.sin;
    const Dual<N> off_axis = root(east * east + outward * outward);
    Dual<N> lon = arctangent(east, outward);
    UNROLLED (int n = 0; n < N; ++n)
      lon.slope[n].value = off_axis.value > real(1e-6) ? lon.slope[n].value : vec{};
    const Dual<N> half = Angle<N>(lon * real(0.5)).sin, bend = off_axis * half * half * real(2);
    out[0] = lon * (1 / k.lon_spacing);
    out[1] = arctangent(north - bend * k.sin, arc.cos + bend * k.cos) * (1 / k.lat_spacing);
  }
};

// `Sphere.realign`, from the offsets and a vector's components.
struct Realign {
  static constexpr int FIRST = 2, SECOND = 2, OUT = 2;

  template <int N>
  INLINE static void apply(const Row& k, const Dual<N>* in, Dual<N>* out) {
    const Angle<N> lon(in[0] * (k.lon_spacing / 2)), lat(in[1] * (k.lat_spacing / 2));
    const Dual<N> y = lon.sin * (lat.cos * k.sin + lat.sin * k.cos), x = lon.cos * lat.cos;
    // The turn is twice the angle of (x, y), so its sine and cosine need no arctangent.
    const vec scale = 1 / (x.value * x.value + y.value * y.value);
    const Dual<N> turn = chain(vec{}, y, 2 * x.value * scale, x, -2 * y.value * scale);
    const vec cos = (x.value - y.value) * (x.value + y.value) * scale;
    const vec sin = 2 * x.value * y.value * scale;
    const Dual<N> c = chain(cos, turn, -sin), s = chain(sin, turn, cos);
    out[0] = c * in[2] - s * in[3], out[1] = s * in[2] + c * in[3];
  }
};

// `curved_deformation`, from a displacement and its Jacobian.
struct Deformation {
  static constexpr int FIRST = 2, SECOND = 4, OUT = 4;

  template <int N>
  INLINE static void apply(const Row& k, const Dual<N>* in, Dual<N>* out) {
    const Dual<N> x = in[0] * k.per_radius, y = in[1] * k.per_radius, *jacobian = in + 2;
    const Dual<N> squared = x * x + y * y + real(1e-12), angle = root(squared);
    const Angle<N> arc(angle);
    const vec ratio = arc.sin.value / angle.value;
    const Dual<N> sinc = chain(ratio, angle, (arc.cos.value - ratio) / angle.value);
    const Dual<N> scale = inverse(squared), bent = arc.cos * real(-1) + real(1);
    const Dual<N> shrunk = sinc * real(-1) + real(1);
    UNROLLED (int q = 0; q < 2; ++q) {
      const Dual<N> along = x * jacobian[q] + y * jacobian[2 + q];
      const Dual<N> excess = (bent * (q ? y : x) + shrunk * along) * scale;
      out[q] = sinc * jacobian[q] + x * excess, out[2 + q] = sinc * jacobian[2 + q] + y * excess;
    }
    out[0] = out[0] + arc.cos, out[3] = out[3] + arc.cos;
  }
};

}  // namespace sphere
