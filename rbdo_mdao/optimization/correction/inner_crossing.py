"""Where one mode's line crosses the limit, with that mode's own slope there.

On the safe side, a mode of a smaller scale may be the lowest. So the root is extrapolated from two
failed points, and a safe point just short of it confirms it. In noise, at a jump and at the edge of
where the model is defined, the crossing is bisected.
"""

import numpy as np

from rbdo_mdao.reliability.limit_state import LimitState, value_at
from rbdo_mdao.reliability.probability import SPAN, DesignPoint

# In deviations: a root is extrapolated over this distance, and found to a hundredth of it.
_GAP = 3e-3
# Until the crossing is bracketed, strides grow by this factor. After as many they beat the slope.
_GROWTH = 3
# Enough for strides across the whole span, and then for bisections.
_MOST_STEPS = 40


def crossing_from_inside(g: LimitState, last: DesignPoint, noise: float) -> DesignPoint:
    """The plane on the line through `last.u` along its normal. `noise` is in deviations."""
    is_noisy = noise > _GAP / 10
    gap = max(_GAP, noise / 4)
    atol = max(_GAP / 100, noise / 20 if is_noisy else 0.0)
    start = last.value / last.slope
    slope = last.slope
    # Places on the line: the ends of the bracket, the plane's own point, and the extrapolated root.
    safe = -np.inf
    failed = np.inf
    anchor = 0.0
    root = at_failed = np.nan

    def plane(crossing: float) -> DesignPoint:
        u = last.u + anchor * last.direction
        return DesignPoint(u, slope * (crossing - anchor), -slope * last.direction)

    t = start + gap
    for step in range(_MOST_STEPS):
        value = value_at(g, last.u + t * last.direction)
        is_confirming = t == root - atol
        if value >= 0 and is_confirming:
            return plane(root)
        may_slope = not (is_confirming or is_noisy)
        if value >= 0:
            safe = t
            anchor = anchor if at_failed < 0 else t
        else:
            secant = (value - at_failed) / (failed - t or np.inf) if may_slope else np.nan
            root = np.nan
            if secant > 0:
                slope = secant
                root = t + value / slope
            if secant > 0 or (value < 0 and (is_noisy or not (is_confirming or at_failed < 0))):
                anchor = t
            failed = t
            at_failed = value
        if failed - safe < 2 * atol:
            return plane((safe + failed) / 2)
        if abs(t - start) > SPAN and np.isinf(failed - safe):
            # Bounded scatter may never reach the limit. The old slope says how far off that is.
            slope = last.slope
            return plane(t + np.nan_to_num(value) / slope)

        stride = gap * _GROWTH**step
        distance = np.nan_to_num(abs(value) / slope)
        if np.isinf(failed):
            t += max(distance + gap, stride)
        elif np.isfinite(root):
            t = root - atol if failed - root < 2 * gap else root + gap
        elif value < 0 and may_slope:
            t -= max(distance - gap, distance / 2, 2 * atol, stride if step > _GROWTH else 0.0)
        elif np.isinf(safe):
            t = failed - max(distance if is_noisy else 0.0, stride)
        else:
            t = safe
        if not (safe < t < failed or (t == root - atol and root > safe)):
            t = (safe + failed) / 2
            root = np.nan
        t = np.clip(t, start - SPAN - 1, start + SPAN + 1)
    return plane(t)
