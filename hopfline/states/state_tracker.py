"""Natural-parameter continuation of a pattern or an orbit along a polyline in a two-parameter window."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hopfline.continuation.problem import BranchNode
from hopfline.continuation.stepper import continue_to_parameter
from hopfline.continuation.window import LineWindow, Window
from hopfline.numerics.arrays import Floats
from hopfline.numerics.step_control import ContinuationOptions
from hopfline.orbits.state_problem import STATE_TOLERANCE, get_window_position
from hopfline.results.state import State
from hopfline.states.branch_seeds import build_node_state, build_state_seed

# Steps are longer than on a branch, since they locate no bifurcation points.
_OPTIONS = ContinuationOptions(0.1, min_step=1e-4, max_step=0.3, step_reduction=1 / 3, max_correction_fraction=0.32)
# Bounds the continuation towards a homoclinic orbit, which would not terminate.
_MAX_STEPS = 80


class StateTracker:
    """Continue a state through `waypoints`. The continuation stops early at a fold or at the end of the branch.

    `cost` is the work, in steps of a small problem.
    """

    def __init__(self, window: Window, state: State, waypoints: Sequence[Floats]) -> None:
        self.cost, self.nodes, self.has_arrived = 0.0, list[BranchNode](), False
        # The problem has one axis, so it is built on the one-parameter section through the state.
        section = Window(window.model.with_parameters(state.at), window.axes[:1])
        problem, vector = build_state_seed(section, state, STATE_TOLERANCE)[:2]
        for origin, target in itertools.pairwise([get_window_position(window, state), *waypoints]):
            length = float(np.linalg.norm(target - origin))
            line = LineWindow(window, origin, (target - origin) / (length or 1.0))
            problem = replace(problem, window=line)  # type: ignore[type-var]
            nodes, _, cost = continue_to_parameter(problem, np.append(vector[:-1], 0), length, _OPTIONS, _MAX_STEPS)
            self.cost, self.nodes = self.cost + cost, self.nodes + nodes
            self.has_arrived = bool(nodes and nodes[-1].vector[-1] == length)
            if not self.has_arrived:
                break
            problem, vector = nodes[-1].problem, nodes[-1].vector

    def compute_final_state(self) -> State | None:
        """Return the state at the last waypoint with its stability, or None if it was not reached."""
        return self._compute_state(self.nodes[-1]) if self.has_arrived else None

    def find_last_stable_state(self) -> State | None:
        """Bisect the nodes for a stable state that is followed by an unstable one."""
        low, high, stable_state = -1, len(self.nodes), None
        while high - low > 1:
            middle = (low + high) // 2
            state = self._compute_state(self.nodes[middle])
            low, high, stable_state = (middle, high, state) if state.stable else (low, middle, stable_state)
        return stable_state

    def _compute_state(self, node: BranchNode) -> State:
        spectrum = node.problem.compute_spectrum_at(node.vector)
        self.cost += node.problem.cost + spectrum.cost
        return build_node_state(replace(node, spectrum=spectrum))
