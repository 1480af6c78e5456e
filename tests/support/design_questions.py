"""Problems with free tolerances, robust objectives and stock sizes, and their true optima.

The optima come from directional integration, checked by 8 million plain samples, and are good to
about 0.1% in cost. `judged` finds the truth at any design with SciPy alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import rbdo_mdao as rb
from tests.support.system_designs import gumbel, youn_choi


@dataclass(frozen=True)
class Input:
    """A design variable if it has `bounds` or `choices`; `value` is then its start."""

    value: float
    std: float = 0.0
    bounds: tuple[float, float] | tuple[()] = ()
    choices: list[float] | None = None
    tolerance: tuple[float, float, Callable[[float], float]] | None = None
    is_gumbel: bool = False


@dataclass(frozen=True)
class Question:
    """Each of `targets` is on a series system of outputs, which are safe at zero or above.

    `statistic` has the product's object, and the same as a function of a sample.
    """

    model: Callable[..., dict]
    inputs: dict[str, Input]
    targets: dict[tuple[str, ...], float]
    least: float
    statistic: tuple = field(default=(None, None))

    def study(self):
        study = rb.Study.from_function(self.model, vectorized=True)
        for name, one in self.inputs.items():
            if one.bounds or one.choices:
                scatter = rb.Normal(std=one.std) if one.std else None
                study.add_design_var(
                    name, *one.bounds, start=one.value, scatter=scatter, choices=one.choices
                )
            else:
                family = rb.Gumbel if one.is_gumbel else rb.Normal
                study.add_random_param(name, family(mean=one.value, std=one.std))
            if one.tolerance:
                study.add_tolerance(name, *one.tolerance[:2], cost=one.tolerance[2])
        if "cost" in self.model(**{name: one.value for name, one in self.inputs.items()}):
            study.add_objective("cost", statistic=self.statistic[0])
        for modes, pf in self.targets.items():
            if len(modes) == 1:
                study.add_constraint(modes[0], lower=0, pf=pf)
                continue
            for mode in modes:
                study.add_failure_mode(mode, lower=0)
            study.add_system("any", fails_if=list(modes), pf=pf)
        return study

    def judged(self, result, samples=2**20):
        """The true objective at a result's design, and its highest probability over the target."""
        means = {name: one.value for name, one in self.inputs.items()} | dict(result.x)
        std = {name: one.std for name, one in self.inputs.items()} | dict(result.std)
        shares = stats.qmc.Sobol(len(means), rng=1).random(samples).T + 2.0**-31
        x = {
            name: gumbel(means[name], std[name]).ppf(share)
            if one.is_gumbel
            else means[name] + std[name] * stats.norm.ppf(share)
            for (name, one), share in zip(self.inputs.items(), shares, strict=True)
        }
        outputs, of_sample = self.model(**x), self.statistic[1]
        cost = of_sample(outputs["cost"]) if of_sample else self.model(**means).get("cost", 0.0)
        cost += sum(one.tolerance[2](std[n]) for n, one in self.inputs.items() if one.tolerance)
        return cost, max(
            np.any([~(outputs[mode] >= 0) for mode in modes], axis=0).mean() / pf
            for modes, pf in self.targets.items()
        )


def priced(lower, upper, price):
    return lower, upper, lambda std: price / std


def stack(housing, gear, bearing, spacer):
    play = housing - gear - bearing - spacer
    return {"tight": play - 0.1, "loose": 0.3 - play}


def clutch(hub, roller, cage):
    with np.errstate(invalid="ignore"):
        angle = np.degrees(np.arccos((hub + roller) / (cage - roller)))
    return {"shallow": angle - 5, "steep": 9 - angle}


def quartic(least_sum):
    def model(x1, x2):
        cost = (x1 - 4) ** 3 + (x1 - 3) ** 4 + (x2 - 5) ** 2 + 10
        return {"cost": cost, "g": x1 + x2 - least_sum}

    return model


def shortage(size, demand):
    return {"cost": size + 6 * np.exp(0.6 * (demand - size)), "g": size + 3 - demand}


def cantilever(w, t, R, E, X, Y):
    return {
        "cost": w * t,
        "stress": 1 - (600 * Y / (w * t**2) + 600 * X / (w**2 * t)) / R,
        "tip": 1 - 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2) / 2.2535,
    }


_PAIR = {"x1": Input(5, 0.4, (1, 10)), "x2": Input(5.5, 0.4, (1, 10))}

QUESTIONS = {
    "stack": Question(
        stack,
        {
            "housing": Input(60.2, 0.02, tolerance=priced(0.002, 0.1, 0.8)),
            "gear": Input(30, 0.02, tolerance=priced(0.002, 0.1, 0.1)),
            "bearing": Input(20, 0.02, tolerance=priced(0.002, 0.1, 0.27)),
            "spacer": Input(10, 0.02, tolerance=priced(0.002, 0.1, 0.0125)),
        },
        {("tight", "loose"): 0.0027},
        57.8239,
    ),
    "clutch": Question(
        clutch,
        {
            "hub": Input(55.29, 0.03, tolerance=priced(0.002, 0.2, 0.5)),
            "roller": Input(22.86, 0.01, tolerance=(0.001, 0.05, lambda std: 0.02 / std**1.3)),
            "cage": Input(
                101.6, 0.03, tolerance=(0.002, 0.2, lambda std: 3 * np.exp(-20 * std) + 0.2 / std)
            ),
        },
        {("shallow", "steep"): 0.001},
        15.5004,
    ),
    "youn-choi-tolerances": Question(
        youn_choi,
        {
            "x1": Input(4.5, 0.3, (1, 8), tolerance=priced(0.05, 0.6, 0.15)),
            "x2": Input(4.2, 0.3, (1, 8), tolerance=priced(0.05, 0.6, 0.05)),
        },
        {("g1",): 0.00135, ("g2",): 0.00135, ("g3",): 0.00135},
        7.18197,
    ),
    "least-scatter": Question(quartic(8.45), _PAIR, {("g",): 0.00135}, 1.79168, (rb.Std(), np.std)),
    "mean-and-three-deviations": Question(
        quartic(6.45),
        _PAIR,
        {("g",): 0.00135},
        10.8044,
        (rb.Mean(plus_std=3), lambda y: y.mean() + 3 * y.std()),
    ),
    "quantile-of-cost": Question(
        shortage,
        {"size": Input(8, 0.3, (1, 12)), "demand": Input(5, 1.2, is_gumbel=True)},
        {("g",): 0.01},
        11.0689,
        (rb.Quantile(0.95), lambda y: np.quantile(y, 0.95)),
    ),
    "cantilever-from-stock": Question(
        cantilever,
        {
            "w": Input(3, choices=[2, 2.25, 2.5, 2.75, 3, 3.5]),
            "t": Input(4, choices=[3, 3.25, 3.5, 3.75, 4, 4.5, 5]),
            "R": Input(40_000, 2_000),
            "E": Input(29e6, 1.45e6),
            "X": Input(500, 100),
            "Y": Input(1_000, 100),
        },
        {("stress",): 0.00135, ("tip",): 0.00135},
        9.625,
    ),
}
