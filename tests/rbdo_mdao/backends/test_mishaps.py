"""A model's warnings come as one, and its exit never passes for success."""

import platform
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import rbdo_mdao as rb
from rbdo_mdao.backends.mishaps import watching
from tests.support.own_models import with_line_inputs
from tests.support.processes import finish, start

SAMPLE = rb.MCS(samples=40)


def complaining():
    class OffTheTable(RuntimeWarning):
        pass

    def model(a, b):
        warnings.warn(f"a is {a}", OffTheTable, stacklevel=1)
        return 3 * a + 4 * b

    return with_line_inputs(rb.Study.from_function(model))


@pytest.mark.parametrize("where", ["here", "executor", "workers"])
def test_warnings_come_as_one(where, capfd):
    with (
        warnings.catch_warnings(record=True, action="always") as seen,
        ThreadPoolExecutor() as pool,
    ):
        shown = warnings.showwarning
        options = {"here": {}, "executor": {"executor": pool}, "workers": {"workers": 2}}
        complaining().assess(method=SAMPLE, **options[where])
        assert warnings.showwarning is shown
    (one,) = seen
    assert one.category is RuntimeWarning
    assert "The model gave 40 Python warnings" in str(one.message)
    assert "OffTheTable: a is " in str(one.message)
    assert capfd.readouterr().err == ""


def test_the_users_filters_come_first():
    with warnings.catch_warnings(record=True, action="always") as seen:
        warnings.filterwarnings("ignore", "a is")
        complaining().assess(method=SAMPLE)
        assert not seen
        warnings.filterwarnings("error", "a is")
        with pytest.raises(rb.ReliabilityError, match="OffTheTable"):
            complaining().assess(method=SAMPLE)


EXITING = """
import ctypes
import rbdo_mdao as rb

libc = ctypes.PyDLL(None)

def model(a):
    if a > 1:
        {}
    return a

for std in (0.01, 1):
    study = rb.Study.from_function(model)
    study.add_random_param("a", rb.Normal(mean=0, std=std))
    study.add_constraint("y", upper=2)
    print(study.assess(method=rb.MCS(samples=40))["y"].pf, flush=True)
"""
IN_A_THREAD = "libc.pthread_create((ctypes.c_long * 1)(), None, libc.exit, None); libc.sleep(100)"


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs the GNU C library")
@pytest.mark.parametrize(
    ("ending", "status", "said"),
    [("libc.exit(0)", 1, "ended the process. Its inputs were a = 1."), (IN_A_THREAD, -14, "")],
)
def test_an_exit_of_compiled_code_is_no_success(ending, status, said):
    Path("script.py").write_text(EXITING.format(ending))
    found, out, err = finish(start(sys.executable, "script.py"))
    assert (found, out) == (status, "0.0\n")
    assert said in err


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="no other sets an alarm")
def test_calls_that_end_at_once_leave_no_alarm_to_kill_the_process():
    def come_and_go(_):
        for _ in range(1000):
            with watching(SimpleNamespace(in_flight=None)):
                pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(come_and_go, range(4)))
    assert signal.setitimer(signal.ITIMER_REAL, 0) == (0, 0)
