"""What reads 0/0 at a point is accurate at and beside it, in value and derivatives, however it is written."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import CASE_DIRECTORY
from scipy.integrate import solve_ivp
from scipy.special import exprel

import hopfline
from hopfline.model.derivatives import get_taylor_tape
from hopfline.model.parsing.reader import load_model
from hopfline.model.singularities import singularities
from hopfline.model.tape import evaluate_tape
from hopfline.runtime.errors import InputError

A, B = 1.7, 0.6
NAMES = {"a": A, "b": B, "pi": np.pi, "atan": np.arctan} | {
    name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}
DISTANCES = np.array([0, 1e-15, -1e-11, 1e-7, -1e-4, 1e-2, -0.1, 0.3])


def build_model(equation, more=""):
    return load_model(f'[equations]\nu = "{equation}"\n[parameters]\na = {A}\nb = {B}\n{more}')


def compute_series(model, states, order, by=None):
    inputs = np.column_stack([np.tile(model.values, (len(states), 1)), states])
    return evaluate_tape(get_taylor_tape(model, order, by).tape, inputs).sum(axis=1)


def assert_matches_cauchy(equation, point, radius, orders=6):
    """Cauchy's integral takes the formula as written on a circle that stays clear of the point."""
    model, states = build_model(equation), point + radius * DISTANCES
    circles = states[:, None] + radius * np.exp(2j * np.pi * np.arange(256) / 256)
    values = eval(equation.replace("^", "**"), NAMES | {"u": circles})
    expected = np.fft.fft(values).real / 256
    for order in range(orders):
        actual = compute_series(model, states, order) * radius**order
        assert actual == pytest.approx(expected[:, order], abs=1e-12 * np.abs(values).max()), order


@pytest.mark.parametrize(
    ("equation", "point", "radius"),
    [
        ("u/(1 - exp(-u))", 0, 3),
        ("u/(exp(u) - 1)", 0, 3),
        ("(exp(u) - 1)/u", 0, 3),
        ("u*exp(u)/(exp(u) - 1)", 0, 3),
        ("u*(1 - exp(-u))^-1", 0, 3),
        ("u^2*exp(u)/(exp(u) - 1)^2", 0, 3),
        ("u/(exp(a*u) - exp(-b*u))", 0, 1),
        ("u/(1 - 2^-u)", 0, 3),
        ("0.1*(u + 40)/(1 - exp(-(u + 40)/10))", -40, 30),
        ("(0.1*u + 4)/(1 - exp(-0.1*u - 4))", -40, 30),
        ("(0.01*u + 0.55)/(1 - exp(-0.1*(u + 55)))", -55, 30),
        ("-0.32*(u - 13.1)/(exp((13.1 - u)/4) - 1)", 13.1, 10),
        ("(u + 40)/(1 - exp(-4)*exp(-u/10))", -40, 30),
        ("u/(1 - exp(-u/10 - 4)) + 40/(1 - exp(-(u + 40)/10))", -40, 30),
        ("(a*u - a*b)/(1 - exp(b/a - u/a))", B, 3),
        ("(a*u - b)/(1 - exp(-0.154*(a*u - b)))", B / A, 10),
        ("(a*(u + 2) - b)/(1 - exp(b^2 - a*b*u - 2*a*b))", B / A - 2, 3),
        ("(u - b)/(exp(u/a) - exp(b/a))", B, 3),
        ("a^2*u/b*(3 - 5*exp(-a*u/b))/(1 - exp(-a*u/b))", 0, 1),
        ("u*(3*a/(1 - exp(-a*u)) + 5*a/(1 - exp(a*u)))", 0, 1.5),
        ("(0.1*u - 0.3)*a^2/(exp(a*(u - 3)) - 1)", 3, 1.5),
        ("1/(u/(1 - exp(-u)) + 4*exp(-u/18))", 0, 1.5),
        ("(u/(1 - exp(-u)) - 1)/u", 0, 3),
        ("exp(sin(u)/u)", 0, 1),
        ("sin(pi*u)/(pi*u)", 0, 1),
        ("sin(pi*u)/(u - 1)", 1, 1),
        ("(1 - cos(a*u))/u^2", 0, 2),
        ("(u - sin(u))/u^3", 0, 3),
        ("(exp(u) - 1 - u)/u^2", 0, 3),
        ("(cos(u) - cos(a))/(u - a) + (sin(u) - sin(a))/(u - a)", A, 1),
        ("(u - a)/(cosh(u) - cosh(a)) + (u - a)/(sinh(u) - sinh(a))", A, 1),
        ("(a^2*u^2 - b^4)/(a*u - b^2)", 0, 1),
        ("u/sinh(u) + tan(u)/u + atan(u)/u", 0, 0.6),
        ("(tanh(u) - tanh(b))/(u - b)", B, 0.8),
        ("1/tanh(u) - 1/u", 0, 1.5),
        ("1/u - 1/(exp(u) - 1)", 0, 3),
        ("log(1 + a*u)/u", 0, 0.3),
        ("(u - a)/log(u/a)", A, 1),
        ("(u - a)/(log(u) - log(a))", A, 1),
        ("(exp(-a*b) - exp(-u*b))/(u - a)", A, 3),
        ("(a^u - 1)/u", 0, 3),
        ("(1 - u^a)/(1 - u)", 1, 0.5),
        ("sin(sqrt(u))/sqrt(u)", 4, 1),
        ("(sqrt(1 + u) - 1)/u", 0, 0.5),
        ("(1 - exp(-u^2))/u^2", 0, 1),
        ("(u^3 - 8)/(u - 2)", 2, 1),
        ("1/(1 + a/u) + (b/u)/(1 + b/u)", 0, 0.3),
    ],
)
def test_value_and_derivatives_at_and_near_the_point(equation, point, radius):
    assert_matches_cauchy(equation, point, radius)


