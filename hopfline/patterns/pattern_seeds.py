"""Seeds of a branch of patterns: at a Turing point, from a guess, or from a stored state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hopfline.continuation.problem import BranchSeed, build_unit_row
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import build_stored_grid, compute_critical_vector, get_grid_position
from hopfline.patterns.pattern_problem import PatternProblem, build_grid_for_modes, get_pattern_problem
from hopfline.results.seeds import Onset
from hopfline.results.state import State
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode, ModePair, encode_mode
from hopfline.space.symmetry import find_common_cell


def build_uniform_seed(
    window: Window, value: float, equilibrium: Floats, modes: Sequence[Mode], tolerance: float
) -> BranchSeed:
    """Represent the equilibrium as a pattern of `modes` with zero amplitude."""
    model = window.equations.with_parameters({window.names[0]: value})
    harmonics = np.outer(list(map(encode_mode, modes)), [1, 2]).ravel()
    grid = build_grid_for_modes(model, find_common_cell(modes), harmonics)
    coefficients = grid.embed_modes(equilibrium[:, None], np.array([grid.domain.uniform_mode]))
    vector = np.append(coefficients, get_grid_position(window, grid))
    return BranchSeed(PatternProblem.from_coefficients(window, grid, coefficients, tolerance), vector, 0 * vector)


def build_turing_seeds(window: Window, onset: Onset, tolerance: float) -> list[BranchSeed]:
    """Seed each critical mode, and the equal mixture of two, with each sign that is not a mirror image."""
    modes, seeds = [onset.mode, *onset.twins], []
    # On a square, a mode with the transposed indices of an earlier one is its rotation.
    choices = [[mode] for row, mode in enumerate(modes) if not row or ModePair(mode[::-1]) not in modes[:row]]
    for chosen in choices + [modes] * (len(modes) == 2):
        seed = build_uniform_seed(window, onset.value, onset.equilibrium, chosen, tolerance)
        vectors = np.transpose([compute_critical_vector(window, onset, mode).real for mode in chosen])
        grid, sign_choices = get_pattern_problem(seed).grid, window.domain.symmetry.list_distinct_signs(chosen)
        for signs in (signs for signs in sign_choices if signs[0] > 0):
            shape = grid.embed_modes(vectors * signs, np.array(list(map(encode_mode, chosen))))
            is_bidirectional = tuple(-sign for sign in signs) in sign_choices
            seeds.append(seed._replace(tangent=np.append(shape, 0.0), is_bidirectional=is_bidirectional))
    return seeds


def build_guessed_pattern_seed(
    window: Window, grid: Discretization, guess: Floats, tolerance: float, kind: type[PatternProblem] = PatternProblem
) -> BranchSeed:
    vector = np.append(guess, get_grid_position(window, grid))
    problem = kind.from_coefficients(window, grid, guess, tolerance)
    problem = replace(problem, is_odd=problem.is_odd_invariant(vector))
    return BranchSeed(problem, vector, build_unit_row(vector, -1), at_bifurcation=False, is_bidirectional=True)


def build_pattern_seed(
    window: Window, state: State, tolerance: float, kind: type[PatternProblem] = PatternProblem
) -> BranchSeed:
    return build_guessed_pattern_seed(window, build_stored_grid(window, state), state.coefficients[0], tolerance, kind)
