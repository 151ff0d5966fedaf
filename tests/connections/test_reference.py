"""Curves of connecting orbits against values from AUTO's HomCont, which are good to 1e-6."""

import numpy as np
import pytest
from connection_models import BAZYKIN, LORENZ, MORRIS_LECAR, interpolate_cubic, trace_from_points, trace_from_section
from orbit_models import write_model


def test_bazykin_from_the_bogdanov_takens_point():
    (curve,) = trace_from_points(write_model(*BAZYKIN), "alpha=0.39:0.47", "delta=0.16:0.22")
    assert (curve.kind, curve.ends) == ("homoclinic", ("equilibrium-point", "window-edge"))
    assert curve.vertices[0] == pytest.approx([0.45362433, 0.17512759], rel=1e-6)
    for alpha, delta in (0.45, 0.17872872), (0.44, 0.18735861), (0.42, 0.19751077), (0.40, 0.19656413):
        assert interpolate_cubic(curve.x, curve.y, alpha) == pytest.approx(delta, rel=1e-6)
    assert curve.on_boundary.all()


def test_lorenz_from_the_end_of_an_unstable_branch():
    (curve,) = trace_from_section(write_model(*LORENZ), "rho=5:40", "sigma=5:20", "rho=12:26", sigma=10)
    for rho, sigma in (16.964031, 5), (13.926557, 10), (14.762541, 15), (16.093898, 20):
        assert interpolate_cubic(curve.y, curve.x, sigma) == pytest.approx(rho, rel=1e-6)
    assert curve.ends == ("window-edge", "window-edge") and set(curve.unstable_counts) == {1}
    assert np.abs(list(curve.saddle.values())).max() < 1e-9
    sigma, rho = curve.y, curve.x
    unstable_root = (np.sqrt((sigma - 1) ** 2 + 4 * sigma * rho) - sigma - 1) / 2
    assert curve.critical.real == pytest.approx(unstable_root - 8 / 3, rel=5e-3)


@pytest.mark.parametrize("phi", [0.22, 0.1])
def test_morris_lecar_changes_to_a_snic_at_the_saddle_node_loop(phi):
    curves = trace_from_section(write_model(*MORRIS_LECAR), "I=28:45", "phi=0.09:0.26", "I=20:110", phi=phi)
    homoclinic, snic = sorted(curves, key=lambda curve: curve.kind)
    assert (homoclinic.kind, snic.kind) == ("homoclinic", "snic")
    for current, rate in (29.652946, 0.25), (35.006734, 0.23), (39.814497, 0.20):
        assert interpolate_cubic(homoclinic.y, homoclinic.x, rate) == pytest.approx(current, rel=1e-6)
    for curve in curves:
        assert sorted(curve.ends) == ["saddle-node-loop", "window-edge"] and curve.on_boundary.all()
        loop = curve.vertices[-curve.ends.index("saddle-node-loop")]
        assert loop == pytest.approx([39.963153, 0.19423132], rel=1e-6)
    # The homoclinic curve does not run on to the node, and the fold is a SNIC only below the loop.
    assert homoclinic.y.min() == pytest.approx(0.19423132, rel=1e-6) == snic.y.max()
    assert snic.x == pytest.approx(39.963153, rel=1e-6)


def test_a_harvested_prey_has_a_heteroclinic_cycle_until_its_saddles_merge():
    equations = {"u": "3*u*(1 - u) - u*v - q*(1 - exp(-5*u))", "v": "v*(3*u - m)"}
    model = write_model(equations, {"q": 0.1, "m": 1}, {"u": 0.33, "v": 1.7})
    (curve,) = trace_from_section(model, "q=0:1", "m=0.9:1.6", "q=0:1", m=1)
    assert curve.kind == "heteroclinic" and curve.on_boundary.all()
    assert interpolate_cubic(curve.y, curve.x, 1) == pytest.approx(0.708073, abs=1e-6)
    # The two saddles on the axis merge at the maximum of this harvest, where the predator can just invade.
    prey = np.linspace(0.3, 0.5, 2001)
    harvest = 3 * prey * (1 - prey) / (1 - np.exp(-5 * prey))
    last = curve.vertices[-curve.ends.index("equilibrium-point")]
    assert last == pytest.approx([harvest.max(), 3 * prey[harvest.argmax()]], abs=3e-3)
