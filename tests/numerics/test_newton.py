"""The convergence test and the step-size controller, on iterations whose limits are known."""

import math

import numpy as np
import pytest

from hopfline.numerics.newton import CONVERGED, DIVERGING, check_convergence, compute_weighted_error
from hopfline.numerics.step_control import ContinuationOptions, compute_next_step, is_step_accepted
from hopfline.runtime.jit import kernel

OPTIONS = ContinuationOptions(0.1, min_step=1e-9, max_step=1.0, step_reduction=0.3)


def solve_cube_root(value, guess, tolerance, is_chord):
    """Return the last iterate and its status. A chord method keeps the derivative at `guess`."""
    x, previous_norm = guess, math.inf
    for _ in range(100):
        step = (value - x**3) / (3 * (guess if is_chord else x) ** 2)
        step_norm = compute_weighted_error(step, x, 0.0)
        status = check_convergence(step_norm, previous_norm, tolerance, 0.0)
        x, previous_norm = x + step, step_norm
        if status in (CONVERGED, DIVERGING):
            break
    return x, status


@pytest.mark.parametrize("is_chord", [False, True])
def test_a_converged_iterate_is_within_the_tolerance_in_any_units(is_chord):
    random = np.random.default_rng(0)
    for _ in range(500):
        root, tolerance = 10 ** random.uniform(-30, 30), 10 ** random.uniform(-13, -4)
        x, status = solve_cube_root(root**3, root * random.uniform(0.9, 1.2), tolerance, is_chord)
        assert status == CONVERGED and abs(x / root - 1) <= tolerance


@pytest.mark.parametrize(
    ("step_norm", "previous_norm"), [(math.nan, math.inf), (math.inf, math.inf), (2e-3, 1e-3), (2e-9, 2e-9)]
)
def test_steps_that_do_not_shrink_diverge(step_norm, previous_norm):
    assert check_convergence(step_norm, previous_norm, 1e-12, 1e-9) == DIVERGING


def test_stagnation_converges_only_within_the_noise_level():
    assert check_convergence(5e-10, 4e-10, 1e-12, 1e-9) == CONVERGED
    assert check_convergence(5e-10, 4e-10, 1e-12, 0.0) == DIVERGING


def test_a_huge_step_does_not_make_the_next_one_converged():
    assert check_convergence(1e-4, 1e12, 1e-12, 0.0) != CONVERGED


def test_the_step_converges_to_an_accepted_length_near_the_limit():
    for limit in 10 ** np.random.default_rng(0).uniform(-8, 0, 50):
        step = OPTIONS.initial_step
        for _ in range(30):
            step = compute_next_step(step, step / limit, OPTIONS)
        assert is_step_accepted(step / limit) and 0.8 * limit < step < limit


def test_a_failed_step_is_reduced_and_growth_is_bounded():
    ratios = np.array([np.inf, np.nan, 0.0, 0.0])
    assert compute_next_step(np.array([0.1, 0.1, 0.1, 0.8]), ratios, OPTIONS) == pytest.approx([0.03, 0.03, 0.2, 1])


@kernel
def evaluate_compiled(first, second):
    return check_convergence(first, second, 1e-12, 1e-9), compute_next_step(0.1, first, OPTIONS)


def test_kernels_and_arrays_give_the_same_results():
    first, second = 10 ** np.random.default_rng(0).uniform(-14, 2, (2, 300))
    first[:2], second[1:3] = (np.nan, np.inf), np.inf
    statuses, steps = np.transpose([evaluate_compiled(*pair) for pair in zip(first, second, strict=True)])
    np.testing.assert_array_equal(statuses, check_convergence(first, second, 1e-12, 1e-9))
    np.testing.assert_allclose(steps, compute_next_step(0.1, first, OPTIONS), rtol=1e-14)
