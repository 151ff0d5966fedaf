"""Unstable counts of the segments of a branch. A count may change only at a located point, by its crossing number."""

import itertools
from typing import NamedTuple

from hopfline.continuation.events import compare_counts
from hopfline.continuation.folds import MIN_PARAMETER_RATE
from hopfline.continuation.problem import BranchNode, CountBounds


class UncertainRange(NamedTuple):
    """The reason why the stability is unknown between the node indices `first` and `last`."""

    first: int
    last: int
    reason: str


class ExpectedCounts(NamedTuple):
    """The unstable counts that a bifurcating branch can have `below` and `above` the point's parameter value."""

    below: range
    above: range

    def get_range(self, slope: float) -> range:
        """`slope` is the parameter's derivative by arclength, away from the point."""
        if abs(slope) > MIN_PARAMETER_RATE:
            return self.above if slope > 0 else self.below
        return range(min(side.start for side in self), max(side.stop for side in self))

    def is_consistent_with(self, node: BranchNode, slope: float) -> bool:
        counts = self.get_range(slope)
        min_count, max_count = _sum_bounds(node.spectrum.count_bounds)
        return bool(node.spectrum.failure_reason or (min_count < counts.stop and max_count >= counts.start))


def find_end_slope(nodes: list[BranchNode], side: int) -> float:
    """Return the first significant parameter slope away from the first (`side` 0) or last (1) node, or 0."""
    inward = nodes[-2::-1] if side else nodes[1:]
    before_fold = itertools.takewhile(lambda node: not (node.crossing and node.crossing.is_fold), inward)
    slopes = (node.tangent[-1] for node in before_fold)
    return next((float(-slope if side else slope) for slope in slopes if abs(slope) > MIN_PARAMETER_RATE), 0.0)


def predict_counts_at_onset(base_count: int, criticality: str | None, extra_mode_count: int = 0) -> ExpectedCounts:
    """A subcritical branch has one unstable exponent more than the equilibrium's `base_count`.

    Each further critical mode may add one.
    """
    max_count = base_count + (criticality != "supercritical") + extra_mode_count
    counts = range(base_count + (criticality == "subcritical"), max_count + 1)
    return ExpectedCounts(counts, counts)


def predict_counts_at_point(base_count: int, node: BranchNode, is_simple: bool) -> ExpectedCounts:
    """Apply exchange of stability: at a simple point a branch has one more where its parent has one fewer."""
    assert node.crossing is not None
    if not is_simple or abs(node.tangent[-1]) < MIN_PARAMETER_RATE:
        counts = range(base_count, base_count + abs(node.crossing.change) + 1)
        return ExpectedCounts(counts, counts)
    unchanged, incremented = range(base_count, base_count + 1), range(base_count + 1, base_count + 2)
    parent_gains_above = node.crossing.change * node.tangent[-1] > 0
    return ExpectedCounts(incremented, unchanged) if parent_gains_above else ExpectedCounts(unchanged, incremented)


def compute_segment_counts(nodes: list[BranchNode]) -> tuple[list[int | None], list[UncertainRange]]:
    """Return the unstable count between consecutive nodes (None where a check fails), and the failed ranges."""
    counts: list[int | None] = [None] * (len(nodes) - 1)
    uncertain_ranges: list[UncertainRange] = []

    def mark_unknown(first: int, last: int, reason: str) -> None:
        if not reason or last <= first:
            return
        counts[first:last] = [None] * (last - first)
        if uncertain_ranges and uncertain_ranges[-1].last >= first:
            uncertain_ranges[-1] = uncertain_ranges[-1]._replace(last=max(last, uncertain_ranges[-1].last))
        else:
            uncertain_ranges.append(UncertainRange(first, last, reason))

    reasons = [node.crossing.failure_reason if node.crossing else node.spectrum.failure_reason for node in nodes]
    breaks = sorted({0, len(nodes) - 1} | {row for row, node in enumerate(nodes) if node.crossing or reasons[row]})
    previous_count: int | None = None
    for first, last in itertools.pairwise(breaks):
        # No change of count is located next to a node whose spectrum failed.
        start, stop = first + bool(reasons[first]), last - bool(reasons[last])
        count, reason = _find_common_count(nodes[start : stop + 1])
        crossing = nodes[first].crossing
        expected = previous_count + crossing.change if crossing and previous_count is not None else count
        if not reasons[first] and count not in (None, expected):
            count, reason = None, "the unstable count changes by more or less than the point before implies"
        counts[start:stop] = [count] * max(stop - start, 0)
        mark_unknown(first, start, reasons[first])
        mark_unknown(start, stop, reason)
        mark_unknown(stop, last, reasons[last])
        previous_count = count
    return counts, uncertain_ranges


def _find_common_count(nodes: list[BranchNode]) -> tuple[int | None, str]:
    """An exponent that is zero within the accuracy at one node takes its sign from the other nodes."""
    count_bounds = [node.spectrum.count_bounds for node in nodes if node.spectrum.exponents]
    if not count_bounds:
        return None, "its stability could not be computed"
    common_bounds = count_bounds[0]
    for other in count_bounds[1:]:
        common_bounds, crossed = compare_counts(common_bounds, other)
        if crossed:
            return None, "the unstable count changes with no point to explain it"
    min_count, max_count = _sum_bounds(common_bounds)
    if max_count and not min_count:
        return None, "a root or multiplier stays critical, within the accuracy"
    return min_count, ""


def _sum_bounds(bounds: CountBounds) -> tuple[int, int]:
    return sum(lower for lower, _ in bounds.values()), sum(upper for _, upper in bounds.values())


def get_node_count(index: int, counts: list[int | None]) -> int | None:
    """Return the minimum count of the adjacent segments, which excludes the critical exponents of a point."""
    adjacent = [count for count in counts[max(index - 1, 0) : index + 1] if count is not None]
    return min(adjacent) if adjacent else None
