"""Products of an orbit's Jacobian with a vector."""

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.ordinary.workspace import OrdinaryJacobian


def apply_orbit_jacobian(problem: OrbitProblem, vector: Floats, direction: Floats) -> Floats:
    """Return the derivative of the residual at `vector` along `direction`."""
    linear, size = problem.compute_jacobian(vector), problem.reference.size
    perturbation = direction[:size].reshape(problem.layout.mesh.size, -1)
    if isinstance(linear, OrdinaryJacobian):
        residual = apply_ordinary_variational(problem, linear, perturbation, 1.0)
    else:
        residual = linear.variational.compute_residual(perturbation).ravel()
    return np.append(residual + direction[size:] @ linear.columns, linear.conditions @ direction)


def apply_ordinary_variational(
    problem: OrbitProblem, linear: OrdinaryJacobian, perturbation: Complexes, multiplier: complex
) -> Complexes:
    """Return the residual of a `perturbation` (phases, species) that `multiplier` scales after each period."""
    mesh, width = problem.layout.mesh, perturbation.shape[1]
    increments = mesh.element.slopes[1:] @ mesh.split_intervals(perturbation, np.array([multiplier]))
    matrices = linear.system.derivatives[:, :width].reshape(-1, width, width)
    return increments.ravel() + np.einsum("tij,tj->ti", matrices, perturbation).ravel()
