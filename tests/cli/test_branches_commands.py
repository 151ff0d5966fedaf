"""`hopfline branches`, `scan -o`, and the commands and figures that take their files."""

import dataclasses
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from branch_diagrams import BAUTIN, allen_cahn, bautin, bautin_orbits
from commands import run_command
from diagrams import PREDATOR
from orbit_models import write_radial_model
from paths import CASE_DIRECTORY

import hopfline
from hopfline.diagrams.verification import Verification, VerificationCase
from hopfline.runtime.diagnostics import wrap_messages


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bautin.toml").write_text(BAUTIN)
    bautin().save("saved.h5")
    return tmp_path


def run_json(*arguments, exit_code=0):
    result = run_command(*arguments, "--json")
    assert result.exit_code == exit_code, result.output
    return json.loads(result.stdout)


def test_the_json_has_the_branches_and_points_and_the_file_gives_it_again():
    document = run_json("branches", "bautin.toml", "--x", "a=-0.5:0.5", "--no-plot")
    assert (document["complete"], document["warnings"]) == (True, [])
    rest, orbits = document["branches"]
    assert [(b["id"], b["kind"], b["parent"]) for b in (rest, orbits)] == [
        ("E1", "equilibrium", None),
        ("B1", "orbit", "P1"),
    ]
    assert orbits["ends"] == ["other-branch", "window-edge"] and set(rest["period"]) == {None}
    assert orbits["unstable"] == [int(period > 2 * math.pi / 1.49999) for period in orbits["period"]]
    assert [(p["kind"], p["branch"], p["at"]["a"], p["period"]) for p in document["points"]] == [
        ("hopf", "E1", pytest.approx(0), pytest.approx(2 * math.pi)),
        ("fold", "B1", pytest.approx(-0.25), pytest.approx(2 * math.pi / 1.5)),
    ]
    assert run_json("export", "bautin-branches.h5") == document and not list(Path().glob("*.png"))
    assert run_json("points", "bautin-branches.h5")["points"] == document["points"]


def test_query_lists_the_states():
    states = run_json("query", "saved.h5", "--at", "a=-1/8")["states"]
    assert [(s["kind"], s["stable"], s["unstable"]) for s in states] == [
        ("equilibrium", True, 0), ("orbit", False, 1), ("orbit", True, 0),
    ]  # fmt: skip
    assert [s["range"]["v"][1] for s in states[1:]] == pytest.approx([r for r, _, _ in bautin_orbits(-1 / 8)], rel=1e-5)
    assert "B1a  orbit        unstable, 1 multiplier" in run_command("query", "saved.h5", "--at", "a=-1/8").stdout


def test_a_spent_budget_is_saved_and_every_reader_says_that_it_is_incomplete():
    document = run_json("branches", "bautin.toml", "--x", "a=-0.5:0.5", "--budget", 4, "--no-plot", exit_code=1)
    assert not document["complete"] and document["branches"][1]["ends"][1] == "budget"
    for command in (["query", "--at", "a=0.2"], ["points"], ["export"], ["plot"]):
        result = run_command(*command, "bautin-branches.h5")
        assert result.exit_code == 1 and "budget" in result.stderr


def test_a_run_starts_a_branch_that_meets_no_point_of_the_window():
    model, start = (
        write_radial_model("0.25 - (S - 1)^2 - m^2"),
        ["--initial", "u=1.2", "--initial", "v=0", "--set", "m=0.1"],
    )
    assert run_command("simulate", model, "--until", 80, *start, "-o", "run.h5").exit_code == 0
    arguments = ["branches", model, "--x", "m=0:1", "--no-plot"]
    assert run_json(*arguments)["points"] == []
    (fold,) = run_json(*arguments, "--from", "run.h5")["points"]
    assert fold["at"] == pytest.approx({"m": 0.5})


def test_a_scan_is_saved_with_its_figure_only_if_asked():
    Path("predator.toml").write_text(PREDATOR)
    arguments = ["scan", "predator.toml", "--x", "K=0.5:4", "--equilibria", "all"]
    assert "From K = 0.5 to 1 an equilibrium is stable (E2)." in run_command(*arguments).stdout
    assert not list(Path().glob("predator.[hp]*"))
    assert run_json(*arguments, "-o", "predator.h5") == run_json("export", "predator.h5")
    assert Path("predator.png").read_bytes().startswith(b"\x89PNG")
    states = run_json("query", "predator.h5", "--at", "K=2.5")["states"]
    assert [(s["range"]["u"][0], s["range"]["v"][0]) for s in states if s["stable"]] == [pytest.approx((1, 1.2))]
    assert "supercritical" in run_command("points", "predator.h5", "--point", "P2").stdout


