"""Wall times of whole commands, relative to the floor: the time to import the libraries."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import hopfline
from tests.support.reference import REFERENCE

FLOOR = [sys.executable, "-c", "import numpy, scipy.linalg, numba, h5py, networkx"]
HOPFLINE = [sys.executable, "-m", "hopfline"]
# A short measurement is the minimum of this many runs.
REPEATS = 3

# Each `power` gives a model that no cache has met.
NEW_MODEL_TEMPLATE = """
[equations]
u = "0.2*lap(u) + u*(1 - u(t - tau)/2) - u*v/(1 + u)"
v = "0.5*lap(v) - chi*dx(v*dx(u)) + v*(2*u/(1 + u) - 0.6 - 0.5*w - 0.2*v^{power})"
w = "lap(w) + w*(memory(v, 1) - 0.3 - 0.5*w)"
[parameters]
tau = 1
chi = 0
[domain]
length = "2*pi"
[diagram]
x = "chi=-6:2"
y = "tau=0:6"
"""


def time_process(command: Sequence[str], directory: str, **environment: str) -> float:
    """Return the wall time of `command` in seconds. A nonzero exit status raises."""
    start_time = time.perf_counter()
    subprocess.run(command, cwd=directory, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - start_time


def compare_with_floor(
    work: str, max_floors: float, argument_lists: Sequence[list[str]], directory: str, **environment: str
) -> dict:
    """Return the row for the fastest of the hopfline commands `argument_lists`, which alternate with the floor."""
    floor_times, command_times = [time_process(FLOOR, directory)], []
    for arguments in argument_lists:
        command_times.append(time_process(HOPFLINE + arguments, directory, **environment))
        floor_times.append(time_process(FLOOR, directory))
    floors = min(command_times) / min(floor_times)
    measured = f"{floors:.2f} × floor ({min(command_times):.2f} s)"
    return {"work": work, "target": f"{max_floors:g} × floor", "measured": measured, "met": floors <= max_floors}


def has_reference_counts(path: Path, reference: dict) -> bool:
    diagram = hopfline.load(path)
    return diagram.complete and all(
        diagram.region_at(**sample["at"]).to_dict()["unstable"] == sample["unstable"] for sample in reference["samples"]
    )


def compare_readers_with_trace(directory: str) -> list[dict]:
    """Return the rows of the commands that read a large diagram, against the `trace` that wrote it."""
    trace_time = time_process(
        [*HOPFLINE, "trace", "memory", "--y", "tau=0:30", "--no-plot", "-o", "large.h5"], directory
    )
    rows = []
    for name, *options in (["export", "--format", "json"], ["points"]):
        seconds = time_process([*HOPFLINE, name, "large.h5", *options], directory)
        row = {"work": f"`{' '.join([name, *options])}` of `memory` with tau=0:30", "target": "less than its `trace`"}
        rows.append(row | {"measured": f"{seconds:.1f} s against {trace_time:.1f} s", "met": seconds < trace_time})
    return rows


def measure() -> list[dict]:
    # pip does this on installing, as it did for the floor's libraries; an editable install may lack it.
    compileall.compile_dir(Path(hopfline.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as directory:
        time_process([*HOPFLINE, "trace", "memory", "--no-plot"], directory)
        rows = [compare_with_floor("`hopfline --help`", 0.3, [["--help"]] * REPEATS, directory)]
        for index, reference in enumerate(REFERENCE["diagrams"]):
            model, x, y = (reference[key] for key in ("model", "x", "y"))
            arguments = ["trace", model, "--x", x, "--y", y, "--no-plot", "-o", "out.h5"]
            arguments += [f"--set={name}={value}" for name, value in reference["set"].items()]
            work = f"`trace {model}`, {x}, {y}"
            rows.append(compare_with_floor(work, 4 if index else 2, [arguments] * REPEATS, directory))
            if not has_reference_counts(Path(directory, "out.h5"), reference):
                rows[-1] |= {"measured": "wrong counts", "met": False}
        for index in range(REPEATS):
            Path(directory, f"{index}.toml").write_text(NEW_MODEL_TEMPLATE.format(power=index + 1))
        argument_lists = [["trace", f"{index}.toml", "--no-plot"] for index in range(REPEATS)]
        rows.append(compare_with_floor("a model never seen before", 6, argument_lists, directory))
        return rows + compare_readers_with_trace(directory)
