// Where the paths of a map meet land.

#include <algorithm>
#include <cmath>

#include "lanes.h"

namespace shore {

// Tables are (y, x).
struct Shore {
  const index_t* labels;
  const real* stride;
  index_t ny, nx, periodic_y, periodic_x, steps;
};

INLINE index_t cell_at(index_t own, real offset, index_t size, bool periodic) {
  const index_t cell = own + index_t(std::nearbyint(std::clamp<real>(offset, -1e18, 1e18)));
  if (cell >= 0 && cell < size) return cell;
  return periodic ? (cell % size + size) % size : cell < 0 ? 0 : size - 1;
}

// `Coast._travelled`: the share of each path that lies before the first land.
extern "C" void travelled(const real* offsets, real* out, const Shore* shore, index_t batch,
                          index_t threads) {
  const Shore s = *shore;
  const index_t cells = s.ny * s.nx;
#pragma omp parallel for num_threads(threads) if (batch * cells > 8192)
  for (index_t n = 0; n < batch * s.ny; ++n)
    for (index_t b = n / s.ny, j = n % s.ny, i = 0; i < s.nx; ++i) {
      const index_t home = j * s.nx + i;
      real dx = offsets[2 * b * cells + home], dy = offsets[(2 * b + 1) * cells + home], done = 1;
      dx = std::isfinite(dx) ? dx : 0, dy = std::isfinite(dy) ? dy : 0;
      if (const real span = std::max(std::fabs(dx), std::fabs(dy)); span > real(0.5)) {
        done = 0;
        for (index_t step = 0, here = home; step < s.steps && done < 1; ++step) {
          const real ahead = std::min<real>(done + s.stride[here] / span, 1);
          here = cell_at(j, dy * ahead, s.ny, s.periodic_y) * s.nx +
                 cell_at(i, dx * ahead, s.nx, s.periodic_x);
          if (s.labels[here] != s.labels[home]) break;
          done = ahead;
        }
      }
      out[b * cells + home] = done;
    }
}

}  // namespace shore
