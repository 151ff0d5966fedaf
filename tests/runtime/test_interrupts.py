"""Ctrl-C and the death of a worker end the work, whatever it is doing. Timeouts here only catch a hang."""

import ctypes
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import numba.extending
import pytest

from hopfline.runtime.errors import ComputationError
from hopfline.runtime.jit import kernel
from hopfline.runtime.workers.pool import ProcessPool, iterate_completed, open_worker_pool
from hopfline.runtime.workers.tasks import run_tasks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and the C library")

# `hopfline models`, but with other work to do.
COMMAND = """
import ctypes, signal, time
from hopfline import data
from hopfline.cli.main import main

def deadlock(library):
    # Taking a lock twice waits for ever, and no signal ends that.
    lock = ctypes.create_string_buffer(256)
    library.pthread_mutex_lock(lock)
    library.printf(b"ready\\n"), library.fflush(None), library.pthread_mutex_lock(lock)

def swallow_interrupt():
    try:
        print("ready", flush=True)
        time.sleep(600)
    except KeyboardInterrupt:
        pass

signal.signal(signal.SIGINT, signal.default_int_handler)
data.read_catalogue = lambda name: {}
main(["models"])
"""


@pytest.mark.parametrize(
    ("work", "code"),
    [
        pytest.param("deadlock(ctypes.CDLL(None))", 1, id="compiled code"),
        pytest.param("deadlock(ctypes.PyDLL(None))", -signal.SIGKILL, id="compiled code that holds Python's lock"),
        pytest.param("(swallow_interrupt(), time.sleep(600))", 1, id="a library that swallows it"),
        pytest.param("(swallow_interrupt(), 1 / 0)", 1, id="a library that turns it into another error"),
    ],
)
def test_ctrl_c_ends_a_command(work, code):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", COMMAND.format(work)], **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            # The state is S once the process waits.
            while Path(f"/proc/{process.pid}/stat").read_text().split()[2] != "S":
                time.sleep(0.01)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == code
    assert errors.strip().startswith("Error: Interrupted.") and "Traceback" not in errors


def test_ctrl_c_during_a_compilation_is_not_lost_and_leaves_the_kernel_whole(tmp_path, monkeypatch):
    def double(value):
        raise NotImplementedError

    @numba.extending.overload(double)
    def compile_double(value):
        # As in LLVM's calls back into Python, an exception cannot leave this one.
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
        return lambda value: 2 * value

    monkeypatch.setenv("HOPFLINE_CACHE", str(tmp_path))
    compiled = kernel(lambda value: double(value))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiled(21)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert compiled(21) == 42


def send_half_result(callback):
    """In a worker: give a result larger than a pipe, and send only its first half."""
    send = Connection._send

    def stop_halfway(pipe, data):
        send(pipe, data[: len(data) // 2] if len(data) > 100 else data)
        if len(data) > 100:
            callback()

    Connection._send = stop_halfway
    return bytes(10**6)


def kill_self():
    os.kill(os.getpid(), signal.SIGKILL)


def stop_self():
    os.kill(os.getpid(), signal.SIGSTOP)


def test_a_worker_that_dies_while_it_sends_breaks_the_pool():
    with ProcessPool(2) as pool:
        futures = [pool.submit(time.sleep, 600), pool.submit(send_half_result, kill_self)]
        assert all(isinstance(future.exception(timeout=60), BrokenExecutor) for future in futures)


def test_the_pool_can_be_left_while_a_worker_sends():
    pool = ProcessPool(1)
    worker = pool.submit(os.getpid).result()
    pool.submit(send_half_result, stop_self)
    os.waitpid(worker, os.WUNTRACED)
    leaving = threading.Thread(target=pool.shutdown, daemon=True)
    leaving.start()
    leaving.join(timeout=60)
    assert not leaving.is_alive()


def test_too_many_workers_for_the_machine_are_named(monkeypatch):
    def refuse():
        raise BlockingIOError(11, "Resource temporarily unavailable")

    monkeypatch.setattr(os, "fork", refuse)
    with pytest.raises(ComputationError, match=r"Could not start 2 workers.*fewer"), open_worker_pool(2):
        pass


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_leaving_a_pool_with_queued_tasks_leaves_no_worker():
    children = set(multiprocessing.active_children())
    with open_worker_pool(2) as pool:
        assert next(iterate_completed(pool, time.sleep, [0, *[600] * 20]))[0] == 0
    assert set(multiprocessing.active_children()) <= children


def return_or_die(payload, is_fatal):
    if is_fatal:
        kill_self()
    return payload


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("seed", range(4))
def test_only_the_tasks_that_kill_their_worker_fail(seed):
    rng = random.Random(seed)
    # Some payloads exceed the capacity of a pipe, so that a worker dies while others read or write.
    payloads = [rng.randbytes(rng.choice([1, 300_000])) for _ in range(12)]
    fatal_indices = rng.sample(range(len(payloads)), 2)
    tasks = {index: partial(return_or_die, payload, index in fatal_indices) for index, payload in enumerate(payloads)}
    results, incidents = [], []
    run_tasks(tasks, lambda *result: results.append(result), incidents, 3, None, lambda: None)
    assert sorted(index for index, _ in results) == list(tasks) and incidents
    for index, result in results:
        assert isinstance(result, ComputationError) if index in fatal_indices else result == payloads[index]
