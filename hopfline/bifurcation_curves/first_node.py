"""Compute the first solution of a two-parameter curve from its seed."""

from dataclasses import replace
from typing import Any

import numpy as np

from hopfline.bifurcation_curves.eigenvalue_problems import (
    CriticalMultiplierProblem,
    CriticalRootProblem,
    EigenvalueProblem,
)
from hopfline.bifurcation_curves.extended_system import (
    GENERIC_DIRECTION,
    ExtendedProblem,
    factor_with_borders,
    rotate_left,
)
from hopfline.bifurcation_curves.flat_folds import is_fold_resolved, regularize_if_flat
from hopfline.bifurcation_curves.fold_problems import BranchPointProblem, FoldProblem
from hopfline.continuation.problem import BranchNode, Problem
from hopfline.continuation.window import Window
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.newton import CONVERGED, check_convergence
from hopfline.orbits.adaptation import MIN_FUNCTIONS
from hopfline.orbits.orbit_problem import OrbitProblem
from hopfline.orbits.orbit_seeds import build_hopf_seed, build_orbit_seed
from hopfline.orbits.state_problem import build_stored_grid, get_window_position
from hopfline.patterns.pattern_problem import PatternProblem, compute_max_grid_size
from hopfline.patterns.pattern_seeds import build_pattern_seed
from hopfline.results.seeds import CurveSeed

# Bounds the inverse iterations and the Newton iterations that prepare a guess for the extended system.
_GUESS_ITERATIONS = 3
# A multiplier is critical if its logarithm is estimated to be within this distance of the expected one.
_CRITICAL_TOLERANCE = 0.02
# Relative amplitude of the first state next to a codimension-two point.
_INITIAL_AMPLITUDE = 0.04
# The amplitude is reduced until the state is within this fraction of the window from the point.
_MAX_INITIAL_DISTANCE = 3e-3
# Factors of the initial amplitude, tried in order.
_AMPLITUDE_FACTORS = 0.4 ** np.arange(6)
# Tried next, if rounding error hides the fold of a small state.
_FALLBACK_AMPLITUDE_FACTORS = (2.0, 4.0, 8.0, 16.0)
_MAX_FALLBACK_DISTANCE = 0.03
# A tighter tolerance makes a pattern's grid resolve the critical perturbation too.
_PATTERN_TOLERANCE_FACTOR = 0.03


class _CriticalPatternProblem(PatternProblem):
    """No grid resolves the sign of a zero root, so the grid need only contain the modes that can be unstable."""

    def compute_stability_size(self, vector: Floats) -> int:
        return min(self.get_stability(vector).size_for_unstable_modes, compute_max_grid_size(self.grid))


def solve_first_node(window: Window, seed: CurveSeed, tolerance: float) -> BranchNode | None:
    """Solve at the seed or, if it has zero amplitude, at a small distance with the tangent pointing away."""
    with np.errstate(all="ignore"):
        if seed.form is not None:
            return (_solve_mixed_state if seed.is_mixed else _solve_pure_state)(window, seed, seed.form, tolerance)
        if seed.state.kind == "orbit":
            base, vector = build_orbit_seed(window, seed.state, tolerance)[:2]
        else:
            tolerance *= _PATTERN_TOLERANCE_FACTOR
            base, vector = build_pattern_seed(window, seed.state, tolerance, _CriticalPatternProblem)[:2]
        problem = _build_problem(seed, base, vector)
        problem = regularize_if_flat(problem, problem.anchor, GENERIC_DIRECTION) or problem
        node = problem.build_node(problem.anchor, np.append(0 * problem.anchor[:-2], GENERIC_DIRECTION))
        attempt = node and problem.attempt_step(problem.anchor, node.tangent)
        return attempt.node if attempt else None


