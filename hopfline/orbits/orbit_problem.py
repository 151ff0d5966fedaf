"""The continuation problem for periodic orbits.

A vector is the profile, a leak rate for each delayed total, the logarithm of the period, and the window position.
"""

import cmath
import math
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hopfline.continuation.problem import BlockSpectrum, BranchNode, BranchSeed, Crossing, LinearSolver, Problem
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import build_uniform_weights
from hopfline.orbits.adaptation import (
    OrbitErrorEstimate,
    OrbitSurvey,
    ProfileSummary,
    refine_layout,
    summarize_profile,
    update_logarithmic_species,
)
from hopfline.orbits.breakpoints import crosses_corner
from hopfline.orbits.collocation import Collocation, OrbitLayout
from hopfline.orbits.delayed_totals import DelayedTotals
from hopfline.orbits.invariant_subspaces import SpeciesRoles, compute_density_parts, release_invading_species
from hopfline.orbits.linear_solvers import PeriodicJacobian
from hopfline.orbits.orbit_stability import compute_orbit_spectrum
from hopfline.orbits.orbit_switching import build_bifurcating_seed
from hopfline.orbits.orbit_termination import check_orbit_termination, extrapolate_orbit_branch
from hopfline.orbits.scalar_derivatives import compute_parameter_rates, differentiate_by_scalars
from hopfline.orbits.state_problem import StateProblem, differentiate_transfer
from hopfline.orbits.variational import MAX_SPARSE_WIDTH, estimate_factoring_operations, estimate_propagation_operations
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_subcell_asymmetries, compute_value_ranges
from hopfline.runtime.cost_counter import OPERATIONS_PER_COST_UNIT
from hopfline.space.bases.polynomial import find_grid_parameters
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode

# Finite difference step for the period and the parameters.
_DIFFERENCE_STEP = 1e-7
# Factors from within this distance slow the chord method by at most one iteration.
_MAX_CHORD_DISTANCE = 5e-3
# The phase condition is renewed when the cosine between the orbit's and the reference's derivative is below this.
_MIN_PHASE_COSINE = 0.9
# Scales are renewed when they are off by this factor.
_MAX_SCALE_RATIO = 1.5
# Extremes in time are sampled at this many phases for each row of the mesh.
_SAMPLES_PER_ROW = 8
# A multiplier with a larger logarithm overflows.
_MAX_LOGARITHM = 700
# This many intervals of a narrow problem add one cost unit to a step.
_INTERVALS_PER_COST_UNIT = 15
# The same with a delay, where the spectrum adds its own cost.
_DELAYED_INTERVALS_PER_COST_UNIT = 40
# Typical counts for a step of a wide problem.
_FACTORIZATIONS_PER_STEP = 2.5
_PROPAGATIONS_PER_STEP = 40


class _LastFactors(threading.local):
    """The last solver of the chord method. In a branch's cache it would outlive the branch, and prevent pickling."""

    key: tuple[Problem, bytes] | None = None
    vector: Floats
    solve: LinearSolver


_LAST_FACTORS = _LastFactors()


class ScaleReference(NamedTuple):
    """The minimum scale of each species, and its mean at the start of the branch."""

    floors: Floats
    origin: Floats

    def compute_scales(self, layout: OrbitLayout, profile: Floats) -> Floats:
        return np.array(self.select_scales(summarize_profile(layout, profile), layout.logarithmic))

    def select_scales(self, summary: ProfileSummary, logarithmic: tuple[int, ...]) -> list[float]:
        """Return the variation of each species, or its logarithm, over the orbit or along the branch."""
        rows = zip(*summary, self.floors.tolist(), self.origin.tolist(), strict=True)
        return [
            max(high - low, 1.0) if species in logarithmic else max(high - low, floor, abs(mean - origin))
            for species, (low, high, mean, floor, origin) in enumerate(rows)
        ]


