"""Extended systems in which a root or a multiplier is critical, while the base Jacobian is regular.

The null vector is its eigenvector, flat and divided by the species scales. If it `oscillates` it is complex, and is
followed by an *angle*: the argument of the multiplier over one span, or the frequency of the root.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from hopfline.bifurcation_curves.extended_system import (
    NEWTON_DIFFERENCE_STEP,
    NULL_VECTOR_WEIGHT,
    BlockSolvers,
    ConditionSolver,
    ExtendedProblem,
    factor_with_borders,
)
from hopfline.bifurcation_curves.jacobian_products import apply_ordinary_variational
from hopfline.continuation.problem import LinearSolver
from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.lu import factorise_matrix
from hopfline.orbits.aligned_problem import AlignedOrbitProblem
from hopfline.orbits.collocation import OrbitLayout, PeriodicVariational
from hopfline.orbits.interpolation import interpolate_rows
from hopfline.orbits.linear_solvers import PeriodicJacobian
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.ordinary.problem import OrdinaryOrbitProblem
from hopfline.orbits.ordinary.workspace import OrdinaryJacobian
from hopfline.patterns.pattern_problem import PatternProblem
from hopfline.results.branch import CurveTermination
from hopfline.space.discretization.grid import reindex_amplitudes
from hopfline.spectra.nonuniform.delay_systems import DelaySystem

# The weight of the angle in the norm. It is small, since only the state is reported.
_ANGLE_WEIGHT = 0.1
# Above this angle the frequency unit is reset, which keeps the unknown of order 1.
_MAX_SCALED_FREQUENCY = 2.0

# The product (eigenvector, angle), and the factorization (angle, border column, border row), of a block at one state.
_BlockOperator = tuple[Callable[[Complexes, float], Complexes], Callable[[float, Complexes, Complexes], LinearSolver]]


@dataclass(frozen=True, eq=False)
class EigenvalueProblem(ExtendedProblem):
    oscillates: bool = False
    # The angle of a real eigenvector, and the initial guess for that of a complex one.
    fixed_angle: float = 0.0

    @abstractmethod
    def _build_operator(self, state: Floats) -> _BlockOperator: ...

    @cached_property
    def modes(self) -> Ints:
        return self.base.grid.get_block_transforms(self.label).modes

    @cached_property
    def critical_weights(self) -> Floats:
        weights = NULL_VECTOR_WEIGHT * self.null_weights
        return np.append(np.repeat(weights, 2), _ANGLE_WEIGHT) if self.oscillates else weights

    def get_null_vector(self, vector: Floats) -> Complexes:
        size = len(self.null_weights)
        return vector[: 2 * size].view(complex) if self.oscillates else vector[:size]

    def get_angle(self, vector: Floats) -> float:
        return float(vector[2 * len(self.null_weights)]) if self.oscillates else self.fixed_angle

    def pack_critical(self, eigenvector: Complexes, angle: float) -> Floats:
        return np.append(np.ascontiguousarray(eigenvector).view(float), angle) if self.oscillates else eigenvector

    def compute_condition(self, vector: Floats) -> Floats:
        eigenvector, (multiply, _) = self.get_null_vector(vector), self._build_operator(self.get_base_vector(vector))
        product = multiply(eigenvector, self.get_angle(vector))
        return np.append(product, self.normalization_row @ eigenvector - 1).view(float)

    def build_solvers(self, vector: Floats, linear: Any, row: Floats) -> BlockSolvers:
        size = len(self.base.weights)
        solve = factor_with_borders(linear, np.eye(2, size, size - 2))
        return BlockSolvers(solve, 2, lambda solution: self.pack_vector(base=solution), self.build_eigensolver(vector))

    def build_eigensolver(self, vector: Floats) -> ConditionSolver:
        """The slack variable is a change of the growth rate."""
        multiply, factor = self._build_operator(self.get_base_vector(vector))
        eigenvector, angle, step = self.get_null_vector(vector), self.get_angle(vector), NEWTON_DIFFERENCE_STEP
        by_growth = (multiply(eigenvector + 0j, angle + step) - multiply(eigenvector + 0j, angle - step)) / (2j * step)
        solve = factor(angle, by_growth if self.oscillates else by_growth.real, self.normalization_row)

        def solve_condition(rhs: Floats) -> tuple[Floats, Floats]:
            solution = solve(np.ascontiguousarray(rhs).view(eigenvector.dtype))
            return self.pack_vector(self.pack_critical(solution[:-1], solution[-1].imag)), solution[-1:].real

        return solve_condition


@dataclass(frozen=True, eq=False)
class CriticalRootProblem(EigenvalueProblem):
    base: PatternProblem
    # The frequency that an angle of 1 denotes.
    frequency_unit: float = 1.0

    @cached_property
    def null_weights(self) -> Floats:
        return np.ones(len(self.base.sizes) * len(self.modes))

    def _to_root(self, angle: float) -> complex:
        return 1j * angle * self.frequency_unit if angle else 0.0

    def _build_operator(self, state: Floats) -> _BlockOperator:
        grid, sizes = self.base.get_grid(state[-2:]), np.repeat(self.base.sizes, len(self.modes))
        linearization = grid.linearize(self.base.get_coefficients(state)[None])
        jacobians = linearization.compute_jacobians(grid.get_block_transforms(self.label)) * (sizes / sizes[:, None])
        system = DelaySystem(jacobians[0], jacobians[1:], grid.delays[1:])

        def factor(angle: float, column: Complexes, row: Complexes) -> LinearSolver:
            matrix = system.build_matrix(self._to_root(angle))
            return factorise_matrix(np.block([[matrix, column[:, None]], [np.append(row, 0.0)]]))

        return lambda eigenvector, angle: system.build_matrix(self._to_root(angle)) @ eigenvector, factor

    def transfer_critical(self, vector: Floats, source: Self) -> Floats:
        ratios = (source.base.sizes / self.base.sizes)[:, None]
        amplitudes = source.get_null_vector(vector).reshape(len(ratios), -1) * ratios
        angle = source.get_angle(vector) * source.frequency_unit / self.frequency_unit
        return self.pack_critical(reindex_amplitudes(amplitudes, source.modes, self.modes).ravel(), angle)

    def needs_new_anchor(self, vector: Floats) -> bool:
        return super().needs_new_anchor(vector) or self.get_angle(vector) > _MAX_SCALED_FREQUENCY

    def with_base(self, base: Any, vector: Floats, **changes: Any) -> Self:
        if (angle := self.get_angle(vector)) > _MAX_SCALED_FREQUENCY:
            changes["frequency_unit"] = self.frequency_unit * angle
        return super().with_base(base, vector, **changes)

    def compute_exponent(self, vector: Floats) -> complex:
        return self._to_root(self.get_angle(vector))

    def measure_collisions(self, vector: Floats) -> dict[str, float]:
        return {Termination.ZERO_FREQUENCY: self.get_angle(vector)} if self.oscillates else {}


@dataclass(frozen=True, eq=False)
class CriticalMultiplierProblem(EigenvalueProblem):
    base: OrbitProblem

    @cached_property
    def layout(self) -> OrbitLayout:
        return self.base.layout.select_block_layout(self.label)

    @cached_property
    def null_weights(self) -> Floats:
        return np.repeat(self.layout.mesh.weights, len(self.layout.scales) * len(self.modes))

    def _build_operator(self, state: Floats) -> _BlockOperator:
        # The kernel of ordinary equations linearizes far faster, but has no solver for a multiplier other than 1.
        is_ordinary = isinstance(self.base, OrdinaryOrbitProblem) and not self.label
        linear = self.base.compute_jacobian(state) if is_ordinary else None

        def apply_multiplier(angle: float, is_complex: bool) -> PeriodicVariational:
            variational = self.base.get_collocation(state).get_variational(self.label)
            return variational._replace(signs=variational.signs * _compute_multiplier(angle, is_complex))

        def multiply(eigenvector: Complexes, angle: float) -> Complexes:
            perturbation, is_complex = eigenvector.reshape(self.layout.mesh.size, -1), np.iscomplexobj(eigenvector)
            if isinstance(linear, OrdinaryJacobian):
                return apply_ordinary_variational(
                    self.base, linear, perturbation, _compute_multiplier(angle, is_complex)
                )
            return apply_multiplier(angle, is_complex).compute_residual(perturbation).ravel()

        def factor(angle: float, column: Complexes, row: Complexes) -> LinearSolver:
            rows, equations = np.append(row, 0.0)[None], apply_multiplier(angle, self.oscillates)
            orbit = self.base.get_collocation(state)
            return PeriodicJacobian(orbit, equations, column[None], rows[:0]).factor_with_rows(rows)

        return multiply, factor

    def transfer_critical(self, vector: Floats, source: Self) -> Floats:
        old, new, angle = source.layout, self.layout, source.get_angle(vector)
        signs = old.compute_block_signs(self.label, source.modes) * _compute_multiplier(angle, self.oscillates)
        eigenvector = source.get_null_vector(vector).reshape(old.mesh.size, -1)
        phases = new.mesh.phases
        if isinstance(self.base, AlignedOrbitProblem) and not self.base.grid.cell:
            phases = self.base.map_phases(source.get_base_vector(vector), source.base)[0]
        sampled = interpolate_rows(eigenvector, signs, *old.mesh.build_interpolation(phases))
        ratios = old.scales / new.scales
        if old.logarithmic != new.logarithmic:
            profile = source.base.get_profile(source.get_base_vector(vector))
            coefficients = old.to_coefficients(old.sample(profile, phases))
            ratios = old.compute_units(coefficients) / new.compute_units(coefficients)
        amplitudes = sampled.reshape(new.mesh.size, len(old.scales), -1) * ratios[..., None]
        return self.pack_critical(reindex_amplitudes(amplitudes, source.modes, self.modes).ravel(), angle)

    def compute_exponent(self, vector: Floats) -> complex:
        return 1j * float(np.angle(np.exp(1j * self.get_angle(vector) * self.layout.span_count)))

    def measure_collisions(self, vector: Floats) -> dict[str, float]:
        if not self.oscillates:
            return {}
        angle = self.get_angle(vector)
        if self.layout.mirrored:
            return {CurveTermination.RESONANCE_ONE: min(angle, np.pi - angle)}
        return {CurveTermination.RESONANCE_ONE: angle, CurveTermination.RESONANCE_TWO: np.pi - angle}


def _compute_multiplier(angle: float, is_complex: bool) -> complex:
    return np.exp(1j * angle) if is_complex else np.sign(np.cos(angle))
