import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from hopfline.runtime.errors import InputError
from hopfline.runtime.workers.pool import iterate_completed, open_worker_pool, resolve_worker_count


@pytest.mark.parametrize("workers", [1, 2])
def test_each_task_has_its_own_result_or_error(workers):
    with open_worker_pool(workers) as pool:
        futures = dict(iterate_completed(pool, math.sqrt, [4, -1, 9]))
        assert (pool.submit(os.getpid).result() == os.getpid()) == (workers == 1)
    assert (futures[0].result(), futures[2].result()) == (2, 3)
    assert isinstance(futures[1].exception(), ValueError)


def test_a_given_executor_is_left_running_and_excludes_workers():
    with ThreadPoolExecutor(1) as threads:
        with open_worker_pool(executor=threads) as pool:
            assert pool is threads
        assert threads.submit(abs, -1).result() == 1
        with pytest.raises(InputError, match="give one"), open_worker_pool(2, threads):
            pass


def test_the_default_follows_the_cpu_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0, 5, 7}, raising=False)
    assert resolve_worker_count(None) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and process groups")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_script_without_a_main_guard_runs_once_and_stops_on_ctrl_c(tmp_path, method):
    script = tmp_path / "script.py"
    script.write_text(
        "import signal, time\nfrom hopfline.runtime.workers import pool as workers\n"
        f"signal.signal(signal.SIGINT, signal.default_int_handler)\nworkers._START_METHOD = {method!r}\n"
        "print('started', flush=True)\nwith workers.open_worker_pool(2) as pool:\n"
        "    for index, future in workers.iterate_completed(pool, time.sleep, [0, *[600] * 8]):\n"
        "        print('finished', index, future.result(), flush=True)\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script], start_new_session=True, **pipes) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["started\n", "finished 0 None\n"]
        os.killpg(process.pid, signal.SIGINT)
        # The pipes close only when every worker has gone.
        output, errors = process.communicate(timeout=60)
    assert output == ""
    assert "KeyboardInterrupt" in errors
