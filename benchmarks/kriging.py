"""Failure probabilities by kriging: how many runs, how close, and whether a miss is owned up to.

Each problem runs through `Study` on the defaults of `method="kriging"`, without derivatives. A run
is "sure" unless its result is marked doubtful; a sure run more than 10% off is a confident miss.

With `--openturns`, its active learning runs instead, with the same budget: a Matérn 5/2 process
with a linear trend, a first design of max(12, 2 n + 2) points in a Latin hypercube, subset sampling
and the U function, until the probabilities at two deviations either way are within 10%. Its last
process is then sampled 30 times as well, so that a miss is not the sampler's; it has no interval.

From the project's root: `python benchmarks/kriging.py [--set SET] [--seeds N] [PROBLEM ...]`.
`--overhead` measures our own time and memory instead.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import rbdo_mdao as rb
from rbdo_mdao.arrays import Array

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.band_problems import BANDS
from tests.support.kriging_problems import SMOOTH, study_of
from tests.support.reliability_problems import PUBLIC, SHAPES, Problem

SETS = {
    "public": (PUBLIC, 150),
    "smooth": (SMOOTH, 150),
    "shapes": (SHAPES, 300),
    "bands": (BANDS, 300),
}
# OpenTURNS's refits take minutes in many variables. A run that is cut short counts as unsure.
MOST_PEER_SECONDS = 30
# With more inputs one step of it outlasts that many times over, so they are run only if named.
MOST_PEER_INPUTS = 50
PEER_SAMPLES, PEER_FINAL_BLOCKS = 5000, 30


class Run(NamedTuple):
    pf: float
    interval: tuple[float, float]
    points: int
    sure: bool


def ours(problem: Problem, budget: int, seed: int) -> Run:
    found = study_of(problem).assess(method="kriging", budget=budget, seed=seed)
    return Run(found["g"].pf, found["g"].interval, found.calls.values, not found["g"].doubt)


def openturns(problem: Problem, budget: int, seed: int) -> Run:
    """In standard normal space, which spares it the inputs' scales."""
    import openturns as ot
    from openturns import experimental

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    size, g = len(problem.variables), problem.limit_state()
    function = ot.PythonFunction(size, 1, func_sample=lambda u: g.values(np.array(u))[:, None])
    inputs = ot.RandomVector(ot.Normal(size))
    output = ot.CompositeRandomVector(function, inputs)
    sampler = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0))
    count = min(max(12, 2 * size + 2), budget - 1)
    first = ot.Sample(2 * ndtri(qmc.LatinHypercube(size, rng=seed).random(count)))
    kernel, trend = ot.MaternModel([1.0] * size, 2.5), ot.LinearBasisFactory(size).build()
    fitter = ot.GaussianProcessFitter(first, function(first), kernel, trend)
    deadline = time.process_time() + MOST_PEER_SECONDS
    try:
        learner = experimental.ActiveLearningReliabilityAlgorithm(
            fitter, sampler, experimental.ActiveLearningUFunction(0.0, 2.0)
        )
        learner.setBlockSize(PEER_SAMPLES)
        learner.setMaximumOuterSampling(1)
        learner.setSimulationAlgorithmSeed(seed)
        learner.setMaximumIterations(budget - count)
        learner.setConvergenceCriterion(learner.PROBABILITY_UNCERTAINTY)
        learner.setConvergenceCriterionThreshold(0.1)
        learner.setStopCallback(lambda: time.process_time() > deadline)
        learner.run()
    except (RuntimeError, TypeError, ValueError):  # OpenTURNS refuses with any of these.
        return Run(np.nan, (np.nan, np.nan), g.points, False)
    result = learner.getResult()
    surrogate = ot.CompositeRandomVector(result.getGprResult().getMetaModel(), inputs)
    sampler = ot.SubsetSampling(ot.ThresholdEvent(surrogate, ot.Less(), 0.0))
    sampler.setBlockSize(PEER_SAMPLES)
    sampler.setMaximumOuterSampling(PEER_FINAL_BLOCKS)
    try:
        sampler.run()
    except (RuntimeError, TypeError, ValueError):
        return Run(np.nan, (np.nan, np.nan), g.points, False)
    pf = sampler.getResult().getProbabilityEstimate()
    return Run(pf, (np.nan, np.nan), g.points, result.getHasConverged())


