"""Leading Floquet multipliers, from the action of the monodromy operator on histories.

The Arnoldi method needs the fewest products. If perturbations grow too much for it, or the history is short, subspace
iteration is used. That orthonormalizes the histories whenever their norms change much, so multipliers of very different
moduli stay accurate. In both, the phase direction is projected out after each interval. That removes the trivial
multiplier exactly, and leaves the multiplier that crosses 1 at a fold a simple eigenvalue.
"""

import itertools
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.krylov import BandArnoldi, build_random_vectors, compute_real_eigenvalues
from hopfline.orbits.collocation import PeriodicVariational, take_periodic_rows
from hopfline.orbits.multiplier_spectrum import DEFLATION_TOLERANCE, ROUNDING_MODULUS, UNCANCELLED_ERROR_FRACTION
from hopfline.runtime.cost_counter import record_operations

# Up to this dimension the full history space is propagated, which is exact after one iteration.
_MAX_FULL_DIMENSION = 40
_INITIAL_COLUMNS = 10
_MAX_COLUMNS = 320
_MAX_ITERATIONS = 40
# The subspace is large enough when its smallest multiplier is below this.
_MAX_TRAILING_MODULUS = 0.25
# All multipliers above this modulus must converge, and one more.
_MIN_REQUIRED_MODULUS = 0.6
# Allowed change of a multiplier relative to its distance from the unit circle, if only its side matters.
_COARSE_TOLERANCE = 1e-3
# The same near a bifurcation point, whose multipliers are reported.
_FINE_TOLERANCE = 1e-5
# The same for the first multiplier below the required modulus.
_NEXT_MULTIPLIER_TOLERANCE = 0.02
# Up to this many further multipliers are returned if they have converged.
_EXTRA_MULTIPLIER_COUNT = 5
# A multiplier this many times the smallest in the subspace converges fast enough to wait for.
_FAST_CONVERGENCE_RATIO = 10
# The subspace doubles after this many iterations without convergence.
_ITERATIONS_PER_DOUBLING = 8
# Allowed component of the leading histories outside the subspace.
_MAX_SUBSPACE_RESIDUAL = 5e-3
# The operations of orthonormalizing and of eigenvalues, as a multiple of their leading term.
_QR_OPERATION_FACTOR = 10
# Histories are orthonormalized when their norm has changed by this factor.
_MAX_GROWTH = 1e3
# A larger product loses the multipliers near the unit circle, unless it is block triangular.
_MAX_PRODUCT_NORM = 1e5
# Fewer steps would not give the extra multipliers.
_MIN_ARNOLDI_STEPS = 8
# Beyond this the Ritz values cost more than subspace iteration.
_MAX_ARNOLDI_DIMENSION = 400
# The Arnoldi method has an absolute error of this growth of a history times the machine epsilon.
_MAX_ARNOLDI_GROWTH = 1e6
# Ritz values are compared with those of this many steps before, for each start vector.
_COMPARISON_STEPS = 3
# If they have not converged, the dimension grows by this factor.
_DIMENSION_GROWTH_FACTOR = 1.2
# Ritz values are first computed when the estimated residual at the required modulus is below this (coarse, fine).
_TRIGGER_RESIDUALS = 1e-3, 1e-5
# The directions in which that residual is estimated. They avoid 1 and -1, where it is large at a bifurcation.
_PROBE_DIRECTIONS = np.exp(1j * np.pi * np.arange(1, 8, 2) / 8)
# Further copies of a multiplier are sought above this modulus.
_HIDDEN_MODULUS = 0.8
# One is missed with at most this probability, which must be small over the thousands of spectra of a search.
_HIDDEN_PROBABILITY = 1e-5
# A perturbation that has not decayed after this many delays counts as a further copy.
_MAX_HIDDEN_SPANS = 40


class FloquetResult(NamedTuple):
    """`logarithms` are sorted by decreasing real part. `trivial_error` bounds abs(trivial multiplier - 1)."""

    logarithms: Complexes
    trivial_error: float
    has_converged: bool


class _ExcessiveGrowthError(Exception):
    """A history grew by more than `_MAX_ARNOLDI_GROWTH` within one span."""


