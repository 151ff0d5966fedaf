"""The first node of a curve, from a periodic orbit of very long period."""

from collections.abc import Iterator

import numpy as np

from hopfline.connections.connection_problem import ConnectionProblem
from hopfline.connections.initial_guess import ConnectionGuess, build_connection_problem
from hopfline.continuation.problem import BranchNode, UnresolvedError, build_unit_row
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.saddle_cycles import SaddlePassage, find_saddle_cycle
from hopfline.orbits.state_problem import build_stored_grid, get_window_position
from hopfline.results.distance import compute_branch_scales
from hopfline.results.state import State

# A connection further than this fraction of the window from the orbit is not its limit.
_MAX_LIMIT_DISTANCE = 0.01
# One within this distance is its limit, since a branch ends when its position has converged.
_CONVERGED_LIMIT_DISTANCE = 1e-4
# Two passages, as those of a figure eight, are at one equilibrium within this fraction of the orbit's variation.
_SAME_EQUILIBRIUM_DISTANCE = 1e-6
# An interval that is cut keeps at least this fraction of its neighbor's width, or is merged with it.
_MIN_CUT_FRACTION = 0.1


def solve_orbit_limit(window: Window, state: State) -> BranchNode | None:
    """Return the connection whose breaking ends the branch of the orbit `state`, or None if there is none.

    An orbit can pass close to an equilibrium that its limit does not contain, as predators and prey do at zero. So
    the shortest passages are dropped one by one, until a connection is found at the orbit's own position.
    """
    if (cycle := find_saddle_cycle(window, state)) is None:
        return None
    passages = sorted(cycle.passages, key=lambda passage: -passage.time_fraction)
    passages = [passage for passage in passages if passage.is_saddle_node == passages[0].is_saddle_node]
    position, nearest, min_distance = get_window_position(window, state), None, _MAX_LIMIT_DISTANCE
    for count in range(len(passages), 0, -1):
        try:
            node = _solve_cycle(window, state, sorted(passages[:count], key=lambda passage: passage.phase))
        except (UnresolvedError, np.linalg.LinAlgError):
            if count == 1 and nearest is None:
                raise
            continue
        if node is not None and (distance := float(np.abs(node.position - position).max())) < min_distance:
            nearest, min_distance = node, distance
        if min_distance < _CONVERGED_LIMIT_DISTANCE:
            break
    return nearest


def _solve_cycle(window: Window, state: State, passages: list[SaddlePassage]) -> BranchNode | None:
    """Solve for the connection that the parameters break most.

    The others persist since they lie in invariant subspaces, or they are its symmetric images.
    """
    problems = filter(
        None, (build_connection_problem(window, guess) for guess in _split_orbit(window, state, passages))
    )
    candidates = [(problem, vector, axis) for problem, vector in problems for axis in (-2, -1)]
    if not candidates:
        return None
    problem, vector, axis = min(candidates, key=lambda candidate: _measure_sensitivity(*candidate))
    attempt = problem.attempt_step(vector, build_unit_row(vector, axis), axis)
    return None if attempt is None else attempt.node


def _measure_sensitivity(problem: ConnectionProblem, vector: Floats, fixed_axis: int) -> float:
    """Return the parameter change that compensates a random residual. It diverges for a persistent connection."""
    solve = problem.compute_jacobian(vector).factor_bordered(build_unit_row(vector, fixed_axis))
    residuals = np.random.default_rng(0).standard_normal((3, len(vector)))
    # The last rows are the phase conditions and the constraint.
    residuals[:, -3:] = 0.0
    return float(np.nan_to_num(np.linalg.norm([solve(residual)[-2:] for residual in residuals]), nan=np.inf))


def _split_orbit(window: Window, state: State, passages: list[SaddlePassage]) -> Iterator[ConnectionGuess]:
    """Yield the part of the orbit between each of `passages` and the next."""
    spread = np.ptp([passage.equilibrium for passage in passages], axis=0).max(axis=1) / compute_branch_scales([state])
    equilibrium_count = len(passages) if spread.max() > _SAME_EQUILIBRIUM_DISTANCE else 1
    for index, source in enumerate(passages):
        ordered = passages[index:] + passages[:index]
        extent = (ordered[1 % len(ordered)].phase - source.phase) % 1 or 1.0
        yield _cut_orbit(window, state, ordered[:equilibrium_count], extent)


def _cut_orbit(window: Window, state: State, passages: list[SaddlePassage], extent: float) -> ConnectionGuess:
    """Return the fraction `extent` of the orbit's period after the first of `passages`."""
    assert state.mesh is not None and state.period is not None
    start = passages[0].phase
    inner = np.sort((state.mesh.edges[1:] - start) % 1) / extent
    edges = np.r_[0.0, inner[(inner > 0) & (inner < 1)], 1.0]
    widths = np.diff(edges)
    if len(widths) > 3:
        is_sliver = widths[[0, -1]] < _MIN_CUT_FRACTION * widths[[1, -2]]
        edges = np.delete(edges, np.array([1, len(edges) - 2])[is_sliver])
    mesh, grid = Mesh(edges, state.mesh.degree), build_stored_grid(window, state)
    coefficients = state.coefficients_at(start + extent * np.append(0.0, mesh.phases))
    equilibria, position = np.array([passage.equilibrium for passage in passages]), get_window_position(window, state)
    return ConnectionGuess(
        grid, position, mesh, coefficients, extent * state.period, equilibria, passages[0].is_saddle_node
    )
