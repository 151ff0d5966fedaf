import dataclasses
import functools
import io
import itertools
import subprocess
import sys
import warnings

import numpy as np
import pytest
from commands import run_command
from diagrams import reference_diagram
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from PIL import Image

import hopfline
from hopfline.continuation.axis import Axis
from hopfline.diagrams.verification import Verification, VerificationCase
from hopfline.plotting import style
from hopfline.plotting.coincident_curves import separate_curves
from hopfline.plotting.symbols import format_latex_name
from hopfline.runtime.diagnostics import build_warning

# The origin is stable outside the unit circle. The Hopf curve on it is subcritical where b > 0.
RING = """
[equations]
u = "(1 - a^2 - b^2)*u - v + b*u*(u^2 + v^2)"
v = "u + (1 - a^2 - b^2)*v + b*v*(u^2 + v^2)"
[parameters]
a = 1.5
b = 1.5
[equilibrium]
u = 0
v = 0
"""
MISSING_CURVE = build_warning("missing-curve", "A curve is missing.")
CUSP = '[equations]\nu = "a + b*(u - 3) - (u - 3)^3"\n[parameters]\na = 1\nb = 1'
FOLD = '[equations]\nu = "a - u^2"\nv = "1 - v(t - tau)"\n[parameters]\na = 1\ntau = 1'
BRUSSELATOR = """
[equations]
u = "lap(u) + 2 - (b + 1)*u + u^2*v"
v = "8*lap(v) + b*u - u^2*v"
[parameters]
b = 2
L = 10
[domain]
length = "L"
"""


@functools.cache
def trace_ring():
    return hopfline.trace(RING, "a=-2:2", "b=-2:2")


def get_legend_texts(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]


def sample_colours(ax, position):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(position).astype(int)
    patch = np.asarray(canvas.buffer_rgba())[::-1][row - 8 : row + 8, column - 8 : column + 8]
    return {to_hex(pixel / 255).upper() for pixel in patch.reshape(-1, 4)}


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("tau1", r"\tau_{1}"), ("τ_1", r"\tau_{1}"), ("d21", "d_{21}"), ("Omega", r"\Omega"), ("lambda", r"\lambda"),
        ("tau_max", r"\tau_{\mathrm{max}}"), ("d_u_beta", r"d_{u,\beta}"), ("rate", r"\mathrm{rate}"), ("Α", "A"),
        ("_u", r"\mathrm{\_u}"), ("τm", r"\mathrm{{\tau}m}"), ("é", r"\acute{e}"), ("ж", r"\mathrm{[U{+}0436]}"),
    ],
)  # fmt: skip
def test_names_are_set_as_in_a_paper(name, latex):
    assert format_latex_name(name) == latex


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.lists(st.sampled_from([*"_a1τΑςжé速\u0304\u0327²", "tau", "frac", "Pi"]), min_size=1, max_size=6))
def test_any_name_is_a_valid_formula(parts):
    latex = format_latex_name("".join(parts))
    assert latex.isascii()
    assert MathTextParser("path").parse(f"$x {latex}$").width > 0


def test_shading_leaves_out_a_hole():
    ax = hopfline.plot(trace_ring())
    assert sample_colours(ax, (1.6, -1.6)) == {style.STABLE_FILL}
    assert sample_colours(ax, (0.4, -0.4)) == {"#FFFFFF"}
    assert (ax.get_xlim(), ax.get_xlabel()) == ((-2, 2), "$a$")
    assert not any("mode" in label for label in get_legend_texts(ax))


def test_exactly_the_subcritical_segment_is_dashed():
    lengths = {True: 0, False: 0}
    for lines in hopfline.plot(trace_ring()).collections:
        dashed = lines.get_linestyle()[0][1] is not None
        for line in lines.get_segments():
            assert (line[:, 1] * (1 if dashed else -1) > -1e-6).all()
            lengths[dashed] += np.hypot(*np.diff(line, axis=0).T).sum()
    assert list(lengths.values()) == pytest.approx([np.pi, np.pi], rel=1e-2)


