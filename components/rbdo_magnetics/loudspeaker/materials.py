"""The motor's materials; densities are in kg/m^3."""

import numpy as np

from rbdo_magnetics.fem.materials import Magnet

STEEL_DENSITY = 7870.0
# H in A/m and B in T, from the materials library of FEMM.
STEEL_1010 = (
    np.array([79.6, 252.0, 796.0, 2516.0, 7958.0, 25165.0, 79578.0, 251646.0]),
    np.array([0.212, 0.632, 1.335, 1.571, 1.777, 1.982, 2.162, 2.389]),
)

MAGNET_DENSITY = 7500.0
NDFEB_N40 = Magnet(remanence=1.26, recoil_permeability=1.05)
