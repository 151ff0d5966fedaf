"""Dense output: the solution over a time interval, as one polynomial per step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import POWER_COUNT
from hopfline.runtime.errors import InputError
from hopfline.runtime.jit import inner, kernel
from hopfline.simulation.integrator.transforms import FASTMATH
from hopfline.space.bases.basis import Basis

# Bounds the time and memory spent on fitting an initial history.
_MAX_FITTED_PIECES = 4000
_FIT_POINTS = -np.cos(np.pi * np.arange(POWER_COUNT) / (POWER_COUNT - 1))
_FIT_MATRIX = np.linalg.inv(np.vander(_FIT_POINTS, increasing=True))
_TEST_POINTS = np.array([-0.93, -0.57, 0.04, 0.61, 0.91])


@inner
def find_piece(times: Floats, count: int, time: float) -> int:
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] <= time:
            low = middle
        else:
            high = middle
    return low


@inner(fastmath=FASTMATH)
def interpolate_piece(times: Floats, pieces: Floats, index: int, time: float, species: int, out: Floats) -> None:
    """Write one species' coefficients at `time` to `out`, using the polynomial of piece `index`."""
    z = 2 * (time - times[index]) / (times[index + 1] - times[index]) - 1
    c = pieces[index, species]
    for n in range(len(out)):
        out[n] = c[0, n] + z * (c[1, n] + z * (c[2, n] + z * (c[3, n] + z * (c[4, n] + z * c[5, n]))))


@kernel
def _interpolate_states(edges: Floats, pieces: Floats, times: Floats, states: Floats) -> None:
    index = 0
    for row in range(len(times)):
        time = min(max(times[row], edges[0]), edges[-1])
        # Times mostly come in order, so the search can start where the last one ended.
        if time < edges[index]:
            index = 0
        count = len(pieces) - index
        if count > 1 and time >= edges[index + 1]:
            index += 1 if time < edges[index + 2] else find_piece(edges[index:], count, time)
        for species in range(pieces.shape[1]):
            interpolate_piece(edges, pieces, index, time, species, states[row, species])


@kernel(fastmath=FASTMATH)
def _bound_states(edges: Floats, pieces: Floats, times: Floats, state: Floats, low: Floats, high: Floats) -> None:
    """Extend `low` and `high` to the states at the increasing `times`. `state` is workspace for one species."""
    index = 0
    for time in times:
        while index + 1 < len(pieces) and time >= edges[index + 1]:
            index += 1
        for species in range(len(low)):
            interpolate_piece(edges, pieces, index, time, species, state)
            lower, upper = low[species], high[species]
            for n in range(len(state)):
                lower[n], upper[n] = min(lower[n], state[n]), max(upper[n], state[n])


@dataclass(frozen=True, eq=False)
class DenseOutput:
    """`pieces[k, species, power]` multiplies z^power, where z runs from -1 at `times[k]` to 1 at `times[k + 1]`."""

    basis: Basis
    times: Floats
    pieces: Floats

    @property
    def final_state(self) -> Floats:
        return self.evaluate(self.times[-1:])[0]

    @property
    def second_half(self) -> tuple[float, float]:
        """The times that bound the second half of the run, as far as it is held."""
        return float(max(self.times[-1] / 2, self.times[0])), float(self.times[-1])

    def evaluate(self, times: Floats) -> Floats:
        """Return the coefficients (times, species, size), extrapolated as constants beyond either end."""
        states = np.empty((len(times), self.pieces.shape[1], self.pieces.shape[3]))
        edges, pieces, times = (np.ascontiguousarray(array, dtype=float) for array in (self.times, self.pieces, times))
        _interpolate_states(edges, pieces, times, states)
        return states

    def compute_bounds(self, times: Floats) -> Floats:
        """Return the minimum and the maximum (2, species, size) of the coefficients at the increasing `times`."""
        bounds = np.full((2, self.pieces.shape[1], self.pieces.shape[3]), np.inf)
        bounds[1] = -np.inf
        edges, pieces, times = (np.ascontiguousarray(array, dtype=float) for array in (self.times, self.pieces, times))
        _bound_states(edges, pieces, times, np.empty(bounds.shape[2]), bounds[0], bounds[1])
        return bounds

    def sample_times(self, start: float, end: float, count: int) -> Floats:
        """Return `count` times from `start` to `end`, as dense as the steps, so that sharp features are sampled."""
        indices = np.arange(len(self.times))
        first, last = np.interp([start, end], self.times, indices).tolist()
        return np.interp(np.linspace(first, last, count), indices, self.times)

    def slice_from(self, time: float) -> "DenseOutput":
        """Return a view of the pieces that cover `time` and later."""
        first = min(max(int(self.times.searchsorted(time, side="right")) - 1, 0), len(self.pieces) - 1)
        return DenseOutput(self.basis, self.times[first:], self.pieces[first:])

    def convert(self, basis: Basis) -> "DenseOutput":
        return DenseOutput(basis, self.times, self.basis.convert(self.pieces, basis))


def interpolate_history(basis: Basis, states: Callable[[Floats], Floats], edges: Floats) -> DenseOutput:
    """Interpolate `states`, a function from times to coefficients, by a polynomial between successive `edges`."""
    times = edges[:-1, None] + np.diff(edges)[:, None] * (_FIT_POINTS + 1) / 2
    samples = states(times.ravel()).reshape(*times.shape, -1, basis.size).swapaxes(1, 2)
    return DenseOutput(basis, edges, _fit_pieces(samples))


def _fit_pieces(samples: Floats) -> Floats:
    # Subtracting a constant keeps its rounding error out of the other powers.
    pieces = _FIT_MATRIX @ (samples - samples[..., :1, :])
    pieces[..., 0, :] += samples[..., 0, :]
    return pieces


def fit_history(basis: Basis, states: Callable[[Floats], Floats], duration: float, tolerance: float) -> DenseOutput:
    """Approximate `states` on [-duration, 0], bisecting each piece until it is within `tolerance`."""
    # Unevenly spaced, so that no periodic history looks constant.
    coarse_samples = states(np.linspace(-1, 0, 64) * np.linspace(duration, duration / 2, 64))
    if (coarse_samples == coarse_samples[0]).all():
        return interpolate_history(basis, lambda times: coarse_samples[: len(times)], np.array([-duration, 0.0]))
    z, test_matrix = np.concatenate([_FIT_POINTS, _TEST_POINTS]), np.vander(_TEST_POINTS, POWER_COUNT, increasing=True)
    allowed = tolerance * np.ptp(coarse_samples, axis=0).max(axis=1) + 1e-13 * np.abs(coarse_samples).max(axis=(0, 2))
    edges = np.linspace(0, -duration, 9)
    pending, times, pieces = list(zip(edges[1:], edges[:-1], strict=True)), [-duration], []
    while pending:
        start, end = pending.pop()
        sampled = np.moveaxis(states(start + (end - start) * (z + 1) / 2), 0, 1)
        piece = _fit_pieces(sampled[:, :POWER_COUNT])
        error = np.abs(test_matrix @ piece - sampled[:, POWER_COUNT:]).max(axis=(1, 2))
        local = tolerance * np.ptp(sampled, axis=1).max(axis=1)
        if (error > allowed + local).any() and end - start > 1e-9 * duration:
            pending += [((start + end) / 2, end), (start, (start + end) / 2)]
        else:
            times.append(end)
            pieces.append(piece)
        if len(pieces) > _MAX_FITTED_PIECES:
            raise InputError("The initial history varies too fast in t to be resolved. Give a smoother one.")
    return DenseOutput(basis, np.array(times), np.array(pieces))
