// `Fourier.synthesise` and `Fourier.filtered` for one plane of a periodic box. A library's FFT
// would take the planes of all members from memory and back, where these stay in the cache.
#pragma once

#include <algorithm>
#include <cmath>

#include "rows.h"

namespace waves {

// One number from each of WIDTH neighbouring lines.
struct Complex {
  vec re, im;
  INLINE Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  INLINE Complex times(const real* z) const {
    return {re * z[0] - im * z[1], re * z[1] + im * z[0]};
  }
};

// Stockham's forward FFT, for a length with no prime factor above 5.
class Line {
 public:
  explicit Line(index_t n) : n(n), roots(2 * n), values(n + 4), spare(n + 4) {
    for (index_t k = 0; k < n; ++k)
      roots[2 * k] = std::cos(2 * M_PI * k / n), roots[2 * k + 1] = -std::sin(2 * M_PI * k / n);
  }

  INLINE Complex& operator[](index_t k) { return values[k]; }

  void transform() {
    index_t done = 1;
    while (n / done % 4 == 0) pass<4>(done);
    while (n / done % 2 == 0) pass<2>(done);
    while (n / done % 3 == 0) pass<3>(done);
    while (n / done % 5 == 0) pass<5>(done);
  }

  const index_t n;

 private:
  template <int RADIX>
  void pass(index_t& done) {
    const index_t step = done, part = n / RADIX;
    const Complex* from = values.data();
    Complex* to = spare.data();
    const real* turn = roots.data();
    for (index_t q = 0; q < part; q += step)
      for (index_t k = 0; k < step; ++k) {
        Complex a[RADIX], b[RADIX];
        UNROLLED (int r = 0; r < RADIX; ++r) a[r] = from[k + q + part * r];
        if constexpr (RADIX == 4) {
          const Complex sum = a[0] + a[2], gap = a[0] - a[2], even = a[1] + a[3], odd = a[1] - a[3];
          const Complex turned = {odd.im, -odd.re};
          b[0] = sum + even, b[1] = gap + turned, b[2] = sum - even, b[3] = gap - turned;
        } else {
          UNROLLED (int t = 0; t < RADIX; ++t) {
            b[t] = a[0];
            UNROLLED (int r = 1; r < RADIX; ++r)
              b[t] = b[t] + (t ? a[r].times(turn + 2 * part * (r * t % RADIX)) : a[r]);
          }
        }
        UNROLLED (int t = 0; t < RADIX; ++t)
          to[k + RADIX * q + step * t] = t && q ? b[t].times(turn + 2 * q * t) : b[t];
      }
    std::swap(values, spare), done *= RADIX;
  }

  std::vector<real> roots;
  std::vector<Complex> values, spare;
};

// An inverse transform has the real part of the forward one of the conjugate, so one kind serves.
class Plane {
 public:
  Plane(index_t ny, index_t nx)
      : half(2 * (nx / 2 + 1)), x(nx), y(ny), counts(half + WIDTH), re(sheet(ny, nx + 2)),
        im(sheet(ny, nx)), turned_re(sheet(nx, ny)), turned_im(sheet(nx, ny)) {
    for (index_t k = 0; 2 * k < half; ++k)
      counts[2 * k] = k == 0 || 2 * k == nx ? 1 : 2, counts[2 * k + 1] = -counts[2 * k];
  }

  // How many numbers the coefficients of a field have. They are (ky, kx, 2), as from a real FFT.
  index_t size() const { return y.n * half; }

  // The field with the coefficients that are the sum over the `parts` of factors x numbers.
  void synthesise(const real* numbers, const real* factors, index_t parts, real* out) {
    for (index_t j = 0; j < y.n; ++j)
      along(half, CELLS {
        vec sum = {};
        for (index_t at = j * half + i; at < parts * size(); at += size())
          sum += load(numbers + at, count) * load(factors + at, count);
        store(re[j] + i, sum * load(counts.data() + i));
      });
    for (index_t j = 0; j < y.n; j += WIDTH) {
      across(re, j, half, [&](index_t k, vec part) { (k % 2 ? x[k / 2].im : x[k / 2].re) = part; });
      for (index_t k = half / 2; k < x.n; ++k) x[k] = Complex{};
      finish_rows(j);
    }
    finish_columns(out);
  }

  // Gains on the coefficients, which depend on |k| alone, as `filter` takes them.
  Rows arranged(const real* gains) const {
    Rows table = sheet(x.n, y.n);
    for (index_t i = 0; i < x.n; ++i)
      for (index_t j = 0; j < y.n; ++j)
        table[i][j] = gains[j * half + 2 * std::min(i, x.n - i)] / (x.n * y.n);
    return table;
  }

  // G a + H b, which is the real part of (G - i H)(a + i b).
  void filter(const real* a, View of_a, const real* b, View of_b, real* out) {
    along(x.n, CELLS {
      for (index_t j = 0; j < y.n; ++j)
        y[j] = {load(a + j * x.n + i, count), load(b + j * x.n + i, count)};
      y.transform();
      for (index_t j = 0; j < y.n; ++j) store(re[j] + i, y[j].re), store(im[j] + i, y[j].im);
    });
    for (index_t j = 0; j < y.n; j += WIDTH) {
      read_across(re, im, j, x);
      x.transform();
      for (index_t i = 0; i < x.n; ++i) {
        const vec g = load(of_a[i] + j), h = load(of_b[i] + j);
        x[i] = {g * x[i].re + h * x[i].im, h * x[i].re - g * x[i].im};
      }
      finish_rows(j);
    }
    finish_columns(out);
  }

 private:
  static Rows sheet(index_t rows, index_t columns) {
    return Rows(rounded_up(rows, WIDTH), rounded_up(columns, WIDTH));
  }

  // Call `use(k, value)` with column k of the WIDTH rows from `first`, and with up to three more.
  template <class Use>
  INLINE static void across(View from, index_t first, index_t columns, Use use) {
    std::int32_t at[WIDTH];
    UNROLLED (int lane = 0; lane < WIDTH; ++lane) at[lane] = lane * from.stride;
    for (index_t k = 0; k < columns; k += 4) {
      vec block[4];
      UNROLLED (int r = 0; r < 4; ++r) block[r] = load_quads(from[first + r] + k, at);
      transpose(block);
      UNROLLED (int r = 0; r < 4; ++r) use(k + r, block[r]);
    }
  }

  static void read_across(View re, View im, index_t first, Line& line) {
    Complex* to = &line[0];
    across(re, first, line.n, [=](index_t k, vec value) { to[k].re = value; });
    across(im, first, line.n, [=](index_t k, vec value) { to[k].im = value; });
  }

  void finish_rows(index_t first) {
    x.transform();
    for (index_t i = 0; i < x.n; ++i)
      store(turned_re[i] + first, x[i].re), store(turned_im[i] + first, x[i].im);
  }

  void finish_columns(real* out) {
    along(x.n, CELLS {
      read_across(turned_re, turned_im, i, y);
      y.transform();
      for (index_t j = 0; j < y.n; ++j) store(out + j * x.n + i, y[j].re, count);
    });
  }

  const index_t half;
  Line x, y;
  // How often a coefficient stands in the whole spectrum, with the sign of its conjugate.
  std::vector<real> counts;
  const Rows re, im, turned_re, turned_im;
};

}  // namespace waves
