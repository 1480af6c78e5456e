"""An output expanded about one run, in the physical inputs, and bent to fit further runs.

With z the inputs in standard deviations from their means and z0 the run's, the margin is

    m(z) = value / scale + offset + (a + tilt) . (z - z0) + bend . psi(z, z0)
           + sum over the ridges of curvature (direction . (z - z0))^2

`a` is the real gradient. `psi` is what `Coordinates.curve` adds to its own tangent at z0, so a bend
can turn an input into its logarithm. A ridge curves along several inputs at once. A margin is in
units of `scale`, about one deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Side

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
# That of a ridge's curvature.
_RIDGE = 0.1
# In deviations: no expansion fails this far on the safe side of the means.
_FAR_SIDE = 1.0
# The candidates for the weight of a kind of term, and for the variance that no term explains.
_WEIGHTS = (1e-4, 0.03, 1.0)
_NOISES = np.logspace(-7, 0, 15)


class Coordinates:
    """The random inputs at one design, in standard deviations from their means."""

    def __init__(self, at_design: ModelAtDesign) -> None:
        self.transform = transform = at_design.transform
        self.mean, self.std = transform.mean, transform.std
        # A step of u by this moves every input by one of its own deviations.
        self.diagonal = np.linalg.solve(transform.directions, np.ones(at_design.dimension))
        ends = transform.to_x(np.outer([-_ONE_SIGN, _ONE_SIGN], self.diagonal))
        has_logarithm = (ends * self.mean > 0).all(axis=0)
        has_logarithm &= self.std > _PARABOLA * np.abs(self.mean)
        self.cov = np.full(at_design.dimension, _PARABOLA)
        self.cov[has_logarithm] = self.std[has_logarithm] / self.mean[has_logarithm]
        names = [at_design.problem.labels[i].partition("[")[0] for i in at_design.random]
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
    present design, so its value is a prediction, which has risen by `drift` deviations.
    """

    side: Side
    u: Array
    value: float
    slopes: Array
    rates: Array
    scale: float
    aim: Array | None = None
    aggregate: Side | None = None
    turn: Any = 0.0
    stride: float = 1.0
    carried: bool = False
    drift: float = 0.0
    offset: float = 0.0
    tilt: Any = 0.0
    bend: Any = 0.0
    ridges: tuple[tuple[float, Array], ...] = ()

    @property
    def limited(self) -> Side:
        """The side that must hold: its own, or that of the KS function of which it is a member."""
        return self.aggregate or self.side


