"""Curves of connecting orbits as boundaries of a map, and in files and figures."""

import csv
import json

import numpy as np
import pytest
from commands import run_command
from connection_models import BAZYKIN, MORRIS_LECAR, write_oscillator
from orbit_models import write_model

import hopfline


def _count_stable_orbits(diagram, **at):
    return sum(state.kind == "orbit" and state.stable for state in diagram.states_at(**at))


@pytest.fixture(scope="module")
def takens_map():
    """Some of its sections lie beyond the fold, and meet no equilibrium."""
    model = write_oscillator("a + b*u + u^2 - u*v")
    return hopfline.trace(model, "a=-0.1:0.1", "b=-0.5:0.1", secondary=True, workers=1)


def test_a_homoclinic_curve_closes_the_region_of_a_stable_orbit(takens_map):
    (curve,) = takens_map.secondary_curves
    assert takens_map.complete and curve.kind == "homoclinic" and curve.origin == takens_map.points[0].id
    a = np.interp(-0.4, curve.y[::-1], curve.x[::-1])
    assert [_count_stable_orbits(takens_map, a=a + offset, b=-0.4) for offset in (-1e-3, 1e-3)] == [0, 1]
    assert not any(part.beyond for part in takens_map.map)


def test_a_homoclinic_curve_is_stored_exported_and_drawn(takens_map, tmp_path):
    path, (curve,) = tmp_path / "map.h5", takens_map.secondary_curves
    takens_map.save(path)
    loaded = hopfline.load(path)
    assert loaded.to_dict() == takens_map.to_dict()
    for extension in ("json", "csv"):
        assert run_command("export", path, "--format", extension, "-o", tmp_path / f"map.{extension}").exit_code == 0
    (document,) = json.loads((tmp_path / "map.json").read_text())["secondary_curves"]
    assert set(document["period"]) == {None} and document["saddle"]["u"] == curve.saddle["u"].tolist()
    rows = [
        row for row in csv.DictReader((tmp_path / "map.csv").read_text().splitlines()) if row["kind"] == "homoclinic"
    ]
    assert len(rows) == len(curve.x) and float(rows[-1]["omega"]) == 0
    assert run_command("report", path, "-o", tmp_path / "map.html").exit_code == 0
    assert "Homoclinic loop" in (tmp_path / "map.html").read_text()


@pytest.mark.parametrize(
    ("model", "window", "inside", "outside"),
    [
        (BAZYKIN, ("alpha=0.1:0.6", "delta=0.05:0.3"), (0.43, 0.1), (0.45, 0.1)),
        (MORRIS_LECAR, ("I=20:110", "phi=0.05:0.3"), (40.5, 0.1), (39.5, 0.1)),
    ],
    ids=["bazykin", "morris-lecar"],
)
def test_a_map_with_a_saddle_node_loop_is_complete(model, window, inside, outside):
    diagram = hopfline.trace(write_model(*model), *window, secondary=True, workers=1)
    assert diagram.complete, diagram.warnings
    assert sorted(curve.kind for curve in diagram.secondary_curves if curve.saddle) == ["homoclinic", "snic"]
    assert all(part.stable_states for part in diagram.map)
    counts = [_count_stable_orbits(diagram, **dict(zip(diagram.names, at, strict=True))) for at in (inside, outside)]
    assert counts == [1, 0]


def test_a_fold_of_orbits_takes_over_the_boundary_at_a_neutral_saddle():
    equations = {"u": "v", "v": "u^2 - 1 + 0.3*v*(a + b*u + u^3)"}
    model = write_model(equations, {"a": 0, "b": 0}, {"u": -1, "v": 0})
    diagram = hopfline.trace(model, "a=0:0.7", "b=-1.7:-1", secondary=True, workers=1)
    assert diagram.complete, diagram.warnings
    loop = next(curve for curve in diagram.secondary_curves if curve.kind == "homoclinic")
    # The trace at the saddle u = 1 vanishes there.
    (change,) = np.flatnonzero(np.diff(loop.on_boundary)) + 1
    assert loop.x[change] + loop.y[change] == pytest.approx(-1, abs=1e-5)
