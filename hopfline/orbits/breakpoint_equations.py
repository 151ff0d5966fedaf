"""The collocation equations of a uniform orbit on a mesh with a moving edge at each breakpoint, and their Jacobian.

Phase 0 is at the first breakpoint. The shifts of the others from the reference mesh are unknowns, stored after the
profile, and the intervals between two breakpoints stretch uniformly. The breakpoints' conditions replace the phase
condition.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.breakpoints import (
    Breakpoint,
    evaluate_event_functions,
    select_left_pieces,
)
from hopfline.orbits.collocation import Collocation, OrbitLayout
from hopfline.orbits.linear_solvers import PeriodicJacobian
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.scalar_derivatives import compute_parameter_rates, differentiate_by_scalars
from hopfline.space.discretization.grid import Discretization

# Finite difference step for the breakpoints' conditions.
_DIFFERENCE_STEP = 1e-7


@dataclass(frozen=True, eq=False)
class BreakpointEquations(OrbitProblem):
    """`layout` has the reference mesh, whose `edges` lie at the `breakpoints`. Without any, the mesh is fixed.

    `event_scales` are the event functions' ranges.
    """

    breakpoints: tuple[Breakpoint, ...] = ()
    edges: tuple[int, ...] = ()
    event_scales: Floats = field(default_factory=lambda: np.ones(0))

    @cached_property
    def shift_count(self) -> int:
        return len(self.edges[1:])

    @cached_property
    def scalar_count(self) -> int:
        return self.shift_count + len(self.delayed_totals) + 1 + self.axes

    @cached_property
    def _reference_phases(self) -> Floats:
        """The phases of the breakpoints on the reference mesh, from 0 to 1 inclusive."""
        return self.layout.mesh.edges[[0, *self.edges[1:], -1]]

    @cached_property
    def _edge_displacements(self) -> Floats:
        """(shifts, edges): the derivative of each edge of the mesh by each shift."""
        edges, units = self.layout.mesh.edges, np.eye(self.shift_count + 2)[1:-1]
        return np.array([np.interp(edges, self._reference_phases, unit) for unit in units]).reshape(-1, len(edges))

    def _get_shifts(self, vector: Floats) -> Floats:
        return vector[-self.scalar_count :][: self.shift_count]

    def _get_phases(self, vector: Floats) -> Floats:
        return self._reference_phases[:-1] + np.append(0.0, self._get_shifts(vector))

    def pack_vector(self, profile: Floats, log_period: float, position: Floats) -> Floats:
        return np.concatenate([profile.ravel(), np.zeros(self.scalar_count - 1 - self.axes), [log_period], position])

    def get_layout(self, vector: Floats) -> OrbitLayout:
        if not self.shift_count:
            return self.layout
        edges = self.layout.mesh.edges + self._get_shifts(vector) @ self._edge_displacements
        return replace(self.layout, mesh=Mesh(edges, self.layout.mesh.degree))

    def get_collocation(self, vector: Floats) -> Collocation:
        orbit = super().get_collocation(vector)
        if self.edges and orbit is not self.cache.get("one-sided"):
            select_left_pieces(orbit, self.edges)
            self.cache["one-sided"] = orbit
        return orbit

    def _locate_arguments(self, vector: Floats, grid: Discretization) -> Floats:
        """Return the phases (delays, breakpoints) of the states on which the conditions depend."""
        lags = np.maximum(grid.delays, 0) / self.get_period(vector)
        return self._get_phases(vector) - lags[[breakpoint.delay for breakpoint in self.breakpoints]] - lags[:, None]

    def _evaluate_conditions(self, grid: Discretization, arguments: Floats) -> Floats:
        """Return the conditions (..., breakpoints) for the profile values `arguments` (delays, ..., breakpoints)."""
        functions, _, levels, _ = map(list, zip(*self.breakpoints, strict=True))
        values = evaluate_event_functions(grid, self.layout.to_coefficients(arguments))
        return (values[..., np.arange(len(functions)), functions] - levels) / self.event_scales[functions]

    def _compute_conditions(self, vector: Floats) -> Floats:
        orbit = self.get_collocation(vector)
        arguments = orbit.layout.sample(orbit.profile, self._locate_arguments(vector, orbit.grid))
        return self._evaluate_conditions(orbit.grid, arguments)

    def compute_residual(self, vector: Floats, rates: Floats | None = None) -> Floats:
        if not self.edges:
            return super().compute_residual(vector, rates)
        if not (np.diff(self._get_phases(vector), append=1.0) > 0).all():
            return np.full(len(vector) - self.axes, np.nan)
        orbit, totals = self.get_collocation(vector), self.delayed_totals
        rates = orbit.grid.compute_rhs(orbit.states) if rates is None else rates
        residual = orbit.compute_residual(totals.add_leaks(orbit, rates, vector[: -1 - self.axes][-len(totals) :]))
        return np.concatenate([residual, self._compute_conditions(vector), totals.compute_excess(orbit)])

    def compute_jacobian(self, vector: Floats) -> PeriodicJacobian:
        if not self.edges:
            return super().compute_jacobian(vector)
        orbit, size = self.get_collocation(vector), self.reference.size
        self.cache["linearised"] = self.layout, self.window, vector.tobytes(), orbit
        by_profile, by_times = self._differentiate_conditions(vector, orbit)
        by_scalars = np.full((self.scalar_count, len(vector) - self.axes), np.nan)
        if not len(self.delayed_totals):
            by_parameters = differentiate_by_scalars(orbit, *compute_parameter_rates(self.window, vector[-self.axes :]))
            by_scalars[:, :size] = np.vstack([self._differentiate_by_shifts(orbit), by_parameters])
            by_scalars[: -self.axes, size:] = by_times
        residual = self.compute_residual(vector, orbit.linearisation.rates)
        for index in np.flatnonzero(~np.isfinite(by_scalars).all(axis=1)):
            unknown = size + index
            perturbed, step = vector.copy(), _DIFFERENCE_STEP if vector[unknown] < 0.5 else -_DIFFERENCE_STEP
            perturbed[unknown] += step
            differences = (self.compute_residual(perturbed) - residual) / step
            by_scalars[index] = np.where(np.isfinite(by_scalars[index]), by_scalars[index], differences)
        by_profile = np.vstack([by_profile, self.delayed_totals.compute_gradients(orbit)])
        conditions = np.hstack([by_profile, by_scalars[:, size:].T])
        return PeriodicJacobian(orbit, orbit.get_variational(), by_scalars[:, :size], conditions)

    def _compute_displacements(self, mesh: Mesh, phases: Floats) -> Floats:
        """Return the derivatives (shifts, ...) by each shift of the points of the stretched `mesh` at `phases`."""
        rows = [np.interp(phases % 1, mesh.edges, row) for row in self._edge_displacements]
        return np.array(rows).reshape(-1, *phases.shape)

    def _differentiate_by_shifts(self, orbit: Collocation) -> Floats:
        """A shift changes the widths of the intervals, and the phases of the delayed states on the stretched mesh."""
        mesh, linearization = orbit.layout.mesh, orbit.linearisation
        stretches = np.diff(self._edge_displacements).repeat(mesh.degree, axis=1) / mesh.row_widths
        changes = stretches[..., None, None] * linearization.rates
        if len(orbit.states) > 1 and self.shift_count:
            phases = mesh.phases - np.maximum(orbit.grid.delays[:, None], 0) / orbit.span
            moves = self._compute_displacements(mesh, phases).swapaxes(0, 1)
            slopes = orbit.layout.sample(orbit.velocity, phases) * orbit.layout.compute_units(orbit.states)[..., None]
            state_changes = orbit.span * (moves[:1] - moves)[..., None, None] * slopes[:, None]
            changes += linearization.apply_jacobians(orbit.grid.transforms, state_changes)
        return -(orbit.to_profile_rates(changes) * orbit.durations[:, None, None]).reshape(-1, orbit.profile.size)

    def _differentiate_conditions(self, vector: Floats, orbit: Collocation) -> tuple[Floats, Floats]:
        """Return the conditions' derivatives (breakpoints, profile), and (shifts and log period, breakpoints)."""
        mesh, phases = orbit.layout.mesh, self._locate_arguments(vector, orbit.grid)
        arguments, (rows, weights) = orbit.layout.sample(orbit.profile, phases), mesh.build_interpolation(phases)
        delay_count, count, species_count, _ = arguments.shape
        units = np.eye(delay_count * species_count).reshape(-1, delay_count, 1, species_count, 1).swapaxes(0, 1)
        after, before = (
            self._evaluate_conditions(orbit.grid, arguments[:, None] + step * units)
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        )
        slopes = ((after - before) / (2 * _DIFFERENCE_STEP)).reshape(delay_count, species_count, count).swapaxes(1, 2)
        gradients = np.zeros((count, mesh.size, species_count))
        np.add.at(gradients, (np.arange(count)[:, None], rows % mesh.size), weights[..., None] * slopes[:, :, None])
        by_phases = orbit.span * (slopes * orbit.layout.sample(orbit.velocity, phases)[..., 0]).sum(axis=2)
        moves = np.eye(count)[1:, None] - self._compute_displacements(mesh, phases)
        lags = self._get_phases(vector) - phases
        return gradients.reshape(count, -1), (np.vstack([moves, lags[None]]) * by_phases).sum(axis=1)