ZEROS = st.sampled_from(
    ["{}", "(exp({}) - 1)", "(1 - exp(-{}))", "sin({})", "sinh({})", "tanh({})", "log(1 + {})", "(sqrt(1 + {}) - 1)"]
)
OFFSETS = st.sampled_from(["(u - b)", "(a*u - a*b)", "((b - u)/a)", "(0.1*u - b/10)", "(u/b - 1)"])
VANISHING = st.builds(str.format, ZEROS, OFFSETS)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(VANISHING, VANISHING, st.sampled_from(["{}/{}", "(u + 2)*({}/{})^2", "1/(3 + u*({}/{})^2)"]))
def test_any_quotient_of_two_simple_zeros(above, below, form):
    assert_matches_cauchy(form.format(above, below), B, 0.15, orders=4)


def test_near_and_far_formulas_join_without_loss():
    states = np.r_[-np.geomspace(1e-12, 100, 200), np.geomspace(1e-12, 100, 200)]
    assert compute_series(build_model("u/(1 - exp(-u))"), states, 0) == pytest.approx(
        1 / exprel(-states), rel=2e-15, abs=0
    )
    states = np.linspace(-4, 4, 81)
    circles = states[:, None] + 3 * np.exp(2j * np.pi * (np.arange(128) + 0.5) / 128)
    for order in range(1, 6):
        expected = (circles / (1 - np.exp(-circles)) / (circles - states[:, None]) ** order).mean(axis=1).real
        assert compute_series(build_model("u/(1 - exp(-u))"), states, order) == pytest.approx(expected, abs=2e-14)


@pytest.mark.parametrize(
    ("equation", "a", "u", "value", "slope_by_a"),
    [
        ("(1 - exp(-a*u))/a", 0, 3, 3, -4.5),
        ("u*(1 - u^a)/a", 0, 2, -2 * np.log(2), -(np.log(2) ** 2)),
        ("(1 - u^a)/a", 2, 0, 0.5, -0.25),
        ("(exp(-a*u) - exp(-u))/(1 - a)", 2001, 1, np.exp(-1) / 2000, -np.exp(-1) / 2000**2),
        ("1/(1 + (u/b)^a)", 2, 0, 1, 0),
        ("max(u, 0)^a", 2, -1, 0, 0),
    ],
)
def test_limits_in_a_parameter(equation, a, u, value, slope_by_a):
    model = build_model(equation).with_parameters({"a": a})
    assert [*compute_series(model, [u], 0), *compute_series(model, [u], 0, "a")] == pytest.approx(
        [value, slope_by_a], rel=1e-14
    )


