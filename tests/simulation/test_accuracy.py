"""The simulator against exact solutions, SciPy, the characteristic roots and the reference values."""

import math

import numpy as np
import pytest
from demodulation import demodulate_mode
from model_texts import format_equations
from paths import PROJECT_DIRECTORY
from reference import REFERENCE
from scipy.integrate import solve_ivp
from scipy.special import gammainc, lambertw

from hopfline.model.parsing.reader import load_model
from hopfline.simulation.driver import simulate
from hopfline.simulation.simulation import Simulation
from hopfline.steady_states.spectrum import roots


@pytest.mark.parametrize("orbit", REFERENCE["orbits"], ids=lambda orbit: f"{orbit['model']}-{orbit['mode']}")
def test_reference_orbits(orbit):
    cosines = " + ".join(f"{size}*cos({mode}*x/l)" for mode, size in orbit["cosines_added_to_u"].items())
    run = simulate(orbit["model"], orbit["until"], params=orbit["set"], initial=f"u = u_eq + {cosines}")
    assert (run.regime, run.mode) == ("periodic", orbit["mode"])
    assert run.period == pytest.approx(orbit["period"], rel=1e-3)
    assert run.outcome.range_at_x0["u"] == pytest.approx(orbit["u_at_x0"], rel=1e-3)


def test_order_in_time_is_at_least_six():
    """sin(t) solves this nonlinear equation. The delay is no multiple of a step, and the steps are held equal."""
    lagged = f"({math.cos(1.37)}*sin_t - {math.sin(1.37)}*cos_t)"
    model = load_model(format_equations(u=f"cos_t + {lagged}*sin_t - u*u(t - 1.37)", sin_t="cos_t", cos_t="-sin_t"))
    errors, steps = [], np.array([1.0, 0.5, 0.25])
    for step in steps:
        run = Simulation(model, lambda x, t: np.array([[np.sin(t)], [np.sin(t)], [np.cos(t)]]), tolerance=1e-11)
        control, stops = run.integrator.control, np.arange(1, 3 / step + 1) * step
        control["tolerance"] = 1e-3 * step**4  # Accepts these steps, yet Newton leaves less error than they do.
        while run.time < 3:
            control["step"] = control["max_step"] = step
            run.integrator.take_batch(stops)
        assert run.steps == len(stops)
        times = np.linspace(0, 3, 601)
        errors.append(np.abs(run.history.evaluate(times)[:, 0, 0] - np.sin(times)).max())
    assert (-np.diff(np.log2(errors)) > 5.8).all(), errors


def test_convergence_in_space_is_exponential():
    """Each cosine of the Poisson kernel decays at its own Lambert W root."""
    modes = np.arange(60)
    decay = 0.002 * modes**2
    rates = (lambertw(0.5 * np.exp(decay)) - decay).real

    def evaluate_exact(x, t):
        return (0.5**modes * np.exp(rates * t)) @ np.cos(np.outer(modes, x))

    model = load_model(format_equations("pi", u="0.002*lap(u) + 0.5*u(t - 1)"))
    x, errors = np.linspace(0, np.pi, 101), []
    for size in (12, 18, 24):
        run = Simulation(model, lambda x, t: evaluate_exact(x, t)[None], tolerance=1e-9, resolution=size)
        run.advance(2)
        errors.append(np.abs(run.build_run().values("u", x)[-1] - evaluate_exact(x, 2)).max())
    assert errors[2] < 1e-7
    assert errors[0] > 64 * errors[1] > 64**2 * errors[2]


def test_convergence_in_space_with_a_coefficient_in_x():
    """exp(-t) cos(log(1 + x) pi / log 2) is an eigenfunction of dx((1 + x) dx(u)) (1 + x), which no cosine is."""
    square = (math.pi / math.log(2)) ** 2
    text = format_equations(1, u=f"dx((1 + x)*dx(u)) + {square}*u/(1 + x) - {math.exp(-0.3)}*u(t - 0.3)")
    errors = []
    for size in (8, 11, 14):
        start = "u = exp(-t)*cos(log(1 + x)*pi/log(2))"
        run = Simulation(
            load_model(text),
            lambda x, t: np.exp(-t) * np.cos(np.log2(1 + x) * np.pi)[None],
            resolution=size,
            tolerance=1e-10,
        )
        run.advance(0.4)
        result = run.build_run()
        errors.append(np.abs(result["u"][-1] - np.exp(-0.4) * np.cos(np.log2(1 + result.x) * np.pi)).max())
    assert errors[0] > 30 * errors[1] > 900 * errors[2]
    adaptive = simulate(text, 0.4, initial=start)
    assert adaptive["u"][-1] == pytest.approx(np.exp(-0.4) * np.cos(np.log2(1 + adaptive.x) * np.pi), abs=1e-4)


