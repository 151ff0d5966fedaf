"""`verify` on diagrams with several equilibria: each claim is simulated from its own."""

from dataclasses import replace

import numpy as np
import pytest
from diagrams import CUSP, PREDATOR
from paths import CASE_DIRECTORY

import hopfline
from hopfline.workflows.verification.escape import EscapeTrial
from hopfline.workflows.verification.growth import GrowthTrial
from hopfline.workflows.verification.planning import DiagramPlan


@pytest.fixture(scope="module")
def cusp():
    return hopfline.trace(CUSP, "a=-1:1", "b=-1:2")


def test_every_equilibrium_of_a_region_is_tried(cusp):
    (region,) = (region for region in cusp.regions if len(region.states) == 3)
    trials = [trial for trial in DiagramPlan(cusp).trials if trial.subject.startswith(f"region {region.id}")]
    low, middle, high = np.sort(np.roots([-1, 0, region.sample["b"], region.sample["a"]]).real)
    actual = sorted((trial.state[0], trial.unstable) for trial in trials)
    assert actual == [(pytest.approx(low), ()), (pytest.approx(middle), (0,)), (pytest.approx(high), ())]


def test_a_fold_is_tried_from_the_equilibrium_that_ends_there(cusp):
    trials = [trial for trial in DiagramPlan(cusp).trials if trial.subject.startswith("curve")]
    assert {type(trial) for trial in trials} == {GrowthTrial, EscapeTrial}
    assert {np.sign(trial.at["a"]) for trial in trials} == {-1, 1}
    # The equilibrium that folds has the sign opposite to a; the one that outlasts it has that of a.
    assert all(trial.state[0] * trial.at["a"] < 0 for trial in trials)


def test_a_wrong_count_of_another_equilibrium_is_contradicted(cusp):
    row, region = next((row, region) for row, region in enumerate(cusp.regions) if len(region.states) == 3)
    states = tuple(replace(state, roots={}, unstable=0) for state in region.states)
    regions = [*cusp.regions[:row], replace(region, states=states), *cusp.regions[row + 1 :]]
    cases = hopfline.verify(replace(cusp, regions=regions), workers=1).cases
    number = 1 + [state.stable for state in region.states].index(False)
    unconfirmed = [case for case in cases if case.verdict != "confirmed"]
    assert [(case.subject, case.verdict) for case in unconfirmed] == [
        (f"region {region.id}, state {number}", "contradicted")
    ] * 2


@pytest.mark.parametrize(
    ("model", "x", "y", "kinds"),
    [
        (PREDATOR, "K=0.2:6", "d=0.5:2.2", {"hopf", "steady"}),
        (CASE_DIRECTORY / "stommel.toml", "eta2=0:2", "eta1=1:4", {"corner", "steady"}),
    ],
)
def test_boundary_states_and_corners_are_confirmed(model, x, y, kinds):
    diagram = hopfline.trace(model, x, y, equilibria="all")
    cases = hopfline.verify(diagram, workers=1).cases
    assert {case.verdict for case in cases} == {"confirmed"}
    subjects = {case.subject for case in cases}
    assert kinds == {curve.kind for curve in diagram.curves if f"curve {curve.id}, stable side" in subjects}
