"""Branches of patterns against reference values, closed forms, the normal form and simulation."""

import functools

import numpy as np
import pytest
from model_texts import SCHNAKENBERG, format_model
from paths import CASE_DIRECTORY
from scipy.optimize import brentq
from scipy.special import ellipk

import hopfline
from hopfline.patterns.pattern_stability import PatternStability
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.nonuniform.rightmost import find_rightmost_roots

ALLEN_CAHN = format_model({"u": "d*lap(u) + u - u^3"}, {"d": 1}, "pi", {"u": 0})
BINDING = "v{0}*(0.067 + u{0}^2/(1 + u{0}^2))"


@functools.cache
def compute_branches(model, x, depth=1, **params):
    result = hopfline.branches(model, x, params=params, depth=depth)
    assert result.warnings == []
    return result


def list_point_values(result, kind, mode):
    chosen = {branch.id for branch in result.exploration.branches if branch.kind == "pattern" and branch.mode == mode}
    return sorted(p.at[result.x.name] for p in result.exploration.points if p.kind == kind and p.branch in chosen)


def find_patterns_at(result, **at):
    return [state for state in result.states_at(**at) if state.kind == "pattern"]


def test_prey_taxis_has_the_reference_folds_and_the_reference_pattern_beyond_one():
    result = compute_branches("prey-taxis", "chi=0.6:1")
    assert result.complete and list_point_values(result, "fold", 3) == pytest.approx([0.861837], rel=1e-5)
    assert list_point_values(result, "fold", 4) == pytest.approx([0.771115] * 2, rel=1e-5)
    state = result.state(chi=0.8)
    assert (state.mode, state.stable) == (3, True)
    assert sorted(state.values("u", x=[0, np.pi])[0]) == pytest.approx([0.158850, 1.143190], rel=1e-5)
    assert state.spectrum[0] == pytest.approx(-0.00910397, rel=1e-5)


def assert_has_the_reference_hopf_point(result):
    (point,) = (point for point in result.exploration.points if point.on_boundary)
    assert (point.kind, point.state.mode, point.change) == ("hopf", 3, 2)
    assert (point.at["tau1"], point.critical.imag) == pytest.approx((0.859903, 1.453637), rel=1e-5)


def test_patterns_are_found_along_a_delay_with_no_turing_point_in_the_window():
    result = hopfline.branches("prey-taxis", "tau1=0:0.87", params={"chi": 0.8}, depth=1)
    assert_has_the_reference_hopf_point(result)
    assert sorted(state.unstable for state in find_patterns_at(result, tau1=0.5)) == [0, 2]


@pytest.mark.parametrize("until", [30, 3000], ids=["unsettled", "settled"])
def test_a_branch_starts_from_a_run_on_its_smallest_cell(until):
    initial = "u = 0.65 + 0.45*cos(3*x) + 1e-4*noise"
    run = hopfline.simulate("prey-taxis", until, params={"chi": 0.8, "tau1": 0.1}, initial=initial)
    assert run.regime == ("pattern" if until > 1000 else "unsettled")
    result = hopfline.branches("prey-taxis", "tau1=0.05:0.87", params={"chi": 0.8}, runs=run, depth=1)
    first = result.exploration.branches[0]
    assert (first.parent, first.states[0].cell, first.unstable_counts[0]) == (None, 3, 0)
    assert_has_the_reference_hopf_point(result)


@pytest.mark.parametrize(
    ("params", "x", "message"),
    [
        ({"chi": 0.8}, "tau1=0:1", "ends at an equilibrium"),
        ({"chi": 0.9}, "tau1=0:1", "--set chi=0.8"),
        ({}, "chi=0.85:1", "outside chi=0.85:1"),
    ],
)
def test_a_run_that_cannot_start_a_branch_is_rejected(params, x, message):
    run = hopfline.simulate("prey-taxis", 400, params={"chi": 0.8})
    with pytest.raises(hopfline.InputError, match=message):
        hopfline.branches("prey-taxis", x, params=params, runs=run)


def test_a_run_of_another_model_is_rejected():
    with pytest.raises(hopfline.InputError, match="same model"):
        hopfline.branches(ALLEN_CAHN, "d=0.5:2", runs=hopfline.simulate("memory", 1))


