"""`roots`: the base state of a model, and its rightmost roots."""

import numpy as np

from hopfline.model.model import Model
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model
from hopfline.numerics.arrays import Floats
from hopfline.runtime.diagnostics import build_note, build_warning
from hopfline.runtime.errors import InputError
from hopfline.space.discretization.distributed_delays import discretize_distributed_delays, has_distributed_delay
from hopfline.space.discretization.grid import Discretization
from hopfline.space.layouts import with_mode_layout
from hopfline.space.profile import Profile, compute_peak_values
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.counting import ON_AXIS, TOO_MANY
from hopfline.spectra.isolation import TOO_MANY_ROOTS_MESSAGE, ModeRoots
from hopfline.spectra.nonuniform.counting import count_profile_roots
from hopfline.spectra.nonuniform.linear import balance_matrices, compute_root_matrices
from hopfline.spectra.nonuniform.posedness import is_ill_posed
from hopfline.spectra.nonuniform.rightmost import RightmostRoots, estimate_reaction_rate, find_rightmost_roots
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.steady_states.base import find_base_state, fix_totals, has_constant_base_state, require_analysable
from hopfline.steady_states.equilibria import Equilibrium
from hopfline.steady_states.nonuniform import resolution
from hopfline.steady_states.nonuniform.boundary_notes import describe_boundary_conditions
from hopfline.steady_states.nonuniform.newton import build_state_grid, resolve_on_grid
from hopfline.steady_states.roots import Spectrum, compute_spectrum_at
from hopfline.steady_states.totals_text import describe_fixed_totals

# The target error of a steady state.
_TOLERANCE = 1e-10
# A larger error is reported in a note.
_NOTE_THRESHOLD = 1e-8
# A larger error makes the result incomplete.
_WARNING_THRESHOLD = 1e-4
# Roots are confirmed on a grid that is finer by this factor.
_REFINEMENT_FACTOR = 1.2
# A real part below this fraction of the reaction rate counts as zero.
_CRITICAL_TOLERANCE = 1e-10
# A real part below this multiple of its error also counts as zero.
_ERROR_SAFETY_FACTOR = 3.0
_MAX_ROOT_COUNT = 100
_ACCURACY_TEMPLATE = (
    "With {size} polynomials the steady state is accurate to about {state_error:.0e} of its size, and the leading "
    "roots to {root_error:.0e}."
)


def roots(model: ModelLike, *, params: Parameters = None, count: int = 3) -> Spectrum:
    """Find the equilibrium, and the unstable count and the `count` rightmost roots of every mode that can matter."""
    model = load_model(model, params)
    model.check_ranges()
    require_analysable(model)
    if not 1 <= count <= _MAX_ROOT_COUNT:
        raise InputError(f"The number of roots to list must be from 1 to {_MAX_ROOT_COUNT}.")
    is_constant = has_constant_base_state(model)
    relaxed = fix_totals(with_mode_layout(model, model.values[None]) if is_constant else model)
    compute_spectrum = compute_spectrum_at if is_constant else _compute_profile_spectrum
    return compute_spectrum(model, relaxed, find_base_state(relaxed), count)


def find_profile_roots(model: Model, state: Floats, stable_count: int) -> tuple[RightmostRoots, float]:
    """Return all unstable and `stable_count` stable roots of a profile, and its reaction rate."""
    grid, coefficients = build_state_grid(model, state), unflatten_states(state, len(model.species))[None]
    reaction_rate = estimate_reaction_rate(grid, coefficients)
    if has_distributed_delay(model):
        grid = Discretization(discretize_distributed_delays(model, 2 * reaction_rate), grid.size)
    jacobians = compute_root_matrices(grid, model.values[None], state[None])[:, 0]
    rightmost = find_rightmost_roots(jacobians, grid.delays, stable_count + len(get_fixed_totals(model)))
    values = rightmost.values
    for total in get_fixed_totals(model):
        is_artificial = np.isclose(values, -total.rate, rtol=_WARNING_THRESHOLD**2, atol=0)
        values = values[~is_artificial] if total.law.is_local else np.delete(values, np.flatnonzero(is_artificial)[:1])
    return rightmost._replace(values=values), reaction_rate


def _resolve_on_two_grids(model: Model, state: Floats, root_count: int) -> list[Floats]:
    """Return the state on a grid that resolves it and on a finer one, as far as these are affordable."""
    coarse, max_size = state, resolution.get_max_grid_size(model)
    while True:
        grid = build_state_grid(model, state)
        size = min(resolution.estimate_required_size(grid, model.values[None], state[None], _TOLERANCE), max_size)
        if size <= grid.size or (finer := resolve_on_grid(model, state, size)) is None:
            break
        coarse, state = state, finer
    size = resolution.round_up_grid_size(_REFINEMENT_FACTOR * max(grid.size, root_count / len(model.species)))
    other = resolve_on_grid(model, state, size if grid.size < max_size else int(grid.size / _REFINEMENT_FACTOR))
    return sorted([state, coarse if other is None else other], key=len)


