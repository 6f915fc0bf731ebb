// The gradient of mover.h, and the entry points of both.

#include <algorithm>

#include "mover.h"

namespace densities {

// For a member that `Mover` can take. Its forward pass is run again, which costs little.
template <class Variables>
class Adjoint : Mover<Variables> {
  using Base = Mover<Variables>;
  using Base::COUNT, Base::along_x, Base::along_y, Base::balance, Base::box, Base::density,
      Base::k, Base::map;
  enum { X, Y, X_X, X_Y, Y_X, Y_Y, PARTS };

 public:
  // The transpose of a centred difference is its negative, with the other sign in a wall's mirror.
  Adjoint(const Box& box, const Constants& k)
      : Base(box, k), of_change(box, COUNT), of_density(box, COUNT),
        of_map(box, PARTS, {1 << Y_X, 1 << X_Y}) {}

  // Fills `grad_fields`, and adds to `grad_displacement`.
  void run(const real* fields, const real* displacement, const real* grad, real* grad_fields,
           real* grad_displacement) {
    map.read(displacement);
    this->read_densities(fields);
    real reach;
    this->sweep(reach);
    for (Balance& sums : balance) sums = {};
    if (reach > k.near) this->measure_excess();
    of_density.clear(), of_map.clear();
    through_result(grad);
    if (reach > k.near) through_blend();
    through_flux();
    of_density.collect();
    through_arguments(fields, grad_fields, grad_displacement);
  }

 private:
  __attribute__((noinline)) void changes(index_t j, index_t i, vec (&change)[COUNT]) const {
    Base::template changes<true>(j, i, change);
  }

  INLINE Pair read(index_t j, index_t i, int count, vec dx, vec dy) {
    const Cursor corner = density.cursor(-HALO, -HALO);
    const Source source{corner.home, nullptr, COUNT, corner.line, box.ny, box.nx,
                        bool(box.periodic_y), bool(box.periodic_x)};
    return read_backward(source, {j, i, corner.pitch, count}, only(count, dx, 0),
                         only(count, dy, 0), values, pulls, of_density.at(-HALO, -HALO));
  }

  void through_result(const real* grad) {
    for (index_t j = 0; j < box.ny; ++j) {
      along(box.nx, CELLS {
        vec change[COUNT], q[COUNT], g[COUNT];
        changes(j, i, change);
        UNROLLED (int c = 0; c < COUNT; ++c) {
          q[c] = density.cursor(j, i)(c) + balanced(change[c], splat(balance[c].excess));
          g[c] = load(grad + c * box.cells() + j * box.nx + i, count);
        }
        Variables::from_densities(q);
        Variables::from_densities_backward(q, g);
        for (int c = 0; c < COUNT; ++c) {
          store(of_change.at(j, i, c), g[c], count), store(of_density.at(j, i, c), g[c], count);
          if (const real excess = balance[c].excess)
            balance[c].pull += total(only(count, g[c] * scaled_part(change[c], splat(excess)), 0));
        }
      });
      of_change.finish(j);
    }
  }

  // Through the balance and the blend, which leaves in `of_change` the flux form's share.
  void through_blend() {
    for (index_t j = 0; j < box.ny; ++j) {
      along(box.nx, CELLS {
        vec change[COUNT], g[COUNT];
        changes(j, i, change);
        const Local d(map.cursor(j, i), along_x, along_y);
        const vec dx = d.x * k.per_x, dy = d.y * k.per_y, volume = d.volume();
        const Ease x(dx, k.near, k.far), y(dy, k.near, k.far);
        const vec farness = only(count, 1 - x.value * y.value, 0);
        for (int c = 0; c < COUNT; ++c) {
          const Balance::Slopes slopes = balance[c].slopes();
          g[c] = balanced_backward(of_change.cursor(j, i)(c), change[c], splat(balance[c].excess),
                                   splat(slopes.gain), splat(slopes.loss));
          store(of_change.at(j, i, c), g[c] * (1 - farness), count);
          pulls[c].value = only(count, g[c] * farness * volume, 0);
        }
        if (!any(farness != 0)) return;
        const Pair pull = read(j, i, count, dx, dy);
        vec of_volume = {}, of_farness = {};
        Base::template changes<false>(j, i, change);
        for (int c = 0; c < COUNT; ++c) {
          add(of_density.at(j, i, c), -farness * g[c], count);
          of_volume += farness * g[c] * values[c].value;
          of_farness += g[c] * (volume * values[c].value - density.cursor(j, i)(c) - change[c]);
        }
        const vec parts[PARTS] = {(pull.x - of_farness * x.slope * y.value) * k.per_x,
                                  (pull.y - of_farness * x.value * y.slope) * k.per_y,
                                  of_volume * (1 + d.y_y), -of_volume * d.y_x,
                                  -of_volume * d.x_y, of_volume * (1 + d.x_x)};
        for (int p = 0; p < PARTS; ++p) store(of_map.at(j, i, p), parts[p], count);
      });
      of_change.finish(j);
    }
  }

