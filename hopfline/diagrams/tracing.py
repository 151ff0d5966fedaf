"""`trace_equilibria`: from a model and a window to a checked diagram."""

import itertools
from collections.abc import Iterator

import numpy as np

from hopfline.continuation.axis import AxisLike, read_axis
from hopfline.continuation.chords import compute_arclengths
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.suggested_commands import diagnose_subcritical_curves
from hopfline.diagrams.unbounded.wavenumber_grid import build_gridded_window
from hopfline.equilibrium_curves.bifurcation_problem import W1, Z
from hopfline.equilibrium_curves.grid_check import check_on_finer_grid
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.tracker import EquilibriumScope
from hopfline.equilibrium_diagrams import stability_boundary
from hopfline.equilibrium_diagrams.criticality import compute_forms_along, find_criticality_changes, find_poles
from hopfline.equilibrium_diagrams.diagram_diagnostics import classify_curve_ends, diagnose_diagram
from hopfline.equilibrium_diagrams.named_points import (
    build_named_points,
    count_other_unstable_roots,
    is_stable_on_one_side,
)
from hopfline.equilibrium_diagrams.regions import Faces, find_faces, get_sheet_id
from hopfline.equilibrium_diagrams.search.codim2_points import Codim2Points, find_codim2_points, remove_duplicate_points
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.equilibrium_diagrams.search.origin import find_search_origin
from hopfline.model.derivatives import get_size_warnings
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model
from hopfline.normal_forms.grouping import compute_signed_wavenumbers
from hopfline.numerics.arrays import Bools, Floats, Ints, concatenate_tables
from hopfline.results.branch import Branch
from hopfline.results.state import get_visible_species
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.process_state import reduce_gc_frequency
from hopfline.spectra.crossing_sets import CrossingInterval, compute_crossing_sets
from hopfline.spectra.wavenumber_grid import COARSE_GRID_RATIO
from hopfline.steady_states.species_sets import ALL_SPECIES
from hopfline.version import __version__

# Bounds how often the search resumes because a check of the faces found a new curve or sheet.
_MAX_SEARCH_ROUNDS = 6
# The number of vertices per curve that are recomputed on a finer grid.
_CONFIRMED_VERTEX_COUNT = 10
_FIRST_WAVE_NOTE = build_note(
    "boundary-only",
    "Only the steady curves, and those on which the first wave becomes unstable, are given. An unstable region's roots "
    "are those at its sample.",
)


def trace_equilibria(
    model: ModelLike,
    x: AxisLike = None,
    y: AxisLike = None,
    *,
    params: Parameters = None,
    max_modes: int | None = None,
    equilibria: str | None = None,
    boundary_only: bool = False,
    progress: Progress = ignore_progress,
) -> Diagram:
    """Compute the curves, points and regions of the equilibria. The public `trace` describes the arguments."""
    model = load_model(model, params)
    window = Window(model, (read_axis(model, x, "x"), read_axis(model, y, "y")))
    if window.domain.has_continuous_spectrum:
        diagram = _trace_unbounded(window, max_modes, equilibria, progress)
    else:
        diagram = _trace_window(window, max_modes, equilibria, progress, boundary_only)
    diagram.diagnostics += diagnose_subcritical_curves(window, diagram.curves)
    return diagram


def _trace_unbounded(window: Window, max_modes: int | None, equilibria: str | None, progress: Progress) -> Diagram:
    """Trace the stability boundary on the line or the plane, as the envelope of a wavenumber grid's curves."""
    from hopfline.diagrams.unbounded.envelope import compute_envelope
    from hopfline.diagrams.unbounded.long_waves import find_missed_instability, list_wavenumber_masks

    wavenumber_grid = build_gridded_window(window, equilibria, max_modes, COARSE_GRID_RATIO)
    for grid_indices in list_wavenumber_masks(wavenumber_grid):
        grid_diagram = _trace_window(*wavenumber_grid.build_window(grid_indices), equilibria, progress)
        diagram = compute_envelope(grid_diagram, window, float(wavenumber_grid.wavenumbers[0]))
        missed = find_missed_instability(diagram, wavenumber_grid)
        if missed is None and diagram.diagnostics == grid_diagram.diagnostics:
            break
    if missed is not None:
        template = "A wave grows at {at}, which the curves do not explain. Use a smaller window."
        diagram.diagnostics.append(build_warning("missed-instability", template, window.to_parameter_point(missed)))
    diagram.diagnostics.append(_FIRST_WAVE_NOTE)
    return diagram


