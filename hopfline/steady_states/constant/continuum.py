"""Continua of equilibria that no linear conservation law explains: a nonlinear invariant, or SIR without infection.

The user gives one equilibrium exactly, and the equations are linearised there. The linear equations have linear laws.
"""

from dataclasses import replace

import numpy as np
import symengine as se

from hopfline.model.derivatives import get_partials, get_state_symbols, substitute_uniform_state
from hopfline.model.model import Model
from hopfline.model.scales import compute_state_scales, estimate_species_scales
from hopfline.model.terms import Expr
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import InputError
from hopfline.spectra.characteristic import build_system, compute_jacobians, compute_linearisations
from hopfline.steady_states.constant.newton import compute_relative_residuals
from hopfline.steady_states.constant.problem import ConstantProblem
from hopfline.steady_states.equilibria import describe_state
from hopfline.steady_states.search import find_steady_state

# A relative residual below this is rounding error.
_RESIDUAL_TOLERANCE = 1e-13
# A singular value of a scaled Jacobian below this is rounding error.
_SINGULAR_VALUE_TOLERANCE = 1e-14
# A line of equilibria is tested at this distance, relative to the species scales.
_NULL_STEP_FRACTION = 0.1


def are_equilibria(model: Model, samples: Floats, states: Floats) -> bool:
    """Return whether every state is an exact equilibrium at its row of `samples`."""
    scales = estimate_species_scales(model, samples[0])
    return bool(np.all(compute_relative_residuals(build_system(model), samples, states, scales) <= _RESIDUAL_TOLERANCE))


def lie_on_continuum(model: Model, samples: Floats, states: Floats) -> bool:
    """Return whether every state lies on a line of equilibria, or is one with an identically singular Jacobian."""
    if not are_equilibria(model, samples, states) or (directions := _find_null_vectors(model, samples, states)) is None:
        return False
    random_states = estimate_species_scales(model, samples[0]) * np.random.default_rng(0).uniform(0.2, 2, states.shape)
    is_always_singular = _find_null_vectors(model, samples, random_states) is not None
    return is_always_singular or are_equilibria(model, samples, states + _NULL_STEP_FRACTION * directions)


def require_isolated(model: Model, values: Floats) -> None:
    """Reject an inexact guess that leads to a continuum, of which Newton's method picks an arbitrary member."""
    model = model.with_parameters(dict(zip(model.parameters, values.tolist(), strict=True)))
    try:
        state = find_steady_state(ConstantProblem(model)).state
    except InputError:
        return
    if lie_on_continuum(model, values[None], state[None]):
        raise InputError(
            f"Even at fixed totals the equilibria form a continuum, through {describe_state(model, state)}. Write the "
            "exact values of the one that you mean under [equilibrium]."
        )


def linearise_model(model: Model, state: list[Expr]) -> Model:
    """Return the model linearised at the equilibrium whose formulas are `state`."""
    if model.integrands:
        raise InputError(
            "The equilibria form a continuum, which cannot be analysed where an integral holds a nonlinear expression. "
            "Add the terms that isolate them, such as births and deaths, or use `hopfline simulate`."
        )
    symbols, derivatives = list(model.terms), get_partials(model, 1)
    substitutions = dict(zip(get_state_symbols(model), state, strict=True))
    equations, sources = [se.Integer(0)] * len(state), [se.Integer(0)] * len(state)
    slopes = substitute_uniform_state(model, list(derivatives.values()))
    for (equation, (term_index,)), slope in zip(derivatives, slopes, strict=True):
        symbol = symbols[term_index]
        deviation = symbol - substitute_uniform_state(model, [symbol])[0].xreplace(substitutions)
        part = slope.xreplace(substitutions) * deviation
        equations[equation] += part
        sources[equation] += 0 if model.operators[model.terms[symbol].operator].order else part
    return replace(model, equations=tuple(equations), sources=tuple(sources), cache={})


def _find_null_vectors(model: Model, samples: Floats, states: Floats) -> Floats | None:
    """Return a null vector of each Jacobian in the scale of its state, or None if any Jacobian is regular."""
    system = build_system(model)
    scales = np.array([compute_state_scales(state, estimate_species_scales(model, samples[0])) for state in states])
    matrices = compute_jacobians(system, compute_linearisations(system, samples, states)) * scales[:, None]
    if not np.isfinite(matrices).all():
        return None
    matrices /= np.abs(matrices).max(axis=2, keepdims=True) + np.finfo(float).tiny
    _, singular_values, directions = np.linalg.svd(matrices)
    null_vectors = np.where(np.abs(directions[:, -1]) > _SINGULAR_VALUE_TOLERANCE, directions[:, -1], 0.0)
    return null_vectors * scales if np.all(singular_values[:, -1] < _SINGULAR_VALUE_TOLERANCE) else None
