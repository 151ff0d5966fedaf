"""Upper bounds on the modes that can be unstable.

With Delta = lambda + kappa D - A and kappa = k^2, no mode from kappa on has a root with Re lambda >= 0, for any delays,
if Delta is diagonally dominant there after some scaling. Where that test cannot succeed, the diffusion matrix decides
whether the problem is ill-posed, and `sampled_bound` decides the rest. With other derivatives or kernels, each row is
first divided by its highest power of kappa.
"""

import itertools
from collections.abc import Callable

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.runtime import limits
from hopfline.space.geometry import Domain
from hopfline.space.symbols import IS_MEAN, UNIT_X_INDEX, UNIT_Y_INDEX, get_convolution_indices
from hopfline.spectra.characteristic import (
    LinearisedSystem,
    build_coefficient_matrices,
    compute_delay_bounds,
    get_delays,
    is_delay_distributed,
    remove_wave_table,
)
from hopfline.spectra.sampled_bound import INFINITE, MAX_FINITE_BOUND, UNKNOWN, estimate_highest_modes, sample_phases
from hopfline.spectra.wavenumber_scales import WavenumberScales, bound_kernel_transforms, compute_spectral_radii

# A change of basis that magnifies the coefficients by more than this is numerically singular.
_MAX_BASIS_AMPLIFICATION = 1e7
# The number of wave directions that are tested in two dimensions.
_DIRECTION_COUNT = 5
# Wavenumber bounds are multiples of this fraction of the model's characteristic wavenumber.
_BOUND_RESOLUTION = 1 / 32
# For a single row, testing this many modes at once takes as long as one step of bisection.
_SCANNED_MODE_COUNT = 128


def bound_unstable_modes(domain: Domain, system: LinearisedSystem, linear: Floats) -> Ints:
    """Return, for each linearisation, a mode above which all are stable, or INFINITE or UNKNOWN."""
    if not linear[:, UNIT_X_INDEX].any():
        return np.zeros(len(linear), dtype=np.int64)
    if not len(system.symbols.wavevectors):
        return _bound_wave_multiples(system, linear)
    wavenumbers = bound_unstable_wavenumbers(system, linear)
    modes = domain.find_cutoff_modes(wavenumbers, np.sqrt(linear[:, [UNIT_X_INDEX, UNIT_Y_INDEX]]))
    modes[modes >= len(system.symbols.wavevectors) - 1] = 2 * limits.MAX_MODES
    return np.where(np.isfinite(wavenumbers), modes, np.where(np.isnan(wavenumbers), UNKNOWN, INFINITE))


def bound_unstable_wavenumbers(system: LinearisedSystem, linear: Floats) -> Floats:
    """Return, for each row, a wavenumber from which on all waves are stable: inf if ill-posed, and nan if unknown."""
    system = remove_wave_table(system)
    is_one_dimensional = not system.symbols.chains[:, 1].any()
    angles = np.linspace(0, np.pi / 2, 1 if is_one_dimensional else _DIRECTION_COUNT)
    steps = _BOUND_RESOLUTION * WavenumberScales(system, linear).lowest
    rays = np.repeat(linear[:, None], len(angles), axis=1)
    rays[..., [UNIT_X_INDEX, UNIT_Y_INDEX]] = (steps[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]) ** 2
    bounds = _bound_wave_multiples(system, rays.reshape(-1, linear.shape[1])).reshape(len(linear), -1).max(axis=1)
    return np.where(bounds < UNKNOWN, (bounds + 1) * steps, np.where(bounds == UNKNOWN, np.nan, np.inf))


def _bound_wave_multiples(system: LinearisedSystem, linear: Floats) -> Ints:
    """Return the mode bounds in multiples of the wave that has both unit wavenumbers."""
    with np.errstate(all="ignore"):
        local = _group_by_order(system, linear)
        is_finite = np.isfinite(sum(np.abs(matrices).sum(axis=(1, 2, 3)) for matrices in local.values()))
    if not is_finite.all():
        bounds = np.full(len(linear), UNKNOWN)
        bounds[is_finite] = _bound_wave_multiples(system, linear[is_finite]) if is_finite.any() else UNKNOWN
        return bounds
    used = np.unique(system.entries[:, 3]).tolist()
    other_chains = [c for c in used if not system.symbols.chains[c, IS_MEAN] and not _is_even_derivative(system, c)]
    if other_chains or local[4].any():
        bounds = _bound_general_terms(system, linear, local, other_chains)
    else:
        bounds = _bound_reaction_diffusion(system, local[0], local[2])
    if (is_unknown := bounds == UNKNOWN).any():
        bounds[is_unknown] = estimate_highest_modes(system, linear[is_unknown])
    return bounds


