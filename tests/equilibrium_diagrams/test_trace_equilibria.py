"""Windows in which the equilibrium moves, folds or ends."""

import numpy as np
import pytest
from diagrams import CUSP, MACKEY_GLASS, PREDATOR, RATIO_DEPENDENT, model_text

import hopfline


def get_curves(diagram, kind):
    assert diagram.warnings == []
    return [curve for curve in diagram.curves if curve.kind == kind]


def test_coexistence_ends_at_a_transcritical_curve():
    diagram = hopfline.trace(PREDATOR, "K=0.2:8", "d=0.1:2.5")
    (steady,), (hopf,) = get_curves(diagram, "steady"), get_curves(diagram, "hopf")
    np.testing.assert_allclose(steady.y, 2 * steady.x / (1 + steady.x), rtol=1e-9)
    np.testing.assert_allclose(hopf.x, (2 + hopf.y) / (2 - hopf.y), rtol=1e-9)
    beyond = diagram.region_at(K=1, d=1.001)
    assert (beyond.status, beyond.unstable, beyond.equilibrium) == ("no-equilibrium", None, None)
    assert diagram.region_at(K=1, d=0.999).stable
    assert diagram.equilibrium_at(K=2, d=1) == pytest.approx({"u": 1, "v": 1})


def test_the_equilibrium_without_predators_is_never_taken_for_the_followed_one():
    equations = {"u": "u*(1 - u/K) - u*v/(1.008 + u)", "v": "v*(1.64*u/(1.008 + u) - m - 0.089*v)"}
    diagram = hopfline.trace(model_text(equations, {"K": 1.833, "m": 0.212}), "m=0:0.948", "K=0:7.432")
    assert diagram.complete and diagram.equilibrium_at(m=0.706091, K=0.751208) is None


def test_delay_that_moves_the_equilibrium():
    model = model_text({"u": "-u + p*exp(-0.1*tau)*u(t - tau)*exp(-u(t - tau))"}, {"p": 50, "tau": 1})
    diagram = hopfline.trace(model, "p=1:200", "tau=0:60")
    (steady,) = get_curves(diagram, "steady")
    np.testing.assert_allclose(np.log(steady.x), 0.1 * steady.y, atol=1e-9)
    assert len(get_curves(diagram, "hopf")) == 7
    for curve in get_curves(diagram, "hopf"):
        gain = 1 - np.log(curve.x) + 0.1 * curve.y
        np.testing.assert_allclose(gain * np.exp(-1j * curve.omega * curve.y), 1 + 1j * curve.omega, rtol=1e-9)


def test_fold_and_bogdanov_takens_point():
    model = model_text({"u": "v", "v": "a + b*u + u^2 - u*v"}, {"a": -1, "b": 0}, guess={"u": -1, "v": 0})
    diagram = hopfline.trace(model, "a=-1.5:1", "b=-2:2")
    (fold,), (point,) = get_curves(diagram, "steady"), diagram.points
    np.testing.assert_allclose(fold.x, fold.y**2 / 4, atol=1e-10)
    assert (point.kind, point.at) == ("bogdanov-takens", pytest.approx({"a": 0, "b": 0}, abs=1e-10))
    assert sorted(region.summary[:8] for region in diagram.regions) == ["stable", "the foll", "unstable"]
    for a, b in np.random.default_rng(1).uniform((-1.5, -2), (1, 2), (30, 2)):
        lower = {"u": (-b - np.sqrt(b**2 - 4 * a)) / 2, "v": 0} if b**2 > 4 * a else None
        assert diagram.equilibrium_at(a=a, b=b) == pytest.approx(lower)


def test_hopf_curve_passes_over_a_fold_at_a_zero_hopf_point():
    equations = {"u": "(b + w)*u - v", "v": "u + (b + w)*v", "w": "a - w^2 - u^2 - v^2"}
    diagram = hopfline.trace(
        model_text(equations, {"a": 1, "b": 0}, guess={"u": 0, "v": 0, "w": 1}), "a=-1:2", "b=-2:1"
    )
    (hopf,), (point,) = get_curves(diagram, "hopf"), diagram.points
    np.testing.assert_allclose(hopf.equilibrium[:, 2], -hopf.y, atol=1e-9)
    np.testing.assert_allclose(hopf.x, hopf.y**2, atol=1e-9)
    assert hopf.ends == ("window-edge", "window-edge")
    assert (point.kind, point.at) == ("zero-hopf", pytest.approx({"a": 0, "b": 0}, abs=1e-10))
    assert diagram.graph.degree(point.id) == 4


def test_cusp_keeps_the_chosen_branch_up_to_its_fold_and_says_so():
    diagram = hopfline.trace(CUSP, "a=-1:1", "b=-1:2", params={"b": 1})
    (fold,), (point,) = get_curves(diagram, "steady"), diagram.points
    np.testing.assert_allclose(27 * fold.x**2, 4 * fold.y**3, atol=1e-9)
    assert (point.kind, point.at) == ("cusp", pytest.approx({"a": 0, "b": 0}, abs=1e-10))
    assert diagram.equilibrium_at(a=-0.38, b=1)["u"] > 0 > diagram.equilibrium_at(a=-0.39, b=1)["u"]
    assert "several equilibria" in " ".join(diagram.notes)