@reduce_gc_frequency()
def _trace_window(
    window: Window, max_modes: int | None, equilibria: str | None, progress: Progress, boundary_only: bool = False
) -> Diagram:
    grid_size = None
    while True:
        search = CurveSearch(find_search_origin(window, equilibria, grid_size), max_modes, progress, boundary_only)
        codim2, changes, unrefined, faces, diagnostics = _run_search(search, progress)
        solutions = [(path.problem, _sample_vertices(path)) for path in search.tracer.paths]
        solutions.append(codim2.take(codim2.problems.second.exists)[:2])
        grid_size, grid_diagnostics, _ = check_on_finer_grid(search.solver, solutions, faces.root_counts)
        if grid_size is None:
            break

    progress("Evaluating normal forms", 0, 1)
    codim2, unstable, on_boundary = _sort_points(faces, concatenate_tables(codim2, changes))
    regions, sets, domain = faces.build_regions(), None, window.domain
    if not domain.symmetry.is_directed(1):
        state, modes = search.origin.chosen.states[0], range(search.counter.max_mode + 1)
        sets = compute_crossing_sets(window.equations, state, (window.names[0], window.names[1]), modes)
    curves = list(_generate_curves(faces, codim2, sets or {}))
    diagnostics += diagnose_diagram(search, regions, unrefined, faces.find_inconsistent_nodes())
    return Diagram(
        model=window.model,
        x=window.axes[0],
        y=window.axes[1],
        curves=curves,
        points=build_named_points(search.solver, codim2.kinds, codim2.problems, codim2.points, unstable, on_boundary),
        regions=regions,
        crossing_sets=sets and {label: sets[mode] for mode in sets for label in domain.get_labels(mode)},
        equilibria=str(search.origin.scope),
        boundary_only=boundary_only,
        highest_mode=search.counter.max_mode,
        max_modes=None if max_modes is None else int(max_modes),
        diagnostics=diagnostics + grid_diagnostics + get_size_warnings(window.model),
        version=__version__,
    )


def _run_search(
    search: CurveSearch, progress: Progress
) -> tuple[Codim2Points, Codim2Points, Floats, Faces, list[Diagnostic]]:
    """Return the crossings, the changes of criticality, the unrefined crossings, the faces, and the warnings."""
    search.add_initial_sheets()
    for _ in range(_MAX_SEARCH_ROUNDS):
        search.run()
        progress("Locating special points and regions", 0, 1)
        _sort_paths(search)
        search.segments.rebuild()
        warnings = classify_curve_ends(search)
        codim2, unrefined = find_codim2_points(search)
        codim2.insert_as_vertices(search.tracer.paths)
        changes, faces = _insert_criticality_changes(search, codim2, is_trimmed=False), find_faces(search)
        is_surveyed = search.origin.scope != EquilibriumScope.CONNECTED and search.window.moving_axes.any()
        has_new_curves = (is_surveyed and faces.find_new_sheets()) or search.check_against_lattice(faces.root_counts)
        if not (has_new_curves or stability_boundary.check_stable_outlines(faces)):
            break
    else:
        message = "New curves were still being found when the search ended. Use a smaller window."
        warnings.append(build_warning("unfinished-search", message))
    if any(stability_boundary.is_trimmed(search, path) for path in search.tracer.paths):
        codim2 = stability_boundary.trim_curves(search, codim2)
        _sort_paths(search)
        changes = concatenate_tables(changes, _insert_criticality_changes(search, codim2, is_trimmed=True))
        faces = find_faces(search)
    return codim2, changes, unrefined, faces, warnings


def _insert_criticality_changes(search: CurveSearch, codim2: Codim2Points, is_trimmed: bool) -> Codim2Points:
    paths = [path for path in search.tracer.paths if stability_boundary.is_trimmed(search, path) == is_trimmed]
    changes = remove_duplicate_points(search.solver, find_criticality_changes(search.solver, paths, codim2))
    changes.insert_as_vertices(paths)
    return changes


def _sort_points(faces: Faces, codim2: Codim2Points) -> tuple[Codim2Points, Ints, Bools]:
    """Return the points with a known count of other unstable roots, those counts, and `on_boundary`, in id order."""
    search, unstable = faces.search, faces.infer_unstable_counts(codim2)
    unknown = codim2.take(unstable < 0)
    unstable[unstable < 0] = count_other_unstable_roots(search.counter, unknown.points, unknown.is_takens)
    on_boundary = (unstable == 0) & faces.is_on_stable_outline(codim2.points)
    coordinates = codim2.points[:, [*range(Z, search.solver.size), 1, 0]].round(9).T
    order = np.lexsort((*coordinates, unstable, ~on_boundary, ~_are_on_primary_sheet(search, codim2)))
    order = order[unstable[order] >= 0]
    return codim2.take(order), unstable[order], on_boundary[order]


def _are_on_primary_sheet(search: CurveSearch, codim2: Codim2Points) -> Bools:
    """Return whether the primary sheet's curves alone define each point. Such points keep their ids in every scope."""
    primary_paths = list(filter(search.is_on_chosen_sheet, search.tracer.paths))
    is_primary = codim2.count_curves([path for path in search.tracer.paths if path not in primary_paths]) == 0
    shared = codim2.take(~is_primary)
    is_primary[~is_primary] = shared.count_curves(primary_paths) > shared.problems.second.exists
    return is_primary


