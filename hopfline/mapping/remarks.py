"""What a search for the map left undone or unsure, in words."""

from collections.abc import Iterable, Iterator, Sequence

from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.state_map import SECONDARY_CURVE_ERROR, UntracedCurve, find_polygon_centre
from hopfline.mapping.cuts import Symmetry
from hopfline.mapping.search import MapSearch
from hopfline.mapping.zoning import Face, Zoning
from hopfline.results.branch import Branch
from hopfline.results.formatting import describe_kind
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning, format_parameter_values
from hopfline.states.branch_diagnostics import FAILURE_DESCRIPTIONS

_MOST_NAMED = 4
_REGIMES = {
    "equilibrium": "at an equilibrium that was not followed",
    "pattern": "near a pattern that is not stable",
    "periodic": "near an orbit that is not stable",
}
_RAISE = "Raise the budget, or narrow the window."
_WHY_LOOSE = {
    Termination.HOMOCLINIC: "where its period diverges, but no traced curve passes",
    Termination.BUDGET: "where the budget of its cut ran out",
    Termination.NEGATIVE: "where a density turns negative",
    Termination.UNBOUNDED: "where it grows without bound",
    Termination.UNDER_RESOLVED: "where it becomes too sharp for the largest grid",
    Termination.STALLED: "where Newton's method fails",
    Termination.OTHER_BRANCH: "on another state, where no traced curve passes",
    "unknown-stability": "beyond which its stability is unknown",
}


def map_warnings(search: MapSearch, zoning: Zoning, untraced: Sequence[UntracedCurve]) -> list[Diagnostic]:
    window = search.window
    warnings = [build_warning("task-failed", "{failure}", failure=failure) for failure in search.failures]
    warnings += [warning for cut in search.cuts.values() for warning in cut.warnings]
    warnings += [item for _, curve in search.curves for item in curve.diagnostics if item.is_warning]
    if bounding := [left for left in untraced if left.on_boundary]:
        template = "The budget ran out before curves that bound a stable state: {curves}. " + _RAISE
        warnings.append(build_warning("budget", template, curves=_named(window, bounding)))
    elif search.is_cut_short:
        template = "The budget, or the limit on cuts, ran out before the map was fully checked. " + _RAISE
        warnings.append(build_warning("budget", template))
    open_faces = [face for face in zoning.faces if not face.is_closed]
    warnings += [build_warning("open-region", "{reason}", reason=_open_face(window, face)) for face in open_faces]
    if zoning.unmatched:
        places = _some(f"{curve.kind} at {window.format_position(place)}" for curve, place in zoning.unmatched)
        template = "A curve bounds a stable state on a cut, but no branch there changes its stability: {curves}."
        warnings.append(build_warning("unmatched-curve", template, curves=places))
    return list(dict.fromkeys(warnings))


def map_notes(
    search: MapSearch, zoning: Zoning, curves: Sequence[Branch], untraced: Sequence[UntracedCurve]
) -> Iterator[Diagnostic]:
    window, cuts = search.window, list(search.cuts.values())
    yield from (build_note("worker-died", "{incident}", incident=incident) for incident in search.incidents)
    yield from (item for _, curve in search.curves for item in curve.diagnostics if not item.is_warning)
    if rest := [left for left in untraced if not left.on_boundary]:
        template = "The budget left out curves between unstable states: {curves}."
        yield build_note("budget", template, curves=_named(window, rest))
    if short := [curve.id for curve in curves if Termination.BUDGET in curve.ends and not curve.warnings]:
        template = "The budget cut short {curves}, but only between unstable states."
        yield build_note("budget", template, curves=", ".join(short))
    if given_up := [
        cut.id
        for cut in cuts
        if "budget" in cut.found.unfollowed.values()
        or any(FAILURE_DESCRIPTIONS.keys() & b.ends for b in cut.found.branches)
    ]:
        template = (
            "On {count} of the {total} cuts, some unstable branches were not followed to their ends. A stable state "
            "that only they lead to is not on the map."
        )
        yield build_note("unfinished-branches", template, count=len(given_up), total=len(cuts))
    for reason, words in (("depth", "are too many generations deep"), ("budget", "cost too much for this budget")):
        if born := [
            format_parameter_values(window.to_parameter_point(cut.place(0)) | point.at)
            for cut in cuts
            for point in cut.found.points
            if point.on_boundary and cut.found.unfollowed.get(point.id) == reason
        ]:
            template = "States that may be stable, but {cause}, are not on the map. They are born at {points}."
            yield build_note(reason, template, cause=words, points=_some(born))
    if unseen := [
        face for face in zoning.faces if not face.passages and not face.polygon.buffer(-SECONDARY_CURVE_ERROR).is_empty
    ]:
        places = _some(window.format_position(find_polygon_centre(face.polygon)) for face in unseen)
        template = "No cut passes through the small parts around {points}, so the map may lack stable states there."
        yield build_note("unsampled-region", template, points=places)
    for place, regime, gives_start in search.simulations:
        outcome = (
            "so a cut starts from a simulation there"
            if gives_start
            else f"and a simulation there ends {_REGIMES.get(regime, regime)}"
        )
        template = "No branch led to a stable pattern or orbit at {at}, {outcome}."
        code = "simulated-seed" if gives_start else "no-stable-state"
        yield build_note(code, template, window.to_parameter_point(place), outcome=outcome)


def _open_face(window: Window, face: Face) -> str:
    name, consequence = _name(window, face.symmetry), "The map claims it only between the cuts that found it."
    if face.loose_ends:
        end = face.loose_ends[0]
        why = _WHY_LOOSE.get(end.limit.reason, f"where no traced {end.limit.reason} curve passes")
        more = f" So do {len(face.loose_ends) - 1} more of its stretches." if len(face.loose_ends) > 1 else ""
        return f"A stable {name} ends at {window.format_position(end.place)}, {why}.{more} {consequence}"
    if not face.refuting:
        return f"The border of a stable {name} is open at {window.format_position(face.open_tips[0])}. {consequence}"
    found = max(face.witnesses, key=lambda passage: len(passage.stretches))
    return (
        f"A {name} is stable at {window.format_position(found.middle)} and was not found at "
        f"{window.format_position(face.refuting[0].middle)}, though no traced curve lies between. {consequence}"
    )


def _name(window: Window, symmetry: Symmetry) -> str:
    return describe_kind(*symmetry, window.domain.has_modes)


def _named(window: Window, untraced: Sequence[UntracedCurve]) -> str:
    return _some(
        f"{left.kind} of the {_name(window, (left.state, left.mode))} at {format_parameter_values(left.at)}"
        for left in untraced
    )


def _some(names: Iterable[str]) -> str:
    every = list(dict.fromkeys(names))
    more = f"; and {len(every) - _MOST_NAMED} more" if len(every) > _MOST_NAMED else ""
    return "; ".join(every[:_MOST_NAMED]) + more
