"""Flatten expressions into a list of instructions that one compiled interpreter runs.

A new model therefore needs no compilation, and user input is never executed as code.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import symengine as se

from hopfline.model.printing import abbreviate_expression
from hopfline.model.singularities.piecewise import build_support_indicator, get_switch, is_corner
from hopfline.model.singularities.remainders import TaylorRemainder, decode_remainder, get_series_coefficients
from hopfline.model.terms import Expr
from hopfline.numerics.arrays import Floats, Ints
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError

# Those up to POW have two operands. GATE is a product that is 0 if its right operand is, even with an undefined left
# one. STEP is 1 from zero on and 0 below; POSITIVE is 1 above zero and else 0, also for an undefined operand.
ADD, SUB, MUL, DIV, GATE, POW, SQRT, EXP, LOG, SIN, COS, TAN, SINH, COSH, TANH, ATAN, STEP, POSITIVE = range(18)
_UFUNCS: tuple[Callable[..., Any], ...] = (
    *(np.add, np.subtract, np.multiply, np.divide),
    *(lambda value, gate: np.where(gate == 0, 0.0, value * gate), np.power),
    *(np.sqrt, np.exp, np.log, np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh, np.arctan),
    *(lambda value: np.heaviside(value, 1.0), lambda value: np.where(value > 0, 1.0, 0.0)),
)
_FUNCTIONS = {
    se.log: LOG, se.sin: SIN, se.cos: COS, se.tan: TAN, se.sinh: SINH, se.cosh: COSH, se.tanh: TANH, se.atan: ATAN,
}  # fmt: skip
# Integer powers up to this become multiplications.
_MAX_UNROLLED_POWER = 64


class Tape(NamedTuple):
    """Each row of `code` is (operation, target, left, right) over `registers`.

    The first registers are the inputs; the others hold constants or are written once.
    """

    code: Ints
    registers: Floats
    outputs: Ints


def build_tape(inputs: Sequence[Expr], expressions: Sequence[Expr]) -> Tape:
    """Return a tape that computes `expressions` from `inputs`, with common subexpressions eliminated."""
    builder = _TapeBuilder(inputs)
    outputs = [builder.get_register(se.sympify(expression)) for expression in expressions]
    code = np.array(builder.code, dtype=np.uint32).reshape(-1, 4)
    return Tape(code, np.array(builder.values, dtype=float), np.array(outputs, dtype=np.uint32))


def evaluate_tape(tape: Tape, inputs: Floats) -> Floats:
    """Map `inputs` of shape (..., inputs) to (..., outputs). Undefined values are nan or inf."""
    inputs = np.asarray(inputs, dtype=float)
    registers = [*np.moveaxis(inputs, -1, 0).copy(), *tape.registers[inputs.shape[-1] :]]
    with np.errstate(all="ignore"):
        for operation, target, left, right in tape.code.tolist():
            operands = (registers[left], registers[right]) if operation <= POW else (registers[left],)
            registers[target] = _UFUNCS[operation](*operands)
    results = np.empty((len(tape.outputs), *inputs.shape[:-1]))
    for index, register in enumerate(tape.outputs):
        results[index] = registers[register]
    return np.moveaxis(results, 0, -1)


class _TapeBuilder:
    def __init__(self, inputs: Sequence[Expr]) -> None:
        self.values = [0.0] * len(inputs)
        self.code: list[tuple[int, int, int, int]] = []
        self.register_by_expression: dict[Expr, int] = {symbol: index for index, symbol in enumerate(inputs)}
        self.emitted: dict[tuple[int, ...], int] = {}
        self.constants: dict[float, int] = {}

    def emit_constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = len(self.values)
            self.values.append(value)
        return self.constants[value]

    def emit(self, operation: int, left: int, right: int = 0) -> int:
        key = (operation, *sorted((left, right))) if operation in (ADD, MUL) else (operation, left, right)
        if key not in self.emitted:
            if len(self.code) >= limits.MAX_TAPE_OPERATIONS:
                raise InputError(
                    f"The model's derivatives pass the limit of {limits.MAX_TAPE_OPERATIONS} operations. Simplify it."
                )
            self.emitted[key] = len(self.values)
            self.code.append((operation, len(self.values), left, right))
            self.values.append(0.0)
        return self.emitted[key]

    def get_register(self, expression: Expr) -> int:
        if expression not in self.register_by_expression:
            self.register_by_expression[expression] = self.emit_expression(expression)
        return self.register_by_expression[expression]

    def emit_expression(self, expression: Expr) -> int:
        if expression.is_Add:
            return self.emit_reduction(expression.args, is_sum=True)
        if expression.is_Mul:
            return self.emit_product(expression.args)
        if isinstance(expression, se.Piecewise):
            return self.emit_piecewise(*expression.args[:3])
        if remainder := decode_remainder(expression):
            return self.emit_remainder(*remainder)
        if expression.is_Pow:
            return self.emit_power(*expression.args)
        if type(expression) in _FUNCTIONS:
            return self.emit(_FUNCTIONS[type(expression)], self.get_register(expression.args[0]))
        if expression.free_symbols:
            raise InputError(f"'{abbreviate_expression(expression)}' cannot be evaluated. Write it in another way.")
        try:
            return self.emit_constant(float(expression))
        except (RuntimeError, TypeError, OverflowError):
            return self.emit_constant(math.nan)

    def emit_product(self, factors: Sequence[Expr]) -> int:
        # The derivative of u^n by n is u^n*log(u), whose limit is 0 where the power is.
        logarithms = {part.args[0] for part in map(_strip_positive_exponent, factors) if isinstance(part, se.log)}
        damping = [part for part in factors if part.is_Pow and part.args[0] in logarithms and part.args[1].free_symbols]
        total = self.emit_reduction([part for part in factors if part not in damping], is_sum=False)
        for power in damping:
            total = self.emit(GATE, total, self.get_register(power))
        # Where max(u, 0)^1.5 is constant, the chain rule gives an infinite factor times a zero piece.
        for base in map(_strip_positive_exponent, factors):
            if isinstance(base, se.Piecewise) and (gate := build_support_indicator(base)) != 1:
                total = self.emit(GATE, total, self.get_register(gate))
        return total

    def emit_piecewise(self, first: Expr, condition: Expr, second: Expr) -> int:
        switch, first_register = self.get_register(get_switch(condition)), self.get_register(first)
        if is_corner(condition):
            indicator = self.emit(STEP, switch)
        else:
            # Of two formulas for one function, the second also serves where the first is not finite.
            indicator = self.emit(POSITIVE, self.emit(ADD, switch, self.emit(SUB, first_register, first_register)))
        return self.emit_selection(indicator, first_register, self.get_register(second))

    def emit_selection(self, indicator: int, first: int, second: int) -> int:
        """Select `first` where `indicator` is 1 and `second` where it is 0. The other operand may be undefined."""
        complement = self.emit(SUB, self.emit_constant(1.0), indicator)
        return self.emit(ADD, self.emit(GATE, first, indicator), self.emit(GATE, second, complement))

    def emit_remainder(self, remainder: TaylorRemainder, argument: Expr) -> int:
        offset = self.get_register(argument - remainder.centre)
        *lower, highest = get_series_coefficients(remainder)
        series = self.emit_constant(highest)
        for coefficient in reversed(lower):
            series = self.emit(MUL, series, offset)
            if coefficient:
                series = self.emit(ADD, series, self.emit_constant(coefficient))
        margin = self.emit(SUB, self.emit_constant(remainder.radius**2), self.emit(MUL, offset, offset))
        is_near = self.emit(POSITIVE, margin)
        return self.emit_selection(is_near, series, self.get_register(remainder.build_closed_form(argument)))

    def emit_reduction(self, parts: Sequence[Expr], is_sum: bool) -> int:
        """Emit the sum or product of `parts`, with the subtractions or divisions last."""
        direct, inverse, is_inverted = (ADD, SUB, _is_negated) if is_sum else (MUL, DIV, _is_reciprocal)
        parts = sorted(parts, key=is_inverted)
        total = self.emit_constant(float(not is_sum)) if is_inverted(parts[0]) else self.get_register(parts.pop(0))
        for part in parts:
            if is_inverted(part):
                total = self.emit(inverse, total, self.get_register(-part if is_sum else 1 / part))
            else:
                total = self.emit(direct, total, self.get_register(part))
        return total

    def emit_power(self, base: Expr, exponent: Expr) -> int:
        if base == se.E:
            return self.emit(EXP, self.get_register(exponent))
        if exponent.is_Number and exponent.is_negative:
            return self.emit(DIV, self.emit_constant(1.0), self.get_register(base**-exponent))
        if exponent.is_Number and float(exponent) == 0.5:
            return self.emit(SQRT, self.get_register(base))
        if exponent.is_Integer and int(exponent) <= _MAX_UNROLLED_POWER:
            half = int(exponent) // 2
            return self.emit(MUL, self.get_register(base**half), self.get_register(base ** (int(exponent) - half)))
        return self.emit(POW, self.get_register(base), self.get_register(exponent))


def _strip_positive_exponent(factor: Expr) -> Expr:
    return factor.args[0] if factor.is_Pow and factor.args[1].is_positive else factor


def _is_negated(part: Expr) -> bool:
    return bool(part.is_Mul and part.args[0] == -1)


def _is_reciprocal(part: Expr) -> bool:
    return bool(part.is_Pow and part.args[1].is_Number and part.args[1].is_negative)
