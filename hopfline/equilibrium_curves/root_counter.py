"""Root counts at sample points. They are independent of the curves, so they both seed and check them."""

import itertools
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hopfline.equilibrium_curves.bifurcation_problem import W1
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.numerics.arrays import Bools, Floats, Ints, Rows, select_rows
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError, check_integer
from hopfline.spectra.counting import ON_AXIS, TOO_MANY, RootCounts
from hopfline.spectra.isolation import TOO_MANY_ROOTS_MESSAGE
from hopfline.spectra.mode_bounds import INFINITE, UNKNOWN
from hopfline.steady_states.species_sets import NO_SPECIES

# A root right of this fraction of the slow rate is unstable even at an approximate point of a curve.
_INSTABILITY_MARGIN = 3e-3
# A factor of two in frequency, in asinh coordinates.
_FREQUENCY_BAND_WIDTH = 0.17
# All modes are traced if no mode bound exceeds this.
_ALWAYS_TRACED_MODES = 200
# They are also all traced if no bound exceeds this multiple of the typical one.
_MAX_BOUND_RATIO = 20
# The typical bound is this quantile over the window.
_TYPICAL_BOUND_QUANTILE = 0.8
# The minimum number of traced modes if the bound grows without limit.
_MIN_TRACED_MODES = 40
# The same if part of the window is ill-posed.
_MIN_TRACED_MODES_ILL_POSED = 12
# A search for any unstable mode proceeds in blocks, by the distance from a critical mode.
_MODE_BLOCK_EDGES = (0, 2, 6, 20, np.inf)


class CountStatus(IntEnum):
    """Whether roots can be counted at a position, from best to worst."""

    COUNTED = 0
    TOO_MANY_MODES = 1
    ILL_POSED = 2
    NO_EQUILIBRIUM = 3

    @property
    def label(self) -> str:
        """The status as it appears in results."""
        return self.name.lower().replace("_", "-")


class CountSamples(NamedTuple):
    """`counts[row, mode]` is negative if unknown. With TOO_MANY_MODES, only the traced modes are known."""

    points: Floats
    statuses: Ints
    counts: Ints
    fixed: Ints

    @property
    def counted(self) -> Bools:
        return self.statuses == CountStatus.COUNTED

    @property
    def totals(self) -> Ints:
        """The number of unstable roots in all modes, or -1."""
        return np.where(self.counted & (self.counts >= 0).all(axis=1), self.counts.sum(axis=1), -1)

    @property
    def is_unstable(self) -> Bools:
        """Whether some root is known to have a positive real part."""
        return (self.counts > 0).any(axis=1) | (self.statuses == CountStatus.ILL_POSED)

    def take(self, rows: Rows) -> "CountSamples":
        return select_rows(self, rows)


class SeedCandidates(NamedTuple):
    """Points with a frequency at which a root of their mode is near the imaginary axis, and their `fixed` species."""

    modes: Ints
    points: Floats
    fixed: Ints

    def take(self, rows: Rows) -> "SeedCandidates":
        return select_rows(self, rows)


def build_candidates(points: Floats, modes: Ints | int, fixed: Ints | int) -> SeedCandidates:
    return SeedCandidates(np.full(len(points), modes, np.int64), points, np.full(len(points), fixed, np.int64))


def drop_neutral_modes(candidates: SeedCandidates, samples: CountSamples) -> SeedCandidates:
    """Drop the modes that have a root on the imaginary axis at many samples: such a root has no curve."""
    is_retained = np.ones(len(candidates.modes), dtype=bool)
    for fixed in np.unique(candidates.fixed):
        counts = samples.counts[samples.counted & (samples.fixed == fixed)]
        # A few samples can lie on a curve by coincidence.
        is_neutral = (counts < 0).sum(axis=0) > max(3, 0.2 * len(counts))
        is_retained &= ~(is_neutral[candidates.modes] & (candidates.fixed == fixed))
    return candidates.take(is_retained)


