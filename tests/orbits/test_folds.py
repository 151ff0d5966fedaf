"""Folds next to other points, snaking towards a homoclinic orbit, and vertical branches of neutral orbits."""

import numpy as np
import pytest
from orbit_models import find_orbits_at, list_points, list_values, write_model
from paths import CASE_DIRECTORY
from pytest import approx

import hopfline
from hopfline.attractor_search.branching import list_onsets
from hopfline.attractor_search.exploring import explore


def explore_first_generation(model, axis, **options):
    scan = hopfline.scan(model, axis)
    return explore(scan.window, list_onsets(scan), depth=1, **options)


def test_the_circuit_snakes_to_a_homoclinic_orbit():
    """The reference values are AUTO's."""
    result = hopfline.branches(CASE_DIRECTORY / "circuit.toml", "nu=-0.9:-0.55", depth=1)
    (branch,) = (branch for branch in result.exploration.branches if branch.parent)
    folds, branch_points = (list_values(list_points(result, kind, branch)) for kind in ("fold", "branch-point"))
    assert result.complete and branch.x[0] == approx(-0.5893365, abs=1e-7)
    assert folds[1:4] == approx([-0.8325141, -0.7875903, -0.7998992], abs=1e-7)
    assert branch_points[1] == approx(-0.8324379, abs=1e-7)
    assert branch.ends[1] == "homoclinic" and branch.x[-1] == approx(-0.79752, abs=5e-6)
    assert [orbit.period for orbit in find_orbits_at(result, nu=-0.7) if orbit.stable] == approx([7.337938], abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_fold_and_a_nearby_branch_point_are_told_apart(seed):
    """With S = r^2, the orbits have m = S^2 - 2 S. They are stable only from the fold S = 1 to S = 1 + gap."""
    random, growth = np.random.default_rng(seed), "(m + 2*(u^2 + v^2) - (u^2 + v^2)^2)"
    gap, rate = 10 ** random.uniform(-3, -1), 10 ** random.uniform(-1, 0.5)
    equations = {"u": f"{growth}*u - v", "v": f"{growth}*v + u", "w": f"{rate}*w*(u^2 + v^2 - 1 - {gap}) - w^3"}
    model = write_model(equations, {"m": -2}, dict.fromkeys("uvw", 0))
    result = explore_first_generation(model, f"m={random.uniform(-3, -1.1)}:{random.uniform(0.1, 2)}")
    assert not result.warnings and result.branches[0].ends[1] == "window-edge"
    assert [(point.kind, point.change) for point in result.points] == [("fold", -1), ("branch-point", 1)]
    assert list_values(result.points) == approx([-1, gap**2 - 1], abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_branch_ends_at_a_pitchfork_of_an_undetected_symmetry(seed):
    """The symmetry is w -> 2 - w. The asymmetric orbits exist from m = 1 to m = `last`."""
    last = np.random.default_rng(seed).uniform(1.3, 2.8)
    equations = {
        "u": "(m - u^2 - v^2)*u - (1 + (w - 1)^2)*v",
        "v": "(m - u^2 - v^2)*v + (1 + (w - 1)^2)*u",
        "w": f"(w - 1)*((u^2 + v^2 - 1)*({last} - u^2 - v^2) - (w - 1)^2)",
    }
    scan = hopfline.scan(write_model(equations, {"m": -1}, {"u": 0, "v": 0, "w": 1}), "m=-1:3")
    result = explore(scan.window, list_onsets(scan))
    assert not result.warnings and list_values(result.points) == approx([1, last], rel=1e-7)
    assert {branch.joins for branch in result.branches[1:]} == {("S1", "S2")}


def test_a_neutral_family_is_named_and_has_no_fold():
    result = hopfline.branches(CASE_DIRECTORY / "neutral-family.toml", "p=-1:1", equilibria="all")
    (branch,) = result.exploration.branches
    assert result.complete and not result.exploration.points and not branch.x.any()
    assert "neutral-family" in [diagnostic.code for diagnostic in result.diagnostics]
    assert not any(branch.id in band.stable + band.unknown for band in result.bands)
    # The level set of u^2/2 - u^3/3 + v^2/2 through the saddle u = 1.
    assert branch.ends[1] == "homoclinic" and branch.range["u"][-1] == approx([-0.5, 1], abs=2e-3)


@pytest.mark.parametrize(
    ("equations", "axis", "value", "count"),
    [
        ({"u": "-p*u - v", "v": "u*(1 - u)"}, "p=-0.001:0.002", 0, None),
        ({"u": "-p*u - v", "v": "u*(1 - u)", "w": "u^2 + 0.3*w"}, "p=-1:1", 0, 1),
        ({"u": "v", "v": "-u - u^3 - (p - 0.1)*v"}, "p=-0.2:0.3", 0.1, None),
        ({"u": "-p*u(t - 1)"}, "p=1:2", np.pi / 2, None),
    ],
)
def test_conservative_and_linear_models_have_neutral_families(equations, axis, value, count):
    result = explore_first_generation(write_model(equations, {"p": 1}, dict.fromkeys(equations, 0)), axis)
    (branch,) = result.branches
    assert not result.warnings and not result.points and result.diagnostics[0].code == "neutral-family"
    assert branch.x == approx(value, abs=1e-9) and set(branch.unstable_counts) == {count}


def test_a_weakly_damped_branch_is_no_neutral_family():
    """The orbits have r^2 = 1e6 m, and the multiplier exp(-4e-6 pi r^2)."""
    growth = "(m - 1e-6*(u^2 + v^2))"
    model = write_model({"u": f"{growth}*u - v", "v": f"{growth}*v + u"}, {"m": -1}, {"u": 0, "v": 0})
    result = explore_first_generation(model, "m=-1e-6:1e-6")
    assert not result.diagnostics and set(result.branches[0].unstable_counts) == {0}
    assert result.branches[0].range["u"][-1] == approx([-1, 1], rel=1e-3)
