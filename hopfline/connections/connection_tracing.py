"""Two-parameter continuation of a connecting orbit, and of the curves that it becomes at saddle-node loops."""

from dataclasses import dataclass, field, replace

import numpy as np

from hopfline.bifurcation_curves.curve_tracing import CURVE_BUDGET
from hopfline.connections.connection_problem import get_connection_problem
from hopfline.connections.degeneracies import ConnectionTermination
from hopfline.connections.double_zero import solve_near_double_zero
from hopfline.connections.half_curve import HalfConnectionCurve
from hopfline.connections.orbit_limits import solve_orbit_limit
from hopfline.connections.saddle_node_loops import DegenerateNode, switch_at_saddle_node_loop
from hopfline.connections.vertices import ConnectionVertex, build_point_vertex, fill_curve, move_vertex
from hopfline.continuation.problem import BranchNode, UnresolvedError
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import STATE_TOLERANCE, get_window_position
from hopfline.results.branch import Branch, CurveTermination
from hopfline.results.seeds import CurveSeed
from hopfline.results.state import get_visible_species
from hopfline.runtime.diagnostics import Diagnostic, build_warning

# Two saddle-node loops within this fraction of the window are the same point.
_SAME_POINT_DISTANCE = 1e-5
# A start that fails takes about as long as this many steps of a small problem.
_FAILURE_COST = 30.0
_FAILURE_REASONS: dict[str, str] = {
    Termination.STALLED: "Newton's method fails there",
    Termination.UNDER_RESOLVED: "the orbit is too sharp or too long for the largest grid",
    Termination.BUDGET: "its budget ran out",
}


def trace_connections(
    window: Window, seed: CurveSeed, budget: float = CURVE_BUDGET, unstable_cost_limit: float = np.inf
) -> list[Branch]:
    """Trace the curve of `seed`, and then those that it meets at saddle-node loops.

    The limits are those of `trace_curve`. A curve that could not be started has no vertices, and a warning.
    """
    chain = _CurveChain(window, seed, budget, unstable_cost_limit)
    with np.errstate(all="ignore"):
        chain.trace_seed()
        while chain.pending_loops:
            chain.trace_beyond(chain.pending_loops.pop(0))
    return chain.curves


