"""The streamlines of a phase portrait."""

import numpy as np
import pytest

from hopfline.plotting.streamlines import compute_streamlines


def test_streamlines_of_a_spiral_follow_it_and_cover_the_square():
    centre, rate = 0.5 + 0.5j, -0.5 + 1j
    lines = compute_streamlines(lambda positions: rate * (positions - centre))
    for line in lines:
        logarithms = np.log((line[1:] - centre) / (line[:-1] - centre))[np.abs(line[1:] - centre) > 0.1]
        assert np.angle(logarithms) == pytest.approx(np.angle(rate), abs=0.01)
    samples = np.random.default_rng(0).random((100, 2)) @ [1, 1j]
    assert np.abs(samples[:, None] - np.concatenate(lines)).min(axis=1).max() < 0.15
