"""Warnings and notes about branches that are incomplete or of unknown stability."""

from collections.abc import Iterator, Mapping

from hopfline.continuation.termination import Termination
from hopfline.model.model import Model
from hopfline.results.branch import Branch
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning, format_parameter_values
from hopfline.space.domain import get_domain
from hopfline.states.segment_counts import UncertainRange

FAILURE_DESCRIPTIONS = {
    Termination.STALLED: "where Newton's method fails. The model may be singular there",
    Termination.UNDER_RESOLVED: "where it becomes too sharp for the largest grid. A larger tolerance may get further",
    Termination.BUDGET: "where its share of the budget ran out. Raise the budget, or narrow the window",
}
_TERMINATION_DESCRIPTIONS = {
    Termination.HOMOCLINIC: "its period grows without bound: the orbit becomes homoclinic",
    Termination.NEGATIVE: "a density turns negative",
    Termination.UNBOUNDED: "it grows without bound",
}
# By the reason for which no branch was continued from some points.
_SKIP_TEMPLATES = {
    "budget": "The budget ran out before the branches from {points} were followed. Raise it, or narrow the window.",
    "failed": "No branch could be started from {points}. The point may be degenerate.",
    "unstable": "The branches from {points} leave unstable states, and were not followed. They may become stable "
    "further on. A larger budget follows them.",
    "depth": "The branches from {points} are beyond the depth, and were not followed.",
    "shape": "The branches from {points} were not followed. {limit}",
}


def build_stability_warning(branch_id: str, states: list[State], rows: UncertainRange) -> Diagnostic:
    template = "The stability of branch {branch} is unknown from {at} to {last}: {reason}."
    at, last = states[rows.first].at, format_parameter_values(states[rows.last].at)
    return build_warning("unknown-stability", template, at, branch=branch_id, last=last, reason=rows.reason)


def build_neutral_family_note(branch: Branch) -> Diagnostic:
    template = (
        "Branch {branch} is a family of neutral {kind}s, all at {at}: a {exponent} is critical throughout, within the "
        "accuracy. The model is degenerate at that value, for example conservative or linear."
    )
    exponent = "multiplier" if branch.kind == "orbit" else "root"
    return build_note(
        "neutral-family", template, branch.states[0].at, branch=branch.id, kind=branch.kind, exponent=exponent
    )


def is_truncated_unstable(branch: Branch, side: int) -> bool:
    """Return whether the budget truncated end `side` at an unstable count that one fold cannot reduce to 0."""
    return branch.ends[side] == Termination.BUDGET and (branch.states[-side].unstable or 0) > 1


def diagnose_terminations(branch: Branch, continuations: Mapping[tuple[str, int], str]) -> Iterator[Diagnostic]:
    """`continuations` maps a branch's id and side to the id of the branch that it runs into there."""
    for side, (end, join) in enumerate(zip(map(Termination, branch.ends), branch.joins, strict=True)):
        state, build = branch.states[-side], build_note
        if is_truncated_unstable(branch, side):
            ending = "was left at {at}, with an unstable count of {count}. A larger budget follows it further"
        elif end in FAILURE_DESCRIPTIONS:
            # The rest of a neutral family has the same parameter value, and contains no attractor.
            is_neutral = len(branch.x) > 2 and branch.x.min() == branch.x.max()
            ending, build = "stops at {at}, " + FAILURE_DESCRIPTIONS[end], build_note if is_neutral else build_warning
        elif end == Termination.HOMOCLINIC and not state.block_spectra:
            ending = "ends at about {at}, where " + _TERMINATION_DESCRIPTIONS[end]
            ending += f". That value is extrapolated from {format_parameter_values(branch.states[1 - 3 * side].at)}"
        elif end in _TERMINATION_DESCRIPTIONS:
            ending = "ends at {at}, where " + _TERMINATION_DESCRIPTIONS[end]
        elif (branch.id, side) in continuations:
            ending = "continues at {at} as branch " + continuations[branch.id, side]
        elif end == Termination.OTHER_BRANCH and join is None:
            ending = "ends at {at} on a more symmetric state, whose own branch was not followed"
        else:
            continue
        yield build(str(end), "Branch {branch} " + ending + ".", state.at, branch=branch.id, count=state.unstable)


def diagnose_skipped_points(reasons: dict[str, str], unstable_ids: set[str], model: Model) -> Iterator[Diagnostic]:
    """Skipping the points of unstable states limits the search, as the depth does, so it is no warning."""
    reasons = reasons | {name: "unstable" for name in unstable_ids if reasons.get(name) == "budget"}
    for reason, template in _SKIP_TEMPLATES.items():
        if names := ", ".join(name for name in reasons if reasons[name] == reason):
            build = build_warning if reason in ("budget", "failed") else build_note
            yield build(f"skipped-{reason}", template, points=names, limit=describe_domain_limit(model))


def describe_domain_limit(model: Model) -> str:
    domain = get_domain(model)
    kinds = "steady patterns and uniform orbits" if domain.can_continue("pattern") else "uniform orbits"
    return f"On a {domain.describe()}, hopfline follows only {kinds}. `hopfline simulate` shows the other states."
