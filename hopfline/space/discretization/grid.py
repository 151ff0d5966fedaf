"""The Galerkin discretization of a model's equations.

The weak form d(a, phi)/dt = (source, phi) - (flux, phi') imposes zero total flux at the boundaries. The flux does not
enter the equation of the constant phi, so transport conserves mass to rounding.

A state is an array (species, size) of coefficients. `states` has one for each delay of the model, and any batch axes in
between: (delays, ..., species, size). A first axis of length 1 denotes a steady state. After `with_parameter_rows`, the
last batch axis indexes the rows of parameter values.

An integrand is projected like a source, and then treated as an additional species.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from hopfline.model.kernels.laplace import compute_delay_moments
from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.space.bases.basis import BASIS_SIZES
from hopfline.space.bases.matrix_free import FastTransforms
from hopfline.space.bases.polynomial import (
    build_polynomial_transforms,
    find_grid_parameters,
    find_matrix_parameters,
    set_boundary_values,
)
from hopfline.space.bases.transforms import Transforms, build_block_transforms, build_wave_transforms
from hopfline.space.discretization.distributed_delays import lump_distributed_delays
from hopfline.space.discretization.program import evaluate_parameter_partials, evaluate_pointwise, get_grid_program
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode

# The matrices of a larger grid take more memory than their construction is worth.
_MAX_CACHED_SIZE = 64


class Discretization:
    """`size` coefficients for each species, for states that contain only multiples of the mode `cell`.

    `cell` is 0 for a uniform state, which has size 1 like a model without space. The default admits any state.
    Distributed delays are lumped unless they are already discretized. A trigonometric grid above `max_dense_size`, or a
    two-dimensional one without a cell, is matrix-free and has no Jacobians.
    """

    def __init__(
        self,
        model: Model,
        size: int,
        cell: Mode | None = None,
        is_diagonal: bool = False,
        max_dense_size: int = BASIS_SIZES[-1],
    ) -> None:
        self.model = model = lump_distributed_delays(model)
        self.domain, self.program, self.is_diagonal = get_domain(model), get_grid_program(model), is_diagonal
        self.cell: Mode = 0 if not self.domain.is_spatial else self.domain.whole_cell if cell is None else cell
        basis = self.domain.build_basis(size, cell)
        self.basis = basis.diagonalize() if is_diagonal else basis
        self.is_matrix_free = self.basis.size > max_dense_size or (self.cell is None and model.shape.dimension == 2)
        self.size, self.shape = self.basis.size, (len(model.species), self.basis.size)
        self.parameters, self._block_cache = model.values, dict[Mode, Transforms]()

    @cached_property
    def delays(self) -> Floats:
        """The delays, with shape (delays,) or (delays, rows)."""
        if len(self.model.delays) == 1:
            return np.zeros((1, *self.parameters.shape[:-1]))
        return np.ascontiguousarray(self.model.evaluate(self.model.delays, self.parameters).T)

    @cached_property
    def transforms(self) -> Transforms:
        if self.is_matrix_free and self.domain.has_wave_modes:
            return cast(Transforms, FastTransforms(self.model, self.basis))
        if self.domain.has_wave_modes:
            return self._get_wave_transforms()
        return build_polynomial_transforms(self.model, self.basis, self.model.values[None]).select_rows(0)

    @property
    def species_scales(self) -> Floats:
        """The unit of each species in which its norm may be compared with that of another."""
        return estimate_species_scales(self.model)

    @property
    def x(self) -> Floats:
        """The grid points, with shape (points,) or (rows, points). Their number may exceed `size`."""
        return self.transforms.x

    @cached_property
    def quadrature_values(self) -> Floats:
        """The basis functions at the points of the basis's quadrature, (size, points)."""
        return self.basis.evaluate_functions(self.basis.get_quadrature()[0])

    def compute_delay_factors(self, exponent: Complexes) -> tuple[Complexes, Complexes]:
        """Return each delay's factor on exp(exponent t), and its derivative by `exponent`; both (delays, ..., rows)."""
        if any(self.model.distributed_delays):
            return self.compute_delay_moments(exponent, 0), -self.compute_delay_moments(exponent, 1)
        delays = self.delays[(slice(None), *[None] * (np.ndim(exponent) + 1 - self.delays.ndim))]
        factors = np.exp(-delays * exponent)
        return factors, -delays * factors

    def compute_delay_moments(self, exponent: Complexes, order: int) -> Complexes:
        """Return the mean of lag^order exp(-exponent lag) over the distribution of each delay."""
        with np.errstate(all="ignore"):
            masses = compute_delay_moments(self.model, self.parameters, np.zeros([1] * np.ndim(exponent))).real
            return compute_delay_moments(self.model, self.parameters, exponent, order) / masses

    @property
    def modes(self) -> Ints:
        """The mode of the whole domain that each coefficient belongs to."""
        return self.transforms.modes

    def with_parameters(self, parameters: Mapping[str, float]) -> "Discretization":
        """Return the same grid at other parameter values, rescaled with the domain."""
        model, grid_parameters = self.model.with_parameters(parameters), find_grid_parameters(self.model)
        values = model.values
        if len(grid_parameters) and (values[grid_parameters] != self.model.values[grid_parameters]).any():
            return Discretization(model, self.size, self.cell, self.is_diagonal)
        grid = self._copy_with_values(values)
        grid.model, grid.domain, grid.transforms = model, get_domain(model), self.transforms
        return grid

    def _copy_with_values(self, parameters: Floats) -> "Discretization":
        # Continuation does this several times a step, and `copy` takes five times as long.
        grid = object.__new__(type(self))
        vars(grid).update(vars(self), parameters=parameters)
        vars(grid).pop("delays", None)
        return grid

    def with_parameter_rows(self, parameters: Floats) -> "Discretization":
        """Return a polynomial grid batched over the rows of `parameters`. Its `model` and `basis` are unchanged."""
        grid, columns = self._copy_with_values(parameters), find_matrix_parameters(self.model)
        if self.parameters.ndim == 1 and (parameters[:, columns] == self.parameters[columns]).all():
            grid.transforms = self.transforms
        else:
            packed = np.ascontiguousarray(parameters[:, columns]).view(f"V{parameters.itemsize * len(columns)}")
            _, first, rows = np.unique(packed, return_index=True, return_inverse=True)
            repeats = 2 * len(first) <= len(parameters)
            with np.errstate(all="ignore"):
                batch = build_polynomial_transforms(self.model, self.basis, parameters[first if repeats else ...])
            grid.transforms = batch.select_rows(0 if len(first) == 1 else rows.ravel() if repeats else slice(None))
        if len(find_grid_parameters(self.model)) > len(columns):
            grid.transforms = set_boundary_values(self.model, grid.transforms, parameters)
        return grid

    def select_rows(self, rows: Ints) -> "Discretization":
        """Return the given `rows` of a grid from `with_parameter_rows`. They must be in increasing order."""
        if len(rows) == len(self.parameters):
            return self
        grid = self._copy_with_values(self.parameters[rows])
        grid.transforms = self.transforms.select_rows(rows)
        return grid

    def with_size(self, size: int) -> "Discretization":
        return Discretization(self.model, size, self.cell, self.is_diagonal)

    def convert(self, coefficients: Floats, other: "Discretization") -> Floats:
        """Convert `coefficients` (..., size) to another size or cell. Modes that `other` lacks are dropped."""
        if other.cell == self.cell and other.basis.is_convertible_to(self.basis):
            return self.basis.convert(coefficients, other.basis)
        return other.embed_modes(coefficients, self.modes)

    def embed_modes(self, amplitudes: Floats, modes: Ints) -> Floats:
        """Return the coefficients of a sum of `modes` with `amplitudes` (..., modes), truncated to this grid."""
        return reindex_amplitudes(amplitudes, modes, self.modes)

    def estimate_truncation_error(self, coefficients: Floats) -> Floats:
        """Return the truncation error of each row of `coefficients`, in the units of that row."""
        return self.basis.estimate_truncation_error(coefficients)

    def evaluate_terms(self, states: Floats) -> Floats:
        """Return the model's terms on the grid, with shape (..., terms, points)."""
        table, species_count, offsets = self.program.terms.tolist(), self.shape[0], self.transforms.offsets
        terms, projected_species = np.zeros((*states.shape[1:-2], len(table), self.x.shape[-1])), -1
        for term, (species, delay, _) in enumerate(table):
            if species < species_count:
                coefficients = states[delay % len(states), ..., species, :]
            elif species != projected_species:
                # Terms are sorted by species, so all terms of this integrand are already evaluated.
                projected_species = species
                outputs = self._evaluate_pointwise(terms, False)[..., species_count + species, None, :]
                coefficients = (outputs @ self.transforms.projections[..., 0, :, :])[..., 0, :]
            terms[..., term, :] = self.apply_term_operator(term, coefficients)
            if offsets is not None:
                terms[..., term, :] += offsets[..., self.program.matrices[term], :]
        return terms

    def apply_term_operator(self, term: int, coefficients: Floats) -> Floats:
        """Apply the linear part of `term` to `coefficients` (..., size), giving grid values (..., points)."""
        return _multiply_rows(coefficients, self.transforms.operators[..., self.program.matrices[term], :, :])

    def project_outputs(self, outputs: Floats) -> Floats:
        """Return the coefficients (..., species, size) of sources + dx(fluxes), from the program's `outputs`."""
        projections, species_count = self.transforms.projections, self.shape[0]
        with np.errstate(invalid="ignore", over="ignore"):
            rates = outputs[..., :species_count, :] @ projections[..., 0, :, :]
            if not self.transforms.boundary_count:
                return rates + outputs[..., species_count : 2 * species_count, :] @ projections[..., 1, :, :]
            for species, test in enumerate(self.program.tests[1, :species_count].tolist()):
                flux = outputs[..., species_count + species, :]
                rates[..., species, :] += _multiply_rows(flux, projections[..., test, :, :])
            return rates

    def compute_rhs(self, states: Floats) -> Floats:
        """Return the time derivative (..., species, size) of the coefficients; nan or inf where undefined."""
        return self.compute_rhs_of_terms(self.evaluate_terms(states))

    def compute_rhs_of_terms(self, terms: Floats) -> Floats:
        return self.project_outputs(self._evaluate_pointwise(terms, False))

    def linearize(self, states: Floats) -> "GridLinearization":
        return self.linearize_terms(self.evaluate_terms(states))

    def linearize_terms(self, terms: Floats) -> "GridLinearization":
        outputs = self._evaluate_pointwise(terms, True)
        return GridLinearization(self, self.project_outputs(outputs), outputs[..., self.program.value_count :, :])

    def compute_parameter_partials(self, terms: Floats, indices: tuple[int, ...]) -> Floats:
        """Return the derivatives (indices, ..., values, points) of the program's values by the parameters `indices`.

        They are a `forcing` for `apply_jacobians`. They omit the effect of a parameter on delays and on the transforms.
        """
        partials = evaluate_parameter_partials(self.model, terms, self.x, self.parameters, indices)
        return self._zero_boundary_sources(partials)

    def get_block_transforms(self, mode: Mode) -> Transforms:
        """Return the transforms of the Bloch block of `mode`, which is a wavenumber on the line and the plane."""
        if not mode:
            return self.transforms
        if mode not in self._block_cache:
            # The blocks of a cell are large, and wavenumbers are unlimited in number, so only the last is cached.
            if self.cell or self.domain.has_continuous_spectrum:
                self._block_cache.clear()
            self._block_cache[mode] = build_block_transforms(self.domain, self.basis, self.cell, mode)
        return self._block_cache[mode]

    def _get_wave_transforms(self) -> Transforms:
        """Small grids are reused at other parameter values, on which only a convolution and the length depend."""
        if self.size > _MAX_CACHED_SIZE or self.model.convolutions or self.model.shape.dimension == 2:
            return build_wave_transforms(self.domain, self.basis, self.cell)
        key = ("wave transforms", self.size, self.cell)
        if (entry := self.model.cache.get(key)) is None or entry[0] != self.basis:
            entry = self.model.cache[key] = self.basis, build_wave_transforms(self.domain, self.basis, self.cell)
        return cast(Transforms, entry[1])

    def _evaluate_pointwise(self, terms: Floats, with_partials: bool) -> Floats:
        outputs = evaluate_pointwise(self.model, terms, self.x, with_partials, self.parameters)
        return self._zero_boundary_sources(outputs)

    def _zero_boundary_sources(self, outputs: Floats) -> Floats:
        """A source may be undefined at a boundary, like u/v where both vanish."""
        if self.transforms.boundary_count:
            outputs[..., self.program.is_source[: outputs.shape[-2]], -self.transforms.boundary_count :] = 0.0
        return outputs


