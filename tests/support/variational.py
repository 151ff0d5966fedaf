"""Linear periodic delay systems as variational equations, and their dense matrices."""

from types import SimpleNamespace

import numpy as np

from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.orbits.collocation import PeriodicVariational
from hopfline.orbits.variational import VariationalEquations


def build_variational(mesh, jacobians, lags, signs=None):
    """Return x' = sum_d jacobians[d] x(t - lags[d - 1]) with period 1. `jacobians`: (delays, phases, width, width)."""
    width = jacobians.shape[-1]
    rows, weights = mesh.build_interpolation(mesh.phases - np.reshape(lags, (-1, 1)))
    linearization = SimpleNamespace(partials=jacobians, compute_jacobians=lambda block: jacobians.copy())
    block, gains = SimpleNamespace(modes=np.arange(width)), mesh.row_widths[:, None]
    equations = VariationalEquations(mesh, rows, weights, linearization, block, np.ones((1, 1, 1)), gains, 0 * gains)
    return PeriodicVariational(SimpleNamespace(mesh=mesh), equations, np.ones(width) if signs is None else signs)


def build_random_system(random, intervals, width, lags):
    """Return a nonuniform mesh, and Jacobians that vary periodically and damp the later unknowns more."""
    edges = np.append(0, np.cumsum(random.uniform(0.4, 1, intervals)))
    mesh, parts = Mesh(edges / edges[-1], MESH_DEGREE), random.standard_normal((2, 1 + len(lags), 1, width, width))
    jacobians = 1.5 * (parts[0] + parts[1] * np.cos(2 * np.pi * mesh.phases)[:, None, None]) / np.sqrt(width)
    jacobians[0] -= np.diag(0.1 * np.arange(width) ** 2)
    return mesh, jacobians


def assemble_dense_equations(mesh, jacobians, lags):
    """Return the collocation matrix, whose columns are a history and then the mesh, and the history's size."""
    width, identity = jacobians.shape[-1], np.eye(jacobians.shape[-1])
    history_rows = (int(max(lags, default=0)) + 1) * mesh.size + 1
    matrix = np.zeros((mesh.size, width, history_rows + mesh.size, width))
    for row, phase in enumerate(mesh.phases):
        for node, slope in enumerate(mesh.element.slopes[1 + row % MESH_DEGREE]):
            matrix[row, :, history_rows + row - row % MESH_DEGREE - 1 + node] += slope * identity
        for lag, jacobian in zip([0, *lags], jacobians[:, row], strict=True):
            for source, weight in zip(*mesh.build_interpolation(np.array(phase - lag)), strict=True):
                matrix[row, :, history_rows + source] -= mesh.row_widths[row] * weight * jacobian
    return matrix.reshape(mesh.size * width, -1), history_rows * width
