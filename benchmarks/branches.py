"""`hopfline branches` as whole processes against the floor, with their peak memory."""

import os
import subprocess
import tempfile
from pathlib import Path

import hopfline
from benchmarks.commands import HOPFLINE, REPEATS, compare_with_floor

MODEL_FILES = {
    "mackey-glass.toml": """
[equations]
u = "beta*u(t - tau)/(1 + u(t - tau)^10) - u"
[parameters]
beta = 2
tau = 1
""",
    "hutchinson.toml": """
[equations]
u = "d*lap(u) + r*u*(1 - u(t - tau))"
[parameters]
d = 0.005
r = 1
tau = 1
[domain]
length = "pi"
""",
}
# The model, the axis, and the target in floors.
CASES = (
    ("mackey-glass.toml", "tau=0:1.6", 3),
    ("mackey-glass.toml", "tau=0:15", 10),
    ("hutchinson.toml", "tau=0:3", 10),
    ("memory", "tau=0:3", 10),
    ("prey-taxis", "chi=0.6:1", 10),
)
MAX_MEGABYTES = 1000


def measure_peak_megabytes(command: list[str], directory: str) -> float:
    process = subprocess.Popen(command, cwd=directory, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def measure() -> list[dict]:
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for name, text in MODEL_FILES.items():
            Path(directory, name).write_text(text)
        for model, axis, max_floors in CASES:
            arguments = ["branches", model, "--x", axis, "--no-plot", "-o", "out.h5"]
            # The first of these fills the cache of compiled kernels.
            megabytes = min(measure_peak_megabytes(HOPFLINE + arguments, directory) for _ in range(2))
            # An incomplete result exits with 1, which raises here.
            work = f"`branches {Path(model).stem}`, {axis}"
            row = compare_with_floor(work, max_floors, [arguments] * REPEATS, directory)
            row["target"] += "; 1 GB; complete"
            point_count = len(hopfline.load(Path(directory, "out.h5")).points)
            row["measured"] += f"; {megabytes:.0f} MB; complete, with {point_count} points"
            rows.append(row | {"met": row["met"] and megabytes < MAX_MEGABYTES})
    return rows
