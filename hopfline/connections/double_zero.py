"""Connecting orbits near a Bogdanov-Takens point, where the center manifold carries an oscillator y'' = g(y, y').

At the rate `epsilon` of its small roots, that oscillator is conservative to leading order, with connections in closed
form. Melnikov's integral gives the damping at which one persists. The parameters are then found by prescribing the
sum and the product of the two small roots, so no parameter-dependent normal form is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from hopfline.connections.initial_guess import ConnectionGuess, build_connection_problem
from hopfline.continuation.problem import BranchNode
from hopfline.continuation.window import Window
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Floats
from hopfline.numerics.mesh import Mesh
from hopfline.numerics.newton import CONVERGED, check_convergence
from hopfline.orbits.adaptation import MESH_DEGREE, MIN_FUNCTIONS
from hopfline.orbits.state_problem import get_window_position
from hopfline.results.seeds import CurveSeed
from hopfline.space.discretization.distributed_delays import discretize_distributed_delays
from hopfline.space.discretization.grid import Discretization

# The first node is within this fraction of the window from the point, so that a parabola joins them accurately.
MAX_POINT_DISTANCE = 4e-3
# The first trial has this damping relative to `epsilon`.
_MAX_DAMPING = 0.2
_MAX_TRIALS = 20
# The guess covers this multiple of 1 / epsilon on each side, in this many intervals.
_HALF_DURATION, _GUESS_INTERVALS = 8.0, 16
_DIFFERENCE_STEP = 1e-7
# Newton tolerance of the position and the scaled equilibrium.
_TOLERANCE = 1e-9
# Where two branches of equilibria cross at the point, Newton's method only halves the error.
_MAX_ITERATIONS = 30


class Portrait(NamedTuple):
    """A connection y = `amplitude` * `shape`(epsilon t), between the `saddles`.

    y is measured from an equilibrium whose small roots have `root_sum` and `root_product`.
    """

    root_sum: float
    root_product: float
    amplitude: float
    shape: Callable[[Floats], Floats]
    saddles: tuple[float, ...]


class RootPair(NamedTuple):
    """An `equilibrium` at `position`. Near it, the center manifold is `vectors` (width, 2) times (y, y')."""

    equilibrium: Floats
    vectors: Floats
    position: Floats


def count_connection_curves(form: NormalForm) -> int:
    """Return the number of curves at a point. If the equilibrium persists, either of two can be the saddle."""
    if form.kind != "bogdanov-takens" or form.case is None:
        return 0
    return 2 if form.coefficients.get("a2") and not any(form.constant.values()) else 1


def has_attracting_connection(form: NormalForm) -> bool:
    """Return whether the saddle quantity is negative on the curves of a point."""
    _, a, b = _get_nonlinearity(form)
    return a * b < 0


def _get_nonlinearity(form: NormalForm) -> tuple[int, float, float]:
    """Return n, a and b of the terms a y^n + b y^(n - 1) y'."""
    order = 2 if form.coefficients.get("a2") else 3
    return order, form.coefficients[f"a{order}"].real, form.coefficients[f"b{order}"].real


def _build_portrait(form: NormalForm, curve_index: int, epsilon: float) -> Portrait:
    order, a, b = _get_nonlinearity(form)
    square, damping = epsilon**2, b * epsilon**2 / a
    if order == 2 and curve_index == 0:
        return Portrait(6 / 7 * damping, -square, -1.5 * square / a, lambda t: np.cosh(t / 2) ** -2, (0.0,))
    if order == 2:
        return Portrait(-damping / 7, square, square / a, lambda t: 1 - 1.5 * np.cosh(t / 2) ** -2, (1.0,))
    if a < 0:
        return Portrait(4 / 5 * damping, -square, np.sqrt(-2 * square / a), lambda t: 1 / np.cosh(t), (0.0,))
    return Portrait(-damping / 5, square, np.sqrt(square / a), lambda t: np.tanh(t / np.sqrt(2)), (-1.0, 1.0))


def solve_root_pair(
    window: Window, grid: Discretization, guess: RootPair, root_sum: float, root_product: float
) -> RootPair | None:
    """Solve for an equilibrium with two roots of the given sum and product. The equations are regular at a double root.

    The first vector keeps its component along that of `guess`.
    """
    units, companion = window.species_scales.repeat(grid.size), np.array([[0, 1], [-root_product, root_sum]])
    reference = guess.vectors[:, 0] / units
    size = np.linalg.norm(reference)

    def compute_residual(unknowns: Floats) -> Floats:
        local = grid.with_parameters(window.to_parameter_point(unknowns[-2:]))
        state, vectors = unknowns[-2 - len(units) : -2], unknowns[: 2 * len(units)].reshape(-1, 2)
        linearization = local.linearize((state * units).reshape(1, *grid.shape))
        jacobians = linearization.compute_jacobians() * (units / units[:, None])
        delayed = vectors @ expm(-local.delays[:, None, None] * companion)
        invariance = (jacobians @ delayed).sum(axis=0) - vectors @ companion
        normalization = reference @ vectors / size - [1, 0]
        return np.concatenate([linearization.rates.ravel() / units, invariance.ravel(), normalization])

    unknowns = np.r_[(guess.vectors / units[:, None] / size).ravel(), guess.equilibrium / units, guess.position]
    previous_norm = np.inf
    for _ in range(_MAX_ITERATIONS):
        residual, steps = compute_residual(unknowns), np.where(unknowns < 0.5, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        jacobian = np.array([compute_residual(shifted) - residual for shifted in unknowns + np.diag(steps)]).T / steps
        if not np.isfinite(jacobian).all():
            return None
        change = np.linalg.lstsq(jacobian, residual)[0]
        unknowns, step_norm = unknowns - change, np.abs(change[2 * len(units) :]).max()
        if np.abs(unknowns[-2:] - guess.position).max() > 1:
            return None
        if np.isfinite(previous_norm) and check_convergence(step_norm, previous_norm, _TOLERANCE, 0.0) == CONVERGED:
            vectors = unknowns[: 2 * len(units)].reshape(-1, 2) * units[:, None] * size
            return RootPair(unknowns[-2 - len(units) : -2] * units, vectors, unknowns[-2:])
        previous_norm = step_norm
    return None


def build_root_pair(
    window: Window, grid: Discretization, equilibrium: Floats, null_vector: Floats, position: Floats
) -> RootPair:
    """Add the generalized eigenvector to the `null_vector` of a nearly double zero root."""
    units = window.species_scales.repeat(grid.size)
    jacobians = grid.linearize(equilibrium.reshape(1, *grid.shape)).compute_jacobians() * (units / units[:, None])
    null = null_vector / units
    image = null + np.einsum("d,dij,j->i", grid.delays, jacobians, null)
    matrix = np.vstack([jacobians.sum(axis=0), null / np.linalg.norm(null) * np.abs(jacobians).max()])
    generalized = np.linalg.lstsq(matrix, np.append(image, 0.0))[0]
    return RootPair(equilibrium, np.column_stack([null_vector, generalized * units]), position)


def solve_near_double_zero(window: Window, seed: CurveSeed) -> BranchNode | None:
    """Return a node near the Bogdanov-Takens point of `seed`, with its tangent towards larger amplitudes."""
    assert seed.form is not None
    grid, point = _build_point_pair(window, seed)
    _, a, b = _get_nonlinearity(seed.form)
    epsilon = _MAX_DAMPING * abs(a / b)
    for _ in range(_MAX_TRIALS):
        portrait, reduction = _build_portrait(seed.form, seed.root, epsilon), 0.5
        pair = solve_root_pair(window, grid, point, portrait.root_sum, portrait.root_product)
        if pair is not None:
            distance = np.linalg.norm(pair.position - point.position)
            if distance > MAX_POINT_DISTANCE:
                reduction = min(0.9 * np.sqrt(MAX_POINT_DISTANCE / distance), 0.9)
            elif node := _solve_portrait(window, grid, pair, portrait, epsilon):
                return node
        epsilon *= reduction
    return None


def _build_point_pair(window: Window, seed: CurveSeed) -> tuple[Discretization, RootPair]:
    assert seed.form is not None
    model = discretize_distributed_delays(window.equations.with_parameters(seed.at), 0.0)
    steady = seed.state.coefficients[0]
    if window.domain.has_wave_modes:
        grid = Discretization(model, MIN_FUNCTIONS, seed.state.cell)
        steady = grid.embed_modes(steady[:, :1], np.array([0]))
        null = grid.embed_modes(np.real(seed.form.vectors[0])[:, None], np.array([grid.cell]))
    else:
        grid, null = Discretization(model, steady.shape[1]), seed.form.eigenfunctions[0].coefficients.real
    return grid, build_root_pair(window, grid, steady.ravel(), null.ravel(), get_window_position(window, seed.state))


def _solve_portrait(
    window: Window, grid: Discretization, pair: RootPair, portrait: Portrait, epsilon: float
) -> BranchNode | None:
    grid = grid.with_parameters(window.to_parameter_point(pair.position))
    mesh = Mesh(np.linspace(0, 1, _GUESS_INTERVALS + 1), MESH_DEGREE)
    times = _HALF_DURATION * (2 * np.append(0.0, mesh.phases) - 1)
    # The shapes are analytic, so a complex step differentiates them exactly.
    values = portrait.shape(times + 1j * _DIFFERENCE_STEP)
    motion = np.column_stack([values.real, epsilon * values.imag / _DIFFERENCE_STEP])
    saddles = np.column_stack([portrait.saddles, np.zeros(len(portrait.saddles))])
    coefficients, equilibria = (
        _lift_to_manifold(window, grid, pair, portrait.amplitude * part) for part in (motion, saddles)
    )
    guess = ConnectionGuess(grid, pair.position, mesh, coefficients, 2 * _HALF_DURATION / epsilon, equilibria)
    if (built := build_connection_problem(window, guess)) is None:
        return None
    problem, vector = built
    # Keep the amplitude.
    direction = np.append(problem.anchor.profile, np.zeros(len(vector) - problem.anchor.profile.size))
    attempt = problem.attempt_step(vector, direction)
    is_near = attempt and np.linalg.norm(attempt.node.position - pair.position) < MAX_POINT_DISTANCE
    return attempt.node if attempt and is_near else None


def _lift_to_manifold(window: Window, grid: Discretization, pair: RootPair, coordinates: Floats) -> Floats:
    """Return the states at `coordinates` (rows, 2) with their quadratic part, on which a cubic term depends."""
    units = window.species_scales.repeat(grid.size)
    linearization = grid.linearize(pair.equilibrium.reshape(1, *grid.shape))
    matrix = linearization.compute_jacobians().sum(axis=0)
    shifts = np.outer(coordinates[:, 0], pair.vectors[:, 0])
    rates = grid.compute_rhs((pair.equilibrium + shifts).reshape(1, -1, *grid.shape)).reshape(shifts.shape)
    left, singular_values, right = np.linalg.svd(matrix * (units / units[:, None]))
    inverse = (left[:, :-1] / singular_values[:-1]) @ right[:-1]
    quadratic = -((rates - shifts @ matrix.T) / units) @ inverse * units
    return (pair.equilibrium + coordinates @ pair.vectors.T + quadratic).reshape(-1, *grid.shape)
