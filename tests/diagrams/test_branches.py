"""What `branches` returns: its states at a value, its summary, its graph and its file."""

import csv
import dataclasses
import io
import json
import math
import shlex

import h5py
import networkx as nx
import numpy as np
import pytest
from branch_diagrams import ALLEN_CAHN, BAUTIN, allen_cahn, bautin, bautin_orbits
from diagrams import CUSP, PREDATOR, model_text, reference_diagram
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import DATA_DIRECTORY
from scipy.optimize import brentq
from scipy.special import ellipk

import hopfline
from hopfline.runtime.diagnostics import build_warning


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    path = tmp_path_factory.mktemp("branches") / "bautin.h5"
    bautin().save(path)
    return hopfline.load(path)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(a=st.floats(-0.2499, 0.5).filter(lambda a: abs(a) > 1e-4))
def test_the_states_of_a_file_are_exact_at_any_value(loaded, a):
    equilibrium, *orbits = loaded.states_at(a=a)
    assert (equilibrium.kind, equilibrium.stable, equilibrium.period) == ("equilibrium", a < 0, None)
    for orbit, (radius, period, multiplier) in zip(orbits, bautin_orbits(a), strict=True):
        assert orbit.range["u"] == pytest.approx((-radius, radius), rel=1e-5)
        assert orbit.period == pytest.approx(period, rel=1e-6)
        assert orbit.spectrum[0] == pytest.approx(multiplier, rel=1e-4, abs=1e-6)
        assert (orbit.stable, orbit.unstable) == (multiplier < 1, int(multiplier > 1))
        times = np.linspace(0, 9, 7)
        assert np.hypot(orbit.values("u", times), orbit.values("v", times)) == pytest.approx(radius, rel=1e-5)


def test_a_pattern_has_the_height_of_the_elliptic_function():
    def compute_half_wavelength(height):
        return 2 * ellipk(height**2 / (2 - height**2)) / math.sqrt(1 - height**2 / 2)

    states = allen_cahn().states_at(L=6.5)
    assert [(state.kind, state.unstable) for state in states[:3]] == [("equilibrium", count) for count in (3, 0, 0)]
    for mode, state in enumerate(states[3:], start=1):
        height = brentq(lambda height, mode=mode: compute_half_wavelength(height) - 6.5 / mode, 1e-6, 0.9999)
        assert (state.kind, state.mode, state.unstable) == ("pattern", mode, mode)
        assert np.abs(state.values("u", x=[0, 6.5])) == pytest.approx(height, rel=1e-5)
    assert len(states) == 5


def test_a_state_is_chosen_by_its_branch_its_letter_or_its_point(loaded):
    small, large = (pytest.approx(period) for _, period, _ in bautin_orbits(-0.1))
    assert [loaded.state(name, a=-0.1).period for name in (None, "B1", "b1a", "B1b")] == [large, large, small, large]
    assert loaded.state("S1").period == pytest.approx(2 * math.pi / 1.5, rel=1e-6)
    for name, at, message in [
        ("B1", {"a": -0.4}, "does not reach a = -0.4"),
        (None, {"a": -0.4}, "No pattern or orbit"),
        ("B1c", {"a": -0.1}, "B1a, B1b"),
        ("B1", {}, "Give a value of a"),
        ("E1", {"a": 0.1}, "an equilibrium"),
        ("P1", {}, "point of an equilibrium"),
        ("B7", {"a": 0.1}, "no branch 'B7'"),
        ("B1", {"a": 3}, "outside the window"),
    ]:
        with pytest.raises(hopfline.InputError, match=message):
            loaded.state(name, **at)


def test_the_summary_says_where_states_coexist(loaded):
    assert loaded.summary.splitlines() == [
        "From a = -0.5 to -0.25 the equilibrium is stable (E1).",
        "From a = -0.25 to 0 the equilibrium and an oscillation are both stable (E1, B1).",
        "From a = 0 to 0.5 an oscillation is stable (B1).",
    ]
    assert allen_cahn().summary == "From L = 1 to 7 two equilibria are both stable (E2, E3)."


def test_an_orbit_that_ends_on_a_fold_leaves_no_gap_in_the_summary():
    # On the unit circle the angle obeys q' = a - sin q, so rest gives way to rotation at a = 1.
    equations = {"u": "u*(1 - u^2 - v^2) - v*(a - v)", "v": "v*(1 - u^2 - v^2) + u*(a - v)"}
    result = hopfline.branches(
        model_text(equations, {"a": 0.6}, guess={"u": 0.8, "v": 0.6}), "a=0.5:2", equilibria="all"
    )
    assert [(band.low, band.high, band.stable) for band in result.bands] == [
        (0.5, pytest.approx(1), ("E1",)),
        (pytest.approx(1), 2, ("B1",)),
    ]


