"""Terminations of branches of orbits: points very near them, negative densities, and an exhausted budget."""

import numpy as np
from orbit_models import list_orbit_branches, list_points, list_values, write_model, write_radial_model
from pytest import approx

import hopfline
from hopfline.attractor_search import exploring
from hopfline.attractor_search.branching import list_onsets
from hopfline.continuation import branch_switching, branch_tracer

CIRCLE = {"u": "(m*(1 - m) - u^2 - v^2)*u - v", "v": "(m*(1 - m) - u^2 - v^2)*v + u"}


def explore_with_points_near_ends(monkeypatch):
    """The orbit joins m = 0 to m = 1 with r^2 = m (1 - m). Its multiplier in w is 1 where r^2 is 1e-6."""
    monkeypatch.setattr(branch_tracer, "_ARRIVAL_DISTANCE", 0.02)
    equations = CIRCLE | {"w": "w*(30*(u^2 + v^2 - 1e-6) - w^2)"}
    scan = hopfline.scan(write_model(equations, {"m": -1}, dict.fromkeys("uvw", 0)), "m=-1:2")
    return exploring.explore(scan.window, list_onsets(scan), depth=1)


def test_points_in_the_first_and_the_last_step_are_located(monkeypatch):
    result = explore_with_points_near_ends(monkeypatch)
    first, last = sorted(list_values(result.points))
    assert not result.warnings and (first, 1 - last) == approx((1e-6, 1e-6), rel=1e-2)


def test_an_end_whose_point_is_too_near_to_locate_has_unknown_stability(monkeypatch):
    monkeypatch.setattr(branch_switching, "_MIN_INITIAL_STEP", 1.0)
    monkeypatch.setattr(branch_tracer, "_MIN_ARRIVAL_DISTANCE", 1.0)
    result = explore_with_points_near_ends(monkeypatch)
    counts = result.branches[0].unstable_counts
    assert len(result.warnings) == 2
    assert (counts[0], counts[-1], set(counts[1:-1])) == (None, None, {1})


def test_a_fold_in_the_first_step_is_located():
    result = hopfline.branches(write_radial_model("m + 1e-2*S - 100*S^2"), "m=-0.01:0.01")
    assert result.complete and list_values(list_points(result, "fold")) == approx([-2.5e-7], rel=1e-3)


def test_an_orbit_ends_where_a_density_turns_negative():
    """The flux of u follows v alone, so it goes on where u is 0. The reactions alone would keep both positive."""
    equations = {"u": "u*(1 - u) + lap(u) + c*lap(v)", "v": "u(t - 1) - v + 0.5*lap(v)"}
    result = hopfline.branches(write_model(equations, {"c": 1}, {"u": 1, "v": 1}, "pi"), "c=0:12", depth=1)
    branch = list_orbit_branches(result)[0]
    minima = np.array([state.ranges[0, 0] for state in branch.states])
    assert branch.ends[1] == "negative-density" and minima[-1] < 0 < minima[-3]
    assert any("turns negative" in note for note in result.notes)


def test_branches_from_unstable_states_that_the_budget_skips_are_named_in_a_note(monkeypatch):
    monkeypatch.setattr(exploring, "_UNSTABLE_SHARE", 0.0)
    result = hopfline.branches(write_model({"u": "-u(t - tau) - u^3"}, {"tau": 1}, {"u": 0}), "tau=0:8", depth=1)
    assert result.complete and result.exploration.unfollowed == {"P2": "budget"}
    assert any("P2 leave unstable states" in note for note in result.notes)


def test_identical_cells_get_their_stable_orbit_and_a_note_that_others_may_leave_the_double_root():
    cells = {
        a: f"-{a} - 1.5*tanh({a}(t - tau)) + 0.4*(tanh({b}(t - tau)) + tanh({c}(t - tau)))"
        for a, b, c in ("uvw", "vwu", "wuv")
    }
    result = hopfline.branches(write_model(cells, {"tau": 1}, dict.fromkeys("uvw", 0)), "tau=1:2.5")
    assert result.state(tau=2.137).stable
    assert any("P1" in note and "other branches" in note for note in result.notes)


def test_a_branch_that_is_symmetric_all_along_does_not_end_on_a_symmetric_one():
    """With Dirichlet boundaries the first orbit of the Brusselator is even, and its odd part is numerical noise."""
    equations = 'u = "0.008/L^2*lap(u) + 2 - 6.45*u + u^2*v"\nv = "0.004/L^2*lap(v) + 5.45*u - u^2*v"'
    ends = '[domain]\nlength = 1\n[boundary]\nu = "u = 2"\nv = "v = 2.725"'
    (branch,) = hopfline.branches(
        f"[equations]\n{equations}\n[parameters]\nL = 0.4\n{ends}", "L=0.4:1"
    ).exploration.branches
    assert branch.ends[1] == "window-edge" and set(branch.unstable_counts) == {0}
