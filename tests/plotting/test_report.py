import contextlib
import dataclasses
import html
import math
import os
import re
import shlex
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from branch_diagrams import bautin, bautin_orbits
from commands import run_command
from diagrams import PREDATOR, reference_diagram
from hypothesis import given, settings
from hypothesis import strategies as st

import hopfline
from hopfline.diagrams.verification import Verification, VerificationCase
from hopfline.model.parsing.syntax import parse_expression
from hopfline.plotting.diagram import build_diagram_plot
from hopfline.plotting.report import mathml
from hopfline.plotting.report.chart import build_chart
from hopfline.plotting.static_figure import draw_plot
from hopfline.runtime.diagnostics import wrap_messages

MARKUP = '</script></title><img src=x onerror="window.broken=1"><script>window.broken=1</script><!-- $x^$ &amp; \''
# Stable for tau < pi/2 where a > 0. Hopf curves lie at tau = pi/2 and 5 pi/2, with frequency 1.
FOLD = f"""
title = '''{MARKUP} '''
source = '''{MARKUP} '''
[equations]
u = "a - u^2"
v = "(1 - v(t - tau))*v"
[parameters]
a = 1
tau = 1
"""
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"


def build_markup_diagram():
    diagram = hopfline.trace(FOLD, "a=-1:1", "tau=0:9")
    times, x = np.linspace(0, 9, 30), np.linspace(0, 1, 8)
    figures = {MARKUP: {"predicted": 6.25, "observed": None}}
    cases = [
        VerificationCase(
            "V1", {"a": 0.8, "tau": 3}, MARKUP, "confirmed", "", "", {}, times, x, np.outer(np.sin(times), x)
        ),
        VerificationCase(
            "V2", {"a": 0.8, "tau": 5}, "", "contradicted", MARKUP, "", figures, times, x[:1], times[:, None]
        ),
        VerificationCase(MARKUP, {"a": 0.8, "tau": 6}, "", "inconclusive", "", "nothing ran"),
    ]
    points = [dataclasses.replace(diagram.points[0], id="<b>P1</b>"), *diagram.points[1:]]
    changes = {"diagnostics": wrap_messages([MARKUP], [MARKUP]), "verification": Verification(cases, [MARKUP])}
    return dataclasses.replace(diagram, points=points, **changes)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium")
    if path is None:
        (pytest.fail if "HOPFLINE_REQUIRE_BROWSER" in os.environ else pytest.skip)("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        # Playwright adds --no-sandbox unless the sandbox is asked for, which root cannot use.
        arguments = [*FLAGS.split(), "--disable-sync"]
        yield playwright.chromium.launch(executable_path=path, args=arguments, chromium_sandbox=not is_root)


@contextlib.contextmanager
def open_report(browser, diagram, directory):
    """The diagram's report, which must ask for nothing else and log no error."""
    path, errors = directory / "report.html", []
    hopfline.report(diagram, path)
    page = browser.new_page(viewport={"width": 1100, "height": 900}, offline=True)
    page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: request.url.startswith((path.as_uri(), "data:")) or errors.append(request.url))
    page.goto(path.as_uri())
    page.locator(".nsewdrag").scroll_into_view_if_needed()
    yield page
    page.close()
    assert not errors


@pytest.fixture(scope="module")
def page(browser, tmp_path_factory):
    with open_report(browser, build_markup_diagram(), tmp_path_factory.mktemp("report")) as page:
        yield page


@pytest.fixture
def two_modes(browser, tmp_path):
    with open_report(browser, reference_diagram(2), tmp_path) as page:
        yield page


def get_ranges(page):
    return page.evaluate("['xaxis', 'yaxis'].map(axis => document.getElementById('chart').layout[axis].range)")


def hover_at(page, x, y):
    frame, ((left, right), (bottom, top)) = page.locator(".nsewdrag").bounding_box(), get_ranges(page)
    across, down = (x - left) / (right - left), (top - y) / (top - bottom)
    page.mouse.move(frame["x"] + across * frame["width"], frame["y"] + down * frame["height"], steps=2)
    return page.locator("#tooltip").inner_text()


def test_hover_gives_the_tooltips_of_regions_curves_points_and_cases(page):
    assert ": stable" in hover_at(page, 0.5, 0.7) and page.locator("#tooltip").is_visible()
    assert "2 in mode 0" in hover_at(page, 0.5, 4)
    assert "4 in mode 0" in hover_at(page, 0.5, 8.5)
    assert "does not exist" in hover_at(page, -0.5, 4)
    on_curve = hover_at(page, 0.4321, math.pi / 2)
    assert all(text in on_curve for text in ("Hopf", "stability boundary", "ω = 1, period 6.28319"))
    assert "stability boundary" not in hover_at(page, 0.4321, 5 * math.pi / 2)
    assert "Zero-Hopf" in hover_at(page, 0, math.pi / 2)
    assert "V2, contradicted" in hover_at(page, 0.8, 5)


