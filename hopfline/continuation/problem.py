"""The problem that continuation solves, its corrector, and the nodes and segments of a branch.

A vector holds all unknowns. Its last entries are its position in the window, from 0 to 1 along each axis. There is one
equation fewer than unknowns, so the solutions form a curve.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.newton import (
    CONVERGED,
    MAX_CHORD_ITERATIONS,
    SLOW,
    check_convergence,
    get_chord_tolerances,
    has_chord_failed,
)
from hopfline.space.labels import Mode

LinearSolver = Callable[[Floats], Floats]
# By block, the minimum and maximum unstable count. They differ if exponents are zero within the accuracy.
CountBounds = dict[Mode, tuple[int, int]]

# Bounds the cost of one step.
_MAX_ADAPTATIONS = 8


class Jacobian(Protocol):
    """The derivative of a problem's residual at one vector."""

    def factor_bordered(self, row: Floats) -> LinearSolver:
        """Factor the Jacobian with `row` appended, and return its solver. A singular system yields nan."""


@dataclass(slots=True)
class BlockSpectrum:
    """The test functions: characteristic roots, or logarithms of Floquet multipliers, by block label.

    Each block lists all exponents with a positive real part and at least the next few, by descending real part, with
    both members of a conjugate pair. A real exponent has imaginary part exactly 0. Block 0 has the symmetry of the
    state, and an omitted block is stable. Real parts below `accuracy` count as zero. `failure_reason` is nonempty if
    the counts are unreliable. `cost` is additional to `Problem.cost`. On the line and the plane, block 1 is the
    perturbation with `wavenumber`, which represents all wavenumbers. `is_complete` marks a spectrum that was requested
    for one block, but contains all.
    """

    exponents: dict[Mode, Complexes] = field(default_factory=dict)
    accuracy: float = 0.0
    failure_reason: str = ""
    cost: float = 0.0
    wavenumber: float | None = None
    is_complete: bool = False
    # Every step reads these several times.
    exponent_lists: dict[Mode, list[complex]] = field(init=False, repr=False)
    count_bounds: CountBounds = field(init=False, repr=False)
    unstable_count: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.exponent_lists, self.count_bounds, self.unstable_count = {}, {}, 0
        for block, exponents in self.exponents.items():
            lower, upper, self.exponent_lists[block] = 0, 0, exponents.tolist()
            for exponent in self.exponent_lists[block]:
                if exponent.real > self.accuracy:
                    lower += 1
                if exponent.real >= -self.accuracy:
                    upper += 1
            self.count_bounds[block] = lower, upper
            self.unstable_count += lower

    def get_block(self, block: Mode) -> Complexes:
        return self.exponents.get(block, np.zeros(0, complex))

    def count_unstable(self, block: Mode) -> int:
        return self.count_bounds.get(block, (0, 0))[0]


