"""The four kinds of call: an assessment, an optimization, methods side by side, and a sweep."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.results import files
from rbdo_mdao.results.named import Named
from rbdo_mdao.review.outcomes import Assessment, Comparison, Result, Sweep, load
from rbdo_mdao.runs.assessing import assess_design
from rbdo_mdao.runs.folder import RunFolder, read_settings
from rbdo_mdao.runs.optimizing import Optimization
from rbdo_mdao.runs.request import Request
from rbdo_mdao.runs.runner import Runner


def assess_once(runner: Runner, method: Method, design: Array) -> Assessment:
    def work(folder: RunFolder | None) -> Assessment:
        return assess_design(runner, method, design, folder)

    means, std = np.split(design, [runner.model.mean_count])
    at = dict(zip(runner.model.labels, means.tolist(), strict=False))
    identity: dict[str, Any] = {"method": method.name, "options": repr(method), "at": at}
    if len(std):
        identity["std"] = std.tolist()
    _refuse_idle_reuse(runner, [method])
    return runner.recorded(runner.settings.path, "assessment", identity, work)


def optimize_once(runner: Runner, request: Request, path: Path | None) -> Result:
    _refuse_idle_reuse(runner, [request.method])
    return _optimize(runner, request, path)


def _optimize(
    runner: Runner,
    request: Request,
    path: Path | None,
    warm: Result | None = None,
    replay: bool = False,
) -> Result:
    def work(folder: RunFolder | None) -> Result:
        return Optimization(runner, request, folder, warm).result()

    return runner.recorded(path, "result", request.describe(), work, replay=replay)


def _refuse_idle_reuse(runner: Runner, methods: Sequence[Method]) -> None:
    if runner.settings.reuse and not any(isinstance(one, Auto | Kriging) for one in methods):
        raise StudyError(
            f"reuse= feeds a surrogate, and the method {methods[0].name!r} has none. "
            "Use 'kriging' or 'auto'."
        )


def _refuse_thin_budget(runner: Runner, parts: int) -> None:
    if (budget := runner.settings.budget) is not None and budget < parts:
        raise StudyError(f"A budget of {budget} cannot be shared among {parts} optimizations.")


def _part_of(runner: Runner, done: Collection[Result], parts: int, weight: int = 1) -> Runner:
    """With its share of what the `done` parts have left of the budget; later ones weigh 1."""
    if (budget := runner.settings.budget) is None:
        return runner
    left = budget - sum((r.calls + r.verification_calls).values for r in done)
    later, unpaid = parts - len(done) - 1, runner.shared.unpaid
    share = unpaid + max((left - unpaid) * weight // (weight + later), 1)
    return replace(runner, settings=replace(runner.settings, budget=share, parts=parts))


def compare(runner: Runner, requests: Mapping[str, Request], path: Path | None) -> Comparison:
    def work(folder: RunFolder | None) -> Comparison:
        started, found = time.perf_counter(), dict[str, Result]()
        for name, request in requests.items():
            # Each method is to be judged alone.
            runner.shared.surrogate = None
            part = _part_of(runner, found.values(), len(requests))
            found[name] = _optimize(part, request, path and path / name)
        return Comparison(**runner.origin(started), results=Named(found))

    _refuse_idle_reuse(runner, [request.method for request in requests.values()])
    _refuse_thin_budget(runner, len(requests))
    each = [request.describe() for request in requests.values()]
    identity = {key: [one[key] for one in each] for key in ("method", "options", "strategy")}
    return runner.recorded(path, "comparison", each[0] | identity, work, tuple(requests))


def sweep(
    runner: Runner, request: Request, targets: Array, keys: Sequence[str], path: Path | None
) -> Sweep:
    """From the loosest target to the tightest, each started from the design before it."""
    loosest_first = sorted(set(targets.tolist()), reverse=True)
    names = {target: f"pf-{target!r}" for target in loosest_first}
    _refuse_idle_reuse(runner, [request.method])
    _refuse_thin_budget(runner, len(names))
    # The parts may share a surrogate, of which the first has the most to learn.
    settings = runner.settings
    learns = isinstance(request.method, Kriging) or (
        isinstance(request.method, Auto) and bool(settings.budget or settings.reuse)
    )
    first_weight = 2 if learns and (settings.budget or 0) > 2 * len(names) else 1

    def part_after(done: Collection[Result]) -> Runner:
        return _part_of(runner, done, len(names), 1 if done else first_weight)

    def is_finished(path: Path) -> bool:
        """Whether every part has its result, for the budget and the timeout that it has now."""
        done: list[Any] = []
        for place in (path / name for name in names.values()):
            if not (place / files.RESULT).exists():
                return False
            had, has = read_settings(place), part_after(done).settings
            if (had.get("budget"), had.get("timeout")) != (has.budget, has.timeout):
                return False
            done.append(load(place))
        return True

    def work(folder: RunFolder | None) -> Sweep:
        started, found, warm = time.perf_counter(), dict[float, Result](), None
        # Another release or machine may replay a part to another result, so only where needed.
        replay = learns and not (path and is_finished(path))
        for target in loosest_first:
            model = runner.model.retargeted(keys, target)
            part = part_after(found.values())
            part = replace(part, model=model, definition=[*runner.definition, f"pf = {target!r}"])
            found[target] = _optimize(part, request, path and path / names[target], warm, replay)
            warm = found[target] if found[target].feasible else warm
        asked = tuple(dict.fromkeys(targets.tolist()))
        return Sweep(
            **runner.origin(started), targets=asked, results=tuple(found[t] for t in asked)
        )

    identity = request.describe() | {"targets": targets.tolist(), "constraints": list(keys)}
    return runner.recorded(path, "sweep", identity, work, tuple(names.values()))
