"""The solver for nonuniform steady states, in NumPy and batched over points."""

import functools

import numpy as np

from hopfline.continuation.tolerances import EDGE_TOLERANCE, LOOSE_NEWTON_TOLERANCE, NEWTON_TOLERANCE, TINY
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves import corrector, residual
from hopfline.equilibrium_curves.arclength import CONTINUE, advance_step
from hopfline.equilibrium_curves.bifurcation_problem import ASINH_SCALE, MU, W1, W2, BifurcationProblem, X, Y, Z
from hopfline.equilibrium_curves.corrector import CORRECTOR, NewtonOptions
from hopfline.equilibrium_curves.grid_equations import GridEquations
from hopfline.equilibrium_curves.solver import (
    CANDIDATE_RADIUS,
    DIFFERENCE_FRACTION,
    CurvePoints,
    CurveSolver,
    SamplingDensity,
    estimate_slow_frequency,
)
from hopfline.numerics.arrays import Bools, Floats, Ints, Records
from hopfline.numerics.lu import solve_batch
from hopfline.numerics.newton import CONVERGED, DIVERGING, check_convergence
from hopfline.space.discretization.frozen import VALUE
from hopfline.spectra.counting import RootCounts
from hopfline.spectra.mode_bounds import INFINITE
from hopfline.spectra.nonuniform import linear
from hopfline.spectra.nonuniform.counting import count_profile_roots
from hopfline.spectra.nonuniform.posedness import is_ill_posed
from hopfline.steady_states.base import compute_base_scales
from hopfline.steady_states.nonuniform.admissibility import crosses_pole
from hopfline.steady_states.nonuniform.continuation import continue_profiles
from hopfline.steady_states.nonuniform.newton import build_state_grid, solve_profiles
from hopfline.steady_states.nonuniform.resolution import estimate_state_errors

# Bounds the matrix entries of a batch, for each delay.
_MAX_BATCH_ENTRIES = 300_000
# Rounding in the stiff terms can stop Newton's steps from shrinking below this length.
_NOISE_LEVEL = 3e-8
# Root counts are reliable for states with a smaller discretisation error.
MAX_RESOLVED_ERROR = 1e-4


