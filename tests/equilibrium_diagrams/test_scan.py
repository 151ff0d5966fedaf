import numpy as np
import pytest
from diagrams import CUSP, LOGISTIC, MACKEY_GLASS, PREDATOR, RATIO_DEPENDENT, model_text, oscillator

import hopfline
from hopfline.equilibrium_diagrams.search import branch_scan


def scan_complete(*arguments, **options):
    result = hopfline.scan(*arguments, **options)
    assert result.warnings == []
    return result


@pytest.mark.parametrize("longest", [30, 1000])
def test_every_hopf_point_of_the_delayed_logistic_equation(longest):
    result = scan_complete(LOGISTIC, ("tau", 0, longest))
    expected = np.arange(np.pi / 2, longest, 2 * np.pi)
    np.testing.assert_allclose([point.at["tau"] for point in result.points], expected, rtol=1e-11)
    assert [point.form.unstable for point in result.points] == list(range(0, 2 * len(expected), 2))
    assert result.stable == [(0, pytest.approx(np.pi / 2))]


def test_two_hopf_points_a_thousandth_apart():
    result = scan_complete(oscillator("-(a - 1)*(a - 1.001)"), "a=0:30")
    np.testing.assert_allclose(result.stable, [(0, 1), (1.001, 30)], rtol=1e-11)


def test_point_exactly_in_the_middle_or_on_an_end():
    assert [point.at["a"] for point in scan_complete(oscillator("a*(a - 1)"), "a=-1:1").points] == pytest.approx([0, 1])


def test_branch_follows_folds():
    result = scan_complete(CUSP, "a=-1:1", params={"b": 1})
    fold = 2 / np.sqrt(27)
    assert sorted(point.at["a"] for point in result.points) == pytest.approx([-fold, fold], rel=1e-11)
    assert {(point.kind, point.form.case) for point in result.points} == {("steady", "fold")}
    np.testing.assert_allclose(sorted(result.stable), [(-1, fold), (-fold, 1)], rtol=1e-11)
    assert [interval.region.unstable for interval in result.intervals] == [{}, {0: 1}, {}]


def test_closed_branch():
    result = scan_complete(model_text({"u": "1 - a^2 - (u - 2)^2"}, {"a": 0}, guess={"u": 3}), "a=-2:2")
    assert result.ends == ("closed", "closed")
    assert sorted(point.at["a"] for point in result.points) == pytest.approx([-1, 1])
    assert result.stable == [pytest.approx((-1, 1))]


def test_branch_ends_where_a_density_vanishes():
    result = scan_complete(PREDATOR, "K=0.2:8", equilibria="connected")
    assert [(point.kind, point.at["K"]) for point in result.points] == [
        ("steady", pytest.approx(1)),
        ("hopf", pytest.approx(3)),
    ]
    assert result.points[0].form.case == "transcritical"
    assert result.stable == [pytest.approx((1, 3))] and "stops being positive" in result.notes[0]


def test_ill_posed_interval_is_reported():
    result = hopfline.scan("cross-diffusion", "d12=-5:1", params={"d21": 0})
    assert "Infinitely many modes" in " ".join(result.warnings)
    assert [part.region.status for part in result.intervals if part.low == -5] == ["ill-posed"]


def test_a_point_that_cannot_be_found_makes_the_scan_incomplete(monkeypatch):
    find_seeds = branch_scan.find_seeds
    monkeypatch.setattr(branch_scan, "find_seeds", lambda *arguments: find_seeds(*arguments).take(slice(0)))
    assert "near tau = 1.5708" in hopfline.scan(LOGISTIC, "tau=0:3").warnings[0]


@pytest.mark.parametrize("power", [3, 9.65, 10])
def test_very_flat_branch_point_is_listed_once_and_ends_the_branch(power):
    result = scan_complete(MACKEY_GLASS, "b=0:0.5", params={"n": power})
    (point,) = result.points
    assert point.at["b"] == pytest.approx(0.1) and point.on_boundary and point.form.case is None
    assert result.stable == [pytest.approx((0.1, 0.5))]


def test_branch_ends_where_all_species_vanish_together():
    result = scan_complete(RATIO_DEPENDENT, "a=0:3")
    assert result.ends[1] == "equilibrium-ends" and result.values.max() == pytest.approx(2, abs=1e-3)


def test_a_rate_that_starts_at_zero_is_no_bifurcation():
    assert [point.kind for point in scan_complete(LOGISTIC, "r=0:2").points] == ["hopf"]


def test_a_point_on_the_unstable_branch_is_not_on_the_boundary():
    model = model_text({"u": "u*(a - (u - 1)^2)"}, {"a": 0.5}, guess={"u": 1.7})
    result = scan_complete(model, "a=-1:2", equilibria="connected")
    cases = {point.form.case: (point.at["a"], point.on_boundary) for point in result.points}
    assert cases == {"fold": (pytest.approx(0), True), "transcritical": (pytest.approx(1), False)}


def test_fold_at_zero_is_followed_onto_the_negative_branch():
    result = scan_complete(model_text({"u": "a - u^2"}, {"a": 1}), "a=-1:2")
    assert [point.form.case for point in result.points] == ["fold"]
    assert [interval.region.unstable for interval in result.intervals] in ([{}, {0: 1}], [{0: 1}, {}])


def test_a_point_lost_near_the_zero_end_of_a_vast_window_is_reported(monkeypatch):
    find_seeds = branch_scan.find_seeds
    monkeypatch.setattr(branch_scan, "find_seeds", lambda *arguments: find_seeds(*arguments).take(slice(0)))
    assert "too near the edge" in hopfline.scan(oscillator("(a - 1)/(a + 1)"), "a=0:1e7").warnings[0]
