"""Curves of bifurcations of patterns and orbits in two parameters, against closed forms and reference values."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from orbit_models import MACKEY_GLASS, write_model, write_radial_model
from scipy.integrate import solve_ivp

import hopfline
from hopfline.bifurcation_curves.curve_seeds import build_codim2_seeds, build_seed_at_point
from hopfline.bifurcation_curves.curve_tracing import is_seed_on_curve, trace_curve
from hopfline.continuation.axis import read_axis
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model

CHORD_TOLERANCE = 5e-4


@functools.cache
def build_point_seeds(model, kind, x=None, y=None, **params):
    """Return the window, its first point of `kind` on the stability boundary, and the seeds there."""
    diagram = hopfline.trace(model, x, y, params=params)
    point = next(point for point in diagram.points if point.kind == kind and point.form.unstable == 0)
    equilibrium = np.array(list(point.equilibrium.values()))
    return diagram.window, point, build_codim2_seeds(diagram.window, point.id, point.at, equilibrium, point.form)


@functools.cache
def build_section_seeds(model, x, y, section, budget=None, **fixed):
    """Return the window, and the seeds at the points of the first branches along `section`."""
    loaded = load_model(model, fixed)
    exploration = hopfline.branches(model, section, params=fixed, depth=1, budget=budget).exploration
    window = Window(loaded, [read_axis(loaded, x, "x"), read_axis(loaded, y, "y")])
    return window, [build_seed_at_point(point, fixed) for point in exploration.points]


def trace_complete_curve(window, seed, **options):
    curve = trace_curve(window, seed, **options)
    assert not curve.warnings
    return curve


def get_positions(window, curve):
    return window.to_positions(np.column_stack([curve.x, curve.y]))


def measure_distance(window, curve, x, y):
    """Return the distance from the chords, as a fraction of the window."""
    vertices, position = get_positions(window, curve), window.to_positions(np.array([x, y]))
    chords = np.diff(vertices, axis=0)
    fractions = (((position - vertices[:-1]) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300)).clip(0, 1)
    return np.linalg.norm(vertices[:-1] + fractions[:, None] * chords - position, axis=1).min()


def is_tangent_to(window, curve, ray):
    first = np.diff(get_positions(window, curve)[:2], axis=0)[0]
    expected = np.array([ray.direction[name] for name in window.names]) / (window.high - window.low)
    return first @ expected / np.linalg.norm(first) / np.linalg.norm(expected) > np.cos(0.02)


def write_driven_model(equations, **parameters):
    """Write a model with further species, driven by the stable circle u^2 + v^2 = S = m, of period 2 pi."""
    circle = {"u": "(m - S)*u - v", "v": "(m - S)*v + u"} | equations
    formulas = {name: formula.replace("S", "(u^2 + v^2)") for name, formula in circle.items()}
    return write_model(formulas, {"m": -0.5} | parameters, dict.fromkeys(circle, 0))


@pytest.mark.parametrize("seed", range(3))
def test_the_fold_curve_of_the_generalized_hopf_normal_form_is_exact(seed):
    quintic, shear = np.random.default_rng(seed).uniform(0.5, 2, 2).round(3)
    model = write_radial_model(f"m + b*S - {quintic}*S^2", f"1 + {shear}*S", b=0)
    window, _, (seed,) = build_point_seeds(model, "generalized-hopf", "b=-1:1", "m=-1:1")
    curve = trace_complete_curve(window, pickle.loads(pickle.dumps(seed)))
    assert (curve.kind, curve.state, curve.ends) == ("fold", "orbit", ("equilibrium-point", "window-edge"))
    assert np.abs(curve.y + curve.x**2 / (4 * quintic)).max() < 1e-7
    assert curve.period == pytest.approx(2 * np.pi / (1 + shear * curve.x / (2 * quintic)), rel=1e-6)
    assert (
        max(measure_distance(window, curve, b, -(b**2) / (4 * quintic)) for b in np.linspace(0, 1, 200))
        < CHORD_TOLERANCE
    )
    assert all(curve.on_boundary)
    assert is_seed_on_curve(window, pickle.loads(pickle.dumps(curve)), seed)


def test_a_fold_curve_passes_a_cusp_and_ends_where_its_amplitude_vanishes():
    window, seeds = build_section_seeds(
        write_radial_model("m + b*S + S^2 - S^3", b=0), "m=-0.5:0.5", "b=-1:0.5", "m=-0.5:0.5", b=-0.2
    )
    curve = trace_complete_curve(window, seeds[0])
    squares = curve.ranges[:, 0, 1] ** 2
    assert curve.y == pytest.approx(3 * squares**2 - 2 * squares, abs=2e-3)
    assert sorted(curve.ends) == ["equilibrium-point", "window-edge"]
    assert max(measure_distance(window, curve, 1 / 27, -1 / 3), measure_distance(window, curve, 0, 0)) < CHORD_TOLERANCE
    assert is_seed_on_curve(window, curve, seeds[1])
    elsewhere = replace(seeds[1], state=replace(seeds[1].state, ranges=2 * seeds[1].state.ranges))
    assert not is_seed_on_curve(window, curve, elsewhere)


def test_a_budget_that_runs_out_is_reported_and_the_unstable_cost_limit_is_not():
    window, _, (seed,) = build_point_seeds(
        write_radial_model("m + b*S + S^2", b=0), "generalized-hopf", "b=-1:1", "m=-1:1"
    )
    short = trace_curve(window, seed, budget=20)
    assert short.ends[1] == "budget" and "its budget ran out" in short.warnings[0]
    window, _, seeds = build_point_seeds("distributed-memory", "turing-hopf", "tau=12:22", "sigma=0:4", d21=-0.55)
    assert trace_complete_curve(window, seeds[1], unstable_cost_limit=10).ends[1] == "budget"


def test_a_seed_that_is_no_bifurcation_gives_an_empty_curve_with_a_warning():
    window, seeds = build_section_seeds(
        write_radial_model("m + b*S + S^2 - S^3", b=0), "m=-0.5:0.5", "b=-1:0.5", "m=-0.5:0.5", b=-0.2
    )
    curve = trace_curve(window, replace(seeds[0], kind="period-doubling", critical=-1 + 0j))
    assert not len(curve.x) and "could not be started" in curve.warnings[0]


@pytest.mark.parametrize("power", [2, 3])
def test_a_curve_of_transcritical_or_pitchfork_points_of_orbits_closes(power):
    model = write_driven_model({"w": f"(0.09 - (S - 0.5)^2 - b^2)*w - w^{power}"}, b=0)
    window, seeds = build_section_seeds(model, "m=-0.5:1", "b=-1:1", "m=-0.5:1", b=0.1)
    curve = trace_complete_curve(window, seeds[0])
    assert (curve.kind, curve.ends) == ("branch-point", ("closed", "closed"))
    assert np.hypot(curve.x - 0.5, curve.y) == pytest.approx(0.3, abs=1e-6)
    assert abs(np.unwrap(np.arctan2(curve.y, curve.x - 0.5))[[0, -1]] @ [1, -1]) == pytest.approx(2 * np.pi)
    assert not curve.ranges[:, 2].any() and is_seed_on_curve(window, curve, seeds[1])


def test_a_torus_curve_ends_at_the_resonances_of_mathieus_equation():
    model = write_driven_model({"w": "z", "z": "-b*w + (S - 0.3)*z + 0.2*u*w - z^3"}, b=0.1)
    window, seeds = build_section_seeds(model, "m=-0.5:1", "b=-0.1:0.4", "m=-0.1:0.31", b=0.1)
    curve = trace_complete_curve(window, next(seed for seed in seeds if seed.kind == "torus"))

    def compute_half_trace(b):
        def compute_rates(t, y):
            return np.r_[y[2:], (0.2 * np.sqrt(0.3) * np.cos(t) - b) * y[:2]]

        return solve_ivp(compute_rates, (0, 2 * np.pi), [1, 0, 0, 1], rtol=1e-10, atol=1e-12).y[[0, 3], -1].mean()

    assert curve.x == pytest.approx(0.3, abs=1e-5)
    assert curve.critical.real == pytest.approx([compute_half_trace(b) for b in curve.y], abs=2e-3)
    ends = dict(zip(curve.ends, curve.y[[0, -1]], strict=True))
    assert [compute_half_trace(ends[f"resonance-1:{n}"]) for n in (1, 2)] == pytest.approx([1, -1], abs=2e-3)


def test_a_change_of_the_other_unstable_count_is_bracketed():
    model = write_model(
        {"u": "(m + b*(u^2 + v^2) - (u^2 + v^2)^2)*u - v", "v": "(m + b*(u^2 + v^2) - (u^2 + v^2)^2)*v + u",
         "w": "(u^2 + v^2 - 0.3)*w - w^3"},
        {"m": -0.5, "b": 0}, {"u": 0, "v": 0, "w": 0},
    )  # fmt: skip
    window, _, (seed,) = build_point_seeds(model, "generalized-hopf", "b=-1:1", "m=-1:1")
    curve = trace_complete_curve(window, seed)
    change = curve.unstable_counts.index(None)
    assert set(curve.unstable_counts[:change]) == {0} and set(curve.unstable_counts[change + 1 :]) == {1}
    assert 0.6 - 0.006 < curve.x[change] <= 0.6 <= curve.x[change + 1] < 0.6 + 0.006


def test_a_fold_is_followed_into_a_canard_explosion():
    model = write_model(
        {"u": "(u - u^3/3 - v + I)/e", "v": "u + 0.7 - 0.8*v"}, {"I": 0, "e": 0.3}, {"u": -1.2, "v": -0.6}
    )
    window, seeds = build_section_seeds(model, "I=0:2", "e=0.07:0.35", "I=0.3:0.6", e=0.3)
    curve = trace_complete_curve(window, seeds[0])
    assert curve.ends == ("window-edge", "window-edge")

    def simulate_amplitude(current):
        def compute_rates(t, y):
            return [(y[0] - y[0] ** 3 / 3 - y[1] + current) / 0.08, y[0] + 0.7 - 0.8 * y[1]]

        return np.ptp(
            solve_ivp(compute_rates, (0, 30), [2, 0], "LSODA", np.linspace(24, 30, 99), rtol=1e-9, atol=1e-9).y[0]
        )

    order = np.argsort(curve.y)
    current = np.interp(0.08, curve.y[order], curve.x[order])
    assert (
        simulate_amplitude(current - 2 * CHORD_TOLERANCE) < 1 and simulate_amplitude(current + 2 * CHORD_TOLERANCE) > 3
    )


def test_the_folds_of_fitzhugh_nagumo_run_from_their_points_into_the_canards():
    equations = {"u": "u - u^3/3 - v + I", "v": "e*(u + 0.7 - 0.8*v)"}
    diagram = hopfline.trace(write_model(equations, {"I": 0, "e": 0.08}, {"u": -1.2, "v": -0.6}), "I=0:2", "e=0.05:1")
    seeds = [build_codim2_seeds(diagram.window, p.id, p.at, p.state.state_vector, p.form)[0] for p in diagram.points]
    left, right = (trace_complete_curve(diagram.window, seed) for seed in seeds)
    assert left.ends == right.ends == ("equilibrium-point", "window-edge")
    # Reversing u and v about (0, 7/8) turns I into 7/4 - I.
    heights = [0.05, 0.1, 0.3, 0.6, 0.9]
    currents = [np.interp(heights, curve.y[::-1], curve.x[::-1]) for curve in (left, right)]
    assert sum(currents) == pytest.approx(1.75, abs=4 * CHORD_TOLERANCE)


GRAY_SCOTT = {"u": "-u*v^2 + F*(1 - u)", "v": "u*v^2 - (F + k)*v"}, {"F": 0.04, "k": 0.05}, {"u": 0.3, "v": 0.3}


def _compute_return_growth(k, feed):
    """Return the growth in one revolution of Gray and Scott's oscillation, for several amplitudes."""
    v = feed * (1 + np.sqrt(1 - 4 * (feed + k) ** 2 / feed)) / (2 * (feed + k))
    u = (feed + k) / v

    def compute_rates(t, y):
        return [-y[0] * y[1] ** 2 + feed * (1 - y[0]), y[0] * y[1] ** 2 - (feed + k) * y[1]]

    def measure_section_offset(t, y):
        return y[1] - v if t > 1 else 1.0

    measure_section_offset.terminal, measure_section_offset.direction = True, 1
    initial_values = u + np.linspace(0.02, 0.3, 15)
    integrate_revolution = functools.partial(
        solve_ivp, compute_rates, (0, 900), method="DOP853", events=measure_section_offset, rtol=1e-10, atol=1e-12
    )
    return np.array([integrate_revolution([value, v]).y[0, -1] for value in initial_values]) - initial_values


