"""Locate the points of a segment at which exponents cross the imaginary axis, and confirm them on a finer grid."""

import itertools
import math
from dataclasses import replace

import numpy as np

from hopfline.continuation.events import get_growth_rate
from hopfline.continuation.problem import BranchNode, BranchSegment, Crossing
from hopfline.numerics.arrays import Floats
from hopfline.numerics.bracketing import find_root

# The tolerance of an event on the step's own grid, as a fraction of the step.
_COARSE_TOLERANCE = 1e-3
# The same on the refined grid.
_FINE_TOLERANCE = 1e-6
_MAX_FINE_ITERATIONS = 5
# Near a branch point, a correction above this fraction of the step has converged to the other branch.
MAX_CORRECTION_FRACTION = 0.05
# The arclength on each side of a branch point at which continuity is tested.
_CONTINUITY_OFFSET = 3e-3
# The allowed discontinuity there, as a fraction of the tolerance.
_MAX_DISCONTINUITY = 0.05
# A finer grid confirms an event if it moves it by less than this multiple of the tolerance.
_MAX_REFINEMENT_SHIFT = 100
# Exponents cross together if their real parts differ by less than this fraction of their change over the step.
_SAME_EXPONENT_FRACTION = 1e-5
# Events of different blocks coincide if they lie within this fraction of the step.
_SAME_EVENT_FRACTION = 1e-4


def locate_crossings(segment: BranchSegment, crossed: dict[int, range]) -> list[BranchNode]:
    """Return the nodes at which the `crossed` exponents cross, in order along the segment."""
    events: list[tuple[float, BranchNode]] = []
    for block, indices in crossed.items():
        index = indices.start
        while index < indices.stop:
            fraction, node = _locate_crossing(segment, block, range(index, indices.stop))
            events.append((fraction, node))
            index += abs(get_crossing(node).change)
    return _merge_coincident(sorted(events, key=lambda pair: pair[0]))


def get_crossing(node: BranchNode) -> Crossing:
    assert node.crossing is not None
    return node.crossing


def _merge_coincident(events: list[tuple[float, BranchNode]]) -> list[BranchNode]:
    """Merge events of different blocks that a symmetry makes coincide."""
    nodes = [node for _, node in events[:1]]
    for (previous_fraction, _), (fraction, node) in itertools.pairwise(events):
        is_same_block = get_crossing(node).block == get_crossing(nodes[-1]).block
        if is_same_block or fraction - previous_fraction > _SAME_EVENT_FRACTION:
            nodes.append(node)
            continue
        primary, other = sorted([nodes[-1], node], key=lambda event: bool(get_crossing(event).block))
        crossing, block = get_crossing(primary), get_crossing(other).block
        crossing = crossing._replace(change=crossing.change + get_crossing(other).change)
        exponents = primary.spectrum.exponents | {block: other.spectrum.exponents[block]}
        nodes[-1] = replace(primary, spectrum=replace(primary.spectrum, exponents=exponents), crossing=crossing)
    return nodes


def is_jump(segment: BranchSegment, point: BranchNode) -> bool:
    """Return whether an apparent branch point is a jump between two nearby curves.

    The solutions on its two sides are then discontinuous, and equally so on the finer grid.
    """
    problem, fine, chord = segment.problem, segment.transfer(point.problem), segment.chord
    along = fine.problem.weights * fine.chord
    fraction = along @ (point.vector - fine.start.vector) / (along @ fine.chord)
    offset = min(_CONTINUITY_OFFSET / problem.compute_norm(chord), 0.25)
    gaps = []
    for part in (segment, fine):
        ends = [BranchSegment(part.start, part.end).solve(fraction + side) for side in (-offset, offset)]
        if ends[0] is None or ends[1] is None:
            return True
        expected = part.interpolate(fraction + offset)[0] - part.interpolate(fraction - offset)[0]
        gaps.append(part.problem.compute_norm(ends[1] - ends[0] - expected))
    return gaps[1] > _MAX_DISCONTINUITY * problem.tolerance and abs(gaps[1] - gaps[0]) < gaps[0] / 4