def test_dragging_zooms_and_hover_follows(page):
    hover_at(page, 0.2, 1)
    page.mouse.down()
    hover_at(page, 0.6, 2.5)
    page.mouse.up()
    page.locator(".ytick", has_text="1.4").wait_for()
    assert np.ravel(get_ranges(page)) == pytest.approx([0.2, 0.6, 1, 2.5], abs=0.03)
    assert ": stable" in hover_at(page, 0.4, 1.52)
    assert "2 in mode 0" in hover_at(page, 0.4, 1.62)
    page.locator('[data-title="Reset axes"]').click()
    page.locator(".ytick", has_text="1.4").wait_for(state="detached")
    assert get_ranges(page) == [[-1, 1], [0, 9]]


def test_users_text_stays_text(page):
    assert page.title() == page.locator("h1").inner_text() == MARKUP
    assert page.locator("#model-file").text_content() == FOLD
    assert page.locator(".textpoint").text_content() == "<b>P1</b>"
    assert MARKUP in hover_at(page, 0.8, 3)
    assert page.evaluate("window.broken") is None
    assert page.locator("body script").count() == 3 and page.locator("img[src=x]").count() == 0


def test_warnings_come_first_and_runs_have_pictures(page):
    warnings = page.locator(".bad").all_inner_texts()
    assert "INCOMPLETE" in warnings[0] and "1 contradicted" in warnings[1]
    assert page.locator(".case h3").first.inner_text() == "V2: contradicted"
    assert page.locator(".case img").evaluate_all("all => all.map(image => image.naturalWidth > 300)") == [True, True]


def test_the_legend_toggles_one_mode(two_modes):
    diagram = reference_diagram(2)
    page, level = two_modes, diagram.points[0].at["tau"]
    drawn = page.locator(".scatterlayer .trace")
    before = drawn.count()
    assert "Hopf, mode 0" in hover_at(page, 0.8, level)
    page.locator(".legend .traces", has_text="Hopf, mode 0").click()
    drawn.nth(before - 1).wait_for(state="detached")
    assert hover_at(page, 0.8, level).startswith("Region")
    curve = next(curve for curve in diagram.curves if curve.mode == 1)
    assert "Hopf, mode 1" in hover_at(page, curve.x[5], curve.y[5])
    assert page.locator("mfrac").first.bounding_box()["height"] > 25
    assert "both stable" in page.locator(".unfolding").inner_text()
    assert page.get_by_alt_text("The unfolding of P1").count() == 1


def read_block(page_text, name):
    match = re.search(f'<pre id="{name}">(?:<code>)?(.*?)<', page_text, re.DOTALL)
    return match and html.unescape(match[1])


