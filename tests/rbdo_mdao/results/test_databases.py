import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.store import Store
from rbdo_mdao.results import databases, wording
from rbdo_mdao.results.evidence import Calls
from tests.support import records

# With a one-page cache the change reaches the file, and only the journal can undo it.
DIE_IN_A_WRITE = """
import os, sqlite3
database = sqlite3.connect("history.sqlite")
database.execute("PRAGMA journal_mode = DELETE")
database.execute("PRAGMA cache_size = 1")
database.execute("UPDATE driver_iterations SET outputs = hex(randomblob(100000))")
os._exit(9)
"""
DIE_WITH_A_LOG = """
import os, sqlite3
database = sqlite3.connect("evaluations.sqlite", isolation_level=None)
database.execute("PRAGMA locking_mode = EXCLUSIVE")
database.execute("PRAGMA journal_mode = WAL")
database.execute("INSERT INTO evaluations (points, gradients) VALUES (7, 1)")
os._exit(9)
"""


def test_a_history_cut_off_in_a_write_gives_its_whole_cases(tmp_path):
    records.write_history(tmp_path, {"sora-1": [5, 2]})
    subprocess.run([sys.executable, "-c", DIE_IN_A_WRITE], check=False)
    before = {path: path.read_bytes() for path in tmp_path.glob("history*")}
    assert tmp_path / "history.sqlite-journal" in before

    (stage,) = databases.read_stages(tmp_path)
    assert (stage.name, stage.objective.tolist()) == ("sora-1", [16, 1])
    assert databases.read_last_design(tmp_path) == {"x": 2}
    assert {path: path.read_bytes() for path in tmp_path.glob("history*")} == before


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_a_damaged_history_is_a_clear_error(content, tmp_path):
    (tmp_path / "history.sqlite").write_bytes(content)
    with pytest.raises(StudyError, match=r"history\.sqlite cannot be read"):
        databases.read_stages(tmp_path)


def test_stored_evaluations_are_counted_unless_locked_or_newer(tmp_path):
    folder = tmp_path / "a?b#c 50%"
    records.write_evaluations(folder, [(100, 0), (1, 1)])
    assert databases.count_evaluations(folder) == Calls(101, 1)
    with closing(sqlite3.connect(folder / "evaluations.sqlite")) as live:
        live.execute("BEGIN EXCLUSIVE")
        with pytest.raises(databases.InUseError):
            databases.count_evaluations(folder)
        live.execute("PRAGMA user_version = 2")
        live.commit()
    with pytest.raises(StudyError, match="version 2"):
        databases.count_evaluations(folder)


def test_a_killed_store_is_read_from_its_log_and_left_as_it_was(tmp_path):
    records.write_evaluations(tmp_path, [(100, 0)])
    subprocess.run([sys.executable, "-c", DIE_WITH_A_LOG], check=False)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert "evaluations.sqlite-wal" in before
    assert databases.count_evaluations(tmp_path) == Calls(107, 1)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_store_on_a_windows_share_is_read(tmp_path, monkeypatch):
    """A real file stands in, under the address that pathlib gives a share: file://server/..."""
    Store(tmp_path / "evaluations.sqlite").close()
    monkeypatch.setattr(Path, "as_uri", lambda path: PureWindowsPath(f"/{path}").as_uri())
    assert databases.count_evaluations(tmp_path).values == 0


@pytest.mark.parametrize(
    ("platform", "path", "quoted"),
    [
        ("win32", r"C:\runs\beam-1", r"C:\runs\beam-1"),
        ("win32", r"C:\my runs\a&b", r'"C:\my runs\a&b"'),
        ("linux", "my runs/a", "'my runs/a'"),
    ],
)
def test_a_folder_in_a_command_is_quoted_for_the_system_s_shell(
    platform, path, quoted, monkeypatch
):
    monkeypatch.setattr(wording, "sys", SimpleNamespace(platform=platform))
    assert wording.for_shell(path) == quoted
