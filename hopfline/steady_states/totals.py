"""Fix the conserved totals of a model at the values that [equilibrium] implies."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace

import numpy as np
import symengine as se

from hopfline.model.derivatives import get_state_symbols, substitute_uniform_state
from hopfline.model.model import Model, build_term_table, extend_terms, replace_delays
from hopfline.model.scales import estimate_species_scales
from hopfline.model.terms import DistributedDelay, Expr, OperatorIndex, TermTable
from hopfline.numerics.arrays import Bools, Floats
from hopfline.runtime.errors import InputError
from hopfline.space.symbols import evaluate_mode_symbols
from hopfline.spectra.characteristic import (
    build_coefficient_matrices,
    build_system,
    compute_linearisations,
    get_kernel_masses,
)
from hopfline.spectra.conservation_laws import ConservationLaw, find_conservation_laws, find_generic_laws
from hopfline.spectra.relaxed import FixedTotal, RelaxedModel, get_fixed_totals, get_original_model
from hopfline.spectra.wavenumber_scales import compute_spectral_radii
from hopfline.steady_states.constant.continuum import (
    are_equilibria,
    lie_on_continuum,
    linearise_model,
    require_isolated,
)
from hopfline.steady_states.signs import SignAnalysis

AxisRanges = Sequence[tuple[str, float, float]]

# Positions in the unit square of the axes: one generic point, then points near the corners.
_SAMPLE_POSITIONS = np.array([[0.4142135, 0.7320508], [0.011, 0.017], [0.987, 0.013], [0.019, 0.983], [0.991, 0.993]])
# Ratio of the rates of successive totals, so that their roots are distinct and not round numbers.
_RATE_RATIO = 1.0471
# A scaled Jacobian whose singular values exceed this is regular regardless of rounding.
_MIN_SINGULAR_VALUE = 1e-8


def fix_constant_totals(model: Model, axes: AxisRanges = ()) -> Model:
    """Return a model with isolated equilibria, and the same species, parameters and solutions at the chosen totals.

    It is `model` itself if nothing is conserved. It is valid while only the `axes` (name, low, high) change.
    """
    if isinstance(model, RelaxedModel):
        return model
    samples, guess = sample_parameter_values(model, axes), build_guess_formulas(model)
    states = model.evaluate(guess, samples)
    if _is_regular(model, samples[0], states[0]):
        return model
    # The most abundant species absorb the rounding error of the totals, so that scarce ones stay accurate.
    order = np.argsort(np.nan_to_num(np.abs(states[0])), kind="stable").tolist()
    relaxed = _fix_exact_totals(model, samples, states, order)
    if model.guess and lie_on_continuum(relaxed, samples, states):
        linear = linearise_model(model, guess)
        laws = find_conservation_laws(linear, samples, order)
        values = [(law, _substitute_state(model, law.build_steady_value(model), guess)) for law in laws]
        totals = build_totals(values, _estimate_fastest_rate(model, samples, states), is_exact=False)
        return build_relaxed_model(model, linear, totals) if len(totals) > len(get_fixed_totals(relaxed)) else relaxed
    if get_fixed_totals(relaxed):
        require_isolated(relaxed, samples[0])
    return relaxed


def _fix_exact_totals(model: Model, samples: Floats, states: Floats, order: list[int]) -> Model:
    laws = find_conservation_laws(model, samples, order)
    if not laws:
        return model
    # The equation of an absent species is dropped, so that species must not be the pivot of a law.
    absent = _find_optional_species(model, laws, samples)
    laws = find_conservation_laws(model, samples, sorted(order, key=lambda species: not absent[species]))
    values = [(law, _compute_total_value(model, law, build_guess_formulas(model))) for law in laws]
    totals = build_totals(values, _estimate_fastest_rate(model, samples, states), is_exact=True)
    shared = [law for law in laws if absent[law.pivot] and _is_disjoint_sum(law, laws)]
    return build_relaxed_model(model, model, totals, shared)


def select_generic_totals(model: Model) -> list[FixedTotal]:
    """Return the fixed totals whose laws hold for generic parameter values."""
    if not get_fixed_totals(model):
        return []
    pivots = [total.law.pivot for total in get_fixed_totals(model)]
    order = sorted(range(len(model.species)), key=pivots.__contains__)
    generic = {(law.pivot, law.is_local) for law in find_generic_laws(get_original_model(model), order)}
    return [total for total in get_fixed_totals(model) if (total.law.pivot, total.law.is_local) in generic]


def sample_parameter_values(model: Model, axes: AxisRanges) -> Floats:
    """Return rows of parameter values that represent the window."""
    samples = np.tile(model.values, (len(_SAMPLE_POSITIONS) if axes else 1, 1))
    for fractions, (name, low, high) in zip(_SAMPLE_POSITIONS.T, axes, strict=False):
        samples[:, list(model.parameters).index(name)] = low + fractions * (high - low)
    return samples


def build_guess_formulas(model: Model) -> list[Expr]:
    """Return each species' formula under [equilibrium], or its scale. A hidden species gets its steady value."""
    state = get_state_symbols(model)
    scales = dict(zip(model.species[: model.visible_count], estimate_species_scales(model).tolist(), strict=False))
    guess = [se.sympify(model.guess.get(name, scale)) for name, scale in scales.items()]
    hidden = slice(model.visible_count, None)
    for symbol, equation in zip(state[hidden], substitute_uniform_state(model, model.sources[hidden]), strict=True):
        earlier = dict(zip(state, guess, strict=False))
        guess.append((-equation.xreplace({symbol: 0}) / equation.diff(symbol)).xreplace(earlier))
    return guess


