"""The continuation problem for a connecting orbit in two parameters.

A vector is the profile, the coordinates of the departure, the scaled equilibria, the logarithm of the duration, and the
window position. Two integral conditions fix the phase and the duration, so that the orbit stays in place on the mesh.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hopfline.connections.adaptation import ConnectionErrorEstimate, compute_scales, refine_layout
from hopfline.connections.boundary_conditions import SaddleFrames, SaddleSubspaces
from hopfline.connections.collocation import (
    ConnectionCollocation,
    ConnectionUnknowns,
    linearize_equilibria,
)
from hopfline.connections.conditions import evaluate_test_functions
from hopfline.connections.layout import ConnectionLayout
from hopfline.connections.saddle import MAX_ROOT_DISPLACEMENT, InvariantSubspace, LinearSystem, measure_separations
from hopfline.continuation.problem import BlockSpectrum, BranchNode, LinearSolver, Problem
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.orbits.collocation import SparseEntries
from hopfline.orbits.linear_solvers import factor_sparse
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_value_ranges
from hopfline.runtime.cost_counter import OPERATIONS_PER_COST_UNIT

# Finite difference step for the duration and the parameters.
_DIFFERENCE_STEP = 1e-6
# The anchor is renewed when a cosine between its slopes or subspaces and those of the solution is below this.
_MIN_ANCHOR_COSINE = 0.9
# The phase conditions are dense. Scaling them down keeps them from being early pivots, which would cause fill-in.
_PHASE_ROW_SCALE = 1e-6
# Scales are renewed when they are off by this factor.
_MAX_SCALE_RATIO = 1.5
# A test function is a rate. It counts as zero if its product with the duration is below this.
_DEGENERACY_TOLERANCE = 1e-4
# Extremes in time are sampled at this many phases in each interval.
_SAMPLES_PER_INTERVAL = 24
# This many intervals of a narrow problem cost as much as a step of the smallest problem.
_INTERVALS_PER_COST_UNIT = 15
# The operations of a step, per interval and cubed size of its block.
_OPERATIONS_PER_BLOCK_CUBE = 4.0
# Delays multiply the cost, by fill-in and by the search for roots.
_DELAY_COST_FACTOR = 1.5


class SparseJacobian(NamedTuple):
    """A `Jacobian` stored as a sum of sparse matrices."""

    parts: list[SparseEntries]

    def factor_bordered(self, row: Floats) -> LinearSolver:
        return factor_sparse([*self.parts, SparseEntries.from_dense(row[None], len(row) - 1)], len(row))


class Anchor(NamedTuple):
    """A nearby solution, which defines the phase conditions and the frames. `spectra` has each equilibrium's roots."""

    profile: Floats
    equilibria: Floats
    position: Floats
    spectra: list[Complexes]


