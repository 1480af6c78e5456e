"""The sampling rate of two workers over that of none, on a model that takes 50 ms.

The model waits, as for an external program; `--busy` makes it compute. Wall times include starting
and stopping the workers.
"""

import argparse
import time
from functools import partial
from typing import Any

import openmdao.api as om

import rbdo_mdao as rb

MODEL_SECONDS = 0.05


def slow(x: Any, busy: bool) -> Any:
    until = time.thread_time() + MODEL_SECONDS
    while busy and time.thread_time() < until:
        pass
    time.sleep(0 if busy else MODEL_SECONDS)
    return x


class Slow(om.ExplicitComponent):
    def initialize(self) -> None:
        self.options.declare("busy", types=bool)

    def setup(self) -> None:
        self.add_input("x")
        self.add_output("y")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["y"] = slow(inputs["x"], self.options["busy"])


def seconds(study: rb.Study, samples: int, workers: int) -> float:
    started = time.perf_counter()
    study.assess(method=rb.MCS(samples=samples), workers=workers)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--busy", action="store_true")
    arguments = parser.parse_args()
    studies = {
        "function": rb.Study.from_function(partial(slow, busy=arguments.busy)),
        "OpenMDAO": rb.Study(partial(Slow, busy=arguments.busy)),
    }
    print(f"{'Model':10}{'serial, s':>11}{'2 workers, s':>14}{'ratio':>7}{'overhead, s':>13}")
    for label, study in studies.items():
        study.add_random_param("x", rb.Normal(mean=0, std=1))
        study.add_constraint("y", upper=1)
        study.assess(method=rb.MCS(samples=1))
        serial, parallel = (seconds(study, arguments.samples, workers) for workers in (1, 2))
        lost = parallel - serial / 2
        print(f"{label:10}{serial:11.2f}{parallel:14.2f}{serial / parallel:7.2f}{lost:13.2f}")


if __name__ == "__main__":
    main()
