"""Problems with closed forms, each in disguises that change nothing of its answer.

All are convex, in their variables or in the logarithms of those, so each has one optimum. That is
found from the closed-form probabilities by SciPy's SLSQP, in the undisguised variables.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb

TARGET, BUDGET = 1e-3, 120
BETA = -ndtri(TARGET)
# A design is right within this share of the objective, and of the target.
REGRET, EXCESS = 0.01, 0.1


@dataclass(frozen=True)
class Problem:
    """`outputs(x, p)` gives the objective, then each output that must stay below its `limits`.

    `indices(x)` has the exact index of each one with a target; the rest hold at the means. A
    variable that is `free` has no bounds, and its row of `box` only says where it is of interest.
    """

    box: list
    start: list
    parameters: list
    outputs: Callable
    limits: list
    indices: Callable
    scatter: dict = field(default_factory=dict)
    free: tuple = ()


def _lognormal(mean, cov):
    """The mean and the deviation of its logarithm."""
    return np.log(mean / np.hypot(1, cov)), np.sqrt(np.log1p(cov**2))


def _shield(x):
    centre, spread = _lognormal(1e9, 0.3)
    return [(np.log(1e-3) - centre + 0.5 * x[0]) / np.hypot(spread, 0.02 * x[0])]


def _rib(x):
    (load, a), (strength, b) = _lognormal(100, 0.1), _lognormal(2, 0.07)
    return [(np.log(x[0] * x[1] * x[2] ** 0.5) + strength - load) / np.hypot(a, b)]


PROBLEMS = {
    "panel": Problem(
        [(2, 30), (0.01, 2000)],
        [20, 500],
        [rb.Normal(mean=2.5e6, std=2.5e5)],
        lambda x, p: [1000 * x[0] + x[1], p[0] / (1000 * x[0] + 4 * x[1])],
        [250],
        lambda x: [(250 * (1000 * x[0] + 4 * x[1]) - 2.5e6) / 2.5e5],
    ),
    "bowl": Problem(
        [(-10, 10), (-10, 10)],
        [5, 2],
        [rb.Normal(mean=0, std=0.3)],
        lambda x, p: [(x[0] - 3) ** 2 + (x[1] + 4) ** 2, -x[0] - x[1] - p[0]],
        [0],
        lambda x: [(x[0] + x[1]) / 0.3],
        free=(0,),
    ),
    "shield": Problem(
        [(1, 100)],
        [80],
        [rb.Normal(mean=0.5, std=0.02), rb.LogNormal(mean=1e9, cov=0.3)],
        lambda x, p: [x[0], p[1] * np.exp(-p[0] * x[0])],
        [1e-3],
        _shield,
    ),
    "beam": Problem(
        [(5, 50), (5, 100)],
        [30, 50],
        [rb.Normal(mean=1e6, std=1e5)],
        lambda x, p: [x[0] * x[1], 6 * p[0] / (x[0] * x[1] ** 2), x[1] / x[0]],
        [250, 3],
        lambda x: [(250 * x[0] * x[1] ** 2 / 6 - 1e6) / 1e5],
    ),
    "stack": Problem(
        [(0, 10), (0, 10)],
        [8, 7.5],
        [rb.Normal(mean=3, std=0.3), rb.Normal(mean=4, std=0.4)],
        lambda x, p: [x[0] ** 2 + x[1] ** 2, p[0] + p[1] / 2 - x[0], p[1] - x[1]],
        [0, 0],
        lambda x: [(x[0] - 5) / np.sqrt(0.17), (x[1] - 4) / np.sqrt(0.17)],
        scatter={0: 0.2, 1: 0.1},
    ),
    "rib": Problem(
        [(1, 20), (1, 20), (1, 20)],
        [10, 10, 10],
        [rb.LogNormal(mean=100, cov=0.1), rb.LogNormal(mean=2, cov=0.07)],
        lambda x, p: [
            x[0] ** 2 + 2 * x[1] + x[2],
            p[0] / (x[0] * x[1] * x[2] ** 0.5) / p[1],
        ],
        [1],
        _rib,
    ),
    "mix": Problem(
        [(0, 50), (0, 50), (0, 5)],
        [20, 20, 2],
        [rb.Normal(mean=12, std=1), rb.Normal(mean=8, std=0.5)],
        lambda x, p: [
            3 * x[0] + 2 * x[1] + x[2],
            p[0] - 2 * x[0] - x[1] - x[2],
            p[1] - x[0] - x[1],
        ],
        [0, 0],
        lambda x: [2 * x[0] + x[1] + x[2] - 12, (x[0] + x[1] - 8) / 0.5],
    ),
}


def _at_means(problem, x):
    return np.array(problem.outputs(x, [law.mean for law in problem.parameters]), dtype=float)


def _plain_margins(problem, x):
    aimed = len(problem.indices(x))
    return (problem.limits - _at_means(problem, x)[1:])[aimed:]


@cache
def optimum(name):
    problem = PROBLEMS[name]
    start = np.array(problem.start, dtype=float)
    scale = _at_means(problem, start)[0]

    def margins(z):
        x = z * start
        return np.append(np.array(problem.indices(x)) - BETA, _plain_margins(problem, x))

    found = minimize(
        lambda z: _at_means(problem, z * start)[0] / scale,
        np.ones(len(start)),
        method="SLSQP",
        bounds=np.array(problem.box) / start[:, None],
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-10},
    )
    assert found.success
    return found.fun * scale


class Disguise:
    """The problem `number`, with about a third of the possible changes, chosen by that seed."""

    def __init__(self, number):
        self.name = list(PROBLEMS)[number % len(PROBLEMS)]
        self.problem = problem = PROBLEMS[self.name]
        self.changes, rng = [], np.random.default_rng([19, number])
        count, width = len(problem.box), 1 + len(problem.limits)
        lower, upper = np.transpose(problem.box)

        def chosen(change, chance=1 / 3):
            if is_chosen := rng.random() < chance:
                self.changes.append(change)
            return is_chosen

        self.scales, self.shifts = np.ones(count), np.zeros(count)
        if chosen("variables rescaled", 1 / 2):
            self.scales = 10.0 ** rng.integers(-9, 10, count)
        if chosen("variables shifted"):
            self.shifts = rng.choice([-100, -1, -0.3, 1, 100], count) * (upper - lower)
        self.factors, self.offsets, self.widths = np.ones(width), np.zeros(width), np.zeros(width)
        self.centres = np.array([optimum(self.name), *problem.limits])
        corners = np.stack(np.meshgrid(*problem.box), -1).reshape(-1, count)
        ranges = np.abs([_at_means(problem, x) - self.centres for x in corners]).max(axis=0)
        if self.name != "shield" and chosen("an output through exp"):
            which = rng.integers(width)
            self.widths[which] = ranges[which] / (30 if which else 10)
        elif chosen("outputs shifted"):
            self.offsets = rng.choice([-100, -1, 100], width) * np.where(
                self.centres, self.centres, 1
            )
        if chosen("outputs rescaled", 1 / 2):
            self.factors = 10.0 ** rng.integers(-9, 10, width)
        self.lower, self.upper, self.start = map(self._disguised, (lower, upper, problem.start))
        kind = rng.choice(["usual", "lower", "upper", "some lower", "0", "1"])
        self.changes.append(f"start {kind}")
        others = {"lower": self.lower, "upper": self.upper, "0": 0.0, "1": 1.0}
        others["some lower"] = np.where(np.arange(count) == count - 1, self.lower, self.start)
        self.start = np.clip(others.get(kind, self.start), self.lower, self.upper)
        self.idle, self.constant = chosen("an idle variable"), chosen("a constant limit")

    def _disguised(self, x):
        return (np.array(x) + self.shifts) * self.scales

    def _shown(self, outputs):
        """Each output is changed by a function that rises."""
        shown = []
        for y, centre, width in zip(outputs, self.centres, self.widths, strict=True):
            shown.append(np.exp((y - centre) / width) if width else y)
        return [(y + a) * b for y, a, b in zip(shown, self.offsets, self.factors, strict=True)]

    def _plain(self, values):
        each = enumerate(zip(self.scales, self.shifts, strict=True))
        return [values[f"x{i}"] / scale - shift for i, (scale, shift) in each]

    def study(self):
        problem = self.problem

        def model(**inputs):
            p = [inputs[f"p{i}"] for i in range(len(problem.parameters))]
            shown = self._shown(problem.outputs(self._plain(inputs), p))
            return {"constant": 0 * p[0]} | {f"y{i}": y for i, y in enumerate(shown)}

        study = rb.Study.from_function(model, vectorized=True)
        for i, scale in enumerate(self.scales):
            bounds = () if i in problem.free else (self.lower[i], self.upper[i])
            scatter = rb.Normal(std=problem.scatter[i] * scale) if i in problem.scatter else None
            study.add_design_var(f"x{i}", *bounds, start=self.start[i], scatter=scatter)
        if self.idle:
            study.add_design_var("idle", 0, 1e3 * self.scales[0], start=self.scales[0])
        for i, law in enumerate(problem.parameters):
            study.add_random_param(f"p{i}", law)
        study.add_objective("y0")
        aimed = len(problem.indices(problem.start))
        for i, limit in enumerate(self._shown(self.centres)[1:], 1):
            study.add_constraint(f"y{i}", upper=limit, pf=TARGET if i <= aimed else None)
        if self.constant:
            study.add_constraint("constant", upper=self.factors[0], pf=TARGET)
        return study

    def judge(self, result):
        """ "solved", "unsolved", or the claim that is false."""
        problem, x = self.problem, np.array(self._plain(result.x))
        holds = ndtr(-min(problem.indices(x))) <= (1 + EXCESS) * TARGET
        holds &= (_plain_margins(problem, x) >= -1e-3).all()
        is_best = _at_means(problem, x)[0] <= (1 + REGRET) * optimum(self.name)
        if result.out_of_reach:
            return "false out of reach"
        if result.meets_targets and not holds:
            return "false met"
        if result.converged and not is_best:
            return "false converged"
        if result.feasible != (result.meets_targets is not False) and result.meets_targets:
            return "false fields"
        return "solved" if result.converged and result.meets_targets else "unsolved"


def run(number, budget):
    disguise = Disguise(number)
    result = disguise.study().optimize(budget=budget)
    return disguise.judge(result), result
