// The pullback of densities in geometry/pullback.py, by sub-cell maps on a plain box, in one pass
// over each member. A member that needs more than that is left to the reference.
#pragma once

#include <limits>

#include "balance.h"
#include "points.h"
#include "sheet.h"

namespace densities {

struct Constants {
  real per_x, per_y, near, far, least_volume;
};

// Fields that are densities as they stand.
struct Plain {
  static constexpr int COUNT = 1;
  INLINE static void to_densities(vec (&)[COUNT]) {}
  INLINE static void from_densities(vec (&)[COUNT]) {}
  INLINE static void to_densities_backward(const vec (&)[COUNT], vec (&)[COUNT]) {}
  INLINE static void from_densities_backward(const vec (&)[COUNT], vec (&)[COUNT]) {}
};

// (h, theta, u, v), moved as mass, energy and momentum.
struct ShallowWater {
  static constexpr int COUNT = 4;
  INLINE static void to_densities(vec (&q)[COUNT]) {
    const vec h = q[0], theta = q[1], u = q[2], v = q[3];
    q[1] = h * (u * u + v * v + h * theta) / 2, q[2] = h * u, q[3] = h * v;
  }
  INLINE static void from_densities(vec (&q)[COUNT]) {
    const vec per_h = 1 / q[0], u = q[2] * per_h, v = q[3] * per_h;
    q[1] = (2 * q[1] * per_h - u * u - v * v) * per_h, q[2] = u, q[3] = v;
  }

  // In both, `q` is (h, theta, u, v), and `g` turns from the result's gradient to the argument's.
  INLINE static void to_densities_backward(const vec (&q)[COUNT], vec (&g)[COUNT]) {
    const vec h = q[0], theta = q[1], u = q[2], v = q[3];
    g[0] += g[1] * ((u * u + v * v) / 2 + h * theta) + g[2] * u + g[3] * v;
    g[2] = h * (g[2] + g[1] * u), g[3] = h * (g[3] + g[1] * v), g[1] *= h * h / 2;
  }
  INLINE static void from_densities_backward(const vec (&q)[COUNT], vec (&g)[COUNT]) {
    const vec h = q[0], theta = q[1], u = q[2], v = q[3], per_h = 1 / h;
    g[1] *= 2 * per_h * per_h, g[2] = g[2] * per_h - g[1] * u, g[3] = g[3] * per_h - g[1] * v;
    g[0] -= g[1] * ((u * u + v * v) / 2 + h * theta) + g[2] * u + g[3] * v;
  }
};

// The displacement and its Jacobian at a vector of cells.
struct Local {
  vec x, y, x_x, x_y, y_x, y_y;

  INLINE Local(const Cursor& d, Slope along_x, Slope along_y)
      : x(d(0)), y(d(1)),
        x_x(along_x(AHEAD { return d(0, o, 0); })), x_y(along_y(AHEAD { return d(0, 0, o); })),
        y_x(along_x(AHEAD { return d(1, o, 0); })), y_y(along_y(AHEAD { return d(1, 0, o); })) {}

  INLINE vec volume() const { return (1 + x_x) * (1 + y_y) - x_y * y_x; }
};

// The cubic weights of the five cells around the start, for an offset of less than one cell.
struct Taps {
  vec weight[5];

