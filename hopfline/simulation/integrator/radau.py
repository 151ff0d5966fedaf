"""The stepping loop of Radau IIA collocation."""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import NODES, POWER_COUNT, STAGE_COUNT, TO_POWERS
from hopfline.runtime.jit import inner, kernel
from hopfline.simulation.dense_output import interpolate_piece
from hopfline.simulation.integrator import newton
from hopfline.simulation.integrator.banded_jacobian import (
    BandedWorkspace,
    assemble_banded_jacobian,
    compute_banded_updates,
    factorise_banded,
)
from hopfline.simulation.integrator.equations import SHORT_DELAY_FRACTION, StageEquations
from hopfline.simulation.integrator.error_control import (
    compute_error_ratio,
    compute_local_error_ratio,
    compute_local_error_scale,
    measure_tails,
    raise_noise_level,
)
from hopfline.simulation.integrator.rates import compute_stage_rates, load_delayed_terms
from hopfline.simulation.integrator.species_stats import (
    COARSE,
    DENSITY_CUTOFF,
    PAUSED,
    STALLED,
    build_record_dtype,
    record_extremes,
)
from hopfline.simulation.integrator.transforms import FASTMATH, combine_stages, get_stage_values, multiply_matrices
from hopfline.space.discretization.interpreter import run_tape

CONTROL_DTYPE = build_record_dtype(
    ("step", "max_step", "pause_step", "tolerance", "tail_limit", "max_tail"),
    (
        "count",
        "max_count",
        "max_slow_steps",
        "tail_start",
        "iterations",
        "factorisations",
        "slow_steps",
        "species",
        "can_refine",
    ),
)
_MAX_NEWTON_ITERATIONS = 10
# If Newton's method limits a larger fraction of the steps, another Jacobian may be cheaper.
SLOW_STEP_FRACTION = 0.2
# Newton's method stops at this fraction of the error allowed in a step.
_NEWTON_TOLERANCE_FRACTION = 0.02
# A tenth of the top Legendre coefficient of a step, which is 8/63 of that of z^5, estimates the first one omitted.
_ERROR_ESTIMATE_FACTOR = 0.1 * 8 / 63


class StepWorkspace(NamedTuple):
    state: Floats
    increments: Floats
    updates: Floats
    stages: Floats
    rates: Floats
    scratch: Floats
    changes: Floats
    motions: Floats
    series: Floats
    expanded: Floats
    predictor_weights: Floats


def allocate_step_workspace(state: Floats, series: Floats) -> StepWorkspace:
    count, size = state.shape
    increments, updates, stages, rates = np.zeros((4, count, STAGE_COUNT, size))
    changes, motions = np.zeros((2, count))
    scratch, expanded = np.zeros((STAGE_COUNT, size)), np.zeros((count, size))
    arrays = increments, updates, stages, rates, scratch, changes, motions, series, expanded
    return StepWorkspace(state.copy(), *arrays, np.ones(size))


@inner(fastmath=FASTMATH)
def _apply_updates(work: StepWorkspace) -> None:
    """Add the updates to the increments. Compute the stage values, and each species' norm of both."""
    for species in range(len(work.state)):
        change, motion, state = 0.0, 0.0, work.state[species]
        for stage in range(STAGE_COUNT):
            updates, increments = work.updates[species, stage], work.increments[species, stage]
            values = work.stages[species, stage]
            for n in range(len(state)):
                update = updates[n]
                increment = increments[n] + update
                increments[n], values[n] = increment, state[n] + increment
                change, motion = change + abs(update), motion + abs(increment)
        work.changes[species], work.motions[species] = change / STAGE_COUNT, 2 * motion / STAGE_COUNT


