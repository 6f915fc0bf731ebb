// Whole Runge-Kutta steps of models/thermal_shallow_water.py, and their adjoint. A member stays
// in the cache from its first stage to its last.

#include <limits>

#include "sheet.h"

namespace shallow_water {

enum { H, THETA, U, V, FIELDS };
constexpr int STAGES = 3;
constexpr Parity VELOCITY = {1 << U, 1 << V};
// Below this many cells, threads that share a member wait for each other longer than they work.
constexpr index_t GRAIN = 8192;

struct Constants {
  real weight, dt, per_x, per_y, f, kappa, pressure, relaxation, damping;
};

// The differences of one stage at one vector of cells.
struct Differences {
  Slope slope_x, slope_y;
  real rough_x, rough_y;

  explicit Differences(const Constants& k)
      : slope_x(k.per_x), slope_y(k.per_y), rough_x(k.damping * k.per_x),
        rough_y(k.damping * k.per_y) {}

  INLINE vec x(const Cursor& q, int c) const { return slope_x(AHEAD { return q(c, o, 0); }); }
  INLINE vec y(const Cursor& q, int c) const { return slope_y(AHEAD { return q(c, 0, o); }); }

  // Of the product of two fields.
  INLINE vec x(const Cursor& p, int a, const Cursor& q, int b) const {
    return slope_x(AHEAD { return p(a, o, 0) * q(b, o, 0); });
  }
  INLINE vec y(const Cursor& p, int a, const Cursor& q, int b) const {
    return slope_y(AHEAD { return p(a, 0, o) * q(b, 0, o); });
  }

  // The damping, which is its own adjoint.
  INLINE vec rough(const Cursor& q, int c) const {
    const vec own = 6 * q(c);
    return rough_x * (q(c, 2, 0) + q(c, -2, 0) - 4 * (q(c, 1, 0) + q(c, -1, 0)) + own) +
           rough_y * (q(c, 0, 2) + q(c, 0, -2) - 4 * (q(c, 0, 1) + q(c, 0, -1)) + own);
  }
};

// What the two cells at one distance along one axis add to a stage. Taken pair by pair, the sums
// fit in the registers.
struct Neighbours {
  vec slope, half_slope, rough;

  INLINE Neighbours(const Constants& k, real per_length, int distance) {
    const real scale = k.weight * k.dt * per_length;
    slope = splat(distance == 1 ? scale * 8 / 12 : -scale / 12), half_slope = slope / 2;
    rough = splat(scale * k.damping * (distance == 1 ? 4 : -1));
  }

  // ALONG is the velocity along the axis, and `twice` is two times the cell's own fields.
  template <int ALONG>
  INLINE void add(const real* ahead, const real* behind, index_t line, const vec* twice,
                  vec* change) const {
    ahead = opaque(ahead), behind = opaque(behind);
    const vec h_ahead = held(load(ahead)), h_behind = held(load(behind));
    const vec speed = half_slope * twice[ALONG];
    change[H] += rough * (h_ahead + h_behind - twice[H]);
    UNROLLED (int c = THETA; c < FIELDS; ++c) {
      const vec a = held(load(ahead + c * line)), b = held(load(behind + c * line));
      change[c] += rough * (a + b - twice[c]);
      change[c] -= speed * (a - b);
      if (c == ALONG) change[H] -= slope * (h_ahead * a - h_behind * b);
      if (c == THETA)
        change[ALONG] -= slope * (h_ahead * a - h_behind * b - twice[H] * real(0.25) * (a - b));
      UNROLLED (int n = 0; n < FIELDS; ++n) change[n] = held(change[n]);
    }
  }
};

struct Model {
  Box box;
  const Constants* constants;
  // (field, y) and (y, x).
  const real *target, *coriolis;
  index_t threads;

  // Whole members need no barriers. Rows are shared out only if that would leave threads idle.
  bool by_rows() const {
    return box.cells() >= GRAIN && box.batch < 4 * threads && box.batch % threads;
  }
  Sheet sheet() const { return Sheet(box, FIELDS, VELOCITY); }

