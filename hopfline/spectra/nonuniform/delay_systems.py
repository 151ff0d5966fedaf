"""Large linear systems with delays, single or in batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints

# Stacks of matrices are built in chunks of this many entries, which fit in the CPU cache.
_CHUNK_SIZE = 60_000
# Two systems have equal matrices if these differ by less than this fraction of their largest entry.
_MATRIX_TOLERANCE = 1e-13

# Maps rows and one lambda for each to the delay factors and their derivatives, (delays, rows).
PhaseFunction = Callable[[Ints, Complexes], tuple[Complexes, Complexes]]


@dataclass(frozen=True, eq=False)
class DelaySystem:
    """x' = instant @ x + sum_d delayed[d] @ x(t - delays[d]), with positive delays."""

    instant: Floats
    delayed: Floats
    delays: Floats

    def build_matrix(self, point: complex) -> Complexes:
        """Return Delta(point)."""
        terms = self.instant + np.tensordot(np.exp(-point * self.delays), self.delayed, 1)
        return _subtract_from_identity(terms, point)

    def to_batch(self) -> "DelaySystemBatch":
        def compute_phases(rows: Ints, points: Complexes) -> tuple[Complexes, Complexes]:
            factors = np.exp(-points * self.delays[:, None])
            return factors, -self.delays[:, None] * factors

        return DelaySystemBatch(self.instant[None], self.delayed[:, None], compute_phases)


@dataclass(frozen=True, eq=False)
class DelaySystemBatch:
    """Delta(lambda) = lambda - instant[row] - sum_d phases[d] * delayed[d, row], for each row."""

    instant: Floats
    delayed: Floats
    phases: PhaseFunction

    def __len__(self) -> int:
        return len(self.instant)

    @property
    def width(self) -> int:
        return self.instant.shape[-1]

    @cached_property
    def representatives(self) -> Ints:
        """For each row, one representative of all rows that have equal matrices and differ only in their delays."""
        entries = np.concatenate([self.instant[None], self.delayed]).swapaxes(0, 1).reshape(len(self), -1)
        order = np.argsort(entries @ np.cos(np.arange(entries.shape[1])), kind="stable")
        differences = np.abs(np.diff(entries[order], axis=0)).max(axis=1)
        is_new = np.append(True, ~(differences <= _MATRIX_TOLERANCE * np.abs(entries[order[1:]]).max(axis=1)))
        return order[is_new][np.cumsum(is_new) - 1][np.argsort(order)]

    @cached_property
    def undelayed_roots(self) -> Complexes:
        representatives, groups = np.unique(self.representatives, return_inverse=True)
        return np.linalg.eigvals(self.instant[representatives]).astype(complex)[groups]

    def split_into_chunks(self, count: int) -> Iterator[slice]:
        """Return slices that divide `count` matrices into chunks."""
        length = max(1, _CHUNK_SIZE // self.width**2)
        return (slice(start, start + length) for start in range(0, count, length))

    def sum_delayed_terms(self, rows: Ints, factors: Complexes) -> Complexes:
        """Return the sum of the delayed terms, each times its row of `factors`."""
        total = np.zeros((len(rows), self.width, self.width), dtype=complex)
        for factor, delayed in zip(factors, self.delayed, strict=True):
            total += factor[:, None, None] * delayed[rows]
        return total

    def build_matrices(self, rows: Ints, points: Complexes, factors: Complexes | None = None) -> Complexes:
        """Return Delta at `points`. The delay `factors` there may be given."""
        terms = self.sum_delayed_terms(rows, self.phases(rows, points)[0] if factors is None else factors)
        terms.real += self.instant[rows]
        return _subtract_from_identity(terms, points[:, None])

    def build_undelayed_matrices(self, rows: Ints, points: Complexes) -> Complexes:
        return _subtract_from_identity(self.instant[rows].astype(complex), points[:, None])

    def compute_log_determinants(self, rows: Ints, points: Complexes) -> Complexes:
        """Return log det Delta at `points`, up to multiples of 2 pi i."""
        if not self.delayed.any():
            return np.log(points[:, None] - self.undelayed_roots[rows]).sum(axis=1)
        result, factors = np.empty(len(rows), dtype=complex), self.phases(rows, points)[0]
        for chunk in self.split_into_chunks(len(rows)):
            signs, log_moduli = np.linalg.slogdet(self.build_matrices(rows[chunk], points[chunk], factors[:, chunk]))
            result[chunk] = log_moduli + 1j * np.angle(signs)
        return result


class CountingProblem(NamedTuple):
    """Roots are counted right of Re = `line`, on which `envelopes` (delays, rows) bound the delay factors."""

    systems: DelaySystemBatch
    line: float
    envelopes: Floats
    # The longest effective delay of each row.
    max_delays: Floats


def _subtract_from_identity(terms: Complexes, points: Complexes | complex) -> Complexes:
    """Return points * I - terms, computed in place."""
    np.negative(terms, out=terms)
    np.einsum("...ii->...i", terms)[...] += points
    return terms