class Problem(ABC):
    """Equations on one grid. A problem is immutable: adapting it returns another.

    A step calls only `attempt_step`. Its default builds on the other methods, and a problem may replace it by a kernel.
    """

    # The number of axes, 1 or 2, and the error tolerance of a solution in the weighted norm.
    axes: int = 1
    tolerance: float

    def attempt_step(
        self,
        prediction: Floats,
        direction: Floats,
        fixed_index: int | None = None,
        max_correction: float = 1.0,
        is_admissible: Callable[[Floats], bool] = lambda solution: True,
        with_spectrum: bool = True,
    ) -> "StepAttempt | None":
        """Correct `prediction` normal to `direction`, or with entry `fixed_index` fixed, and adapt the grid.

        Return None if Newton's method fails or leaves the radius `max_correction`, or its solution is not admissible.
        Raise UnresolvedError if no affordable grid resolves the solution.
        """
        solution = _correct_across(self, prediction, direction, fixed_index, max_correction)
        if solution is None or not is_admissible(solution):
            return None
        adapted = adapt_solution(self, solution, direction, fixed_index)
        node = adapted and adapted[0].build_node(*adapted[1:], None if with_spectrum else BlockSpectrum())
        return StepAttempt(node, solution) if node else None

    def correct_prediction(
        self, prediction: Floats, constraint_normal: Floats, max_distance: float = 1.0
    ) -> Floats | None:
        """Solve F(x) = 0 with constraint_normal @ (x - prediction) = 0 by the chord Newton method.

        Return None if the iteration diverges, or if norm(x - prediction) exceeds `max_distance`.
        """
        vector, solve, previous_norm, jacobian_count = prediction, None, np.inf, 0
        tolerances = get_chord_tolerances(self.tolerance)
        with np.errstate(all="ignore"):
            for _ in range(MAX_CHORD_ITERATIONS):
                residual = self.compute_residual(vector)
                if not np.isfinite(residual).all():
                    return None
                if solve is None:
                    solve = self.factor_chord_matrix(vector, constraint_normal, may_reuse=not jacobian_count)
                    jacobian_count += 1
                step = solve(np.append(residual, constraint_normal @ (vector - prediction)))
                vector, step_norm = vector - step, self.compute_norm(step)
                if not self.compute_norm(vector - prediction) <= max_distance:
                    return None
                status = check_convergence(step_norm, previous_norm, *tolerances)
                if status == CONVERGED:
                    return vector
                if has_chord_failed(status, jacobian_count):
                    return None
                solve, previous_norm = None if status >= SLOW else solve, step_norm
        return None

    def factor_chord_matrix(self, vector: Floats, constraint_normal: Floats, may_reuse: bool) -> LinearSolver:
        """Return a solver for the bordered Jacobian at `vector`. If `may_reuse`, one from a nearby vector will do."""
        return self.compute_jacobian(vector).factor_bordered(constraint_normal)

    def build_node(
        self, vector: Floats, direction: Floats, spectrum: BlockSpectrum | None = None, block: Mode | None = None
    ) -> "BranchNode | None":
        """Return the node of a solution, with its tangent oriented along `direction`. None if that is undefined."""
        with np.errstate(all="ignore"):
            jacobian = self.compute_jacobian(vector)
            solve = jacobian.factor_bordered(self.weights * direction)
            tangent = normalize_tangent(self, solve(build_unit_row(vector, -1)))
            if not np.isfinite(tangent).all():
                return None
            return BranchNode(self, vector, tangent, spectrum or self.compute_spectrum(vector, jacobian, block))

    def compute_spectrum_at(self, vector: Floats, block: Mode | None = None) -> BlockSpectrum:
        with np.errstate(all="ignore"):
            return self.compute_spectrum(vector, self.compute_jacobian(vector), block)

    @property
    @abstractmethod
    def weights(self) -> Floats:
        """The inner product is `(a * weights) @ b`. A relative change of 1, or the window's width, has norm 1."""

    @abstractmethod
    def compute_residual(self, vector: Floats) -> Floats:
        """Return F(vector), with nan or inf where it is undefined."""

    @abstractmethod
    def compute_jacobian(self, vector: Floats) -> Jacobian: ...

    @abstractmethod
    def compute_spectrum(self, vector: Floats, linear: Any, block: Mode | None = None) -> BlockSpectrum:
        """Return the spectrum at a solution with Jacobian `linear`. With `block`, only that one, to full accuracy."""

    @abstractmethod
    def adapt_grid(self, vector: Floats) -> "Problem | None":
        """Return the problem for the next step: self if its grid suffices, None if no affordable grid does."""

    @abstractmethod
    def estimate_error(self, vector: Floats) -> float:
        """Estimate the discretisation error of a solution, for comparison with `tolerance`."""

    @abstractmethod
    def refine_grid(self) -> "Problem":
        """Return the same problem on a finer grid."""

    @abstractmethod
    def transfer_vector(self, vector: Floats, source: Any) -> Floats:
        """Interpolate a vector of `source`, a problem of the same branch, onto this grid."""

    def transfer_tangent(self, tangent: Floats, vector: Floats, source: Any) -> Floats:
        """Interpolate a tangent at `vector`. Override this if `transfer_vector` is nonlinear."""
        return self.transfer_vector(tangent, source)

    def transfer_pair(self, vector: Floats, tangent: Floats, source: Any) -> tuple[Floats, Floats]:
        """Interpolate a vector and a tangent at it. Override this if the two can share work."""
        return self.transfer_vector(vector, source), self.transfer_tangent(tangent, vector, source)

    @property
    def invariant_count(self) -> int:
        """The number of last entries of a vector that every symmetry preserves."""
        return self.axes

    @property
    def cost(self) -> float:
        """The cost of a step, 1 for a small problem. Budgets count this, not time, so results are reproducible."""
        return 1.0

    def check_termination(self, nodes: "list[BranchNode]") -> Termination | None:
        """Return a problem-specific reason to stop at the last of `nodes`, or None."""
        return None

    def converges_fast(self, vector: Floats) -> bool:
        """Return whether `refine_grid` removes most of the error of a bifurcation point at `vector`."""
        return True

    def extrapolate_branch(self, nodes: "list[BranchNode]") -> "tuple[list[BranchNode], Termination] | None":
        """If continuation has failed near a known kind of limit, return the nodes up to that, and the termination."""
        return None

    def compute_asymmetries(self, vector: Floats) -> list[Floats]:
        """Return the component of `vector` that breaks each symmetry that this branch lacks.

        Where one passes through zero, the branch meets a more symmetric one and would continue as its mirror image.
        """
        return []

    def measure_asymmetries(self, first: Floats, second: Floats) -> Sequence[Sequence[float]]:
        """Return the inner products (a a, a b, b b) of each asymmetry a of `first` and the same one b of `second`."""
        pairs = zip(self.compute_asymmetries(first), self.compute_asymmetries(second), strict=True)
        return [[float(np.vdot(*pair)) for pair in ((a, a), (a, b), (b, b))] for a, b in pairs]

    def compute_norm(self, vector: Floats) -> float:
        return math.sqrt((vector * self.weights).dot(vector))

    def is_in_window(self, vector: Floats) -> bool:
        return 0 <= vector.item(-1) <= 1 and 0 <= vector.item(-self.axes) <= 1