def reindex_amplitudes(amplitudes: Floats, modes: Ints, target_modes: Ints) -> Floats:
    """Return the `amplitudes` (..., modes) of `target_modes`, with zero for those that are not in `modes`."""
    _, source_indices, target_indices = np.intersect1d(modes, target_modes, return_indices=True)
    result = np.zeros((*amplitudes.shape[:-1], len(target_modes)), dtype=np.result_type(amplitudes, float))
    result[..., target_indices] = amplitudes[..., source_indices]
    return result


def _multiply_rows(vectors: Floats, matrices: Floats) -> Floats:
    """Multiply `vectors` (..., rows, n) by one matrix, or by one for each row."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[..., None, :] @ matrices)[..., 0, :]


@dataclass(frozen=True, eq=False)
class GridLinearization:
    """The `rates` at some states, and the `partials` (..., rows of the program's table, points) on the grid."""

    grid: Discretization
    rates: Floats
    partials: Floats

    def compute_jacobians(self, block: Transforms | None = None, flat: bool = False) -> Floats:
        """Return the Jacobian with respect to the state at each delay, (delays, ..., width, width), on `block`.

        Rows and columns are ordered as in `state.ravel()`, or as in a state vector if `flat`.
        """
        block, program = self.grid.transforms if block is None else block, self.grid.program
        count, size, batch = self.grid.shape[0], len(block.modes), self.partials.shape[:-2]
        repeats = block.operators.shape[-1] // self.partials.shape[-1]
        partials = np.tile(self.partials, repeats) if repeats > 1 else self.partials
        layout = (size, count) if flat else (count, size)
        stored = np.zeros((len(self.grid.model.delays), *batch, *layout, *layout))
        jacobians = stored.swapaxes(-1, -2).swapaxes(-3, -4) if flat else stored
        inner = np.zeros((len(self.grid.model.integrands), *jacobians.shape[:-4], size, count, size))
        terms, tests, matrices = program.terms.tolist(), program.tests.tolist(), program.matrices.tolist()
        projections, operators = block.projections.swapaxes(-1, -2), block.operators.swapaxes(-1, -2)
        with np.errstate(invalid="ignore", over="ignore"):
            for row, (equation, kind, term, _) in enumerate(program.partials.tolist()):
                species, delay, _ = terms[term]
                tested = partials[..., row, None, :] * projections[..., tests[kind][equation], :, :]
                matrix = operators[..., matrices[term], :, :]
                product = (tested.reshape(-1, tested.shape[-1]) if matrix.ndim == 2 else tested) @ matrix
                product = product.reshape(*batch, size, size)
                target = jacobians[..., equation, :, :, :] if equation < count else inner[equation - count]
                if species < count:
                    target[delay, ..., species, :] += product
                else:
                    target += np.einsum("...ij,d...jsk->d...isk", product, inner[species - count])
        return stored.reshape(*stored.shape[:-4], count * size, count * size)

    def apply_jacobians(
        self, block: Transforms, perturbations: Floats, forcing: Floats | None = None, first_delay: int = 0
    ) -> Floats:
        """Return the Jacobian-vector product (..., species, modes) for `perturbations` at each delay, matrix-free.

        `forcing` (..., values, points) is an additional change of the program's values, in the block of the state. The
        perturbations at the delays before `first_delay` are known to be zero.
        """
        program, count = self.grid.program, self.grid.shape[0]
        shape = (*perturbations.shape[1:-2], -1, self.partials.shape[-1])
        terms, outputs = dict[int, Floats](), dict[tuple[int, int], Floats]()
        if forcing is not None:
            for index in range(forcing.shape[-2]):
                equation, kind = index if index < count else index - count, int(count <= index < 2 * count)
                outputs[equation, kind] = forcing[..., index, None, :]

        def project_output(equation: int, kind: int) -> Floats:
            return outputs[equation, kind].reshape(*shape[:-2], -1) @ block.projections[program.tests[kind, equation]]

        for row, (equation, kind, term, _) in enumerate(program.partials.tolist()):
            species, delay, _ = program.terms[term].tolist()
            if (species, 0) not in outputs if species >= count else delay < first_delay:
                continue
            if term not in terms:
                coefficients = perturbations[delay, ..., species, :] if species < count else project_output(species, 0)
                terms[term] = (coefficients @ block.operators[program.matrices[term]]).reshape(shape)
            part = terms[term] * self.partials[..., row, None, :]
            outputs[equation, kind] = outputs[equation, kind] + part if (equation, kind) in outputs else part
        rates = np.zeros(perturbations.shape[1:])
        for equation, kind in outputs:
            if equation < count:
                rates[..., equation, :] += project_output(equation, kind)
        return rates
