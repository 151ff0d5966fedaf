"""The seeds of branches that bifurcate from an orbit. Each problem here is an `OrbitProblem`."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from hopfline.continuation.problem import BranchNode, BranchSeed
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.adaptation import MIN_FUNCTIONS
from hopfline.space.discretization.grid import Discretization

# A profile is symmetric if its asymmetry is below this fraction of its variation.
_SYMMETRY_TOLERANCE = 1e-4


def build_bifurcating_seed(source: Any, node: BranchNode, block: int, periods: int) -> BranchSeed:
    """Return the seed of the orbits that leave `node` of the problem `source` in `block`, and span `periods` of it.

    On a layout that contains both branches, the new direction is the Jacobian's second null vector.
    """
    old, reference = source.layout.unfold(periods), source.layout.unfold_profile(source.reference, periods)
    parent = replace(source, layout=old, reference=reference)
    profile = source.layout.unfold_profile(source.get_profile(node.vector), periods)
    change = source.layout.unfold_profile(source.get_profile(node.tangent), periods)
    old_vector = parent.pack_vector(profile, node.vector[-1 - source.axes] + np.log(periods), node.position)
    old_tangent = parent.pack_vector(change, node.tangent[-1 - source.axes], node.tangent[-source.axes :])
    cell = int(np.gcd(old.grid.cell, block))
    size = max(old.grid.size * old.grid.cell // cell, MIN_FUNCTIONS) if cell else 1
    grid = Discretization(old.grid.model, size, cell)
    layout = replace(old, grid=grid, logarithmic=() if cell else old.logarithmic)
    scales = source.sizes.compute_scales(layout, layout.transfer_profile(old, profile))
    problem = parent.with_layout(replace(layout, scales=scales))
    vector = problem.transfer_vector(old_vector, parent)
    row = problem.weights * problem.transfer_tangent(old_tangent, old_vector, parent)
    with np.errstate(all="ignore"):
        solve = problem.compute_jacobian(vector).factor_bordered(row)
        tangent = np.random.default_rng(0).standard_normal(len(vector))
        for _ in range(2):
            tangent = solve(tangent / problem.compute_norm(tangent))
    seed = fold_mirrored_seed(BranchSeed(problem, vector, tangent / problem.compute_norm(tangent)))
    # The two sides of a doubling are one orbit, a period apart. Those of a point where a cell loses its mirror
    # symmetry are images in the whole domain if that holds an odd number of cells.
    unfolds = source.layout.mirrored and not cast(Any, seed.problem).layout.mirrored
    breaks_mirror = old.grid.cell in (0, 2 * block) if block else unfolds
    return seed._replace(is_bidirectional=periods == 1 and not (breaks_mirror and cell % 2))


def fold_mirrored_seed(seed: BranchSeed) -> BranchSeed:
    """Restrict `seed` to half a period if both its state and its tangent are mirrored."""
    problem: Any = seed.problem
    layout, mesh = problem.layout, problem.layout.mesh
    if not layout.grid.cell:
        return seed
    for profile in map(problem.get_profile, (seed.vector, seed.tangent)):
        asymmetry = np.abs(profile - layout.shift_half_span(profile)[1]).max()
        variation = np.abs(profile - profile.mean(axis=0) * (layout.grid.modes == 0)).max()
        if not asymmetry <= _SYMMETRY_TOLERANCE * (variation + problem.tolerance):
            return seed
    edges = np.append(2 * mesh.edges[mesh.edges < 0.5 - mesh.widths.min() / 2], 1.0)
    half = problem.with_layout(replace(layout, mesh=Mesh(edges, mesh.degree), mirrored=True))
    vector, tangent = (half.transfer_vector(part, problem) for part in (seed.vector, seed.tangent))
    return seed._replace(problem=half, vector=vector, tangent=tangent)
