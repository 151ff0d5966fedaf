"""Location of the sign changes of the leading normal-form coefficient along a curve."""

from collections.abc import Callable

import numpy as np

from hopfline.equilibrium_curves.bifurcation_problem import W1, BifurcationProblem, stack_problems
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_curves.terminal_points import MIN_PAIR_W
from hopfline.equilibrium_diagrams.search.codim2_points import Codim2Points
from hopfline.normal_forms.simple import SimpleForms, compute_simple_forms
from hopfline.numerics.arrays import Bools, Floats, Ints, select_rows

# A bracket is sampled at these offsets from the secant estimate, and uniformly in case that is inaccurate.
_SECANT_OFFSETS = np.array([-0.03, -1e-3, -1e-5, 1e-5, 1e-3, 0.03])
_UNIFORM_FRACTIONS = np.array([0.2, 0.4, 0.6, 0.8])
_MAX_ITERATIONS = 12
_BRACKET_TOLERANCE = 1e-7
# A shrinking bracket contains a pole if its values grow by this factor.
_MIN_POLE_RATIO = 1e4
# It contains a zero if they shrink by this factor.
_MAX_ZERO_RATIO = 1e-3
# Vertices are added at these offsets, since a pole and a zero on one segment show no sign change.
_POLE_OFFSETS = (-1e-3, 1e-3)


def compute_forms_at(
    solver: CurveSolver, problems: BifurcationProblem, points: Floats, parameter_names: tuple[str, ...] = ()
) -> SimpleForms:
    """Return the coefficients at points of curves; nan at a multiple root or a corner."""
    values, states = solver.window.to_parameters(points), solver.decode_states(points)
    omegas = solver.decode_frequencies(points[:, W1])
    forms = compute_simple_forms(solver.window.equations, values, states, problems.first.mode, omegas, parameter_names)
    for array in forms:
        array[problems.first.is_repeated | problems.first.is_corner] = np.nan
    return forms


