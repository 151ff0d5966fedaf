"""Spatial derivatives, delays and integrals of expressions in terms. Each adds the terms that it needs to the table."""

import math
from collections.abc import Iterator, Sequence

import symengine as se

from hopfline.model.parsing.expressions import differentiate
from hopfline.model.terms import (
    DistributedDelay,
    Expr,
    Integral,
    IntegralKernel,
    Mean,
    SpatialOperator,
    Term,
    TermTable,
    X,
    Y,
)


def generate_derivative_summands(table: TermTable, expression: Expr, axis: int) -> Iterator[Expr]:
    """Yield the summands of the total derivative with respect to x (axis 0) or y (axis 1)."""
    yield differentiate(expression, (X, Y)[axis])
    for symbol, term in table.find_terms(expression):
        action = table.operators[term.operator]
        if isinstance(action.integral, Mean):
            continue
        if isinstance(action.integral, IntegralKernel):
            outer = SpatialOperator(integral=IntegralKernel(differentiate(action.integral.weight, X)))
        else:
            outer = action._replace(dx=action.dx + (axis == 0), dy=action.dy + (axis == 1))
        yield differentiate(expression, symbol) * table.add_term(term._replace(operator=table.add_operator(outer)))


def apply_delay(table: TermTable, expression: Expr, lag: Expr, distribution: DistributedDelay | None = None) -> Expr:
    """Return `expression` at time t - `lag`. With a `distribution`, each of its terms gets that distributed delay."""

    def delay_term(term: Term) -> Term:
        term_distribution = table.distributed_delays[term.delay]
        if term_distribution is None and (integrand := table.get_integrand(term)) is not None:
            return term._replace(species=table.add_integrand(apply_delay(table, integrand, lag, distribution)))
        return term._replace(delay=table.add_delay(table.delays[term.delay] + lag, term_distribution or distribution))

    changes = {symbol: table.add_term(delay_term(term)) for symbol, term in table.find_terms(expression)}
    return expression.xreplace(changes)


def integrate_over_space(table: TermTable, operand: Expr, integral: Integral) -> Expr:
    """Return the spatial integral of `operand`, applied to its terms if it is linear, and else as a new integrand."""
    terms = table.find_terms(operand)
    actions = [table.operators[term.operator] for _, term in terms]
    # Only a convolution commutes with derivatives, and only a mean preserves constants.
    max_order = 0 if isinstance(integral, Mean | IntegralKernel) else math.inf
    commutes = all(action.integral is None and action.order <= max_order for action in actions)
    constant_part = _find_constant_part(table, operand) if commutes else None
    if constant_part is None or (constant_part != 0 and not isinstance(integral, Mean)):
        return table.add_species(table.add_integrand(operand), 0, table.add_operator(SpatialOperator(0, 0, integral)))
    changes = {}
    for (symbol, term), action in zip(terms, actions, strict=True):
        changes[symbol] = table.add_term(term._replace(operator=table.add_operator(action._replace(integral=integral))))
    return operand.xreplace(changes)


def integrate_over_history(table: TermTable, operand: Expr, lag: Expr, distribution: DistributedDelay) -> Expr:
    """Like `integrate_over_space`, for a distributed delay that starts at `lag`."""
    has_integrand = any(table.get_integrand(term) is not None for _, term in table.find_terms(operand))
    if has_integrand or _find_constant_part(table, operand) != 0:
        return table.add_species(table.add_integrand(operand), table.add_delay(lag, distribution))
    return apply_delay(table, operand, lag, distribution)


def _find_constant_part(table: TermTable, expression: Expr) -> Expr | None:
    """Return the constant summand of an affine `expression` with constant coefficients, and None for any other."""
    symbols = [symbol for symbol, _ in table.find_terms(expression)]
    # A piecewise constant such as abs(u)/u has a zero derivative, and would pass the next test.
    if any(table.find_terms(piece) for piece in expression.atoms(se.Piecewise)):
        return None
    if not all(table.is_constant(differentiate(expression, symbol)) for symbol in symbols):
        return None
    constant_part = expression.subs(dict.fromkeys(symbols, 0))
    return constant_part if table.is_constant(constant_part) else None


def compute_term_closure(
    table: TermTable, species_count: int, groups: Sequence[Sequence[Expr]]
) -> tuple[list[tuple[Expr, ...]], dict[Expr, Term], tuple[Expr, ...]]:
    """Return the `groups` of expressions, and only the terms and integrands that they depend on, renumbered."""
    needed = set(map(table.add_species, range(species_count)))
    pending = [se.sympify(expression) for group in groups for expression in group]
    while pending:
        for symbol, term in table.find_terms(pending.pop()):
            if symbol not in needed and (integrand := table.get_integrand(term)) is not None:
                pending.append(integrand)
            needed.add(symbol)
    used_indices = sorted({table.terms[symbol].species for symbol in needed})
    new_index, final = {old: new for new, old in enumerate(used_indices)}, TermTable()
    renamed = {}
    for symbol in sorted(needed, key=table.terms.__getitem__):
        term = table.terms[symbol]
        if (new_symbol := final.add_term(term._replace(species=new_index[term.species]))) != symbol:
            renamed[symbol] = new_symbol

    def renumber(expressions: Sequence[Expr]) -> tuple[Expr, ...]:
        return tuple(se.sympify(part).xreplace(renamed) if renamed else se.sympify(part) for part in expressions)

    integrands = [table.integrands[index - table.first_integrand] for index in used_indices[species_count:]]
    return [renumber(group) for group in groups], final.terms, renumber(integrands)
