// Where a vector of cells lands, and the ways to read a field there and to write its gradient.
// interpolation.py defines the weights.
#pragma once

#include <cmath>

#include "lanes.h"

constexpr int HALO = 2;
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
          {(t - half * square - 2 * sixth) * at.moves, (3 * half * square - 2 * t - half) * at.moves,
           (t - 3 * half * square + 1) * at.moves, (half * square - sixth) * at.moves}};
}

// The cubic weights, placed among the five cells around the start.
INLINE Weights<5> centred(const Landing& at) {
  const Weights<4> four = cubic(at);
  Weights<5> five;
  UNROLLED (int k = 0; k < 5; ++k) {
    five.value[k] = at.whole < 0 ? (k < 4 ? four.value[k] : vec{}) : (k ? four.value[k - 1] : vec{});
    five.slope[k] = at.whole < 0 ? (k < 4 ? four.slope[k] : vec{}) : (k ? four.slope[k - 1] : vec{});
  }
  return five;
}

// A field at the points, and its derivatives by the offsets. Unused ones are compiled away.
struct Sample {
  vec value, along_x, along_y;
};

// `read(r, taps)` fills in row r of the N x N cells.
template <int N, class Read>
INLINE Sample contract(const Weights<N>& x, const Weights<N>& y, Read read) {
  Sample sum = {};
  UNROLLED (int r = 0; r < N; ++r) {
    vec taps[N];
    read(r, taps);
    vec value = x.value[0] * taps[0], slope = x.slope[0] * taps[0];
    UNROLLED (int k = 1; k < N; ++k) value += x.value[k] * taps[k], slope += x.slope[k] * taps[k];
    sum.value += y.value[r] * value;
    sum.along_x += y.value[r] * slope;
    sum.along_y += y.slope[r] * value;
  }
  return sum;
}

#define READER [&](int r, auto& taps) __attribute__((always_inline))

// Points within a cell of their start need no gathers: each reads the 5 x 5 cells around its own.
struct Near {
  Block block;
  Weights<5> x, y;

  INLINE Sample sample(const real* field) const {
    return contract(x, y, READER {
      const real* row = field + block.corner() + r * block.pitch;
      UNROLLED (int k = 0; k < 5; ++k) taps[k] = load(row + k, block.count);
    });
  }

  // The five columns are summed in registers: overlapping stores would each wait for the last.
  INLINE void scatter(real* target, vec pull) const {
    const int cells = block.count + 2 * HALO;
    UNROLLED (int r = 0; r < 5; ++r) {
      const vec share = pull * y.value[r], none = {};
      const vec a = share * x.value[1], b = share * x.value[2];
      const vec c = share * x.value[3], d = share * x.value[4];
      const vec head = share * x.value[0] + window<WIDTH - 1>(none, a) + window<WIDTH - 2>(none, b) +
                       window<WIDTH - 3>(none, c) + window<WIDTH - 4>(none, d);
      const vec tail = window<WIDTH - 1>(a, none) + window<WIDTH - 2>(b, none) +
                       window<WIDTH - 3>(c, none) + window<WIDTH - 4>(d, none);
      real* row = target + block.corner() + r * block.pitch;
      store(row, load(row, lanes_for(cells)) + head, lanes_for(cells));
      row += WIDTH;
      if (cells == WIDTH + 4)
        store(row, load<quad>(row) + quad{tail[0], tail[1], tail[2], tail[3]});
      else if (cells > WIDTH)
        store(row, load(row, cells - WIDTH) + tail, cells - WIDTH);
    }
  }
};

// Points anywhere, with no land among their 4 x 4 cells.
struct Far {
  Block block;
  Weights<4> x, y;
  const std::int32_t* corners;

  INLINE Sample sample(const real* field) const {
    return contract(x, y, READER { gather(field + r * block.pitch, corners, taps); });
  }

  INLINE void scatter(real* target, vec pull) const {
    spread(target, READER {
      UNROLLED (int k = 0; k < 4; ++k) taps[k] = pull * y.value[r] * x.value[k];
    });
  }

  template <class Read>
  INLINE void spread(real* target, Read read) const {
    vec shares[4][4];
    UNROLLED (int r = 0; r < 4; ++r) read(r, shares[r]), transpose(shares[r]);
    // Neighbours write to overlapping cells and would wait for each other, so go in strides of four.
    for (int k = 0; k < 4; ++k)
      UNROLLED (int group = 0; group < WIDTH; group += 4) {
        real* corner = target + corners[group + k];
        UNROLLED (int r = 0; r < 4; ++r) {
          real* row = corner + r * block.pitch;
          store(row, load<quad>(row) + load<quad>((const real*)&shares[r][k] + group));
        }
      }
  }
};

// Points of which some lie beside land. Those are linear, and renormalised over water.
struct Coastal : Far {
  vec wet[4][4], own;
  Sample total;

  INLINE explicit Coastal(const Far& far) : Far(far) {}

  // Returns whether any point has land among its cells.
  INLINE bool find_land(const real* mask_of_water, const Landing& at_x, const Landing& at_y) {
    vec clear = splat(1);
    for (int r = 0; r < 4; ++r) {
      gather(mask_of_water + r * block.pitch, corners, wet[r]);
      clear *= wet[r][0] * wet[r][1] * wet[r][2] * wet[r][3];
    }
    if (!any(clear == 0)) return false;
    straighten(x, at_x, clear), straighten(y, at_y, clear);
    own = clear == 0 ? splat(OWN_WEIGHT) : vec{};
    total = contract(x, y, READER { UNROLLED (int k = 0; k < 4; ++k) taps[k] = wet[r][k]; });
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
    const Sample sum = contract(x, y, READER {
      gather(field + r * block.pitch, corners, taps);
      UNROLLED (int k = 0; k < 4; ++k) taps[k] *= wet[r][k];
    });
    const vec scale = 1 / total.value;
    const vec value = (sum.value + own * load(field + block.home(), block.count)) * scale;
    return {value, (sum.along_x - value * total.along_x) * scale,
            (sum.along_y - value * total.along_y) * scale};
  }

  INLINE void scatter(real* target, vec pull) const {
    pull /= total.value;
    spread(target, READER {
      UNROLLED (int k = 0; k < 4; ++k) taps[k] = pull * y.value[r] * x.value[k] * wet[r][k];
    });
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

// Call `use` with the cheapest of Near, Far and Coastal that serves this block.
template <class Use>
INLINE void with_points(const Sizes& s, const Block& block, const real* dx, const real* wet,
                        Use use) {
  // Lanes past the end of the row stay on its last cell, so their addresses are valid too.
  const vec columns = real(block.i) + count_up(Lanes{}), last = splat(s.nx - 1);
  const Landing x(columns < last ? columns : last, load(dx, block.count), s.nx, s.periodic_x);
  const Landing y(splat(block.j), load(dx + s.cells(), block.count), s.ny, s.periodic_y);
  if (!any(x.reach() + y.reach() != 0) && !(wet && land_nearby(wet, block)))
    return use(Near{block, centred(x), centred(y)});

  std::int32_t corners[WIDTH];
  const ivec packed = y.first(s.ny) * std::int32_t(block.pitch) + x.first(s.nx);
  std::memcpy(corners, &packed, sizeof corners);
  const Far far{block, cubic(x), cubic(y), corners};
  if (wet) {
    Coastal coastal(far);
    if (coastal.find_land(wet, x, y)) return use(coastal);
  }
  use(far);
}
