"""Steady states that vary in space, against reference values, closed forms, SciPy and the solver for modes."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from profile_models import BRATU, DIRICHLET, HABITAT, STREAM, model
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.spectra.conservation_laws import find_generic_laws

CLOSE = {"rel": 1e-7}


@pytest.mark.parametrize(
    ("text", "position", "value", "tau", "omega"),
    [
        (DIRICHLET, np.pi / 2, 0.5812691192, 1.5824060545, 0.9956315439),
        (HABITAT, 0.0, 1.2864861214, 1.4595705273, 1.0932059961),
    ],
    ids=["dirichlet", "habitat"],
)
def test_the_reference_states_and_their_hopf_points(text, position, value, tau, omega):
    assert hopfline.roots(text).profile(position)["u"] == pytest.approx(value, **CLOSE)
    actual = hopfline.scan(text, "tau=0:3")
    (point,) = actual.points
    assert actual.complete and point.modes == [0]
    assert [point.at["tau"], point.omegas[0]] == pytest.approx([tau, omega], **CLOSE)
    assert np.abs(point.form.eigenfunctions[0](np.linspace(0, np.pi, 201))["u"]).max() == pytest.approx(1, abs=1e-9)


def test_bratus_fold():
    (point,) = hopfline.scan(BRATU, "s=1:4").points
    assert (point.form.case, point.at["s"]) == ("fold", pytest.approx(3.513830719, **CLOSE))


def test_the_threshold_of_persistence_is_a_curve():
    diagram = hopfline.trace(DIRICHLET, "r=0.5:3", "tau=0:2")
    (steady,) = (curve for curve in diagram.curves if curve.kind == "steady")
    assert diagram.complete and steady.x == pytest.approx(1, **CLOSE) and np.ptp(steady.y) == pytest.approx(2)
    (zero,) = diagram.states_at(r=0.7, tau=1)
    assert zero.stable and zero.range["u"] == (0, 0)
    assert [state.stable for state in diagram.states_at(r=2, tau=1)] == [True, False]


def test_a_stream_washes_a_species_out_where_the_closed_form_says():
    def condition(q, d=0.1, length=2):
        drift, wavenumber = q / (2 * d), np.sqrt(4 * d - q**2) / (2 * d)
        return wavenumber * length - 2 * np.arctan(drift / wavenumber)

    washout = next(point for point in hopfline.scan(STREAM, "q=0.1:0.7").points if point.on_boundary)
    assert washout.at["q"] == pytest.approx(brentq(condition, 0.1, 0.63), **CLOSE)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.floats(0.05, 4), st.floats(0.05, 4))
def test_the_leading_root_between_robin_ends(left, right):
    ends = f'u = {{ left = "dx(u) = {left!r}*u", right = "dx(u) = -{right!r}*u" }}'
    wavenumber = brentq(lambda k: k * np.pi - np.arctan(left / k) - np.arctan(right / k), 1e-6, 1, xtol=1e-14)
    spectrum = hopfline.roots(model('u = "lap(u) - u - u^3"', boundary=ends))
    assert spectrum.modes[0].roots[0] == pytest.approx(-1 - wavenumber**2, rel=1e-9)


def test_a_boundary_layer_under_strong_flow():
    text = model('u = "d*lap(u) - dx(u) + 1"', "d = 0.01", "length = 1", 'u = "u = 0"')
    x = np.linspace(0, 1, 400)
    exact = x - (np.exp((x - 1) / 0.01) - np.exp(-100))
    assert hopfline.roots(text).profile(x)["u"] == pytest.approx(exact, abs=1e-8)


def test_a_kernel_with_a_kink_is_its_greens_function():
    """The integral of exp(-|x - y|) u(y) solves w'' = w - 2u, with w' = w on the left and w' = -w on the right."""
    spectrum = hopfline.roots(model('u = "0.5*lap(u) + u*(1 - kernel(exp(-abs(x - y)), u))"'))
    x = np.linspace(0, np.pi, 200)
    truth = solve_bvp(
        lambda x, y: np.array([y[1], -2 * y[0] * (1 - y[2]), y[3], y[2] - 2 * y[0]]),
        lambda a, b: np.array([a[1], b[1], a[3] - a[2], b[3] + b[2]]),
        x, np.outer([0.7, 0, 1, 0], np.ones_like(x)), tol=1e-10, max_nodes=10**5,
    )  # fmt: skip
    assert spectrum.profile(x)["u"] == pytest.approx(truth.sol(x)[0], abs=1e-8)


def test_a_habitat_with_a_corner_converges():
    spectrum = hopfline.roots(model('u = "lap(u) + abs(x - 1) - u"', domain="length = 2"))
    x = np.linspace(0, 2, 201)
    away = np.abs(x - 1)
    exact = away + (np.cosh(1 - away) - np.cosh(away)) / np.sinh(1)
    assert spectrum.complete and spectrum.profile(x)["u"] == pytest.approx(exact, abs=1e-7)


def test_the_mean_of_an_expression():
    """With u^2 under the mean, uniform disturbances obey v' = -2 v(t - tau), and the others only diffuse."""
    point, mirrored = hopfline.scan(model('u = "lap(u) + u*(1 - mean(u(t - tau)^2))"', "tau = 1"), "tau=0:2").points
    assert (point.equilibrium["u"], mirrored.equilibrium["u"]) == pytest.approx((1, -1))
    assert (point.modes, point.at["tau"]) == ([0], pytest.approx(np.pi / 4, **CLOSE))


