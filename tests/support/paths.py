"""The directories that tests read."""

from pathlib import Path

PROJECT_DIRECTORY = Path(__file__).parents[2]
DATA_DIRECTORY = PROJECT_DIRECTORY / "tests" / "data"
# Model files that once gave a wrong result under default settings. Each test states the expected value.
CASE_DIRECTORY = PROJECT_DIRECTORY / "tests" / "cases"


def get_case_path(name):
    return str(CASE_DIRECTORY / f"{name}.toml")