def test_unknown_stability_is_never_called_stable(loaded):
    (branch,) = loaded.exploration.branches
    uncertain = dataclasses.replace(branch, unstable_counts=[*branch.unstable_counts[:-1], None])
    result = dataclasses.replace(loaded, exploration=dataclasses.replace(loaded.exploration, branches=[uncertain]))
    assert result.summary.endswith("to 0.5 no stable state was found; the stability of B1 is unknown.")
    assert result.to_dict()["branches"][1]["unstable"][-2:] == [None, None]
    assert result.states_at(a=0.4999)[1].stable is None
    assert [kind for _, kind in result.graph.nodes(data="kind")].count("change") == 1


def test_the_graph_joins_the_orbits_to_the_equilibrium(loaded):
    graph = loaded.graph
    (end,) = (name for name, branch in graph.nodes(data="branch") if branch == "B1" and name != "S1")
    assert nx.shortest_path(graph, "E1:0", end) == ["E1:0", "P1", "S1", end]
    assert [graph.edges[*pair, 0]["stable"] for pair in (("E1:0", "P1"), ("P1", "S1"), ("S1", end))] == [
        True,
        False,
        True,
    ]
    assert graph.nodes["S1"]["at"] == pytest.approx({"a": -0.25}) and graph.nodes[end]["reason"] == "window-edge"


def test_a_closed_branch_is_a_cycle_of_the_graph():
    circle = model_text({"u": "1 - a^2 - (u - 3)^2"}, {"a": 0.1}, guess={"u": 4})
    assert sorted(hopfline.scan(circle, "a=-2:2").graph.degree) == [("P1", 2), ("P2", 2)]


@pytest.mark.parametrize(
    "compute_result",
    [
        bautin,
        allen_cahn,
        lambda: hopfline.branches(PREDATOR, "K=1.5:2"),
        lambda: hopfline.scan(CUSP, "a=-1:1", params={"b": 1}),
        lambda: hopfline.scan(PREDATOR, "K=0.1:9:log", equilibria="all"),
        lambda: hopfline.scan("distributed-memory", "tau=1:30", max_modes=1),
    ],
    ids=["orbits", "patterns", "no-branch", "folds", "all-equilibria", "hidden-species"],
)
def test_a_result_survives_a_round_trip(tmp_path, compute_result):
    result = compute_result()
    result.save(tmp_path / "result.h5")
    restored = hopfline.load(tmp_path / "result.h5")
    assert type(restored) is type(result) and list(restored.graph.edges) == list(result.graph.edges)
    assert json.dumps(restored.to_dict(), allow_nan=False) == json.dumps(result.to_dict())
    at = {result.x.name: 0.9 * result.x.high}
    assert [s.to_dict() for s in restored.states_at(**at)] == [s.to_dict() for s in result.states_at(**at)]


def test_plain_h5py_reads_the_graph_and_a_profile(tmp_path):
    allen_cahn().save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("hopfline-branch-diagram", 1)
        names = file["graph/node_id"].asstr()[()]
        edges = {frozenset(names[row[:2]]) for row in file["graph/edges"][()]}
        assert edges == set(map(frozenset, allen_cahn().graph.edges()))
        row = file["states/start"][1] - 1
        first, last = file["states/coefficients_start"][row : row + 2]
        assert abs(file["states/coefficients"][first:last].sum()) == pytest.approx(file["states/range"][row, 0, 1])


def test_format_version_1_opens_whole():
    result = hopfline.load(DATA_DIRECTORY / "branches-v1.h5")
    assert result.complete and [(point.kind, point.branch) for point in result.points] == [
        ("hopf", "E1"),
        ("fold", "B1"),
    ]
    assert result.notes == [] and [item.code for item in result.scan.diagnostics] == ["subcritical-boundary"]
    periods = [period for _, period, _ in bautin_orbits(-0.1)]
    assert [state.period for state in result.states_at(a=-0.1)[1:]] == pytest.approx(periods, rel=1e-5)
    scan = hopfline.load(DATA_DIRECTORY / "scan-v1.h5")
    assert [branch.id for branch in scan.branches] == ["E1", "E2", "E3"] and scan.stable == [pytest.approx((1, 3))]
    assert sorted(state.range["u"][0] for state in scan.states_at(K=2)) == pytest.approx([0, 1, 2])


