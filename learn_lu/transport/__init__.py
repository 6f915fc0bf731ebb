"""Estimators of the map T with T*forecast = truth."""
