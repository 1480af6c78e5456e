import numpy as np
import pytest

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.ria import RIA, ria
from rbdo_mdao.reliability.first_order.sorm import SORM
from tests.support.limit_states import FunctionLimitState


def roof(u):
    """Two faces that meet on the line x = 0.5, y = 2, so the nearest failure is (0.5, 2)."""
    x, y = u.T
    return 2 - y + np.maximum(0.1 * (x - 0.5), -2 * (x - 0.5))


def test_ria_finds_a_design_point_at_a_kink_and_warns():
    found = ria(FunctionLimitState(roof, 2), RIA())
    assert found.beta == pytest.approx(np.hypot(0.5, 2), abs=1e-3)
    assert "kink" in found.warnings[0]


def test_sorm_does_not_build_on_a_kink():
    with pytest.raises(ReliabilityError, match="kink"):
        ria(FunctionLimitState(roof, 2), SORM())