  void through_flux() {
    for (index_t j = 0; j < box.ny; ++j) {
      along(box.nx, CELLS {
        const Local d(map.cursor(j, i), along_x, along_y);
        const vec bend_x = d.y_y * d.x - d.x_y * d.y, bend_y = d.x_x * d.y - d.y_x * d.x;
        const Cursor g = of_change.cursor(j, i);
        // Half the gradient of the flux, since each of the two points has that weight.
        Pair half[COUNT], of_d = {}, of_bend = {};
        for (int c = 0; c < COUNT; ++c)
          half[c] = {along_x(AHEAD { return g(c, o, 0); }) / -2,
                     along_y(AHEAD { return g(c, 0, o); }) / -2};
        for (const real s : GAUSS) {
          for (int c = 0; c < COUNT; ++c)
            pulls[c].value =
                only(count, half[c].x * (d.x + s * bend_x) + half[c].y * (d.y + s * bend_y), 0);
          const Pair pull = read(j, i, count, s * k.per_x * d.x, s * k.per_y * d.y);
          Pair sum = {};
          for (int c = 0; c < COUNT; ++c)
            sum.x += half[c].x * values[c].value, sum.y += half[c].y * values[c].value;
          of_d.x += sum.x + s * k.per_x * pull.x, of_d.y += sum.y + s * k.per_y * pull.y;
          of_bend.x += s * sum.x, of_bend.y += s * sum.y;
        }
        const vec parts[PARTS] = {of_d.x + of_bend.x * d.y_y - of_bend.y * d.y_x,
                                  of_d.y + of_bend.y * d.x_x - of_bend.x * d.x_y,
                                  of_bend.y * d.y, -of_bend.x * d.y,
                                  -of_bend.y * d.x, of_bend.x * d.x};
        for (int p = 0; p < PARTS; ++p) add(of_map.at(j, i, p), parts[p], count);
      });
      of_map.finish(j);
    }
  }

  void through_arguments(const real* fields, real* grad_fields, real* grad_displacement) const {
    const index_t cells = box.cells();
    for (index_t j = 0; j < box.ny; ++j)
      along(box.nx, CELLS {
        const index_t cell = j * box.nx + i;
        vec q[COUNT], g[COUNT];
        UNROLLED (int c = 0; c < COUNT; ++c)
          q[c] = load(fields + c * cells + cell, count), g[c] = of_density.cursor(j, i)(c);
        Variables::to_densities_backward(q, g);
        UNROLLED (int c = 0; c < COUNT; ++c) store(grad_fields + c * cells + cell, g[c], count);
        const Cursor m = of_map.cursor(j, i);
        for (int p = 0; p < 2; ++p) {
          const vec divergence = along_x(AHEAD { return m(X_X + 2 * p, o, 0); }) +
                                 along_y(AHEAD { return m(X_Y + 2 * p, 0, o); });
          add(grad_displacement + p * cells + cell, m(X + p) - divergence, count);
        }
      });
  }

  Sheet of_change, of_density, of_map;
  Slot values[COUNT], pulls[COUNT];
};

// `done` is (batch,). The other members' gradients are zero.
template <class Variables>
void backward_all(const real* fields, const real* displacement, const Constants* k,
                  const bool* done, const real* grad, real* grad_fields, real* grad_displacement,
                  const Box* box, index_t threads) {
  const index_t cells = box->cells(), member = box->channels * cells;
#pragma omp parallel num_threads(threads) if (box->batch > 1)
  {
    Adjoint<Variables> adjoint(*box, *k);
#pragma omp for schedule(dynamic)
    for (index_t b = 0; b < box->batch; ++b) {
      std::fill_n(grad_displacement + b * 2 * cells, 2 * cells, 0);
      if (!done[b]) {
        std::fill_n(grad_fields + b * member, member, 0);
        continue;
      }
      for (index_t at = b * member; at < (b + 1) * member; at += Variables::COUNT * cells)
        adjoint.run(fields + at, displacement + b * 2 * cells, grad + at, grad_fields + at,
                    grad_displacement + b * 2 * cells);
    }
  }
}

// `done` is (batch, channels / COUNT).
template <class Variables>
void move_all(const real* fields, const real* displacement, const Constants* k, real* out,
              bool* done, const Box* box, index_t threads) {
  const index_t cells = box->cells(), groups = box->channels / Variables::COUNT;
  const index_t tasks = box->batch * groups, size = Variables::COUNT * cells;
#pragma omp parallel num_threads(threads) if (tasks > 1)
  {
    Mover<Variables> mover(*box, *k);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < tasks; ++n) {
      const real* map = displacement + n / groups * 2 * cells;
      done[n] = mover.move(fields + n * size, map, out + n * size);
    }
  }
}

extern "C" void move_densities(const real* fields, const real* displacement, const Constants* k,
                               real* out, bool* done, const Box* box, index_t threads) {
  move_all<Plain>(fields, displacement, k, out, done, box, threads);
}

extern "C" void move_shallow_water(const real* fields, const real* displacement, const Constants* k,
                                   real* out, bool* done, const Box* box, index_t threads) {
  move_all<ShallowWater>(fields, displacement, k, out, done, box, threads);
}

extern "C" void move_densities_backward(
    const real* fields, const real* displacement, const Constants* k, const bool* done,
    const real* grad, real* grad_fields, real* grad_displacement, const Box* box, index_t threads) {
  backward_all<Plain>(
      fields, displacement, k, done, grad, grad_fields, grad_displacement, box, threads);
}

extern "C" void move_shallow_water_backward(
    const real* fields, const real* displacement, const Constants* k, const bool* done,
    const real* grad, real* grad_fields, real* grad_displacement, const Box* box, index_t threads) {
  backward_all<ShallowWater>(
      fields, displacement, k, done, grad, grad_fields, grad_displacement, box, threads);
}

}  // namespace densities
