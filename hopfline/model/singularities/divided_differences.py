"""Exact divided differences: f = f(root) + OFFSET * slope, with a slope that is free of cancellation.

Each rule is an identity. Those for the elementary functions are expressed in Taylor remainders.
"""

import functools
import math
from collections.abc import Callable

import symengine as se

from hopfline.model.singularities.piecewise import is_guard
from hopfline.model.singularities.remainders import TaylorRemainder, decode_remainder
from hopfline.model.terms import CANCELLATION_RTOL, Expr, collect_coefficients, normalize_integer
from hopfline.runtime import limits

# Stands for the quantity that vanishes at the root.
OFFSET = se.Symbol("offset")
_ZERO, _ONE = se.Integer(0), se.Integer(1)
# Expansion can take exponential time, so a sum with more terms is assumed not to cancel.
_MAX_EXPANDED_TERMS = 200
# An integer power up to this is divided as a geometric sum, which is valid for a negative base too.
_MAX_GEOMETRIC_EXPONENT = 16
_PERIODIC_FUNCTIONS = (se.sin, se.cos, se.tan)
# f(a + h) = f(a) even(h) + sign partner(a) odd(h), as (even, odd, sign, partner).
_ADDITION_THEOREMS = {
    se.sin: ("cos", "sin", 1, se.cos),
    se.cos: ("cos", "sin", -1, se.sin),
    se.sinh: ("cosh", "sinh", 1, se.cosh),
    se.cosh: ("cosh", "sinh", 1, se.sinh),
}


class NoExpansionError(Exception):
    """The expression has a pole, a corner or a branch point at the root, or no rule covers it."""


def split_power(power: Expr) -> tuple[Expr, Expr]:
    """Return base and exponent, with u^(-3/2) as sqrt(u)^-3, so that a square root can be the vanishing quantity."""
    base, exponent = power.args
    if exponent.is_Number and not exponent.is_Integer and exponent != se.Rational(1, 2):
        halves = normalize_integer(2 * exponent)
        return (se.sqrt(base), halves) if halves.is_Integer and se.sqrt(base).is_Pow else (base, exponent)
    return base, exponent


def get_operands(expression: Expr) -> tuple[Expr, ...]:
    """Return the operands of `expression`. That of a guard is the formula that is valid at its singularity."""
    if remainder := decode_remainder(expression):
        return (remainder[1],)
    if is_guard(expression):
        return expression.args[:1]
    return split_power(expression) if expression.is_Pow else expression.args


def is_arithmetic(expression: Expr) -> bool:
    """Whether the outermost operation is a sum, a product or an integer power."""
    return bool(split_power(expression)[1].is_Integer if expression.is_Pow else expression.is_Add or expression.is_Mul)


