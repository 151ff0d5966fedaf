"""Conserved totals, against closed forms and against the same models with the totals eliminated by hand."""

import math

import numpy as np
import pytest
from diagrams import model_text
from paths import CASE_DIRECTORY
from scipy.optimize import brentq

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.runtime import limits
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.steady_states.totals import fix_constant_totals

SIRS = {"S": "-beta*S*I/N + xi*R", "I": "beta*S*I/N - gamma*I", "R": "gamma*I - xi*R"}
SIRS_VALUES = {"beta": 0.5, "gamma": 0.1, "xi": 0.01, "N": 1000}
SWITCH = "(v*(k + u^2/(1 + u^2)) - u)"


def load_case(name):
    return (CASE_DIRECTORY / f"{name}.toml").read_text(encoding="utf-8")


def format_quadrature(integrand, span, nodes=12):
    """Gauss's rule as ordinary delays. `integrand` has @ for the time of its terms."""
    abscissas, weights = (array.tolist() for array in np.polynomial.legendre.leggauss(nodes))
    parts = (
        f"{weight / 2!r}*{integrand.replace('@', f'(t - {(1 + abscissa) / 2!r}*{span})')}"
        for abscissa, weight in zip(abscissas, weights, strict=True)
    )
    return f"{span}*({' + '.join(parts)})"


def assert_same_points(whole, reduced, kinds):
    """The same positions and coefficients. The two models begin with the same species, so q is scaled alike."""
    assert whole.complete and reduced.complete
    assert [point.kind for point in whole.points] == [point.kind for point in reduced.points]
    assert kinds <= {point.kind for point in whole.points}
    for first, second in zip(whole.points, reduced.points, strict=True):
        assert first.at == pytest.approx(second.at, rel=1e-7)
        assert first.form.case == second.form.case and first.form.unstable == second.form.unstable
        # The others depend on how the centre manifold is parametrised, and so on the number of species.
        for name in {"quadratic", "quintic", "a2", "b2"} & set(first.form.coefficients):
            assert first.form.coefficients[name].real == pytest.approx(second.form.coefficients[name].real, rel=1e-6)
        assert first.form.constant == pytest.approx(second.form.constant, rel=1e-6)
        np.testing.assert_allclose(first.form.cubic, second.form.cubic, rtol=1e-6, atol=1e-8, equal_nan=False)
        if not first.form.constant:
            for row, other in zip(first.form.linear, second.form.linear, strict=True):
                assert row == pytest.approx(other, rel=1e-6)


@pytest.mark.parametrize("start", [0, 3, 12])
def test_delayed_sirs_has_one_hopf_point_wherever_the_file_starts(start):
    result = hopfline.scan(load_case("delayed-sirs").replace("tau = 3", f"tau = {start}"), "tau=0:15")
    (point,) = result.points
    assert result.complete and point.form.case == "supercritical"
    assert (point.at["tau"], *point.omegas) == pytest.approx((7.8391068, 0.462026), rel=1e-6)
    assert "is held at 1." in result.notes[0]


def test_delayed_sirs_has_the_normal_form_of_its_integral_equation():
    equations = {"I": "2*S*I - I", "S": "-2*S*I + I(t - tau)", "R": "I - I(t - tau)"}
    whole = model_text(equations, {"tau": 3}, guess={"I": 0.125, "S": 0.5, "R": 0.375})
    reduced = model_text({"I": f"2*(1 - I - {format_quadrature('I@', 'tau')})*I - I"}, {"tau": 3}, guess={"I": 0.125})
    assert_same_points(hopfline.scan(whole, "tau=1:15"), hopfline.scan(reduced, "tau=1:15"), {"hopf"})


def test_a_nonlinear_integral_through_folds_and_a_double_zero():
    whole = {"u": "a + 3*u - 2*w - u^3", "w": "u^2 + b*u - u(t - 1)^2 - b*u(t - 1)"}
    reduced = {"u": whole["u"].replace("w", f"({format_quadrature('(u@^2 + b*u@)', '1')})")}
    first, second = (
        hopfline.trace(model_text(equations, {"a": 2, "b": 1}, guess={"u": 1}), "a=-1:3", "b=-1:4")
        for equations in (whole, reduced)
    )
    assert_same_points(first, second, {"bogdanov-takens"})


def test_a_running_mean_in_every_mode():
    result = hopfline.scan(load_case("running-mean"), "tau=1:8")
    (point,) = result.points
    assert result.complete and result.stable == [(1, pytest.approx(math.pi**2 / 2, rel=1e-10))]
    assert point.omegas == pytest.approx([2 / math.pi], rel=1e-10)
    assert "w is a running mean" in result.notes[0] and "every mode" in result.notes[0]


