"""The boundary value problem of a connecting orbit, with projection boundary conditions, and its Jacobian.

The orbit starts in the unstable subspace of the *source* equilibrium, and ends with no component in that of the
*target*. The history before the start also lies in the former subspace, with the coordinates `departure`. For a
saddle-node, the zero root is added to the subspace of the source, and the equilibria satisfy a fold condition.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.connections.boundary_conditions import SaddleSubspaces
from hopfline.connections.layout import ConnectionLayout
from hopfline.connections.saddle import InvariantSubspace, LinearSystem
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.orbits.collocation import SparseEntries
from hopfline.space.discretization.grid import Discretization

# Finite difference step for a second derivative along a unit null vector.
_HESSIAN_STEP = 1e-5


class ConnectionUnknowns(NamedTuple):
    """`equilibria` (count, width) are unscaled: the source, the target if it differs, and the rest of their cycle."""

    profile: Floats
    departure: Floats
    equilibria: Floats
    duration: float

    @property
    def target_index(self) -> int:
        return 1 % len(self.equilibria)


def linearize_equilibria(
    layout: ConnectionLayout, grid: Discretization, equilibria: Floats
) -> tuple[Floats, list[LinearSystem]]:
    """Return the rates at `equilibria` and the linear system of each, in the units of a profile."""
    linearization, units = grid.linearize(layout.to_coefficients(equilibria)[None]), layout.units
    jacobians = linearization.compute_jacobians() * (units / units[:, None])
    if not np.isfinite(jacobians).all():
        raise np.linalg.LinAlgError("the Jacobian at an equilibrium is not finite")
    # Newton's method may step outside a window that starts at a delay of zero.
    delays = np.maximum(grid.delays, 0)
    systems = [LinearSystem(part, delays) for part in jacobians.swapaxes(0, 1)]
    return linearization.rates.reshape(equilibria.shape) / units, systems


@dataclass(frozen=True, eq=False)
class ConnectionCollocation:
    """The equations at the parameter values of `grid`. `rates` and `systems` are from `linearize_equilibria`."""

    layout: ConnectionLayout
    grid: Discretization
    unknowns: ConnectionUnknowns
    rates: Floats
    systems: list[LinearSystem]
    subspaces: SaddleSubspaces

    @cached_property
    def spectra(self) -> list[Complexes]:
        """The unstable roots of each equilibrium, and the next few."""
        return [system.find_roots() for system in self.systems]

    @cached_property
    def offsets(self) -> Floats:
        """The value of the profile at each equilibrium."""
        return (self.unknowns.equilibria - self.unknowns.equilibria[0]) / self.layout.units

    @property
    def target_offset(self) -> Floats:
        return self.offsets[self.unknowns.target_index]

    @cached_property
    def coefficients(self) -> Floats:
        """The orbit, (phases, species, functions)."""
        return self._to_states(self.unknowns.profile)

    def _to_states(self, deviations: Floats) -> Floats:
        return self.layout.to_coefficients(self.unknowns.equilibria[0] + deviations * self.layout.units)

    @cached_property
    def durations(self) -> Floats:
        return self.unknowns.duration * self.layout.mesh.row_widths

    @cached_property
    def _delay_operator(self) -> tuple[Ints, Floats, Floats]:
        """The rows, weights and history bases that give the delayed deviations, by nonzero delay and phase."""
        layout, duration = self.layout, self.unknowns.duration
        phases = layout.mesh.phases - self.systems[0].delays[1:, None] / duration
        (rows, weights), is_history = layout.build_interpolation(phases), phases < 0
        bases = np.zeros((*phases.shape, layout.width, len(self.unknowns.departure)))
        weights[is_history], bases[is_history] = (
            0.0,
            self.subspaces.compute_history_basis(duration * phases[is_history]),
        )
        return rows, weights, bases

    @cached_property
    def _states(self) -> Floats:
        if len(self.systems[0].delays) == 1:
            return self.coefficients[None, 1:]
        rows, weights, bases = self._delay_operator
        delayed = (weights[..., None, :] @ self.unknowns.profile[rows])[..., 0, :] + bases @ self.unknowns.departure
        return np.concatenate([self.coefficients[None, 1:], self._to_states(delayed)])

    @cached_property
    def orbit_jacobians(self) -> Floats:
        """(delays, collocation points, width, width), in the units of a profile."""
        units = self.layout.units
        return self.grid.linearize(self._states).compute_jacobians() * (units / units[:, None])

    def sample_arrival(self, lags: Floats) -> Floats:
        """Return the deviation from the target at `lags` before the end."""
        profile, duration = self.unknowns.profile, self.unknowns.duration
        return (self.layout.sample(profile, 1 - lags / duration) if lags.any() else profile[-1:]) - self.target_offset

    def compute_residual(self) -> Floats:
        """Return the collocation equations, the two boundary conditions, and the equations of the equilibria."""
        layout, (profile, departure, *_) = self.layout, self.unknowns
        # The source's rates vanish at a solution. Until then, the long tails would amplify them.
        flow = self.grid.compute_rhs(self._states).reshape(-1, layout.width) / layout.units - self.rates[0]
        lags, projection = self.subspaces.arrival_projection
        parts = [
            (layout.compute_increments(profile) - self.durations[:, None] * flow).ravel(),
            profile[0] - self.subspaces.departure_basis @ departure,
            np.einsum("cqi,qi->c", projection, self.sample_arrival(lags)),
        ]
        if not self.subspaces.centers:
            return np.concatenate([*parts, self.rates.ravel()])
        # A symmetry can put several equilibria on one fold curve, so only the source's position is constrained to it.
        for rates, system, center, normal in self._list_folds():
            right, left = (part[0].real for part in center.vectors)
            parts.append(rates + normal * (left @ system.jacobians.sum(axis=0) @ right - normal @ rates))
        return np.concatenate([*parts, [self.subspaces.frames.fold_normals[0] @ self.rates[0]]])

    def _list_folds(self) -> list[tuple[Floats, LinearSystem, InvariantSubspace, Floats]]:
        return list(
            zip(self.rates, self.systems, self.subspaces.centers, self.subspaces.frames.fold_normals, strict=True)
        )

    def compute_zero_root_gradient(self, index: int) -> Floats:
        """Return the gradient of the zero root of saddle-node `index` by its state, in the units of a profile."""
        right, left = (part[0].real for part in self.subspaces.centers[index].vectors)
        shifted = self.unknowns.equilibria[index] + _HESSIAN_STEP * np.outer([1, -1], right * self.layout.units)
        forward, backward = linearize_equilibria(self.layout, self.grid, shifted)[1]
        return left @ (forward.jacobians - backward.jacobians).sum(axis=0) / (2 * _HESSIAN_STEP)

    def assemble_entries(self) -> Iterator[SparseEntries]:
        """Yield the derivative of the residual by the profile, `departure` and the scaled equilibria.

        The motion of the subspaces is omitted, since it is multiplied by the small deviation at the ends.
        """
        layout, width = self.layout, self.layout.width
        start_row, departure_column = layout.mesh.size * width, self.unknowns.profile.size
        source_column, ratios = departure_column + len(self.unknowns.departure), layout.equilibrium_units / layout.units
        yield from self._assemble_collocation()
        steady = self.orbit_jacobians.sum(axis=0) - self.systems[0].jacobians.sum(axis=0)
        by_source = -self.durations[:, None, None] * steady * ratios
        yield SparseEntries.from_dense(by_source.reshape(-1, width), 0, source_column)
        yield SparseEntries.from_dense(np.eye(width), start_row)
        yield SparseEntries.from_dense(-self.subspaces.departure_basis, start_row, departure_column)

        (lags, projection), end_row = self.subspaces.arrival_projection, start_row + width
        rows, weights = layout.build_interpolation(1 - lags / self.unknowns.duration)
        equations = end_row + np.arange(len(projection))[:, None, None, None]
        unknowns = rows[..., None] * width + np.arange(width)
        yield _build_entries(equations, unknowns, projection[:, :, None] * weights[..., None])
        if self.unknowns.target_index:
            by_source = projection.sum(axis=1) * ratios
            yield SparseEntries.from_dense(np.hstack([by_source, -by_source]), end_row, source_column)

        first_row = end_row + len(projection)
        for index, system in enumerate(self.systems):
            matrix, offset = system.jacobians.sum(axis=0), index * width
            if self.subspaces.centers:
                normal = self.subspaces.frames.fold_normals[index]
                if not index:
                    fold_row = first_row + self.rates.size
                    yield SparseEntries.from_dense((normal @ matrix * ratios)[None], fold_row, source_column)
                matrix = matrix + np.outer(normal, self.compute_zero_root_gradient(index) - normal @ matrix)
            yield SparseEntries.from_dense(matrix * ratios, first_row + offset, source_column + offset)

    def _assemble_collocation(self) -> Iterator[SparseEntries]:
        layout, mesh, width = self.layout, self.layout.mesh, self.layout.width
        offsets, jacobians = (
            np.arange(mesh.size)[:, None] * width,
            -self.durations[:, None, None] * self.orbit_jacobians,
        )
        rows = layout.interval_rows[..., None] * width + np.arange(width)
        yield _build_entries(rows[:, 1:, None] - width, rows[:, None], mesh.element.slopes[1:, :, None])
        equation, unknown = jacobians[0].any(axis=0).nonzero()
        yield _build_entries(offsets + equation, offsets + width + unknown, jacobians[0][:, equation, unknown])
        if len(jacobians) == 1:
            return
        delay_rows, delay_weights, bases = self._delay_operator
        for rows, weights, matrices in zip(delay_rows, delay_weights, jacobians[1:], strict=True):
            equation, unknown = matrices.any(axis=0).nonzero()
            values = weights[..., None] * matrices[:, None, equation, unknown]
            yield _build_entries((offsets + equation)[:, None], rows[..., None] * width + unknown, values)
        by_departure = (jacobians[1:] @ bases).sum(axis=0).reshape(mesh.size * width, -1)
        yield SparseEntries.from_dense(by_departure, 0, self.unknowns.profile.size)


def _build_entries(rows: Ints, columns: Ints, values: Floats) -> SparseEntries:
    return SparseEntries(*(part.ravel() for part in np.broadcast_arrays(rows, columns, values)))
