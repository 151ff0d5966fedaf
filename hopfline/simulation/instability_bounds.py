"""Bound the unstable modes and growth rates of the equations with coefficients frozen at a state.

Error control detects only what the solution already contains. It would miss an instability that is finer than the grid
or faster than the step.
"""

from typing import NamedTuple

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.numerics.batched import solve_batch
from hopfline.space.discretization import frozen
from hopfline.space.discretization.distributed_delays import has_distributed_delay, lump_distributed_delays
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.space.geometry import Domain
from hopfline.space.separation import list_wave_directions
from hopfline.space.symbols import OperatorChain, compute_chain_symbols
from hopfline.spectra.conservation_laws import find_generic_laws

# The first sample of modes is geometric, up to about 10,000.
_MODE_RATIO = 1.13
_INITIAL_MODES = np.unique(np.concatenate([np.arange(12), np.round(12 * _MODE_RATIO ** np.arange(56))]))
# In two dimensions, the wavenumbers of the first modes lie between the multiples of the lowest.
_INITIAL_PLANE_MODES = np.r_[0, np.geomspace(1, 12, 60)[:-1], _INITIAL_MODES[12:]]
# The sample is extended until the highest derivatives exceed the other terms by this factor.
_DOMINANCE_FACTOR = 10.0
# A coefficient that is only rounding error would otherwise extend the sample without end.
_MAX_MODE = 1e12
# A kernel's transform is costly in two dimensions, and its decay shows in a sparse sample.
_KERNEL_SAMPLE_STRIDE = 6
# A margin with a zero between two samples is at least 3 times as large at the next one. This leaves a safety factor.
_SHARP_RATIO = 2.0
# A shallower minimum is rounding error in a constant margin.
_MIN_DIP = 1.001
# The relative spacing at which subdivision ends in two dimensions, where wavenumbers are not multiples of one.
_MIN_PLANE_SPACING = 1e-6
# Where infinitely many modes may grow, a run holds at least this many.
_MIN_UNBOUNDED_MODE = 20
# Bounds are reused until a coefficient changes by this fraction, or by less if a margin is small.
_MAX_COEFFICIENT_CHANGE = 0.15
# A generous estimate of the change of a margin, per relative change of the coefficients.
_MARGIN_SENSITIVITY = 10.0
# Delayed terms with a loop gain below 1 cannot destabilise a mode. This leaves a margin.
_MAX_SAFE_GAIN = 0.95
# Stands for the gain at a root of the undelayed terms. Its square does not overflow.
_SINGULAR_GAIN = 1e100
# In units of 1 / maximum delay. Any rate gives a bound, and a high one a tighter bound.
_LAW_RELAXATION_RATE = 4.0


class InstabilityBounds(NamedTuple):
    """No mode above `mode` grows (inf if there is no such bound), and no unstable root exceeds `rate` in modulus.

    The highest band of modes that may grow starts at `onset`. The bounds hold until a coefficient changes by the
    fraction `tolerance`.
    """

    mode: float
    rate: float
    onset: float
    tolerance: float

    @property
    def max_resolved_mode(self) -> float:
        """The highest mode that a run must hold. Of an unbounded band, that is its beginning."""
        return self.mode if np.isfinite(self.mode) else max(_MIN_UNBOUNDED_MODE, 2 * self.onset)


def compute_frozen_coefficients(grid: Discretization, terms: Floats) -> Floats:
    """Return the coefficient matrices [point, delay, order] of the linearised equations.

    The orders are the value, the integrals, the second derivative, any further operator chains, and with advection the
    first derivative.
    """
    matrices, delays = frozen.compute_frozen_matrices(grid, terms).swapaxes(0, 1), grid.delays
    further = [*range(frozen.INTEGRAL + 1, matrices.shape[2]), *grid.domain.symmetry.odd_orders]
    matrices = matrices[:, :, [frozen.VALUE, frozen.INTEGRAL, frozen.DIFFUSION, *further]]
    for delay in np.flatnonzero(delays == 0)[1:]:
        if grid.model.distributed_delays[delay] is None:
            matrices[:, 0] += matrices[:, delay]
            matrices[:, delay] = 0
    has_laws = grid.domain.is_spatial and delays.any() and not has_distributed_delay(grid.model)
    return _relax_conservation_laws(grid, matrices) if has_laws else matrices


