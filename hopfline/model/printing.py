"""Expressions in the syntax of a model file, without the internal form of abs, min and max."""

from collections.abc import Mapping

import symengine as se

from hopfline.model.singularities.piecewise import get_switch, is_corner, select_by_sign
from hopfline.model.terms import Expr, collect_coefficients, is_parameter


def format_expression(expression: Expr, term_names: Mapping[Expr, Expr] | None = None) -> str:
    """Return `expression` as text, with the names that the model file gives its parameters, and `term_names`."""
    names = {symbol: se.Symbol(symbol.name[2:]) for symbol in expression.free_symbols if is_parameter(symbol)}
    return str(_restore_calls(expression).xreplace({**names, **(term_names or {})})).replace("**", "^")


def abbreviate_expression(expression: Expr, max_length: int = 60) -> str:
    """Return the beginning of `format_expression`, for an error message."""
    text = format_expression(expression)
    return text if len(text) <= max_length else f"{text[:max_length]}..."


def _restore_calls(expression: Expr) -> Expr:
    return expression.xreplace({part: _convert_piecewise_to_call(part) for part in expression.atoms(se.Piecewise)})


def _convert_piecewise_to_call(part: Expr) -> Expr:
    first, condition, second, _ = part.args
    if not is_corner(condition):
        return _restore_calls(second)
    if not collect_coefficients(first, second):
        return se.Function("abs")(_restore_calls(get_switch(condition) if first.is_Number else first))
    name = "max" if select_by_sign(first - second, first, second) == part else "min"
    return se.Function(name)(_restore_calls(first), _restore_calls(second))
