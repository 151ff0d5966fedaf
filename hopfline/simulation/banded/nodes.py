"""The solution as states at the ends of the steps, and its interpolation in time."""

from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.tableau import POWER_COUNT
from hopfline.runtime.jit import inner, kernel
from hopfline.simulation.integrator.transforms import FASTMATH

# The degree of the interpolating polynomials, and the order of the method.
MAX_DEGREE = 3
# Row s lists the nodes through which a polynomial across s steps passes, counted back from the last. They cluster at
# the ends like Chebyshev's, so that the error stays below that of the steps.
_PIECE_NODES = np.array(
    [*(np.minimum(np.arange(6), span) for span in range(6)), (0, 1, 2, 4, 5, 6), (0, 1, 3, 5, 6, 7), (0, 1, 3, 5, 7, 8)]
)
# Interpolation between steps of very different lengths would amplify their errors.
_MAX_STEP_RATIO_IN_PIECE = 2.5


class Nodes(NamedTuple):
    """Between `times[i]` and `times[i + 1]` the solution is the polynomial through the nodes `stencils[i]`.

    A stencil is the first and the last index of consecutive nodes. `weights` is workspace.
    """

    times: Floats
    states: Floats
    stencils: Ints
    weights: Floats


@inner
def compute_lagrange_weights(times: Floats, first: int, last: int, time: float, weights: Floats) -> None:
    """Set `weights[j]` to the Lagrange polynomial of node `last - j` at `time`, and to 0 for a node before `first`."""
    unit = 1 / (times[last] - times[first])
    for j in range(MAX_DEGREE + 1):
        numerator, denominator = 1.0 if last - j >= first else 0.0, 1.0
        for other in range(MAX_DEGREE + 1):
            if other != j and last - max(j, other) >= first:
                numerator *= (time - times[last - other]) * unit
                denominator *= (times[last - j] - times[last - other]) * unit
        weights[j] = numerator / denominator


@inner
def get_stencil_values(nodes: Nodes, first: int, last: int, species: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one species at the nodes of a stencil, in the order of its weights. Node `first` fills a short one."""
    values = nodes.states
    return (
        values[last, species],
        values[max(last - 1, first), species],
        values[max(last - 2, first), species],
        values[max(last - 3, first), species],
    )


@inner(fastmath=FASTMATH)
def interpolate_species(
    nodes: Nodes, interval: int, time: float, species: int, is_nonnegative: bool, out: Floats
) -> None:
    """Write one species at `time`, which lies in `interval`, to `out`. `nodes.weights` receives the weights."""
    first, last, weights = nodes.stencils[interval, 0], nodes.stencils[interval, 1], nodes.weights[0]
    compute_lagrange_weights(nodes.times, first, last, time, weights)
    (y0, y1, y2, y3), w1, w2, w3 = get_stencil_values(nodes, first, last, species), weights[1], weights[2], weights[3]
    before, after = nodes.states[interval, species], nodes.states[interval + 1, species]
    for n in range(len(out)):
        # Differences keep a constant exact.
        value = y0[n] + (w1 * (y1[n] - y0[n]) + w2 * (y2[n] - y0[n]) + w3 * (y3[n] - y0[n]))
        out[n] = max(value, 0.5 * min(before[n], after[n])) if is_nonnegative else value


@kernel
def group_steps(times: Floats, first: int, last: int, edges: Ints) -> int:
    """Divide the steps from node `first` to `last` into pieces. Write their `edges`, and return their number."""
    count, edges[0] = 0, first
    while edges[count] < last:
        node, shortest, longest = edges[count], 1e300, 0.0
        while node < min(last, edges[count] + len(_PIECE_NODES) - 1):
            step = times[node + 1] - times[node]
            shortest, longest = min(shortest, step), max(longest, step)
            if longest > _MAX_STEP_RATIO_IN_PIECE * shortest:
                break
            node += 1
        count += 1
        edges[count] = node
    return count


@kernel(fastmath=FASTMATH)
def fit_pieces(nodes: Nodes, edges: Ints, pieces: Floats) -> None:
    """Write the polynomial through the nodes of each piece, in the form of `DenseOutput.pieces`.

    A piece of one or two steps also passes through the earlier nodes of its last stencil.
    """
    times, states, weights = nodes.times, nodes.states, nodes.weights
    for index in range(len(pieces)):
        start, last = edges[index], edges[index + 1]
        first, scale = min(start, nodes.stencils[last - 1, 0]), 2 / (times[last] - times[start])
        lags, count = _PIECE_NODES[last - first], min(last - first + 1, POWER_COUNT)
        # Row j of `weights` holds the coefficients of the Lagrange polynomial of node `last - lags[j]`.
        for j in range(1, POWER_COUNT):
            for power in range(POWER_COUNT):
                weights[j, power] = power == 0 and j < count
            for other in range(count if j < count else 0):
                if other != j:
                    root = scale * (times[last - lags[other]] - times[start]) - 1
                    factor, lower = 1 / (scale * (times[last - lags[j]] - times[last - lags[other]])), 0.0
                    for power in range(POWER_COUNT):
                        weights[j, power], lower = factor * (lower - root * weights[j, power]), weights[j, power]
        for species in range(pieces.shape[1]):
            y0, y1, y2 = states[last, species], states[last - lags[1], species], states[last - lags[2], species]
            y3, y4, y5 = states[last - lags[3], species], states[last - lags[4], species], states[first, species]
            for power in range(POWER_COUNT):
                out, w0 = pieces[index, species, power], 0.0 if power else 1.0
                w1, w2, w3 = weights[1, power], weights[2, power], weights[3, power]
                w4, w5 = weights[4, power], weights[5, power]
                for n in range(len(out)):
                    y = y0[n]
                    out[n] = w0 * y + (
                        w1 * (y1[n] - y) + w2 * (y2[n] - y) + w3 * (y3[n] - y) + w4 * (y4[n] - y) + w5 * (y5[n] - y)
                    )
