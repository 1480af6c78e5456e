"""The SMES studies of Kim and Kim (2013) and of Ren and Koh (2013).

Both papers give half-heights; here every height is a full one, with twice their bounds and scatter.
"""

from functools import partial
from operator import truediv
from typing import Any

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb
from rbdo_magnetics.batches import declare_num_nodes
from rbdo_magnetics.smes.component import SMES

TARGET_ENERGY = 180.0  # MJ
_NORMAL_STRAY_FIELD = 3e-3  # T
# Ren and Koh sample each variable within its central 95%.
_REN_SIGMAS = 1.959964


def smes(pf: float = 0.05, r2_std: float = 10.0, statistic: Any = None) -> rb.Study:
    """The least stray field, with the energy within 5% of 180 MJ (Kim and Kim 2013).

    This is their equation 10 and table II. It designs the outer coil's `R2`, `D2` and `H2`, in mm.

    Parameters
    ----------
    pf : float, default 0.05
        The allowed failure probability of each constraint.
    r2_std : float, default 10.0
        The standard deviation of the outer coil's radius, in mm. The default is the paper's, at
        which no design reaches 5%.
    statistic : Mean, Std or Quantile, optional
        Makes the objective a robust one. By default the stray field is taken at the means.

    Returns
    -------
    Study
        A new study of `SMES`.
    """
    study = rb.Study(SMES, name="smes")
    for name, size in {"R1": 1977, "D1": 404, "H1": 2 * 1507}.items():
        study.set_val(name, size, units="mm")
    study.set_val("J1", 16.30, units="A/mm**2")
    study.set_val("J2", -16.19, units="A/mm**2")
    for name, lower, upper, start, std in (
        ("R2", 2300, 2400, 2340, r2_std),
        ("D2", 200, 350, 310, 5),
        ("H2", 2 * 1600, 2 * 1900, 2 * 1780, 2 * 10),
    ):
        scatter = rb.Normal(std=std)
        study.add_design_var(name, lower, upper, start=start, units="mm", scatter=scatter)
    study.add_objective("stray_sum_square", statistic=statistic)
    study.add_constraint("energy", lower=171, upper=189, units="MJ", pf=pf)
    study.add_constraint("clearance", lower=0, units="mm", pf=pf)
    study.add_constraint("quench_margin_1", lower=0, pf=pf)
    study.add_constraint("quench_margin_2", lower=0, pf=pf)
    study.add_output("energy", units="MJ")
    study.add_output("stray_mean", units="uT")
    return study


def smes_tolerances(pf: float = 0.05, price: float = 1e-9) -> rb.Study:
    """The SMES of Kim and Kim (2013) with its three tolerances chosen too, which meets 5%.

    Each standard deviation may range from a tenth of the paper's to twice it. The paper has no
    costs; here a cost is inverse to the standard deviation.

    Parameters
    ----------
    pf : float, default 0.05
        The allowed failure probability of each constraint.
    price : float, default 1e-9
        What each of the paper's own tolerances costs, in the objective's T**2.

    Returns
    -------
    Study
        A new study of `SMES`.
    """
    study = smes(pf)
    study.name = "smes-tolerances"
    for name, std in {"R2": 10.0, "D2": 5.0, "H2": 20.0}.items():
        study.add_tolerance(name, std / 10, 2 * std, cost=partial(truediv, price * std))
    return study


class _Team22Objective(om.ExplicitComponent):
    """Stray field plus energy error (Ren and Koh, equation 17), with a kink at 180 MJ."""

    def initialize(self) -> None:
        declare_num_nodes(self.options)

    def setup(self) -> None:
        count = self.options["num_nodes"]
        self.add_input("stray_mean_square", shape=count, units="T**2")
        self.add_input("energy", shape=count, units="MJ")
        self.add_output("objective", shape=count)
        self.declare_partials("objective", "energy", diagonal=True)
        self.declare_partials(
            "objective", "stray_mean_square", diagonal=True, val=_NORMAL_STRAY_FIELD**-2
        )

    def compute(self, inputs: Any, outputs: Any) -> None:
        stray = inputs["stray_mean_square"] / _NORMAL_STRAY_FIELD**2
        outputs["objective"] = stray + np.abs(inputs["energy"] / TARGET_ENERGY - 1)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        partials["objective", "energy"] = np.sign(inputs["energy"] - TARGET_ENERGY) / TARGET_ENERGY


class Team22(om.Group):
    """`SMES` with the benchmark's `objective`; its defaults are the benchmark's fixed values."""

    def initialize(self) -> None:
        declare_num_nodes(self.options)

    def setup(self) -> None:
        count = self.options["num_nodes"]
        self.add_subsystem("coils", SMES(num_nodes=count), promotes=["*"])
        self.add_subsystem("cost", _Team22Objective(num_nodes=count), promotes=["*"])


def team22(reliability: float = 0.95) -> rb.Study:
    """TEAM problem 22 with three parameters, safe from quenching (Ren and Koh 2013).

    This is their equation 18 and table 6, with their truncated scatter. It designs the outer coil's
    `R2`, `H2` and `D2`, in m.

    Parameters
    ----------
    reliability : float, default 0.95
        The probability with which each coil must not quench.

    Returns
    -------
    Study
        A new study of `SMES`, with the benchmark's objective.
    """

    def normal(**moments: Any) -> rb.Truncated:
        return rb.Normal(**moments).truncated(sigmas=_REN_SIGMAS)

    study = rb.Study(Team22, name="team22")
    for name, lower, upper, std in (
        ("R2", 2.6, 3.4, 0.040),
        ("H2", 2 * 0.204, 2 * 1.1, 2 * 0.015),
        ("D2", 0.1, 0.4, 0.015),
    ):
        middle = (lower + upper) / 2
        study.add_design_var(name, lower, upper, start=middle, units="m", scatter=normal(std=std))
    study.add_random_param("J1", normal(mean=22.5, std=0.179), units="A/mm**2")
    study.add_random_param("J2", normal(mean=-22.5, std=0.179), units="A/mm**2")
    study.add_objective("objective")
    for margin in ("quench_margin_1", "quench_margin_2"):
        study.add_constraint(margin, lower=0, pf=round(1 - reliability, 12))
    study.add_output("energy", units="MJ")
    study.add_output("stray_mean_square")
    return study
