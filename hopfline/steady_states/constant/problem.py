"""The steady-state problem of a model whose base state is constant in space."""

from functools import cached_property

import numpy as np

from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.lu import are_singular
from hopfline.spectra.characteristic import LinearisedSystem, build_system, compute_jacobians, compute_linearisations
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.steady_states.constant.angles import AngleShifts, find_angle_shifts
from hopfline.steady_states.constant.continuation import continue_equilibria
from hopfline.steady_states.constant.newton import solve_equilibria
from hopfline.steady_states.equilibria import DUPLICATE_SCALE_FRACTION, find_first_duplicates
from hopfline.steady_states.search import SteadyStateProblem
from hopfline.steady_states.signs import SignAnalysis
from hopfline.steady_states.species_sets import NO_SPECIES

# A solve is cheap, so guesses are sampled in each of these ranges, in decades to each side of the scales.
_GUESS_DECADES = (0.5, 1.0, 2.0, 4.0, 7.0)


class ConstantProblem(SteadyStateProblem):
    is_exact, sign_analysis = True, SignAnalysis
    noun, plural = "equilibrium", "equilibria"
    guess_advice = "Check the equations and values, or give a guess under [equilibrium]."
    choice_advice = "Choose one by writing its values under [equilibrium]"

    @cached_property
    def _system(self) -> LinearisedSystem:
        return build_system(self.model)

    @cached_property
    def _angle_shifts(self) -> AngleShifts:
        return find_angle_shifts(self.model, self.model.values[None])

    @cached_property
    def has_sign(self) -> Bools:
        return np.asarray(~self._angle_shifts.shifts.any(axis=0))

    def evaluate_guess(self) -> Floats:
        model = self.model
        guess = dict(zip(model.guess, model.evaluate(list(model.guess.values())), strict=True))
        scales = estimate_species_scales(model.with_parameters(model.defaults))
        return np.array([guess.get(name, scale) for name, scale in zip(model.species, scales, strict=True)])

    def solve_from_guess(self) -> Floats | None:
        guess, hidden = self.evaluate_guess(), slice(self.model.visible_count, None)
        # Hidden species obey linear equations. Solving these first keeps them from perturbing the guess.
        for _ in self.model.species[hidden]:
            rates = self._linearise(guess[None])[0, -self.species_count :]
            with np.errstate(all="ignore"):
                guess[hidden] -= (rates / self.compute_jacobian(guess).diagonal())[hidden]
        for keep_signs in (True, False):
            if states := self._solve(guess[None], keep_signs, guess):
                return self._prefer_persistent(guess, states[0]) if get_fixed_totals(self.model) else states[0]
        if not are_singular(self.compute_jacobian(guess)[None])[0]:
            return None
        # On a constant piece of max or of a sigmoid, Newton's method has no direction. Take the nearest equilibrium.
        states = self._search(is_signed=False) or self._search(is_signed=True)
        return min(states, key=lambda state: np.abs((state - guess) / self.scales).sum(), default=None)

    def find_states(self, is_signed: bool) -> list[Floats]:
        return [] if self.is_continuum else self._search(is_signed)

    def extend_search(self) -> tuple[list[Floats], str]:
        return [state for state in self.find_states(is_signed=True) if (state[self.has_sign] >= 0).all()], ""

    def remove_duplicates(self, states: list[Floats]) -> list[Floats]:
        scale = DUPLICATE_SCALE_FRACTION * self.scales
        indices = find_first_duplicates(np.zeros(len(states), int), np.array(states), scale)
        return sorted((states[index] for index in np.unique(indices)), key=tuple)

    def compute_jacobian(self, state: Floats) -> Floats:
        return compute_jacobians(self._system, self._linearise(state[None]))[0]

    @cached_property
    def is_continuum(self) -> bool:
        states = self.scales * 10 ** np.random.default_rng(0).uniform(-1, 1, (32, self.species_count))
        matrices = compute_jacobians(self._system, self._linearise(states))
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        return bool(len(matrices) and are_singular(matrices).all())

    def continue_states(
        self, starts: Floats, ends: Floats, states: Floats, fixed: Ints, scale: Floats, densities: Bools
    ) -> tuple[Floats, Floats]:
        return continue_equilibria(self._system, starts, ends, states, fixed, np.ones(len(states)), scale, densities)

    def _linearise(self, states: Floats) -> Floats:
        return compute_linearisations(self._system, np.tile(self.model.values, (len(states), 1)), states)

    def _prefer_persistent(self, guess: Floats, state: Floats) -> Floats:
        """The initial condition of an epidemic is nearest the disease-free state, but selects the endemic one."""
        is_present = guess > 0
        if (state[is_present] > 0).all():
            return state
        others = [other for other in self._search(is_signed=False) if (other[is_present] > 0).all()]
        return min(others, key=lambda other: np.abs(np.log(other[is_present] / guess[is_present])).sum(), default=state)

    def _search(self, is_signed: bool) -> list[Floats]:
        zero, keep_signs = np.zeros(self.species_count), np.full(self.species_count, not is_signed)
        count = 80 if self.species_count <= 12 else 20
        guesses = [self.sample_guesses(count, decades, keep_signs) for decades in _GUESS_DECADES]
        return self.remove_duplicates(self._solve(np.vstack([zero] * is_signed + guesses), not is_signed, zero))

    def _solve(self, states: Floats, keep_signs: bool, reference: Floats) -> list[Floats]:
        """Return the equilibria that the guesses `states` lead to, with angles in the same turn as in `reference`."""
        values, fixed = np.tile(self.model.values, (len(states), 1)), np.full(len(states), NO_SPECIES)
        signed = keep_signs & self.has_sign

        def solve(rows: Ints, guesses: Floats) -> tuple[Ints, Floats]:
            return solve_equilibria(self._system, values[rows], guesses, self.scales, fixed[rows], signed)

        return list(self._angle_shifts.solve_wrapped(solve, states, reference)[1])
