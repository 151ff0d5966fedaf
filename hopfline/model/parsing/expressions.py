"""Convert a syntax tree to a SymEngine expression, and differentiate expressions, within the size limits."""

import math
from collections.abc import Mapping, Sequence

import symengine as se

from hopfline.model.parsing.suggestions import suggest_function, suggest_name
from hopfline.model.parsing.syntax import FUNCTION_NAMES, SyntaxNode
from hopfline.model.singularities.piecewise import build_abs, build_extremum, simplify_pieces
from hopfline.model.singularities.remainders import evaluate_central_remainders
from hopfline.model.singularities.singularities import SingularityRemover
from hopfline.model.terms import Expr, normalize_integer
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError

FUNCTIONS = {name: getattr(se, name) for name in FUNCTION_NAMES}
# These are not reserved: a file that defines one of the names keeps its own meaning.
NONSMOOTH_FUNCTIONS = ("abs", "min", "max")
_PADDING = se.Symbol("padding")
# A vector in two dimensions is an expression that is linear in these symbols.
_UNIT_VECTORS = (se.Symbol("unit:x"), se.Symbol("unit:y"))
_VECTOR_HINT = "in two dimensions grad(...) is a vector. Write div(...) round it, or grad(u)*grad(v) for a dot product."
# Maximum cost of one order of derivatives, in operands visited or copied.
_MAX_DIFFERENTIATION_COST = 5_000_000
# Fixed cost of one derivative, in the same unit.
_DERIVATIVE_OVERHEAD = 150


class DivisionByZeroError(InputError):
    """A divisor is identically zero."""


