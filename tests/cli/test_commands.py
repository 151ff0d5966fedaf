import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest
from commands import run_command
from diagrams import LOGISTIC, model_text, reference_diagram

import hopfline
from hopfline.runtime.diagnostics import build_warning, wrap_messages


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reference_diagram(2).save("saved.h5")
    Path("logistic.toml").write_text(LOGISTIC)


def run_json(*arguments):
    result = run_command(*arguments, "--json")
    assert result.exit_code == 0
    document = json.loads(result.stdout)
    if "warnings" in document:
        assert [item["message"] for item in document["diagnostics"] if item["severity"] == "warning"] == document[
            "warnings"
        ]
    return document


@pytest.mark.parametrize("arguments", ["points", "export", "query --at a=0"])
def test_the_json_of_an_incomplete_result_has_its_diagnostics(arguments):
    scan = hopfline.scan('[equations]\nu = "a - u"\n[parameters]\na = 0', "a=-1:1")
    scan.diagnostics = [build_warning("missing-point", "No point was found at {at}.", at={"a": 0.5})]
    scan.save("scan.h5")
    result = run_command(*arguments.split(), "scan.h5", "--json")
    document, message = json.loads(result.stdout), "No point was found at a = 0.5."
    assert result.exit_code == 1 and document["warnings"] == [message]
    assert document["diagnostics"] == [
        {"code": "missing-point", "severity": "warning", "at": {"a": 0.5}, "message": message}
    ]


def test_trace_writes_the_file_the_figure_and_one_screen():
    result = run_command("trace", "memory")
    assert result.exit_code == 0 and len(result.stdout.splitlines()) <= 24
    assert "42.872739" in result.stdout and "Complete" in result.stdout
    assert Path("memory.png").read_bytes().startswith(b"\x89PNG")
    assert hopfline.load("memory.h5").to_dict() == reference_diagram(0).to_dict()


def test_trace_json_is_the_exported_document():
    traced = run_json("trace", "logistic.toml", "--x", "r=0:2", "--y", "tau=0:pi", "-o", "out.h5", "--no-plot")
    assert traced == json.loads(run_command("export", "out.h5", "--format", "json").stdout)
    assert [region["unstable"] for region in traced["regions"]] == [{}, {"0": 2}]
    assert traced["curves"][0]["ends"] == ["window-edge", "window-edge"] and not Path("out.png").exists()


def test_incomplete_diagram_is_saved_and_every_reader_exits_with_1():
    result = run_command(
        "trace", "cross-diffusion", "--x", "d12=-5:1", "--y", "d21=-4:1", "--no-plot", "--max-modes", 6
    )
    assert result.exit_code == 1 and "Infinitely many modes" in result.stderr and "INCOMPLETE" in result.stdout
    for command in (["points"], ["export"], ["query", "--at", "d12=-4,d21=-3"]):
        result = run_command(*command, "cross-diffusion.h5", "--json")
        assert result.exit_code == 1 and json.loads(result.stdout)["complete"] is False


def test_points_as_table_latex_and_in_the_papers_scaling():
    assert "both stable" in run_command("points", "saved.h5").stdout
    assert r"\begin{align*}" in run_command("points", "saved.h5", "--latex").stdout
    (point,) = run_json("points", "saved.h5", "--time-unit", "tau")["points"]
    assert point["K1"][0]["tau"] == pytest.approx(point["at"]["tau"] * point["linear"][0]["tau"][0])


def test_scan_gives_lvs_coefficients():
    point = run_json("scan", "memory", "--x", "tau=0:3", "--time-unit", "tau")["points"][0]
    assert (point["K1"][0]["tau"], point["K2"][0][0]) == pytest.approx((0.1092, 157.4056), abs=5e-5)
    text = run_command("scan", "memory", "--x", "tau=0:3").stdout
    assert "subcritical" in text and "Stable for 0 < tau < 2.5895718" in text


def test_query():
    assert run_json("query", "saved.h5", "--at", "d2=0.39,tau=8.65")["unstable"] == {"0": 2, "1": 2}
    assert ": stable" in run_command("query", "saved.h5", "--at", "tau=1/2", "--at", "d2=1").stdout


