"""Curves against closed forms, and the cases that break continuation."""

from dataclasses import replace

import numpy as np
import pytest
from diagrams import BRUSSELATOR, LOGISTIC, model_text, oscillator, reference_diagram

import hopfline
from hopfline.continuation.axis import Axis
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.equilibrium_diagrams.search import curve_search, tracer
from hopfline.equilibrium_diagrams.search.origin import find_search_origin
from hopfline.model.parsing.reader import load_model
from hopfline.runtime import limits
from hopfline.runtime.display import ignore_progress


def trace_complete(*arguments, **options):
    diagram = hopfline.trace(*arguments, **options)
    assert diagram.warnings == []
    return diagram


def compute_memory_hopf(mode, d21):
    """omega and the first delay of `memory`, from lambda^2 + T lambda + J + B exp(-lambda tau) = 0 (Lv, 4.18)."""
    k2, (a11, a12, a21, a22) = (mode / 2) ** 2, (-1 / 9, -2 / 9, 0.5, -0.5)
    trace = (0.6 + 0.8) * k2 - a11 - a22
    determinant = (0.6 * k2 - a11) * (0.8 * k2 - a22) - a12 * a21
    gain = -a12 * d21 * k2 / 3
    half = trace**2 / 2 - determinant
    omega = np.sqrt(-half + np.sqrt(half**2 - determinant**2 + gain**2))
    return omega, np.arctan2(trace * omega, omega**2 - determinant) / omega


def assert_memory_curves(diagram):
    for curve in diagram.curves:
        omega, first = compute_memory_hopf(curve.mode, curve.x)
        turns = round(float(np.median((curve.y - first) * omega / (2 * np.pi))))
        np.testing.assert_allclose(curve.omega, omega, rtol=1e-9)
        np.testing.assert_allclose(curve.y, first + 2 * np.pi * turns / omega, rtol=1e-9)


def test_memory_matches_its_closed_form_and_no_curve_is_missing():
    diagram = reference_diagram(0)
    assert_memory_curves(diagram)
    with np.errstate(invalid="ignore"):
        omega, first = compute_memory_hopf(np.arange(1, 50), 150)
    crossed = np.nan_to_num(np.ceil((3 - first) * omega / (2 * np.pi)))
    assert np.bincount([curve.mode for curve in diagram.curves], minlength=50)[1:].tolist() == crossed.tolist()


def test_curve_that_runs_off_to_infinite_delay():
    diagram = trace_complete("memory", "d21=20.7:21", "tau=0:60")
    assert_memory_curves(diagram)
    curve = next(curve for curve in diagram.curves if curve.mode == 3)
    assert curve.y.max() == 60 and 20.83 < curve.x.min() < 20.86


@pytest.mark.parametrize(("rates", "delays"), [("0:3", "0:10"), ("0.0001:0.003", "0:10000"), ("1:30000", "0:0.001")])
def test_delayed_logistic_equation_at_any_scale(rates, delays):
    diagram = trace_complete(LOGISTIC, f"r={rates}", f"tau={delays}")
    assert len(diagram.curves) == 5
    for turns, curve in enumerate(diagram.curves):
        np.testing.assert_allclose(curve.x * curve.y, np.pi / 2 + 2 * np.pi * turns, rtol=1e-9)
        np.testing.assert_allclose(curve.omega, curve.x, rtol=1e-9)
        assert curve.on_boundary.all() == (turns == 0)
    assert [region.unstable for region in diagram.regions] == [{}, *({0: 2 * n} for n in range(1, 6))]


@pytest.mark.parametrize("x", ["a=0.5:4", "L=0:20"])
def test_brusselator(x):
    diagram = trace_complete(BRUSSELATOR, x, "b=0.5:9")
    for curve in diagram.curves:
        a, length = (curve.x, 10) if x[0] == "a" else (2, curve.x)
        k2 = (curve.mode * np.pi / length) ** 2 if curve.mode else 0
        expected = 1 + a**2 + 9 * k2 if curve.kind == "hopf" else (1 + k2) * (1 + a**2 / (8 * k2))
        np.testing.assert_allclose(curve.y, expected, rtol=1e-9)
    kinds = {point.kind for point in diagram.points}
    assert {"turing-hopf", "turing-turing", "bogdanov-takens", "degenerate-turing"} <= kinds
    for point in diagram.points:
        if point.kind == "bogdanov-takens":
            assert diagram.graph.degree(point.id) == 3


