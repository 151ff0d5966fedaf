"""The shortest wave that may grow on a steady state. A grid too coarse for it gives no indication of the error."""

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.space.bases.mapped import find_coordinate_maps
from hopfline.space.discretization.frozen import DIFFUSION, INTEGRAL, SLOPE, VALUE
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.mode_bounds import compute_dominance_bound
from hopfline.spectra.nonuniform.linear import build_counting_problem, freeze_coefficients_at

# Numbers of half waves in the domain. No affordable grid resolves more than the last.
_MODES = np.unique(np.round(1.12 ** np.arange(52)))
# The coefficients are frozen at about this many positions.
_POSITION_COUNT = 12
# The number of phases that are sampled for each delay.
_PHASE_COUNT = 6
# A growth rate below this fraction of the reaction terms is rounding error.
_GROWTH_TOLERANCE = 1e-9
# The size of the grid on which the effect of integrals on short waves is measured.
_INTEGRAL_SIZE = 48


def bound_growing_modes(grid: Discretization, values: Floats, states: Floats) -> float:
    """Return a number of half waves above which no wave grows in any row, at the grid's central resolution."""
    matrices = freeze_coefficients_at(grid, values, states)
    problem = build_counting_problem(0.0, grid, values, matrices[:, :, 0, VALUE])
    envelopes = np.vstack([np.ones(len(values)), problem.envelopes])
    points = slice(0, matrices.shape[2], max(1, matrices.shape[2] // _POSITION_COUNT))
    matrices = matrices[:, :, points] * envelopes[..., None, None, None, None]
    fractions = grid.with_parameter_rows(values).x[..., points] / grid.model.evaluate(grid.domain.side_lengths, values)
    # Polynomials oscillate faster near the boundaries, and where the coordinate map expands the interval.
    resolutions = [
        mapping.differentiate(row) / (2 * np.sqrt(mapping.apply(row) * (1 - mapping.apply(row))))
        for mapping, row in zip(find_coordinate_maps(grid.model, values), fractions, strict=True)
    ]
    wavenumbers = (grid.domain.compute_unit_wavenumber(values)[:, None] * resolutions)[..., None, None]
    matrices[:, :, :, SLOPE] *= wavenumbers
    matrices[:, :, :, DIFFUSION] *= wavenumbers**2
    local = np.unique(np.moveaxis(matrices, 0, 2).reshape(-1, len(matrices), *matrices.shape[3:]), axis=0)
    integral_gains = _compute_integral_gains(grid) if local[:, :, INTEGRAL].any() else np.zeros(len(_MODES))
    coupling = np.concatenate([local[:, :, VALUE], integral_gains.max() * local[:, :, INTEGRAL]], axis=1)
    # The dominance bound ignores first derivatives, so the scan starts well above it.
    bounds = 2 * compute_dominance_bound(coupling, np.concatenate([local, 0 * local], axis=1)[:, :, DIFFUSION]) + 1
    last, older = np.full((2, len(local)), np.nan)
    for index in range(np.searchsorted(_MODES, bounds.max(), "right") - 1, -1, -1):
        growth, is_candidate = np.full(len(local), np.nan), bounds >= _MODES[index]
        growth[is_candidate] = _compute_growth_rates(local[is_candidate], _MODES[index], integral_gains[index])
        # A narrow unstable band can lie between two sampled modes, near a maximum whose curvature exceeds its depth.
        has_peaked = (last >= np.maximum(growth, older)) & (last + (2 * last - growth - older) / 4 > 0)
        if (growth > 0).any() or has_peaked.any():
            return float(_MODES[min(index + 1 + has_peaked.any(), len(_MODES) - 1)])
        last, older = growth, last
    return 0.0


def _compute_growth_rates(local: Floats, mode: float, integral_gain: float) -> Floats:
    """Return the largest real part of an eigenvalue at each position, over the phases of delays and integrals."""
    waves = local[:, :, VALUE] + 1j * mode * local[:, :, SLOPE] - mode**2 * local[:, :, DIFFUSION]
    phased_terms = np.concatenate([waves[:, 1:], integral_gain * local[:, :, INTEGRAL]], axis=1)
    phased_terms = phased_terms[:, phased_terms.any(axis=(0, 2, 3))]
    count = _PHASE_COUNT ** min(phased_terms.shape[1], 2)
    turns = np.outer(np.arange(count), (_PHASE_COUNT + 1.0) ** np.arange(phased_terms.shape[1])) / count
    phases = np.exp(2j * np.pi * turns)
    roots = np.linalg.eigvals(waves[:, :1] + np.einsum("sd,pdij->psij", phases, phased_terms))
    return roots.real.max(axis=(1, 2)) - _GROWTH_TOLERANCE * np.abs(local[:, :, VALUE]).max(axis=(1, 2, 3))


def _compute_integral_gains(grid: Discretization) -> Floats:
    """Return, for each of the _MODES, the largest gain of any integral operator on that wave or a shorter one."""
    fine = grid.with_size(_INTEGRAL_SIZE)
    (x, weights), modes = fine.basis.get_quadrature(), np.minimum(_MODES, _INTEGRAL_SIZE // 2)
    projection = fine.basis.build_projection_matrix(fine.basis.evaluate_functions(x), weights)
    waves = np.cos(np.outer(fine.domain.compute_wavenumbers(modes), x)) @ projection
    integrals = np.flatnonzero(fine.program.terms[:, 2] > DIFFUSION).tolist()
    sizes = np.max([np.abs(fine.apply_term_operator(term, waves)).max(axis=1) for term in integrals], axis=0)
    return np.maximum.accumulate(sizes[::-1])[::-1]
