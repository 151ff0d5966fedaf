"""The intervals of the axis with a constant set of stable states."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.diagrams.base import BranchDiagram
from hopfline.normal_forms.coefficients import join_with_and
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import StabilitySegment
from hopfline.results.formatting import format_state_counts

# Segment ends closer than this fraction of the axis are one point, located twice.
_MIN_BAND_WIDTH = 1e-8
# A homoclinic end within this fraction of the axis of a fold of equilibria is taken to lie at that fold.
_HOMOCLINIC_FOLD_DISTANCE = 1e-5


class Band(NamedTuple):
    """An interval of the axis, with the branch id of each `stable` state and of those of `unknown` stability."""

    low: float
    high: float
    stable: tuple[str, ...]
    unknown: tuple[str, ...]
    summary: str


def compute_bands(result: BranchDiagram) -> list[Band]:
    """Divide the axis wherever the set of stable states changes."""
    axis, segments = result.x, [segment for segment in result.segments if not segment.unstable]
    spans = np.reshape([_compute_span(result, segment) for segment in segments], (-1, 2))
    edges = np.unique(np.clip([axis.low, *spans.ravel(), axis.high], axis.low, axis.high))
    is_wide = np.diff(_to_positions(result, edges)) > _MIN_BAND_WIDTH

    def classify_interval(limits: tuple[float, float]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        covering = list(itertools.compress(segments, (spans[:, 0] <= limits[0]) & (limits[1] <= spans[:, 1])))
        unknown = dict.fromkeys(segment.branch.id for segment in covering if segment.unstable is None)
        return tuple(segment.branch.id for segment in covering if segment.unstable == 0), tuple(unknown)

    intervals = itertools.compress(itertools.pairwise(edges.tolist()), is_wide)
    groups = [(key, next(group)[0]) for key, group in itertools.groupby(intervals, classify_interval)]
    limits, bands = [axis.low, *(low for _, low in groups[1:]), axis.high], []
    for index, ((stable, unknown), _) in enumerate(groups):
        low, high = limits[index : index + 2]
        range_text = f"{axis.name} = {_format_limit(limits, index)} to {_format_limit(limits, index + 1)}"
        caveat = f"; the stability of {join_with_and(unknown)} is unknown" if unknown else ""
        summary = f"From {range_text} {_describe_stable_states(result, (low + high) / 2, stable)}{caveat}."
        bands.append(Band(low, high, stable, unknown, summary))
    return bands


def _to_positions(result: BranchDiagram, values: Floats) -> Floats:
    return result.window.to_positions(values[:, None])[:, 0]


def _compute_span(result: BranchDiagram, segment: StabilitySegment) -> tuple[float, float]:
    """Return the parameter range of `segment`, extended to the fold that a homoclinic end stops short of."""
    branch, values = segment.branch, segment.x.tolist()
    for vertex, end in zip((0, len(branch.x) - 1), branch.ends, strict=True):
        if end == Termination.HOMOCLINIC and vertex in (segment.first, segment.last):
            folds = np.array([point.at[result.x.name] for point in result.points if point.kind == "steady"])
            distances = np.abs(_to_positions(result, folds) - _to_positions(result, branch.x[[vertex]]))
            values += folds[distances < _HOMOCLINIC_FOLD_DISTANCE].tolist()
    return min(values), max(values)


def _format_limit(limits: Sequence[float], index: int) -> str:
    """Format `limits[index]` with at least six digits, and enough to distinguish it from its neighbours."""
    neighbours = limits[max(index - 1, 0) : index + 2]
    for digits in range(6, 16):
        if len({f"{value:.{digits}g}" for value in neighbours}) == len(neighbours):
            break
    return f"{limits[index]:.{digits}g}"


def _describe_stable_states(result: BranchDiagram, value: float, branch_ids: Sequence[str]) -> str:
    if not branch_ids:
        return "no stable state was found"
    names = [result.describe_branch(result.branch(name)).replace("orbit", "oscillation") for name in branch_ids]
    equilibria = [segment.x for segment in result.segments if segment.branch.kind == "equilibrium"]
    states = format_state_counts(names, sum(x.min() <= value < x.max() for x in equilibria) == 1)
    verb = {1: "is", 2: "are both"}.get(len(branch_ids), "are all")
    return f"{states} {verb} stable ({', '.join(dict.fromkeys(branch_ids))})"
