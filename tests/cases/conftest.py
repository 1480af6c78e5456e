import runpy
import sys
from pathlib import Path

import pytest

CASES = Path(__file__).parents[2] / "cases"
# As when Python runs one of the scripts, its neighbours can be imported.
sys.path.insert(0, str(CASES))


@pytest.fixture
def run_script(monkeypatch, capsys):
    """Run a case as a script, for its variables and what it prints. Plots must exist as named."""

    def run(name, *arguments, plots=0):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = runpy.run_path(str(CASES / f"{name}.py"), run_name="__main__")
        lines = capsys.readouterr().out.splitlines()
        paths = [Path(line[6:]).resolve() for line in lines if line.startswith("Plot: ")]
        assert len(paths) == plots
        for path in paths:
            assert path.is_relative_to(Path("runs").resolve())
            assert path.read_bytes().startswith(b"\x89PNG")
        assert {path.name for path in Path().iterdir()} <= {"runs"}
        return variables, " ".join(" ".join(lines).split())

    return run