def _sample_vertices(path: SolutionCurve) -> Floats:
    """Return interior vertices of `path`, evenly spaced in the window."""
    lengths = compute_arclengths(path.points[:, :2])[1:]
    arclengths = lengths[-1] * (np.arange(_CONFIRMED_VERTEX_COUNT) + 0.5) / _CONFIRMED_VERTEX_COUNT
    return path.points[np.setdiff1d(np.searchsorted(lengths, arclengths), [0, len(lengths)])]


def _sort_paths(search: CurveSearch) -> None:
    """Give the paths an order and an orientation that do not depend on the seeds."""
    for path in search.tracer.paths:
        first, last = path.points[[0, -1]].round(7).tolist()
        if last < first:
            path.reverse()

    def get_sort_key(path: SolutionCurve) -> tuple[object, ...]:
        lowest = path.points.min(axis=0).round(4).tolist()
        sheet = not search.is_on_chosen_sheet(path), search.sheets.numbers[path.source]
        return sheet, path.root.name, path.root.mode, lowest[1], lowest

    search.tracer.paths.sort(key=get_sort_key)


def _find_stable_sides(faces: Faces, codim2: Codim2Points) -> list[Bools]:
    """Return, for each curve and segment, whether the curve's equilibrium is stable on one side."""
    search, paths = faces.search, faces.search.tracer.paths
    if search.sheets.is_layered:
        # The outlines are those of all layers, so the roots are counted.
        flags = stability_boundary.find_boundary_segments(search, paths, codim2)
    else:
        flags = [faces.is_on_stable_outline((path.points[:-1] + path.points[1:]) / 2) for path in paths]
    for index, path in enumerate(paths):
        if path.root.is_corner:
            midpoints = path.solve_at(np.arange(len(path.points) - 1) + 0.5).points
            flags[index] = is_stable_on_one_side(search.counter, midpoints)
    return flags


def _generate_curves(faces: Faces, codim2: Codim2Points, sets: dict[int, list[CrossingInterval]]) -> Iterator[Branch]:
    search, end_ids = faces.search, map("E{}".format, itertools.count(1))
    solver, paths, window = search.solver, search.tracer.paths, search.window
    path_forms, stable_sides = compute_forms_along(solver, paths, window.names), _find_stable_sides(faces, codim2)
    for index, (path, is_pole) in enumerate(zip(paths, find_poles(codim2, paths), strict=True)):
        root, forms, last = path.root, path_forms[index], len(path.points) - 1
        rows, positions, _ = codim2.locate_on(path)
        vertices = np.rint(positions).astype(int)
        nodes = sorted({(vertex, f"P{row + 1}") for row, vertex in zip(rows, vertices.tolist(), strict=True)})
        if not nodes or nodes[0][0] > 0:
            nodes.insert(0, (0, next(end_ids)))
        if nodes[-1][0] < last:
            nodes.append((last, nodes[0][1] if path.terminations[0] == Termination.CLOSED else next(end_ids)))
        forms.cubic[is_pole] = np.nan
        # At a change of criticality the real part is zero, not rounding error of either sign.
        forms.cubic.real[vertices[codim2.changes_criticality[rows]]] *= root.is_steady
        omega, states = solver.decode_frequencies(path.points[:, W1]), solver.decode_states(path.points)
        omega[[0, -1]] *= np.not_equal(path.terminations, Termination.ZERO_FREQUENCY)
        copies = int(window.domain.get_mode_multiplicities(root.mode + 1)[-1])
        # The counts jump across a steady curve only if its equilibrium is the same throughout the window.
        is_oriented = not root.is_steady or search.sheets.known.fixed[path.source] == ALL_SPECIES
        x, y = window.to_coordinates(np.clip(path.points[:, :2], 0, 1)).T
        values, waves = window.to_parameters(path.points), window.domain.get_wavevectors(np.full(len(x), root.mode))
        yield Branch(
            id=f"C{index + 1}",
            condition=root.name,
            mode=window.domain.get_labels(root.mode)[0],
            ends=(str(path.terminations[0]), str(path.terminations[1])),
            nodes=tuple(nodes),
            species=get_visible_species(window.model),
            x=x,
            y=y,
            on_boundary=stable_sides[index],
            equilibrium=states,
            sheet=get_sheet_id(search, path.source),
            multiplicity=int(root.multiplicity) * copies,
            type=None if search.sheets.numbers[path.source] else _find_switching_type(sets.get(root.mode, []), omega),
            omega=omega,
            wavenumber=compute_signed_wavenumbers(window.equations, values, states, waves, omega),
            vector=forms.vector,
            linear=forms.linear,
            cubic=forms.cubic,
            jump=copies * is_oriented * path.jumps,
        )


def _find_switching_type(intervals: list[CrossingInterval], omegas: Floats) -> str | None:
    omega = float(np.median(omegas))
    return next((kind for low, high, kind in intervals if low * (1 - 1e-7) <= omega <= high * (1 + 1e-7)), None)
