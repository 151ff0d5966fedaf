"""The grid sizes that the coefficients and the boundary conditions require.

Error control cannot detect a peak between the grid points or a thinner boundary layer, since the solution on the grid
never develops them.
"""

import math

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.space.bases.basis import Basis
from hopfline.space.discretization.densities import compute_uniform_terms
from hopfline.space.discretization.distributed_delays import lump_distributed_delays
from hopfline.space.discretization.grid import Discretization
from hopfline.space.discretization.program import evaluate_pointwise
from hopfline.space.domain import get_domain
from hopfline.space.separation import is_homogeneous

# The points of the reference quadrature, 64 times as many as on the finest grid of polynomials.
_REFERENCE_POINT_COUNT = 2**15
# The allowed error in the moments of a coefficient, relative to its mean deviation from its median.
_MAX_MOMENT_ERROR = 0.05
# The Legendre coefficients of exp(-b x) fall like exp(-n^2 / (b L)), so to 1e-4 at this multiple of sqrt(b L).
_LAYER_SIZE_FACTOR = 3.0


def sample_coefficients(model: Model, x: Floats) -> Floats:
    """Return rows of the values at `x` of the equations and their partial derivatives, at a generic uniform state."""
    scales, model = estimate_species_scales(model), lump_distributed_delays(model)
    sizes = scales * np.random.default_rng(0).uniform(0.6, 0.9, len(scales))
    terms = compute_uniform_terms(model, sizes, np.linspace(0, get_domain(model).volume, 64))
    return np.nan_to_num(evaluate_pointwise(model, np.repeat(terms[:, :1], len(x), axis=1), x), posinf=0, neginf=0)


def find_min_size_for_coefficients(model: Model, basis: Basis) -> float:
    """Return a size of `basis` whose quadrature integrates the coefficients that depend on x, or inf if none does."""
    if is_homogeneous(model):
        return 1
    reference_x = (np.arange(_REFERENCE_POINT_COUNT) + 0.5) * basis.length / _REFERENCE_POINT_COUNT
    values = sample_coefficients(model, reference_x)
    medians = np.median(values, axis=1, keepdims=True)
    tests = _compute_test_functions(reference_x / basis.length) / len(reference_x)
    moments = (values - medians) @ tests
    allowed = _MAX_MOMENT_ERROR * np.abs(values - medians) @ np.abs(tests) + 1e-12 * np.abs(medians)

    def is_accurate(size: int) -> bool:
        # The integrator's grid, which has no mapped coordinate.
        grid = Discretization(lump_distributed_delays(model), size, is_diagonal=True)
        weights = grid.transforms.projections[0][:, :1] * _compute_test_functions(grid.x / basis.length)
        return bool((np.abs((sample_coefficients(model, grid.x) - medians) @ weights - moments) <= allowed).all())

    # One grid can be accurate by chance, so the next must be too.
    min_size = math.inf
    for size in (size for size in basis.sizes if size <= basis.max_size):
        min_size = min(min_size, size) if is_accurate(size) else math.inf
        if min_size < size:
            break
    return min_size


def compute_min_size_for_boundary_layers(model: Model, basis: Basis) -> float:
    """Return the size that resolves exp(-b x) at each boundary whose Robin condition is a source of strength b."""
    if not model.has_boundary_conditions:
        return 1
    return _LAYER_SIZE_FACTOR * math.sqrt(compute_source_strengths(model).max() * basis.length)


def compute_source_strengths(model: Model) -> Floats:
    """Return (species, boundary) the b of each condition that has the layer exp(-b distance), and 0 for the others."""
    value, slope, _ = evaluate_boundary_conditions(model)
    return np.maximum(np.divide(value * [1, -1], slope, out=np.zeros(slope.shape), where=slope != 0), 0)


def evaluate_boundary_conditions(model: Model) -> Floats:
    """Return (3, species, boundary) the coefficients of value * u + slope * dx(u) = constant."""
    coefficients = [[condition or (0, 0, 0) for condition in pair] for pair in model.boundaries]
    return model.evaluate(np.ravel(coefficients).tolist()).reshape(-1, 2, 3).transpose(2, 0, 1)


def _compute_test_functions(fractions: Floats) -> Floats:
    """Return (points, 2) functions that vanish on the boundary, where a coefficient such as 1/x may be singular."""
    return np.sin(np.pi * fractions[:, None]) ** 2 * np.column_stack([fractions, 1 - fractions])
