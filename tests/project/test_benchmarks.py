"""The benchmarks are not run in CI, so check at least that the names they import exist."""

import subprocess
import sys

from paths import PROJECT_DIRECTORY


def test_every_benchmark_module_imports():
    # The simulation benchmarks import jitcdde, which the tests do not install.
    paths = (PROJECT_DIRECTORY / "benchmarks").glob("[a-z]*.py")
    names = [f"benchmarks.{path.stem}" for path in paths if not path.stem.startswith("simulation")]
    command = [sys.executable, "-c", f"import {', '.join(names)}"]
    result = subprocess.run(command, cwd=PROJECT_DIRECTORY, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
