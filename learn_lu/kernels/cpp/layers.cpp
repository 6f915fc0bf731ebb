// The layers of kernels/layers.py and their gradients. Each thread takes whole members, a few
// hundred cells at a time, so that the wide fields inside a layer never leave the cache.

#include <algorithm>

#include "rows.h"

namespace layers {

constexpr index_t SPAN = 8 * STRIP;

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

struct Stack {
  index_t batch, width, ny, nx, blocks, ghosts, largest_gate;
};

// Nine taps, then the bias.
constexpr int TAPS = 10;

// A plane with a ring of ghost cells is one long row, in which neighbours are 1 and `pitch` apart.
class Blocks {
 public:
  // `links` is (2, ghost): each ghost cell, and the cell that it copies.
  Blocks(const Stack& s, const real* expand, const real* taps, const real* project,
         const index_t* links)
      : s(s), w(s.width), pitch(s.nx + 2), size((s.ny + 2) * pitch),
        reach(rounded_up(pitch + 1, WIDTH)), tile(std::max(SPAN, rounded_up(4 * reach, STRIP))),
        length(size + reach + STRIP), taps(taps), links(links),
        wide(2 * w, tile + 2 * reach), gated(w, tile) {
    for (index_t k = 0; k < s.blocks; ++k) {
      expanding.emplace_back(expand + k * 2 * w * w, 2 * w, w);
      projecting.emplace_back(project + k * w * w, w, w);
    }
  }

  Rows plane(index_t rows) const { return Rows(rows, length, reach); }

  void read(const real* member, View h) const {
    for (index_t c = 0; c < w; ++c)
      for (index_t j = 0; j < s.ny; ++j)
        copy(member + (c * s.ny + j) * s.nx, h[c] + (j + 1) * pitch + 1);
  }

  void write(View h, real* member) const {
    for (index_t c = 0; c < w; ++c)
      for (index_t j = 0; j < s.ny; ++j)
        copy(h[c] + (j + 1) * pitch + 1, member + (c * s.ny + j) * s.nx);
  }

  // Also clears the margins, where a block leaves values that belong to no cell.
  void fill_ghosts(View h) const {
    const index_t ghosts = s.ghosts, *to = links, *from = links + ghosts;
    for (index_t c = 0; c < w; ++c) {
      real* row = h[c];
      for (index_t g = 0; g < ghosts; ++g) row[to[g]] = row[from[g]];
      std::memset(row - reach, 0, reach * sizeof(real));
      std::memset(row + size, 0, STRIP * sizeof(real));
    }
  }

  // In place: the result trails what is read by `reach` cells.
  void advance(index_t k, View h) {
    for (index_t start = 0; start < size + reach; start += tile) {
      const index_t cells = std::min(tile, rounded_up(size + reach - start, STRIP));
      expanding[k].mix<false>(h + start, wide + 2 * reach, cells);
      gate(k, wide + reach, gated, cells);
      projecting[k].mix<true>(gated, h + (start - reach), cells);
      for (index_t c = 0; c < 2 * w; ++c) std::copy_n(wide[c] + tile, 2 * reach, wide[c]);
    }
  }

 protected:
  INLINE void copy(const real* from, real* to) const {
    std::memcpy(to, from, s.nx * sizeof(real));
  }

  // Call `use(i, value)` with the stencil of one row, or with its adjoint if SIGN is negative.
  template <int SIGN, class Use>
  INLINE void convolve(const real* weights, const real* row, index_t cells, Use use) const {
    vec t[9];
    UNROLLED (int q = 0; q < 9; ++q) t[q] = splat(weights[q]);
    const vec bias = splat(SIGN > 0 ? weights[9] : 0);
    const real* rows[3] = {row - SIGN * pitch, row, row + SIGN * pitch};
    for (index_t i = 0; i < cells; i += WIDTH) {
      // Three short chains of sums overlap, where one of nine would wait for itself.
      vec sum[3] = {bias, -vec{}, -vec{}};
      UNROLLED (int q = 0; q < 9; ++q)
        sum[q / 3] += t[q] * load(rows[q / 3] + i + SIGN * (q % 3 - 1));
      use(i, sum[0] + sum[1] + sum[2]);
    }
  }

  const real* taps_of(index_t k, index_t c) const { return taps + (k * 2 * w + c) * TAPS; }

  void gate(index_t k, View from, View to, index_t cells) const {
    const real bound = s.largest_gate;
    for (index_t c = 0; c < w; ++c) {
      real* g = to[c];
      convolve<1>(taps_of(k, w + c), from[w + c], cells,
                  [=](index_t i, vec y) { store(g + i, clamped(y, bound)); });
      convolve<1>(taps_of(k, c), from[c], cells,
                  [=](index_t i, vec y) { store(g + i, y * load(g + i)); });
    }
  }

