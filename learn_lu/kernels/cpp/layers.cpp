// The layers of kernels/layers.py and their gradients. Each thread takes whole members, a few
// hundred cells at a time, so that the wide fields inside a layer never leave the cache.

#include <algorithm>

#include "stage.h"

namespace layers {

struct Dense {
  index_t batch, cells, inputs, outputs;
};

// Where one channel of the first member lies, and how far apart the members are.
struct Channel {
  real* first;
  index_t stride;
};

// `scaling` is (3, input): the centre, the factor and the bound. A last row of ones meets the bias.
INLINE void read_scaled(const Channel* from, const real* scaling, const Dense& d, index_t member,
                        index_t start, index_t cells, View to) {
  for (index_t c = 0; c < d.inputs; ++c) {
    const real* row = from[c].first + member * from[c].stride + start;
    const real centre = scaling[c], factor = scaling[d.inputs + c];
    const real bound = scaling[2 * d.inputs + c];
    real* into = to[c];
    along(cells, CELLS {
      __builtin_prefetch(row + i + SPAN, 0, 2);
      const vec value = count == WIDTH ? load(row + i) : load(row + i, count);
      store(into + i, clamped((value - centre) * factor, bound));
    });
  }
}

extern "C" void pointwise(const real* weights, const Channel* from, const real* scaling, real* out,
                          const Dense* sizes, index_t threads) {
  const Dense d = *sizes;
  const Matrix matrix(weights, d.outputs, d.inputs + 1);
#pragma omp parallel num_threads(threads) if (d.batch > 1)
  {
    Rows x(d.inputs + 1, SPAN), y(d.outputs, SPAN);
    std::fill_n(x[d.inputs], SPAN, 1);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < d.batch; ++n)
      for (index_t start = 0; start < d.cells; start += SPAN) {
        const index_t cells = std::min(SPAN, d.cells - start);
        read_scaled(from, scaling, d, n, start, cells, x);
        matrix.mix<false>(x, y, cells);
        for (index_t o = 0; o < d.outputs; ++o)
          std::copy_n(y[o], cells, out + (n * d.outputs + o) * d.cells + start);
      }
  }
}

// `of_inputs` is (batch, input, cell) or null, and `of_weights` is (batch, output, input + 1).
extern "C" void pointwise_backward(const real* weights, const Channel* from, const real* scaling,
                                   const real* grad, real* of_inputs, real* of_weights,
                                   const Dense* sizes, index_t threads) {
  const Dense d = *sizes;
  const Matrix back(weights, d.inputs + 1, d.outputs, true);
#pragma omp parallel num_threads(threads) if (d.batch > 1)
  {
    Rows x(d.inputs + 1, SPAN), dx(d.inputs + 1, SPAN), dy(d.outputs, SPAN);
    Products products(d.outputs, d.inputs + 1);
    std::fill_n(x[d.inputs], SPAN, 1);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < d.batch; ++n) {
      for (index_t start = 0; start < d.cells; start += SPAN) {
        const index_t cells = std::min(SPAN, d.cells - start);
        read_scaled(from, scaling, d, n, start, cells, x);
        for (index_t o = 0; o < d.outputs; ++o) {
          const real* row = grad + (n * d.outputs + o) * d.cells + start;
          along(cells, CELLS { store(dy[o] + i, load(row + i, count)); });
        }
        products.add(dy, x, cells);
        if (!of_inputs) continue;
        back.mix<false>(dy, dx, cells);
        for (index_t c = 0; c < d.inputs; ++c) {
          const real factor = scaling[d.inputs + c], bound = scaling[2 * d.inputs + c];
          const real *value = x[c], *slope = dx[c];
          real* to = of_inputs + (n * d.inputs + c) * d.cells + start;
          along(cells, CELLS {
            const vec passed = factor * load(slope + i);
            store(to + i, magnitude(load(value + i)) < bound ? passed : vec{}, count);
          });
        }
      }
      products.flush(of_weights + n * d.outputs * (d.inputs + 1));
    }
  }
}

class Adjoint : public Blocks {
 public:
  Adjoint(const Stack& s, const real* expand, const real* taps, const real* project,
          const index_t* links)
      : Blocks(s, expand, taps, project, links), z(plane(2 * w)), dy(plane(2 * w)), dg(w, tile),
        of_expand(2 * w, w), of_taps(2 * w, TAPS), of_project(w, w) {
    for (index_t k = 0; k < s.blocks; ++k) {
      unexpanding.emplace_back(expand + k * 2 * w * w, w, 2 * w, true);
      unprojecting.emplace_back(project + k * w * w, w, w, true);
    }
  }

  void duplicate(View from, View to) const {
    for (index_t c = 0; c < w; ++c) std::copy_n(from[c], size, to[c]);
  }

