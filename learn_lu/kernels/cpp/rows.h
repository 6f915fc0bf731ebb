// A network's channels as rows of cells in a thread's own memory, and products with its weights.
#pragma once

#include "lanes.h"

// `mix` takes this many cells at once, and `GROUP` channels.
constexpr int STRIP = 3 * WIDTH, GROUP = 4;

INLINE index_t rounded_up(index_t n, index_t step) { return (n + step - 1) / step * step; }

INLINE vec clamped(vec value, real bound) {
  // In this order, NaN passes.
  return smaller(splat(bound), larger(splat(-bound), value));
}

// Otherwise GCC loads a value again for each of its uses, and the loads become the limit.
INLINE vec held(const real* from) {
  vec value = load(from);
#ifdef __AVX__
  asm("" : "+v"(value));
#endif
  return value;
}

struct View {
  real* first;
  index_t stride;
  INLINE real* operator[](index_t row) const { return first + row * stride; }
  INLINE View operator+(index_t cells) const { return {first + cells, stride}; }
};

// Zeros, in whole groups of rows. An odd number of cache lines apart, rows do not evict each other.
class Rows {
 public:
  Rows(index_t rows, index_t cells, index_t margin = 0)
      : margin(margin), stride((rounded_up(cells + 2 * margin, LINE) / LINE | 1) * LINE),
        slots(rounded_up(rows, GROUP) * stride / WIDTH) {}
  operator View() const { return {(real*)slots.data() + margin, stride}; }
  INLINE real* operator[](index_t row) const { return View(*this)[row]; }
  INLINE View operator+(index_t cells) const { return View(*this) + cells; }

 private:
  static constexpr index_t LINE = 64 / sizeof(real);
  index_t margin, stride;
  Scratch slots;
};

// Weights (output, input), or their transpose, in the order in which `mix` reads them.
class Matrix {
 public:
  Matrix(const real* weights, index_t outputs, index_t inputs, bool transposed = false)
      : outputs(outputs), inputs(inputs), packed(rounded_up(outputs, GROUP) * inputs) {
    for (index_t o = 0; o < outputs; ++o)
      for (index_t c = 0; c < inputs; ++c)
        packed[(o / GROUP * inputs + c) * GROUP + o % GROUP] =
            weights[transposed ? c * outputs + o : o * inputs + c];
  }

  // to = W from, or to += W from, for a whole number of strips.
  template <bool ADD>
  __attribute__((noinline)) void mix(View from, View to, index_t cells) const {
    for (index_t i = 0; i < cells; i += STRIP) {
      const real* weight = packed.data();
      for (index_t o = 0; o < outputs; o += GROUP) {
        vec sum[GROUP][3];
        UNROLLED (int r = 0; r < GROUP; ++r)
          UNROLLED (int v = 0; v < 3; ++v)
            sum[r][v] = ADD ? load(to[o + r] + i + v * WIDTH) : vec{};
        const real* row = from[0] + i;
        for (index_t c = 0; c < inputs; ++c, row += from.stride, weight += GROUP) {
          const vec x[3] = {held(row), held(row + WIDTH), held(row + 2 * WIDTH)};
          UNROLLED (int r = 0; r < GROUP; ++r)
            UNROLLED (int v = 0; v < 3; ++v) sum[r][v] += weight[r] * x[v];
        }
        UNROLLED (int r = 0; r < GROUP; ++r)
          UNROLLED (int v = 0; v < 3; ++v) store(to[o + r] + i + v * WIDTH, sum[r][v]);
      }
    }
  }

 private:
  index_t outputs, inputs;
  std::vector<real> packed;
};

// The gradient of a matrix, summed over the cells lane by lane.
class Products {
 public:
  Products(index_t outputs, index_t inputs)
      : outputs(outputs), inputs(inputs), pitch(rounded_up(inputs, GROUP)),
        sums(rounded_up(outputs, GROUP) * pitch) {}

  INLINE vec& operator()(index_t o, index_t c) { return sums[o * pitch + c].value; }

  __attribute__((noinline)) void add(View grad, View from, index_t cells) {
    for (index_t o = 0; o < outputs; o += GROUP)
      for (index_t c = 0; c < inputs; c += 2) {
        vec sum[GROUP][2] = {};
        for (index_t i = 0; i < cells; i += WIDTH) {
          const vec x[2] = {held(from[c] + i), held(from[c + 1] + i)};
          UNROLLED (int r = 0; r < GROUP; ++r) {
            const vec g = held(grad[o + r] + i);
            sum[r][0] += g * x[0], sum[r][1] += g * x[1];
          }
        }
        UNROLLED (int r = 0; r < GROUP; ++r)
          (*this)(o + r, c) += sum[r][0], (*this)(o + r, c + 1) += sum[r][1];
      }
  }

  // Write the sums as (output, input), and start again.
  void flush(real* to) {
    for (index_t o = 0; o < outputs; ++o)
      for (index_t c = 0; c < inputs; ++c) to[o * inputs + c] = total((*this)(o, c));
    sums.assign(sums.size(), Slot{});
  }

 private:
  index_t outputs, inputs, pitch;
  Scratch sums;
};
