"""Where lines cross the limit surface, all lines in step so that the model runs in batches."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import fails
from rbdo_mdao.reliability.meter import Meter

# A root is followed this far beyond the design point, and this far behind the origin.
SPAN = 7.0
_TOLERANCE = 0.01
_MAX_STEPS = 14
_CHECK_SPREAD = 1.5


def find_roots(
    meter: Meter,
    feet: Array,
    directions: Array,
    lowest: Array,
    highest: Array,
    guesses: Array,
    slopes: Array,
) -> Array:
    """Return the t beyond which ``feet + t * directions`` fails, from `lowest` to `highest`.

    Secant steps from `guesses`, with bisection where they leave a bracket or g has no slope.
    """
    highest = np.maximum(highest, lowest)
    t = np.clip(guesses, lowest, highest)
    safe, failed = np.full(len(t), -np.inf), np.full(len(t), np.inf)
    last_t, last_value = np.full(len(t), np.nan), np.full(len(t), np.nan)
    slopes = slopes.copy()
    rows = np.flatnonzero(lowest < highest)
    for step in range(_MAX_STEPS):
        if not len(rows):
            break
        here = t[rows]
        values = meter.values(feet[rows] + here[:, None] * directions[rows])
        failing = fails(values)
        safe[rows[~failing]], failed[rows[failing]] = here[~failing], here[failing]
        low, high = safe[rows], failed[rows]
        with np.errstate(all="ignore"):
            if step:
                slopes[rows] = (last_value[rows] - values) / (here - last_t[rows])
            reach = 2.0 ** (step + 1)
            secant = here + np.clip(values / slopes[rows], -reach, reach)
            usable = (slopes[rows] > 0) & np.isfinite(values) & (secant >= low) & (secant <= high)
            blind = here + np.where(failing, -reach, reach) / 4
            bisected = np.where(np.isfinite(high - low), (low + high) / 2, blind)
        usable &= step < 5 or step % 2 == 1
        t[rows] = np.clip(np.where(usable, secant, bisected), lowest[rows], highest[rows])
        last_t[rows], last_value[rows] = here, values
        # The first step rests on another line's slope, so it must be much shorter to be trusted.
        tolerance = _TOLERANCE * (1 if step else 0.1)
        rows = rows[np.abs(t[rows] - here) * np.maximum(here, 1) > tolerance]
    return t


def check_lines(
    meter: Meter,
    feet: Array,
    directions: Array,
    entries: Array,
    roots: Array,
    guesses: Array,
    uniform: Array,
) -> tuple[Array, Array]:
    """Test one random point of each line; return its t and the correction that it calls for.

    Adding the correction to ``Phi(-root)`` leaves no bias from a second crossing or a bad root.
    """
    chance_before = np.where(roots > entries, 0.5, 0.0)
    before = uniform < chance_before
    chance = np.where(before, chance_before, 1 - chance_before)
    uniform = np.clip(np.where(before, uniform, uniform - chance_before) / chance, 1e-12, 1)

    # Both densities are tails of a normal: outwards from the root, or back from it.
    centres = np.where(before, np.minimum(roots, np.maximum(guesses, 0) + 1), 0.0)
    scales = np.where(before, -1.0, _CHECK_SPREAD)
    log_tails = log_ndtr(-(roots - centres) / scales)
    z = -ndtri_exp(np.log(uniform) + log_tails)
    t = centres + scales * z
    weights = np.exp((z**2 - t**2) / 2 + log_tails) * np.abs(scales) / chance

    rows = np.flatnonzero((t > entries) & (before | (ndtr(-roots) > 0)))
    failing = fails(meter.values(feet[rows] + t[rows, None] * directions[rows]))
    corrections = np.zeros(len(t))
    corrections[rows] = weights[rows] * (failing.astype(float) - ~before[rows])
    return t, corrections