@inner(fastmath=FASTMATH)
def _fit_piece(state: Floats, increments: Floats, piece: Floats, errors: Floats) -> None:
    """Compute the step's polynomial, and estimate each species' error."""
    for species in range(len(state)):
        total = 0.0
        for n in range(state.shape[1]):
            deltas = get_stage_values(increments[species], n)
            for power in range(POWER_COUNT):
                piece[species, power, n] = combine_stages(TO_POWERS, power, deltas)
            piece[species, 0, n] += state[species, n]
            total += abs(piece[species, STAGE_COUNT, n])
        errors[species] = _ERROR_ESTIMATE_FACTOR * total


@inner
def _accept_step(work: StepWorkspace, equations: StageEquations, stats: Floats, control: Floats, time: float) -> int:
    """Advance to the end of the step, and return an exit code other than PAUSED if the state is inadmissible."""
    exit_code = PAUSED
    for species in range(len(stats)):
        entry, size, minimum = stats[species], 0.0, np.inf
        for n in range(work.state.shape[1]):
            work.state[species, n] = work.stages[species, STAGE_COUNT - 1, n]
            size += abs(work.state[species, n])
        for n in range(equations.interior):
            minimum = min(minimum, equations.registers[entry.term, STAGE_COUNT - 1, n])
        # The noise level must shrink with a collapsing density, or it would exceed it.
        entry.noise_level *= 0.7 * (size / entry.magnitude if entry.can_regrow and size < entry.magnitude else 1.0)
        entry.motion = max(work.motions[species], 0.7 * entry.motion)
        if entry.can_regrow and size > 0:
            entry.max_error_scale = min(size, compute_local_error_scale(minimum, size))
            equations.cutoffs[species] = DENSITY_CUTOFF * size if work.state.shape[1] > 1 else 0.0
        species_code = record_extremes(stats, species, size, minimum, time)
        if species_code != PAUSED:
            exit_code, control[0].species = species_code, species
    return exit_code


