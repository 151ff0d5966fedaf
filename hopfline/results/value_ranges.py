"""Ranges and spatial asymmetries of patterns and orbits."""

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import convert_max_magnitude, estimate_species_scales
from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.bases.basis import Basis
from hopfline.space.discretization.densities import classify_densities

# Extremes are sampled at this many points for each function of the basis.
_POINTS_PER_FUNCTION = 8
# A state can regain the symmetry of a cell that is smaller by one of these factors.
_CELL_DIVISORS = (2, 3, 5, 7)


def compute_value_ranges(basis: Basis, coefficients: Floats) -> Floats:
    """Return the minimum and maximum (species, 2) of `coefficients` (times, species, functions)."""
    density = _POINTS_PER_FUNCTION // len(basis.factors) ** 2
    positions = np.zeros(1) if basis.size == 1 else basis.build_uniform_grid(density, 0)
    by_species = coefficients.swapaxes(0, 1)
    values = basis.evaluate(by_species.reshape(-1, basis.size), positions).reshape(len(by_species), -1)
    return np.array([values.min(axis=1), values.max(axis=1)]).T


def compute_subcell_asymmetries(basis: Basis, coefficients: Floats) -> list[Floats]:
    """Return, for each smaller cell, the part of `coefficients` (..., functions) that it cannot represent."""
    if basis.size == 1:
        return []
    # On a rectangle a state can also repeat along the diagonal.
    directions = [*basis.factor_indices.T, basis.factor_indices.sum(axis=1)][: 2 * len(basis.factors) - 1]
    return [coefficients[..., index % divisor > 0] for index in directions if index.any() for divisor in _CELL_DIVISORS]


def is_present(model: Model, highest: Floats) -> Bools:
    """Return whether each species exceeds the rounding error that an absent one receives from the others."""
    return highest > 100 * np.finfo(float).eps * convert_max_magnitude(np.abs(highest), estimate_species_scales(model))


def has_negative_density(model: Model, initial_ranges: Floats, ranges: Floats, tolerance: float) -> bool:
    """Return whether a density that is positive in `initial_ranges` is negative by more than the grid error."""
    was_positive, initial_maxima = initial_ranges[:, 0] > 0, initial_ranges[:, 1]
    is_negative = ranges[:, 0] < -10 * tolerance * np.abs(ranges).max(axis=1)
    is_negative &= was_positive & is_present(model, initial_maxima)
    return bool(is_negative.any() and (is_negative & classify_densities(model, was_positive, initial_maxima)[0]).any())
