"""Frozen-coefficient analysis of an orbit: its spatially averaged Jacobian at each phase.

It bounds how fast a perturbation can grow or rotate, which a mesh must resolve even where the orbit is slow, and which
modes can be unstable.
"""

import functools
from functools import cached_property

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.orbits.collocation import Collocation
from hopfline.runtime import limits
from hopfline.space.discretization.frozen import (
    DIFFUSION,
    INTEGRAL,
    VALUE,
    assemble_frozen_matrices,
    compute_frozen_matrices,
    list_extra_chains,
)
from hopfline.space.discretization.grid import Discretization
from hopfline.space.separation import list_wave_directions
from hopfline.space.symbols import STANDARD_CHAINS, compute_chain_symbols
from hopfline.spectra.mode_bounds import UNKNOWN, compute_dominance_bound, is_contraction

# A mode grid contains every mode up to this one.
_DENSE_MODE_COUNT = 6
# Above that it is geometric, with this ratio.
_MODE_GRID_RATIO = 1.3
# The grid ends where the weakest diffusion is this many times faster than the fastest reaction.
_DIFFUSION_DOMINANCE_RATIO = 100
_MAX_MODE = 10**6
# A delay multiplies a growing perturbation by a factor in the unit disk. These sample its boundary.
_DELAY_FACTORS = np.exp(1j * np.pi * np.arange(4) / 3)
# On an unbounded domain, the longest wave changes a perturbation by about this fraction in a period.
_LONG_WAVE_EFFECT = 1e-3
_TRIAL_WAVENUMBERS = np.geomspace(1e-20, 1e20, 185)
# Bounds the ratio of the longest to the shortest wavelength.
_MAX_WAVENUMBER_RATIO = 10**5


@functools.cache
def build_mode_grid(highest: int) -> Ints:
    """Return modes from 1 to `highest`, consecutive at first and then geometrically spaced."""
    count = np.log(max(highest / _DENSE_MODE_COUNT, 1)) / np.log(_MODE_GRID_RATIO)
    geometric = (_DENSE_MODE_COUNT * _MODE_GRID_RATIO ** np.arange(count)).round().astype(int)
    return np.unique(np.r_[1 : _DENSE_MODE_COUNT + 1, geometric, highest].clip(max=highest))[:highest]


def _compute_eigenvalues(matrices: Complexes) -> Complexes:
    """One or two species have a closed form, which is many times faster than LAPACK on a stack of matrices."""
    if matrices.shape[-1] != 2:
        return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)
    first, last = matrices[..., 0, :1], matrices[..., 1, 1:]
    half_gap = np.sqrt(np.square((first - last) / 2) + matrices[..., 0, 1:] * matrices[..., 1, :1] + 0j)
    return (first + last) / 2 + half_gap * [-1, 1]


