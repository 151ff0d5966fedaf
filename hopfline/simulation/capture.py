"""The stop condition that a known stable state has captured a run."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.results.distance import STATE_ERROR, compute_branch_scales, compute_state_distance
from hopfline.results.state import State
from hopfline.simulation.stop_conditions import ScheduledCondition, SimulationView
from hopfline.space.domain import get_domain

# The default distance within which a run may count as captured, in the units of `compute_state_distance`.
_CAPTURE_RADIUS = 0.05
# Between two tests the distance must shrink by this factor, since a basin of attraction can be smaller than the radius.
_MAX_DISTANCE_RATIO = 0.8
# The mesh intervals on which a run is compared with a state.
_INTERVAL_COUNT = 32


class Capture(ScheduledCondition):
    """Met when the run is within `radius` of one of `states` at two successive `times`, and still approaches it.

    That one becomes `state`. The states must be stable, and at the parameter values of the run. A state is recognised
    at any phase and in any reflection, but on a ring only at its own position.
    """

    def __init__(self, times: Iterable[float], states: Sequence[State], radius: float = _CAPTURE_RADIUS) -> None:
        super().__init__(times)
        self.states, self.radius = states, radius
        self.state: State | None = None
        self._distances, self._previous_time = [math.inf] * len(states), 0.0

    def test(self, simulation: SimulationView) -> bool:
        previous_distances = self._distances
        self._distances = [self._measure_distance(simulation, state) for state in self.states]
        self._previous_time, error = simulation.time, 2 * (STATE_ERROR + simulation.tolerance)
        for state, before, now in zip(self.states, previous_distances, self._distances, strict=True):
            if before <= self.radius and now <= max(_MAX_DISTANCE_RATIO * before, error):
                self.state = state
                return True
        return False

    def _measure_distance(self, simulation: SimulationView, state: State) -> float:
        """Compare an orbit with the run's last period, and a steady state with all of it since the previous test."""
        duration = state.period or simulation.time - self._previous_time
        if simulation.time - duration < max(simulation.history.times[0], 0):
            return math.inf
        scales = compute_branch_scales([state])
        if state.kind == "equilibrium":
            scales = np.maximum(np.abs(state.ranges).max(axis=1), 0.01 * estimate_species_scales(simulation.model))
        sampled = _sample_state(simulation, duration, state.period)
        return compute_state_distance(simulation.model, sampled, state, scales, self.radius)


def _sample_state(simulation: SimulationView, duration: float, period: float | None) -> State:
    """Return the last `duration` of the run as a state, on a mesh as dense as the steps."""
    history, domain, start = simulation.history, get_domain(simulation.model), simulation.time - duration
    mesh = Mesh((history.sample_times(start, simulation.time, _INTERVAL_COUNT + 1) - start) / duration, MESH_DEGREE)
    basis = domain.build_basis(history.basis.size)
    coefficients: Floats = history.basis.convert(history.evaluate(start + duration * mesh.phases), basis)
    values = basis.evaluate(coefficients, basis.build_uniform_grid(4, 64) if basis.size > 1 else np.zeros(1))
    return State(
        kind="orbit" if period else "pattern",
        at={},
        coefficients=coefficients,
        basis=basis,
        ranges=np.column_stack([values.min(axis=(0, 2)), values.max(axis=(0, 2))]),
        unstable=None,
        cell=domain.whole_cell if basis.size > 1 else 0,
        period=period,
        mesh=mesh,
    )
