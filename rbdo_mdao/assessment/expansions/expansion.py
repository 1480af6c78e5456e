"""An output expanded about one run, in the physical inputs, and bent to fit further runs.

With z the inputs in standard deviations from their means and z0 the run's, the margin is

    m(z) = value / scale + offset + (a + tilt) . (z - z0) + bend . psi(z, z0)

`a` is the real gradient. `psi` is what `Coordinates.curve` adds to its own tangent at z0, so a bend
can turn an input into its logarithm. A margin is in units of `scale`, about one deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Side
from rbdo_mdao.evaluation.site import Site

# In deviations: an input that keeps its sign this far out has a logarithm.
_ONE_SIGN = 6.5
# With this coefficient of variation the curve is a parabola, which serves any other input.
_PARABOLA = 1e-4
# The prior deviation of a variable's power, about the 1 of a straight line.
_POWER = 1.5
# Those of the error in the gradient's length, and of a bend that has no such law.
_GAIN, _BEND = 0.3, 0.1
# That of a tilt or a bend in an input without any slope.
_IDLE = 0.02
# The candidates for the weight of single inputs' terms, and for the variance that no term explains.
_OWN_WEIGHTS = np.array([1e-4, 0.03, 1.0])
_NOISES = np.logspace(-7, 0, 15)


class Coordinates:
    """The random inputs at one design, in standard deviations from their means."""

    def __init__(self, site: Site) -> None:
        self.transform = transform = site.transform
        self.mean, self.std = transform.mean, transform.std
        # A step of u by this moves every input by one of its own deviations.
        self.diagonal = np.linalg.solve(transform.directions, np.ones(site.dimension))
        ends = transform.to_x(np.outer([-_ONE_SIGN, _ONE_SIGN], self.diagonal))
        has_logarithm = (ends * self.mean > 0).all(axis=0)
        has_logarithm &= self.std > _PARABOLA * np.abs(self.mean)
        self.cov = np.full(site.dimension, _PARABOLA)
        self.cov[has_logarithm] = self.std[has_logarithm] / self.mean[has_logarithm]
        names = [site.live.model.labels[i].partition("[")[0] for i in site.random]
        # A row for each declared variable, which marks its elements.
        self.variables = np.unique(names)[:, None] == names

    def of(self, u: Array) -> Array:
        return (self.transform.to_x(u) - self.mean) / self.std

    def to_u(self, z: Array) -> Array:
        return self.transform.to_u(self.mean + self.std * z)

    def curve(self, z: Array) -> Array:
        """The logarithm of each input less its tangent at the mean, scaled to about -z**2 / 2."""
        relative = self._relative(z)
        return (np.log1p(relative) - relative) / self.cov**2

    def curve_slope(self, z: Array) -> Array:
        relative = self._relative(z)
        return -relative / (1 + relative) / self.cov

    def _relative(self, z: Array) -> Array:
        return np.maximum(self.cov * z, _PARABOLA - 1)


@dataclass(frozen=True, eq=False)
class Expansion:
    """One side's margin about the run at `u`, in the output's units.

    `slopes` are to all inputs, and `rates` to the design at fixed `u`. `aim` is the design point
    that the run stands for; None for a run at the means. `turn` is the last move of that, and
    `stride` the share of the next that will be taken. One that is `carried` has not run at the
    present design, so its value is a prediction.
    """

    side: Side
    u: Array
    value: float
    slopes: Array
    rates: Array
    scale: float
    aim: Array | None = None
    turn: Any = 0.0
    stride: float = 1.0
    carried: bool = False
    offset: float = 0.0
    tilt: Any = 0.0
    bend: Any = 0.0


class Union:
    """Expansions as arrays, a row each. An event fails where any of their margins is negative."""

    def __init__(self, site: Site, coordinates: Coordinates, members: Sequence[Expansion]) -> None:
        self.coordinates, self.members = coordinates, list(members)
        self.scales = np.array([one.scale for one in members])
        self.anchors = coordinates.of(np.array([one.u for one in members]))
        slopes = np.array([one.slopes[site.random] for one in members])
        self._tangents = slopes * coordinates.std / self.scales[:, None]
        zeros = np.zeros(site.dimension)
        self._bends = np.array([one.bend + zeros for one in members])
        self._linear = self._tangents + [one.tilt + zeros for one in members]
        self._linear -= self._bends * coordinates.curve_slope(self.anchors)
        terms = self._linear * self.anchors + self._bends * coordinates.curve(self.anchors)
        self._constants = [one.value / one.scale + one.offset for one in members] - terms.sum(1)

    def margins(self, z: Array, which: Any = slice(None)) -> Array:
        """A column for each member, or the values of one."""
        margins = self._constants[which] + z @ self._linear[which].T
        if self._bends[which].any():
            margins += self.coordinates.curve(z) @ self._bends[which].T
        return margins

    def planes(self, u: Array) -> tuple[Array, Array]:
        """Each member's margin and gradient in u-space, at its own row of `u`."""
        coordinates, z = self.coordinates, self.coordinates.of(u)
        terms = self._linear * z + self._bends * coordinates.curve(z)
        slopes = (self._linear + self._bends * coordinates.curve_slope(z)) / coordinates.std
        return self._constants + terms.sum(axis=1), coordinates.transform.gradient_to_u(u, slopes)

    def fitted(self, which: int, z: Array, errors: Array) -> tuple[Expansion, Array]:
        """A member refitted to its `errors` at the rows of `z`, and what is left of each error
        when its run is kept out of the fit.

        It is Bayesian linear regression, with the variances of greatest evidence (Rasmussen and
        Williams, Gaussian Processes for Machine Learning, 2006, sections 2.1 and 5.4).
        """
        member, coordinates = self.members[which], self.coordinates
        anchor, tangent = self.anchors[which], self._tangents[which]
        steps = z - anchor
        curves = coordinates.curve(z) - coordinates.curve(anchor)
        curves -= coordinates.curve_slope(anchor) * steps
        to_logarithm = tangent * coordinates.cov * (1 + coordinates.cov * anchor)
        own = (_IDLE + _BEND * np.abs(tangent)) ** 2
        # The elements of a variable tend to bend alike.
        laws = _POWER * to_logarithm, _BEND * np.abs(tangent), _IDLE
        alike = np.vstack([coordinates.variables * law for law in laws])
        features = np.column_stack([np.ones(len(z)), _GAIN * steps @ tangent, curves @ alike.T])
        shared = features @ features.T
        single = (steps * own) @ steps.T + (curves * own) @ curves.T

        spectra = {weight: np.linalg.eigh(shared + weight * single) for weight in _OWN_WEIGHTS}

        def surprise(choice: tuple[float, float]) -> float:
            (variances, axes), noise = spectra[choice[0]], choice[1]
            return np.sum(np.log(variances + noise) + (errors @ axes) ** 2 / (variances + noise))

        weight, noise = min(product(_OWN_WEIGHTS, _NOISES), key=surprise)
        variances, axes = spectra[weight]
        precision = axes / (variances + noise) @ axes.T
        duals = precision @ errors
        offset, gain, *bends = duals @ features
        fitted = replace(
            member,
            offset=member.offset + offset,
            tilt=member.tilt + _GAIN * gain * tangent + weight * own * (duals @ steps),
            bend=member.bend + bends @ alike + weight * own * (duals @ curves),
        )
        return fitted, duals / precision.diagonal()
