"""Radau's method with the banded Jacobian and the compiled FFT."""

import numpy as np
import pytest
from memory_orbits import MEMORY_PERIODS, simulate_memory
from model_texts import format_equations
from scipy.linalg import expm

from hopfline.model.parsing.reader import load_model
from hopfline.simulation.driver import simulate
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.integrator.integrator import JacobianKind
from hopfline.simulation.simulation import Simulation


def start_with_jacobian(text, initial, kind, **options):
    """Return a simulation that keeps the Jacobian `kind`."""
    model = load_model(text)
    simulation = Simulation(model, build_initial_condition(model, initial), **options)
    integrator = simulation.integrator
    integrator.jacobian_kind, integrator._next_trial = kind, np.inf
    integrator.resize(integrator.basis.size)
    assert integrator.jacobian_kind == kind
    return simulation


def format_domain(shape):
    return f'[domain]\nshape = "{shape}"\nlength = "2*pi"\n'


@pytest.mark.parametrize(("d21", "tau", "period"), MEMORY_PERIODS)
def test_the_periods_of_memory(d21, tau, period):
    run = simulate_memory(d21, tau, samples=1)
    assert run.period == pytest.approx(period, rel=1e-4)
    assert run.steps < 3500


@pytest.mark.parametrize("shape", ["interval", "ring"])
@pytest.mark.parametrize("size", [23, 24, 31, 36, 53, 64, 90])
def test_the_fft_of_any_length_gives_the_exact_solution_of_a_linear_system(shape, size):
    # `one` stays 1, but sends the terms that it multiplies through the grid.
    equations = {"u": "0.02*dx(one*dx(v)) + 0.03*one*lap(u) - v", "v": "0.01*lap(v) + u", "one": "lap(one)"}
    initial = ["u = cos(x) + cos(4*x)", "v = 0", "one = 1"]
    text = format_equations(**equations) + format_domain(shape)
    simulation = start_with_jacobian(text, initial, JacobianKind.BANDED, resolution=size, tolerance=1e-8)
    simulation.advance(1)
    run = simulation.build_run()
    rates = {k: np.array([[0, -1], [1, 0]]) - k**2 * np.array([[0.03, 0.02], [0, 0.01]]) for k in (1, 4)}
    assert run["u"][-1] == pytest.approx(sum(expm(rates[k])[0, 0] * np.cos(k * run.x) for k in rates), abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tolerance", [5e-4, 1e-8])
def test_the_banded_jacobian_changes_neither_the_solution_nor_the_total(seed, tolerance):
    taxis, exchange, advection = np.random.default_rng(seed).uniform([0.5, 0.5, 0], [1.5, 2, 1])
    shape, drift = ("ring", f" - {advection}*dx(v)") if seed % 2 else ("interval", "")
    equations = {
        "u": f"0.5*lap(u) - {taxis}*div(u*grad(v)) + {exchange}*(v - u*v)",
        "v": f"div((0.2 + v)*grad(v)) - {exchange}*(v - u*v){drift}",
    }
    text, initial = format_equations(**equations) + format_domain(shape), ["u = 1", "v = 1 + 0.8*cos(x)"]
    states = []
    for kind in (JacobianKind.MODAL, JacobianKind.BANDED):
        simulation = start_with_jacobian(text, initial, kind, resolution=89, tolerance=tolerance)
        simulation.advance(2)
        states.append(simulation.history.final_state)
        assert states[-1][:, 0].sum() == pytest.approx(2, abs=1e-12 if kind == JacobianKind.BANDED else tolerance / 100)
    assert states[1] == pytest.approx(states[0], abs=tolerance)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-10])
def test_a_total_is_conserved_to_rounding_without_space(tolerance):
    text = format_equations(s="0.1*r - 3*s*i", i="3*s*i - i", r="i - 0.1*r")
    run = simulate(text, 200, initial={"s": 0.99, "i": 0.01, "r": 0}, tolerance=tolerance)
    assert np.abs(run.coefficients.sum(axis=1) - 1).max() < 1e-12


def test_the_error_falls_in_proportion_to_the_tolerance():
    errors = []
    for tolerance in (1e-3, 1e-4, 1e-6, 1e-8):
        run = simulate(format_equations(u="u*(1 - u)"), 20, initial="u = 1e-3", tolerance=tolerance)
        errors.append(np.abs(run["u"][:, 0] - 1 / (1 + 999 * np.exp(-run.times))).max() / tolerance)
    assert max(errors) < 1
    assert max(errors) < 30 * min(errors)


@pytest.mark.parametrize("until", [1500, 5000])
def test_a_spike_on_a_ring_is_a_pattern_although_the_grid_moves_it(until):
    text = format_equations(u="0.02*lap(u) + 0.1 - u + u^2/v", v="(lap(v) + u^2 - v)/0.3")
    text += '[domain]\nshape = "ring"\nlength = 4\n[equilibrium]\nu = 1\nv = 1\n'
    assert simulate(text, until, samples=1).regime == "pattern"


def test_a_nonlocal_pattern_converges_with_long_steps():
    text = format_equations(u="0.004*lap(u) + u*(1 - convolve(1/2, u, radius=1))")
    run = simulate(text + '[domain]\nshape = "ring"\nlength = 12\n', 800, samples=1)
    assert run.regime == "pattern"
    assert run.steps < 120
