"""The outer loop's driver, by name."""

import io
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.checks import suggestion
from rbdo_mdao.errors import StudyError
from rbdo_mdao.mdao.swarm_driver import Screen, SwarmDriver, every_row

_PYOPTSPARSE = "pyoptsparse:"
# By optimizer. SLSQP's precision leaves the check nothing to do, and ALPSO gets 30 particles and
# 300 generations at most, like the swarm of `pso`.
_SETTINGS: dict[str, dict[str, float]] = {
    "SLSQP": {"ACC": 1e-9},
    "ALPSO": {"SwarmSize": 30, "maxOuterIter": 50, "maxInnerIter": 6, "fileout": 0},
}
_SCIPY_WITHOUT_GRADIENTS = (
    "COBYLA", "COBYQA", "Nelder-Mead", "Powell", "differential_evolution", "dual_annealing"
)  # fmt: skip


def chosen_driver(optimizer: object, seed: int) -> Driver | None:
    """None stands for `slsqp`."""
    if isinstance(optimizer, Driver):
        if not optimizer.supports["optimization"]:
            raise StudyError(
                f"{type(optimizer).__name__} does not optimize. Use optimizer='slsqp'."
            )
        return optimizer
    name = optimizer.lower() if isinstance(optimizer, str) else ""
    if name == "slsqp":
        return None
    if name == "pso":
        return SwarmDriver(seed=seed)
    if name.startswith(_PYOPTSPARSE):
        return _pyoptsparse(name.removeprefix(_PYOPTSPARSE), seed)
    known = ["slsqp", "pso", "pyoptsparse:SLSQP", "pyoptsparse:ALPSO"]
    raise StudyError(f"{optimizer!r} is not an optimizer. {suggestion(optimizer, known)}")


def optimizer_name(optimizer: object) -> str:
    if isinstance(optimizer, Driver):
        algorithm = optimizer.options["optimizer"] if "optimizer" in optimizer.options else None  # noqa: SIM401
        return type(optimizer).__name__ + (f":{algorithm}" if algorithm else "")
    return str(optimizer)


def _pyoptsparse(name: str, seed: int) -> Driver:
    try:
        import pyoptsparse
    except ImportError:
        raise StudyError(
            "pyoptsparse is not installed, and it is not on PyPI. Get it with "
            "`conda install -c conda-forge pyoptsparse`, or use optimizer='slsqp' or 'pso'."
        ) from None
    from openmdao.drivers.pyoptsparse_driver import optlist

    driver = om.pyOptSparseDriver(print_results=False)
    known = {option.lower(): option for option in optlist}
    if name not in known:
        raise StudyError(
            f"pyoptsparse has no optimizer {name!r}. {suggestion(name, sorted(known.values()))}"
        )
    driver.options["optimizer"] = name = known[name]
    try:
        pyoptsparse.OPT(name)
    except Exception as error:  # pyoptsparse has no one type for a missing build
        raise StudyError(
            f"This build of pyoptsparse lacks {name} ({error}). Choose another; the build from "
            "conda-forge has SLSQP, ALPSO and IPOPT."
        ) from error
    driver.opt_settings.update(_SETTINGS.get(name, {}))
    if name in ("ALPSO", "NSGA2"):
        # Zero would ask for the clock.
        driver.opt_settings["seed"] = seed + 1
    return driver


def uses_gradients(driver: Driver) -> bool:
    """A driver's `supports` says so only once it is set up."""
    if isinstance(driver, om.ScipyOptimizeDriver):
        return driver.options["optimizer"] not in _SCIPY_WITHOUT_GRADIENTS
    if type(driver).__name__ == "pyOptSparseDriver":
        from openmdao.drivers.pyoptsparse_driver import grad_drivers

        return driver.options["optimizer"] in grad_drivers
    return bool(driver.supports["gradients"])


@contextmanager
def tidy(driver: Driver, screen: Screen) -> Iterator[None]:
    """Keep a driver from leaving files, printing needless warnings, or swallowing Ctrl-C."""
    with tempfile.TemporaryDirectory(prefix="rbdo-") as scratch:
        wanted: dict[str, Any] = {"singular_jac_behavior": "ignore"}
        if "output_dir" in driver.options and not isinstance(driver.options["output_dir"], str):
            wanted["output_dir"] = scratch
        if isinstance(driver, SwarmDriver):
            wanted["polish"] = False  # the study's own SLSQP follows
            driver._screen = screen
        saved = {name: driver.options[name] for name in wanted if name in driver.options}
        driver.options.update({name: wanted[name] for name in saved})
        handler = signal.getsignal(signal.SIGINT)
        # SciPy's prints a failure whatever `disp` says, though a restart may yet succeed.
        quiet = isinstance(driver, om.ScipyOptimizeDriver) and not driver.options["disp"]
        try:
            with redirect_stdout(_WithoutFailureNotice()) if quiet else nullcontext():
                yield
        finally:
            driver.options.update(saved)
            if isinstance(driver, SwarmDriver):
                driver._screen = every_row
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
    if private.was_interrupted(driver):
        raise KeyboardInterrupt


class _WithoutFailureNotice(io.TextIOBase):
    """Passes on all that is printed, but for the three lines of SciPy's driver on a failure."""

    def __init__(self) -> None:
        self._target = sys.stdout
        self._lines_to_drop = 0

    def write(self, text: str) -> int:
        if text == "Optimization FAILED.":
            self._lines_to_drop = 3
        if not self._lines_to_drop:
            return self._target.write(text)
        self._lines_to_drop -= text.count("\n")
        return len(text)

    def flush(self) -> None:
        self._target.flush()
