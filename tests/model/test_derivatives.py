"""Expanded equations and their exact derivatives against closed forms."""

import math

import numpy as np
import pytest

from hopfline.model.derivatives import get_taylor_tape
from hopfline.model.parsing.reader import load_model
from hopfline.model.tape import evaluate_tape
from hopfline.space.separation import has_cosine_modes

A, U, V = 1.7, 0.6, 1.3


def build_model(equation):
    return load_model(f'[equations]\nu = "{equation}"\nv = 0\n[parameters]\na = {A}\ntau = 2\n[domain]\nlength = 1')


def compute_coefficients(equation, order, by=None, species=0):
    """Taylor coefficients at (U, V) by monomial, such as "u v_xx" or "u@2" for u(t - 2)."""
    model = build_model(equation)
    delays = model.evaluate(model.delays)
    names = [
        "uvwz"[term.species] + ("", "_x", "_xx", "_mean")[term.operator] + f"@{delays[term.delay]:g}" * bool(term.delay)
        for term in model.terms.values()
    ]
    monomials, tape = get_taylor_tape(model, order, by)
    values = evaluate_tape(tape, np.r_[model.values, [U, V, U, U][: len(model.species)]])
    return {
        " ".join(names[position] for position in positions): value
        for (row, positions), value in zip(monomials, values, strict=True)
        if row == species
    }


@pytest.mark.parametrize(
    ("equation", "function"),
    [
        *((f"{name}(a*u)", lambda u, name=name: getattr(np, name)(A * u)) for name in ("exp", "log", "sqrt", "sin")),
        *((f"{name}(u)", getattr(np, name)) for name in ("cos", "tan", "sinh", "cosh", "tanh", "atan")),
        ("u^a/(1 + u^a)", lambda u: u**A / (1 + u**A)),
        ("1/(1 + (u/a)^a) + (u^2)^a", lambda u: 1 / (1 + (u / A) ** A) + (u**2) ** A),
        ("a^u + 2^-u + u^u", lambda u: A**u + 2**-u + u**u),
        ("u^(1/3) - u^-2.5 + u^70", lambda u: u ** (1 / 3) - u**-2.5 + u**70),
        ("-u^2^2 - u/a/2*u - -u^3", lambda u: -(u**4) - u**2 / (2 * A) + u**3),
        ("exp(-u)/sqrt(pi + u)", lambda u: np.exp(-u) / np.sqrt(np.pi + u)),
    ],
)
def test_functions_against_cauchys_integral(equation, function):
    radius = 0.1
    series = np.fft.fft(function(U + radius * np.exp(2j * np.pi * np.arange(64) / 64))).real / 64
    for order in range(4):
        assert compute_coefficients(equation, order) == {
            " ".join("u" * order): pytest.approx(series[order] / radius**order, rel=1e-10)
        }


@pytest.mark.parametrize(
    ("equation", "order", "expected"),
    [
        ("u^2*v(t - tau)", 1, {"u": 2 * U * V, "v@2": U**2}),
        ("u^2*v(t - tau)", 2, {"u u": V, "u v@2": 2 * U}),
        ("u^2*v(t - tau)", 3, {"u u v@2": 1}),
        ("u(t - 0) + u(t - tau - tau) + u(t - 2*tau)", 1, {"u": 1, "u@4": 2}),
        ("-a*dx(u*dx(v(t - tau)))", 1, {"v_xx@2": -A * U}),
        ("-a*dx(u*dx(v(t - tau)))", 2, {"u v_xx@2": -A, "u_x v_x@2": -A}),
        ("lap(u*v)", 1, {"u_xx": V, "v_xx": U}),
        ("lap(u*v)", 2, {"u v_xx": 1, "u_x v_x": 2, "u_xx v": 1}),
        ("lap(u^3)", 3, {"u u u_xx": 3, "u u_x u_x": 6}),
        ("v*lap(u)/a", 2, {"u_xx v": 1 / A}),
        ("u*(1 - mean(a*u + v(t - 1)))", 1, {"u": 1 - A * U - V, "u_mean": -A * U, "v_mean@1": -U}),
        ("lap(u*mean(v))", 2, {"u_xx v_mean": 1}),
    ],
)
def test_delays_and_spatial_operators(equation, order, expected):
    assert compute_coefficients(equation, order) == pytest.approx(expected, rel=1e-14)


def test_a_hill_term_has_derivatives_at_zero():
    model = build_model("u/(1 + (v/a)^tau)")
    first, second = (evaluate_tape(get_taylor_tape(model, order).tape, [A, 2, U, 0]) for order in (1, 2))
    assert [*first, *second] == pytest.approx([1, 0, 0, -U / A**2], rel=1e-14)


def test_derivatives_by_a_parameter():
    actual = compute_coefficients("exp(-a*tau)*u(t - tau)^2", 1, by="tau")
    assert actual == pytest.approx({"u@2": -2 * A * math.exp(-2 * A) * U}, rel=1e-14)


def test_a_strong_memory_is_a_chain_of_two_hidden_species():
    equation = "memory(v, 2*tau, diffusion=a, order=2)"
    assert [compute_coefficients(equation, 1, species=row) for row in (0, 2, 3)] == [
        {"z": 1},
        {"v": 0.5, "w": -0.5, "w_xx": A},
        {"w": 0.5, "z": -0.5, "z_xx": A},
    ]


def test_one_memory_written_twice_adds_one_species():
    assert len(build_model("memory(u, tau)*dx(dx(memory(u, tau, order=1)))").species) == 3


@pytest.mark.parametrize(
    "equation",
    [
        "lap(u) - a*dx(u)", "dx(u^2)", "dx(u)^3", "1e20*u + dx(u)", "exp(1e4*u)*dx(u)", "dx(u)*lap(u)",
        "dx(u)^2 + max(u - 5, 0)*dx(u)", "cos(x)*u", "kernel(exp(-(x - y)^2), u)",
    ],
)  # fmt: skip
def test_advection_habitats_and_kernels_have_no_cosine_modes(equation):
    assert not has_cosine_modes(build_model(equation))


@pytest.mark.parametrize(
    "equation",
    [
        "dx(u*dx(v)/sqrt(1 + dx(v)^2))",
        "dx(u*tanh(dx(v)))",
        "dx(u*exp(1e4*v)*dx(v))",
        "dx(u*dx(v)/max(1, abs(dx(v))))",
        "dx(u/(exp(u) - 1)*dx(v))",
    ],
)
def test_taxis_that_is_even_in_dx_has_cosine_modes(equation):
    assert has_cosine_modes(build_model(equation))
    assert set(compute_coefficients(equation, 1)) == {"v_xx"}
