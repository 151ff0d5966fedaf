"""Error estimation and adaptation of an orbit's time mesh and spatial grid."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.numerics.mesh import MESH_DEGREE as MESH_DEGREE
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.collocation import Collocation, OrbitLayout
from hopfline.orbits.frozen_coefficients import FrozenCoefficients
from hopfline.orbits.subdivisions import estimate_subdivisions
from hopfline.orbits.variational import MAX_SPARSE_WIDTH
from hopfline.results.value_ranges import is_present
from hopfline.space.discretization.densities import classify_densities
from hopfline.space.discretization.distributed_delays import discretize_distributed_delays, has_distributed_delay
from hopfline.space.discretization.grid import Discretization

_MIN_INTERVALS = 3
MIN_FUNCTIONS = 6
# Limits the factors of one block to 400 MB.
_MAX_FACTOR_ENTRIES = 5e7
# Bounds the cost of a step.
_MAX_INTERVALS = 1500
# A narrow problem is inexpensive, so its mesh has a tighter tolerance.
_NARROW_TOLERANCE_FACTOR = 0.003
# A new mesh or grid has this multiple of the required size.
_SAFETY_FACTOR = 1.25
# A mesh is coarsened when it is too large by this factor.
_MAX_OVERSIZE_FACTOR = 1.8
# The error of a cosine series is its last quarter to this power, as the terms fall geometrically.
_TAIL_POWER = 4 / 3
_REFINEMENT_FACTOR = 1.4
# The significant harmonics in a distributed delay advance by about this angle per interval.
_RADIANS_PER_INTERVAL = 3.0
# A density is stored as a logarithm once its minimum is below this fraction of its maximum.
_LOGARITHM_ENTRY_RATIO = 0.01
# It reverts above this fraction, which gives hysteresis.
_LOGARITHM_EXIT_RATIO = 0.1


class ProfileSummary(NamedTuple):
    """The extremes and the mean over space and time of each species, or of its logarithm if that is stored."""

    minima: list[float]
    maxima: list[float]
    means: list[float]


def summarize_profile(layout: OrbitLayout, profile: Floats) -> ProfileSummary:
    values = profile @ layout.grid.transforms.operators[0]
    rows = values.min(axis=(0, 2)), values.max(axis=(0, 2)), layout.mesh.weights @ profile[..., 0]
    return ProfileSummary(*(np.array(rows) * layout.scales).tolist())


def resample_distributed_delays(grid: Discretization, mesh: Mesh, span: float) -> Discretization:
    """Return a grid whose delay quadrature resolves the frequencies that `mesh` represents over `span`."""
    if not has_distributed_delay(grid.model):
        return grid
    model = discretize_distributed_delays(grid.model, _RADIANS_PER_INTERVAL * mesh.intervals / span)
    return grid if model.cache is grid.model.cache else Discretization(model, grid.size, grid.cell)


def refine_layout(layout: OrbitLayout) -> OrbitLayout:
    mesh, grid = layout.mesh, layout.grid
    finer = equidistribute(mesh, np.ones(mesh.intervals), math.ceil(_REFINEMENT_FACTOR * mesh.intervals))
    grid = grid.with_size(math.ceil(_SAFETY_FACTOR * grid.size)) if grid.cell else grid
    return replace(layout, mesh=finer, grid=grid)


def equidistribute(mesh: Mesh, subdivisions: Floats, intervals: int) -> Mesh:
    """Return a mesh whose `intervals` hold equal parts of the `subdivisions` of `mesh`.

    Their number is rounded up to even, so that the mesh shares a symmetry of the orbit after half a period.
    """
    totals, intervals = np.zeros(len(mesh.edges)), intervals + intervals % 2
    np.add.accumulate(subdivisions, out=totals[1:])
    edges = np.interp(np.arange(intervals + 1) * (totals[-1] / intervals), totals, mesh.edges)
    edges[-1] = 1.0
    return Mesh(edges, mesh.degree)


def select_logarithmic_species(model: Model, layout: OrbitLayout, coefficients: Floats) -> tuple[int, ...]:
    """Select the densities with a very small minimum, whose value can determine the period."""
    summary = summarize_profile(layout, layout.to_profile(coefficients))
    return update_logarithmic_species(model, layout, summary)


def update_logarithmic_species(model: Model, layout: OrbitLayout, summary: ProfileSummary) -> tuple[int, ...]:
    """Make the same selection from the `summary` of a profile of `layout`."""
    if layout.grid.cell:
        return ()
    current, (minima, maxima, _) = layout.logarithmic, summary
    deep = tuple(
        species
        for species, (low, high) in enumerate(zip(minima, maxima, strict=True))
        if (
            low - high < math.log(_LOGARITHM_EXIT_RATIO)
            if species in current
            else 0 < low < _LOGARITHM_ENTRY_RATIO * high
        )
    )
    if set(deep) <= set(current):
        return deep
    highest = [math.exp(high) if species in current else high for species, high in enumerate(maxima)]
    is_positive = tuple(low > 0 or species in current for species, low in enumerate(minima))
    # The classification samples several decades around these sizes, so rounding them lets the steps share it.
    sizes = tuple(math.copysign(2.0 ** math.frexp(high)[1], high) if high else 0.0 for high in highest)
    is_density = _classify_densities(model, is_positive, sizes)
    if any(is_density[species] for species in deep if species not in current):
        is_density = is_density & is_present(model, np.array(highest))
    return tuple(species for species in deep if species in current or is_density[species])


@functools.lru_cache(maxsize=16)
def _classify_densities(model: Model, is_positive: tuple[bool, ...], sizes: tuple[float, ...]) -> Bools:
    return classify_densities(model, np.array(is_positive), np.array(sizes))[0]


class MeshErrorEstimate:
    """The error of one solution in time, from the inputs of `estimate_subdivisions`.

    `subdivisions` is the number of parts that each interval needs, and `sizes` the error scale of each function.
    """

    required_functions = 0.0

    def __init__(self, layout: OrbitLayout, tolerance: float, values: Floats, exponents: Complexes) -> None:
        self.layout, self.tolerance = layout, tolerance
        self.sizes, self._rows = np.empty(values.shape[1]), np.empty((3, len(exponents)))
        tolerance *= _NARROW_TOLERANCE_FACTOR if math.prod(layout.grid.shape) <= MAX_SPARSE_WIDTH else 1.0
        self._max_subdivisions, self._required_intervals = estimate_subdivisions(
            values, exponents, layout.mesh.edges, layout.span_count, tolerance, self.sizes, self._rows
        )

    @property
    def subdivisions(self) -> Floats:
        return self._rows[0]

    @property
    def smoothed_subdivisions(self) -> Floats:
        return self._rows[1]

    @property
    def error(self) -> float:
        excess = max(self._max_subdivisions / _SAFETY_FACTOR, self.required_functions / self.layout.grid.size)
        return float(self.tolerance * min(excess, _MAX_INTERVALS) ** (MESH_DEGREE + 1))

    def adapt_layout(self) -> OrbitLayout | None:
        """Return the same layout if it suffices, a new one if not, and None if that would exceed the size limits."""
        layout, mesh = self.layout, self.layout.mesh
        if math.isnan(self._required_intervals + self.required_functions):
            return None
        intervals = max(math.ceil(_SAFETY_FACTOR * min(self._required_intervals, _MAX_INTERVALS)), _MIN_INTERVALS)
        if self._max_subdivisions > 1 or mesh.intervals * _SAFETY_FACTOR > _MAX_OVERSIZE_FACTOR * intervals:
            if intervals > _MAX_INTERVALS:
                return None
            mesh = equidistribute(mesh, self.smoothed_subdivisions, intervals)
        grid = self._adapt_space(mesh)
        if mesh is layout.mesh and grid is layout.grid:
            return layout
        # The factors of the largest block, which is up to twice as wide as the orbit's own.
        block_entries = (MESH_DEGREE * math.prod(grid.shape)) ** 2 * (4 if grid.cell > 2 else max(grid.cell, 1))
        return replace(layout, mesh=mesh, grid=grid) if mesh.intervals * block_entries <= _MAX_FACTOR_ENTRIES else None

    def _adapt_space(self, mesh: Mesh) -> Discretization:
        return self.layout.grid


class OrbitErrorEstimate(MeshErrorEstimate):
    """The error of one solution in time and in space. Both a logarithm and its density must be resolved."""

    def __init__(self, orbit: Collocation, tolerance: float) -> None:
        layout, functions, frozen = orbit.layout, orbit.profile, FrozenCoefficients(orbit)
        if layout.logarithmic:
            densities = orbit.states[0][:, layout.logarithmic]
            functions = np.concatenate([functions, densities / densities.max(axis=0)], axis=1)
        values = np.concatenate([functions[-1:] * layout.signs, functions]) @ layout.grid.transforms.operators[0]
        super().__init__(layout, tolerance, values, frozen.compute_interval_exponents())
        self.orbit, self.frozen = orbit, frozen
        self.required_functions = self._estimate_required_functions() if layout.grid.cell else 0.0

    def _estimate_required_functions(self) -> float:
        grid = self.layout.grid
        terms = (np.abs(self.orbit.profile).max(axis=0) / self.sizes[:, None]).max(axis=0)
        envelope, max_tail = np.maximum.accumulate(terms[::-1])[::-1], self.tolerance ** (1 / _TAIL_POWER)
        tail = envelope[grid.basis.tail_start]
        if tail > max_tail:
            required = grid.size * min(np.log(max_tail) / np.log(min(tail, 1 / math.e)), _MAX_OVERSIZE_FACTOR)
        else:
            required = min(np.count_nonzero(envelope > max_tail) * _TAIL_POWER, grid.size)
        return max(required, self.frozen.find_highest_growing_mode() * grid.basis.terms_per_mode / grid.cell + 2)

    def _adapt_space(self, mesh: Mesh) -> Discretization:
        grid, size = self.layout.grid, max(math.ceil(_SAFETY_FACTOR**0.5 * self.required_functions), MIN_FUNCTIONS)
        if grid.cell and (self.required_functions > grid.size or grid.size > _SAFETY_FACTOR * size):
            grid = grid.with_size(size)
        resampled = resample_distributed_delays(self.orbit.grid, mesh, self.orbit.span)
        return grid if resampled is self.orbit.grid else resampled.with_size(grid.size)


class OrbitSurvey(NamedTuple):
    """What adaptation needs to know about a solution.

    `phase_cosine` is that between its derivative and the reference's. `speed_ratio` is its maximum over its mean speed.
    """

    estimate: MeshErrorEstimate
    summary: ProfileSummary
    phase_cosine: float
    speed_ratio: float = math.nan
