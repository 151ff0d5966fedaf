"""How `trace` grows with the modes, the delay range and the species. Each case has its own process."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import hopfline
from benchmarks.commands import REPEATS, compare_with_floor

MAX_MEGABYTES, PATCH_COUNT = 500, 40


class TraceCost(NamedTuple):
    cpu_seconds: float
    json_bytes: int
    peak_megabytes: float
    is_complete: bool


def format_competitors(count: int) -> str:
    """Return a model of species that compete in a cycle, each with its own diffusion and delayed self-limitation."""
    rows = [
        f'u{i} = "{0.3 + 0.1 * i:.1f}*lap(u{i}) + {1 + 0.07 * i:.2f}*u{i}*(1 - u{i}(t - tau) - a*u{(i + 1) % count})"'
        for i in range(count)
    ]
    return "\n".join(["[equations]", *rows, "[parameters]", "a = 0.2", "tau = 1", "[domain]", 'length = "pi"'])


def format_patches(count: int, rate_range: float = 0.2) -> str:
    """Return a model of delayed logistic growth in a ring of patches, with rates from 1 to 1 + `rate_range`."""
    rows = [
        f'u{i} = "{1 + rate_range * (0.618 * i % 1)}*u{i}*(1 - u{i}(t - tau))'
        f' + D*(u{(i - 1) % count} - 2*u{i} + u{(i + 1) % count})"'
        for i in range(count)
    ]
    return "\n".join(["[equations]", *rows, "[parameters]", "D = 0.2", "tau = 1"])


def measure_patches() -> list[dict]:
    rows, trace_arguments = [], ["trace", "patches.toml", "--x", "D=0.05:1", "--y", "tau=0:2", "--no-plot"]
    with tempfile.TemporaryDirectory() as directory:
        for name, rate_range in (("equal", 0), ("unequal", 0.2)):
            Path(directory, "patches.toml").write_text(format_patches(PATCH_COUNT, rate_range))
            work = f"{PATCH_COUNT} {name} patches with a delay"
            rows.append(compare_with_floor(f"`roots`, {work}", 5, [["roots", "patches.toml"]] * REPEATS, directory))
            rows.append(compare_with_floor(f"`trace`, {work}", 60, [trace_arguments], directory))
    return rows


def _measure_trace(model: str, **options: object) -> TraceCost:
    hopfline.trace("nonlocal-cannibalism")
    start_time = time.process_time()
    diagram = hopfline.trace(model, **options)
    seconds = time.process_time() - start_time
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return TraceCost(seconds, len(hopfline.export(diagram)), megabytes, diagram.complete)


def measure_trace(model: str, **options: object) -> TraceCost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_trace, model, **options).result()


def compare_sizes(work: str, small: TraceCost, large: TraceCost, max_time_ratio: float | None = None) -> dict:
    time_ratio, output_ratio = large.cpu_seconds / small.cpu_seconds, large.json_bytes / small.json_bytes
    time_target = f"{max_time_ratio} times" if max_time_ratio else "time grows no faster than output"
    ratios = f"time × {time_ratio:.1f} ({large.cpu_seconds:.1f} s), output × {output_ratio:.1f}"
    is_within_limits = time_ratio <= (max_time_ratio or output_ratio) and large.peak_megabytes < MAX_MEGABYTES
    return {
        "work": work,
        "target": f"{time_target}; {MAX_MEGABYTES} MB",
        "measured": f"{ratios}; {large.peak_megabytes:.0f} MB",
        "met": small.is_complete and large.is_complete and is_within_limits,
    }


def measure() -> list[dict]:
    baseline = measure_trace("memory")
    seconds, json_bytes, megabytes, is_complete = measure_trace(format_competitors(10), x="a=0:0.8", y="tau=0:3")
    return [
        compare_sizes("`memory`, ten times the modes", baseline, measure_trace("memory", params={"l": 20}), 15),
        compare_sizes("`memory`, ten times the delay range", baseline, measure_trace("memory", y="tau=0:30")),
        {
            "work": "`trace` with ten species",
            "target": "complete",
            "measured": f"{seconds:.1f} s for {json_bytes / 1e6:.1f} MB of JSON; {megabytes:.0f} MB",
            "met": is_complete,
        },
        *measure_patches(),
    ]
