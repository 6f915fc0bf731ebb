// `Grid.pad` and `Map.compose`, with their gradients, on any grid of two dimensions.

#include "padding.h"
#include "points.h"

namespace compose {

struct Tables {
  // Of the fields, and of their differences along x and along y.
  const Ghost* ghosts[3];
  const real* weights[2];
  // Padded and not. Either may be null, for ones.
  const real *wet, *offshore;
  index_t ny, nx, periodic_y, periodic_x;
  double near, far;
};

// One member at a time. Its planes are the padded fields, and then their two differences.
class Composer {
 public:
  Composer(const Tables& t, index_t channels, bool backward)
      : t(t), shape{t.ghosts[0], t.ny, t.nx}, channels(channels), cells(t.ny * t.nx),
        size(shape.size()), planes(3 * channels * size),
        grads(backward ? planes.size() + cells : 0), values(2 * channels), pulls(2 * channels),
        near(channels), far(channels), grad(channels) {}

  // `offsets` and `landing` are (axis, y, x). A `repeated` map only interpolates.
  void forward(const real* fields, const real* offsets, const real* landing, bool repeated,
               real* out) {
    prepare(fields);
    for (index_t j = 0; j < t.ny; ++j)
      along(t.nx, CELLS {
        const Step s(*this, offsets, repeated, j, i, count);
        if (s.uses_far)
          read_at(source(0, 1), s.block, s.read(landing), s.read(landing + cells), far.data());
        if (s.uses_near) {
          start_near(s);
          for (const real at : GAUSS) {
            read_at(source(1, 2), s.block, at * s.dx, at * s.dy, values.data());
            extend_near(s);
          }
        }
        for (index_t c = 0; c < channels; ++c) {
          const vec a = s.uses_far ? far[c].value : near[c].value;
          const vec b = s.uses_near ? near[c].value : a;
          const vec blend =
              s.share < real(0.5) ? a + s.share * (b - a) : b - (1 - s.share) * (b - a);
          store(out + c * cells + s.cell, blend, count);
        }
      });
  }

  // `grad_fields` may be null, which spares the scatter.
  void backward(const real* fields, const real* offsets, const real* landing, bool repeated,
                const real* grad_out, real* grad_fields, real* grad_offsets, real* grad_landing) {
    prepare(fields);
    real* of_fields = grad_fields ? grads.data() : nullptr;
    if (grad_fields) std::fill(grads.begin(), grads.end(), 0);
    for (index_t j = 0; j < t.ny; ++j)
      along(t.nx, CELLS {
        const Step s(*this, offsets, repeated, j, i, count);
        for (index_t c = 0; c < channels; ++c) grad[c].value = s.read(grad_out + c * cells);
        Pair of_landing = {}, of_offsets = {};
        if (s.uses_far) {
          for (index_t c = 0; c < channels; ++c) pulls[c].value = (1 - s.share) * grad[c].value;
          of_landing = read_backward(source(0, 1), s.block, s.read(landing),
                                     s.read(landing + cells), far.data(), pulls.data(), of_fields);
        }
        if (s.uses_near) of_offsets = near_backward(s, of_fields);
        store(grad_offsets + s.cell, of_offsets.x, count);
        store(grad_offsets + cells + s.cell, of_offsets.y, count);
        store(grad_landing + s.cell, of_landing.x, count);
        store(grad_landing + cells + s.cell, of_landing.y, count);
      });
    if (grad_fields) prepare_backward(grad_fields);
  }

 private:
  // A vector of cells, and the share that the path integral has there.
  struct Step {
    Block block;
    index_t cell;
    vec dx, dy, allowed;
    Ease x, y;
    vec share;
    bool uses_near, uses_far;

    INLINE Step(const Composer& c, const real* offsets, bool repeated, index_t j, index_t i,
                int count)
        : block{j, i, c.shape.pitch(), count}, cell(j * c.t.nx + i),
          dx(clamp(read(offsets), c.t.far)), dy(clamp(read(offsets + c.cells), c.t.far)),
          allowed(repeated ? vec{} : c.t.offshore ? read(c.t.offshore) : splat(1)),
          x(dx, c.t.near, c.t.far), y(dy, c.t.near, c.t.far),
          // The last term hands on a NaN.
          share(allowed * x.value * y.value + 0 * (dx + dy)),
          uses_near(any(only(count, share, 0) != 0)), uses_far(any(only(count, share, 1) != 1)) {}

    INLINE vec read(const real* plane) const { return load(plane + cell, block.count); }
    INLINE static vec clamp(vec value, real most) {
      return smaller(splat(most), larger(splat(-most), value));
    }
  };

  Padding padding(int part) const { return {t.ghosts[part], t.ny, t.nx}; }
  index_t plane(int part, index_t c) const { return (part * channels + c) * size; }

