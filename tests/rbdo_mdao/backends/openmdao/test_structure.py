"""Which models keep their total derivatives, and what is said of those that do not.

Each model is y = 2 p + sum(x), of independent normals with mean 1 and deviation 0.1. With 21 of x,
y has mean 23 and deviation 0.1 * sqrt(4 + 21) = 0.5, so that y <= 24 has beta = 2.
"""

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from tests.support.own_models import component, group

SIZE = 21


def doubler(**partials):
    one = component(lambda p: {"q": 2 * p}, "p", "q")()
    if partials:
        one.declare_partials("q", "p", **partials)
    return one


def approximated(system):
    system.approx_totals()
    return system


def iterated(system):
    system.nonlinear_solver = om.NonlinearBlockGS()
    return system


class External(om.ExternalCodeComp):
    def setup(self):
        self.add_input("p")
        self.add_output("q")
        self.declare_partials("q", "p", method="fd")

    def compute(self, inputs, outputs):
        outputs["q"] = 2 * inputs["p"]


class Sum(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("method", "exact")
        self.runs = 0

    def setup(self):
        self.add_input("q")
        self.add_input("x", shape=SIZE)
        self.add_output("y")
        self.declare_partials("y", "q", val=1.0, method=self.options["method"])
        self.declare_partials("y", "x", val=1.0)

    def compute(self, inputs, outputs):
        self.runs += 1
        outputs["y"] = inputs["q"] + inputs["x"].sum()


def assessed(first, large=None, method="ria", whole=lambda model: model):
    """The assessment, and how often the large component ran."""
    large = large or Sum()
    study = rb.Study(lambda: whole(group(first=first, large=large)))
    study.add_random_param("p", rb.Normal(mean=1, std=0.1))
    study.add_random_param("x", rb.Normal(mean=np.ones(SIZE), std=0.1))
    study.add_constraint("y", upper=24)
    return study.assess(method=method), large.runs


@pytest.mark.parametrize(
    "first",
    [
        lambda: doubler(method="fd"),
        lambda: approximated(group(bare=doubler())),
        lambda: approximated(iterated(group(bare=doubler()))),
    ],
)
def test_a_small_differenced_part_keeps_the_totals(first):
    found, runs = assessed(first())
    assert found["y"].beta == pytest.approx(2, abs=1e-6)
    assert found.calls.values == runs < SIZE
    assert found.warnings == ()


def test_differences_that_fail_the_test_are_dropped():
    coarse = component(lambda p: {"q": 2 * np.minimum(p, 5)}, "p", "q")()
    coarse.declare_partials("q", "p", method="fd", step=10.0)  # past the kink
    found, _ = assessed(coarse)
    assert found["y"].beta == pytest.approx(2, abs=1e-6)
    assert "disagree with its values" in found.warnings[0]


@pytest.mark.parametrize(
    ("first", "options", "reason"),
    [
        (doubler, {}, "'first' declares no partials"),
        (External, {}, "differences in 'first' would be uncounted runs"),
        (lambda: doubler(val=2.0), {"method": "fd"}, "differences in 'large' would be uncounted"),
        (lambda: iterated(group(one=doubler(val=2.0))), {}, "'first' iterates and has no linear"),
    ],
)
def test_dropped_totals_are_told_with_their_reason(first, options, reason):
    found, runs = assessed(first(), Sum(**options))
    assert found["y"].beta == pytest.approx(2, abs=1e-6)
    assert found.calls.gradients == 0
    assert SIZE < found.calls.values <= runs <= found.calls.values + 1
    (warning,) = found.warnings
    assert "derivatives of 'y' were not used" in warning
    assert reason in warning


def test_a_model_that_approximates_all_its_totals_is_counted_and_needs_no_warning():
    found, runs = assessed(doubler(val=2.0), whole=approximated)
    assert (found.calls.values, found.calls.gradients, found.warnings) == (runs, 0, ())


def test_a_method_that_wants_no_derivatives_misses_none():
    found, _ = assessed(doubler(), method=rb.MCS(samples=500))
    assert found.warnings == ()
