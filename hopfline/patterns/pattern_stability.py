"""Stability of a pattern on the full domain, block by block, and the grid size that it requires."""

import math
from functools import cached_property

import numpy as np

from hopfline.continuation.problem import BlockSpectrum
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.orbits.delayed_totals import find_delayed_totals
from hopfline.orbits.orbit_stability import remove_neutral_exponents
from hopfline.simulation.instability_bounds import (
    bound_instabilities,
    compute_frozen_coefficients,
    find_negative_diffusion,
)
from hopfline.space.discretization.distributed_delays import discretize_distributed_delays, has_distributed_delay
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode, split_mode
from hopfline.spectra.nonuniform.rightmost import (
    RightmostRoots,
    compute_root_vector,
    estimate_reaction_rate,
    find_rightmost_roots,
)

# Rounding error of a root, relative to the largest matrix entry.
_RELATIVE_ROUNDING_ERROR = 2e-15
# A repeated real root can split into a pair, with imaginary parts below this multiple of the rounding error.
_SPLITTING_FACTOR = 100.0
# Transverse waves on stripes are bounded at this many positions across the stripes.
_STRIPE_SAMPLE_COUNT = 7
# They are tested up to at least this multiple of the stripes' wavenumber.
_MIN_TRANSVERSE_RATIO = 1.5
# The number of modes tested if no bound exists.
_FALLBACK_MODE_COUNT = 20
# Error of a root relative to that of the pattern, in units of the reaction rate.
_ROOT_ERROR_FACTOR = 5.0
# The grid is refined until the root nearest the imaginary axis is this multiple of the pattern's error.
_REFINEMENT_MARGIN = 100.0
# Smaller coefficients are rounding error.
_MIN_ERROR = 1e-13
# Beyond this size the grid is not refined for a sign, and the root counts as zero within its error.
_MAX_UNKNOWNS_FOR_SIGNS = 200


