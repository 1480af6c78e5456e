import numpy as np
import pytest

from rbdo_mdao.reliability.sobol import SobolCopies, generator


@pytest.mark.filterwarnings("error")
def test_each_copy_fills_every_stratum_over_several_draws():
    sobol = SobolCopies(3, 4, generator(0))
    points = np.concatenate([sobol.draw(count).reshape(4, count, 3) for count in (5, 11)], axis=1)
    assert (np.sort((16 * points).astype(int), axis=1) == np.arange(16)[:, None]).all()
    assert len(np.unique(points)) == points.size


def test_any_dimension_is_served():
    points = SobolCopies(300, 2, generator(0)).draw(64)
    assert points.shape == (128, 300)
    assert points.mean(axis=0) == pytest.approx(0.5, abs=0.1)


def test_purposes_get_their_own_streams():
    assert generator(0, 1).random() == generator(0, 1).random() != generator(0, 2).random()
