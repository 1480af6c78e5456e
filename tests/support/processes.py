"""Running the command line as a real process, and watching what it starts."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

RBDO = [sys.executable, "-m", "rbdo_mdao.cli"]


def start(*command, **options):
    """In a session of its own, so that a signal to its group reaches nothing else."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # The tests may run as a background job, whose children would ignore Ctrl-C as it does.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, text=True, start_new_session=True, **pipes | options)
    finally:
        signal.signal(signal.SIGINT, before)


def start_under_mpi(script):
    """Three ranks on loopback. Without MPI, the test is skipped."""
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    pytest.importorskip("mpi4py")
    if not (mpiexec := shutil.which("mpiexec", path=path)):
        pytest.skip("mpiexec is not installed")
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", script]
    local = {"HYDRA_IFACE": "lo", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm"}
    return start(*command, env=os.environ | local)


def finish(process, seconds=180):
    """The exit status, standard output and standard error."""
    try:
        out, err = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        raise
    return process.returncode, out, err


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "The condition never held."
        time.sleep(0.02)


def is_running(pid):
    """An orphan that has ended, but that nothing has collected, is not."""
    try:
        os.kill(pid, 0)
        status = Path(f"/proc/{pid}/stat")
        return not Path("/proc/self").exists() or status.read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