def test_fronts_have_the_elliptic_height_and_as_many_unstable_roots_as_there_are_fronts():
    """Chafee and Infante. At the low end the root of a single front is 1e-12, so it can nearly translate."""
    result = compute_branches(ALLEN_CAHN, "d=0.021:1.5")
    assert result.exploration.points == []
    assert {branch.mode: set(branch.unstable_counts) for branch in result.exploration.branches} == {
        n: {n} for n in range(1, 7)
    }
    assert len(result.exploration.branches) == 6
    for state in find_patterns_at(result, d=0.05):
        square = brentq(lambda m, n=state.mode: 2 * n * np.sqrt(0.05 * (1 + m)) * ellipk(m) - np.pi, 0, 1 - 1e-15)
        assert state.range["u"][1] == pytest.approx(np.sqrt(2 * square / (1 + square)), rel=1e-6)
    # A front nears its mirror image, s away, at the speed 12 sqrt(2 d) exp(-s sqrt(2 / d)).
    slowest = next(state for state in find_patterns_at(result, d=0.05) if state.mode == 1).spectrum[0]
    assert slowest == pytest.approx(96 * np.exp(-np.pi * np.sqrt(2 / 0.05)), rel=1e-3)


def test_near_onset_the_amplitude_converges_to_the_normal_forms():
    result = compute_branches(SCHNAKENBERG, "L=1:24")
    onset, errors = result.scan.points[0], []
    for distance in (0.04, 0.01, 0.0025):
        state = result.state(result.exploration.branches[0].id, L=onset.at["L"] + distance)
        predicted = np.sqrt(-distance * onset.form.linear[0]["L"].real / onset.form.cubic[0][0].real)
        errors.append(abs(abs(state.coefficients[0, 0, 1]) / predicted - 1))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1) == errors[1] / errors[2]
    assert errors[2] < 2e-3


def test_along_the_length_mode_two_is_mode_one_twice_over_and_both_its_signs_are_followed():
    result = compute_branches(SCHNAKENBERG, "L=1:24")
    assert list_point_values(result, "fold", 2) == pytest.approx(
        2 * [2 * list_point_values(result, "fold", 1)[0]], rel=1e-6
    )
    # Spikes at the ends lose their stability elsewhere than a spike in the middle.
    losses = [
        [p.at["L"] for p in result.exploration.points if p.branch == b.id]
        for b in result.exploration.branches
        if b.mode == 2
    ]
    assert len(losses) == 2 and losses[0] != pytest.approx(losses[1], rel=1e-3)


def test_a_branch_that_regains_a_symmetry_ends_on_the_point_of_that_branch():
    result = compute_branches(SCHNAKENBERG, "L=1:24")
    first = result.exploration.branches[0]
    point = next(point for point in result.exploration.points if point.id == first.joins[1])
    assert (first.ends[1], point.kind, point.state.cell, point.mode) == ("other-branch", "branch-point", 2, 1)


def test_switching_at_a_branch_point_gives_patterns_of_a_wider_cell():
    result = compute_branches("prey-taxis", "chi=0.8:0.87", depth=2)
    (point,) = (point for point in result.exploration.points if point.kind == "branch-point" and point.state.cell == 3)
    bifurcating_branches = [branch for branch in result.exploration.branches if branch.parent == point.id]
    # Modes 1 and 2 make mode 3, so the two directions differ, and lie on either side of the point.
    assert sorted(np.sign(branch.states[1].at["chi"] - point.at["chi"]) for branch in bifurcating_branches) == [-1, 1]
    assert all(branch.states[1].cell == 1 for branch in bifurcating_branches)


@pytest.mark.parametrize("delay", [0, 1.1])
def test_the_blocks_together_have_the_roots_of_the_whole_domain(delay):
    result = compute_branches("prey-taxis", "chi=0.6:1")
    model = result.model.with_parameters({"chi": 0.75, "tau1": delay, "tau2": delay / 3})
    state = next(state for state in find_patterns_at(result, chi=0.75) if state.mode == 4)
    cell, whole = Discretization(model, 23, 4), Discretization(model, 92)
    coefficients = state.basis.convert(state.coefficients[0], cell.basis)
    blocks = np.concatenate([*PatternStability(cell, coefficients, np.ones(2)).compute_spectrum().exponents.values()])
    roots = find_rightmost_roots(
        whole.linearize(cell.convert(coefficients, whole)[None]).compute_jacobians(), whole.delays
    ).values
    assert np.count_nonzero(roots.real > 0) > (10 if delay else 0)
    assert np.sort(blocks[blocks.real > 0]) == pytest.approx(np.sort(roots[roots.real > 0]), abs=1e-6)


