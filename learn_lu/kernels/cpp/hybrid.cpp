// `hybrid_step` of ensemble/hybrid_step.py for the local network on a periodic box. A thread takes
// one member from its random numbers to its new state, so that nothing in between goes to memory.

#include <type_traits>

#include "mover.h"
#include "stage.h"
#include "waves.h"

namespace hybrid {

// The `Task` of ensemble/whole_step.py, which gives the shapes.
struct Task {
  const real *state, *change, *last_error, *flags, *mean, *modes, *memory;
  real *moved, *later, *displacement;
  bool* done;
  index_t batch, fields, memory_size, map_numbers, remainder_numbers;
  const real *climate, *map_factors, *map_envelope, *potential_factors, *envelope;
  const real *error_autocorrelation, *diffusivity, *of_shift, *of_rest, *limit, *faces, *scale;
  double share, map_scale, drifts, largest_gain, largest_strain;
  const real* constants;
  layers::StageWeights before, after;
  balance::Basins basins;
};

// A mover that also refuses the maps that `exponential` would draw towards a uniform one.
template <class Variables>
struct Mover : densities::Mover<Variables> {
  using densities::Mover<Variables>::Mover;

  bool has_strain_within(real most) const {
    vec squares = {};
    for (index_t j = 0; j < this->box.ny; ++j)
      along(this->box.nx, CELLS {
        const densities::Local d(this->map.cursor(j, i), this->along_x, this->along_y);
        const vec sum = d.x_x * d.x_x + d.x_y * d.x_y + d.y_x * d.y_x + d.y_y * d.y_y;
        squares = larger(squares, only(count, sum, 0));
      });
    return largest(squares) <= most * most;
  }
};

template <class Variables>
class Step {
 public:
  explicit Step(const Task& t)
      : t(t), fields(t.fields), ny(t.before.stack.ny), nx(t.before.stack.nx), cells(ny * nx),
        size(fields * cells), box{1, fields, ny, nx, 1, 1}, before(t.before), after(t.after),
        hidden(before.plane(t.before.stack.width)), values(box, fields), slopes(box, 2 * fields),
        mover(box, *(const densities::Constants*)t.constants), waves(ny, nx),
        scratch((5 * size + 4 * cells) / WIDTH + 1), heads((real*)scratch.data()),
        shift(heads + 3 * size), source(shift + size), wave(source + size), rest(wave + cells),
        steps(rest + cells) {
    if (!t.of_shift) return;
    for (index_t f = 0; f < fields; ++f)
      of_shift.push_back(waves.arranged(t.of_shift + f * waves.size()));
    of_rest.push_back(waves.arranged(t.of_rest));
  }

  // Returns whether it could.
  bool run(index_t n) {
    const real* state = t.state + n * size;
    real *moved = t.moved + n * size, *d = t.displacement + n * 2 * cells;
    read_flow(n), make_map(n, d);
    for (index_t at = 0; at < size; at += Variables::COUNT * cells)
      if (!mover.move(state + at, d, moved + at)) return false;
    if (!mover.has_strain_within(t.largest_strain)) return false;
    read_shift(state, moved);
    for (index_t f = 0; f < fields; ++f) make_flux(n, f), make_source(n, f), trim(f);
    add_remainder(moved, t.later + n * size);
    return true;
  }

 private:
  INLINE vec as_gain(vec raw) const {
    const real most = t.largest_gain;
    return most / (1 + (most - 1) * exponential(clamped(-raw, 60)));
  }

  // The network's first stage, with the inputs of `LocalNetwork.features`.
  void read_flow(index_t n) {
    const Slope slope(1);
    values.read(t.state + n * size);
    for (index_t j = 0; j < ny; ++j) {
      for (index_t f = 0; f < fields; ++f)
        along(nx, CELLS {
          const Cursor q = values.cursor(j, i);
          store(slopes.at(j, i, f), slope(AHEAD { return q(f, o, 0); }), count);
          store(slopes.at(j, i, fields + f), slope(AHEAD { return q(f, 0, o); }), count);
        });
      slopes.finish(j);
    }
    before.run(hidden, true, heads, [&](const layers::Piece& piece) {
      const index_t j = piece.j, pitch = slopes.cursor(0, 0).pitch;
      index_t c = 0;
      const auto each = [&](const Sheet& sheet, index_t first, auto value) {
        for (index_t f = 0; f < fields; ++f) {
          const real* row = sheet.at(j, 0, first + f);
          piece.fill(c++, CELLS { return value(row + i, f * cells + j * nx + i, count); });
        }
      };
      const auto itself = [](const real* at, index_t, int) { return load(at); };
      const auto slope_by = [=](index_t step) {
        return [=](const real* at, index_t, int) {
          return slope(AHEAD { return load(at + o * step); });
        };
      };
      each(values, 0, itself), each(slopes, 0, itself), each(slopes, fields, itself);
      each(slopes, 0, slope_by(1)), each(slopes, fields, slope_by(pitch));
      if (const real* climate = t.climate)
        each(values, 0, [=](const real* at, index_t cell, int count) {
          return load(at) - load(climate + cell, count);
        });
      for (const real* given : {t.change, t.last_error})
        for (index_t f = 0; given && f < fields; ++f) piece.copy(c++, given + n * size + f * cells);
      for (const real flag : {t.flags[2 * n], t.flags[2 * n + 1]})
        piece.fill(c++, [=](index_t, int) { return splat(flag); });
    });
  }

