"""The branches of equilibria along one parameter, continued around folds and corners."""

import numpy as np

from hopfline.continuation.chords import max_norm
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import EDGE_INSET, VANISHING_DENSITY
from hopfline.equilibrium_curves.bifurcation_problem import BifurcationProblem, X, Z
from hopfline.equilibrium_curves.grid_check import transfer_points
from hopfline.equilibrium_curves.seeds import CurveSeeds, find_corners
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumScope, EquilibriumTracker
from hopfline.equilibrium_curves.trimming import trim_to_period, trim_to_signs
from hopfline.equilibrium_diagrams.search.branch_scan import BranchScan, strip_frequencies
from hopfline.equilibrium_diagrams.search.origin import SearchOrigin
from hopfline.equilibrium_diagrams.search.screening import generate_stable_equilibria
from hopfline.numerics.arrays import Bools, Floats, concatenate_tables
from hopfline.runtime.errors import ComputationError
from hopfline.steady_states.species_sets import ALL_SPECIES

MAX_BRANCHES = 256
# Positions along the axis at which other equilibria are searched for.
_MULTISTART_GRID_SIZE = 41
_MAX_SWITCHING_ROUNDS = 8
_MAX_CORNERS = 100
# Continuation stalls within this distance of a corner.
_CORNER_DISTANCE = 1e-3
# It restarts at this parameter distance from the corner.
_CORNER_OFFSET = 1e-4
# The restart point must lie within this distance of the corner.
_MAX_RESTART_DISTANCE = 0.02
# Parameter offsets from a steady bifurcation at which the bifurcating branches are searched for.
_SWITCHING_OFFSETS = np.array([-3e-3, -1e-5, 1e-5, 3e-3])


def scan_branches(origin: SearchOrigin, max_modes: int | None, switch_branches: bool) -> list[BranchScan]:
    """Scan the chosen branch and the others in scope, found by multistart: globally, then near bifurcations.

    With `switch_branches`, the branches near bifurcations are continued in any scope.
    """
    tracker, window = origin.tracker, origin.tracker.window
    path = _trace_branch(tracker, origin.chosen)
    if path is None:
        raise ComputationError(
            f"The equilibrium cannot be followed from {window.format_position(origin.chosen.positions[0])}, where it "
            "is not isolated. Set that parameter to another value, or give another equilibrium under [equilibrium]."
        )
    scans, searched_count = [BranchScan(path, max_modes)], 0
    if origin.zero.size and (zero := _trace_branch(tracker, origin.zero)) is not None:
        scans.append(BranchScan(zero, max_modes))
    seeds = origin.chosen
    if origin.scope != EquilibriumScope.CONNECTED:
        seeds = origin.multistart.search_globally(window.build_generic_grid(_MULTISTART_GRID_SIZE))
    elif not switch_branches:
        return scans
    for _ in range(_MAX_SWITCHING_ROUNDS):
        seeds = seeds.take(~lie_on_branches(tracker, seeds, scans))
        if origin.scope == EquilibriumScope.ALL or (switch_branches and searched_count):
            _add_branches(tracker, seeds, scans, max_modes)
        else:
            for stable in generate_stable_equilibria(tracker, seeds, lambda e: lie_on_branches(tracker, e, scans)):
                _add_branches(tracker, stable, scans, max_modes)
        if searched_count == len(scans):
            break
        points, searched_count = np.vstack([_get_border_points(scan) for scan in scans[searched_count:]]), len(scans)
        points = np.repeat(points, len(_SWITCHING_OFFSETS), axis=0)
        points[:, X] += np.resize(_SWITCHING_OFFSETS, len(points))
        points = points[np.abs(points[:, X] - 0.5) < 0.5 - EDGE_INSET]
        seeds = origin.multistart.search_near(points[:, :2], tracker.solver.decode_states(points))
    return scans


def _add_branches(
    tracker: EquilibriumTracker, seeds: Equilibria, scans: list[BranchScan], max_modes: int | None
) -> None:
    """Append to `scans` the branches through `seeds` that it lacks."""
    seeds = seeds.take(~lie_on_branches(tracker, seeds, scans))
    while seeds.size and len(scans) < MAX_BRANCHES:
        path, seeds = _trace_branch(tracker, seeds.take(slice(1))), seeds.take(slice(1, None))
        if path is not None:
            seeds = seeds.take(~_lie_on_path(tracker, seeds, path))
            scans.append(BranchScan(path, max_modes))


def refine_scans(
    origin: SearchOrigin, coarse_origin: SearchOrigin, coarse_scans: list[BranchScan]
) -> list[BranchScan] | None:
    """Repeat `coarse_scans` on the finer grid of `origin`. Return None if a branch is not the same there."""
    tracker, solver, scans = origin.tracker, origin.tracker.solver, list[BranchScan]()
    for coarse in coarse_scans:
        seed = origin.chosen
        if scans:
            point = transfer_points(coarse.solver, solver, _select_regular_point(coarse))
            seed = tracker.decode_equilibria(point, coarse.path.problem.fixed)
        path = _trace_branch(tracker, seed)
        if path is None or sorted(path.terminations) != sorted(coarse.path.terminations):
            return None
        problems, rows = coarse.events
        guesses = transfer_points(coarse.solver, solver, rows.points, ~problems.has_free_species)
        events = CurveSeeds(problems, solver.find_nearest_solutions(problems, guesses))
        scans.append(BranchScan(path, None, events.take(events.solutions.is_genuine)))
        if scans[-1].events.size < coarse.events.size:
            return None
    origin.multistart.adopt_results(coarse_origin.multistart)
    return scans


