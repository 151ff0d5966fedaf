"""A run resolves every instability, however narrow its band of modes or its extent in x, or stops with the cause."""

import math
from pathlib import Path

import numpy as np
import pytest
from paths import get_case_path

import hopfline


def format_narrow_band(domain_lines):
    return Path(get_case_path("narrow-band")).read_text().replace("[domain]", f"[domain]\n{domain_lines}")


def get_failed_run(message, *arguments, **options):
    with pytest.raises(hopfline.RunError, match=message) as failure:
        hopfline.simulate(*arguments, **options)
    return failure.value.run


@pytest.mark.parametrize(
    ("shape", "length", "growth", "until", "modes"),
    [
        ("interval", 120, 0.01, 5000, range(37, 41)),
        ("ring", 120, 0.01, 5000, [19, 20]),
        ("interval", 100 * math.pi, 1e-5, 2e6, [100]),
    ],
)
def test_a_narrow_band_forms_its_pattern(shape, length, growth, until, modes):
    run = hopfline.simulate(format_narrow_band(f'shape = "{shape}"'), until, params={"L": length, "r": growth})
    assert run.regime == "pattern"
    assert run.mode in modes
    assert run.outcome.range["u"][1] == pytest.approx(math.sqrt(4 * growth / 3), rel=0.01)


@pytest.mark.parametrize(("domain_lines", "length"), [("", 33_000), ('shape = "rectangle"\nwidth = 2', 120)])
def test_a_narrow_band_grows_on_a_long_domain(domain_lines, length):
    run = hopfline.simulate(format_narrow_band(domain_lines), 700, params={"L": length}, samples=1, tolerance=1e-3)
    assert np.max(run.mode) * math.pi / length == pytest.approx(1, abs=0.05)
    assert run.outcome.range["u"][1] > 0.05


@pytest.mark.parametrize("length", [1e5, 1e9])
def test_unstable_modes_beyond_the_finest_grid_stop_the_run(length):
    run = get_failed_run("may grow", get_case_path("narrow-band"), 5000, params={"L": length})
    onset = float(run.message.split("about ")[1].split()[0])
    assert run.status == "under-resolved"
    assert onset * math.pi / length == pytest.approx(1, abs=0.05)
    assert hopfline.simulate(get_case_path("narrow-band"), 99, params={"L": length, "r": -0.01}).regime == "equilibrium"


def test_an_equilibrium_is_not_reported_while_unresolved_modes_may_grow():
    """The number of samples limits the grid to 125 points."""
    text = '[equations]\nu = "lap(u) - 0.5*(u(t - 1) - 1)"\n[domain]\nlength = 1000'
    get_failed_run("modes up to", text, 60, initial="u = 1 + cos(pi*x/1000)/9", samples=200_000)


def test_an_extreme_aspect_ratio_is_refused():
    with pytest.raises(hopfline.InputError, match="aspect ratio"):
        hopfline.simulate(format_narrow_band('shape = "rectangle"\nwidth = 1'), 1, params={"L": 1e5})


def draw_model_near_onset(generator, family):
    """Return a model and its equilibrium u. Its one band of modes is within 1% of onset."""
    offset = generator.choice([-1, 1]) * generator.uniform(0.003, 0.01)
    damping = "u + 2*lap(u) + lap(lap(u))"
    equations, equilibrium = {
        "swift-hohenberg": (f'u = "{offset}*u - ({damping}) - u^3"', {"u": 0}),
        "turing": (
            f'u = "lap(u) + 2 - (B + 1)*u + u^2*v"\nv = "8*lap(v) + B*u - u^2*v"\n'
            f"[parameters]\nB = {(1 + 0.5**0.5) ** 2 + offset}",
            {"u": 2, "v": 1.5},
        ),
        "delay": (f'u = "({offset} + 0.02)*u(t - 1) - 0.02*u - ({damping}) - u^3"', {"u": 0}),
    }[family]
    guesses = "\n".join(f"{name} = {value}" for name, value in equilibrium.items())
    domain = f'length = {generator.uniform(40, 200)}\nshape = "{generator.choice(["interval", "ring"])}"'
    return f"[equations]\n{equations}\n[equilibrium]\n{guesses}\n[domain]\n{domain}", equilibrium["u"]