def _relax_conservation_laws(grid: Discretization, matrices: Floats) -> Floats:
    """Relax each law with a running integral, whose zero root in every mode would make all modes unsafe.

    The integrals become further delays. That gives a valid bound, since an average is no larger than a delayed value.
    """
    model, averages = grid.model, np.zeros_like(matrices)
    laws = [law for law in find_generic_laws(model, range(grid.shape[0])) if law.is_local and law.transits]
    for law in laws:
        species, weights = list(law.weights), model.evaluate(list(law.weights.values()))
        rate = _LAW_RELAXATION_RATE / grid.delays.max()
        averages[..., law.pivot, :] = -rate * grid.delays[:, None, None] * (weights @ matrices[..., species, :])
        matrices[:, 0, 0, law.pivot, species] -= rate * weights
    return np.concatenate([matrices, averages[:, 1:]], axis=1) if laws else matrices


def find_negative_diffusion(matrices: Floats, model: Model) -> float:
    """Return the most negative real part of an eigenvalue of the undelayed diffusion matrix, or 0.

    In an equation of fourth order, the fourth derivative's coefficient in mode 1 replaces the diffusion.
    """
    diffusion = matrices[:, 0, 2]
    if OperatorChain(dx=4) in (chains := frozen.list_extra_chains(lump_distributed_delays(model))):
        fourth = matrices[:, 0, 3 + chains.index(OperatorChain(dx=4))] * get_domain(model).compute_wavenumbers(1) ** 2
        diffusion = np.where(fourth.any(axis=(0, 2), keepdims=True), -fourth, diffusion)
    diagonal = np.einsum("pii->pi", diffusion)
    is_diagonal = np.count_nonzero(diffusion) == np.count_nonzero(diagonal)
    minimum = float((diagonal if is_diagonal else np.linalg.eigvals(diffusion).real).min())
    return minimum if minimum < -1e-7 * np.abs(diagonal).max() else 0.0


def bound_instabilities(matrices: Floats, domain: Domain, stays_uniform: bool = False) -> InstabilityBounds:
    """Bound the instabilities at one point.

    A mode is safe if it decays without its delayed terms, and their loop gain is below 1 at every frequency.
    """
    dispersions = [_FrozenDispersion(matrices, domain, direction) for direction in list_wave_directions(domain.model)]
    modes, rates, onsets, tolerances = zip(*(item.compute_bounds(stays_uniform) for item in dispersions), strict=True)
    return InstabilityBounds(max(modes), max(rates), max(onsets), min(tolerances))


def compute_rate_scale(matrices: Floats, domain: Domain) -> float:
    """Return the spectral radius of the magnitudes of the reaction terms, or of the terms of mode 1 if that is 0."""
    return _FrozenDispersion(matrices, domain, (1.0, 0.0)).rate_scale


class _ModeSamples(NamedTuple):
    """For each of `modes`, `rates` bounds the modulus of its unstable roots, and is 0 if it is safe.

    Each column of `margins` is a continuous function of the mode, and one of them vanishes wherever safety ends.
    """

    modes: Floats
    rates: Floats
    margins: Floats

    def merge(self, other: "_ModeSamples") -> "_ModeSamples":
        order = np.argsort(np.concatenate([self.modes, other.modes]))
        return _ModeSamples(*(np.concatenate(pair)[order] for pair in zip(self, other, strict=True)))

    def find_minima(self) -> tuple[Ints, Floats, Bools]:
        """Return the local minima of the margins among the safe modes above all unsafe ones.

        Each has the index of its sample, its value, and whether it is so sharp that it may hide a zero.
        """
        first = np.flatnonzero(self.rates).max(initial=-1) + 1
        margins = self.margins[max(first - 1, 0) :]
        before, middle, after = margins[:-2], margins[1:-1], margins[2:]
        neighbours = np.maximum(before, after)
        rows, columns = np.nonzero((middle <= np.minimum(before, after)) & (_MIN_DIP * middle < neighbours))
        values = middle[rows, columns]
        return rows + max(first, 1), values, _SHARP_RATIO * values < neighbours[rows, columns]


