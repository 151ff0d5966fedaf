"""Orbits against DDE-BifTool, AUTO and Fourier collocation, with no hints."""

import numpy as np
import pytest
from orbit_models import compute_branches, find_orbits_at, list_orbit_branches, list_points, list_values
from pytest import approx

import hopfline


def test_mackey_glass_doubles_twice():
    result = compute_branches("mackey-glass", "tau=0:1.6")
    first, second = list_points(result, "period-doubling")
    assert result.complete and len(result.exploration.points) == 2
    assert list_values([first, second]) == approx([1.324921526, 1.579296194], rel=1e-7)
    assert first.period == approx(3.919649608, rel=1e-7)
    (orbit,) = find_orbits_at(result, tau=1)
    assert orbit.stable and orbit.period == approx(3.116544413, rel=1e-8)
    pair = -0.011544545 + 0.013623981j
    assert orbit.spectrum[:3] == approx([-0.534279843, pair, pair.conjugate()], abs=1e-6)
    assert orbit.accuracy < 1e-6


def test_a_doubled_orbit_is_not_the_simple_one_run_twice():
    simple, doubled = find_orbits_at(compute_branches("mackey-glass", "tau=0:1.6"), tau=1.4)
    assert (simple.unstable, doubled.unstable) == (1, 0) and doubled.period == approx(2 * simple.period, rel=0.03)
    times = np.linspace(0, doubled.period / 2, 50)
    assert np.abs(doubled.values("u", times) - doubled.values("u", times + doubled.period / 2)).max() > 0.1


def test_lorenz_ends_homoclinic_with_no_false_point():
    result = compute_branches("lorenz", "rho=10:30")
    assert result.complete and not result.exploration.points
    for branch in list_orbit_branches(result):
        assert branch.ends[1] == "homoclinic" and set(branch.unstable_counts) == {1}
        assert branch.states[-1].at["rho"] == approx(13.926557, rel=2e-7)
    for rho, period in {24: 0.67933676, 20: 0.87655225, 15: 1.5566915, 14: 2.5652129}.items():
        assert find_orbits_at(result, rho=rho)[0].period == approx(period, rel=1e-7)


def test_lorenz_multipliers_far_apart_keep_their_product():
    """The flow shrinks volumes at a constant rate, which fixes the product however large the unstable one is."""
    branch = list_orbit_branches(compute_branches("lorenz", "rho=10:30"))[0]
    assert np.abs(branch.states[-1].block_spectra[0][0]) > 1e10
    for state in branch.states[1:]:
        if state.period < 1:
            assert np.log(np.abs(state.block_spectra[0])).sum() == approx(-(10 + 1 + 8 / 3) * state.period, rel=1e-5)


def test_branches_that_join_two_hopf_points_are_followed_once():
    result = compute_branches("reactor", "D=0:0.4")
    hopf = sorted((point for point in result.scan.points if point.kind == "hopf"), key=lambda point: point.at["D"])
    assert list_values(hopf) == approx([0.2041845, 0.2298390, 0.2599579, 0.3462085], rel=1e-6)
    outer, inner = sorted(list_orbit_branches(result), key=lambda branch: min(list_values(branch.states)))
    assert (
        result.complete
        and set(outer.joins) == {hopf[0].id, hopf[3].id}
        and set(inner.joins) == {hopf[1].id, hopf[2].id}
    )
    assert sorted(list_values(list_points(result, "fold", outer))) == approx([0.2119033, 0.2136974], rel=1e-6)
    assert list_values(list_points(result, "fold", inner)) == approx([0.2249621], rel=1e-6)
    assert len(result.exploration.points) == 3


def test_roessler_cascade_names_the_skipped_point():
    result = compute_branches("roessler", "a=0.05:0.385")
    assert list_values(list_points(result, "period-doubling")) == approx([0.3348566, 0.3747580, 0.3833337], rel=1e-6)
    assert result.complete and result.exploration.unfollowed == {result.exploration.points[-1].id: "depth"}


def test_memory_has_a_large_orbit_where_its_equilibrium_is_stable():
    result = compute_branches("memory", "tau=0:3")
    branch = list_orbit_branches(result)[0]
    (fold,) = list_points(result, "fold", branch)
    assert result.complete and branch.mode == 2 and branch.states[0].at["tau"] == approx(2.589572, rel=1e-6)
    assert (fold.at["tau"], fold.period) == approx((1.006177, 4.65764), rel=2e-6)
    assert set(branch.unstable_counts[: fold.vertex]) == {1}
    assert [state.unstable for state in find_orbits_at(result, tau=1.1)] == [1, 0]
    assert all(state.ranges.min() > 0 for other in list_orbit_branches(result) for state in other.states)


def test_memory_mode_three_folds():
    result = hopfline.branches("memory", "tau=0.25:0.66", params={"d21": 50}, depth=1)
    (branch,) = [branch for branch in list_orbit_branches(result) if branch.mode == 3]
    (fold,) = list_points(result, "fold", branch)
    assert branch.states[0].at["tau"] == approx(0.645513, rel=1e-6)
    assert (fold.at["tau"], fold.period) == approx((0.290125, 1.73840), rel=2e-6)


@pytest.mark.parametrize(
    ("mode", "onset", "tau", "period", "multiplier", "counts"),
    [
        (0, 8.147083, 8.775358, 25.01586, 0.46344 + 0.88613j, (0, 2)),
        (1, 8.455001, 8.54078, 29.6660, 0.24424 + 0.96972j, (2, 0)),
    ],
)
def test_cannibalism_tori(mode, onset, tau, period, multiplier, counts):
    result = compute_branches("nonlocal-cannibalism", "tau=0:20", d2=0.39)
    (branch,) = [branch for branch in list_orbit_branches(result) if branch.mode == mode]
    (torus,) = list_points(result, "torus", branch)
    assert (branch.states[0].at["tau"], torus.at["tau"], torus.period) == approx((onset, tau, period), rel=2e-6)
    assert torus.critical == approx(multiplier, abs=1e-5) and torus.mode == 1 - mode
    assert result.complete and (branch.unstable_counts[0], branch.unstable_counts[-1]) == counts
