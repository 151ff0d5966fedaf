"""Remove removable singularities, such as that of x/(1 - exp(-x)) or 1/x - 1/tanh(x) at 0.

Where a denominator vanishes, each factor and term is written as a power of the vanishing quantity times a regular part.
If the powers cancel, the regular parts are an exact formula with no singularity. A *guard* uses it near the point, and
the original formula elsewhere.
"""

import functools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import symengine as se

from hopfline.model.singularities.divided_differences import (
    OFFSET,
    ExpansionPoint,
    NoExpansionError,
    get_operands,
    is_arithmetic,
)
from hopfline.model.singularities.piecewise import build_guard, is_guard
from hopfline.model.singularities.remainders import decode_remainder
from hopfline.model.terms import Expr, is_parameter

_PIVOT = se.Symbol("pivot")
# Bounds the repeated division of an expression that is identically zero.
_MAX_ZERO_ORDER = 6
# Subexpressions examined per model, which takes a few seconds.
_MAX_SEARCH_STEPS = 400_000


class _Factored(NamedTuple):
    """OFFSET^order * regular. `singular` if the original has a pole, and `subtracts` if terms cancel at the root."""

    order: int
    regular: Expr
    singular: bool = False
    subtracts: bool = False

    @property
    def product(self) -> Expr:
        return OFFSET**self.order * self.regular


class _StepLimitError(Exception):
    """The search has exceeded _MAX_SEARCH_STEPS."""


class SingularityRemover:
    """Removes the removable singularities from the expressions of one model."""

    def __init__(self) -> None:
        self._steps = 0
        self._removed: dict[Expr, Expr] = {}
        self._get_leaves = functools.cache(self._collect_leaves)
        self._get_root = functools.cache(self._find_root)
        self._get_offsets = functools.cache(self._find_offsets)
        self._get_factored = functools.cache(self._factorize_outermost)

    @property
    def exceeded_step_limit(self) -> bool:
        """Whether some expressions were left unchanged because the search reached its step limit."""
        return self._steps > _MAX_SEARCH_STEPS

    def regularize(self, expression: Expr) -> Expr:
        """Return an equivalent expression. The arguments of functions in it must be regularized already."""
        if not is_arithmetic(expression) or not self._get_offsets(expression):
            return expression
        if expression not in self._removed:
            parts = [self.regularize(part) for part in expression.args]
            result = expression if tuple(parts) == tuple(expression.args) else expression.func(*parts)
            with suppress(_StepLimitError):
                result = self._regularize_outermost(result)
            self._removed[expression] = self._removed[result] = result
        return self._removed[expression]

    def _regularize_outermost(self, original: Expr) -> Expr:
        numerators = [factor for factor in _iterate_factors(original) if factor.is_Add] if original.is_Mul else []
        smooth, offsets = original, list(dict.fromkeys([*self._get_offsets(original), *numerators]))
        for offset in offsets:
            if root := self._get_root(offset):
                previous, smooth = smooth, self._cancel_singularity(smooth, root, is_rewritten=smooth is not original)
                # Dividing by one quantity can introduce another as a denominator.
                if smooth is not previous:
                    offsets += [new for new in self._get_offsets(smooth) if new not in offsets]
        if smooth == original:
            return original
        # Unchanged operands stay outside the guard.
        combine = se.Add if original.is_Add else se.Mul
        old, new = (form.args if isinstance(form, combine) else (form,) for form in (original, smooth))
        unchanged = set(old) & set(new)
        near, far = (combine(*(part for part in parts if part not in unchanged)) for parts in (new, old))
        guard = build_guard(_build_guard_distance(near), near, far)
        return combine(*(part for part in old if part in unchanged), guard)

    def _cancel_singularity(self, expression: Expr, root: ExpansionPoint, is_rewritten: bool) -> Expr:
        """Return `expression` without its singularity at `root`, or unchanged if it is regular or has a pole there."""
        parts = expression.args if expression.is_Add or expression.is_Mul else (expression,)
        candidates = [part for part in parts if self._may_divide_by(part, root.offset)]
        if expression.is_Add and len(candidates) < 2 and not is_rewritten:
            return expression
        poles = [part for part in candidates if self._factorize(part, root).singular]
        if not poles:
            return expression
        combine = se.Add if expression.is_Add else se.Mul
        group = poles if expression.is_Add else [p for p in parts if p in poles or self._factorize(p, root).order]
        factored = self._factorize(combine(*group), root)
        # A constant such as K in u/(1 + u/K) is not meant to be zero.
        is_scale = not (factored.subtracts or is_rewritten) and all(map(is_parameter, root.offset.free_symbols))
        if factored.order < 0 or is_scale:
            return expression
        return combine(*(p for p in parts if p not in group), factored.product.xreplace({OFFSET: root.offset}))

    def _may_divide_by(self, expression: Expr, offset: Expr) -> bool:
        """A necessary condition: quantities with the same zeros have the same symbols, apart from those of a factor."""
        leaves, others = self._get_leaves(offset), map(self._get_leaves, self._get_offsets(expression))
        return any(leaves <= other or other <= leaves for other in others)

    def _factorize(self, expression: Expr, root: ExpansionPoint) -> _Factored:
        if not root.depends_on_pivot(expression):
            return _Factored(0, expression)
        factored = self._get_factored(expression, root)
        return factored if factored.order or factored.singular else _Factored(0, expression)

    def _factorize_outermost(self, expression: Expr, root: ExpansionPoint) -> _Factored:
        if is_guard(expression):
            return self._factorize(expression.args[0], root)._replace(subtracts=True)
        if not is_arithmetic(expression):
            return self._deflate(_Factored(0, expression), root)
        parts = [self._factorize(part, root) for part in get_operands(expression)]
        singular, subtracts = any(part.singular for part in parts), any(part.subtracts for part in parts)
        if expression.is_Add:
            order = min(part.order for part in parts)
            regular = se.Add(*(part.product / OFFSET**order for part in parts))
            return self._deflate(_Factored(order, regular, singular, subtracts), root)
        if expression.is_Mul:
            order, regular = sum(part.order for part in parts), se.Mul(*(part.regular for part in parts))
        else:
            order, regular = parts[0].order * int(parts[1].regular), parts[0].regular ** parts[1].regular
        return _Factored(order, regular, singular or order < 0, subtracts)

    def _deflate(self, factored: _Factored, root: ExpansionPoint) -> _Factored:
        """Factor powers of OFFSET out of the regular part until it is nonzero at the root."""
        order, regular, singular, subtracts = factored
        max_order = order + _MAX_ZERO_ORDER
        with suppress(NoExpansionError):
            while order < max_order and root.get_value(regular) == 0 and root.get_slope(regular) != 0:
                subtracts |= not root.is_pivot(regular)
                order, regular = order + 1, root.get_slope(regular)
        return _Factored(order, regular, singular, subtracts)

    def _find_offsets(self, expression: Expr) -> list[Expr]:
        """Return the quantities at whose zeros a denominator of `expression` may vanish."""
        if not (is_arithmetic(expression) or is_guard(expression)):
            return []
        parts = get_operands(expression)
        offsets = [offset for part in parts for offset in self._get_offsets(part)]
        if expression.is_Pow and parts[1] < 0:
            offsets += _find_vanishing_factors(parts[0])
        return list(dict.fromkeys(offsets))

    def _find_root(self, offset: Expr) -> ExpansionPoint | None:
        return min(self._generate_linear_roots(offset), key=lambda root: not root.gain.is_Number, default=None)

    def _generate_linear_roots(self, offset: Expr) -> Iterator[ExpansionPoint]:
        """Solve offset = 0 for each symbol in which it is linear or, if there is none, for such a function call."""
        has_root = False
        for pivot in sorted(self._get_leaves(offset), key=lambda leaf: (not leaf.is_Symbol, str(leaf))):
            if has_root and not pivot.is_Symbol:
                return
            line = offset.xreplace({pivot: _PIVOT})
            gain = line.diff(_PIVOT)
            if gain != 0 and _PIVOT not in gain.free_symbols and not self._contains_leaf(line, pivot):
                has_root = True
                yield ExpansionPoint(offset, pivot, gain, -line.xreplace({_PIVOT: 0}) / gain, self._contains_leaf)
                if gain.is_Number:
                    return

    def _contains_leaf(self, expression: Expr, leaf: Expr) -> bool:
        self._steps += 1
        if self.exceeded_step_limit:
            raise _StepLimitError
        return leaf in self._get_leaves(expression)

    def _collect_leaves(self, expression: Expr) -> frozenset[Expr]:
        """Return the symbols and function calls in `expression`, at any depth."""
        inner = frozenset[Expr]().union(*map(self._get_leaves, get_operands(expression)))
        is_leaf = expression.is_Symbol or (inner and not is_arithmetic(expression) and not expression.is_Relational)
        return inner | {expression} if is_leaf else inner


