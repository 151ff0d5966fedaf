"""The rightmost roots of a large linear system with delays.

Without delays they are eigenvalues. With delays, shift-and-invert Arnoldi iteration is repeated at new shifts until it
has found as many roots as the argument principle counts. A count is thus confirmed by two methods.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.lu import factorise_matrix
from hopfline.space.discretization.frozen import DIFFUSION, INTEGRAL, VALUE, compute_frozen_matrices
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.nonuniform.delay_systems import CountingProblem, DelaySystem
from hopfline.spectra.nonuniform.winding import count_by_winding, estimate_slow_rates

# This many points resolve a history exp(root * t) to 1e-11 within _MAX_PHASE_OFFSET.
_HISTORY_POINT_COUNT = 18
# Limit on |root - shift| * delay for an accepted root.
_MAX_PHASE_OFFSET = 6.0
# Ten roots per shift. With few restarts, ARPACK returns those that have converged.
_ARPACK_OPTIONS = {"k": 10, "maxiter": 2, "tol": 1e-11}
_ARNOLDI_VECTORS = 36
_MAX_SEARCHES = 60
_MAX_COUNT_STEPS = 1500
# Roots are equal, or real, within this fraction of their distance from the shift.
_ROOT_TOLERANCE = 1e-6
# The counting line is up to this / delay left of the axis, so that roots about to cross are certain to be found.
_LINE_OFFSET = 0.03
# Shifts avoid round values by this fraction of the scale, since a root at the shift would mask the others.
_SHIFT_OFFSET = 0.137


class RightmostRoots(NamedTuple):
    """All unstable roots if `is_complete`, and the next few, by descending real part and with conjugates."""

    values: Complexes
    is_complete: bool


def find_rightmost_roots(jacobians: Floats, delays: Floats, stable_count: int = 6) -> RightmostRoots:
    """Return the unstable roots of x' = sum_d jacobians[d] @ x(t - delays[d]), and up to `stable_count` others."""
    system = _build_delay_system(jacobians, delays)
    if not len(system.delays):
        return RightmostRoots(_select_leading(np.linalg.eigvals(system.instant).astype(complex), stable_count), True)
    search = _ArnoldiSearch(system)
    is_complete = search.find_all()
    return RightmostRoots(_select_leading(search.roots, stable_count), is_complete)


def estimate_reaction_rate(grid: Discretization, states: Floats) -> float:
    """Return the spectral radius of the largest reaction coefficients, given the `states` at each delay.

    Without reactions, return the rate of diffusion across the domain.
    """
    matrices = np.abs(compute_frozen_matrices(grid, grid.evaluate_terms(states))).sum(axis=0)
    reactions, diffusion = (
        float(np.abs(np.linalg.eigvals(matrices[:, orders].sum(axis=1).max(axis=0))).max())
        for orders in ([VALUE, INTEGRAL], [DIFFUSION])
    )
    return reactions or (diffusion and diffusion * float(grid.domain.compute_wavenumbers(np.ones(1))[0]) ** 2) or 1.0


def compute_root_vector(jacobians: Floats, delays: Floats, root: complex) -> Complexes:
    """Return the null vector of Delta(root), with largest entry 1. It is real if `root` is."""
    system = _build_delay_system(jacobians, delays)
    matrix = system.build_matrix(root if root.imag else root.real)
    # An exact root would leave a pivot of zero.
    offsets = 16 * np.spacing(np.abs(matrix).max(axis=1) + abs(root)) + np.spacing(1.0) ** 2
    solve = factorise_matrix(matrix + np.diag(offsets))
    vector = solve(solve(np.random.default_rng(0).normal(size=len(matrix))))
    return vector / vector[np.abs(vector).argmax()]


def _build_delay_system(jacobians: Floats, delays: Floats) -> DelaySystem:
    """Sum the terms with equal delays, and drop delays whose terms are zero."""
    distinct = np.unique(delays[(delays > 0) & jacobians.any(axis=(1, 2))])
    delayed = np.array([jacobians[delays == delay].sum(axis=0) for delay in distinct])
    return DelaySystem(jacobians[delays <= 0].sum(axis=0), delayed.reshape(-1, *jacobians.shape[1:]), distinct)


def _select_leading(roots: Complexes, stable_count: int) -> Complexes:
    ordered = roots[np.lexsort((-roots.imag, -np.abs(roots.imag), -roots.real))]
    leading = ordered[: np.count_nonzero(ordered.real > 0) + stable_count]
    return ordered[: len(leading) + int(np.sign(leading.imag).sum())]


@functools.cache
def _build_integration_matrix() -> tuple[Floats, Floats]:
    """Return Chebyshev points from 0 to -1, and the matrix from values there to the series of their integral from 0."""
    points = np.cos(np.pi * np.arange(_HISTORY_POINT_COUNT) / (_HISTORY_POINT_COUNT - 1))
    series = np.linalg.inv(chebyshev.chebvander(points, _HISTORY_POINT_COUNT - 1))
    return (points - 1) / 2, chebyshev.chebint(series, lbnd=1, scl=0.5)


