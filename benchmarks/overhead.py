"""What the framework adds to each evaluation, as a ratio to the bare model call in the same run.

The model is a sum of four squares, so nearly all of the time is overhead. Times are CPU times, the
least of three repeats, and leave out the setting up and the report.
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb
from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.store import Store

NAMES = ("a", "b", "c", "d")


def squares(a: Any, b: Any, c: Any, d: Any) -> dict[str, Any]:
    return {"y": a * a + b * b + c * c + d * d}


class Squares(om.ExplicitComponent):
    def initialize(self) -> None:
        self.options.declare("num_nodes", default=1)

    def setup(self) -> None:
        nodes = np.arange(self.options["num_nodes"])
        for name in NAMES:
            self.add_input(name, shape=len(nodes))
        self.add_output("y", shape=len(nodes))
        self.declare_partials("y", "*", rows=nodes, cols=nodes)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["y"] = squares(*inputs.values())["y"]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        for name in NAMES:
            partials["y", name] = 2 * inputs[name]


def bare_function(x: Array) -> None:
    for a, b, c, d in x:
        squares(a=a, b=b, c=c, d=d)


def bare_vectorized(x: Array) -> None:
    for first in range(0, len(x), 4096):
        squares(*x[first : first + 4096].T)


def bare_problem(nodes: int, linearize: bool = False) -> Callable[[Array], None]:
    """The loop that an OpenMDAO user would write."""
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("model", Squares(num_nodes=nodes), promotes=["*"])
    problem.setup()

    def run(x: Array) -> None:
        for block in x.reshape(-1, nodes, len(NAMES)):
            for name, values in zip(NAMES, block.T, strict=True):
                problem.set_val(name, values)
            problem.run_model()
            problem.get_val("y")
            if linearize:
                problem.compute_totals("y", list(NAMES))

    return run


def singly(evaluator: Evaluator, x: Array) -> None:
    for point in x[:, None]:
        evaluator.values(point, (0,))


def linearized(evaluator: Evaluator, x: Array) -> None:
    for point in x[:, None]:
        evaluator.jacobians(point, (0,))


def batched(evaluator: Evaluator, x: Array) -> None:
    evaluator.values(x, (0,))


def seconds(work: Callable[[Array], None], points: int) -> float:
    """For one point. Each repeat has new points, which no cache has seen."""
    times = []
    for x in np.random.default_rng(0).standard_normal((3, points, len(NAMES))):
        started = time.process_time()
        work(x)
        times.append(time.process_time() - started)
    return min(times) / points


def ours(study: rb.Study, work: Callable[..., None], points: int, stored: bool) -> float:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Store(Path(folder, "store"))) if stored else nullcontext() as store,
    ):
        return seconds(partial(work, Evaluator(study._model.backend, store=store)), points)


def main() -> None:
    scalar = rb.Study.from_function(squares)
    vectorized = rb.Study.from_function(squares, vectorized=True)
    component, with_nodes = rb.Study(lambda: Squares()), rb.Study(Squares)
    for study in (scalar, vectorized, component, with_nodes):
        for name in NAMES:
            study.add_random_param(name, rb.Normal(mean=0, std=1))
        study.add_constraint("y", upper=9)
    cases = {
        "function, single points": (scalar, singly, bare_function, 2000),
        "function, a sample": (scalar, batched, bare_function, 8192),
        "vectorized function, a sample": (vectorized, batched, bare_vectorized, 2**18),
        "OpenMDAO, single points": (component, singly, bare_problem(1), 1000),
        "OpenMDAO, points and gradients": (component, linearized, bare_problem(1, True), 200),
        "OpenMDAO, a sample": (component, batched, bare_problem(1), 1000),
        "OpenMDAO with num_nodes, a sample": (with_nodes, batched, bare_problem(4096), 2**18),
    }
    print(f"{'Microseconds a point':34}{'bare':>9}{'ours':>9}{'ratio':>7}{'stored':>9}{'ratio':>7}")
    for label, (study, work, bare, points) in cases.items():
        peer = seconds(bare, points)
        times = [ours(study, work, points, stored) for stored in (False, True)]
        columns = "".join(f"{1e6 * each:9.3g}{each / peer:7.2f}" for each in times)
        print(f"{label:34}{1e6 * peer:9.3g}{columns}")


if __name__ == "__main__":
    main()
