"""Compare the amplitudes of a run with a normal form, and format the comparison."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hopfline.normal_forms.coefficients import get_amplitude_factor
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.workflows.verification.amplitudes import AmplitudeSeries
from hopfline.workflows.verification.forecast import Forecast

_RELATIVE_TOLERANCE = 0.1
# Higher orders change a small coefficient as much as a large one, so each scale includes this fraction of the largest.
_MIN_SCALE_FRACTION = 0.02
# Amplitude estimates needed to measure a rate.
_MIN_ESTIMATE_COUNT = 4


class Comparison(NamedTuple):
    """The values agree within a tenth of `scale`. `order` is 1 or 3 for a term of the normal form, else 0."""

    name: str
    predicted: float
    observed: float
    scale: float
    order: int = 0

    @property
    def error(self) -> float:
        return (self.observed - self.predicted) / self.scale

    @property
    def agrees(self) -> bool:
        return abs(self.error) <= _RELATIVE_TOLERANCE


def _format_label(form: NormalForm, name: str, j: int) -> str:
    return name + f" of root {j + 1}" * (len(form.modes) > 1)


def measure_rate(series: AmplitudeSeries, root: int, start: float, min_radius: float = 0.0) -> tuple[complex, Floats]:
    """Return the means of d log z / dt and of the squared radii, from `start` down to `min_radius`."""
    too_small = np.flatnonzero(np.abs(series.z[:, root]) <= min_radius)
    rows = slice(int(np.searchsorted(series.times, start)), too_small[0] if len(too_small) else len(series.times))
    if rows.stop - rows.start < _MIN_ESTIMATE_COUNT:
        return complex(math.nan, math.nan), np.full(series.z.shape[1], math.nan)
    squares = np.trapezoid(np.abs(series.z[rows]) ** 2, axis=0) / (rows.stop - rows.start - 1)
    return series.compute_mean_rate(root, rows), squares


def compare_linear_terms(form: NormalForm, changes: Complexes, rates: Complexes, scale: float) -> Iterator[Comparison]:
    """Compare the predicted displacements of the roots from i omega with the measured `rates`."""
    for j, (change, rate) in enumerate(zip(changes, rates, strict=True)):
        growth_scale = abs(change.real) + 0.1 * scale if change else scale
        yield Comparison(_format_label(form, "growth rate", j), change.real, rate.real, growth_scale, 1)
        if form.omegas[j]:
            yield Comparison(_format_label(form, "frequency shift", j), change.imag, rate.imag, abs(change) + scale, 1)


def compare_cubic_terms(
    form: NormalForm, series: AmplitudeSeries, linear: Complexes, start: float, dominant_root: int | None
) -> Iterator[Comparison]:
    """Compare the cubic contribution to each rate, or its coefficient if there is a `dominant_root`."""
    cubic = np.array(form.cubic)
    for j in range(len(cubic)):
        rate, squares = measure_rate(series, j, start, 1e-3 * abs(series.z[0, j]) if len(series.z) else 0.0)
        unit = 1.0 if dominant_root is None else squares[dominant_root]
        expected, actual, weights = cubic[j] @ squares / unit, (rate - linear[j]) / unit, squares / unit
        floor = _MIN_SCALE_FRACTION * (np.abs(cubic) @ weights).max()
        names = [_format_label(form, f"nonlinear {name}", j) for name in ("growth rate", "frequency shift")]
        if dominant_root is not None:
            names = [f"{part} cubic" + f"[{j}][{dominant_root}]" * (len(cubic) > 1) for part in ("Re", "Im")]
        yield Comparison(names[0], expected.real, actual.real, np.abs(cubic[j].real) @ weights + floor, 3)
        if form.omegas[j]:
            yield Comparison(names[1], expected.imag, actual.imag, np.abs(cubic[j]) @ weights + floor, 3)


def compare_outcome(
    form: NormalForm, forecast: Forecast, changes: Complexes, series: AmplitudeSeries
) -> Iterator[Comparison]:
    """Compare the time of departure, or the final amplitudes, periods and mode, with the rescaled `forecast`."""
    has_departed, end_time = not math.isnan(series.departure_time), forecast.times[-1]
    if forecast.target is None:
        if forecast.kind == "departs" and (has_departed or (series.times > 1.2 * end_time).any()):
            yield Comparison("time of departure", end_time, series.departure_time, 2 * end_time)
        return
    if len(series.z) < _MIN_ESTIMATE_COUNT or has_departed:
        yield Comparison("amplitude", 1.0, math.nan, 1.0)
        return
    expected, excited = forecast.interpolate_radii(series.times[-1]), np.flatnonzero(forecast.target.radii).tolist()
    omegas = form.omegas + (changes + np.array(form.cubic) @ expected**2).imag
    for j, radius in enumerate(np.abs(series.z[-1])):
        radii = np.array([expected[j], radius, expected[j] if j in excited else 2 * forecast.path[0, j]])
        yield Comparison(_format_label(form, "amplitude", j), *get_amplitude_factor(form, j) * radii)
        if j in excited and form.omegas[j]:
            period = math.tau / (form.omegas[j] + series.compute_mean_rate(j, slice(-_MIN_ESTIMATE_COUNT, None)).imag)
            yield Comparison(_format_label(form, "period", j), math.tau / omegas[j], period, 0.1 * period)
    if len(excited) == 1:
        yield Comparison("mode", form.modes[excited[0]], series.mode, 1.0)


def format_state(form: NormalForm, full_form: NormalForm, radii: Floats, omegas: Floats) -> str:
    """Return text such as "periodic, mode 1, period 12.3, amplitude 0.02", with the mode labels of `full_form`."""
    present = np.flatnonzero(radii).tolist()
    if not present:
        return "equilibrium"
    periods = [f"{math.tau / omegas[j]:.6g}" for j in present if form.omegas[j]]
    regime = ("pattern" if any(form.modes[j] for j in present) else "other equilibrium", "periodic", "quasiperiodic")
    parts = {
        full_form.mode_heading: [full_form.format_modes(4)[j] for j in present if form.spatial],
        "period": periods,
        "amplitude": [f"{get_amplitude_factor(form, j) * radii[j]:.3g}" for j in present],
    }
    return ", ".join([regime[len(periods)], *(f"{name} {' and '.join(part)}" for name, part in parts.items() if part)])
