"""Runs that end at a stop condition."""

import math

import numpy as np
import pytest
from model_texts import format_equations

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.results.state import State
from hopfline.simulation.attractors import generate_test_times, simulate_to_attractor
from hopfline.simulation.capture import Capture
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.status import RunStatus
from hopfline.simulation.stop_conditions import Convergence, Predicate, WorkLimit
from hopfline.space.bases.basis import CONSTANT_BASIS

# The origin and the circle of radius 2 are stable, and the circle of radius 1 separates their basins.
BISTABLE_RATE = "-0.1*(a^2 + b^2 - 1)*(a^2 + b^2 - 4)"
BISTABLE = format_equations(a=f"a*({BISTABLE_RATE}) - b", b=f"b*({BISTABLE_RATE}) + a")


def start_simulation(text, initial, tolerance=1e-5, params=None):
    model = load_model(text, params)
    return Simulation(model, build_initial_condition(model, initial), tolerance=tolerance, samples=16)


def build_circle(radius):
    """Return the orbit of BISTABLE with this `radius`, or the origin if that is 0."""
    mesh = Mesh(np.linspace(0, 1, 11), MESH_DEGREE) if radius else None
    angles = math.tau * mesh.phases if radius else np.zeros(1)
    return State(
        kind="orbit" if radius else "equilibrium",
        at={},
        coefficients=radius * np.column_stack([np.cos(angles), np.sin(angles)])[..., None],
        basis=CONSTANT_BASIS,
        ranges=radius * np.array([[-1.0, 1.0], [-1.0, 1.0]]),
        unstable=0,
        period=math.tau if radius else None,
        mesh=mesh,
    )


def test_the_first_condition_that_is_met_sets_the_status():
    simulation = start_simulation(BISTABLE, {"a": 3, "b": 0})
    conditions = Predicate(lambda: False), WorkLimit(0), Predicate(lambda: True)
    assert simulation.advance(1e4, *conditions) == RunStatus.OVER_BUDGET
    assert (simulation.stop_condition, "budget" in simulation.message) == (conditions[1], True)
    assert simulation.advance(1e4, conditions[2]) == RunStatus.FINISHED
    assert simulation.time < 1e4
    assert (simulation.advance(1e4), simulation.stop_condition, simulation.time) == (RunStatus.FINISHED, None, 1e4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_a_run_ends_soon_after_it_has_converged(tolerance):
    simulation = start_simulation(BISTABLE, {"a": 3, "b": 0}, tolerance)
    run = simulate_to_attractor(simulation, budget=1)
    assert isinstance(simulation.stop_condition, Convergence)
    assert (run.regime, run.complete) == ("periodic", True)
    assert run.period == pytest.approx(math.tau, rel=tolerance / 5)
    assert run.time < 20 * run.period
    assert [item.code for item in run.diagnostics] == ["sign-change"]


@pytest.mark.parametrize("seed", range(6))
def test_a_run_is_captured_by_the_state_in_whose_basin_it_starts(seed):
    generator, states = np.random.default_rng(seed), [build_circle(0), build_circle(2)]
    radius, angle = 1 + (-1) ** seed * 10 ** generator.uniform(-3, -0.1), generator.uniform(0, math.tau)
    simulation = start_simulation(BISTABLE, {"a": radius * math.cos(angle), "b": radius * math.sin(angle)})
    capture = Capture(generate_test_times(simulation), states)
    simulation.advance(200, capture)
    assert capture.state is states[radius > 1]
    assert simulation.time < 50


def test_a_run_that_slowly_leaves_a_state_is_not_captured():
    text = format_equations(a="1e-3*a - b", b="1e-3*b + a")
    simulation = start_simulation(text, {"a": 2.02, "b": 0})
    simulation.advance(100, Capture([7, 14, 21, 28], [build_circle(2)]))
    assert (simulation.stop_condition, simulation.time) == (None, 100)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pattern_captures_its_mirror_image(sign):
    text = format_equations("pi", u="lap(u) + r*(u - mean(u)) - mean(u) - u^3")
    text += "[parameters]\nr = 2\n[equilibrium]\nu = 0\n"
    pattern = hopfline.branches(text, x="r=0.5:2.5").state("B1", r=2)
    simulation = start_simulation(text, f"u = {sign}*0.01*cos(x)", tolerance=1e-2)
    capture = Capture(generate_test_times(simulation), [pattern])
    simulation.advance(100, capture)
    assert capture.state is pattern
