"""The kernels for orbits of ordinary equations, against closed forms, dense linear algebra and shooting."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from hopfline.continuation.axis import read_axis
from hopfline.continuation.problem import build_unit_row
from hopfline.continuation.window import LineWindow, Window
from hopfline.model.parsing.reader import load_model
from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.orbits.collocation import OrbitLayout
from hopfline.orbits.moving_mesh import MovingMeshProblem
from hopfline.orbits.orbit_problem import OrbitProblem, ScaleReference
from hopfline.orbits.ordinary.condensation import solve_bordered
from hopfline.orbits.ordinary.corrector import correct_orbit
from hopfline.orbits.ordinary.precompilation import precompile_kernels
from hopfline.orbits.ordinary.problem import OrdinaryOrbitProblem, convert_problem, select_orbit_solver
from hopfline.orbits.state_problem import differentiate_transfer
from hopfline.space.discretization.grid import Discretization
from tests.support.orbit_models import write_model

# At m = 1 the unit circle is an orbit of period 2 pi, with the multiplier exp(-4 pi).
CIRCLE = {"u": "u*(m - u^2 - v^2) - v", "v": "v*(m - u^2 - v^2) + u"}
POSITIVE = {"u": "u*(m - v) + sqrt(k)*w", "v": "v*(u^k - 1)", "w": "exp(-m*u) - w*v/k"}


def build_problem(equations, edges, axes=("m=0:2",), length=None, logarithmic=(), tolerance=1e-7):
    """Return a problem and a vector in the middle of its window, where u and v lie on the unit circle."""
    parameters = {axis[0]: 1 for axis in axes}
    model = load_model(write_model(equations, parameters, dict.fromkeys(equations, 0), length))
    window, ones = Window(model, [read_axis(model, axis, "x") for axis in axes]), np.ones(len(equations))
    layout = OrbitLayout(Discretization(window.equations, 1, 0), Mesh(edges, MESH_DEGREE), False, ones, logarithmic)
    profile, angles = np.zeros(layout.shape), 2 * np.pi * layout.mesh.phases
    profile[:, 0, 0], profile[:, 1, 0] = np.cos(angles), np.sin(angles)
    problem = select_orbit_solver(OrbitProblem(window, layout, profile, ScaleReference(ones, 0 * ones), tolerance))
    assert isinstance(problem, OrdinaryOrbitProblem)
    return problem, problem.pack_vector(profile, np.log(2 * np.pi), np.full(len(axes), 0.5))


def solve_at_fixed_parameter(problem, vector):
    row = build_unit_row(vector, -1)
    return problem.build_node(problem.correct_prediction(vector, row), row, block=0)


def build_rough_problem(is_moving, intervals=5, seed=0):
    """Return a problem with two logarithmic species and two axes, and a vector that is far from any solution."""
    random = np.random.default_rng(seed)
    edges = np.r_[0, np.cumsum(random.uniform(1, 3, intervals))]
    problem, vector = build_problem(POSITIVE, edges / edges[-1], ("m=0:2", "k=0.5:3:log"), logarithmic=(0, 1))
    problem = replace(problem, layout=replace(problem.layout, scales=random.uniform(0.5, 2, 3)))
    if is_moving:
        problem = convert_problem(MovingMeshProblem, problem, labels=problem.layout.mesh.edges)
        vector = np.insert(vector, -3, np.zeros(intervals - 1))
    return problem, vector + 0.01 * random.standard_normal(len(vector))


@pytest.mark.parametrize("is_line", [False, True])
def test_the_residual_equals_that_of_the_general_solver(is_line):
    problem, vector = build_rough_problem(False)
    if is_line:
        line = LineWindow(problem.window, np.array([0.1, 0.2]), np.array([0.6, 0.8]))
        problem, vector = replace(problem, window=line), vector[:-1]
    expected = convert_problem(OrbitProblem, problem).compute_residual(vector)
    assert problem.compute_residual(vector) == approx(expected, abs=1e-12)


@pytest.mark.parametrize("is_moving", [False, True])
def test_the_condensation_solves_the_jacobian_of_the_residual(is_moving):
    problem, vector = build_rough_problem(is_moving)
    random, steps = np.random.default_rng(1), 1e-6 * np.eye(len(vector))
    columns = [problem.compute_residual(vector + step) - problem.compute_residual(vector - step) for step in steps]
    jacobian, rows, rhs = problem.compute_jacobian(vector), *np.split(random.standard_normal((3, len(vector))), [2])
    jacobian = replace(jacobian, conditions=np.vstack([jacobian.conditions, rows[0]]))
    expected = np.linalg.solve(np.vstack([np.transpose(columns) / 2e-6, rows]), rhs[0])
    assert jacobian.factor_bordered(rows[1])(rhs[0]) == approx(expected, abs=1e-6 * np.abs(expected).max())


def test_the_condensation_is_stable_when_a_perturbation_grows_and_then_decays():
    """A perturbation of w grows by exp(120) in half a period, as on a canard, so only the border determines it."""
    problem, vector = build_problem(CIRCLE | {"w": "60*v*w + (m - 1)*(1 + u)"}, np.linspace(0, 1, 151))
    random, general = np.random.default_rng(2), convert_problem(OrbitProblem, problem).compute_jacobian(vector)
    row, rhs = random.standard_normal((2, len(vector)))
    solution = problem.compute_jacobian(vector).factor_bordered(row)(rhs)
    changes = general.variational.compute_residual(solution[:-2].reshape(-1, 3)).ravel()
    image = np.r_[changes + solution[-2:] @ general.columns, general.conditions @ solution, row @ solution]
    assert np.abs(solution).max() < 1e6
    assert image == approx(rhs, abs=1e-11 * np.abs(solution).max())


@pytest.mark.parametrize("is_moving", [(False, False), (False, True), (True, False), (True, True)])
def test_a_transferred_tangent_is_the_derivative_of_the_transferred_vector(is_moving):
    (source, vector), (target, _) = build_rough_problem(is_moving[0]), build_rough_problem(is_moving[1], 7, seed=1)
    source.get_profile(vector)[:, 2] += 1.0
    target = replace(target, layout=replace(target.layout, logarithmic=(1, 2)))
    tangent = np.random.default_rng(3).standard_normal(len(vector))
    expected = differentiate_transfer(target, tangent, vector, source, 1e-7)
    assert target.transfer_tangent(tangent, vector, source) == approx(expected, rel=1e-5, abs=1e-6)


def test_asymmetries_and_ranges_equal_those_of_the_general_solver():
    problem, vector = build_rough_problem(False)
    general, other = convert_problem(OrbitProblem, problem), np.random.default_rng(4).standard_normal(len(vector))
    assert problem.compute_ranges(vector, 8) == approx(general.compute_ranges(vector, 8), rel=1e-12)
    assert np.array(problem.measure_asymmetries(vector, other)) == approx(
        np.array(general.measure_asymmetries(vector, other)[:2]), rel=1e-10
    )


@pytest.mark.parametrize("length", [None, 3])
def test_the_survey_equals_that_of_the_general_solver(length):
    equations = {name: rate + f" + lap({name})" * bool(length) for name, rate in POSITIVE.items()}
    problem, vector = build_problem(equations, np.linspace(0, 1, 7) ** 2, ("m=0:2", "k=0.5:3"), length, (0, 1), 0.1)
    problem = replace(problem, window=LineWindow(problem.window, np.zeros(2), np.ones(2)))
    actual, expected = (each.survey_solution(vector[:-1]) for each in (problem, convert_problem(OrbitProblem, problem)))
    assert actual.estimate.subdivisions == approx(expected.estimate.subdivisions, rel=1e-9)
    assert np.array(actual.summary) == approx(np.array(expected.summary), abs=1e-12)
    assert actual.phase_cosine == approx(expected.phase_cosine)


def test_the_period_converges_with_order_eleven():
    """The angle obeys a' = 1 + cos(a)/2 on the circle, so the period is 2 pi / sqrt(3/4)."""
    equations = {"u": "u*(m - u^2 - v^2) - v*(1 + u/2)", "v": "v*(m - u^2 - v^2) + u*(1 + u/2)"}
    errors = []
    for intervals in (6, 12):
        problem, vector = build_problem(equations, np.linspace(0, 1, intervals + 1))
        errors.append(abs(problem.get_period(solve_at_fixed_parameter(problem, vector).vector) - 4 * np.pi / 3**0.5))
    assert np.log2(errors[0] / errors[1]) > 2 * MESH_DEGREE - 2
    assert errors[1] < 1e-9