def test_small_closed_curve_is_found_and_traced_once():
    diagram = trace_complete(oscillator("1e-6 - (a - 0.313)^2 - (b - 0.57)^2"), "a=-1:1", "b=-1:1")
    (curve,) = diagram.curves
    assert curve.ends == ("closed", "closed")
    angles = np.unwrap(np.arctan2(curve.y - 0.57, curve.x - 0.313))
    assert abs(angles[-1] - angles[0]) == pytest.approx(2 * np.pi)
    np.testing.assert_allclose(np.hypot(curve.x - 0.313, curve.y - 0.57), 1e-3, rtol=1e-9)
    assert (diagram.graph.number_of_nodes(), diagram.graph.number_of_edges()) == (1, 1)
    assert diagram.region_at(a=0.313, b=0.57).unstable == {0: 2}


@pytest.mark.parametrize("gap", [1e-3, 1e-5])
def test_neighbouring_curves_are_both_found_and_never_swapped(gap):
    diagram = trace_complete(oscillator(f"-(a - 1 - sin(4*b)/2)*(a - 1 - {gap} - sin(4*b)/2)"), "a=0:3", "b=-1:1")
    offsets = sorted((curve.x - 1 - np.sin(4 * curve.y) / 2 for curve in diagram.curves), key=np.mean)
    for actual, expected in zip(offsets, (0, gap), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)
    assert [region.unstable for region in diagram.regions] == [{}, {}, {0: 2}]
    assert diagram.points == []
    assert diagram.region_at(a=1 + gap / 2, b=0).unstable == {0: 2}


def test_hyperbola_with_a_narrow_neck_is_not_crossed():
    diagram = trace_complete(oscillator("a*b - 1e-8"), "a=-1:1", "b=-1:1")
    assert [len(set(np.sign(curve.x))) for curve in diagram.curves] == [1, 1]
    assert len(diagram.regions) == 3


def test_curves_of_one_root_that_cross_are_no_double_hopf_point():
    diagram = trace_complete(oscillator("(a - 0.2*b)*b"), "a=-1:1", "b=-1:1")
    assert (len(diagram.curves), len(diagram.regions), diagram.points) == (2, 4, [])


@pytest.mark.parametrize(("growth", "regions"), [("b + a*u^2", 2), ("a - b", 2), ("b - 1 + a*u^2", 1)])
def test_horizontal_curve_and_curves_on_corners_and_edges(growth, regions):
    diagram = trace_complete(oscillator(growth), "a=-1:1", "b=-1:1", equilibria="connected")
    (curve,) = diagram.curves
    assert (curve.x[0], curve.x[-1], curve.ends) == (-1, 1, ("window-edge", "window-edge"))
    assert len(diagram.regions) == regions


def test_curve_that_crosses_itself_gives_one_double_hopf_point():
    model = model_text({"u": "-u(t - a) - 0.6*u(t - b) - 0.1*u - u^3"}, {"a": 0, "b": 0}, guess={"u": 0})
    diagram = trace_complete(model, "a=0:15", "b=0:15")
    crossings = [point for point in diagram.points if point.kind == "double-hopf"]
    owners = [{name for *_, name in diagram.graph.edges(point.id, data="curve")} for point in crossings]
    assert any(len(names) == 1 for names in owners)
    assert len({tuple(np.round(list(point.at.values()), 6)) for point in crossings}) == len(crossings)
    for point in crossings:
        roots = 1j * np.array(point.omegas)
        residual = roots + np.exp(-point.at["a"] * roots) + 0.6 * np.exp(-point.at["b"] * roots) + 0.1
        np.testing.assert_allclose(residual, 0, atol=1e-11)


def test_hopf_curve_ends_at_a_bogdanov_takens_point():
    diagram = trace_complete(
        model_text({"u": "a*u + b*u(t - 1) + u^2"}, {"a": -1, "b": 0}, guess={"u": 0}), "a=-3:3", "b=-4:3"
    )
    (point,) = (point for point in diagram.points if point.kind == "bogdanov-takens")
    assert point.at == pytest.approx({"a": 1, "b": -1}, abs=1e-10) and point.on_boundary
    (hopf,) = (curve for curve in diagram.curves if curve.kind == "hopf")
    assert hopf.ends == ("window-edge", "zero-frequency") and hopf.omega[-1] == 0


def test_generalized_hopf_point_and_subcritical_segment():
    radius = "(u^2 + v^2)"
    growth = f"(a - b^2 + (b - 0.3)*{radius} - {radius}^2)"
    model = model_text({"u": f"{growth}*u - v", "v": f"u + {growth}*v"}, {"a": 0, "b": 0}, guess={"u": 0, "v": 0})
    diagram = trace_complete(model, "a=-1:2", "b=-1:1")
    (point,), (curve,) = diagram.points, diagram.curves
    assert (point.kind, point.at) == ("generalized-hopf", pytest.approx({"a": 0.09, "b": 0.3}, abs=1e-10))
    assert point.form.coefficients["quintic"] == pytest.approx(-16)
    np.testing.assert_array_equal(curve.subcritical, curve.y[1:] + curve.y[:-1] > 0.6)


