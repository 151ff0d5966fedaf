"""The Taylor expansion of a model at nonuniform steady states. Vectors are state vectors; terms are grid values."""

import math
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
import symengine as se

from hopfline.model.derivatives import get_partials
from hopfline.model.model import Model, cache_on_model
from hopfline.model.scales import estimate_species_scales
from hopfline.model.tape import Tape, build_tape, evaluate_tape
from hopfline.model.terms import OperatorIndex, X
from hopfline.normal_forms import jet
from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.numerics.lu import invert_perturbed, solve_batch
from hopfline.runtime.errors import InputError
from hopfline.space.discretization.grid import Discretization
from hopfline.space.profile import compute_peak_values
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.nonuniform.advection import build_weighted_grid, compute_shared_exponents
from hopfline.spectra.nonuniform.linear import linearise_profiles
from hopfline.steady_states.nonuniform.newton import build_state_grid, correct_profiles
from hopfline.steady_states.nonuniform.resolution import (
    compute_tail_norms,
    get_max_grid_size,
    resize_states,
    round_up_grid_size,
)

# The relative steps of the central differences for the first and second parameter derivatives.
_DIFFERENCE_STEPS = (1e-5, 1e-3)
# A species of an eigenfunction is zero below this fraction of the largest.
_ZERO_COMPONENT_TOLERANCE = 1e-8
_MAX_BATCH_ENTRIES = 150_000
# The relative truncation error of a wave. The error of a coefficient is about its square.
_TRUNCATION_TOLERANCE = 2e-5
_REFINEMENT_FACTOR = 1.5
_NEWTON_STEPS = 5
_MAX_REFINEMENT_CHANGE = 1e-5
# Coefficients are rounding error if the left and right null vectors overlap in x by less than this fraction.
_MIN_OVERLAP = 1e-9

Monomials = list[tuple[int, tuple[int, ...]]]