class ExpansionPoint:
    """The zero of `offset`, which is linear in `pivot` with the slope `gain`. All other symbols are fixed."""

    def __init__(
        self, offset: Expr, pivot: Expr, gain: Expr, pivot_value: Expr, contains: Callable[[Expr, Expr], bool]
    ) -> None:
        self.offset, self.gain = offset, gain
        self._contains, self._pivot = contains, pivot
        self._values = {pivot: normalize_integer(pivot_value), OFFSET: _ZERO}
        self._slopes = {pivot: 1 / gain, OFFSET: _ONE}

    def is_pivot(self, expression: Expr) -> bool:
        return bool(expression == self._pivot)

    def depends_on_pivot(self, expression: Expr) -> bool:
        return self._contains(expression, self._pivot) or self._contains(expression, OFFSET)

    def get_value(self, expression: Expr) -> Expr:
        """Return the value at the root. It is 0 only if it vanishes for all values of the other symbols."""
        if not self.depends_on_pivot(expression):
            return expression
        if expression not in self._values:
            operands = [self.get_value(part) for part in get_operands(expression)]
            self._values[expression] = normalize_integer(_apply_operation(expression, operands))
        return self._values[expression]

    def get_slope(self, expression: Expr) -> Expr:
        """Return (expression - its value at the root)/OFFSET."""
        if not self.depends_on_pivot(expression):
            return _ZERO
        if expression not in self._slopes:
            self._slopes[expression] = self._compute_slope(expression, get_operands(expression))
        return self._slopes[expression]

    def _compute_slope(self, expression: Expr, parts: tuple[Expr, ...]) -> Expr:
        if expression.is_Add or is_guard(expression):
            return se.Add(*map(self.get_slope, parts))
        if expression.is_Mul:
            indices = [index for index, part in enumerate(parts) if self.depends_on_pivot(part)]
            products = ((*map(self.get_value, parts[:i]), self.get_slope(parts[i]), *parts[i + 1 :]) for i in indices)
            return se.Add(*(se.Mul(*factors) for factors in products))
        if expression.is_Pow:
            return self._compute_power_slope(expression, *parts)
        if len(parts) > 1:
            raise NoExpansionError
        return self._compute_function_slope(expression, parts[0]) * self.get_slope(parts[0])

    def _compute_increment(self, expression: Expr) -> Expr:
        return expression if self.get_value(expression) == 0 else OFFSET * self.get_slope(expression)

    def _compute_power_slope(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        start = self.get_value(base)
        if exponent.is_Integer and exponent < 0:
            return -self.get_slope(1 / power) * power * self.get_value(power)
        if exponent.is_Integer and start == 0:
            return self.get_slope(base) * base ** (exponent - 1)
        if exponent.is_Integer and exponent <= _MAX_GEOMETRIC_EXPONENT:
            return self.get_slope(base) * se.Add(*(base**j * start ** (exponent - 1 - j) for j in range(int(exponent))))
        logarithm = exponent * se.log(se.RealDouble(float(base)) if base.is_Number else base)
        growth = TaylorRemainder("exp").encode(self._compute_increment(logarithm))
        return self.get_value(power) * growth * self.get_slope(logarithm)

    def _compute_function_slope(self, call: Expr, argument: Expr) -> Expr:
        """Return (f(argument) - f(start))/(argument - start), from the addition theorem of f."""
        start, step = self.get_value(argument), self._compute_increment(argument)
        if remainder := decode_remainder(call):
            if start != remainder[0].centre:
                raise NoExpansionError
            return remainder[0]._replace(dropped=remainder[0].dropped + 1).encode(argument)
        value = self.get_value(call)
        match type(call):
            case se.log:
                return TaylorRemainder("log").encode(1 + step / start) / start
            case se.sin | se.cos | se.sinh | se.cosh:
                even, odd, sign, partner = _ADDITION_THEOREMS[type(call)]
                odd_part = _evaluate_function(partner, start) * TaylorRemainder(odd).encode(step)
                return value * TaylorRemainder(even).encode(step) + sign * odd_part
            case se.tan:
                return TaylorRemainder("sin").encode(step) / (se.cos(argument) * _evaluate_function(se.cos, start))
            case se.tanh:
                return TaylorRemainder("tanh").encode(step) * (1 - call * value)
            case se.atan if start == 0:
                return TaylorRemainder("atan").encode(step)
        raise NoExpansionError


def _apply_operation(expression: Expr, parts: list[Expr]) -> Expr:
    """Apply the outermost operation of `expression` to `parts`."""
    if expression.is_Add:
        return _ZERO if _is_zero_sum(parts) else se.Add(*parts)
    if expression.is_Mul or is_guard(expression):
        return se.Mul(*parts)
    if expression.is_Pow:
        return _evaluate_power(*parts)
    if len(parts) > 1:
        raise NoExpansionError
    if remainder := decode_remainder(expression):
        return remainder[0].evaluate_or_encode(parts[0])
    return _evaluate_function(type(expression), parts[0])


def _evaluate_power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and base <= 0 and not (exponent.is_Integer and (base != 0 or exponent > 0)):
        raise NoExpansionError
    if base != 0 and exponent.is_Number and (base.is_Number or base == se.E):
        # In floating point: an exact power can be too long to compute, and one that underflows is not zero.
        try:
            value = float(base) ** float(exponent)
        except OverflowError:
            raise NoExpansionError from None
        if value == 0:
            raise NoExpansionError
        return se.RealDouble(value)
    if exponent.is_Number and abs(exponent) > limits.MAX_EXPONENT:
        raise NoExpansionError
    return base**exponent


def _evaluate_function(function: type, argument: Expr) -> Expr:
    if not argument.is_Number:
        return function(argument)
    if function is se.log and argument <= 0:
        raise NoExpansionError
    value = function(se.RealDouble(float(argument)))
    # sin(pi) is zero, although pi is rounded.
    vanishes = function in _PERIODIC_FUNCTIONS and abs(float(argument)) > 1 and abs(float(value)) < CANCELLATION_RTOL
    if not math.isfinite(float(value)) or (function is se.tan and abs(float(value)) * CANCELLATION_RTOL > 1):
        raise NoExpansionError
    return _ZERO if vanishes else normalize_integer(value)


def _is_zero_sum(parts: list[Expr]) -> bool:
    if not collect_coefficients(*parts):
        return True
    is_small = sum(map(_count_expanded_terms, parts)) <= _MAX_EXPANDED_TERMS
    return is_small and not collect_coefficients(*map(se.expand, parts))


@functools.lru_cache(maxsize=4096)
def _count_expanded_terms(expression: Expr) -> int:
    counts = [_count_expanded_terms(part) for part in expression.args]
    if expression.is_Pow and expression.args[1].is_Integer:
        count = counts[0] ** min(abs(int(expression.args[1])), _MAX_EXPANDED_TERMS)
    else:
        count = sum(counts) if expression.is_Add else math.prod(counts)
    return min(count, _MAX_EXPANDED_TERMS + 1)
