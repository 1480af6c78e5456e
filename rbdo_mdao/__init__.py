"""Reliability-based design optimization on OpenMDAO.

A `Study` holds a model, the scatter of its inputs, and how often each limit may be broken. Its
`optimize` finds the best design within those targets, and checks it by sampling the model.

Examples
--------
>>> import rbdo_mdao as rb
>>> study = rb.Study.from_function(lambda area, load: {"mass": area, "stress": load / area})
>>> study.add_design_var("area", lower=1, upper=20)
>>> study.add_random_param("load", rb.Normal(mean=1000, std=100))
>>> study.add_objective("mass")
>>> study.add_constraint("stress", upper=250, pf=0.01)
>>> result = study.optimize()
>>> round(result.x["area"], 1), result.meets_targets
(4.9, True)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbdo_mdao.errors import ReliabilityError, StudyError
    from rbdo_mdao.mdao.components import (
        DRMComp,
        FSMCSComp,
        MCSComp,
        PMAComp,
        RIAComp,
        SORMComp,
        SSMCSComp,
    )
    from rbdo_mdao.mdao.swarm_driver import SwarmDriver
    from rbdo_mdao.problem.statistics import Mean, Quantile, Std
    from rbdo_mdao.reliability.first_order.drm import DRM
    from rbdo_mdao.reliability.first_order.pma import PMA
    from rbdo_mdao.reliability.first_order.ria import RIA
    from rbdo_mdao.reliability.first_order.sorm import SORM
    from rbdo_mdao.reliability.kriging.analysis import Kriging
    from rbdo_mdao.reliability.sampling.auto import Auto
    from rbdo_mdao.reliability.sampling.importance import Importance
    from rbdo_mdao.reliability.sampling.line import Line
    from rbdo_mdao.reliability.sampling.monte_carlo import MCS
    from rbdo_mdao.reliability.sampling.subset import Subset
    from rbdo_mdao.reliability.sampling.taylor import FSMCS, SSMCS
    from rbdo_mdao.results.evidence import Estimate
    from rbdo_mdao.review.outcomes import Assessment, Comparison, Front, Result, Sweep, load
    from rbdo_mdao.review.plots import (
        plot_convergence,
        plot_distributions,
        plot_front,
        plot_limit_states,
        plot_sweep,
        plot_tolerances,
    )
    from rbdo_mdao.runs.folders.folder import new_run_folder
    from rbdo_mdao.study import Study
    from rbdo_mdao.uncertainty.distributions import (
        Exponential,
        Gumbel,
        LogNormal,
        Normal,
        Offset,
        Truncated,
        Uniform,
        Weibull,
    )
    from rbdo_mdao.uncertainty.fitting import fit_distribution
    from rbdo_mdao.uncertainty.listed import Discrete, Empirical

# Each name is imported on first use, so that the command line and the workers start quickly.
_EXPORTS = {
    "errors": ("ReliabilityError", "StudyError"),
    "study": ("Study",),
    "problem.statistics": ("Mean", "Quantile", "Std"),
    "uncertainty.distributions": (
        "Exponential",
        "Gumbel",
        "LogNormal",
        "Normal",
        "Offset",
        "Truncated",
        "Uniform",
        "Weibull",
    ),
    "uncertainty.fitting": ("fit_distribution",),
    "uncertainty.listed": ("Discrete", "Empirical"),
    "reliability.sampling.auto": ("Auto",),
    "reliability.first_order.drm": ("DRM",),
    "reliability.sampling.importance": ("Importance",),
    "reliability.kriging.analysis": ("Kriging",),
    "reliability.sampling.line": ("Line",),
    "reliability.sampling.monte_carlo": ("MCS",),
    "reliability.first_order.pma": ("PMA",),
    "reliability.first_order.ria": ("RIA",),
    "reliability.first_order.sorm": ("SORM",),
    "reliability.sampling.subset": ("Subset",),
    "reliability.sampling.taylor": ("FSMCS", "SSMCS"),
    "mdao.components": (
        "DRMComp",
        "FSMCSComp",
        "MCSComp",
        "PMAComp",
        "RIAComp",
        "SORMComp",
        "SSMCSComp",
    ),
    "mdao.swarm_driver": ("SwarmDriver",),
    "runs.folders.folder": ("new_run_folder",),
    "results.evidence": ("Estimate",),
    "review.outcomes": ("Assessment", "Comparison", "Front", "Result", "Sweep", "load"),
    "review.plots": (
        "plot_convergence",
        "plot_distributions",
        "plot_front",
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
    "Discrete",
    "Empirical",
    "Estimate",
    "Exponential",
    "FSMCSComp",
    "Front",
    "Gumbel",
    "Importance",
    "Kriging",
    "Line",
    "LogNormal",
    "MCSComp",
    "Mean",
    "Normal",
    "Offset",
    "PMAComp",
    "Quantile",
    "RIAComp",
    "ReliabilityError",
    "Result",
    "SORMComp",
    "SSMCSComp",
    "Std",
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
    "plot_front",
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
