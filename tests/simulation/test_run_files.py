"""Initial conditions, run files, figures and the command."""

import errno
import io
import json
import pickle
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import run_command
from matplotlib.figure import Figure
from model_texts import format_equations
from paths import DATA_DIRECTORY

from hopfline.plotting.run import plot_run
from hopfline.runtime.errors import ComputationError, InputError
from hopfline.simulation import driver
from hopfline.simulation.driver import simulate
from hopfline.simulation.run import RunError, load_run
from hopfline.simulation.status import RunStatus

ORBIT = {"params": {"d2": 0.39, "tau": 8.65}, "initial": "u = u_eq + cos(x/l)"}


def run_simulate(*arguments):
    return run_command("simulate", *map(str, arguments))


def test_noise_is_seeded():
    first, again, other = (simulate("memory", 1, seed=seed)["u"] for seed in (1, 1, 2))
    assert (first == again).all()
    assert np.abs(first - other).max() > 1e-4
    assert 0.005 < np.abs(3 * first[0] - 1).max() <= 0.01


def test_an_initial_condition_needs_no_equilibrium_unless_it_uses_one():
    text = format_equations(u="1 + 0*u")
    assert simulate(text, 2, initial={"u": 1})["u"][-1, 0] == pytest.approx(3)
    with pytest.raises(InputError, match="give the initial condition of every species"):
        simulate(text, 2)


def test_the_equilibrium_of_equations_in_x_is_their_steady_profile():
    run = simulate(format_equations(2, u="lap(u) + u*(1 + x - u)") + "[equilibrium]\nu = 3\n", 1, initial="u = u_eq")
    assert run["u"][0] == pytest.approx(run["u"][-1], rel=1e-4) and np.ptp(run["u"][0]) > 0.5


def test_a_saved_run_resumes_as_if_uninterrupted(tmp_path):
    path = tmp_path / "a=1.h5"
    saved = simulate("nonlocal-cannibalism", 100, output=path, **ORBIT)
    assert load_run(path).to_dict() == saved.to_dict() == pickle.loads(pickle.dumps(saved)).to_dict()
    whole = simulate("nonlocal-cannibalism", 200, **ORBIT)
    for initial in (saved, path, str(path)):
        resumed = simulate("nonlocal-cannibalism", 100, params=ORBIT["params"], initial=initial)
        assert resumed["u"][-1] == pytest.approx(whole["u"][-1], abs=1e-4)
    with h5py.File(path) as file:
        assert file["values/u"].shape == (len(file["t"]), len(file["x"]))
    with pytest.raises(InputError, match="does not match"):
        simulate("distributed-memory", 1, initial=path)


def test_resuming_with_a_longer_delay_is_flagged():
    earlier = simulate("memory", 1)
    assert "taken as constant" in simulate("memory", 1, params={"tau": 9}, initial=earlier).warnings[0]


def test_diagnostics_are_saved_and_leave_a_finished_run_complete(tmp_path):
    run = simulate(format_equations(u="-1 - u"), 5, initial="u = 1", output=tmp_path / "run.h5")
    (diagnostic,) = run.diagnostics
    assert (diagnostic.code, diagnostic.data["species"], run.complete) == ("sign-change", "u", True)
    assert np.log(2) <= diagnostic.data["time"] < 5
    assert load_run(tmp_path / "run.h5").to_dict()["diagnostics"] == [diagnostic.to_dict()]


def test_the_first_format_still_opens():
    run = load_run(DATA_DIRECTORY / "run-v1.h5")
    assert run["u"] == pytest.approx(np.outer(np.exp(-run.times), np.cos(run.x)), abs=1e-5)
    assert simulate(run.model, 1, initial=run)["u"][-1, 0] == pytest.approx(np.exp(-2), rel=1e-4)


