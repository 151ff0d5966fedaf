"""Models with several equilibria, absent species, variables of either sign, and corners."""

import functools
import json

import numpy as np
import pytest
from commands import run_command
from diagrams import BRUSSELATOR, CUSP, PREDATOR, model_text
from paths import CASE_DIRECTORY

import hopfline
from hopfline.equilibrium_diagrams.search import sheets

COMPETITION = model_text({"u": "u*(1 - u - a*v)", "v": "v*(1 - v - b*u)"}, {"a": 0.5, "b": 0.5})


@functools.cache
def trace_lorenz84():
    return hopfline.trace(CASE_DIRECTORY / "lorenz84.toml", "F=1:3", "T=-0.06:0.06")


def get_positions(result, kind):
    assert result.warnings == []
    positions = [list(point.at.values()) for point in result.points if point.kind == kind]
    return sorted(positions, key=lambda position: np.round(position, 8).tolist())


def find_crossings(diagram, kind, y):
    """Return the x at which the chords of the curves of `kind` cross `y`."""
    return sorted(
        curve.x[row] + np.diff(curve.x)[row] * (y - curve.y[row]) / np.diff(curve.y)[row]
        for curve in diagram.curves
        if curve.kind == kind
        for row in np.flatnonzero(np.diff(curve.y > y))
    )


def test_lorenz84_has_the_curves_and_points_of_every_part_of_its_sheet():
    diagram = trace_lorenz84()
    # The first three are on the upper layers. The last bounds the stable one, and is confirmed by its eigenvalues.
    expected = [1.6196578, 2.4672221, 2.8598754, 2.9645901]
    assert find_crossings(diagram, "hopf", 0.04) == pytest.approx(expected, abs=5e-4)
    scan = hopfline.scan(CASE_DIRECTORY / "lorenz84.toml", "F=1:3", equilibria="all")
    assert np.ravel(get_positions(scan, "hopf")) == pytest.approx(expected, abs=1e-7)
    for X, Y, Z, U in (point.equilibrium.values() for point in scan.points):
        jacobian = [
            [-0.25, -2 * Y, -2 * Z, -2 * 0.987 * U], [Y - Z, X - 1, -X, 0], [Y + Z, X, X - 1, 0],
            [0.987 * U, 0, 0, 0.987 * X - 1.04],
        ]  # fmt: skip
        assert np.abs(np.linalg.eigvals(jacobian).real).min() < 1e-9
    np.testing.assert_allclose(
        get_positions(diagram, "double-hopf"), [[2.533221, -0.026274], [2.533221, 0.026274]], atol=1e-6
    )
    assert get_positions(diagram, "generalized-hopf")[1] == pytest.approx([2.376360, 0.050197], abs=1e-6)
    # At T = 0 the model is symmetric, and its cusp is a pitchfork.
    assert [position[1] for position in get_positions(diagram, "cusp")] == pytest.approx([0], abs=1e-9)
    (stable,) = [state for state in diagram.states_at(F=1.7, T=-0.04) if state.stable]
    assert stable.equilibrium["X"] == pytest.approx(0.9374, abs=1e-4)


def test_a_curve_bounds_stability_from_one_special_point_to_another():
    for curve in trace_lorenz84().curves:
        assert set(np.flatnonzero(np.diff(curve.on_boundary)) + 1) <= {vertex for vertex, _ in curve.nodes}


def test_the_equilibrium_of_a_region_is_one_and_the_same_all_over_it():
    diagram, last = trace_lorenz84(), (None, None)
    for T in np.linspace(-0.059, 0.059, 60):
        region, state = diagram.region_at(F=2.2, T=T), np.array(list(diagram.equilibrium_at(F=2.2, T=T).values()))
        spectrum = hopfline.roots(
            (CASE_DIRECTORY / "lorenz84.toml").read_text().split("[equilibrium]")[0].replace("F = 3", "F = 2.2")
            .replace("T = 0.04", f"T = {T}") + model_text({}, {}, guess=dict(zip("XYZU", state, strict=True)))
        )  # fmt: skip
        assert spectrum.unstable == region.unstable
        assert region.id != last[0] or np.abs(state - last[1]).max() < 0.05
        last = region.id, state


def test_a_hopf_curve_of_two_variables_ends_in_one_bogdanov_takens_point():
    diagram = hopfline.trace(CASE_DIRECTORY / "morris-lecar.toml", "I=-30:150", "v3=-5:20")
    np.testing.assert_allclose(get_positions(diagram, "bogdanov-takens"), [[45.848416, 5.175016]], atol=1e-6)
    assert {point.kind for point in diagram.points} == {"bogdanov-takens", "cusp"}


