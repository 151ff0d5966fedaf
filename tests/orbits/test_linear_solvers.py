"""The solvers of the bordered collocation equations, against a dense matrix."""

import numpy as np
import pytest
from variational import assemble_dense_equations, build_random_system, build_variational

from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.orbits.condensation import factor_condensed
from hopfline.orbits.interpolation import build_interpolation, interpolate_rows
from hopfline.orbits.linear_solvers import PeriodicJacobian


def measure_residual(random, mesh, jacobians, lags, is_complex):
    """Return the relative residual of a solution with two random borders, and random signs or a multiplier."""
    width = jacobians.shape[-1]
    size, unit = mesh.size * width, np.array([1, 1j] if is_complex else [1])
    signs = random.choice([-1.0, 1.0], width) * (np.exp(0.7j) if is_complex else 1)
    columns, rows, rhs = (
        random.standard_normal((*shape, len(unit))) @ unit for shape in ((2, size), (2, size + 2), (size + 2,))
    )
    jacobian = PeriodicJacobian(None, build_variational(mesh, jacobians, lags, signs), columns, rows[:0])
    solve = jacobian.factor_with_rows(rows)
    # The second solve reuses the directions of a Krylov method.
    solution = solve(rhs[::-1]) + solve(rhs - rhs[::-1])
    matrix, history_size = assemble_dense_equations(mesh, jacobians, lags)
    indices = np.arange(-history_size, size)
    extended = solution[indices % size] * signs[indices % width] ** (indices // size)
    residual = np.append(matrix @ extended + solution[size:] @ columns, rows @ solution) - rhs
    return np.linalg.norm(residual) / np.linalg.norm(rhs)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("lags", [[], [0.03], [0.45], [0.2, 0.7], [2.3]])
@pytest.mark.parametrize(
    ("intervals", "width", "tolerance"), [(45, 1, 1e-10), (6, 3, 1e-10), (5, 10, 3e-4), (3, 33, 3e-4)]
)
def test_random_systems_are_solved(intervals, width, tolerance, lags, is_complex):
    random = np.random.default_rng([width, len(lags)])
    mesh, jacobians = build_random_system(random, intervals, width, lags)
    assert measure_residual(random, mesh, jacobians, lags, is_complex) < tolerance


@pytest.mark.parametrize(("width", "tolerance"), [(2, 1e-10), (9, 3e-4)])
def test_a_system_whose_solutions_grow_by_many_digits_is_solved(width, tolerance):
    random = np.random.default_rng(width)
    mesh, jacobians = build_random_system(random, 20, width, [0.3])
    jacobians[0, :, 0, 0] += 45
    assert measure_residual(random, mesh, jacobians, [0.3], False) < tolerance


def test_condensation_refuses_growth_that_follows_equal_decay():
    mesh = Mesh(np.linspace(0, 1, 41), MESH_DEGREE)
    variational = build_variational(mesh, np.where(mesh.phases <= 0.5, -70.0, 70.0).reshape(1, -1, 1, 1), [])
    assert factor_condensed(variational, np.zeros((1, mesh.size)), np.ones((1, mesh.size + 1))) is None


@pytest.mark.parametrize("sign", [1.0, -1.0, np.exp(0.7j)])
def test_interpolation_extends_a_function_over_several_spans(sign):
    random = np.random.default_rng(0)
    mesh, phases = build_random_system(random, 16, 1, [])[0], np.append(random.uniform(-4, 3, 50), [-1, 0, 1])
    exponent = 1j * np.angle(sign)
    function = np.exp(exponent * mesh.phases)[:, None] * np.sin(2 * np.pi * mesh.phases)[:, None]
    values = interpolate_rows(function, np.array([sign]), *build_interpolation(mesh, phases))
    assert values[:, 0] == pytest.approx(np.exp(exponent * phases) * np.sin(2 * np.pi * phases), abs=1e-6)
