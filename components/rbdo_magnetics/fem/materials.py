"""Permanent magnets and saturating iron."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import mu_0
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from rbdo_magnetics.fem.jet import Jet
from rbdo_mdao.arrays import Array

# A cubic rises throughout if its end slopes are under 3 times its chord's; this leaves room.
_STEEPEST = 2.5
# A table that stops short of saturation bends to the slope of vacuum within this much more B.
_BEND = 0.02


@dataclass(frozen=True)
class Magnet:
    """A linear magnet, magnetized along z; the remanence is in T."""

    remanence: float
    recoil_permeability: float = 1.0


class Iron:
    """Isotropic iron: H(B) is an odd, rising cubic spline through a table of H (A/m) and B (T).

    Its slope is continuous, and beyond the table it is that of vacuum.
    """

    def __init__(self, field_strength: Array, flux_density: Array) -> None:
        measured = flux_density > 0
        h, b = np.append(0.0, field_strength[measured]), np.append(0.0, flux_density[measured])
        chords = np.diff(h) / np.diff(b)
        slopes = PchipInterpolator(b, h)(b, 1)
        self.table_end = float(b[-1])
        self.saturates = bool(_STEEPEST * chords[-1] >= 1 / mu_0)
        slopes[-1] = 1 / mu_0 if self.saturates else max(slopes[-1], chords[-1])
        slopes[1:] = np.minimum(slopes[1:], _STEEPEST * chords)
        # No B^2 term in the first piece, so that H / B is smooth in B^2 at zero.
        slopes[0] = (3 * chords[0] - slopes[1]) / 2
        self._initial_reluctivity = slopes[0]
        self._initial_rise = (chords[0] - slopes[0]) / b[1] ** 2
        self._first_knot = b[1]

        for step in [b[-1]] if self.saturates else [_BEND * b[-1], b[-1]]:
            h = np.append(h, h[-1] + step * (slopes[-1] + 1 / mu_0) / 2)
            b, slopes = np.append(b, b[-1] + step), np.append(slopes, 1 / mu_0)
        self._curve = CubicHermiteSpline(b, h, slopes)
        self._curve.c[:2, -1] = 0.0  # exactly straight, however far it is followed

    def field_strength(self, flux_density: Array, derivative: int = 0) -> Array:
        """H(B) for B >= 0, or one of its derivatives."""
        return self._curve(flux_density, derivative)

    def reluctivity(self, square: Jet) -> Jet:
        """H / B as a function of B^2."""
        initial = square.value < self._first_knot**2
        b = np.sqrt(np.where(initial, self._first_knot**2, square.value))
        secant = self._curve(b) / b

        def derivative(order: int) -> Array:
            if order == 0:
                start = self._initial_reluctivity + self._initial_rise * square.value
                return np.where(initial, start, secant)
            slope = (self._curve(b, 1) - secant) / (2 * b**2)
            if order == 1:
                return np.where(initial, self._initial_rise, slope)
            return np.where(initial, 0.0, (self._curve(b, 2) / b - 6 * slope) / (4 * b**2))

        return square.chain(derivative)
