"""Outer loops, and the assessment and verification of the designs that they find."""
