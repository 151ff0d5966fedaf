"""The stepping loop: backward differentiation of third order, with one Newton iteration from the predictor.

The Jacobian is computed anew in each step, so that one iteration keeps the order and the stability of the formula. As
in the Radau integrator, the error is measured relative to the change per step.
"""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.runtime.jit import inner, kernel
from hopfline.simulation.banded.band_system import BandSystem, solve_shifted_system
from hopfline.simulation.banded.equations import CellEquations
from hopfline.simulation.banded.nodes import MAX_DEGREE, Nodes, compute_lagrange_weights, get_stencil_values
from hopfline.simulation.banded.rates import add_rates
from hopfline.simulation.banded.stencils import CENTRES
from hopfline.simulation.integrator.error_control import MIN_RELATIVE_VARIATION
from hopfline.simulation.integrator.species_stats import COARSE, PAUSED, STALLED, build_record_dtype, record_extremes
from hopfline.simulation.integrator.transforms import FASTMATH

# `degree` is that of the next predictor, and 0 at the start. `count` is the index of the last node. `reaction_step` is
# the longest step that resolves the troughs of densities. A spatial error above `spatial_limit` ends the batch,
# and so does a mean above `mean_spatial_limit`.
CONTROL_DTYPE = build_record_dtype(
    (
        "step",
        "max_step",
        "reaction_step",
        "tolerance",
        "spatial_limit",
        "mean_spatial_limit",
        "max_spatial_error",
        "spatial_error_sum",
    ),
    ("degree", "count", "max_count", "attempts", "check_count", "species"),
)
# The formula is this far from third towards fourth order, as Klopfenstein's is. That halves the error, and keeps it
# stable within 80 degrees of the negative axis.
_FOURTH_ORDER_WEIGHT = 0.5
# An error may count only with the part of it that remains after this many steps.
_PERSISTENCE_STEPS = 6
# The ratio of successive steps, below the limit of zero-stability.
_MIN_STEP_RATIO, _MAX_STEP_RATIO = 0.2, 1.4
_SAFETY_FACTOR = 0.85
# After this many rejections in a row, the earlier nodes are taken to lie beyond a corner of the solution.
_MAX_REJECTIONS_AT_DEGREE = 3
_MAX_REJECTIONS = 100
# The checks of a state cost a third of a step, and its shape changes little within this many.
_STEPS_PER_CHECK = 4
# The mean spatial error is diluted by this many checks, so that the sharp phase of an oscillation does not decide it.
_SPARE_CHECK_COUNT = 16
# The change per step is remembered with this factor, which sets the scale of the error at a turning point.
_MOTION_DECAY = 0.7
# A density keeps at least this fraction in a step, so that an overshoot neither makes it negative nor removes it.
_MIN_RETAINED_FRACTION = 0.05
# The reactions may change a density in a step by this multiple of the cube root of the tolerance. The error of its
# growth rate is then below the tolerance.
_RELATIVE_CHANGE_FACTOR = 0.8
# The predictor amplifies the rounding error of the states about fifteenfold.
_RELATIVE_ROUNDING = 1e-13
# The spatial error is relative to the total variation, or to these fractions of a species' sizes if that is larger.
_MIN_VARIATION_OF_PEAK, _MIN_VARIATION_OF_SCALE = 1e-7, 1e-9
_TINY = 1e-290


class BdfWorkspace(NamedTuple):
    """By species, `motions` holds the recent change per step, `changes` the current one, and `defects` the residual.

    However fast the error of a species decays, at least the fraction `min_persistences` of it counts.
    """

    predicted: Floats
    corrections: Floats
    sensitivities: Floats
    motions: Floats
    changes: Floats
    defects: Floats
    min_persistences: Floats


@inner(fastmath=FASTMATH)
def _predict_state(equations: CellEquations, nodes: Nodes, work: BdfWorkspace, last: int, degree: int) -> float:
    """Extrapolate to node `last`, and write minus the formula's time derivative there to `work.corrections`.

    That derivative is the predictor's slope plus `shift` times the difference from the predictor. Return `shift`.
    """
    first, weights, rates, shift = last - 1 - degree, nodes.weights[0], nodes.weights[1], 0.0
    compute_lagrange_weights(nodes.times, first, last - 1, nodes.times[last], weights)
    for j in range(MAX_DEGREE + 1):
        rates[j] = 1 / (nodes.times[last] - nodes.times[last - 1 - j]) if j <= degree else 0.0
        shift += rates[j]
    w1, w2, w3 = weights[1], weights[2], weights[3]
    s1, s2, s3 = w1 * (shift - rates[1]), w2 * (shift - rates[2]), w3 * (shift - rates[3])
    if degree:
        shift -= rates[degree] * (1 - _FOURTH_ORDER_WEIGHT if degree == MAX_DEGREE else 1.0)
    for species in range(len(work.predicted)):
        y0, y1, y2, y3 = get_stencil_values(nodes, first, last - 1, species)
        predicted, guesses, residuals = work.predicted[species], nodes.states[last, species], work.corrections[species]
        is_nonnegative = equations.is_nonnegative[species]
        for n in range(len(predicted)):
            d1, d2, d3 = y1[n] - y0[n], y2[n] - y0[n], y3[n] - y0[n]
            value = y0[n] + (w1 * d1 + w2 * d2 + w3 * d3)
            guess = max(value, _MIN_RETAINED_FRACTION * y0[n]) if is_nonnegative else value
            predicted[n], guesses[n], residuals[n] = (
                value,
                guess,
                shift * (value - guess) - (s1 * d1 + s2 * d2 + s3 * d3),
            )
    return shift


