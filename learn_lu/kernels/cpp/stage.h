// `Stage` of kernels/layers.py for one member, with no gradient.
#pragma once

#include "blocks.h"

namespace layers {

struct StageWeights {
  const real *scaling, *stem, *expand, *taps, *project, *head;
  const index_t* links;
  index_t inputs, outputs, largest;
  Stack stack;
};

// The cells from `first` to `first + length` of row `j`, for which the stem wants its inputs.
struct Piece {
  index_t j, first, length;
  const StageWeights& weights;
  View to;

  // `value(i, count)` gives input c from column i on.
  template <class Value>
  INLINE void fill(index_t c, Value value) const {
    const real* own = weights.scaling + c;
    const real centre = own[0], factor = own[weights.inputs], bound = own[2 * weights.inputs];
    real* into = to[c];
    const index_t start = first;
    along(length, CELLS {
      store(into + i, clamped((value(start + i, count) - centre) * factor, bound));
    });
  }

  INLINE void copy(index_t c, const real* plane) const {
    const real* row = plane + j * weights.stack.nx;
    fill(c, CELLS {
      __builtin_prefetch(row + i + SPAN, 0, 2);
      return count == WIDTH ? load(row + i) : load(row + i, count);
    });
  }
};

class Stage : public Blocks {
 public:
  explicit Stage(const StageWeights& k)
      : Blocks(k.stack, k.expand, k.taps, k.project, k.links), k(k), stem(k.stem, w, k.inputs + 1),
        head(k.head, k.outputs, w + 1), x(k.inputs + 1, SPAN + WIDTH), bounded(w + 1, SPAN),
        y(k.outputs, SPAN) {
    std::fill_n(x[k.inputs], SPAN, 1), std::fill_n(bounded[w], SPAN, 1);
  }

  // The stem replaces `h` if that is `fresh`, and else adds to it. `inputs(piece)` fills a Piece.
  // `out` is (output, y, x).
  template <class Inputs>
  void run(View h, bool fresh, real* out, Inputs inputs) {
    tiles([&](index_t start, index_t cells) {
      pieces(start, cells, [&](index_t j, index_t i, index_t length, index_t at) {
        inputs(Piece{j, i, length, k, x + at});
      });
      fresh ? stem.mix<false>(x, h + start, cells) : stem.mix<true>(x, h + start, cells);
    });
    for (index_t block = 0; block < s.blocks; ++block) fill_ghosts(h), advance(block, h);
    const real bound = k.largest;
    tiles([&](index_t start, index_t cells) {
      for (index_t c = 0; c < w; ++c) {
        const real* from = h[c] + start;
        real* to = bounded[c];
        for (index_t i = 0; i < cells; i += WIDTH) store(to + i, clamped(load(from + i), bound));
      }
      head.mix<false>(bounded, y, cells);
      pieces(start, cells, [&](index_t j, index_t i, index_t length, index_t at) {
        for (index_t o = 0; o < k.outputs; ++o)
          std::copy_n(y[o] + at, length, out + (o * s.ny + j) * s.nx + i);
      });
    });
  }

 private:
  // Whole strips of the padded plane, which cover all but its first and last row.
  template <class Use>
  INLINE void tiles(Use use) const {
    const index_t end = size - pitch;
    for (index_t start = pitch / WIDTH * WIDTH; start < end; start += SPAN)
      use(start, std::min(SPAN, rounded_up(end - start, STRIP)));
  }

  // Call `use(j, i, length, at)` for each run of true cells in a tile. `at` is its place there.
  template <class Use>
  INLINE void pieces(index_t start, index_t cells, Use use) const {
    for (index_t j = std::max<index_t>(start / pitch - 1, 0); j < s.ny; ++j) {
      const index_t row = (j + 1) * pitch + 1 - start;
      const index_t first = std::max<index_t>(row, 0), end = std::min(row + s.nx, cells);
      if (row >= cells) return;
      if (first < end) use(j, first - row, end - first, first);
    }
  }

  const StageWeights& k;
  const Matrix stem, head;
  const Rows x, bounded, y;
};

}  // namespace layers
