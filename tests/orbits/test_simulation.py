"""Orbits against the normal form near their onset, and against simulation."""

import numpy as np
import pytest
from orbit_models import compute_branches, find_orbits_at, list_orbit_branches, write_model
from pytest import approx

import hopfline


@pytest.mark.parametrize(("name", "axis"), [("mackey-glass", "tau=0:1.6"), ("memory", "tau=0:3")])
def test_amplitude_and_period_converge_to_the_normal_form(name, axis):
    result = compute_branches(name, axis)
    (hopf,) = result.scan.points
    linear, cubic, omega = hopf.linear[0]["tau"], hopf.cubic[0][0], hopf.omegas[0]
    errors = []
    for distance in -np.sign(cubic.real / linear.real) * np.array([4e-3, 1e-3, 2.5e-4]):
        square = -linear.real * distance / cubic.real
        orbit = find_orbits_at(result, tau=hopf.at["tau"] + distance)[0]
        harmonic = np.fft.fft(orbit.values("u", orbit.period * np.arange(64) / 64)[:, 0])[1] / 64
        amplitude = abs(harmonic) / (abs(hopf.form.vectors[0][0]) * np.sqrt(square))
        detuning = (2 * np.pi / orbit.period - omega) / (linear.imag * distance + cubic.imag * square)
        errors.append(np.abs([amplitude - 1, detuning - 1]))
    assert np.max(errors[-1]) < 5e-3
    assert np.divide(errors[:-1], errors[1:]) == approx(4, rel=0.2)


def test_the_stable_orbit_of_memory_is_what_a_simulation_reaches():
    (orbit,) = [state for state in find_orbits_at(compute_branches("memory", "tau=0:3"), tau=1.1) if state.stable]
    run = hopfline.simulate("memory", 400, params={"tau": 1.1}, initial="u = u_eq*(1 + 0.5*cos(x))")
    assert (run.regime, run.mode) == ("periodic", 2) and run.period == approx(orbit.period, rel=1e-4)
    late = run["u"][run.times > 300]
    assert (late.min(), late.max()) == approx(orbit.range["u"], rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_grow_or_decay_as_their_multipliers_say(seed):
    generator = np.random.default_rng(seed)
    a, b, c, d, e = generator.uniform(0.2, 1, 5).round(2)
    diffusion = (f" + {d / 3:.2f}*lap(u)", f" + {e:.2f}*lap(v)") if seed % 2 else ("", "")
    equations = {
        "u": f"-{a}*u - {1.5 + b}*tanh(u(t - tau)) + {c}*v + {d - 0.6:.2f}*u^2 - u^3{diffusion[0]}",
        "v": f"-v + {e - 0.6:.2f}*u + {b}*u*u(t - tau){diffusion[1]}",
    }
    model = write_model(equations, {"tau": 0.1}, {"u": 0, "v": 0}, "pi" if seed % 2 else None)
    result = hopfline.branches(model, f"tau=0:{1.5 if seed % 2 else 6}", depth=1)
    assert result.complete and list_orbit_branches(result)
    verdicts = [case.verdict for case in hopfline.verify(result, workers=1).cases if "B" in case.subject]
    assert "confirmed" in verdicts and "contradicted" not in verdicts


def test_a_spike_too_stiff_for_a_uniform_mesh_is_taken_from_a_simulation():
    """The Oregonator of Field and Noyes."""
    equations = {"u": "77.27*(v + u*(1 - 8.375e-6*u - v))", "v": "(f*w - (1 + u)*v)/77.27", "w": "0.161*(u - w)"}
    model = write_model(equations, {"f": 1}, {"u": 488, "v": 1, "w": 488})
    run = hopfline.simulate(model, 4000, initial={"u": 1, "v": 2, "w": 3}, tolerance=1e-9)
    result = hopfline.branches(model, "f=0.8:1.2", runs=run)
    (orbit,) = find_orbits_at(result, f=1)
    assert result.complete and orbit.stable and orbit.period == approx(run.period, rel=1e-5)
