"""Expected values are derivatives worked out on paper."""

import numpy as np
from numpy.testing import assert_allclose

from rbdo_magnetics.fem.jet import Jet

X, Y = 3.0, 4.0


def variables():
    both = Jet.linear(np.array([X, Y]), np.eye(2), order=2)
    return both[0], both[1]


def test_a_quotient_has_exact_first_and_second_derivatives():
    x, y = variables()
    value, gradient, hessian = ((1 - x * x) / y).terms
    assert_allclose(value, (1 - X**2) / Y)
    assert_allclose(gradient, [-2 * X / Y, (X**2 - 1) / Y**2])
    assert_allclose(hessian, [[-2 / Y, 2 * X / Y**2], [2 * X / Y**2, 2 * (1 - X**2) / Y**3]])


def test_a_norm_has_exact_derivatives_through_arrays():
    vector = Jet.stack([*variables(), 0.0])
    value, gradient, hessian = (vector * vector).sum().sqrt().terms
    direction = np.array([X, Y]) / 5
    assert_allclose(value, 5)
    assert_allclose(gradient, direction)
    assert_allclose(hessian, (np.eye(2) - np.outer(direction, direction)) / 5)


def test_a_scalar_broadcasts_against_an_array_as_long_as_its_gradient():
    x, _ = variables()
    scaled = np.array([10.0, 20.0]) * x + np.array([1.0, 2.0])
    assert_allclose(scaled.value, [31, 62])
    assert_allclose(scaled.terms[1], [[10, 20], [0, 0]])
