"""Transients and doubled periods are not mistaken for another regime, at any tolerance or end time."""

import math

import numpy as np
import pytest
from model_texts import format_equations

from hopfline.model.parsing.reader import load_model
from hopfline.simulation.attractors import simulate_to_attractor
from hopfline.simulation.driver import simulate
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.periodicity import detect_period
from hopfline.simulation.simulation import Simulation

pytestmark = pytest.mark.parametrize("tolerance", [1e-2, 1e-5])


def detect_regimes(equations, initial, tolerance, end_times):
    model = load_model(format_equations(**equations))
    simulation, regimes = Simulation(model, build_initial_condition(model, initial), tolerance=tolerance), []
    for until in end_times:
        simulation.advance(until)
        regimes.append(simulation.detect_regime())
    return regimes


@pytest.mark.parametrize("delay", [0, 0.1])
def test_the_approach_to_a_saddle_is_no_equilibrium(tolerance, delay):
    # u + v decays, while u - v grows from 1e-13 to 1. Each species mixes the two.
    growth = f"0.5*(u(t - {delay}) - v(t - {delay}))*(1 - (u - v)^2)"
    equations = {"u": f"0.5*(2 - u - v) + 0.5*{growth}", "v": f"0.5*(2 - u - v) - 0.5*{growth}"}
    regimes = detect_regimes(equations, {"u": "2 + 1e-13", "v": 2}, tolerance, [*range(10, 70, 2), 200])
    assert [regime.name for regime in regimes] == ["unsettled"] * 30 + ["equilibrium"]


def test_a_heteroclinic_cycle_is_not_periodic(tolerance):
    # May and Leonard's competition. Each loop is 2% longer than the last.
    equations = {a: f"{a}*(1 - {a} - 0.5*{b} - 1.503*{c})" for a, b, c in ("uvw", "vwu", "wuv")}
    regimes = detect_regimes(equations, {"u": 1, "v": 1e-6, "w": 1e-6}, tolerance, np.geomspace(300, 6000, 12))
    assert {regime.name for regime in regimes} == {"unsettled"}


@pytest.mark.parametrize("factor", [1, 0.1, 0.01])
def test_a_slowly_decaying_spiral_behind_a_fast_transient_never_converges(tolerance, factor):
    # A slower decay than these is within the error of the run.
    rate = factor * min(100 * tolerance, 0.01)
    model = load_model(format_equations(a=f"-{rate}*a - b + c", b=f"-{rate}*b + a", c="-0.05*c"))
    simulation = Simulation(model, lambda x, t: [[1.0], [0.0], [1.0]], tolerance=tolerance)
    assert simulate_to_attractor(simulation, budget=0.02).regime in ("unsettled", "equilibrium")


@pytest.mark.parametrize(("a", "loop_count"), [(0.33, 1), (0.3352, 2), (0.35, 2), (0.378, 4)])
def test_roessler_periods_on_both_sides_of_the_doublings(tolerance, a, loop_count):
    # The period doubles at a = 0.33486 and 0.37476. One loop takes about 6.2.
    equations = {"u": "-v - w", "v": f"u + {a}*v", "w": "2 + w*(u - 4)"}
    regimes = detect_regimes(equations, {"u": 1, "v": 1, "w": 1}, tolerance, np.geomspace(50, 20_000, 24))
    assert {round(regime.period / 6.2) for regime in regimes if regime.period} == {loop_count}
    assert {regime.name for regime in regimes} <= {"unsettled", "periodic"}


def test_a_relaxation_oscillation_is_periodic(tolerance):
    text = format_equations(a="b", b="100*(1 - a^2)*b - a")
    run = simulate(text, 2000, initial={"a": 2, "b": 0}, tolerance=tolerance)
    assert run.period == pytest.approx(162.837, rel=max(tolerance / 3, 1e-5))


@pytest.mark.parametrize("angle", [0.7, 1.5, 2.3, math.pi])
@pytest.mark.parametrize(("growth", "has_converged"), [(-0.08, True), (0.002, False), (0.03, False)])
def test_returns_that_spiral_onto_an_orbit_or_a_torus(tolerance, angle, growth, has_converged):
    """Iterate the normal form of the torus bifurcation. At the angle pi it is that of period doubling."""
    points = [0.3 + 0j]
    for _ in range(80):
        points.append(points[-1] * np.exp(growth - abs(points[-1]) ** 2 + 1j * angle))
    returns = 0.1 * np.column_stack([np.real(points), np.imag(points)])[40:]
    assert (detect_period(returns, tolerance) == (1, True)) == has_converged