def test_a_state_with_an_absent_species_is_traced():
    diagram = hopfline.trace(CASE_DIRECTORY / "two-patches.toml", "k=3:12", "D=0:2", equilibria="connected")
    hopf_values = [find_crossings(diagram, "hopf", D)[0] for D in (0.3, 0.5, 1)]
    assert hopf_values == pytest.approx([6.348448, 7.293663, 9.002868], abs=2e-3)
    np.testing.assert_allclose(get_positions(diagram, "zero-hopf"), [[9.314197, 1.117800]], atol=1e-6)
    assert diagram.equilibrium_at(k=7, D=0.5)["v2"] == 0
    scan = hopfline.scan(CASE_DIRECTORY / "two-patches.toml", "k=3:12", equilibria="connected")
    np.testing.assert_allclose(get_positions(scan, "hopf"), [[7.293663]], atol=1e-6)


def test_a_branch_that_nothing_leads_to_is_named_or_followed():
    arguments = CASE_DIRECTORY / "bistable-reaction.toml", "k1=0:12"
    assert "--equilibria all" in " ".join(hopfline.scan(*arguments, params={"k1": 0}, equilibria="connected").notes)
    assert "starts at" in " ".join(hopfline.scan(*arguments, params={"k1": 0}, equilibria="all").notes)
    scan = hopfline.scan(*arguments, params={"k1": 0})
    assert get_positions(scan, "steady") == [[pytest.approx(6, rel=1e-10)]]
    states = sorted((state.range["X"][0], state.stable) for state in scan.states_at(k1=8))
    assert states == [(0, True), (pytest.approx(2), False), (pytest.approx(6), True)]


@pytest.mark.parametrize("start", [-1, 0.2, 1])
def test_a_position_may_be_negative(start):
    scan, fold = hopfline.scan(CASE_DIRECTORY / "loaded-spring.toml", "F=-1:1", params={"F": start}), 2 / np.sqrt(27)
    np.testing.assert_allclose(get_positions(scan, "steady"), [[-fold], [fold]], rtol=1e-10)
    np.testing.assert_allclose(sorted(scan.stable), [(-1, fold), (-fold, 1)], rtol=1e-10)


def test_a_branch_turns_at_a_corner():
    scan = hopfline.scan(CASE_DIRECTORY / "stommel.toml", "eta2=0:2")
    (corner,) = [point for point in scan.points if point.kind == "corner"]
    assert scan.complete and corner.at["eta2"] == pytest.approx(0.9, rel=1e-10) and corner.on_boundary
    assert corner.equilibrium == pytest.approx({"T": 3, "S": 3}) and corner.form.case is None
    assert sorted(state.unstable for state in scan.states_at(eta2=1)) == [0, 0, 1]


def test_a_corner_is_a_curve_in_two_parameters():
    diagram = hopfline.trace(CASE_DIRECTORY / "stommel.toml", "eta2=0:2", "eta1=0.5:4")
    (corner,) = [curve for curve in diagram.curves if curve.kind == "corner"]
    np.testing.assert_allclose(corner.x, 0.3 * corner.y, rtol=1e-9)
    assert corner.on_boundary.all()
    assert diagram.complete and [len(diagram.states_at(eta2=value, eta1=3)) for value in (0.899, 0.901)] == [1, 3]


def test_roots_jump_at_a_corner_that_a_branch_passes():
    model = model_text({"u": "a - u(t - 1) - max(u(t - 1) - 1, 0)"}, {"a": 0.5})
    scan = hopfline.scan(model, "a=0:3")
    assert get_positions(scan, "corner") == [[pytest.approx(1)]] and scan.stable == [pytest.approx((0, 1))]
    diagram = hopfline.trace(model.replace("t - 1", "t - tau") + "tau = 1\n", "a=0:3", "tau=0:2")
    assert diagram.complete
    hopf = sorted((curve.y[0], "corner" in curve.ends) for curve in diagram.curves if curve.kind == "hopf")
    assert hopf == [(pytest.approx(np.pi / 4), True), (pytest.approx(np.pi / 2), True)]


def test_an_equilibrium_that_lies_on_a_corner_throughout_is_not_complete():
    model = model_text({"u": "-u - a*max(-u, 0) - b*u(t - 1)"}, {"a": 2, "b": 0.5}, guess={"u": 0})
    for result in (hopfline.scan(model, "b=0:1"), hopfline.trace(model, "a=1:3", "b=0:1")):
        assert "lies on a corner" in result.warnings[0]


def test_where_none_stands_out_all_are_followed_and_the_result_says_so():
    diagram = hopfline.trace(
        model_text({"u": "u*(1 - u)*(u - a) - h*u"}, {"a": 0.2, "h": 0.05}), "a=0.1:0.9", "h=0:0.3"
    )
    assert diagram.complete and diagram.equilibria == "all" and "No equilibrium stands out" in diagram.notes[0]
    (fold,) = [curve for curve in diagram.curves if curve.kind == "steady"]
    np.testing.assert_allclose(fold.y, (1 - fold.x) ** 2 / 4, atol=1e-10)
    assert sorted(region.stable_states for region in diagram.regions) == [1, 2]


