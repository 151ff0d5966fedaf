"""The batched location of sign changes, against functions with known zeros and poles."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hopfline.equilibrium_diagrams.criticality import find_sign_changes, locate_zeros


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.floats(1.05, 1.95), st.floats(4.05, 4.95), st.floats(7.05, 7.95))
def test_zeros_are_located_and_a_pole_is_rejected(first_zero, pole, second_zero):
    def evaluate(_, x):
        with np.errstate(divide="ignore"):
            return (x - first_zero) * np.expm1(x - second_zero) / (x - pole)

    values = evaluate(None, np.arange(10.0))
    pairs = find_sign_changes(values)
    zeros, is_zero = locate_zeros(evaluate, pairs, values[pairs])
    assert is_zero.tolist() == [True, False, True]
    assert zeros == pytest.approx([first_zero, second_zero], abs=1e-9)


def test_the_sign_changes_of_rounding_error_are_ignored():
    assert not len(find_sign_changes(np.random.default_rng(0).normal(0, 1e-17, 100)))
