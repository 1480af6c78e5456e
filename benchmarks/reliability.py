"""Failure probabilities of 26 public problems beside OpenTURNS: error, model points and time.

`auto` and RIA run through `Study` on their defaults, with gradients by differences. OpenTURNS
runs FORM on its defaults (Abdo-Rackwitz from the mean), then each of its samplers, asked for the
accuracy that is `auto`'s default. Of those that come within 10% on at least four seeds in five,
the one with the fewest points is shown: a choice made with the answer known, which favours it.
Both get the same vectorized NumPy function, and every row that it is given counts as a point.

Run it from the project's root: `python benchmarks/reliability.py [--seeds N] [PROBLEM ...]`.
With `--shapes` it runs `auto` alone, on further kinds of failure set; with `--bands`, on bands,
jumps and peaks in an input.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import openturns as ot

import rbdo_mdao as rb
from rbdo_mdao.arrays import Array

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.band_problems import BANDS
from tests.support.reliability_problems import PUBLIC, SHAPES, Problem, Variable

# A 95% half-width of 5% is this coefficient of variation.
VARIATION = 0.05 / 1.96
MOST_POINTS = 1_000_000
# Line and directional sampling call the model a point at a time, which takes long.
MOST_SINGLE_POINTS = 60_000
MOST_PEER_SEEDS = 5

Answer = tuple[float, tuple[float, float] | None]
REFUSED: Answer = (np.inf, None)


class Counted:
    """A problem's limit state, which counts its points and ends a run that needs too many."""

    def __init__(self, problem: Problem, most: float) -> None:
        self.problem, self.most = problem, most
        self.restart()

    def restart(self) -> None:
        self.points, self.start = 0, time.perf_counter()

    def __call__(self, *columns: Array) -> Array:
        self.points += len(columns[0])
        if self.points > self.most:
            raise RuntimeError("too many points")
        with np.errstate(all="ignore"):
            return self.problem.g(*columns)


Method = Callable[[Counted, int], Answer]


@dataclass(frozen=True)
class Runs:
    """One entry for each seed. A run that refused has an infinite error."""

    errors: Array
    covered: Array
    points: Array
    seconds: Array

    @property
    def misses(self) -> int:
        return int(np.sum(~(np.abs(self.errors) <= 0.1)))

    def __str__(self) -> str:
        worst = self.errors[np.argmax(np.abs(self.errors))]
        error = f"{worst:+.1%}" if abs(worst) < 9 else f"x{1 + worst:.2g}"
        error = error if np.isfinite(worst) else "refuses"
        return f"{error:>8} {np.median(self.points):8,.0f} {1e3 * np.median(self.seconds):6.0f}"


def measure(method: Method, problem: Problem, seeds: int, most: float = np.inf) -> Runs:
    """With a limit of `most` points, give up once a fifth of the seeds have missed."""
    rows = []
    for seed in range(seeds):
        g = Counted(problem, most)
        pf, interval = method(g, seed)
        covered = interval is not None and interval[0] <= problem.pf <= interval[1]
        rows.append((pf / problem.pf - 1, covered, g.points, time.perf_counter() - g.start))
        runs = Runs(*np.array(rows).T)
        if most < np.inf and runs.misses > seeds / 5:
            break
    return runs


def our_distribution(variable: Variable) -> object:
    if variable.kind == "uniform":
        return rb.Uniform(lower=variable.a, upper=variable.b)
    if variable.kind == "exponential":
        return rb.Exponential(mean=variable.a)
    family = {"normal": rb.Normal, "lognormal": rb.LogNormal, "gumbel": rb.Gumbel}[variable.kind]
    return family(mean=variable.a, std=variable.b)


def ours(method: str, g: Counted, seed: int) -> Answer:
    names = [f"x{index}" for index in range(len(g.problem.variables))]
    study = rb.Study.from_function(
        lambda **x: {"g": g(*(x[name] for name in names))}, vectorized=True
    )
    for name, variable in zip(names, g.problem.variables, strict=True):
        study.add_random_param(name, our_distribution(variable))
    study.add_constraint("g", lower=0)
    try:
        estimate = study.assess(method=method, seed=seed)["g"]
    except rb.ReliabilityError:
        return REFUSED
    return estimate.pf, estimate.interval


def peer_distribution(variable: Variable) -> ot.Distribution:
    a, b = variable.a, variable.b
    if variable.kind == "lognormal":
        return ot.LogNormalMuSigma(a, b, 0).getDistribution()
    if variable.kind == "gumbel":
        return ot.GumbelMuSigma(a, b).getDistribution()
    if variable.kind == "exponential":
        return ot.Exponential(1 / a)
    return {"normal": ot.Normal, "uniform": ot.Uniform}[variable.kind](a, b)


def peer(analysis: Callable[[ot.RandomVector, Counted], Answer], g: Counted, seed: int) -> Answer:
    ot.RandomGenerator.SetSeed(seed)
    inputs = ot.JointDistribution([peer_distribution(v) for v in g.problem.variables])
    function = ot.PythonFunction(
        inputs.getDimension(), 1, func_sample=lambda x: g(*np.asarray(x).T)[:, None]
    )
    output = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    try:
        return analysis(ot.ThresholdEvent(output, ot.Less(), 0.0), g)
    except (RuntimeError, TypeError, ValueError):  # OpenTURNS refuses with any of these.
        return REFUSED


def design_point(event: ot.RandomVector) -> ot.FORMResult:
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(event.getAntecedent().getDistribution().getMean())
    algorithm = ot.FORM(solver, event)
    algorithm.run()
    return algorithm.getResult()


def form(event: ot.RandomVector, _: Counted) -> Answer:
    return design_point(event).getEventProbability(), None


