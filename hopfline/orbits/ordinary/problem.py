"""The continuation problem for orbits of ordinary equations, whose methods call kernels."""

import functools
import math
import threading
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from hopfline.continuation.problem import BlockSpectrum, BranchNode, build_unit_row
from hopfline.numerics.arrays import Bools, Floats
from hopfline.numerics.mesh import MESH_DEGREE, build_uniform_weights
from hopfline.numerics.newton import get_chord_tolerances
from hopfline.orbits.adaptation import MeshErrorEstimate, OrbitErrorEstimate, OrbitSurvey, ProfileSummary
from hopfline.orbits.collocation import OrbitLayout
from hopfline.orbits.invariant_subspaces import measure_densities
from hopfline.orbits.multiplier_spectrum import build_ordinary_spectrum
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.orbit_stability import compute_orbit_spectrum
from hopfline.orbits.ordinary.corrector import OrdinaryEquations, correct_orbit, linearize_orbit
from hopfline.orbits.ordinary.equations import build_ordinary_equations, get_ordinary_tape
from hopfline.orbits.ordinary.multipliers import compute_log_multipliers
from hopfline.orbits.ordinary.profiles import (
    WEIGHTS,
    VectorFormat,
    compute_weighted_norm,
    find_extremes,
    interpolate_pair,
    measure_asymmetries,
)
from hopfline.orbits.ordinary.survey import survey_orbit
from hopfline.orbits.ordinary.workspace import OrdinaryJacobian, OrdinaryWorkspace, allocate_system, get_workspace
from hopfline.space.discretization.distributed_delays import has_distributed_delay
from hopfline.space.labels import Mode

# With more species, blocked LU factors and iterative solves are faster than the kernels' elimination.
_MAX_SPECIES = 12
# A linearization this close to a solution gives its multipliers to the accuracy of event location.
_LOCATION_DISTANCE = 1e-10
# With these limits, Newton's method stops after one iteration.
_NO_LIMITS = math.inf, math.inf, math.inf
# The weights of the logarithm of the period, and of up to two axes.
_SCALAR_WEIGHTS = np.ones(3)

_Problem = TypeVar("_Problem", bound=OrbitProblem)


def select_orbit_solver(problem: OrbitProblem) -> OrbitProblem:
    """Return `problem` as an `OrdinaryOrbitProblem` if its equations allow that."""
    layout, model = problem.layout, problem.grid.model
    is_ordinary = not layout.grid.cell and len(model.delays) == 1 and not has_distributed_delay(model)
    is_small = is_ordinary and 1 < layout.width <= _MAX_SPECIES and layout.mesh.degree == MESH_DEGREE
    if is_small and get_ordinary_tape(model, tuple(problem.window.indices.tolist())) is not None:
        return convert_problem(OrdinaryOrbitProblem, problem)
    return problem


def convert_problem(kind: type[_Problem], problem: OrbitProblem, **changes: Any) -> _Problem:
    """Return a problem of class `kind` with the fields of `problem`. It is quicker than `dataclasses.replace`."""
    converted, values = object.__new__(kind), vars(problem)
    vars(converted).update({name: values[name] for name in _list_fields(kind) if name in values}, **changes)
    return converted


