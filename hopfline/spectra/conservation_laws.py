"""Linear conservation laws: weighted sums of the species that, with the amounts in transit, are constant in time.

If a weighted sum of the equations is G(t - tau) - G(t), then that sum of the species, plus the integral of G over the
last tau, is constant. A running mean written as a differential equation is such a law.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.derivatives import get_state_symbols, substitute_uniform_state
from hopfline.model.model import (
    Model,
    add_undelayed_terms,
    build_term_table,
    cache_on_model,
    format_formula,
    replace_delays,
)
from hopfline.model.parsing.expressions import differentiate
from hopfline.model.scales import estimate_species_scales
from hopfline.model.singularities.piecewise import build_condition, find_switches
from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import Expr, OperatorIndex, TermTable, X
from hopfline.numerics.arrays import Floats
from hopfline.space.domain import get_domain
from hopfline.spectra.dependence import Combinations, find_constant_combinations, find_vanishing_combinations

# A product of sums is expanded only up to this many terms.
_MAX_EXPANSION_TERMS = 400
# A sum below this fraction of the magnitudes of its coefficients is rounding error.
_CANCELLATION_TOLERANCE = 1e-14
# Identities are tested at this many more points than there are equations.
_EXTRA_SAMPLE_COUNT = 6
# Sample states have few digits, which keeps their exact fractions short.
_SAMPLE_DIGITS = 4
# A singular value below this selects a set of equations for the exact test.
_SINGULAR_VALUE_TOLERANCE = 1e-13
_ZERO, _ONE = se.Integer(0), se.Integer(1)

# A sum, as a map from each function of the terms to its coefficient in the parameters.
Expansion = dict[Expr, Expr]
# One expansion for each delay, with its functions shifted to the present time.
DelayedExpansion = dict[int, Expansion]


class ConservationLaw(NamedTuple):
    """The sum of `weights` times the species, and of the integrals of `transits[d]` over the last `delays[d]`.

    It is conserved at each position if `is_local`, and otherwise in the spatial mean. The species `pivot` has weight 1,
    and weight 0 in all later laws.
    """

    pivot: int
    weights: dict[int, Expr]
    transits: dict[int, Expr]
    is_local: bool

    def build_weighted_sum(self, model: Model) -> Expr:
        state = get_state_symbols(model)
        return se.Add(*(weight * state[species] for species, weight in self.weights.items()))

    def build_steady_value(self, model: Model) -> Expr:
        """Return the conserved quantity at a constant steady state."""
        in_transit = (model.delays[delay] * transit for delay, transit in self.transits.items())
        total = se.Add(self.build_weighted_sum(model), *in_transit)
        return substitute_uniform_state(add_undelayed_terms(model), [total])[0]

    def is_running_integral(self, model: Model) -> bool:
        """Return whether one species is, up to a constant, the integral of a positive function of the others."""
        state = get_state_symbols(model)
        in_transit = self.build_steady_value(model) - state[self.pivot]
        if len(self.weights) > 1 or state[self.pivot] in in_transit.free_symbols:
            return False
        # The delay may be zero in the file.
        values = np.where(model.values == 0, 1.0, model.values)
        halves = dict(zip(state, (estimate_species_scales(model, values) / 2).tolist(), strict=True))
        return bool(model.evaluate([in_transit.xreplace(halves)], values)[0] < 0)

    def format_total(self, model: Model) -> str:
        state = get_state_symbols(model)
        parts = [format_rounded_formula(model, weight * state[species]) for species, weight in self.weights.items()]
        parts.sort(key=lambda part: part.startswith("-"))
        for delay, transit in self.transits.items():
            sign = -1 if format_rounded_formula(model, transit).startswith("-") else 1
            integrand, span = (format_rounded_formula(model, part) for part in (sign * transit, model.delays[delay]))
            parts.append(f"{'-' * (sign < 0)}(the integral of {integrand} over the last {span})")
        text = " + ".join(parts).replace("+ -", "- ")
        return text if self.is_local else f"mean({text})"


def find_conservation_laws(model: Model, samples: Floats, order: Sequence[int]) -> list[ConservationLaw]:
    """Return a basis of the laws that hold at the parameter `samples`. Pivots are as late in `order` as possible."""
    laws: list[ConservationLaw] = []
    for is_local in (True, False) if get_domain(model).is_spatial else (True,):
        equations, pivots = _expand_equations(model, is_local), [law.pivot for law in laws]
        rows = {species: _add_expansions(equations[species].values()) for species in order if species not in pivots}
        combinations = find_vanishing_combinations(rows, model.parameter_symbols, samples)
        independent = {species: row for species, row in rows.items() if species not in combinations}
        for pivot, weights in (combinations | _find_identities(model, independent, samples)).items():
            transits = _collect_transits(model, equations, weights, samples[0])
            laws.append(ConservationLaw(pivot, weights, transits, is_local))
    return laws


def find_generic_laws(model: Model, order: Sequence[int]) -> list[ConservationLaw]:
    """Return the laws that hold for generic parameter values, and not only where a rate is zero, for example."""
    key = ("generic laws", *order)
    if key not in model.cache:
        generic = np.random.default_rng(0).uniform(0.5, 1.5, (1, len(model.parameters)))
        model.cache[key] = find_conservation_laws(model, generic, order)
    return model.cache[key]


def _find_identities(model: Model, rows: dict[int, Expansion], samples: Floats) -> Combinations:
    """Return the combinations that vanish only by an identity among the terms, such as u/(1 + u) + 1/(1 + u) = 1."""
    formulas = {key: se.Add(*(function * factor for function, factor in row.items())) for key, row in rows.items()}
    # An identity holds on both sides of every switch, so an independent variable selects the side.
    for index, switch in enumerate(reversed(find_switches(formulas.values()))):
        condition = build_condition(se.Symbol(f"switch:{index}") - se.Rational(1, 2))
        formulas = {key: formula.xreplace({build_condition(switch): condition}) for key, formula in formulas.items()}
    free_symbols = {symbol for formula in formulas.values() for symbol in formula.free_symbols}
    terms = sorted(free_symbols - set(model.parameter_symbols), key=str)
    symbols, count, rng = [*model.parameter_symbols, *terms], len(rows) + _EXTRA_SAMPLE_COUNT, np.random.default_rng(0)
    # Powers of ten keep the fractions short. Outside a species' scale a sigmoid is numerically constant.
    scales = 10 ** np.floor(np.log10(estimate_species_scales(model, samples[0])) + 0.5)
    table = build_term_table(model).terms
    units = {symbol: scales[term.species] for symbol, term in table.items() if term.species < len(scales)}
    states = rng.uniform(0.1, 0.9, (count, len(terms))).round(_SAMPLE_DIGITS) * [units.get(term, 1.0) for term in terms]
    # Screen at parameters of similar size, since rounding would hide the smaller of two very different rates.
    balanced_values = np.tile(rng.uniform(0.5, 1.5, len(model.parameters)) * (samples[0] != 0), (count, 1))
    numbers = evaluate_tape(build_tape(symbols, list(formulas.values())), np.hstack([balanced_values, states]))
    if len(rows) < 2 or not np.isfinite(numbers).all():
        return {}
    numbers /= np.abs(numbers).max(axis=0) + np.finfo(float).tiny
    _, singular_values, weights = np.linalg.svd(numbers, full_matrices=False)
    null_vectors = weights[singular_values < _SINGULAR_VALUE_TOLERANCE]
    is_involved = (np.abs(null_vectors) > _SINGULAR_VALUE_TOLERANCE**0.5).any(axis=0)
    candidates = dict(itertools.compress(formulas.items(), is_involved))
    points = np.hstack([np.resize(samples, balanced_values.shape), states])
    return find_constant_combinations(candidates, symbols, points)


def format_rounded_formula(model: Model, formula: Expr) -> str:
    """Format a formula in the parameters and present terms with the user's names, rounded to 10 digits."""
    changes = {}
    for number in formula.atoms(se.RealDouble):
        rounded = float(f"{float(number):.10g}")
        changes[number] = se.Integer(int(rounded)) if rounded.is_integer() else se.RealDouble(rounded)
    return format_formula(add_undelayed_terms(model), formula.xreplace(changes))


