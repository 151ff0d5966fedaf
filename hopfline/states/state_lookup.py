"""Solve for the states of a stored branch at a given parameter value."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.problem import (
    BlockSpectrum,
    BranchNode,
    BranchSeed,
    BranchSegment,
    build_unit_row,
    normalize_tangent,
    transfer_node,
)
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.numerics.bracketing import find_root
from hopfline.orbits.moving_mesh import allow_moving_mesh
from hopfline.orbits.state_problem import STATE_TOLERANCE, build_segment
from hopfline.results.branch import Branch
from hopfline.results.state import State
from hopfline.runtime.errors import ComputationError
from hopfline.states.branch_seeds import build_node_state, build_state_seed

# The value is bracketed to this fraction of a step, and then imposed exactly.
_BRACKET_TOLERANCE = 1e-7
# A value within this relative distance of a stored state's is its printed form.
_PRINTED_TOLERANCE = 1e-10
_CONTINUATION_BUDGET = 500.0


def find_states_at(window: Window, branch: Branch, value: float, tolerance: float = STATE_TOLERANCE) -> list[State]:
    """Return one state for each crossing of `value` by the branch."""
    values = np.array([state.at[window.names[0]] for state in branch.states])
    values[np.abs(values - value) <= _PRINTED_TOLERANCE * max(abs(value), _PRINTED_TOLERANCE * np.ptp(values))] = value
    states = []
    for index, (first, last) in enumerate(itertools.pairwise(values)):
        if first == value != last:
            states.append(branch.states[index])
        elif (first - value) * (last - value) < 0:
            states.append(solve_state_between(window, branch, index, value, tolerance))
    if values[-1] == value and branch.ends[1] != "closed":
        states.append(branch.states[-1])
    return states


def solve_state_between(
    window: Window, branch: Branch, index: int, value: float, tolerance: float = STATE_TOLERANCE
) -> State:
    """Solve for the state at `value`, between the states `index` and `index + 1`."""
    target = _Target(-1, window.to_positions(np.array([value]))[0])
    if (state := _solve_state(window, branch, index, target, tolerance)) is None:
        raise _build_lookup_error(window, branch, value)
    return state if state in branch.states else replace(state, at={window.names[0]: value})


def solve_state_on_segment(window: Window, branch: Branch, index: int, similar: State, tolerance: float) -> State:
    """Solve for the state of segment `index` with the position or the period of `similar`, whichever varies more."""
    values = np.array([*branch.x[index : index + 2], similar.at[window.names[0]]])
    columns = {-1: window.to_positions(values[:, None])[:, 0]}
    if similar.period:
        columns[-2] = np.log([*branch.periods[index : index + 2], similar.period])
    entry = max(columns, key=lambda entry: np.ptp(columns[entry][:2]))
    ends, value = columns[entry][:2], columns[entry][2]
    if not ends.min() < value < ends.max():
        return branch.states[index + int(np.abs(ends - value).argmin())]
    if (state := _solve_state(window, branch, index, _Target(entry, value), tolerance)) is None:
        raise _build_lookup_error(window, branch, values[2])
    return state


def _build_lookup_error(window: Window, branch: Branch, value: float) -> ComputationError:
    return ComputationError(
        f"The {branch.kind} of branch {branch.id} could not be solved for at {window.names[0]} = {value:.6g}. "
        "Compute the branches again with a smaller tolerance."
    )


class _Target(NamedTuple):
    """The required `value` of one `entry` of a vector: its position (-1), or an orbit's log period (-2)."""

    entry: int
    value: float

    def measure_offset(self, vector: Floats) -> float:
        return float(vector[self.entry] - self.value)


def _solve_state(window: Window, branch: Branch, index: int, target: _Target, tolerance: float) -> State | None:
    states = branch.states[index : index + 2]
    seeds = [build_state_seed(window, state, tolerance) for state in states]
    for segment in _generate_segments(seeds, [bool(state.block_spectra) for state in states], target):
        if (node := _solve_on_segment(segment.transfer(segment.problem.refine_grid()), target)) is not None:
            return replace(build_node_state(node), unstable=branch.unstable_counts[index])
    gaps = np.abs([target.measure_offset(seed.vector) for seed in seeds])
    # Newton's method is singular this near to a bifurcation.
    return states[gaps.argmin()] if gaps.min() < tolerance else None


def _generate_segments(seeds: list[BranchSeed], is_interior: list[bool], target: _Target) -> Iterator[BranchSegment]:
    """Yield segments that cross `target`: the chord of two states, and then a continuation step from each.

    The chord fails where fronts have moved far. A state that is not interior belongs to a more symmetric branch.
    """
    problem = seeds[is_interior[1]].problem
    first, last = (transfer_node(BranchNode(*seed[:3], BlockSpectrum()), problem) for seed in seeds)
    chord = normalize_tangent(problem, last.vector - first.vector)
    yield BranchSegment(replace(first, tangent=chord), replace(last, tangent=chord))
    for seed in itertools.compress(seeds, is_interior):
        if nodes := _continue_past(seed, target):
            yield build_segment(*nodes[-2:])


def _continue_past(seed: BranchSeed, target: _Target) -> list[BranchNode]:
    side = -np.sign(target.measure_offset(seed.vector))
    tracer = BranchTracer(allow_moving_mesh(seed._replace(tangent=side * build_unit_row(seed.vector, target.entry))))
    tracer.run(_CONTINUATION_BUDGET, lambda tracer: side * target.measure_offset(tracer.head.vector) < 0)
    passed = [side * target.measure_offset(node.vector) >= 0 for node in tracer.nodes]
    return tracer.nodes[: passed.index(True) + 1] if any(passed[1:]) else []


def _solve_on_segment(segment: BranchSegment, target: _Target) -> BranchNode | None:
    """Bracket by arclength, since the parameter is ill-conditioned near a fold or an onset."""
    problem = segment.problem

    def compute_offset(fraction: float) -> float:
        vector = segment.solve(fraction)
        return np.nan if vector is None else target.measure_offset(vector)

    offsets = target.measure_offset(segment.start.vector), target.measure_offset(segment.end.vector)
    fraction = find_root(compute_offset, (0.0, 1.0), offsets, _BRACKET_TOLERANCE)
    guess = None if np.isnan(fraction) else segment.solve(fraction)
    if guess is None:
        return None
    guess = guess - target.measure_offset(guess) * build_unit_row(guess, target.entry)
    exact = problem.correct_prediction(guess, build_unit_row(guess, target.entry), problem.tolerance**0.5)
    vector = guess if exact is None else exact
    spectrum = problem.compute_spectrum_at(vector, 0)
    if not spectrum.is_complete:
        all_blocks = problem.compute_spectrum_at(vector)
        spectrum = replace(all_blocks, exponents=all_blocks.exponents | spectrum.exponents)
    return BranchNode(problem, vector, segment.end.tangent, spectrum)
