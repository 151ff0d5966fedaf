"""A finite-difference Jacobian for Newton's method on the spectral stage equations (Orszag, 1980).

It follows coefficients however sharply they vary in x, and its cost is linear in the number of grid points. Only the
rate of convergence depends on it. Like the equations, it conserves the totals.
"""

from typing import NamedTuple

import numpy as np

from hopfline.model.terms import OperatorIndex
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.tableau import SHIFTS, SLOPES, STAGE_COUNT, SYSTEM_COUNT
from hopfline.runtime.jit import inner
from hopfline.simulation.integrator.equations import SHORT_DELAY_FRACTION, StageEquations
from hopfline.simulation.integrator.fft import FftPlan, project_values, synthesize_values
from hopfline.simulation.integrator.transforms import (
    FASTMATH,
    combine_stages,
    get_stage_values,
    transform_from_eigenbasis,
    transform_to_eigenbasis,
)
from hopfline.space.discretization.grid import Discretization

# The off-diagonal entry of the mass matrix. It keeps the second difference within 15% of the second derivative in every
# mode, where it would be 60% off without one.
_MASS_WEIGHT = 0.14
# By (0 for a source or 1 for a flux, order of the derivative), at unit spacing: the matrix of two adjacent points, as
# [row, column, point at which the coefficient is taken].
_ELEMENTS = {
    (0, 0): _MASS_WEIGHT * np.array([[[-1, 0], [0, 1]], [[1, 0], [0, -1]]]),
    (0, 1): np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]]) / 2,
    (0, 2): np.array([[[-1, 0], [1, 0]], [[0, 1], [0, -1]]]),
    (1, 0): np.array([[[1, 0], [0, 1]], [[-1, 0], [0, -1]]]) / 2,
    (1, 1): np.array([[[-1, -1], [1, 1]], [[1, 1], [-1, -1]]]) / 2,
}


class BandedWorkspace(NamedTuple):
    """Species i at point j is unknown `offsets[j] + i`. Entry (i, j) of a matrix is at [i, bandwidth + j - i].

    `offsets` ends with the first point again on a ring. `elements` has an entry for each row of the partials, which
    `is_local` unless its term is an integral. `mass_symbols` is the mass matrix among the modes. `factors` and
    `solution` have a last axis for the shifts.
    """

    offsets: Ints
    elements: Floats
    is_local: Ints
    mass: Floats
    mass_symbols: Floats
    jacobian: Floats
    factors: Complexes
    solution: Complexes


EMPTY_WORKSPACE = BandedWorkspace(
    *(np.zeros((0,) * ndim, dtype) for ndim, dtype in ((1, np.int64), (4, float), (1, np.int64), (2, float))),
    *(np.zeros((0,) * ndim, dtype) for ndim, dtype in ((1, float), (2, float), (3, complex), (2, complex))),
)


def has_banded_jacobian(grid: Discretization) -> bool:
    """Return whether the grid is uniform and one-dimensional, and the equations are of at most second order."""
    orders = (kind + grid.model.operators[grid.program.terms[term, 2]].dx for _, kind, term, _ in grid.program.partials)
    is_uniform = grid.domain.has_wave_modes and grid.model.shape.dimension == 1
    return is_uniform and max(orders, default=0) <= 2


def compute_predictor_weights(size: int) -> Floats:
    """Return the factor on each mode's change, as extrapolated from the last step.

    Extrapolation amplifies the error of the iteration a thousandfold, and finite differences reduce it least in the
    upper half of the modes. The filter is smooth, so that it disturbs the guess only near sharp features.
    """
    return np.exp(-((2 * np.arange(size) / size) ** 6))


def allocate_banded_workspace(grid: Discretization, point_count: int) -> BandedWorkspace:
    count, spacing, program = grid.shape[0], grid.basis.length / point_count, grid.program
    positions = np.arange(point_count)
    if grid.domain.symmetry.has_travelling_waves:
        # Interleaving the two halves of a ring keeps neighbours within two positions.
        positions = np.append(np.minimum(2 * positions, 2 * (point_count - positions) - 1), 0)
    offsets = count * positions
    bandwidth = int(np.abs(np.diff(offsets)).max()) + count - 1
    elements, is_local = np.zeros((len(program.partials), 2, 2, 2)), np.zeros(len(program.partials), np.int64)
    for row, (equation, kind, term, _) in enumerate(program.partials.tolist()):
        species, _, operator = program.terms[term].tolist()
        if operator < OperatorIndex.MEAN and max(equation, species) < count:
            elements[row], is_local[row] = _ELEMENTS[kind, operator] / spacing ** (kind + operator), 1
    mass = np.zeros((count * point_count, 2 * bandwidth + 1))
    left, right = (np.add.outer(ends, np.arange(count)).ravel() for ends in (offsets[:-1], offsets[1:]))
    mass[left, bandwidth + right - left] = mass[right, bandwidth + left - right] = _MASS_WEIGHT
    mass[:, bandwidth] = 1 - mass.sum(axis=1)
    mass_symbols = 1 - 4 * _MASS_WEIGHT * np.sin(grid.basis.wavenumbers * spacing / 2) ** 2
    factors, solution = np.zeros((*mass.shape, SYSTEM_COUNT), complex), np.zeros((len(mass), SYSTEM_COUNT), complex)
    return BandedWorkspace(offsets, elements, is_local, mass, mass_symbols, np.zeros_like(mass), factors, solution)


