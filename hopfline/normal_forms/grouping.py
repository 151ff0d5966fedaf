"""Grouping of points into batches with the same integer relations between modes and between frequencies."""

from collections.abc import Iterator

import numpy as np

from hopfline.model.model import Model
from hopfline.model.singularities.corners import find_discontinuity_order
from hopfline.normal_forms import grid_jet, wave_jet
from hopfline.normal_forms.homological import CenterManifoldExpansion
from hopfline.normal_forms.monomials import CriticalRoot, Roots, Vector
from hopfline.numerics.arrays import Floats, Ints
from hopfline.space.domain import get_domain
from hopfline.space.labels import split_mode
from hopfline.spectra.relaxed import get_original_model

# Within this distance of 1:2 resonance, the quadratic terms cannot be removed in floating point.
_RESONANCE_TOLERANCE = 1e-7
_MAX_REFINEMENTS = 2
_HEXAGON_ANGLE = 2 * np.pi / 3
# A discontinuity in the derivatives of at least this order leaves the crossing speed of a root defined.
MIN_ORDER_FOR_CROSSING_SPEED = 3


def generate_expansions(
    model: Model, values: Floats, states: Floats, waves: Floats, omegas: Floats, order: int, is_double: bool = False
) -> Iterator[tuple[Ints, CenterManifoldExpansion]]:
    """Yield the indices and the expansion of each batch. `omegas` and `waves` are indexed [point, critical root].

    Products of waves need a finer grid than the waves. Points whose grid is too coarse for the coefficients that the
    caller has requested are yielded again on a finer grid.
    """
    points = np.arange(len(states))
    for refinements in range(_MAX_REFINEMENTS + 1):
        is_coarse = np.zeros(len(points), dtype=bool)
        batches = _generate_batches(model, values[points], states, waves[points], omegas[points], order, is_double)
        for rows, expansion in batches:
            yield points[rows], expansion
            is_coarse[rows] = expansion.jet.is_too_coarse(expansion.list_computed_vectors())
        if refinements == _MAX_REFINEMENTS or not is_coarse.any():
            return
        states, is_found = grid_jet.refine_states(model, values[points[is_coarse]], states[is_coarse])
        points, states = points[is_coarse][is_found], states[is_found]


def orient_wavevectors(model: Model, values: Floats, states: Floats, waves: Floats, omegas: Floats) -> Floats:
    """Return `waves` with the signs for which exp(i k x + i omega t) is a solution. They matter only with advection."""
    if not get_domain(model).symmetry.is_directed(1) or not len(values):
        return waves
    jet, signs = wave_jet.WaveJet(model, values, states, 3), np.ones(omegas.shape, int)
    for root, omega in enumerate(omegas.T):
        factors = (jet.compute_factors(omega, sign * waves[:, root].T) for sign in (1, -1))
        matrices = (jet.build_characteristic_matrix(omega, part) for part in factors)
        forward, backward = (np.abs(np.linalg.det(np.nan_to_num(np.moveaxis(matrix, -1, 0)))) for matrix in matrices)
        # A stationary wave has both signs, and only rounding would choose one.
        signs[(backward < forward) & (omega != 0), root] = -1
    return waves * signs[..., None]


def compute_signed_wavenumbers(
    model: Model, values: Floats, states: Floats, wavevectors: Floats, omegas: Floats
) -> Floats | None:
    """Return the wavenumber of each row's critical wave, negative if it travels to the right; None on an interval."""
    domain = get_domain(model)
    if not domain.wavenumber_columns:
        return None
    oriented = orient_wavevectors(model, values, states, wavevectors.reshape(-1, 1, 2), omegas.reshape(-1, 1))
    kx, ky = oriented[:, 0].T * domain.compute_wavevector_units(values)
    return np.copysign(np.hypot(kx, ky), kx + 0.0)


