"""Relaxation oscillations of ordinary equations, on a mesh that moves with their fronts.

On a fixed mesh, a step can move a front only by its own width. Here the shifts of the mesh edges are unknowns, stored
after the profile. They minimize the change of the profile plus the stretch of the intervals, which includes the usual
phase condition.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hopfline.continuation.problem import BranchNode, BranchSeed
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.adaptation import OrbitSurvey
from hopfline.orbits.collocation import OrbitLayout
from hopfline.orbits.invariant_subspaces import measure_densities
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.ordinary.problem import (
    OrdinaryOrbitProblem,
    build_fixed_format,
    convert_problem,
)
from hopfline.orbits.ordinary.profiles import VectorFormat

# The mesh starts to move when the maximum speed exceeds this multiple of the mean.
_MOVING_SPEED_RATIO = 12.0
# It stops below this multiple, which gives hysteresis.
_FIXED_SPEED_RATIO = 6.0
# The reference mesh is renewed once an interval has stretched by this factor.
_MAX_STRETCH = 1.5


def allow_moving_mesh(seed: BranchSeed) -> BranchSeed:
    """Return `seed` with a problem that switches to a moving mesh when needed, if the model allows one."""
    if type(seed.problem) is not OrdinaryOrbitProblem:
        return seed
    return seed._replace(problem=convert_problem(MovingMeshProblem, seed.problem, labels=None))


@dataclass(frozen=True, eq=False)
class MovingMeshProblem(OrdinaryOrbitProblem):
    """`layout` has the reference mesh. `labels` are Lagrangian coordinates of its edges, shared between meshes.

    They are None, and the mesh is fixed, until the orbit becomes sharp.
    """

    labels: Floats | None

    @cached_property
    def form(self) -> VectorFormat:
        form = build_fixed_format(self.layout)
        return form if self.labels is None else VectorFormat(form.edges, self.labels, True, *form[3:])

    def get_edges(self, vector: Floats) -> Floats:
        if self.labels is None:
            return self.form.edges
        edges = self.form.edges.copy()
        edges[1:-1] += vector[-self.scalar_count : -1 - self.axes]
        return edges

    def get_layout(self, vector: Floats) -> OrbitLayout:
        if self.labels is None:
            return self.layout
        return replace(self.layout, mesh=Mesh(self.get_edges(vector), self.layout.mesh.degree))

    def is_reference_valid(self, survey: OrbitSurvey) -> bool:
        if self.labels is None:
            return survey.speed_ratio < _MOVING_SPEED_RATIO and super().is_reference_valid(survey)
        ratios = (survey.estimate.layout.mesh.widths / self.layout.mesh.widths).tolist()
        return survey.speed_ratio >= _FIXED_SPEED_RATIO and max(*ratios, 1 / min(ratios)) < _MAX_STRETCH

    def renew_reference(self, layout: OrbitLayout, vector: Floats, survey: OrbitSurvey) -> OrbitProblem:
        is_sharp = survey.speed_ratio >= (_MOVING_SPEED_RATIO if self.labels is None else _FIXED_SPEED_RATIO)
        labels = np.interp(layout.mesh.edges, survey.estimate.layout.mesh.edges, self.form.labels) if is_sharp else None
        return self.with_reference(layout, vector, labels=labels)

    def with_layout(self, layout: OrbitLayout) -> OrbitProblem:
        problem = super().with_layout(layout)
        if self.labels is None:
            return problem
        labels = np.interp(layout.mesh.edges, self.form.edges, self.labels)
        return convert_problem(MovingMeshProblem, problem, labels=labels)

    def measure_asymmetries(self, first: Floats, second: Floats) -> Sequence[Sequence[float]]:
        if self.labels is None:
            return super().measure_asymmetries(first, second)
        return measure_densities(self, first, second)

    def switch_branches(self, node: BranchNode) -> list[BranchSeed]:
        """Bifurcating branches keep a fixed mesh, on which a return of the broken symmetry can be detected."""
        fixed = convert_problem(OrdinaryOrbitProblem, self, layout=self.get_layout(node.vector))
        vector, tangent = fixed.transfer_pair(node.vector, node.tangent, self)
        tangent = tangent / fixed.compute_norm(tangent)
        return fixed.switch_branches(replace(node, problem=fixed, vector=vector, tangent=tangent))
