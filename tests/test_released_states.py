"""A program written against release 0.2.0, for what that added. Add to it, but change nothing."""

import json
import math
from operator import attrgetter
from pathlib import Path

import pytest
from commands import run_command

import hopfline

DATA = Path(__file__).parent / "data"
# Its orbits are the circles on which the growth is zero, and all have the period 2 pi.
CIRCLES = """
[equations]
u = "u*growth - v"
v = "v*growth + u"
[definitions]
growth = "a + b*(u^2 + v^2) - (u^2 + v^2)^2"
[parameters]
a = -0.1
b = 1
[equilibrium]
u = 0
v = 0
"""
STATE_KEYS = {"kind", "stable", "unstable", "mode", "period", "range"}


def has(thing, attributes):
    """Raises AttributeError if one is missing."""
    attrgetter(*attributes.split())(thing)


def printed(*arguments):
    result = run_command(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("circles.toml").write_text(CIRCLES)


def test_branches_in_python():
    result = hopfline.branches(
        CIRCLES, "a=-1:0.5", params={"b": 1}, runs=(), depth=1, tolerance=1e-4, budget=2000, equilibria="all",
        max_modes=0,
    )  # fmt: skip
    assert isinstance(result, hopfline.Branches) and result.point("S1").at == pytest.approx({"a": -0.25})
    has(result, "complete warnings notes x summary bands branches points graph scan verification model to_dict")
    has(result.branch("B1"), "id kind mode parent ends joins x period unstable range mean")
    has(result.point("S1"), "id kind branch vertex at period mode omega on_boundary to_dict")
    assert [state.stable for state in result.states_at(a=-0.1)].count(True) == 2
    orbit = result.state("B1", a=0.2)
    has(orbit, "kind branch stable unstable mode period range to_dict id spectrum")
    assert orbit.period == pytest.approx(2 * math.pi) and len(orbit.values("u", times=[0, 1, 2])) == 3
    assert hopfline.simulate(result.model, 100, initial=orbit).regime == "periodic"
    result.save("found.h5")
    assert hopfline.plot("found.h5", show="period", verdicts=False).get_ylabel() == "period"


def test_branches_and_scans_as_commands():
    found = printed("branches", "circles.toml", "--x", "a=-1:0.5", "-o", "found.h5", "--depth", 1, "--no-plot")
    assert {"complete", "warnings", "notes"} <= found.keys()
    assert {"id", "kind", "mode", "parent", "x", "period", "unstable", "ends"} <= found["branches"][-1].keys()
    assert {"id", "kind", "branch", "at", "period"} <= found["points"][-1].keys()
    assert [state.keys() >= STATE_KEYS for state in printed("query", "found.h5", "--at", "a=-0.1")["states"]] == [1] * 3
    printed("scan", "circles.toml", "--x", "b=0.1:10:log", "--equilibria", "all", "-o", "scan.h5", "--no-plot")
    assert hopfline.load("scan.h5").states_at(b=1)[0].stable


def test_the_map():
    window = "--x", "a=-1:0.5", "--y", "b=-1:1.5"
    found = printed("trace", "circles.toml", *window, "--secondary", "--budget", 9000, "--workers", 1, "--no-plot")
    assert {"kind", "state", "mode", "x", "y", "period", "ends"} <= found["secondary_curves"][0].keys()
    diagram = hopfline.load("circles.h5")
    (fold,) = diagram.secondary_curves
    assert fold.x == pytest.approx(-(fold.y**2) / 4, abs=1e-5)
    has(diagram.map[0], "id sample outline summary")
    assert [state.kind for state in diagram.states_at(a=-0.1, b=1)] == ["equilibrium", "orbit"]
    assert run_command("plot", "circles.h5", "--boundary-only", "--no-verdicts").exit_code == 0


def test_stored_patterns_of_a_rectangle():
    # u' = r u - (1 + lap)^2 u - u^3 on a square of side pi. Small stripes have the amplitude sqrt(4 r / 3).
    result = hopfline.load(DATA / "branches-v1-rectangle.h5")
    (stripes,) = (state for state in result.states_at(r=0.03) if state.stable)
    assert stripes.kind == "pattern" and stripes.range["u"] == pytest.approx((-0.2, 0.2), rel=1e-3)