class Union:
    """Expansions as arrays, a row each. An event fails where any of their margins is negative."""

    def __init__(
        self, at_design: ModelAtDesign, coordinates: Coordinates, members: Sequence[Expansion]
    ) -> None:
        self.coordinates, self.members = coordinates, list(members)
        self.scales = np.array([one.scale for one in members])
        self.anchors = coordinates.of(np.array([one.u for one in members]))
        slopes = np.array([one.slopes[at_design.random] for one in members])
        self._tangents = slopes * coordinates.std / self.scales[:, None]
        zeros = np.zeros(at_design.dimension)
        self._bends = np.array([one.bend + zeros for one in members])
        self._linear = self._tangents + [one.tilt + zeros for one in members]
        self._linear -= self._bends * coordinates.curve_slope(self.anchors)
        terms = self._linear * self.anchors + self._bends * coordinates.curve(self.anchors)
        self._constants = [one.value / one.scale + one.offset for one in members] - terms.sum(1)
        lines = self._constants + terms.sum(1) - np.sum(self._tangents * self.anchors, axis=1)
        self._floors = np.minimum(lines, 0) - _FAR_SIDE
        ridges = [(k, *ridge) for k, one in enumerate(members) for ridge in one.ridges]
        self._owners = np.array([k for k, _, _ in ridges], dtype=int)
        self._ridges = np.reshape(
            [direction for _, _, direction in ridges], (-1, at_design.dimension)
        )
        self._middles = np.sum(self._ridges * self.anchors[self._owners], axis=1)
        # A row for each member, with the curvatures of its own ridges.
        self._curvatures = np.zeros((len(members), len(ridges)))
        self._curvatures[self._owners, np.arange(len(ridges))] = [one for _, one, _ in ridges]

    def margins(self, z: Array, which: Any = slice(None)) -> Array:
        """A column for each member, or the values of one."""
        margins = self._constants[which] + z @ self._linear[which].T
        if self._bends[which].any():
            margins += self.coordinates.curve(z) @ self._bends[which].T
        if (used := np.atleast_2d(self._curvatures[which]).any(axis=0)).any():
            along = z @ self._ridges[used].T - self._middles[used]
            margins += along**2 @ self._curvatures[which][..., used].T
        # A parabola fails again beyond the means, where its lines do not go and no run has been.
        return np.maximum(margins, self._floors[which] + z @ self._tangents[which].T)

    def planes(self, u: Array, sloped_only: bool = False) -> tuple[Array, Array]:
        """Each member's margin and gradient in u-space, at its own row of `u`.

        A fit gives a trace of a slope even to an input that has none, unless `sloped_only`.
        """
        coordinates, z = self.coordinates, self.coordinates.of(u)
        terms = self._linear * z + self._bends * coordinates.curve(z)
        slopes = self._linear + self._bends * coordinates.curve_slope(z)
        along = np.sum(z[self._owners] * self._ridges, axis=1) - self._middles
        slopes += 2 * (self._curvatures * along) @ self._ridges
        slopes[sloped_only & (self._tangents == 0)] = 0
        margins = self._constants + terms.sum(axis=1) + self._curvatures @ along**2
        return margins, coordinates.transform.gradient_to_u(u, slopes / coordinates.std)

    def sharpest_ridges(self, u: Array) -> Array:
        """In u-space, at each member's own row of `u`: its ridge that curves most to failure."""
        if not len(self._ridges):
            return np.zeros(u.shape)
        ridges = self._ridges[self._curvatures.argmin(axis=1)] / self.coordinates.std
        has_one = self._curvatures.min(axis=1, keepdims=True) < -_IDLE
        return self.coordinates.transform.gradient_to_u(u, ridges * has_one)

    def fitted(self, which: int, z: Array, errors: Array, axes: Array) -> tuple[Expansion, Array]:
        """A member refitted to its `errors` at the rows of `z`, and what is left of each error
        when its run is kept out of the fit. It may gain ridges among the rows of `axes`.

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
        across = steps @ axes.T
        crossed = (_RIDGE * across @ across.T) ** 2

        spectra: dict[tuple[float, float], tuple[Array, Array]] = {
            weights: np.linalg.eigh(shared + weights[0] * single + weights[1] * crossed)
            for weights in product(_WEIGHTS, _WEIGHTS if len(axes) else [0.0])
        }

        # Rounding can leave a variance below zero.
        spectra = {key: (values.clip(0), modes) for key, (values, modes) in spectra.items()}

        def surprise(choice: tuple[tuple[float, float], float]) -> float:
            (variances, modes), noise = spectra[choice[0]], choice[1]
            return np.sum(np.log(variances + noise) + (errors @ modes) ** 2 / (variances + noise))

        weights, noise = min(product(spectra, _NOISES), key=surprise)
        variances, modes = spectra[weights]
        precision = modes / (variances + noise) @ modes.T
        duals = precision @ errors
        if np.std(left := duals / precision.diagonal()) > np.std(errors):
            return replace(member, offset=member.offset + errors.mean()), errors - errors.mean()
        offset, gain, *bends = duals @ features
        curvatures, turns = np.linalg.eigh(weights[1] * _RIDGE**2 * (across.T * duals) @ across)
        fitted = replace(
            member,
            offset=member.offset + offset,
            tilt=member.tilt + _GAIN * gain * tangent + weights[0] * own * (duals @ steps),
            bend=member.bend + bends @ alike + weights[0] * own * (duals @ curves),
            ridges=(*member.ridges, *zip(curvatures, turns.T @ axes, strict=True)),
        )
        return fitted, left
