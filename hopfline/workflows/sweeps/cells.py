"""One simulation of a regime map, extended until it converges."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hopfline.diagrams.diagram import Diagram
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.results.state import State
from hopfline.runtime.diagnostics import UNCLASSIFIED, Diagnosed, Diagnostic, restore_diagnostics
from hopfline.runtime.errors import InputError
from hopfline.simulation.attractors import is_at_equilibrium
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.instability_bounds import compute_frozen_coefficients, compute_rate_scale
from hopfline.simulation.regime_summary import RegimeSummary
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.status import MAX_END_TIME, RunStatus
from hopfline.simulation.stop_conditions import Convergence, WorkLimit, generate_geometric_times
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode, parse_mode
from hopfline.spectra.nonuniform.rightmost import estimate_reaction_rate
from hopfline.steady_states.nonuniform.newton import build_state_grid

NO_START = "no-start"
# The first duration of a run, in typical periods of the diagram.
_INITIAL_PERIOD_COUNT = 30
# Its minimum, in units of the maximum delay.
_INITIAL_DELAY_COUNT = 10
# Bounds a run whose steps grow with it, and so cost no work.
_MAX_DOUBLING_COUNT = 12
# A number in a message of an old file, but not the digits of a name such as u1.
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)")


@dataclass(frozen=True)
class RegimeCell(Diagnosed):
    """The result of one run at `time`. `regime` and `mode` are None if it stopped early, with `status`.

    `followed` is whether it is at the diagram's equilibrium. `message` explains a stop, or `unsettled`.
    """

    status: str
    regime: str | None = None
    mode: Mode | None = None
    period: float | None = None
    followed: bool = False
    time: float = 0.0
    range: dict[str, list[float]] = field(default_factory=dict)
    message: str = ""
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        """False if the run failed. Its warnings only qualify the result."""
        return self.regime is not None or self.status == NO_START

    @property
    def label(self) -> str:
        """The regime and its mode, as text."""
        if self.regime is None:
            return self.status
        if self.regime == "equilibrium":
            return "equilibrium" if self.followed else "another equilibrium"
        return self.regime if self.mode is None else f"{self.regime}, mode {self.mode}"

    def to_dict(self) -> dict[str, Any]:
        diagnostics = [item.to_dict() | {"species": item.data.get("species")} for item in self.diagnostics]
        return vars(self) | {"warnings": self.warnings, "diagnostics": diagnostics}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RegimeCell":
        diagnostics = restore_diagnostics(stored)
        for index, item in enumerate(diagnostics):
            if item.code == UNCLASSIFIED:
                # Releases before 0.3.0 stored no codes. Messages that differ only in their numbers are of one kind.
                diagnostics[index] = replace(item, data={"pattern": _NUMBER.sub("", item.message)})
            else:
                diagnostics[index] = replace(item, data={"species": stored["diagnostics"][index]["species"]})
        types: dict[str, Any] = {"status": str, "regime": str, "mode": parse_mode, "period": float, "time": float}
        values = {key: convert(stored[key]) for key, convert in types.items() if stored[key] is not None}
        values["range"] = {name: list(map(float, limits)) for name, limits in stored["range"].items()}
        return cls(**values, followed=bool(stored["followed"]), message=str(stored["message"]), diagnostics=diagnostics)


def choose_initial_duration(diagram: Diagram) -> float:
    """Return a multiple of the diagram's typical Hopf period, or of the reactions' time scale if that is longer."""
    regions = [region for region in diagram.regions if region.equilibrium]
    rates = [_estimate_rate(diagram.model.with_parameters(item.sample), item.states[0]) for item in regions]
    omegas = [np.median(curve.omega) for curve in diagram.curves if curve.kind == "hopf"]
    slowest = min((float(np.median(values)) for values in (rates, omegas) if values), default=1.0)
    return float(f"{_INITIAL_PERIOD_COUNT * math.tau / slowest:.1g}")


def _estimate_rate(model: Model, state: State) -> float:
    grid = build_state_grid(model, state.state_vector)
    if not grid.domain.has_wave_modes:
        return estimate_reaction_rate(grid, state.coefficients)
    matrices = compute_frozen_coefficients(grid, grid.evaluate_terms(state.coefficients))
    return compute_rate_scale(matrices[0], grid.domain)


def simulate_cell(
    model: Model,
    equilibrium: Floats | None,
    is_unstable: bool,
    duration: float,
    *,
    initial: list[str],
    seed: int,
    budget: float | None,
) -> RegimeCell:
    """Simulate for `duration`. With a `budget` of work, double the duration until the run has converged."""
    try:
        condition = build_initial_condition(model, initial, seed, equilibrium)
    except InputError as error:
        if equilibrium is not None:
            raise
        return RegimeCell(NO_START, message=str(error))

    def revise_outcome(outcome: RegimeSummary) -> tuple[RegimeSummary, bool]:
        is_followed = equilibrium is not None and is_at_equilibrium(model, outcome, equilibrium)
        # Noise excites every mode, so it leaves an unstable equilibrium in the end, however slowly.
        if is_followed and is_unstable and not initial:
            return replace(outcome, regime="unsettled", reason="it has not yet left the unstable equilibrium"), False
        return outcome, is_followed

    simulation = Simulation(model, condition, samples=16)
    if budget is None:
        status = simulation.advance(duration)
    else:
        duration = max(duration, _INITIAL_DELAY_COUNT * model.compute_max_delay())
        times, until = generate_geometric_times(duration, 2), min(duration * 2**_MAX_DOUBLING_COUNT, MAX_END_TIME)
        convergence = Convergence(times, lambda outcome: revise_outcome(outcome)[0].regime != "unsettled")
        status = simulation.advance(until, convergence, WorkLimit(budget or math.inf))
    run = simulation.build_run()
    cell = RegimeCell(str(status), time=run.time, message=run.message, diagnostics=run.diagnostics)
    if not run.complete and (status != RunStatus.OVER_BUDGET or budget is None):
        return cell
    outcome, is_followed = revise_outcome(run.outcome)
    has_mode = get_domain(model).has_modes and outcome.regime not in ("equilibrium", "unsettled")
    cell = replace(cell, regime=outcome.regime, mode=outcome.mode if has_mode else None, period=outcome.period)
    return replace(cell, followed=is_followed, range=outcome.range, message=outcome.reason)
