"""Orbits from which a species is absent, and the branch points at which it invades."""

import numpy as np
import pytest
from orbit_models import find_orbits_at, list_orbit_branches, list_values, write_model
from paths import get_case_path
from pytest import approx
from scipy.integrate import quad

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.orbits.invariant_subspaces import find_invariant_species


def write_invaded_circle(rates, guess):
    """The unit circle about (2, 2) does not depend on m, and is born at no Hopf point. U and V are relative to it."""
    circle = {"u": "(1 - U^2 - V^2)*U - V", "v": "(1 - U^2 - V^2)*V + U"}
    equations = {name: rate.replace("U", "(u - 2)").replace("V", "(v - 2)") for name, rate in (circle | rates).items()}
    return write_model(equations, {"m": 0.5}, {"u": 2, "v": 2} | guess)


def list_stable_orbits(result, **at):
    return [orbit for orbit in find_orbits_at(result, **at) if orbit.stable]


@pytest.mark.parametrize("equilibria", [None, "all"])
def test_the_orbit_without_the_predator_joins_two_hopf_points(equilibria):
    result = hopfline.branches(get_case_path("absent-predator"), "q=0:1", equilibria=equilibria)
    present, absent = sorted(list_orbit_branches(result), key=lambda branch: -branch.states[1].ranges[2, 1])
    (point,) = result.exploration.points
    assert result.complete and not any(state.coefficients[:, 2].any() for state in absent.states)
    assert sorted(list_values(map(result.point, absent.joins))) == approx([0.1064151, 0.4596001], abs=1e-7)
    assert (point.kind, point.branch, point.at["q"]) == ("branch-point", absent.id, approx(0.3012349, abs=1e-7))
    assert present.ends[1] == "other-branch" and present.joins[1] == point.id
    for q in np.random.default_rng(0).uniform(0.24, 0.45, 4):
        (orbit,) = list_stable_orbits(result, q=q)
        assert (orbit.range["w"][1] == 0) == (q > 0.3012349) and orbit.range["w"][0] >= 0


def test_the_transverse_multiplier_is_the_mean_growth_of_the_absent_species():
    result = hopfline.branches(get_case_path("absent-predator"), "q=0.2:0.31")
    assert result.complete and len(list_orbit_branches(result)) == 2 and len(result.exploration.points) == 1
    unstable = next(orbit for orbit in find_orbits_at(result, q=0.25) if not orbit.stable)
    growth = quad(lambda time: 3 * unstable.values("v", time)[0, 0] - 0.5, 0, unstable.period, limit=200)[0]
    assert unstable.spectrum[0] == approx(np.exp(growth), rel=1e-5)


@pytest.mark.parametrize(
    "rates",
    [
        {"w": "w*(m + 0.5*U - w)"},
        {"w": "w*(m + 4*U - w)"},
        {"w": "w*(m + 0.5*(u(t - 1) - 2) - w)"},
        {"w": "z - w + w*(m + 0.5*U - w)", "z": "w - z + z*(m + 0.5*U - z)"},
    ],
    ids=["shallow", "logarithmic", "delayed", "two-stages"],
)
def test_a_branch_that_ends_where_a_density_vanishes_leads_to_the_orbit_without_it(rates):
    """The mean of U is zero, so w invades at m = 0."""
    model = write_invaded_circle(rates, dict.fromkeys(rates, 0.5))
    run = hopfline.simulate(model, until=150, initial={"u": 3} | dict.fromkeys(rates, 0.5))
    result = hopfline.branches(model, "m=-0.4:0.7", runs=run)
    (point,) = result.exploration.points
    assert result.complete and point.at["m"] == approx(0, abs=1e-6) and len(list_orbit_branches(result)) == 2
    assert [list_stable_orbits(result, m=m)[0].range["w"][0] > 0 for m in (-0.2, 0.2)] == [False, True]


def test_a_run_in_which_a_species_dies_out_seeds_the_orbit_without_it():
    model = write_invaded_circle({"w": "w*(m + 4*U - w)"}, {"w": 0})
    run = hopfline.simulate(model, params={"m": -0.2}, until=300, initial={"u": 3, "w": 0.5})
    result = hopfline.branches(model, "m=-0.4:-0.1", runs=run)
    (orbit,) = find_orbits_at(result, m=-0.3)
    assert result.complete and orbit.range["w"] == (0, 0) and orbit.spectrum[0] == approx(np.exp(-0.6 * np.pi))


@pytest.mark.parametrize(
    ("rate", "varying", "expected"),
    [("w*u/(1 + w)", (), (2,)), ("max(u - 2, 0) - w", (), ()), ("m - w", (), (2,)), ("m - w", ("m",), ())],
)
def test_a_species_is_invariant_only_if_its_rate_is_zero_everywhere(rate, varying, expected):
    model = load_model(write_invaded_circle({"w": rate}, {"w": 0}), {"m": 0})
    assert find_invariant_species(model, varying, [0, 2]) == expected


@pytest.mark.parametrize(("rate", "signs"), [("1 + w - w^2", [-1, 1]), ("1 + w", [-1])])
def test_both_sides_of_an_invasion_are_continued_for_a_signed_variable(rate, signs):
    growth = "(m - u^2 - v^2)"
    equations = {"u": f"{growth}*u - v", "v": f"{growth}*v + u", "w": f"w*(u^2 + v^2 - {rate})"}
    result = hopfline.branches(write_model(equations, {"m": -1}, dict.fromkeys("uvw", 0)), "m=-1:2")
    assert sorted(np.sign(orbit.range["w"][0]) for orbit in list_stable_orbits(result, m=1.5)) == signs
