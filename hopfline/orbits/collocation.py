"""Collocation equations of a periodic solution, and their Jacobian.

A *mirrored* orbit equals its spatial reflection after half a period, and its mesh covers that half. The *span* is the
time that the mesh covers, and `signs` map a state to the state one span later.
"""

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.mesh import Mesh, build_element
from hopfline.orbits.interpolation import build_interpolation, interpolate_rows
from hopfline.orbits.variational import VariationalEquations
from hopfline.runtime.cost_counter import record_operations
from hopfline.space.discretization.grid import Discretization, GridLinearization

# Smaller densities would underflow in a product with a rate.
_MIN_LOGARITHM = -600.0
# The Python overhead of a residual and its share of a Jacobian, in equivalent floating-point operations.
_EVALUATION_OVERHEAD = 2e7


class SparseEntries(NamedTuple):
    """A sparse matrix in coordinate format. Duplicate entries are summed."""

    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def from_dense(cls, matrix: Floats, first_row: int = 0, first_column: int = 0) -> "SparseEntries":
        rows, columns = matrix.nonzero()
        return cls(first_row + rows, first_column + columns, matrix[rows, columns])


def take_periodic_rows(function: Floats, signs: Floats, rows: Ints) -> Floats:
    """Index a mesh function by `rows`, multiplying by `signs` for each span outside the mesh."""
    if (signs == 1).all():
        return function.take(rows % len(function), axis=0)
    first, last = rows.min(initial=0) // len(function), rows.max(initial=0) // len(function)
    if last - first > 1 and np.isrealobj(signs):
        return np.concatenate([function, function * signs])[rows % (2 * len(function))]
    spans = [function * signs**span if span else function for span in range(first, last + 1)]
    return np.concatenate(spans).take(rows - first * len(function), axis=0)