@pytest.mark.parametrize("delay", [0, 1e-9, 1e-3, 0.11, 0.36])
def test_delays_from_zero_to_longer_than_a_step(delay):
    rate = lambertw(-delay).real / delay if delay else -1.0
    run = simulate(format_equations(u=f"-u(t - {delay})"), 10, initial=f"u = exp({rate}*t)")
    assert run["u"][:, 0] == pytest.approx(np.exp(rate * run.times), rel=1e-4)


def test_breakpoints_from_a_constant_history():
    run = simulate(format_equations(u="-u(t - 1)"), 8, initial="u = 1")
    exact = sum((-1) ** k * np.maximum(run.times - k + 1, 0) ** k / math.factorial(k) for k in range(10))
    assert run["u"][:, 0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_oscillations_keep_their_rate(seed):
    """Two delays, with coefficients chosen so that a given weakly growing oscillation is exact."""
    generator = np.random.default_rng(seed)
    delays, root = generator.uniform(0.05, 1, 2) * (0.2, 1), complex(generator.uniform(-1, 1) * 1e-5, 1)
    factors = np.exp(-root * delays)
    a, b = np.linalg.solve([factors.real, factors.imag], [root.real + 1, root.imag])
    text = format_equations(u=f"5 - u + {a}*(u(t - {delays[0]}) - 5) + {b}*(u(t - {delays[1]}) - 5)")
    size = 10.0 ** -generator.integers(0, 6)
    run = simulate(text, 300, initial=f"u = 5 + {size}*exp({root.real}*t)*cos(t)")
    assert (run["u"][:, 0] - 5) / size == pytest.approx(np.exp(root * run.times).real, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "params", "mode", "until"),
    [
        ("memory", {"tau": 2.7}, 2, 300),
        ("memory-gestation", {"tau": 11}, 0, 2000),
        ("nonlocal-cannibalism", {"d2": 0.39, "tau": 9}, 1, 2000),
        ("distributed-memory", {"tau": 1.45}, 2, 1500),
        ("prey-taxis", {"tau1": 0.74}, 3, 300),
        ("cross-diffusion", {"tau1": 1.68, "tau2": 2}, 0, 400),
    ],
)
def test_growth_rates_match_the_roots(name, params, mode, until):
    root = roots(name, params=params).modes[mode].roots[0]
    run = simulate(name, until, params=params, initial=f"u = u_eq + 1e-7*cos({mode}*x/l)")
    early, late = (demodulate_mode(run, mode, root.imag, start * until, (start + 0.4) * until) for start in (0.2, 0.6))
    measured = np.log(late / early) / (0.4 * until) + 1j * root.imag
    assert measured.real == pytest.approx(root.real, rel=1e-4)
    assert measured.imag == pytest.approx(root.imag, rel=1e-4)


def test_transport_conserves_mass():
    text = format_equations(3, u="lap(u*(1 + v)) - dx(u*dx(v(t - 0.4))) - dx(x*u)", v="0.1*lap(v) + v*(u - v)")
    run = simulate(text, 5, initial={"u": "2 + cos(pi*x/3)", "v": "1 + 0.5*cos(2*pi*x/3)"})
    assert run.modes("u")[:, 0] == pytest.approx(2, abs=1e-12)


def test_advection_converges_to_the_profile_of_no_flux():
    run = simulate(format_equations(1, u="0.1*lap(u) - dx(u)"), 30, initial="u = 1")
    assert run.regime == "equilibrium"
    assert run["u"][-1] == pytest.approx(10 * np.exp(10 * run.x) / np.expm1(10), abs=1e-5)


@pytest.mark.parametrize("weight", ["1/3 + cos(x - y)/3", "(1 - sin(x))*y", "exp(-3*sqrt((x - y)^2))"])
def test_kernels_and_cross_diffusion_against_finite_volumes(weight):
    text = format_equations(3, u=f"0.2*lap(u*(1 + v)) + u*(1 - kernel({weight}, u))", v="lap(v) + mean(u) - v*u")
    run = simulate(text, 2, initial={"u": "1 + 0.3*cos(pi*x/3)", "v": "1"})

    def solve_finite_volumes(cells):
        x = (np.arange(cells) + 0.5) * 3 / cells
        offsets = x[:, None] - x
        matrix = {"1": (1 + np.cos(offsets)) / 3, "(": np.outer(1 - np.sin(x), x), "e": np.exp(-3 * abs(offsets))}

        def apply_laplacian(w):
            return np.diff(np.pad(w, 1, mode="edge"), 2) * (cells / 3) ** 2

        def compute_rates(t, state):
            u, v = state.reshape(2, -1)
            growth = u * (1 - matrix[weight[0]] @ u * 3 / cells)
            return np.concatenate([0.2 * apply_laplacian(u * (1 + v)) + growth, apply_laplacian(v) + u.mean() - v * u])

        start = np.concatenate([1 + 0.3 * np.cos(np.pi * x / 3), np.ones(cells)])
        return x, solve_ivp(compute_rates, (0, 2), start, method="LSODA", rtol=1e-9, atol=1e-11).y[:cells, -1]

    (x, coarse), (_, fine) = solve_finite_volumes(25), solve_finite_volumes(75)
    assert run.values("u", x)[-1] == pytest.approx((9 * fine[1::3] - coarse) / 8, abs=5e-5)