def test_csv_holds_every_vertex_point_and_region():
    assert run_command("export", "saved.h5", "-o", "out.csv").exit_code == 0
    text, diagram = Path("out.csv").read_text(), reference_diagram(2)
    assert text == run_command("export", "saved.h5", "--format", "csv").stdout
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [float(row["y"]) for row in rows if row["id"] == "C2"] == diagram.curves[1].y.tolist()
    assert [row["id"] for row in rows if row["record"] in ("point", "region")] == ["P1", "R1", "R2", "R3", "R4"]


def test_text_from_a_file_is_no_formula_in_a_spreadsheet():
    diagram = hopfline.load("saved.h5")
    diagram.diagnostics += wrap_messages(notes=["=SUM(A1)"])
    assert ",'=SUM(A1)" in hopfline.export(diagram, "csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("memory --x d12=0:1", "Did you mean"),
        ("memory --y tau=-1:3", "delay tau is -1"),
        ("memory --y tau=3:3", "is empty"),
        ("memory --y tau=0-3", "NAME=LOW:HIGH"),
        ("memory --y d21=0:3", "Both axes"),
        ("memory --y tau=0:inf", "inf"),
        ("memory --y l=-1:2", "length"),
        ("memory --y tau=0:1e9", "smaller window"),
        ("memory --y tau=0:1000", "more than 2000"),
        ("memory --y tau=0:200", "cross more than"),
        ("memory --x l=0:1e6", "the limit is 1000"),
        ("memory --set l=1e6", "the limit is 1000"),
        ("memory --set beta2=1", "Did you mean"),
        ("memory --max-modes -1", "whole number"),
        ("memroy", "Did you mean 'memory'"),
        ("logistic.toml", "Name the x axis"),
        ("empty.toml --x a=1:2 --y b=1:2", "No equilibrium"),
        ("empty.toml --x a=1:2 --y c=1:2", "No equation depends on c"),
    ],
)
def test_bad_input_names_the_cause_and_leaves_the_output_alone(arguments, message):
    Path("empty.toml").write_text(model_text({"u": "a + b*u^2"}, {"a": 1, "b": 1, "c": 1}))
    before = Path("saved.h5").read_bytes()
    result = run_command("trace", *arguments.split(), "-o", "saved.h5")
    assert result.exit_code == 2 and message in result.stderr
    assert Path("saved.h5").read_bytes() == before and not Path("saved.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("points logistic.toml", "not a hopfline diagram"),
        ("points nothing.h5", "no file"),
        ("points saved.h5 --point P9", "no point"),
        ("query saved.h5 --at d2=5,tau=1", "outside the window"),
        ("query saved.h5 --at d2=0.5", "Give a value for d2 and for tau"),
        ("export saved.h5 -o saved.h5", "overwrite"),
        ("trace logistic.toml -o logistic.toml", "ends in .h5"),
        ("trace memory -o nowhere/out.h5", "does not exist"),
    ],
)
def test_bad_files_and_parameter_values(arguments, message):
    result = run_command(*arguments.split())
    assert result.exit_code == 2 and message in result.stderr


def test_help_lists_every_command_without_loading_the_library():
    script = "import sys; from hopfline.cli.main import main; main(['--help'], standalone_mode=False)\n"
    script += "assert 'numpy' not in sys.modules"
    listing = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    functions = [name for name in hopfline.__all__ if name.islower() and name not in ("load", "__version__")]
    assert all(f"  {name} " in listing and callable(getattr(hopfline, name)) for name in functions)


def test_a_new_model_and_new_values_compile_nothing():
    arguments = ["trace", "logistic.toml", "--x", "r=0:2.5", "--y", "tau=0:2", "--no-plot"]
    hopfline.trace(model_text({"u": "a - b*u(t - 1)^2"}, {"a": 1, "b": 1}), "a=0.1:2", "b=0.1:2")
    result = subprocess.run([sys.executable, "-m", "hopfline", *arguments], capture_output=True, text=True, check=True)
    assert "Compiling" not in result.stderr
