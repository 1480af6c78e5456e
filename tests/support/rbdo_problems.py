"""Classic RBDO problems, with first-order optima from an independent double-loop PMA.

Sources: Youn and Choi (two problems); Dakota's short column and cantilever; Golinski's speed
reducer; the vehicle side impact of Gu and others. A constraint is safe at >= 0.
"""

from typing import NamedTuple

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb


class Problem(NamedTuple):
    """`design` holds lower, upper, start and std (None: no scatter) by name."""

    design: dict
    parameters: dict
    objective: str
    constraints: list
    beta: float
    optimum: list
    least: float
    correlations: tuple = ()


PROBLEMS = {
    "youn-choi": Problem(
        design={"x1": (0, 10, 5, 0.3), "x2": (0, 10, 5, 0.3)},
        parameters={},
        objective="x1 + x2",
        constraints=[
            "x1**2*x2/20 - 1",
            "(x1 + x2 - 5)**2/30 + (x1 - x2 - 12)**2/120 - 1",
            "80/(x1**2 + 8*x2 + 5) - 1",
        ],
        beta=3,
        optimum=[3.439084, 3.286575],
        least=6.7256594,
    ),
    "youn-choi-highly-nonlinear": Problem(
        design={"x1": (0, 10, 5, 0.3), "x2": (0, 10, 5, 0.3)},
        parameters={},
        objective="-(x1 + x2 - 10)**2/30 - (x1 - x2 + 10)**2/120",
        constraints=[
            "x1**2*x2/20 - 1",
            "1 - (0.9063*x1 + 0.4226*x2 - 6)**2 - (0.9063*x1 + 0.4226*x2 - 6)**3 + "
            "0.6*(0.9063*x1 + 0.4226*x2 - 6)**4 - (0.4226*x1 - 0.9063*x2)",
            "80/(x1**2 + 8*x2 + 5) - 1",
        ],
        beta=3,
        optimum=[4.558115, 1.964495],
        least=-1.7247351,
    ),
    "short-column": Problem(
        design={"b": (5, 15, 10, None), "h": (15, 25, 15, None)},
        parameters={
            "P": rb.Normal(mean=500, std=100),
            "M": rb.Normal(mean=2000, std=400),
            "Y": rb.LogNormal(mean=5, std=0.5),
        },
        objective="b*h",
        constraints=["1 - 4*M/(b*h**2*Y) - (P/(b*h*Y))**2"],
        beta=2.5,
        optimum=[8.668498, 25.0],
        least=216.71245,
        correlations=(("P", "M", 0.5),),
    ),
    "cantilever": Problem(
        design={"w": (1, 10, 2.5, None), "t": (1, 10, 2.5, None)},
        parameters={
            "R": rb.Normal(mean=40000, std=2000),
            "E": rb.Normal(mean=29000000.0, std=1450000.0),
            "X": rb.Normal(mean=500, std=100),
            "Y": rb.Normal(mean=1000, std=100),
        },
        objective="w*t",
        constraints=[
            "1 - (600*Y/(w*t**2) + 600*X/(w**2*t))/R",
            "1 - 4e6/(E*w*t)*sqrt((Y/t**2)**2 + (X/w**2)**2)/2.2535",
        ],
        beta=3,
        optimum=[2.448388, 3.888375],
        least=9.5202508,
    ),
    "speed-reducer": Problem(
        design={
            "x1": (2.6, 3.6, 3.5, 0.005),
            "x2": (0.7, 0.8, 0.7, 0.005),
            "x3": (17, 28, 17, 0.005),
            "x4": (7.3, 8.3, 7.3, 0.005),
            "x5": (7.3, 8.3, 7.72, 0.005),
            "x6": (2.9, 3.9, 3.35, 0.005),
            "x7": (5.0, 5.5, 5.29, 0.005),
        },
        parameters={},
        objective="0.7854*x1*x2**2*(3.3333*x3**2 + 14.9334*x3 - 43.0934) "
        "- 1.508*x1*(x6**2 + x7**2) + 7.477*(x6**3 + x7**3) + 0.7854*(x4*x6**2 + x5*x7**2)",
        constraints=[
            "1 - 27/(x1*x2**2*x3)",
            "1 - 397.5/(x1*x2**2*x3**2)",
            "1 - 1.93*x4**3/(x2*x3*x6**4)",
            "1 - 1.93*x5**3/(x2*x3*x7**4)",
            "1100 - sqrt((745*x4/(x2*x3))**2 + 16.9e6)/(0.1*x6**3)",
            "850 - sqrt((745*x5/(x2*x3))**2 + 157.5e6)/(0.1*x7**3)",
            "40 - x2*x3",
            "x1/x2 - 5",
            "12 - x1/x2",
            "1 - (1.5*x6 + 1.9)/x4",
            "1 - (1.1*x7 + 1.9)/x5",
        ],
        beta=3,
        optimum=[3.576485, 0.7, 17.0, 7.3, 7.754134, 3.365218, 5.301668],
        least=3038.6128,
    ),
    "side-impact": Problem(
        design={
            "x1": (0.5, 1.5, 1.0, 0.03),
            "x2": (1.1, 1.35, 1.225, 0.03),
            "x3": (0.5, 1.5, 1.0, 0.03),
            "x4": (1.0, 1.5, 1.25, 0.03),
            "x5": (0.875, 2.625, 1.75, 0.03),
            "x6": (0.9, 1.2, 1.05, 0.03),
            "x7": (0.4, 1.2, 0.8, 0.03),
        },
        parameters={
            "x8": rb.Normal(mean=0.345, std=0.006),
            "x9": rb.Normal(mean=0.192, std=0.006),
            "x10": rb.Normal(mean=0, std=10),
            "x11": rb.Normal(mean=0, std=10),
        },
        objective="1.98 + 4.9*x1 + 6.67*x2 + 6.98*x3 + 4.01*x4 + 1.78*x5 + 2.73*x7",
        constraints=[
            "1 - (1.16 - 0.3717*x2*x4 - 0.00931*x2*x10 - 0.484*x3*x9 + 0.01343*x6*x10)",
            "32 - (28.98 + 3.818*x3 - 4.2*x1*x2 + 0.0207*x5*x10 + 6.63*x6*x9 - 7.7*x7*x8 + "
            "0.32*x9*x10)",
            "32 - (33.86 + 2.95*x3 + 0.1792*x10 - 5.057*x1*x2 - 11*x2*x8 - 0.0215*x5*x10 - "
            "9.98*x7*x8 + 22*x8*x9)",
            "32 - (46.36 - 9.9*x2 - 12.9*x1*x8 + 0.1107*x3*x10)",
            "0.32 - (0.261 - 0.0159*x1*x2 - 0.188*x1*x8 - 0.019*x2*x7 + 0.0144*x3*x5 + "
            "0.0008757*x5*x10 + 0.08045*x6*x9 + 0.00139*x8*x11 + 0.00001575*x10*x11)",
            "0.32 - (0.214 + 0.00817*x5 - 0.131*x1*x8 - 0.0704*x1*x9 + 0.03099*x2*x6 - "
            "0.018*x2*x7 + 0.0208*x3*x8 + 0.121*x3*x9 - 0.00364*x5*x6 + 0.0007715*x5*x10 - "
            "0.0005354*x6*x10 + 0.00121*x8*x11)",
            "0.32 - (0.74 - 0.61*x2 - 0.163*x3*x8 + 0.001232*x3*x10 - 0.166*x7*x9 + 0.227*x2**2)",
            "4.01 - (4.72 - 0.5*x4 - 0.19*x2*x3 - 0.0122*x4*x10 + 0.009325*x6*x10 + "
            "0.000191*x11**2)",
            "9.9 - (10.58 - 0.674*x1*x2 - 1.95*x2*x8 + 0.02054*x3*x10 - 0.0198*x4*x10 + "
            "0.028*x6*x10)",
            "15.69 - (16.45 - 0.489*x3*x7 - 0.843*x5*x6 + 0.0432*x9*x10 - 0.0556*x9*x11 - "
            "0.000786*x11**2)",
        ],
        beta=1.28155,
        optimum=[0.5, 1.309143, 0.5, 1.294329, 0.875, 1.2, 0.4],
        least=24.491742,
    ),
}


