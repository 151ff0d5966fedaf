"""The solver interface of the curve search: equilibria, root counts and points of curves."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from hopfline.continuation.chords import max_norm
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import NEWTON_TOLERANCE, UNFOLDING_TOLERANCE
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.arclength import STEP_STATE
from hopfline.equilibrium_curves.bifurcation_problem import ASINH_SCALE, MU, W1, BifurcationProblem, CriticalRoot, Y, Z
from hopfline.equilibrium_curves.corrector import CORRECTOR, DAMPED, LEAST_NORM, SOLUTION_PROPERTIES, NewtonOptions
from hopfline.numerics.arrays import Bools, Floats, Ints, Records, Rows, concatenate_tables, select_rows
from hopfline.spectra.counting import RootCounts

# The numbers of vertices that are allocated for a curve in turn. The last is its limit.
_CAPACITIES = (2**8, 2**12, 2**16)
# The slow frequency is this quantile of the equilibrium's nonzero rates.
_SLOW_QUANTILE = 0.3
# A rate below this fraction of the largest is rounding error.
_ZERO_RATE_FRACTION = 1e-15
# Rates are clipped to this multiple of the quantile, so that it is not interpolated across a stiff gap.
_MAX_RATE_RATIO = 1e4
# The difference step for the derivatives of roots, as a fraction of a lattice cell.
DIFFERENCE_FRACTION = 1e-4
# A root is a candidate if, to first order, it reaches the axis within this many cells.
CANDIDATE_RADIUS = 1.1


class SamplingDensity(NamedTuple):
    """The numbers of equilibrium sites and of root-count ticks along an axis, and the sample spacing along a border."""

    site_count: int = 33
    tick_count: int = 21
    border_spacing: float = 2e-3
    # The fraction of the usual guesses and samples that the search for other stable equilibria takes.
    screening_effort: float = 1.0


class CurvePoints(NamedTuple):
    points: Floats
    tangents: Floats
    properties: Records

    @property
    def converged(self) -> Bools:
        return self.properties["error"] < NEWTON_TOLERANCE

    @property
    def is_genuine(self) -> Bools:
        """Whether each point has converged, with Moore's unfolding parameter at zero."""
        return self.converged & (np.abs(self.points[:, MU]) < UNFOLDING_TOLERANCE)

    def is_near(self, guesses: Floats, radius: float) -> Bools:
        """Return whether each point has converged within `radius` of its guess, which may be only a position."""
        return self.converged & (max_norm(self.points[:, : guesses.shape[1]] - guesses) < radius)

    def take(self, rows: Rows) -> "CurvePoints":
        return select_rows(self, rows)

    def put(self, rows: Rows, source: "CurvePoints") -> None:
        for column, values in zip(self, source, strict=True):
            column[rows] = values

    def reverse_direction(self) -> "CurvePoints":
        """Return the same curve with the opposite orientation."""
        properties = self.properties[::-1].copy()
        properties["orientation"] *= -1
        properties["side"] *= -1
        return CurvePoints(self.points[::-1].copy(), -self.tangents[::-1], properties)


def estimate_slow_frequency(rates: Floats, longest_delay: float) -> float:
    """Return a slow rate of the model. Frequencies above it are resolved in relative terms."""
    rates = rates[rates > _ZERO_RATE_FRACTION * rates.max(initial=0)]
    if len(rates):
        rates = np.minimum(rates, _MAX_RATE_RATIO * np.quantile(rates, _SLOW_QUANTILE, method="lower"))
    slow = np.quantile(rates, _SLOW_QUANTILE) if len(rates) else 1.0
    return float(min(slow, 1 / longest_delay if longest_delay else np.inf))


