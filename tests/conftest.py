import os
from pathlib import Path

import pytest

# The matrices are tiny, so threads inside BLAS only compete with the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests of slow_tests.txt. A list can name single cases of a parametrized test, such as one page."""
    slow_ids = (Path(__file__).parent / "slow_tests.txt").read_text(encoding="utf-8").splitlines()
    for item in items:
        if item.nodeid in slow_ids:
            item.add_marker(pytest.mark.slow)
