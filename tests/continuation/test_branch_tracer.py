"""Stepping, event location and branch switching on scalar equations u' = f(u, p) with known branches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.problem import BlockSpectrum, BranchSeed, DenseJacobian, Problem
from hopfline.continuation.stepper import continue_to_parameter
from hopfline.continuation.termination import Termination
from hopfline.numerics.step_control import ContinuationOptions

NATURAL_OPTIONS = ContinuationOptions(0.1, min_step=1e-4, max_step=0.3, max_correction_fraction=0.3)


@dataclass
class ScalarProblem(Problem):
    """A vector is (u, p). With `is_odd`, the equation has the symmetry u -> -u."""

    function: Callable
    is_odd: bool = False
    tolerance = 1e-7
    weights = np.ones(2)

    def compute_residual(self, vector):
        return np.array([self.function(*vector)])

    def compute_jacobian(self, vector):
        return DenseJacobian(np.array([[self.function(*(vector + 1e-20j * row)).imag / 1e-20 for row in np.eye(2)]]))

    def compute_spectrum(self, vector, linear, block=None):
        return BlockSpectrum({0: linear.matrix[0, :1].astype(complex)}, 1e-9)

    def adapt_grid(self, vector):
        return self

    def estimate_error(self, vector):
        return 0.0

    def refine_grid(self):
        return self

    def transfer_vector(self, vector, source):
        return vector

    def compute_asymmetries(self, vector):
        return [vector[:1]] if self.is_odd else []


def trace_branch(problem, vector, tangent, at_bifurcation=False):
    return BranchTracer(BranchSeed(problem, np.array(vector), np.array(tangent), at_bifurcation)).run(budget=5000)


def get_folds(result):
    return np.array([node.vector for node in result.nodes if node.crossing and node.crossing.is_fold])


@pytest.mark.parametrize("seed", range(10))
def test_both_folds_of_a_cubic_are_located(seed):
    random = np.random.default_rng(seed)
    width, center = random.uniform(0.1, 0.6), random.uniform(0.3, 0.7)
    problem = ScalarProblem(lambda u, p: p - center + 3 * width**2 * u / 2 - u**3 / 2)
    start = np.roots([-0.5, 0, 1.5 * width**2, 0.01 - center])
    result = trace_branch(problem, [start[start.imag == 0].real.min(), 0.01], [0.0, 1.0])
    assert result.termination == Termination.EDGE and result.nodes[-1].position[0] == 1
    expected = [[-width, center + width**3], [width, center - width**3]]
    np.testing.assert_allclose(get_folds(result), expected, atol=1e-6)
    assert max(abs(problem.function(*node.vector)) for node in result.nodes) < 1e-9


def test_a_circle_closes():
    result = trace_branch(ScalarProblem(lambda u, p: 0.09 - u**2 - (p - 0.5) ** 2), [0.3, 0.5], [0.0, 1.0])
    assert result.termination == Termination.CLOSED
    assert sorted(get_folds(result)[:, 1]) == pytest.approx([0.2, 0.8], abs=1e-8)


def test_a_branch_leaves_one_pitchfork_and_ends_on_the_next():
    problem = ScalarProblem(lambda u, p: u * (0.09 - u**2 - (p - 0.5) ** 2), is_odd=True)
    result = trace_branch(problem, [0.0, 0.2], [1.0, 0.0], at_bifurcation=True)
    assert result.termination == Termination.OTHER_BRANCH and all(node.vector[0] > 0 for node in result.nodes[1:-1])
    assert result.nodes[-1].vector == pytest.approx([0, 0.8], abs=1e-5)


@pytest.mark.parametrize("target", [0.0, 1e-9, 0.10005, 0.7, 1.3])
def test_natural_continuation_reaches_its_target_exactly(target):
    problem = ScalarProblem(lambda u, p: 1.5 - p - u**2)
    last = continue_to_parameter(problem, np.array([1.22, 0.0]), target, NATURAL_OPTIONS, 80).nodes[-1]
    assert last.vector[1] == target and last.vector[0] == pytest.approx(np.sqrt(1.5 - target), rel=1e-9)


def test_natural_continuation_stops_before_a_fold():
    problem = ScalarProblem(lambda u, p: 0.5 - p - u**2)
    result = continue_to_parameter(problem, np.array([0.7, 0.0]), 0.9, NATURAL_OPTIONS, 80)
    assert result.termination == Termination.STALLED and all(node.vector[0] > 0 for node in result.nodes)
    assert result.nodes[-1].vector[1] == pytest.approx(0.5, abs=1e-4)