def test_all_equilibria_leave_the_chosen_one_as_it_was():
    alone, whole = (hopfline.trace(PREDATOR, "K=0.2:8", "d=0.1:2.5", equilibria=scope) for scope in (None, "all"))
    for K, d in np.random.default_rng(0).uniform((0.2, 0.1), (8, 2.5), (15, 2)):
        assert whole.region_at(K=K, d=d).unstable == alone.region_at(K=K, d=d).unstable
        assert whole.equilibrium_at(K=K, d=d) == pytest.approx(alone.equilibrium_at(K=K, d=d))
    assert whole.complete and sorted(curve.kind for curve in whole.curves) == ["hopf", "steady"]


def test_mirror_images_give_one_region_and_are_both_listed():
    lorenz = {"x": "10*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - b*z"}
    diagram = hopfline.trace(model_text(lorenz, {"rho": 5, "b": 2}), "rho=0:40", "b=1:4", equilibria="all")
    counts = sorted(sorted(state.unstable for state in region.states) for region in diagram.regions)
    assert diagram.complete and counts == [[0], [0, 0, 1], [1, 2, 2]]
    for hopf in (curve for curve in diagram.curves if curve.kind == "hopf"):
        np.testing.assert_allclose(hopf.x, 10 * (13 + hopf.y) / (9 - hopf.y), rtol=1e-9)


def test_turing_curves_are_found_on_both_sides_of_a_fold():
    klausmeier = {"w": "d*lap(w) + a - w - w*n^2", "n": "lap(n) + w*n^2 - 0.45*n"}
    diagram = hopfline.trace(model_text(klausmeier, {"a": 2, "d": 40}, 20, {"w": 0.1, "n": 4}), "a=0.5:3", "d=20:200")
    assert diagram.complete
    for a, d in np.random.default_rng(0).uniform((0.91, 20), (3, 200), (8, 2)):
        # Bare soil is always stable.
        expected = [0]
        for n in np.roots([0.45, -a, 0.45]):
            damped = [[[-1 - n**2 - d * k, -0.9], [n**2, 0.45 - k]] for k in (np.arange(40) * np.pi / 20) ** 2]
            expected.append(int((np.linalg.eigvals(damped).real > 0).sum()))
        assert sorted(state.unstable for state in diagram.region_at(a=a, d=d).states) == sorted(expected)


def test_a_border_is_drawn_where_one_equilibrium_leaves_as_another_arrives():
    # The model is undefined at the origin, through which both pass at r = 0.25.
    leslie = {"u": "r*u*(1 - u/K) - 0.04*u/(0.16 + u) - v*(1 + 1.26*v)*u", "v": "0.3*v*(1 - v/(1.43*u))"}
    diagram = hopfline.trace(model_text(leslie, {"r": 1, "K": 2}), "K=0:4.17", "r=0:2.86", equilibria="all")
    with_predators = [
        sum(state.equilibrium["v"] > 0 for state in diagram.region_at(K=1, r=r).states) for r in (0.24, 0.26)
    ]
    assert diagram.complete and with_predators == [0, 1]


def test_a_state_that_vanishes_with_a_parameter_is_no_bifurcation_at_the_edge():
    assert hopfline.scan(PREDATOR, "K=0:8", equilibria="all").complete


def test_a_sheet_thinner_than_the_lattice_is_followed_along_its_borders():
    equations = {"u": "u*(a - u(t - 1) - 0.995*v(t - 1))", "v": "v*(b - v(t - 1) - 0.995*u(t - 1))"}
    diagram = hopfline.trace(model_text(equations, {"a": 1, "b": 1}), "a=0.2:2", "b=0.3:2.2")
    kinds = sorted(curve.kind for curve in diagram.curves if curve.sheet == "S1")
    assert diagram.complete and kinds == ["hopf", "steady", "steady"]
    assert [diagram.region_at(a=a, b=a).unstable for a in (0.4, 1.56, 1.58)] == [{}, {}, {0: 2}]


def test_a_huge_term_does_not_make_false_equilibria():
    tank = model_text({"u": "-u + D*(1 - u)*exp(v)", "v": "-3*v + B*D*(1 - u)*exp(v)"}, {"D": 0.05, "B": 14})
    scan = hopfline.scan(tank, "D=0.01:0.3", equilibria="all")
    u = (1 + np.array([1, -1]) * np.sqrt(1 - 12 / 14)) / 2
    np.testing.assert_allclose(np.ravel(get_positions(scan, "steady")), u / (1 - u) * np.exp(-14 * u / 3), rtol=1e-9)
    assert len(scan.branches) == 1


