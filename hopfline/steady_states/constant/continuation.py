"""Natural-parameter continuation of equilibria along straight paths in parameter space."""

import math
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.newton import CONVERGED, DIVERGING, check_convergence, compute_weighted_error
from hopfline.numerics.step_control import compute_next_step, is_step_accepted
from hopfline.runtime.jit import inner, kernel
from hopfline.spectra.characteristic import LinearisedSystem, fill_jacobian, linearise
from hopfline.steady_states.constant.newton import solve_free_species
from hopfline.steady_states.species_sets import is_free
from hopfline.steady_states.step_policy import (
    MIN_PATH_LENGTH,
    PATH_OPTIONS,
    compute_corrector_scale,
    compute_error_ratio,
    has_collapsed,
    may_skip_folds,
)

_MAX_STEPS = 2000
_MAX_ITERATIONS = 10
# The corrector iterates down to rounding error, since its results are reported as they are.
_TOLERANCE = 1e-15
# Near a fold, rounding can keep the corrector's steps this long.
_NOISE_LEVEL = 1e-9
# A weighted change of a state below this is rounding error.
_STATE_ERROR = 1e-11
# Relative step of the forward difference in the parameters.
_DIFFERENCE_STEP = 1e-7


class _PathWorkspace(NamedTuple):
    scale: Floats
    densities: Bools
    values: Floats
    linear: Floats
    matrix: Floats
    trial: Floats
    slope: Floats
    trial_slope: Floats


def continue_equilibria(
    system: LinearisedSystem, starts: Floats, ends: Floats, states: Floats, fixed: Ints, lengths: Floats, scale: Floats,
    densities: Bools,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Continue each state from its start to its end. Return the last states, and the completed fraction of each path.

    Among the path `lengths`, 1 is a large change. `scale` is the typical size of each species. A path ends early at a
    fold, and where one of the `densities` vanishes. The `fixed` species of a row keep their values.
    """
    size, fractions = system.species_count, np.zeros(len(states))
    buffers = np.empty(starts.shape[1]), np.empty(len(system.outputs)), np.empty((size, size + 2)), *np.empty((3, size))
    starts, ends, states, lengths = (np.array(array, float, order="C") for array in (starts, ends, states, lengths))
    workspace = _PathWorkspace(scale, densities, *buffers)
    _continue_rows(system, workspace, starts, ends, states, np.array(fixed, np.int64), lengths, fractions)
    return states, fractions


@kernel
def _continue_rows(
    system: LinearisedSystem, workspace: _PathWorkspace, starts: Floats, ends: Floats, states: Floats, fixed: Ints,
    lengths: Floats, fractions: Floats,
) -> None:  # fmt: skip
    for row in range(len(states)):
        state, length = states[row], max(lengths[row], MIN_PATH_LENGTH)
        # The first attempt has length 0, and corrects the given state. Steps are fractions of the path.
        done, step, previous = 0.0, 0.0, 0.0
        for attempt in range(_MAX_STEPS):
            step = min(step, 1.0 - done)
            for i in range(len(state)):
                workspace.trial[i] = state[i] + (step * workspace.slope[i] if attempt else 0.0)
            determinant = _correct_trial(system, workspace, starts[row], ends[row], fixed[row], done + step, length)
            ratio = _measure_step(workspace, state, fixed[row], step, length) if attempt else 0.0
            has_crossed = determinant * previous < 0 or (determinant == 0) != (previous == 0)
            if math.isnan(determinant) or (has_crossed and may_skip_folds(step * length, math.inf)):
                ratio = math.inf
            next_step = compute_next_step(step, ratio, PATH_OPTIONS)
            if is_step_accepted(ratio):
                done, previous = (1.0 if step == 1.0 - done else done + step), determinant
                next_step = next_step if attempt else PATH_OPTIONS.initial_step / length
                for i in range(len(state)):
                    state[i], workspace.slope[i] = workspace.trial[i], workspace.trial_slope[i]
            step = next_step
            if done == 1.0 or step * length < PATH_OPTIONS.min_step:
                break
        fractions[row] = done


@inner
def _measure_step(workspace: _PathWorkspace, state: Floats, fixed: int, step: float, length: float) -> float:
    """Return the error ratio of the step to `workspace.trial`. The slopes at both of its ends must predict it."""
    trial, scale, max_change, ratio = workspace.trial, workspace.scale, 0.0, 0.0
    for i in range(len(state)):
        if workspace.densities[i] and is_free(fixed, i) and has_collapsed(state[i], trial[i], scale[i]):
            return math.inf
        max_change = max(max_change, compute_weighted_error(trial[i] - state[i], state[i], scale[i]))
    for i in range(len(state)):
        change, size = trial[i] - state[i], scale[i] + abs(state[i])
        correction = max(abs(change - step * workspace.slope[i]), abs(change - step * workspace.trial_slope[i])) / size
        ratio = max(ratio, compute_error_ratio(abs(change) / size, correction, max_change, step * length, _STATE_ERROR))
    return ratio


@inner
def _correct_trial(
    system: LinearisedSystem, workspace: _PathWorkspace, start: Floats, end: Floats, fixed: int, fraction: float,
    length: float,
) -> float:  # fmt: skip
    """Correct `workspace.trial`, and compute its slope along the path. Return det F_U, or nan on failure."""
    size, linear, matrix, trial = system.species_count, workspace.linear, workspace.matrix, workspace.trial
    # The difference step is relative to each parameter that changes, since one may be near a pole at zero.
    distance = 100 / length
    for p in range(len(start)):
        if end[p] != start[p]:
            distance = min(distance, max(abs(start[p] / (end[p] - start[p]) + fraction), 0.01 / length))
    offset, previous_norm = _DIFFERENCE_STEP * distance, math.inf
    for _ in range(_MAX_ITERATIONS):
        for column in (size + 1, size):
            for p in range(len(start)):
                workspace.values[p] = start[p] + (fraction + (offset if column > size else 0.0)) * (end[p] - start[p])
            linearise(system, workspace.values, trial, linear)
            for i in range(size):
                matrix[i, column] = -linear[len(linear) - size + i]
        fill_jacobian(system, linear, matrix)
        for i in range(size):
            matrix[i, size + 1] = (matrix[i, size + 1] - matrix[i, size]) / offset
        determinant, step_norm = solve_free_species(matrix, workspace.scale, 2, fixed), 0.0
        for i in range(size):
            scale = compute_corrector_scale(abs(trial[i]), workspace.scale[i], workspace.densities[i])
            step_norm += compute_weighted_error(matrix[i, size], trial[i], scale)
            trial[i], workspace.trial_slope[i] = trial[i] + matrix[i, size], matrix[i, size + 1]
        status, previous_norm = check_convergence(step_norm, previous_norm, _TOLERANCE, _NOISE_LEVEL), step_norm
        if status == CONVERGED:
            return determinant
        if status == DIVERGING:
            break
    return math.nan
