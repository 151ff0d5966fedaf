"""Large states that reach into the window from a subcritical point outside it, beside a stable equilibrium."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from hopfline.attractor_search.exploring import Explorer
from hopfline.continuation.axis import Axis
from hopfline.continuation.termination import Termination
from hopfline.diagrams.branches import BranchSettings
from hopfline.diagrams.scanning import Scan, scan
from hopfline.diagrams.suggested_commands import format_command, is_subcritical_boundary
from hopfline.results.point import BifurcationPoint
from hopfline.results.seeds import Onset
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning
from hopfline.runtime.display import Progress
from hopfline.runtime.errors import HopflineError
from hopfline.states.branch_diagnostics import FAILURE_DESCRIPTIONS, describe_domain_limit

# The scan goes on for this many times the window's width or the size of its end, or down to this share of a positive
# end. A suggested window gets a margin.
_BEYOND, _NEAR_ZERO, _MARGIN = 2.0, 0.01, 0.1
# The share of the budget that may be spent beyond each end of the window.
_SHARE = 0.25


class Entries(NamedTuple):
    """The `states` in which branches from outside meet the ends of the window, and the work `spent` on them."""

    states: list[State]
    spent: float
    diagnostics: list[Diagnostic]


def entries_of(scanned: Scan, settings: BranchSettings, progress: Progress) -> Entries:
    entries = Entries([], 0.0, [])
    for side, beyond, point in _subcritical_points(scanned):
        explorer = Explorer(beyond.window, 1, settings.tolerance, _SHARE * settings.budget, progress)
        explorer.add_equilibria([onset_of(beyond, point)], ())
        found, name = explorer.run(), scanned.x.name
        edge = (scanned.x.low, scanned.x.high)[side]
        states = [
            b.states[-1] for b in found.branches if b.ends[1] == Termination.EDGE and b.states[-1].at[name] == edge
        ]
        is_cut_short = found.unfollowed.get(point.id) in ("budget", "failed") or any(
            b.ends[1] in FAILURE_DESCRIPTIONS for b in found.branches
        )
        command = format_command("branches", scanned.model, [_widened(scanned.x, side, point.at[name])])
        prefix = "Outside the window, at {at}, stability is lost subcritically. The branch from there "
        if is_cut_short:
            template = prefix + "was cut short, and may reach into the window. `{command}` follows it."
            entries.diagnostics.append(build_warning("outside-branch", template, point.at, command=command))
        elif point.id in found.unfollowed:
            template, limit = prefix + "may reach into it. {limit}", describe_domain_limit(scanned.model)
            entries.diagnostics.append(build_note("outside-branch", template, point.at, limit=limit))
        elif states:
            template = prefix + "reaches into the window. `{command}` shows all of it."
            entries.diagnostics.append(build_note("outside-branch", template, point.at, command=command))
        entries = entries._replace(states=entries.states + states, spent=entries.spent + explorer.spent)
    return entries


def onset_of(scanned: Scan, point: BifurcationPoint) -> Onset:
    labels = scanned.window.domain.list_equivalent_labels(point.modes[0])
    twins = tuple(label for label in labels if label != point.modes[0])
    return Onset(
        point.id, point.at[scanned.x.name], point.state.state_vector, point.modes[0],
        point.omegas[0], point.on_boundary, point.form.unstable, point.form.case, twins,
    )  # fmt: skip


def _subcritical_points(scanned: Scan) -> Iterator[tuple[int, Scan, BifurcationPoint]]:
    """For the low (0) and the high (1) end, the scan beyond it and the point where a stable equilibrium is lost."""
    axis = scanned.x
    for side, end in enumerate((axis.low, axis.high)):
        if not any(interval[side] == end for interval in scanned.stable):
            continue
        try:
            beyond = scan(scanned.model, _beyond(axis, side), max_modes=scanned.max_modes)
        except HopflineError:
            # The model need not make sense outside the window.
            continue
        boundary = [point for point in beyond.points if point.on_boundary]
        nearest = min(boundary, key=lambda point: abs(point.at[axis.name] - end), default=None)
        if nearest is not None and is_subcritical_boundary(nearest):
            yield side, beyond, nearest


def _beyond(axis: Axis, side: int) -> list[str | float]:
    """The range that adjoins the low (0) or the high (1) end. A positive parameter stays so, as most must."""
    end, outward = (axis.high, 1) if side else (axis.low, -1)
    if axis.scale == "log":
        far = end * (axis.high / axis.low) ** outward
    else:
        far = end + outward * _BEYOND * max(axis.high - axis.low, abs(end))
        far = max(far, end * _NEAR_ZERO) if end >= 0 else far
    return [axis.name, *sorted([end, far]), *axis.to_list()[3:]]


def _widened(axis: Axis, side: int, value: float) -> Axis:
    """With one end moved to a round number a little past the value."""
    margin = _MARGIN * (value if axis.scale == "log" else axis.high - axis.low)
    if not side and value > 0:
        margin = min(margin, value / 3)
    past = round(value + (margin if side else -margin), -math.floor(math.log10(margin)))
    return axis._replace(high=past) if side else axis._replace(low=past)
