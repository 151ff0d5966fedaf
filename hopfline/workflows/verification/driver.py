"""`verify`: plan the trials, run them in parallel, and save the results."""

import functools
from collections.abc import Hashable, Sequence
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import replace

import numpy as np

from hopfline.continuation.axis import Axis
from hopfline.continuation.window import Window
from hopfline.diagrams.branches import Branches
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.queries import Result, ResultLike, coerce_result
from hopfline.diagrams.scanning import Scan
from hopfline.diagrams.verification import INCONCLUSIVE, Verification, VerificationCase
from hopfline.model.model import Model
from hopfline.model.parsing.reader import restore_model
from hopfline.runtime import hdf5
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.errors import ComputationError, HopflineError, InputError
from hopfline.runtime.files import PathLike
from hopfline.runtime.outputs import check_output, detect_concurrent_update, hold_output_locks
from hopfline.runtime.workers.pool import check_pool_options, iterate_completed, open_worker_pool
from hopfline.simulation.driver import precompile_kernels
from hopfline.steady_states.base import fix_totals
from hopfline.workflows.verification.audit import audit_diagram
from hopfline.workflows.verification.planning import DiagramPlan
from hopfline.workflows.verification.state_map import MapPlan
from hopfline.workflows.verification.states import BranchPlan
from hopfline.workflows.verification.trial import Trial, build_case

# In units of `Simulation.work`, which counts operations, so that results do not depend on the machine.
_TOTAL_BUDGET = 45.0
# Bounds the first attempt at a trial.
_MAX_TRIAL_BUDGET = 6.0
# A second attempt is made only if it can have this multiple of the first budget.
_RETRY_BUDGET_FACTOR = 3.0


def verify(
    diagram: ResultLike,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress = ignore_progress,
) -> Verification:
    """Simulate the full equations in the regions, across the stability boundary and around the points on it.

    For a result of `branches`, each segment of a branch is tested instead: stable states should persist, and
    perturbations of unstable ones grow at the predicted rate.

    On a map of stable states, each pattern and orbit is tested likewise, and runs from large random initial conditions
    search for stable states that the map lacks.

    Each case is confirmed, contradicted or inconclusive. The result is also stored as `diagram.verification`, and is
    saved into the file if `diagram` is a path. Runs use `workers` processes, by default all cores, or `executor`.
    """
    if not isinstance(diagram, Result):
        with hold_output_locks(), detect_concurrent_update(diagram):
            loaded = load_for_verification(diagram)
            result = verify(loaded, workers=workers, executor=executor, progress=progress)
            save_verification(result, diagram)
        return result
    diagram = _require_verifiable(diagram)
    check_pool_options(workers, executor)
    progress("Choosing the cases", 0, 1)
    plan: DiagramPlan | BranchPlan
    if isinstance(diagram, Diagram):
        differences, window = audit_diagram(diagram), diagram.window
        plan = DiagramPlan(diagram, {case.subject for case in differences})
    else:
        differences, window, plan = [], diagram.scan.window, BranchPlan(diagram)
    trials, untested = plan.trials, plan.untested
    if isinstance(diagram, Diagram) and diagram.secondary is not None:
        map_plan = MapPlan(diagram)
        trials, untested = trials + map_plan.trials, untested + map_plan.untested
    try:
        with open_worker_pool(workers, executor, precompile_kernels) as pool:
            cases = _run_trials(pool, window, trials, progress)
    except BrokenExecutor as error:
        raise ComputationError("A worker process died, perhaps for lack of memory. Try fewer workers.") from error
    numbered = [replace(case, id=f"V{number}") for number, case in enumerate(cases + differences, start=1)]
    diagram.verification = Verification(numbered, untested, list(diagram.diagnostics))
    return diagram.verification


def load_for_verification(path: PathLike) -> Diagram | Branches:
    """Load the result at `path`, and check that the file is writable."""
    loaded = _require_verifiable(coerce_result(path))
    check_output(path, hdf5.read_kind(path))
    return loaded


def save_verification(verification: Verification, path: PathLike) -> None:
    """Write the group `verification` of the file at `path`, and change nothing else in it."""
    with hdf5.edit_file(path, hdf5.read_kind(path)) as file:
        verification.write(file.require_group("verification"))


def _require_verifiable(result: Result) -> Diagram | Branches:
    if isinstance(result, Scan):
        raise InputError("A scan cannot be verified. Run `branches` on the same range, and verify its result.")
    return result


def _run_trials(pool: Executor, window: Window, trials: list[Trial], progress: Progress) -> list[VerificationCase]:
    """Divide the budget equally among `trials`, then retry those that exhausted theirs with the remainder."""
    model = window.model
    # The model is sent as text, so that a worker builds it once for all its tasks.
    source = model.text, model.name, tuple(model.parameters.items()), model.allows_coordinate_map, window.axes
    results: dict[int, tuple[VerificationCase, float]] = {}

    def run_stage(stage: str, indices: Sequence[int], budget: float) -> None:
        progress(stage, 0, len(indices))
        run_trial = functools.partial(_run_trial, source, budget)
        futures = iterate_completed(pool, run_trial, (trials[index] for index in indices))
        for done, (index, future) in enumerate(futures, start=1):
            results[indices[index]] = future.result()
            progress(stage, done, len(indices))

    indices, trial_budget = range(len(trials)), min(_MAX_TRIAL_BUDGET, _TOTAL_BUDGET / max(1, len(trials)))
    # The longest runs come last in the plan. Starting with them keeps all workers busy to the end.
    run_stage("Verifying", indices[::-1], trial_budget)
    remaining = max(0.0, _TOTAL_BUDGET - sum(results[index][1] for index in indices))
    inconclusive = [index for index in indices if results[index][0].verdict == INCONCLUSIVE]
    retries = [index for index in inconclusive if results[index][1] >= trial_budget]
    if retries := retries[: int(remaining / (_RETRY_BUDGET_FACTOR * trial_budget))]:
        run_stage("Running longer", retries, min(_RETRY_BUDGET_FACTOR * _MAX_TRIAL_BUDGET, remaining / len(retries)))
    return [results[index][0] for index in indices]


@functools.lru_cache(maxsize=4)
def _build_model(
    text: str, name: str, parameters: tuple[tuple[str, float], ...], allows_coordinate_map: bool, axes: tuple[Axis, ...]
) -> Model:
    return fix_totals(restore_model(text, name, dict(parameters), allows_coordinate_map), axes)


def _run_trial(source: tuple[Hashable, ...], budget: float, trial: Trial) -> tuple[VerificationCase, float]:
    try:
        with np.errstate(all="ignore"):
            return trial.run(_build_model(*source), budget)
    except HopflineError as error:
        return build_case(trial.subject, trial.at, INCONCLUSIVE, ("", f"no run could be made: {error}"), {}), 0.0
