"""Count the roots of det Delta in the right half-plane by the argument principle.

Each step h along the imaginary axis provably keeps the eigenvalues of Delta(i omega)^-1 Delta(i omega + i h) near 1, so
no winding of the determinant is missed. The contour ends at a bound on the roots. With many species the arguments of
these eigenvalues can sum to more than pi. The trace then predicts the sum to first order, and only the remainder must
be small. For a strongly non-normal matrix such steps are tiny, and a longer step is accepted if the derivatives of log
det Delta at its two ends predict its change.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hopfline.model.kernels.laplace import bound_moment_decay, compute_kernel_moment, is_distributed_delay
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.lu import solve_augmented
from hopfline.runtime import limits
from hopfline.runtime.jit import inner, kernel
from hopfline.space.symbols import evaluate_symbol
from hopfline.spectra.characteristic import DELAYS, SHIFT, LinearisedSystem

# In place of a count: a root lies on the counting line.
ON_AXIS = -1
# In place of a count: the number of roots near the line exceeds the limit.
TOO_MANY = -2
_MAX_STEPS = 10 * limits.MAX_PHASE
# From this matrix size on, the change of the argument is predicted by a trace.
MIN_PREDICTOR_WIDTH = 5
# A longer, unproven step is tried if the proven one changes log det Delta by less than this.
_MIN_LOG_CHANGE = 0.05
# Limit on step * change of (log det Delta)' over an unproven step. Passing a root exceeds it.
_MAX_SLOPE_CHANGE = 0.5
# Limit on the trapezoidal rule's error in log det Delta over an unproven step. Passing a root exceeds it.
_MAX_TRAPEZOID_ERROR = 0.05
# The weights that balance the units of the species usually converge in this many iterations.
_MIN_POWER_ITERATIONS = 4
# They need more if the units differ by many orders of magnitude.
_MAX_POWER_ITERATIONS = 40
# Finite-difference step for the transform of a kernel, as a fraction of a slope.
_DIFFERENCE_STEP = 1e-4
# Prevents division by zero.
_TINY = 1e-300


class RootCounts(NamedTuple):
    """`counts[i]` for each task, or ON_AXIS or TOO_MANY, and the frequencies of the roots near the axis.

    Frequency `near_omegas[j]` belongs to task `near_tasks[j]`. To first order, det Delta vanishes there after a
    parameter change of `near_distances[j]` times the given slopes.
    """

    counts: Ints
    near_tasks: Ints
    near_omegas: Floats
    near_distances: Floats


class _CountBuffers(NamedTuple):
    terms: Floats  # A_d, then its two slopes
    delays: Floats  # tau_d or the mean age, then its two slopes
    delay_gains: Floats  # a bound on each delay's factor on the line, which A_d includes
    perturbed: Floats  # the linearisation, perturbed along each slope
    phases: Complexes
    phase_slopes: Complexes  # the change of each phase along each slope
    envelopes: Floats  # a bound on each phase from this frequency on, and on its slope over its delay
    gains: Floats  # |G|, then |G A_d|, where G = Delta^-1
    weights: Floats
    delayed: Ints  # the delay, row and column of each entry of a delayed A_d, once
    products: Complexes  # one row of each G A_d
    traces: Complexes  # those of G, then of each G A_d


def count_roots(
    system: LinearisedSystem, linear: Floats, rows: Ints, modes: Ints, slopes: Floats | None = None, radius: float = 1.0
) -> RootCounts:
    """Count the unstable roots of mode `modes[i]` of the linearisation `linear[rows[i]]`.

    `slopes[row]` holds two perturbations of that linearisation. Roots that `radius` times these could move to the axis
    are reported as near.
    """
    size, delays = system.width, system.delay_count
    if slopes is None:
        slopes, radius = np.zeros((len(linear), 2, linear.shape[1])), 0.0
    buffers = _CountBuffers(
        np.empty((3, delays, size, size)), np.empty((3, delays)), np.ones(delays), np.empty((2, linear.shape[1])),
        np.ones(delays, complex), np.zeros((2, delays), complex), np.ones(delays), np.empty((delays, size, size)),
        np.empty((2, size)), system.delayed, np.empty((delays, size), complex), np.empty(delays, complex),
    )  # fmt: skip
    tasks = np.array(rows, np.int64), np.array(modes, np.int64)
    arguments = np.array(linear, order="C"), np.array(slopes, order="C"), *tasks, float(radius)
    counts, capacity = np.empty(len(rows), np.int64), 8 * len(rows) + 1024
    while True:
        near = np.empty((capacity, 3))
        near_count = _count_rows(system, buffers, *arguments, _compute_safe_radius(size), counts, near)
        if near_count <= capacity:
            return RootCounts(counts, near[:near_count, 0].astype(int), near[:near_count, 1], near[:near_count, 2])
        capacity = near_count


@functools.cache
def _compute_safe_radius(size: int) -> float:
    """Return r such that eigenvalues within r of 1 change arg det by less than pi, in total or beyond first order."""
    if size < MIN_PREDICTOR_WIDTH:
        return min(0.7, math.sin(0.9 * math.pi / max(size, 2)))
    radii = np.linspace(0, 0.7, 701)
    return float(radii[size * (-np.log1p(-radii) - radii) <= 0.9 * math.pi][-1])


@kernel
def _count_rows(
    system: LinearisedSystem, buffers: _CountBuffers, linear: Floats, slopes: Floats, rows: Ints, modes: Ints,
    max_distance: float, radius: float, counts: Ints, near: Floats,
) -> int:  # fmt: skip
    size, matrix, near_count = system.width, system.matrix, 0
    is_predicted = size >= MIN_PREDICTOR_WIDTH
    for task in range(len(rows)):
        _gather_terms(system, buffers, linear[rows[task]], slopes[rows[task]], modes[task], max_distance > 0)
        max_omega = _bound_frequency(buffers) / radius
        omega, total_angle, previous, expected = 0.0, 0.0, 1.0 + 0.0j, 0.0
        last_omega, last_distance, is_approaching = 0.0, math.inf, False
        slope, long_step, next_long_step, last_modulus = 0.0j, 0.0, 0.0, 1.0
        for steps in range(_MAX_STEPS):
            _set_phases(system, buffers, linear[rows[task]], omega, max_distance > 0)
            expected -= _sum_delayed_traces(buffers) if is_predicted and steps else 0.0
            determinant = _invert(buffers, matrix, omega)
            # Weights from another frequency, as for a triangular matrix, can allow no step until they adapt.
            for _ in range(_MAX_POWER_ITERATIONS):
                step = _compute_safe_step(buffers, matrix, radius)
                is_stalled = not step > 1e-14 * omega + 1e-18 * max_omega or determinant == 0
                if not is_stalled:
                    break
            last_slope, slope = slope, _compute_log_derivative(buffers) if is_predicted else 0.0j
            modulus = abs(determinant.real) + abs(determinant.imag)
            rotation = determinant * previous.conjugate()
            angle, mean = math.atan2(rotation.imag, rotation.real), 0.5 * long_step * (slope + last_slope)
            angle = _unwrap_angle(angle, mean.real if long_step else expected) if steps else 0.0
            if long_step:
                log_change = math.log(abs(determinant) / (abs(previous) * last_modulus))
                is_accurate = abs(angle - mean.real) + abs(log_change + mean.imag) < _MAX_TRAPEZOID_ERROR
                if not (is_accurate and long_step * abs(slope - last_slope) < _MAX_SLOPE_CHANGE):
                    omega, next_long_step, long_step, expected = omega - long_step, long_step / 8, 0.0, 0.0
                    for d in range(system.delay_count):
                        buffers.traces[d] = 0.0
                    continue
            total_angle, previous, last_modulus = total_angle + angle, determinant * (1.0 / modulus), modulus
            if max_distance > 0:
                distance = 0.0 if is_stalled else _estimate_root_distance(buffers, matrix)
                passed_minimum = (is_approaching and distance > last_distance) or steps == 1
                if is_stalled or (passed_minimum and last_distance < max_distance):
                    if near_count < len(near):
                        near[near_count, 0] = task
                        near[near_count, 1] = omega if is_stalled else last_omega
                        near[near_count, 2] = distance if is_stalled else last_distance
                    near_count += 1
                last_omega, last_distance, is_approaching = omega, distance, distance <= last_distance
            if is_stalled:
                counts[task] = ON_AXIS
                break
            if omega > max_omega:
                # From here on, arg det Delta stays within pi of that of (i omega)^size or of its first correction.
                expected = 0.0
                for d in range(system.delay_count if is_predicted else 0):
                    for i in range(size):
                        expected += buffers.terms[0, d, i, i] * buffers.phases[d].real / omega
                argument = math.atan2(determinant.imag, determinant.real)
                tail_angle = _unwrap_angle(argument - size * math.pi / 2, expected)
                counts[task] = math.floor(size / 2 - (total_angle - tail_angle) / math.pi + 0.5)
                break
            is_tiny = is_predicted and step * abs(slope) < _MIN_LOG_CHANGE and next_long_step > step
            long_step, step = (next_long_step, next_long_step) if is_tiny else (0.0, step)
            omega, next_long_step = omega + step, 1.5 * step
            expected = step * buffers.traces[0].real + _sum_delayed_traces(buffers) if is_predicted else 0.0
        else:
            # A double root also exhausts the steps, but before the delays have rotated the determinant.
            counts[task] = ON_AXIS
            for d in range(system.delay_count):
                if omega * buffers.delays[0, d] > 100:
                    counts[task] = TOO_MANY
    return near_count


@inner
def _sum_delayed_traces(buffers: _CountBuffers) -> float:
    total = 0.0
    for d in range(1, len(buffers.phases)):
        total += (buffers.traces[d] * buffers.phases[d]).imag
    return total


@inner
def _compute_log_derivative(buffers: _CountBuffers) -> complex:
    """Return (log det Delta)'. It is approximate for a distributed delay, whose mean age is used."""
    total = buffers.traces[0]
    for d in range(1, len(buffers.phases)):
        total += buffers.traces[d] * buffers.phases[d] * buffers.delays[0, d]
    return total