def test_a_running_mean_has_the_normal_forms_of_its_integral_in_higher_modes():
    whole = {"u": "lap(u) + r*u*(1 - w)", "w": "u^2 - u(t - 1)^2"}
    reduced = {"u": whole["u"].replace("w", format_quadrature("u@^2", "1"))}
    first, second = (
        hopfline.scan(model_text(equations, {"r": 1}, "2*pi", {"u": 1}), "r=1:8") for equations in (whole, reduced)
    )
    assert_same_points(first, second, {"hopf"})
    assert {point.modes[0] for point in first.points} >= {0, 1, 2}


def test_roots_of_a_running_mean_solve_its_equation_and_leave_out_zero():
    spectrum = hopfline.roots(load_case("running-mean"), count=4)
    assert spectrum.stable and spectrum.equilibrium == {"u": 1, "w": 1}
    for entry in spectrum.modes:
        roots = np.array(entry.roots)
        assert len(roots) == 4
        np.testing.assert_allclose(roots + entry.mode**2, np.expm1(-3 * roots) / (3 * roots), rtol=1e-10)


@pytest.mark.parametrize("taxis", ["dx(u*dx(v))", "(dx(u)*dx(v) + u*lap(v))"])
def test_the_mass_is_an_axis(taxis):
    model = load_model(load_case("chemotaxis-mass").replace("dx(u*dx(v))", taxis))
    result = hopfline.scan(model, "M=0.1:2")
    assert not model.warnings and result.complete and "mean(u) is conserved, and is held at M." in result.notes[0]
    expected = [0.1 * (1 + (mode * math.pi) ** 2) / 5 for mode in (1, 2, 3)]
    assert [point.at["M"] for point in result.points] == pytest.approx(expected, rel=1e-10)
    # Steady states are u = M exp(w) / mean(exp(w)), with w = chi v / D. Mode 1 of the equation for v gives this bend.
    square, form = math.pi**2, result.points[0].form
    bend = (1 / 8 - (1 + square) / (24 * square)) / expected[0]
    assert -form.cubic[0][0] / form.linear[0]["M"] == pytest.approx(bend, rel=1e-9)


def test_a_parameter_that_sets_no_total_is_no_axis():
    with pytest.raises(hopfline.InputError, match="No equation depends on c"):
        hopfline.scan(model_text({"u": "u*(1 - u)"}, {"c": 1}, guess={"u": "c"}), "c=1:2")


@pytest.mark.parametrize("state", [(200, "800/11", "8000/11"), (200, 72.73, 727.3), (300, 100, 600), (990, 10, 0)])
def test_numbers_fix_the_total_and_need_not_be_exact(state):
    model = load_model(model_text(SIRS, SIRS_VALUES, guess=dict(zip("SIR", state, strict=True))))
    total, spectrum = model.evaluate(list(model.guess.values())).sum(), hopfline.roots(model)
    infected = (total - 200) / 11
    assert list(spectrum.equilibrium.values()) == pytest.approx([200, infected, 10 * infected], rel=1e-12)
    force = 0.5 * infected / 1000
    assert spectrum.stable
    assert spectrum.modes[0].roots == pytest.approx([np.roots([1, force + 0.01, 0.11 * force])[0]], rel=1e-10)


def test_the_threshold_of_an_epidemic_is_not_taken_for_the_zero_root_of_the_total():
    model = model_text(SIRS, SIRS_VALUES, guess={"S": "N", "I": 0, "R": 0})
    result = hopfline.scan(model, "beta=0:1")
    assert [(point.at["beta"], point.form.case) for point in result.points] == [(pytest.approx(0.1), "transcritical")]
    assert hopfline.roots(model, params={"beta": 0.1}).modes[0].critical == 1


def test_a_total_must_be_given():
    with pytest.raises(hopfline.InputError, match=r"S \+ I \+ R is conserved.*giving I, R under \[equilibrium\]"):
        hopfline.roots(model_text(SIRS, SIRS_VALUES, guess={"S": 200}))


def test_a_slow_leak_is_no_conservation():
    equations = {"u": "k*(v - u)", "v": "k*(u - v) + s*(3 - v)"}
    model = load_model(model_text(equations, {"k": 1, "s": 1e-17}, guess={"u": 1, "v": 1}))
    assert [len(get_fixed_totals(fix_constant_totals(model.with_parameters({"s": leak})))) for leak in (1e-17, 0)] == [
        0,
        1,
    ]


def test_a_law_at_special_values_keeps_its_zero_root_in_roots():
    model = model_text({"u": "a*u - b*u(t - 1)"}, {"a": 0.5, "b": 0.5}, guess={"u": 0})
    (entry,) = hopfline.roots(model).modes
    other = brentq(lambda z: z - 0.5 + 0.5 * math.exp(-z), -3, -0.5, xtol=1e-14)
    assert entry.critical == 1 and entry.roots[:2] == pytest.approx([0, other])


