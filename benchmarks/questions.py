"""Tolerances, robust objectives and stock sizes: the points taken, and how good the design is.

Each problem runs by default and with a budget of 200. "Error" is that of the true objective at the
design, "stated" that of `result.objective` from this, and "pf" the highest true probability over
its target, each at the worst seed. "Met" and "converged" count the seeds that said so.

Run it from the project's root: `python benchmarks/questions.py [--seeds N] [TEXT ...]`, where TEXT
picks the rows whose names hold it.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.design_questions import QUESTIONS, Question

BUDGET = 200


def row(name: str, question: Question, budget: int | None, seeds: int) -> str:
    started = time.process_time()
    results = [question.study().optimize(seed=seed, budget=budget) for seed in range(seeds)]
    seconds = (time.process_time() - started) / seeds
    points = [(result.calls + result.verification_calls).values for result in results]
    true, ratios = np.transpose([question.judged(result) for result in results])
    stated = np.array([result.objective for result in results])
    cells = [
        name,
        f"{np.median(points):,.0f} ({max(points):,})",
        f"{max(true / question.least - 1, key=abs):+.2%}",
        f"{max(stated / true - 1, key=abs):+.2%}",
        f"{ratios.max():.2f}",
        f"{sum(result.meets_targets is True for result in results)}/{seeds}",
        f"{sum(result.converged for result in results)}/{seeds}",
        f"{seconds:.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*", metavar="TEXT")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("| Problem | Points, median (most) | Error | Stated | pf | Met | Converged | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, question in QUESTIONS.items():
        for label, budget in (f"{name}, default", None), (f"{name}, budget", BUDGET):
            if not arguments.texts or any(text in label for text in arguments.texts):
                print(row(label, question, budget, arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