@inner
def _unwrap_angle(angle: float, expected: float) -> float:
    return angle - 2 * math.pi * math.floor((angle - expected) / (2 * math.pi) + 0.5)


@inner
def _gather_terms(
    system: LinearisedSystem, buffers: _CountBuffers, linear: Floats, slopes: Floats, mode: int, with_slopes: bool
) -> None:
    terms, entries, first = buffers.terms, system.entries, DELAYS + system.delay_count
    gains, shift = buffers.delay_gains, linear[SHIFT]
    for i in range(len(linear)):
        for layer in range(2):
            buffers.perturbed[layer, i] = linear[i] + _DIFFERENCE_STEP * slopes[layer, i]
    for layer in range(3):
        source = linear if layer == 0 else slopes[layer - 1]
        for d in range(system.delay_count):
            buffers.delays[layer, d] = source[DELAYS + d]
            for i in range(system.width):
                for j in range(system.width):
                    terms[layer, d, i, j] = -source[SHIFT] if d == 0 and i == j else 0.0
    for d in range(system.delay_count):
        if is_distributed_delay(system.kernels, d):
            gains[d] = compute_kernel_moment(system.kernels, linear, d, complex(shift), 0)[1] + _TINY
            buffers.delays[0, d] = compute_kernel_moment(system.kernels, linear, d, complex(shift), 1)[1] / gains[d]
        else:
            gains[d] = math.exp(-shift * linear[DELAYS + d]) if shift != 0 else 1.0
    for row in range(len(entries)):
        i, j, d, chain = entries[row, 0], entries[row, 1], entries[row, 2], entries[row, 3]
        coefficient, symbol = linear[first + row], evaluate_symbol(system.symbols, linear, chain, mode)
        terms[0, d, i, j] += coefficient * symbol * gains[d]
        for layer in range(2 if with_slopes else 0):
            change = evaluate_symbol(system.symbols, buffers.perturbed[layer], chain, mode) - symbol
            slope = slopes[layer, first + row] * symbol + coefficient * change / _DIFFERENCE_STEP
            terms[layer + 1, d, i, j] += slope * gains[d]


