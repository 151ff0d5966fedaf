"""The regimes and the failures of runs, on systems whose behaviour is known."""

import math

import numpy as np
import pytest
from model_texts import format_equations

from hopfline.model.parsing.reader import load_model
from hopfline.simulation.dense_output import fit_history
from hopfline.simulation.driver import simulate
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.integrator.species_stats import SPECIES_STATS_DTYPE
from hopfline.simulation.regime import detect_regime
from hopfline.simulation.run import RunError
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.status import RunStatus
from hopfline.simulation.stop_conditions import ScheduledPredicate, WorkLimit
from hopfline.space.bases.basis import CosineBasis


def build_oscillator(growth, cubic=1, omega=1, names="ab"):
    a, b = names
    radial = f"({growth} - {cubic}*({a}^2 + {b}^2))"
    return {a: f"{a}*{radial} - {omega}*{b}", b: f"{b}*{radial} + {omega}*{a}"}


def format_mackey_glass(delay):
    return format_equations(u=f"0.2*u(t - {delay})/(1 + u(t - {delay})^10) - 0.1*u")


def test_a_limit_cycle_has_its_period_and_range():
    run = simulate(format_equations(**build_oscillator(0.25, omega=2)), 100, initial={"a": 0.1, "b": 0})
    assert run.regime == "periodic"
    assert run.period == pytest.approx(math.pi, rel=1e-6)
    assert run.outcome.range["a"] == pytest.approx([-0.5, 0.5], rel=1e-4)


@pytest.mark.parametrize("growth", [-1e-3, -1e-5, -1e-6, 1e-6, 1e-5, 1e-3])
@pytest.mark.parametrize("size", [1e-6, 1e-3])
def test_a_slow_transient_is_unsettled(growth, size):
    run = simulate(format_equations(**build_oscillator(growth, cubic=1e-3)), 600, initial={"a": size, "b": 0})
    assert (run.regime, run.period) == ("unsettled", None)


def test_an_orbit_with_a_faint_growing_mode_is_unsettled():
    text = format_equations("pi", u="lap(u) + 1.02*(u - mean(u)) + mean(v)", v="lap(v) - mean(u)")
    assert simulate(text, 200, initial={"u": "1 + 1e-8*cos(x)", "v": 0}).regime == "unsettled"
    assert simulate(text, 200, initial={"u": "1", "v": 0}).regime == "periodic"


@pytest.mark.parametrize(("growth", "regime"), [(0.002, "periodic"), (0.03, "unsettled")])
def test_a_harmonic_that_a_finer_grid_adds_is_not_growing_for_that(growth, regime):
    def compute_states(t):
        return np.stack([np.cos(t), 1e-8 * np.exp(growth * t) * np.cos(2 * t)], axis=-1)[:, None]

    history = fit_history(CosineBasis(2, 1.0), compute_states, 240, 1e-7)
    history.times[:] += 240
    history.pieces[history.times[:-1] < 170, ..., 1] = 0
    stats = np.zeros(1, SPECIES_STATS_DTYPE)
    stats["peak"] = stats["scale"] = 1
    assert detect_regime(history, stats, 0, 1e-5, lambda is_uniform: False).name == regime


def test_two_frequencies_are_quasiperiodic_unless_one_is_dying():
    start = {"a": 1, "b": 0, "c": 1, "d": 0}
    second = {"omega": (1 + 5**0.5) / 2, "names": "cd"}
    assert (
        simulate(format_equations(**build_oscillator(1), **build_oscillator(1, **second)), 800, initial=start).regime
        == "quasiperiodic"
    )
    dying = format_equations(**build_oscillator(1), **build_oscillator(-1e-4, cubic=0, **second))
    assert simulate(dying, 800, initial=start).regime == "unsettled"


@pytest.mark.parametrize("start", [0.5, 0.7, 0.9, 1.2])
@pytest.mark.parametrize("delay", [17, 30])
def test_mackey_glass_chaos_is_irregular(delay, start):
    assert simulate(format_mackey_glass(delay), 10_000, initial={"u": start}).regime == "irregular"


