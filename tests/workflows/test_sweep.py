"""Sweeps of Hutchinson's equation, whose equilibrium is stable exactly where c r tau < pi/2."""

import json
import math
import multiprocessing
import os
import signal
import socket
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import run_command
from model_texts import HUTCHINSON
from paths import DATA_DIRECTORY
from reference import REFERENCE

import hopfline
from hopfline.runtime.workers import cluster as clusters
from hopfline.workflows.sweeps import cells, planning, results

# The same equation, but the chosen equilibrium is 0, which is unstable everywhere.
PAIR = HUTCHINSON.replace("u = 1", "u = 0")
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="the workers must inherit the test's changes")


@pytest.fixture(scope="module")
def diagram():
    return hopfline.trace(HUTCHINSON)


@pytest.fixture(scope="module")
def regimes(diagram):
    return hopfline.sweep(diagram, grid="4x5", workers=1)


@pytest.fixture(scope="module")
def diagrams():
    return hopfline.sweep(HUTCHINSON, over="c=1:2:3", workers=1)


@pytest.fixture
def directory(tmp_path, monkeypatch, diagram):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(HUTCHINSON)
    diagram.save("diagram.h5")
    return tmp_path


class CountingExecutor(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args, **kwargs):
        self.submitted += 1
        return super().submit(*args, **kwargs)


def run_sweep(line):
    return run_command("sweep", *line.split())


def get_tasks(sweep):
    return sweep.to_dict()["tasks"]


def check_stable_fractions(sweep):
    for task in get_tasks(sweep):
        exact = math.pi * math.log(2) / (4 * task["at"]["c"])
        assert task["result"]["stable_share"] == pytest.approx(exact, rel=1e-3)


def check_pair(sweep):
    for task in get_tasks(sweep):
        exact = math.pi * math.log(2) / (4 * task["at"]["c"])
        assert [task["result"][key] for key in ("stable_share", "any_stable_share")] == pytest.approx([0, exact], 1e-3)


def check_regimes(sweep):
    for at, cell in zip(sweep.places, sweep.results, strict=True):
        assert cell.label == ("equilibrium" if at["r"] * at["tau"] < math.pi / 2 else "periodic")


def test_the_stable_region_moves_as_the_closed_form_says(diagrams):
    assert diagrams.complete
    assert diagrams.places == [{"c": 1}, {"c": 1.5}, {"c": 2}]
    check_stable_fractions(diagrams)
    assert diagrams.diagram_at("3/2").to_dict() == hopfline.trace(HUTCHINSON, params={"c": 1.5}).to_dict()
    with pytest.raises(hopfline.InputError, match=r"has them at: 1, 1\.5, 2"):
        diagrams.diagram_at(1.4)


def test_a_double_hopf_point_is_followed_in_the_figure():
    point = next(p for p in REFERENCE["points"] if (p["model"], p["kind"]) == ("memory", "double-hopf"))
    sweep = hopfline.sweep("memory", over=("l", [2, 2.05]), x="d21=35:50", y="tau=0.5:1.2", workers=1)
    (moves,) = [lines.get_segments() for lines in hopfline.plot(sweep).collections if lines.get_gid() == "moves"]
    ends = [list(point["at"].values()), list(sweep.diagram_at(2.05).points[0].at.values())]
    np.testing.assert_allclose(moves, [ends], rtol=1e-8)


def test_the_map_agrees_with_the_closed_form_and_is_drawn_at_its_cells(regimes):
    assert regimes.complete
    assert regimes.places[1] == pytest.approx({"r": 1.375, "tau": 0.2})
    check_regimes(regimes)
    (squares,) = [drawn for drawn in hopfline.plot(regimes).collections if drawn.get_gid() == "periodic"]
    centres = [path.vertices[:4].mean(axis=0) for path in squares.get_paths()]
    np.testing.assert_allclose(centres, [list(at.values()) for at, cell in regimes.finished if cell.period])
    assert regimes._repr_png_().startswith(b"\x89PNG")


