"""How the kernel is compiled, and elementary functions that vectorize.

Calls to the C library's `log` and `atan2` keep a loop scalar. These versions are branch-free
arithmetic, good to rounding, so the loops over the azimuth run on the CPU's vector units.
"""

import math
from typing import Any

import numba
import numpy as np

# Fused multiply-adds only: free reordering would undo formulas written to avoid cancellation.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cfunc_wrapper": True}
_REORDERING: dict[str, Any] = _INTERNAL | {"fastmath": {"reassoc"}}
compiled = numba.njit(**_INTERNAL)
inlined = numba.njit(**_INTERNAL, forceinline=True)

_MANTISSA_BITS = 52
_TAN_PI_16, _TAN_PI_8, _TAN_3PI_16 = (math.tan(k * math.pi / 16) for k in (1, 2, 3))


@numba.njit(**_REORDERING, forceinline=True)
def accumulate(total: float, term: float) -> float:
    """`total + term`, as a sum that the compiler may spread over vector lanes."""
    return total + term


@inlined
def _odd_series(x: float, y: float) -> float:
    """x (1 + y/3 + y**2/5 + ...) for |x| <= 0.21: atanh x if y = x**2, atan x if y = -x**2."""
    y2 = y * y
    y4 = y2 * y2
    low = (1 / 3 + y * (1 / 5)) + y2 * (1 / 7 + y * (1 / 9))
    middle = (1 / 11 + y * (1 / 13)) + y2 * (1 / 15 + y * (1 / 17))
    return x + x * y * (low + y4 * (middle + y4 * (1 / 19 + y * (1 / 21))))


@inlined
def log_ratio(top: float, bottom: float) -> float:
    """log(top / bottom) for positive, normal numbers."""
    top_bits = np.float64(top).view(np.int64)
    difference = top_bits - np.float64(bottom).view(np.int64)
    octaves = (difference + (1 << (_MANTISSA_BITS - 1))) >> _MANTISSA_BITS
    scaled = np.int64(top_bits - (octaves << _MANTISSA_BITS)).view(np.float64)
    x = (scaled - bottom) / (scaled + bottom)
    return float(np.int32(octaves) * math.log(2) + 2 * _odd_series(x, x * x))


@inlined
def arctan2(y: float, x: float) -> float:
    """The angle of (x, y), which must not be the origin."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    past_first, past_second = small > _TAN_PI_16 * large, small > _TAN_3PI_16 * large
    tangent = 1.0 if past_second else _TAN_PI_8 if past_first else 0.0
    angle = math.pi / 4 if past_second else math.pi / 8 if past_first else 0.0
    rest = (small - tangent * large) / (large + tangent * small)
    angle += _odd_series(rest, -rest * rest)
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)


@inlined
def plus_distance(x: float, rest_squared: float, distance: float) -> tuple[float, float]:
    """x + distance as a fraction free of cancellation, where distance**2 = x**2 + rest_squared."""
    total = abs(x) + distance
    return (total if x >= 0 else rest_squared), (1.0 if x >= 0 else total)