def test_modes_that_grow_are_counted_though_the_pattern_contains_none_of_them():
    equations = {"u": "0.1*lap(u) - chi*dx(u*dx(v)) + u*(1 - u)", "v": "lap(v) + u - v"}
    result = compute_branches(format_model(equations, {"chi": 1}, 6, {"u": 1, "v": 1}), "chi=4.765:4.785")
    (branch,) = (branch for branch in result.exploration.branches if branch.parent is not None)
    squares = (np.arange(2, 99) * np.pi / 6) ** 2
    growing = np.count_nonzero(4.77 * squares > (1 + squares) * (1 + 0.1 * squares))
    assert (branch.mode, set(branch.unstable_counts)) == (1, {growing + 1})


def test_the_unit_of_time_changes_no_point():
    def list_points(unit):
        equations = {"u": f"{unit}*(lap(u) + 0.1 - u + u^2*v)", "v": f"{unit}*c*(40*lap(v) + 0.9 - u^2*v)"}
        result = compute_branches(format_model(equations, {"c": 1}, 5, {"u": 1, "v": 0.9}), "c=0.1:1")
        patterns = [point for point in result.exploration.points if point.state.kind == "pattern"]
        return [(point.kind, pytest.approx((point.at["c"], point.critical / unit), rel=1e-6)) for point in patterns]

    expected = [(kind, figures.expected) for kind, figures in list_points(1)]
    assert "hopf" in dict(expected) and list_points(1e-7) == expected


def test_chemotaxis_keeps_its_mass_and_gathers_it_at_one_end():
    result = compute_branches(str(CASE_DIRECTORY / "chemotaxis-mass.toml"), "M=0.1:0.6")
    state = result.state(M=0.5)
    u, v = (state.values(name, x=np.linspace(0, 1, 9))[0] for name in "uv")
    assert state.stable and state.coefficients[0, 0, 0] == pytest.approx(0.5, rel=1e-9)
    assert np.ptp(np.log(u) - 50 * v) < 1e-3


def test_a_total_in_transit_through_a_delay_is_fixed_and_its_zero_root_is_not_counted():
    equations = {"u": f"0.01*lap(u) + {BINDING.format('(t - 0.3)')} - u", "v": f"lap(v) - {BINDING.format('')} + u"}
    result = compute_branches(format_model(equations, {"m": 2.3}, 1, {"u": "0.1*m", "v": "0.9*m"}), "m=1.5:4")
    (branch,) = result.exploration.branches
    assert [point.kind for point in result.exploration.points] == ["fold", "fold"]
    assert (branch.unstable_counts[0], min(branch.unstable_counts), branch.unstable_counts[-1], branch.joins[1]) == (
        1,
        0,
        1,
        "P2",
    )
    state = branch.states[len(branch.states) // 2]
    m, (u, v) = state.at["m"], state.coefficients[0, :, 0]
    # What is in transit is 0.3 times the rate of binding, which on average is that of release.
    assert 1.3 * u + v == pytest.approx(m + 0.27 * m * (0.067 + m**2 / (100 + m**2)), rel=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_on_random_models_a_pattern_is_stable_if_and_only_if_a_run_stays_near_it(seed):
    source, decay, lag, length = np.random.default_rng(seed).uniform([0, 1.5, 0, 5], [0.2, 4, 0.25, 11]).round(2)
    production = f"u(t - {lag})^2"
    equations = {"u": f"lap(u) + {source} - u + {production}/v", "v": f"d*lap(v) + {decay}*({production} - v)"}
    model = format_model(equations, {"d": 60}, float(length), {"u": float(1 + source), "v": float((1 + source) ** 2)})
    states = find_patterns_at(compute_branches(model, "d=59:61"), d=60)
    assert states
    for state in states:
        rate = state.spectrum[0].real
        run = hopfline.simulate(model, 12 / abs(rate), initial=state, samples=50)
        change = np.abs(run["u"] - state.values("u", x=run.x)).max(axis=1)
        assert change[-1] < change[0] if state.stable else change.max() > 100 * change[0]