def test_only_the_stability_boundary_is_bold():
    # The Hopf curve tau = pi/2 bounds stability, and the next, at 5 pi/2, does not.
    ax = hopfline.plot(hopfline.trace(FOLD, "a=0.5:1", "tau=0:9"))
    widths = {round(lines.get_segments()[0][0, 1] / np.pi, 6): lines.get_linewidth()[0] for lines in ax.collections}
    assert widths[0.5] > 2 * widths[2.5]


def test_a_region_without_a_count_is_hatched_and_named():
    ax = hopfline.plot(hopfline.trace(FOLD, "a=-1:1", "tau=0:3", equilibria="connected"))
    assert len(sample_colours(ax, (-0.5, 1))) > 2
    assert sample_colours(ax, (0.5, 0.7)) == {style.STABLE_FILL}
    assert "the followed equilibrium does not exist" in get_legend_texts(ax)


def test_a_crowded_diagram_keeps_its_labels_apart_and_its_legend_short():
    diagram = hopfline.trace(BRUSSELATOR, "L=2:70", "b=2:4.9")
    assert len({curve.mode for curve in diagram.curves}) >= 35
    ax = hopfline.plot(diagram)
    ax.figure.draw_without_rendering()
    boundary = {point.id for point in diagram.points if point.on_boundary}
    assert len(boundary) > 15 and boundary <= {text.get_text() for text in ax.texts}
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert ax.get_legend().get_window_extent().height < ax.bbox.height
    assert "points off the boundary left out" in get_legend_texts(ax)


def test_modes_limit_the_curves_but_not_the_shading():
    whole, part = (hopfline.plot(reference_diagram(1), modes=modes) for modes in (None, [1]))
    assert {lines.get_gid()[:2] for lines in part.collections} == {"H1"}
    assert len({to_hex(lines.get_color()[0]) for lines in whole.collections}) == 4
    assert np.array_equal(whole.patches[0].get_path().vertices, part.patches[0].get_path().vertices)
    assert "other modes left out" in get_legend_texts(part)


def test_given_axes_are_used_and_keep_an_earlier_scan_in_view():
    left, right = Figure().subplots(1, 2)
    assert hopfline.plot(trace_ring(), ax=left) is left
    for offset in (0, 10):
        hopfline.plot(hopfline.scan(f'[equations]\nu = "a + {offset} - u"\n[parameters]\na = 1', "a=1:2"), ax=right)
    assert right.get_ylim()[0] < 1 and right.get_ylim()[1] > 12


def test_warnings_and_verdicts_in_a_file_show(tmp_path):
    cases = [
        VerificationCase("V1", {"b": 1.5, "a": -1}, "", "confirmed", "", ""),
        VerificationCase("V2", {"a": 0.5, "b": 0}, "", "contradicted", "", ""),
    ]
    incomplete = dataclasses.replace(trace_ring(), diagnostics=[MISSING_CURVE], verification=Verification(cases))
    incomplete.save(tmp_path / "incomplete.h5")
    ax = hopfline.plot(tmp_path / "incomplete.h5")
    marks = {line.get_gid(): line.get_xydata().tolist() for line in ax.lines}
    assert (marks["confirmed"], marks["contradicted"]) == ([[-1, 1.5]], [[0.5, 0]])
    assert any("INCOMPLETE" in text.get_text() for text in ax.texts)
    assert not any("INCOMPLETE" in text.get_text() for text in hopfline.plot(trace_ring()).texts)
    assert not {"confirmed", "contradicted"} & {
        line.get_gid() for line in hopfline.plot(incomplete, verdicts=False).lines
    }


def test_curves_and_regions_have_the_names_that_tables_use():
    names = {text.get_text() for text in hopfline.plot(trace_ring()).texts}
    assert names == {item.id for item in (*trace_ring().curves, *trace_ring().regions, *trace_ring().points)}


@functools.cache
def trace_delay_curves():
    """Hopf curves at tau = pi/2 + 2 pi j, each with two more unstable roots below it than the last."""
    return hopfline.trace(FOLD, "a=0.5:1", "tau=0:130")


