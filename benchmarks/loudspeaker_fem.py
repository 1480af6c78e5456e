"""The loudspeaker's gap field and its gradient, beside NGSolve: agreement, then CPU time.

NGSolve shares only the dimensions and the material curves. It solves for A itself, on its own
triangles inside a distant boundary. It gets what our solver has: a mesh built once and moved
with the design, the starting design's field to begin from, and an adjoint gradient that reuses
the last factorization. Its time is that of its fastest mesh and order that is as accurate as
our default mesh. Both run on one thread.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from collections.abc import Callable
from itertools import product

import ngsolve as ng
import numpy as np
import openmdao.api as om
from netgen import occ
from scipy.constants import mu_0
from scipy.optimize import brentq

from rbdo_magnetics import Loudspeaker
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.materials import Iron
from rbdo_magnetics.loudspeaker import geometry
from rbdo_magnetics.loudspeaker.materials import NDFEB_N40, STEEL_1010
from rbdo_mdao.arrays import Array

# Kim and Kim's three optima, and a design within the tolerances of their start.
DESIGNS = np.array(
    [
        [0.76, 1.16, 8.31, 20.0],
        [0.82, 0.67, 10.3, 14.69],
        [0.61, 1.14, 10.96, 13.5],
        [1.09, 1.5, 10.62, 14.48],
    ]
)
FAR = 600.0  # mm; lengths are in mm, and reluctivities relative to vacuum's
Solver = Callable[[Array], tuple[float, Array]]


def our_solver() -> Solver:
    problem = om.Problem(Loudspeaker(), reports=False).setup()

    def run(sizes: Array) -> tuple[float, Array]:
        for name, size in zip(geometry.SIZES, sizes, strict=True):
            problem[name] = size
        problem.run_model()
        slopes = problem.compute_totals("gap_flux_density", list(geometry.SIZES), "array")
        return problem["gap_flux_density"].item(), slopes[0]

    run(geometry.START)
    return run


def edges(sizes: Array) -> tuple[Array, Array]:
    r, z = geometry.edge_values(sizes)
    return np.array(r), np.array(z)


def triangles(corner_size: float, grading: float) -> ng.Mesh:
    """The starting design, refined toward the corners of the gap, the lip and the magnet."""
    r, z = edges(geometry.START)

    def face(ring: geometry.Ring) -> occ.Face:
        width, height = r[ring.outer] - r[ring.inner], z[ring.top] - z[ring.bottom]
        return occ.MoveTo(r[ring.inner], z[ring.bottom]).Rectangle(width, height).Face()

    plate, base, wall, lip = map(face, geometry.STEEL)
    parts = [plate, base + wall + lip, face(geometry.MAGNET), face(geometry.GAP)]
    air = occ.MoveTo(0, -FAR).Rectangle(FAR, 2 * FAR).Face()
    for part, name in zip(parts, ("steel", "steel", "magnet", "gap"), strict=True):
        air -= part
        part.faces.name = name
    air.faces.name = "air"
    shape = occ.Glue([air, *parts])
    for vertex in shape.vertices:
        if r[1] - 1e-6 < vertex.p.x < r[4] + 1e-6:
            vertex.maxh = corner_size * (1 if r[2] - 1e-6 < vertex.p.x < r[3] + 1e-6 else 3)
    for edge in shape.edges:
        x, y = edge.center.x, edge.center.y
        edge.name = "zero" if x < 1e-6 or max(x, abs(y)) > FAR - 1e-6 else "inside"
    return ng.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(grading=grading))


def steel_reluctivity(square: ng.CF) -> tuple[ng.CF, ng.CF]:
    """H / B and its derivative to B^2, from a fine table of our curve."""
    squares = np.r_[-1.0, np.linspace(0, 3, 1501) ** 2, np.linspace(3.02, 30, 300) ** 2]
    nodes = Jet.linear(squares[1:], np.ones((1, len(squares) - 1)), order=1)
    value, (slope,) = (mu_0 * term for term in Iron(*STEEL_1010).reluctivity(nodes).terms)
    return tuple(ng.BSpline(2, [*squares, 1e4], [*y, y[-1], y[-1]])(square) for y in (value, slope))


class NGSolveMotor:
    def __init__(self, order: int, corner_size: float, grading: float) -> None:
        self.mesh = mesh = triangles(corner_size, grading)
        self.vertices = np.array([vertex.point for vertex in mesh.vertices]).T
        motion = ng.VectorH1(mesh, order=1)
        self.shift = ng.GridFunction(motion)
        mesh.SetDeformation(self.shift)
        self.space = space = ng.H1(mesh, order=order, dirichlet="zero")
        self.field, self.adjoint = ng.GridFunction(space), ng.GridFunction(space)
        trial, test = space.TnT()

        def curl(a: ng.CF) -> ng.CF:
            return ng.CF((-ng.grad(a)[1], ng.grad(a)[0] + a / ng.x))

        b = curl(self.field)
        steel, slope = steel_reluctivity(b * b)
        linear = mesh.MaterialCF({"magnet": 1 / NDFEB_N40.recoil_permeability}, default=1)
        remanence = mesh.MaterialCF({"magnet": (0, NDFEB_N40.remanence)}, default=(0, 0))
        regions = (
            ("steel", steel, slope, b),
            ("air|gap|magnet", linear, 0, b - remanence),
        )
        self.residual, self.shape_slope = ng.LinearForm(space), ng.LinearForm(motion)
        self.tangent = ng.BilinearForm(space, symmetric=True)

        # The derivative of each integral as the mesh moves along `move`.
        move = motion.TestFunction()
        swell = ng.div(move) + move[0] / ng.x

        def like_field(region: str) -> ng.comp.DifferentialSymbol:
            """The field's quadrature rule, in place of the linear motion's."""
            return ng.dx(region, bonus_intorder=2 * order - 2)

        def curl_change(a: ng.CF) -> ng.CF:
            change = -ng.Grad(move).trans * ng.grad(a)
            return ng.CF((-change[1], change[0] - a * move[0] / ng.x**2))

        for region, nu, nu_slope, excess in regions:

            def stiffness(p: ng.CF, q: ng.CF, nu: ng.CF = nu, rise: ng.CF = nu_slope) -> ng.CF:
                return nu * p * q + 2 * rise * (b * p) * (b * q)

            h, weight = nu * excess, curl(self.adjoint)
            self.residual += (ng.x * h * curl(test)).Compile() * ng.dx(region)
            self.tangent += (ng.x * stiffness(curl(trial), curl(test))).Compile() * ng.dx(region)
            change = stiffness(curl_change(self.field), weight) + h * curl_change(self.adjoint)
            self.shape_slope += (-ng.x * (change + h * weight * swell)).Compile() * like_field(
                region
            )

        self.mean = ng.Parameter(0)
        self.reading = ng.LinearForm(ng.x * curl(test)[0] * ng.dx("gap"))
        change = curl_change(self.field)[0] + (b[0] - self.mean) * swell
        self.shape_slope += ng.x * change * like_field("gap")

        base = self._vertex_shift(geometry.START)
        self.velocities = np.array(
            [self._vertex_shift(geometry.START + unit) - base for unit in np.eye(4)]
        )
        self.start, self.inverse = self.field.vec.CreateVector(), None
        self.start[:] = 0
        self(geometry.START)
        self.start.data = self.field.vec

    def _vertex_shift(self, sizes: Array) -> Array:
        shifts = []
        for place, old, new in zip(self.vertices, edges(geometry.START), edges(sizes), strict=True):
            shifts.append(np.interp(place, old, new - old))
        return np.concatenate(shifts)

    def _slope(self, origin: ng.BaseVector, step: ng.BaseVector, length: float) -> float:
        self.field.vec.data = origin + length * step
        return ng.InnerProduct(self.residual.Assemble().vec, step)

    def _solve(self) -> None:
        step, origin = self.field.vec.CreateVector(), self.field.vec.CreateVector()
        self.field.vec.data = self.start
        self.residual.Assemble()
        for _ in range(100):
            self.tangent.Assemble()
            if self.inverse is None:
                self.inverse = self.tangent.mat.Inverse(self.space.FreeDofs(), "sparsecholesky")
            else:
                self.inverse.Update()
            step.data = -1 * (self.inverse * self.residual.vec)
            origin.data = self.field.vec
            if step.Norm() < 1e-6 * origin.Norm():
                self.field.vec.data += step
                return
            known = {0.0: ng.InnerProduct(self.residual.vec, step)}
            known[1.0] = self._slope(origin, step, 1.0)
            if known[1.0] > -0.1 * known[0.0]:

                def slope(length: float, known: dict[float, float] = known) -> float:
                    return known.get(length) or self._slope(origin, step, length)

                self._slope(origin, step, brentq(slope, 0, 1, rtol=0.1))
        raise RuntimeError("NGSolve's Newton iteration did not converge")

    def __call__(self, sizes: Array) -> tuple[float, Array]:
        self.shift.vec.FV().NumPy()[:] = self._vertex_shift(sizes)
        self._solve()
        volume = ng.Integrate(ng.x * ng.dx("gap"), self.mesh)
        self.mean.Set(ng.InnerProduct(self.reading.Assemble().vec, self.field.vec) / volume)
        self.adjoint.vec.data = self.inverse * self.reading.vec
        slopes = self.velocities @ self.shape_slope.Assemble().vec.FV().NumPy()
        return self.mean.Get(), slopes / volume


def measure(solver: Solver, repeats: int) -> tuple[Array, Array, float]:
    """Fields, gradients, and the least CPU time for one design with its gradient."""
    times = []
    for _ in range(repeats):
        begin = time.process_time()
        fields, gradients = zip(*map(solver, DESIGNS), strict=True)
        times.append((time.process_time() - begin) / len(DESIGNS))
    return np.array(fields), np.array(gradients), min(times)


def main() -> int:
    ng.SetNumThreads(1)
    exact, exact_gradients, _ = measure(NGSolveMotor(order=4, corner_size=0.1, grading=0.4), 1)
    fields, gradients, seconds = measure(our_solver(), repeats=5)
    errors = np.abs(fields / exact - 1)
    gradient_errors = np.linalg.norm(gradients - exact_gradients, axis=1)
    gradient_errors /= np.linalg.norm(exact_gradients, axis=1)
    print("IW, MD, MH, TW1 (mm)          ours (T)  NGSolve, fine (T)  difference  in the gradient")
    for row in zip(DESIGNS, fields, exact, errors, gradient_errors, strict=True):
        print("{!s:28}  {:8.5f}  {:17.5f}  {:10.3%}  {:15.2%}".format(*row))

    print("\nNGSolve: order  corner size (mm)  grading  unknowns  worst error  time (ms)")
    accurate = []
    for setting in product((2, 3), (1.0, 0.5, 0.25), (0.7, 0.6, 0.5)):
        motor = NGSolveMotor(*setting)
        peer_fields, _, peer_seconds = measure(motor, repeats=2)
        error = np.abs(peer_fields / exact - 1).max()
        row = (*setting, motor.space.ndof, error, 1e3 * peer_seconds)
        print("{:14}  {:16}  {:7}  {:8}  {:11.3%}  {:9.0f}".format(*row))
        if error <= errors.max():
            accurate.append(peer_seconds)

    print(f"\nOurs: worst error {errors.max():.3%}, {1e3 * seconds:.0f} ms a design with gradient.")
    if accurate:
        print(
            f"NGSolve at that accuracy or better takes {min(accurate) / seconds:.2f} times as long."
        )
    return int(errors.max() > 0.01)


if __name__ == "__main__":
    sys.exit(main())
