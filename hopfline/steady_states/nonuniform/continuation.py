"""Natural-parameter continuation of nonuniform steady states along straight paths in parameter space.

The rules are those for constant states. A solve is expensive here, so steps are also aimed at the folds, zeros of
densities and crossings that the last step predicts.
"""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.lu import solve_batch
from hopfline.numerics.newton import CONVERGED, DIVERGING, check_convergence, compute_weighted_error
from hopfline.numerics.step_control import compute_next_step, is_step_accepted
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.nonuniform.linear import balance_matrices, compute_profile_rates, compute_species_norms
from hopfline.steady_states import step_policy
from hopfline.steady_states.nonuniform.admissibility import crosses_pole
from hopfline.steady_states.species_sets import fix_unknowns, unpack_species_mask
from hopfline.steady_states.step_policy import PATH_OPTIONS, compute_error_ratio

_MAX_STEPS = 400
_MAX_ITERATIONS = 8
_TOLERANCE = 1e-12
# Rounding in the stiff terms can keep the corrector's steps this long.
_NOISE_LEVEL = 1e-8
# A weighted change of a state below this is rounding error.
_STATE_ERROR = 1e-9
# Relative step of the central difference in the parameters.
_DIFFERENCE_STEP = 1e-4
# A step goes at most this fraction of the way to a predicted fold or crossing.
_APPROACH_FRACTION = 0.93
# A step stops short of the zero of a density by the relative error of the last prediction, within these limits.
_MARGIN_LIMITS = (1e-3, 0.4)


