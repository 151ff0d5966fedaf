"""Kernels that propagate perturbations of an orbit through its mesh, one interval at a time.

A *workspace* (columns, rows * width) holds several perturbations: `history_rows` rows of history, and then the mesh.
The compiler unrolls loops of the constant length `MESH_DEGREE`, and needs unsigned indices to vectorise the others.
"""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.numerics.mesh import MESH_DEGREE
from hopfline.runtime.jit import inner, kernel

# Reordering sums allows SIMD instructions.
_FASTMATH_FLAGS = {"reassoc", "contract"}


class IntervalFactors(NamedTuple):
    """For each interval, LAPACK's column-major LU `factors` and `pivots` of the matrix of its own unknowns.

    The diagonal of the factors is replaced by its reciprocal.
    `inflow` is what the value before an interval adds at each of its points. `delayed` (delays, phases, unknowns,
    equations) are the transposed Jacobians by the values that `weights` interpolate from the workspace rows that start
    at `first_rows`. They are zero unless `is_delayed` (delays, unknowns).
    """

    factors: Floats
    pivots: Ints
    inflow: Floats
    delayed: Floats
    is_delayed: Bools
    first_rows: Ints
    weights: Floats
    history_rows: int


@kernel
def assemble_intervals(steps: IntervalFactors, jacobians: Floats, slopes: Floats) -> None:
    """Add the matrix of each interval to `steps.factors`, and fill `steps.delayed` and `steps.is_delayed`."""
    degree, width = MESH_DEGREE, jacobians.shape[-1]
    for phase in range(jacobians.shape[1]):
        point = phase % degree
        columns, first_equation = steps.factors[phase // degree], point * width
        for unknown in range(width):
            for node in range(degree):
                columns[node * width + unknown, first_equation + unknown] += slopes[1 + point, 1 + node]
            column = columns[first_equation + unknown, first_equation:]
            for equation in range(width):
                column[equation] -= jacobians[0, phase, equation, unknown]
        for delay in range(len(steps.delayed)):
            is_implicit = steps.first_rows[delay, phase] == steps.history_rows + phase - point - 1
            for unknown in range(width):
                for equation in range(width):
                    value = jacobians[1 + delay, phase, equation, unknown]
                    steps.delayed[delay, phase, unknown, equation] = value
                    steps.is_delayed[delay, unknown] |= value != 0
                # Where a delay is shorter than the interval.
                for node in range(degree if is_implicit else 0):
                    column, weight = (
                        columns[node * width + unknown, first_equation:],
                        steps.weights[delay, phase, 1 + node],
                    )
                    for equation in range(width):
                        column[equation] -= weight * steps.delayed[delay, phase, unknown, equation]


@inner(fastmath=_FASTMATH_FLAGS)
def _solve_lu(columns: Floats, pivots: Ints, vector: Floats) -> None:
    """Solve in place, in double precision even if the factors have single precision.

    Six unknowns at a time are solved for in registers, and then update the rest of `vector` in one pass. The size
    is a multiple of `MESH_DEGREE`, which is six.
    """
    size = len(columns)
    for row in range(np.uint64(size)):
        other = np.uint64(pivots[row])
        vector[row], vector[other] = vector[other], vector[row]
    for step in range(0, 2 * size, 6):
        first = step if step < size else 2 * size - step - 6
        i, j, k = np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)
        p, q, r = np.uint64(first + 3), np.uint64(first + 4), np.uint64(first + 5)
        a, b, c, d, e, f = columns[i], columns[j], columns[k], columns[p], columns[q], columns[r]
        if step < size:
            u, low, high = vector[i], first + 6, size
            v = vector[j] - a[j] * u
            w = vector[k] - a[k] * u - b[k] * v
            x = vector[p] - a[p] * u - b[p] * v - c[p] * w
            y = vector[q] - a[q] * u - b[q] * v - c[q] * w - d[q] * x
            z = vector[r] - a[r] * u - b[r] * v - c[r] * w - d[r] * x - e[r] * y
        else:
            z, low, high = vector[r] * f[r], 0, first
            y = (vector[q] - f[q] * z) * e[q]
            x = (vector[p] - f[p] * z - e[p] * y) * d[p]
            w = (vector[k] - f[k] * z - e[k] * y - d[k] * x) * c[k]
            v = (vector[j] - f[j] * z - e[j] * y - d[j] * x - c[j] * w) * b[j]
            u = (vector[i] - f[i] * z - e[i] * y - d[i] * x - c[i] * w - b[i] * v) * a[i]
        vector[i], vector[j], vector[k], vector[p], vector[q], vector[r] = u, v, w, x, y, z
        for row in range(np.uint64(low), np.uint64(high)):
            vector[row] -= a[row] * u + b[row] * v + c[row] * w + d[row] * x + e[row] * y + f[row] * z


