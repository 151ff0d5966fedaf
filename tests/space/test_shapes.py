"""Roots, curves and normal forms on rings, rectangles, the line and the plane."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
from commands import run_command
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import CASE_DIRECTORY, DATA_DIRECTORY
from profile_models import model
from scipy.special import j1
from shape_models import (
    AT_ONE,
    format_brusselator,
    format_domain,
    format_memory_model,
    format_swift_hohenberg,
    format_top_hat_model,
)

import hopfline
from hopfline.equilibrium_diagrams.search import tracer
from hopfline.normal_forms.selection import compute_hexagon_ranges

CLOSE = {"rel": 1e-7}
AT_ZERO = "[equilibrium]\nu = 0\n"
SEEDED = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def find_first_onset(text, axis, **params):
    actual = hopfline.scan(text, axis, params=params)
    assert actual.complete, actual.warnings
    return next(point for point in actual.points if point.on_boundary)


def test_the_top_hat_on_a_ring_and_on_the_line():
    ring, line = (
        find_first_onset(format_top_hat_model("ring", 10), "d=0.005:0.03"),
        find_first_onset(format_top_hat_model("line"), "d=0.005:0.03"),
    )
    assert (ring.modes, ring.at["d"]) == ([7], pytest.approx(0.011178218653, **CLOSE))
    assert [line.at["d"], line.wavenumber] == pytest.approx([0.011876495134, 4.0781497649], **CLOSE)
    assert find_first_onset(format_top_hat_model("ring", 200), "d=0.0118:0.012").at == pytest.approx(line.at, rel=1e-3)


def test_memory_on_a_ring():
    point = find_first_onset(format_memory_model("ring", "4*pi"), "tau=0:3")
    assert (point.modes, point.at["tau"]) == ([2], pytest.approx(2.5895717959, **CLOSE))
    assert point.cubic[0] == pytest.approx([415.80571779 - 13.61345139j, 348.03381922 - 117.54891517j], **CLOSE)
    assert point.cubic[1] == pytest.approx(point.cubic[0][::-1])
    assert hopfline.roots(format_memory_model("ring", "4*pi"), params={"tau": 3}).unstable == {2: 4}


def test_memory_on_a_rectangle():
    point = find_first_onset(format_memory_model("rectangle", "2*pi", 4), "tau=0:3")
    assert point.modes == [[1, 1]] and point.cubic[0] == pytest.approx([2.28639317 - 39.00206004j], **CLOSE)
    assert [point.at["tau"], point.omegas[0]] == pytest.approx([2.5795065375, 0.7126888903], **CLOSE)


def test_the_brusselator_in_the_plane():
    point = find_first_onset(format_brusselator("plane"), "B=5:8")
    actual = [point.at["B"], point.wavenumber, point.form.coefficients["quadratic"], point.cubic[0][0]]
    assert actual == pytest.approx([6.7132305153, 1.2613446229, -0.30018553, -0.12965949], **CLOSE)
    assert point.form.case == "holes, then stripes"


@pytest.mark.parametrize("nu", [0.2, -0.5])
def test_swift_hohenberg_has_its_closed_forms(nu):
    plane = find_first_onset(format_swift_hohenberg("plane"), "r=-0.5:0.5", nu=nu)
    stripes = 38 * nu**2 / 9 - 3
    assert plane.cubic[0] == pytest.approx([stripes, 5 * nu**2 - 6, 5 * nu**2 - 6], **CLOSE)
    assert plane.form.coefficients["quadratic"] == pytest.approx(2 * nu) and ("spots" in plane.form.case) == (nu > 0)
    square = find_first_onset(format_swift_hohenberg("rectangle", "2*pi", "2*pi"), "r=-0.5:0.03", nu=nu)
    assert (square.modes, square.form.case) == ([[2, 0], [0, 2]], "stripes")
    assert square.cubic[0] == pytest.approx([stripes / 4, (12 * nu**2 - 6) / 4], **CLOSE)


def test_the_case_of_swift_hohenberg_on_an_interval():
    point = find_first_onset(CASE_DIRECTORY / "swift-hohenberg.toml", "r=-0.5:0.5")
    assert (point.modes, point.cubic[0][0]) == ([8], pytest.approx((38 * 4 / 9 - 3) / 4))


def test_a_thin_rectangle_gives_the_intervals_diagram():
    thin, plain = (
        hopfline.trace(text, "d21=20:60", "tau=0:3")
        for text in (format_memory_model("rectangle", "2*pi", 0.2), "memory")
    )
    assert thin.complete and [curve.mode for curve in thin.curves] == [(curve.mode, 0) for curve in plain.curves]
    for one, other in zip(thin.points, plain.points, strict=True):
        assert one.at == pytest.approx(other.at) and np.allclose(one.cubic, other.cubic, rtol=1e-7)


def test_a_side_can_be_an_axis():
    text = format_swift_hohenberg("rectangle", "pi", "w").replace("nu = 0.5", "nu = 0.5\nw = 3")
    diagram = hopfline.trace(text, "w=2:5", "r=-0.2:0.5")
    assert diagram.complete and {(1, 0), (0, 1)} <= {curve.mode for curve in diagram.curves}
    for curve in diagram.curves:
        assert curve.y == pytest.approx(
            (1 - curve.mode[0] ** 2 - (curve.mode[1] * np.pi / curve.x) ** 2) ** 2, abs=1e-8
        )


@pytest.mark.parametrize(
    ("kernel", "where", "transform"),
    [
        ("exp(-abs(x)/R)/(2*R), u", ("ring", 9), lambda k, r: 1 / (1 + (k * r) ** 2)),
        ("exp(-(x/R)^2)/(R*sqrt(pi)), u", ("interval", 4), lambda k, r: np.exp(-((k * r / 2) ** 2))),
        ("1/(pi*R^2), u, radius=R", ("rectangle", 3, 2), lambda k, r: 2 * j1(k * r) / (k * r)),
        ("exp(-(x/R)^2)/(pi*R^2), u", ("rectangle", 3, 2), lambda k, r: np.exp(-((k * r / 2) ** 2))),
    ],
)
@SEEDED
@given(radius=st.floats(0.3, 2))
def test_a_kernel_acts_by_its_fourier_transform(kernel, where, transform, radius):
    text = model(f'u = "0.05*lap(u) + u*(1 - convolve({kernel}))"', "R = 1", format_domain(*where))
    for entry in hopfline.roots(text, params={"R": radius}).modes[1:]:
        assert entry.roots[0] == pytest.approx(
            -0.05 * entry.wavenumber**2 - transform(entry.wavenumber, radius), abs=1e-7
        )


@SEEDED
@given(st.floats(1, 60), st.floats(0.2, 2))
def test_no_mode_beyond_the_bound_grows_under_a_top_hat_in_the_taxis(strength, radius):
    text = model('u = "lap(u) - c*dx(u*dx(convolve(1/(2*R), u, radius=R))) + u*(1 - u)"', "c = 1\nR = 1", "length = 7")
    k = np.arange(1, 3000) * np.pi / 7
    growing = 1 + np.flatnonzero(k**2 * (strength * np.sinc(k * radius / np.pi) - 1) > 1)
    assert sorted(hopfline.roots(text, params={"c": strength, "R": radius}).unstable) == growing.tolist()


def test_the_boundary_in_the_plane(tmp_path):
    hopfline.trace(format_brusselator("plane"), "B=5:25", "D=1:8").save(tmp_path / "plane.h5")
    diagram = hopfline.load(tmp_path / "plane.h5")
    curves, (point, change) = {curve.kind: curve for curve in diagram.curves}, diagram.points
    # Stripes turn subcritical at a root of 8 s^3 - 5 s^2 - 38 s + 8, where s = 4.5 / sqrt(D).
    assert change.at["D"] == pytest.approx((4.5 / np.roots([8, -5, -38, 8]).max()) ** 2, rel=1e-6)
    assert diagram.complete and len(diagram.curves) == 2 and curves["hopf"].x == pytest.approx(21.25)
    assert curves["turing"].x == pytest.approx((1 + 4.5 / np.sqrt(curves["turing"].y)) ** 2, rel=1e-9)
    assert curves["turing"].wavenumber ** 2 == pytest.approx(4.5 / np.sqrt(curves["turing"].y), **CLOSE)
    assert point.kind == "turing-hopf" and point.at["D"] == pytest.approx((4.5 / (21.25**0.5 - 1)) ** 2, **CLOSE)
    assert [flag.name for flag in point.form.flags] == ["larger degeneracy"]
    assert [diagram.region_at(B=value, D=8).stable for value in (6.7132, 6.7133)] == [True, False]


def test_every_table_of_the_plane_gives_the_critical_wavenumber(tmp_path):
    path, stored = tmp_path / "plane.toml", tmp_path / "plane.h5"
    path.write_text(format_brusselator("plane"))
    assert f"{(4.5 / 8**0.5) ** 0.5:.6g}" in run_command("scan", path, "--x", "B=5:8").output
    assert "wavenumber 1.2613" in run_command("branches", path, "--x", "B=5:8", "-o", tmp_path / "cut.h5").output
    printed = run_command("trace", path, "--x", "B=5:25", "--y", "D=1:8", "--no-plot", "-o", stored).output
    hopfline.report(stored, tmp_path / "plane.html")
    meeting = f"0, {(21.25**0.5 - 1) ** 0.5:.6g}"
    assert meeting in printed and meeting in (tmp_path / "plane.html").read_text()
    rows = [row for row in csv.DictReader(hopfline.export(stored, "csv").splitlines()) if row["kind"] == "turing"]
    diffusions, wavenumbers = np.array([[row["y"], row["wavenumber"]] for row in rows], dtype=float).T
    assert wavenumbers**2 == pytest.approx(4.5 / np.sqrt(diffusions), **CLOSE)


def test_the_wave_curve_on_the_line_is_where_roots_finds_the_first_growth():
    (curve,) = hopfline.trace(format_memory_model("line"), "d21=20:60", "tau=0:3").curves
    for row in (3, len(curve.x) // 2):
        spectrum = hopfline.roots(format_memory_model("line"), params={"d21": curve.x[row], "tau": curve.y[row]})
        peak = max(spectrum.modes, key=lambda entry: entry.roots[0].real)
        assert peak.roots[0] == pytest.approx(1j * curve.omega[row], abs=1e-8)
        assert peak.wavenumber == pytest.approx(curve.wavenumber[row], rel=1e-6)


def test_a_rectangles_diagram_in_a_file(tmp_path):
    diagram = hopfline.trace(format_memory_model("rectangle", "2*pi", 4), "d21=20:24", "tau=1.5:3")
    diagram.save(tmp_path / "now.h5")
    assert hopfline.load(tmp_path / "now.h5").to_dict() == diagram.to_dict()
    for path in (tmp_path / "now.h5", DATA_DIRECTORY / "diagram-v2-rectangle.h5"):
        answer = json.loads(run_command("query", path, "--at", "d21=21,tau=2.585", "--json").output)
        assert answer["unstable"] == {"1,1": 2}
        assert "[1, 1]" in hopfline.report(hopfline.load(path))


def test_a_stored_diagram_of_the_plane_keeps_its_wavenumbers():
    diagram = hopfline.load(DATA_DIRECTORY / "diagram-v2-plane.h5")
    (turing,) = (curve for curve in diagram.curves if curve.kind == "turing")
    assert turing.wavenumber**2 == pytest.approx(4.5 / np.sqrt(turing.y), **CLOSE)
    assert [diagram.region_at(B=value, D=8).stable for value in (6.7132, 6.7133)] == [True, False]


@pytest.mark.parametrize(
    ("equation", "where", "message"),
    [
        ("lap(u) - dx(u) - u", ("rectangle", 1, 1), "advection"),
        ("lap(u) + x - u", ("ring", 1), "position"),
        ("dx(dx(u)) - u", ("plane",), "all directions alike"),
        ("lap(u) - convolve(1/(1 + x^4), u)", ("line",), "radius"),
        ("x - u - lap(lap(u))", ("interval", 1), "no-flux ends"),
    ],
)
def test_what_a_shape_cannot_do_is_refused_by_name(equation, where, message):
    with pytest.raises(hopfline.InputError, match=message):
        hopfline.roots(model(f'u = "{equation}"', domain=format_domain(*where)))


def test_on_the_line_stripes_turn_subcritical_where_the_closed_form_says():
    (point,) = hopfline.trace(format_swift_hohenberg("line"), "nu=0.1:1.5", "r=-0.2:0.2").points
    assert point.kind == "degenerate-turing" and point.at == pytest.approx({"nu": (27 / 38) ** 0.5, "r": 0}, abs=1e-7)


@pytest.mark.parametrize(("self_coupling", "other"), [(1, 2), (1, 0.5), (-0.5, 1), (-1.5, 1), (-3, 1)])
def test_the_range_of_hexagons_is_that_of_their_eigenvalues(self_coupling, other):
    form = SimpleNamespace(coefficients={"quadratic": 1 + 0j}, cubic=[[complex(-self_coupling), complex(-other)]])
    radii = np.linspace(1e-3, 3, 30000)
    is_stable = (2 * (self_coupling + 2 * other) * radii > 1) & ((other - self_coupling) * radii < 1)
    rates = ((self_coupling + 2 * other) * radii**2 - radii)[is_stable]
    actual = compute_hexagon_ranges(form).get("spots")
    assert (actual is not None) == is_stable.any()
    if actual:
        assert actual == pytest.approx((rates.min(), np.inf if is_stable[-1] else rates.max()), abs=1e-2)


def test_the_table_of_roots_on_the_line_counts_every_peak(tmp_path):
    equations = 'u = "-0.9*u - 2*lap(u) - lap(lap(u))"\nv = "-0.9*v - 2*lap(v)/9 - lap(lap(v))/81"'
    (tmp_path / "two.toml").write_text(model(equations, domain=format_domain("line"), more=AT_ZERO + "v = 0\n"))
    assert "The table counts 2 roots" in run_command("roots", tmp_path / "two.toml").output


@pytest.mark.parametrize("term", ["dx(u)^2 - 2*dy(u)^2", "dy(u)^2 - 2*dx(u)^2"])
def test_nonlinear_terms_with_a_direction_get_no_verdict_on_hexagons(term):
    point = find_first_onset(format_swift_hohenberg("plane").replace("nu*u^2", f"nu*({term})"), "r=-0.5:0.5")
    assert point.form.case is None and [flag.name for flag in point.form.flags] == ["anisotropy"]
    assert find_first_onset(format_swift_hohenberg("plane").replace("nu*u^2", "nu*grad(u)^2"), "r=-0.5:0.5").form.case


@pytest.mark.parametrize(
    ("equations", "x", "y"),
    [
        # Frequencies within a third of each other; a curve that crosses itself; a zero root; a double one.
        ('u = "W(u) - 0.6*u - 0.5*u(t - a) - 0.5*u(t - b) - u^3"', "a=2.5:3.7", "b=25:28"),
        ('u = "W(u) - u(t - a) - 0.5*u(t - b) - u^3"', "a=0.9:3.5", "b=0:10"),
        ('u = "W(u) + a*u - u^2 + 0.3*v^2"\nv = "W(v) - (1 + 0.2*u)*v(t - b)*(1 + v)"', "a=-0.3:0.2", "b=1.4:1.7"),
        ('u = "W(u) + v"\nv = "W(v) + a*u + b*v - u^3 - u^2*v"', "a=-1:0.1", "b=-1:0.1"),
    ],
)
def test_where_all_waves_decay_the_line_has_the_points_of_an_interval(equations, x, y):
    more = AT_ZERO + "v = 0\n" * ("v =" in equations) + '[definitions]\n"W(s)" = "lap(s) + 3*(mean(s) - s)"\n'
    line, interval = (
        hopfline.trace(model(equations, "a = 0\nb = 0", where, more=more), x, y)
        for where in (format_domain("line"), "length = 1")
    )
    actual, expected = (
        sorted((point.kind, *np.round(list(point.at.values()), 6)) for point in diagram.points if point.on_boundary)
        for diagram in (line, interval)
    )
    assert line.complete and actual == expected and {kind for kind, *_ in expected} - {"generalized-hopf"}
    assert len(json.loads(hopfline.export(line))["points"]) == len(expected)


def test_the_waves_cover_a_window_in_most_of_which_all_are_stable():
    point = find_first_onset(
        model('u = "lap(u) + a*u - u^3"', "a = -0.5", format_domain("line"), more=AT_ZERO), "a=-1:0.5"
    )
    assert point.at["a"] == pytest.approx(0, abs=1e-12)


def test_an_onset_just_inside_the_window_is_found_between_grid_wavenumbers():
    text = model(
        'u = "r*u - 900^2*u - 1800*lap(u) - lap(lap(u)) - u^3"', "r = -0.5", format_domain("line"), more=AT_ZERO
    )
    point = find_first_onset(text, "r=-1:1")
    assert [point.at["r"], point.wavenumber] == pytest.approx([0, 30], abs=1e-7)
    diagram = hopfline.trace(format_brusselator("plane"), "B=6.712:6.7135", "D=7.999:8")
    (curve,) = diagram.curves
    assert diagram.complete and curve.x == pytest.approx((1 + 4.5 / np.sqrt(curve.y)) ** 2, rel=1e-9)


def test_a_conserved_species_has_one_onset_of_long_waves():
    text = model('u = "lap(u) - c*div(u*grad(v))"\nv = "lap(v) + u - v"', "c = 0.5", format_domain("line"), more=AT_ONE)
    actual = hopfline.scan(text, "c=0.2:3")
    assert actual.complete and [point.at["c"] for point in actual.points] == pytest.approx([1], **CLOSE)


def test_a_missing_curve_of_a_rectangle_is_named_by_its_pair(monkeypatch):
    find_seeds, text = tracer.find_seeds, format_swift_hohenberg("rectangle", "pi", 1)
    monkeypatch.setattr(
        tracer, "find_seeds", lambda *arguments: (seeds := find_seeds(*arguments)).take(seeds.problems.first.mode != 1)
    )
    assert "of mode [1, 0] changes with no curve" in hopfline.trace(text, "r=-0.2:0.2", "nu=0.1:0.5").warnings[0]


def test_a_steady_curve_of_the_line_is_verified():
    text = model('u = "lap(u) + a*u - b*u^3"', "a = -0.5\nb = 1", format_domain("line"), more=AT_ZERO)
    counts = hopfline.verify(hopfline.trace(text, "a=-1:0.5", "b=1:2"), workers=1).counts
    assert counts["confirmed"] > 2 and not counts["contradicted"]
