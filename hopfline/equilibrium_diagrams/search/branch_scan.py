"""Find every bifurcation along one branch of equilibria: located events must explain all changes of root counts."""

import numpy as np

from hopfline.continuation.chords import compute_arclengths
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import BISECTION_FRACTION, EDGE_INSET
from hopfline.equilibrium_curves.arclength import OPTIONS
from hopfline.equilibrium_curves.bifurcation_problem import W1, X, Z
from hopfline.equilibrium_curves.root_counter import (
    CountSamples,
    RootCounter,
    build_candidates,
    choose_max_mode,
    drop_neutral_modes,
)
from hopfline.equilibrium_curves.seeds import CurveSeeds, find_corners, find_seeds
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.solver import DIFFERENCE_FRACTION, CurvePoints
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.equilibrium_diagrams.search.lattice import build_axis_ticks, find_changes_near_edge
from hopfline.numerics.arrays import Floats, Ints, concatenate_tables

# Ticks along the axis at which roots are counted first.
_TICK_COUNT = 51
_MAX_BISECTIONS = 40
# Bounds the work of one bisection round.
_MAX_FAILING_INTERVALS = 4000
# Positions closer than this fraction of a segment are not distinguished.
_POSITION_RESOLUTION = 1e-7
# Each segment is sampled at this fraction of its length.
_SAMPLE_FRACTION = 0.43
# A smaller derivative of the parameter by arclength indicates a fold.
_FOLD_SLOPE = 1e-7
# Two events can be identical only if their asinh frequencies are this close.
_SAME_W_TOLERANCE = 1e-7
# The parameter must also vary by less than this between them.
_STATIONARY_TOLERANCE = 1e-9


