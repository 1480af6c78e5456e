"""Kim and Kim (2013), table III. The optima are recomputed with an independent Biot-Savart code."""

import base64
import json
import re
import subprocess
import sys
import zlib
from pathlib import Path

import openmdao.api as om
import pytest
import smes_rbdo
from pytest import approx

import rbdo_mdao as rb

# R2, D2 and H2 / 2 in mm, the sum of B**2 in T**2, the energy in MJ and its failure probability.
RECOMPUTED = {
    "deterministic": ((2330.78, 239.21, 1849.84), 2.3004e-8, 171.00, 0.485),
    "ria": ((2344.75, 234.67, 1863.40), 2.5434e-8, 178.91, 0.0641),
    "pma": ((2344.75, 234.67, 1863.40), 2.5434e-8, 178.91, 0.0641),
}


@pytest.fixture(scope="module")
def comparison():
    return smes_rbdo.study.compare(smes_rbdo.METHODS)


@pytest.mark.parametrize("method", RECOMPUTED)
def test_each_method_reaches_the_recomputed_optimum(comparison, method):
    design, objective, energy, pf = RECOMPUTED[method]
    result, column = comparison.results[method], smes_rbdo.METHODS.index(method)
    printed = {label: row[column] for label, row in smes_rbdo.table(comparison).items()}
    assert result.converged
    assert list(printed.values())[:3] == approx(design, abs=0.5)
    assert result.objective == approx(objective, rel=0.002)
    assert printed["energy (MJ)"] == approx(energy, abs=0.1)
    low, high = result.constraints["energy"].verified.interval
    assert printed["energy fails (%)"] == approx(100 * pf, abs=100 * (high - low))


@pytest.mark.parametrize("method", ["ria", "pma"])
def test_the_first_order_design_is_said_to_miss_its_target(comparison, method):
    result = comparison.results[method]
    assert result.constraints["energy"].estimate.pf == approx(0.05, rel=0.01)
    assert result.meets_targets is False
    assert re.search(r"really fails about 6\.[2-5]% of the time", result.verdict)


@pytest.mark.parametrize(("method", "most"), [("ria", 1000), ("pma", 600)])
def test_the_double_loops_take_few_points(comparison, method, most):
    result = comparison.results[method]
    assert result.strategy == "double-loop"
    assert 0 < result.calls.values <= most


@pytest.mark.slow
def test_the_script_leaves_one_whole_run(run_script):
    variables, text = run_script("smes_rbdo", plots=1)
    assert (
        "energy fails (%) 30.8 48." in text
        and re.search(r"4\.87 6\.[2-5]", text)
        and "6968" in text
    )
    (folder,) = Path("runs").iterdir()
    assert rb.load(folder) == variables["comparison"]
    assert re.search(r"6\.[2-5]% of the time", (folder / "report.html").read_text("utf-8"))

    result = variables["comparison"].results["pma"]
    assert "format_version" in json.loads((result.folder / "result.json").read_text())
    cases = om.CaseReader(result.folder / "history.sqlite").get_cases("driver")
    assert len(cases) > 3
    assert {"SMES", "PMAComp"} <= classes_in(result.folder / "n2.html")


def classes_in(diagram):
    """The classes of the systems in an N2 page, which holds its model compressed."""

    page = diagram.read_text(encoding="utf-8")
    model = zlib.decompress(base64.b64decode(re.search(r'compressedModel = "(.*?)"', page)[1]))
    return {name.rpartition(":")[2] for name in re.findall(r'"class": "(.*?)"', model.decode())}


def command(program, *arguments):
    path = Path(sys.executable).with_name(program)
    done = subprocess.run([path, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_openmdao_draws_the_script_and_runs_nothing():
    command("openmdao", "n2", smes_rbdo.__file__, "--no_browser")
    assert [path.name for path in Path().iterdir()] == ["n2.html"]
    assert {"SMES", "PMAComp"} <= classes_in(Path("n2.html"))


@pytest.mark.slow
def test_rbdo_runs_the_study_of_the_script():
    command("rbdo", "run", smes_rbdo.__file__, "--method", "deterministic", "--no-verify")
    (folder,) = Path("runs").iterdir()
    assert rb.load(folder).objective == approx(RECOMPUTED["deterministic"][1], rel=0.002)
