"""Remove advection from a Jacobian by the similarity transform u = exp(g x) v, with g = velocity / (2 diffusivity).

The eigenfunctions of d u'' - q u' grow as exp(g x), so its eigenvalues have a condition number of exp(g L). From g L of
about 30 they are rounding error on any grid. The transformed operator has the same eigenvalues and is nearly symmetric.
"""

import numpy as np

from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.bases.polynomial import build_polynomial_transforms
from hopfline.space.discretization.frozen import DIFFUSION, SLOPE, assemble_frozen_matrices
from hopfline.space.discretization.grid import Discretization, GridLinearization
from hopfline.spectra.wavenumber_scales import compute_transitive_closure

# This much of g L is harmless and is left in the operator, so weak advection costs no second Jacobian.
_HARMLESS_EXPONENT = 6.0


def compute_advection_exponents(linearisation: GridLinearization) -> Floats:
    """Return the integral of g over the domain, (rows, species). It is nan for a species that does not diffuse."""
    grid = linearisation.grid
    diagonals = np.einsum("...ii->...i", assemble_frozen_matrices(grid, linearisation.partials)[0])
    diffusion, weights = diagonals[:, :, DIFFUSION], grid.transforms.projections[..., 0, : diagonals.shape[1], :1]
    rates = -diagonals[:, :, SLOPE] / np.where(diffusion > 0, 2 * diffusion, np.nan)
    return (rates * weights).sum(axis=1) * grid.model.evaluate(grid.domain.side_lengths, grid.parameters)


def compute_shared_exponents(linearisation: GridLinearization, is_coupled: Bools) -> Floats:
    """Return the exponent g L to remove from each group of species in `is_coupled` (rows, groups, species).

    It is the smallest in the group, so that the condition of no species gets worse.
    """
    model = linearisation.grid.model
    # An integral over x does not commute with the transform.
    if any(model.operators[term.operator].integral is not None for term in model.terms.values()):
        return np.zeros(is_coupled.shape[:2])
    in_group = np.where(is_coupled, compute_advection_exponents(linearisation)[:, None], np.nan)
    lowest, highest = (np.nan_to_num(extreme.reduce(in_group, axis=2)) for extreme in (np.fmin, np.fmax))
    return np.maximum(lowest - _HARMLESS_EXPONENT, 0) + np.minimum(highest + _HARMLESS_EXPONENT, 0)


def build_weighted_grid(grid: Discretization, values: Floats, exponents: Floats) -> Discretization:
    """Return `grid` at the rows of `values`, with the coefficients of v as its state. The weight peaks at 1."""
    rows = grid.with_parameter_rows(values)
    if exponents.any():
        transforms = build_polynomial_transforms(grid.model, grid.basis, values, exponents)
        fractions = transforms.x / grid.model.evaluate(grid.domain.side_lengths, values)
        weights = np.exp(exponents[:, None] * fractions - np.maximum(exponents, 0)[:, None])[:, None]
        rows.transforms = transforms._replace(
            operators=transforms.operators * weights[:, None], projections=transforms.projections / weights[..., None]
        )
    return rows


def compute_conditioned_jacobians(linearisation: GridLinearization) -> Floats:
    """Return Jacobians (delays, rows, n, n) with the linearisation's characteristic roots, but not its vectors."""
    grid, jacobians = linearisation.grid, linearisation.compute_jacobians(flat=True)
    if not (np.abs(compute_advection_exponents(linearisation)) > _HARMLESS_EXPONENT).any():
        return jacobians
    species_count, values = grid.shape[0], grid.parameters
    blocks = jacobians.reshape(*jacobians.shape[:2], grid.size, species_count, grid.size, species_count)
    # Species that act on each other share one g. One-way coupling is block triangular and does not affect the roots.
    is_reachable = compute_transitive_closure(np.any(blocks, axis=(0, 2, 4)))
    is_coupled = is_reachable & is_reachable.swapaxes(1, 2)
    shared = compute_shared_exponents(linearisation, is_coupled)
    for species in np.flatnonzero(shared.any(axis=0)):
        with np.errstate(all="ignore"):
            transforms = build_polynomial_transforms(grid.model, grid.basis, values, shared[:, species])
        transformed = linearisation.compute_jacobians(transforms, flat=True).reshape(blocks.shape)
        np.copyto(blocks[:, :, :, species], transformed[:, :, :, species], where=is_coupled[:, None, species, None])
    return jacobians
