"""A magnetostatic problem and its discrete equations, R(u, p) = K(u, p) u - Q(p) = 0."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.constants import mu_0

from rbdo_magnetics.fem.cholesky import BandPattern, Factorization
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.materials import Iron, Magnet
from rbdo_magnetics.fem.mesh import Mesh
from rbdo_magnetics.fem.points import PlacedPoints, Points, gauss
from rbdo_mdao.arrays import Array

Block = tuple[int, int]
"""The cells of one radial and one axial span, by the spans' numbers."""


@dataclass(frozen=True)
class Layout:
    """What a design sets: the mesh's edges in m, and current densities in A/m^2."""

    r_edges: Jet
    z_edges: Jet
    currents: Mapping[Block, Jet] = field(default_factory=dict)

    def place(self, points: Points) -> PlacedPoints:
        return points.place(self.r_edges, self.z_edges)


class Device:
    """A mesh, the materials in its blocks (elsewhere air), and the layout for given parameters."""

    def __init__(
        self,
        mesh: Mesh,
        layout: Callable[[Jet], Layout],
        materials: Mapping[Block, Iron | Magnet] | None = None,
    ) -> None:
        self.mesh = mesh
        self.layout = layout
        self.quadrature = Points(
            mesh, np.arange(mesh.r.size), np.arange(mesh.z.size), gauss(), gauss()
        )
        self.pattern = BandPattern(self.quadrature.nodes, mesh.size)
        self._r_span = mesh.r.span_of_cell[self.quadrature.r_cells]
        self._z_span = mesh.z.span_of_cell[self.quadrature.z_cells]

        self.remanence = np.zeros((len(self._r_span), 1))
        self._linear_reluctivity = np.full_like(self.remanence, 1 / mu_0)
        self.iron_cells: dict[Iron, np.ndarray] = {}
        for block, material in (materials or {}).items():
            cells = self.cells(block)
            if isinstance(material, Magnet):
                self.remanence[cells] = material.remanence
                self._linear_reluctivity[cells] /= material.recoil_permeability
            else:
                self._linear_reluctivity[cells] = 0.0
                self.iron_cells[material] = cells | self.iron_cells.get(material, False)

    def cells(self, block: Block) -> np.ndarray:
        """A mask of the block's cells."""
        return (self._r_span == block[0]) & (self._z_span == block[1])

    def reluctivity(self, square: Jet) -> Jet:
        """The reluctivity at the quadrature points, given B^2 there."""
        terms = [np.zeros(term.shape) for term in square.terms]
        terms[0] += self._linear_reluctivity
        for iron, cells in self.iron_cells.items():
            inside = iron.reluctivity(Jet(tuple(term[..., cells, :] for term in square.terms)))
            for term, part in zip(terms, inside.terms, strict=True):
                term[..., cells, :] = part
        return Jet(tuple(terms))

    def field_strength(self, b_r: Jet, b_z: Jet) -> tuple[Jet, Jet]:
        """H at the quadrature points, given B there."""
        reluctivity: Jet | Array = self._linear_reluctivity
        if self.iron_cells:
            reluctivity = self.reluctivity(b_r * b_r + b_z * b_z)
        return b_r * reluctivity, (b_z - self.remanence) * reluctivity


class Equations:
    """The device's equations at one design."""

    def __init__(self, device: Device, parameters: Jet) -> None:
        self.device = device
        self.layout = device.layout(parameters)
        device.mesh.r.check(self.layout.r_edges.value)
        device.mesh.z.check(self.layout.z_edges.value)

    @cached_property
    def quadrature(self) -> PlacedPoints:
        return self.layout.place(self.device.quadrature)

    @cached_property
    def current_load(self) -> Jet:
        """The vector whose product with the unknowns is the integral of J A."""
        currents, points = self.layout.currents, self.device.quadrature
        if not currents:
            return Jet.constant(np.zeros(self.device.mesh.size))
        blocks = np.array([self.device.cells(block) for block in currents], dtype=float)
        density = (Jet.stack(list(currents.values())) @ blocks)[None]
        by_cell = (self.quadrature.volume * self.quadrature.r) @ points.shape.T
        return (density * by_cell).map(points.scatter)

    def residual(self, unknowns: Jet) -> Jet:
        at = self.quadrature
        h_r, h_z = self.device.field_strength(*at.flux_density(unknowns))
        return at.flux_density_transposed(h_r * at.volume, h_z * at.volume) - self.current_load

    @cached_property
    def _curl(self) -> Array:
        return np.concatenate(self.quadrature.flux_density_matrices(), axis=-1)

    def factorize_tangent(self, unknowns: Array) -> Factorization:
        """dR/du: the stiffness matrix and, in iron, the term from the reluctivity's change."""
        b_r, b_z = (b.value for b in self.quadrature.flux_density(Jet.constant(unknowns)))
        square = Jet.linear(b_r**2 + b_z**2, np.ones((1, *b_r.shape)), order=1)
        reluctivity, (slope,) = self.device.reluctivity(square).terms
        volume, curl = self.quadrature.volume.value, self._curl

        matrices = (curl * np.tile(reluctivity * volume, 2)[:, None]) @ curl.mT
        for cells in self.device.iron_cells.values():
            curl_r, curl_z = np.split(curl[cells], 2, axis=-1)
            along = curl_r * b_r[cells, None] + curl_z * b_z[cells, None]
            matrices[cells] += (along * (2 * slope * volume)[cells, None]) @ along.mT
        return self.device.pattern.factorize(matrices)
