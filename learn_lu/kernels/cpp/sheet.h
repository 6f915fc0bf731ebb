// One member's fields on a periodic or walled plane, with ghost cells, in a thread's own memory.
#pragma once

#include "lanes.h"

struct Box {
  index_t batch, channels, ny, nx, periodic_y, periodic_x;
  index_t cells() const { return ny * nx; }
};

// Which channels change sign in the mirror of a wall across x and across y, one bit each.
struct Parity {
  unsigned odd_x = 0, odd_y = 0;
};

// The fourth-order centred derivative along one axis, from `at(o)`, the values o cells ahead.
struct Slope {
  real near, far;
  explicit Slope(real per_length) : near(per_length * 8 / 12), far(per_length / 12) {}

  template <class At>
  INLINE vec operator()(At at) const {
    return near * (at(1) - at(-1)) - far * (at(2) - at(-2));
  }
};

#define AHEAD [&](int o) __attribute__((always_inline))

// A vector of cells in a sheet, from which to read its channels and its neighbours.
struct Cursor {
  const real* home;
  index_t line, pitch;
  INLINE vec operator()(int c, int i = 0, int j = 0) const {
    return load(home + j * pitch + c * line + i);
  }
};

// Stored as (row, channel, column). Lines start on a vector's boundary and can be read in whole
// vectors, and their length is no power of two, so they do not evict each other from the cache.
class Sheet {
 public:
  Sheet(const Box& box, index_t channels, Parity parity = {})
      : box(box), channels(channels), parity(parity),
        line((box.nx + 2 * WIDTH - 1) / WIDTH * WIDTH), pitch(channels * line),
        slots((box.ny + 2 * HALO) * pitch / WIDTH + 2) {}

  INLINE real* at(index_t j, index_t i = 0, index_t c = 0) const {
    return (real*)slots.data() + WIDTH + (j + HALO) * pitch + c * line + i;
  }

  INLINE Cursor cursor(index_t j, index_t i) const { return {opaque(at(j, i)), line, pitch}; }

  // Fill the ghosts that copy row j. No other row writes them, so threads can share out the rows.
  void finish(index_t j) {
    const index_t n = box.nx;
    for (index_t c = 0; c < channels; ++c) {
      real* f = at(j, 0, c);
      const real sign = parity.odd_x >> c & 1 ? -1 : 1;
      if (box.periodic_x)
        f[-2] = f[n - 2], f[-1] = f[n - 1], f[n] = f[0], f[n + 1] = f[1];
      else
        for (int k = 0; k < HALO; ++k) f[-1 - k] = sign * f[k], f[n + k] = sign * f[n - 1 - k];
    }
    if (j < HALO) copy_row(j, box.periodic_y ? j + box.ny : -1 - j);
    if (j >= box.ny - HALO) copy_row(j, box.periodic_y ? j - box.ny : 2 * box.ny - 1 - j);
  }

  void clear() { std::memset(slots.data(), 0, slots.size() * sizeof(Slot)); }

  // The transpose of `finish` for even channels: add each ghost to the cell that it copies.
  void collect() {
    const auto source = [](index_t ghost, index_t n, bool periodic) {
      return periodic ? (ghost + n) % n : ghost < 0 ? -1 - ghost : 2 * n - 1 - ghost;
    };
    const index_t ny = box.ny, nx = box.nx;
    for (index_t c = 0; c < channels; ++c) {
      for (const index_t j : {index_t(-2), index_t(-1), ny, ny + 1}) {
        real* to = at(source(j, ny, box.periodic_y), -HALO, c);
        along(nx + 2 * HALO, CELLS { add(to + i, load(at(j, i - HALO, c), count), count); });
      }
      for (const index_t i : {index_t(-2), index_t(-1), nx, nx + 1})
        for (index_t j = 0, to = source(i, nx, box.periodic_x); j < ny; ++j)
          *at(j, to, c) += *at(j, i, c);
    }
  }

  // `member` is (channel, y, x), here and below.
  void read(const real* member) {
    for (index_t j = 0; j < box.ny; ++j) {
      for (index_t c = 0; c < channels; ++c)
        copy(member + c * box.cells() + j * box.nx, at(j, 0, c), box.nx);
      finish(j);
    }
  }

  void write(real* member) const {
    for (index_t c = 0; c < channels; ++c)
      for (index_t j = 0; j < box.ny; ++j)
        copy(at(j, 0, c), member + c * box.cells() + j * box.nx, box.nx);
  }

 private:
  INLINE static void copy(const real* from, real* to, index_t cells, real sign = 1) {
    index_t i = 0;
    for (; i + WIDTH <= cells; i += WIDTH) store(to + i, sign * load(from + i));
    for (; i < cells; ++i) to[i] = sign * from[i];
  }

  void copy_row(index_t j, index_t ghost) {
    for (index_t c = 0; c < channels; ++c) {
      const real sign = !box.periodic_y && parity.odd_y >> c & 1 ? -1 : 1;
      copy(at(j, -HALO, c), at(ghost, -HALO, c), box.nx + 2 * HALO, sign);
    }
  }

  Box box;
  index_t channels;
  Parity parity;
  index_t line, pitch;
  Scratch slots;
};
