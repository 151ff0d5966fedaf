"""`sweep` on two cores against one, saving included. Times are wall times, the best of two; run on a quiet machine."""

import tempfile
import time
from pathlib import Path

import hopfline
from hopfline.runtime.workers.pool import resolve_worker_count

MIN_SPEEDUP = 1.7


def measure() -> list[dict]:
    return [
        _compare_worker_counts("24 diagrams of memory", "memory", over="l=1:3:24"),
        _compare_worker_counts(
            "a 12x12 map of nonlocal-cannibalism", hopfline.trace("nonlocal-cannibalism"), grid="12x12"
        ),
    ]


def _compare_worker_counts(name: str, source: object, **options: str) -> dict:
    runs = [_time_sweep(source, workers, options) for workers in (1, 2, 2, 1)]
    serial, parallel = min(runs[0][0], runs[3][0]), min(runs[1][0], runs[2][0])
    is_same = all(document == runs[0][1] and document["complete"] for _, document in runs)
    suffix = "" if is_same else "; results differ or are incomplete"
    suffix += "; this machine has one core" * (resolve_worker_count(None) < 2)
    return {
        "work": f"sweep, two cores against one: {name}",
        "target": f"{MIN_SPEEDUP} times",
        "measured": f"{serial / parallel:.2f} times ({serial:.1f} s, {parallel:.1f} s){suffix}",
        "met": is_same and serial / parallel >= MIN_SPEEDUP,
    }


def _time_sweep(source: object, workers: int, options: dict) -> tuple[float, dict]:
    with tempfile.TemporaryDirectory() as directory:
        start_time = time.perf_counter()
        result = hopfline.sweep(source, workers=workers, output=Path(directory) / "sweep.h5", **options)
        return time.perf_counter() - start_time, result.to_dict()
