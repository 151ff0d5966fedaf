"""The diagnostics of a two-parameter diagram."""

from collections.abc import Iterator

import numpy as np
import shapely

from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.equilibrium_curves.root_counter import CountStatus
from hopfline.equilibrium_curves.seeds import find_corners
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.tracker import EquilibriumScope
from hopfline.equilibrium_diagrams import common_diagnostics
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.equilibrium_diagrams.search.sheets import MAX_LAYERS
from hopfline.numerics.arrays import Floats
from hopfline.results.formatting import describe_modes
from hopfline.results.region import Region
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning

_MAX_LISTED_POSITIONS = 3
# An untraceable seed within this distance of a traced curve lies on it.
_ON_CURVE_TOLERANCE = 1e-4
# A change of root counts within this distance of a border is explained by it.
_ON_BORDER_TOLERANCE = 1e-5
# A curve ends at a terminal codimension-two point if it is within this distance.
_TERMINAL_TOLERANCE = 1e-6
# The reason for a termination is sought within this distance of the curve's end.
_END_RADIUS = 3e-4
_RING_OFFSETS = _END_RADIUS * np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(12) * np.pi / 6])
_UNEXPLAINED_ENDS = (Termination.STALLED, Termination.TOO_LONG, Termination.UNBOUNDED, Termination.ZERO_FREQUENCY)
_NO_EQUILIBRIUM_TEMPLATES = {
    EquilibriumScope.CONNECTED: "The followed equilibrium does not exist around {at}.",
    EquilibriumScope.STABLE: "No stable equilibrium was found around {at}.",
    EquilibriumScope.ALL: "No equilibrium was found around {at}.",
}


def diagnose_diagram(
    search: CurveSearch, regions: list[Region], unrefined: Floats, inconsistent_nodes: Floats
) -> Iterator[Diagnostic]:
    window, sheets = search.window, search.sheets
    yield from _diagnose_checks(search, unrefined, inconsistent_nodes)
    yield from common_diagnostics.diagnose_corner_equilibria(window, regions[::-1])
    family_count = int(sheets.numbers.max()) + 1
    yield from common_diagnostics.diagnose_statuses(window, regions[::-1], search.counter.max_mode, family_count > 1)
    yield from _generate_notes(search, regions)
    yield from common_diagnostics.diagnose_scope(search.origin, family_count, lambda e: sheets.find_sources(e) >= 0)


def _diagnose_checks(search: CurveSearch, unrefined: Floats, inconsistent_nodes: Floats) -> Iterator[Diagnostic]:
    def warn_at(code: str, template: str, positions: list[Floats] | Floats, **data: str) -> Diagnostic:
        texts = list(dict.fromkeys(map(search.window.format_position, positions)))
        omitted_count = len(texts) - _MAX_LISTED_POSITIONS
        listed = "; ".join(texts[:_MAX_LISTED_POSITIONS]) + f" and {omitted_count} more places" * (omitted_count > 0)
        return build_warning(code, template, search.window.to_parameter_point(positions[0]), positions=listed, **data)

    for roots, positions in _group_failures(search).items():
        template = (
            "The number of unstable {roots} changes with no curve to explain it, near {positions}. A curve is missing, "
            "or the model is singular there."
        )
        yield warn_at("unexplained-count-change", template, positions, roots=roots)
    yield from map(common_diagnostics.diagnose_unresolved_edge, search.find_unresolved_axes())
    if positions := [seed.points[0, :2] for seed in search.tracer.untraceable if _is_unexplained_seed(search, seed)]:
        template = (
            "A root is on the imaginary axis at {positions}, but no curve could be followed from there. The "
            "bifurcation is degenerate, as when a moving equilibrium has a repeated zero root."
        )
        yield warn_at("untraceable-curve", template, positions)
    if len(inconsistent_nodes) and not search.failures:
        template = "Root counts differ within one region, at {positions}. A border is missing."
        yield warn_at("inconsistent-region", template, inconsistent_nodes)
    if len(unrefined):
        template = "Curves cross near {positions}, but the point could not be refined and is not listed."
        yield warn_at("unrefined-point", template, unrefined)
    if search.sheets.is_truncated:
        template = "Some places have more than {count} equilibria; the rest were not followed. Use a smaller window."
        yield build_warning("too-many-equilibria", template, count=MAX_LAYERS)


def _group_failures(search: CurveSearch) -> dict[str, list[Floats]]:
    """Group the positions of unexplained count changes by the roots that change."""
    borders = [shapely.linestrings(path.points[:, :2]) for path in search.tracer.paths if path.is_border]
    groups: dict[str, list[Floats]] = {}
    for position, mode in sorted(search.failures, key=lambda failure: failure[1]):
        if not search.window.domain.is_sampled(mode):
            groups.setdefault(f"roots of mode {search.window.domain.get_labels(mode)[0]}", []).append(position)
        # Curves of long waves cannot be distinguished from a fold that they touch. The boundary is checked there later.
        elif not shapely.dwithin(borders or [None], shapely.Point(position), _ON_BORDER_TOLERANCE).any():
            groups.setdefault("waves", []).append(position)
    return groups


