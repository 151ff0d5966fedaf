"""Quadrature matrices of kernel(W, u). The integral is split at y = x, where a kernel may have a kink."""

import functools
import itertools

import numpy as np

from hopfline.model.model import Model
from hopfline.model.printing import abbreviate_expression
from hopfline.model.terms import Expr, X, Y
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import InputError
from hopfline.space.bases.basis import compute_gauss_rule, evaluate_legendre
from hopfline.space.features import evaluate_on_grid

# The node count is doubled until the relative change of the integrals is below this.
_TOLERANCE = 1e-12
# The tolerance from _NONSMOOTH_NODES on, as for a kernel with further kinks.
_NONSMOOTH_TOLERANCE = 1e-7
_MIN_NODES = 8
_NONSMOOTH_NODES = 256
_MAX_NODES = 4096
_TEST_POSITIONS = np.array([[0.004, 0.071, 0.29, 0.53, 0.83, 0.993]])
_MAX_BATCH_ENTRIES = 1_000_000


def build_kernel_matrices(
    model: Model, weight: Expr, values: Floats, lengths: Floats, positions: Floats, size: int
) -> Floats:
    """Return the integral (rows, size, points) of each Legendre polynomial at relative `positions`."""
    node_count = _choose_node_count(model, weight, values, lengths) + size // 2
    matrices = np.empty((len(values), size, positions.shape[1]))
    row_entries = 2 * node_count * positions.shape[1] * (2 + values.shape[1])
    row_step = max(1, _MAX_BATCH_ENTRIES // row_entries) if len(positions) == 1 else 1
    point_step = max(1, _MAX_BATCH_ENTRIES // (2 * node_count * size))
    for row, point in itertools.product(range(0, len(values), row_step), range(0, positions.shape[1], point_step)):
        rows, points = slice(row, row + row_step), slice(point, point + point_step)
        batch = positions[row % len(positions), None, points]
        weighted = _evaluate_weighted_kernel(model, weight, values[rows], lengths[rows], batch, node_count)
        integrals = weighted.swapaxes(0, 1) @ _evaluate_polynomials(batch.tobytes(), node_count, size)
        matrices[rows, :, points] = integrals.transpose(1, 2, 0)
    return matrices


def _build_split_rule(positions: Floats, node_count: int) -> tuple[Floats, Floats]:
    (nodes, weights), x = compute_gauss_rule(node_count), positions[..., None]
    return np.concatenate([x * nodes, x + (1 - x) * nodes], -1), np.concatenate([x * weights, (1 - x) * weights], -1)


@functools.lru_cache(maxsize=4)
def _evaluate_polynomials(packed_positions: bytes, node_count: int, size: int) -> Floats:
    return evaluate_legendre(_build_split_rule(np.frombuffer(packed_positions), node_count)[0], size)


def _evaluate_weighted_kernel(
    model: Model, weight: Expr, values: Floats, lengths: Floats, positions: Floats, node_count: int
) -> Floats:
    """Return the kernel times the quadrature weights, with shape (rows, points, nodes)."""
    (nodes, weights), scale = _build_split_rule(positions, node_count), lengths[:, None, None]
    grids = {X: scale * positions[..., None], Y: scale * nodes}
    return evaluate_on_grid(model, (weight,), grids, values[:, None, None])[..., 0] * weights * scale


def _choose_node_count(model: Model, weight: Expr, values: Floats, lengths: Floats) -> int:
    node_count = _MIN_NODES
    coarse = _evaluate_weighted_kernel(model, weight, values, lengths, _TEST_POSITIONS, node_count)
    while node_count < _MAX_NODES:
        fine = _evaluate_weighted_kernel(model, weight, values, lengths, _TEST_POSITIONS, 2 * node_count)
        with np.errstate(invalid="ignore"):
            changes = np.abs(coarse.sum(axis=2) - fine.sum(axis=2)).max(axis=1)
        sizes = np.abs(fine).sum(axis=2).max(axis=1)
        # A row at which the kernel is undefined gives undefined results, unless all rows are such.
        has_converged = changes <= sizes * (_TOLERANCE if node_count < _NONSMOOTH_NODES else _NONSMOOTH_TOLERANCE)
        if has_converged.any() and (has_converged | ~np.isfinite(sizes)).all() and np.isfinite(sizes).any():
            return node_count
        node_count, coarse = 2 * node_count, fine
    raise InputError(
        f"The kernel {abbreviate_expression(weight)} is undefined somewhere on the domain, or too sharp to "
        "integrate. Make it finite, and smooth away from y = x. Keep the window away from a kernel of no width."
    )
