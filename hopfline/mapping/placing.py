"""Where the cuts go."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR, find_polygon_centre
from hopfline.mapping.borders import Border, runs_of
from hopfline.mapping.cuts import CHECK, SEARCH, SEED, Cut
from hopfline.mapping.zoning import Face, Zoning

# A cut to be made: the axis that it runs along, the share of the other that it holds, and its role.
Wish = tuple[int, float, str]

# Shares of the window that avoid round values, where a model is often special. First come the cuts that cross the
# stability boundary most squarely, and then those at right angles to them.
_SEEDING = (0.0113, 0.3371, 0.9713), (0.4877,)
_CHECKING = (0.1439, 0.6529), (0.2113, 0.7919)
_OFF_MIDDLE = 0.4877
# A boundary shorter than this gets no cut of its own, nor does a face with less than this area.
_SHORTEST, _SMALLEST_FACE = 0.02, 2e-4
# Where a border was not traced, cuts are added until they are this near to each other.
_SPACING = 0.06


def first_cuts(diagram: Diagram) -> list[Wish]:
    """Every piece of the stability boundary is crossed by one that seeds."""
    arcs = [arc for _, arc in boundary_arcs(diagram)]
    along = _across(arcs)
    wishes = [
        ((along + turn) % 2, held, role)
        for role, shares in ((SEED, _SEEDING), (CHECK, _CHECKING))
        for turn in (0, 1)
        for held in shares[turn]
    ]
    for arc in arcs:
        seeding = [Cut("", *wish).line for wish in wishes if wish[2] == SEED]
        if shapely.length(arc) > _SHORTEST and not shapely.intersects(arc, seeding).any():
            wishes.append(_through(arc, SEED))
    return sorted(wishes, key=lambda wish: wish[2] != SEED)


def boundary_arcs(diagram: Diagram) -> Iterator[tuple[int, shapely.LineString]]:
    """The pieces of Hopf and Turing curves that bound a stable equilibrium, each with its mode."""
    for curve in diagram.curves:
        for first, last in runs_of(curve.on_boundary) if curve.kind in ("hopf", "turing") else ():
            yield curve.mode, shapely.LineString(diagram.window.to_positions(curve.vertices)[first : last + 1])


def further_cuts(zoning: Zoning) -> list[Wish]:
    """Across each curve that only its own seeding cut has met, through faces that none has, and along open borders."""
    wishes = [_through(border.sure, CHECK) for border in zoning.borders if _is_unchecked(border, zoning.cuts)]
    for face in sorted(zoning.faces, key=lambda face: -face.polygon.area):
        is_wide = not face.polygon.buffer(-SECONDARY_CURVE_ERROR).is_empty
        if not any(p.is_clear for p in face.passages) and is_wide and face.polygon.area > _SMALLEST_FACE:
            along, centre = _across([face.polygon.exterior]), find_polygon_centre(face.polygon)
            if not any(face.polygon.intersects(Cut("", *wish).line) for wish in wishes):
                wishes.append((along, float(centre[1 - along]), CHECK))
    return wishes + [wish for face in zoning.faces for wish in _between(face, zoning.cuts)]


def _is_unchecked(border: Border, cuts: Sequence[Cut]) -> bool:
    curve = border.curve
    return (
        border.is_own
        and shapely.length(border.sure) > _SHORTEST
        and not any(cut.id != curve.origin and border.sure.intersects(cut.line) for cut in cuts)
    )


def _between(face: Face, cuts: Sequence[Cut]) -> Iterator[Wish]:
    loose = {end.cut.held for end in face.loose_ends if end.cut.along == face.direction}
    held = sorted({0.0, 1.0} | {cut.held for cut in cuts if cut.along == face.direction})
    for low, high in itertools.pairwise(held):
        if high - low > _SPACING and loose & {low, high}:
            yield face.direction, low + _OFF_MIDDLE * (high - low), SEARCH


def _across(lines: Sequence[shapely.LineString]) -> int:
    """The axis along which cuts meet the lines most squarely."""
    extents = sum((np.abs(np.diff(line.coords, axis=0)).sum(axis=0) for line in lines), np.zeros(2))
    return int(extents[0] >= extents[1])


def _through(line: shapely.LineString, role: str) -> Wish:
    along = _across([line])
    return along, line.interpolate(_OFF_MIDDLE, normalized=True).coords[0][1 - along], role
