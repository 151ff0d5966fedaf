import functools
import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import numpy as np
import pytest
from commands import run_command
from diagrams import reference_diagram

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.runtime.diagnostics import build_warning
from hopfline.workflows.verification import driver
from hopfline.workflows.verification.growth import GrowthTrial
from hopfline.workflows.verification.leading_rates import estimate_leading_rates
from hopfline.workflows.verification.planning import DiagramPlan

PLANES = {
    "logistic": ('u = "r*u*(1 - u(t - tau))"', "r=0.5:2", "tau=0:3"),
    "never stable": ('u = "r*u*(1 - u(t - tau))"', "r=2:3", "tau=2:4"),
    "twins": ('u = "r*u*(1 - u(t - tau))"\nv = "r*v*(1 - v(t - tau))"', "r=0.5:2", "tau=0:3"),
    "fold": ('u = "u*(1 - u(t - tau)) - h"\n[equilibrium]\nu = 0.9', "h=0:0.35", "tau=0:3"),
    "extinction": ('u = "2*r*u(t - tau)*exp(-u(t - tau)/1e5) - u"\n[equilibrium]\nu = 7e4', "r=0.2:3", "tau=0:3"),
    "pitchfork": ('u = "-u + r*tanh(u(t - tau))"\n[equilibrium]\nu = 0', "r=0:2", "tau=0:3"),
    "linear": ('u = "-r*u(t - tau)"\n[equilibrium]\nu = 0', "r=0.5:2", "tau=0:3"),
    "lorenz": (
        'u = "10*r*(v - u)"\nv = "u*(100*h - w) - v"\nw = "u*v - 8/3*w"\n[equilibrium]\nu = 5\nv = 5\nw = 9',
        "h=0.1:0.4",
        "r=0.8:1.5",
    ),
    "no other root": ('u = "(r - 0.1*tau)*u - u^3"\n[equilibrium]\nu = 0', "r=-1:1", "tau=0:3"),
    "two patterns": (
        'u = "h*lap(u) + r*u - u^3 - (r - tau + 1)*mean(u)"\n[domain]\nlength = "pi"\n[equilibrium]\nu = 0',
        "r=-0.4:0.4",
        "tau=0.5:1.5",
    ),
}


def format_model(equations):
    return f"[equations]\n{equations}\n[parameters]\nr = 1\ntau = 1\nh = 0.1\n"


@functools.cache
def trace_plane(name):
    equations, x, y = PLANES[name]
    return hopfline.trace(format_model(equations), x, y)


@functools.cache
def verify_plane(name):
    return hopfline.verify(replace(trace_plane(name)), workers=1)


def run_trials(diagram, subject, max_count=2):
    """The first cases of a subject, by runs alone: recomputing the stored figures plays no part."""
    trials = [trial for trial in DiagramPlan(diagram).trials if trial.subject.startswith(subject)][:max_count]
    assert trials
    return [trial.run(diagram.model, 6.0)[0] for trial in trials]


def get_verdicts(cases):
    return {case.verdict for case in cases}


def falsify(diagram, part, row, **changes):
    items = list(getattr(diagram, part))
    items[row] = replace(items[row], **changes)
    return replace(diagram, **{part: items})


def scale_cubic(diagram, row, j, k, factor):
    cubic = np.array(diagram.points[row].cubic)
    cubic[j, k] *= factor
    return falsify(diagram, "points", row, normal_form=replace(diagram.points[row].form, cubic=cubic.tolist()))


@pytest.mark.parametrize("name", PLANES)
def test_correct_diagrams_are_confirmed(name):
    assert get_verdicts(verify_plane(name).cases) == {"confirmed"}
    subjects = " ".join(case.subject for case in verify_plane(name).cases)
    for curve in trace_plane(name).curves:
        assert (f"curve {curve.id}," in subjects) == curve.on_boundary.any()


