"""Rightmost roots of large delay systems, against Lambert's W and a dense collocation of the generator."""

import numpy as np
import pytest
from scipy.special import lambertw

from hopfline.spectra.nonuniform.rightmost import compute_root_vector, find_rightmost_roots


def mix_species(instant, delayed, seed=0):
    """Independent scalar equations, disguised by a change of coordinates."""
    change = (
        np.eye(len(instant)) + 0.5 * np.random.default_rng(seed).normal(size=[len(instant)] * 2) / len(instant) ** 0.5
    )
    return np.array([change @ np.diag(part) @ np.linalg.inv(change) for part in (instant, delayed)])


def compute_lambert_roots(instant, delayed, delay):
    slow = np.abs(instant) * delay < 600
    instant, delayed = instant[slow], delayed[slow]
    return (
        instant + lambertw(delayed * delay * np.exp(-instant * delay), np.arange(-200, 201)[:, None]) / delay
    ).ravel()


def compute_generator_roots(jacobians, delays, points=40):
    nodes = delays.max() * (np.cos(np.pi * np.arange(points) / (points - 1)) - 1) / 2
    chebyshev, width = np.polynomial.chebyshev, jacobians.shape[-1]
    series = np.linalg.inv(chebyshev.chebvander(1 + 2 * nodes / delays.max(), points - 1))
    slopes = chebyshev.chebval(1 + 2 * nodes / delays.max(), chebyshev.chebder(series)).T * 2 / delays.max()
    matrix = np.kron(slopes, np.eye(width))
    reads = chebyshev.chebvander(1 - 2 * delays / delays.max(), points - 1) @ series
    matrix[:width] = sum(np.kron(read, jacobian) for read, jacobian in zip(reads, jacobians, strict=True))
    return np.linalg.eigvals(matrix)


def assert_same_unstable_roots(actual, exact):
    unstable, expected = actual.values[actual.values.real > 0], exact[exact.real > 0]
    assert actual.is_complete
    assert len(unstable) == len(expected)
    assert all(np.abs(unstable - root).min() < 1e-7 for root in expected)


SQUARES = np.arange(30.0) ** 2


@pytest.mark.parametrize(
    ("instant", "delayed", "delay"),
    [
        (-0.1 * SQUARES, np.full(30, -2.0), 1.0),
        (-0.1 * SQUARES - 0.2, np.full(30, -1.5), 25.0),  # dozens of roots along the axis
        (40 - SQUARES, np.full(30, 0.5), 2.0),  # far to the right of it
        (0.3 - SQUARES, -0.8 * SQUARES - 1.5, 0.7),  # delayed diffusion: every mode feels the delay
        (1.5 - SQUARES, np.full(30, -1.0), 1e-6),
        (-np.repeat(SQUARES[:15], 2), np.full(30, -3.0), 1.0),  # identical species
        (np.zeros(7), np.linspace(-4, 1, 7), 1.0),  # nothing but delayed terms
    ],
)
def test_the_unstable_roots_are_those_of_lamberts_function(instant, delayed, delay):
    actual = find_rightmost_roots(mix_species(instant, delayed), np.array([0, delay]))
    assert_same_unstable_roots(actual, compute_lambert_roots(instant, delayed, delay))


def test_roots_on_the_axis_are_found_with_their_vectors():
    jacobians, delays = (
        mix_species(np.array([0, 1, -3, -50.0]), np.array([-np.pi / 2, -1 + 1e-13, 1, 1])),
        np.array([0, 1.0]),
    )
    actual = find_rightmost_roots(jacobians, delays)
    root = actual.values[np.abs(actual.values - 0.5j * np.pi).argmin()]
    assert root == pytest.approx(0.5j * np.pi, abs=1e-9)
    vector = compute_root_vector(jacobians, delays, root)
    assert (jacobians[0] + jacobians[1] * np.exp(-root)) @ vector == pytest.approx(root * vector, abs=1e-8)


def test_delayed_diffusion_that_outweighs_diffusion_is_not_given_a_count():
    assert not find_rightmost_roots(mix_species(-10 * SQUARES, -12 * SQUARES), np.array([0, 1.0])).is_complete


@pytest.mark.parametrize("seed", range(12))
def test_random_systems_with_two_delays_agree_with_collocation(seed):
    generator = np.random.default_rng(seed)
    jacobians = generator.normal(size=(3, 6, 6)) * generator.uniform(0.2, 1, (3, 1, 1))
    jacobians[0] -= np.diag(generator.uniform(0, 2) * SQUARES[:6])
    delays = np.array([0, *generator.uniform(0.05, 4, 2)])
    assert_same_unstable_roots(find_rightmost_roots(jacobians, delays), compute_generator_roots(jacobians, delays))