class GridSolver(CurveSolver):
    """Each species is transformed as a whole, by the asinh of its root mean square."""

    def __init__(self, window: Window, position: Floats, reference_states: Floats) -> None:
        self.grid = grid = build_state_grid(window.equations, reference_states[0])
        positions = np.vstack([position, window.build_inner_grid(2)])
        values, states = window.to_parameters(positions), np.tile(reference_states[0], (len(positions), 1))
        reactions = linear.freeze_coefficients_at(grid, values, states)[..., VALUE, :, :]
        rates = np.abs(np.linalg.eigvals(np.abs(reactions).sum(axis=0).mean(axis=1))).max(axis=1)
        lags = np.nan_to_num(np.abs(grid.with_parameter_rows(values).compute_delay_factors(np.zeros(len(values)))[1]))
        scale = np.tile(compute_base_scales(grid.model, reference_states), grid.size)
        super().__init__(window, scale, estimate_slow_frequency(rates, lags.max()))
        # A solve on a grid costs hundreds of times that of a constant state, and more with many unknowns.
        tick_count = self.sampling.tick_count if len(scale) <= 40 else 15
        self.sampling = SamplingDensity(
            site_count=13, tick_count=tick_count, border_spacing=0.04, screening_effort=0.08
        )
        self._equations = functools.cache(functools.partial(GridEquations, window, grid, self.scale, self.frequency))
        self._vectors = np.zeros((residual.VECTORS, self.size))

    def _encode_states(self, states: Floats) -> Floats:
        scaled = self.reshape_by_species(states / self.scale)
        radii = np.linalg.norm(scaled, axis=-2, keepdims=True) + TINY
        return (scaled * (np.arcsinh(radii) / radii / ASINH_SCALE)).reshape(states.shape)

    def decode_states(self, points: Floats) -> Floats:
        encoded = self.reshape_by_species(points[:, Z:])
        radii = np.linalg.norm(encoded, axis=-2, keepdims=True) + TINY
        factors = np.where(radii > residual.ZERO_STATE_TOLERANCE, np.sinh(ASINH_SCALE * radii) / radii, 0.0)
        return self.scale * (encoded * factors).reshape(len(points), len(self.scale))

    def is_resolved(self, points: Floats) -> Bools:
        return estimate_state_errors(self.grid, self.decode_states(points)) < MAX_RESOLVED_ERROR

    def is_defined(self, points: Floats) -> Bools:
        if not len(points):
            return np.zeros(0, dtype=bool)
        with np.errstate(all="ignore"):
            linearisation = linear.linearise_profiles(self.grid, *self.decode_points(points))
        is_finite = [np.isfinite(part).all(axis=(1, 2)) for part in (linearisation.rates, linearisation.partials)]
        return np.all(is_finite, axis=0)

    def compute_relative_residuals(self, values: Floats, states: Floats) -> Floats:
        residuals = np.zeros(len(states))
        for batch in self._split_batches(len(states)):
            residuals[batch] = linear.compute_profile_residuals(self.grid, values[batch], states[batch])
        return residuals

    def compute_jacobians(self, values: Floats, states: Floats) -> Floats:
        if not len(states):
            return np.zeros((0, len(self.scale), len(self.scale)))
        return linear.evaluate_steady_equations(self.grid, values, states)[1]

    def solve_equilibria(self, values: Floats, starts: Floats, fixed: Ints, keep_signs: Bools) -> tuple[Ints, Floats]:
        results, keep_signs = [(np.zeros(0, int), starts[:0])], keep_signs[: self.species]
        for batch in self._split_batches(len(starts)):
            rows, states = solve_profiles(self.grid, values[batch], starts[batch], fixed[batch], keep_signs)
            results.append((batch.start + rows, states))
        rows, states = map(np.concatenate, zip(*results, strict=True))
        return rows, states

    def continue_equilibria(
        self, starts: Floats, ends: Floats, states: Floats, fixed: Ints, spans: Floats, densities: Bools,
        fold_tolerance: float,
    ) -> tuple[Floats, Floats]:  # fmt: skip
        continued, fractions = states.copy(), np.zeros(len(states))
        scale, densities = self.scale[: self.species], densities[: self.species]
        for batch in self._split_batches(len(states)):
            paths = starts[batch], ends[batch], states[batch], fixed[batch], spans[batch]
            continued[batch], fractions[batch] = continue_profiles(self.grid, *paths, scale, densities, fold_tolerance)
        return continued, fractions

    def compute_mode_bounds(self, points: Floats) -> Ints:
        bounds = np.full(len(points), -1)
        for batch in self._split_batches(len(points)):
            rows = batch.start + np.flatnonzero(self.is_defined(points[batch]) & np.isfinite(points[batch]).all(axis=1))
            bounds[rows] = np.where(is_ill_posed(self.grid, *self.decode_points(points[rows])), INFINITE, 0)
        return bounds

    def count_roots(
        self, points: Floats, rows: Ints, modes: Ints, shift: float = 0.0, neighbours: Floats | None = None
    ) -> RootCounts:
        (values, states), neighbour_data = self.decode_points(points[rows]), None
        if neighbours is not None:
            displaced = self.decode_points(neighbours[rows].reshape(-1, self.size))
            neighbour_values, neighbour_states = (part.reshape(len(rows), 2, part.shape[1]) for part in displaced)
            neighbour_data = neighbour_values, neighbour_states, DIFFERENCE_FRACTION
        return count_profile_roots(self.grid, values, states, shift, neighbour_data, CANDIDATE_RADIUS)

    def _split_batches(self, count: int) -> list[slice]:
        length = max(1, _MAX_BATCH_ENTRIES // len(self.scale) ** 2)
        return [slice(start, start + length) for start in range(0, count, length)]

    def _correct_rows(self, problems: BifurcationProblem, newton: NewtonOptions, solutions: CurvePoints) -> None:
        table = problems.broadcast(len(solutions.points))
        _, first, groups = np.unique(np.transpose(table.to_columns()), axis=0, return_index=True, return_inverse=True)
        for group, row in enumerate(first.tolist()):
            members = np.flatnonzero(groups.ravel() == group)
            for batch in self._split_batches(len(members)):
                part = solutions.take(members[batch])
                self._correct_batch(self._equations(table.get_row(row)), newton, part)
                solutions.put(members[batch], part)

    def _continue_rows(self, problem: BifurcationProblem, step_state: Records, rows: CurvePoints) -> int:
        columns, vectors = np.array(problem.to_columns(), np.int64), self._vectors
        equations = self._equations(problem.broadcast(1).get_row(0))
        # The crossings of bifurcation curves are located by their short steps, but those of branches need none.
        step_state["uses_defect"] = not equations.roots
        while (end := advance_step(columns, vectors, step_state, *rows)) == CONTINUE:
            row = slice(step_state["last"][0] + 1, step_state["last"][0] + 2)
            vectors[residual.TANGENT] = vectors[residual.NORMAL]
            tangent = vectors[residual.TANGENT : residual.TANGENT + 1]
            self._correct_batch(equations, CORRECTOR, CurvePoints(rows.points[row], tangent, rows.properties[row]))
        return int(end)

    def _correct_batch(self, equations: GridEquations, newton: NewtonOptions, solutions: CurvePoints) -> None:
        """Apply the corrector of `corrector.py` to a batch, in place."""
        (points, tangents, properties), unknowns, count = solutions, equations.unknowns, len(solutions.points)
        normals, across, active = tangents.copy(), _compute_transverse_directions(tangents), np.arange(count)
        errors, min_norms = np.full((2, count), np.inf)
        increase_counts, least_norm = np.zeros(count, int), np.full(count, newton.is_least_norm)
        with np.errstate(all="ignore"):
            for iteration in range(1, newton.max_iterations + 1):
                current = points[active]
                omegas, states = self.decode_frequencies(current[:, W1 : W2 + 1]), self.decode_states(current)
                evaluated = equations.evaluate(current[:, :2], omegas, current[:, MU], states, across[active])
                jacobian = self._apply_chain_rule(current, evaluated.jacobian)[..., unknowns]
                sizes = np.abs(jacobian).sum(axis=2) + TINY
                matrices = np.concatenate([normals[active][:, None, unknowns], jacobian / sizes[..., None]], axis=1)
                right = np.zeros((*matrices.shape[:2], 2))
                right[:, 1:, 0], right[:, 0, 1] = -evaluated.residual / sizes, 1.0
                steps, directions = np.moveaxis(solve_batch(matrices, right), -1, 0)
                directions /= np.linalg.norm(directions, axis=1, keepdims=True)
                tangents[active] = 0.0
                tangents[active[:, None], unknowns] = directions
                free = least_norm[active]
                steps[free] -= ((steps * directions).sum(axis=1, keepdims=True) * directions)[free]
                normals[active[free]] = tangents[active[free]]
                norms = np.linalg.norm(steps, axis=1)
                statuses = check_convergence(norms, min_norms[active], NEWTON_TOLERANCE / 10, _NOISE_LEVEL)
                increase_counts[active] += statuses == DIVERGING
                has_failed = ~(norms < np.inf) | (increase_counts[active] > newton.max_increases)
                damping = np.where(has_failed, 0.0, np.minimum(1.0, corrector.MAX_NEWTON_STEP / norms))
                points[active[:, None], unknowns] += np.nan_to_num(steps * damping[:, None])
                # The equations are even in the frequency. The mirror image needs its own tangent, so iterate again.
                is_mirrored = (points[active, W1 : W2 + 1] < 0).any(axis=1)
                points[:, W1 : W2 + 1] = np.abs(points[:, W1 : W2 + 1])
                is_lost = is_mirrored | (has_failed & ~(newton.is_global & (norms < LOOSE_NEWTON_TOLERANCE)))
                errors[active] = np.where(is_lost, np.inf, np.where(statuses == CONVERGED, 0.0, norms))
                min_norms[active] = np.fmin(min_norms[active], norms)
                has_ended = has_failed | np.where(is_mirrored, not newton.is_global, statuses == CONVERGED)
                has_ended |= iteration == newton.max_iterations
                if (is_near := has_ended & (errors[active] < LOOSE_NEWTON_TOLERANCE)).any():
                    rows = active[is_near]
                    properties["orientation"][rows] = np.linalg.slogdet(matrices[is_near])[0]
                    properties["jacobian_sign"][rows] = np.linalg.slogdet(evaluated.steady_jacobian[is_near])[0]
                    properties["root_slope"][rows] = evaluated.root_slope[is_near]
                active = active[~has_ended]
                if not len(active):
                    break
                if newton.is_global:
                    _clip_to_window(points, normals, least_norm, active)
            self._compute_properties(equations, newton, solutions, errors)

    def _compute_properties(
        self, equations: GridEquations, newton: NewtonOptions, batch: CurvePoints, errors: Floats
    ) -> None:
        properties, rows = batch.properties, np.flatnonzero(errors < LOOSE_NEWTON_TOLERANCE)
        points = batch.points[rows]
        errors[rows[crosses_pole(self.grid, *self.decode_points(points))]] = np.inf
        properties["error"], properties["multiplicity"] = errors, 1.0
        properties["side"] = -properties["orientation"] * properties["root_slope"] * properties["jacobian_sign"]
        if newton.is_global and equations.roots and len(rows):
            omegas = self.decode_frequencies(points[:, W1]) * equations.roots[0].is_hopf
            properties["multiplicity"][rows] = equations.estimate_multiplicities(*self.decode_points(points), omegas)

    def _apply_chain_rule(self, points: Floats, jacobian: Floats) -> Floats:
        """Convert derivatives by frequencies and scaled states to derivatives by asinh coordinates, in place."""
        jacobian[..., W1 : W2 + 1] *= self.frequency * ASINH_SCALE * np.cosh(ASINH_SCALE * points[:, None, W1 : W2 + 1])
        encoded, columns = self.reshape_by_species(points[:, None, Z:]), self.reshape_by_species(jacobian[..., Z:])
        radii = np.linalg.norm(encoded, axis=-2, keepdims=True) + TINY
        tangential, directions = np.sinh(ASINH_SCALE * radii) / radii, encoded / radii
        radial_excess = ASINH_SCALE * np.cosh(ASINH_SCALE * radii) - tangential
        radial = (columns * directions).sum(axis=-2, keepdims=True) * radial_excess
        jacobian[..., Z:] = (columns * tangential + radial * directions).reshape(*jacobian.shape[:2], len(self.scale))
        return jacobian


def _compute_transverse_directions(normals: Floats) -> Floats:
    lengths = np.hypot(normals[:, X], normals[:, Y])[:, None]
    rotated = normals[:, [Y, X]] * [-1, 1] / (lengths + TINY)
    return np.where(lengths > corrector.MIN_NORMAL_LENGTH, rotated, corrector.GENERIC_DIRECTION)


def _clip_to_window(points: Floats, normals: Floats, least_norm: Bools, rows: Ints) -> None:
    """Clip points to the window. Least-norm steps then give way to steps along the edge."""
    for axis in (X, Y):
        outside = rows[np.abs(points[rows, axis] - 0.5) > 0.5 + EDGE_TOLERANCE]
        points[outside, axis] = np.clip(points[outside, axis], corrector.CLIP_INSET, 1 - corrector.CLIP_INSET)
        normals[outside[least_norm[outside]]] = np.eye(points.shape[1])[axis]
        least_norm[outside] = False