def _compute_profile_spectrum(model: Model, relaxed: Model, equilibrium: Equilibrium, count: int) -> Spectrum:
    coarse, state = _resolve_on_two_grids(relaxed, equilibrium.state, 2 * count)
    grid, values, states = build_state_grid(relaxed, state), model.values[None], state[None]
    # The roots are those of the finer grid. Their distance from those of the coarser one bounds their error.
    (roots, is_complete), rate = find_profile_roots(relaxed, state, 2 * count)
    errors = np.abs(roots[:, None] - find_profile_roots(relaxed, coarse, 2 * count)[0].values).min(1, initial=np.inf)
    relative_errors, distances = errors / (np.abs(roots) + rate), np.abs(roots.real)
    max_distances = _ERROR_SAFETY_FACTOR * np.minimum(errors, _WARNING_THRESHOLD * rate)
    is_critical = distances <= np.maximum(_CRITICAL_TOLERANCE * rate, max_distances)
    is_leading = (roots.real > 0) | (np.cumsum(roots.imag >= 0) <= 1)
    unstable = int(np.count_nonzero((roots.real > 0) & ~is_critical))
    margin = 2 * distances[is_critical].max(initial=0) + _CRITICAL_TOLERANCE * rate
    winding_count = int(count_profile_roots(grid, values, states, margin).counts[0])
    is_certain = winding_count != ON_AXIS and not (is_leading & ~is_critical & (errors > distances)).any()

    notes = [*equilibrium.diagnostics, *describe_boundary_conditions(model), *describe_fixed_totals(relaxed)]
    warnings = []
    if is_ill_posed(grid, values, states)[0]:
        message = "Infinitely many roots are unstable: the problem is ill-posed. These are only the grid's."
        warnings.append(build_warning("ill-posed", message))
    elif winding_count == TOO_MANY:
        raise InputError(TOO_MANY_ROOTS_MESSAGE)
    elif (minimum := resolution.find_minimum_size(grid, values, states)).size > grid.size:
        is_certain, template = False, "{cause}, so unstable roots may be missing."
        warnings.append(build_warning("unresolved", template, cause=minimum.describe(grid.size)))
    elif winding_count != unstable or not (is_complete or _has_count(relaxed, [coarse, state], -margin, unstable)):
        message = "The argument principle counts roots that could not be found, so the list is incomplete."
        warnings.append(build_warning("roots-missing", message))
    elif not is_complete:
        message = "Stable roots accumulate beside the imaginary axis. Those listed need not be the rightmost."
        notes.append(build_note("roots-accumulate", message))
    state_error = float(resolution.estimate_state_errors(grid, states).max(initial=_TOLERANCE))
    root_error = float(relative_errors[is_leading].max(initial=_TOLERANCE).clip(max=1))
    accuracy = {"size": grid.size, "state_error": state_error, "root_error": root_error}
    # Where stable roots accumulate, the verdict rests on the counts of both grids and not on any one root.
    if state_error > _WARNING_THRESHOLD or (root_error > _WARNING_THRESHOLD and (is_complete or bool(warnings))):
        cause = f" {resolution.describe_advection(grid, values, states)}".rstrip()
        warnings.append(build_warning("grid-accuracy", _ACCURACY_TEMPLATE + "{cause}", None, cause=cause, **accuracy))
    elif max(state_error, root_error) > _NOTE_THRESHOLD:
        notes.append(build_note("grid-accuracy", _ACCURACY_TEMPLATE, None, **accuracy))
    if is_critical.any():
        notes.append(build_note("critical-root", "A root is on the imaginary axis."))
    listed = roots[(roots.imag >= 0) & (is_leading | (relative_errors <= _WARNING_THRESHOLD))][:count]
    if len(listed) < count and model.compute_max_delay():
        template = "Only {count} roots are listed: the next are too far left for this grid to fix them."
        notes.append(build_note("roots-omitted", template, count=len(listed)))

    total = max(unstable, winding_count) if is_certain or not warnings else None
    return Spectrum(
        parameters=dict(model.parameters),
        equilibrium=dict(zip(model.species[: model.visible_count], state.tolist(), strict=False)),
        modes=(ModeRoots(0, total, int(is_critical.sum()), tuple(listed.tolist())),),
        mode_bound=0,
        diagnostics=(*warnings, *notes),
        profile=Profile.from_state(model, state),
        eigenfunction=_compute_eigenfunction(grid, state, listed[0]) if len(listed) else None,
        model=relaxed,
        state=state,
    )


def _has_count(model: Model, states: list[Floats], line: float, expected: int) -> bool:
    """Return whether the argument principle counts `expected` roots right of `line` on the grid of each state."""
    values, grids = model.values[None], ((build_state_grid(model, state), state[None]) for state in states)
    return all(count_profile_roots(grid, values, rows, line).counts[0] == expected for grid, rows in grids)


def _compute_eigenfunction(grid: Discretization, state: Floats, root: complex) -> Profile | None:
    model, species_count = grid.model, grid.shape[0]
    jacobians = grid.linearize(unflatten_states(state, species_count)[None]).compute_jacobians(flat=True)
    factors = grid.compute_delay_factors(np.array(root))[0].ravel()
    matrix = root * np.eye(len(state)) - np.tensordot(factors, balance_matrices(grid, jacobians), 1)
    scaled = unflatten_states(np.linalg.svd(matrix)[2][-1].conj(), species_count)
    # Normalise by the first species with a nonzero component.
    norms, coefficients = np.linalg.norm(scaled, axis=1), scaled * grid.species_scales[:, None]
    first = coefficients[None, (norms > _NOTE_THRESHOLD * norms.max()).argmax()]
    peak = compute_peak_values(model, model.values[None], first)[0]
    return Profile.from_state(model, flatten_coefficients(coefficients) / peak)
