"""The linear solver for the bordered collocation equations of an orbit. Its cost is linear in the number of intervals.

The unknowns inside each interval are eliminated first, which leaves a two-point problem for a *node* vector z at each
edge. That is reduced by Householder reflections, which unlike a product of transfer matrices are stable for any growth
or decay (Wright, 1992). The partial sums of each dense border row are part of z, so the borders take part in the
reflections. That matters on a canard, where the equations without them are singular to rounding.

z holds the species, one partial sum for each border, and on a moving mesh the shift of the edge. The *global* unknowns
are the species at phase 0, on a moving mesh the first partial sum there, and the scalars: the logarithm of the period,
and the parameters.
"""

import functools
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.numerics.lu import solve_augmented
from hopfline.numerics.mesh import MESH_DEGREE
from hopfline.numerics.simd import LANES, disable_loop_vectorization, load_lanes, multiply_add, pad_width, store_lanes
from hopfline.numerics.small_matrices import reflect_rows, solve_interleaved
from hopfline.orbits.ordinary.profiles import POINTS, SLOPES
from hopfline.runtime.jit import inner, kernel


class BorderedSystem(NamedTuple):
    """A linear system for a vector of an orbit. Its arrays may be longer than the vector needs.

    A row of `derivatives` belongs to one collocation equation. It has the derivatives by the species at its own phase,
    without the differentiation matrix, and those by the scalars. `borders` has one dense row for each scalar.

    The first border is the phase condition. On a moving mesh it is split into one condition for each edge, by hat
    functions, and each interval adds a spring between its edges. A row of `springs` is (width, stiffness).
    """

    derivatives: Floats
    borders: Floats
    springs: Floats
    is_moving: bool


class Condensation(NamedTuple):
    """The workspace, and afterwards the factors, of `condense_system`.

    With x the species before interval k and y the scalars, a row r of responses[k] denotes r[-1] - r[:-1] @ (x, y),
    padding aside. The rows are the interval's unknowns, and then their part of each border. stages[k] is the triangular
    system for node k, with columns for that node, the next, the global unknowns, and the right-hand side. The last two
    columns of `ends` have the last node and the global unknowns, for the right-hand side and for the last unit vector.
    """

    template: Floats
    matrix: Floats
    responses: Floats
    stages: Floats
    ends: Floats
    scratch: Floats


def allocate_condensation(intervals: int, width: int, scalar_count: int, is_moving: bool) -> Condensation:
    size, node_size = MESH_DEGREE * width, width + scalar_count + is_moving
    template, matrix = _build_template(width), np.zeros((size + 1, (size + width + scalar_count + 1) * LANES))
    responses = np.zeros((pad_width(intervals), size + scalar_count + 1, pad_width(width + scalar_count + 1)))
    stages = np.zeros((intervals + 1, 2 * node_size, pad_width(3 * node_size + 1)))
    ends, scratch = np.zeros((2 * node_size, 2 * node_size + 2)), np.zeros(3 * node_size + 1)
    return Condensation(template, matrix, responses, stages, ends, scratch)


@functools.cache
def _build_template(width: int) -> Floats:
    """Return the differentiation matrix of an interval, with the node before it last, for `solve_interleaved`."""
    return np.kron(np.roll(SLOPES[1:], -1, axis=1), np.eye(width)).repeat(LANES, axis=1)


