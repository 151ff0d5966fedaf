"""Cubic coefficients measured from runs at the critical point, against the normal forms of `scan`."""

import math

import numpy as np
import pytest
from demodulation import demodulate_mode
from reference import REFERENCE

import hopfline

POINTS = [point for point in REFERENCE["points"] if not point["other_unstable_roots"]]
CASES = [
    pytest.param(point, mode, omega, id=f"{point['model']}-{index}-mode{mode}")
    for index, point in enumerate(POINTS)
    for mode, omega in zip(point["modes"], point["omegas"], strict=True)
]


def find_scanned_point(point, mode, omega):
    """hopfline's own point of that root, from a short scan through the reference point."""
    values = point["set"] | point["at"]
    for name, value in point["at"].items():
        for scanned in hopfline.scan(
            point["model"], (name, *sorted((0.98 * value, 1.03 * value))), params=values
        ).points:
            if scanned.modes == [mode] and scanned.omegas[0] == pytest.approx(omega, rel=1e-4):
                return values | scanned.at, scanned
    pytest.fail("no scan finds the point")


def test_every_bundled_model_has_a_case():
    assert {point["model"] for point in POINTS} == set(hopfline.data.list_paper_names())


@pytest.mark.parametrize(("point", "mode", "omega"), CASES)
def test_cubic_coefficients_match_the_normal_forms(point, mode, omega):
    """At the critical point z' = (i omega + c |z|^2) z, so log z gains c |z|^2 per unit of time."""
    params, scanned = find_scanned_point(point, mode, omega)
    omega, cubic = scanned.omegas[0], scanned.cubic[0][0]
    until = 3000 / omega if omega else 2e4
    size = math.sqrt(0.01 / until / abs(cubic))
    initial = f"u = u_eq + {size}*cos({mode}*x/l)"
    run = hopfline.simulate(point["model"], until, params=params, initial=initial, tolerance=1e-7, samples=6000)
    early, late = (demodulate_mode(run, mode, omega, start * until, (start + 0.25) * until) for start in (0.5, 0.75))
    measured = np.log(late / early) / (0.25 * until * abs(early * late))
    assert measured.real == pytest.approx(cubic.real, rel=0.01)
    assert abs(measured - cubic) < 0.01 * abs(cubic)
