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

}  // namespace densities
