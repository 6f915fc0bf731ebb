// Where a vector of cells lands, and the ways to read a field there and to write its gradient.
// interpolation.py defines the weights.
#pragma once

#include <cmath>

#include "lanes.h"

constexpr real OWN_WEIGHT = 1e-6;

struct Sizes {
  index_t batch, channels, points, carriers, ny, nx, periodic_y, periodic_x;
  index_t cells() const { return ny * nx; }
  index_t pitch() const { return nx + 2 * HALO; }
  index_t padded() const { return (ny + 2 * HALO) * pitch(); }
};

// Up to WIDTH cells of row j, from column i.
struct Block {
  index_t j, i, pitch;
  int count;
  index_t corner() const { return j * pitch + i; }
  index_t home() const { return corner() + HALO * pitch + HALO; }
};

// Where offsets land along one axis. `moves` is 0 where an edge holds the point back.
struct Landing {
  vec cell, whole, fraction, moves = splat(1);

  INLINE Landing(vec cells, vec offset, index_t size, bool periodic) : cell(cells) {
    if (!periodic) {
      const vec low = -real(0.5) - cell, high = (size - real(0.5)) - cell;
      const vec wanted = offset;
      offset = offset < low ? low : offset;
      offset = offset > high ? high : offset;
      moves = offset == wanted ? moves : vec{};
    }
    whole = round_down(offset);
    fraction = offset - whole;
  }

  // Zero just where `whole` is -1 or 0.
  INLINE vec reach() const { return whole * (whole + 1); }

  // The padded index of the first of the four cells.
  INLINE ivec first(index_t size) const {
    const real n = size;
    const vec base = cell + whole, raised = base < -1 ? base + n : base;
    vec inside = raised >= n ? raised - n : raised;
    const vec laps = base >= -n ? base : splat(2 * n);
    if (__builtin_expect(any(laps >= 2 * n), 0)) inside = wrap_far(cell, whole, size);
    return __builtin_convertvector(inside, ivec) + (HALO - 1);
  }

  // A NaN or huge offset must never give an address outside the array.
  __attribute__((noinline)) static vec wrap_far(vec cell, vec whole, index_t size) {
    for (int lane = 0; lane < WIDTH; ++lane) {
      const index_t step = std::fabs(whole[lane]) < real(1e9) ? index_t(whole[lane]) : 0;
      const index_t base = index_t(cell[lane]) + step;
      cell[lane] = base == -1 ? base : (base % size + size) % size;
    }
    return cell;
  }
};

// The weights of N cells along one axis, and their derivatives by the offset.
template <int N>
struct Weights {
  vec value[N], slope[N];
};

INLINE Weights<4> cubic(const Landing& at) {
  const vec t = at.fraction, inner = t * (t - 1), outer = (t + 1) * (t - 2), square = t * t;
  const real half = 0.5, sixth = real(1) / 6;
  return {{inner * (2 - t) * sixth, outer * (t - 1) * half, outer * t * -half,
           inner * (t + 1) * sixth},
          {(t - half * square - 2 * sixth) * at.moves,
           (3 * half * square - 2 * t - half) * at.moves, (t - 3 * half * square + 1) * at.moves,
           (half * square - sixth) * at.moves}};
}

// The cubic weights, placed among the five cells around the start.
INLINE Weights<5> centred(const Landing& at) {
  const Weights<4> four = cubic(at);
  const vec none = {};
  Weights<5> five;
  UNROLLED (int k = 0; k < 5; ++k) {
    five.value[k] = at.whole < 0 ? (k < 4 ? four.value[k] : none) : (k ? four.value[k - 1] : none);
    five.slope[k] = at.whole < 0 ? (k < 4 ? four.slope[k] : none) : (k ? four.slope[k - 1] : none);
  }
  return five;
}

// A field at the points, and its derivatives by the offsets. Unused ones are compiled away.
struct Sample {
  vec value, along_x, along_y;
};

// Points within a cell of their start need no gathers: each reads the 5 x 5 cells around its own.
struct Near {
  Block block;
  Weights<5> x, y;

  INLINE Sample sample(const real* field) const {
    Sample sum = {};
    UNROLLED (int r = 0; r < 5; ++r) {
      const real* row = opaque(field + block.corner() + r * block.pitch);
      const vec first = load(row, block.count);
      vec value = x.value[0] * first, slope = x.slope[0] * first;
      UNROLLED (int k = 1; k < 5; ++k) {
        const vec tap = load(row + k, block.count);
        value += x.value[k] * tap, slope += x.slope[k] * tap;
      }
      sum.value += y.value[r] * value;
      sum.along_x += y.value[r] * slope;
      sum.along_y += y.slope[r] * value;
    }
    return sum;
  }

