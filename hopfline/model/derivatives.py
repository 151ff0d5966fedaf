"""Exact derivatives of the equations at a spatially uniform steady state."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import symengine as se

from hopfline.model.kernels.kernel_integrals import compute_convolution_mass, compute_delay_mass
from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import DifferentiationCost, differentiate, substitute
from hopfline.model.singularities.piecewise import simplify_pieces
from hopfline.model.singularities.zero_limits import find_vanishing_bases, guard_zero_limits
from hopfline.model.tape import Tape, build_tape
from hopfline.model.terms import Convolution, Expr, Term, make_parameter_symbol
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.runtime.errors import InputError

# An equation, and ascending indices into `model.terms`. The integrands count as equations after the species.
Monomial = tuple[int, tuple[int, ...]]


class TaylorTape(NamedTuple):
    """`tape` maps the parameter values and the state to the Taylor coefficients of `monomials`, with factorials."""

    monomials: list[Monomial]
    tape: Tape


class LinearTerm(NamedTuple):
    """A term of the linearised `equation`: `coefficient` times the perturbation of `species`.

    `delays` and `operators` act on it. They are listed outermost first, one for the equation and for each integrand.
    """

    equation: int
    species: int
    delays: tuple[int, ...]
    operators: tuple[int, ...]
    coefficient: Expr


def get_state_symbols(model: Model) -> list[Expr]:
    """Return the symbols of the undelayed species."""
    symbols = [symbol for symbol, term in model.terms.items() if not term.delay and not term.operator]
    return symbols[: len(model.species)]


def substitute_uniform_state(model: Model, expressions: Iterable[Expr]) -> list[Expr]:
    """Return `expressions` at a state that is constant in time and space, without the weight of a kernel(W, u)."""
    values, substitutions = get_state_symbols(model), dict[Expr, Expr]()
    # The terms are in the order of their species, and an integrand holds only terms that come before its own.
    for symbol, term in model.terms.items():
        while term.species >= len(values):
            values.append(substitute(model.integrands[len(values) - len(model.species)], substitutions))
        factor = _compute_uniform_factor(model, term)
        substitutions[symbol] = factor if factor == 0 else factor * values[term.species]
    return [substitute(se.sympify(expression), substitutions) for expression in expressions]


def _compute_uniform_factor(model: Model, term: Term) -> Expr:
    action, distribution = model.operators[term.operator], model.distributed_delays[term.delay]
    if action.order:
        return se.Integer(0)
    factor = compute_delay_mass(distribution) if distribution else se.Integer(1)
    if isinstance(action.integral, Convolution):
        factor *= compute_convolution_mass(action.integral, model.shape.dimension)
    return factor


@cache_on_model
def get_linear_terms(model: Model) -> list[LinearTerm]:
    """Return the linearisation at a uniform steady state, with the chain rule applied through the integrands."""
    partials, terms, species_count = get_partials(model, 1), list(model.terms.values()), len(model.species)
    direct: dict[int, list[tuple[Term, Expr]]] = {}
    for (row, (index,)), value in zip(partials, substitute_uniform_state(model, partials.values()), strict=True):
        if value != 0:
            direct.setdefault(row, []).append((terms[index], value))

    def expand_row(row: int) -> Iterator[LinearTerm]:
        for (species, delay, operator), value in direct.get(row, ()):
            for inner in expand_row(species) if species >= species_count else [LinearTerm(row, species, (), (), 1)]:
                chain = (delay, *inner.delays), (operator, *inner.operators)
                yield LinearTerm(row, inner.species, *chain, value * inner.coefficient)

    return [term for row in range(species_count) for term in expand_row(row)]


def build_uniform_tape(model: Model, expressions: Iterable[Expr]) -> Tape:
    """Return a tape from the parameter values and a uniform steady state to `expressions`."""
    inputs = [*model.parameter_symbols, *get_state_symbols(model)]
    return build_tape(inputs, substitute_uniform_state(model, expressions))


@cache_on_model
def get_partials(model: Model, order: int) -> dict[Monomial, Expr]:
    """Return the partial derivatives of one `order` that are not identically zero."""
    bases = find_vanishing_bases([*model.equations, *model.integrands]) if order else []
    formulas = _get_unguarded_partials(model, order)
    return {monomial: guard_zero_limits(formula, bases) for monomial, formula in formulas.items()}


@cache_on_model
def _get_unguarded_partials(model: Model, order: int) -> dict[Monomial, Expr]:
    if order == 0:
        return {(index, ()): row for index, row in enumerate([*model.equations, *model.integrands])}
    symbols, cost, operands = list(model.terms), DifferentiationCost(), {}
    term_index = {symbol: index for index, symbol in enumerate(symbols)}
    for (equation, terms), lower in _get_unguarded_partials(model, order - 1).items():
        present = sorted(term_index[symbol] for symbol in lower.free_symbols if symbol in term_index)
        later = [index for index in present if not terms or index >= terms[-1]]
        if not cost.try_charge(lower, len(later)):
            raise InputError(
                f"The derivatives of order {order} of {model.name} pass the limit on their size. Simplify the model."
            )
        operands.update({(equation, (*terms, index)): lower for index in later})
    return {monomial: differentiate(lower, symbols[monomial[1][-1]]) for monomial, lower in operands.items()}


def get_taylor_tape(model: Model, order: int, parameter: str | None = None) -> TaylorTape:
    """Return the Taylor coefficients of one `order`, or their derivatives with respect to `parameter`."""
    return _get_taylor_tape(model, order, parameter)


@cache_on_model
def _get_taylor_tape(model: Model, order: int, parameter: str | None) -> TaylorTape:
    try:
        partials, coefficients = get_partials(model, order), {}
        for monomial, value in zip(partials, substitute_uniform_state(model, partials.values()), strict=True):
            value = value if parameter is None else simplify_pieces(value.diff(make_parameter_symbol(parameter)))
            if value != 0:
                coefficients[monomial] = value / math.prod(map(math.factorial, Counter(monomial[1]).values()))
        inputs = [*model.parameter_symbols, *get_state_symbols(model)]
        return TaylorTape(list(coefficients), build_tape(inputs, list(coefficients.values())))
    except InputError:
        if order <= 1 and parameter is None:
            raise
    # Curves need only first derivatives, so results that need this order become nan instead.
    model.cache.setdefault("orders too large", set()).add(order if parameter is None else order + 1)
    monomials = [(0, (0,) * order)] if parameter is None else get_taylor_tape(model, order).monomials[:1]
    return TaylorTape(monomials, build_uniform_tape(model, [se.RealDouble(math.nan) for _ in monomials]))


def get_size_warnings(model: Model) -> list[Diagnostic]:
    """Return a warning if requested derivatives exceeded a size limit."""
    template = (
        "The derivatives of order {order} pass the limit on their size, so the normal forms and changes of "
        "criticality that need them are missing. Simplify the model to get them."
    )
    orders = model.cache.get("orders too large")
    return [build_warning("derivative-size-limit", template, order=min(orders))] if orders else []
