"""Pseudo-transient continuation: integrate the undelayed equations towards a stable steady state.

The linearly implicit Euler method with a loose error tolerance follows the dynamics, and turns into Newton's method as
its time step grows. It reaches patterns and sharp fronts that lie outside the basin of Newton's method.
"""

import numpy as np

from hopfline.numerics.arrays import Bools, Floats
from hopfline.numerics.lu import factorise_matrix
from hopfline.numerics.step_control import MAX_ERROR_RATIO, ContinuationOptions, compute_next_step, is_step_accepted
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.nonuniform.linear import (
    balance_matrices,
    compute_profile_rates,
    compute_species_norms,
    evaluate_steady_equations,
)
from hopfline.spectra.nonuniform.rightmost import estimate_reaction_rate
from hopfline.steady_states.nonuniform import resolution
from hopfline.steady_states.nonuniform.admissibility import crosses_pole, has_wrong_sign

# A trajectory that has not converged after this many steps oscillates or diverges.
_MAX_STEPS = 600
# Time steps in units of the reaction time. One below the minimum means that the solution blows up.
_OPTIONS = ContinuationOptions(initial_step=0.1, min_step=1e-12, step_reduction=0.3)
# Local error of a step, relative to the norm of each species.
_ERROR_TOLERANCE = 5e-3
# Newton's method takes over once a step that is this many reaction times long changes the state by less than this.
_LONG_STEP = 1e3
_CONVERGED_CHANGE = 1e-4
# A species below this fraction of its scale is tending to zero, and its error no longer limits the step.
_NEGLIGIBLE_FRACTION = 1e-5
# A coarse grid creates spurious steady states, so it is refined once the truncation error exceeds this.
_MAX_TRUNCATION_ERROR = 5e-3
_REFINEMENT_FACTOR = 1.4
# A series that approximates a vanishing density undershoots zero. Beyond this fraction of its peak it is clipped, since
# a negative density can grow without bound.
_MAX_UNDERSHOOT = 0.01
# If a step that changes the state by less than this is rejected, the truncation error has driven it against a pole.
_MIN_CHANGE = 1e-6
# An unstable steady state is left along its leading eigenvector, by this relative distance and at most so often.
_PERTURBATION = 0.05
_MAX_PERTURBATIONS = 3
# The initial state approaches a boundary value as this power of the distance from the opposite boundary.
_BOUNDARY_EXPONENT = 6


def _build_initial_state(grid: Discretization, levels: Floats) -> Floats:
    """Return a state that is constant at `levels`, except near the boundaries, where it satisfies their conditions.

    A jump at a boundary would make the series oscillate, and so cross zero or a pole.
    """
    (x, weights), length = grid.basis.get_quadrature(), grid.domain.volume
    values = np.outer(levels, np.ones(len(x)))
    for species, boundary_pair in enumerate(grid.model.boundaries):
        for condition, direction, distance in zip(boundary_pair, (-1, 1), (1 - x / length, x / length), strict=True):
            if condition is not None:
                value, slope, constant = grid.model.evaluate(condition)
                if gain := value + direction * slope * _BOUNDARY_EXPONENT / length:
                    amplitude = max((constant - value * levels[species]) / gain, -levels[species])
                    values[species] += amplitude * distance**_BOUNDARY_EXPONENT
    return flatten_coefficients(grid.basis.build_projector(x, weights)(values))