class _TestFunction:
    """The real part of one exponent along a segment. It stores its last solution, and all (fraction, value) pairs."""

    def __init__(self, segment: BranchSegment, block: int, index: int) -> None:
        self.segment, self.block, self.index = segment, block, index
        self.samples = [(0.0, get_growth_rate(segment.start.spectrum, block, index))]

    def __call__(self, fraction: float) -> float:
        vector = self.segment.solve(fraction, MAX_CORRECTION_FRACTION)
        # At a branch point Newton's method is singular, and the prediction is more accurate.
        self.vector: Floats = self.segment.predict(fraction) if vector is None else vector
        self.spectrum = self.segment.problem.compute_spectrum_at(self.vector, self.block)
        self.samples.append((fraction, get_growth_rate(self.spectrum, self.block, self.index)))
        return self.samples[-1][1]

    def find_bracket(self) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """Return two adjacent samples of opposite sign. The first sample is not of this grid."""
        return next(
            (pair for pair in itertools.pairwise(sorted(self.samples[1:])) if pair[0][1] * pair[1][1] < 0), None
        )

    @property
    def slope(self) -> float:
        """The secant slope of the last two samples."""
        (previous_fraction, previous_value), (fraction, value) = self.samples[-2:]
        return (value - previous_value) / (fraction - previous_fraction)


def _locate_crossing(segment: BranchSegment, block: int, indices: range) -> tuple[float, BranchNode]:
    """Return the fraction and the node at which the first of `indices` crosses, with those that cross together."""
    first, last = (get_growth_rate(node.spectrum, block, indices.start) for node in (segment.start, segment.end))
    fraction, slope = 0.0, last - first
    if first * last < 0:
        test = _TestFunction(segment, block, indices.start)
        fraction = find_root(test, (0.0, 1.0), (first, last), _COARSE_TOLERANCE)
        slope = test.slope if len(test.samples) > 1 else slope
    coarse = segment.predict(fraction)
    fine = _TestFunction(segment.transfer(segment.problem.refine_grid()), block, indices.start)
    value, has_converged = fine(fraction), False
    # The root may have left the segment, so there is no bracket on the refined grid.
    for _ in range(_MAX_FINE_ITERATIONS):
        move = -value / slope if slope else math.nan
        has_converged = abs(move) <= _FINE_TOLERANCE or abs(value) <= fine.spectrum.accuracy * _COARSE_TOLERANCE
        if has_converged or not abs(fraction + move - 0.5) < 1:
            break
        fraction += move
        value, slope = fine(fraction), fine.slope
    # Next to a collision of two exponents the secant method fails, but its iterates bracket the root.
    if not has_converged and abs(value) > fine.spectrum.accuracy and (bracket := fine.find_bracket()):
        (low, low_value), (high, high_value) = bracket
        root = find_root(fine, (low, high), (low_value, high_value), _FINE_TOLERANCE)
        fraction = root if math.isfinite(root) else fraction
        value, slope = fine(fraction), last - first if math.isfinite(last - first) else slope
    problem, axes = fine.segment.problem, segment.problem.axes
    shift = np.abs(fine.vector[-axes:] - coarse[-axes:]).max()
    max_shift = _MAX_REFINEMENT_SHIFT if problem.converges_fast(fine.vector) else 1
    allowed = max_shift * problem.tolerance + _COARSE_TOLERANCE * np.abs(segment.chord[-axes:]).max()
    has_converged = has_converged or abs(value) <= max(fine.spectrum.accuracy, _COARSE_TOLERANCE * abs(slope))
    failure_reason = "" if has_converged and shift <= allowed else "a finer grid does not confirm it"
    spectrum = fine.spectrum if fine.spectrum.is_complete else problem.compute_spectrum_at(fine.vector)
    exponents = fine.spectrum.get_block(block)
    critical = exponents[indices.start : indices.stop].tolist()
    noise = max(fine.spectrum.accuracy, _SAME_EXPONENT_FRACTION * abs(slope) if math.isfinite(slope) else 0.0)
    multiplicity = max(1, sum(abs(exponent.real - value) <= noise for exponent in critical))
    if np.count_nonzero(exponents.real == value) > multiplicity:
        failure_reason = "another point lies too near to tell the two apart"
    exponent = complex(0.0, abs(critical[0].imag) if critical else 0.0)
    if not failure_reason:
        exponents = exponents.copy()
        exponents.real[indices.start : indices.start + multiplicity] = 0.0
    wavenumber = fine.spectrum.wavenumber or spectrum.wavenumber
    spectrum = replace(spectrum, exponents=spectrum.exponents | {block: exponents}, wavenumber=wavenumber)
    crossing = Crossing(block, exponent, multiplicity if last > first else -multiplicity, False, failure_reason)
    return fraction, BranchNode(problem, fine.vector, fine.segment.interpolate(fraction)[1], spectrum, crossing)
