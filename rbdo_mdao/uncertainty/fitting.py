"""Fit a distribution to measurements, and say how well it fits."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Distribution, Exponential, Uniform
from rbdo_mdao.uncertainty.measurements import Measurements, read_measurements
from rbdo_mdao.uncertainty.sample import FittedSample

# With fewer values, the standard deviation is uncertain by more than an eighth.
_FEW = 30
# The usual level of significance.
_POOR = 0.05
# The usual margin within which two models are equally well supported.
_CLOSE_AIC = 2.0


@dataclass(frozen=True)
class Fit:
    """A distribution that was fitted to measurements, as `fit_distribution` returns it.

    It prints as a short summary.

    Attributes
    ----------
    distribution : distribution
        The fit, for `Study.add_random_param`. It remembers its measurements, so that results can
        say how sure they are, and a target can have a `confidence`.
    scatter : distribution
        The same family and standard deviation without a mean, for a design variable.
    mean, std : float
        The mean and standard deviation of the fit, in `units`.
    units : str or None
        The unit of the values. Give it as `units` where you declare the input.
    name : str
        The name of the column, or "" if there is none.
    count : int
        The number of values, the censored ones included.
    statistic : float
        Anderson and Darling's statistic. It judges the range of the data, not the tails beyond.
    p_value : float
        Its p-value, which allows for the parameters being estimated. Below 0.05 the fit is poor.
        Both are NaN for censored data.
    warnings : tuple of str
        Notes on a poor fit, few values, families that fit as well, and rows that were left out.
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
        ]
        if not math.isnan(self.p_value):
            test = f"Anderson-Darling {self.statistic:.3f}, p = {self.p_value:.3f}"
            lines.append(f"  fit   {verdict} ({test})")
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])


def _candidates(family: object, known: Iterable[Any], sample: Measurements) -> list[Any]:
    name = family.strip().lower().replace("-", "") if isinstance(family, str) else None
    not_positive = np.flatnonzero(sample.values <= 0)
    has_other_sign = not_positive.size or (sample.censored[:, 1] <= 0).any()
    possible = [each for each in known if not (each._positive and has_other_sign)]
    if name == "best":
        # A uniform fit often wins on a few values, and would rule out every tail.
        return [each for each in possible if each is not Uniform]
    by_name = {each.__name__.lower(): each for each in known}
    chosen: Any = by_name.get(name, family)
    if chosen not in by_name.values():
        names = ", ".join(map(repr, by_name))
        raise StudyError(f"Cannot fit the family {family!r}. Choose 'best' or one of {names}.")
    if len(sample.censored) and (chosen is Uniform or chosen not in possible):
        raise sample.error(
            None, f"{chosen.__name__} cannot take these censored values. Choose another family."
        )
    if chosen not in possible:
        raise sample.error(
            not_positive[0],
            f"{chosen.__name__} has only positive values, but this one is "
            f"{sample.values[not_positive[0]]:g}. Correct it, or choose another family.",
        )
    return [chosen]


def _poor_fit_warning(family: str, p_value: float, sample: Measurements, std: float) -> str:
    advice = "Look for outliers or mixed batches, or try another family."
    if np.diff(np.unique(sample.values)).min() > 0.25 * std:
        advice = "The values are coarsely rounded, which alone can cause this."
    return (
        f"{family} fits the measurements poorly (p = {p_value:.3f}), so failure probabilities "
        f"from it are doubtful. {advice}"
    )


def _distribution_and_scatter(
    family: Any, mean: float, std: float, sample: FittedSample
) -> tuple[Distribution, Distribution]:
    if family is Exponential:  # As scatter it has no parameter to be unsure of.
        return Exponential(mean=mean)._fitted_to(sample), Exponential()
    reach = math.sqrt(3) * std
    whole = {"mean": mean, "std": std}
    if family is Uniform:
        whole = {"lower": mean - reach, "upper": mean + reach}
    return family(**whole)._fitted_to(sample), family(std=std)._fitted_to(sample)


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

    Parameters
    ----------
    source : str, path-like, DataFrame, array_like or scipy.stats.CensoredData
        At least 5 readings: a text table, an .xlsx workbook, a DataFrame or a flat array. Censored
        ones, as from a life test that was stopped early, are fitted by maximum likelihood.
    column : str or int, optional
        A heading, or a position from 0. A table with one column of measurements needs none.
    family : str or type, default "normal"
        `Normal`, `LogNormal`, `Gumbel`, `Weibull`, `Exponential` or `Uniform`, or its name.
        "best" takes the one with the least Akaike criterion, but never `Uniform`.
    units : str, optional
        The OpenMDAO unit to convert to from that of the heading, which is the default. Where the
        source names no unit, this states it.
    sheet : str or int, optional
        A sheet's name, or its position from 0. A workbook with one sheet of numbers needs none.
    decimal : {".", ","}, optional
        The decimal mark, for a table in which it cannot be told.
    encoding : str, optional
        The encoding of a text file, such as "cp1252". By default it is detected.

    Returns
    -------
    Fit
        Its `distribution` serves a random parameter, and its `scatter` a design variable. It also
        has the `mean`, `std` and `units`, the `p_value` of the fit, and `warnings`.

    Raises
    ------
    StudyError
        If the source cannot be read without doubt, has too few values or no scatter, or has a
        value that the family cannot take. For a file, the message gives the line.

    Warns
    -----
    UserWarning
        If the fit is poor, with a p-value below 0.05.

    Examples
    --------
    >>> import rbdo_mdao as rb
    >>> fit = rb.fit_distribution([9.8, 9.9, 10.0, 10.1, 10.2], units="mm")
    >>> round(fit.mean, 3), round(fit.std, 3), fit.units
    (10.0, 0.158, 'mm')
    """
    from rbdo_mdao.uncertainty import estimators  # scipy.stats is slow to import

    sample = read_measurements(
        source, column, units, sheet=sheet, decimal=decimal, encoding=encoding
    )
    candidates = _candidates(family, estimators.FAMILIES, sample)
    estimates = {f: estimators.estimate(f, sample.values, sample.censored) for f in candidates}
    usable = [f for f in candidates if 0 < estimates[f].std < math.inf]
    if not usable:
        raise sample.error(None, "the values span too many decades for this family. Check them.")
    chosen, *others = sorted(usable, key=lambda f: estimates[f].aic)
    mean, std, statistic, aic, remembered = estimates[chosen]
    count = len(remembered)
    notes = list(sample.notes)
    if censored := len(sample.censored):
        p_value = math.nan
        notes.append(f"{censored} of the values are censored, so the family is not tested.")
    else:
        p_value = estimators.p_value(chosen, count, statistic)
    if p_value < _POOR:
        notes.insert(0, _poor_fit_warning(chosen.__name__, p_value, sample, std))
        warnings.warn(notes[0], stacklevel=2)
    if rivals := [f.__name__ for f in others if estimates[f].aic < aic + _CLOSE_AIC]:
        notes.append(f"{', '.join(rivals)} would fit about as well, with other tails.")
    if count < _FEW and not censored:
        notes.append(
            f"With {count} values the standard deviation is uncertain by "
            f"{1 / math.sqrt(2 * (count - 1)):.0%} or so, and a wrong family can pass the test."
        )
    return Fit(
        *_distribution_and_scatter(chosen, mean, std, remembered),
        mean,
        std,
        sample.units,
        sample.name,
        count,
        statistic,
        p_value,
        tuple(notes),
    )
