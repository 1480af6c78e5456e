"""Points fixed in the cells of a moving mesh, and the field at them.

The unknown is u = A / r, for the azimuthal vector potential A. Then B_r = -r du/dz and
B_z = 2 u + r du/dr: nothing divides by r, and A vanishes on the axis by itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.mesh import Mesh
from rbdo_mdao.arrays import Array, Indices

Rule = tuple[Array, Array]
"""Local coordinates in [0, 1] along one axis, and their weights."""

LOW_SIDE: Rule = (np.zeros(1), np.ones(1))
HIGH_SIDE: Rule = (np.ones(1), np.ones(1))


def gauss(count: int = 3) -> Rule:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class Points:
    """The same local points in each cell of a block; fields on them are (cells, points)."""

    def __init__(
        self, mesh: Mesh, r_cells: Indices, z_cells: Indices, r_rule: Rule, z_rule: Rule
    ) -> None:
        self.r_cells, self.z_cells = _pairs(r_cells, z_cells)
        local = _pairs(r_rule[0], z_rule[0])
        self._r = mesh.r.stations(self.r_cells, local[0])
        self._z = mesh.z.stations(self.z_cells, local[1])
        self.weights = np.outer(r_rule[1], z_rule[1]).ravel()
        self.nodes = mesh.cell_nodes[self.r_cells, self.z_cells]
        self.shape, self.shape_dr, self.shape_dz = mesh.shape_functions(local)
        count = self.nodes.size
        self._sum_at_nodes = sparse.csr_array(
            (np.ones(count), (self.nodes.ravel(), np.arange(count))), shape=(mesh.size + 1, count)
        )[:-1]

    def place(self, r_edges: Jet, z_edges: Jet) -> "PlacedPoints":
        (r, dr), (z, dz) = self._r.place(r_edges), self._z.place(z_edges)
        return PlacedPoints(self, r, z, dr, dz)

    def gather(self, unknowns: Array) -> Array:
        """The unknowns of each cell: (..., size) to (..., cells, nodes)."""
        at_infinity = np.zeros((*unknowns.shape[:-1], 1))
        return np.concatenate([unknowns, at_infinity], axis=-1).take(self.nodes, axis=-1)

    def scatter(self, by_cell: Array) -> Array:
        """The transpose of `gather`."""
        columns = by_cell.reshape(-1, self.nodes.size).T
        return (self._sum_at_nodes @ columns).T.reshape(*by_cell.shape[:-2], -1)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([np.repeat(first, len(second)), np.tile(second, len(first))])


@dataclass(frozen=True)
class PlacedPoints:
    """Points at one design: coordinates, and their derivatives to the local ones, in metres."""

    points: Points
    r: Jet
    z: Jet
    dr: Jet
    dz: Jet

    @cached_property
    def volume(self) -> Jet:
        """The volume of revolution that each point stands for."""
        return self.r * self.dr * self.dz * (2 * np.pi * self.points.weights)

    @cached_property
    def _curl_factors(self) -> tuple[Jet, Jet]:
        return -self.r / self.dz, self.r / self.dr

    def flux(self, unknowns: Jet) -> Jet:
        """The flux through the circle that each point lies on, in Wb."""
        return 2 * np.pi * self.r * self.r * (unknowns.map(self.points.gather) @ self.points.shape)

    def flux_density(self, unknowns: Jet) -> tuple[Jet, Jet]:
        """B_r and B_z, in T."""
        points, (radial, axial) = self.points, self._curl_factors
        nodal = unknowns.map(points.gather)
        return (
            radial * (nodal @ points.shape_dz),
            axial * (nodal @ points.shape_dr) + nodal @ (2 * points.shape),
        )

    def flux_density_transposed(self, on_r: Jet, on_z: Jet) -> Jet:
        """The derivative of sum(on_r * B_r + on_z * B_z) to the unknowns."""
        points, (radial, axial) = self.points, self._curl_factors
        by_cell = (
            (radial * on_r) @ points.shape_dz.T
            + (axial * on_z) @ points.shape_dr.T
            + on_z @ (2 * points.shape.T)
        )
        return by_cell.map(points.scatter)

    def flux_density_matrices(self) -> tuple[Array, Array]:
        """B_r and B_z of each shape function: (cells, nodes, points)."""
        points, (radial, axial) = self.points, self._curl_factors
        return (
            radial.value[:, None] * points.shape_dz,
            axial.value[:, None] * points.shape_dr + 2 * points.shape,
        )