@dataclass(frozen=True, eq=False)
class OrbitProblem(StateProblem):
    """The phase minimizes the distance to the profile `reference`. The problems of a branch share `cache`."""

    window: Window
    layout: OrbitLayout
    reference: Floats
    sizes: ScaleReference
    tolerance: float
    cache: dict[str, Any] = field(default_factory=dict, repr=False, kw_only=True)
    roles: SpeciesRoles = field(default_factory=SpeciesRoles, kw_only=True)

    @property
    def grid(self) -> Discretization:
        return self.layout.grid

    @property
    def absent_species(self) -> tuple[int, ...]:
        """The species that are exactly zero on the whole branch."""
        return self.roles.absent

    @cached_property
    def delayed_totals(self) -> DelayedTotals:
        return DelayedTotals(self.window.equations, self.layout, self.sizes.floors)

    @cached_property
    def scalar_count(self) -> int:
        return len(self.delayed_totals) + 1 + self.axes

    @property
    def invariant_count(self) -> int:
        return 1 + self.axes

    @cached_property
    def weights(self) -> Floats:
        mesh, (species, size) = self.layout.mesh, self.layout.grid.shape
        squares = np.where(np.arange(size) == 0, 1.0, 0.5)
        return np.append(np.outer(mesh.weights, np.tile(squares, species)), np.ones(self.scalar_count))

    @cached_property
    def phase_row(self) -> Floats:
        return self._build_phase_row(self.reference)

    def _build_phase_row(self, profile: Floats) -> Floats:
        slopes = self.layout.compute_increments(profile) / self.layout.mesh.row_widths[:, None, None]
        shift = np.append(slopes, np.zeros(self.scalar_count))
        return self.weights * shift / (self.compute_norm(shift) or 1.0)

    def pack_vector(self, profile: Floats, log_period: float, position: Floats) -> Floats:
        return np.concatenate([profile.ravel(), np.zeros(len(self.delayed_totals)), [log_period], position])

    def get_profile(self, vector: Floats) -> Floats:
        return vector[: -self.scalar_count].reshape(self.layout.shape)

    def get_period(self, vector: Floats) -> float:
        return float(np.exp(vector[-1 - self.axes]))

    def get_layout(self, vector: Floats) -> OrbitLayout:
        return self.layout

    def get_collocation(self, vector: Floats) -> Collocation:
        """Cache the last vector and the last linearized one, since the stepper evaluates each several times."""
        key = vector.tobytes()
        for layout, window, cached_key, orbit in filter(None, map(self.cache.get, ("last", "linearised"))):
            if layout is self.layout and window is self.window and cached_key == key:
                return orbit
        grid, at = self.layout.grid, self.window.to_parameter_point(vector[-self.axes :])
        if self.cache.get("grid", ())[:2] != (grid, at):
            self.cache["grid"] = grid, at, grid.with_parameters(at)
        grid, vector = self.cache["grid"][2], vector.copy()
        orbit = Collocation(self.get_layout(vector), grid, self.get_profile(vector), self.get_period(vector))
        self.cache["last"] = self.layout, self.window, key, orbit
        return orbit

    def compute_residual(self, vector: Floats, rates: Floats | None = None) -> Floats:
        orbit = self.get_collocation(vector)
        rates = orbit.compute_rates() if rates is None else rates
        phase = self.phase_row[: -self.scalar_count] @ (orbit.profile - self.reference).ravel()
        rates = self.delayed_totals.add_leaks(orbit, rates, vector[-self.scalar_count : -1 - self.axes])
        return np.concatenate([orbit.compute_residual(rates), [phase], self.delayed_totals.compute_excess(orbit)])

    def compute_scalar_derivatives(self, vector: Floats, count: int) -> Floats:
        """Return the derivatives (rows) of the residual by the last `count` unknowns."""
        orbit, columns = self.get_collocation(vector), np.zeros((count, len(vector) - self.axes))
        self.cache["linearised"] = self.layout, self.window, vector.tobytes(), orbit
        if count > 1 + self.axes:
            columns[:] = np.nan
        else:
            derivatives = differentiate_by_scalars(orbit, *compute_parameter_rates(self.window, vector[-self.axes :]))
            columns[:, : orbit.profile.size] = derivatives
        # Finite differences remain for further scalars, for parameters of the grid, and where a derivative is infinite.
        if len(missing := np.flatnonzero(~np.isfinite(columns).all(axis=1))):
            residual = self.compute_residual(vector, orbit.linearisation.rates)
            for index in missing - count:
                perturbed, step = vector.copy(), _DIFFERENCE_STEP if vector[index] < 0.5 else -_DIFFERENCE_STEP
                perturbed[index] += step
                columns[index] = (self.compute_residual(perturbed) - residual) / step
        return columns

    def compute_jacobian(self, vector: Floats) -> PeriodicJacobian:
        orbit, size = self.get_collocation(vector), len(vector) - self.scalar_count
        by_scalars = self.compute_scalar_derivatives(vector, self.scalar_count)
        by_profile = np.vstack([self.phase_row[:size], self.delayed_totals.compute_gradients(orbit)])
        conditions = np.hstack([by_profile, by_scalars[:, size:].T])
        return PeriodicJacobian(orbit, orbit.get_variational(), by_scalars[:, :size], conditions)

    def correct_prediction(
        self, prediction: Floats, constraint_normal: Floats, max_distance: float = 1.0
    ) -> Floats | None:
        solution = super().correct_prediction(prediction, constraint_normal, max_distance)
        if solution is not None and self.absent_species:
            self.get_profile(solution)[:, self.absent_species] = 0.0
        return solution

    def compute_spectrum(self, vector: Floats, linear: Any, block: Mode | None = None) -> BlockSpectrum:
        return compute_orbit_spectrum(
            linear.collocation if linear else self.get_collocation(vector), block, self.delayed_totals
        )

    @np.errstate(all="ignore")
    def compute_spectrum_at(self, vector: Floats, block: Mode | None = None) -> BlockSpectrum:
        return self.compute_spectrum(vector, None, block)

    def factor_chord_matrix(self, vector: Floats, constraint_normal: Floats, may_reuse: bool) -> LinearSolver:
        """Event location solves for nearby vectors with one constraint, so they share the factors."""
        key, last = (self, constraint_normal.tobytes()), _LAST_FACTORS
        if not (may_reuse and last.key == key and self.compute_norm(vector - last.vector) < _MAX_CHORD_DISTANCE):
            # Release the old factors before the new ones are allocated.
            vars(last).clear()
            last.solve = super().factor_chord_matrix(vector, constraint_normal, may_reuse)
            last.key, last.vector = key, vector
        return last.solve

    def estimate_error(self, vector: Floats) -> float:
        return OrbitErrorEstimate(self.get_collocation(vector), self.tolerance).error

    def survey_solution(self, vector: Floats) -> OrbitSurvey:
        estimate, profile = OrbitErrorEstimate(self.get_collocation(vector), self.tolerance), self.get_profile(vector)
        cosine = float(self._build_phase_row(profile) @ (self.phase_row / self.weights))
        return OrbitSurvey(estimate, summarize_profile(estimate.layout, profile), cosine)

    def adapt_grid(self, vector: Floats) -> "OrbitProblem | None":
        survey = self.survey_solution(vector)
        current, layout, summary = survey.estimate.layout, survey.estimate.adapt_layout(), survey.summary
        if layout is None:
            return None
        logarithmic = update_logarithmic_species(self.window.model, current, summary)
        if logarithmic != current.logarithmic:
            layout = replace(layout, logarithmic=logarithmic)
            summary = summarize_profile(layout, layout.transfer_profile(current, self.get_profile(vector)))
        scales = self.sizes.select_scales(summary, logarithmic)
        if layout is current and self.is_reference_valid(survey):
            pairs = zip(scales, current.scales.tolist(), strict=True)
            if all(new < _MAX_SCALE_RATIO * old and old < _MAX_SCALE_RATIO * new for new, old in pairs):
                return self
        return self.renew_reference(replace(layout, scales=np.array(scales)), vector, survey)

    def is_reference_valid(self, survey: OrbitSurvey) -> bool:
        return survey.phase_cosine > _MIN_PHASE_COSINE

    def renew_reference(self, layout: OrbitLayout, vector: Floats, survey: OrbitSurvey) -> "OrbitProblem":
        """Return the problem on `layout` whose reference is the solution `vector`."""
        return replace(self, layout=layout, reference=layout.transfer_profile(self.layout, self.get_profile(vector)))

    def refine_grid(self) -> "OrbitProblem":
        return self.with_layout(refine_layout(self.layout))

    def with_layout(self, layout: OrbitLayout) -> "OrbitProblem":
        return replace(self, layout=layout, reference=layout.transfer_profile(self.layout, self.reference))

    def transfer_vector(self, vector: Floats, source: "OrbitProblem") -> Floats:
        profile = self.layout.transfer_profile(source.layout, source.get_profile(vector))
        return self.pack_vector(profile, vector[-1 - self.axes], vector[-self.axes :])

    def transfer_tangent(self, tangent: Floats, vector: Floats, source: "OrbitProblem") -> Floats:
        if self.layout.logarithmic == source.layout.logarithmic:
            return self.transfer_vector(tangent, source)
        return differentiate_transfer(self, tangent, vector, source, _DIFFERENCE_STEP)

    @property
    def cost(self) -> float:
        mesh, width = self.layout.mesh, self.layout.width
        if width <= MAX_SPARSE_WIDTH:
            is_delayed = len(self.grid.model.delays) > 1
            return 1 + mesh.intervals / (_DELAYED_INTERVALS_PER_COST_UNIT if is_delayed else _INTERVALS_PER_COST_UNIT)
        operations = _FACTORIZATIONS_PER_STEP * estimate_factoring_operations(mesh, width)
        operations += _PROPAGATIONS_PER_STEP * estimate_propagation_operations(mesh, width, 1)
        return 2 + operations / OPERATIONS_PER_COST_UNIT

    def compute_asymmetries(self, vector: Floats) -> list[Floats]:
        """Return the parts that vary in time, that change after half a period, and that no smaller cell contains."""
        layout, profile = self.layout, self.get_profile(vector)
        mesh, roots = layout.mesh, np.sqrt(layout.mesh.weights)[:, None, None]
        steady = (mesh.weights @ profile.reshape(mesh.size, -1)).reshape(profile.shape[1:]) * (layout.signs > 0)
        parts = [profile - steady, *compute_subcell_asymmetries(layout.grid.basis, profile)]
        if not layout.mirrored:
            parts += [profile - image for image in layout.shift_half_span(profile)[: layout.grid.size]]
        return [roots * part for part in (*parts, profile[..., 1:])] + compute_density_parts(self, vector)

    def compute_ranges(self, vector: Floats, samples: int = 1) -> Floats:
        layout, degree = self.layout, self.layout.mesh.degree
        pieces = layout.split_intervals(self.get_profile(vector))
        profile = build_uniform_weights(degree, samples * degree) @ pieces.reshape(*pieces.shape[:2], -1)
        return compute_value_ranges(layout.grid.basis, layout.to_coefficients(profile.reshape(-1, *layout.grid.shape)))

    def check_termination(self, nodes: list[BranchNode]) -> Termination | None:
        return check_orbit_termination(self, nodes)

    def converges_fast(self, vector: Floats) -> bool:
        """On a nonuniform orbit a corner is a curve in space and time, which no mesh follows."""
        return not (self.grid.cell and crosses_corner(self.get_collocation(vector)))

    def extrapolate_branch(self, nodes: list[BranchNode]) -> tuple[list[BranchNode], Termination] | None:
        return extrapolate_orbit_branch(nodes)

    def build_state(self, node: BranchNode) -> State:
        layout, spectrum, at = (
            self.get_layout(node.vector),
            node.spectrum,
            self.window.to_parameter_point(node.position),
        )
        profile, mode = self.get_profile(node.vector), layout.grid.domain.uniform_label
        if layout.grid.size > 1 and layout.grid.domain.has_modes:
            # At the ends of a branch the amplitude is zero, so the tangent gives the dominant mode.
            shape = profile + (0 if spectrum.exponents else self.tolerance) * self.get_profile(node.tangent)
            mode = int(layout.grid.modes[1 + (layout.mesh.weights @ np.square(shape[..., 1:]).sum(axis=1)).argmax()])
        if layout.mirrored:
            layout, profile = layout.unfold(), layout.unfold_profile(profile)
        grid = layout.grid.with_parameters(at) if len(find_grid_parameters(layout.grid.model)) else layout.grid
        return State(
            kind="orbit",
            at=at,
            mode=mode,
            cell=layout.grid.cell,
            basis=grid.basis,
            coefficients=layout.to_coefficients(profile),
            ranges=self.compute_ranges(node.vector, _SAMPLES_PER_ROW),
            block_spectra={label: _to_multipliers(part) for label, part in spectrum.exponents.items()},
            accuracy=spectrum.accuracy,
            unstable=spectrum.unstable_count if spectrum.exponents and not spectrum.failure_reason else None,
            period=self.get_period(node.vector),
            mesh=layout.mesh,
            wavenumber=spectrum.wavenumber,
            species_scales=estimate_species_scales(layout.grid.model),
        )

    def classify_crossing(self, crossing: Crossing) -> str:
        angle = abs(crossing.exponent.imag)
        if not angle:
            return "fold" if crossing.is_fold else "branch-point"
        return "period-doubling" if angle == np.pi else "torus"

    def switch_branches(self, node: BranchNode) -> list[BranchSeed]:
        crossing = node.crossing
        kind = None if crossing is None else self.classify_crossing(crossing)
        if crossing is None or kind in ("fold", "torus"):
            return []
        periods = 2 if kind == "period-doubling" else 1
        return [release_invading_species(build_bifurcating_seed(self, node, crossing.block, periods))]


def get_orbit_problem(holder: BranchNode | BranchSeed) -> OrbitProblem:
    assert isinstance(holder.problem, OrbitProblem)
    return holder.problem


def _to_multipliers(logarithms: Floats) -> Floats:
    multipliers = []
    for logarithm in logarithms.tolist():
        modulus = math.exp(min(logarithm.real, _MAX_LOGARITHM))
        multipliers.append(-modulus if abs(logarithm.imag) == math.pi else cmath.rect(modulus, logarithm.imag))
    return np.array(multipliers, complex)