  // `dh` turns from the gradient of the block's result to that of its input `h`. It is zero in the
  // ghost cells before and after.
  void retreat(index_t k, View h, View dh, real* expand, real* taps, real* project) {
    const index_t cells = rounded_up(size, STRIP);
    expanding[k].mix<false>(h, z, cells);
    for (index_t start = 0; start < cells; start += tile)
      through_gate(k, start, std::min(tile, cells - start), dh + start);
    for (index_t start = 0; start < cells; start += tile) {
      const index_t count = std::min(tile, cells - start);
      for (index_t c = 0; c < 2 * w; ++c) {
        real* dz = wide[c];
        convolve<-1>(taps_of(k, c), dy[c] + start, count,
                     [=](index_t i, vec value) { store(dz + i, value); });
      }
      of_expand.add(wide, h + start, count);
      unexpanding[k].mix<true>(wide, dh + start, count);
    }
    for (index_t c = 0; c < w; ++c)
      for (index_t g = 0; g < s.ghosts; ++g)
        dh[c][links[s.ghosts + g]] += std::exchange(dh[c][links[g]], 0);
    of_expand.flush(expand), of_taps.flush(taps), of_project.flush(project);
  }

 private:
  void through_gate(index_t k, index_t start, index_t cells, View dh) {
    const real bound = s.largest_gate;
    unprojecting[k].mix<false>(dh, dg, cells);
    for (index_t c = 0; c < w; ++c) {
      real *g = gated[c], *d = dg[c], *of_value = dy[c] + start, *of_gate = dy[w + c] + start;
      convolve<1>(taps_of(k, w + c), z[w + c] + start, cells,
                  [=](index_t i, vec y) { store(g + i, clamped(y, bound)); });
      convolve<1>(taps_of(k, c), z[c] + start, cells, [=](index_t i, vec y) {
        const vec gate = load(g + i), grad = load(d + i);
        store(of_value + i, grad * gate);
        store(of_gate + i, magnitude(gate) < bound ? grad * y : vec{});
        store(g + i, y * gate);
      });
    }
    of_project.add(dh, gated, cells);
    for (index_t c = 0; c < 2 * w; ++c) {
      const real *row = z[c] + start, *grad = dy[c] + start;
      vec sum[TAPS] = {};
      for (index_t i = 0; i < cells; i += WIDTH) {
        const vec g = load(grad + i);
        UNROLLED (int q = 0; q < 9; ++q)
          sum[q] += g * load(row + i + (q / 3 - 1) * pitch + q % 3 - 1);
        sum[9] += g;
      }
      UNROLLED (int q = 0; q < TAPS; ++q) of_taps(c, q) += sum[q];
    }
  }

  Rows z, dy, dg;
  Products of_expand, of_taps, of_project;
  std::vector<Matrix> unexpanding, unprojecting;
};

extern "C" void gated_blocks(const real* hidden, const real* expand, const real* taps,
                             const real* project, const index_t* links, real* out, const Stack* s,
                             index_t batch, index_t threads) {
  const index_t values = s->width * s->ny * s->nx;
#pragma omp parallel num_threads(threads) if (batch > 1)
  {
    Blocks blocks(*s, expand, taps, project, links);
    const Rows h = blocks.plane(s->width);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < batch; ++n) {
      blocks.read(hidden + n * values, h);
      for (index_t k = 0; k < s->blocks; ++k) blocks.fill_ghosts(h), blocks.advance(k, h);
      blocks.write(h, out + n * values);
    }
  }
}

// `Stage` with no gradient. `hidden` is written if the stage is `fresh`, and else read.
extern "C" void stage(real* out, real* hidden, const Channel* from, const StageWeights* weights,
                      index_t batch, index_t fresh, index_t threads) {
  const Stack& s = weights->stack;
  const index_t cells = s.ny * s.nx;
#pragma omp parallel num_threads(threads) if (batch > 1)
  {
    Stage stage(*weights);
    const Rows h = stage.plane(s.width);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < batch; ++n) {
      real* own = hidden + n * s.width * cells;
      if (!fresh) stage.read(own, h);
      stage.run(h, fresh, out + n * weights->outputs * cells, [&](const Piece& piece) {
        for (index_t c = 0; c < weights->inputs; ++c)
          piece.copy(c, from[c].first + n * from[c].stride);
      });
      if (fresh) stage.write(h, own);
    }
  }
}

// The weights' gradients are for each member.
extern "C" void gated_blocks_backward(const real* hidden, const real* expand, const real* taps,
                                      const real* project, const index_t* links, const real* grad,
                                      real* of_hidden, real* of_expand, real* of_taps,
                                      real* of_project, const Stack* s, index_t batch,
                                      index_t threads) {
  const index_t w = s->width, values = w * s->ny * s->nx;
#pragma omp parallel num_threads(threads) if (batch > 1)
  {
    Adjoint blocks(*s, expand, taps, project, links);
    const std::vector<Rows> h(s->blocks, blocks.plane(w));
    const Rows dh = blocks.plane(w);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < batch; ++n) {
      blocks.read(hidden + n * values, h[0]);
      blocks.fill_ghosts(h[0]);
      for (index_t k = 1; k < s->blocks; ++k)
        blocks.duplicate(h[k - 1], h[k]), blocks.advance(k - 1, h[k]), blocks.fill_ghosts(h[k]);
      blocks.read(grad + n * values, dh);
      for (index_t k = s->blocks - 1; k >= 0; --k) {
        const index_t at = (n * s->blocks + k) * w;
        blocks.retreat(k, h[k], dh, of_expand + at * 2 * w, of_taps + at * 2 * TAPS,
                       of_project + at * w);
      }
      blocks.write(dh, of_hidden + n * values);
    }
  }
}

}  // namespace layers
