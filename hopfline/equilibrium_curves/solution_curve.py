"""A traced curve in the solver's coordinates. A position on it is a vertex index plus a fraction of a segment."""

from dataclasses import dataclass

import numpy as np

from hopfline.continuation.chords import interpolate_hermite, max_norm
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import CURVE_RESOLUTION, TINY
from hopfline.equilibrium_curves.arclength import MAX_INTERPOLATION_ERROR, locate_queries
from hopfline.equilibrium_curves.bifurcation_problem import BifurcationProblem, CriticalRoot
from hopfline.equilibrium_curves.solver import CurvePoints, CurveSolver
from hopfline.numerics.arrays import Bools, Floats, Ints

# Points closer than this are one vertex.
_SAME_VERTEX_TOLERANCE = 1e-9
# A point is on the curve if it is this close to a corrected point.
_ON_CURVE_TOLERANCE = 1e-7
# The same for the distance from the interpolant, where the corrector fails.
_ON_INTERPOLANT_TOLERANCE = 1e-5
# A solution whose tangent makes a smaller cosine with the cubic's lies on a curve that crosses this one.
MIN_TANGENT_COSINE = 0.99


@dataclass(eq=False)
class SolutionCurve:
    """`source` is the row in `Sheets.known` of an equilibrium on the curve's sheet."""

    solver: CurveSolver
    problem: BifurcationProblem
    vertices: CurvePoints
    terminations: tuple[Termination, Termination]
    source: int = 0

    @property
    def points(self) -> Floats:
        return self.vertices.points

    @property
    def root(self) -> CriticalRoot:
        return self.problem.first

    @property
    def is_border(self) -> bool:
        """Whether an equilibrium may end or fold on this curve."""
        return self.root.is_steady or self.root.is_corner

    @property
    def jumps(self) -> Ints:
        """For each segment, the unstable count on its left minus that on its right; 0 if undetermined."""
        if self.root.is_corner or (self.root.is_steady and self.problem.has_free_species):
            return np.zeros(len(self.points) - 1, dtype=int)
        sides = self.vertices.properties["side"]
        return self.root.crossing_count * np.sign(sides[:-1] + sides[1:]).astype(int)

    def reverse(self) -> None:
        self.vertices, self.terminations = self.vertices.reverse_direction(), self.terminations[::-1]

    def get_endpoints(self, termination: Termination) -> Floats:
        return self.points[[0, -1]][np.equal(self.terminations, termination)]

    def set_termination(self, vertex: int, termination: Termination) -> None:
        """`vertex` is 0 or -1."""
        self.terminations = (self.terminations[0], termination) if vertex else (termination, self.terminations[1])

    def find_segments(self, positions: Floats) -> Ints:
        return np.clip(positions.astype(int), 0, len(self.points) - 2)

    def interpolate(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return points and unit tangents of the Hermite interpolant."""
        index = self.find_segments(positions)
        chord = self.points[index + 1] - self.points[index]
        length = np.linalg.norm(chord, axis=1, keepdims=True)
        tangents = [length * self.vertices.tangents[end] for end in (index, index + 1)]
        points, slope = interpolate_hermite(self.points[index], chord, tangents, (positions - index)[:, None])
        return points, slope / (np.linalg.norm(slope, axis=1, keepdims=True) + TINY)

    def solve_at(self, positions: Floats) -> CurvePoints:
        """Return corrected points. Where the equations are singular, the row is interpolated and not `converged`."""
        points, tangents = self.interpolate(positions)
        solutions = self.solver.correct_points(self.problem, points, tangents)
        failed = ~solutions.is_near(points, MAX_INTERPOLATION_ERROR) | self._has_jumped(positions, solutions)
        failed |= (solutions.tangents * tangents).sum(axis=1) < MIN_TANGENT_COSINE
        solutions.points[failed], solutions.tangents[failed] = points[failed], tangents[failed]
        solutions.properties[failed] = 0
        solutions.properties["error"][failed] = np.inf
        return solutions

    def _has_jumped(self, positions: Floats, solutions: CurvePoints) -> Bools:
        """Return whether Newton's method converged to a neighbouring curve, which has the opposite orientation."""
        index, signs = self.find_segments(positions), self.vertices.properties["orientation"]
        return solutions.properties["orientation"] * (signs[index] + signs[index + 1]) < 0

    def locate_points(self, queries: Floats) -> Floats:
        """Return the position of each query that lies on this curve, and nan for the others."""
        nearest, results = np.empty(queries.shape), np.full((len(queries), 2), np.nan)
        locate_queries(self.points, self.vertices.tangents, np.ascontiguousarray(queries), nearest, results)
        positions = results[:, 0]
        rows = np.flatnonzero(~np.isnan(positions) & (results[:, 1] > CURVE_RESOLUTION))
        if len(rows):
            index = self.find_segments(positions[rows])
            exact = self.solver.correct_points(self.problem, nearest[rows], self.points[index + 1] - self.points[index])
            is_far = results[rows, 1] > _ON_INTERPOLANT_TOLERANCE
            is_same = exact.is_near(queries[rows], _ON_CURVE_TOLERANCE)
            is_elsewhere = np.where(self._has_jumped(positions[rows], exact), is_far | is_same, ~is_same)
            positions[rows[np.where(exact.converged, is_elsewhere, is_far)]] = np.nan
        return positions

    def insert_vertices(self, positions: Floats, rows: CurvePoints) -> None:
        order = np.argsort(positions)
        before = self.find_segments(positions[order]) + 1
        parts = zip(self.vertices, rows.take(order), strict=True)
        self.vertices = CurvePoints(*(np.insert(old, before, new, axis=0) for old, new in parts))

    def split_segments(self, positions: Floats) -> int:
        """Insert corrected vertices at `positions` where possible, and return their number."""
        solutions = self.solve_at(positions)
        if not solutions.converged.all():
            # Retry next to the vertex, where the interpolant is more accurate.
            positions = np.where(solutions.converged, positions, np.floor(positions) + 0.1 * (positions % 1))
            solutions = self.solve_at(positions)
        self.insert_vertices(positions[solutions.converged], solutions.take(solutions.converged))
        return int(solutions.converged.sum())

    def insert_exact_vertices(self, positions: Floats, points: Floats, changes_side: Bools) -> None:
        """Make `points`, which lie on the curve, vertices without changing any bit of them."""
        order = np.argsort(positions)
        positions, points, changes_side = positions[order], points[order], changes_side[order]
        nearest = np.rint(positions).astype(int)
        present = max_norm(self.points[nearest] - points) < _SAME_VERTEX_TOLERANCE
        properties = self.vertices.properties[nearest]
        properties["side"][changes_side] = 0
        self.points[nearest[present]] = points[present]
        self.vertices.properties[nearest[present]] = properties[present]
        if self.terminations[0] == Termination.CLOSED:
            self.points[[0, -1]] = self.points[0 if 0 in nearest[present] else -1]
        new = ~present & np.append(True, max_norm(np.diff(points, axis=0)) >= _SAME_VERTEX_TOLERANCE)
        # Next to a change of side the nearest vertex may be on the wrong side of it, so such rows are solved for.
        solved = self.solve_at(positions[new])
        properties[new] = np.where(solved.converged & ~changes_side[new], solved.properties, properties[new])
        tangents = self.interpolate(positions[new])[1]
        self.insert_vertices(positions[new], CurvePoints(points[new], tangents, properties[new]))
