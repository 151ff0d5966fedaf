"""Steady states that a coarse grid misses or falsifies, against closed forms and finite differences."""

from pathlib import Path

import numpy as np
import pytest
from paths import get_case_path
from profile_models import model
from scipy.integrate import quad
from scipy.linalg import eigh_tridiagonal

import hopfline
from hopfline.runtime.errors import InputError
from hopfline.space.profile import Profile

ZERO_GUESS = "[equilibrium]\nu = 0\n"


def read_case(name):
    return Path(get_case_path(name)).read_text()


def compute_leading_root(growth_rate, length, cell_count=200_000):
    """The largest eigenvalue of u'' + growth_rate(x) u with no flux, by finite volumes."""
    width = length / cell_count
    diagonal = growth_rate((np.arange(cell_count) + 0.5) * width) - 2 / width**2
    diagonal[[0, -1]] += 1 / width**2
    last = cell_count - 1
    return eigh_tridiagonal(diagonal, np.full(last, width**-2), True, "i", (last, last))[0]


def test_a_narrow_refuge_has_its_persistence_threshold():
    scan = hopfline.scan(get_case_path("narrow-refuge"), "a=1:1.3", params={"w": 0.03, "a": 1.25})
    (point,) = scan.points
    assert scan.complete and point.at["a"] == pytest.approx(1.155, abs=5e-4)
    root = compute_leading_root(lambda x: point.at["a"] / 0.03 * np.exp(-(((x - 37) / 0.03) ** 2)) - 1, 100)
    assert root == pytest.approx(0, abs=1e-5)
    assert point.form.eigenfunctions[0](37.0)["u"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("100*exp(-((x - 37)/0.03)^2)", lambda x: 100 * np.exp(-(((x - 37) / 0.03) ** 2))),
        ("30/(1 + ((x - 81)/0.05)^2)", lambda x: 30 / (1 + ((x - 81) / 0.05) ** 2)),
        ("40*max(0, 1 - abs(x - 12.3)/0.1)", lambda x: 40 * np.maximum(0, 1 - np.abs(x - 12.3) / 0.1)),
        ("2 + 2*tanh((1 - abs(x - 60))/0.05)", lambda x: 2 + 2 * np.tanh((1 - np.abs(x - 60)) / 0.05)),
        ("200*exp(-x/0.01)", lambda x: 200 * np.exp(-x / 0.01)),
    ],
    ids=["gaussian", "lorentzian", "tent", "plateau", "boundary"],
)
def test_narrow_coefficients_give_the_root_of_finite_volumes(formula, function):
    spectrum = hopfline.roots(model(f'u = "lap(u) + u*({formula} - 1)"', domain="length = 100", more=ZERO_GUESS))
    expected = compute_leading_root(lambda x: function(x) - 1, 100)
    assert spectrum.complete and spectrum.modes[0].roots[0] == pytest.approx(expected, rel=5e-4)


def test_a_mapped_profile_keeps_its_mean_and_survives_json():
    """A point source of strength 2 gives exp(-|x - c|), whose integral is 2."""
    source = "2/(w*sqrt(pi))*exp(-((x - 37)/w)^2)"
    spectrum = hopfline.roots(model(f'u = "lap(u) + {source} - u"', "w = 0.001", "length = 100"))
    restored, x = Profile.from_dict(spectrum.profile.to_dict()), np.array([30, 36.5, 37.1, 40])
    assert spectrum.equilibrium["u"] == pytest.approx(0.02, rel=1e-8)
    assert restored(x)["u"] == pytest.approx(np.exp(-np.abs(x - 37)), abs=1e-6)
    assert restored.range["u"][1] == pytest.approx(1 - 0.001 / np.sqrt(np.pi), abs=1e-6)


