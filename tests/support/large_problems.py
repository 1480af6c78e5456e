"""Design problems of real size, with true optima and probabilities apart from the product."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import openmdao.api as om
from scipy import stats
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from tests.support.rbdo_problems import Sizing


@dataclass(frozen=True)
class Large:
    """`least` gives the true optimum's objective, and `excess` a design's highest true probability
    over its target."""

    study: Callable[[], rb.Study]
    least: Callable[[], float]
    excess: Callable[[dict], float]


def least_of(objective, margins, start, lower, upper):
    """By SciPy's SLSQP, on functions that give their values and their derivatives."""
    scale = abs(objective(start)[0])
    found = minimize(
        lambda x: tuple(part / scale for part in objective(x)),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(lower, upper)] * len(start),
        constraints={
            "type": "ineq",
            "fun": lambda x: margins(x)[0],
            "jac": lambda x: margins(x)[1],
        },
        options={"ftol": 1e-9, "maxiter": 60},
    )
    assert margins(found.x)[0].min() > -1e-5
    return found.fun * scale


class Cantilever(om.ExplicitComponent):
    """Ten metres long and 0.2 wide, in steps of equal length, with a load at its tip."""

    def initialize(self):
        self.options.declare("steps")

    def setup(self):
        steps = self.options["steps"]
        self.moments = 6 / 0.2 * np.linspace(10, 0, steps, endpoint=False)
        self.add_input("h", np.full(steps, 0.5))
        self.add_input("P", 1e5)
        self.add_input("fy", 355e6)
        self.add_output("mass")
        self.add_output("util", np.ones(steps))
        self.declare_partials("mass", "h", val=15700 / steps)
        self.declare_partials("util", "h", rows=np.arange(steps), cols=np.arange(steps))
        self.declare_partials("util", ["P", "fy"])

    def used(self, inputs):
        return self.moments * inputs["P"] / (inputs["h"] ** 2 * inputs["fy"])

    def compute(self, inputs, outputs):
        outputs["mass"], outputs["util"] = 15700 * inputs["h"].mean(), self.used(inputs)

    def compute_partials(self, inputs, partials):
        for name, power in ("h", -2), ("P", 1), ("fy", -1):
            partials["util", name] = power * self.used(inputs) / inputs[name]


def beam(steps, cov=0.0):
    """Every input is lognormal, so each stress is too."""
    variances = np.log1p(np.array([0.2, 0.07, cov]) ** 2)
    shift, spread = variances @ [-0.5, 0.5, 1], np.sqrt(variances @ [1, 1, 4])
    at_unit_height = 30e5 / 355e6 * np.linspace(10, 0, steps, endpoint=False) * np.exp(shift)

    def study():
        study = rb.Study(lambda: Cantilever(steps=steps), name="beam")
        study.add_design_var("h", 0.02, 1, scatter=rb.LogNormal(cov=cov) if cov else None)
        study.add_random_param("P", rb.LogNormal(mean=1e5, cov=0.2))
        study.add_random_param("fy", rb.LogNormal(mean=355e6, cov=0.07))
        study.add_objective("mass")
        study.add_constraint("util", upper=1, pf=1e-3)
        return study

    return Large(
        study,
        lambda: 15700 * np.sqrt(at_unit_height * np.exp(-spread * ndtri(1e-3))).mean(),
        lambda x: ndtr(np.log(at_unit_height / x["h"] ** 2) / spread).max() / 1e-3,
    )


def planes(count):
    """Five normal variables under limits that are planes, seen through an exponential."""
    normals = np.abs(np.random.default_rng(1).normal(size=(count, 5))) + 0.05
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = 3 * normals.sum(axis=1)

    def study():
        study = rb.Study.from_function(
            lambda x: {"f": x @ x, "g": np.exp((heights - normals @ x) / 3)},
            outputs={"f": 1, "g": count},
        )
        study.add_design_var("x", 0, 10, start=np.full(5, 5.0), scatter=rb.Normal(std=0.2))
        study.add_objective("f")
        study.add_constraint("g", upper=1, pf=1e-3)
        return study

    def margins(x):
        return normals @ x - heights + 0.2 * ndtri(1e-3), normals

    return Large(
        study,
        lambda: least_of(lambda x: (x @ x, 2 * x), margins, np.full(5, 5.0), 0, 10),
        lambda x: ndtr((heights - normals @ x["x"]) / 0.2).max() / 1e-3,
    )


