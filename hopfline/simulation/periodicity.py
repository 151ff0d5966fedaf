"""Decide from the returns to a Poincare section whether a run has converged to a periodic orbit."""

import math
from dataclasses import replace

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.simulation.dense_output import DenseOutput

# Maximum number of section crossings in one period.
_MAX_LOOP_COUNT = 16
# The next four are relative to the amplitude, and grow with a loose tolerance.
# Maximum extrapolated distance to the orbit.
_ORBIT_TOLERANCE = 0.01
# Maximum difference between returns that nearly repeat.
_MAX_MISMATCH = 2e-3
# Maximum difference between returns that is attributed to the integration error.
_MAX_JITTER = 3e-4
# A smaller drift of the returns is negligible, even if it exceeds their jitter.
_NEGLIGIBLE_DRIFT = 1e-5
# Maximum difference between returns that spiral onto an orbit, relative to the amplitude.
_MAX_SPIRAL_MISMATCH = 0.025
# Each third of such a spiral is smaller than the one before by this ratio. An algebraic decay has 0.88.
_MAX_SPIRAL_RATIO = 0.7
# Its later rate of decay is at least this fraction of the earlier one. On the way to a torus, the rate falls to zero.
_MIN_SPIRAL_RATE_FRACTION = 0.75
# Candidate levels of the section, as fractions of the signal's range, in order of preference.
_LEVEL_FRACTIONS = np.array([0.5, 0.6, 0.4, 0.7, 0.3, 0.8])
# A level nearer to a local extremum, as a fraction of the range, is crossed in some periods and missed in others.
_MIN_LEVEL_CLEARANCE = 0.04
# Two subdivisions of this many points, and linear interpolation, locate a crossing to about 1e-7 of a step.
_SUBDIVISION = np.linspace(0, 1, 17)
# Candidate phases at which returns are compared, as fractions of the shortest loop. Each row supplies one.
_PROBE_PHASES = np.linspace(0.1, 0.9, 12).reshape(2, -1)


