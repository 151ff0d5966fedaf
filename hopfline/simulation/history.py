"""Choose a grid that resolves an initial history function, and project the history onto it."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hopfline.model.kernels.laplace import compute_delay_moments
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.runtime.errors import InputError
from hopfline.simulation import min_resolution
from hopfline.simulation.dense_output import DenseOutput, fit_history
from hopfline.simulation.integrator.error_control import MIN_RELATIVE_VARIATION
from hopfline.space.bases.basis import Basis
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain

# Maps points x and a time t <= 0 to values (species, points), of all species or only the visible ones.
HistoryFunction = Callable[[Floats, float], Floats]

# Time samples with which a `memory(...)` is integrated over a history that depends on t.
_MEMORY_SAMPLE_COUNT = 3000
# Four times the finest likely grid, so that detail beyond that grid is detected.
_POINT_COUNT = 4096
# If the series exceeds this fraction beyond that grid, the history is sampled at more points.
_MAX_UNSAMPLED_TAIL = 1e-6
# Width of the layer in which the initial history is corrected, as a fraction of the interval.
_LAYER_WIDTH_FRACTION = 0.01
# Finite-difference step for the slope at a boundary, as a fraction of the interval.
_DIFFERENCE_STEP = 1e-6
# At a source of strength b the width is at most this / b. A wider layer would reverse the sign of the history.
_SOURCE_LAYER_FACTOR = 0.75
# A correction below this fraction of a species' magnitude gives no warning.
_MIN_REPORTED_CORRECTION = 1e-3
# A distributed delay matters up to about this multiple of its mean, whatever its upper limit.
_MEAN_DELAY_FACTOR = 3.0
# The duration of the history of a model without delays. It is shorter than any time scale, in any units.
MIN_HISTORY_DURATION = 1e-40


class InitialCondition(NamedTuple):
    """`seeded_species` are zero at the equilibrium, and positive only because the default noise is."""

    history: HistoryFunction | DenseOutput
    diagnostics: Sequence[Diagnostic] = ()
    seeded_species: tuple[str, ...] = ()


def get_history_duration(model: Model) -> float:
    return model.compute_max_delay() or MIN_HISTORY_DURATION


def compute_effective_delay(model: Model) -> float:
    if not any(model.distributed_delays):
        return model.compute_max_delay()
    masses, moments = (np.abs(compute_delay_moments(model, model.values, np.zeros(()), order)) for order in (0, 1))
    return min(model.compute_max_delay(), _MEAN_DELAY_FACTOR * float((moments[masses > 0] / masses[masses > 0]).max()))


def _sample_history(model: Model, history: HistoryFunction, x: Floats, times: Floats) -> Floats:
    """Return the finite values (times, species, points), or one row if `history` returns one array throughout."""
    rows = [history(x, time) for time in times.tolist()]
    values = np.array(rows[:1] if all(row is rows[0] for row in rows) else rows, dtype=float)
    values = np.broadcast_to(values.reshape(*values.shape[:2], -1), (*values.shape[:2], len(x)))
    if values.shape[1] not in (model.visible_count, len(model.species)):
        raise InputError(f"The initial history has {values.shape[1]} species, but the model has {model.visible_count}.")
    if not np.isfinite(values).all():
        time, species, point = np.argwhere(~np.isfinite(values))[0]
        location = f"x = {x[point].real:g}, " if get_domain(model).is_spatial else ""
        raise InputError(
            f"The initial value of {model.species[species]} is undefined at {location}t = {times[time]:g}. "
            "Give one that is finite there."
        )
    return values


def compute_initial_series(model: Model, history: HistoryFunction, basis: Basis, count: int = _POINT_COUNT) -> Floats:
    """Return rows of the spatial series of the history at a few times, and of the coefficients that depend on x."""
    x = basis.build_sampling_grid(count)
    values = _sample_history(model, history, x, -model.compute_max_delay() * np.array([0, 0.23, 0.61, 1]))
    rows = values.reshape(-1, len(x))
    if not get_domain(model).has_wave_modes:
        rows = np.concatenate([rows, min_resolution.sample_coefficients(model, x)])
    series = basis.compute_decay_spectrum(rows)
    can_refine = len(basis.factors) == 1 and count < basis.max_size
    if can_refine and find_resolving_size(series, basis, _MAX_UNSAMPLED_TAIL) > count / 4:
        return compute_initial_series(model, history, basis, 4 * basis.max_size)
    return series


def find_resolving_size(series: Floats, basis: Basis, tail_limit: float) -> int:
    """Return the smallest size of `basis` whose tail is within `tail_limit` for every row of `series`."""
    magnitudes = np.abs(series).reshape(-1, series.shape[-1])
    variation = np.maximum(magnitudes[:, 1:].max(axis=1, initial=0), MIN_RELATIVE_VARIATION * magnitudes.sum(axis=1))
    last_index = np.flatnonzero((magnitudes > tail_limit * variation[:, None]).any(axis=0)).max(initial=0)
    return basis.with_resolved_index(int(last_index)).size


def project_history(
    model: Model, history: HistoryFunction, basis: Basis, duration: float, tolerance: float
) -> DenseOutput:
    """Project `history` onto `basis`. Hidden species that it omits are computed as its memories."""
    x, weights = basis.with_size(1 if basis.size == 1 else max(2 * basis.size, 256)).get_quadrature()
    project = basis.build_projector(x, weights)

    def compute_coefficients(times: Floats) -> Floats:
        values = _sample_history(model, history, x, times)
        # Subtracting a constant keeps its rounding error out of the other modes.
        coefficients = project(values - values[..., :1])
        coefficients[..., 0] += values[..., 0]
        return np.repeat(coefficients, len(times) // len(values), axis=0)

    if compute_coefficients(np.zeros(1)).shape[1] == len(model.species):
        return fit_history(basis, compute_coefficients, duration, tolerance)
    return fit_history(basis, _append_memories(model, compute_coefficients, basis, duration), duration, tolerance)


def _append_memories(
    model: Model, visible_history: Callable[[Floats], Floats], basis: Basis, duration: float
) -> Callable[[Floats], Floats]:
    """Solve w' = diffusion lap(w) + rate (input - w) over the history, for each hidden species in turn."""
    from scipy.interpolate import CubicSpline

    grid, count = Discretization(model, basis.size, is_diagonal=True), len(model.species)
    diagonals = grid.transforms.compute_diagonals()
    span = 2 * duration + 20 * float(model.evaluate(model.memory_times).sum())
    test_states = visible_history(-span * np.linspace(0, 1, 24) ** 3)
    samples = 2 if (test_states == test_states[0]).all() else _MEMORY_SAMPLE_COUNT
    times = -span * np.linspace(1, 0, samples) ** 3
    states = np.zeros((samples, count, basis.size))
    states[:, : model.visible_count] = basis.convert(visible_history(times), grid.basis)
    for hidden in range(model.visible_count, count):
        delayed = CubicSpline(times, states)(np.maximum(times - grid.delays[:, None], times[0]))
        linear, decay = grid.linearize(delayed), np.zeros(basis.size)
        for column, (equation, kind, term, _) in enumerate(grid.program.partials):
            species, _, operator = grid.program.terms[term]
            if equation == species == hidden:
                decay -= linear.partials[0, column, 0] * diagonals[operator, kind]
        target = linear.rates[:, hidden] / decay
        states[0, hidden] = target[0]
        for index, step in enumerate(np.diff(times), start=1):
            lag, increment = states[index - 1, hidden] - target[index - 1], target[index] - target[index - 1]
            decay_factor = np.expm1(-decay * step)
            states[index, hidden] = target[index] + lag * (1 + decay_factor) + increment * decay_factor / (decay * step)
    if not np.isfinite(states).all():
        raise InputError(
            "What memory(...) averages is undefined on the initial history. Give another initial condition."
        )
    memories = CubicSpline(times, grid.basis.convert(states[:, model.visible_count :], basis))
    return lambda at: np.concatenate([visible_history(at), memories(at)], axis=1)


