"""Runs from the states of `branches`: `simulate --initial`, `branches --from` and `verify`."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from commands import run_command
from model_texts import SCHNAKENBERG, format_model

import hopfline
from hopfline.workflows.verification.states import BranchPlan, StateTrial

MACKEY_GLASS = format_model({"u": "b*u(t - tau)/(1 + u(t - tau)^10) - u"}, {"tau": 1, "b": 3}, None, {"u": 1})
RELAXATION = format_model({"u": "20*(v - u^3/3 + u)", "v": "a - u"}, {"a": 1.2}, None, {"u": "a", "v": "a^3/3 - a"})
WINDOWS = {
    "delay": (MACKEY_GLASS, "tau=0:1.5", {"b": 2}),
    "relaxation": (RELAXATION, "a=0.5:1.2", {}),
    "patterns": (SCHNAKENBERG, "L=1:12", {}),
    "space and delay": ("nonlocal-cannibalism", "tau=7:10", {"d2": 0.39}),
}


@functools.cache
def compute_branches(name):
    model, x, params = WINDOWS[name]
    return hopfline.branches(model, x, params=params)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MACKEY_GLASS)
    replace(compute_branches("delay")).save("branches.h5")


@pytest.mark.parametrize(
    ("name", "value"), [("delay", 1), ("delay", 1.45), ("relaxation", 0.7), ("space and delay", 9.5)]
)
def test_a_stable_orbit_is_where_a_run_from_the_equilibrium_ends_and_a_run_from_it_stays(name, value):
    result, at = compute_branches(name), {compute_branches(name).x.name: value}
    state = result.state(**at)
    far = hopfline.simulate(result.model, 400 * state.period, params=at)
    near = hopfline.simulate(result.model, 3 * state.period, initial=state, samples=90)
    assert (far.regime, far.mode, far.period) == ("periodic", state.mode, pytest.approx(state.period, rel=1e-4))
    assert far.outcome.range["u"] == pytest.approx(state.range["u"], rel=2e-3)
    assert near["u"] == pytest.approx(state.values("u", near.times, near.x), abs=2e-2 * np.ptp(state.range["u"]))


@pytest.mark.parametrize("name", WINDOWS)
def test_every_segment_is_confirmed_and_unstable_states_are_left_at_their_rate(name):
    cases = hopfline.verify(replace(compute_branches(name)), workers=1).cases
    assert {case.verdict for case in cases} == {"confirmed"}
    assert {case.subject for case in cases} == {f"branch {branch.id}" for branch in compute_branches(name).branches}
    rates = [case.figures["rate"] for case in cases if "rate" in case.figures]
    growing = [rate for rate in rates if rate["predicted"] > 0]
    assert bool(growing) == (name != "relaxation")
    assert [rate["observed"] for rate in growing] == pytest.approx([rate["predicted"] for rate in growing], rel=0.05)


def falsify(state, fault):
    neutral = 1 if state.period else 0
    if fault == "stability":
        spectrum = {0: np.array([neutral + (0.3 if state.stable else -0.3) + 0j])}
        return replace(state, block_spectra=spectrum, unstable=int(state.stable))
    if fault == "rate":
        return replace(
            state, block_spectra={k: v**2 if state.period else 2 * v for k, v in state.block_spectra.items()}
        )
    if fault == "period":
        return replace(state, period=1.02 * state.period)
    return replace(state, coefficients=1.05 * state.coefficients)


@pytest.mark.parametrize(
    ("name", "fault", "stable"),
    [(name, "stability", stable) for name in ("delay", "patterns") for stable in (True, False)]
    + [(name, *fault) for name in ("delay", "patterns") for fault in (("rate", False), ("profile", True))]
    + [("delay", "period", True)],
)
def test_a_wrong_state_is_contradicted(name, fault, stable):
    trials = (trial for trial in BranchPlan(compute_branches(name)).trials if isinstance(trial, StateTrial))
    trial = next(trial for trial in trials if trial.state.stable == stable)
    case, _ = replace(trial, state=falsify(trial.state, fault)).run(compute_branches(name).model, 2)
    assert case.verdict == "contradicted"


def test_verify_saves_its_cases_into_a_file_of_branches_and_refuses_a_scan(files):
    printed = json.loads(run_command("verify", "branches.h5", "--workers", 2, "--no-plot", "--json").stdout)
    assert printed["counts"] == {"confirmed": 5, "contradicted": 0, "inconclusive": 0}
    assert hopfline.load("branches.h5").verification.to_dict()["cases"] == printed["cases"]
    compute_branches("delay").scan.save("scan.h5")
    refused = run_command("verify", "scan.h5")
    assert refused.exit_code != 0 and "Run `branches`" in refused.stderr


@pytest.mark.parametrize(
    ("options", "tau", "period"),
    [([], 1, 3.116544), (["--set", "tau=1.33", "--state", "B1"], 1.33, 3.932), (["--state", "S1"], 1.324922, 3.919650)],
)
def test_simulate_starts_from_a_file_of_branches_with_its_parameters(files, options, tau, period):
    printed = json.loads(
        run_command("simulate", "model.toml", "--until", 80, "--initial", "branches.h5", "--json", *options).stdout
    )
    assert printed["parameters"] == pytest.approx({"b": 2, "tau": tau}, rel=1e-6)
    assert printed["period"] == pytest.approx(period, rel=2e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("model.toml", ["--state", "B1"], "Give that as --initial"),
        ("model.toml", ["--initial", "branches.h5", "--set", "tau=0.1"], "No pattern or orbit"),
        ("model.toml", ["--initial", "branches.h5", "--state", "B9"], "B9"),
        ("model.toml", ["--initial", "branches.h5", "-o", "branches.h5"], "overwrite"),
        ("memory", ["--initial", "branches.h5", "--set", "tau=1"], "same model"),
    ],
)
def test_a_start_that_names_no_state_of_the_model_is_refused(files, model, options, message):
    refused = run_command("simulate", model, "--until", 1, *options)
    assert refused.exit_code != 0 and message in refused.stderr


@pytest.mark.parametrize(("until", "regime"), [(40, "unsettled"), (600, "periodic")])
def test_a_run_reaches_an_orbit_whose_hopf_point_is_outside_the_window(until, regime):
    run = hopfline.simulate(MACKEY_GLASS, until, params={"b": 2, "tau": 1.2}, initial="u = 0.5")
    assert run.regime == regime
    result = hopfline.branches(MACKEY_GLASS, "tau=0.9:1.4", params={"b": 2}, runs=run, depth=1)
    assert result.state(tau=1).period == pytest.approx(3.116544413, rel=1e-6)
    assert [point.at["tau"] for point in result.exploration.points] == pytest.approx([1.324921526], rel=1e-6)


def test_an_orbit_whose_trough_is_below_the_disturbance_is_not_contradicted():
    text = format_model({"u": "u*(1 + 0.561*u - 1.6*u(t - tau))"}, {"tau": 0.5}, None, {"u": 1})
    result = hopfline.branches(text, "tau=0.5:1.1", budget=1000)
    spiky = next(state for state in result.exploration.branches[0].states if state.period > 60)
    case = StateTrial("branch B1", spiky.at, spiky).run(result.model, 10.0)[0]
    assert case.verdict == "inconclusive" and "too low" in case.observed
