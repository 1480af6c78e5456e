"""A whole matrix of correlations, and rank correlations beside Pearson's."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from rbdo_mdao import checks
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Distribution
from rbdo_mdao.uncertainty.transform import RandomVariables

KINDS = PEARSON, SPEARMAN = "pearson", "spearman"
# A matrix that was computed is symmetric, with a diagonal of ones, only to rounding.
_ROUNDING = 1e-9


def pairs_of(names: Any, matrix: Any) -> dict[tuple[str, str], float]:
    """One name stands for the elements of an array. A table with these names is read by them."""
    if isinstance(names, set | Mapping) or not isinstance(names, Iterable):
        raise StudyError(f"A matrix of correlations needs a list of names, not {names!r}.")
    names = [names] if isinstance(names, str) else [checks.check_name(name) for name in names]
    if len(set(names)) < len(names):
        raise StudyError(f"A name is repeated in {names}. Give each once.")
    if hasattr(matrix, "loc") and all(n in matrix.index and n in matrix.columns for n in names):
        matrix = matrix.loc[names, names]
    values = checks.numbers(matrix, "The matrix of correlations")
    if len(names) == 1 and values.ndim == 2 and len(values) > 1:
        names = [f"{names[0]}[{i}]" for i in range(len(values))]
    if values.shape != (len(names), len(names)):
        raise StudyError(
            f"The matrix of correlations has shape {values.shape}, but there are {len(names)} "
            "names. Give a row and a column for each."
        )
    if (np.abs(np.diag(values) - 1) > _ROUNDING).any():
        raise StudyError(
            "The matrix of correlations must have ones on its diagonal. If it is a covariance "
            "matrix, divide each entry by the two standard deviations."
        )
    for i, j in np.argwhere(np.abs(values - values.T) > _ROUNDING)[:1]:
        raise StudyError(
            f"The matrix of correlations is not symmetric: {names[i]!r} and {names[j]!r} have "
            f"both {values[i, j]:g} and {values[j, i]:g}."
        )
    return {
        (names[i], names[j]): float(values[i, j]) for i, j in combinations(range(len(names)), 2)
    }


class RankCorrelated(RandomVariables):
    """The pairs that are `ranked` have Spearman's correlation.

    Ranks do not depend on the marginals, so that of the normals is 2 sin(pi rho / 6) at any design.
    """

    def __init__(
        self,
        names: Sequence[str],
        distributions: Sequence[Distribution],
        correlations: Mapping[tuple[int, int], float],
        ranked: Collection[tuple[int, int]],
    ) -> None:
        normal = {pair: float(2 * np.sin(np.pi * correlations[pair] / 6)) for pair in ranked}
        super().__init__(names, distributions, {**correlations, **normal})
        nataf = self._correlations
        pairs = nataf.columns[nataf.pairs].tolist()
        known = np.flatnonzero([(i, j) in normal or (j, i) in normal for i, j in pairs])
        nataf.changing_pairs = np.setdiff1d(nataf.changing_pairs, known)
        nataf._non_normal_pairs = np.setdiff1d(nataf._non_normal_pairs, known)
