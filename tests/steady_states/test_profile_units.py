"""Results for steady states that vary in space do not depend on units, nor on the order of the species."""

import functools

import numpy as np
import pytest
from paths import get_case_path
from profile_models import model

import hopfline


def build_predator_model(prey=1.0, predator=1.0, time=1.0, length=1.0, axis=1.0, is_reversed=False):
    """Each argument multiplies the numerical values of that quantity. The parameter `s` is `axis` times the delay."""
    equations = [
        'u = "d1*lap(u) - q*dx(u) + r*u*(1 + 0.3*cos(x/l) - u(t - s/c)/K) - a*u*v/(H + u)"',
        'v = "d2*lap(v) + b*u*v/(H + u) - m*v - g*v^2"',
    ]
    parameters = {
        "d1": 0.2 * length**2 / time, "d2": 0.5 * length**2 / time, "q": 0.05 * length / time, "r": 2 / time,
        "l": length, "s": 0.5 * axis, "c": axis / time, "K": prey, "H": prey, "a": prey / (predator * time),
        "b": 2 / time, "m": 0.3 / time, "g": 1 / (predator * time),
    }  # fmt: skip
    return model(
        "\n".join(equations[::-1] if is_reversed else equations),
        "\n".join(f"{name} = {value!r}" for name, value in parameters.items()),
        'length = "pi*l"',
        'u = { left = "u = 0", right = "l*dx(u) = -u" }',
    )


def compute_invariants(prey=1.0, predator=1.0, time=1.0, length=1.0, axis=1.0, is_reversed=False):
    text = build_predator_model(prey, predator, time, length, axis, is_reversed)
    spectrum, scan = hopfline.roots(text), hopfline.scan(text, f"s=0:{1.5 * axis!r}")
    assert spectrum.complete and scan.complete
    point = next(point for point in scan.points if point.on_boundary)
    # The cubic coefficient times the squared amplitude of one species is a rate, whatever normalises the eigenfunction.
    amplitude = abs(point.form.eigenfunctions[0](length)["u"]) / prey
    return [
        spectrum.equilibrium["u"] / prey,
        spectrum.equilibrium["v"] / predator,
        *np.array(spectrum.modes[0].roots) * time,
        len(scan.points),
        point.at["s"] / axis,
        point.omegas[0] * time,
        point.cubic[0][0] * time / amplitude**2,
    ]


compute_reference = functools.cache(compute_invariants)


@pytest.mark.parametrize("seed", range(4))
def test_results_do_not_depend_on_units_or_order(seed):
    exponents = (
        np.random.default_rng(seed).uniform(-9, 9, 5) if seed > 1 else (-1) ** seed * np.array([9, -9, 9, -9, 9])
    )
    invariants = compute_invariants(*(10.0**exponents).tolist(), is_reversed=bool(seed % 2))
    assert invariants == pytest.approx(compute_reference(), rel=1e-6)


@pytest.mark.parametrize("capacity", [1e-9, 1e6])
def test_the_hopf_curve_of_an_island_does_not_depend_on_its_capacity(capacity):
    diagram = hopfline.trace(get_case_path("units-island"), "tau=0.5:2.2", "r=2:2.5", params={"K": capacity})
    (curve,) = diagram.curves
    assert diagram.complete and curve.kind == "hopf"
    assert curve.x[np.argmin(curve.y)] == pytest.approx(1.5824060545, rel=1e-6)
