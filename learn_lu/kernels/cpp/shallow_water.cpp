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
    const Differences d(k);
    const real *turning = coriolis + j * box.nx, *jets = target + j;
    const index_t ny = box.ny;
    along(box.nx, CELLS {
      const Cursor q = state.cursor(j, i), old = start.cursor(j, i);
      const vec h = q(H), theta = q(THETA), u = q(U), v = q(V), f = load(turning + i, count);
      const vec theta_x = d.x(q, THETA), theta_y = d.y(q, THETA), half = h * real(0.5);
      vec rate[FIELDS] = {
          -d.x(q, H, q, U) - d.y(q, H, q, V),
          k.kappa * (k.pressure - h * theta) - u * theta_x - v * theta_y,
          f * v - u * d.x(q, U) - v * d.y(q, U) - d.x(q, H, q, THETA) + half * theta_x,
          half * theta_y - f * u - u * d.x(q, V) - v * d.y(q, V) - d.y(q, H, q, THETA)};
      UNROLLED (int c = 0; c < FIELDS; ++c) {
        rate[c] += k.relaxation * (jets[c * ny] - q(c)) - d.rough(q, c);
        rate[c] = old(c) + k.weight * (q(c) - old(c) + k.dt * rate[c]);
      }
      real* to = out.at(j, i);
      UNROLLED (int c = 0; c < FIELDS; ++c) store(to + c * q.line, rate[c], count);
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
