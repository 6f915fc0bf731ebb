// One translation unit, so that the compiler's headers are parsed once. It uses no torch headers,
// so it builds in seconds.

#include "densities.cpp"
#include "shallow_water.cpp"
#include "stencil.cpp"
#include "sweep.cpp"
