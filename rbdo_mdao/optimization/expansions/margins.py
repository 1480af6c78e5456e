"""Every event's margin as a function of the design, for one real run at the means.

An expansion gives a margin's value and gradient at its design point, and no curvature. That is
borrowed from the same output at the means, y, where one run serves all limits:

    change = kappa (y(d) - y(d0)) + (rates - kappa y'(d0)) . (d - d0)

It is first-order consistent model management (Alexandrov, Lewis, Gumbert, Green and Newman,
Journal of Aircraft 38, 2001). A size that makes a limit safer enters the second term by its
logarithm, as in convex linearization (Fleury and Braibant, IJNME 23, 1986).
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy.special import logsumexp, softmax

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.local_model import LocalModel
from rbdo_mdao.assessment.expansions.surface import Surface
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Analysis, Outcome
from rbdo_mdao.problem.design_problem import Event

# Gradients at a smaller cosine than this belong to functions of another shape.
_ALIKE = 0.9
# A size has a logarithm down to this share of its value, and goes on straight from there.
_LEAST_RATIO = 0.2
# A member with less of the surface is not what its event's union is about.
_SLIGHT = 1e-3


class Margins(Analysis):
    """A row for each expansion by itself, then one for each event in which several count.

    A row is an index less its aim. `owners` has each row's event, by its place in `events`. If the
    outputs are `kinked` at the means, they lend no curvature.
    """

    def __init__(
        self,
        local: LocalModel,
        surfaces: Mapping[Event, Surface],
        aims: Mapping[Event, float],
        kinked: bool,
    ) -> None:
        super().__init__([])
        at_design, self.events = local.at_design, list(surfaces)
        self.members = [one for surface in surfaces.values() for one in surface.union.members]
        counts = [len(surface.union.members) for surface in surfaces.values()]
        self._bases = np.concatenate([s.betas - aims[event] for event, s in surfaces.items()])
        self._gains = np.repeat([surface.rate for surface in surfaces.values()], counts)
        owners, self._unions = list(np.repeat(range(len(counts)), counts)), []
        for place, (event, surface) in enumerate(surfaces.items()):
            weights = {k: part.weights.sum() for k, part in surface.crossings.items()}
            shares = np.array(list(weights.values())) / (sum(weights.values()) or 1.0)
            rows = sum(counts[:place]) + np.array(list(weights), dtype=int)
            at_level = surface.beta - aims[event]
            if np.sum(shares > _SLIGHT) > 1:
                self._unions.append((rows, np.log(shares + 1e-300), surface, at_level))
                owners.append(place)
            elif len(rows):
                self._bases[rows[shares.argmax()]] = at_level
        self.owners, self.rows = np.array(owners), len(owners)

        self._design, sizes = at_design.design, at_design.live.sizes_at(at_design)
        self._columns = tuple(one.side.limit.column for one in self.members)
        scales = np.array([one.scale for one in self.members])
        rates = np.array([one.rates for one in self.members]) / scales[:, None]
        self._nominal = at_design.nominal(self._columns, linearize=False)
        at_means = np.nan_to_num(at_design.nominal_rates(self._columns))
        own, other = rates * sizes, at_means * sizes
        products, squares = np.sum(own * other, axis=1), np.sum(other**2, axis=1)
        is_alike = np.abs(products) > _ALIKE * np.sqrt(squares * np.sum(own**2, axis=1))
        is_alike &= products * [one.side.sign for one in self.members] > 0
        for event, surface in surfaces.items():
            sides = [one.side for one in surface.union.members]
            is_alike[self.owners[: len(rates)] == self.events.index(event)] &= [
                sides.count(side) == 1 and not kinked for side in sides
            ]
        self._kappas = np.divide(products, squares, out=np.zeros(len(rates)), where=is_alike)
        rest = rates - self._kappas[:, None] * at_means
        self._is_size = (at_design.problem.lower >= 0) & (at_design.design >= sizes)
        self._by_logarithm = np.where(self._is_size & (rest > 0), rest, 0.0)
        self._straight = rest - self._by_logarithm

    def changes(self, at_design: ModelAtDesign) -> Array:
        """Of each member's margin, since the design of the expansions."""
        steps, ratios = at_design.design - self._design, self._ratios(at_design)
        logarithms = self._design * (np.log(ratios) - 1) + at_design.design / ratios
        borrowed = self._kappas * (
            at_design.nominal(self._columns, linearize=False) - self._nominal
        )
        return (
            np.where(self._kappas, borrowed, 0)
            + self._straight @ steps
            + self._by_logarithm @ logarithms
        )

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        changes = self._gains * self.changes(at_design)
        margins, chains = [self._bases + changes], []
        for rows, log_shares, surface, at_level in self._unions:
            # Near its surface, each member's part of the probability falls exponentially.
            decay = surface.hazard / surface.rate
            margins.append([at_level - logsumexp(log_shares - decay * changes[rows]) / decay])
            chains.append((rows, softmax(log_shares - decay * changes[rows])))

        @cache
        def rates() -> Array:
            borrowed = self._kappas[:, None] * np.nan_to_num(at_design.nominal_rates(self._columns))
            each = borrowed + self._straight + self._by_logarithm / self._ratios(at_design)
            each *= self._gains[:, None]
            return np.vstack([each, *(shares @ each[rows] for rows, shares in chains)])

        return Outcome(np.concatenate(margins), rates, tuple, spreads=np.ones(self.rows).tolist())

    def of_events(self, rows: Array) -> Array:
        """The least of each event's rows."""
        least = np.full(len(self.events), np.inf)
        np.minimum.at(least, self.owners, rows)
        return least

    def _ratios(self, at_design: ModelAtDesign) -> Array:
        ratios = np.divide(
            at_design.design, self._design, out=np.ones(len(at_design.design)), where=self._is_size
        )
        return np.maximum(ratios, _LEAST_RATIO)
