"""Seeded sizing problems with known optima, and the judge of what a result claims about them.

Problem k depends on k alone. Its `Recipe` is drawn at once; its numbers and its optimum take a
solve by SciPy on the exact formulas of `members.py`. Products are convex in the logarithms of the
variables and sums in the variables, exactly or (under normal or fixed scatter) nearly so; a test
solves them again from other starts.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache, partial

import numpy as np
import openmdao.api as om
from scipy.optimize import Bounds, minimize
from scipy.special import ndtri

import rbdo_mdao as rb
from tests.support.members import FunctionComp, Law, Members, complex_step

COUNT = 320
FORMS = {"array": 0.2, "min": 0.2, "max": 0.2, "ks": 0.15, "p-norm": 0.12, "KSComp": 0.13}
METHODS = {"auto": 0.55, "deterministic": 0.25, "pma": 0.07, "ria": 0.06, "pma-sora": 0.07}
AGGREGATES = {"min": "max", "KSComp": "ks"}
SHARP = 5000.0  # An aggregate of 20 ratios then exceeds their maximum by at most 0.06%.
TYPICAL_COV = 0.1  # Gives a reliability index the scale of a ratio's logarithm.
MOVE_LIMIT = 0.08  # Of a size. A longer move may end where the probability is flat at 1.

OBJECTIVE_TOLERANCE = 0.01
CLEARLY_TOO_OFTEN = 1.25  # Times the target, for a design that is called feasible.
NOT_MET = 1.1  # Times the target, for one that is called verified.
CLEARLY_OVERLOADED = 1.002  # Times the limit, for a constraint at the means.


@dataclass(frozen=True)
class Recipe:
    """What kind of problem a number stands for. A law is None, "normal" or "lognormal".

    `layout` is "own" (a variable for each mode), "blocks" (several for each) or "coupled" (modes
    share them). `rounding` is None, a number of digits, or "whole".
    """

    number: int
    form: str
    method: str
    variables: int
    layout: str
    additive: bool
    scatter: str | None
    fixed_std: bool
    load: str | None
    strength: str | None
    target: float | None
    blunt: bool
    margins: bool
    mixed_scales: bool
    gradient: bool
    rounding: int | str | None
    bounds: str
    active_bound: bool
    start: str
    out_of_reach: bool

    @property
    def traits(self) -> list[str]:
        """Words that the benchmark's table and its `--only` go by."""
        spread = "std" if self.fixed_std else "cov"
        rounded = "whole numbers" if self.rounding == "whole" else f"{self.rounding} digits"
        optional = {
            "sums": self.additive,
            "blunt": self.blunt,
            f"{self.scatter} {spread}": self.scatter,
            f"{self.load} load": self.load,
            f"{self.strength} strengths": self.strength,
            f"pf {self.target or 0:.0e}": self.target,
            "mixed scales": self.mixed_scales,
            "gradient": self.gradient,
            f"rounded to {rounded}": self.rounding,
            f"{self.bounds} bounds": True,
            "active bound": self.active_bound,
            f"{self.start} start": True,
            "out of reach": self.out_of_reach,
        }
        return [self.method, self.layout, *(word for word, has in optional.items() if has)]

    @property
    def label(self) -> str:
        return ", ".join([self.form, f"n={self.variables}", *self.traits])


