"""A function's units are labels. OpenMDAO, which evaluates units, gets only its own."""

import openmdao.api as om
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rbdo_mdao as rb
from rbdo_mdao.mdao import design_component
from rbdo_mdao.mdao.design_component import known_units

LABELS = ["%", "°C", "µm", "mm^2", "mm²", "$", "-", "N mm", "in.", "=1+1", "9**9**9", "m.x", "m()"]


@pytest.mark.parametrize("label", LABELS)
def test_a_label_is_never_evaluated(label, monkeypatch):
    evaluated = []
    monkeypatch.setattr(design_component, "valid_units", evaluated.append)
    assert (known_units(label), evaluated) == (None, [])


@pytest.mark.parametrize(
    "units", ["mm", "A/mm**2", "1/s", "kg/(m*s**2)", "(m/s)**2", "m**-1", "N * m", "inHg60", "as"]
)
def test_openmdao_keeps_its_own_units(units):
    assert known_units(units) == units


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from([*"*/() 19.-", "**", "m", "in", "degC", "pi"]), max_size=7))
def test_what_passes_is_accepted_by_a_component(pieces):
    units = known_units("".join(pieces))
    assert om.IndepVarComp().add_output("x", units=units) is not None


@pytest.mark.parametrize("label", ["%", "mm^2", "in"])
def test_a_label_stays_as_written(label):
    study = rb.Study.from_function(lambda area, load: {"mass": area, "stress": load / area})
    study.add_design_var("area", 1, 20, start=10, units=label)
    study.add_random_param("load", rb.Normal(mean=10, std=1), units=label)
    study.add_objective("mass", units=label)
    study.add_constraint("stress", upper=1, beta=2, units=label)
    result = study.optimize("pma", verify=False, out="run")
    assert result.x["area"] == pytest.approx(10 + 2 * 1, rel=1e-4)
    assert f" {label}" in str(result)