def test_a_pole_of_the_coefficient_is_not_a_zero_but_a_zero_near_it_is_found():
    # The coefficient is proportional to -1 - 0.001/b.
    growth = "(a + 0.001*w - u^2 - v^2)"
    equations = {"u": f"{growth}*u - v", "v": f"u + {growth}*v", "w": "b*w + u^2 + v^2 + w^2"}
    diagram = trace_complete(
        model_text(equations, {"a": -1, "b": -1}, guess=dict.fromkeys("uvw", 0)), "a=-1:1", "b=-1:1"
    )
    positions = {point.kind: point.at for point in diagram.points}
    assert len(diagram.points) == 2
    assert positions["zero-hopf"] == pytest.approx({"a": 0, "b": 0}, abs=1e-10)
    assert positions["generalized-hopf"] == pytest.approx({"a": 0, "b": -0.001}, abs=1e-10)


def test_window_edge_where_the_model_divides_by_zero():
    assert reference_diagram(3).region_at(d21=0.5, tau=0).stable


def test_identical_species_cross_together():
    model = model_text({"u": "r*u*(1 - u(t - tau))", "v": "r*v*(1 - v(t - tau))"}, {"r": 1, "tau": 1})
    diagram = trace_complete(model, "r=0.1:3", "tau=0:2")
    (curve,) = diagram.curves
    np.testing.assert_allclose(curve.x * curve.y, np.pi / 2, rtol=1e-9)
    assert curve.multiplicity == 2 and np.isnan(curve.cubic).all()
    assert [region.unstable for region in diagram.regions] == [{}, {0: 4}]
    assert "Repeated roots" in diagram.notes[0]


def test_symmetric_species_on_a_moving_equilibrium():
    equations = {a: f"{a}*(1 - {a}(t - tau) - c*({b} + {c}))" for a, b, c in ("uvw", "vwu", "wuv")}
    diagram = trace_complete(model_text(equations, {"c": 0.2, "tau": 1}), "c=0.05:0.8", "tau=0:4")
    (curve,) = (curve for curve in diagram.curves if curve.multiplicity == 2)
    np.testing.assert_allclose(curve.y, np.arccos(curve.x) * (1 + 2 * curve.x) / np.sqrt(1 - curve.x**2), rtol=1e-9)


def test_conserved_mass_is_noted_and_its_zero_root_not_counted():
    equations = {"u": "lap(u) - chi*dx(u*dx(v))", "v": "d*lap(v) + u(t - 1) - v"}
    diagram = trace_complete(model_text(equations, {"chi": 1, "d": 1}, "pi", {"u": 1, "v": 1}), "chi=0:4", "d=0.5:2")
    for curve in diagram.curves:
        np.testing.assert_allclose(curve.x, 1 + curve.y * curve.mode**2, rtol=1e-9)
    assert len(diagram.curves) == 2 and diagram.region_at(chi=1, d=1).stable
    assert "conserved" in diagram.notes[0]


def test_a_centre_is_not_called_stable():
    diagram = hopfline.trace(model_text({"u": "u*(a - v)", "v": "v*(u - b)"}, {"a": 1, "b": 1}), "a=0.5:2", "b=0.5:2")
    assert not diagram.complete
    assert [(region.status, region.unstable) for region in diagram.regions] == [("on-axis", None)]


def test_backward_diffusion_is_marked():
    diagram = hopfline.trace("cross-diffusion", "d12=-5:1", "d21=-4:1")
    assert "Infinitely many modes" in " ".join(diagram.warnings)
    region = diagram.region_at(d12=-4, d21=-3)
    assert (region.status, region.unstable, region.stable) == ("ill-posed", None, False)
    assert diagram.region_at(d12=0.5, d21=0.5).stable


def test_delayed_diffusion_stronger_than_diffusion_is_marked():
    model = model_text({"u": "lap(u) + d*dx(u*dx(u(t - tau))) + u*(1 - u)"}, {"d": 0.5, "tau": 1}, "pi")
    diagram = hopfline.trace(model, "d=0:2", "tau=0:2")
    assert not diagram.complete
    assert [diagram.region_at(d=d, tau=1).status for d in (0.999, 1.001)] == ["counted", "ill-posed"]


def test_modes_beyond_the_highest_traced_are_marked():
    diagram = hopfline.trace(BRUSSELATOR, "d1=0:2", "b=1:4", max_modes=12)
    assert "Modes above 12" in diagram.warnings[0]
    assert diagram.region_at(d1=0.001, b=3).status == "too-many-modes"
    assert diagram.region_at(d1=1.5, b=2).stable


