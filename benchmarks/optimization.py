"""Six classic RBDO problems beside a double loop over OpenTURNS's FORM: error, points and time.

Both get the same NumPy function without derivatives, and pay once for each distinct point. The
peer is SciPy's SLSQP on the signed index from Abdo-Rackwitz, with the design's gradient by
differences. It starts at the listed design, or with a leg up: at the deterministic optimum.
"Worst pf" is the highest true probability over its target, from 4,000,000 independent samples.
Seconds are CPU time.

Run it from the project's root: `python benchmarks/optimization.py [PROBLEM ...]`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import time
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import openturns as ot
from scipy.optimize import minimize
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.arrays import Array

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.rbdo_problems import PROBLEMS, function_of, sampled_probabilities, study_of

Found = tuple[dict[str, float], int]


def ours(name: str, method: str, strategy: str, derivatives: bool = False) -> Found:
    result = study_of(name, derivatives).optimize(method, strategy=strategy, verify=False)
    return dict(result.x), result.calls.values


class Peer:
    def __init__(self, name: str) -> None:
        self.problem = problem = PROBLEMS[name]
        self.names = [*problem.design, *problem.parameters]
        self.lower, self.upper, self.start = np.array([v[:3] for v in problem.design.values()]).T
        self.stds = [variable[3] for variable in problem.design.values()]
        self.means = [law.mean for law in problem.parameters.values()]
        self.random = [i for i in range(len(self.names)) if i >= len(self.stds) or self.stds[i]]
        function = function_of(problem)
        self.model = cache(
            lambda x: list(function(**dict(zip(self.names, np.array(x), strict=True))).values())
        )

    def at_means(self, design: Array) -> Array:
        return np.array(self.model((*design, *self.means)))

    def distribution(self, design: Array) -> ot.Distribution:
        marginals = [ot.Normal(d, std) for d, std in zip(design, self.stds, strict=True) if std]
        for law in self.problem.parameters.values():
            is_normal = isinstance(law, rb.Normal)
            lognormal = ot.LogNormalMuSigma
            marginals.append(
                ot.Normal(law.mean, law.std)
                if is_normal
                else lognormal(law.mean, law.std).getDistribution()
            )
        matrix, names = ot.CorrelationMatrix(len(marginals)), [self.names[i] for i in self.random]
        for first, second, rho in self.problem.correlations:
            matrix[names.index(first), names.index(second)] = rho
        if not self.problem.correlations:
            return ot.JointDistribution(marginals)
        return ot.JointDistribution(marginals, ot.NormalCopula(matrix))

    def index(self, design: Array, output: int) -> float:
        def g(random: Sequence[float]) -> list[float]:
            x = np.array([*design, *self.means])
            x[self.random] = random
            return [self.model(tuple(x))[output]]

        inputs = self.distribution(design)
        vector = ot.CompositeRandomVector(
            ot.PythonFunction(len(self.random), 1, g), ot.RandomVector(inputs)
        )
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(inputs.getMean())
        form = ot.FORM(solver, ot.ThresholdEvent(vector, ot.Less(), 0.0))
        sign = np.sign(g(inputs.getMean())[0])
        try:
            form.run()
        except Exception:  # No design point: a user would take the limit as far away.
            return 40 * sign
        return sign * form.getResult().getHasoferReliabilityIndex()

    def solve(self, margins: object, start: Array) -> Array:
        span, scale = self.upper - self.lower, abs(self.at_means(start)[0])
        found = minimize(
            lambda z: self.at_means(self.lower + z * span)[0] / scale,
            (start - self.lower) / span,
            method="SLSQP",
            bounds=[(0, 1)] * len(span),
            constraints={"type": "ineq", "fun": lambda z: margins(self.lower + z * span)},
            options={"eps": 1e-5, "maxiter": 50},
        )
        return self.lower + found.x * span


def openturns(name: str, leg_up: bool) -> Found:
    peer = Peer(name)
    outputs = range(1, 1 + len(peer.problem.constraints))
    start = peer.solve(lambda d: peer.at_means(d)[1:], peer.start) if leg_up else peer.start
    design = peer.solve(lambda d: [peer.index(d, k) - peer.problem.beta for k in outputs], start)
    return dict(zip(peer.problem.design, design, strict=True)), peer.model.cache_info().misses


CONTESTANTS = {
    "OpenTURNS": partial(openturns, leg_up=False),
    "OpenTURNS, leg up": partial(openturns, leg_up=True),
    "RIA, double loop": partial(ours, method="ria", strategy="double-loop"),
    "PMA, SORA": partial(ours, method="pma", strategy="sora"),
    "PMA, SORA, model's derivatives": partial(
        ours, method="pma", strategy="sora", derivatives=True
    ),
    "auto": partial(ours, method="auto", strategy="sora"),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    ot.Log.Show(ot.Log.NONE)
    ours("short-column", "auto", "sora", derivatives=True)  # so that no row pays for imports
    print("| Problem | Method | Objective error | Worst pf | Points | Seconds | Time ratio |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in parser.parse_args(argv).problems or PROBLEMS:
        problem, peer_seconds = PROBLEMS[name], None
        for label, solve in CONTESTANTS.items():
            started = time.process_time()
            with np.errstate(all="ignore"):
                design, points = solve(name)
            seconds = time.process_time() - started
            peer_seconds = peer_seconds or seconds
            means = {key: law.mean for key, law in problem.parameters.items()}
            error = function_of(problem)(**design, **means)["f"] / problem.least - 1
            worst = sampled_probabilities(name, design, 4_000_000).max() / ndtr(-problem.beta)
            print(
                f"| {name} | {label} | {error:+.2%} | {worst:.2f} | {points:,} | {seconds:.2f} "
                f"| {seconds / peer_seconds:.2f} |"
            )


if __name__ == "__main__":
    main()
