"""Failure modes and systems resolve to minimal cut sets, or to an error that names the cause."""

import numpy as np
import pytest
from scipy.stats import norm

import rbdo_mdao as rb


def declared(size=3):
    study = rb.Study.from_function(
        lambda x: {"a": x, "b": x, "band": x, "rule": x, "g": np.full(size, x)}
    )
    study.add_design_var("x", 0, 2, start=1, scatter=rb.Normal(std=0.1))
    study.add_constraint("a", lower=0, pf=1e-3)
    study.add_constraint("rule", equals=1)
    study.add_failure_mode("b", upper=2, alias="second")
    study.add_failure_mode("band", 0, 2)
    study.add_failure_mode("g", lower=np.zeros(size))
    return study


def cuts_of(system):
    return [" ".join(side.limit.label + "<>"[side.sign < 0] for side in c) for c in system.cuts]


@pytest.mark.parametrize(
    ("fails_if", "cuts"),
    [
        ("second", ["second>"]),
        (["g[2]", ("a", "second")], ["g[2]<", "a< second>"]),
        ([["band", "a"]], ["band< a<", "band> a<"]),
        (["a", ["a", "second"], "a", ["g", "g"]], ["a<", "g[0]<", "g[1]<", "g[2]<"]),
        (None, ["a<", "second>", "band<", "band>", "g[0]<", "g[1]<", "g[2]<"]),
    ],
)
def test_cut_sets_are_multiplied_out_and_minimal(fails_if, cuts):
    study = declared()
    study.add_system("s", fails_if)
    assert cuts_of(study._model.systems[0]) == cuts


def test_events_are_the_targeted_constraints_and_then_the_targeted_systems():
    study = declared()
    study.add_system("watched")
    study.add_system("s", ["late", "a"], beta=3)
    study.add_failure_mode("a", upper=5, alias="late")
    model = study._model
    assert [limit.label for limit in model.limits] == ["a", "rule"]
    assert [event.label for event in model.events] == ["a", "s"]
    assert model.events[1].target == pytest.approx(norm.sf(3))
    assert model.events[1].columns == (model.modes[-1].column, model.limits[0].column)

    swept = model.retargeted(["a", "s"], 0.1)
    assert [event.target for event in swept.events] == [0.1, 0.1]
    assert swept.limits[0] in swept.events[1].members
    assert model.limits[0].target == 1e-3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fails_if": ["secnd"]}, "'secnd', which is not .* Did you mean 'second'"),
        ({"fails_if": ["g[3]"]}, r"'g\[3\]', which is not"),
        ({"fails_if": []}, "fails_if of the system 's' is empty"),
        ({"fails_if": ["a", []]}, "cut set of the system 's' is empty"),
        ({"fails_if": [["a", ["second"]]]}, "nested too deeply"),
        ({"fails_if": [["a", 2]]}, "must be a name, not 2"),
        ({"fails_if": 2}, "a name or a list of names"),
        ({"fails_if": "rule"}, "'rule', an equality"),
        ({"fails_if": "s"}, "names the system 's'"),
        ({"fails_if": [["g"] * 8]}, "6,561 cut sets .* limit is 4,000"),
        ({"pf": 0.1, "beta": 2}, "both pf and beta"),
        ({"pf": 5}, "between 0 and 1"),
        ({"pf": [0.1, 0.2]}, "2 targets"),
        ({"name": "second"}, "duplicate"),
        ({"name": "g[1]"}, "duplicate"),
        ({"name": None}, "must be a string"),
    ],
)
def test_a_bad_system_is_refused(arguments, words):
    study = declared()
    with pytest.raises(rb.StudyError, match=words):
        study.add_system(**{"name": "s", **arguments})
        study.assess()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"name": "a", "lower": 0}, "failure mode 'a' is a duplicate"),
        ({"name": "s", "lower": 0}, "a system has that name"),
        ({"name": "b"}, "has no bound"),
        ({"name": "b", "lower": 1, "upper": 1}, "fails for certain"),
    ],
)
def test_a_bad_mode_is_refused(arguments, words):
    study = declared()
    study.add_system("s")
    with pytest.raises(rb.StudyError, match=words):
        study.add_failure_mode(**arguments)
