"""Simulation and verification on rings, rectangles, the line and the plane."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import DATA_DIRECTORY
from PIL import Image
from profile_models import model
from scipy.special import j1, lambertw
from shape_models import format_brusselator, format_delayed_taxis, format_domain, format_swift_hohenberg

import hopfline
from hopfline.simulation.spatial_structure import classify_texture


def test_a_ring_carries_a_wave_with_its_current_and_under_a_one_sided_kernel():
    text = model('u = "0.1*lap(u) - dx(u) + convolve(exp(x), u, radius=1)"', domain=format_domain("ring", "2*pi"))
    run = hopfline.simulate(text, 2, initial="u = cos(2*x)", tolerance=1e-8)
    root = -0.4 - 2j + 2 * np.sinh(1 - 2j) / (1 - 2j)
    assert run["u"][-1] == pytest.approx(np.exp(2 * root + 2j * run.x).real, abs=1e-6)


def test_the_envelope_of_a_travelling_wave_is_its_size_at_the_samples_on_either_side():
    text = model('u = "0.1*lap(u) - 5*dx(u)"', domain=format_domain("ring", "2*pi"))
    run = hopfline.simulate(text, 2, initial="u = cos(2*x)", tolerance=1e-8, samples=4)
    sizes = np.exp(-0.4 * run.times)
    assert run.envelope[:, 1:, 0, 2] == pytest.approx(np.array([sizes[1:], sizes[:-1]]), abs=1e-6)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 4), st.integers(1, 3), st.sampled_from(["rectangle", "plane"]))
def test_a_mode_in_two_dimensions_grows_at_its_root(m, n, shape):
    equation = 'u = "0.1*lap(u) - 0.01*lap(lap(u)) + convolve(1/pi, u, radius=1) + 0.5*u(t - 1)"'
    along, across = (1 + (shape == "plane")) * np.pi * np.array([m / 7, n / 5])
    k = np.hypot(along, across)
    instant = 2 * j1(k) / k - 0.1 * k**2 - 0.01 * k**4
    root = float(instant + lambertw(0.5 * np.exp(-instant)).real)
    start = f"u = exp({root!r}*t)*cos({along}*x)*cos({across}*y)"
    run = hopfline.simulate(
        model(equation, domain=format_domain(shape, 7, 5)), 2, initial=start, tolerance=1e-7, samples=2
    )
    assert run["u"][-1] == pytest.approx(
        np.exp(2 * root) * np.outer(np.cos(along * run.x), np.cos(across * run.y)), abs=1e-5
    )


def test_a_run_of_format_version_2_opens_whole():
    """It holds u' = 0.1 lap(u) from cos(x) cos(2 y), to t = 1."""
    run = hopfline.load(DATA_DIRECTORY / "run-v2-rectangle.h5")
    assert run["u"][-1] == pytest.approx(np.exp(-0.5) * np.outer(np.cos(run.x), np.cos(2 * run.y)), abs=1e-6)


def test_taxis_along_either_side_of_a_rectangle_is_that_on_an_interval():
    interval_run = hopfline.simulate(
        format_delayed_taxis("interval", 3), 3, initial="u = 1 + 0.2*cos(pi*x/3)", tolerance=1e-7
    )
    for sides, name in (((3, 1), "x"), ((1, 3), "y")):
        start = f"u = 1 + 0.2*cos(pi*{name}/3)"
        run = hopfline.simulate(format_delayed_taxis("rectangle", *sides), 3, initial=start, tolerance=1e-7, samples=2)
        assert run.values("u", **{"x": [0.3], "y": [0.3]} | {name: interval_run.x})[-1].ravel() == pytest.approx(
            interval_run["u"][-1], abs=1e-5
        )


