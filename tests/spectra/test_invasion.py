"""The test for invasion is sufficient for instability, and decides the usual cases."""

import numpy as np
import pytest
from diagrams import model_text

from hopfline.model.parsing.reader import load_model
from hopfline.spectra.characteristic import build_system, compute_linearisations
from hopfline.spectra.counting import count_roots
from hopfline.spectra.invasion import is_invadable

NAMES = "abcdef"


def linearise_at_zero(equations, values):
    system = build_system(load_model(model_text(equations, dict.fromkeys(NAMES, 1))))
    return system, compute_linearisations(system, values, np.zeros((len(values), len(equations))))


def find_invadable_rows(system, linear, slopes=None):
    slopes = np.zeros((len(linear), 2, linear.shape[1])) if slopes is None else slopes
    return is_invadable(system, linear, np.ones((len(linear), system.species_count), bool), slopes, 1e-9)


def test_an_invadable_state_has_an_unstable_root():
    equations = {"u": "a*u + b*v(t - 2) + c*u(t - 1)", "v": "d*v + e*u + f*u(t - 3)"}
    system, linear = linearise_at_zero(equations, np.random.default_rng(0).uniform(-1, 1, (1000, 6)))
    rows = np.flatnonzero(find_invadable_rows(system, linear))
    assert len(rows) > 50
    assert (count_roots(system, linear, rows, 0 * rows).counts > 0).all()


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"u": "u*(0.1 - v)", "v": "-v"}, True),
        ({"u": "0.1*u + 5*(v - u)", "v": "0.1*v + 5*(u - v)"}, True),
        # A stable focus with a positive diagonal entry.
        ({"u": "0.1*u - v", "v": "u - v"}, False),
    ],
    ids=["one invader", "patches", "negative feedback"],
)
def test_the_usual_cases_are_decided(equations, expected):
    assert find_invadable_rows(*linearise_at_zero(equations, np.ones((1, 6)))).tolist() == [expected]


def test_a_rate_that_can_vanish_within_the_cell_decides_nothing():
    values = np.outer([0.5, 0.4, 0.05, -0.05], np.ones(6))
    system, linear = linearise_at_zero({"u": "a*u"}, values)
    slopes = np.stack([linear[1::2] - linear[::2], 0 * linear[::2]], axis=1)
    assert find_invadable_rows(system, linear[::2], slopes).tolist() == [True, False]