def test_counts_alone_find_the_curves_that_seeding_missed(monkeypatch):
    count_with_candidates = curve_search.CurveSearch._count_with_candidates

    def drop_lattice_candidates(self, *arguments):
        samples, candidates = count_with_candidates(self, *arguments)
        return samples, candidates if len(self.layers.rows) else candidates.take(slice(0))

    monkeypatch.setattr(curve_search.CurveSearch, "_count_with_candidates", drop_lattice_candidates)
    assert len(trace_complete("memory-gestation").curves) == len(reference_diagram(1).curves)


def test_a_curve_that_cannot_be_found_makes_the_diagram_incomplete(monkeypatch):
    find_seeds = tracer.find_seeds
    monkeypatch.setattr(
        tracer, "find_seeds", lambda *arguments: (seeds := find_seeds(*arguments)).take(seeds.problems.first.mode != 1)
    )
    diagram = hopfline.trace("nonlocal-cannibalism")
    assert not diagram.complete
    assert "mode 1 changes with no curve to explain it, near d2 = " in diagram.warnings[0]


def test_derivatives_past_the_limit_cost_the_normal_forms_only(monkeypatch):
    model = model_text({"u": "r*u*(1 - u(t - tau))/(1 + u^2 + u(t - tau)^2)"}, {"r": 1, "tau": 1})
    monkeypatch.setattr(limits, "MAX_TAPE_OPERATIONS", 40)
    diagram = hopfline.trace(model, "r=1:3", "tau=0:3")
    (curve,) = diagram.curves
    np.testing.assert_allclose(curve.x * curve.y, 1.5 * np.pi, rtol=1e-9)
    assert np.isnan(curve.cubic).all() and "pass the limit" in diagram.warnings[0]


def test_curves_that_touch_at_a_double_root_still_divide_the_regions():
    equations = {"u": "-u/2 - tanh(u(t - tau)) + v(t - 0.2)", "v": "-v/2 - tanh(v(t - tau)) + c*u(t - 0.2)"}
    diagram = trace_complete(model_text(equations, {"c": 1, "tau": 1}, guess={"u": 0, "v": 0}), "c=-1:1", "tau=0:3")
    (point,) = diagram.points
    assert point.at == pytest.approx({"c": 0, "tau": 2 * np.pi / 3 / np.sqrt(0.75)}, abs=1e-8)
    assert point.form.flags and diagram.region_at(c=0.001, tau=2.9).unstable == {0: 4}


def test_a_coefficient_that_is_rounding_error_decides_nothing():
    # At g = 1 every u is an equilibrium.
    model = model_text({"u": "v", "v": "-u + e*(1 - u^2)*v + g*u(t - tau)"}, {"e": 0.1, "g": 0, "tau": 1})
    (point,) = (
        point for point in trace_complete(model, "g=0.5:1.5", "tau=0:1").points if point.kind == "bogdanov-takens"
    )
    assert point.at == pytest.approx({"g": 1, "tau": 0.1}) and point.form.case is None


def test_curves_lost_in_a_vast_window_are_reported():
    model = model_text({"u": "1 - u - a*(u(t - 1) - 1)*b/(b + 1)"}, {"a": 5, "b": 1})
    for result in (hopfline.trace("distributed-memory", y="tau=0:1e9"), hopfline.trace(model, "a=4:6", "b=0:1e8")):
        assert "too near the edge" in " ".join(result.warnings)


def test_a_curve_that_stalls_elsewhere_is_still_the_same_curve():
    window = Window(load_model(LOGISTIC), (Axis("r", 1, 2), Axis("tau", 0, 6)))
    search = curve_search.CurveSearch(find_search_origin(window, None), None, ignore_progress)
    search.add_initial_sheets()
    search.run()
    first, second = sorted(search.tracer.paths, key=lambda path: path.points[:, 1].min())

    def truncate_curve(path, first_vertex):
        return replace(
            path,
            vertices=path.vertices.take(slice(first_vertex, None)),
            terminations=(Termination.STALLED, Termination.EDGE),
        )

    assert tracer._is_duplicate(truncate_curve(first, 1), [truncate_curve(first, 3)])
    assert not tracer._is_duplicate(truncate_curve(second, 1), [truncate_curve(first, 3)])


def test_a_curve_that_touches_the_edge_is_traced_once():
    # At P = 1 the equilibrium is (1/2, 1/2), and the Jacobian without delay has the trace zero.
    rates = {"E": "-E + 1/(1 + exp(12*I(t - tau) - 10*E - P))", "I": "-I + 1/(1 + exp(4 + 2*I - 10*E(t - tau)))"}
    diagram = trace_complete(model_text(rates, {"P": -2, "tau": 0.1}), "P=-6:3", "tau=0:2")
    touching = [curve for curve in diagram.curves if curve.y.min() < 1e-6]
    assert [curve.x[curve.y.argmin()] for curve in touching] == pytest.approx([1, 1], abs=0.02)