@pytest.mark.parametrize(
    ("right", "inside", "outside"),
    [("1 - (a - b)*u(t - 1)", 1.001, 0.999), ("sqrt(a - b) - b*u(t - 1)", 1.001, 0.999)],
)
def test_equilibrium_that_grows_without_bound_or_becomes_undefined(right, inside, outside):
    diagram = hopfline.trace(model_text({"u": right}, {"a": 2, "b": 0.5}), "a=0:3", "b=0.1:2")
    assert len(get_curves(diagram, "hopf")) == 1 and len(diagram.regions) == 3
    assert diagram.region_at(a=inside, b=1).stable
    assert diagram.region_at(a=outside, b=1).status == "no-equilibrium"


def test_defaults_at_which_there_is_no_equilibrium_do_not_stop_a_window_that_has_one():
    diagram = hopfline.trace(model_text({"u": "a - b*u^2"}, {"a": -1, "b": 1}), "a=1:2", "b=1:2")
    assert diagram.complete and diagram.equilibrium_at(a=2, b=2) == pytest.approx({"u": 1})


@pytest.mark.parametrize("power", [4, 9.65, 10])
def test_steady_curve_where_the_branch_is_as_steep_as_a_high_root(power):
    (steady,) = get_curves(hopfline.trace(MACKEY_GLASS, "b=0:0.5", "tau=0:20", params={"n": power}), "steady")
    np.testing.assert_allclose(steady.x, 0.1, rtol=1e-9)


def test_ratio_dependent_model_has_no_fold_where_both_species_vanish():
    diagram = hopfline.trace(RATIO_DEPENDENT, "a=0:3", "m=0:0.9")
    assert get_curves(diagram, "steady") == [] and diagram.points == []
    assert [diagram.region_at(a=a, m=0.5).status for a in (1.99, 2.01)] == ["counted", "no-equilibrium"]


def test_singular_corner_holds_no_point_and_no_speck_of_a_region():
    model = model_text({"u": "a - u + u^2*v", "v": "b - u^2*v"}, {"a": 0.5, "b": 0.5})
    diagram = hopfline.trace(model, "a=0:1.4", "b=0:2")
    (hopf,) = get_curves(diagram, "hopf")
    np.testing.assert_allclose(hopf.y - hopf.x, (hopf.x + hopf.y) ** 3, atol=1e-9)
    assert (diagram.points, len(diagram.regions)) == ([], 2)


def test_cyclic_competition_has_no_steady_curve():
    equations = {p: f"{p}*(1 - {p}(t - 0.5) - a*{q} - b*{r})" for p, q, r in ("uvw", "vwu", "wuv")}
    diagram = hopfline.trace(model_text(equations, {"a": 0.5, "b": 0.8}), "a=0:2", "b=0:2", equilibria="connected")
    assert {curve.kind for curve in diagram.curves} == {"hopf"}
    assert diagram.complete and [region.unstable for region in diagram.regions] == [{}, {0: 2}]


def test_line_of_equilibria_is_one_degenerate_point_and_the_other_equilibrium_is_named():
    model = model_text({"u": "u*(1 - u - a*v)", "v": "v*(1 - v - b*u)"}, {"a": 0.5, "b": 0.5})
    diagram = hopfline.trace(model, "a=0:2", "b=0:2", equilibria="connected")
    (point,) = diagram.points
    assert point.at == pytest.approx({"a": 1, "b": 1}) and point.form.case is None
    assert "other positive equilibria" in " ".join(diagram.notes)


def test_an_invasion_curve_that_passes_over_a_fold_is_traced_once():
    equations = {"u": "r*u*(1 - u/K) - 0.07 - v*(1 + 1.5*v)*u", "v": "v*(1.2*(1 + 1.5*v)*u - 0.36 - 0.2*v)"}
    model = model_text(equations, {"r": 1.5, "K": 2})
    diagram = hopfline.trace(model, "K=0:4.4", "r=0.35:3.3", equilibria="connected")
    (invasion,) = [curve for curve in get_curves(diagram, "steady") if curve.equilibrium[:, 1].max() < 1e-9]
    np.testing.assert_allclose(invasion.y * 0.3 * (1 - 0.3 / invasion.x), 0.07, rtol=1e-7)
    assert len(diagram.curves) == 3 and len(diagram.regions) < 7


def test_backward_bifurcation_has_its_fold_and_its_threshold_curve():
    equations = {"S": "10 - 0.1*S - b*S*I", "I": "b*S*I - 0.2*I - r*I(t - 0.5)/(1 + 0.5*I(t - 0.5))"}
    diagram = hopfline.trace(model_text(equations, {"b": 0.02, "r": 1}), "b=0:0.03", "r=0:4")
    thresholds = [np.allclose(100 * curve.x, 0.2 + curve.y, rtol=1e-9) for curve in get_curves(diagram, "steady")]
    assert sorted(thresholds) == [False, True]
    assert "cusp" in [point.kind for point in diagram.points]


def test_a_density_far_below_its_starting_size_is_still_exact():
    diagram = hopfline.trace(model_text({"u": "r*u*log(1e9/u(t - 1)) - h*u"}, {"r": 1, "h": 0.5}), "r=0.1:3", "h=0:3")
    assert diagram.complete
    assert diagram.equilibrium_at(r=0.12, h=2.7)["u"] == pytest.approx(1e9 * np.exp(-2.7 / 0.12), rel=1e-8)
