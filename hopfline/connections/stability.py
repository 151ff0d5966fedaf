"""The stability of the periodic orbits near a connecting orbit, from the roots of its equilibria."""

import math
from typing import NamedTuple

import numpy as np

from hopfline.connections.collocation import ConnectionCollocation
from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.patterns.pattern_stability import PatternStability
from hopfline.runtime.limits import MAX_MODES
from hopfline.spectra.characteristic import build_system, compute_linearisations
from hopfline.spectra.counting import count_roots
from hopfline.spectra.mode_bounds import bound_unstable_modes

# A root is transverse to an invariant subspace that contains the orbit if its component of the deviation is below this.
_TRANSVERSE_TOLERANCE = 1e-7
# The sign of the saddle quantity is unknown below this fraction of the expansion rate.
_NEUTRAL_TOLERANCE = 1e-7


class LimitStability(NamedTuple):
    """The number of unstable multipliers of the orbits of very long period, or None if it is unknown.

    `saddle_quantity` is positive if the passages of the saddles expand more than they contract.
    """

    unstable_count: int | None
    saddle_quantity: float


def compute_limit_stability(orbit: ConnectionCollocation) -> LimitStability:
    """As the period diverges, the Floquet exponents tend to the roots of the saddle.

    The exceptions are the two leading roots, which are replaced by zero and by their sum (Shilnikov). In a cycle, the
    other exponents are averages over the saddles, so their signs are known only if all saddles agree.
    """
    count, is_saddle_node = len(orbit.subspaces.target.roots), bool(orbit.subspaces.centers)
    other_counts, expansions, contractions = set(), [], []
    for index, roots in enumerate(orbit.spectra):
        # The count of the boundary conditions also holds where a root is zero.
        own_count = count if index < 2 else int(np.count_nonzero(roots.real > 0))
        leading_roots = None
        if not is_saddle_node:
            left = orbit.systems[index].compute_null_vectors(roots)[1]
            # The other equilibria stand for the other connections of a cycle.
            deviations = np.vstack([orbit.unknowns.profile, orbit.offsets]) - orbit.offsets[index]
            is_excited = np.abs(deviations @ left.T).max(axis=0) > _TRANSVERSE_TOLERANCE
            expansions.append(_select_leading_rate(roots[:own_count], is_excited[:own_count]))
            contractions.append(_select_leading_rate(roots[own_count:], is_excited[own_count:]))
            leading_roots = np.array([expansions[-1], -contractions[-1]])
        asymmetric_count = _count_asymmetric_exponents(orbit, index, leading_roots)
        other_counts.add(None if asymmetric_count is None else asymmetric_count + own_count - (not is_saddle_node))
    quantity = float(math.prod(expansions) - math.prod(contractions))
    is_neutral = not is_saddle_node and not abs(quantity) > _NEUTRAL_TOLERANCE * math.prod(expansions)
    if None in other_counts or (0 in other_counts and len(other_counts) > 1) or is_neutral:
        return LimitStability(None, quantity)
    return LimitStability(min(filter(None, other_counts), default=0) + (quantity > 0), quantity)


def _select_leading_rate(roots: Complexes, is_excited: Bools) -> float:
    return float(np.abs(roots[is_excited if is_excited.any() else ...].real).min(initial=np.inf))


def _count_asymmetric_exponents(orbit: ConnectionCollocation, index: int, leading_roots: Floats | None) -> int | None:
    """Count the unstable exponents from equilibrium `index` in the modes that the orbit omits. None if that fails."""
    grid, equilibrium = orbit.grid, orbit.unknowns.equilibria[index]
    if not grid.domain.is_spatial or grid.cell == 1:
        return 0
    if grid.cell:
        spectrum = PatternStability(
            grid, orbit.layout.to_coefficients(equilibrium), orbit.layout.scales
        ).compute_spectrum()
        return None if spectrum.failure_reason else spectrum.unstable_count - spectrum.count_unstable(0)
    system = build_system(grid.model)
    linear = compute_linearisations(system, grid.model.values[None], equilibrium[None])
    bound = int(bound_unstable_modes(grid.domain, system, linear)[0])
    if bound > MAX_MODES:
        return None
    modes = np.arange(1, bound + 1)
    counts = count_roots(system, linear, 0 * modes, modes).counts
    if (counts < 0).any():
        return None
    total = int(counts.sum())
    for mode in modes[counts > 0].tolist():
        if leading_roots is not None and (damping := _find_uniform_damping(orbit, mode)) is not None:
            # This mode has the exponents of mode 0 less `damping`, so its leading roots are replaced too.
            exponents = np.array([0.0, leading_roots.sum()])
            total += int(np.count_nonzero(exponents > damping) - np.count_nonzero(leading_roots > damping))
    return total


def _find_uniform_damping(orbit: ConnectionCollocation, mode: int) -> float | None:
    """Return c if the Jacobian of `mode` is that of mode 0 less c times the identity, as with equal diffusivities.

    Species that are absent along the orbit are ignored. With a delay, such a shift changes more than the exponents.
    """
    grid, is_present = (
        orbit.grid,
        np.abs(orbit.coefficients[..., 0]).max(axis=0) > _TRANSVERSE_TOLERANCE * orbit.layout.scales,
    )
    linearization, units = grid.linearize(orbit.coefficients[None]), orbit.layout.scales[is_present]
    uniform, wave = (
        linearization.compute_jacobians(grid.get_block_transforms(label))[..., is_present, :][..., is_present]
        for label in (0, mode)
    )
    is_delayed = grid.delays > 0
    differences = (uniform - wave)[~is_delayed].sum(axis=0) * (units / units[:, None])
    damping = float(differences[0, 0, 0])
    is_scalar = np.abs(differences - damping * np.eye(len(units))).max() <= _TRANSVERSE_TOLERANCE * abs(damping)
    return damping if is_scalar and not (uniform[is_delayed].any() or wave[is_delayed].any()) else None
