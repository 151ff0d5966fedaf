"""Split a kernel at the corners of abs, min and max, into segments on which it has one smooth formula."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.parsing.expressions import substitute
from hopfline.model.singularities.piecewise import (
    build_extremum,
    get_switch,
    is_corner,
    select_by_sign,
    simplify_pieces,
)
from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import Expr, T, find_nodes
from hopfline.numerics.arrays import Bools, Floats
from hopfline.numerics.bracketing import bisect_predicate

_ZERO, _ONE = se.Integer(0), se.Integer(1)
# After this many splits the remaining corners stay in the formulas, and the check of the integral detects any error.
_MAX_SPLIT_COUNT = 40
# A switch without parameters is searched for sign changes at this many points.
_SIGN_SAMPLE_COUNT = 2001


class Density(NamedTuple):
    """A function of T on 0 < T < `upper_limit`, or on T > 0 if that is None."""

    function: Expr
    upper_limit: Expr | None


class KernelSegment(NamedTuple):
    """`function` of T on start < T < end. An `end` of None is infinite. The width is 0 at some parameter values."""

    start: Expr
    end: Expr | None
    function: Expr

    @property
    def width(self) -> Expr:
        return None if self.end is None else self.end - self.start

    def rescale_function(self) -> Expr:
        """Return the function with the same integral on 0 < T < 1, or on all positive T if there is no end.

        In that form a kernel such as 1/tau on 0 < T < tau is defined at tau = 0 too.
        """
        scale = _ONE if self.end is None else self.width
        return scale * self.function.xreplace({T: self.start + scale * T})


@functools.lru_cache(maxsize=256)
def split_at_corners(density: Density) -> tuple[KernelSegment, ...]:
    """Return the segments in increasing order, omitting those where the function is 0, but at least one."""
    pending = [KernelSegment(_ZERO, density.upper_limit, density.function)]
    segments, split_budget = [], _MAX_SPLIT_COUNT
    while pending:
        segment = pending.pop()
        if split_budget and (parts := _split_segment(segment)):
            pending += [part for part in reversed(parts) if not _is_zero(part.width)]
            split_budget -= 1
        elif not _is_zero(segment.function):
            segments.append(segment)
    return tuple(segments) or (KernelSegment(_ZERO, density.upper_limit, _ZERO),)


def _is_zero(expression: Expr | None) -> bool:
    return expression is not None and bool(expression.is_Number and expression.is_zero)


def _find_conditions(expression: Expr) -> list[Expr]:
    """Return the conditions of the corners that depend on T."""
    conditions = {piece.args[1] for piece in find_nodes(expression, se.Piecewise)}
    return sorted((condition for condition in filter(is_corner, conditions) if T in condition.free_symbols), key=str)


def _split_segment(segment: KernelSegment) -> list[KernelSegment]:
    """Split `segment` at the zeros of one innermost switch. Return no parts if there is none that can be solved."""
    for condition in _find_conditions(segment.function):
        switch = get_switch(condition)
        if _find_conditions(switch) or (zeros := _solve_for_zeros(switch, segment)) is None:
            continue
        edges = [segment.start]
        for zero in zeros:
            edge = build_extremum([zero, edges[-1]], 1)
            edges.append(edge if segment.end is None else build_extremum([edge, segment.end], -1))
        parts, slope = [], switch.diff(T)
        for index, (start, end) in enumerate(zip(edges, [*edges[1:], segment.end], strict=True)):
            interior = 2 * start + 1 if end is None else (start + end) / 2
            # A linear switch has the sign of its slope after its zero, which keeps the formulas short.
            sign = (2 * index - 1) * slope if slope.is_Number else substitute(switch, {T: interior})
            parts.append(KernelSegment(start, end, _select_pieces(segment.function, condition, sign)))
        return parts
    return []


def _select_pieces(function: Expr, condition: Expr, sign: Expr) -> Expr:
    """Return `function` where `condition` holds if and only if `sign`, which is free of T, is not negative."""
    pieces = [piece for piece in find_nodes(function, se.Piecewise) if piece.args[1] == condition]
    if not pieces:
        return function
    selected = function.xreplace({piece: select_by_sign(sign, piece.args[0], piece.args[2]) for piece in pieces})
    return _select_pieces(simplify_pieces(selected), condition, sign)


def _solve_for_zeros(switch: Expr, segment: KernelSegment) -> list[Expr] | None:
    """Return increasing values of T that include each sign change of `switch` in `segment`, or None if unknown."""
    if (zeros := _invert_expression(switch, _ZERO)) is not None:
        # A sorting network, since the order may depend on the parameters.
        for first, second in itertools.combinations(range(len(zeros)), 2):
            pair = [zeros[first], zeros[second]]
            zeros[first], zeros[second] = build_extremum(pair, -1), build_extremum(pair, 1)
        return zeros
    if segment.end is None or switch.free_symbols | segment.start.free_symbols | segment.end.free_symbols != {T}:
        return None
    tape = build_tape([T], [switch])

    def is_negative(ages: Floats) -> Bools:
        return evaluate_tape(tape, ages[:, None])[:, 0] < 0

    samples = np.linspace(float(segment.start), float(segment.end), _SIGN_SAMPLE_COUNT)
    changes = np.flatnonzero(np.diff(is_negative(samples)))
    low, high = samples[changes], samples[changes + 1]
    zeros = bisect_predicate(lambda ages: is_negative(ages) != is_negative(low), high, low, iterations=60).tolist()
    return list(map(se.RealDouble, zeros)) if len(zeros) <= _MAX_SPLIT_COUNT else None


def _invert_expression(expression: Expr, target: Expr) -> list[Expr] | None:
    """Return values of T that include the real solutions of expression = target, or None if there is no formula."""
    slope = simplify_pieces(expression.diff(T))
    curvature = simplify_pieces(slope.diff(T))
    if T not in slope.free_symbols:
        return None if slope == 0 else [(target - substitute(expression, {T: _ZERO})) / slope]
    if T not in curvature.free_symbols and curvature != 0:
        vertex = -substitute(slope, {T: _ZERO}) / curvature
        half_width = _take_root(2 * (target - substitute(expression, {T: vertex})) / curvature, se.Integer(2))
        return [vertex - half_width, vertex + half_width]
    varying = [part for part in expression.args if T in part.free_symbols]
    constants = [part for part in expression.args if T not in part.free_symbols]
    if len(varying) != 1:
        return None
    if expression.is_Add:
        targets = [target - se.Add(*constants)]
    elif expression.is_Mul:
        targets = [target / se.Mul(*constants)]
    elif expression.is_Pow and expression.args[0] == se.E:
        targets = [select_by_sign(-target, _ZERO, se.log(select_by_sign(-target, _ONE, target)))]
    elif expression.is_Pow and expression.args[0] == varying[0] and not _is_zero(target):
        base, exponent = expression.args
        is_signed = exponent.is_Integer and base != T
        is_odd = is_signed and int(exponent) % 2
        root = _take_root(select_by_sign(target, target, -target) if is_odd else target, exponent)
        targets = [-root, root] if is_signed else [root]
    else:
        return None
    solutions = [_invert_expression(varying[0], inner_target) for inner_target in targets]
    return None if None in solutions else [zero for zeros in solutions for zero in zeros or ()]


def _take_root(value: Expr, exponent: Expr) -> Expr:
    """Return value^(1/exponent), or 0 if `value` is not positive."""
    positive = select_by_sign(-value, _ONE, value)
    return select_by_sign(-value, _ZERO, (se.RealDouble(1.0) * positive) ** (1 / exponent))
