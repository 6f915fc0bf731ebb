#include "jacobian.cpp"
#include "shore.cpp"
