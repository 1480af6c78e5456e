"""OpenAeroStruct's multipoint wingbox example, with scatter on its skins and spars.

The model is the installed example's own source, run up to its `run_driver`. This prints the
deterministic optimum beside the example's own, and the cost of a value and of a gradient.

Run it from the project's root: `python benchmarks/wingbox.py`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENMDAO_REPORTS"] = "0"

import ast
import time
import warnings
from collections.abc import Mapping
from importlib.resources import files
from itertools import takewhile
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

import rbdo_mdao as rb
from rbdo_mdao.arrays import Array

THICKNESSES = ("wing.spar_thickness_cp", "wing.skin_thickness_cp")
EQUALITIES = ("AS_point_0.CL", "AS_point_1.L_equals_W", "fuel_diff")
FAILURE, FUEL = "AS_point_1.wing_perf.failure", "AS_point_0.fuelburn"
COV, PF = 0.03, 1e-3
# In standard deviations: a failure that is further away adds nothing to a probability near PF.
REACH = 6.0


def problem() -> om.Problem:
    """The example as it stands before its driver runs, without its recorder."""
    example = files("openaerostruct") / "docs" / "wingbox_mpt_opt_example.py"
    statements = ast.parse(example.read_text()).body
    before = takewhile(lambda one: "run_driver" not in ast.unparse(one), statements)
    kept = [one for one in before if "recorder" not in ast.unparse(one)]
    names: dict[str, Any] = {}
    # Its set-up warns of complex aerofoil coordinates and of repeated promotions.
    with warnings.catch_warnings(action="ignore"):
        exec(compile(ast.Module(kept, []), str(example), "exec"), names)
    return names["prob"]


def study() -> rb.Study:
    study = rb.Study.from_problem(problem, name="wingbox")
    for name in THICKNESSES:
        study.set_scatter(name, rb.Normal(cov=COV))
    for name in EQUALITIES:
        study.hold_at_means(name)
    study.set_target(FAILURE, pf=PF)
    return study


def true_pf(x: Mapping[str, Any], samples: int = 400, seed: int = 0) -> tuple[float, float]:
    """The failure probability of the design `x` and its standard error, apart from the product.

    This is importance sampling of the real model, from a mixture of unit normals. They lie where
    the limit fails along its gradient, and along each thickness alone: it is a KS function of many
    stresses, so one point does not stand for all its failures.
    """
    model = problem()
    model.set_solver_print(-1)
    for name, value in x.items():
        model.set_val(name, value)
    means = np.concatenate([x[name] for name in THICKNESSES])

    def failure(u: Array) -> float:
        for name, value in zip(THICKNESSES, np.split(means * (1 + COV * u), 2), strict=True):
            model.set_val(name, value)
        model.run_model()
        return model.get_val(FAILURE).item()

    def crossing(direction: Array) -> Array | None:
        """Where the ray first fails, if within reach."""
        if failure(REACH * direction) <= 0:
            return None
        return direction * brentq(lambda r: failure(r * direction), 0, REACH, xtol=0.05)

    def slope(u: Array) -> Array:
        here = failure(u)
        rates = np.array([failure(u + 0.01 * axis) - here for axis in np.eye(len(u))])
        return rates / np.linalg.norm(rates)

    origin = np.zeros(len(means))
    found = []
    if failure(origin) < 0:
        rays = [slope(origin), *-np.eye(len(means))]
        found = [point for point in map(crossing, rays) if point is not None]
        # One step towards each point's design point.
        found += [point for point in map(crossing, map(slope, found)) if point is not None]
    centres = np.array(found or [origin])
    # Each has a share by its probability, and a least one.
    likely = ndtr(-np.linalg.norm(centres, axis=1))
    shares = 0.8 * likely / likely.sum() + 0.2 / len(centres)
    rng = np.random.default_rng(seed)
    u = rng.choice(centres, samples, p=shares) + rng.standard_normal((samples, len(means)))
    exponents = u @ centres.T - (centres**2).sum(axis=1) / 2
    weights = np.exp(-logsumexp(exponents, b=shares, axis=1))
    terms = np.where([failure(point) <= 0 for point in u], 0.0, weights)
    return float(terms.mean()), float(terms.std(ddof=1) / np.sqrt(samples))


def main() -> None:
    started = time.perf_counter()
    result = study().optimize("deterministic", verify=False)
    seconds = time.perf_counter() - started
    print(f"Ours: {result.objective:,.2f} kg, {result.calls}, {seconds:.0f} s")
    own = problem()
    own.set_solver_print(-1)
    # The example's own tolerance, 0.01, stops it well short of the optimum.
    own.driver.options.update({"tol": 1e-8, "disp": False})
    done = own.run_driver()
    print(
        f"The example's SLSQP: {own.get_val(FUEL).item():,.2f} kg, {done.model_evals} runs of "
        f"{done.model_time / done.model_evals:.3f} s and {done.deriv_evals} gradients of "
        f"{done.deriv_time / done.deriv_evals:.3f} s"
    )


if __name__ == "__main__":
    main()
