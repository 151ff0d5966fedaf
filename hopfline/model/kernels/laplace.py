"""The factor by which a delay multiplies exp(exponent*t): for a distributed delay, its kernel's Laplace transform."""

import cmath
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.kernels.kernel_integrals import PANEL_NODES, compute_panel_edges, match_exponential_sum
from hopfline.model.kernels.kernel_segments import Density, KernelSegment, split_at_corners
from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import substitute
from hopfline.model.terms import DistributedDelay, Expr, T
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.runtime.jit import inner, kernel

_ZERO = se.Integer(0)
# The offsets of a panel's data. The coefficients come last.
_START, _WIDTH, _RATE, _COEFFICIENTS = range(4)
# Bounds the series for the integral of s^n exp(-z s).
_MAX_SERIES_TERMS = 200
# The series stops at a relative term of 1e-17, below rounding error.
_SERIES_RTOL_SQUARED = 1e-34
_KERNEL_SAMPLE_COUNT = 400


class KernelPanel(NamedTuple):
    """At T = start + width*s for 0 < s < 1, the kernel times `width` is sum_n coefficients[n] s^n exp(-rate s)."""

    start: Expr
    width: Expr
    rate: Expr
    coefficients: tuple[Expr, ...]


@functools.lru_cache(maxsize=64)
def get_kernel_panels(density: Density) -> tuple[KernelPanel, ...]:
    """Return panels that sum to the kernel: exactly if it has that form, and else by interpolation at Gauss nodes."""
    return tuple(panel for segment in split_at_corners(density) for panel in _build_panels(segment))


def _build_panels(segment: KernelSegment) -> Iterator[KernelPanel]:
    function = segment.rescale_function()
    parts = match_exponential_sum(function)
    if parts and all(curvature == 0 for *_, curvature in parts):
        for factor, power, rate, _ in parts:
            yield KernelPanel(segment.start, segment.width, rate, (*[_ZERO] * power, factor))
        return
    nodes = PANEL_NODES[0]
    fit_matrix = np.linalg.inv(np.vander(nodes, increasing=True)).tolist()
    for low, high in itertools.pairwise(compute_panel_edges(segment.function).tolist()):
        values = [(high - low) * substitute(function, {T: se.RealDouble(low + (high - low) * s)}) for s in nodes]
        fitted = (se.Add(*(weight * value for weight, value in zip(row, values, strict=True))) for row in fit_matrix)
        yield KernelPanel(segment.start + segment.width * low, segment.width * (high - low), _ZERO, tuple(fitted))


class PanelTable(NamedTuple):
    """Delay d has the panels `first[d]:first[d + 1]`, and none if it is discrete.

    The data of panel i are the entries `offsets[i]:offsets[i + 1]` of a vector.
    """

    first: Ints
    offsets: Ints


def build_panel_table(
    delays: Sequence[tuple[Expr, DistributedDelay | None]], offset: int
) -> tuple[PanelTable, list[Expr]]:
    """Return the table, and the formulas for the panel data, which are stored in a vector from `offset` on."""
    first, offsets, panel_data = [0], [offset], list[Expr]()
    for lag, distribution in delays:
        for start, width, rate, coefficients in get_kernel_panels(Density(*distribution)) if distribution else ():
            panel_data += [lag + start, width, rate, *coefficients]
            offsets.append(offset + len(panel_data))
        first.append(len(offsets) - 1)
    return PanelTable(np.array(first, np.int64), np.array(offsets, np.int64)), panel_data


@cache_on_model
def _get_panel_table(model: Model) -> tuple[PanelTable, list[Expr]]:
    return build_panel_table(list(zip(model.delays, model.distributed_delays, strict=True)), 0)


def compute_delay_moments(model: Model, values: Floats, exponent: Complexes, order: int = 0) -> Complexes:
    """Return the integrals (delays, ..., rows) of each kernel times age^order exp(-exponent age), at `values`."""
    lags = model.evaluate(model.delays, values).T
    lags = lags.reshape(len(lags), *[1] * (np.ndim(exponent) + 1 - lags.ndim), *lags.shape[1:])
    moments = lags**order * np.exp(-lags * np.asarray(exponent, complex))
    if any(model.distributed_delays):
        table, formulas = _get_panel_table(model)
        panel_data = np.broadcast_to(model.evaluate(formulas, values), (*moments.shape[1:], len(formulas)))
        exponents = np.broadcast_to(exponent, moments.shape[1:]).ravel()
        panel_data = panel_data.reshape(len(exponents), len(formulas))
        distributed_moments, _ = compute_distributed_moments(table, panel_data, exponents, order)
        is_distributed = np.diff(table.first) > 0
        moments[is_distributed] = distributed_moments.T.reshape(moments.shape)[is_distributed]
    return moments


def compute_distributed_moments(
    table: PanelTable, panel_data: Floats, exponents: Complexes, order: int = 0
) -> tuple[Complexes, Floats]:
    """Return both results of `compute_kernel_moment` for each row and delay."""
    shape = len(panel_data), len(table.first) - 1
    moments, magnitudes = np.zeros(shape, complex), np.zeros(shape)
    if table.first[-1]:
        panel_data, exponents = np.array(panel_data, float, order="C"), np.array(exponents, complex)
        _fill_moments(table, panel_data, exponents, order, moments, magnitudes)
    return moments, magnitudes