def _select_regular_point(scan: BranchScan) -> Floats:
    """Return, as one row, a vertex that is far from folds, branch points and the ends of the branch."""
    points, tangents, _ = scan.path.vertices
    singular_points = np.vstack([_get_border_points(scan), points[[0, -1]]])
    distances = max_norm(points[:, None] - singular_points).min(axis=1)
    return points[[(distances * np.abs(tangents[:, X])).argmax()]]


def lie_on_branches(tracker: EquilibriumTracker, equilibria: Equilibria, scans: list[BranchScan]) -> Bools:
    return np.asarray(np.any([_lie_on_path(tracker, equilibria, scan.path) for scan in scans], axis=0))


def _lie_on_path(tracker: EquilibriumTracker, equilibria: Equilibria, path: SolutionCurve) -> Bools:
    """Whether each equilibrium lies on the path, up to full turns of its angles."""
    states, is_on_path = tracker.solver.decode_states(path.points), np.zeros(equilibria.size, dtype=bool)
    rows, turns = np.flatnonzero(equilibria.fixed == path.problem.fixed), tracker.turns
    for turn_counts in set(map(tuple, turns.count_turns(states).tolist())):
        shifted = equilibria.states[rows] + (turn_counts - turns.count_turns(equilibria.states[rows])) @ turns.shifts
        if path.problem.fixed == ALL_SPECIES:
            is_on_path[rows] |= tracker.are_close(shifted, states[:1])
        else:
            points = tracker.solver.encode_points(equilibria.positions[rows], shifted)
            is_on_path[rows] |= ~np.isnan(path.locate_points(points))
    return is_on_path


def _get_border_points(scan: BranchScan) -> Floats:
    roots = scan.events.problems.first
    return strip_frequencies(scan.events.solutions.points[roots.is_steady | roots.is_corner])


def _trace_branch(tracker: EquilibriumTracker, equilibrium: Equilibria) -> SolutionCurve | None:
    """Return the branch through one equilibrium, as far as no density is negative."""
    solver, problem = tracker.solver, BifurcationProblem(fixed=int(equilibrium.fixed[0]))
    seed = solver.correct_points(problem, tracker.encode_equilibria(equilibrium), X)
    path = SolutionCurve(solver, problem, *solver.trace_curve(problem, seed))
    if not seed.converged[0] or len(path.points) < 2:
        return None
    for _ in range(2):
        for _ in range(_MAX_CORNERS):
            if not _continue_past_corner(path):
                break
        path.reverse()
    # Where densities vanish together, as in a ratio-dependent model, the equations are undefined.
    present = equilibrium.states[0, : solver.species] > 0
    for vertex in (0, -1):
        has_vanished = (solver.compute_magnitudes(path.points[vertex, Z:])[present] < VANISHING_DENSITY).any()
        if has_vanished and path.terminations[vertex] == Termination.STALLED:
            path.set_termination(vertex, Termination.EQUILIBRIUM_ENDS)
    pieces = trim_to_signs(path, tracker.densities | tracker.mirrored, seed.points[0]) or [path]
    if {Termination.TOO_LONG, Termination.UNBOUNDED, Termination.STALLED} & set(path.terminations):
        pieces = [part for piece in pieces for part in trim_to_period(piece, tracker)] or pieces
    return min(pieces, key=lambda piece: max_norm(piece.points - seed.points).min())


def _continue_past_corner(path: SolutionCurve) -> bool:
    """If the branch stalled at a corner, append the corner and the branch beyond it. Return whether it did."""
    if path.terminations[1] != Termination.STALLED:
        return False
    solver, end = path.solver, path.points[-1:]
    corners = find_corners(solver, end, path.problem.fixed, _CORNER_DISTANCE)[1].solutions.points
    if not len(corners):
        return False
    corner = corners[max_norm(corners - end).argmin()][None]
    # Near the corner the finite differences straddle it, so those vertices are dropped.
    clear = np.flatnonzero(max_norm(path.points - corner) > _CORNER_OFFSET)
    if not len(clear):
        return False
    before = path.vertices.take(slice(clear[-1] + 1))
    path.vertices = concatenate_tables(before, before.take(slice(-1, None))._replace(points=corner))
    path.terminations = path.terminations[0], Termination.CORNER
    if np.abs(path.points[0] - corner).max() < _CORNER_DISTANCE < np.ptp(path.points, axis=0).max():
        path.vertices = concatenate_tables(path.vertices.take(slice(1))._replace(points=corner), path.vertices)
        path.terminations = Termination.CLOSED, Termination.CLOSED
        return False
    guesses = np.repeat(corner + _CORNER_OFFSET * before.tangents[-1], 2, axis=0)
    guesses[:, X] = corner[0, X] + _CORNER_OFFSET * np.array([1, -1])
    solutions = solver.solve_points(path.problem, guesses, X)
    new_sides, old_sides = (solver.evaluate_switches(points) >= 0 for points in (solutions.points, before.points[-1:]))
    beyond = solutions.is_near(corner, _MAX_RESTART_DISTANCE) & (new_sides != old_sides).any(axis=1)
    if not beyond.any():
        return False
    seed = solutions.take(np.flatnonzero(beyond)[:1])
    is_outward = (seed.points - corner)[0] @ seed.tangents[0] > 0
    rows, last = solver.continue_curve(path.problem, seed if is_outward else seed.reverse_direction())
    path.vertices, path.terminations = concatenate_tables(path.vertices, rows), (path.terminations[0], last)
    return True