def test_curves_fade_with_their_depth_in_the_unstable_part():
    brightness = {
        round((line[0, 1] - np.pi / 2) / (2 * np.pi)): colour[:3].mean()
        for lines in hopfline.plot(trace_delay_curves()).collections
        for line, colour in zip(lines.get_segments(), lines.get_colors(), strict=True)
    }
    assert sorted(brightness) == list(range(21))
    assert brightness[1] < brightness[2] < brightness[20] < 1


def test_the_boundary_can_be_drawn_alone():
    ax = hopfline.plot(trace_delay_curves(), boundary_only=True)
    heights = np.concatenate([line[:, 1] for lines in ax.collections for line in lines.get_segments()])
    assert heights == pytest.approx(np.pi / 2)
    assert "only the boundary is drawn" in get_legend_texts(ax)


@pytest.mark.parametrize("suffix", ["png", "pdf", "SVG"])
def test_titles_and_names_stay_text_in_a_window_without_curves(tmp_path, suffix):
    text = 'title = "$x^$ \\\\frac \\u0007\\n<b> 捕"\n' + FOLD.replace("tau = ", '"速" = ').replace("tau", "速")
    diagram = hopfline.trace(text, "a=0.5:1", "速=0:1")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ax = hopfline.plot(diagram, tmp_path / f"figure.{suffix}")
    assert (ax.get_title("left"), ax.get_ylabel()) == (r"$x^$ \frac <b> \u6355", r"\u901f")
    assert "no curve found" in get_legend_texts(ax)
    (written,) = tmp_path.iterdir()
    assert written.read_bytes().startswith({"png": b"\x89PNG", "pdf": b"%PDF", "SVG": b"<?xml"}[suffix])


def test_a_scan_is_solid_where_stable_and_reaches_its_folds():
    ax = hopfline.plot(hopfline.scan(CUSP, "a=-1:1"))
    segments = [line for line in ax.lines if line.get_gid() == "E1"]
    assert [line.get_linestyle() for line in segments] == ["-", "--", "-"]
    for line in segments:
        a, w = line.get_xdata(), line.get_ydata() - 3
        assert a == pytest.approx(w**3 - w, abs=1e-6)
        innermost_or_outermost = np.abs(w).min() if line.get_linestyle() == "-" else np.abs(w).max()
        assert innermost_or_outermost == pytest.approx(3**-0.5, abs=1e-6)
    assert {text.get_text() for text in ax.texts} == {"P1", "P2"}


def test_an_unfolding_is_centred_on_its_point_and_shows_no_other():
    diagram = reference_diagram(1)
    plane = hopfline.plot(diagram, point="P2")[0]
    inside = [point.id for point in diagram.points if plane.viewLim.contains(*point.at.values())]
    assert inside == ["P2"]
    assert [np.mean(plane.get_xlim()), np.mean(plane.get_ylim())] == pytest.approx([*diagram.point("P2").at.values()])


def test_a_diagram_and_a_run_display_themselves():
    for result in (trace_ring(), hopfline.simulate(FOLD, 20)):
        image = Image.open(io.BytesIO(result._repr_png_()))
        assert image.format == "PNG" and len(image.getcolors(1 << 24)) > 50


