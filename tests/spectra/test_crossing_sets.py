"""Crossing sets against reference values, closed forms, and switching curves traced by brute force."""

import contourpy
import numpy as np
import pytest
from collocation import linearise_modes
from diagrams import model_text
from reference import REFERENCE

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.spectra.crossing_sets import compute_crossing_sets
from hopfline.steady_states.base import find_base_state


def build_model(*equations):
    lines = [f'{name} = "{equation}"' for name, equation in zip("uvw", equations, strict=False)]
    return load_model("\n".join(["[equations]", *lines, "[parameters]", "a = 1", "b = 1.7", "k = 2"]))


def compute_intervals(*equations):
    actual = compute_crossing_sets(build_model(*equations), np.zeros(len(equations)), ("a", "b"), [0])
    return actual and actual[0]


def assert_intervals(actual, expected, tolerance=1e-10):
    assert [interval.type for interval in actual] == [kind for *_, kind in expected]
    for interval, (low, high, _) in zip(actual, expected, strict=True):
        assert interval[:2] == pytest.approx((low, high), abs=tolerance, rel=0)


@pytest.mark.parametrize("case", REFERENCE["crossing_sets"], ids=lambda case: f"{case['model']}-{case['mode']}")
@pytest.mark.parametrize("axes", [("tau1", "tau2"), ("tau2", "tau1")])
def test_reference_intervals(case, axes):
    model = load_model(case["model"], case["set"])
    actual = compute_crossing_sets(model, find_base_state(model).state, axes, range(5))[case["mode"]]
    assert [end for interval in actual for end in interval[:2]] == pytest.approx(
        [end for pair in case["omega_intervals"] for end in pair], abs=1e-8, rel=0
    )


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        # |i omega + c|, p and q are the sides of a triangle.
        ("-u - 3*u(t-a) - u(t-b)", [(3**0.5, 15**0.5, "spiral-like")]),
        ("-u - 1.5*u(t-a) - u(t-b)", [(0, 5.25**0.5, "open-ended")]),
        ("-u(t-a) - u(t-b)", [(0, 2, "open-ended")]),
        ("-3*u - u(t-a) - u(t-b)", []),
        ("-2*u - u(t-a) - u(t-b)", []),
        ("-2*u - 3*u(t-a) - u(t-b)", [(0, 12**0.5, "open-ended")]),
        ("-2*u(t-a) - 1e-6*u(t-b)", [(2 - 1e-6, 2 + 1e-6, "spiral-like")]),
        ("-1e-6*u(t-a) - 2*u(t-b)", [(2 - 1e-6, 2 + 1e-6, "spiral-like")]),
        ("-3*u(t-a-0.7) - u(t-k*b+a-5)", [(2, 4, "spiral-like")]),
        ("-u - 2*u(t-a-b)", [(3**0.5, 3**0.5, "straight")]),
    ],
)
def test_scalar_equations(equation, expected):
    assert_intervals(compute_intervals(equation), expected)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_of_time_does_not_matter(scale):
    actual = compute_intervals(f"{scale}*(-u - 3*u(t-a) - u(t-b))")
    assert_intervals(actual, [(scale * 3**0.5, scale * 15**0.5, "spiral-like")], 1e-10 * scale)


@pytest.mark.parametrize(("damping", "gain"), [(0.5, 0.7), (1e-4, 1.3e-4), (0.5, (0.25 * 3.9375) ** 0.5 / 2 + 1e-9)])
def test_narrow_intervals_at_a_resonance(damping, gain):
    # |4 - omega^2 + i damping omega| <= 2 gain is a quadratic in omega^2.
    middle = 4 - damping**2 / 2
    root_gap = np.sqrt(4 * gain**2 - 4 * damping**2 + damping**4 / 4)
    actual = compute_intervals("v", f"-4*u - {damping}*v - {gain}*(u(t-a) + u(t-b))")
    assert_intervals(actual, [(np.sqrt(middle - root_gap), np.sqrt(middle + root_gap), "closed")], 1e-8)


def test_species_that_do_not_feed_back_give_straight_lines():
    actual = compute_intervals("-u - 2*u(t-a)", "u - 3*v(t-b)")
    assert_intervals(actual, [(3**0.5, 3**0.5, "straight"), (3, 3, "straight")])


def test_identical_species_give_one_frequency():
    actual = compute_intervals("-2*u(t-a)", "-2*v(t-a)", "-3*w(t-b)")
    assert_intervals(actual, [(2, 2, "straight"), (3, 3, "straight")], 1e-7)


