"""When a target cannot be met: no SMES within the bounds of Kim and Kim (2013) fails only 5%.

The result says so, and says which tolerance to tighten. Then either way out is taken.
"""

import math

import rbdo_mdao as rb
from rbdo_magnetics.smes.studies import smes

study = smes(pf=0.05)


def story(folder=None):
    """Yield a heading and a result for each step."""

    def optimize(problem, name):
        return problem.optimize(out=folder and folder / name)

    best = optimize(study, "as-published")
    yield "The paper's target, 5%", best
    yield "Allow 6%", optimize(smes(pf=0.06), "looser-target")
    # The advised scatter only just meets 5%, at that costly design. Rounding down frees the design.
    advice = {tolerance.name: tolerance for tolerance in best.constraints["energy"].tolerances}
    std = math.floor(advice["R2"].needed_std)
    yield f"5%, R2 held to {std} mm", optimize(smes(pf=0.05, r2_std=std), "tighter-radius")


if __name__ == "__main__":
    folder = rb.new_run_folder("smes-out-of-reach")
    rows = [("Published, PMA", 2344, 233, 1873, "-", "4.60%", "claimed")]
    for heading, result in story(folder):
        print(f"\n=== {heading} ===\n{result}")
        sizes = (f"{size:.1f}" for size in (result.x["R2"], result.x["D2"], result.x["H2"] / 2))
        fails = f"{result.constraints['energy'].verified.pf:.2%}"
        met = {True: "yes", False: "no", None: "too close"}[result.meets_targets]
        rows.append((heading, *sizes, f"{result.objective:.3e}", fails, met))
    print()
    for label, *cells in [
        ("Sizes in mm", "R2", "D2", "H2 / 2", "objective", "fails", "met"),
        *rows,
    ]:
        print(f"{label:22}" + "".join(f"{cell:>10}" for cell in cells))
    print(f"\nRuns: {folder}")
