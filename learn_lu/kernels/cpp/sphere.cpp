// The formulas of sphere.h over a batch, and their gradients.

#include "sphere.h"

namespace sphere {

// `rows` is (y,), and the arrays are (batch, component, y, x). Given `grad`, `out` and `other`
// receive the gradients of `first` and of `second`.
struct Job {
  const real *first, *second, *grad;
  real *out, *other;
  const Row* rows;
  index_t ny, nx;
};

template <class Formula, bool BACKWARD>
void one_row(const Job job, index_t b, index_t j) {
  constexpr int FIRST = Formula::FIRST, SECOND = Formula::SECOND, OUT = Formula::OUT;
  constexpr int IN = FIRST + SECOND, N = BACKWARD ? IN : 0;
  const Row row = job.rows[j];
  along(job.nx, CELLS {
    const auto at = [&](int c, int of) { return ((b * of + c) * job.ny + j) * job.nx + i; };
    Dual<N> in[IN] = {}, out[OUT];
    UNROLLED (int n = 0; n < IN; ++n) {
      in[n].value =
          load(n < FIRST ? job.first + at(n, FIRST) : job.second + at(n - FIRST, SECOND), count);
      if constexpr (BACKWARD) in[n].slope[n].value = splat(1);
    }
    Formula::apply(row, in, out);
    if constexpr (!BACKWARD)
      UNROLLED (int c = 0; c < OUT; ++c) store(job.out + at(c, OUT), out[c].value, count);
    UNROLLED (int n = 0; n < N; ++n) {
      vec sum = {};
      UNROLLED (int c = 0; c < OUT; ++c)
        sum += load(job.grad + at(c, OUT), count) * out[c].slope[n].value;
      store(n < FIRST ? job.out + at(n, FIRST) : job.other + at(n - FIRST, SECOND), sum, count);
    }
  });
}

extern "C" void on_sphere(const real* first, const real* second, const real* grad, real* out,
                          real* other, const Row* rows, index_t formula, index_t batch, index_t ny,
                          index_t nx, index_t threads) {
  constexpr void (*FORMULAS[][2])(Job, index_t, index_t) = {
      {one_row<Offsets, false>, one_row<Offsets, true>},
      {one_row<Realign, false>, one_row<Realign, true>},
      {one_row<Deformation, false>, one_row<Deformation, true>}};
  const Job job{first, second, grad, out, other, rows, ny, nx};
#pragma omp parallel for num_threads(threads) if (batch * ny * nx > 4096)
  for (index_t n = 0; n < batch * ny; ++n) FORMULAS[formula][grad != nullptr](job, n / ny, n % ny);
}

}  // namespace sphere