def one_mean(derivatives, size=50):
    """A limit on the mean of normal variables; by Lagrange, each is inverse to its weight."""
    weights, std = np.linspace(1, 3, size), 0.2 / np.sqrt(size)

    def gradient(x):
        return {
            "f": {"x": 2 * weights * x},
            "g": {"x": np.full(size, -np.exp(3 - x.mean()) / size)},
        }

    def study():
        study = rb.Study.from_function(
            lambda x: {"f": weights @ x**2, "g": np.exp(3 - x.mean())},
            gradient=gradient if derivatives else None,
        )
        study.add_design_var("x", 0, 10, start=np.full(size, 5.0), scatter=rb.Normal(std=0.2))
        study.add_objective("f")
        study.add_constraint("g", upper=1, pf=1e-3)
        return study

    return Large(
        study,
        lambda: (size * (3 - std * ndtri(1e-3))) ** 2 / np.sum(1 / weights),
        lambda x: ndtr((3 - x["x"].mean()) / std) / 1e-3,
    )


def taper(stations=101):
    """Two thicknesses, and a lognormal stress at each of many stations between them."""
    z = np.arange(stations) / stations
    variances = np.log1p(np.array([0.2, 0.07]) ** 2)
    shift, spread = variances @ [-0.5, 0.5], np.sqrt(variances.sum())
    shares = np.column_stack([1 - z, z])

    def model(t0, t1, P, fy):
        return {"mass": t0 + t1, "util": P * (1 - z) / (fy * (shares @ [t0, t1]) ** 2)}

    def study():
        study = rb.Study.from_function(model, outputs={"mass": 1, "util": stations})
        for name in "t0", "t1":
            study.add_design_var(name, 0.1, 3, start=2)
        study.add_random_param("P", rb.LogNormal(mean=1, cov=0.2))
        study.add_random_param("fy", rb.LogNormal(mean=1, cov=0.07))
        study.add_objective("mass")
        study.add_constraint("util", upper=1, pf=1e-3)
        return study

    def margins(t):
        return shares @ t - np.sqrt((1 - z) * np.exp(shift - spread * ndtri(1e-3))), shares

    def excess(x):
        used = model(x["t0"], x["t1"], 1, 1)["util"]
        return ndtr((np.log(used) + shift) / spread).max() / 1e-3

    return Large(
        study,
        lambda: least_of(lambda t: (t.sum(), np.ones(2)), margins, np.ones(2), 0.1, 3),
        excess,
    )


def series(modes=50):
    """Independent normal loads, each against one of five strengths, with one target for all."""
    owners, means = np.arange(modes) % 5, np.linspace(3, 3.5, modes)

    def study():
        study = rb.Study.from_function(
            lambda x, L: {"f": x.sum(), "g": x[owners] - L}, outputs={"f": 1, "g": modes}
        )
        study.add_design_var("x", 0, 10, start=np.full(5, 6.0))
        study.add_random_param("L", rb.Normal(mean=means, std=0.3))
        study.add_objective("f")
        study.add_failure_mode("g", lower=0)
        study.add_system("any", "g", pf=1e-3)
        return study

    def excess(x):
        return -np.expm1(stats.norm.logcdf((x["x"][owners] - means) / 0.3).sum()) / 1e-3

    def least():
        limit = {"type": "ineq", "fun": lambda x: -np.log(excess({"x": x}))}
        return minimize(np.sum, np.full(5, 4.6), method="SLSQP", constraints=limit).fun

    return Large(study, least, excess)