def test_weights_and_totals_that_depend_on_the_axes():
    values = {"k": 0.05, "g": 1, "M": 2}
    whole = model_text({"u": SWITCH, "v": f"-g*{SWITCH}"}, values, guess={"u": 0.15, "v": "g*(M - u)"})
    reduced = model_text({"u": SWITCH.replace("v", "g*(M - u)")}, values, guess={"u": 0.15})
    first, second = (hopfline.trace(model, "M=0.2:3", "g=0.5:4") for model in (whole, reduced))
    assert_same_points(first, second, {"cusp"})


def test_a_law_that_rests_on_an_identity():
    mean = "(a - 1)*(x*y + y*z + z*x)/(x + y + z)"
    whole = {i: f"{i}*(a*{j} - {k} - {mean}) + m*({j} + {k} - 2*{i})" for i, j, k in ("xyz", "yzx", "zxy")}
    reduced = {name: whole[name].replace("z", "(1 - x - y)") for name in "xy"}
    first, second = (
        # The reduced equations also have stable equilibria with z < 0.
        hopfline.scan(model_text(equations, {"a": 0.5, "m": 0.1}, guess=guess), "m=0.001:0.2", equilibria="connected")
        for equations, guess in ((whole, {"x": 0.333, "y": 0.333, "z": 0.334}), (reduced, {"x": 0.333, "y": 0.333}))
    )
    assert_same_points(first, second, {"hopf"})


@pytest.mark.parametrize(("scarce", "fast"), [(1, 1), (1e-9, 1), (1e-9, 1e9), (1e9, 1e10), (1, 1e12)])
def test_an_oscillator_among_two_moieties_of_any_size(scarce, fast):
    exchange, supply = "f*(x*E - C)", "(A - B)"
    equations = {"x": "2*B*s - (b + 1)*x + 2*x^2*y*E/s", "y": "b*x - 2*x^2*y*E/s"}
    whole = equations | {"E": f"-{exchange}", "C": exchange, "A": f"-{supply}", "B": supply}
    reduced = equations | {"E": f"-{exchange}".replace("C", "(s - E)"), "B": supply.replace("A", "(1/s - B)")}
    values, guess = {"b": 1, "s": scarce, "f": fast}, {"x": 1, "y": 1, "E": "s/2", "B": "1/(2*s)"}
    first, second = (
        hopfline.scan(model_text(each, values, guess=known), "b=1:8")
        for each, known in ((whole, guess | {"C": "s/2", "A": "1/(2*s)"}), (reduced, guess))
    )
    assert_same_points(first, second, {"hopf"})


def build_reversible_network(seed):
    """Equations, rates, the equilibrium, and the roots there. Each complex forms from one or two earlier species."""
    random = np.random.default_rng(seed)
    simple, size = 3, 7
    state = 10 ** np.sort(random.uniform(-9, 9, size))[::-1]
    equations, rates = dict.fromkeys((f"c{i}" for i in range(size)), "0"), {}
    changes, slopes = np.zeros((2, size - simple, size))
    for row, product in enumerate(range(simple, size)):
        parts, back = random.integers(0, product, random.integers(1, 3)), 10 ** random.uniform(-2, 2)
        rates |= {f"f{row}": back * state[product] / state[parts].prod(), f"b{row}": back}
        for species, sign in [(product, 1), *((part, -1) for part in parts)]:
            equations[f"c{species}"] += (
                f" + {sign}*(f{row}*{'*'.join(f'c{part}' for part in parts)} - b{row}*c{product})"
            )
            changes[row, species] += sign
            slopes[row, species] -= sign * back * state[product] / state[species]
    return equations, rates, state, np.sort(np.linalg.eigvals(slopes @ changes.T).real)[::-1]


@pytest.mark.parametrize("seed", range(12))
def test_random_networks_across_eighteen_orders_of_magnitude(seed):
    equations, rates, state, roots = build_reversible_network(seed)
    rounded = {name: f"{value:.3e}" for name, value in zip(equations, state, strict=True)}
    spectrum = hopfline.roots(model_text(equations, rates, guess=rounded), count=7)
    assert spectrum.stable
    np.testing.assert_allclose(list(spectrum.equilibrium.values()), state, rtol=1e-2)
    exact = hopfline.roots(model_text(equations, rates, guess=dict(zip(equations, state, strict=True))), count=7)
    np.testing.assert_allclose(list(exact.equilibrium.values()), state, rtol=1e-10)
    np.testing.assert_allclose(exact.modes[0].roots, roots, rtol=1e-7)