def test_tables_fit_100_columns():
    for arguments in (
        ["branches", "bautin.toml", "--x", "a=-0.5:0.5", "--no-plot"],
        ["query", "saved.h5", "--at", "a=-1e-4"],
        ["scan", CASE_DIRECTORY / "hodgkin-huxley.toml", "--x", "I=0:200"],
    ):
        rules = [line for line in run_command(*arguments).stdout.splitlines() if line.startswith("─")]
        assert rules and max(map(len, rules)) <= 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("branches bautin.toml", "Name the x axis"),
        ("branches bautin.toml --x a=0:1 --depth -1", "whole number"),
        ("branches bautin.toml --x a=0:1 --tolerance nan", "tolerance"),
        ("branches bautin.toml --x a=0:1 --budget 0", "budget"),
        ("branches bautin.toml --x a=0:1 --from saved.h5", "not a run"),
        ("branches bautin.toml --x a=0:1 --from saved.h5 -o saved.h5", "overwrite the input"),
        ("branches bautin.toml --x a=0:1 -o bautin.toml", "ends in .h5"),
        ("scan bautin.toml --x a=0:1 -o saved.h5", "not a scan"),
        ("query saved.h5 --at a=2", "outside the window"),
        ("query saved.h5 --at b=0", "no parameter"),
        ("points saved.h5 --point S9", "no point"),
        ("plot saved.h5 --show w", "cannot show"),
        ("plot saved.h5 --modes 4", "Choose from: 0"),
        ("plot saved.h5 --at a=-0.4", "No pattern or orbit"),
        ("plot saved.h5 --at a=0.1 --point S1", "Give one"),
        ("plot saved.h5 --point S1 --show u", "figure of its own"),
        ("sweep saved.h5 --until 1 --grid 2x2", "not a diagram"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(directory, arguments, message):
    before = {path: path.read_bytes() for path in directory.iterdir()}
    result = run_command(*arguments.split())
    assert result.exit_code == 2 and message in result.stderr
    assert {path: path.read_bytes() for path in directory.iterdir()} == before


def test_the_figure_is_solid_where_stable_and_follows_the_true_branch():
    ax = hopfline.plot("saved.h5")
    small, large = (line for line in ax.lines if line.get_gid() == "B1")
    assert (small.get_linestyle(), large.get_linestyle()) == ("--", "-")
    for line in (small, large):
        a, radius = line.get_xydata().T
        assert a == pytest.approx(radius**4 - radius**2, abs=5e-3) and a.min() == pytest.approx(-0.25)
    (shade,) = (patch for patch in ax.patches if patch.get_gid() == "coexistence")
    assert shade.get_window_extent().intervalx == pytest.approx(ax.transData.transform([[-0.25, 0], [0, 0]])[:, 0])
    assert {text.get_text() for text in ax.texts} == {"P1", "S1", "E1"}
    periods = hopfline.plot("saved.h5", show="period").lines[0].get_ydata()
    assert periods[[0, -1]] == pytest.approx([2 * math.pi, 2 * math.pi / 1.5])


def test_the_figure_has_the_logarithmic_axis_and_the_chosen_modes():
    ax = hopfline.plot(allen_cahn(), modes=[2])
    assert ax.get_xscale() == "log" and {line.get_gid() for line in ax.lines} == {"E1", "E2", "E3", "B2", "P1", "P2"}


def test_the_figure_shows_a_contradiction_and_an_unknown_segment():
    (branch,) = bautin().exploration.branches
    uncounted = dataclasses.replace(branch, unstable_counts=[*branch.unstable_counts[:-1], None])
    exploration = dataclasses.replace(
        bautin().exploration, branches=[uncounted], diagnostics=wrap_messages(["unknown"])
    )
    checks = Verification([VerificationCase("V1", {"a": 0.2}, "", "contradicted", "", "")])
    ax = hopfline.plot(dataclasses.replace(bautin(), exploration=exploration, verification=checks))
    assert {"stability unknown", "1 contradicted"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert [line.get_xdata()[0] for line in ax.lines if line.get_gid() == "contradicted"] == [0.2]
    assert "INCOMPLETE: 1 warning" in [text.get_text() for text in ax.texts]


def test_the_help_gives_the_true_defaults():
    text = " ".join(run_command("branches", "--help").stdout.split())
    stated = [float(re.search(rf"--{name} .*?default: (.*?)\]", text)[1]) for name in ("tolerance", "budget")]
    assert stated == [bautin().settings.tolerance, bautin().settings.budget]


def test_a_state_is_drawn_with_its_spectrum():
    assert run_command("plot", "saved.h5", "--at", "a=-0.1", "--state", "B1a").stdout == "Saved saved-B1a.png.\n"
    radius, _, multiplier = bautin_orbits(-0.2)[1]
    *_, portrait, spectrum = hopfline.plot(bautin().state(a=-0.2))
    assert np.hypot(*portrait.lines[0].get_data()) == pytest.approx(radius, rel=1e-5)
    assert spectrum.lines[-1].get_xydata() == pytest.approx(np.array([[multiplier, 0]]), abs=1e-4)
    profile, roots = hopfline.plot(allen_cahn().state("B2", L=6.5))
    assert profile.get_xlim() == pytest.approx((0, 6.5))
    assert sum((line.get_xdata() > 0).sum() for line in roots.lines if line.get_gid() == "spectrum") == 2
