"""Reversals of the parameter on a branch in one parameter. A *rate* is the parameter's derivative by arclength.

A reversal is normally a fold, where the unstable count changes. With an unchanged count it is one of three things: the
error of the grid on a vertical branch, a pitchfork that is reached from its asymmetric side, or a fold with a second
crossing close by.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.continuation.crossings import MAX_CORRECTION_FRACTION, get_crossing
from hopfline.continuation.events import compare_counts, is_singular
from hopfline.continuation.problem import BlockSpectrum, BranchNode, BranchSegment, refine_node, transfer_node
from hopfline.numerics.bracketing import find_root

# Crossings are not separated below this arclength.
SEPARATION_STEP = 1e-5
# A parameter with a smaller rate counts as stationary.
MIN_PARAMETER_RATE = 1e-6
# Below this ratio of the rates at a step's ends, discretisation error decides which step has the fold.
_NEAR_FOLD_RATIO = 0.01
# A grid's error in a rate is at most this multiple of the change that a finer grid makes.
_RATE_ERROR_FACTOR = 4.0
# A rate above this multiple of the tolerance is no error of the grid.
_MAX_RATE_ERROR_RATIO = 100.0
# At a located branch point, the inverse of the bordered Jacobian exceeds that at an end of the step by this factor.
_SINGULAR_GROWTH = 10.0
# A rate vanishes at a reversal if it is below this fraction of the sum of those at the ends of the step.
_VANISHING_FRACTION = 0.05
# Fractions of the distance from a zero, and bounds there that a parabola meets. No line meets them all.
_PARABOLA_BOUNDS = (0.0, 0.05), (0.125, 0.05), (0.5, 0.4)
# An exponent falls with the power 2 of the rate towards a pitchfork, and with the power 1 towards a fold.
_POWER_TOLERANCE = 0.4
# Each pair of samples is closer to the fold than the previous one by this factor.
_SAMPLE_RATIO = 6.0
# Beyond this logarithm, a multiplier that is close to a fold on both sides has passed through the unit disk between.
_MIN_STEEP_EXPONENT = 0.5
_INTERPOLANT_TOLERANCE = 1e-6
# On a shorter step, the interpolant locates a fold as accurately as Newton's method.
_MAX_INTERPOLATED_STEP = 0.02


def _get_rates(segment: BranchSegment) -> tuple[float, float]:
    return segment.start.tangent.item(-1), segment.end.tangent.item(-1)


def has_reversal(segment: BranchSegment) -> bool:
    first, last = _get_rates(segment)
    return segment.problem.axes == 1 and first * last < 0 and min(abs(first), abs(last)) > MIN_PARAMETER_RATE


def is_near_fold(segment: BranchSegment, side: int) -> bool:
    """Return whether the parameter is nearly stationary at the start (`side` 0) or the end (1)."""
    rates = _get_rates(segment)
    return abs(rates[side]) <= max(MIN_PARAMETER_RATE, _NEAR_FOLD_RATIO * abs(rates[0] - rates[1]))


def measure_double_reversal(segment: BranchSegment, length: float) -> float:
    """Return the size of the interpolated rate at the midpoint if it opposes those at both ends, and otherwise 0."""
    (first, last), change = _get_rates(segment), segment.end.vector.item(-1) - segment.start.vector.item(-1)
    middle = 1.5 * change / length - 0.25 * (first + last)
    is_opposite = first * last > 0 > first * middle and abs(middle) > MIN_PARAMETER_RATE
    return abs(middle) if is_opposite and segment.problem.axes == 1 else 0.0


def find_unresolved_rates(segment: BranchSegment, rate: float | None = None) -> list[bool]:
    """Return for each end whether the grid's error there exceeds `rate`, which is by default the rate of that end."""

    def is_unresolved(node: BranchNode) -> bool:
        size = abs(node.tangent[-1]) if rate is None else rate
        if size > _MAX_RATE_ERROR_RATIO * node.problem.tolerance:
            return False
        fine = refine_node(node, with_spectrum=False)
        return fine is not None and size <= _RATE_ERROR_FACTOR * abs(fine.tangent[-1] - node.tangent[-1])

    return [is_unresolved(segment.start), is_unresolved(segment.end)]


def mark_fold(segment: BranchSegment, nodes: list[BranchNode]) -> list[BranchNode]:
    """Return the located `nodes` of `segment`, with `is_fold` set if one of them is a fold."""
    candidates = [node for node in nodes if is_singular(get_crossing(node))]
    fold = min(candidates, key=lambda node: abs(node.tangent[-1]), default=None)
    if fold is None or not _is_fold(segment, fold):
        return nodes
    marked = replace(fold, crossing=get_crossing(fold)._replace(is_fold=True))
    return [marked if node is fold else node for node in nodes]


def _is_fold(segment: BranchSegment, point: BranchNode) -> bool:
    """Where the rate is too small to tell, use that the bordered Jacobian is singular only at a branch point."""
    first, last = _get_rates(segment)
    is_rate_significant = abs(point.tangent[-1]) > _MAX_RATE_ERROR_RATIO * point.problem.tolerance
    if (first * last < 0 or is_rate_significant) and not any(is_near_fold(segment, side) for side in (0, 1)):
        return first * last < 0
    ends = (transfer_node(node, point.problem) for node in (segment.start, segment.end))
    return _estimate_inverse_norm(point) < _SINGULAR_GROWTH * min(map(_estimate_inverse_norm, ends))


