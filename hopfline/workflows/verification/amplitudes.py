"""Demodulate a run into the complex amplitudes z_j of the critical roots."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hopfline.model.model import Model
from hopfline.normal_forms.coefficients import get_amplitude_factor
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.runtime.errors import ComputationError
from hopfline.simulation.status import RunStatus
from hopfline.simulation.stop_conditions import Predicate, WorkLimit
from hopfline.workflows.verification import trial

# With `_WINDOW_BEAT_COUNT`, this window attenuates any other frequency by 1e-6.
_KAISER_BETA = 16.0
# The window's length, in periods of the slowest beat.
_WINDOW_BEAT_COUNT = 6
# Samples in one period of the fastest root.
_SAMPLES_PER_PERIOD = 8.5
# Amplitude estimates in one run.
_MIN_ESTIMATE_COUNT = 100
# Bounds the memory of a run.
_MAX_SAMPLE_COUNT = 400_000


class AmplitudeSeries(NamedTuple):
    """`z[time, root]` is z_j exp(-i omega_j t). `departure_time` is when a radius exceeded its maximum, or nan.

    `mode` is the dominant one at the end. A departure has the `status` finished.
    """

    times: Floats
    z: Complexes
    departure_time: float
    mode: int
    status: RunStatus
    work: float
    snapshot: trial.Snapshot

    def compute_mean_rate(self, root: int, rows: slice) -> complex:
        """Return the mean of d log z / dt over `rows`."""
        z, times = self.z[rows, root], self.times[rows]
        return complex(np.log(z[1:] / z[:-1]).sum() / (times[-1] - times[0]))


def compute_window_duration(form: NormalForm) -> float:
    """Return the time needed to separate each root's frequency from the others in its mode; 0 if none oscillates."""
    roots = list(zip(form.modes, form.omegas, strict=True))
    combinations = itertools.product(roots, roots, (1, -1), (1, -1))
    waves = roots + [(abs(a[0] + j * b[0]), abs(a[1] + k * b[1])) for a, b, j, k in combinations]
    beats = [abs(omega - other) for mode, omega in roots for other_mode, other in waves if other_mode == mode]
    slowest = min((beat for beat in (*beats, *form.omegas) if beat > 1e-9 * max(form.omegas)), default=math.inf)
    return _WINDOW_BEAT_COUNT * math.tau / slowest


def simulate_amplitudes(
    model: Model, state: Floats, form: NormalForm, radii: Floats, until: float, max_radii: Floats, budget: float
) -> AmplitudeSeries:
    """Simulate from the critical waves at `radii`, to the time `until` or until a radius exceeds `max_radii`."""
    vectors = np.array([shape.state_vector for shape in form.eigenfunctions] or form.vectors)
    omegas, roots = np.array(form.omegas), np.arange(len(radii))
    shapes = vectors * (radii * [get_amplitude_factor(form, j) for j in range(len(radii))])[:, None]
    max_mode = 3**model.shape.dimension * max(form.modes)
    history = trial.build_wave_history(model, state, form.modes, 1j * omegas, shapes, max_mode)
    simulation, demodulator = trial.TrialSimulation(model, history, tolerance=1e-6), _Demodulator(form, until)
    # The entry with the largest relative component of the eigenvector is least affected by harmonics.
    entries = np.abs(vectors / trial.compute_entry_scales(model, state)).argmax(axis=1)
    columns, levels = entries + len(state) * np.array(form.modes), state[entries] * np.equal(form.modes, 0)

    def demodulate_batch() -> None:
        states = simulation.evaluate_state_vectors(demodulator.get_pending_times(simulation.time))
        demodulator.add_samples((states[:, columns] - levels) / vectors[roots, entries])

    departure = Predicate(lambda: bool((np.abs(demodulator.z) > max_radii).any()))
    simulation.advance(until, departure, WorkLimit(budget), callback=demodulate_batch)
    times, z, status, departure_time = demodulator.times, demodulator.z, simulation.status, math.nan
    for row in np.flatnonzero((np.abs(z) > max_radii).any(axis=1))[:1]:
        times, z, status, departure_time = times[:row], z[:row], RunStatus.FINISHED, float(times[row])
    end = simulation.time if omegas.any() or math.isnan(departure_time) else departure_time
    # The snapshot shows the last six periods, or all of a run without oscillation.
    begin = end - (6 * math.tau / omegas[omegas > 0].min() if omegas.any() else until)
    leading = entries[np.argmax(radii / max_radii)]
    final_states = simulation.evaluate_state_vectors(np.linspace(begin if omegas.any() else end, end, 50))
    final_states[:, leading] -= state[leading]
    mode = int(np.abs(final_states[:, leading :: len(state)]).max(axis=0).argmax())
    snapshot = simulation.take_snapshot(max(0.0, begin), end)
    return AmplitudeSeries(times, z, departure_time, mode, status, simulation.work, snapshot)


class _Demodulator:
    """Computes windowed means of evenly spaced samples of a signal times exp(-i omega t)."""

    def __init__(self, form: NormalForm, until: float) -> None:
        self._omegas, window = np.array(form.omegas), compute_window_duration(form)
        count = max(_MIN_ESTIMATE_COUNT, math.ceil(until * self._omegas.max() / math.tau * _SAMPLES_PER_PERIOD))
        if count > _MAX_SAMPLE_COUNT:
            raise ComputationError("the time scales are too far apart for a run of bounded length")
        self._grid = np.linspace(0, until, count + 1)
        taps = np.kaiser(1 + math.ceil(window / self._grid[1]), _KAISER_BETA)
        self._taps = taps / taps.sum()
        # Estimates are at most one window apart, so that the phase changes little between them.
        self._stride = max(1, min(len(taps), count // _MIN_ESTIMATE_COUNT))
        self._samples, self._sample_count = np.empty((count + 1, len(form.omegas)), complex), 0
        self.times, self.z = np.empty(0), np.empty((0, len(form.omegas)), complex)

    def get_pending_times(self, time: float) -> Floats:
        return self._grid[self._sample_count : np.searchsorted(self._grid, time, side="right")]

    def add_samples(self, signals: Complexes) -> None:
        new = slice(self._sample_count, self._sample_count + len(signals))
        self._samples[new] = signals * np.exp(-1j * np.outer(self._grid[new], self._omegas))
        self._sample_count, width = new.stop, len(self._taps)
        window_starts = np.arange(len(self.z) * self._stride, self._sample_count - width + 1, self._stride)
        self.z = np.concatenate([self.z, self._taps @ self._samples[window_starts[:, None] + np.arange(width)]])
        self.times = (np.arange(len(self.z)) * self._stride + (width - 1) / 2) * self._grid[1]
