"""Models of real size, by `optimize` with no setting but a budget, against their true optima.

Each run has a process of its own, whose CPU time and peak memory are given. Only the wingbox spends
much of that time in the model.

Run it from the project's root: `python benchmarks/large.py [--seeds N] [--workers N] [TEXT ...]`,
where TEXT picks the rows whose names hold it. The wingbox runs only if it is picked, and takes
about five minutes for each seed.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import argparse
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.large_problems import LARGE, Large

WINGBOX = "wingbox"
WINGBOX_SAMPLES = 2000
HEADER = """\
| Problem | Converged and met | Points, median | Most | Objective error | True pf / target | Seconds | MB |
|---|--:|--:|--:|--:|--:|--:|--:|"""  # noqa: E501


class Run(NamedTuple):
    is_good: bool
    points: int
    objective: float
    excess: float
    seconds: float
    megabytes: float


def problem_of(name: str) -> tuple[Large, int | None]:
    if name != WINGBOX:
        make, budget = LARGE[name]
        return make(), budget
    from benchmarks import wingbox

    def excess(x: dict) -> float:
        pf, error = wingbox.true_pf(x, WINGBOX_SAMPLES)
        print(f"The wingbox really fails with {pf:.3g} +- {error:.1g}", file=sys.stderr)
        return pf / wingbox.PF

    # Its true optimum is not known.
    return Large(wingbox.study, lambda: float("nan"), excess), None


def run(name: str, seed: int) -> Run:
    problem, budget = problem_of(name)
    study, started = problem.study(), time.process_time()
    result = study.optimize(budget=budget, seed=seed)
    seconds = time.process_time() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    points = (result.calls + result.verification_calls).values
    is_good = bool(result.converged and result.meets_targets)
    return Run(
        is_good, points, result.objective, problem.excess(dict(result.x)), seconds, megabytes
    )


def least(name: str) -> float:
    return problem_of(name)[0].least()


def line(name: str, runs: list[Run], optimum: float) -> str:
    good, points, objectives, excesses, seconds, megabytes = zip(*runs, strict=True)
    error = f"{max((one / optimum - 1 for one in objectives), key=abs):+.2%}"
    if name == WINGBOX:
        error = f"{min(objectives):,.0f} to {max(objectives):,.0f} kg"
    return (
        f"| {name} | {sum(good)} of {len(runs)} | {statistics.median(points):,.0f} | "
        f"{max(points):,} | {error} | {max(excesses):.3f} | {max(seconds):.0f} | "
        f"{max(megabytes):.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*", metavar="TEXT")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    picked = [name for name in [*LARGE, WINGBOX] if any(text in name for text in arguments.texts)]
    print(HEADER)
    with ProcessPoolExecutor(arguments.workers, max_tasks_per_child=1) as pool:
        for name in picked if arguments.texts else LARGE:
            optimum = pool.submit(least, name)
            runs = list(pool.map(partial(run, name), range(arguments.seeds)))
            print(line(name, runs, optimum.result()), flush=True)


if __name__ == "__main__":
    main()