def test_a_robin_source_has_its_boundary_layer_root():
    spectrum = hopfline.roots(get_case_path("robin-layer"))
    assert spectrum.complete and spectrum.unstable == {0: 1}
    assert spectrum.modes[0].roots[0] == pytest.approx(9999, rel=1e-8)
    assert any("the left end a source" in note for note in spectrum.notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (read_case("robin-layer").replace("b = 100", "b = 1e6"), "Robin condition"),
        (
            model(
                'u = "lap(u) + u*(1e4*exp(-((x - 0.37)/1e-4)^2) - 1) - 0.1*kernel(1 + x*y, u)"',
                domain="length = 1",
                more=ZERO_GUESS,
            ),
            "narrow peak",
        ),
    ],
    ids=["boundary layer", "peak"],
)
def test_a_problem_beyond_the_largest_grid_has_no_count(text, cause):
    spectrum = hopfline.roots(text)
    assert spectrum.modes[0].unstable is None and not spectrum.stable
    assert any(cause in warning for warning in spectrum.warnings)


def test_strong_advection_keeps_the_washout_threshold_and_its_normal_form():
    scan = hopfline.scan(read_case("strong-advection") + ZERO_GUESS, "r=200:252")
    (point,) = scan.points
    threshold = 0.1 * np.pi**2 + 250
    assert point.at["r"] == pytest.approx(threshold, rel=1e-9)
    peak = 1 - np.arctan(np.pi / 50) / np.pi
    integral = quad(lambda x: np.exp(50 * (x - peak)) * np.sin(np.pi * x) ** 3, 0, 1)[0] / np.sin(np.pi * peak)
    assert point.form.coefficients["quadratic"] == pytest.approx(-2 * threshold * integral, rel=1e-6)


def test_each_species_has_its_own_advection_removed():
    text = model(
        'u = "0.1*lap(u) - 10*dx(u) + 249*u"\nv = "0.1*lap(v) + 20*dx(v) + 1003*v + u"',
        domain="length = 1",
        boundary='u = "u = 0"\nv = "v = 0"',
        more=ZERO_GUESS + "v = 0",
    )
    expected = [3 - 0.1 * np.pi**2, 3 - 0.4 * np.pi**2, -1 - 0.1 * np.pi**2]
    roots = hopfline.roots(text).modes[0].roots
    # The grid is chosen for the leading root. Further roots are listed if they are accurate to 1e-4.
    assert roots[0] == pytest.approx(expected[0], rel=1e-7) and roots == pytest.approx(expected, rel=1e-4)


def test_a_nearly_neutral_equation_is_stable():
    """The roots of short waves tend to log(D u) / tau, which is negative at the peak of u."""
    spectrum = hopfline.roots(get_case_path("neutral-memory"), params={"D": 2.999, "tau": 9.99})
    limit = np.log(2.999 * spectrum.profile.range["u"][1]) / 9.99
    assert spectrum.stable and spectrum.modes[0].roots[0] == pytest.approx(limit + 1j * np.pi / 9.99, abs=1e-3)


def test_monod_uptake_has_its_nonnegative_steady_state():
    spectrum = hopfline.roots(get_case_path("monod-uptake"))
    assert spectrum.stable and spectrum.equilibrium["s"] == pytest.approx(0.150232, abs=1e-6)
    assert spectrum.profile.range["s"] == pytest.approx((0, 1), abs=1e-8)


def test_a_front_beyond_the_largest_grid_is_refused():
    with pytest.raises(InputError, match="does not resolve"):
        hopfline.roots(get_case_path("monod-uptake"), params={"K": 1e-9})


def test_a_graded_pattern_is_found():
    spectrum = hopfline.roots(get_case_path("graded-pattern"))
    assert spectrum.stable and spectrum.equilibrium["u"] == pytest.approx(1.710, abs=1e-3)
    assert spectrum.profile.range["u"][1] == pytest.approx(4.232, abs=2e-3)
    assert spectrum.modes[0].roots[0] == pytest.approx(-0.0073, abs=1e-4)
