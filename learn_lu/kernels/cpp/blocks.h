// `gated_blocks` of kernels/layers.py for one member.
#pragma once

#include <algorithm>

#include "rows.h"

namespace layers {

// The cells that a layer takes at a time.
constexpr index_t SPAN = 8 * STRIP;

struct Stack {
  index_t width, ny, nx, blocks, ghosts, largest_gate;
};

// Nine taps, then the bias.
constexpr int TAPS = 10;

// A plane with a ring of ghost cells is one long row, in which neighbours are 1 and `pitch` apart.
class Blocks {
 public:
  // `links` is (2, ghost): each ghost cell, and the cell that it copies.
  Blocks(const Stack& s, const real* expand, const real* taps, const real* project,
         const index_t* links)
      : s(s), w(s.width), pitch(s.nx + 2), size((s.ny + 2) * pitch),
        reach(rounded_up(pitch + 1, WIDTH)), tile(std::max(SPAN, rounded_up(4 * reach, STRIP))),
        length(size + reach + STRIP), taps(taps), links(links),
        wide(2 * w, tile + 2 * reach), gated(w, tile) {
    for (index_t k = 0; k < s.blocks; ++k) {
      expanding.emplace_back(expand + k * 2 * w * w, 2 * w, w);
      projecting.emplace_back(project + k * w * w, w, w);
    }
  }

  Rows plane(index_t rows) const { return Rows(rows, length, reach); }

  void read(const real* member, View h) const {
    for (index_t c = 0; c < w; ++c)
      for (index_t j = 0; j < s.ny; ++j)
        copy(member + (c * s.ny + j) * s.nx, h[c] + (j + 1) * pitch + 1);
  }

  void write(View h, real* member) const {
    for (index_t c = 0; c < w; ++c)
      for (index_t j = 0; j < s.ny; ++j)
        copy(h[c] + (j + 1) * pitch + 1, member + (c * s.ny + j) * s.nx);
  }

  // Also clears the margins, where a block leaves values that belong to no cell.
  void fill_ghosts(View h) const {
    const index_t ghosts = s.ghosts, *to = links, *from = links + ghosts;
    for (index_t c = 0; c < w; ++c) {
      real* row = h[c];
      for (index_t g = 0; g < ghosts; ++g) row[to[g]] = row[from[g]];
      std::memset(row - reach, 0, reach * sizeof(real));
      std::memset(row + size, 0, STRIP * sizeof(real));
    }
  }

  // In place: the result trails what is read by `reach` cells.
  void advance(index_t k, View h) {
    for (index_t start = 0; start < size + reach; start += tile) {
      const index_t cells = std::min(tile, rounded_up(size + reach - start, STRIP));
      expanding[k].mix<false>(h + start, wide + 2 * reach, cells);
      gate(k, wide + reach, gated, cells);
      projecting[k].mix<true>(gated, h + (start - reach), cells);
      for (index_t c = 0; c < 2 * w; ++c) std::copy_n(wide[c] + tile, 2 * reach, wide[c]);
    }
  }

 protected:
  INLINE void copy(const real* from, real* to) const {
    std::memcpy(to, from, s.nx * sizeof(real));
  }

  // Call `use(i, value)` with the stencil of one row, or with its adjoint if SIGN is negative.
  template <int SIGN, class Use>
  INLINE void convolve(const real* weights, const real* row, index_t cells, Use use) const {
    vec t[9];
    UNROLLED (int q = 0; q < 9; ++q) t[q] = splat(weights[q]);
    const vec bias = splat(SIGN > 0 ? weights[9] : 0);
    const real* rows[3] = {row - SIGN * pitch, row, row + SIGN * pitch};
    for (index_t i = 0; i < cells; i += WIDTH) {
      // Three short chains of sums overlap, where one of nine would wait for itself.
      vec sum[3] = {bias, -vec{}, -vec{}};
      UNROLLED (int q = 0; q < 9; ++q)
        sum[q / 3] += t[q] * load(rows[q / 3] + i + SIGN * (q % 3 - 1));
      use(i, sum[0] + sum[1] + sum[2]);
    }
  }

  const real* taps_of(index_t k, index_t c) const { return taps + (k * 2 * w + c) * TAPS; }

  void gate(index_t k, View from, View to, index_t cells) const {
    const real bound = s.largest_gate;
    for (index_t c = 0; c < w; ++c) {
      real* g = to[c];
      convolve<1>(taps_of(k, w + c), from[w + c], cells,
                  [=](index_t i, vec y) { store(g + i, clamped(y, bound)); });
      convolve<1>(taps_of(k, c), from[c], cells,
                  [=](index_t i, vec y) { store(g + i, y * load(g + i)); });
    }
  }

  const Stack s;
  const index_t w, pitch, size, reach, tile, length;
  const real* taps;
  const index_t* links;
  std::vector<Matrix> expanding, projecting;
  Rows wide, gated;
};

}  // namespace layers
