"""The one quadrature rule over the azimuth, 0 < phi < pi.

The integrands are even about pi and, for a point on or near a winding, singular or sharply
peaked at 0. So the rule is half of a Gauss rule over the full turn, crowded to its ends by a
cubic map. Its nodes do not depend on the geometry, which keeps the results smooth in the sizes.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss

NODES = 32

_x, _weight = (half[NODES:] for half in leggauss(2 * NODES))
_total = (1 - _x) ** 3 + (1 + _x) ** 3
_phi = 2 * np.pi * (1 - _x) ** 3 / _total

WEIGHT = _weight * 12 * np.pi * ((1 - _x**2) / _total) ** 2
COS = np.cos(_phi)
SIN = np.sin(_phi)
VERSINE = 2 * np.sin(_phi / 2) ** 2
