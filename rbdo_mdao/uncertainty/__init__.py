"""Distributions, correlation and the transform between x-space and u-space."""
