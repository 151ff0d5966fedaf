"""What tables, equations, errors and legends say."""

import json
import sys
from dataclasses import replace

import pytest
from commands import run_command
from profile_models import model
from shape_models import format_domain, format_swift_hohenberg

import hopfline
from hopfline.cli.output import CommandError, print_warnings
from hopfline.model.parsing.reader import load_model
from hopfline.normal_forms.equations import format_equations, format_latex_equations
from hopfline.normal_forms.text import describe_normal_form
from hopfline.plotting.report.mathml import render_amplitude_equation
from hopfline.plotting.selection import plot_selection
from hopfline.plotting.style import format_family_name


def test_the_limit_of_a_range_is_flagged_if_its_amplitude_is_large():
    text = format_swift_hohenberg("plane").replace("nu = 0.5", "nu = 0.1")
    (at_zero,) = hopfline.scan(text, "r=-0.1:0.1").points
    # The fold of the spots, from the known coefficients of the Swift-Hohenberg equation.
    self_coupling, cross_coupling = 3 - 38 / 9 * 0.1**2, 6 - 5 * 0.1**2
    amplitude = 6 * 0.2 / (2 * (self_coupling + 2 * cross_coupling))
    for level, is_flagged in ((0, False), (5, False), (0.1, True)):
        point = replace(at_zero, state=replace(at_zero.state, coefficients=at_zero.state.coefficients + level))
        description = " ".join(describe_normal_form(point.form, point.at, point.equilibrium))
        assert f"it is {amplitude:.2g} at Δr = -0.00067" in point.summary
        assert ("cannot be trusted" in description) == is_flagged
        assert f"by {100 * amplitude / level:.3g}%" in description if level else "%" not in description
        patches = [patch for patch in plot_selection(point)[0].patches if patch.get_gid() == "untrusted"]
        assert sorted(patch.get_y() for patch in patches) == pytest.approx([-0.03, 0.03] * is_flagged)


@pytest.fixture(scope="module")
def fold():
    return hopfline.scan(model('u = "a - u^2"', "a = 1", ""), "a=-1:1").points[0].form


@pytest.mark.parametrize(
    ("constant", "linear", "at", "expected"),
    [
        ({"a": 0.06, "b": 4e-15}, {"a": 1e-16, "b": 2}, {"a": 0.06, "b": 0.06}, "0.06 Δa + 2 Δb z"),
        ({"a": 0.3}, {"a": 1e-16}, {"a": 0.9}, "0.3 Δa"),
        ({"a": 0.3}, {"a": 1e-6}, {"a": 0.9}, "0.3 Δa + 1e-06 Δa z"),
        ({"a": 2, "b": 1e-13}, {"a": 0, "b": 0}, {"a": 1, "b": 1e12}, "2 Δa + 1e-13 Δb"),
        ({"a": 2, "b": 3}, {"a": 0, "b": 0}, {"a": 1, "b": 1e-13}, "2 Δa + 3 Δb"),
    ],
)
def test_rounding_is_left_out_of_equations_but_a_small_term_is_not(fold, constant, linear, at, expected):
    form = replace(fold, constant=constant, linear=[linear])
    assert format_equations(form, at) == [f"z' = {expected} - z^2"]
    assert format_latex_equations(form, at=at).count("Delta") == expected.count("Δ")
    assert form.to_dict()["constant"] == constant


def test_the_states_of_one_branch_have_ids_of_their_own_and_all_stable_ones_are_drawn(tmp_path):
    equation = 'u = "lap(u) + a + u - u^3 + 0.01*cos(x)"'
    hopfline.scan(model(equation, "a = 1", more="[equilibrium]\nu = 1.3\n"), "a=-1:1").save(file := tmp_path / "s.h5")
    states = json.loads(run_command("query", file, "--at", "a=0", "--json").stdout)["states"]
    assert [state["id"] for state in states] == ["E1a", "E1b", "E1c"]
    assert "E1c" in run_command("query", file, "--at", "a=0").stdout
    stdout = run_command("plot", file, "--at", "a=0", "-o", tmp_path / "s.svg").stdout
    stable, (other,) = ([state["id"] for state in states if state["stable"] == kind] for kind in (True, False))
    assert f"shows {' and '.join(stable)}. --state draws any other: {other}." in stdout
    assert all(f"{name}: stable" in (tmp_path / "s.svg").read_text() for name in stable)
    assert f"s-{other}.png" in run_command("plot", file, "--at", "a=0", "--state", other.lower()).stdout
    assert "Choose from: E1a, E1b, E1c" in run_command("plot", file, "--at", "a=0", "--state", "B7").stderr


def test_a_convolution_may_hold_the_sign_of_the_displacement():
    def roots(side):
        text = model(f'u = "lap(u) - u + dx(convolve({side}*exp(-abs(x)), u))"', domain=format_domain("ring", 9))
        return hopfline.roots(text + "[equilibrium]\nu = 0\n").to_dict()["modes"]

    assert roots("sign(x)") == roots("x/abs(x)") == roots("-sign(-2*x)")
    for equation, description in (
        ("convolve(sign(x - 1), u, radius=2)", "only at x = 0"),
        ("convolve(exp(-x^2), sign(u))", "tanh"),
    ):
        with pytest.raises(hopfline.InputError, match=description):
            load_model(model(f'u = "{equation}"', domain=format_domain("ring", 9)))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_errors_and_warnings_are_wrapped_only_on_a_terminal(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    text, quoted = " ".join(["word"] * 60), "    " + "u + " * 30 + "u < 1"
    print_warnings([text])
    CommandError(f"{text}\n{quoted}").show()
    *lines, last = capsys.readouterr().err.splitlines()
    assert last == quoted and " ".join(lines).split() == f"Warning: {text} Error: {text}".split()
    assert max(map(len, lines)) <= 100 if is_terminal else len(lines) == 2


def test_a_curve_of_waves_is_a_hopf_curve_in_the_legend_too():
    line = load_model(model('u = "lap(u) - u"', domain=format_domain("line")))
    assert [format_family_name(line, "hopf", [mode]) for mode in (0, 1)] == ["Hopf, uniform", "Hopf, waves"]


def test_every_amplitude_is_typeset():
    assert render_amplitude_equation("z3' = z1 |z3|^2", ("a", "b")).count("<i>z</i><sub>3</sub>") == 2
