"""Tests that compare the spectra at the two ends of a step.

The test function for a change of the unstable count from j to j + 1 is the real part of the exponent with index j. It
is continuous, and changes sign for one root, a pair, or several roots that a symmetry makes equal.

The tests run at every step on a few numbers, for which Python is faster than NumPy.
"""

import math

from hopfline.continuation.problem import BlockSpectrum, CountBounds, Crossing


def compare_counts(before: CountBounds, after: CountBounds) -> tuple[CountBounds, dict[int, range]]:
    """Return the count bounds after a step, and by block the indices of the exponents that must have crossed."""
    if before == after:
        return after, {}
    bounds, crossed = {}, {}
    for block in before.keys() | after.keys():
        old, new = before.get(block, (0, 0)), after.get(block, (0, 0))
        lower, upper = max(old[0], new[0]), min(old[1], new[1])
        bounds[block] = (lower, upper) if lower <= upper else new
        if lower > upper:
            crossed[block] = range(upper, lower)
    return bounds, crossed


def get_growth_rate(spectrum: BlockSpectrum, block: int, index: int) -> float:
    """Return the real part of exponent `index`, or -inf if it is not listed or undefined."""
    exponents = spectrum.exponent_lists.get(block, ())
    return exponents[index].real if index < len(exponents) and exponents[index].real > -math.inf else -math.inf


def is_singular(crossing: Crossing) -> bool:
    """Return whether the problem's Jacobian is singular at the crossing, as at a fold."""
    return crossing.block == 0 and not crossing.exponent.imag


def has_cancelling_crossings(before: BlockSpectrum, after: BlockSpectrum) -> bool:
    """Return whether exponents of one block appear to have crossed in both directions, leaving the count unchanged."""
    accuracy = max(before.accuracy, after.accuracy)
    for block, old in before.exponent_lists.items():
        old_count, new_count = before.count_unstable(block), after.count_unstable(block)
        if old_count and new_count:
            new = after.exponent_lists[block]
            if _has_stabilized(old, new, accuracy) and _has_stabilized(new, old, accuracy):
                return True
            if old_count == new_count and _has_parity_change(old + new, accuracy):
                return True
    return False


def _has_stabilized(old: list[complex], new: list[complex], accuracy: float) -> bool:
    """Return whether the nearest of `new` to some unstable exponent of `old` is stable."""
    for exponent in old:
        if exponent.real > accuracy:
            real, imag = exponent.real, abs(exponent.imag)
            gaps = [math.hypot(other.real - real, abs(other.imag) - imag) for other in new]
            if new[gaps.index(min(gaps))].real < -accuracy:
                return True
    return False


def _has_parity_change(exponents: list[complex], accuracy: float) -> bool:
    """Return whether two spectra together have an odd number of real unstable exponents. No collision explains that."""
    count = len([exponent for exponent in exponents if exponent.real > accuracy and not exponent.imag])
    return count % 2 == 1 and all(abs(exponent.real) > accuracy for exponent in exponents)


def estimate_steps_to_crossing(before: BlockSpectrum, after: BlockSpectrum) -> float:
    """Extrapolate the number of equal steps after which an exponent reaches the imaginary axis."""
    distance = math.inf
    for block, (count, _) in after.count_bounds.items():
        for index in (count - 1, count) if count else (0,):
            old, new = get_growth_rate(before, block, index), get_growth_rate(after, block, index)
            if old * new > 0 and math.inf > abs(old) > abs(new) > after.accuracy:
                distance = min(distance, new / (old - new))
    return distance
