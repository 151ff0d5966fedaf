"""Find the steady state that a model file selects. Constant and nonuniform states differ only in their problem."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import compute_state_scales, estimate_species_scales
from hopfline.model.terms import X
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.runtime.diagnostics import build_note
from hopfline.spectra.nonuniform.linear import compute_species_norms
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.steady_states.equilibria import AmbiguousEquilibriumError, Equilibrium, NoEquilibriumError, describe_state
from hopfline.steady_states.signs import SignAnalysis
from hopfline.steady_states.species_sets import pack_species_mask
from hopfline.steady_states.step_policy import RESIDUAL_TOLERANCE

_CONTINUUM_MESSAGE = (
    "The equilibria form a continuum, as under a conservation law. Write the exact values of the one that you mean "
    "under [equilibrium], or eliminate the conserved quantity."
)


class SteadyStateProblem(ABC):
    """F(U) = 0 at the parameter values of `model`. A state vector starts with the mean of each species."""

    # Without truncation error, a failure of Newton's method or of continuation is a property of the model.
    is_exact: bool
    sign_analysis: type[SignAnalysis]
    # The wording of messages.
    noun: str
    plural: str
    guess_advice: str
    choice_advice: str

    def __init__(self, model: Model) -> None:
        self.model, self.species_count = model, len(model.species)

    @cached_property
    def scales(self) -> Floats:
        return estimate_species_scales(self.model)

    @cached_property
    def has_sign(self) -> Bools:
        """The species whose sign is meaningful, unlike that of an angle."""
        return np.ones(self.species_count, bool)

    @abstractmethod
    def evaluate_guess(self) -> Floats:
        """Return the guess under [equilibrium] as a state vector. A species without one has its scale."""

    @abstractmethod
    def solve_from_guess(self) -> Floats | None:
        """Return the steady state to which that guess leads, if any."""

    @abstractmethod
    def find_states(self, is_signed: bool) -> list[Floats]:
        """Return the distinct isolated states that `sample_guesses` leads to: nonnegative ones, unless `is_signed`."""

    @abstractmethod
    def extend_search(self) -> tuple[list[Floats], str]:
        """Seek nonnegative states by a second method. Also return a sentence on why some may be missing, or ""."""

    @abstractmethod
    def remove_duplicates(self, states: list[Floats]) -> list[Floats]: ...

    @abstractmethod
    def compute_jacobian(self, state: Floats) -> Floats:
        """Return a matrix with the eigenvalues of dF/dU."""

    @cached_property
    @abstractmethod
    def is_continuum(self) -> bool:
        """Whether dF/dU is singular at generic states."""

    @abstractmethod
    def continue_states(
        self, starts: Floats, ends: Floats, states: Floats, fixed: Ints, scale: Floats, densities: Bools
    ) -> tuple[Floats, Floats]:
        """Return the last states on paths of length 1, and the completed fractions, as `continue_equilibria` does."""

    def refine_state(self, state: Floats) -> Floats | None:
        """Return `state` with a small truncation error, or None if it is spurious."""
        return state

    def flag_present_species(self, state: Floats) -> Bools:
        return compute_species_norms(state, self.species_count)[: self.model.visible_count] > 0

    def is_positive(self, state: Floats) -> bool:
        return bool(((state[: self.species_count] > 0) | ~self.has_sign)[: self.model.visible_count].all())

    def sample_guesses(self, count: int, decades: float, keep_signs: Bools) -> Floats:
        """Return `count` constant states. A common factor covers `decades` to each side of the scales, densest at 1."""
        rng, positions = np.random.default_rng(0), np.linspace(-1, 1, count)[:, None]
        exponents = positions * np.abs(positions) + 0.375 * rng.uniform(-1, 1, (count, self.species_count))
        return self.scales * 10 ** (decades * exponents) * np.where(keep_signs, 1, rng.choice([-1, 1], exponents.shape))

    def continue_state(self, start: Floats, end: Floats, state: Floats) -> Floats | None:
        """Continue `state` from the parameter values `start` to `end`. Return None if its branch ends before."""
        signs, states = self.sign_analysis(self.model, np.array([start, end])), state[None]
        norms = compute_species_norms(states, self.species_count)
        scale, fixed = compute_state_scales(norms, signs.scales), signs.select_invariant_absent(norms == 0)
        densities = signs.select_vanishing(signs.find_densities(states[:, : self.species_count], scale))
        states, done = self.continue_states(start[None], end[None], states, pack_species_mask(fixed), scale, densities)
        return states[0] if done[0] == 1 else None


def find_steady_state(problem: SteadyStateProblem, with_all_species: bool = False) -> Equilibrium:
    """Return the steady state nearest the file's guess, continued to the current parameters, or else the positive one.

    `with_all_species` rejects a profile that lacks a species which the guess has.
    """
    if not problem.model.guess:
        return _select_state(problem, None, with_all_species and not problem.is_exact)
    if (continued := _continue_from_defaults(problem)) is not None and problem.is_exact:
        return Equilibrium(continued)
    state, guess = problem.solve_from_guess() if continued is None else continued, problem.evaluate_guess()
    if problem.is_exact:
        return _accept_guessed_state(problem, state, guess)
    if state is not None and (problem.flag_present_species(state) >= problem.flag_present_species(guess)).all():
        return Equilibrium(state)
    return _select_state(problem, state, with_all_species)


def _continue_from_defaults(problem: SteadyStateProblem) -> Floats | None:
    """A guess applies to the default parameters, unless it follows the parameters or nearly solves the equations."""
    model, visible = problem.model, slice(problem.model.visible_count)
    default_model = model.with_parameters(model.defaults)
    if model.parameters == default_model.parameters:
        return None
    default_problem = type(problem)(default_model)
    if problem.is_exact:
        is_guess_fixed = np.array_equal(problem.evaluate_guess(), default_problem.evaluate_guess())
    else:
        is_guess_fixed = all(formula.free_symbols <= {X} for formula in model.guess.values())
    if not is_guess_fixed:
        return None
    state = problem.solve_from_guess() if problem.is_exact else None
    if state is not None and np.allclose(state[visible], problem.evaluate_guess()[visible], rtol=0.02, atol=0):
        return state
    origin = default_problem.solve_from_guess()
    if origin is None or not (problem.is_exact or problem.flag_present_species(origin).all()):
        return None
    state = problem.continue_state(default_model.values, model.values, origin)
    if state is None and problem.is_exact:
        raise NoEquilibriumError(
            f"The equilibrium {describe_state(model, origin)} of the model file folds or stops being positive on "
            f"the way to these parameter values. {_describe_alternatives(problem)}"
        )
    return None if state is None else problem.refine_state(state)


def _accept_guessed_state(problem: SteadyStateProblem, state: Floats | None, guess: Floats) -> Equilibrium:
    model = problem.model
    if state is None and problem.is_continuum:
        raise NoEquilibriumError(_CONTINUUM_MESSAGE)
    if state is None:
        alternatives = _describe_alternatives(problem)
        raise NoEquilibriumError(f"No equilibrium was found from the guess in [equilibrium]. {alternatives}")
    limits = 0.9 * np.maximum(np.abs(guess), np.abs(state)) + RESIDUAL_TOLERANCE * problem.scales
    is_far = (np.abs(state - guess) > limits) & np.isin(model.species, list(model.guess))
    # Values that define the totals are often an initial condition, and not a guess.
    if not is_far.any() or get_fixed_totals(model):
        return Equilibrium(state)
    template = "The guess in [equilibrium] led to {state}, far from it."
    return Equilibrium(state, (build_note("distant-guess", template, state=describe_state(model, state)),))


def _select_state(problem: SteadyStateProblem, fallback: Floats | None, require_positive: bool) -> Equilibrium:
    """Return the only state of the first nonempty class: positive, `fallback`, nonnegative, any."""
    model, states, reason = problem.model, problem.find_states(is_signed=False), ""
    if not any(map(problem.is_positive, states)):
        further_states, reason = problem.extend_search()
        states = problem.remove_duplicates(states + further_states)
    positive = list(filter(problem.is_positive, states))
    if require_positive and not positive:
        raise NoEquilibriumError(f"No positive {problem.noun} of {model.name} was found.")
    choices = positive or (states if fallback is None else [fallback]) or problem.find_states(is_signed=True)
    if not choices and problem.is_continuum:
        raise NoEquilibriumError(_CONTINUUM_MESSAGE)
    if not choices:
        raise NoEquilibriumError(f"No {problem.noun} of {model.name} was found.{reason} {problem.guess_advice}")
    if len(choices) > 1:
        searched = f"nonnegative {problem.plural}" if states else problem.plural
        kind = f"positive {problem.plural}" if positive else f"{searched}, none positive"
        summary = f"{model.name} has {len(choices)} {kind if problem.has_sign.all() else problem.plural}."
        error = AmbiguousEquilibriumError(f"{summary} {problem.choice_advice}:{_format_states(model, choices)}")
        error.choices = choices
        raise error
    if positive:
        return Equilibrium(choices[0])
    template, text = "No positive {noun} was found; using {state}.{reason}", describe_state(model, choices[0])
    note = build_note("no-positive-state", template, noun=problem.noun, state=text, reason=reason)
    return Equilibrium(choices[0], (note,))


def _describe_alternatives(problem: SteadyStateProblem) -> str:
    states = problem.remove_duplicates(problem.find_states(is_signed=False) + problem.find_states(is_signed=True))
    if not states:
        return "No equilibrium was found at these values at all: check the equations and the values."
    return f"To study another, write it and these values into the model file:{_format_states(problem.model, states)}"


def _format_states(model: Model, states: list[Floats]) -> str:
    return "".join(f"\n    {describe_state(model, state)}" for state in states[:12]) + "\n    ..." * (len(states) > 12)
