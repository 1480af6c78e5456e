import numpy as np
import pytest
from scipy.stats import norm

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.ria import ria
from rbdo_mdao.reliability.first_order.sorm import SORM
from tests.support.limit_states import limit_state, parabola, quartic


@pytest.mark.parametrize(("formula", "percent"), [("hohenbichler", 3.41), ("breitung", 3.61)])
def test_table_1_of_the_drm_digest(formula, percent):
    """Hohenbichler's figure is the published one; Breitung's is from an independent code."""
    assert 100 * ria(quartic(), SORM(formula=formula)).pf == pytest.approx(percent, abs=0.01)


@pytest.mark.parametrize(
    ("formula", "factor"), [("breitung", 3), ("hohenbichler", norm.pdf(3) / norm.sf(3))]
)
def test_takes_the_principal_curvatures(formula, factor):
    g = limit_state(lambda x, y, z: 7 * (3 - x + 0.1 * (y + z) ** 2 - 0.025 * (y - z) ** 2), 3)
    expected = norm.sf(3) / np.sqrt((1 + 0.4 * factor) * (1 - 0.1 * factor))
    assert ria(g, SORM(formula=formula)).pf == pytest.approx(expected, rel=1e-4)


def test_a_failing_origin_gives_the_complement():
    safe = parabola(2, 0.4)
    failing = limit_state(lambda *u: -safe.values(np.column_stack(u)), 2)
    assert ria(failing, SORM()).pf == pytest.approx(1 - ria(safe, SORM()).pf)


def test_refuses_where_the_formula_does_not_hold():
    with pytest.raises(ReliabilityError, match=r"does not hold.*curvature 0\.3"):
        ria(parabola(3, -0.3), SORM())
