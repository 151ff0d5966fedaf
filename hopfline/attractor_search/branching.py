"""`branches`: scan the equilibria, and continue the patterns and orbits that bifurcate from them."""

import os
from collections.abc import Iterable
from numbers import Real

import numpy as np

from hopfline.attractor_search.exploring import BUDGET, Explorer
from hopfline.attractor_search.gaps import Probe, probe_gaps, probe_notes
from hopfline.attractor_search.outside import Entries, entries_of, onset_of
from hopfline.continuation.axis import AxisLike, read_axis
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.branches import Branches, BranchSettings
from hopfline.diagrams.scanning import Scan, scan_window
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model
from hopfline.model.scales import estimate_species_scales
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import STATE_TOLERANCE
from hopfline.results.distance import are_ranges_equal
from hopfline.results.seeds import Onset
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.errors import HopflineError, InputError, check_integer
from hopfline.runtime.files import PathLike
from hopfline.simulation.run import Run, load_run
from hopfline.states.branch_diagnostics import is_truncated_unstable
from hopfline.states.run_seeds import check_run
from hopfline.steady_states.base import has_constant_base_state

RunLike = Run | PathLike

# Rounding error defeats a tighter tolerance, and a looser one gives spurious bifurcation points.
_TOLERANCE_RANGE = (1e-10, 1e-2)
_BUDGET_RANGE = (1.0, 1e9)
_MAX_DEPTH = 20
# A branch found by simulation may leave smaller gaps, which the next round searches.
_MAX_GAP_ROUNDS = 3
# A run samples its range at few points, which adds this relative error.
_RUN_RANGE_ERROR = 8e-3


def branches(
    model: ModelLike,
    x: AxisLike = None,
    *,
    params: Parameters = None,
    runs: RunLike | Iterable[RunLike] = (),
    depth: int | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    equilibria: str | None = None,
    max_modes: int | None = None,
    progress: Progress = ignore_progress,
) -> Branches:
    """Compute the equilibria, patterns and orbits along one parameter, with their stability and bifurcations.

    `runs` are simulations, or their files, whose final states are continued too. `depth` limits the generations of
    branches, and `budget` the work. Check `complete` and `warnings` of the result before you rely on it.
    """
    if depth is not None:
        check_integer("The depth", depth, 0, _MAX_DEPTH)
    sources = list(runs) if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    settings = BranchSettings(
        depth=None if depth is None else int(depth),
        tolerance=STATE_TOLERANCE if tolerance is None else _validate_range("tolerance", tolerance, *_TOLERANCE_RANGE),
        budget=validate_budget(budget, BUDGET),
        runs=[os.path.basename(run) if isinstance(run, str | os.PathLike) else "run.h5" for run in sources],
    )
    loaded_runs = [_coerce_run(source) for source in sources]
    progress("Scanning the equilibria", 0, 1)
    loaded_model = load_model(model, params)
    # Where no state is constant, the patterns are among the equilibria.
    switch_branches = not has_constant_base_state(loaded_model) and settings.depth != 0
    scan = scan_window(Window(loaded_model, (read_axis(loaded_model, x, "x"),)), max_modes, equilibria, switch_branches)
    loaded_runs = [run for run in loaded_runs if not _is_run_on_scan(scan, run)]
    entries = Entries([], 0.0, []) if settings.depth == 0 else entries_of(scan, settings, progress)
    result = _explore_branches(scan, loaded_runs, entries, settings, progress)
    return result if settings.depth == 0 else _fill_gaps(result, loaded_runs, entries, progress)


def _is_run_on_scan(scan: Scan, run: Run) -> bool:
    """Return whether `run` ends at a steady profile that `scan` already contains."""
    if has_constant_base_state(scan.model) or run.regime not in ("equilibrium", "pattern"):
        return False
    ranges = np.array(list(run.outcome.range.values()))
    scales = estimate_species_scales(run.model)[: len(ranges)]
    states = scan.states_at(**check_run(scan.window, run))
    return any(are_ranges_equal(state.ranges[: len(ranges)], ranges, scales, _RUN_RANGE_ERROR) for state in states)


