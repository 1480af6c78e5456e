"""Fit a distribution to measurements, and say how well it fits."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import (
    Distribution,
    Exponential,
    LogNormal,
    Uniform,
    Weibull,
)
from rbdo_mdao.uncertainty.measurements import Measurements, read_measurements

_FEW = 30
_POOR = 0.05
_CLOSE_AIC = 2.0  # the usual margin within which two models are equally well supported


@dataclass(frozen=True)
class Fit:
    """A fit: `distribution` for a random parameter, `scatter` for a design variable.

    `statistic` is Anderson and Darling's. `p_value` allows for the parameters being estimated;
    below 0.05 the fit is poor. Both judge the range of the data, not the tails beyond it.
    """

    distribution: Distribution
    scatter: Distribution
    mean: float
    std: float
    units: str | None
    name: str
    count: int
    statistic: float
    p_value: float
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        units = f" {self.units}" if self.units else ""
        subject = f" of {self.name!r}" if self.name else ""
        # Enough digits of the mean to show its place within the scatter.
        digits = 4 + int(math.log10(max(abs(self.mean) / self.std, 1)))
        verdict = "poor" if self.p_value < _POOR else "not rejected"
        lines = [
            f"{type(self.distribution).__name__} fitted to {self.count} values{subject}",
            f"  mean  {self.mean:.{digits}g}{units}",
            f"  std   {self.std:.4g}{units}",
            f"  fit   {verdict} (Anderson-Darling {self.statistic:.3f}, p = {self.p_value:.3f})",
        ]
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])


def _outside_support(family: type[Distribution], sample: Measurements) -> np.ndarray:
    return (sample.values <= 0) & (family in (LogNormal, Weibull, Exponential))


def _candidates(
    family: object, known: list[type[Distribution]], sample: Measurements
) -> list[type[Distribution]]:
    name = family.strip().lower().replace("-", "") if isinstance(family, str) else None
    if name == "best":
        # A uniform fit often wins on a few values, and would rule out every tail.
        return [f for f in known if f is not Uniform and not _outside_support(f, sample).any()]
    chosen = [f for f in known if f is family or f.__name__.lower() == name]
    if not chosen:
        names = ", ".join(repr(f.__name__.lower()) for f in known)
        raise StudyError(f"Cannot fit the family {family!r}. Choose 'best' or one of {names}.")
    if (outside := _outside_support(chosen[0], sample)).any():
        position = int(outside.argmax())
        raise sample.error(
            position,
            f"{chosen[0].__name__} has only positive values, but this one is "
            f"{sample.values[position]:g}. Correct it, or choose another family.",
        )
    return chosen


def _poor_fit_warning(family: str, p_value: float, sample: Measurements, std: float) -> str:
    advice = "Look for outliers or mixed batches, or try another family."
    if np.diff(np.unique(sample.values)).min() > 0.25 * std:
        advice = "The values are coarsely rounded, which alone can cause this."
    return (
        f"{family} fits the measurements poorly (p = {p_value:.3f}), so failure probabilities "
        f"from it are doubtful. {advice}"
    )


def _distribution_and_scatter(
    family: Any, mean: float, std: float
) -> tuple[Distribution, Distribution]:
    if family is Exponential:
        return Exponential(mean=mean), Exponential()
    if family is Uniform:
        reach = math.sqrt(3) * std
        return Uniform(lower=mean - reach, upper=mean + reach), Uniform(std=std)
    return family(mean=mean, std=std), family(std=std)


def fit_distribution(
    source: str | os.PathLike[str] | ArrayLike,
    column: str | int | None = None,
    family: str | type[Distribution] = "normal",
    units: str | None = None,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Fit a distribution to an array of measurements, or to a column of a table.

    The table is a text file, an .xlsx workbook or a DataFrame. `sheet` is a name or a position
    from 0; a workbook with one sheet of numbers needs none.
    `column` is a heading or a position from 0; a file with one column of measurements needs none.
    `family` is a distribution class, its name, or "best" for the least Akaike criterion. Values are
    converted from the header's unit to `units`. `decimal` ('.' or ',') and `encoding` settle a
    file that is ambiguous. A poor fit also raises a `UserWarning`.
    """
    from rbdo_mdao.uncertainty import estimators  # scipy.stats is slow to import

    sample = read_measurements(source, column, units, sheet, decimal, encoding)
    candidates = _candidates(family, list(estimators.FAMILIES), sample)
    estimates = {f: estimators.estimate(f, sample.values) for f in candidates}
    usable = [f for f in candidates if 0 < estimates[f].std < math.inf]
    if not usable:
        raise sample.error(None, "the values span too many decades for this family. Check them.")
    chosen, *others = sorted(usable, key=lambda f: estimates[f].aic)
    mean, std, statistic, aic = estimates[chosen]
    count = sample.values.size
    p_value = estimators.p_value(chosen, count, statistic)

    notes = list(sample.notes)
    if p_value < _POOR:
        notes.insert(0, _poor_fit_warning(chosen.__name__, p_value, sample, std))
        warnings.warn(notes[0], stacklevel=2)
    if rivals := [f.__name__ for f in others if estimates[f].aic < aic + _CLOSE_AIC]:
        notes.append(f"{', '.join(rivals)} would fit about as well, with other tails.")
    if count < _FEW:
        notes.append(
            f"With {count} values the standard deviation is uncertain by "
            f"{1 / math.sqrt(2 * (count - 1)):.0%} or so, and a wrong family can pass the test."
        )
    distribution, scatter = _distribution_and_scatter(chosen, mean, std)
    return Fit(
        distribution,
        scatter,
        mean,
        std,
        sample.units,
        sample.name,
        count,
        statistic,
        p_value,
        tuple(notes),
    )
