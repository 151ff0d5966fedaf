"""The ends of a branch of orbits: a density that is negative or vanishes, or an unbounded amplitude or period.

The tests run after every step, so each begins with a necessary condition on a few scalars.
"""

from typing import Any, Protocol

import numpy as np

from hopfline.continuation.problem import BlockSpectrum, BranchNode, refine_node
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.orbits.collocation import OrbitLayout
from hopfline.orbits.invariant_subspaces import SpeciesRoles, find_vanished_logarithms
from hopfline.orbits.resonant_cycles import find_resonant_limit
from hopfline.orbits.saddle_cycles import find_slow_passages
from hopfline.results.distance import measure_range_distance
from hopfline.results.value_ranges import has_negative_density
from hopfline.space.discretization.densities import classify_densities

# A branch can be homoclinic once its period has grown by this factor.
HOMOCLINIC_PERIOD_RATIO = 1.5
# Convergence to the homoclinic orbit is tested over the last growth of the period by this factor.
_RECENT_PERIOD_RATIO = 1.15
# Allowed change of the window position over that growth.
_POSITION_TOLERANCE = 1e-6
# Allowed relative change of the ranges over that growth.
_RANGE_TOLERANCE = 0.01
# A larger derivative of the position by the logarithm of the period is far outside the position's tolerance.
_MAX_POSITION_SLOPE = 0.01
# Unlike a canard, a nearly homoclinic orbit spends this fraction of its period near a few states.
_MIN_SADDLE_TIME_FRACTION = 0.2
# The scaled distance that counts as near.
_SADDLE_RADIUS = 5e-3
# Below this ratio of minimum to maximum speed, rounding error affects the position.
_ROUNDING_SPEED_RATIO = 1e-7
# The position tolerance is then multiplied by this.
_ROUNDING_TOLERANCE_FACTOR = 100
# A position that oscillates brackets its limit, so it may change by this fraction of the problem's tolerance.
_OSCILLATION_TOLERANCE_FRACTION = 0.1
# The grid's error in the position is at most this multiple of the change that a finer grid makes.
_GRID_ERROR_FACTOR = 5.0
# It is also below this multiple of the tolerance.
_MAX_GRID_ERROR_RATIO = 100.0
_MAX_RELATIVE_AMPLITUDE = 1e5
# The scale of a species is within this factor of its variation, or above it.
_MAX_VARIATION_OF_SCALE = 10


class _Orbits(Protocol):
    """The part of `OrbitProblem` that the tests read."""

    @property
    def window(self) -> Window: ...
    @property
    def layout(self) -> OrbitLayout: ...
    @property
    def sizes(self) -> Any: ...
    @property
    def roles(self) -> SpeciesRoles: ...
    @property
    def cache(self) -> dict[str, Any]: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def axes(self) -> int: ...
    def get_profile(self, vector: Floats) -> Floats: ...
    def get_layout(self, vector: Floats) -> OrbitLayout: ...
    def get_collocation(self, vector: Floats) -> Any: ...
    def compute_ranges(self, vector: Floats) -> Floats: ...


def check_orbit_termination(problem: _Orbits, nodes: list[BranchNode]) -> Termination | None:
    """Return the reason to stop at the last of `nodes`, which belongs to `problem`, or None."""
    if _has_negative_density(problem, nodes):
        return Termination.NEGATIVE
    if _is_unbounded(problem, nodes[-1]):
        return Termination.UNBOUNDED
    if problem.layout.logarithmic and problem.roles.densities and find_vanished_logarithms(problem, nodes[-1].tangent):
        return Termination.OTHER_BRANCH
    period_rate, *position_rates = nodes[-1].tangent[-1 - problem.axes :].tolist()
    if max(map(abs, position_rates)) > _MAX_POSITION_SLOPE * period_rate:
        return None
    return _check_period_divergence(problem, nodes)


def extrapolate_orbit_branch(nodes: list[BranchNode]) -> tuple[list[BranchNode], Termination] | None:
    """Complete a branch that has failed short of a resonant cycle, by its last reliable orbit at the limit."""
    limit = find_resonant_limit(nodes) if nodes and nodes[-1].problem.axes == 1 else None
    if limit is None or not _stays_near_saddles(last := nodes[limit.node_count - 1]):
        return None
    position = min(max(limit.position, 0.0), 1.0)
    end = BranchNode(last.problem, np.append(last.vector[:-1], position), last.tangent, BlockSpectrum())
    return [*nodes[: limit.node_count], end], Termination.HOMOCLINIC if position == limit.position else Termination.EDGE


def _compute_node_ranges(node: Any) -> Floats:
    return node.problem.compute_ranges(node.vector)


