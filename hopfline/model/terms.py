"""The terms on which a right-hand side depends, the table that assigns their symbols, and the domain shapes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Any, NamedTuple, TypeVar

import symengine as se

from hopfline.runtime import limits

Expr = Any  # SymEngine ships no type information.
_Item = TypeVar("_Item")

X, Y, T = se.Symbol("x"), se.Symbol("y"), se.Symbol("t")
# Added to an operand so that SymEngine does not evaluate or reject it as a number. No model contains it.
OPAQUE_CONSTANT = se.Catalan
# A sum smaller than this, relative to its summands, is the rounding error of decimals, as in 0.1*3 - 0.3.
CANCELLATION_RTOL = 4e-15


@dataclass(frozen=True)
class Mean:
    """The average over the domain."""


@dataclass(frozen=True)
class IntegralKernel:
    """The integral over Y of `weight`, a function of X and Y, times the operand at Y."""

    weight: Expr


@dataclass(frozen=True)
class Convolution:
    """The integral of `kernel`, a function of the displacement X, times the operand shifted by X.

    In two dimensions X is the distance. It runs up to `radius`, or over all displacements if that is None.
    """

    kernel: Expr
    radius: Expr | None


Integral = Mean | IntegralKernel | Convolution


class SpatialOperator(NamedTuple):
    """An optional integral, followed by derivatives of orders `dx` and `dy`.

    Among the integrals only a convolution has derivatives, since the derivative of a kernel is another kernel.
    """

    dx: int = 0
    dy: int = 0
    integral: Integral | None = None

    @property
    def order(self) -> int:
        return self.dx + self.dy


class OperatorIndex(IntEnum):
    """The indices of the operators that every model has. The first three equal the order of the derivative."""

    VALUE = 0
    DX = 1
    DXX = 2
    MEAN = 3


class DistributedDelay(NamedTuple):
    """A delay distributed over the `span` after its lag, with the weight `kernel` at the age lag + T."""

    kernel: Expr
    span: Expr


class Term(NamedTuple):
    """`operators[operator]` applied to `species` at the time `t - delays[delay]`. Delay 0 is the present.

    The integrands are numbered after the species. An integrand's term has delay 0 or a distributed delay.
    """

    species: int
    delay: int
    operator: int


class BoundaryCondition(NamedTuple):
    """value*u + slope*dx(u) = constant at one boundary. The coefficients depend on the parameters."""

    value: Expr
    slope: Expr
    constant: Expr


# The left and right boundary conditions of a species. None means no flux.
BoundaryPair = tuple[BoundaryCondition | None, BoundaryCondition | None]


def make_parameter_symbol(name: str) -> Expr:
    return se.Symbol(f"p:{name}")


def is_parameter(symbol: Expr) -> bool:
    return bool(symbol.name.startswith("p:"))


def is_constant(expression: Expr) -> bool:
    """Return whether `expression` depends on parameters alone."""
    return all(map(is_parameter, expression.free_symbols))


@dataclass(frozen=True, eq=False)
class TermSet:
    """The terms of a model by symbol, and the sequences that their indices refer to.

    `delays[0]` is 0. The entry of a distributed delay is its minimum lag. An integrand depends only on earlier ones.
    """

    species: tuple[str, ...]
    terms: dict[Expr, Term]
    delays: tuple[Expr, ...]
    distributed_delays: tuple[DistributedDelay | None, ...]
    operators: tuple[SpatialOperator, ...]
    integrands: tuple[Expr, ...]


class TermTable:
    """A growing registry of terms, delays, operators and integrands."""

    def __init__(self) -> None:
        self.terms: dict[Expr, Term] = {}
        self.delays: list[Expr] = [se.Integer(0)]
        self.distributed_delays: list[DistributedDelay | None] = [None]
        self.operators = [*(SpatialOperator(dx=order) for order in range(3)), SpatialOperator(integral=Mean())]
        self.integrands: list[Expr] = []
        # While a file is read, the number of hidden species is not known yet.
        self.first_integrand = limits.MAX_SPECIES

    @classmethod
    def from_model(cls, model: TermSet) -> "TermTable":
        table = cls()
        table.terms = dict(model.terms)
        table.delays, table.distributed_delays = list(model.delays), list(model.distributed_delays)
        table.operators, table.integrands = list(model.operators), list(model.integrands)
        table.first_integrand = len(model.species)
        return table

    def add_term(self, term: Term) -> Expr:
        symbol = se.Symbol("j:{}:{}:{}".format(*map(int, term)))
        self.terms[symbol] = term
        return symbol

    def add_species(self, species: int, delay: int = 0, operator: int = OperatorIndex.VALUE) -> Expr:
        return self.add_term(Term(species, delay, operator))

    def add_delay(self, lag: Expr, distribution: DistributedDelay | None = None) -> int:
        known = list(zip(self.delays, self.distributed_delays, strict=True))
        if (lag, distribution) not in known:
            self.delays.append(lag)
            self.distributed_delays.append(distribution)
        return find_or_append(known, (lag, distribution))

    def add_operator(self, operator: SpatialOperator) -> int:
        return find_or_append(self.operators, operator)

    def add_integrand(self, expression: Expr) -> int:
        """Return the index by which a term refers to `expression`, instead of a species index."""
        return self.first_integrand + find_or_append(self.integrands, expression)

    def get_integrand(self, term: Term) -> Expr | None:
        return self.integrands[term.species - self.first_integrand] if term.species >= self.first_integrand else None

    def _expand_terms(self, expression: Expr) -> Iterator[tuple[Term, int]]:
        """Yield the terms in `expression` and in its integrands, each with its total order of spatial derivative."""
        for _, term in self.find_terms(expression):
            order = self.operators[term.operator].order
            yield term, order
            if (integrand := self.get_integrand(term)) is not None:
                yield from ((inner, order + inner_order) for inner, inner_order in self._expand_terms(integrand))

    def find_species(self, expression: Expr) -> set[int]:
        return {term.species for term, _ in self._expand_terms(expression) if term.species < self.first_integrand}

    def has_distributed_delay(self, expression: Expr) -> bool:
        return any(self.distributed_delays[term.delay] for term, _ in self._expand_terms(expression))

    def compute_spatial_order(self, expression: Expr) -> int:
        return max((order for _, order in self._expand_terms(expression)), default=0)

    def find_terms(self, expression: Expr) -> list[tuple[Expr, Term]]:
        """Return the symbols and terms in `expression`, sorted by term. Integrands are not searched."""
        pairs = [(symbol, self.terms[symbol]) for symbol in expression.free_symbols if symbol in self.terms]
        return sorted(pairs, key=lambda pair: pair[1])

    def is_constant(self, expression: Expr) -> bool:
        """Whether `expression` depends on parameters alone."""
        return not self.find_terms(expression) and not expression.free_symbols & {X, Y, T}


def normalize_integer(value: Expr) -> Expr:
    """Convert a float such as 2.0 to an integer, because SymEngine does not consider it equal to 2."""
    is_integer = isinstance(value, se.RealDouble) and abs(float(value)) < 2**53 and float(value).is_integer()
    return se.Integer(int(value)) if is_integer else value


def find_nodes(expression: Expr, node_type: type) -> set[Expr]:
    """Return the subexpressions of `node_type`. Unlike `atoms`, this visits a shared subexpression only once."""
    pending, visited = [expression], {expression}
    while pending:
        unvisited = set(pending.pop().args) - visited
        visited |= unvisited
        pending += unvisited
    return {node for node in visited if isinstance(node, node_type)}


def collect_coefficients(*summands: Expr) -> dict[Expr, Expr]:
    """Return the numeric coefficient of each part of the sum, omitting those that cancel. The constant's part is 1."""
    coefficients: dict[Expr, list[Expr]] = {}
    pending = [(se.Integer(1), summand) for summand in summands]
    while pending:
        weight, part = pending.pop()
        if part.is_Add:
            pending += [(weight, inner) for inner in part.args]
        elif part.is_Mul and part.args[0].is_Number:
            pending.append((weight * part.args[0], se.Mul(*part.args[1:])))
        elif part.is_Number:
            coefficients.setdefault(se.Integer(1), []).append(weight * part)
        else:
            coefficients.setdefault(part, []).append(weight)
    return {part: se.Add(*numbers) for part, numbers in coefficients.items() if not _is_zero_sum(numbers)}


def _is_zero_sum(numbers: list[Expr]) -> bool:
    total = se.Add(*numbers)
    if not isinstance(total, se.RealDouble):
        return bool(total == 0)
    return abs(float(total)) <= CANCELLATION_RTOL * max(abs(float(number)) for number in numbers) < math.inf


def find_or_append(items: list[_Item], item: _Item) -> int:
    """Return the index of `item` in `items`, appending it if it is new."""
    if item not in items:
        items.append(item)
    return items.index(item)


class Shape(StrEnum):
    """The shape of the domain. That of a model without a [domain] is a point."""

    POINT = "point"
    INTERVAL = "interval"
    RING = "ring"
    RECTANGLE = "rectangle"
    LINE = "line"
    PLANE = "plane"

    @property
    def dimension(self) -> int:
        return 0 if self is Shape.POINT else 2 if self in (Shape.RECTANGLE, Shape.PLANE) else 1
