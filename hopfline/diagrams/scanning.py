"""`scan`: every bifurcation of the equilibria along one parameter, and the stable intervals."""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hopfline.continuation.axis import Axis, AxisLike, read_axis
from hopfline.continuation.window import Window
from hopfline.diagrams.base import BranchDiagram, read_header
from hopfline.diagrams.suggested_commands import SUBCRITICAL, diagnose_subcritical_points
from hopfline.diagrams.unbounded import wavenumber_grid
from hopfline.equilibrium_curves.grid_check import check_on_finer_grid
from hopfline.equilibrium_curves.root_counter import CountSamples
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_diagrams.equilibrium_branches import build_equilibrium_branch, solve_equilibria_at
from hopfline.equilibrium_diagrams.named_points import build_named_points, count_other_unstable_roots
from hopfline.equilibrium_diagrams.scan_diagnostics import diagnose_scan
from hopfline.equilibrium_diagrams.search.branch_scan import BranchScan
from hopfline.equilibrium_diagrams.search.branch_search import refine_scans, scan_branches
from hopfline.equilibrium_diagrams.search.origin import find_search_origin
from hopfline.model.derivatives import get_size_warnings
from hopfline.model.model import Model
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model
from hopfline.numerics.arrays import Floats, concatenate_tables
from hopfline.results.branch import Branch
from hopfline.results.formatting import serialize_attributes, to_json
from hopfline.results.point import BifurcationPoint
from hopfline.results.region import Region
from hopfline.results.state import State
from hopfline.runtime.diagnostics import UNCLASSIFIED, Diagnostic, build_warning
from hopfline.runtime.files import PathLike
from hopfline.spectra.wavenumber_grid import FINE_GRID_RATIO, with_wavenumbers
from hopfline.version import __version__

if TYPE_CHECKING:
    import h5py

SCAN_KIND = "scan"
# Steady points of two branches are one branch point only if their positions differ by less than this.
_SAME_POSITION_TOLERANCE = 1e-7
# The same for their states, which are less accurate at a branch point.
_SAME_STATE_TOLERANCE = 1e-3
_MAX_WAVENUMBER_REFINEMENTS = 6
# The number of samples per branch whose roots are recounted on a finer grid.
_RECOUNT_SAMPLE_SIZE = 12
_UNCONVERGED_WAVENUMBER = build_warning(
    "unconverged-wavenumber",
    "The search for the first wave to grow did not converge, as where a narrow band of wavenumbers moves with the "
    "parameter. The points are approximate, and a stable interval can be wrong.",
)


@dataclass(eq=False, repr=False, kw_only=True)
class Scan(BranchDiagram):
    """The `branches` of equilibria, and their `points` in order along them.

    `intervals`, `values`, `equilibrium`, `ends` and `stable` are those of the primary branch, which comes first.
    """

    model: Model
    x: Axis
    points: list[BifurcationPoint]
    branches: list[Branch]
    # The equilibria that were continued: "stable", "all" or "connected".
    equilibria: str
    highest_mode: int
    max_modes: int | None
    diagnostics: list[Diagnostic]
    version: str

    def __repr__(self) -> str:
        return self._format_repr("scan", f"{len(self.points)} points")

    @property
    def intervals(self) -> list[Region]:
        return self.branches[0].intervals

    @property
    def values(self) -> Floats:
        return self.branches[0].x

    @property
    def equilibrium(self) -> Floats:
        return self.branches[0].equilibrium

    @property
    def ends(self) -> tuple[str, str]:
        return self.branches[0].ends

    @property
    def stable(self) -> list[tuple[float, float]]:
        return self.branches[0].stable

    def states_at(self, /, **at: float | str) -> list[State]:
        """Solve for the equilibria of the branches at the given value of the axis, and count their roots."""
        return solve_equilibria_at(self.window, self.branches, self.highest_mode, self.parse_position(at))

    def to_dict(self) -> dict[str, Any]:
        branches = list(map(_serialize_branch, self.branches))
        return self._serialize_header() | {
            "equilibria": self.equilibria,
            "points": [point.to_dict(with_unfolding=False, with_location=False) for point in self.points],
            "stable": branches[0]["stable"],
            "intervals": branches[0]["intervals"],
            "branch": {key: branches[0][key] for key in ("x", "equilibrium", "ends")},
            "branches": branches,
        }

    def save(self, path: PathLike) -> None:
        """Write a self-contained HDF5 file atomically."""
        # Most scans are never saved, and h5py is slow to import.
        from hopfline.io.branch_file import FORMAT_VERSION
        from hopfline.runtime import hdf5

        with hdf5.create_file(path, SCAN_KIND, FORMAT_VERSION) as file:
            write_scan(file, self, self)


