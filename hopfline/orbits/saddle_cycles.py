"""The limit of a branch of orbits whose period diverges: a cycle of equilibria and the connections between them."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from hopfline.continuation.window import Window
from hopfline.model.scales import convert_max_magnitude
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.numerics.newton import CONVERGED, check_convergence
from hopfline.orbits.state_problem import build_stored_grid
from hopfline.results.state import State
from hopfline.space.discretization.grid import Discretization

# An orbit can be near an equilibrium only where its speed is below this fraction of the maximum.
_MAX_SPEED_RATIO = 0.05
# The scaled distance within which an orbit passes an equilibrium. It is far below the distance between two.
_PASSAGE_RADIUS = 0.02
# A slow phase without an equilibrium is a saddle-node if its speed is within this factor of the orbit's minimum.
_MAX_SADDLE_NODE_SPEED_RATIO = 100
# It must also last this fraction of the period.
_MIN_SADDLE_NODE_TIME_FRACTION = 0.05
# The scale of a species is at least this fraction of the largest variation, since an absent species has none.
_MIN_SCALE_FRACTION = 1e-6
_EQUILIBRIUM_TOLERANCE = 1e-10
# Near a fold, Newton's method at first only halves the error.
_MAX_ITERATIONS = 30


class SlowPassage(NamedTuple):
    """A local minimum of the speed at `row` of the mesh, and the fraction of the period that the orbit stays near."""

    row: int
    speed: float
    time_fraction: float


class SaddlePassage(NamedTuple):
    """The orbit is nearest to `equilibrium` (species, size) at `phase`. For a saddle-node it is the slowest state."""

    phase: float
    equilibrium: Floats
    time_fraction: float
    is_saddle_node: bool = False


class SaddleCycle(NamedTuple):
    """`passages` are ordered by phase. A homoclinic cycle can pass its one equilibrium several times."""

    kind: Literal["homoclinic", "heteroclinic", "snic"]
    passages: tuple[SaddlePassage, ...]


def find_slow_passages(mesh: Mesh, values: Floats, radius: float) -> Iterator[SlowPassage]:
    """Yield disjoint passages of the scaled orbit `values` (phases, ...) through balls of `radius`, slowest first."""
    values = values.reshape(mesh.size, -1)
    increments = mesh.element.slopes[1:] @ mesh.split_intervals(values, np.ones(1))
    speeds = np.abs(increments).max(axis=2).ravel() / mesh.row_widths
    is_minimum = (speeds <= np.roll(speeds, 1)) & (speeds <= np.roll(speeds, -1))
    candidates = np.flatnonzero(is_minimum & (speeds < _MAX_SPEED_RATIO * speeds.max()))
    is_covered = np.zeros(mesh.size, bool)
    for row in candidates[np.argsort(speeds[candidates])].tolist():
        if not is_covered[row]:
            is_near = np.roll(np.abs(values - values[row]).max(axis=1) < radius, -row)
            is_contiguous = np.roll(np.cumprod(is_near) | np.cumprod(is_near[::-1])[::-1], row).astype(bool)
            # A second minimum on the spiral into a saddle-focus belongs to the first.
            if not (is_contiguous & is_covered).any():
                yield SlowPassage(row, float(speeds[row]), float(mesh.weights @ is_contiguous))
            is_covered |= is_contiguous


def find_saddle_cycle(window: Window, state: State) -> SaddleCycle | None:
    """Return the cycle that the orbit `state` of very long period is near, or None if it is near no equilibrium."""
    assert state.mesh is not None
    grid, variations = build_stored_grid(window, state), np.ptp(state.ranges, axis=1)
    scales = np.maximum(variations, _MIN_SCALE_FRACTION * convert_max_magnitude(variations, grid.species_scales))
    slow_passages = list(find_slow_passages(state.mesh, state.coefficients / scales[:, None], _PASSAGE_RADIUS))
    passages = []
    for row, speed, time_fraction in slow_passages:
        phase, slowest = float(state.mesh.phases[row] % 1), state.coefficients[row]
        is_slow = speed <= _MAX_SADDLE_NODE_SPEED_RATIO * slow_passages[0].speed
        if (equilibrium := _solve_equilibrium(grid, slowest, scales)) is not None:
            passages.append(SaddlePassage(phase, equilibrium, time_fraction))
        elif is_slow and time_fraction > _MIN_SADDLE_NODE_TIME_FRACTION:
            passages.append(SaddlePassage(phase, slowest, time_fraction, is_saddle_node=True))
    if not passages:
        return None
    passages.sort(key=lambda passage: passage.phase)
    if any(passage.is_saddle_node for passage in passages):
        return SaddleCycle("snic", tuple(passages))
    spread = np.ptp([passage.equilibrium for passage in passages], axis=0) / scales[:, None]
    return SaddleCycle("heteroclinic" if spread.max() > _PASSAGE_RADIUS else "homoclinic", tuple(passages))


@np.errstate(all="ignore")
def _solve_equilibrium(grid: Discretization, guess: Floats, scales: Floats) -> Floats | None:
    """Return the equilibrium that Newton's method finds within `_PASSAGE_RADIUS` of `guess`, or None."""
    state, units, previous_norm = guess, np.repeat(scales, grid.size), np.inf
    for _ in range(_MAX_ITERATIONS):
        linearization = grid.linearize(state[None])
        matrix = linearization.compute_jacobians().sum(axis=0) * units / units[:, None]
        if not (np.isfinite(matrix).all() and np.isfinite(linearization.rates).all()):
            return None
        # A conserved total makes the matrix singular.
        step = np.linalg.lstsq(matrix, linearization.rates.ravel() / units, rcond=None)[0]
        state, step_norm = state - (step * units).reshape(state.shape), np.abs(step).max()
        if np.abs((state - guess) / scales[:, None]).max() > _PASSAGE_RADIUS:
            return None
        if check_convergence(step_norm, previous_norm, _EQUILIBRIUM_TOLERANCE, 0.0) == CONVERGED:
            return state
        previous_norm = step_norm
    return None
