"""No orbit is listed twice: branches that cross, start twice, or run into each other."""

import numpy as np
import pytest
from orbit_models import find_orbits_at, list_orbit_branches, list_values, write_model, write_radial_model
from paths import CASE_DIRECTORY
from pytest import approx

import hopfline
from hopfline.attractor_search.branching import list_onsets
from hopfline.attractor_search.exploring import Explorer, explore
from hopfline.attractor_search.overlaps import KnownBranches
from hopfline.runtime.display import ignore_progress
from hopfline.states.state_lookup import find_states_at

CIRCLE = {"u": "(m - u^2 - v^2)*u - v", "v": "(m - u^2 - v^2)*v + u"}


def compute_crossing_branches(level, **options):
    """The orbits w = level * m and w = level start on two sheets of equilibria, and cross at m = 1."""
    equations = CIRCLE | {"w": f"(w - {level}*(u^2 + v^2))*({level} - w)"}
    model = write_model(equations, {"m": -1}, dict.fromkeys("uvw", 0))
    return hopfline.branches(model, "m=-1:2", equilibria="all", **options)


@pytest.mark.parametrize(("level", "tolerance"), [(1, None), (0.2, 1e-2), (-3, 1e-7)])
def test_two_branches_that_cross_are_each_continued_once(level, tolerance):
    result = compute_crossing_branches(level, tolerance=tolerance)
    assert result.complete
    assert all(value == approx(1, rel=1e-6) for value in list_values(result.exploration.points))
    for m in (0.05, 0.5, 0.99, 1.01, 1.7):
        levels = [orbit.range["w"][0] for orbit in find_orbits_at(result, m=m)]
        assert sorted(levels) == approx(sorted([level, level * m]), rel=1e-5)


def test_a_point_that_is_given_twice_starts_one_branch():
    scan = hopfline.scan(write_radial_model("m + 2*S - S^2"), "m=-2:1")
    (onset,) = list_onsets(scan)
    exploration = explore(scan.window, [onset, onset._replace(id="P2")])
    assert len(exploration.branches) == 1 and list_values(exploration.points) == approx([-1], rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_branch_stops_at_the_end_of_a_truncated_one(seed):
    """The orbits have r^2 = 1 +- sqrt(1 + m). The first search is truncated at a random step."""
    random, model = np.random.default_rng(seed), write_radial_model("m + 2*S - S^2", "1 + S/2")
    scan = hopfline.scan(model, "m=-2:1")
    (whole,) = explore(scan.window, list_onsets(scan)).branches
    explorer = Explorer(scan.window, 1, 1e-4, 1.0, ignore_progress)
    while not explorer.found.branches or len(explorer.found.branches[0].x) < 4 + 5 * seed:
        explorer = Explorer(scan.window, 1, 1e-4, explorer.budget * random.uniform(1.1, 1.4), ignore_progress)
        explorer.add_equilibria(list_onsets(scan), ())
        assert explorer.run().warnings
    explorer.budget = np.inf
    explorer.add_state(whole.states[-2])
    result = explorer.run()
    assert not result.warnings and list_values(result.points) == approx([-1], rel=1e-7)
    assert "continues at" in result.notes[0] and len(result.branches) == 2
    for m in np.linspace(-0.99, 0.97, 12):
        states = [state for branch in result.branches for state in find_states_at(scan.window, branch, m)]
        squares = [1 + sign * np.sqrt(1 + m) for sign in (-1, 1)[int(m > 0) :]]
        assert sorted(state.ranges[0, 1] ** 2 for state in states) == approx(squares, rel=1e-3)


def test_a_state_is_found_only_on_its_own_branch():
    result = compute_crossing_branches(1)
    known = KnownBranches(result.window, list_orbit_branches(result), 1e-4)
    for m in (0.3, 0.99, 1.01, 1.9):
        assert all(known.find_branch(orbit).id == orbit.branch for orbit in find_orbits_at(result, m=m))
    first, second = find_orbits_at(result, m=1.01)
    assert KnownBranches(result.window, [result.branch(first.branch)], 1e-4).find_branch(second) is None


def test_the_tail_of_a_homoclinic_branch_starts_no_copy():
    """The reference values are from sine collocation and the Runge-Kutta method."""
    result = hopfline.branches(CASE_DIRECTORY / "duplicate-orbit.toml", "a=0:3")
    (branch,) = list_orbit_branches(result)
    assert result.complete and not result.exploration.points and set(branch.unstable_counts) == {0}
    assert branch.x[0] == approx(np.pi / 2) and branch.ends[1] == "homoclinic" and 2.2133 < branch.x[-1] < 2.2137
    assert result.state(a=2).period == approx(4.51086, rel=1e-4)
