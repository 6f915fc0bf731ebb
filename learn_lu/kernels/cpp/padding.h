// `Grid.pad` of one plane, from a table of its ghost cells, and its five-point differences.
#pragma once

#include <algorithm>

#include "lanes.h"

// Indices count in the padded plane.
struct Ghost {
  std::int32_t cell, source, sign;
};

struct Padding {
  const Ghost* ghosts;
  index_t ny, nx;

  index_t pitch() const { return nx + 2 * HALO; }
  index_t size() const { return (ny + 2 * HALO) * pitch(); }
  index_t row(index_t j) const { return (j + HALO) * pitch() + HALO; }

  __attribute__((noinline)) void fill_ghosts(real* padded) const {
    for (const Ghost *g = ghosts, *end = g + size() - ny * nx; g < end; ++g)
      padded[g->cell] = g->sign * padded[g->source];
  }

  void pad(const real* plane, real* padded) const {
    for (index_t j = 0; j < ny; ++j) std::copy_n(plane + j * nx, nx, padded + row(j));
    fill_ghosts(padded);
  }

  // The transpose of `pad`.
  __attribute__((noinline)) void collect(const real* padded, real* plane) const {
    for (index_t j = 0; j < ny; ++j) std::copy_n(padded + row(j), nx, plane + j * nx);
    const std::int32_t width = pitch(), first = row(0);
    for (const Ghost *g = ghosts, *end = g + size() - ny * nx; g < end; ++g) {
      const std::int32_t at = g->source - first;
      plane[at - at / width * 2 * HALO] += g->sign * padded[g->cell];
    }
  }

  // `weights` are (5, y, x), and neighbours lie `step` apart.
  INLINE vec difference(const real* padded, const real* weights, index_t step, index_t j, index_t i,
                        int count) const {
    vec sum = {};
    UNROLLED (int o = 0; o < 5; ++o)
      sum += load(weights + (o * ny + j) * nx + i, count) *
             load(padded + row(j) + i + (o - HALO) * step, count);
    return sum;
  }

  // Add the transposed difference of `plane` to `padded`.
  void difference_backward(const real* plane, const real* weights, index_t step,
                           real* padded) const {
    for (index_t j = 0; j < ny; ++j)
      for (int o = 0; o < 5; ++o) {
        const real *from = plane + j * nx, *weight = weights + (o * ny + j) * nx;
        real* to = padded + row(j) + (o - HALO) * step;
        along(nx, CELLS { add(to + i, load(weight + i, count) * load(from + i, count), count); });
      }
  }
};
