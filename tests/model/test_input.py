"""Model files as people save and type them, and the messages for those that are wrong."""

import codecs
import json
import pickle

import pytest
from commands import run_command

from hopfline import data
from hopfline.model.derivatives import get_taylor_tape
from hopfline.model.parsing.reader import load_model
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError

CLEAN = """title = "Räuber"
[equations]
u = "d*lap(u) + r*u*(1 - u(t - tau)^2/4)"
[parameters]
d = 0.5
r = -0.001
tau = 2
[domain]
length = "2*pi"
[equilibrium]
u = 2
[diagram]
x = "r=0:2"
"""


def summarize_model(model):
    return model.title, model.equations, model.delays, model.parameters, model.length, model.guess, model.window


def build_text(equation, parameters="a = 2\ntau = 1", more=""):
    return f'[equations]\nu = "{equation}"\nv = "-v"\n[domain]\nlength = 1\n[parameters]\n{parameters}\n{more}'


def get_error_message(text, params=None):
    with pytest.raises(InputError) as caught:
        load_model(text, params).check_ranges()
    return str(caught.value)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_utf8_is_read_with_any_line_ending(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    model = load_model(path)
    assert (summarize_model(model), model.diagnostics) == (summarize_model(load_model(CLEAN)), ())


@pytest.mark.parametrize("title", ["Räuber", "ASCII"])
@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_another_encoding_is_rejected_with_the_fix(tmp_path, encoding, title):
    path = tmp_path / "model.toml"
    path.write_bytes(CLEAN.replace("Räuber", title).encode(encoding))
    assert "Save it with the encoding UTF-8" in get_error_message(path)


def test_the_line_of_an_invalid_byte_is_reported(tmp_path):
    path = tmp_path / "model.toml"
    path.write_bytes(CLEAN.encode("utf-8-sig") + "#µm²".encode("cp1252"))
    assert f"line {len(CLEAN.splitlines()) + 1} has an invalid byte" in get_error_message(path)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[equations]", "  [ Equations ]  # du/dt"),
        ("length", "LENGTH"),
        ("d = 0.5", 'd = "0.5"'),
        ("d = 0.5", "d=1/2  # cm²/s"),
        ("d = 0.5", "'d'\u00a0=\u00a0.5"),
        ("d = 0.5", "d = ½"),
        ("-0.001", "−1×10⁻³"),
        ("-0.001", "–1·10^-3"),
        ("-0.001", "-1E−3"),
        ('"2*pi"', "2*pi"),
        ('"2*pi"', "“2·π”"),
        ("u(t - tau)^2", "u(x, t − tau)²"),
        ("u(t - tau)^2", "u(t-tau, x)**2"),
        ("r*u*", "𝑟 ⋅ 𝑢(x, t)\u200b × "),
        ("*(1 - u(t - tau)^2/4)", "*[1 - u(t - tau)^2 ÷ 4]"),
        ('"d*lap(u) + r*u*(1 - u(t - tau)^2/4)"', '"""\nd*lap(u)\n  + r*u*(1 - u(t - tau)^2/4)"""'),
        ('title = "Räuber"', '```toml\nTitle = "Räuber"'),
    ],
)
def test_typed_forms_mean_the_same(clean, typed):
    assert clean in CLEAN
    assert summarize_model(load_model(CLEAN.replace(clean, typed))) == summarize_model(load_model(CLEAN))


@pytest.mark.parametrize(
    ("pasted", "typed"),
    [("uᵃ", "u^a"), ("a⁻ᵘ", "a^(-u)"), ("u¹⁄²", "u^(1/2)"), ("u²·3", "3*u^2"), ("u⁽ᵃ⁺¹⁾", "u^(a+1)")],
)
def test_raised_text_is_an_exponent(pasted, typed):
    assert load_model(build_text(pasted)).equations == load_model(build_text(typed)).equations


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "E", "I", "N", "S", "e", "oo", "if", "_", "β", "τ₁", "d̃", "x", "y"]
)
def test_any_identifier_is_a_name(name):
    as_parameter = load_model(f'[equations]\nu = "{name}*u(t - 2*{name})"\n[parameters]\n{name} = 3', {name: 5})
    assert as_parameter.evaluate(as_parameter.delays).tolist() == [0, 10]
    as_species = load_model(f'[equations]\n{name} = "{name}(t - 1)^2"')
    assert get_taylor_tape(as_species, 2).monomials == [(0, (1, 1))]


