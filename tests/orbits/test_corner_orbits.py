"""Orbits through the corners of abs, min and max, against exact solutions on each linear piece."""

import functools

import numpy as np
import pytest
from orbit_models import find_orbits_at, list_orbit_branches, list_points, list_values, write_model
from paths import get_case_path
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import brentq, fsolve

import hopfline
from hopfline.bifurcation_curves.curve_seeds import build_seed_at_point
from hopfline.bifurcation_curves.curve_tracing import trace_curve
from hopfline.continuation.axis import Axis
from hopfline.continuation.branch_tracer import continue_branch
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model
from hopfline.orbits.orbit_seeds import build_sampled_orbit_seed
from hopfline.space.discretization.grid import Discretization


def build_chua_matrix(alpha, beta, piece):
    """Return the affine field on (u, v, w, 1), where `piece` is -1 for u < -1, 0 for abs(u) < 1, and 1 for u > 1."""
    inner, outer = -0.142857142857, 0.285714285714
    first_row = [-alpha * (outer if piece else inner), alpha, 0, -alpha * piece * (inner - outer)]
    return np.array([first_row, [1, -1, 1, 0], [0, -beta, 0, 0], [0, 0, 0, 0]])


def solve_chua_doubling(state):
    """Shoot for the doubling near the orbit `state`, with the durations of its pieces as unknowns."""
    times = np.linspace(0, state.period, 2001)[:-1] + 1e-4
    samples = state.coefficients_at(times / state.period)[..., 0].T
    pieces = np.trunc(samples[0].clip(-1, 1))
    starts, beta = np.flatnonzero(pieces != np.roll(pieces, 1)), state.at.get("beta", 14.3)

    def compute_residual(unknowns):
        alpha, initial, durations = unknowns[0], np.append(unknowns[1:4], 1), unknowns[4:]
        flow, overshoots = np.eye(4), []
        for piece, duration in zip(pieces[starts], durations, strict=True):
            flow = expm(duration * build_chua_matrix(alpha, beta, piece)) @ flow
            overshoots.append(abs(flow[0] @ initial) - 1)
        return [*(flow @ initial - initial)[:3], *overshoots, np.linalg.det(flow[:3, :3] + np.eye(3))]

    durations = np.diff(times[starts], append=times[starts[0]] + state.period)
    return fsolve(compute_residual, np.r_[state.at["alpha"], samples[:, starts[0]], durations], xtol=1e-12)[0]


@functools.cache
def compute_chua_branches(axis):
    return hopfline.branches(get_case_path("corner-orbit"), axis, depth=2)


@pytest.mark.parametrize("axis", ["alpha=6:8.45", "alpha=6.5:8.42"])
def test_doublings_of_a_piecewise_linear_circuit_are_exact_in_any_window(axis):
    result = compute_chua_branches(axis)
    points = sorted(list_points(result, "period-doubling"), key=lambda point: point.period)
    assert result.complete and all(point.confirmed for point in points)
    assert list_values(points) == approx([8.18097774] * 2 + [8.40524332] * 2, abs=2e-7)
    assert list_values(points) == approx([solve_chua_doubling(point.state) for point in points], abs=2e-7)


def test_an_orbit_grazes_a_corner_that_moves_with_the_parameter():
    """The orbit has r^2 = m (1 - m). The exponent of w is the mean of its rate, with u above c for abs(t) < angle."""
    growth = "(m*(1 - m) - u^2 - v^2)"
    equations = {"u": f"{growth}*u - v", "v": f"{growth}*v + u", "w": "w*(20*max(u - 0.2 - 0.2*m, 0) - 0.2 - w^2)"}
    result = hopfline.branches(write_model(equations, {"m": -0.5}, dict.fromkeys("uvw", 0)), "m=-0.5:1.5", depth=1)

    def compute_exponent(m):
        radius, corner = np.sqrt(m * (1 - m)), 0.2 + 0.2 * m
        angle = np.arccos(min(corner / radius, 1))
        return 40 * (radius * np.sin(angle) - corner * angle) - 0.4 * np.pi

    expected = [brentq(compute_exponent, *bracket) for bracket in ((0.01, 0.5), (0.5, 0.99))]
    assert result.complete and list_orbit_branches(result)[0].ends == ("other-branch", "other-branch")
    assert sorted(list_values(result.exploration.points)) == approx(expected, abs=1e-7)
    for m in np.random.default_rng(0).uniform(0.02, 0.98, 4):
        expected = sorted(np.exp([compute_exponent(m), -4 * np.pi * m * (1 - m)]))
        assert sorted(find_orbits_at(result, m=m)[0].spectrum.real) == approx(expected, rel=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_two_corners_exchange_their_order_along_a_branch(sign):
    """The orbit has r^2 = m. It passes u = 0.5 and v = 0.5 at the same time at m = 0.5."""
    growth, rate = "(m - u^2 - v^2)", "2*max(u - 0.5, 0) + 3*max(v - 0.5, 0) - 0.3"
    equations = {"u": f"{growth}*u - {sign}*v", "v": f"{growth}*v + {sign}*u", "w": f"w*({rate} - w^2)"}
    result = hopfline.branches(write_model(equations, {"m": -0.1}, dict.fromkeys("uvw", 0)), "m=-0.1:1", depth=1)
    expected = brentq(lambda m: 10 * (np.sqrt(m - 0.25) - 0.5 * np.arccos(0.5 / m**0.5)) - 0.6 * np.pi, 0.3, 1)
    assert result.complete and [branch.ends[1] for branch in list_orbit_branches(result)] == ["window-edge"]
    assert list_values(result.exploration.points) == approx([expected], abs=1e-7)


def test_a_corner_in_a_delayed_argument_gives_the_exact_point():
    """On the unit circle, w grows at the mean of max(u(t - tau) + u - 1, 0), a clipped wave of amplitude a."""
    growth, rate = "(1 - u^2 - v^2)", "max(u(t - tau) + u - 1, 0) - 0.1"
    model = write_model({"u": f"{growth}*u - v", "v": f"{growth}*v + u", "w": f"w*({rate})"}, {"tau": 1}, {})
    window = Window(load_model(model), (Axis("tau", 0.5, 2.5),))

    def sample(phases):
        return np.array([np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases), 0 * phases]).T[..., None]

    seed = build_sampled_orbit_seed(window, Discretization(window.equations, 1, 0), sample, 2 * np.pi, 1e-4)
    (point,) = [node for node in continue_branch(seed, 1000).nodes if node.crossing]
    amplitude = brentq(lambda a: np.sqrt(a**2 - 1) - np.arccos(1 / a) - 0.1 * np.pi, 1, 2)
    assert window.to_parameter_point(point.position)["tau"] == approx(2 * np.arccos(amplitude / 2), abs=1e-7)


def test_a_doubling_curve_through_corners_is_exact():
    point = min(list_points(compute_chua_branches("alpha=6:8.45"), "period-doubling"), key=lambda point: point.period)
    window = Window(load_model(get_case_path("corner-orbit")), (Axis("alpha", 7, 10), Axis("beta", 13.5, 15)))
    curve = trace_curve(window, build_seed_at_point(point, {"beta": 14.3}))
    assert curve.ends == ("window-edge", "window-edge") and not curve.diagnostics
    for state in (curve.states[0], curve.states[-1]):
        assert state.at["alpha"] == approx(solve_chua_doubling(state), abs=1e-6)