@pytest.mark.parametrize("family", ["swift-hohenberg", "turing", "delay"])
def test_a_run_from_noise_leaves_an_equilibrium_exactly_when_it_is_unstable(family):
    generator, verdicts = np.random.default_rng(1), set()
    for _ in range(6):
        text, equilibrium = draw_model_near_onset(generator, family)
        is_stable = hopfline.roots(text).stable
        run = hopfline.simulate(text, 10_000, samples=1)
        assert (np.abs(np.subtract(run.outcome.range["u"], equilibrium)).max() < 1e-3) == is_stable, text
        assert is_stable or run.regime != "equilibrium"
        verdicts.add(is_stable)
    assert verdicts == {True, False}


def test_a_band_is_found_where_the_growth_rate_is_flat_on_both_sides():
    """The roots of l^2 + 0.1 l + (1 - k^2)^2 = 0.001 are complex but for k near 1, and w decays more slowly."""
    equations = 'u = "v"\nv = "-0.999*u - 2*lap(u) - lap(lap(u)) - u^3 - 0.1*v"\nw = "-0.01*w"'
    text = f"[equations]\n{equations}\n[equilibrium]\nu = 0\nv = 0\nw = 0\n[domain]\nlength = 120"
    run = hopfline.simulate(text, 3000, samples=1)
    assert run.mode == 38
    assert run.outcome.range["u"][1] == pytest.approx(
        math.sqrt(4 / 3 * (1e-3 - (1 - (38 * math.pi / 120) ** 2) ** 2)), rel=0.01
    )


@pytest.mark.parametrize("width", [0.03, 0.001])
def test_a_refuge_between_the_grid_points_stops_the_run(width):
    run = get_failed_run("coefficient", get_case_path("narrow-refuge"), 50, params={"w": width}, initial="u = 0.1")
    assert run.status == "under-resolved"


def test_a_coefficient_may_be_singular_at_an_end():
    text = '[equations]\nu = "lap(u) + dx(u)/x"\n[domain]\nlength = 1\n[boundary]\nu = {left="dx(u)=0", right="u=0"}'
    centre = hopfline.simulate(text, 2, initial="u = 1 - x^2", samples=2, resolution=23).values("u", x=0)[:, 0]
    assert math.log(centre[1] / centre[2]) == pytest.approx(2.404826**2, rel=1e-4)


def test_a_robin_layer_grows_at_its_rate_or_stops_the_run():
    edge = hopfline.simulate(get_case_path("robin-layer"), 0.004, samples=2).values("u", x=0)[:, 0]
    assert edge[1] > 0
    assert math.log(edge[2] / edge[1]) / 0.002 == pytest.approx(9999, rel=1e-4)
    get_failed_run("boundary layer", get_case_path("robin-layer"), 10, params={"b": 1e4})


def test_a_population_that_numerical_error_sustains_against_advection_stops_the_run():
    """u = 0 is stable below r = 250.987."""
    options = {"initial": "u = sin(pi*x)", "samples": 1}
    get_failed_run("washed out", get_case_path("strong-advection"), 1, params={"r": 245}, **options)
    persistent = hopfline.simulate(get_case_path("strong-advection"), 1, params={"r": 300}, **options)
    assert persistent.outcome.range["u"][1] == pytest.approx(1, abs=1e-3)
    washed_out = hopfline.simulate(get_case_path("strong-advection"), 0.5, params={"r": 100}, **options)
    assert washed_out.outcome.range["u"][1] < 1e-9


def test_inertia_destabilises_mode_14_at_its_hopf_point():
    """The Hopf point is at tau = 0.2103171. The species p and q are zero at the equilibrium."""
    stable, unstable = (hopfline.simulate(get_case_path("inertia"), 300, params={"tau": tau}) for tau in (0.2, 0.212))
    assert stable.regime == "equilibrium"
    assert stable.steps < 10_000
    assert unstable.mode == 14
    assert np.ptp(unstable.outcome.range["u"]) > 0.02


def test_monod_uptake_reaches_its_nonnegative_profile():
    run = hopfline.simulate(get_case_path("monod-uptake"), 10, initial="s = 1")
    assert run.modes("s")[-1, 0] == pytest.approx(0.150232, abs=1e-5)
    get_failed_run("pole", get_case_path("monod-uptake"), 10, params={"K": 1e-9}, initial="s = 1")