def continue_profiles(
    grid: Discretization, starts: Floats, ends: Floats, states: Floats, fixed: Ints, lengths: Floats, scale: Floats,
    densities: Bools, fold_tolerance: float = 0.0,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Do what `continue_equilibria` does, for coefficient vectors. All paths take their steps together.

    A path also ends where its predicted fold is nearer than `fold_tolerance` times its length.
    """
    count, lengths = len(scale), np.maximum(lengths, step_policy.MIN_PATH_LENGTH)
    is_fixed = unpack_species_mask(fixed, count)
    corrector = _PathCorrector(grid, starts, ends - starts, lengths, np.tile(is_fixed, grid.size), scale, densities)
    # Steps and distances are fractions of a path. While it approaches a crossing, its previous step is saved.
    states, (done, saved_steps) = np.array(states, dtype=float), np.zeros((2, len(states)))
    fold_distances, margins = np.full(len(states), np.inf), np.full(len(states), _MARGIN_LIMITS[1])
    with np.errstate(all="ignore"):
        trials, slopes, (signs, logarithms) = corrector.correct(np.arange(len(states)), done, states)
        rows, steps = np.flatnonzero(np.isfinite(signs)), PATH_OPTIONS.initial_step / lengths
        states[rows] = trials[rows]
        for _ in range(_MAX_STEPS):
            if not len(rows):
                break
            state, slope, is_density = states[rows], slopes[rows], densities & ~is_fixed[rows]
            means, mean_slopes = state[:, :count], slope[:, :count]
            to_zero = np.where(is_density & (means > 0) & (mean_slopes < 0), -means / mean_slopes, np.inf).min(axis=1)
            max_step = np.minimum(_APPROACH_FRACTION * fold_distances[rows], (1 - margins[rows]) * to_zero)
            step = np.minimum.reduce([steps[rows], 1 - done[rows], max_step])
            # Near a fold the state changes like a square root, and so does its prediction.
            prediction = state + (2 * step / (1 + np.sqrt(1 - step / fold_distances[rows])))[:, None] * slope
            trial, trial_slope, (sign, logarithm) = corrector.correct(rows, done[rows] + step, prediction)

            trapezoid = state + step[:, None] * (slope + trial_slope) / 2
            vectors = np.array([trial - state, trial - prediction, trial - trapezoid, slope, trial_slope])
            norms = compute_species_norms(vectors, count) / (scale + compute_species_norms(state, count))
            (max_change, max_correction, defect), length = norms[:3].max(axis=2), step * lengths[rows]
            ratios = compute_error_ratio(norms[0], norms[1], max_change[:, None], length[:, None], _STATE_ERROR)
            has_collapsed = (is_density & step_policy.has_collapsed(means, trial[:, :count], scale)).any(axis=1)
            ratio = np.where(np.isfinite(sign) & ~has_collapsed, ratios.max(axis=1), np.inf)
            has_crossed = is_step_accepted(ratio) & (sign != signs[rows])
            ratio[has_crossed & step_policy.may_skip_folds(length, defect)] = np.inf
            is_accepted, next_step = is_step_accepted(ratio), compute_next_step(step, ratio, PATH_OPTIONS)

            # The secant of the determinant locates a crossing. Steps approach it and try to pass it in turn.
            saved = np.where(has_crossed, np.maximum(saved_steps[rows], step), saved_steps[rows])
            to_crossing = step / (1 - sign * signs[rows] * np.exp(logarithm - logarithms[rows])) - is_accepted * step
            aimed_step = np.where(is_accepted, 2 * np.minimum(to_crossing, step), _APPROACH_FRACTION * to_crossing)
            is_approaching = (saved > 0) & (has_crossed != is_accepted) & (to_crossing > 0)
            steps[rows] = np.select([is_approaching, has_crossed & is_accepted], [aimed_step, saved], next_step)
            saved_steps[rows] = np.where(has_crossed & is_accepted, 0.0, saved)

            before, after = (norms[3:] ** 2).sum(axis=2)
            is_steeper = (after > before) & (step**2 * before > _STATE_ERROR**2)
            accepted, margin = rows[is_accepted], np.where(is_accepted, max_correction / max_change, 1.0)
            fold_distances[accepted] = np.where(is_steeper, step * before / (after - before), np.inf)[is_accepted]
            margins[rows] = np.clip(np.nan_to_num(margin), *_MARGIN_LIMITS)
            done[accepted] = np.where(step >= 1 - done[rows], 1.0, done[rows] + step)[is_accepted]
            states[accepted], slopes[accepted] = trial[is_accepted], trial_slope[is_accepted]
            signs[accepted], logarithms[accepted] = sign[is_accepted], logarithm[is_accepted]
            is_at_fold = fold_distances[rows] < np.minimum(fold_tolerance, 1 - done[rows])
            rows = rows[(done[rows] < 1) & (length >= PATH_OPTIONS.min_step) & ~is_at_fold]
    return states, done


class _PathCorrector(NamedTuple):
    grid: Discretization
    starts: Floats
    directions: Floats
    lengths: Floats
    is_fixed: Bools
    scale: Floats
    densities: Bools

    def correct(self, rows: Ints, fractions: Floats, predictions: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the corrected states, their slopes along the paths, and `slogdet` of F_U, which is nan on failure."""
        grid, count, units = self.grid, len(self.scale), np.tile(self.grid.species_scales, self.grid.size)
        values, states = self.starts[rows] + fractions[:, None] * self.directions[rows], predictions.copy()
        determinants, jacobians = np.full((2, len(rows)), np.nan), np.empty((*states.shape, states.shape[1]))
        row_grid, previous_norms = grid.with_parameter_rows(values), np.full(len(rows), np.inf)
        active = np.arange(len(rows))
        for _ in range(_MAX_ITERATIONS):
            linear = row_grid.select_rows(active).linearize(unflatten_states(states[active], count)[None])
            is_fixed = self.is_fixed[rows[active]]
            matrices = fix_unknowns(balance_matrices(grid, linear.compute_jacobians(flat=True).sum(axis=0)), is_fixed)
            rates = np.where(is_fixed, 0.0, flatten_coefficients(linear.rates) / units)
            steps = -solve_batch(matrices, rates[..., None])[..., 0] * units
            norms = compute_species_norms(states[active], count)
            scales = step_policy.compute_corrector_scale(norms, self.scale, self.densities)
            step_norms = compute_weighted_error(compute_species_norms(steps, count), norms, scales).sum(axis=1)
            status = check_convergence(step_norms, previous_norms[active], _TOLERANCE, _NOISE_LEVEL)
            states[active] += steps
            converged, previous_norms[active] = active[status == CONVERGED], step_norms
            jacobians[converged] = matrices[status == CONVERGED]
            determinants[:, converged] = np.linalg.slogdet(jacobians[converged])
            if not len(active := active[(status != CONVERGED) & (status != DIVERGING)]):
                break
        determinants[:, crosses_pole(grid, values, states)] = np.nan
        slopes = np.zeros(states.shape)
        if len(solved := np.flatnonzero(np.isfinite(determinants[0]))):
            derivatives = self._differentiate_rates(rows[solved], values[solved], states[solved]) / units
            slopes[solved] = -solve_batch(jacobians[solved], derivatives[..., None])[..., 0] * units
        return states, slopes, determinants

    def _differentiate_rates(self, rows: Ints, values: Floats, states: Floats) -> Floats:
        directions, lengths = self.directions[rows], self.lengths[rows]
        # The difference step is relative to each parameter that changes, since one may be near a pole at zero.
        distances = np.where(directions != 0, np.abs(values / directions), np.inf).min(axis=1)
        offsets = _DIFFERENCE_STEP * np.clip(distances, 1e-3 / lengths, 1 / lengths)[:, None]
        sides = np.vstack([values + offsets * directions, values - offsets * directions])
        ahead, behind = np.split(compute_profile_rates(self.grid, sides, np.tile(states, (2, 1))), 2)
        # On an edge of the window the equations may be undefined to one side.
        ahead, behind = np.where(np.isfinite(ahead), ahead, -behind), np.where(np.isfinite(behind), behind, -ahead)
        return np.where(self.is_fixed[rows], 0.0, (ahead - behind) / (2 * offsets))
