"""Measure by simulation the growth rate of perturbations of a pattern or an orbit.

Two runs start from the state plus and minus a small perturbation. Half their difference is the evolved perturbation,
free of the state's error and of quadratic terms. Their mean shows whether the state is a solution. The perturbation is
renormalised after each short interval, so the rate can be measured until it converges.
"""

import math
from dataclasses import replace

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.results.state import State
from hopfline.runtime.errors import ComputationError
from hopfline.simulation.conserved_totals import project_onto_totals
from hopfline.simulation.dense_output import DenseOutput, fit_history, interpolate_history
from hopfline.simulation.history import get_history_duration
from hopfline.simulation.instability_bounds import bound_instabilities, compute_frozen_coefficients
from hopfline.simulation.status import RunStatus
from hopfline.simulation.stop_conditions import WorkLimit
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import Mode, decode_mode, split_mode
from hopfline.spectra.relaxed import get_fixed_totals, get_original_model
from hopfline.steady_states.base import find_base_state
from hopfline.workflows.verification.trial import Snapshot, TrialSimulation, format_stop_reason

# Relative to the state's amplitude.
_PERTURBATION_SIZE = 1e-4
# The error of a step must be far below the perturbation.
_TOLERANCE = 1e-7
# An interval is halved if the runs deviate by more than this fraction of the amplitude.
MAX_LINEAR_DEVIATION = 0.01
# Bounds that halving.
_MIN_INTERVAL_FRACTION = 1 / 64
# The perturbation covers at least this many modes, even if all are stable.
_MIN_PERTURBED_MODES = 8
# Unevenly spaced, so that no oscillation is sampled at one phase.
_SAMPLE_FRACTIONS = np.linspace(0, 1, 24) ** 1.3
# The step in phase of the difference that gives an orbit's velocity.
_PHASE_STEP = 1e-6
# A species below this fraction of its scale is absent or saturated, and is perturbed in proportion to the scale.
_ABSENT_FRACTION = 1e-7
# A species whose perturbation has decayed below this fraction of its size loses it, before it can underflow.
_MIN_PERTURBATION_FRACTION = 1e-100


