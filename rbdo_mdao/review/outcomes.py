"""The records as users get them: able to word and show themselves."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, cast

from rbdo_mdao.results import applying, records, storage
from rbdo_mdao.results.named import Named
from rbdo_mdao.review import cautions, layout, selection, summary


class _Shown(records.Record):
    @property
    def verdict(self) -> str:
        """Whether the targets are met, at what cost in objective, and what to do if not."""
        return summary.verdict_of(self)

    def __repr__(self) -> str:
        return layout.as_text(summary.summarize(self))

    def _repr_html_(self) -> str:
        return layout.as_html(summary.summarize(self))


class Result(records.Result, _Shown):
    __doc__ = records.Result.__doc__

    def apply_to(self, problem: Any) -> None:
        """Set the design variables of an `om.Problem` to this design, without running it.

        A problem that is not yet set up is set up first. A design that did not converge, or that
        misses a target, comes with a `UserWarning`.
        """
        applying.apply_design(self, problem)
        if not self.converged or self.meets_targets is False:
            warnings.warn(f"The design was applied. {self.verdict}", UserWarning, stacklevel=2)


class Assessment(records.Assessment, _Shown):
    __doc__ = records.Assessment.__doc__


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(records.Comparison, _Shown):
    __doc__ = records.Comparison.__doc__
    results: Named[Result]

    @property
    def warnings(self) -> tuple[str, ...]:
        return cautions.of_several(self.results)


@dataclass(frozen=True, kw_only=True, repr=False)
class Sweep(records.Sweep, _Shown):
    __doc__ = records.Sweep.__doc__
    results: tuple[Result, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return cautions.of_several(selection.by_target(self))


def load(folder_or_file: str | os.PathLike[str]) -> Result | Assessment | Comparison | Sweep:
    """The record that a run saved, from its folder or its result.json."""
    record = storage.read(folder_or_file, (Result, Assessment, Comparison, Sweep))
    return cast(Result | Assessment | Comparison | Sweep, record)
