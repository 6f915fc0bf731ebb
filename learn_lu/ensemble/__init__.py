"""Stepping the SPDE, and the perturbations that it is compared with."""