def table(
    method: Callable[[Problem, int, int], Run],
    problems: dict[str, Problem],
    budget: int,
    seeds: int,
) -> None:
    print("Median runs; seeds within 10%, and sure; each seed's pf over the true (? if unsure).\n")
    rows, started = [], time.process_time()
    for name, problem in problems.items():
        with np.errstate(all="ignore"):
            runs = [method(problem, budget, seed) for seed in range(seeds)]
        ratios = np.array([run.pf for run in runs]) / problem.pf
        close, sure = np.abs(ratios - 1) <= 0.1, np.array([run.sure for run in runs])
        covered = [run.interval[0] <= problem.pf <= run.interval[1] for run in runs]
        points = [run.points for run in runs]
        rows.append([close, sure, covered, points, ~(np.abs(np.log2(ratios + 1e-99)) < 1)])
        each = " ".join(f"{r:6.3g}{' ' if s else '?'}" for r, s in zip(ratios, sure, strict=True))
        note = " confident miss" * bool((sure & ~close).any())
        print(
            f"{name:26} {np.median(points):4.0f} {close.sum()} {sure.sum()} {each}{note}",
            flush=True,
        )
    close, sure, covered, points, twice = np.transpose(rows, (1, 0, 2))
    print(
        f"\n{close.size} runs at a median of {np.median(points):.0f} points (by seed "
        f"{np.median(points, axis=0).tolist()}): {close.sum()} within 10% (by seed "
        f"{close.sum(axis=0).tolist()}), {sure.sum()} sure, {(sure > close).sum()} "
        f"confident misses, {(sure * twice).sum()} of them by a factor of two. "
        f"{(sure * covered).sum()} of the sure intervals hold the truth. "
        f"{(time.process_time() - started) / points.sum():.3f} s for each point."
    )


def overhead() -> None:
    """At 10 variables, with an accuracy that keeps it learning; the model takes no time."""
    problem = SMOOTH["ridges"]
    for sloped in (False, True):
        stamps: list[float] = []

        def stamped(*x: Array, stamps: list[float] = stamps) -> Array:
            if not np.iscomplexobj(x[0]):
                stamps.extend([time.process_time()] * len(x[0]))
            return problem.g(*x)

        study = study_of(Problem(problem.variables, stamped, problem.pf), derivatives=sloped)
        study.assess(method=rb.Kriging(accuracy=0.001), budget=260, seed=0)
        # Runs come several at a time, so the span is from one step's first to another's.
        first, last = (stamps.index(stamps[run]) for run in (170, 235))
        each = (stamps[last] - stamps[first]) / (last - first)
        print(
            f"{'With' if sloped else 'Without'} gradients: {each:.3f} s a point, about the 200th."
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM")
    parser.add_argument("--set", choices=SETS, default="public")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--openturns", action="store_true")
    parser.add_argument("--overhead", action="store_true")
    chosen = parser.parse_args(argv)
    problems, budget = SETS[chosen.set]
    if chosen.seeds < 1 or not set(chosen.problems) <= set(problems):
        parser.error(f"give at least one seed, and problems from: {', '.join(problems)}")
    if chosen.overhead:
        overhead()
    else:
        most = MOST_PEER_INPUTS if chosen.openturns else np.inf
        usual = [name for name, problem in problems.items() if len(problem.variables) <= most]
        some = {name: problems[name] for name in chosen.problems or usual}
        table(openturns if chosen.openturns else ours, some, budget, chosen.seeds)


if __name__ == "__main__":
    main()
