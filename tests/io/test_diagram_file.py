import json
import pickle

import h5py
import networkx as nx
import numpy as np
import pytest
from diagrams import CUSP, PREDATOR, oscillator, reference_diagram
from paths import DATA_DIRECTORY

import hopfline

RELEASED_FILES = [
    path.name for kind in ("diagram", "scan", "branches") for path in sorted(DATA_DIRECTORY.glob(f"{kind}-*"))
]


@pytest.fixture
def saved(tmp_path):
    reference_diagram(2).save(tmp_path / "diagram.h5")
    return tmp_path / "diagram.h5"


@pytest.mark.parametrize(
    "arguments",
    [
        ("cross-diffusion",),
        (CUSP, "a=-1:1", "b=-1:2"),
        (PREDATOR, "K=0.2:8", "d=0.1:2.5"),
        (PREDATOR, "K=2:2.5", "d=1:1.1"),
        (oscillator("0.25 - a^2 - b^2"), "a=-1:1", "b=-1:1"),
    ],
    ids=["two-delays", "cusp", "no-equilibrium", "no-curves", "closed-curve"],
)
def test_a_diagram_survives_a_round_trip(tmp_path, arguments):
    diagram = hopfline.trace(*arguments)
    diagram.save(tmp_path / "diagram.h5")
    loaded = hopfline.load(tmp_path / "diagram.h5")
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(diagram.to_dict())
    assert isinstance(loaded.graph, nx.MultiGraph) and list(loaded.graph.edges) == list(diagram.graph.edges)
    for region in diagram.regions:
        assert loaded.region_at(**region.sample).id == region.id


def test_a_diagram_that_has_been_queried_can_be_sent_to_another_process():
    diagram = hopfline.trace(CUSP, "a=-1:1", "b=-1:2")
    expected = diagram.equilibrium_at(a=0, b=1)
    assert pickle.loads(pickle.dumps(diagram)).equilibrium_at(a=0, b=1) == expected


def test_plain_h5py_reads_the_graph(saved):
    graph = reference_diagram(2).graph
    with h5py.File(saved) as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("hopfline-diagram", 2)
        assert "[equations]" in file["model/text"].asstr()[()]
        names = file["graph/node_id"].asstr()[()]
        assert len(file["graph/edges"]) == graph.number_of_edges()
        for source, target, curve, first, last in file["graph/edges"][()]:
            start = file["curves/start"][curve]
            expected = graph.edges[names[source], names[target], 0]["y"]
            np.testing.assert_array_equal(file["curves/y"][start + first : start + last + 1], expected)


def test_format_version_1_opens_whole():
    diagram = hopfline.load(DATA_DIRECTORY / "diagram-v1.h5")
    assert diagram.complete and diagram.names == ("d2", "tau")
    assert [(curve.kind, curve.mode) for curve in diagram.curves] == [("hopf", 0), ("hopf", 1)]
    assert diagram.point("P1").at == pytest.approx({"d2": 0.3499376971, "tau": 8.147083297})
    assert diagram.point("P1").unfolding.case == "Ib"
    assert diagram.region_at(d2=0.39, tau=8.65).unstable == {0: 2, 1: 2}
    assert diagram.graph.number_of_edges() == 4 and diagram.verification.counts["confirmed"] > 0


def test_a_profile_with_a_narrow_coefficient_keeps_its_plain_polynomials(tmp_path):
    # Release 0.2.0 saved this scan of u'' + a (x + 1e-4 tanh((x - 0.4)/0.002)) - u = 0, before coordinates were mapped.
    hopfline.load(DATA_DIRECTORY / "scan-v1-narrow.h5").save(tmp_path / "again.h5")
    scan, x = pickle.loads(pickle.dumps(hopfline.load(tmp_path / "again.h5"))), np.linspace(0, 1, 5)
    region = scan.intervals[0].region
    expected = x - np.sinh(x - 0.5) / np.cosh(0.5)
    np.testing.assert_allclose(region.states[0].profile(x)["u"], region.sample["a"] * expected, atol=1e-4)
    np.testing.assert_allclose(scan.states_at(a=1.1)[0].profile(x)["u"], 1.1 * expected, atol=1e-4)


def test_format_version_2_opens_whole():
    diagram = hopfline.load(DATA_DIRECTORY / "diagram-v2.h5")
    assert diagram.complete and (diagram.equilibria, diagram.y.scale) == ("all", "log")
    assert [(curve.kind, curve.sheet) for curve in diagram.curves] == [("steady", "S1")]
    assert sorted(len(region.states) for region in diagram.regions) == [1, 3]
    states = sorted((state.equilibrium["u"], state.unstable) for state in diagram.states_at(a=0.2, h=0.12))
    assert states == [(0, 0), (pytest.approx(0.4), 1), (pytest.approx(0.8), 0)]


@pytest.mark.parametrize(
    "name", ["regions/states/start", "curves/x", "regions/outline", "graph/edges", "settings", "points"]
)
def test_a_missing_or_corrupted_dataset_is_reported_as_damage(saved, name):
    with h5py.File(saved, "r+") as file:
        del file[name]
        file[name] = np.arange(3.0)
    with pytest.raises(hopfline.InputError, match="damaged"):
        hopfline.load(saved)


@pytest.mark.parametrize("name", RELEASED_FILES)
def test_a_released_file_keeps_its_datasets_when_saved_again(tmp_path, name):
    hopfline.load(DATA_DIRECTORY / name).save(tmp_path / name)
    assert hopfline.export(tmp_path / name) == hopfline.export(DATA_DIRECTORY / name)
    with h5py.File(DATA_DIRECTORY / name) as released, h5py.File(tmp_path / name) as saved:
        paths = []
        released.visit(paths.append)
        for path in paths:
            if isinstance(released[path], h5py.Dataset):
                assert (saved[path].shape, saved[path].dtype) == (released[path].shape, released[path].dtype), path
