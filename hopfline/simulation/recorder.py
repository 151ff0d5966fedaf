"""Evenly spaced samples of a whole run. Their number is fixed, so memory does not grow with its duration."""

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.runtime.jit import inner, kernel
from hopfline.simulation.dense_output import DenseOutput, find_piece, interpolate_piece
from hopfline.space.bases.basis import Basis

_MAX_ENVELOPE_MODES = 32
# Where each step is sampled for the envelope.
_STEP_FRACTIONS = np.linspace(0, 1, 7)[1:]


@inner
def _extend_bounds(values: Floats, lower: Floats, upper: Floats) -> None:
    for n in range(len(lower)):
        lower[n], upper[n] = min(lower[n], values[n]), max(upper[n], values[n])


@kernel
def _update_bounds(amplitudes: Floats, slots: Ints, low: Floats, high: Floats) -> None:
    """Extend the bounds at `slots[row]` to include each row of `amplitudes`."""
    for row in range(len(slots)):
        for species in range(low.shape[1]):
            _extend_bounds(amplitudes[row, species], low[slots[row], species], high[slots[row], species])


@kernel
def _bound_pieces(edges: Floats, pieces: Floats, times: Floats, values: Floats, low: Floats, high: Floats) -> None:
    """Extend the bounds between the sample `times` to include the first coefficients of `pieces`.

    `values` is workspace for those coefficients.
    """
    slot = find_piece(times, len(times), edges[0])
    for index in range(len(pieces)):
        for fraction in _STEP_FRACTIONS:
            time = edges[index] + fraction * (edges[index + 1] - edges[index])
            while slot < len(times) - 1 and times[slot] < time:
                slot += 1
            for species in range(low.shape[1]):
                interpolate_piece(edges, pieces, index, time, species, values)
                _extend_bounds(values, low[slot, species], high[slot, species])


class SampleRecorder:
    """Sample k is the state at `times[k]`.

    `low[k]` and `high[k]` bound the first cosine amplitudes between samples k - 1 and k, so that an oscillation faster
    than the sampling rate still shows.
    """

    def __init__(self, history: DenseOutput, until: float, intervals: int) -> None:
        self.basis, self.times = history.basis, np.linspace(0, until, intervals + 1)
        self.states = np.zeros((intervals + 1, history.pieces.shape[1], history.basis.size))
        shape = (*self.states.shape[:2], min(self.basis.size, _MAX_ENVELOPE_MODES))
        self.low, self.high = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.count = 0
        self._add_samples(history)

    def extend_to(self, until: float) -> None:
        """Double the spacing until the samples span `until`, dropping every second one."""
        while self.times[-1] < until:
            retained_count = (self.count + 1) // 2
            self.states[:retained_count] = self.states[: self.count : 2].copy()
            for bound, merge, empty in ((self.low, np.minimum, np.inf), (self.high, np.maximum, -np.inf)):
                merged = merge.reduceat(bound, [0, *range(1, len(bound), 2)])
                bound[: len(merged)], bound[len(merged) :] = merged, empty
            self.count, self.times = retained_count, 2 * self.times

    def add_steps(self, steps: DenseOutput) -> None:
        """Record `steps`, which follow those already recorded."""
        if steps.basis.size > self.basis.size:
            self.states = self.basis.convert(self.states, steps.basis)
            self.basis = steps.basis
            added_count = min(self.basis.size, _MAX_ENVELOPE_MODES) - self.low.shape[2]
            # The added modes were zero in the recorded intervals. The other intervals are empty.
            added = np.zeros((*self.low.shape[:2], added_count))
            added[self.count :] = np.inf
            self.low, self.high = np.dstack([self.low, added]), np.dstack([self.high, 0.0 - added])
        if steps.basis.holds_cosine_amplitudes and steps.basis.size >= self.low.shape[2]:
            _bound_pieces(steps.times, steps.pieces, self.times, np.empty(self.low.shape[2]), self.low, self.high)
        else:
            times = (steps.times[:-1, None] + np.diff(steps.times)[:, None] * _STEP_FRACTIONS).ravel()
            slots = self.times[:-1].searchsorted(times)
            _update_bounds(self._compute_amplitudes(steps.basis, steps.evaluate(times)), slots, self.low, self.high)
        self._add_samples(steps)

    def _add_samples(self, steps: DenseOutput) -> None:
        new = slice(self.count, int(self.times.searchsorted(steps.times[-1], side="right")))
        self.states[new] = steps.basis.convert(steps.evaluate(self.times[new]), self.basis)
        amplitudes = self._compute_amplitudes(self.basis, self.states[new])
        # A sample closes one interval and opens the next.
        for shift in (0, 1):
            slots = np.arange(new.start + shift, min(new.stop + shift, len(self.low)))
            _update_bounds(amplitudes, slots, self.low, self.high)
        self.count = new.stop

    def _compute_amplitudes(self, basis: Basis, states: Floats) -> Floats:
        """Take states, not the steps' polynomials, since amplitudes on a ring are nonlinear in the coefficients."""
        return np.ascontiguousarray(basis.compute_cosine_amplitudes(states, self.low.shape[2]))
