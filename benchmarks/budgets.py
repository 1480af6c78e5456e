"""Reliable designs from few runs: the points taken, and how good the design really is.

For the six classic problems, the true optimum and the true probabilities come from plain NumPy
samples, apart from the product. For the devices and the wing, the probabilities come from sampling
the real model at the design, and the SMES's optimum from `importance`, which uses no surrogate.
"Error" is the objective's, and "pf" the highest true probability over its target, each at the
worst seed. "Met" and "converged" count the seeds that said so.

Run it from the project's root: `python benchmarks/budgets.py [--seeds N] [TEXT ...]`, where TEXT
picks the rows whose names hold it. The wing needs the extra `wing`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import argparse
import runpy
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import openmdao.api as om
from scipy.optimize import minimize
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_magnetics.loudspeaker.studies import loudspeaker
from rbdo_magnetics.smes import studies
from rbdo_magnetics.smes.component import SMES

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.rbdo_problems import (
    PROBLEMS,
    function_of,
    sampled_margins,
    sampled_probabilities,
    study_of,
)

BUDGETS = dict(zip(PROBLEMS, (40, 50, 60, 90, 50, 100), strict=True))
# The samples of a true probability, and of each step to a true optimum, hold so many failures,
# unless that takes too many.
FAILURES, FAILURES_A_STEP, MOST_SAMPLES = 10_000, 20_000, 3_000_000


class Row(NamedTuple):
    """`judge` gives a result's error in the objective, and its worst true pf over the target."""

    name: str
    study: Callable[[], rb.Study]
    budget: int | None
    judge: Callable[[rb.Result], tuple[float, float]]


@cache
def true_least(name: str) -> float:
    """SLSQP on each constraint's sampled quantile, from the first-order optimum."""
    problem = PROBLEMS[name]
    lower, upper = np.array([row[:2] for row in problem.design.values()], dtype=float).T
    means = {key: law.mean for key, law in problem.parameters.items()}
    samples = min(int(FAILURES_A_STEP / ndtr(-problem.beta)), MOST_SAMPLES // len(lower) * 2)
    failures = round(samples * ndtr(-problem.beta))

    def named(z: np.ndarray) -> dict[str, float]:
        return dict(zip(problem.design, lower + z * (upper - lower), strict=True))

    def quantiles(z: np.ndarray) -> np.ndarray:
        ranks = failures - failures // 20, failures + failures // 20
        margins = np.partition(sampled_margins(name, named(z), samples, 1), ranks, axis=1)
        return margins[:, ranks[0] : ranks[1]].mean(axis=1) / margins.std(axis=1)

    found = minimize(
        lambda z: function_of(problem)(**named(z), **means)["f"] / abs(problem.least),
        (problem.optimum - lower) / (upper - lower),
        method="SLSQP",
        bounds=[(0, 1)] * len(lower),
        constraints={"type": "ineq", "fun": quantiles},
        options={"eps": 1e-4, "ftol": 1e-4, "maxiter": 10},
    )
    return float(found.fun) * abs(problem.least)


def judge_classic(name: str, result: rb.Result) -> tuple[float, float]:
    target, least = ndtr(-PROBLEMS[name].beta), true_least(name)
    samples = int(FAILURES / target / 10)
    true = np.mean([sampled_probabilities(name, result.x, samples, seed) for seed in range(10)], 0)
    return (result.objective - least) / abs(least), float(true.max() / target)


def sampled_ratio(study: rb.Study, result: rb.Result, accuracy: float = 0.01) -> float:
    found = study.assess(result.x, rb.Auto(accuracy=accuracy), seed=99)
    return max(found[name].pf / target for name, target in found.targets.items() if target)


class WithoutPartials(SMES):
    setup_partials = om.ExplicitComponent.setup_partials
    compute_partials = om.ExplicitComponent.compute_partials


def smes(derivatives: bool) -> rb.Study:
    with patch.object(studies, "SMES", SMES if derivatives else WithoutPartials):
        return studies.smes(pf=0.06)


@cache
def least_stray_field() -> float:
    return smes(True).optimize("importance", verify=False).objective


def judge_smes(result: rb.Result) -> tuple[float, float]:
    return result.objective / least_stray_field() - 1, sampled_ratio(smes(True), result)


def judge_loudspeaker(result: rb.Result) -> tuple[float, float]:
    """The least objective is zero, so the error is that of the field."""
    error = abs(result.outputs["gap_flux_density"] / 1.8 - 1)
    return error, sampled_ratio(loudspeaker(), result)


def wing() -> rb.Study:
    return runpy.run_path(str(Path(__file__).resolve().parents[1] / "cases" / "wing_rbdo.py"))[
        "study"
    ]


def judge_wing(result: rb.Result) -> tuple[float, float]:
    """Its optimum is not known, so the error is that of the probability that the result gives."""
    ratio, stress = sampled_ratio(wing(), result, 0.04), result.constraints["stress"]
    return stress.verified.pf / (ratio * stress.target) - 1, ratio


def rows() -> Iterator[Row]:
    for name, budget in BUDGETS.items():
        judge = partial(judge_classic, name)
        yield Row(f"{name}, values", partial(study_of, name, False), budget, judge)
        yield Row(f"{name}, derivatives", partial(study_of, name, True), 2 * budget // 3, judge)
        yield Row(f"{name}, default", partial(study_of, name, False), None, judge)
        yield Row(f"{name}, default, derivatives", partial(study_of, name, True), None, judge)
    yield Row("SMES, values", partial(smes, False), 300, judge_smes)
    yield Row("SMES, derivatives", partial(smes, True), 120, judge_smes)
    yield Row("loudspeaker", loudspeaker, 30, judge_loudspeaker)
    yield Row("wing", wing, 150, judge_wing)


def line(row: Row, seeds: int) -> str:
    started = time.process_time()
    results = [row.study().optimize(budget=row.budget, seed=seed) for seed in range(seeds)]
    seconds = (time.process_time() - started) / seeds
    points = [(result.calls + result.verification_calls).values for result in results]
    errors, ratios = zip(*map(row.judge, results), strict=True)
    return (
        f"| {row.name} | {row.budget or '-'} | {statistics.median(points):,.0f} | {max(points):,} "
        f"| {max(errors, key=abs):+.2%} | {max(ratios):.2f} "
        f"| {sum(bool(r.meets_targets) for r in results)} | {sum(r.converged for r in results)} "
        f"| {seconds:.0f} |"
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*", default=[""], metavar="TEXT")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args(argv)
    print("| Problem | Budget | Median points | Most | Error | pf | Met | Converged | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for row in rows():
        if any(text in row.name for text in arguments.texts):
            print(line(row, arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
