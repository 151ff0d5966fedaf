"""Piecewise expressions: the sign of a switching function (*switch*) selects one of two smooth pieces.

They are SymEngine's `Piecewise`, whose derivative is that of the active piece.
"""

from collections.abc import Iterable, Sequence

import symengine as se

from hopfline.model.terms import OPAQUE_CONSTANT, Expr, collect_coefficients, find_nodes, normalize_integer

_ZERO, _ONE = se.Integer(0), se.Integer(1)


def build_condition(switch: Expr) -> Expr:
    """Return the condition switch >= 0, under which the first piece is active."""
    return se.Le(OPAQUE_CONSTANT, OPAQUE_CONSTANT + switch)


def get_switch(condition: Expr) -> Expr:
    return condition.args[1] - condition.args[0]


def is_corner(condition: Expr) -> bool:
    """Whether `condition` is nonsmooth. A strict inequality selects between formulas for one smooth function."""
    return isinstance(condition, se.LessThan)


def build_piecewise(condition: Expr, first: Expr, second: Expr) -> Expr:
    return first if first == second else se.Piecewise((first, condition), (second, True))


def build_guard(distance: Expr, near: Expr, far: Expr) -> Expr:
    """Return one smooth function with two formulas: `near` where `distance` is below 1, and otherwise `far`."""
    return simplify_pieces(build_piecewise(se.Lt(OPAQUE_CONSTANT, OPAQUE_CONSTANT + 1 - distance), near, far))


def is_guard(expression: Expr) -> bool:
    return isinstance(expression, se.Piecewise) and not is_corner(expression.args[1])


def select_by_sign(value: Expr, if_positive: Expr, if_negative: Expr) -> Expr:
    """Select a piece by the sign of `value`. Multiples of `value` share one switch, so they agree where it is zero."""
    weights = collect_coefficients(value)
    leading = min(weights.keys() - {_ONE}, key=str, default=None)
    if leading is None:
        return if_positive if weights.get(_ONE, 0) >= 0 else if_negative
    switch = se.Add(*(normalize_integer(weight / weights[leading]) * part for part, weight in weights.items()))
    pieces = (if_positive, if_negative) if weights[leading] > 0 else (if_negative, if_positive)
    return build_piecewise(build_condition(switch), *pieces)


def build_abs(value: Expr) -> Expr:
    return select_by_sign(value, value, -value)


def build_extremum(values: Sequence[Expr], sign: int) -> Expr:
    """Return the maximum of `values` for `sign` 1, or the minimum for -1."""
    if len(values) == 1:
        return values[0]
    # Each value also occurs in its switch, so a sequential reduction would double in size at each step.
    half = len(values) // 2
    left, right = build_extremum(values[:half], sign), build_extremum(values[half:], sign)
    return select_by_sign(sign * (left - right), left, right)


def find_switches(expressions: Iterable[Expr]) -> tuple[Expr, ...]:
    """Return the distinct switches, each after those that it contains."""
    conditions = {part.args[1] for expression in expressions for part in find_nodes(expression, se.Piecewise)}
    switches = [get_switch(condition) for condition in conditions if is_corner(condition)]
    return tuple(sorted(switches, key=lambda switch: (len(find_nodes(switch, se.Piecewise)), str(switch))))


def simplify_pieces(expression: Expr) -> Expr:
    """Resolve the piecewise nodes with constant conditions or equal pieces, which would hide a zero derivative."""
    while True:
        pieces = {node: _resolve_piecewise(node) for node in find_nodes(expression, se.Piecewise)}
        if not (resolved := {node: piece for node, piece in pieces.items() if piece is not None}):
            return expression
        expression = expression.xreplace(resolved)


def _resolve_piecewise(piecewise: Expr) -> Expr | None:
    first, condition, second, _ = piecewise.args
    if first == second:
        return first
    switch = get_switch(condition)
    if not (switch.is_Number and switch.is_real):
        return None
    return first if switch > 0 or (is_corner(condition) and switch.is_zero) else second


def build_support_indicator(expression: Expr) -> Expr:
    """Return an expression that is 0 where the active piece is the constant zero, and 1 elsewhere."""
    if isinstance(expression, se.Piecewise):
        first, condition, second, _ = expression.args
        return build_piecewise(condition, build_support_indicator(first), build_support_indicator(second))
    return _ZERO if expression.is_Number and expression.is_zero else _ONE