class PerturbedRunPair:
    """`log_growth` is the logarithm of the perturbation's growth by `time`.

    `max_drift` is the largest deviation of the runs' mean from the state in one interval, relative to the amplitude.
    `time_shift` is how far the mean has run ahead along an orbit.
    """

    def __init__(self, model: Model, state: State) -> None:
        self.model, self.state = model, state
        self.cell_grid = Discretization(model, state.basis.size, state.cell)
        self.delay, self.duration = model.compute_max_delay(), get_history_duration(model)
        samples = state.coefficients
        mode_count = self._count_perturbed_modes()
        self.grid = self._build_full_grid(mode_count)
        sizes, scales = np.abs(samples).sum(axis=2).max(axis=0), estimate_species_scales(model)
        self.sizes = np.where(sizes > _ABSENT_FRACTION * scales, sizes, scales)[:, None]
        deviation = np.ptp(samples, axis=0) if state.period else samples[0, :, 1:]
        self.amplitude = float(np.linalg.norm(deviation / self.sizes))
        self.time = self.log_growth = self.max_drift = self.time_shift = self.work = 0.0
        self.snapshot: Snapshot = ()
        history = fit_history(self.grid.basis, self._evaluate_state, self.duration, _PERTURBATION_SIZE / 100)
        self._renormalise(self._build_noise(mode_count, history.times))
        self.log_growth = 0.0

    @property
    def has_scarce_density(self) -> bool:
        """Whether a density falls below the perturbation, which is then not small relative to it."""
        minima, maxima = self.state.ranges.T
        return bool(self.state.period and ((minima > 0) & (minima < _PERTURBATION_SIZE * maxima)).any())

    def advance(self, duration: float, budget: float) -> str:
        """Run one interval, subdivided to stay in the linear range. Return why the runs stopped, or an empty string."""
        fractions, drift = [1.0], 0.0
        while fractions:
            fraction = fractions.pop()
            status, ends = self._run_pair(fraction * duration, budget)
            if status == RunStatus.FINISHED:
                perturbation, offset, time_shift = self._split_deviations(ends, fraction * duration)
                excursion = max(map(self._compute_norm, (perturbation, offset))) / self.amplitude
            can_subdivide = status != RunStatus.OVER_BUDGET and fraction > _MIN_INTERVAL_FRACTION
            if can_subdivide and (not ends or excursion > MAX_LINEAR_DEVIATION):
                fractions += [fraction / 2] * 2
                continue
            if status != RunStatus.FINISHED:
                return format_stop_reason(status)
            self.time, self.time_shift = self.time + fraction * duration, self.time_shift + time_shift
            drift += self._compute_norm(offset) / self.amplitude
            self._renormalise(perturbation)
        self.max_drift = max(self.max_drift, drift)
        return ""

    def _run_pair(self, duration: float, budget: float) -> tuple[RunStatus, list[DenseOutput]]:
        """Return the status and the final histories of the two runs, or no histories if either failed."""
        perturbation, ends = self._perturbation, []
        reference = self._build_reference(self.time, perturbation.times)
        for sign in (1, -1):
            history = self._restore_totals(replace(reference, pieces=reference.pieces + sign * perturbation.pieces))
            simulation = TrialSimulation(self.model, history, _TOLERANCE, relaxes_totals=True)
            status = simulation.advance(duration, WorkLimit(budget - self.work))
            self.work, self.snapshot = self.work + simulation.work, simulation.take_snapshot(shift=self.time)
            if status != RunStatus.FINISHED:
                return status, []
            end = simulation.history.convert(self.grid.basis)
            ends.append(replace(end, times=end.times - duration))
        return status, ends

    def _split_deviations(self, ends: list[DenseOutput], duration: float) -> tuple[DenseOutput, DenseOutput, float]:
        """Return half the difference of `ends`, and the transverse deviation and the time shift of their mean."""
        span, time = self.duration, self.time + duration
        edges = np.append(-span, ends[0].times[ends[0].times > -span * (1 - _PHASE_STEP)])
        reference = self._build_reference(time, edges)
        plus, minus = (interpolate_history(end.basis, end.evaluate, edges).pieces - reference.pieces for end in ends)
        difference, mean = (replace(reference, pieces=(plus + sign * minus) / 2) for sign in (-1, 1))
        return difference, *self._remove_neutral_components(mean, time)

    def _restore_totals(self, history: DenseOutput) -> DenseOutput:
        """The model relaxes a perturbation of a conserved total, unless its law has a delay integral."""
        if laws := [total.law for total in get_fixed_totals(self.model) if total.law.transits]:
            return project_onto_totals(get_original_model(self.model), laws, history, find_base_state(self.model).state)
        return history

    def _count_perturbed_modes(self) -> int:
        """Count the modes that may grow at a few phases of the state, and those in its stored spectrum."""
        grid, phases = self.cell_grid, np.linspace(0, 1, 4 if self.state.period else 1, endpoint=False)
        max_mode = max(_MIN_PERTURBED_MODES // len(grid.domain.side_lengths or [0]), 2 * self._measure_mode(grid.cell))
        max_mode = max([max_mode, *map(self._measure_mode, self.state.block_spectra)])
        for phase in phases if grid.domain.is_spatial else []:
            states = self.state.coefficients_at(phase - grid.delays / (self.state.period or np.inf))
            matrices = compute_frozen_coefficients(grid, grid.evaluate_terms(states)).mean(axis=0)
            mode = bound_instabilities(matrices, grid.domain).mode
            max_mode = max(max_mode, mode if math.isfinite(mode) else 0)
        return int(grid.domain.build_basis(1).estimate_mode_count(max_mode)) + 1

    def _measure_mode(self, mode: Mode) -> float:
        """Return the wavenumber of `mode` as a multiple of the lowest one."""
        if not mode:
            return 0.0
        domain, indices = self.cell_grid.domain, split_mode(mode)
        wavevector = indices * domain.compute_wavevector_units(self.model.values)[: len(indices)]
        return float(np.linalg.norm(wavevector) / domain.compute_wavenumbers(1))

    def _build_full_grid(self, mode_count: int) -> Discretization:
        grid = self.cell_grid
        if not grid.domain.is_spatial:
            return grid
        basis, modes = grid.domain.build_basis(1), map(decode_mode, grid.modes[: grid.basis.tail_start])
        state_mode_count = basis.estimate_mode_count(max(map(self._measure_mode, modes)))
        max_mode = round(max(mode_count, state_mode_count) * grid.domain.functions_per_mode)
        basis = basis.with_resolved_index(max_mode)
        if basis.tail_start <= max_mode:
            raise ComputationError("the state is finer than the simulator's finest grid")
        return Discretization(self.model, basis.size)

    def _evaluate_state(self, times: Floats) -> Floats:
        return self.cell_grid.convert(self.state.coefficients_at(times / (self.state.period or np.inf)), self.grid)

    def _build_reference(self, time: float, edges: Floats) -> DenseOutput:
        """Return the history of the unperturbed state at `time`."""
        return interpolate_history(self.grid.basis, lambda ages: self._evaluate_state(time + ages), edges)

    def _build_noise(self, modes: int, edges: Floats) -> DenseOutput:
        """Return noise that is proportional to each density, so that a small density stays positive."""
        amplitudes = np.random.default_rng(0).normal(size=(len(self.sizes), modes if self.grid.size > 1 else 1))
        basis, (x, weights) = self.grid.basis, self.grid.basis.get_quadrature()
        noise, project = self.grid.domain.superpose_modes(amplitudes.T, x), basis.build_projector(x, weights)
        is_density = (self.state.ranges[:, :1] > -_PERTURBATION_SIZE * self.sizes) & (self.state.ranges[:, 1:] > 0)

        def compute_coefficients(times: Floats) -> Floats:
            return project(noise * np.where(is_density, basis.evaluate(self._evaluate_state(times), x), self.sizes))

        return interpolate_history(basis, compute_coefficients, edges)

    def _sample_scaled(self, history: DenseOutput) -> Floats:
        samples = history.evaluate(-self.delay * _SAMPLE_FRACTIONS) / self.sizes
        return samples.ravel() / math.sqrt(len(samples))

    def _compute_norm(self, history: DenseOutput) -> float:
        return float(np.linalg.norm(self._sample_scaled(history)))

    def _remove_neutral_components(self, change: DenseOutput, time: float) -> tuple[DenseOutput, float]:
        """Project out the time shift of an orbit, or the translations of a pattern. Return the time shift too."""
        if self.state.period:
            step = _PHASE_STEP * self.state.period
            later, earlier = (self._build_reference(time + shift, change.times).pieces for shift in (step, -step))
            return self._project_out(change, (later - earlier) / (2 * step))
        state = self._evaluate_state(np.zeros(1))[0]
        for direction in self.grid.domain.symmetry.compute_neutral_directions(self.grid.basis, state):
            pieces = np.zeros_like(change.pieces)
            pieces[:, :, 0] = direction
            change = self._project_out(change, pieces)[0]
        return change, 0.0

    def _project_out(self, change: DenseOutput, pieces: Floats) -> tuple[DenseOutput, float]:
        direction = self._sample_scaled(replace(change, pieces=pieces))
        component = float(direction @ self._sample_scaled(change) / (direction @ direction))
        return replace(change, pieces=change.pieces - component * pieces), component

    def _renormalise(self, perturbation: DenseOutput) -> None:
        transverse = self._remove_neutral_components(perturbation, self.time)[0]
        growth = self._compute_norm(transverse) / (_PERTURBATION_SIZE * self.amplitude) + np.finfo(float).tiny
        self.log_growth += math.log(growth)
        pieces = transverse.pieces / growth
        pieces[:, np.abs(pieces).max(axis=(0, 2, 3)) < _MIN_PERTURBATION_FRACTION * self.sizes[:, 0]] = 0.0
        self._perturbation: DenseOutput = replace(transverse, pieces=pieces)