def _bound_reaction_diffusion(system: LinearisedSystem, reaction: Floats, diffusion: Floats) -> Ints:
    bounds = compute_dominance_bound(reaction, diffusion)
    # Under cross-diffusion the test can barely hold, and then gives a bound that is far too high.
    has_cross_diffusion = (diffusion[:, 0] * (1 - np.eye(system.width))).any(axis=(1, 2))
    rows = np.flatnonzero((bounds == UNKNOWN) | has_cross_diffusion)
    if len(rows):
        basis = _compute_diffusion_basis(reaction[rows], diffusion[rows])
        transformed = (np.linalg.inv(basis)[:, None] @ part[rows] @ basis[:, None] for part in (reaction, diffusion))
        bounds[rows] = np.minimum(bounds[rows], compute_dominance_bound(*transformed))
        rows = np.flatnonzero(bounds == UNKNOWN)
        # The transform of a distributed delay does not take every phase, so root counts decide its effect.
        bounds[rows[has_backward_diffusion(diffusion[rows][:, ~is_delay_distributed(system)])]] = INFINITE
    return bounds


def _compute_diffusion_basis(reaction: Floats, diffusion: Floats) -> Floats:
    """Return the eigenvectors of each undelayed diffusion matrix, or the identity where they are nearly dependent."""
    basis, identity = np.linalg.eig(diffusion[:, 0])[1], np.eye(diffusion.shape[-1])
    basis[np.linalg.det(basis) == 0] = identity
    # Unlike the condition number, this ratio does not depend on the units of the species.
    magnitudes = (np.abs(reaction) + np.abs(diffusion)).sum(axis=1)
    with np.errstate(all="ignore"):
        amplified = compute_spectral_radii(np.abs(np.linalg.inv(basis)) @ magnitudes @ np.abs(basis))
    basis[amplified / _MAX_BASIS_AMPLIFICATION >= compute_spectral_radii(magnitudes)] = identity
    return basis


def _group_by_order(system: LinearisedSystem, linear: Floats) -> dict[int, Floats]:
    """Return the matrices of mode 1 that multiply the value and each even derivative along the unit wave."""
    local = dict.fromkeys((0, 2, 4), np.zeros((len(linear), system.delay_count, system.width, system.width)))
    for chain in np.unique(system.entries[:, 3]).tolist():
        if _is_even_derivative(system, chain):
            order = int(system.symbols.chains[chain, :2].sum())
            local[order] = local[order] + _build_unit_wave_matrices(system, linear, chain)
    return local


def _is_even_derivative(system: LinearisedSystem, chain: int) -> bool:
    dx, _, is_mean, *_ = system.symbols.chains[chain]
    return not (dx % 2 or is_mean or len(get_convolution_indices(system.symbols, chain)))


def _build_unit_wave_matrices(system: LinearisedSystem, linear: Floats, chain: int) -> Floats:
    """Return the matrices of `chain` in mode 1. Terms with equal delays, including zero, are summed."""
    sizes = (linear[:, [UNIT_X_INDEX, UNIT_Y_INDEX]] ** (system.symbols.chains[chain, :2] / 2)).prod(axis=1)
    matrices = build_coefficient_matrices(system, linear, chain)
    matrices *= compute_delay_bounds(system, linear)[0][..., None, None]
    merge_equal_delays(matrices.swapaxes(0, 1), get_delays(system, linear), is_delay_distributed(system))
    return matrices * sizes[:, None, None, None]


