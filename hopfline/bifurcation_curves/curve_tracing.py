"""Two-parameter continuation of a bifurcation of a pattern or an orbit."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hopfline.bifurcation_curves.extended_system import get_bifurcation_problem
from hopfline.bifurcation_curves.first_node import solve_first_node
from hopfline.bifurcation_curves.half_curve import CurveVertex, HalfCurve, NoncriticalCount, build_counted_vertex
from hopfline.continuation.chords import compute_segment_distances
from hopfline.continuation.problem import UnresolvedError
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.orbits.state_problem import STATE_TOLERANCE, get_window_position
from hopfline.results.branch import Branch, CurveTermination
from hopfline.results.distance import compute_branch_scales, is_state_between
from hopfline.results.seeds import CurveSeed
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnostic, build_warning, format_parameter_values

# In steps of a small problem, as for branches.
CURVE_BUDGET = 6000.0
# A seed within this fraction of the window from a curve may lie on it.
_ON_CURVE_DISTANCE = 1.5e-3
# An amplitude below this fraction of the largest on the curve counts as zero.
_ZERO_AMPLITUDE_FRACTION = 0.06
# Nonuniform orbits are expensive, and a curve is far more accurate than its states.
_SPATIAL_ORBIT_TOLERANCE_FACTOR = 4.0
# A fold's position is the least sensitive to the error of the state.
_SPATIAL_FOLD_TOLERANCE_FACTOR = 12.0
# The grid error easily hides the slow modulation of a mixed state.
_MIXED_TOLERANCE_FACTOR = 0.1
# The displacement of a curve on a finer grid, as a fraction of the window.
_MAX_GRID_ERROR = 2.5 * STATE_TOLERANCE
_FAILURE_REASONS = {
    Termination.STALLED: "Newton's method fails there",
    Termination.UNDER_RESOLVED: "the state is too sharp for the largest grid",
    Termination.BUDGET: "its budget ran out",
}


def trace_curve(
    window: Window, seed: CurveSeed, budget: float = CURVE_BUDGET, unstable_cost_limit: float = np.inf
) -> Branch:
    """Trace the curve through `seed` in both directions, in a window of two axes.

    A direction also ends with "budget", but no warning, once it has cost `unstable_cost_limit` since it last bounded a
    stable state.
    """
    factor, failure = _MIXED_TOLERANCE_FACTOR if seed.is_mixed else 1.0, Termination.STALLED
    if seed.state.period and seed.state.cell and not seed.is_mixed:
        factor = _SPATIAL_FOLD_TOLERANCE_FACTOR if seed.kind == "fold" else _SPATIAL_ORBIT_TOLERANCE_FACTOR
    try:
        node = solve_first_node(window, seed, factor * STATE_TOLERANCE)
    except UnresolvedError:
        node, failure = None, Termination.UNDER_RESOLVED
    if node is None:
        template, reason = "The {curve} could not be started at {at}: {reason}.", _FAILURE_REASONS[failure]
        warning = build_warning("unsolved-seed", template, seed.at, curve=_format_title(seed), reason=reason)
        return _build_empty_curve(seed, [failure, failure], [warning])
    first = build_counted_vertex(node)
    halves = [forward := HalfCurve(first, 1, _MAX_GRID_ERROR)]
    is_end_intended = [True, forward.trace(budget if seed.form else budget / 2, unstable_cost_limit)]
    vertices, ends = forward.vertices, [CurveTermination.EQUILIBRIUM if seed.form else Termination.CLOSED, forward.end]
    if not seed.form and forward.end != Termination.CLOSED:
        halves.append(backward := HalfCurve(first, -1, _MAX_GRID_ERROR))
        is_end_intended[0] = backward.trace(budget - forward.cost, unstable_cost_limit)
        vertices, ends[0] = backward.vertices[:0:-1] + vertices, backward.end
    curve = _build_curve(seed, vertices, [str(end) for end in ends], is_end_intended)
    if not all(half.error <= _MAX_GRID_ERROR for half in halves):
        template, title = "A finer grid does not confirm the {curve} to {error:g} of the window.", _format_title(seed)
        curve.diagnostics.append(build_warning("unconfirmed", template, curve=title, error=_MAX_GRID_ERROR))
    return replace(curve, cost=sum(half.cost for half in halves))


def _format_title(seed: CurveSeed) -> str:
    return f"{seed.kind} curve of the mode-{seed.state.mode} {seed.state.kind} from {seed.origin}"


def _build_empty_curve(seed: CurveSeed, ends: Sequence[str], diagnostics: list[Diagnostic]) -> Branch:
    return Branch(
        state=seed.state.kind,
        condition=seed.kind,
        mode=seed.state.mode,
        block=seed.block,
        parent=seed.origin,
        ends=(str(ends[0]), str(ends[1])),
        diagnostics=diagnostics,
    )


def _build_curve(seed: CurveSeed, vertices: list[CurveVertex], ends: list[str], is_end_intended: list[bool]) -> Branch:
    """An end for which `is_end_intended` is true gets no warning."""
    states, exponents, reasons = [], [], []
    for vertex in vertices:
        problem, count = get_bifurcation_problem(vertex.node), vertex.count or NoncriticalCount(None)
        states.append(replace(problem.build_state(vertex.node), unstable=count.others))
        exponents.append(complex(problem.compute_exponent(vertex.node.vector)))
        reasons.append((count.failure_reason, states[-1].at))
    critical = np.exp(exponents).round(15) if seed.state.kind == "orbit" else np.array(exponents)
    if seed.form:
        states.insert(0, replace(seed.state, unstable=states[0].unstable))
        critical = np.r_[seed.critical.real + 1j * abs(seed.critical.imag), critical]
    amplitudes = (np.ptp([state.ranges for state in states], axis=2) / compute_branch_scales(states)).max(axis=1)
    warnings, title = [], _format_title(seed)
    for side, end in enumerate(ends):
        if end == Termination.OTHER_BRANCH and amplitudes[-side] < _ZERO_AMPLITUDE_FRACTION * amplitudes.max():
            ends[side] = CurveTermination.EQUILIBRIUM
        if end in _FAILURE_REASONS and not is_end_intended[side]:
            template, reason = "The {curve} stops at {at}: {reason}.", _FAILURE_REASONS[Termination(end)]
            warnings.append(build_warning(end, template, states[-side].at, curve=title, reason=reason))
    for reason, group in itertools.groupby(reasons, lambda pair: pair[0]):
        if reason:
            points = [at for _, at in group]
            template = "On the {curve}, the stability is unknown from {at} to {last}: {reason}."
            data = {"curve": title, "last": format_parameter_values(points[-1]), "reason": reason}
            warnings.append(build_warning("unknown-stability", template, points[0], **data))
    counts = [one.unstable if one.unstable == other.unstable else None for one, other in itertools.pairwise(states)]
    curve = _build_empty_curve(seed, ends, warnings).with_states(states)
    return replace(curve, critical=critical, unstable_counts=counts)


def is_seed_on_curve(window: Window, curve: Branch, seed: CurveSeed) -> bool:
    """Return whether tracing `seed` would reproduce `curve`."""
    state = seed.state
    if len(curve.x) < 2 or (curve.kind, curve.state, curve.block) != (seed.kind, state.kind, seed.block):
        return False
    distances = compute_segment_distances(window.to_positions(curve.vertices), get_window_position(window, state))
    # The two signs of an even mode have the same curves, but for one block. They can differ in stability.
    images = state, replace(state, coefficients=state.coefficients * (-1) ** np.arange(state.basis.size))
    scales = compute_branch_scales(curve.states)
    for index in np.flatnonzero(distances < _ON_CURVE_DISTANCE).tolist():
        first, last = curve.states[index : index + 2]
        must_agree = 2 * seed.block == state.cell or (seed.on_boundary and bool(curve.unstable_counts[index]))
        if first.cell != state.cell or (must_agree and _has_opposite_sign(seed, [first, last])):
            continue
        if any(is_state_between(window.model, first, image, last, scales) for image in images):
            return True
    return False


def _has_opposite_sign(seed: CurveSeed, states: list[State]) -> bool:
    """Return whether `seed` is an even-mode pattern whose sign is opposite to that of `states`."""
    if seed.state.kind == "orbit" or seed.state.cell % 2:
        return False
    wave = seed.sign * np.real(seed.form.vectors[seed.root]) if seed.form else seed.state.coefficients[0, :, 1]
    wave = wave / compute_branch_scales(states) ** 2
    return bool(sum(wave @ state.coefficients[0, :, 1] for state in states if state.basis.size > 1) < 0)
