"""Axisymmetric magnetostatics by finite elements, with design sensitivities."""
