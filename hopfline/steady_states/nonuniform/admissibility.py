"""Test whether a solution of the discretised equations is an admissible state of the model."""

import numpy as np
import symengine as se

from hopfline.model.model import Model, cache_on_model
from hopfline.model.singularities.piecewise import is_guard
from hopfline.model.tape import Tape, build_tape, evaluate_tape
from hopfline.model.terms import Expr, X
from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import unflatten_states

# An undershoot below this fraction of the peak is truncation error.
SIGN_TOLERANCE = 1e-3


def crosses_pole(grid: Discretization, values: Floats, states: Floats) -> Bools:
    """For each row, whether a denominator changes sign in x. The equations are then undefined between grid points."""
    tape = _build_denominator_tape(grid.model)
    if not len(tape.outputs) or not len(states):
        return np.zeros(len(states), dtype=bool)
    rows = grid.with_parameter_rows(values)
    terms = rows.evaluate_terms(unflatten_states(states, grid.shape[0])[None]).swapaxes(1, 2)
    x = np.broadcast_to(rows.x, terms.shape[:2])[..., None]
    parameters = np.broadcast_to(values[:, None], (*terms.shape[:2], values.shape[1]))
    interior = slice(terms.shape[1] - rows.transforms.boundary_count)
    denominators = evaluate_tape(tape, np.concatenate([terms, x, parameters], axis=-1)[:, interior])
    return np.any((denominators < 0).any(axis=1) & (denominators > 0).any(axis=1), axis=1)


def has_wrong_sign(grid: Discretization, states: Floats, signs: Floats, tolerance: Floats | float) -> Bools:
    """For each row, whether a species has the opposite of its entry in `signs` by more than `tolerance` times its peak.

    A species whose entry is 0 may have either sign.
    """
    values = signs[..., None] * (unflatten_states(states, grid.shape[0]) @ grid.quadrature_values)
    return np.asarray((values.min(axis=-1) < -tolerance * np.maximum(values.max(axis=-1), 0)).any(axis=-1))


@cache_on_model
def _build_denominator_tape(model: Model) -> Tape:
    denominators = set().union(*(_find_denominators(se.sympify(part)) for part in (*model.sources, *model.fluxes)))
    variable = sorted((part for part in denominators if part.free_symbols & model.terms.keys()), key=str)
    return build_tape([*model.terms, X, *model.parameter_symbols], variable)


def _find_denominators(expression: Expr) -> set[Expr]:
    """Return the bases of negative powers, except those whose singularity is removable."""
    if is_guard(expression):
        return set()
    denominators = set().union(*map(_find_denominators, expression.args))
    if expression.is_Pow and expression.args[1].is_negative:
        denominators.add(expression.args[0])
    return denominators
