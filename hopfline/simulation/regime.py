"""Detect the regime of a run from its latest part. A run that has not converged is `unsettled`."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.model.scales import convert_max_magnitude
from hopfline.numerics.arrays import Bools, Floats
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.periodicity import detect_period, find_crossing_times, sample_returns, sum_geometric_tail

# Motion below this fraction of a species' magnitude is rounding error.
_RELATIVE_ROUNDING = 1e-11
# So is motion below this fraction of the largest species, in units of their scales.
_COUPLED_ROUNDING = 1e-12
# Maximum extrapolated distance to a steady state, relative to its magnitude.
STEADY_TOLERANCE = 3e-4
# Bounds the memory and time that classification takes.
MAX_SAMPLED_VALUES = 1_500_000
# Below this fraction of the motion, or the tolerance if that is larger, a harmonic may be integration error.
_MIN_SIGNIFICANT_FRACTION = 1e-4
# Nothing damps the translation of a pattern on a periodic domain, so the grid's error moves it. Motion below this
# fraction of the tolerance, relative to the pattern's amplitude, is attributed to that.
_MAX_TRANSLATION_FRACTION = 1e-3
# The components with the most motion, on which aperiodic motion is tested.
_MAX_SIGNAL_COUNT = 64


class Regime(NamedTuple):
    """The regime's `name`, to be measured from the time `start` on. `reason` explains `unsettled`."""

    name: str
    start: float
    period: float | None = None
    reason: str = ""
    # The time after which the state nearly repeats, even if it has not converged.
    return_time: float | None = None


