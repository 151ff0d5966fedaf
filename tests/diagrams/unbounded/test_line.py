"""The line and the plane: several equilibria, folds, long waves, and what is printed of them."""

import numpy as np
import pytest
from commands import run_command
from profile_models import model
from shape_models import AT_ONE, format_brusselator, format_domain

import hopfline

LINE = format_domain("line")


def test_no_count_is_given_for_a_band_of_waves():
    (hopf,) = (point for point in hopfline.scan(format_brusselator("plane"), "B=5:25").points if point.kind == "hopf")
    assert "; other roots are already unstable" in hopf.summary


def test_the_papers_scaling_does_not_depend_on_the_box_of_a_run(tmp_path):
    for where in (("line",), ("line", 40)):
        (tmp_path / "line.toml").write_text(format_brusselator(*where))
        printed = run_command("scan", tmp_path / "line.toml", "--x", "B=5:8", "--paper-scaling").output
        assert "K2 = -0.129659" in printed


@pytest.mark.parametrize(("kernel", "threshold"), [("-x", 2.798203), ("x", -2.798203)])
def test_a_kernel_is_a_function_of_the_displacement_from_the_source(kernel, threshold):
    equation = f'u = "lap(u) - alpha*dx(u*convolve({kernel}, u, radius=1)) + u*(1 - u)"'
    scan = hopfline.scan(model(equation, "alpha = 1", format_domain("ring", 10)), "alpha=-2.85:2.85")
    assert [point.at["alpha"] for point in scan.points] == pytest.approx([threshold], abs=1e-6)


def test_banded_vegetation_near_stable_bare_soil():
    equations = 'u = "a - u - u*v^2 + 182.5*dx(u)"\nv = "u*v^2 - m*v + lap(v)"'
    diagram = hopfline.trace(model(equations, "a = 2\nm = 0.45", LINE), "m=0.4:0.5", "a=0.7:3.5")
    wave, fold = diagram.curves
    assert diagram.complete and not any("run together" in note for note in diagram.notes)
    assert fold.kind == "steady" and fold.y == pytest.approx(2 * fold.x) and not fold.on_boundary.any()
    assert np.interp(0.45, np.sort(wave.x), np.sort(wave.y)) == pytest.approx(3.2668836, rel=1e-5)
    assert [(region.stable_states, len(region.states)) for region in diagram.regions] == [(2, 3), (1, 3), (1, 1)]


def test_a_cusp_between_two_stable_equilibria():
    diagram = hopfline.trace(model('u = "lap(u) + a + b*u - u^3"', "a = 0\nb = -0.5", LINE), "a=-0.5:0.6", "b=-1:1")
    (point,), (fold,) = diagram.points, diagram.curves
    assert diagram.complete and point.kind == "cusp" and list(point.at.values()) == pytest.approx([0, 0], abs=1e-7)
    assert 27 * fold.x**2 == pytest.approx(4 * fold.y**3, abs=1e-8) and fold.on_boundary.all()
    assert sorted(region.stable_states for region in diagram.regions) == [1, 2]


@pytest.mark.parametrize(
    ("equations", "x", "y", "kind", "expected"),
    [
        (
            'u = "lap(u) + a - u^2"\nv = "lap(v) - (1 + 0.2*u)*v(t - b)*(1 + v)"',
            "a=-0.1:0.3", "b=1.3:1.7", "zero-hopf", [0, np.pi / 2],
        ),
        (
            'u = "lap(u) + v"\nv = "lap(v) + a - u^2 + (b - 1 - u)*v"',
            "a=-0.3:1", "b=0.3:1.7", "bogdanov-takens", [0, 1],
        ),
    ],
)  # fmt: skip
def test_where_a_hopf_curve_meets_a_fold(equations, x, y, kind, expected):
    text = model(equations, "a = 0.1\nb = 1.4", LINE, more="[equilibrium]\nu = 0.3\nv = 0\n")
    diagram = hopfline.trace(text, x, y)
    (point,) = (point for point in diagram.points if point.kind == kind)
    assert diagram.complete and list(point.at.values()) == pytest.approx(expected, abs=1e-7)
    assert [point.id in dict(curve.nodes).values() for curve in diagram.curves] == [True, True]