def test_diagrams_on_logarithmic_axes_are_saved_resumed_and_reopened(directory):
    line = "model.toml --over c=0.5:2:3:log --x r=0.1:10:log --y tau=0.1:10:log --workers 1 --no-plot"
    assert [run_sweep(line).exit_code for _ in range(2)] == [0, 0]
    assert "x is 'r=0.1:10:log' there" in run_sweep(line.replace("r=0.1:10:log", "r=0.1:10")).stderr
    saved = hopfline.load("model-sweep.h5")
    assert (saved.x.scale, saved.to_dict()["y"]["scale"]) == ("log", "log")
    assert saved.places == [{"c": 0.5}, {"c": 1}, {"c": 2}]
    for task in get_tasks(saved):
        # The boundary is a straight line, which cuts a corner off the square.
        beyond = math.log10(math.pi / 2 / task["at"]["c"])
        corner = (2 - abs(beyond)) ** 2 / 8
        assert task["result"]["stable_share"] == pytest.approx(1 - corner if beyond > 0 else corner, rel=1e-3)


def test_the_cells_of_a_map_are_even_on_a_logarithmic_axis(directory):
    hopfline.sweep(hopfline.trace(HUTCHINSON, "r=0.25:4:log"), grid="2x1", workers=1, output="map.h5")
    saved = hopfline.load("map.h5")
    assert saved.places == [pytest.approx({"r": r, "tau": 1}) for r in (0.5, 2)]
    check_regimes(saved)
    axes = hopfline.plot(saved)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")
    (squares,) = [drawn for drawn in axes.collections if drawn.get_gid() == "periodic"]
    np.testing.assert_allclose(squares.get_paths()[0].get_extents().extents, [1, 0, 4, 2])


def test_all_equilibria_are_followed_on_request(directory):
    Path("pair.toml").write_text(PAIR)
    line = "pair.toml --over c=1,2 --workers 1 --no-plot"
    assert "any equilibrium" not in run_sweep(f"{line} -o connected.h5 --equilibria connected").stdout
    assert "0.0% (any equilibrium: 54.4%)" in run_sweep(f"{line} -o one.h5").stdout
    assert "0.0% (any equilibrium: 54.4%)" in run_sweep(f"{line} --equilibria all").stdout
    check_pair(hopfline.load("pair-sweep.h5"))
    assert run_sweep(f"{line} -o one.h5 --equilibria stable").exit_code == 0
    assert "equilibria is 'all' there" in run_sweep(line).stderr
    with pytest.raises(hopfline.InputError, match="Did you mean 'all'"):
        hopfline.sweep(PAIR, over="c=1,2", equilibria="al")


def test_a_slow_run_is_continued_or_shown_as_unsettled():
    close = hopfline.trace(HUTCHINSON, "r=0.99:1.01", "tau=1.5:1.65")
    converged, short, limited = (
        hopfline.sweep(close, grid=(1, 1), workers=1, **options) for options in ({}, {"until": 200}, {"budget": 1e-9})
    )
    # Just past the Hopf point, the period is near four delays.
    assert converged.results[0].period == pytest.approx(4 * 1.575, rel=5e-3)
    assert [short.results[0].regime, limited.results[0].regime] == ["unsettled"] * 2
    assert short.results[0].time == 200 < converged.results[0].time
    assert short.notes == ["In 1 of 1 cells: Not settled. Raise `until`."]


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_run_length_follows_the_unit_of_time(scale):
    check_regimes(
        hopfline.sweep(hopfline.trace(HUTCHINSON, params={"c": scale, "lag": 1 / scale}), grid="1x2", workers=1)
    )


def test_another_equilibrium_and_a_blow_up_are_named():
    text = HUTCHINSON.replace("c*r*u*(1 - u(t - lag*tau))", "r*c*lag*(u - 1)*(u - 2)*(u - 3)*(u - 4 - tau)")
    cubic = hopfline.trace(text)
    labels = [hopfline.sweep(cubic, grid="1x1", initial={"u": u}, workers=1) for u in (1.5, 2.5, 7)]
    assert [sweep.results[0].label for sweep in labels] == ["equilibrium", "another equilibrium", "blow-up"]
    assert [sweep.complete for sweep in labels] == [True, True, False]


def test_rest_at_an_equilibrium_that_is_said_to_be_unstable_is_not_settled(diagram):
    cell = cells.simulate_cell(diagram.model, np.ones(1), True, 100, initial=[], seed=0, budget=0.01)
    assert (cell.regime, cell.followed) == ("unsettled", False)


