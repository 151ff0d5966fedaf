"""CI's check for circles of imports finds the hidden ones too."""

import os
import subprocess
import sys

import pytest
from paths import PROJECT_DIRECTORY

CHECK = PROJECT_DIRECTORY / ".ci" / "circles.py"


@pytest.mark.parametrize(
    ("text", "is_circle"),
    [
        ("import math", False),
        ("def later():\n    from sample import first", True),
        ("from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from sample.first import Name", True),
    ],
)
def test_a_circle_is_refused(tmp_path, text, is_circle):
    (tmp_path / "sample").mkdir()
    for name, source in {"__init__": "", "first": "from sample import second", "second": text}.items():
        (tmp_path / "sample" / f"{name}.py").write_text(source)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run([sys.executable, CHECK, "sample"], env=environment, capture_output=True, text=True)
    assert result.returncode == is_circle
    assert ("sample.first -> sample.second -> sample.first" in result.stderr) == is_circle
