"""The search for the map, in waves of tasks. What a wave holds depends on results alone, never on the workers."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely

from hopfline.bifurcation_curves.curve_seeds import build_codim2_seeds
from hopfline.bifurcation_curves.curve_tracing import is_seed_on_curve
from hopfline.connections.connection_seeds import build_double_zero_seeds, is_connection_traced, is_duplicate_connection
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.map_lookup import StateRoute, plan_state_routes, sort_samples_by_distance
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR, build_map_parts, build_polygon
from hopfline.mapping import tasks
from hopfline.mapping.borders import Border, borders_of
from hopfline.mapping.corners import corner_starts
from hopfline.mapping.cuts import CHECK, SEARCH, SEED, Allowance, Cut, Scope, explored
from hopfline.mapping.placing import Wish, boundary_arcs, first_cuts, further_cuts
from hopfline.mapping.zoning import Zoning
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import get_window_position
from hopfline.results.branch import CONNECTION_KINDS, Branch
from hopfline.results.seeds import CurveSeed
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Severity, format_parameter_values
from hopfline.runtime.display import Progress
from hopfline.runtime.workers.tasks import describe_error, run_tasks

# In steps of a small problem, as for branches. It counts work, not time, so that a result repeats on any machine.
BUDGET = 20_000.0
# As shares of the budget: what a cut may spend, when it seeds and when it checks.
_SEEDING, _CHECKING = Allowance(0.1, 0.065, 0.01, 0.02, 3.3e-4), Allowance(0.065, 0.0, 0.01, 0.01, 3.3e-4)
# What one curve may spend; and where it bounds no stable state, if it started on a stable one or not.
_CURVE_SHARE, _PATIENCE, _REST_PATIENCE = 0.3, 0.008, 0.02
# The curves between unstable states get the first share, or the second while the budget is ample.
_REST_SHARES = 0.04, 0.2
# It is so while the map has taken less than this share. So long, states are carried to seeding cuts too.
_AMPLE = 0.35
# A task needs at least the first share to be worth starting. Curves leave the second to the checks.
_LEAST_SHARE, _FOR_CHECKS = 0.01, 0.15
# What a curve is expected to cost before any is traced.
_FIRST_GUESS = 0.025
_MOST_CUTS, _LARGEST_WAVE = 48, 16
# Parts with no stable pattern or orbit are simulated if they fill this share of the window, so many at most.
_WORTH_SIMULATING, _MOST_SIMULATIONS = 0.02, 3


class Job(NamedTuple):
    """`task` is one of mapping.tasks with its arguments. `keep` takes its result."""

    subject: str
    task: tuple[Any, ...]
    keep: Callable[[Any], None]


@dataclass(eq=False)
class MapSearch:
    """`simulations` has, for each run where no stable state was known, its place, its regime and whether it found one.

    It `is_cut_short` if the budget ran out before the checks were done.
    """

    diagram: Diagram
    budget: float
    workers: int | None
    executor: Executor | None
    progress: Progress
    spent: float = 0.0
    is_cut_short: bool = False
    cuts: dict[str, Cut] = field(default_factory=dict)
    curves: list[tuple[CurveSeed, Branch]] = field(default_factory=list)
    simulations: list[tuple[Floats, str, bool]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    incidents: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.window, self._cuts_made, self._rest_spent = self.diagram.window, 0, 0.0
        # States that no cut has led to, each of which gets a cut of its own along the given axis.
        self._strays: list[tuple[int, State]] = []
        self._tried: set[object] = set()
        self._has_compared = False
        self._point_starts = [
            start
            for point in self.diagram.points
            for start in build_codim2_seeds(self.window, point.id, point.at, point.state.state_vector, point.form)
            + build_double_zero_seeds(self.window, point)
        ]

    def run(self) -> None:
        self._run_wave("Following branches along cuts", self._cut_jobs(first_cuts(self.diagram)))
        stages: dict[str, Callable[[], list[Job]]] = {
            "Tracing the curves that bound stable states": self._boundary_jobs,
            "Comparing the curves with other cuts": partial(self._search_jobs, (CHECK,)),
            "Searching where cuts and curves disagree": partial(self._search_jobs, (SEED, SEARCH)),
            "Checking along further cuts": lambda: self._cut_jobs(further_cuts(self.zoning())),
            "Simulating where no stable pattern or orbit is known": self._simulation_jobs,
        }
        rest = {"Tracing the curves between unstable states": self._rest_jobs}
        while True:
            plans = (stages if self._left >= _LEAST_SHARE * self.budget else {}) | rest
            wave = next(((stage, jobs) for stage, plan in plans.items() if (jobs := plan())), None)
            if wave is None:
                break
            self._run_wave(*wave)
        zoning = self.zoning()
        due = [wish for wish in further_cuts(zoning) if wish[2] == CHECK and wish not in self._tried]
        self.is_cut_short = bool(
            due or self._strays or [p for f in zoning.faces for p in f.unasked if p.cut.role == CHECK]
        )

    def borders(self) -> list[Border]:
        return borders_of(self.diagram, [curve for _, curve in self.curves])

    def zoning(self) -> Zoning:
        return Zoning(self.borders(), list(self.cuts.values()))

    def waiting(self, on_boundary: bool) -> list[CurveSeed]:
        """The starts that no traced curve passes: of points, then of seeding cuts, the least unstable first."""
        cuts = sorted(self.cuts.values(), key=lambda cut: cut.role != SEED)
        starts = self._point_starts + [start for cut in cuts for start in cut.starts(self.window)]
        starts = [s for s in starts if s.on_boundary == on_boundary and _key(s) not in self._tried]
        borders = self.borders()
        starts = [start for start in starts if not self._is_traced(start, borders)]
        return sorted(starts, key=_rank)

    @property
    def _left(self) -> float:
        """A share is kept for the curves between unstable states, until they are reached."""
        return self.budget - self.spent - (0 if self._rest_spent else _REST_SHARES[0] * self.budget)

    @property
    def _is_ample(self) -> bool:
        return self.spent - self._rest_spent < _AMPLE * self.budget

    def _is_traced(self, start: CurveSeed, borders: list[Border]) -> bool:
        if start.kind in CONNECTION_KINDS:
            return is_connection_traced(self.window, [curve for _, curve in self.curves], start)
        if start.on_boundary and start.form is None:
            # Two states, such as the two signs of a pattern, may share a curve and be stable on different parts of it.
            place = shapely.Point(get_window_position(self.window, start.state))
            return any(
                border.is_own
                and (border.curve.kind, *border.symmetry, border.curve.block) == _sort_of(start)
                and border.line.distance(place) < SECONDARY_CURVE_ERROR
                for border in borders
            )
        return any(is_seed_on_curve(self.window, curve, start) for _, curve in self.curves)

    def _run_wave(self, stage: str, jobs: list[Job]) -> None:
        outcomes: dict[int, Any] = {}

        def deliver(index: int, outcome: Any) -> None:
            outcomes[index] = outcome
            self.progress(stage, len(outcomes), len(jobs))

        self.progress(stage, 0, len(jobs))
        source = tasks.Source.of(self.window)
        calls: dict[int, Callable[[], Any]] = {
            index: partial(tasks.in_window, source, *job.task) for index, job in enumerate(jobs)
        }
        workers = 1 if len(jobs) == 1 and self.executor is None else self.workers
        run_tasks(calls, deliver, self.incidents, workers, self.executor, tasks.warm_up)
        for index, job in enumerate(jobs):
            if isinstance(outcomes[index], BaseException):
                self.failures.append(f"{job.subject} failed. {describe_error(outcomes[index])}")
            else:
                job.keep(outcomes[index][0])
                self.spent += outcomes[index][1]

    def _allowance(self, role: str, among: int) -> Allowance:
        """Few tasks spend all that they may, so each of a wave is promised twice its part of what is left."""
        allowance = Allowance(*(share * self.budget for share in (_SEEDING if role == SEED else _CHECKING)))
        return allowance._replace(total=min(allowance.total, self._left, 2 * self._left / among))

    def _cut_jobs(self, wishes: Iterable[Wish]) -> list[Job]:
        fresh = [wish for wish in dict.fromkeys(wishes) if wish not in self._tried]
        fresh = fresh[: min(_LARGEST_WAVE, _MOST_CUTS - self._cuts_made)]
        return [self._cut_job(wish, len(fresh)) for wish in fresh]

    def _cut_job(self, wish: Wish, among: int, *states: State) -> Job:
        self._tried.add(wish)
        self._cuts_made += 1
        cut, diagram = Cut(f"K{self._cuts_made}", *wish), self.diagram
        crossings = [
            (mode, float(place[cut.along]))
            for mode, arc in boundary_arcs(diagram)
            for place in shapely.get_coordinates(arc.intersection(cut.line))
        ]
        # Equilibria that are connected in the window need not be so along a cut.
        is_layered = any(len(region.states) > 1 for region in diagram.regions)
        has_patterns = cut.role == SEED and _may_have_patterns(diagram)
        equilibria = "all" if is_layered and diagram.equilibria == "connected" else diagram.equilibria
        scope = Scope(equilibria, diagram.max_modes, crossings, has_patterns)
        task = explored, cut, self._allowance(cut.role, among), scope, states
        return Job(self._describe(cut), task, self._keep_cut)

    def _describe(self, cut: Cut) -> str:
        return f"The cut at {format_parameter_values(cut.at(self.window))}"

    def _keep_cut(self, cut: Cut) -> None:
        self.cuts[cut.id] = cut

    def _boundary_jobs(self) -> list[Job]:
        """The borders of one symmetry go before those of the next, so that a short budget closes some zones."""
        starts = self.waiting(on_boundary=True)
        awaited = {_sort_of(start) for start in starts}
        guesses = corner_starts(self.borders(), lambda start: _key(start) not in self._tried)
        corners = [start for start in guesses if _sort_of(start) not in awaited]
        order = [_sort_of(start)[1:3] for start in [*(start for start, _ in self.curves), *starts]]
        chosen = _one_of_each_sort(sorted(starts + corners, key=lambda start: order.index(_sort_of(start)[1:3])))
        left = self._left if self._has_compared else self._left - _FOR_CHECKS * self.budget
        chosen = chosen[: self._affordable(left)]
        budget = min(_CURVE_SHARE * self.budget, left, 2 * left / (len(chosen) or 1))
        return [self._curve_job(start, budget, start in corners) for start in chosen]

    def _rest_jobs(self) -> list[Job]:
        starts = _one_of_each_sort(self.waiting(on_boundary=False))
        allowed = self.budget * _REST_SHARES[self._is_ample]
        starts = starts[: self._affordable(allowed - self._rest_spent)]
        return [self._curve_job(start, _CURVE_SHARE * self.budget, False) for start in starts]

    def _affordable(self, left: float) -> int:
        """How many curves are likely to be finished with that much work."""
        costs = [curve.cost for _, curve in self.curves if len(curve.x)] or [_FIRST_GUESS * self.budget]
        return min(_LARGEST_WAVE, max(0, round(left / max(np.median(costs), _LEAST_SHARE * self.budget))))

    def _curve_job(self, start: CurveSeed, budget: float, is_guess: bool) -> Job:
        def keep_all(curves: list[Branch]) -> None:
            for curve in curves:
                if not is_duplicate_connection(self.window, [known for _, known in self.curves], curve):
                    keep(curve)

        def keep(curve: Branch) -> None:
            # If a guess leads nowhere, the border stays open, and that is reported.
            if not (start.on_boundary or any(curve.on_boundary)):
                # The map does not rest on it.
                curve = replace(curve, diagnostics=[replace(d, severity=Severity.NOTE) for d in curve.diagnostics])
            if not is_guess or any(curve.on_boundary):
                self.curves.append((start, curve))
            if not start.on_boundary:
                self._rest_spent += curve.cost

        self._tried.add(_key(start))
        patience = self.budget * (_PATIENCE if start.on_boundary else _REST_PATIENCE)
        subject = f"The {start.kind} curve through {format_parameter_values(start.at)}"
        return Job(subject, (tasks.traced, start, budget, patience), keep_all)

    def _search_jobs(self, roles: tuple[str, ...]) -> list[Job]:
        """Give each stray state its cut. Else carry a face's states to each cut in those roles that lacks them."""
        if self._strays and self._cuts_made < _MOST_CUTS:
            room = min(_LARGEST_WAVE, _MOST_CUTS - self._cuts_made)
            strays, self._strays = self._strays[:room], self._strays[room:]
            return [
                self._cut_job(
                    (along, float(get_window_position(self.window, state)[1 - along]), SEARCH), len(strays), state
                )
                for along, state in strays
            ]
        self._has_compared = True
        wanted: dict[Cut, list[StateRoute]] = {}
        is_early = self._is_ample
        for face in self.zoning().faces:
            for passage in face.unasked:
                # A cut that was added for a mismatch tells little about the faces that have none.
                is_worth = {SEED: is_early, CHECK: True, SEARCH: not face.is_closed}[passage.cut.role]
                if passage.cut.role in roles and is_worth:
                    sample = sort_samples_by_distance(self.window, face.samples(self.window), passage.middle)[0]
                    goal = passage.nearest(get_window_position(self.window, sample[0]))
                    own = plan_state_routes(self.window, face.polygon, sample, goal)
                    wanted.setdefault(passage.cut, []).extend(own)
        jobs = []
        for cut, own in list(wanted.items())[: max(2, int(self._left / (_CHECKING.total * self.budget)))]:
            sought = [((state.kind, state.cell), float(way[-1][cut.along])) for state, way in own]
            self._keep_cut(replace(cut, sought=(*cut.sought, *sought)))
            # Only the stable stretch of each state is in question.
            each = self._allowance(SEARCH, 1)
            allowance = each._replace(total=min(len(own) * each.total, self._left), patience=0, curiosity=0)
            task = tasks.searched, self.cuts[cut.id], allowance, own
            jobs.append(Job(self._describe(cut), task, self._keep_search))
        return jobs

    def _keep_search(self, found: tuple[Cut, list[tuple[int, State]]]) -> None:
        self._keep_cut(found[0])
        for along, state in found[1]:
            # States that are lost at the same border need one cut.
            key = along, state.kind, state.cell, *get_window_position(self.window, state).round(1).tolist()
            if key not in self._tried:
                self._tried.add(key)
                self._strays.append((along, state))

    def _simulation_jobs(self) -> list[Job]:
        if "simulations" in self._tried:
            return []
        self._tried.add("simulations")
        window, jobs = self.window, list[Job]()
        areas = {
            part: build_polygon(window, part).area
            for part in build_map_parts(window, self.diagram.regions, self.zoning().zones(window))
        }
        for part in sorted(areas, key=lambda part: (part.stable_states, -areas[part])):
            if part.states or areas[part] < _WORTH_SIMULATING or (part.equilibria and not self._is_ample):
                continue
            place = window.to_positions(np.array([*part.sample.values()]))
            for state in self.diagram.equilibria_at(**part.sample)[:1]:
                if state.equilibrium is not None and state.unstable is not None:
                    task = tasks.simulated, place, state.state_vector, bool(part.equilibria)
                    subject = f"The simulation at {format_parameter_values(part.sample)}"
                    jobs.append(Job(subject, task, partial(self._keep_simulation, place, bool(part.equilibria))))
        return jobs[:_MOST_SIMULATIONS]

    def _keep_simulation(self, place: Floats, is_far: bool, found: tuple[State | None, str]) -> None:
        if found[0] is not None or not is_far:
            self.simulations.append((place, found[1], found[0] is not None))
        if found[0] is not None:
            self._strays.append((first_cuts(self.diagram)[0][0], found[0]))


def _may_have_patterns(diagram: Diagram) -> bool:
    """Whether a mode that varies in space has a real unstable root anywhere, as an odd count shows."""
    counts = (state.roots or {} for region in diagram.regions for state in region.states)
    return any(mode and count % 2 for roots in counts for mode, count in roots.items())


def _rank(start: CurveSeed) -> tuple[float, bool]:
    """Of starts that are as unstable, folds go first: they say where a state exists at all."""
    return np.inf if start.state.unstable is None else start.state.unstable, start.kind != "fold"


def _sort_of(start: CurveSeed) -> tuple[str, str, int, int]:
    return start.kind, start.state.kind, start.state.cell, start.block


def _key(start: CurveSeed) -> tuple[object, ...]:
    return start.origin, start.root, start.sign, *_sort_of(start), *start.at.values()


def _one_of_each_sort(starts: list[CurveSeed]) -> list[CurveSeed]:
    """Starts of one sort may lie on one curve, so they wait for each other. Those of one point are known to differ."""
    firsts: dict[object, CurveSeed] = {}
    for start in starts:
        firsts.setdefault(_sort_of(start), start)
    return [
        start
        for start in starts
        if (first := firsts[_sort_of(start)]) is start or (start.form is not None and start.origin == first.origin)
    ]
