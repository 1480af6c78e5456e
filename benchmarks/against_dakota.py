"""Dakota's own RBDO test inputs, run beside our search: points, error and true probability.

Each numbered case of each input runs with OPT++ and with CONMIN, in place of the commercial
optimizer that it names. A run works if it ends within 0.5% of the first-order optimum. The table
has the working run of each input with the fewest points. Both sides pay once for each distinct
point, with or without its gradient; Dakota's own count is of requests, which repeat points.
"Worst pf" is the highest true probability over its target, from 4,000,000 independent samples.

It takes about four minutes.
It needs `dakota` on the PATH, installed with its test inputs, as conda-forge's package is.
Run it from the project's root: `python benchmarks/against_dakota.py [--all] [PROBLEM ...]`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import rbdo_mdao as rb

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.rbdo_problems import PROBLEMS, Formulas, function_of, sampled_margins, study_of

# Dakota's side impact has one target for all ten limits. Ours has one for each.
SERIES = "side-impact-series"
NAMES = ("short-column", "cantilever", "side-impact", SERIES)
# The first-order optimum of the series system, by Dakota's input as it is shipped.
SERIES_LEAST = 24.9038
OPTIMIZERS = {"OPT++": "optpp_q_newton", "CONMIN": "conmin_mfd"}
# By the ending of the input's name.
FORMULATIONS = {
    "": "nested",
    "_analytic": "nested, analytic",
    "_analytic2": "nested, second order",
    "_trsb": "trust region",
    "_trsb2": "trust region, second order",
}
WORKS, SECONDS, SAMPLES = 0.005, 20, 4_000_000


class Run(NamedTuple):
    method: str
    design: dict[str, float]
    points: int
    requests: int | None = None


def cases(text: str) -> Iterator[tuple[int, str]]:
    """In Dakota's tests, a line that ends in "#s0,#s2" belongs to the cases 0 and 2 alone."""
    lines = [(line, re.findall(r"#s(\d+)", line)) for line in text.splitlines()]
    for case in sorted({tag for _, tags in lines for tag in tags}, key=int):
        own = (
            line.lstrip("#") if tags else line for line, tags in lines if case in tags or not tags
        )
        yield int(case), "\n".join(own) + "\n"


def with_a_target_each(text: str) -> str:
    """The side impact's mapping picks each limit's index from its mean, deviation and index."""
    mapping = " ".join(map(str, np.eye(30, dtype=int)[2::3].ravel()))
    for old, new in {
        r"30\*0\. 1\.": mapping,
        r"series system": "",
        r"(constraints\s*=) 1\b": r"\1 10",
        r"(bounds\s*=\s*)(1\.e\+50|1\.28155)": r"\g<1>10*\2",
    }.items():
        text = re.sub(old, new, text)
    return text


def inputs(tests: Path, name: str) -> Iterator[tuple[str, str, str]]:
    """The formulation, the case and the text of each input."""
    if name.startswith("side-impact"):
        shipped = (tests / "dakota_rbdo_side_impact.in").read_text()
        # The later cases are parallel systems.
        both = product(list(cases(shipped))[:2], ("no_approx", "x_taylor_mpp"))
        for (case, text), search in both:
            text = text.replace("no_approx", search)
            formulation = "nested, by differences" + (", second order" if case else "")
            yield formulation, search, text if name == SERIES else with_a_target_each(text)
        return
    for ending, formulation in FORMULATIONS.items():
        shipped = (tests / f"dakota_rbdo_{name.replace('-', '_')}{ending}.in").read_text()
        for case, text in cases(shipped):
            yield formulation, f"case {case}", text


def dakota(program: Path, text: str, method: str, variables: list[str]) -> Run | None:
    """None if it ends without a design."""
    with tempfile.TemporaryDirectory() as folder:
        # The restart file tells the distinct points.
        Path(folder, "in").write_text(text.replace("deactivate restart_file", ""))
        run = partial(subprocess.run, cwd=folder, capture_output=True, text=True, check=True)
        try:
            printed = run([program, "-i", "in"], timeout=SECONDS).stdout
        except subprocess.SubprocessError:
            return None
        run([program.with_name("dakota_restart_util"), "to_tabular", "dakota.rst", "table"])
        header, points = [], set()
        for row in map(str.split, Path(folder, "table").read_text().splitlines()):
            if row[0].startswith("%"):
                header = row
            elif row[1] == "UQ_I":
                points.add(tuple(row[2 : header.index("response_fn_1")]))
    best = printed.rpartition("Best parameters")[2].split()[1::2]
    design = dict(zip(variables, map(float, best[: len(variables)]), strict=True))
    requests = re.findall(r"summary \(UQ_I\): \d+ total \((\d+) new", printed)[-1]
    return Run(method, design, len(points), int(requests))


