"""Scans of nonuniform steady states use small grids and few solves, and still find every point."""

import numpy as np
import pytest
from profile_models import model
from scipy.special import jn_zeros

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.nonuniform.counting import count_profile_roots
from hopfline.spectra.nonuniform.linear import compute_profile_rates, compute_root_matrices
from hopfline.steady_states.nonuniform.resolution import estimate_required_size

RADIAL_BOUNDARY = 'u = { left = "dx(u) = 0", right = "u = 0" }'
BRUSSELATOR = model(
    'u = "lap(u) + a - (b + 1)*u + u^2*v"\nv = "D*lap(v) + b*u - u^2*v"',
    "a = 2\nb = 2.5\nD = 8\nL = 10",
    'length = "L"',
    'u = "u = a"\nv = "v = b/a"',
)


@pytest.mark.parametrize(
    ("transport", "boundary", "threshold"),
    [
        ("dx(u)/x", RADIAL_BOUNDARY, jn_zeros(0, 1)[0] ** 2),
        ("2*dx(u)/(x - 1)", 'u = { left = "u = 0", right = "dx(u) = 0" }', np.pi**2),
    ],
    ids=["disc", "ball"],
)
def test_a_pole_at_a_boundary_needs_no_large_grid(transport, boundary, threshold):
    text = model(f'u = "lap(u) + {transport} + r*u*(1 - u(t - 0.1))"', "r = 11", "length = 1", boundary)
    scan = hopfline.scan(text, "r=3:12")
    assert scan.complete
    assert [point.at["r"] for point in scan.points] == pytest.approx([threshold], rel=1e-8)
    assert scan.equilibrium.shape[1] <= 24


def test_a_pole_at_a_boundary_does_not_hide_a_fine_oscillation_of_its_coefficient():
    radial = load_model(model('u = "lap(u) + (1 + sin(200*x))*dx(u)/x - u"', "", "length = 1", RADIAL_BOUNDARY))
    assert estimate_required_size(Discretization(radial, 12), radial.values[None], np.zeros((1, 12)), 1e-5) > 100


def test_the_points_of_a_dirichlet_brusselator_are_those_of_its_sine_modes():
    scan = hopfline.scan(BRUSSELATOR, "b=2:6", equilibria="connected")
    squares = (np.arange(1, 20) * np.pi / 10) ** 2
    steady, hopf = (1 + squares) * (1 + 4 / (8 * squares)), 5 + 9 * squares
    expected = np.sort([*steady[steady < 6], *hopf[(hopf < steady) & (hopf < 6)]])
    assert scan.complete
    assert sorted(point.at["b"] for point in scan.points) == pytest.approx(expected, abs=1e-6)


def test_a_branch_turns_at_a_slightly_imperfect_pitchfork():
    text = model('u = "lap(u) + r*u - u^3 + 1e-6"', "r = 0.5", boundary='u = "u = 0"')
    scan = hopfline.scan(text, "r=0:2", equilibria="connected")
    assert scan.complete and not scan.points
    assert scan.stable == [pytest.approx((0, 2))]
    assert scan.equilibrium[-1, 0] > 0.5


@pytest.mark.parametrize("centre", [0.31, 0.585])
def test_a_narrow_range_of_instability_is_found(centre):
    equation = f'u = "lap(u) + (0.5 + 0.8*exp(-((p - {centre})/0.005)^2))*u - u^3"'
    text = model(equation, "p = 0", boundary='u = "u = 0"', more="[equilibrium]\nu = 0\n")
    scan, offset = hopfline.scan(text, "p=0:1", equilibria="connected"), 0.005 * np.sqrt(np.log(1.6))
    assert sorted(point.at["p"] for point in scan.points) == pytest.approx([centre - offset, centre + offset])


def test_branches_that_move_to_a_finer_grid_keep_their_points():
    """The fold is that of Bratu's problem. Its upper branch is steep, and needs more terms than the lower one."""
    text = model('u = "lap(u) + s*exp(u)"', "s = 1", "length = 1", 'u = "u = 0"')
    scan = hopfline.scan(text, "s=0.05:4")
    assert scan.complete
    assert [point.at["s"] for point in scan.points] == pytest.approx([3.513830719], abs=1e-8)
    # The solution is 2 log(cosh(c) / cosh(c (2x - 1))), where s = 8 c^2 / cosh(c)^2.
    upper = max(scan.states_at(s=8 * 3**2 / np.cosh(3) ** 2), key=lambda state: state.equilibrium["u"])
    assert upper.range["u"][1] == pytest.approx(2 * np.log(np.cosh(3)), rel=1e-4)


@pytest.mark.parametrize("varied", ["ab", "bD", "abL"])
def test_rows_with_their_own_boundary_values_equal_separate_grids(varied):
    brusselator, rng = load_model(BRUSSELATOR), np.random.default_rng(0)
    models = [brusselator.with_parameters({name: rng.uniform(1, 3) for name in varied}) for _ in range(3)]
    values, states = np.array([item.values for item in models]), rng.normal(size=(3, 16))
    expected = [
        compute_profile_rates(Discretization(item, 8), item.values[None], state[None])[0]
        for item, state in zip(models, states, strict=True)
    ]
    assert compute_profile_rates(Discretization(brusselator, 8), values, states) == pytest.approx(np.array(expected))


def test_counts_of_symmetric_and_asymmetric_states_equal_those_of_the_eigenvalues():
    brusselator, rng = load_model(BRUSSELATOR), np.random.default_rng(0)
    grid, values = Discretization(brusselator, 16), brusselator.values * rng.uniform(0.5, 2.5, (20, 4))
    coefficients = rng.normal(size=(20, 16, 2)) / (1 + np.arange(16)[:, None]) ** 2 + 2 * np.eye(16, 1)
    coefficients[::2, 1::2] = 0
    states = coefficients.reshape(20, -1)
    expected = (np.linalg.eigvals(compute_root_matrices(grid, values, states)[0]).real > 0).sum(axis=1)
    assert len(set(expected[::2])) > 2
    assert count_profile_roots(grid, values, states).counts.tolist() == expected.tolist()
