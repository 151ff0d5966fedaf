"""Newton's method for nonuniform steady states, from rough initial guesses or from another grid."""

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.lu import solve_batch
from hopfline.numerics.newton import CONVERGED, check_convergence, compute_weighted_error
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.nonuniform.linear import (
    compute_profile_residuals,
    compute_species_norms,
    evaluate_steady_equations,
)
from hopfline.steady_states import step_policy
from hopfline.steady_states.nonuniform.admissibility import SIGN_TOLERANCE, crosses_pole, has_wrong_sign
from hopfline.steady_states.nonuniform.resolution import estimate_state_errors, resize_states
from hopfline.steady_states.species_sets import fix_unknowns, pack_species_mask, unpack_species_mask
from hopfline.steady_states.step_policy import MAX_DAMPING_FACTOR, NEWTON_TOLERANCE, RESIDUAL_TOLERANCE

_MAX_ITERATIONS = 80
# The rounding error of a rate, as a fraction of its terms.
_ROUNDING_ERROR = 4e-15
# Near a bifurcation, a residual that is rounding error can keep the steps this long.
_NOISE_LEVEL = 1e-4
# A series oscillates about zero where its species is nearly absent, so it may undershoot by this fraction of its peak.
_MAX_UNDERSHOOT = 0.02


