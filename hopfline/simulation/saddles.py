"""Test whether a nearly steady run is only passing an unstable steady state."""

import numpy as np

from hopfline.model.model import Model
from hopfline.simulation.dense_output import DenseOutput
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain

# Bounds the cubic cost of a determinant.
_MAX_UNKNOWN_COUNT = 600
# Up to this many unknowns, eigenvalues are cheap enough.
_MAX_EIGENVALUE_COUNT = 64


def is_near_saddle(model: Model, history: DenseOutput, is_uniform: bool) -> bool:
    """Return whether the final state has a root that would grow e-fold within the second half of the run.

    The motion shows such a root only once it has outgrown the decaying ones. With a delay or on a fine grid, the test
    finds an odd number of real roots. It leaves out a species that is zero, since nothing seeds its growth.
    """
    state, (start, end) = history.final_state, history.second_half
    if not is_uniform and (model.shape.dimension == 2 or state.size > _MAX_UNKNOWN_COUNT):
        return False
    is_constant = is_uniform and get_domain(model).has_wave_modes
    size = 1 if is_constant else history.basis.size
    grid = Discretization(model, size, 0 if is_constant else None, is_diagonal=True)
    jacobians, min_rate = grid.linearize(state[None, :, :size]).compute_jacobians(), 1 / (end - start)
    is_present = np.repeat(state.any(axis=1), size)
    factors = grid.compute_delay_factors(np.array(min_rate, complex))[0].real
    jacobian = np.tensordot(factors.ravel(), jacobians, 1)[is_present][:, is_present]
    if not (jacobian.size and np.isfinite(jacobian).all()):
        return False
    if model.compute_max_delay() == 0 and len(jacobian) <= _MAX_EIGENVALUE_COUNT:
        return bool(np.linalg.eigvals(jacobian).real.max() > min_rate)
    return bool(np.linalg.slogdet(min_rate * np.eye(len(jacobian)) - jacobian)[0] < 0)
