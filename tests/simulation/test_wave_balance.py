"""On a periodic domain, a run must not report an unstable standing wave as its regime."""

import numpy as np
import pytest
from profile_models import model
from shape_models import format_domain

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.spatial_structure import has_balanced_waves

RING, AT_ZERO = format_domain("ring", "2*pi"), "[equilibrium]\nu = 0\n"
HAT = "convolve(exp(-x^2)*2/sqrt(pi) - exp(-x^2/4)/sqrt(pi), {})"
# The travelling waves of both are stable, and their standing waves are not.
FIELD = model(f'u = "-u + tanh(1.55*{HAT.format("u")} - v)"\nv = "(u - v)/4"', domain=RING, more=AT_ZERO + "v = 0\n")
DELAYED = model(f'u = "0.3*lap(u) - u - 2*tanh(1.3*{HAT.format("u(t - 2)")})"', domain=RING, more=AT_ZERO)


@pytest.mark.parametrize(("text", "until"), [(FIELD, 2000), (DELAYED, 600)], ids=["field", "delayed"])
@pytest.mark.parametrize("seed", range(3))
def test_the_default_start_finds_the_travelling_wave(text, until, seed):
    run = hopfline.simulate(text, until, seed=seed)
    assert (run.regime, run.wave, run.warnings) == ("periodic", "travelling", [])


@pytest.mark.parametrize(
    "where", [RING, format_domain("line", 7), format_domain("plane", 7, 5)], ids=["ring", "line", "plane"]
)
@pytest.mark.parametrize(
    "equations",
    [
        'u = "lap(u) + 1 - v"\nv = "u - v"',
        'u = "lap(u) + 1 - u(t - 1)"',
        'u = "lap(u) + 1 - memory(u, 1)"',
        'u = "lap(u) + 1 - past(1, u, 0, 1)"',
    ],
)
def test_the_default_noise_has_unequal_opposite_waves(equations, where):
    loaded = load_model(model(equations, domain=where))
    assert not has_balanced_waves(Simulation(loaded, build_initial_condition(loaded, None).history).history)


def test_noise_that_changes_in_time_keeps_a_conserved_total():
    text = model('u = "lap(u) + 0.1*div(u*grad(u(t - 1)))"', domain=RING, more="[equilibrium]\nu = 1\n")
    assert hopfline.simulate(text, 2).modes("u")[:, 0] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("start", ["u = 0.01*noise", ["u = 0.01*cos(x + 0.3)", "v = 1e-9*sin(x)"]])
def test_a_standing_wave_whose_halves_part_is_unsettled(start):
    run = hopfline.simulate(FIELD, 1000, initial=start)
    assert (run.regime, run.wave, run.period) == ("unsettled", None, None)
    assert "opposite waves is growing" in run.outcome.reason


def test_a_standing_wave_from_a_symmetric_start_is_flagged():
    run = hopfline.simulate(FIELD, 600, initial="u = 0.01*cos(x + 0.3)")
    assert run.regime == "unsettled" or "equal waves in opposite directions" in run.warnings[0]


def test_the_noise_of_an_interval_is_that_of_earlier_releases():
    loaded = load_model(model('u = "lap(u) - u(t - 1)"'))
    history, x = build_initial_condition(loaded, "u = noise", seed=3).history, np.array([0.0, 1.0])
    assert history(x, -0.7)[0] == pytest.approx([-0.99009900990099, -0.9302090493283495], rel=1e-12)


@pytest.mark.parametrize("shape", ["plane", "rectangle"])
def test_a_uniform_start_in_two_dimensions_is_flagged(shape, tmp_path):
    text = model('u = "lap(u) + u*(1 - u(t - 2))"', domain=format_domain(shape, 5, 5))
    run = hopfline.simulate(text, 200, initial="u = 0.9", output=tmp_path / "run.h5")
    assert (run.regime, run.mode) == ("periodic", (0, 0)) and "same at every x" in run.warnings[0]
    assert hopfline.load(tmp_path / "run.h5")["u"] == pytest.approx(run["u"])
    assert not hopfline.simulate(text, 1, initial="u = 0.9 + 1e-9*cos(2*pi*y/5)").warnings