  Taps() = default;
  INLINE explicit Taps(vec offset) {
    const vec t = magnitude(offset), inner = t * (t - 1) * (real(1) / 6), none = {};
    const vec outer = (t + 1) * (1 - t * real(0.5));
    const vec behind = inner * (2 - t), ahead = outer * t, beyond = inner * (t + 1);
    weight[0] = offset < 0 ? beyond : none, weight[1] = offset < 0 ? ahead : behind;
    weight[2] = outer * (1 - t);
    weight[3] = offset < 0 ? behind : ahead, weight[4] = offset < 0 ? none : beyond;
  }
};

// Interpolate at N points, which share their loads.
template <int N>
INLINE void interpolate(const Cursor& f, int c, const Taps* x, const Taps* y, vec* values) {
  UNROLLED (int r = 0; r < 5; ++r) {
    const real* row = opaque(f.home + c * f.line + (r - HALO) * f.pitch - HALO);
    vec sums[N];
    UNROLLED (int k = 0; k < 5; ++k) {
      const vec cell = held(load(row + k));
      UNROLLED (int q = 0; q < N; ++q)
        sums[q] = held(k ? sums[q] + x[q].weight[k] * cell : x[q].weight[k] * cell);
    }
    UNROLLED (int q = 0; q < N; ++q)
      values[q] = held(r ? values[q] + y[q].weight[r] * sums[q] : y[q].weight[r] * sums[q]);
  }
}

template <class Variables>
class Mover {
 protected:
  static constexpr int COUNT = Variables::COUNT;
  static constexpr unsigned FIRST_HALF = (1 << COUNT) - 1;

 public:
  Mover(const Box& box, const Constants& k)
      : box(box), k(k), along_x(k.per_x), along_y(k.per_y), map(box, 2, {1, 2}),
        density(box, COUNT), flux(box, 2 * COUNT, {FIRST_HALF, FIRST_HALF << COUNT}) {}

  // Returns whether it could.
  bool move(const real* fields, const real* displacement, real* out) {
    map.read(displacement);
    read_densities(fields);
    real reach;
    if (!sweep(reach)) return false;
    if (reach <= k.near) return write<false>(out);
    measure_excess();
    return write<true>(out);
  }

 protected:
  void read_densities(const real* fields) {
    const index_t cells = box.cells();
    vec lowest[COUNT];
    UNROLLED (int c = 0; c < COUNT; ++c) lowest[c] = splat(INFINITE);
    for (index_t j = 0; j < box.ny; ++j) {
      const real* row = fields + j * box.nx;
      along(box.nx, CELLS {
        vec q[COUNT];
        UNROLLED (int c = 0; c < COUNT; ++c) {
          prefetch(row + c * cells + i);
          q[c] = load(row + c * cells + i, count);
        }
        Variables::to_densities(q);
        UNROLLED (int c = 0; c < COUNT; ++c) {
          lowest[c] = smaller(lowest[c], only(count, q[c], INFINITE));
          store(density.at(j, i, c), q[c], count);
        }
      });
      density.finish(j);
    }
    for (int c = 0; c < COUNT; ++c) least[c] = -largest(-lowest[c]);
  }

  // Fill `flux`, and find the longest offset. Fails for a fold, a NaN or a step beyond `far`.
  bool sweep(real& reach) {
    vec longest = {};
    for (index_t j = 0; j < box.ny; ++j) {
      vec refused = {};
      along(box.nx, CELLS {
        const Local d(map.cursor(j, i), along_x, along_y);
        const vec dx = d.x * k.per_x, dy = d.y * k.per_y;
        const vec size = only(count, larger(magnitude(dx), magnitude(dy)), 0);
        longest = larger(longest, size);
        refused = only(count, d.volume(), 1) >= k.least_volume ? refused : splat(1);
        refused = only(count, d.x_x + d.y_y, 0) > -2 ? refused : splat(1);
        // adj(I + s grad d) d = d + s bend.
        const vec bend_x = d.y_y * d.x - d.x_y * d.y, bend_y = d.x_x * d.y - d.y_x * d.x;
        Taps x[2], y[2];
        vec carrier_x[2], carrier_y[2];
        UNROLLED (int q = 0; q < 2; ++q) {
          x[q] = Taps(GAUSS[q] * dx), y[q] = Taps(GAUSS[q] * dy);
          carrier_x[q] = (d.x + GAUSS[q] * bend_x) / 2;
          carrier_y[q] = (d.y + GAUSS[q] * bend_y) / 2;
        }
        const Cursor f = density.cursor(j, i);
        real* to = flux.at(j, i);
        for (int c = 0; c < COUNT; ++c) {
          vec at[2];
          interpolate<2>(f, c, x, y, at);
          store(to + c * f.line, at[0] * carrier_x[0] + at[1] * carrier_x[1], count);
          store(to + (COUNT + c) * f.line, at[0] * carrier_y[0] + at[1] * carrier_y[1], count);
        }
      });
      if (any(refused != 0) || any(longest > k.far)) return false;
      flux.finish(j);
    }
    reach = largest(longest);
    return true;
  }

