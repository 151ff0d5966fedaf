"""The extended system whose solutions are the bifurcation points of patterns or orbits.

A vector is the *critical part*, which starts with a null vector, followed by a vector of the `base` problem. The
residual is that of the base problem, followed by the *condition* on the critical part. Bordered solves reduce each
Newton step to the minimally augmented system of two or three unknowns.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from hopfline.continuation.problem import BlockSpectrum, BranchNode, DenseJacobian, LinearSolver, Problem
from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Floats
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.state_problem import differentiate_transfer
from hopfline.patterns.pattern_problem import PatternProblem
from hopfline.results.state import State

# Central difference step for the product of the Jacobian and a null vector.
JACOBIAN_PRODUCT_STEP = 5e-5
# Difference step for derivatives that affect only the convergence of Newton's method.
NEWTON_DIFFERENCE_STEP = 1e-6
# The same for central differences, which resolve the small curvature of a fold near a generalized Hopf point.
_CENTRAL_DIFFERENCE_STEP = 1e-5
# The weight of a null vector in the norm. It is small, since only the state is reported.
NULL_VECTOR_WEIGHT = 0.02
# A direction in the window that is parallel to no axis or diagonal, which curves may follow.
GENERIC_DIRECTION = np.array([np.cos(0.6), np.sin(0.6)])
# A null vector grows as it rotates away from its anchor. Above this norm the anchor is renewed.
_MAX_NULL_NORM = 1.15
# An orbit with at most this many unknowns per phase is inexpensive to solve.
_MAX_SMALL_WIDTH = 16
# Newton tolerance of a small problem relative to the grid's, so that the grid limits the accuracy.
_SMALL_TOLERANCE_FACTOR = 0.01
# The same ratio for a large problem.
_LARGE_TOLERANCE_FACTOR = 3.0
# Cost of a step relative to one on a branch of orbits. For patterns the spectrum dominates both.
_ORBIT_COST_FACTOR = 2.5
# A species that stays below this fraction of its scale is absent.
_ABSENCE_THRESHOLD = 1e-6
# A fold curve ends at a resonance of a torus curve, where its orbit is a shorter one repeated this often.
_RESONANCE_ORDERS = (3, 5, 7)

# Maps a residual of the condition to a change of the full vector, and to the slack variables that make it solvable.
ConditionSolver = Callable[[Floats], tuple[Floats, Floats]]


class BlockSolvers(NamedTuple):
    """`base` solves the base Jacobian with `border_count` more rows, and `lift` maps its solution to a full vector."""

    base: LinearSolver
    border_count: int
    lift: LinearSolver
    condition: ConditionSolver


def factor_with_borders(linear: Any, rows: Floats, column: Floats | None = None) -> LinearSolver:
    """Return a solver for the Jacobian of a pattern or an orbit, bordered by `rows` and an optional `column`."""
    if isinstance(linear, DenseJacobian):
        matrix = linear.matrix if column is None else np.column_stack([linear.matrix, column])
        return DenseJacobian(np.vstack([matrix, rows[:-1]])).factor_bordered(rows[-1])
    conditions = linear.conditions
    if column is not None:
        size = linear.columns.shape[1]
        conditions = np.column_stack([conditions, column[size:]])
        linear = replace(linear, columns=np.vstack([linear.columns, column[:size]]))
    return linear.factor_with_rows(np.vstack([conditions, rows]))


def rotate_left(direction: Floats) -> Floats:
    """Return the unit vector in the window that is normal to `direction`, on its left."""
    return np.array([-direction[1], direction[0]]) / np.linalg.norm(direction)


@dataclass(frozen=True, eq=False)
class ExtendedProblem(Problem):
    """The null vector lies in the block `label`, and is normalized by its inner product with that of `anchor`."""

    base: OrbitProblem | PatternProblem
    anchor: Floats
    label: int = 0

    axes = 2
    # Whether the condition is accurate to rounding, and cheap enough for central differences.
    has_exact_products = False

    @property
    @abstractmethod
    def null_weights(self) -> Floats:
        """The weights of a null vector's mean square."""

    @abstractmethod
    def compute_condition(self, vector: Floats) -> Floats: ...

    @abstractmethod
    def build_solvers(self, vector: Floats, linear: Any, row: Floats) -> BlockSolvers:
        """`linear` is the Jacobian of the base problem, and `row` the arclength constraint."""

    @abstractmethod
    def transfer_critical(self, vector: Floats, source: Self) -> Floats:
        """Interpolate the critical part of a vector of `source` onto this grid, without normalizing it."""

    def compute_exponent(self, vector: Floats) -> complex:
        """Return the critical root, or the logarithm of the critical multiplier."""
        return 0j

    def measure_collisions(self, vector: Floats) -> dict[str, float]:
        """Return the distance from each termination at which the critical pair becomes real."""
        return {}

    @cached_property
    def tolerance(self) -> float:  # type: ignore[override]
        return self.base.tolerance * (_SMALL_TOLERANCE_FACTOR if self.is_small else _LARGE_TOLERANCE_FACTOR)

    @property
    def is_small(self) -> bool:
        return isinstance(self.base, PatternProblem) or self.base.layout.width <= _MAX_SMALL_WIDTH

    @property
    def cost(self) -> float:
        return self.base.cost * (_ORBIT_COST_FACTOR if isinstance(self.base, OrbitProblem) else 1.0)

    @cached_property
    def critical_weights(self) -> Floats:
        return NULL_VECTOR_WEIGHT * self.null_weights

    @cached_property
    def weights(self) -> Floats:
        return np.append(self.critical_weights, self.base.weights)

    def get_null_vector(self, vector: Floats) -> Floats:
        return vector[: len(self.null_weights)]

    def get_base_vector(self, vector: Floats) -> Floats:
        return vector[len(self.critical_weights) :]

    def pack_vector(self, critical: Floats | float = 0.0, base: Floats | float = 0.0) -> Floats:
        vector, size = np.empty(len(self.weights)), len(self.critical_weights)
        vector[:size], vector[size:] = critical, base
        return vector

    def compute_null_norm(self, vector: Floats) -> float:
        return float(np.sqrt(self.null_weights @ np.abs(self.get_null_vector(vector)) ** 2))

    @cached_property
    def normalization_row(self) -> Floats:
        return self.null_weights * self.get_null_vector(self.anchor).conj() / self.compute_null_norm(self.anchor)

    def normalize(self, vector: Floats) -> Floats:
        """Return a copy whose null vector satisfies the anchor's normalization."""
        vector = vector.copy()
        null = self.get_null_vector(vector)
        null /= self.normalization_row @ null
        return vector

    def with_unit_anchor(self, vector: Floats) -> Self:
        return replace(self, anchor=replace(self, anchor=vector).normalize(vector))

    def build_state(self, node: BranchNode) -> State:
        base_node = self.to_base_node(node)
        vector = np.append(base_node.vector[:-2], node.position.clip(0, 1))
        return self.base.build_state(replace(base_node, vector=vector))

    def to_base_node(self, node: BranchNode) -> BranchNode:
        vector = self._zero_absent_species(node.vector)
        return BranchNode(self.base, vector, self.get_base_vector(node.tangent), node.spectrum)

    def _zero_absent_species(self, vector: Floats) -> Floats:
        """Return the base vector without the rounding error that Newton's method leaves in an absent species."""
        cleaned = self.get_base_vector(vector).copy()
        if isinstance(self.base, OrbitProblem):
            profile = self.base.get_profile(cleaned)
            profile[:, np.abs(profile).max(axis=(0, 2)) < _ABSENCE_THRESHOLD] = 0.0
        else:
            coefficients = self.base.get_coefficients(cleaned)
            coefficients[np.abs(coefficients).max(axis=1) < _ABSENCE_THRESHOLD * self.base.sizes] = 0.0
        return cleaned

    def compute_residual(self, vector: Floats) -> Floats:
        return np.append(self.base.compute_residual(self.get_base_vector(vector)), self.compute_condition(vector))

    def compute_jacobian(self, vector: Floats) -> "_BlockElimination":
        condition = self.compute_condition(vector)
        return _BlockElimination(self, vector, condition, self.base.compute_jacobian(self.get_base_vector(vector)))

    def compute_spectrum(self, vector: Floats, linear: Any, block: int | None = None) -> BlockSpectrum:
        """Empty, since no points are located on a curve."""
        return BlockSpectrum()

    def estimate_error(self, vector: Floats) -> float:
        return self.base.estimate_error(self.get_base_vector(vector)) * self.tolerance / self.base.tolerance

    def adapt_grid(self, vector: Floats) -> Self | None:
        base = self.base.adapt_grid(self._zero_absent_species(vector))
        if base is None:
            return None
        return self if base is self.base and not self.needs_new_anchor(vector) else self.with_base(base, vector)

    def needs_new_anchor(self, vector: Floats) -> bool:
        return self.compute_null_norm(vector) > _MAX_NULL_NORM

    def refine_grid(self) -> Self:
        return self.with_base(self.base.refine_grid(), self.anchor)

    def with_base(self, base: Any, vector: Floats, **changes: Any) -> Self:
        """Return the problem on the grid of `base`, anchored at a `vector` of this problem."""
        problem = replace(self, base=base, **changes)
        return replace(problem, anchor=problem._transfer_unnormalized(vector, self))

    def _transfer_unnormalized(self, vector: Floats, source: Any) -> Floats:
        critical = self.transfer_critical(vector, source)
        return np.append(critical, self.base.transfer_vector(source.get_base_vector(vector), source.base))

    def transfer_vector(self, vector: Floats, source: Self) -> Floats:
        return self.normalize(self._transfer_unnormalized(vector, source))

    def transfer_tangent(self, tangent: Floats, vector: Floats, source: Self) -> Floats:
        return differentiate_transfer(self, tangent, vector, source, JACOBIAN_PRODUCT_STEP)

    def compute_asymmetries(self, vector: Floats) -> list[Floats]:
        parts = self.base.compute_asymmetries(self.get_base_vector(vector))
        if isinstance(self.base, OrbitProblem):
            layout, profile = self.base.layout, self.base.get_profile(self.get_base_vector(vector))
            for order in _RESONANCE_ORDERS:
                shifted = layout.sample(profile, layout.mesh.phases + layout.span_count / order)
                parts.append(np.sqrt(layout.mesh.weights)[:, None, None] * (profile - shifted))
        return parts

    def check_termination(self, nodes: list[BranchNode]) -> Termination | None:
        def get_base_part(node: BranchNode) -> BranchNode:
            problem = get_bifurcation_problem(node)
            vector, tangent = map(problem.get_base_vector, (node.vector, node.tangent))
            return BranchNode(problem.base, vector, tangent, node.spectrum)

        return self.base.check_termination([*map(get_base_part, nodes[:-1]), self.to_base_node(nodes[-1])])


