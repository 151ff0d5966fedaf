"""Add the curves of patterns and orbits, and the map, to a diagram."""

from concurrent.futures import Executor
from dataclasses import replace

from hopfline.attractor_search.branching import validate_budget
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import SectionLine, StateMap, UntracedCurve
from hopfline.diagrams.suggested_commands import SUBCRITICAL
from hopfline.mapping.remarks import map_notes, map_warnings
from hopfline.mapping.search import BUDGET, MapSearch
from hopfline.results.state import get_visible_species
from hopfline.runtime.display import Progress
from hopfline.runtime.workers.pool import check_pool_options


def check_request(budget: float | None, workers: int | None, executor: Executor | None) -> None:
    validate_budget(budget, BUDGET)
    check_pool_options(workers, executor)


def add_map(
    diagram: Diagram, budget: float | None, workers: int | None, executor: Executor | None, progress: Progress
) -> None:
    search = MapSearch(diagram, validate_budget(budget, BUDGET), workers, executor, progress)
    search.run()
    window, zoning = diagram.window, search.zoning()
    traced = sorted((curve for _, curve in search.curves if len(curve.x) > 1), key=lambda c: not any(c.on_boundary))
    species = get_visible_species(diagram.model)
    curves = [replace(curve, states=[], id=f"D{row + 1}", species=species) for row, curve in enumerate(traced)]
    untraced = [
        UntracedCurve(start.kind, start.state.kind, start.state.mode, start.origin, start.at, on_boundary)
        for on_boundary in (True, False)
        for start in search.waiting(on_boundary)
    ]
    cuts = [SectionLine(cut.id, cut.at(window), cut.role) for cut in search.cuts.values()]
    diagram.secondary = StateMap(curves, zoning.zones(window), cuts, untraced, search.budget, search.spent)
    diagram.diagnostics = [diagnostic for diagnostic in diagram.diagnostics if diagnostic.code != SUBCRITICAL]
    diagram.diagnostics += [*map_warnings(search, zoning, untraced), *map_notes(search, zoning, curves, untraced)]
