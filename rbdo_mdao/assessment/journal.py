"""What a kriging run notes beside its evaluations, so that it can go on without a replay."""

from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.earlier import Earlier
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.evaluation.store import Row
from rbdo_mdao.evaluation.stored_points import Reader


class Journal:
    """The notes are the latest design, and the points of the latest audit."""

    def __init__(self, live: LiveModel) -> None:
        self._model, self._evaluator, self._store = (
            live.problem,
            live.evaluator,
            live.evaluator.store,
        )
        self._earlier = self._store.notes if self._store else {}
        # The earlier run's last audit. The surrogate has not seen its runs, so they serve again.
        self._audit: dict[str, Any] | None = None
        self._audited: Array | None = None

    def unreplayed(self, x: Array, fixed: np.ndarray) -> list[Row]:
        """The stored rows that are left, of those that agree with `x` in the `fixed` inputs."""
        rows = self._store.unreplayed() if self._store else []
        return [row for row in rows if (row.inputs[: len(x)] == x)[fixed].all()]

    def recall(self, rows: list[Row]) -> Earlier | None:
        """Count the rows as this run's, and give their points, but for those of a last audit."""
        evaluator, audit = self._evaluator, self._earlier.pop("audit", None)
        held = np.array(audit["x"]) if audit and self._fits(audit) else np.empty((0, 1))
        keys = {point.tobytes() for point in held}
        others = [row for row in rows if row.inputs[: held.shape[1]].tobytes() not in keys]
        if len(others) < len(rows):
            self._audit, self._audited = audit, np.array(audit["design"])
        kept = evaluator.reserve + (len(held) if self._audit else 0)
        points = Reader(evaluator.backend).points(evaluator.recall(others, kept))
        return Earlier.of(points, 0) if points else None

    def _fits(self, audit: dict[str, Any]) -> bool:
        """A larger budget may allow a closer audit, and another branch has other bounds."""
        design, model = np.array(audit["design"]), self._model
        inside = ((model.lower <= design) & (design <= model.upper)).all()
        return bool(inside) and audit["budget"] == str(self._evaluator.budget)

    def audited(self) -> Array | None:
        """The design whose audit can be taken again. It is given once."""
        design, self._audited = self._audited, None
        return design

    def last_design(self, otherwise: Array) -> Array:
        design = self._earlier.get("design", otherwise)
        return np.clip(design, self._model.lower, self._model.upper)

    def note_design(self, design: Array) -> None:
        """That of a search that is still learning, which outdates any audit."""
        if self._store:
            self._store.note("design", design.tolist())
            self._store.note("audit", None)

    def audit_at(self, design: Array, x: Array, near: int, most: int) -> tuple[Array, int]:
        """The rows to run for an audit that plans `x`, and how many, first, are near limits."""
        audit, self._audit = self._audit, None
        if audit and audit["design"] == design.tolist():
            x, near = np.array(audit["x"])[:most], audit["near"]
        if self._store:
            budget = str(self._evaluator.budget)
            note = {"design": design.tolist(), "x": x.tolist(), "near": near, "budget": budget}
            self._store.note("audit", note)
        return x, near