class _FrozenDispersion:
    """The frozen equations of the waves in one direction, at any mode."""

    def __init__(self, matrices: Floats, domain: Domain, direction: tuple[float, float]) -> None:
        self._matrices, self._domain, self._direction = matrices, domain, direction
        odd_chains = [OperatorChain(dx=order) for order in domain.symmetry.odd_orders]
        self._chains = frozen.list_extra_chains(lump_distributed_delays(domain.model)) + odd_chains
        self._orders = np.array([0, 0, 2, *(chain.order for chain in self._chains)])
        self._is_planar = domain.model.shape.dimension == 2
        radii = map(_compute_spectral_radius, np.abs(self._compute_blocks(np.arange(2.0))).sum(axis=1))
        self.rate_scale = next(filter(None, radii), 1.0)

    def compute_bounds(self, stays_uniform: bool) -> InstabilityBounds:
        if stays_uniform or not self._domain.is_spatial:
            return InstabilityBounds(0.0, float(self._sample_modes(np.zeros(1)).rates[0]), 0.0, _MAX_COEFFICIENT_CHANGE)
        samples = self._sample_modes(self._extend_modes(_INITIAL_PLANE_MODES if self._is_planar else _INITIAL_MODES))
        while len(modes := self._subdivide(samples)):
            samples = samples.merge(self._sample_modes(modes))
        modes, rates, _ = samples
        last = int(np.flatnonzero(rates).max(initial=0))
        first = int(np.flatnonzero(rates[:last] == 0).max(initial=-1)) + 1
        if rates[-1]:
            rate = rates[modes <= 2 * max(modes[first], _MIN_UNBOUNDED_MODE)].max()
            return InstabilityBounds(np.inf, float(rate), float(modes[first]), _MAX_COEFFICIENT_CHANGE)
        tolerance = min(_MAX_COEFFICIENT_CHANGE, samples.find_minima()[1].min(initial=np.inf) / _MARGIN_SENSITIVITY)
        max_mode = float(modes[last + 1] - (not self._is_planar))
        return InstabilityBounds(max_mode, float(rates.max()), float(modes[first]), tolerance)

    def _extend_modes(self, modes: Floats) -> Floats:
        """Append decades of modes until the derivatives and kernels behave as at infinite wavenumber."""
        while modes[-1] < _MAX_MODE and not self._is_asymptotic(modes):
            modes = np.append(modes, np.round(modes[-1] * _MODE_RATIO ** np.arange(1, 20)))
        return modes

    def _is_asymptotic(self, modes: Floats) -> bool:
        """Whether at the last of `modes` each kernel has decayed, and each derivative dominates the lower orders."""
        modes = modes[:0:-_KERNEL_SAMPLE_STRIDE]
        symbols = np.abs(self._compute_symbols(modes))
        for index, chain in enumerate(self._chains, start=3):
            transforms = symbols[index] / modes**chain.order
            if chain.convolutions and _DOMINANCE_FACTOR * transforms[0] > transforms.max():
                return False
        terms = np.abs(self._matrices).sum(axis=0) * symbols[:, :1, None]
        for order in set(self._orders.tolist()) - {0}:
            lower, leading = terms[self._orders < order].sum(axis=0), terms[self._orders == order].sum(axis=0)
            if radius := _compute_spectral_radius(lower):
                # An entry times the response from its species back to its equation is free of units.
                loop_gains = (leading * np.linalg.inv(2 * radius * np.eye(len(lower)) - lower).T).max(axis=1)
                if ((loop_gains > 0) & (loop_gains < _DOMINANCE_FACTOR)).any():
                    return False
        return True

    def _subdivide(self, samples: _ModeSamples) -> Floats:
        """Return new modes on both sides of each minimum of a margin that may hide an unstable band."""
        indices, _, is_sharp = samples.find_minima()
        starts = np.union1d(indices[is_sharp] - 1, indices[is_sharp])
        low, high = samples.modes[starts], samples.modes[starts + 1]
        modes = np.linspace(low, high, 6, endpoint=False)[1:]
        modes = modes[:, high - low > _MIN_PLANE_SPACING * high] if self._is_planar else modes.round()
        return np.setdiff1d(modes, samples.modes)

    def _compute_symbols(self, modes: Floats) -> Complexes:
        """Return (order, mode): the factor of each of the matrices on a wave."""
        model, wavevectors = self._domain.model, np.outer(self._direction, self._domain.compute_wavenumbers(modes))
        symbols = np.array([np.ones(len(modes)), modes == 0, -(wavevectors[0] ** 2)])
        if self._chains:
            return np.concatenate([symbols, compute_chain_symbols(model, self._chains, model.values, wavevectors)])
        return symbols

    def _compute_blocks(self, modes: Floats) -> Complexes:
        """Return the Jacobians (mode, delay, equation, species)."""
        return np.einsum("cm,dcij->mdij", self._compute_symbols(modes), self._matrices)

    def _sample_modes(self, modes: Floats) -> _ModeSamples:
        blocks = self._compute_blocks(modes)
        roots = np.linalg.eigvals(blocks[:, 0])
        is_growing = roots.real > 1e-12 * np.abs(roots).max(axis=1, keepdims=True)
        rates = np.where(is_growing, np.abs(roots), 0).max(axis=1)
        # root + conj(other) vanishes on the imaginary axis. It also dips where two roots collide beside the axis,
        # which the real parts alone do not show.
        rows, columns = np.triu_indices(roots.shape[1])
        margins = np.sort(np.abs(roots[:, rows] + roots[:, columns].conj()), axis=1) / self.rate_scale
        if self._matrices[1:].any():
            frequencies, gains = _compute_loop_gains(blocks, roots, self.rate_scale)
            bounds = np.where(gains > _MAX_SAFE_GAIN, 2 * np.abs(frequencies) + 1e-9 * self.rate_scale, 0).max(axis=1)
            rates, margins = np.maximum(rates, bounds), np.column_stack([margins, _MAX_SAFE_GAIN - gains.max(axis=1)])
        return _ModeSamples(modes, rates, margins)


