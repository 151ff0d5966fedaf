"""Choose the grid for the steady states of a window, and confirm the results on a finer grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopfline.continuation.chords import max_norm, measure_margins
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.bifurcation_problem import SPARE, W1, W2, BifurcationProblem
from hopfline.equilibrium_curves.grid_solver import MAX_RESOLVED_ERROR, GridSolver
from hopfline.equilibrium_curves.root_counter import CountSamples, RootCounter, counts_differ
from hopfline.equilibrium_curves.solver import CurvePoints, CurveSolver
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.numerics.arrays import Bools, Floats
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning
from hopfline.runtime.errors import ComputationError
from hopfline.spectra.nonuniform.linear import compute_profile_residuals
from hopfline.steady_states.nonuniform.newton import build_state_grid, correct_profiles, resolve_on_grid
from hopfline.steady_states.nonuniform.resolution import (
    GRID_SIZES,
    describe_advection,
    estimate_required_size,
    estimate_state_errors,
    estimate_state_size,
    find_minimum_size,
    resize_states,
    round_up_grid_size,
)

# The target error of a state on a cheap grid.
_FINE_ERROR = 1e-8
# The largest grid that counts as cheap.
_CHEAP_SIZE = 24
# The target error otherwise. Curves are far more accurate than their states, and are confirmed separately.
_COARSE_ERROR = 1e-5
# A truncated series with this error still lies in the basin of the same steady state.
_IDENTIFYING_ERROR = 1e-4
# Bounds the unknowns, with one axis and with two.
_MAX_UNKNOWNS = (200, 100)
# This grid size is allowed for any number of species.
_MIN_SIZE_LIMIT = 16
# The ratio of the confirming grid's size to the original.
_REFINEMENT_FACTOR = 1.3
# The grid is refined if a finer one moves a curve by more than this fraction of the window.
_MAX_SHIFT = 3e-8
# On the largest grid, a note reports a shift above this.
_NOTE_SHIFT = 1e-7
# A shift above this is a warning.
_WARNING_SHIFT = 5e-4
# Root counts are unreliable where a state's error is larger.
_MAX_STATE_ERROR = 1e-2
# With two axes, errors this near an edge are reported but cause no refinement: boundary layers thin without limit.
_EDGE_MARGIN = 0.012
# The minimum grid size is evaluated at the extreme samples and at about this many others.
_MINIMUM_SIZE_SAMPLES = 12


class GridCheck(NamedTuple):
    """The grid `size` to try next if this one is too coarse, and the diagnostics of a result on this one.

    `is_confirmed` means that the finer grid has the same solutions and root counts, so only accuracy can be lacking.
    """

    size: int | None
    diagnostics: list[Diagnostic]
    is_confirmed: bool = True


def compute_max_grid_size(window: Window) -> int:
    limit = _MAX_UNKNOWNS[len(window.axes) - 1] // len(window.model.species)
    return max(size for size in GRID_SIZES if size <= max(limit, _MIN_SIZE_LIMIT))


def find_zero_state(window: Window, template: Floats) -> Floats:
    """Return the zero state as one row if it is steady throughout the window, and otherwise no rows."""
    values, grid = window.to_parameters(window.build_generic_grid(2)), build_state_grid(window.equations, template)
    states = np.zeros((len(values), len(template)))
    return states[:0] if compute_profile_residuals(grid, values, states).any() else states[:1]


def resolve_state(window: Window, position: Floats, state: Floats, size: int | None) -> Floats:
    """Return `state` on a grid of `size`, or on one that resolves it and the zero state throughout the window."""
    model = window.equations.with_parameters(window.to_parameter_point(position))
    max_size = compute_max_grid_size(window)
    # On a grid that cannot represent the state, Newton's method could converge to another one.
    initial_grid = build_state_grid(model, state)
    first_size = max(_CHEAP_SIZE, estimate_state_size(initial_grid, state[None], _IDENTIFYING_ERROR))
    target_size, is_first = size or min(initial_grid.size, first_size, max_size), True
    while is_first or target_size > build_state_grid(model, state).size:
        resampled, is_first = resolve_on_grid(model, state, target_size), False
        if resampled is None and target_size >= build_state_grid(model, state).size:
            raise ComputationError(
                f"The steady state at {window.format_position(position)} is lost on a finer grid. Move the window "
                "away from where it folds or has very thin layers, or give a closer guess under [equilibrium]."
            )
        state = state if resampled is None else resampled
        if size is None:
            target_size = min(_estimate_grid_size(window, position, state), max_size)
    return state


def _estimate_grid_size(window: Window, position: Floats, state: Floats) -> int:
    targets, grid = window.build_generic_grid(4), build_state_grid(window.equations, state)
    tracker = EquilibriumTracker(window, position[None], state[None])
    starts = tracker.build_equilibria(position[None], state[None]).take(np.zeros(len(targets), int))
    positions, states, _ = tracker.continue_to(starts, targets)[0]
    zero = find_zero_state(window, state)
    if len(zero) and tracker.solver.is_defined(tracker.solver.encode_points(position[None], zero))[0]:
        positions, states = np.vstack([positions, targets]), np.vstack([states, np.repeat(zero, len(targets), axis=0)])
    values = window.to_parameters(positions)
    fine, coarse = (estimate_required_size(grid, values, states, error) for error in (_FINE_ERROR, _COARSE_ERROR))
    return min(fine, max(coarse, _CHEAP_SIZE))


def check_on_finer_grid(
    solver: CurveSolver, solutions: Sequence[tuple[BifurcationProblem, Floats]], samples: CountSamples
) -> GridCheck:
    """Solve for `solutions` again on a finer grid, and recount the roots at `samples`."""
    if not isinstance(solver, GridSolver):
        return GridCheck(None, [])
    window, size, finer = solver.window, solver.grid.size, _build_finer_solver(solver)
    positions = np.vstack([np.zeros((0, 2)), *(points[:, :2] for _, points in solutions)])
    refined = [
        (problem, *_refine_solutions(solver, finer, problem, points)) for problem, points in solutions if len(points)
    ]
    shifts = np.concatenate([[], *(part for *_, part in refined)])
    (points, _, counts, _), state_size = samples.take(samples.counted), 0
    if len(points):
        finer_points = transfer_points(solver, finer, points)
        inner_states = finer.decode_states(finer_points[_is_inner(window, points)])
        state_size = estimate_state_size(finer.grid, inner_states, MAX_RESOLVED_ERROR)
        is_wrong = counts_differ(RootCounter(finer, 0).count_roots(finer_points).counts, counts)
        # A curve may have moved past a sample.
        is_wrong &= (max_norm(points[:, None, :2] - positions) >= 2 * np.nan_to_num(shifts, posinf=0.0)).all(axis=1)
        is_wrong |= estimate_state_errors(solver.grid, solver.decode_states(points)) > _MAX_STATE_ERROR
        positions = np.vstack([positions, points[:, :2]])
        shifts = np.append(shifts, np.where(is_wrong, np.inf, np.where(solver.is_resolved(points), 0.0, _NOTE_SHIFT)))
    is_inner = _is_inner(window, positions)
    worst, max_size = shifts[is_inner].max(initial=0), compute_max_grid_size(window)
    is_confirmed, next_size = bool(worst <= _WARNING_SHIFT), None
    if worst > _MAX_SHIFT and size < max_size:
        next_size = max(_find_accurate_size(finer, refined), state_size) if is_confirmed else 2 * size
        next_size = min(round_up_grid_size(next_size), max_size)
    diagnostics = _diagnose_shifts(window, size, positions, shifts, is_inner)
    if len(inner_points := points[_is_inner(window, points)]):
        values, states = solver.decode_points(_select_size_samples(inner_points))
        minimum = find_minimum_size(solver.grid, values, states)
        if advection := describe_advection(solver.grid, values[states.any(axis=1)], states[states.any(axis=1)]):
            build = build_warning if any(diagnostic.is_warning for diagnostic in diagnostics) else build_note
            diagnostics.append(build("strong-advection", "{description}", description=advection))
        is_confirmed &= minimum.size <= finer.grid.size
        if minimum.size > finer.grid.size and size < max_size:
            next_size = min(max(next_size or 0, round_up_grid_size(minimum.size)), max_size)
        elif minimum.size > finer.grid.size:
            text = "{reason}, so bifurcations and unstable roots may be missing."
            diagnostics.append(build_warning("grid-too-coarse", text, reason=minimum.describe(size)))
    return GridCheck(next_size, diagnostics, is_confirmed)


def _build_finer_solver(solver: GridSolver) -> GridSolver:
    size = max(round_up_grid_size(_REFINEMENT_FACTOR * solver.grid.size), solver.grid.size + 2)
    template = np.zeros((1, size * solver.species))
    template[0, : solver.species] = solver.scale[: solver.species]
    return GridSolver(solver.window, np.full(2, 0.5), template)


def _find_accurate_size(solver: GridSolver, refined: list[tuple[BifurcationProblem, Floats, Floats]]) -> int:
    """Return the first size from that of `solver` on at which a finer grid hardly shifts the `refined` solutions.

    Solving for them on each grid costs far less than a whole search on a grid that proves too coarse.
    """
    while solver.grid.size < compute_max_grid_size(solver.window):
        finer, inaccurate = _build_finer_solver(solver), []
        for problem, points, shifts in refined:
            if len(rows := np.flatnonzero((shifts > _MAX_SHIFT) & _is_inner(solver.window, points))):
                table = problem.broadcast(len(points)).take(rows)
                inaccurate.append((table, *_refine_solutions(solver, finer, table, points[rows])))
        if not any((shifts > _MAX_SHIFT).any() for *_, shifts in inaccurate):
            break
        solver, refined = finer, inaccurate
    return solver.grid.size


def _is_inner(window: Window, points: Floats) -> Bools:
    return (measure_margins(points) > _EDGE_MARGIN) | (len(window.axes) == 1)


def _select_size_samples(points: Floats) -> Floats:
    """Return a few of the points, including those nearest to the corners of the window."""
    nearest = np.linalg.norm(points[:, None, :2] - [[0, 0], [0, 1], [1, 0], [1, 1]], axis=2).argmin(axis=0)
    return points[np.union1d(nearest, np.linspace(0, len(points) - 1, _MINIMUM_SIZE_SAMPLES).astype(int))]


def transfer_points(solver: CurveSolver, finer: CurveSolver, points: Floats, is_solved: Bools | bool = True) -> Floats:
    """Transfer `points` to the finer grid, and solve there for the states of the rows `is_solved`."""
    assert isinstance(solver, GridSolver) and isinstance(finer, GridSolver)
    states = resize_states(solver.grid, solver.decode_states(points), finer.grid)
    rows = np.flatnonzero(np.broadcast_to(is_solved, len(points)))
    solutions, has_converged = correct_profiles(finer.grid, solver.window.to_parameters(points[rows]), states[rows])
    states[rows[has_converged]] = solutions[has_converged]
    transferred = finer.encode_points(points, states)
    transferred[:, W1 : W2 + 1] = finer.encode_frequencies(solver.decode_frequencies(points[:, W1 : W2 + 1]))
    return transferred


def _refine_solutions(
    solver: GridSolver, finer: GridSolver, problem: BifurcationProblem, points: Floats
) -> tuple[Floats, Floats]:
    """Return the points on the finer grid, and their shifts: inf if lost, unless singular on the coarse grid too."""
    table = problem.broadcast(len(points))

    def solve_on(grid_solver: CurveSolver, starts: Floats) -> CurvePoints:
        if table.second.exists.any():
            return grid_solver.solve_points(table, starts, SPARE)
        return grid_solver.find_nearest_solutions(table, starts)

    starts = transfer_points(solver, finer, points, ~table.has_free_species)
    fine = solve_on(finer, starts)
    shifts = max_norm(fine.points[:, :2] - points[:, :2])
    if not fine.converged.all():
        shifts = np.where(fine.converged, shifts, np.where(solve_on(solver, points).converged, np.inf, 0.0))
    return np.where(fine.converged[:, None], fine.points, starts), shifts


def _diagnose_shifts(window: Window, size: int, positions: Floats, shifts: Floats, is_inner: Bools) -> list[Diagnostic]:
    diagnostics = []
    for chosen, where in ((is_inner, "near"), (~is_inner, "beside the edge, at")):
        if (shift := shifts[chosen].max(initial=0)) > _NOTE_SHIFT:
            at = window.to_parameter_point(positions[chosen][shifts[chosen].argmax()])
            if shift < _WARNING_SHIFT:
                text = (
                    "With {size} polynomials, a bifurcation {where} {at} is accurate to about {shift:.0e} of "
                    "the window."
                )
                diagnostics.append(build_note("grid-accuracy", text, at, size=size, where=where, shift=shift))
            else:
                text = (
                    "A grid of {size} polynomials does not resolve the steady state or its roots {where} {at}, so the "
                    "result is unsure there. Keep the window away from where the layers are so thin."
                )
                diagnostics.append(build_warning("under-resolved", text, at, size=size, where=where))
    return diagnostics
