"""The rounds of an offline study, and the runs that past ones save, on the six classic problems.

Each is solved with batches of 10 and a budget of 100, from tables that come back with six digits.
The past runs are sixty, evenly within a tenth of the optimum and three deviations of the means.
"Live" is the same model as a function, one run at a time, with the check of the past runs counted.
Figures are the largest over the seeds; pf is the worst of a million samples, over its target.

Run it from the project's root: `python benchmarks/offline.py [--seeds N] [--budget N]`. The exit
status is 1 if a design did not converge or meet its targets.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import rbdo_mdao as rb

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.by_hand import past_runs, save_columns, solved_by_hand, write_rounded
from tests.support.rbdo_problems import PROBLEMS, sampled_probabilities, study_of


def measured(name: str, seed: int, budget: int | None, folder: Path) -> tuple[list[float], bool]:
    past = save_columns(folder / "past.csv", past_runs(name, seed=seed), ".6g")
    options = {"seed": seed, "budget": budget}
    first, sizes = solved_by_hand(name, folder / "new", save=write_rounded, **options)
    second, fewer = solved_by_hand(name, folder / "on", save=write_rounded, reuse=past, **options)
    live = [study_of(name, False).optimize(rb.Kriging, reuse=r, **options) for r in (None, past)]
    without, with_past = ((one.calls + one.verification_calls).values for one in live)
    results = [first, second, *live]
    pf = max(sampled_probabilities(name, one.x, 10**6).max() for one in results)
    figures = [len(sizes), sum(sizes), len(fewer), sum(fewer) / sum(sizes), with_past / without]
    is_good = all(one.converged and one.meets_targets for one in results)
    return [*figures, pf / ndtr(-PROBLEMS[name].beta)], is_good


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, default=100, help="0 for none")
    arguments = parser.parse_args()
    print("| Problem | Rounds | Runs | Rounds after past runs | Share of the runs | Live | pf |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    status = 0
    for name in PROBLEMS:
        rows = []
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                row, is_good = measured(name, seed, arguments.budget or None, Path(folder))
            rows.append(row)
            if not is_good:
                print(f"{name} at seed {seed} is not shown to be met.", file=sys.stderr)
                status = 1
        print(
            f"| {name} | {' | '.join(f'{most:.3g}' for most in np.max(rows, axis=0))} |", flush=True
        )
    return status


if __name__ == "__main__":
    sys.exit(main())