def recipe(number: int) -> Recipe:
    rng = np.random.default_rng([number, 0])

    def pick(shares):
        return list(shares)[rng.choice(len(shares), p=list(shares.values()))]

    def chance(share):
        return bool(rng.random() < share)

    def law():
        return pick({"normal": 0.5, "lognormal": 0.5})

    form, method = pick(FORMS), pick(METHODS)
    variables = int(rng.integers(2, 7) if chance(0.6) else rng.integers(7, 16))
    layout = pick({"own": 0.35, "blocks": 0.25, "coupled": 0.4})
    additive = layout != "own" and chance(0.3)
    smooth = form in ("ks", "p-norm", "KSComp")
    blunt = smooth and chance(0.8 if method == "deterministic" else 0.35)

    load = law() if chance(0.8) else None
    own = pick({"scatter": 0.4, "strength": 0.3, "both": 0.2, "none": 0.1})
    if blunt:  # Its probability is exact under the load alone.
        own = "none"
    elif layout == "coupled" and form != "array" and method in ("auto", "deterministic"):
        own = "none" if own == "none" else "strength"  # Given the load, modes must be independent.
    if additive and own == "both":
        own = "scatter"
    scatter = law() if own in ("scatter", "both") else None
    strength = law() if own in ("strength", "both") else None
    if own == "both":
        scatter = strength = "lognormal"
    elif scatter and layout != "own":
        scatter = "normal" if additive else "lognormal"
    if own == "none":
        load = load or law()
    target = pick({1e-2: 0.25, 1e-3: 0.35, 1e-4: 0.25, 1e-5: 0.15})
    if method == "deterministic" and chance(0.6):
        scatter = load = strength = target = None

    rounding = None
    if form != "KSComp" and chance(0.2):
        rounding = pick({3: 0.25, 4: 0.25, 5: 0.2, "whole": 0.3})
    margins = not rounding and (form == "min" or (form == "array" and chance(0.5)))
    out_of_reach = chance(0.05)
    start = pick({"no": 0.4, "infeasible": 0.3, "safe": 0.3})
    return Recipe(
        number=number,
        form=form,
        method=method,
        variables=variables,
        layout=layout,
        additive=additive,
        scatter=scatter,
        fixed_std=bool(scatter) and chance(0.4),
        load=load,
        strength=strength,
        target=target,
        blunt=blunt,
        margins=margins,
        mixed_scales=margins and chance(0.5),
        gradient=form != "KSComp" and not rounding and chance(0.2),
        rounding=rounding,
        bounds="tight" if out_of_reach else pick({"tight": 0.25, "roomy": 0.45, "wide": 0.3}),
        active_bound=not out_of_reach and chance(0.3),
        start="infeasible" if out_of_reach and start == "safe" else start,
        out_of_reach=out_of_reach,
    )


@dataclass(frozen=True)
class Problem:
    """Minimize the cost of `members`. `optimum` is None where the target is out of reach."""

    recipe: Recipe
    members: Members
    prices: np.ndarray
    cost_power: float
    limit: float
    scales: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray | None = None
    optimum: np.ndarray | None = None

    @property
    def label(self) -> str:
        return self.recipe.label

    @property
    def method(self) -> str:
        return self.recipe.method.removesuffix("-sora")

    @property
    def strategy(self) -> str | None:
        return "sora" if self.recipe.method.endswith("-sora") else None

    @property
    def reference(self) -> float | None:
        """The least cost: the true one, the first-order one or that at the means, by the method."""
        return None if self.optimum is None else float(self.cost(self.optimum))

    def cost(self, x):
        return (np.asarray(x) / self.members.sizes) ** self.cost_power @ self.prices

    def true_pf(self, x) -> float:
        """The failure probability at a design; for an array, the highest of its elements."""
        return float(self.members.failure_probability(np.asarray(x)).max())

    def slack(self, x, leniency=1.0):
        """The method's constraints in a smooth form, ≥ 0 if met at `leniency` times the target."""
        members, target = self.members, (self.recipe.target or 0) * leniency
        if self.method == "deterministic":
            ratios = members.ratios(x)
        elif self.method == "auto" and (members.scatter or members.strength):
            pf = members.failure_probability(x, step=0.02)
            return TYPICAL_COV * (ndtri(target) - ndtri(np.clip(pf, 1e-300, 1 - 1e-16)))
        else:  # Under the load alone, the first-order answer is the true one.
            ratios = members.worst_ratios(x, -ndtri(target))
        if self.recipe.blunt:
            ratios = np.atleast_1d(members.gathered(ratios))
        return np.log(members.threshold / ratios)

    def clearly_violates(self, x) -> bool:
        if self.method == "auto":
            return self.true_pf(x) > CLEARLY_TOO_OFTEN * self.recipe.target
        if self.method == "deterministic":
            return not self.slack(x).min() >= -np.log(CLEARLY_OVERLOADED)
        return not self.slack(x, CLEARLY_TOO_OFTEN).min() >= 0

    def model(self, x, load=1.0, strength=1.0):
        """The user's function, for one point or a row for each."""
        members, rounding = self.members, self.recipe.rounding
        cost = self.cost(x)
        if self.recipe.margins:
            g = self.scales * (members.capacities(x, strength) - members.demands(load))
        else:
            g = self.limit * members.gathered(members.ratios(x, load, strength))
        if rounding:
            g = np.round(g) if rounding == "whole" else to_digits(g, rounding)
        if rounding in (4, 5):  # Fewer digits could not tell designs 1% apart.
            cost = to_digits(cost, rounding)
        if self.recipe.form == "min":
            g = g.min(axis=-1) if self.recipe.margins else self.limit - g
        return {"cost": cost, "g": g}

    @property
    def bound(self) -> dict[str, float]:
        """The bound on the output "g" of `model`."""
        from_below = self.recipe.margins or self.recipe.form == "min"
        return {"lower": 0.0} if from_below else {"upper": self.limit}

    def study(self) -> rb.Study:
        members, name = self.members, f"generated-{self.recipe.number}"
        modes, output, bound = len(members.demand), "g", self.bound
        if self.recipe.form == "KSComp":
            study, output, bound = rb.Study(partial(_group, self), name=name), "ks.KS", {"upper": 0}
        else:
            study = rb.Study.from_function(
                self.model,
                gradient=self._gradient if self.recipe.gradient else None,
                vectorized=True,
                outputs={"cost": 1, "g": modes} if self.recipe.form == "array" else None,
                name=name,
            )
        scatter = members.scatter and _distribution(members.scatter)
        study.add_design_var("x", self.lower, self.upper, start=self.start, scatter=scatter)
        if members.load:
            study.add_random_param("load", _distribution(members.load, mean=1.0))
        if members.strength:
            study.add_random_param("strength", _distribution(members.strength, mean=np.ones(modes)))
        study.add_objective("cost")
        study.add_constraint(output, pf=self.recipe.target, **bound)
        return study

    def optimize(self, **settings) -> rb.Result:
        return self.study().optimize(self.method, strategy=self.strategy, **settings)

    def _gradient(self, **inputs):
        return complex_step(self.model, inputs)

    def _stresses(self, x, load, strength):
        return {"cost": self.cost(x), "stress": self.limit * self.members.ratios(x, load, strength)}


