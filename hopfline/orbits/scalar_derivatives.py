"""Exact derivatives of the collocation equations by the period and by the position in the window."""

import numpy as np
import symengine as se

from hopfline.continuation.window import LineWindow, Window
from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import differentiate
from hopfline.model.terms import Expr
from hopfline.numerics.arrays import Floats
from hopfline.orbits.collocation import Collocation
from hopfline.orbits.interpolation import interpolate_rows
from hopfline.space.bases.polynomial import find_grid_parameters


def compute_parameter_rates(window: Window, position: Floats) -> tuple[tuple[int, ...], Floats]:
    """Return the indices of the varying parameters, and their derivatives (axes, parameters) by `position`."""
    if not isinstance(window, LineWindow):
        return tuple(window.indices.tolist()), np.diag(window.compute_local_spans(window.to_coordinates(position)))
    point = window.origin + position[0] * window.direction
    indices, rates = compute_parameter_rates(window.plane, point.clip(0, 1))
    return indices, (window.direction * (np.abs(point - 0.5) <= 0.5))[None] @ rates


def differentiate_by_scalars(orbit: Collocation, indices: tuple[int, ...], parameter_rates: Floats) -> Floats:
    """Return the residual's derivatives (rows) by the logarithm of the period, and by each axis of the window.

    The row of an axis is nan if that changes the grid's transforms.
    """
    grid, linearization, (changes_grid, changes_rates) = (
        orbit.grid,
        orbit.linearisation,
        _classify_parameters(orbit.grid.model, indices),
    )
    directions, forcing = np.zeros((1 + len(parameter_rates), len(indices))), None
    directions[1:] = parameter_rates
    if changes_rates:
        partials = grid.compute_parameter_partials(orbit.terms, indices)
        forcing = (directions @ partials.reshape(len(indices), -1)).reshape(-1, *partials.shape[1:])
        forcing[0] = 0.0
    if len(orbit.states) > 1 or grid.model.integrands or forcing is None:
        state_changes = np.zeros((len(orbit.states), len(directions), *orbit.profile.shape))
        if len(orbit.states) > 1:
            state_changes[1:] = _differentiate_delayed_states(orbit, indices, directions)
        changes = linearization.apply_jacobians(grid.transforms, state_changes, forcing, first_delay=1)
    else:
        changes = grid.project_outputs(forcing)
    changes[0] += linearization.rates
    if changes_grid:
        changes[directions[:, changes_grid].any(axis=1)] = np.nan
    changes *= (-orbit.durations[:, None] / orbit.units[0])[..., None]
    return changes.reshape(len(directions), -1)


@cache_on_model
def _classify_parameters(model: Model, indices: tuple[int, ...]) -> tuple[list[int], bool]:
    """Return the positions in `indices` of the grid's parameters, and whether any of them is in the equations."""
    formulas = *model.equations, *model.sources, *model.fluxes, *model.integrands
    symbols, parameters = (
        set().union(*(se.sympify(formula).free_symbols for formula in formulas)),
        model.parameter_symbols,
    )
    positions = np.flatnonzero(np.isin(indices, find_grid_parameters(model))).tolist()
    return positions, any(parameters[index] in symbols for index in indices)


def _differentiate_delayed_states(orbit: Collocation, indices: tuple[int, ...], directions: Floats) -> Floats:
    """Return the changes (nonzero delays, directions, phases, species, functions) due to a change of lag in phase."""
    grid, mesh, delays = orbit.grid, orbit.layout.mesh, orbit.grid.delays[1:]
    delay_slopes = _get_delay_slopes(grid.model, indices)
    if isinstance(delay_slopes, list):
        delay_slopes = grid.model.evaluate(delay_slopes, grid.parameters)
    lag_changes = delay_slopes.reshape(len(delays), -1) @ directions.T
    lag_changes[:, 0] = -delays
    lag_changes *= (delays >= 0)[:, None] / orbit.span
    slope_weights = orbit.weights @ mesh.element.slopes / mesh.row_widths[orbit.rows[..., -1:] % mesh.size]
    slopes = interpolate_rows(orbit.profile, orbit.layout.signs, orbit.rows, slope_weights)
    slopes *= orbit.units[-len(delays) :, ..., None]
    return -lag_changes[..., None, None, None] * slopes[:, None]


@cache_on_model
def _get_delay_slopes(model: Model, indices: tuple[int, ...]) -> list[Expr] | Floats:
    """Return the derivative of each nonzero delay by each parameter, as numbers if all are constant."""
    symbols = model.parameter_symbols
    slopes = [differentiate(se.sympify(delay), symbols[index]) for delay in model.delays[1:] for index in indices]
    return slopes if any(slope.free_symbols for slope in slopes) else model.evaluate(slopes)
