"""Each command with an empty cache of compiled kernels, against the floor."""

import tempfile

from benchmarks.commands import HOPFLINE, compare_with_floor, time_process

COMMANDS = (
    "trace memory --no-plot",
    "roots memory",
    "scan memory --x tau=0:3",
    "branches memory --x tau=0:3 --no-plot",
    "simulate memory --until 500",
    "simulate memory --until 500 --tolerance 0.01",
    "verify saved.h5 --no-plot",
    "sweep nonlocal-cannibalism --over d1=0.4:0.8:2 -o sweep.h5 --no-plot",
    "query saved.h5 --at d2=0.5,tau=5",
    "report saved.h5",
    "reproduce memory",
)
MAX_FLOORS = 28


def measure() -> list[dict]:
    with tempfile.TemporaryDirectory() as directory:
        time_process([*HOPFLINE, "trace", "nonlocal-cannibalism", "--no-plot", "-o", "saved.h5"], directory)
        return [
            compare_with_floor(
                f"first `{command}`",
                20 if command.startswith("trace") else MAX_FLOORS,
                [command.split()],
                directory,
                HOPFLINE_CACHE=f"{directory}/cache{index}",
            )
            for index, command in enumerate(COMMANDS)
        ]
