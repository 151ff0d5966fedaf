"""Decide what happened within one step: nothing, located events, an end on another branch, or too much to resolve."""

import itertools
from dataclasses import replace
from typing import NamedTuple

from hopfline.continuation import folds
from hopfline.continuation.crossings import get_crossing, is_jump, locate_crossings
from hopfline.continuation.events import compare_counts, has_cancelling_crossings, is_singular
from hopfline.continuation.problem import BranchNode, BranchSegment, CountBounds, Crossing
from hopfline.continuation.stepper import SHORT_STEP, Step

_UNEXPLAINED_FOLD = "the branch turns back with no root or multiplier to explain it"


class StepEvents(NamedTuple):
    """The `nodes` inside a step, in order. They are its events, and any solutions that separate two of them.

    With an `endpoint`, the branch ends there on another. With a `failure_reason`, the step's counts are unreliable.
    """

    nodes: tuple[BranchNode, ...] = ()
    endpoint: BranchNode | None = None
    failure_reason: str = ""


_NO_EVENTS = StepEvents()


def locate_events(step: Step, bounds: CountBounds | None, follows_fold: bool) -> StepEvents | None:
    """Return the events of a step that starts with the counts `bounds`, or None if they need a shorter step.

    `follows_fold` means that the previous step contains a located fold.
    """
    segment, length = step.segment, step.length
    start, end = segment.start, segment.end
    if bounds is None or end.spectrum.failure_reason:
        return _NO_EVENTS
    crossed = compare_counts(bounds, end.spectrum.count_bounds)[1]
    is_cancelling = has_cancelling_crossings(start.spectrum, end.spectrum) and length > folds.SEPARATION_STEP
    if not (crossed or is_cancelling or folds.has_reversal(segment) or folds.measure_double_reversal(segment, length)):
        return _NO_EVENTS
    if step.changes_grid:
        segment = BranchSegment(_correct_node(start), end)
    has_reversal = folds.has_reversal(segment) and not (follows_fold and folds.is_near_fold(segment, 0))
    if has_reversal and not crossed:
        return _explain_reversal(segment, bounds, length, is_cancelling)
    reverse_rate = folds.measure_double_reversal(segment, length) if length > SHORT_STEP else 0.0
    if is_cancelling or (reverse_rate and not any(folds.find_unresolved_rates(segment, reverse_rate))):
        return None
    nodes = _locate_confirmed(segment, crossed, length)
    if nodes is None:
        return None
    is_explained = not has_reversal or any(get_crossing(node).is_fold for node in nodes)
    if is_explained or any(folds.find_unresolved_rates(segment)):
        return StepEvents(nodes)
    return None if length > folds.SEPARATION_STEP else StepEvents(nodes, failure_reason=_UNEXPLAINED_FOLD)


def _correct_node(node: BranchNode) -> BranchNode:
    """Solve for a node that was interpolated from another grid."""
    vector = node.problem.correct_prediction(node.vector, node.problem.weights * node.tangent)
    return (vector is not None and node.problem.build_node(vector, node.tangent, node.spectrum)) or node


def _locate_confirmed(
    segment: BranchSegment, crossed: dict[int, range], length: float
) -> tuple[BranchNode, ...] | None:
    """Locate the `crossed` exponents. Return None if a step shorter than `length` may give a different result."""
    nodes = folds.mark_fold(segment, locate_crossings(segment, crossed))
    for node in nodes:
        crossing = get_crossing(node)
        if length > SHORT_STEP and crossing.failure_reason:
            return None
        if length > SHORT_STEP / 4 and is_singular(crossing) and not crossing.is_fold and is_jump(segment, node):
            return None
    return tuple(nodes)


def _explain_reversal(
    segment: BranchSegment, bounds: CountBounds, length: float, is_cancelling: bool
) -> StepEvents | None:
    """Return the events of a step in which the parameter reverses, although the unstable count is unchanged."""
    if not is_cancelling:
        is_unresolved = folds.find_unresolved_rates(segment)
        if not all(is_unresolved) and (endpoint := folds.find_pitchfork_end(segment)):
            return StepEvents(endpoint=endpoint)
        if folds.is_near_fold(segment, 1):
            # The crossing may fall in the next step. A shorter step puts both well inside that one.
            return None if length > SHORT_STEP else _NO_EVENTS
        if any(is_unresolved):
            return _NO_EVENTS
    samples = folds.sample_around_fold(segment)
    if samples and samples.is_separating and (events := _locate_between_samples(samples, bounds)):
        return events
    if samples and samples.is_steep:
        # The fold's change of the count is cancelled by a crossing that is too close to locate apart.
        crossing = Crossing(0, 0j, 0, True)
        return StepEvents((replace(samples.fold, spectrum=segment.start.spectrum, crossing=crossing),))
    return None if length > SHORT_STEP else StepEvents(failure_reason=_UNEXPLAINED_FOLD)


def _locate_between_samples(samples: folds.FoldSamples, bounds: CountBounds) -> StepEvents | None:
    """Return the crossings and the samples between them, or None if a finer grid does not confirm the crossings."""
    nodes: list[BranchNode] = []
    for start, end in itertools.pairwise([*samples.before, *samples.after[::-1]]):
        bounds, crossed = compare_counts(bounds, end.spectrum.count_bounds)
        segment = BranchSegment(start, end)
        if located := folds.mark_fold(segment, locate_crossings(segment, crossed)):
            nodes += [start, *located] if nodes else located
    crossings = [node.crossing for node in nodes if node.crossing]
    is_confirmed = not any(crossing.failure_reason for crossing in crossings)
    return StepEvents(tuple(nodes)) if is_confirmed and any(crossing.is_fold for crossing in crossings) else None
