"""`explore`: the branches of patterns and orbits that grow from an equilibrium, and those that grow from them."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hopfline.attractor_search.homotopy import find_patterns_by_homotopy
from hopfline.attractor_search.overlaps import KnownBranches, Overlap, OverlapDetector
from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.neutral_exponents import is_neutral_family
from hopfline.continuation.problem import BlockSpectrum, BranchNode, BranchSeed
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.orbits.invariant_subspaces import build_subspace_state
from hopfline.orbits.moving_mesh import allow_moving_mesh
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.ordinary.problem import OrdinaryOrbitProblem
from hopfline.orbits.state_problem import STATE_TOLERANCE, build_onset_state
from hopfline.results import distance
from hopfline.results.branch import Branch, Exploration
from hopfline.results.point import BifurcationPoint
from hopfline.results.seeds import Onset
from hopfline.results.state import State, get_visible_species
from hopfline.runtime.diagnostics import build_note, build_warning, format_parameter_values
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.process_state import reduce_gc_frequency
from hopfline.simulation.run import Run
from hopfline.space.labels import Mode
from hopfline.space.symmetry import find_common_cell
from hopfline.states.branch_diagnostics import (
    build_neutral_family_note,
    build_stability_warning,
    diagnose_skipped_points,
    diagnose_terminations,
)
from hopfline.states.branch_seeds import (
    build_node_state,
    build_node_states,
    build_onset_seeds,
    build_state_seed,
    get_state_problem,
)
from hopfline.states.run_seeds import build_run_seed
from hopfline.states.segment_counts import (
    ExpectedCounts,
    UncertainRange,
    compute_segment_counts,
    find_end_slope,
    get_node_count,
    predict_counts_at_onset,
    predict_counts_at_point,
)

# In steps of a small problem, each about 2.5 ms. It counts work, not time, so that a result repeats on any machine.
BUDGET = 8000.0
# The generations that are followed by default. One more is where it leaves a stable, uniform orbit.
DEPTH = 2
# With no more unstable roots or multipliers than this, one point can make a branch stable.
_NEAR_STABLE = 2
# While others wait, one branch may take the first share of the budget, and a stretch far from stable the second.
_LARGEST_SHARE, _SMALL_SHARE = 0.4, 0.12
# Offshoots of unstable states, and stretches far from stable, are left once the first share of the budget is spent.
# Such a stretch is also left where a step costs, on average, the second share.
_UNSTABLE_SHARE, _DEAR_STEP = 0.6, 0.008
# Unless a depth is given, all segments of orbits with delay or space that are far from stable share the first fraction
# of the budget, and one may take the second while others wait. They cannot be observed, and their points are expensive.
_UNSTABLE_ORBIT_FRACTION, _UNSTABLE_ORBIT_SEGMENT_FRACTION = 0.07, 0.025
# The most steps that go to finding a point in the last step of a branch.
_CLOSING_STEPS = 100
# The end of a branch is extrapolated. These bound the errors of its window position and of its state.
_END_POSITION_ERROR = 2e-3
_END_STATE_ERROR = 0.05


@dataclass(frozen=True, order=True)
class Lead:
    """Where branches may start: an onset or a point called `id`, or else a state found in another way.

    Those that leave a stable state come first, then early generations, then the least unstable. `state` has the period
    of the orbits that are born there, and `implied` the unstable counts that they can have. They have one of the
    `cells`, if any are given. There are no `starts` where the domain does not allow them to be followed.
    """

    is_inside: bool
    generation: int
    unstable: float
    starts: Callable[[], list[BranchSeed]] | None = field(compare=False)
    id: str | None = field(default=None, compare=False)
    state: State | None = field(default=None, compare=False)
    implied: ExpectedCounts | None = field(default=None, compare=False)
    cells: tuple[Mode, ...] = field(default=(), compare=False)

    def allows(self, node: BranchNode, slope: float | None = None) -> bool:
        """Whether a node beside this point has a count that fits. By default its tangent leads away from the point."""
        return self.implied is None or self.implied.is_consistent_with(
            node, node.tangent[-1] if slope is None else slope
        )

    @property
    def is_unstable_orbit(self) -> bool:
        """Whether orbits start here that one point cannot stabilize."""
        return self.is_inside and self.unstable > _NEAR_STABLE and self.state is not None and bool(self.state.period)

    @property
    def is_cheap_and_visible(self) -> bool:
        return not self.is_inside and self.state is not None and not self.state.cell


class _BranchEnd(NamedTuple):
    termination: Termination
    overlap: Overlap | None = None


def explore(
    window: Window,
    onsets: Sequence[Onset],
    depth: int | None = None,
    tolerance: float = STATE_TOLERANCE,
    budget: float = BUDGET,
) -> Exploration:
    """Continue the branches from `onsets`."""
    explorer = Explorer(window, depth, tolerance, budget, ignore_progress)
    explorer.add_equilibria(onsets, ())
    return explorer.run()


def _listed(start: Callable[..., BranchSeed], *arguments: object) -> list[BranchSeed]:
    return [start(*arguments)]


class Explorer:
    """A subclass may decide otherwise which leads to `take`, and when to `_finish` a branch."""

    def __init__(self, window: Window, depth: int | None, tolerance: float, budget: float, progress: Progress) -> None:
        self.progress = progress
        self.window, self.depth, self.tolerance, self.budget, self.spent = window, depth, tolerance, budget, 0.0
        self.found, self.order, self.unstable_orbit_cost = Exploration(), itertools.count(), 0.0
        self.waiting: list[tuple[bool, Lead, int]] = []
        self.leads: dict[str, Lead] = {}
        # By branch, the slope of the parameter away from each of its two ends.
        self.slopes: dict[str, tuple[float, float]] = {}
        # By branch and side, the branch that it runs into there.
        self.continuations: dict[tuple[str, int], str] = {}

    def add(self, lead: Lead) -> None:
        # One point can stabilize a branch that leaves a state with one unstable exponent, whatever its generation.
        is_deferred = lead.is_inside and lead.unstable > 1
        heapq.heappush(self.waiting, (is_deferred, lead, next(self.order)))
        if lead.id is not None:
            self.leads[lead.id] = lead

    def add_equilibria(self, onsets: Sequence[Onset], edges: Sequence[tuple[float, Floats]]) -> None:
        for onset in onsets:
            state, modes = build_onset_state(self.window, onset), [onset.mode, *onset.twins]
            is_within = not onset.mode or self.window.domain.can_continue(state.kind)
            starts = partial(build_onset_seeds, self.window, onset, self.tolerance) if is_within else None
            implied: ExpectedCounts | None = predict_counts_at_onset(
                onset.unstable, onset.criticality, len(onset.twins)
            )
            # On the line and the plane, all unstable waves count as one.
            implied = None if self.window.domain.has_continuous_spectrum else implied
            cells = (state.cell, *onset.twins, *[find_common_cell(modes)][: len(onset.twins)])
            self.add(Lead(not onset.on_boundary, 1, onset.unstable, starts, onset.id, state, implied, cells))
        for value, equilibrium in edges if self.window.domain.has_modes else ():
            self.add(Lead(False, 1, np.inf, partial(self.search_edge, value, equilibrium)))

    def add_runs(self, runs: Sequence[Run]) -> None:
        for run in runs:
            self.add(Lead(False, 1, -1, partial(list, [build_run_seed(self.window, run, self.tolerance)])))

    def add_entering(self, states: Sequence[State]) -> None:
        """Add states on the edges whose branches leave a stable state outside the window."""
        for state in states:
            starts = partial(_listed, build_state_seed, self.window, state, self.tolerance)
            self.add(Lead(False, 1, 1, starts, None, state))

    def add_state(self, state: State) -> None:
        starts = partial(_listed, build_state_seed, self.window, state, self.tolerance)
        # An unstable one waits for the onsets, whose branches often lead to it.
        self.add(Lead(not state.stable, 1, 0 if state.stable else np.inf, starts, None, state))

    @reduce_gc_frequency()
    def run(self) -> Exploration:
        """Continue all waiting leads."""
        while self.waiting:
            self.take(heapq.heappop(self.waiting)[1])
        return self.finished()

    def search_edge(self, value: float, equilibrium: Floats) -> list[BranchSeed]:
        for state in find_patterns_by_homotopy(self.window, value, equilibrium, self.tolerance):
            self.add_state(state)
        return []

    def take(self, lead: Lead) -> None:
        if lead.id is None and lead.state is not None and self._is_known(lead.state):
            return
        if lead.starts is None:
            self._leave(lead, "shape")
        elif lead.generation > (DEPTH + lead.is_cheap_and_visible if self.depth is None else self.depth):
            self._leave(lead, "depth")
        elif self.spent >= self._allowance(lead) or (lead.is_unstable_orbit and not self._can_afford_unstable_orbit()):
            self._leave(lead, "budget")
        else:
            starts = lead.starts()
            self._branch_off(lead, [start for start in starts if start.at_bifurcation])
            for start in (start for start in starts if not start.at_bifurcation):
                self._branch_through(lead, start)

    def _allowance(self, lead: Lead) -> float:
        return self.budget * (_UNSTABLE_SHARE if lead.is_inside else 1.0)

    def _can_afford_unstable_orbit(self, segment_cost: float = 0.0) -> bool:
        is_short = not self.waiting or segment_cost < _UNSTABLE_ORBIT_SEGMENT_FRACTION * self.budget
        return self.depth is not None or (
            is_short and self.unstable_orbit_cost < _UNSTABLE_ORBIT_FRACTION * self.budget
        )

    def _leave(self, lead: Lead, reason: str) -> None:
        if lead.id is not None:
            self.found.unfollowed[lead.id] = reason
        elif reason != "depth":
            what = "a search for further branches"
            if lead.state is not None:
                state = lead.state
                what = f"the branch of a mode-{state.mode} {state.kind} at {format_parameter_values(state.at)}"
            report = build_note if lead.is_inside else build_warning
            if (
                remark := report("budget", "The budget ran out before {what}.", what=what)
            ) not in self.found.diagnostics:
                self.found.diagnostics.append(remark)

    def _finish(self, walker: BranchTracer) -> Termination:
        stage = f"Following branch B{len(self.found.branches) + 1}"

        near_stable, previous_cost = 0.0, 0.0

        def is_wanted(walker: BranchTracer) -> bool:
            nonlocal near_stable, previous_cost
            spent, step_cost = self.spent + walker.total_cost, walker.total_cost - previous_cost
            previous_cost = walker.total_cost
            self.progress(stage, min(spent, self.budget), self.budget)
            if walker.head.spectrum.unstable_count <= _NEAR_STABLE:
                near_stable = walker.total_cost
                return spent < self.budget and (not self.waiting or walker.total_cost < _LARGEST_SHARE * self.budget)
            problem = walker.head.problem
            if isinstance(problem, OrbitProblem) and not isinstance(problem, OrdinaryOrbitProblem):
                self.unstable_orbit_cost += step_cost
                if not self._can_afford_unstable_orbit(walker.total_cost - near_stable):
                    return False
            is_patient = not self.waiting or walker.total_cost - near_stable < _SMALL_SHARE * self.budget
            is_dear = walker.total_cost > _DEAR_STEP * self.budget * len(walker.nodes)
            return is_patient and not is_dear and spent < _UNSTABLE_SHARE * self.budget

        end = walker.run(np.inf, is_wanted).termination
        self.spent += walker.total_cost
        return end

    def _walk_to_end(self, walker: BranchTracer) -> _BranchEnd:
        """Finish a branch, and remove the nodes that lie on a known one.

        If it arrives at a known point with a count which that rules out, look in its last step.
        """
        walker.has_overlap = detector = OverlapDetector(self._index_branches())
        end = self._finish(walker)
        if overlap := detector.finish(walker.nodes):
            end = Termination.OTHER_BRANCH
            walker.nodes[overlap.first :] = [replace(walker.nodes[overlap.first], spectrum=BlockSpectrum())]
        elif end == Termination.OTHER_BRANCH:
            states = [build_node_state(walker.nodes[row]) for row in (0, len(walker.nodes) // 2, -1)]
            if name := self._nearest(states[-1], states):
                before, lead = walker.total_cost, self.leads[name]
                limit = walker.cost + _CLOSING_STEPS * walker.step_cost
                walker.refine_endpoint(lambda node: lead.allows(node, find_end_slope(walker.nodes, 1)), limit)
                self.spent += walker.total_cost - before
        return _BranchEnd(end, overlap)

    def _check_beside(self, branch: Branch, side: int, lead: Lead) -> None:
        """Mark the first (0) or the last (1) step unknown if the point at its end rules out its count."""
        count, slopes = branch.unstable_counts[-side], self.slopes.get(branch.id, (0.0, 0.0))
        if count is not None and lead.implied is not None and count not in lead.implied.get_range(slopes[side]):
            branch.unstable_counts[-side] = None
            first = side * (len(branch.states) - 2)
            reason = f"its unstable count of {count} does not fit {lead.id}, so a point lies too near that to locate"
            rows = UncertainRange(first, first + 1, reason)
            self.found.diagnostics.append(build_stability_warning(branch.id, branch.states, rows))

    def _first_steps(self, lead: Lead, start: BranchSeed) -> list[BranchTracer]:
        signs = (1, -1)[: 1 + start.is_bidirectional]
        walkers = [BranchTracer(start._replace(tangent=sign * start.tangent), lead.allows) for sign in signs]
        started = [walker for walker in walkers if len(walker.nodes) > 1]
        if any(walker.termination != Termination.EDGE for walker in walkers if walker not in started):
            self._leave(lead, "failed")
        if len(started) == 2 and distance.are_mirror_images(
            self.window, *map(build_node_state, (started[0].nodes[0], started[0].head, started[1].head))
        ):
            started.pop()
        return started

    def _branch_off(self, lead: Lead, starts: list[BranchSeed]) -> None:
        started = [walker for start in starts for walker in self._first_steps(lead, start)]
        while started := self._not_yet_followed(lead, started):
            walker = started.pop(0)
            end = self._walk_to_end(walker)
            if len(walker.nodes) > 1:
                self._record(lead, walker.nodes, (_BranchEnd(Termination.OTHER_BRANCH), end), lead.id)

    def _not_yet_followed(self, lead: Lead, walkers: list[BranchTracer]) -> list[BranchTracer]:
        """Each branch that has arrived at a point accounts for the direction that is most like its own."""
        walkers = list(walkers)
        for branch, side in self._arrivals(lead):
            if walkers and branch.joins[side] is None:
                self._join(branch, side, lead)
                end, beside = branch.states[:2] if side == 0 else branch.states[:-3:-1]
                heads = [build_node_state(walker.head) for walker in walkers]
                walkers.pop(distance.find_best_aligned(self.window, end, beside, heads))
        return walkers

    def _arrivals(self, lead: Lead) -> list[tuple[Branch, int]]:
        """The ends of branches, 0 for the first and 1 for the last, that are at this point and not yet joined to it."""
        return [
            (branch, side)
            for branch, side in itertools.product(self.found.branches, (0, 1))
            if branch.ends[side] == Termination.OTHER_BRANCH
            and branch.joins[side] is None
            and self._nearest(branch.states[-side], branch.states) == lead.id
        ]

    def _nearest(self, end: State, states: Sequence[State]) -> str | None:
        """Return the known onset or point at the `end` of a branch, if any. `states` of the branch give the scales."""
        names = [
            name
            for name, lead in self.leads.items()
            if lead.state is not None and (end.cell in lead.cells if lead.cells else lead.generation > 1)
        ]
        mismatches = {name: self._measure_mismatch(end, self.leads[name], states) for name in names}
        return min((name for name in names if mismatches[name] <= 1), key=mismatches.__getitem__, default=None)

    def _measure_mismatch(self, end: State, lead: Lead, states: Sequence[State]) -> float:
        """Return the distance of a branch's end from a point. It is at most 1 if they agree within their errors."""
        assert lead.state is not None
        if (offset := distance.measure_offset(self.window, end, lead.state) / _END_POSITION_ERROR) > 1:
            return offset
        scales = distance.compute_branch_scales(states)
        gap = distance.compute_state_distance(self.window.model, end, lead.state, scales, _END_STATE_ERROR)
        return max(offset, gap / _END_STATE_ERROR)

    def _join(self, branch: Branch, side: int, lead: Lead) -> None:
        assert lead.state is not None
        branch.states[-side] = replace(
            branch.states[-side], at=lead.state.at, period=lead.state.period, ranges=lead.state.ranges
        )
        self._check_beside(branch, side, lead)
        index = [other.id for other in self.found.branches].index(branch.id)
        nodes = (*self.found.branches[index].nodes, (side * (len(branch.states) - 1), lead.id or ""))
        self.found.branches[index] = replace(branch.with_states(branch.states), nodes=nodes)

    def _index_branches(self) -> KnownBranches:
        return KnownBranches(self.window, self.found.branches, self.tolerance)

    def _is_known(self, state: State) -> bool:
        return self._index_branches().find_branch(state) is not None

    def _branch_through(self, lead: Lead, start: BranchSeed) -> None:
        ahead = BranchTracer(allow_moving_mesh(start))
        if not ahead.nodes:
            at = self.window.format_position(start.vector[-1:])
            template = "No pattern or orbit could be solved for from the state at {position} ({end})."
            self.found.diagnostics.append(build_warning("unsolved-seed", template, position=at, end=ahead.termination))
            return
        first = ahead.head
        if self._is_known(build_node_state(first)):
            return
        last_end = first_end = self._walk_to_end(ahead)
        nodes = ahead.nodes
        if last_end.termination != Termination.CLOSED:
            behind = BranchTracer(BranchSeed(first.problem, first.vector, -first.tangent, at_bifurcation=False))
            first_end = self._walk_to_end(behind)
            nodes = [*map(_reversed, behind.nodes[:0:-1]), *nodes]
        # A branch that was found from its far end is still listed from its onset.
        states = build_node_states([nodes[0], first, nodes[-1]])
        if last_end.termination == Termination.OTHER_BRANCH and self._nearest(states[-1], states):
            nodes, first_end, last_end = [*map(_reversed, nodes[::-1])], last_end, first_end
        has_parent = first_end.termination == Termination.OTHER_BRANCH
        parent = self._nearest(build_node_state(nodes[0]), states) if has_parent else None
        self._record(lead, nodes, (first_end, last_end), parent)

    def _record(
        self, lead: Lead, nodes: list[BranchNode], ends: tuple[_BranchEnd, _BranchEnd], parent: str | None
    ) -> None:
        name, (counts, doubts) = f"B{len(self.found.branches) + 1}", compute_segment_counts(nodes)
        states, is_neutral = build_node_states(nodes), is_neutral_family(nodes)
        for side, (_, overlap) in enumerate(ends):
            if overlap:
                self._connect_overlap(name, side, overlap)
                if overlap.junction is not None:
                    states[-side] = overlap.branch.states[overlap.junction]
        for index, state in enumerate(states):
            if (count := get_node_count(index, counts)) != state.unstable:
                states[index] = replace(state, unstable=count)
        if lead.id is not None and lead.state is not None:
            states[0] = replace(states[0], at=lead.state.at)
        if is_neutral:
            states = [replace(state, at=states[0].at) for state in states]
        named = states[min(1, len(states) - 1)]
        branch = Branch(
            id=name,
            state=named.kind,
            mode=named.mode,
            ends=(str(ends[0].termination), str(ends[1].termination)),
            nodes=((0, lead.id),) if lead.id else (),
            parent=parent,
            generation=lead.generation,
            species=get_visible_species(self.window.model),
            unstable_counts=counts,
        )
        self.found.branches.append(branch.with_states(states))
        if is_neutral:
            self.found.diagnostics.append(build_neutral_family_note(self.found.branches[-1]))
        else:
            self.found.diagnostics.extend(build_stability_warning(name, states, rows) for rows in doubts)
        if len(nodes) > 1:
            self.slopes[name] = find_end_slope(nodes, 0), find_end_slope(nodes, 1)
            self._check_beside(self.found.branches[-1], 0, lead)
            for side in (1,) if lead.id else (0, 1):
                is_new_end = ends[side] == _BranchEnd(Termination.OTHER_BRANCH)
                if is_new_end and (guess := build_subspace_state(nodes[-side], states[:-3:-1] if side else states[:2])):
                    self.add_state(guess)
        for index, node in enumerate(nodes):
            if node.crossing is not None:
                self._add_point(self.found.branches[-1], index, node)

    def _connect_overlap(self, name: str, side: int, overlap: Overlap) -> None:
        """Record that branch `name` runs into a known one. If that was truncated there, it no longer is."""
        known = self.continuations[name, side] = overlap.branch.id
        index = [branch.id for branch in self.found.branches].index(known)
        branch = self.found.branches[index]
        if overlap.junction in (0, len(branch.states) - 1):
            known_side, ends = int(overlap.junction > 0), list(branch.ends)
            if ends[known_side] != Termination.OTHER_BRANCH:
                self.continuations[known, known_side], ends[known_side] = name, str(Termination.OTHER_BRANCH)
                self.found.branches[index] = replace(branch, ends=(ends[0], ends[1]))

    def _add_point(self, branch: Branch, index: int, node: BranchNode) -> None:
        family, crossing, state = get_state_problem(node), node.crossing, branch.states[index]
        assert crossing is not None
        domain = self.window.domain
        kind, name = family.classify_crossing(crossing), f"S{len(self.found.points) + 1}"
        critical = crossing.exponent if state.period is None else complex(np.exp(crossing.exponent).round(15))
        self.found.points.append(
            BifurcationPoint(
                id=name,
                kind=kind,
                branch=branch.id,
                vertex=index,
                state=state,
                mode=domain.symmetry.get_block_mode(crossing.block) or domain.uniform_label,
                critical=critical,
                change=crossing.change,
                on_boundary=state.unstable == 0,
                confirmed=not crossing.failure_reason,
            )
        )
        if kind not in ("fold", "torus"):
            if kind == "hopf":
                state = replace(state, period=2 * np.pi / crossing.exponent.imag)
            elif kind == "period-doubling":
                assert state.mesh is not None
                twice = np.concatenate([state.coefficients] * 2)
                state = replace(state, period=2 * (state.period or 0), mesh=state.mesh.repeat(2), coefficients=twice)
            unstable = np.inf if state.unstable is None else state.unstable
            # Where a pattern on a ring starts to shift, it becomes a travelling wave.
            is_shift = domain.symmetry.count_neutral_directions(state.cell, crossing.block) > 0
            is_steady = state.period is None and not is_shift
            is_within = not (state.cell or crossing.block) or domain.can_continue("pattern" if is_steady else "orbit")
            starts = partial(family.switch_branches, node) if is_within else None
            is_simple = abs(crossing.change) <= (2 if kind == "hopf" else 1)
            is_known = None not in branch.unstable_counts[max(index - 1, 0) : index + 1]
            is_countable = is_known and not domain.has_continuous_spectrum
            implied = predict_counts_at_point(int(unstable), node, is_simple) if is_countable else None
            # A branch on another cell that ends close by meets the bifurcating branch, and not this point.
            has_unique_cell = is_simple and domain.has_modes and self.window.model.shape.dimension == 1
            cells = (find_common_cell([state.cell, crossing.block]),) if has_unique_cell else ()
            is_inside = unstable != 0 or self._bounds_narrow_interval(branch, index)
            self.add(Lead(is_inside, branch.generation + 1, unstable, starts, name, state, implied, cells))
            multiplicity = domain.symmetry.get_block_multiplicity(state.cell, crossing.block)
            if is_within and not is_simple and abs(crossing.change) > 2 * (multiplicity - 1):
                template = (
                    "Several roots or multipliers cross together at {point}, {at}. Other branches than the one "
                    "followed may leave it."
                )
                self.found.diagnostics.append(build_note("repeated-roots", template, state.at, point=name))

    def _bounds_narrow_interval(self, branch: Branch, index: int) -> bool:
        """Return whether the stable segment at vertex `index` ends again within the tolerance, as in snaking."""
        segments = [part for part in branch.split_segments() if part.unstable == 0 and index in (part.first, part.last)]
        # At an edge of the window, or next to an equilibrium, a short segment is no sign of a cascade.
        if not segments or (branch.generation == 1 and segments[0].first == 0) or segments[0].last == len(branch.x) - 1:
            return False
        ends = branch.states[segments[0].first], branch.states[segments[0].last]
        return distance.measure_offset(self.window, *ends) < min(self.tolerance, STATE_TOLERANCE)

    def finished(self) -> Exploration:
        for lead in self.leads.values():
            for branch, side in self._arrivals(lead):
                self._join(branch, side, lead)
                self.found.unfollowed.pop(lead.id or "", None)
        diagnostics = list(self.found.diagnostics)
        if bare := [point.id for point in self.found.points if not point.change]:
            template = (
                "Beside each of the folds {points} lies a period doubling or a branch point, too near to locate apart."
            )
            diagnostics.append(build_note("unresolved-doubling", template, points=", ".join(bare)))
        inside = {name for name, lead in self.leads.items() if lead.is_inside}
        for branch in self.found.branches:
            diagnostics.extend(diagnose_terminations(branch, self.continuations))
        diagnostics.extend(diagnose_skipped_points(self.found.unfollowed, inside, self.window.model))
        return Exploration(list(self.found.branches), list(self.found.points), dict(self.found.unfollowed), diagnostics)


def _reversed(node: BranchNode) -> BranchNode:
    crossing = node.crossing and node.crossing._replace(change=-node.crossing.change)
    return replace(node, tangent=-node.tangent, crossing=crossing)
