"""Linearisations of a model at coefficient vectors, one for each row of parameter values."""

import numpy as np

from hopfline.model.kernels.laplace import compute_delay_moments
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.space.discretization.frozen import compute_frozen_matrices
from hopfline.space.discretization.grid import Discretization, GridLinearization
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.mode_bounds import merge_equal_delays
from hopfline.spectra.nonuniform.advection import compute_conditioned_jacobians
from hopfline.spectra.nonuniform.delay_systems import CountingProblem, DelaySystemBatch

# The transform of a distributed delay is sampled at these multiples of 1 / mean age.
_SAMPLE_FREQUENCIES = np.append(0.0, 1.5 ** np.arange(-2, 10))
# Applies if the largest sample is off the real axis, since the maximum may then lie between samples.
_PEAK_SAFETY_FACTOR = 1.3
_TINY = 1e-300


def linearise_profiles(grid: Discretization, values: Floats, states: Floats) -> GridLinearization:
    return grid.with_parameter_rows(values).linearize(unflatten_states(states, grid.shape[0])[None])


def compute_profile_rates(grid: Discretization, values: Floats, states: Floats) -> Floats:
    rates = grid.with_parameter_rows(values).compute_rhs(unflatten_states(states, grid.shape[0])[None])
    return flatten_coefficients(rates)


def evaluate_steady_equations(grid: Discretization, values: Floats, states: Floats) -> tuple[Floats, Floats]:
    """Return the rates and their Jacobians with respect to a steady state."""
    linear = linearise_profiles(grid, values, states)
    return flatten_coefficients(linear.rates), linear.compute_jacobians(flat=True).sum(axis=0)


def compute_profile_residuals(grid: Discretization, values: Floats, states: Floats) -> Floats:
    """Return, for each row, the largest rate of a species relative to the magnitude of its terms."""
    with np.errstate(all="ignore"):
        rates, matrices = evaluate_steady_equations(grid, values, states)
        terms = np.einsum("rij,rj->ri", np.abs(matrices), np.abs(states))
        rate_norms, term_norms = compute_species_norms(np.array([rates, terms]), grid.shape[0])
        return (rate_norms / (term_norms + _TINY)).max(axis=1)


def compute_species_norms(states: Floats, species_count: int) -> Floats:
    """Return the root mean square of each species, (..., species)."""
    return np.linalg.norm(unflatten_states(states, species_count), axis=-1)


def balance_matrices(grid: Discretization, matrices: Floats) -> Floats:
    """Scale matrices that act on coefficient vectors, or on one value per species, by the species scales.

    The eigenvalues are unchanged. Norms, pivots and eigenvectors then do not depend on the model's units.
    """
    scales = np.tile(grid.species_scales, matrices.shape[-1] // grid.shape[0])
    return matrices * (scales / scales[:, None])


def compute_root_matrices(grid: Discretization, values: Floats, states: Floats) -> Floats:
    """Return the balanced and merged Jacobians (delays, rows, n, n) whose characteristic roots decide stability."""
    return _balance_and_merge(grid, values, compute_conditioned_jacobians(linearise_profiles(grid, values, states)))


def freeze_coefficients_at(grid: Discretization, values: Floats, states: Floats) -> Floats:
    """Return the frozen-coefficient matrices [delay, row, point, order, equation, species], balanced and merged."""
    rows = grid.with_parameter_rows(values)
    matrices = compute_frozen_matrices(rows, rows.evaluate_terms(unflatten_states(states, grid.shape[0])[None]))
    return _balance_and_merge(grid, values, matrices)


def flag_distributed_delays(grid: Discretization) -> Bools:
    return np.array([distribution is not None for distribution in grid.model.distributed_delays])


def _balance_and_merge(grid: Discretization, values: Floats, matrices: Floats) -> Floats:
    matrices = balance_matrices(grid, matrices)
    merge_equal_delays(matrices, grid.model.evaluate(grid.model.delays, values), flag_distributed_delays(grid))
    return matrices


def build_delay_systems(grid: Discretization, values: Floats, matrices: Floats) -> DelaySystemBatch:
    """Build the systems from merged `matrices` (delays, rows, n, n)."""
    model, are_discrete = grid.model, not any(grid.model.distributed_delays)
    lags, masses = model.evaluate(model.delays, values).T[1:], compute_delay_moments(model, values, np.zeros(1))[1:]

    def compute_phases(rows: Ints, points: Complexes) -> tuple[Complexes, Complexes]:
        if are_discrete:
            factors = np.exp(-lags[:, rows] * points)
            return factors, -lags[:, rows] * factors
        factors, moments = (compute_delay_moments(model, values[rows], points, order)[1:] for order in (0, 1))
        return factors / masses[:, rows], -moments / masses[:, rows]

    return DelaySystemBatch(matrices[0], matrices[1:], compute_phases)


def build_counting_problem(line: float, grid: Discretization, values: Floats, matrices: Floats) -> CountingProblem:
    systems, is_distributed = build_delay_systems(grid, values, matrices), flag_distributed_delays(grid)[1:]
    ages = grid.model.evaluate(grid.model.delays, values).T[1:].copy()
    envelopes = np.exp(-line * ages)
    if is_distributed.any():
        rows = np.arange(len(values))
        means = np.abs(systems.phases(rows, np.zeros(len(values)))[1][is_distributed]).max(axis=0) + _TINY
        points = line + 1j * _SAMPLE_FREQUENCIES[:, None] / means
        sampled = systems.phases(np.tile(rows, len(points)), points.ravel())
        sizes, derivatives = (np.abs(part[is_distributed]).reshape(-1, *points.shape) for part in sampled)
        envelopes[is_distributed] = sizes.max(axis=1) * np.where(sizes.argmax(axis=1) > 0, _PEAK_SAFETY_FACTOR, 1.0)
        # The relevant ages extend to about twice their mean, whatever the upper limit of the integral.
        ages[is_distributed] = 2 * derivatives.max(axis=1) / sizes.max(axis=1)
    return CountingProblem(systems, line, envelopes, (ages * systems.delayed.any(axis=(2, 3))).max(axis=0, initial=0))
