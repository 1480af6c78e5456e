"""Several optimizations of one study: methods side by side, and a sweep over targets."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rbdo_mdao.arrays import Array
from rbdo_mdao.optimization.requests import Request
from rbdo_mdao.optimization.run_folder import RunFolder
from rbdo_mdao.optimization.runs import Runner
from rbdo_mdao.review.named import Named
from rbdo_mdao.review.result import Comparison, Result, Sweep


def optimize_once(
    runner: Runner, request: Request, path: Path | None, warm: Result | None = None
) -> Result:
    def work(folder: RunFolder | None) -> Result:
        return runner.optimize(request, folder, warm)

    return runner.recorded(path, "result", request.settings(), work)


def compare(runner: Runner, requests: Mapping[str, Request], path: Path | None) -> Comparison:
    def work(folder: RunFolder | None) -> Comparison:
        started = time.perf_counter()
        found = {
            name: optimize_once(runner, request, path and path / name)
            for name, request in requests.items()
        }
        return Comparison(**runner.origin(started), results=Named(found))

    each = [request.settings() for request in requests.values()]
    settings = {key: [one[key] for one in each] for key in ("method", "options", "strategy")}
    return runner.recorded(path, "comparison", each[0] | settings, work, tuple(requests))


def sweep(
    runner: Runner, request: Request, targets: Array, keys: Sequence[str], path: Path | None
) -> Sweep:
    """From the loosest target to the tightest, each started from the design before it."""
    loosest_first = sorted(set(targets.tolist()), reverse=True)
    names = {target: f"pf-{target!r}" for target in loosest_first}

    def work(folder: RunFolder | None) -> Sweep:
        started, found, warm = time.perf_counter(), {}, None
        for target in loosest_first:
            model = copy.copy(runner.model)
            model.limits = [
                replace(limit, target=target) if {limit.key, limit.label} & set(keys) else limit
                for limit in model.limits
            ]
            part = replace(runner, model=model, definition=[*runner.definition, f"pf = {target!r}"])
            found[target] = optimize_once(part, request, path and path / names[target], warm)
            warm = found[target] if found[target].feasible else warm
        asked = tuple(dict.fromkeys(targets.tolist()))
        return Sweep(
            **runner.origin(started), targets=asked, results=tuple(found[t] for t in asked)
        )

    settings = request.settings() | {"targets": targets.tolist(), "constraints": list(keys)}
    return runner.recorded(path, "sweep", settings, work, tuple(names.values()))