class _ArnoldiSearch:
    """The roots found so far in the upper half-plane, their vectors, and the discs that were searched."""

    def __init__(self, system: DelaySystem) -> None:
        self.system, self.max_delay = system, float(system.delays.max())
        self.eigenpairs: list[tuple[complex, Complexes]] = []
        self.discs: list[tuple[complex, float]] = []
        self.batch = system.to_batch()
        self.scale = float(estimate_slow_rates(self.batch, np.array([self.max_delay]))[0])

    @property
    def roots(self) -> Complexes:
        upper = np.array([root for root, _ in self.eigenpairs], dtype=complex)
        return np.concatenate([upper, upper[upper.imag > 0].conj()])

    def find_all(self) -> bool:
        """Search until all roots right of a line near the axis are known, and return whether that succeeded."""
        self.search_near(_SHIFT_OFFSET * self.scale)
        lines = -_LINE_OFFSET * self.scale * np.linspace(1, 0.3, 8)
        line = float(lines[np.abs(lines[:, None] - self.roots.real).min(axis=1, initial=np.inf).argmax()])
        envelopes = np.exp(-line * self.system.delays)[:, None]
        problem = CountingProblem(self.batch, line, envelopes, np.array([self.max_delay]))
        (count,), (cutoff,), _ = count_by_winding(problem, _MAX_COUNT_STEPS, self.roots[None])
        while self._count_right_of(line) < count and len(self.discs) < _MAX_SEARCHES:
            self.search_near(self._choose_shift(cutoff))
        if not self.eigenpairs:
            # Delayed diffusion gives each spatial mode a root near these frequencies. From afar they are one cluster.
            for turns in (0.5, 1.0):
                self.search_near(2j * np.pi * turns / self.max_delay - _SHIFT_OFFSET * line)
        return bool(self._count_right_of(line) == count)

    def search_near(self, centre: complex) -> None:
        offsets, vectors = self._find_nearest(centre)
        resolved = np.abs(offsets) * self.max_delay < _MAX_PHASE_OFFSET
        self.discs.append((centre, float(np.abs(offsets[resolved]).max(initial=_SHIFT_OFFSET * self.scale))))
        for offset, vector in zip(offsets[resolved], vectors.T[resolved], strict=True):
            root, tolerance = complex(centre + offset), _ROOT_TOLERANCE * max(abs(offset), self.scale)
            if root.imag < -tolerance:
                root, vector = root.conjugate(), vector.conj()
            root, vector = root if root.imag > tolerance else complex(root.real), vector / np.linalg.norm(vector)
            # A known root is added again only with an independent vector, as where species are identical.
            span = np.array([vector] + [other for value, other in self.eigenpairs if abs(value - root) < tolerance])
            if np.linalg.matrix_rank(span, tol=np.sqrt(_ROOT_TOLERANCE)) == len(span):
                self.eigenpairs.append((root, vector))

    def _count_right_of(self, line: float) -> int:
        return int(np.count_nonzero(self.roots.real > line))

    def _choose_shift(self, cutoff: float) -> complex:
        """Return a shift near the imaginary axis up to `cutoff`, or near an unstable root of the undelayed system."""
        undelayed, fractions = self.batch.undelayed_roots[0], np.linspace(0, 1, 2 * _MAX_SEARCHES)
        growing = undelayed[(undelayed.real > 0) & (undelayed.imag >= 0)]
        candidates = np.concatenate([growing, 1j * cutoff * fractions, cutoff * fractions**2])
        candidates += _SHIFT_OFFSET * self.scale
        centres, radii = np.array(self.discs).T
        relative_distances = (np.abs(candidates[:, None] - centres) / radii.real).min(axis=1)
        # Prefer the first uncovered candidate, so that the new disc adjoins the searched region without a gap.
        uncovered = np.flatnonzero(relative_distances > 1)
        best = complex(candidates[uncovered[0] if len(uncovered) else relative_distances.argmax()])
        return best if best.imag else best.real

    def _find_nearest(self, centre: complex) -> tuple[Complexes, Complexes]:
        """Return the offsets and vectors of the roots nearest `centre`, from the inverse of the shifted generator.

        That inverse integrates a history, and determines the constant by one solve with Delta(centre).
        """
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        system, width, (points, integral) = self.system, len(self.system.instant), _build_integration_matrix()
        ages = np.concatenate([points, -system.delays / self.max_delay])
        integrate = self.max_delay * chebyshev.chebvander(2 * ages + 1, _HISTORY_POINT_COUNT) @ integral
        feedback = np.hstack([*system.delayed * np.exp(-centre * system.delays)[:, None, None]])
        solve = factorise_matrix(system.build_matrix(centre))

        def apply_inverse(history: Complexes) -> Complexes:
            integrals = integrate @ history.reshape(_HISTORY_POINT_COUNT, width)
            constant = solve(feedback @ integrals[_HISTORY_POINT_COUNT:].ravel() - history[:width])
            # ARPACK's convergence test has an absolute floor, so the operator is made dimensionless.
            return self.scale * (integrals[:_HISTORY_POINT_COUNT] + constant).ravel()

        size = _HISTORY_POINT_COUNT * width
        rng = np.random.default_rng(len(self.discs))
        start = np.tile(rng.normal(size=width).astype(feedback.dtype), _HISTORY_POINT_COUNT)
        operator = LinearOperator((size, size), apply_inverse, dtype=feedback.dtype)
        try:
            values, vectors = eigs(operator, ncv=min(_ARNOLDI_VECTORS, size), v0=start, **_ARPACK_OPTIONS)
        except ArpackNoConvergence as partial:
            values, vectors = partial.eigenvalues, partial.eigenvectors
        return self.scale / values, vectors[:width]