class BranchSeed(NamedTuple):
    """An approximate solution and an approximate initial direction, of any length.

    If `at_bifurcation`, `vector` lies on another branch and the first solution is one step away. If `is_bidirectional`,
    the opposite direction is continued too, unless it is a mirror image.
    """

    problem: Problem
    vector: Floats
    tangent: Floats
    at_bifurcation: bool = True
    is_bidirectional: bool = False


class Crossing(NamedTuple):
    """`exponent` of `block` is on the imaginary axis, and the unstable count changes by `change` along the curve.

    `is_fold` means that the parameter reverses. `failure_reason` is nonempty if a finer grid did not confirm the point.
    """

    block: Mode
    exponent: complex
    change: int
    is_fold: bool
    failure_reason: str = ""


@dataclass(eq=False, slots=True)
class BranchNode:
    """A solution with its unit tangent. A node with a `crossing` is a located bifurcation point."""

    problem: Problem
    vector: Floats
    tangent: Floats
    spectrum: BlockSpectrum
    crossing: Crossing | None = None

    @property
    def position(self) -> Floats:
        return self.vector[-self.problem.axes :]


class StepAttempt(NamedTuple):
    """The `node` on the adapted grid, and the corrected `solution` on the grid of the prediction."""

    node: BranchNode
    solution: Floats


class DenseJacobian(NamedTuple):
    """A `Jacobian` stored as one matrix."""

    matrix: Floats

    def factor_bordered(self, row: Floats) -> LinearSolver:
        from scipy.linalg.lapack import dgetrf, dgetrs

        factors, pivots, singular = dgetrf(np.vstack([self.matrix, row]))
        return lambda right: np.full(len(row), np.nan) if singular else dgetrs(factors, pivots, right)[0]


class UnresolvedError(Exception):
    """No affordable grid resolves the solution."""


def _correct_across(
    problem: Problem, prediction: Floats, direction: Floats, fixed_index: int | None, max_distance: float = 1.0
) -> Floats | None:
    """The choice of the constraint row is all that separates pseudo-arclength from natural-parameter continuation."""
    normal = problem.weights * direction if fixed_index is None else build_unit_row(prediction, fixed_index)
    solution = problem.correct_prediction(prediction, normal, max_distance)
    if solution is not None and fixed_index is not None:
        solution[fixed_index] = prediction[fixed_index]
    return solution


def normalize_tangent(problem: Problem, tangent: Floats) -> Floats:
    return tangent / problem.compute_norm(tangent)


def build_unit_row(vector: Floats, index: int) -> Floats:
    """Return the constraint row that fixes entry `index` of a vector."""
    row = np.zeros(len(vector))
    row[index] = 1.0
    return row