def test_a_doubled_period_is_counted_whole():
    single, double = (simulate(format_mackey_glass(delay), 10_000, initial="u = 0.5") for delay in (13, 14))
    assert (single.regime, double.regime) == ("periodic", "periodic")
    assert 2 < double.period / single.period < 2.3


def test_stiff_relaxation():
    run = simulate(format_equations(a="b", b="1000*(1 - a^2)*b - a"), 30_000, initial={"a": 2, "b": 0})
    assert run.period == pytest.approx((3 - 2 * math.log(2)) * 1000 + 3 * 2.338107 / 10, rel=1e-4)


@pytest.mark.parametrize("until", [60, 100, 140, 160, 250, 280])
def test_the_trough_of_a_spiking_density_is_no_equilibrium(until):
    assert simulate(format_equations(u="u*(1 - u(t - 5))"), until, initial="u = 0.5").regime == "unsettled"


def test_an_instability_is_not_stepped_over():
    assert simulate(format_equations(u="u*(1 - u(t - 1.6))"), 1e4, initial="u = 1 + 1e-12").regime == "periodic"


def test_noise_and_grid_reach_a_fine_instability():
    """Schnakenberg's model on this domain has only modes from 23 to 72 unstable."""
    text = format_equations(300, a="lap(a) + 0.1 - a + a^2*h", h="40*lap(h) + 0.9 - a^2*h")
    run = simulate(text, 60)
    assert 23 <= run.mode <= 72
    assert np.ptp(run.outcome.range["a"]) > 1


def test_patterns_and_equilibria():
    spiky = simulate("prey-taxis", 500, params={"chi": 0.5})
    finer = simulate("prey-taxis", 500, params={"chi": 0.5}, resolution=150, tolerance=1e-7)
    assert (spiky.regime, spiky.mode) == ("pattern", finer.mode)
    assert spiky.values("u", finer.x)[-1] == pytest.approx(finer["u"][-1], abs=1e-4)
    assert simulate("prey-taxis", 500).regime == "equilibrium"


def test_extinction_and_cancellation_converge():
    text = format_equations(10, a="lap(a) + a*(1 - a - b)", b="lap(b) + b*(a - 2)")
    assert simulate(text, 3000, initial=["a = 1 + 0.1*noise", "b = 1"]).regime == "equilibrium"
    assert simulate(format_equations(u="1 - exp(u(t - 0.2))"), 2000, initial="u = 0.5").regime == "equilibrium"
    dying = format_equations(u="(exp(u) - 1)*(1 - v)", v="2 - v")
    assert abs(simulate(dying, 2000, initial={"u": 0.1, "v": 0})["u"][-1, 0]) < 1e-13


@pytest.mark.parametrize(
    ("model", "options", "status", "message", "time"),
    [
        (format_equations(u="u^2"), {"initial": "u = 1"}, RunStatus.BLOW_UP, "blows up", 1),
        (format_equations(u="30*u"), {"initial": "u = 1"}, RunStatus.BLOW_UP, "blows up", math.log(1e100) / 30),
        (format_equations(u="-1 - sqrt(u)"), {"initial": "u = 1"}, RunStatus.STALLED, "undefined", 2 - 2 * math.log(2)),
        (format_equations(u="u*(1 - u(t - 8))"), {"initial": "u = 0.5"}, RunStatus.UNDERFLOW, "can grow back", None),
        (
            format_equations("pi", u="dx((1 - u)*dx(u)) + 0.1"),
            {"initial": "u = 0.2 + cos(x)/9", "resolution": 9},
            RunStatus.ILL_POSED,
            "ill-posed",
            None,
        ),
        (
            format_equations(1, u="0.01*lap(u) + u^2"),
            {"initial": "u = 1 + cos(pi*x)/2", "resolution": 200},
            RunStatus.BLOW_UP,
            "blows up",
            0.68,
        ),
        ("cross-diffusion", {"params": {"d12": -4, "d21": -3}}, RunStatus.ILL_POSED, "ill-posed", 0),
        ("prey-taxis", {"params": {"d1": -1e-4}}, RunStatus.ILL_POSED, "ill-posed", 0),
        (
            format_equations("pi", u="lap(u) + 3*lap(v)", v="lap(v)"),
            {"initial": ["u = 0.1", "v = 1 + cos(x)"]},
            RunStatus.NEGATIVE,
            "density u turns negative",
            0.0345,
        ),
        ("prey-taxis", {"params": {"chi": 0.01}, "resolution": 24}, RunStatus.UNDER_RESOLVED, "too fine", None),
    ],
)
def test_failures_are_named(model, options, status, message, time):
    with pytest.raises(RunError, match=message) as failure:
        simulate(model, 1000 if status == RunStatus.UNDERFLOW else 30, **options)
    run = failure.value.run
    assert (run.status, run.regime, run.to_dict()["complete"]) == (status, "unsettled", False)
    assert time is None or run.time == pytest.approx(time, abs=0.03)


