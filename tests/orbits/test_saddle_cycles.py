"""Branches of orbits whose period diverges, and the cycles of equilibria on which they end."""

import numpy as np
import pytest
from orbit_models import compute_branches, list_orbit_branches, write_model
from paths import get_case_path
from pytest import approx
from scipy.optimize import brentq

import hopfline
from hopfline.orbits.saddle_cycles import find_saddle_cycle


def find_end_cycle(result):
    branch = list_orbit_branches(result)[0]
    assert branch.ends[1] == "homoclinic"
    return branch.states[-1], find_saddle_cycle(result.scan.window, branch.states[-1])


def list_equilibria(cycle):
    return np.array(sorted(passage.equilibrium[:, 0].round(12).tolist() for passage in cycle.passages))


@pytest.mark.parametrize("axis", ["q=0:1", "q=0.66:0.72"])
def test_an_orbit_ends_on_a_cycle_through_two_saddles_of_an_invariant_axis(axis):
    result = hopfline.branches(get_case_path("saddle-cycle"), axis)
    state, cycle = find_end_cycle(result)
    assert result.complete and state.at["q"] == approx(0.708073, abs=1e-6) and cycle.kind == "heteroclinic"

    def compute_prey_rate(u):
        return 3 * u * (1 - u) - state.at["q"] * (1 - np.exp(-5 * u))

    expected = [[brentq(compute_prey_rate, *bracket), 0] for bracket in ((0.01, 1 / 3), (1 / 3, 1))]
    assert list_equilibria(cycle) == approx(np.array(expected), abs=1e-9)


def test_an_orbit_ends_on_a_cycle_through_four_saddles():
    """The level H = 0 of the Hamiltonian is a square, and the orbit is the level H = m."""
    damping = "(m - (1 - u^2)*(1 - v^2))"
    equations = {"u": f"(1 - u^2)*v - {damping}*u*(1 - v^2)", "v": f"-(1 - v^2)*u - {damping}*v*(1 - u^2)"}
    result = hopfline.branches(write_model(equations, {"m": 1.1}, {"u": 0, "v": 0}), "m=-0.3:1.2", depth=1)
    state, cycle = find_end_cycle(result)
    assert state.at["m"] == approx(0, abs=1e-5) and cycle.kind == "heteroclinic"
    assert np.abs(list_equilibria(cycle)) == approx(np.ones((4, 2)), abs=1e-5)


def test_the_lorenz_orbit_ends_homoclinic_to_the_origin():
    cycle = find_end_cycle(compute_branches("lorenz", "rho=10:30"))[1]
    assert cycle.kind == "homoclinic" and list_equilibria(cycle) == approx(np.zeros((1, 3)), abs=1e-9)


def test_an_orbit_ends_at_a_saddle_node_on_it():
    """r' = r (m - r^2) and theta' = 1 - r cos(theta), which has a saddle-node at m = 1."""
    equations = {"u": "(m - u^2 - v^2)*u - (1 - u)*v", "v": "(m - u^2 - v^2)*v + (1 - u)*u"}
    result = hopfline.branches(write_model(equations, {"m": -0.5}, {"u": 0, "v": 0}), "m=-0.5:1.5", depth=1)
    state, cycle = find_end_cycle(result)
    assert state.at["m"] == approx(1, abs=1e-4) and cycle.kind == "snic"
    assert list_equilibria(cycle) == approx(np.array([[1, 0]]), abs=1e-2)


def test_cyclic_competition_ends_on_its_cycle_where_the_saddles_balance():
    """Each saddle has the transverse eigenvalues 1 - a and 0.5. The logarithms outgrow the largest mesh."""
    equations = {u: f"{u}*(1 - {u} - a*{v} - 0.5*{w} + 0.3*{u}*{v})" for u, v, w in ("uvw", "vwu", "wuv")}
    result = hopfline.branches(write_model(equations, {"a": 1.2}, dict.fromkeys("uvw", 0.4)), "a=1.2:1.8")
    state, cycle = find_end_cycle(result)
    assert result.complete and state.at["a"] == approx(1.5, abs=1e-6)
    assert list_equilibria(cycle) == approx(np.eye(3)[::-1], abs=1e-9)


def test_an_end_that_rounding_hides_is_extrapolated_and_named_so():
    """The sides of the square are invariant, and the product of the saddles' eigenvalue ratios is 1 at m = 0.5."""
    equations = {"u": "(1 - u^2)*(v + u*(m - 0.5*u^2))", "v": "-(1 - v^2)*u"}
    result = hopfline.branches(write_model(equations, {"m": -0.2}, {"u": 0, "v": 0}), "m=-0.2:1")
    assert result.complete and find_end_cycle(result)[0].at["m"] == approx(0.5, abs=1e-3)
    assert any("extrapolated from m = 0.4" in note for note in result.notes)
