"""Correlations as they are declared, by pair or as a matrix, and the inputs that they join."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from rbdo_mdao import checks
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.transform import RandomVariables

Pair = tuple[str, str]


def declared_pairs(first: Any, second: Any, rho: Any, matrix: Any) -> dict[Pair, float]:
    """From the arguments of `Study.correlate`."""
    if matrix is None and isinstance(first, str):
        pairs = {(checks.check_name(first), checks.check_name(second)): rho}
    elif matrix is not None and second is None and rho is None:
        pairs = _pairs_of(first, matrix)
    else:
        raise StudyError("Give correlate two names and a number, or a list of names and matrix=.")
    for (a, b), value in pairs.items():
        if a == b:
            raise StudyError(f"{a!r} is repeated, but cannot be correlated with itself.")
        if not (isinstance(value, Real) and -1 < float(value) < 1):
            raise StudyError(
                f"The correlation of {a!r} and {b!r} must lie strictly between -1 and 1, "
                f"not {value!r}."
            )
    return {pair: float(value) for pair, value in pairs.items()}


def _pairs_of(names: Any, matrix: Any) -> dict[Pair, float]:
    """One name stands for the elements of an array. A table with these names is read by them."""
    if isinstance(names, set | Mapping) or not isinstance(names, Iterable):
        raise StudyError(f"A matrix of correlations needs a list of names, not {names!r}.")
    names = [names] if isinstance(names, str) else [checks.check_name(name) for name in names]
    if hasattr(matrix, "loc") and set(names) <= set(matrix.index) & set(matrix.columns):
        matrix = matrix.loc[names, names]
    values = checks.numbers(matrix, "The matrix of correlations")
    if len(names) == 1 and values.ndim == 2 and len(values) > 1:
        names = [f"{names[0]}[{i}]" for i in range(len(values))]
    if values.shape != (len(names), len(names)):
        raise StudyError(
            f"The matrix of correlations has shape {values.shape}, but there are {len(names)} "
            "names. Give a row and a column for each."
        )
    if (np.abs(np.diag(values) - 1) > checks.ROUNDING).any():
        raise StudyError(
            "The matrix of correlations must have ones on its diagonal. If it is a covariance "
            "matrix, divide each entry by the two standard deviations."
        )
    pairs = {}
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        pairs[a, b] = rho = values.item(i, j)
        if abs(rho - values[j, i]) > checks.ROUNDING:
            raise StudyError(
                f"The matrix of correlations is not symmetric: {a!r} and {b!r} have both {rho:g} "
                f"and {values[j, i]:g}."
            )
    return pairs


def joint_distribution(
    labels: list[str], laws: list[Any], correlations: dict[Pair, float], ranked: set[Pair]
) -> RandomVariables:
    """Of the inputs that have a law. The `ranked` pairs have Spearman's correlation."""
    random = {label: law for label, law in zip(labels, laws, strict=True) if law is not None}
    names = list(random)
    places = checks.places(names)

    def place(name: str) -> int:
        if name in places:
            first, *others = places[name].tolist()
            if others:
                raise StudyError(f"Correlate one element of {name!r}, as {names[first]!r}.")
            return first
        if name in labels:
            raise StudyError(f"{name!r} has no scatter, so it cannot be correlated.")
        raise StudyError(
            f"There is no random variable {name!r} to correlate. {checks.suggestion(name, names)}"
        )

    # An array with one random element goes by two names.
    pairs: dict[tuple[int, int], float] = {}
    of_ranks = set()
    for (a, b), rho in correlations.items():
        first, second = sorted((place(a), place(b)))
        if first == second or pairs.setdefault((first, second), rho) != rho:
            raise StudyError(
                f"The correlation of {a!r} and {b!r} needs two different variables, and must not "
                "be given twice. Call each element by one name."
            )
        if (a, b) in ranked:
            of_ranks.add((first, second))
    return RandomVariables(names, list(random.values()), pairs, of_ranks)
