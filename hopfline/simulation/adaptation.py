"""Choose the grid and the maximum step of a run, so that they resolve its solution and any instability."""

import math

import numpy as np

from hopfline.model.model import Model
from hopfline.model.terms import OperatorIndex
from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import STAGE_COUNT
from hopfline.runtime.diagnostics import build_warning
from hopfline.runtime.errors import ComputationError, InputError
from hopfline.simulation import history as histories
from hopfline.simulation import instability_bounds, min_resolution
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.instability_bounds import InstabilityBounds
from hopfline.simulation.integrator.integrator import RadauIntegrator
from hopfline.simulation.integrator.species_stats import DENSITY_CUTOFF
from hopfline.simulation.status import MAX_ARRAY_SIZE, IntegrationError, RunStatus
from hopfline.space.bases.basis import Basis
from hopfline.space.discretization.distributed_delays import has_distributed_delay, lump_distributed_delays
from hopfline.space.discretization.program import get_grid_program
from hopfline.space.domain import get_domain

# A run whose spatial series has a larger relative tail is under-resolved.
_MAX_RELIABLE_TAIL = 1e-3
# The grid is refined at this relative tail at any tolerance. A tail of 0.1 would leave errors of several percent.
_MAX_ADAPTIVE_TAIL = 0.01
# The same for the initial condition, whose lost detail no later refinement restores.
_MAX_INITIAL_TAIL = 1e-4
# A run with a larger relative tail stops at once.
_MAX_TAIL = 0.05
# In radians of the fastest possible instability, which a step of this length still resolves to 1e-4.
_MAX_STEP_RADIANS = 3.0
# The phase by which an oscillation advances in a typical step.
_TYPICAL_STEP_RADIANS = 1.5
# Relative rounding error of the initial series, by the dimension of the domain.
_SERIES_ROUNDING = {1: 1e-15, 2: 1e-13}


