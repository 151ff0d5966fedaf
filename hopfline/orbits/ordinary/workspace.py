"""The arrays in which the kernels work, and the Jacobian of ordinary equations for solvers in Python."""

import functools
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from hopfline.continuation.problem import LinearSolver
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import MESH_DEGREE
from hopfline.numerics.simd import pad_width
from hopfline.orbits.ordinary.condensation import BorderedSystem, allocate_condensation, solve_bordered
from hopfline.orbits.ordinary.corrector import OrdinaryEquations, TapeWorkspace
from hopfline.orbits.ordinary.multipliers import allocate_multiplier_workspace
from hopfline.orbits.ordinary.profiles import NODE_COUNT

# The tape runs at this many phases at once. More would waste work on a small mesh.
_TAPE_BATCH = 8 * MESH_DEGREE
# Workspaces hold a power of two times this many intervals, so that few are allocated as a mesh grows.
_CAPACITY_BASE = 64


def allocate_system(intervals: int, width: int, axes: int, is_moving: bool) -> BorderedSystem:
    size = intervals * MESH_DEGREE * width
    shapes = (size, width + 1 + axes), (1 + axes, size + intervals + 1 + axes), (intervals, 2)
    derivatives, borders, springs = map(np.zeros, shapes)
    return BorderedSystem(derivatives, borders, springs, is_moving)


class OrdinaryWorkspace:
    """The arrays of one thread, for meshes of up to `intervals`.

    `system` and `factors` belong to a point within `distance` of the vector with the bytes `key`, on `problem`.
    `tangent` is the unit tangent there, of either sign.
    """

    def __init__(
        self, thread: int, intervals: int, width: int, tape_shape: tuple[int, int, int], is_moving: bool
    ) -> None:
        self.thread, (register_count, parameter_count, axes) = thread, tape_shape
        registers = np.ones((register_count, 1, _TAPE_BATCH))
        self.tape = TapeWorkspace(registers, np.zeros((width + 1, _TAPE_BATCH)), np.zeros((parameter_count, axes)))
        self.system = allocate_system(intervals, width, axes, is_moving)
        self.factors = allocate_condensation(intervals, width, 1 + axes, is_moving)
        self.newton_arrays = tuple(self.tape), tuple(self.system), tuple(self.factors)
        self.multipliers = allocate_multiplier_workspace(intervals, width)
        self.matrix, self.increments = np.zeros((width, pad_width(width + 1))), np.zeros(len(self.system.derivatives))
        self.interpolation = np.zeros((2, NODE_COUNT))
        self.problem: Any = None
        self.key, self.distance, self.tangent = b"", np.inf, self.increments


def get_workspace(equations: OrdinaryEquations, intervals: int, is_moving: bool) -> OrdinaryWorkspace:
    capacity = _CAPACITY_BASE << ((intervals - 1) // _CAPACITY_BASE).bit_length()
    shape = len(equations.constants), *equations.directions.shape
    return _get_thread_workspace(threading.get_ident(), capacity, len(equations.outputs), shape, is_moving)


_get_thread_workspace = functools.lru_cache(maxsize=16)(OrdinaryWorkspace)


@dataclass(frozen=True, eq=False)
class OrdinaryJacobian:
    """`columns` (scalars, equations) and `conditions` (rows, unknowns) are as in `PeriodicJacobian`."""

    system: BorderedSystem
    columns: Floats
    conditions: Floats

    def factor_bordered(self, row: Floats) -> LinearSolver:
        return self.factor_with_rows(np.vstack([self.conditions, row]))

    def factor_with_rows(self, rows: Floats) -> LinearSolver:
        """Return a solver for the collocation equations followed by `rows`, one for each scalar."""
        intervals, is_moving = len(self.system.springs), self.system.is_moving
        width, norms = self.columns.shape[1] // (intervals * MESH_DEGREE), np.abs(rows).sum(axis=1)
        # The springs of a moving mesh are in the units of the phase condition.
        norms[0] = 1.0 if is_moving else norms[0]
        derivatives = np.hstack([self.system.derivatives[:, :width], self.columns.T])
        system = self.system._replace(derivatives=np.ascontiguousarray(derivatives), borders=rows / norms[:, None])
        factors = allocate_condensation(intervals, width, len(rows), is_moving)
        divisors = np.append(np.ones(rows.shape[1] - len(rows)), norms)

        def solve(rhs: Floats) -> Floats:
            solution = np.empty(len(rhs))
            solve_bordered(system, rhs / divisors, intervals, factors, solution)
            return solution

        return solve
