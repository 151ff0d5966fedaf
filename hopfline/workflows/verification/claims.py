"""The predictions of a diagram for each equilibrium: in the regions, and on the two sides of a curve."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.lookup import RegionLookup
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.numerics.arrays import Floats
from hopfline.numerics.newton import compute_weighted_error
from hopfline.results.branch import Branch
from hopfline.results.formatting import describe_roots
from hopfline.results.region import Region
from hopfline.results.state import State

# An equilibrium continued to a curve is the curve's if it ends within this relative distance of it.
_MAX_MATCH_DISTANCE = 0.01


class EquilibriumClaim(NamedTuple):
    """One equilibrium of a region."""

    subject: str
    region_index: int
    state: State

    @property
    def summary(self) -> str:
        return describe_roots(self.state.status, self.state.roots, self.state.profile is None)


class CurveSide(NamedTuple):
    """A parameter point near a curve, and the `states` there that connect to the curve's, stable ones first."""

    at: dict[str, float]
    states: list[State]
    other_stable_states: list[Floats]


def iterate_region_claims(diagram: Diagram) -> Iterator[EquilibriumClaim]:
    """Yield every equilibrium of every region. All but the chosen one have their number in the subject."""
    for index, region in enumerate(diagram.regions):
        for number, state in enumerate(region.states, start=1):
            if number == 1 and region.equilibrium is not None:
                yield EquilibriumClaim(f"region {region.id}", index, _apply_region_counts(state, region))
            else:
                yield EquilibriumClaim(f"region {region.id}, state {number}", index, state)


def find_curve_sides(
    lookup: RegionLookup, curve: Branch, vertex: int, max_distance: float, min_distance: float
) -> tuple[CurveSide, CurveSide] | None:
    """Return the side of an interior vertex on which the curve's equilibrium is stable, and the other; or None.

    Both are within `max_distance` of the curve, and at least `min_distance` from every curve.
    """
    before, origin, after = lookup.window.to_positions(curve.vertices[vertex - 1 : vertex + 2])
    normal = (after - before)[::-1] * [1, -1] / np.linalg.norm(after - before)
    for distance in max_distance / np.array([1, 4, 16]):
        positions = origin + np.outer([distance, -distance], normal)
        nearest = lookup.tree.nearest(shapely.points(positions))
        if shapely.contains_xy(shapely.buffer(lookup.tree.geometries[nearest], -min_distance), positions).all():
            first, second = (
                _build_side(lookup, position, lookup.regions[row], origin, curve.equilibrium[vertex])
                for position, row in zip(positions, nearest, strict=True)
            )
            pairs = [pair for pair in ((first, second), (second, first)) if any(s.stable for s in pair[0].states)]
            if pairs:
                # Where two equilibria exchange stability, the far side is one with a state that is not stable.
                return min(pairs, key=lambda pair: bool(pair[1].states and pair[1].states[-1].stable))
    return None


def _build_side(lookup: RegionLookup, position: Floats, region: Region, target: Floats, expected: Floats) -> CurveSide:
    """A state is connected if it continues to the curve's equilibrium `expected` at the position `target`."""
    local = lookup.evaluate_at(position).local
    states = list(local.states)
    if not states:
        return CurveSide(local.sample, [], [])
    if len(states) == len(region.states) == 1 and region.equilibrium is not None:
        states = [_apply_region_counts(states[0], region)]
    values = np.array([state.state_vector for state in states])
    positions = np.tile(position, (len(states), 1))
    tracker = EquilibriumTracker(lookup.window, positions, values)
    ends, _ = tracker.continue_to(tracker.build_equilibria(positions, values), np.tile(target, (len(states), 1)))
    before, after = compute_weighted_error(np.array([values, ends.states]) - expected, expected, tracker.scale).max(2)
    # Near a pitchfork the branch is steep, so a large reduction of the distance suffices.
    connected = list(itertools.compress(states, (after < _MAX_MATCH_DISTANCE) | (after < before / 4)))
    other_stable_states = [state.state_vector for state in states if state.stable and state not in connected]
    return CurveSide(local.sample, sorted(connected, key=lambda state: not state.stable), other_stable_states)


def _apply_region_counts(state: State, region: Region) -> State:
    """Return `state` with the root counts that `region` stores for its chosen equilibrium."""
    unstable = None if region.unstable is None else sum(region.unstable.values())
    return replace(state, status=region.status, roots=region.unstable, unstable=unstable)