@pytest.mark.parametrize("name", ["-o $(x); y.toml", "fold.toml", "memory"])
def test_the_shown_command_reproduces_the_diagram(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    diagram = hopfline.trace(
        FOLD.replace("tau", "τ").replace("τ = ", '"τ" = '), "a=-1/3:1", "τ=0:pi", params={"a": 0.7}
    )
    page_text = hopfline.report(
        dataclasses.replace(diagram, points=[], model=dataclasses.replace(diagram.model, name=name))
    )
    arguments = shlex.split(read_block(page_text, "commands").splitlines()[0])
    assert arguments[2] == (name if name == "fold.toml" else "model.toml")
    (tmp_path / arguments[2]).write_text(read_block(page_text, "model-file"), encoding="utf-8")
    assert run_command(*arguments[1:], "--no-plot").exit_code == 0
    again = hopfline.load("diagram.h5")
    assert (again.x, again.y, again.model.parameters) == (diagram.x, diagram.y, diagram.model.parameters)


def test_a_bundled_model_is_named_and_not_listed():
    page_text = hopfline.report(dataclasses.replace(reference_diagram(2), points=[], max_modes=7))
    assert read_block(page_text, "model-file") is None
    assert re.match(
        "hopfline trace nonlocal-cannibalism --x d2=0.05:1 .*--max-modes 7", read_block(page_text, "commands")
    )


def test_the_chart_and_the_figure_draw_every_vertex_and_point():
    diagram = reference_diagram(2)
    plot = build_diagram_plot(diagram)
    ax, traces = draw_plot(plot), build_chart(plot)["traces"]
    figure_rows = {
        "lines": np.vstack([segment for lines in ax.collections for segment in lines.get_segments()]),
        "markers": np.vstack([line.get_xydata() for line in ax.lines]),
    }
    expected = {
        "lines": {tuple(vertex) for curve in diagram.curves for vertex in curve.vertices},
        "markers": {tuple(point.at.values()) for point in diagram.points},
    }
    for mode, rows in figure_rows.items():
        selected = [trace for trace in traces if trace["mode"] == mode and "customdata" in trace]
        chart_rows = {row for trace in selected for row in zip(trace["x"], trace["y"], strict=True)} - {(None, None)}
        assert chart_rows == set(map(tuple, rows)) == expected[mode]


def test_crossing_sets_are_listed():
    text = '[equations]\nu = "3 - u(t - a) - 2*u(t - b)"\n[parameters]\na = 0\nb = 0'
    # The lengths omega, 1 and 2 make a triangle.
    assert "<td>1 to 3</td>" in hopfline.report(hopfline.trace(text, "a=0:2", "b=0:2"))


def convert_to_python(element):
    """Read MathML as a person would: side by side means times, and only what is drawn groups anything."""
    parts = [convert_to_python(child) for child in element]
    forms = {"mfrac": "(({})/({}))", "msup": "{}**({})", "msqrt": "(({})**0.5)", "mspace": "*"}
    if element.tag in forms:
        return forms[element.tag].format(*parts)
    return "".join(parts) or element.text.translate(str.maketrans("−·×", "-**"))


def combine_formulas(inner):
    signs = st.sampled_from(["({} + {})", "({} - {})", "({}*{})", "({}/{})", "-{}*{}", "{} - {}", "{}/{}", "{}*{}"])
    unary = st.sampled_from(["(-{})", "({})^2", "({})^-1", "sqrt(({})^2)"])
    return st.builds(str.format, signs, inner, inner) | st.builds(str.format, unary, inner)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.recursive(st.sampled_from(["a", "b", "2", "3.5", "2e-1"]), combine_formulas, max_leaves=7))
def test_a_typeset_formula_has_the_value_of_the_typed_one(text):
    values = {"a": 1.2345, "b": 0.789}
    try:
        expected = eval(text.replace("^", "**"), {"sqrt": math.sqrt}, values)
    except ZeroDivisionError:
        return
    typeset = ElementTree.fromstring(mathml.render_node(parse_expression(text, "test")))
    assert eval(convert_to_python(typeset), {}, values) == pytest.approx(expected)


def test_the_command_writes_next_to_its_input_and_never_over_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    diagram = hopfline.trace(FOLD, "a=0.5:1", "tau=0:1")
    diagram.save("calm.h5")
    (tmp_path / "odd.html").write_bytes((tmp_path / "calm.h5").read_bytes())
    for arguments, message in [
        ("calm.h5 -o calm.pdf", ".html"),
        ("odd.html", "overwrite"),
        ("missing.h5", "missing.h5"),
    ]:
        result = run_command("report", *arguments.split())
        assert result.exit_code == 2 and message in result.output
    assert run_command("report", "calm.h5").exit_code == 0
    assert (tmp_path / "calm.html").read_bytes().decode() == hopfline.report("odd.html")
    # A report is recognised by its first bytes, and so may be replaced.
    assert run_command("report", "calm.h5", "-o", "calm.html").exit_code == 0


def test_the_chart_of_branches_names_branches_points_and_what_is_stable(browser, tmp_path):
    result = bautin()
    exploration = dataclasses.replace(result.exploration, diagnostics=wrap_messages([MARKUP], [MARKUP]))
    with open_report(browser, dataclasses.replace(result, exploration=exploration), tmp_path) as page:
        radius, period, _ = bautin_orbits(0.3)[0]
        assert hover_at(page, 0.3, radius).splitlines()[:2] == ["Branch B1: orbit", "stable"]
        assert float(page.locator("#tooltip").inner_text().split()[-1]) == pytest.approx(period, rel=0.03)
        assert "Point S1: Fold on B1" in hover_at(page, -0.25, 0.5**0.5)
        assert "the equilibrium and an oscillation are both stable" in hover_at(page, -0.1, 0.6)
        assert MARKUP in page.inner_text("body") and page.evaluate("window.broken") is None
        assert "hopfline branches model.toml --x a=-0.5:0.5" in page.inner_text("#commands")


def test_a_logarithmic_axis_is_read_in_its_own_units(browser, tmp_path):
    with open_report(browser, hopfline.scan(PREDATOR, "K=1.1:100:log"), tmp_path) as page:
        assert "Point P1: Hopf" in hover_at(page, math.log10(3), 4 / 3)
        assert "no stable state was found" in hover_at(page, 1, 0.5) and "K = 10" in hover_at(page, 1.005, 0.5)