def _is_unexplained_seed(search: CurveSearch, seed: SolutionCurve) -> bool:
    """Return whether a seed that gave no curve lies neither on a traced curve nor on a singular edge of the window."""
    position = seed.points[0, :2]
    if not search.is_curve_required(seed, seed.points[0]) or search.window.is_at_zero_edge(position):
        return False
    lines = [shapely.linestrings(p.points[:, :2]) for p in search.tracer.paths if p.root.has_same_type(seed.root)]
    return not shapely.dwithin(lines or [None], shapely.Point(position), _ON_CURVE_TOLERANCE).any()


def _generate_notes(search: CurveSearch, regions: list[Region]) -> Iterator[Diagnostic]:
    origin, window = search.origin, search.window
    yield from origin.diagnostics
    if search.boundary_only:
        yield build_note(
            "boundary-only",
            "Only the steady curves and the stability boundary are given. An unstable region's root counts are those "
            "at its sample; `hopfline query` counts them at any point.",
        )
    for region in [region for region in regions if not region.states][:_MAX_LISTED_POSITIONS]:
        yield build_note("no-equilibrium", _NO_EQUILIBRIUM_TEMPLATES[origin.scope], region.sample)
    if any(len(region.states) > 1 for region in regions):
        template = (
            "Some places have several equilibria, which `hopfline query` lists. The stability boundaries of all are "
            "given. A region's root counts are for the one that continues {state} from {at}; past its fold, for the "
            "most stable one that is connected to it."
        )
        yield build_note("several-equilibria", template, **common_diagnostics.describe_example(window, origin.chosen))
    if repeated := [window.domain.get_labels(p.root.mode)[0] for p in search.tracer.paths if p.root.multiplicity > 1]:
        template = (
            "Repeated roots cross together in {modes}, {cause}. Counts include them; their curves have no normal form."
        )
        cause = common_diagnostics.describe_repeated_root_cause(window)
        yield build_note("repeated-roots", template, modes=describe_modes(repeated), cause=cause)
    # With a continuous spectrum, the curves of the wavenumber grid are not those of the result.
    if not window.domain.has_continuous_spectrum:
        for first, second in search.segments.find_coincident_curves()[:_MAX_LISTED_POSITIONS]:
            template = (
                "The curves C{first} and C{second} run together, too close to tell apart. Along that stretch neither "
                "one's normal form describes what happens."
            )
            yield build_note("coincident-curves", template, first=first + 1, second=second + 1)


def classify_curve_ends(search: CurveSearch) -> list[Diagnostic]:
    """Update the termination of curves that end at a corner or with their equilibrium, and warn of the others."""
    warnings = []
    for path in search.tracer.paths:
        ends = list(path.terminations)
        for side, end in enumerate(path.points[[0, -1]]):
            distances = (np.abs(terminal.point - end).max() for terminal in search.tracer.terminals)
            if ends[side] not in _UNEXPLAINED_ENDS or any(distance < _TERMINAL_TOLERANCE for distance in distances):
                continue
            corners = find_corners(path.solver, end[None], path.problem.fixed, _END_RADIUS)[1]
            if (corners.problems.first.kind != path.root.kind).any():
                ends[side] = Termination.CORNER
                continue
            ring = np.clip(end[:2] + _RING_OFFSETS, EDGE_INSET, 1 - EDGE_INSET)
            layers = search.sheets.find_layers(ring, fixed=np.full(len(ring), path.problem.fixed))
            statuses = search.counter.compute_statuses(search.tracker.encode_equilibria(layers.equilibria))
            layer_counts = np.bincount(layers.rows, statuses < CountStatus.NO_EQUILIBRIUM, len(ring))
            if layer_counts.min() < max(layer_counts.max(), 1):
                ends[side] = Termination.EQUILIBRIUM_ENDS
            elif (statuses == CountStatus.COUNTED).all() and search.is_curve_required(path, end):
                template = (
                    "A {kind} curve of mode {mode} could not be followed beyond {at} ({end}). The model may be "
                    "singular there, or its roots too sensitive to rounding."
                )
                at, mode = search.window.to_parameter_point(end), search.window.domain.get_labels(path.root.mode)[0]
                warnings.append(build_warning("stalled", template, at, kind=path.root.name, mode=mode, end=ends[side]))
        path.terminations = ends[0], ends[1]
    return warnings