@np.errstate(all="ignore")
def _bound_general_terms(
    system: LinearisedSystem, linear: Floats, local: dict[int, Floats], other_chains: list[int]
) -> Ints:
    """Return dominance bounds. Divided by the leading power of the mode on its diagonal, no term of a row may grow."""
    diagonal, units = np.arange(system.width), np.sqrt(linear[:, UNIT_X_INDEX] + linear[:, UNIT_Y_INDEX])
    dampings = {order: (-1) ** (order // 2 + 1) * local[order][:, 0, diagonal, diagonal] for order in (0, 2, 4)}
    leading_orders = np.select([dampings[4] != 0, dampings[2] != 0], [4, 2], 0)
    others = {order: np.abs(matrices).sum(axis=1) for order, matrices in local.items()}
    for order, self_damping in dampings.items():
        others[order][:, diagonal, diagonal] -= np.abs(self_damping)
    sizes, variations = bound_kernel_transforms(system.symbols, linear)
    terms = [(order, matrices, np.zeros(0, int)) for order, matrices in others.items()]
    for chain in other_chains:
        matrices = np.abs(_build_unit_wave_matrices(system, linear, chain))
        if not len(kernels := get_convolution_indices(system.symbols, chain)):
            # Advection of a species changes only the phase of its own waves.
            matrices[:, 0, diagonal, (diagonal + system.species_count) % system.width] = 0.0
        terms.append((int(system.symbols.chains[chain, :2].sum()), matrices.sum(axis=1), kernels))

    def is_dominant_from(modes: Ints) -> Bools:
        mode, coupling = modes[:, None].astype(float), np.zeros_like(others[0])
        damping = np.zeros(leading_orders.shape)
        for order, self_damping in dampings.items():
            lower_order_growth = np.minimum(self_damping, 0) * mode ** (order - leading_orders)
            damping += np.where(order == leading_orders, self_damping, lower_order_growth)
        for order, matrices, kernels in terms:
            tails = variations[:, kernels] / (mode * units[:, None])
            # Use the smaller of the two kernel bounds, unless the term is bounded only through the decay.
            min_bound = np.minimum(sizes[:, kernels], tails).prod(axis=1, keepdims=True)
            factor = np.where(order <= leading_orders, min_bound, tails.prod(axis=1, keepdims=True))
            factor = np.where(order - len(kernels) <= leading_orders, factor * mode ** (order - leading_orders), np.inf)
            coupling += np.where(matrices > 0, matrices * factor[..., None], 0.0)
        return np.all(damping > 0, axis=1) & is_contraction(coupling / damping[..., None])

    return _bisect_modes(is_dominant_from, len(linear))


def merge_equal_delays(matrices: Floats, delays: Floats, is_distributed: Bools) -> None:
    """Sum in place the matrices (delays, rows, ...) of the discrete `delays` (rows, delays) that are equal."""
    for early, late in itertools.combinations(np.flatnonzero(~is_distributed), 2):
        is_equal = delays[:, early] == delays[:, late]
        matrices[early, is_equal] += matrices[late, is_equal]
        matrices[late, is_equal] = 0


def compute_dominance_bound(reaction: Floats, diffusion: Floats) -> Ints:
    """Return, for each row of matrices (delay, equation, species), a mode above which Delta is dominant, or UNKNOWN."""
    diagonal = np.arange(reaction.shape[-1])

    def split_diagonal(matrices: Floats) -> tuple[Floats, Floats]:
        off_diagonal = np.abs(matrices)
        off_diagonal[:, 0, diagonal, diagonal] = 0
        return matrices[:, 0, diagonal, diagonal].real[:, :, None], off_diagonal.sum(axis=1)

    (growth, coupling), (diffusivity, cross) = split_diagonal(reaction), split_diagonal(diffusion)
    with np.errstate(all="ignore"):
        limit = np.where(cross > 0, cross / diffusivity, 0.0)

        def is_dominant_from(mode: Ints) -> Bools:
            kappa = mode[:, None, None] ** 2.0
            damping = kappa * diffusivity - growth
            # Each ratio is monotonic in kappa, so it is largest here or in the limit.
            gains = np.maximum((coupling + kappa * cross) / damping, limit)
            return np.all((damping > 0) & (diffusivity >= 0), axis=(1, 2)) & is_contraction(gains)

        if len(reaction) == 1 and (is_dominant := is_dominant_from(np.arange(1, _SCANNED_MODE_COUNT + 1)))[-1]:
            return np.flatnonzero(is_dominant)[:1]
        return _bisect_modes(is_dominant_from, len(reaction))


def _bisect_modes(predicate: Callable[[Ints], Bools], count: int) -> Ints:
    """Return, for each row, the last mode at which the monotonic `predicate` is false, or UNKNOWN."""
    low, high = np.zeros(count, np.int64), np.full(count, MAX_FINITE_BOUND)
    is_bounded = predicate(high)
    high[~is_bounded] = 1
    while np.any(high - low > 1):
        middle = np.clip(np.sqrt(high * np.maximum(low, 1.0)).astype(np.int64), low + 1, np.maximum(high - 1, low + 1))
        holds = predicate(middle) | (middle == high)
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return np.where(is_bounded, high - 1, UNKNOWN)


def is_contraction(gains: Floats) -> Bools:
    """Return whether each nonnegative matrix has spectral radius below 1, that is, I - gains has positive pivots."""
    schur, holds = np.eye(gains.shape[-1]) - gains, np.asarray(np.isfinite(gains).all(axis=(1, 2)))
    while schur.shape[-1]:
        holds &= schur[:, 0, 0] > 0
        schur = schur[:, 1:, 1:] - schur[:, 1:, :1] * schur[:, :1, 1:] / schur[:, :1, :1]
    return holds


def has_backward_diffusion(diffusion: Floats) -> Bools:
    """Return whether sum_d D_d z_d has an eigenvalue with negative real part for some phases z_d of the delays."""
    delayed = np.flatnonzero(diffusion[:, 1:].any(axis=(0, 2, 3))) + 1
    phases = sample_phases(len(delayed), 64 if len(delayed) == 1 else 512)
    lowest = np.full(len(diffusion), np.inf)
    for chunk in np.array_split(phases, min(len(phases), 1 + len(phases) * diffusion.size // 10**6)):
        rows = np.flatnonzero(lowest >= 0)
        matrices = diffusion[rows, :1] + np.einsum("sd,pdij->psij", chunk, diffusion[rows][:, delayed])
        eigenvalues = np.linalg.eigvals(matrices)
        lowest[rows] = (eigenvalues.real.min(axis=2) + 1e-9 * np.abs(eigenvalues).max(axis=2)).min(axis=1)
    return lowest < 0
