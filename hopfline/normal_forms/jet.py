"""The interface between the homological equation and a model at a batch of steady states."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.model import Model, cache_on_model, extend_terms
from hopfline.model.terms import OperatorIndex, Term, TermTable
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.space.geometry import Domain


class ProductTable(NamedTuple):
    """The products of terms of one degree: each is product `parent` of the degree below, times term `last`."""

    product_index: dict[tuple[int, ...], int]
    parent: Ints
    last: Ints


def build_product_tables(monomials: Iterable[tuple[int, ...]], term_count: int, order: int) -> list[ProductTable]:
    """Return, by degree, the products that `monomials` need, including their partial products."""
    needed = {*monomials, *((term,) for term in range(term_count))}
    tables = [ProductTable({(): 0}, np.zeros(1, int), np.zeros(1, int))]
    for degree in range(1, order + 1):
        products = sorted({factors[:degree] for factors in needed if len(factors) >= degree})
        parent = np.array([tables[-1].product_index[factors[:-1]] for factors in products], dtype=int)
        last = np.array([factors[-1] for factors in products], dtype=int)
        tables.append(ProductTable({factors: index for index, factors in enumerate(products)}, parent, last))
    return tables


def lift_integrands(model: Model) -> Model:
    """Return the model with each integrand e as an additional species w, with the algebraic equation 0 = e - w."""
    return replace(_build_lifted_model(model), parameters=model.parameters) if model.integrands else model


@cache_on_model
def _build_lifted_model(model: Model) -> Model:
    table, count = TermTable.from_model(model), len(model.integrands)
    rows = enumerate(model.integrands, start=len(model.species))
    constraints = [integrand - table.add_term(Term(row, 0, OperatorIndex.VALUE)) for row, integrand in rows]
    zeros = (se.Integer(0),) * count
    lifted = replace(
        extend_terms(model, table), species=(*model.species, *["integrand"] * count), integrands=(),
        equations=(*model.equations, *constraints), sources=(*model.sources, *constraints), fluxes=model.fluxes + zeros,
        y_fluxes=model.y_fluxes + zeros, boundaries=model.boundaries + ((None, None),) * count,
    )  # fmt: skip
    lifted.cache["orders too large"] = get_oversized_orders(model)
    return lifted


def get_oversized_orders(model: Model) -> set[int]:
    """Return the set that records the orders of derivatives above the size limit. Derived models share it."""
    return model.cache.setdefault("orders too large", set())


def compute_difference_steps(model: Model, values: Floats, name: str, relative_step: float) -> Floats:
    """Return a finite-difference step in parameter `name` for each row of `values`."""
    steps, column = np.zeros(values.shape), list(model.parameters).index(name)
    sizes = np.abs(values[:, column])
    steps[:, column] = relative_step * np.where(sizes != 0, sizes, math.sqrt(relative_step))
    return steps


class Jet(ABC):
    """The derivatives of the lifted `model` up to `order`. Every array has the batch of points on its last axis.

    A vector is a perturbation of the state in one wave. `mass_diagonal` is 1 for its entries with a time derivative,
    `sizes` are the magnitudes of the states, and `scales` the positive units in which entries are compared. The terms
    of a wave have one row of shape `term_shape` for each term of the model.
    """

    model: Model
    domain: Domain
    values: Floats
    order: int
    sizes: Floats
    scales: Floats
    mass_diagonal: Floats
    products: list[ProductTable]
    term_shape: tuple[int, ...]

    def specialize_to_wave(self, omega: Floats, is_uniform: bool) -> "Jet":
        return self

    def is_too_coarse(self, vectors: list[Complexes]) -> Bools:
        """Return, for each point, whether a finer grid would change `vectors`."""
        return np.zeros(len(self.values), dtype=bool)

    def apply_bilinear_form(self, first: Complexes, second: Complexes) -> Complexes:
        """Apply the second derivative of the equations to two sets of terms."""
        _, parent, last = self.products[2]
        return self.apply_derivative(2, first[parent] * second[last] + second[parent] * first[last])

    def drop_integrands(self, vector: Complexes) -> Complexes:
        return vector[self.mass_diagonal[:, 0] > 0]

    @abstractmethod
    def compute_factors(self, omega: Floats, mode: Floats, power: int = 0) -> Complexes:
        """Return each term's factor on s^power exp(i omega (t + s) + i k x), for the wavevectors `mode` (2, points)."""

    @abstractmethod
    def evaluate_terms(self, vector: Complexes, factors: Complexes) -> Complexes:
        """Return the terms of a wave."""

    @abstractmethod
    def build_characteristic_matrix(self, omega: Floats, factors: Complexes) -> Complexes:
        """Return Delta(i omega) in the mode of `factors`."""

    @abstractmethod
    def apply_derivative(self, degree: int, products: Complexes, absolute: bool = False) -> Complexes:
        """Return the Taylor term of `degree` on `products` of terms, or the sum of its magnitudes if `absolute`."""

    @abstractmethod
    def differentiate_linear_part(self, name: str, vector: Complexes, omega: Floats, mode: Floats) -> Complexes:
        """Return the derivative of the linear part on a wave with respect to parameter `name`, at a fixed state."""

    @abstractmethod
    def differentiate_rhs(self, name: str, order: int = 1) -> Floats:
        """Return the first or second partial derivative of the steady-state equations by parameter `name`."""

    @abstractmethod
    def solve(self, matrix: Complexes, rhs: Complexes) -> Complexes:
        """Solve `matrix` x = `rhs`. The solution is nan where the matrix is singular."""

    @abstractmethod
    def compute_null_vectors(self, matrix: Complexes) -> tuple[Complexes, Complexes]:
        """Return q and p with `matrix` q = 0 and p `matrix` = 0. The first nonzero component of q is 1."""