def test_a_reference_diagram_is_confirmed_in_every_sector_and_from_both_starts():
    result = hopfline.verify(replace(reference_diagram(2)), workers=1)
    assert get_verdicts(result.cases) == {"confirmed"}
    sectors = [case for case in result.cases if "sector" in case.subject]
    assert [int(case.subject[-1]) for case in sectors] == [1, 2, 3, 4, 4, 5, 6]
    assert [case.figures["mode"]["observed"] for case in sectors[3:5]] == [0, 1]
    assert {case.values.shape for case in result.cases} == {(120, 32)}


def test_the_observed_orbit_is_that_of_the_closed_form():
    """Past r tau = pi / 2 the delayed logistic equation has the amplitude sqrt(40 (r tau - pi / 2) / (3 pi - 2))."""
    cases = [case for case in verify_plane("logistic").cases if case.subject == "curve C1, unstable side"]
    assert len(cases) == 3
    for case in cases:
        amplitude = math.sqrt(40 * (case.at["r"] * case.at["tau"] - math.pi / 2) / (3 * math.pi - 2))
        assert case.figures["amplitude"]["observed"] == pytest.approx(amplitude, rel=0.03)
        assert case.figures["period"]["observed"] == pytest.approx(4 * case.at["tau"], rel=1e-3)
        assert np.ptp(case.values) / 2 == pytest.approx(amplitude, rel=0.03)


def test_a_subcritical_boundary_predicts_departure_and_a_threshold():
    outcomes = {
        case.subject: case.observed.split(";")[0] for case in verify_plane("lorenz").cases if "C1" in case.subject
    }
    assert outcomes == {
        "curve C1, stable side": "equilibrium",
        "curve C1, stable side, past the threshold": "departure",
        "curve C1, unstable side": "departure",
    }


@pytest.mark.parametrize("index", range(7))
def test_every_segment_of_a_reference_boundary_is_crossed(index):
    untested = DiagramPlan(reference_diagram(index)).untested
    assert [text for text in untested if not text.startswith("region ") and " unstable " not in text] == []


def test_a_segment_of_one_chord_is_crossed_along_the_edge():
    diagram = trace_plane("logistic")
    diagram = falsify(diagram, "curves", 0, on_boundary=np.arange(len(diagram.curves[0].jump)) == 0)
    cases = run_trials(diagram, "curve C1")
    assert [(case.verdict, case.at["tau"]) for case in cases] == [("confirmed", pytest.approx(3))] * 2


def test_what_has_no_case_is_reported():
    untested = " ".join(verify_plane("fold").untested)
    assert "bogdanov-takens" in untested
    assert "does not exist" in untested
    assert {diagnostic.code for diagnostic in verify_plane("fold").diagnostics} == {"untested"}


@pytest.mark.parametrize("name", ["logistic", "lorenz", "pitchfork"])
@pytest.mark.parametrize(
    ("field", "factor"), [("cubic", -1), ("cubic", 2), ("cubic", 0.5), ("linear", -1), ("linear", 2)]
)
def test_runs_contradict_a_false_coefficient_on_a_curve(name, field, factor):
    diagram = trace_plane(name)
    diagram = falsify(diagram, "curves", 0, **{field: factor * getattr(diagram.curves[0], field)})
    assert get_verdicts(run_trials(diagram, "curve C1, unstable side", max_count=1)) == {"contradicted"}


def test_runs_contradict_a_displaced_curve():
    diagram = falsify(trace_plane("logistic"), "curves", 0, y=0.99 * trace_plane("logistic").curves[0].y)
    assert get_verdicts(run_trials(diagram, "curve C1, unstable side", max_count=1)) == {"contradicted"}


@pytest.mark.parametrize(("j", "k", "factor"), [(0, 0, -1), (0, 1, 2), (1, 0, -1), (1, 1, 2)])
def test_runs_contradict_a_false_coefficient_at_a_point(j, k, factor):
    (case,) = run_trials(scale_cubic(reference_diagram(2), 0, j, k, factor), f"point P1, root {k + 1}")
    assert case.verdict == "contradicted"
    figure = case.figures[f"Re cubic[{j}][{k}]"]
    assert figure["predicted"] == pytest.approx(factor * figure["observed"], rel=0.02)