  const Stack s;
  const index_t w, pitch, size, reach, tile, length;
  const real* taps;
  const index_t* links;
  std::vector<Matrix> expanding, projecting;
  Rows wide, gated;
};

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
                             index_t threads) {
  const index_t values = s->width * s->ny * s->nx;
#pragma omp parallel num_threads(threads) if (s->batch > 1)
  {
    Blocks blocks(*s, expand, taps, project, links);
    const Rows h = blocks.plane(s->width);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < s->batch; ++n) {
      blocks.read(hidden + n * values, h);
      for (index_t k = 0; k < s->blocks; ++k) blocks.fill_ghosts(h), blocks.advance(k, h);
      blocks.write(h, out + n * values);
    }
  }
}

// Call `use(in_tile, in_plane, length)` for each piece of a row among these unpadded cells.
template <class Use>
INLINE void pieces(index_t start, index_t cells, index_t nx, Use use) {
  for (index_t done = 0; done < cells;) {
    const index_t j = (start + done) / nx, i = (start + done) % nx;
    const index_t length = std::min(nx - i, cells - done);
    use(done, (j + 1) * (nx + 2) + i + 1, length);
    done += length;
  }
}

// `Stage` with no gradient. `hidden` is written if the stage is `fresh`, and else read.
extern "C" void stage(const real* scaling, const real* stem, const real* expand, const real* taps,
                      const real* project, const real* head, const Channel* from,
                      const index_t* links, real* hidden, real* out, const Stack* s,
                      index_t inputs, index_t outputs, index_t largest, index_t fresh,
                      index_t threads) {
  const index_t w = s->width, nx = s->nx;
  const Dense d{s->batch, s->ny * nx, inputs, w};
  const Matrix first(stem, w, inputs + 1), last(head, outputs, w + 1);
  const real bound = largest;
#pragma omp parallel num_threads(threads) if (d.batch > 1)
  {
    Blocks blocks(*s, expand, taps, project, links);
    const Rows h = blocks.plane(w), x(inputs + 1, SPAN), y(std::max(w, outputs), SPAN);
    const Rows bounded(w + 1, SPAN + WIDTH);
    std::fill_n(x[inputs], SPAN, 1), std::fill_n(bounded[w], SPAN, 1);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < d.batch; ++n) {
      real* own = hidden + n * w * d.cells;
      for (index_t start = 0; start < d.cells; start += SPAN) {
        const index_t cells = std::min(SPAN, d.cells - start);
        read_scaled(from, scaling, d, n, start, cells, x);
        first.mix<false>(x, y, cells);
        pieces(start, cells, nx, [&](index_t in_tile, index_t in_plane, index_t length) {
          for (index_t c = 0; c < w; ++c) {
            const real *value = y[c] + in_tile, *earlier = own + c * d.cells + start + in_tile;
            real* to = h[c] + in_plane;
            if (fresh) std::memcpy(to, value, length * sizeof(real));
            else along(length, CELLS {
              __builtin_prefetch(earlier + i + SPAN, 0, 2);
              store(to + i, load(value + i, count) + load(earlier + i, count), count);
            });
          }
        });
      }
      for (index_t k = 0; k < s->blocks; ++k) blocks.fill_ghosts(h), blocks.advance(k, h);
      if (fresh) blocks.write(h, own);
      for (index_t start = 0; start < d.cells; start += SPAN) {
        const index_t cells = std::min(SPAN, d.cells - start);
        pieces(start, cells, nx, [&](index_t in_tile, index_t in_plane, index_t length) {
          for (index_t c = 0; c < w; ++c) {
            const real* value = h[c] + in_plane;
            real* to = bounded[c] + in_tile;
            for (index_t i = 0; i < length; i += WIDTH) store(to + i, clamped(load(value + i), bound));
          }
        });
        last.mix<false>(bounded, y, cells);
        for (index_t o = 0; o < outputs; ++o)
          std::copy_n(y[o], cells, out + (n * outputs + o) * d.cells + start);
      }
    }
  }
}

// The weights' gradients are for each member.
extern "C" void gated_blocks_backward(const real* hidden, const real* expand, const real* taps,
                                      const real* project, const index_t* links, const real* grad,
                                      real* of_hidden, real* of_expand, real* of_taps,
                                      real* of_project, const Stack* s, index_t threads) {
  const index_t w = s->width, values = w * s->ny * s->nx;
#pragma omp parallel num_threads(threads) if (s->batch > 1)
  {
    Adjoint blocks(*s, expand, taps, project, links);
    const std::vector<Rows> h(s->blocks, blocks.plane(w));
    const Rows dh = blocks.plane(w);
#pragma omp for schedule(dynamic)
    for (index_t n = 0; n < s->batch; ++n) {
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
