"""Region borders that are no bifurcation: the equilibrium diverges, or its modes cannot be counted."""

import itertools
from typing import Any

import numpy as np

from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.equilibrium_diagrams.search.chord_index import cross2d
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.bracketing import bisect_predicate

# Ticks along each axis of the grid that is contoured.
_TICK_COUNT = 49
# Locates a barrier to 2e-5 of a grid cell.
_BISECTION_COUNT = 16
# A barrier extends this fraction of a link beyond a curve, so that the two intersect.
_OVERLAP_FRACTION = 1e-6


def find_barriers(search: CurveSearch) -> Floats:
    """Return line segments (segment, endpoint, coordinate) that separate positions of different status."""
    levels = search.compute_status_levels(search.layers, len(search.nodes))
    differ = levels[search.links[:, 0]] != levels[search.links[:, 1]]
    links = np.flatnonzero(differ.any(axis=1))
    unexplained = links[~_intersect_borders(search, *search.nodes[search.links[links].T])[0]]
    if not len(unexplained):
        return np.empty((0, 2, 2))
    # The exponent keeps the ticks off round values.
    extra_ticks = np.linspace(EDGE_INSET, 1 - EDGE_INSET, _TICK_COUNT) ** 1.003
    ticks = [np.union1d(search.nodes[:, axis], extra_ticks[extra_ticks >= EDGE_INSET]) for axis in range(2)]
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    levels = _compute_levels(search, grid.reshape(-1, 2)).reshape(*grid.shape[:2], -1)
    sheets = np.flatnonzero(differ[unexplained].any(axis=0)).tolist()
    return np.vstack([_trace_contours(search, grid, levels[..., sheet], sheet) for sheet in sheets])


def _trace_contours(search: CurveSearch, grid: Floats, levels: Ints, sheet: int) -> Floats:
    import contourpy

    segments = [np.empty((0, 2, 2))]
    for level in np.unique(levels)[1:]:
        lines: Any = contourpy.contour_generator(z=(levels < level).astype(float), line_type="Separate").lines(0.5)
        # Each vertex of the contour is the middle of an edge of the grid.
        midpoints = np.vstack(lines)
        low, high = (np.rint(midpoints + shift).astype(int)[:, ::-1].T for shift in (-0.25, 0.25))
        is_low_outside = levels[tuple(low)] < level
        inner, outer = (grid[tuple(np.where(is_low_outside, *ends))] for ends in ((high, low), (low, high)))
        is_known, positions = _intersect_borders(search, inner, outer)
        positions[~is_known] = _locate_level_change(search, inner[~is_known], outer[~is_known], sheet, level)
        for first, last in itertools.pairwise(np.cumsum([0, *map(len, lines)])):
            joined = np.stack([positions[first : last - 1], positions[first + 1 : last]], axis=1)
            segments.append(joined[~(is_known[first : last - 1] & is_known[first + 1 : last])])
    return np.vstack(segments)


def _intersect_borders(search: CurveSearch, starts: Floats, ends: Floats) -> tuple[Bools, Floats]:
    """Return which links cross a steady or corner curve, and a position just beyond each crossing."""
    segments, starts, along = search.segments, starts[:, :2], (ends - starts)[:, :2]
    links, crossed, _ = segments.intersect_links(starts, ends[:, :2])
    steady = np.array([path.is_border and search.sheets.has_free_species for path in segments.paths], dtype=bool)
    links, crossed = links[steady[segments.owner[crossed]]], crossed[steady[segments.owner[crossed]]]
    chords = segments.chords[crossed]
    fractions = cross2d(segments.starts[crossed] - starts[links], chords) / cross2d(along[links], chords)
    positions = starts.copy()
    positions[links] += (fractions[:, None] + _OVERLAP_FRACTION) * along[links]
    return np.isin(np.arange(len(starts)), links), positions


def _compute_levels(search: CurveSearch, positions: Floats) -> Ints:
    return search.compute_status_levels(search.sheets.find_layers(positions), len(positions))


def _locate_level_change(search: CurveSearch, inner: Floats, outer: Floats, sheet: int, level: int) -> Floats:
    return bisect_predicate(lambda x: _compute_levels(search, x)[:, [sheet]] >= level, inner, outer, _BISECTION_COUNT)
