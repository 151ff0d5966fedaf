"""A direct solver for narrow collocation equations, which eliminates all unknowns but the history and the scalars."""

import numpy as np

from hopfline.continuation.problem import LinearSolver
from hopfline.numerics.arrays import Floats
from hopfline.numerics.krylov import build_random_vectors
from hopfline.numerics.lu import factorise_matrix
from hopfline.orbits.collocation import PeriodicVariational
from hopfline.orbits.propagation import IntervalFactors
from hopfline.runtime.cost_counter import record_operations
from hopfline.runtime.jit import inner, kernel

# The elimination amplifies rounding errors by the growth of a perturbation within the span.
_MAX_GROWTH = 1e5
# The cost of one entry of a row operation, in equivalent floating-point operations.
_ROW_OPERATION_COST = 10


@inner(fastmath={"contract"})
def _add_row(target: Floats, factor: float, source: Floats) -> None:
    for column in range(len(target)):
        target[column] += factor * source[column]


@kernel(fastmath={"contract"})
def _propagate_matrix(steps: IntervalFactors, values: Floats, scratch: Floats) -> None:
    """Solve in place for `values` (rows * width, columns), which are the histories followed by the forcing.

    Unlike `propagate_intervals`, the innermost loops run over the columns, so they vectorise at any width.
    """
    (interval_count, size), degree, width = steps.pivots.shape, len(steps.inflow), steps.is_delayed.shape[1]
    for interval in range(interval_count):
        end_row, factors = steps.history_rows + interval * degree, steps.factors[interval]
        block = values[end_row * width :]
        for entry in range(size):
            point, unknown = divmod(entry, width)
            _add_row(block[entry], steps.inflow[point], values[(end_row - 1) * width + unknown])
            for delay in range(len(steps.delayed)):
                if steps.is_delayed[delay, unknown]:
                    phase = interval * degree + point
                    row = steps.first_rows[delay, phase]
                    for column in range(len(scratch)):
                        scratch[column] = 0.0
                    for node in range(min(end_row - row, degree + 1)):
                        _add_row(scratch, steps.weights[delay, phase, node], values[(row + node) * width + unknown])
                    for equation in range(width):
                        _add_row(
                            block[point * width + equation], steps.delayed[delay, phase, unknown, equation], scratch
                        )
        for entry in range(size):
            one, other = block[entry], block[steps.pivots[interval, entry]]
            for column in range(len(one) if steps.pivots[interval, entry] != entry else 0):
                one[column], other[column] = other[column], one[column]
            for known in range(entry):
                _add_row(one, -factors[known, entry], block[known])
        for entry in range(size - 1, -1, -1):
            one, reciprocal = block[entry], factors[entry, entry]
            for known in range(entry + 1, size):
                _add_row(one, -factors[known, entry], block[known])
            for column in range(len(one)):
                one[column] *= reciprocal


def factor_condensed(variational: PeriodicVariational, columns: Floats, rows: Floats) -> LinearSolver | None:
    """Return a solver for the equations bordered by `columns` and `rows`, or None if perturbations grow too much."""
    equations, (scalar_count, size) = variational.equations, columns.shape
    dimension, is_complex = equations.history_rows * variational.width, np.iscomplexobj(rows)
    parts = np.vstack([columns.real, columns.imag]) if is_complex else columns
    # The last column measures the growth from any phase on, which a history that decays first would not show.
    values = np.zeros((dimension + size, dimension + len(parts) + 1))
    np.fill_diagonal(values[:dimension], 1.0)
    values[dimension:, dimension:-1], values[dimension:, -1] = -parts.T, build_random_vectors(1, size)[0]
    _propagate_matrix(equations.interval_factors, values, np.empty(values.shape[1]))
    record_operations(
        values.size * _ROW_OPERATION_COST * (equations.mesh.degree * variational.width + 9) + dimension**3
    )
    if not np.abs(values[:, -1]).max() < _MAX_GROWTH * np.sqrt(size):
        return None
    # The solution for each entry of the history, and for each scalar.
    responses, unknown_count = values[:, :-1], dimension + scalar_count
    if is_complex:
        responses = responses[:, :unknown_count] + 0j
        responses.imag[:, dimension:] = values[:, unknown_count:-1]
    signs, profile_rows = np.tile(variational.signs, equations.history_rows), rows[:, :size]
    matrix = np.vstack([responses[size:], profile_rows @ responses[dimension:]])
    np.einsum("ii->i", matrix)[:dimension] -= signs
    matrix[dimension:, dimension:] += rows[:, size:]
    if not np.abs(matrix[:dimension, :dimension]).max() < _MAX_GROWTH:
        return None
    solve_reduced = factorise_matrix(matrix)

    def solve(rhs: Floats) -> Floats:
        forced = equations.solve_initial_value(rhs[:size])
        reduced = solve_reduced(np.concatenate([-forced[size:], rhs[size:] - profile_rows @ forced[dimension:]]))
        return np.concatenate([forced[dimension:] + responses[dimension:] @ reduced, reduced[dimension:]])

    return solve