def test_a_scan_that_leaves_part_of_its_range_to_other_equilibria_is_not_complete():
    # The branch folds outside the range, and its way back is not connected to it inside.
    model = model_text({"u": "a + u - u^3"}, {"a": 0}, guess={"u": -1})
    assert "does not cover 0.3849 < a < 1" in hopfline.scan(model, "a=-0.2:1", equilibria="connected").warnings[0]
    assert hopfline.scan(model, "a=-0.2:1").complete
    unbounded = hopfline.scan(model_text({"u": "1 - a*u"}, {"a": 0.5}), "a=-1:1", equilibria="connected")
    assert "without bound" in unbounded.warnings[0]
    ended = hopfline.scan(PREDATOR, "K=0.2:8", equilibria="connected")
    assert ended.complete and "0.2 < K < 1" in " ".join(ended.notes)


def test_the_points_of_the_traced_modes_are_listed_when_others_are_left_out():
    whole, few = (hopfline.trace(BRUSSELATOR, "d1=0.3:2", "b=1:6", max_modes=max_modes) for max_modes in (None, 3))
    expected = [point for point in whole.points if max(point.modes) <= 3]
    assert not few.complete and len(few.points) == len(expected) > 0
    for actual, point in zip(*(sorted(part, key=lambda p: p.at["d1"]) for part in (few.points, expected)), strict=True):
        assert actual.at == pytest.approx(point.at) and actual.form.unstable == point.form.unstable
    whole, few = (hopfline.scan(BRUSSELATOR, "b=1:6", max_modes=max_modes) for max_modes in (None, 3))
    assert [p.at["b"] for p in few.points] == pytest.approx([p.at["b"] for p in whole.points if p.modes[0] <= 3])


def test_logarithmic_axes_resolve_what_spans_many_decades(tmp_path):
    model = model_text({"u": "r*u*(1 - u(t - tau))"}, {"r": 1, "tau": 1})
    hopfline.trace(model, "r=1e-6:1e-3:log", "tau=10:5000:log").save(tmp_path / "log.h5")
    diagram = hopfline.load(tmp_path / "log.h5")
    (hopf,) = diagram.curves
    np.testing.assert_allclose(hopf.x * hopf.y, np.pi / 2, rtol=1e-9)
    assert diagram.complete and diagram.x.scale == "log" and diagram.region_at(r=2e-6, tau=4000).stable
    assert hopfline.scan(model, "r=1e-9:3:log").stable == [pytest.approx((1e-9, np.pi / 2))]


def test_equilibria_that_differ_by_a_full_turn_are_one():
    pendulum = model_text({"u": "v", "v": "a - 0.5*v - b*sin(u(t - 0.4))"}, {"a": 0, "b": 1}, guess={"u": 0, "v": 0})
    diagram, scan = hopfline.trace(pendulum, "a=-2:2", "b=1:1.5"), hopfline.scan(pendulum, "a=-2:2")
    assert diagram.complete and sorted(curve.kind for curve in diagram.curves) == ["hopf", "steady", "steady"]
    angles = sorted(state.equilibrium["u"] for state in diagram.states_at(a=-0.6, b=1.2))
    assert angles == pytest.approx([-5 * np.pi / 6, -np.pi / 6])
    np.testing.assert_allclose(get_positions(scan, "steady"), [[-1], [1]], rtol=1e-10)


def test_more_layers_than_are_kept_make_a_diagram_incomplete(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_LAYERS", 1)
    assert "the rest were not followed" in " ".join(hopfline.trace(CUSP, "a=-1:1", "b=-1:2").warnings)


def test_query_lists_the_states(tmp_path):
    hopfline.trace(CUSP, "a=-1:1", "b=-1:2").save(tmp_path / "cusp.h5")
    states = json.loads(run_command("query", tmp_path / "cusp.h5", "--at", "a=0,b=1", "--json").stdout)["states"]
    actual = sorted((state["range"]["u"][0], state["kind"], state["stable"], state["unstable"]) for state in states)
    assert actual == [(pytest.approx(u, abs=1e-9), "equilibrium", u != 0, int(u == 0)) for u in (-1, 0, 1)]


def test_the_figure_shades_where_none_one_or_several_are_stable():
    labels = [
        text.get_text()
        for text in hopfline.plot(hopfline.trace(COMPETITION, "a=0:2", "b=0:2", equilibria="all")).get_legend().texts
    ]
    assert {"one stable equilibrium", "several stable equilibria"} <= set(labels)


def test_an_unknown_choice_of_equilibria_is_refused():
    with pytest.raises(hopfline.InputError, match="all"):
        hopfline.scan(CUSP, "a=-1:1", equilibria="al")
