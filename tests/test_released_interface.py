"""A program written against release 0.1.0. It uses public names alone, and passes on that release and every later one.

Add to it, but change nothing. data/released-interface.json holds what the release itself showed: the arguments of each
function, the flags of each command, and the path and type of every JSON value that the commands below print. Running
this file as a script, on the release, writes it.
"""

import contextlib
import csv
import inspect
import json
import math
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pytest
from commands import run_command
from matplotlib.figure import Figure

import hopfline

RECORDED = Path(__file__).parent / "data" / "released-interface.json"
# Its only equilibrium is 0, which is stable exactly where c r tau < pi/2.
MODEL = """
[equations]
u = "-c*r*u(t - tau) - u^3"
[parameters]
r = 1
tau = 1
c = 1
[equilibrium]
u = 0
[diagram]
x = "r=1:2"
y = "tau=0:2"
"""
TWO_DELAYS = MODEL.replace("-c*r*u(t - tau)", "-c*u(t - r) - 2*u(t - tau)")
# In order: a command may read what an earlier one wrote.
COMMANDS = [
    "models --json",
    "models memory --json",
    "roots nonlocal-cannibalism --set tau=9 --count 2 --json",
    "scan model.toml --x tau=0:2 --set r=1 --max-modes 0 --all --paper-scaling --time-unit tau --json",
    "trace model.toml --x r=1:2 --y tau=0:2 --set c=1 --max-modes 0 -o model.h5 --no-plot --json",
    "trace delays.toml --output delays.h5 --no-plot --json",
    "trace nonlocal-cannibalism --json",
    "points nonlocal-cannibalism.h5 --point P1 --latex --paper-scaling --time-unit tau --json",
    "query model.h5 --at r=1.5,tau=1.5 --json",
    "plot nonlocal-cannibalism.h5 --modes 0,1 -o figure.svg",
    "plot nonlocal-cannibalism.h5 --point P1 --output figure.pdf",
    "export model.h5 --format csv -o model.csv",
    "export model.h5 --format json --output model.json",
    "export model.h5 --json",
    "simulate model.toml --until 200 --initial u=0.1 --set tau=2 -o run.h5 --seed 1 --tolerance 1e-4 --json",
    "simulate model.toml --until 1 --initial run.h5 --output next.h5 --samples 10",
    "simulate memory --until 1 --resolution 64 --json",
    "verify model.h5 --workers 1 --no-plot --json",
    "sweep model.toml --over c=1,2 --x r=1:2 --y tau=0:2 --max-modes 0 --extract each --workers 1 --no-plot --json",
    "sweep model.h5 --grid 1x2 --budget 0.5 --initial u=0.1 --seed 1 --workers 1 -o map.h5 --no-plot --json",
    "sweep model.h5 --grid 1x1 --until 5 --workers 1 --output short.h5 --no-plot",
    "sweep model.toml --over c=1:2:2 --set r=1 --workers 1 -o spaced.h5 --no-plot",
    "report model.h5 -o page.html",
    "report model.h5 --output page.html",
    "reproduce nonlocal-cannibalism -o papers --json",
]
WRITTEN = """model.h5 delays.h5 nonlocal-cannibalism.h5 nonlocal-cannibalism.png figure.svg figure.pdf model.csv
model.json run.h5 next.h5 model-sweep.h5 each/c=2.h5 map.h5 short.h5 spaced.h5 page.html
papers/nonlocal-cannibalism-1.png"""


def typed_paths(value, path=""):
    """Such as ".curves[].x[]: number" for every value in a document. Any of them may be null."""
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in typed_paths(item, f"{path}.{key}")} | {path}
    if isinstance(value, list):
        return {found for item in value for found in typed_paths(item, f"{path}[]")} | {path}
    names = {bool: "boolean", int: "number", float: "number", str: "text"}
    return {path} if value is None else {path, f"{path}: {names[type(value)]}"}


def longest(paths):
    """Those that no other path implies."""
    return sorted(path for path in paths if not any(re.match(re.escape(path) + "[.[:]", other) for other in paths))


def printed_by_commands():
    Path("model.toml").write_text(MODEL)
    Path("delays.toml").write_text(TWO_DELAYS)
    printed = {}
    for line in COMMANDS:
        result = run_command(*line.split())
        assert result.exit_code == 0, f"{line}\n{result.output}"
        if "--json" in line:
            printed[line] = typed_paths(json.loads(result.stdout))
    return printed


def arguments():
    """For each public function, the names that can be given by position, and those that can be given by keyword."""
    found = {}
    for name in hopfline.__all__:
        if inspect.isfunction(function := getattr(hopfline, name)):
            given = inspect.signature(function).parameters.values()
            found[name] = {
                "by position": " ".join(one.name for one in given if one.kind == one.POSITIONAL_OR_KEYWORD),
                "by keyword": " ".join(one.name for one in given if one.kind != one.POSITIONAL_ONLY),
                "required": " ".join(one.name for one in given if one.default is one.empty),
            }
    return found


