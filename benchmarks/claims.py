"""Generated problems with known optima: how many are solved, and whether any claim is false.

A claim is false if a result is converged more than 1% above the optimum, feasible at a design that
clearly is not, verified at over 1.1 times its target, or out of reach where a design exists. A
problem is solved if it converged within 1%, or is rightly out of reach. "pf" is the true
probability over its target, and points leave out verification. The exit status is 1 after a false
claim or a crash.

Run it from the project's root: `python benchmarks/claims.py [COUNT | NUMBER NUMBER ...]`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import argparse
import statistics
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.generated_problems import (
    COUNT,
    FORMS,
    Judgement,
    Verdict,
    attempt,
    problem,
    recipe,
)

Outcome = tuple[int, Judgement, float]


def run(number: int, verify: bool) -> Outcome:
    problem(number)  # so that the reference is not timed
    started = time.perf_counter()
    try:
        judgement = attempt(number, verify)
    except Exception:
        judgement = Judgement(Verdict.CRASH, traceback.format_exc())
    return number, judgement, time.perf_counter() - started


def outcomes(numbers: Sequence[int], verify: bool, workers: int) -> Iterator[Outcome]:
    if workers == 1:
        yield from (run(number, verify) for number in numbers)
        return
    with ProcessPoolExecutor(workers) as pool:
        for future in as_completed([pool.submit(run, number, verify) for number in numbers]):
            yield future.result()


def shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def line(number: int, judgement: Judgement, seconds: float) -> str:
    cells = [
        f"{number:3} {recipe(number).label}",
        judgement.verdict,
        f"error {shown(judgement.error, '+.2%')}",
        f"pf {shown(judgement.pf_ratio, '.3g')}",
        f"{shown(judgement.points, ',')} points",
        f"{seconds:.1f} s",
        judgement.reason,
    ]
    return " | ".join(filter(None, cells))


def table(judgements: Mapping[int, Judgement]) -> str:
    groups: dict[str, list[Judgement]] = defaultdict(list)
    for number, judgement in judgements.items():
        kind = recipe(number)
        size = "2 to 6 variables" if kind.variables <= 6 else "7 to 15 variables"
        for name in ("all", kind.form, size, *kind.traits):
            groups[name].append(judgement)
    first = [name for name in ("all", *FORMS) if name in groups]
    rows = [
        "| Form or trait | Problems | Solved | False claims | Crashes | Median points |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name in [*first, *sorted(groups.keys() - set(first))]:
        verdicts = [judgement.verdict for judgement in groups[name]]
        points = [j.points for j in groups[name] if j.points is not None]
        rows.append(
            f"| {name} | {len(verdicts)} | {verdicts.count(Verdict.SOLVED)} "
            f"| {verdicts.count(Verdict.FALSE_CLAIM)} | {verdicts.count(Verdict.CRASH)} "
            f"| {shown(statistics.median(points) if points else None, ',.0f')} |"
        )
    return "\n".join(rows)


def chosen(words: Sequence[str]) -> Sequence[int]:
    if len(words) == 1 and words[0].isdigit():
        return range(int(words[0]))
    return [int(number) for number in " ".join(words).replace(",", " ").split()]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "problems",
        nargs="*",
        default=[str(COUNT)],
        help=f"a count (default {COUNT}), or a list of numbers; '17,' is that problem alone",
    )
    parser.add_argument(
        "--only", action="append", default=[], metavar="TEXT", help="a part of the label; repeat it"
    )
    parser.add_argument("--workers", type=int, default=1, help="problems to run at a time")
    parser.add_argument("--no-verify", action="store_true", help="skip verification")
    arguments = parser.parse_args(argv)
    try:
        numbers = chosen(arguments.problems)
    except ValueError:
        parser.error("give a count or a list of whole numbers")
    numbers = [k for k in numbers if all(text in recipe(k).label for text in arguments.only)]
    if not numbers:
        parser.error("no problem is chosen")
    judgements = {}
    for number, judgement, seconds in outcomes(numbers, not arguments.no_verify, arguments.workers):
        judgements[number] = judgement
        print(line(number, judgement, seconds), flush=True)
    print(f"\n{table(judgements)}")
    return int(any(j.verdict in (Verdict.FALSE_CLAIM, Verdict.CRASH) for j in judgements.values()))


if __name__ == "__main__":
    sys.exit(main())
