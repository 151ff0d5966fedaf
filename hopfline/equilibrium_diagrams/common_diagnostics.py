"""The diagnostics that scans and diagrams have in common."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hopfline.continuation.axis import Axis
from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumScope
from hopfline.equilibrium_diagrams.search.origin import SearchOrigin
from hopfline.equilibrium_diagrams.search.screening import select_undecided_equilibria
from hopfline.model.singularities.corners import find_discontinuity_order, find_vanishing_switches, format_switch
from hopfline.numerics.arrays import Bools, concatenate_tables
from hopfline.results.formatting import ON_AXIS
from hopfline.results.region import Region
from hopfline.results.state import get_visible_species
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning
from hopfline.steady_states.equilibria import describe_state

# With `equilibria="connected"`, the search for an example of other equilibria uses this many positions.
_QUICK_SURVEY_POSITION_COUNT = 9
# That search uses this fraction of the usual seeds, since it needs only one example.
_QUICK_SURVEY_SEED_FRACTION = 0.4
_STATUS_TEMPLATES = {
    "ill-posed": "Infinitely many modes are unstable around {at}{branch}, so that part is marked ill-posed. The usual "
    "causes are backward diffusion, delayed diffusion stronger than ordinary diffusion, and a species that activates "
    "itself but does not diffuse.",
    ON_AXIS: "A root stays on the imaginary axis around {at}{branch}, as at a centre, so linear stability is undecided "
    "there.",
    "too-many-modes": "Modes above {mode} can be unstable around {at}{branch}, and were not traced. That part is "
    "marked. Raise --max-modes, or keep the window away from where diffusion vanishes.",
}
_SHORT_WAVES = (
    "Very short waves can be unstable around {at}{branch}. That part is marked. Keep the window away from it."
)


def diagnose_statuses(
    window: Window, regions: Sequence[Region], max_mode: int, include_branch: bool
) -> Iterator[Diagnostic]:
    """Warn of each status that leaves stability undecided, at the last region that has it."""
    mode = window.domain.get_reported_max_mode(max_mode)
    undecided = {s.status: (region.sample, s.branch) for region in regions for s in region.states if s.roots is None}
    for status, (sample, branch) in undecided.items():
        template = _SHORT_WAVES if status == "too-many-modes" and mode is None else _STATUS_TEMPLATES[status]
        yield build_warning(status, template, sample, branch=f" on {branch}" * include_branch, mode=mode)


def diagnose_corner_equilibria(window: Window, regions: Sequence[Region]) -> Iterator[Diagnostic]:
    """Warn if an equilibrium lies on a corner of abs, min or max throughout a region."""
    model = window.model
    for region in regions if model.switches and window.domain.has_wave_modes else ():
        values = model.with_parameters(region.sample).values
        for vector in (item.state_vector for item in region.states):
            if find_discontinuity_order(model, values, vector, max_order=1):
                switch = format_switch(model, int(find_vanishing_switches(model, values, vector)[0]))
                template = (
                    "The equilibrium {state} lies on a corner of abs, min or max, where {switch} = 0, around {at}. It "
                    "has no linearisation: its root counts and bifurcations are those of one side only. Smooth the "
                    "corner, or use `hopfline simulate`."
                )
                state = describe_state(model, vector)
                yield build_warning("corner", template, region.sample, state=state, switch=switch)
                return


def diagnose_unresolved_edge(axis: Axis) -> Diagnostic:
    template = (
        "There are bifurcations at {axis.name} below {size:.3g} in size, too near the edge of the window {axis} to be "
        "found. Use a much smaller window for them, or a logarithmic axis."
    )
    return build_warning("unresolved-edge", template, axis=axis, size=EDGE_INSET * (axis.high - axis.low))


def describe_repeated_root_cause(window: Window) -> str:
    cause = " or where only nonlinear terms tell left from right" * window.domain.symmetry.is_directed(1)
    return f"as with identical species{cause}"


def diagnose_scope(
    origin: SearchOrigin, family_count: int, is_followed: Callable[[Equilibria], Bools]
) -> Iterator[Diagnostic]:
    """Report the extent of the search for equilibria, and those that were not continued."""
    survey, tracker, window = origin.multistart, origin.tracker, origin.tracker.window
    if origin.scope == EquilibriumScope.CONNECTED:
        positions = window.build_generic_grid(round(_QUICK_SURVEY_POSITION_COUNT ** (1 / len(window.axes))))
        equilibria = survey.search_globally(positions, _QUICK_SURVEY_SEED_FRACTION)
        yield from _diagnose_other_equilibria(window, equilibria.take(~is_followed(equilibria)), "")
        return
    sets, is_exhaustive = tracker.signs.absent_sets
    if not is_exhaustive:
        message = "So many species can be absent that only some of their combinations were tried."
        yield build_warning("too-many-absent-sets", message)
    if origin.scope == EquilibriumScope.STABLE:
        others = survey.generic.take(~is_followed(survey.generic))
        undecided = select_undecided_equilibria(tracker, concatenate_tables(others, survey.singular))
        if undecided.size:
            template = (
                "The equilibrium {state} at {at} is not followed. Its rightmost root is on the imaginary axis, so the "
                "linearization does not decide its stability."
            )
            yield build_note("undecided-equilibrium", template, **describe_example(window, undecided))
        else:
            yield from _diagnose_other_equilibria(window, others, " None was found stable.")
        return
    yield build_note(
        "search-extent",
        "{count} connected {noun} of equilibria, by Newton's method from {seeds:,} starts at {positions:,} places"
        "{absent}. One that exists only in a small part of the window, or that few starts lead to, can be missed.",
        count=family_count,
        noun="families" if family_count > 1 else "family",
        seeds=survey.guess_count,
        positions=survey.position_count,
        absent=f", for each of the {len(sets)} sets of species that can be absent together" * (len(sets) > 1),
    )
    if names := ", ".join(itertools.compress(get_visible_species(window.model), tracker.densities)):
        template = "The equations keep {species} from turning negative, so negative values are left out."
        yield build_note("densities", template, species=names)
    if survey.singular.size:
        template = (
            "Some equilibria are degenerate or lie on a line of them, such as {state} at {at}. They were not followed."
        )
        yield build_warning("degenerate-equilibria", template, **describe_example(window, survey.singular))


def _diagnose_other_equilibria(window: Window, others: Equilibria, stability: str) -> Iterator[Diagnostic]:
    if others.size:
        nonpositive_counts = (others.states[:, : window.model.visible_count] <= 0).sum(axis=1)
        example = describe_example(window, others, int(np.argmin(nonpositive_counts)))
        template = (
            "There are other {kind}equilibria, such as {state} at {at}.{stability} --equilibria all follows them too."
        )
        kind = "" if nonpositive_counts.min() else "positive "
        yield build_note("other-equilibria", template, kind=kind, stability=stability, **example)


def describe_example(window: Window, equilibria: Equilibria, row: int = 0) -> dict[str, Any]:
    """Return the arguments `at` and `state` of a diagnostic about one of `equilibria`."""
    at = window.to_parameter_point(equilibria.positions[row])
    return {"at": at, "state": describe_state(window.model, equilibria.states[row])}
