"""Root counts by Chebyshev collocation of the infinitesimal generator: a truth that shares no code with spectra."""

import math

import numpy as np

from hopfline.model.terms import OperatorIndex

AXIS_MARGIN = 1e-6


def count_unstable_roots(model, state, highest_mode):
    """Roots with positive real part in each mode up to `highest_mode` that has any.

    `state` is the equilibrium of all species, hidden ones included. None if two resolutions disagree or a root is
    within AXIS_MARGIN of the imaginary axis.
    """
    counts = {}
    for mode, (delays, matrices) in enumerate(linearise_modes(model, state, highest_mode)):
        frequency = bound_frequency(matrices)
        nodes = 10 + math.ceil(0.6 * frequency * delays.max())
        distinct_counts = set()
        for resolution in (nodes, 6 + nodes * 5 // 4):
            roots = compute_generator_eigenvalues(delays, matrices, resolution)
            roots = roots[np.abs(roots.imag) <= frequency + AXIS_MARGIN]
            if np.any(np.abs(roots.real) < AXIS_MARGIN):
                return None
            distinct_counts.add(int(np.sum(roots.real > 0)))
        if len(distinct_counts) > 1:
            return None
        if count := distinct_counts.pop():
            counts[mode] = count
    return counts


def linearise_modes(model, state, highest_mode):
    """For each mode, `delays` and `matrices` of y' = sum_d matrices[d] y(t - delays[d]). The first delay is 0."""
    point = dict(zip(model.parameter_symbols, map(float, model.parameters.values()), strict=True))
    for symbol, term in model.terms.items():
        point[symbol] = (
            float(state[term.species]) if term.operator in (OperatorIndex.VALUE, OperatorIndex.MEAN) else 0.0
        )
    delays, slot = np.unique([float(delay.subs(point)) for delay in model.delays], return_inverse=True)
    size = len(model.species)
    parts = {operator: np.zeros((len(delays), size, size)) for operator in OperatorIndex}
    for row, equation in enumerate(model.equations):
        for symbol, term in model.terms.items():
            parts[term.operator][slot[term.delay], row, term.species] += float(equation.diff(symbol).subs(point))
    yield _drop_unused_delays(delays, parts[OperatorIndex.VALUE] + parts[OperatorIndex.MEAN])
    for mode in range(1, 1 if model.length is None else highest_mode + 1):
        wavenumber = mode * math.pi / float(model.length.subs(point))
        yield _drop_unused_delays(delays, parts[OperatorIndex.VALUE] - wavenumber**2 * parts[OperatorIndex.DXX])


def _drop_unused_delays(delays, matrices):
    felt = (delays == 0) | matrices.any(axis=(1, 2))
    return delays[felt], matrices[felt]


def bound_frequency(matrices):
    """No root with Re >= 0 has a larger imaginary part, by Gershgorin's theorem under the best diagonal scaling."""
    damping = np.minimum(np.diag(matrices[0]), 0)
    coupling = np.abs(matrices).sum(axis=0) - np.diag(np.abs(np.diag(matrices[0])))
    frequency = coupling.sum() + 1e-3
    while frequency > 1e-3:
        if np.abs(np.linalg.eigvals(coupling / np.hypot(0.8 * frequency, damping)[:, None])).max() >= 1:
            break
        frequency *= 0.8
    return frequency


def compute_generator_eigenvalues(delays, matrices, nodes):
    """Approximate roots, from the history of the delayed species as polynomials of degree `nodes`."""
    if len(delays) == 1:
        return np.linalg.eigvals(matrices[0]).astype(complex)
    times = delays.max() * (np.cos(np.pi * np.arange(nodes + 1) / nodes) - 1) / 2
    weights = (-1.0) ** np.arange(nodes + 1)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (times[:, None] - times + np.eye(nodes + 1))
    derivative -= np.diag(derivative.sum(axis=1))

    size, remembered = matrices.shape[1], np.flatnonzero(matrices[1:].any(axis=(0, 1)))
    generator = np.zeros((size + nodes * len(remembered),) * 2)
    generator[:size, :size] = matrices[0]
    for block, species in enumerate(remembered):
        samples = np.r_[species, size + nodes * block + np.arange(nodes)]
        generator[np.ix_(samples[1:], samples)] = derivative[1:]
        for delay, matrix in zip(delays[1:], matrices[1:], strict=True):
            gaps = -delay - times
            lagrange = weights / gaps if gaps.all() else gaps == 0
            generator[:size, samples] += np.outer(matrix[:, species], lagrange / lagrange.sum())
    return np.linalg.eigvals(generator).astype(complex)
