"""Searches of delayed models with many unstable branches, which must not displace the stable ones."""

import numpy as np
import pytest

import hopfline

HUTCHINSON = """
[equations]
u = "0.005*lap(u) + u*(1 - u(t - tau))"
[parameters]
tau = 1
[domain]
length = "pi"
"""


def test_hutchinson_has_the_stable_phase_waves_of_the_kuramoto_sivashinsky_equation():
    """Near the Hopf point the phase obeys that equation. Its one-cell state ends on the two-cell state, just after
    that is born, and hands its stability over to it (Kevrekidis, Nicolaenko and Scovel, 1990)."""
    result = hopfline.branches(HUTCHINSON, "tau=0:3")
    assert result.complete
    for tau, cell in ((1.575, 0), (1.595, 1), (1.65, 2)):
        assert [state.cell for state in result.states_at(tau=tau) if state.stable] == [cell]
    # Mode n of the uniform orbit becomes unstable at a distance from the Hopf point that grows like n^2.
    onsets = {point.mode: point.at["tau"] - np.pi / 2 for point in result.points[::-1] if point.id in ("S1", "S2")}
    assert onsets[2] / onsets[1] == pytest.approx(4, rel=0.05)
