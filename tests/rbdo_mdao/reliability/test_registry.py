"""A new method is one class and one line of the registry."""

from dataclasses import dataclass
from typing import ClassVar

import pytest
from scipy.special import ndtri

import rbdo_mdao as rb
from rbdo_mdao.reliability.first_order.ria import CorrectedOptions
from rbdo_mdao.reliability.method import AdaptiveMethod
from rbdo_mdao.reliability.registry import METHODS


@dataclass(frozen=True, kw_only=True)
class Borrowing(AdaptiveMethod):
    name: ClassVar[str] = "borrowing"

    def estimate(self, g, seed, target=None, starts=()):
        return rb.Line(accuracy=self.accuracy).estimate(g, seed, target, starts)


@dataclass(frozen=True, kw_only=True)
class Uncorrected(CorrectedOptions):
    name: ClassVar[str] = "uncorrected"

    def corrected_index(self, g, point, pivot=None):
        return point.beta


@pytest.mark.parametrize("kind", [Borrowing, Uncorrected])
def test_a_registered_method_serves_by_its_name(kind, monkeypatch):
    """The closed form: a normal x stays above 3 but for pf at a mean of 3 - std * ndtri(pf)."""
    monkeypatch.setitem(METHODS, kind.name, kind)
    study = rb.Study.from_function(lambda x: {"cost": x, "g": x - 3})
    study.add_design_var("x", 0, 10, start=5, scatter=rb.Normal(std=0.5))
    study.add_objective("cost")
    study.add_constraint("g", lower=0, pf=0.01)
    best = 3 - 0.5 * ndtri(0.01)
    assert study.optimize(kind.name, verify=False).x["x"] == pytest.approx(best, rel=2e-3)
    assert study.assess({"x": best}, kind.name)["g"].pf == pytest.approx(0.01, rel=0.02)