class _Monodromy:
    """Maps a history to that one span later. `flow` is the phase direction in a workspace, or empty."""

    def __init__(self, variational: PeriodicVariational, flow: Floats | None) -> None:
        self.equations, history_rows = variational.equations, variational.equations.history_rows
        self.dimension, self.signs = history_rows * variational.width, np.tile(variational.signs, history_rows)
        rows, self.trivial_count = np.arange(-history_rows, variational.mesh.size), int(flow is not None)
        self.flow = np.zeros(0) if flow is None else take_periodic_rows(flow, variational.signs, rows).ravel()
        # With a delay of several spans, multipliers cluster at the unit circle, so moduli refer to one delay.
        self.spans_per_delay = max(1, round(history_rows / variational.mesh.size))
        self.min_required = math.log(_MIN_REQUIRED_MODULUS) / self.spans_per_delay
        self.phase_gains = np.ones(variational.mesh.intervals * self.trivial_count)
        self._workspace = workspace = self.equations.allocate_workspace(1)
        self._start, self._end = workspace[0, : self.dimension], workspace[0, -self.dimension :]

    @property
    def trivial_history(self) -> Floats:
        """(0 or 1, dimension)."""
        return self.flow[: self.dimension].reshape(self.trivial_count, self.dimension)

    @property
    def trivial_error(self) -> float:
        """The error of the trivial multiplier, after the phase direction has been propagated."""
        gains = self.phase_gains
        return float(abs(gains.prod() - 1) + UNCANCELLED_ERROR_FRACTION * np.abs(gains - 1).sum())

    def propagate_phase_direction(self) -> None:
        if self.trivial_count:
            self.equations.propagate(self._workspace, 0, (0.0, np.inf), self.flow, self.phase_gains)

    def multiply(self, history: Floats, image: Floats) -> None:
        self._start[:], equations = history, self.equations
        if equations.propagate(self._workspace, 0, (0.0, _MAX_ARNOLDI_GROWTH), self.flow) < equations.mesh.intervals:
            raise _ExcessiveGrowthError
        np.multiply(self._end, self.signs, image)

    def multiply_orthonormal(self, histories: Floats) -> tuple[Floats, list[Floats]]:
        """Return the orthonormalized images of the columns `histories`, and their triangular factors."""
        equations, flow, factors, reached = self.equations, self.flow, [], 0
        workspace, norm_bounds = equations.allocate_workspace(histories.shape[1]), (1 / _MAX_GROWTH, _MAX_GROWTH)
        equations.get_history(workspace, 0)[:] = histories.T
        while reached < equations.mesh.intervals:
            reached = equations.propagate(workspace, reached, norm_bounds, flow, self.phase_gains)
            window = equations.get_history(workspace, reached)
            if self.trivial_count:
                window[0] = equations.get_history(flow, reached)
            histories, factor = _factor_qr(window.T)
            window[:] = histories.T
            factors.append(factor)
        return histories * self.signs[:, None], factors

    def count_required(self, logarithms: Complexes) -> int:
        return int(np.count_nonzero(logarithms.real > self.min_required)) + 1


def compute_multipliers(
    variational: PeriodicVariational, flow: Floats | None, accuracy: float, is_coarse: bool
) -> FloquetResult:
    """Return the multipliers over one span. `flow` is the orbit's time derivative, if it lies in this block."""
    monodromy = _Monodromy(variational, flow)
    if monodromy.dimension > _MAX_FULL_DIMENSION:
        with suppress(_ExcessiveGrowthError):
            if result := _iterate_arnoldi(monodromy, accuracy, is_coarse):
                return result
    return _iterate_subspace(monodromy, accuracy, is_coarse)


