"""Scans and diagrams depend neither on the units, nor on the order of the species, nor on the size of the window."""

import functools

import numpy as np
import pytest
from unit_changes import System, draw_units, format_model

import hopfline

# Each system with its ranges of p and q. None has a guess unless a total needs one.
CASES = {
    "predator": (System({"u": "u*(1 - u/p) - u*v/(1 + u)", "v": "v*u/(1 + u) - q*v"}, 2, {}), (0.2, 6), (0.2, 0.7)),
    "bazykin": (
        System({"u": "u - u*v/(1 + p*u) - 0.01*u^2", "v": "-v + u*v/(1 + p*u) - q*v^2"}, 0.3, {}),
        (0.2, 0.9), (0.05, 0.6),
    ),
    "brusselator": (
        System({"u": "q*lap(u) + 2 - (p + 1)*u + u^2*v", "v": "4*lap(v) + p*u - u^2*v"}, 3, {}, 4), (1, 6), (0.3, 1)
    ),
    "delayed": (
        System({"u": "lap(u) + u*(1 - u(t - 2) - v)", "v": "lap(v) + v*(p*u(t - 1) - q - v)"}, 1, {}, 3),
        (0.1, 3), (0.1, 1),
    ),
    "saturated": (
        System({"u": "-u + (1 + tanh(p - 30*v))/2", "v": "-v + (1 + tanh(28*q - 30*u))/2"}, 14, {}), (0, 32), (0.3, 0.7)
    ),
    "zero-component": (
        System({"u": "p*(v + u/6 - u^3/16)", "v": "u - v + w", "w": "-28*q*v"}, 5, {}), (1, 8), (0.3, 0.7)
    ),
    "takens": (System({"u": "v", "v": "p + (q - 0.5)*u + u^2 - u*v"}, -1, {}), (-1.5, 1), (-1, 2)),
    "total": (
        System({"u": "-p*u*v + q*w", "v": "p*u*v - v", "w": "v - q*w"}, 2, {"u": 0.5, "v": 0.2, "w": 0.3}),
        (0.3, 3), (0.2, 1),
    ),
    "angle": (System({"u": "v", "v": "p - q*v - sin(u(t - 0.4))"}, 0.2, {}), (-1.5, 1.5), (0.1, 0.8)),
}  # fmt: skip


@functools.cache
def compute_result(name, axis_count, seed, margin=0.0):
    """Return the scan or the diagram, with the factor of its parameters. `margin` widens each range upwards."""
    system, *ranges = CASES[name]
    units = draw_units(system, seed)
    axes = [
        (axis, low * units.parameter, (high + margin * (high - low)) * units.parameter)
        for axis, (low, high) in zip("pq", ranges[:axis_count], strict=False)
    ]
    result = (hopfline.scan, hopfline.trace)[axis_count - 1](format_model(system, units), *axes)
    assert result.warnings == []
    return result, units.parameter


def describe_points(name, result, factor):
    """Return the kind, the verdict and the position of each point within the case's own window."""
    rows = [
        (point.kind, point.on_boundary, np.round(np.divide(list(point.at.values()), factor), 6).tolist(), point)
        for point in result.points
    ]
    highs = [high for _, high in CASES[name][1:]]
    # The case of a Bogdanov-Takens point or a fold is named by signs that change with the species that is first.
    return sorted(
        (kind, on_boundary, position, point.form.case if "hopf" in kind or kind == "turing" else bool(point.form.case))
        for kind, on_boundary, position, point in rows
        if all(np.less(position, highs[: len(position)]))
    )


def count_stable_states(name, result, factor, axis_count):
    ranges = np.array(CASES[name][1:])[:axis_count]
    samples = np.random.default_rng(0).uniform(*ranges.T, (6, axis_count)) * factor
    return [sum(state.stable for state in result.states_at(**dict(zip("pq", at, strict=False)))) for at in samples]


def assert_same_result(name, axis_count, actual):
    expected = compute_result(name, axis_count, None)
    assert describe_points(name, *actual) == describe_points(name, *expected)
    assert count_stable_states(name, *actual, axis_count) == count_stable_states(name, *expected, axis_count)


@pytest.mark.parametrize(
    ("name", "axis_count", "seed"),
    [(name, 1, seed) for name in CASES for seed in (0, 1)] + [("brusselator", 2, 3), ("saturated", 2, 3)],
)
def test_units_and_the_order_of_species_change_nothing(name, axis_count, seed):
    assert_same_result(name, axis_count, compute_result(name, axis_count, seed))


@pytest.mark.parametrize(
    ("name", "axis_count", "margin"),
    [("predator", 1, 30), ("saturated", 1, 0.7), ("takens", 1, 30), ("brusselator", 2, 0.7)],
)
def test_a_larger_window_changes_nothing_within_the_smaller(name, axis_count, margin):
    assert_same_result(name, axis_count, compute_result(name, axis_count, None, margin))