@pytest.mark.parametrize("window", [("k=0.01:0.034", "F=0.001:0.1"), ("k=0.03:0.07", "F=0.005:0.3")])
def test_a_flat_fold_is_not_confused_with_the_homoclinic_orbit_near_it(window):
    diagram = hopfline.trace(write_model(*GRAY_SCOTT), *window, secondary=True, workers=1)
    (curve,) = [curve for curve in diagram.secondary_curves if curve.kind != "homoclinic"]
    assert diagram.complete and curve.kind == "fold"
    nearest = np.abs(np.array(curve.x) - 0.032).argmin()
    k, feed = curve.x[nearest], curve.y[nearest]
    # On one side every oscillation grows. On the other some shrink, between a stable and an unstable orbit.
    assert _compute_return_growth(k, feed - 2e-6).min() > 0 > _compute_return_growth(k, feed + 2e-6).min()


def test_the_fold_of_a_pattern_leaves_a_degenerate_turing_point_and_matches_that_on_a_section():
    model = write_model({"u": "lap(u) + r*u + b*u^3 - u^5 - 2*mean(u)"}, {"r": 0, "b": 0}, {"u": 0}, "pi")
    window, _, (seed,) = build_point_seeds(model, "degenerate-turing", "r=0:1.9", "b=-1:2")
    curve = trace_complete_curve(window, seed)
    near = (curve.y > 0) & (curve.y < 0.3)
    # The amplitude equation is a' = (r - 1) a + 3/4 b a^3 - 5/8 a^5.
    assert near.sum() > 2 and 1 - curve.x[near] == pytest.approx(9 / 40 * curve.y[near] ** 2, rel=0.01)
    fold = next(
        seed for seed in build_section_seeds(model, "r=0:1.9", "b=-1:2", "r=0:1.5", b=1.5)[1] if seed.kind == "fold"
    )
    assert (curve.state, curve.period) == ("pattern", None) and is_seed_on_curve(window, curve, fold)


