"""Conversion of solutions of the continuation problems to named points with normal forms."""

from dataclasses import replace

import numpy as np

from hopfline.equilibrium_curves.bifurcation_problem import W1, W2, BifurcationProblem
from hopfline.equilibrium_curves.root_counter import CountStatus, RootCounter
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.points import compute_normal_forms
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.results.point import BifurcationPoint, build_equilibrium_point

# At these points a line of equilibria or a very flat branch is common, and makes coefficients rounding error.
_OFTEN_DEGENERATE_KINDS = ("steady", "cusp", "bogdanov-takens", "double-zero", "zero-hopf")
# The perturbation of a point that tests its coefficients for noise.
_POSITION_UNCERTAINTY = 1e-10
# A coefficient is noise if that perturbation changes it by more than this fraction.
_MAX_RELATIVE_CHANGE = 0.3
_CORNER_OFFSET = 1e-7
# Other roots are counted to the right of the first of these fractions of the slow rate that clears the critical ones.
_COUNT_SHIFTS = (1e-7, 1e-4, 3e-3, 0.1)
# A double root is less accurate, and needs a larger shift.
_MIN_DOUBLE_ROOT_SHIFT = 3e-3


def count_other_unstable_roots(
    counter: RootCounter, points: Floats, is_double: Bools, traced_modes_only: bool = False
) -> Ints:
    """Return the number of noncritical roots with positive real part at each point; negative if unknown."""
    unstable = np.full(len(points), -1)
    counter = counter if traced_modes_only else counter.extend_modes(points)
    worst_status = CountStatus.TOO_MANY_MODES if traced_modes_only else CountStatus.COUNTED
    rows = np.flatnonzero(counter.compute_statuses(points) <= worst_status)
    for shift in _COUNT_SHIFTS:
        chosen = rows[((unstable < 0) & (~is_double | (shift >= _MIN_DOUBLE_ROOT_SHIFT)))[rows]]
        if len(chosen):
            root_counts = counter.count_roots(points[chosen], shift=shift)
            weights = counter.solver.window.domain.get_mode_multiplicities(root_counts.counts.shape[1])
            unstable[chosen] = np.where((root_counts.counts < 0).any(axis=1), -1, root_counts.counts @ weights)
    return unstable


def is_stable_on_one_side(counter: RootCounter, corners: Floats) -> Bools:
    """Return, for points on a corner, whether the equilibrium is stable on exactly one of the adjacent pieces."""
    offset = _CORNER_OFFSET * np.cos(1.0 + np.arange(corners.shape[1])) * (corners != 0)
    first, second = (counter.count_roots(corners + side * offset).totals == 0 for side in (1, -1))
    return first != second


def build_named_points(
    solver: CurveSolver,
    kinds: list[str],
    problems: BifurcationProblem,
    points: Floats,
    unstable: Ints,
    on_boundary: Bools,
) -> list[BifurcationPoint]:
    """Return the points P1, P2, ... in the given order."""
    window = solver.window
    forms: dict[int, NormalForm] = {}
    for kind in set(kinds):
        rows = np.flatnonzero(np.array(kinds) == kind)
        kind_forms = _compute_forms(solver, kind, problems.take(rows), points[rows], unstable[rows])
        if kind in _OFTEN_DEGENERATE_KINDS:
            perturbed = points[rows] + _POSITION_UNCERTAINTY * np.cos(np.arange(solver.size))
            perturbed_forms = _compute_forms(solver, kind, problems.take(rows), perturbed, unstable[rows])
            kind_forms = list(map(_remove_noise, kind_forms, perturbed_forms))
        forms.update(zip(rows.tolist(), kind_forms, strict=True))
    at = [dict(zip(window.names, row, strict=True)) for row in window.to_coordinates(points).tolist()]
    return [
        build_equilibrium_point(f"P{row + 1}", window.model, at[row], state, forms[row], bool(on_boundary[row]))
        for row, state in enumerate(solver.decode_states(points))
    ]


def _compute_forms(
    solver: CurveSolver, kind: str, problems: BifurcationProblem, points: Floats, unstable: Ints
) -> list[NormalForm]:
    window = solver.window
    roots = problems.roots if problems.second.exists[0] else problems.roots[:1]
    oscillating = np.column_stack([root.is_hopf for root in roots]) & (kind != "bogdanov-takens")
    omegas = np.where(oscillating, solver.decode_frequencies(points[:, [W1, W2][: len(roots)]]), 0.0)
    # A repeated root has no normal form of this kind. With no equilibrium its coefficients come out undefined.
    repeated = problems.first.is_repeated | problems.second.is_repeated
    states = np.where(repeated[:, None], np.nan, solver.decode_states(points))
    modes = np.column_stack([root.mode for root in roots])
    values, spans = window.to_parameters(points), window.compute_local_spans(window.to_coordinates(points).min(axis=0))
    return compute_normal_forms(window.equations, kind, values, states, modes, omegas, window.names, unstable, spans)


def _remove_noise(form: NormalForm, perturbed: NormalForm) -> NormalForm:
    """Set to zero each coefficient whose sign depends on the last digits of the point's position."""

    def zero_if_noisy(value: complex, other: complex) -> complex:
        return 0j if np.abs(other - value) > _MAX_RELATIVE_CHANGE * np.abs(value) else value

    cubic = [list(map(zero_if_noisy, *rows)) for rows in zip(form.cubic, perturbed.cubic, strict=True)]
    named = {name: zero_if_noisy(value, perturbed.coefficients[name]) for name, value in form.coefficients.items()}
    return replace(form, cubic=cubic, coefficients=named)