def tail_indices(shares, term, x, std, bound):
    """The index of each `shares @ term(x) > bound` for normal x, and the leading part of its
    derivatives, by the saddlepoint in Barndorff-Nielsen's form. `term` gives its slope too."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    terms, slopes = (shares[:, :, None] * part for part in term(x[:, None] + std * nodes))
    tilts = np.zeros(len(shares))
    for _ in range(10):
        tilted = weights / weights.sum() * np.exp(tilts[:, None, None] * terms)
        masses = tilted.sum(axis=2, keepdims=True)
        means = np.sum(tilted / masses * terms, axis=2, keepdims=True)
        variances = np.sum(tilted / masses * (terms - means) ** 2, axis=(1, 2))
        tilts += (bound - means.sum(axis=(1, 2))) / variances
    w = np.sign(tilts) * np.sqrt(2 * (tilts * bound - np.log(masses).sum(axis=(1, 2))))
    rates = -(tilts / w)[:, None] * np.sum(tilted / masses * slopes, axis=2)
    return w + np.log(tilts * np.sqrt(variances) / w) / w, rates


def sizing(members, limits):
    problem = Sizing(members, limits)

    def margins(x):
        index, rates = tail_indices(problem.shares, lambda t: (1 / t, -1 / t**2), x, problem.std, 1)
        return (index - problem.beta) / 100, rates / 100

    def least():
        start = np.full(members, 1.03)
        return least_of(lambda x: (x @ problem.costs, problem.costs), margins, start, 0.3, 5)

    def excess(x):
        return ndtr(-problem.beta - 100 * margins(x["x"])[0]).max() / ndtr(-problem.beta)

    return Large(problem.study, cache(least), excess)


class Truss:
    """A cantilever of square-ish bays with two diagonals each, loaded at every upper node."""

    def __init__(self, bays):
        self.bays = bays
        nodes = np.array([(i, y) for i in range(bays + 1) for y in (0, 1.5)])
        pattern = np.array([(0, 2), (1, 3), (2, 3), (0, 3), (1, 2)])
        ends = (2 * np.arange(bays)[:, None, None] + pattern).reshape(-1, 2)
        spans = nodes[ends[:, 1]] - nodes[ends[:, 0]]
        self.lengths = np.linalg.norm(spans, axis=1)
        stretch = np.zeros((len(ends), len(nodes), 2))
        for end, sign in (0, -1), (1, 1):
            stretch[np.arange(len(ends)), ends[:, end]] = sign * spans / self.lengths[:, None]
        self.stretch = stretch[:, 2:].reshape(len(ends), -1)
        freedoms = np.eye(4 * bays)
        self.loads = -freedoms[:, 1::4]
        self.readings = np.vstack([self.stretch / self.lengths[:, None], -freedoms[-3]])
        self.most_sag = 0.56 * bays**2

    def stiffness(self, A):
        return (self.stretch.T * (A / self.lengths)[..., None, :]) @ self.stretch

    def outputs(self, A, P, Y):
        y = self.readings @ np.linalg.solve(self.stiffness(A), self.loads @ P)
        return {"mass": A @ self.lengths, "use": y[:-1] / Y, "sag": y[-1]}

    def gradient(self, A, P, Y):
        by_force = np.linalg.solve(self.stiffness(A), self.readings.T).T
        by_load = by_force @ self.loads
        stresses = by_load[:-1] @ P
        by_area = -by_force @ self.stretch.T * stresses
        return {
            "mass": {"A": self.lengths},
            "use": {"A": by_area[:-1] / Y, "P": by_load[:-1] / Y, "Y": -stresses / Y**2},
            "sag": {"A": by_area[-1], "P": by_load[-1]},
        }

    def study(self):
        bars = len(self.lengths)
        sizes = {"mass": 1, "use": bars, "sag": 1}
        study = rb.Study.from_function(self.outputs, gradient=self.gradient, outputs=sizes)
        study.add_design_var("A", 0.5, 400, start=np.full(bars, 60.0), scatter=rb.Normal(cov=0.05))
        study.add_random_param("P", rb.Gumbel(mean=np.ones(self.bays), cov=0.2))
        study.add_random_param("Y", rb.LogNormal(mean=1, cov=0.06))
        study.add_objective("mass")
        study.add_constraint("use", lower=-1, upper=1, pf=2e-3)
        study.add_constraint("sag", upper=self.most_sag, pf=1e-2)
        return study

    def excess(self, x, trusses=60_000, loads=32):
        """By plain samples, with the strength integrated exactly. It is good to about 1.5%."""
        rng, variance, block = np.random.default_rng(0), np.log1p(0.06**2), 500
        scale, found = 0.2 * np.sqrt(6) / np.pi, 0
        for _ in range(trusses // block):
            areas = x["A"] * (1 + 0.05 * rng.standard_normal((block, len(self.lengths))))
            P = rng.gumbel(1 - np.euler_gamma * scale, scale, (block, self.bays, loads))
            y = self.readings @ np.linalg.solve(self.stiffness(areas), self.loads[None]) @ P
            yields = ndtr((np.log(np.abs(y[:, :-1])) + variance / 2) / np.sqrt(variance))
            found += np.append(yields.mean((0, 2)) / 2e-3, np.mean(y[:, -1] > self.most_sag) / 1e-2)
        return found.max() * block / trusses


def truss():
    """Its optimum is by SLSQP on plain samples, and good to about 0.1%."""
    model = Truss(16)
    return Large(model.study, lambda: 2098.0, model.excess)


def arms(count=100, limits=30):
    """Each limit is on a weighted sum of the cosines of angles, which scatter by 0.15."""
    rng = np.random.default_rng(2)
    shares = rng.uniform(size=(limits, count)) ** 6
    shares, costs = shares / shares.sum(axis=1, keepdims=True), rng.uniform(1, 2, count)

    def study():
        study = rb.Study.from_function(
            lambda x: {"f": costs @ (x - 1.5) ** 2, "g": shares @ np.cos(x)},
            gradient=lambda x: {"f": {"x": 2 * costs * (x - 1.5)}, "g": {"x": -shares * np.sin(x)}},
            outputs={"f": 1, "g": limits},
        )
        study.add_design_var("x", 1.6, 3, start=np.full(count, 2.8), scatter=rb.Normal(std=0.15))
        study.add_objective("f")
        study.add_constraint("g", upper=-0.7, pf=1e-3)
        return study

    def margins(x):
        index, rates = tail_indices(shares, lambda t: (np.cos(t), -np.sin(t)), x, 0.15, -0.7)
        return (index + ndtri(1e-3)) / 30, rates / 30

    def objective(x):
        return costs @ (x - 1.5) ** 2, 2 * costs * (x - 1.5)

    return Large(
        study,
        cache(lambda: least_of(objective, margins, np.full(count, 2.5), 1.6, 3)),
        lambda x: ndtr(ndtri(1e-3) - 30 * margins(x["x"])[0]).max() / 1e-3,
    )


def resultants(count=80, limits=40, loads=12):
    """Each limit is on the length of a force in a plane, whose parts mix all the normal loads,
    against a strength that levels off. The length's quantile is by quadrature over its angle."""
    rng = np.random.default_rng(3)
    mixes = rng.normal(size=(limits, 2, loads)) / np.sqrt(loads)
    means = rng.normal(size=(limits, 2))
    means *= rng.uniform(2, 4, (limits, 1)) / np.linalg.norm(means, axis=1, keepdims=True)
    shares = rng.uniform(size=(limits, count)) ** 12
    shares, costs = 12 * shares / shares.sum(axis=1, keepdims=True), rng.uniform(1, 2, count)

    def model(x, w):
        return {
            "f": costs @ x,
            "g": np.linalg.norm(means + mixes @ w, axis=1) - shares @ np.tanh(x),
        }

    def gradient(x, w):
        forces = means + mixes @ w
        by_load = np.einsum("ja,jai->ji", forces / np.linalg.norm(forces, axis=1)[:, None], mixes)
        return {"f": {"x": costs}, "g": {"x": -shares / np.cosh(x) ** 2, "w": by_load}}

    def study():
        study = rb.Study.from_function(model, gradient=gradient, outputs={"f": 1, "g": limits})
        study.add_design_var("x", 0.05, 3, start=np.full(count, 1.5))
        study.add_random_param("w", rb.Normal(mean=np.zeros(loads), std=1))
        study.add_objective("f")
        study.add_constraint("g", upper=0, pf=1e-3)
        return study

    def pf(j, strength):
        """Along each ray from the mean, the distance is Rayleigh's."""
        angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
        rays = np.linalg.cholesky(mixes[j] @ mixes[j].T) @ [np.cos(angles), np.sin(angles)]
        a, b = np.sum(rays**2, axis=0), means[j] @ rays
        reach = (np.sqrt(b**2 + a * (strength**2 - means[j] @ means[j])) - b) / a
        return np.exp(-(reach**2) / 2).mean()

    def least():
        needed = [brentq(lambda s, j=j: pf(j, s) - 1e-3, 4.01, 20) for j in range(limits)]

        def margins(x):
            return shares @ np.tanh(x) - needed, shares / np.cosh(x) ** 2

        return least_of(lambda x: (costs @ x, costs), margins, np.ones(count), 0.05, 3)

    def excess(x):
        return max(pf(j, s) for j, s in enumerate(shares @ np.tanh(x["x"]))) / 1e-3

    return Large(study, cache(least), excess)