@inner(fastmath=FASTMATH)
def assemble_banded_jacobian(equations: StageEquations, step: float, band: BandedWorkspace) -> None:
    """Assemble the Jacobian from the partials at the middle stage. Undefined values count as zero."""
    jacobian, offsets, centre, entries = band.jacobian, band.offsets, band.jacobian.shape[1] // 2, band.jacobian.flat
    for j in range(jacobian.size):
        entries[j] = 0.0
    for row in range(len(equations.partials)):
        equation, kind, term = equations.partials[row, 0], equations.partials[row, 1], equations.partials[row, 2]
        if not band.is_local[row] or equations.delays[equations.terms[term, 1]] > SHORT_DELAY_FRACTION * step:
            continue
        partial, element = equations.registers[equations.partials[row, 3], STAGE_COUNT // 2], band.elements[row]
        diagonal, is_reaction = centre + equations.terms[term, 0] - equation, kind + equations.terms[term, 2] == 0
        for j in range(len(partial)):
            left, right = partial[j], partial[j + 1 if j + 1 < len(partial) else 0]
            if not abs(left) + abs(right) < np.inf:
                continue
            first = offsets[j] + equation
            jacobian[first, diagonal] += left if is_reaction else 0.0
            if j + 1 < len(offsets):
                gap = offsets[j + 1] - offsets[j]
                for a in range(2):
                    for b in range(2):
                        entry = element[a, b, 0] * left + element[a, b, 1] * right
                        jacobian[np.uint64(first + a * gap), np.uint64(diagonal + (b - a) * gap)] += entry


@inner(fastmath=FASTMATH)
def factorise_banded(band: BandedWorkspace, step: float) -> None:
    """Factorise shift / step * mass - Jacobian for each shift, leaving reciprocals on the diagonal.

    There is no pivoting: a short enough step makes the diagonal dominant, and a failed step is shortened.
    """
    factors, width, rate = band.factors, band.factors.shape[1] // 2, 1 / step
    for i in range(len(factors)):
        row = factors[i]
        for j in range(len(row)):
            mass, entry = rate * band.mass[i, j], band.jacobian[i, j]
            for k in range(SYSTEM_COUNT):
                row[j, k] = complex(mass * SHIFTS[k].real - entry, mass * SHIFTS[k].imag)
        for j in range(np.uint64(max(width - i, 0)), np.uint64(width)):
            other = factors[np.uint64(i - width) + j, width:]
            a, b, c = row[j, 0] * other[0, 0], row[j, 1] * other[0, 1], row[j, 2] * other[0, 2]
            row[j, 0], row[j, 1], row[j, 2] = a, b, c
            for column in range(np.uint64(1), np.uint64(width + 1)):
                n, p, q, r = j + column, other[column, 0], other[column, 1], other[column, 2]
                row[n, 0], row[n, 1], row[n, 2] = row[n, 0] - a * p, row[n, 1] - b * q, row[n, 2] - c * r
        for k in range(SYSTEM_COUNT):
            pivot = row[width, k]
            scale = 1 / (pivot.real * pivot.real + pivot.imag * pivot.imag)
            row[width, k] = complex(scale * pivot.real, -scale * pivot.imag)


@inner(fastmath=FASTMATH)
def _solve_banded(factors: Complexes, x: Complexes) -> None:
    width = factors.shape[1] // 2
    for i in range(len(x)):
        a, b, c, row = x[i, 0], x[i, 1], x[i, 2], factors[i]
        for j in range(np.uint64(max(width - i, 0)), np.uint64(width)):
            k = np.uint64(i - width) + j
            a, b, c = a - row[j, 0] * x[k, 0], b - row[j, 1] * x[k, 1], c - row[j, 2] * x[k, 2]
        x[i, 0], x[i, 1], x[i, 2] = a, b, c
    for back in range(len(x)):
        n = np.uint64(len(x) - 1 - back)
        a, b, c, row = x[n, 0], x[n, 1], x[n, 2], factors[n, width:]
        for j in range(np.uint64(1), np.uint64(min(back, width) + 1)):
            a, b, c = a - row[j, 0] * x[n + j, 0], b - row[j, 1] * x[n + j, 1], c - row[j, 2] * x[n + j, 2]
        x[n, 0], x[n, 1], x[n, 2] = a * row[0, 0], b * row[0, 1], c * row[0, 2]


@inner(fastmath=FASTMATH)
def compute_banded_updates(
    band: BandedWorkspace,
    plan: FftPlan | None,
    values: Floats,
    step: float,
    rates: Floats,
    deltas: Floats,
    updates: Floats,
) -> None:
    """Compute Newton's `updates` of the stage increments `deltas`. `values` is workspace on the grid."""
    solution, rate = band.solution, 1 / step
    for species in range(len(rates)):
        for n in range(rates.shape[2]):
            increments, mass = get_stage_values(deltas[species], n), band.mass_symbols[n]
            for stage in range(STAGE_COUNT):
                slope = rate * combine_stages(SLOPES, stage, increments)
                updates[species, stage, n] = mass * (rates[species, stage, n] - slope)
        synthesize_values(plan, 0, updates[species], values)
        for j in range(values.shape[1]):
            i = np.uint64(band.offsets[j] + species)
            solution[i, 0], solution[i, 1], solution[i, 2] = transform_to_eigenbasis(get_stage_values(values, j))
    _solve_banded(band.factors, solution)
    for species in range(len(rates)):
        for j in range(values.shape[1]):
            i = np.uint64(band.offsets[j] + species)
            components = solution[i, 0], solution[i, 1], solution[i, 2]
            for stage in range(STAGE_COUNT):
                values[stage, j] = transform_from_eigenbasis(components, stage)
        project_values(plan, 0, values, updates[species])