def to_digits(values, digits):
    unit = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-300))) - digits + 1)
    # Dividing by an exact power of ten keeps a value that rounds to the limit equal to it.
    return np.round(values / unit) * np.maximum(unit, 1) / np.round(1 / np.minimum(unit, 1))


def _distribution(law, **mean):
    family = rb.LogNormal if law.lognormal else rb.Normal
    return family(**mean, **{"cov" if law.relative else "std": law.spread})


def _group(problem):
    modes, group = len(problem.members.demand), om.Group()
    inputs = {"x": np.ones(len(problem.lower)), "load": 1.0, "strength": np.ones(modes)}
    group.add_subsystem("members", FunctionComp(problem._stresses, inputs), promotes=["*"])
    rho = problem.members.sharpness / problem.limit
    group.add_subsystem("ks", om.KSComp(width=modes, upper=problem.limit, rho=rho))
    group.connect("stress", "ks.g")
    return group


def solve(problem: Problem, start: np.ndarray) -> np.ndarray:
    """The optimum by SciPy's SLSQP, in short moves until it gains no more."""
    sizes = problem.members.sizes
    forth, back = (np.asarray, np.asarray) if problem.members.additive else (np.log, np.exp)
    lower, upper = forth(np.maximum(problem.lower / sizes, 1e-9)), forth(problem.upper / sizes)
    z, cost = np.clip(forth(start / sizes), lower, upper), np.inf
    for _ in range(100):
        found = minimize(
            lambda z: np.log(problem.cost(back(z) * sizes)),
            z,
            method="SLSQP",
            bounds=Bounds(np.maximum(lower, z - MOVE_LIMIT), np.minimum(upper, z + MOVE_LIMIT)),
            constraints={"type": "ineq", "fun": lambda z: problem.slack(back(z) * sizes)},
            options={"ftol": 1e-9, "maxiter": 100},
        )
        z, gain, cost = found.x, cost - found.fun, found.fun
        x = np.clip(back(z) * sizes, problem.lower, problem.upper)
        if abs(gain) < 1e-6 and problem.slack(x).min() > -1e-5:
            return x
    raise ArithmeticError(f"Problem {problem.recipe.number} has no reference: {found.message}")


