"""Confidence, the parts as built, and fronts, each against an answer that is not ours.

Tolerance limits: the design for one fitted input, over that of SciPy's noncentral t.
Coverage: the share of fresh samples of 8 to 50 readings whose design truly meets its target of
0.1%. One input is a strength and a load in turn; three add up, with like scatter.
Ishigami: the worst error of a total index over 25 seeds, against the closed form.
Fronts: against the feasible designs of a fine grid, in shares of the front's range.

Run it from the project's root: `python benchmarks/review.py [--samples N]`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product, repeat
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support import review_problems as review

THREE = [("normal",) * 3, ("normal", "lognormal", "gumbel")]


def coverage(families: tuple[str, ...], samples: int) -> float:
    warnings.filterwarnings("ignore", ".* fits the measurements poorly")
    rng = np.random.default_rng(0)
    holds = []
    for sample, count in enumerate(rng.integers(8, 51, samples)):
        if len(families) == 1:
            holds.append(review.one_input_holds(families[0], sample % 2, rng, count))
        else:
            holds.append(review.three_inputs_hold(families, rng, count))
    return float(np.mean(holds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=300)
    samples = parser.parse_args().samples
    print("| Check | Result |\n|---|--:|")
    for family in ("normal", "lognormal"):
        cases = product((5, 10, 30, 100), (1e-2, 1e-4), (0.75, 0.9, 0.95))
        worst = max(abs(review.over_tolerance_limit(family, *case) - 1) for case in cases)
        print(f"| Tolerance limit, {family}, 5 to 100 values: worst error | {worst:.2%} |")
    cases = [*((family,) for family in review.LAWS), *THREE]
    with ProcessPoolExecutor() as pool:
        for families, share in zip(cases, pool.map(coverage, cases, repeat(samples)), strict=True):
            print(f"| Coverage, {' + '.join(families)} | {share:.1%} |")
    study, _, _, totals = review.ishigami()
    found = [study.assess(seed=seed) for seed in range(25)]
    worst = max(abs(one.as_built["y"].shares[x] - totals[x]) for one in found for x in totals)
    most = max(one.calls.values for one in found)
    print(f"| Ishigami, on at most {most} runs: worst error | {worst:.3f} |\n")
    print(
        "| Front | Off it | Off its ends | Longest step over shortest | Points | Over one design |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, problem in review.TRADE_OFFS.items():
        one = problem.study().optimize()
        front = problem.study().pareto("second")
        off, ends = review.off_front(front, problem.brute_force())
        steps = review.spacings(front)
        ratio = front.calls.values / (one.calls + one.verification_calls).values
        figures = f"{off:.2%} | {ends:.2%} | {steps.max() / steps.min():.2f}"
        print(f"| {name} | {figures} | {front.calls.values:,} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
