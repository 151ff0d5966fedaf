"""By default, no statement about what is stable omits a stable equilibrium."""

import numpy as np
import pytest
from diagrams import MACKEY_GLASS, PREDATOR, model_text
from equilibria_truth import assert_states, community, polynomial_system
from paths import get_case_path

import hopfline

NICHOLSON = model_text({"u": "-u + p*exp(-0.1*tau)*u(t - tau)*exp(-u(t - tau))"}, {"p": 50, "tau": 1})


def get_stable_values(states):
    return sorted(tuple(state.equilibrium.values()) for state in states if state.stable)


def test_the_prey_is_stable_without_its_predator():
    result = hopfline.branches(get_case_path("prey-only"), "K=0.1:6")
    assert result.complete and [branch.stable for branch in result.scan.branches] == [
        [pytest.approx((1, 3))],
        [pytest.approx((0.1, 1))],
    ]
    assert get_stable_values(result.scan.states_at(K=0.5)) == [pytest.approx((0.5, 0))]


def test_the_origin_is_stable_where_the_chosen_equilibrium_does_not_exist():
    result = hopfline.branches(get_case_path("resonance"), "a21=-0.1:3", depth=1)
    for a21 in (0, 0.3, 1, 2, 2.24):
        assert any(state.stable for state in result.states_at(a21=a21)), a21


@pytest.mark.parametrize(
    "case",
    [polynomial_system(20), polynomial_system(23), community(20)],
    ids=["polynomial-20", "polynomial-23", "community-20"],
)
def test_the_stable_states_of_a_random_model_are_its_stable_solutions(case):
    text, x, y, solve = case
    diagram, scan, random = hopfline.trace(text, x, y), hopfline.scan(text, x), np.random.default_rng(0)
    assert diagram.warnings == scan.warnings == []
    points = [{name: random.uniform(low, high) for name, low, high in (x, y)} for _ in range(10)]
    pairs = [(region.states, region.sample) for region in diagram.regions]
    pairs += [(diagram.states_at(**at), at) for at in points]
    pairs += [(scan.states_at(a=at["a"]), at | {"b": scan.model.parameters["b"]}) for at in points]
    for states, at in pairs:
        assert_states([state for state in states if state.stable], [pair for pair in solve(**at) if pair[1] == 0])
    for at in points:
        assert diagram.region_at(**at).stable_states == sum(count == 0 for _, count in solve(**at))


def test_a_stable_region_far_smaller_than_the_lattice_is_found():
    # The state without v is stable only inside a circle of radius 0.004.
    equations = {"u": "1 - u", "v": "v*((a - 0.437)^2 + (b - 0.611)^2 - 0.004^2 + 3*v - v^2)"}
    diagram = hopfline.trace(model_text(equations, {"a": 0.1, "b": 0.1}), "a=0:1", "b=0:1")
    assert diagram.complete
    assert [diagram.region_at(a=a, b=0.611).stable_states for a in (0.432, 0.437, 0.442)] == [1, 2, 1]


def test_all_adds_only_curves_between_unstable_states_and_ids_are_kept():
    connected, default, every = (
        hopfline.trace(NICHOLSON, "p=1:30", "tau=0:30", equilibria=scope) for scope in ("connected", None, "all")
    )
    assert len(connected.curves) == len(default.curves) < len(every.curves)
    assert not any(curve.on_boundary.any() for curve in every.curves[len(default.curves) :])
    for diagram in (default, every):
        for expected, curve in zip(connected.curves, diagram.curves, strict=False):
            assert (curve.id, curve.kind) == (expected.id, expected.kind)
            np.testing.assert_allclose(curve.vertices[[0, -1]], expected.vertices[[0, -1]], atol=1e-5)
    assert get_stable_values(default.states_at(p=2, tau=20)) == [(0,)]


def test_the_points_of_the_chosen_equilibrium_keep_their_ids():
    equations = {"u": "u*(1 - u(t - tau) - v)", "v": "v*(u - m - 0.5*v(t - tau))"}
    arguments = model_text(equations, {"m": 0.5, "tau": 0.5}), "m=0.1:1.6", "tau=0:9"
    connected, default = hopfline.trace(*arguments, equilibria="connected"), hopfline.trace(*arguments)
    assert default.complete and connected.points
    for point in connected.points:
        assert default.point(point.id).at == pytest.approx(point.at)
    # Without predators the prey obeys Hutchinson's equation, whose first Hopf curve bounds its stable region.
    (boundary,) = [curve for curve in default.curves if curve.sheet != "S1"]
    np.testing.assert_allclose(boundary.y, np.pi / 2, rtol=1e-9)
    assert sorted(boundary.x[[0, -1]]) == pytest.approx([1, 1.6]) and "leaves-boundary" in boundary.ends


def test_both_signs_of_an_amplitude_are_stable_but_a_concentration_is_not_negative():
    pitchfork = model_text({"u": "a*u - b*u^3"}, {"a": 1, "b": 1})
    scan = hopfline.scan(pitchfork, "a=-1:1")
    assert scan.complete and scan.stable == [pytest.approx((0, 1), abs=1e-9)]
    for states in (scan.states_at(a=0.25), hopfline.trace(pitchfork, "a=-1:1", "b=0.5:2").states_at(a=0.25, b=1)):
        assert get_stable_values(states) == [pytest.approx((-0.5,)), pytest.approx((0.5,))]
    hill = MACKEY_GLASS.replace("^n", "^10")
    assert get_stable_values(hopfline.scan(hill, "tau=0:3").states_at(tau=1)) == [pytest.approx((1,))]


def test_an_equilibrium_that_is_nowhere_stable_is_named_and_not_followed():
    diagram = hopfline.trace(PREDATOR, "K=2:8", "d=0.5:1")
    assert diagram.complete and {len(region.states) for region in diagram.regions} == {1}
    assert "None was found stable" in " ".join(diagram.notes)


def test_an_equilibrium_with_a_zero_root_throughout_is_named():
    scan = hopfline.scan(model_text({"u": "u^2*(u - 0.2)*(a - u)"}, {"a": 1}, guess={"u": 1}), "a=0.5:2")
    assert "(u = 0)" in " ".join(scan.notes) and "does not decide its stability" in " ".join(scan.notes)


@pytest.mark.parametrize(
    ("domain", "boundary"), [('shape = "line"', ""), ("length = 10", '[boundary]\nu = "u = 0"\nv = "v = 0"')]
)
def test_competitive_exclusion_is_found_on_the_line_and_with_dirichlet_conditions(domain, boundary):
    equations = {"u": "lap(u) + u*(1 - u - a*v)", "v": "lap(v) + v*(1 - v - 0.5*u)"}
    scan = hopfline.scan(f"{model_text(equations, {'a': 0.5})}[domain]\n{domain}\n{boundary}", "a=0.2:2")
    ((u, v),) = get_stable_values(scan.states_at(a=1.5))
    assert scan.complete and u == 0 and v > 0.5
