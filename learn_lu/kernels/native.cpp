// CPU versions of interpolation.py and stencil.py, which define what each function computes.
// Plain C++ with no torch headers, so it builds in seconds. REAL is float or double.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

using real = REAL;
using index_t = std::int64_t;
typedef real quad __attribute__((vector_size(4 * sizeof(real))));

namespace {

constexpr index_t HALO = 2;
constexpr real OWN_WEIGHT = 1e-6;

struct Sizes {
  index_t batch, channels, points, carriers, ny, nx, periodic_y, periodic_x;
  index_t cells() const { return ny * nx; }
  index_t pitch() const { return nx + 2 * HALO; }
  index_t padded() const { return (ny + 2 * HALO) * pitch(); }
};

inline quad load(const real* from) {
  quad value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

inline real total(quad value) { return (value[0] + value[2]) + (value[1] + value[3]); }

// Where an offset lands along one axis. `moves` is 0 where an edge holds the point back.
struct Landing {
  index_t first;
  real fraction, moves = 1;

  Landing(index_t cell, real offset, index_t size, bool periodic) {
    if (!periodic) {
      const real low = -real(0.5) - cell, high = size - real(0.5) - cell;
      if (offset < low) offset = low, moves = 0;
      if (offset > high) offset = high, moves = 0;
    }
    const real whole = std::floor(offset);
    fraction = offset - whole;
    // A NaN offset must give a NaN value, never an address outside the array.
    index_t base = cell + (std::fabs(whole) < real(1e9) ? index_t(whole) : 0);
    if (periodic && (base < -1 || base >= size)) base = (base % size + size) % size;
    first = base - 1 + HALO;
  }

  quad cubic() const {
    const real t = fraction;
    return ((quad{-1, 3, -3, 1} * t + quad{3, -6, 3, 0}) * t + quad{-2, -3, 6, -1}) * (t / 6) +
           quad{0, 1, 0, 0};
  }
  quad cubic_slope() const {
    const real t = fraction;
    return ((quad{-3, 9, -9, 3} * t + quad{6, -12, 6, 0}) * t + quad{-2, -3, 6, -1}) * (moves / 6);
  }
  quad linear() const { return quad{0, 1 - fraction, fraction, 0}; }
  quad linear_slope() const { return quad{0, -moves, moves, 0}; }
};

// The 4 x 4 weights of one point, their derivatives, and the weight of the cell it started from.
template <bool SLOPES>
struct Weights {
  index_t corner, home;
  quad value[4], along_x[4], along_y[4];
  real own = 0, own_x = 0, own_y = 0;

  Weights(const Sizes& s, const real* wet, index_t j, index_t i, real dy, real dx) {
    const Landing x(i, dx, s.nx, s.periodic_x), y(j, dy, s.ny, s.periodic_y);
    corner = y.first * s.pitch() + x.first;
    home = (j + HALO) * s.pitch() + i + HALO;
    quad is_wet[4];
    for (int r = 0; wet && r < 4; ++r) is_wet[r] = load(wet + corner + r * s.pitch());
    if (!wet || total(is_wet[0] + is_wet[1] + is_wet[2] + is_wet[3]) == 16) {
      fill(x.cubic(), y.cubic(), x.cubic_slope(), y.cubic_slope());
      return;
    }
    fill(x.linear(), y.linear(), x.linear_slope(), y.linear_slope());
    real sum = OWN_WEIGHT;
    for (int r = 0; r < 4; ++r) sum += total(value[r] *= is_wet[r]);
    for (int r = 0; r < 4; ++r) value[r] /= sum;
    own = OWN_WEIGHT / sum;
    if (SLOPES) own_x = normalise(along_x, is_wet, sum), own_y = normalise(along_y, is_wet, sum);
  }

  void fill(quad wx, quad wy, quad slope_x, quad slope_y) {
    for (int r = 0; r < 4; ++r) {
      value[r] = wx * wy[r];
      if (SLOPES) along_x[r] = slope_x * wy[r], along_y[r] = wx * slope_y[r];
    }
  }

  // The quotient rule, for weights that were divided by their sum.
  real normalise(quad* slope, const quad* is_wet, real sum) const {
    real change = 0;
    for (int r = 0; r < 4; ++r) change += total(slope[r] *= is_wet[r]);
    for (int r = 0; r < 4; ++r) slope[r] = (slope[r] - value[r] * change) / sum;
    return -own * change / sum;
  }

  real apply(const quad* weights, real home_weight, const real* field, index_t pitch) const {
    quad sum = {};
    for (int r = 0; r < 4; ++r) sum += weights[r] * load(field + corner + r * pitch);
    return total(sum) + home_weight * field[home];
  }
};

// The cubic weights on the five cells around the start, for an offset within one cell.
inline void five_weights(const real* __restrict offset, index_t n, real* __restrict w) {
#pragma omp simd
  for (index_t i = 0; i < n; ++i) {
    const real d = offset[i], t = std::fabs(d), sixth = t * real(1. / 6);
    const real behind = -sixth * (t - 1) * (t - 2), ahead = -3 * sixth * (t + 1) * (t - 2);
    const real far = sixth * (t * t - 1);
    w[i] = d < 0 ? far : 0;
    w[n + i] = d < 0 ? ahead : behind;
    w[2 * n + i] = (t * t - 1) * (t - 2) * real(0.5);
    w[3 * n + i] = d < 0 ? behind : ahead;
    w[4 * n + i] = d < 0 ? 0 : far;
  }
}

// One row with no gathers: every point reads the same 5 x 5 block around its own cell.
inline void sub_cell_row(const real* __restrict field, index_t pitch, const real* __restrict wy,
                         const real* __restrict wx, index_t n, real* __restrict values) {
#pragma omp simd
  for (index_t i = 0; i < n; ++i) {
    real sum = 0;
#pragma GCC unroll 5
    for (int r = 0; r < 5; ++r) {
      const real* f = field + r * pitch + i;
      sum += wy[r * n + i] * (wx[i] * f[0] + wx[n + i] * f[1] + wx[2 * n + i] * f[2] +
                              wx[3 * n + i] * f[3] + wx[4 * n + i] * f[4]);
    }
    values[i] = sum;
  }
}

inline bool within_half_a_cell(const real* dy, const real* dx, index_t n) {
  int outside = 0;
#pragma omp simd reduction(| : outside)
  for (index_t i = 0; i < n; ++i)
    outside |= !(std::fabs(dy[i]) <= real(0.5)) | !(std::fabs(dx[i]) <= real(0.5));
  return !outside;
}

}  // namespace

extern "C" void sweep(const real* fields, const real* offsets, const real* carriers,
                      const real* wet, real* out, const Sizes* sizes, index_t threads) {
  const Sizes s = *sizes;
  const index_t n = s.nx, cells = s.cells();
#pragma omp parallel num_threads(threads)
  {
    std::vector<real> wy(5 * n), wx(5 * n), values(s.channels * n);
#pragma omp for collapse(2)
    for (index_t b = 0; b < s.batch; ++b)
      for (index_t j = 0; j < s.ny; ++j)
        for (index_t q = 0; q < s.points; ++q) {
          const real* field = fields + b * s.channels * s.padded();
          const real *dx = offsets + (b * s.points + q) * 2 * cells + j * n, *dy = dx + cells;
          if (!wet && within_half_a_cell(dy, dx, n)) {
            five_weights(dy, n, wy.data());
            five_weights(dx, n, wx.data());
            for (index_t c = 0; c < s.channels; ++c)
              sub_cell_row(field + c * s.padded() + j * s.pitch(), s.pitch(), wy.data(), wx.data(),
                           n, &values[c * n]);
          } else {
            for (index_t i = 0; i < n; ++i) {
              const Weights<false> w(s, wet, j, i, dy[i], dx[i]);
              for (index_t c = 0; c < s.channels; ++c)
                values[c * n + i] = w.apply(w.value, w.own, field + c * s.padded(), s.pitch());
            }
          }
          for (index_t c = 0; c < s.channels; ++c)
            for (index_t m = 0; m < s.carriers; ++m) {
              real* row = out + ((b * s.channels + c) * s.carriers + m) * cells + j * n;
              const real* value = &values[c * n];
              const real* carrier = carriers + ((b * s.points + q) * s.carriers + m) * cells + j * n;
#pragma omp simd
              for (index_t i = 0; i < n; ++i) row[i] = (q ? row[i] : 0) + value[i] * carrier[i];
            }
        }
  }
}

// Each thread owns whole members, so the scatter needs no atomics and is reproducible.
extern "C" void sweep_backward(const real* fields, const real* offsets, const real* carriers,
                               const real* wet, const real* grad, real* grad_fields,
                               real* grad_offsets, real* grad_carriers, const Sizes* sizes,
                               index_t threads) {
  const Sizes s = *sizes;
  const index_t cells = s.cells();
#pragma omp parallel for num_threads(threads)
  for (index_t b = 0; b < s.batch; ++b)
    for (index_t q = b * s.points; q < (b + 1) * s.points; ++q)
      for (index_t j = 0; j < s.ny; ++j)
        for (index_t i = 0, cell = j * s.nx; i < s.nx; ++i, ++cell) {
          const index_t x = q * 2 * cells + cell, y = x + cells;
          const Weights<true> w(s, wet, j, i, offsets[y], offsets[x]);
          real pull_x = 0, pull_y = 0;
          for (index_t c = b * s.channels; c < (b + 1) * s.channels; ++c) {
            const real* field = fields + c * s.padded();
            const real value = w.apply(w.value, w.own, field, s.pitch());
            real pull = 0;
            for (index_t m = 0; m < s.carriers; ++m) {
              const real g = grad[(c * s.carriers + m) * cells + cell];
              pull += g * carriers[(q * s.carriers + m) * cells + cell];
              grad_carriers[(q * s.carriers + m) * cells + cell] += g * value;
            }
            pull_x += pull * w.apply(w.along_x, w.own_x, field, s.pitch());
            pull_y += pull * w.apply(w.along_y, w.own_y, field, s.pitch());
            real* target = grad_fields + c * s.padded();
            for (int r = 0; r < 4; ++r) {
              real* row = target + w.corner + r * s.pitch();
              const quad sum = load(row) + pull * w.value[r];
              std::memcpy(row, &sum, sizeof sum);
            }
            if (w.own != 0) target[w.home] += pull * w.own;
          }
          grad_offsets[x] = pull_x, grad_offsets[y] = pull_y;
        }
}

// A periodic five-point stencil along the middle axis of (batch, before, n, after).
extern "C" void stencil(const real* fields, const real* weights, real* out, index_t batch,
                        index_t before, index_t n, index_t after, index_t threads) {
  const index_t length = n * after, cells = before * length;
#pragma omp parallel for collapse(2) num_threads(threads) if (batch * cells > 16384)
  for (index_t b = 0; b < batch; ++b)
    for (index_t line = 0; line < before; ++line) {
      const real* __restrict f = fields + b * cells + line * length;
      const real* __restrict w = weights + line * length;
      real* __restrict result = out + b * cells + line * length;
      // Between these bounds each neighbour lies at a fixed distance, wrapped or not.
      const index_t bounds[] = {0, 1, 2, n - 2, n - 1, n};
      for (int part = 0; part < 5; ++part) {
        const index_t first = bounds[part];
        const auto shift = [&](index_t o) {
          return (first + o < 0 ? o + n : first + o >= n ? o - n : o) * after;
        };
        const index_t a = shift(-2), c = shift(-1), d = shift(1), e = shift(2);
        const auto at = [&](index_t i) {
          return w[i] * f[i + a] + w[cells + i] * f[i + c] + w[2 * cells + i] * f[i] +
                 w[3 * cells + i] * f[i + d] + w[4 * cells + i] * f[i + e];
        };
        const index_t begin = first * after, end = bounds[part + 1] * after;
        if (end == begin + 1) {
          result[begin] = at(begin);
          continue;
        }
#pragma omp simd
        for (index_t i = begin; i < end; ++i) result[i] = at(i);
      }
    }
}