def choose_batch_size(states: Floats) -> int:
    return max(1, _MAX_BATCH_ENTRIES // states.shape[1] ** 2)


def refine_states(model: Model, values: Floats, states: Floats) -> tuple[Floats, Bools]:
    """Return the states on a finer grid, and a mask of those for which such a grid exists."""
    grid = build_state_grid(model, states[0])
    size = min(round_up_grid_size(_REFINEMENT_FACTOR * grid.size), get_max_grid_size(model))
    if size <= grid.size:
        return states, np.zeros(len(states), dtype=bool)
    finer = grid.with_size(size)
    # Newton's method fails on a fold, but the interpolated state is then accurate enough.
    guesses = resize_states(grid, states, finer)
    refined, has_converged = correct_profiles(finer, values, guesses, _NEWTON_STEPS)
    changes, sizes = np.abs([refined - guesses, guesses] / np.tile(grid.species_scales, size)).max(axis=2)
    is_near = has_converged & (changes < _MAX_REFINEMENT_CHANGE * sizes)
    return np.where(is_near[:, None], refined, guesses), np.ones(len(states), dtype=bool)


def _list_inputs(model: Model) -> list[se.Symbol]:
    return [*model.terms, X, *model.parameter_symbols]


@cache_on_model
def _build_taylor_tape(model: Model, degree: int) -> tuple[Monomials, Tape] | None:
    """Return the Taylor coefficients of the sources, and then of the fluxes; None above the size limit."""
    parts = tuple(map(se.sympify, (*model.sources, *model.fluxes)))
    rows = model.cache.setdefault("sources and fluxes", replace(model, equations=parts, cache={}))
    try:
        partials = {key: value for key, value in get_partials(rows, degree).items() if value != 0}
        scaled = [value / math.prod(map(math.factorial, Counter(key[1]).values())) for key, value in partials.items()]
        return list(partials), build_tape(_list_inputs(model), scaled)
    except InputError:
        return None


class GridJet(jet.Jet):
    """Parameter derivatives are finite differences, since the grid and boundary conditions can depend on them.

    At the zero state, strong advection is removed from the vectors by an exponential weight.
    """

    def __init__(self, model: Model, values: Floats, states: Floats, order: int) -> None:
        count, coefficients = len(model.species), unflatten_states(states, len(model.species))
        self._base = Discretization(jet.lift_integrands(model), coefficients.shape[-1])
        self.model, self.domain, self._exponents = self._base.model, self._base.domain, np.zeros(len(values))
        if (is_zero := ~states.any(axis=1)).any():
            linearisation = linearise_profiles(build_state_grid(model, states[0]), values, states)
            self._exponents = compute_shared_exponents(linearisation, np.tile(is_zero, (count, 1, 1)).T)[:, 0]
        self.grid, self._symbols = self._build_grid(values), _list_inputs(self.model)
        self.values, self.order, self._too_large = values, order, jet.get_oversized_orders(model)
        self._states = np.pad(coefficients, ((0, 0), (0, len(model.integrands)), (0, 0)))[None]
        for _ in model.integrands:
            self._states[..., count:, :] += self.grid.compute_rhs(self._states)[..., count:, :]
        self.sizes = np.tile(np.linalg.norm(self._states[0], axis=-1), self.grid.size).T
        # The scale of an integrand is its value, or else the result of dimensional analysis.
        integrand_sizes = self.sizes[count : self.grid.shape[0]].max(axis=1)
        integrand_scales = np.where(integrand_sizes > 0, integrand_sizes, self.grid.species_scales[count:])
        self._scales = np.append(estimate_species_scales(model), integrand_scales)
        self._entry_scales = np.tile(self._scales, self.grid.size)
        self.scales = self._entry_scales[:, None]
        self.mass_diagonal = np.tile(np.arange(self.grid.shape[0]) < count, self.grid.size)[:, None] * 1.0
        self.term_shape, self._coefficients = (self.grid.x.shape[-1], len(values)), dict[int, Floats]()
        monomials = [factors for degree in range(2, order + 1) for _, factors in self._get_taylor_tape(degree)[0]]
        self.products = jet.build_product_tables(monomials, len(self.model.terms), order)

    def compute_factors(self, omega: Floats, mode: Floats, power: int = 0) -> Complexes:
        """Return one factor for each delay."""
        return (-1) ** power * self.grid.compute_delay_moments(1j * omega, power)

    def is_too_coarse(self, vectors: list[Complexes]) -> Bools:
        waves = self._remove_weight(np.nan_to_num(vectors).swapaxes(1, 2) / self._entry_scales)
        sizes = np.linalg.norm(waves, axis=-1)
        allowed = _TRUNCATION_TOLERANCE * (sizes + _ZERO_COMPONENT_TOLERANCE * sizes.max(axis=-1, keepdims=True))
        return np.asarray((compute_tail_norms(waves, self.grid.size) > allowed).any(axis=(0, 2)))

    def drop_integrands(self, vector: Complexes) -> Complexes:
        return super().drop_integrands(flatten_coefficients(self._remove_weight(vector.T)).T)

    def evaluate_terms(self, vector: Complexes, factors: Complexes) -> Complexes:
        coefficients = unflatten_states(vector.T, self.grid.shape[0])
        apply_operator, terms = self.grid.apply_term_operator, enumerate(self.grid.program.terms.tolist())
        return np.array([apply_operator(i, coefficients[:, row]).T * factors[delay] for i, (row, delay, _) in terms])

    def build_characteristic_matrix(self, omega: Floats, factors: Complexes) -> Complexes:
        matrix = -np.einsum("dr,drij->ijr", factors, self._jacobians)
        np.einsum("iir->ir", matrix)[...] += 1j * omega * self.mass_diagonal
        return matrix

    def apply_derivative(self, degree: int, products: Complexes, absolute: bool = False) -> Complexes:
        outputs = np.zeros((2 * self.grid.shape[0], *self.term_shape), complex)
        monomials, _ = self._get_taylor_tape(degree)
        for (row, factors), coefficient in zip(monomials, self._evaluate_coefficients(degree), strict=True):
            part = coefficient * products[self.products[degree].product_index[factors]]
            outputs[row] += np.abs(part) if absolute else part
        if absolute:
            # Callers need only the overall magnitude, which the mean of each species represents.
            sizes = np.zeros((len(self.values), *self.grid.shape))
            sizes[...] = outputs[: self.grid.shape[0]].real.mean(axis=1).T[..., None]
            return flatten_coefficients(sizes).T
        result = flatten_coefficients(self.grid.project_outputs(outputs.transpose(2, 0, 1))).T
        return np.where(self._has_corner, np.nan, result) if degree > 1 else result

    def differentiate_linear_part(self, name: str, vector: Complexes, omega: Floats, mode: Floats) -> Complexes:
        steps, sides = jet.compute_difference_steps(self.model, self.values, name, _DIFFERENCE_STEPS[0]), []
        for grid in (self._build_grid(self.values + sign * steps) for sign in (1, -1)):
            products = np.einsum("drij,jr->dri", grid.linearize(self._states).compute_jacobians(flat=True), vector)
            sides.append(np.einsum("dr,dri->ir", grid.compute_delay_moments(1j * omega, 0), products))
        return (sides[0] - sides[1]) / (2 * steps.sum(axis=1))

    def differentiate_rhs(self, name: str, order: int = 1) -> Floats:
        steps = jet.compute_difference_steps(self.model, self.values, name, _DIFFERENCE_STEPS[order - 1])
        grids = (self._build_grid(self.values + sign * steps) for sign in (1, 0, -1))
        ahead, here, behind = (flatten_coefficients(grid.compute_rhs(self._states)).T for grid in grids)
        return ((ahead - behind) / 2 if order == 1 else ahead + behind - 2 * here) / steps.sum(axis=1) ** order

    def solve(self, matrix: Complexes, rhs: Complexes) -> Complexes:
        # Rows are scaled for pivoting. The scale of the border of a singular matrix is arbitrary.
        matrices = np.moveaxis(matrix, -1, 0)
        weights = 1 / np.resize(self._entry_scales, len(matrix))[:, None]
        return solve_batch(matrices * weights, rhs.T[..., None] * weights)[..., 0].T

    def compute_null_vectors(self, matrix: Complexes) -> tuple[Complexes, Complexes]:
        inverses = invert_perturbed(np.moveaxis(matrix, -1, 0) * (self._entry_scales / self._entry_scales[:, None]))
        every = np.arange(len(inverses))
        row, column = np.divmod(np.abs(np.nan_to_num(inverses)).reshape(len(every), -1).argmax(axis=1), len(matrix))
        largest = inverses[every, row, column, None]
        vectors, left = inverses[every, :, column] / largest, inverses[every, row] / largest
        left = np.where((self._compute_overlaps(vectors, left) < _MIN_OVERLAP)[:, None], np.nan, left)
        vectors = vectors * self._entry_scales
        return (vectors / self._compute_peak_values(vectors)[:, None]).T, (left / self._entry_scales).T

    def _build_grid(self, values: Floats) -> Discretization:
        return build_weighted_grid(self._base, values, self._exponents)

    def _remove_weight(self, vectors: Complexes) -> Complexes:
        """Return the coefficients (..., rows, species, size) of u, from flat vectors (..., rows, n)."""
        coefficients = unflatten_states(vectors, self.grid.shape[0])
        if not self._exponents.any():
            return coefficients
        projection = self._base.with_parameter_rows(self.values).transforms.projections[..., 0, :, :]
        return coefficients @ self.grid.transforms.operators[:, OperatorIndex.VALUE] @ projection

    def _compute_overlaps(self, right_vectors: Complexes, left_vectors: Complexes) -> Floats:
        """Return the cosine between the magnitudes of `right_vectors` and `left_vectors`, as functions of x."""
        coefficients = unflatten_states(np.array([right_vectors, left_vectors]), self.grid.shape[0])
        sizes = np.linalg.norm(coefficients @ self._base.quadrature_values, axis=2)
        return sizes.prod(axis=0).sum(axis=1) / np.linalg.norm(sizes, axis=2).prod(axis=0)

    def _compute_peak_values(self, vectors: Complexes) -> Complexes:
        """Return the value of largest magnitude of the first nonzero species."""
        coefficients = self._remove_weight(np.nan_to_num(vectors, nan=1.0))
        sizes = np.linalg.norm(coefficients, axis=-1) / self._scales
        is_nonzero = sizes > _ZERO_COMPONENT_TOLERANCE * sizes.max(axis=1, keepdims=True)
        first = coefficients[np.arange(len(vectors)), is_nonzero.argmax(axis=1)]
        return compute_peak_values(self.model, self.values, first)

    @cached_property
    def _jacobians(self) -> Floats:
        return self.grid.linearize(self._states).compute_jacobians(flat=True)

    @cached_property
    def _inputs(self) -> Floats:
        """The inputs of the tapes, with shape (grid points, rows, inputs)."""
        terms = self.grid.evaluate_terms(self._states).transpose(2, 0, 1)
        x = np.broadcast_to(self.grid.x, terms.shape[1::-1]).T[..., None]
        return np.concatenate([terms, x, np.broadcast_to(self.values, (len(terms), *self.values.shape))], axis=-1)

    @cached_property
    def _has_corner(self) -> Bools:
        """Whether the state crosses a corner of abs, min or max in x, so that higher derivatives do not exist."""
        switches = [switch for switch in self.model.switches if switch.free_symbols & self.model.terms.keys()]
        switches = [switch for switch in switches if switch.free_symbols <= set(self._symbols)]
        if not switches:
            return np.zeros(len(self.values), dtype=bool)
        interior_inputs = self._inputs[: len(self._inputs) - self.grid.transforms.boundary_count]
        switch_values = evaluate_tape(build_tape(self._symbols, switches), interior_inputs)
        return np.asarray((switch_values.min(axis=0) * switch_values.max(axis=0) < 0).any(axis=-1))

    def _get_taylor_tape(self, degree: int) -> tuple[Monomials, Tape]:
        if result := _build_taylor_tape(self.model, degree):
            return result
        # Curves need only first derivatives, so results that need this order become nan instead of an error.
        self._too_large.add(degree)
        return [(0, (0,) * degree)], build_tape(self._symbols, [se.RealDouble(math.nan)])

    def _evaluate_coefficients(self, degree: int) -> Floats:
        if degree not in self._coefficients:
            monomials, tape = self._get_taylor_tape(degree)
            coefficients = np.moveaxis(evaluate_tape(tape, self._inputs), -1, 0)
            is_source = np.array([row < self.grid.shape[0] for row, _ in monomials], dtype=bool)
            coefficients[is_source, coefficients.shape[1] - self.grid.transforms.boundary_count :] = 0.0
            self._coefficients[degree] = coefficients
        return self._coefficients[degree]