@functools.cache
def _list_fields(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


@functools.cache
def _build_mask(indices: tuple[int, ...], size: int) -> Bools:
    return np.isin(np.arange(size), indices)


@functools.cache
def _repeat_element_weights(width: int) -> Floats:
    return WEIGHTS.repeat(width)


def build_fixed_format(layout: OrbitLayout) -> VectorFormat:
    edges, scales = layout.mesh.edges, layout.scales
    return VectorFormat(edges, edges, False, scales, _build_mask(layout.logarithmic, len(scales)))


class OrdinaryOrbitProblem(OrbitProblem):
    """The corrector leaves its last linearization in the workspace, for the survey, the tangent and the multipliers."""

    @cached_property
    def form(self) -> VectorFormat:
        return build_fixed_format(self.layout)

    @cached_property
    def scalar_count(self) -> int:
        return (len(self.form.edges) - 1 if self.form.is_moving else 1) + self.axes

    @cached_property
    def weights(self) -> Floats:
        widths = self.layout.mesh.widths
        by_phase = (widths[:, None] * _repeat_element_weights(len(self.layout.scales))).ravel()
        return np.concatenate([by_phase, widths[1 : self.scalar_count - self.axes], _SCALAR_WEIGHTS[: 1 + self.axes]])

    @cached_property
    def _equations(self) -> OrdinaryEquations:
        if self.cache.get("equations", ())[:2] != (key := (self.window, self.grid.model)):
            self.cache["equations"] = *key, build_ordinary_equations(*key)
        equations: OrdinaryEquations = self.cache["equations"][2]
        return equations

    def _get_workspace(self) -> OrdinaryWorkspace:
        workspace = vars(self).get("_workspace")
        if workspace is None or workspace.thread != threading.get_ident():
            workspace = get_workspace(self._equations, len(self.form.edges) - 1, self.form.is_moving)
            vars(self)["_workspace"] = workspace
        return workspace

    def compute_norm(self, vector: Floats) -> float:
        weights = self.weights
        assert len(vector) == len(weights)
        norm: float = compute_weighted_norm(vector, weights)
        return norm

    def get_edges(self, vector: Floats) -> Floats:
        return self.form.edges

    def _run_newton(
        self, prediction: Floats, normal: Floats, limits: tuple[float, float, float]
    ) -> tuple[Floats, OrdinaryWorkspace]:
        workspace, vector, tangent = self._get_workspace(), np.empty(len(prediction)), np.empty(len(prediction))
        is_absent = _build_mask(self.absent_species, len(self.layout.scales))
        workspace.problem, workspace.tangent = None, tangent
        workspace.distance = correct_orbit(
            *(self._equations, self.form, self.reference.ravel(), self.weights, is_absent, prediction, normal, limits),
            *(workspace.newton_arrays, vector, tangent),
        )
        return vector, workspace

    def correct_prediction(
        self, prediction: Floats, constraint_normal: Floats, max_distance: float = 1.0
    ) -> Floats | None:
        limits = *get_chord_tolerances(self.tolerance), float(max_distance)
        vector, workspace = self._run_newton(prediction, constraint_normal, limits)
        if math.isnan(workspace.distance):
            return None
        workspace.problem, workspace.key = self, vector.tobytes()
        return vector

    def _linearize_near(
        self, vector: Floats, max_distance: float, direction: Floats | None = None
    ) -> OrdinaryWorkspace:
        """Return the workspace, linearized within `max_distance` of `vector`. Without `direction` it has no tangent."""
        workspace, key = self._get_workspace(), vector.tobytes()
        if workspace.problem is self and workspace.key == key and workspace.distance <= max_distance:
            return workspace
        normal = build_unit_row(vector, -1) if direction is None else self.weights * direction
        self._run_newton(vector, normal, _NO_LIMITS)
        if math.isnan(workspace.distance):
            workspace.tangent[:] = np.nan
        elif direction is not None:
            workspace.problem, workspace.key, workspace.distance = self, key, 0.0
        return workspace

    def _get_max_distance(self, block: Mode | None) -> float:
        return get_chord_tolerances(self.tolerance)[0] if block is None else _LOCATION_DISTANCE

    def build_node(
        self, vector: Floats, direction: Floats, spectrum: BlockSpectrum | None = None, block: Mode | None = None
    ) -> BranchNode | None:
        tangent = self._linearize_near(vector, self._get_max_distance(block), direction).tangent
        overlap = (tangent * self.weights).dot(direction)
        if not 0 < abs(overlap) < math.inf:
            return None
        tangent = tangent if overlap > 0 else -tangent
        return BranchNode(self, vector, tangent, spectrum or self.compute_spectrum_at(vector, block))

    def compute_spectrum_at(self, vector: Floats, block: Mode | None = None) -> BlockSpectrum:
        if self.grid.domain.is_spatial:
            with np.errstate(all="ignore"):
                return compute_orbit_spectrum(self.get_collocation(vector), block, self.delayed_totals)
        workspace = self._linearize_near(vector, self._get_max_distance(block))
        logarithms = np.empty(len(self.layout.scales) - 1, complex)
        trivial_error, has_converged = compute_log_multipliers(
            workspace.factors.responses, self.get_edges(vector), vector, workspace.multipliers, logarithms
        )
        return build_ordinary_spectrum(logarithms, trivial_error, has_converged)

    def compute_spectrum(self, vector: Floats, linear: Any, block: Mode | None = None) -> BlockSpectrum:
        return self.compute_spectrum_at(vector, block)

    def compute_residual(self, vector: Floats, rates: Floats | None = None) -> Floats:
        workspace, residual = self._get_workspace(), np.empty(len(vector) - self.axes)
        workspace.problem = None
        linearize_orbit(
            self._equations, self.form, self.reference.ravel(), vector, workspace.tape, workspace.system, residual
        )
        return residual

    def compute_jacobian(self, vector: Floats) -> OrdinaryJacobian:  # type: ignore[override]
        width, tape, residual = len(self.layout.scales), self._get_workspace().tape, np.empty(len(vector) - self.axes)
        system = allocate_system(self.layout.mesh.intervals, width, self.axes, self.form.is_moving)
        linearize_orbit(self._equations, self.form, self.reference.ravel(), vector, tape, system, residual)
        return OrdinaryJacobian(system, system.derivatives[:, width:].T, system.borders[:1, : len(vector)])

    def survey_solution(self, vector: Floats) -> OrbitSurvey:
        layout, workspace = self.get_layout(vector), self._linearize_near(vector, math.inf)
        edges, width = layout.mesh.edges, len(layout.scales)
        values = np.empty(((len(edges) - 1) * MESH_DEGREE + 1, width + len(layout.logarithmic), 1))
        summary, exponents = np.empty((3, width)), np.empty((len(edges) - 1, 1, width), complex)
        arrays = workspace.system, workspace.matrix, workspace.increments
        cosine, speed_ratio = survey_orbit(self.form, edges, vector, *arrays, summary, values, exponents)
        if self.grid.domain.is_spatial:
            estimate: MeshErrorEstimate = OrbitErrorEstimate(self.get_collocation(vector), self.tolerance)
        else:
            exponents.sort()
            estimate = MeshErrorEstimate(layout, self.tolerance, values, exponents)
        return OrbitSurvey(estimate, ProfileSummary(*summary.tolist()), cosine, speed_ratio)

    def estimate_error(self, vector: Floats) -> float:
        return self.survey_solution(vector).estimate.error

    def _interpolate(
        self, vector: Floats, tangent: Floats, target: VectorFormat, size: int, phase_offset: float = 0.0
    ) -> Floats:
        """Return the first `size` entries of `vector` and `tangent` in the `target` format."""
        result, weights = np.empty((2, size)), self._get_workspace().interpolation
        interpolate_pair(self.form, self.get_edges(vector), vector, tangent, target, phase_offset, result, weights)
        return result

    def with_reference(self, layout: OrbitLayout, vector: Floats, **changes: Any) -> Self:
        """Return the problem on `layout` whose reference is the profile of `vector`."""
        shape = (len(layout.mesh.edges) - 1) * MESH_DEGREE, len(layout.scales), 1
        reference = self._interpolate(vector, vector, build_fixed_format(layout), shape[0] * shape[1])[0]
        problem = convert_problem(type(self), self, layout=layout, reference=reference.reshape(shape), **changes)
        # Up to half of all steps renew the reference, so what depends only on the window is passed on.
        vars(problem).update(axes=self.axes, _equations=self._equations)
        return problem

    def renew_reference(self, layout: OrbitLayout, vector: Floats, survey: OrbitSurvey) -> OrbitProblem:
        return self.with_reference(layout, vector)

    def with_layout(self, layout: OrbitLayout) -> OrbitProblem:
        if layout.grid.cell:
            return convert_problem(OrbitProblem, self).with_layout(layout)
        return self.with_reference(layout, np.concatenate([self.reference.ravel(), np.zeros(self.scalar_count)]))

    def transfer_pair(self, vector: Floats, tangent: Floats, source: OrbitProblem) -> tuple[Floats, Floats]:
        if not isinstance(source, OrdinaryOrbitProblem):
            return convert_problem(OrbitProblem, self).transfer_pair(vector, tangent, source)
        result = source._interpolate(vector, tangent, self.form, self.reference.size + self.scalar_count)
        return result[0], result[1]

    def transfer_vector(self, vector: Floats, source: OrbitProblem) -> Floats:
        return self.transfer_pair(vector, vector, source)[0]

    def transfer_tangent(self, tangent: Floats, vector: Floats, source: OrbitProblem) -> Floats:
        return self.transfer_pair(vector, tangent, source)[1]

    def measure_asymmetries(self, first: Floats, second: Floats) -> Sequence[Sequence[float]]:
        shifted = self._interpolate(first, second, self.form, self.reference.size, phase_offset=0.5)
        products: Sequence[Sequence[float]] = measure_asymmetries(
            first, second, shifted, self.weights, len(self.form.scales)
        )
        return [*products, *measure_densities(self, first, second)] if self.roles.densities else products

    def compute_ranges(self, vector: Floats, samples: int = 1) -> Floats:
        ranges = np.empty((len(self.layout.scales), 2))
        find_extremes(self.form, vector, build_uniform_weights(MESH_DEGREE, samples * MESH_DEGREE), ranges)
        return ranges
