"""The bounded arrays on which the stepping kernel works, and the choice of its Jacobian."""

import math
from contextlib import nullcontext
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import POWER_COUNT
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.integrator import radau
from hopfline.simulation.integrator.banded_jacobian import (
    EMPTY_WORKSPACE,
    allocate_banded_workspace,
    compute_predictor_weights,
    has_banded_jacobian,
)
from hopfline.simulation.integrator.equations import build_stage_equations
from hopfline.simulation.integrator.newton import allocate_newton_workspace
from hopfline.simulation.integrator.species_stats import PAUSED, SPECIES_STATS_DTYPE
from hopfline.simulation.status import MAX_ARRAY_SIZE
from hopfline.space.bases.basis import BASIS_SIZES
from hopfline.space.discretization.distributed_delays import discretize_distributed_delays
from hopfline.space.discretization.grid import Discretization

# A state below this fraction of the model's scales may be in units that the equations do not determine.
_SMALL_STATE_FRACTION = 1e-2
# Steps at a tolerance of 0.01 would be only twice as long, and lock onto an orbit in a way that can double it.
_MAX_STEP_TOLERANCE = 3e-4
# Bounds the cubic cost of factorising a full Jacobian.
_MAX_FULL_JACOBIAN_SIZE = 1100
# A batch ends after about this much work, so that progress is reported and Ctrl-C is handled.
_BATCH_WORK = 0.1
# On a coarser grid the full Jacobian is as cheap as the banded one.
_MIN_BANDED_SIZE = 23
# The steps for which another Jacobian is tried.
_TRIAL_STEP_COUNT = 48
# The work grows by this factor between trials, which bounds their fraction of it.
_TRIAL_WORK_RATIO = 3.0
# A batch ends early if it has this many more slow steps than their tolerated fraction.
_MAX_EXCESS_SLOW_STEPS = 8


class JacobianKind(Enum):
    MODAL = auto()
    BANDED = auto()
    FULL = auto()


