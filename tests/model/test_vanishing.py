"""Derivatives that read 0*inf where the base of a fractional power vanishes."""

import numpy as np
import pytest
from paths import get_case_path

from hopfline.model.derivatives import get_taylor_tape
from hopfline.model.parsing.reader import load_model
from hopfline.model.tape import evaluate_tape


def build_model(expression):
    return load_model(
        f'[equations]\nu = "{expression}"\nv = "-v"\n[definitions]\nr = "sqrt(u^2 + v^2)"\n'
        "[parameters]\na = 2\nn = 0.3\n[domain]\nlength = 1\n"
    )


def compute_coefficients(model, state, order=1, equation=0):
    """Return the Taylor coefficients of one equation by their species."""
    monomials, tape = get_taylor_tape(model, order)
    species = [term.species for term in model.terms.values()]
    coefficients = {}
    for (row, indices), value in zip(monomials, evaluate_tape(tape, np.append(model.values, state)), strict=True):
        if row == equation:
            key = tuple(species[index] for index in indices)
            coefficients[key] = coefficients.get(key, 0.0) + value
    return coefficients


def compute_gradient(model, state, equation=0):
    coefficients = compute_coefficients(model, state, equation=equation)
    return [coefficients.get((species,), 0.0) for species in range(2)]


def test_norm_at_origin_has_the_exact_jacobian():
    model = load_model(get_case_path("norm-at-origin"), {"p": 1.5})
    jacobian = [compute_gradient(model, [0, 0], equation) for equation in range(2)]
    assert np.array(jacobian) == pytest.approx(np.array([[-3, -2 * np.pi], [2 * np.pi, -3]]), rel=1e-15)


@pytest.mark.parametrize(
    ("expression", "state", "expected"),
    [
        ("u*r", [0, 0], [0, 0]),
        ("u*r", [1e-170, 0], [0, 0]),
        ("u*r", [3e-9, 4e-9], [6.8e-9, 2.4e-9]),
        ("(u + a*v)*exp(-r)", [0, 0], [1, 2]),
        ("u/(a + r)", [0, 0], [0.5, 0]),
        ("v + cos(r) + r*tanh(r)", [0, 0], [0, 1]),
        ("u*tanh(r)/r", [0, 0], [1, 0]),
        ("u*(1 - sqrt(a*u^2 + u*v + v^2/a))", [0, 0], [1, 0]),
        ("u*(1 - sqrt(a*(u^2 + v^2)))", [0, 0], [1, 0]),
        ("u*(1 - (u^2 + v^2)^n)", [0, 0], [1, 0]),
        ("u*(1 - (u^4 + v^4)^0.25)", [0, 0], [1, 0]),
        ("u*(1 - sqrt(abs(u)))", [0, 0], [1, 0]),
        ("u*(1 - sqrt(u + v))", [0, 0], [1, 0]),
        ("u*(1 - sqrt(a*u))", [0, 0], [1, 0]),
        ("(1 - u)*(3 - sqrt((u - 1)^2 + (v - a)^2))", [1, 2], [-3, 0]),
        ("u*(1 - sqrt(u(t - 1)^2 + v^2))", [0, 0], [1, 0]),
        ("v*(2 - sqrt(u^2 + u(t - 1)^2))", [0, 0], [0, 2]),
        ("u*(1 - r) + v*sqrt(v^2 + a*u^2)", [0, 0], [1, 0]),
        ("u + dx(u)*sqrt(dx(u)^2 + dx(v)^2)", [1, 1], [1, 0]),
    ],
)
def test_gradient_is_exact_where_it_exists(expression, state, expected):
    assert compute_gradient(build_model(expression), state) == pytest.approx(expected, rel=1e-14, abs=1e-150)


@pytest.mark.parametrize(
    ("expression", "state"),
    [
        ("r", [0, 0]),
        ("(1 + u)*r", [0, 0]),
        ("u*v/r", [0, 0]),
        ("u*(u^2 + v^2)^(-n)", [0, 0]),
        ("sqrt(u)*sqrt(u + v)", [0, 0]),
        ("u*sqrt(u - v)", [1, 1]),
        ("u*r/v", [0, 0]),
    ],
)
def test_gradient_is_undefined_where_it_does_not_exist(expression, state):
    assert not np.isfinite(compute_gradient(build_model(expression), state)).all()


def test_higher_derivatives_are_defined_up_to_the_order_of_smoothness():
    assert np.isnan(compute_coefficients(build_model("u*r"), [0, 0], 2)[0, 0])
    cubic = compute_coefficients(build_model("u^3 + u*r^3"), [0, 0], 3)
    assert cubic == {(0, 0, 0): 1, (0, 0, 1): 0, (0, 1, 1): 0, (1, 1, 1): 0}
