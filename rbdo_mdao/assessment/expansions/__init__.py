"""Sensitivity-assisted Monte Carlo at the design points, for smooth models of any size."""