def _compute_spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _compute_loop_gains(blocks: Complexes, roots: Complexes, scale: float) -> tuple[Floats, Floats]:
    """Return (mode, sample) frequencies, and the gain of the delayed terms at each, exact near `_MAX_SAFE_GAIN`."""
    frequency_grid = np.broadcast_to(scale * 2.0 ** np.arange(-12, 5), (len(blocks), 17))
    frequencies = np.concatenate([frequency_grid, np.abs(roots.imag)], axis=1)
    if blocks.imag.any():
        # A wave and the one that runs against it are amplified differently.
        frequencies = np.concatenate([frequencies, -frequencies], axis=1)
    # Only the species that have delayed terms lie on a loop. The samples are on the last axis.
    delayed = np.flatnonzero(blocks[:, 1:].any(axis=(0, 1, 2)))
    if not len(delayed):
        return frequencies, np.zeros(frequencies.shape)
    count, samples = blocks.shape[-1], np.repeat(blocks.transpose(2, 1, 3, 0), frequencies.shape[1], axis=-1)
    shifted = (1e-9 * scale + 1j * frequencies.ravel()) * np.eye(count)[..., None] - samples[:, 0]
    loop = np.zeros((len(delayed), len(delayed), frequencies.size))
    with np.errstate(all="ignore"):
        for delay, column in np.argwhere(blocks[:, 1:, :, delayed].any(axis=(0, 2))).tolist():
            loop[:, column] += np.abs(solve_batch(shifted, samples[:, 1 + delay, delayed[column]])[delayed])
    loop[~(loop < _SINGULAR_GAIN)] = _SINGULAR_GAIN
    # The square's largest diagonal entry and row sum bound its spectral radius, which usually decides the test.
    square = np.einsum("ijp,jkp->ikp", loop, loop)
    gains = np.sqrt(np.einsum("ssp->sp", square).max(axis=0))
    is_undecided = (gains <= _MAX_SAFE_GAIN) & (square.sum(axis=1).max(axis=0) > _MAX_SAFE_GAIN**2)
    if is_undecided.any():
        gains[is_undecided] = np.abs(np.linalg.eigvals(loop[..., is_undecided].transpose(2, 0, 1))).max(axis=-1)
    return frequencies, gains.reshape(frequencies.shape)
