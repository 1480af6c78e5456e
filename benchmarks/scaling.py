"""How the cost grows from 20 random variables and 5 constraints to 200 and 50.

Run it from the project's root: `python benchmarks/scaling.py`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.rbdo_problems import Sizing

SIZES = ((20, 5), (200, 50))
RUNS = {
    "PMA, SORA": ("pma", "sora", True),
    "PMA, double loop": ("pma", "double-loop", True),
    "PMA, SORA, no derivatives": ("pma", "sora", False),
    "auto": ("auto", "sora", True),
}


def cost(size: tuple[int, int], method: str, strategy: str, derivatives: bool) -> tuple[int, float]:
    study, started = Sizing(*size).study(derivatives), time.perf_counter()
    result = study.optimize(method, strategy=strategy, verify=False)
    assert result.converged
    return result.calls.values, time.perf_counter() - started


def main() -> None:
    cost(SIZES[0], *RUNS["auto"])  # so that no row pays for imports
    print("| Method | Points, small | Points, large | Growth | Seconds, large | Growth |")
    print("|---|--:|--:|--:|--:|--:|")
    for label, run in RUNS.items():
        (few, quick), (many, slow) = (cost(size, *run) for size in SIZES)
        print(
            f"| {label} | {few:,} | {many:,} | {many / few:.1f} | {slow:.1f} | {slow / quick:.1f} |"
        )


if __name__ == "__main__":
    main()
