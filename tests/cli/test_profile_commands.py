"""Every command, on models whose steady state varies in space."""

import json

import numpy as np
import pytest
from commands import run_command
from paths import DATA_DIRECTORY, PROJECT_DIRECTORY
from profile_models import DIRICHLET, HABITAT, model

import hopfline

EXAMPLES = PROJECT_DIRECTORY / "examples"
STORED = DATA_DIRECTORY / "diagram-v2-profile.h5"


def test_a_diagram_keeps_its_profiles_in_a_file(tmp_path):
    diagram = hopfline.trace(DIRICHLET, "r=0.5:3", "tau=0:2")
    diagram.save(tmp_path / "now.h5")
    assert hopfline.load(tmp_path / "now.h5").to_dict() == diagram.to_dict()
    for path in (tmp_path / "now.h5", STORED):
        answer = json.loads(run_command("query", path, "--at", "r=2,tau=1", "--json").output)
        assert answer["states"][0]["range"]["u"] == pytest.approx([0, 0.5812691192], abs=1e-7)
    assert "at both ends" in hopfline.report(diagram)
    assert run_command("plot", STORED, "--at", "r=2,tau=1", "-o", tmp_path / "state.png").exit_code == 0
    assert (tmp_path / "state.png").stat().st_size > 10_000


def test_the_figures_show_the_state_and_the_eigenfunction():
    for axes in (
        hopfline.plot(hopfline.roots(DIRICHLET)),
        hopfline.plot(hopfline.scan(DIRICHLET, "tau=0:3"), point="P1"),
    ):
        state, shape = (ax.lines[0].get_ydata() for ax in axes[:2])
        assert [state.max(), shape.max(), shape[0]] == pytest.approx([0.5812691192, 1, 0], abs=1e-6)


def test_the_default_under_flow_is_reported():
    text = model('u = "lap(u) - 0.5*dx(u) + u*(1 - u)"')
    assert "no total flux of u" in " ".join(hopfline.roots(text).notes)
    assert not any("Boundary" in note for note in hopfline.roots(HABITAT).notes)


@pytest.mark.parametrize("text", [DIRICHLET, HABITAT], ids=["dirichlet", "habitat"])
def test_a_run_at_the_base_state_is_no_pattern(text):
    run = hopfline.simulate(text, 80, initial="u = 0.3")
    assert run.regime == "equilibrium"
    assert run["u"][-1] == pytest.approx(hopfline.roots(text).profile(run.x)["u"], abs=1e-5)


def test_an_orbit_between_hostile_ends_is_what_a_run_reaches():
    (orbit,) = (state for state in hopfline.branches(DIRICHLET, "tau=1:2.2").states_at(tau=2) if state.period)
    run = hopfline.simulate(DIRICHLET, 200, params={"tau": 2})
    assert orbit.stable and run.period == pytest.approx(orbit.period, rel=1e-4)
    assert np.max(run.outcome.range["u"]) == pytest.approx(orbit.range["u"][1], rel=1e-3)


@pytest.mark.parametrize(
    ("source", "window"),
    [("river", ["q=0:0.6"]), (EXAMPLES / "cannibalism-rich-middle.toml", [])],
    ids=["river", "kernel"],
)
def test_simulation_confirms_a_diagram(source, window):
    diagram = hopfline.trace(source, *window)
    counts = hopfline.verify(diagram, workers=1).counts
    assert diagram.complete and counts["contradicted"] == counts["inconclusive"] == 0 and counts["confirmed"] >= 10