def test_a_continuum_without_a_linear_law_is_studied_at_the_given_state():
    sir = {"S": "-beta*S*I", "I": "beta*S*I - I", "R": "I"}
    result = hopfline.scan(model_text(sir, {"beta": 0.5}, guess={"S": 0.8, "I": 0, "R": 0.2}), "beta=0:3")
    assert result.complete and result.stable == [(0, pytest.approx(1.25))] and "continuum" in result.notes[0]
    with pytest.raises(hopfline.InputError, match="Even at fixed totals the equilibria form a continuum"):
        hopfline.scan(model_text(sir, {"beta": 0.5}, guess={"S": 0.99, "I": 0.01, "R": 0}), "beta=0:3")
    logarithmic = {"u": "u*(1 - w)", "w": "w*(u - u(t - tau))/tau"}
    (point,) = hopfline.scan(model_text(logarithmic, {"tau": 1}, guess={"u": 1, "w": 1}), "tau=1:8").points
    assert point.at["tau"] == pytest.approx(math.pi**2 / 2) and point.form.case is None


def test_an_isolated_degenerate_equilibrium_keeps_its_zero_root():
    model = model_text({"A": "-2*k*A^2", "B": "k*A^2"}, {"k": 1}, guess={"A": 0, "B": 1})
    assert hopfline.roots(model).modes[0].critical == 1


@pytest.mark.parametrize(
    ("name", "x", "y"),
    [
        ("delayed-sirs", "tau=0:15", "beta=1.2:4"),
        ("running-mean", "tau=0.1:8:log", "r=0.5:8:log"),
        ("chemotaxis-mass", "M=0.1:1", "chi=1:5"),
    ],
)
def test_a_saved_diagram_reopens_and_simulations_confirm_it(name, x, y, tmp_path):
    hopfline.trace(load_case(name), x, y).save(tmp_path / "diagram.h5")
    diagram = hopfline.load(tmp_path / "diagram.h5")
    assert diagram.complete and diagram.model.text == load_case(name)
    cases = hopfline.verify(diagram, workers=1).cases
    assert {item.verdict for item in cases} == {"confirmed"}
    assert any("Re cubic" in figure for item in cases for figure in item.figures)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("delayed-sirs", [0.5, 0.125, 0.375]), ("running-mean", [1, 1]), ("chemotaxis-mass", [0.1, 0.1])],
)
def test_the_default_noise_keeps_the_totals(name, expected):
    run = hopfline.simulate(load_case(name), 200, params={"M": 0.1} if "mass" in name else None)
    assert run.outcome.regime == "equilibrium" and not run.warnings
    np.testing.assert_allclose(list(run.outcome.range.values()), np.column_stack([expected] * 2), rtol=1e-6)


def test_derivatives_past_the_limit_cost_the_normal_form_but_not_the_point(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TAPE_OPERATIONS", 100)
    flow = "tanh(a*b)/(1 + exp(a - b))"
    equations = {"u": "u*(a - u(t - tau))", "a": f"b - a + {flow} - tanh(1)/2", "b": f"a - b - {flow} + tanh(1)/2"}
    result = hopfline.scan(model_text(equations, {"tau": 1}, guess=dict.fromkeys("uab", 1)), "tau=1:2")
    assert [(point.at["tau"], point.form.case) for point in result.points] == [(pytest.approx(math.pi / 2), None)]
    assert "pass the limit on their size" in result.warnings[0]


def test_the_dominant_species_can_be_absent():
    equations = {"S": "-beta*S*I + I", "I": "beta*S*I - I"}
    model = model_text(equations, {"beta": 5, "N": 1}, guess={"S": "1/beta", "I": "N - S"})
    diagram = hopfline.trace(model, "beta=0.1:6", "N=0.5:2", equilibria="all")
    states = [(list(state.equilibrium.values()), state.unstable) for state in diagram.states_at(beta=4, N=1.5)]
    assert diagram.complete and states == [(pytest.approx([0.25, 1.25]), 0), (pytest.approx([1.5, 0]), 1)]


def test_every_species_of_a_total_can_be_absent():
    gain = "u*v*(a*v - b*u)"
    model = model_text({"u": gain, "v": f"-{gain}"}, {"a": 1, "b": 1}, guess={"u": 1, "v": 1})
    diagram = hopfline.trace(model, "a=0.5:3", "b=0.5:3", equilibria="all")
    states = sorted((*state.equilibrium.values(), state.unstable) for state in diagram.states_at(a=1, b=3))
    assert diagram.complete
    np.testing.assert_allclose(states, [[0, 2, 1], [0.5, 1.5, 0], [2, 0, 1]], atol=1e-12)


def test_a_continuum_under_a_nonlinear_integral_is_refused_by_name():
    text = '[equations]\nS = "-S*I"\nI = "past(1, S*I, 0, 1) - 2*I"\n[equilibrium]\nS = 1\nI = 0'
    with pytest.raises(hopfline.InputError, match="continuum"):
        hopfline.roots(text)
