// `mass_fixer` of geometry/pullback.py: scale down a basin's gains or its losses until they cancel.
#pragma once

#include "lanes.h"

// One density in one basin.
struct Balance {
  // `pull` is the sum of the result's gradient times `scaled_part`.
  double gained = 0, lost = 0, pull = 0;
  // By what share the gains exceed the losses.
  real excess = 0;

  void settle() { excess = gained == lost ? 0 : (gained - lost) / (gained > lost ? gained : lost); }

  // What the gradient loses through `excess`, per weight of a cell that gains and one that loses.
  struct Slopes {
    real gain, loss;
  };
  Slopes slopes() const {
    if (excess > 0) return {real(pull * lost / (gained * gained)), real(pull / gained)};
    if (excess < 0) return {real(pull / lost), real(pull * gained / (lost * lost))};
    return {0, 0};
  }
};

INLINE vec scaled_part(vec change, vec excess) {
  return larger(excess > 0 ? change : -change, vec{});
}

INLINE vec balanced(vec change, vec excess) {
  return change - excess * scaled_part(change, excess);
}

// As in torch, a change of zero counts both as a gain and as a loss.
INLINE vec balanced_backward(vec grad, vec change, vec excess, vec gain, vec loss) {
  const vec none = {};
  return grad - (change >= 0 ? larger(excess, none) * grad + gain : none) -
         (change <= 0 ? larger(-excess, none) * grad + loss : none);
}
