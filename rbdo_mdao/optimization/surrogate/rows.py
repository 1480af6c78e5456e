"""The constraints of a design as a surrogate sees them: a few points of u-space stand for each.

The points keep their place in u-space while the design moves, as those of SORA do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Side
from rbdo_mdao.reliability.kriging.estimation import Estimate
from rbdo_mdao.reliability.kriging.pooled import Pooled
from rbdo_mdao.reliability.kriging.proposal import evenly
from rbdo_mdao.reliability.kriging.response import Response
from rbdo_mdao.reliability.kriging.surrogate import Bound
from rbdo_mdao.reliability.probability import density

# The worst points on a sphere are sought from the worst of this many, in so many steps.
_DIRECTIONS, _STEPS = 64, 4
# A side keeps this many of them, if they lie apart by more than this cosine.
_MOST_WORST, _SAME_DIRECTION = 6, 0.9
# In deviations: a point that is this much safer than the side's worst is dropped.
_FORGOTTEN = 3.0
# A side that no scatter moves counts this share of its change over the sizes as one deviation.
_LEAST_SCATTER = 1e-4
# It is rigid if its real scatter is below this share of that.
_RIGID = 0.9
# In such deviations: a limit without a target is held this far inside, beyond the solver's error.
_HAIR = 0.03
# A sampled boundary has at most so many points, from the thinnest of these shells (in
# deviations) that holds the second number.
_MOST_POINTS, _ENOUGH_POINTS, _SHELLS = 96, 60, (0.08, 0.2, 0.5)
# The rate at which a probability follows its boundary, against a plane's, is held within these.
_GAINS = 0.3, 4.0
# In deviations: a boundary that bends by less between two points is a plane there.
_FLAT = 0.2


@dataclass(frozen=True)
class Face:
    """Safe where its margin is positive. `doubt` and `noise` are in the margin's units."""

    response: Response | Pooled
    sign: float
    level: float

    def margins(self, x: Array) -> Array:
        return self.sign * (self.response.warped_mean(x) - self.level)

    def slopes(self, x: Array) -> Array:
        return self.sign * self.response.warped_gradient(x)

    def doubt(self, x: Array) -> Array:
        return self.response.warped(x)[1]


@dataclass(frozen=True)
class Row:
    """At each of its points, ``margin * rates + offsets`` is an index in deviations.

    The row's own index is that of their mean probability, and is to be at least `aim`. Without
    `u`, its one point is the means. `faces` has each point's; `doubt` is the index's deviation.
    It `is_rigid` if no scatter is seen to move it, so that only the surrogate's doubt matters.
    """

    faces: Sequence[Face]
    u: Array | None
    rates: Array
    offsets: Array
    doubt: float
    aim: float = 0.0
    estimate: Estimate | None = None
    is_rigid: bool = False

    def inputs(self, at_design: ModelAtDesign) -> Array:
        return at_design.means[None] if self.u is None else at_design.inputs(self.u)

    def index_at(self, at_design: ModelAtDesign) -> float:
        """Of a row with one point."""
        return float((self.faces[0].margins(self.inputs(at_design)) * self.rates + self.offsets)[0])


def faces_of(model: ModelSurrogate, bound: Bound) -> list[Face]:
    """The bound itself, and the edge of the region where its output is defined."""
    surrogate, faces = model.surrogate, []
    if response := surrogate.response(bound.column):
        faces.append(Face(response, bound.sign, surrogate.level(bound)))
    if domain := surrogate.domain(bound.column):
        faces.append(Face(domain, 1.0, 0.0))
    return faces


def bound_of(model: ModelSurrogate, side: Side) -> Bound:
    return Bound(model.place[side.limit.column], side.sign, side.bound)


def at_means(face: Face, at_design: ModelAtDesign, sizes: Array) -> Row:
    """A limit without a target, with room for the noise of a real run."""
    x = at_design.means[None]
    rate = 1 / _least_slopes(at_design, face.slopes(x), face.margins(x), sizes)
    doubt = float((face.doubt(x) * rate)[0])
    noise = 0.0 if _is_edge(face) else 2 * face.response.noise
    return Row([face], None, rate, -noise * rate - _HAIR, doubt, is_rigid=True)


def on_sphere(
    face: Face,
    at_design: ModelAtDesign,
    sizes: Array,
    beta: float,
    earlier: Array,
    rng: np.random.Generator,
) -> list[Row]:
    """The worst points at the distance `beta`, as PMA finds them; `earlier` ones are starts."""
    u = rng.normal(size=(_DIRECTIONS, at_design.dimension))
    u = np.vstack([u, -u])
    u *= abs(beta) / np.linalg.norm(u, axis=1)[:, None]
    # Where failure may be the rule, it is the best point that must hold.
    sense = 1.0 if beta >= 0 else -1.0
    first = np.argsort(sense * face.margins(at_design.inputs(u)))[:_MOST_WORST]
    u = np.vstack([earlier, u[first]])
    margins, pull = face.margins(at_design.inputs(u)), np.ones(len(u))
    for _ in range(_STEPS):
        down = -sense * _unit(
            at_design.transform.gradient_to_u(u, _random_slopes(face, at_design, u))
        )
        tried = abs(beta) * _unit(pull[:, None] * down + (1 - pull[:, None]) * _unit(u))
        found = face.margins(at_design.inputs(tried))
        better = (sense * found < sense * margins) & tried.any(axis=1)
        u[better], margins[better] = tried[better], found[better]
        pull[~better] /= 3
    rates, kept = 1 / _deviations(face, at_design, u, sizes), list[int]()
    for i in np.argsort(sense * margins)[: None if beta > 0 else 1]:
        is_new = (_unit(u[kept]) @ _unit(u[[i]])[0] < _SAME_DIRECTION).all()
        lead = margins[i] * rates[i] - max(margins.min() * rates[margins.argmin()], 0)
        if not kept or (is_new and len(kept) < _MOST_WORST and lead < _FORGOTTEN):
            kept.append(int(i))
    doubts = face.doubt(at_design.inputs(u[kept])) * rates[kept]
    scatter = at_design.transform.gradient_to_u(u[kept], _random_slopes(face, at_design, u[kept]))
    rigid = np.linalg.norm(scatter, axis=1) * rates[kept] < _RIGID
    return [
        Row(
            [face],
            u[[i]],
            rates[[i]],
            np.array([-_HAIR * is_rigid]),
            float(doubt),
            is_rigid=is_rigid,
        )
        for i, doubt, is_rigid in zip(kept, doubts, rigid.tolist(), strict=True)
    ]