def test_the_doubling_curve_of_mackey_glass():
    window, seeds = build_section_seeds(write_model(*MACKEY_GLASS), "beta=1.7:2.6", "tau=0.2:2", "tau=0.2:1.4", beta=2)
    curve = trace_complete_curve(window, seeds[0])
    assert curve.kind == "period-doubling" and all(curve.on_boundary) and (curve.critical == -1).all()
    assert (
        max(measure_distance(window, curve, 1.8, 1.429541201), measure_distance(window, curve, 2.5, 1.310488436)) < 1e-4
    )


@pytest.mark.parametrize(("root", "tau", "period"), [(0, 8.775358, 25.01586), (1, 8.54078, 29.6660)])
def test_the_torus_curves_of_nonlocal_cannibalism(root, tau, period):
    window, point, seeds = build_point_seeds("nonlocal-cannibalism", "double-hopf")
    curve = trace_complete_curve(window, seeds[root])
    ray = next(ray for ray in point.unfolding.rays if (ray.kind, ray.root) == ("secondary", root))
    assert (curve.kind, curve.mode) == ("torus", root) and is_tangent_to(window, curve, ray) and all(curve.on_boundary)
    assert measure_distance(window, curve, 0.39, tau) < 1e-4
    assert np.interp(0.39, curve.x, curve.period) == pytest.approx(period, rel=2e-4)
    assert [is_seed_on_curve(window, curve, seed) for seed in seeds] == [root == 0, root == 1]