@kernel
def _fill_moments(
    table: PanelTable, panel_data: Floats, exponents: Complexes, order: int, moments: Complexes, magnitudes: Floats
) -> None:
    for row in range(len(panel_data)):
        for delay in range(moments.shape[1]):
            moment = compute_kernel_moment(table, panel_data[row], delay, exponents[row], order)
            moments[row, delay], magnitudes[row, delay] = moment


@inner
def is_distributed_delay(table: PanelTable, delay: int) -> bool:
    return bool(table.first[delay + 1] > table.first[delay])


@inner
def compute_kernel_moment(
    table: PanelTable, panel_data: Floats, delay: int, exponent: complex, order: int
) -> tuple[complex, float]:
    """Return the integral of kernel * age^order exp(-exponent age), and the sum of its panels' absolute values."""
    total, magnitude = 0.0j, 0.0
    for panel in range(table.first[delay], table.first[delay + 1]):
        offset = table.offsets[panel]
        count = table.offsets[panel + 1] - offset - _COEFFICIENTS
        z = panel_data[offset + _RATE] + exponent * panel_data[offset + _WIDTH]
        squared, decay, max_power = z.real**2 + z.imag**2, cmath.exp(-z), count + order - 1
        # The integrals of s^n exp(-z s) obey a recurrence, which is stable upwards while n < |z|, and else downwards.
        part, integral, next_power = 0.0j, 0.0j, 0
        while next_power <= max_power and (next_power + 1) ** 2 <= squared:
            integral = ((next_power * integral if next_power else 1.0) - decay) * z.conjugate() * (1.0 / squared)
            part += integral * _compute_coefficient(panel_data, offset, count, order, next_power)
            next_power += 1
        if next_power <= max_power:
            integral, term = 0.0j, decay * (1.0 / (max_power + 1))
            for k in range(_MAX_SERIES_TERMS):
                integral += term
                term *= z * (1.0 / (max_power + k + 2))
                if term.real**2 + term.imag**2 <= _SERIES_RTOL_SQUARED * (integral.real**2 + integral.imag**2):
                    break
            for power in range(max_power, next_power - 1, -1):
                part += integral * _compute_coefficient(panel_data, offset, count, order, power)
                integral = (z * integral + decay) * (1.0 / max(power, 1))
        part *= cmath.exp(-exponent * panel_data[offset + _START])
        total, magnitude = total + part, magnitude + abs(part)
    return total, magnitude


@inner
def _compute_coefficient(panel_data: Floats, offset: int, count: int, order: int, power: int) -> float:
    """Return the coefficient of s^power in a panel's polynomial times (start + width s)^order."""
    total, binomial = 0.0, 1.0
    for width_power in range(order + 1):
        if 0 <= power - width_power < count:
            term = binomial * panel_data[offset + _COEFFICIENTS + power - width_power]
            for factor in range(order):
                term *= panel_data[offset + (_WIDTH if factor < width_power else _START)]
            total += term
        binomial *= (order - width_power) / (width_power + 1)
    return total


def sample_delay_kernel(table: PanelTable, panel_data: Floats, delay: int) -> tuple[Floats, Floats, Floats]:
    """Return increasing ages, their quadrature weights and the kernel's values, each of shape (rows, samples)."""
    offsets = table.offsets[table.first[delay] : table.first[delay + 1] + 1]
    panels = [panel_data[:, first:last] for first, last in itertools.pairwise(offsets)]
    fractions = (np.arange(count := _KERNEL_SAMPLE_COUNT // len(panels) + 1) + 0.5) / count
    ages, widths, values = np.zeros((3, len(panels), len(panel_data), count))
    for index, panel in enumerate(panels):
        start, width, rate = (panel[:, column, None] for column in (_START, _WIDTH, _RATE))
        ages[index], widths[index] = start + width * fractions, width / count
        scaled = panel[:, _COEFFICIENTS:] @ fractions ** np.arange(panel.shape[1] - _COEFFICIENTS)[:, None]
        np.divide(scaled * np.exp(-rate * fractions), width, out=values[index], where=width > 0)
    # Consecutive panels are either adjacent, or cover the same ages and are summed.
    is_repeat = [np.array_equal(*pair, equal_nan=True) for pair in itertools.pairwise(ages)]
    firsts = np.flatnonzero(np.logical_not([False, *is_repeat]))
    sums = np.add.reduceat(values, firsts)
    return np.hstack(list(ages[firsts])), np.hstack(list(widths[firsts])), np.hstack(list(sums))


@inner
def get_max_age(table: PanelTable, panel_data: Floats, delay: int) -> float:
    offset = table.offsets[table.first[delay + 1] - 1]
    return panel_data[offset + _START] + panel_data[offset + _WIDTH]


@inner
def bound_moment_decay(table: PanelTable, panel_data: Floats, delay: int, exponent: complex) -> float:
    """Bound the first two moments at frequencies from `exponent.imag` on, relative to their size on the real axis."""
    ratio = 0.0
    for panel in range(table.first[delay], table.first[delay + 1]):
        offset = table.offsets[panel]
        count, width = table.offsets[panel + 1] - offset - _COEFFICIENTS, panel_data[offset + _WIDTH]
        # Integration by parts bounds the transform of a unimodal function by twice its peak over the frequency.
        peak = count + 1 + abs(panel_data[offset + _RATE] + exponent.real * width)
        ratio = max(ratio, 2 * peak / max(2 * peak, abs(exponent.imag * width)))
    return ratio