@inner(fastmath=_FASTMATH_FLAGS)
def _add_history_terms(
    steps: IntervalFactors, values: Floats, interval: int, low: int, high: int, sign: float, rhs: Floats
) -> None:
    """Add `sign` times the contribution of the rows from `low` to `high` of `values` to the `rhs` of `interval`."""
    width, before = steps.is_delayed.shape[1], steps.history_rows + interval * MESH_DEGREE - 1
    for unknown in range(width if low <= before < high else 0):
        value = sign * values[np.uint64(before * width + unknown)]
        for point in range(MESH_DEGREE):
            rhs[np.uint64(point * width + unknown)] += steps.inflow[point] * value
    for delay in range(np.uint64(len(steps.delayed))):
        for unknown in range(width):
            for point in range(MESH_DEGREE if steps.is_delayed[delay, np.uint64(unknown)] else 0):
                phase, value = np.uint64(interval * MESH_DEGREE + point), 0.0
                row, weights = steps.first_rows[delay, phase], steps.weights[delay, phase]
                if low <= row < high - MESH_DEGREE:
                    for node in range(MESH_DEGREE + 1):
                        value += weights[node] * values[np.uint64((row + node) * width + unknown)]
                else:
                    for node in range(max(low - row, 0), min(high - row, MESH_DEGREE + 1)):
                        value += weights[node] * values[(row + node) * width + unknown]
                column, start = steps.delayed[delay, phase, np.uint64(unknown)], np.uint64(point * width)
                for entry in range(np.uint64(width if value else 0)):
                    rhs[start + entry] += sign * value * column[entry]


@inner(fastmath=_FASTMATH_FLAGS)
def _project_out(shift: Floats, history: Floats) -> float:
    """Remove the component along `shift` from `history`, and return its coefficient."""
    product, square = 0.0, 0.0
    for entry in range(len(shift)):
        product += shift[entry] * history[entry]
        square += shift[entry] * shift[entry]
    coefficient = product / square
    for entry in range(len(shift)):
        history[entry] -= coefficient * shift[entry]
    return coefficient


@kernel(fastmath=_FASTMATH_FLAGS)
def propagate_intervals(
    steps: IntervalFactors,
    workspace: Floats,
    forcing: Floats,
    start_rows: Ints,
    flow: Floats,
    phase_gains: Floats,
    first_interval: int,
    min_norm: float,
    max_norm: float,
) -> int:
    """Solve the intervals of `workspace` from `first_interval` on, for the residual `forcing`.

    Each interval takes the rows before its entry of `start_rows` as zero. Return the next interval, early if the
    largest history norm leaves its bounds. `flow` is projected out of all histories after each interval. With
    `phase_gains`, the first column starts each interval as `flow`, and they receive its coefficient at the end of each.
    `forcing`, `flow` and `phase_gains` may be empty.
    """
    interval_count, size = steps.pivots.shape
    degree, history_size = MESH_DEGREE, steps.history_rows * steps.is_delayed.shape[1]
    for interval in range(first_interval, interval_count):
        start, max_square = interval * size, 0.0
        for entry in range(start, start + history_size if len(phase_gains) else 0):
            workspace[0, entry] = flow[entry]
        for column in range(len(workspace)):
            values = workspace[column]
            rhs, history = values[start + history_size :], values[start + size :]
            for entry in range(size):
                rhs[entry] = forcing[column, start + entry] if len(forcing) else 0.0
            end_row = steps.history_rows + interval * degree
            _add_history_terms(steps, values, interval, start_rows[interval], end_row, 1.0, rhs)
            _solve_lu(steps.factors[interval], steps.pivots[interval], rhs)
            if len(flow):
                gain = _project_out(flow[start + size : start + size + history_size], history)
                if len(phase_gains) and not column:
                    phase_gains[interval] = gain
            # Growth shows in the new rows first.
            square, tested = 0.0, history[:history_size] if min_norm else rhs[:size]
            for entry in range(len(tested)):
                square += tested[entry] * tested[entry]
            max_square = max(max_square, square)
        if max_square < min_norm * min_norm or max_square > max_norm * max_norm:
            return interval + 1
    return interval_count


@kernel(fastmath=_FASTMATH_FLAGS)
def add_periodic_coupling(
    steps: IntervalFactors, workspace: Floats, start_rows: Ints, signs: Complexes, residual: Floats
) -> None:
    """Add to `residual` the terms that `start_rows` omitted, for a solution that `signs` multiply after each span.

    The columns are the real part and, if there are two, the imaginary part. Their history is overwritten.
    """
    interval_count, size = steps.pivots.shape
    width, span_size, last = len(signs), interval_count * size, len(workspace) - 1
    for unknown in range(width):
        factor = signs[unknown].conjugate() * (1 / (signs[unknown].real ** 2 + signs[unknown].imag ** 2))
        for entry in range((steps.history_rows - 1) * width + unknown, -1, -width):
            value = factor * complex(workspace[0, entry + span_size], last * workspace[last, entry + span_size])
            workspace[last, entry] = value.imag
            workspace[0, entry] = value.real
    for interval in range(interval_count):
        for column in range(len(workspace)):
            rhs = residual[column, interval * size :]
            _add_history_terms(steps, workspace[column], interval, 0, start_rows[interval], -1.0, rhs)