class FrozenCoefficients:
    """Mode n denotes the wave with n times `unit_wavenumber`."""

    def __init__(self, orbit: Collocation) -> None:
        self.orbit, grid = orbit, orbit.grid
        if grid.cell and grid.domain.has_wave_modes:
            grid = Discretization(grid.model, 1, 0)
            matrices = compute_frozen_matrices(grid, grid.evaluate_terms(orbit.states[..., :1]))
        else:
            matrices = assemble_frozen_matrices(grid, orbit.linearisation.partials)
        self.domain, self.chains = grid.domain, [*STANDARD_CHAINS, *list_extra_chains(grid.model)]
        matrices = matrices.sum(axis=2) / matrices.shape[2]
        is_undelayed, units = orbit.grid.delays <= 0, orbit.units[0].max(axis=0)
        matrices = np.concatenate([matrices[is_undelayed].sum(axis=0)[None], matrices[~is_undelayed]])
        matrices = matrices if np.isfinite(matrices).all() else np.nan_to_num(matrices)
        # (delays, phases, chains, equations, species), with each species in units of its scale.
        self.matrices = matrices * (units / units[:, None])

    @cached_property
    def unit_wavenumber(self) -> float:
        if not self.domain.has_continuous_spectrum:
            return float(self.domain.compute_wavenumbers(1))
        symbols = self._compute_symbols(_TRIAL_WAVENUMBERS).real
        changes = np.einsum("cm,cij->mij", np.abs(symbols - symbols[:, :1]), np.abs(self.matrices).max(axis=1).sum(0))
        effects = np.maximum.accumulate(np.abs(np.linalg.eigvals(changes)).max(axis=1)) * self.orbit.span
        if not effects[-1] > _LONG_WAVE_EFFECT:
            return 1.0
        return float(np.interp(_LONG_WAVE_EFFECT**0.5, effects**0.5, _TRIAL_WAVENUMBERS))

    def _compute_symbols(self, wavenumbers: Floats, direction: tuple[float, float] = (1.0, 0.0)) -> Complexes:
        model = self.domain.model
        return compute_chain_symbols(model, self.chains, model.values, np.outer(direction, wavenumbers))

    def _compute_jacobians(self, modes: Ints, phases: slice, direction: tuple[float, float] = (1.0, 0.0)) -> Complexes:
        """(delays, phases, modes, species, species)."""
        if not self.domain.is_spatial:
            return self.matrices[:, phases, None, VALUE] + self.matrices[:, phases, None, INTEGRAL]
        symbols = self._compute_symbols(modes * self.unit_wavenumber, direction)
        return np.einsum("cm,dtcij->dtmij", self.domain.symmetry.reduce_symbols(symbols), self.matrices[:, phases])

    @cached_property
    def highest_mode(self) -> int:
        """Higher modes are stable by diagonal dominance at every phase, or have the same stability as this one."""
        if not self.domain.is_spatial:
            return 0
        if len(self.chains) > len(STANDARD_CHAINS):
            return max(map(self._find_highest_mode_on_grid, list_wave_directions(self.domain.model)))
        signed = self.matrices[:, :, VALUE], self.matrices[:, :, DIFFUSION] * self.unit_wavenumber**2
        if self.matrices[:, :, list(self.domain.symmetry.odd_orders)].any():
            return self._find_highest_mode_on_grid((1.0, 0.0))
        if not signed[1].any():
            return 1
        reaction, diffusion = (np.abs(part).max(axis=1) for part in signed)
        weakest = diffusion[diffusion > np.finfo(float).eps ** 0.75 * diffusion.max()].min()
        top = min(np.sqrt(_DIFFUSION_DOMINANCE_RATIO * reaction.sum(axis=0).max() / weakest), _MAX_MODE)
        np.einsum("ii->i", reaction[0])[:] = np.einsum("tii->ti", signed[0][0]).max(axis=0)
        np.einsum("ii->i", diffusion[0])[:] = np.einsum("tii->ti", signed[1][0]).min(axis=0)
        bound = int(compute_dominance_bound(reaction[None], diffusion[None])[0])
        return bound if bound != UNKNOWN else max(int(top), _DENSE_MODE_COUNT)

    def _find_highest_mode_on_grid(self, direction: tuple[float, float]) -> int:
        """The bound for general operators. A kernel's transform has zeros, so it adds two grid points."""
        modes = build_mode_grid(_MAX_WAVENUMBER_RATIO if self.domain.has_continuous_spectrum else limits.MAX_MODES)
        matrices = np.moveaxis(self._compute_jacobians(modes, slice(None), direction), 2, 0).copy()
        dampings = -np.einsum("mtii->mti", matrices[:, 0]).real.max(axis=1)
        np.einsum("mtii->mti", matrices[:, 0])[...] = 0
        gains = np.abs(matrices).max(axis=2).sum(axis=1) / np.where(dampings > 0, dampings, np.nan)[..., None]
        return int(modes[min(np.flatnonzero(~is_contraction(gains)).max(initial=0) + 2, len(modes) - 1)])

    @cached_property
    def _modes(self) -> Ints:
        return np.append(0, build_mode_grid(self.highest_mode))

    @cached_property
    def _roots(self) -> Complexes:
        """(intervals, modes of the grid, roots), at the midpoint of each interval."""
        degree = self.orbit.layout.mesh.degree
        matrices = self._compute_jacobians(self._modes, slice(degree // 2, None, degree))
        if len(matrices) == 1:
            return _compute_eigenvalues(matrices[0])
        delayed = _DELAY_FACTORS[:, None, None] * matrices[1:].sum(axis=0)[:, :, None]
        roots = _compute_eigenvalues(matrices[0, :, :, None] + delayed)
        return roots.reshape(*roots.shape[:2], -1)

    def compute_interval_exponents(self) -> Complexes:
        """Return the roots (intervals, modes, roots) times the duration of each interval, by ascending real part."""
        durations = self.orbit.span * self.orbit.layout.mesh.widths
        return np.sort(self._roots * durations[:, None, None]).astype(complex, order="C")

    def find_highest_growing_mode(self) -> int:
        """Return the highest mode with positive mean growth, or 0 if there is no bound, as without diffusion."""
        growing = self._modes[self.orbit.layout.mesh.widths @ self._roots.real.max(axis=2) > 0]
        return int(growing[-1]) if len(growing) and growing[-1] <= max(self.highest_mode - 1, _DENSE_MODE_COUNT) else 0
