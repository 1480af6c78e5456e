"""Reliability-based design optimization on OpenMDAO."""
