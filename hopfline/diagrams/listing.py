"""Tables of branches, points and states, for the terminal and the report."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from hopfline.diagrams.base import BranchDiagram
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import build_polygon
from hopfline.model.model import Model
from hopfline.results.branch import Branch
from hopfline.results.formatting import describe_kind
from hopfline.results.point import BifurcationPoint
from hopfline.results.state import State, get_visible_species
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.space.domain import get_domain

BRANCHES_COMPLETENESS_CRITERION = "located points explain every change of stability on the branches"
# A table of states omits the species that do not fit in this many characters.
_TERMINAL_WIDTH = 100
_COLUMN_GAP = 2


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def tabulate_critical_roots(points: Sequence[BifurcationPoint]) -> TextTable:
    rows = [[", ".join(p.form.format_modes(6)), ", ".join(f"{omega:.6g}" for omega in p.omegas)] for p in points]
    return TextTable([f"{points[0].form.mode_heading}s", "omegas"], rows)


def tabulate_branches(result: BranchDiagram) -> TextTable:
    rows = []
    for branch in result.branches:
        ends = [point_id or end for point_id, end in zip(branch.joins, branch.ends, strict=True)]
        limits = f"{branch.x.min():.6g} to {branch.x.max():.6g}"
        rows.append([branch.id, result.describe_branch(branch), limits, *ends, _describe_branch_stability(branch)])
    return TextTable(["branch", "states", result.x.name, "starts at", "ends at", "stable"], rows)


def tabulate_points(result: BranchDiagram, points: Sequence[BifurcationPoint]) -> TextTable:
    axis, has_modes, rows = result.x.name, result.has_modes, []
    for point in points:
        location = [point.id, point.kind, point.branch, f"{point.at[axis]:.8g}"]
        period, boundary = f"{point.period:.7g}" if point.period else "", "yes" if point.on_boundary else "no"
        rows.append([*location, period, *[str(point.mode)] * has_modes, boundary, point.detail])
    header = ["point", "kind", "branch", axis, "period", *["mode"] * has_modes, "boundary", "what happens"]
    return TextTable(header, rows)


def tabulate_states(model: Model, states: Sequence[State]) -> TextTable:
    """Tabulate `states`, with the range of the first species and of as many others as fit."""
    has_modes, has_orbit = get_domain(model).has_modes, any(state.period for state in states)
    header = ["id", "state", "stability", *["period"] * has_orbit]
    table = [[*header, *get_visible_species(model)]]
    for state in states:
        kind = describe_kind(state.kind, state.mode, has_modes, state.cell)
        period = [f"{state.period:.8g}" if state.period else ""] * has_orbit
        ranges = [" to ".join(dict.fromkeys(f"{limit:.6g}" for limit in limits)) for limits in state.range.values()]
        table.append([state.id or state.branch, kind, _describe_state_stability(state), *period, *ranges])
    edges = itertools.accumulate(max(map(len, column)) + _COLUMN_GAP for column in zip(*table, strict=True))
    column_count = max(len(header) + 1, sum(edge - _COLUMN_GAP <= _TERMINAL_WIDTH for edge in edges))
    return TextTable(table[0][:column_count], [row[:column_count] for row in table[1:]])


def _describe_state_stability(state: State) -> str:
    if not state.unstable:
        return "stable" if state.stable else "unknown" if state.status == "unknown" else f"unknown ({state.status})"
    return f"unstable, {state.unstable} {'multiplier' if state.period else 'root'}{'s' * (state.unstable > 1)}"


def _describe_branch_stability(branch: Branch) -> str:
    counts = set(branch.unstable)
    if counts == {None}:
        return "unknown"
    text = "everywhere" if counts == {0} else "in part" if 0 in counts else "nowhere"
    return text if None not in counts else f"{text}, some unknown" if 0 in counts else "no, or unknown"


def tabulate_secondary_curves(diagram: Diagram) -> TextTable:
    # No table or figure shows the ids of sections, so give their parameter values.
    sections = diagram.secondary.cuts if diagram.secondary else []
    origins, rows = {section.id: f"cut {format_parameter_values(section.at)}" for section in sections}, []
    for curve in diagram.secondary_curves:
        boundary = "yes" if curve.on_boundary.all() else "in part" if curve.on_boundary.any() else "no"
        state = describe_kind(curve.state, curve.mode, diagram.window.domain.has_modes)
        origin = origins.get(curve.origin, curve.origin)
        rows.append([curve.id, curve.kind, state, origin, ", ".join(curve.ends), boundary])
    return TextTable(["curve", "kind", "state", "from", "ends", "boundary"], rows)


def tabulate_map(diagram: Diagram) -> TextTable:
    """Tabulate each set of stable states, with a sample from the largest of its parts."""
    rows = []
    for summary, (*parts,) in itertools.groupby(diagram.map, lambda part: part.summary):
        area = sum(build_polygon(diagram.window, part).area for part in parts)
        ids = f"{parts[0].id}-{parts[-1].id}" if len(parts) > 1 else parts[0].id
        rows.append([ids, summary, f"{100 * area:.3g}%", format_parameter_values(parts[0].sample)])
    return TextTable(["part", "stable", "area", "around"], rows)


def describe_search(diagram: Diagram) -> str:
    state_map = diagram.secondary
    assert state_map is not None
    check_count = sum(cut.role == "check" for cut in state_map.cuts)
    cost_text = f"{state_map.spent:.0f} steps of a budget of {state_map.budget:g}"
    return f"The map rests on {len(state_map.cuts)} cuts, {check_count} of them checks, and took {cost_text}."
