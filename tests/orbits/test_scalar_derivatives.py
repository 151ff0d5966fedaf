"""The exact derivatives of the collocation equations by the period and the parameters, against central differences."""

import numpy as np
import pytest

from hopfline.continuation.axis import read_axis
from hopfline.continuation.window import LineWindow, Window
from hopfline.model.parsing.reader import load_model
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.collocation import OrbitLayout
from hopfline.orbits.orbit_problem import OrbitProblem, ScaleReference
from hopfline.orbits.scalar_derivatives import compute_parameter_rates, differentiate_by_scalars
from hopfline.space.discretization.grid import Discretization
from tests.support.orbit_models import write_model

PARAMETERS = {"a": 1.5, "b": 0.7}
CASES = {
    "ordinary": ({"u": "a*v - u^b", "v": "exp(-b*u) - v/a"}, None),
    "delays": ({"u": "a*v(t - b) - u*u(t - a*b)", "v": "u(t - 0.1*b)^a - v"}, None),
    "flux": ({"u": "dx(a*v(t - b)*dx(u)) + u*(1 - b*v)", "v": "b*lap(v) + u - v"}, 3),
    "integrand": ({"u": "lap(u) + u*(1 - mean(u^a*v(t - b)))", "v": "lap(v) + mean(exp(b*u))^2 - v"}, 3),
}


def build_random_problem(equations, length, is_line=False, is_mirrored=False):
    model = load_model(write_model(equations, PARAMETERS, {"u": 1, "v": 1}, length))
    window = Window(model, [read_axis(model, "a=1:2", "x"), read_axis(model, "b=0.1:3:log", "y")])
    window = LineWindow(window, np.array([0.2, 0.3]), np.array([0.8, 0.6])) if is_line else window
    random, grid = np.random.default_rng(0), Discretization(window.equations, 5, 1 if length else 0)
    mesh = Mesh(np.array([0, 0.2, 0.55, 1]), 6)
    layout = OrbitLayout(grid, mesh, is_mirrored, np.array([2.0, 0.5]), () if length else (0,))
    coefficients = 0.05 * random.uniform(-1, 1, layout.shape) + (np.arange(grid.size) == 0)
    profile = layout.to_profile(coefficients)
    problem = OrbitProblem(window, layout, profile, ScaleReference(np.ones(2), np.zeros(2)), 1e-4)
    return problem, problem.pack_vector(profile, 0.3, np.array([0.4, 0.6])[: problem.axes])


def compute_central_differences(problem, vector):
    steps = 1e-7 * np.eye(len(vector))[-1 - problem.axes :]
    return np.array([problem.compute_residual(vector + s) - problem.compute_residual(vector - s) for s in steps]) / 2e-7


@pytest.mark.parametrize("is_line", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_exact_derivatives_match_central_differences(name, is_line):
    problem, vector = build_random_problem(*CASES[name], is_line, is_mirrored=name == "flux")
    rates = compute_parameter_rates(problem.window, vector[-problem.axes :])
    derivatives = differentiate_by_scalars(problem.get_collocation(vector), *rates)
    assert derivatives == pytest.approx(compute_central_differences(problem, vector)[:, :-1], rel=1e-6, abs=1e-7)


def test_a_parameter_of_the_grid_falls_back_to_finite_differences():
    problem, vector = build_random_problem(CASES["flux"][0], "2*a")
    expected = compute_central_differences(problem, vector)
    assert problem.compute_scalar_derivatives(vector, 3) == pytest.approx(expected, rel=1e-3, abs=1e-5)
