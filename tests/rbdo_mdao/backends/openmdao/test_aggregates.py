"""The backend sees through om.KSComp. Expected values are the closed forms of a square law."""

from contextlib import closing

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import logsumexp

import rbdo_mdao as rb
from rbdo_mdao.backends.backend import Port, Recipe
from rbdo_mdao.backends.openmdao.backend import MOST_MEMBERS, OpenMDAOBackend
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.store import Store
from rbdo_mdao.results.manifest import Manifest
from rbdo_mdao.runs.folders.folder import RunFolder

X = np.array([[1.0, 1.1, 0.9, 1.05, 0.7, 1.2]])


class Squares(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("shape")
        self.options.declare("units", default=None)
        self.options.declare("factor", default=1.0)

    def setup(self):
        self.add_input("x", np.ones(self.options["shape"]))
        self.add_output("y", shape=self.options["shape"], units=self.options["units"], ref=7.0)
        diagonal = np.arange(np.prod(self.options["shape"]))
        self.declare_partials("y", "x", rows=diagonal, cols=diagonal)

    def compute(self, inputs, outputs):
        outputs["y"] = self.options["factor"] * inputs["x"] ** 2

    def compute_partials(self, inputs, partials):
        partials["y", "x"] = 2 * self.options["factor"] * inputs["x"].ravel()


def gathered(ks, shape=(1, 6), units=None, factor=1.0, **connection):
    model = om.Group()
    model.add_subsystem("squares", Squares(shape=shape, units=units, factor=factor), promotes=["*"])
    model.add_subsystem("ks", ks)
    model.connect("y", "ks.g", **connection)
    return model


def backend_of(model, *outputs):
    ports = outputs or (Port("ks.KS"),)
    return OpenMDAOBackend(Recipe(OpenMDAOBackend, model, (), (Port("x"),), ports))


def assert_members(backend, column, values, jacobian, largest=True, rho=50.0):
    """The members are these, and the output is their KS function, so that it bounds them."""
    evaluator, aggregate = Evaluator(backend), backend.aggregates[column]
    output = evaluator.values(X, (column,), linearize=True)[0, 0]
    members = evaluator.values(X, aggregate.columns)[0]
    assert members == pytest.approx(values)
    assert evaluator.jacobians(X, aggregate.columns)[0] == pytest.approx(jacobian)
    assert (evaluator.points, evaluator.gradients) == (1, 1)
    assert aggregate.largest == largest
    sign = 1 if largest else -1
    assert (sign * (output - members) >= -1e-12).all()
    assert output == pytest.approx(sign * logsumexp(sign * rho * members) / rho)


@pytest.mark.parametrize("upper", [0.0, 1.3, np.arange(6.0) / 10])
@pytest.mark.parametrize("minimum", [False, True])
@pytest.mark.parametrize("lower_flag", [False, True])
def test_every_option(lower_flag, minimum, upper):
    options = {"lower_flag": lower_flag, "minimum": minimum, "upper": upper, "rho": 5.0}
    backend = backend_of(lambda: gathered(om.KSComp(width=6, **options)))
    sign = -1 if lower_flag else 1
    assert_members(backend, 0, sign * (X[0] ** 2 - upper), sign * np.diag(2 * X[0]), not minimum, 5)


def test_chosen_rows_follow_all_declared_columns():
    ports = Port("y"), Port("ks.KS", indices=[2, 0]), Port("x")
    backend = backend_of(lambda: gathered(om.KSComp(width=2, vec_size=3), (3, 2)), *ports)
    blur = pytest.approx(np.log(2) / 50)
    assert backend.aggregates == {6: ((14, 15), True, blur), 7: ((16, 17), True, blur)}
    assert list(map(backend.port_of, range(14, backend.width))) == [1] * 4
    assert_members(backend, 6, X[0, 4:] ** 2, np.diag(2 * X[0])[4:])
    assert_members(backend, 7, X[0, :2] ** 2, np.diag(2 * X[0])[:2])


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.UnitsWarning")
@pytest.mark.parametrize(
    ("source", "own", "wanted", "slope", "at_zero", "rho"),
    [
        ("m", "cm", "mm", -1000, 20, 5),
        ("degC", "degK", "degF", -1.8, 1.8 * (2 - 273.15) - 459.67, 50 / 1.8),
        ("m", None, None, -1, 2, 50),
        (None, "cm", "mm", -10, 20, 5),
    ],
)
def test_units_on_either_side(source, own, wanted, slope, at_zero, rho):
    backend = backend_of(
        lambda: gathered(om.KSComp(width=6, units=own, upper=2.0, lower_flag=True), units=source),
        Port("ks.KS", wanted),
    )
    assert_members(backend, 0, at_zero + slope * X[0] ** 2, slope * np.diag(2 * X[0]), rho=rho)


def test_source_indices():
    picks = [5, 0, -3]
    backend = backend_of(
        lambda: gathered(om.KSComp(width=3), src_indices=picks, flat_src_indices=True)
    )
    assert_members(backend, 0, X[0, picks] ** 2, np.diag(2 * X[0])[picks])


def test_inputs_gathered_directly():
    def model():
        alone = om.Group()
        alone.add_subsystem("ks", om.KSComp(width=6), promotes_inputs=[("g", "x")])
        return alone

    assert_members(backend_of(model), 0, X[0], np.eye(6))


def test_batches():
    backend = backend_of(
        lambda num_nodes: gathered(om.KSComp(width=6, vec_size=num_nodes), (num_nodes, 6))
    )
    x = np.random.default_rng(0).uniform(0.5, 1.5, (600, 6))
    evaluator = Evaluator(backend)
    assert evaluator.values(x, backend.aggregates[0].columns) == pytest.approx(x**2)
    assert evaluator.values(x, (0,))[:, 0] == pytest.approx(logsumexp(50 * x**2, axis=1) / 50)
    assert backend.block_size(64) == 64


def test_a_subclass_counts_unless_it_computes_something_else():
    class Renamed(om.KSComp):
        pass

    class Halved(om.KSComp):
        def compute(self, inputs, outputs):
            super().compute(inputs, outputs)
            outputs["KS"] /= 2

    assert_members(backend_of(lambda: gathered(Renamed(width=6))), 0, X[0] ** 2, np.diag(2 * X[0]))
    assert backend_of(lambda: gathered(Halved(width=6))).aggregates == {}


def test_too_many_members_stay_hidden():
    width = MOST_MEMBERS + 1
    backend = backend_of(lambda: gathered(om.KSComp(width=width), (1, width)))
    assert (backend.aggregates, backend.width) == ({}, 1)


def test_a_wide_aggregate_costs_one_reverse_solve_until_its_members_are_asked_for(monkeypatch):
    solves, solve = [], om.LinearRunOnce.solve
    monkeypatch.setattr(
        om.LinearRunOnce,
        "solve",
        lambda self, mode, *a: (solves.append(mode), solve(self, mode, *a)),
    )
    backend = backend_of(lambda: gathered(om.KSComp(width=40), (1, 40)))
    evaluator, x = Evaluator(backend), np.linspace(1, 1.01, 80).reshape(2, 40)
    rates = 2 * x * np.exp(50 * x**2 - logsumexp(50 * x**2, axis=1, keepdims=True))
    assert evaluator.jacobians(x[:1], (0,))[:, 0] == pytest.approx(rates[:1])
    assert solves == ["rev"]
    members = backend.aggregates[0].columns
    assert evaluator.jacobians(x[1:], members)[0] == pytest.approx(np.diag(2 * x[1]))
    # One row is now remembered with its members, and one without.
    assert evaluator.jacobians(x, (0,))[:, 0] == pytest.approx(rates)
    assert evaluator.values(x, (0,))[:, 0] == pytest.approx(logsumexp(50 * x**2, axis=1) / 50)
    assert evaluator.points == 2


def test_rows_stored_without_members_are_not_misread(monkeypatch, tmp_path):
    def model():
        return gathered(om.KSComp(width=6))

    def work(backend):
        with closing(Store(tmp_path / "evaluations.sqlite")) as store:
            evaluator, columns = Evaluator(backend, store=store), tuple(range(backend.width))
            return evaluator.jacobians(X, columns)[0], evaluator.values(2 * X, columns)[0]

    with monkeypatch.context() as blind:
        blind.setattr("rbdo_mdao.backends.openmdao.backend.MOST_MEMBERS", 0)
        old_jacobian, old_values = work(backend_of(model))
    jacobian, values = work(backend_of(model))
    assert jacobian == pytest.approx(np.vstack([old_jacobian, np.diag(2 * X[0])]))
    assert values == pytest.approx(np.append(old_values, 4 * X[0] ** 2))


@pytest.mark.parametrize("most_members", [0, MOST_MEMBERS])
def test_a_changed_model_is_checked_on_the_declared_columns(most_members, monkeypatch, tmp_path):
    def opened(model):
        backend = backend_of(model)
        folder = RunFolder(tmp_path, backend, Manifest("", ""))
        with closing(folder.store):
            Evaluator(backend, store=folder.store).jacobians(X, (0,))

    with monkeypatch.context() as earlier:
        earlier.setattr("rbdo_mdao.backends.openmdao.backend.MOST_MEMBERS", most_members)
        opened(lambda: gathered(om.KSComp(width=6)))
    with pytest.raises(rb.StudyError, match="now gives other values"):
        opened(lambda: gathered(om.KSComp(width=6), factor=2.0))
    opened(lambda: gathered(om.KSComp(width=6, add_constraint=True)))