@inner
def _update_weights(matrix: Floats, weights: Floats) -> float:
    """Do one power iteration on a nonnegative matrix, and return an upper bound on its spectral radius."""
    size, bound, total = len(matrix), 0.0, 0.0
    for i in range(size):
        weights[1, i] = 0.0
        for j in range(size):
            weights[1, i] += matrix[i, j] * weights[0, j]
        bound = max(bound, weights[1, i] / weights[0, i])
    for i in range(size):
        # The geometric mean does not oscillate on cyclic matrices.
        weights[0, i] = math.sqrt(weights[0, i] * (weights[1, i] + 1e-6 * bound * weights[0, i])) + 1e-100
        total += weights[0, i]
    for i in range(size):
        weights[0, i] /= total
    return bound


@inner
def _bound_frequency(buffers: _CountBuffers) -> float:
    """Return the spectral radius of sum_d |A_d|, which bounds the modulus of every root with Re >= 0."""
    total = buffers.gains[0]
    for i in range(len(total)):
        buffers.weights[0, i] = 1.0
        for j in range(len(total)):
            total[i, j] = 0.0
            for d in range(len(buffers.phases)):
                total[i, j] += abs(buffers.terms[0, d, i, j])
    bound = math.inf
    for count in range(_MAX_POWER_ITERATIONS):
        previous, bound = bound, min(bound, _update_weights(total, buffers.weights))
        if count >= _MIN_POWER_ITERATIONS - 1 and not bound < previous / 2:
            break
    return bound