def test_a_signed_species_may_turn_negative():
    run = simulate(format_equations(u="-1 - u"), 50, initial="u = 1")
    assert run.outcome.range["u"] == pytest.approx([-1, -1])
    assert "as its equation allows" in run.warnings[0]


def test_a_species_that_rests_at_zero_changes_sign_without_a_warning():
    text = format_equations(**build_oscillator(0.25)) + "\n[equilibrium]\na = 0\nb = 0\n"
    assert not simulate(text, 50).warnings
    assert "a turns negative" in simulate(text, 50, initial="a = 0.1").warnings[0]


def test_initial_conditions_that_hide_an_instability_are_flagged():
    assert "already at rest" in simulate(format_equations(u="u*(1 - u(t - 2))"), 100, initial="u = 1").warnings[0]
    (warning,) = simulate("prey-taxis", 5, params={"chi": 0.5}, initial="u = 0.9").warnings
    assert "same at every x" in warning
    assert "multiples of mode 2" in simulate("memory", 1, initial="u = u_eq + 0.01*cos(x)").warnings[0]
    assert not simulate("memory", 1, initial="u = u_eq + 0.01*cos(x) + 1e-9*cos(3*x/2)").warnings


def test_a_run_resumes_in_stages_and_after_its_budget():
    model = load_model("nonlocal-cannibalism", {"d2": 0.39, "tau": 8.65})
    history = build_initial_condition(model, "u = u_eq + cos(x/l)")[0]
    whole, staged = Simulation(model, history), Simulation(model, history)
    whole.advance(4000)
    assert staged.advance(1000, WorkLimit(0)) == RunStatus.OVER_BUDGET
    assert [staged.advance(until) for until in (1000, 1500, 4000)] == [RunStatus.FINISHED] * 3
    first, second = whole.build_run(), staged.build_run()
    assert second.times == pytest.approx(first.times)
    assert second["u"] == pytest.approx(first["u"], abs=2e-4)
    assert second.envelope == pytest.approx(first.envelope, abs=0.15)


def test_a_run_ends_at_the_first_true_condition_or_at_a_failure():
    simulation = Simulation(load_model(format_equations(u="u^2")), lambda x, t: [[1.0]])
    status = simulation.advance(0.75, ScheduledPredicate([0.25, 0.6], lambda: simulation.history.final_state[0, 0] > 2))
    assert (status, simulation.time) == (RunStatus.FINISHED, 0.6)
    assert simulation.history.final_state[0, 0] == pytest.approx(1 / (1 - 0.6), rel=1e-5)
    assert simulation.advance(3, ScheduledPredicate([2], lambda: False)) == simulation.advance(4) == RunStatus.BLOW_UP
    assert simulation.time == pytest.approx(1)


def test_memory_does_not_grow_with_the_run():
    simulation = Simulation(load_model(format_mackey_glass(10)), lambda x, t: [[0.5]])
    simulation.advance(3e5)
    assert simulation.steps > 100_000
    assert len(simulation.history.pieces) < 10_000
    assert simulation.build_run().envelope[:, -1, 0, 0] == pytest.approx(
        simulation.classify_regime().range["u"], rel=1e-3
    )