@pytest.mark.parametrize(
    "equation", ["1/(1 - exp(-u))", "u/(1 - cos(u))", "(exp(u) - 1.000001)/u", "(u + a - 1.7)/(exp(u) - 1)", "abs(u)/u"]
)
def test_a_true_singularity_stays(equation):
    assert not np.isfinite(compute_series(build_model(equation), [0], 0)).any()


def test_the_formula_as_written_serves_where_the_rewritten_one_overflows():
    actual = compute_series(build_model("a^(tanh(u^2)/(exp(u^2) - 1)) + u"), [26.56], 1)
    assert actual == pytest.approx([1], rel=1e-14)


def test_definitions_delays_gradients_and_guesses_keep_the_limit():
    more = '[definitions]\n"f(s)" = "s/(1 - exp(-s))"\n"g(p, q)" = "p/q"\n[domain]\nlength = 1'
    assert compute_series(build_model("f(0) + f(f(a - a) - 1)*u", more), [3], 0) == [4]
    assert compute_series(build_model("f(u(t - a) - 3)", more), [3], 2) == pytest.approx([1 / 12], rel=1e-15)
    assert compute_series(build_model("f(u - u(t - a)) + u", more), [3], 0) == [4]
    assert compute_series(build_model("lap(f(u))", more), [0], 1) == [0.5]
    guessed = load_model(f'[equations]\nu = "-u"\nv = "f(u) - v"\n{more}\n[equilibrium]\nu = 0\nv = "2*f(u)"')
    assert guessed.evaluate([guessed.guess["v"]]) == [2]
    with pytest.raises(InputError, match="divides by zero"):
        build_model("u + g(0, 0)", more)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(singularities, "_MAX_SEARCH_STEPS", 3)
    model = build_model("a*b*u/(1 - exp(-u)) + 7")
    assert "removable singularities" in model.warnings[0]
    assert compute_series(model, [1], 0) == pytest.approx([A * B / (1 - np.exp(-1)) + 7])


def test_a_hopf_point_on_the_singularity_has_its_normal_form():
    text = '[equations]\nu = "a*u - v + {}"\nv = "u"\n[parameters]\na = -0.5\n[equilibrium]\nu = 0\nv = 0'
    forms = ("u/(1 - exp(-u)) - 1 + sin(u)^2/u - u", "u/2 + u^2/12 - u^3/3")
    [actual], [expected] = (hopfline.scan(text.format(form), x="a=-1:0").points for form in forms)
    assert actual.at["a"] == pytest.approx(-0.5, abs=1e-10)
    assert np.array(actual.form.cubic) == pytest.approx(np.array(expected.form.cubic), rel=1e-9)


def test_hodgkin_huxley_runs_from_the_singular_voltage():
    def rates(v):
        opening = [1 / exprel(-(v + 40) / 10), 0.07 * np.exp(-(v + 65) / 20), 0.1 / exprel(-(v + 55) / 10)]
        closing = [4 * np.exp(-(v + 65) / 18), 1 / (1 + np.exp(-(v + 35) / 10)), 0.125 * np.exp(-(v + 65) / 80)]
        return np.array(opening), np.array(closing)

    def right_side(_, state):
        (v, m, h, n), (opening, closing) = state, rates(state[0])
        current = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
        return [-current, *(opening * (1 - state[1:]) - closing * state[1:])]

    start = {"v": -40, "m": 0.05, "h": 0.6, "n": 0.32}
    run = hopfline.simulate(CASE_DIRECTORY / "hodgkin-huxley.toml", until=5, initial=start)
    expected = solve_ivp(right_side, (0, 5), list(start.values()), "DOP853", t_eval=run.times, rtol=1e-11, atol=1e-12)
    assert expected.y[0].max() > 30
    assert np.array([run[name].ravel() for name in start]) == pytest.approx(expected.y, abs=1e-2)
