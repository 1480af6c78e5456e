"""The standard normal density; SciPy's is behind the slow import of `scipy.stats`."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr


def density(beta: Any) -> Any:
    return np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)


def hazard(beta: Any) -> Any:
    """phi(beta) / Phi(-beta), without underflow in the tail."""
    return np.exp(-(beta**2) / 2 - log_ndtr(-beta)) / np.sqrt(2 * np.pi)