  // T*rho - rho. With BLEND, steps beyond `near` turn from the flux form to interpolation.
  template <bool BLEND>
  INLINE void changes(index_t j, index_t i, vec (&change)[COUNT]) const {
    const Cursor f = flux.cursor(j, i);
    UNROLLED (int c = 0; c < COUNT; ++c)
      change[c] = along_x(AHEAD { return f(c, o, 0); }) +
                  along_y(AHEAD { return f(COUNT + c, 0, o); });
    if constexpr (BLEND) {
      const Cursor d = map.cursor(j, i), rho = density.cursor(j, i);
      const vec dx = d(0) * k.per_x, dy = d(1) * k.per_y;
      if (!any(larger(magnitude(dx), magnitude(dy)) > k.near)) return;
      const vec farness = 1 - Ease(dx, k.near, k.far).value * Ease(dy, k.near, k.far).value;
      const vec volume = Local(d, along_x, along_y).volume();
      const Taps x(dx), y(dy);
      for (int c = 0; c < COUNT; ++c) {
        vec value;
        interpolate<1>(rho, c, &x, &y, &value);
        change[c] += farness * (volume * value - rho(c) - change[c]);
      }
    }
  }

  void measure_excess() {
    for (Balance& sums : balance) sums = {};
    for (index_t j = 0; j < box.ny; ++j) {
      vec gains[COUNT] = {}, losses[COUNT] = {};
      along(box.nx, CELLS {
        vec change[COUNT];
        changes<true>(j, i, change);
        UNROLLED (int c = 0; c < COUNT; ++c) {
          const vec own = only(count, change[c], 0);
          gains[c] += larger(own, vec{}), losses[c] += larger(-own, vec{});
        }
      });
      for (int c = 0; c < COUNT; ++c)
        balance[c].gained += total(gains[c]), balance[c].lost += total(losses[c]);
    }
    for (Balance& sums : balance) sums.settle();
  }

  // Fails if a density would fall below its floor.
  template <bool BLEND>
  bool write(real* out) const {
    const real kept = 1 - 4 * std::numeric_limits<real>::epsilon();
    const index_t cells = box.cells();
    vec floors[COUNT], margin = {};
    for (int c = 0; c < COUNT; ++c)
      floors[c] = splat(least[c] >= 0 ? k.least_volume / 2 * least[c] : -INFINITE);
    for (index_t j = 0; j < box.ny; ++j)
      along(box.nx, CELLS {
        const Cursor rho = density.cursor(j, i);
        vec q[COUNT];
        changes<BLEND>(j, i, q);
        UNROLLED (int c = 0; c < COUNT; ++c) {
          margin = smaller(only(count, q[c] + kept * rho(c) - floors[c], 0), margin);
          if constexpr (BLEND) q[c] = balanced(q[c], splat(balance[c].excess));
          q[c] += rho(c);
        }
        Variables::from_densities(q);
        UNROLLED (int c = 0; c < COUNT; ++c) {
          real* to = out + c * cells + j * box.nx + i;
          prefetch(to);
          store(to, q[c], count);
        }
      });
    return !any(margin < 0);
  }

  const Box box;
  const Constants k;
  const Slope along_x, along_y;
  Sheet map, density, flux;
  real least[COUNT];
  Balance balance[COUNT];
};

}  // namespace densities