@pytest.mark.parametrize(("time", "order"), [(2, 1), (2, 3), (1e-4, 2)])
@pytest.mark.parametrize("rate", [0, 0.2])
def test_memory_starts_from_the_history(time, order, rate):
    """exp(rate t) cos(x) is exact only if the hidden species start with the memory of that same history."""
    gain = (1 + (rate + 0.3) * time / order) ** order * (rate + 1)
    text = format_equations("pi", u=f"lap(u) + {gain}*memory(u, {time}, diffusion=0.3, order={order})")
    run = simulate(text, 3, initial=f"u = exp({rate}*t)*cos(x)")
    assert run.modes("u")[:, 1] == pytest.approx(np.exp(rate * run.times), rel=1e-4)


def test_a_deep_trough_keeps_its_timing():
    """Hutchinson's equation falls to 1e-60 here. In log(u) it has no trough to lose."""
    direct = simulate(format_equations(u="u*(1 - u(t - 5))"), 1500, initial="u = 0.5")
    logarithmic = simulate(format_equations(w="1 - exp(w(t - 5))"), 1500, initial="w = log(0.5)", tolerance=1e-9)
    assert direct.regime == "periodic"
    assert direct.period == pytest.approx(logarithmic.period, rel=1e-4)


@pytest.mark.parametrize("delay", [7, 10, 12, 20])
def test_sudden_crashes_keep_their_timing(delay):
    growth = "80/(1 + 2*v) - 2 - 3*{u} - 18*v/({u} + v)"
    predator = "1.5*v*(1 - 2*v/({u} + 1))"
    direct = format_equations(u=f"u*({growth.format(u='u')})", v=predator.format(u=f"u(t - {delay})"))
    logarithmic = format_equations(w=growth.format(u="exp(w)"), v=predator.format(u=f"exp(w(t - {delay}))"))
    expected = simulate(logarithmic, 1000, initial={"w": 1, "v": 1.8}, tolerance=1e-8).period
    assert simulate(direct, 1000, initial={"u": math.e, "v": 1.8}).period == pytest.approx(expected, rel=1e-4)


def test_the_noise_level_shrinks_with_a_collapsing_density():
    run = simulate("prey-taxis", 500, params={"q": 2, "tau2": 10}, initial="u = 1.01*u_eq")
    assert run.envelope[0, :, 0].min() > 0


def test_a_front_is_not_outrun_by_rounding():
    """Fisher's front has speed 2 - 3/(2t). Rounding errors ahead of it would have grown by exp(45)."""
    run = simulate(format_equations(110, u="lap(u) + u*(1 - u)"), 45, initial="u = exp(-x^2/4)", samples=9)
    positions = 110 * run.modes("u")[:, 0]
    assert (positions[-1] - positions[-2]) / 5 == pytest.approx(2 - 1.5 / 42.5, rel=0.01)
    assert "scarce-density" in {diagnostic.code for diagnostic in run.diagnostics}


def test_species_that_leave_zero_like_high_powers_of_time():
    chain = {"a": "1 - a", "b": "a - b", "c": "b - c", "d": "c - d", "e": "d - e", "f": "e(t - 1) - f", "g": "f - g"}
    run = simulate(format_equations(**chain), 20, initial=dict.fromkeys(chain, 0))
    assert run["g"][:, 0] == pytest.approx(gammainc(7, np.maximum(run.times - 1, 0)), abs=1e-5)


def test_stiff_reactions_against_lsoda():
    """Robertson's kinetics, whose rates span nine orders."""
    text = format_equations(a="1e4*b*c - 0.04*a", b="0.04*a - 1e4*b*c - 3e7*b^2", c="3e7*b^2")

    def compute_rates(t, state):
        a, b, c = state
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    run = simulate(text, 4e5, initial={"a": 1, "b": 0, "c": 0})
    expected = solve_ivp(compute_rates, (0, 4e5), [1, 0, 0], method="LSODA", rtol=1e-10, atol=1e-18).y[:, -1]
    assert [run[name][-1, 0] for name in "abc"] == pytest.approx(expected, rel=1e-4)
    assert run.steps < 200


def test_a_scarce_species_is_not_masked_by_the_rounding_of_another():
    """The prey falls to 1e-53 while the predator, which follows its gradient, stays near 7."""
    run = simulate("prey-taxis", 110, params={"q": 2, "tau2": 15})
    assert 0 < run["u"][-1].max() < 1e-50
    assert run.basis.size < 100


@pytest.mark.parametrize(
    "path", sorted(PROJECT_DIRECTORY.glob("examples/cannibalism-*.toml")), ids=lambda path: path.stem
)
def test_the_examples_converge_as_in_their_paper(path):
    assert simulate(path, 1000).regime == "equilibrium"
