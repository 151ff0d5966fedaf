"""Curves of connecting orbits against exact solutions, asymptotics and shooting."""

import numpy as np
import pytest
from connection_models import interpolate_cubic, trace_from_points, trace_from_section, write_oscillator
from orbit_models import write_model
from scipy.optimize import brentq


def _extrapolate_to_zero(arguments, values):
    is_near = (np.abs(arguments) > 0.02) & (np.abs(arguments) < 0.15)
    return np.polynomial.Polynomial.fit(arguments[is_near], values[is_near], 3)(0)


def test_the_curve_is_tangent_to_the_hopf_curve_at_a_bogdanov_takens_point():
    (curve,) = trace_from_points(write_oscillator("a + b*u + u^2 - u*v"), "a=-0.02:0.01", "b=-0.2:0.1")
    assert curve.vertices[0] == pytest.approx([0, 0], abs=1e-10)
    # The Hopf curve is a = 0, and Melnikov's integral gives a = -6/25 b^2.
    assert _extrapolate_to_zero(curve.y[1:], curve.x[1:] / curve.y[1:] ** 2) == pytest.approx(-6 / 25, rel=1e-4)


@pytest.mark.parametrize(
    ("force", "expected"),
    [
        ("u^3 - u^2*v", [("heteroclinic", -1 / 5, 0)]),
        ("-u^3 - u^2*v", [("homoclinic", 4 / 5, 1)]),
        ("u^2 - u*v", [("homoclinic", -6 / 7, 0), ("homoclinic", -1 / 7, 0)]),
    ],
)
def test_the_slopes_at_a_double_zero_of_a_persistent_equilibrium(force, expected):
    curves = trace_from_points(write_oscillator(f"a*u + b*v + {force}"), "a=-0.16:0.16", "b=-0.5:0.5")
    for curve, (kind, slope, unstable_count) in zip(curves, expected, strict=True):
        assert curve.kind == kind and set(curve.unstable_counts) == {unstable_count}
        assert _extrapolate_to_zero(curve.x[1:], curve.y[1:] / curve.x[1:]) == pytest.approx(slope, rel=1e-3)


def test_a_cycle_of_three_saddles_has_an_exact_connection():
    # The line u + v = 1 is invariant if a = b^2. It closes a cycle with the two axes.
    equations = {"u": "u*((1 - u - v)*(1 + u) - a*v)", "v": "v*(b^2*u - (1 - u - v))"}
    model = write_model(equations, {"a": 1, "b": 0.8}, {"u": 0.4, "v": 0.3})
    (curve,) = trace_from_section(model, "a=0.5:2", "b=0.6:1.6", "b=0.6:1.1", a=1)
    assert curve.kind == "heteroclinic" and np.ptp(curve.x) == 1.5
    assert curve.y == pytest.approx(np.sqrt(curve.x), abs=3e-7)
    # The expansion rates are 1, b^2 and 1, and the contraction rates 1, 2 and a.
    assert curve.critical.real == pytest.approx(-curve.x, rel=1e-3) and curve.on_boundary.all()


@pytest.mark.parametrize("seed", range(2))
def test_an_exact_homoclinic_curve_in_random_coordinates_and_units(seed):
    """Sandstede's system has the loop v^2 = u^2 (1 - u) where the term in a and b vanishes."""
    rng = np.random.default_rng(seed)
    matrix = (np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))) * 10 ** rng.uniform(-3, 3, (2, 1))
    rate, bend = float(10 ** rng.uniform(-2, 2)), float(rng.uniform(0.02, 0.08))
    u, v = (f"({first!r}*p + {second!r}*q)" for first, second in np.linalg.inv(matrix).tolist())
    u_rate = f"({v} - 0.3*{u}*(1 - {u}))"
    v_rate = f"({u} - 0.3*{v} - 1.5*{u}^2 + 0.45*{u}*{v} + (a - {bend!r}*sin(3*b))*{u})"
    equations = {
        name: f"{rate!r}*({first!r}*{u_rate} + {second!r}*{v_rate})"
        for name, (first, second) in zip("pq", matrix.tolist(), strict=True)
    }
    model = write_model(equations, {"a": -0.1, "b": 0}, dict(zip("pq", (matrix @ [0.6, 0.07]).tolist(), strict=True)))
    (curve,) = trace_from_section(model, "a=-0.1:0.1", "b=-0.1:0.6", "a=-0.3:0.05", b=0)
    assert curve.x == pytest.approx(bend * np.sin(3 * curve.y), abs=1e-7) and curve.on_boundary.all()
    assert curve.critical.real == pytest.approx(-0.6 * rate)


