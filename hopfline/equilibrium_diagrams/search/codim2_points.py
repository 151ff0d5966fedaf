"""Codimension-two points where curves meet, refined by Newton's method on the joint equations."""

from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.chords import max_norm, measure_margins
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import BISECTION_FRACTION, EDGE_TOLERANCE, TINY
from hopfline.equilibrium_curves.bifurcation_problem import MU, SPARE, W1, W2, BifurcationProblem, Z, stack_problems
from hopfline.equilibrium_curves.root_counter import build_crossing_limit_error
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_curves.terminal_points import MIN_PAIR_W
from hopfline.equilibrium_diagrams.search.chord_index import LAYER_SEPARATION, cross2d
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.numerics.arrays import Bools, Floats, Ints, Rows, concatenate_tables, select_rows
from hopfline.runtime import limits
from hopfline.steady_states.species_sets import NO_SPECIES

# Points within this distance are identical.
_SAME_POINT_TOLERANCE = 3e-7
# The same for degenerate points, which are less accurate.
_DEGENERATE_TOLERANCE = 1e-5
# Curves that meet at a smaller angle touch or coincide.
_MIN_CROSSING_ANGLE = 1e-6
# If Newton's method moves a crossing of chords further, it has converged to another point.
_MAX_CORRECTION = 0.02
# Two pairs of roots are identical if their asinh frequencies are this close.
_SAME_W_TOLERANCE = 1e-6
# A root is on the imaginary axis if its real part is within this fraction of the slow frequency.
_AXIS_MARGIN = 1e-3
# A curve is tangent to the one that it ends on, so their chords may cross this close to the end.
_TERMINAL_RADIUS = 1e-3


class Codim2Points(NamedTuple):
    """A point with one root is a Bogdanov-Takens point if `is_takens`, and otherwise a change of criticality."""

    problems: BifurcationProblem
    points: Floats
    is_takens: Bools

    def take(self, rows: Rows) -> "Codim2Points":
        return select_rows(self, rows)

    @property
    def kinds(self) -> list[str]:
        return list(map(_classify_point, self.problems.list_rows(), self.is_takens))

    @property
    def changes_criticality(self) -> Bools:
        return ~self.problems.second.exists & ~self.is_takens

    def locate_on(self, path: SolutionCurve) -> tuple[Ints, Floats, Floats]:
        """Return the rows of the points on `path`, their positions on it, and their points in its coordinates."""
        first, second = self.problems.roots
        is_first = first.has_same_type(path.root) | (self.is_takens & (first.mode == path.root.mode))
        rows = np.flatnonzero(is_first), np.flatnonzero(second.has_same_type(path.root))
        points = self.points[np.concatenate(rows)]
        points[len(rows[0]) :, W1] = points[len(rows[0]) :, W2]
        points[:, [W2, MU] if path.root.is_hopf else [W1, W2, MU]] = 0
        positions = path.locate_points(points)
        is_on_curve = ~np.isnan(positions)
        return np.concatenate(rows)[is_on_curve], positions[is_on_curve], points[is_on_curve]

    def count_curves(self, paths: list[SolutionCurve]) -> Ints:
        """For each point, count how many times `paths` pass through it."""
        rows = [self.locate_on(path)[0] for path in paths] if len(self.points) else []
        return np.bincount(np.concatenate([np.zeros(0, int), *rows]), minlength=len(self.points))

    def insert_as_vertices(self, paths: list[SolutionCurve]) -> None:
        """Make every point a vertex of the curves through it."""
        for path in paths if len(self.points) else ():
            self._snap_endpoints(path)
            rows, positions, points = self.locate_on(path)
            if len(rows):
                # A curve's unstable side changes where a zero root turns double, and where it passes over a fold.
                over_fold = self.problems.second.is_steady[rows] & path.problem.has_free_species
                path.insert_exact_vertices(positions, points, (self.is_takens[rows] & path.root.is_zero) | over_fold)

    def _snap_endpoints(self, path: SolutionCurve) -> None:
        """Move the end of a steady curve, trimmed where a density vanishes, onto the double zero root next to it."""
        points = self.points[self.problems.first.is_steady & self.problems.second.is_steady]
        for _ in range(2 if path.root.is_steady and len(points) else 0):
            point = points[max_norm(points - path.points[0]).argmin()]
            clear = np.flatnonzero(max_norm(path.points - point) > _DEGENERATE_TOLERANCE)
            if path.terminations[0] == Termination.EQUILIBRIUM_ENDS and len(clear) and clear[0] > 0:
                path.vertices = path.vertices.take(slice(clear[0] - 1, None))
                path.points[0] = point
            path.reverse()


