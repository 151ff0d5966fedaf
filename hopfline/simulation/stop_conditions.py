"""Conditions that end `Simulation.advance` before its end time. Each holds the state of one run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol

from hopfline.model.model import Model
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.regime import Regime
from hopfline.simulation.regime_summary import RegimeSummary
from hopfline.simulation.status import MAX_END_TIME, RunStatus


class SimulationView(Protocol):
    """What a stop condition may read of a simulation."""

    model: Model
    tolerance: float

    @property
    def time(self) -> float: ...

    @property
    def work(self) -> float: ...

    @property
    def history(self) -> DenseOutput: ...

    def detect_regime(self) -> Regime: ...

    def classify_regime(self) -> RegimeSummary: ...


class StopCondition(ABC):
    """Tested after each batch of steps. No batch passes `next_time`. If it is met, the run ends with `status`."""

    next_time = math.inf
    status = RunStatus.FINISHED

    @abstractmethod
    def is_met(self, simulation: SimulationView) -> bool: ...

    def format_message(self, simulation: SimulationView) -> str:
        return ""


class WorkLimit(StopCondition):
    """Met when `Simulation.work` exceeds `budget`."""

    status = RunStatus.OVER_BUDGET

    def __init__(self, budget: float) -> None:
        self.budget = budget

    def is_met(self, simulation: SimulationView) -> bool:
        return simulation.work > self.budget

    def format_message(self, simulation: SimulationView) -> str:
        return f"The run stops at t = {simulation.time:g}: its budget of work is spent."


class Predicate(StopCondition):
    """Met when `function` returns true. It is called after every batch."""

    def __init__(self, function: Callable[[], bool]) -> None:
        self.function = function

    def is_met(self, simulation: SimulationView) -> bool:
        return self.function()


class ScheduledCondition(StopCondition):
    """A condition that is tested only at the increasing `times`."""

    def __init__(self, times: Iterable[float]) -> None:
        self._times = iter(times)
        self.next_time = next(self._times, math.inf)

    def is_met(self, simulation: SimulationView) -> bool:
        if simulation.time < self.next_time:
            return False
        self.next_time = next((time for time in self._times if time > simulation.time), math.inf)
        return self.test(simulation)

    @abstractmethod
    def test(self, simulation: SimulationView) -> bool: ...


class ScheduledPredicate(ScheduledCondition):
    """Met when `function` returns true at one of `times`."""

    def __init__(self, times: Iterable[float], function: Callable[[], bool]) -> None:
        super().__init__(times)
        self.function = function

    def test(self, simulation: SimulationView) -> bool:
        return self.function()


class Convergence(ScheduledCondition):
    """Met when the run has a regime other than `unsettled` at one of `times`, and `is_accepted` returns true for it.

    A regime must be found at every test while the time grows by its factor in `persistence_factors`, if it has one.
    """

    def __init__(
        self,
        times: Iterable[float],
        is_accepted: Callable[[RegimeSummary], bool] = lambda outcome: True,
        persistence_factors: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(times)
        self.is_accepted, self.persistence_factors = is_accepted, persistence_factors or {}
        self._regime, self._onset_time = "unsettled", 0.0

    def test(self, simulation: SimulationView) -> bool:
        regime = simulation.detect_regime().name
        if regime != self._regime:
            self._regime, self._onset_time = regime, simulation.time
        if regime == "unsettled" or simulation.time < self.persistence_factors.get(regime, 1.0) * self._onset_time:
            return False
        outcome = simulation.classify_regime()
        return outcome.regime != "unsettled" and self.is_accepted(outcome)


def generate_geometric_times(first_time: float, ratio: float) -> Iterator[float]:
    """Yield `first_time` and its multiples by the powers of `ratio`, below the maximum end time."""
    time = first_time
    while time < MAX_END_TIME:
        yield time
        time *= ratio
