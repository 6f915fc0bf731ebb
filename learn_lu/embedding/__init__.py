"""The C library through which a compiled model calls the perturbation."""
