"""Floquet multipliers of linear delay systems, against Lambert's W and a dense monodromy matrix."""

import numpy as np
import pytest
from scipy.special import lambertw
from variational import assemble_dense_equations, build_random_system, build_variational

from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.orbits import floquet


def compute_multipliers(variational, is_coarse=False):
    result = floquet.compute_multipliers(variational, None, 1e-6 if is_coarse else 1e-9, is_coarse)
    assert result.has_converged
    return np.exp(result.logarithms)


def assert_same_leading(actual, expected, min_modulus, tolerance):
    """Match the multipliers above `min_modulus` one to one."""
    remaining, expected = list(actual), expected[np.abs(expected) > min_modulus]
    assert np.count_nonzero(np.abs(actual) > min_modulus) == len(expected)
    for multiplier in expected:
        nearest = remaining.pop(np.abs(np.array(remaining) - multiplier).argmin())
        assert nearest == pytest.approx(multiplier, rel=tolerance)


def build_diagonal_system(rates, gains, lag, intervals):
    """Return x' = rates x + gains x(t - lag), and its exact multipliers."""
    mesh, rates, gains = Mesh(np.linspace(0, 1, intervals + 1), MESH_DEGREE), np.array(rates), np.array(gains)
    jacobians = np.array([np.diag(rates), np.diag(gains)], float)[:, None].repeat(mesh.size, axis=1)
    roots = rates + lambertw(gains * lag * np.exp(-rates * lag), np.arange(-60, 61)[:, None]) / lag
    return build_variational(mesh, jacobians, [lag]), np.exp(roots.ravel())


@pytest.fixture
def without_subspace_iteration(monkeypatch):
    monkeypatch.delattr(floquet, "_iterate_subspace")


@pytest.mark.parametrize(("rate", "gain", "lag"), [(-1, -9, 0.63), (-3, -25, 0.9), (-0.5, -4, 3.7)])
@pytest.mark.usefixtures("without_subspace_iteration")
def test_multipliers_of_a_scalar_equation_are_lamberts(rate, gain, lag):
    variational, expected = build_diagonal_system([rate], [gain], lag, 40)
    assert_same_leading(compute_multipliers(variational), expected, 0.9, 1e-6)


@pytest.mark.parametrize("copy_count", [2, 3, 6])
@pytest.mark.parametrize("splitting", [0, 1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.usefixtures("without_subspace_iteration")
def test_every_copy_of_a_repeated_multiplier_is_found(copy_count, splitting, is_coarse):
    variational, expected = build_diagonal_system(-1 + splitting * np.arange(copy_count), [-4] * copy_count, 0.63, 14)
    assert np.count_nonzero(np.abs(expected) > 1) == 2 * copy_count
    assert_same_leading(compute_multipliers(variational, is_coarse), expected, 0.9, 1e-3 if is_coarse else 1e-5)


@pytest.mark.parametrize("rate", [12, 28])
def test_a_huge_multiplier_does_not_spoil_those_near_the_unit_circle(rate):
    variational, expected = build_diagonal_system([rate, -1], [1, -4], 0.63, 40)
    assert_same_leading(compute_multipliers(variational), expected, 0.9, 1e-5)


@pytest.mark.parametrize("seed", range(24))
def test_random_systems_have_the_multipliers_of_their_dense_monodromy_matrix(seed):
    random = np.random.default_rng(seed)
    width = [1, 2, 3, 5, 9, 33][seed % 6]
    lags = list(random.uniform(0, 2.5 if width < 4 else 0.9, random.integers(3)) * random.choice([0.1, 1, 1]))
    mesh, jacobians = build_random_system(random, 3 if width > 5 else 7, width, lags)
    matrix, size = assemble_dense_equations(mesh, jacobians, lags)
    signs = random.choice([-1.0, 1.0], width)
    solutions = np.vstack([np.eye(size), -np.linalg.solve(matrix[:, size:], matrix[:, :size])])
    expected = np.linalg.eigvals(np.resize(signs, size)[:, None] * solutions[-size:])
    actual = compute_multipliers(build_variational(mesh, jacobians, lags, signs))
    assert_same_leading(actual, expected, 0.85, 1e-5)
    assert abs(actual[0]) == pytest.approx(np.abs(expected).max(), rel=1e-4)
