"""Trim a curve to its admissible pieces: its equations also have solutions with negative densities."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import CURVE_RESOLUTION
from hopfline.equilibrium_curves.bifurcation_problem import Z
from hopfline.equilibrium_curves.root_counter import CountStatus, RootCounter
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.solver import DIFFERENCE_FRACTION, CurvePoints
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.numerics.arrays import Bools, Floats, concatenate_tables
from hopfline.numerics.bracketing import bisect_predicate

# An asinh density above this is nonnegative, up to rounding.
_MIN_DENSITY = -1e-10
# Locates the end of a piece to 1e-9 of a segment.
_BISECTION_COUNT = 30
# The same next to an ill-posed region.
_ILL_POSED_BISECTION_COUNT = 3
# A curve extends beyond the stability boundary by about 2**-n of a segment.
_BOUNDARY_BISECTION_COUNT = 6
# A vertex within this fraction of a segment from a new endpoint is dropped.
_MIN_VERTEX_FRACTION = 1e-6


def trim_to_signs(path: SolutionCurve, species: Bools, reference: Floats | float = 0.0) -> list[SolutionCurve]:
    """Return the pieces on which `species` have the same signs as at `reference`, by default positive."""
    signs = np.where(reference < _MIN_DENSITY, -1.0, 1.0)

    def has_signs(points: Floats) -> Bools:
        return np.all((signs * points)[:, Z:][:, species] > _MIN_DENSITY, axis=1)

    return _trim_by_predicate(path, has_signs, Termination.EQUILIBRIUM_ENDS)


def trim_to_period(path: SolutionCurve, tracker: EquilibriumTracker) -> list[SolutionCurve]:
    """Return the pieces on which each angle is within its reference period. The others are copies of them."""

    def is_in_period(points: Floats) -> Bools:
        states = path.solver.decode_states(points)
        return np.all(tracker.wrap_angles(states) == states, axis=1)

    return _trim_by_predicate(path, is_in_period, Termination.FULL_TURN) if len(tracker.turns.angles) else [path]


def trim_to_well_posed(path: SolutionCurve, counter: RootCounter) -> list[SolutionCurve]:
    """Return the pieces outside the ill-posed region, where curves accumulate and do not affect stability."""

    def is_well_posed(points: Floats) -> Bools:
        return counter.compute_statuses(points) != CountStatus.ILL_POSED

    return _trim_by_predicate(path, is_well_posed, Termination.ILL_POSED, _ILL_POSED_BISECTION_COUNT)


def trim_to_stability_boundary(path: SolutionCurve, counter: RootCounter) -> list[SolutionCurve]:
    """Return the pieces that may bound a stable region. Between them, other roots stay unstable.

    A segment with an unstable midpoint is bisected until one root stays unstable along all of it.
    """
    parts, width = 2**_BOUNDARY_BISECTION_COUNT, 1.0
    starts, is_retained = np.arange(len(path.points) - 1.0), np.ones((len(path.points) - 1) * parts, dtype=bool)
    chords = np.diff(path.points, axis=0)
    while len(starts) and width * parts >= 1:
        midpoints = path.solve_at(starts + width / 2).points
        neighbours = np.stack([midpoints + DIFFERENCE_FRACTION * width * chords[starts.astype(int)], midpoints], axis=1)
        is_unstable, stays_unstable = counter.test_instability(midpoints, path.root.mode, neighbours)
        is_retained[np.add.outer(starts[stays_unstable] * parts, np.arange(width * parts)).astype(int)] = False
        width /= 2
        starts = np.add.outer(starts[is_unstable & ~stays_unstable], [0, width]).ravel()
    return select_boundary_pieces(path, is_retained)


def select_boundary_pieces(path: SolutionCurve, on_boundary: Bools) -> list[SolutionCurve]:
    """Return the pieces that are `on_boundary`, which has one flag per segment or per equal part of a segment."""
    limits = np.flatnonzero(np.diff(on_boundary, prepend=False, append=False)).reshape(-1, 2)
    parts = len(on_boundary) // (len(path.points) - 1)
    return [path] if on_boundary.all() else _extract_pieces(path, limits / parts, Termination.LEAVES_BOUNDARY)


def _trim_by_predicate(
    path: SolutionCurve, predicate: Callable[[Floats], Bools], reason: Termination, iterations: int = _BISECTION_COUNT
) -> list[SolutionCurve]:
    """Return the runs of vertices that satisfy `predicate`, each extended into the adjacent segments."""
    is_retained = predicate(path.points)
    if is_retained.all():
        return [path]
    changes = np.flatnonzero(np.diff(is_retained))
    inner, outer = changes + ~is_retained[changes], changes + is_retained[changes]
    # Bisection uses the interpolant, since the equations are often singular at the end of a piece.
    ends = bisect_predicate(lambda positions: predicate(path.interpolate(positions)[0]), inner, outer, iterations)
    last = len(is_retained) - 1
    limits = np.concatenate([[0.0] * int(is_retained[0]), ends, [last] * int(is_retained[-1])]).reshape(-1, 2)
    return _extract_pieces(path, limits, reason)


def _extract_pieces(path: SolutionCurve, limits: Floats, reason: Termination) -> list[SolutionCurve]:
    """Return the pieces between ascending pairs of positions. New endpoints have the termination `reason`."""
    pieces, last = [], len(path.points) - 1
    for low, high in limits:
        inside = np.arange(int(np.floor(low + _MIN_VERTEX_FRACTION)) + 1, int(np.ceil(high - _MIN_VERTEX_FRACTION)))
        rows = concatenate_tables(_get_vertex(path, low), path.vertices.take(inside), _get_vertex(path, high))
        ends = path.terminations[0] if low == 0 else reason, path.terminations[1] if high == last else reason
        pieces.append(replace(path, vertices=rows, terminations=ends))
    pieces = _join_across_start(pieces, reason)
    return [piece for piece in pieces if np.ptp(piece.points[:, :2], axis=0).max() > CURVE_RESOLUTION]


def _get_vertex(path: SolutionCurve, position: float) -> CurvePoints:
    return path.solve_at(np.array([position])) if position % 1 else path.vertices.take(np.array([int(position)]))


def _join_across_start(pieces: list[SolutionCurve], reason: Termination) -> list[SolutionCurve]:
    """Join the last piece of a closed curve to the first, if they meet at its start. All terminate with `reason`."""
    if len(pieces) > 1 and pieces[0].terminations[0] == pieces[-1].terminations[1] == Termination.CLOSED:
        head, *pieces = pieces
        pieces[-1].vertices = concatenate_tables(pieces[-1].vertices, head.vertices.take(slice(1, None)))
    for piece in pieces:
        first, last = (reason if end == Termination.CLOSED else end for end in piece.terminations)
        piece.terminations = first, last
    return pieces
