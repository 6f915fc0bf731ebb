"""Gradient descent, with its optimiser, its checkpoints and its processes."""
