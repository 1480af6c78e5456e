"""OpenMDAO's private names stay in one module, where a new release of it can be met."""

import ast
import inspect
from functools import cache
from pathlib import Path

import openmdao.api as om
import pytest
from openmdao.utils import hooks

ROOT = Path(__file__).parents[4]
PACKAGES = (ROOT / "rbdo_mdao", ROOT / "components")
ALLOWED = {
    "rbdo_mdao/backends/openmdao/private.py",
    # A driver is written by overriding and calling private methods.
    "rbdo_mdao/mdao/swarm_driver.py",
    # These are SciPy's: its CensoredData has no public name for its values.
    "rbdo_mdao/uncertainty/measurements.py",
}
NAMED_TUPLES_OWN = {"_replace", "_asdict", "_fields", "_make"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@cache
def openmdao_names():
    """The private attributes of its systems, and those of all the objects that we handle."""
    problem = om.Problem(driver=om.ScipyOptimizeDriver(), reports=False)
    sum_ = problem.model.add_subsystem("sum", om.ExecComp("y = a"))
    problem.setup()
    problem.final_setup()
    systems = [problem.model, om.ExplicitComponent(), om.ImplicitComponent()]
    others = [problem, problem.driver, sum_, sum_.options, *sum_.get_nonlinear_vectors(), hooks]
    others += [om.BroydenSolver(), om.NewtonSolver(), om.DirectSolver(), om.SqliteRecorder("")]
    return tuple(
        {name for item in items for name in dir(item) if is_private(name)}
        for items in (systems, systems + others)
    )


def classes(trees):
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def system_classes(trees):
    """The names of OpenMDAO's systems, and of those that derive from them in these modules."""
    names = {
        name
        for name, item in vars(om).items()
        if inspect.isclass(item) and hasattr(item, "system_iter")
    }
    bases = [(c.name, {ast.unparse(b).rpartition(".")[2] for b in c.bases}) for c in classes(trees)]
    while more := {name for name, parents in bases if parents & names} - names:
        names |= more
    return names


def own_names(tree):
    """The private names that this code defines, or reaches through `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "super()"):
            yield node.attr


def private_uses(tree, systems, ours):
    of_systems, of_anything = openmdao_names()
    methods = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    for kind in classes([tree]):
        if kind.name in systems:
            yield from of_systems.intersection(own_names(kind))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("openmdao"):
            names = [*node.module.split("."), *(alias.name for alias in node.names)]
            yield from filter(is_private, names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            words = (word.value for word in node.args if isinstance(word, ast.Constant))
            yield from of_anything.intersection(words)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            elsewhere = ast.unparse(node.value) not in ("self", "super()", "cls", "os", "sys")
            if elsewhere and (node.attr in of_anything - methods or node.attr not in ours):
                yield node.attr


def test_no_other_module_uses_one():
    trees = {
        file.relative_to(ROOT).as_posix(): ast.parse(file.read_text("utf-8"))
        for package in PACKAGES
        for file in package.rglob("*.py")
    }
    systems = system_classes(trees.values())
    ours = NAMED_TUPLES_OWN.union(*map(own_names, trees.values()))
    uses = {name: set(private_uses(tree, systems, ours)) for name, tree in trees.items()}
    assert {name: used for name, used in uses.items() if used and name not in ALLOWED} == {}


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("from openmdao.core.total_jac import _TotalJacInfo", "_TotalJacInfo"),
        ("self.problem.model._outputs", "_outputs"),
        ("manager._recorders", "_recorders"),
        ("getattr(system, '_exprs', ())", "_exprs"),
        ("class A(om.Group): pass\nclass B(A):\n def f(self): self._inputs", "_inputs"),
        ("class A(ExplicitComponent):\n def _linearize(self): pass", "_linearize"),
    ],
)
def test_each_kind_of_use_is_seen(code, name):
    tree = ast.parse(code)
    assert list(private_uses(tree, system_classes([tree]), {"_outputs"})) == [name]
