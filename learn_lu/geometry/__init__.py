"""Grids, tensor types, the Lie derivative and the pullback."""
