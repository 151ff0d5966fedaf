"""Floquet multipliers from the transfer matrices of the intervals, as a kernel.

Orthogonal iteration turns their product into a product of triangular factors and a nearly block triangular rotation.
Each diagonal block has multipliers of similar modulus, so none is lost beside a much larger one. The flow is deflated
at every edge. That removes the trivial multiplier exactly, and leaves the one that crosses 1 at a fold simple.
"""

import math
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.mesh import MESH_DEGREE
from hopfline.numerics.simd import disable_loop_vectorization, pad_width
from hopfline.numerics.small_matrices import compute_eigenvalues, reflect_rows
from hopfline.orbits.multiplier_spectrum import DEFLATION_TOLERANCE, ROUNDING_MODULUS, UNCANCELLED_ERROR_FRACTION
from hopfline.orbits.ordinary.profiles import SLOPES, combine_nodes
from hopfline.runtime.jit import inner, kernel

_MAX_SWEEPS = 40
# After this many sweeps it suffices that the multipliers on and outside the unit circle are accurate.
_MAX_OPTIONAL_SWEEPS = 8
# A block loses the digits of a multiplier that is smaller than its norm by more than this logarithm.
_MAX_LOG_SPREAD = math.log(1e5)
_TINY = 1e-300


class MultiplierWorkspace(NamedTuple):
    """`frame` has the columns (flow, images of the basis, identity). Its reduction gives the next factor and `basis`.

    bases[0] is the basis normal to the flow at phase 0, and bases[1] the current one. They have one vector in each row.
    """

    generic_basis: Floats
    flows: Floats
    frame: Floats
    bases: Floats
    triangles: Floats
    rotation: Floats
    block: Floats
    reflector: Floats


def allocate_multiplier_workspace(intervals: int, width: int) -> MultiplierWorkspace:
    order = width - 1
    shapes = (
        *((intervals, width), (width, pad_width(2 * width)), (2, order, width), (intervals, order, order)),
        *((order, order), (order, pad_width(width)), (width,)),
    )
    return MultiplierWorkspace(np.random.default_rng(0).standard_normal((width, order)), *map(np.zeros, shapes))


@inner
def _compute_flows(responses: Floats, edges: Floats, vector: Floats, flows: Floats) -> float:
    """Compute the flow at the end of each interval. Return a bound on abs(trivial multiplier - 1)."""
    intervals, width = len(edges) - 1, flows.shape[1]
    size, product, total_error = MESH_DEGREE * width, 1.0, 0.0
    for k in range(intervals):
        for species in range(width):
            increment = combine_nodes(SLOPES, MESH_DEGREE, vector, intervals * size, width, k * size + species)
            flows[k, species] = increment / (edges[k + 1] - edges[k])
    for k in range(intervals):
        overlap = square = 0.0
        for species in range(width):
            square += flows[k, species] * flows[k, species]
            for other in range(width):
                transfer = -responses[k, size - width + species, other]
                overlap += flows[k, species] * transfer * flows[(k + intervals - 1) % intervals, other]
        product, total_error = product * overlap / square, total_error + abs(overlap / square - 1)
    return abs(product - 1) + UNCANCELLED_ERROR_FRACTION * total_error


@inner
def _sweep_period(responses: Floats, intervals: int, is_first: bool, workspace: MultiplierWorkspace) -> None:
    """Propagate the basis through a period, and store the triangular factors and the final rotation."""
    frame, bases, width = workspace.frame, workspace.bases, len(workspace.frame)
    # Interval -1 only makes the generic basis orthonormal.
    for k in range(-1 if is_first else 0, intervals):
        for species in range(width):
            frame[species, 0] = workspace.flows[(k + intervals) % intervals, species]
            for index in range(width - 1):
                image = workspace.generic_basis[species, index] if k < 0 else 0.0
                for other in range(width if k >= 0 else 0):
                    image -= responses[k, (MESH_DEGREE - 1) * width + species, other] * bases[1, index, other]
                frame[species, 1 + index] = image
                if k == 0:
                    bases[0, index, species] = bases[1, index, species]
            for other in range(width):
                frame[species, width + other] = 1.0 if other == species else 0.0
        for column in range(width - 1):
            reflect_rows(frame, column, width, column, column, workspace.reflector)
        for index in range(width - 1):
            for other in range(index, width - 1):
                workspace.triangles[max(k, 0), index, other] = frame[1 + index, 1 + other]
            for species in range(width):
                bases[1, index, species] = frame[1 + index, width + species]
    for index in range(width - 1):
        for other in range(width - 1):
            total = 0.0
            for species in range(width):
                total += bases[0, index, species] * bases[1, other, species]
            workspace.rotation[index, other] = total


@inner
def _find_block_end(rotation: Floats, start: int) -> int:
    end, column = start + 1, start
    while column < end:
        for row in range(end, len(rotation)):
            if abs(rotation[row, column]) >= DEFLATION_TOLERANCE:
                end = row + 1
        column += 1
    return end


@inner
def _multiply_block(intervals: int, start: int, count: int, workspace: MultiplierWorkspace) -> float:
    """Store a diagonal block of the monodromy matrix in `block`, divided by a norm whose logarithm is returned."""
    product, log_norm = workspace.frame, 0.0
    for row in range(count):
        for column in range(count):
            product[row, column] = 1.0 if row == column else 0.0
    for k in range(intervals):
        largest = _TINY
        for row in range(count):
            for column in range(row, count):
                total = 0.0
                for index in range(row, column + 1):
                    total += workspace.triangles[k, start + row, start + index] * product[index, column]
                product[row, column], largest = total, max(largest, abs(total))
        for row in range(count):
            for column in range(row, count):
                product[row, column] /= largest
        log_norm += math.log(largest)
    for row in range(count):
        for column in range(count):
            total = 0.0
            for index in range(column + 1):
                total += workspace.rotation[start + row, start + index] * product[index, column]
            workspace.block[row, column] = total
    return log_norm


@kernel
def compute_log_multipliers(
    responses: Floats, edges: Floats, vector: Floats, workspace: MultiplierWorkspace, logarithms: Complexes
) -> tuple[float, bool]:
    """Compute the `logarithms` of the nontrivial multipliers, from the `responses` of a `Condensation` at `vector`.

    Return a bound on abs(trivial multiplier - 1), and whether the iteration has converged.
    """
    disable_loop_vectorization()
    intervals, trivial_error = len(edges) - 1, _compute_flows(responses, edges, vector, workspace.flows)
    for sweep in range(_MAX_SWEEPS if trivial_error < math.inf else 0):
        _sweep_period(responses, intervals, sweep == 0, workspace)
        start, is_resolved, is_accurate = 0, True, True
        while start < len(logarithms):
            end = _find_block_end(workspace.rotation, start)
            log_norm = _multiply_block(intervals, start, end - start, workspace)
            compute_eigenvalues(workspace.block, end - start, workspace.reflector, logarithms[start:end])
            for index in range(start, end):
                value = logarithms[index]
                modulus = math.sqrt(value.real * value.real + value.imag * value.imag)
                growth = log_norm + math.log(ROUNDING_MODULUS if modulus < ROUNDING_MODULUS else modulus)
                logarithms[index] = complex(growth, math.atan2(value.imag, value.real))
                is_resolved &= log_norm - growth <= _MAX_LOG_SPREAD
                is_accurate &= log_norm - (0.0 if growth < 0 else growth) <= _MAX_LOG_SPREAD
            start = end
        if is_resolved or (is_accurate and sweep + 1 >= _MAX_OPTIONAL_SWEEPS):
            return trivial_error, True
    return trivial_error, False