@kernel
def take_steps(
    equations: StageEquations,
    linear: newton.NewtonWorkspace,
    band: BandedWorkspace | None,
    workspace: StepWorkspace,
    times: Floats,
    pieces: Floats,
    stats: Floats,
    controls: Floats,
    stops: Floats,
) -> int:
    """Append steps to `pieces`, ending one at each of `stops`. Return an exit code.

    An empty `band` selects the Jacobian in `linear`. So does None, for which numba omits the banded kernels.
    """
    control, is_full = controls[0], linear.products.size > 0
    state, increments, updates, stages, rates, scratch, changes, motions, series, expanded, weights = workspace
    is_stale, jacobian_step, factorised_step, failures, next_stop = True, 0.0, 0.0, 0, 0
    first = control.count
    while control.count < control.max_count and times[control.count] < stops[-1] and control.step <= control.pause_step:
        if control.slow_steps > control.max_slow_steps + SLOW_STEP_FRACTION * (control.count - first) and not failures:
            break
        count = control.count
        time, piece = times[count], pieces[count]
        while stops[next_stop] <= time:
            next_stop += 1
        step, remaining = min(control.step, control.max_step), stops[next_stop] - time
        if step < 4e-15 * abs(time) or failures > 100:
            return STALLED
        times[count + 1] = stops[next_stop] if remaining <= 1.05 * step else time + min(step, remaining / 2)
        is_shortened, step = remaining < 2 * step, times[count + 1] - time

        can_extrapolate = failures < 2 and time > 0 and step < 5 * (time - times[count - 1])
        for species in range(len(stats)):
            for stage in range(STAGE_COUNT):
                guess = updates[species, stage]
                interpolate_piece(times, pieces, count - 1, time + NODES[stage] * step, species, guess)
                for n in range(len(guess)):
                    guess[n] = weights[n] * (guess[n] - state[species, n]) if can_extrapolate else 0.0
                    increments[species, stage, n] = 0.0
        _apply_updates(workspace)

        reads_own_piece = False
        for delay in equations.delays:
            is_stale |= (delay > SHORT_DELAY_FRACTION * step) != (delay > SHORT_DELAY_FRACTION * jacobian_step)
            reads_own_piece |= 0 < delay < (1 + 1e-9) * step
        is_fresh, converged, previous, iteration = is_stale, False, np.inf, 0
        while iteration < _MAX_NEWTON_ITERATIONS and not converged:
            if reads_own_piece:
                _fit_piece(state, increments, piece, changes)
            if reads_own_piece or not iteration:
                load_delayed_terms(equations, times, pieces, count, step, step if iteration else np.inf, scratch)
            compute_stage_rates(equations, stages, rates, scratch)
            if is_stale:
                run_tape(equations.code[equations.rate_steps :], equations.registers)
                if band is not None and band.mass.size:
                    assemble_banded_jacobian(equations, step, band)
                else:
                    newton.assemble_jacobian(equations, step, linear)
                is_stale, jacobian_step, factorised_step = False, step, 0.0
            if abs(step - factorised_step) > 1e-6 * step:
                if band is not None and band.mass.size:
                    factorise_banded(band, step)
                elif is_full:
                    newton.factorise_full(linear, step, stats)
                else:
                    newton.factorise_modes(linear.jacobian, step, stats, linear.factors, linear.pivots)
                factorised_step = step
                control.factorisations += 1
            if band is not None and band.mass.size:
                compute_banded_updates(band, equations.fft, equations.registers[-1], step, rates, increments, updates)
            else:
                newton.compute_updates(linear, step, rates, increments, updates)
            _apply_updates(workspace)
            change = compute_error_ratio(changes, motions, stats, control.tolerance)
            # The first ratio is optimistic, since the first update removes the components that converge fastest.
            contraction = max(change / previous, 0.02) if iteration else 0.5
            iteration += 1
            if change == np.inf or (contraction >= 1 and change > _NEWTON_TOLERANCE_FRACTION and iteration > 2):
                break
            # The remaining error per unit of the last update, as a multiple of the allowed fraction.
            remainder = min(contraction, 0.9) / (_NEWTON_TOLERANCE_FRACTION * (1 - min(contraction, 0.5)))
            if change * remainder < 1:
                converged = compute_local_error_ratio(equations, updates, 0, remainder, stats, control.tolerance) < 1
            previous = change
        control.iterations += iteration
        is_stale = iteration > (5 if is_full else 2) or not converged

        error = np.inf
        if converged:
            _fit_piece(state, increments, piece, changes)
            error = max(
                compute_error_ratio(changes, motions, stats, control.tolerance),
                compute_local_error_ratio(
                    equations, piece, STAGE_COUNT, _ERROR_ESTIMATE_FACTOR, stats, control.tolerance
                ),
            )
        factor = min(4.0, max(0.2, 0.85 / np.sqrt(np.sqrt(error + 1e-10))))
        if error > 1:
            failures += 1
            control.slow_steps += not converged
            control.step = step * (factor if converged else 0.5 if is_fresh or not is_full else 1.0)
            if failures > 2 or step < 1e-8 * time:
                raise_noise_level(changes, stats, step < 1e-8 * time)
            continue

        for species in range(len(stats)):
            for n in range(state.shape[1]):
                expanded[species, n] = stages[species, STAGE_COUNT - 1, n]
            if series.size:
                multiply_matrices(stages[species, STAGE_COUNT - 1 :], series, expanded[species : species + 1])
        tail, strict_tail = measure_tails(expanded, control.tail_start, stats)
        if max(tail, strict_tail * control.can_refine) > control.tail_limit:
            return COARSE
        control.max_tail = max(control.max_tail, tail)

        if iteration > 6 and factor > 1:
            factor = 1.0
            control.slow_steps += 1
        if (failures and factor > 1) or 0.92 < factor < (1.8 if is_full else 1.15):
            factor = 1.0
        control.step = min(max(step * factor, control.step if is_shortened and factor >= 1 else 0.0), control.max_step)
        failures = 0
        control.count += 1
        exit_code = _accept_step(workspace, equations, stats, controls, time + step)
        if exit_code != PAUSED:
            return exit_code
    return PAUSED
