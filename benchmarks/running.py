"""Run the benchmarks, or those named, and print a Markdown table."""

import importlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

PARTS = (
    "commands",
    "first_use",
    "branches",
    "orbits",
    "secondary",
    "connections",
    "profiles",
    "shapes",
    "continuation",
    "scaling",
    "input_sizes",
    "simulation",
    "loose_simulation",
    "verification",
    "sweeping",
)


def measure_part(part: str) -> list[dict]:
    return list(importlib.import_module(f"benchmarks.{part}").measure())


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # An installed package has its bytecode, so a command must not be timed compiling it.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    print("| Work | Target | Measured | Met |\n|---|---|---|---|")
    for part in sys.argv[1:] or PARTS:
        # A process inherits its parent's peak memory, so each part starts afresh.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(measure_part, part).result()
        for row in rows:
            met = {True: "yes", False: "**no**", None: ""}[row["met"]]
            print(f"| {row['work']} | {row['target']} | {row['measured']} | {met} |", flush=True)