def get_bifurcation_problem(node: BranchNode) -> ExtendedProblem:
    assert isinstance(node.problem, ExtendedProblem)
    return node.problem


@dataclass(frozen=True, eq=False)
class _BlockElimination:
    problem: ExtendedProblem
    vector: Floats
    condition: Floats
    linear: Any

    def factor_bordered(self, row: Floats) -> LinearSolver:
        solve_base, border_count, lift, solve_condition = self.problem.build_solvers(self.vector, self.linear, row)
        size = len(self.problem.base.weights) - 2

        def eliminate(base_rhs: Floats, condition_rhs: Floats | float) -> tuple[Floats, Floats]:
            change = lift(solve_base(base_rhs))
            critical, slack = solve_condition(condition_rhs - self._differentiate_condition(change))
            return change + critical, np.append(slack, row @ (change + critical))

        border_units = np.eye(border_count, size + border_count, size)
        kernel, reduced = map(np.array, zip(*(eliminate(unit, 0.0) for unit in border_units), strict=True))

        def solve(rhs: Floats) -> Floats:
            change, misfit = np.zeros(len(row)), np.zeros(border_count)
            if rhs[:-1].any():
                change, misfit = eliminate(np.append(rhs[:size], np.zeros(border_count)), rhs[size:-1])
            misfit[-1] -= rhs[-1]
            try:
                return change - np.linalg.solve(reduced.T, misfit) @ kernel
            except np.linalg.LinAlgError:
                return np.full(len(row), np.nan)

        return solve

    def _differentiate_condition(self, change: Floats) -> Floats:
        """Return the derivative of the condition in the direction `change`."""
        size = self.problem.compute_norm(change)
        if not 0 < size < np.inf:
            return self.condition * (0.0 if size == 0 else np.nan)
        # Away from the nearest edge, since the model may be undefined beyond it.
        nearest = int(np.abs(self.vector[-2:] - 0.5).argmax()) - 2
        if self.problem.has_exact_products and abs(self.vector[nearest] - 0.5) < 0.5 - _CENTRAL_DIFFERENCE_STEP:
            offset = _CENTRAL_DIFFERENCE_STEP / size * change
            after, before = map(self.problem.compute_condition, (self.vector + offset, self.vector - offset))
            return (after - before) * size / (2 * _CENTRAL_DIFFERENCE_STEP)
        step = np.copysign(NEWTON_DIFFERENCE_STEP / size, (0.5 - self.vector[nearest]) * change[nearest])
        return (self.problem.compute_condition(self.vector + step * change) - self.condition) / step
