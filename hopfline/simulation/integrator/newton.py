"""Kernels for the linear systems of Newton's method on the stage equations.

The Jacobian is a stack of blocks over the unknowns, which are ordered by mode and then by species. One small block
per mode is exact for a uniform state and cheap. Where that converges badly and no banded
Jacobian applies, there is a single full block.
"""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.lapack import PIVOT_DTYPE, factorise, is_lapack_available
from hopfline.numerics.tableau import SHIFTS, SLOPES, STAGE_COUNT, SYSTEM_COUNT
from hopfline.runtime.jit import inner
from hopfline.simulation.integrator.equations import SHORT_DELAY_FRACTION, StageEquations
from hopfline.simulation.integrator.transforms import (
    FASTMATH,
    combine_stages,
    get_stage_values,
    multiply_matrices,
    transform_from_eigenbasis,
    transform_to_eigenbasis,
)

# A row swap passes rounding error from a large species to a small one, so it needs this squared ratio of pivots.
_PIVOT_THRESHOLD = 1e12
# From this many unknowns on, LAPACK's blocked factorisation outweighs the cost of copying.
_MIN_LAPACK_SIZE = 128
# The magnitude of a species that is zero, which keeps the scaled rows far from overflow.
_MIN_ROW_SCALE = 1e-100


class NewtonWorkspace(NamedTuple):
    """Real and imaginary parts are stored separately, so that the loops vectorise.

    `rhs` and `solution` are [part, species, lane], with a lane for each shift and mode. The `factors` of small blocks
    are [part, row, column, lane], and those of the full block [shift, part, row, column]. `columns` and `swaps` are
    workspace for LAPACK, if the full block is large.
    """

    jacobian: Floats
    factors: Floats
    pivots: Ints
    rhs: Floats
    solution: Floats
    vector: Floats
    products: Floats
    weighted: Floats
    columns: Complexes
    swaps: Ints


def allocate_newton_workspace(species_count: int, size: int, point_count: int, is_full: bool) -> NewtonWorkspace:
    lanes, width = SYSTEM_COUNT * size, species_count * size
    uses_lapack = is_full and width >= _MIN_LAPACK_SIZE and is_lapack_available()
    return NewtonWorkspace(
        np.zeros((1, width, width) if is_full else (size, species_count, species_count)),
        np.zeros((SYSTEM_COUNT, 2, width, width) if is_full else (2, species_count, species_count, lanes)),
        np.zeros((SYSTEM_COUNT, width) if is_full else (species_count, lanes), dtype=np.int64),
        np.zeros((2, species_count, lanes)),
        np.zeros((2, species_count, lanes)),
        np.zeros((2, width)),
        np.zeros((size, size) if is_full else (0, 0)),
        np.zeros((size, point_count) if is_full else (0, 0)),
        np.zeros((width, width) if uses_lapack else (0, 0), dtype=complex),
        np.zeros(width, dtype=PIVOT_DTYPE),
    )