@cache_on_model
def _expand_equations(model: Model, is_local: bool) -> list[DelayedExpansion]:
    """Return the expansion of each equation, or of its spatial mean, to which a flux does not contribute."""
    table, cache = build_term_table(model), dict[Expr, Expansion]()
    equations = map(se.sympify, model.equations if is_local else model.sources)
    integrated = [part if is_local else _integrate_by_parts(part, table) for part in equations]
    return [_group_by_delay(_expand(part, table, cache), table, is_local) for part in integrated]


def _integrate_by_parts(source: Expr, table: TermTable) -> Expr:
    """Replace A lap(u) by -dx(A) dx(u), which has the same integral, so that an expanded flux cancels."""
    for symbol, term in table.find_terms(source):
        integrand = table.get_integrand(term) if term[1:] == (0, OperatorIndex.MEAN) else None
        if integrand is not None and table.is_constant(differentiate(source, symbol)):
            source = source.xreplace({symbol: integrand})
    for symbol, term in table.find_terms(source):
        if term.operator == OperatorIndex.DXX:
            factor = differentiate(source, symbol)
            inside = [(key, inner) for key, inner in table.find_terms(factor) if inner.operator != OperatorIndex.MEAN]
            if all(inner.operator == OperatorIndex.VALUE for _, inner in inside):
                slopes = (
                    differentiate(factor, other) * table.add_term(inner._replace(operator=OperatorIndex.DX))
                    for other, inner in inside
                )
                slope = se.Add(differentiate(factor, X), *slopes)
                source = source.xreplace({symbol: 0}) - slope * table.add_term(term._replace(operator=OperatorIndex.DX))
    return source


