"""`boundary_only` gives the stability boundary of the whole diagram, and nothing wrong elsewhere."""

import json

import numpy as np
import pytest
import shapely
from commands import run_command
from diagrams import BRUSSELATOR, model_text
from paths import get_case_path

import hopfline

# Its stable set has islands, which switching curves of one mode bound.
TWO_DELAYS = model_text({"u": "v", "v": "-u - 0.05*v - 0.2*u(t - a) - 0.1*u(t - b)"}, {"a": 1, "b": 1})
BISTABLE = model_text({"u": "lap(u) + u^2*w - 0.45*u", "w": "d*lap(w) + a - w - w*u^2"}, {"a": 2, "d": 40}, 20)


def build_stable_set(diagram):
    polygons = [
        shapely.Polygon(outer, holes)
        for region in diagram.regions
        if region.stable_states
        for outer, *holes in [list(map(diagram.window.to_positions, region.outline))]
    ]
    return shapely.union_all(polygons)


def get_boundary_points(diagram):
    return sorted((point.kind, *np.round(list(point.at.values()), 7)) for point in diagram.points if point.on_boundary)


@pytest.mark.parametrize(
    "arguments",
    [
        ("memory", "d21=20:150", "tau=0:3"),
        (BRUSSELATOR, "d1=0.3:2", "b=1:6"),
        (TWO_DELAYS, "a=0:25", "b=0:25"),
        (BISTABLE, "a=0.5:3", "d=20:200"),
    ],
    ids=["memory", "brusselator", "two-delays", "bistable"],
)
def test_the_boundary_is_that_of_the_whole_diagram(arguments):
    whole, boundary = hopfline.trace(*arguments), hopfline.trace(*arguments, boundary_only=True)
    assert boundary.warnings == whole.warnings == []
    assert build_stable_set(whole).symmetric_difference(build_stable_set(boundary)).area < 1e-4
    assert get_boundary_points(boundary) == get_boundary_points(whole)
    assert all(curve.on_boundary.all() for curve in boundary.curves if curve.kind != "steady")
    for fractions in np.random.default_rng(0).random((8, 2)):
        at = whole.window.to_parameter_point(fractions)
        assert boundary.region_at(**at).unstable == whole.region_at(**at).unstable


def test_a_window_with_too_many_crossings_has_a_boundary():
    diagram = hopfline.trace(get_case_path("crowded"), "R=0:3", "alpha=-100:100", boundary_only=True)
    # The modes that can matter grow without bound as R tends to 0.
    (warning,) = diagram.warnings
    assert "Modes above" in warning
    # At (u, k) = (1, 1/2) the determinant of mode n is 2 (n^2 + 1) + alpha n^2 sinc(n R) / 2.
    modes = np.arange(1, 400)
    for radius in (0.3, 0.7, 1.5, 2.2, 2.8):
        thresholds = -4 * (modes**2 + 1) * radius / (modes * np.sin(modes * radius))
        for threshold in (thresholds[thresholds > 0].min(), thresholds[thresholds < 0].max()):
            stable = [diagram.region_at(R=radius, alpha=factor * threshold).stable for factor in (0.999, 1.001)]
            assert stable == [True, False]


def test_the_option_is_saved_and_query_counts_at_the_point(tmp_path):
    path = tmp_path / "boundary.h5"
    assert run_command("trace", "memory", "--boundary-only", "--no-plot", "-o", path).exit_code == 0
    assert hopfline.load(path).boundary_only and "--boundary-only" in hopfline.report(path)
    printed = json.loads(run_command("query", path, "--at", "d21=140,tau=2.9", "--json").stdout)
    expected = hopfline.roots("memory", params={"d21": 140, "tau": 2.9}).unstable
    assert printed["unstable"] == {str(mode): count for mode, count in expected.items()}


def test_the_map_needs_every_curve():
    with pytest.raises(hopfline.InputError, match="only one of them"):
        hopfline.trace("memory", boundary_only=True, secondary=True)