def test_a_turing_curve_ends_on_a_fold_where_its_wave_grows_infinitely_long():
    """At the fold of Klausmeier's model without a slope, v = 1. The determinant is then D k^4 + (2 - m D) k^2."""
    equations = 'u = "D*lap(u) + a - u - u*v^2"\nv = "lap(v) + u*v^2 - 0.5*v"'
    text = model(equations, "a = 1.5\nD = 5", LINE, more="[equilibrium]\nu = 0.2\nv = 2.6\n")
    diagram = hopfline.trace(text, "a=0.9:1.3", "D=2:12")
    turing, fold = diagram.curves
    assert diagram.complete and turing.vertices[turing.y.argmin()] == pytest.approx([1, 4], rel=1e-4)
    assert fold.y[np.convolve(fold.on_boundary, [1, 1]) > 0].max() == pytest.approx(4, rel=1e-4)
    squares = turing.equilibrium[:, 1] ** 2
    assert (turing.y / 2 - 1 - squares) ** 2 == pytest.approx(2 * turing.y * (squares - 1), abs=1e-6)


def test_a_short_wave_meets_a_fold_in_a_point():
    equations = 'u = "lap(u) + a - u^2"\nv = "(b - 1 + u)*v - 2*lap(v) - lap(lap(v)) - v^3"'
    text = model(equations, "a = 0.1\nb = -0.5", LINE, more="[equilibrium]\nu = 0.3\nv = 0\n")
    diagram = hopfline.trace(text, "a=-0.1:0.3", "b=-0.8:0.2")
    (point,) = diagram.points
    assert diagram.complete and point.kind == "turing-turing"
    assert [*point.at.values(), point.wavenumber] == pytest.approx([0, 0, 1], abs=1e-6)


def test_a_wave_reverses_on_the_boundary():
    text = format_brusselator("line").replace('v"\nv', 'v - q*dx(u)"\nv').replace("B = 6", "B = 6\nq = 0.5")
    diagram = hopfline.trace(text, "q=-1:1.3", "B=6:7")
    assert diagram.complete and len(diagram.curves) == 2
    for curve in diagram.curves:
        end = -curve.ends.index("reverses")
        assert curve.vertices[end] == pytest.approx([0, (1 + 4.5 / 8**0.5) ** 2], abs=1e-7)


def test_a_slow_wave_meets_a_pattern_near_a_double_root():
    text = hopfline.models("prey-taxis").replace("length =", 'shape = "plane"\nlength =')
    diagram = hopfline.trace(text, "chi=0.6:0.8", "tau1=0.8:1")
    (point,) = diagram.points
    assert diagram.complete and point.kind == "turing-hopf"
    spectrum = hopfline.roots(text, params=point.at)
    assert max(entry.roots[0].real for entry in spectrum.modes) == pytest.approx(0, abs=1e-6)


def test_waves_that_are_far_longer_than_the_bound():
    """Two species have no part in the instability, but diffuse so slowly that the bound is high."""
    text = format_brusselator("line").replace(
        "[parameters]", 'w = "1e-4*lap(w) + w - 2*z"\nz = "1e-4*lap(z) + 3*w - 3*z"\n[parameters]'
    )
    text += "\n[equilibrium]\nu = 4.5\nv = 1.3\nw = 0\nz = 0\n"
    assert hopfline.scan(text, "B=6:7").stable == [pytest.approx((6, (1 + 4.5 / 8**0.5) ** 2))]


def test_the_onset_of_ever_longer_waves_is_verified_on_its_two_sides():
    text = model('u = "lap(u) - c*div(u*grad(v))"\nv = "lap(v) + u - s*v"', "c = 0.5\ns = 1", LINE, more=AT_ONE)
    cases = hopfline.verify(hopfline.trace(text, "c=0.2:3", "s=0.8:1.5"), workers=1).cases
    assert {case.verdict for case in cases} == {"confirmed"} and len(cases) > 2
