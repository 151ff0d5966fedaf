"""The end of a branch on a cycle of saddles that exists at all parameter values, as in cyclic competition.

The orbit meets such a cycle where the cycle's contraction and expansion balance. The parameter then converges only like
1 / period, so rounding or the mesh size stops the branch first, and its limit is extrapolated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hopfline.continuation.problem import BranchNode

# The position is extrapolated from this many nodes, by a polynomial in 1 / period.
_NODE_COUNT = 4
# Their periods differ by at least this factor, which bounds the amplification of their errors.
_MIN_PERIOD_RATIO = 1.15
# Allowed error of the limit, as a fraction of the distance to it.
_MAX_RELATIVE_ERROR = 0.05
# That distance equals the position's derivative by log(period), within this fraction.
_MAX_SLOPE_DEVIATION = 0.3


class ResonantLimit(NamedTuple):
    """The `position` that is extrapolated from the first `node_count` nodes, and its estimated `error`."""

    error: float
    position: float
    node_count: int


def find_resonant_limit(nodes: Sequence[BranchNode]) -> ResonantLimit | None:
    """Return the most accurate limit at which the period diverges like 1 / distance. The last nodes may be noise."""
    min_log_period = max(node.vector[-2] for node in nodes) - _NODE_COUNT * math.log(_MIN_PERIOD_RATIO)
    counts = [count for count, node in enumerate(nodes, 1) if node.vector[-2] > min_log_period]
    return min(filter(None, (_extrapolate_position(nodes[:count]) for count in counts)), default=None)


def _extrapolate_position(nodes: Sequence[BranchNode]) -> ResonantLimit | None:
    frequencies, positions = list[float](), list[float]()
    for node in reversed(nodes):
        frequency, has_failed = math.exp(-node.vector[-2]), node.spectrum.failure_reason
        if len(positions) == _NODE_COUNT or node.crossing or has_failed or not node.tangent[-2] > 0:
            break
        if not frequencies or frequency > _MIN_PERIOD_RATIO * frequencies[-1]:
            frequencies.append(frequency)
            positions.append(float(node.vector[-1]))
    if len(positions) < _NODE_COUNT:
        return None
    # Neville's scheme, at frequency 0.
    estimates, previous = positions, math.nan
    for order in range(1, _NODE_COUNT):
        rows = zip(estimates, estimates[1:], frequencies, frequencies[order:], strict=False)
        previous, estimates = estimates[0], [(b * low - a * high) / (low - high) for a, b, low, high in rows]
    limit, slope = estimates[0], nodes[-1].tangent[-1] / nodes[-1].tangent[-2]
    distance, error = limit - positions[0], abs(limit - previous)
    is_algebraic = abs(slope - distance) < _MAX_SLOPE_DEVIATION * abs(distance)
    return (
        ResonantLimit(error, limit, len(nodes))
        if is_algebraic and error < _MAX_RELATIVE_ERROR * abs(distance)
        else None
    )
