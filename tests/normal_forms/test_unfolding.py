"""Unfoldings, flags, stored forms, text and figures."""

import json
import math

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from normalforms_support import (
    build_double_hopf_form,
    build_generalized_hopf_model,
    build_model,
    build_transformed_model,
    build_two_mode_model,
    compute_form,
    compute_reference_form,
)
from reference import REFERENCE
from scipy.integrate import solve_ivp

from hopfline.model.parsing.reader import load_model
from hopfline.normal_forms.equations import format_equations, format_latex_equations
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.text import compute_paper_scaling, describe_normal_form
from hopfline.normal_forms.unfolding import compute_unfolding, predict_states
from hopfline.plotting.unfolding import get_figure_size, plot_unfolding
from hopfline.runtime.errors import InputError
from hopfline.space.domain import get_domain

CANNIBALISM = next(point for point in REFERENCE["points"] if point["model"] == "nonlocal-cannibalism")
entries = st.floats(0.1, 3) | st.floats(-3, -0.1)
matrices = st.tuples(st.tuples(entries, entries), st.tuples(entries, entries))


def build_oscillators(omega, first="0", second="0", modes=(0, 0)):
    """Z = u + iv turns at frequency 1 in one mode, W = r + is at `omega` in another; Z = 2 z1 and W = 2 z2."""
    growth = [f"({name} + {mode**2} - 2*({self_term}) - ({other}))" for name, mode, self_term, other in (
        ("a", modes[0], "u^2 + v^2", "r^2 + s^2"), ("b", modes[1], "r^2 + s^2", "u^2 + v^2"))]  # fmt: skip
    equations = {
        "u": f"lap(u) + {growth[0]}*u - v + {first}",
        "v": f"lap(v) + {growth[0]}*v + u",
        "r": f"lap(r) + {growth[1]}*r - {omega}*s + {second}",
        "s": f"lap(s) + {growth[1]}*s + {omega}*r",
    }
    return build_model(equations, {"a": 0, "b": 0}, "pi")


def compute_coupled_form(omega, first="0", second="0", modes=(0, 0)):
    return compute_form(build_oscillators(omega, first, second, modes), "double-hopf", modes, [1, omega], "ab")


def test_both_oscillations_of_the_cannibalism_model_are_stable_where_simulation_finds_both():
    unfolding = compute_unfolding(compute_reference_form(CANNIBALISM))
    offset = {"d2": 0.39 - CANNIBALISM["at"]["d2"], "tau": 8.65 - CANNIBALISM["at"]["tau"]}
    assert unfolding.sector_at(offset).summary.startswith("homogeneous oscillation and mode-1 oscillation both stable")
    assert (unfolding.case, round(unfolding.b, 4), round(unfolding.c, 4)) == ("Ib", 1.0345, 2.2412)
    stable = [state for state in predict_states(unfolding.form, offset) if state.stable]
    orbits = [orbit for orbit in REFERENCE["orbits"] if orbit["model"] == "nonlocal-cannibalism"]
    for j, (state, orbit) in enumerate(zip(stable, orbits, strict=True)):
        assert math.tau / state.omegas[j] == pytest.approx(orbit["period"], rel=0.02)
        assert state.amplitudes[j] == pytest.approx(np.ptp(orbit["u_at_x0"]) / 2, rel=0.1)