@inner
def _condense_intervals(system: BorderedSystem, rhs: Floats, first: int, count: int, factors: Condensation) -> None:
    """Eliminate the unknowns of `LANES` intervals from `first` on. Lanes beyond `count` repeat the last one."""
    derivatives, matrix, responses, scalar_count = (
        system.derivatives,
        factors.matrix,
        factors.responses,
        len(system.borders),
    )
    width = derivatives.shape[1] - scalar_count
    size, column_count = MESH_DEGREE * width, width + scalar_count + 1
    for point in range(MESH_DEGREE):
        for row in range(point * width, (point + 1) * width):
            for column in range(0, (size + width) * LANES, LANES):
                store_lanes(matrix, row, column, load_lanes(factors.template, row, column))
            own, scalars = matrix[row, point * width * LANES :], matrix[row, (size + width) * LANES :]
            for lane in range(LANES):
                equation = np.uint64((first + min(lane, count - 1)) * size + row)
                for species in range(width):
                    own[np.uint64(species * LANES + lane)] += derivatives[equation, species]
                for scalar in range(scalar_count):
                    scalars[np.uint64(scalar * LANES + lane)] = derivatives[equation, np.uint64(width + scalar)]
                scalars[np.uint64(scalar_count * LANES + lane)] = rhs[equation]
    solve_interleaved(matrix, size, column_count)
    group = responses[first:]
    for row in range(size):
        solutions = matrix[row, size * LANES :]
        for column in range(column_count):
            for lane in range(LANES):
                group[lane, row, column] = -solutions[np.uint64(column * LANES + lane)]


@inner
def _condense_borders(system: BorderedSystem, k: int, responses: Floats) -> None:
    scalar_count = len(system.borders)
    width = system.derivatives.shape[1] - scalar_count
    for border in range(scalar_count + system.is_moving):
        # The extra row is the phase condition times the hat function of the next edge.
        entries = system.borders[border % scalar_count, k * MESH_DEGREE * width :]
        for column in range(0, responses.shape[1], LANES):
            total = multiply_add(0.0, 0.0, 0.0)
            for point in range(MESH_DEGREE):
                part = multiply_add(0.0, 0.0, 0.0)
                for row in range(np.uint64(point * width), np.uint64((point + 1) * width)):
                    part = multiply_add(entries[row], load_lanes(responses, row, column), part)
                total = multiply_add(1.0 if border < scalar_count else POINTS[point + 1], part, total)
            store_lanes(responses, MESH_DEGREE * width + border, column, total)


@inner
def _assemble_stage(system: BorderedSystem, rhs: Floats, k: int, intervals: int, factors: Condensation) -> None:
    """Write the equations that link node k to the next into the lower half of its stage."""
    stage, responses, scalar_count = factors.stages[k], factors.responses[k], len(system.borders)
    width, node_size = system.derivatives.shape[1] - scalar_count, len(stage) // 2
    size, shift, last = MESH_DEGREE * width, node_size - 1, 3 * node_size
    for index in range(node_size):
        row, source = node_size + index, size - width + index
        for column in range(0, stage.shape[1], LANES):
            store_lanes(stage, row, column, multiply_add(0.0, 0.0, 0.0))
        for species in range(width):
            stage[row, species] = responses[source, species]
        for column in range(scalar_count + 1):
            stage[row, last - scalar_count + column] = responses[source, width + column]
        if index < width + scalar_count:
            stage[row, node_size + index] = 1.0
        if width <= index < width + scalar_count:
            stage[row, index] = -1.0
        if system.is_moving:
            # Stretching an interval acts on it like a longer period.
            stretch = responses[source, width] / system.springs[k, 0] - (
                system.springs[k, 1] if index == shift else 0.0
            )
            stage[row, shift], stage[row, node_size + shift] = -stretch, stretch
            if k > 0 and width < index < shift:
                stage[row, shift] -= system.borders[index - width, intervals * size + k - 1]
    if system.is_moving:
        stage[node_size + width, last] -= rhs[intervals * size + k]
        stage[node_size + shift, node_size + width] = 1.0
        for column in range(last + 1):
            stage[node_size + shift, column] /= system.springs[k, 0] * system.springs[k, 1]


@inner
def _solve_ends(system: BorderedSystem, rhs: Floats, intervals: int, factors: Condensation) -> None:
    """Solve the reduced equations between the first and the last node, with the periodicity and the borders."""
    stage, matrix, scalar_count = factors.stages[intervals], factors.ends, len(system.borders)
    width, node_size = system.derivatives.shape[1] - scalar_count, len(stage) // 2
    last, first_scalar = 2 * node_size, len(rhs) - scalar_count
    for index in range(node_size):
        row = node_size + index
        for column in range(last + 2):
            source = column if column < node_size else node_size + column
            matrix[index, column], matrix[row, column] = stage[index, source] if column <= last else 0.0, 0.0
        matrix[row, index] = 1.0
        if index < width + system.is_moving:
            matrix[row, row] = -1.0
        elif index < width + scalar_count:
            for scalar in range(scalar_count):
                matrix[row, last - scalar_count + scalar] = system.borders[index - width, first_scalar + scalar]
            matrix[row, last] = rhs[first_scalar + index - width]
    matrix[node_size + width + scalar_count - 1, last + 1] = 1.0
    solve_augmented(matrix, last, 2)


