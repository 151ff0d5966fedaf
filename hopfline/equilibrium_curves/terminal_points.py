"""Codimension-two points where a curve ends on another or passes over a fold, tangent to it in the plane."""

from typing import NamedTuple

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.equilibrium_curves.arclength import TAKENS_W
from hopfline.equilibrium_curves.bifurcation_problem import HOPF, MIN_W, SPARE, W1, ZERO, BifurcationProblem
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.numerics.arrays import Floats

# The maximum distance of a terminal point from the midpoint of its segment.
_MAX_MIDPOINT_DISTANCE = 0.03
# The same from the zero-frequency end of a Hopf curve.
_MAX_TAKENS_DISTANCE = 2e-3
# The same from any other endpoint.
_MAX_ENDPOINT_DISTANCE = 1e-3
# A pair with a smaller asinh frequency has merged into a zero root.
MIN_PAIR_W = 1e-4
# The point of zero wave speed is extrapolated from where the frequency is this multiple of the last one.
_EXTRAPOLATION_RATIO = 3.0


class TerminalPoint(NamedTuple):
    problem: BifurcationProblem
    point: Floats

    @property
    def is_takens(self) -> bool:
        """Whether it is a double zero root, not a root on a steady curve."""
        return not self.problem.second.exists


def locate_terminal_points(path: SolutionCurve, tracker: EquilibriumTracker) -> list[TerminalPoint]:
    """Return the terminal points on `path`, and move its endpoints onto theirs."""
    solver = path.solver
    takens = BifurcationProblem(path.root._replace(kind=HOPF), fixed=path.problem.fixed)
    with_steady = path.problem._replace(second=solver.build_root(ZERO))
    guesses = []
    if path.root.is_zero:
        guesses.append((takens, np.flatnonzero(np.diff(path.vertices.properties["root_slope"]))))
    if not path.root.is_steady:
        # Near a Bogdanov-Takens point the sign of det F_U is noise.
        clear = np.flatnonzero(path.root.is_zero | (path.points[:, W1] > TAKENS_W))
        guesses.append((with_steady, clear[np.flatnonzero(np.diff(path.vertices.properties["jacobian_sign"][clear]))]))
    terminals = [
        solve_terminal_point(solver, problem, point, _MAX_MIDPOINT_DISTANCE)
        for problem, segments in guesses
        for point in path.interpolate(segments + 0.5)[0]
    ]
    for vertex, termination in zip((0, -1), path.terminations, strict=True):
        terminal, end = None, path.points[vertex]
        if termination == Termination.ZERO_FREQUENCY and solver.window.domain.symmetry.is_directed(path.root.mode):
            # The wave speed passes through zero, and the reversed wave is another curve.
            path.set_termination(vertex, Termination.REVERSES)
            inner = path.points[np.abs(path.points[:, W1] - _EXTRAPOLATION_RATIO * end[W1]).argmin()]
            if inner[W1] > end[W1] and np.abs(inner - end).max() < _MAX_MIDPOINT_DISTANCE:
                end += (end - inner) * (end[W1] - MIN_W) / (inner[W1] - end[W1])
        elif termination == Termination.ZERO_FREQUENCY:
            terminal = solve_terminal_point(solver, takens, end, _MAX_TAKENS_DISTANCE)
            if terminal is None and _is_at_degenerate_edge(solver, path.problem, end):
                path.set_termination(vertex, Termination.EDGE)
        elif termination == Termination.EQUILIBRIUM_ENDS and not path.root.is_steady:
            (guess,), (fixed,) = tracker.fix_vanished_species(end[None], path.problem.fixed)
            problem = with_steady._replace(fixed=int(fixed))
            terminal = solve_terminal_point(solver, problem, guess, _MAX_ENDPOINT_DISTANCE)
        if terminal is not None:
            end[:] = terminal.point
            terminals.append(terminal)
    return [terminal for terminal in terminals if terminal is not None]


def solve_terminal_point(
    solver: CurveSolver, problem: BifurcationProblem, guess: Floats, max_distance: float
) -> TerminalPoint | None:
    """Solve for a terminal point near `guess`: first as a branch point if it may be one, then as a regular point."""
    takens, start = not problem.second.exists, guess.copy()[None]
    if takens:
        start[0, W1] = MIN_W
    may_branch = problem.has_free_species and (not takens or problem.first.uniform)
    for branching in (True, False) if may_branch else (False,):
        tried = problem._replace(branching=branching)
        solutions = solver.solve_points(tried, start, W1 if takens else SPARE)
        if (solutions.is_genuine & solutions.is_near(start, max_distance))[0]:
            point = solutions.points[0]
            is_merged = not takens and problem.first.is_hopf and point[W1] < MIN_PAIR_W
            return None if is_merged or _is_at_degenerate_edge(solver, problem, point) else TerminalPoint(tried, point)
    return None


def _is_at_degenerate_edge(solver: CurveSolver, problem: BifurcationProblem, point: Floats) -> bool:
    """Return whether a parameter vanishes at `point`, where a varying equilibrium is seldom defined and isolated."""
    return problem.has_free_species and bool(solver.window.is_at_zero_edge(point))
