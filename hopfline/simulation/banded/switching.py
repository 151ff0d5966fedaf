"""Choose between the spectral and the finite-volume method during a run, and choose the number of cells."""

import math

import numpy as np

from hopfline.model.model import Model
from hopfline.model.terms import Mean
from hopfline.numerics.arrays import Bools, Floats
from hopfline.simulation.adaptation import AdaptiveIntegrator
from hopfline.simulation.banded.bdf import measure_spatial_error
from hopfline.simulation.banded.cells import CellGrid
from hopfline.simulation.banded.equations import find_nonnegative_species, has_second_order
from hopfline.simulation.banded.stepper import FiniteVolumeStepper, precompile_kernels
from hopfline.simulation.history import InitialCondition
from hopfline.simulation.integrator.species_stats import COARSE, NEGATIVE, PAUSED, STALLED

# Below this tolerance, a method of second order in space needs too many cells.
MIN_TOLERANCE = 1e-3
# Up to this size, the spectral method is as cheap.
_MAX_CHEAP_SIZE = 17
# Beyond this size, polynomials are too costly at any amplitude, since their Jacobian is dense.
_MAX_CHEAP_POLYNOMIAL_SIZE = 61
# A solution has a large amplitude beyond this distance from the reference state, relative to its magnitude.
_LARGE_AMPLITUDE = 0.1
# It returns to the spectral method if it stays within this relative distance of a uniform state for a whole batch.
_SMALL_AMPLITUDE = 0.02
# A density has a trough where it is below this fraction of its maximum.
_TROUGH_FRACTION = 0.1
# Multiples of the SIMD width, with fast transforms.
_CELL_COUNTS = tuple(factor << shift for shift in range(4, 12) for factor in (4, 5, 6))
# A lower `resolution` is left to the spectral method, which is more accurate on so few points.
_MIN_FIXED_CELL_COUNT = 48
# The limits where the conversion to polynomials, or an integral, is a dense matrix.
_MAX_POLYNOMIAL_CELLS, _MAX_INTEGRAL_CELLS = 2048, 768
# Per point of the smallest spectral grid that resolves the coefficients and every mode that may grow.
_CELLS_PER_SPECTRAL_POINT = 2
# The allowed errors in time and in space, relative to the tolerance. Each changes a period by about a tenth of it.
_TIME_ERROR_FACTOR, _SPATIAL_ERROR_FACTOR = 1.0, 2.5
# The spatial error is that of a whole batch. In single steps it may be larger by this factor.
_PEAK_ERROR_FACTOR = 4.0
# A new grid aims at this fraction of the allowed spatial error, so that changes of grid are rare.
_REGRID_ERROR_FRACTION = 0.85
# On a new grid, the steps regain their length and a thin layer forms within this many.
_RELAXATION_STEPS = 32
# Meanwhile the error may exceed that on the previous grid by this factor.
_MAX_INHERITED_GROWTH = 1.5
# A fixed grid with a larger spatial error stops the run. Oscillations from cell to cell have 1/3.
_MAX_FIXED_GRID_ERROR = 0.2
# The longest step, relative to that of Radau. At 1.2 radians a step the formula damps no hidden oscillation.
_MAX_STEP_FRACTION = 0.4
# The coefficients of a large oscillation never repeat, so instabilities are bounded only when time has grown this much.
_BOUND_TIME_RATIO = 3.0
# A batch has at most this many steps, values and work. The last lets progress be reported and Ctrl-C be handled.
_MAX_BATCH_STEPS, _MAX_BATCH_VALUES, _MAX_BATCH_WORK = 1500, 400_000, 0.1


