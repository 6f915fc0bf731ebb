"""Deterministic dynamics, one a file. Each names its tensor types and its invariants."""