def _find_optional_species(model: Model, laws: list[ConservationLaw], samples: Floats) -> Bools:
    """Return the species that can stay zero while the others make up all totals."""
    weights = np.zeros((len(laws), len(model.species)))
    for row, law in zip(weights, laws, strict=True):
        row[list(law.weights)] = model.evaluate(list(law.weights.values()), samples[0])
    scaled_weights = weights[[len(law.weights) > 1 for law in laws]] * estimate_species_scales(model, samples[0])
    scaled_weights /= np.abs(scaled_weights).max(axis=1, keepdims=True)
    if not len(scaled_weights):
        return np.zeros(len(model.species), dtype=bool)
    sets = SignAnalysis(model, samples).absent_sets[0]
    return np.asarray(sets[np.linalg.matrix_rank(scaled_weights * ~sets[:, None]) == len(scaled_weights)].any(axis=0))


def _is_disjoint_sum(law: ConservationLaw, laws: list[ConservationLaw]) -> bool:
    """Return whether `law` is a positive sum of species that occur in no other law."""
    is_disjoint = all(other is law or law.weights.keys().isdisjoint(other.weights) for other in laws)
    return is_disjoint and not law.transits and not any(weight.is_negative for weight in law.weights.values())


def _compute_jacobian_terms(model: Model, values: Floats, states: Floats) -> Floats:
    """Return, for each row, the matrices whose sum is the Jacobian."""
    system = build_system(model)
    linear = compute_linearisations(system, values, states)
    masses = get_kernel_masses(system, linear)[..., None, None]
    factors = evaluate_mode_symbols(system.symbols, linear, 0).T[..., None, None, None]
    chains = np.flatnonzero(factors.any(axis=(1, 2, 3, 4))).tolist()
    terms = [factors[chain] * masses * build_coefficient_matrices(system, linear, chain) for chain in chains]
    return np.concatenate(terms, axis=1)[..., : system.species_count, : system.species_count]


def _is_regular(model: Model, values: Floats, state: Floats) -> bool:
    """Return whether the Jacobian at `state` is clearly regular, which cheaply excludes every conservation law."""
    terms = _compute_jacobian_terms(model, values[None], state[None])[0] * estimate_species_scales(model, values)
    with np.errstate(all="ignore"):
        scaled = terms.sum(axis=0) / np.abs(terms).sum(axis=(0, 2))[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.svd(scaled, compute_uv=False)[-1] > _MIN_SINGULAR_VALUE)


