"""The integral (mass) of a kernel as a formula in the parameters: the factor of `past` or `convolve` on a constant.

Between corners, powers times exponentials and Gaussians have closed forms, and other formulas use composite Gauss
quadrature. A double-exponential rule (Takahasi and Mori, 1974) checks the result, and covers unbounded intervals.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import symengine as se

from hopfline.model.kernels.kernel_segments import Density, KernelSegment, split_at_corners
from hopfline.model.parsing.expressions import substitute
from hopfline.model.singularities.piecewise import build_guard, build_piecewise, get_switch, is_corner
from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import Convolution, DistributedDelay, Expr, T, X, find_nodes, normalize_integer
from hopfline.numerics.arrays import Floats

_ZERO, _ONE = se.Integer(0), se.Integer(1)
# Step of the double-exponential rule in a formula.
_QUADRATURE_STEP = 1 / 32
# Step of the finer rule that checks a formula.
_REFERENCE_STEP = 1 / 300
# The nodes and weights of one panel, on 0 < T < 1.
PANEL_NODES = np.array(np.polynomial.legendre.leggauss(8)) / 2 + [[0.5], [0]]
# Panels of equal width in a segment. The first is refined geometrically.
_UNIFORM_PANEL_COUNT = 20
# Ratio of successive edges within the first panel.
_GRADING_RATIO = 0.4
# Refinements of the first panel for a kernel that is smooth at 0.
_REGULAR_GRADING_LEVELS = 4
# The same for a kernel that may be singular at 0.
_SINGULAR_GRADING_LEVELS = 48
# The double-exponential nodes come within 1e-37 of 0, to resolve singularities, and within 1e-16 of 1.
_ABSCISSA_RANGE = (-4.0, 3.15)
# The series for the integral of s^n exp(-z s) needs this many terms to reach rounding error at small n.
_KUMMER_SERIES_TERMS = 20
# Higher powers are integrated by quadrature, not in closed form.
_MAX_POWER = 40


def compute_delay_mass(distribution: DistributedDelay) -> Expr:
    return integrate_density(Density(distribution.kernel, distribution.span))


def compute_convolution_mass(convolution: Convolution, dimension: int) -> Expr:
    return se.Add(*map(integrate_density, get_radial_densities(convolution, dimension)))


def get_radial_densities(convolution: Convolution, dimension: int) -> list[Density]:
    """Return the kernel as a function of distance: for each side in one dimension, and over circles in two."""
    right, left = (restrict_to_positive(convolution.kernel.xreplace({X: sign * T})) for sign in (1, -1))
    functions = [2 * math.pi * T * right] if dimension == 2 else [right, left]
    return [Density(function, convolution.radius) for function in functions]


def restrict_to_positive(function: Expr) -> Expr:
    """Return `function` for T > 0, without its corners at T = 0."""
    for piece in find_nodes(function, se.Piecewise):
        if is_corner(piece.args[1]) and (slope := get_switch(piece.args[1]) / T).is_Number:
            return restrict_to_positive(function.xreplace({piece: piece.args[0 if slope > 0 else 2]}))
    return function


@functools.lru_cache(maxsize=256)
def integrate_density(density: Density) -> Expr:
    return normalize_integer(se.Add(*map(_integrate_segment, split_at_corners(density))))


def _integrate_segment(segment: KernelSegment) -> Expr:
    function, is_unbounded = segment.rescale_function(), segment.end is None
    parts = match_exponential_sum(function)
    closed_forms = [_integrate_term(*part, is_unbounded) for part in parts or ()]
    if parts is not None and None not in closed_forms:
        return se.Add(*closed_forms)
    if is_unbounded:
        nodes, weights = _build_double_exponential_rule(_QUADRATURE_STEP, is_unbounded)
    else:
        edges = compute_panel_edges(segment.function)
        offsets, weights = np.diff(edges)[:, None] * PANEL_NODES[:, None]
        nodes, weights = (edges[:-1, None] + offsets).ravel(), weights.ravel()
    terms = zip(nodes.tolist(), weights.tolist(), strict=True)
    return se.Add(*(weight * substitute(function, {T: se.RealDouble(node)}) for node, weight in terms))


def integrate_numerically(density: Density, symbols: Sequence[Expr], values: Floats) -> Floats:
    """Return the integrals (2, ...) of the function and of its absolute value at `values` (..., symbols)."""
    sums = np.zeros((2, *values.shape[:-1]))
    for segment in split_at_corners(density):
        nodes, weights = _build_double_exponential_rule(_REFERENCE_STEP, is_unbounded=segment.end is None)
        inputs = np.empty((*values.shape[:-1], len(nodes), 1 + len(symbols)))
        inputs[..., 0], inputs[..., 1:] = nodes, values[..., None, :]
        samples = evaluate_tape(build_tape([T, *symbols], [segment.rescale_function()]), inputs)[..., 0]
        with np.errstate(all="ignore"):
            sums += [samples @ weights, np.abs(samples) @ weights]
    return sums


def compute_panel_edges(function: Expr) -> Floats:
    """Return the panel edges as fractions of a segment between two corners."""
    powers = [power.args for power in find_nodes(function, se.Pow)]
    roots = [base for base, exponent in powers if not exponent.is_Integer or exponent < 0]
    arguments = roots + [logarithm.args[0] for logarithm in find_nodes(function, se.log)]
    is_singular = any(T in part.free_symbols and part.xreplace({T: _ZERO}) == 0 for part in arguments)
    graded = _GRADING_RATIO ** np.arange(_SINGULAR_GRADING_LEVELS if is_singular else _REGULAR_GRADING_LEVELS, 0, -1)
    return np.concatenate([[0], graded, np.arange(1, _UNIFORM_PANEL_COUNT + 1)]) / _UNIFORM_PANEL_COUNT


def _build_double_exponential_rule(step: float, is_unbounded: bool) -> tuple[Floats, Floats]:
    """Return nodes and weights on 0 < T < 1, or with half the `step` on T > 0."""
    step = step / 2 if is_unbounded else step
    abscissae = np.arange(*_ABSCISSA_RANGE, step)
    nodes = np.exp(np.pi * np.sinh(abscissae))
    weights = step * np.pi * np.cosh(abscissae) * nodes
    return (nodes, weights) if is_unbounded else (nodes / (1 + nodes), weights / (1 + nodes) ** 2)


def _expand_summands(function: Expr) -> list[Expr]:
    """Return the summands of `function`, with products that depend on T expanded unless there are too many terms."""
    if T not in function.free_symbols:
        return [function]
    if function.is_Add:
        summands = [inner for part in function.args for inner in _expand_summands(part)]
        constant = se.Add(*(part for part in summands if T not in part.free_symbols))
        return [constant] * (constant != 0) + [part for part in summands if T in part.free_symbols]
    if isinstance(function, se.Piecewise) and T not in function.args[1].free_symbols:
        first, condition, second, _ = function.args
        pieces = (first, build_piecewise(condition, _ONE, _ZERO)), (second, build_piecewise(condition, _ZERO, _ONE))
        return [indicator * part for piece, indicator in pieces if piece != 0 for part in _expand_summands(piece)]
    factors = [_expand_summands(factor) for factor in function.args] if function.is_Mul else []
    if function.is_Pow and function.args[1].is_Integer and 1 < (power := int(function.args[1])) <= _MAX_POWER:
        factors = [_expand_summands(function.args[0])] * power
        if len(factors[0]) == 2:
            first, second = factors[0]
            return [math.comb(power, k) * first**k * second ** (power - k) for k in range(power + 1)]
    if factors and math.prod(map(len, factors)) <= 2 * _MAX_POWER:
        return [se.Mul(*choice) for choice in itertools.product(*factors)]
    return [function]


def match_exponential_sum(function: Expr) -> list[tuple[Expr, int, Expr, Expr]] | None:
    """Return (c, n, a, b) for each summand c T^n exp(-a T + b T^2 / 2), or None if `function` is no such sum."""
    parts = [_match_exponential_term(product) for product in _expand_summands(function)]
    return None if None in parts else list(filter(None, parts))


def _match_exponential_term(product: Expr) -> tuple[Expr, int, Expr, Expr] | None:
    factor, power, exponent = _ONE, 0, _ZERO
    for part in product.args if product.is_Mul else (product,):
        base, part_exponent = part.args if part.is_Pow else (part, _ONE)
        if T not in part.free_symbols:
            factor *= part
        elif base == T and part_exponent.is_Integer and 0 < int(part_exponent) <= _MAX_POWER:
            power += int(part_exponent)
        elif base == se.E:
            exponent += part_exponent
        else:
            return None
    slope = exponent.diff(T)
    if T in (curvature := slope.diff(T)).free_symbols or find_nodes(exponent, se.Piecewise):
        return None
    return factor * se.exp(exponent.xreplace({T: _ZERO})), power, -slope.xreplace({T: _ZERO}), curvature


def _integrate_term(factor: Expr, power: int, rate: Expr, curvature: Expr, is_unbounded: bool) -> Expr | None:
    """Return the integral over 0 < T < 1, or over T > 0 if `is_unbounded`. Return None if it has no closed form."""
    if curvature != 0:
        if not is_unbounded or rate != 0:
            return None
        return factor * math.gamma((power + 1) / 2) / 2 * (-curvature / 2) ** se.Rational(-power - 1, 2)
    if is_unbounded:
        return None if rate == 0 else factor * math.factorial(power) / rate ** (power + 1)
    return factor / (power + 1) if rate == 0 else _build_incomplete_gamma(factor, power, rate)


def _build_incomplete_gamma(factor: Expr, power: int, rate: Expr) -> Expr:
    """Return `factor` times the integral of s^power exp(-rate s) over 0 < s < 1."""
    rate = se.RealDouble(float(rate)) if rate.is_Number else rate
    head = se.Add(*(rate**k / float(math.factorial(k)) for k in range(power + 1)))
    closed = factor * float(math.factorial(power)) / rate ** (power + 1) * (1 - se.exp(-rate) * head)
    # The closed form cancels for a small rate, and Kummer's series does not.
    terms = (rate**k / float(math.perm(power + 1 + k, k + 1)) for k in range(_KUMMER_SERIES_TERMS + power))
    return build_guard((rate / (1 + power / 2)) ** 2, factor * se.exp(-rate) * se.Add(*terms), closed)