def _has_negative_density(problem: _Orbits, nodes: list[BranchNode]) -> bool:
    if not problem.layout.grid.cell and not _has_density_changed_sign(problem, nodes[0], nodes[-1]):
        return False
    ranges, model = _compute_node_ranges(nodes[-1]), problem.window.model
    return ranges.min() < 0 and has_negative_density(model, _compute_node_ranges(nodes[0]), ranges, problem.tolerance)


def _has_density_changed_sign(problem: _Orbits, first: Any, last: BranchNode) -> bool:
    """Test one phase of a uniform orbit. Reactions cannot take a density through zero, so all phases agree."""
    layout, first_logarithmic = problem.layout, first.problem.layout.logarithmic
    pairs = zip(first.vector[: layout.width].tolist(), last.vector[: layout.width].tolist(), strict=True)
    changed = [
        species
        for species, (old, new) in enumerate(pairs)
        if new < 0 and species not in layout.logarithmic and (old > 0 or species in first_logarithmic)
    ]
    if not changed:
        return False
    if problem.cache.get("densities", (None,))[0] is not first:
        minima, maxima = _compute_node_ranges(first).T
        problem.cache["densities"] = first, classify_densities(problem.window.model, minima > 0, maxima)[0].tolist()
    return any(problem.cache["densities"][1][species] for species in changed)


def _is_unbounded(problem: _Orbits, node: BranchNode) -> bool:
    layout, floors = problem.layout, problem.sizes.floors
    if 0 not in layout.logarithmic and _MAX_VARIATION_OF_SCALE * layout.scales[0] < _MAX_RELATIVE_AMPLITUDE * floors[0]:
        return False
    return bool((np.ptp(_compute_node_ranges(node), axis=1) / floors).min() > _MAX_RELATIVE_AMPLITUDE)


def _has_position_converged(problem: _Orbits, recent: list[BranchNode]) -> bool:
    last, change = recent[-1], np.ptp([node.position for node in recent], axis=0).max()
    if change <= _POSITION_TOLERANCE:
        return True
    if change <= _POSITION_TOLERANCE * _ROUNDING_TOLERANCE_FACTOR:
        speeds = problem.get_collocation(last.vector).speeds
        if speeds.min() < _ROUNDING_SPEED_RATIO * speeds.max():
            return True
    # Near a saddle-focus the position oscillates about its limit. Folds within the grid's error are not resolved.
    slopes = [recent[-1].vector[-1] - recent[0].vector[-1], *(node.tangent[-1] for node in recent)]
    is_oscillating = problem.axes == 1 and min(slopes) < 0 < max(slopes)
    if not is_oscillating or change > _MAX_GRID_ERROR_RATIO * problem.tolerance:
        return False
    if change <= _OSCILLATION_TOLERANCE_FRACTION * problem.tolerance:
        return True
    fine = refine_node(last, with_spectrum=False)
    return fine is not None and change <= _GRID_ERROR_FACTOR * abs(fine.vector[-1] - last.vector[-1])


def _check_period_divergence(problem: _Orbits, nodes: list[BranchNode]) -> Termination | None:
    """Test whether the parameter and the ranges have converged while the period grows."""
    last, logarithms = nodes[-1], np.array([node.vector[-1 - problem.axes] for node in nodes])
    if logarithms[-1] - logarithms.min() < np.log(HOMOCLINIC_PERIOD_RATIO):
        return None
    recent = nodes[np.flatnonzero(logarithms < logarithms[-1] - np.log(_RECENT_PERIOD_RATIO))[-1] :]
    if not _has_position_converged(problem, recent):
        return None
    ranges = _compute_node_ranges(last)
    scales = _compute_scales(problem, ranges)
    if measure_range_distance(_compute_node_ranges(recent[0]), ranges, scales) > _RANGE_TOLERANCE:
        return None
    # On an edge where a rate vanishes, time only slows down.
    if np.abs(last.position - 0.5).max() > 0.5 - _POSITION_TOLERANCE / (_RECENT_PERIOD_RATIO - 1):
        return Termination.EDGE
    return Termination.HOMOCLINIC if _stays_near_saddles(last) else None


def _stays_near_saddles(last: Any) -> bool:
    """The logarithm of a density keeps changing near a saddle where that is zero, so the test uses the density."""
    problem: _Orbits = last.problem
    layout, scales = problem.get_layout(last.vector), _compute_scales(problem, _compute_node_ranges(last))
    values = layout.to_coefficients(layout.unfold_profile(problem.get_profile(last.vector))) / scales[:, None]
    passages = find_slow_passages(layout.unfold().mesh, values, _SADDLE_RADIUS)
    return sum(passage.time_fraction for passage in passages) > _MIN_SADDLE_TIME_FRACTION


def _compute_scales(problem: _Orbits, ranges: Floats) -> Floats:
    return np.maximum(np.ptp(ranges, axis=1), problem.sizes.floors)
