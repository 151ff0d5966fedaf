"""Limits of derivatives of the form 0*inf where the base of a fractional power vanishes.

The derivative of u*sqrt(u^2 + v^2) contains u^2/sqrt(u^2 + v^2), which tends to 0 at the origin. Each subexpression has
an *order* k, such that it is O(base^k) there. A product that tends to 0 gets a guard with that value at that point. Any
other product, such as the derivative u/sqrt(u^2 + v^2) of the norm itself, stays undefined.
"""

import functools
from collections.abc import Iterable
from contextlib import suppress

import symengine as se

from hopfline.model.singularities.piecewise import build_extremum, build_guard, is_guard, select_by_sign
from hopfline.model.terms import Expr, collect_coefficients, is_constant

_ZERO, _ONE = se.Integer(0), se.Integer(1)
_FUNCTIONS_WITH_SIMPLE_ZERO = (se.sin, se.tan, se.sinh, se.tanh, se.atan)
# The guard applies where the squared distance from the singular point is below this, which is about to underflow.
_MIN_SQUARED_DISTANCE = 1e-300
# An order within this of 0 is the rounding error of an exact 0.
_ORDER_TOLERANCE = 1e-9


class _UnknownOrderError(Exception):
    """The expression applies a function or a non-integer power to a value that may be unbounded."""


def find_vanishing_bases(expressions: Iterable[Expr]) -> list[Expr]:
    """Return the bases of non-integer powers that vanish where each of their variables does, such as u^2 + v^2."""
    powers = {power for expression in expressions for power in expression.atoms(se.Pow)}
    bases = {base for base, exponent in (power.args for power in powers) if not exponent.is_Integer}
    return sorted((base for base in bases if not base.is_Symbol and _find_variable_orders(base)), key=str)


def guard_zero_limits(expression: Expr, bases: Iterable[Expr]) -> Expr:
    """Return `expression` with the value 0 for each product that tends to 0 where one of `bases` vanishes.

    The result must not be differentiated by a term: the guard's derivative is 0 even where no derivative exists.
    """
    for base in bases:
        expression = _Orders(base).guard_products(expression)
    return expression


def _find_variable_orders(base: Expr) -> dict[Expr, Expr]:
    """Return the order 1/n of each w for which `base` has a summand c*w^n. It is empty if a summand is constant."""
    factors = [factor for factor in (base.args if base.is_Mul else (base,)) if not is_constant(factor)]
    if len(factors) == 1 and factors[0].is_Add:
        if any(map(is_constant, factors[0].args)):
            return {}
        orders: dict[Expr, Expr] = {}
        for summand in factors[0].args:
            for variable, order in _find_variable_orders(summand).items():
                orders[variable] = build_extremum([order, orders.get(variable, order)], 1)
        return orders
    if len(factors) != 1:
        return {}
    variable, exponent = factors[0].args if factors[0].is_Pow else (factors[0], _ONE)
    if not is_constant(exponent) or exponent.is_negative:
        return {}
    if isinstance(variable, se.Piecewise) and not collect_coefficients(variable.args[0], variable.args[2]):
        variable = variable.args[0]
    return {_normalize_multiple(variable): 1 / exponent}


def _normalize_multiple(expression: Expr) -> Expr:
    """Return one representative of all numeric multiples of `expression`."""
    weights = collect_coefficients(expression)
    leading = weights[min(weights, key=str)] if weights else _ONE
    return se.Add(*(float(weight / leading) * part for part, weight in weights.items()))


class _Orders:
    """Lower bounds on the orders of expressions in one base."""

    def __init__(self, base: Expr) -> None:
        self._base, self._variable_orders = base, _find_variable_orders(base)
        self._is_singular = functools.cache(self._contains_singular_power)
        self._get_order = functools.cache(self._compute_order)
        self.guard_products = functools.cache(self._guard_products)

    def _guard_products(self, expression: Expr) -> Expr:
        if not self._is_singular(expression):
            return expression
        result = expression.xreplace({part: self.guard_products(part) for part in _get_operands(expression)})
        if expression.is_Mul:
            with suppress(_UnknownOrderError):
                result = self._add_guard(expression, result)
        return result

    def _add_guard(self, product: Expr, formula: Expr) -> Expr:
        """Return `formula`, which equals `product`, with the value 0 where that is the limit."""
        order = self._get_order(product)
        # At order 0 the product is bounded, and tends to 0 only with a factor that does so independently of the base.
        regular_factors = [part for part in product.args if not self._is_singular(part)]
        cofactor = se.Mul(*(part for part in regular_factors if self._get_order(part) == 0))
        residual = select_by_sign(
            order - _ORDER_TOLERANCE, _ZERO, select_by_sign(order + _ORDER_TOLERANCE, cofactor, _ONE)
        )
        if residual.is_Number and residual != 0:
            return formula
        squared_distance = se.Add(*(part**2 for part in (residual, self._base, *self._variable_orders)))
        # The orders assume that the regular parts are finite. If one is not, the guard's condition is nan.
        finiteness = 1 + se.Add(*(part**2 for part in self._find_regular_parts(product)))
        return build_guard(squared_distance * finiteness / _MIN_SQUARED_DISTANCE, _ZERO, formula)

    def _find_regular_parts(self, expression: Expr) -> set[Expr]:
        if not self._is_singular(expression):
            return set() if expression.is_Number or expression.is_Symbol else {expression}
        if expression.is_Pow and expression.args[0] == self._base:
            return set()
        return set().union(*map(self._find_regular_parts, _get_operands(expression)))

    def _contains_singular_power(self, expression: Expr) -> bool:
        if expression.is_Pow and expression.args[0] == self._base:
            return not expression.args[1].is_positive
        return any(map(self._is_singular, _get_operands(expression)))

    def _compute_order(self, expression: Expr) -> Expr:
        if expression == self._base:
            return _ONE
        if is_constant(expression):
            return _ZERO
        if (order := self._variable_orders.get(_normalize_multiple(expression))) is not None:
            return order
        operands = _get_operands(expression)
        if expression.is_Mul:
            return se.Add(*map(self._get_order, operands))
        if expression.is_Add or isinstance(expression, se.Piecewise):
            orders = [self._get_order(operand) for operand in operands if operand != 0]
            return build_extremum(list(dict.fromkeys(orders)) or [_ONE], -1)
        if expression.is_Pow and is_constant(operands[1]):
            base, exponent = operands
            if not self._is_singular(base) or (exponent.is_Integer and exponent.is_positive):
                return exponent * self._get_order(base)
        if self._is_singular(expression):
            raise _UnknownOrderError
        return self._get_order(operands[0]) if isinstance(expression, _FUNCTIONS_WITH_SIMPLE_ZERO) else _ZERO


def _get_operands(expression: Expr) -> tuple[Expr, ...]:
    """Return the arguments without conditions. Of a guard's two equal formulas, return the one without a pole."""
    if isinstance(expression, se.Piecewise):
        return expression.args[:1] if is_guard(expression) else expression.args[0:3:2]
    return tuple(expression.args)