def _generate_batches(
    model: Model, values: Floats, states: Floats, waves: Floats, omegas: Floats, order: int, is_double: bool
) -> Iterator[tuple[Ints, CenterManifoldExpansion]]:
    domain = get_domain(model)
    count, is_constant, axes = omegas.shape[1], domain.has_wave_modes, len(split_mode(domain.uniform_label))
    size = wave_jet.choose_batch_size(model, order) if is_constant else grid_jet.choose_batch_size(states)
    frequency_ratios = (omegas != 0).astype(int)
    if count == 2:
        both = frequency_ratios.all(axis=1)
        frequency_ratios[both] = -1
        for ratio in ((1, 2), (2, 1)):
            detuning = np.abs(omegas[:, 0] * ratio[1] - omegas[:, 1] * ratio[0])
            frequency_ratios[both & (detuning < _RESONANCE_TOLERANCE * omegas[:, 0])] = ratio
    ratios = np.hstack([*(_reduce_ratios(waves[..., axis], order) for axis in range(axes)), frequency_ratios])
    labels = (ratios + 1) @ (order + 3) ** np.arange(ratios.shape[1])
    for label in sorted(set(labels.tolist())):
        members = np.flatnonzero(labels == label)
        pattern = ratios[members[0]].reshape(-1, count).tolist()
        for points in np.split(members, range(size, len(members), size)):
            vectors, units = zip(*(_build_lattice(pattern[i], waves[points, :, i]) for i in range(axes)), strict=True)
            mode_units = np.concatenate([units[i][:, None] * np.eye(2)[i, :, None] for i in range(axes)])
            modes = [sum(parts, ()) for parts in zip(*vectors, strict=True)]
            frequencies, frequency_units = _build_lattice(pattern[-1], omegas[points])
            x_entry_count = 0 if domain.symmetry.has_travelling_waves else len(units[0])
            roots = tuple(CriticalRoot(modes[j], frequencies[j], is_double, x_entry_count) for j in range(count))
            if count == 1 and not is_double and domain.symmetry.get_block_multiplicity(0, any(modes[0])) > 1:
                roots, mode_units = _add_symmetric_images(roots[0], mode_units, model.shape.dimension)
            jet = (wave_jet.WaveJet if is_constant else grid_jet.GridJet)(model, values[points], states[points], order)
            yield points, CenterManifoldExpansion(jet, roots, mode_units, frequency_units)


def _add_symmetric_images(root: CriticalRoot, units: Floats, dimension: int) -> tuple[Roots, Floats]:
    """Add the opposite wave to an oscillating one, or two rotations by 120 degrees to a planar steady one."""
    if any(root.frequency):
        return (root, root._replace(mode=(-1,))), units
    if dimension == 1:
        return (root,), units
    rotated = np.array([[np.cos(_HEXAGON_ANGLE)], [np.sin(_HEXAGON_ANGLE)]]) * units[0, 0]
    return tuple(root._replace(mode=mode) for mode in ((1, 0), (0, 1), (-1, -1))), np.array([units[0], rotated])


def _reduce_ratios(numbers: Floats, order: int) -> Ints:
    """Return `numbers` in lowest terms, or -1 if no product of this `order` relates them, as for nonintegers."""
    if numbers.dtype.kind != "i":
        return np.where((numbers != 0).sum(axis=1, keepdims=True) > 1, -1, numbers != 0)
    ratios = np.abs(numbers) // np.maximum(np.gcd.reduce(numbers, axis=1), 1)[:, None]
    # With advection, counter-propagating waves cannot resonate.
    are_opposed = numbers.min(axis=1) * numbers.max(axis=1) < 0
    ratios[(ratios.sum(axis=1) > order + 1) | are_opposed] = -1
    return ratios


def _build_lattice(ratio: list[int], numbers: Floats) -> tuple[list[Vector], Floats]:
    """Return integer vectors and their units: one unit for numbers in a `ratio`, one each for unrelated ones (-1)."""
    if ratio[0] < 0:
        return [(1, 0), (0, 1)], numbers.T
    return [(entry,) for entry in ratio], numbers.sum(axis=1)[None] / max(sum(ratio), 1)


def find_discontinuity_orders(model: Model, values: Floats, states: Floats, max_order: int) -> Floats:
    """Return the lowest order of a discontinuous derivative for each row; inf if there is none up to `max_order`."""
    if not model.switches or not get_domain(model).has_wave_modes:
        return np.full(len(values), np.inf)
    original, rows = get_original_model(model), zip(values, states, strict=True)
    return np.array([find_discontinuity_order(original, *row, max_order) or np.inf for row in rows])