def _serialize_branch(branch: Branch) -> dict[str, Any]:
    return serialize_attributes(branch, "id x ends stable") | {
        "equilibrium": to_json(branch.split_by_species(branch.equilibrium)),
        "points": list(dict.fromkeys(point_id for _, point_id in branch.nodes)),
        "intervals": [serialize_attributes(interval, "low high") | interval.to_dict() for interval in branch.intervals],
    }


def write_scan(file: "h5py.Group", scan: Scan, result: BranchDiagram) -> None:
    """Write the settings of `scan`, and the branches of `result`, which is `scan` or extends it."""
    from hopfline.io.branch_file import write_branches

    settings = serialize_attributes(scan, "equilibria highest_mode max_modes version")
    result.write_header(file, settings | scan.serialize_diagnostics())
    write_branches(file, result.branches, result.points)


def read_scan(file: "h5py.Group") -> Scan:
    from hopfline.io.branch_file import read_equilibrium_branches

    fields, settings = read_header(file)
    branches, points = read_equilibrium_branches(file, fields["model"])
    # Release 0.2.0 stored no codes, and `Branches` needs that of this note.
    for index, diagnostic in enumerate(fields["diagnostics"]):
        if diagnostic.code == UNCLASSIFIED and diagnostic.message.startswith("Stability is lost subcritically"):
            fields["diagnostics"][index] = replace(diagnostic, code=SUBCRITICAL)
    return Scan(**fields, points=points, branches=branches, equilibria=str(settings["equilibria"]))


def load_scan(path: PathLike) -> Scan:
    from hopfline.io.branch_file import FORMAT_VERSION
    from hopfline.runtime import hdf5

    with hdf5.open_file(path, SCAN_KIND, FORMAT_VERSION) as file:
        result = read_scan(file)
        result.validate_graph(file)
        return result


def scan(
    model: ModelLike,
    x: AxisLike = None,
    *,
    params: Parameters = None,
    max_modes: int | None = None,
    equilibria: str | None = None,
) -> Scan:
    """Find every Hopf, Turing and steady point along one parameter, with its normal form. Branches pass folds.

    The primary equilibrium is continued, and every other one that is stable somewhere. `equilibria="all"` adds the
    rest, and `equilibria="connected"` continues only the primary one.
    """
    model = load_model(model, params)
    return scan_window(Window(model, (read_axis(model, x, "x"),)), max_modes, equilibria)


def scan_window(window: Window, max_modes: int | None, equilibria: str | None, switch_branches: bool = False) -> Scan:
    """Scan the axis of `window`. With `switch_branches`, also continue the equilibria that bifurcate."""
    model, grid_size, last_mode, is_sampled = window.model, None, max_modes, window.domain.has_continuous_spectrum
    if is_sampled:
        grid = wavenumber_grid.build_gridded_window(window, equilibria, max_modes, FINE_GRID_RATIO)
        window, last_mode = grid.build_window()
    coarse = None
    for attempt in itertools.count():
        origin = find_search_origin(window, equilibria, grid_size)
        scans = (coarse and refine_scans(origin, *coarse)) or scan_branches(origin, last_mode, switch_branches)
        events = [(scan.events.problems, scan.events.solutions.points) for scan in scans]
        samples = concatenate_tables(*map(_sample_root_counts, scans))
        grid_size, diagnostics, is_confirmed = check_on_finer_grid(origin.tracker.solver, events, samples)
        coarse = (origin, scans) if grid_size and is_confirmed else None
        if is_sampled and (wavenumbers := _refine_wavenumbers(window, scans)) is not None:
            if attempt < _MAX_WAVENUMBER_REFINEMENTS:
                window, last_mode = Window(with_wavenumbers(model, wavenumbers), window.axes), len(wavenumbers) - 2
                continue
            diagnostics.append(_UNCONVERGED_WAVENUMBER)
        if grid_size is None:
            break
    points, point_ids = _build_points(origin.tracker.solver, scans)
    region_ids = map("R{}".format, itertools.count(1))
    branches = [build_equilibrium_branch(scan, f"E{i + 1}", region_ids, point_ids[i]) for i, scan in enumerate(scans)]
    points = _locate_points(points, branches)
    diagnostics = diagnose_scan(origin, scans, branches) + diagnostics + get_size_warnings(model)
    return Scan(
        model=model,
        x=window.axes[0],
        points=points,
        branches=branches,
        equilibria=str(origin.scope),
        highest_mode=max(scan.counter.max_mode for scan in scans),
        max_modes=None if max_modes is None else int(max_modes),
        diagnostics=diagnostics + diagnose_subcritical_points(model, window.axes[0], points),
        version=__version__,
    )


