"""Scores of ensembles."""
