"""Newton's method for constant steady states, from rough initial guesses."""

import math

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.lu import are_singular, solve_augmented
from hopfline.numerics.newton import CONVERGED, check_convergence, compute_weighted_error
from hopfline.runtime.jit import inner, kernel
from hopfline.spectra.characteristic import (
    LinearisedSystem,
    compute_jacobians,
    compute_linearisations,
    fill_jacobian,
    linearise,
)
from hopfline.steady_states.species_sets import is_free
from hopfline.steady_states.step_policy import (
    MAX_DAMPING_FACTOR,
    MIN_SCALE_FRACTION,
    NEWTON_TOLERANCE,
    RESIDUAL_TOLERANCE,
)

_MAX_ITERATIONS = 100
# The rounding error of a species, as a fraction of the largest one in units of the scales.
_ROUNDING_ERROR = 1e-15
# Elimination squares its pivots.
_MAX_ENTRY = 1e150


def compute_relative_residuals(system: LinearisedSystem, values: Floats, states: Floats, scales: Floats) -> Floats:
    """Return, for each row, the largest right-hand side relative to the magnitude of its terms.

    A term such as 1 + tanh(u) has a rounding error on the order of the species' `scales`, however small it is.
    """
    linear = compute_linearisations(system, values, states)
    with np.errstate(all="ignore"):
        slopes = np.abs(compute_jacobians(system, linear))
        excess = np.maximum(np.abs(linear[:, -system.species_count :]) - np.finfo(float).eps * (slopes @ scales), 0)
        return (excess / (np.einsum("pij,pj->pi", slopes, np.abs(states)) + 1e-300)).max(axis=1)


def solve_equilibria(
    system: LinearisedSystem, values: Floats, guesses: Floats, scales: Floats, fixed: Ints, keep_signs: Bools
) -> tuple[Ints, Floats]:
    """Return the rows that converge and their equilibria, with zeros made exact. `fixed` species keep their values."""
    size, is_converged = system.species_count, np.zeros(len(guesses), dtype=bool)
    values, states = (np.array(array, dtype=float, order="C") for array in (values, guesses))
    workspace = np.empty(len(system.outputs)), np.empty((size, size + 1)), np.empty(size)
    _solve_rows(system, *workspace, values, states, scales, np.array(fixed), keep_signs, is_converged)
    rows = np.flatnonzero(is_converged)
    states, values = states[rows], values[rows]
    largest = np.abs(states / scales).max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        errors = _ROUNDING_ERROR * np.maximum(np.abs(guesses[rows]), scales * np.maximum(largest, 1))
        rounded = np.where(np.abs(states) < errors, 0.0, states)
        # A species that is merely scarce does not satisfy its equation at zero.
        residuals = compute_relative_residuals(system, values, rounded, 0 * scales)
        states = np.where(residuals[:, None] > RESIDUAL_TOLERANCE, states, rounded)
        # Far beyond the scales, a decaying F and its Jacobian underflow to zero.
        linear, has_underflow = compute_linearisations(system, values, states), largest[:, 0] > 100
        has_underflow[has_underflow] = np.any(~compute_jacobians(system, linear[has_underflow]).any(axis=2), axis=1)
    is_valid = np.isfinite(linear).all(axis=1) & ~has_underflow
    # Where one huge term dominates the Jacobian, the step is rounding error and the iteration stops anywhere. On a line
    # of equilibria the Jacobian is singular too, but F is far below its size at a generic state.
    generic = compute_linearisations(system, values, np.tile(scales * (1.3 + np.cos(np.arange(size))), (len(rows), 1)))
    rates, generic_rates = (np.abs(part[:, -size:] / scales).max(axis=1) for part in (linear, generic))
    unbalanced = np.flatnonzero(is_valid & (rates > RESIDUAL_TOLERANCE * generic_rates))
    is_valid[unbalanced] = ~are_singular(compute_jacobians(system, linear[unbalanced]))
    return rows[is_valid], states[is_valid]


@inner
def solve_free_species(matrix: Floats, scales: Floats, column_count: int, fixed: int) -> float:
    """Call `solve_augmented` for the species that are not `fixed`, which get zeros. Return nan if it would overflow.

    Each equation is divided by its species' scale, so that the choice of pivots does not depend on the units.
    """
    size = len(scales)
    for i in range(size):
        for j in range(size + column_count):
            matrix[i, j] /= scales[i]
            if j < size and abs(matrix[i, j]) > _MAX_ENTRY:
                return math.nan
    for i in range(size):
        if not is_free(fixed, i):
            for j in range(size + column_count):
                matrix[i, j] = 0.0
            for j in range(size):
                matrix[j, i] = 0.0
            matrix[i, i] = 1.0
    return solve_augmented(matrix, size, column_count)


@kernel
def _solve_rows(
    system: LinearisedSystem, linear: Floats, matrix: Floats, min_scales: Floats, values: Floats, states: Floats,
    scales: Floats, fixed: Ints, keep_signs: Bools, is_converged: Bools,
) -> None:  # fmt: skip
    size = system.species_count
    for row in range(len(states)):
        state, previous_norm, has_passed = states[row], math.inf, False
        for i in range(size):
            min_scales[i] = MIN_SCALE_FRACTION * (abs(state[i]) if state[i] != 0 else scales[i])
        for _ in range(_MAX_ITERATIONS):
            linearise(system, values[row], state, linear)
            fill_jacobian(system, linear, matrix)
            largest, residual, step_norm = 1.0, 0.0, 0.0
            for i in range(size):
                matrix[i, size] = -linear[len(linear) - size + i]
                largest, residual = max(largest, abs(state[i]) / scales[i]), residual + abs(matrix[i, size])
            determinant = solve_free_species(matrix, scales, 1, fixed[row])
            if not math.isfinite(residual) or math.isnan(determinant):
                break
            for i in range(size):
                # A species that may be zero cannot converge beyond the rounding error of the largest.
                rounding = 0.0 if keep_signs[i] else _ROUNDING_ERROR / NEWTON_TOLERANCE * largest * scales[i]
                step = matrix[i, size]
                step_norm = np.maximum(step_norm, compute_weighted_error(step, state[i], min_scales[i] + rounding))
                if keep_signs[i] and state[i] != 0:
                    state[i] *= min(max(1 + step / state[i], 1 / MAX_DAMPING_FACTOR), MAX_DAMPING_FACTOR)
                else:
                    state[i] += step
            passes = check_convergence(step_norm, previous_norm, NEWTON_TOLERANCE, 0.0) == CONVERGED
            # Where a term is huge, one small step can be an accident of rounding.
            if passes and has_passed:
                is_converged[row] = True
                break
            previous_norm, has_passed = step_norm, passes
