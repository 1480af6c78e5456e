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

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.limits import Side

# In deviations: an input that keeps its sign this far out has a logarithm.
_ONE_SIGN = 6.5
# With this coefficient of variation the curve is a parabola, which serves any other input.
_PARABOLA = 1e-4
# The prior deviation of a variable's power, about the 1 of a straight line.
_POWER = 1.5
# That of the relative error in the gradient's length.
_GAIN = 0.3
# That of a ridge's curvature, and of a bend or a tilt as a share of its input's slope.
_BEND = 0.1
# That of a tilt or a bend in an input without any slope.
_IDLE = 0.02
# The candidates for the weight of a kind of term.
_WEIGHTS = (1e-4, 0.03, 1.0)
# Those for the variance that no term explains.
_NOISES = np.logspace(-7, 0, 15)


class Coordinates:
    """The random inputs at one design, in standard deviations from their means."""

    def __init__(self, at_design: ModelAtDesign) -> None:
        self.transform = transform = at_design.transform
        self.std = transform.std
        # A step of u by this moves every input by one of its own deviations.
        diagonal = np.linalg.solve(transform.directions, np.ones(at_design.dimension))
        ends = transform.to_x(np.outer([-_ONE_SIGN, _ONE_SIGN], diagonal))
        has_logarithm = (ends * transform.mean > 0).all(axis=0)
        has_logarithm &= self.std > _PARABOLA * np.abs(transform.mean)
        self.cov = np.full(at_design.dimension, _PARABOLA)
        np.divide(self.std, transform.mean, out=self.cov, where=has_logarithm)
        names = [at_design.problem.labels[i].partition("[")[0] for i in at_design.random]
        # A row for each declared variable, which marks its elements.
        self.variables = np.unique(names)[:, None] == names

    def of(self, u: Array) -> Array:
        return (self.transform.to_x(u) - self.transform.mean) / self.std

    def gradients_to_u(self, u: Array, slopes: Array) -> Array:
        return self.transform.gradient_to_u(u, slopes / self.std)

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

    `slopes` are to the random inputs, and `rates` to the design at fixed `u`. `limited` is the side
    that must hold: its own, or that of the KS function of which it is a member.

    The run stands for the `design_point`, which is None for a run at the means. `turn` is the last
    move of that, and `stride` the share of the next that will be taken. One with a `drift` has not
    run at the present design: its value is a prediction, which has risen by so many deviations.
    """

    side: Side
    limited: Side
    u: Array
    slopes: Array
    rates: Array
    value: float = np.nan
    scale: float = 1.0
    design_point: Array | None = None
    turn: Any = 0.0
    stride: float = 1.0
    drift: float | None = None
    offset: float = 0.0
    tilt: Any = 0.0
    bend: Any = 0.0
    ridges: tuple[tuple[float, Array], ...] = ()

    def unfitted(self) -> "Expansion":
        return replace(self, offset=0.0, tilt=0.0, bend=0.0, ridges=())


class Union:
    """Expansions as arrays, a row each. An event fails where any of their margins is negative."""

    def __init__(self, coordinates: Coordinates, members: Sequence[Expansion]) -> None:
        self.coordinates = coordinates
        self.members = list(members)
        self.scales = np.array([one.scale for one in members])
        self.u = np.array([one.u for one in members])
        self.anchors = anchors = coordinates.of(self.u)
        self.tangents = np.array([one.slopes * coordinates.std / one.scale for one in members])
        zeros = np.zeros(anchors.shape[1])
        self._bends = np.array([one.bend + zeros for one in members])
        self._linear = self.tangents + [one.tilt + zeros for one in members]
        self._linear -= self._bends * coordinates.curve_slope(anchors)
        values = np.array([one.value / one.scale + one.offset for one in members])
        self._constants = values - self._terms(anchors)
        # One deviation below the tangent plane, or below its parallel through the means.
        self._floors = np.minimum(values - np.sum(self.tangents * anchors, axis=1), 0) - 1

        ridges = [(k, *ridge) for k, one in enumerate(members) for ridge in one.ridges]
        self._owners = [k for k, _, _ in ridges]
        self._ridges = np.reshape([direction for _, _, direction in ridges], (-1, len(zeros)))
        self._middles = np.sum(anchors[self._owners] * self._ridges, axis=1)
        # A row for each member, with the curvatures of its own ridges.
        self._curvatures = np.zeros((len(members), len(ridges)))
        self._curvatures[self._owners, range(len(ridges))] = [one for _, one, _ in ridges]

    def by_side(self) -> dict[Side, Indices]:
        """The members that stand for each side that must hold."""
        places: dict[Side, list[int]] = {}
        for place, one in enumerate(self.members):
            places.setdefault(one.limited, []).append(place)
        return {side: np.array(own) for side, own in places.items()}

    def margins(self, z: Array, which: Any = slice(None)) -> Array:
        """A column for each member, or the values of one."""
        margins = self._constants[which] + z @ self._linear[which].T
        if self._bends[which].any():
            margins += self.coordinates.curve(z) @ self._bends[which].T
        if self._curvatures[which].any():
            margins += (z @ self._ridges.T - self._middles) ** 2 @ self._curvatures[which].T
        # A parabola fails again beyond the means, where its lines do not go and no run has been.
        return np.maximum(margins, self._floors[which] + z @ self.tangents[which].T)

    def planes(self, u: Array) -> tuple[Array, Array]:
        """Each member's margin and gradient in u-space, at its own row of `u`."""
        z = self.coordinates.of(u)
        along = np.sum(z[self._owners] * self._ridges, axis=1) - self._middles
        margins = self._constants + self._terms(z) + self._curvatures @ along**2
        slopes = self._linear + self._bends * self.coordinates.curve_slope(z)
        slopes += 2 * (self._curvatures * along) @ self._ridges
        return margins, self.coordinates.gradients_to_u(u, slopes)

    def _terms(self, z: Array) -> Array:
        return np.sum(self._linear * z + self._bends * self.coordinates.curve(z), axis=1)

    def sharpest_ridges(self, u: Array) -> Array:
        """In u-space, at each member's own row of `u`: its ridge that curves most to failure."""
        sharpest = self._curvatures == self._curvatures.min(axis=1, keepdims=True, initial=-_IDLE)
        return self.coordinates.gradients_to_u(u, sharpest @ self._ridges)

    def fitted(self, which: int, z: Array, errors: Array, axes: Array) -> tuple[Expansion, Array]:
        """A member refitted to its `errors` at the rows of `z`, and what is left of each error
        when its run is kept out of the fit. It may gain ridges among the rows of `axes`.

        It is Bayesian linear regression, with the variances of greatest evidence (Rasmussen and
        Williams, 2006, Gaussian Processes for Machine Learning, MIT Press, sections 2.1 and 5.4).
        """
        coordinates = self.coordinates
        member = self.members[which]
        anchor = self.anchors[which]
        tangent = self.tangents[which]
        steps = z - anchor
        curves = coordinates.curve(z) - coordinates.curve(anchor)
        curves -= coordinates.curve_slope(anchor) * steps
        to_logarithm = tangent * coordinates.cov * (1 + coordinates.cov * anchor)
        # The elements of a variable tend to bend alike.
        laws = _POWER * to_logarithm, _BEND * np.abs(tangent), _IDLE
        alike = np.vstack([coordinates.variables * law for law in laws])
        features = np.column_stack([np.ones(len(z)), _GAIN * steps @ tangent, curves @ alike.T])
        own = (_IDLE + _BEND * np.abs(tangent)) ** 2
        single = (steps * own) @ steps.T + (curves * own) @ curves.T
        across = steps @ axes.T
        crossed = (_BEND * across @ across.T) ** 2

        weights = list(product(_WEIGHTS, _WEIGHTS if len(axes) else [0.0]))
        kernels = features @ features.T + np.tensordot(weights, [single, crossed], 1)
        best, precision = _likeliest(kernels, errors)
        duals = precision @ errors
        left = duals / precision.diagonal()
        if left.std() > errors.std():
            return replace(member, offset=member.offset + errors.mean()), errors - errors.mean()
        offset, gain, *bends = duals @ features
        of_single, of_crossed = weights[best]
        curvatures, turns = np.linalg.eigh(of_crossed * _BEND**2 * (across.T * duals) @ across)
        fitted = replace(
            member,
            offset=member.offset + offset,
            tilt=member.tilt + _GAIN * gain * tangent + of_single * own * (duals @ steps),
            bend=member.bend + bends @ alike + of_single * own * (duals @ curves),
            ridges=(*member.ridges, *zip(curvatures, turns.T @ axes, strict=True)),
        )
        return fitted, left


def _likeliest(kernels: Array, errors: Array) -> tuple[np.intp, Array]:
    """Which of the `kernels` explains the errors best, and its inverse with the best noise."""
    variances, modes = np.linalg.eigh(kernels)
    # Rounding can leave a variance below zero.
    variances = variances.clip(0) + _NOISES[:, None, None]
    deviance = np.sum(np.log(variances) + (errors @ modes) ** 2 / variances, axis=2)
    noise, best = np.unravel_index(deviance.argmin(), deviance.shape)
    return best, modes[best] / variances[noise, best] @ modes[best].T