def test_a_run_in_two_dimensions_keeps_its_mass_and_resumes_from_its_file(tmp_path):
    equations = 'u = "lap(u) - 3*div(u*grad(memory(u, 1, diffusion=1)))"'
    text = model(equations, domain=format_domain("rectangle", 4, 3), more="[equilibrium]\nu = 1\n")
    run = hopfline.simulate(text, 4, output=tmp_path / "run.h5", samples=4)
    assert run.modes("u")[:, 0] == pytest.approx(1, abs=1e-10)
    loaded = hopfline.load(tmp_path / "run.h5")
    assert loaded.to_dict() == run.to_dict() and np.array_equal(loaded["u"], run["u"])
    later, whole = hopfline.simulate(text, 2, initial=tmp_path / "run.h5"), hopfline.simulate(text, 6)
    assert later.values("u", [1], [2])[-1] == pytest.approx(whole.values("u", [1], [2])[-1], rel=1e-5)
    assert hopfline.plot(loaded)[2].images[0].get_array().T.tolist() == run["u"][-1].tolist()
    hopfline.plot(loaded, tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as animation:
        assert animation.n_frames == 5


def test_too_fine_a_grid_is_refused_at_once():
    with pytest.raises(hopfline.InputError, match="limited to"):
        hopfline.simulate(format_brusselator("rectangle", 9, 9), 1, resolution=40_000, samples=5000)
    with pytest.raises(hopfline.InputError, match="Give its length"):
        hopfline.simulate(format_brusselator("plane"), 1)


def test_textures():
    x, y = np.meshgrid(np.linspace(0, 4 * np.pi, 81), np.linspace(0, 4 * np.pi / 3**0.5, 61), indexing="ij")
    hexagons = np.cos(x) + 2 * np.cos(x / 2) * np.cos(3**0.5 * y / 2)
    patterns = hexagons, -hexagons, np.cos(x / 2) ** 8, np.cos(x + 3**0.5 * y), np.cos(x) + np.cos(3**0.5 * y)
    assert [classify_texture(pattern, True) for pattern in patterns] == [
        "spots",
        "holes",
        "stripes",
        "stripes",
        "squares",
    ]
    assert classify_texture(hexagons[:41, :31], False) == "spots"


@pytest.mark.parametrize(("h", "wave"), [(0, "travelling"), (8, "standing")])
def test_the_predicted_waves_under_delayed_taxis_are_confirmed(h, wave):
    text = format_delayed_taxis("ring", "2*pi")
    cases = hopfline.verify(hopfline.trace(text, "chi=4:5.5", "tau=0.48:0.52", params={"h": h}), workers=1).cases
    assert {case.verdict for case in cases} == {"confirmed"}
    assert any(case.observed.startswith(f"{wave} wave, amplitude") for case in cases)
    run = hopfline.simulate(text, 2500, params={"chi": 5.4, "h": h})
    assert (run.regime, run.wave, run.mode) == ("periodic", wave, 2)


def test_the_predicted_stripes_and_spots_are_confirmed():
    diagram = hopfline.trace(format_swift_hohenberg("plane"), "r=-0.1:0.3", "nu=0.02:0.2")
    cases = hopfline.verify(diagram, workers=1).cases
    assert {case.verdict for case in cases} == {"confirmed"}
    assert {"spots", "stripes"} <= {case.observed.partition(",")[0] for case in cases}


def test_a_wrong_cubic_on_a_rectangle_is_contradicted():
    diagram = hopfline.trace(format_swift_hohenberg("rectangle", "2*pi", 2), "r=-0.2:0.1", "nu=0:0.5")
    assert hopfline.verify(diagram, workers=1).counts["contradicted"] == 0
    diagram.curves[0].cubic[:] *= 1.5
    cases = hopfline.verify(diagram, workers=1).cases
    assert any(case.verdict == "contradicted" and "unstable side" in case.subject for case in cases)


def test_the_figure_of_a_steady_pattern_shows_its_profile():
    run = hopfline.simulate(format_swift_hohenberg("ring", "2*pi"), 300, params={"r": 0.2}, initial="u = 0.1*cos(x)")
    x, u = hopfline.plot(run)[-2].lines[0].get_data()
    assert (x[0], x[-1]) == pytest.approx((0, 2 * np.pi))
    assert u == pytest.approx(run.values("u", x)[-1])


def test_the_figure_of_competing_patterns_has_the_ranges_of_the_summary():
    scan = hopfline.scan(format_swift_hohenberg("plane"), "r=-0.5:0.5")
    stripes = hopfline.plot(scan, point="P1")[0].lines[2]
    self_coupling, cross_coupling = 3 - 38 / 36, 4.75
    assert np.nanmin(stripes.get_xdata()) == pytest.approx(
        self_coupling / (cross_coupling - self_coupling) ** 2, rel=0.01
    )
    assert "stripes are stable for Δr > 0.247" in scan.points[0].summary
