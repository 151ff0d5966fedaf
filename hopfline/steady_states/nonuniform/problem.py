"""The steady-state problem of a model whose base state varies in space. States are coefficient vectors."""

from functools import cached_property

import numpy as np

from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import X
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.lu import are_singular
from hopfline.space.bases.mapped import estimate_feature_size
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import flatten_coefficients
from hopfline.spectra.nonuniform import linear
from hopfline.spectra.nonuniform.linear import compute_species_norms
from hopfline.steady_states.nonuniform import resolution
from hopfline.steady_states.nonuniform.admissibility import SIGN_TOLERANCE, has_wrong_sign
from hopfline.steady_states.nonuniform.continuation import continue_profiles
from hopfline.steady_states.nonuniform.newton import build_state_grid, resolve_on_grid, solve_profiles
from hopfline.steady_states.nonuniform.pseudo_transient import integrate_to_steady_state
from hopfline.steady_states.nonuniform.resolution import GRID_SIZES, get_max_grid_size, round_up_grid_size
from hopfline.steady_states.nonuniform.signs import ProfileSignAnalysis
from hopfline.steady_states.search import SteadyStateProblem
from hopfline.steady_states.species_sets import NO_SPECIES

# The grid sizes that are tried in turn, each with its number of guesses per species.
_GUESS_COUNTS = {12: 24, 28: 12, 64: 4}
_GUESS_DECADES = 4.0
# A state that the search finds is refined to this truncation error.
_SEARCH_TOLERANCE = 1e-6
# A solution with a larger error on the finest grid is spurious.
_MAX_TRUNCATION_ERROR = 1e-2
# Two solutions, possibly on coarse grids, are one state within this relative distance.
_DUPLICATE_TOLERANCE = 1e-3
# Pseudo-transient continuation starts on a grid of at least this size.
_TRANSIENT_SIZE = 16


