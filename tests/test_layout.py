"""Imports run one way, and the entry points load."""

import ast
from importlib.metadata import distribution
from pathlib import Path

import pytest
from openmdao.core.component import Component
from openmdao.core.driver import Driver
from openmdao.core.group import Group

PACKAGE = Path(__file__).parents[1] / "rbdo_mdao"
BELOW = {
    "uncertainty": set(),
    "reliability": set(),
    "review": set(),
    "evaluation": {"uncertainty"},
    "mdao": {"reliability", "evaluation"},
    "optimization": {"mdao", "reliability", "evaluation", "uncertainty", "review"},
}


def imported_by(folder):
    files = list((PACKAGE / folder).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", BELOW)
def test_a_layer_imports_only_those_below_it(layer):
    modules = imported_by(layer)
    layers = {module.split(".")[1] for module in modules if module.startswith("rbdo_mdao.")}
    assert layers - {layer, "arrays", "errors"} <= BELOW[layer]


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
