"""The curves as chords in the plane, each with a bound on its distance from the exact curve."""

import itertools
from functools import cached_property

import numpy as np
import shapely

from hopfline.continuation.chords import compute_chord_distances
from hopfline.continuation.tolerances import CURVE_RESOLUTION, TINY
from hopfline.equilibrium_curves.bifurcation_problem import CriticalRoot, Z, stack_problems
from hopfline.equilibrium_curves.solution_curve import MIN_TANGENT_COSINE, SolutionCurve
from hopfline.equilibrium_curves.solver import CurvePoints
from hopfline.numerics.arrays import Bools, Floats, Ints, concatenate_tables

# Each subdivision quarters the chord error, so this many reach CURVE_RESOLUTION.
_MAX_SUBDIVISIONS = 12
# Chords that meet at an endpoint count as crossing, despite rounding.
_ENDPOINT_TOLERANCE = 1e-9
# Continuation passes a crossing of two curves of one root in steps shorter than this.
_MAX_CROSSING_STEP = 1e-5
# Two such curves cross if the cosine of their angle is smaller.
_MAX_CROSSING_COSINE = 0.999
# Curves are tangent if the sine of their angle is smaller.
_MAX_TANGENCY_SINE = 1e-2
# The same for curves that coincide.
_MAX_COINCIDENCE_SINE = 1e-3
# Curves coincide if they overlap for this fraction of the window.
_MIN_COINCIDENT_LENGTH = 0.05
# The chords of tangent curves leave a gap of up to this width.
_MAX_TANGENCY_GAP = 2 * CURVE_RESOLUTION
# A line of this length to each side closes that gap.
_BRIDGE_HALF_LENGTH = 2.1 * CURVE_RESOLUTION
# Chords whose asinh states differ by more belong to different equilibria, and cross only in projection.
LAYER_SEPARATION = 3e-3
# Two curves are the same in the plane where they are this close.
_SAME_POSITION_TOLERANCE = 1e-10


def cross2d(first: Floats, second: Floats) -> Floats:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


