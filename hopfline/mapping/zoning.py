"""Divide the window by the borders of each symmetry, and compare what the cuts find in each face.

Within a face no state of that symmetry can gain or lose stability. So every cut must find as many stable ones there,
and their stretches must end on its outline.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR, build_outline, polygonize_unit_square
from hopfline.mapping.borders import Border, joined_up, open_tips
from hopfline.mapping.cuts import Cut, Limit, Stretch, Symmetry
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import get_window_position
from hopfline.results.branch import CONNECTION_KINDS, Branch
from hopfline.results.region import Region, build_zone
from hopfline.results.state import State

# Where a branch ends on a more symmetric one, its end is extrapolated, and may be out by this share of the window.
_BIRTH_MARGIN = 5e-3
# Chords are seldom further than this from their curve.
_SAG = 2e-4
# A curve may cross a cut at so low an angle that its chord does so this far from the true place.
_ALONG_CUT = 0.03
# A strip beside the frame that is narrower than this is judged by the one cut that borders it.
_BESIDE_FRAME = 0.035


class Passage(NamedTuple):
    """A cut within a face, from `low` to `high`, and the stretches that hold at the `middle` of that.

    That place is `clearance` from the borders. Beside one, the error of its chords may decide what the cut finds.
    """

    cut: Cut
    low: float
    high: float
    stretches: list[Stretch]
    clearance: float

    @property
    def is_clear(self) -> bool:
        return self.clearance > SECONDARY_CURVE_ERROR

    @property
    def middle(self) -> Floats:
        return self.cut.place((self.low + self.high) / 2)

    def nearest(self, place: Floats) -> Floats:
        """The nearest place of its middle three fifths."""
        margin = (self.high - self.low) / 5
        return self.cut.place(min(max(place[self.cut.along], self.low + margin), self.high - margin))

    def was_sought(self, symmetry: Symmetry) -> bool:
        """A cut gives up on unstable branches, so it refutes a state only if that could not be carried to it."""
        return any(own == symmetry and self.low <= share <= self.high for own, share in self.cut.sought)

    def sample(self, window: Window) -> tuple[State, ...]:
        return tuple(
            min(stretch.states, key=lambda state: np.abs(get_window_position(window, state) - self.middle).sum())
            for stretch in self.stretches
        )


class LooseEnd(NamedTuple):
    """A stable stretch ends where no curve passes. `side` is 0 for its low end."""

    cut: Cut
    stretch: Stretch
    side: int

    @property
    def limit(self) -> Limit:
        return (self.stretch.low, self.stretch.high)[self.side]

    @property
    def place(self) -> Floats:
        return self.cut.place(self.limit.share)


@dataclass(frozen=True, eq=False)
class Face:
    """`open_tips` are the places where a border ends within it."""

    symmetry: Symmetry
    polygon: shapely.Polygon
    borders: shapely.MultiLineString
    passages: list[Passage]
    loose_ends: list[LooseEnd]
    open_tips: list[Floats]

    @cached_property
    def witnesses(self) -> list[Passage]:
        return [passage for passage in self.passages if passage.clearance > _SAG] or self.passages

    @cached_property
    def count(self) -> int:
        """The most stable states that a cut finds in it."""
        return max((len(passage.stretches) for passage in self.witnesses), default=0)

    @property
    def lacking(self) -> list[Passage]:
        return [passage for passage in self.witnesses if len(passage.stretches) < self.count and passage.is_clear]

    @property
    def refuting(self) -> list[Passage]:
        return [passage for passage in self.lacking if passage.was_sought(self.symmetry)]

    @property
    def unasked(self) -> list[Passage]:
        """Where stretches or borders end within the face, a cut with one of its own has told what there is."""
        answered = {end.cut for end in self.loose_ends}
        answered |= {passage.cut for passage in self.passages if passage.stretches and self.open_tips}
        return [p for p in self.lacking if not p.was_sought(self.symmetry) and p.cut not in answered]

    @property
    def is_closed(self) -> bool:
        return not (self.loose_ends or self.refuting or (self.count and self.open_tips))

    @cached_property
    def cuts(self) -> list[Cut]:
        """Those whose word counts."""
        telling = [passage for passage in self.passages if passage.stretches or passage.was_sought(self.symmetry)]
        return list(dict.fromkeys([passage.cut for passage in telling] + [end.cut for end in self.loose_ends]))

    def samples(self, window: Window) -> list[tuple[State, ...]]:
        return [passage.sample(window) for passage in self.witnesses if len(passage.stretches) == self.count]

    @cached_property
    def direction(self) -> int:
        """That of the cuts which tell most of a border that was not traced."""
        votes = [end.cut.along for end in self.loose_ends] or [p.cut.along for p in self.passages if p.stretches]
        return int(np.bincount(votes, minlength=2).argmax())


class Zoning:
    """`unmatched` has the places where a curve bounds a stable state on a cut, but no branch of the cut agrees."""

    def __init__(self, borders: Sequence[Border], cuts: Sequence[Cut]) -> None:
        self.borders, self.cuts = borders, cuts
        self.faces: list[Face] = []
        self.unmatched: list[tuple[Branch, Floats]] = []
        found = {stretch.symmetry for cut in cuts for stretch in cut.stretches}
        for symmetry in sorted(found | {border.symmetry for border in borders}):
            self._divide(symmetry, [border for border in borders if border.symmetry == symmetry])

    def zones(self, window: Window) -> list[Region]:
        claims = [(face, *claim) for face in self.faces for claim in _claims(window, face)]
        return [
            build_zone(f"Z{number}", build_outline(window, polygon), samples, face.is_closed)
            for number, (face, polygon, samples) in enumerate(claims, start=1)
        ]

    def _divide(self, symmetry: Symmetry, borders: list[Border]) -> None:
        lines = shapely.MultiLineString(joined_up(borders))
        stretches = {cut: [part for part in cut.stretches if part.symmetry == symmetry] for cut in self.cuts}
        ends = [LooseEnd(cut, part, side) for cut, parts in stretches.items() for part in parts for side in (0, 1)]
        loose, faces = [end for end in ends if not _is_explained(end, lines)], []
        # A border on which such states may be born need not bound any.
        tips = [np.array(border.line.coords[-side]) for border, side in open_tips(borders) if border.is_own]
        for polygon in polygonize_unit_square([lines]):
            passages = [found for cut, parts in stretches.items() for found in _passages(polygon, lines, cut, parts)]
            own = [end for end in loose if polygon.intersects(shapely.Point(end.place))]
            faces.append(
                Face(
                    symmetry,
                    polygon,
                    lines,
                    passages,
                    own,
                    [tip for tip in tips if polygon.contains(shapely.Point(tip))],
                )
            )
        self.faces += faces
        for border, cut in itertools.product(borders, self.cuts):
            if border.is_own:
                unclear = [p for face in faces for p in face.passages if p.cut is cut and not p.is_clear]
                unclear += [p for face in faces for p in face.unasked if p.cut is cut]
                limits = [end for end in ends if end.cut is cut]
                self.unmatched += [(border.curve, place) for place in _unmatched(border, cut, limits, unclear)]


def _is_explained(end: LooseEnd, lines: shapely.MultiLineString) -> bool:
    margin = _BIRTH_MARGIN if end.limit.reason == Termination.OTHER_BRANCH else SECONDARY_CURVE_ERROR
    is_at_edge = (
        end.limit.reason == Termination.EDGE or min(end.limit.share, 1 - end.limit.share) < SECONDARY_CURVE_ERROR
    )
    return is_at_edge or bool(shapely.dwithin(lines, shapely.Point(end.place), margin))


def _spans(polygon: shapely.Polygon, lines: shapely.Geometry, cut: Cut) -> Iterator[tuple[float, float]]:
    """A border that ends within the face divides a cut too."""
    crossings = np.unique(shapely.get_coordinates(lines.intersection(cut.line))[:, cut.along]).tolist()
    for piece in shapely.get_parts(polygon.intersection(cut.line)):
        if shapely.length(piece):
            low, high = piece.bounds[cut.along], piece.bounds[2 + cut.along]
            inner = [share for share in crossings if low + _SAG < share < high - _SAG]
            yield from itertools.pairwise([low, *inner, high])


def _holding(stretches: Sequence[Stretch], low: float, high: float) -> list[Stretch]:
    return [stretch for stretch in stretches if stretch.low.share <= low and high <= stretch.high.share]


def _passages(
    polygon: shapely.Polygon, lines: shapely.Geometry, cut: Cut, stretches: list[Stretch]
) -> Iterator[Passage]:
    for low, high in _spans(polygon, lines, cut):
        middle = (low + high) / 2
        clearance = np.inf if lines.is_empty else lines.distance(shapely.Point(cut.place(middle)))
        yield Passage(cut, low, high, _holding(stretches, middle, middle), clearance)


def _unmatched(border: Border, cut: Cut, ends: list[LooseEnd], unclear: list[Passage]) -> Iterator[Floats]:
    # Near a neutral saddle, a branch cannot tell its fold from its homoclinic end.
    reasons = [border.curve.kind, Termination.OTHER_BRANCH]
    reasons += [Termination.HOMOCLINIC] * (border.curve.kind in ("fold", *CONNECTION_KINDS))
    matching = [
        end.limit.share
        for end in ends
        if end.limit.reason in reasons and border.line.distance(shapely.Point(end.place)) < SECONDARY_CURVE_ERROR
    ]
    for place in shapely.get_coordinates(border.sure.intersection(cut.line)):
        share = place[cut.along]
        is_crowded = any(p.low - SECONDARY_CURVE_ERROR < share < p.high + SECONDARY_CURVE_ERROR for p in unclear)
        if not is_crowded and not any(abs(share - other) < _ALONG_CUT for other in matching):
            yield place


def _claims(window: Window, face: Face) -> Iterator[tuple[shapely.Polygon, list[tuple[State, ...]]]]:
    """A closed face whole. Of another, the pieces between two cuts that both find the states."""
    if face.is_closed:
        if face.count:
            yield face.polygon, face.samples(window)
        return
    cuts = sorted((cut for cut in face.cuts if cut.along == face.direction), key=lambda cut: cut.held)
    lines = [face.borders, *(cut.line for cut in cuts), *_links(face, cuts)]
    by_count: dict[int, list[tuple[shapely.Polygon, list[Passage]]]] = {}
    for cell in polygonize_unit_square(lines):
        if face.polygon.contains(cell.point_on_surface()) and (sides := _sides(face, cell, cuts)):
            by_count.setdefault(min(len(side.stretches) for side in sides), []).append((cell, sides))
    for count, cells in sorted(by_count.items()):
        for polygon in shapely.get_parts(shapely.union_all([cell for cell, _ in cells])) if count else ():
            sides = [side for cell, own in cells if polygon.contains(cell.point_on_surface()) for side in own]
            samples = {side.cut: side.sample(window) for side in sides if len(side.stretches) == count}
            yield polygon, list(samples.values())


def _links(face: Face, cuts: list[Cut]) -> Iterator[shapely.LineString]:
    """From each loose end to the nearest like it on the neighbouring cuts, and out to the frame from the outermost."""
    for end in face.loose_ends:
        if end.cut not in cuts:
            continue
        row = cuts.index(end.cut)
        for step in (-1, 1):
            if not 0 <= row + step < len(cuts):
                yield shapely.LineString([end.place, np.roll([end.limit.share, step > 0], end.cut.along)])
            elif like := [o.place for o in face.loose_ends if o.cut is cuts[row + step] and o.side == end.side]:
                yield shapely.LineString([end.place, min(like, key=lambda place: np.linalg.norm(place - end.place))])


def _sides(face: Face, cell: shapely.Polygon, cuts: list[Cut]) -> list[Passage]:
    """What the cuts find along a cell and across it; nothing unless it lies between two, or is narrow beside one."""
    ring, sides = shapely.get_coordinates(cell.exterior), []
    for cut in cuts:
        shares = ring[np.isclose(ring[:, 1 - cut.along], cut.held, rtol=0, atol=1e-9), cut.along]
        if len(shares) and np.ptp(shares):
            own = [stretch for stretch in cut.stretches if stretch.symmetry == face.symmetry]
            slack = min(SECONDARY_CURVE_ERROR, np.ptp(shares) / 2)
            low, high = shares.min(), shares.max()
            sides.append(Passage(cut, low, high, _holding(own, low + slack, high - slack), np.inf))
    if len(sides) < 2 and np.ptp(ring[:, 1 - face.direction]) > _BESIDE_FRAME:
        return []
    for cut in [cut for cut in face.cuts if cut.along != face.direction] if sides else ():
        own = [stretch for stretch in cut.stretches if stretch.symmetry == face.symmetry]
        sides += [p for p in _passages(cell, cell.boundary, cut, own) if p.is_clear]
    return sides
