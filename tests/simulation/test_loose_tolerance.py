"""Runs at a loose tolerance, whose large-amplitude part is integrated by finite volumes."""

import numpy as np
import pytest
from memory_orbits import MEMORY_INITIAL, MEMORY_PERIODS, simulate_memory

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.run import RunError
from hopfline.simulation.simulation import Simulation

INTERVAL, RING = "length = 6", 'shape = "ring"\nlength = 6'


def format_model(domain, boundary="", **equations):
    lines = "\n".join(f'{name} = "{equation}"' for name, equation in equations.items())
    return f"[equations]\n{lines}\n[domain]\n{domain}\n" + f"[boundary]\n{boundary}" * bool(boundary)


def run_simulation(model, until, initial, tolerance=0.01, params=None):
    model = load_model(model, params)
    simulation = Simulation(model, build_initial_condition(model, initial), tolerance=tolerance, samples=20)
    # The method can change only between batches of steps.
    for end_time in (until / 10, until):
        assert simulation.advance(end_time) == "finished", simulation.message
    return simulation


def compute_deviation_from_tight_run(model, until, initial, tolerance):
    loose, tight = (run_simulation(model, until, initial, value) for value in (tolerance, 1e-6))
    assert loose.integrator.stepper is not None
    assert tight.integrator.stepper is None
    loose, tight = loose.build_run(), tight.build_run()
    return max(
        np.abs(loose.values(name, tight.x) - tight[name]).max() / np.abs(tight[name]).max() for name in tight.species
    )


@pytest.mark.parametrize(("d21", "tau", "period"), MEMORY_PERIODS)
def test_periods_of_memory(d21, tau, period):
    run = simulate_memory(d21, tau, tolerance=0.01)
    assert run.regime == "periodic"
    assert run.period == pytest.approx(period, rel=3e-3)
    assert not run.warnings


def test_run_restarts_from_another_and_at_a_tight_tolerance():
    options = {"params": {"d21": 60, "tau": 1}, "samples": 10}
    first = hopfline.simulate("memory", 100, initial=MEMORY_INITIAL, tolerance=0.01, **options)
    assert hopfline.simulate("memory", 80, initial=first, tolerance=0.01, **options).period == pytest.approx(
        6.7982, rel=3e-3
    )
    tight = hopfline.simulate("memory", 6.7982, initial=first, tolerance=1e-4, **options)
    assert np.abs(tight["u"][-1] - tight["u"][0]).max() < 0.01 * tight["u"].max()


def test_drift_against_diffusion_gives_tiny_densities_to_a_few_percent():
    model = format_model("length = 1", u="lap(u) + 25*dx(u)")
    stepper = run_simulation(model, 3, "u = exp(-20*(x - 0.5)^2)").integrator.stepper
    profile = stepper.state[0] / stepper.state[0, 0]
    assert profile[-1] < 1e-10
    assert profile == pytest.approx(np.exp(-25 * (stepper.grid.centres - stepper.grid.centres[0])), rel=0.02)


def test_front_invades_empty_space_at_its_speed():
    model = format_model("length = 150", u="lap(u) + u*(1 - u)")
    run = hopfline.simulate(model, 60, initial="u = exp(-x^2/4)", tolerance=0.01, samples=2)
    positions = 150 * run.modes("u")[1:, 0]
    # The expansion of Ebert and van Saarloos. A seed of 1e-20 at the far end would start a second front.
    times = run.times[1:]
    assert np.diff(positions) == pytest.approx(
        np.diff(2 * times - 1.5 * np.log(times) - 3 * np.sqrt(np.pi / times)), rel=0.005
    )


def test_density_grows_back_from_a_deep_trough_on_time():
    """Each point has log(u) = 20 r (cos(t) - 1), which falls to between -20 and -60, and returns to 0 at 2 pi."""
    model = format_model(INTERVAL, u="-20*r*u*s", r="0", s="c", c="-s")
    run = run_simulation(model, 2 * np.pi, ["u = 1", "r = 1 + cos(pi*x/6)/2", "s = 0", "c = 1"]).build_run()
    # The error is within the tolerance of the whole change, down and up.
    assert np.abs(np.log(run["u"][-1])).max() < run.tolerance * 2 * 60


def test_outflow_layer_thinner_than_the_first_cells_is_resolved():
    model = format_model("length = 10", 'u = { left = "u = 1", right = "u = 0" }', u="0.02*lap(u) - dx(u) - 0.1*u")
    run = hopfline.simulate(model, 60, initial="u = exp(-x)", tolerance=0.01, samples=2)
    slow, fast = np.sort(np.roots([0.02, -1, -0.1]))
    x = np.array([5, 9.9, 9.98, 10])
    assert run.values("u", x)[-1] == pytest.approx(np.exp(slow * x) - np.exp(10 * slow + fast * (x - 10)), abs=0.02)


