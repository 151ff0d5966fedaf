"""Converge candidates to bifurcation points, which seed curves."""

from typing import NamedTuple

import numpy as np

from hopfline.continuation.chords import measure_margins
from hopfline.continuation.tolerances import CURVE_RESOLUTION, LOOSE_NEWTON_TOLERANCE
from hopfline.equilibrium_curves.arclength import TAKENS_W
from hopfline.equilibrium_curves.bifurcation_problem import CORNER, HOPF, W1, ZERO, BifurcationProblem, X, Y, Z
from hopfline.equilibrium_curves.root_counter import SeedCandidates
from hopfline.equilibrium_curves.solver import CurvePoints, CurveSolver
from hopfline.numerics.arrays import Bools, Floats, Ints, Rows, concatenate_tables, select_rows

# A root near zero may belong to a slow pair, which is solved for from this asinh frequency.
_SLOW_PAIR_W = 0.05
# A singular solution of the fold equations lies within this distance of its branch point.
_BRANCH_POINT_TOLERANCE = 1e-5
# An offset in the plane that is unlikely to be tangent to a curve.
_GENERIC_OFFSET = np.array([7.3e-5, 4.1e-5])


class CurveSeeds(NamedTuple):
    problems: BifurcationProblem
    solutions: CurvePoints

    @property
    def size(self) -> int:
        return len(self.solutions.points)

    def take(self, chosen: Rows) -> "CurveSeeds":
        return select_rows(self, chosen)


def find_seeds(solver: CurveSolver, candidates: SeedCandidates) -> CurveSeeds:
    """Return the solutions that Newton's method reaches. Frequency 0 means a zero root or a slow pair."""
    problems, points = _build_seed_problems(solver, candidates)
    solutions, root = solver.find_nearest_solutions(problems, points), problems.first
    # A repeated root is found roughly, and then refined by the equations that suit it.
    is_repeated = np.rint(np.nan_to_num(solutions.properties["multiplicity"], posinf=0.0)) > 1
    is_close = solutions.properties["error"] < LOOSE_NEWTON_TOLERANCE
    repeated = np.flatnonzero(is_close & is_repeated & ~problems.branching)
    if len(repeated):
        root.multiplicity[repeated] = 2
        refined = solver.find_nearest_solutions(problems.take(repeated), solutions.points[repeated])
        multiplicities = np.rint(np.nan_to_num(refined.properties["multiplicity"]))
        root.multiplicity[repeated] = np.clip(multiplicities, 1, solver.size)
        solutions.put(repeated, refined)

    usable = _are_usable(solutions)
    # A slower pair is at the end of its curve, where continuation cannot start.
    usable &= root.is_zero | (solutions.points[:, W1] > TAKENS_W)
    steady = np.flatnonzero(usable & root.is_steady & ~problems.branching)
    usable[steady[are_degenerate(solver, problems.take(steady), solutions.points[steady])]] = False
    folds = np.flatnonzero(usable & root.is_steady & problems.has_free_species & ~problems.branching)
    usable[folds[_are_branch_points(solver, problems.fixed[folds], solutions.points[folds])]] = False
    return CurveSeeds(problems, solutions).take(usable)


def find_corners(solver: CurveSolver, points: Floats, fixed: Ints | int, radius: float) -> tuple[Ints, CurveSeeds]:
    """Return the corners of abs, min and max within `radius` of `points`, each with the row of its point."""
    rows, switches = np.indices((len(points), solver.switch_count)).reshape(2, -1)
    problems = solver.build_problems(CORNER + switches, np.full(len(points), fixed)[rows])
    starts = points[rows]
    starts[:, W1:Z] = 0
    solutions = solver.find_nearest_solutions(problems, starts)
    near = _are_usable(solutions) & solutions.is_near(starts, radius)
    near[near] = ~are_degenerate(solver, problems.take(near), solutions.points[near])
    return rows[near], CurveSeeds(problems, solutions).take(near)


def are_degenerate(solver: CurveSolver, problems: BifurcationProblem, points: Floats) -> Bools:
    """Return whether the equations also hold around each solution, as for a root or switch that is always zero."""
    displaced = points.copy()
    displaced[:, :2] += np.copysign(_GENERIC_OFFSET, 0.5 - points[:, :2])
    return solver.find_nearest_solutions(problems, displaced).is_near(displaced[:, :2], CURVE_RESOLUTION)


def _are_usable(solutions: CurvePoints) -> Bools:
    return solutions.is_genuine & (measure_margins(solutions.points) >= 0)


def _build_seed_problems(solver: CurveSolver, candidates: SeedCandidates) -> tuple[BifurcationProblem, Floats]:
    is_zero = candidates.points[:, W1] == 0
    slow = candidates.take(is_zero)
    slow.points[:, W1] = _SLOW_PAIR_W
    modes, points, fixed = concatenate_tables(candidates, slow)
    problems = solver.build_problems(np.where(points[:, W1] == 0, ZERO, HOPF), fixed, modes)
    steady = problems.first.is_steady & problems.has_free_species
    branching = problems.take(steady)
    branching.branching[:] = True
    return concatenate_tables(problems, branching), np.vstack([points, points[steady]])


def _are_branch_points(solver: CurveSolver, fixed: Ints, points: Floats) -> Bools:
    """The equations of a fold hold at a branch point too, though only as a singular solution."""
    solutions = solver.find_nearest_solutions(solver.build_problems(ZERO, fixed)._replace(branching=True), points)
    return solutions.is_genuine & solutions.is_near(points, _BRANCH_POINT_TOLERANCE)


def translate_by_period(solver: CurveSolver, hopf: SeedCandidates) -> SeedCandidates:
    """Shift Hopf points so that a delay changes by one period, which predicts the next curves of their families."""
    points, model, translated = hopf.points, solver.window.equations, []
    periods, step = 2 * np.pi / solver.decode_frequencies(points[:, W1]), 1e-6
    for axis in (X, Y)[: len(solver.window.axes)]:
        parameters = (solver.window.to_parameters(points + offset * np.eye(solver.size)[axis]) for offset in (0, step))
        before, after = (model.evaluate(model.delays, values) for values in parameters)
        with np.errstate(all="ignore"):
            shifts = periods[:, None] * step / (after - before)
        rows, delays = np.nonzero(np.abs(shifts) < 1)
        for sign in (1, -1):
            shifted = hopf.take(rows)
            shifted.points[:, axis] += sign * shifts[rows, delays]
            translated.append(shifted.take(np.abs(shifted.points[:, axis] - 0.5) < 0.5))
    return concatenate_tables(*translated)