def _group_by_delay(parts: Expansion, table: TermTable, is_local: bool) -> DelayedExpansion:
    groups: dict[int, list[Expansion]] = {}
    for function, coefficient in parts.items():
        term = table.terms.get(function)
        if not is_local and term is not None and term.operator == OperatorIndex.MEAN:
            function = table.add_term(term._replace(operator=OperatorIndex.VALUE))
        delays = {term.delay for _, term in table.find_terms(function)}
        delay = delays.pop() if len(delays) == 1 and not table.has_distributed_delay(function) else 0
        groups.setdefault(delay, []).append({replace_delays(function, table, 0) if delay else function: coefficient})
    return {delay: _add_expansions(group) for delay, group in groups.items()}


def _expand(expression: Expr, table: TermTable, cache: dict[Expr, Expansion]) -> Expansion:
    if expression not in cache:
        if table.is_constant(expression):
            cache[expression] = {_ONE: expression} if expression != 0 else {}
        elif expression.is_Add:
            cache[expression] = _add_expansions(_expand(part, table, cache) for part in expression.args)
        elif expression.is_Mul:
            factors = [_expand(part, table, cache) for part in expression.args]
            cache[expression] = _multiply_expansions(factors, expression)
        elif expression.is_Pow and expression.args[1].is_Integer and 0 < int(expression.args[1]) < _MAX_EXPANSION_TERMS:
            base, power = expression.args
            cache[expression] = _multiply_expansions([_expand(base, table, cache)] * int(power), expression)
        else:
            cache[expression] = {expression: _ONE}
    return cache[expression]


def _add_expansions(summands: Iterable[Expansion]) -> Expansion:
    coefficients: dict[Expr, list[Expr]] = {}
    for parts in summands:
        for function, coefficient in parts.items():
            coefficients.setdefault(function, []).append(coefficient)
    return {function: total for function, addends in coefficients.items() if (total := se.Add(*addends)) != 0}


def _multiply_expansions(factors: list[Expansion], expression: Expr) -> Expansion:
    """Expand the product of `factors`. If it has too many terms, extract only its constant factors."""
    if math.prod(map(len, factors)) > _MAX_EXPANSION_TERMS:
        constant = se.Mul(*(factor[_ONE] for factor in factors if list(factor) == [_ONE]))
        return {expression / constant: constant}
    product = {_ONE: _ONE}
    for factor in factors:
        product = _add_expansions({left * right: a * b} for left, a in product.items() for right, b in factor.items())
    return product


def _collect_transits(
    model: Model, equations: list[DelayedExpansion], weights: dict[int, Expr], values: Floats
) -> dict[int, Expr]:
    contributions: dict[tuple[int, Expr], list[Expr]] = {}
    for species, weight in weights.items():
        for delay, parts in equations[species].items():
            for function, coefficient in parts.items() if delay else ():
                contributions.setdefault((delay, function), []).append(weight * coefficient)
    transits: dict[int, Expr] = {}
    for (delay, function), addends in contributions.items():
        numbers = model.evaluate(addends, values)
        if abs(numbers.sum()) > _CANCELLATION_TOLERANCE * abs(numbers).sum():
            transits[delay] = transits.get(delay, _ZERO) + se.Add(*addends) * function
    return transits
