"""Test the states of `branches`: stable ones persist, and unstable ones are left at the predicted rate."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hopfline.diagrams.branches import Branches
from hopfline.diagrams.verification import CONFIRMED, CONTRADICTED, INCONCLUSIVE, VerificationCase
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.results.state import State
from hopfline.workflows.verification.boxes import BoxFactory
from hopfline.workflows.verification.perturbed_runs import MAX_LINEAR_DEVIATION, PerturbedRunPair
from hopfline.workflows.verification.trial import Box, Trial, build_case

# This and the next limit bound the total work.
_MAX_EQUILIBRIA = 10
_MAX_SECONDARY_STATES = 30
# The change in the logarithm of a perturbation per interval, which keeps it linear and above the integration error.
_INTERVAL_LOG_GROWTH = 2.0
# Bounds the cost of a strongly unstable orbit.
_MAX_INTERVALS_PER_PERIOD = 16
# Measurements needed for a verdict on the rate.
_MIN_MEASUREMENT_COUNT = 4
# Measurements after which a case is inconclusive.
_MAX_MEASUREMENT_COUNT = 40
# After this change of the logarithm, the leading component of the perturbation dominates.
_CERTAIN_LOG_CHANGE = 9.0
# Rates agree, and a measured rate has converged, within this fraction.
_RATE_TOLERANCE = 0.05
# A converged rate with a larger relative error contradicts the prediction.
_MIN_RATE_MISMATCH = 0.2
# A run on an exact orbit keeps its period to this fraction.
_PERIOD_TOLERANCE = 0.005


class BranchPlan:
    """`trials` has one trial for each branch segment with one unstable count. `untested` lists the others."""

    def __init__(self, result: Branches) -> None:
        self.result, self.trials, self.untested = result, list[Trial](), list[str]()
        self.boxes = BoxFactory(result.scan.window, result.scan.highest_mode, result.scan.max_modes)
        self._add_trials(self._plan_equilibria(), _MAX_EQUILIBRIA)
        self._add_trials(self._plan_secondary_states(), _MAX_SECONDARY_STATES)

    def _add_trials(self, candidates: Iterator[tuple[int, Trial]], limit: int) -> None:
        ranked = [trial for _, trial in sorted(candidates, key=lambda pair: pair[0])]
        self.trials += ranked[:limit]
        if names := ", ".join(dict.fromkeys(trial.subject for trial in ranked[limit:])):
            self.untested.append(f"{len(ranked) - limit} segments of {names}: only the {limit} least unstable are run")

    def _skip(self, branch: str, first: float, last: float, reason: str) -> None:
        self.untested.append(f"branch {branch} from {self.result.x.name} = {first:.6g} to {last:.6g}: {reason}")

    def _plan_equilibria(self) -> Iterator[tuple[int, Trial]]:
        for branch in self.result.scan.branches:
            for interval in branch.intervals:
                region = interval.region
                if region.unstable is None or region.equilibrium is None:
                    self._skip(branch.id, interval.low, interval.high, region.summary)
                    continue
                trial = self.boxes.build_growth_trial(f"branch {branch.id}", region.sample, region.states[0])
                yield sum(region.unstable.values()), trial

    def _plan_secondary_states(self) -> Iterator[tuple[int, Trial]]:
        for branch in self.result.exploration.branches:
            for count, segment in itertools.groupby(enumerate(branch.unstable_counts), key=lambda pair: pair[1]):
                rows = [row for row, _ in segment]
                first, *inside, last = branch.states[rows[0] : rows[-1] + 2]
                inside = [
                    state for state in inside if state.unstable == count and abs(_compute_leading_rate(state)) > 0
                ]
                if count is not None and inside:
                    state = _select_state(inside)
                    box = Box((state.wavenumber,)) if state.wavenumber else None
                    yield count, StateTrial(f"branch {branch.id}", state.at, state, box=box)
                else:
                    reason = "its stability is unknown" if count is None else "too short to hold a stored state"
                    self._skip(branch.id, first.at[self.result.x.name], last.at[self.result.x.name], reason)


def _select_state(states: list[State]) -> State:
    """Return the state in the middle half of a segment whose test is cheapest."""

    def compute_efficiency(state: State) -> float:
        rate = min(abs(_compute_leading_rate(state)), _INTERVAL_LOG_GROWTH / state.period if state.period else math.inf)
        return rate / state.basis.size**2

    return max(states[len(states) // 4 : len(states) - len(states) // 4], key=compute_efficiency)


def _compute_leading_rate(state: State) -> float:
    """Return the predicted growth rate of perturbations, which is negative if they decay."""
    spectrum = state.spectrum
    if state.period is None:
        return float(spectrum.real.max()) if len(spectrum) else 0.0
    return math.log(np.abs(spectrum).max(initial=np.spacing(1.0))) / state.period


@dataclass(frozen=True)
class StateTrial(Trial):
    """`state` should be a solution, and its perturbations should grow or decay at the predicted rate."""

    state: State

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        state, predicted, pair = self.state, _compute_leading_rate(self.state), PerturbedRunPair(model, self.state)
        # Measurements are a whole number of periods apart, so that the orbit's oscillation does not affect the rate.
        unit = state.period or _INTERVAL_LOG_GROWTH / abs(predicted)
        growth = abs(predicted) * unit / _INTERVAL_LOG_GROWTH
        units, interval_count = max(1, round(1 / growth)), min(math.ceil(growth - 0.5) or 1, _MAX_INTERVALS_PER_PERIOD)
        times, log_growths, verdict, stop_reason = [0.0], [0.0], INCONCLUSIVE, ""
        while verdict == INCONCLUSIVE and not stop_reason and len(times) <= _MAX_MEASUREMENT_COUNT:
            for _ in range(interval_count):
                stop_reason = stop_reason or pair.advance(units * unit / interval_count, budget)
            if pair.has_scarce_density and self._has_drifted(pair):
                stop_reason = "a density falls too low for a perturbed run to follow"
            if not stop_reason:
                times.append(pair.time)
                log_growths.append(pair.log_growth)
                verdict = self._judge_rate(pair, np.array(times), np.array(log_growths))
        rate = _fit_rate(np.array(times), np.array(log_growths))
        return self._build_case(pair, verdict, rate, stop_reason), pair.work

    def _judge_rate(self, pair: PerturbedRunPair, times: Floats, log_growths: Floats) -> str:
        if self._has_drifted(pair):
            return CONTRADICTED
        if len(times) <= _MIN_MEASUREMENT_COUNT or abs(log_growths[-1] - log_growths[1]) < _CERTAIN_LOG_CHANGE:
            return INCONCLUSIVE
        predicted, observed = _compute_leading_rate(self.state), _fit_rate(times, log_growths)
        earlier = _fit_rate(*(series[: 3 * len(series) // 4] for series in (times, log_growths)))
        has_converged, error = abs(observed - earlier) < _RATE_TOLERANCE * abs(observed), abs(observed / predicted - 1)
        if (observed < 0) != bool(self.state.stable):
            return CONTRADICTED if has_converged else INCONCLUSIVE
        if error < _RATE_TOLERANCE or (self.state.stable and earlier < 0):
            return CONFIRMED
        # A slower root may lead at first, until the predicted one has had time to overtake it.
        is_wrong = error > _MIN_RATE_MISMATCH and abs(observed - predicted) * times[-1] > _CERTAIN_LOG_CHANGE
        return CONTRADICTED if has_converged and is_wrong and not self.state.stable else INCONCLUSIVE

    def _has_drifted(self, pair: PerturbedRunPair) -> bool:
        return pair.max_drift > MAX_LINEAR_DEVIATION or abs(pair.time_shift) > _PERIOD_TOLERANCE * pair.time

    def _build_case(self, pair: PerturbedRunPair, verdict: str, rate: float, stop_reason: str) -> VerificationCase:
        state, expected = self.state, _compute_leading_rate(self.state)
        figures = {"rate": (expected, rate)}
        observed = _format_rate(state.kind, rate) if math.isfinite(rate) else "no rate"
        if state.period and pair.time:
            figures["period"] = state.period, state.period / (1 + pair.time_shift / pair.time)
        if self._has_drifted(pair) and not pair.has_scarce_density:
            observed = f"a run from the {state.kind} does not follow it"
        elif verdict == INCONCLUSIVE:
            observed += f" by t = {pair.time:.3g} ({stop_reason or 'the rate had not converged'})"
        # A decay beyond rounding within one period has no rate to predict.
        is_instant = state.period and expected * state.period <= math.log(2 * np.spacing(1.0))
        predicted = f"the {state.kind} persists" if is_instant else _format_rate(state.kind, expected)
        return build_case(self.subject, self.at, verdict, (predicted, observed), figures, pair.snapshot)


def _fit_rate(times: Floats, log_growths: Floats) -> float:
    """Return the slope over the second half, in which the leading component dominates."""
    first = (len(times) - 1) // 2
    return float(np.polyfit(times[first:], log_growths[first:], 1)[0]) if len(times) > 1 else math.nan


def _format_rate(kind: str, rate: float) -> str:
    if rate < 0:
        return f"the {kind} persists, and disturbances decay at rate {-rate:.3g}"
    return f"the {kind} is left at rate {rate:.3g}"
