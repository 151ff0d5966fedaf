"""The Taylor expansion of a model at a batch of constant equilibria, acting on plane waves."""

import copy
from dataclasses import replace

import numpy as np
import symengine as se

from hopfline.model.derivatives import build_uniform_tape, get_state_symbols, get_taylor_tape, substitute_uniform_state
from hopfline.model.kernels.laplace import compute_delay_moments
from hopfline.model.model import Model, build_term_table, cache_on_model, extend_terms
from hopfline.model.scales import estimate_species_scales
from hopfline.model.tape import Tape, build_tape, evaluate_tape
from hopfline.model.terms import make_parameter_symbol
from hopfline.normal_forms import jet
from hopfline.numerics import batched
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.runtime.errors import InputError
from hopfline.space.domain import get_domain
from hopfline.spectra.relaxed import get_fixed_totals, get_original_model

# Entries of the widest array of a batch: small enough for the CPU cache, large enough to amortise Python.
_MAX_BATCH_ENTRIES = 100_000
_BATCH_SIZE_BOUNDS = (64, 4096)
# A steady wave is a polynomial in time of degree at most five, on which this many nodes are exact.
_GAUSS_NODES = 4
# They are also accurate to rounding on a wave whose phase changes by less than this within a delay.
_MAX_PHASE_CHANGE = 0.05
# The relative step for parameter derivatives of a kernel's transform.
_KERNEL_STEP = 3e-4
# The fourth-order central difference, as (multiple of the step, weight).
_STENCIL = ((1, 2 / 3), (-1, -2 / 3), (2, -1 / 12), (-2, 1 / 12))
# A null vector's component below this fraction of the largest is zero: a point's position is uncertain by 1e-10.
_ZERO_COMPONENT_TOLERANCE = 1e-7
# The size of a border's row relative to the largest other row, which also bounds the growth in elimination.
_BORDER_WEIGHT = 1e3


def append_conservation_laws(model: Model) -> Model:
    """Return the lifted user's equations, followed by the residual of each total that `model` fixes."""
    return _build_model_with_laws(model) if get_fixed_totals(model) else jet.lift_integrands(get_original_model(model))


@cache_on_model
def _build_model_with_laws(model: Model) -> Model:
    lifted = jet.lift_integrands(get_original_model(model))
    table = build_term_table(lifted)
    residuals = [total.build_deviation(lifted, table, _GAUSS_NODES) for total in get_fixed_totals(model)]
    joined = replace(extend_terms(lifted, table), equations=(*lifted.equations, *residuals))
    joined.cache["orders too large"] = jet.get_oversized_orders(lifted)
    return joined


@cache_on_model
def _get_product_tables(model: Model, order: int) -> list[jet.ProductTable]:
    needed = {terms for degree in range(2, order + 1) for _, terms in get_taylor_tape(model, degree).monomials}
    return jet.build_product_tables(needed, len(model.terms), order)


@cache_on_model
def _get_layout(model: Model, order: int, degree: int, by: str | None) -> list[tuple[int, Ints, Ints]]:
    """Return, for each equation, the rows of its Taylor coefficients and of their products."""
    product_index, rows = _get_product_tables(model, order)[degree].product_index, dict[int, list[tuple[int, int]]]()
    for row, (equation, terms) in enumerate(get_taylor_tape(model, degree, by).monomials):
        rows.setdefault(equation, []).append((row, product_index[terms]))
    return [(equation, np.array(pairs)[:, 0], np.array(pairs)[:, 1]) for equation, pairs in rows.items()]


@cache_on_model
def _get_integrand_tape(model: Model) -> Tape:
    return build_uniform_tape(model, model.integrands)


@cache_on_model
def _get_parameter_derivative_tape(model: Model, name: str, order: int) -> Tape:
    symbols = [make_parameter_symbol(name)] * order
    derivatives = [equation.diff(*symbols) for equation in substitute_uniform_state(model, model.equations)]
    try:
        return build_tape([*model.parameter_symbols, *get_state_symbols(model)], derivatives)
    except InputError:
        # Beyond the limit on expression size, dependent results are nan, as with the Taylor coefficients.
        jet.get_oversized_orders(model).add(order + 1)
        return build_uniform_tape(model, [se.RealDouble(np.nan)] * len(derivatives))