def _classify_point(problem: BifurcationProblem, is_takens: bool) -> str:
    first, second = problem.roots
    if is_takens:
        return "bogdanov-takens"
    if not second.exists:
        return {"hopf": "generalized-hopf", "turing": "degenerate-turing", "steady": "cusp"}[first.name]
    if first.is_zero:
        return "double-zero" if second.uniform else "turing-turing"
    return {"hopf": "double-hopf", "turing": "turing-hopf", "steady": "zero-hopf"}[second.name]


def find_codim2_points(search: CurveSearch) -> tuple[Codim2Points, Floats]:
    """Return each point where curves cross or one ends on another, and the crossings that could not be refined."""
    ends, size = search.tracer.terminals, search.solver.size
    problems = stack_problems([end.problem for end in ends])
    points = np.array([end.point for end in ends]).reshape(-1, size)
    terminals = Codim2Points(problems, points, ~problems.second.exists)
    search.segments.share_vertices()
    search.segments.refine_shallow_crossings()
    crossings, failed = _refine_crossings(search, _find_crossings(search), points)
    return remove_duplicate_points(search.solver, _sort_roots(concatenate_tables(terminals, crossings))), failed


def _find_crossings(search: CurveSearch) -> Codim2Points:
    segments, paths = search.segments, search.tracer.paths
    meetings = segments.find_same_root_crossings()
    first, second, *both = map(np.concatenate, zip(meetings, segments.find_crossings(), strict=True))
    if len(first) > limits.MAX_CROSSINGS:
        raise build_crossing_limit_error()
    chosen, fractions = np.concatenate([first, second]), np.concatenate(both)
    points, tangents = np.empty((2, len(chosen), search.solver.size))
    for owner in np.unique(segments.owner[chosen]):
        rows = segments.owner[chosen] == owner
        points[rows], tangents[rows] = paths[owner].interpolate(segments.index[chosen[rows]] + fractions[rows])
    one, other = (segments.problems.take(segments.owner[chords]) for chords in (first, second))
    first_points, second_points = np.split(points, 2)
    directions = np.split(tangents[:, :2] / (np.hypot(*tangents[:, :2].T)[:, None] + TINY), 2)
    differences = first_points - second_points
    is_genuine = (max_norm(differences[:, Z:]) < LAYER_SEPARATION) & (abs(cross2d(*directions)) > _MIN_CROSSING_ANGLE)
    is_genuine[: len(meetings[0])] = True
    fixed = one.fixed | other.fixed
    for problem, crossed in ((one, other), (other, one)):
        is_compatible = (problem.fixed == fixed) | (problem.branching & ~crossed.first.is_steady)
        is_genuine &= is_compatible & ~problem.first.is_corner
        # Where the equations of the equilibrium are singular, a curve has found the point as a terminal.
        singular = problem.first.is_steady & (problem.fixed == fixed) & (problem.branching | (fixed == NO_SPECIES))
        is_genuine &= ~(singular & crossed.has_free_species)
    # The crossing of two steady curves is not refined, so their states must agree at it.
    is_genuine &= ~(one.first.is_steady & other.first.is_steady) | (max_norm(differences) < _SAME_POINT_TOLERANCE)
    first_points[:, W2] = second_points[:, W1]
    joint = BifurcationProblem(one.first, other.first, fixed=fixed).broadcast(len(fixed))
    return Codim2Points(joint, first_points, np.zeros(len(first_points), dtype=bool)).take(is_genuine)


