"""Finding a study by its registered name, or in a Python file."""

import inspect
import sys
import traceback
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from rbdo_mdao.errors import ReliabilityError, StudyError

ENTRY_POINT_GROUP = "rbdo_mdao.studies"
_MODULE = "rbdo_study_file"


def describe_studies() -> dict[str, str]:
    """The first line of each registered study's docstring."""
    described = {}
    for entry in sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda entry: entry.name):
        try:
            described[entry.name] = (inspect.getdoc(entry.load()) or "").partition("\n")[0]
        except Exception as error:  # One broken package must not hide the others' studies.
            described[entry.name] = f"cannot be loaded: {error}"
    return described


def load_study(name: str) -> Any:
    registered = {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
    path = Path(name).expanduser()
    if name not in registered and not path.is_file():
        from rbdo_mdao.checks import suggestion

        hint = "Check the path." if name.endswith(".py") else suggestion(name, registered)
        raise StudyError(f"{name!r} is neither a registered study nor a file. {hint}")
    from rbdo_mdao.study import Study

    path = path.absolute()
    try:
        study = registered[name].load() if name in registered else _defined_in(path)
        study = study() if callable(study) else study
    except ReliabilityError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, StudyError) else f"{type(error).__name__}: "
        raise StudyError(
            f"{name}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"
        ) from error
    if not isinstance(study, Study):
        raise StudyError(f"{name} does not define `study` as an rbdo_mdao.Study, at its top level.")
    return study


def _defined_in(path: Path) -> Any:
    """Run the file as a module, not as a script, with its neighbours importable."""
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    exec(compile(path.read_bytes(), str(path), "exec"), module.__dict__)
    return getattr(module, "study", None)