  // The five columns are summed in registers: overlapping stores would each wait for the last.
  INLINE void scatter(real* target, vec pull) const {
    const int cells = block.count + 2 * HALO;
    UNROLLED (int r = 0; r < 5; ++r) {
      const vec share = pull * y.value[r], none = {};
      const vec a = share * x.value[1], b = share * x.value[2];
      const vec c = share * x.value[3], d = share * x.value[4];
      const vec head = share * x.value[0] + window<WIDTH - 1>(none, a) +
                       window<WIDTH - 2>(none, b) + window<WIDTH - 3>(none, c) +
                       window<WIDTH - 4>(none, d);
      const vec tail = window<WIDTH - 1>(a, none) + window<WIDTH - 2>(b, none) +
                       window<WIDTH - 3>(c, none) + window<WIDTH - 4>(d, none);
      real* row = opaque(target + block.corner() + r * block.pitch);
      if (block.count == WIDTH) {
        store(row, load(row) + head);
        store(row + WIDTH, load<quad>(row + WIDTH) + quad{tail[0], tail[1], tail[2], tail[3]});
        continue;
      }
      store(row, load(row, lanes_for(cells)) + head, lanes_for(cells));
      if (cells > WIDTH) store(row + WIDTH, load(row + WIDTH, cells - WIDTH) + tail, cells - WIDTH);
    }
  }
};

#define TILE [&](int k, int r) __attribute__((always_inline))

// Points anywhere, with no land among their 4 x 4 cells.
//
// Gather instructions are several times slower than short loads, so the cells are read as tiles:
// group g of tile (k, r) is row r of the cells of point 4 g + k. The sum over rows is taken in that
// layout, which leaves one transpose.
struct Far {
  Block block;
  Weights<4> x, y;
  const std::int32_t* corners;

  INLINE vec tile(const real* field, int k, int r) const {
    return load_quads(opaque(field + r * block.pitch), corners + k);
  }

  template <class Tile>
  INLINE Sample contract(Tile tile) const {
    vec values[4], slopes[4];
    UNROLLED (int k = 0; k < 4; ++k) {
      const vec first = tile(k, 0);
      values[k] = repeat(y.value[0], k) * first, slopes[k] = repeat(y.slope[0], k) * first;
      UNROLLED (int r = 1; r < 4; ++r) {
        const vec cells = tile(k, r);
        values[k] += repeat(y.value[r], k) * cells, slopes[k] += repeat(y.slope[r], k) * cells;
      }
    }
    transpose(values), transpose(slopes);
    return {dot(x.value, values), dot(x.slope, values), dot(x.value, slopes)};
  }

  INLINE static vec dot(const vec* a, const vec* b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
  }

  // Neighbouring points write to overlapping cells and would wait for each other. Going tile by
  // tile keeps them apart.
  template <class Tile>
  INLINE void spread(real* target, vec pull, Tile weight_of_row) const {
    vec columns[4];
    UNROLLED (int k = 0; k < 4; ++k) columns[k] = pull * x.value[k];
    transpose(columns);
    UNROLLED (int k = 0; k < 4; ++k)
      UNROLLED (int r = 0; r < 4; ++r)
        add_quads(opaque(target + r * block.pitch), corners + k, columns[k] * weight_of_row(k, r));
  }

  INLINE Sample sample(const real* field) const {
    return contract(TILE { return tile(field, k, r); });
  }

  INLINE void scatter(real* target, vec pull) const {
    spread(target, pull, TILE { return repeat(y.value[r], k); });
  }
};

// Points of which some lie beside land. Those are linear, and renormalised over water.
struct Coastal : Far {
  vec wet[4][4], own;
  Sample total;

  INLINE explicit Coastal(const Far& far) : Far(far) {}

  // Returns whether any point has land among its cells.
  INLINE bool find_land(const real* water, const Landing& at_x, const Landing& at_y) {
    vec columns[4];
    for (int k = 0; k < 4; ++k) {
      UNROLLED (int r = 0; r < 4; ++r) wet[k][r] = tile(water, k, r);
      columns[k] = wet[k][0] * wet[k][1] * wet[k][2] * wet[k][3];
    }
    transpose(columns);
    const vec clear = columns[0] * columns[1] * columns[2] * columns[3];
    if (!any(clear == 0)) return false;
    straighten(x, at_x, clear), straighten(y, at_y, clear);
    own = clear == 0 ? splat(OWN_WEIGHT) : vec{};
    total = contract(TILE { return wet[k][r]; });
    total.value = clear == 0 ? total.value + own : splat(1);
    total.along_x *= 1 - clear, total.along_y *= 1 - clear;
    return true;
  }

