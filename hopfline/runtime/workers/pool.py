"""Run tasks in this process, in local worker processes, or on any executor."""

import multiprocessing.connection
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

from hopfline.runtime.errors import ComputationError, InputError, check_integer
from hopfline.runtime.limits import count_usable_cores
from hopfline.runtime.process_state import defer_interrupts

Task = TypeVar("Task")
Result = TypeVar("Result")

_MAX_WORKERS = 1024
# ProcessPoolExecutor rejects more workers on Windows.
_MAX_WINDOWS_WORKERS = 61
# A fork inherits the imports and the loaded kernels. Only on Linux are the system libraries fork-safe.
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"


def resolve_worker_count(workers: int | None) -> int:
    """Validate `workers`. The default is the number of cores that this process may use."""
    if workers is None:
        return min(count_usable_cores(), _MAX_WORKERS)
    check_integer("workers", workers, 1, _MAX_WORKERS)
    return int(workers)


def check_pool_options(workers: int | None, executor: Executor | None) -> None:
    resolve_worker_count(workers)
    if executor is not None and workers is not None:
        raise InputError("Both workers and an executor are given. An executor has its own workers: give one.")


@contextmanager
def open_worker_pool(
    workers: int | None = None, executor: Executor | None = None, warm_up: Callable[[], object] | None = None
) -> Iterator[Executor]:
    """Yield `executor`, which is left running, or else a local pool. A single worker runs in this process.

    `warm_up` runs before any worker starts. It should call the kernels that the tasks use, so that they are compiled
    once. Leaving the block kills the local workers and their running tasks.
    """
    check_pool_options(workers, executor)
    if executor is not None:
        yield executor
        return
    count = resolve_worker_count(workers)
    # A worker of multiprocessing.Pool may not have children.
    if count == 1 or multiprocessing.current_process().daemon:
        yield _InlineExecutor()
        return
    if warm_up is not None:
        warm_up()
    try:
        pool = ProcessPool(min(count, _MAX_WINDOWS_WORKERS) if sys.platform == "win32" else count)
    except OSError as error:
        raise ComputationError(f"Could not start {count} workers: {error.strerror}. Ask for fewer.") from error
    with pool:
        yield pool


def iterate_completed(
    pool: Executor, function: Callable[[Task], Result], tasks: Iterable[Task]
) -> Iterator[tuple[int, "Future[Result]"]]:
    """Yield the index and future of each task as it completes. Closing the iterator cancels remote tasks."""
    if isinstance(pool, _InlineExecutor):
        yield from enumerate(pool.submit(function, task) for task in tasks)
        return
    pending = {pool.submit(function, task): index for index, task in enumerate(tasks)}
    try:
        for future in as_completed(pending):
            yield pending.pop(future), future
    finally:
        # A local pool kills its tasks instead. In Python 3.11, a cancelled future crashes a broken pool's cleanup.
        if not isinstance(pool, ProcessPool):
            for future in pending:
                future.cancel()


class _InlineExecutor(Executor):
    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> "Future[Result]":
        future: Future[Result] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class ProcessPool(ProcessPoolExecutor):
    """A pool whose shutdown kills its workers, and which never waits for the rest of a dead worker's result."""

    def __init__(self, worker_count: int) -> None:
        super().__init__(worker_count, multiprocessing.get_context(_START_METHOD), _initialize_worker)
        self._workers = self._processes.values()
        try:
            with defer_interrupts(), _hide_main_module():
                self._launch_processes()  # type: ignore[attr-defined]
        except BaseException:
            self.shutdown()
            raise
        # The workers share two pipes. Once they hold the only far ends, killing them all ends a blocked read or write.
        self._result_queue._writer.close()  # type: ignore[attr-defined]
        self._call_queue._reader.close()  # type: ignore[attr-defined]
        threading.Thread(target=self._kill_after_first_exit, daemon=True).start()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._kill_workers()
        super().shutdown()
        for worker in self._workers:
            worker.join()

    def _kill_after_first_exit(self) -> None:
        multiprocessing.connection.wait([worker.sentinel for worker in self._workers])
        self._kill_workers()

    def _kill_workers(self) -> None:
        for worker in self._workers:
            worker.kill()


@contextmanager
def _hide_main_module() -> Iterator[None]:
    """Keep spawned workers from running the user's script again."""
    main_module = sys.modules["__main__"]
    if _START_METHOD != "fork":
        sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main_module


def _initialize_worker() -> None:
    """Leave Ctrl-C to the parent, and exit with the parent even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
