"""Legendre transforms on an interval without wave modes, batched over rows of parameter values.

Zero flux is the natural boundary condition of the weak form. Other conditions use the tau method: each condition adds
one term to the polynomial of its species, and the flux at that boundary enters the weak form.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hopfline.model.model import Model, cache_on_model
from hopfline.model.terms import Expr, IntegralKernel, OperatorIndex, Term, X
from hopfline.numerics.arrays import Floats, Ints
from hopfline.space.bases import mapped
from hopfline.space.bases.basis import Basis, compute_gauss_rule, compute_legendre_norms
from hopfline.space.bases.kernel_quadrature import build_kernel_matrices
from hopfline.space.bases.transforms import Transforms
from hopfline.space.features import SEARCH_POSITIONS, find_peak_functions, find_zeros

_LOCAL_OPERATORS = (OperatorIndex.VALUE, OperatorIndex.DX, OperatorIndex.DXX)
# If the coefficients have more corners than this, the quadrature ignores them all.
_MAX_CORNERS = 8


class MatrixIndices(NamedTuple):
    """The indices of the matrices of species with boundary conditions, which follow the common matrices."""

    constrained_species: list[int]
    operator_count: int

    @classmethod
    def from_model(cls, model: Model) -> "MatrixIndices":
        return cls([index for index, pair in enumerate(model.boundaries) if any(pair)], len(model.operators))

    def get_operator_index(self, term: Term) -> int:
        if term.species not in self.constrained_species or term.operator not in _LOCAL_OPERATORS:
            return term.operator
        offset = len(_LOCAL_OPERATORS) * self.constrained_species.index(term.species)
        return self.operator_count + offset + term.operator

    def get_flux_index(self, species: int) -> int:
        return 2 + self.constrained_species.index(species) if species in self.constrained_species else 1


@cache_on_model
def find_grid_parameters(model: Model) -> Ints:
    """Return the indices of the parameters on which the transforms depend."""
    return np.union1d(find_matrix_parameters(model), _find_parameter_indices(model, _list_boundary_values(model)))


@cache_on_model
def find_matrix_parameters(model: Model) -> Ints:
    """Return the indices of the parameters on which more than the offsets of the transforms depend."""
    formulas = [model.length, model.width, *_find_spatial_switches(model), *find_peak_functions(model)]
    formulas += [action.integral.weight for action in model.operators if isinstance(action.integral, IntegralKernel)]
    formulas += [part for convolution in model.convolutions for part in (convolution.kernel, convolution.radius)]
    formulas += [part for pair in model.boundaries for condition in filter(None, pair) for part in condition[:2]]
    return _find_parameter_indices(model, formulas)


def _list_boundary_values(model: Model) -> list[Expr]:
    """Return the right-hand side of each boundary condition, by species and then by side."""
    return [condition[2] for pair in model.boundaries for condition in filter(None, pair)]


def _find_parameter_indices(model: Model, formulas: Sequence[Expr | None]) -> Ints:
    used = set().union(*(formula.free_symbols for formula in formulas if formula is not None))
    return np.flatnonzero([symbol in used for symbol in model.parameter_symbols])


def build_polynomial_transforms(
    model: Model, basis: Basis, values: Floats, exponents: Floats | None = None
) -> Transforms:
    """Return transforms whose leading axis is the rows of `values`, each with its own length and coordinate map.

    With `exponents`, one for each row, the transforms are those of v in u = exp(exponent x / length) v.
    """
    indices, size, rows = MatrixIndices.from_model(model), basis.size, len(values)
    lengths, boundary_count = model.evaluate([model.length], values)[:, 0], 2 if indices.constrained_species else 0
    series = basis.get_series_matrix()
    maps = mapped.find_coordinate_maps(model, values) if series is None else [mapped.IDENTITY] * rows
    positions, weights, functions, slopes = _sample_basis(model, values, maps, size + boundary_count, boundary_count)
    shift = 0.0 if exponents is None else exponents[:, None, None] * functions
    slopes, test_slopes = ((slopes + sign * shift) / lengths[:, None, None] for sign in (1, -1))
    operator_count = indices.operator_count + len(_LOCAL_OPERATORS) * len(indices.constrained_species)
    operators = np.zeros((rows, operator_count, size, positions.shape[1]))
    projections = np.empty((rows, 2 + len(indices.constrained_species), positions.shape[1], size))
    unit_offsets = np.zeros((rows, len(_list_boundary_values(model)), operator_count, positions.shape[1]))
    projections[:, 0] = (functions[:, :size] * weights[:, None]).swapaxes(1, 2)
    projections[:, 1:] = -(test_slopes[:, :size] * weights[:, None]).swapaxes(1, 2)[:, None]
    operators[:, OperatorIndex.VALUE], operators[:, OperatorIndex.DX] = functions[:, :size], slopes[:, :size]
    operators[:, OperatorIndex.MEAN, 0], used = 1.0, {term.operator for term in model.terms.values()}
    if OperatorIndex.DXX in used:
        operators[:, OperatorIndex.DXX] = slopes[:, :size] @ projections[:, 1] @ functions[:, :size]
    condition_rows = slice(0)
    for species in indices.constrained_species:
        sides = [side for side in (0, 1) if model.boundaries[species][side]]
        tests, points = projections[:, indices.get_flux_index(species)], np.array(sides) - boundary_count
        for side, point in zip(sides, points, strict=True):
            tests[:, point] = (2 * side - 1) * functions[:, :size, point] / lengths[:, None]
        condition_rows = slice(condition_rows.stop, condition_rows.stop + len(sides))
        formulas = [part for condition in filter(None, model.boundaries[species]) for part in condition[:2]]
        conditions = model.evaluate(formulas, values).reshape(rows, len(sides), -1)
        tau_terms = _solve_tau_terms(conditions, functions[..., points], slopes[..., points], size)
        species_matrices = [tau_terms @ table[:, size : size + len(sides)] for table in (functions, slopes)]
        species_matrices[0][:, :size] += functions[:, :size]
        species_matrices[1][:, :size] += slopes[:, :size]
        if OperatorIndex.DXX in used:
            species_matrices.append(species_matrices[1] @ tests @ functions[:, :size])
        for operator, matrix in zip(_LOCAL_OPERATORS, species_matrices, strict=False):
            slot = indices.get_operator_index(Term(species, 0, operator))
            operators[:, slot], unit_offsets[:, condition_rows, slot] = matrix[:, :size], matrix[:, size:]
    for index in used:
        if isinstance(kernel := model.operators[index].integral, IntegralKernel):
            operators[:, index] = build_kernel_matrices(model, kernel.weight, values, lengths, positions, size)
    if series is not None:
        operators, projections = series @ operators, projections @ series.T
    transforms = Transforms(np.arange(size), operators, projections, positions * lengths[:, None])
    if boundary_count:
        transforms = transforms._replace(boundary_count=boundary_count, unit_offsets=unit_offsets)
    return set_boundary_values(model, transforms, values)


def set_boundary_values(model: Model, transforms: Transforms, values: Floats) -> Transforms:
    """Return `transforms` with the offsets of each row of parameter `values`."""
    if transforms.unit_offsets is None:
        return transforms
    boundary_values = model.evaluate(_list_boundary_values(model), values)
    return transforms._replace(offsets=np.einsum("...c,...cop->...op", boundary_values, transforms.unit_offsets))


def _solve_tau_terms(conditions: Floats, functions: Floats, slopes: Floats, size: int) -> Floats:
    """Return the tau terms (rows, size + conditions, conditions) of each coefficient and each unit right-hand side."""
    count = conditions.shape[1]
    boundary_values = conditions[:, None, :, 0] * functions + conditions[:, None, :, 1] * slopes
    residuals = np.concatenate([-boundary_values[:, :size], np.tile(np.eye(count), (len(conditions), 1, 1))], axis=1)
    square = boundary_values[:, size : size + count]
    # The result is undefined where a condition is degenerate, as when all its coefficients vanish.
    is_singular = ~(np.abs(np.linalg.det(np.nan_to_num(square))) > 0)[:, None, None]
    return residuals @ np.where(is_singular, np.nan, np.linalg.inv(np.where(is_singular, np.eye(count), square)))


@functools.lru_cache(maxsize=8)
def _tabulate_legendre(packed_positions: bytes, rows: int, size: int) -> tuple[Floats, Floats]:
    """Return the polynomials and their derivatives (rows, size, points) at positions in [0, 1]."""
    norms = compute_legendre_norms(size)
    powers = legendre.legvander(2 * np.frombuffer(packed_positions).reshape(rows, -1) - 1, size - 1)
    derivatives = legendre.legder(np.diag(norms), scl=2)
    return (powers * norms).swapaxes(1, 2), (powers[..., : len(derivatives)] @ derivatives).swapaxes(1, 2)


def _find_spatial_switches(model: Model) -> list[Expr]:
    terms = model.terms.keys()
    return [switch for switch in model.switches if X in switch.free_symbols and not switch.free_symbols & terms]


def _sample_basis(
    model: Model, values: Floats, maps: list[mapped.CoordinateMap], size: int, boundary_count: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the quadrature nodes and weights, and the functions and their derivatives there, per row or shared.

    Each smooth piece of the coefficients has its own rule. The boundaries follow, with weight 0.
    """
    is_mapped = any(coordinate_map.features for coordinate_map in maps)
    nodes, weights = compute_gauss_rule(mapped.count_mapped_points(size) if is_mapped else size)
    corners = _find_corners(model, values, maps)
    edges = np.column_stack([np.zeros(len(corners)), corners, np.ones(len(corners))])[..., None]
    widths, boundaries = np.diff(edges, axis=1), np.tile(np.arange(boundary_count), (len(edges), 1))
    coordinates = np.hstack([(edges[:, :-1] + widths * nodes).reshape(len(edges), -1), boundaries])
    weights = np.hstack([(widths * weights).reshape(len(edges), -1), 0 * boundaries])
    functions, slopes = _tabulate_legendre(coordinates.tobytes(), len(coordinates), size)
    if not is_mapped:
        return coordinates, weights, functions, slopes
    rows = zip(maps, itertools.cycle(coordinates), strict=False)
    positions, map_derivatives = np.stack([mapped.invert_map(mapping, row.tobytes()) for mapping, row in rows], axis=1)
    matrices = np.array([mapped.compute_legendre_matrix(coordinate_map, size) for coordinate_map in maps])
    return positions, weights / map_derivatives, matrices @ functions, matrices @ slopes * map_derivatives[:, None]


def _find_corners(model: Model, values: Floats, maps: list[mapped.CoordinateMap]) -> Floats:
    """Return the sorted mapped coordinates (rows, corners). Rows with fewer corners are padded with the midpoint."""
    if not (switches := tuple(_find_spatial_switches(model))):
        return np.zeros((1, 0))
    positions = np.array([mapped.invert_map(coordinate_map, SEARCH_POSITIONS.tobytes())[0] for coordinate_map in maps])
    rows, zeros = find_zeros(model, switches, values, positions)
    counts = np.bincount(rows, minlength=len(values))
    if not 0 < counts.max() <= _MAX_CORNERS:
        return np.zeros((1, 0))
    corners = np.full((len(values), counts.max()), 0.5)
    corners[rows, np.arange(len(rows)) - np.searchsorted(rows, rows)] = zeros
    return np.sort([coordinate_map.apply(row) for coordinate_map, row in zip(maps, corners, strict=True)], axis=1)
