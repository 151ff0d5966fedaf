"""Run the command line in this process."""

from click.testing import CliRunner

from hopfline.cli.main import main


def run_command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