def test_a_mode_that_feels_one_delay_is_straight():
    model = load_model("prey-taxis", {"s": 3})
    state = find_base_state(model).state
    [interval] = compute_crossing_sets(model, state, ("tau1", "tau2"), [0])[0]
    _, (present, delayed) = next(linearise_modes(model.with_parameters({"tau2": 1}), state, 0))
    gains = np.linalg.eigvals(np.linalg.solve(1j * interval.low * np.eye(2) - present, delayed))
    assert (interval.type, interval.high) == ("straight", interval.low)
    assert np.abs(gains).max() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    "equation",
    [
        "-u(t-a) - b*u",
        "-u(t-a) - exp(-b)*u(t-b)",
        "-u(t-a*b)",
        "-u(t-a) - u(t-b/2)",
        "-u(t-a)",
        "-u(t-a) - memory(u, b)",
        "-u(t-100*a) - u(t-100*b)",
    ],
)
def test_axes_that_are_not_plain_delays_have_no_crossing_sets(equation):
    model = build_model(equation)
    assert compute_crossing_sets(model, np.zeros(len(model.species)), ("a", "b"), [0]) is None


def compute_log_moduli(matrices, omega, phases):
    """log |z2| of the roots, from eigenvalues rather than from a polynomial."""
    rest = 1j * omega * np.eye(3) - matrices[0] - np.exp(1j * phases)[:, None, None] * matrices[1]
    return -np.log(np.sort(np.abs(np.linalg.eigvals(np.linalg.solve(rest, matrices[2][None])))) + 1e-300)


@pytest.mark.parametrize("seed", range(4))
def test_three_species_against_dense_sampling(seed):
    random = np.random.default_rng(seed)
    matrices = (random.normal(size=(3, 3, 3)) * np.array([1.5, 0.4, 0.4])[:, None, None]).round(3)
    terms = [f"{name}(t-{delay})" for delay in "0ab" for name in "uvw"]
    actual = compute_intervals(
        *("+".join(f"{c}*{term}" for c, term in zip(matrices[:, i].ravel(), terms, strict=True)) for i in range(3))
    )
    near_ends = [end + step for interval in actual for end in interval[:2] for step in (-1e-4, 1e-4) if end]
    assert near_ends
    for omega in [*near_ends, *random.uniform(0, 4, 10)]:
        inside = (compute_log_moduli(matrices, omega, np.linspace(0, 2 * np.pi, 700)) < 0).sum(axis=1)
        assert (np.ptp(inside) > 0) == any(low < omega < high for low, high, _ in actual), omega


@pytest.mark.parametrize(
    ("damping", "first", "second", "kind"),
    [(0.5, 0.7, 0.7, "closed"), (0.5, 1.5, 0.2, "spiral-like"), (0.5, 0.9, 0.5, "closed"), (3, 2.5, 2, "open-ended")],
)
def test_types_against_traced_curves(damping, first, second, kind):
    actual = compute_intervals("v", f"-4*u - {damping}*v - {first}*u(t-a) - {second}*u(t-b)")
    assert {interval.type for interval in actual} == {kind}
    for low, high, _ in actual:
        # A switching curve is a level line |z2| = 1 over the frequency and the unwrapped phase of z1.
        omegas, phases = np.linspace(max(low - 0.01, 1e-3), high + 0.01, 300), np.linspace(-10, 10, 900)

        def z2(omega, phase):
            return (omega**2 - 4 - 1j * damping * omega - first * np.exp(-1j * phase)) / second

        lines = contourpy.contour_generator(omegas, phases, np.abs(z2(omegas, phases[:, None]))).lines(1.0)
        omega, phase = min(lines, key=lambda line: np.abs(line[:, 1]).min()).T
        delays = np.array([phase, -np.unwrap(np.angle(z2(omega, phase)))]) / omega
        returns = np.allclose(delays[:, 0], delays[:, -1])
        assert kind == ("open-ended" if omega.min() < 2e-3 else "closed" if returns else "spiral-like")
        assert (omega.min(), omega.max()) == pytest.approx((low, high), abs=2e-3)


def test_a_delay_that_also_widens_a_kernel_has_no_crossing_set():
    rate = "lap(u) + u*(1 - 0.7*convolve(1/(2*{0}), u(t - tau1), radius={0}) - 0.3*u(t - tau2))"
    texts = (model_text({"u": rate.format(radius)}, {"tau1": 1, "tau2": 1}, "pi") for radius in ("1", "tau1"))
    fixed, widening = (hopfline.trace(text, "tau1=1:3", "tau2=0:1") for text in texts)
    assert fixed.crossing_sets and widening.crossing_sets is None