def _refine_wavenumbers(window: Window, scans: list[BranchScan]) -> Floats | None:
    """Keep only the first instabilities of `scans`. Return a better wavenumber grid, or None if it has converged."""
    for scan in scans:
        wavenumber_grid.drop_secondary_crossings(scan)
    wavenumbers = wavenumber_grid.refine_wavenumber_grid(window, scans)
    if wavenumbers is None and len(missed := wavenumber_grid.find_missed_wavenumbers(window, scans)):
        return np.union1d(window.domain.wavevector_table[:, 0], missed)
    return wavenumbers


def _sample_root_counts(scan: BranchScan) -> CountSamples:
    """Return the mode-0 root counts at evenly spaced samples of the branch, including its ends."""
    count = len(scan.sample_positions)
    samples = scan.samples.take(np.unique(np.linspace(0, count - 1, min(_RECOUNT_SAMPLE_SIZE, count)).astype(int)))
    return samples._replace(counts=samples.counts[:, :1])


def _build_points(
    solver: CurveSolver, scans: list[BranchScan]
) -> tuple[list[BifurcationPoint], list[list[str | None]]]:
    """Return the distinct points, and the ids of each scan's events. `on_boundary` is provisional."""
    problems, solutions = concatenate_tables(*(scan.events for scan in scans))
    roots, points = problems.first, solutions.points
    owners = np.repeat(np.arange(len(scans)), [scan.events.size for scan in scans])
    masks, unstable = [owners == index for index in range(len(scans))], np.zeros(len(owners), int)
    for scan, mask in zip(scans, masks, strict=True):
        unstable[mask] = count_other_unstable_roots(scan.counter, points[mask], roots.is_repeated[mask])
    representatives = np.arange(len(owners))
    steady = np.flatnonzero((roots.is_steady | roots.is_corner) & (unstable >= 0))
    for row in steady:
        distances = np.abs(points[steady] - points[row])
        is_same = (distances[:, 0] < _SAME_POSITION_TOLERANCE) & (distances.max(axis=1) < _SAME_STATE_TOLERANCE)
        representatives[row] = representatives[steady[is_same & (owners[steady] < owners[row])].min(initial=row)]
    is_listed = (representatives == np.arange(len(owners))) & (unstable >= 0)
    listed, on_boundary = problems.take(is_listed), ((unstable == 0) | roots.is_corner)[is_listed]
    kinds = [problem.first.name for problem in listed.list_rows()]
    numbers = (np.cumsum(is_listed) * is_listed)[representatives]
    point_ids = [[f"P{number}" if number else None for number in numbers[mask]] for mask in masks]
    return build_named_points(solver, kinds, listed, points[is_listed], unstable[is_listed], on_boundary), point_ids


def _locate_points(points: list[BifurcationPoint], branches: list[Branch]) -> list[BifurcationPoint]:
    """Assign each point to the first branch through it. It is `on_boundary` if a branch is stable on one side only."""
    locations: dict[str, dict[str, Any]] = {}
    boundary_ids = set()
    for branch in branches:
        stable_ends = [vertex for interval in branch.intervals if interval.stable for vertex in interval.vertex_range]
        for vertex, point_id in branch.nodes:
            locations.setdefault(point_id, {"branch": branch.id, "vertex": vertex})
            if stable_ends.count(vertex) == 1:
                boundary_ids.add(point_id)
    return [replace(p, on_boundary=p.on_boundary and p.id in boundary_ids, **locations[p.id]) for p in points]