def _escapes_upwards(a, b, steps_per_delay=40):
    """Integrate u' = a + b u - b u(t - 1) + u^2 along the lower unstable branch of the saddle, by Runge-Kutta steps."""
    saddle, step = np.sqrt(-a), 1 / steps_per_delay
    root = brentq(lambda z: z - b - 2 * saddle + b * np.exp(-z), 1e-9, 10)
    # Values at every half step.
    values = (saddle - 1e-6 * np.exp(root * np.linspace(-1, 0, 2 * steps_per_delay + 1))).tolist()
    has_left = False
    while True:
        u, (start, middle, end) = values[-1], values[-2 * steps_per_delay - 1 :][:3]
        slopes = [0.0]
        for fraction, delayed in (0, start), (0.5, middle), (0.5, middle), (1, end):
            stage = u + fraction * step * slopes[-1]
            slopes.append(a + b * (stage - delayed) + stage**2)
        new = u + step * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
        last_slope = a + b * (new - end) + new**2
        values += [(u + new) / 2 + step * (slopes[1] - last_slope) / 8, new]
        has_left = has_left or (new > u and new > 0)
        if new > 2 * saddle or (has_left and new < 0):
            return new > 0


def test_a_delayed_homoclinic_curve_matches_shooting():
    model = write_model({"u": "a + b*u - b*u(t - 1) + u^2"}, {"a": -0.05, "b": 0.9}, {"u": -0.2})
    (curve,) = trace_from_points(model, "a=-0.1:0.02", "b=0.8:1.3")
    assert curve.vertices[0] == pytest.approx([0, 1], abs=1e-9) and curve.x[-1] == -0.1
    for a in (-0.03, -0.1):
        b = interpolate_cubic(curve.x, curve.y, a)
        assert [_escapes_upwards(a, b + offset) for offset in (-3e-7, 3e-7)] == [False, True]
    assert curve.saddle["u"][-1] == pytest.approx(np.sqrt(0.1))


def test_a_uniform_loop_bounds_a_stable_orbit_until_its_saddle_is_unstable_in_a_mode():
    model = write_oscillator("a + b*u + u^2 - u*v", "pi", diffusivities=(0.3, 0.2))
    (curve,) = trace_from_points(model, "a=-0.1:0.05", "b=-0.5:0.1")
    (change,) = np.flatnonzero(np.diff(curve.unstable_counts)) + 1
    assert (curve.unstable_counts[0], curve.unstable_counts[-1]) == (0, 1)
    # The determinant of the saddle's Jacobian in mode 1 vanishes there.
    saddle = curve.saddle["u"][change]
    assert 0.3 * (0.2 + saddle) == pytest.approx(curve.y[change] + 2 * saddle, abs=1e-5)


def test_equal_diffusivities_do_not_destabilize_a_uniform_loop():
    # Mode k has the Floquet exponents of mode 0 less 0.05 k^2, although the saddle is unstable in several modes.
    model = write_oscillator("a + b*u + u^2 - u*v", "pi", diffusivities=(0.05, 0.05))
    (curve,) = trace_from_points(model, "a=-0.02:0.01", "b=-0.2:0.1")
    assert curve.on_boundary.all()


def test_a_standing_wave_ends_on_a_cycle_between_two_patterns():
    force = "lap(u) + 0.3*lap(v) + a*u + b*v + u^3 - u^2*v - 3*mean(u) - 2*mean(v)"
    model = write_model({"u": "v", "v": force}, {"a": 0, "b": 0}, {"u": 0, "v": 0}, "pi")
    (curve,) = trace_from_points(model, "a=0.84:1.1", "b=0.2:0.4")
    assert (curve.kind, curve.mode) == ("heteroclinic", 1) and curve.on_boundary.all()
    distances = 1 - curve.x[1:]
    assert _extrapolate_to_zero(distances, (curve.y[1:] - 0.3) / distances) == pytest.approx(1 / 5, rel=1e-3)


def test_a_neutral_saddle_changes_the_stability_of_a_shilnikov_loop():
    model = write_model({"u": "v", "v": "w", "w": "-w - b*v + a - u^2"}, {"a": 0.1, "b": 1}, {"u": 0.3, "v": 0, "w": 0})
    (curve,) = trace_from_points(model, "a=-0.5:3", "b=-0.5:2")
    (change,) = np.flatnonzero(np.diff(curve.unstable_counts)) + 1
    roots = np.sort(np.roots([1, 1, curve.y[change], -2 * np.sqrt(curve.x[change])]).real)
    assert curve.unstable_counts[0] == 0 and roots[-1] + roots[-2] == pytest.approx(0, abs=1e-5)


def test_two_symmetric_saddle_nodes_on_an_orbit_become_a_heteroclinic_cycle():
    equations = {"u": "u*(m - u^2 - v^2) - w*v + 0.8*u(t - 0.3)", "v": "v*(m - u^2 - v^2) + w*u"}
    model = write_model(equations, {"w": 1, "m": 0}, {"u": 0, "v": 0})
    snic, heteroclinic = trace_from_section(model, "w=0.3:0.6", "m=-0.5:-0.1", "w=0.3:1.2", m=-0.2)
    # In polar coordinates, the angle of an equilibrium satisfies w = 0.4 sin(2 angle).
    assert snic.kind == "snic" and snic.x == pytest.approx(0.4, abs=1e-8)
    assert heteroclinic.kind == "heteroclinic" and heteroclinic.x.max() == pytest.approx(0.4, abs=1e-8)
    assert heteroclinic.ends[0] == "saddle-node-loop" and heteroclinic.x[-1] < 0.399
