// `summed` of kernels/modes.py. Each thread takes a few hundred cells of all the modes at a time.

#include <algorithm>

#include "rows.h"

// The members of `start` lie `stride` apart, which may be zero.
extern "C" void summed_modes(const real* start, const real* amounts, const real* modes, real* out,
                             index_t stride, index_t batch, index_t size, index_t cells,
                             index_t threads) {
  constexpr index_t SPAN = 4 * STRIP;
  const Matrix matrix(amounts, batch, size);
#pragma omp parallel num_threads(threads) if (batch * cells > 16384)
  {
    const Rows x(size, SPAN), y(batch, SPAN);
#pragma omp for
    for (index_t first = 0; first < cells; first += SPAN) {
      const index_t length = std::min(SPAN, cells - first);
      for (index_t m = 0; m < size; ++m) {
        const real* from = modes + m * cells + first;
        real* to = x[m];
        along(length, CELLS {
          __builtin_prefetch(from + i + SPAN, 0, 2);
          store(to + i, load(from + i, count));
        });
      }
      matrix.mix<false>(x, y, length);
      for (index_t n = 0; n < batch; ++n) {
        const real *from = start + n * stride + first, *sum = y[n];
        real* to = out + n * cells + first;
        along(length, CELLS { store(to + i, load(from + i, count) + load(sum + i), count); });
      }
    }
  }
}