class CurveSolver(ABC):
    """Solves problems in a window. `scale` is the typical magnitude of each state entry, and `frequency` a slow rate.

    A state has one entry per species, or on a grid several, the means first. Methods take one problem for all points,
    or a table with one row per point.
    """

    sampling = SamplingDensity()
    # The number of switches of abs, min and max whose corners are traced.
    switch_count = 0

    def __init__(self, window: Window, scale: Floats, frequency: float) -> None:
        self.window, self.scale, self.frequency = window, scale, frequency
        self.species, self.size = len(window.model.species), Z + len(scale)

    def build_root(self, kind: Ints | int, mode: Ints | int | None = None) -> CriticalRoot:
        """A simple root, by default of the uniform mode."""
        domain = self.window.domain
        mode = domain.uniform_mode if mode is None else mode
        return CriticalRoot(kind, mode, domain.is_uniform(mode))

    def build_problems(self, kind: Ints | int, fixed: Ints, modes: Ints | None = None) -> BifurcationProblem:
        """Return a table of problems with one simple root, and a row for each of `fixed`."""
        return BifurcationProblem(self.build_root(kind, modes), fixed=fixed).broadcast(len(fixed))

    def encode_points(self, positions: Floats, states: Floats, omegas: Floats | float = 0.0) -> Floats:
        """Convert positions, equilibria and frequencies to points."""
        points = np.zeros((len(positions), self.size))
        points[:, :2], points[:, Z:] = positions[:, :2], self._encode_states(states)
        points[:, W1] = self.encode_frequencies(omegas)
        return points

    def encode_frequencies(self, omegas: Floats | float) -> Floats:
        return np.arcsinh(omegas / self.frequency) / ASINH_SCALE

    def _encode_states(self, states: Floats) -> Floats:
        return np.arcsinh(states / self.scale) / ASINH_SCALE

    def decode_states(self, points: Floats) -> Floats:
        return self.scale * np.sinh(ASINH_SCALE * points[:, Z:])

    def decode_points(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values of all parameters, and the states."""
        return self.window.to_parameters(points), self.decode_states(points)

    def decode_frequencies(self, w: Floats) -> Floats:
        return self.frequency * np.sinh(ASINH_SCALE * w)

    def reshape_by_species(self, states: Floats) -> Floats:
        """Reshape states to (..., coefficients, species)."""
        return states.reshape(*states.shape[:-1], len(self.scale) // self.species, self.species)

    def expand_species_flags(self, flags: Bools) -> Bools:
        """Repeat each species' flag for all of its entries."""
        return np.tile(flags, len(self.scale) // self.species)

    def compute_magnitudes(self, states: Floats) -> Floats:
        """Return the largest absolute entry of each species."""
        return np.abs(self.reshape_by_species(states)).max(axis=-2)

    def evaluate_switches(self, points: Floats) -> Floats:
        """For each point, the values that change sign at the corners of abs, min and max."""
        return np.empty((len(points), 0))

    def is_resolved(self, points: Floats) -> Bools:
        """Return whether each state is accurate enough for its roots to be reliable."""
        return np.ones(len(points), dtype=bool)

    def stays_invadable(self, points: Floats, neighbours: Floats) -> Bools:
        """Return whether absent species certainly grow throughout each cell. `count_roots` describes `neighbours`."""
        return np.zeros(len(points), dtype=bool)

    @abstractmethod
    def is_defined(self, points: Floats) -> Bools:
        """Whether the equations and their derivatives are finite."""

    @abstractmethod
    def compute_relative_residuals(self, values: Floats, states: Floats) -> Floats:
        """For each row, return the largest right-hand side relative to the magnitude of its terms."""

    @abstractmethod
    def compute_jacobians(self, values: Floats, states: Floats) -> Floats:
        """The derivatives of the right-hand sides by a steady state."""

    @abstractmethod
    def solve_equilibria(self, values: Floats, starts: Floats, fixed: Ints, keep_signs: Bools) -> tuple[Ints, Floats]:
        """Return the rows from which Newton's method converges, and their equilibria."""

    @abstractmethod
    def continue_equilibria(
        self, starts: Floats, ends: Floats, states: Floats, fixed: Ints, spans: Floats, densities: Bools,
        fold_tolerance: float,
    ) -> tuple[Floats, Floats]:  # fmt: skip
        """Continue `states` from the parameters `starts` towards `ends`. Return them, and the fractions covered.

        A path may end where a fold is nearer than `fold_tolerance` times its length.
        """

    @abstractmethod
    def compute_mode_bounds(self, points: Floats) -> Ints:
        """Return the highest mode that can be unstable at each point, or -1 where the model is undefined."""

    @abstractmethod
    def count_roots(
        self, points: Floats, rows: Ints, modes: Ints, shift: float = 0.0, neighbours: Floats | None = None
    ) -> RootCounts:
        """Count the roots of mode `modes[i]` at `points[rows[i]]` that lie right of `shift`.

        `neighbours[row, direction]` lie DIFFERENCE_FRACTION of a cell away. Roots that may reach the axis in that cell
        are reported.
        """

    @abstractmethod
    def _correct_rows(self, problems: BifurcationProblem, newton: NewtonOptions, solutions: CurvePoints) -> None:
        """Correct each point in place. Each normal is replaced by the tangent, oriented along it."""

    @abstractmethod
    def _continue_rows(self, problem: BifurcationProblem, step_state: Records, rows: CurvePoints) -> int:
        """Fill `rows` from the solution in row 0. Return the index in `Termination`."""

    def correct_points(self, problems: BifurcationProblem, points: Floats, normals: Floats | int) -> CurvePoints:
        """Solve from close predictions, each in its hyperplane. An integer `normals` is the coordinate to fix."""
        return self._run_newton(CORRECTOR, problems, points, normals)

    def solve_points(self, problems: BifurcationProblem, points: Floats, normals: Floats | int) -> CurvePoints:
        """As `correct_points`, from rough guesses."""
        return self._run_newton(DAMPED, problems, points, normals)

    def find_nearest_solutions(self, problems: BifurcationProblem, points: Floats) -> CurvePoints:
        """The solutions nearest to rough guesses. Along one axis they are isolated points."""
        if len(self.window.axes) == 1:
            return self.solve_points(problems, points, Y)
        # The first hyperplane only has to intersect the curve, as a generic one does.
        return self._run_newton(LEAST_NORM, problems, points, np.cos(0.6 + 0.9 * np.arange(self.size)))

    def _run_newton(
        self, newton: NewtonOptions, problems: BifurcationProblem, points: Floats, normals: Floats | int
    ) -> CurvePoints:
        properties = np.zeros(len(points), SOLUTION_PROPERTIES)
        solutions = CurvePoints(np.array(points, order="C"), np.empty(points.shape), properties)
        solutions.tangents[:] = np.eye(self.size)[normals] if isinstance(normals, int) else normals
        self._correct_rows(problems, newton, solutions)
        return solutions

    def trace_curve(
        self, problem: BifurcationProblem, seed: CurvePoints
    ) -> tuple[CurvePoints, tuple[Termination, Termination]]:
        """Return the whole curve through `seed`, and the termination at each end."""
        forward, last = self.continue_curve(problem, seed)
        if last == Termination.CLOSED:
            return forward, (last, last)
        backward, first = self.continue_curve(problem, seed.reverse_direction())
        return concatenate_tables(backward.reverse_direction(), forward.take(slice(1, None))), (first, last)

    def continue_curve(self, problem: BifurcationProblem, seed: CurvePoints) -> tuple[CurvePoints, Termination]:
        """Continue the curve from `seed` in the direction of its tangent."""
        rows, step_state = seed, np.zeros(1, STEP_STATE)
        for capacity in _CAPACITIES:
            previous, rows = rows, CurvePoints(*(np.zeros((capacity, *part.shape[1:]), part.dtype) for part in rows))
            rows.put(slice(len(previous.points)), previous)
            termination = list(Termination)[self._continue_rows(problem, step_state, rows)]
            if termination != Termination.TOO_LONG:
                break
        return rows.take(slice(step_state["last"][0] + 1)), termination