class ChordIndex:
    """A spatial index of chords. Chord i is segment `index[i]` of `paths[owner[i]]`. Splitting modifies the curves."""

    def __init__(self, paths: list[SolutionCurve]) -> None:
        self.paths = paths
        self.rebuild()

    def rebuild(self) -> None:
        paths = self.paths
        self.problems = stack_problems([path.problem for path in paths])
        sizes = np.array([len(path.points) for path in paths], dtype=int)
        self.owner = np.repeat(np.arange(len(paths)), sizes - 1)
        self.index = np.arange(len(self.owner)) - (np.cumsum(sizes - 1) - (sizes - 1))[self.owner]
        vertex = np.arange(len(self.owner)) + self.owner
        points = np.vstack([path.points for path in paths]) if paths else np.empty((0, 2))
        tangents = np.vstack([path.vertices.tangents[:, :2] for path in paths]) if paths else points
        self.first, self.last = points[vertex], points[vertex + 1]
        self.starts, self.chords = self.first[:, :2], self.last[:, :2] - self.first[:, :2]
        self.lengths = np.hypot(*self.chords.T) + TINY
        deviations = sum(np.abs(cross2d(self.chords, tangents[end])) for end in (vertex, vertex + 1))
        # About twice the cubic's distance from the chord.
        self.error_bounds = 0.25 * np.linalg.norm(self.last - self.first, axis=1) * deviations / self.lengths
        self._boxes = _build_boxes(self.starts, self.last[:, :2], self.error_bounds[:, None] + CURVE_RESOLUTION)
        self._tree = shapely.STRtree(self._boxes)
        for outdated in ("_near_starts", "_close_pairs"):
            vars(self).pop(outdated, None)

    def refine_near(self, positions: Floats) -> bool:
        """Split chords until each position is on the same side of them as of the curves. Return whether any was."""
        for depth in range(_MAX_SUBDIVISIONS):
            rows, near = self._tree.query(shapely.points(positions[:, :2]))
            is_ambiguous = self._measure_distances(positions[rows, :2], near) < self.error_bounds[near]
            if not self._split_chords(near[is_ambiguous]):
                return depth > 0
        return True

    def share_vertices(self) -> None:
        """Give the same vertices to curves of two equilibria that coincide in the plane, as mirror images do.

        Their chords would otherwise intersect repeatedly and enclose sliver faces.
        """
        if not len(self.first) or np.ptp(self.first[:, Z:], axis=0).max() <= LAYER_SEPARATION:
            return
        rows, near = self._near_starts
        starts, chords, lengths = self.starts[rows], self.chords[near], self.lengths[near]
        fractions = ((starts - self.starts[near]) * chords).sum(axis=1) / (lengths**2 + TINY)
        chosen = (np.abs(fractions - 0.5) < 0.5 - CURVE_RESOLUTION / lengths) & self._differ_in_layer(rows, near)
        chosen &= self._measure_distances(starts, near) <= self.error_bounds[near] + _SAME_POSITION_TOLERANCE
        for owner in np.unique(self.owner[near[chosen]]):
            own_rows = np.flatnonzero(chosen & (self.owner[near] == owner))
            own_rows = own_rows[np.unique((near + fractions)[own_rows].round(7), return_index=True)[1]]
            path, positions = self.paths[owner], self.index[near[own_rows]] + fractions[own_rows]
            guesses, tangents = path.interpolate(positions)
            guesses[:, :2], normals = starts[own_rows], np.pad(chords[own_rows], ((0, 0), (0, guesses.shape[1] - 2)))
            solutions = path.solver.correct_points(path.problem, guesses, normals)
            same = solutions.is_near(starts[own_rows], _SAME_POSITION_TOLERANCE)
            same &= (solutions.tangents * tangents).sum(axis=1) > MIN_TANGENT_COSINE
            solutions.points[:, :2] = starts[own_rows]
            path.insert_vertices(positions[same], solutions.take(same))
        if chosen.any():
            self.rebuild()

    def refine_shallow_crossings(self) -> None:
        """Split chords until those of one equilibrium cross where the curves do, and only there."""
        for _ in range(_MAX_SUBDIVISIONS):
            first, second = self._close_pairs
            angle_errors = 4 * self.error_bounds / self.lengths
            shallow = self._measure_sines(first, second) < angle_errors[first] + angle_errors[second]
            shallow &= ~self._differ_in_layer(first, second)
            first, second = first[shallow], second[shallow]
            pairs = itertools.product(((first, second), (second, first)), (self.first, self.last))
            gaps = np.minimum.reduce([self._measure_distances(ends[one, :2], other) for (one, other), ends in pairs])
            # Chords a few vertices apart on one curve are close only because they are short.
            apart = (self.owner[first] != self.owner[second]) | ((self.chords[first] * self.chords[second]).sum(1) < 0)
            ambiguous = apart & (gaps < self.error_bounds[first] + self.error_bounds[second])
            if not self._split_chords(np.concatenate([first[ambiguous], second[ambiguous]])):
                break

    def find_crossings(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the pairs of chords that cross, and the fraction of each at the crossing."""
        first, second = self._close_pairs
        offset, area = self.starts[second] - self.starts[first], cross2d(self.chords[first], self.chords[second])
        with np.errstate(all="ignore"):
            fractions = np.array([cross2d(offset, self.chords[other]) / area for other in (second, first)])
        meet = (np.abs(fractions - 0.5) <= 0.5 + _ENDPOINT_TOLERANCE).all(axis=0)
        return first[meet], second[meet], fractions[0, meet], fractions[1, meet]

    def find_same_root_crossings(self) -> tuple[Ints, Ints, Floats, Floats]:
        """As `find_crossings`, for chords of one root that also cross in frequency, even if tangent in the plane."""
        first, second = self._close_pairs
        roots = (self.problems.take(self.owner[chords]).first for chords in (first, second))
        short = np.linalg.norm(self.last - self.first, axis=1) < _MAX_CROSSING_STEP
        alike = CriticalRoot.has_same_type(*roots) & short[first] & short[second]
        first, second = first[alike], second[alike]
        sides = np.stack([(self.last - self.first)[first], (self.first - self.last)[second]], axis=2)
        offsets = (self.first[second] - self.first[first])[:, :, None]
        fractions = np.linalg.pinv(sides) @ offsets
        lengths = np.linalg.norm(sides, axis=1)
        across = np.abs((sides[..., 0] * sides[..., 1]).sum(axis=1)) < _MAX_CROSSING_COSINE * lengths.prod(axis=1)
        meet = np.abs(sides @ fractions - offsets).max(axis=(1, 2), initial=0) < 0.1 * CURVE_RESOLUTION
        meet &= across & (np.abs(fractions - 0.5) <= 0.5 + _ENDPOINT_TOLERANCE).all(axis=(1, 2))
        return first[meet], second[meet], fractions[meet, 0, 0], fractions[meet, 1, 0]

    def build_tangency_bridges(self) -> Floats:
        """Return short lines (line, endpoint, coordinate) across the gaps between the chords of tangent curves."""
        rows, near = self._near_starts
        gaps = self._measure_distances(self.starts[rows], near)
        parallel = self._measure_sines(rows, near) < _MAX_TANGENCY_SINE
        chosen = np.flatnonzero((self.owner[rows] != self.owner[near]) & (gaps < _MAX_TANGENCY_GAP) & parallel)
        chosen = chosen[np.argsort(gaps[chosen])]
        pairs = np.sort(self.owner[np.column_stack([rows, near])[chosen]], axis=1)
        first = np.unique(np.column_stack([pairs, self.starts[rows[chosen]].round(1)]), axis=0, return_index=True)[1]
        rows = rows[chosen[first]]
        across = _BRIDGE_HALF_LENGTH * self.chords[rows, ::-1] * [-1, 1] / self.lengths[rows, None]
        return np.stack([self.starts[rows] - across, self.starts[rows] + across], axis=1)

    def find_coincident_curves(self) -> list[tuple[int, int]]:
        """Return the pairs of curves that overlap for at least _MIN_COINCIDENT_LENGTH."""
        rows, near = self._near_starts
        overlaps = self._measure_distances(self.starts[rows], near) < 3 * CURVE_RESOLUTION
        overlaps &= (self.owner[rows] < self.owner[near]) & ~self._differ_in_layer(rows, near)
        overlaps &= self._measure_sines(rows, near) < _MAX_COINCIDENCE_SINE
        pairs, inverse = np.unique(self.owner[np.column_stack([rows, near])[overlaps]], axis=0, return_inverse=True)
        shared = np.bincount(inverse.ravel(), np.minimum(self.lengths[rows], self.lengths[near])[overlaps], len(pairs))
        return [(first, second) for first, second in pairs[shared > _MIN_COINCIDENT_LENGTH].tolist()]

    def intersect_links(self, starts: Floats, ends: Floats) -> tuple[Ints, Ints, Bools]:
        """For each crossing of a link and a chord, return the two, and whether the link ends on its left."""
        links, near = self._tree.query(_build_boxes(starts, ends, 0.0))
        start, along = starts[links, :2], (ends - starts)[links, :2]
        straddles = (cross2d(along, self.starts[near] - start) > 0) != (cross2d(along, self.last[near, :2] - start) > 0)
        before, after = (cross2d(self.chords[near], end[links, :2] - self.starts[near]) > 0 for end in (starts, ends))
        crossed = straddles & (before != after)
        return links[crossed], near[crossed], after[crossed]

    def solve_at_crossings(self, crossed: Ints, starts: Floats, ends: Floats) -> CurvePoints:
        """Return the corrected curve points at which each link crosses its one of the `crossed` chords."""
        along = (ends - starts)[:, :2]
        fractions = cross2d(starts[:, :2] - self.starts[crossed], along) / cross2d(self.chords[crossed], along)
        owners, positions = self.owner[crossed], self.index[crossed] + fractions
        parts = (self.paths[owner].solve_at(positions[owners == owner]) for owner in np.unique(owners))
        return concatenate_tables(*parts).take(np.argsort(np.argsort(owners, kind="stable")))

    def _measure_distances(self, positions: Floats, chosen: Ints) -> Floats:
        return compute_chord_distances(positions - self.starts[chosen], self.chords[chosen])

    def _measure_sines(self, first: Ints, second: Ints) -> Floats:
        return np.abs(cross2d(self.chords[first], self.chords[second])) / self.lengths[first] / self.lengths[second]

    def _differ_in_layer(self, first: Ints, second: Ints) -> Bools:
        """Whether the states along the two chords of each pair are well apart."""
        low, high = np.minimum(self.first, self.last)[:, Z:], np.maximum(self.first, self.last)[:, Z:]
        return (np.maximum(low[first] - high[second], low[second] - high[first]) > LAYER_SEPARATION).any(axis=1)

    @cached_property
    def _near_starts(self) -> Ints:
        """The chords whose start lies in a box, and those boxes."""
        return self._tree.query(shapely.points(self.starts))

    @cached_property
    def _close_pairs(self) -> tuple[Ints, Ints]:
        """Pairs of chords whose boxes meet, neighbours on one curve apart."""
        first, second = self._tree.query(self._boxes)
        first, second = first[first < second], second[first < second]
        joined = (self.last[first] == self.first[second]).all(1) | (self.first[first] == self.last[second]).all(1)
        keep = ~joined | (self.owner[first] != self.owner[second])
        return first[keep], second[keep]

    def _split_chords(self, chosen: Ints) -> bool:
        chosen = np.unique(chosen[self.error_bounds[chosen] > CURVE_RESOLUTION])
        owners, midpoints = self.owner[chosen], self.index[chosen] + 0.5
        added = sum(self.paths[owner].split_segments(midpoints[owners == owner]) for owner in np.unique(owners))
        if added:
            self.rebuild()
        return added > 0


def _build_boxes(first: Floats, second: Floats, margin: Floats | float) -> Floats:
    """Diagonals of the bounding boxes, which is all that the tree looks at."""
    low, high = np.minimum(first[:, :2], second[:, :2]), np.maximum(first[:, :2], second[:, :2])
    return shapely.linestrings(np.stack([low - margin, high + margin], axis=1))