@pytest.mark.parametrize(("row", "unstable"), [(0, {0: 2}), (1, {}), (1, {3: 2}), (1, {0: 2, 1: 2}), (3, {0: 2})])
def test_runs_contradict_a_false_region(row, unstable):
    diagram = falsify(reference_diagram(2), "regions", row, unstable=unstable)
    assert get_verdicts(run_trials(diagram, f"region R{row + 1}")) == {"contradicted"}


def test_recomputing_finds_what_no_run_can_see():
    diagram = trace_plane("never stable")
    counts = falsify(diagram, "regions", 0, unstable={0: 8})
    cubic = falsify(diagram, "curves", 0, cubic=2 * diagram.curves[0].cubic)
    jump = falsify(diagram, "curves", 0, jump=-diagram.curves[0].jump)
    for falsified, subject in ((counts, "region R1"), (cubic, "curve C1"), (jump, "curve C1")):
        cases = hopfline.verify(falsified, workers=1).cases
        assert [case.subject for case in cases if case.verdict == "contradicted"] == [subject]


def test_recomputing_covers_a_point_without_sectors():
    form = trace_plane("fold").points[0].form
    turned = replace(form, coefficients=form.coefficients | {"b2": -form.coefficients["b2"]})
    assert [
        case.subject for case in driver.audit_diagram(falsify(trace_plane("fold"), "points", 0, normal_form=turned))
    ] == ["point P1"]


@pytest.mark.parametrize("index", range(7))
def test_recomputing_objects_only_to_the_point_that_was_changed(index):
    diagram = reference_diagram(index)
    assert not driver.audit_diagram(diagram)
    row = max(row for row, point in enumerate(diagram.points) if point.unfolding)
    assert [case.subject for case in driver.audit_diagram(scale_cubic(diagram, row, 1, 1, 2))] == [f"point P{row + 1}"]


@pytest.mark.parametrize("quintic", [-1e4, 1e4])
def test_strong_higher_orders_are_no_contradiction(quintic):
    equations = f'u = "-u + r*u(t - tau) - u^3 + {quintic}*u^5"\n[equilibrium]\nu = 0'
    result = hopfline.verify(hopfline.trace(format_model(equations), "r=0:2", "tau=0:1"), workers=1)
    assert get_verdicts(result.cases) == {"confirmed"}


def test_growth_that_an_inexact_equilibrium_feigns_is_no_contradiction():
    model = load_model(format_model('u = "1 - u"'))
    case, _ = GrowthTrial("region", {"r": 1, "h": 1}, np.array([1 + 1e-5]), (), 1).run(model, 1.0)
    assert case.verdict == "inconclusive"


def test_growth_in_one_of_two_predicted_modes_is_not_confirmed():
    # Mode 0 grows at the rate 1, and mode 1 at 1e-7, which no run of this length shows.
    model = load_model('[equations]\nu = "0.9999999*lap(u) + u - u^3"\n[domain]\nlength = "pi"\n[equilibrium]\nu = 0')
    case, _ = GrowthTrial("region", {}, np.zeros(1), (0, 1), 3).run(model, 1.0)
    assert case.verdict == "inconclusive"
    assert "1 of the 2 predicted" in case.observed


def test_too_small_a_budget_contradicts_nothing_and_says_so(monkeypatch):
    monkeypatch.setattr(driver, "_TOTAL_BUDGET", 1e-6)
    result = hopfline.verify(replace(trace_plane("logistic")), workers=1)
    others = [case for case in result.cases if case.verdict != "confirmed"]
    assert get_verdicts(others) == {"inconclusive"}
    assert all("budget" in case.observed for case in others)
    json.dumps(result.to_dict(), allow_nan=False)