@pytest.mark.parametrize(
    ("case", "b", "c", "d"),
    [
        ("Ia", 0.5, 0.5, 1), ("Ib", 2, 2, 1), ("II", 1, -1, 1), ("III", -1, 1, 1), ("IVa", -0.5, -0.5, 1),
        ("IVb", -2, -2, 1), ("V", 1, 1, -1), ("VIa", 2, -2, -1), ("VIb", 0.5, -0.5, -1), ("VIIa", -2, 2, -1),
        ("VIIb", -0.5, 0.5, -1), ("VIII", -1, -1, -1),
    ],
)  # fmt: skip
@pytest.mark.parametrize("time", [1, -1])
def test_the_twelve_cases(case, b, c, d, time):
    unfolding = compute_unfolding(build_double_hopf_form(time * np.array([[1, b], [c, d]]) * [3, 0.2]))
    assert (unfolding.case, unfolding.time_reversed) == (case, time < 0)
    assert (unfolding.b, unfolding.c, unfolding.d) == pytest.approx((b, c, d))
    assert len(unfolding.sectors) == (7 if case in ("VIa", "VIIa") else 6)
    # The summary is derived from signs alone, the sectors from eigenvalues.
    stable = [[state.name for state in sector.states[1:] if state.stable] for sector in unfolding.sectors]
    summary = unfolding.form.summary
    assert ("both stable" in summary) == any(len(names) == 2 for names in stable)
    assert ("no small" in summary) == (not any(stable))
    assert ("quasiperiodic" in summary) == (["quasiperiodic oscillation"] in stable)
    assert all(name in summary for names in stable for name in names) or case in ("VIa", "VIIa")


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(matrices, matrices)
@example(((-1, 1), (-1, 0.5)), ((1.5, 1), (1, 1.5)))
def test_states_change_at_every_ray_and_nowhere_else(cubic, linear):
    assume(min(abs(np.linalg.det(cubic)), abs(np.linalg.det(linear))) > 0.01)
    unfolding = compute_unfolding(build_double_hopf_form(cubic, linear))

    def get_signature(states):
        return [(state.name, sum(rate > 0 for rate in state.rates)) for state in states]

    for angle in np.arange(0.0123, math.tau, 0.2):
        offset = (math.cos(angle), math.sin(angle))
        assert get_signature(unfolding.sector_at(offset).states) == get_signature(
            predict_states(unfolding.form, offset)
        )
    for index, ray in enumerate(unfolding.rays):
        x, y = ray.direction.values()
        # Between two cases the ray of modulation coincides with another, and a sector is empty.
        if sum(other.direction == pytest.approx(ray.direction, abs=1e-8) for other in unfolding.rays) > 1:
            continue
        before, after = (unfolding.sector_at((x - turn * y, y + turn * x)) for turn in (-1e-9, 1e-9))
        assert (before, after) == (unfolding.sectors[index - 1], unfolding.sectors[index])
        assert get_signature(before.states) != get_signature(after.states)


