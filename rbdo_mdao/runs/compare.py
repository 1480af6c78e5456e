"""The four kinds of call: an assessment, an optimization, methods side by side, and a sweep."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.results.named import Named
from rbdo_mdao.review.outcomes import Assessment, Comparison, Result, Sweep
from rbdo_mdao.runs.assessing import assess_design
from rbdo_mdao.runs.folders.folder import RunFolder
from rbdo_mdao.runs.optimizing import optimize
from rbdo_mdao.runs.request import Request
from rbdo_mdao.runs.runner import Runner


def assess_once(runner: Runner, method: Method, design: Array) -> Assessment:
    _refuse_unserved(runner, [method])
    means, std = np.split(design, [runner.problem.mean_count])
    at = dict(zip(runner.problem.labels, means.tolist(), strict=False))
    identity: dict[str, Any] = {"method": method.name, "options": repr(method), "at": at}
    if len(std):
        identity["std"] = std.tolist()
    return runner.recorded("assessment", identity, partial(assess_design, runner, method, design))


def optimize_once(runner: Runner, request: Request) -> Result:
    _refuse_unserved(runner, [request.method])
    return _optimized(runner, request)


def compare(runner: Runner, requests: Mapping[str, Request]) -> Comparison:
    def work(folder: RunFolder | None) -> Comparison:
        found: dict[str, Result] = {}
        for name, request in requests.items():
            # Each method is to be judged alone.
            runner.shared.surrogates.clear()
            found[name] = _optimized(_part(runner, name, found.values(), len(requests)), request)
        return Comparison(**runner.origin(), results=Named(found))

    _refuse_unserved(runner, [request.method for request in requests.values()])
    each = [request.describe() for request in requests.values()]
    identity = {key: [one[key] for one in each] for key in ("method", "options", "strategy")}
    return runner.recorded("comparison", each[0] | identity, work, list(requests))


def sweep(runner: Runner, request: Request, targets: Array, keys: Sequence[str]) -> Sweep:
    """From the loosest target to the tightest, each started from the design before it."""
    asked = tuple(dict.fromkeys(targets.tolist()))
    names = {target: f"pf-{target!r}" for target in sorted(asked, reverse=True)}
    method, settings = request.method, runner.settings
    _refuse_unserved(runner, [method] * len(names))
    # The parts may share a surrogate, of which the first has the most to learn.
    learns = method.is_surrogate or bool(
        method.chooses_route and (settings.budget or settings.reuse)
    )
    first_weight = 2 if learns and (settings.budget or 0) > 2 * len(names) else 1

    def work(folder: RunFolder | None) -> Sweep:
        found: dict[float, Result] = {}
        warm = None
        # Another release or machine may replay a part to another result, so only where needed.
        replay = learns and not (folder and folder.finished)
        for target, name in names.items():
            part = replace(
                _part(runner, name, found.values(), len(names), 1 if found else first_weight),
                problem=runner.problem.retargeted(keys, target),
                definition=[*runner.definition, f"pf = {target!r}"],
            )
            found[target] = result = _optimized(part, request, warm, replay)
            if result.feasible:
                warm = result
        return Sweep(**runner.origin(), targets=asked, results=tuple(found[t] for t in asked))

    identity = request.describe() | {"targets": targets.tolist(), "constraints": list(keys)}
    return runner.recorded("sweep", identity, work, list(names.values()))


def _optimized(
    runner: Runner, request: Request, warm: Result | None = None, replay: bool = False
) -> Result:
    work = partial(optimize, runner, request, warm)
    return runner.recorded("result", request.describe(), work, replay=replay)


def _refuse_unserved(runner: Runner, methods: Sequence[Method]) -> None:
    """Settings that are of no use to a call with a part for each of these methods."""
    budget = runner.settings.budget
    if runner.settings.reuse and not any(m.is_surrogate or m.chooses_route for m in methods):
        raise StudyError(
            f"reuse= feeds a surrogate, and the method {methods[0].name!r} has none. "
            "Use 'kriging' or 'auto'."
        )
    if budget and budget < len(methods):
        raise StudyError(
            f"A budget of {budget} cannot be shared among {len(methods)} optimizations."
        )


def _part(
    runner: Runner, name: str, done: Collection[Result], parts: int, weight: int = 1
) -> Runner:
    """In a subfolder, with its share of what the `done` parts have left; later ones weigh 1."""
    budget, path, unpaid = runner.settings.budget, runner.settings.path, runner.shared.unpaid
    if budget:
        left = budget - unpaid - sum((r.calls + r.verification_calls).values for r in done)
        later = parts - len(done) - 1
        budget = unpaid + max(left * weight // (weight + later), 1)
    settings = replace(runner.settings, path=path and path / name, budget=budget, parts=parts)
    return replace(runner, settings=settings, started=time.perf_counter())
