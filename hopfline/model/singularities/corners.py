"""Nonsmooth points (corners) of abs, min and max: their location, and the derivatives that jump across them."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import symengine as se

from hopfline.model.derivatives import build_uniform_tape, get_partials, get_taylor_tape, substitute_uniform_state
from hopfline.model.model import Model, cache_on_model, format_formula
from hopfline.model.parsing.reader import restore_model
from hopfline.model.scales import estimate_species_scales
from hopfline.model.singularities.piecewise import build_condition, build_piecewise
from hopfline.model.tape import Tape, evaluate_tape
from hopfline.model.terms import Convolution, Expr, collect_coefficients, make_parameter_symbol
from hopfline.numerics.arrays import Floats, Ints
from hopfline.runtime.errors import InputError

# Assumed relative error of a computed state or a located parameter value.
_RELATIVE_ERROR = 1e-9
# The error that Newton's method leaves in a species that is zero, relative to its scale.
_ZERO_SPECIES_ERROR = 1e-13
# A smaller relative jump of a derivative is rounding error.
_JUMP_RTOL = 1e-12
# If more switches vanish at once, only sign patterns within one flip of all-equal are compared, not all 2^n.
_MAX_ENUMERATED_SWITCHES = 8
_SYMBOLIC_FIELDS = (
    *("equations", "sources", "fluxes", "y_fluxes", "integrands", "delays", "distributed_delays", "operators"),
    *("length", "width", "boundaries"),
)


@cache_on_model
def _add_side_parameters(model: Model) -> Model:
    """Return the model with one extra parameter for each switching function, after its own parameters.

    1 selects the piece where the switch is positive, -1 the other piece, and 0 the piece that the state selects.
    """
    names = [f"side[{index + 1}]" for index in range(len(model.switches))]
    conditions: dict[Expr, Expr] = {}
    switches = []
    for switch, name in zip(model.switches, names, strict=True):
        switches.append(switch.xreplace(conditions))
        sign = build_piecewise(build_condition(switches[-1]), se.Integer(1), se.Integer(-1))
        conditions[build_condition(switch)] = build_condition(2 * make_parameter_symbol(name) + sign)

    def rewrite(value: Any) -> Any:
        """Replace the conditions in all expressions of a nested structure."""
        if isinstance(value, Convolution):
            return Convolution(rewrite(value.kernel), rewrite(value.radius))
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(rewrite, value))
        return value.xreplace(conditions) if isinstance(value, se.Basic) else value

    return replace(
        model,
        **{name: rewrite(getattr(model, name)) for name in _SYMBOLIC_FIELDS},
        switches=tuple(switches),
        defaults=model.defaults | dict.fromkeys(names, 0.0),
        parameters=model.parameters | dict.fromkeys(names, 0.0),
        cache={},
    )


def evaluate_switches(model: Model, values: Floats, states: Floats) -> Floats:
    """Return the switches (..., switch) at parameter `values` (..., parameter) and constant `states` (..., species)."""
    return evaluate_tape(_get_switch_tape(model), np.concatenate([values, states], axis=-1))


@cache_on_model
def _get_switch_tape(model: Model) -> Tape:
    return build_uniform_tape(model, model.switches)


def find_vanishing_switches(model: Model, values: Floats, state: Floats) -> Ints:
    """Return the indices of the switches that vanish at `state`, within its numerical error."""
    switch_rows = evaluate_switches(model, *_perturb_inputs(model, values, state))
    return np.flatnonzero(_is_zero_within_error(switch_rows, 0.0))


def find_discontinuity_order(model: Model, values: Floats, state: Floats, max_order: int = 3) -> int | None:
    """Return the lowest order of derivative that is discontinuous at `state`, or None if none up to `max_order` is.

    With 1 there is no linearisation, and with 2 or 3 no normal form.
    """
    if not model.switches or not len(vanishing := find_vanishing_switches(model, values, state)):
        return None
    sided = _add_side_parameters(model)
    nearby_values, nearby_states = _perturb_inputs(model, values, state)
    sides = np.zeros((len(nearby_values), len(model.switches)))

    def evaluate_coefficients(order: int, signs: Floats) -> Floats:
        sides[:, vanishing] = signs
        return evaluate_tape(get_taylor_tape(sided, order).tape, np.hstack([nearby_values, sides, nearby_states]))

    orders = range(1, max_order + 1)
    return next((order for order in orders if _has_jump(evaluate_coefficients, order, len(vanishing))), None)


def require_linearisation(model: Model, is_uniform: bool = True) -> None:
    """Raise InputError if every steady state lies on a corner, as with abs(u - u(t - tau)).

    A corner in a spatial derivative or integral is accepted unless the steady states are uniform.
    """
    for index, steady_switch in enumerate(substitute_uniform_state(model, model.switches)):
        operators = {model.terms[symbol].operator for symbol in model.switches[index].free_symbols & model.terms.keys()}
        if collect_coefficients(steady_switch) or (any(operators) and not is_uniform):
            continue
        derivatives, condition = get_partials(model, 1).values(), build_condition(model.switches[index])
        pieces = ([part.xreplace({condition: value}) for part in derivatives] for value in (se.true, se.false))
        first, second = (substitute_uniform_state(model, piece) for piece in pieces)
        if any(collect_coefficients(one, -other) for one, other in zip(first, second, strict=True)):
            raise InputError(
                f"{model.name} has a corner where {format_switch(model, index)[:100]} = 0, and every equilibrium "
                "lies on it, so there is no linearisation. `hopfline simulate` runs it; to analyse it, round the "
                "corner, as sqrt(s^2 + w^2) with a small w does for abs(s)."
            )


def _has_jump(evaluate_coefficients: Callable[[int, Floats], Floats], order: int, switch_count: int) -> bool:
    if switch_count <= _MAX_ENUMERATED_SWITCHES:
        sign_patterns = np.array(list(itertools.product((1.0, -1.0), repeat=switch_count)))
    else:
        near_first = np.vstack([np.ones(switch_count), 1 - 2 * np.eye(switch_count)])
        sign_patterns = np.vstack([near_first, -near_first])
    first = evaluate_coefficients(order, sign_patterns[0])
    with np.errstate(invalid="ignore"):
        jumps = (evaluate_coefficients(order, signs) - first for signs in sign_patterns[1:])
        return not all(_is_zero_within_error(jump, _JUMP_RTOL * np.abs(first[0])).all() for jump in jumps)


def _perturb_inputs(model: Model, values: Floats, state: Floats) -> tuple[Floats, Floats]:
    """Return rows of values and of states: the inputs, and then each entry in turn perturbed by its error."""
    absolute_errors = _ZERO_SPECIES_ERROR * estimate_species_scales(model)
    inputs = np.concatenate([values, state])
    errors = _RELATIVE_ERROR * np.abs(inputs)
    errors[len(values) :] += absolute_errors
    rows = np.vstack([inputs, inputs + np.diag(errors)])
    return rows[:, : len(values)], rows[:, len(values) :]


def _is_zero_within_error(rows: Floats, rounding: Floats | float) -> Floats:
    """Whether each entry of the first row is zero, within the error propagated by `_perturb_inputs`."""
    with np.errstate(invalid="ignore"):
        propagated_error = np.nan_to_num(np.abs(rows[1:] - rows[0]), posinf=0.0).sum(axis=0)
    return np.isfinite(rows[0]) & (np.abs(rows[0]) <= 2 * propagated_error + rounding)


def describe_corner(model: Model, values: Floats, state: Floats) -> str:
    """Return the switches that vanish at `state` as text, such as "S - T = 0"."""
    indices = find_vanishing_switches(model, values, state).tolist()
    return " and ".join(f"{format_switch(model, index)} = 0" for index in indices) or "its pieces meet"


def format_switch(model: Model, index: int) -> str:
    """Return a switch in the names of the model file, such as "S - T"."""
    return format_formula(model, restore_model(model.text, model.name, None).switches[index])