def test_multipliers_from_1e_minus_54_to_1e81_match_the_closed_form():
    """The further species are linear, with constant rates in coordinates that are mixed with each other."""
    rates = np.diag([30, 0.01, 0.01, -1e-5, -20.0])
    rates[1, 2], rates[2, 1] = 0.3, -0.3
    mixing, names = np.random.default_rng(5).standard_normal((5, 5)), "abcdf"
    matrix = mixing @ rates @ np.linalg.inv(mixing)
    linear = [
        " + ".join(f"({entry!r})*{name}" for entry, name in zip(row, names, strict=True)) for row in matrix.tolist()
    ]
    equations = CIRCLE | {name: f"{rate} + u*v" for name, rate in zip(names, linear, strict=True)}
    spectrum = solve_at_fixed_parameter(*build_problem(equations, np.linspace(0, 1, 301))).spectrum
    expected = 2 * np.pi * np.array([30, 0.01 + 0.3j, 0.01 - 0.3j, -1e-5, -2, -20])
    assert spectrum.exponents[0] == approx(expected, abs=1e-8)
    assert spectrum.unstable_count == 3 and not spectrum.failure_reason


def test_the_tangent_of_the_circle_matches_the_closed_form():
    problem, vector = build_problem(CIRCLE, np.linspace(0, 1, 17))
    tangent = solve_at_fixed_parameter(problem, vector).tangent
    # The radius is sqrt(m), and m is twice the position.
    assert tangent / tangent[-1] == approx(np.r_[vector[:-2], 0, 1], abs=1e-8)


