"""The branches along one cut through the window, and the stretches on which they are stable."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.attractor_search.branching import list_edge_equilibria, list_onsets
from hopfline.attractor_search.exploring import Explorer, Lead
from hopfline.bifurcation_curves.curve_seeds import build_seed_at_point
from hopfline.connections.connection_seeds import build_branch_end_seeds
from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.problem import BranchNode, BranchSeed
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.scanning import scan
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import STATE_TOLERANCE, get_window_position
from hopfline.results.branch import Branch, Exploration
from hopfline.results.seeds import CurveSeed, Onset
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.runtime.display import ignore_progress
from hopfline.runtime.errors import ComputationError
from hopfline.states.state_lookup import solve_state_between
from hopfline.steady_states.equilibria import NoEquilibriumError

SEED, CHECK, SEARCH = "seed", "check", "search"
# The search for patterns at the end of a cut takes about as long as this many steps.
_EDGE_COST = 100.0

# The kind of a state and its smallest cell. Only a curve with the same symmetry can end its stability.
Symmetry = tuple[str, int]


class Allowance(NamedTuple):
    """The work that a cut may spend in all, and on an unstable stretch of a branch.

    That is `approach` where the branch has just left a stable state, and may yet turn and become stable. Otherwise it
    is `patience`. Branches that leave no stable state are started until `curiosity` is spent.

    A step that costs more than `dear_step` shows that the budget must go to the curves. Then no patience or curiosity
    is left, and the branches that leave that state are not followed.
    """

    total: float
    approach: float
    patience: float
    curiosity: float
    dear_step: float


class Limit(NamedTuple):
    """Where a stable stretch ends, as a share of the cut. The `reason` is a kind of point, or why its branch ends."""

    share: float
    reason: str


class Stretch(NamedTuple):
    """Stable `states`, whose places name both axes, between two limits."""

    symmetry: Symmetry
    low: Limit
    high: Limit
    states: list[State]


@dataclass(frozen=True, eq=False)
class Cut:
    """The line along axis number `along`, on which the other axis is `held` at that share of the window.

    `sought` has the shares of the cut to which states of each symmetry were sent, whether or not they arrived.
    """

    id: str
    along: int
    held: float
    role: str
    found: Exploration = field(default_factory=Exploration)
    stretches: list[Stretch] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    sought: tuple[tuple[Symmetry, float], ...] = ()

    def place(self, share: float) -> Floats:
        return np.roll([share, self.held], self.along)

    @property
    def line(self) -> shapely.LineString:
        return shapely.LineString([self.place(0), self.place(1)])

    def at(self, window: Window) -> dict[str, float]:
        name = window.names[1 - self.along]
        return {name: window.to_parameter_point(self.place(0))[name]}

    def window_in(self, window: Window) -> Window:
        return Window(window.model.with_parameters(self.at(window)), [window.axes[self.along]])

    def starts(self, window: Window) -> list[CurveSeed]:
        """One for each located point of its branches, and for each end of infinite period."""
        held = window.to_parameter_point(self.place(0))
        seeds = [replace(build_seed_at_point(point, held), origin=self.id) for point in self.found.points]
        return seeds + [
            seed for branch in self.found.branches for seed in build_branch_end_seeds(branch, held, self.id)
        ]


class Scope(NamedTuple):
    """Which equilibria and modes the diagram follows, and where its stability boundary crosses a cut: (mode, share).

    If it `has_patterns`, they are sought at the ends of the cut too.
    """

    equilibria: str
    max_modes: int | None
    crossings: list[tuple[int, float]]
    has_patterns: bool


def explored(
    window: Window, cut: Cut, allowance: Allowance, scope: Scope | None, states: Sequence[State] = ()
) -> tuple[Cut, float]:
    """The cut with the branches through `states`, and those of the equilibria in a `scope`. Also the work spent."""
    line, warnings = cut.window_in(window), list(cut.warnings)
    explorer = _Surveyor(line, allowance, cut.found)
    for state in states:
        explorer.add_state(replace(state, at={line.names[0]: state.at[line.names[0]]}))
    if scope is not None:
        onsets, edges, missed = _equilibria(line, scope)
        if missed:
            template = "The cut at {at} misses a point of the stability boundary."
            warnings.append(build_warning("missed-point", template, cut.at(window)))
        explorer.add_equilibria(onsets, edges if scope.has_patterns else ())
    found = explorer.run()
    for name, why in found.unfollowed.items():
        lead = explorer.leads.get(name)
        if lead is not None and lead.state is not None and not lead.is_inside and why == "failed":
            template = "No branch could be started where a state loses its stability at {at}."
            warnings.append(build_warning("branch-not-started", template, cut.at(window) | lead.state.at))
    fresh = found.branches[len(cut.found.branches) :]
    stretches = [part for branch in fresh for part in _stretches(window, line, cut, branch, found)]
    return replace(cut, found=found, stretches=cut.stretches + stretches, warnings=warnings), explorer.spent


def _equilibria(line: Window, scope: Scope) -> tuple[list[Onset], list[tuple[float, Floats]], bool]:
    """The onsets and the equilibria at the cut's ends, and whether a crossing of the boundary is not among them."""
    for equilibria in dict.fromkeys([scope.equilibria, "all"]):
        try:
            scanned = scan(line.model, line.axes[0], max_modes=scope.max_modes, equilibria=equilibria)
        except NoEquilibriumError:
            # The cut may meet only other equilibria than the chosen one.
            if equilibria != "all":
                continue
            # Beyond a fold, it may meet none.
            return [], [], bool(scope.crossings)
        onsets = list_onsets(scanned)
        places = [(onset.mode, line.to_positions(np.array([onset.value]))[0]) for onset in onsets]
        missed = any(
            not any(mode == own and abs(share - place) < 10 * SECONDARY_CURVE_ERROR for own, place in places)
            for mode, share in scope.crossings
        )
        if not missed:
            break
    return onsets, list_edge_equilibria(scanned), missed


