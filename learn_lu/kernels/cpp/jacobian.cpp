// The Jacobian of a map, its transpose, and how far the map distorts.

#include <cmath>

#include "padding.h"
#include "sphere.h"

namespace jacobian {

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

// One member at a time.
class Operator {
 public:
  explicit Operator(const Slopes& s)
      : s(s), shape{s.ghosts[0], s.ny, s.nx}, padded(2 * shape.size()), slopes(4 * s.nx) {}

  // The largest |∇d|², and the least det F and trace F. Only the first hands on a NaN.
  void measure(const real* d, real* out) {
    pad(d);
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

  // `out` is (p, q, y, x).
  void forward(const real* d, real* out) {
    pad(d);
    for (index_t j = 0; j < s.ny; ++j) {
      differentiate(d, j);
      for (int n = 0; n < 4; ++n)
        std::copy_n(slopes.data() + n * s.nx, s.nx, out + (n * s.ny + j) * s.nx);
    }
  }

  void backward(const real* grad, real* out) {
    const index_t nx = s.nx, cells = s.ny * nx;
    std::vector<real> g(grad, grad + 4 * cells);
    for (index_t j = 0; j < s.ny; ++j) {
      if (!s.pole[j]) continue;
      for (int p = 0; p < 2; ++p) {
        real *east = &g[2 * p * cells + j * nx], *other = &g[(3 - 2 * p) * cells + j * nx];
        for (index_t i = 0; i < nx; ++i) east[i] *= s.wet[j * nx + i];
        for (index_t i = 0; i < nx; ++i)
          east[cells + i] -= around(east, i) * s.pole[j], other[i] += p ? -east[i] : east[i];
        std::fill_n(east, nx, 0);
      }
    }
    for (int p = 0; p < 2; ++p) {
      std::fill_n(padded.data(), shape.size(), 0);
      for (int q = 0; q < 2; ++q)
        shape.difference_backward(&g[(2 * p + q) * cells], s.weights[p][q], q ? shape.pitch() : 1,
                                  padded.data());
      real *to = out + p * cells, sign = p ? -1 : 1;
      Padding{s.ghosts[p], s.ny, nx}.collect(padded.data(), to);
      for (int q = 0; s.curvature && q < 2; ++q) {
        const real *curvature = s.curvature + q * cells, *other = &g[(2 - 2 * p + q) * cells];
        along(cells, CELLS {
          add(to + i, sign * load(curvature + i, count) * load(other + i, count), count);
        });
      }
    }
  }

 private:
  void pad(const real* d) {
    for (int p = 0; p < 2; ++p)
      Padding{s.ghosts[p], s.ny, s.nx}.pad(d + p * s.ny * s.nx, padded.data() + p * shape.size());
  }

  // The centred change per cell of a periodic row.
  real around(const real* row, index_t i) const {
    const index_t n = s.nx;
    const auto at = [&](int o) { return row[i + o + (i + o < 0 ? n : i + o < n ? 0 : -n)]; };
    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / 12;
  }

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
        slopes[2 * p * nx + i] =
            (around(north, i) * s.pole[j] + (p ? -other : other)) * s.wet[j * nx + i];
      }
  }

  const Slopes s;
  const Padding shape;
  std::vector<real> padded, slopes;
};

enum Task { FORWARD, BACKWARD, MEASURE };

extern "C" void jacobian(const real* in, real* out, const Slopes* slopes, index_t task,
                         index_t batch, index_t threads) {
  const index_t cells = slopes->ny * slopes->nx;
#pragma omp parallel num_threads(std::max<index_t>(1, std::min(threads, batch)))
  {
    Operator of(*slopes);
#pragma omp for
    for (index_t b = 0; b < batch; ++b) {
      if (task == FORWARD) of.forward(in + b * 2 * cells, out + b * 4 * cells);
      if (task == BACKWARD) of.backward(in + b * 4 * cells, out + b * 2 * cells);
      if (task == MEASURE) of.measure(in + b * 2 * cells, out + b * 3);
    }
  }
}

}  // namespace jacobian