  // Only one of these two opens a parallel region. A nested one would start new threads each time.
  template <class Work>
  void share_members(Work work) const {
    if (by_rows()) return work();
#pragma omp parallel num_threads(threads) if (box.batch > 1)
    work();
  }

  template <class Row>
  void each_row(Row row) const {
    if (by_rows()) {
#pragma omp parallel for num_threads(threads)
      for (index_t j = 0; j < box.ny; ++j) row(j);
    } else {
      for (index_t j = 0; j < box.ny; ++j) row(j);
    }
  }

  // `out` may be `start`.
  void stage(int number, const Sheet& state, const Sheet& start, Sheet& out) const {
    each_row([&](index_t j) { stage_row(constants[number], j, state, start, out); });
  }

  void stage_row(const Constants k, index_t j, const Sheet& state, const Sheet& start,
                 Sheet& out) const {
    const real scale = k.weight * k.dt, relaxation = scale * k.relaxation;
    const Neighbours pairs[2][HALO] = {{{k, k.per_x, 1}, {k, k.per_x, 2}},
                                       {{k, k.per_y, 1}, {k, k.per_y, 2}}};
    const real* turning = coriolis + j * box.nx;
    vec jets[FIELDS];
    UNROLLED (int c = 0; c < FIELDS; ++c) jets[c] = splat(target[c * box.ny + j]);
    const Cursor row = state.cursor(j, 0);
    const real* first = start.at(j);
    real* to = out.at(j);
    along(box.nx, CELLS {
      const Cursor q = {opaque(row.home + i), row.line, row.pitch};
      const vec f = scale * load(turning + i, count);
      vec twice[FIELDS], change[FIELDS];
      UNROLLED (int c = 0; c < FIELDS; ++c)
        twice[c] = q(c) + q(c), change[c] = relaxation * (jets[c] - q(c));
      change[THETA] += scale * k.kappa * (k.pressure - q(H) * q(THETA));
      change[U] += f * q(V), change[V] -= f * q(U);
      UNROLLED (int o = 1; o <= HALO; ++o) {
        pairs[0][o - 1].add<U>(q.home + o, q.home - o, q.line, twice, change);
        pairs[1][o - 1].add<V>(q.home + o * q.pitch, q.home - o * q.pitch, q.line, twice, change);
      }
      UNROLLED (int c = 0; c < FIELDS; ++c) {
        const vec old = load(opaque(first + i) + c * q.line);
        change[c] = old + (k.weight * (twice[c] * real(0.5) - old) + change[c]);
      }
      UNROLLED (int c = 0; c < FIELDS; ++c) store(opaque(to + i) + c * q.line, change[c], count);
    });
    out.finish(j);
  }

  // The gradient of a stage's `state`, from that of its result. The transpose of a centred
  // difference is its negative with the other sign in a wall's mirror, so this is a stencil too.
  void adjoint_row(const Constants k, index_t j, const Sheet& state, const Sheet& grad,
                   Sheet& out) const {
    const Differences d(k);
    const real *turning = coriolis + j * box.nx, half = 0.5;
    along(box.nx, CELLS {
      const Cursor q = state.cursor(j, i), g = grad.cursor(j, i);
      const vec f = load(turning + i, count);
      const vec theta_x = d.x(q, THETA), theta_y = d.y(q, THETA);
      const vec mass_x = d.x(g, H), mass_y = d.y(g, H);
      const vec pressure = d.x(g, U) + d.y(g, V) - k.kappa * g(THETA);
      vec rate[FIELDS] = {
          q(U) * mass_x + q(V) * mass_y + q(THETA) * pressure +
              half * (theta_x * g(U) + theta_y * g(V)),
          q(H) * pressure - half * (d.x(q, H, g, U) + d.y(q, H, g, V)),
          q(H) * mass_x - f * g(V) - g(THETA) * theta_x - g(U) * d.x(q, U) - g(V) * d.x(q, V),
          q(H) * mass_y + f * g(U) - g(THETA) * theta_y - g(U) * d.y(q, U) - g(V) * d.y(q, V)};
      UNROLLED (int c = 0; c < FIELDS; ++c) {
        if (c != H) rate[c] += d.x(q, U, g, c) + d.y(q, V, g, c);
        rate[c] = k.weight * (g(c) + k.dt * (rate[c] - k.relaxation * g(c) - d.rough(g, c)));
      }
      real* to = out.at(j, i);
      UNROLLED (int c = 0; c < FIELDS; ++c) store(to + c * q.line, rate[c], count);
    });
    out.finish(j);
  }

