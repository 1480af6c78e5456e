"""SMES designs: published ones, with fields from an independent quadrature, and random ones.

The published sizes are those of TEAM problem 22 (Alotto and others), of Ren and others (2013) and
of Kim and others (2012, 2013). The fields are recomputed, not published, and are good to 1e-6.
Inputs and outputs have the names and units of `SMES`.
"""

from typing import NamedTuple

import numpy as np


class ReferenceDesign(NamedTuple):
    name: str
    inputs: dict[str, float]
    outputs: dict[str, float]


_INPUTS = ("R1", "D1", "H1", "R2", "D2", "H2", "J1", "J2")
_OUTPUTS = (
    "energy",
    "stray_mean_square",
    "stray_sum_square",
    "stray_mean",
    "peak_field_1",
    "peak_field_2",
)


def _design(name, inputs, outputs):
    return ReferenceDesign(
        name, dict(zip(_INPUTS, inputs, strict=True)), dict(zip(_OUTPUTS, outputs, strict=True))
    )


REFERENCE_DESIGNS = [
    _design(
        "TEAM 22 three-parameter optimum",
        (2.0, 0.27, 1.6, 3.08, 0.394, 0.478, 22.5, -22.5),
        (179.8665, 7.913805e-07, 1.733272e-05, 0.0008109414, 3.718232, 4.731784),
    ),
    _design(
        "Ren 2013 classical",
        (2.0, 0.27, 1.6, 3.0819, 0.3849, 0.4878, 22.5, -22.5),
        (179.8128, 7.889586e-07, 1.728497e-05, 0.0008091872, 3.722888, 4.705063),
    ),
    _design(
        "Ren 2013 SS-MCS 0.9",
        (2.0, 0.27, 1.6, 3.0895, 0.3472, 0.5386, 22.5, -22.5),
        (179.865, 7.946888e-07, 1.740895e-05, 0.0008123338, 3.733039, 4.589344),
    ),
    _design(
        "Ren 2013 table 4 design 3",
        (2.0, 0.27, 1.6, 2.6602, 0.2218, 1.1148, 22.5, -22.5),
        (134.423, 2.465702e-07, 5.409623e-06, 0.000446928, 4.442517, 4.697882),
    ),
    _design(
        "eight-parameter design",
        (1.296, 0.583, 2.178, 1.8, 0.195, 3.026, 16.695, -18.91),
        (179.4035, 2.24109e-10, 4.925794e-09, 1.19535e-05, 5.833883, 5.3042),
    ),
    _design(
        "Kim 2012 initial",
        (2.0, 0.4, 3.0, 2.36, 0.3, 3.46, 17.0, -17.0),
        (185.7936, 3.464519e-05, 0.0007537381, 0.005651671, 6.486598, 6.482952),
    ),
    _design(
        "Kim 2012 CDSA",
        (2.108, 0.412, 3.008, 2.462, 0.294, 3.512, 16.39, -14.49),
        (183.183, 3.255528e-08, 7.130132e-07, 0.0001627918, 5.717565, 5.717044),
    ),
    _design(
        "Kim 2012 robust",
        (1.977, 0.404, 3.014, 2.348, 0.233, 3.742, 16.3, -16.19),
        (180.9659, 1.265774e-09, 2.767661e-08, 3.392723e-05, 5.225718, 5.1947),
    ),
    _design(
        "Kim 2013 initial",
        (1.977, 0.404, 3.014, 2.34, 0.31, 3.56, 16.3, -16.19),
        (179.7223, 5.235596e-05, 0.001139301, 0.006917283, 6.378837, 6.376652),
    ),
    _design(
        "Kim 2013 DDO",
        (1.977, 0.404, 3.014, 2.335, 0.238, 3.706, 16.3, -16.19),
        (173.3497, 1.124405e-09, 2.437244e-08, 3.340599e-05, 5.306822, 5.285531),
    ),
    _design(
        "Kim 2013 RIA",
        (1.977, 0.404, 3.014, 2.348, 0.233, 3.734, 16.3, -16.19),
        (180.8791, 5.997441e-09, 1.316454e-07, 6.512091e-05, 5.223852, 5.192932),
    ),
    _design(
        "Kim 2013 PMA",
        (1.977, 0.404, 3.014, 2.344, 0.233, 3.746, 16.3, -16.19),
        (179.1835, 5.866534e-09, 1.286485e-07, 6.667173e-05, 5.230142, 5.201376),
    ),
]


# The designs of Ren and Koh's table 4, by quasi-Monte Carlo on an independent Biot-Savart code.
TABLE_4_RELIABILITIES = {1: 0.9803, 2: 0.7253, 3: 0.9519, 4: 0.6726, 5: 0.5209}


def team22_designs(count, seed, on_bounds=0.0):
    """Designs over TEAM 22's range, as columns, with either sign of J2 and no rule on overlap.

    The share `on_bounds` of all entries lies on a bound, where shapes are most extreme.
    """
    rng = np.random.default_rng(seed)
    lower = np.array([1.0, 0.1, 0.2, 1.0, 0.1, 0.2, 10.0, 10.0])[:, None]
    upper = np.array([5.0, 0.8, 3.6, 5.0, 0.8, 3.6, 30.0, 30.0])[:, None]
    shares = rng.random((8, count))
    shares = np.where(rng.random((8, count)) < on_bounds, shares.round(), shares)
    designs = lower + (upper - lower) * shares
    designs[7] *= rng.choice([-1, -1, -1, 1], count)
    return designs


def designs_apart(count):
    """Designs from TEAM 22's eight-parameter range, as rows, whose windings lie apart."""
    draws = np.random.default_rng(0).uniform(
        [1, 0.1, 0.2, 1.8, 0.1, 0.2, 10, -30], [4, 0.8, 3.6, 5, 0.8, 3.6, 30, -10], (4 * count, 8)
    )
    return draws[draws[:, 3] - draws[:, 0] - (draws[:, 1] + draws[:, 4]) / 2 > 1e-3][:count]


def named(column):
    return dict(zip(_INPUTS, np.ravel(column).tolist(), strict=True))
