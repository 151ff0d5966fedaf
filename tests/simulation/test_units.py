"""Runs, patterns, orbits and their verification depend neither on the units nor on the order of the species."""

import functools

import numpy as np
import pytest
from paths import get_case_path
from unit_changes import SYSTEMS, System, draw_units, format_model

import hopfline
from hopfline.model.parsing.reader import load_model


def convert_ranges(ranges, units):
    """Return `ranges` by species in the original units, in alphabetical order."""
    return np.array([np.divide(ranges[name], units.species[name]) for name in sorted(units.species)])


@functools.cache
def simulate_in_units(name, seed):
    units = draw_units(SYSTEMS[name], seed)
    return hopfline.simulate(format_model(SYSTEMS[name], units), 200 * units.time), units


def follow_branches_in_units(name, window, seed):
    units = draw_units(SYSTEMS[name], seed)
    low, high = (value * units.parameter for value in window)
    return hopfline.branches(format_model(SYSTEMS[name], units), x=("p", low, high)), units


def test_the_brusselator_forms_its_pattern_in_extreme_units():
    expected = hopfline.simulate(get_case_path("units-simulate"), 300)
    run = hopfline.simulate(get_case_path("units-simulate"), 300, params={"su": 1e6, "sv": 1e-6})
    assert (run.regime, run.mode, run.basis.size) == ("pattern", 1, expected.basis.size)
    np.testing.assert_allclose(run["v"] * 1e6, expected["v"], rtol=1e-5)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("name", "regime"),
    [
        ("brusselator", "pattern"),
        ("predator", "periodic"),
        ("zero-component", "equilibrium"),
        ("saturated", "equilibrium"),
        ("origin", "periodic"),
        ("absent-predator", "periodic"),
        ("swift-hohenberg", "pattern"),
        ("habitat", "periodic"),
    ],
)
def test_a_run_from_noise_is_invariant(name, regime, seed):
    (expected, _), (run, units) = simulate_in_units(name, None), simulate_in_units(name, seed)
    assert (run.regime, run.mode, run.basis.size) == (regime, expected.mode, expected.basis.size)
    assert run.warnings == expected.warnings
    assert run.steps < 1.5 * expected.steps
    assert (run.period or 0) / units.time == pytest.approx(expected.period or 0, rel=1e-5)
    for species, factor in units.species.items():
        np.testing.assert_allclose(run[species] / factor, expected[species], rtol=0, atol=2e-3)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    ("equations", "length", "initial", "status", "message", "time"),
    [
        ({"u": "u^2", "v": "p - v"}, None, {"u": 1, "v": 1}, "blow-up", "blows up: u", 1),
        (
            {"u": "lap(u) + 3*p*lap(v)", "v": "lap(v)"},
            np.pi,
            {"u": 0.1, "v": "1 + cos(x/{length})"},
            "negative-density",
            "density u",
            0.0345,
        ),
    ],
)
def test_a_failure_is_invariant(equations, length, initial, status, message, time, seed):
    system = System(equations, 1, {}, length)
    units = draw_units(system, seed)
    start = {name: f"{units.species[name]}*({text})".format(length=units.length) for name, text in initial.items()}
    with pytest.raises(hopfline.RunError, match=message) as failure:
        hopfline.simulate(format_model(system, units), 30 * units.time, initial=start)
    assert failure.value.run.status == status
    assert failure.value.run.time / units.time == pytest.approx(time, abs=0.03)


@pytest.mark.parametrize("amplitude", [1e-18, 1e9])
def test_a_linear_model_takes_its_scale_from_the_initial_state(amplitude):
    text = '[equations]\nu = "lap(u) - dx(u)"\n[domain]\nlength = 5'
    expected, run = (hopfline.simulate(text, 3, initial=f"u = {factor}*exp(x - x^2/3)") for factor in (1, amplitude))
    assert run.basis.size == expected.basis.size
    np.testing.assert_allclose(run["u"] / amplitude, expected["u"], rtol=0, atol=1e-4)


def test_a_saturated_species_does_not_refine_the_grid():
    system = SYSTEMS["saturated"]
    run = hopfline.simulate(format_model(system, draw_units(system, None)), 200, initial="v = 1 + 0.01*noise")
    assert (run.regime, run.basis.size) == ("equilibrium", 11)


@pytest.mark.parametrize(
    ("name", "window", "seed"),
    [
        ("brusselator", (2.5, 3.2), 0),
        ("predator", (1.5, 6), 1),
        # This window has no Hopf point, so the branch starts from a simulation.
        ("predator", (8, 12), 0),
        ("zero-component", (1, 7), 1),
        ("origin", (-0.3, 0.8), 0),
        ("absent-predator", (1.55, 1.6), 1),
    ],
)
def test_branches_and_their_verification_are_invariant(name, window, seed):
    results = []
    for result, units in (follow_branches_in_units(name, window, item) for item in (None, seed)):
        # The equilibria of zero-component are mirror images, and each has a branch.
        assert len(result.exploration.branches) == (2 if name == "zero-component" else 1)
        branch = max(
            result.exploration.branches, key=lambda item: item.states[-1].ranges[list(units.species).index("u"), 1]
        )
        state = branch.states[-1]
        assert (branch.ends[1], set(branch.unstable_counts), list(result.warnings)) == ("window-edge", {0}, [])
        ranges = convert_ranges(dict(zip(units.species, state.ranges, strict=True)), units)
        results.append([state.at["p"] / units.parameter, state.mode, (state.period or 0) / units.time, *ranges.flat])
    assert results[1] == pytest.approx(results[0], rel=1e-3, abs=1e-6)
    assert {case.verdict for case in hopfline.verify(result, workers=1).cases} == {"confirmed"}


@pytest.mark.parametrize(("su", "sv"), [(1, 1e6), (1e9, 1e-9)])
def test_the_predator_has_its_stable_orbit_in_any_units(su, sv):
    model = load_model(get_case_path("units-predator"), {"su": su, "sv": sv, "K": 5})
    state = hopfline.branches(model, x=("K", 1.5, 6)).state(K=5)
    run = simulate_in_units("predator", None)[0]
    assert state.stable
    assert state.period == pytest.approx(run.period, rel=1e-4)
    assert state.ranges[1] / sv == pytest.approx(run.outcome.range["v"], rel=1e-3)
