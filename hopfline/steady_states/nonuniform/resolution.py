"""The grid size that resolves steady states and the roots that decide their stability."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hopfline.model.model import Model
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.space.bases.mapped import estimate_feature_size, find_coordinate_maps
from hopfline.space.bases.polynomial import find_grid_parameters
from hopfline.space.discretization.frozen import DIFFUSION
from hopfline.space.discretization.grid import Discretization
from hopfline.space.discretization.program import evaluate_pointwise
from hopfline.space.domain import get_domain
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.nonuniform.advection import compute_advection_exponents
from hopfline.spectra.nonuniform.linear import compute_root_matrices, freeze_coefficients_at, linearise_profiles
from hopfline.spectra.nonuniform.posedness import is_ill_posed
from hopfline.spectra.nonuniform.short_waves import bound_growing_modes

# The cost grows with the cube of the size, so the sizes are closely spaced.
GRID_SIZES = (6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 256)
# A root count takes about a second with this many unknowns.
_MAX_UNKNOWNS = 520
# This size is allowed for any number of species.
_MIN_SIZE_LIMIT = 16
# The error of a series is the norm of its last terms. There are two, since a symmetry can make one zero.
_TAIL_LENGTH = 2
# The error of a root is about the square of that of its eigenfunction. This power of the tolerance leaves a margin.
_EIGENFUNCTION_POWER = 0.6
# Resolving a wave takes this many terms more than the asymptotic minimum.
_EXTRA_TERMS = 4
# Eigenfunctions are computed for this many rows.
_SAMPLED_ROW_COUNT = 10
# The explicit dependence of the equations on x is sampled at this many positions.
_COEFFICIENT_SAMPLE_COUNT = 512
# A grid must resolve that dependence to this relative error.
_COEFFICIENT_TOLERANCE = 0.02
# An eigenfunction with more in its upper coefficients belongs to the continuous spectrum of an immobile species.
_MAX_UPPER_HALF_NORM = 0.05
# Smaller truncation errors are hidden by rounding.
_MIN_TOLERANCE = 1e-13
# The series of exp(-k x) falls as exp(-n^2 / (k L)). A grid shows such a layer once that exponent reaches this.
_LAYER_EXPONENT = 5.0
# Advection amplifies rounding errors by up to the exponential of this before they spoil a result.
_MAX_ADVECTION_EXPONENT = 15.0


class MinimumSize(NamedTuple):
    """A grid below `size` can miss an unstable root with no sign of error. `cause` names what it would not resolve."""

    size: float
    cause: str

    def describe(self, grid_size: int) -> str:
        return f"The largest grid, of {grid_size} polynomials, does not resolve {self.cause}"


def get_max_grid_size(model: Model) -> int:
    """Return the largest of the GRID_SIZES that is affordable for the number of species."""
    return max(size for size in GRID_SIZES if size * len(model.species) <= _MAX_UNKNOWNS or size <= _MIN_SIZE_LIMIT)


def round_up_grid_size(size: float) -> int:
    """Return the first of the GRID_SIZES that is at least `size`, or else the last."""
    return next((candidate for candidate in GRID_SIZES if candidate >= size), GRID_SIZES[-1])


def estimate_required_size(grid: Discretization, values: Floats, states: Floats, tolerance: float) -> int:
    """Return the smallest grid size that resolves the states, and their rightmost and unstable roots, to `tolerance`.

    A size above that of `grid` is an extrapolation, to be checked on the new grid. It may exceed the maximum size.
    """
    keys = np.hstack([_drop_delay_parameters(grid, values), states.astype(np.float32)])
    rows = np.unique(keys, return_index=True, axis=0)[1]
    rows = rows[np.isfinite(states[rows]).all(axis=1)]
    values, states = values[rows], states[rows]
    if not len(states):
        return round_up_grid_size(grid.size)
    functions = _normalise_rows(unflatten_states(states, grid.shape[0]))
    sizes = [_estimate_series_size(grid, functions, tolerance), find_minimum_size(grid, values, states).size]
    sizes.append(_estimate_coefficient_size(grid, values[_sample_rows(len(values))]))
    is_posed = ~is_ill_posed(grid, values, states)
    if is_posed.any():
        worst = compute_tail_norms(functions[is_posed], grid.size).max(axis=1).argmax()
        values, states = values[is_posed], states[is_posed]
        sampled = np.union1d(_sample_rows(len(values)), worst)
        eigenfunctions = _compute_leading_eigenfunctions(grid, values[sampled], states[sampled])
        sizes.append(_estimate_series_size(grid, eigenfunctions, tolerance**_EIGENFUNCTION_POWER))
    return round_up_grid_size(max(sizes))


def find_minimum_size(grid: Discretization, values: Floats, states: Floats) -> MinimumSize:
    """Return the largest size that the equations call for at any row. A comparison of two grids cannot reveal it."""
    model, is_posed = grid.model, ~is_ill_posed(grid, values, states)
    mode = bound_growing_modes(grid, values[is_posed], states[is_posed]) if is_posed.any() else 0.0
    return max(
        MinimumSize(estimate_feature_size(model, values), "a narrow peak or step of the coefficients in x"),
        MinimumSize(_estimate_layer_size(model, values), "the boundary layer of a Robin condition that is a source"),
        MinimumSize(grid.basis.terms_per_mode * mode + _EXTRA_TERMS, "the shortest waves that may grow"),
    )


def describe_advection(grid: Discretization, values: Floats, states: Floats) -> str:
    """Return a sentence that names strong advection as a cause of errors, or "" if it is too weak to be one."""
    exponents = compute_advection_exponents(linearise_profiles(grid, values, states)) if len(states) else np.zeros(1)
    exponent = np.nan_to_num(np.abs(exponents)).max()
    if exponent <= _MAX_ADVECTION_EXPONENT:
        return ""
    return (
        f"Advection with a Peclet number of {2 * exponent:.3g} amplifies rounding errors by up to exp({exponent:.3g}) "
        "along the domain, so a steady state that is nearly zero upstream cannot be followed."
    )


def _estimate_layer_size(model: Model, values: Floats) -> float:
    """A Robin condition that is a source has an eigenfunction with the spatial decay rate |value / slope|."""
    sizes, dimensions = [0.0], get_domain(model).side_lengths
    for boundary_pair in model.boundaries:
        for condition, direction in zip(boundary_pair, (1, -1), strict=True):
            if condition is not None:
                value, slope, length = model.evaluate([condition.value, condition.slope, *dimensions], values).T
                rates = direction * value / np.where(slope == 0, np.inf, slope)
                sizes.append(np.sqrt(_LAYER_EXPONENT * np.fmax.reduce(rates * length, initial=0)))
    return float(max(sizes))


def estimate_state_size(grid: Discretization, states: Floats, tolerance: float) -> int:
    """Return the smallest grid size that resolves the `states` alone to `tolerance`."""
    functions = _normalise_rows(unflatten_states(states, grid.shape[0]))
    return round_up_grid_size(_estimate_series_size(grid, functions, tolerance))


def estimate_state_errors(grid: Discretization, states: Floats) -> Floats:
    """Return the truncation error of each state, relative to the norms of its species."""
    return compute_tail_norms(_normalise_rows(unflatten_states(states, grid.shape[0])), grid.size).max(axis=-1)


def compute_tail_norms(functions: Complexes, size: int) -> Floats:
    """Return, for each row of coefficients, the norm from the last terms of a series of length `size` onwards."""
    return np.linalg.norm(functions[..., max(1, size - _TAIL_LENGTH) :], axis=-1)


def _estimate_coefficient_size(grid: Discretization, values: Floats) -> int:
    """Return the size below which a narrow feature of the coefficients could lie between the grid points."""
    lengths = grid.model.evaluate(grid.domain.side_lengths, values)
    fractions = (1 + chebyshev.chebpts1(_COEFFICIENT_SAMPLE_COUNT)) / 2
    inner = [coordinate_map.invert(fractions) for coordinate_map in find_coordinate_maps(grid.model, values)]
    x = lengths * np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, 1))
    # Each term takes a random value of its own order of magnitude. An integrand has no scale, and takes the last.
    species, _, operators = grid.program.terms.T
    orders = np.array([action.order for action in grid.model.operators])[operators]
    magnitudes = grid.species_scales.take(species, mode="clip") / lengths**orders
    terms = (np.random.default_rng(0).uniform(0.5, 1, len(species)) * magnitudes)[..., None] * np.ones(x.shape[1])
    outputs = evaluate_pointwise(grid.model, terms, x, True, values).reshape(-1, x.shape[1])
    outputs = _cancel_boundary_poles(outputs[np.isfinite(outputs[:, 1:-1]).all(axis=1)], fractions)
    series = _normalise_rows(np.abs(np.fft.rfft(np.hstack([outputs, outputs[:, ::-1]]))))
    tail_norms = np.sqrt(np.cumsum(series[:, ::-1] ** 2, axis=1).max(axis=0, initial=0))
    return int(np.count_nonzero(tail_norms > _COEFFICIENT_TOLERANCE))


def _cancel_boundary_poles(samples: Floats, fractions: Floats) -> Floats:
    """Return the `samples` at `fractions`, times the powers of the distances to the boundaries that keep them bounded.

    The first and last columns are the values at the boundaries. A pole there, such as that of dx(u)/x on a disc, cannot
    lie between grid points: if it makes the solution singular, the solution's own series shows that.
    """
    inner = samples[:, 1:-1]
    for boundary, nearest, distances in ((0, [0, 1], fractions), (-1, [-1, -2], 1 - fractions)):
        with np.errstate(all="ignore"):
            orders = -np.diff(np.log(np.abs(inner[:, nearest]))) / np.diff(np.log(distances[nearest]))
        has_pole = ~np.isfinite(samples[:, boundary, None]) & np.isfinite(orders) & (orders > 0)
        inner = inner * distances ** np.where(has_pole, np.ceil(orders.round(2)), 0)
    return inner


def _estimate_series_size(grid: Discretization, functions: Complexes, tolerance: float) -> float:
    tolerance = max(tolerance, _MIN_TOLERANCE)
    for size in GRID_SIZES:
        if size <= grid.size and compute_tail_norms(functions, size).max(initial=0) <= tolerance:
            return size
    last, middle = (compute_tail_norms(functions, size).max() for size in (grid.size, (grid.size + _TAIL_LENGTH) // 2))
    # Extrapolate the decay of the coefficients geometrically.
    halves = np.log(last / tolerance) / np.log(max(middle / last, math.e))
    return float(np.clip(grid.size * (1 + halves / 2), grid.size + (last > tolerance), 2 * grid.size))


def _compute_leading_eigenfunctions(grid: Discretization, values: Floats, states: Floats) -> Complexes:
    """Return the eigenfunctions of the rightmost and all unstable eigenvalues, for a few phases of the delays."""
    jacobians = compute_root_matrices(grid, values, states)
    jacobians = jacobians[:, np.isfinite(jacobians).all(axis=(0, 2, 3))]
    delayed = jacobians[1:].sum(axis=0)
    phases = (1, -1, 1j) if delayed.any() else (1,)
    decompositions = [np.linalg.eig(jacobians[0] + phase * delayed) for phase in phases]
    roots, vectors = (np.concatenate(parts) for parts in zip(*decompositions, strict=True))
    is_leading = roots.real >= np.minimum(roots.real.max(axis=1, keepdims=True, initial=-np.inf), 0)
    eigenfunctions = unflatten_states(vectors.swapaxes(1, 2)[is_leading], grid.shape[0])
    if not freeze_coefficients_at(grid, values, states)[:, :, :, DIFFUSION].any(axis=(0, 1, 2, 4)).all():
        upper_norms = compute_tail_norms(eigenfunctions, grid.size // 2 + _TAIL_LENGTH).max(axis=1)
        return eigenfunctions[upper_norms < _MAX_UPPER_HALF_NORM]
    return eigenfunctions


def _drop_delay_parameters(grid: Discretization, values: Floats) -> Floats:
    """Return `values` without the columns of parameters that enter only through delays."""
    model = grid.model
    lags = set().union(*(delay.free_symbols for delay in model.delays))
    others = set().union(*(part.free_symbols for part in (*model.equations, *model.integrands)))
    others |= {model.parameter_symbols[index] for index in find_grid_parameters(model)}
    return values[:, [symbol in others or symbol not in lags for symbol in model.parameter_symbols]]


def _sample_rows(count: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, _SAMPLED_ROW_COUNT).astype(int))


def _normalise_rows(functions: Floats) -> Floats:
    norms = np.linalg.norm(functions, axis=-1, keepdims=True)
    return functions / np.where(norms > 0, norms, 1.0)


def resize_states(grid: Discretization, states: Floats, target_grid: Discretization) -> Floats:
    """Convert coefficient vectors from `grid` to `target_grid`."""
    return flatten_coefficients(grid.convert(unflatten_states(states, grid.shape[0]), target_grid))
