"""One direction of a two-parameter curve: its vertices, their non-critical unstable counts, and its termination."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hopfline.bifurcation_curves.extended_system import get_bifurcation_problem, rotate_left
from hopfline.bifurcation_curves.flat_folds import (
    FlatFoldProblem,
    FoldSearchResult,
    find_true_fold,
    is_orbit_fold,
    regularize_if_flat,
    update_regularization,
)
from hopfline.bifurcation_curves.fold_problems import BranchPointProblem
from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.chords import compute_segment_distances
from hopfline.continuation.events import estimate_steps_to_crossing
from hopfline.continuation.problem import (
    BlockSpectrum,
    BranchNode,
    BranchSeed,
    BranchSegment,
    UnresolvedError,
    transfer_node,
)
from hopfline.continuation.termination import Termination
from hopfline.numerics.bracketing import find_root
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.orbit_termination import HOMOCLINIC_PERIOD_RATIO
from hopfline.orbits.state_problem import build_segment
from hopfline.results.branch import CurveTermination
from hopfline.results.distance import is_state_between

# Maximum distance of a chord from the curve, as a fraction of the window.
_MAX_CHORD_ERROR = 1e-4
# Maximum length of a segment in which the state gains or loses stability.
_CORNER_RESOLUTION = 3e-3
# Up to this chord error, costly vertices are interpolated. The cubic's error is below a hundredth of it.
_MAX_INTERPOLATED_CHORD_ERROR = 8e-3
# The search for a corner aims this fraction of the resolution beyond it, to bracket it.
_CORNER_OVERSHOOT = 0.4
# Keeps a new vertex away from the ends of its segment.
_MIN_SPLIT_FRACTION = 0.03
_MAX_SUBDIVISION_DEPTH = 7
# The spectrum must contain the critical exponent within this distance, relative to the largest root.
_CRITICAL_EXPONENT_TOLERANCE = 0.02
# A spectrum may be skipped only if it costs more than this fraction of a step.
_MIN_SKIPPED_COST_FRACTION = 0.25
# It is skipped only if no exponent is predicted to cross within this many steps.
_MIN_STEPS_TO_CROSSING = 4.0
# A critical pair has collided below this angle.
_COLLISION_ANGLE = 1e-4
# A curve that stalls below this angle has also reached a collision.
_STALLED_COLLISION_ANGLE = 0.06
# A closed curve passes its first vertex within this fraction of a step.
_CLOSURE_STEP_FRACTION = 0.02
# A curve has stalled if this many steps stay within the chord error.
_STALL_STEP_COUNT = 30
# Steps below this length indicate a nearby singularity.
_SMALL_STEP = 5e-3
# Near a homoclinic orbit, the parameter part of the unit tangent is below this.
_HOMOCLINIC_PARAMETER_SPEED = 0.15
# There the orbit's minimum speed is below this fraction of its maximum.
_HOMOCLINIC_SPEED_RATIO = 3e-3
# A curve has reached a more symmetric state if an asymmetry has shrunk to this fraction.
_SYMMETRIC_RATIO = 0.06
# Branches no longer cross when the defect exceeds this many tolerances.
_MAX_DEFECT_RATIO = 10.0
# A finer grid confirms the least accurate vertex of each batch.
_CONFIRMATION_BATCH_SIZE = 10
# A batch that fails is traced again with the tolerance times this factor.
_TIGHTENING_FACTOR = 0.1
_MAX_TIGHTENINGS = 2


class NoncriticalCount(NamedTuple):
    """The number of unstable roots or multipliers other than the critical ones, or why it is unknown."""

    others: int | None
    failure_reason: str = ""


_STABLE = NoncriticalCount(0)


@dataclass(eq=False)
class CurveVertex:
    """A vertex is interpolated or extrapolated unless it `is_solved`. `noncritical` omits the critical exponents.

    On a flat fold, the step reached `step_node`, and `node` is the fold on that node's branch.
    """

    node: BranchNode
    count: NoncriticalCount | None = None
    is_solved: bool = True
    noncritical: BlockSpectrum = field(default_factory=BlockSpectrum)
    step_node: BranchNode | None = None

    @property
    def growth_rate(self) -> float:
        return max((part.real.max(initial=-np.inf) for part in self.noncritical.exponents.values()), default=np.nan)


def build_counted_vertex(node: BranchNode) -> CurveVertex:
    """Compute the spectrum as on a branch, so that finding the critical exponent in it is an independent check."""
    problem = get_bifurcation_problem(node)
    spectrum = problem.base.compute_spectrum_at(problem.get_base_vector(node.vector))
    critical, exponents = problem.compute_exponent(node.vector), spectrum.get_block(problem.label)
    node, is_orbit, error = replace(node, spectrum=spectrum), isinstance(problem.base, OrbitProblem), 0.0
    scale = 1.0 if is_orbit else float(np.abs(exponents).max(initial=0))
    expected_exponents = (critical, np.conj(critical))[: 2 if problem.measure_collisions(node.vector) else 1]
    if isinstance(problem, FlatFoldProblem) and np.abs(exponents).min(initial=np.inf) > _CRITICAL_EXPONENT_TOLERANCE:
        # Within rounding of a canard's fold the critical multiplier takes all sizes, so it is taken to be the largest.
        exponents, expected_exponents = np.delete(exponents, np.flatnonzero(exponents.imag == 0)[:1]), ()
    for expected in expected_exponents:
        angles = exponents.imag - expected.imag
        distances = np.hypot(exponents.real, np.angle(np.exp(1j * angles)) if is_orbit else angles)
        if not distances.min(initial=np.inf) <= _CRITICAL_EXPONENT_TOLERANCE * scale + spectrum.accuracy:
            reason = spectrum.failure_reason or "no root or multiplier is found to be critical"
            return CurveVertex(node, NoncriticalCount(None, reason))
        error = max(error, abs(exponents[distances.argmin()].real))
        exponents = np.delete(exponents, distances.argmin())
    # A symmetry can make a second exponent critical, with the same error.
    noncritical = BlockSpectrum(spectrum.exponents | {problem.label: exponents}, spectrum.accuracy + 2 * error)
    count = NoncriticalCount(None if spectrum.failure_reason else noncritical.unstable_count, spectrum.failure_reason)
    return CurveVertex(node, count, noncritical=noncritical)


def _estimate_grid_error(node: BranchNode) -> float:
    """Return the displacement normal to the curve from one Newton step on a finer grid, in window units."""
    fine = transfer_node(node, node.problem.refine_grid())
    with np.errstate(all="ignore"):
        residual = np.append(fine.problem.compute_residual(fine.vector), 0.0)
        step = fine.problem.compute_jacobian(fine.vector).factor_bordered(fine.problem.weights * fine.tangent)(residual)
        return float(abs(step[-2:] @ rotate_left(node.tangent[-2:])))


class HalfCurve:
    """The curve from a counted vertex, in the direction of its tangent times `sign`.

    `error` is the largest displacement on a finer grid. The grid is refined to keep it below `max_error`.
    """

    def __init__(self, first: CurveVertex, sign: int, max_error: float) -> None:
        self.max_error, self.error, self.confirmed_index, self.tightening_count = max_error, 0.0, 0, 0
        node = replace(first.node, tangent=sign * first.node.tangent)
        self.vertices, self.extra_cost, self.cost_at_boundary = [replace(first, node=node)], 0.0, 0.0
        self.end: str | None = None
        self.tracer, self.consumed_count = BranchTracer(BranchSeed(node.problem, node.vector, node.tangent)), 1

    @property
    def cost(self) -> float:
        return self.tracer.cost + self.extra_cost

    def _has_small_steps(self) -> bool:
        nodes = self.tracer.nodes[-2:]
        return self.tracer.termination == Termination.STALLED or (
            len(nodes) == 2 and nodes[1].problem.compute_norm(build_segment(*nodes).chord) < _SMALL_STEP
        )

    def trace(self, budget: float, unstable_cost_limit: float) -> bool:
        """Return whether the cost since the curve last bounded a stable state exceeded `unstable_cost_limit`."""
        is_over_limit = False
        while self.end is None:
            tracer, new_nodes = self.tracer, self.tracer.nodes[self.consumed_count :]
            self.consumed_count = len(tracer.nodes)
            for node in new_nodes:
                if self.end is None:
                    self._add_node(node, tracer.termination == Termination.OTHER_BRANCH and node is new_nodes[-1])
            can_restart = self.end is None and tracer.termination in (None, Termination.STALLED)
            if can_restart and self._switch_fold_problem(bool(new_nodes)):
                continue
            count = next(vertex.count for vertex in reversed(self.vertices) if vertex.count is not None)
            is_over_limit = count != _STABLE and self.cost - self.cost_at_boundary > unstable_cost_limit
            is_exhausted = is_over_limit or self.cost >= budget
            self.end = self.end or tracer.termination or (Termination.BUDGET if is_exhausted else None)
            if self.end is not None or len(self.vertices) - self.confirmed_index > _CONFIRMATION_BATCH_SIZE + 1:
                self._confirm_batch(may_retrace=self.cost < budget)
            if self.end is None:
                self.tracer.step()
        if self.end in (Termination.STALLED, Termination.UNDER_RESOLVED):
            self.end = self._diagnose_singularity() or self.end
        self._count_vertex(max(index for index, vertex in enumerate(self.vertices) if vertex.is_solved))
        self._refine_vertices()
        return is_over_limit and self.end == Termination.BUDGET

    def _confirm_batch(self, may_retrace: bool) -> None:
        """The last vertex is excluded, since the equations may be singular there."""
        nodes = [vertex.node for vertex in self.vertices[self.confirmed_index + 1 : -1] if vertex.is_solved]
        if not nodes and self.confirmed_index:
            return
        worst = max(nodes or [self.vertices[0].node], key=lambda node: node.spectrum.accuracy)
        error = _estimate_grid_error(worst)
        self.extra_cost += worst.problem.cost
        if error <= self.max_error or not may_retrace or self.tightening_count == _MAX_TIGHTENINGS:
            self.error, self.confirmed_index = float(np.max([self.error, error])), max(len(self.vertices) - 2, 0)
            return
        del self.vertices[self.confirmed_index + 1 :]
        node, tolerance = self.vertices[-1].node, _TIGHTENING_FACTOR * get_bifurcation_problem(worst).base.tolerance
        problem = get_bifurcation_problem(node)
        self._restart(transfer_node(node, problem.with_base(replace(problem.base, tolerance=tolerance), node.vector)))
        self.end, self.tightening_count, self.cost_at_boundary = None, self.tightening_count + 1, self.cost

    def _restart(self, node: BranchNode) -> None:
        self.extra_cost += self.tracer.cost
        self.tracer, self.consumed_count = BranchTracer(BranchSeed(node.problem, node.vector, node.tangent)), 1

    def _switch_fold_problem(self, has_moved: bool) -> bool:
        """Regularize a fold of orbits that has become flat, or undo that. Return whether the problem changed."""
        node, problem = self.vertices[-1].node, None
        if isinstance(node.problem, FlatFoldProblem):
            problem = update_regularization(node.problem, node) if has_moved else None
        elif is_orbit_fold(node.problem) and self._has_small_steps():
            problem = regularize_if_flat(node.problem, node.vector, node.tangent[-2:])
        with suppress(UnresolvedError):
            attempt = problem and problem.attempt_step(problem.normalize(node.vector), node.tangent)
            if problem and attempt and np.abs(attempt.node.position - node.position).max() < _MAX_CHORD_ERROR:
                self.vertices[-1] = replace(self.vertices[-1], node=replace(attempt.node, spectrum=node.spectrum))
                self.extra_cost += 2 * problem.cost
                self._restart(attempt.node)
                return True
        return False

    def _diagnose_singularity(self) -> str | None:
        """Return the termination that explains why the continuation failed, if any."""
        nodes = [vertex.node for vertex in self.vertices]
        last, problem = nodes[-1], get_bifurcation_problem(nodes[-1])
        if isinstance(problem.base, OrbitProblem) and np.linalg.norm(last.tangent[-2:]) < _HOMOCLINIC_PARAMETER_SPEED:
            log_growth = last.vector[-3] - min(node.vector[-3] for node in nodes)
            if last.tangent[-3] > 0 and log_growth > np.log(HOMOCLINIC_PERIOD_RATIO):
                speeds = problem.base.get_collocation(problem.get_base_vector(last.vector)).speeds
                if speeds.min() < _HOMOCLINIC_SPEED_RATIO * speeds.max():
                    return Termination.HOMOCLINIC
        norms = np.array([list(map(np.linalg.norm, node.problem.compute_asymmetries(node.vector))) for node in nodes])
        if ((norms[-1] < _SYMMETRIC_RATIO * norms.max(axis=0)) & (norms.max(axis=0) > _SYMMETRIC_RATIO)).any():
            return Termination.OTHER_BRANCH
        distances = problem.measure_collisions(last.vector)
        return next((end for end in distances if distances[end] < _STALLED_COLLISION_ANGLE), None)

    def _add_node(self, node: BranchNode, is_extrapolated: bool) -> None:
        problem = get_bifurcation_problem(node)
        defect = problem.get_defect(node.vector) if isinstance(problem, BranchPointProblem) else 0.0
        if is_extrapolated:
            self.vertices.append(CurveVertex(node, is_solved=False))
        elif abs(defect) > _MAX_DEFECT_RATIO * problem.base.tolerance:
            self.end = CurveTermination.IMPERFECT
        elif end := self._locate_collision(node) or self._locate_closure(node):
            self.end = end
        elif vertex := self._build_vertex(node):
            self.vertices.append(vertex)
            if not self._can_skip_spectrum(problem.cost):
                self._count_vertex(len(self.vertices) - 1)
            recent = [vertex.node.position for vertex in self.vertices[-_STALL_STEP_COUNT:]]
            if len(recent) == _STALL_STEP_COUNT and np.ptp(recent, axis=0).max() < _MAX_CHORD_ERROR:
                self.end = Termination.STALLED

    def _build_vertex(self, node: BranchNode) -> CurveVertex | None:
        """If a step along a flat fold has lost the fold, reject the step or terminate the curve."""
        if not isinstance(node.problem, FlatFoldProblem):
            return CurveVertex(node)
        search = self._find_true_fold(node)
        if search.fold is not None:
            self.tracer.replace_last_node(search.fold)
            return CurveVertex(search.fold, step_node=node)
        if np.linalg.norm(node.position - self.vertices[-1].node.position) > _CORNER_RESOLUTION:
            self.tracer.undo_step()
            self.consumed_count -= 1
        else:
            self.end = Termination.HOMOCLINIC if Termination.HOMOCLINIC in search.ends else Termination.STALLED
        return None

    def _find_true_fold(self, node: BranchNode) -> FoldSearchResult:
        search = find_true_fold(node, _MAX_CHORD_ERROR)
        self.extra_cost += search.cost
        return search

    def _can_skip_spectrum(self, cost: float) -> bool:
        known = [vertex for vertex in self.vertices[-4:] if vertex.count is not None]
        return (
            len(known) > 1
            and known[-1] is self.vertices[-2]
            and known[-1].count == known[-2].count
            and known[-1].node.spectrum.cost > _MIN_SKIPPED_COST_FRACTION * cost
            and estimate_steps_to_crossing(known[-2].noncritical, known[-1].noncritical) > _MIN_STEPS_TO_CROSSING
        )

    def _count_vertex(self, index: int) -> None:
        vertex = self.vertices[index]
        if vertex.count is None:
            vertex = self.vertices[index] = replace(build_counted_vertex(vertex.node), step_node=vertex.step_node)
            self.extra_cost += vertex.node.spectrum.cost
            if vertex.count == _STABLE:
                self.cost_at_boundary = self.cost

    def _locate_collision(self, node: BranchNode) -> str | None:
        """Add a last vertex where the critical pair collides, since the curve would retrace itself beyond that."""
        problem = get_bifurcation_problem(node)
        distances = problem.measure_collisions(node.vector)
        if end := next((end for end in distances if distances[end] < _COLLISION_ANGLE), ""):
            segment, fraction = build_segment(self.vertices[-1].node, node), 1.0

            def measure_distance(fraction: float) -> float:
                return problem.measure_collisions(segment.interpolate(fraction)[0])[end]

            if distances[end] < -_COLLISION_ANGLE and (initial_distance := measure_distance(0.0)) > 0:
                fraction = find_root(measure_distance, (0.0, 1.0), (initial_distance, distances[end]), _COLLISION_ANGLE)
            self.vertices.append(CurveVertex(_interpolate_node(segment, fraction), is_solved=False))
            return end
        # The trivial multiplier is also at 1, and the mesh error deflects the curve before the pair collides there.
        end = CurveTermination.RESONANCE_ONE
        if problem.label or not distances.get(end, np.inf) < _STALLED_COLLISION_ANGLE:
            return None
        decrease = distances[end] - problem.measure_collisions(node.vector + node.tangent * _COLLISION_ANGLE)[end]
        if not (decrease > 0 and self._has_small_steps()):
            return None
        # The square of the distance is linear along the curve.
        extrapolation = min(distances[end] / (2 * decrease) * _COLLISION_ANGLE, 2 * _SMALL_STEP)
        last = replace(node, vector=node.vector + extrapolation * node.tangent)
        self.vertices += [CurveVertex(node), CurveVertex(last, is_solved=False)]
        return end

    def _locate_closure(self, node: BranchNode) -> str | None:
        """Add the last vertices if the step to `node` passes through the first vertex."""
        first, before = self.vertices[0].node, self.vertices[-1].node
        chord = node.position - before.position
        fraction = (first.position - before.position) @ chord / (chord @ chord or 1.0)
        if len(self.vertices) < 4 or not 0 < fraction <= 1 or chord @ first.tangent[-2:] <= 0:
            return None
        segment, fractions = build_segment(before, node), np.linspace(0, 1, int(2 / _CLOSURE_STEP_FRACTION))
        gaps = [np.linalg.norm(segment.interpolate(fraction)[0][-2:] - first.position) for fraction in fractions]
        if min(gaps) > _CLOSURE_STEP_FRACTION * np.linalg.norm(chord):
            return None
        start, state, end = (get_bifurcation_problem(one).build_state(one) for one in (before, first, node))
        if not is_state_between(get_bifurcation_problem(node).base.window.model, start, state, end):
            return None
        # The phase or the null vector's sign may have changed along the loop, so the step's own solution is used.
        last = CurveVertex(_interpolate_node(segment, fractions[np.argmin(gaps)]), is_solved=False)
        self.vertices += [last, replace(self.vertices[0], is_solved=False)]
        return Termination.CLOSED

    def _refine_vertices(self) -> None:
        """Bracket each change of the count, and insert vertices until the chord error is within tolerance."""
        known = [index for index, vertex in enumerate(self.vertices) if vertex.count is not None and vertex.is_solved]
        for first, last in itertools.pairwise(known):
            for index in range(first + 1, last):
                if self.vertices[index - 1].count == self.vertices[last].count:
                    self.vertices[index].count = self.vertices[last].count
                else:
                    self._count_vertex(index)
        closing = [self.vertices.pop()] if self.end == Termination.CLOSED else []
        refined = self.vertices[:1]
        for before, after in itertools.pairwise(self.vertices):
            after.count = after.count or before.count
            reached = replace(after, node=after.step_node or after.node)
            before = replace(before, node=transfer_node(before.node, reached.node.problem))
            refined += [*self._subdivide(before, reached, 0), after]
        self.vertices = refined[: len(refined) - len(closing)] + closing

    def _subdivide(self, before: CurveVertex, after: CurveVertex, depth: int) -> list[CurveVertex]:
        """Both vertices must belong to the same problem."""
        segment, is_count_constant = BranchSegment(before.node, after.node), before.count == after.count
        ends, problem = np.array([before.node.position, after.node.position]), get_bifurcation_problem(after.node)
        thirds = [segment.interpolate(fraction)[0][-2:] for fraction in (1 / 3, 2 / 3)]
        chord_error = max(compute_segment_distances(ends, position)[0] for position in thirds)
        length, fraction = np.linalg.norm(ends[1] - ends[0]), 0.5
        is_corner = not is_count_constant and _STABLE in (before.count, after.count) and length > _CORNER_RESOLUTION
        if depth == _MAX_SUBDIVISION_DEPTH or not (is_corner or chord_error > _MAX_CHORD_ERROR):
            return []
        if is_corner and -np.inf < before.growth_rate * after.growth_rate < 0:
            fraction = before.growth_rate / (before.growth_rate - after.growth_rate)
            fraction += np.copysign(_CORNER_OVERSHOOT * _CORNER_RESOLUTION / length, 0.5 - fraction)
            fraction = float(np.clip(fraction, _MIN_SPLIT_FRACTION, 1 - _MIN_SPLIT_FRACTION))
        node, vector = _interpolate_node(segment, fraction), None
        if is_corner or chord_error > _MAX_INTERPOLATED_CHORD_ERROR or problem.is_small:
            vector = segment.solve(fraction)
            self.extra_cost += problem.cost / 2
        if vector is not None:
            tangent_line = node.position + np.outer([-1, 1], node.tangent[-2:])
            is_deflected = compute_segment_distances(tangent_line, vector[-2:])[0] > chord_error / 4
            node = (is_deflected and problem.build_node(vector, node.tangent)) or replace(node, vector=vector)
        middle = CurveVertex(node, before.count if is_count_constant else NoncriticalCount(None), vector is not None)
        if vector is not None and not is_count_constant:
            middle = build_counted_vertex(node)
            self.extra_cost += middle.node.spectrum.cost
        reported = middle
        if isinstance(problem, FlatFoldProblem):
            reported = replace(middle, node=self._find_true_fold(node).fold or node)
        return [*self._subdivide(before, middle, depth + 1), reported, *self._subdivide(middle, after, depth + 1)]


def _interpolate_node(segment: BranchSegment, fraction: float) -> BranchNode:
    return BranchNode(segment.problem, *segment.interpolate(fraction), BlockSpectrum())
