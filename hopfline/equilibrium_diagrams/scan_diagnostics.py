"""The diagnostics of a scan."""

from collections.abc import Iterator

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import SINGULAR_EDGE_DISTANCE
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.bifurcation_problem import X
from hopfline.equilibrium_curves.tracker import EquilibriumScope
from hopfline.equilibrium_diagrams import common_diagnostics
from hopfline.equilibrium_diagrams.search.branch_scan import BranchScan
from hopfline.equilibrium_diagrams.search.branch_search import MAX_BRANCHES, lie_on_branches
from hopfline.equilibrium_diagrams.search.origin import SearchOrigin
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import Branch
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning

_MAX_LISTED_FAILURES = 10
# A parameter range that no branch reaches is searched at these fractions of its length.
_GAP_SAMPLE_FRACTIONS = np.array([0.003, 0.05, 0.21, 0.43, 0.62, 0.81, 0.98])
_TERMINATION_DESCRIPTIONS = {
    Termination.EQUILIBRIUM_ENDS: "stops being positive",
    Termination.UNBOUNDED: "grows without bound",
    Termination.CORNER: "ends at a corner",
}


def diagnose_scan(origin: SearchOrigin, scans: list[BranchScan], branches: list[Branch]) -> list[Diagnostic]:
    window, diagnostics = origin.tracker.window, list(origin.diagnostics)
    for scan, branch in zip(scans, branches, strict=True):
        diagnostics += _diagnose_branch(origin, scan, branch, len(scans) > 1)
    intervals = [interval for branch in branches for interval in branch.intervals]
    max_mode = max(scan.counter.max_mode for scan in scans)
    diagnostics += common_diagnostics.diagnose_statuses(window, intervals, max_mode, len(scans) > 1)
    diagnostics += common_diagnostics.diagnose_corner_equilibria(window, intervals)
    if len(scans) >= MAX_BRANCHES:
        template = "There are more than {count} branches of equilibria, and only so many were followed."
        diagnostics.append(build_warning("too-many-equilibria", template, count=MAX_BRANCHES))
    scope = [
        *common_diagnostics.diagnose_scope(origin, len(scans), lambda e: lie_on_branches(origin.tracker, e, scans))
    ]
    diagnostics += [_diagnose_gap(origin, scans[0], gap) for gap in _find_gaps(window, branches)]
    return list(dict.fromkeys(diagnostics + scope))


def _diagnose_branch(origin: SearchOrigin, scan: BranchScan, branch: Branch, has_others: bool) -> Iterator[Diagnostic]:
    window, path = scan.solver.window, scan.path
    subject = f"The equilibrium {branch.id}" if has_others else "The equilibrium"
    for point in scan.samples.points[scan.failures[:_MAX_LISTED_FAILURES]]:
        template = (
            "The number of unstable roots changes near {at} with no bifurcation to explain it. A point is missing, or "
            "the model is singular there."
        )
        yield build_warning("unexplained-count-change", template, window.to_parameter_point(point))
    if scan.has_unresolved_edge(origin.tracker):
        yield common_diagnostics.diagnose_unresolved_edge(window.axes[0])
    others_continue = has_others and origin.scope != EquilibriumScope.CONNECTED
    for vertex, end, point_id in zip((0, -1), path.terminations, branch.joins, strict=True):
        if end in (Termination.STALLED, Termination.TOO_LONG):
            template = "{subject} could not be followed beyond {at} ({end})."
            at = window.to_parameter_point(path.points[vertex])
            yield build_warning("stalled", template, at, subject=subject, end=end)
        elif end in _TERMINATION_DESCRIPTIONS and not (others_continue and point_id):
            template, at = "{subject} {end} at {at}, and is not followed further.", {window.names[0]: branch.x[vertex]}
            yield build_note("branch-ends", template, at, subject=subject, end=_TERMINATION_DESCRIPTIONS[end])
    if np.ptp(np.sign(np.diff(path.points[:, X]).round(9))) == 2:
        yield build_note(
            "several-equilibria",
            "A branch folds back, so one value of the parameter can have several equilibria. The points are listed "
            "in their order along the branch, each with its own.",
        )
    if scan.events.problems.first.is_repeated.any():
        template = "Repeated roots cross together, {cause}. Those points have no normal form."
        yield build_note("repeated-roots", template, cause=common_diagnostics.describe_repeated_root_cause(window))


def _diagnose_gap(origin: SearchOrigin, primary: BranchScan, gap: Floats) -> Diagnostic:
    """Diagnose the range of positions `gap`, which no branch reaches.

    It gets a warning if the primary branch diverges there, or if other equilibria with its species exist there.
    """
    window, path = origin.tracker.window, primary.path
    low, high = window.to_coordinates(gap[:, None])[:, 0]
    gap_text = f"{low:.6g} < {window.names[0]} < {high:.6g}"
    if origin.scope != EquilibriumScope.CONNECTED:
        kind = "stable " * (origin.scope == EquilibriumScope.STABLE)
        return build_note("no-equilibrium", "No {kind}equilibrium was found for {gap}.", kind=kind, gap=gap_text)
    samples = gap[0] + (gap[1] - gap[0]) * _GAP_SAMPLE_FRACTIONS
    equilibria = origin.multistart.search_globally(np.column_stack([samples, np.full_like(samples, 0.5)]))
    absent, allowed = (origin.tracker.solver.compute_magnitudes(e.states) == 0 for e in (equilibria, origin.chosen))
    similar = equilibria.take((absent <= allowed).all(axis=1))
    prefix = "The scan does not cover {gap}, which the followed equilibrium does not reach"
    if similar.size:
        template = prefix + ". Others do, such as {state} at {at}. Leave out --equilibria connected."
        example = common_diagnostics.describe_example(window, similar)
        return build_warning("uncovered-range", template, gap=gap_text, **example)
    divergences = path.points[[0, -1], X][np.equal(path.terminations, Termination.UNBOUNDED)]
    if (np.abs(divergences[:, None] - gap) < SINGULAR_EDGE_DISTANCE).any():
        template = prefix + ": it grows without bound. Narrow the range, or leave out --equilibria connected."
        return build_warning("uncovered-range", template, gap=gap_text)
    template = "No equilibrium with the species of the followed one was found for {gap}."
    return build_note("no-equilibrium", template, gap=gap_text)


def _find_gaps(window: Window, branches: list[Branch]) -> Floats:
    limits = np.array(sorted((branch.x.min(), branch.x.max()) for branch in branches))
    spans = window.to_positions(limits[..., None])[..., X]
    gaps = np.column_stack([np.append(0.0, np.maximum.accumulate(spans[:, 1])), np.append(spans[:, 0], 1.0)])
    return gaps[gaps[:, 1] - gaps[:, 0] > SINGULAR_EDGE_DISTANCE]
