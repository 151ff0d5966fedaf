"""`trace --secondary` as whole commands against the floor, with the memory that all of its processes take."""

import subprocess
import tempfile
import time
from pathlib import Path

import hopfline
from benchmarks.branches import measure_peak_megabytes
from benchmarks.commands import FLOOR, HOPFLINE, REPEATS, time_process
from hopfline.runtime.workers.pool import resolve_worker_count

CASES = ("nonlocal-cannibalism", 20), ("memory", 60)
MAX_MEGABYTES = 2000


def measure() -> list[dict]:
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for model, target in CASES:
            command = [*HOPFLINE, "trace", model, "--secondary", "--no-plot", "-o", "out.h5"]
            # This fills the cache of compiled kernels. The system reports the largest process, so this is a bound.
            megabytes = measure_peak_megabytes(command, directory) * (1 + resolve_worker_count(None))
            floor, start_time = min(time_process(FLOOR, directory) for _ in range(REPEATS)), time.perf_counter()
            subprocess.run(command, cwd=directory, capture_output=True, check=False)
            elapsed, is_complete = time.perf_counter() - start_time, hopfline.load(Path(directory, "out.h5")).complete
            measured = f"{elapsed / floor:.1f} × floor ({elapsed:.1f} s); under {megabytes:.0f} MB"
            rows.append(
                {
                    "work": f"`trace {model} --secondary`",
                    "target": f"{target} × floor; 2 GB",
                    "measured": measured if is_complete else f"{measured}; incomplete",
                    "met": elapsed <= target * floor and megabytes < MAX_MEGABYTES,
                }
            )
    return rows
