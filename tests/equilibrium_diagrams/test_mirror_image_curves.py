"""Under u -> -u, the Hopf curves of two equilibria coincide in the plane, and meet at a Bogdanov-Takens point."""

import numpy as np
import pytest
from diagrams import model_text
from paths import CASE_DIRECTORY

import hopfline


def test_the_circuit_has_one_takens_point_and_three_equilibria():
    diagram = hopfline.trace(CASE_DIRECTORY / "circuit.toml", "nu=-0.8:-0.55", "b=0.45:0.8")
    assert diagram.complete
    assert [point.kind for point in diagram.points] == ["bogdanov-takens", "zero-hopf", "generalized-hopf"]
    assert diagram.points[0].at == pytest.approx({"nu": -np.sqrt(0.6), "b": np.sqrt(0.6)}, abs=1e-8)
    values = sorted(state.equilibrium["u"] for state in diagram.states_at(nu=-0.7, b=0.5))
    assert values == pytest.approx([-0.398069, 0, 0.398069], abs=1e-6)


def test_the_message_for_an_ambiguous_equilibrium_says_that_it_lists_nonnegative_ones():
    with pytest.raises(hopfline.InputError, match="has 2 nonnegative equilibria, none positive"):
        hopfline.roots(CASE_DIRECTORY / "circuit.toml", params={"nu": -0.7})


@pytest.mark.parametrize("seed", range(2))
def test_a_planar_model_has_no_point_with_more_than_two_roots(seed):
    rng = np.random.default_rng(seed)
    stiffness, damping, low, high = 10 ** rng.uniform(-1, 1, 4)
    equations = {"u": "v", "v": f"a*u + b*v - {stiffness}*u^3 - {damping}*u^2*v"}
    text = model_text(equations, {"a": 0.05, "b": -0.05})
    diagram = hopfline.trace(text, f"a={-low}:{high}", f"b={-high}:{low}", equilibria="all")
    assert diagram.complete
    assert [point.kind for point in diagram.points] == ["bogdanov-takens"]
    assert diagram.points[0].at == pytest.approx({"a": 0, "b": 0}, abs=1e-7)
    values = sorted(state.equilibrium["u"] for state in diagram.states_at(a=high / 2, b=low / 3))
    assert values == pytest.approx(np.sqrt(high / 2 / stiffness) * np.array([-1, 0, 1]), abs=1e-9)
