"""Constant equilibria that were once lost or invented, and points that were false or missing."""

import numpy as np
import pytest
from diagrams import model_text
from paths import get_case_path

import hopfline


def get_positions(result, kind):
    assert result.warnings == []
    return sorted(tuple(np.round(list(point.at.values()), 9)) for point in result.points if point.kind == kind)


@pytest.mark.parametrize(("su", "sv"), [(1, 1e6), (1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9), (1e9, 1e9)])
def test_the_predator_has_its_hopf_point_in_any_units(su, sv):
    scan = hopfline.scan(get_case_path("units-predator"), "K=1.5:6", params={"su": su, "sv": sv}, equilibria="all")
    assert get_positions(scan, "hopf") == [(3,)] and scan.stable == [pytest.approx((1.5, 3))]
    assert len(scan.branches) == 3


def test_a_saturated_sigmoid_has_one_branch_with_two_folds():
    scan = hopfline.scan(get_case_path("saturated-sigmoid"), "I=0:32")
    np.testing.assert_allclose(get_positions(scan, "steady"), [[0.194752], [29.664554]], atol=1e-6)
    assert len(scan.branches) == 1


def test_an_equilibrium_with_a_zero_component_is_regular():
    scan = hopfline.scan(get_case_path("zero-component"), "alpha=1:8", equilibria="all")
    stable = sorted(list(state.equilibrium.values()) for state in scan.states_at(alpha=1) if state.stable)
    np.testing.assert_allclose(stable, np.sqrt(8 / 3) * np.array([[-1, 0, 1], [1, 0, -1]]), atol=1e-12)
    # The Routh-Hurwitz condition (1 + a/3) (14 - 2a/3) = 14 a/3.
    np.testing.assert_allclose(get_positions(scan, "hopf"), [[max(np.roots([1, 3, -63]))]] * 2, rtol=1e-8)


def test_a_flat_piece_of_max_is_no_conservation_law():
    scan = hopfline.scan(get_case_path("false-total"), "h=1.1:4")
    np.testing.assert_allclose(get_positions(scan, "hopf"), [[1.3628682], [2.4885180]], atol=1e-7)
    np.testing.assert_allclose(scan.equilibrium[:, 3:], np.column_stack([scan.values] * 2), rtol=1e-9)
    assert all(point.form.case == "subcritical" for point in scan.points) and "conserved" not in " ".join(scan.notes)


def test_the_origin_is_an_equilibrium_of_equations_in_the_norm():
    (origin,) = hopfline.scan(get_case_path("norm-at-origin"), "p=0.5:3").states_at(p=1)
    assert origin.equilibrium == {"u": 0, "v": 0} and origin.stable


def test_two_coupled_angles_turn_together():
    scan = hopfline.scan(get_case_path("two-angles"), "I=0:0.4")
    assert scan.complete and len(scan.branches) < 10 and "turn together" in " ".join(scan.notes)
    assert max(np.abs(branch.equilibrium).max() for branch in scan.branches) < 12
    assert sum(state.stable for state in scan.states_at(I=0.1)) == 3


def test_a_delayed_phase_has_its_folds_and_hopf_points():
    scan = hopfline.scan(get_case_path("delayed-phase"), "nu=0.5:1.5")
    np.testing.assert_allclose(get_positions(scan, "steady"), [[0.729880], [1.270120]], atol=1e-6)
    np.testing.assert_allclose(get_positions(scan, "hopf"), [[0.92842], [1.07158]], atol=1e-5)
    assert max(np.abs(branch.equilibrium).max() for branch in scan.branches) < 2 * np.pi


@pytest.mark.parametrize(
    "equations",
    [{"u": "a - sin(pi*u/180)"}, {"u": "a - sin(u/7e6)"}, {"u": "a - sin(u) + v - u", "v": "3*(u - v)"}],
    ids=["degrees", "any-unit", "follower"],
)
def test_an_angle_has_one_turn_of_equilibria(equations):
    scan = hopfline.scan(model_text(equations, {"a": 0.3}), "a=-0.5:0.5")
    assert scan.complete and sorted(state.unstable for state in scan.states_at(a=0.2)) == [0, 1]


@pytest.mark.parametrize("window", ["a=1:4", "a=0:3", "a=1.5:2.5", "a=0.7:11"])
@pytest.mark.parametrize("value", [1.5, 3])
def test_a_symmetric_toggle_has_one_pitchfork(window, value):
    scan = hopfline.scan(get_case_path("toggle"), window, params={"a": value})
    assert get_positions(scan, "steady") == [(2,)]
    assert sum(state.stable for state in scan.states_at(a=2.4)) == 2


