// Differences across the faces of cells, on any grid of two dimensions. The last cell of an axis
// has the first for its neighbour, and the caller gives that face no weight where it is closed.

#include "lanes.h"

namespace faces {

// (plane, axis, y, x) from (plane, y, x). `faces` is (axis, y, x), and `scale` is (y, x).
extern "C" void face_slopes(const real* fields, const real* faces, const real* scale, real* out,
                            index_t planes, index_t ny, index_t nx, index_t threads) {
  const index_t cells = ny * nx;
#pragma omp parallel for num_threads(threads) if (planes * cells > 16384)
  for (index_t p = 0; p < planes; ++p) {
    const real* f = fields + p * cells;
    real* to = out + 2 * p * cells;
    const auto slope = [=](index_t axis, index_t from, index_t next, index_t length) {
      along(length, CELLS {
        const vec step = load(f + next + i, count) * load(scale + next + i, count) -
                         load(f + from + i, count) * load(scale + from + i, count);
        const index_t at = axis * cells + from + i;
        store(to + at, step * load(faces + at, count), count);
      });
    };
    slope(0, 0, 1, cells - 1);
    for (index_t last = nx - 1, first = 0; last < cells; last += nx, first += nx)
      to[last] = (f[first] * scale[first] - f[last] * scale[last]) * faces[last];
    slope(1, 0, nx, cells - nx), slope(1, cells - nx, 0, nx);
  }
}

// (plane, y, x) from (plane, axis, y, x): minus the adjoint of the above.
extern "C" void face_divergence(const real* flux, const real* faces, const real* scale, real* out,
                                index_t planes, index_t ny, index_t nx, index_t threads) {
  const index_t cells = ny * nx;
#pragma omp parallel for num_threads(threads) if (planes * cells > 16384)
  for (index_t p = 0; p < planes; ++p) {
    const real* f = flux + 2 * p * cells;
    real* to = out + p * cells;
    const auto passed = [=](index_t at, int count) {
      return load(f + at, count) * load(faces + at, count);
    };
    const auto net = [=](index_t from, index_t west, index_t south, index_t length) {
      along(length, CELLS {
        const vec sum = (passed(from + i, count) - passed(west + i, count)) +
                        (passed(cells + from + i, count) - passed(cells + south + i, count));
        store(to + from + i, sum * load(scale + from + i, count), count);
      });
    };
    net(1, 0, cells - nx + 1, nx - 1), net(nx, nx - 1, 0, cells - nx);
    for (index_t first = 0; first < cells; first += nx) {
      const auto one = [=](index_t at) { return f[at] * faces[at]; };
      const index_t south = (first ? first : cells) - nx;
      to[first] = scale[first] * ((one(first) - one(first + nx - 1)) +
                                  (one(cells + first) - one(cells + south)));
    }
  }
}

}  // namespace faces
