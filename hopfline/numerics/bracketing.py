"""Bracketing methods for scalar roots and minima.

scipy.optimize takes about half a second to import, which is longer than a small diagram takes to trace.
"""

import math
from collections.abc import Callable

import numpy as np

from hopfline.numerics.arrays import Bools, Floats

# Bisection reaches the rounding level in fewer.
_MAX_ITERATIONS = 100


def find_root(
    function: Callable[[float], float], bracket: tuple[float, float], values: tuple[float, float], tolerance: float
) -> float:
    """Return a zero of `function` in `bracket` by Chandrupatla's method, to the absolute `tolerance`.

    `values` are those at the ends of the bracket, which are not evaluated again. They may be infinite. Return nan if
    they have the same sign, or if `function` returns nan. The result itself is not evaluated.
    """
    # The zero lies between the latest point a and b. The point that a replaced is c.
    (a, b), (fa, fb) = map(float, bracket), map(float, values)
    if not fa or not fb:
        return b if fa else a
    if not (fa < 0 < fb or fb < 0 < fa):
        return math.nan
    fraction = fa / (fa - fb) if math.isfinite(fa - fb) else 0.5
    for _ in range(_MAX_ITERATIONS):
        if abs(b - a) <= tolerance:
            break
        margin = tolerance / 2 / abs(b - a)
        x = a + min(max(fraction, margin), 1 - margin) * (b - a)
        value = float(function(x))
        if not value or math.isnan(value):
            return math.nan if value else x
        (b, fb), (c, fc) = ((b, fb), (a, fa)) if (value > 0) == (fa > 0) else ((a, fa), (b, fb))
        a, fa = x, value
        position, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
        if height * height < position and (1 - height) * (1 - height) < 1 - position:
            # The inverse quadratic through the three points is monotonic.
            fraction = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            if fraction * abs(b - a) <= tolerance / 2:
                break
        else:
            fraction = 0.5
    return a + fraction * (b - a)


def find_minimum(
    function: Callable[[float], float], bracket: tuple[float, float], relative_tolerance: float
) -> tuple[float, float]:
    """Return the position and value of a local minimum, by golden section. `function` need not be smooth."""
    ratio, (near, far) = (math.sqrt(5) - 1) / 2, bracket
    best = far + ratio * (near - far)
    best_value = function(best)
    # The best point lies closer to the end `near`, and each trial point is its mirror image.
    for _ in range(math.ceil(math.log(relative_tolerance, ratio))):
        trial = near + ratio * (far - near)
        if (value := function(trial)) < best_value:
            near, best, best_value = best, trial, value
        else:
            near, far = trial, near
    return best, best_value


def bisect_predicate(predicate: Callable[[Floats], Bools], inside: Floats, outside: Floats, iterations: int) -> Floats:
    """Return the last point from each of `inside` towards `outside` at which `predicate` is true."""
    for _ in range(iterations if len(inside) else 0):
        midpoints = (inside + outside) / 2
        is_inside = predicate(midpoints)
        inside, outside = np.where(is_inside, midpoints, inside), np.where(is_inside, outside, midpoints)
    return inside