def simulate(algorithm: ot.EventSimulation, block: int) -> Answer:
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(MOST_POINTS // block)
    algorithm.setMaximumCoefficientOfVariation(VARIATION)
    algorithm.run()
    return with_interval(algorithm.getResult())


def with_interval(result: ot.ProbabilitySimulationResult) -> Answer:
    pf, half = result.getProbabilityEstimate(), 1.96 * result.getStandardDeviation()
    return pf, (pf - half, pf + half)


def importance(event: ot.RandomVector, _: Counted) -> Answer:
    return simulate(ot.PostAnalyticalImportanceSampling(design_point(event)), 100)


def line(event: ot.RandomVector, g: Counted, both_ways: bool = False) -> Answer:
    """A fixed direction and the fast root search need far fewer points here than the defaults."""
    g.most = min(g.most, MOST_SINGLE_POINTS)
    direction = design_point(event).getStandardSpaceDesignPoint()
    algorithm = ot.LineSampling(event, direction, ot.RiskyAndFast())
    algorithm.setAdaptiveImportantDirection(False)
    algorithm.setSearchOppositeDirection(both_ways)
    return simulate(algorithm, 10)


def two_way_line(event: ot.RandomVector, g: Counted) -> Answer:
    return line(event, g, both_ways=True)


def directional(event: ot.RandomVector, g: Counted) -> Answer:
    g.most = min(g.most, MOST_SINGLE_POINTS)
    return simulate(ot.DirectionalSampling(event, ot.RiskyAndFast(), ot.RandomDirection()), 10)


def monte_carlo(event: ot.RandomVector, _: Counted) -> Answer:
    return simulate(ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), 1000)


def subset(event: ot.RandomVector, g: Counted) -> Answer:
    """It has no rule to stop by, so a small run, which is not counted, sizes the real one."""
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    blocks = (algorithm.getResult().getCoefficientOfVariation() / VARIATION) ** 2
    algorithm.setMaximumOuterSampling(int(np.ceil(blocks)))
    g.restart()
    algorithm.run()
    return with_interval(algorithm.getResult())


def best_sampler(problem: Problem, seeds: int) -> tuple[str, Runs] | None:
    best, least = None, float(MOST_POINTS)
    for sampler in (line, two_way_line, importance, directional, subset, monte_carlo):
        runs = measure(partial(peer, sampler), problem, seeds, min(2 * least, MOST_POINTS))
        if runs.misses <= seeds / 5 and np.median(runs.points) < least:
            best, least = (sampler.__name__.replace("_", " "), runs), np.median(runs.points)
    return best


def summarize(name: str, all_runs: Sequence[Runs]) -> None:
    misses = sum(runs.misses for runs in all_runs)
    covered = np.concatenate([runs.covered for runs in all_runs])
    points = np.median([np.median(runs.points) for runs in all_runs])
    seconds = np.median([np.median(runs.seconds) for runs in all_runs])
    # On a plane OpenTURNS's interval is narrower than the rounding of the known values.
    coverage = f", intervals cover {covered.mean():.0%}" if name == "auto" else ""
    print(
        f"{name}: {len(covered) - misses} of {len(covered)} runs within 10%{coverage}; "
        f"median {points:,.0f} points and {1e3 * seconds:.0f} ms"
    )


def auto_alone(problems: dict[str, Problem], seeds: int) -> None:
    all_runs = []
    for name, problem in problems.items():
        all_runs.append(measure(partial(ours, "auto"), problem, seeds))
        print(f"{name:26} {problem.pf:8.2e} |{all_runs[-1]}", flush=True)
    summarize("auto", all_runs)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PUBLIC))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--shapes", action="store_true")
    parser.add_argument("--bands", action="store_true")
    chosen = parser.parse_args(argv)
    if chosen.seeds < 1 or not set(chosen.problems) <= set(PUBLIC):
        parser.error(f"give at least one seed, and problems from: {', '.join(PUBLIC)}")
    ot.Log.Show(ot.Log.NONE)
    measure(partial(ours, "auto"), PUBLIC["RP53"], 1)  # Imports are not timed.
    print("The worst relative error of any seed, then the median points and milliseconds.\n")
    if chosen.shapes or chosen.bands:
        auto_alone(SHAPES if chosen.shapes else BANDS, chosen.seeds)
        return

    titles = ("auto", "RIA", "OpenTURNS FORM", "its best sampler")
    print(f"{'':19} {'pf':>8}", *(f"{title:>24}" for title in titles), sep=" |")
    table: dict[str, list[Runs]] = {title: [] for title in titles}
    ratios = []
    for name in chosen.problems or PUBLIC:
        problem = PUBLIC[name]
        row = [
            measure(partial(ours, "auto"), problem, chosen.seeds),
            measure(partial(ours, "ria"), problem, 1),
            measure(partial(peer, form), problem, 1),
        ]
        note = "none is accurate"
        if best := best_sampler(problem, min(chosen.seeds, MOST_PEER_SEEDS)):
            note, runs = best
            row.append(runs)
            ratios.append(np.median(runs.points) / np.median(row[0].points))
        for title, runs in zip(titles, row, strict=False):
            table[title].append(runs)
        print(f"{name:19} {problem.pf:8.2e}", *row, f" {note}", sep=" |", flush=True)

    print()
    for title, all_runs in table.items():
        if all_runs:
            summarize(title, all_runs)
    if ratios:
        print(
            f"The best sampler needs {np.median(ratios):.1f} times the points of auto in the "
            f"median, and fewer on {sum(ratio < 1 for ratio in ratios)} of {len(ratios)} problems."
        )


if __name__ == "__main__":
    main()