def choose_batch_size(model: Model, order: int) -> int:
    widths = [len(table.last) for table in _get_product_tables(append_conservation_laws(model), order)]
    return int(np.clip(_MAX_BATCH_ENTRIES // max(2 * len(model.species) ** 2, *widths), *_BATCH_SIZE_BOUNDS))


class WaveJet(jet.Jet):
    """A vector has an entry for each species, and a term is a number."""

    def __init__(self, model: Model, values: Floats, states: Floats, order: int) -> None:
        scales = estimate_species_scales(model)
        if (original := get_original_model(model)).integrands:
            tape = _get_integrand_tape(original)
            states = np.hstack([states, evaluate_tape(tape, np.hstack([values, states]))])
            typical = np.abs(evaluate_tape(tape, np.append(values[0], scales)))
            scales = np.append(scales, np.where(np.isfinite(typical) & (typical > 0), typical, 1.0))
        self.scales = np.fmax(np.abs(states), scales).T
        self.mass_diagonal = (np.arange(states.shape[1]) < len(model.species))[:, None] * 1.0
        self._totals, model = get_fixed_totals(model), append_conservation_laws(model)
        self.model, self.values, self.order = model, values, order
        # For each row of `model.equations` in use, the equation to which it is added and its weight there.
        self._targets: dict[int, tuple[int, Floats | float]] = {row: (row, 1.0) for row in range(len(model.species))}
        # Whether it uses a conservation law of the linearised equations, whose higher-order terms are unknown.
        self._is_linear = False
        self.sizes, self.term_shape = states.T, (len(states),)
        self.products = _get_product_tables(model, order)
        self._inputs = np.concatenate([values, states], axis=1)
        self._coefficients: dict[tuple[int, str | None], Floats] = {}
        self.species, self._delay, self._operator = np.array([term[:3] for term in model.terms.values()]).T
        self.domain = get_domain(model)
        self._units = self.domain.compute_wavevector_units(values)
        self._delays = model.evaluate(model.delays, values).T

    def specialize_to_wave(self, omega: Floats, is_uniform: bool) -> "WaveJet":
        """Return the jet with the conservation laws added that apply to a wave. The centre manifold is unchanged.

        Without them, a total is undetermined on a steady wave, and polluted by rounding on other waves.
        """
        specialized = copy.copy(self)
        specialized._targets = dict(self._targets)
        for row, (law, _, rate, is_exact) in enumerate(self._totals, start=len(self.sizes)):
            if (is_uniform or law.is_local) and (is_exact or not omega.any()):
                phase_changes = np.abs(omega) * self._delays[list(law.transits)].max(axis=0, initial=0)
                specialized._targets[row] = law.pivot, np.where(phase_changes < _MAX_PHASE_CHANGE, -rate, 0.0)
                specialized._is_linear = not is_exact
        return specialized

    def compute_factors(self, omega: Floats, mode: Floats, power: int = 0) -> Complexes:
        symbols = self.domain.compute_symbols(mode, self.values, self._units)[self._operator]
        if power or any(self.model.distributed_delays):
            moments = compute_delay_moments(self.model, self.values, 1j * omega, power)
            return symbols * (-1) ** power * moments[self._delay]
        for index in range(1, len(self._delays)) if omega.any() else ():
            symbols[self._delay == index] *= np.exp(-1j * omega * self._delays[index])
        return symbols

    def evaluate_terms(self, vector: Complexes, factors: Complexes) -> Complexes:
        return vector[self.species] * factors

    def solve(self, matrix: Complexes, rhs: Complexes) -> Complexes:
        # Pivots are chosen in the species' scales. The border row comes first, as the others may all be rounding error.
        size, weights = len(self.scales), np.ones(rhs.shape)
        weights[:size] = 1 / self.scales
        if len(matrix) > size:
            row_sizes = (np.abs(matrix[:, :size]) * self.scales).max(axis=1) * weights
            weights[size] = _BORDER_WEIGHT * row_sizes[:size].max(axis=0) / row_sizes[size]
            weights[size, ~(weights[size] > 0)] = 1.0
        return batched.solve_batch(matrix * weights[:, None], rhs * weights)

    def compute_null_vectors(self, matrix: Complexes) -> tuple[Complexes, Complexes]:
        """A component counts as zero if it is tiny in units of the species' scales."""
        vector, left = batched.compute_null_vectors(matrix * (self.scales / self.scales[:, None]))
        is_present = np.abs(vector) > _ZERO_COMPONENT_TOLERANCE * np.abs(vector).max(axis=0)
        vector = vector * self.scales
        return vector / np.take_along_axis(vector, is_present.argmax(axis=0)[None], axis=0), left / self.scales

    def build_characteristic_matrix(self, omega: Floats, factors: Complexes) -> Complexes:
        size = len(self.sizes)
        matrix = np.zeros((size, size, len(omega)), complex)
        matrix[range(size), range(size)] = 1j * omega * self.mass_diagonal
        monomials = get_taylor_tape(self.model, 1).monomials
        for (row, (term,)), value in zip(monomials, self._evaluate_coefficients(1, None), strict=True):
            if row in self._targets:
                equation, weight = self._targets[row]
                matrix[equation, self.species[term]] -= weight * value * factors[term]
        return matrix

    def apply_derivative(
        self, degree: int, products: Complexes, absolute: bool = False, by: str | None = None
    ) -> Complexes:
        """With `by`, return the partial derivative with respect to that parameter."""
        coefficients = self._evaluate_coefficients(degree, by)
        result = np.zeros(self.sizes.shape, complex)
        for row, entries, columns in _get_layout(self.model, self.order, degree, by):
            if row in self._targets:
                equation, weight = self._targets[row]
                parts = coefficients[entries] * products[columns]
                result[equation] += np.abs(weight * parts).sum(axis=0) if absolute else weight * parts.sum(axis=0)
        return result * np.nan if degree > 1 and self._is_linear else result

    def differentiate_rhs(self, name: str, order: int = 1) -> Floats:
        tape = _get_parameter_derivative_tape(self.model, name, order)
        rows, result = evaluate_tape(tape, self._inputs).T, np.zeros(self.sizes.shape)
        for row, (equation, weight) in self._targets.items():
            result[equation] += weight * rows[row]
        return result

    def differentiate_linear_part(self, name: str, vector: Complexes, omega: Floats, mode: Floats) -> Complexes:
        model, domain, factors = self.model, self.domain, self.compute_factors(omega, mode)
        if any(model.distributed_delays) or model.convolutions:
            steps = jet.compute_difference_steps(model, self.values, name, _KERNEL_STEP)
            changes = np.zeros_like(factors)
            for multiple, weight in _STENCIL:
                values = self.values + multiple * steps
                symbols = domain.compute_symbols(mode, values, domain.compute_wavevector_units(values))[self._operator]
                moments = compute_delay_moments(model, values, 1j * omega)[self._delay]
                changes += weight * symbols * moments / steps.sum(axis=1)
        else:
            slopes = [delay.diff(make_parameter_symbol(name)) for delay in model.delays]
            lags = omega * model.evaluate(slopes, self.values).T[self._delay]
            changes = factors * (domain.compute_symbol_log_derivatives(name, self.values)[self._operator] - 1j * lags)
        through_coefficients = self.apply_derivative(1, self.evaluate_terms(vector, factors), by=name)
        return through_coefficients + self.apply_derivative(1, self.evaluate_terms(vector, changes))

    def _evaluate_coefficients(self, degree: int, by: str | None) -> Floats:
        if (degree, by) not in self._coefficients:
            self._coefficients[degree, by] = evaluate_tape(get_taylor_tape(self.model, degree, by).tape, self._inputs).T
        return self._coefficients[degree, by]
