"""Where a curve of connecting orbits ends."""

from enum import StrEnum

import numpy as np

from hopfline.connections.adaptation import LINEAR_RADIUS
from hopfline.connections.collocation import ConnectionCollocation, linearize_equilibria
from hopfline.connections.conditions import Condition, ConnectionDegeneracy, select_leading_roots
from hopfline.connections.connection_problem import get_connection_problem, get_node_collocation
from hopfline.continuation.problem import BranchNode

# Finite difference step along an axis of the window.
_DIFFERENCE_STEP = 1e-5
# A zero root belongs to a fold if the parameters force it by more than this fraction of the Jacobian's norm.
_MIN_FOLD_FORCING = 1e-4
# An orbit passes another equilibrium if a Newton step towards it is shorter than this.
_PASSAGE_DISTANCE = 1e-2
# A failed curve has reached a Hopf point of its saddle if a root's real part is below this fraction of its frequency.
_WEAK_FOCUS_RATIO = 0.02


class ConnectionTermination(StrEnum):
    """The terminations that only curves of connecting orbits have."""

    # The equilibrium is a saddle-node, and the orbit enters or leaves it in a hyperbolic direction.
    SADDLE_NODE_LOOP = "saddle-node-loop"
    # Any other root of the equilibrium reaches the imaginary axis.
    NONHYPERBOLIC = "nonhyperbolic-saddle"
    # The orbit splits into two connections at an equilibrium.
    SPLITS = "split-connection"


def _get_critical_root(orbit: ConnectionCollocation, degeneracy: ConnectionDegeneracy) -> complex:
    count, is_saddle_node = len(orbit.subspaces.target.roots), bool(orbit.subspaces.centers)
    roots = select_leading_roots(orbit.spectra[degeneracy.equilibrium], count, is_saddle_node)
    return roots[degeneracy.condition == Condition.STABLE_ROOT]


def classify_degeneracy(node: BranchNode, degeneracy: ConnectionDegeneracy) -> ConnectionTermination:
    if degeneracy.condition in (Condition.CENTRAL_DEPARTURE, Condition.CENTRAL_ARRIVAL):
        return ConnectionTermination.SADDLE_NODE_LOOP
    problem, orbit, index = get_connection_problem(node), get_node_collocation(node), degeneracy.equilibrium
    if problem.is_saddle_node or _get_critical_root(orbit, degeneracy).imag:
        return ConnectionTermination.NONHYPERBOLIC
    # At a transcritical point or a pitchfork, the parameters do not force the zero root.
    system, forcings = orbit.systems[index], []
    left = system.compute_null_vectors(np.zeros(1, complex))[1][0]
    for step in np.diag(np.copysign(_DIFFERENCE_STEP, 0.5 - node.position)):
        grid = problem.layout.grid.with_parameters(problem.window.to_parameter_point(node.position + step))
        rates = linearize_equilibria(problem.layout, grid, orbit.unknowns.equilibria)[0]
        forcings.append(abs(left @ (rates - orbit.rates)[index]) / _DIFFERENCE_STEP)
    is_fold = max(forcings) > _MIN_FOLD_FORCING * np.abs(system.jacobians).max()
    return ConnectionTermination.SADDLE_NODE_LOOP if is_fold else ConnectionTermination.NONHYPERBOLIC


def passes_equilibrium(orbit: ConnectionCollocation) -> bool:
    """Return whether the orbit comes close to an equilibrium between its two tails."""
    profile = orbit.unknowns.profile[1:]
    first = np.argmax(np.abs(profile).max(axis=1) > LINEAR_RADIUS)
    last = len(profile) - np.argmax(np.abs(profile[::-1] - orbit.target_offset).max(axis=1) > LINEAR_RADIUS)
    if first >= last:
        return False
    speeds = np.abs(orbit.layout.compute_slopes(orbit.unknowns.profile)[1:]).max(axis=1)
    slowest = orbit.coefficients[1 + first + speeds[first:last].argmin()]
    (rates,), (system,) = linearize_equilibria(orbit.layout, orbit.grid, slowest.reshape(1, -1))
    return bool(np.abs(np.linalg.lstsq(system.jacobians.sum(axis=0), rates)[0]).max() < _PASSAGE_DISTANCE)


def has_weak_focus(orbit: ConnectionCollocation) -> bool:
    """Return whether an equilibrium is so near a Hopf point that no affordable tail converges to it."""
    return any((np.abs(roots.real) < _WEAK_FOCUS_RATIO * np.abs(roots.imag)).any() for roots in orbit.spectra)