class ExpressionBuilder:
    """Builds expressions of numbers, `pi`, the elementary functions and the given `names`, with vector algebra."""

    def __init__(self, names: Mapping[str, Expr]) -> None:
        self.names = names
        self.used_names: set[str] = set()
        self.singularities = SingularityRemover()
        self.node_count = 0
        self.depth = 0
        # The product of the exponents that enclose the current node.
        self.exponent_product = 1.0

    def build_expression(self, node: SyntaxNode) -> Expr:
        """Return the validated expression of a complete entry or function argument."""
        return self.regularize(self.require_scalar(self.visit(node), node), node)

    def visit(self, node: SyntaxNode) -> Expr:
        self.count_nodes(1, node)
        self.depth += 1
        if self.depth > 2 * limits.MAX_NESTING:
            raise node.make_error(f"with definitions written out, nesting passes the limit of {limits.MAX_NESTING}.")
        value = getattr(self, f"visit_{node.kind}")(node)
        self.depth -= 1
        return value

    def count_nodes(self, count: int, node: SyntaxNode) -> None:
        self.node_count += count
        if self.node_count > limits.MAX_EXPANDED_NODES:
            raise node.make_error(
                f"with definitions and derivatives written out, the model passes the limit of "
                f"{limits.MAX_EXPANDED_NODES} operations. Simplify it."
            )

    def regularize(self, value: Expr, node: SyntaxNode) -> Expr:
        """Check that `value` is finite, and remove its removable singularities."""
        return self.singularities.regularize(self.require_finite(value, node))

    def require_finite(self, value: Expr, node: SyntaxNode) -> Expr:
        """Return `value`. Raise InputError if a number in it is infinite, undefined or complex."""
        if not is_finite(value):
            raise node.make_error("this gives a number that is too large (past 1e308), undefined or not real.")
        return value

    def require_scalar(self, value: Expr, node: SyntaxNode) -> Expr:
        if is_vector(value):
            raise node.make_error(_VECTOR_HINT)
        return value

    def visit_number(self, node: SyntaxNode) -> Expr:
        return normalize_integer(se.RealDouble(float(node.text)))

    def visit_name(self, node: SyntaxNode) -> Expr:
        if node.text in self.names:
            self.used_names.add(node.text)
            return self.names[node.text]
        if node.text in ("pi", "π"):
            return se.RealDouble(math.pi)
        if node.text in FUNCTIONS:
            raise node.make_error(f"'{node.text}' is a function. Write {node.text}(...).")
        if node.text in ("PI", "Pi"):
            raise node.make_error(f"unknown name '{node.text}'. Write pi, in small letters.")
        raise node.make_error(f"unknown name '{node.text[:100]}'. {self.suggest_fix(node.text)}")

    def suggest_fix(self, unknown: str) -> str:
        return suggest_name(unknown, [*self.names, "pi"])

    def visit_sum(self, node: SyntaxNode) -> Expr:
        return self.add_parts([self.visit(child) for child in node.children], node)

    def add_parts(self, parts: Sequence[Expr], node: SyntaxNode) -> Expr:
        """Add `parts` with the signs of `node`."""
        if len({is_vector(part) for part in parts if part != 0}) > 1:
            raise node.make_error(f"this adds a number to a vector: {_VECTOR_HINT}")
        return se.Add(*(part if sign == "+" else -part for sign, part in zip(node.signs, parts, strict=True)))

    def visit_product(self, node: SyntaxNode) -> Expr:
        parts = []
        for sign, child in zip(node.signs, node.children, strict=True):
            parts.append(self.visit(child) if sign == "*" else self.build_reciprocal(child))
        return self.multiply_parts(parts, node)

    def build_reciprocal(self, node: SyntaxNode) -> Expr:
        value = self.require_scalar(self.visit(node), node)
        if value.is_Number and value.is_zero:
            raise DivisionByZeroError(str(node.make_error("this divides by zero.")))
        return 1 / value

    def multiply_parts(self, parts: Sequence[Expr], node: SyntaxNode) -> Expr:
        vectors = list(filter(is_vector, parts))
        if len(vectors) > 2:
            raise node.make_error("a product of three vectors is ambiguous. Put the dot product in brackets.")
        if len(vectors) == 2:
            parts = [*(part for part in parts if not is_vector(part)), _build_dot_product(*vectors)]
        return se.Mul(*parts)

    def build_base(self, node: SyntaxNode, exponent: Expr) -> Expr:
        value = self.visit(node)
        if is_vector(value) and exponent.is_Number and float(exponent) % 2 == 0:
            value = se.sqrt(_build_dot_product(value, value))
        return self.regularize(self.require_scalar(value, node), node)

    def visit_power(self, node: SyntaxNode) -> Expr:
        outer_product, self.exponent_product = self.exponent_product, 1.0
        exponent = self.build_expression(node.children[1])
        self.exponent_product = outer_product * (max(1.0, abs(float(exponent))) if exponent.is_Number else 1.0)
        if self.exponent_product > limits.MAX_EXPONENT:
            raise node.make_error(f"this exponent, times any outer ones, exceeds the limit of {limits.MAX_EXPONENT}.")
        base = self.build_base(node.children[0], exponent)
        self.exponent_product = outer_product
        if exponent.is_Number and float(exponent).is_integer():
            exponent = se.Integer(int(exponent))
        elif base.is_Number or not exponent.is_Number:
            # If the symbols cancel later, this keeps a huge power from being evaluated in exact arithmetic.
            exponent = exponent * se.RealDouble(1.0)
        power = self.require_finite(base**exponent, node)
        long_rationals = [number for number in power.atoms(se.Rational) if max(map(abs, number.get_num_den())) > 2**53]
        return power.xreplace({number: se.RealDouble(float(number)) for number in long_rationals})

    def visit_keyword(self, node: SyntaxNode) -> Expr:
        raise node.make_error("only memory(...) and convolve(...) take named arguments.")

    def visit_call(self, node: SyntaxNode) -> Expr:
        if node.text in FUNCTIONS:
            argument = self.build_expression(self.get_only_argument(node))
            argument = se.RealDouble(float(argument)) if argument.is_Number else argument
            return self.require_finite(FUNCTIONS[node.text](argument), node)
        if node.text in self.names or node.text == "pi":
            raise node.make_error(f"'{node.text}' is not a function. To multiply, write {node.text}*(...).")
        if node.text in NONSMOOTH_FUNCTIONS:
            return self.build_nonsmooth_call(node)
        hint = suggest_function(node.text, self.list_functions())
        raise node.make_error(f"unknown function '{node.text[:100]}'. {hint}")

    def build_nonsmooth_call(self, node: SyntaxNode) -> Expr:
        if node.text != "abs" and len(node.children) < 2:
            raise node.make_error(f"{node.text}(...) takes two or more arguments, as in {node.text}(u, 0).")
        initial_count = self.node_count
        if node.text == "abs":
            values = [self.build_abs_call(self.get_only_argument(node))]
        else:
            values = [self.build_expression(child) for child in node.children]
        # The arguments are repeated in the switches.
        self.count_nodes((self.node_count - initial_count) * max(2, len(values) - 1), node)
        return self.require_finite(build_extremum(values, 1 if node.text == "max" else -1), node)

    def build_abs_call(self, node: SyntaxNode) -> Expr:
        value = self.visit(node)
        if is_vector(value):
            return self.regularize(se.sqrt(_build_dot_product(value, value)), node)
        return build_abs(self.regularize(value, node))

    def list_functions(self) -> list[str]:
        return [*FUNCTIONS, *NONSMOOTH_FUNCTIONS]

    def get_only_argument(self, node: SyntaxNode) -> SyntaxNode:
        if len(node.children) != 1:
            raise node.make_error(f"{node.text}(...) takes one argument, not {len(node.children)}.")
        return node.children[0]