@pytest.mark.parametrize("window", [("a21=-0.1:3", "ts=0:10"), ("a21=-0.5:2", "ts=1:12"), ("a21=-0.3:0.7", "ts=2:11")])
def test_curves_that_cross_at_a_repeated_root_give_each_resonance(window):
    diagram = hopfline.trace(get_case_path("resonance"), *window, equilibria="all")
    # At a21 = 0 the delay is (2 pi/3 + 2 pi n)/sqrt(3/4). The last point is DDE-BifTool's.
    expected = [(0, 2.418399), (0, 9.673597), (0.2072963, 8.634074)]
    positions = [position for position in get_positions(diagram, "double-hopf") if position[0] > -0.1]
    np.testing.assert_allclose(positions, expected, atol=1e-6)


def test_three_roots_make_no_double_hopf_point():
    diagram = hopfline.trace(get_case_path("circuit"), "nu=-0.8:-0.55", "b=0.45:0.8")
    assert get_positions(diagram, "double-hopf") == []
    np.testing.assert_allclose(get_positions(diagram, "bogdanov-takens"), [[-(0.6**0.5), 0.6**0.5]], atol=1e-8)
    values = sorted(state.equilibrium["u"] for state in diagram.states_at(nu=-0.7, b=0.5))
    assert values == pytest.approx([-0.398069, 0, 0.398069], abs=1e-6)


def test_a_state_with_an_absent_species_is_counted_near_two_slow_roots():
    equations = {"u": "u*(a - u(t - 1) - 0.995*v(t - 1))", "v": "v*(b - v(t - 1) - 0.995*u(t - 1))"}
    model = model_text(equations, {"a": 1.56738, "b": 1.57131}, guess={"u": 0, "v": "b"})
    scan = hopfline.scan(model, "a=1.56:1.575", equilibria="connected")
    assert scan.complete and [interval.region.unstable for interval in scan.intervals] == [{0: 2}, {0: 3}]


def test_the_circles_of_equations_in_the_norm_cross():
    run = hopfline.simulate(get_case_path("norm-at-origin"), 40, initial={"u": "3", "v": "0"})
    result = hopfline.branches(get_case_path("norm-at-origin"), "p=0.5:3", runs=run)
    assert result.complete and [point.at["p"] for point in result.points] == [pytest.approx(2, abs=1e-4)]
    (orbit,) = (state for state in result.states_at(p=2.5) if state.stable and state.kind == "orbit")
    assert orbit.range["u"] == pytest.approx((-2.5, 2.5), rel=1e-4)


def test_a_seed_that_continues_onto_a_known_sheet_is_no_new_sheet():
    text = '[equations]\nu = "u*(1 - u - a*v)"\nv = "v*(1 - v - b*u)"\n[parameters]\na = 0.5\nb = 0.5\n'
    diagram = hopfline.trace(text, "a=0:2", "b=0:2")
    assert diagram.warnings == []
    stable_counts = [
        sum(state.stable for state in diagram.states_at(a=a, b=b)) for a, b in [(0.5, 0.5), (0.5, 1.5), (1.5, 1.5)]
    ]
    assert stable_counts == [1, 1, 2]


@pytest.mark.parametrize(
    ("equation", "guess", "params", "expected"),
    [
        # Newton's method goes from 0.35 to 1 at a = 0.9. Continuation from a = 0.3 would give the unstable u = a.
        ('"0.05*lap(u) - u*(u - a)*(u - K)*(1 + 0.1*x)"\n[domain]\nlength = 1', "0.35*K", {"a": 0.9}, 1),
        # The value of the guess is unchanged, so the equilibrium u = K is continued from the defaults.
        ('"-u*(u - 0.4*K)*(u - K)"', "r/K", {"K": 3, "r": 3}, 3),
    ],
    ids=["nonuniform", "constant"],
)
def test_a_guess_in_parameters_selects_the_same_steady_state(equation, guess, params, expected):
    text = f'[equations]\nu = {equation}\n[parameters]\na = 0.3\nK = 1\nr = 1\n[equilibrium]\nu = "{guess}"'
    assert hopfline.roots(text, params=params).equilibrium["u"] == pytest.approx(expected)
