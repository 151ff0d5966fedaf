"""Coefficients against recomputed values, closed forms, and other ways of writing the same model."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from normalforms_support import (
    build_generalized_hopf_model,
    build_model,
    build_transformed_model,
    build_two_mode_model,
    compute_form,
    compute_reference_form,
)
from reference import REFERENCE

from hopfline.model.parsing.reader import load_model
from hopfline.normal_forms.points import compute_normal_forms
from hopfline.normal_forms.simple import compute_simple_forms
from hopfline.numerics.batched import compute_null_vectors, solve_batch
from hopfline.steady_states.base import find_base_state
from hopfline.steady_states.totals import fix_constant_totals

POINTS = REFERENCE["points"]
seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)
scales = st.floats(-4, 4).map(lambda exponent: 10**exponent)


def compute_simple_form(model, mode, omega, by=(), state=None):
    state = np.zeros(len(model.species)) if state is None else np.array(state, dtype=float)
    return compute_simple_forms(model, model.values[None], state[None], [mode], [omega], by)


def compute_quintic(model, mode, omega, state=None):
    state = np.zeros(len(model.species)) if state is None else np.array(state, dtype=float)
    kind = "generalized-hopf" if omega else "degenerate-turing"
    (form,) = compute_normal_forms(model, kind, model.values[None], state[None], [[mode]], [[omega]], [], [0])
    return form.coefficients["quintic"]


@pytest.mark.parametrize("point", POINTS, ids=lambda point: f"{point['model']}-{point['kind']}")
def test_reference_coefficients(point):
    form = compute_reference_form(point)
    assert np.array(form.cubic) == pytest.approx(np.array(point["cubic"]) @ [1, 1j], rel=1e-8, abs=0)
    for actual, expected in zip(form.to_dict()["linear"], point["linear"], strict=True):
        assert actual == {name: pytest.approx(pair, rel=1e-6, abs=1e-9) for name, pair in expected.items()}
    assert not form.flags


def test_a_mixed_batch_keeps_the_order_of_its_points():
    points = [p for p in POINTS if p["model"] == "distributed-memory" and len(p["modes"]) == 1]
    models = [load_model(p["model"], p["set"] | p["at"]) for p in points]
    order = np.random.default_rng(0).integers(len(points), size=9000)
    forms = compute_simple_forms(
        models[0],
        np.array([model.values for model in models])[order],
        np.array([find_base_state(model).state for model in models])[order],
        np.array([p["modes"][0] for p in points])[order],
        np.array([p["omegas"][0] for p in points])[order],
        [],
    )
    expected = np.array([complex(*p["cubic"][0][0]) for p in points])[order]
    np.testing.assert_allclose(forms.cubic, expected, rtol=1e-8)
    assert (np.sign(forms.test_function) == np.sign(expected.real)).all()
    assert forms.linear.shape == (9000, 0)


def test_wrights_equation():
    form = compute_form(build_model({"u": "-a*u(t - 1)*(1 + u)"}, {"a": math.pi / 2}), "hopf", [0], [math.pi / 2], "a")
    slope = 1 + 0.5j * math.pi
    assert form.linear[0]["a"] == pytest.approx(1j / slope, rel=1e-12)
    assert form.cubic[0][0] == pytest.approx(math.pi / 10 * (1 - 3j) / slope, rel=1e-12)
    # The classical amplitude is sqrt(40 da / (3 pi - 2)).
    assert (
        f"stable oscillation for a above the point, amplitude {math.sqrt(40 / (3 * math.pi - 2)):.4g}" in form.summary
    )


@pytest.mark.parametrize(("quintic", "case"), [(-0.5, "supercritical"), (0.8, "subcritical")])
def test_generalized_hopf(quintic, case):
    form = compute_form(build_generalized_hopf_model(quintic), "generalized-hopf", [0], [1.3], "ab")
    assert form.cubic[0][0] == pytest.approx(4 * 0.7j, abs=1e-12)
    assert form.coefficients["quintic"].real == pytest.approx(16 * quintic, rel=1e-10)
    assert form.case == case


def test_fifth_order_with_a_delay_matches_harmonic_balance():
    # Along the branch, the growth rate is 0 and z turns at its frequency. Neither depends on how z is defined, so with
    # Re cubic = 0 the parameter moves by -Re quintic |z|^4 / Re linear.
    def model(c):
        return build_model({"u": "-a*u(t - 1)*(1 + u) + c*u^3"}, {"a": math.pi / 2, "c": c})

    first, second = (compute_simple_form(model(c), 0, math.pi / 2).cubic[0].real for c in (0, 1))
    c = first / (first - second)
    forms = compute_simple_form(model(c), 0, math.pi / 2, ["a"])
    harmonics, z = np.fft.fftfreq(21, 1 / 21), 0.004

    def compute_residual(unknowns):
        u, a, omega = unknowns[:-2], *unknowns[-2:]
        spectrum = np.fft.fft(u)
        slope, past = np.fft.ifft(spectrum * [1j * omega * harmonics, np.exp(-1j * omega * harmonics)]).real
        return np.array([*(slope + a * past * (1 + u) - c * u**3), spectrum[1].real / 21 - z, spectrum[1].imag])

    unknowns = np.array([*(2 * z * np.cos(np.arange(21) * math.tau / 21)), math.pi / 2, math.pi / 2])
    for _ in range(6):
        jacobian = (
            np.array(
                [compute_residual(unknowns + step) - compute_residual(unknowns - step) for step in 1e-6 * np.eye(23)]
            )
            / 2e-6
        )
        unknowns -= np.linalg.solve(jacobian.T, compute_residual(unknowns))
    measured = -(unknowns[-2] - math.pi / 2) * forms.linear[0, 0].real / z**4
    assert compute_quintic(model(c), 0, math.pi / 2).real == pytest.approx(measured, rel=1e-3)


@pytest.mark.parametrize(("a", "b", "case"), [(0.7, -1.1, "supercritical"), (-0.6, -0.4, "subcritical")])
def test_bogdanov_takens(a, b, case):
    model = build_transformed_model("Y", f"p + r*X + {a}*X^2 + {b}*X*Y", {"p": 0, "r": 0})
    form = compute_form(model, "bogdanov-takens", [0], [0], "pr")
    assert (form.coefficients["a2"], form.coefficients["b2"]) == pytest.approx((a, b), rel=1e-12)
    assert form.constant == pytest.approx({"p": 1, "r": 0})
    assert form.case == case


def test_bogdanov_takens_with_a_delay():
    # With u(t - 1) = u - u' + u''/2 - u'''/6: u''/2 - u'''/6 = u (u - u'), so u'' = 2 u^2 + (4/3 - 2) u u'.
    form = compute_form(build_model({"u": "u - u(t - 1) + p + u*u(t - 1)"}, {"p": 0}), "bogdanov-takens", [0], [0], "p")
    assert (form.coefficients["a2"], form.coefficients["b2"]) == pytest.approx((2, 4 / 3 - 2), rel=1e-12)


def test_bogdanov_takens_in_a_spatial_mode():
    equations = {"u": "v", "v": "lap(u) + (4 + p)*u + lap(v) + 4*v - 2*u^3 - 3*u^2*v + 0.5*u^2"}
    form = compute_form(build_model(equations, {"p": 0}, "pi"), "bogdanov-takens", [2], [0], "p")
    # u^2/2 drives modes 0 and 4, where w'' = m (w + w') + z^2/4 for m = 4 and -12: w = -(z^2 - 2 z z')/(4 m) + ...
    feedback = -1 / 16 + 1 / 96
    assert form.coefficients == pytest.approx({"a3": -1.5 + feedback, "b3": -2.25 - 2 * feedback}, rel=1e-12)
    assert form.case == "supercritical symmetric focus"


@pytest.mark.parametrize(
    ("right", "kind", "by", "case", "words"),
    [
        ("p + r*X - 0.8*X^3", "cusp", "pr", "cusp", "outer two stable"),
        ("p + r*X + 0.8*X^3", "cusp", "pr", "dual cusp", "middle one stable"),
        ("p*X + r*X^2 - 0.8*X^3", "cusp", "pr", "supercritical pitchfork", "transcritical curve"),
        ("p - 0.8*X^2", "steady", "p", "fold", "p above"),
        ("p + 0.8*X^2", "steady", "p", "fold", "p below"),
        ("p*X - 0.8*X^2", "steady", "p", "transcritical", "exchange stability"),
        ("p*X + 0.8*X^3", "steady", "p", "subcritical pitchfork", "p below"),
    ],
)
def test_steady_points(right, kind, by, case, words):
    form = compute_form(build_transformed_model(right, "-2*Y", {"p": 0, "r": 0}), kind, [0], [0], by)
    leading = form.cubic[0][0] if "^3" in right else form.coefficients["quadratic"]
    assert leading == pytest.approx(-0.8 if "- 0.8" in right else 0.8, rel=1e-12)
    assert form.case == case
    assert words in form.summary


def test_a_transcritical_root_moves_along_a_branch():
    form = compute_form(build_model({"u": "(u - p)*(3*p - u)"}, {"p": 0}), "steady", [0], [0], "p")
    assert form.case == "transcritical"
    assert form.linear[0]["p"] == pytest.approx(2)


def test_zero_hopf():
    equations = {"u": "-2*v - 3*w*u - 0.5*w*v", "v": "2*u - 3*w*v + 0.5*w*u", "w": "p + 1.5*w^2 + 0.25*(u^2 + v^2)"}
    form = compute_form(build_model(equations, {"p": 0}), "zero-hopf", [0, 0], [2, 0], "p")
    assert form.coefficients == pytest.approx({"quadratic": 1.5, "feedback": 1, "coupling": -3 + 0.5j})
    assert form.case == "fold, s = +1, theta < 0"


@pytest.mark.parametrize(("m", "n"), [(1, 4), (2, 3), (5, 6)])
def test_turing_turing(m, n):
    form = compute_form(build_two_mode_model(m, n, "0.6*u^2 - u^3"), "turing-turing", [m, n], [0, 0], "ab")

    def compute_response(k):
        return 0.6**2 * (1 + k * k) / ((k * k - m * m) * (k * k - n * n))

    cross = -1.5 + compute_response(0) + compute_response(m + n) + compute_response(n - m)
    for j, k in enumerate((m, n)):
        inertia = 1 - (1 + m * m) * (1 + n * n) / (1000 * (1 + k * k) ** 2)
        assert form.cubic[j][j] == pytest.approx(
            (-0.75 + compute_response(0) + compute_response(2 * k) / 2) / inertia, rel=1e-9
        )
        assert form.cubic[j][1 - j] == pytest.approx(cross / inertia, rel=1e-9)
    assert not form.flags


def test_degenerate_turing():
    # cos^5 holds 5/8 of cos.
    form = compute_form(
        build_model({"u": "lap(u) + (4 + p)*u - 2*u^5"}, {"p": 0}, "pi"), "degenerate-turing", [2], [0], "p"
    )
    assert form.coefficients["quintic"] == pytest.approx(-1.25)
    assert "larger, stable" in form.summary


def test_fifth_order_with_taxis_matches_the_steady_pattern():
    def model(c):
        return build_model(
            {"u": "lap(u) + (1 + p)*u + 0.7*dx(u*dx(u)) + u*mean(u) + u^2 + c*u^3"}, {"p": 0, "c": c}, "pi"
        )

    first, second = (compute_simple_form(model(c), 1, 0).cubic[0].real for c in (0, 1))
    c, z = first / (first - second), 0.005
    k, x = np.arange(10), (np.arange(40) + 0.5) * math.pi / 40
    cosines = np.cos(np.outer(k, x))
    project = np.linalg.pinv(cosines)
    amplitudes, p = z * (k == 1), 0.0
    for _ in range(30):
        u = amplitudes @ cosines
        forcing = (u * u.mean() + u**2 + c * u**3) @ project - 0.35 * k**2 * (u**2 @ project)
        p = -forcing[1] / z
        amplitudes[k != 1] = forcing[k != 1] / (k[k != 1] ** 2 - 1 - p)
    assert compute_quintic(model(c), 1, 0) == pytest.approx(-p / z**4, rel=1e-3)


@pytest.mark.parametrize("error", [0, 1e-12, -3e-9])
def test_an_invasion_is_transcritical_despite_an_error_in_its_position(error):
    model = build_model({"u": "u*(1 - u/K) - u*v/(1 + u)", "v": "v*(2*u/(1 + u) - 1)"}, {"K": 1 + error})
    form = compute_form(model, "steady", [0], [0], "K", [1 + 2 * error, error])
    assert form.case == "transcritical"
    assert form.linear[0]["K"] == pytest.approx(0.5)


@pytest.mark.parametrize("error", [0, 1e-12, 1e-7])
def test_a_component_that_symmetry_makes_zero_is_not_scaled_to_one(error):
    equations = {"w": "u + v - 3*w", "u": "w - (1 + p)*u - v - u^3", "v": "w - (1 + p)*v - u - v^3"}
    form = compute_form(build_model(equations, {"p": error}), "steady", [0], [0], "p")
    assert form.vectors[0] == pytest.approx([0, 1, -1], abs=1e-9)
    assert form.case == "supercritical pitchfork"


def test_chemotaxis_without_growth_keeps_its_mass():
    # Steady states are u = exp(w) / mean(exp(w)) with w = c v. For w = z cos x + (z^2 / 6) cos 2x + constant, mode 1
    # gives 2 z = c (z - z^3 / 24), so c = 2 + z^2 / 12.
    model = build_model(
        {"u": "lap(u) - c*dx(u*dx(v)) + r*u*(1 - u)", "v": "lap(v) + u - v"}, {"c": 2, "r": 0}, "pi", {"u": 1}
    )
    form = compute_form(fix_constant_totals(model), "turing", [1], [0], "c", [1, 1])
    assert -form.cubic[0][0] / form.linear[0]["c"] == pytest.approx(1 / 12, rel=1e-12)


def test_a_conserved_total_and_its_elimination_agree():
    exchange = "(p + u^2*v - 2*u)"
    whole = fix_constant_totals(build_model({"u": exchange, "v": f"-3*{exchange}"}, {"p": 1}, None, {"u": 1, "v": 2.5}))
    reduced = build_model({"u": exchange.replace("v", "(5.5 - 3*u)")}, {"p": 1})
    fold = (11 + math.sqrt(121 - 72)) / 18
    first, second = (
        compute_simple_form(whole, 0, 0, "p", [fold, 5.5 - 3 * fold]),
        compute_simple_form(reduced, 0, 0, "p", [fold]),
    )
    assert (first.quadratic, first.cubic) == (pytest.approx(second.quadratic), pytest.approx(second.cubic))


def test_linear_follows_the_length_the_delay_and_the_equilibrium():
    # The root solves lambda + k^2 + 2 p exp(-lambda s^2) = 0 at the equilibrium u = sqrt(2 p).
    omega, k = 1.5, 2 / 3
    p, delay = math.hypot(omega, k**2) / 2, math.atan2(omega, -(k**2)) / omega
    model = build_model({"u": "lap(u) + u*(2*p - u(t - s^2)^2)/2"}, {"p": p, "s": math.sqrt(delay), "l": 3}, "l*pi")
    decay = np.exp(-1j * omega * delay)
    partial = [2 * decay, -4j * omega * p * math.sqrt(delay) * decay, -2 * k**2 / 3]
    actual = compute_simple_form(model, 2, omega, "psl", [math.sqrt(2 * p)]).linear[0]
    assert actual == pytest.approx(-np.array(partial) / (1 - 2 * p * delay * decay), rel=1e-12)


def compute_rescaled_cannibalism_form(point, first, second, time, swap):
    values = load_model(point["model"], point["set"] | point["at"]).parameters
    u, v, past = "(U/su)", "(V/sv)", "(U(t - tau/st)/su)"
    equations = {
        "U": f"st*su*(d1*lap({u}) + r*{u}*(1 - mean({u})/K) - a*{u}*{v}/(1 + a*h*{u}))",
        "V": f"st*sv*(d2*lap({v}) + {v}*(b*a*{past}/(1 + a*h*{past}) - d - a0*{v}/(1 + a*h*{u})))",
    }
    order = -1 if swap else 1
    model = build_model(
        dict(list(equations.items())[::order]), values | {"su": first, "sv": second, "st": time}, "l*pi"
    )
    state = (np.array(point["equilibrium"]) * [first, second])[::order]
    return compute_form(model, "double-hopf", point["modes"], time * np.array(point["omegas"]), point["at"], state)


@seeded
@given(scales, scales, scales, st.booleans())
def test_units_and_order_of_species_do_not_matter(first, second, time, swap):
    point = next(p for p in POINTS if p["model"] == "nonlocal-cannibalism")
    form, original = compute_rescaled_cannibalism_form(point, first, second, time, swap), compute_reference_form(point)
    units = np.abs(np.array(original.vectors)[:, 1] * second) if swap else first
    assert np.array(form.cubic) * units**2 / time == pytest.approx(np.array(original.cubic), rel=1e-7, abs=0)
    assert (form.case, form.summary) == ("Ib", original.summary)


def build_brusselator(term, strength, **more):
    """A Turing point in mode 2, which `term` does not move, as it has no linear part."""
    equations = {"u": f"lap(u) + 7*u + 2*v + u^2*v + s*({term})", "v": "2*lap(v) - 13.5*u - v - u^2", **more}
    return build_model(equations, {"s": strength}, "pi")


@seeded
@given(st.floats(-2, 2))
def test_a_laplacian_and_its_expansion_agree(strength):
    terms = ("lap(u*v)", "u*lap(v) + 2*dx(u)*dx(v) + v*lap(u)")
    whole, expanded = (compute_simple_form(build_brusselator(term, strength), 2, 0) for term in terms)
    assert whole.cubic == pytest.approx(expanded.cubic, rel=1e-12)
    whole, expanded = (compute_quintic(build_brusselator(term, strength), 2, 0) for term in terms)
    assert whole == pytest.approx(expanded, rel=1e-10)


@seeded
@given(st.floats(-2, 2), st.floats(0.1, 3))
def test_memory_and_an_auxiliary_species_agree(strength, time):
    hidden = compute_simple_form(build_brusselator(f"dx(u*dx(memory(v, {time}, diffusion=0.3)))", strength), 2, 0)
    written = compute_simple_form(build_brusselator("dx(u*dx(w))", strength, w=f"0.3*lap(w) + (v - w)/{time}"), 2, 0)
    assert hidden.cubic == pytest.approx(written.cubic, rel=1e-12)
    assert hidden.vector == pytest.approx(written.vector, rel=1e-12)


def test_the_measure_stays_finite_where_the_first_component_vanishes():
    model = build_model({"w": "p*u - w", "u": "-v - u^3", "v": "u"}, {"p": 0})
    couplings = np.array([[1e-3], [1e-6], [0]])
    forms = compute_simple_forms(model, couplings, np.zeros((3, 3)), [0] * 3, [1] * 3, [])
    assert forms.test_function == pytest.approx(-0.75, rel=1e-5)
    assert forms.cubic == pytest.approx([-3e6, -3e12, -1.5])
    assert forms.vector[2] == pytest.approx([0, 1, -1j])


@pytest.mark.filterwarnings("error")
def test_singular_points_give_nan_and_spare_their_neighbours():
    model = build_model({"u": "-v + u*w", "v": "u + v*w", "w": "-p*w + u^2"}, {"p": 0})
    arguments = np.array([[0], [2], [np.nan]]), np.zeros((3, 3))
    forms = compute_simple_forms(model, *arguments, [0] * 3, [1] * 3, ["p"])
    assert np.isnan(forms.test_function).tolist() == [True, False, True]
    assert forms.cubic[1].real == pytest.approx(1)
    listed = compute_normal_forms(model, "hopf", *arguments, [[0]] * 3, [[1]] * 3, ["p"], [0] * 3)
    assert [form.flags[0].name == "singular" for form in listed] == [True, False, True]


def test_no_points():
    model = build_generalized_hopf_model(1)
    assert compute_simple_forms(model, np.empty((0, 2)), np.empty((0, 2)), [], [], "ab").linear.shape == (0, 2)
    assert compute_normal_forms(model, "hopf", np.empty((0, 2)), np.empty((0, 2)), [], [], "ab", []) == []


@pytest.mark.parametrize("size", [2, 3, 10])
def test_batched_algebra_matches_lapack(size):
    random = np.random.default_rng(size)
    matrices, right = random.normal(size=(50, size, size, 2)) @ [1, 1j], random.normal(size=(50, size))
    expected = np.linalg.solve(matrices, right[..., None])[..., 0]
    np.testing.assert_allclose(solve_batch(matrices.transpose(1, 2, 0), right.T).T, expected, rtol=1e-9)
    matrices -= np.linalg.eigvals(matrices)[:, :1, None] * np.eye(size)
    vector, left = compute_null_vectors(matrices.transpose(1, 2, 0))
    for products, norm in (
        (np.einsum("pij,jp->ip", matrices, vector), vector),
        (np.einsum("pij,ip->jp", matrices, left), left),
    ):
        assert (np.abs(products) < 1e-10 * np.abs(norm).max(axis=0)).all()


@pytest.mark.parametrize(("power", "has_speed", "has_cubic"), [(1, False, False), (2, True, False), (3, True, True)])
def test_a_point_on_a_corner_has_only_the_coefficients_that_both_pieces_share(power, has_speed, has_cubic):
    model = build_model({"u": f"a*u - v - u^3 - u^{power}*abs(u)", "v": "u + a*v"}, {"a": 0})
    form, along = compute_form(model, "hopf", [0], [1], "a"), compute_simple_form(model, 0, 1, "a")
    for speed, cubic in ((form.linear[0]["a"], form.cubic[0][0]), (along.linear[0, 0], along.cubic[0])):
        assert speed == pytest.approx(1) if has_speed else np.isnan(speed)
        assert cubic == pytest.approx(-1.5) if has_cubic else np.isnan(cubic)
    reopened = type(form).from_dict(form.to_dict())
    assert ("a corner of abs, min or max, where u = 0" in reopened.summary) != has_cubic
    assert reopened.case == ("supercritical" if has_cubic else None)