def test_small_solution_about_zero_stays_spectral():
    model = format_model("length = 100", u="lap(u) + 0.01*u - u^3")
    assert run_simulation(model, 1, "u = 1e-4*(cos(0.3*pi*x) + cos(0.01*pi*x))").integrator.stepper is None


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_growth_rate_near_a_hopf_point_is_that_of_the_root(factor):
    params = {"tau": 2.5895717959 * factor}
    root = hopfline.roots("memory", params=params).modes[2].roots[0]
    run = hopfline.simulate(
        "memory", 600, params=params, initial="u = u_eq + 1e-6*cos(x)", tolerance=0.01, resolution=128
    )
    times, amplitudes = run.times[500:], run.modes("u")[500:, 2]
    demodulated = (amplitudes * np.exp(-1j * abs(root.imag) * times)).reshape(-1)[:1500].reshape(2, -1) @ np.hanning(
        750
    )
    rate = np.log(abs(demodulated[1] / demodulated[0])) / (times[750] - times[0])
    assert rate == pytest.approx(root.real, rel=0.05)


def test_run_returns_to_the_spectral_method_near_a_uniform_state():
    model = format_model(INTERVAL, u="lap(u) + u*(1 - u(t - 1.5))")
    simulation = run_simulation(model, 0.01, "u = 0.1 + exp(-10*x^2)")
    assert simulation.integrator.stepper is not None
    assert simulation.advance(1000) == "finished"
    assert simulation.integrator.stepper is None
    assert simulation.classify_regime().regime == "equilibrium"


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-7])
@pytest.mark.parametrize("domain", [INTERVAL, RING])
def test_total_is_conserved(domain, tolerance):
    exchange = "(u*v - 0.3*v^2)"
    model = format_model(
        domain, u=f"0.1*lap(u) - 0.2*div(u*grad(v(t - 0.5))) - {exchange}", v=f"0.5*lap(v) + {exchange}"
    )
    simulation = run_simulation(model, 5, ["u = exp(2*cos(pi*x/3))", "v = 1 + 0.9*cos(2*pi*x/3)"], tolerance)
    assert (simulation.integrator.stepper is not None) == (tolerance >= 1e-3)
    run = simulation.build_run()
    totals = run.modes("u")[:, 0] + run.modes("v")[:, 0]
    assert totals == pytest.approx(totals[0], rel=1e-12)


TERMS = {
    "delay": "-{0}*u*v(t - 0.4)",
    "short delay": "{0}*0.05*lap(u(t - 0.003))",
    "distributed delay": "-{0}*u*past(exp(-t), v^2, 0.1, 0.6)",
    "taxis": "-{0}*0.2*div(u*grad(v))",
    "memory": "-{0}*0.5*div(u*grad(memory(v, 0.5, diffusion=0.1)))",
    "cross-diffusion": "{0}*0.1*lap(u*v)",
    "advection": "-{0}*0.5*dx(u)",
    "nonconservative": "{0}*0.1*v*(lap(u) + dx(u)*dx(v))",
    "mean": "-{0}*u*mean(u*v)",
    "convolution": "-{0}*0.3*div(u*grad(convolve(exp(-4*x^2), v)))",
    "kernel": "-{0}*u*kernel(exp(-(x - y)^2), v)",
    "coefficient": "{0}*0.05*dx((1 + x/3)*dx(u))",
}
BOUNDARIES = {
    "dirichlet": 'u = "u = 0.5"',
    "robin": 'u = { left = "dx(u) = 2*u", right = "dx(u) = 0" }',
    "influx": 'u = { left = "no-flux", right = "dx(u) = 0.3" }\nv = "v = 1"',
}
CASES = [
    *((term, "interval") for term in TERMS),
    *((term, "ring") for term in ("distributed delay", "taxis", "advection", "nonconservative", "convolution")),
    *(("delay", "dirichlet"), ("advection", "robin"), ("taxis", "influx")),
]


@pytest.mark.parametrize(("term", "boundary"), CASES)
def test_random_model_agrees_with_a_tight_run(term, boundary):
    generator = np.random.default_rng(CASES.index((term, boundary)))
    strength, growth, coupling, height = generator.uniform(0.5, 1.5, 4).round(3)
    model = format_model(
        RING if boundary == "ring" else INTERVAL,
        BOUNDARIES.get(boundary, ""),
        u=f"0.1*lap(u) + {growth}*u*(1 - u) + {TERMS[term].format(strength)}".replace("+ -", "- "),
        v=f"0.05*lap(v) + {coupling}*(u - v)",
    )
    initial = [f"u = 0.5 + {height}*exp(-4*(x - 3.2)^2)", "v = 1 + exp(-5*(x - 2.5)^2)"]
    assert compute_deviation_from_tight_run(model, 2, initial, 1e-3) < 3e-3


@pytest.mark.parametrize(
    ("equations", "status"),
    [
        ({"u": "0.1*lap(u) + u^2", "v": "-v"}, "blow-up"),
        ({"u": "0.1*lap(u) - lap(v) - u", "v": "0.1*lap(v)"}, "negative-density"),
        ({"u": "lap(u - u^2/6) + u", "v": "-v"}, "ill-posed"),
    ],
)
def test_failures_are_reported(equations, status):
    initial = ["u = 0.01 + exp(-10*x^2)", "v = 0.1 + exp(-10*(x - 3)^2)"]
    with pytest.raises(RunError) as error:
        hopfline.simulate(format_model(INTERVAL, **equations), 20, initial=initial, tolerance=0.01, resolution=128)
    assert error.value.run.status == status
