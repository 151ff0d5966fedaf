"""Tests of whether the linearisation at a constant state separates into cosine modes."""

import cmath
from contextlib import suppress

import symengine as se

from hopfline.model.derivatives import get_linear_terms, get_partials, substitute_uniform_state
from hopfline.model.kernels.convolutions import compute_parity, is_odd
from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import substitute
from hopfline.model.terms import Expr, IntegralKernel, X, Y, collect_coefficients
from hopfline.space.symbols import compose_actions


def is_homogeneous(model: Model) -> bool:
    """Return whether the equations are independent of the position."""
    integrals = (model.operators[term.operator].integral for term in model.terms.values())
    has_kernel = any(isinstance(integral, IntegralKernel) for integral in integrals)
    return not has_kernel and not any({X, Y} & part.free_symbols for part in (*model.equations, *model.integrands))


@cache_on_model
def has_uniform_states(model: Model) -> bool:
    """Return whether the equations and the guess of the equilibrium are independent of the position."""
    return is_homogeneous(model) and not any({X, Y} & guess.free_symbols for guess in model.guess.values())


@cache_on_model
def has_cosine_modes(model: Model) -> bool:
    """Return whether every solution stays smooth when reflected at the boundaries, and the steady state is constant."""
    if model.has_boundary_conditions or not has_uniform_states(model):
        return False
    # A constant flux leaves the equations symmetric, but not the boundary condition.
    zero_slopes = dict.fromkeys(_find_odd_terms(model), 0)
    return all(substitute(se.sympify(flux), zero_slopes) == 0 for flux in model.fluxes) and not find_asymmetry(model)


@cache_on_model
def find_asymmetry(model: Model) -> str:
    """Return the name of the term that breaks the reflection symmetry, or "" if there is none."""
    if model.shape.dimension != 2 and not all(map(compute_parity, model.convolutions)):
        return "a one-sided kernel"
    return "" if all(_is_reflection_symmetric(model, axis) for axis in range(model.shape.dimension)) else "advection"


@cache_on_model
def is_isotropic(model: Model) -> bool:
    """Return whether the linearised equations are invariant under rotation."""
    x, y, sums = se.Symbol("kx"), se.Symbol("ky"), dict[object, Expr]()
    for equation, species, delays, operators, coefficient in get_linear_terms(model):
        chain = compose_actions([model.operators[index] for index in operators])
        key = equation, species, tuple(filter(None, delays)), chain.is_mean, chain.convolutions
        sums[key] = sums.get(key, 0) + coefficient * x**chain.dx * y**chain.dy
    angular_derivatives = (se.expand(y * total.diff(x) - x * total.diff(y)) for total in map(se.sympify, sums.values()))
    return not any(map(collect_coefficients, angular_derivatives))


def list_wave_directions(model: Model) -> tuple[tuple[float, float], ...]:
    """Return the directions in which a bound on the wavenumber is tested."""
    is_anisotropic = model.shape.dimension == 2 and not is_isotropic(model)
    return ((1.0, 0.0), (0.5**0.5, 0.5**0.5), (0.0, 1.0))[: 3 if is_anisotropic else 1]


def _is_reflection_symmetric(model: Model, axis: int) -> bool:
    """Return whether the equations are invariant under the reflection of coordinate `axis`."""
    slopes = _find_odd_terms(model, axis)
    # An equation is even in dx if its derivatives by the slopes are odd; large reaction terms cannot mask these.
    # That is tested at arbitrary numbers, as expanding both sides can take exponential time.
    symbols = [*model.terms, *model.parameter_symbols]
    sample = {symbol: 0.3 + 0.5 * (index * 0.6180339887 % 1) for index, symbol in enumerate(symbols, start=1)}
    mirrored = sample | {symbol: -sample[symbol] for symbol in slopes}
    return all(
        _is_odd(model, derivative, sample, mirrored)
        for (_, (position,)), derivative in get_partials(model, 1).items()
        if symbols[position] in slopes
    )


def _find_odd_terms(model: Model, axis: int = 0) -> set[Expr]:
    """Return the terms that change sign under the reflection of coordinate `axis`."""
    actions, dimension = model.operators, model.shape.dimension
    return {symbol for symbol, term in model.terms.items() if is_odd(actions[term.operator], dimension, axis)}


def _is_odd(model: Model, expression: Expr, sample: dict[Expr, float], mirrored: dict[Expr, float]) -> bool:
    with suppress(RuntimeError, TypeError, OverflowError):
        plain, reflected = (complex(substitute(expression, point)) for point in (sample, mirrored))
        if plain and cmath.isfinite(plain):
            is_odd = abs(plain + reflected) <= 1e-10 * abs(plain)
            if not (is_odd and model.switches):
                return is_odd
    # If the sample overflows or tests only one smooth piece, require that the linearisation has no dx.
    return substitute_uniform_state(model, [expression]) == [0]
