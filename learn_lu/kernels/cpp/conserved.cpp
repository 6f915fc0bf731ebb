// Shallow water's (h, theta, u, v) to mass, energy and momentum, and back.

#include "mover.h"

namespace densities {

// With `grad`, `out` gets the gradient of `fields` instead.
extern "C" void shallow_water_variables(const real* fields, const real* grad, real* out,
                                        index_t back, index_t batch, index_t cells,
                                        index_t threads) {
#pragma omp parallel for num_threads(threads) if (batch * cells > 8192)
  for (index_t n = 0; n < batch; ++n)
    along(cells, CELLS {
      const index_t at = 4 * n * cells + i;
      vec q[4], g[4];
      UNROLLED (int c = 0; c < 4; ++c) q[c] = only(count, load(fields + at + c * cells, count), 1);
      if (back) ShallowWater::from_densities(q);
      if (grad) {
        UNROLLED (int c = 0; c < 4; ++c) g[c] = load(grad + at + c * cells, count);
        back ? ShallowWater::from_densities_backward(q, g)
             : ShallowWater::to_densities_backward(q, g);
      } else if (!back) {
        ShallowWater::to_densities(q);
      }
      UNROLLED (int c = 0; c < 4; ++c) store(out + at + c * cells, grad ? g[c] : q[c], count);
    });
}

// For `add_remainder`: the densities of `state`, and their change by `source` and by `flux`, which
// is (batch, 4, axis, y, x). The tables are those of `face_divergence`.
extern "C" void shallow_water_remainder(const real* state, const real* source, const real* flux,
                                        const real* faces, const real* scale, real* densities,
                                        real* change, index_t batch, index_t ny, index_t nx,
                                        index_t threads) {
  const index_t cells = ny * nx;
#pragma omp parallel num_threads(threads) if (batch > 1)
  {
    std::vector<real> passed(8 * cells);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < batch; ++n) {
      const real* own = state + 4 * n * cells;
      const auto nudged = [=](const real* by, index_t stride, auto use) {
        along(cells, CELLS {
          vec q[4], later[4];
          UNROLLED (int c = 0; c < 4; ++c) {
            q[c] = load(own + c * cells + i, count);
            later[c] = q[c] + load(by + c * stride + i, count);
          }
          ShallowWater::to_densities(q), ShallowWater::to_densities(later);
          UNROLLED (int c = 0; c < 4; ++c) use(c * stride + i, count, q[c], later[c] - q[c]);
        });
      };
      for (index_t axis = 0; axis < 2; ++axis) {
        real* to = passed.data() + axis * cells;
        nudged(flux + (8 * n + axis) * cells, 2 * cells,
               [=](index_t at, int count, vec, vec step) { store(to + at, step, count); });
      }
      real *sum = change + 4 * n * cells, *before = densities + 4 * n * cells;
      faces::face_divergence(passed.data(), faces, scale, sum, 4, ny, nx, 1);
      nudged(source + 4 * n * cells, cells, [=](index_t at, int count, vec q, vec step) {
        store(before + at, q, count), add(sum + at, step, count);
      });
    }
  }
}

}  // namespace densities