  INLINE static void straighten(Weights<4>& weights, const Landing& at, vec clear) {
    const vec none = {};
    const Weights<4> linear = {{none, 1 - at.fraction, at.fraction, none},
                               {none, -at.moves, at.moves, none}};
    UNROLLED (int k = 0; k < 4; ++k) {
      weights.value[k] = clear == 0 ? linear.value[k] : weights.value[k];
      weights.slope[k] = clear == 0 ? linear.slope[k] : weights.slope[k];
    }
  }

  INLINE Sample sample(const real* field) const {
    const Sample sum = contract(TILE { return tile(field, k, r) * wet[k][r]; });
    const vec scale = 1 / total.value;
    const vec value = (sum.value + own * load(field + block.home(), block.count)) * scale;
    return {value, (sum.along_x - value * total.along_x) * scale,
            (sum.along_y - value * total.along_y) * scale};
  }

  INLINE void scatter(real* target, vec pull) const {
    pull /= total.value;
    spread(target, pull, TILE { return repeat(y.value[r], k) * wet[k][r]; });
    real* home = target + block.home();
    store(home, load(home, block.count) + pull * own, block.count);
  }
};

INLINE bool land_nearby(const real* wet, const Block& block) {
  vec clear = splat(1);
  for (int r = 0; r < 5; ++r)
    UNROLLED (int k = 0; k < 5; ++k)
      clear *= load(wet + block.corner() + r * block.pitch + k, block.count);
  return any((count_up(Lanes{}) < real(block.count) ? clear : splat(1)) == 0);
}

// Padded fields to read from: `channels` planes, `stride` apart.
struct Source {
  const real *fields, *wet;
  index_t channels, stride, ny, nx;
  bool periodic_y, periodic_x;
};

// Call `use` with the cheapest of Near, Far and Coastal that serves this block.
template <class Use>
INLINE void with_points(const Source& s, const Block& block, vec dx, vec dy, Use use) {
  // Lanes past the end of the row stay on its last cell, so their addresses are valid too.
  const vec columns = real(block.i) + count_up(Lanes{}), last = splat(s.nx - 1);
  const Landing x(columns < last ? columns : last, dx, s.nx, s.periodic_x);
  const Landing y(splat(block.j), dy, s.ny, s.periodic_y);
  if (!any(x.reach() + y.reach() != 0) && !(s.wet && land_nearby(s.wet, block)))
    return use(Near{block, centred(x), centred(y)});

  std::int32_t corners[WIDTH];
  const ivec packed = y.first(s.ny) * std::int32_t(block.pitch) + x.first(s.nx);
  std::memcpy(corners, &packed, sizeof corners);
  const Far far{block, cubic(x), cubic(y), corners};
  if (s.wet) {
    Coastal coastal(far);
    if (coastal.find_land(s.wet, x, y)) return use(coastal);
  }
  use(far);
}

#define WITH_POINTS [&](const auto& points) __attribute__((always_inline))

// Each channel at the offsets (dx, dy). Every kernel calls these two, so they are compiled once.
NOINLINE void read_at(const Source& source, const Block& cells, vec dx, vec dy, Slot* values) {
  const Source s = source;
  const Block block = cells;
  with_points(s, block, dx, dy, WITH_POINTS {
    for (index_t c = 0; c < s.channels; ++c)
      values[c].value = points.sample(s.fields + c * s.stride).value;
  });
}

struct Pair {
  vec x, y;
};

// `read_at`, and given the gradients `pulls` of its values, those of the offsets. The fields' are
// added to `grad`, unless that is null.
NOINLINE Pair read_backward(const Source& source, const Block& cells, vec dx, vec dy, Slot* values,
                            const Slot* pulls, real* grad) {
  const Source s = source;
  const Block block = cells;
  Pair sum = {};
  with_points(s, block, dx, dy, WITH_POINTS {
    for (index_t c = 0; c < s.channels; ++c) {
      const Sample sample = points.sample(s.fields + c * s.stride);
      const vec pull = pulls[c].value;
      values[c].value = sample.value;
      sum.x += pull * sample.along_x, sum.y += pull * sample.along_y;
      if (grad) points.scatter(grad + c * s.stride, pull);
    }
  });
  return sum;
}

constexpr real GAUSS[2] = {0.21132486540518711775, 0.78867513459481288225};

// One axis's factor of `Map.nearness`, and its derivative by the offset.
struct Ease {
  vec value, slope;

  INLINE Ease(vec offset, real near, real far) {
    const real rate = 1 / (far - near);
    const vec ramp = larger(smaller((far - magnitude(offset)) * rate, splat(1)), vec{});
    value = ramp * ramp * (3 - 2 * ramp);
    slope = ramp * (1 - ramp) * (offset < 0 ? splat(6 * rate) : splat(-6 * rate));
  }
};
