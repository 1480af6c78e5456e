"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re
import sys
from pathlib import Path

import pytest

import rbdo_mdao as rb
from rbdo_mdao import cli
from tests.support.processes import finish, start, start_under_mpi

ROOT = Path(__file__).parents[1]
# The site's front page only includes the README.
PAGES = [ROOT / "README.md", *sorted({*(ROOT / "docs").glob("*.md")} - {ROOT / "docs/index.md"})]
# An example with this line starts a cluster, so it runs as a script of its own.
SCRIPT = 'if __name__ == "__main__":'
# No test may send jobs to a real queue.
FOR_SLURM = """from dask.distributed import LocalCluster
def SLURMCluster(**_):
    return LocalCluster(n_workers=0, threads_per_worker=1, dashboard_address=None)"""


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page):
    namespace = {"__name__": "example"}
    for example in examples(page):
        if SCRIPT not in example:
            exec(compile(example, page.name, "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "script"),
    [
        pytest.param(page, example, id=f"{page.stem}-{example.split()[1]}")
        for page in PAGES
        for example in examples(page)
        if SCRIPT in example
    ],
)
def test_a_script_runs_after_the_first_example_of_its_page(page, script):
    script = script.replace("from dask_jobqueue import SLURMCluster", FOR_SLURM)
    Path("script.py").write_text(examples(page)[0] + script.replace("jobs=", "n="))
    if "mpi4py" in script:
        process = start_under_mpi("script.py")
    else:
        pytest.importorskip("distributed")
        process = start(sys.executable, "script.py")
    status, _, err = finish(process)
    assert status == 0, err
    (folder,) = Path("runs").iterdir()
    assert rb.load(folder).converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_names_every_export_and_flag(capsys):
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert set(re.findall(r"\brb\.(\w+)", reference)) == set(rb.__all__)
    assert all(getattr(rb, name) for name in rb.__all__)
    for command in ("run", "assess", "show", "export"):
        with pytest.raises(SystemExit):
            cli.main([command, "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]+[a-z]", capsys.readouterr().out)) - {"--help"}
    assert [flag for flag in flags if flag not in reference] == []
