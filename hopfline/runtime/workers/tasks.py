"""Run tasks so that the failure of one does not affect the others."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from contextlib import suppress
from functools import partial
from typing import Any

from hopfline.runtime.errors import ComputationError, HopflineError
from hopfline.runtime.workers.pool import iterate_completed, open_worker_pool, resolve_worker_count
from hopfline.version import __version__

Tasks = dict[int, Callable[[], Any]]


def run_tasks(
    tasks: Tasks,
    on_result: Callable[[int, Any], None],
    incidents: list[str],
    workers: int | None,
    executor: Executor | None,
    warm_up: Callable[[], object],
) -> None:
    """Call `on_result` once with each task's index and its result or exception. A broken local pool is restarted."""

    def run_until_broken(batch: Tasks, workers: int | None) -> None:
        """Remove each task from `batch` as it completes."""
        indices = list(batch)
        with suppress(BrokenExecutor), open_worker_pool(workers, executor, warm_up) as pool:
            for position, future in iterate_completed(pool, partial(_run_task, __version__), list(batch.values())):
                error = ComputationError("The cluster cancelled it.") if future.cancelled() else future.exception()
                if not isinstance(error, BrokenExecutor):
                    del batch[indices[position]]
                    on_result(indices[position], future.result() if error is None else error)

    pending, count = dict(tasks), resolve_worker_count(workers)
    while pending:
        run_until_broken(pending, workers)
        if executor is not None:
            for index in pending:
                on_result(index, ComputationError("The executor broke down, as when one of its processes dies."))
            return
        if pending:
            incidents.append("A worker process died. The tasks that were under way were run again.")
        # A dead worker breaks the pool. Tasks start in order, so rerun the first ones in isolation to find the cause.
        for index in list(pending)[:count]:
            isolated = {index: pending.pop(index)}
            run_until_broken(isolated, 2)
            if isolated:
                on_result(index, ComputationError("Its worker process died. It may have run out of memory."))


def _run_task(version: str, task: Callable[[], Any]) -> Any:
    if version != __version__:
        raise ComputationError(f"A worker has hopfline {__version__}, not {version}. Install the same on all.")
    return task()


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, HopflineError) else f"{type(error).__name__}: {error}"
