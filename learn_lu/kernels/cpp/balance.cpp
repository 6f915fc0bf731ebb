// `changed_density` of geometry/pullback.py on any grid: the floor, and then each basin's balance.

#include <limits>

#include "balance.h"

namespace balance {

// Tables are (cell,) but for `sealed`, which is (basin,). With no land, `labels` is null.
struct Basins {
  const real *wet, *weights, *sealed;
  const index_t* labels;
  index_t cells, count;
  double least_share;
};

// One channel of one member.
class Plane {
 public:
  Plane(const Basins& basins, const real* density, const real* change)
      : basins(basins), density(density), change(change), sums(basins.count) {
    vec lowest = splat(INFINITE);
    along(basins.cells, CELLS {
      const vec value = load(basins.wet + i, count) > 0 ? load(density + i, count) : lowest;
      lowest = smaller(lowest, value);
    });
    const real least = -largest(-lowest);
    floor = least >= 0 ? real(basins.least_share) * least : -INFINITE;
    vec gains = {}, losses = {};
    along(basins.cells, CELLS {
      const vec weighted = allowed(i, count) * load(basins.weights + i, count);
      // Written so that a NaN reaches the sums.
      const vec gain = weighted < 0 ? vec{} : weighted;
      tally(&Balance::gained, gains, gain, i, count);
      tally(&Balance::lost, losses, gain - weighted, i, count);
    });
    for (index_t n = 0; n < basins.count; ++n)
      if (basins.sealed[n]) sums[n].settle();
  }

  void forward(real* out) const {
    along(basins.cells, CELLS {
      const vec kept = balanced(allowed(i, count), excess(i, count));
      store(out + i, load(density + i, count) + kept, count);
    });
  }

  void backward(const real* grad, real* grad_density, real* grad_change) {
    vec pulls = {};
    along(basins.cells, CELLS {
      const vec part = scaled_part(allowed(i, count), excess(i, count));
      tally(&Balance::pull, pulls, load(grad + i, count) * part, i, count);
    });
    std::vector<Balance::Slopes> slopes(basins.count);
    for (index_t n = 0; n < basins.count; ++n) slopes[n] = sums[n].slopes();
    along(basins.cells, CELLS {
      const vec g = load(grad + i, count), weight = load(basins.weights + i, count);
      const vec gain = weight * fill(i, count, [&](index_t n) { return slopes[n].gain; });
      const vec loss = weight * fill(i, count, [&](index_t n) { return slopes[n].loss; });
      const vec own = balanced_backward(g, allowed(i, count), excess(i, count), gain, loss) *
                      load(basins.wet + i, count);
      const mask floored = load(change + i, count) < room(i, count);
      store(grad_density + i, floored ? g - own : g, count);
      store(grad_change + i, floored ? vec{} : own, count);
    });
  }

 private:
  INLINE vec room(index_t i, int count) const {
    const vec value = load(density + i, count);
    return (floor + 4 * std::numeric_limits<real>::epsilon() * value) - value;
  }

  INLINE vec allowed(index_t i, int count) const {
    const vec wanted = load(change + i, count), least = room(i, count);
    return (wanted < least ? least : wanted) * load(basins.wet + i, count);
  }

  INLINE vec excess(index_t i, int count) const {
    return fill(i, count, [&](index_t n) { return sums[n].excess; });
  }

  template <class Of>
  INLINE vec fill(index_t i, int count, Of of) const {
    if (!basins.labels) return splat(of(0));
    real values[WIDTH] = {};
    for (int lane = 0; lane < count; ++lane) values[lane] = of(basins.labels[i + lane]);
    return load(values);
  }

  // Short runs are summed in `partial`, and their totals in double precision.
  INLINE void tally(double Balance::*sum, vec& partial, vec value, index_t i, int count) {
    if (basins.labels) {
      for (int lane = 0; lane < count; ++lane) sums[basins.labels[i + lane]].*sum += value[lane];
      return;
    }
    partial += value;
    if (i / WIDTH % 8 == 7 || i + WIDTH >= basins.cells)
      sums[0].*sum += total(partial), partial = vec{};
  }

  const Basins basins;
  const real *density, *change;
  std::vector<Balance> sums;
  real floor;
};

// With `grad`, fills `out` and `other` with the gradients of the density and of the change.
extern "C" void changed_density(const real* density, const real* change, const real* grad,
                                real* out, real* other, const Basins* basins, index_t planes,
                                index_t threads) {
#pragma omp parallel for num_threads(threads) if (planes * basins->cells > 8192)
  for (index_t p = 0; p < planes; ++p) {
    const index_t at = p * basins->cells;
    Plane plane(*basins, density + at, change + at);
    grad ? plane.backward(grad + at, out + at, other + at) : plane.forward(out + at);
  }
}

}  // namespace balance
