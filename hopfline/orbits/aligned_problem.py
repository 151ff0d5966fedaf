"""Continuation of uniform orbits on a mesh that follows their corners or spikes: adaptation, transfer and switching."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hopfline.continuation.problem import BlockSpectrum, BranchNode, BranchSeed, StepAttempt
from hopfline.numerics.arrays import Floats
from hopfline.orbits.adaptation import OrbitErrorEstimate, resample_distributed_delays, select_logarithmic_species
from hopfline.orbits.breakpoint_equations import BreakpointEquations
from hopfline.orbits.breakpoints import (
    EventSamples,
    build_aligned_mesh,
    count_switches,
    wrap_phase,
)
from hopfline.orbits.linear_solvers import PeriodicJacobian
from hopfline.orbits.orbit_problem import OrbitProblem, get_orbit_problem
from hopfline.orbits.state_problem import differentiate_transfer
from hopfline.space.labels import Mode

# An orbit with a delay is a burst if it has this many fronts, two for each spike.
_MIN_BURST_FRONTS = 4
# The reference mesh and the scales are renewed once an interval or a scale has changed by this factor.
_MAX_STRETCH = 1.5
# A new mesh has this multiple of the required size.
_SAFETY_FACTOR = 1.25
# A new mesh retains this fraction of the intervals everywhere, so that adaptation converges.
_MIN_RETAINED_FRACTION = 0.5
_REFINEMENT_FACTOR = 1.4
# Two delays after a corner, a kink inside an interval leaves the multipliers only third-order accurate.
_KINK_REFINEMENT_FACTOR = 4.0
# Bounds the cost of a step.
_MAX_INTERVALS = 1500
# Central difference step of a tangent's transfer. It moves a breakpoint by much more than its rounding error.
_TRANSFER_STEP = 1e-5


def align_seed(seed: BranchSeed) -> BranchSeed:
    """Return `seed` on a mesh that follows its breakpoints, if its model has corners or it is a burst with a delay."""
    source = get_orbit_problem(seed)
    model = source.grid.model
    if source.grid.cell or not (count_switches(model) or (len(model.delays) > 1 and _is_burst(source, seed.vector))):
        return seed
    if not isinstance(source, AlignedOrbitProblem):
        source = AlignedOrbitProblem(**{part.name: getattr(source, part.name) for part in fields(OrbitProblem)})
    problem = source.align_mesh(seed.vector) or source
    vector, tangent = problem.transfer_pair(seed.vector, seed.tangent, source)
    return seed._replace(problem=problem, vector=vector, tangent=tangent)


def _is_burst(problem: OrbitProblem, vector: Floats) -> bool:
    return len(EventSamples(problem.get_collocation(vector)).find_fronts()) >= _MIN_BURST_FRONTS


@dataclass(frozen=True, eq=False)
class AlignedOrbitProblem(BreakpointEquations):
    """`phase_origin` is the sum of the moves of phase 0 along the branch, as breakpoints appear and vanish."""

    phase_origin: float = 0.0

    def _has_unaligned_corner(self, vector: Floats) -> bool:
        if self.grid.cell or not count_switches(self.grid.model):
            return False
        return EventSamples(self.get_collocation(vector)).has_unaligned_corner(self.edges)

    def attempt_step(
        self,
        prediction: Floats,
        direction: Floats,
        fixed_index: int | None = None,
        max_correction: float = 1.0,
        is_admissible: Callable[[Floats], bool] = lambda solution: True,
        with_spectrum: bool = True,
    ) -> StepAttempt | None:
        """Points are located on the mesh of a step's end, so a step that meets a new corner must end right after it."""

        def is_aligned(solution: Floats) -> bool:
            return is_admissible(solution) and not (with_spectrum and self._has_unaligned_corner(solution))

        return super().attempt_step(prediction, direction, fixed_index, max_correction, is_aligned, with_spectrum)

    def compute_spectrum(self, vector: Floats, linear: PeriodicJacobian, block: Mode | None = None) -> BlockSpectrum:
        spectrum = super().compute_spectrum(vector, linear, block)
        if block is not None and self._has_unaligned_corner(vector):
            return replace(spectrum, failure_reason="the orbit passes a corner that its mesh does not resolve")
        return spectrum

    def estimate_error(self, vector: Floats) -> float:
        return np.inf if self._has_unaligned_corner(vector) else super().estimate_error(vector)

    def adapt_grid(self, vector: Floats) -> OrbitProblem | None:
        adapted = self if self.grid.cell else self.align_mesh(vector)
        return super().adapt_grid(vector) if adapted is self and not self.edges else adapted

    def align_mesh(self, vector: Floats) -> "AlignedOrbitProblem | None":
        """Adapt the mesh to the breakpoints of `vector`. Return self if neither that nor this problem has any."""
        orbit = self.get_collocation(vector)
        samples, mesh = EventSamples(orbit), orbit.layout.mesh
        crossings = samples.select_breakpoints(self.breakpoints)
        if not crossings and not self.edges:
            return self
        breakpoints, phases = tuple(crossing.breakpoint for crossing in crossings), self._get_phases(vector)
        if breakpoints != self.breakpoints:
            phases = np.array([crossing.phase for crossing in crossings] or [0.0])
            phases = wrap_phase(phases[0]) + (phases - phases[0]) % 1
        subdivisions = OrbitErrorEstimate(orbit, self.tolerance).subdivisions
        if not _SAFETY_FACTOR * subdivisions.sum() < _MAX_INTERVALS:
            return None
        # An estimate can vanish by chance.
        smoothed = np.maximum(subdivisions, np.sqrt(np.roll(subdivisions, 1) * np.roll(subdivisions, -1)))
        required = _SAFETY_FACTOR * np.maximum(smoothed, _MIN_RETAINED_FRACTION)
        new_mesh, edges = build_aligned_mesh(mesh, required, phases)
        logarithmic = select_logarithmic_species(self.window.model, orbit.layout, orbit.states[0])
        layout = replace(orbit.layout, logarithmic=logarithmic)
        scales = self.sizes.compute_scales(layout, layout.transfer_profile(orbit.layout, orbit.profile))
        grid = resample_distributed_delays(orbit.grid, new_mesh, orbit.span)
        is_resolved = subdivisions.max() <= 1 and mesh.intervals < _MAX_STRETCH * new_mesh.intervals
        changes = np.append(mesh.widths / self.layout.mesh.widths, scales / layout.scales)
        is_current = (breakpoints, logarithmic, grid) == (self.breakpoints, self.layout.logarithmic, orbit.grid)
        if is_resolved and is_current and np.abs(np.log(changes)).max() < np.log(_MAX_STRETCH):
            return self
        layout = replace(layout, grid=grid, mesh=new_mesh, scales=scales)
        reference = orbit.layout.sample(orbit.profile, phases[0] + new_mesh.phases)
        return replace(
            self,
            layout=layout,
            reference=layout.transfer_profile(replace(orbit.layout, mesh=new_mesh), reference),
            breakpoints=breakpoints,
            edges=tuple(edges.tolist()[: len(breakpoints)]),
            phase_origin=self.phase_origin + float(phases[0]),
            event_scales=np.ptp(samples.values, axis=0),
        )

    def refine_grid(self) -> OrbitProblem:
        if not self.edges:
            return super().refine_grid()
        has_kinks = len(self.grid.model.delays) > 1 and count_switches(self.grid.model)
        subdivisions = np.full(self.layout.mesh.intervals, _KINK_REFINEMENT_FACTOR if has_kinks else _REFINEMENT_FACTOR)
        mesh, edges = build_aligned_mesh(self.layout.mesh, subdivisions, self._reference_phases[:-1])
        return replace(self, edges=tuple(edges.tolist())).with_layout(replace(self.layout, mesh=mesh))

    def map_phases(self, vector: Floats, source: Any) -> tuple[Floats, Floats]:
        """Return the phases on the reference mesh of `source` that correspond to this mesh's, and the shifts."""
        offset = self.phase_origin - getattr(source, "phase_origin", 0.0)
        phases = offset + self._reference_phases[:-1]
        if self.edges and not offset and self.breakpoints == getattr(source, "breakpoints", ()):
            phases = source._get_phases(vector)
        elif self.edges:
            phases = EventSamples(source.get_collocation(vector)).match_breakpoints(self.breakpoints, phases)
        stretched = np.interp(self.layout.mesh.phases, self._reference_phases, np.append(phases, phases[0] + 1))
        periods, fractions = np.divmod(stretched, 1)
        mapped = periods + np.interp(fractions, source.get_layout(vector).mesh.edges, source.layout.mesh.edges)
        return mapped, phases[1:] - phases[0] - self._reference_phases[1:-1]

    def _shares_phases(self, source: Any) -> bool:
        is_fixed = not self.edges and not getattr(source, "edges", ())
        return is_fixed and self.phase_origin == getattr(source, "phase_origin", 0.0)

    def transfer_vector(self, vector: Floats, source: OrbitProblem) -> Floats:
        if self._shares_phases(source):
            return super().transfer_vector(vector, source)
        phases, shifts = self.map_phases(vector, source)
        profile = source.layout.sample(source.get_profile(vector), phases)
        profile = self.layout.transfer_profile(replace(source.layout, mesh=self.layout.mesh), profile)
        transferred = self.pack_vector(profile, vector[-1 - self.axes], vector[-self.axes :])
        self._get_shifts(transferred)[:] = shifts
        return transferred

    def transfer_tangent(self, tangent: Floats, vector: Floats, source: OrbitProblem) -> Floats:
        if self._shares_phases(source):
            return super().transfer_tangent(tangent, vector, source)
        return differentiate_transfer(self, tangent, vector, source, _TRANSFER_STEP)

    def transfer_pair(self, vector: Floats, tangent: Floats, source: OrbitProblem) -> tuple[Floats, Floats]:
        return self.transfer_vector(vector, source), self.transfer_tangent(tangent, vector, source)

    def compute_asymmetries(self, vector: Floats) -> list[Floats]:
        """An orbit that repeats after half a period also repeats its breakpoints, and the durations between them."""
        parts, half = super().compute_asymmetries(vector), len(self.edges) // 2
        if self.edges and self.breakpoints[:half] == self.breakpoints[half:]:
            mesh, ends, profile = self.layout.mesh, self._reference_phases, self.get_profile(vector)
            image = self.layout.sample(
                profile, np.interp(mesh.phases, ends, np.r_[ends[half:], 1 + ends[1 : half + 1]])
            )
            parts[1] = np.sqrt(mesh.weights)[:, None, None] * (profile - image)
        elif self.edges:
            parts[1] = parts[0]
        return parts

    def switch_branches(self, node: BranchNode) -> list[BranchSeed]:
        if not self.edges:
            return [align_seed(seed) for seed in super().switch_branches(node)]
        layout, profile = self.get_layout(node.vector), self.get_profile(node.vector)
        fixed = replace(self, layout=layout, reference=profile, breakpoints=(), edges=())
        vector, tangent = fixed.transfer_pair(node.vector, node.tangent, self)
        return fixed.switch_branches(replace(node, problem=fixed, vector=vector, tangent=tangent))
