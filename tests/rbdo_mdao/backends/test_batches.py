"""Batches under a budget. The model is a + b, and it notes the rows of each of its calls."""

import math
from contextlib import closing

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.store import Store

X = np.random.default_rng(0).random((40, 2))


def study_of(calls, fails_above=math.inf):
    def model(a, b):
        calls.append(len(a))
        if (a > fails_above).any():
            raise om.AnalysisError("off the map")
        return a + b

    study = rb.Study.from_function(model, vectorized=True)
    for name in "ab":
        study.add_random_param(name, rb.Normal(mean=0, std=1))
    study.add_constraint("y", upper=4)
    return study


def test_kriging_gives_its_batches_whole():
    calls = []
    found = study_of(calls).assess(method=rb.Kriging(batch=10), budget=100)
    assert max(calls) >= 10
    assert len(calls) < found.calls.values / 3
    assert sum(calls) <= 100


def test_a_tiny_budget_spends_nothing_on_the_check_of_a_batch():
    calls = []
    study_of(calls).assess(method="mcs", budget=30)
    assert calls == [1] * 30


@pytest.mark.parametrize("budget", [40, 47, 48, 119, 120])
def test_the_reruns_of_a_failing_block_stay_within_the_budget(budget):
    calls = []
    evaluator = Evaluator(study_of(calls, fails_above=0)._model.backend, budget=budget)
    assert np.isnan(evaluator.values(X, (0,))).all()
    assert sum(calls) == evaluator.points <= budget


def test_after_a_block_has_failed_no_more_runs_are_wasted():
    calls = []
    evaluator = Evaluator(study_of(calls, fails_above=0)._model.backend, budget=500)
    for some in np.split(X, 4):
        evaluator.values(some, (0,))
    assert calls == [10] + [1] * 40


# One by one, by eights, whole, and in the quarters that older releases gave under any large budget.
@pytest.mark.parametrize("first", [40, 48, 200, math.inf])
@pytest.mark.parametrize("second", [40, 48, 200, math.inf])
def test_stored_blocks_are_replayed_under_any_budget(first, second, tmp_path):
    calls = []
    backend = study_of(calls)._model.backend
    for budget in first, second:
        calls.clear()
        with closing(Store(tmp_path / "store")) as store:
            evaluator = Evaluator(backend, store=store, budget=budget)
            assert evaluator.values(X, (0,))[:, 0] == pytest.approx(X.sum(axis=1))
    assert (calls, evaluator.points) == ([], len(X))


@pytest.mark.slow
def test_workers_change_no_result():
    study = study_of([])
    options = {"method": rb.Kriging(batch=10), "budget": 100}
    assert study.assess(workers=2, **options) == study.assess(**options)