def build_state_grid(model: Model, state: Floats) -> Discretization:
    return Discretization(model, state.shape[-1] // len(model.species))


def solve_profiles(
    grid: Discretization, values: Floats, guesses: Floats, fixed: Ints, keep_signs: Bools
) -> tuple[Ints, Floats]:
    """Return the rows that converge without a change of those signs, and their states, with zeros made exact."""
    states, is_converged = _iterate(grid, values, guesses, fixed, keep_signs, _MAX_ITERATIONS)
    rows, count = np.flatnonzero(is_converged), grid.shape[0]
    states, values = states[rows], values[rows]
    if not len(rows):
        return rows, states
    norms, guess_norms = (compute_species_norms(part, count) / grid.species_scales for part in (states, guesses[rows]))
    is_negligible = norms < NEWTON_TOLERANCE * np.maximum(guess_norms, norms.max(axis=1, keepdims=True))
    rounded = np.where(np.tile(is_negligible, grid.size), 0.0, states)
    # A species that is merely scarce does not satisfy its equation at zero.
    states = np.where(compute_profile_residuals(grid, values, rounded)[:, None] <= RESIDUAL_TOLERANCE, rounded, states)
    signs = np.where(guesses[rows, :count] < 0, -1.0, 1.0) * keep_signs
    tolerances = np.maximum(SIGN_TOLERANCE, 10 * estimate_state_errors(grid, states))[:, None]
    is_valid = ~has_wrong_sign(grid, states, signs, tolerances) & ~crosses_pole(grid, values, states)
    is_valid &= compute_profile_residuals(grid, values, states) <= RESIDUAL_TOLERANCE
    return rows[is_valid], states[is_valid]


def correct_profiles(
    grid: Discretization, values: Floats, guesses: Floats, max_iterations: int = _MAX_ITERATIONS
) -> tuple[Floats, Bools]:
    """Correct steady states of another grid, and flag convergence. Absent species stay so; others may change sign."""
    fixed = pack_species_mask(compute_species_norms(guesses, grid.shape[0]) == 0)
    states, is_converged = _iterate(grid, values, guesses, fixed, np.zeros(grid.shape[0], bool), max_iterations)
    return states, is_converged & ~crosses_pole(grid, values, states)


def resolve_on_grid(model: Model, state: Floats, size: int) -> Floats | None:
    """Return the same steady state on a grid of `size`, or None if Newton's method fails there."""
    old, new = build_state_grid(model, state), Discretization(model, size)
    states, is_converged = correct_profiles(new, model.values[None], resize_states(old, state[None], new))
    return states[0] if is_converged[0] else None


@np.errstate(all="ignore")
def _iterate(
    grid: Discretization, values: Floats, guesses: Floats, fixed: Ints, keep_signs: Bools, max_iterations: int
) -> tuple[Floats, Bools]:
    count, states, scales = grid.shape[0], np.array(guesses, dtype=float), grid.species_scales
    is_fixed, norms = np.tile(unpack_species_mask(fixed, count), grid.size), compute_species_norms(states, count)
    min_scales = step_policy.MIN_SCALE_FRACTION * np.where(norms > 0, norms, scales)
    is_converged, has_passed = np.zeros((2, len(states)), bool)
    previous_norms, active = np.full(len(states), np.inf), np.arange(len(states))
    for _ in range(max_iterations):
        if not len(active):
            break
        steps, is_rounding = _compute_steps(grid, values[active], states[active], is_fixed[active])
        norms = compute_species_norms(states[active], count)
        rounding = _ROUNDING_ERROR / NEWTON_TOLERANCE * (norms / scales).max(axis=1)[:, None] * scales
        error_scales = min_scales[active] + np.where(keep_signs, 0.0, rounding)
        step_norms = compute_weighted_error(compute_species_norms(steps, count), norms, error_scales).max(axis=1)
        passes = check_convergence(step_norms, previous_norms[active], NEWTON_TOLERANCE, 0.0) == CONVERGED
        passes |= is_rounding & (step_norms <= _NOISE_LEVEL)
        states[active] += _damp_steps(grid, states[active], steps, keep_signs & ~is_fixed[active, :count])
        # Where a term is huge, one small step can be an accident of rounding.
        is_converged[active], has_passed[active] = passes & has_passed[active], passes
        previous_norms[active] = step_norms
        active = active[~is_converged[active] & np.isfinite(step_norms)]
    return states, is_converged


def _compute_steps(grid: Discretization, values: Floats, states: Floats, is_fixed: Bools) -> tuple[Floats, Bools]:
    """Return the Newton steps, and whether the residuals are rounding error."""
    (rates, matrices), count = evaluate_steady_equations(grid, values, states), grid.shape[0]
    rates, matrices = np.where(is_fixed, 0.0, rates), fix_unknowns(matrices, is_fixed)
    # Each equation is scaled by its terms, so that a scarce species keeps its digits.
    terms = np.einsum("rij,rj->ri", np.abs(matrices), np.tile(compute_species_norms(states, count), grid.size))
    row_sizes = np.where(terms > 0, terms, np.abs(matrices) @ np.tile(grid.species_scales, grid.size))
    weights = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
    steps = solve_batch(matrices * weights[..., None], -(rates * weights)[..., None])[..., 0]
    steps[~rates.any(axis=1)] = 0.0
    largest = compute_species_norms(terms, count) / grid.size
    return steps, np.asarray((compute_species_norms(rates, count) <= _ROUNDING_ERROR * largest).all(axis=1))


def _damp_steps(grid: Discretization, states: Floats, steps: Floats, keep_signs: Bools) -> Floats:
    """Limit the factor by which a species that keeps its sign changes at each position."""
    if not keep_signs.any():
        return steps
    functions, coefficients = grid.quadrature_values, unflatten_states(states, grid.shape[0])
    signs = np.where(coefficients[..., :1] < 0, -1.0, 1.0)
    values, changes = signs * (coefficients @ functions), signs * (unflatten_states(steps, grid.shape[0]) @ functions)
    peaks, increases = values.max(axis=-1, keepdims=True), np.maximum(changes.max(axis=-1, keepdims=True), 0)
    shortened = changes * np.minimum(1.0, (MAX_DAMPING_FACTOR - 1) * peaks / increases)
    allowed = np.maximum(shortened, -(1 - 1 / MAX_DAMPING_FACTOR) * np.maximum(values, 0) - _MAX_UNDERSHOOT * peaks)
    corrections = signs * np.where(keep_signs[..., None] & (peaks > 0), allowed - changes, 0.0)
    projection = grid.basis.build_projection_matrix(functions, grid.basis.get_quadrature()[1])
    return steps + flatten_coefficients(corrections @ projection)
