import functools
import json
import shutil
import tomllib

import pytest
from commands import run_command
from reference import REFERENCE

import hopfline
from hopfline import data
from hopfline.workflows.reproduction import matches_printed_value


@functools.cache
def reproduce_paper(name):
    (result,) = hopfline.reproduce(name)
    return result


def get_computed_values(name, quantity):
    return [value.computed for value in reproduce_paper(name).values if value.quantity == quantity]


@pytest.mark.parametrize("name", data.list_paper_names())
def test_exactly_the_values_with_a_reason_differ(name):
    results = tomllib.loads((data.DATA_DIRECTORY / "published" / f"{name}.toml").read_text())["results"]
    assert reproduce_paper(name).warnings == []
    assert [value.agrees for value in reproduce_paper(name).values] == [
        "reason" not in value for result in results for value in result["values"]
    ]
    assert all(bool(value.reason) != value.agrees for value in reproduce_paper(name).values)


@pytest.mark.parametrize(
    "point", [point for point in REFERENCE["points"] if point["printed"]], ids=lambda p: p["printed"]
)
def test_every_published_point_is_computed(point):
    for name, value in point["at"].items():
        assert pytest.approx(value, rel=1e-8) in get_computed_values(point["model"], name)


@pytest.mark.parametrize(
    ("name", "quantity", "expected"),
    [
        ("memory", "K2", [157.4056, 683.8573]),
        ("memory-gestation", "K2", [-19.6108]),
        ("nonlocal-cannibalism", "b0", [1.0345]),
        ("nonlocal-cannibalism", "c0", [2.2412]),
        ("distributed-memory", "kappa1", [0.0202, -0.0007]),
        ("distributed-memory", "kappa2", [-0.0118, -0.0028]),
        ("prey-taxis", "highest omega", [2.6404, 1.2053]),
        ("cross-diffusion", "unstable roots", [12]),
    ],
)
def test_values_that_differ_are_the_reference_ones(name, quantity, expected):
    assert get_computed_values(name, quantity) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("printed", "value", "expected"),
    [
        ("0.813", 0.81349, True),
        ("0.813", 0.81351, False),
        ("0.8130", 0.8131, False),
        ("-0.0021", 0.0021, False),
        ("0", 0.3, False),
        ("0", 1e-14, True),
        ("2, 3", "2, 3", True),
        ("2", "3", False),
        ("1.0", None, False),
    ],
)
def test_agreement_follows_the_printed_digits(printed, value, expected):
    assert matches_printed_value(printed, value) is expected


def test_a_changed_model_shows_as_an_unexplained_difference(tmp_path, monkeypatch):
    directory = shutil.copytree(data.DATA_DIRECTORY, tmp_path / "data")
    model = directory / "models" / "memory-gestation.toml"
    monkeypatch.setattr(data, "DATA_DIRECTORY", directory)
    text = model.read_text()
    for beta, message in (("0.99", "tau differs from the printed value"), ("0.6", "tau was not found")):
        model.write_text(text.replace("beta = 1", f"beta = {beta}"))
        result = run_command("reproduce", "memory-gestation")
        assert result.exit_code == 1
        assert "DIFFERS" in result.stdout
        assert message in result.stderr


def test_the_command_prints_both_values_and_saves_diagrams(tmp_path):
    result = run_command("reproduce", "memory-gestation", "-o", str(tmp_path / "new"))
    assert result.exit_code == 0
    assert "K2 -14.9167 -19.610759 differs [1] [1] The sign agrees." in " ".join(result.stdout.split())
    assert hopfline.load(tmp_path / "new" / "memory-gestation-1.h5").complete
    assert (tmp_path / "new" / "memory-gestation-1.png").read_bytes().startswith(b"\x89PNG")


def test_json_and_an_unknown_name():
    document = json.loads(run_command("reproduce", "memory-gestation", "--json").stdout)
    assert document["papers"] == [reproduce_paper("memory-gestation").to_dict()]
    result = run_command("reproduce", "memroy")
    assert result.exit_code == 2
    assert "Did you mean 'memory'?" in result.stderr
