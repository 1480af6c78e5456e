"""The verdict, objective and points of every benchmark problem at seed 0, against a stored file.

It prints the rows that differ from baseline.csv, and a line for each group. The exit status is 1 if
a row has lost its verdict. An assessment's "objective" is its probability over the exact one.

Run it from the project's root: `python benchmarks/baseline.py [--renew] [--workers N] [TEXT ...]`,
where TEXT picks the rows whose names hold it. `--renew` writes those rows to the file, and
`--show` sums up the file and runs nothing.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import argparse
import csv
import statistics
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import rbdo_mdao as rb

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import budgets
from tests.support import generated_problems, system_designs
from tests.support.band_problems import BANDS
from tests.support.design_questions import QUESTIONS
from tests.support.large_problems import LARGE
from tests.support.rbdo_problems import PROBLEMS, study_of

FILE = Path(__file__).with_suffix(".csv")
GOOD = {"converged and met", "solved", "within 10%"}
QUESTION_BUDGET = 200


class Row(NamedTuple):
    verdict: str
    objective: float
    points: int


def optimized(study: Callable[[], rb.Study], budget: int | None) -> Row:
    result = study().optimize(budget=budget)
    ending = "converged" if result.converged else "unconverged"
    met = {True: "met", False: "missed", None: "undecided"}[result.meets_targets]
    points = (result.calls + result.verification_calls).values
    return Row(f"{ending} and {met}", result.objective, points)


def generated(number: int) -> Row:
    """The objective is over the true optimum, and the points leave out verification."""
    judged = generated_problems.attempt(number, verify=False)
    return Row(str(judged.verdict), 1 + (judged.error or 0.0), judged.points or 0)


def band(name: str) -> Row:
    problem = BANDS[name]
    study = rb.Study.from_function(lambda x: {"g": problem.g(*x.T)}, vectorized=True)
    study.add_random_param("x", rb.Normal(mean=[0.0] * len(problem.variables), std=1))
    study.add_constraint("g", lower=0)
    found = study.assess()
    ratio = found["g"].pf / problem.pf
    verdict = "within 10%" if abs(ratio - 1) <= 0.1 else "doubted" if found["g"].doubt else "wrong"
    return Row(verdict, ratio, found.calls.values)


def cases() -> Iterator[tuple[str, Callable[[], Row]]]:
    """A name is its group, a colon, and the problem."""
    for row in budgets.rows():
        if row.budget and row.name != "wing":
            yield f"budget: {row.name}", partial(optimized, row.study, row.budget)
    for name in PROBLEMS:
        for how, derivatives in ("values", False), ("derivatives", True):
            study = partial(study_of, name, derivatives)
            yield f"classic with {how}: {name}", partial(optimized, study, None)
    for name, one in (QUESTIONS | system_designs.PROBLEMS).items():
        yield f"questions: {name}", partial(optimized, one.study, None)
        yield f"budget: {name}", partial(optimized, one.study, QUESTION_BUDGET)
    for name, (problem, budget) in LARGE.items():
        yield f"large: {name}", partial(optimized, lambda one=problem: one().study(), budget)
    for name in BANDS:
        yield f"bands: {name}", partial(band, name)
    for number in range(generated_problems.COUNT):
        yield f"generated: {number:03}", partial(generated, number)


def run(name: str) -> Row:
    row = dict(cases())[name]()
    return row._replace(objective=float(f"{row.objective:.6g}"))


def stored() -> dict[str, Row]:
    if not FILE.exists():
        return {}
    with FILE.open(newline="") as file:
        _, *lines = csv.reader(file)
    return {name: Row(verdict, float(y), int(points)) for name, verdict, y, points in lines}


def summary(before: dict[str, Row], now: dict[str, Row]) -> Iterator[str]:
    groups = defaultdict(list)
    for name in now.keys() & before.keys():
        groups[name.partition(":")[0]].append((before[name], now[name]))
    yield "| Group | Problems | Good, stored | Good, now | Median points, stored | Now |"
    yield "|---|--:|--:|--:|--:|--:|"
    for group, pairs in sorted(groups.items()):
        sides = list(zip(*pairs, strict=True))
        good = [sum(row.verdict in GOOD for row in side) for side in sides]
        points = [statistics.median(row.points for row in side) for side in sides]
        cells = group, len(pairs), *good, *(f"{median:,.0f}" for median in points)
        yield f"| {' | '.join(map(str, cells))} |"


def overview(rows: dict[str, Row]) -> Iterator[str]:
    groups = defaultdict(list)
    for name, row in rows.items():
        groups[name.partition(":")[0]].append(row)
    yield "| Group | Problems | Good | Other verdicts | Median points | Most |"
    yield "|---|--:|--:|---|--:|--:|"
    for group, own in groups.items():
        others = Counter(row.verdict for row in own if row.verdict not in GOOD)
        listed = ", ".join(f"{count} {verdict}" for verdict, count in others.items())
        points = [row.points for row in own]
        yield (
            f"| {group} | {len(own)} | {len(own) - others.total()} | {listed or 'none'} "
            f"| {statistics.median(points):,.0f} | {max(points):,} |"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*", default=[""], metavar="TEXT")
    parser.add_argument("--renew", action="store_true")
    parser.add_argument("--show", action="store_true")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.show:
        print("\n".join(overview(stored())))
        return 0
    names = [name for name, _ in cases() if any(text in name for text in arguments.texts)]
    before, now = stored(), {}
    with ProcessPoolExecutor(arguments.workers) as pool:
        for name, row in zip(names, pool.map(run, names), strict=True):
            now[name] = row
            if row != before.get(name):
                print(f"{name}: {tuple(before.get(name, ()))} -> {tuple(row)}", flush=True)
    print("\n".join(summary(before, now)))
    if arguments.renew:
        with FILE.open("w", newline="") as file:
            lines = [(name, *row) for name, row in sorted((before | now).items())]
            csv.writer(file, lineterminator="\n").writerows([("problem", *Row._fields), *lines])
        return 0
    was_good = [name for name in now if name in before and before[name].verdict in GOOD]
    return int(any(now[name].verdict not in GOOD for name in was_good))


if __name__ == "__main__":
    sys.exit(main())