class PatternStability:
    """The spectrum of the steady state with `coefficients` on `grid`. Species are scaled by `sizes`."""

    def __init__(self, grid: Discretization, coefficients: Floats, sizes: Floats) -> None:
        self._rate = estimate_reaction_rate(grid, coefficients[None])
        if has_distributed_delay(grid.model):
            grid = Discretization(discretize_distributed_delays(grid.model, 2 * self._rate), grid.size, grid.cell)
        self.grid, self.coefficients, self.sizes = grid, coefficients, sizes
        self._linearisation = grid.linearize(coefficients[None])
        self._delayed_totals = find_delayed_totals(grid.model)
        self._blocks: dict[Mode, tuple[RightmostRoots, float]] = {}

    def compute_spectrum(self, block: Mode | None = None) -> BlockSpectrum:
        labels = self._labels if block is None else [block]
        roots_by_block = {label: self._get_block_roots(label)[0] for label in labels}
        rounding = max(self._get_block_roots(label)[1] for label in labels)
        failure_reason = ""
        if not all(roots.is_complete for roots in roots_by_block.values()):
            failure_reason = "its unstable roots are too many to count, or two ways of counting them disagree"
        elif any(total.law.is_local for total in self._delayed_totals):
            failure_reason = "a total that is conserved at each position gives it infinitely many zero roots"
        elif block is None and math.isinf(max(self._highest_mode, self._highest_transverse_mode)):
            failure_reason = "ripples of any fineness may grow on it"
        exponents = {label: roots.values for label, roots in roots_by_block.items()}
        return BlockSpectrum(exponents, rounding + self._root_error, failure_reason)

    def compute_eigenfunction(self, block: Mode, root: complex) -> tuple[Complexes, Ints]:
        """Return the amplitudes (species, modes) of the eigenfunction of `root`, and those modes."""
        vector = compute_root_vector(self._compute_jacobians(block), self.grid.delays, root)
        return vector.reshape(len(self.sizes), -1) * self.sizes[:, None], self.grid.get_block_transforms(block).modes

    @cached_property
    def _labels(self) -> list[Mode]:
        cell, domain = self.grid.cell, self.grid.domain
        if all(split_mode(cell)):
            return domain.symmetry.list_blocks(cell, split_mode(cell))
        highest = _FALLBACK_MODE_COUNT if math.isinf(self._highest_transverse_mode) else self._highest_transverse_mode
        max_indices = domain.compute_wavenumbers(highest) / domain.compute_wavevector_units(self.grid.model.values)
        return domain.symmetry.list_blocks(cell, np.ceil(max_indices).astype(int).tolist())

    @property
    def transverse_mode_count(self) -> int:
        """For stripes on a rectangle, the number of transverse modes that can be unstable."""
        return 0 if all(split_mode(self.grid.cell)) else self._labels[-1][self.grid.cell.index(0)]

    @cached_property
    def _highest_transverse_mode(self) -> float:
        """A transverse wave can localize where it grows fastest, so the spatial mean does not bound it."""
        if all(split_mode(self.grid.cell)):
            return 0.0
        rows = np.unique(np.linspace(0, len(self._frozen) - 1, _STRIPE_SAMPLE_COUNT).round().astype(int))
        domain = self.grid.domain
        wavenumber = np.hypot(*np.multiply(self.grid.cell, domain.compute_wavevector_units(self.grid.model.values)))
        min_mode = max(self._highest_mode, _MIN_TRANSVERSE_RATIO * float(wavenumber / domain.compute_wavenumbers(1)))
        return max(min_mode, *(bound_instabilities(coefficients, domain).mode for coefficients in self._frozen[rows]))

    @property
    def is_ill_posed(self) -> bool:
        return bool(find_negative_diffusion(self._frozen, self.grid.model))

    @property
    def size_for_unstable_modes(self) -> int:
        basis, highest = self.grid.basis, 0 if math.isinf(self._highest_mode) else self._highest_mode
        wavenumber = float(self.grid.domain.compute_wavenumbers(highest))
        return basis.with_resolved_index(basis.find_cutoff_index(wavenumber)).size

    @cached_property
    def required_size(self) -> int:
        """The grid size that contains every mode that can be unstable and resolves the sign of each root.

        Widely separated spikes have roots so small that a grid sufficient for the pattern gives the wrong sign.
        """
        grid, size = self.grid, self.size_for_unstable_modes
        if size > grid.size:
            return size
        roots = np.concatenate([self._get_block_roots(label)[0].values for label in self._labels])
        max_error = max(np.abs(roots.real).min(initial=np.inf) / (_REFINEMENT_MARGIN * self._rate), _MIN_ERROR)
        series = np.abs(self.coefficients / self.sizes[:, None]).max(axis=0)
        last_index = int(np.flatnonzero(series > max_error).max(initial=0)) + grid.basis.outer_shell_size
        return max(size, grid.basis.get_next_size(min(last_index, _MAX_UNKNOWNS_FOR_SIGNS // len(self.sizes))))

    @cached_property
    def _root_error(self) -> float:
        """Estimated from the tail of the series and from the residual of Newton's method."""
        damping = self._rate + np.abs(np.diag(self._symmetric_jacobians.sum(axis=0))).reshape(self.grid.shape)
        tail = self.coefficients[:, -self.grid.basis.outer_shell_size :]
        errors = np.hstack([tail, self._linearisation.rates / damping])
        return _ROOT_ERROR_FACTOR * self._rate * float(np.abs(errors / self.sizes[:, None]).sum())

    @cached_property
    def _frozen(self) -> Floats:
        return compute_frozen_coefficients(self.grid, self.grid.evaluate_terms(self.coefficients[None]))

    @cached_property
    def _highest_mode(self) -> float:
        return bound_instabilities(self._frozen.mean(axis=0), self.grid.domain).mode

    @cached_property
    def _symmetric_jacobians(self) -> Floats:
        return self._compute_jacobians(0)

    def _compute_jacobians(self, block: Mode) -> Floats:
        jacobians = self._linearisation.compute_jacobians(self.grid.get_block_transforms(block))
        sizes = np.repeat(self.sizes, jacobians.shape[-1] // len(self.sizes))
        return jacobians * (sizes / sizes[:, None])

    def _get_block_roots(self, label: Mode) -> tuple[RightmostRoots, float]:
        """Return the roots of a block and their rounding error."""
        if label not in self._blocks:
            self._blocks[label] = self._compute_block_roots(label)
        return self._blocks[label]

    def _compute_block_roots(self, label: Mode) -> tuple[RightmostRoots, float]:
        jacobians = self._compute_jacobians(label) if label else self._symmetric_jacobians
        if not np.isfinite(jacobians).all():
            return RightmostRoots(np.zeros(0, complex), False), 0.0
        roots = find_rightmost_roots(jacobians, self.grid.delays)
        rounding, symmetry = _RELATIVE_ROUNDING_ERROR * np.abs(jacobians).max(), self.grid.domain.symmetry
        roots.values.imag[np.abs(roots.values.imag) < _SPLITTING_FACTOR * rounding] = 0.0
        neutral_count = symmetry.count_neutral_directions(self.grid.cell, label) if label else len(self._delayed_totals)
        values = remove_neutral_exponents(roots.values, neutral_count)
        return roots._replace(values=values.repeat(symmetry.get_block_multiplicity(self.grid.cell, label))), rounding
