"""Definitions with arguments mean what they mean written out."""

import re
from xml.etree import ElementTree

import pytest
from paths import CASE_DIRECTORY

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.plotting.report import mathml
from hopfline.runtime.errors import InputError

DEFINITIONS = """
"f(s)" = "s/(1 + s)"
hill(s, K, n) = "s^n/(K^n + s^n)"
"swap( v , u )" = "u - 2*v"
"twice(x)" = "f(f(x))"
"hides(a)" = "a*total"
"late(s, lag)" = "s(t - lag)"
"at(t)" = "u(t)*v(t - 1)"
"taxis(p, q)" = "-a*dx(p*dx(q))"
"first(p, q)" = "p"
"mixed(t)" = "u(t)*v"
total = "a + u"
"""


def build_model(equation, definitions=DEFINITIONS):
    rest = 'v = "-v"\n[parameters]\na = 2\n[domain]\nlength = 1'
    return load_model(f'[equations]\nu = "{equation}"\n{rest}\n[definitions]{definitions}')


def summarize_model(model):
    return model.equations, model.sources, model.fluxes, model.delays, model.species, model.switches


@pytest.mark.parametrize(
    ("called", "written"),
    [
        ("hill(u + v, a, 2)", "(u + v)^2/(a^2 + (u + v)^2)"),
        ("hill(u,1,2)", "u^2/(1 + u^2)"),
        ("max(u-1,0) + min(0,1-v)", "max(u - 1, 0) + min(0, 1 - v)"),
        ("swap(u, v)", "v - 2*u"),
        ("twice(u)", "(u/(1 + u))/(1 + u/(1 + u))"),
        ("hides(v)", "v*(a + u)"),
        ("f(u(t - a))", "u(t - a)/(1 + u(t - a))"),
        ("late(u*v(t - 1), 2)", "0*v(t - 1) + u(t - 2)*v(t - 3)"),
        ("at(t - a)", "u(t - a)*v(t - a - 1)"),
        ("taxis(u, f(v))", "-a*dx(u*dx(v/(1 + v)))"),
        ("3*first(lap(u), v) + f(mean(u))", "3*lap(u) + mean(u)/(1 + mean(u))"),
        ("f(memory(u, a))", "memory(u, a)/(1 + memory(u, a))"),
    ],
)
def test_a_call_is_its_definition_written_out(called, written):
    assert summarize_model(build_model(called)) == summarize_model(build_model(written))


@pytest.mark.parametrize(
    ("equation", "definitions", "message"),
    [
        ("f(u, v)", DEFINITIONS, "f(s) takes 1 argument, not 2"),
        ("hill(u)", DEFINITIONS, "hill(s, K, n) takes 3 arguments, not 1"),
        ("f(0,5)", DEFINITIONS, "Write 0.5 for a decimal"),
        ("max(u,0,5)", DEFINITIONS, "Write 0.5 for a decimal"),
        ("swap((0,5), u)", DEFINITIONS, "Write 0.5 for a decimal"),
        ("2*f", DEFINITIONS, "Write f(s)"),
        ("f(s=u)", DEFINITIONS, "Give those of f(s) in order"),
        ("f(u) + s", DEFINITIONS, "unknown name 's'"),
        ("first(u, w)", DEFINITIONS, "unknown name 'w'"),
        ("hil(u, 1, 2)", DEFINITIONS, "Did you mean 'hill'?"),
        ("mixed(t - a)", DEFINITIONS, "holds 'v' without a time"),
        ("f(u)(t - a)", DEFINITIONS, "To delay an expression"),
        ("u", '\n"f(s)" = "f(s - 1)"', "'f' refers to itself"),
        ("f(u)", '\n"f(s)" = "g(s)"\n"g(s)" = "f(s)"', "refers to itself through"),
        ("f(u)", '\n"f(s)" = "s*g"\ng = "f(v)"', "'g' refers to itself"),
        ("u", '\n"f(s, s)" = "s"', "must be different names"),
        ("u", '\n"f(0)" = "1"', "must be different names"),
        ("u", '\n"f(exp)" = "1"', "'exp' is reserved"),
        ("u", '\n"f(s)" = "s"\n"f(p, q)" = "p"', "'f' is given twice"),
        ("u", '\n"a(s)" = "s"', "already declared"),
        ("f(" * 30 + "u" + ")" * 30, DEFINITIONS, "20000 operations"),
    ],
    ids=lambda value: value[:20],
)
def test_wrong_definitions_and_calls_are_named(equation, definitions, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build_model(equation, definitions)


def test_a_parameter_that_is_shadowed_by_an_argument_is_unused():
    assert build_model("f(u)", '\n"f(a)" = "a^2"').unused == ("a",)


def test_the_report_shows_calls_and_definitions_as_written():
    lines = mathml.render_equations(build_model("g(abs(u), max(v, 0))", '\n"g(s, alpha)" = "s*alpha"'))
    shown = ["".join(ElementTree.fromstring(f"<p>{line}</p>").itertext()).replace(" ", "") for line in lines]
    assert (shown[0], shown[2]) == ("∂u∂t=g(|u|,max(v,0))", "g(s,α)=sα")


def test_wilson_cowan_is_the_same_as_with_its_function_written_out():
    text = (CASE_DIRECTORY / "wilson-cowan.toml").read_text()
    written = re.sub(r"f\((a.*?)\)", r"1/(1 + exp(-(\1)))", re.sub(r'"f\(x\)".*', "", text))
    assert "f(" not in written
    assert load_model(text).equations == load_model(written).equations
    # With the file's tau = 1 the equilibrium is stable throughout.
    actual, expected = (hopfline.scan(model, x="ze=-5:5", params={"tau": 2}).points for model in (text, written))
    assert "hopf" in [point.kind for point in actual]
    assert [(point.kind, point.at) for point in actual] == [(point.kind, point.at) for point in expected]
