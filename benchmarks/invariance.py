"""The same problems in other units, from other starts, with idle variables and constant limits.

Each is optimized by default and with a budget, and judged by its closed form. It exits with 1 if
any claim is false, or if fewer than 95% are solved.

    python benchmarks/invariance.py [--problems 210] [--first 0] [--workers 2]
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import rbdo_mdao as rb
from tests.support.invariance_problems import BUDGET, Disguise, run


def outcome(number, budget):
    try:
        verdict, result = run(number, budget)
    except rb.ReliabilityError as error:
        return f"unsolved: {error}"[:80], 0
    return verdict, (result.calls + result.verification_calls).values


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=210)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    numbers, verdicts = range(arguments.first, arguments.first + arguments.problems), Counter()
    with ProcessPoolExecutor(arguments.workers) as pool:
        for budget in (None, BUDGET):
            found = list(pool.map(outcome, numbers, [budget] * len(numbers)))
            for number, (verdict, points) in zip(numbers, found, strict=True):
                if verdict != "solved":
                    disguise = Disguise(number)
                    changes = ", ".join(disguise.changes)
                    print(f"  {number} {disguise.name} ({changes}): {verdict}, {points:,} points")
            own = Counter(verdict.partition(":")[0] for verdict, _ in found)
            median = np.median([points for _, points in found])
            print(f"budget={budget}: {dict(own)}, a median of {median:,.0f} points")
            verdicts += own
    is_false = any(verdict.startswith("false") for verdict in verdicts)
    return int(is_false or verdicts["solved"] < 0.95 * verdicts.total())


if __name__ == "__main__":
    sys.exit(main())
