"""Reliability-based design optimization on OpenMDAO. Start with `Study`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbdo_mdao.errors import ReliabilityError, StudyError
    from rbdo_mdao.mdao.index_components import DRMComp, RIAComp, SORMComp
    from rbdo_mdao.mdao.pma_component import PMAComp
    from rbdo_mdao.mdao.sampling_components import FSMCSComp, MCSComp, SSMCSComp
    from rbdo_mdao.mdao.swarm_driver import SwarmDriver
    from rbdo_mdao.optimization.run_folder import new_run_folder
    from rbdo_mdao.reliability.auto import Auto
    from rbdo_mdao.reliability.drm import DRM
    from rbdo_mdao.reliability.importance import Importance
    from rbdo_mdao.reliability.line import Line
    from rbdo_mdao.reliability.monte_carlo import MCS
    from rbdo_mdao.reliability.pma import PMA
    from rbdo_mdao.reliability.ria import RIA
    from rbdo_mdao.reliability.sorm import SORM
    from rbdo_mdao.reliability.subset import Subset
    from rbdo_mdao.reliability.taylor import FSMCS, SSMCS
    from rbdo_mdao.review.evidence import Estimate
    from rbdo_mdao.review.plots import (
        plot_convergence,
        plot_distributions,
        plot_limit_states,
        plot_sweep,
        plot_tolerances,
    )
    from rbdo_mdao.review.result import Assessment, Comparison, Result, Sweep
    from rbdo_mdao.review.storage import load
    from rbdo_mdao.study import Study
    from rbdo_mdao.uncertainty.distributions import (
        Exponential,
        Gumbel,
        LogNormal,
        Normal,
        Truncated,
        Uniform,
        Weibull,
    )
    from rbdo_mdao.uncertainty.fitting import fit_distribution

# Each name is imported on first use, so that the command line and the workers start quickly.
_EXPORTS = {
    "errors": ("ReliabilityError", "StudyError"),
    "study": ("Study",),
    "uncertainty.distributions": (
        "Exponential",
        "Gumbel",
        "LogNormal",
        "Normal",
        "Truncated",
        "Uniform",
        "Weibull",
    ),
    "uncertainty.fitting": ("fit_distribution",),
    "reliability.auto": ("Auto",),
    "reliability.drm": ("DRM",),
    "reliability.importance": ("Importance",),
    "reliability.line": ("Line",),
    "reliability.monte_carlo": ("MCS",),
    "reliability.pma": ("PMA",),
    "reliability.ria": ("RIA",),
    "reliability.sorm": ("SORM",),
    "reliability.subset": ("Subset",),
    "reliability.taylor": ("FSMCS", "SSMCS"),
    "mdao.index_components": ("DRMComp", "RIAComp", "SORMComp"),
    "mdao.pma_component": ("PMAComp",),
    "mdao.sampling_components": ("FSMCSComp", "MCSComp", "SSMCSComp"),
    "mdao.swarm_driver": ("SwarmDriver",),
    "optimization.run_folder": ("new_run_folder",),
    "review.evidence": ("Estimate",),
    "review.result": ("Assessment", "Comparison", "Result", "Sweep"),
    "review.storage": ("load",),
    "review.plots": (
        "plot_convergence",
        "plot_distributions",
        "plot_limit_states",
        "plot_sweep",
        "plot_tolerances",
    ),
}

__all__ = [
    "DRM",
    "FSMCS",
    "MCS",
    "PMA",
    "RIA",
    "SORM",
    "SSMCS",
    "Assessment",
    "Auto",
    "Comparison",
    "DRMComp",
    "Estimate",
    "Exponential",
    "FSMCSComp",
    "Gumbel",
    "Importance",
    "Line",
    "LogNormal",
    "MCSComp",
    "Normal",
    "PMAComp",
    "RIAComp",
    "ReliabilityError",
    "Result",
    "SORMComp",
    "SSMCSComp",
    "Study",
    "StudyError",
    "Subset",
    "SwarmDriver",
    "Sweep",
    "Truncated",
    "Uniform",
    "Weibull",
    "fit_distribution",
    "load",
    "new_run_folder",
    "plot_convergence",
    "plot_distributions",
    "plot_limit_states",
    "plot_sweep",
    "plot_tolerances",
]


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
