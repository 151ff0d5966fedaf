"""Branch seeds for either kind of state."""

import itertools
from collections.abc import Sequence

from hopfline.continuation.problem import BranchNode, BranchSeed
from hopfline.continuation.window import Window
from hopfline.orbits.moving_mesh import allow_moving_mesh
from hopfline.orbits.orbit_seeds import build_onset_orbit_seed, build_orbit_seed
from hopfline.orbits.state_problem import StateProblem
from hopfline.patterns.pattern_seeds import build_pattern_seed, build_turing_seeds
from hopfline.results.seeds import Onset
from hopfline.results.state import State


def build_onset_seeds(window: Window, onset: Onset, tolerance: float) -> list[BranchSeed]:
    if onset.omega:
        return [allow_moving_mesh(build_onset_orbit_seed(window, onset, tolerance))]
    return build_turing_seeds(window, onset, tolerance)


def build_state_seed(window: Window, state: State, tolerance: float) -> BranchSeed:
    if state.kind == "orbit":
        return build_orbit_seed(window, state, tolerance)
    return build_pattern_seed(window, state, tolerance)


def get_state_problem(node: BranchNode) -> StateProblem:
    assert isinstance(node.problem, StateProblem)
    return node.problem


def build_node_state(node: BranchNode) -> State:
    return get_state_problem(node).build_state(node)


def build_node_states(nodes: Sequence[BranchNode]) -> list[State]:
    groups = (list(group) for _, group in itertools.groupby(nodes, lambda node: id(node.problem)))
    return [state for group in groups for state in get_state_problem(group[0]).build_states(group)]
