// One translation unit, so that the compiler's headers are parsed once. It uses no torch headers,
// so it builds in seconds.

#include "balance.cpp"
#include "checks.cpp"
#include "compose.cpp"
#include "densities.cpp"
#include "faces.cpp"
#include "conserved.cpp"
#include "layers.cpp"
#include "shallow_water.cpp"
#include "sphere.cpp"
#include "stencil.cpp"
#include "sweep.cpp"