def test_leading_rates_against_a_closed_form():
    model = load_model(format_model('u = "lap(u) + 2*u"\n[domain]\nlength = "pi"'))
    assert estimate_leading_rates(model, np.zeros(1), 4) == pytest.approx([2, 1, -2, -7], rel=0.08)


def test_results_do_not_depend_on_the_workers():
    expected = verify_plane("logistic").to_dict()
    assert hopfline.verify(replace(trace_plane("logistic")), workers=2).to_dict() == expected
    with ThreadPoolExecutor(2) as threads:
        assert hopfline.verify(replace(trace_plane("logistic")), executor=threads).to_dict() == expected


def test_results_are_saved_into_the_file_and_damage_is_noticed(tmp_path):
    path, stages = tmp_path / "d.h5", []
    trace_plane("logistic").save(path)
    result = hopfline.verify(path, workers=1, progress=lambda *report: stages.append(report))
    stored = hopfline.load(path).verification
    assert stored.to_dict() == result.to_dict()
    assert np.array_equal(stored.cases[-1].values, result.cases[-1].values)
    assert stages[-1] == ("Verifying", len(result.cases), len(result.cases))
    with h5py.File(path, "r+") as file:
        del file["verification/pictures/0/x"]
    with pytest.raises(hopfline.InputError, match="damaged"):
        hopfline.load(path)


def run_verify(diagram, path, *options):
    diagram.save(path.with_suffix(".h5"))
    path.with_suffix(".h5").replace(path)
    return run_command("verify", str(path), *([] if "--workers" in options else ["--workers", "1"]), *options)


def test_the_command_prints_the_cases_and_draws_them(tmp_path):
    result = run_verify(trace_plane("logistic"), tmp_path / "d.h5")
    assert result.exit_code == 0
    assert f"{len(verify_plane('logistic').cases)} confirmed, 0 contradicted" in result.stdout
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_fails_on_a_contradiction_and_still_saves(tmp_path):
    result = run_verify(
        falsify(trace_plane("logistic"), "regions", 1, unstable={}), tmp_path / "d.h5", "--json", "--no-plot"
    )
    assert result.exit_code == 1
    assert json.loads(result.stdout)["counts"] == hopfline.load(tmp_path / "d.h5").verification.counts
    assert "contradicted in V2" in result.stderr
    assert not (tmp_path / "d.png").exists()


def test_the_command_fails_on_an_incomplete_diagram(tmp_path):
    diagram = replace(trace_plane("linear"), diagnostics=[build_warning("missing-curve", "A curve is missing.")])
    result = run_verify(diagram, tmp_path / "d.h5", "--no-plot", "--json")
    document = json.loads(result.stdout)
    assert (result.exit_code, document["complete"], document["diagnostics"][0]["code"]) == (1, False, "missing-curve")
    assert "A curve is missing." in result.stderr
    assert hopfline.load(tmp_path / "d.h5").verification.to_dict() == document


@pytest.mark.parametrize(
    ("name", "options", "advice"), [("d.h5", ["--workers", "0"], "from 1"), ("d.png", [], "ends in .h5")]
)
def test_bad_input_leaves_the_file_alone(tmp_path, name, options, advice):
    result = run_verify(trace_plane("linear"), tmp_path / name, *options)
    assert (result.exit_code, advice in result.stderr) == (2, True)
    assert hopfline.load(tmp_path / name).verification is None


def test_a_slow_transient_beside_a_double_hopf_point_contradicts_nothing():
    equation = 'u = "-0.6*u - 0.5*u(t - a) - 0.5*u(t - b) - u^3"'
    text = f"[equations]\n{equation}\n[parameters]\na = 1\nb = 1\n[equilibrium]\nu = 0\n"
    counts = hopfline.verify(hopfline.trace(text, "a=2.5:3.7", "b=25:28"), workers=1).counts
    assert counts["confirmed"] > 20 and not counts["contradicted"]
