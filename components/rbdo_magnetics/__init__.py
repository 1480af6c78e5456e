"""Electromagnetic devices as OpenMDAO models."""
