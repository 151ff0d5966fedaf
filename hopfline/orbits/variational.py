"""The variational equations of an orbit as an initial value problem, for perturbations (phases, width).

Given a *history*, the `history_rows` rows before the mesh, they are solved one interval at a time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.krylov import build_random_vectors
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.propagation import IntervalFactors, add_periodic_coupling, assemble_intervals, propagate_intervals
from hopfline.runtime.cost_counter import record_operations
from hopfline.space.bases.transforms import Transforms
from hopfline.space.discretization.grid import GridLinearization

# Up to this width, a direct solver for the whole period is fastest, and no single interval costs much.
MAX_SPARSE_WIDTH = 8
# Costs in equivalent floating-point operations. This one is the Python overhead of a Krylov iteration.
_ITERATION_OVERHEAD = 7e5
# The same of a matrix-free product, or of a factorization.
_CALL_OVERHEAD = 2e6
# The overhead of the loops over one interval, for one perturbation.
_INTERVAL_OVERHEAD = 1e4
# Reading one entry of the factors from memory, and multiplying by it.
_READ_COST = 4
# Assembling one matrix entry.
_ASSEMBLY_COST = 30
# LU factorization, per cubed matrix size.
_LU_COST_FACTOR = 1 / 8
# The preconditioner restarts after this growth, so that one perturbation does not dominate the others.
_MAX_GROWTH = 1e4
# From this width on, factors use single precision, which halves their time and their memory traffic.
MIN_SINGLE_PRECISION_WIDTH = 32
# That requires rate * interval width to be below this.
_MAX_SINGLE_PRECISION_STIFFNESS = 200.0
# Replaces zero in those factors, whose products would otherwise be slow subnormal numbers.
_SINGLE_PRECISION_ZERO = 1e-12
_EMPTY, _NO_FORCING = np.zeros(0), np.zeros((0, 0))


def estimate_factoring_operations(mesh: Mesh, width: int) -> float:
    size = mesh.degree * width
    return _CALL_OVERHEAD + mesh.intervals * size**2 * (_LU_COST_FACTOR * size + _ASSEMBLY_COST)


def estimate_propagation_operations(mesh: Mesh, width: int, columns: int) -> float:
    return _ITERATION_OVERHEAD + columns * mesh.intervals * (
        _INTERVAL_OVERHEAD + _READ_COST * (mesh.degree * width) ** 2
    )


@dataclass(frozen=True, eq=False)
class VariationalEquations:
    """The increments of a perturbation in `block` equal the Jacobians times its current and delayed values.

    `rows` and `weights`, (nonzero delays, phases, element nodes), interpolate those values. `units` (delays, phases,
    species) convert them to coefficients, and `gains` (phases, species) convert rates to increments. A logarithmic
    species has the extra diagonal term -`dilution`.
    """

    mesh: Mesh
    rows: Ints
    weights: Floats
    linearisation: GridLinearization
    block: Transforms
    units: Floats
    gains: Floats
    dilution: Floats

    @property
    def width(self) -> int:
        return self.gains.shape[-1] * len(self.block.modes)

    @cached_property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.linearisation.partials, self.gains, self.dilution))

    def compute_jacobians(self) -> Floats:
        """(delays, phases, width, width)."""
        units, gains = (np.repeat(part, len(self.block.modes), axis=-1) for part in (self.units, self.gains))
        jacobians = self.linearisation.compute_jacobians(self.block)
        jacobians *= units[..., None, :]
        jacobians *= gains[..., None]
        np.einsum("tii->ti", jacobians[0])[:] -= np.repeat(self.dilution, len(self.block.modes), axis=-1)
        return jacobians

    def compute_increments(self, values: Floats) -> Floats:
        """Multiply `values` (delays, phases, width) by the Jacobians, without forming them."""
        values = values.reshape(*values.shape[:2], -1, len(self.block.modes))
        record_operations(_CALL_OVERHEAD + 2 * values.size * self.block.operators.shape[-1])
        changes = values * self.units[..., None]
        if np.iscomplexobj(values):
            parts = self.linearisation.apply_jacobians(self.block, np.stack([changes.real, changes.imag], axis=1))
            rates = parts[0] + 1j * parts[1]
        else:
            rates = self.linearisation.apply_jacobians(self.block, changes)
        return (rates * self.gains[..., None] - values[0] * self.dilution[..., None]).reshape(self.mesh.size, -1)

    @cached_property
    def history_rows(self) -> int:
        starts = np.arange(self.mesh.size) // self.mesh.degree * self.mesh.degree
        return int((starts - self.rows[..., 0]).max(initial=1))

    @cached_property
    def interval_factors(self) -> IntervalFactors:
        mesh, width, jacobians = self.mesh, self.width, self.compute_jacobians()
        size, slopes = mesh.degree * width, mesh.element.slopes
        record_operations(estimate_factoring_operations(mesh, width))
        is_wide, reactions = width >= MIN_SINGLE_PRECISION_WIDTH, jacobians[0, ..., :: len(self.block.modes)]
        is_single = is_wide and np.abs(reactions).max() < _MAX_SINGLE_PRECISION_STIFFNESS
        dtype, factorize = (np.float32, lapack.sgetrf) if is_single else (np.float64, lapack.dgetrf)
        steps = IntervalFactors(
            factors=np.full((mesh.intervals, size, size), _SINGLE_PRECISION_ZERO * is_single, dtype),
            pivots=np.empty((mesh.intervals, size), np.int32),
            inflow=-slopes[1:, 0],
            delayed=np.empty(jacobians[1:].shape, dtype),
            is_delayed=np.zeros((len(self.rows), width), bool),
            first_rows=np.ascontiguousarray(self.rows[..., 0] + self.history_rows),
            weights=self.weights,
            history_rows=self.history_rows,
        )
        assemble_intervals(steps, jacobians, np.ascontiguousarray(slopes))
        steps.pivots[:] = [factorize(matrix, True)[1] for matrix in steps.factors.swapaxes(1, 2)]
        diagonals = steps.factors.reshape(mesh.intervals, -1)[:, :: size + 1]
        np.reciprocal(diagonals, diagonals)
        return steps

    @cached_property
    def _no_restarts(self) -> Ints:
        return np.zeros(self.mesh.intervals, np.int64)

    def allocate_workspace(self, columns: int) -> Floats:
        """Return zeros (columns, rows * width) for several perturbations: the history, and then the mesh."""
        return np.zeros((columns, (self.history_rows + self.mesh.size) * self.width))

    def get_history(self, workspace: Floats, interval: int) -> Floats:
        """Return the view of `workspace`, or of one of its columns, from which `interval` starts."""
        start = interval * self.mesh.degree * self.width
        return workspace[..., start : start + self.history_rows * self.width]

    def propagate(
        self,
        workspace: Floats,
        first_interval: int,
        norm_bounds: tuple[float, float],
        flow: Floats = _EMPTY,
        phase_gains: Floats = _EMPTY,
    ) -> int:
        """Call `propagate_intervals` without forcing, and return the next interval."""
        steps, start_rows = self.interval_factors, self._no_restarts
        reached: int = propagate_intervals(
            steps, workspace, _NO_FORCING, start_rows, flow, phase_gains, first_interval, *norm_bounds
        )
        operations = estimate_propagation_operations(self.mesh, self.width, len(workspace))
        record_operations(operations * (reached - first_interval) / len(start_rows))
        return reached

    @cached_property
    def _start_rows(self) -> Ints:
        """For each interval, the row of the last restart. One occurs when a perturbation has grown by `_MAX_GROWTH`."""
        workspace, start_rows, interval = self.allocate_workspace(1), self._no_restarts.copy(), 0
        workspace.reshape(-1, self.width)[: self.history_rows] = build_random_vectors(1, self.width)
        while interval < self.mesh.intervals:
            start_rows[interval:] = self.history_rows + interval * self.mesh.degree
            history = self.get_history(workspace, interval)
            history /= np.linalg.norm(history)
            interval = self.propagate(workspace, interval, (0.0, _MAX_GROWTH))
        return start_rows

    def solve_forced(self, forcing: Floats, signs: Complexes, workspace: Floats) -> None:
        """Solve in `workspace` for the residual `forcing`, with a zero history at the start and at each restart.

        `forcing` then becomes the residual of that solution if `signs` multiply it after each span. Both have one
        column for the real part, and may have one for the imaginary part.
        """
        steps, start_rows = self.interval_factors, self._start_rows
        propagate_intervals(steps, workspace, forcing, start_rows, _EMPTY, _EMPTY, 0, 0.0, np.inf)
        add_periodic_coupling(steps, workspace, start_rows, signs, forcing)
        record_operations(estimate_propagation_operations(self.mesh, self.width, len(workspace)))

    def solve_initial_value(self, forcing: Floats) -> Floats:
        """Return the zero history followed by the solution for the residual `forcing`, which may be complex."""
        parts = np.array([forcing.real, forcing.imag]) if np.iscomplexobj(forcing) else forcing[None]
        workspace = self.allocate_workspace(len(parts))
        propagate_intervals(self.interval_factors, workspace, parts, self._no_restarts, _EMPTY, _EMPTY, 0, 0.0, np.inf)
        record_operations(estimate_propagation_operations(self.mesh, self.width, len(workspace)))
        return workspace[0] + 1j * workspace[1] if len(parts) > 1 else workspace[0]
