"""The shape of a trade-off between two figures, as far as constrained searches have shown it.

Each search minimizes one figure with a bound on the other, which is the epsilon-constraint method
(Haimes, Lasdon and Wismer, 1971, IEEE Transactions on Systems, Man, and Cybernetics 1). Unlike a
weighted sum, it follows a front that is not convex.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from rbdo_mdao.arrays import Array

# Figures within this share of the front's range are alike.
ALIKE = 1e-3
# The points of a stretch, on which lengths are measured.
_FINE = 33


class Place(NamedTuple):
    """Where to search: the `figures` that are expected, and the one of them to minimize.

    The `starts` are a design in between the two nearest that are known, and then those.
    """

    figures: Array
    minimized: int
    starts: list[Array]


class Curve:
    """From the best first figure to the best second. Both are to be minimized.

    Its nodes are what searches have attained. Where a bound did not bind, the stretch between it
    and the design is flat: that is a gap in the front, and has no length. Unless it may `swap`,
    only the first figure is ever minimized.
    """

    def __init__(self, ends: Array, designs: Iterable[Array], swap: bool) -> None:
        self._ideal = ends.diagonal()
        self._ranges = np.ptp(ends, axis=0)
        self._nodes = np.array([[0.0, 1.0], [1.0, 0.0]])
        self._designs = list(designs)
        self._swap = swap

    def scaled(self, figures: Array) -> Array:
        return (figures - self._ideal) / self._ranges

    def add(self, place: Place, figures: Array | None, design: Array) -> None:
        """What the search at `place` has found; None if no design."""
        node = self.scaled(place.figures)
        bounded = 1 - place.minimized
        # By their bounded figures, the nodes before and after are the worst and the best.
        after = int(
            np.clip(
                np.sum((self._nodes[:, 0] < node[0]) | (self._nodes[:, 1] > node[1])),
                1,
                len(self._nodes) - 1,
            )
        )
        low, high = np.sort(self._nodes[after - 1 : after + 1], axis=0)
        node[1 - bounded] = np.inf if figures is None else self.scaled(figures)[1 - bounded]
        self._nodes = np.insert(self._nodes, after, np.clip(node, low, high), axis=0)
        self._designs.insert(after, design)

    def lengths(self) -> Array:
        """The length from the first end to each node."""
        return self._arc()[1][:: _FINE - 1]

    def length_to(self, figures: Array) -> float:
        points, lengths = self._arc()
        return lengths[np.linalg.norm(points - self.scaled(figures), axis=1).argmin()]

    def at(self, length: float) -> Place:
        """A bound goes on the figure that changes more there, which places a design best."""
        points, lengths = self._arc()
        step = int(np.clip(np.searchsorted(lengths, length), 1, len(points) - 1))
        share = np.interp(length, lengths[step - 1 : step + 1], [0, 1])
        change = points[step] - points[step - 1]
        point = points[step - 1] + share * change
        before, part = divmod(step - 1, _FINE - 1)
        first, second = self._designs[before : before + 2]
        between = first + (part + share) / (_FINE - 1) * (second - first)
        minimized = int(self._swap and change[0] > -change[1])
        return Place(self._ideal + self._ranges * point, minimized, [between, first, second])

    def _arc(self) -> tuple[Array, Array]:
        """Points of a monotone curve through the nodes, and the length up to each."""
        nodes = self._nodes
        # The difference of the figures rises along any front, however steep or flat.
        rising = nodes[:, 0] - nodes[:, 1] + 1e-9 * np.arange(len(nodes))
        steps = np.linspace(0, len(nodes) - 1, (len(nodes) - 1) * (_FINE - 1) + 1)
        along = np.interp(steps, range(len(nodes)), rising)
        seconds = PchipInterpolator(rising, nodes[:, 1])(along)
        points = np.column_stack([np.maximum.accumulate(seconds + along), seconds])
        is_open = np.abs(np.diff(nodes, axis=0)).min(axis=1) > ALIKE / 10
        lengths = np.linalg.norm(np.diff(points, axis=0), axis=1) * is_open.repeat(_FINE - 1)
        return points, np.append(0, lengths.cumsum())


def undominated(figures: Array, alike: Array) -> list[int]:
    """The rows that no other beats, by the first figure. Of rows that are `alike`, one stays."""
    kept: list[int] = []
    for row in np.lexsort(figures.T[::-1]).tolist():
        if not kept or figures[row, 1] < figures[kept[-1], 1] - alike[1]:
            while kept and figures[row, 0] <= figures[kept[-1], 0] + alike[0]:
                kept.pop()
            kept.append(row)
    return kept
