"""Compile the kernels of orbits with delay or space in advance, by running them on a small problem."""

import numpy as np

from hopfline.model.parsing.reader import load_model
from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.orbits.collocation import Collocation, OrbitLayout
from hopfline.orbits.floquet import compute_multipliers
from hopfline.orbits.linear_solvers import PeriodicJacobian
from hopfline.orbits.variational import MAX_SPARSE_WIDTH, MIN_SINGLE_PRECISION_WIDTH
from hopfline.space.discretization.grid import Discretization

_MODEL = '[equations]\nu = "lap(u) - u(t - 0.5)"\n[domain]\nlength = 10'


def precompile_kernels() -> None:
    """A branch starts narrow, so the main process compiles these kernels in the opposite order."""
    model, mesh = load_model(_MODEL), Mesh(np.linspace(0, 1, 7), MESH_DEGREE)
    for size in (MIN_SINGLE_PRECISION_WIDTH, MAX_SPARSE_WIDTH + 1, MAX_SPARSE_WIDTH):
        layout = OrbitLayout(Discretization(model, size), mesh, False, np.ones(1))
        orbit, ones = Collocation(layout, layout.grid, np.zeros(layout.shape), 1.0), np.ones((1, mesh.size * size + 1))
        PeriodicJacobian(orbit, orbit.get_variational(), ones[:, 1:], ones[:0]).factor_bordered(ones[0])(ones[0])
        compute_multipliers(orbit.get_variational(), None, 1.0, True)
