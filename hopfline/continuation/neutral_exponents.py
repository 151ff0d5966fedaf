"""Exponents that are zero along a branch, as in a conservative or linear model. Only errors give them a sign."""

from dataclasses import replace

import numpy as np

from hopfline.continuation.events import compare_counts
from hopfline.continuation.problem import BranchNode, CountBounds, refine_node

# An exponent within this multiple of the estimated accuracy may be zero, since that estimate is no bound.
_DOUBTFUL_ACCURACY_FACTOR = 100.0
# A grid's error in an exponent is at most this multiple of the change that a finer grid makes.
_EXPONENT_ERROR_FACTOR = 2.0
# With fewer nodes, a branch may only be too short to leave the bifurcation point at which it starts.
_MIN_FAMILY_NODE_COUNT = 4


def verify_small_exponents(node: BranchNode, bounds: CountBounds | None) -> BranchNode:
    """If a small exponent changes the count `bounds`, replace the estimate of its accuracy by a measurement."""
    spectrum = node.spectrum
    if spectrum.failure_reason or (bounds and compare_counts(bounds, spectrum.count_bounds)[0] == bounds):
        return node
    doubtful = [
        (block, exponent)
        for block, exponents in spectrum.exponent_lists.items()
        for exponent in exponents
        if spectrum.accuracy < abs(exponent.real) < _DOUBTFUL_ACCURACY_FACTOR * spectrum.accuracy
    ]
    if not doubtful or not (fine := refine_node(node)):
        return node
    change = max(
        abs(min(fine.spectrum.exponent_lists.get(block) or [old], key=lambda new: abs(new - old)).real - old.real)
        for block, old in doubtful
    )
    return replace(node, spectrum=replace(spectrum, accuracy=max(spectrum.accuracy, _EXPONENT_ERROR_FACTOR * change)))


def is_neutral_family(nodes: list[BranchNode]) -> bool:
    """Return whether the position is constant and an exponent is zero at all `nodes`, within their errors."""
    spectra = (node.spectrum for node in nodes if node.spectrum.exponents and not node.spectrum.failure_reason)
    critical_count = 0
    for lower, upper in (spectrum.count_bounds.get(0, (0, 0)) for spectrum in spectra):
        if lower == upper:
            return False
        critical_count += 1
    return critical_count >= _MIN_FAMILY_NODE_COUNT and all(_has_same_position(nodes[0], node) for node in nodes)


def extend_neutral_family(nodes: list[BranchNode], node: BranchNode) -> BranchNode:
    """If `node` continues a neutral family of `nodes`, set its smallest exponent to zero.

    At a constant position the tangent is a null vector. The computed exponent can be far from zero near a homoclinic
    orbit, since it forms a Jordan block with the phase.
    """
    if not (is_neutral_family(nodes) and _has_same_position(nodes[0], node) and node.spectrum.exponent_lists.get(0)):
        return node
    exponents = node.spectrum.exponents[0].copy()
    exponents[np.abs(exponents).argmin()] = 0.0
    exponents = exponents[np.argsort(-exponents.real, kind="stable")]
    return replace(node, spectrum=replace(node.spectrum, exponents=node.spectrum.exponents | {0: exponents}))


def _has_same_position(first: BranchNode, second: BranchNode) -> bool:
    return bool(np.abs(first.position - second.position).max() <= first.problem.tolerance)