class _Surveyor(Explorer):
    """It follows a stable branch to its end, and gives up on unstable ones as an allowance says."""

    def __init__(self, window: Window, allowance: Allowance, earlier: Exploration) -> None:
        super().__init__(window, None, STATE_TOLERANCE, allowance.total, ignore_progress)
        self.allowance, self.is_approaching = allowance, False
        self.dear_points: set[str | None] = set()
        self.found = Exploration(list(earlier.branches), list(earlier.points), dict(earlier.unfollowed))

    def take(self, lead: Lead) -> None:
        if lead.id in self.dear_points or (lead.is_inside and self.spent >= self.allowance.curiosity):
            self._leave(lead, "budget")
        else:
            self.is_approaching = not lead.is_inside and lead.generation == 1 and lead.id is not None
            super().take(lead)

    def _finish(self, walker: BranchTracer) -> Termination:
        last_stable: float | None = None

        def is_wanted(walker: BranchTracer) -> bool:
            nonlocal last_stable
            if self._is_dear(walker.head):
                self.allowance = self.allowance._replace(curiosity=0)
            if walker.head.spectrum.unstable_count == 0:
                last_stable = walker.cost
                return True
            if self.is_approaching and last_stable is None and walker.cost < self.allowance.approach:
                return True
            return not self._is_dear(walker.head) and walker.cost - (last_stable or 0) < self.allowance.patience

        walk = walker.run(self.budget - self.spent, is_wanted)
        self.spent += walk.cost
        return walk.termination

    def search_edge(self, value: float, equilibrium: Floats) -> list[BranchSeed]:
        self.spent += _EDGE_COST
        return super().search_edge(value, equilibrium)

    def _add_point(self, branch: Branch, index: int, node: BranchNode) -> None:
        super()._add_point(branch, index, node)
        if self._is_dear(node):
            self.dear_points.add(self.found.points[-1].id)

    def _is_dear(self, node: BranchNode) -> bool:
        return node.problem.cost + node.spectrum.cost > self.allowance.dear_step


def _stretches(window: Window, line: Window, cut: Cut, branch: Branch, found: Exploration) -> Iterator[Stretch]:
    name, last = line.names[0], len(branch.states) - 1
    reasons = {0: branch.ends[0], last: branch.ends[1]}
    reasons |= {point.vertex: point.kind for point in found.points if point.branch == branch.id}
    for count, group in itertools.groupby(range(last), key=branch.unstable_counts.__getitem__):
        if count != 0:
            continue
        rows = list(group)
        ends = rows[0], rows[-1] + 1
        inner = branch.states[ends[0] + 1 : ends[1]]
        low, high = sorted(
            Limit(float(get_window_position(line, branch.states[row])[0]), reasons.get(row, "unknown-stability"))
            for row in ends
        )
        if not inner and high.share - low.share > SECONDARY_CURVE_ERROR:
            # If it cannot be solved for, a curve that bounds the stretch goes unmatched, and that is reported.
            with suppress(ComputationError):
                inner = [
                    solve_state_between(line, branch, rows[0], sum(branch.states[row].at[name] for row in ends) / 2)
                ]
        states = [replace(state, at=window.to_parameter_point(cut.place(0)) | state.at) for state in inner]
        if states:
            yield Stretch((branch.kind, states[len(states) // 2].cell), low, high, states)
