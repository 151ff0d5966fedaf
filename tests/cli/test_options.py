"""Repeated options, and several assignments in one argument."""

import click
import pytest
from commands import run_command

from hopfline.cli.main import main
from hopfline.cli.options import parse_assignments

SINGLE_VALUED_OPTIONS = [
    (name, parameter.opts)
    for name in main.list_commands(None)
    for parameter in main.get_command(None, name).params
    if isinstance(parameter, click.Option) and not (parameter.multiple or parameter.is_flag)
]


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_single_valued_option_is_refused_when_repeated():
    assert ("trace", ["--x"]) in SINGLE_VALUED_OPTIONS
    for command, spellings in SINGLE_VALUED_OPTIONS:
        result = run_command(command, spellings[0], "1", "memory", f"{spellings[-1]}=2")
        assert result.exit_code == 2 and f"{spellings[-1]} is given 2 times" in result.stderr


def test_a_repeated_x_suggests_y_only_if_the_command_has_it():
    arguments = ["memory", "--x", "d21=20:30", "--x", "tau=0:1"]
    assert "--y" in run_command("trace", *arguments).stderr
    assert "--y" not in run_command("scan", *arguments).stderr


def test_other_usage_errors_are_unchanged():
    assert "requires an argument" in run_command("trace", "memory", "--x").stderr
    assert "No such option" in run_command("trace", "memory", "--z", "1").stderr
    assert run_command("models", "--json", "--json").exit_code == 0


@pytest.mark.parametrize("argument", ["tau=2 r=1", "tau=2,r=1", " tau=2; r=1"])
def test_several_assignments_in_one_set_get_the_corrected_options(argument):
    result = run_command("roots", "memory", "--set", argument)
    assert result.exit_code == 2 and "Write --set tau=2 --set r=1\n" in result.stderr


def test_an_expression_with_spaces_and_commas_is_one_assignment():
    assert parse_assignments([" tau = max(1, 2) * pi"], "--set") == {"tau": "max(1, 2) * pi"}
