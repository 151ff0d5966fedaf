"""The linearization at an equilibrium, and the invariant subspace of its rightmost roots.

With delays, an element of that subspace is a history: a sum of terms `vector * exp(root * time)`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.newton import CONVERGED, DIVERGING, check_convergence
from hopfline.space.bases.basis import compute_gauss_rule
from hopfline.spectra.nonuniform.rightmost import find_rightmost_roots

# Gauss nodes for the integral over a history, whose error is multiplied by the small distance from the equilibrium.
_HISTORY_NODE_COUNT = 12
# A root that moves by more than this fraction of its distance from the others may have been exchanged for one.
MAX_ROOT_DISPLACEMENT = 0.3
# Newton tolerance of a root, relative to that distance.
_ROOT_TOLERANCE = 1e-10
_MAX_ROOT_ITERATIONS = 10
# The leading roots are closed under conjugation if their imaginary parts cancel to this relative tolerance.
_CONJUGATION_TOLERANCE = 1e-6


class LinearSystem(NamedTuple):
    """x' = sum_d jacobians[d] @ x(t - delays[d]). The first delay is 0."""

    jacobians: Floats
    delays: Floats

    def build_characteristic(self, roots: Complexes) -> tuple[Complexes, Complexes]:
        """Return the characteristic matrix at each of `roots`, and its derivative."""
        factors, identity = np.exp(-np.outer(roots, self.delays)), np.eye(self.jacobians.shape[-1])
        terms, slopes = (np.einsum("rd,dij->rij", part, self.jacobians) for part in (factors, factors * self.delays))
        return roots[:, None, None] * identity - terms, identity + slopes

    def compute_null_vectors(self, roots: Complexes) -> tuple[Complexes, Complexes]:
        """Return the right and the left unit null vectors (roots, width) of the characteristic matrices."""
        left, _, right = np.linalg.svd(self.build_characteristic(roots)[0])
        return right[:, -1].conj(), left[:, :, -1].conj()

    def find_roots(self) -> Complexes:
        """Return the unstable roots and the next few, by descending real part."""
        roots = find_rightmost_roots(self.jacobians, self.delays)
        if not roots.is_complete:
            raise np.linalg.LinAlgError("the unstable roots of the equilibrium could not be counted")
        return roots.values

    def track_roots(self, known_roots: Complexes, count: int) -> Complexes:
        """Return the `count` rightmost roots, given the `known_roots` of a nearby system."""
        if len(self.delays) > 1:
            roots, previous_norm = known_roots[:count], np.inf
            separations = measure_separations(known_roots, count)
            for _ in range(_MAX_ROOT_ITERATIONS):
                right, left = self.compute_null_vectors(roots)
                values, slopes = (np.einsum("ri,rij,rj->r", left, m, right) for m in self.build_characteristic(roots))
                roots, step_norm = roots - values / slopes, np.abs(values / slopes / separations).max(initial=0)
                status, previous_norm = check_convergence(step_norm, previous_norm, _ROOT_TOLERANCE, 0.0), step_norm
                if (
                    status == DIVERGING
                    or (abs(roots - known_roots[:count]) > MAX_ROOT_DISPLACEMENT * separations).any()
                ):
                    break
                if status == CONVERGED:
                    return roots
        return self.find_roots()[:count]


def measure_separations(roots: Complexes, count: int) -> Floats:
    """Return the distance of each of the first `count` roots from the nearest other one, or else its modulus."""
    distances = np.abs(roots[:count, None] - roots) + np.diag(np.full(len(roots), np.inf))[:count]
    return distances.min(axis=1, initial=np.inf) if len(roots) > 1 else np.abs(roots[:count])


class SubspaceFrame(NamedTuple):
    """Real coordinates for nearby subspaces: the inner products of the values at `times` with the rows of `basis`."""

    times: Floats
    basis: Floats


@dataclass(frozen=True, eq=False)
class InvariantSubspace:
    """The solutions of `system` with the exponents `roots`. The coefficient of each is its amplitude."""

    system: LinearSystem
    roots: Complexes

    def __post_init__(self) -> None:
        if abs(self.roots.imag.sum()) > _CONJUGATION_TOLERANCE * np.abs(self.roots).sum():
            raise np.linalg.LinAlgError(f"the roots {self.roots} split a conjugate pair")

    @cached_property
    def vectors(self) -> tuple[Complexes, Complexes]:
        """The right and the left null vectors. The left ones are scaled to extract amplitudes."""
        right, left = self.system.compute_null_vectors(self.roots)
        peaks = np.take_along_axis(right, np.abs(right).argmax(axis=1)[:, None], axis=1)
        # The vectors of a real root are then real.
        right = right * np.abs(peaks) / peaks
        slopes = self.system.build_characteristic(self.roots)[1]
        return right, left / np.einsum("ri,rij,rj->r", left, slopes, right)[:, None]

    def evaluate(self, times: Floats) -> Complexes:
        """Return the solutions of unit amplitude, (times, width, roots)."""
        return np.exp(times[:, None, None] * self.roots) * self.vectors[0].T

    def build_frame(self) -> SubspaceFrame:
        """With delays there can be more roots than species, so one time for each root is needed."""
        count = len(self.roots)
        time_count = count if len(self.system.delays) > 1 and count else 1
        times = -np.arange(time_count) / (np.abs(self.roots).max(initial=0) or 1.0)
        samples = np.concatenate(self.evaluate(times))
        return SubspaceFrame(times, np.linalg.svd(np.hstack([samples.real, samples.imag]))[0][:, :count].T)

    def compute_coordinate_matrix(self, frame: SubspaceFrame) -> Complexes:
        """Return the matrix that maps amplitudes to coordinates in `frame`."""
        return frame.basis @ np.concatenate(self.evaluate(frame.times))

    def measure_alignment(self, frame: SubspaceFrame) -> float:
        """Return the cosine of the largest angle between this subspace and that of `frame`."""
        orthonormal = np.linalg.qr(np.concatenate(self.evaluate(frame.times)))[0]
        return float(np.linalg.svd(frame.basis @ orthonormal, compute_uv=False).min(initial=1.0))

    @cached_property
    def projection(self) -> tuple[Floats, Complexes]:
        """Lags, and the weights (roots, lags, width) that map a history at those lags to its amplitudes.

        This is the bilinear form of the adjoint equation, which annihilates the solutions of all other roots.
        """
        (jacobians, delays), left = self.system, self.vectors[1]
        if len(delays) == 1:
            return delays, left[:, None]
        fractions, weights = compute_gauss_rule(_HISTORY_NODE_COUNT)
        lags = np.outer(delays[1:], fractions)
        kernels = delays[1:, None] * weights * np.exp(self.roots[:, None, None] * (lags - delays[1:, None]))
        delayed = np.einsum("rdq,ri,dij->rdqj", kernels, left, jacobians[1:])
        return np.append(0.0, lags), np.hstack([left[:, None], delayed.reshape(len(left), lags.size, left.shape[1])])
