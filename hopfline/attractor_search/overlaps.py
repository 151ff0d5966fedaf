"""Recognize states that lie on a known branch, so that none is listed twice.

A branch can run into a known one that was truncated, or start along one from a point where two branches cross.
Distinct branches come arbitrarily close at a branch point, so only a shared segment counts as an overlap.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hopfline.continuation.problem import BranchNode
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats, Ints
from hopfline.results import distance
from hopfline.results.branch import Branch
from hopfline.results.state import State
from hopfline.runtime.errors import ComputationError
from hopfline.states.branch_seeds import build_node_state
from hopfline.states.state_lookup import solve_state_on_segment

# Between two vertices, the log period and the scaled ranges exceed their values at both by at most this much.
_MAX_PERIOD_EXCESS, _MAX_RANGE_EXCESS = 0.02, 0.1
# An overlap is at least this many times as long as the error of a state.
_MIN_OVERLAP_RATIO = 10.0
# A species below this fraction of its scale is absent, and its value is the error of Newton's method.
_ABSENT_FRACTION = 1e-7
# The leading exponents of equal states differ by at most this, and by this fraction.
_EXPONENT_TOLERANCE = 0.05


class KnownBranches:
    """An index of the segments of `branches`, by their boxes in the log period and the window position."""

    def __init__(self, window: Window, branches: Sequence[Branch], tolerance: float) -> None:
        self.window, self.tolerance, self.error = window, tolerance, 2 * max(distance.STATE_ERROR, tolerance)
        self.segments = [(branch, row) for branch in branches for row in range(len(branch.states) - 1)]
        self.solve_count = 0
        boxes = [np.empty((2, 0, 2))]
        for branch in branches:
            vertices = np.column_stack([np.log(branch.periods), window.to_positions(branch.x[:, None])[:, 0]])
            boxes.append(np.sort([vertices[:-1], vertices[1:]], axis=0))
        low, high = np.concatenate(boxes, axis=1)
        # A pattern has no period, so its bounds are nan.
        self.centers, self.radii = (low + high) / 2, (high - low) / 2 + [_MAX_PERIOD_EXCESS, self.error]

    def select_segments(self, log_period: float, position: float) -> Ints:
        """Return the indices of the segments whose boxes contain a state. `log_period` is nan for a pattern."""
        is_inside = np.abs(self.centers - (log_period, position)) <= self.radii
        is_same_period = np.isnan(self.centers[:, 0]) if math.isnan(log_period) else is_inside[:, 0]
        return (is_same_period & is_inside[:, 1]).nonzero()[0]

    def find_branch(self, state: State) -> Branch | None:
        """Return the branch on which `state` lies, if any."""
        position = self.window.to_positions(np.array([state.at[self.window.names[0]]]))[0]
        for index in self.select_segments(math.log(state.period or math.nan), position):
            if self._is_on_segment(state, *self.segments[index]):
                return self.segments[index][0]
        return None

    def _is_on_segment(self, state: State, branch: Branch, row: int) -> bool:
        ends, count = branch.states[row : row + 2], branch.unstable_counts[row]
        # Near a simple branch point, two branches differ in their unstable counts.
        if None not in (count, state.unstable) and count != state.unstable:
            return False
        scales = _compute_scales([state, *ends])
        low, high = np.sort(branch.ranges[row : row + 2], axis=0)
        if distance.measure_range_distance(state.ranges, np.clip(state.ranges, low, high), scales) > _MAX_RANGE_EXCESS:
            return False
        if state.cell and state.mode not in [end.mode for end in ends]:
            return False
        self.solve_count += 1
        # At worst, a state that cannot be compared is listed twice.
        with suppress(ComputationError):
            other = solve_state_on_segment(self.window, branch, row, state, self.tolerance)
            if _have_similar_spectra(state, other):
                return self.measure_distance(state, other, scales, self.error) <= self.error
        return False

    def measure_distance(self, first: State, second: State, scales: Floats, max_distance: float) -> float:
        """Return the larger of the distances in the window and between the states, or inf beyond `max_distance`."""
        state_distance = distance.compute_state_distance(self.window.model, first, second, scales, max_distance)
        return max(distance.measure_offset(self.window, first, second), state_distance)


def _have_similar_spectra(first: State, second: State) -> bool:
    """Compare the largest multipliers of two orbits. That is far cheaper than aligning their phases."""
    if not (first.period and len(first.spectrum) and len(second.spectrum)):
        return True
    exponents = [math.log1p(abs(state.spectrum[0])) for state in (first, second)]
    return math.isclose(*exponents, rel_tol=_EXPONENT_TOLERANCE, abs_tol=_EXPONENT_TOLERANCE)


def _compute_scales(states: Sequence[State]) -> Floats:
    species_scales = np.zeros(len(states[0].ranges)) + states[0].species_scales
    is_absent = np.abs([state.ranges for state in states]).max(axis=(0, 2)) < _ABSENT_FRACTION * species_scales
    return np.where(is_absent, species_scales, distance.compute_branch_scales(states))


class Overlap(NamedTuple):
    """From index `first` on, the nodes of a new branch lie on the known `branch`. If `first` is 0, it is a copy.

    Otherwise the two meet at vertex `junction` of the known one, if that has an end or a point there.
    """

    branch: Branch
    first: int
    junction: int | None = None


class OverlapDetector:
    """A stop condition for one branch under continuation."""

    def __init__(self, known: KnownBranches) -> None:
        self.known, self._next_count = known, 0
        self._overlap: Overlap | None = None
        self._matches: dict[BranchNode, tuple[State, Branch | None]] = {}

    def __call__(self, nodes: list[BranchNode]) -> bool:
        if len(nodes) >= self._next_count:
            self._test_last_node(nodes)
        return self._overlap is not None

    def finish(self, nodes: list[BranchNode]) -> Overlap | None:
        """Return the overlap of the terminated branch, if any. It may lie among the nodes that were skipped."""
        if self._overlap is None and self._next_count and nodes:
            self._test_last_node(nodes if nodes[-1].spectrum.exponents else nodes[:-1])
        return self._overlap

    def _test_last_node(self, nodes: list[BranchNode]) -> None:
        head, solve_count = nodes[-1], self.known.solve_count
        log_period, position = [math.nan, *head.vector[-head.problem.invariant_count :].tolist()][-2:]
        if not self.known.segments or not len(self.known.select_segments(log_period, position)):
            return
        if self._match(head)[1]:
            self._overlap = self._find_overlap(nodes)
        elif self.known.solve_count > solve_count:
            # A comparison costs several steps, so similar branches are compared at geometrically growing intervals.
            self._next_count = 2 * len(nodes)

    def _match(self, node: BranchNode) -> tuple[State, Branch | None]:
        if node not in self._matches:
            state = build_node_state(node)
            self._matches[node] = state, self.known.find_branch(state)
        return self._matches[node]

    def _find_overlap(self, nodes: list[BranchNode]) -> Overlap | None:
        """Search backwards from the last node, which lies on a known branch, for the first that does."""
        indices = [index for index, node in enumerate(nodes) if node.spectrum.exponents and not node.crossing]
        first = len(nodes) - 1
        while indices and self._match(nodes[indices[-1]])[1]:
            first = indices.pop()
        state, branch = self._match(nodes[first])
        if branch is None or self._are_close(state, self._match(nodes[-1])[0]):
            return None
        before = self._match(nodes[indices[-1]])[0] if indices else None
        # Next to the bifurcation point at which a branch starts, a comparison can fail on a copy too.
        if before is None or (not nodes[0].spectrum.exponents and self._are_close(build_node_state(nodes[0]), before)):
            return Overlap(branch, 0)
        model, vertices = self.known.window.model, (vertex for vertex, _ in branch.list_graph_nodes())
        between = (row for row in vertices if distance.is_state_between(model, before, branch.states[row], state))
        offsets = {row: distance.measure_offset(self.known.window, before, branch.states[row]) for row in between}
        return Overlap(branch, first, min(offsets, key=offsets.__getitem__, default=None))

    def _are_close(self, first: State, second: State) -> bool:
        limit = _MIN_OVERLAP_RATIO * self.known.error
        return self.known.measure_distance(first, second, _compute_scales([first, second]), limit) < limit
