"""Solve for the stable patterns and orbits at one position of a map, by continuation from its stored states."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.window import Window
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR, build_polygon
from hopfline.equilibrium_diagrams.routes import PolygonRouter
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import get_window_position
from hopfline.results.distance import are_states_equal
from hopfline.results.region import Region
from hopfline.results.state import State, label_states
from hopfline.runtime.errors import ComputationError
from hopfline.states.state_tracker import StateTracker

# A route keeps the largest of these distances from a zone's boundary that leaves it a passage.
_CLEARANCES = (0.02, 0.005, SECONDARY_CURVE_ERROR)
_MAX_SAMPLE_ATTEMPTS = 2


class StateRoute(NamedTuple):
    """A stored state, and the waypoints along which to continue it."""

    state: State
    waypoints: list[Floats]


def plan_state_routes(
    window: Window, polygon: shapely.Polygon, sample: Sequence[State], target: Floats
) -> list[StateRoute]:
    """Plan a route for each state of `sample` inside `polygon`, so that it crosses no bifurcation."""
    return [StateRoute(state, _plan_waypoints(polygon, get_window_position(window, state), target)) for state in sample]


def sort_samples_by_distance(
    window: Window, samples: Sequence[tuple[State, ...]], target: Floats
) -> list[tuple[State, ...]]:
    return sorted(samples, key=lambda sample: float(np.linalg.norm(get_window_position(window, sample[0]) - target)))


def solve_map_states(window: Window, zones: Sequence[Region], position: Floats) -> list[State]:
    """Return the stable states at `position`. Near a curve, the stability computed there overrides the map."""
    solutions: list[State] = []
    point = shapely.Point(position)
    for zone in zones:
        polygon = build_polygon(window, zone)
        if polygon.distance(point) > SECONDARY_CURVE_ERROR:
            continue
        curves = polygon.boundary.difference(shapely.box(0, 0, 1, 1).exterior)
        is_certain = zone.is_closed and not curves.distance(point) <= SECONDARY_CURVE_ERROR
        states = _continue_zone_states(window, zone, polygon, position)
        if is_certain and len(states) < len(zone.states):
            raise ComputationError(
                f"The map has a stable {zone.states[0].kind} at {window.format_position(position)}, but it could not "
                "be solved for there. A curve may be missing: run `hopfline branches` on a line through that point."
            )
        distinct: list[State] = []
        for state in states:
            is_duplicate = any(are_states_equal(window.model, state, other) for other in solutions + distinct)
            if (state.stable or is_certain) and not is_duplicate:
                distinct.append(replace(state, at=window.to_parameter_point(position)))
        solutions += label_states(window.model, zone.id, distinct)
    return solutions


def _continue_zone_states(window: Window, zone: Region, polygon: shapely.Polygon, position: Floats) -> list[State]:
    best: list[State] = []
    for sample in sort_samples_by_distance(window, zone.samples, position)[:_MAX_SAMPLE_ATTEMPTS]:
        routes = plan_state_routes(window, polygon, sample, position)
        final_states = [StateTracker(window, *route).compute_final_state() for route in routes]
        best = max(best, [state for state in final_states if state is not None], key=len)
        if len(best) == len(sample):
            break
    return best


def _plan_waypoints(polygon: shapely.Polygon, start: Floats, target: Floats) -> list[Floats]:
    if polygon.covers(shapely.LineString([start, target])):
        return [target]
    endpoints, interior = shapely.points([start, target]), polygon
    for clearance in _CLEARANCES:
        cores = shapely.get_parts(polygon.buffer(-clearance, join_style="mitre"))
        connecting = [core for core in cores if shapely.dwithin(core, endpoints, 2 * clearance).all()]
        if connecting:
            interior = connecting[0]
            break
    positions, waypoints = [start, *PolygonRouter(interior).find_waypoints(start, target)], []
    padded = interior.buffer(SECONDARY_CURVE_ERROR / 1000)
    while len(positions) > 1:
        is_visible = [padded.covers(shapely.LineString([positions[0], position])) for position in positions]
        positions = positions[np.flatnonzero(is_visible).max(initial=1) :]
        waypoints.append(positions[0])
    return waypoints
