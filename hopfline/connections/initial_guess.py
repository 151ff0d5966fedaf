"""A connection problem and its first vector, from an approximate connecting orbit."""

from typing import NamedTuple

import numpy as np

from hopfline.connections.adaptation import compute_scales
from hopfline.connections.collocation import linearize_equilibria
from hopfline.connections.connection_problem import Anchor, ConnectionProblem
from hopfline.connections.layout import ConnectionLayout
from hopfline.continuation.problem import UnresolvedError
from hopfline.continuation.window import Window
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.adaptation import resample_distributed_delays
from hopfline.space.discretization.grid import Discretization

# The intended error of the position, and the tolerance of Newton's method, for a spatially uniform orbit.
_UNIFORM_TOLERANCES = 1e-9, 1e-6
# The same for an orbit that varies in space, whose steps cost far more.
_SPATIAL_TOLERANCES = 1e-7, 1e-5


class ConnectionGuess(NamedTuple):
    """`coefficients` (phases, species, functions) has the state at phase 0 and at the phases of `mesh`.

    The orbit leads from the first of `equilibria` to the second, or back to the only one.
    """

    grid: Discretization
    position: Floats
    mesh: Mesh
    coefficients: Floats
    duration: float
    equilibria: Floats
    is_saddle_node: bool = False


def build_connection_problem(window: Window, guess: ConnectionGuess) -> tuple[ConnectionProblem, Floats] | None:
    """Return the problem, adapted to `guess`, and its vector. None unless the connection has codimension one."""
    grid = resample_distributed_delays(guess.grid, guess.mesh, guess.duration)
    layout = ConnectionLayout(grid, guess.mesh, *compute_scales(grid, guess.coefficients, window.species_scales))
    equilibria = guess.equilibria.reshape(-1, layout.width)
    spectra = [system.find_roots() for system in linearize_equilibria(layout, grid, equilibria)[1]]
    counts = {
        int(np.abs(roots).argmin() if guess.is_saddle_node else np.count_nonzero(roots.real > 0))
        for roots in spectra[:2]
    }
    if len(counts) > 1 or not (guess.is_saddle_node or min(counts)):
        return None
    profile = (guess.coefficients.reshape(-1, layout.width) - equilibria[0]) / layout.units
    anchor, tolerances = Anchor(profile, equilibria, guess.position, spectra), _UNIFORM_TOLERANCES
    if grid.cell:
        tolerances = _SPATIAL_TOLERANCES
    problem = ConnectionProblem(window, layout, anchor, min(counts), guess.is_saddle_node, *tolerances)
    vector = problem.pack_vector(profile, equilibria, np.log(guess.duration), guess.position)
    adapted = problem.adapt_grid(vector)
    if adapted is None:
        raise UnresolvedError
    return adapted, adapted.transfer_vector(vector, problem)