@inner
def _set_phases(system: LinearisedSystem, buffers: _CountBuffers, linear: Floats, omega: float, slopes: bool) -> None:
    """Set the factor of each delay. Its gain is included in the terms, so its modulus is at most 1."""
    point = complex(linear[SHIFT], omega)
    for d in range(1, system.delay_count):
        if is_distributed_delay(system.kernels, d):
            weight = 1.0 / buffers.delay_gains[d]
            buffers.phases[d] = compute_kernel_moment(system.kernels, linear, d, point, 0)[0] * weight
            buffers.envelopes[d] = bound_moment_decay(system.kernels, linear, d, point)
            for layer in range(2 if slopes else 0):
                perturbed = compute_kernel_moment(system.kernels, buffers.perturbed[layer], d, point, 0)[0] * weight
                buffers.phase_slopes[layer, d] = (perturbed - buffers.phases[d]) * (1.0 / _DIFFERENCE_STEP)
        else:
            angle = omega * buffers.delays[0, d]
            buffers.phases[d] = phase = complex(math.cos(angle), -math.sin(angle))
            rotated = complex(phase.imag, -phase.real)
            for layer in range(2):
                buffers.phase_slopes[layer, d] = rotated * (omega * buffers.delays[layer + 1, d])


@inner
def _invert(buffers: _CountBuffers, matrix: Complexes, omega: float) -> complex:
    """Write G = Delta(i omega)^-1 into the right half of `matrix`, and return det Delta."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            value = complex(0.0, omega if i == j else 0.0)
            for d in range(len(buffers.phases)):
                value -= buffers.terms[0, d, i, j] * buffers.phases[d]
            matrix[i, j] = value
            matrix[i, size + j] = 1.0 if i == j else 0.0
    return solve_augmented(matrix, size, size)


@inner
def _compute_safe_step(buffers: _CountBuffers, matrix: Complexes, radius: float) -> float:
    """Return the h for which h |G| + sum_d min(2, h tau_d) |G A_d| has a weighted row-sum norm of at most `radius`."""
    size, gains, weights, step = len(matrix), buffers.gains, buffers.weights, math.inf
    products, delayed = buffers.products, buffers.delayed
    for d in range(len(gains)):
        buffers.traces[d] = 0.0
    for i in range(size):
        instant, rate, ceiling = 0.0, 0.0, 0.0
        for d in range(len(gains)):
            for j in range(size):
                products[d, j] = matrix[i, size + j] if d == 0 else 0.0j
        for row in range(len(delayed)):
            d, k, j = delayed[row, 0], delayed[row, 1], delayed[row, 2]
            if buffers.delays[0, d] != 0:
                products[d, j] += matrix[i, size + k] * buffers.terms[0, d, k, j]
        for d in range(len(gains)):
            buffers.traces[d] += products[d, i]
            for j in range(size):
                value = products[d, j]
                gains[d, i, j] = math.sqrt(value.real**2 + value.imag**2) * buffers.envelopes[d]
                weighted = gains[d, i, j] * weights[0, j]
                instant += weighted if d == 0 else 0.0
                ceiling += 2 * weighted if d else 0.0
                rate += abs(buffers.delays[0, d]) * weighted
        limit = radius * weights[0, i]
        allowed = max(limit / (instant + rate), (limit - ceiling) / instant)
        if not allowed > 0:
            return 0.0
        step = min(step, allowed)
    for i in range(size):
        for j in range(size):
            gains[0, i, j] *= step
            for d in range(1, len(gains)):
                gains[0, i, j] += min(2.0, step * abs(buffers.delays[0, d])) * gains[d, i, j]
    _update_weights(gains[0], weights)
    return step


@inner
def _compute_product_trace(matrix: Complexes, terms: Floats, layer: int, d: int) -> complex:
    """Return trace(G @ terms[layer, d])."""
    size, real, imaginary = len(matrix), 0.0, 0.0
    for i in range(size):
        for j in range(size):
            real += matrix[j, size + i].real * terms[layer, d, i, j]
            imaginary += matrix[j, size + i].imag * terms[layer, d, i, j]
    return complex(real, imaginary)


@inner
def _estimate_root_distance(buffers: _CountBuffers, matrix: Complexes) -> float:
    """Return 1 / |gradient of log det Delta| along the two slopes."""
    total = 0.0
    for layer in range(1, 3):
        trace = 0.0j
        for d in range(len(buffers.phases)):
            trace += _compute_product_trace(matrix, buffers.terms, layer, d) * buffers.phases[d]
            if buffers.phase_slopes[layer - 1, d] != 0:
                trace += _compute_product_trace(matrix, buffers.terms, 0, d) * buffers.phase_slopes[layer - 1, d]
        total += trace.real**2 + trace.imag**2
    return 1.0 / math.sqrt(total)