def test_a_quasiperiodic_state_has_the_predicted_amplitudes():
    a, b = 0.1, 0.14
    (state,) = (state for state in predict_states(compute_coupled_form(1.6), (a, b)) if state.stable)

    def rates(_, y):
        first, second = y[0] ** 2 + y[1] ** 2, y[2] ** 2 + y[3] ** 2
        growth = np.repeat([a - 2 * first - second, b - 2 * second - first], 2)
        return growth * y + [-y[1], y[0], -1.6 * y[3], 1.6 * y[2]]

    end = solve_ivp(rates, (0, 200), [0.1, 0, 0.1, 0], method="DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
    assert state.regime == "quasiperiodic"
    assert state.amplitudes == pytest.approx(np.hypot(end[::2], end[1::2]), rel=1e-4)


def test_nothing_is_stable_with_other_unstable_roots():
    unfolding = compute_unfolding(build_double_hopf_form([[-1, -2], [-2, -1]], unstable=2))
    assert not any(state.stable for sector in unfolding.sectors for state in sector.states)
    assert "nothing nearby is stable" in unfolding.form.summary


@pytest.mark.parametrize(
    ("omega", "first", "second", "modes", "name", "terms"),
    [
        (2, "u*r", "3*u^2", (0, 0), "1:2 resonance", {(0, 1, 1, 0): 0.5, (2, 0, 0, 0): 1.5}),
        (2.02, "u*r", "3*u^2", (2, 4), "near 1:2 resonance", {(0, 1, 1, 0): 0.25, (2, 0, 0, 0): 0.75}),
        (3, "0", "u^3", (1, 3), "1:3 resonance", {(3, 0, 0, 0): 0.125}),
        (1.01, "u*r^2", "0", (2, 5), "near 1:1 resonance", {(0, 1, 2, 0): 0.25}),
    ],
)
def test_frequency_resonances(omega, first, second, modes, name, terms):
    form = compute_coupled_form(omega, first, second, modes)
    (flag,) = form.flags
    assert flag.name == name
    assert {term.powers: term.coefficient for term in flag.terms} == pytest.approx(terms)
    assert (form.case, compute_unfolding(form), predict_states(form, (1, 1))) == (None, None, None)


@pytest.mark.parametrize(("omega", "modes"), [(2, (2, 3)), (3, (2, 3)), (2.2, (0, 0))])
def test_no_resonance_where_modes_or_frequencies_do_not_fit(omega, modes):
    assert compute_unfolding(compute_coupled_form(omega, "u*r", "3*u^2 + u^3", modes)) is not None


@pytest.mark.parametrize(
    ("n", "nonlinearity", "name", "terms"),
    [
        (2, "u^2 - u^3", "spatial 1:2 resonance", {(1, 0, 1, 0): 1, (2, 0, 0, 0): 0.5}),
        (3, "-u^3", "spatial 1:3 resonance", {(2, 0, 1, 0): -0.75, (3, 0, 0, 0): -0.25}),
    ],
)
def test_spatial_resonances_of_patterns(n, nonlinearity, name, terms):
    form = compute_form(build_two_mode_model(1, n, nonlinearity), "turing-turing", [1, n], [0, 0], "ab")
    assert [flag.name for flag in form.flags] == [name]
    # Both are in units of the root's response to a, which is 1 but for the lag of w.
    actual = {term.powers: term.coefficient / form.linear[term.root]["a"] for term in form.resonant_terms}
    assert actual == pytest.approx(terms)
    assert compute_unfolding(form) is None


def test_a_symmetry_removes_the_quadratic_terms():
    for m, n in ((1, 2), (0, 2)):
        assert (
            compute_unfolding(
                compute_form(build_two_mode_model(m, n, "-u^3"), "turing-turing", [m, n], [0, 0], "ab")
            ).case
            == "Ib"
        )
    form = compute_form(build_two_mode_model(0, 2, "u^2 - u^3"), "turing-turing", [0, 2], [0, 0], "ab")
    assert (compute_unfolding(form), form.case) == (None, "transcritical, s = +1, theta > 0")


def test_an_oscillation_in_mode_n_resonates_with_a_pattern_in_mode_2n():
    equations = {"u": "lap(u) + (1 + a)*u - v + u*w", "v": "lap(v) + v + u", "w": "lap(w) + (4 + b)*w + 3*u^2"}
    form = compute_form(build_model(equations, {"a": 0, "b": 0}, "pi"), "turing-hopf", [1, 2], [1, 0], "ab")
    assert [flag.name for flag in form.flags] == ["spatial 1:2 resonance"]
    assert {t.powers: t.coefficient for t in form.resonant_terms} == pytest.approx(
        {(1, 0, 1, 0): 0.25, (1, 1, 0, 0): 3}
    )
    assert "3 |z1|^2" in format_equations(form)[1]


@pytest.mark.parametrize(
    "form",
    [
        build_double_hopf_form([[1j, 1], [1, 1]]),
        build_double_hopf_form([[1, 0], [1, 1]]),
        build_double_hopf_form([[1, 2], [2, 4]]),
        build_double_hopf_form([[1, 2], [2, 1]], linear=[[1, 2], [2, 4]]),
        compute_form(build_generalized_hopf_model(1), "hopf", [0], [1.3], "a"),
        compute_form(build_generalized_hopf_model(0), "generalized-hopf", [0], [1.3], "ab"),
        compute_form(build_transformed_model("Y", "p + X^2", {"p": 0}), "bogdanov-takens", [0], [0], "p"),
        compute_form(build_transformed_model("p + X^4", "-Y", {"p": 0}), "cusp", [0], [0], "p"),
    ],
)
def test_degenerate_coefficients_are_flagged(form):
    assert [flag.name for flag in form.flags] == ["degenerate"]
    assert (form.case, compute_unfolding(form)) == (None, None)


EXAMPLES = {
    "generic": lambda: compute_reference_form(CANNIBALISM),
    "resonant": lambda: compute_coupled_form(2, "u*r", "u^2"),
    "repeated": lambda: compute_coupled_form(1),
    "hopf": lambda: compute_form(build_generalized_hopf_model(1, cubic=-1), "hopf", [0], [1.3], "ab"),
    "generalized": lambda: compute_form(build_generalized_hopf_model(1), "generalized-hopf", [0], [1.3], "ab"),
    "double zero": lambda: compute_form(
        build_transformed_model("Y", "p + X^2 - X*Y", {"p": 0}), "bogdanov-takens", [0], [0], "p"
    ),
    "cusp": lambda: compute_form(build_transformed_model("p - X^3", "-Y", {"p": 0}), "cusp", [0], [0], "p"),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_kind_is_stored_described_and_drawn(name):
    form = EXAMPLES[name]()
    stored = json.loads(json.dumps(form.to_dict(), allow_nan=False))
    assert NormalForm.from_dict(stored).to_dict() == stored
    assert describe_normal_form(form)[0] == stored["summary"]
    assert format_latex_equations(form).count("&=") == len(format_equations(form))
    line = np.array([-9.0, 9.0])
    figure = Figure(figsize=get_figure_size(form), layout="constrained")
    plot_unfolding(form, (0, 0), ("a", "b"), [(line, line, "near"), (line, line + 99, "far")], (1, 1), figure, {})
    figure.draw_without_rendering()
    labels = [text.get_text() for text in figure.subfigs[0].legends[0].get_texts()]
    assert labels[:1] == ["near"]
    assert "far" not in labels
    assert (len(labels) > 1) == (len(figure.axes) == 8) == (name == "generic")


def test_predictions_follow_the_stored_coefficients():
    stored = compute_reference_form(CANNIBALISM).to_dict()
    stored["cubic"][0][0][0] *= -1
    unfolding = compute_unfolding(NormalForm.from_dict(stored))
    assert unfolding.case == "VIII"
    assert "both stable" not in json.dumps(unfolding.to_dict(), allow_nan=False)


def test_the_papers_scaling():
    point = REFERENCE["points"][0]
    scaling = compute_paper_scaling(compute_reference_form(point), get_domain(load_model("memory")), point["at"]["tau"])
    assert (round(scaling.k1[0]["tau"], 4), round(scaling.k2[0][0], 4)) == (0.1092, 157.4056)
    with pytest.raises(InputError, match="time unit"):
        compute_paper_scaling(compute_reference_form(point), get_domain(load_model("memory")), 0)


def test_equations_as_text():
    form = compute_form(
        build_model({"u": "lap(u) + (1 - 2e-7*d_1)*u - 4*u^3"}, {"d_1": 0}, "pi"), "turing", [1], [0], ["d_1"]
    )
    assert format_equations(form) == ["z' = -2e-07 Δd_1 z - 3 z^3"]
    assert r"\dot{z} &= -2 \times 10^{-7}\,\Delta \mathrm{d\_1}\,z - 3\,z^3" in format_latex_equations(form)


@pytest.mark.parametrize("offset", [(1,), (1, 2, 3), {"a": 1, "c": 2}, (1, math.nan)])
def test_a_wrong_offset_is_refused(offset):
    with pytest.raises(InputError, match="each of: a, b"):
        compute_unfolding(build_double_hopf_form([[1, 2], [2, 1]])).sector_at(offset)