def _iterate_arnoldi(monodromy: _Monodromy, accuracy: float, is_coarse: bool) -> FloquetResult | None:
    """Return None unless the multipliers converge."""
    dimension, spans, flow = monodromy.dimension, monodromy.spans_per_delay, monodromy.trivial_history
    excluded, probes = flow / np.linalg.norm(flow), math.exp(monodromy.min_required) * _PROBE_DIRECTIONS
    arnoldi = BandArnoldi(monodromy.multiply, excluded, min(dimension + 1, _MAX_ARNOLDI_DIMENSION), probes)
    arnoldi.expand(_MIN_ARNOLDI_STEPS, _TRIGGER_RESIDUALS[not is_coarse])
    previous, step_count = _to_logarithms(arnoldi.compute_ritz_values()), _COMPARISON_STEPS
    hidden_limits = _HIDDEN_MODULUS ** (1 / spans), _HIDDEN_PROBABILITY, _MAX_HIDDEN_SPANS * spans
    for _ in range(_MAX_ITERATIONS):
        previous_count = arnoldi.expanded
        arnoldi.expand(step_count)
        record_operations(_QR_OPERATION_FACTOR * (dimension + arnoldi.count) * arnoldi.count**2)
        logarithms = _to_logarithms(arnoldi.compute_ritz_values())
        required_count = monodromy.count_required(logarithms)
        if arnoldi.is_full or not np.isfinite(logarithms).all():
            return None
        # The other Ritz values approximate nothing yet.
        leading = logarithms[: required_count + _INITIAL_COLUMNS]
        count = _count_converged(previous, leading, required_count, accuracy, is_coarse)
        if count and not arnoldi.add_hidden_vector(previous_count, *hidden_limits):
            monodromy.propagate_phase_direction()
            return FloquetResult(_truncate(logarithms, count), monodromy.trivial_error, True)
        step_count = max(_COMPARISON_STEPS * arnoldi.band_width, int((_DIMENSION_GROWTH_FACTOR - 1) * arnoldi.count))
        previous = logarithms
    return None


def _iterate_subspace(monodromy: _Monodromy, accuracy: float, is_coarse: bool) -> FloquetResult:
    trivial, rows, spans_per_iteration = monodromy.trivial_count, monodromy.dimension, monodromy.spans_per_delay
    columns = rows if rows <= _MAX_FULL_DIMENSION else _INITIAL_COLUMNS
    histories = _extend_basis(monodromy.trivial_history.T, columns)
    logarithms, previous = np.zeros(0, complex), None
    min_required, max_trailing = monodromy.min_required, math.log(_MAX_TRAILING_MODULUS) / spans_per_iteration
    for iteration in range(1, _MAX_ITERATIONS):
        for _ in range((spans_per_iteration - 1) * (columns < rows)):
            histories = monodromy.multiply_orthonormal(histories)[0]
        (images, factors), trivial_error = monodromy.multiply_orthonormal(histories), monodromy.trivial_error
        record_operations(spans_per_iteration * _QR_OPERATION_FACTOR * (rows + columns) * columns**2)
        if not np.isfinite(images).all():
            break
        projection, factors = histories.T @ images, [factor[trivial:, trivial:] for factor in factors]
        logarithms, is_accurate = _compute_product_logarithms(projection[trivial:, trivial:], factors)
        required_count = monodromy.count_required(logarithms)
        if columns == rows and is_accurate:
            return FloquetResult(_truncate(logarithms, required_count + _EXTRA_MULTIPLIER_COUNT), trivial_error, True)
        # Successive multipliers can agree by chance before the subspace is invariant.
        sizes = np.exp(np.minimum(np.log([np.abs(factor.diagonal()) for factor in factors]).sum(axis=0), 0))
        residuals = sizes * np.linalg.norm(images - histories @ projection, axis=0)[trivial:]
        histories, is_invariant = images, residuals[:required_count].max(initial=0) < _MAX_SUBSPACE_RESIDUAL
        needs_more = (logarithms[-1].real > max_trailing and iteration > 2) or not iteration % _ITERATIONS_PER_DOUBLING
        if previous is not None and is_accurate:
            if needs_more and columns < min(rows, _MAX_COLUMNS):
                columns = min(2 * columns, rows)
                histories, previous = _extend_basis(histories, columns), None
                continue
            if is_invariant and (count := _count_converged(previous, logarithms, required_count, accuracy, is_coarse)):
                return FloquetResult(_truncate(logarithms, count), trivial_error, logarithms[-1].real < min_required)
        previous = logarithms
    return FloquetResult(logarithms, monodromy.trivial_error, False)


