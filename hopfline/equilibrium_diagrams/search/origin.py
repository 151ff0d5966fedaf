"""Choose the initial equilibrium of a window, and the scope of the search for others."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.grid_check import find_zero_state, resolve_state
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumScope, EquilibriumTracker, read_scope
from hopfline.equilibrium_diagrams.search.multistart import MultistartSearch
from hopfline.equilibrium_diagrams.search.screening import select_stable_equilibria
from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.runtime.diagnostics import Diagnostic, build_note
from hopfline.runtime.errors import InputError
from hopfline.steady_states.base import continue_base_state, count_undelayed_unstable, find_base_state
from hopfline.steady_states.equilibria import AmbiguousEquilibriumError, Equilibrium, NoEquilibriumError, describe_state
from hopfline.steady_states.species_sets import ALL_SPECIES

# The initial position keeps this distance from the edges, where a model is often singular.
_EDGE_MARGIN = 1e-3


class SearchOrigin(NamedTuple):
    """The `chosen` equilibrium at one position. `scope` selects the others that are continued.

    For nonuniform steady states the `zero` state is continued too, to show the persistence threshold.
    """

    chosen: Equilibria
    zero: Equilibria
    scope: EquilibriumScope
    tracker: EquilibriumTracker
    multistart: MultistartSearch
    diagnostics: list[Diagnostic]

    def select_in_scope(self, candidates: Equilibria) -> Equilibria:
        """Return seeds for those families of the `candidates` that the scope includes."""
        return candidates if self.scope == EquilibriumScope.ALL else select_stable_equilibria(self.tracker, candidates)


def find_search_origin(window: Window, equilibria: str | None, size: int | None = None) -> SearchOrigin:
    """`size` fixes the grid of a nonuniform steady state."""
    scope, is_constant = read_scope(equilibria), window.domain.has_wave_modes
    attempts = [(window.equations, False)]
    if not is_constant:
        attempts.insert(0, (window.equations, True))
    if scope == EquilibriumScope.ALL and window.equations.guess:
        attempts.append((replace(window.equations, guess={}), False))
    for attempt in attempts:
        try:
            position, equilibrium, is_ambiguous = _find_equilibrium_in_window(window, *attempt)
            break
        except NoEquilibriumError:
            if attempt is attempts[-1]:
                raise
    state = equilibrium.state if is_constant else resolve_state(window, position, equilibrium.state, size)
    positions, states = position[None], state[None]
    notes = [*equilibrium.diagnostics, *window.diagnostics]
    if is_ambiguous:
        text = (
            "No equilibrium stands out, so all are followed. The chosen one is that through {state} at {at}. "
            "To choose another, write its values under [equilibrium]."
        )
        notes.append(_build_state_note("ambiguous-equilibrium", text, window, position, equilibrium))
        scope = EquilibriumScope.ALL
    tracker = EquilibriumTracker(window, positions, states, scope)
    if scope == EquilibriumScope.ALL:
        # The others may be of quite another size.
        others = MultistartSearch(tracker).search_globally(window.build_generic_grid(3))
        tracker = EquilibriumTracker(window, positions, np.vstack([states, others.states]), scope)
    notes += [_describe_angle_period(window.model, shift) for shift in tracker.turns.shifts]
    zero = states[:0] if is_constant or not state.any() else find_zero_state(window, state)
    zero = zero[tracker.solver.is_defined(tracker.solver.encode_points(positions[: len(zero)], zero))]
    chosen = tracker.build_equilibria(positions, states)
    absent = Equilibria(chosen.positions[: len(zero)], zero, np.full(len(zero), ALL_SPECIES))
    effort = tracker.solver.sampling.screening_effort if scope == EquilibriumScope.STABLE else 1.0
    return SearchOrigin(chosen, absent, scope, tracker, MultistartSearch(tracker, effort), notes)


def _build_state_note(code: str, text: str, window: Window, position: Floats, equilibrium: Equilibrium) -> Diagnostic:
    state = describe_state(window.model, equilibrium.state)
    return build_note(code, text, window.to_parameter_point(position), state=state)


def _describe_angle_period(model: Model, shift: Floats) -> Diagnostic:
    names = model.species[: model.visible_count]
    periods = {name: period for name, period in zip(names, shift, strict=False) if period}
    subject = f"{' and '.join(periods)} {'turn together' if len(periods) > 1 else 'is an angle'}"
    differences = " and ".join(f"{period:.6g} in {name}" for name, period in periods.items())
    text = "{subject}. Equilibria that differ by {differences} are taken for one."
    return build_note("angle-period", text, subject=subject, differences=differences)


def _find_equilibrium_in_window(
    window: Window, model: Model, with_all_species: bool
) -> tuple[Floats, Equilibrium, bool]:
    """Return a position near the model's parameter values, its equilibrium, and whether the choice was ambiguous."""
    default_position = window.to_positions(model.values[window.indices])
    positions = np.vstack([np.clip(default_position, _EDGE_MARGIN, 1 - _EDGE_MARGIN), window.build_generic_grid(9)])
    positions = positions[np.argsort(np.linalg.norm(positions - default_position, axis=1), kind="stable")]
    try:
        model.check_ranges()
        equilibrium, is_ambiguous = _choose_equilibrium(model, with_all_species)
    except InputError as error:
        failure = error
    else:
        for position, values in zip(positions, window.to_parameters(positions), strict=True):
            state = continue_base_state(model, model.values, values, equilibrium.state)
            if state is not None:
                return position, replace(equilibrium, state=state), is_ambiguous
        failure = NoEquilibriumError(
            f"The equilibrium {describe_state(model, equilibrium.state)} folds or stops being positive before it "
            "reaches the window. Move the window, or set the parameters and [equilibrium] to values inside it."
        )
    for position in np.vstack([[0.5, 0.5], window.build_inner_grid(3)]):
        with suppress(NoEquilibriumError):
            local_model = model.with_parameters(window.to_parameter_point(position))
            equilibrium, is_ambiguous = _choose_equilibrium(local_model, with_all_species)
            text = "The equilibrium is followed from {state} at {at}."
            note = _build_state_note("equilibrium-origin", text, window, position, equilibrium)
            diagnostics = equilibrium.diagnostics if is_ambiguous else (*equilibrium.diagnostics, note)
            return position, replace(equilibrium, diagnostics=diagnostics), is_ambiguous
    raise failure


def _choose_equilibrium(model: Model, with_all_species: bool) -> tuple[Equilibrium, bool]:
    """Prefer the equilibrium with the most species present, then the most stable without delay and diffusion."""
    try:
        return find_base_state(model, with_all_species), False
    except AmbiguousEquilibriumError as several:
        means = np.array([state[: len(model.species)] for state in several.choices])
        totals = (means / estimate_species_scales(model)).sum(axis=1)
        best = np.lexsort((-totals, count_undelayed_unstable(model, several.choices), (means == 0).sum(axis=1)))[0]
        return Equilibrium(several.choices[best]), True
