// The sums over degree or over latitude of geometry/harmonics.py, in the layouts of the FFT and of
// the coefficients, and without the half of each table that is zero.

#include <algorithm>

#include "lanes.h"

namespace legendre {

// Complex numbers by (plane, order, index), where the index is a degree or a latitude.
struct Layout {
  index_t size, plane, order, index;
};

// Tables are (order, index in, index out). With `east`, planes come in pairs (a, b), which give
// scale (i east a − north b, i east b + north a). Without, each plane gives scale north a.
struct Job {
  const real *in, *north, *east, *scales;
  real* out;
  Layout from, to;
  bool to_degrees;
};

template <int PLANES>
void one_order(const Job job, index_t m, index_t first_plane) {
  constexpr int BLOCK = 4 / PLANES;
  const Layout from = job.from, to = job.to;
  const real* in = job.in + first_plane * from.plane + m * from.order;
  real* out = job.out + first_plane * to.plane + m * to.order;
  for (index_t n = job.to_degrees ? m : 0; n < to.size; n += BLOCK * WIDTH) {
    vec sums[PLANES][2][BLOCK] = {};
    for (index_t k = job.to_degrees ? 0 : m; k < from.size; ++k) {
      const real* at = in + k * from.index;
      const index_t row = (m * from.size + k) * to.size + n;
      UNROLLED (int v = 0; v < BLOCK; ++v) {
        const vec north = held(load(job.north + row + v * WIDTH));
        if constexpr (PLANES == 1) {
          sums[0][0][v] += north * at[0], sums[0][1][v] += north * at[1];
        } else {
          const vec east = held(load(job.east + row + v * WIDTH));
          const real *a = at, *b = at + from.plane;
          sums[0][0][v] = sums[0][0][v] - east * a[1] - north * b[0];
          sums[0][1][v] = sums[0][1][v] + east * a[0] - north * b[1];
          sums[1][0][v] = sums[1][0][v] - east * b[1] + north * a[0];
          sums[1][1][v] = sums[1][1][v] + east * b[0] + north * a[1];
        }
      }
    }
    real values[PLANES][2][BLOCK * WIDTH];
    UNROLLED (int p = 0; p < PLANES; ++p)
      UNROLLED (int r = 0; r < 2; ++r)
        UNROLLED (int v = 0; v < BLOCK; ++v)
          store(values[p][r] + v * WIDTH, job.scales[m] * sums[p][r][v]);
    for (index_t i = 0; i < std::min<index_t>(BLOCK * WIDTH, to.size - n); ++i)
      UNROLLED (int p = 0; p < PLANES; ++p) {
        real* pair = out + p * to.plane + (n + i) * to.index;
        pair[0] = values[p][0][i], pair[1] = values[p][1][i];
      }
  }
}

// Coefficients are (plane, order, degree, 2), and orders (plane, latitude, `width`, 2). `out` holds
// zeros. Tables are read up to 4 WIDTH values past their ends.
extern "C" void legendre(const real* in, const real* north, const real* east, const real* scales,
                         real* out, index_t to_degrees, index_t planes, index_t degrees,
                         index_t latitudes, index_t width, index_t threads) {
  const Layout waves{degrees, 2 * degrees * degrees, 2 * degrees, 2};
  const Layout rows{latitudes, 2 * latitudes * width, 2, 2 * width};
  const Job job{in, north, east, scales, out, to_degrees ? rows : waves, to_degrees ? waves : rows,
                bool(to_degrees)};
  // Neighbouring orders share cache lines, so a thread takes several at once.
  constexpr index_t RUN = 8;
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (planes * rows.plane > 8192)
  for (index_t first = 0; first < degrees; first += RUN)
    for (index_t plane = 0; plane < planes; plane += east ? 2 : 1)
      for (index_t m = first; m < std::min(first + RUN, degrees); ++m)
        east ? one_order<2>(job, m, plane) : one_order<1>(job, m, plane);
}

}  // namespace legendre