class AdaptiveIntegrator(RadauIntegrator):
    """Adapts its grid, unless `resolution` fixes it. The memory for `samples` states limits it to `max_size` points.

    `max_unresolved_mode` may grow although no grid resolves it, and is 0 if there is no such mode.
    """

    def __init__(
        self, model: Model, initial: histories.InitialCondition, tolerance: float, resolution: int | None, samples: int
    ) -> None:
        self.domain, self.resolution, self.diagnostics = get_domain(model), resolution, list(initial.diagnostics)
        self.max_unresolved_mode, self._min_size, self._has_coarsened = 0.0, 1, False
        self._tail_limit = min(10 * tolerance, _MAX_ADAPTIVE_TAIL)
        self._reliable_tail = max(_MAX_RELIABLE_TAIL, 10 * tolerance)
        self._bounds_cache: list[tuple[Floats, InstabilityBounds]] = []
        basis, history = self.domain.build_basis(1).diagonalize(), initial.history
        register_count = STAGE_COUNT * len(get_grid_program(lump_distributed_delays(model)).tape.registers)
        self.max_size = min(basis.max_size, MAX_ARRAY_SIZE // max(register_count, samples * len(model.species)))
        if (resolution or basis.sizes[0]) > self.max_size and self.domain.is_spatial:
            raise InputError(
                f"With this model and {samples} samples the resolution is limited to {self.max_size}. "
                "Ask for a lower resolution or fewer samples."
            )
        if isinstance(history, DenseOutput):
            size = min(history.basis.size, self.max_size)
            history = history.convert(basis.with_size((resolution or size) if self.domain.is_spatial else size))
        else:
            if self.domain.is_spatial:
                history, diagnostics = histories.enforce_boundary_conditions(model, history)
                self.diagnostics += diagnostics
                basis = self._choose_initial_basis(basis, histories.compute_initial_series(model, history, basis))
            duration = histories.get_history_duration(model)
            history = histories.project_history(model, history, basis, duration, tolerance / 100)
        super().__init__(model, history, tolerance)
        self._set_tail_limit()

    @property
    def can_refine(self) -> bool:
        return self.resolution is None and self.basis.size < self.max_size

    @property
    def is_under_resolved(self) -> bool:
        return bool(self.control["max_tail"] > self._reliable_tail)

    def warn(self, code: str, template: str, **data: object) -> None:
        if (warning := build_warning(code, template, None, **data)) not in self.diagnostics:
            self.diagnostics.append(warning)

    def resize(self, size: int) -> None:
        super().resize(min(size, self.max_size))
        self._set_tail_limit()

    def refine(self) -> None:
        self.resize(next((size for size in self.basis.sizes if size > self.basis.size), self.basis.size))
        if self._has_coarsened:
            self._min_size = self.basis.size

    def coarsen(self, start: float) -> None:
        """Change to a coarser grid if that resolves the steps since `start`, and those within the maximum delay."""
        if self.resolution is None and self.basis.size > max(self._min_size, self.basis.sizes[0]):
            stats, recent = self.species_stats, self.history.slice_from(min(start, self.time - self.delay))
            series = self.basis.to_nested_series(recent.pieces[:, :, 0])
            scarcity = min(1.0, *(stats["max_error_scale"] / np.maximum(stats["magnitude"], 1e-290)))
            size = histories.find_resolving_size(series, self.basis, scarcity * self._tail_limit / 5)
            if size < self.basis.size:
                self._has_coarsened = True
                self.resize(max(self._min_size, size))

    def resolve_features(self) -> None:
        """Keep the grid fine enough for the coefficients and the boundary layers, or stop if it cannot be."""
        for feature, find_min_size in (
            ("A coefficient that depends on x has a feature", min_resolution.find_min_size_for_coefficients),
            ("A Robin condition creates a boundary layer", min_resolution.compute_min_size_for_boundary_layers),
        ):
            min_size, limit = find_min_size(self.model, self.basis), self.resolution or self.max_size
            if min_size > limit:
                advice = "Raise the resolution" if min_size <= self.max_size else "Widen it, or shorten the domain"
                message = f"{feature} too narrow for {limit} grid points. {advice}."
                raise IntegrationError(RunStatus.UNDER_RESOLVED, message)
            if min_size > 1:
                self._require_size(self.basis.get_next_size(math.ceil(min_size) - 1))

    def linearize(self) -> tuple[Floats, Floats]:
        """Return the current terms on the grid, and the coefficients of the linearised equations."""
        terms = self.grid.evaluate_terms(self.history.evaluate(self.time - self.grid.delays))
        species, _, operators = self.grid.program.terms.T
        # Integrands, which are numbered after the species, take the last entry.
        is_density = np.append(self.species_stats["is_density"] > 0, False)
        # A density that dips below zero by the grid's error must not make a diffusion in proportion to it negative.
        rows = is_density.take(species, mode="clip") & (operators == OperatorIndex.VALUE)
        terms[rows] = np.maximum(terms[rows], 0)
        return terms, instability_bounds.compute_frozen_coefficients(self.grid, terms)

    def resolve_instabilities(self) -> None:
        """Check that the problem is well posed, and make the grid and the steps resolve whatever may grow."""
        terms, matrices = self.linearize()
        if diffusion := instability_bounds.find_negative_diffusion(matrices, self.model):
            raise IntegrationError(
                RunStatus.ILL_POSED,
                f"The problem is ill-posed at t = {self.time:.6g}: the diffusion matrix has an eigenvalue of real part "
                f"{diffusion:.3g}, so growth rates increase without bound. Change the diffusion coefficients.",
            )
        samples = [matrices.mean(axis=0)] if self.domain.has_wave_modes else matrices[:: max(1, self.basis.size // 4)]
        bounds = list(map(self._get_instability_bounds, samples))
        rate = max(item.rate for item in bounds)
        self.control["max_step"] = _MAX_STEP_RADIANS / rate if rate else math.inf
        if self.basis.size > 1:
            self._check_empty_regions(terms)
            self._resolve_unstable_modes(bounds)
        if has_distributed_delay(self.model) and self.delay:
            # Their quadrature must also resolve the frequency that the steps resolve.
            step_count = len(self.history.slice_from(max(self.time - self.delay, 0)).pieces)
            try:
                self.resolve_frequency(max(rate, _TYPICAL_STEP_RADIANS * step_count / self.delay))
            except ComputationError as error:
                raise IntegrationError(RunStatus.UNDER_RESOLVED, str(error)) from error

    def describe_unresolved_modes(self, mode_range: str) -> IntegrationError:
        return IntegrationError(
            RunStatus.UNDER_RESOLVED,
            f"At t = {self.time:.6g} modes {mode_range} may grow, which the finest grid of {self.max_size} points "
            "does not resolve. Shorten the domain.",
        )

    def _choose_initial_basis(self, basis: Basis, series: Floats) -> Basis:
        rounding = _SERIES_ROUNDING[len(basis.factors)] * np.abs(series).max(axis=1, keepdims=True)
        mode = basis.find_fundamental_mode((np.abs(series) > rounding).any(axis=0))
        if mode == 0:
            self.warn(
                "uniform-initial-condition",
                "The initial condition is the same at every x, so the run stays uniform even if a pattern would grow. "
                "Add a cosine or noise to test that.",
            )
            return basis.with_size(self.resolution or 1)
        if mode > 1:
            self.warn(
                "symmetric-initial-condition",
                "The initial condition holds only multiples of mode {mode}. Other modes begin from numerical error, so "
                "they appear late or never, even if unstable. Add noise to test them.",
                mode=int(mode),
            )
        required_size = histories.find_resolving_size(series, basis, min(self._tail_limit, _MAX_INITIAL_TAIL))
        resized = basis.with_size(self.resolution or min(required_size, self.max_size))
        if histories.find_resolving_size(series, resized, self._reliable_tail) > resized.size:
            text = "The initial condition or a coefficient has detail finer than the {size} grid points, which is lost."
            self.warn("unresolved-initial-condition", text, size=resized.size)
        return resized

    def _resolve_unstable_modes(self, bounds: list[InstabilityBounds]) -> None:
        """Make the grid resolve the modes that may grow. A `resolution` that is too low only gives a warning."""
        basis, mode = self.basis, max(item.max_resolved_mode for item in bounds)
        onset = float(np.median([item.onset for item in bounds]))
        required_size, onset_size = (basis.points_per_mode * basis.estimate_mode_count(item) for item in (mode, onset))
        if self.resolution is None and onset_size > self.max_size:
            raise self.describe_unresolved_modes(f"from about {onset:.0f} on")
        if any(math.isinf(item.mode) for item in bounds):
            self.warn("unbounded-modes", "Arbitrarily high modes may grow, so the result can depend on the resolution.")
        is_unresolved = required_size > (self.resolution or self.max_size)
        if is_unresolved and self.time == 0:
            text = "Modes up to {mode:.0f} may grow, which is more than the grid resolves."
            self.warn("unresolved-modes", text, mode=float(mode))
        # Without wave modes, the bound may hold only in a thin layer.
        is_decisive = self.resolution is None and self.domain.has_wave_modes
        self.max_unresolved_mode = mode if is_unresolved and is_decisive else 0.0
        self._require_size(basis.get_next_size(math.ceil(required_size) + 2))

    def _get_instability_bounds(self, matrices: Floats) -> InstabilityBounds:
        scales = self.species_stats["scale"]
        for cached_matrices, bounds in self._bounds_cache:
            # Each order of derivative has its own units of length.
            sizes = np.abs(cached_matrices * scales / scales[:, None]).max(axis=(0, 2, 3), keepdims=True)
            allowed = bounds.tolerance * np.abs(cached_matrices) + 1e-9 * sizes * scales[:, None] / scales
            if cached_matrices.shape == matrices.shape and (np.abs(cached_matrices - matrices) <= allowed).all():
                return bounds
        bounds = instability_bounds.bound_instabilities(matrices, self.domain, stays_uniform=self.basis.size == 1)
        self._bounds_cache = [(matrices, bounds), *self._bounds_cache[:15]]
        return bounds

    def _check_empty_regions(self, terms: Floats) -> None:
        stats, error = self.species_stats, 0.0 if self.can_refine else self.control["max_tail"]
        minima = terms[stats["term"], : terms.shape[1] - self.grid.transforms.boundary_count].min(axis=1)
        is_scarce = minima < max(DENSITY_CUTOFF, error) * stats["magnitude"]
        if self.time > 0 and (is_scarce & (stats["can_regrow"] > 0)).any():
            self.warn(
                "scarce-density",
                "In part of the domain a density is too scarce for the grid to resolve (below 1e-12 of its peak counts "
                "as absent). If it grows there, the timing is uncertain: a front may be about 1% slow.",
            )

    def _require_size(self, size: int) -> None:
        self._min_size = max(self._min_size, min(size, self.max_size))
        if size > self.basis.size and self.can_refine:
            self.resize(size)

    def _set_tail_limit(self) -> None:
        self.control["can_refine"] = self.can_refine
        self.control["tail_limit"] = self._tail_limit if self.can_refine else _MAX_TAIL
