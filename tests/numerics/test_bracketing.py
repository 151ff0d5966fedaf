"""Bracketing methods against closed forms."""

import numpy as np
import pytest

from hopfline.numerics.bracketing import bisect_predicate, find_minimum, find_root


@pytest.mark.parametrize("values", [(-2.0, 6.0), (-np.inf, 6.0), (-2.0, np.inf), (-np.inf, np.inf)])
def test_find_root_uses_the_given_values_at_the_ends(values):
    def evaluate(x):
        assert 0 < x < 2
        return x**3 - 2

    assert find_root(evaluate, (0.0, 2.0), values, 1e-12) == pytest.approx(np.cbrt(2), abs=2e-12)


@pytest.mark.parametrize("seed", range(3))
def test_batches_of_cube_roots_are_found_to_rounding(seed):
    cubes = np.random.default_rng(seed).uniform(-8, 8, 50)
    low, high = np.full(50, -2.0), np.full(50, 2.0)
    last_inside = bisect_predicate(lambda x: x**3 > cubes, high, low, 54)
    assert last_inside == pytest.approx(np.cbrt(cubes), abs=1e-14)
    assert (last_inside**3 > cubes).all()


@pytest.mark.parametrize("seed", range(20))
def test_find_root_meets_its_tolerance_on_steep_and_flat_functions(seed):
    random = np.random.default_rng(seed)
    root, rate, tolerance = random.uniform(0, 1), 10 ** random.uniform(-1, 2), 10 ** random.uniform(-10, -3)
    for shape in (np.expm1, np.tanh, np.cbrt, np.sign, lambda x: x + 10 * x**3):
        values = shape(-rate * root), shape(rate * (1 - root))
        result = find_root(lambda x, shape=shape: shape(rate * (x - root)), (0.0, 1.0), values, tolerance)
        assert result == pytest.approx(root, abs=tolerance)


def test_find_root_needs_few_evaluations_of_a_smooth_function():
    arguments = []
    root = find_root(lambda x: arguments.append(x) or np.exp(x) - 2, (0.0, 1.0), (-1.0, np.e - 2), 1e-6)
    assert root == pytest.approx(np.log(2), abs=1e-6) and len(arguments) <= 4


def test_find_root_returns_nan_without_a_sign_change_or_a_value():
    assert np.isnan(find_root(np.exp, (0.0, 1.0), (1.0, np.e), 1e-6))
    assert np.isnan(find_root(lambda x: np.nan, (0.0, 1.0), (-1.0, 1.0), 1e-6))


@pytest.mark.parametrize("position", [-1.0, -0.3, 0.2, 1.9])
def test_find_minimum_locates_a_corner(position):
    result = find_minimum(lambda x: 1 + abs(x - position), (-1.0, 2.0), 1e-8)
    assert result == pytest.approx((position, 1), abs=3e-8)
