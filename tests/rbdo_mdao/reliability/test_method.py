import dataclasses

import numpy as np
import pytest

from rbdo_mdao.errors import StudyError
from rbdo_mdao.reliability.first_order.drm import DRM
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA
from rbdo_mdao.reliability.first_order.sorm import SORM
from rbdo_mdao.reliability.method import check_count
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.importance import Importance
from rbdo_mdao.reliability.sampling.line import Line
from rbdo_mdao.reliability.sampling.monte_carlo import MCS
from rbdo_mdao.reliability.sampling.subset import Subset
from rbdo_mdao.reliability.sampling.taylor import FSMCS, SSMCS


@pytest.mark.parametrize(
    ("options", "name", "value"),
    [
        *((MCS, "samples", bad) for bad in (0, 2.5, True, "9", np.nan, np.inf, 10**400)),
        *((Auto, "accuracy", bad) for bad in (0, 5, np.nan, None)),
        (FSMCS, "confidence", 95),
        (SSMCS, "hessian", "diag"),
        (SSMCS, "samples", -1),
        (RIA, "tolerance", 0),
        (PMA, "max_iterations", 0),
        (SORM, "formula", "tvedt"),
        (SORM, "tolerance", -1),
        (DRM, "points", 51),
        (Importance, "max_iterations", 0),
        (Line, "budget", 0),
        (Subset, "budget", 1e10),
    ],
)
def test_a_bad_option_is_refused_by_name(options, name, value):
    with pytest.raises(StudyError, match=f"^{name} must be"):
        options(**{name: value})


@pytest.mark.parametrize("count", [1e6, np.int64(10**6), np.float32(1e6)])
def test_a_whole_number_of_any_type_becomes_an_int(count):
    assert repr(MCS(samples=count).samples) == "1000000"


def test_a_large_count_keeps_every_digit():
    assert check_count("seed", 2**62 + 1, highest=2**63) == 2**62 + 1


def test_options_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Auto().budget = 5