@dataclass(eq=False)
class _CurveChain:
    window: Window
    seed: CurveSeed
    budget: float
    unstable_cost_limit: float
    curves: list[Branch] = field(default_factory=list)
    pending_loops: list[DegenerateNode] = field(default_factory=list)

    def trace_seed(self) -> None:
        window, seed, failure = self.window, self.seed, Termination.STALLED
        try:
            node = solve_near_double_zero(window, seed) if seed.form else solve_orbit_limit(window, seed.state)
        except UnresolvedError:
            node, failure = None, Termination.UNDER_RESOLVED
        except np.linalg.LinAlgError:
            node = None
        if node is None:
            self._add_failure(seed.kind, seed.at, failure)
        elif not node.problem.is_in_window(node.vector):
            return
        elif seed.form:
            self._add_curve(node, CurveTermination.EQUILIBRIUM)
        else:
            self._add_curve(node, None)

    def trace_beyond(self, loop: DegenerateNode) -> None:
        try:
            node = switch_at_saddle_node_loop(loop)
        except (UnresolvedError, np.linalg.LinAlgError):
            node = None
        if node is not None:
            self._add_curve(node, ConnectionTermination.SADDLE_NODE_LOOP, loop.node.position)
        else:
            problem = get_connection_problem(loop.node)
            kind = replace(problem, is_saddle_node=not problem.is_saddle_node).kind
            self._add_failure(kind, self.window.to_parameter_point(loop.node.position), Termination.STALLED)

    def _build_empty_curve(self, kind: str, ends: tuple[str, str], diagnostics: list[Diagnostic]) -> Branch:
        seed, names = self.seed, (str(ends[0]), str(ends[1]))
        return Branch(
            state="orbit",
            condition=kind,
            mode=seed.state.mode,
            parent=seed.origin,
            species=get_visible_species(self.window.model),
            ends=names,
            diagnostics=diagnostics,
        )

    def _format_title(self, kind: str) -> str:
        return f"{kind} curve of the mode-{self.seed.state.mode} orbit from {self.seed.origin}"

    def _add_failure(self, kind: str, at: dict[str, float], failure: Termination) -> None:
        template, reason = "The {curve} could not be started at {at}: {reason}.", _FAILURE_REASONS[failure]
        warning = build_warning("unsolved-seed", template, at, curve=self._format_title(kind), reason=reason)
        self.curves.append(replace(self._build_empty_curve(kind, (failure, failure), [warning]), cost=_FAILURE_COST))

    def _add_curve(self, node: BranchNode, first_end: str | None, loop_position: Floats | None = None) -> None:
        """Trace along the tangent of `node`, and also against it unless the curve starts there with `first_end`."""
        kind, halves, diagnostics = get_connection_problem(node).kind, [HalfConnectionCurve(node)], []
        budget, title = self.budget - sum(curve.cost for curve in self.curves), self._format_title(kind)
        diagnostics += self._trace_half(halves[0], budget if first_end else budget / 2, title)
        vertices, counts = halves[0].vertices, halves[0].unstable_counts
        if first_end == CurveTermination.EQUILIBRIUM:
            vertices = [self._build_seed_vertex(vertices[0]), *vertices]
            counts = [vertices[0].stability.unstable_count, *counts]
        elif loop_position is not None and _is_same_point(loop_position, vertices[0].position):
            vertices[0] = vertices[0]._replace(position=loop_position)
        elif loop_position is not None:
            vertices = [move_vertex(vertices[0], loop_position), *vertices]
            counts = [vertices[0].stability.unstable_count, *counts]
        elif halves[0].end == Termination.CLOSED:
            first_end = Termination.CLOSED
        elif first_end is None:
            halves.append(backward := HalfConnectionCurve(replace(node, tangent=-node.tangent)))
            diagnostics += self._trace_half(backward, budget - halves[0].cost, title)
            vertices = [vertex.reverse() for vertex in backward.vertices[:0:-1]] + vertices
            counts, first_end = backward.unstable_counts[::-1] + counts, backward.end
        if (error := max(half.error for half in halves)) > STATE_TOLERANCE:
            template = "A finer grid moves the {curve} by {error:.1g} of the window."
            diagnostics.append(build_warning("unconfirmed", template, curve=title, error=error))
        if None in counts:
            template = "On part of the {curve}, the roots of the saddles do not decide the stability of the orbits."
            diagnostics.append(build_warning("unknown-stability", template, curve=title))
        curve = self._build_empty_curve(kind, (str(first_end), str(halves[0].end)), diagnostics)
        curve = replace(curve, cost=sum(half.cost for half in halves))
        # A canard can change one loop into another over a distance that is below the rounding error.
        has_extent = not all(_is_same_point(vertex.position, vertices[0].position) for vertex in vertices)
        self.curves.append(fill_curve(self.window, curve, vertices, counts) if has_extent else curve)

    def _trace_half(self, half: HalfConnectionCurve, budget: float, title: str) -> list[Diagnostic]:
        is_end_intended = half.trace(budget, self.unstable_cost_limit)
        if half.loop is not None:
            # A closed chain reaches its last loop from both sides.
            others = [
                loop for loop in self.pending_loops if not _is_same_point(loop.node.position, half.loop.node.position)
            ]
            self.pending_loops = others + [half.loop] * (len(others) == len(self.pending_loops))
        if is_end_intended or half.end not in _FAILURE_REASONS:
            return []
        at, reason = half.vertices[-1].state.at, _FAILURE_REASONS[half.end]
        return [build_warning(half.end, "The {curve} stops at {at}: {reason}.", at, curve=title, reason=reason)]

    def _build_seed_vertex(self, neighbor: ConnectionVertex) -> ConnectionVertex:
        state, equilibrium = self.seed.state, np.zeros(neighbor.state.coefficients.shape[1:])
        equilibrium[:, : state.basis.size] = state.coefficients[0]
        return build_point_vertex(neighbor, get_window_position(self.window, state), equilibrium)


def _is_same_point(first: Floats, second: Floats) -> bool:
    return bool(np.abs(first - second).max() < _SAME_POINT_DISTANCE)