@inner(fastmath=FASTMATH)
def _sum_magnitudes(values: Floats) -> float:
    total = 0.0
    for n in range(len(values)):
        total += abs(values[n])
    return total


@inner(fastmath=FASTMATH)
def _apply_correction(nodes: Nodes, work: BdfWorkspace, last: int, species: int, is_nonnegative: bool) -> float:
    """Correct one species at node `last`, record its change, and return its distance from the predictor.

    The mass that keeps a density from falling too fast in one cell is taken from all cells in proportion.
    """
    values, previous = nodes.states[last, species], nodes.states[last - 1, species]
    predicted, corrections = work.predicted[species], work.corrections[species]
    total = added = change = distance = 0.0
    for n in range(len(values)):
        value = values[n] + corrections[n]
        values[n] = limited = max(value, _MIN_RETAINED_FRACTION * previous[n]) if is_nonnegative else value
        total, added = total + value, added + (limited - value)
    factor = total / (total + added) if added > 0 and total > 0 else 1.0
    for n in range(len(values)):
        values[n] = value = factor * values[n]
        change, distance = change + abs(value - previous[n]), distance + abs(value - predicted[n])
    work.changes[species] = change
    return distance


@inner
def _attempt_step(
    equations: CellEquations, system: BandSystem, nodes: Nodes, work: BdfWorkspace, stats: Floats, controls: Floats
) -> float:
    """Compute the state at the next node. Return the ratio of its error to the allowed one, or inf if undefined."""
    control, times, max_ratio = controls[0], nodes.times, 0.0
    last, degree = control.count + 1, control.degree
    nodes.stencils[last - 1, 0], nodes.stencils[last - 1, 1] = last - max(degree, 1), last
    shift = _predict_state(equations, nodes, work, last, degree)
    has_delayed_partials = add_rates(equations, nodes, last, work.sensitivities, work.corrections)
    for species in range(len(stats)):
        work.defects[species] = _sum_magnitudes(work.corrections[species])
    solve_shifted_system(system, equations, has_delayed_partials, shift, work.corrections)

    error_constant = (times[last] - times[last - 1]) / (times[last] - times[last - 1 - degree])
    for species in range(len(stats)):
        entry, distance = (
            stats[species],
            _apply_correction(nodes, work, last, species, equations.is_nonnegative[species]),
        )
        # The solution of the linear system shows by what factor the equations damp an error in one step.
        damping = shift * _sum_magnitudes(work.corrections[species]) / (work.defects[species] + _TINY)
        persistence = min(max(damping**_PERSISTENCE_STEPS, work.min_persistences[species]), 1.0)
        size = nodes.states.shape[2] * (entry.magnitude if entry.can_regrow else max(entry.peak, entry.scale))
        # The first step has no estimate but its own change, so that must be small.
        scale = max(work.changes[species], work.motions[species]) if degree else control.tolerance * size
        ratio = (
            error_constant * persistence * distance / (control.tolerance * scale + _RELATIVE_ROUNDING * size + _TINY)
        )
        if not ratio < np.inf:
            return np.inf
        max_ratio = max(max_ratio, ratio)
    return max_ratio


@inner
def _measure_reaction_rate(
    equations: CellEquations, nodes: Nodes, work: BdfWorkspace, last: int, species: int
) -> float:
    """Return the largest relative rate of change in a cell, as far as its source accounts for it.

    The error norm does not see a trough, but its depth decides when a density grows back there.
    """
    values, previous, predicted = nodes.states[last, species], nodes.states[last - 1, species], work.predicted[species]
    sources = equations.registers[CENTRES][equations.outputs[CENTRES, species], 0]
    inverse_step, max_rate = 1 / (nodes.times[last] - nodes.times[last - 1]), _TINY
    for n in range(len(values)):
        rate = min(abs(values[n] - previous[n]) * inverse_step, abs(sources[n]))
        size = max(values[n], previous[n], predicted[n], _TINY)
        if rate > max_rate * size:
            max_rate = rate / size
    return max_rate