def test_cells_beyond_a_fold_need_a_start():
    text = HUTCHINSON.replace("c*r*u*(1 - u(t - lag*tau))", "c*lag*(1.5 - r - u*u(t - tau/9))").replace(
        "u = 1", "u = 0.7"
    )
    folded = hopfline.trace(text)
    result = hopfline.sweep(folded, grid="2x1", workers=1)
    assert [cell.label for cell in result.results] == ["equilibrium", "no-start"]
    assert "No equilibrium to start from" in result.notes[0]
    started = hopfline.sweep(folded, grid="2x1", initial="u = 0.5", until=1, workers=1)
    assert [cell.time for cell in started.results] == [1, 1]


def test_processes_and_threads_give_the_same_results(diagram, regimes, diagrams):
    assert get_tasks(hopfline.sweep(diagram, grid="4x5", workers=2)) == get_tasks(regimes)
    with ThreadPoolExecutor(3) as threads:
        assert get_tasks(hopfline.sweep(diagram, grid="4x5", executor=threads)) == get_tasks(regimes)
        assert get_tasks(hopfline.sweep(HUTCHINSON, over="c=2,1,1.5", executor=threads)) == get_tasks(diagrams)


@needs_fork
def test_a_killed_sweep_loses_nothing_and_resumes(directory, diagram, regimes):
    def kill_process(stage, done, total):
        if done == 13:
            os.kill(os.getpid(), signal.SIGKILL)

    options = {"grid": "4x5", "output": "map.h5", "workers": 1, "progress": kill_process}
    process = multiprocessing.get_context("fork").Process(target=hopfline.sweep, args=[diagram], kwargs=options)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert "not yet done" in hopfline.load("map.h5").warnings[0]
    damaged = next(Path("map.h5.parts").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:500])
    for expected in (20 - 13 + 1, 0):
        with CountingExecutor(1) as executor:
            hopfline.sweep(diagram, grid="4x5", output="map.h5", executor=executor)
        assert executor.submitted == expected
        assert hopfline.load("map.h5").to_dict() == regimes.to_dict()
    assert not Path("map.h5.parts").exists()


def test_saving_costs_linear_time(directory, diagram, monkeypatch):
    written, write = [], results.write_results
    monkeypatch.setattr(results, "write_results", lambda file, batch: (written.extend(batch), write(file, batch)))
    hopfline.sweep(diagram, grid="8x8", until=1, workers=1, output="map.h5")
    assert len(set(written)) == 64
    assert len(written) <= 4 * 64


def trace_with_fault(model, x, y, params=None, **_):
    fault = os.environ["SWEEP_FAULT"] if params == {"c": 1.5} else ""
    if fault == "raise":
        raise ZeroDivisionError("on purpose")
    if fault == "die" or (fault == "die-once" and not Path("died").exists()):
        Path("died").touch()
        os._exit(1)
    return hopfline.trace(model, x, y, params=params)


@needs_fork
@pytest.mark.parametrize(("fault", "message"), [("raise", "ZeroDivisionError: on purpose"), ("die", "process died")])
def test_a_failed_task_is_recorded_and_tried_again(directory, diagrams, monkeypatch, fault, message):
    line = "model.toml --over c=1:2:3 --workers 2 --no-plot"
    with monkeypatch.context() as changed:
        changed.setenv("SWEEP_FAULT", fault)
        changed.setattr(planning, "trace_equilibria", trace_with_fault)
        result = run_sweep(line)
    assert result.exit_code == 1
    assert message in result.stderr
    saved = hopfline.load("model-sweep.h5")
    assert list(saved.failures) == [1]
    assert get_tasks(saved)[::2] == get_tasks(diagrams)[::2]
    assert run_sweep(line).exit_code == 0
    assert get_tasks(hopfline.load("model-sweep.h5")) == get_tasks(diagrams)


@needs_fork
def test_a_worker_that_dies_by_chance_costs_no_result(directory, diagrams, monkeypatch):
    monkeypatch.setenv("SWEEP_FAULT", "die-once")
    monkeypatch.setattr(planning, "trace_equilibria", trace_with_fault)
    hopfline.sweep(HUTCHINSON, over="c=1:2:3", workers=2, output="out.h5")
    saved = hopfline.load("out.h5")
    assert get_tasks(saved) == get_tasks(diagrams)
    assert "worker process died" in saved.notes[0]

    monkeypatch.setenv("SWEEP_FAULT", "die")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        assert list(hopfline.sweep(HUTCHINSON, over="c=1:2:3", executor=executor).failures) == [1, 2]