class RootCounter:
    """Counts the unstable roots of the modes up to `max_mode`."""

    def __init__(self, solver: CurveSolver, max_mode: int) -> None:
        self.solver, self.max_mode = solver, max_mode

    def compute_statuses(self, points: Floats) -> Ints:
        return self._classify_bounds(self.solver.compute_mode_bounds(points))

    def count_roots(
        self, points: Floats, fixed: Ints | int = NO_SPECIES, shift: float = 0.0, known_counts: Ints | None = None
    ) -> CountSamples:
        """Count the roots right of `shift` times the solver's frequency. Nonnegative `known_counts` are reused."""
        return self._count_roots(points, fixed, None, shift, known_counts)[0]

    def count_with_candidates(
        self, points: Floats, fixed: Ints | int, neighbours: Floats, boundary_only: Bools | bool = False
    ) -> tuple[CountSamples, SeedCandidates]:
        """Return counts, and candidates within the cells that `neighbours` define; see `CurveSolver.count_roots`.

        A row that is `boundary_only` gives candidates only if its equilibrium may be stable within the cell.
        """
        samples, rows, modes, result = self._count_roots(points, fixed, neighbours, 0.0, None)
        stays_unstable = np.isin(np.arange(len(points)), rows[~may_become_stable(result)])
        near = points[rows[result.near_tasks]]
        near = self.solver.encode_points(near, self.solver.decode_states(near), result.near_omegas)
        chosen = _select_nearest_per_band(result.near_tasks, near[:, W1], result.near_distances)
        chosen = chosen[~(stays_unstable & boundary_only)[rows[result.near_tasks[chosen]]]]
        tasks = result.near_tasks[chosen]
        return samples, SeedCandidates(modes[tasks], near[chosen], samples.fixed[rows[tasks]])

    def test_instability(
        self, points: Floats, modes: Ints | int, neighbours: Floats | None = None
    ) -> tuple[Bools, Bools]:
        """Return whether each point is clearly unstable, and whether it stays so in the cell of its `neighbours`.

        Counting stops at the first unstable root. It starts from each point's own mode, whose neighbors are likeliest.
        """
        is_unstable, stays_unstable = np.zeros((2, len(points)), dtype=bool)
        distances = np.abs(np.arange(self.max_mode + 1) - np.full(len(points), modes)[:, None])
        shift = _INSTABILITY_MARGIN * self.solver.frequency
        for nearest, farthest in itertools.pairwise(_MODE_BLOCK_EDGES):
            remaining = np.flatnonzero(~is_unstable)
            rows, tested = np.nonzero((distances[remaining] >= nearest) & (distances[remaining] < farthest))
            if len(rows):
                cells = None if neighbours is None else neighbours[remaining]
                result = self.solver.count_roots(points[remaining], rows, tested, shift, cells)
                is_unstable[remaining[rows[result.counts > 0]]] = True
                stays_unstable[remaining[rows[~may_become_stable(result)]]] = True
        return is_unstable, stays_unstable

    def ignores_waves(self, samples: CountSamples) -> Bools:
        """On the line and the plane only the first instability matters, so an unstable uniform mode hides all waves."""
        return (samples.counts[:, 0] > 0) & self.solver.window.domain.is_sampled(1)

    def extend_modes(self, points: Floats) -> "RootCounter":
        """Return a counter of all modes that can be unstable at `points`, traced or not, up to the limit."""
        bounds = self.solver.compute_mode_bounds(points)
        return RootCounter(self.solver, int(bounds[bounds <= limits.MAX_MODES].max(initial=self.max_mode)))

    def check_curve_limit(self, corners: Floats) -> None:
        """Raise InputError early if the counts at `corners` imply more curves than the limit."""
        corners, crossed = corners[self.compute_statuses(corners) == CountStatus.COUNTED], 0
        for mode in range(self.max_mode + 1 if len(corners) else 0):
            counts = self.solver.count_roots(corners, np.arange(len(corners)), np.full(len(corners), mode)).counts
            if TOO_MANY in counts:
                raise InputError(TOO_MANY_ROOTS_MESSAGE)
            crossed += np.ptp(counts) // 2
            if crossed > limits.MAX_CURVES:
                raise build_curve_limit_error()

    def _classify_bounds(self, bounds: Ints) -> Ints:
        cases = [bounds < 0, bounds == INFINITE, bounds > self.max_mode]
        statuses = [CountStatus.NO_EQUILIBRIUM, CountStatus.ILL_POSED, CountStatus.TOO_MANY_MODES]
        return np.select(cases, statuses, CountStatus.COUNTED)

    def _count_roots(
        self, points: Floats, fixed: Ints | int, neighbours: Floats | None, shift: float, known_counts: Ints | None
    ) -> tuple[CountSamples, Ints, Ints, RootCounts]:
        """Return the samples, and the row, mode and result of each count that was computed."""
        solver = self.solver
        bounds = solver.compute_mode_bounds(points)
        statuses = self._classify_bounds(bounds)
        if neighbours is not None:
            # A mode that is stable at a sample may be unstable elsewhere in its cell.
            bounds = 1.5 * bounds + 3
        countable = (statuses <= CountStatus.TOO_MANY_MODES)[:, None]
        is_open = np.arange(self.max_mode + 1) <= bounds[:, None]
        rows, modes = np.nonzero(countable & is_open & (known_counts is None or known_counts < 0))
        result = solver.count_roots(points, rows, modes, shift * solver.frequency, neighbours)
        if TOO_MANY in result.counts:
            raise InputError(TOO_MANY_ROOTS_MESSAGE)
        default = np.zeros(self.max_mode + 1, np.int32) if known_counts is None else known_counts * is_open
        counts = np.where(countable, default, ON_AXIS)
        counts[rows, modes] = result.counts
        return CountSamples(points, statuses, counts, np.full(len(points), fixed, np.int64)), rows, modes, result