@kernel(fastmath=FASTMATH)
def measure_spatial_error(state: Floats, stats: Floats) -> float:
    """Return (k spacing)^2 / 12, the relative error of a central difference, for the species in which it is largest.

    The wavenumber k is a mean weighted by the slope, so a front counts the same in a domain of any length.
    """
    max_error = 0.0
    for species in range(len(state)):
        entry, variation, third_differences = stats[species], 0.0, 0.0
        first, second, third, fourth = state[species], state[species, 1:], state[species, 2:], state[species, 3:]
        for n in range(len(fourth)):
            variation += abs(third[n] - second[n])
            third_differences += abs((fourth[n] - first[n]) - 3 * (third[n] - second[n]))
        variation = max(variation, MIN_RELATIVE_VARIATION * entry.magnitude, _MIN_VARIATION_OF_PEAK * entry.peak)
        max_error = max(max_error, third_differences / (12 * max(variation, _MIN_VARIATION_OF_SCALE * entry.scale)))
    return max_error


@inner
def _measure_boundary_error(equations: CellEquations, state: Floats, stats: Floats) -> float:
    """Return the largest relative difference of a boundary value from its extrapolation, which a thin layer causes."""
    max_error, count = 0.0, state.shape[1]
    for species in range(0 if equations.is_periodic else len(state)):
        for side in range(2):
            if equations.face_factors[species, side * count]:
                values, cell, inward = state[species], side * (count - 1), 1 - 2 * side
                extrapolated = (15 * values[cell] - 10 * values[cell + inward] + 3 * values[cell + 2 * inward]) / 8
                imposed = (
                    equations.boundary_values[species, side, 0] * values[cell]
                    + equations.boundary_values[species, side, 1]
                )
                size = max(stats[species].magnitude, _MIN_VARIATION_OF_PEAK * stats[species].peak, _TINY)
                max_error = max(max_error, abs(extrapolated - imposed) / size)
    return max_error


@inner
def _check_state(equations: CellEquations, nodes: Nodes, work: BdfWorkspace, stats: Floats, controls: Floats) -> int:
    """Update `stats` and the limits from the last node. Return an exit code other than PAUSED if it is inadmissible."""
    control, exit_code = controls[0], PAUSED
    state, control.reaction_step = nodes.states[control.count], np.inf
    for species in range(len(state)):
        values, minimum, maximum = state[species], np.inf, -np.inf
        for n in range(len(values)):
            minimum, maximum = min(minimum, values[n]), max(maximum, values[n])
        species_code = record_extremes(stats, species, max(maximum, -minimum), minimum, nodes.times[control.count])
        if species_code != PAUSED:
            exit_code, control.species = species_code, species
        if stats[species].can_regrow:
            rate = _measure_reaction_rate(equations, nodes, work, control.count, species)
            control.reaction_step = min(
                control.reaction_step, _RELATIVE_CHANGE_FACTOR * control.tolerance ** (1 / 3) / rate
            )
    error = max(measure_spatial_error(state, stats), _measure_boundary_error(equations, state, stats))
    control.max_spatial_error = max(control.max_spatial_error, error)
    control.spatial_error_sum += error
    control.check_count += 1
    is_coarse = control.spatial_error_sum > control.mean_spatial_limit * (control.check_count + _SPARE_CHECK_COUNT)
    return COARSE if exit_code == PAUSED and (is_coarse or error > control.spatial_limit) else exit_code


@kernel
def take_steps(
    equations: CellEquations,
    system: BandSystem,
    nodes: Nodes,
    work: BdfWorkspace,
    stats: Floats,
    controls: Floats,
    until: float,
) -> int:
    """Append steps to `nodes`, ending one at `until`. Return an exit code."""
    control, times, rejections, exit_code = controls[0], nodes.times, 0, PAUSED
    while control.count < control.max_count and times[control.count] < until and exit_code == PAUSED:
        time, step = times[control.count], min(control.step, control.max_step, control.reaction_step)
        if step < 4e-15 * abs(time) or rejections > _MAX_REJECTIONS:
            return STALLED
        times[control.count + 1] = until if until - time <= 1.05 * step else time + min(step, (until - time) / 2)
        step = times[control.count + 1] - time
        error = _attempt_step(equations, system, nodes, work, stats, controls)
        ratio = max(_SAFETY_FACTOR / np.sqrt(np.sqrt(error + _TINY)), _MIN_STEP_RATIO)
        control.step = step * min(ratio, 1.0 if rejections else _MAX_STEP_RATIO)
        control.attempts += 1
        if error > 1:
            rejections += 1
            control.degree = min(control.degree, 1 if rejections >= _MAX_REJECTIONS_AT_DEGREE else MAX_DEGREE)
            continue
        control.count, control.degree, rejections = control.count + 1, min(control.degree + 1, MAX_DEGREE), 0
        for species in range(len(stats)):
            work.motions[species] = _MOTION_DECAY * max(work.changes[species], work.motions[species])
        if (control.max_count - control.count) % _STEPS_PER_CHECK == 0 or times[control.count] == until:
            exit_code = _check_state(equations, nodes, work, stats, controls)
    return exit_code