def enforce_boundary_conditions(model: Model, history: HistoryFunction) -> tuple[HistoryFunction, list[Diagnostic]]:
    """Correct `history` in a thin layer, as diffusion soon would. No grid would resolve a jump at a boundary."""
    if not model.has_boundary_conditions:
        return history, []
    from scipy.special import erfc

    length = get_domain(model).volume
    sample_x = length * np.array([0, _DIFFERENCE_STEP, 1 - _DIFFERENCE_STEP, 1])
    value, slope, constant = min_resolution.evaluate_boundary_conditions(model)
    strengths = min_resolution.compute_source_strengths(model)
    widths = 1 / np.maximum(1 / (_LAYER_WIDTH_FRACTION * length), strengths / _SOURCE_LAYER_FACTOR)
    effects = value + slope * np.array([-1, 1]) * 2 / (math.sqrt(math.pi) * widths)

    def compute_corrections(t: float) -> Floats:
        u = _sample_history(model, history, sample_x, np.array([t]))[0]
        rows = slice(len(u))
        residual = value[rows] * u[:, [0, 3]] + slope[rows] * np.diff(u)[:, [0, 2]] / sample_x[1] - constant[rows]
        return -np.divide(residual, effects[rows], out=np.zeros(residual.shape), where=effects[rows] != 0)

    def evaluate_corrected(x: Floats, t: float) -> Floats:
        values = _sample_history(model, history, x, np.array([t]))[0]
        layers = erfc(np.array([x, length - x]) / widths[: len(values), :, None])
        return values + np.einsum("se,sex->sx", compute_corrections(t), layers)

    sizes = np.abs(_sample_history(model, history, np.linspace(0, length, 33), np.zeros(1))[0]).max(axis=1)
    is_corrected = np.abs(compute_corrections(0.0)).max(axis=1) > _MIN_REPORTED_CORRECTION * sizes
    names = ", ".join(itertools.compress(model.species[: model.visible_count], is_corrected))
    text = "The initial condition of {species} does not meet the boundary conditions, so it is corrected near them."
    return evaluate_corrected, [build_warning("boundary-mismatch", text, species=names)] if names else []
