"""Scalar outputs of a field, each smooth in the design. See `sensitivity.Output`."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline, PPoly, make_lsq_spline

from rbdo_magnetics.fem.device import Block, Equations
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.mesh import Mesh
from rbdo_magnetics.fem.points import HIGH_SIDE, LOW_SIDE, PlacedPoints, Points, gauss
from rbdo_magnetics.fem.sensitivity import Reading
from rbdo_mdao.arrays import Array


def adjoint_load(at: PlacedPoints, on_r: Array, on_z: Array) -> Array:
    """dg/du, given dg/dB_r and dg/dB_z at the points."""
    shape = at.r.value.shape
    parts = (Jet.constant(part.reshape(shape)) for part in (on_r, on_z))
    return at.flux_density_transposed(*parts).value


def coil_energy(equations: Equations, unknowns: Jet) -> Reading:
    """Half the integral of J A, in J: the stored energy where there is no iron or magnet."""
    load = equations.current_load / 2
    return Reading((load * unknowns).sum(), load.value)


class MeanRadialField:
    """The mean of B_r over the volume of a block, in T."""

    def __init__(self, mesh: Mesh, block: Block) -> None:
        self._points = Points(
            mesh, mesh.r.cells(block[0]), mesh.z.cells(block[1]), gauss(), gauss()
        )

    def __call__(self, equations: Equations, unknowns: Jet) -> Reading:
        at = equations.layout.place(self._points)
        share = at.volume / at.volume.sum()
        b_r, _ = at.flux_density(unknowns)
        return Reading((share * b_r).sum(), adjoint_load(at, share.value, 0 * share.value))


class BlockFace:
    """One side of a block, with a cubic spline fitted to B^2 just outside it.

    The elements' own B jumps from cell to cell, so its maximum would not move smoothly.
    """

    def __init__(self, mesh: Mesh, block: Block, side: str) -> None:
        (r_span, z_span), rule = block, gauss()
        if side == "top":
            axis, cells = mesh.r, mesh.r.cells(r_span)
            self.points = Points(mesh, cells, mesh.z.cells(z_span + 1)[:1], rule, LOW_SIDE)
        else:
            axis, cells = mesh.z, mesh.z.cells(z_span)
            beside, touching = {
                "inner": (mesh.r.cells(r_span - 1)[-1:], HIGH_SIDE),
                "outer": (mesh.r.cells(r_span + 1)[:1], LOW_SIDE),
            }[side]
            self.points = Points(mesh, beside, cells, touching, rule)
        places = axis.fraction(cells, rule[0]).ravel()
        knots = np.r_[[0.0] * 3, axis.fraction(cells, np.zeros(1)).ravel(), [1.0] * 4]
        weights = np.sqrt(np.tile(rule[1], len(cells)))
        self._fit = make_lsq_spline(places, np.eye(len(places)), knots, w=weights, method="norm-eq")

    def highest(self, squares: Array) -> tuple[float, float]:
        """The spline's maximum, and how far along the face it lies."""
        spline = BSpline.construct_fast(self._fit.t, self._fit.c @ squares, 3)
        turns = PPoly.from_spline(spline).derivative().roots(extrapolate=False)
        places = np.r_[0.0, 1.0, turns[np.isfinite(turns)]]
        heights = spline(places)
        return float(heights.max()), float(places[heights.argmax()])

    def weights(self, place: float, derivative: int = 0) -> Array:
        """What each sample adds to the spline, or to a derivative of it, at a place."""
        return self._fit(place, derivative)


def peak_field(faces: Sequence[BlockFace], equations: Equations, unknowns: Jet) -> Reading:
    """The largest |B| on the faces, in T."""

    def sample(face: BlockFace, field: Jet) -> tuple[PlacedPoints, Jet, Jet]:
        at = equations.layout.place(face.points)
        b_r, b_z = (flatten(b) for b in at.flux_density(field))
        return at, b_r, b_z

    def highest(face: BlockFace) -> tuple[float, float]:
        _, b_r, b_z = sample(face, Jet.constant(unknowns.value))
        return face.highest(b_r.value**2 + b_z.value**2)

    (_, place), face = max(((highest(face), face) for face in faces), key=lambda pair: pair[0])
    at, b_r, b_z = sample(face, unknowns)
    height, slope, curvature = ((b_r * b_r + b_z * b_z) @ face.weights(place, k) for k in range(3))
    if 0 < place < 1 and curvature.value < 0:
        # The slope is zero here, but its change moves the peak, which the Hessian feels.
        height = height - slope * slope / (2 * curvature)
    peak = height.sqrt()
    on_square = face.weights(place) / (peak.value or np.inf)
    return Reading(peak, adjoint_load(at, on_square * b_r.value, on_square * b_z.value))


def flatten(field: Jet) -> Jet:
    """A field on (cells, points) as one vector."""
    return field.map(lambda term: term.reshape(*term.shape[:-2], -1))
