import os

import pytest

os.environ.setdefault("OPENMDAO_REPORTS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small, and the tests already share the cores among their processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
