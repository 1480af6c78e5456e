"""Faults of the machine and of a folder's files are told apart."""

import errno
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import rbdo_mdao as rb
from rbdo_mdao.results import databases
from rbdo_mdao.runs.folders.folder import read_settings
from tests.support.own_models import line, with_line_inputs

pytestmark = pytest.mark.usefixtures("without_slow_pages")


def assess(**where):
    return with_line_inputs(rb.Study.from_function(line)).assess(method=rb.MCS(samples=99), **where)


def with_connections(monkeypatch, prepare):
    """Those to the run's own store go through `prepare`."""

    def connect(path, connect=sqlite3.connect, **options):
        database = connect(path, **options)
        if "run/evaluations" in Path(path).as_posix():
            prepare(database)
        return database

    monkeypatch.setattr(sqlite3, "connect", connect)


@pytest.mark.parametrize("code", ["SQLITE_BUSY", "SQLITE_IOERR_LOCK"])
def test_a_file_system_without_locks(code, monkeypatch):
    """SQLite's os_unix.c gives the first code for ENOLCK, and the second for ENOSYS."""
    fcntl = pytest.importorskip("fcntl")

    def refuse(database):
        database.close()
        error = sqlite3.OperationalError("refused")
        error.sqlite_errorname = code
        raise error

    def lockf(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    with_connections(monkeypatch, refuse)
    monkeypatch.setattr(fcntl, "lockf", lockf)
    with pytest.raises(rb.StudyError, match="gives no locks"):
        assess(out="run")
    assert os.listdir("run") == []


def test_a_full_disk(monkeypatch):
    with monkeypatch.context() as full:
        with_connections(full, lambda database: database.execute("PRAGMA max_page_count = 7"))
        with pytest.raises(rb.ReliabilityError, match=r"the disk is full.*make room"):
            assess(out="run")
    assert 0 < databases.count_evaluations(Path("run")).values < 99
    assert assess(resume="run") == assess()


@pytest.mark.parametrize(
    "damage", [None, "DROP TABLE evaluations", "UPDATE evaluations SET outputs = NULL"]
)
def test_a_damaged_store(damage):
    assess(out="run")
    store = Path("run/evaluations.sqlite")
    if damage:
        with closing(sqlite3.connect(store, isolation_level=None)) as database:
            database.execute(damage)
    else:
        store.write_bytes(store.read_bytes()[:-1024] + b"\xff" * 1024)
    with pytest.raises(rb.StudyError, match=r"evaluations\.sqlite is damaged"):
        assess(resume="run")


def test_null_fields_of_the_manifest():
    assess(out="run")
    path = Path("run/run.json")
    manifest = json.loads(path.read_text())
    for field in manifest:
        path.write_text(json.dumps(manifest | {field: None}))
        with pytest.raises(rb.StudyError, match=f"damaged.*{field}"):
            assess(resume="run")
    path.write_text(json.dumps(manifest | {"settings": {"method": None, "seed": 3}}))
    assert read_settings(Path("run")) == {"seed": 3}
    with pytest.raises(rb.StudyError, match="It had: method = None"):
        assess(resume="run")
    path.write_text(json.dumps(manifest | {"settings": {"method": 5}}))
    with pytest.raises(rb.StudyError, match="damaged: its method is 5"):
        read_settings(Path("run"))
