"""The solved vertices of a curve of connecting orbits, the cubic arcs between them, and the polyline of the result."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.connections.connection_problem import get_connection_problem, get_node_collocation
from hopfline.connections.stability import LimitStability, compute_limit_stability
from hopfline.continuation.chords import interpolate_hermite
from hopfline.continuation.problem import BranchNode
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import Branch
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_value_ranges

# Maximum distance of a chord of the result from its arc, as a fraction of the window.
_MAX_CHORD_ERROR = 1e-6
# Each projection onto the tangent of an arc multiplies the error by about the distance times the curvature.
_PROJECTION_COUNT = 4


class ConnectionVertex(NamedTuple):
    """`direction` is the unit tangent in the window, and `saddle` has the spatial means of the source."""

    position: Floats
    direction: Floats
    state: State
    saddle: Floats
    stability: LimitStability

    @property
    def amplitude(self) -> float:
        """The largest variation in time of a species, relative to its scale."""
        return float((np.ptp(self.state.coefficients, axis=0).max(axis=1) / self.state.species_scales).max())

    def reverse(self) -> "ConnectionVertex":
        return self._replace(direction=-self.direction)


def build_vertex(node: BranchNode) -> ConnectionVertex:
    problem, orbit = get_connection_problem(node), get_node_collocation(node)
    saddle = orbit.grid.basis.to_nested_series(problem.layout.to_coefficients(orbit.unknowns.equilibria[0]))[:, 0]
    direction = node.tangent[-2:] / (np.linalg.norm(node.tangent[-2:]) or 1.0)
    return ConnectionVertex(
        node.position, direction, problem.build_state(node.vector), saddle, compute_limit_stability(orbit)
    )


def build_point_vertex(neighbor: ConnectionVertex, position: Floats, equilibrium: Floats) -> ConnectionVertex:
    """Return the vertex at which the orbit of `neighbor` has shrunk to `equilibrium`."""
    basis, coefficients = neighbor.state.basis, np.broadcast_to(equilibrium, neighbor.state.coefficients.shape)
    state = replace(neighbor.state, coefficients=coefficients, ranges=compute_value_ranges(basis, equilibrium[None]))
    saddle, stability = basis.to_nested_series(equilibrium)[:, 0], neighbor.stability._replace(saddle_quantity=0.0)
    return move_vertex(neighbor, position)._replace(state=state, saddle=saddle, stability=stability)


def move_vertex(vertex: ConnectionVertex, position: Floats) -> ConnectionVertex:
    """Return `vertex` at a nearby `position`, with the direction of the parabola that joins the two."""
    chord = position - vertex.position
    direction = 2 * chord * (chord @ vertex.direction) / (chord @ chord or 1.0) - vertex.direction
    return vertex._replace(position=position, direction=direction)


def _evaluate_arc(first: ConnectionVertex, last: ConnectionVertex, fraction: Floats | float) -> tuple[Floats, Floats]:
    chord = last.position - first.position
    # This length makes the cubic follow a circle to sixth order.
    cosine = np.sqrt(max(1 + first.direction @ last.direction, 0) / 2)
    length = 2 * np.linalg.norm(chord) / (1 + cosine)
    return interpolate_hermite(first.position, chord, [length * first.direction, length * last.direction], fraction)


def measure_arc_distance(first: ConnectionVertex, last: ConnectionVertex, position: Floats) -> float:
    """Return the distance of `position` from the arc between two vertices, or from its extension."""
    fraction = 0.5
    for _ in range(_PROJECTION_COUNT):
        point, tangent = _evaluate_arc(first, last, fraction)
        fraction = float(np.clip(fraction + (position - point) @ tangent / (tangent @ tangent or 1.0), -0.5, 1.5))
    return float(np.linalg.norm(position - _evaluate_arc(first, last, fraction)[0]))


def fill_curve(
    window: Window, curve: Branch, vertices: list[ConnectionVertex], unstable_counts: list[int | None]
) -> Branch:
    """Return `curve` with a polyline that follows the arcs. Between solved vertices the other columns are linear."""
    positions, indices, counts = [vertices[0].position[None]], [np.zeros(1)], []
    for index, ((first, last), count) in enumerate(zip(itertools.pairwise(vertices), unstable_counts, strict=True)):
        chord = last.position - first.position
        slopes = np.array([_evaluate_arc(first, last, end)[1] - chord for end in (0.0, 1.0)])
        # The second derivative of a cubic is largest at an end.
        bend = np.linalg.norm(np.array([[4, 2], [2, 4]]) @ slopes, axis=1).max()
        fractions = np.linspace(0, 1, 1 + max(math.ceil(math.sqrt(bend / 8 / _MAX_CHORD_ERROR)), 1))[1:]
        positions += [_evaluate_arc(first, last, fractions[:-1, None])[0], last.position[None]]
        indices.append(index + fractions)
        counts += [count] * len(fractions)
    rows, (x, y) = np.concatenate(indices), window.to_coordinates(np.concatenate(positions).clip(0, 1)).T
    lower = np.minimum(rows.astype(int), len(vertices) - 2)

    def interpolate(column: list[Floats] | list[float]) -> Floats:
        values = np.array(column).T
        return (values[..., lower] * (1 + lower - rows) + values[..., lower + 1] * (rows - lower)).T

    return replace(
        curve,
        x=x,
        y=y,
        states=[vertices[row].state for row in rows.round().astype(int).tolist()],
        ranges=interpolate([vertex.state.ranges for vertex in vertices]),
        periods=np.full(len(x), np.inf),
        saddle_means=interpolate([vertex.saddle for vertex in vertices]),
        critical=interpolate([vertex.stability.saddle_quantity for vertex in vertices]).astype(complex),
        unstable_counts=counts,
    )