def adapt_solution(
    problem: Problem, vector: Floats, direction: Floats, fixed_index: int | None = None
) -> tuple[Problem, Floats, Floats] | None:
    """Adapt the grid to a solution, and return (problem, vector, direction). Entry `fixed_index` keeps its value."""
    for _ in range(_MAX_ADAPTATIONS):
        adapted = problem.adapt_grid(vector)
        if adapted is None:
            break
        if adapted is problem:
            return problem, vector, direction
        prediction, direction = adapted.transfer_pair(vector, direction, problem)
        solution = _correct_across(adapted, prediction, direction, fixed_index)
        if solution is None:
            return None
        problem, vector = adapted, solution
        if problem.estimate_error(vector) <= problem.tolerance:
            return problem, vector, direction
    raise UnresolvedError


def transfer_node(node: BranchNode, problem: Problem) -> BranchNode:
    """Interpolate a node onto the grid of `problem`, without correction."""
    if node.problem is problem:
        return node
    vector, tangent = problem.transfer_pair(node.vector, node.tangent, node.problem)
    return BranchNode(problem, vector, normalize_tangent(problem, tangent), node.spectrum, node.crossing)


def refine_node(node: BranchNode, with_spectrum: bool = True) -> BranchNode | None:
    """Solve for a node on a finer grid. The difference measures the error of its own."""
    fine = transfer_node(node, node.problem.refine_grid())
    vector = _correct_across(fine.problem, fine.vector, fine.tangent, None)
    spectrum = None if with_spectrum else BlockSpectrum()
    return None if vector is None else fine.problem.build_node(vector, fine.tangent, spectrum)


@dataclass
class BranchSegment:
    """The curve between two nodes of one problem, parametrised on [0, 1]. Each solution improves later predictions."""

    start: BranchNode
    end: BranchNode
    corrections: dict[float, Floats] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.end.problem

    @cached_property
    def chord(self) -> Floats:
        return self.end.vector - self.start.vector

    @cached_property
    def _length(self) -> float:
        return self.problem.compute_norm(self.chord)

    @cached_property
    def _coefficients(self) -> Floats:
        """The cubic Hermite interpolant, by ascending power of the fraction."""
        leaving, arriving = self._length * self.start.tangent, self._length * self.end.tangent
        cubic = leaving + arriving - 2 * self.chord
        return np.array([self.start.vector, leaving, self.chord - leaving - cubic, cubic])

    def _evaluate(self, fraction: float) -> Floats:
        return np.dot((1.0, fraction, fraction**2, fraction**3), self._coefficients)

    def interpolate(self, fraction: float) -> tuple[Floats, Floats]:
        """Return the vector and the unit tangent of the Hermite interpolant."""
        tangent = np.dot((0.0, 1.0, 2 * fraction, 3 * fraction**2), self._coefficients)
        return self._evaluate(fraction), normalize_tangent(self.problem, tangent)

    def predict(self, fraction: float) -> Floats:
        nearest = min(self.corrections, key=lambda known: abs(known - fraction), default=None)
        return self._evaluate(fraction) + (0.0 if nearest is None else self.corrections[nearest])

    def solve(self, fraction: float, max_correction: float = 0.5) -> Floats | None:
        """Correct the prediction at `fraction`, by at most `max_correction` times the chord length."""
        normal = self.problem.weights * self.chord
        vector = self.problem.correct_prediction(self.predict(fraction), normal, max_correction * self._length)
        if vector is not None:
            self.corrections[fraction] = vector - self._evaluate(fraction)
        return vector

    def solve_node(self, fraction: float, max_correction: float, with_spectrum: bool = True) -> BranchNode | None:
        vector, spectrum = self.solve(fraction, max_correction), None if with_spectrum else BlockSpectrum()
        return None if vector is None else self.problem.build_node(vector, self.chord, spectrum)

    def transfer(self, problem: Problem) -> "BranchSegment":
        """Interpolate the segment onto the grid of `problem`, with its latest correction."""
        corrections = {
            fraction: problem.transfer_tangent(part, self.predict(fraction), self.problem)
            for fraction, part in list(self.corrections.items())[-1:]
        }
        return BranchSegment(transfer_node(self.start, problem), transfer_node(self.end, problem), corrections)
