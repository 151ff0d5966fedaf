"""Compile the kernels for orbits of ordinary equations, in a process that runs beside a first command."""

import numpy as np

from hopfline.continuation.axis import Axis
from hopfline.continuation.problem import build_unit_row
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model
from hopfline.numerics.mesh import MESH_DEGREE, Mesh
from hopfline.orbits.collocation import OrbitLayout
from hopfline.orbits.orbit_problem import ScaleReference
from hopfline.orbits.ordinary.problem import OrdinaryOrbitProblem
from hopfline.space.discretization.grid import Discretization


def precompile_kernels() -> None:
    """Compile the corrector first. Leave the error estimate, which a command needs next, to that command."""
    model, ones = load_model('[equations]\nu = "-v"\nv = "r*u"\n[parameters]\nr = 1'), np.ones(2)
    layout = OrbitLayout(Discretization(model, 1, 0), Mesh(np.linspace(0, 1, 3), MESH_DEGREE), False, ones)
    window, profile = Window(model, [Axis("r", 1.0, 2.0)]), np.arange(layout.mesh.size * 2.0).reshape(layout.shape)
    problem = OrdinaryOrbitProblem(window, layout, profile, ScaleReference(ones, ones), 1.0)
    vector = problem.pack_vector(profile, 0.0, np.zeros(1))
    problem.compute_spectrum_at(vector)
    problem.measure_asymmetries(vector, vector)
    problem.compute_ranges(vector)
    problem.compute_jacobian(vector).factor_bordered(build_unit_row(vector, -1))(vector)
