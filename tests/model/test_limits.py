"""Any text gives a model or an InputError, and what is too large is refused."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hopfline
from hopfline import data
from hopfline.model.derivatives import get_taylor_tape
from hopfline.model.parsing.reader import load_model
from hopfline.model.parsing.syntax import FUNCTION_NAMES
from hopfline.model.tape import evaluate_tape
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError
from hopfline.steady_states.base import require_analysable

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def build_text(equation, definitions=""):
    rest = 'v = "-v"\n[domain]\nlength = 1\n[parameters]\na = 2\n[definitions]'
    return f'[equations]\nu = "{equation}"\n{rest}\n{definitions}'


def evaluate_model(text):
    """Do with a model file all that the commands do with one."""
    model = load_model(text + "\n")
    model.check_ranges()
    with suppress(InputError):
        require_analysable(model)
    inputs = np.r_[model.values, np.ones(len(model.species))]
    return [evaluate_tape(get_taylor_tape(model, order).tape, inputs) for order in (1, 2, 3)]


def assert_model_or_clear_error(text):
    try:
        derivatives = evaluate_model(text)
    except InputError as error:
        assert 20 < len(str(error)) < 2000
    else:
        assert all(values.dtype == float for values in derivatives)


LEAVES = st.sampled_from(["u", "v", "a", "f", "x", "t", "pi", "0", "1", "2", "0.5", "1e300", "1e-300", "999", "u(t-a)"])
CALLS = st.sampled_from([*FUNCTION_NAMES, "dx", "lap", "mean", "abs", "g", "u", "f", "-"])
FORMS = st.sampled_from(
    [
        "({}+{})",
        "({}-{})",
        "{}*{}",
        "{}/{}",
        "({})^({})",
        "memory({}, {})",
        "kernel({}, {})",
        "f(t-{})*{}",
        "max({}, {})",
    ]
)
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.builds("{}({})".format, CALLS, inner) | st.builds(str.format, FORMS, inner, inner),
    max_leaves=10,
)
SCRAPS = st.sampled_from([*"()[]{}+-*/^,.=#\"'\\\n\t²⁻−·½ Δ\0", '"""', "**", "order=", "[domain]", "1e"])


@SEEDED
@given(EXPRESSIONS)
def test_any_well_formed_expression(expression):
    assert_model_or_clear_error(build_text(expression, 'f = "u*v"\ng(s) = "s/(1 - exp(-s))"'))


@SEEDED
@given(st.lists(LEAVES | CALLS | SCRAPS | st.text(max_size=3), max_size=12).map("".join))
def test_any_text_as_an_equation(text):
    assert_model_or_clear_error(build_text(text))


@SEEDED
@given(st.sampled_from(data.list_model_names()), st.integers(0, 600), st.integers(0, 5), SCRAPS | st.text(max_size=4))
def test_any_edit_of_a_model_file(name, at, removed, inserted):
    text = data.read_model_text(name)
    assert_model_or_clear_error(text[:at] + inserted + text[at + removed :])


def build_definition_chain(form, count):
    return 'f0 = "u + a"\n' + "".join(f'f{i + 1} = "{form.format(f"f{i}")}"\n' for i in range(count))


LONG_PRODUCT = "*".join(f"(u + {i}*v)" for i in range(2000))
TOO_LARGE = {
    "file": (build_text("u" + " " * limits.MAX_MODEL_BYTES), "200000 bytes"),
    "parentheses": (build_text("(" * 5000 + "u" + ")" * 5000), "limit of 100"),
    "signs": (build_text("-" * 5000 + "u"), "limit of 100"),
    "definitions": (build_text("f500", build_definition_chain("{} + 1", 500)), "limit of 100"),
    "doubling": (build_text("f60", build_definition_chain("{0}*(1 + {0})", 60)), "20000 operations"),
    "tower": (build_text("9^9^9^9"), "limit of 1000"),
    "nested powers": (build_text("((2 + dx(u)^2)^999)^999"), "limit of 1000"),
    "number": (build_text("1" * 400), "1e308"),
    "overflow": (build_text("exp(exp(9))*u"), "1e308"),
    "cancelled exponent": (build_text("2^(1e12 + a)*2^(-a)*u(t - 3^(1e12 + t)/3^t)"), "1e308"),
    "species": ("[equations]\n" + "".join(f"u{i} = 1\n" for i in range(41)), "limit is 40"),
    "hidden species": (build_text("memory(u, a, order=1e9)"), "40 species"),
    "parameters": ("[equations]\nu = 1\n[parameters]\n" + "".join(f"p{i} = 1\n" for i in range(501)), "limit is 500"),
    "delays": (build_text("+".join(f"u(t - {i + 1})" for i in range(21))), "20 different delays"),
    "derivatives": (build_text(LONG_PRODUCT), "derivatives of order 1"),
    "derivatives in x": (build_text(f"lap({LONG_PRODUCT})"), "derivatives in x"),
}


@pytest.mark.parametrize(("text", "message"), TOO_LARGE.values(), ids=TOO_LARGE)
def test_what_is_too_large_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        evaluate_model(text)


def test_a_model_at_the_limits_is_accepted():
    delays = "+".join(f"u0(t - {i + 1})" for i in range(limits.MAX_DELAYS))
    lines = [f'u{i} = "{"(" * 90}u{i}^1000{")" * 90} + {delays}"' for i in range(limits.MAX_SPECIES)]
    first, _, third = evaluate_model("\n".join(["[equations]", *lines]))
    assert first.sum() == limits.MAX_SPECIES * (1000 + limits.MAX_DELAYS)
    assert third.tolist() == [1000 * 999 * 998 / 6] * limits.MAX_SPECIES


@pytest.mark.parametrize(
    ("limit", "value"),
    [("runtime.limits.MAX_TAPE_OPERATIONS", 20), ("model.parsing.expressions._MAX_DIFFERENTIATION_COST", 200)],
)
def test_derivatives_too_large_for_normal_forms_leave_the_curves(monkeypatch, limit, value):
    monkeypatch.setattr(f"hopfline.{limit}", value)
    text = f'# {limit}\n[equations]\nu = "-a*tanh(atan(sin(u(t - tau))))"\n[parameters]\na = 1\ntau = 1\n'
    diagram = hopfline.trace(text + "[equilibrium]\nu = 0", x="a=1:2", y="tau=0.5:2")
    [curve] = diagram.curves
    assert curve.x * curve.y == pytest.approx(np.pi / 2, rel=1e-8)
    assert any("normal forms" in warning and "limit on their size" in warning for warning in diagram.warnings)