def _build_problem(seed: CurveSeed, base: Any, state: Floats) -> ExtendedProblem:
    """Build the problem for the seed's kind, anchored at `state` and its nearest null vector."""
    if seed.kind == "fold":
        return _anchor_at_null_vector(FoldProblem(base, state))
    oscillates, may_be_singular = seed.kind in ("hopf", "torus"), seed.kind == "branch-point" and not seed.block
    if isinstance(base, PatternProblem):
        if may_be_singular and not base.is_odd:
            return _anchor_at_null_vector(BranchPointProblem(base, state))
        # The root is 0, or i times the frequency unit.
        unit = abs(seed.critical.imag) or 1.0
        problem = CriticalRootProblem(base, state, seed.block, oscillates, float(oscillates), unit)
        return _anchor_at_eigenvector(problem)[0]
    angle = abs(float(np.angle(seed.critical)))
    # Over half a period, the multiplier is either of its square roots.
    angles = [angle / 2, np.pi - angle / 2] if base.layout.select_block_layout(seed.block).mirrored else [angle]
    candidates = [
        _anchor_at_eigenvector(CriticalMultiplierProblem(base, state, seed.block, oscillates, angle))
        for angle in angles[may_be_singular:]
    ]
    if may_be_singular and not (candidates and candidates[0][1] < _CRITICAL_TOLERANCE):
        return _anchor_at_null_vector(BranchPointProblem(base, state))
    return min(candidates, key=lambda pair: pair[1])[0]


def _anchor_at_eigenvector(problem: EigenvalueProblem) -> tuple[EigenvalueProblem, float]:
    """Run inverse iteration at the base vector `anchor`. Also return the exponent's distance from `fixed_angle`."""
    state, distance = problem.anchor, np.inf

    def anchor_at(vector: Floats) -> EigenvalueProblem:
        critical = problem.pack_critical(problem.get_null_vector(vector), problem.fixed_angle)
        return problem.with_unit_anchor(problem.pack_vector(critical, state))

    problem = anchor_at(np.random.default_rng(0).standard_normal(len(problem.critical_weights)))
    for _ in range(_GUESS_ITERATIONS):
        change, growth = problem.build_eigensolver(problem.anchor)(problem.compute_condition(problem.anchor))
        distance = np.hypot(growth[0], problem.get_angle(change) if problem.oscillates else 0.0)
        problem = anchor_at(problem.anchor - change)
    return problem, float(np.nan_to_num(distance, nan=np.inf))


def _anchor_at_null_vector(problem: FoldProblem) -> FoldProblem:
    """Run inverse iteration at the base vector `anchor`."""
    vector, linear = problem.pack_vector(base=problem.anchor), problem.base.compute_jacobian(problem.anchor)
    problem.get_null_vector(vector)[:] = np.random.default_rng(0).standard_normal(len(problem.null_weights))
    for _ in range(_GUESS_ITERATIONS):
        problem = problem.with_unit_anchor(vector)
        solve = problem.build_solvers(problem.anchor, linear, GENERIC_DIRECTION).condition
        vector = problem.anchor - solve(problem.compute_condition(problem.anchor))[0]
    return problem.with_unit_anchor(vector)


