"""Gaussian-process regression of one output, and of where it is defined."""
