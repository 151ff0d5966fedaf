"""Speed and memory against their targets. Run `python -m benchmarks` from the repository's root."""

import sys
from pathlib import Path

# The tests' models import each other by their bare names.
sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
