"""Orbits against closed forms, on the cases that break continuation."""

import numpy as np
import pytest
from orbit_models import (
    MACKEY_GLASS,
    compute_branches,
    find_orbits_at,
    list_orbit_branches,
    list_points,
    list_values,
    write_model,
    write_radial_model,
)
from paths import CASE_DIRECTORY
from pytest import approx

import hopfline
from hopfline.attractor_search.exploring import explore
from hopfline.orbits import adaptation, multiplier_spectrum
from hopfline.results.seeds import Onset

CIRCLE = {"u": "(m - u^2 - v^2)*u - v", "v": "(m - u^2 - v^2)*v + u"}


def test_a_fold_is_distinguished_from_the_trivial_multiplier():
    result = hopfline.branches(write_radial_model("m + S - S^2", "1 + S"), "m=-1:1")
    (fold,) = result.exploration.points
    assert result.complete and fold.kind == "fold" and fold.on_boundary
    assert (fold.at["m"], fold.period) == approx((-0.25, 2 * np.pi / 1.5), rel=1e-7)
    for m in (-0.2, -0.249999, -1e-7):
        squares = 0.5 + np.array([-1, 1]) * np.sqrt(0.25 + m)
        for state, square in zip(find_orbits_at(result, m=m), squares, strict=True):
            assert state.range["u"][1] == approx(np.sqrt(square), rel=1e-3)
            assert state.spectrum[0] == approx(np.exp(2 * square * (1 - 2 * square) * state.period), abs=1e-5)
            assert state.unstable == (square < 0.5)


def test_no_jump_to_a_branch_that_passes_close_by():
    """Two hyperbolas, 0.002 apart. A long step goes straight on, to the one that no Hopf point leads to."""
    result = hopfline.branches(write_radial_model("(m - S)*(1 - S) - 1e-6"), "m=-0.5:2", depth=1)
    (branch,) = [branch for branch in list_orbit_branches(result) if branch.parent]
    assert branch.states[-1].ranges[0, 1] == approx(1, abs=1e-3) and set(branch.unstable_counts) == {0}


def test_branches_that_cross_are_each_continued_once():
    result = hopfline.branches(write_radial_model("(m - S)*(1 - S)"), "m=-0.5:2")
    assert result.complete and list_values(list_points(result, "branch-point")[:1]) == approx([1], abs=1e-5)
    for m, expected in {0.5: [(0.5, 0), (1, 1)], 1.5: [(1, 0), (1.5, 1)]}.items():
        actual = sorted((state.range["u"][1] ** 2, state.unstable) for state in find_orbits_at(result, m=m))
        assert np.array(actual) == approx(np.array(expected), abs=1e-3)


def test_an_isolated_loop_is_reached_from_a_simulation_and_closes():
    model = write_radial_model("0.25 - (S - 1)^2 - m^2")
    run = hopfline.simulate(model, 200, params={"m": 0.1}, initial={"u": 1.2, "v": 0})
    result = hopfline.branches(model, "m=-1:1", runs=run)
    (branch,) = list_orbit_branches(result)
    assert result.complete and branch.ends == ("closed", "closed")
    assert sorted(list_values(list_points(result, "fold"))) == approx([-0.5, 0.5], rel=1e-7)
    assert sorted(state.unstable for state in find_orbits_at(result, m=0.3)) == [0, 1]


def test_a_pitchfork_is_continued_once_and_ends_where_its_symmetry_returns():
    model = write_model(CIRCLE | {"w": "w*((u^2 + v^2 - 1)*(2 - u^2 - v^2) - w^2)"}, {"m": -1}, dict.fromkeys("uvw", 0))
    result = hopfline.branches(model, "m=-1:3")
    first, second = list_points(result, "branch-point")
    _, side = list_orbit_branches(result)
    assert result.complete and list_values([first, second]) == approx([1, 2], rel=1e-7)
    assert set(side.joins) == {first.id, second.id} and set(side.unstable_counts) == {0}
    assert abs(find_orbits_at(result, m=1.5)[1].range["w"][0]) == approx(0.5, rel=1e-6)


def test_multipliers_that_cross_together_make_one_point():
    twins = {name: f"{name}*(u^2 + v^2 - 1 - {name}^2)" for name in "pq"}
    result = hopfline.branches(write_model(CIRCLE | twins, {"m": -1}, dict.fromkeys("uvpq", 0)), "m=-1:2", depth=1)
    (point,) = result.exploration.points
    assert (
        result.complete and (point.kind, point.change) == ("branch-point", 2) and point.at["m"] == approx(1, rel=1e-7)
    )


def test_a_narrow_interval_of_instability_is_found():
    model = write_model(CIRCLE | {"w": "w*(1e-4 - (u^2 + v^2 - 1)^2 - w^2)"}, {"m": -1}, dict.fromkeys("uvw", 0))
    assert list_values(hopfline.branches(model, "m=-1:3", depth=1).exploration.points) == approx([0.99, 1.01], rel=1e-6)


