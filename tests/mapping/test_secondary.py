"""`trace --secondary` on systems whose curves and stable states are known in closed form, and on the bundled ones."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import numpy as np
import pytest
import shapely
from commands import run_command
from paths import DATA_DIRECTORY

import hopfline
from hopfline.diagrams.listing import tabulate_secondary_curves
from hopfline.mapping import search, tasks
from hopfline.plotting.shading import build_fills
from hopfline.runtime.display import ignore_progress

SAMPLE = DATA_DIRECTORY / "diagram-v2-secondary.h5"
# In polar form r' = r g and theta' = 1 + 0.3 r^2, so orbits are the zeros of g.
PLANAR = """
[equations]
u = "u*g - v*(1 + 0.3*r2)"
v = "v*g + u*(1 + 0.3*r2)"
{more}
[definitions]
r2 = "u^2 + v^2"
g = "{g}"
[parameters]
a = -0.1
b = 0.5
[equilibrium]
u = 0
v = 0
{rest}
"""
BAUTIN = PLANAR.format(g="a + b*r2 - r2^2", more="", rest="")
WINDOW = "a=-1:0.5", "b=-1:1.5"
TAKENS = (
    '[equations]\nu = "v"\nv = "a + b*u + u^2 - u*v"\n[parameters]\na = -0.1\nb = -0.5\n[equilibrium]\nu = -0.15\nv = 0'
)


def mapped(model, *window, **options):
    return hopfline.trace(model, *window, secondary=True, **{"workers": 1} | options)


def claimed(diagram, *place):
    parts = [
        part
        for part in diagram.map
        if shapely.Polygon(part.outline[0], part.outline[1:]).contains(shapely.Point(place))
    ]
    (part,) = parts
    return part.equilibria, [kind for kind, _ in part.states]


def with_transverse_rates(*rates):
    """The orbit r^2 = a, with a plane across it for each of the rates, in which disturbances turn and grow so."""
    more, rest = [], []
    for row, rate in enumerate(rates):
        w, z, growth, turning = f"w{row}", f"z{row}", f"(r2*(1 + {rate})/a - 1)", 0.37 + 0.1 * row
        more += [f'{w} = "{w}*{growth} - {turning}*{z}"', f'{z} = "{z}*{growth} + {turning}*{w}"']
        rest += [f"{w} = 0", f"{z} = 0"]
    return PLANAR.format(g="a - r2", more="\n".join(more), rest="\n".join(rest)).replace("a = -0.1", "a = 0.5")


@pytest.fixture(scope="module")
def bautin():
    return mapped(BAUTIN, *WINDOW)


def test_the_fold_curve_leaves_the_generalized_hopf_point(bautin):
    (curve,) = bautin.secondary_curves
    assert bautin.complete and (curve.kind, curve.state, curve.origin) == ("fold", "orbit", "P1")
    assert np.abs(curve.x + curve.y**2 / 4).max() < 1e-7 and curve.y.max() == 1.5
    assert curve.period == pytest.approx(2 * np.pi / (1 + 0.15 * curve.y), rel=1e-5)
    assert sum(cut.role == "check" for cut in bautin.secondary.cuts) >= 2


def test_the_map_and_its_states_agree_with_the_closed_form(bautin):
    for a, b in [*np.random.default_rng(1).uniform([-1, -1], [0.5, 1.5], (25, 2)).tolist(), [-0.2499, 1], [1e-4, -0.5]]:
        has_orbit = a > 0 or (b > 0 and a > -(b**2) / 4)
        states = bautin.states_at(a=a, b=b)
        assert [state.kind for state in states if state.stable] == ["equilibrium"] * (a < 0) + ["orbit"] * has_orbit
        if min(abs(a), abs(a + b**2 / 4)) > 1e-3:
            assert claimed(bautin, a, b) == (a < 0, ["orbit"] * has_orbit)
        if has_orbit:
            square = b / 2 + np.sqrt(b**2 / 4 + a)
            assert states[1].period == pytest.approx(2 * np.pi / (1 + 0.3 * square), rel=1e-4)
            assert states[1].range["u"][1] == pytest.approx(np.sqrt(square), rel=2e-3)


def test_nothing_is_listed_just_beyond_a_fold(bautin):
    assert [state.kind for state in bautin.states_at(a=-0.2501, b=1)] == ["equilibrium"]


def test_a_fold_that_meets_no_point_is_found_on_any_executor():
    window = "a=-1:0.5", "b=0.5:1.5:log"
    with ThreadPoolExecutor(1) as executor:
        diagram = mapped(BAUTIN, *window, workers=None, executor=executor)
    (curve,) = diagram.secondary_curves
    assert diagram.complete and not diagram.points and curve.ends == ("window-edge", "window-edge")
    assert np.abs(curve.x + curve.y**2 / 4).max() < 1e-7
    assert mapped(BAUTIN, *window, workers=2).to_dict() == diagram.to_dict()


def test_a_check_finds_an_island_that_the_seeding_cuts_miss():
    diagram = mapped(with_transverse_rates("0.01 - (a - 1.15)^2 - (b - 0.79)^2"), "a=0.5:1.5", "b=0:1")
    (curve,) = diagram.secondary_curves
    roles = {cut.id: cut.role for cut in diagram.secondary.cuts}
    assert diagram.complete and curve.ends == ("closed", "closed") and roles[curve.origin] == "check"
    ((name, value),) = next(cut.at for cut in diagram.secondary.cuts if cut.id == curve.origin).items()
    assert tabulate_secondary_curves(diagram).rows[0][3] == f"cut {name} = {value:.6g}"
    assert np.hypot(curve.x - 1.15, curve.y - 0.79) == pytest.approx(0.1, abs=1e-5)
    assert claimed(diagram, 1.15, 0.79) == (0, []) and claimed(diagram, 1.15, 0.6) == (0, ["orbit"])


def test_two_curves_meet_in_a_corner_of_the_map():
    diagram = mapped(with_transverse_rates("a - 1.4", "a + b - 2.25"), "a=0.5:1.5", "b=0:1")
    assert diagram.complete and len(diagram.secondary_curves) == 2
    for a, b in (1.39, 0.85), (1.41, 0.5), (1.35, 0.95), (1.2, 0.99), (1.45, 0.95):
        assert claimed(diagram, a, b) == (0, ["orbit"] * (a < 1.4 and a + b < 2.25))


def test_a_part_beyond_a_torus_curve_is_not_shown_as_if_only_the_equilibrium_were_stable(tmp_path):
    """The large orbit folds at a = -b^2/4, and sheds a stable torus where r^2 = 1/2, which is at a = 1/4 - b/2."""
    growth = "(2*r2 - 1 - w^2 - z^2)"
    more = f'w = "w*{growth} - 0.37*z"\nz = "z*{growth} + 0.37*w"'
    diagram = mapped(PLANAR.format(g="a + b*r2 - r2^2", more=more, rest="w = 0\nz = 0"), "a=-0.3:0.1", "b=0.6:0.8")
    (torus,) = [curve.id for curve in diagram.secondary_curves if curve.kind == "torus" and any(curve.on_boundary)]
    plain = [part for part in diagram.map if part.equilibria and not part.states]
    calm, beyond = sorted(plain, key=lambda part: part.sample["a"])
    assert calm.sample["a"] < -(calm.sample["b"] ** 2) / 4 and beyond.sample["a"] > 1 / 4 - beyond.sample["b"] / 2
    assert (calm.summary, calm.beyond) == ("the equilibrium", ())
    assert (beyond.summary, beyond.to_dict()["beyond"]) == ("the equilibrium, and perhaps more", [torus])
    fills = {fill.group: fill.colour for fill in build_fills(diagram)[0]}
    assert fills[f"stable: {calm.summary}"] != fills[f"stable: {beyond.summary}"]
    diagram.save(tmp_path / "map.h5")
    for a, is_beyond in ((-0.2, False), (-0.05, True)):
        answer = run_command("query", tmp_path / "map.h5", "--at", f"a={a},b=0.7")
        assert (f"What branches off {torus} may be stable" in answer.stdout) == is_beyond


def test_a_curve_in_the_wrong_place_fails_the_check(monkeypatch):
    trace_curve, calls = tasks.trace_curve, []

    def shifted_once(*arguments, **options):
        if calls:
            raise hopfline.ComputationError("No second try.")
        calls.append(trace_curve(*arguments, **options))
        return replace(calls[0], x=calls[0].x - 0.1)

    monkeypatch.setattr(tasks, "trace_curve", shifted_once)
    monkeypatch.setattr(search, "further_cuts", lambda zoning: [])
    warnings = " ".join(mapped(BAUTIN, "a=-0.8:0.1", "b=1:1.5").warnings)
    assert all(words in warnings for words in ("no traced fold curve", "no branch there changes", "No second try"))


def test_an_orbit_that_is_born_outside_the_window_is_found_by_simulation():
    diagram = mapped(BAUTIN, "a=-0.1:-0.05", "b=1:1.5")
    assert diagram.complete and [part.summary for part in diagram.map] == ["the equilibrium and an oscillation"]


def test_a_short_budget_is_named():
    diagram = mapped(BAUTIN, *WINDOW, budget=100)
    assert any("budget" in warning for warning in diagram.warnings)
    assert claimed(diagram, -0.9, 1.4) == (1, [])


def test_an_orbit_is_not_claimed_beyond_a_homoclinic_curve():
    diagram = mapped(TAKENS, "a=-0.2:0.05", "b=-0.6:-0.3")
    assert diagram.complete and [curve.kind for curve in diagram.secondary_curves] == ["homoclinic"]
    # Near the Bogdanov-Takens point the orbit lives from a = 0 down to about -6 b^2 / 25.
    for b in (-0.55, -0.45, -0.35):
        assert claimed(diagram, -0.2 * b**2, b) == (0, ["orbit"]) and claimed(diagram, -0.27 * b**2, b) == (0, [])
    assert not any(state.stable for state in diagram.states_at(a=-0.06, b=-0.45))


def test_the_torus_curves_of_nonlocal_cannibalism():
    diagram = mapped("nonlocal-cannibalism", "d2=0.3:0.45", "tau=7.5:9.5")
    crossings = {curve.mode: np.interp(0.39, curve.x, curve.y) for curve in diagram.secondary_curves}
    assert diagram.complete and {curve.kind for curve in diagram.secondary_curves} == {"torus"}
    assert crossings == pytest.approx({0: 8.775358, 1: 8.54078}, abs=1e-3)
    for tau, modes in (8.3, [0]), (8.65, [0, 1]), (9, [1]):
        assert [state.mode for state in diagram.states_at(d2=0.39, tau=tau) if state.stable] == modes
    plane = hopfline.plot(diagram, point="P1")[0]
    for curve in diagram.secondary_curves:
        assert any(np.array_equal(line.get_xdata(), curve.x) for line in plane.lines)


def test_verify_confirms_the_map_and_reports_a_state_that_it_lacks(bautin):
    whole = replace(bautin)
    cases = [case for case in hopfline.verify(whole, workers=1).cases if case.subject.startswith("part")]
    assert len(cases) == 2 + 2 * len(whole.map) and {case.verdict for case in cases} == {"confirmed"}
    lacking = replace(bautin, secondary=replace(bautin.secondary, zones=[]))
    wrong = [case for case in hopfline.verify(lacking, workers=1).cases if case.verdict == "contradicted"]
    assert wrong and all("which the map lacks" in case.observed and case.at["a"] > 0 for case in wrong)


def test_the_file_holds_all_of_it(bautin, tmp_path):
    bautin.save(tmp_path / "map.h5")
    assert hopfline.load(tmp_path / "map.h5").to_dict() == bautin.to_dict()
    with h5py.File(tmp_path / "map.h5", "r+") as file:
        file["secondary/zones/count"][0] = 1000
    with pytest.raises(hopfline.InputError, match="damaged"):
        hopfline.load(tmp_path / "map.h5")


def test_the_commands_read_the_sample_file(tmp_path):
    states = json.loads(run_command("query", SAMPLE, "--at", "a=-0.09,b=1", "--json").stdout)["states"]
    assert [(state["kind"], state["stable"]) for state in states] == [("equilibrium", True), ("orbit", True)]
    assert states[1]["period"] == pytest.approx(2 * np.pi / 1.27, rel=1e-4)
    (curve,) = json.loads(hopfline.export(SAMPLE))["secondary_curves"]
    assert {"kind", "state", "mode", "x", "y", "period", "ends"} <= set(curve)
    assert "secondary-curve,D1,fold" in hopfline.export(SAMPLE, "csv")
    assert "the equilibrium and an oscillation" in hopfline.report(SAMPLE)
    legend = [" ".join(text.get_text().split()) for text in hopfline.plot(SAMPLE).get_legend().get_texts()]
    assert {"stable: the equilibrium and an oscillation", "Fold of oscillations"} <= set(legend)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--budget 100", "Add --secondary"),
        ("--secondary --budget 0", "budget is 0"),
        ("--secondary --workers 0", "workers"),
    ],
)
def test_bad_options_are_refused(options, words, tmp_path):
    result = run_command("trace", "memory", "-o", tmp_path / "out.h5", *options.split())
    assert result.exit_code == 2 and words in result.stderr


def test_a_plain_trace_loads_none_of_this():
    script = "import sys, hopfline; hopfline.trace('nonlocal-cannibalism').to_dict(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert [
        name
        for name in loaded
        if name.startswith(("hopfline.states", "hopfline.runtime.workers")) or ("_map" in name and "hopfline" in name)
    ] == []


def test_no_start_or_stray_state_is_dropped_between_waves():
    found = search.MapSearch(hopfline.trace(BAUTIN, *WINDOW), search.BUDGET, 1, None, ignore_progress)
    (start,) = found.waiting(on_boundary=True)
    assert search._key(start) != search._key(replace(start, sign=-start.sign))
    found._strays = [(0, start.state)] * (search._LARGEST_WAVE + 3)
    assert [len(found._search_jobs(())) for _ in range(2)] == [search._LARGEST_WAVE, 3]
