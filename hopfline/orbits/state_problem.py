"""What the continuation problems of patterns and orbits share: their interface, and their states at an onset."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from hopfline.continuation.problem import (
    BranchNode,
    BranchSeed,
    BranchSegment,
    Crossing,
    Problem,
    transfer_node,
)
from hopfline.continuation.window import Window
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.results.seeds import Onset
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_value_ranges
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode
from hopfline.space.state_vectors import unflatten_states

# Relative error of a state. Bifurcation points are more accurate, since they are confirmed on a finer grid.
STATE_TOLERANCE = 1e-4


class StateProblem(Problem):
    window: Window

    @cached_property
    def axes(self) -> int:  # type: ignore[override]
        return len(self.window.names)

    @abstractmethod
    def build_state(self, node: BranchNode) -> State:
        """Convert a node to a `State`. The spectrum may be empty at the first node of a branch."""

    def build_states(self, nodes: Sequence[BranchNode]) -> list[State]:
        """Convert nodes of this problem. Override this if they can share work."""
        return [self.build_state(node) for node in nodes]

    @abstractmethod
    def classify_crossing(self, crossing: Crossing) -> str:
        """Return the kind of a located bifurcation point."""

    @abstractmethod
    def switch_branches(self, node: BranchNode) -> list[BranchSeed]:
        """Return the seeds of the branches that bifurcate at `node`, each on its smallest cell."""


def build_segment(start: BranchNode, end: BranchNode) -> BranchSegment:
    return BranchSegment(transfer_node(start, end.problem), end)


def differentiate_transfer(problem: Problem, tangent: Floats, vector: Floats, source: Problem, length: float) -> Floats:
    """Transfer `tangent` by a central difference of that `length`, for a `transfer_vector` that is nonlinear."""
    step = length / (source.compute_norm(tangent) or 1.0)
    forward, backward = (problem.transfer_vector(vector + side * tangent, source) for side in (step, -step))
    return (forward - backward) / (2 * step)


def build_stored_grid(window: Window, state: State) -> Discretization:
    return Discretization(window.equations.with_parameters(state.at), state.basis.size, state.cell)


def get_window_position(window: Window, state: State) -> Floats:
    return _locate(window, state.at)


def get_grid_position(window: Window, grid: Discretization) -> Floats:
    return _locate(window, grid.model.parameters)


def _locate(window: Window, parameters: Mapping[str, float]) -> Floats:
    return window.to_positions(np.array([parameters[name] for name in window.names]))[: len(window.names)]


def build_onset_state(window: Window, onset: Onset) -> State:
    """Return the orbit or pattern of zero amplitude."""
    coefficients = unflatten_states(onset.equilibrium, len(window.model.species))[None]
    domain = window.domain
    basis = domain.build_basis(1, 0) if domain.has_wave_modes else domain.build_basis(coefficients.shape[-1])
    return State(
        kind="orbit" if onset.omega else "pattern",
        at={window.names[0]: onset.value},
        mode=onset.mode,
        cell=(onset.mode or 0) if domain.has_wave_modes else 1,
        basis=basis,
        coefficients=coefficients,
        ranges=compute_value_ranges(basis, coefficients),
        block_spectra={},
        accuracy=0.0,
        unstable=onset.unstable,
        period=2 * np.pi / onset.omega if onset.omega else None,
    )


def compute_critical_vector(window: Window, onset: Onset, mode: Mode) -> Complexes:
    """Return the null vector of the onset's characteristic matrix, with its largest entry equal to its scale."""
    model, root = window.equations.with_parameters({window.names[0]: onset.value}), 1j * onset.omega
    state = unflatten_states(onset.equilibrium, len(model.species))
    grid = Discretization(model, state.shape[1], 0 if window.domain.has_wave_modes else 1)
    jacobians = grid.linearize(state[None]).compute_jacobians(grid.get_block_transforms(mode), flat=True)
    delay_factors = grid.compute_delay_factors(np.array(root))[0]
    matrix = root * np.eye(len(onset.equilibrium)) - np.tensordot(delay_factors, jacobians, 1)
    scales = np.tile(estimate_species_scales(model), state.shape[1])
    vector = np.linalg.svd(matrix * scales / scales[:, None])[2][-1].conj()
    return scales * vector / vector[np.argmax(np.abs(vector))]
