"""Commands whose JSON is recorded in data/recorded, so that a refactoring can be compared with it.

`python tests/support/recorded_results.py [NAME ...]` records them again, after an intended change of a result.
"""

import contextlib
import gzip
import json
import sys
import tempfile

from commands import run_command
from paths import CASE_DIRECTORY, DATA_DIRECTORY

RECORD_DIRECTORY = DATA_DIRECTORY / "recorded"

# The second word of a command is a bundled model or a file of tests/cases.
COMMANDS = {
    "-".join(command.split()[:2]): command
    for command in """
trace cross-diffusion
trace distributed-memory
trace memory
trace memory-gestation
trace nonlocal-cannibalism
trace prey-taxis
trace river
trace lorenz84 --x F=1:3 --y T=-0.06:0.06
trace morris-lecar --x I=-30:150 --y v3=-5:20
trace stommel --x eta2=0:2 --y eta1=1:4
trace two-patches --x k=3:12 --y D=0:2
scan bistable-reaction --x k1=0:12 --set k1=0 --equilibria all
scan chemotaxis-mass --x M=0.1:2
scan delayed-sirs --x tau=0:15
scan loaded-spring --x F=-1:1
scan memory --x tau=0:10
scan running-mean --x tau=1:8
scan swift-hohenberg --x r=-0.5:0.5
scan wilson-cowan --x ze=-5:5
branches memory --x tau=2:3 --depth 1
branches prey-taxis --x tau1=1:2.5 --depth 1
branches wilson-cowan --x ze=-5:5
simulate hodgkin-huxley --until 100 --initial v=-40
simulate nonlocal-cannibalism --until 100
""".strip().splitlines()
} | {f"roots-{path.stem}": f"roots {path.stem}" for path in sorted(CASE_DIRECTORY.glob("*.toml"))}


def compute_result(name):
    """Run a command in a temporary directory, and return its exit code and its JSON."""
    command, model, *options = COMMANDS[name].split()
    case_path = CASE_DIRECTORY / f"{model}.toml"
    is_saved = command in ("trace", "scan", "branches")
    if is_saved:
        options += ["--no-plot", "-o", "result.h5"]
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        outcome = run_command(command, case_path if case_path.exists() else model, *options, "--json")
        text = outcome.stdout
        if is_saved:
            text = run_command("export", "result.h5", "--format", "json").stdout
    return {"exit_code": outcome.exit_code, "result": json.loads(text or "null")}


def load_recorded_result(name):
    return json.loads(gzip.decompress((RECORD_DIRECTORY / f"{name}.json.gz").read_bytes()))


if __name__ == "__main__":
    RECORD_DIRECTORY.mkdir(exist_ok=True)
    for name in sys.argv[1:] or COMMANDS:
        text = json.dumps(compute_result(name))
        (RECORD_DIRECTORY / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
