"""Taylor remainders of the elementary functions, such as (exp(z) - 1)/z, which have removable singularities.

SymEngine has no user-defined functions with derivatives. But it differentiates polygamma(n, z) to polygamma(n + 1, z)
for any n, so a remainder is encoded as a polygamma whose n is a label plus the order of the derivative. `diff` then
works on every model expression, and only a tape evaluates the remainder.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import symengine as se

from hopfline.model.terms import OPAQUE_CONSTANT, Expr, find_nodes, normalize_integer

_Z = se.Symbol("remainder:z")
# Enough for the slowest series here, that of a high derivative of log at its maximum radius.
_MAX_SERIES_TERMS = 130
# A term below this fraction of the largest is below rounding error.
_SERIES_RTOL = 1e-17
# A closed form loses a factor 1/z in accuracy per division or derivative. From this many on, max_radius applies.
_ORDER_AT_MAX_RADIUS = 4


@functools.cache
def _compute_tanh_coefficient(power: int) -> Fraction:
    if power % 2 == 0 or power == 1:
        return Fraction(power % 2)
    # From tanh' = 1 - tanh^2.
    products = (_compute_tanh_coefficient(j) * _compute_tanh_coefficient(power - 1 - j) for j in range(1, power - 1, 2))
    return -sum(products, Fraction(0)) / power


class _Series(NamedTuple):
    """The Taylor series of a function about `centre`, for use within `max_radius`."""

    coefficient: Callable[[int], Fraction]
    max_radius: float
    centre: int = 0


_SERIES = {
    "exp": _Series(lambda j: Fraction(1, math.factorial(j)), 2.0),
    "sinh": _Series(lambda j: Fraction(j % 2, math.factorial(j)), 2.0),
    "cosh": _Series(lambda j: Fraction(1 - j % 2, math.factorial(j)), 2.0),
    "sin": _Series(lambda j: Fraction((0, 1, 0, -1)[j % 4], math.factorial(j)), 2.0),
    "cos": _Series(lambda j: Fraction((1, 0, -1, 0)[j % 4], math.factorial(j)), 2.0),
    "tanh": _Series(_compute_tanh_coefficient, 0.8),
    "atan": _Series(lambda j: Fraction((0, 1, 0, -1)[j % 4], max(j, 1)), 0.55),
    "log": _Series(lambda j: Fraction(-((-1) ** j), j) if j else Fraction(0), 0.55, centre=1),
}


class TaylorRemainder(NamedTuple):
    """(f(z) - the first `dropped` terms of its series)/(z - centre)^dropped, differentiated `derivative` times."""

    function: str
    dropped: int = 1
    derivative: int = 0

    def encode(self, argument: Expr) -> Expr:
        label = se.Function(f"{self.function}_remainder")(self.dropped)
        return se.polygamma(label + self.derivative, OPAQUE_CONSTANT + argument)

    @property
    def centre(self) -> int:
        return _SERIES[self.function].centre

    @property
    def max_radius(self) -> float:
        """Beyond this distance from the centre, the closed forms of all derivatives are accurate."""
        return _SERIES[self.function].max_radius

    @property
    def radius(self) -> float:
        """Within this distance of the centre the series is used, and beyond it the closed form."""
        return self.max_radius * min(1, (self.dropped + self.derivative) / _ORDER_AT_MAX_RADIUS)

    def compute_coefficient(self, power: int) -> Fraction:
        """Return the coefficient of (z - centre)^power in the remainder's series."""
        shifted = power + self.derivative
        return _SERIES[self.function].coefficient(shifted + self.dropped) * math.perm(shifted, self.derivative)

    def evaluate_or_encode(self, argument: Expr) -> Expr:
        """Like `encode`, but return a number if `argument` is the centre."""
        return _convert_fraction(self.compute_coefficient(0)) if argument == self.centre else self.encode(argument)

    def build_closed_form(self, argument: Expr) -> Expr:
        """Return the remainder in elementary functions, which suffers cancellation near the centre."""
        offset, series = _Z - self.centre, _SERIES[self.function]
        head = se.Add(*(_convert_fraction(series.coefficient(j)) * offset**j for j in range(self.dropped)))
        form = (getattr(se, self.function)(_Z) - head) / offset**self.dropped
        for _ in range(self.derivative):
            form = form.diff(_Z)
        return form.xreplace({_Z: argument})


def _convert_fraction(fraction: Fraction) -> Expr:
    return se.Rational(fraction.numerator, fraction.denominator)


@functools.cache
def get_series_coefficients(remainder: TaylorRemainder) -> list[float]:
    """Return the coefficients that are significant within the remainder's radius, in increasing order of power."""
    coefficients = [float(remainder.compute_coefficient(power)) for power in range(_MAX_SERIES_TERMS)]
    sizes = [abs(coefficient) * remainder.radius**power for power, coefficient in enumerate(coefficients)]
    negligible = _SERIES_RTOL * max(sizes)
    return coefficients[: 1 + max(power for power, size in enumerate(sizes) if size > negligible)]


def evaluate_central_remainders(expression: Expr) -> Expr:
    """Replace each remainder whose argument is its centre by its value."""
    numbers = {}
    for node in find_nodes(expression, se.polygamma):
        if (decoded := decode_remainder(node)) and normalize_integer(decoded[1]) == decoded[0].centre:
            numbers[node] = decoded[0].evaluate_or_encode(normalize_integer(decoded[1]))
    return expression.xreplace(numbers) if numbers else expression


def decode_remainder(expression: Expr) -> tuple[TaylorRemainder, Expr] | None:
    """Return the remainder that `expression` encodes and its argument, or None."""
    if not isinstance(expression, se.polygamma):
        return None
    order, argument = expression.args
    [label] = find_nodes(order, se.FunctionSymbol)
    function = label.get_name().removesuffix("_remainder")
    return TaylorRemainder(function, int(label.args[0]), int(order - label)), argument - OPAQUE_CONSTANT
