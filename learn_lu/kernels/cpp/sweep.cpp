// `sweep` of interpolation.py and its gradients, in two dimensions.

#include <algorithm>

#include "points.h"

namespace {

// Below this many values, waking other threads costs more than they save.
constexpr index_t SWEEP_GRAIN = 4096;

// The planes of a 2^k grid share cache sets and evict each other, so the sums over points and
// channels are kept in scratch space, and each plane is touched once.
INLINE void read_planes(Slot* to, const real* from, index_t planes, index_t cells, int count) {
  for (index_t p = 0; p < planes; ++p) {
    prefetch(from + p * cells);
    to[p].value = load(from + p * cells, count);
  }
}

INLINE void write_plane(real* to, vec value, int count) {
  prefetch(to);
  store(to, value, count);
}

INLINE Source member_of(const Sizes& s, const real* fields, const real* wet, index_t b) {
  return {fields + b * s.channels * s.padded(), wet, s.channels, s.padded(), s.ny, s.nx,
          bool(s.periodic_y), bool(s.periodic_x)};
}

}  // namespace

extern "C" void sweep(const real* fields, const real* offsets, const real* carriers,
                      const real* wet, real* out, const Sizes* sizes, index_t threads) {
  const Sizes shared = *sizes;
  const index_t work = shared.batch * shared.channels * shared.points * shared.cells();
#pragma omp parallel num_threads(threads) if (work > SWEEP_GRAIN)
  {
    const Sizes s = shared;
    const index_t cells = s.cells();
    Scratch values(s.points * s.channels), at(2), carried(s.points * s.carriers);
#pragma omp for collapse(2)
    for (index_t b = 0; b < s.batch; ++b)
      for (index_t j = 0; j < s.ny; ++j)
        for (index_t i = 0; i < s.nx; i += WIDTH) {
          const Block block{j, i, s.pitch(), lanes_for(s.nx - i)};
          const index_t cell = j * s.nx + i;
          for (index_t q = 0; q < s.points; ++q) {
            const real* dx = offsets + (b * s.points + q) * 2 * cells + cell;
            read_planes(at.data(), dx, 2, cells, block.count);
            read_at(member_of(s, fields, wet, b), block, at[0].value, at[1].value,
                    values.data() + q * s.channels);
          }
          const index_t planes = s.points * s.carriers;
          read_planes(carried.data(), carriers + b * planes * cells + cell, planes, cells,
                      block.count);
          for (index_t c = 0; c < s.channels; ++c)
            for (index_t m = 0; m < s.carriers; ++m) {
              vec sum = {};
              for (index_t q = 0; q < s.points; ++q)
                sum += values[q * s.channels + c].value * carried[q * s.carriers + m].value;
              const index_t plane = (b * s.channels + c) * s.carriers + m;
              write_plane(out + plane * cells + cell, sum, block.count);
            }
        }
  }
}

// `grad_fields` may be null, which spares the scatter. Otherwise each thread owns whole members,
// so the scatter needs no atomics and is reproducible.
extern "C" void sweep_backward(const real* fields, const real* offsets, const real* carriers,
                               const real* wet, const real* grad, real* grad_fields,
                               real* grad_offsets, real* grad_carriers, const Sizes* sizes,
                               index_t threads) {
  const Sizes shared = *sizes;
  const index_t work = shared.batch * shared.channels * shared.points * shared.cells();
#pragma omp parallel num_threads(threads) if (work > SWEEP_GRAIN)
  {
    const Sizes s = shared;
    const index_t cells = s.cells(), padded = s.padded(), planes = s.channels * s.carriers;
    const index_t rows = grad_fields ? s.ny : 1, bands = grad_fields ? 1 : s.ny;
    Scratch grads(planes), carried(s.carriers), values(s.channels), pulls(s.channels), at(2);
#pragma omp for
    for (index_t task = 0; task < s.batch * bands; ++task) {
      const index_t b = task / bands, top = task % bands, member = b * s.channels * padded;
      if (grad_fields) std::fill_n(grad_fields + member, s.channels * padded, 0);
      for (index_t j = top; j < top + rows; ++j)
        for (index_t i = 0; i < s.nx; i += WIDTH) {
          const Block block{j, i, s.pitch(), lanes_for(s.nx - i)};
          const index_t cell = j * s.nx + i;
          read_planes(grads.data(), grad + b * planes * cells + cell, planes, cells, block.count);
          for (index_t q = b * s.points; q < (b + 1) * s.points; ++q) {
            const index_t offset = q * 2 * cells + cell, carrier = q * s.carriers * cells + cell;
            read_planes(carried.data(), carriers + carrier, s.carriers, cells, block.count);
            read_planes(at.data(), offsets + offset, 2, cells, block.count);
            for (index_t c = 0; c < s.channels; ++c) {
              vec pull = {};
              for (index_t m = 0; m < s.carriers; ++m)
                pull += grads[c * s.carriers + m].value * carried[m].value;
              pulls[c].value = pull;
            }
            const Pair pull =
                read_backward(member_of(s, fields, wet, b), block, at[0].value, at[1].value,
                              values.data(), pulls.data(), grad_fields ? grad_fields + member : 0);
            write_plane(grad_offsets + offset, pull.x, block.count);
            write_plane(grad_offsets + offset + cells, pull.y, block.count);
            for (index_t m = 0; m < s.carriers; ++m) {
              vec sum = {};
              for (index_t c = 0; c < s.channels; ++c)
                sum += grads[c * s.carriers + m].value * values[c].value;
              write_plane(grad_carriers + carrier + m * cells, sum, block.count);
            }
          }
        }
    }
  }
}
