"""Ten limit states that are no polynomials, so that a surrogate's trend cannot fit them.

Each compares a response with a lognormal capacity, the first variable. Given the others, failure
then has a closed form, and `conditional_pf` averages that over Sobol points. The stated
probabilities are from 2**22 of them, and differ by less than 0.3% between scramblings.
"""

import numpy as np
from numpy import exp, log, pi, sin, sqrt, tanh
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import rbdo_mdao as rb
from tests.support.reliability_problems import STANDARD, Problem, Variable, each


def _oscillator(mass, first, second, force, duration):
    """The peak displacement under a rectangular pulse."""
    frequency = sqrt((first + second) / mass)
    return np.abs(2 * force / (first + second) * sin(frequency * duration / 2))


def _resonance(stiffness, mass, damping, frequency):
    """The amplification on the flank of a resonance."""
    ratio = frequency / sqrt(stiffness / mass)
    return 1 / sqrt((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2)


def _borehole(radius, reach, upper, upper_head, lower, lower_head, length, conductivity):
    """The flow of water between two aquifers."""
    span = log(reach / radius)
    resistance = 1 + 2 * length * upper / (span * radius**2 * conductivity) + upper / lower
    return 2 * pi * upper * (upper_head - lower_head) / (span * resistance)


def _secant_column(load, modulus, offset, length):
    """The stress in an eccentrically loaded column, of area 2000 and radius of gyration 30."""
    angle = np.minimum(length / 60 * sqrt(load / (2000 * modulus)), 1.5)
    return load / 2000 * (1 + offset / 20 / np.cos(angle))


def _diode(supply, resistance, temperature, saturation):
    """The current through a diode and a resistor, by a fixed-point iteration."""
    current = supply / resistance
    for _ in range(30):
        drop = 1.5 * 8.617e-5 * temperature * np.log1p(np.maximum(current, 0) / saturation)
        current = (supply - drop) / resistance
    return 1e3 * current


def _fin(film, conductivity, thickness, length, power):
    """The rise in temperature at the root of a cooling fin."""
    rate = sqrt(2 * film / (conductivity * thickness))
    return power / (conductivity * thickness * rate * tanh(rate * length))


def _footing(friction, cohesion, weight, load):
    """The load on a strip footing over its bearing capacity."""
    slope = np.tan(np.radians(friction))
    surcharge = exp(pi * slope) * np.tan(np.radians(45 + friction / 2)) ** 2
    bearing = cohesion * (surcharge - 1) / slope + weight * (surcharge + (surcharge - 1) * slope)
    return load / bearing


def _reactor(temperature, energy, time, feed):
    """What a first-order reaction with an Arrhenius rate leaves over."""
    return feed * exp(-time * exp(energy * (1 / 600 - 1 / temperature)))


def _ishigami(x, y, z):
    return 12 + sin(x) + 7 * sin(y) ** 2 + 0.1 * z**4 * sin(x)


def _ridges(*x):
    """Saturating and growing terms along three directions of nine variables."""
    first, second, third = (sum(x[i::2]) / 2 for i in range(3))
    return 6 + 2 * tanh(first / 2) + exp(0.4 * second) + 0.5 * sin(third)


def _lognormal(*pairs):
    return each("lognormal", *pairs)


# The capacity's mean and deviation, the other variables, the response, and the probability.
_RESPONSES = {
    "oscillator": (
        (1.5, 0.15),
        each("normal", (1, 0.05), (1, 0.1), (0.1, 0.01), (0.8, 0.16), (1, 0.2)),
        _oscillator,
        2.129e-3,
    ),
    "resonance": (
        (5, 0.5),
        _lognormal((1, 0.05), (1, 0.04), (0.05, 0.01), (0.75, 0.03)),
        _resonance,
        2.058e-4,
    ),
    "borehole": (
        (190, 19),
        [
            *_lognormal((0.1, 0.016), (3700, 4900)),
            *each(
                "uniform",
                (63e3, 116e3),
                (990, 1110),
                (63, 116),
                (700, 820),
                (1120, 1680),
                (9855, 12045),
            ),
        ],
        _borehole,
        4.659e-3,
    ),
    "secant column": (
        (355, 30),
        [Variable("gumbel", 150e3, 20e3), *_lognormal((2e5, 1e4), (15, 4), (3000, 30))],
        _secant_column,
        7.911e-3,
    ),
    "diode": (
        (8.5, 0.7),
        [Variable("normal", 1.2, 0.04), *_lognormal((100, 5), (300, 15), (1e-9, 1e-9))],
        _diode,
        1.858e-3,
    ),
    "fin": (
        (80, 6),
        _lognormal((25, 5), (200, 15), (2e-3, 2e-4), (0.06, 0.003), (100, 10)),
        _fin,
        5.788e-4,
    ),
    "footing": (
        (1, 0.1),
        [*_lognormal((30, 3), (10, 3), (18, 1)), Variable("gumbel", 280, 50)],
        _footing,
        2.288e-3,
    ),
    "reactor": (
        (0.3, 0.03),
        [Variable("normal", 600, 6), *_lognormal((12e3, 600), (3, 0.2), (1, 0.05))],
        _reactor,
        5.979e-5,
    ),
    "Ishigami": ((29, 2), each("uniform", *[(-pi, pi)] * 3), _ishigami, 1.412e-3),
    "ridges": ((13, 1.3), [STANDARD] * 9, _ridges, 1.585e-4),
}


def conditional_pf(name, log2_points=16, seed=0):
    (mean, std), variables, response, _ = _RESPONSES[name]
    u = ndtri(qmc.Sobol(len(variables), bits=52, rng=seed).random_base2(log2_points))
    demand = response(*(v.from_standard(z) for v, z in zip(variables, u.T, strict=True)))
    variance = np.log1p((std / mean) ** 2)
    index = (log(np.maximum(demand, 1e-300) / mean) + variance / 2) / sqrt(variance)
    return float(ndtr(index).mean())


def _problem(capacity, variables, response, pf):
    return Problem([*_lognormal(capacity), *variables], lambda c, *x: c - response(*x), pf)


SMOOTH = {name: _problem(*parts) for name, parts in _RESPONSES.items()}


def distribution_of(variable):
    if variable.kind == "uniform":
        return rb.Uniform(lower=variable.a, upper=variable.b)
    if variable.kind == "exponential":
        return rb.Exponential(mean=variable.a)
    family = {"normal": rb.Normal, "lognormal": rb.LogNormal, "gumbel": rb.Gumbel}[variable.kind]
    return family(mean=variable.a, std=variable.b)


def study_of(problem, derivatives=False):
    """The constraint ``g >= 0`` on any problem; its derivatives are by the complex step."""
    names = [f"x{index}" for index in range(len(problem.variables))]

    def outputs(**x):
        with np.errstate(all="ignore"):
            return {"g": problem.g(*(x[name] for name in names))}

    def gradient(**x):
        def slope(wrt):
            moved = (np.atleast_1d(x[name] + 1e-30j * (name == wrt)) for name in names)
            return problem.g(*moved).imag[0] / 1e-30

        return {"g": {name: slope(name) for name in names}}

    study = rb.Study.from_function(
        outputs, gradient=gradient if derivatives else None, vectorized=True
    )
    for name, variable in zip(names, problem.variables, strict=True):
        study.add_random_param(name, distribution_of(variable))
    study.add_constraint("g", lower=0)
    return study