def blended(pairs=48, limits=24, power=24):
    """Each limit is a p-norm of three independent modes, a load over the sum of two sizes each, so
    it has three design points. Its probability is a convolution of their distributions."""
    rng = np.random.default_rng(4)
    strengths = np.array([rng.permutation(pairs)[:3] for _ in range(limits)])
    loads = np.array([rng.permutation(8)[:3] for _ in range(limits)])
    factors, costs = rng.uniform(0.8, 1.2, (limits, 3)), rng.uniform(1, 2, 2 * pairs)

    def ratios(x, L):
        return factors * L[loads] / (x[::2] + x[1::2])[strengths]

    def model(x, L):
        return {"f": costs @ x**2, "g": np.linalg.norm(ratios(x, L), power, axis=1)}

    def gradient(x, L):
        own, rows = ratios(x, L), np.arange(limits)[:, None]
        parts = own * (own / model(x, L)["g"][:, None]) ** (power - 1)
        by_pair, by_load = np.zeros((limits, pairs)), np.zeros((limits, 8))
        by_pair[rows, strengths] = -parts / (x[::2] + x[1::2])[strengths]
        by_load[rows, loads] = parts / L[loads]
        return {"f": {"x": 2 * costs * x}, "g": {"x": by_pair.repeat(2, axis=1), "L": by_load}}

    def study():
        study = rb.Study.from_function(model, gradient=gradient, outputs={"f": 1, "g": limits})
        study.add_design_var(
            "x", 0.3, 5, start=np.full(2 * pairs, 2.0), scatter=rb.Normal(std=0.04)
        )
        study.add_random_param("L", rb.Normal(mean=np.ones(8), std=0.15))
        study.add_objective("f")
        study.add_constraint("g", upper=1, pf=1e-3)
        return study

    def log_excesses(sums, cells=2000):
        """`sums` has a row of strengths for each limit."""
        y = ((np.arange(cells) + 0.5) / (cells - 0.5)) ** (1 / power) / factors[:, :, None]
        below = ndtr((y * sums[:, :, None] - 1) / np.hypot(0.15, y * 0.04 * np.sqrt(2)))
        spectra = np.fft.rfft(np.diff(below, prepend=0), 4 * cells).prod(axis=1)
        return np.log((1 - np.fft.irfft(spectra)[:, :cells].sum(axis=1)) / 1e-3)

    def margins(x):
        sums, rates = (x[::2] + x[1::2])[strengths], np.zeros((limits, pairs))
        for mode, step in enumerate(1e-5 * np.eye(3)):
            change = log_excesses(sums - step) - log_excesses(sums + step)
            rates[np.arange(limits), strengths[:, mode]] = change / 2e-5
        return -log_excesses(sums) / 30, rates.repeat(2, axis=1) / 30

    def objective(x):
        return costs @ x**2, 2 * costs * x

    return Large(
        study,
        cache(lambda: least_of(objective, margins, np.full(2 * pairs, 0.9), 0.3, 5)),
        lambda x: np.exp(-30 * margins(x["x"])[0]).max(),
    )


# Each problem with its budget.
LARGE = {
    "truss": (truss, None),
    "truss, budget 2,000": (truss, 2000),
    "beam of 20": (partial(beam, 20), None),
    "beam of 20 that scatter": (partial(beam, 20, 0.03), None),
    "beam of 100": (partial(beam, 100), None),
    "beam of 100 that scatter": (partial(beam, 100, 0.03), None),
    "beam of 29, budget 300": (partial(beam, 29), 300),
    "13 planes": (partial(planes, 13), None),
    "300 planes": (partial(planes, 300), None),
    "mean of 50, budget 200": (partial(one_mean, True), 200),
    "mean of 50 by values, budget 200": (partial(one_mean, False), 200),
    "taper, budget 300": (taper, 300),
    "series of 50, budget 200": (series, 200),
    "sizing, 200 by 50": (partial(sizing, 200, 50), None),
    "arms": (arms, None),
    "resultants": (resultants, None),
    "blended": (blended, None),
}
