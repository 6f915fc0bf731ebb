// One translation unit, so that the compiler's headers are parsed once. It uses no torch headers,
// so it builds in seconds.

#include "balance.cpp"
#include "compose.cpp"
#include "densities.cpp"
#include "draws.cpp"
#include "faces.cpp"
#include "jacobian.cpp"
#include "layers.cpp"
#include "legendre.cpp"
#include "modes.cpp"
#include "shallow_water.cpp"
#include "shore.cpp"
#include "sphere.cpp"
#include "stencil.cpp"
#include "sweep.cpp"
// These call those above.
#include "conserved.cpp"
#include "hybrid.cpp"
