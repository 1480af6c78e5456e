"""Reliability methods, as functions of a limit state in standard normal space (u-space).

One sign convention holds throughout: safe is ``g >= 0``, and the reliability index is positive
when the origin is safe. NaN means that the model is undefined there, which is never safe.
"""