def test_the_curves_from_the_turing_hopf_point_of_distributed_memory():
    window, point, seeds = build_point_seeds("distributed-memory", "turing-hopf", "tau=12:22", "sigma=0:4", d21=-0.55)
    rays = {ray.root: ray for ray in point.unfolding.rays if ray.kind != "primary"}
    curves = [trace_complete_curve(window, seed) for seed in seeds]
    assert [(curve.kind, curve.state, curve.mode) for curve in curves] == [
        ("branch-point", "orbit", 0), ("hopf", "pattern", 3), ("torus", "orbit", 3),
    ]  # fmt: skip
    assert all(is_tangent_to(window, curve, rays[root]) for curve, root in zip(curves, (0, 1, None), strict=True))
    # A branch along a section locates the same point from its multipliers, without the curve's equations.
    section = build_section_seeds(
        "distributed-memory", "tau=12:22", "sigma=0:4", "sigma=1.9:2.1", budget=100, tau=14.05, d21=-0.55
    )[1]
    expected = next(seed for seed in section if (seed.kind, seed.block, seed.state.cell) == ("branch-point", 3, 0))
    assert measure_distance(window, curves[0], 14.05, expected.at["sigma"]) < 1e-4


def test_the_fold_and_hopf_curves_of_the_mode_three_pattern_of_prey_taxis():
    axes = "chi=0.7:0.9", "tau1=0:1"
    window, seeds = build_section_seeds("prey-taxis", *axes, "chi=0.72:0.9", tau1=0)
    fold = trace_complete_curve(window, next(seed for seed in seeds if (seed.kind, seed.state.mode) == ("fold", 3)))
    assert fold.x == pytest.approx(0.861837, rel=1e-5) and sorted(fold.y[[0, -1]]) == pytest.approx([0, 1], abs=1e-4)
    # Where the pattern gains its stability, its state is a guess at that of the reference.
    stable = next(seed for seed in seeds if seed.on_boundary and seed.state.mode == 3)
    guess = replace(stable.state, at={"chi": stable.at["chi"], "tau1": 0.86})
    hopf = trace_complete_curve(window, replace(stable, kind="hopf", state=guess, critical=1.45j))
    assert measure_distance(window, hopf, 0.8, 0.859903) < 1e-4
    nearest = np.hypot(hopf.x - 0.8, hopf.y - 0.859903).argmin()
    assert hopf.critical[nearest].imag == pytest.approx(1.453637, rel=0.02) and hopf.unstable_counts[nearest] == 0


@pytest.mark.parametrize(
    ("mode", "x", "section", "d21", "tau", "period"),
    [(2, "d21=20:23", "tau=1:2.6", 21, 1.006177, 4.65764), (3, "d21=48:55", "tau=0.285:0.646", 50, 0.290125, 1.73840)],
)
def test_the_fold_curves_of_memory(mode, x, section, d21, tau, period):
    window, seeds = build_section_seeds("memory", x, "tau=0:3", section, d21=d21)
    curve = trace_complete_curve(window, next(seed for seed in seeds if seed.kind == "fold"))
    assert (curve.mode, curve.ends) == (mode, ("window-edge", "window-edge")) and all(curve.on_boundary)
    assert measure_distance(window, curve, d21, tau) < 1e-5
    assert curve.period[np.abs(curve.x - d21).argmin()] == pytest.approx(period, rel=1e-4)