def test_a_sweep_goes_to_its_own_figure():
    result = hopfline.sweep(
        BRUSSELATOR.replace("8*", "d*").replace("L = ", "d = 8\nL = "), over="d=7,8", x="L=2:4", y="b=2:4", workers=1
    )
    assert [lines.get_gid() for lines in hopfline.plot(result).collections].count("boundary") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"result": 3}, "Cannot draw"),
        ({"ax": Figure()}, "one matplotlib Axes"),
        ({"modes": "0"}, "whole numbers"),
        ({"point": "P1", "modes": [0]}, "no modes"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(hopfline.InputError, match=message):
        hopfline.plot(**{"result": trace_ring()} | arguments)


def test_the_command_draws_next_to_its_input_and_refuses_bad_requests(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trace_ring().save("ring.h5")
    (tmp_path / "odd.png").write_bytes((tmp_path / "ring.h5").read_bytes())
    hopfline.simulate(FOLD, 5).save("run.h5")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments, message in [
        ("ring.h5 -o ring.jpg", ".png or .pdf or .svg"),
        ("ring.h5 -o ./ring.h5", "overwrite"),
        ("odd.png", "overwrite"),
        ("ring.h5 -o nowhere/ring.png", "does not exist"),
        ("ring.h5 --point P99", "no point"),
        ("ring.h5 --modes one", "whole numbers"),
        ("ring.h5 --modes 4", "Choose from: 0"),
        ("run.h5 --point P1", "only in a diagram"),
        ("missing.h5", "missing.h5"),
    ]:
        result = run_command("plot", *arguments.split())
        assert result.exit_code == 2 and message in result.output, arguments
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    for arguments in ("ring.h5 --modes 0", "ring.h5 --point 1", "run.h5"):
        assert run_command("plot", *arguments.split()).exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} - set(before) == {"ring.png", "ring-P1.png", "run.png"}
    dataclasses.replace(trace_ring(), diagnostics=[MISSING_CURVE]).save("part.h5")
    assert run_command("plot", "part.h5").exit_code == 1 and (tmp_path / "part.png").exists()


def test_names_need_no_matplotlib_and_figures_no_pyplot(tmp_path):
    trace_ring().save(tmp_path / "ring.h5")
    script = (
        "import sys, hopfline.plotting.symbols; assert 'matplotlib' not in sys.modules; "
        "hopfline.plot('ring.h5', 'ring.png'); assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_extinction_has_a_shade_of_its_own():
    model = '[equations]\nu = "u*(r - u(t - tau))"\n[parameters]\nr = 1\ntau = 1'
    ax = hopfline.plot(hopfline.trace(model, "r=-1:1", "tau=0:1", equilibria="all"))
    assert "one stable equilibrium, with u = 0" in get_legend_texts(ax)
    assert sample_colours(ax, (0.8, 0.2)) == {style.STABLE_FILL} != sample_colours(ax, (-0.8, 0.2))


def test_a_point_on_a_logarithmic_axis_is_drawn_at_its_own_scale():
    model = RING.replace("(1 - a^2 - b^2)", "log(100*a)")
    (plane, *_) = hopfline.plot(hopfline.trace(model, "a=1e-3:1e3:log", "b=-1:1.3"), point="P1")
    assert plane.get_xlim() == pytest.approx((0.005, 0.015))


@pytest.mark.parametrize("direction", [1, -1])
def test_coincident_curves_are_offset_to_opposite_sides(direction):
    x, axis = np.linspace(0, 1, 50), Axis("a", 0, 1)
    curves = {"a": np.c_[x, x**2], "b": np.c_[x, x**2][:40][::direction], "c": np.c_[x, x**3]}
    offsets, extra_widths = separate_curves([axis, axis], curves, list(curves))
    assert offsets.keys() == {"a", "b"} and offsets["a"] == -direction * offsets["b"] != 0
    assert extra_widths["a"] > extra_widths["b"] == 0


def test_branches_that_coincide_both_show_and_equilibria_are_named():
    text = '[equations]\nu = "1 - u"\nv = "v*(a - v)"\n[parameters]\na = 1\n'
    scan = hopfline.scan(text, "a=0.5:2", equilibria="all")
    ax = hopfline.plot(scan, show="u")
    assert {"E1", "E2"} <= {label.get_text() for label in ax.texts}
    assert any("side by side" in label.get_text() for label in ax.get_legend().get_texts())
    assert all(line.get_ydata() == pytest.approx(1) for line in ax.lines if line.get_gid() in ("E1", "E2"))

    def render_mask(branch_id):
        for line in ax.lines:
            line.set_visible(line.get_gid() == branch_id)
        canvas = FigureCanvasAgg(ax.figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., 0] < 100

    background = render_mask(None)
    first, second = (render_mask(name) & ~background for name in ("E1", "E2"))
    assert first.any() and second.any() and not (first.any(axis=1) & second.any(axis=1)).any()
