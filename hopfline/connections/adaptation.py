"""Error estimation and adaptation of a connecting orbit: its truncation, its time mesh and its spatial grid."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.connections.collocation import ConnectionCollocation
from hopfline.connections.conditions import select_leading_roots
from hopfline.connections.layout import ConnectionLayout
from hopfline.model.scales import convert_max_magnitude
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.adaptation import resample_distributed_delays
from hopfline.results.value_ranges import compute_value_ranges
from hopfline.space.discretization.grid import Discretization

# Within this scaled distance of an equilibrium, its roots describe the flow.
LINEAR_RADIUS = 0.15
# An end is at most this far from its equilibrium, which shows that the orbit converges to it.
_MAX_END_DISTANCE = 0.03
# A tail is adapted to errors and distances this far below their limits.
_ERROR_MARGIN, _DISTANCE_MARGIN = 30.0, 1.6
# It is shortened when both exceed this power of their margins.
_MAX_MARGIN_POWER = 2.5
# Smaller distances are rounding error.
_MIN_DISTANCE = 1e-12
# A new mesh or grid has this multiple of the required size.
_SAFETY_FACTOR = 1.25
# A mesh is coarsened when it is too large by this factor.
_MAX_OVERSIZE_FACTOR = 1.8
# No interval is wider than its neighbor by more than this factor.
_MAX_WIDTH_RATIO = 2.0
# Collocation at Radau points would damp a perturbation that grows by much more than this exponent in an interval.
_MAX_GROWTH_EXPONENT = 5.0
# With delays, the mesh points lose their superconvergence, so the last coefficient must be smaller by this factor.
_DELAY_TOLERANCE_FACTOR = 0.2
# A density is resolved relative to its own value down to this fraction of its scale.
_MIN_RELATIVE_DENSITY = 1e-9
_MIN_INTERVALS = 8
_MAX_INTERVALS = 1000
# Limits the factors of the Jacobian to about 400 MB.
_MAX_BLOCK_ENTRIES = 1e7
# The scale of a species is at least this fraction of the largest variation, since an absent species has none.
_MIN_SCALE_FRACTION = 1e-3
# A finer layout has this multiple of the intervals.
_REFINEMENT_FACTOR = 1.4
# It also halves the distance of each end, or lengthens the orbit by this fraction if that is less.
_REFINEMENT_EXTENSION = 0.2


class TailEstimate(NamedTuple):
    """`excess` is positive if an end is too far from its equilibrium, and -1 after the time `extension` is added."""

    excess: float
    extension: float
    decay_rate: float


def compute_scales(grid: Discretization, coefficients: Floats, species_scales: Floats) -> tuple[Floats, Floats]:
    """Return the variation of each species over the orbit `coefficients`, and the scale of its equilibria."""
    variations = np.ptp(grid.basis.to_nested_series(coefficients), axis=0).max(axis=-1)
    scales = np.maximum(variations, _MIN_SCALE_FRACTION * convert_max_magnitude(variations, species_scales))
    return scales, np.maximum(scales, np.abs(compute_value_ranges(grid.basis, coefficients)).max(axis=1))


def refine_layout(layout: ConnectionLayout) -> ConnectionLayout:
    rates = np.maximum(np.array(layout.decay_rates) * layout.extent, np.log(2) / _REFINEMENT_EXTENSION)
    mesh, grid = layout.mesh, layout.grid
    finer = _remesh(layout, _REFINEMENT_FACTOR / mesh.widths, np.log(2) / rates)
    return replace(finer, grid=grid.with_size(math.ceil(_SAFETY_FACTOR * grid.size)) if grid.cell else grid)


def _remesh(layout: ConnectionLayout, densities: Floats, extensions: Floats) -> ConnectionLayout:
    """Equidistribute `densities`, in intervals per phase, after moving the two ends outwards by `extensions`."""
    low, high = -extensions[0], 1 + extensions[1]
    edges = np.r_[min(low, 0), layout.mesh.edges[1:-1], max(high, 1)]
    totals = np.append(0, np.cumsum(densities * np.diff(edges)))
    first, last = np.interp([low, high], edges, totals)
    edges = np.interp(np.linspace(first, last, max(math.ceil(last - first), _MIN_INTERVALS) + 1), totals, edges)
    mesh = Mesh(np.r_[0.0, (edges[1:-1] - low) / (high - low), 1.0], layout.mesh.degree)
    origin = layout.limits[0]
    return replace(layout, mesh=mesh, limits=(origin + low * layout.extent, origin + high * layout.extent))


class ConnectionErrorEstimate:
    """The errors of one solution, against `accuracy`: the intended error of the parameters."""

    def __init__(self, orbit: ConnectionCollocation, accuracy: float) -> None:
        self.orbit, self.layout, self.accuracy = orbit, orbit.layout, accuracy
        profile = orbit.unknowns.profile
        # From the source and from the target, at each phase.
        self.distances = np.abs([profile, profile - orbit.target_offset]).max(axis=2).clip(_MIN_DISTANCE)

    @cached_property
    def tails(self) -> tuple[TailEstimate, TailEstimate]:
        """The boundary conditions neglect the squared distance, which decays at the rate of the opposite subspace."""
        orbit, duration = self.orbit, self.orbit.unknowns.duration
        count, is_saddle_node = len(orbit.subspaces.target.roots), bool(orbit.subspaces.centers)
        source, target = (
            select_leading_roots(orbit.spectra[index], count, is_saddle_node)
            for index in (0, orbit.unknowns.target_index)
        )
        gaps = [-source[1].real, target[0].real]
        if is_saddle_node:
            # The curve does not depend on the tails, but a saddle-node loop is located from their hyperbolic parts.
            gaps = [min(unstable.real, -stable.real) / 2 for unstable, stable in (source, target)]
            source = target = 0j, 0j
        times = duration * self.layout.phases
        speeds = np.abs(self.layout.compute_slopes(orbit.unknowns.profile)[[0, -1]]).max(axis=1) / duration
        max_delay = orbit.systems[0].delays.max()
        return (
            self._estimate_tail(times, self.distances[0], speeds[0], source[0], gaps[0], 0.0),
            self._estimate_tail(
                duration - times[::-1], self.distances[1, ::-1], speeds[1], target[1], gaps[1], max_delay
            ),
        )

    def _estimate_tail(
        self, times: Floats, distances: Floats, speed: float, root: complex, gap: float, history_length: float
    ) -> TailEstimate:
        """`times` run inwards from the end, which has this `speed` and approaches with the exponent `root`."""
        envelope, duration = np.log(np.maximum.accumulate(distances)), times[-1]
        envelope = np.interp(times + history_length, times, envelope)
        exit_time = np.interp(np.log(LINEAR_RADIUS), envelope, times)
        gap = float(np.clip(gap, 0, 1 / np.diff(times).min()))
        log_errors = 2 * envelope - gap * np.maximum(exit_time - times, 0)
        log_margins = np.log([_ERROR_MARGIN, _DISTANCE_MARGIN])
        excesses = np.array([log_errors - np.log(self.accuracy), envelope - np.log(_MAX_END_DISTANCE)])
        excesses /= log_margins[:, None]
        # The measured rate also holds in the algebraic tail of a saddle-node.
        rate = abs(root.real) if root.imag else speed / distances[0]
        rate = max(rate, 1 / duration / _MAX_INTERVALS)
        excess = excesses.max(axis=0)
        if excess[0] < -1:
            return TailEstimate(excess[0], -float(np.interp(-1, excess, times)), rate)
        extensions = (excesses[:, 0] + 1) * log_margins / [gap + 2 * rate, rate]
        return TailEstimate(excess[0], min(extensions.max(), duration), rate)

    @cached_property
    def subdivisions(self) -> Floats:
        """The number of parts that each interval needs."""
        orbit, layout, mesh = self.orbit, self.layout, self.layout.mesh
        errors = np.abs(mesh.element.series[-1] @ orbit.unknowns.profile[layout.interval_rows])
        # An error in a tail matters less, but the tail's decay must be resolved.
        sizes = np.sqrt(self.distances.min(axis=0)[layout.interval_rows].max(axis=1))[:, None]
        if layout.grid.size == 1:
            # The logarithm of a small density determines the time that it takes to recover.
            values = orbit.coefficients[..., 0] / layout.scales
            densities = np.maximum(values[layout.interval_rows].max(axis=1), _MIN_RELATIVE_DENSITY)
            sizes = np.where(values.min(axis=0) > 0, np.minimum(sizes, densities), sizes)
        has_delay = len(orbit.orbit_jacobians) > 1
        # The parameters converge at about twice the order of the last coefficient.
        tolerance = np.sqrt(self.accuracy) * (_DELAY_TOLERANCE_FACTOR if has_delay else 1)
        growth = np.linalg.eigvals(orbit.orbit_jacobians[0, mesh.degree // 2 :: mesh.degree]).real.max(axis=1)
        growth = np.maximum(growth, min(roots.real.max(initial=0) for roots in orbit.spectra))
        exponents = growth * orbit.unknowns.duration * mesh.widths
        return np.maximum(
            ((errors / sizes).max(axis=1) / tolerance) ** (1 / mesh.degree), exponents / _MAX_GROWTH_EXPONENT
        )

    @cached_property
    def spatial_excess(self) -> float:
        """The tail of the spatial series relative to its limit."""
        if not self.layout.grid.cell:
            return 0.0
        errors = self.layout.grid.estimate_truncation_error(self.orbit.coefficients) / self.layout.scales
        return float(errors.max() / np.sqrt(self.accuracy))

    @property
    def error_ratio(self) -> float:
        """The largest error relative to its limit. A mesh that was just adapted may use its safety factor."""
        tail_ratio = float(np.exp(max(tail.excess for tail in self.tails)))
        return float(max(self.subdivisions.max() / _SAFETY_FACTOR, self.spatial_excess, tail_ratio))

    def adapt_layout(self) -> ConnectionLayout | None:
        """Return the same layout if it suffices, a new one if not, and None if that would exceed the size limits."""
        layout, mesh, duration = self.layout, self.layout.mesh, self.orbit.unknowns.duration
        if not np.isfinite(self.error_ratio):
            return None
        densities = _SAFETY_FACTOR * self._smooth_densities()
        is_oversized = mesh.intervals > _MAX_OVERSIZE_FACTOR * max(float(densities @ mesh.widths), _MIN_INTERVALS)
        are_tails_adapted = all(-_MAX_MARGIN_POWER < tail.excess <= 0 for tail in self.tails)
        if are_tails_adapted and not is_oversized and max(self.subdivisions.max(), self.spatial_excess) <= 1:
            return layout
        start_rate, end_rate = (tail.decay_rate * duration / layout.extent for tail in self.tails)
        adapted = _remesh(layout, densities, np.array([tail.extension for tail in self.tails]) / duration)
        # The shortest interval sets the highest frequency.
        span = duration * adapted.extent / layout.extent * adapted.mesh.intervals * adapted.mesh.widths.min()
        grid = resample_distributed_delays(self.orbit.grid, adapted.mesh, span)
        if self.spatial_excess > 1:
            grid = grid.with_size(math.ceil(_SAFETY_FACTOR * grid.size))
        adapted, intervals = replace(adapted, grid=grid, decay_rates=(start_rate, end_rate)), adapted.mesh.intervals
        is_affordable = (
            intervals <= _MAX_INTERVALS and intervals * (mesh.degree * adapted.width) ** 2 <= _MAX_BLOCK_ENTRIES
        )
        return adapted if is_affordable else None

    def _smooth_densities(self) -> Floats:
        """Return the intervals per phase, smoothed since an estimate can vanish by chance."""
        densities = np.maximum(self.subdivisions, 1 / _MAX_WIDTH_RATIO**2) / self.layout.mesh.widths
        for _ in range(2):
            padded = np.pad(densities, 1, "edge")
            densities = np.maximum(densities, np.maximum(padded[:-2], padded[2:]) / _MAX_WIDTH_RATIO)
        return densities