@inner
def condense_system(system: BorderedSystem, rhs: Floats, intervals: int, factors: Condensation) -> None:
    """Eliminate all unknowns but those at the ends of the period, and solve for these."""
    stages, node_size = factors.stages, factors.stages.shape[1] // 2
    for row in range(node_size):
        for column in range(stages.shape[2]):
            stages[0, row, column] = 1.0 if column == row else 0.0
        if row < node_size - len(system.borders):
            stages[0, row, 2 * node_size + row] = -1.0
    for k in range(intervals):
        if k % LANES == 0:
            _condense_intervals(system, rhs, k, intervals - k, factors)
        _condense_borders(system, k, factors.responses[k])
        _assemble_stage(system, rhs, k, intervals, factors)
        stage, following = stages[k], stages[k + 1]
        for column in range(node_size):
            reflect_rows(stage, column, 2 * node_size, column, column, factors.scratch)
        for row in range(node_size):
            for column in range(0, stage.shape[1], LANES):
                store_lanes(following, row, column, load_lanes(stage, node_size + row, column))
            for column in range(node_size):
                following[row, column] = stage[node_size + row, node_size + column]
                following[row, node_size + column] = 0.0
    _solve_ends(system, rhs, intervals, factors)


@inner(fastmath={"contract"})
def expand_solution(system: BorderedSystem, intervals: int, factors: Condensation, is_unit: bool, out: Floats) -> None:
    """Store the solution for the right-hand side, or if `is_unit` that for the last unit vector, in `out`."""
    disable_loop_vectorization()
    stages, responses, unknowns, scalar_count = factors.stages, factors.responses, factors.scratch, len(system.borders)
    width, node_size = system.derivatives.shape[1] - scalar_count, stages.shape[1] // 2
    size, shift, last = MESH_DEGREE * width, node_size - 1, 3 * node_size
    for index in range(node_size):
        unknowns[index] = factors.ends[index, 2 * node_size + is_unit]
        unknowns[2 * node_size + index] = factors.ends[node_size + index, 2 * node_size + is_unit]
    unknowns[last] = 0.0 if is_unit else -1.0
    for scalar in range(scalar_count):
        out[len(out) - scalar_count + scalar] = unknowns[last - scalar_count + scalar]
    for k in range(intervals - 1, -1, -1):
        for index in range(node_size):
            unknowns[node_size + index] = unknowns[index]
        for index in range(node_size - 1, -1, -1):
            total = 0.0
            for column in range(np.uint64(index + 1), np.uint64(last + 1)):
                total -= stages[k, index, column] * unknowns[column]
            unknowns[index] = total / stages[k, index, index]
        if system.is_moving and k > 0:
            out[intervals * size + k - 1] = unknowns[shift]
        stretch = (unknowns[node_size + shift] - unknowns[shift]) / system.springs[k, 0] if system.is_moving else 0.0
        # The next node is no longer needed, so its entries take the arguments of the responses.
        arguments, values = unknowns[node_size:], out[k * size :]
        for column in range(width + scalar_count):
            arguments[column] = unknowns[column if column < width else last - scalar_count - width + column]
        arguments[width] += stretch
        for row in range(size):
            total = 0.0 if is_unit else responses[k, row, width + scalar_count]
            for column in range(width + scalar_count):
                total -= responses[k, row, column] * arguments[column]
            values[row] = total


@kernel
def solve_bordered(system: BorderedSystem, rhs: Floats, intervals: int, factors: Condensation, out: Floats) -> None:
    """Solve `system`. Each border should have a 1-norm of about 1."""
    condense_system(system, rhs, intervals, factors)
    expand_solution(system, intervals, factors, False, out)
