"""Advection and one-sided kernels on periodic domains, where opposite waves have different roots."""

import numpy as np
import pytest
from profile_models import model
from shape_models import format_delayed_taxis, format_domain

import hopfline


def format_advected_model(*where):
    equation = 'u = "r*u - u - 2*lap(u) - lap(lap(u)) - q*dx(u) - u^3"'
    return model(equation, "r = -0.1\nq = 0.5", format_domain(*where), more="[equilibrium]\nu = 0\n")


def test_the_roots_under_a_one_sided_kernel():
    text = model('u = "0.1*lap(u) - dx(u) + convolve(exp(x), u, radius=1) - 2*u"', domain=format_domain("ring", "4*pi"))
    spectrum = hopfline.roots(text)
    for entry in spectrum.modes:
        k = entry.mode / 2
        root = -0.1 * k**2 - 1j * k + 2 * np.sinh(1 - 1j * k) / (1 - 1j * k) - 2
        assert entry.roots == pytest.approx([root], abs=1e-8)
    assert spectrum.unstable == {0: 1, 1: 2}


@pytest.mark.parametrize("where", [("ring", "4*pi"), ("line",)], ids=["ring", "line"])
@pytest.mark.parametrize("q", [0.5, -0.5])
def test_advection_makes_a_pattern_a_wave_that_goes_with_it(where, q):
    (point,) = hopfline.scan(format_advected_model(*where), "r=-0.2:0.2", params={"q": q}).points
    assert point.kind == "hopf" and [point.at["r"], point.omegas[0], point.wavenumber] == pytest.approx(
        [0, 0.5, -2 * q], abs=1e-8
    )
    assert point.cubic == [[pytest.approx(-3)]] and f"wave to the {'right' if q > 0 else 'left'}" in point.summary


def test_a_curve_goes_on_where_its_wave_reverses():
    diagram = hopfline.trace(format_advected_model("ring", "4*pi"), "q=-1:1.3", "r=-0.2:0.2")
    assert diagram.complete and not diagram.points and [region.unstable for region in diagram.regions] == [{}, {2: 2}]
    for curve in diagram.curves:
        assert "reverses" in curve.ends and curve.omega * curve.wavenumber == pytest.approx(-curve.x, abs=1e-8)


def test_advection_of_one_species_splits_the_waves_as_a_run_shows():
    text = format_delayed_taxis("ring", "2*pi").replace("0.2*lap(v)", "0.2*lap(v) - 0.1*dx(v)")
    first, *others = hopfline.scan(text, "chi=4:6").points
    assert any(point.modes == first.modes and point.wavenumber == -first.wavenumber for point in others)
    offset = 0.02
    run = hopfline.simulate(text, 4000, params={"chi": first.at["chi"] + offset})
    amplitude = 2 * np.sqrt(-offset * first.linear[0]["chi"].real / first.cubic[0][0].real)
    assert (run.wave, run.mode) == ("travelling", first.modes[0])
    assert np.ptp(run.outcome.range["u"]) / 2 == pytest.approx(amplitude, rel=0.03)
    assert run.period == pytest.approx(2 * np.pi / first.omegas[0], rel=0.01)


def test_water_that_flows_without_diffusing_has_a_first_wave():
    """Klausmeier's model. The dispersion relation is a quadratic."""
    equations = 'u = "a - u - u*v^2 + 50*dx(u)"\nv = "u*v^2 - 0.45*v + lap(v)"'
    text = model(equations, "a = 1.5", format_domain("line"), more="[equilibrium]\nu = 0.15\nv = 3\n")
    (point,) = hopfline.scan(text, "a=1:3").points
    v, k = point.equilibrium["v"], np.linspace(0.01, 2, 4000)
    water, plants = 50j * k - 1 - v**2, 0.45 - k**2
    growth = ((water + plants + np.sqrt((water - plants) ** 2 - 3.6 * v**2) * np.array([[1], [-1]])) / 2).real.max(
        axis=0
    )
    assert growth.max() == pytest.approx(0, abs=1e-6) and k[growth.argmax()] == pytest.approx(
        abs(point.wavenumber), abs=1e-3
    )


@pytest.mark.parametrize("where", [("ring", "4*pi"), ("line",)], ids=["ring", "line"])
def test_runs_confirm_the_wave_and_its_amplitude(where):
    cases = hopfline.verify(hopfline.trace(format_advected_model(*where), "q=0.2:1.3", "r=-0.2:0.2"), workers=1).cases
    assert {case.verdict for case in cases} == {"confirmed"}
    (wave, *_) = (case for case in cases if case.subject.endswith("its wave"))
    assert wave.figures["amplitude of the larger wave"]["observed"] == pytest.approx(
        (4 * wave.at["r"] / 3) ** 0.5, 0.01
    )


def test_a_run_finds_short_waves_that_only_advection_excites():
    rates = 'u = "0.02*lap(u) + u - 2*v - u^3"\nv = "0.02*lap(v) - 3*dx(v) + 2*u - 3*v"'
    text = model(rates, domain=format_domain("ring", "100"), more="[equilibrium]\nu = 0\nv = 0\n")
    assert max(hopfline.roots(text).unstable) > 100
    run = hopfline.simulate(text, 3, initial={"u": "1e-4*noise"}, samples=3)
    assert np.abs(run["u"][-1]).max() > 2e-4


def test_waves_that_advection_carries_at_one_speed_resonate():
    equation = 'u = "r*u - u - 2*s*lap(u) - s^2*lap(lap(u)) - dx(u) + u^2 - u^3"'
    text = model(equation, "r = 0\ns = 0.4", format_domain("ring", "2*pi"), more="[equilibrium]\nu = 0\n")
    # Modes 1 and 2 grow alike where 1 - s = 4 s - 1.
    point = hopfline.trace(text, "s=0.3:0.5", "r=0:0.6").points[0]
    assert point.at == pytest.approx({"s": 0.4, "r": 0.36})
    assert [flag.name for flag in point.form.flags] == ["1:2 resonance"] and point.unfolding is None
