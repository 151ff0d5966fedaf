"""The CPU time of each command, in process, on a small input and on a ten times larger one.

A command only parses its options, calls the public function of its name and prints, so this times those functions too.
"""

import contextlib
import tempfile
import time
from pathlib import Path

from benchmarks.scaling import format_competitors, format_patches
from tests.support.commands import run_command

# What grows, a command with `{0}` for the size, and the small size. Later commands read the files of earlier ones.
CASES = (
    ("modes", "roots memory --set l={0}", 2),
    ("roots", "roots memory --count {0}", 3),
    ("patches", "roots patches{0}.toml", 4),
    ("delay range", "scan memory --x tau=0:{0} --no-plot -o scan{0}.h5", 3),
    ("competitors", "scan competitors{0}.toml --x tau=0:3 --no-plot", 2),
    ("delay range", "trace memory --y tau=0:{0} --no-plot -o diagram{0}.h5", 3),
    ("patches", "trace patches{0}.toml --x D=0.05:1 --y tau=0:2 --no-plot", 4),
    ("patches", "branches patches{0}.toml --x tau=0:1.5 --depth 1 --no-plot", 4),
    ("delay range", "points diagram{0}.h5", 3),
    ("delay range", "query diagram{0}.h5 --at d21=50,tau=2", 3),
    ("delay range", "export diagram{0}.h5 -o table.csv", 3),
    ("delay range", "plot diagram{0}.h5 -o figure.png", 3),
    ("delay range", "plot scan{0}.h5 -o figure.png", 3),
    ("delay range", "report diagram{0}.h5", 3),
    ("patches", "simulate patches{0}.toml --until 100", 4),
    ("run length", "simulate nonlocal-cannibalism --until {0} --samples {0} -o run{0}.h5", 1000),
    ("run length", "plot run{0}.h5 -o figure.png", 1000),
    ("diagrams", "sweep nonlocal-cannibalism --over d1=0.4:0.8:{0} --no-plot --workers 1 -o sweep{0}.h5", 2),
)


def time_command(command: str) -> float:
    start_time = time.process_time()
    outcome = run_command(*command.split())
    # An incomplete result has status 1, and still takes its time.
    if outcome.exit_code > 1:
        raise RuntimeError(f"{command}: {outcome.output}")
    return time.process_time() - start_time


def measure() -> list[dict]:
    rows = []
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        for factor in (1, 10):
            Path(f"patches{4 * factor}.toml").write_text(format_patches(4 * factor))
            Path(f"competitors{2 * factor}.toml").write_text(format_competitors(2 * factor))
        for quantity, template, size in CASES:
            # The first run imports the modules and loads the kernels.
            _, small, large = (time_command(template.format(factor * size)) for factor in (1, 1, 10))
            work = f"`{' '.join(template.format('').split()[:2])}`, ten times the {quantity}"
            rows.append({"work": work, "target": "", "measured": f"{small:.2f} s, {large:.2f} s", "met": None})
    return rows
