"""Locate the narrow peaks and steps of a model's coefficients in x, which no sample of points is sure to meet.

However narrow exp(-((x - c)/w)^2) is, its inner sum x - c varies on the scale of the domain. So centres are sought
among the zeros of such sums, and each width is measured at geometrically growing distances from its centre.
Positions and widths are fractions of the domain's length.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import differentiate
from hopfline.model.singularities.piecewise import get_switch
from hopfline.model.tape import Tape, build_tape, evaluate_tape
from hopfline.model.terms import Expr, X
from hopfline.numerics.arrays import Floats, Ints

# Sign changes are sought between these positions, and refined by this many steps of regula falsi.
SEARCH_POSITIONS = np.linspace(0, 1, 400)
_REFINEMENT_STEPS = 5
# Distances from a centre at which a function is sampled. Positions lose their digits below the first.
_DISTANCES = np.geomspace(1e-9, 1, 64)
# The reported width is this multiple of the mean distance, which makes it 2 w for the Gaussian above.
_WIDTH_FACTOR = 3.0
# A positive power below this is about as smooth as its base.
_MAX_SMOOTH_EXPONENT = 20


class Features(NamedTuple):
    """For each feature, the index of its row of parameter values, its centre and its width."""

    rows: Ints
    centres: Floats
    widths: Floats

    @property
    def angular_widths(self) -> Floats:
        """The widths in Chebyshev angle, in which the points of a polynomial grid are evenly spaced."""
        return self.widths / np.sqrt((self.centres + self.widths) * (1 - self.centres + self.widths))


def find_features(model: Model, values: Floats) -> Features:
    """Return the features of each of the model's `find_peak_functions`, at each row of `values`."""
    parts = [Features(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    for function, inner_sums in find_peak_functions(model).items():
        rows, centres = find_zeros(model, inner_sums, values, SEARCH_POSITIONS)
        rows = np.concatenate([rows, np.repeat(np.arange(len(values)), 2)])
        centres = np.concatenate([centres, np.tile([0.0, 1.0], len(values))])
        offsets = np.outer([-1, 1], np.append(0, _DISTANCES))
        positions = np.clip(centres[:, None, None] + offsets, 0, 1)
        samples = _evaluate_in_x(model, (function,), values[rows, None, None], positions)[..., 0]
        with np.errstate(all="ignore"):
            # This mean of the distance, weighted by the variation, is dominated by the nearest feature.
            variations = np.abs(np.diff(samples)).sum(axis=1)
            widths = _WIDTH_FACTOR * (variations.sum(axis=1) / (variations @ _DISTANCES**-0.5)) ** 2
        parts.append(Features(*(part[widths > 0] for part in (rows, centres, widths))))
    return Features(*map(np.concatenate, zip(*parts, strict=True)))


@cache_on_model
def find_peak_functions(model: Model) -> dict[Expr, tuple[Expr, ...]]:
    """Return the functions of x alone that can form a peak or a step, each with the expressions that vanish there."""
    nodes = {node for equation in (*model.equations, *model.integrands) for node in _walk_tree(equation)}
    peaks = sorted(filter(_can_form_peak, nodes), key=str)
    return {node: _find_inner_sums(node) for node in peaks if not node.free_symbols & model.terms.keys()}


def find_zeros(model: Model, formulas: tuple[Expr, ...], values: Floats, positions: Floats) -> tuple[Ints, Floats]:
    """Return the row of `values` and the position of each sign change of `formulas` between neighbouring `positions`.

    `positions` may have one row for each row of `values`.
    """
    positions = np.broadcast_to(positions, (len(values), positions.shape[-1]))
    samples = _evaluate_in_x(model, formulas, values[:, None], positions)
    rows, cells, columns = np.nonzero(np.diff(samples >= 0, axis=1))
    low, high = positions[rows, cells], positions[rows, cells + 1]
    at_low, at_high = samples[rows, cells, columns], samples[rows, cells + 1, columns]
    for _ in range(_REFINEMENT_STEPS):
        with np.errstate(all="ignore"):
            zeros = low + (high - low) * np.nan_to_num(at_low / (at_low - at_high), nan=0.5)
        residuals = _evaluate_in_x(model, formulas, values[rows], zeros)[np.arange(len(rows)), columns]
        is_low = (residuals >= 0) == (at_low >= 0)
        low, at_low = np.where(is_low, zeros, low), np.where(is_low, residuals, at_low)
        high, at_high = np.where(is_low, high, zeros), np.where(is_low, at_high, residuals)
    return rows, zeros


def _evaluate_in_x(model: Model, formulas: tuple[Expr, ...], values: Floats, positions: Floats) -> Floats:
    x = model.evaluate([model.length], values)[..., 0] * positions
    return evaluate_on_grid(model, formulas, {X: x}, values)


def evaluate_on_grid(model: Model, formulas: tuple[Expr, ...], grids: dict[Expr, Floats], values: Floats) -> Floats:
    """Return (..., formulas) on the `grids` of some symbols, broadcast against `values` (..., parameters)."""
    inputs = np.stack(np.broadcast_arrays(*grids.values(), *np.moveaxis(values, -1, 0)), axis=-1)
    return evaluate_tape(_get_grid_tape(model, tuple(grids), formulas), inputs)


@cache_on_model
def _get_grid_tape(model: Model, coordinates: tuple[Expr, ...], formulas: tuple[Expr, ...]) -> Tape:
    return build_tape([*coordinates, *model.parameter_symbols], formulas)


def _walk_tree(expression: Expr) -> Iterator[Expr]:
    """Yield the subexpressions that depend on x."""
    if X in expression.free_symbols:
        yield expression
        arguments = expression.args
        if isinstance(expression, se.Piecewise):
            arguments = (arguments[0], get_switch(arguments[1]), arguments[2])
        for argument in arguments:
            yield from _walk_tree(argument)


def _can_form_peak(expression: Expr) -> bool:
    if expression.is_Pow:
        return not (expression.args[1].is_Number and 0 < float(expression.args[1]) < _MAX_SMOOTH_EXPONENT)
    return isinstance(expression, se.tanh | se.atan | se.Piecewise)


def _find_inner_sums(function: Expr) -> tuple[Expr, ...]:
    """Return the sums, sines and cosines in `function`, and their derivatives, which locate their double zeros."""
    inner = {node for node in _walk_tree(function) if isinstance(node, se.Add | se.sin | se.cos | se.log)}
    derivatives = {differentiate(node, X) for node in inner}
    return tuple(sorted((node for node in inner | derivatives if X in node.free_symbols), key=str))
