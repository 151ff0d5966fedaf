"""The lattice on which equilibria are stored and roots are counted."""

from collections.abc import Sequence

import numpy as np

from hopfline.continuation.axis import Axis
from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.continuation.window import build_product_grid
from hopfline.equilibrium_curves.root_counter import CountSamples, RootCounter, counts_differ
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.numerics.arrays import Bools, Floats, Ints

# Distances from an edge where a parameter is zero, at which roots are also counted.
_ZERO_EDGE_DISTANCES = EDGE_INSET * np.array([3e-2, 1e-3, 3e-5])


def build_jittered_ticks(count: int, axis: int) -> Floats:
    """Return uneven ticks that avoid round values and diagonals, where a curve may lie exactly."""
    # The phase differs between the axes, which keeps nodes off the diagonal.
    ticks = (np.arange(count) + 0.2 * np.sin((1.0, 2.9)[axis] + 7.3 * np.arange(count))) / (count - 1)
    ticks[[0, -1]] = EDGE_INSET, 1 - EDGE_INSET
    return ticks


def build_axis_ticks(axis: Axis, count: int, index: int = 0) -> Floats:
    """Return jittered ticks, with more near zero if a linear axis spans orders of magnitude or contains zero."""
    ticks, span = build_jittered_ticks(count, index), axis.high - axis.low
    if axis.scale == "log":
        return ticks
    # A geometric sequence over almost four decades below the cell width, which stays clear of the axis's limit.
    sizes = span / count * 0.43 ** np.arange(1, 11)
    smallest = 0.0 if axis.low < 0 < axis.high else min(abs(axis.low), abs(axis.high))
    sizes = sizes[sizes > 1.5 * smallest] if smallest else sizes[0:7:2]
    extra = (np.concatenate([sizes, -sizes]) - axis.low) / span
    return np.union1d(ticks, extra[(extra > 2 * EDGE_INSET) & (extra < 1 - 2 * EDGE_INSET)])


def build_lattice(axes: Sequence[Axis], count: int) -> tuple[list[int], Floats, Floats]:
    """Return the number of ticks along each axis, the nodes, and the widths of the cell around each node."""
    ticks = [build_axis_ticks(axis, count, index) for index, axis in enumerate(axes)]
    return list(map(len, ticks)), build_product_grid(ticks), build_product_grid(list(map(np.gradient, ticks)))


def list_neighbour_pairs(columns: int, rows: int) -> Ints:
    """The pairs of adjacent nodes in a lattice whose nodes are numbered column by column."""
    indices = np.arange(columns * rows).reshape(columns, rows)
    ends = (indices[:-1], indices[:, :-1]), (indices[1:], indices[:, 1:])
    return np.column_stack([np.concatenate([part.ravel() for part in parts]) for parts in ends])


def find_changes_near_edge(
    tracker: EquilibriumTracker, counter: RootCounter, samples: CountSamples, axis: int
) -> tuple[Ints, Bools]:
    """Return the rows of `samples` whose counts change closer to their edge of `axis`, and which are unstable there."""
    rows = np.repeat(np.arange(len(samples.points)), len(_ZERO_EDGE_DISTANCES))
    targets = samples.points[rows, :2]
    targets[:, axis] = np.abs(np.rint(targets[:, axis]) - np.resize(_ZERO_EDGE_DISTANCES, len(rows)))
    ends, arrived = tracker.continue_to(tracker.decode_equilibria(samples.points[rows], samples.fixed[rows]), targets)
    rows, closer = rows[arrived], counter.count_roots(tracker.encode_equilibria(ends.take(arrived)))
    is_reliable = closer.counted & tracker.solver.is_resolved(closer.points)
    has_changed = is_reliable & counts_differ(closer.counts, samples.counts[rows])
    return rows[has_changed], closer.is_unstable[has_changed]
