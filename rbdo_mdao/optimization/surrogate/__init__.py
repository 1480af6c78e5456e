"""Optimizing on a surrogate that learns where the optimum depends on it."""