@cache
def problem(number: int) -> Problem:
    kind, rng = recipe(number), np.random.default_rng([number, 1])
    draft = _draft(kind, rng)
    best = solve(draft, 1.05 * draft.members.sizes)
    if kind.active_bound:
        draft = _with_active_bound(draft, best, rng)
        best = solve(draft, 1.05 * best)

    count, lower = kind.variables, draft.lower
    typical = np.maximum(best, draft.members.sizes)
    room = {"tight": (0.1, 0.3), "roomy": (0.6, 1.6), "wide": (3, 8)}[kind.bounds]
    upper = np.minimum(draft.upper, typical * 10 ** rng.uniform(*room))
    if kind.bounds == "tight":
        lower = np.maximum(lower, best * rng.uniform(0.5, 0.8, count))
    if kind.out_of_reach:
        # Every capacity grows with every variable, so no design is safer than the upper corner.
        upper = 0.98 * best
        while not _hopeless(draft, upper):
            upper = 0.98 * upper
        lower = np.minimum(lower, 0.7 * upper)
    start = None
    if kind.start != "no":
        factor = rng.uniform(1.4, 3) if kind.start == "safe" else rng.uniform(0.2, 0.7)
        start = np.clip(best * factor * rng.uniform(0.9, 1.1, count), lower, upper)
    optimum = None if kind.out_of_reach else best
    return replace(draft, lower=lower, upper=upper, start=start, optimum=optimum)


def _hopeless(draft, x):
    """Whether a design misses by three times in its probability, or by 3% at the means."""
    if draft.method == "deterministic":
        return draft.slack(x).min() < -0.03
    return draft.slack(x, leniency=3).min() < 0


def _with_active_bound(draft, best, rng):
    """A lower bound that leaves a mode idle, or an upper one that others must make up for."""
    lower, upper, weights = draft.lower.copy(), draft.upper.copy(), draft.members.weights
    chosen = rng.integers(len(best))
    rows = weights[weights[:, chosen] > 0]
    replaceable = np.all(rows.sum(axis=1) - rows[:, chosen] > 0.3) and weights.min() >= 0
    if replaceable and best[chosen] > 1.5 * lower[chosen] and rng.random() < 0.6:
        upper[chosen] = best[chosen] * rng.uniform(0.75, 0.9)
    else:
        lower[chosen] = max(best[chosen], draft.members.sizes[chosen]) * rng.uniform(1.2, 2)
    return replace(draft, lower=lower, upper=upper)