  // Replace `grad`, that of a step's result, by that of its start. `states` are its three stages.
  void adjoint_step(const Sheet* states, Sheet& grad, Sheet& second, Sheet& first) const {
    each_row([&](index_t j) { adjoint_row(constants[2], j, states[2], grad, second); });
    each_row([&](index_t j) { adjoint_row(constants[1], j, states[1], second, first); });
    // The later stages also read the start itself. The first one has a weight of one.
    const real of_last = 1 - constants[2].weight, of_second = 1 - constants[1].weight;
    each_row([&](index_t j) {
      combine(j, second, of_second, grad, of_last, second);
      adjoint_row(constants[0], j, states[0], first, grad);
      combine(j, grad, 1, second, 1, grad);
      grad.finish(j);
    });
  }

  void combine(index_t j, const Sheet& a, real of_a, const Sheet& b, real of_b, Sheet& out) const {
    for (int c = 0; c < FIELDS; ++c)
      along(box.nx, CELLS {
        store(out.at(j, i, c), of_a * load(a.at(j, i, c)) + of_b * load(b.at(j, i, c)), count);
      });
  }
};

extern "C" void shallow_water(const real* state, const Constants* constants, const real* target,
                              const real* coriolis, real* out, const Box* box, index_t steps,
                              index_t threads) {
  const Model model{*box, constants, target, coriolis, threads};
  const index_t size = FIELDS * box->cells();
  model.share_members([&] {
    Sheet start = model.sheet(), first = model.sheet(), second = model.sheet();
#pragma omp for schedule(dynamic)
    for (index_t b = 0; b < box->batch; ++b) {
      start.read(state + b * size);
      for (index_t step = 0; step < steps; ++step) {
        model.stage(0, start, start, first);
        model.stage(1, first, start, second);
        model.stage(2, second, start, start);
      }
      start.write(out + b * size);
    }
  });
}

// Running the stages again is cheaper than keeping them in memory since the forward pass.
extern "C" void shallow_water_backward(const real* state, const Constants* constants,
                                       const real* target, const real* coriolis, const real* grad,
                                       real* out, const Box* box, index_t steps, index_t threads) {
  const Model model{*box, constants, target, coriolis, threads};
  const index_t size = FIELDS * box->cells();
  model.share_members([&] {
    Sheet pull = model.sheet(), second = model.sheet(), first = model.sheet();
    std::vector<Sheet> states(STAGES * steps, pull);
#pragma omp for schedule(dynamic)
    for (index_t b = 0; b < box->batch; ++b) {
      states[0].read(state + b * size);
      for (index_t n = 0; n + 1 < STAGES * steps; ++n)
        model.stage(n % STAGES, states[n], states[n - n % STAGES], states[n + 1]);
      pull.read(grad + b * size);
      for (index_t step = steps - 1; step >= 0; --step)
        model.adjoint_step(&states[STAGES * step], pull, second, first);
      pull.write(out + b * size);
    }
  });
}

// Each member's largest finite value of sqrt(|h theta|) + |u|.
extern "C" void fastest_wave(const real* state, real* out, const Box* box, index_t threads) {
  const index_t cells = box->cells();
#pragma omp parallel for num_threads(threads) if (box->batch * cells > GRAIN)
  for (index_t b = 0; b < box->batch; ++b) {
    vec most = {};
    along(cells, CELLS {
      const auto q = [&](int c) { return load(state + (b * FIELDS + c) * cells + i, count); };
      const vec speed = root(magnitude(q(H) * q(THETA))) + root(q(U) * q(U) + q(V) * q(V));
      most = larger(most, speed < std::numeric_limits<real>::infinity() ? speed : vec{});
    });
    out[b] = largest(most);
  }
}

}  // namespace shallow_water