def test_definitions_use_each_other_in_any_order_and_can_be_delayed():
    definitions = '[definitions]\ngain = "a*intake(t - lag)"\nintake = "u*v(t - 1)"\nlag = "2*tau"'
    model = load_model(build_text("gain", more=definitions))
    terms = [model.terms[symbol] for symbol in model.equations[0].free_symbols & model.terms.keys()]
    assert sorted((term.species, model.evaluate(model.delays)[term.delay]) for term in terms) == [(0, 2), (1, 3)]
    assert not model.warnings


def test_a_parameter_defined_from_others_follows_them():
    text = build_text("u(t - c)", 'c = "b + 1"\nb = 2*a\na = 2')
    model = load_model(text, {"a": 5})
    assert (model.parameters, model.evaluate(model.delays).tolist()) == ({"a": 5}, [0, 11])
    assert "'b' is defined as '2*a'" in get_error_message(text, {"b": 1})


def test_a_guess_may_use_parameters_and_earlier_guesses():
    model = load_model(build_text("a - u", more='[equilibrium]\nu = "a"\nv = "3*u"'), {"a": 4})
    assert model.evaluate(list(model.guess.values())).tolist() == [4, 12]


@pytest.mark.parametrize(
    ("equation", "column", "advice"),
    [
        ("2u", 2, "Write 2*u"),
        ("u/2a", 4, "in parentheses if both belong to the divisor"),
        ("u + 0,5", 5, "Write 0.5 for a decimal"),
        ("1,500*u", 1, "1500 for thousands"),
        ("2·5*u", 1, "2.5 for a decimal, or 2*5"),
        ("2×10−3*u", 2, "*10^-3"),
        ("1 000*u", 3, "without gaps"),
        ("u(1 - u)", 1, "Write u*(...) to multiply"),
        ("a(1 - u)", 1, "write a*(...)"),
        ("(u*v)(t - tau)", 6, "name it under [definitions]"),
        ("u[t - tau]", 2, "Write u(t - tau)"),
        ("u_tau", 1, "write u(t - tau)"),
        ("u(t + 1)", 1, "the delay is negative"),
        ("u(t - v)", 1, "parameters only"),
        ("u(t - tua)", 7, "Did you mean 'tau'?"),
        ("u(t - τ)", 7, "Did you mean 'tau'?"),
        ("au", 1, "Did you mean a*u?"),
        ("u*t", 3, "only in a delayed value"),
        ("e^u", 1, "Write exp(...)"),
        ("ln(u)", 1, "Did you mean 'log'?"),
        ("log10(u)", 1, "log(...)/log(10)"),
        ("max(u)", 1, "two or more arguments"),
        ("abs(u, v)", 1, "takes one argument"),
        ("|u|", 1, "Write abs(u)"),
        ("a*(u < 1)", 6, "tanh"),
        ("a*(abs(x - 1) <= 2)", 15, "top-hat"),
        ("2*PI*u", 3, "Write pi"),
        ("convolve(1, u)", 1, "radius=R"),
        ("Max(u, 0)", 1, "Did you mean 'max'?"),
        ("if(u > a, 1, 0)", 6, "no comparisons or conditions"),
        ("sign(u)", 1, "tanh(u/w)"),
        ("Heaviside(u - a)", 1, "for a switch at u = a"),
        ("u if a else v", 3, "no comparisons or conditions"),
        ("sin u", 5, "Write sin(...)"),
        ("sin²(u)", 8, "Write sin(...)^n"),
        ("u.^2", 2, "^ for .^"),
        ("Δu", 1, "lap(u)"),
        ("u_xx", 1, "Write lap(u)"),
        ("dx(lap(lap(u)))", 1, "fourth order only"),
        ("memory(u)", 1, "an argument is missing"),
        ("memory(u, tau, order=a)", 22, "whole number"),
        ("u*(1 - u", 3, "never closed"),
        ("u +", 4, "found the end"),
        ("u/(a - a)", 4, "divides by zero"),
        ("sqrt(-1)*u", 1, "not real"),
        ("__import__('os')", 12, "expected a number"),
    ],
)
def test_an_invalid_equation_reports_its_column_and_fix(equation, column, advice):
    message = get_error_message(build_text(equation))
    assert message.startswith(f"model, line 2 ([equations] u), column {column}: ")
    assert advice in message


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("[parameters]", "[paramters]", "line 4: unknown section 'paramters'. Did you mean 'parameters'?"),
        ("length", "lenght", "line 9: unknown key 'lenght' in [domain]. Did you mean 'length'?"),
        ("title", "titel", "Did you mean 'title'?"),
        ("\nu = 2", "\nU = 2", "'U' is not a species. Did you mean 'u'?"),
        ("\nu = 2", "\nu = u + 1", "the guesses above it"),
        ("d = 0.5", "d = 0,5", "line 5 ([parameters] d), column 1: '0,5' is ambiguous"),
        ("d = 0.5", "d = 0.5\nd = 1", "line 6: 'd' is given twice"),
        ("d = 0.5", "d =", "the value is missing"),
        ("d = 0.5", "d: 0.5", "line 5: expected `name = value`"),
        ("d = 0.5", "d = nan", "unknown name 'nan'"),
        ("d = 0.5", 'd = "0.5', "the quotes do not match"),
        ("d = 0.5", "d = 2*u", "a parameter may depend on parameters only"),
        ("d = 0.5", "d = 2*k\nk = d", "refers to itself"),
        ("d = 0.5", "d = 0.5\nu = 1", "already declared under [equations]"),
        ("d = 0.5", "d = 0.5\nx = 1", "'x' is reserved"),
        ('u = "d', 'du/dt = "d', 'is written u = "..."'),
        ("r*u", "\\rho*u", "LaTeX is not read"),
        ('[domain]\nlength = "2*pi"', "", "lap(...) needs space"),
        ("tau = 2", "tau = -2", "The delay tau is -2"),
        ('"2*pi"', "0", "The domain length 0 is 0"),
    ],
)
def test_a_wrong_layout_is_never_ignored(clean, typed, message):
    assert message in get_error_message(CLEAN.replace(clean, typed))


