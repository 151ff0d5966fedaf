"""Test a normal form near its curve or point.

A normal form holds only in the limit, so a mismatch at one distance proves nothing. The trial then reduces the distance
fourfold. Terms of higher order shrink with it; a wrong coefficient leaves the same relative error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hopfline.diagrams.verification import CONFIRMED, CONTRADICTED, INCONCLUSIVE, VerificationCase
from hopfline.model.model import Model
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.unfolding import compute_root_changes
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import ComputationError
from hopfline.simulation.status import RunStatus
from hopfline.steady_states.base import compute_base_scales, continue_base_state
from hopfline.workflows.verification import comparison
from hopfline.workflows.verification.amplitudes import AmplitudeSeries, compute_window_duration, simulate_amplitudes
from hopfline.workflows.verification.comparison import Comparison
from hopfline.workflows.verification.forecast import Forecast
from hopfline.workflows.verification.leading_rates import estimate_leading_rates
from hopfline.workflows.verification.trial import OnsetTrial, build_case, format_stop_reason, offset_parameters

# Distances that are tried before a case is inconclusive.
_MAX_DISTANCE_COUNT = 6
# An error has converged if this many successive distances give it.
_CONFIRMING_DISTANCE_COUNT = 3
# The relative variation allowed among those errors.
_MAX_ERROR_VARIATION = 0.2
# The transients of the other roots last this many of their time scales.
_TRANSIENT_TIME_SCALES = 6.0
# The first run should reach its final state. Closer runs would take too long for that, and their rates suffice.
_FIRST_RUN_PERIODS = 6000
_LATER_RUN_PERIODS = 1500
# Slow transients may lengthen any run to this.
_MAX_RUN_PERIODS = 20_000
# Keeps terms of higher order small.
_MAX_RELATIVE_AMPLITUDE = 0.1


class _Setting(NamedTuple):
    """The model and its equilibrium at one distance. Critical roots have moved by `rate`, and others decay at `gap`."""

    model: Model
    state: Floats
    gap: float
    rate: float


class _Measurement(NamedTuple):
    """The result of the runs at one distance. `squared_radius` is a typical value there."""

    setting: _Setting
    squared_radius: float
    comparisons: list[Comparison]
    series: AmplitudeSeries
    is_past_transients: bool
    work: float

    @property
    def disagreements(self) -> list[Comparison]:
        return [item for item in self.comparisons if not item.agrees]


@dataclass(frozen=True)
class NormalFormTrial(OnsetTrial):
    """`form` is `full_form` restricted to the box. Without a `forecast`, only its linear terms are tested.

    Modes below `mode_count` can be unstable. `root_error` bounds the numerical error of a stored root.
    """

    full_form: NormalForm
    forecast: Forecast | None
    mode_count: int
    root_error: float

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        rate, spent = self._choose_rate(model), 0.0
        results: list[_Measurement] = []
        for _ in range(_MAX_DISTANCE_COUNT):
            setting = self._find_setting(model, rate)
            result = self._measure(setting, _LATER_RUN_PERIODS if results else _FIRST_RUN_PERIODS, budget - spent)
            results.append(result)
            rate, spent = setting.rate / 4, spent + result.work
            if errors := _find_persistent_errors(results[-_CONFIRMING_DISTANCE_COUNT:], self.root_error):
                # A transient in the linear run shrinks with the distance, so it too leaves the same relative error.
                repeated = self._measure(setting, _LATER_RUN_PERIODS, budget - spent, is_repeat=True)
                result, spent = result if repeated.disagreements else repeated, spent + repeated.work
            is_reliable = result.series.status.is_reliable
            if is_reliable and not result.disagreements:
                return self._make_case(result, CONFIRMED, [], ""), spent
            if errors:
                reason = f"the same error at {_CONFIRMING_DISTANCE_COUNT} distances"
                return self._make_case(result, CONTRADICTED, errors, reason), spent
            is_futile = len(results) >= _CONFIRMING_DISTANCE_COUNT and is_reliable and not result.is_past_transients
            if spent >= budget or is_futile:
                break
        reason = "the error does not converge" if result.is_past_transients else "other roots decay too slowly"
        reason = format_stop_reason(RunStatus.OVER_BUDGET if spent >= budget else result.series.status) or reason
        result = next((item for item in reversed(results) if item.series.status == RunStatus.FINISHED), result)
        return self._make_case(result, INCONCLUSIVE, result.disagreements, reason), spent

    def _compute_spectral_gap(self, model: Model, state: Floats) -> float:
        """Return the decay rate of the slowest noncritical root, including harmonics of the critical modes."""
        count = max(self.mode_count, 2**model.shape.dimension * max(self.form.modes) + 1)
        critical_roots = list(zip(self.form.modes, self.form.omegas, strict=True))
        return -estimate_leading_rates(model, state, count, critical_roots).max()

    def _choose_rate(self, origin: Model) -> float:
        """Return the largest growth rate at which the amplitudes are small, and slower than all other motion."""
        form, forecast, gap = self.form, self.forecast, self._compute_spectral_gap(origin, self.state)
        if not gap > 0:
            raise ComputationError("another root is on or right of the imaginary axis here")
        limits = [self.max_distance, gap / 10]
        speed = max(1.0, np.abs(compute_root_changes(form, self.direction)).max())
        if forecast is not None:
            squares = np.minimum(forecast.path.max(axis=0), forecast.max_radii / 2) ** 2
            speed = max(speed, (np.abs(form.cubic) @ squares).max())
            amplitude = (self.compute_relative_amplitudes(origin) * np.sqrt(squares)).max()
            # The transients may take an eighth of the run.
            limits.append(forecast.times[-1] * gap / (8 * _TRANSIENT_TIME_SCALES))
            limits.append((_MAX_RELATIVE_AMPLITUDE / amplitude) ** 2)
        if window := compute_window_duration(form):
            limits += [0.5 / (speed * window), min(0.1, (forecast.times[-1] if forecast else 1) / 5) / window]
        return min(limits)

    def _find_setting(self, origin: Model, rate: float) -> _Setting:
        """Halve `rate`, and with it the distance, until the spectral gap is wide."""
        # At a zero root of mode 0 the equilibrium is singular. It is tested here only if it does not move.
        is_singular = (0, 0) in zip(self.form.modes, self.form.omegas, strict=True)
        for _ in range(12):
            model = origin.with_parameters(offset_parameters(self.at, self.direction, rate))
            state = self.state if is_singular else continue_base_state(origin, origin.values, model.values, self.state)
            if state is not None and (gap := self._compute_spectral_gap(model, state)) > 6 * rate:
                return _Setting(model, state, gap, rate)
            rate /= 2
        raise ComputationError("the equilibrium is lost, or another root is critical, however close the run is made")

    def _measure(self, setting: _Setting, periods: int, budget: float, is_repeat: bool = False) -> _Measurement:
        (model, state, gap, rate), form, window = setting, self.form, compute_window_duration(self.form)
        period, transient = math.tau / max(form.omegas) if window else math.inf, _TRANSIENT_TIME_SCALES / gap
        max_duration = max(periods * period, 4 * window, min(3 * transient, _MAX_RUN_PERIODS * period))
        wait, changes = min(transient, max_duration / 3), rate * compute_root_changes(form, self.direction)
        # The linear run starts on the critical waves, so its transient is negligible.
        until = min(max(2 * wait, 0.2 / rate), 8 * window) if window else 1 / rate
        until = max(until, 3 * wait) if is_repeat else until
        radii = self._choose_linear_radii(setting)
        series = simulate_amplitudes(model, state, form, radii, until, 1e3 * radii, budget)
        linear = np.array([comparison.measure_rate(series, j, until / 3)[0] for j in range(len(radii))])
        comparisons, work, size = list(comparison.compare_linear_terms(form, changes, linear, rate)), series.work, rate
        if self.forecast is not None:
            forecast = self.forecast.rescale(rate)
            until = min(forecast.times[-1] * (1.25 if forecast.kind == "departs" else 1) + window, max_duration)
            radii, max_radii = forecast.path[0], forecast.max_radii
            series = simulate_amplitudes(model, state, form, radii, until, max_radii, budget - work)
            wait = min(wait, series.times[-1] / 2 if len(series.times) else wait)
            root = int(np.argmax(radii / max_radii)) if len(radii) == 1 or forecast.kind == "critical" else None
            comparisons += comparison.compare_cubic_terms(form, series, linear, wait, root)
            comparisons += comparison.compare_outcome(form, forecast, changes, series)
            work += series.work
            size = (np.abs(series.z / self.forecast.max_radii) ** 2).sum() / max(1, len(series.z))
        is_past_transients = wait > 0.99 * transient and series.status == RunStatus.FINISHED
        return _Measurement(setting, size, comparisons, series, is_past_transients, work)

    def _choose_linear_radii(self, setting: _Setting) -> Floats:
        """Return radii at which nonlinear terms are negligible. A zero root of mode 0 may have quadratic ones."""
        unit_radii = 1 / np.abs(self.form.vectors / compute_base_scales(setting.model, setting.state)).max(axis=1)
        if self.forecast is None:
            return unit_radii * (1e-5 if any(self.form.omegas) else 1e-8)
        return np.minimum(1e-3 * unit_radii, 0.005 * self.forecast.rescale(setting.rate).max_radii)

    def _make_case(self, result: _Measurement, verdict: str, errors: list[Comparison], reason: str) -> VerificationCase:
        quoted = errors[:2] or [item for item in result.comparisons if item.name.startswith(self._get_quoted_names())]
        texts = []
        for outcome, side in zip(self._describe_outcomes(result), ("predicted", "observed"), strict=True):
            values = [f"{item.name} {getattr(item, side):.3g}" for item in quoted if math.isfinite(item.error)]
            texts.append("; ".join(filter(None, (outcome, ", ".join(values)))))
        texts = [texts[0] or "the stored normal form", (texts[1] or "nothing measured") + f" ({reason})" * bool(reason)]
        figures = {item.name: (float(item.predicted), float(item.observed)) for item in result.comparisons}
        at = {name: result.setting.model.parameters[name] for name in self.at}
        return build_case(self.subject, at, verdict, texts, figures, result.series.snapshot)

    def _get_quoted_names(self) -> tuple[str, ...]:
        """Return the names of the comparisons to quote if the description of the state has no numbers."""
        if self.forecast is None:
            return ("growth rate",)
        if self.forecast.target is None:
            return ("Re cubic", "time of departure")
        return () if any(self.forecast.target.radii) else ("growth rate",)

    def _describe_outcomes(self, result: _Measurement) -> tuple[str, str]:
        """Return the predicted and the observed outcome as text."""
        if self.forecast is None or self.forecast.kind == "critical":
            return "", ""
        form, series, rate = self.form, result.series, result.setting.rate
        forecast = self.forecast.rescale(rate)
        predicted = "departure" if forecast.kind == "departs" else "no small stable state"
        if (target := forecast.target) is not None:
            omegas = form.omegas + rate * np.subtract(target.omegas, form.omegas)
            predicted = comparison.format_state(form, self.full_form, rate**0.5 * np.array(target.radii), omegas)
        if not math.isnan(series.departure_time):
            return predicted, "departure"
        if len(series.z) < 2:
            return predicted, "nothing measured"
        radii = np.abs(series.z[-1])
        omegas = form.omegas + np.array([series.compute_mean_rate(j, slice(-4, None)).imag for j in range(len(radii))])
        state = comparison.format_state(form, self.full_form, radii * (radii > 0.4 * forecast.path[0]), omegas)
        if forecast.arrives and series.times[-1] > 0.9 * forecast.times[-1]:
            return predicted, state
        trend = "growing" if radii.max() > np.abs(series.z[0]).max() else "decaying"
        return f"heading for {predicted}", f"on the way, still {trend} at t = {series.times[-1]:.3g}: {state}"


def _find_persistent_errors(results: list[_Measurement], root_error: float) -> list[Comparison]:
    """Return the terms of the normal form whose error persists as the distance and the amplitudes shrink."""
    if len(results) < _CONFIRMING_DISTANCE_COUNT or not all(result.is_past_transients for result in results):
        return []
    sizes, errors = np.array([result.squared_radius for result in results]), []
    for items in zip(*([item for item in result.comparisons if item.order] for result in results), strict=True):
        persists = _is_nearly_constant([item.error for item in items])
        if items[0].order == 1:
            # A misplaced curve leaves a constant error in the root, which grows relative to the distance.
            differences = [item.observed - item.predicted for item in items]
            persists |= _is_nearly_constant(differences) and abs(differences[-1]) > root_error
        else:
            persists &= bool((sizes[1:] < 0.4 * sizes[:-1]).all())
        if persists and not any(item.agrees for item in items):
            errors.append(items[-1])
    return errors


def _is_nearly_constant(errors: list[float]) -> bool:
    return bool(np.ptp(errors) < _MAX_ERROR_VARIATION * abs(errors[-1]))