  Source source(int part, int parts) const {
    return {planes.data() + plane(part, 0), t.wet, parts * channels, size, t.ny, t.nx,
            bool(t.periodic_y), bool(t.periodic_x)};
  }

  __attribute__((noinline)) void prepare(const real* fields) {
    const Padding p = shape;
    for (index_t c = 0; c < channels; ++c) {
      real* padded = planes.data() + plane(0, c);
      p.pad(fields + c * cells, padded);
      for (int axis = 0; axis < 2; ++axis) {
        real* slope = planes.data() + plane(1 + axis, c);
        const real* weights = t.weights[axis];
        const index_t step = axis ? p.pitch() : 1;
        for (index_t j = 0; j < p.ny; ++j)
          along(p.nx, CELLS {
            store(slope + p.row(j) + i, p.difference(padded, weights, step, j, i, count), count);
          });
        padding(1 + axis).fill_ghosts(slope);
      }
    }
  }

  void prepare_backward(real* grad_fields) {
    real* of_slope = grads.data() + planes.size();
    for (index_t c = 0; c < channels; ++c) {
      real* padded = grads.data() + plane(0, c);
      for (int axis = 0; axis < 2; ++axis) {
        padding(1 + axis).collect(grads.data() + plane(1 + axis, c), of_slope);
        shape.difference_backward(of_slope, t.weights[axis], axis ? shape.pitch() : 1, padded);
      }
      shape.collect(padded, grad_fields + c * cells);
    }
  }

  INLINE void start_near(const Step& s) {
    for (index_t c = 0; c < channels; ++c)
      near[c].value = load(planes.data() + plane(0, c) + s.block.home(), s.block.count);
  }

  INLINE void extend_near(const Step& s) {
    for (index_t c = 0; c < channels; ++c)
      near[c].value += (values[c].value * s.dx + values[channels + c].value * s.dy) / 2;
  }

  // Where `clamp` holds an offset back, the share is zero and so is its slope.
  INLINE Pair near_backward(const Step& s, real* of_fields) {
    for (index_t c = 0; c < channels; ++c) {
      const vec own = s.share * grad[c].value;
      pulls[c].value = own * s.dx / 2, pulls[channels + c].value = own * s.dy / 2;
      if (of_fields) add(of_fields + plane(0, c) + s.block.home(), own, s.block.count);
    }
    start_near(s);
    Pair sum = {};
    for (const real at : GAUSS) {
      const Pair pull = read_backward(source(1, 2), s.block, at * s.dx, at * s.dy, values.data(),
                                      pulls.data(), of_fields ? of_fields + plane(1, 0) : nullptr);
      sum.x += at * pull.x, sum.y += at * pull.y;
      extend_near(s);
      for (index_t c = 0; c < channels; ++c) {
        const vec half = s.share * grad[c].value / 2;
        sum.x += half * values[c].value, sum.y += half * values[channels + c].value;
      }
    }
    vec of_share = {};
    for (index_t c = 0; s.uses_far && c < channels; ++c)
      of_share += s.allowed * grad[c].value * (near[c].value - far[c].value);
    return {sum.x + of_share * s.x.slope * s.y.value, sum.y + of_share * s.x.value * s.y.slope};
  }

  const Tables t;
  const Padding shape;
  const index_t channels, cells, size;
  std::vector<real> planes, grads;
  Scratch values, pulls, near, far, grad;
};

// `repeated` is (batch,) or null. Given `grad`, `out` receives the gradient of the fields.
extern "C" void compose(const real* fields, const real* offsets, const real* landing,
                        const bool* repeated, const real* grad, real* out, real* grad_offsets,
                        real* grad_landing, const Tables* tables, index_t batch, index_t channels,
                        index_t threads) {
  const index_t cells = tables->ny * tables->nx;
#pragma omp parallel num_threads(std::max<index_t>(1, std::min(threads, batch)))
  {
    Composer composer(*tables, channels, grad && out);
#pragma omp for schedule(dynamic)
    for (index_t b = 0; b < batch; ++b) {
      const index_t member = b * channels * cells, map = b * 2 * cells;
      const bool again = repeated && repeated[b];
      if (grad)
        composer.backward(fields + member, offsets + map, landing + map, again, grad + member,
                          out ? out + member : nullptr, grad_offsets + map, grad_landing + map);
      else
        composer.forward(fields + member, offsets + map, landing + map, again, out + member);
    }
  }
}

extern "C" void pad(const real* in, real* out, const Ghost* ghosts, index_t planes, index_t ny,
                    index_t nx, index_t transposed, index_t threads) {
  const Padding padding{ghosts, ny, nx};
#pragma omp parallel for num_threads(threads) if (planes * ny * nx > 32768)
  for (index_t p = 0; p < planes; ++p)
    if (transposed)
      padding.collect(in + p * padding.size(), out + p * ny * nx);
    else
      padding.pad(in + p * ny * nx, out + p * padding.size());
}

}  // namespace compose
