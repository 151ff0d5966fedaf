"""The lines, in the unit square, at which states of each symmetry can gain or lose their stability."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.chords import compute_segment_distances
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR
from hopfline.mapping.cuts import Symmetry
from hopfline.numerics.arrays import Bools
from hopfline.results.branch import CONNECTION_KINDS, Branch

# The kind of state that is born at each kind of curve, where it is not that of the curve's own state.
_OFFSPRING = {"hopf": "orbit", "turing": "pattern"}
# Curves that meet at a degenerate point stop short of it, by less than this share of the window.
_WIDEST_GAP, _OVERLAP = 0.01, 1e-7


class Border(NamedTuple):
    """A piece of a curve that bounds stable states of a symmetry: its `own`, or else those that may be born on it.

    The `line` goes on through the segments in which that ceases, so that it meets the next border. `sure` does not.
    `tips` are the vertices of the curve at the ends of the line.
    """

    symmetry: Symmetry
    curve: Branch
    is_own: bool
    line: shapely.LineString
    sure: shapely.LineString
    tips: tuple[int, int]


def symmetry_of(curve: Branch) -> Symmetry:
    states = curve.states
    return curve.state, states[len(states) // 2].cell


def borders_of(diagram: Diagram, curves: Sequence[Branch]) -> list[Border]:
    window, borders = diagram.window, []
    for primary in diagram.curves:
        for first, last in runs_of(primary.on_boundary & ~primary.subcritical) if primary.kind in _OFFSPRING else ():
            line = shapely.LineString(window.to_positions(primary.vertices)[first : last + 1])
            borders.append(Border((_OFFSPRING[primary.kind], primary.mode), primary, False, line, line, (first, last)))
    for curve in curves:
        if curve.kind in CONNECTION_KINDS:
            for first, last in runs_of(_flag_possible_boundary(window, curve, curves)):
                line = shapely.LineString(window.to_positions(curve.vertices)[first : last + 1])
                borders.append(Border(symmetry_of(curve), curve, False, line, line, (first, last)))
        if not any(curve.on_boundary):
            continue
        places, own = window.to_positions(curve.vertices), symmetry_of(curve)
        born = _OFFSPRING.get(curve.kind, curve.state), math.gcd(own[1], curve.block)
        for first, last in runs_of(np.array(curve.on_boundary)):
            tips = max(first - 1, 0), min(last + 1, len(places) - 1)
            line, sure = (shapely.LineString(places[low : high + 1]) for low, high in (tips, (first, last)))
            borders.append(Border(own, curve, True, line, sure, tips))
            if curve.kind not in ("fold", "torus") and born != own:
                borders.append(Border(born, curve, False, line, sure, tips))
    return borders


def _flag_possible_boundary(window: Window, connection: Branch, curves: Sequence[Branch]) -> Bools:
    """Flag the segments of a curve of connecting orbits that may bound a stable orbit, though not `on_boundary`.

    Either their stability is unknown, or a fold of orbits follows them to a neutral saddle, too closely to be traced.
    """
    flags = np.array([count is None for count in connection.unstable_counts], bool)
    changes = np.flatnonzero(np.diff(connection.on_boundary)) + 1
    for fold, side in itertools.product(curves if len(changes) else (), (0, 1)):
        if (fold.kind, fold.ends[side]) == ("fold", Termination.HOMOCLINIC) and any(fold.on_boundary):
            tip = window.to_positions(fold.vertices[-side])
            distances = compute_segment_distances(window.to_positions(connection.vertices), tip)
            nearest = distances.argmin()
            first, last = sorted([nearest, changes[np.abs(changes - nearest).argmin()]])
            flags[first : last + 1] |= distances[nearest] < SECONDARY_CURVE_ERROR
    return flags & ~connection.on_boundary


def runs_of(flags: Bools) -> Iterator[tuple[int, int]]:
    """The first and the last vertex of each run of flagged segments."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]))).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def joined_up(borders: Sequence[Border]) -> list[shapely.LineString]:
    """The lines, and short bridges from their ends to the frame or to each other."""
    lines = [border.line for border in borders]
    for row, side in itertools.product(range(len(borders)), (0, 1)):
        for gap in _gaps(borders, row, side):
            tip, target = np.array(gap.coords)
            lines += (
                [shapely.LineString([tip, target + (target - tip) * _OVERLAP / shapely.length(gap)])]
                if shapely.length(gap)
                else []
            )
    return lines


def open_tips(borders: Sequence[Border]) -> list[tuple[Border, int]]:
    """The ends, 0 for the first and 1 for the last, that meet neither the frame nor another border."""
    ends = itertools.product(range(len(borders)), (0, 1))
    return [(borders[row], side) for row, side in ends if not _gaps(borders, row, side)]


def _gaps(borders: Sequence[Border], row: int, side: int) -> list[shapely.LineString]:
    line = borders[row].line
    others = [shapely.box(0, 0, 1, 1).exterior, *(other.line for other in borders if other is not borders[row])]
    if line.length > 3 * _WIDEST_GAP:
        others.append(shapely.Point(line.coords[side - 1]))
    gaps = shapely.shortest_line(shapely.Point(line.coords[-side]), others)
    return list(gaps[shapely.length(gaps) < _WIDEST_GAP])
