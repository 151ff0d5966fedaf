"""Count the unstable roots of nonuniform steady states."""

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.counting import ON_AXIS, TOO_MANY, RootCounts
from hopfline.spectra.nonuniform.linear import build_counting_problem, build_delay_systems, compute_root_matrices
from hopfline.spectra.nonuniform.near_roots import find_near_roots
from hopfline.spectra.nonuniform.winding import count_by_winding

# Jacobian entries in memory at once: 16 MB for each of the three linearisations.
_CHUNK_SIZE = 2_000_000
# An entry below this fraction of the largest in its row is rounding error of the quadrature.
_COUPLING_TOLERANCE = 1e-12

Perturbations = tuple[Floats, Floats, float]


def count_profile_roots(
    grid: Discretization, values: Floats, states: Floats, shift: float = 0.0,
    perturbations: Perturbations | None = None, max_distance: float = 1.0,
) -> RootCounts:  # fmt: skip
    """Count the roots right of Re = `shift` for each row. The count is also ON_AXIS where a row is undefined.

    `perturbations` holds the values (rows, 2, parameters) and states (rows, 2, n) after a small step in two directions,
    and its length. Roots that `max_distance` times these directions could move to the line are reported as near.
    """
    counts, near = np.full(len(values), ON_AXIS), [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
    # Rows with equal matrices have equal states, so sorting puts them in the same chunk.
    order = np.argsort(states.sum(axis=1), kind="stable")
    chunk_length = max(1, _CHUNK_SIZE // (len(grid.delays) * states.shape[1] ** 2))
    for start in range(0, len(order), chunk_length):
        rows = order[start : start + chunk_length]
        matrices = compute_root_matrices(grid, values[rows], states[rows])
        is_defined = np.isfinite(matrices).all(axis=(0, 2, 3))
        if not is_defined.any():
            continue
        rows, matrices = rows[is_defined], matrices[:, is_defined]
        perturbed = [] if perturbations is None else _linearise_perturbed(grid, values, states, perturbations, rows)
        for members, entries in _list_blocks(grid, matrices):
            block_rows = np.repeat(rows[members], len(entries))
            blocks = _extract_blocks(matrices[:, members], entries)
            problem = build_counting_problem(shift, grid, values[block_rows], blocks)
            winding = count_by_winding(problem)
            block_counts = winding.counts.reshape(-1, len(entries))
            failures = np.where((block_counts == TOO_MANY).any(axis=1), TOO_MANY, ON_AXIS)
            counts[rows[members]] = np.where((block_counts < 0).any(axis=1), failures, block_counts.sum(axis=1))
            if perturbations is not None and perturbed:
                systems = [
                    build_delay_systems(grid, other_values[block_rows], _extract_blocks(others[:, members], entries))
                    for other_values, others in perturbed
                ]
                near_rows, omegas, distances = find_near_roots(problem.systems, winding, shift, systems)
                near.append((block_rows[near_rows], omegas, distances * perturbations[2]))
    tasks, omegas, distances = map(np.concatenate, zip(*near, strict=True))
    indices = np.flatnonzero(distances < max_distance)
    indices = indices[np.argsort(tasks[indices], kind="stable")]
    return RootCounts(counts, tasks[indices], omegas[indices], distances[indices])


def _linearise_perturbed(
    grid: Discretization, values: Floats, states: Floats, perturbations: Perturbations, rows: Ints
) -> list[tuple[Floats, Floats]]:
    """For each direction that changes something, return the values of all rows and the matrices of `rows`."""
    directions = zip(perturbations[0].swapaxes(0, 1), perturbations[1].swapaxes(0, 1), strict=True)
    return [
        (other_values, compute_root_matrices(grid, other_values[rows], other_states[rows]))
        for other_values, other_states in directions
        if (other_values != values).any() or (other_states != states).any()
    ]


def _list_blocks(grid: Discretization, matrices: Floats) -> list[tuple[Bools, Ints]]:
    """Return groups of rows, each with the indices (blocks, width) of the diagonal blocks of its `matrices`.

    At a state with reflection symmetry the even and the odd polynomials decouple, which saves 3/4 of the arithmetic.
    """
    entries = np.arange(matrices.shape[-1])
    is_odd, sizes = entries // grid.shape[0] % 2 == 1, np.abs(matrices).max(axis=0)
    # Each equation is compared with its own terms, since the diffusivities of species can differ by many decades.
    couplings = np.where(is_odd[:, None] != is_odd, sizes, 0.0).max(axis=2)
    is_split = (couplings <= _COUPLING_TOLERANCE * sizes.max(axis=2)).all(axis=1) & (grid.size % 2 == 0)
    groups = [(~is_split, entries[None])] if not is_split.all() else []
    return groups + ([(is_split, np.array([entries[~is_odd], entries[is_odd]]))] if is_split.any() else [])


def _extract_blocks(matrices: Floats, entries: Ints) -> Floats:
    """Return (delays, rows * blocks, width, width), with the blocks of each row together."""
    if len(entries) == 1:
        return matrices
    blocks = np.stack([matrices.take(block, axis=2).take(block, axis=3) for block in entries], axis=2)
    return blocks.reshape(len(matrices), -1, *blocks.shape[3:])
