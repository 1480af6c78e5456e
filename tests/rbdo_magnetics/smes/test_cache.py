"""The compiled kernel's cache on disk, from a copy of the package as an installer leaves it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rbdo_magnetics
from rbdo_magnetics.smes import kernel

DESIGN = [2.0, 0.27, 1.6, 3.08, 0.394, 0.478, 22.5, -22.5]
SCRIPT = f"""
import numpy as np
from rbdo_magnetics.smes import kernel
values, _ = kernel.evaluate(np.array([{DESIGN}]).T)
print(values[6, 0], kernel._evaluate_nodes.stats.cache_hits.total())
"""
MARGIN = 54 - 6.4 * 3.718232 - 22.5  # from the reference design's peak field


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(
        Path(rbdo_magnetics.__file__).parent,
        tmp_path / "site" / "rbdo_magnetics",
        ignore=shutil.ignore_patterns("__pycache__"),
    )


def run(package, home):
    """The quench margin from a new process, and whether the kernel came from the cache."""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(package.parent), "HOME": str(home)}
    environment["XDG_CACHE_HOME"] = str(home / ".cache")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    margin, hits = done.stdout.split()
    return pytest.approx(float(margin), abs=1e-4), hits == "1"


def block_cache_folder(package):
    """A file in its place stops even root, whom permissions do not."""
    (package / "smes" / "__pycache__").touch()


@pytest.mark.slow
def test_a_read_only_package_caches_in_the_home_folder_until_any_source_changes(package, tmp_path):
    block_cache_folder(package)
    assert run(package, tmp_path / "home") == (MARGIN, False)
    assert run(package, tmp_path / "home") == (MARGIN, True)
    assert list((tmp_path / "home").rglob("*.nbc"))

    with (package / "smes" / "interface.py").open("a") as source:
        source.write("QUENCH_INTERCEPT = 55.0\n")
    assert run(package, tmp_path / "home") == (MARGIN + 1, False)


@pytest.mark.slow
def test_it_runs_with_nowhere_to_cache(package, tmp_path):
    block_cache_folder(package)
    (tmp_path / "home").touch()
    assert run(package, tmp_path / "home") == (MARGIN, False)


def test_any_kind_of_array_uses_the_one_compiled_kernel():
    frozen = np.array([DESIGN]).T
    frozen.flags.writeable = False
    for designs in (frozen, np.array([DESIGN] * 3).T, np.ones((8, 1), int)):
        kernel.evaluate(designs)
    assert len(kernel._evaluate_nodes.signatures) == 1