def test_an_equation_named_after_its_derivative():
    assert "name the equation after the species" in get_error_message('[equations]\nu_t = "-u"')


def test_a_definition_called_as_a_function():
    assert "Write f alone" in get_error_message(build_text("f(u)", more='[definitions]\nf = "u^2"'))


@pytest.mark.parametrize(
    ("params", "message"),
    [({"taux": 1}, "Did you mean 'tau'?"), ({"r": "1,5"}, "ambiguous"), ({"r": float("nan")}, "finite")],
)
def test_wrong_settings(params, message):
    assert message in get_error_message(CLEAN, params)


def test_warnings_for_an_unused_parameter_and_a_power_of_e():
    [unused] = load_model(build_text("a*u")).diagnostics
    assert (unused.code, unused.data["key"]) == ("unused-name", "tau")
    assert "'tau' is declared but unused" in unused.message
    [power] = load_model(build_text("e^(-a)*u + e^2", "a = 1\ne = 0.8")).diagnostics
    assert power.code == "power-of-e" and "exp(...)" in power.message


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "has no [equations]"),
        (b"\x89HDF\r\n\x1a\n", "is an HDF5 file"),
        (b"PK\x03\x04\x00 and more bytes", "not UTF-8 text"),
        ('[equations]\nρ = "-ρ"'.encode("gbk"), "Save it with the encoding UTF-8"),
        (codecs.BOM_UTF8 + b"#" * limits.MAX_MODEL_BYTES, "larger than the limit"),
    ],
    ids=["empty", "hdf5", "binary", "code page", "large"],
)
def test_files_that_are_not_models(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    assert message in get_error_message(tmp_path / "file")


def test_a_model_travels_to_another_process_with_its_values():
    model = load_model(CLEAN, {"r": "1/3"})
    assert summarize_model(pickle.loads(pickle.dumps(model))) == summarize_model(model)
    assert model.parameters["r"] == 1 / 3


def test_the_models_command_lists_and_prints_files_that_load_cleanly():
    listed = json.loads(run_command("models", "--json").stdout)["models"]
    table = run_command("models").stdout
    assert [row["name"] for row in listed] == data.list_model_names()
    for row in listed:
        model = load_model(run_command("models", row["name"]).stdout)
        assert (summarize_model(model), model.diagnostics) == (summarize_model(load_model(row["name"])), ())
        assert row["name"] in table


@pytest.mark.parametrize("command", ["models", "roots"])
def test_an_unknown_model_exits_with_2(command):
    result = run_command(command, "memroy")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Did you mean 'memory'?" in result.stderr