def _weights(kind, rng):
    count = kind.variables
    if kind.layout == "own":
        return np.eye(count)
    if kind.layout == "blocks":
        modes = max(2, count // int(rng.integers(2, 4)))
        used = np.arange(count) % modes == np.arange(modes)[:, None]
    else:
        modes = int(rng.integers(max(2, count // 2), count + 4))
        used = np.zeros((modes, count), dtype=bool)
        for row in used:
            row[rng.choice(count, min(count, rng.integers(2, 5)), replace=False)] = True
        used[rng.integers(modes, size=count), np.arange(count)] = True
    weights = used * rng.uniform(0.3, 1, used.shape)
    if kind.layout == "coupled" and not (kind.additive or kind.out_of_reach):
        # As with a slender wall, a larger variable may weaken a mode that another one holds.
        for row in weights[rng.random(modes) < 0.3]:
            idle = np.flatnonzero(row == 0)
            if idle.size:
                row[rng.choice(idle)] = -0.3 * row.sum()
    return weights / weights.sum(axis=1, keepdims=True)


def _draft(kind, rng):
    """The problem without upper bounds, scaled so that its optimum is near `sizes`."""
    count, weights = kind.variables, _weights(kind, rng)
    modes = len(weights)
    decades = 1.5 if rng.random() < 0.25 else 0.4
    exponents = rng.uniform(-2.5, 3.5) + rng.uniform(-decades, decades, count)
    sizes = 10 ** np.clip(exponents, -3, 4)

    def law(family, spread, relative=True):
        return family and Law(family == "lognormal", spread, relative)

    covs = rng.uniform(0.02, 0.05, count)
    limit = float(rng.choice([1, 100, 235, 3.5e8]))
    threshold = 1.0
    if kind.rounding == "whole":
        limit = float(rng.integers(80, 160))
        threshold = 1 + 0.5 / limit
    elif kind.rounding:
        threshold = 1 + 0.5 * 10 ** (np.floor(np.log10(limit)) - kind.rounding + 1) / limit
    aggregate = AGGREGATES.get(kind.form, kind.form)
    blunt = rng.choice([10, 20, 50, 100] if aggregate == "ks" else [4, 8, 16, 30])
    members = Members(
        sizes=sizes,
        weights=weights,
        additive=kind.additive,
        power=1.0 if kind.strength == "normal" else float(rng.choice([1, 2, 3])),
        demand=np.ones(modes),
        scatter=law(kind.scatter, covs * sizes if kind.fixed_std else covs, not kind.fixed_std),
        load=law(kind.load, rng.uniform(0.08, 0.2)),
        strength=law(kind.strength, rng.uniform(0.04, 0.1, modes)),
        aggregate=aggregate,
        sharpness=float(blunt) if kind.blunt else SHARP,
        threshold=threshold,
    )

    idle = np.zeros(modes, dtype=bool)
    if kind.layout == "coupled":
        idle[2:] = rng.random(modes - 2) < 0.3
    beta = 0.0 if kind.method == "deterministic" else -ndtri(kind.target)
    ratios = members.worst_ratios(sizes, beta) if beta else members.ratios(sizes)
    demand = np.where(idle, rng.uniform(0.3, 0.8, modes), 1.0) / ratios
    # Prices near a combination of the active modes' gradients put the optimum near `sizes`.
    shares = (~idle * 10 ** rng.uniform(-1, 0, modes)) @ weights
    prices = np.maximum(shares, 0.1 * shares.mean()) * rng.uniform(0.8, 1.25, count)

    lower = sizes * 10 ** -rng.uniform(*((2, 3) if kind.bounds == "wide" else (0.5, 1.5)))
    if kind.fixed_std:  # So that no variable is ever drawn below zero.
        lower = np.maximum(lower, 8 * covs * sizes)
    elif kind.margins and not kind.scatter and weights.min() >= 0 and rng.random() < 0.3:
        lower = np.zeros(count)
    return Problem(
        recipe=kind,
        members=replace(members, demand=demand),
        prices=prices / prices.sum() * 10 ** rng.uniform(-3, 4),
        cost_power=float(rng.choice([1, 2], p=[0.4, 0.6] if kind.additive else [0.75, 0.25])),
        limit=limit,
        scales=limit * 10 ** (rng.uniform(-1, 1, modes) * (3 if kind.mixed_scales else 0.3)),
        lower=lower,
        upper=np.full(count, np.inf),
    )


class Verdict(StrEnum):
    SOLVED = "solved"
    UNSOLVED = "unsolved"
    FALSE_CLAIM = "FALSE CLAIM"
    CRASH = "CRASH"


@dataclass(frozen=True)
class Judgement:
    """`error` is the cost's excess over the reference; `pf_ratio` the true pf over its target."""

    verdict: Verdict
    reason: str = ""
    error: float | None = None
    pf_ratio: float | None = None
    points: int | None = None


def judge(problem: Problem, result: rb.Result) -> Judgement:
    x, target, reference = np.asarray(result.x["x"]), problem.recipe.target, problem.reference
    with np.errstate(all="ignore"):
        pf_ratio = problem.true_pf(x) / target if target else None
        violates = problem.clearly_violates(x)
    outside = np.any((x < problem.lower * (1 - 1e-6)) | (x > problem.upper * (1 + 1e-6)))
    error = None if reference is None else float(problem.cost(x)) / reference - 1
    gives_up = result.out_of_reach or (not result.feasible and "tighten" in result.verdict.lower())
    false_claims = {
        "converged above the optimum": (
            result.converged and error is not None and error > OBJECTIVE_TOLERANCE
        ),
        "feasible at a design that is not": (
            (result.converged or result.feasible) and (violates or outside)
        ),
        "met at a design that misses": result.meets_targets and target and pf_ratio > NOT_MET,
        "out of reach though it is not": gives_up and reference is not None,
    }
    judgement = partial(Judgement, error=error, pf_ratio=pf_ratio, points=result.calls.values)
    if made := [claim for claim, is_made in false_claims.items() if is_made]:
        return judgement(Verdict.FALSE_CLAIM, "; ".join(made))
    if result.out_of_reach or (result.converged and abs(error) <= OBJECTIVE_TOLERANCE):
        return judgement(Verdict.SOLVED)
    return judgement(Verdict.UNSOLVED, result.message)


def attempt(number: int, verify: bool = True) -> Judgement:
    """Optimize a problem and judge the result. Only a `ReliabilityError` is an honest failure."""
    try:
        with np.errstate(all="ignore"):
            result = problem(number).optimize(verify=verify)
    except rb.ReliabilityError as error:
        return Judgement(Verdict.UNSOLVED, f"ReliabilityError: {error}")
    return judge(problem(number), result)
