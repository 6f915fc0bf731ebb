// What is asked of a map with no gradient: where its paths meet land, and how far it distorts.

#include <cmath>

#include "padding.h"
#include "sphere.h"

namespace checks {

// Tables are (y, x).
struct Shore {
  const index_t* labels;
  const real* stride;
  index_t ny, nx, periodic_y, periodic_x, steps;
};

INLINE index_t cell_at(index_t own, real offset, index_t size, bool periodic) {
  const index_t cell = own + index_t(std::nearbyint(std::clamp<real>(offset, -1e18, 1e18)));
  if (cell >= 0 && cell < size) return cell;
  return periodic ? (cell % size + size) % size : cell < 0 ? 0 : size - 1;
}

// `Coast._travelled`: the share of each path that lies before the first land.
extern "C" void travelled(const real* offsets, real* out, const Shore* shore, index_t batch,
                          index_t threads) {
  const Shore s = *shore;
  const index_t cells = s.ny * s.nx;
#pragma omp parallel for num_threads(threads) if (batch * cells > 8192)
  for (index_t n = 0; n < batch * s.ny; ++n)
    for (index_t b = n / s.ny, j = n % s.ny, i = 0; i < s.nx; ++i) {
      const index_t home = j * s.nx + i;
      real dx = offsets[2 * b * cells + home], dy = offsets[(2 * b + 1) * cells + home], done = 1;
      dx = std::isfinite(dx) ? dx : 0, dy = std::isfinite(dy) ? dy : 0;
      if (const real span = std::max(std::fabs(dx), std::fabs(dy)); span > real(0.5)) {
        done = 0;
        for (index_t step = 0, here = home; step < s.steps && done < 1; ++step) {
          const real ahead = std::min<real>(done + s.stride[here] / span, 1);
          here = cell_at(j, dy * ahead, s.ny, s.periodic_y) * s.nx +
                 cell_at(i, dx * ahead, s.nx, s.periodic_x);
          if (s.labels[here] != s.labels[home]) break;
          done = ahead;
        }
      }
      out[b * cells + home] = done;
    }
}

// What `Grid.jacobian` is made of.
struct Slopes {
  // Of each component, and of each component along each axis.
  const Ghost* ghosts[2];
  const real* weights[2][2];
  // (axis, y, x): how fast the axes turn. (y,): on a pole −sin φ / Δλ, and else 0. (y, x).
  const real *curvature, *pole, *wet;
  index_t ny, nx;
  // 0 on a plane.
  double per_radius;
};

class Gauge {
 public:
  explicit Gauge(const Slopes& s)
      : s(s), shape{s.ghosts[0], s.ny, s.nx}, padded(2 * shape.size()), slopes(4 * s.nx) {}

  // The largest |∇d|², and the least det F and trace F. Only the first hands on a NaN.
  void measure(const real* d, real* out) {
    for (int p = 0; p < 2; ++p)
      Padding{s.ghosts[p], s.ny, s.nx}.pad(d + p * s.ny * s.nx, padded.data() + p * shape.size());
    vec strain = {}, volume = splat(INFINITE), trace = volume;
    bool lost = false;
    for (index_t j = 0; j < s.ny; ++j) {
      differentiate(d, j);
      along(s.nx, CELLS {
        Dual<0> in[6], f[4];
        vec squared = {};
        UNROLLED (int n = 0; n < 4; ++n) {
          const vec slope = in[2 + n].value = load(slopes.data() + n * s.nx + i, count);
          squared += slope * slope, f[n].value = n % 3 ? slope : 1 + slope;
        }
        if (s.per_radius) {
          for (int p = 0; p < 2; ++p) in[p].value = load(d + (p * s.ny + j) * s.nx + i, count);
          sphere::Deformation::apply({real(s.per_radius)}, in, f);
        }
        strain = larger(squared, strain), lost |= any(squared != squared);
        const vec determinant = f[0].value * f[3].value - f[1].value * f[2].value;
        volume = smaller(only(count, determinant, INFINITE), volume);
        trace = smaller(only(count, f[0].value + f[3].value, INFINITE), trace);
      });
    }
    out[0] = lost ? NAN : largest(strain), out[1] = -largest(-volume), out[2] = -largest(-trace);
  }

 private:
  // Row j of ∇d, into `slopes` (p, q, x).
  void differentiate(const real* d, index_t j) {
    const Padding shape = this->shape;
    const index_t nx = s.nx, cells = s.ny * nx;
    for (int p = 0; p < 2; ++p)
      for (int q = 0; q < 2; ++q) {
        const real *own = padded.data() + p * shape.size(), *other = d + (1 - p) * cells + j * nx;
        const real* weights = s.weights[p][q];
        const real* curvature = s.curvature ? s.curvature + q * cells + j * nx : nullptr;
        real *to = slopes.data() + (2 * p + q) * nx, sign = p ? 1 : -1;
        along(nx, CELLS {
          vec slope = shape.difference(own, weights, q ? shape.pitch() : 1, j, i, count);
          if (curvature) slope += sign * load(curvature + i, count) * load(other + i, count);
          store(to + i, slope, count);
        });
      }
    if (!s.pole[j]) return;
    // L'Hôpital's rule, as in `Sphere._covariant`.
    for (int p = 0; p < 2; ++p)
      for (index_t i = 0; i < nx; ++i) {
        const real *north = slopes.data() + (2 * p + 1) * nx, other = slopes[(3 - 2 * p) * nx + i];
        const auto at = [&](int o) {
          return north[i + o < 0 ? i + o + nx : i + o < nx ? i + o : i + o - nx];
        };
        const real around = (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / 12 * s.pole[j];
        slopes[2 * p * nx + i] = (around + (p ? -other : other)) * s.wet[j * nx + i];
      }
  }

  const Slopes s;
  const Padding shape;
  std::vector<real> padded, slopes;
};

// `out` is (batch, 3).
extern "C" void distortion(const real* displacement, real* out, const Slopes* slopes, index_t batch,
                           index_t threads) {
#pragma omp parallel num_threads(std::max<index_t>(1, std::min(threads, batch)))
  {
    Gauge gauge(*slopes);
#pragma omp for
    for (index_t b = 0; b < batch; ++b)
      gauge.measure(displacement + b * 2 * slopes->ny * slopes->nx, out + 3 * b);
  }
}

}  // namespace checks