def _estimate_fastest_rate(model: Model, samples: Floats, states: Floats) -> float:
    sizes = np.abs(_compute_jacobian_terms(model, samples, states)).sum(axis=1)
    return float(compute_spectral_radii(np.nan_to_num(sizes, posinf=0.0)).max())


def build_totals(values: list[tuple[ConservationLaw, Expr]], max_rate: float, is_exact: bool) -> list[FixedTotal]:
    """The totals relax faster than any reaction, whose rounding error would otherwise perturb them."""
    rate = max_rate or 1.0
    return [FixedTotal(*pair, rate * _RATE_RATIO**power, is_exact) for power, pair in enumerate(values, start=1)]


def require_guessed(model: Model, law: ConservationLaw, species: Iterable[int], noun: str) -> None:
    names = [model.species[index] for index in species if index < model.visible_count]
    if missing := [name for name in names if name not in model.guess]:
        raise InputError(
            f"{law.format_total(model)} is conserved, so there is {noun} for each value of that total. Choose one by "
            f"giving {', '.join(missing)} under [equilibrium]; any values with the right total will do."
        )


def _compute_total_value(model: Model, law: ConservationLaw, guess: list[Expr]) -> Expr:
    """Return the value of a total. Formulas under [equilibrium] fix it at all parameters, numbers at the defaults."""
    steady = law.build_steady_value(model)
    involved = [index for index, symbol in enumerate(get_state_symbols(model)) if symbol in steady.free_symbols]
    missing = set(model.species[: model.visible_count]) - set(model.guess)
    if law.pivot in involved and model.species[law.pivot] in missing and law.is_running_integral(model):
        return se.Integer(0)
    if not (model.guess and are_equilibria(model, model.values[None], model.evaluate(guess)[None])):
        require_guessed(model, law, involved, "an equilibrium")
    value = _substitute_state(model, steady, guess)
    if any(guess[index].free_symbols for index in involved):
        return value
    return se.RealDouble(float(model.with_parameters(model.defaults).evaluate([value])[0]))


def _substitute_state(model: Model, formula: Expr, guess: list[Expr]) -> Expr:
    return formula.xreplace(dict(zip(get_state_symbols(model), guess, strict=True)))


def build_relaxed_model(
    original: Model, model: Model, totals: list[FixedTotal], shared: Sequence[ConservationLaw] = ()
) -> RelaxedModel:
    """Add the relaxation terms. A `shared` law acts on its species in proportion to them, so each can be absent."""
    table, equations, sources = build_term_table(model), list(model.equations), list(model.sources)
    state = get_state_symbols(model)
    for law, value, rate, _ in totals:
        parts = [law.build_weighted_sum(model), -value]
        for delay, transit in law.transits.items():
            # To first order, the mean of a function over the ages is that function of the terms' means.
            span = model.delays[delay]
            uniform_delay = table.add_delay(se.Integer(0), DistributedDelay(1 / span, span))
            parts.append(span * replace_delays(transit, table, uniform_delay))
        deviation = se.Add(*parts) if law.is_local else _project_on_uniform_mode(se.Add(*parts), table)
        fractions = {i: state[i] / (deviation + value) for i in law.weights} if law in shared else {law.pivot: 1}
        for species, fraction in fractions.items():
            equations[species] -= rate * fraction * deviation
            sources[species] -= 0 if law.transits else rate * fraction * deviation
    relaxed_sources = tuple(sources) if model is original else original.sources
    changed = replace(extend_terms(model, table), equations=tuple(equations), sources=relaxed_sources)
    copied = {field.name: getattr(changed, field.name) for field in fields(changed)}
    return RelaxedModel(**copied, original=original, totals=tuple(totals))


def _project_on_uniform_mode(expression: Expr, table: TermTable) -> Expr:
    means = {}
    for symbol, term in table.find_terms(expression):
        is_derivative = table.operators[term.operator].order > 0
        means[symbol] = se.Integer(0) if is_derivative else table.add_term(term._replace(operator=OperatorIndex.MEAN))
    return expression.xreplace(means)
