"""Seeds of curves of connecting orbits, at a Bogdanov-Takens point or at the end of a branch of orbits.

Every seed has the kind "homoclinic". Whether its curve is heteroclinic or a saddle-node is found when it is traced.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hopfline.connections.double_zero import count_connection_curves, has_attracting_connection
from hopfline.continuation.chords import compute_segment_distances
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import build_onset_state, get_window_position
from hopfline.results.branch import CONNECTION_KINDS, Branch
from hopfline.results.distance import compute_branch_scales, measure_range_distance
from hopfline.results.point import BifurcationPoint
from hopfline.results.seeds import CurveSeed, Onset

# An orbit within this fraction of the window from a curve may end on it, if its ranges agree to the second fraction.
_ON_CURVE_DISTANCE, _RANGE_TOLERANCE = 3e-3, 0.05
# Within this distance it lies on the curve whatever its ranges, as the symmetric image of a connection does.
_COINCIDENCE_DISTANCE = 2e-5


def build_double_zero_seeds(window: Window, point: BifurcationPoint) -> list[CurveSeed]:
    """Return a seed for each curve that leaves `point`, which has none unless it is a Bogdanov-Takens point."""
    form, seeds = point.form, []
    for index in range(count_connection_curves(form)):
        onset = Onset(point.id, point.at[window.names[0]], point.state.state_vector, form.modes[0], 0.0, False, 0)
        state = replace(build_onset_state(window, onset), kind="orbit", at=dict(point.at))
        is_stable = form.unstable == 0 and has_attracting_connection(form)
        seeds.append(CurveSeed("homoclinic", state, 0, 0j, point.id, is_stable, form, index))
    return seeds


def build_branch_end_seeds(branch: Branch, fixed_parameters: Mapping[str, float], origin: str) -> list[CurveSeed]:
    """Return a seed for each end of infinite period of a branch on a section, whose other axis is fixed."""
    seeds = []
    for side, end in enumerate(branch.ends):
        if end == Termination.HOMOCLINIC:
            state = replace(branch.states[-side], at={**fixed_parameters, **branch.states[-side].at})
            # The multipliers of the longest orbits are often unknown.
            counts = [count for count in branch.unstable_counts if count is not None]
            seeds.append(CurveSeed("homoclinic", state, 0, 0j, origin, bool(counts) and counts[-side] == 0))
    return seeds


def is_connection_traced(window: Window, curves: Sequence[Branch], seed: CurveSeed) -> bool:
    """Return whether the curve of `seed` is among `curves`."""
    position, state = get_window_position(window, seed.state), seed.state
    passing = [curve for curve in _select_curves(curves, state.cell) if _passes(window, curve, position, seed)]
    return len(passing) >= (count_connection_curves(seed.form) if seed.form else 1)


def is_duplicate_connection(window: Window, curves: Sequence[Branch], curve: Branch) -> bool:
    """Return whether `curve` is a curve of connecting orbits that lies on one of `curves`."""
    if len(curve.x) < 2:
        return False
    samples = window.to_positions(curve.vertices)[np.linspace(0, len(curve.x) - 1, 5).astype(int)]
    return any(
        all(_measure_distances(window, other, sample).min() < _COINCIDENCE_DISTANCE for sample in samples)
        for other in _select_curves(curves, curve.states[0].cell)
        if other.kind == curve.kind
    )


def _select_curves(curves: Sequence[Branch], cell: object) -> list[Branch]:
    return [
        curve for curve in curves if curve.kind in CONNECTION_KINDS and curve.states and curve.states[0].cell == cell
    ]


def _measure_distances(window: Window, curve: Branch, position: Floats) -> Floats:
    return compute_segment_distances(window.to_positions(curve.vertices), position)


def _passes(window: Window, curve: Branch, position: Floats, seed: CurveSeed) -> bool:
    distances = _measure_distances(window, curve, position)
    if seed.form or distances.min() < _COINCIDENCE_DISTANCE:
        return bool(distances.min() < _COINCIDENCE_DISTANCE)
    scales = compute_branch_scales([seed.state])
    return any(
        measure_range_distance(curve.ranges[index], seed.state.ranges, scales) < _RANGE_TOLERANCE
        for index in np.flatnonzero(distances < _ON_CURVE_DISTANCE)
    )
