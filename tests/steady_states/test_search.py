"""The search and the continuation that constant and nonuniform steady states share, against closed forms."""

import numpy as np
import pytest
from profile_models import model

from hopfline.model.parsing.reader import load_model
from hopfline.steady_states.base import continue_base_state, find_base_state, has_constant_base_state
from hopfline.steady_states.equilibria import AmbiguousEquilibriumError, NoEquilibriumError

pytestmark = pytest.mark.parametrize("is_constant", [True, False], ids=["constant", "profile"])


def load_reaction(reaction, is_constant, parameters="p = 1", guess=None):
    """A diffusivity that depends on x selects the solver for profiles, and keeps the constant steady states."""
    diffusion = "lap(u)" if is_constant else "dx((100 + x)*dx(u))"
    text = model(f'u = "{diffusion} + {reaction}"', parameters, more=f"[equilibrium]\nu = {guess}" if guess else "")
    loaded = load_model(text)
    assert has_constant_base_state(loaded) == is_constant
    return loaded


def continue_to(loaded, value):
    return continue_base_state(loaded, loaded.values, np.array([value]), find_base_state(loaded).state)


@pytest.mark.parametrize("seed", range(3))
def test_all_positive_roots_of_a_cubic_are_listed_in_any_units(is_constant, seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 6)
    roots = np.cumprod(rng.uniform(2, 4, 3)) / 10
    reaction = "-" + "*".join(f"(u/{unit} - {root})" for root in roots) + f"*{unit}"
    with pytest.raises(AmbiguousEquilibriumError, match="3 positive") as error:
        find_base_state(load_reaction(reaction, is_constant))
    assert [state[0] / unit for state in error.value.choices] == pytest.approx(roots, rel=1e-10)


@pytest.mark.parametrize(("reaction", "expected"), [("-u*(p + u)", 0.0), ("-p - u", -1.0)])
def test_a_state_that_is_not_positive_has_a_note(is_constant, reaction, expected):
    equilibrium = find_base_state(load_reaction(reaction, is_constant))
    assert equilibrium.state[0] == pytest.approx(expected, abs=1e-12)
    assert [note.code for note in equilibrium.diagnostics] == ["no-positive-state"]


def test_a_model_without_a_steady_state_is_an_error(is_constant):
    with pytest.raises(NoEquilibriumError, match="was found"):
        find_base_state(load_reaction("-p - u^2", is_constant))


def test_a_guess_is_continued_from_the_default_parameters(is_constant):
    """At p = 4, Newton's method would go from the guess to the lower root, which is 2 there."""
    loaded = load_reaction("-(u - p/2)*(u - p)", is_constant, "p = 2", guess=1.9)
    assert find_base_state(loaded.with_parameters({"p": 4})).state[0] == pytest.approx(4, rel=1e-10)


@pytest.mark.parametrize("reaction", ["p - (u - 1)^2", "u*(p - u)"], ids=["fold", "vanishing density"])
def test_continuation_reaches_the_end_of_a_branch_and_does_not_pass_it(is_constant, reaction):
    loaded, expected = load_reaction(reaction, is_constant, guess=1.8), 1.001 if "^" in reaction else 1e-6
    assert continue_to(loaded, 1e-6)[0] == pytest.approx(expected, rel=1e-8)
    assert continue_to(loaded, -1e-6) is None


@pytest.mark.parametrize("gap", [0.0, 1e-1, 1e-2, 1e-3])
def test_continuation_passes_a_crossing_but_not_the_gap_between_two_folds(is_constant, gap):
    """With v = u - 2, the branches v (p - v) = gap^2 / 4 have folds at p = gap and p = -gap."""
    state = continue_to(load_reaction(f"(u - 2)*(p - u + 2) - {gap**2 / 4}", is_constant, guess=3), -0.7)
    assert state is None if gap else state[0] == pytest.approx(1.3, rel=1e-10)
