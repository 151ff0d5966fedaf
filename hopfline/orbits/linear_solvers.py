"""Linear solvers for the collocation Jacobian, bordered by the period and the parameters."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hopfline.continuation.problem import DenseJacobian, LinearSolver
from hopfline.numerics.arrays import Floats, concatenate_tables
from hopfline.numerics.krylov import GcrSolver
from hopfline.orbits.collocation import Collocation, PeriodicVariational, SparseEntries
from hopfline.orbits.condensation import factor_condensed
from hopfline.orbits.variational import MAX_SPARSE_WIDTH

# Dense LU is fastest up to this size. Beyond it wide problems iterate, and narrow ones that cannot be condensed
# use sparse LU.
_MAX_DENSE_SIZE = 240
# A longer history makes the condensed matrix costlier than a sparse factorization.
_MAX_CONDENSED_SIZE = 600
# The last row is dense. Scaling it down keeps it from being an early pivot, which would cause fill-in.
_LAST_ROW_SCALE = 1e-8
# Relative residual of a Krylov solve.
_KRYLOV_TOLERANCE = 1e-4
# Relative residual for a small right-hand side, since the next Newton correction removes it.
_INEXACT_NEWTON_TOLERANCE = 3e-3
# An unconverged solution below this relative residual is still a useful Newton correction.
_MAX_RELATIVE_RESIDUAL = 1e-2


@dataclass(frozen=True, eq=False)
class PeriodicJacobian:
    """`columns` (scalars, equations) are the derivatives by the unknowns after the profile.

    `conditions` (rows, unknowns) are those of the further equations, which fix the phase and any conserved totals.
    """

    collocation: Collocation
    variational: PeriodicVariational
    columns: Floats
    conditions: Floats

    def factor_bordered(self, row: Floats) -> LinearSolver:
        return self.factor_with_rows(np.vstack([self.conditions, row]))

    def factor_with_rows(self, rows: Floats) -> LinearSolver:
        """Return a solver for the collocation equations followed by `rows`, one for each scalar."""
        size, total = self.columns.shape[1], rows.shape[1]
        if not (np.isfinite(self.columns).all() and self.variational.equations.is_finite):
            return lambda rhs: np.full(total, np.nan)
        width = self.variational.width
        if total > _MAX_DENSE_SIZE and width > MAX_SPARSE_WIDTH:
            return self._build_krylov_solver(rows)
        is_short = self.variational.equations.history_rows * width < min(size, _MAX_CONDENSED_SIZE)
        if width <= MAX_SPARSE_WIDTH and is_short and (solve := factor_condensed(self.variational, self.columns, rows)):
            return solve
        parts = self.variational.assemble_entries()
        if total > _MAX_DENSE_SIZE or np.iscomplexobj(rows):
            parts += [SparseEntries.from_dense(self.columns.T, 0, size), SparseEntries.from_dense(rows, size)]
            return factor_sparse(parts, total)
        row, column, value = concatenate_tables(*parts)
        matrix = np.bincount(row * total + column, value, total**2).reshape(total, total)
        matrix[:size, size:], matrix[size:] = self.columns.T, rows
        return DenseJacobian(matrix[:-1]).factor_bordered(matrix[-1])

    def _build_krylov_solver(self, rows: Floats) -> LinearSolver:
        """Precondition with the initial value problem, which leaves only the monodromy's few large eigenvalues."""
        equations, columns, size = self.variational.equations, self.columns, self.columns.shape[1]
        part_count, signs = 1 + np.iscomplexobj(rows), self.variational.signs.astype(complex)
        workspace, forcing = equations.allocate_workspace(part_count), np.empty((part_count, size))
        solution = workspace[:, -size:]

        def split_parts(vector: Floats) -> Floats:
            return vector[:size].view(float).reshape(size, part_count).T

        def extend(residual: Floats, image: Floats, direction: Floats) -> None:
            direction[size:] = scalars = residual[size:]
            border = scalars @ columns
            forcing[:] = split_parts(residual[:size] - border)
            equations.solve_forced(forcing, signs, workspace)
            split_parts(direction)[:], split_parts(image)[:] = solution, forcing
            image[:size] += border
            image[size:] = rows @ direction

        solver = GcrSolver(extend, rows.shape[1], rows.dtype)

        def solve(rhs: Floats) -> Floats:
            rhs_norm = float(np.linalg.norm(rhs))
            tolerance = min(_KRYLOV_TOLERANCE * max(rhs_norm, 1), _INEXACT_NEWTON_TOLERANCE * rhs_norm)
            solution, residual_norm = solver.solve(rhs, tolerance)
            return solution if residual_norm <= _MAX_RELATIVE_RESIDUAL * rhs_norm else np.full(len(rhs), np.nan)

        return solve


def factor_sparse(parts: list[SparseEntries], size: int) -> LinearSolver:
    """Return a solver for the sum of the sparse matrices `parts`."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    (rows, columns, values), scales = concatenate_tables(*parts), np.append(np.ones(size - 1), _LAST_ROW_SCALE)
    if np.isfinite(values).all():
        positions = rows.astype(np.intc), columns.astype(np.intc)
        with suppress(RuntimeError):
            factors = splu(csc_array((values * scales[rows], positions), (size, size)), relax=1, panel_size=1)
            return lambda rhs: factors.solve(rhs * scales)
    return lambda rhs: np.full(size, np.nan)
