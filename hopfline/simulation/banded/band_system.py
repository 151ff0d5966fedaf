"""The banded linear system of a step: its layout, assembly and solution."""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.runtime.jit import inner
from hopfline.simulation.banded.equations import DELAY, END_WEIGHT, FIRST_WEIGHT, CellEquations, Slots
from hopfline.simulation.banded.stencils import CENTRES, FACES, GHOST_COUNT
from hopfline.simulation.integrator.transforms import FASTMATH


class BandSystem(NamedTuple):
    """`band[i, half_width + j - i]` is entry (i, j) of the matrix, and `unknowns[species, cell]` an index of `vector`.

    Each of `couplings` is the derivative of one equation by one species in the cell at one offset. Its row has the
    equation, and the slots of the source and of the fluxes through the left and right face. `entries[coupling, cell]`
    is minus that derivative, which goes to index `targets[coupling, cell]` of the flattened band. The last row of
    `entries` stays zero. `extents[level]` is the number of couplings and the half width, without delayed terms at level
    0 and with them at level 1.

    Two species with narrow stencils on an interval form a tridiagonal matrix of 2 by 2 blocks, which is solved without
    the band, in half the time. Then `block_rows[level, 4 * offset + 2 * equation + species]` is a row of `entries`, for
    the left, own and right cell. Otherwise it is empty.
    """

    couplings: Ints
    targets: Ints
    extents: Ints
    unknowns: Ints
    band: Floats
    vector: Floats
    entries: Floats
    block_rows: Ints


def build_band_system(equations: CellEquations, slots: Slots) -> BandSystem:
    species_count, count = len(equations.fluxes), equations.fluxes.shape[1] - 1
    cells = np.arange(count)
    # The order 0, count - 1, 1, count - 2, ... keeps the neighbours on a ring within a band.
    ranks = np.minimum(2 * cells, 2 * (count - cells) - 1) if equations.is_periodic else cells
    unknowns = ranks * species_count + np.arange(species_count)[:, None]
    # The derivatives that can be nonzero, without and with delayed terms.
    patterns = np.zeros((2, *equations.derivatives.shape), dtype=bool)
    for load, _, slot in equations.partials.tolist():
        delay, first, end = equations.loads[load, [DELAY, FIRST_WEIGHT, END_WEIGHT]].tolist()
        patterns[min(delay, 1) :, slot + first : slot + end] |= equations.weights[load, first:end] != 0
    keys = sorted({(equation, species, k + side) for location, equation, species, k in slots for side in (0, location)})
    rows = [
        (i, slots.get((CENTRES, i, j, k), 0), slots.get((FACES, i, j, k), 0), slots.get((FACES, i, j, k - 1), 0), j, k)
        for i, j, k in keys
    ]
    table = np.array(rows, dtype=np.int64).reshape(-1, 6)
    equation, source, left, right, species, k = table.T
    is_open = equations.face_factors[equation] != 0
    is_used = (
        patterns[:, source, :-1] | (patterns[:, left] & is_open)[..., :-1] | (patterns[:, right] & is_open)[..., 1:]
    )
    offsets = unknowns[species[:, None], (cells + k[:, None] - GHOST_COUNT) % count] - unknowns[equation]
    half_widths = np.abs(offsets * is_used).max(axis=(1, 2), initial=0)
    width = max(int(half_widths[1]), 2)
    band = np.zeros((unknowns.size + width, 2 * width + 1))
    # The last entry of the band takes the entries outside the matrix.
    targets = np.where(is_used[1], unknowns[equation] * band.shape[1] + width + offsets, band.size - 1)
    is_undelayed = is_used[0].any(axis=1)
    order = np.argsort(~is_undelayed, kind="stable")
    counts = np.array([is_undelayed.sum(), len(table)])
    block_rows = np.full((2, 0), len(table))
    if (
        species_count == 2
        and (np.abs(k[is_used[1].any(axis=1)] - GHOST_COUNT) <= 1).all()
        and not equations.is_periodic
    ):
        block_rows = np.full((2, 12), len(table))
        for row, index in enumerate(order.tolist()):
            if is_used[1, index].any():
                block_rows[counts > row, 4 * (k[index] + 1 - GHOST_COUNT) + 2 * equation[index] + species[index]] = row
    return BandSystem(
        couplings=np.ascontiguousarray(table[order, :4]),
        targets=np.ascontiguousarray(targets[order], dtype=np.uint32),
        extents=np.column_stack([counts, half_widths]).astype(np.int64),
        unknowns=unknowns.astype(np.uint32),
        band=band,
        vector=np.zeros(len(band)),
        entries=np.zeros((len(table) + 1, count)),
        block_rows=block_rows,
    )


@inner(fastmath=FASTMATH)
def _compute_entries(system: BandSystem, equations: CellEquations, coupling_count: int) -> None:
    for index in range(coupling_count):
        row, entries, derivatives = system.couplings[index], system.entries[index], equations.derivatives
        source, left, right = derivatives[row[1]], derivatives[row[2]], derivatives[row[3], 1:]
        left_factors, right_factors = equations.face_factors[row[0]], equations.face_factors[row[0], 1:]
        for cell in range(len(entries)):
            entries[cell] = left[cell] * left_factors[cell] - right[cell] * right_factors[cell] - source[cell]


