// The periodic five-point stencil of stencil.py.

#include <algorithm>

#include "lanes.h"

namespace {

// Below this many values, waking other threads costs more than they save.
constexpr index_t STENCIL_GRAIN = 16384;

INLINE vec weigh(const real* w, index_t cells, int count, vec a, vec b, vec c, vec d, vec e) {
  return load(w, count) * a + load(w + cells, count) * b + load(w + 2 * cells, count) * c +
         load(w + 3 * cells, count) * d + load(w + 4 * cells, count) * e;
}

// Along the last axis the two ends wrap in registers. This needs n >= WIDTH + 4.
INLINE void along_row(const real* f, const real* w, real* out, index_t n, index_t cells) {
  const index_t end = n - WIDTH;
  const vec head = load(f), tail = load(f + end);
  store(out, weigh(w, cells, WIDTH, window<WIDTH - 2>(tail, head), window<WIDTH - 1>(tail, head),
                   head, load(f + 1), load(f + 2)));
  for (index_t next = WIDTH; next < end; next += WIDTH) {
    const index_t i = std::min(next, end - 2);
    store(out + i, weigh(w + i, cells, WIDTH, load(f + i - 2), load(f + i - 1), load(f + i),
                         load(f + i + 1), load(f + i + 2)));
  }
  store(out + end, weigh(w + end, cells, WIDTH, load(f + end - 2), load(f + end - 1), tail,
                         window<1>(tail, head), window<2>(tail, head)));
}

// Along any axis of n >= 4 cells that lie `step` apart.
INLINE void along_axis(const real* f, const real* w, real* out, index_t n, index_t step,
                       index_t cells) {
  // Between these bounds each neighbour lies at a fixed distance, wrapped or not.
  const index_t bounds[] = {0, 1, 2, n - 2, n - 1, n};
  for (int part = 0; part < 5; ++part) {
    const index_t first = bounds[part], end = bounds[part + 1] * step;
    const auto shifted = [&](index_t o) {
      return (first + o < 0 ? o + n : first + o >= n ? o - n : o) * step;
    };
    const index_t a = shifted(-2), b = shifted(-1), d = shifted(1), e = shifted(2);
    const auto apply = [&](index_t i, int count) __attribute__((always_inline)) {
      const real* at = f + i;
      const vec sum = weigh(w + i, cells, count, load(at + a, count), load(at + b, count),
                            load(at, count), load(at + d, count), load(at + e, count));
      store(out + i, sum, count);
    };
    index_t i = first * step;
    for (; i + WIDTH <= end; i += WIDTH) apply(i, WIDTH);
    if (i < end) apply(i, end - i);
  }
}

}  // namespace

// The stencil runs along the third axis of (batch, before, n, after).
extern "C" void stencil(const real* fields, const real* weights, real* out, index_t batch,
                        index_t before, index_t n, index_t after, index_t threads) {
  const index_t length = n * after, cells = before * length;
#pragma omp parallel for collapse(2) num_threads(threads) if (batch * cells > STENCIL_GRAIN)
  for (index_t b = 0; b < batch; ++b)
    for (index_t line = 0; line < before; ++line) {
      const index_t start = b * cells + line * length;
      if (after == 1 && n >= WIDTH + 4)
        along_row(fields + start, weights + line * length, out + start, n, cells);
      else
        along_axis(fields + start, weights + line * length, out + start, n, after, cells);
    }
}