def test_a_cluster_with_a_killed_worker_gives_the_local_results(directory, diagram, regimes, diagrams):
    import distributed

    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker(stage, done, total):
            if done == 2:
                busy = max(client.processing().items(), key=lambda item: len(item[1]))
                killed.extend(busy[1])
                os.kill(pids[busy[0]], signal.SIGKILL)

        with clusters.connect_cluster(cluster.scheduler_address) as executor:
            result = hopfline.sweep(diagram, grid="4x5", executor=executor, progress=kill_a_busy_worker)
        assert killed
        assert result.to_dict() == regimes.to_dict()
        result = run_sweep(f"model.toml --over c=1:2:3 --no-plot --json --scheduler {cluster.scheduler_address}")
        assert json.loads(result.stdout)["tasks"] == get_tasks(diagrams)


def test_a_cluster_that_fails_is_said_to_have_other_versions_only_if_it_has(monkeypatch, caplog):
    import distributed

    def disconnect():
        with clusters.connect_cluster(cluster.scheduler_address) as executor:
            executor._client.close()
            executor.submit(abs, 1)

    def refuse(*_, **__):
        raise TypeError("unexpected keyword")

    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=local) as cluster:
        # The scheduler caches a handler on first use, so the test replaces it once and then mutates its reply.
        scheduler_versions = distributed.versions.get_versions()
        cluster.scheduler.handlers["versions"] = lambda packages=None: scheduler_versions
        with pytest.raises(hopfline.ComputationError, match="was lost"):
            disconnect()
        scheduler_versions["packages"]["dask"] = "2020.1"
        with pytest.raises(hopfline.ComputationError, match=r"scheduler has dask 2020\.1, but this machine has"):
            disconnect()
        assert "Install the same versions" in caplog.text
        monkeypatch.setattr(distributed, "Client", refuse)
        with pytest.raises(hopfline.InputError, match=r"scheduler has dask 2020\.1"):
            disconnect()


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_is_absent_or_not_installed(directory, monkeypatch, listening):
    monkeypatch.setattr(clusters, "_CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        line = f"diagram.h5 --grid 2x2 --scheduler tcp://127.0.0.1:{silent.getsockname()[1]}"
        absent = run_sweep(line)
        monkeypatch.setitem(sys.modules, "distributed", None)
        missing = run_sweep(line)
    assert (absent.exit_code, missing.exit_code) == (2, 2)
    assert "No Dask scheduler answers" in absent.stderr
    assert "hopfline[cluster]" in missing.stderr


def test_the_command_draws_and_extracts_despite_a_refused_value(directory):
    result = run_sweep("model.toml --over lag=-1,1 --extract each --workers 1")
    assert result.exit_code == 1
    assert "At lag = -1 the task failed: The delay" in result.stderr
    assert f"{math.pi * math.log(2) / 4:.1%}" in result.stdout
    assert os.listdir("each") == ["lag=1.h5"]
    assert hopfline.load("each/lag=1.h5").region_at(r=1.2, tau=1).stable
    assert Path("model-sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.toml --over c=1,3", "values is [1.0, 2.0] there, not [1.0, 3.0]"),
        ("model.toml --over c=1,2 --set lag=2", "parameter lag is 1.0 there"),
        ("model.toml --over c=1,2 --x r=1:3", "x is 'r=1:2' there"),
        ("other.toml --over c=1,2", "the model's text"),
        ("diagram.h5 --grid 2x2", "kind is 'diagrams' there"),
        ("diagram.h5 --grid 2x2 -o diagram.h5", "overwrite the input"),
        ("model.toml --over c=1,2 -o diagram.h5", "holds a diagram, not a sweep"),
    ],
)
def test_other_settings_are_not_mixed_in(directory, line, message):
    Path("other.toml").write_text(HUTCHINSON.replace("c*r*", "2*c*r*"))
    hopfline.sweep("model.toml", over="c=1,2", workers=1, output="out.h5")
    before = {path: path.read_bytes() for path in directory.iterdir()}
    result = run_sweep(line if " -o " in line else f"{line} -o out.h5")
    assert result.exit_code == 2
    assert message in result.stderr
    assert before == {path: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.toml", "Give either"),
        ("model.toml --over c=1:2", "LOW:HIGH:COUNT"),
        ("model.toml --over c=1:2:1000000000", "from 2 to 1000"),
        ("model.toml --over c=0:2:3:log", "positive ends"),
        ("model.toml --over c=1,1", "twice"),
        ("model.toml --over C=1,2", "Did you mean 'c'"),
        ("model.toml --over tau=1,2", "is an axis"),
        ("model.toml --over lag=-2,-1", "not negative"),
        ("model.toml --over c=1,2 --set c=3", "both set and swept"),
        ("model.toml --over c=1,2 --until 5", "applies only to a map"),
        ("model.toml --over c=1,2 --workers 0", "whole number"),
        ("model.toml --over c=1,2 -o out.png", "ends in .h5"),
        ("diagram.h5 --over c=1,2", "needs a model file"),
        ("memory --grid 2x2", "lies over a diagram"),
        ("diagram.h5 --grid 2x2 --scheduler 127.0.0.1:x", "not a scheduler's address"),
        ("diagram.h5 --grid 2x2 --scheduler foo://127.0.0.1:1", "not a scheduler's address"),
        ("diagram.h5 --grid 2x2 --scheduler=", "not a scheduler's address"),
        ("diagram.h5 --grid 20", "COLUMNSxROWS"),
        ("diagram.h5 --grid 0x3", "side of the grid"),
        ("diagram.h5 --grid 9999x9999", "number of cells"),
        ("diagram.h5 --grid 2x2 --set c=2", "applies only to diagrams"),
        ("diagram.h5 --grid 2x2 --equilibria all", "applies only to diagrams"),
        ("diagram.h5 --grid 2x2 --until 0", "end time"),
        ("diagram.h5 --grid 2x2 --until 5 --budget 1", "one of them"),
        ("diagram.h5 --grid 2x2 --budget nan", "finite"),
        ("diagram.h5 --grid 2x2 --initial w=1", "no species 'w'"),
        ("diagram.h5 --grid 2x2 --initial run.h5", "from expressions"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(directory, line, message):
    result = run_sweep(line)
    assert result.exit_code == 2
    assert message in result.stderr
    assert sorted(os.listdir()) == ["diagram.h5", "model.toml"]


def test_files_of_format_version_1_open_whole():
    data = DATA_DIRECTORY
    series, grid = hopfline.load(data / "sweep-v1.h5"), hopfline.load(data / "sweep-map-v1.h5")
    assert (series.complete, series.places) == (True, [{"c": 1}, {"c": 2}])
    check_stable_fractions(series)
    assert not series.diagram_at(2).region_at(r=1.2, tau=1).stable
    assert (grid.complete, len(grid.results), len(grid.diagram.curves)) == (True, 4, 1)
    check_regimes(grid)


def test_a_file_of_format_version_2_opens_whole():
    series = hopfline.load(DATA_DIRECTORY / "sweep-v2.h5")
    assert (series.complete, series.places, series.settings["equilibria"]) == (True, [{"c": 1}], "all")
    check_pair(series)


def test_a_file_whose_parts_do_not_fit_is_named_as_damaged(directory, regimes):
    regimes.save("map.h5")
    with h5py.File("map.h5", "r+") as file:
        points = file.pop("places")[:3]
        file["places"] = points
    with pytest.raises(hopfline.InputError, match="damaged"):
        hopfline.load("map.h5")


def test_the_diagnostics_of_cells_are_grouped_by_code_and_species_in_any_format(directory):
    text = HUTCHINSON.replace("c*r*u*(1 - u(t - lag*tau))", 'c*lag*r^9*(-1 - u)"\nv = "tau - 1 - v').replace(
        "u = 1", "u = -1"
    )
    result = hopfline.sweep(hopfline.trace(text), grid="2x2", initial=["u = 1", "v = 1"], workers=1, output="map.h5")
    assert result.notes[0].startswith("In 4 of 4 cells, for example: u turns negative")
    assert result.notes[1].startswith("In 2 of 4 cells") and ": v turns negative" in result.notes[1]
    assert [item["code"] for item in result.to_dict()["diagnostics"]] == ["sign-change"] * 2
    assert hopfline.load("map.h5").to_dict() == result.to_dict()
    with h5py.File("map.h5", "r+") as file:
        for index, cell in enumerate(map(json.loads, file["cells"][()])):
            del cell["diagnostics"]
            file["cells"][index] = json.dumps(cell)
    assert hopfline.load("map.h5").notes == result.notes