def flags():
    names = sorted({line.split()[0] for line in COMMANDS})
    options = {name: run_command(name, "--help").stdout.partition("Options:")[2] for name in names}
    return {name: " ".join(sorted(set(re.findall(r"(?<=\s)--?[a-z][a-z-]*", text)))) for name, text in options.items()}


def has(thing, attributes):
    """Raises AttributeError if one is missing."""
    attrgetter(*attributes.split())(thing)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def diagram():
    return hopfline.trace(model=MODEL, x=("r", 1, 2), y="tau=0:2", params={"c": 1}, max_modes=0, progress=print)


def test_functions_keep_their_arguments_and_commands_their_flags():
    recorded, taken, offered = json.loads(RECORDED.read_text()), arguments(), flags()
    for name, released in recorded["arguments"].items():
        old, new = ({way: names.split() for way, names in ways.items()} for ways in (released, taken[name]))
        assert new["by position"][: len(old["by position"])] == old["by position"], name
        assert set(old["by keyword"]) <= set(new["by keyword"]) and set(new["required"]) <= set(old["required"]), name
    for name, released in recorded["flags"].items():
        assert set(released.split()) <= set(offered[name].split()), name


def test_commands_keep_their_files_and_json_keys():
    printed = printed_by_commands()
    for line, paths in json.loads(RECORDED.read_text())["printed"].items():
        assert set(paths.split("; ")) - printed[line] == set(), line
    assert [name for name in WRITTEN.split() if not Path(name).is_file()] == []
    with open("model.csv") as table:
        assert {row["record"] for row in csv.DictReader(table)} >= {"curve", "region", "note"}
    assert hopfline.__version__ in run_command("--version").stdout
    assert run_command("trace", "absent.toml").exit_code == 2
    assert run_command("trace", "memory", "--y", "tau=0:0.1", "--max-modes", 0, "--no-plot").exit_code == 1


def test_names_and_errors():
    names = """ComputationError Diagram HopflineError InputError Run RunError Scan Spectrum Sweep Verification
    __version__ export load models plot points query report reproduce roots scan simulate sweep trace verify"""
    assert set(names.split()) <= set(hopfline.__all__)
    has(hopfline, names)
    with pytest.raises(hopfline.InputError) as refused:
        hopfline.trace("no-such-model")
    with pytest.raises(hopfline.RunError) as failed:
        hopfline.simulate('[equations]\nu = "u^2"', 2, initial="u = 1")
    assert isinstance(refused.value, hopfline.HopflineError) and isinstance(failed.value, hopfline.HopflineError)
    assert isinstance(failed.value, hopfline.ComputationError) and failed.value.run.status == "blow-up"


def test_models_roots_and_scan():
    assert isinstance(hopfline.models()["memory"], str)
    assert "[equations]" in hopfline.models(name="memory")
    spectrum = hopfline.roots(model=MODEL, params={"tau": 2}, count=2)
    assert isinstance(spectrum, hopfline.Spectrum) and spectrum.to_dict()["complete"]
    assert (spectrum.stable, spectrum.unstable, spectrum.equilibrium) == (False, {0: 2}, {"u": 0})
    has(spectrum, "complete warnings notes mode_bound")
    has(spectrum.modes[0], "mode unstable critical roots")
    scan = hopfline.scan(model=MODEL, x="tau=0:2", params={"r": 1}, max_modes=0)
    assert isinstance(scan, hopfline.Scan) and scan.to_dict()["complete"]
    np.testing.assert_allclose(scan.stable, [(0, math.pi / 2)])
    assert scan.points[0].at == pytest.approx({"tau": math.pi / 2})
    has(scan, "complete warnings notes values equilibrium")
    has(scan.intervals[0], "low high region.unstable")
    axes = Figure().add_subplot()
    assert hopfline.plot(scan, ax=axes) is axes