  void make_map(index_t n, real* d) {
    const real share = t.share, per_drift = t.drifts * t.map_scale;
    const real* numbers = t.memory + n * t.memory_size + t.map_numbers;
    real* gain = heads + 2 * cells;
    along(cells, CELLS { store(gain + i, as_gain(load(gain + i, count)), count); });
    for (index_t p = 0; p < 2; ++p) {
      const index_t own = p * cells, at = 2 * n * cells + own;
      waves.synthesise(numbers, t.map_factors + 2 * p * waves.size(), 2, wave);
      along(cells, CELLS {
        const vec tail = load(t.map_envelope + own + i, count) * load(wave + i, count);
        const vec drift = load(t.mean + at + i, count) + per_drift * load(heads + own + i, count);
        const vec random = load(gain + i, count) * (load(t.modes + at + i, count) + tail);
        store(d + own + i, share * (drift + random), count);
      });
    }
  }

  // The network's second stage. It leaves in `heads` each field's two fluxes, and then the gains.
  void read_shift(const real* state, const real* moved) {
    const real per_share = 1 / t.share;
    along(size, CELLS {
      store(shift + i, load(moved + i, count) - load(state + i, count), count);
    });
    after.run(hidden, false, heads, [&](const layers::Piece& piece) {
      for (index_t f = 0; f < fields; ++f) {
        const real* row = shift + f * cells + piece.j * nx;
        piece.fill(f, CELLS { return per_share * load(row + i, count); });
      }
    });
  }

  void make_flux(index_t n, index_t f) {
    const real share = t.share, drifts = t.drifts;
    const real* numbers = t.memory + n * t.memory_size + t.remainder_numbers;
    waves.synthesise(numbers + f * waves.size(), t.potential_factors + f * waves.size(), 1, wave);
    faces::face_slopes(wave, t.faces, t.scale, steps, 1, ny, nx, 1);
    const real *raw = heads + 2 * size + f * cells, *envelope = t.envelope + f * cells;
    real* flux = heads + 2 * f * cells;
    along(cells, CELLS {
      const vec gain = as_gain(load(raw + i, count)) * load(envelope + i, count);
      for (const index_t at : {i, cells + i}) {
        const vec sum = drifts * load(flux + at, count) + gain * load(steps + at, count);
        store(flux + at, share * sum, count);
      }
    });
  }

  void make_source(index_t n, index_t f) {
    const index_t at = n * size + f * cells;
    real* own = source + f * cells;
    const real kept = t.share * t.drifts * t.error_autocorrelation[f];
    along(cells, CELLS {
      store(own + i, t.last_error ? kept * load(t.last_error + at + i, count) : vec{}, count);
    });
    if (!t.diffusivity) return;
    const real rate = t.share * t.diffusivity[f];
    along(cells, CELLS {
      const vec usual = t.climate ? load(t.climate + f * cells + i, count) : vec{};
      store(wave + i, load(t.moved + at + i, count) - usual, count);
    });
    faces::face_slopes(wave, t.faces, t.scale, steps, 1, ny, nx, 1);
    faces::face_divergence(steps, t.faces, t.scale, wave, 1, ny, nx, 1);
    along(cells, CELLS { add(own + i, rate * load(wave + i, count), count); });
  }

  // `SpectralDamping` and `Clip`. For plain densities, the flux's divergence then joins the source.
  void trim(index_t f) {
    const real *by_map = shift + f * cells, limit = t.limit ? t.share * t.limit[f] : INFINITE;
    real *own = source + f * cells, *divergence = steps;
    faces::face_divergence(heads + 2 * f * cells, t.faces, t.scale, divergence, 1, ny, nx, 1);
    along(cells, CELLS {
      store(rest + i, load(own + i, count) + load(divergence + i, count), count);
    });
    if (t.of_shift) waves.filter(by_map, of_shift[f], rest, of_rest[0], wave);
    along(cells, CELLS {
      const vec change = load(by_map + i, count) + load(rest + i, count);
      const vec wanted = t.of_shift ? change - load(wave + i, count) : change;
      const vec unwanted = change - clamped(wanted, limit);
      store(own + i, load((PLAIN ? rest : own) + i, count) - unwanted, count);
    });
  }

  void add_remainder(const real* moved, real* later) {
    const real *density = moved, *change = source;
    if constexpr (!PLAIN) {
      real *converted = shift, *by = heads + 2 * size;
      densities::shallow_water_remainder(moved, source, heads, t.faces, t.scale, converted, by, 1,
                                         ny, nx, 1);
      density = converted, change = by;
    }
    real* out = PLAIN ? later : source;
    for (index_t at = 0; at < size; at += cells)
      balance::Plane(t.basins, density + at, change + at).forward(out + at);
    if constexpr (!PLAIN) densities::shallow_water_variables(out, nullptr, later, 1, 1, cells, 1);
  }

  static constexpr bool PLAIN = std::is_same_v<Variables, densities::Plain>;
  const Task& t;
  const index_t fields, ny, nx, cells, size;
  const Box box;
  layers::Stage before, after;
  const Rows hidden;
  Sheet values, slopes;
  Mover<Variables> mover;
  waves::Plane waves;
  std::vector<Rows> of_shift, of_rest;
  Scratch scratch;
  // The first three are for all fields, and the others for one at a time.
  real *const heads, *const shift, *const source, *const wave, *const rest, *const steps;
};

template <class Variables>
void step_all(const Task& t, index_t threads) {
#pragma omp parallel num_threads(threads) if (t.batch > 1)
  {
    Step<Variables> step(t);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < t.batch; ++n) t.done[n] = step.run(n);
  }
}

// The first argument only tells Python the precision.
extern "C" void hybrid_densities(const real*, const Task* task, index_t threads) {
  step_all<densities::Plain>(*task, threads);
}

extern "C" void hybrid_shallow_water(const real*, const Task* task, index_t threads) {
  step_all<densities::ShallowWater>(*task, threads);
}

}  // namespace hybrid
