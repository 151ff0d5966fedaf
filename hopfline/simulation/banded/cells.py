"""A uniform grid of cells, and the transfer of states to other grids and to the spectral basis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hopfline.numerics.arrays import Bools, Floats
from hopfline.simulation.integrator.species_stats import DENSITY_CUTOFF
from hopfline.space.bases.basis import Basis

# Where a density changes by orders of magnitude between cells, an interpolant stays within this factor of their values.
_MAX_OVERSHOOT_FACTOR = 2.0
# The error of a series is taken as this multiple of its most negative value, for a species that cannot be negative.
_SERIES_ERROR_FACTOR = 2.0


@dataclass(frozen=True)
class CellGrid:
    """`count` equal cells. States have the shape (..., species, cells), and hold the values at the centres.

    Each transfer preserves the mean of every species, and keeps those that are `is_nonnegative` so.
    """

    count: int
    length: float
    is_periodic: bool

    @property
    def spacing(self) -> float:
        return self.length / self.count

    @property
    def faces(self) -> Floats:
        """Face j lies between cells j - 1 and j. The centres are then the grid of the cosine or Fourier transform."""
        return (np.arange(self.count + 1) - self.is_periodic / 2) * self.spacing

    @property
    def centres(self) -> Floats:
        return self.faces[:-1] + self.spacing / 2

    def build_projector(self, basis: Basis) -> Callable[[Floats], Floats]:
        """Return the map from states to coefficients. A trigonometric `basis` has at most `count` functions."""
        if projector := basis.build_uniform_projector(self.centres):
            return projector
        x, weights = basis.with_size(basis.size + self.count).get_quadrature()
        matrix = basis.build_projector(x, weights)(self._interpolate(np.eye(self.count), x))
        matrix[:, 0] = 1 / self.count
        return lambda states: states @ matrix

    def sample_series(self, basis: Basis, coefficients: Floats, is_nonnegative: Bools) -> Floats:
        """Return the states that have these `coefficients`.

        A density below the error of its series becomes zero. Otherwise that error would seed it ahead of a front.
        """
        states = basis.evaluate(coefficients, self.centres)
        low, high = states.min(axis=-1, keepdims=True), states.max(axis=-1, keepdims=True)
        errors = np.maximum(-_SERIES_ERROR_FACTOR * low, DENSITY_CUTOFF * high)
        states[is_nonnegative[:, None] & (states < np.minimum(errors, high / 2))] = 0.0
        return _restore_means(states, coefficients[..., 0], is_nonnegative)

    def resample(self, states: Floats, other: "CellGrid", is_nonnegative: Bools) -> Floats:
        """Return `states` on the grid `other`. A tiny density keeps its order of magnitude."""
        resampled = self._interpolate(states, other.centres)
        left = np.floor((other.centres - self.centres[0]) / self.spacing).astype(int)
        densities, mode = states[..., is_nonnegative, :], "wrap" if self.is_periodic else "clip"
        neighbours = [np.take(densities, left + offset, axis=-1, mode=mode) for offset in (0, 1)]  # type: ignore[call-overload]
        low, high = np.minimum(*neighbours) / _MAX_OVERSHOOT_FACTOR, np.maximum(*neighbours) * _MAX_OVERSHOOT_FACTOR
        resampled[..., is_nonnegative, :] = np.clip(resampled[..., is_nonnegative, :], low, high)
        return _restore_means(resampled, states.mean(axis=-1), is_nonnegative)

    def _interpolate(self, states: Floats, x: Floats) -> Floats:
        """Return the values at `x` of the cubic through the four nearest centres."""
        positions = (x - self.centres[0]) / self.spacing
        first = np.floor(positions).astype(int) - 1
        first = first if self.is_periodic else np.clip(first, 0, self.count - 4)
        weights = np.vander(positions - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
        return np.sum([weights[:, k] * states[..., (first + k) % self.count] for k in range(4)], axis=0)


def _restore_means(states: Floats, means: Floats, is_nonnegative: Bools) -> Floats:
    """Scale the nonnegative species and shift the others, so that they have the given `means`."""
    current = states.mean(axis=-1)
    factors = np.divide(means, current, out=np.ones(means.shape), where=is_nonnegative & (current > 0) & (means > 0))
    return np.ascontiguousarray(states * factors[..., None] + ((means - current) * ~is_nonnegative)[..., None])