def function_of(problem):
    """The objective `f` and the constraints `g0`, `g1`, ... as one vectorized function."""
    formulas = {"f": problem.objective} | {f"g{i}": g for i, g in enumerate(problem.constraints)}
    compiled = {name: compile(text, name, "eval") for name, text in formulas.items()}
    return lambda **x: {name: eval(code, {"sqrt": np.sqrt}, x) for name, code in compiled.items()}


class Formulas(om.ExplicitComponent):
    """A problem as one component, with exact partials by the complex step. It counts its runs."""

    runs = 0

    def initialize(self):
        self.options.declare("problem", recordable=False)

    def setup(self):
        problem = self.options["problem"]
        self.function = function_of(problem)
        for name in (*problem.design, *problem.parameters):
            self.add_input(name)
        for name in ("f", *(f"g{i}" for i in range(len(problem.constraints)))):
            self.add_output(name)
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        Formulas.runs += 1
        for name, value in self.function(**dict(inputs.items())).items():
            outputs[name] = value

    def compute_partials(self, inputs, partials):
        x = dict(inputs.items())
        for wrt in x:
            for name, value in self.function(**{**x, wrt: x[wrt] + 1e-30j}).items():
                partials[name, wrt] = np.imag(value) / 1e-30


def study_of(name, derivatives=True):
    problem = PROBLEMS[name]
    if derivatives:
        study = rb.Study(lambda: Formulas(problem=problem), name=name)
    else:
        study = rb.Study.from_function(function_of(problem), vectorized=True, name=name)
    return declare(study, name)