class SwitchingIntegrator(AdaptiveIntegrator):
    """At a loose tolerance in one dimension, takes the steps of a large-amplitude solution by finite volumes.

    Near an equilibrium the steps are spectral, so the growth rates that decide its stability have no dispersion error.
    They are also spectral where finite volumes stall or need too many cells. `history` is a series in either case.
    """

    def __init__(
        self, model: Model, initial: InitialCondition, tolerance: float, resolution: int | None, samples: int
    ) -> None:
        self.stepper: FiniteVolumeStepper | None = None
        super().__init__(model, initial, tolerance, resolution, samples)
        self._can_switch = tolerance >= MIN_TOLERANCE and model.shape.dimension == 1 and has_second_order(model)
        self._time_tolerance, self._spatial_tolerance = (
            _TIME_ERROR_FACTOR * tolerance,
            _SPATIAL_ERROR_FACTOR * tolerance,
        )
        self._min_cell_count, self._has_merged_cells, self._is_regridded = 0, False, False
        self._next_bound_time = 0.0
        self._initial_series = self.history.basis, self.history.final_state
        # The grid of the next batch, or None for the spectral method. A change waits until the last batch is recorded.
        self._next_grid: CellGrid | None = None

    def take_batch(self, stops: Floats) -> int:
        if not self._can_switch and self.stepper is None:
            return super().take_batch(stops)
        precompile_kernels()
        if self.stepper is None and self._next_grid is None and self.basis.size > _MAX_CHEAP_SIZE:
            self._next_grid = self._choose_first_grid() if self._has_large_amplitude() else None
        if self._next_grid is None:
            self.stepper = None
            return self._take_spectral_batch(stops)
        return self._take_finite_volume_batch(self._prepare_stepper(self._next_grid, stops[0]), stops[-1])

    def coarsen(self, start: float) -> None:
        if self._next_grid is None:
            super().coarsen(start)

    def resolve_instabilities(self) -> None:
        if self.stepper is None or self._next_grid != self.stepper.grid or self.time >= self._next_bound_time:
            self._next_bound_time = _BOUND_TIME_RATIO * self.time
            super().resolve_instabilities()

    def _check_empty_regions(self, terms: Floats) -> None:
        # Finite volumes follow a density at any size.
        if self.stepper is None:
            super()._check_empty_regions(terms)

    def _take_spectral_batch(self, stops: Floats) -> int:
        exit_code = super().take_batch(stops)
        if exit_code == NEGATIVE and self._can_switch and (grid := self._choose_first_grid()):
            self._next_grid = grid if self._find_nonnegative_species(grid)[self.control["species"]] else None
        elif exit_code == COARSE and self._can_switch:
            is_costly = not self.domain.has_wave_modes and self.basis.size >= _MAX_CHEAP_POLYNOMIAL_SIZE
            is_sharp = self.basis.size >= _MAX_CHEAP_SIZE or self._has_trough()
            if is_costly or (is_sharp and self._has_large_amplitude()):
                self._next_grid = self._choose_first_grid()
        return exit_code if self._next_grid is None else PAUSED

    def _take_finite_volume_batch(self, stepper: FiniteVolumeStepper, until: float) -> int:
        control, work = stepper.control, stepper.work_per_attempt
        control["max_step"] = _MAX_STEP_FRACTION * self.control["max_step"]
        max_count = min(_MAX_BATCH_STEPS, _MAX_BATCH_VALUES / stepper.state.size, _MAX_BATCH_WORK / work)
        is_relaxing, self._is_regridded = self._is_regridded, False
        self._set_spatial_limits(stepper, is_relaxing)
        exit_code = stepper.take_batch(until, _RELAXATION_STEPS if is_relaxing else max(int(max_count), 10))
        self.steps, self.work = self.steps + stepper.step_count, self.work + float(control["attempts"] * work)
        self.control["species"], self.control["step"] = control["species"], control["step"]
        is_uniform = False
        if stepper.step_count:
            steps = stepper.build_dense_output(self.basis)
            self.append_steps(steps)
            midpoints = np.abs(steps.pieces[:, :, 0])
            is_uniform = (
                midpoints[..., 1:].sum(axis=2) <= _SMALL_AMPLITUDE * self._floor_magnitudes(midpoints[..., 0])
            ).all()
        if self.resolution or stepper.mean_spatial_error <= self._spatial_tolerance:
            self.control["max_tail"] = max(self.control["max_tail"], stepper.mean_spatial_error)
        if exit_code != PAUSED or self.time == until:
            self._next_bound_time = 0.0
        if exit_code == STALLED or is_uniform:
            self._next_grid, self._can_switch = None, exit_code != STALLED
        elif self.resolution is None and (exit_code == COARSE or not is_relaxing):
            self._adapt_grid(stepper)
        return PAUSED if exit_code == STALLED or (exit_code == COARSE and self.resolution is None) else exit_code

    def _set_spatial_limits(self, stepper: FiniteVolumeStepper, is_relaxing: bool) -> None:
        """While the error of the previous grid relaxes, it must only not grow. It would cause another refinement."""
        control = stepper.control
        if self.resolution:
            control["spatial_limit"] = _MAX_FIXED_GRID_ERROR
            return
        inherited_limit = _MAX_INHERITED_GROWTH * control["max_spatial_error"] * is_relaxing
        control["spatial_limit"] = max(_PEAK_ERROR_FACTOR * self._spatial_tolerance, inherited_limit)
        control["mean_spatial_limit"] = math.inf if is_relaxing else self._spatial_tolerance

    def _prepare_stepper(self, grid: CellGrid, first_stop: float) -> FiniteVolumeStepper:
        """Return the stepper on `grid`, or on a finer one if more modes may grow by now."""
        if self.resolution is None and grid.count < _CELLS_PER_SPECTRAL_POINT * self._min_size:
            grid = self._next_grid = self._build_grid(grid.count) or grid
        if (stepper := self.stepper) is None:
            is_nonnegative = self._find_nonnegative_species(grid)
            stepper = FiniteVolumeStepper(self.grid.model, grid, self.history, self.species_stats, is_nonnegative)
            stepper.control["step"] = 1e-3 * (self.control["step"] or min(first_stop, self.control["max_step"]))
            stepper.control["tolerance"] = self._time_tolerance
            self.stepper = stepper
        elif stepper.grid != grid:
            stepper.set_grid(grid)
            self._is_regridded = True
        if self.basis.size != (size := self._get_basis_size(grid)):
            self.resize(size)
        if stepper.model.cache is not self.grid.model.cache:
            # The quadrature of a distributed delay was refined.
            stepper.set_model(self.grid.model)
        return stepper

    def _has_large_amplitude(self) -> bool:
        """Compare with the uniform state, or with the initial one if the equilibrium is not uniform."""
        state, (basis, initial_state) = self.history.final_state, self._initial_series
        offsets = state[:, 1:] if self.domain.has_wave_modes else state - basis.convert(initial_state, self.basis)
        magnitudes = self._floor_magnitudes(np.linalg.norm(state, axis=1))
        return bool((np.linalg.norm(offsets, axis=1) > _LARGE_AMPLITUDE * magnitudes).any())

    def _floor_magnitudes(self, magnitudes: Floats) -> Floats:
        """A signed species may be zero at the equilibrium, so its amplitude is relative to its scale at least."""
        return np.maximum(magnitudes, self.species_stats["scale"] * (self.species_stats["is_density"] == 0))

    def _has_trough(self) -> bool:
        """Return whether a density that can regrow has a trough, whose depth a series will soon fail to resolve."""
        densities = self.history.final_state[self.species_stats["can_regrow"] > 0]
        values = self.basis.evaluate(densities, self.basis.get_quadrature()[0])
        return bool((values.min(axis=1) < _TROUGH_FRACTION * values.max(axis=1)).any())

    def _choose_first_grid(self) -> CellGrid | None:
        """Return a grid that resolves the current state, or None if it would have too many cells."""
        grid, limit = self._build_grid(0), _REGRID_ERROR_FRACTION * self._spatial_tolerance
        while grid is not None and self.resolution is None:
            # Unlike the centres, the faces show a boundary layer that is thinner than a cell.
            state = np.ascontiguousarray(self.basis.evaluate(self.history.final_state, grid.faces))
            if (error := measure_spatial_error(state, self.species_stats)) <= limit:
                break
            grid = self._build_grid(grid.count * math.sqrt(error / limit))
        self._can_switch = grid is not None
        return grid

    def _adapt_grid(self, stepper: FiniteVolumeStepper) -> None:
        """Choose the next grid from the spatial errors of the last batch."""
        grid, peak_error = stepper.grid, float(stepper.control["max_spatial_error"])
        ratio = max(stepper.mean_spatial_error, peak_error / _PEAK_ERROR_FACTOR) / self._spatial_tolerance
        count = grid.count * math.sqrt(ratio / _REGRID_ERROR_FRACTION)
        if ratio > 1:
            # The run does not return to a coarser grid that has failed.
            self._min_cell_count = grid.count + 1 if self._has_merged_cells else 0
            self._next_grid = self._build_grid(count)
            self._can_switch = self._next_grid is not None
        elif (coarser := self._build_grid(max(count, grid.count / 3))) and 3 * coarser.count <= 2 * grid.count:
            self._next_grid, self._has_merged_cells = coarser, True

    def _build_grid(self, min_count: float) -> CellGrid | None:
        """Return the coarsest admissible grid with at least `min_count` cells, or None if there is none."""
        counts = [self.resolution] if self.resolution else _CELL_COUNTS
        if self.resolution is None:
            min_count = max(min_count, self._min_cell_count, _CELLS_PER_SPECTRAL_POINT * self._min_size)
        max_count = self.max_size if self.domain.has_wave_modes else _MAX_POLYNOMIAL_CELLS
        integrals = [self.model.operators[term.operator].integral for term in self.model.terms.values()]
        if not all(isinstance(integral, Mean | None) for integral in integrals):
            max_count = min(max_count, _MAX_INTEGRAL_CELLS)
        count = next((count for count in counts if max(min_count, _MIN_FIXED_CELL_COUNT) <= count <= max_count), None)
        return CellGrid(count, self.basis.length, self.domain.symmetry.has_travelling_waves) if count else None

    def _get_basis_size(self, grid: CellGrid) -> int:
        """Waves interpolate the cells, except the shortest on a ring. Fewer polynomials are as accurate."""
        size = grid.count - grid.is_periodic if self.domain.has_wave_modes else 3 * grid.count // 4
        return self.resolution or min(max(size, self._min_size), self.max_size)

    def _find_nonnegative_species(self, grid: CellGrid) -> Bools:
        stats = self.species_stats
        return find_nonnegative_species(self.grid.model, grid, stats["is_density"] > 0, stats["magnitude"])