def find_crossing_times(history: DenseOutput, times: Floats, species: int, index: int) -> Floats:
    """Return the times at which a coefficient rises through a level near the middle of its latest range."""
    single = replace(history, pieces=history.pieces[:, species : species + 1, :, index : index + 1].copy())
    signal = single.evaluate(times).ravel()
    latest = signal[len(signal) // 2 :]
    levels, slopes = latest.min() + _LEVEL_FRACTIONS * np.ptp(latest), np.sign(np.diff(latest))
    clearances = np.abs(levels[:, None] - latest[1:-1][slopes[1:] != slopes[:-1]]).min(axis=1, initial=np.inf)
    level = levels[np.argmax(clearances > _MIN_LEVEL_CLEARANCE * np.ptp(latest))]
    before = np.flatnonzero((signal[:-1] < level) & (signal[1:] >= level))
    brackets, rows = np.column_stack([times[before], times[before + 1]]), np.arange(len(before))[:, None]
    for _ in range(2):
        points = brackets[:, :1] + np.diff(brackets) * _SUBDIVISION
        offsets = single.evaluate(points.ravel()).reshape(points.shape) - level
        columns = (offsets[:, 1:-1] < 0).cumprod(axis=1).sum(axis=1, keepdims=True) + np.arange(2)
        brackets, (below, above) = points[rows, columns], offsets[rows, columns].T
    fractions = np.divide(below, below - above, out=np.zeros(len(below)), where=below < above)
    return brackets[:, 0] + np.clip(fractions, 0, 1) * (brackets[:, 1] - brackets[:, 0])


def sample_returns(history: DenseOutput, crossings: Floats, amplitudes: Floats) -> tuple[Floats, Ints]:
    """Return a row for each loop: the state at three phases in units of `amplitudes`, and the relative duration.

    The second result is the species of each column, or -1 for the duration.

    With a delay the present is not the whole state, so later phases are compared too. They are slow ones, since on a
    fast jump a small error in time is a large one in the state. Near a saddle, only the durations differ.
    """
    durations = np.diff(crossings)
    lags = durations.min() * _PROBE_PHASES
    before, after = (history.evaluate(crossings[-2] + factor * lags.ravel()) for factor in (0.99, 1.01))
    speeds = (np.abs(after - before) / amplitudes).max(axis=(1, 2)).reshape(lags.shape) / _PROBE_PHASES
    probes = (0.0, *lags[np.arange(len(lags)), speeds.argmin(axis=1)])
    states = np.hstack([history.evaluate(crossings[:-1] + lag) / amplitudes for lag in probes])
    column_species = np.append(np.tile(np.arange(len(amplitudes)), len(probes)).repeat(states.shape[-1]), -1)
    return np.column_stack([states.reshape(len(durations), -1), durations / durations.mean()]), column_species


def detect_period(returns: Floats, tolerance: float) -> tuple[int, bool]:
    """Return after how many loops `returns` nearly repeat (0 if never), and whether they have converged."""
    max_distance, max_jitter = max(_ORBIT_TOLERANCE, tolerance), max(_MAX_JITTER, tolerance / 2)
    shorter_mismatch = math.inf
    for loop_count in range(1, min(_MAX_LOOP_COUNT, (len(returns) - 1) // 2) + 1):
        mismatch = _measure_mismatch(returns, loop_count)
        if mismatch < max(_MAX_SPIRAL_MISMATCH, 4 * tolerance):
            differences = np.abs(returns[loop_count:] - returns[:-loop_count]).max(axis=1)
            is_alternating = max_jitter < mismatch > 2 * _measure_mismatch(returns, 2 * loop_count)
            is_doubled = is_alternating and not _decays_to_zero(differences)
            distance = _extrapolate_spiral_centre(returns[::-loop_count][::-1])
            if mismatch < max_distance and not is_doubled:
                distance = min(distance, _extrapolate_distance(returns, loop_count, differences))
            if mismatch < max_jitter:
                distance = min(distance, _measure_insignificant_drift(returns, loop_count, tolerance))
            if _has_steady_drift(returns[::-loop_count], tolerance):
                distance = math.inf
            # A decaying alternation between loops is not a longer period.
            has_converged = distance < max_distance and shorter_mismatch > max(10 * distance, 3 * mismatch)
            if has_converged or (mismatch < max(_MAX_MISMATCH, tolerance) and not is_doubled):
                return loop_count, has_converged
        shorter_mismatch = min(shorter_mismatch, mismatch)
    return 0, False


def sum_geometric_tail(earlier: float, later: float) -> float:
    """Return the sum of the further terms of a geometric sequence, or inf unless it clearly decreases."""
    return later * later / (earlier - later) if later < 0.8 * earlier else math.inf


def _measure_mismatch(returns: Floats, loop_count: int) -> float:
    """Return the largest difference of returns `loop_count` apart, in their last quarter and their last period."""
    latest = returns[-max(loop_count, len(returns) // 4) - loop_count :]
    return float(np.abs(latest[loop_count:] - latest[:-loop_count]).max()) if len(latest) > loop_count else math.inf


def _has_steady_drift(sequence: Floats, tolerance: float) -> bool:
    """Return whether any entry moves by nearly equal amounts in four spans of the latest periods, which come first.

    A larger transient in other entries would conceal that from the maximum norm.
    """
    steps = np.diff(sequence[:: max(len(sequence) // 6, 1)][:5], axis=0)
    steps, min_drift = steps * np.sign(steps[0]), max(_NEGLIGIBLE_DRIFT, tolerance / 10)
    is_steady = (steps.min(axis=0) > 0.7 * steps.max(axis=0)) & (steps.sum(axis=0) > min_drift)
    return len(steps) >= 4 and bool(is_steady.any())


def _decays_to_zero(differences: Floats) -> bool:
    """Return whether Aitken's extrapolation of `differences` removes most of the last one."""
    stride = (len(differences) - 1) // 2
    early, middle, late = differences[[-1 - 2 * stride, -1 - stride, -1]].tolist()
    return late < middle and 0.7 * late < sum_geometric_tail(early - middle, middle - late) < math.inf


def _extrapolate_distance(returns: Floats, loop_count: int, differences: Floats) -> float:
    """Return the distance that the returns have yet to move if they contract geometrically, and otherwise inf.

    They must also contract in their second half, since a fast transient in the first would conceal a slow drift.
    """
    period_count, half = (len(returns) - 1) // (2 * loop_count), len(differences) // 2
    if not differences[half:].max() < 0.8 * differences[:half].max():
        return math.inf

    def measure_moves(stride: int) -> list[float]:
        return np.abs(np.diff(returns[[-1 - 2 * stride, -1 - stride, -1]], axis=0)).max(axis=1).tolist()

    earlier, later = measure_moves(max(period_count // 2, 1) * loop_count)
    late_distance = later * later / (earlier - later) if later < earlier else math.inf
    return max(sum_geometric_tail(*measure_moves(period_count * loop_count)), late_distance)


def _extrapolate_spiral_centre(sequence: Floats) -> float:
    """Return how far the centre of a `sequence` of returns has yet to move, or inf unless it decays exponentially.

    Complex multipliers turn the returns about the orbit, so single differences do not decrease monotonically.
    """
    length = (len(sequence) - 1) // 3
    if length < 4:
        return math.inf
    steps = np.diff(sequence[-3 * length - 1 :], axis=0).reshape(3, -1)
    first, second, third = np.linalg.norm(steps, axis=1).tolist()
    if not (0 < third < _MAX_SPIRAL_RATIO * second and second < _MAX_SPIRAL_RATIO * first):
        return math.inf
    if math.log(second / third) < _MIN_SPIRAL_RATE_FRACTION * math.log(first / second):
        return math.inf
    # A smooth window averages the rotation away.
    weights = np.hanning(2 * length + 2)[1:-1]
    shift = weights @ (sequence[-2 * length :] - sequence[-3 * length : -length]) / weights.sum()
    return float(np.abs(shift).max()) * third / (second - third)


def _measure_insignificant_drift(returns: Floats, loop_count: int, tolerance: float) -> float:
    """Return the drift over the second half of the returns if their jitter explains it, and otherwise inf."""
    sequence = returns[::-loop_count]
    latest = sequence[: len(sequence) // 2 + 1]
    positions = np.linspace(-0.5, 0.5, len(latest))
    drift = float(np.abs(positions @ (latest - latest[0])).max() / (positions @ positions))
    jitter = float(np.abs(np.diff(sequence[: max(len(latest), 3)], 2, axis=0)).max())
    explained = min(4 * jitter / math.sqrt(len(latest)), max(_MAX_JITTER, tolerance / 2))
    return drift if drift < max(explained, _NEGLIGIBLE_DRIFT, tolerance / 100) else math.inf
