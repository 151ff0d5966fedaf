"""Solvers for the positions at which the maximum of the dispersion relation is zero.

Newton's method in the two parameters alone is fast. It fails near a fold, where natural-parameter continuation does,
and near a double root. There the curve solver at fixed wavenumber alternates with maximization over the wavenumber.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hopfline.continuation.chords import compute_arclengths
from hopfline.continuation.tolerances import SINGULAR_EDGE_DISTANCE
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.bifurcation_problem import CORNER, HOPF, SPARE, W1, W2, ZERO, BifurcationProblem
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_curves.terminal_points import solve_terminal_point
from hopfline.equilibrium_curves.tracker import EquilibriumTracker, create_solver
from hopfline.numerics.arrays import Bools, Complexes, Floats, Rows, concatenate_tables, select_rows
from hopfline.numerics.newton import CONVERGED, check_convergence
from hopfline.spectra.dispersion import DispersionRelation
from hopfline.spectra.wavenumber_grid import with_wavenumbers

# The maximum length of a segment, and of a Newton step, in normalized parameters.
MAX_SEGMENT_LENGTH = 0.01
_DIFFERENCE_STEP = 1e-6
_MAX_DISPLACEMENT = 0.05
# A vertex has converged if its last step is below this.
POSITION_TOLERANCE = 1e-9
_NEWTON_STEPS = 7
# The iteration aims at this step, but stops if it stagnates below POSITION_TOLERANCE.
_MIN_STEP = 1e-13
_MAX_ALTERNATIONS = 8
# The relative tolerance of the wavenumber of a maximum.
_WAVENUMBER_TOLERANCE = 1e-6
# Two waves within this relative distance are identical.
_SAME_WAVE_TOLERANCE = 1e-4
# The slope of the growth rate of long waves is evaluated at this fraction of the last grid wavenumber.
_TEST_WAVENUMBER_FRACTION = 0.003


class BoundaryVertices(NamedTuple):
    positions: Floats
    states: Floats
    wavenumbers: Floats
    roots: Complexes

    def take(self, rows: Rows | list[int]) -> "BoundaryVertices":
        return select_rows(self, np.array(rows) if isinstance(rows, list) else rows)

    def join(self, *others: "BoundaryVertices") -> "BoundaryVertices":
        return concatenate_tables(self, *others)

    def interpolate(self, indices: Floats) -> "BoundaryVertices":
        """Return the vertices at fractional `indices`."""
        rows = np.minimum(indices.astype(int), len(self.positions) - 2)
        return BoundaryVertices(*(part[rows] + (np.diff(part, axis=0)[rows].T * (indices - rows)).T for part in self))


# Maps a solver, and a problem and guess for each vertex, to the solutions and a convergence mask.
CurveSolve = Callable[[CurveSolver, BifurcationProblem, Floats], tuple[Floats, Bools]]
# Maps the roots and their derivatives along the two axes to the Newton step of each vertex.
StepRule = Callable[[Complexes, Complexes], Floats]


class CriticalWaveSolver:
    """Wavenumbers up to `min_wavenumber` represent the long-wave limit, which has no maximum."""

    def __init__(self, window: Window, positions: Floats, known: Floats, min_wavenumber: float) -> None:
        self.window, self.min_wavenumber = window, min_wavenumber
        self.tracker = EquilibriumTracker(window, positions, known)
        # Solvers that are built from the same states have the same coordinates.
        self._reference = positions[0], known

    def project_to_boundary(
        self, guess: BoundaryVertices, direction: Floats | None = None, is_approximate: bool = False
    ) -> tuple[BoundaryVertices, Bools]:
        """Move each vertex normal to its curve, or along `direction`. Return the vertices and a convergence mask.

        If `is_approximate`, the states need not be equilibria.
        """

        def compute_steps(roots: Complexes, slopes: Complexes) -> Floats:
            directions = slopes.real if direction is None else direction[None]
            return -directions * (roots.real / (slopes.real * directions).sum(axis=1))[:, None]

        def solve(solver: CurveSolver, problems: BifurcationProblem, points: Floats) -> tuple[Floats, Bools]:
            if direction is None:
                solved = solver.find_nearest_solutions(problems, points)
            else:
                normal = np.append(direction[::-1] * [-1, 1] / np.hypot(*direction), np.zeros(solver.size - 2))
                solved = solver.solve_points(problems, points, normal)
            return solved.points, solved.converged

        if is_approximate:
            return self._solve_by_alternation(guess, solve)
        result, has_converged = self._solve_by_newton(guess, compute_steps)
        if len(failed := np.flatnonzero(~has_converged)):
            retried, is_found = self._solve_by_alternation(guess.take(failed), solve)
            for part, other in zip(result, retried, strict=True):
                part[failed[is_found]] = other[is_found]
            has_converged[failed] = is_found & (np.abs(retried.positions - 0.5).max(axis=1) <= 0.5 + POSITION_TOLERANCE)
        return result, has_converged

    def solve_double_point(self, pair: BoundaryVertices, is_one_layer: bool) -> BoundaryVertices | None:
        """Move two vertices to a position at which both maxima are zero. Return None on failure."""

        def compute_steps(roots: Complexes, slopes: Complexes) -> Floats:
            return np.tile(-np.linalg.pinv(slopes.real) @ roots.real, (2, 1))

        def solve(solver: CurveSolver, problems: BifurcationProblem, points: Floats) -> tuple[Floats, Bools]:
            initial = points[:1].copy()
            initial[0, W2] = points[1, W1]
            solved = solver.solve_points(problems.get_row(0)._replace(second=problems.get_row(1).first), initial, SPARE)
            points = solved.points[[0, 0]]
            points[1, W1] = points[1, W2]
            return points, solved.converged[[0, 0]]

        result, has_converged = self._solve_by_newton(pair, compute_steps)
        if is_one_layer and (not has_converged.all() or is_same_wave(result)):
            result, has_converged = self._solve_by_alternation(pair, solve)
        return result if has_converged.all() and not (is_one_layer and is_same_wave(result)) else None

    def solve_zero_frequency(self, vertex: BoundaryVertices) -> BoundaryVertices | None:
        """Move a vertex until its frequency is also zero. Return None on failure."""

        def compute_steps(roots: Complexes, slopes: Complexes) -> Floats:
            return -(np.linalg.pinv([slopes[0].real, slopes[0].imag]) @ [roots[0].real, roots[0].imag])[None]

        result, has_converged = self._solve_by_newton(vertex, compute_steps)
        return result if has_converged.all() else None

    def solve_steady_intersection(self, vertex: BoundaryVertices, is_corner: bool) -> BoundaryVertices | None:
        """Move a vertex to the intersection of its curve with a steady or corner curve. Return None on failure."""

        def solve(solver: CurveSolver, problems: BifurcationProblem, points: Floats) -> tuple[Floats, Bools]:
            guess, (fixed_species,) = self.tracker.fix_vanished_species(points, problems.fixed)
            other = CORNER + int(np.abs(solver.evaluate_switches(guess)).argmin()) if is_corner else ZERO
            problem = problems.get_row(0)._replace(second=solver.build_root(other), fixed=int(fixed_species))
            terminal = solve_terminal_point(solver, problem, guess[0], _MAX_DISPLACEMENT)
            return points if terminal is None else terminal.point[None], np.array([terminal is not None])

        result, has_converged = self._solve_by_alternation(vertex, solve)
        return result if has_converged.all() else None

    def compute_growth_rates(self, vertices: BoundaryVertices, wavenumbers: Floats) -> Floats:
        """Return the growth rate of each vertex's root at `wavenumbers`; for a real root, a number of the same sign."""
        dispersion = self.build_dispersion(vertices.positions, vertices.states, vertices.roots.imag == 0)
        with np.errstate(all="ignore"):
            return dispersion.find_roots(wavenumbers, vertices.roots).real

    def has_single_maximum(self, vertex: BoundaryVertices) -> bool:
        """Return whether the growth rate has no minimum between the uniform mode and a wave, both critical."""
        rates = self.compute_growth_rates(vertex.take([0, 0, 0]), vertex.wavenumbers * np.sqrt([0, 0.5, 1]))
        return bool(2 * rates[1] > rates[0] + rates[2])

    def build_dispersion(self, positions: Floats, states: Floats, is_real: Bools | bool = False) -> DispersionRelation:
        return DispersionRelation(self.window.equations, self.window.to_parameters(positions), states, is_real)

    def _maximize_growth(
        self, dispersion: DispersionRelation, wavenumbers: Floats, roots: Complexes
    ) -> tuple[Floats, Complexes]:
        peaks, peak_roots = dispersion.find_maxima(wavenumbers, roots)
        if (is_long := np.minimum(wavenumbers, peaks) <= self.min_wavenumber).any():
            peaks = np.where(is_long, np.minimum(wavenumbers, self.min_wavenumber), peaks)
            peak_roots = np.where(is_long, dispersion.find_roots(peaks, roots), peak_roots)
        return peaks, peak_roots

    def _differentiate_roots(self, vertices: BoundaryVertices) -> Complexes:
        """Return the derivative (vertices, 2) of each root along the two axes, at its fixed wavenumber."""
        (positions, states, wavenumbers, roots), changes = vertices, []
        steps = _DIFFERENCE_STEP * np.where(positions < 0.5, 1.0, -1.0)
        for targets in positions + steps * np.eye(2)[:, None]:
            shifted = self.tracker.continue_to(self.tracker.build_equilibria(positions, states), targets)[0]
            changes.append(self.build_dispersion(targets, shifted.states).find_roots(wavenumbers, roots) - roots)
        return np.nan_to_num(np.transpose(changes) / steps)

    def _solve_by_newton(self, guess: BoundaryVertices, compute_steps: StepRule) -> tuple[BoundaryVertices, Bools]:
        positions, states, wavenumbers, roots = (part.copy() for part in guess)
        last, is_valid, step_norm = positions, np.ones(len(positions), bool), np.inf
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                base, is_continued = self.tracker.continue_to(self.tracker.build_equilibria(last, states), positions)
                states, is_valid = base.states, is_valid & is_continued
                wavenumbers, roots = self._maximize_growth(self.build_dispersion(positions, states), wavenumbers, roots)
                slopes = self._differentiate_roots(BoundaryVertices(positions, states, wavenumbers, roots))
                steps = compute_steps(roots, slopes)
                limited = np.nan_to_num(np.clip(steps, -MAX_SEGMENT_LENGTH, MAX_SEGMENT_LENGTH))
                last, positions = positions, np.clip(positions + limited, 0, 1)
                previous_norm, step_norm = step_norm, np.abs(steps).max()
                if check_convergence(step_norm, previous_norm, _MIN_STEP, POSITION_TOLERANCE / 2) == CONVERGED:
                    break
            errors = np.maximum(np.abs(steps).max(axis=1), np.abs(roots.real) / np.linalg.norm(slopes.real, axis=1))
        result = BoundaryVertices(last, states, wavenumbers, roots)
        return result, is_valid & (errors < POSITION_TOLERANCE) & _is_near(result, guess)

    def _solve_by_alternation(self, guess: BoundaryVertices, solve: CurveSolve) -> tuple[BoundaryVertices, Bools]:
        (positions, states, wavenumbers, roots), window = guess, self.window
        is_hopf, fixed_species = roots.imag != 0, self.tracker.build_equilibria(positions, states).fixed
        for _ in range(_MAX_ALTERNATIONS):
            model = with_wavenumbers(window.model, np.append(wavenumbers, 2 * wavenumbers.max()))
            solver = create_solver(Window(model, window.axes), *self._reference)
            root = solver.build_root(np.where(is_hopf, HOPF, ZERO), np.searchsorted(model.layout, wavenumbers))
            problems = BifurcationProblem(root, fixed=fixed_species).broadcast(len(fixed_species))
            points, is_solved = solve(solver, problems, solver.encode_points(positions, states, np.abs(roots.imag)))
            omegas = solver.decode_frequencies(points[:, W1]) * is_hopf
            result = BoundaryVertices(points[:, :2], solver.decode_states(points), wavenumbers, 1j * omegas)
            positions = np.where(is_solved[:, None], result.positions, guess.positions)
            states = np.where(is_solved[:, None], result.states, guess.states)
            roots = np.where(is_solved, result.roots, guess.roots)
            with np.errstate(all="ignore"):
                dispersion = self.build_dispersion(positions, states, ~is_hopf)
                peaks, peak_roots = self._maximize_growth(dispersion, wavenumbers, roots)
            is_at_peak = np.abs(peaks - wavenumbers) <= _WAVENUMBER_TOLERANCE * wavenumbers
            if (is_at_peak | ~is_solved).all():
                break
            is_valid = np.isfinite(peaks + peak_roots) & is_solved
            wavenumbers, roots = np.where(is_valid, peaks, wavenumbers), np.where(is_valid & is_hopf, peak_roots, roots)
        return result, is_solved & is_at_peak & _is_near(result, guess)


