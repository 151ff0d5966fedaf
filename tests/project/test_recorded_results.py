"""The bundled models and the cases give their recorded results. The step sequence of a solver may change."""

import numpy as np
import pytest
import shapely
from recorded_results import COMMANDS, compute_result, load_recorded_result

# Two polylines that are each within 5e-5 of a curve, in units of the window (docs/methods.md).
CURVE_TOLERANCE = 1e-4
# Relative, for points of equilibria and for roots.
POINT_TOLERANCE = 1e-6
# The default tolerance of `branches`, for points of patterns and orbits.
STATE_TOLERANCE = 1e-4


def collect_keys(document, prefix=""):
    """Return the paths of all keys, to the depth at which they do not depend on the steps."""
    if isinstance(document, list):
        return {key for item in document if isinstance(item, dict) for key in collect_keys(item, prefix)}
    if not isinstance(document, dict) or prefix.count("/") > 2:
        return set()
    return {
        path for key, value in document.items() for path in (f"{prefix}/{key}", *collect_keys(value, f"{prefix}/{key}"))
    }


def normalize_coordinates(axis, values):
    transform = np.log if axis.get("scale") == "log" else np.asarray
    return (transform(values) - transform(axis["low"])) / (transform(axis["high"]) - transform(axis["low"]))


def build_curve_geometries(document):
    geometries = {}
    for curve in document["curves"]:
        vertices = np.column_stack([normalize_coordinates(document[name], curve[name]) for name in "xy"])
        geometries.setdefault((curve["kind"], str(curve["mode"]), *sorted(curve["ends"])), []).append(vertices)
    return {key: shapely.MultiLineString(lines) for key, lines in geometries.items()}


def assert_same_curves(actual, expected):
    actual_curves, expected_curves = map(build_curve_geometries, (actual, expected))
    assert actual_curves.keys() == expected_curves.keys()
    for key, geometry in expected_curves.items():
        assert len(actual_curves[key].geoms) == len(geometry.geoms), key
        assert shapely.hausdorff_distance(actual_curves[key], geometry) <= CURVE_TOLERANCE, key


def assert_same_points(actual, expected):
    assert len(actual["points"]) == len(expected["points"])
    axes = [expected[name] for name in "xy" if name in expected]

    def get_position(point):
        return np.array([normalize_coordinates(axis, point["at"][axis["name"]]) for axis in axes])

    def get_labels(point):
        return [point.get(key) for key in ("kind", "modes", "mode", "on_boundary", "case", "flags")]

    for point in expected["points"]:
        candidates = [other for other in actual["points"] if get_labels(other) == get_labels(point)]
        assert candidates, point
        distances = [np.abs(get_position(other) - get_position(point)).max() for other in candidates]
        assert min(distances) <= (POINT_TOLERANCE if "modes" in point else STATE_TOLERANCE), point["id"]
        if point.get("cubic") and not point["flags"]:
            cubic = np.array(point["cubic"], dtype=float)
            tolerance = POINT_TOLERANCE * np.abs(np.nan_to_num(cubic)).max()
            actual_cubic = np.array(candidates[np.argmin(distances)]["cubic"], dtype=float)
            assert actual_cubic == pytest.approx(cubic, abs=tolerance, nan_ok=True), point["id"]


def assert_same_diagram(actual, expected):
    def list_regions(document):
        return sorted(
            str([region["status"], region["unstable"], sorted(str(state["unstable"]) for state in region["states"])])
            for region in document["regions"]
        )

    assert_same_curves(actual, expected)
    assert_same_points(actual, expected)
    assert list_regions(actual) == list_regions(expected)


def assert_same_scan(actual, expected):
    assert_same_points(actual, expected)
    assert np.array(actual["stable"]) == pytest.approx(np.array(expected["stable"]), rel=POINT_TOLERANCE)
    assert [[interval["unstable"] for interval in branch["intervals"]] for branch in actual["branches"]] == [
        [interval["unstable"] for interval in branch["intervals"]] for branch in expected["branches"]
    ]


def assert_same_branches(actual, expected):
    assert_same_points(actual, expected)
    for table, keys in (("branches", ("id", "kind", "mode", "parent", "ends")), ("bands", ("stable", "unknown"))):
        assert [[row[key] for key in keys] for row in actual[table]] == [
            [row[key] for key in keys] for row in expected[table]
        ]


def assert_same_roots(actual, expected):
    assert actual["unstable"] == expected["unstable"]
    assert actual["equilibrium"] == pytest.approx(expected["equilibrium"], rel=POINT_TOLERANCE)
    for actual_mode, expected_mode in zip(actual["modes"], expected["modes"], strict=True):
        roots = np.array(expected_mode["roots"])
        assert np.array(actual_mode["roots"]) == pytest.approx(roots, abs=POINT_TOLERANCE * abs(roots).max(initial=0))


def assert_same_run(actual, expected):
    assert [actual[key] for key in ("status", "regime", "mode")] == [
        expected[key] for key in ("status", "regime", "mode")
    ]
    for species, limits in expected["range"].items():
        assert actual["range"][species] == pytest.approx(limits, rel=expected["tolerance"])


ASSERTIONS = {
    "trace": assert_same_diagram,
    "scan": assert_same_scan,
    "branches": assert_same_branches,
    "roots": assert_same_roots,
    "simulate": assert_same_run,
}


@pytest.mark.parametrize("name", COMMANDS)
def test_result_matches_the_record(name):
    actual, expected = compute_result(name), load_recorded_result(name)
    assert actual["exit_code"] == expected["exit_code"]
    if expected["result"] is not None:
        assert collect_keys(expected["result"]) <= collect_keys(actual["result"])
        assert len(actual["result"]["warnings"]) == len(expected["result"]["warnings"])
        ASSERTIONS[name.partition("-")[0]](actual["result"], expected["result"])