def is_vector(value: Expr) -> bool:
    return not value.free_symbols.isdisjoint(_UNIT_VECTORS)


def build_vector(parts: Sequence[Expr]) -> Expr:
    return se.Add(*(unit * part for unit, part in zip(_UNIT_VECTORS, parts, strict=True)))


def get_components(value: Expr) -> list[Expr]:
    return [value.xreplace({other: int(other == unit) for other in _UNIT_VECTORS}) for unit in _UNIT_VECTORS]


def _build_dot_product(left: Expr, right: Expr) -> Expr:
    return se.Add(*(a * b for a, b in zip(get_components(left), get_components(right), strict=True)))


def is_finite(expression: Expr) -> bool:
    """Whether every number in `expression` is finite and real."""
    try:
        return all(math.isfinite(float(number)) for number in expression.atoms(se.Number))
    except (RuntimeError, TypeError, OverflowError):
        return False


def substitute(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Substitute `values` for symbols, and drop the pieces whose conditions become false."""
    # SymEngine converts the whole table on each call, so it is given only what it needs.
    changes = {symbol: values[symbol] for symbol in expression.free_symbols if values.get(symbol, symbol) != symbol}
    if not changes:
        return expression
    try:
        return simplify_pieces(evaluate_central_remainders(expression.xreplace(changes)))
    except RuntimeError:
        # A switching function has become infinite or complex, and SymEngine cannot compare it.
        return se.nan


def differentiate(expression: Expr, symbol: Expr) -> Expr:
    """Return the derivative, in a form that is defined at u = 0 also for a Hill term (u/k)^n."""
    # SymEngine would give n*(u/k)^n/u. It does not divide by u if the base is a sum.
    as_sums = {
        power: (power.args[0] + _PADDING) ** power.args[1]
        for power in expression.atoms(se.Pow)
        if not power.args[1].is_Number and (power.args[0].is_Mul or power.args[0].is_Pow)
    }
    if not as_sums:
        return simplify_pieces(expression.diff(symbol))
    return simplify_pieces(expression.xreplace(as_sums).diff(symbol).xreplace({_PADDING: 0}))


def evaluate_constant(node: SyntaxNode) -> float:
    """Return the value of a purely numeric expression, such as `1/3` or `2*pi`."""
    return float(_ConstantBuilder({}).build_expression(node))


class _ConstantBuilder(ExpressionBuilder):
    def suggest_fix(self, unknown: str) -> str:
        return "This value may hold only numbers and pi."


class DifferentiationCost:
    """Accumulates the estimated cost of derivatives in advance, because SymEngine cannot be interrupted."""

    def __init__(self) -> None:
        self._total = 0
        self._cache: dict[Expr, tuple[int, int]] = {}

    def try_charge(self, expression: Expr, derivative_count: int) -> bool:
        """Add the cost of differentiating `expression`. Return False if the total exceeds the limit."""
        if derivative_count:
            self._total += derivative_count * (_DERIVATIVE_OVERHEAD + self._estimate_cost(expression)[0])
        return self._total <= _MAX_DIFFERENTIATION_COST

    def _estimate_cost(self, expression: Expr) -> tuple[int, int]:
        """Return the cost of a derivative, and the number of factors that the chain rule produces."""
        if expression not in self._cache:
            parts = [self._estimate_cost(part) for part in expression.args]
            factors = 1 if expression.is_Add else 1 + max((count for _, count in parts), default=0)
            local_cost = len(parts) ** 2 if expression.is_Mul else factors
            self._cache[expression] = local_cost + sum(cost for cost, _ in parts), factors
        return self._cache[expression]
