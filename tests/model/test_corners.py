"""abs, min and max: the piece that holds, and what differs across a corner."""

import numpy as np
import pytest

from hopfline.model.derivatives import get_taylor_tape
from hopfline.model.parsing.reader import load_model
from hopfline.model.singularities.corners import find_discontinuity_order, format_switch, require_linearisation
from hopfline.model.tape import evaluate_tape
from hopfline.runtime.errors import InputError


def build_model(equation):
    return load_model(f'[equations]\nu = "{equation}"\nv = 0\n[parameters]\na = 1.5\n[domain]\nlength = 1')


def compute_coefficients(model, order, state, by=None):
    monomials, tape = get_taylor_tape(model, order, by)
    terms = list(model.terms.values())
    values = evaluate_tape(tape, np.r_[model.values, state])
    return {tuple(terms[i] for i in key): value for (_, key), value in zip(monomials, values, strict=True) if value}


@pytest.mark.parametrize(
    ("equation", "state", "piece"),
    [
        ("u*abs(u - v)^3", (2, 1), "u*(u - v)^3"),
        ("u*abs(u - v)^3", (1, 2), "u*(v - u)^3"),
        ("max(u^2, a*v, sin(u), 0.1)", (0.5, 0.1), "sin(u)"),
        ("min(u^2, a*v, sin(u), 1)", (0.5, 0.1), "a*v"),
        ("exp(abs(abs(u) - a))", (-1, 0), "exp(a + u)"),
        ("v + max(u, 0)^a + sqrt(min(max(u, 0), 1)/a)", (-1, 1), "v"),
        ("(max(u, 0)/a)^a", (2, 1), "(u/a)^a"),
        ("min(v, 1/u)", (0, 1), "v"),
        ("dx(max(u, v)^2*dx(u)) + lap(abs(u*v))", (-1, 2), "dx(v^2*dx(u)) - lap(u*v)"),
        ("max(u(t - max(a, 1)), v)^2", (2, 1), "u(t - a)^2"),
        ("max(u, 0) - max(-2*u, 0)/2", (0, 0), "u"),
    ],
)
def test_derivatives_are_those_of_the_piece_that_holds(equation, state, piece):
    for order, by in [(0, None), (1, None), (2, None), (3, None), (5, None), (1, "a")]:
        actual, expected = (compute_coefficients(build_model(text), order, state, by) for text in (equation, piece))
        assert actual == pytest.approx(expected, rel=1e-13)


def test_an_undefined_argument_is_not_hidden():
    assert np.isnan(list(compute_coefficients(build_model("max(sqrt(u), 1)"), 0, (-1, 0)).values())).tolist() == [True]


@pytest.mark.parametrize(
    ("equation", "texts"),
    [
        ("abs(u - v) + abs(2*v - 2*u) + max(v, u) + min(3, 4)", ["u - v"]),
        ("abs(u(t - a)) + abs(dx(v))", ["u(t - a)", "dx(v)"]),
        ("min(max(u, 0), 1)", ["u", "-1 + max(u, 0)"]),
    ],
)
def test_switches_are_distinct_and_can_be_named(equation, texts):
    model = build_model(equation)
    assert [format_switch(model, index) for index in range(len(model.switches))] == texts


@pytest.mark.parametrize(
    ("equation", "state", "order"),
    [
        ("abs(u)", (0, 1), 1),
        ("abs(u)", (1e-17, 0), 1),
        ("abs(u)", (1e-6, 1), None),
        ("u*abs(u)", (-1e-17, 1), 2),
        ("(u - v)*abs(u - v)", (0.3, 0.1 + 0.2), 2),
        ("abs(u)^3", (0, 1), 3),
        ("abs(u)^2", (0, 1), None),
        ("max(u, 0)^a", (0, 1), 2),
        ("max(u, 0)*max(v, 0)", (0, 0), 2),
        ("max(u, v, 3)", (1, 1), None),
        ("abs(u - u(t - a))", (2, 1), 1),
        ("abs(dx(u))", (2, 1), 1),
        ("dx(abs(dx(u))*dx(u))", (2, 1), 2),
        ("abs(a - 1.5)*u", (2, 1), None),
        ("u", (0, 0), None),
    ],
)
def test_the_order_in_which_pieces_differ(equation, state, order):
    model = build_model(equation)
    assert find_discontinuity_order(model, model.values, np.array(state, dtype=float)) == order


def test_a_file_that_defines_the_names_keeps_its_meaning():
    text = '[equations]\nabs = "max*abs(t - 1) + min(t - 1)"\n[parameters]\nmax = 3\n[definitions]\nmin = "abs^2"'
    assert compute_coefficients(load_model(text), 0, [2]) == {(): 10}
    with pytest.raises(InputError, match="'max' is not a function"):
        load_model(text.replace("max*abs(t - 1)", "max(abs, 1)"))


@pytest.mark.parametrize("equation", ["abs(u - u(t - a))", "abs(dx(u))", "max(u, mean(u))"])
def test_a_corner_through_every_equilibrium_is_refused(equation):
    with pytest.raises(InputError, match="every equilibrium lies on it"):
        require_linearisation(build_model(equation))
    require_linearisation(build_model(f"{equation}*dx(v)^2 + abs(u)"))
