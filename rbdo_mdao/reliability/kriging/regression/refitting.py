"""One output's emulator as runs come in: how well it foretold them, and when to fit it anew."""

from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.regression.emulator import Z95, Emulator
from rbdo_mdao.reliability.kriging.regression.fitting import (
    FEW_SPARE,
    Observations,
    fitted,
    updated,
)
from rbdo_mdao.reliability.kriging.regression.warps import OutputWarp

# An error above this many of the predicted deviations is no chance.
SURPRISE = 3.5
# The form is adjusted when the runs have grown by this share. A step of learning may add as many:
# it wastes few, and a long search takes few fits.
GROWTH = 0.08
# After this growth, the form is sought afresh.
_LARGE_GROWTH = 0.4
# No better form is needed while forecasts miss by less than this share of the output's spread,
_EXACT = 1e-5
# or by less than this share of the least gap between a run and a bound.
_SHARE_OF_CLEARANCE = 0.1
# The standard deviations are widened to fit so many of the latest forecasts.
_FORECASTS = 8


class OutputFit:
    """Its `emulator` rests on the first `count` runs.

    `missed` has the rows that surprised its last forecast, and how far off it was there.
    """

    def __init__(self) -> None:
        self.emulator: Emulator | None = None
        self.count = self._adjusted = self._sought = 0
        self.missed: dict[int, float] = {}
        self._errors: list[float] = []

    def update(self, runs: Observations, count: int) -> None:
        worst, is_ample = self._forecast(runs)
        seek = count >= (1 + (GROWTH if worst > SURPRISE else _LARGE_GROWTH)) * self._sought
        is_stale = seek or worst > Z95 or count >= (1 + GROWTH) * self._adjusted
        emulator = None
        if self.emulator and (is_ample or not is_stale):
            emulator = updated(self.emulator, runs)
        if emulator is None:
            emulator = fitted(runs, self.emulator, seek)
            self._adjusted = count
            if seek:
                self._sought = count
        errors = np.minimum(self._errors[-_FORECASTS:] or 1.0, SURPRISE)
        # Few spare observations widen a variance, much as they do Student's.
        widening = max(np.mean(errors**2), 1 + FEW_SPARE / max(runs.spare, 1))
        self.emulator = replace(emulator, widening=np.sqrt(widening))
        self.count = count
        self._runs = runs

    def left_out(self) -> dict[int, float]:
        """As `missed`, for the prediction of each run from all the others."""
        assert self.emulator
        warp = self.emulator.warp
        runs = self._runs
        off, std = self.emulator.process.left_out()
        return _misses(runs, np.arange(len(off)), warp, warp(runs.y) - off, std)

    def _forecast(self, runs: Observations) -> tuple[float, bool]:
        """The worst error at the new runs, in deviations, and whether all were harmless."""
        emulator = self.emulator
        new = np.flatnonzero(runs.rows >= self.count)
        if not (emulator and len(new)):
            return 0.0, False
        mean, std = emulator.warped(runs.x[new])
        self.missed = _misses(runs, new, emulator.warp, mean, np.hypot(std, emulator.noise))
        std = np.hypot(std / emulator.widening, emulator.noise)
        warped = emulator.warp(runs.y)
        errors = np.abs(warped[new] - mean) / std
        self._errors.extend(errors)
        gaps = [np.abs(warped - level).min() for level in emulator.warp(runs.bounds)]
        harmless = max(_EXACT, _SHARE_OF_CLEARANCE * min(gaps, default=0.0))
        return errors.max(), all(std * np.maximum(errors, 1) < harmless)


def _misses(
    runs: Observations, places: np.ndarray, warp: OutputWarp, mean: Array, std: Array
) -> dict[int, float]:
    y = runs.y[places]
    surprising = np.abs(warp(y) - mean) > SURPRISE * std
    sizes = np.abs(y - warp.inverse(mean))
    return dict(zip(runs.rows[places][surprising], sizes[surprising], strict=True))