class _CriticalModes:
    """A `grid` that contains the modes of a codimension-two point, with the equilibrium and the eigenvectors on it."""

    def __init__(self, window: Window, seed: CurveSeed, form: NormalForm, tolerance: float) -> None:
        self.window, self.omega, self.tolerance = window, form.omegas[seed.root], tolerance
        self.grid, self.steady = build_stored_grid(window, seed.state), seed.state.coefficients[0]
        self.waves = [seed.sign * eigenfunction.coefficients for eigenfunction in form.eigenfunctions or ()]
        if not self.waves:
            size = self.grid.basis.with_resolved_index(max(form.modes) // (self.grid.cell or 1)).size
            self.grid = self.grid.with_size(max(size, MIN_FUNCTIONS))
            self.steady = self.grid.embed_modes(self.steady, np.array([0]))
            for vector, mode in zip(form.vectors, form.modes, strict=True):
                self.waves.append(self.grid.embed_modes(seed.sign * np.array(vector)[:, None], np.array([mode])))

    def build_seed(self, position: Floats, mean: Floats, wave: Complexes) -> tuple[Problem, Floats, Floats]:
        """Return the problem, the vector and the tangent of the states that leave `mean` with the shape `wave`."""
        if self.omega:
            return build_hopf_seed(self.window, position, self.grid, mean, wave, self.omega, self.tolerance)[:3]
        tolerance = _PATTERN_TOLERANCE_FACTOR * self.tolerance
        problem = _CriticalPatternProblem.from_coefficients(self.window, self.grid, mean, tolerance)
        return problem, np.append(mean, position), np.append(wave.real, [0.0, 0.0])


def _compute_growth_gradients(window: Window, form: NormalForm, position: Floats) -> Floats:
    """Return the derivatives of the critical roots' real parts (rows) by the window position."""
    slopes = np.real([[row[name] for name in window.names] for row in form.linear])
    return slopes * window.compute_local_spans(window.to_coordinates(position))


def _solve_pure_state(window: Window, seed: CurveSeed, form: NormalForm, tolerance: float) -> BranchNode | None:
    """Solve for a small state of one root, along the normal of the curve where it bifurcates."""
    position, modes = get_window_position(window, seed.state), _CriticalModes(window, seed, form, tolerance)
    base, origin, tangent = modes.build_seed(position, modes.steady, modes.waves[seed.root])
    tangent = tangent / base.compute_norm(tangent)
    curve_direction = rotate_left(_compute_growth_gradients(window, form, position)[seed.root])
    rows = np.array([base.weights * tangent, np.append(0 * tangent[:-2], curve_direction)])
    node = None
    for factor in (*_AMPLITUDE_FACTORS, *_FALLBACK_AMPLITUDE_FACTORS):
        max_distance = _MAX_FALLBACK_DISTANCE if factor > 1 else _MAX_INITIAL_DISTANCE
        guess = origin + _INITIAL_AMPLITUDE * factor * tangent
        if candidate := _solve_near_point(seed, base, guess, rows, tangent, max_distance):
            node = candidate
            if is_fold_resolved(node):
                break
    return node


def _solve_mixed_state(window: Window, seed: CurveSeed, form: NormalForm, tolerance: float) -> BranchNode | None:
    """The mixed state has a Hopf bifurcation where the trace of its amplitude equations vanishes."""
    position, cubic, omega = get_window_position(window, seed.state), np.real(form.cubic), form.omegas[seed.root]
    modes, squares = _CriticalModes(window, seed, form, tolerance), np.abs(np.diag(cubic)[::-1])
    ray = np.linalg.solve(_compute_growth_gradients(window, form, position), -cubic @ squares)
    for scale in _AMPLITUDE_FACTORS**2 * _MAX_INITIAL_DISTANCE / 2 / np.abs(ray).max():
        wave, pattern = (np.sqrt(scale * squares[root]) * modes.waves[root] for root in (seed.root, 1 - seed.root))
        base, state, first = modes.build_seed(position + scale * ray, modes.steady + pattern.real, wave)
        second = np.append(pattern.real, [0.0, 0.0])
        if isinstance(base, OrbitProblem):
            # The orbit's tangent has the wave's shape, with the largest entry real.
            first = first * 2 * np.abs(wave / base.layout.scales[:, None]).max()
            profile = np.broadcast_to(base.layout.to_profile(pattern.real), base.layout.shape)
            second = base.pack_vector(profile, 0, 0 * position)
        modulation_root = 2j * scale * np.sqrt(squares.prod() * np.linalg.det(cubic))
        modulated = replace(seed, critical=np.exp(2 * np.pi * modulation_root / omega) if omega else modulation_root)
        rows = np.array([base.weights * part / base.compute_norm(part) for part in (first, second)])
        if node := _solve_near_point(modulated, base, state + first, rows, first + second, _MAX_INITIAL_DISTANCE):
            return node
    return None


def _solve_near_point(
    seed: CurveSeed, base: Any, state: Floats, rows: Floats, direction: Floats, max_distance: float
) -> BranchNode | None:
    """Correct `state` with its products with `rows` fixed, and then solve the extended system normal to `direction`."""
    position, previous_norm = get_window_position(base.window, seed.state), np.inf
    for _ in range(_GUESS_ITERATIONS):
        if not np.isfinite(state).all():
            return None
        solve = factor_with_borders(base.compute_jacobian(state), rows)
        step = solve(np.append(base.compute_residual(state), [0.0, 0.0]))
        state, step_norm = state - step, base.compute_norm(step)
        # The amplitude is small, so the tolerance is squared.
        if check_convergence(step_norm, previous_norm, base.tolerance**2, 0) == CONVERGED:
            break
        previous_norm = step_norm
    if not np.abs(state[-2:] - position).max() < max_distance:
        return None
    problem = _build_problem(seed, base, state)
    attempt = problem.attempt_step(problem.anchor, problem.pack_vector(base=direction / base.compute_norm(direction)))
    return attempt.node if attempt and np.abs(attempt.node.position - position).max() < max_distance else None