class BranchScan:
    """`events` lie at `positions` on the path, and `samples` at `sample_positions`, both ascending.

    `failures` indexes the samples after which the counts change with no event to explain it.
    """

    def __init__(self, path: SolutionCurve, max_modes: int | None, events: CurveSeeds | None = None) -> None:
        """Count roots along `path`, then bisect until every change is explained.

        `events` that are known from a coarser grid replace the search near the initial samples.
        """
        self.path, self.solver, sample_positions = path, path.solver, _choose_initial_samples(path)
        solutions = path.solve_at(sample_positions)
        points, self._arclengths = solutions.points, compute_arclengths(path.points)
        self.counter = RootCounter(self.solver, choose_max_mode(self.solver, points, points[:0], max_modes))
        self.counter.check_curve_limit(points[[0, -1]])
        self.sample_positions, self.samples = np.empty(0), self.counter.count_roots(points[:0])
        self.positions, self.events = np.empty(0), find_seeds(self.solver, build_candidates(points[:0], 0, 0))
        widths = np.gradient(self._to_arclengths(sample_positions)) if events is None else None
        if events is not None:
            self._record_events(events)
        for _ in range(_MAX_BISECTIONS):
            self._add_samples(sample_positions, solutions, widths)
            self.failures = self._find_unexplained_changes()
            rows = np.union1d(self.failures, np.flatnonzero(np.diff(self.samples.statuses)))
            # Each interval between two events needs its own sample.
            empty = np.flatnonzero(np.diff(np.searchsorted(self.sample_positions, self.positions)) == 0)
            gaps = np.vstack([self.sample_positions[np.c_[rows, rows + 1]], self.positions[np.c_[empty, empty + 1]]])
            gaps = gaps[gaps[:, 1] - gaps[:, 0] > 4 * _POSITION_RESOLUTION]
            if not len(gaps) or len(self.failures) > _MAX_FAILING_INTERVALS:
                break
            sample_positions = gaps @ [1 - BISECTION_FRACTION, BISECTION_FRACTION]
            solutions, widths = path.solve_at(sample_positions), np.diff(self._to_arclengths(gaps))[:, 0]

    def has_unresolved_edge(self, tracker: EquilibriumTracker) -> bool:
        """Return whether the counts change without an event between a zero edge and the nearest sample."""
        for end in (0, -1) if len(self.sample_positions) else ():
            sample = self.samples.take(np.array([end]))
            has_event = (np.sign(self.positions - self.sample_positions[end]) == (1 if end else -1)).any()
            is_open = self.path.terminations[end] == Termination.EDGE and not has_event
            is_at_zero = is_open and self.solver.window.is_at_zero_edge(np.rint(sample.points[0]))
            if is_at_zero and len(find_changes_near_edge(tracker, self.counter, sample, X)[0]):
                return True
        return False

    def _to_arclengths(self, positions: Floats) -> Floats:
        return np.interp(positions, np.arange(len(self._arclengths)), self._arclengths)

    def _add_samples(self, sample_positions: Floats, rows: CurvePoints, widths: Floats | None) -> None:
        path, fixed = self.path, self.path.problem.fixed
        samples = self.counter.count_roots(rows.points, fixed) if widths is None else self._search_near(rows, widths)
        sample_positions = np.concatenate([self.sample_positions, sample_positions])
        samples = concatenate_tables(self.samples, samples)
        # On an event itself, rounding decides the count.
        before, after = np.searchsorted(self.positions, sample_positions + _POSITION_RESOLUTION * np.c_[[-1, 1]])
        clear = (before == after) & (np.abs(path.interpolate(sample_positions)[1][:, X]) > _FOLD_SLOPE)
        # So it does on a branch that leaves a branch point at right angles, until the parameter has moved.
        branch_points = self.events.solutions.points[self.events.problems.branching]
        clear &= (np.abs(samples.points[:, X, None] - branch_points[:, X]) > _STATIONARY_TOLERANCE).all(axis=1)
        order = np.flatnonzero(clear)[np.argsort(sample_positions[clear])]
        self.sample_positions, self.samples = sample_positions[order], samples.take(order)

    def _search_near(self, rows: CurvePoints, widths: Floats) -> CountSamples:
        """Record the events within the arclengths `widths` of `rows`, and return the root counts at `rows`."""
        fixed, cells = self.path.problem.fixed, np.maximum(widths, EDGE_INSET)[:, None] * rows.tangents
        neighbours = np.stack([rows.points + DIFFERENCE_FRACTION * cells, rows.points], axis=1)
        samples, near = self.counter.count_with_candidates(rows.points, fixed, neighbours)
        ends = self.path.get_endpoints(Termination.EQUILIBRIUM_ENDS)
        at_ends = build_candidates(ends, self.solver.window.domain.uniform_mode, fixed)
        seeds = find_seeds(self.solver, concatenate_tables(drop_neutral_modes(near, samples), at_ends))
        self._record_events(concatenate_tables(seeds, self._find_corners()))
        return samples

    def _find_corners(self) -> CurveSeeds:
        points = self.path.points
        changes = np.flatnonzero(np.diff(self.solver.evaluate_switches(points) >= 0, axis=0).any(axis=1))
        midpoints = (points[changes] + points[changes + 1]) / 2
        return find_corners(self.solver, midpoints, self.path.problem.fixed, OPTIONS.max_step)[1]

    def _record_events(self, seeds: CurveSeeds) -> None:
        positions = np.concatenate([self.positions, self.path.locate_points(strip_frequencies(seeds.solutions.points))])
        problems, rows = concatenate_tables(self.events, seeds)
        roots = problems.first
        collapsed = roots.is_zero & self.solver.window.is_at_zero_edge(rows.points)
        # Switches that vanish together make one corner.
        kinds = np.where(roots.is_corner, -1, roots.kind)
        retained: list[int] = []
        for row in np.lexsort((positions, roots.mode, kinds)):
            if np.isnan(positions[row]) or collapsed[row]:
                continue
            duplicates = [
                other
                for other in retained[-4:]
                if (kinds[row], roots.mode[row]) == (kinds[other], roots.mode[other])
                and abs(rows.points[row, W1] - rows.points[other, W1]) < _SAME_W_TOLERANCE
                and self._is_parameter_stationary(positions[other], positions[row], rows.points[[other, row], X])
            ]
            if not duplicates:
                retained.append(row)
            elif problems.branching[row] > problems.branching[duplicates[0]]:
                retained[retained.index(duplicates[0])] = row
        order = np.array(retained, dtype=int)[np.argsort(positions[retained])]
        self.events, self.positions = CurveSeeds(problems, rows).take(order), positions[order]

    def _is_parameter_stationary(self, first: float, last: float, ends: Floats) -> bool:
        """Whether the parameter keeps one value between two positions, as it does along a very flat fold."""
        return bool(np.ptp([*ends, *self.path.points[int(first) + 1 : int(last) + 1, X]]) < _STATIONARY_TOLERANCE)

    def _find_unexplained_changes(self) -> Ints:
        problems, rows = self.events
        weights = problems.first.crossing_count
        # The tangent of an event points along the dummy second axis, so its left is the lower end of the first.
        jumps = -weights * rows.properties["side"] * np.sign(self.path.interpolate(self.positions)[1][:, X])
        either = problems.first.is_steady & problems.has_free_species
        counts = self.samples.counts
        implied, slack = np.zeros((2, len(counts) + 1, counts.shape[1]))
        gap = np.searchsorted(self.sample_positions, self.positions)
        np.add.at(implied, (gap, problems.first.mode), np.where(either, 0, jumps))
        np.add.at(slack, (gap, problems.first.mode), np.where(either, weights, 0))
        # At a corner every root jumps. The slack is finite, since it is accumulated and subtracted.
        slack[gap[problems.first.is_corner]] = 2.0**30
        # Each count is compared with the last known one, which lies further back if a root was too near the axis.
        sample_indices, modes = np.mgrid[: len(counts), : counts.shape[1]]
        usable = (counts >= 0) | ~self.samples.counted[:, None]
        last = np.maximum.accumulate(np.where(usable, sample_indices, 0), axis=0)[:-1], modes[1:]
        excess, allowed = counts - implied.cumsum(axis=0)[:-1], slack.cumsum(axis=0)[:-1]
        mismatches = np.abs(excess[1:] - excess[last]) > allowed[1:] - allowed[last]
        ignored = self.counter.ignores_waves(self.samples)
        mismatches[ignored[:-1] & ignored[1:], 1:] = False
        return np.flatnonzero((mismatches & (counts[1:] >= 0) & (counts[last] >= 0)).any(axis=1))


def strip_frequencies(points: Floats) -> Floats:
    """Convert event points to points of their branch, which has no frequencies."""
    stripped = points.copy()
    stripped[:, W1:Z] = 0
    return stripped


def _choose_initial_samples(path: SolutionCurve) -> Floats:
    x, last = path.points[:, X], len(path.points) - 1
    ticks = build_axis_ticks(path.solver.window.axes[0], _TICK_COUNT)
    segment, tick = np.nonzero((x[:-1, None] < ticks) != (x[1:, None] < ticks))
    between = segment + (ticks[tick] - x[segment]) / (x[segment + 1] - x[segment])
    # An end is approached no closer than the ticks do, as the model may be undefined there.
    lengths = compute_arclengths(path.points)
    margin = min(EDGE_INSET, lengths[-1] / 4)
    first, final = np.interp([margin, lengths[-1] - margin], lengths, np.arange(last + 1))
    sample_positions = np.unique(np.clip([0, *(np.arange(last) + _SAMPLE_FRACTION), *between, last], first, final))
    return sample_positions[np.abs(path.interpolate(sample_positions)[0][:, X] - 0.5) < 0.5 - EDGE_INSET / 2]