def declare(study, name):
    problem = PROBLEMS[name]
    for variable, (lower, upper, start, std) in problem.design.items():
        scatter = std and rb.Normal(std=std)
        study.add_design_var(variable, lower, upper, start=start, scatter=scatter)
    for parameter, distribution in problem.parameters.items():
        study.add_random_param(parameter, distribution)
    for correlation in problem.correlations:
        study.correlate(*correlation)
    study.add_objective("f")
    for i in range(len(problem.constraints)):
        study.add_constraint(f"g{i}", lower=0, beta=problem.beta)
    return study


def sampled_probabilities(name, design, samples, seed=0):
    """Each constraint's failure probability by plain NumPy sampling, apart from the product."""
    return np.mean(sampled_margins(name, design, samples, seed) < 0, axis=1)


def sampled_margins(name, design, samples, seed=0):
    """A row for each constraint. The same seed gives the same normal numbers at every design."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    u = {key: rng.standard_normal(samples) for key in (*problem.design, *problem.parameters)}
    for first, second, rho in problem.correlations:  # between normal variables only
        u[second] = rho * u[first] + np.sqrt(1 - rho**2) * u[second]
    x = {key: design[key] + (row[3] or 0) * u[key] for key, row in problem.design.items()}
    for key, law in problem.parameters.items():
        if isinstance(law, rb.LogNormal):
            variance = np.log1p((law.std / law.mean) ** 2)
            x[key] = law.mean * np.exp(np.sqrt(variance) * u[key] - variance / 2)
        else:
            x[key] = law.mean + law.std * u[key]
    outputs = function_of(problem)(**x)
    return np.array([outputs[f"g{i}"] for i in range(len(problem.constraints))])


class Sizing:
    """A made-up sizing problem of any size: the least cost at which no load path gives too much.

    Each constraint is ``1 - shares @ (1 / x) >= 0``, over about a third of the members x.
    """

    std, beta = 0.03, 3.0

    def __init__(self, members, constraints):
        rng = np.random.default_rng(0)
        shape = (constraints, members)
        shares = rng.uniform(size=shape) * (rng.uniform(size=shape) < 0.3) + 1e-3
        self.shares, self.costs = shares / shares.sum(1, keepdims=True), rng.uniform(1, 2, members)

    def outputs(self, x):
        return {"f": x @ self.costs, "g": 1 - (1 / x) @ self.shares.T}

    def gradient(self, x):
        return {"f": {"x": self.costs}, "g": {"x": self.shares / x**2}}

    def study(self, derivatives=True):
        study = rb.Study.from_function(
            self.outputs,
            gradient=self.gradient if derivatives else None,
            vectorized=True,
            outputs={"f": 1, "g": len(self.shares)},
        )
        start = np.full(len(self.costs), 2.0)
        study.add_design_var("x", 0.3, 5, start=start, scatter=rb.Normal(std=self.std))
        study.add_objective("f")
        study.add_constraint("g", lower=0, beta=self.beta)
        return study
