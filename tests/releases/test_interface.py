"""Programs written for an earlier release keep working.

Each release's `interface.json` was read from its code, and has what it added or changed.
"""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

import rbdo_mdao as rb
from rbdo_mdao import cli
from rbdo_mdao.results import evidence

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parents[1].glob("release_*/interface.json"))
}
REQUIRED = "required"


def each_of(section):
    """Run a test for each `name` in this section of every release, with what was `released`."""
    cases = [
        pytest.param(name, released, id=f"{release}-{name}")
        for release, interface in RELEASES.items()
        for name, released in interface[section].items()
    ]
    assert cases
    return pytest.mark.parametrize(("name", "released"), cases)


def resolve(path):
    """The object at "module:name.attribute"."""
    module, _, names = path.partition(":")
    found = import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def parameters(function):
    """Each parameter as "name kind default", in order."""
    return [
        f"{p.name} {p.kind.name} {REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def attributes(record):
    """The public fields and properties of a record's class."""
    properties = inspect.getmembers(record, lambda member: isinstance(member, property))
    names = [field.name for field in dataclasses.fields(record)] + [n for n, _ in properties]
    return [name for name in names if not name.startswith("_")]


def options(system):
    """The defaults of an OpenMDAO component's or driver's options."""
    defaults = {}
    for name in system.options:
        try:
            defaults[name] = repr(system.options[name])
        except RuntimeError:
            defaults[name] = REQUIRED
    return defaults


def parsed(arguments, monkeypatch):
    """What the command line makes of its arguments, without running the command."""
    parse = argparse.ArgumentParser.parse_args

    def stop_after_parsing(parser, *given):
        raise StopIteration(vars(parse(parser, *given)))

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", stop_after_parsing)
    with pytest.raises(StopIteration) as stopped:
        cli.main(arguments)
    return stopped.value.value


def broken_promises(released, function):
    """The released parameters that changed or moved, and new ones that a call must give."""
    # Whoever had to give an argument loses nothing if it gains a default.
    required = {tuple(one.split()[:2]): one for one in released if one.endswith(REQUIRED)}
    now = [required.get(tuple(one.split()[:2]), one) for one in parameters(function)]
    broken = [
        parameter
        for place, parameter in enumerate(released)
        if parameter not in (now[place : place + 1] if "POSITIONAL" in parameter else now)
    ]
    added = [parameter for parameter in now if parameter not in released]
    return broken + [new for new in added if new.endswith(REQUIRED) and " VAR_" not in new]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_is_still_exported(release):
    assert set(RELEASES[release]["exports"]) <= set(rb.__all__)
    assert issubclass(rb.StudyError, ValueError)
    assert issubclass(rb.ReliabilityError, RuntimeError)


@each_of("signatures")
def test_a_call_takes_what_it_took(name, released):
    assert broken_promises(released, resolve(name)) == []


@pytest.mark.parametrize(
    ("later", "kept"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, d=3, *, e=4, c=2: None, True),
        (lambda a=0, b=1, *, c=2: None, True),
        (lambda a, b, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
    ],
)
def test_only_additions_with_defaults_keep_a_signature(later, kept):
    assert (broken_promises(parameters(lambda a, b=1, *, c=2: None), later) == []) == kept


@each_of("options")
def test_a_component_or_driver_keeps_its_options(name, released):
    assert released.items() <= options(resolve(name)()).items()


@each_of("attributes")
def test_a_record_keeps_its_fields(name, released):
    # The parts of a record are not exported.
    record = getattr(rb if name in rb.__all__ else evidence, name)
    assert set(released) <= set(attributes(record))


@each_of("reprs")
def test_options_print_as_a_saved_run_has_them(name, released):
    assert repr(getattr(rb, name)()) == released


@each_of("commands")
def test_a_command_means_what_it_meant(name, released, monkeypatch):
    now = parsed(name.split(), monkeypatch)
    assert {argument: now[argument] for argument in released} == released


def test_the_version_flag_and_the_registered_studies_stay(capsys):
    with pytest.raises(SystemExit) as stopped:
        cli.main(["--version"])
    assert stopped.value.code == 0
    assert capsys.readouterr().out.startswith("rbdo ")
    assert cli.main(["list", "--json"]) == 0
    assert {"smes", "team22", "loudspeaker"} <= json.loads(capsys.readouterr().out).keys()
