"""Seeded random models with several equilibria, against their exact solutions."""

import numpy as np
import pytest
from equilibria_truth import assert_states, community, polynomial_system

import hopfline


@pytest.mark.parametrize(
    "case",
    [*(polynomial_system(seed) for seed in range(5)), *(community(seed) for seed in range(3)), community(3, size=4)],
    ids=[*(f"polynomial-{seed}" for seed in range(5)), *(f"community-{seed}" for seed in range(4))],
)
def test_states_are_all_the_solutions_with_their_root_counts(case):
    text, x, y, solutions = case
    diagram, random = hopfline.trace(text, x, y, equilibria="all"), np.random.default_rng(0)
    assert diagram.warnings == [] and max(len(region.states) for region in diagram.regions) > 1
    for region in diagram.regions:
        assert_states(region.states, solutions(**region.sample))
    for _ in range(12):
        at = {name: random.uniform(low, high) for name, low, high in (x, y)}
        states, region = diagram.states_at(**at), diagram.region_at(**at)
        assert_states(states, solutions(**at))
        assert sorted(state.unstable for state in region.states) == sorted(state.unstable for state in states)
        chosen_roots = [state.roots for state in states if state.equilibrium == diagram.equilibrium_at(**at)]
        assert chosen_roots == ([] if region.equilibrium is None else [region.unstable])
    scan = hopfline.scan(text, x, equilibria="all")
    assert scan.warnings == []
    for a in random.uniform(*x[1:], 6):
        assert_states(scan.states_at(a=a), solutions(a, scan.model.parameters["b"]))


def summarize_diagram(diagram):
    """What must not depend on the start: the curves, the points, and the states of each region."""
    points = sorted((point.kind, point.on_boundary, *np.round(list(point.at.values()), 6)) for point in diagram.points)
    ends = [np.round([curve.x[[0, -1]], curve.y[[0, -1]]], 5).tolist() for curve in diagram.curves]
    counts = sorted(sorted(state.unstable for state in region.states) for region in diagram.regions)
    return points, [curve.kind for curve in diagram.curves], ends, counts


@pytest.mark.parametrize("seed", range(8, 11))
def test_a_sheet_does_not_depend_on_where_or_on_which_part_the_file_starts(seed):
    text, x, y, _ = polynomial_system(seed)
    whole = hopfline.trace(text, x, y, equilibria="all")
    richest = max(whole.regions, key=lambda region: len(region.states))
    sheet = max((state.branch for state in richest.states), key=[state.branch for state in richest.states].count)
    starts = [(region, state) for region in (richest, whole.regions[0]) for state in region.states]
    summaries = []
    for region, state in [pair for pair in starts if pair[1].branch == sheet][:3]:
        diagram = hopfline.trace(polynomial_system(seed, **region.sample, guess=state.equilibrium)[0], x, y)
        assert diagram.warnings == []
        assert diagram.equilibrium_at(**region.sample) == pytest.approx(state.equilibrium)
        summaries.append(summarize_diagram(diagram))
    assert len(summaries) > 1 and all(other == summaries[0] for other in summaries[1:])
