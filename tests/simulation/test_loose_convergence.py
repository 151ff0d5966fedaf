"""The finite-volume method on fixed grids and steps, against exact solutions."""

import numpy as np
import pytest

from hopfline.model.parsing.reader import load_model
from hopfline.simulation.banded.cells import CellGrid
from hopfline.simulation.banded.stepper import FiniteVolumeStepper
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.integrator.species_stats import PAUSED
from hopfline.simulation.simulation import Simulation

# Each has its equation, the rest of its file, and its solution in x and t.
RING = '[domain]\nshape = "ring"\nlength = "2*pi"'
DELAYED_WAVE = (
    "lap(u) - dx(u) - u(t - pi) + (1 - u^2 - dx(u(t - pi))^2)*u",
    RING,
    "cos(x - t)",
)
# With w = 2 + exp(-t) cos(x), which obeys the heat equation, this is u = w^2.
HEAT = ("lap(u) - dx(u)^2/(2*u)", '[domain]\nlength = "pi"', "(2 + exp(-t)*cos(x))^2")
DRIFT = ("lap(u) - dx(3*u)", RING, "1.5 + exp(-t)*cos(x - 3*t)")
ROBIN = (
    "lap(u)",
    '[domain]\nlength = 1\n[boundary]\nu = { left = "u = 0", right = "dx(u) = 2*u/tan(2)" }',
    "exp(-4*t)*sin(2*x)",
)


def compute_error(case, cell_count, step, until=1.0):
    equation, sections, solution = case
    model = load_model(f'[equations]\nu = "{equation}"\n{sections}')
    integrator = Simulation(model, build_initial_condition(model, f"u = {solution}"), tolerance=1e-10).integrator
    grid = CellGrid(cell_count, integrator.basis.length, "ring" in sections)
    stats = integrator.species_stats
    stats["can_regrow"] = 0
    stepper = FiniteVolumeStepper(model, grid, integrator.history, stats, stats["is_density"] > 0)
    stepper.control["step"], stepper.control["max_step"], stepper.control["tolerance"] = 1e-3 * step, step, 1e6
    assert stepper.take_batch(until, 10_000) == PAUSED
    exact = build_initial_condition(model, f"u = {solution}").history(grid.centres, until)
    return np.abs(stepper.state - exact).max()


@pytest.mark.parametrize("case", [DELAYED_WAVE, HEAT])
def test_order_in_time_is_three(case):
    errors = [compute_error(case, 256, step) for step in (0.08, 0.04, 0.02)]
    assert -np.diff(np.log2(errors)) == pytest.approx([3, 3], abs=0.35)


@pytest.mark.parametrize(("case", "order"), [(DELAYED_WAVE, 4), (HEAT, 4), (DRIFT, 2), (ROBIN, 2)])
def test_order_in_space(case, order):
    errors = [compute_error(case, count, 5e-4) for count in (16, 32, 64)]
    assert -np.diff(np.log2(errors)) == pytest.approx([order, order], abs=0.25)


def test_resampling_preserves_the_mean_and_tiny_densities():
    coarse, fine = CellGrid(64, 1.0, False), CellGrid(96, 1.0, False)
    states = np.exp(-100 * coarse.centres) + np.array([[0.0], [-0.5]])
    resampled = coarse.resample(states, fine, np.array([True, False]))
    assert resampled.mean(axis=1) == pytest.approx(states.mean(axis=1), rel=1e-14)
    assert np.abs(np.log(resampled[0]) + 100 * fine.centres).max() < 1
