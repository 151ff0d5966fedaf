"""Commands as programs of their own, in notebooks, on old consoles and with streams that fail."""

import json
import math
import os
import subprocess
import sys

import pytest
from commands import run_command
from diagrams import LOGISTIC
from paths import DATA_DIRECTORY

from hopfline import data

DIAGRAM = DATA_DIRECTORY / "diagram-v1.h5"
needs_shell = pytest.mark.skipif(sys.platform != "linux", reason="needs a POSIX shell and /dev/full")


def run_program(*arguments, redirection="", **environment):
    command = [sys.executable, "-m", "hopfline", *map(str, arguments)]
    if redirection:
        command = ["sh", "-c", f'"$@" {redirection}', "sh", *command]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, encoding="cp1252", timeout=300)


def test_a_figure_is_drawn_without_the_notebooks_backend_and_without_latex(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nsavefig.format: pgf")
    environment = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "MATPLOTLIBRC": str(tmp_path), "PATH": ""}
    result = run_program("plot", DIAGRAM, "-o", tmp_path / "figure.png", **environment)
    assert result.returncode == 0 and "Traceback" not in result.stderr
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_scan_runs_without_compilation(tmp_path):
    (tmp_path / "model.toml").write_text(LOGISTIC)
    result = run_program("scan", tmp_path / "model.toml", "--x", "tau=1:2", "--json", NUMBA_DISABLE_JIT="1")
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout)["points"][0]["at"]["tau"] == pytest.approx(math.pi / 2)


def test_an_overflow_is_infinite_without_compilation_too(tmp_path):
    (tmp_path / "model.toml").write_text('[equations]\nu = "1/(1 + exp(1000*u)) - u"')
    options = ["--until", 0.1, "--initial", "u=1", "--samples", 1, "--json"]
    result = run_program("simulate", tmp_path / "model.toml", *options, NUMBA_DISABLE_JIT="1")
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout)["range"]["u"][0] == pytest.approx(math.exp(-0.1), rel=1e-4)


def test_letters_that_the_console_lacks_are_spelled():
    result = run_program("points", DIAGRAM, "--point", "P1", PYTHONIOENCODING="cp1252")
    assert "Delta_tau" in result.stdout and "\\u" not in result.stdout


@needs_shell
@pytest.mark.parametrize("arguments", [["export", DIAGRAM], ["models"], ["--help"]])
def test_a_full_disk_behind_standard_output_is_named_once(arguments):
    result = run_program(*arguments, redirection=">/dev/full")
    assert (result.returncode, result.stderr) == (1, "Error: Could not write the output: No space left on device.\n")


@needs_shell
def test_closed_streams_do_no_harm():
    assert run_program("models", redirection="<&- >&- 2>&-").returncode == 0


def test_a_lack_of_memory_is_named(monkeypatch):
    monkeypatch.setattr(data, "read_catalogue", lambda name: bytes(2**62))
    result = run_command("models")
    assert result.exit_code == 1 and "Out of memory" in result.stderr
