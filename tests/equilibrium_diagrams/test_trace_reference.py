import numpy as np
import pytest
from diagrams import reference_diagram
from reference import REFERENCE

import hopfline

DIAGRAMS = range(len(REFERENCE["diagrams"]))


@pytest.mark.parametrize("index", DIAGRAMS)
def test_reference_diagram_is_complete_with_every_count_right(index):
    diagram = reference_diagram(index)
    assert diagram.warnings == []
    for sample in REFERENCE["diagrams"][index]["samples"]:
        expected = {int(mode): count for mode, count in sample["unstable"].items()}
        assert diagram.region_at(**sample["at"]).unstable == expected


@pytest.mark.parametrize("index", DIAGRAMS)
def test_graph_and_regions_satisfy_eulers_formula(index):
    diagram = reference_diagram(index)
    graph = diagram.graph
    ends = [name for name, kind in graph.nodes(data="kind") if kind == "end"]
    assert all(graph.degree(name) == 1 and graph.nodes[name]["reason"] == "window-edge" for name in ends)
    assert all(graph.degree(point.id) == 2 * len(point.modes) for point in diagram.points)
    # The frame joins all ends, and adds an edge for each.
    assert len(diagram.regions) == graph.number_of_edges() + len(ends) - graph.number_of_nodes() + 1


@pytest.mark.parametrize("index", DIAGRAMS)
def test_boundary_points_are_the_corners_of_the_bold_curves(index):
    diagram = reference_diagram(index)
    for point in diagram.points:
        bold = any(flag for *_, flag in diagram.graph.edges(point.id, data="on_boundary"))
        assert point.on_boundary == bold


@pytest.mark.parametrize("expected", REFERENCE["points"], ids=lambda point: f"{point['model']}-{point['at']}")
def test_reference_point_is_found_with_its_coefficients(expected):
    axes = [(name, 0.83 * value, 1.21 * value) for name, value in expected["at"].items()]
    result = (hopfline.scan if len(axes) == 1 else hopfline.trace)(expected["model"], *axes, params=expected["set"])
    assert result.complete
    (point,) = (point for point in result.points if point.at == pytest.approx(expected["at"], rel=1e-8))
    assert (point.kind, point.modes) == (expected["kind"], expected["modes"])
    assert point.omegas == pytest.approx(expected["omegas"], rel=1e-8)
    assert point.form.unstable == expected["other_unstable_roots"]
    np.testing.assert_allclose(point.cubic, np.array(expected["cubic"]) @ [1, 1j], rtol=1e-8)
    for actual, row in zip(point.linear, expected["linear"], strict=True):
        assert actual == pytest.approx({name: complex(*pair) for name, pair in row.items()}, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("expected", REFERENCE["crossing_sets"])
def test_crossing_sets_are_reported_and_hold_the_curves(expected):
    diagram = reference_diagram(5 if expected["model"] == "prey-taxis" else 6)
    (actual,) = (entry for entry in diagram.to_dict()["crossing_sets"] if entry["mode"] == expected["mode"])
    np.testing.assert_allclose(actual["omega_intervals"], expected["omega_intervals"], atol=1e-8)
    assert all(curve.type in actual["types"] for curve in diagram.curves if curve.mode == expected["mode"])


@pytest.mark.parametrize("index", DIAGRAMS)
def test_jumps_agree_with_the_derivative_of_the_root(index):
    diagram = reference_diagram(index)
    for curve in diagram.curves:
        gradient = (curve.linear[:-1] + curve.linear[1:]).real
        leftwards = np.diff(curve.x) * gradient[:, 1] - np.diff(curve.y) * gradient[:, 0]
        np.testing.assert_array_equal(curve.jump, np.sign(leftwards) * (2 if curve.kind == "hopf" else 1))


def test_both_oscillations_are_stable_at_the_published_parameters():
    (point,) = reference_diagram(2).points
    sector = point.unfolding.sector_at({"d2": 0.39 - point.at["d2"], "tau": 8.65 - point.at["tau"]})
    assert [state.regime for state in sector.states if state.stable] == ["periodic", "periodic"]