def compute_forms_along(
    solver: CurveSolver, paths: list[SolutionCurve], parameter_names: tuple[str, ...] = ()
) -> list[SimpleForms]:
    if not paths:
        return []
    sizes = [len(path.points) for path in paths]
    problems = stack_problems([path.problem for path in paths]).take(np.repeat(np.arange(len(paths)), sizes))
    forms = compute_forms_at(solver, problems, np.vstack([path.points for path in paths]), parameter_names)
    return [select_rows(forms, slice(end - size, end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def find_poles(codim2_points: Codim2Points, paths: list[SolutionCurve]) -> list[Ints]:
    """Return each curve's vertices with an infinite cubic coefficient: a second zero root in mode 0 or 2n."""
    codim2_points = codim2_points.take(codim2_points.is_takens | codim2_points.problems.second.is_zero)
    return [_find_path_poles(codim2_points, path) if len(codim2_points.points) else np.zeros(0, int) for path in paths]


def _find_path_poles(codim2_points: Codim2Points, path: SolutionCurve) -> Ints:
    rows, positions, _ = codim2_points.locate_on(path)
    (first, second), singular = codim2_points.problems.take(rows).roots, codim2_points.is_takens[rows]
    for root, other in ((first, second), (second, first)):
        singular |= (root.mode == path.root.mode) & other.is_zero & np.isin(other.mode, (0, 2 * path.root.mode))
    return np.unique(np.rint(positions[singular]).astype(int))


def find_criticality_changes(
    solver: CurveSolver, paths: list[SolutionCurve], codim2_points: Codim2Points
) -> Codim2Points:
    """Return the generalized Hopf points, degenerate Turing points and cusps. Adds vertices next to the poles."""
    for path, infinite in zip(paths, find_poles(codim2_points, paths), strict=True):
        new_positions = np.add.outer(infinite, _POLE_OFFSETS).ravel()
        if len(new_positions):
            path.split_segments(new_positions[(new_positions > 0) & (new_positions < len(path.points) - 1)])
    columns = [(np.empty(0, int), np.empty((0, 2)), np.empty((0, 2)), np.empty((0, len(solver.scale))))]
    per_path = zip(paths, compute_forms_along(solver, paths), find_poles(codim2_points, paths), strict=True)
    for path_index, (path, forms, infinite) in enumerate(per_path):
        forms.test_function[infinite] = np.nan
        # Near a Bogdanov-Takens point the cubic coefficient is mostly rounding error.
        forms.test_function[path.root.is_hopf & (path.points[:, W1] < MIN_PAIR_W)] = np.nan
        if path.root.is_steady:
            _align_eigenvectors(forms, solver.scale)
        pairs = find_sign_changes(forms.test_function)
        vectors = forms.vector[pairs[:, 0]].real * path.root.is_steady
        columns.append((np.full(len(pairs), path_index), pairs, forms.test_function[pairs], vectors))
    path_indices, brackets, values, vectors = map(np.concatenate, zip(*columns, strict=True))

    def evaluate(rows: Ints, positions: Floats) -> Floats:
        forms = compute_forms_at(solver, *_interpolate_points(solver, paths, path_indices[rows], positions))
        # On a steady curve, the sign refers to the eigenvector at the start of the bracket.
        is_reversed = (forms.vector.real * vectors[rows] / solver.scale**2).sum(axis=1) < 0
        return np.where(is_reversed, -1, 1) * forms.test_function

    positions, is_zero = locate_zeros(evaluate, brackets, values)
    is_takens = np.zeros(len(positions), dtype=bool)
    zeros = Codim2Points(*_interpolate_points(solver, paths, path_indices[is_zero], positions), is_takens)
    # A coefficient that vanishes with a parameter, on the window's edge, has not changed sign.
    return zeros.take(~solver.window.is_at_zero_edge(zeros.points))


def find_sign_changes(values: Floats) -> Ints:
    """Return the index pairs of successive nonzero `values` of opposite sign.

    Return none if they are as frequent as in the rounding error of a coefficient that is identically zero.
    """
    indices = np.flatnonzero(values != 0)
    pairs = np.column_stack([indices[:-1], indices[1:]])
    pairs = pairs[np.sign(values[pairs]).prod(axis=1) < 0]
    return pairs if len(pairs) <= 3 + len(indices) // 5 else pairs[:0]


def _align_eigenvectors(forms: SimpleForms, scale: Floats) -> None:
    """Orient the eigenvectors of a steady curve continuously, and the quadratic coefficient with them.

    Otherwise a reversal hides a cusp that coincides with it, as every symmetric cusp does.
    """
    rows = np.flatnonzero(np.isfinite(forms.vector).all(axis=1))
    scaled = forms.vector[rows].real / scale
    signs = np.cumprod(np.where((scaled[:-1] * scaled[1:]).sum(axis=1) < 0, -1, 1))
    forms.test_function[rows[1:]] *= signs
    forms.vector[rows[1:]] *= signs[:, None]


def locate_zeros(evaluate: Callable[[Ints, Floats], Floats], brackets: Floats, values: Floats) -> tuple[Floats, Bools]:
    """Narrow `brackets` (rows, 2) with `values` at their ends. Return the zeros, and a mask of the rows that have one.

    A pole or a jump also changes sign, but its values do not shrink. `evaluate(rows, positions)` costs little more for
    many positions than for one, so each round samples every bracket several times.
    """
    brackets, values, sizes = brackets.astype(float), values.copy(), np.abs(values).max(axis=1)
    for _ in range(_MAX_ITERATIONS):
        widths = brackets[:, 1] - brackets[:, 0]
        rows = np.flatnonzero((widths > _BRACKET_TOLERANCE) & (np.abs(values).min(axis=1) < _MIN_POLE_RATIO * sizes))
        if not len(rows):
            break
        near = np.clip(_compute_secant_fraction(values[rows])[:, None] + _SECANT_OFFSETS, 0, 1)
        fractions = np.sort(np.hstack([near, np.tile(_UNIFORM_FRACTIONS, (len(rows), 1))]), axis=1)
        inner = brackets[rows, :1] + widths[rows, None] * fractions
        measured = evaluate(np.repeat(rows, fractions.shape[1]), inner.ravel())
        positions = np.hstack([brackets[rows, :1], inner, brackets[rows, 1:]])
        samples = np.hstack([values[rows, :1], measured.reshape(inner.shape), values[rows, 1:]])
        after = (~(samples * np.sign(samples[:, :1]) > 0)).argmax(axis=1)[:, None] + np.array([-1, 0])
        brackets[rows], values[rows] = (np.take_along_axis(part, after, axis=1) for part in (positions, samples))
    is_zero = np.abs(values).max(axis=1) < _MAX_ZERO_RATIO * sizes
    return brackets[is_zero, 0] + _compute_secant_fraction(values[is_zero]) * np.diff(brackets[is_zero])[:, 0], is_zero


def _compute_secant_fraction(values: Floats) -> Floats:
    return values[:, 0] / (values[:, 0] - values[:, 1])


def _interpolate_points(
    solver: CurveSolver, paths: list[SolutionCurve], path_indices: Ints, positions: Floats
) -> tuple[BifurcationProblem, Floats]:
    points = np.empty((len(path_indices), solver.size))
    for path_index in np.unique(path_indices):
        points[path_indices == path_index] = paths[path_index].solve_at(positions[path_indices == path_index]).points
    return stack_problems([path.problem for path in paths]).take(path_indices), points