@dataclass(frozen=True, eq=False)
class OrbitLayout:
    """The discretization of an orbit. A *profile* is (phases, species, functions), divided by `scales`.

    The species in `logarithmic` are stored as logarithms. Only a uniform orbit has any.
    """

    grid: Discretization
    mesh: Mesh
    mirrored: bool
    scales: Floats
    logarithmic: tuple[int, ...] = ()

    def to_coefficients(self, profile: Floats) -> Floats:
        coefficients = profile * self.scales[:, None]
        for species in self.logarithmic:
            coefficients[..., species, :] = np.exp(np.maximum(coefficients[..., species, :], _MIN_LOGARITHM))
        return coefficients

    def to_profile(self, coefficients: Floats) -> Floats:
        profile = coefficients.copy()
        for species in self.logarithmic:
            profile[..., species, :] = np.log(np.maximum(profile[..., species, :], np.exp(_MIN_LOGARITHM)))
        return profile / self.scales[:, None]

    def compute_units(self, coefficients: Floats) -> Floats:
        """Return the derivative (..., species) of the coefficients by the profile."""
        units = np.ones(coefficients.shape[:-1])
        units[..., self.logarithmic] = coefficients[..., self.logarithmic, 0]
        return units * self.scales

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return self.mesh.size, *self.grid.shape

    @property
    def span_count(self) -> int:
        return 2 if self.mirrored else 1

    @cached_property
    def width(self) -> int:
        """The number of unknowns at each phase."""
        return self.grid.shape[0] * self.grid.size

    @cached_property
    def signs(self) -> Floats:
        return (-1.0 if self.mirrored else 1.0) ** np.arange(self.grid.size)

    def unfold(self, periods: int = 1) -> "OrbitLayout":
        """Return the layout of that many full periods."""
        return replace(self, mesh=self.mesh.repeat(periods * self.span_count), mirrored=False)

    def unfold_profile(self, profile: Floats, periods: int = 1) -> Floats:
        return take_periodic_rows(profile, self.signs, np.arange(periods * self.span_count * len(profile)))

    def select_block_layout(self, label: int) -> "OrbitLayout":
        """Return the layout on whose span the perturbations of the block `label` repeat, up to signs."""
        # Half a period maps these cosines to sines, which violate the boundary conditions.
        return self.unfold() if self.mirrored and 2 * label == self.grid.cell else self

    def compute_block_signs(self, label: int, modes: Ints) -> Floats:
        """Return those signs for each species and each of the block's `modes`."""
        signs, cell = np.ones(len(modes)), self.grid.cell
        if self.mirrored:
            signs = (-1.0) ** ((np.where(modes % cell == label, modes, -modes) - label) // cell)
        return np.tile(signs, self.grid.shape[0])

    def split_intervals(self, profile: Floats) -> Floats:
        """Return `profile` as (intervals, element nodes, species, functions)."""
        return self.mesh.split_intervals(profile, self.signs)

    def compute_increments(self, profile: Floats) -> Floats:
        """Return the derivative by the phase, times the interval width."""
        pieces = self.split_intervals(profile)
        return (self.mesh.element.slopes[1:] @ pieces.reshape(*pieces.shape[:2], -1)).reshape(profile.shape)

    def sample(self, profile: Floats, phases: Floats) -> Floats:
        """Interpolate at `phases`, in units of the span. Phases above 1 lie in later spans."""
        return interpolate_rows(profile, self.signs, *build_interpolation(self.mesh, phases))

    def shift_half_span(self, profile: Floats) -> tuple[Floats, Floats]:
        """Return `profile` half a span later, and the spatial reflection of that."""
        shifted = interpolate_rows(profile, self.signs, *self.mesh.half_period_interpolation)
        return shifted, shifted * (-1.0) ** np.arange(self.grid.size)

    def transfer_profile(self, source: "OrbitLayout", profile: Floats) -> Floats:
        if self.mesh is not source.mesh or self.mirrored != source.mirrored:
            profile = source.sample(profile, self.mesh.phases * (source.span_count / self.span_count))
        if self.logarithmic != source.logarithmic:
            return self.to_profile(source.grid.convert(source.to_coefficients(profile), self.grid))
        return source.grid.convert(profile, self.grid) * (source.scales / self.scales)[:, None]


class Collocation:
    """The collocation equations for a profile and a period, at the parameter values of `grid`.

    `rows` and `weights`, (nonzero delays, phases, element nodes), interpolate the delayed states.
    """

    def __init__(self, layout: OrbitLayout, grid: Discretization, profile: Floats, period: float) -> None:
        self.layout, self.grid, self.profile, mesh = layout, grid, profile, layout.mesh
        self.span = period / layout.span_count
        self.durations = self.span * mesh.row_widths
        shape, profiles = (0, mesh.size, mesh.degree + 1), profile[None]
        self.rows, self.weights = np.zeros(shape, int), np.zeros(shape)
        if len(grid.model.delays) > 1:
            # Newton's method may step outside a window that starts at a delay of zero.
            lags = np.maximum(grid.delays[1:, None], 0) / self.span
            self.rows, self.weights = build_interpolation(mesh, mesh.phases - lags)
            profiles = np.concatenate([profiles, interpolate_rows(profile, layout.signs, self.rows, self.weights)])
        self.states = layout.to_coefficients(profiles)
        self.units = layout.compute_units(self.states) if layout.logarithmic else layout.scales[None, None]
        self._blocks: dict[int, PeriodicVariational] = {}
        record_operations(_EVALUATION_OVERHEAD)

    @cached_property
    def terms(self) -> Floats:
        return self.grid.evaluate_terms(self.states)

    @cached_property
    def linearisation(self) -> GridLinearization:
        return self.grid.linearize_terms(self.terms)

    @cached_property
    def velocity(self) -> Floats:
        """The time derivative of the interpolant. Unlike the right-hand side, it does not amplify stiff errors."""
        return self.layout.compute_increments(self.profile) / self.durations[:, None, None]

    @property
    def speeds(self) -> Floats:
        return np.abs(self.velocity).max(axis=(1, 2))

    def to_profile_rates(self, rates: Floats) -> Floats:
        """Convert the time derivative of the coefficients to that of the profile."""
        return rates / self.units[0, ..., None]

    def compute_rates(self) -> Floats:
        return self.grid.compute_rhs_of_terms(self.terms)

    def compute_residual(self, rates: Floats | None = None) -> Floats:
        flow = self.to_profile_rates(self.compute_rates() if rates is None else rates)
        return (self.layout.compute_increments(self.profile) - flow * self.durations[:, None, None]).ravel()

    def get_variational(self, label: int = 0, use_cache: bool = True) -> "PeriodicVariational":
        """Return the variational equations of the block with lowest mode `label`. Cached ones are factored once."""
        variational = self._blocks.get(label) or self._build_variational(label)
        if use_cache:
            self._blocks[label] = variational
        return variational

    def _build_variational(self, label: int) -> "PeriodicVariational":
        layout, block = self.layout.select_block_layout(label), self.grid.get_block_transforms(label)
        if layout is not self.layout:
            unfolded = Collocation(layout, self.grid, self.layout.unfold_profile(self.profile), 2 * self.span)
            return unfolded.get_variational(label)
        gains = self.durations[:, None] / self.units[0]
        dilution = np.zeros(gains.shape)
        for species in layout.logarithmic:
            growth = self.linearisation.rates[:, species, 0] / self.states[0, :, species, 0]
            dilution[:, species] = self.durations * growth
        equations = VariationalEquations(
            layout.mesh, self.rows, self.weights, self.linearisation, block, self.units, gains, dilution
        )
        return PeriodicVariational(layout, equations, layout.compute_block_signs(label, block.modes))


class PeriodicVariational(NamedTuple):
    """The variational equations of an orbit, with the `signs` by which a solution repeats after each span."""

    layout: OrbitLayout
    equations: VariationalEquations
    signs: Floats

    @property
    def mesh(self) -> Mesh:
        return self.layout.mesh

    @property
    def width(self) -> int:
        return len(self.signs)

    def compute_residual(self, function: Floats) -> Floats:
        """Return the residual of a perturbation that is extended periodically."""
        mesh, equations = self.mesh, self.equations
        pieces = mesh.split_intervals(function, self.signs)
        delayed = function[None]
        if len(equations.rows):
            delayed = np.vstack([delayed, interpolate_rows(function, self.signs, equations.rows, equations.weights)])
        return (mesh.element.slopes[1:] @ pieces).reshape(function.shape) - equations.compute_increments(delayed)

    def assemble_entries(self) -> list[SparseEntries]:
        """Return the matrix of `compute_residual` as a sum of sparse matrices."""
        mesh, width, jacobians = self.mesh, self.width, self.equations.compute_jacobians()
        offsets = np.arange(0, mesh.size * width, width)[:, None]
        equation, unknown = jacobians[0].any(axis=0).nonzero()
        values = -jacobians[0][:, equation, unknown]
        parts = [
            _build_differentiation_matrix(mesh.intervals, mesh.degree, width),
            SparseEntries((offsets + equation).ravel(), (offsets + unknown).ravel(), values.ravel()),
        ]
        for rows, weights, matrices in zip(self.equations.rows, self.equations.weights, jacobians[1:], strict=True):
            equation, unknown = matrices.any(axis=0).nonzero()
            equations, columns = (offsets + equation).repeat(rows.shape[1], axis=0), rows[..., None] * width + unknown
            values = -weights[..., None] * matrices[:, None, equation, unknown]
            parts.append(SparseEntries(equations.ravel(), columns.ravel(), values.ravel()))
        return [self._wrap_columns(part) for part in parts]

    def _wrap_columns(self, entries: SparseEntries) -> SparseEntries:
        """Map columns of other spans into the mesh."""
        (rows, columns, values), size = entries, self.mesh.size * self.width
        if (self.signs != 1).any():
            values = values * self.signs[columns % self.width] ** (columns // size)
        return SparseEntries(rows, columns % size, values)


@functools.lru_cache(maxsize=8)
def _build_differentiation_matrix(intervals: int, degree: int, width: int) -> SparseEntries:
    """Return the matrix of a perturbation's increments. Negative columns refer to the previous span."""
    interval, point, node, species = np.indices((intervals, degree, degree + 1, width)).reshape(4, -1)
    rows, columns = ((interval * degree + local_index) * width + species for local_index in (point, node - 1))
    return SparseEntries(rows, columns, build_element(degree).slopes[1 + point, node])
