"""Find the region and the equilibria at one position of a diagram, by continuation from the regions' samples."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.root_counter import RootCounter
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumScope, EquilibriumTracker
from hopfline.equilibrium_diagrams.counted_states import compute_equilibrium_states
from hopfline.equilibrium_diagrams.equilibrium_branches import EDGE_OFFSET
from hopfline.equilibrium_diagrams.routes import PolygonRouter
from hopfline.equilibrium_diagrams.search.sheets import Sheets
from hopfline.numerics.arrays import Bools, Floats, concatenate_tables
from hopfline.results.branch import PRIMARY_SHEET
from hopfline.results.region import Region, build_region, is_defined_state
from hopfline.results.state import State

# Bound on the distance from an outline to the true curve, as a fraction of the window.
_CURVE_OUTLINE_ERROR = 2e-4
# The same bound for an edge of a sheet that is not a bifurcation curve.
_BARRIER_OUTLINE_ERROR = 0.03
# The `equilibria` of a diagram of format 1, which has one layer of the primary sheet.
ONE_LAYER = "one-layer"


class LookupResult(NamedTuple):
    """The `region` that contains a position, and the `local` counts at that position, without id or outline."""

    region: Region
    local: Region


class RegionLookup:
    """The arguments are the attributes of a diagram."""

    def __init__(
        self, window: Window, regions: list[Region], highest_mode: int, scope: str, boundary_only: bool
    ) -> None:
        self.window, self.regions, self.highest_mode = window, regions, highest_mode
        self.scope, self.boundary_only = scope, boundary_only
        rings = ([self.window.to_positions(ring) for ring in region.outline] for region in self.regions)
        self.tree = shapely.STRtree([shapely.Polygon(outer, holes) for outer, *holes in rings])
        self._routers: dict[int, PolygonRouter] = {}

    def find_region(self, position: Floats) -> Region:
        if self.boundary_only:
            # The counts at an unstable region's sample do not hold throughout it.
            region, local = self.evaluate_at(position)
            return replace(local, id=region.id, outline=region.outline)
        indices = self._find_candidates(position)
        return self.regions[indices[0]] if len(indices) == 1 else self.evaluate_at(position).region

    def evaluate_at(self, position: Floats) -> LookupResult:
        indices, target = self._find_candidates(position), np.clip(position, EDGE_OFFSET, 1 - EDGE_OFFSET)
        states, arrivals = self._solve_states(indices, target)
        matching = (index for index in indices if self._is_consistent(self.regions[index], arrivals[index], states))
        consistent = indices if len(indices) == 1 else list(matching)

        def rank_region(index: int) -> tuple[bool, int]:
            """Prefer a region whose primary equilibrium arrived or does not exist, then one with more states."""
            region = self.regions[index]
            return bool(arrivals[index] or (region.states and not region.primary_state)), len(region.states)

        index = max(consistent, key=rank_region, default=indices[0])
        primary = arrivals[index] or self._find_closest_state(self.regions[index], states)
        others = [state for state in states if state is not primary]
        local = build_region("", self.window.to_parameter_point(position), primary, others)
        return LookupResult(self.regions[index] if consistent else local, local)

    def _get_signature(self, state: State) -> tuple[object, ...]:
        """Return the properties of an equilibrium that are constant throughout a region."""
        if self.boundary_only or (state.branch != PRIMARY_SHEET and self.scope == EquilibriumScope.STABLE):
            # The curves between unstable regions of its sheet were not traced.
            return state.status, state.stable
        return state.status, tuple(sorted((state.roots or {}).items()))

    def _is_consistent(self, region: Region, primary: State | None, states: list[State]) -> bool:
        """Return whether the root counts of `region` occur among those of `states`."""
        if not region.states:
            return primary is None
        if primary and self._get_signature(primary) != self._get_signature(region.states[0]):
            return False
        return Counter(map(self._get_signature, region.states)) <= Counter(map(self._get_signature, states))

    def _find_closest_state(self, region: Region, states: list[State]) -> State | None:
        """Return the state nearest to the region's primary equilibrium that has its sheet and root counts, if any."""
        if (primary := region.primary_state) is None:
            return None
        vector, signature = primary.state_vector, self._get_signature(primary)
        candidates = [s for s in states if s.branch == primary.branch and self._get_signature(s) == signature]
        scales = np.abs(vector) + np.finfo(float).tiny
        return min(candidates, key=lambda state: np.abs((vector - state.state_vector) / scales).sum(), default=None)

    def _find_candidates(self, position: Floats) -> list[int]:
        """Return the indices of the regions that may contain `position`, nearest first."""
        point = shapely.Point(position)
        nearby = self.tree.query(point, "dwithin", _BARRIER_OUTLINE_ERROR)
        distances = shapely.distance(self.tree.geometries[nearby], point)
        indices, signatures = [], set()
        for distance, index in sorted(zip(distances.tolist(), nearby.tolist(), strict=True)):
            signature = self.regions[index].status, tuple(sorted(state.status for state in self.regions[index].states))
            if distance < _CURVE_OUTLINE_ERROR or signature not in signatures:
                indices.append(index)
            signatures.add(signature)
        return indices or [int(self.tree.nearest(point))]

    def _solve_states(self, indices: list[int], target: Floats) -> tuple[list[State], dict[int, State | None]]:
        """Return the equilibria at `target`, and for each region the continuation of its primary equilibrium."""
        nonempty = [index for index in indices if self.regions[index].states]
        arrivals: dict[int, State | None] = dict.fromkeys(indices)
        if not nonempty:
            return [], arrivals
        tracker, continued = self._tracker, [self._continue_samples(index, target) for index in nonempty]
        equilibria = concatenate_tables(*(endpoints for endpoints, _ in continued))
        arrived = np.concatenate([converged for _, converged in continued])
        sheet_ids = [state.branch for index in nonempty for state in self.regions[index].states]
        has_failed = nonempty[0] == indices[0] and not continued[0][1].all()
        if self.scope == ONE_LAYER or (has_failed and self._is_interior(indices[0], target)):
            extra, extra_ids = self._search_sheets(target)
            equilibria, arrived = concatenate_tables(equilibria, extra), np.append(arrived, np.ones(extra.size, bool))
            sheet_ids += extra_ids
        representatives = tracker.find_first_duplicates(np.where(arrived, 0, 1), equilibria)
        unique = np.unique(representatives[arrived])
        groups = np.zeros(len(unique), int)
        parents, layers = tracker.add_fold_partners(groups, equilibria.take(unique), _BARRIER_OUTLINE_ERROR)
        counter = RootCounter(tracker.solver, self.highest_mode)
        if self.boundary_only:
            # Its highest mode serves only the stability boundary.
            counter = counter.extend_modes(tracker.encode_equilibria(layers))
        states = compute_equilibrium_states(counter, layers, [sheet_ids[index] for index in unique[parents]])
        offsets = np.cumsum([0, *(len(converged) for _, converged in continued)])
        for index, offset in zip(nonempty, offsets, strict=False):
            if self.regions[index].primary_state and arrived[offset]:
                primary = states[int(np.searchsorted(unique, representatives[offset]))]
                arrivals[index] = primary if is_defined_state(primary) else None
        return list(filter(is_defined_state, states)), arrivals

    def _is_interior(self, index: int, position: Floats) -> bool:
        return bool(self.tree.geometries[index].boundary.distance(shapely.Point(position)) > _CURVE_OUTLINE_ERROR)

    def _continue_samples(self, index: int, target: Floats) -> tuple[Equilibria, Bools]:
        equilibria = self._get_sample_equilibria([self.regions[index]])
        arrived = np.ones(equilibria.size, dtype=bool)
        if index not in self._routers:
            self._routers[index] = PolygonRouter(self.tree.geometries[index])
        for position in self._routers[index].find_waypoints(equilibria.positions[0], target):
            # An equilibrium that stopped at the region's boundary may still reach the next waypoint.
            equilibria, arrived = self._tracker.continue_to(equilibria, np.tile(position, (equilibria.size, 1)))
        return equilibria, arrived

    def _search_sheets(self, target: Floats) -> tuple[Equilibria, list[str]]:
        """Return the equilibria at `target` and their sheet ids, by the slower search of whole sheets."""
        sheets, sheet_ids = self._sheets
        layers = sheets.find_layers(target[None], thorough=True)
        return layers.equilibria, [sheet_ids[number] for number in sheets.numbers[layers.sources]]

    @cached_property
    def _sheets(self) -> tuple[Sheets, dict[int, str]]:
        sheets, seeds = Sheets(self._tracker), self._get_sample_equilibria(self.regions)
        sheets.add_seeds(seeds)
        sheet_ids = [state.branch for region in self.regions for state in region.states]
        numbered_ids = zip(sheets.numbers[sheets.find_sources(seeds)].tolist(), sheet_ids, strict=True)
        return sheets, dict.fromkeys(sheets.numbers.tolist(), sheet_ids[0]) | dict(numbered_ids)

    @cached_property
    def _tracker(self) -> EquilibriumTracker:
        return EquilibriumTracker(self.window, *_collect_samples(self.window, self.regions))

    def _get_sample_equilibria(self, regions: Sequence[Region]) -> Equilibria:
        return self._tracker.build_equilibria(*_collect_samples(self.window, regions))


def _collect_samples(window: Window, regions: Sequence[Region]) -> tuple[Floats, Floats]:
    """Return the position and the state vector of every state of `regions`."""
    parameter_points = [list(region.sample.values()) for region in regions for _ in region.states]
    state_vectors = [state.state_vector for region in regions for state in region.states]
    return window.to_positions(np.array(parameter_points)), np.array(state_vectors)