@inner
def assemble_jacobian(equations: StageEquations, step: float, linear: NewtonWorkspace) -> None:
    """Assemble the Jacobian from the partials at the middle stage, without the nonstiff integrands."""
    jacobian, products, count, size = linear.jacobian, linear.products, linear.rhs.shape[1], equations.symbols.shape[2]
    entries = jacobian.flat
    for j in range(jacobian.size):
        entries[j] = 0.0
    for row in range(len(equations.partials)):
        equation, kind, term = equations.partials[row, 0], equations.partials[row, 1], equations.partials[row, 2]
        species, matrix, test = equations.terms[term, 0], equations.matrices[term], equations.tests[kind, equation]
        partial = equations.registers[equations.partials[row, 3], STAGE_COUNT // 2]
        low, high, total, points = np.inf, -np.inf, 0.0, len(partial) if kind else equations.interior
        for j in range(points):
            low, high, total = min(low, partial[j]), max(high, partial[j]), total + partial[j]
        is_delayed = equations.delays[equations.terms[term, 1]] > SHORT_DELAY_FRACTION * step
        if is_delayed or max(equation, species) >= count or not abs(total) < np.inf:
            continue
        if products.size == 0:
            # The middle of the range, unlike the mean, makes the iteration contract for any positive diffusion.
            for n in range(size):
                jacobian[n, equation, species] += (low + high) / 2 * equations.symbols[matrix, test, n]
            continue
        for n in range(size):
            for j in range(len(partial)):
                linear.weighted[n, j] = equations.operators[matrix, n, j] * partial[j] if j < points else 0.0
        multiply_matrices(linear.weighted, equations.projections[test], products)
        for n in range(size):
            for j in range(size):
                jacobian[0, j * count + equation, n * count + species] += products[n, j]


@inner(fastmath=FASTMATH)
def _factorise_lu(real: Floats, imag: Floats, pivots: Ints, stats: Floats, weights: Floats) -> None:
    """Factorise in place with threshold pivoting, leaving reciprocals on the diagonal. `weights` is workspace.

    Pivots are compared in units of their species' scales.
    """
    width = len(real)
    for i in range(width):
        weights[i] = stats[i % len(stats)].scale ** -2
    for k in range(width):
        best, max_square = k, _PIVOT_THRESHOLD * weights[k] * (real[k, k] * real[k, k] + imag[k, k] * imag[k, k])
        for i in range(k + 1, width):
            square = weights[i] * (real[i, k] * real[i, k] + imag[i, k] * imag[i, k])
            if square > max_square:
                best, max_square = i, square
        pivots[k], weights[best] = best, weights[k]
        if best != k:
            for j in range(width):
                real[k, j], real[best, j] = real[best, j], real[k, j]
                imag[k, j], imag[best, j] = imag[best, j], imag[k, j]
        square = real[k, k] * real[k, k] + imag[k, k] * imag[k, k]
        real[k, k], imag[k, k] = real[k, k] / square, -imag[k, k] / square
        for i in range(k + 1, width):
            a = real[i, k] * real[k, k] - imag[i, k] * imag[k, k]
            b = real[i, k] * imag[k, k] + imag[i, k] * real[k, k]
            real[i, k], imag[i, k] = a, b
            for column in range(np.uint64(k + 1), np.uint64(width)):
                c, d = real[k, column], imag[k, column]
                real[i, column] -= a * c - b * d
                imag[i, column] -= a * d + b * c


@inner
def _factorise_lu_lapack(real: Floats, imag: Floats, pivots: Ints, stats: Floats, linear: NewtonWorkspace) -> None:
    """Factorise with LAPACK. It always takes the largest pivot, so each row is first scaled by its species."""
    columns, sizes, width = linear.columns, linear.vector[0], len(real)
    for i in range(width):
        sizes[i] = max(stats[i % len(stats)].magnitude, _MIN_ROW_SCALE)
        for j in range(width):
            columns[j, i] = complex(real[i, j] / sizes[i], imag[i, j] / sizes[i])
    factorise(columns, linear.swaps)
    for i in range(width):
        pivots[i] = other = linear.swaps[i]
        sizes[i], sizes[other] = sizes[other], sizes[i]
        for j in range(width):
            scale = sizes[i] / sizes[j] if j < i else sizes[i]
            real[i, j], imag[i, j] = scale * columns[j, i].real, scale * columns[j, i].imag
        square = real[i, i] * real[i, i] + imag[i, i] * imag[i, i]
        real[i, i], imag[i, i] = real[i, i] / square, -imag[i, i] / square


@inner(fastmath=FASTMATH)
def factorise_full(linear: NewtonWorkspace, step: float, stats: Floats) -> None:
    """Factorise shift / step - Jacobian for each shift."""
    jacobian = linear.jacobian[0]
    for index in range(SYSTEM_COUNT):
        real, imag = linear.factors[index, 0], linear.factors[index, 1]
        for i in range(len(real)):
            for j in range(len(real)):
                real[i, j], imag[i, j] = -jacobian[i, j], 0.0
            real[i, i] += SHIFTS[index].real / step
            imag[i, i] = SHIFTS[index].imag / step
        if linear.columns.size:
            _factorise_lu_lapack(real, imag, linear.pivots[index], stats, linear)
        else:
            _factorise_lu(real, imag, linear.pivots[index], stats, linear.vector[0])


@inner(fastmath=FASTMATH)
def _solve_full(factors: Floats, pivots: Ints, rhs: Floats, vector: Floats, solution: Floats) -> None:
    count, width, p, q = rhs.shape[1], factors.shape[2], vector[0], vector[1]
    size = width // count
    for index in range(SYSTEM_COUNT):
        real, imag = factors[index, 0], factors[index, 1]
        for i in range(width):
            species, lane = i % count, index * size + i // count
            p[i], q[i] = rhs[0, species, lane], rhs[1, species, lane]
        for i in range(width):
            other = pivots[index, i]
            a, b, p[other], q[other] = p[other], q[other], p[i], q[i]
            for j in range(i):
                a -= real[i, j] * p[j] - imag[i, j] * q[j]
                b -= real[i, j] * q[j] + imag[i, j] * p[j]
            p[i], q[i] = a, b
        for back in range(width):
            row = np.uint64(width - 1 - back)
            a, b = p[row], q[row]
            for column in range(np.uint64(width - back), np.uint64(width)):
                a -= real[row, column] * p[column] - imag[row, column] * q[column]
                b -= real[row, column] * q[column] + imag[row, column] * p[column]
            a, b = a * real[row, row] - b * imag[row, row], a * imag[row, row] + b * real[row, row]
            species, lane = (width - 1 - back) % count, index * size + (width - 1 - back) // count
            p[row], q[row], solution[0, species, lane], solution[1, species, lane] = a, b, a, b


@inner(fastmath=FASTMATH)
def _subtract_product(real: Floats, imag: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> None:
    """Subtract (a + ib)(c + id) in each lane."""
    for lane in range(len(real)):
        first, second = a[lane] * c[lane] - b[lane] * d[lane], a[lane] * d[lane] + b[lane] * c[lane]
        real[lane] -= first
        imag[lane] -= second


@inner(fastmath=FASTMATH)
def _multiply_lanes(real: Floats, imag: Floats, a: Floats, b: Floats) -> None:
    for lane in range(len(real)):
        p, q = real[lane], imag[lane]
        real[lane], imag[lane] = p * a[lane] - q * b[lane], p * b[lane] + q * a[lane]


@inner(fastmath=FASTMATH)
def factorise_modes(jacobian: Floats, step: float, stats: Floats, factors: Floats, order: Ints) -> None:
    """Factorise all the small blocks at once. Row i of the factors comes from row `order[i]` of a block."""
    size, count, real, imag = len(jacobian), len(order), factors[0], factors[1]
    for i in range(count):
        for j in range(count):
            for index in range(SYSTEM_COUNT):
                scale = 1 / step if i == j else 0.0
                for n in range(size):
                    lane = np.uint64(index * size + n)
                    real[i, j, lane] = scale * SHIFTS[index].real - jacobian[n, i, j]
                    imag[i, j, lane], order[i, lane] = scale * SHIFTS[index].imag, i
    for k in range(count):
        for n in range(order.shape[1]):
            square = real[k, k, n] * real[k, k, n] + imag[k, k, n] * imag[k, k, n]
            best, max_square, scale = k, _PIVOT_THRESHOLD * square, stats[order[k, n]].scale
            for i in range(k + 1, count):
                other = real[i, k, n] * real[i, k, n] + imag[i, k, n] * imag[i, k, n]
                other_scale = stats[order[i, n]].scale
                if other * scale * scale > max_square * other_scale * other_scale:
                    best, max_square, square, scale = i, other, other, other_scale
            if best != k:
                order[k, n], order[best, n] = order[best, n], order[k, n]
                for j in range(count):
                    real[k, j, n], real[best, j, n] = real[best, j, n], real[k, j, n]
                    imag[k, j, n], imag[best, j, n] = imag[best, j, n], imag[k, j, n]
            real[k, k, n], imag[k, k, n] = real[k, k, n] / square, -imag[k, k, n] / square
        for i in range(k + 1, count):
            _multiply_lanes(real[i, k], imag[i, k], real[k, k], imag[k, k])
            for j in range(k + 1, count):
                _subtract_product(real[i, j], imag[i, j], real[i, k], imag[i, k], real[k, j], imag[k, j])


@inner
def _solve_modes(factors: Floats, order: Ints, rhs: Floats, solution: Floats) -> None:
    count, real, imag, p, q = len(order), factors[0], factors[1], solution[0], solution[1]
    for i in range(count):
        for lane in range(order.shape[1]):
            row = np.uint64(order[i, lane])
            p[i, lane], q[i, lane] = rhs[0, row, lane], rhs[1, row, lane]
        for j in range(i):
            _subtract_product(p[i], q[i], real[i, j], imag[i, j], p[j], q[j])
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            _subtract_product(p[i], q[i], real[i, j], imag[i, j], p[j], q[j])
        _multiply_lanes(p[i], q[i], real[i, i], imag[i, i])


@inner(fastmath=FASTMATH)
def compute_updates(linear: NewtonWorkspace, step: float, rates: Floats, deltas: Floats, updates: Floats) -> None:
    """Compute Newton's `updates` of the stage increments `deltas`."""
    count, size, rhs, solution, rate = len(rates), rates.shape[2], linear.rhs, linear.solution, 1 / step
    for species in range(count):
        for n in range(size):
            f, z = get_stage_values(rates[species], n), get_stage_values(deltas[species], n)
            residuals = (
                f[0] - rate * combine_stages(SLOPES, 0, z),
                f[1] - rate * combine_stages(SLOPES, 1, z),
                f[2] - rate * combine_stages(SLOPES, 2, z),
                f[3] - rate * combine_stages(SLOPES, 3, z),
                f[4] - rate * combine_stages(SLOPES, 4, z),
            )
            components = transform_to_eigenbasis(residuals)
            for k in range(SYSTEM_COUNT):
                lane = np.uint64(k * size + n)
                rhs[0, species, lane], rhs[1, species, lane] = components[k].real, components[k].imag
    if linear.products.size:
        _solve_full(linear.factors, linear.pivots, rhs, linear.vector, solution)
    else:
        _solve_modes(linear.factors, linear.pivots, rhs, solution)
    for species in range(count):
        p, q = solution[0, species], solution[1, species]
        for n in range(size):
            second, third = np.uint64(size + n), np.uint64(2 * size + n)
            components = complex(p[n], q[n]), complex(p[second], q[second]), complex(p[third], q[third])
            for stage in range(STAGE_COUNT):
                updates[species, stage, n] = transform_from_eigenbasis(components, stage)