def series_study(derivatives: bool) -> rb.Study:
    problem = PROBLEMS["side-impact"]
    if derivatives:
        study = rb.Study(lambda: Formulas(problem=problem))
    else:
        study = rb.Study.from_function(function_of(problem), vectorized=True)
    for variable, (lower, upper, start, std) in problem.design.items():
        study.add_design_var(variable, lower, upper, start=start, scatter=rb.Normal(std=std))
    for parameter, distribution in problem.parameters.items():
        study.add_random_param(parameter, distribution)
    study.add_objective("f")
    for i in range(len(problem.constraints)):
        study.add_failure_mode(f"g{i}", lower=0)
    study.add_system("any", beta=problem.beta)
    return study


def ours(name: str) -> Iterator[Run]:
    """`auto` pays for its verification too. Dakota's side impact has no derivatives."""
    for derivatives in (True, False) if name.startswith("side-impact") else (True,):
        study = series_study(derivatives) if name == SERIES else study_of(name, derivatives)
        how = "" if derivatives else ", by differences"
        if name != SERIES:
            found = study.optimize("pma", strategy="sora", verify=False)
            yield Run(f"Ours: `pma`, SORA{how}", dict(found.x), found.calls.values)
        found = study.optimize()
        points = (found.calls + found.verification_calls).values
        yield Run(f"Ours: `auto`, verified{how}", dict(found.x), points)


def error(name: str, run: Run) -> float:
    problem = PROBLEMS[name.removesuffix("-series")]
    means = {key: law.mean for key, law in problem.parameters.items()}
    objective = function_of(problem)(**run.design, **means)["f"]
    return objective / (SERIES_LEAST if name == SERIES else problem.least) - 1


def row(name: str, run: Run) -> str:
    base = name.removesuffix("-series")
    failed = sampled_margins(base, run.design, SAMPLES) < 0
    pf = failed.any(axis=0).mean() if name == SERIES else failed.mean(axis=1).max()
    requests = f"{run.requests:,}" if run.requests else ""
    return (
        f"| {name} | {run.method} | {run.points:,} | {requests} | {error(name, run):+.2%} "
        f"| {pf / ndtr(-PROBLEMS[base].beta):.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(NAMES))
    parser.add_argument("--all", action="store_true", help="show every working run of Dakota")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(NAMES):
        parser.error(f"there is no problem {min(unknown)!r}")
    if (found := shutil.which("dakota")) is None:
        sys.exit("dakota is not on the PATH. Install it: micromamba install -c conda-forge dakota")
    program = Path(found).resolve()
    if not (tests := program.parents[1] / "share" / "dakota" / "test").is_dir():
        sys.exit(f"This Dakota lacks its test inputs, in {tests}. conda-forge's build has them.")
    print("| Problem | Method | Points | Dakota's own count | Objective error | Worst pf |")
    print("|---|---|--:|--:|--:|--:|")
    tallies = []
    for name in arguments.problems or NAMES:
        variables = list(PROBLEMS[name.removesuffix("-series")].design)
        tried = list(product(inputs(tests, name), OPTIMIZERS))
        working: dict[str, list[Run]] = {}
        for (formulation, case, text), optimizer in tried:
            text = re.sub(r"(dot|npsol)_sqp", OPTIMIZERS[optimizer], text)
            run = dakota(program, text, f"Dakota: {formulation} ({case}, {optimizer})", variables)
            if run and abs(error(name, run)) <= WORKS:
                working.setdefault(formulation, []).append(run)
        for runs in working.values():
            runs.sort(key=lambda run: run.points)
            for run in runs if arguments.all else runs[:1]:
                print(row(name, run), flush=True)
        for run in ours(name):
            print(row(name, run), flush=True)
        tallies.append(f"{name}, {sum(map(len, working.values()))} of {len(tried)}")
    print(f"\nDakota's runs that work: {'; '.join(tallies)}.")


if __name__ == "__main__":
    main()
