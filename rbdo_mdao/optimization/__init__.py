"""The outer loop: its stages, its drivers, and the check of an optimum."""