def sampled(
    model: ModelSurrogate,
    found: Estimate,
    at_design: ModelAtDesign,
    sizes: Array,
    aim: float,
    rng: np.random.Generator,
) -> Row | None:
    """The boundary of an event, from its estimate's sample; None if the sample shows none."""
    event, x = found.event, at_design.inputs(found.u)
    faces = [faces_of(model, bound) for bound in event.bounds]
    margins = np.full((len(faces), 2, len(x)), np.inf)
    for i, own in enumerate(faces):
        margins[i, : len(own)] = [face.margins(x) for face in own]
    margin = event.margin(margins.min(axis=1))
    deciding = np.abs(margins.reshape(-1, len(x)) - margin).argmin(axis=0)
    rates, face_at = np.empty(len(x)), {i: faces[i // 2][i % 2] for i in np.unique(deciding)}
    for i, face in face_at.items():
        rates[deciding == i] = 1 / _deviations(face, at_design, found.u[deciding == i], sizes)
    for shell in _SHELLS:
        weights = found.weights * (np.abs(margin * rates) < shell)
        if np.count_nonzero(weights) >= _ENOUGH_POINTS:
            break
    if not weights.any():
        return None
    # In order of their faces, even steps through the weights give each face its due.
    order = np.argsort(deciding, kind="stable")
    rows = order[evenly(weights[order], _MOST_POINTS, rng)]
    beta = float(-ndtri(found.pf))
    # The density's mean over the shell is above that on the boundary.
    thickness = 2 * shell * np.sinh(beta * shell) / (beta * shell) if beta else 2 * shell
    gain = np.clip(weights.sum() / thickness / density(beta), *_GAINS)
    u, rates, margin = found.u[rows], rates[rows], margin[rows]
    own = [face_at[i] for i in deciding[rows]]
    if at_design.problem.tolerances:
        u, margin = _with_mirror_images(own, at_design, u, margin, rates)
        own, rates = 2 * own, np.tile(rates, 2)
    rates = gain * rates
    high, low = -ndtri(np.clip([found.high, found.low], found.pf / 100, 1 - (1 - found.pf) / 100))
    doubt = float(max(beta - high, low - beta)) / 2
    return Row(own, u, rates, beta - margin * rates, doubt, aim, found)


def _with_mirror_images(
    faces: Sequence[Face], at_design: ModelAtDesign, u: Array, margins: Array, rates: Array
) -> tuple[Array, Array]:
    """Each point, then its image across its face's normal; itself again where the face bends away.

    A tolerance acts in proportion to its input's u. In many inputs, an optimizer would follow the
    chance in that, which an image cancels.
    """
    images, theirs = u.copy(), margins.copy()
    for face in {id(face): face for face in faces}.values():
        rows = np.flatnonzero([one is face for one in faces])
        normals = _unit(
            at_design.transform.gradient_to_u(u[rows], _random_slopes(face, at_design, u[rows]))
        )
        across = 2 * np.sum(u[rows] * normals, axis=1)[:, None] * normals - u[rows]
        there = face.margins(at_design.inputs(across))
        flat = np.abs(there - margins[rows]) * rates[rows] < _FLAT
        images[rows[flat]], theirs[rows[flat]] = across[flat], there[flat]
    return np.vstack([u, images]), np.append(margins, theirs)


def loosened(row: Row, at_design: ModelAtDesign, least: float, slack: float) -> Row:
    """A worst point that only guards a sampled event: `slack` looser, and at `least` now."""
    if row.is_rigid:
        return row
    return replace(row, offsets=np.array([max(slack, least - row.index_at(at_design))]), doubt=0.0)


def _is_edge(face: Face) -> bool:
    return isinstance(face.response, Response) and face.response.of_signs


def _random_slopes(face: Face, at_design: ModelAtDesign, u: Array) -> Array:
    return face.slopes(at_design.inputs(u))[:, at_design.random]


def _deviations(face: Face, at_design: ModelAtDesign, u: Array, sizes: Array) -> Array:
    """What one deviation is worth to the margin, at each row of `u`."""
    x = at_design.inputs(u)
    slopes = face.slopes(x)
    to_u = np.linalg.norm(at_design.transform.gradient_to_u(u, slopes[:, at_design.random]), axis=1)
    return np.fmax(to_u, _least_slopes(at_design, slopes, face.margins(x), sizes))


def _least_slopes(at_design: ModelAtDesign, slopes: Array, margins: Array, sizes: Array) -> Array:
    change = np.linalg.norm(at_design.problem.for_design(slopes) * sizes, axis=1)
    return _LEAST_SCATTER * np.maximum(change, _LEAST_SCATTER * (1 + np.abs(margins)))


def _unit(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1)[:, None]
    return np.nan_to_num(rows / np.where(norms > 0, norms, 1.0))
