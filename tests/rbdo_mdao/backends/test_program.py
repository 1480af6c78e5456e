"""A program with files as the model. The expected values are the closed forms that it computes."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.backends.backend import Undefined
from rbdo_mdao.backends.program_files import OutputReader, Template

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="The stand-in solver is in awk.")

# Its stress is a fifth of the load, and it gives up above a load of 1,200.
SOLVER = """{
    if ($1 > 1200) { print "step 1"; print "the mesh is distorted" > "/dev/stderr"; exit 3 }
    printf "STRESS 0\\nSTRESS %.15e\\n", $1 / 5 > "out.txt"
}"""


def tie(solver=SOLVER, deck="{{ load }}\n", upper=220, **options):
    Path("solver.awk").write_text(solver)
    Path("deck.j2").write_text(deck)
    arguments = {
        "command": ["awk", "-f", "solver.awk", "deck.in"],
        "templates": {"deck.in": "deck.j2"},
        "files": ["solver.awk"],
        "outputs": {"stress": ("out.txt", r"STRESS\s+(\S+)")},
    }
    study = rb.Study.from_program(**arguments | options)
    study.add_random_param("load", rb.Normal(mean=1000, std=100))
    study.add_constraint("stress", upper=upper)
    return study


def test_the_last_match_of_a_program_is_its_output():
    assert tie().assess(method="ria")["stress"].beta == pytest.approx(1, abs=1e-6)
    assert {path.name for path in Path().iterdir()} == {"solver.awk", "deck.j2"}


@pytest.mark.parametrize("keep", ["failed", "all", "none"])
def test_keep_says_which_folders_stay(keep):
    found = tie(keep=keep, upper=999).assess(method=rb.MCS(samples=100), out="run")
    stress = found["stress"]
    assert stress.pf == stress.undefined / 100 == pytest.approx(ndtr(-2), abs=0.03)
    assert "status 3" in found.warnings[0]
    assert "the mesh is distorted" in found.warnings[0]
    folders = list(Path("run").glob("points/*"))
    assert len(folders) == {"failed": stress.undefined, "all": found.calls.values, "none": 0}[keep]
    failed = [one for one in folders if not (one / "out.txt").exists()]
    assert all(float((one / "deck.in").read_text()) > 1200 for one in failed)
    assert any(one.name in found.warnings[0] for one in failed) == (keep != "none")


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        ('{ print "no licence" }', "wrote no out.txt.* no licence"),
        ('{ print "STRAIN 1" > "out.txt" }', "Nothing in out.txt matches.*printed nothing"),
        ('{ print "STRESS *******" > "out.txt" }', r"'\*+' in out.txt, which is not a finite"),
    ],
)
def test_a_program_that_never_answers_is_stopped_with_the_cause(solver, cause):
    with pytest.raises(rb.ReliabilityError, match=cause):
        tie(solver).assess()


def test_arrays_go_in_and_out():
    Path("deck.j2").write_text("{{ x }}\n{{ '%.3f' | format(scale * x[1]) }}\n")
    doubling = 'NR == 1 { for (i = 1; i <= NF; i++) printf "Y %.17g\\n", 2 * $i }'
    study = rb.Study.from_program(
        ["awk", doubling, "deck.in"],
        templates={"deck.in": "deck.j2"},
        outputs={
            "y": ("program.log", r"Y (\S+)"),
            "z": (lambda folder: np.loadtxt(folder / "deck.in", max_rows=1), 3),
        },
    )
    study.set_val("scale", 2)
    study.add_random_param("x", rb.Normal(mean=[1, 2, 3], std=0.5))
    study.add_constraint("y", upper=[3, 6, 9])
    study.add_constraint("z", upper=3.5)
    found = study.assess(method="ria")
    assert found["y"].beta == pytest.approx([1, 2, 3], abs=1e-6)
    assert found["z"].beta == pytest.approx([5, 3, 1], abs=1e-6)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=1500))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_numbers_are_written_and_read_in_full(numbers):
    Path("deck.j2").write_text("A {{ x[0] }}\nB {{ x }}")
    Template("deck.j2").write({"x": np.array(numbers)}, Path("deck"))
    assert OutputReader("a", ("deck", "A (.*)")).read(Path(), 1) == numbers[0]
    assert OutputReader("b", ("deck", "B (.*)")).read(Path(), len(numbers)).tolist() == numbers


def test_a_template_keeps_its_encoding_and_its_line_ends():
    Path("deck.j2").write_bytes("** Länge\r\n{{ x }}\r\n".encode("cp1252"))
    Template("deck.j2").write({"x": 1.5}, Path("sub/deck"))
    assert Path("sub/deck").read_bytes() == b"** L\xe4nge\r\n1.5\r\n"


@pytest.mark.parametrize(
    ("text", "pattern", "expected"),
    [
        ("F = 1.0D+03\n", r"F = (\S+)", [1000]),
        ("F = -0.25d-2,\n", r"F = (\S+)", [-0.0025]),
        ("F = 0.1-100\n", r"F = (\S+)", [1e-101]),
        ("F = 1\r\nF = 2\r\n", r"^F = (\S+)$", [2]),
        ("at 1.5 and 2.5", r"\d\.\d", [2.5]),
        ("U 1 2\nU 3 4\n", r"U (\S+) (\S+)", [3, 4]),
        ("U 1 2\nU 3 4\n", r"U (\S+) (\S+)", [1, 2, 3, 4]),
        ("U 1.0E+00-2.0E-01\n", r"U (.*)", [1, -0.2]),
    ],
)
def test_numbers_as_solvers_write_them(text, pattern, expected):
    Path("out").write_bytes(text.encode())
    assert OutputReader("y", ("out", pattern)).read(Path(), len(expected)).tolist() == expected


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("utf-8-sig", "Länge"),
        ("cp1252", "Länge"),
        ("cp850", "Länge"),
        ("utf-16", "Länge"),
        ("utf-16-le", "Länge"),
        ("cp932", "応力"),
        ("cp1251", "Длина"),
    ],
)
def test_a_solvers_own_encoding(encoding, word):
    Path("out").write_bytes(f"{word} = 12.5\r\n".encode(encoding))
    assert OutputReader("y", ("out", f"^{word} = (.*)$")).read(Path(), 1) == 12.5


@pytest.mark.parametrize(("text", "size"), [("Y 1\nY 2\n", 3), ("Y 1\nY 2\nY 3", 2), ("Y 1,5", 1)])
def test_too_few_or_too_many_numbers_are_no_answer(text, size):
    Path("out").write_text(text)
    with pytest.raises(Undefined, match=f"values, and not {size}"):
        OutputReader("y", ("out", "Y (.*)")).read(Path(), size)


def test_an_old_result_among_the_files_is_no_answer():
    Path("out.txt").write_text("STRESS 1")
    files = ["solver.awk", "out.txt"]
    assert tie(files=files).assess(method="ria")["stress"].beta == pytest.approx(1, abs=1e-6)
    with pytest.raises(rb.ReliabilityError, match=r"left out\.txt as it was copied"):
        tie("{}", files=files).assess(method=rb.MCS(samples=100))


def test_an_input_that_no_template_has_is_named():
    found = tie(deck="1000\n").assess(method=rb.MCS(samples=10))
    assert any("No template has 'load'" in warning for warning in found.warnings)


def test_a_script_with_windows_line_ends_is_refused_with_the_cause():
    Path("run.sh").write_bytes(b"#!/bin/sh\r\necho\r\n")
    Path("run.sh").chmod(0o755)
    with pytest.raises(rb.StudyError, match="Unix line end"):
        tie(command=["./run.sh"]).assess()


def test_no_shell_sees_an_argument():
    odd = "$(touch hit); `touch hit` > hit *"
    program = '{ if (ARGV[2] == ENVIRON["ODD"]) print "STRESS", 200 + ($1 - 1000) / 5; exit }'
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ODD", odd)
        outputs = {"stress": ("program.log", "STRESS (.*)")}
        study = tie(command=["awk", program, "deck.in", odd], outputs=outputs, keep="all")
        assert study.assess(method=rb.MCS(samples=10), out="run")["stress"].undefined == 0
    assert not list(Path().rglob("hit"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"command": ["no-such-solver"]}, "'no-such-solver' is not found"),
        ({"command": "awk -f solver.awk"}, "must be a list"),
        ({"templates": {"deck.in": "lost.j2"}}, "template 'lost.j2' does not exist"),
        ({"templates": {"../deck.in": "deck.j2"}}, "within the folder"),
        ({"templates": {"solver.awk": "deck.j2"}}, "two files named 'solver.awk'"),
        ({"files": ["mesh.inc"]}, "file 'mesh.inc' does not exist"),
        ({"deck": "{{ laod }}"}, "uses 'laod'.*Did you mean 'load'"),
        ({"deck": "\n{{ load"}, "deck.j2, line 2"),
        ({"deck": "{{ load.real.width }}"}, "cannot be filled in"),
        ({"outputs": {"stress": ("out.txt", "(")}}, "pattern of 'stress' is malformed"),
        ({"outputs": {"stress": "out.txt"}}, r"must be \(file, pattern\)"),
        ({"outputs": {"strain": ("out.txt", ".")}}, "no output 'stress'"),
        ({"keep": "some"}, "keep must be"),
    ],
)
def test_a_mistake_is_refused_before_any_run(options, cause):
    with pytest.raises(rb.StudyError, match=cause):
        tie(f'BEGIN {{ print 1 > "{Path("ran").absolute()}" }}', **options).assess()
    assert not Path("ran").exists()


def test_a_retry_runs_the_program_again():
    flaky = f"""{{
        if (system("mkdir {Path.cwd()}/tried-" $1 " 2>&1") == 0) exit 1
        printf "STRESS %.15e\\n", $1 / 5 > "out.txt"
    }}"""
    found = tie(flaky).assess(method=rb.MCS(samples=10), retries=1, out="run")
    assert (found["stress"].undefined, found.calls.values) == (0, 20)
    assert len(list(Path("run/points").iterdir())) == 10


def test_a_budget_is_kept_and_a_larger_one_goes_on():
    study = tie(keep="all", upper=205)
    assert study.assess(method="kriging", budget=10, out="run").calls.values <= 10
    assert len(list(Path("run/points").iterdir())) <= 10
    found = study.assess(method="kriging", budget=80, resume="run")
    assert found["stress"].pf == pytest.approx(ndtr(-0.25), rel=0.05)
    with pytest.raises(rb.StudyError, match="other values"):
        tie(deck="{{ 0.9 * load }}", upper=205).assess(method="kriging", resume="run")


def test_past_runs_that_are_refused_leave_the_run_folder_free():
    Path("past.csv").write_text("load,stress\n900,1.234\n1000,2.345\n1100,3.456\n")
    with pytest.raises(rb.StudyError, match="different model"):
        tie(keep="all").assess(reuse="past.csv", out="run")
    assert tie().assess(method="ria", out="run").folder == Path("run").absolute()


@pytest.mark.slow
def test_workers_and_executors_give_the_same_result():
    study, method = tie(), rb.MCS(samples=100)
    alone = study.assess(method=method, out="alone")
    assert study.assess(method=method, workers=2, out="shared") == alone
    with ThreadPoolExecutor(2) as executor:
        assert study.assess(method=method, executor=executor, out="lent") == alone
    kept = [sorted(p.name for p in Path(run, "points").iterdir()) for run in ("alone", "shared")]
    assert kept[0] == kept[1] != []


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["failed", "none"])
def test_a_timeout_ends_the_program(keep):
    deck = "import time\nif {{ load }} > 1100: time.sleep(600)\nprint('STRESS', {{ load }} / 5)"
    outputs = {"stress": ("program.log", "STRESS (.*)")}
    study = tie(deck=deck, command=[sys.executable, "-S", "deck.in"], outputs=outputs, keep=keep)
    stress = study.assess(method=rb.MCS(samples=10), timeout=2, out="run")["stress"]
    assert stress.pf == stress.undefined / 10 > 0
    assert len(list(Path("run").glob("points/*"))) == (stress.undefined if keep == "failed" else 0)