def _refine_crossings(search: CurveSearch, guesses: Codim2Points, terminals: Floats) -> tuple[Codim2Points, Floats]:
    (first, second), points = guesses.problems.roots, guesses.points
    solved = search.solver.solve_points(guesses.problems, points, SPARE)
    is_valid = solved.is_near(points, _MAX_CORRECTION)
    for root, w in ((first, W1), (second, W2)):
        is_valid &= ~root.is_hopf | (solved.points[:, w] > MIN_PAIR_W)
    # Where one root lies on both curves the joint equations are singular. Continuation passes such a point in tiny
    # steps, so the chords' crossing is accurate; it has codimension two only if the root is double there. Newton's
    # method can also merge two frequencies, where a curve passes over its mirror image.
    is_merged = solved.converged & (np.abs(solved.points[:, W1] - solved.points[:, W2]) < _SAME_W_TOLERANCE)
    shared = first.has_same_type(second) & (is_merged | (np.abs(points[:, W1] - points[:, W2]) < _SAME_W_TOLERANCE))
    rows = np.flatnonzero(shared)
    if len(rows):
        left, right = (search.counter.count_roots(points[rows], shift=side * _AXIS_MARGIN).counts for side in (-1, 1))
        on_axis = np.where(right >= 0, left - right, 0)[np.arange(len(rows)), first.mode[rows]]
        is_valid[rows] = on_axis >= 2 * first.root_count[rows]
        solved.points[rows] = points[rows]
    near_terminal = (max_norm(points[:, None, :2] - terminals[:, :2]) < _TERMINAL_RADIUS).any(axis=1)
    inside = measure_margins(solved.points) >= -EDGE_TOLERANCE
    # On the line and the plane, crossings between sampled wavenumbers are not part of the result.
    is_required = ~(search.window.domain.is_sampled(first.mode) | search.window.domain.is_sampled(second.mode))
    failed = np.flatnonzero(~is_valid & ~shared & ~near_terminal & is_required)
    failed = failed[~search.are_off_boundary(points[failed], guesses.problems.fixed[failed])]
    return guesses._replace(points=solved.points).take(is_valid & inside), points[failed]


def _sort_roots(codim2_points: Codim2Points) -> Codim2Points:
    """Order the two roots of each point: Hopf first, then by mode, then by frequency."""
    roots, points = codim2_points.problems.roots, codim2_points.points
    keys = [zip(-roots[i].root_count, roots[i].mode, points[:, W1 + i], strict=True) for i in range(2)]
    swap = np.array([second < first for first, second in zip(*keys, strict=True)], dtype=bool)
    for one, other in (*zip(*roots, strict=True), (points[:, W1], points[:, W2])):
        one[swap], other[swap] = other[swap], one[swap]
    return codim2_points


def remove_duplicate_points(solver: CurveSolver, codim2_points: Codim2Points) -> Codim2Points:
    positions = shapely.points(codim2_points.points[:, :2])
    first, second = shapely.STRtree(positions).query(positions, "dwithin", _DEGENERATE_TOLERANCE)
    one, other = codim2_points.problems.take(first), codim2_points.problems.take(second)
    same = (first < second) & one.first.has_same_type(other.first) & one.second.has_same_type(other.second)
    distances = max_norm(codim2_points.points[first] - codim2_points.points[second])
    # Two steady points that a line of equilibria joins are one.
    on_line = same & one.first.is_steady & ~one.second.exists
    values, states = solver.decode_points(codim2_points.points[first[on_line]])
    states += (1 - BISECTION_FRACTION) * (solver.decode_states(codim2_points.points[second[on_line]]) - states)
    on_line[on_line] = solver.compute_relative_residuals(values, states) < _DEGENERATE_TOLERANCE
    same &= on_line | (distances < np.where(one.second.exists, _SAME_POINT_TOLERANCE, _MAX_CORRECTION))
    # A double zero root on which a Hopf curve ends is listed as that.
    is_double_zero = other.first.is_steady & other.second.is_steady
    takens = codim2_points.is_takens[first] & is_double_zero & (distances < _DEGENERATE_TOLERANCE)
    return codim2_points.take(~np.isin(np.arange(len(positions)), second[same | takens]))