def build_profile_variant(name):
    text = re.sub(r'(\nu = ".*)"', r'\1 + nothing*x"', hopfline.models(name), count=1)
    return text.replace("[parameters]", "[parameters]\nnothing = 0")


def assert_same_points(plain, other, scale=1.0):
    assert other.complete and len(plain.points) == len(other.points) > 0
    for first, second in zip(plain.points, other.points, strict=True):
        assert second.profile is not None and second.at == pytest.approx(first.at, **CLOSE)
        assert second.cubic[0][0] == pytest.approx(scale * first.cubic[0][0], **CLOSE)


@pytest.mark.parametrize(
    ("name", "axis"),
    [
        ("memory", "tau=0:3"), ("memory-gestation", None), ("nonlocal-cannibalism", "tau=0:20"),
        ("cross-diffusion", None), ("prey-taxis", "tau1=1:2.5"), ("distributed-memory", "d21=-0.9:-0.3"),
    ],
)  # fmt: skip
def test_bundled_models_give_the_same_points_on_a_grid(name, axis):
    assert_same_points(hopfline.scan(name, axis), hopfline.scan(build_profile_variant(name), axis))


def test_a_bundled_model_gives_the_same_curves_on_a_grid():
    window = "d2=0.2:0.6", "tau=5:11"
    plain, other = (
        hopfline.trace(text, *window)
        for text in ("nonlocal-cannibalism", build_profile_variant("nonlocal-cannibalism"))
    )
    ((first,), (second,)) = ([p for p in diagram.points if p.kind == "double-hopf"] for diagram in (plain, other))
    assert other.complete and len(other.curves) == len(plain.curves) and second.at == pytest.approx(first.at, **CLOSE)
    order = np.argsort(first.omegas)[np.argsort(np.argsort(second.omegas))]
    assert np.array(second.cubic) == pytest.approx(np.array(first.cubic)[np.ix_(order, order)], **CLOSE)


def build_memory_model(u, v, definitions):
    rest = hopfline.models("memory").partition("[parameters]")[2].partition("[equilibrium]")[0]
    return f"[equations]\n{u}\n{v}\n[definitions]\n{definitions}\n[parameters]{rest}"


def test_a_change_of_the_position_changes_nothing():
    text = build_memory_model(
        'u = "d11*D(D(u)) + u*(1 - u) - beta*u^2*v/(u^2 + m*v^2)"',
        'v = "D(d22*D(v) - d21*v*D(u(t - tau))) + gamma*v*(1 - v/u)"',
        '"D(e)" = "dx(e)/(1 + 0.3*cos(x/l))"',
    )
    assert_same_points(hopfline.scan("memory", "tau=0:3"), hopfline.scan(text, "tau=0:3"))


def test_a_change_of_the_density_only_rescales_the_cubic():
    """With u = g w, the eigenfunction cos(x)/g peaks at 1/0.7."""
    text = build_memory_model(
        'w = "(d11*lap(u) + u*(1 - u) - beta*u^2*v/(u^2 + m*v^2))/g"',
        'v = "d22*lap(v) - d21*dx(v*dx(u(t - tau))) + gamma*v*(1 - v/u)"',
        'g = "1 + 0.3*cos(x/l)"\nu = "g*w"',
    )
    assert_same_points(hopfline.scan("memory", "tau=0:3"), hopfline.scan(text, "tau=0:3"), 0.7**2)


BRUSSELATOR = model(
    'u = "0.1*lap(u) + 2 - (b + 1)*u + u^2*v"\nv = "0.5*lap(v) + b*u - u^2*v"', "b = 3", "length = 3",
    'u = "u = 2"\nv = "v = b/2"',
)  # fmt: skip


def test_branches_switch_to_the_patterns_between_fixed_ends():
    squared = (np.arange(1, 9) * np.pi / 3) ** 2
    thresholds = np.sort((1 + 0.1 * squared) * (1 + 8 / squared))
    result = hopfline.branches(BRUSSELATOR, "b=3:3.9")
    assert min(point.at["b"] for point in result.points if point.branch == "E1") == pytest.approx(thresholds[0])
    assert any(state.stable and np.ptp(state.range["u"]) > 0.3 for state in result.states_at(b=3.8))


def test_diffusion_that_is_no_divergence_does_not_keep_the_mean():
    def laws(equation):
        return find_generic_laws(load_model(f'[equations]\nu = "{equation}"\n[domain]\nlength = 1'), [0])

    assert not laws("(1 + x)*lap(u)")
    assert laws("dx((1 + x)*dx(u))")


def test_no_flux_counts_diffusion_that_is_no_divergence():
    spectrum = hopfline.roots('[equations]\nu = "(1 + x)*lap(u) + dx(u) - u"\n[domain]\nlength = 1')
    assert any("no total flux of u (" in note and "(1 + x)" in note for note in spectrum.notes)
    # By finite elements on 400 cells, with that condition.
    assert spectrum.modes[0].roots[0] == pytest.approx(0.75136 - 1, abs=1e-5)
