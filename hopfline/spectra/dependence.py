"""Linear dependences among the rows of a matrix of formulas in the parameters.

Rates may differ by twenty orders of magnitude, and a slow loss must not be taken for zero. Zero tests therefore use
rational arithmetic.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import Expr
from hopfline.numerics.arrays import Floats

Row = Mapping[Hashable, Expr]
# Maps the row that has weight 1 in a vanishing combination to the weights of all its rows.
Combinations = dict[int, dict[int, Expr]]

# Relative error of a number in the equations, which was rounded and perhaps combined during parsing.
_LITERAL_ERROR = 4e-16
# Above this ratio of extreme singular values, the rows are independent regardless of rounding.
_MIN_SINGULAR_VALUE_RATIO = 1e-8
# A float is read as a fraction if one with at most this denominator rounds to it.
_MAX_DENOMINATOR = 10**5
# Higher powers are evaluated in floating point.
_MAX_EXACT_POWER = 8


class _Entry(NamedTuple):
    """A formula, its value, and a bound on the error of the value."""

    formula: Expr
    value: Fraction
    error: float


_ExactRow = dict[Hashable, _Entry]
_ZERO, _ONE = _Entry(se.Integer(0), Fraction(0), 0.0), _Entry(se.Integer(1), Fraction(1), 0.0)


class _WeightColumn(NamedTuple):
    """Key of the column that records the weight of `row` in a combination."""

    row: int


def find_vanishing_combinations(rows: Mapping[int, Row], parameters: Sequence[Expr], samples: Floats) -> Combinations:
    """Return the weights of a vanishing combination for each row that depends on earlier rows. Its own weight is 1.

    The combination vanishes at all `samples` of the parameters, of which the first must be generic. A pivot is
    postponed if it would give the weights a pole among the samples.
    """
    rows = _remove_independent_rows(rows)
    formulas = list(dict.fromkeys(formula for row in rows.values() for formula in row.values()))
    numbers = dict(zip(formulas, evaluate_tape(build_tape(parameters, formulas), samples[0]).tolist(), strict=True))
    if not all(map(math.isfinite, numbers.values())) or _are_clearly_independent(rows, numbers):
        return {}
    compute_entry = _RationalEvaluator(parameters, samples[0]).compute_entry
    entries = {index: {key: compute_entry(formula) for key, formula in row.items()} for index, row in rows.items()}

    def keeps_sign(formula: Expr) -> bool:
        return bool(np.ptp(np.sign(evaluate_tape(build_tape(parameters, [formula]), samples))) == 0)

    return _eliminate_rows(entries, keeps_sign)


def find_constant_combinations(formulas: Mapping[int, Expr], symbols: Sequence[Expr], points: Floats) -> Combinations:
    """Return the vanishing combinations of `formulas` with numeric weights. `points` must outnumber the formulas."""
    rows: dict[int, _ExactRow] = {index: {} for index in formulas}
    for column, point in enumerate(points):
        evaluator = _RationalEvaluator(symbols, point)
        for index, formula in formulas.items():
            _, value, error = evaluator.compute_entry(formula)
            rows[index][column] = _Entry(se.Rational(value.numerator, value.denominator), value, error)
    return _eliminate_rows(rows, lambda _: True)


def _eliminate_rows(rows: Mapping[int, _ExactRow], keeps_sign: Callable[[Expr], bool]) -> Combinations:
    remaining = {index: _drop_zeros(row) | {_WeightColumn(index): _ONE} for index, row in rows.items()}
    combinations = {}
    while remaining:
        for index in [index for index, row in remaining.items() if not _list_columns(row)]:
            weights = {key.row: entry for key, entry in remaining.pop(index).items() if isinstance(key, _WeightColumn)}
            combinations[index] = {other: _simplify_monomial(weights[other].formula) for other in sorted(weights)}
        if pivots := [(index, column) for index, row in remaining.items() for column in _list_columns(row)]:
            regular = ((index, column) for index, column in pivots if keeps_sign(remaining[index][column].formula))
            index, column = next(regular, pivots[0])
            pivot_row = remaining.pop(index)
            remaining = {other: _eliminate_column(row, pivot_row, column) for other, row in remaining.items()}
    return combinations


def _convert_to_fraction(number: float) -> Fraction:
    """Return the simple fraction or the decimal that `number` represents."""
    fraction = Fraction(number).limit_denominator(_MAX_DENOMINATOR)
    return fraction if float(fraction) == number else Fraction(repr(number))


def _remove_independent_rows(rows: Mapping[int, Row]) -> Mapping[int, Row]:
    """Remove the rows that are the only nonzero entry of some column, and thus in no vanishing combination."""
    while True:
        column_counts = Counter(column for row in rows.values() for column in row)
        remaining = {
            index: row
            for index, row in rows.items()
            if not any(column_counts[column] == 1 and formula.is_Number for column, formula in row.items())
        }
        if len(remaining) == len(rows):
            return rows
        rows = remaining


def _are_clearly_independent(rows: Mapping[int, Row], numbers: Mapping[Expr, float]) -> bool:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    if not rows or len(columns) < len(rows):
        return not rows
    matrix = np.array([[numbers[row[column]] if column in row else 0.0 for column in columns] for row in rows.values()])
    # Columns are not scaled individually, since that would amplify a column of rounding errors.
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    return bool(singular_values[-1] > _MIN_SINGULAR_VALUE_RATIO * singular_values[0])


class _RationalEvaluator:
    """Evaluates formulas at one point. Only non-rational functions are rounded."""

    def __init__(self, symbols: Sequence[Expr], point: Floats) -> None:
        self.symbols, self.point = symbols, point
        values = zip(symbols, point.tolist(), strict=True)
        self.cache = {symbol: _Entry(symbol, _convert_to_fraction(value), 0.0) for symbol, value in values}

    def compute_entry(self, formula: Expr) -> _Entry:
        if formula not in self.cache:
            self.cache[formula] = _Entry(formula, *self._compute_value(formula))
        return self.cache[formula]

    def _compute_value(self, formula: Expr) -> tuple[Fraction, float]:
        if formula.is_Rational:
            return Fraction(*map(int, formula.get_num_den())), 0.0
        if formula.is_Add:
            parts = [self.compute_entry(part) for part in formula.args]
            return sum((part.value for part in parts), Fraction(0)), sum(part.error for part in parts)
        if formula.is_Mul:
            value, error = Fraction(1), 0.0
            for part in map(self.compute_entry, formula.args):
                value, error = value * part.value, error * abs(part.value) + part.error * abs(value)
            return value, error
        if formula.is_Pow and formula.args[1].is_Integer and abs(int(formula.args[1])) <= _MAX_EXACT_POWER:
            base, power = self.compute_entry(formula.args[0]), int(formula.args[1])
            if base.value:
                return base.value**power, abs(power) * base.error * abs(base.value) ** (power - 1)
        number = float(np.nan_to_num(evaluate_tape(build_tape(self.symbols, [formula]), self.point)[0]))
        return _convert_to_fraction(number), _LITERAL_ERROR * abs(number)


def _drop_zeros(row: _ExactRow) -> _ExactRow:
    return {column: entry for column, entry in row.items() if abs(entry.value) > entry.error}


def _list_columns(row: Mapping[Hashable, _Entry]) -> list[Hashable]:
    """Return the nonzero columns, simplest first."""
    columns = [column for column in row if not isinstance(column, _WeightColumn)]
    return sorted(columns, key=lambda column: (row[column].formula.is_Add, row[column].error / abs(row[column].value)))


def _eliminate_column(row: _ExactRow, pivot_row: _ExactRow, column: Hashable) -> _ExactRow:
    """Return `row` minus the multiple of `pivot_row` that makes `column` zero."""
    if column not in row:
        return row
    numerator, pivot = row[column], pivot_row[column]
    formula, ratio = numerator.formula / pivot.formula, numerator.value / pivot.value
    ratio_error = (numerator.error + abs(ratio) * pivot.error) / abs(pivot.value)
    changed = {}
    for other, entry in pivot_row.items():
        old = row.get(other, _ZERO)
        error = old.error + abs(ratio) * entry.error + ratio_error * abs(entry.value)
        changed[other] = _Entry(old.formula - formula * entry.formula, old.value - ratio * entry.value, error)
    return _drop_zeros(row | changed)


def _simplify_monomial(weight: Expr) -> Expr:
    """Return `weight` as a monomial in the parameters if it is one. Elimination leaves it as a ratio of sums."""
    symbols = sorted(weight.free_symbols, key=str)
    base, check = np.random.default_rng(0).uniform(0.6, 1.6, (2, len(symbols)))
    points = np.vstack([base, check, base * (1 + np.eye(len(symbols)))])
    values = evaluate_tape(build_tape(symbols, [weight]), points)[:, 0]
    with np.errstate(all="ignore"):
        powers = np.rint(np.log2(values[2:] / values[0]))
        factors = values / (points**powers).prod(axis=1)
    if not (np.isfinite(factors).all() and np.allclose(factors, factors[0], rtol=1e-11, atol=0)):
        return weight
    fraction = Fraction(factors[0]).limit_denominator(1000)
    is_simple = math.isclose(fraction, factors[0], rel_tol=1e-12)
    factor = se.Rational(fraction.numerator, fraction.denominator) if is_simple else se.RealDouble(factors[0])
    return se.Mul(factor, *(symbol ** int(power) for symbol, power in zip(symbols, powers, strict=True)))