def may_become_stable(counts: RootCounts) -> Bools:
    """For each count, whether enough roots are within one cell of the imaginary axis to bring it to zero."""
    near_count = np.bincount(counts.near_tasks, minlength=len(counts.counts))
    real_count = np.bincount(counts.near_tasks[counts.near_omegas == 0], minlength=len(counts.counts))
    # Two real roots are reported as one, at frequency zero. An odd count needs a real root to cross.
    return (counts.counts <= 2 * near_count) & ((counts.counts % 2 == 0) | (real_count > 0) | (counts.counts < 0))


def counts_differ(first: Ints, second: Ints) -> Bools:
    """For each row, whether some mode has two known counts that are not equal."""
    return np.asarray(((first != second) & (first >= 0) & (second >= 0)).any(axis=-1))


def _select_nearest_per_band(tasks: Ints, frequencies: Floats, distances: Floats) -> Ints:
    """The nearest root in each band of frequencies. A long delay brings many in a band, all of one family."""
    order = np.argsort(distances)
    bands = np.ceil(frequencies / _FREQUENCY_BAND_WIDTH) + 1000 * tasks
    return order[np.unique(bands[order], return_index=True)[1]]


def build_curve_limit_error() -> InputError:
    return InputError(
        f"The window holds more than {limits.MAX_CURVES} bifurcation curves, which is the limit. Use a smaller window, "
        "above all along a delay, or `trace --boundary-only`."
    )


def build_crossing_limit_error() -> InputError:
    return InputError(
        f"The curves cross more than {limits.MAX_CROSSINGS} times, which is the limit. Use a smaller window, or "
        "--boundary-only."
    )


def choose_max_mode(solver: CurveSolver, points: Floats, ends: Floats, requested: int | None) -> int:
    """Return the highest mode that can be unstable at `points` and, if affordable, at the `ends` of their sheets.

    If that grows without limit, return the highest for most of the window.
    """
    if requested is not None:
        check_integer("The highest mode", requested, 0, limits.MAX_MODES)
    bounds, end_bounds = np.split(solver.compute_mode_bounds(np.vstack([points, ends])), [len(points)])
    bounds = np.append(bounds, end_bounds[end_bounds <= _MIN_TRACED_MODES].max(initial=-1))
    finite, is_well_posed = bounds[(bounds >= 0) & (bounds != INFINITE)], INFINITE not in bounds
    if not len(finite) or not solver.window.domain.has_modes:
        return 0
    # The bound may be higher between the samples.
    needed = int(1.1 * finite.max()) + 2
    if requested is not None:
        return int(min(requested, needed) if is_well_posed else requested)
    typical = int(np.quantile(finite, _TYPICAL_BOUND_QUANTILE, method="lower"))
    if limits.MAX_MODES < typical < UNKNOWN:
        raise InputError(
            f"Modes up to {typical} can be unstable; the limit is {limits.MAX_MODES}. "
            "Use a shorter domain or more diffusion."
        )
    if is_well_posed and finite.max() <= min(limits.MAX_MODES, max(_ALWAYS_TRACED_MODES, _MAX_BOUND_RATIO * typical)):
        return needed
    minimum = _MIN_TRACED_MODES if is_well_posed else _MIN_TRACED_MODES_ILL_POSED
    return min(limits.MAX_MODES, max(minimum, 2 * typical)) if typical <= limits.MAX_MODES else minimum
