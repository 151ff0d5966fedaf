"""The compiled solver for constant equilibria, whose perturbations separate into modes."""

import numpy as np

from hopfline.continuation.window import Window
from hopfline.equilibrium_curves import residual
from hopfline.equilibrium_curves.arclength import STEP_STATE, correct_or_continue
from hopfline.equilibrium_curves.bifurcation_problem import BifurcationProblem, Z
from hopfline.equilibrium_curves.corrector import CORRECTOR, SOLUTION_PROPERTIES, NewtonOptions
from hopfline.equilibrium_curves.solver import (
    CANDIDATE_RADIUS,
    DIFFERENCE_FRACTION,
    CurvePoints,
    CurveSolver,
    estimate_slow_frequency,
)
from hopfline.model.parsing.reader import load_model
from hopfline.model.scales import compute_state_scales
from hopfline.numerics.arrays import Bools, Floats, Ints, Records
from hopfline.spectra.characteristic import (
    SHIFT,
    LinearisedSystem,
    build_system,
    compute_jacobians,
    compute_linearisations,
    get_delays,
    get_switches,
)
from hopfline.spectra.counting import RootCounts, count_roots
from hopfline.spectra.invasion import is_invadable
from hopfline.spectra.mode_bounds import bound_unstable_modes
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.steady_states.constant.continuation import continue_equilibria
from hopfline.steady_states.constant.newton import compute_relative_residuals, solve_equilibria

# A growth rate above this fraction of the slow frequency is no rounding error.
_MIN_INVASION_RATE = 1e-6


def _allocate_workspace(
    system: LinearisedSystem, axes: tuple[Ints, Floats, Bools], frequency: float, values: Floats
) -> residual.Workspace:
    size, species = Z + system.species_count, system.species_count
    arrays = np.zeros(len(system.outputs)), np.zeros((residual.VECTORS, size)), np.zeros((species, species + 1))
    newton_arrays = np.zeros(size, np.int64), np.zeros((size, size + 2)), np.zeros((size, size + 2))
    return residual.Workspace(system, *axes, frequency, values, *arrays, *newton_arrays)


def precompile_kernels() -> None:
    """Compile the largest kernel, and no other."""
    system = build_system(load_model('[equations]\nu = "-u"'))
    work = _allocate_workspace(system, (np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, bool)), 1.0, np.zeros(0))
    no_rows = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, SOLUTION_PROPERTIES)
    correct_or_continue(work, np.zeros((0, 0), np.int64), CORRECTOR, np.zeros(0, STEP_STATE), *no_rows)


class ModeSolver(CurveSolver):
    """Takes its scales from `reference_states`, the first of which lies at `position`."""

    def __init__(self, window: Window, position: Floats, reference_states: Floats) -> None:
        self.system, self.switch_count = build_system(window.equations), len(window.equations.switches)
        scale = compute_state_scales(reference_states, window.species_scales)
        super().__init__(window, scale, self._estimate_slow_frequency(window, position, reference_states[0]))
        axes = window.indices, window.ranges, window.logarithmic
        self._workspace = _allocate_workspace(self.system, axes, self.frequency, window.model.values)
        self._workspace.vectors[residual.SCALE, : self.species] = self.scale

    def _estimate_slow_frequency(self, window: Window, position: Floats, state: Floats) -> float:
        values = window.to_parameters(np.vstack([position, window.build_inner_grid(2)]))
        linear = compute_linearisations(self.system, values, np.tile(state, (len(values), 1)))
        linear = linear[np.isfinite(linear).all(axis=1)]
        rates = np.abs(np.linalg.eigvals(compute_jacobians(self.system, linear)))
        for total in get_fixed_totals(window.equations):
            rates[range(len(rates)), np.abs(rates - total.rate).argmin(axis=1)] = 0
        return estimate_slow_frequency(rates, get_delays(self.system, linear).max(initial=0))

    def linearise_points(self, points: Floats) -> Floats:
        return compute_linearisations(self.system, *self.decode_points(points))

    def evaluate_switches(self, points: Floats) -> Floats:
        if not self.switch_count:
            return super().evaluate_switches(points)
        return get_switches(self.system, self.linearise_points(points))

    def is_defined(self, points: Floats) -> Bools:
        return np.asarray(np.isfinite(self.linearise_points(points)).all(axis=1))

    def compute_relative_residuals(self, values: Floats, states: Floats) -> Floats:
        return compute_relative_residuals(self.system, values, states, self.scale)

    def compute_jacobians(self, values: Floats, states: Floats) -> Floats:
        return compute_jacobians(self.system, compute_linearisations(self.system, values, states))

    def solve_equilibria(self, values: Floats, starts: Floats, fixed: Ints, keep_signs: Bools) -> tuple[Ints, Floats]:
        return solve_equilibria(self.system, values, starts, self.scale, fixed, keep_signs)

    def continue_equilibria(
        self, starts: Floats, ends: Floats, states: Floats, fixed: Ints, spans: Floats, densities: Bools,
        fold_tolerance: float,
    ) -> tuple[Floats, Floats]:  # fmt: skip
        return continue_equilibria(self.system, starts, ends, states, fixed, spans, self.scale, densities)

    def compute_mode_bounds(self, points: Floats) -> Ints:
        linear, bounds = self.linearise_points(points), np.full(len(points), -1)
        defined = np.isfinite(linear).all(axis=1) & np.isfinite(points).all(axis=1)
        bounds[defined] = bound_unstable_modes(self.window.domain, self.system, linear[defined])
        return bounds

    def count_roots(
        self, points: Floats, rows: Ints, modes: Ints, shift: float = 0.0, neighbours: Floats | None = None
    ) -> RootCounts:
        linear = self.linearise_points(points)
        slopes = None if neighbours is None else self._compute_slopes(linear, neighbours)
        linear[:, SHIFT] = shift
        return count_roots(self.system, linear, rows, modes, slopes, CANDIDATE_RADIUS)

    def stays_invadable(self, points: Floats, neighbours: Floats) -> Bools:
        linear, is_absent = self.linearise_points(points), points[:, Z:] == 0
        slopes = CANDIDATE_RADIUS * self._compute_slopes(linear, neighbours)
        return is_invadable(self.system, linear, is_absent, slopes, _MIN_INVASION_RATE * self.frequency)

    def _compute_slopes(self, linear: Floats, neighbours: Floats) -> Floats:
        """Return the changes (row, direction, entry) of the linearisations over one cell, to first order."""
        displaced = self.linearise_points(neighbours.reshape(-1, self.size)).reshape(len(linear), 2, linear.shape[1])
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((displaced - linear[:, None]) / DIFFERENCE_FRACTION, nan=0.0, posinf=0.0, neginf=0.0)

    def _correct_rows(self, problems: BifurcationProblem, newton: NewtonOptions, solutions: CurvePoints) -> None:
        columns = np.empty((len(problems.to_columns()), len(solutions.points)), np.int64)
        for row, column in enumerate(problems.to_columns()):
            columns[row] = column
        correct_or_continue(self._workspace, columns, newton, np.zeros(0, STEP_STATE), *solutions)

    def _continue_rows(self, problem: BifurcationProblem, step_state: Records, rows: CurvePoints) -> int:
        columns = np.array(problem.to_columns(), np.int64).reshape(-1, 1)
        return int(correct_or_continue(self._workspace, columns, CORRECTOR, step_state, *rows))
