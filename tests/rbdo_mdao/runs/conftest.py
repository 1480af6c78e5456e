from pathlib import Path

import openmdao.api as om
import pytest

from rbdo_mdao.review import report


@pytest.fixture
def without_slow_pages(monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda folder: None)
    monkeypatch.setattr(om, "n2", lambda problem, path, **options: Path(path).touch())
