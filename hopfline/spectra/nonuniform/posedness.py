"""Detect ill-posedness: arbitrarily short waves grow on a steady state, so no grid can count its unstable roots."""

import numpy as np

from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.discretization.frozen import DIFFUSION, SLOPE, VALUE
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.mode_bounds import has_backward_diffusion
from hopfline.spectra.nonuniform.linear import build_counting_problem, flag_distributed_delays, freeze_coefficients_at
from hopfline.spectra.nonuniform.winding import count_by_winding

# A growth rate below this fraction of the coefficients is rounding error, as for a locally conserved total.
_GROWTH_TOLERANCE = 1e-9


def is_ill_posed(grid: Discretization, values: Floats, states: Floats) -> Bools:
    """Flag the rows where diffusion is backward or mainly delayed somewhere, or immobile species are unstable."""
    if not len(values):
        return np.zeros(0, dtype=bool)
    matrices = freeze_coefficients_at(grid, values, states)
    is_backward = _has_backward_diffusion(grid, values, matrices[:, :, :, DIFFUSION])
    return is_backward | _has_unstable_immobile_species(grid, values, matrices)


def _has_backward_diffusion(grid: Discretization, values: Floats, diffusion: Floats) -> Bools:
    is_distributed, species_count = flag_distributed_delays(grid), grid.shape[0]
    # The transform of a distributed delay does not take every phase, so only its effect at frequency 0 is certain.
    steady = diffusion[is_distributed].sum(axis=0)
    diffusion = diffusion[~is_distributed]
    diffusion[0] += steady
    if not (diffusion[1:].any() or (diffusion[0] * (1 - np.eye(species_count))).any()):
        return np.asarray((diffusion[0] < -_GROWTH_TOLERANCE * np.abs(diffusion[0]).max()).any(axis=(1, 2, 3)))
    pointwise = np.moveaxis(diffusion, 0, 2).reshape(-1, len(diffusion) * species_count**2)
    distinct, inverse = np.unique(pointwise, axis=0, return_inverse=True)
    is_backward = has_backward_diffusion(distinct.reshape(len(distinct), -1, species_count, species_count))
    return np.asarray(is_backward[inverse].reshape(len(values), -1).any(axis=1))


def _has_unstable_immobile_species(grid: Discretization, values: Floats, matrices: Floats) -> Bools:
    """In the short-wave limit the mobile species are slaved to the immobile ones, which then obey a small system."""
    is_mobile = matrices[:, :, :, [SLOPE, DIFFUSION]].any(axis=(0, 1, 2, 3, 5))
    if is_mobile.all():
        return np.zeros(len(values), dtype=bool)
    reactions, diffusion = matrices[:, :, :, VALUE][..., ~is_mobile, :], matrices[0, :, :, DIFFUSION][..., is_mobile, :]
    slaving = -np.linalg.pinv(diffusion[..., is_mobile]) @ diffusion[..., ~is_mobile]
    local = reactions[..., ~is_mobile] + reactions[..., is_mobile] @ slaving
    local, line = local.reshape(len(local), -1, *local.shape[-2:]), _GROWTH_TOLERANCE * float(np.abs(local).max())
    if not local[1:].any():
        return np.asarray((np.linalg.eigvals(local[0]).real > line).reshape(len(values), -1).any(axis=1))
    problem = build_counting_problem(line, grid, np.repeat(values, matrices.shape[2], axis=0), local)
    return np.asarray((count_by_winding(problem).counts > 0).reshape(len(values), -1).any(axis=1))
