"""A simulation in progress: the loop over batches of steps, and the run that it produces."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.simulation.banded.switching import SwitchingIntegrator
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.failures import check_cost_limits, check_final_state, diagnose_exit_code
from hopfline.simulation.history import HistoryFunction, InitialCondition, compute_effective_delay
from hopfline.simulation.integrator.species_stats import COARSE, PAUSED
from hopfline.simulation.recorder import SampleRecorder
from hopfline.simulation.regime import Regime, detect_regime
from hopfline.simulation.regime_summary import RegimeSummary, summarise_regime
from hopfline.simulation.run import Run
from hopfline.simulation.saddles import is_near_saddle
from hopfline.simulation.spatial_structure import classify_spatial_structure, has_balanced_waves
from hopfline.simulation.status import IntegrationError, RunStatus
from hopfline.simulation.stop_conditions import StopCondition
from hopfline.space.discretization.densities import classify_densities

DEFAULT_TOLERANCE = 1e-5
# On a weakly attracting orbit, the errors of Radau's long steps add up to at most this multiple of their tolerance.
_RADAU_ERROR_FACTOR = 30.0


class Simulation:
    """Integrates a model from an initial history: a function (x, t) -> values, or dense output that ends at t = 0.

    `advance` may be called repeatedly. A failure sets `status` and `message`, and raises nothing.
    """

    def __init__(
        self,
        model: Model,
        initial: InitialCondition | HistoryFunction | DenseOutput,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        resolution: int | None = None,
        samples: int = 1000,
    ) -> None:
        model.check_ranges()
        initial = initial if isinstance(initial, InitialCondition) else InitialCondition(initial)
        self.model, self.samples, self.status, self.message = model, samples, RunStatus.UNFINISHED, ""
        self.integrator = SwitchingIntegrator(model, initial, tolerance, resolution, samples)
        self.tolerance = tolerance
        self.stop_condition: StopCondition | None = None
        # The latest results of `detect_regime` and `classify_regime`, each with the key for which it holds.
        self._detection: tuple[float, Regime] | None = None
        self._summary: tuple[Regime, RegimeSummary] | None = None
        self._recorder: SampleRecorder | None = None
        self._breakpoints = _compute_breakpoints(model.evaluate(model.delays))
        self._symmetry = self.integrator.domain.symmetry
        # The end of an earlier run may have become balanced by itself.
        may_be_symmetric = self._symmetry.has_travelling_waves and not isinstance(initial.history, DenseOutput)
        self._starts_balanced = may_be_symmetric and has_balanced_waves(self.history)
        history, stats = self.history, self.integrator.species_stats
        values = history.basis.evaluate(history.evaluate(history.times), history.basis.get_quadrature()[0])
        is_positive = (values.min(axis=(0, 2)) >= -1e-3 * stats["magnitude"]) & (values.max(axis=(0, 2)) > 0)
        flags = classify_densities(model, is_positive | (stats["magnitude"] == 0), stats["magnitude"])
        stats["is_density"], stats["can_regrow"] = is_positive & flags
        self._reports_sign = is_positive & ~flags[0] & [name not in initial.seeded_species for name in model.species]
        self._initial_magnitude = float((stats["magnitude"] / stats["scale"]).max())
        with self._catch_failure():
            self.integrator.resolve_features()
            self.integrator.resolve_instabilities()

    @property
    def time(self) -> float:
        return self.integrator.time

    @property
    def steps(self) -> int:
        return self.integrator.steps

    @property
    def work(self) -> float:
        """The cost so far, counted in operations. A unit is very roughly a second."""
        return self.integrator.work

    @property
    def history(self) -> DenseOutput:
        """A view of the latest steps, valid until the next `advance`. It spans the maximum delay at least."""
        return self.integrator.history

    def advance(
        self, until: float, *conditions: StopCondition, callback: Callable[[], None] | None = None
    ) -> RunStatus:
        """Integrate to `until`, or until one of `conditions` is met, which becomes `stop_condition`.

        `callback` is called after each batch of steps, before the conditions are tested in their order.
        """
        if self.status != RunStatus.UNFINISHED and not self.status.is_reliable:
            return self.status
        self.status, self.message, self.stop_condition = RunStatus.UNFINISHED, "", None
        while self.time < until and self.status == RunStatus.UNFINISHED:
            with self._catch_failure():
                self._take_batch(min([until, *(item.next_time for item in conditions if item.next_time > self.time)]))
            if callback is not None:
                callback()
            if self.time < until and self.status == RunStatus.UNFINISHED:
                self._test_conditions(conditions)
        if self.status in (RunStatus.UNFINISHED, RunStatus.FINISHED):
            self._finish()
        return self.status

    def detect_regime(self) -> Regime:
        """Name the regime of the latest part of the run, without measuring its ranges or its spatial structure."""
        has_failed = self.status != RunStatus.UNFINISHED and not self.status.is_reliable
        history = self.history
        if has_failed or self.integrator.is_under_resolved or self.time == 0:
            return Regime("unsettled", history.second_half[0], reason="the run did not finish reliably")
        if self._detection is None or self._detection[0] != self.time:
            stats, delay = (
                self.integrator.species_stats[: self.model.visible_count],
                compute_effective_delay(self.model),
            )
            is_saddle = functools.partial(is_near_saddle, self.model, history)
            step_tolerance = float(self.integrator.control["tolerance"])
            tolerance = self.tolerance if self.integrator.stepper else _RADAU_ERROR_FACTOR * step_tolerance
            is_periodic = self._symmetry.has_travelling_waves
            self._detection = self.time, detect_regime(history, stats, delay, tolerance, is_saddle, is_periodic)
        return self._detection[1]

    def classify_regime(self) -> RegimeSummary:
        """Name and measure the regime of the latest part of the run."""
        regime = self.detect_regime()
        if self._summary is None or self._summary[0] is not regime:
            names = self.model.species[: self.model.visible_count]
            scales = self.integrator.species_stats["scale"][: len(names)]
            summary = summarise_regime(self.history, regime, names, scales, self.tolerance)
            self._summary = regime, classify_spatial_structure(self.model, self.history, summary, regime.return_time)
        return self._summary[1]

    def build_run(self) -> Run:
        """Return a copy of everything computed so far."""
        history, outcome = self.history, self.classify_regime()
        recorder = self._recorder or SampleRecorder(history, 1.0, 1)
        # The last steps are held in full: 256 or fewer on a fine grid, and at least the delay and three periods.
        first = max(0, len(history.pieces) - min(256, 3_000_000 // history.pieces[0].size + 1))
        duration = max(self.integrator.delay, 3 * (outcome.period or 0))
        end = history.slice_from(min(history.times[first], self.time - duration))
        interruption = f"The run was interrupted at t = {self.time:g}. Give it as the initial history to resume."
        return Run(
            model=self.model,
            status=self.status,
            message=interruption if self.status == RunStatus.UNFINISHED else self.message,
            diagnostics=[*self.integrator.diagnostics, *self._generate_final_warnings(outcome)],
            outcome=outcome,
            steps=self.steps,
            tolerance=self.tolerance,
            spatial_error=float(self.integrator.control["max_tail"]),
            times=recorder.times[: recorder.count],
            basis=recorder.basis,
            coefficients=recorder.states[: recorder.count].copy(),
            envelope=np.stack([recorder.low[: recorder.count], recorder.high[: recorder.count]]),
            end=DenseOutput(end.basis, end.times.copy(), end.pieces.copy()),
        )

    @contextmanager
    def _catch_failure(self) -> Iterator[None]:
        try:
            yield
        except IntegrationError as error:
            self.status, self.message = error.args

    def _test_conditions(self, conditions: Iterable[StopCondition]) -> None:
        for condition in conditions:
            # An under-resolved run cannot recover, so a scheduled test reports it.
            if self.integrator.is_under_resolved and self.time >= condition.next_time:
                self.status = RunStatus.FINISHED
                return
            if condition.is_met(self):
                self.status, self.message = condition.status, condition.format_message(self)
                self.stop_condition = condition
                return

    def _finish(self) -> None:
        self.status = RunStatus.FINISHED
        if (recorder := self._recorder) is not None:
            final_state = self.history.basis.convert(self.history.final_state, recorder.basis)
            variations = np.abs(recorder.states[: recorder.count] - final_state).max(axis=(0, 2))
            if (variations <= 1e-12 * self.integrator.species_stats["magnitude"]).all():
                text = "The initial condition is already at rest, so the run does not test its stability. Perturb it."
                self.integrator.warn("steady-initial-condition", text)
        with self._catch_failure():
            check_final_state(self.integrator, lambda: self.classify_regime().regime == "equilibrium")

    def _take_batch(self, until: float) -> None:
        recorder = self._recorder = self._recorder or SampleRecorder(self.history, until, self.samples)
        recorder.extend_to(until)
        stops = np.append(self._breakpoints[self._breakpoints < until * (1 - 1e-12)], until)
        integrator, start = self.integrator, self.time
        exit_code = integrator.take_batch(stops)
        if self.time > start:
            recorder.add_steps(self.history.slice_from(start))
        if exit_code == COARSE and integrator.can_refine:
            integrator.refine()
            return
        integrator.resolve_instabilities()
        if exit_code != PAUSED:
            raise diagnose_exit_code(integrator, exit_code, self._initial_magnitude)
        integrator.coarsen(start)
        if self.time < until:
            check_cost_limits(integrator, until)

    def _generate_final_warnings(self, outcome: RegimeSummary) -> Iterator[Diagnostic]:
        times = self.integrator.species_stats["negative_time"]
        for index in np.flatnonzero((self._reports_sign & (times >= 0))[: self.model.visible_count]):
            text = (
                "{species} turns negative by t = {time:g}, as its equation allows. "
                "If it represents a density, the model does not hold from there on."
            )
            yield build_warning("sign-change", text, species=self.model.species[index], time=float(times[index]))
        is_wave = outcome.period and np.any(outcome.mode) and outcome.wave != "travelling"
        if self._starts_balanced and is_wave and not self._symmetry.is_directed(outcome.mode):
            yield build_warning(
                "balanced-waves",
                "The initial condition has equal waves in opposite directions, so a standing wave may last even if it "
                "is unstable. Use the default initial condition to test that.",
            )


def _compute_breakpoints(delays: Floats) -> Floats:
    """Return the sums of a few delays, to which the derivative discontinuity at t = 0 propagates."""
    positive = sorted(set(delays[delays > 0].tolist()))
    counts = range(1, 5 if len(positive) < 4 else 3)
    sums = np.unique([sum(terms) for n in counts for terms in itertools.combinations_with_replacement(positive, n)])
    return sums[np.diff(sums, prepend=0) > 1e-11 * sums]