def _estimate_inverse_norm(node: BranchNode) -> float:
    """Apply two steps of inverse iteration to the Jacobian, bordered by the tangent."""
    problem, vector = node.problem, np.random.default_rng(0).standard_normal(len(node.vector))
    with np.errstate(all="ignore"):
        solve = problem.compute_jacobian(node.vector).factor_bordered(problem.weights * node.tangent)
        vector = solve(vector)
        return problem.compute_norm(solve(vector / problem.compute_norm(vector)))


def is_approaching_pitchfork(segment: BranchSegment, step_count: float) -> bool:
    """Return whether an exponent that extrapolates to zero in `step_count` steps falls as the square of the rate."""
    first, last = _get_rates(segment)
    if not (step_count < math.inf and first * last > 0 and abs(first) > abs(last)):
        return False
    return abs(math.log1p(1 / step_count) / math.log(first / last) - 2) < _POWER_TOLERANCE


def _interpolate_reversal(segment: BranchSegment) -> float:
    return find_root(lambda x: segment.interpolate(x)[1][-1], (0.0, 1.0), _get_rates(segment), _INTERPOLANT_TOLERANCE)


def find_pitchfork_end(segment: BranchSegment) -> BranchNode | None:
    """Return the reversal of `segment` if the branch regains a symmetry there, and would go on as its mirror image.

    Then all that a symmetry preserves is an even function of the arclength, so the critical exponent only touches zero.
    The test uses the interpolant, since the error of a grid deflects the solutions near a branch point.
    """
    problem, ends = segment.problem, (segment.start, segment.end)
    center = _interpolate_reversal(segment)
    vector, tangent = segment.interpolate(center)
    at_center, *at_ends = np.abs(
        [part[-problem.invariant_count :] for part in (tangent, *(end.tangent for end in ends))]
    )
    if at_center.max() > _VANISHING_FRACTION * np.sum(at_ends) + problem.tolerance:
        return None

    def is_below(fraction: float, limit: float) -> bool:
        spectrum = problem.compute_spectrum_at(segment.interpolate(fraction)[0], 0)
        return _measure_smallest_exponent(spectrum) < limit + spectrum.accuracy

    sizes = [_measure_smallest_exponent(end.spectrum) for end in ends]
    far_side = int(center < 0.5)
    if sizes[far_side] <= ends[far_side].spectrum.accuracy:
        return None
    is_touching = all(
        is_below(center + offset * (far_side - center), ratio * sizes[far_side]) for offset, ratio in _PARABOLA_BOUNDS
    )
    return BranchNode(problem, vector, tangent, BlockSpectrum()) if is_touching else None


def _measure_smallest_exponent(spectrum: BlockSpectrum) -> float:
    return min(map(abs, spectrum.exponent_lists.get(0, ())), default=math.inf)


class FoldSamples(NamedTuple):
    """Solutions `before` and `after` a `fold`, from the ends of the step towards it.

    If the last pair `is_separating`, one of the two has a different unstable count than the ends.
    """

    before: list[BranchNode]
    fold: BranchNode
    after: list[BranchNode]
    is_separating: bool

    @property
    def is_steep(self) -> bool:
        """Whether an unstable multiplier has passed through the unit disk between the last pair."""
        return _measure_steepness(self.before[-1], self.after[-1]) > _MIN_STEEP_EXPONENT


def sample_around_fold(segment: BranchSegment) -> FoldSamples | None:
    """Approach the reversal from both sides until the count changes, or cannot change within `SEPARATION_STEP`.

    Return None if Newton's method fails, as it may near a branch point, and the step is too long to interpolate.
    """
    length = segment.problem.compute_norm(segment.chord)

    def compute_rate(fraction: float) -> float:
        node = segment.solve_node(fraction, MAX_CORRECTION_FRACTION, with_spectrum=False)
        return math.nan if node is None else node.tangent.item(-1)

    center = find_root(compute_rate, (0.0, 1.0), _get_rates(segment), SEPARATION_STEP / length / _SAMPLE_RATIO)
    fold = None if math.isnan(center) else segment.solve_node(center, MAX_CORRECTION_FRACTION, with_spectrum=False)
    if fold is None:
        if length > _MAX_INTERPOLATED_STEP:
            return None
        center = _interpolate_reversal(segment)
        fold = BranchNode(segment.problem, *segment.interpolate(center), BlockSpectrum())
    before, after, ratio = [segment.start], [segment.end], 1.0
    # A multiplier m is linear in the arclength, or with a symmetry the square of one that is. So it is below 1 on
    # at most this fraction of the distance: 1 / sqrt(m).
    while ratio * length * math.exp(-_measure_steepness(before[-1], after[-1]) / 2) > SEPARATION_STEP:
        ratio /= _SAMPLE_RATIO
        for side, samples in enumerate((before, after)):
            if not (node := segment.solve_node(center + ratio * (side - center), MAX_CORRECTION_FRACTION)):
                return None if length > _MAX_INTERPOLATED_STEP else FoldSamples(before, fold, after, False)
            samples.append(node)
        bounds = segment.end.spectrum.count_bounds
        if any(compare_counts(bounds, samples[-1].spectrum.count_bounds)[1] for samples in (before, after)):
            return FoldSamples(before, fold, after, True)
    return FoldSamples(before, fold, after, False)


def _measure_steepness(before: BranchNode, after: BranchNode) -> float:
    """Return the smallest unstable exponent of block 0, on the side where that is larger, or 0 if a side is stable."""
    spectra = [node.spectrum for node in (before, after)]
    if not all(spectrum.count_unstable(0) for spectrum in spectra):
        return 0.0
    return max(spectrum.exponent_lists[0][spectrum.count_unstable(0) - 1].real for spectrum in spectra)