def is_at_edge(positions: Floats) -> Bools:
    return np.abs(positions - 0.5).max(axis=1) > 0.5 - SINGULAR_EDGE_DISTANCE


def is_same_wave(pair: BoundaryVertices) -> bool:
    parts = pair.wavenumbers, abs(pair.roots.imag)
    return all(np.ptp(part) <= _SAME_WAVE_TOLERANCE * part.max() + POSITION_TOLERANCE for part in parts)


def _is_near(result: BoundaryVertices, guess: BoundaryVertices) -> Bools:
    return np.abs(result.positions - guess.positions).max(axis=1) < _MAX_DISPLACEMENT


def extend_to_zero_wavenumber(
    solver: CriticalWaveSolver, wave: BoundaryVertices, uniform: BoundaryVertices
) -> tuple[BoundaryVertices, BoundaryVertices] | None:
    """Return the further vertices of the arc `wave`, which ends at the start of `uniform`, and the new start of that.

    Along the uniform curve, long waves grow at s k^2 - q k^4. So the squared critical wavenumber is proportional to s,
    and the two curves meet at s = 0, tangentially. Return None if s > 0 along all of `uniform`.
    """
    wavenumber, count = wave.wavenumbers[-1], len(uniform.positions)
    slopes = solver.compute_growth_rates(uniform, np.full(count, _TEST_WAVENUMBER_FRACTION * wavenumber))
    slopes -= solver.compute_growth_rates(uniform, np.zeros(count))
    if not slopes[0] > 0 or not (slopes <= 0).any():
        return None
    last = int((slopes <= 0).argmax())
    end = uniform.interpolate(np.array([last + slopes[last] / (slopes[last - 1] - slopes[last])]))
    fractions, guesses = slopes[:last] / slopes[0], uniform.take(slice(last))
    # Near a pitchfork, this offset selects the equilibrium.
    row = -np.count_nonzero(compute_arclengths(wave.positions[::-1]) < MAX_SEGMENT_LENGTH)
    states = guesses.states + np.outer(fractions, wave.states[row] - uniform.states[0])
    guesses = guesses._replace(states=states, wavenumbers=wavenumber * np.sqrt(fractions / 2))
    vertices, has_converged = solver.project_to_boundary(guesses, is_approximate=True)
    vertices = vertices.take(has_converged & (vertices.wavenumbers > solver.min_wavenumber))
    exact, is_exact = solver.project_to_boundary(end, is_approximate=True)
    end = exact if is_exact[0] else end
    return vertices.join(end._replace(wavenumbers=np.array([min(solver.min_wavenumber, wavenumber)]))), end
