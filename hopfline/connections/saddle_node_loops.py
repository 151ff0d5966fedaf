"""Switching between a curve of saddle connections and a curve of saddle-nodes on an orbit, where the two meet."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.connections.conditions import Condition, ConnectionDegeneracy, evaluate_test_functions
from hopfline.connections.connection_problem import ConnectionProblem, get_connection_problem, get_node_collocation
from hopfline.continuation.problem import BranchNode

# Symmetric equilibria are saddle-nodes together if their roots are within this fraction of the Jacobian's norm.
_ZERO_ROOT_TOLERANCE = 1e-6
# Finite difference step along a unit tangent.
_DIFFERENCE_STEP = 1e-5
# At the first node with saddles, their weak root times the duration of the orbit has this size.
_FIRST_ROOT_EXPONENT = 0.02


class DegenerateNode(NamedTuple):
    """The last node of a curve, at which `degeneracy` holds."""

    node: BranchNode
    degeneracy: ConnectionDegeneracy


def switch_at_saddle_node_loop(loop: DegenerateNode) -> BranchNode | None:
    """Return the first node of the other curve at `loop`, with its tangent on the side where that curve exists."""
    problem, orbit = get_connection_problem(loop.node), get_node_collocation(loop.node)
    for roots, system in zip(orbit.spectra, orbit.systems, strict=True):
        if np.abs(roots).min() > _ZERO_ROOT_TOLERANCE * np.abs(system.jacobians).max():
            return None
    condition = loop.degeneracy.condition
    change = (condition == Condition.CENTRAL_ARRIVAL) - (condition == Condition.UNSTABLE_ROOT)
    other = replace(
        problem,
        anchor=problem.build_anchor(loop.node.vector),
        unstable_count=problem.unstable_count + change,
        is_saddle_node=not problem.is_saddle_node,
    )
    return _start_on_fold(other, loop) if other.is_saddle_node else _start_on_saddles(other, loop)


def _start_on_fold(problem: ConnectionProblem, loop: DegenerateNode) -> BranchNode | None:
    # The two curves are tangent in the window, but at a canard neither moves there. So the full tangent is needed.
    guess = problem.build_node(
        *problem.transfer_pair(loop.node.vector, loop.node.tangent, get_connection_problem(loop.node))
    )
    attempt = None if guess is None else problem.attempt_step(guess.vector, guess.tangent)
    if attempt is None:
        return None
    first, key = attempt.node, ConnectionDegeneracy(Condition.CENTRAL_DEPARTURE, 0)
    if loop.degeneracy.condition == Condition.UNSTABLE_ROOT:
        key = ConnectionDegeneracy(Condition.CENTRAL_ARRIVAL, get_node_collocation(first).unknowns.target_index)
    before, after = (
        evaluate_test_functions(get_connection_problem(first).get_collocation(first.vector + step * first.tangent))[key]
        for step in (-_DIFFERENCE_STEP, _DIFFERENCE_STEP)
    )
    return replace(first, tangent=np.copysign(1, after - before) * first.tangent)


def _start_on_saddles(problem: ConnectionProblem, loop: DegenerateNode) -> BranchNode | None:
    """Move each equilibrium to its saddle. With two symmetric folds, the equations are singular at `loop` itself."""
    orbit, shifts = get_node_collocation(loop.node), []
    root = _FIRST_ROOT_EXPONENT / orbit.unknowns.duration
    root *= 1 if loop.degeneracy.condition == Condition.CENTRAL_ARRIVAL else -1
    for index, center in enumerate(orbit.subspaces.centers):
        null = center.vectors[0][0].real
        shifts.append(root / (orbit.compute_zero_root_gradient(index) @ null) * null * orbit.layout.units)
    direction = problem.pack_vector(0 * orbit.unknowns.profile, np.array(shifts), 0.0, np.zeros(2))
    attempt = problem.attempt_step(
        problem.transfer_vector(loop.node.vector, get_connection_problem(loop.node)) + direction, direction
    )
    return None if attempt is None else attempt.node