def integrate_to_steady_state(grid: Discretization, levels: Floats, densities: Bools) -> Floats:
    """Return the last state of the trajectory from the constant `levels`, on a grid that is refined as needed.

    The species flagged in `densities` stay nonnegative. The caller must confirm the result by Newton's method.
    """
    state, is_blocked = _integrate(grid, _build_initial_state(grid, levels), densities)
    finer = _refine_grid(grid.with_size(len(state) // grid.shape[0])) if is_blocked else None
    return state if finer is None else integrate_to_steady_state(finer, levels, densities)


@np.errstate(all="ignore")
def _integrate(grid: Discretization, state: Floats, densities: Bools) -> tuple[Floats, bool]:
    """Return the last state, and whether a pole blocks the trajectory there."""
    reaction_time = 1 / estimate_reaction_rate(grid, unflatten_states(state, grid.shape[0])[None])
    step, perturbation_count = _OPTIONS.initial_step, 0
    for _ in range(_MAX_STEPS):
        next_state, error, change = _take_step(grid, state, step * reaction_time)
        # The local error is quadratic in the step.
        ratio = MAX_ERROR_RATIO * np.sqrt(error / _ERROR_TOLERANCE)
        if (step := compute_next_step(step, ratio, _OPTIONS)) < _OPTIONS.min_step and np.isfinite(error):
            break
        if not is_step_accepted(ratio):
            if change < _MIN_CHANGE:
                return state, True
            continue
        state, is_significant = _clip_undershoot(grid, next_state, densities), _are_significant(grid, next_state)
        if not is_significant.any():
            break
        significant_part = state[None] * np.tile(is_significant, grid.size)
        if resolution.estimate_state_errors(grid, significant_part)[0] > _MAX_TRUNCATION_ERROR:
            if (finer := _refine_grid(grid)) is None:
                break
            grid, state = finer, resolution.resize_states(grid, state, finer)
        elif change < _CONVERGED_CHANGE and step > _LONG_STEP:
            perturbed = _perturb_if_unstable(grid, state) if perturbation_count < _MAX_PERTURBATIONS else None
            if perturbed is None:
                break
            state, step, perturbation_count = perturbed, 1.0, perturbation_count + 1
    return state, False


def _refine_grid(grid: Discretization) -> Discretization | None:
    size = min(resolution.round_up_grid_size(_REFINEMENT_FACTOR * grid.size), resolution.get_max_grid_size(grid.model))
    return grid.with_size(size) if size > grid.size else None


def _clip_undershoot(grid: Discretization, state: Floats, densities: Bools) -> Floats:
    if not has_wrong_sign(grid, state, 1.0 * densities, _MAX_UNDERSHOOT):
        return state
    values = unflatten_states(state, grid.shape[0]) @ grid.quadrature_values
    undershoots = np.minimum(values, 0) * densities[:, None]
    projection = grid.basis.build_projection_matrix(grid.quadrature_values, grid.basis.get_quadrature()[1])
    return state - flatten_coefficients(undershoots @ projection)


def _are_significant(grid: Discretization, state: Floats) -> Bools:
    return compute_species_norms(state, grid.shape[0]) > _NEGLIGIBLE_FRACTION * grid.species_scales


def _take_step(grid: Discretization, state: Floats, time_step: float) -> tuple[Floats, float, float]:
    """Return the next state, and the local error and the change, both relative to the norm of each species.

    The error is infinite if the step crosses a pole.
    """
    values, scales = grid.model.values[None], np.tile(grid.species_scales, grid.size)
    (rates,), (jacobian,) = evaluate_steady_equations(grid, values, state[None])
    solve = factorise_matrix(np.eye(len(state)) / time_step - balance_matrices(grid, jacobian))
    change = solve(rates / scales) * scales
    next_rates = compute_profile_rates(grid, values, (state + change)[None])[0]
    error = solve((next_rates - rates) / scales) * scales / 2
    norms = compute_species_norms(state, grid.shape[0]) + _NEGLIGIBLE_FRACTION / _ERROR_TOLERANCE * grid.species_scales
    error_norm, change_norm = (compute_species_norms(np.array([error, change]), grid.shape[0]) / norms).max(axis=1)
    return state + change, np.inf if crosses_pole(grid, values, (state + change)[None])[0] else error_norm, change_norm


def _perturb_if_unstable(grid: Discretization, state: Floats) -> Floats | None:
    """Long implicit steps, or a symmetry, can converge to a saddle. Return a state on its unstable manifold."""
    jacobian = evaluate_steady_equations(grid, grid.model.values[None], state[None])[1][0]
    if not np.isfinite(jacobian).all():
        return None
    eigenvalues, eigenvectors = np.linalg.eig(balance_matrices(grid, jacobian))
    leading, is_significant = eigenvalues.real.argmax(), _are_significant(grid, state)
    if eigenvalues[leading].real <= 0 or eigenvalues[leading].imag or not is_significant.all():
        return None
    direction = eigenvectors[:, leading].real * np.tile(grid.species_scales, grid.size)
    relative_size = np.divide(*compute_species_norms(np.array([direction, state]), grid.shape[0])).max()
    return state + np.copysign(_PERTURBATION / relative_size, direction[np.abs(direction).argmax()]) * direction