class RadauIntegrator:
    """Takes batches of steps on a given grid. Distributed delays resolve oscillations up to `frequency`."""

    def __init__(self, model: Model, history: DenseOutput, tolerance: float) -> None:
        self.model, self.steps, self.work = model, 0, 0.0
        self.delay, self.frequency = model.compute_max_delay(), 0.0
        self._controls = np.zeros(1, dtype=radau.CONTROL_DTYPE)
        self.control = self._controls[0]
        self.control["tolerance"], self.control["max_step"] = min(tolerance, _MAX_STEP_TOLERANCE), math.inf
        # With boundary conditions, diffusion is far from diagonal.
        self.jacobian_kind = JacobianKind.FULL if model.has_boundary_conditions else JacobianKind.MODAL
        self._costs_before_trial: tuple[float, float] | None = None
        self._next_trial = math.inf if model.has_boundary_conditions else 0.0
        self._step_work = 0.0
        state = history.final_state
        stats = self.species_stats = np.zeros(len(state), dtype=SPECIES_STATS_DTYPE)
        stats["magnitude"] = stats["peak"] = np.abs(state).sum(axis=1)
        stats["scale"] = _estimate_scales(model, stats["magnitude"])
        stats["negative_time"], stats["max_error_scale"] = np.nan, np.inf
        self._build_workspaces(history, state)

    @property
    def history(self) -> DenseOutput:
        count = int(self.control["count"])
        return DenseOutput(self.basis, self._times[: count + 1], self._pieces[:count])

    @property
    def time(self) -> float:
        return float(self._times[self.control["count"]])

    def resize(self, size: int) -> None:
        basis, self._costs_before_trial = self.basis.with_size(size), None
        if self.jacobian_kind != JacobianKind.MODAL:
            self.jacobian_kind = self._choose_nonuniform_kind(size)
        state = self.basis.convert(self._workspace.state, basis)
        self._build_workspaces(self._trim_history(size).convert(basis), state)

    def resolve_frequency(self, frequency: float) -> None:
        if frequency > self.frequency:
            self.frequency = frequency
            if discretize_distributed_delays(self.model, frequency).cache is not self.grid.model.cache:
                self.resize(self.basis.size)

    def append_steps(self, steps: DenseOutput) -> None:
        """Append `steps`, which start at `time` in the current basis, and continue from their end."""
        if self.control["count"] + len(steps.pieces) > len(self._pieces):
            self._store_history(self._trim_history(self.basis.size), len(steps.pieces))
        first, last = int(self.control["count"]), int(self.control["count"]) + len(steps.pieces)
        self._times[first + 1 : last + 1], self._pieces[first:last] = steps.times[1:], steps.pieces
        self._workspace.state[:], self.control["count"] = steps.final_state, last

    def take_batch(self, stops: Floats) -> int:
        """Take some steps towards `stops[-1]`, and return the kernel's exit code."""
        control, start = self.control, self.time
        # The grid is checked between batches, so they grow more slowly while a density is scarce.
        is_scarce = (self.species_stats["max_error_scale"] < self.species_stats["magnitude"]).any()
        batch = int(min(32 + (2 if is_scarce else 14) * self.steps, 2000, 8 + _BATCH_WORK / max(self._step_work, 1e-9)))
        batch = batch if self._costs_before_trial is None else min(batch, _TRIAL_STEP_COUNT)
        if control["count"] + batch > len(self._pieces):
            self._store_history(self._trim_history(self.basis.size), batch)
        if control["step"] == 0:
            control["step"] = 1e-4 * min(stops[0], control["max_step"])
        # Much longer steps mean that the run has converged to a new state, whose instabilities must be bounded again.
        control["pause_step"] = 30 * control["step"] if math.isinf(control["max_step"]) else math.inf
        control["iterations"] = control["factorisations"] = control["slow_steps"] = 0
        first = int(control["count"])
        control["max_count"], control["tail_start"] = first + batch, self.basis.tail_start
        may_switch = self.jacobian_kind == JacobianKind.MODAL and self._is_trial_due()
        control["max_slow_steps"] = _MAX_EXCESS_SLOW_STEPS if may_switch else np.iinfo(np.int32).max
        arrays = self._workspace, self._times, self._pieces, self.species_stats, self._controls
        with self._callback.defer_errors() if self._callback else nullcontext():
            exit_code = radau.take_steps(self._equations, self._linear, self._band, *arrays, stops)
        step_count, work = int(control["count"]) - first, self._estimate_batch_work()
        self.steps, self.work = self.steps + step_count, self.work + work
        self._step_work = work / max(step_count, 1)
        if exit_code == PAUSED and step_count >= 8:
            self._choose_jacobian((work / (self.time - start), self._step_work), control["slow_steps"] / step_count)
        return exit_code

    def _estimate_batch_work(self) -> float:
        """Return the cost of the last batch, roughly in seconds, from its operation counts."""
        size, count = self.basis.size, len(self.species_stats)
        width = count * size if self.jacobian_kind == JacobianKind.FULL else count
        transform_count = len(self._equations.required_terms) + 2 * count
        if self._band is not None and self._band.mass.size:
            width, transform_count = self._band.mass.shape[1], transform_count + 2 * count
        transform_cost = float(size * size)
        if self.grid.is_matrix_free:
            transform_cost = 15_000 + 60 * size if self._callback else 7 * size * math.log2(size)
        iteration = 300 + 0.4 * transform_count * transform_cost
        iteration += size * (2 * self._equations.rate_steps + count * (25 + 3 * width))
        factorisation = count * size * (20 + width * width)
        return 1e-9 * float(self.control["iterations"] * iteration + self.control["factorisations"] * factorisation)

    def _choose_nonuniform_kind(self, size: int) -> JacobianKind:
        """Return the Jacobian that follows coefficients that vary in x, or MODAL if there is none at this `size`."""
        is_small = size > 1 and size * len(self.species_stats) <= _MAX_FULL_JACOBIAN_SIZE
        # The band omits integrals, so Newton's method would limit the steps near a steady state.
        is_local = not any(self.model.operators[term.operator].integral for term in self.model.terms.values())
        if size >= _MIN_BANDED_SIZE and has_banded_jacobian(self.grid) and (is_local or not is_small):
            return JacobianKind.BANDED
        is_full = self.model.has_boundary_conditions or (is_small and self.model.shape.dimension < 2)
        return JacobianKind.FULL if is_full else JacobianKind.MODAL

    def _is_trial_due(self) -> bool:
        kind, width = self._choose_nonuniform_kind(self.basis.size), self.basis.size * len(self.species_stats)
        is_affordable = kind != JacobianKind.FULL or self.work > 5e-9 * width**3
        return kind != JacobianKind.MODAL and is_affordable and self.work > self._next_trial

    def _choose_jacobian(self, costs: tuple[float, float], slow_fraction: float) -> None:
        """Periodically try the other Jacobian. `costs` are those of the last batch, per unit time and per step.

        The modal one must be cheaper in both, since a quiet phase flatters the first and short steps the second.
        """
        is_modal = self.jacobian_kind == JacobianKind.MODAL
        if (before := self._costs_before_trial) is not None:
            modal, other = (costs, before) if is_modal else (before, costs)
            if is_modal != (modal[0] < other[0] and modal[1] < other[1]):
                self._switch_jacobian()
            self._costs_before_trial, self._next_trial = None, _TRIAL_WORK_RATIO * self.work
        elif (slow_fraction > radau.SLOW_STEP_FRACTION or not is_modal) and self._is_trial_due():
            self._switch_jacobian()
            self._costs_before_trial = costs

    def _switch_jacobian(self) -> None:
        is_modal = self.jacobian_kind == JacobianKind.MODAL
        self.jacobian_kind = self._choose_nonuniform_kind(self.basis.size) if is_modal else JacobianKind.MODAL
        self._build_equations()

    def _count_retained_steps(self, size: int) -> int:
        """Return the number of steps from which the regime is classified: 6000, or fewer on a fine grid."""
        piece_size, min_count = (
            POWER_COUNT * len(self.species_stats) * size,
            500 if self.model.shape.dimension == 2 else 1500,
        )
        return min(max(2_000_000 // piece_size, min_count), 6000, MAX_ARRAY_SIZE // (2 * piece_size))

    def _trim_history(self, size: int) -> DenseOutput:
        """Return the maximum delay, and the steps that classify the regime on a grid of `size` points."""
        history, count = self.history, self._count_retained_steps(size)
        return history.slice_from(min(self.time - self.delay, history.times[max(0, len(history.pieces) - count)]))

    def _build_workspaces(self, history: DenseOutput, state: Floats) -> None:
        self.basis, series = history.basis, history.basis.get_series_matrix()
        self._workspace = radau.allocate_step_workspace(state, np.zeros((0, 0)) if series is None else series)
        self._build_equations()
        self._store_history(history, 32)

    def _build_equations(self) -> None:
        size, count = self.basis.size, len(self.species_stats)
        model = discretize_distributed_delays(self.model, self.frequency)
        is_full, is_banded = self.jacobian_kind == JacobianKind.FULL, self.jacobian_kind == JacobianKind.BANDED
        max_dense_size = BASIS_SIZES[-1] if is_full else 0 if is_banded else self.basis.max_dense_size
        self.grid = Discretization(model, size, is_diagonal=True, max_dense_size=max_dense_size)
        terms = self.grid.program.terms.tolist()
        self.species_stats["term"] = [terms.index([species, 0, 0]) for species in range(count)]
        self._equations, self._callback = build_stage_equations(self.grid)
        point_count = self._equations.registers.shape[2]
        self._linear = allocate_newton_workspace(count, 0 if is_banded else size, point_count, is_full)
        # The kernel is compiled for only two cases: with both the FFT and a banded workspace, or with neither.
        self._band = None if self._equations.fft is None else EMPTY_WORKSPACE
        if is_banded:
            self._band = allocate_banded_workspace(self.grid, point_count)
        self._workspace.predictor_weights[:] = compute_predictor_weights(size) if is_banded else 1.0

    def _store_history(self, history: DenseOutput, spare_capacity: int) -> None:
        count = len(history.pieces)
        # Memory that is never written costs nothing, so the arrays start at their final size.
        capacity = max(count + spare_capacity, 3 * max(count, self._count_retained_steps(self.basis.size)) // 2)
        times, pieces = np.empty(capacity + 1), np.empty((capacity, *history.pieces.shape[1:]))
        times[: count + 1], pieces[:count] = history.times, history.pieces
        self._times, self._pieces, self.control["count"] = times, pieces, count


def _estimate_scales(model: Model, magnitudes: Floats) -> Floats:
    """Homogeneous equations, such as linear ones, leave a scale open. The initial `magnitudes` then set it."""
    scales = estimate_species_scales(model)
    if 0 < (magnitudes / scales).max() < _SMALL_STATE_FRACTION:
        guess = {name: se.Float(value) for name, value in zip(model.species, magnitudes.tolist(), strict=True) if value}
        return estimate_species_scales(replace(model, guess=guess, cache={}))
    return scales