class ProfileProblem(SteadyStateProblem):
    is_exact, sign_analysis = False, ProfileSignAnalysis
    noun, plural = "steady state", "steady states"
    guess_advice = "Check the equations and values, or give a guess in x under [equilibrium]."
    choice_advice = "Choose one by a guess under [equilibrium], which may depend on x. Their means are"

    @cached_property
    def _densities(self) -> Bools:
        return ProfileSignAnalysis(self.model, self.model.values[None]).find_densities(self.scales[None], self.scales)

    def evaluate_guess(self) -> Floats:
        return self._project_guess(Discretization(self.model, GRID_SIZES[-4]))[0]

    def solve_from_guess(self) -> Floats | None:
        for size in _GUESS_COUNTS:
            grid = self._build_grid(size)
            guess, has_one_sign = self._project_guess(grid)
            is_positive_density = has_one_sign & (guess[: self.species_count] > 0) & self._densities
            is_nonzero = compute_species_norms(guess, self.species_count) > 0
            grid = self._build_grid(max(size, resolution.estimate_state_size(grid, guess[None], _MAX_TRUNCATION_ERROR)))
            for keep_signs in (has_one_sign & is_nonzero, np.zeros_like(is_nonzero)):
                solutions = self._solve(grid, self._project_guess(grid)[0][None], keep_signs)
                if states := self._refine_states(solutions, is_positive_density):
                    return states[0]
        return None

    def find_states(self, is_signed: bool) -> list[Floats]:
        keep_signs, states = self._densities if is_signed else self.has_sign, list[Floats]()
        for size, count in _GUESS_COUNTS.items():
            grid, count = self._build_grid(size), min(count * self.species_count, 200)
            guesses = np.zeros((count + 1, self.species_count * grid.size))
            guesses[1:, : self.species_count] = self.sample_guesses(count, _GUESS_DECADES, keep_signs)
            solutions = self.remove_duplicates(self._solve(grid, guesses, keep_signs))
            refined = self._refine_states(solutions, keep_signs)
            states += [state for state in refined if not self._is_singular(state)]
            if any(map(self.is_positive, states)) or (0 < len(refined) == len(solutions) and _resolves(grid, refined)):
                break
        return sorted(self.remove_duplicates(states), key=lambda state: tuple(state[: self.species_count]))

    def extend_search(self) -> tuple[list[Floats], str]:
        """Seek the steady states that attract constant initial conditions."""
        size = round_up_grid_size(estimate_feature_size(self.model, self.model.values[None]))
        grid, states = self._build_grid(max(_TRANSIENT_SIZE, size)), list[Floats]()
        for factor in (1.0, 10.0):
            state, is_unresolved = self._find_attractor(grid, factor * self.scales)
            if is_unresolved:
                limit = f"the largest grid, of {get_max_grid_size(self.model)} polynomials,"
                return states, f" The solution blows up, or has layers that {limit} does not resolve."
            if state is not None and self._is_nonnegative(state, self.has_sign) and not self._is_singular(state):
                states.append(state)
                if self.is_positive(state):
                    break
        return states, ""

    def remove_duplicates(self, states: list[Floats]) -> list[Floats]:
        distinct, count = list[Floats](), self.species_count
        for state in states:
            distances = (compute_species_norms(state[: len(other)] - other[: len(state)], count) for other in distinct)
            tolerances = _DUPLICATE_TOLERANCE * compute_species_norms(state, count)
            if not any((distance <= tolerances).all() for distance in distances):
                distinct.append(state)
        return distinct

    def compute_jacobian(self, state: Floats) -> Floats:
        grid = build_state_grid(self.model, state)
        return linear.compute_root_matrices(grid, self.model.values[None], state[None]).sum(axis=0)[0]

    @cached_property
    def is_continuum(self) -> bool:
        means = self.scales * (1.3 + np.cos(np.arange(self.species_count)))
        return self._is_singular(np.pad(means, (0, (GRID_SIZES[0] - 1) * self.species_count)))

    def continue_states(
        self, starts: Floats, ends: Floats, states: Floats, fixed: Ints, scale: Floats, densities: Bools
    ) -> tuple[Floats, Floats]:
        grid = build_state_grid(self.model, states)
        return continue_profiles(grid, starts, ends, states, fixed, np.ones(len(states)), scale, densities)

    def refine_state(self, state: Floats) -> Floats | None:
        grid = build_state_grid(self.model, state)
        size = min(resolution.estimate_state_size(grid, state[None], _SEARCH_TOLERANCE), get_max_grid_size(self.model))
        if size <= grid.size:
            return state if resolution.estimate_state_errors(grid, state[None])[0] < _MAX_TRUNCATION_ERROR else None
        if (finer := resolve_on_grid(self.model, state, size)) is None:
            return None
        # A state that collapses to zero was sustained by the truncation error.
        before, after = (compute_species_norms(part, self.species_count) for part in (state, finer))
        return None if (after < _DUPLICATE_TOLERANCE * before).all() else self.refine_state(finer)

    def _build_grid(self, size: int) -> Discretization:
        return Discretization(self.model, min(size, get_max_grid_size(self.model)))

    def _project_guess(self, grid: Discretization) -> tuple[Floats, Bools]:
        """Return the guess on `grid`, and the species that have one sign throughout."""
        model, (x, weights) = self.model, grid.basis.with_size(2 * grid.size).get_quadrature()
        formulas = [model.guess.get(name, scale) for name, scale in zip(model.species, self.scales, strict=True)]
        inputs = np.column_stack([x, np.tile(model.values, (len(x), 1))])
        values = np.nan_to_num(evaluate_tape(build_tape([X, *model.parameter_symbols], formulas), inputs).T)
        coefficients = values @ grid.basis.build_projection_matrix(grid.basis.evaluate_functions(x), weights)
        return flatten_coefficients(coefficients), values.min(axis=1) * values.max(axis=1) >= 0

    def _solve(self, grid: Discretization, guesses: Floats, keep_signs: Bools) -> list[Floats]:
        values, fixed = np.tile(self.model.values, (len(guesses), 1)), np.full(len(guesses), NO_SPECIES)
        return list(solve_profiles(grid, values, guesses, fixed, keep_signs)[1])

    def _refine_states(self, states: list[Floats], nonnegative: Bools) -> list[Floats]:
        refined = map(self.refine_state, states)
        return [state for state in refined if state is not None and self._is_nonnegative(state, nonnegative)]

    def _find_attractor(self, grid: Discretization, levels: Floats) -> tuple[Floats | None, bool]:
        """Return the steady state that attracts the constant `levels`, if any, and whether no grid resolves it."""
        last_state = integrate_to_steady_state(grid, levels, self._densities)
        grid = build_state_grid(self.model, last_state)
        solutions = self._solve(grid, last_state[None], self._densities)
        state = self.refine_state(solutions[0]) if solutions else None
        if state is not None or grid.size == get_max_grid_size(self.model):
            return state, state is None
        if not solutions:
            return None, False
        # Newton's method failed on a finer grid, as it does where the truncation error reaches a pole.
        return self._find_attractor(self._build_grid(round_up_grid_size(2 * grid.size)), levels)

    def _is_nonnegative(self, state: Floats, is_checked: Bools) -> bool:
        return not has_wrong_sign(build_state_grid(self.model, state), state, 1.0 * is_checked, SIGN_TOLERANCE)

    def _is_singular(self, state: Floats) -> bool:
        grid = build_state_grid(self.model, state)
        jacobians = linear.evaluate_steady_equations(grid, self.model.values[None], state[None])[1]
        return bool(state.any() and are_singular(linear.balance_matrices(grid, jacobians))[0])


def _resolves(grid: Discretization, states: list[Floats]) -> bool:
    """A narrow habitat or a thin layer shows in the eigenfunctions of any state, even of zero."""
    coarse = [resolution.resize_states(build_state_grid(grid.model, state), state, grid) for state in states]
    values = np.tile(grid.model.values, (len(states), 1))
    return resolution.estimate_required_size(grid, values, np.array(coarse), _MAX_TRUNCATION_ERROR) <= grid.size
