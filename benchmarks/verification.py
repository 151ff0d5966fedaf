"""`hopfline verify` on the seven reference diagrams, and on two cores against one.

Times are wall times of the whole command without the figure, with the kernels already compiled.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hopfline
from tests.support.reference import REFERENCE

MAX_SECONDS, MIN_CONFIRMED_FRACTION, MIN_SPEEDUP = 60, 0.9, 1.7


def time_verification(path: Path, workers: int) -> tuple[float, dict[str, int]]:
    command = [sys.executable, "-m", "hopfline", "verify", str(path), "--json", "--no-plot", "--workers", str(workers)]
    start_time = time.perf_counter()
    output = subprocess.run(command, stdout=subprocess.PIPE, check=False).stdout
    return time.perf_counter() - start_time, json.loads(output)["counts"]


def measure() -> list[dict]:
    rows, serial_time, parallel_time = [], 0.0, 0.0
    hopfline.simulate("memory", 1)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "diagram.h5"
        for reference in REFERENCE["diagrams"]:
            diagram = hopfline.trace(reference["model"], reference["x"], reference["y"], params=reference["set"])
            diagram.save(path)
            seconds, counts = time_verification(path, 2)
            serial_time, parallel_time = serial_time + time_verification(path, 1)[0], parallel_time + seconds
            confirmed, contradicted, case_count = counts["confirmed"], counts["contradicted"], sum(counts.values())
            rows.append(
                {
                    "work": f"verify {reference['model']}, {diagram.x.name} and {diagram.y.name}",
                    "target": f"{MIN_CONFIRMED_FRACTION:.0%} confirmed, none contradicted, {MAX_SECONDS} s",
                    "measured": f"{confirmed} of {case_count} confirmed, {contradicted} contradicted, {seconds:.1f} s",
                    "met": confirmed >= MIN_CONFIRMED_FRACTION * case_count
                    and not contradicted
                    and seconds <= MAX_SECONDS,
                }
            )
    speedup_row = {
        "work": "verify the seven diagrams, two cores against one",
        "target": f"{MIN_SPEEDUP} times",
        "measured": f"{serial_time / parallel_time:.2f} times ({parallel_time:.1f} s against {serial_time:.1f} s)",
        "met": serial_time / parallel_time >= MIN_SPEEDUP,
    }
    return [*rows, speedup_row]
