"""Imports run one way, and the entry points load."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import distribution
from pathlib import Path

import pytest
from openmdao.core.component import Component
from openmdao.core.driver import Driver
from openmdao.core.group import Group

PACKAGE = Path(__file__).parents[1] / "rbdo_mdao"
BELOW = {
    "results": set(),
    "tables": set(),
    "reliability": set(),
    "review": {"results"},
    "uncertainty": {"tables"},
    "backends": {"tables"},
    "problem": {"backends", "uncertainty"},
    "evaluation": {"problem", "backends", "uncertainty"},
}
BELOW["mdao"] = BELOW["evaluation"] | {"evaluation", "reliability"}
BELOW["assessment"] = BELOW["mdao"] | {"mdao", "results"}
BELOW["optimization"] = BELOW["assessment"] | {"assessment"}


def imports_of(file):
    """Late imports count too."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_by(folder):
    files = list((PACKAGE / folder).rglob("*.py"))
    assert files
    return [name for file in files for name in imports_of(file)]


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports_of(file)}
        for module, file in files.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(files)


def test_no_two_classes_share_a_name():
    files = [*PACKAGE.rglob("*.py"), *(PACKAGE.parent / "components").rglob("*.py")]
    nodes = (node for file in files for node in ast.parse(file.read_text("utf-8")).body)
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.parametrize("layer", BELOW)
def test_a_layer_imports_only_those_below_it(layer):
    modules = imported_by(layer)
    layers = {module.split(".")[1] for module in modules if module.startswith("rbdo_mdao.")}
    assert layers - {layer, "arrays", "budget", "checks", "errors"} <= BELOW[layer]


@pytest.mark.parametrize(
    ("folder", "banned"), [("", "rbdo_magnetics"), ("reliability", "openmdao")]
)
def test_a_folder_keeps_clear_of_a_package(folder, banned):
    assert not [m for m in imported_by(folder) if m.startswith(banned)]


@pytest.mark.parametrize(
    ("group", "base"),
    [("openmdao_component", Component), ("openmdao_group", Group), ("openmdao_driver", Driver)],
)
def test_openmdao_finds_our_classes(group, base):
    entries = distribution("rbdo-mdao").entry_points.select(group=group)
    assert entries
    assert all(issubclass(entry.load(), base) for entry in entries)
