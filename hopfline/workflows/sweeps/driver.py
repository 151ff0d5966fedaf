"""`sweep`: diagrams over a third parameter, or a map of regimes over a diagram."""

from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from typing import Any

from hopfline.continuation.axis import AxisLike
from hopfline.data import list_model_names
from hopfline.diagrams.queries import DiagramLike, coerce_diagram
from hopfline.model.model import Model
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import PathLike
from hopfline.runtime.outputs import check_output
from hopfline.runtime.workers.pool import check_pool_options
from hopfline.runtime.workers.tasks import describe_error, run_tasks
from hopfline.workflows.sweeps import planning
from hopfline.workflows.sweeps.journal import SweepJournal, open_journal
from hopfline.workflows.sweeps.results import Sweep


def sweep(
    source: ModelLike | DiagramLike,
    *,
    over: planning.SweepRange | None = None,
    x: AxisLike = None,
    y: AxisLike = None,
    params: Parameters = None,
    max_modes: int | None = None,
    equilibria: str | None = None,
    grid: planning.GridSize | None = None,
    until: float | str | None = None,
    initial: planning.InitialExpressions = None,
    seed: int | None = None,
    budget: float | None = None,
    output: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress = ignore_progress,
) -> Sweep:
    """Trace a model's diagram at each value in `over`, or simulate on a `grid` over a diagram's window.

    `over` is "l=1:3:9", "l=1,1.5,2" or ("l", values); `x`, `y`, `params`, `max_modes` and `equilibria` are as for
    `trace`. `grid` is "20x20" or (20, 20); `initial` and `seed` are as for `simulate`. Each run ends at `until`, or
    else when it converges or has spent its `budget` of work, whose unit is about a second.

    The tasks run on `workers` local processes, or on any `executor`. Results are saved to `output` as they arrive, and
    those that it already holds are not recomputed. A failed task raises nothing: read `complete` and `warnings`.
    """
    if (over is None) == (grid is None):
        raise InputError(
            "Give either `over`, as in --over l=1:3:9, for a model's diagrams along a third parameter, or `grid`, as "
            "in --grid 20x20, for a map of regimes over a diagram."
        )
    check_pool_options(workers, executor)
    if output is not None:
        check_output(output, "sweep", [source])
    if over is not None:
        _reject_options("a map of regimes", until=until, initial=initial or None, seed=seed, budget=budget)
        model = load_model(source, params)  # type: ignore[arg-type]
        result = planning.plan_diagrams(model, over, x, y, max_modes, equilibria)
        if result.settings["over"] in map(model.resolve_parameter_name, params or ()):
            raise InputError(f"{result.settings['over']} is both set and swept over. Remove one.")
    elif grid is not None:
        options = {"x": x, "y": y, "set": params or None, "max_modes": max_modes, "equilibria": equilibria}
        _reject_options("diagrams over a parameter", **options)
        if isinstance(source, Model) or source in list_model_names() or str(source).endswith(".toml"):
            raise InputError("A map of regimes lies over a diagram. Make one with `hopfline trace`, and give its file.")
        result = planning.plan_map(coerce_diagram(source), grid, until, initial, seed, budget)
    with nullcontext() if output is None else open_journal(result, output) as journal:
        try:
            _run_missing_tasks(result, journal, workers, executor, progress)
        finally:
            result.failures = dict(sorted(result.failures.items()))
    return result


def _reject_options(job: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` applies only to {job}. Leave it out.")


def _run_missing_tasks(
    result: Sweep, journal: SweepJournal | None, workers: int | None, executor: Executor | None, progress: Progress
) -> None:
    indices = [index for index, existing in enumerate(result.results) if existing is None]
    stage, done = "Tracing" if result.diagram is None else "Simulating", len(result.finished)

    def record_outcome(index: int, outcome: Any) -> None:
        nonlocal done
        if isinstance(outcome, BaseException):
            result.failures[index] = describe_error(outcome)
        else:
            result.results[index] = outcome
        if journal is not None:
            journal.add_result(index)
        done += 1
        progress(stage, done, len(result.places))

    progress(stage, done, len(result.places))
    tasks = dict(zip(indices, planning.build_tasks(result, indices), strict=True))
    run_tasks(tasks, record_outcome, result.incidents, workers, executor, partial(planning.precompile_kernels, result))