def test_canards_stay_stable_through_the_explosion():
    """In the plane the multiplier is the exponential of the divergence's integral, negative for all of these."""
    model = write_model({"u": "30*(v - u^3/3 + u)", "v": "a - u"}, {"a": 1.2}, {"u": "a", "v": "a^3/3 - a"})
    result = hopfline.branches(model, "a=0.9:1.1")
    (branch,) = list_orbit_branches(result)
    assert result.complete and not result.exploration.points and set(branch.unstable_counts) == {0}
    assert branch.ends[1] == "window-edge" and np.ptp(branch.states[-1].ranges[0]) > 3.5


def test_a_density_of_1e_minus_20_keeps_its_digits():
    """Averaging the logarithmic derivative of Hutchinson's equation shows that the mean of u is 1."""
    result = hopfline.branches(write_model({"u": "r*u*(1 - u(t - 1))"}, {"r": 1}, {"u": 1}), "r=1:4.2")
    last = list_orbit_branches(result)[0].states[-1]
    assert result.complete and last.at["r"] == 4.2 and last.stable and 0 < last.ranges[0, 0] < 1e-20
    assert last.mesh.weights @ last.coefficients[:, 0, 0] == approx(1, rel=1e-6)


def test_delays_longer_than_the_period():
    """An orbit of period T at the delay tau is also one at tau + T, on the branch from the next Hopf point."""
    result = hopfline.branches(write_model({"u": "-u(t - tau) - u^3"}, {"tau": 1}, {"u": 0}), "tau=0:18")
    (first,) = find_orbits_at(result, tau=2)
    for period_count in (1, 2):
        repeated = find_orbits_at(result, tau=2 + period_count * first.period)[period_count]
        assert repeated.period == approx(first.period, rel=1e-7) and repeated.unstable == 2 * period_count


def test_a_uniform_orbit_is_tested_against_high_modes():
    """In this Ginzburg-Landau equation, the wavenumber k turns unstable at m = k^2/2 (Benjamin and Feir)."""
    equations = {
        "u": "(m - u^2 - v^2)*u - (1 + 3*(u^2 + v^2))*v + lap(u) - lap(v)",
        "v": "(m - u^2 - v^2)*v + (1 + 3*(u^2 + v^2))*u + lap(v) + lap(u)",
    }
    scan = hopfline.scan(write_model(equations, {"m": -1}, {"u": 0, "v": 0}, "40*pi"), "m=-0.01:0.05")
    exploration = explore(scan.window, [Onset("P1", 0.0, np.zeros(2), 0, 1.0, True, 0)], depth=1)
    points = [(point.mode, point.at["m"]) for point in exploration.points]
    assert not exploration.warnings and exploration.branches[0].unstable_counts[-1] == 12
    assert np.array(points) == approx(np.array([(n, (n / 40) ** 2 / 2) for n in range(1, 13)]), rel=1e-6)


def test_stiff_diffusion_gives_no_false_multiplier():
    equations = {name: f"{text} + 1e4*lap({name})" for name, text in CIRCLE.items()}
    result = hopfline.branches(write_model(equations, {"m": -1}, {"u": 0, "v": 0}, 1), "m=-1:1")
    assert (
        result.complete and not result.exploration.points and set(list_orbit_branches(result)[0].unstable_counts) == {0}
    )


def test_the_length_on_a_logarithmic_axis_is_diffusion_in_other_units():
    model = write_model({"u": "d*lap(u) + 2*u*(1 - u(t - 1))"}, {"d": 1, "L": 1}, {"u": 1}, "L")
    by_length = find_orbits_at(hopfline.branches(model, "L=1:6:log", depth=1), L=5)
    by_diffusion = find_orbits_at(hopfline.branches(model, "d=0.03:0.1", depth=1), d=1 / 25)
    (first,), (second,) = ([state for state in states if state.mode == 1] for states in (by_length, by_diffusion))
    assert first.period == approx(second.period, rel=1e-6) and first.unstable == second.unstable > 0


def test_a_total_in_transit_is_kept():
    result = hopfline.branches(CASE_DIRECTORY / "delayed-sirs.toml", "tau=0:15")
    (orbit,) = find_orbits_at(result, tau=12)
    ages = np.linspace(-12, 0, 2001)
    assert (
        result.complete
        and orbit.stable
        and sum(orbit.values(name, 3.0).item() for name in "SIR") == approx(1, rel=1e-7)
    )
    assert orbit.values("R").item() == approx(np.trapezoid(orbit.values("I", ages)[:, 0], ages), rel=1e-5)


def test_a_running_mean_in_space_has_twice_its_delay_as_period():
    result = hopfline.branches(CASE_DIRECTORY / "running-mean.toml", "tau=1:8")
    (orbit,) = find_orbits_at(result, tau=7)
    assert result.complete and orbit.stable and orbit.period == approx(14, rel=1e-7)