@dataclass(frozen=True, eq=False)
class ConnectionProblem(Problem):
    """The source and the target have `unstable_count` unstable roots, and a zero root if `is_saddle_node`.

    The layout is adapted to an error of about `accuracy` in the position, and `tolerance` governs Newton's method.
    """

    window: Window
    layout: ConnectionLayout
    anchor: Anchor
    unstable_count: int
    is_saddle_node: bool
    accuracy: float
    tolerance: float
    _cache: dict[bytes, ConnectionCollocation] = field(default_factory=dict, init=False, repr=False)

    axes = 2

    @property
    def kind(self) -> str:
        return "snic" if self.is_saddle_node else "homoclinic" if len(self.anchor.equilibria) == 1 else "heteroclinic"

    @property
    def departure_size(self) -> int:
        return self.unstable_count + self.is_saddle_node

    @cached_property
    def weights(self) -> Floats:
        """Intervals count equally, since the tails take most of the time. The profile determines the departure."""
        mesh, equilibria = self.layout.mesh, self.anchor.equilibria
        row_weights = np.append(0.0, np.tile(mesh.element.weights, mesh.intervals) / mesh.intervals)
        return np.r_[row_weights.repeat(self.layout.width), np.zeros(self.departure_size), np.ones(equilibria.size + 3)]

    @property
    def cost(self) -> float:
        mesh, has_delay = self.layout.mesh, len(self.layout.grid.model.delays) > 1
        operations = _OPERATIONS_PER_BLOCK_CUBE * mesh.intervals * (mesh.degree * self.layout.width) ** 3
        cost = 1 + mesh.intervals / _INTERVALS_PER_COST_UNIT + operations / OPERATIONS_PER_COST_UNIT
        return cost * (_DELAY_COST_FACTOR if has_delay else 1.0)

    def pack_vector(self, profile: Floats, equilibria: Floats, log_duration: float, position: Floats) -> Floats:
        """The departure is fitted to the start of `profile`."""
        departure, scaled = self._departure_fit @ profile[0], equilibria / self.layout.equilibrium_units
        return np.concatenate([profile.ravel(), departure, scaled.ravel(), [log_duration], position])

    def unpack_vector(self, vector: Floats) -> ConnectionUnknowns:
        width, size = self.layout.width, self.anchor.profile.size
        equilibria = vector[size + self.departure_size : -3].reshape(-1, width) * self.layout.equilibrium_units
        departure = vector[size : size + self.departure_size]
        return ConnectionUnknowns(vector[:size].reshape(-1, width), departure, equilibria, float(np.exp(vector[-3])))

    @cached_property
    def _anchor_subspaces(self) -> SaddleSubspaces:
        grid = self.layout.grid.with_parameters(self.window.to_parameter_point(self.anchor.position))
        return self._build_subspaces(linearize_equilibria(self.layout, grid, self.anchor.equilibria)[1], None)

    @cached_property
    def _departure_fit(self) -> Floats:
        return np.linalg.pinv(self._anchor_subspaces.departure_basis)

    def _build_subspaces(self, systems: list[LinearSystem], frames: SaddleFrames | None) -> SaddleSubspaces:
        count, target = self.unstable_count, 1 % len(systems)
        tracked = systems if self.is_saddle_node else systems[:2]
        roots = [
            system.track_roots(known_roots, self.departure_size)
            for system, known_roots in zip(tracked, self.anchor.spectra, strict=False)
        ]
        source = InvariantSubspace(systems[0], roots[0])
        if not self.is_saddle_node:
            return SaddleSubspaces(source, InvariantSubspace(systems[1], roots[1]) if target else source, [], frames)
        centers = [
            InvariantSubspace(system, part[count:].real + 0j) for system, part in zip(systems, roots, strict=True)
        ]
        return SaddleSubspaces(source, InvariantSubspace(systems[target], roots[target][:count]), centers, frames)

    def get_collocation(self, vector: Floats) -> ConnectionCollocation:
        """Cache the last vector, since the stepper evaluates it several times. Raise LinAlgError if it is invalid."""
        if (key := vector.tobytes()) not in self._cache:
            self._cache.clear()
            self._cache[key] = self._build_collocation(vector.copy())
        return self._cache[key]

    def _build_collocation(self, vector: Floats, subspaces: SaddleSubspaces | None = None) -> ConnectionCollocation:
        grid = self.layout.grid.with_parameters(self.window.to_parameter_point(vector[-2:]))
        unknowns = self.unpack_vector(vector)
        rates, systems = linearize_equilibria(self.layout, grid, unknowns.equilibria)
        subspaces = subspaces or self._build_subspaces(systems, self._anchor_subspaces.frames)
        return ConnectionCollocation(self.layout, grid, unknowns, rates, systems, subspaces)

    @cached_property
    def _phase_rows(self) -> Floats:
        """Rows that are orthogonal to a change of the profile unless it is a shift or a dilation in time."""
        slopes, roots = (
            self.layout.compute_slopes(self.anchor.profile),
            np.sqrt(self.weights[: self.anchor.profile.size]),
        )
        generators = np.array([slopes.ravel(), (self.layout.phases[:, None] * slopes).ravel()])
        return np.linalg.qr((generators * roots).T)[0].T * roots * _PHASE_ROW_SCALE

    def compute_residual(self, vector: Floats) -> Floats:
        try:
            orbit = self.get_collocation(vector)
            phases = self._phase_rows @ (orbit.unknowns.profile - self.anchor.profile).ravel()
            return np.append(orbit.compute_residual(), phases)
        except np.linalg.LinAlgError:
            return np.full(len(vector) - 1, np.nan)

    def compute_jacobian(self, vector: Floats) -> SparseJacobian:
        try:
            orbit, columns = self.get_collocation(vector), []
            residual = orbit.compute_residual()
            for index in range(-3, 0):
                # Away from the nearest edge, since the model may be undefined beyond it.
                perturbed, step = vector.copy(), _DIFFERENCE_STEP if vector[index] < 0.5 else -_DIFFERENCE_STEP
                perturbed[index] += step
                columns.append(
                    (self._build_collocation(perturbed, orbit.subspaces).compute_residual() - residual) / step
                )
            by_scalars = SparseEntries.from_dense(np.transpose(columns), 0, len(vector) - 3)
            phase_rows = SparseEntries.from_dense(self._phase_rows, len(residual))
            return SparseJacobian([*orbit.assemble_entries(), by_scalars, phase_rows])
        except np.linalg.LinAlgError:
            return SparseJacobian([SparseEntries.from_dense(np.full((1, 1), np.nan))])

    def compute_spectrum(self, vector: Floats, linear: Any, block: Any = None) -> BlockSpectrum:
        """Empty, since the roots of the equilibria give the events on these curves."""
        return BlockSpectrum()

    def estimate_error(self, vector: Floats) -> float:
        return self.tolerance * ConnectionErrorEstimate(self.get_collocation(vector), self.accuracy).error_ratio

    def adapt_grid(self, vector: Floats) -> "ConnectionProblem | None":
        orbit = self.get_collocation(vector)
        if min(evaluate_test_functions(orbit).values()) < -_DEGENERACY_TOLERANCE / orbit.unknowns.duration:
            # Beyond the end of the curve, no tail converges to its equilibrium.
            return self
        layout = ConnectionErrorEstimate(orbit, self.accuracy).adapt_layout()
        if layout is None:
            return None
        scales, equilibrium_scales = compute_scales(orbit.grid, orbit.coefficients, self.window.species_scales)
        ratios = np.r_[scales / layout.scales, equilibrium_scales / layout.equilibrium_scales]
        if (
            layout is self.layout
            and np.abs(np.log(ratios)).max() < np.log(_MAX_SCALE_RATIO)
            and self._is_anchored(orbit)
        ):
            return self
        layout = replace(layout, scales=scales, equilibrium_scales=equilibrium_scales)
        return self.with_layout(layout, self.build_anchor(vector))

    def _is_anchored(self, orbit: ConnectionCollocation) -> bool:
        profiles, row_weights = (self.anchor.profile, orbit.unknowns.profile), self.weights[: self.anchor.profile.size]
        old, new = (self.layout.compute_slopes(profile).ravel() * np.sqrt(row_weights) for profile in profiles)
        cosine = min(old @ new / (np.linalg.norm(old) * np.linalg.norm(new)), orbit.subspaces.measure_alignment())
        known_roots, count = self.anchor.spectra[0], self.departure_size
        displacements = np.abs(orbit.subspaces.source.roots - known_roots[:count]) / measure_separations(
            known_roots, count
        )
        is_tracked = len(orbit.grid.delays) == 1 or displacements.max() < MAX_ROOT_DISPLACEMENT / 2
        return bool(cosine > _MIN_ANCHOR_COSINE and is_tracked)

    def build_anchor(self, vector: Floats) -> Anchor:
        orbit = self.get_collocation(vector)
        return Anchor(orbit.unknowns.profile, orbit.unknowns.equilibria, vector[-2:].copy(), orbit.spectra)

    def with_layout(self, layout: ConnectionLayout, anchor: Anchor) -> "ConnectionProblem":
        """Return the problem on `layout`, with an `anchor` that is given on the present layout."""
        profile, equilibria = _transfer_orbit(layout, self.layout, anchor.profile, anchor.equilibria)
        return replace(self, layout=layout, anchor=anchor._replace(profile=profile, equilibria=equilibria))

    @cached_property
    def _refined(self) -> "ConnectionProblem":
        return self.with_layout(refine_layout(self.layout), self.anchor)

    def refine_grid(self) -> "ConnectionProblem":
        return self._refined

    def transfer_vector(self, vector: Floats, source: "ConnectionProblem") -> Floats:
        transferred = self.transfer_tangent(vector, vector, source)
        transferred[-3] += np.log(self.layout.extent / source.layout.extent)
        return transferred

    def transfer_tangent(self, tangent: Floats, vector: Floats, source: "ConnectionProblem") -> Floats:
        unknowns = source.unpack_vector(tangent)
        profile, equilibria = _transfer_orbit(self.layout, source.layout, unknowns.profile, unknowns.equilibria)
        return self.pack_vector(profile, equilibria, tangent[-3], tangent[-2:])

    def build_state(self, vector: Floats) -> State:
        """Return the truncated orbit, with its duration as the period."""
        orbit, layout = self.get_collocation(vector), self.layout
        grid, mesh, equilibria = orbit.grid, layout.mesh, orbit.unknowns.equilibria
        phases = mesh.edges[:-1, None] + np.outer(mesh.widths, np.linspace(0, 1, _SAMPLES_PER_INTERVAL))
        samples = equilibria[0] + layout.sample(orbit.unknowns.profile, phases.ravel()) * layout.units
        mode = grid.domain.uniform_label
        if grid.size > 1 and grid.domain.has_modes:
            mode = int(
                grid.modes[1 + np.square(orbit.coefficients[..., 1:] / layout.scales[:, None]).sum((0, 1)).argmax()]
            )
        return State(
            kind="orbit",
            at=self.window.to_parameter_point(vector[-2:].clip(0, 1)),
            mode=mode,
            cell=grid.cell,
            basis=grid.basis,
            coefficients=orbit.coefficients[1:],
            ranges=compute_value_ranges(grid.basis, layout.to_coefficients(np.vstack([samples, equilibria]))),
            unstable=None,
            period=orbit.unknowns.duration,
            mesh=mesh,
            species_scales=self.window.species_scales,
        )


def _transfer_orbit(
    layout: ConnectionLayout, source: ConnectionLayout, profile: Floats, equilibria: Floats
) -> tuple[Floats, Floats]:
    target = (equilibria[1 % len(equilibria)] - equilibria[0]) / source.units
    return layout.transfer_profile(source, profile, target), layout.convert_grid(source, equilibria)


def get_connection_problem(node: BranchNode) -> ConnectionProblem:
    assert isinstance(node.problem, ConnectionProblem)
    return node.problem


def get_node_collocation(node: BranchNode) -> ConnectionCollocation:
    return get_connection_problem(node).get_collocation(node.vector)