def test_a_parameter_with_an_infinite_derivative_reaches_the_edge():
    problem, vector = build_problem(
        {name: rate.replace("m", "1 + sqrt(m)") for name, rate in CIRCLE.items()}, np.linspace(0, 1, 17)
    )
    vector[-1] = 0.0
    assert solve_at_fixed_parameter(problem, vector).vector == approx(vector, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_random_orbits_and_their_multipliers_match_shooting(seed):
    random, size = np.random.default_rng(seed), 3 + seed
    names, forms = "uvwabc"[:size], (0.04 * random.standard_normal((size, size, size))).round(4)
    linear = np.diag([1.0, 1, *[0.0] * (size - 2)])
    linear[0, 1], linear[1, 0] = -1, 1
    linear[2:, 2:] = (0.5 * random.standard_normal((size - 2, size - 2))).round(3)

    def compute_rates(time, state):
        x, in_plane = state[:size], np.arange(size) < 2
        radius = x[:2] @ x[:2]
        jacobian = linear + (forms + forms.swapaxes(1, 2)) @ x - radius * np.diag(in_plane)
        jacobian -= 2 * np.outer(x * in_plane, x * in_plane)
        rates = linear @ x + forms @ x @ x - radius * x * in_plane
        return np.append(rates, jacobian @ state[size:].reshape(size, size))

    equations = {}
    for i, name in enumerate(names):
        terms = [f"({linear[i, j]})*{other}" for j, other in enumerate(names)]
        terms += [f"({forms[i, j, k]})*{names[j]}*{names[k]}" for j, k in np.ndindex(size, size)]
        equations[name] = " + ".join(terms) + f" + (m - 1 - u^2 - v^2)*{name}" * (i < 2)
    problem, vector = build_problem(equations, np.linspace(0, 1, 5))
    node = problem.attempt_step(vector, build_unit_row(vector, -1), -1).node
    state = node.problem.build_state(node)
    start = state.coefficients[-1, :, 0]
    end = solve_ivp(compute_rates, (0, state.period), np.append(start, np.eye(size)), "DOP853", rtol=1e-12, atol=1e-13)
    expected = np.linalg.eigvals(end.y[size:, -1].reshape(size, size))
    assert end.y[:size, -1] == approx(start, abs=1e-8)
    assert np.sort_complex(np.append(state.spectrum, 1)) == approx(np.sort_complex(expected), rel=1e-6, abs=1e-9)


def test_precompilation_loads_the_corrector_and_the_solver_with_their_only_signatures():
    problem, vector = build_problem(CIRCLE, np.linspace(0, 1, 5))
    problem.compute_jacobian(solve_at_fixed_parameter(problem, vector).vector).factor_bordered(vector)(vector)
    precompile_kernels()
    assert len(correct_orbit.signatures) == len(solve_bordered.signatures) == 1
