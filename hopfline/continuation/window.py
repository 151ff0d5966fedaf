"""The one or two parameter ranges of a computation, mapped to the unit square."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import symengine as se

from hopfline.continuation.axis import MAX_AXIS_MAGNITUDE, Axis
from hopfline.continuation.tolerances import SINGULAR_EDGE_DISTANCE
from hopfline.model.derivatives import substitute_uniform_state
from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.model.terms import Mean, make_parameter_symbol
from hopfline.numerics.arrays import Bools, Floats
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.errors import InputError
from hopfline.space.domain import get_domain
from hopfline.space.layouts import with_mode_layout
from hopfline.steady_states.base import fix_totals, require_analysable
from hopfline.steady_states.nonuniform.boundary_notes import describe_boundary_conditions
from hopfline.steady_states.totals_text import describe_fixed_totals

# An axis that contains zero reaches it only up to this fraction of its lower limit, by rounding.
_ZERO_FRACTION = 1e-14


class Window:
    """A position is a row that begins with (x, y) in the unit square. With one axis, y is ignored.

    `equations` is the model whose equilibria are continued: the user's, with the conserved totals fixed.
    `ranges` holds each axis's lower limit and span, in logarithms if it is `logarithmic`.
    """

    def __init__(self, model: Model, axes: Sequence[Axis]) -> None:
        require_analysable(model)
        self.model, self.axes = model, tuple(axes)
        self.names = tuple(axis.name for axis in axes)
        if len(set(self.names)) < len(axes):
            raise InputError(f"Both axes are {self.names[0]}. Choose two different parameters.")
        self.indices = np.array([list(model.parameters).index(name) for name in self.names])
        self.low, self.high = np.array([axis[1:] for axis in axes]).T
        self.logarithmic = np.array([axis.scale == "log" for axis in axes])
        low, high = self._apply_axis_scales(self.low), self._apply_axis_scales(self.high)
        self.ranges = np.column_stack([low, high - low])
        model.check_ranges(self.to_parameters(self.build_grid(9)), zero_allowed=True)
        model.check_ranges(self.to_parameters(self.build_generic_grid(2)))
        model = with_mode_layout(model, self.to_parameters(self.build_generic_grid(3)))
        self.domain, self.equations = get_domain(model), fix_totals(model, axes)
        self.diagnostics = describe_boundary_conditions(model) + describe_fixed_totals(self.equations, axes)

    @cached_property
    def species_scales(self) -> Floats:
        """The model's scale of each species, near the center of the window."""
        parameters = self.to_parameters(self.build_generic_grid(3))
        return estimate_species_scales(self.equations, parameters[len(parameters) // 2])

    @cached_property
    def moving_axes(self) -> Bools:
        """For each coordinate, whether a steady state may depend on it. A constant one ignores diffusion rates."""
        model = self.equations
        if self.domain.has_wave_modes:
            formulas = substitute_uniform_state(model, model.equations)
        else:
            # A kernel can depend on any parameter. Otherwise only discrete delays do not matter.
            has_kernel = any(action.integral not in (None, Mean()) for action in model.operators)
            if has_kernel or any(model.distributed_delays):
                return np.arange(2) < len(self.names)
            conditions = [part for ends in model.boundaries for end in filter(None, ends) for part in end]
            formulas = [*model.equations, *model.integrands, *conditions, *self.domain.side_lengths]
        symbols = set().union(*(se.sympify(formula).free_symbols for formula in formulas))
        return np.array([*(make_parameter_symbol(name) in symbols for name in self.names), False][:2])

    def build_grid(self, count: int) -> Floats:
        """Return evenly spaced positions, edges included."""
        return build_product_grid([np.linspace(0, 1, count)] * len(self.axes))

    def build_generic_grid(self, count: int) -> Floats:
        """Return a grid that avoids the edges and round values, where a model is often degenerate."""
        return 0.0123 + 0.97 * self.build_grid(count)

    def build_inner_grid(self, count: int) -> Floats:
        """Return a grid with a wide margin to the edges."""
        return 0.05 + 0.9 * self.build_grid(count)

    def _apply_axis_scales(self, coordinates: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic, np.log(np.maximum(coordinates, 1 / MAX_AXIS_MAGNITUDE**2)), coordinates)

    def to_coordinates(self, positions: Floats) -> Floats:
        """Return the values of the axis parameters at `positions`."""
        fractions = positions[..., : len(self.axes)]
        values = self.ranges[:, 0] + self.ranges[:, 1] * fractions
        np.exp(values, out=values, where=self.logarithmic)
        values = np.where(fractions == 1, self.high, np.where(fractions == 0, self.low, values))
        return np.where(np.abs(values) < _ZERO_FRACTION * np.abs(self.low), 0.0, values)

    def compute_local_spans(self, coordinates: Floats) -> Floats:
        """Return the derivative of each axis parameter by its position. On a linear axis that is the span."""
        return self.ranges[:, 1] * np.where(self.logarithmic, coordinates, 1.0)

    def is_at_zero_edge(self, positions: Floats) -> Bools:
        """Return whether each position is next to an edge on which a parameter is zero.

        A model often degenerates there, so a zero root or coefficient is not a bifurcation. Root counts closer to the
        edge check that none is missed.
        """
        fractions = positions[..., : len(self.axes)]
        distances = np.where(self.low == 0, fractions, np.where(self.high == 0, 1 - fractions, np.inf))
        return np.asarray((distances < SINGULAR_EDGE_DISTANCE).any(axis=-1))

    def to_positions(self, coordinates: Floats) -> Floats:
        fractions = (self._apply_axis_scales(np.asarray(coordinates)) - self.ranges[:, 0]) / self.ranges[:, 1]
        return fractions if len(self.axes) > 1 else np.concatenate([fractions, np.full_like(fractions, 0.5)], axis=-1)

    def to_parameters(self, positions: Floats) -> Floats:
        """Return the values of all parameters at `positions`."""
        return self.expand_coordinates(self.to_coordinates(positions))

    def expand_coordinates(self, coordinates: Floats) -> Floats:
        """Return the values of all parameters, given those of the axes."""
        values = np.tile(self.model.values, (len(coordinates), 1))
        values[:, self.indices] = coordinates
        return values

    def to_parameter_point(self, position: Floats) -> dict[str, float]:
        """The scalar form of `to_coordinates`. It runs for each state, and is ten times faster than NumPy."""
        point = {}
        for axis, (origin, span), fraction in zip(self.axes, self.ranges.tolist(), position.tolist(), strict=False):
            value = origin + span * fraction
            value = float(np.exp(value)) if axis.scale == "log" else value
            value = {0: axis.low, 1: axis.high}.get(fraction, value)
            point[axis.name] = 0.0 if abs(value) < _ZERO_FRACTION * abs(axis.low) else float(value)
        return point

    def format_position(self, position: Floats) -> str:
        return format_parameter_values(self.to_parameter_point(position))


class LineWindow(Window):
    """A straight line through a window, as one axis. A position is the distance from `origin`."""

    def __init__(self, window: Window, origin: Floats, direction: Floats) -> None:
        vars(self).update(vars(window))
        self.names, self.axes = window.names[:1], window.axes[:1]
        self.plane, self.origin, self.direction = window, origin, direction

    def to_parameter_point(self, position: Floats) -> dict[str, float]:
        return self.plane.to_parameter_point(np.clip(self.origin + position[0] * self.direction, 0, 1))


def build_product_grid(ticks: Sequence[Floats]) -> Floats:
    """Return the Cartesian product of the ticks along each axis. With one axis, the second coordinate is 0.5."""
    return np.stack(np.meshgrid(*[*ticks, [0.5]][:2], indexing="ij"), axis=-1).reshape(-1, 2)
