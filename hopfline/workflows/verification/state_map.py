"""Test a map of stable states: its states persist, and runs from large random initial conditions find no others."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely
import symengine as se

from hopfline.continuation.axis import Axis
from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.map_lookup import StateRoute, plan_state_routes, sort_samples_by_distance
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR, Part, build_polygon
from hopfline.diagrams.verification import CONFIRMED, CONTRADICTED, INCONCLUSIVE, VerificationCase
from hopfline.mapping.tasks import state_after
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.results.distance import are_states_equal
from hopfline.results.formatting import format_state_name
from hopfline.results.state import State
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.simulation.attractors import is_at_equilibrium, simulate_to_attractor
from hopfline.simulation.initial import build_random_history
from hopfline.simulation.run import Run
from hopfline.spectra.relaxed import get_original_model
from hopfline.states.state_tracker import StateTracker
from hopfline.steady_states.spectrum import roots
from hopfline.workflows.verification.states import StateTrial
from hopfline.workflows.verification.trial import Trial, TrialSimulation, build_case, format_stop_reason

# This and the next limit bound the total work.
_MAX_STATES = 24
_MAX_PARTS = 10
# Maximum change in the logarithm of a density, or relative change in another species.
_RANDOM_AMPLITUDES = (0.7, 2.0)
# The relative error of the ranges at the end of a run that has not fully converged.
_RUN_ERROR = 0.018


class MapPlan:
    """`trials` has one trial for each state in each part, and random initial conditions in the largest parts."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram, self.window, self.untested = diagram, diagram.window, list[str]()
        shapes = {part: build_polygon(self.window, part) for part in diagram.map}
        parts = [part for part in shapes if not shapes[part].buffer(-SECONDARY_CURVE_ERROR).is_empty]
        self._skip([part.id for part in shapes if part not in parts], "narrower than the error of the curves")
        parts.sort(key=lambda part: -shapes[part].area)
        claims = {part: list(self._plan_states(part)) for part in parts}
        state_trials = [claim for part in parts for claim in claims[part]]
        part_ids = [part.id for part in parts for _ in claims[part]]
        self._skip(part_ids[_MAX_STATES:], f"only {_MAX_STATES} patterns and orbits are run")
        self._skip([part.id for part in parts[_MAX_PARTS:]], f"only the {_MAX_PARTS} largest get random starts")
        random_trials = [trial for part in parts[:_MAX_PARTS] for trial in self._plan_random_runs(part, claims[part])]
        self.trials: list[Trial] = [*state_trials[:_MAX_STATES], *random_trials]

    def _skip(self, names: list[str], reason: str) -> None:
        if names:
            self.untested.append(f"{', '.join(dict.fromkeys(names))} of the map: {reason}")

    def _plan_states(self, part: Part) -> Iterator["MapStateTrial"]:
        window, position = self.window, self.window.to_positions(np.array([*part.sample.values()]))
        for zone in self.diagram.secondary.zones if self.diagram.secondary else ():
            polygon = build_polygon(window, zone)
            if polygon.contains(shapely.Point(position)):
                nearest = sort_samples_by_distance(window, zone.samples, position)[0]
                for route in plan_state_routes(window, polygon, nearest, position):
                    yield MapStateTrial(f"part {part.id}", part.sample, window.axes, route)

    def _plan_random_runs(self, part: Part, claims: list["MapStateTrial"]) -> Iterator[Trial]:
        equilibria = self.diagram.equilibria_at(**part.sample)
        if not equilibria:
            self._skip([part.id], "no equilibrium gives a scale for random starts")
            return
        stable = [state.state_vector for state in equilibria if state.stable]
        subject, axes = f"part {part.id}, random start", self.window.axes
        for seed, amplitude in enumerate(_RANDOM_AMPLITUDES):
            centre = equilibria[seed % len(equilibria)].state_vector
            yield RandomTrial(subject, part.sample, part.summary, axes, centre, amplitude, seed, stable, claims)


@dataclass(frozen=True)
class MapStateTrial(Trial):
    """A stored state, continued to the sample point of a part, should persist there."""

    axes: tuple[Axis, ...]
    route: StateRoute

    def compute_state(self, model: Model) -> State | None:
        return StateTracker(Window(get_original_model(model), self.axes), *self.route).compute_final_state()

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        state, predicted = self.compute_state(model), f"a stable {self.route.state.kind}"
        if state is None or state.unstable is None:
            observed = "it could not be solved for" if state is None else "its stability could not be computed"
            return build_case(self.subject, self.at, INCONCLUSIVE, (predicted, observed), {}), 0.0
        case, work = StateTrial(self.subject, self.at, state).run(model, budget)
        return case if state.stable else replace(case, verdict=CONTRADICTED, predicted=predicted), work


@dataclass(frozen=True)
class RandomTrial(Trial):
    """A run from a large perturbation of the equilibrium `centre` should end at one of `equilibria` or `claims`."""

    predicted: str
    axes: tuple[Axis, ...]
    centre: Floats
    amplitude: float
    seed: int
    equilibria: list[Floats]
    claims: list[MapStateTrial]

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        model = get_original_model(model)
        simulation = TrialSimulation(model, build_random_history(model, self.centre, self.amplitude, self.seed))
        verdict, observed = self._judge_run(simulate_to_attractor(simulation, budget))
        case = build_case(self.subject, self.at, verdict, (self.predicted, observed), {}, simulation.take_snapshot())
        return case, simulation.work

    def _judge_run(self, run: Run) -> tuple[str, str]:
        if not run.status.is_reliable:
            return INCONCLUSIVE, format_stop_reason(run.status)
        if run.regime == "equilibrium":
            return self._judge_equilibrium(run)
        window = Window(run.model, self.axes)
        state = state_after(window, run)
        if state is None or not state.stable:
            is_aperiodic = run.regime in ("quasiperiodic", "irregular")
            return INCONCLUSIVE, f"{run.regime} motion, which no map shows" if is_aperiodic else "the run is unsettled"
        name = f"a stable {format_state_name(state.kind, state.mode, window.domain.has_modes)}"
        name += f" of period {state.period:.6g}" if state.period else ""
        claimed = [claim.compute_state(run.model) for claim in self.claims]
        if any(other is not None and are_states_equal(run.model, state, other) for other in claimed):
            return CONFIRMED, name
        return (INCONCLUSIVE, name) if None in claimed else (CONTRADICTED, f"{name}, which the map lacks")

    def _judge_equilibrium(self, run: Run) -> tuple[str, str]:
        if any(is_at_equilibrium(run.model, run.outcome, vector, _RUN_ERROR) for vector in self.equilibria):
            return CONFIRMED, "the equilibrium"
        means = dict(zip(run.species, run.end.final_state[:, 0].tolist(), strict=False))
        values, guess = format_parameter_values(means), {name: se.Float(value) for name, value in means.items()}
        # A run can stay near an unstable equilibrium for as long as it takes a scarce species to recover.
        if not roots(replace(run.model, guess=guess), count=1).stable:
            return INCONCLUSIVE, f"the run lingers at {values}"
        return CONTRADICTED, f"a stable equilibrium with {values}, which the map lacks; --equilibria all looks for it"