def _fill_gaps(result: Branches, runs: list[Run], entries: Entries, progress: Progress) -> Branches:
    """Simulate where no stable state is known, and repeat the exploration from the runs that converge."""
    probes: list[Probe] = []
    for _ in range(_MAX_GAP_ROUNDS):
        if _is_budget_exhausted(result):
            break
        progress("Simulating where no stable state is known", 0, 1)
        try:
            new_probes = list(probe_gaps(result, probes))
            probes += new_probes
            if not any(probe.gives_start for probe in new_probes):
                break
            seed_runs = runs + [probe.run for probe in probes if probe.gives_start]
            result = _explore_branches(result.scan, seed_runs, entries, result.settings, progress)
        except HopflineError as error:
            template = "Where no stable state is known, the search by simulation failed. {error}"
            result.exploration.diagnostics.append(build_warning("simulation-failed", template, error=str(error)))
            break
    result.exploration.diagnostics.extend(probe_notes(result, probes))
    return result


def _is_budget_exhausted(result: Branches) -> bool:
    """Return whether the budget ran out on a branch that bifurcates from a stable state, or is nearly stable."""
    skipped = [point_id for point_id, reason in result.exploration.unfollowed.items() if reason == Termination.BUDGET]
    return any(result.point(point_id).on_boundary for point_id in skipped) or any(
        branch.ends[side] == Termination.BUDGET and not is_truncated_unstable(branch, side)
        for branch in result.exploration.branches
        for side in (0, 1)
    )


def _explore_branches(
    scan: Scan, runs: list[Run], entries: Entries, settings: BranchSettings, progress: Progress
) -> Branches:
    explorer = Explorer(scan.window, settings.depth, settings.tolerance, settings.budget - entries.spent, progress)
    explorer.add_runs(runs)
    explorer.add_entering(entries.states)
    explorer.add_equilibria(list_onsets(scan), list_edge_equilibria(scan))
    exploration = explorer.run()
    exploration.diagnostics.extend(entries.diagnostics + _diagnose_repeated_roots(scan))
    return Branches(scan, exploration, settings)


def _diagnose_repeated_roots(scan: Scan) -> list[Diagnostic]:
    template = (
        "{point} has no normal form. If several roots cross together there, as with identical cells, other branches "
        "than the one followed may leave it. --from reaches those that a simulation finds."
    )
    return [
        build_note("repeated-roots", template, point.at, point=point.id)
        for point in scan.points
        if point.kind in ("hopf", "turing") and any(flag.name == "singular" for flag in point.form.flags)
    ]


def validate_budget(budget: float | None, default: float) -> float:
    return default if budget is None else _validate_range("budget", budget, *_BUDGET_RANGE)


def _validate_range(name: str, value: object, minimum: float, maximum: float) -> float:
    if not isinstance(value, Real) or not minimum <= float(value) <= maximum:
        raise InputError(f"The {name} is {value!r}. Give a number from {minimum:g} to {maximum:g}.")
    return float(value)


def _coerce_run(source: object) -> Run:
    if isinstance(source, str | os.PathLike):
        return load_run(source)
    if not isinstance(source, Run):
        raise InputError(f"A run is the result of `simulate` or its file, not a {type(source).__name__}.")
    return source


def list_onsets(scan: Scan) -> list[Onset]:
    return [onset_of(scan, point) for point in scan.points if point.kind in ("hopf", "turing")]


def list_edge_equilibria(scan: Scan) -> list[tuple[float, Floats]]:
    """Return the parameter value and state vector of each equilibrium on an edge of the window."""
    return [
        (float(branch.x[vertex]), branch.equilibrium[vertex])
        for branch in scan.branches
        for vertex, end in zip((0, -1), branch.ends, strict=True)
        if end == Termination.EDGE
    ]
