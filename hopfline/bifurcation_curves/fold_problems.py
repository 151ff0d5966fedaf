"""Extended systems in which the Jacobian of the base problem is singular: folds and branch points."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from hopfline.bifurcation_curves.extended_system import (
    GENERIC_DIRECTION,
    JACOBIAN_PRODUCT_STEP,
    NULL_VECTOR_WEIGHT,
    BlockSolvers,
    ExtendedProblem,
    factor_with_borders,
    rotate_left,
)
from hopfline.bifurcation_curves.jacobian_products import apply_orbit_jacobian
from hopfline.continuation.problem import build_unit_row
from hopfline.numerics.arrays import Floats
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.patterns.pattern_problem import PatternProblem

# Central difference step of a Jacobian-vector product with Richardson extrapolation.
_RICHARDSON_STEP = 4e-4


class FoldProblem(ExtendedProblem):
    """The critical part is the null vector of the base Jacobian, without the parameters."""

    @property
    def null_weights(self) -> Floats:
        return self.base.weights[:-2]

    @cached_property
    def has_exact_products(self) -> bool:  # type: ignore[override]
        """Otherwise differences of the residual are cheaper, or more accurate than the Jacobian's own."""
        return isinstance(self.base, OrbitProblem) and self.is_small and not len(self.base.delayed_totals)

    def apply_jacobian(self, vector: Floats, direction: Floats) -> Floats:
        """Return the directional derivative of the base residual."""
        state, length = self.get_base_vector(vector), max(self.base.compute_norm(direction), 1.0)
        if self.has_exact_products:
            assert isinstance(self.base, OrbitProblem)
            return apply_orbit_jacobian(self.base, state, direction)

        def compute_difference(step: float) -> Floats:
            change = step / length * direction
            difference = self.base.compute_residual(state + change) - self.base.compute_residual(state - change)
            return difference * length / (2 * step)

        if not self.is_small:
            return compute_difference(JACOBIAN_PRODUCT_STEP)
        # Extrapolation allows a longer step, with the lower rounding error that a nearly flat fold needs.
        return (4 * compute_difference(_RICHARDSON_STEP) - compute_difference(2 * _RICHARDSON_STEP)) / 3

    def compute_condition(self, vector: Floats) -> Floats:
        null = self.get_null_vector(vector)
        return np.append(self.apply_jacobian(vector, np.append(null, [0.0, 0.0])), self.normalization_row @ null - 1)

    def build_solvers(self, vector: Floats, linear: Any, row: Floats) -> BlockSolvers:
        """One factorization serves both solves. The slack is normal to the curve, which also unfolds a double root."""
        direction = row[-2:] / np.linalg.norm(row[-2:]) if row[-2:].any() else GENERIC_DIRECTION
        rows = np.array([np.r_[self.normalization_row, 0, 0], np.r_[0 * self.normalization_row, direction]])
        solve, normal = factor_with_borders(linear, rows), rotate_left(direction)

        def solve_condition(rhs: Floats) -> tuple[Floats, Floats]:
            solution = solve(np.append(rhs, 0.0))
            return self.pack_vector(solution[:-2]), np.array([solution[-2:] @ normal])

        return BlockSolvers(solve, 2, lambda solution: self.pack_vector(base=solution), solve_condition)

    def _transfer_direction(self, direction: Floats, vector: Floats, source: Any) -> Floats:
        tangent = np.append(direction, [0.0, 0.0])
        return self.base.transfer_tangent(tangent, source.get_base_vector(vector), source.base)[:-2]

    def transfer_critical(self, vector: Floats, source: Self) -> Floats:
        return self._transfer_direction(source.get_null_vector(vector), vector, source)


class BranchPointProblem(FoldProblem):
    """Two branches cross, so a second null vector exists, with an oblique component in the window.

    Such points form a curve only through a symmetry or an absent species. The critical part is the two null vectors and
    an unfolding parameter, the defect, which makes the system regular and is zero while the branches cross.
    """

    @cached_property
    def critical_weights(self) -> Floats:
        return np.r_[NULL_VECTOR_WEIGHT * self.null_weights, NULL_VECTOR_WEIGHT**2 * self.null_weights, 1.0]

    def get_defect(self, vector: Floats) -> float:
        return float(vector[2 * len(self.null_weights)])

    def _get_second_null_vector(self, vector: Floats) -> Floats:
        return vector[len(self.null_weights) : 2 * len(self.null_weights)]

    @cached_property
    def _forcing(self) -> Floats:
        """The null vector of a simple root lies outside the range of the Jacobian."""
        base, null = self.base, self.get_null_vector(self.anchor) / self.compute_null_norm(self.anchor)
        if isinstance(base, PatternProblem):
            return null / np.repeat(base.sizes, base.grid.size)
        profile = base.get_profile(np.append(null, [0.0, 0.0]))
        return np.append(profile * base.layout.mesh.row_widths[:, None, None], np.zeros(base.scalar_count - 2))

    def compute_residual(self, vector: Floats) -> Floats:
        forced = self.base.compute_residual(self.get_base_vector(vector)) + self.get_defect(vector) * self._forcing
        return np.append(forced, self.compute_condition(vector))

    def compute_condition(self, vector: Floats) -> Floats:
        first_condition, second = super().compute_condition(vector), self._get_second_null_vector(vector)
        product = self.apply_jacobian(vector, np.append(second, GENERIC_DIRECTION))
        return np.r_[first_condition, product, self.normalization_row @ second]

    def build_solvers(self, vector: Floats, linear: Any, row: Floats) -> BlockSolvers:
        size = len(self.null_weights)
        rows = np.vstack([np.r_[self.normalization_row, 0, 0, 0], np.eye(2, size + 3, size)])
        solve = factor_with_borders(linear, rows, self._forcing)

        def lift_solution(solution: Floats) -> Floats:
            return self.pack_vector(solution[-1] * build_unit_row(self.critical_weights, -1), solution[:-1])

        def solve_condition(rhs: Floats) -> tuple[Floats, Floats]:
            solution = np.array([solve(np.append(part, [0.0, 0.0])) for part in rhs.reshape(2, -1)])
            return self.pack_vector(np.append(solution[:, :size], 0.0)), solution[:, -1]

        return BlockSolvers(solve, 3, lift_solution, solve_condition)

    def transfer_critical(self, vector: Floats, source: Self) -> Floats:
        second = self._transfer_direction(source._get_second_null_vector(vector), vector, source)
        return np.r_[super().transfer_critical(vector, source), second, source.get_defect(vector)]

    def normalize(self, vector: Floats) -> Floats:
        vector = super().normalize(vector)
        second = self._get_second_null_vector(vector)
        second -= (self.normalization_row @ second) * self.get_null_vector(vector)
        return vector