@pytest.mark.parametrize("name", ["t", "coefficients", "envelope", "end/pieces", "summary"])
def test_a_damaged_file_is_refused(tmp_path, name):
    simulate("memory", 1, samples=5, output=tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        del file[name]
        file[name] = np.zeros(3)
    with pytest.raises(InputError, match="damaged"):
        load_run(tmp_path / "run.h5")


@pytest.mark.parametrize("earlier", [False, True])
def test_ctrl_c_keeps_the_run_and_any_earlier_file(tmp_path, earlier):
    path = tmp_path / "run.h5"
    if earlier:
        simulate("memory", 1, output=path)

    def interrupt(stage, done, total):
        if done > 50:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        simulate("nonlocal-cannibalism", 1e5, output=path, progress=interrupt, **ORBIT)
    signal.signal(signal.SIGINT, previous)
    run = load_run(tmp_path / "run.partial.h5" if earlier else path)
    assert (run.status, run.regime) == (RunStatus.UNFINISHED, "unsettled")
    assert 50 < run.time < 1e5
    assert not earlier or load_run(path).time == 1


def test_a_full_disk_leaves_the_earlier_file_and_the_last_checkpoint(tmp_path, monkeypatch):
    path, write = tmp_path / "run.h5", Path.write_bytes
    simulate("memory", 1, output=path)

    def write_until_full(self, content):
        if (tmp_path / "run.partial.h5").exists():
            write(self, content[:100])
            raise OSError(errno.ENOSPC, "full")
        return write(self, content)

    monkeypatch.setattr(driver, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(Path, "write_bytes", write_until_full)
    with pytest.raises(ComputationError, match=r"No space.*run\.partial\.h5"):
        simulate("nonlocal-cannibalism", 1000, output=path, **ORBIT)
    assert sorted(item.name for item in tmp_path.iterdir()) == ["run.h5", "run.partial.h5"]
    assert load_run(path).time == 1
    assert load_run(tmp_path / "run.partial.h5").time > 0


def test_a_finished_run_removes_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_CHECKPOINT_SECONDS", 0)
    simulate("memory", 1, output=tmp_path / "run.h5")
    simulate("nonlocal-cannibalism", 1000, output=tmp_path / "run.h5", **ORBIT)
    assert [item.name for item in tmp_path.iterdir()] == ["run.h5"]
    assert load_run(tmp_path / "run.h5").time == 1000


def test_a_hopelessly_long_run_stops_early():
    with pytest.raises(RunError, match="would take about") as failure:
        simulate("nonlocal-cannibalism", 1e11, **ORBIT)
    assert failure.value.run.steps < 50_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--until", "0"], "end time"),
        (["--until", "1e300"], "end time"),
        (["--until", "nan"], "unknown name"),
        (["--resolution", "1000000"], "whole number from 4"),
        (["--samples", "1000000", "--resolution", "500"], "fewer samples"),
        (["--tolerance", "0"], "from 1e-11"),
        (["--seed", "-1"], "whole number"),
        (["--set", "tau=-1"], "not negative"),
        (["--initial", "w=1"], "no species 'w'"),
        (["--initial", "u=1", "--initial", "u=2"], "twice"),
        (["--initial", "u=__import__(os)"], "unknown function"),
        (["--initial", "u=log(x - 1)"], "undefined at"),
        (["--initial", "missing.h5"], "no file"),
        (["-o", "missing/run.h5"], "does not exist"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    result = run_simulate("memory", *([] if "--until" in arguments else ["--until", 1]), *arguments)
    assert result.exit_code == 2
    assert message in result.stderr


def test_the_command_prints_text_or_json(tmp_path):
    arguments = ["memory-gestation", "--until", 4000, "--set", "tau=13"]
    assert "periodic, mode 0, period 41.81" in run_simulate(*arguments).stdout
    document = json.loads(run_simulate(*arguments, "--json").stdout)
    assert (document["regime"], document["mode"], document["complete"]) == ("periodic", 0, True)


def test_a_failed_run_exits_with_1_and_is_saved(tmp_path):
    result = run_simulate(
        format_equations(u="u^2"), "--until", 2, "--initial", "u=1", "--json", "-o", tmp_path / "run.h5"
    )
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (1, "blow-up")
    run = load_run(tmp_path / "run.h5")
    assert run["u"][:900, 0] == pytest.approx(1 / (1 - run.times[:900]), rel=1e-4)


@pytest.mark.parametrize("length", [None, "pi"])
def test_pictures_keep_text_as_text(length):
    text = "title = 'Costs $\\frac{ and $'\n" + format_equations(length, _u="_u*(1 - _u(t - 2))")
    axes = plot_run(simulate(text, 60, initial="_u = 0.5"))
    axes[0].figure.savefig(io.BytesIO(), format="png")
    assert len(axes) == (4 if length else 3)
    assert axes[0].figure.get_suptitle().startswith("Costs $\\frac{ and $")
    assert [label.get_text() for label in axes[-3].get_legend().get_texts()] == ["_u"]


def test_pictures_on_given_axes_of_a_run_that_never_started():
    with pytest.raises(RunError) as failure:
        simulate("cross-diffusion", 1, params={"d12": -4, "d21": -3})
    axes = list(Figure().subplots(1, 5))
    assert plot_run(failure.value.run, axes) == axes
    with pytest.raises(InputError, match="5 axes"):
        plot_run(failure.value.run, axes[:2])


def format_relaxation(level=1, rate=1):
    return f'[equations]\nu = "rate*(level - u)"\n[parameters]\nlevel = {level}\nrate = {rate}'


def test_a_continued_run_keeps_the_values_that_were_set(tmp_path):
    first = simulate(format_relaxation(), 1, params={"level": 3, "rate": 2}, output=tmp_path / "run.h5")
    for initial in (first, tmp_path / "run.h5", str(tmp_path / "run.h5")):
        run = simulate(format_relaxation(), 20, initial=initial)
        assert run["u"][-1, 0] == pytest.approx(3)
        assert "kept from the earlier run: level = 3, rate = 2." in run.warnings[0]
    assert simulate(format_relaxation(), 1, initial=run).model.parameters == {"level": 3, "rate": 2}


def test_a_continued_run_takes_values_that_are_set_again_or_edited():
    first = simulate(format_relaxation(), 1, params={"level": 3})
    reset = simulate(format_relaxation(), 1, params={"level": 1}, initial=first)
    assert (reset.model.parameters["level"], reset.warnings) == (1, [])
    assert simulate(first.model.with_parameters({"level": 4}), 1, initial=first).model.parameters["level"] == 4
    assert simulate(format_relaxation(rate=5), 1, initial=first).model.parameters == {"level": 3, "rate": 5}


def test_the_command_reports_the_values_that_it_keeps(tmp_path):
    path = tmp_path / "run.h5"
    run_simulate(format_relaxation(), "--until", 1, "--set", "level=3", "--set", "rate=2", "-o", path)
    result = run_simulate(format_relaxation(), "--until", 1, "--initial", path, "--set", "rate=1", "--json")
    assert json.loads(result.stdout)["parameters"] == {"level": 3, "rate": 1}
    assert "kept from the earlier run: level = 3." in result.stderr
