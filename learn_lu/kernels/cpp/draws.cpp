// `picked` of kernels/draws.py.

#include "lanes.h"

extern "C" void picked(const real* table, const std::uint64_t* keys, real* out, index_t batch,
                       index_t size, index_t threads) {
#pragma omp parallel for num_threads(threads) if (batch * size > 16384)
  for (index_t n = 0; n < batch; ++n) {
    real* row = out + n * size;
    std::uint64_t counter = keys[n];
    for (index_t i = 0; i < size; i += 4) {
      std::uint64_t word = counter += 0x9E3779B97F4A7C15;
      word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
      word = (word ^ word >> 27) * 0x94D049BB133111EB;
      word ^= word >> 31;
      UNROLLED (int k = 0; k < 4; ++k)
        if (i + k < size) row[i + k] = table[word >> 16 * k & 0xFFFF];
    }
  }
}