def test_any_missing_or_truncated_dataset_is_reported_as_damage(tmp_path):
    with h5py.File(DATA_DIRECTORY / "branches-v1.h5") as file:
        names = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    expected = hopfline.export(DATA_DIRECTORY / "branches-v1.h5")
    for name in names:
        (tmp_path / "bad.h5").write_bytes((DATA_DIRECTORY / "branches-v1.h5").read_bytes())
        with h5py.File(tmp_path / "bad.h5", "r+") as file:
            truncated = file[name][:-1] if file[name].ndim else np.arange(3.0)
            del file[name]
            file[name] = truncated
        try:
            # Some parts are there only for other readers.
            assert hopfline.export(tmp_path / "bad.h5") == expected, name
        except hopfline.InputError as error:
            assert "damaged" in str(error), name


def test_the_table_has_every_vertex_and_point(loaded):
    rows = list(csv.DictReader(io.StringIO(hopfline.export(loaded, "csv"))))
    orbits = [row for row in rows if row["id"] == "B1"]
    assert len(orbits) == len(loaded.branch("B1").x)
    for row in orbits:
        square = float(row["max_u"]) ** 2
        assert [float(row["x"]), float(row["mean_u"])] == pytest.approx([square**2 - square, 0], abs=1e-4)
    assert [(row["id"], row["kind"]) for row in rows if row["record"] == "point"] == [("P1", "hopf"), ("S1", "fold")]


def test_an_orbit_is_found_though_its_hopf_point_is_outside_the_window():
    result = hopfline.branches(BAUTIN, "a=0.1:0.5")
    assert result.complete and result.summary == "From a = 0.1 to 0.5 an oscillation is stable (B1)."
    assert result.state(a=0.1).period == pytest.approx(bautin_orbits(0.1)[0][1], rel=1e-5)
    assert not hopfline.branches(BAUTIN, "a=0.1:0.5", depth=0).exploration.branches


def test_a_gap_says_what_a_simulation_does_there():
    result = hopfline.branches(ALLEN_CAHN, "L=1:2", equilibria="connected")
    assert "ends at an equilibrium that was not followed" in result.notes[-1]


def parse_suggested_command(notes):
    (note,) = (note for note in notes if "subcritical" in note)
    return shlex.split(note.split("`")[1])


def test_a_branch_from_a_subcritical_point_beyond_the_window_is_followed_into_it():
    result = hopfline.branches(BAUTIN, "a=-0.5:-0.1")
    assert result.complete and result.point("S1").at["a"] == pytest.approx(-0.25)
    assert result.state(a=-0.2).period == pytest.approx(bautin_orbits(-0.2)[-1][1], rel=1e-5)
    assert not hopfline.branches(BAUTIN, "a=-0.5:-0.3").exploration.branches
    assert "may reach into the window" in hopfline.branches(BAUTIN, "a=-0.5:-0.2", budget=4).warnings[0]
    *command, axis = parse_suggested_command(result.notes)
    assert command == ["hopfline", "branches", "model.toml", "--x"]
    low, high = map(float, axis.removeprefix("a=").split(":"))
    assert low == -0.5 and high > 0


def test_scan_and_trace_name_the_command_only_for_a_subcritical_boundary():
    scan = hopfline.scan("memory", "tau=0:3", params={"d21": 50})
    assert parse_suggested_command(scan.notes) == [
        "hopfline",
        "branches",
        "memory",
        "--x",
        "tau=0:3",
        "--set",
        "d21=50",
    ]
    assert parse_suggested_command(reference_diagram(0).notes)[:5] == [
        "hopfline",
        "branches",
        "memory",
        "--x",
        "tau=0:3",
    ]
    for result in (hopfline.scan(PREDATOR, "K=2:4"), reference_diagram(2), bautin()):
        assert not any("subcritical" in note for note in result.notes)


def test_an_orbit_has_no_profile_that_could_pass_for_the_default_initial_condition():
    with pytest.raises(AttributeError, match="Use the state itself"):
        hopfline.simulate(BAUTIN, 1, initial=bautin().state("B1a", a=-0.1).profile)


def test_a_verification_of_an_earlier_release_has_the_warnings_of_its_result(tmp_path):
    result = dataclasses.replace(bautin(), verification=hopfline.Verification([]))
    warning = build_warning("budget", "The budget ran out.")
    result.exploration = dataclasses.replace(result.exploration, diagnostics=[warning])
    result.save(tmp_path / "old.h5")
    with h5py.File(tmp_path / "old.h5", "r+") as file:
        del file["verification/summary"]
        file["verification/summary"] = json.dumps({"cases": [], "untested": []})
    assert hopfline.load(tmp_path / "old.h5").verification.warnings == [warning.message]