def test_a_plain_total_is_kept():
    equations = {"a": "0.1*w - a*b^2 - k*a", "b": "a*b^2 + k*a - b", "w": "b - 0.1*w"}
    model = write_model(equations, {"k": 0.2}, {"a": 1.1, "b": 0.6, "w": 6})
    result = hopfline.branches(model, "k=0.001:0.2")
    states = [state for branch in list_orbit_branches(result) for state in branch.states[1:-1]]
    assert result.complete and len(states) > 5
    for state in states:
        assert state.coefficients.sum(axis=1) == approx(7.7, rel=1e-6) and abs(state.block_spectra[0][0] - 1) > 1e-7


@pytest.mark.parametrize("tolerance", [1e-2, 1e-10])
def test_any_allowed_tolerance_works(tolerance):
    result = hopfline.branches(write_model(*MACKEY_GLASS), "tau=0:1.4", depth=1, tolerance=tolerance)
    assert result.complete and list_values(result.exploration.points) == approx(
        [1.324921526], rel=max(tolerance / 100, 2e-9)
    )


def test_a_spent_budget_is_reported():
    result = hopfline.branches(write_model(*MACKEY_GLASS), "tau=0:6", budget=10)
    assert not result.complete and list_orbit_branches(result)[0].ends[1] == "budget"
    assert "budget" in result.exploration.unfollowed.values()


def test_too_small_a_mesh_is_reported(monkeypatch):
    monkeypatch.setattr(adaptation, "_MAX_INTERVALS", 12)
    result = hopfline.branches(write_model(*MACKEY_GLASS), "tau=0:1.3")
    assert not result.complete and list_orbit_branches(result)[0].ends[1] == "under-resolved"


def test_a_failed_check_leaves_the_stability_unknown(monkeypatch):
    reference = compute_branches("mackey-glass", "tau=0:1.6")
    largest = max(state.accuracy for state in list_orbit_branches(reference)[0].states)
    monkeypatch.setattr(multiplier_spectrum, "MAX_TRIVIAL_ERROR", largest / 10)
    result = hopfline.branches(write_model(*MACKEY_GLASS), "tau=0:1.6", depth=1)
    assert None in list_orbit_branches(result)[0].unstable_counts and any(
        "trivial multiplier" in text for text in result.warnings
    )


def test_a_stiff_relaxation_oscillation_has_the_period_that_a_simulation_has():
    equations = {"u": "(u*(1 - u) - f*v*(u - 0.002)/(u + 0.002))/0.04", "v": "u - v"}
    model = write_model(equations, {"f": 0.3}, {"u": 0.7, "v": 0.7})
    result = hopfline.branches(model, "f=0.3:3")
    (branch,) = list_orbit_branches(result)
    assert (
        result.complete and None not in branch.joins and [point.kind for point in result.exploration.points] == ["fold"]
    )
    for f in (0.55, 1.3, 2.27):
        run = hopfline.simulate(model, 120, params={"f": f}, initial={"u": 0.5, "v": 0.1}, tolerance=1e-9)
        (orbit,) = find_orbits_at(result, f=f)
        assert orbit.stable and orbit.period == approx(run.period, rel=1e-5)


def test_a_species_that_does_not_oscillate_in_units_far_apart():
    equations = {"u": "1e-6*(-u + 8e-11*v + 1e9*u^2*v)", "v": "1e-6*(b - 0.08*v - 1e18*u^2*v)", "w": "300 + b - w"}
    result = hopfline.branches(write_model(equations, {"b": 0.2}, {"u": 2e-10, "v": 1.6, "w": 300}), "b=0.1:1.2")
    (branch,) = list_orbit_branches(result)
    assert result.complete and None not in branch.joins and set(branch.unstable_counts) == {0}


def test_van_der_pol_is_found_though_its_hopf_point_is_degenerate():
    result = hopfline.branches(write_model({"u": "v", "v": "m*(1 - u^2)*v - u"}, {"m": 1}, {"u": 0, "v": 0}), "m=-1:3")
    (orbit,) = find_orbits_at(result, m=1)
    assert orbit.stable and orbit.period == approx(6.6632868593, rel=1e-7)
    assert result.complete and any("family of neutral orbits, all at m = 0:" in text for text in result.notes)


def test_multipliers_that_cluster_at_the_unit_circle_are_counted():
    """At its onset, the orbit of the nth Hopf point has the equilibrium's 2n - 2 unstable roots."""
    model = write_model({"u": "(2*b*u(t - 1)/(1 + u(t - 1)^10) - u)/0.02"}, {"b": 1}, {"u": 1})
    scan = hopfline.scan(model, "b=0.55:0.66")
    hopf = scan.points[4]
    onset = Onset(hopf.id, hopf.at["b"], np.array([hopf.equilibrium["u"]]), 0, hopf.omegas[0], False, 8)
    exploration = explore(scan.window, [onset], depth=1)
    assert (
        not exploration.warnings
        and exploration.branches[0].unstable_counts[0] == 8
        and None not in exploration.branches[0].unstable_counts
    )