@inner(fastmath=FASTMATH)
def _solve_blocks(entries: Floats, rows: Ints, shift: float, ratios: Floats, values: Floats) -> None:
    """Solve for two species in place, by the block form of the Thomas algorithm. `ratios` is workspace."""
    # The lower, diagonal and upper blocks, by row and column. r is the upper block over the pivot, x the solution.
    l00, l01, l10, l11 = entries[rows[0]], entries[rows[1]], entries[rows[2]], entries[rows[3]]
    d00, d01, d10, d11 = entries[rows[4]], entries[rows[5]], entries[rows[6]], entries[rows[7]]
    u00, u01, u10, u11 = entries[rows[8]], entries[rows[9]], entries[rows[10]], entries[rows[11]]
    first, second, count = values[0], values[1], np.uint64(values.shape[1])
    r00 = r01 = r10 = r11 = x0 = x1 = 0.0
    for n in range(count):
        p00, p01 = d00[n] + shift - l00[n] * r00 - l01[n] * r10, d01[n] - l00[n] * r01 - l01[n] * r11
        p10, p11 = d10[n] - l10[n] * r00 - l11[n] * r10, d11[n] + shift - l10[n] * r01 - l11[n] * r11
        b0, b1 = first[n] - l00[n] * x0 - l01[n] * x1, second[n] - l10[n] * x0 - l11[n] * x1
        scale = 1 / (p00 * p11 - p01 * p10)
        r00, r01 = (p11 * u00[n] - p01 * u10[n]) * scale, (p11 * u01[n] - p01 * u11[n]) * scale
        r10, r11 = (p00 * u10[n] - p10 * u00[n]) * scale, (p00 * u11[n] - p10 * u01[n]) * scale
        x0, x1 = (p11 * b0 - p01 * b1) * scale, (p00 * b1 - p10 * b0) * scale
        ratios[n, 0], ratios[n, 1], ratios[n, 2], ratios[n, 3], first[n], second[n] = r00, r01, r10, r11, x0, x1
    for back in range(np.uint64(2), count + np.uint64(1)):
        n = count - back  # type: ignore[assignment]
        x0, x1 = first[n] - ratios[n, 0] * x0 - ratios[n, 1] * x1, second[n] - ratios[n, 2] * x0 - ratios[n, 3] * x1
        first[n], second[n] = x0, x1


@inner(fastmath=FASTMATH, forceinline=True)
def _eliminate(band: Floats, vector: Floats, unknown_count: int, half_width: int) -> None:
    """Solve in place. Both arrays end with zeros, so every row has a full band.

    Rows are not exchanged. That keeps the band, and keeps the rounding error of a large density out of a tiny one. The
    error test of the step rejects the rare result that a small pivot spoils.
    """
    entries, half, one = band.flat, np.uint64(half_width), np.uint64(1)
    size, width, centre = np.uint64(unknown_count), np.uint64(band.shape[1]), np.uint64(band.shape[1] // 2)
    for row in range(size):
        diagonal = row * width + centre
        reciprocal = 1 / entries[diagonal]
        for column in range(one, half + one):
            upper = entries[diagonal + column]
            for below in range(one, half + one):
                start = diagonal + below * (width - one)
                entries[start + column] -= entries[start] * upper * reciprocal
            entries[diagonal + column] = upper * reciprocal
        value = vector[row] = vector[row] * reciprocal
        for below in range(one, half + one):
            vector[row + below] -= entries[diagonal + below * (width - one)] * value
    for back in range(size):
        row = size - one - back  # type: ignore[assignment]
        diagonal, value = row * width + centre, vector[row]
        for column in range(half):
            value -= entries[diagonal + half - column] * vector[row + half - column]
        vector[row] = value


@inner
def _solve_band(system: BandSystem, coupling_count: int, half_width: int, shift: float, values: Floats) -> None:
    band, vector, unknowns, flat_values, size = (
        system.band,
        system.vector,
        system.unknowns.flat,
        values.flat,
        values.size,
    )
    flat_band, targets, entries = band.flat, system.targets.flat, system.entries.flat
    for index in range(band.size):
        flat_band[index] = 0.0
    for index in range(coupling_count * values.shape[1]):
        flat_band[targets[index]] = entries[index]
    for index in range(size):
        vector[unknowns[index]] = flat_values[index]
        band[index, np.uint64(band.shape[1] // 2)] += shift
    for index in range(size, len(vector)):
        vector[index] = 0.0
    # A constant width lets the compiler unroll the loops, which halves the time for a single species.
    if half_width <= 2:
        _eliminate(band, vector, size, 2)
    else:
        _eliminate(band, vector, size, half_width)
    for index in range(size):
        flat_values[index] = vector[unknowns[index]]


@inner
def solve_shifted_system(
    system: BandSystem, equations: CellEquations, has_delayed_partials: bool, shift: float, values: Floats
) -> None:
    """Replace `values` (species, cells) by the solution x of (shift - Jacobian) x = values."""
    level = 1 if has_delayed_partials else 0
    _compute_entries(system, equations, system.extents[level, 0])
    if system.block_rows.size:
        _solve_blocks(system.entries, system.block_rows[level], shift, system.band, values)
    else:
        _solve_band(system, system.extents[level, 0], system.extents[level, 1], shift, values)