def _extend_basis(histories: Floats, columns: int) -> Floats:
    return _factor_qr(
        np.hstack([histories, build_random_vectors(columns - histories.shape[1], len(histories), columns).T])
    )[0]


def _factor_qr(matrix: Floats) -> tuple[Floats, Floats]:
    packed, reflectors = lapack.dgeqrf(matrix)[:2]
    return lapack.dorgqr(packed, reflectors)[0], np.triu(packed[: matrix.shape[1]])


def _compute_product_logarithms(projection: Floats, factors: list[Floats]) -> tuple[Complexes, bool]:
    """Return the log eigenvalues of projection @ factors[-1] @ ... @ factors[0], and whether they are accurate."""
    count = len(projection)
    logarithms, size = _compute_block_logarithms(projection, factors, slice(0, count))
    if size <= np.log(_MAX_PRODUCT_NORM):
        return logarithms, True
    cuts = [0, *(cut for cut in range(1, count) if np.abs(projection[cut:, :cut]).max() < DEFLATION_TOLERANCE), count]
    blocks = [_compute_block_logarithms(projection, factors, slice(*ends)) for ends in itertools.pairwise(cuts)]
    is_accurate = all(size <= np.log(_MAX_PRODUCT_NORM) + max(part[-1].real, 0) for part, size in blocks)
    return _sort_by_real_part(np.concatenate([part for part, _ in blocks])), is_accurate


def _compute_block_logarithms(projection: Floats, factors: list[Floats], block: slice) -> tuple[Complexes, float]:
    """Return the log eigenvalues of one diagonal block, and the logarithm of its norm."""
    product, size = np.eye(block.stop - block.start), 0.0
    for factor in (*factors, projection):
        product = factor[block, block] @ product
        largest = np.abs(product).max(initial=np.finfo(float).tiny)
        product, size = product / largest, size + np.log(largest)
    return size + _to_logarithms(compute_real_eigenvalues(product)), size


def _to_logarithms(multipliers: Complexes) -> Complexes:
    return _sort_by_real_part(np.log(np.where(np.abs(multipliers) < ROUNDING_MODULUS, ROUNDING_MODULUS, multipliers)))


def _sort_by_real_part(logarithms: Complexes) -> Complexes:
    return logarithms[np.lexsort((-logarithms.imag, -logarithms.real))]


def _count_converged(
    previous: Complexes, logarithms: Complexes, required_count: int, accuracy: float, is_coarse: bool
) -> int:
    """Return the number of converged multipliers, or 0 unless the first `required_count` have converged."""
    max_logarithm = -np.log(ROUNDING_MODULUS)
    old, new = (np.exp(np.minimum(part.real, max_logarithm) + 1j * part.imag) for part in (previous, logarithms))
    changes, moduli = np.abs(new[:, None] - old).min(axis=1), np.abs(new)
    is_extra, is_large = np.arange(len(new)) >= required_count - 1, moduli > 1 / _MIN_REQUIRED_MODULUS
    tolerances = np.where(
        is_extra, _NEXT_MULTIPLIER_TOLERANCE, np.where(is_coarse | is_large, _COARSE_TOLERANCE, _FINE_TOLERANCE)
    )
    if not is_coarse:
        is_fast = moduli > _FAST_CONVERGENCE_RATIO * moduli[-1]
        tolerances[is_fast & is_extra] = _FINE_TOLERANCE
        required_count = max(required_count, min(int(is_fast.sum()), _EXTRA_MULTIPLIER_COUNT))
    if (changes > np.maximum(accuracy, tolerances * np.abs(moduli - 1)))[:required_count].any():
        return 0
    has_converged = (changes <= _COARSE_TOLERANCE * moduli)[required_count:][:_EXTRA_MULTIPLIER_COUNT]
    return required_count + int(np.cumprod(has_converged).sum())


def _truncate(logarithms: Complexes, count: int) -> Complexes:
    """Return the first `count`, or one more if that completes a conjugate pair."""
    return logarithms[: count + (count < len(logarithms) and logarithms[count] == logarithms[count - 1].conjugate())]