def _iterate_factors(expression: Expr) -> Iterator[Expr]:
    """Yield the factors whose zeros are those of `expression`."""
    if expression.is_Mul:
        for part in expression.args:
            yield from _iterate_factors(part)
    elif expression.is_Pow and is_arithmetic(expression):
        base, exponent = get_operands(expression)
        yield from _iterate_factors(base) if exponent > 0 else ()
    elif expression.free_symbols:
        yield expression


def _find_vanishing_factors(denominator: Expr) -> list[Expr]:
    """Return the factors of `denominator`, and those that vanish where a function in it is at its series' centre."""
    arguments = []
    for call in _find_outermost_calls(denominator):
        if call.is_Pow:
            arguments += [call.args[1], call.args[0] - 1]
        elif not isinstance(call, se.Piecewise | se.polygamma):
            arguments.append(call.args[0] - 1 if isinstance(call, se.log) else call.args[0])
    return [factor for argument in (*arguments, denominator) for factor in _iterate_factors(argument)]


def _find_outermost_calls(expression: Expr) -> Iterable[Expr]:
    pending, seen = [expression], {}
    while pending:
        part = pending.pop()
        if part.args and part not in seen:
            seen[part] = not is_arithmetic(part)
            pending += () if seen[part] else get_operands(part)
    return [part for part, is_call in seen.items() if is_call]


def _build_guard_distance(smooth: Expr) -> Expr:
    """Return an expression that is below 1 within the radii of the remainders in `smooth`, or 0 if it has none."""
    remainders = filter(None, map(decode_remainder, _find_outermost_calls(smooth)))
    squares = [((argument - remainder.centre) / remainder.max_radius) ** 2 for remainder, argument in remainders]
    return se.Mul(*dict.fromkeys(squares)) if squares else se.Integer(0)