def detect_regime(
    history: DenseOutput,
    stats: Floats,
    delay: float,
    tolerance: float,
    is_saddle: Callable[[bool], bool],
    is_periodic: bool = False,
) -> Regime:
    """Classify the second half of a run, or as much of it as `history` holds, by its first `len(stats)` species.

    `is_saddle(is_uniform)` returns whether the nearly steady final state is unstable. `is_periodic` describes
    the domain.
    """
    start, end = history.second_half
    edges = np.linspace(start, end, 4).tolist()

    def report_unsettled(reason: str, return_time: float | None = None) -> Regime:
        return Regime("unsettled", edges[2], reason=reason, return_time=return_time)

    if end < 4 * delay:
        return report_unsettled("the run is shorter than four delays")
    history = history.slice_from(start)
    history = replace(history, pieces=np.ascontiguousarray(history.pieces[:, : len(stats)]))
    count = max(min(4 * len(history.pieces), MAX_SAMPLED_VALUES // history.pieces[0, :, 0].size), 600)
    times = np.union1d(history.sample_times(start, end, count), np.linspace(start, end, 61))
    cuts = [0, *times.searchsorted(edges[1:3]).tolist(), len(times)]
    bounds = np.array([history.compute_bounds(times[first:last]) for first, last in itertools.pairwise(cuts)])
    variations = bounds[:, 1] - bounds[:, 0]
    sizes = np.maximum(np.abs(bounds).max(axis=(0, 1)).sum(axis=1), 1e-290)[:, None]
    # A species that dies out is measured against its earlier peak.
    scales = np.maximum(sizes, 1e-4 * stats["peak"][:, None])
    # A species that is zero or saturated still receives the rounding errors of the others.
    rounding = _COUPLED_ROUNDING * convert_max_magnitude(sizes[:, 0], stats["scale"])[:, None]
    first, second, third = (variations * (variations > rounding) / scales).max(axis=(1, 2)).tolist()
    is_moving = variations[2] > 10 * np.maximum(_RELATIVE_ROUNDING * sizes, rounding)
    error_level = max(_MIN_SIGNIFICANT_FRACTION, tolerance) * third * scales
    is_growing = bool((_find_growing_components(variations, error_level) & is_moving).any())

    is_at_rest = third < _RELATIVE_ROUNDING
    remainder = 0.0 if is_at_rest else third + sum_geometric_tail(second, third)
    is_decaying = is_at_rest or second < min(first, 0.1)
    relative_deviation = (np.abs(bounds[2, 0, :, 1:]) / scales).max(initial=0)
    if is_periodic and third < _MAX_TRANSLATION_FRACTION * tolerance * relative_deviation:
        remainder, is_decaying = min(remainder, third), True
    if remainder < STEADY_TOLERANCE and is_decaying and not is_growing:
        # The interval between two spikes, or the trough of a density, looks steady except for growth at its end.
        before, now = history.evaluate(np.array([end - 0.01 * (end - start), end]))
        is_regrowing = (stats["is_density"] > 0) & (now[:, 0] > 1.001 * before[:, 0]) & (before[:, 0] > 1e-280)
        if not (is_regrowing.any() or ((variations[2] > 1.5 * variations[1]) & is_moving).any()):
            deviation = ((np.abs(now[:, 1:]) - rounding) / scales).max(initial=0)
            is_uniform = bool(deviation <= 3 * remainder + 100 * _RELATIVE_ROUNDING)
            if not (is_uniform or remainder < 0.02 * deviation):
                return report_unsettled("a faint pattern is still changing")
            if not is_at_rest and is_saddle(is_uniform):
                return report_unsettled("it is passing an unstable steady state")
            return Regime("equilibrium" if is_uniform else "pattern", end)

    ranking = np.argsort(-(variations[2] / scales).ravel())[:_MAX_SIGNAL_COUNT]
    species, index = divmod(int(ranking[0]), history.basis.size)
    crossings = find_crossing_times(history, times, species, index)
    trend = "growing" if third > 1.02 * second else "decaying" if third < 0.98 * second else "drifting"
    if len(crossings) < 4 or is_at_rest:
        return report_unsettled(f"the motion is still {trend}, or too few cycles have passed")
    returns, column_species = sample_returns(history, crossings, third * scales)
    loop_count, has_converged = detect_period(returns, tolerance)
    # A species that dies out is measured on a small scale, and would conceal a slow drift of the dominant one.
    has_converged = has_converged and detect_period(returns[:, column_species == species], tolerance)[1]
    if has_converged and is_growing:
        return report_unsettled("a small component is growing beneath the oscillation")
    if has_converged:
        cycles = max(1, (len(crossings) - 1) // (3 * loop_count))
        period = float(crossings[-1] - crossings[-1 - cycles * loop_count]) / cycles
        return Regime("periodic", end - period, period, return_time=period)
    if loop_count:
        reason = "the amplitude is drifting" if trend == "drifting" else f"the oscillation is still {trend}"
        return report_unsettled(reason, float(crossings[-1] - crossings[-1 - loop_count]))
    if len(crossings) >= 20:
        signals = (history.evaluate(np.linspace(start, end, count)) / scales).reshape(count, -1)[:, ranking]
        signals -= signals.mean(axis=0)
        if _has_convergent_averages(signals) and _is_recurrent(signals):
            return Regime("quasiperiodic", start)
        is_stationary = len(crossings) >= 30 and 0.7 * first < third < 1.4 * first
        if is_stationary and _is_broadband(signals[:, signals[count // 2 :].std(axis=0).argmax()]):
            return Regime("irregular", start)
    return report_unsettled(f"the oscillation is still {trend}")


def _find_growing_components(variations: Floats, error_level: Floats) -> Bools:
    """Return which coefficients vary more in each third of the window than in the one before."""
    first, second, third = variations
    is_growing = (third > 1.05 * second) & (second > 1.05 * first)
    # Harmonics near the integration error fluctuate, so a small component must grow clearly to count.
    is_growing &= (third > 10 * error_level) | (third > 1.5 * first)
    # A component that a finer grid has added was unknown before, not zero.
    is_growing &= (first > 0) | (third > 1.5 * second)
    # Among many such harmonics some grow by chance, but do not stand out from those just before them.
    steady, neighbours = third * ~is_growing, np.zeros(third.shape)
    for shift in range(1, 5):
        np.maximum(neighbours[:, shift:], steady[:, :-shift], out=neighbours[:, shift:])
    return is_growing & ~((neighbours < error_level) & (third < 3 * neighbours))


def _has_convergent_averages(signals: Floats) -> bool:
    """Smoothly weighted averages converge far faster on a torus than in chaos or a transient (Das and Yorke)."""
    half = len(signals) // 2
    position = (np.arange(half) + 0.5) / half
    weights = np.exp(-1 / (position * (1 - position)))
    weights /= weights.sum()
    parts = [signals[start : start + half] for start in (0, half // 2, half)]
    variances = np.array([weights @ (part - weights @ part) ** 2 for part in parts])
    largest = variances.max(axis=0)
    return bool((np.ptp(variances, axis=0) < 2e-3 * largest + 1e-9 * largest.max()).all())


def _is_recurrent(signals: Floats) -> bool:
    """Return whether the autocorrelation is near 1 at some long lag, which it is not in chaos."""
    strongest = signals[:, np.argsort(-signals.var(axis=0))[:8]]
    count = len(strongest)
    products = np.fft.irfft((np.abs(np.fft.rfft(strongest, 2 * count, axis=0)) ** 2).sum(axis=1))
    energy, shifts = np.cumsum((strongest**2).sum(axis=1)), np.arange(count // 4, 2 * count // 3)
    return bool((2 * products[shifts] / (energy[count - 1 - shifts] + energy[-1] - energy[shifts - 1])).max() > 0.99)


def _is_broadband(signal: Floats) -> bool:
    """Return whether both halves have power outside a dozen spectral lines, even drifting ones."""
    for part in np.array_split(signal, 2):
        power = np.abs(np.fft.rfft((part - part.mean()) * np.blackman(len(part)))) ** 2
        total = power.sum()
        for _ in range(12):
            peak = int(power.argmax())
            power[max(0, peak - 3) : peak + 4] = 0
        if power.sum() < 2e-3 * total:
            return False
    return True