def test_a_diagram_and_its_file(diagram):
    diagram.save(path="saved.h5")
    for result in (diagram, hopfline.load(path=Path("saved.h5"))):
        assert isinstance(result, hopfline.Diagram) and result.complete and result.to_dict()["warnings"] == []
        has(result, "warnings notes x y points crossing_sets highest_mode verification")
        (curve,) = result.curves
        has(curve, "id multiplicity type equilibrium linear cubic crossing_direction jump on_boundary subcritical")
        assert (curve.kind, curve.mode, tuple(curve.ends)) == ("hopf", 0, ("window-edge", "window-edge"))
        np.testing.assert_allclose([curve.x * curve.y, curve.omega * curve.y], math.pi / 2)
        has(result.regions[0], "id sample status unstable stable equilibrium outline summary")
        assert result.region_at(r=1.5, tau=0.5).unstable == {}
        assert result.equilibrium_at(r=1.5, tau=0.5) == {"u": 0}
        assert isinstance(result.graph, nx.MultiGraph) and {"kind", "at", "reason"} <= set(result.graph.nodes["E1"])
        ((_, _, piece),) = result.graph.edges(data=True)
        assert {"curve", "kind", "mode", "x", "y", "omega", "on_boundary"} <= set(piece)
    assert hopfline.query(diagram="saved.h5", at={"r": 1.5, "tau": 1.5}).unstable == {0: 2}
    assert hopfline.export(diagram="saved.h5", format="csv", output="out.csv") == Path("out.csv").read_text()
    assert json.loads(hopfline.export(diagram))["complete"]
    assert hopfline.report(diagram=diagram, output="out.html") == Path("out.html").read_text(encoding="utf-8")
    with h5py.File("saved.h5") as file:
        first, last = file["curves/start"][:2]
        assert file["curves/kind"].asstr()[0] == "hopf" and file["curves/x"][first:last].tolist() == curve.x.tolist()


def test_points_figures_and_published_values():
    (paper,) = hopfline.reproduce(name="nonlocal-cannibalism", progress=print)
    has(paper.values[0], "quantity printed computed agrees reason")
    diagram = paper.diagrams["figure 7"]
    point = diagram.point("P1")
    assert paper.complete and hopfline.points(diagram=diagram)[0].id == point.id == point.to_dict()["id"]
    assert (point.kind, list(point.modes), point.on_boundary) == ("double-hopf", [0, 1], True)
    has(point, "at equilibrium omegas linear cubic summary unfolding")
    hopfline.plot(result=diagram, output="out.svg", modes=[0, 1]).set_title("")
    assert Path("out.svg").exists() and len(hopfline.plot(diagram, point="P1")) > 1


def test_a_run_and_its_file():
    options = {"params": {"tau": 1}, "seed": 1, "tolerance": 1e-4, "resolution": 64, "samples": 10, "progress": print}
    with tempfile.NamedTemporaryFile(suffix=".h5", dir=".") as empty:
        run = hopfline.simulate(model="memory", until=2, initial={"u": "u_eq + noise/99"}, output=empty.name, **options)
        assert isinstance(hopfline.load(empty.name), hopfline.Run)
    has(run, "regime mode period status outcome.range outcome.range_at_x0 outcome.reason outcome.window")
    assert run["u"].shape == (len(run.times), len(run.x)) and len(run.modes("u")) == len(run.times) == 11
    np.testing.assert_allclose(run.values("u", x=0)[:, 0], run["u"][:, 0])
    for _ in range(2):
        run.save("run.h5")
    for start in (run, "run.h5", "u = u_eq + 0.01*cos(x/2)", ["u = u_eq", "v = v_eq + 0.01*noise"]):
        assert hopfline.simulate("memory", 1, initial=start, output="next.h5").to_dict()["complete"]
    with h5py.File("run.h5") as file:
        assert file["values/u"].shape == (len(file["t"]), len(file["x"]))


def test_verify(diagram):
    diagram.save("saved.h5")
    result = hopfline.verify(diagram="saved.h5", workers=1, progress=print)
    assert isinstance(result, hopfline.Verification) and result.counts["confirmed"] == len(result.cases) > 0
    has(result, "summary untested")
    has(result.cases[0], "id subject at verdict predicted observed figures")
    with ThreadPoolExecutor(1) as executor:
        loaded = hopfline.load("saved.h5")
        assert loaded.verification.counts == hopfline.verify(loaded, executor=executor).counts


def test_sweeps(diagram):
    window = {"x": "r=1:2", "y": ("tau", 0, 2), "params": {"r": 1}, "max_modes": 0}
    series = hopfline.sweep(source=MODEL, over=("c", [1, 2]), output="series.h5", workers=1, progress=print, **window)
    assert isinstance(series, hopfline.Sweep) and (series.kind, series.places) == ("diagrams", [{"c": 1}, {"c": 2}])
    assert not hopfline.load("series.h5").diagram_at(2).region_at(r=1.2, tau=1).stable
    with ThreadPoolExecutor(1) as executor:
        regimes = hopfline.sweep(diagram, grid=(1, 2), initial="u = 0.1", seed=1, budget=1, executor=executor)
    assert [cell.label for _, cell in regimes.finished] == ["equilibrium", "periodic"]
    has(regimes, "results failures complete warnings notes diagram.curves")
    has(regimes.results[0], "regime mode period range time status message warnings followed")
    hopfline.sweep(diagram, grid="1x1", until=5, workers=1).save("map.h5")
    assert hopfline.load("map.h5").to_dict()["tasks"][0]["result"]["time"] == 5


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        printed = {line: "; ".join(longest(paths)) for line, paths in printed_by_commands().items()}
    RECORDED.write_text(json.dumps({"arguments": arguments(), "flags": flags(), "printed": printed}, indent=1) + "\n")
