"""Bundled model files and published values."""

import tomllib
from pathlib import Path

from hopfline.runtime.errors import InputError, suggest_choice

DATA_DIRECTORY = Path(__file__).parent


def list_model_names() -> list[str]:
    return sorted(path.stem for path in (DATA_DIRECTORY / "models").glob("*.toml"))


def list_paper_names() -> list[str]:
    """Return the names of the bundled models that have published reference values."""
    return sorted(path.stem for path in (DATA_DIRECTORY / "published").glob("*.toml"))


def read_model_text(name: str) -> str:
    if name not in list_model_names():
        raise InputError(f"There is no bundled model '{name}'. {suggest_choice(name, list_model_names())}")
    return (DATA_DIRECTORY / "models" / f"{name}.toml").read_text(encoding="utf-8")


def read_catalogue(only: str | None = None) -> list[dict[str, str]]:
    """Return the name, title, source and text of each bundled model, or of the one named `only`."""
    rows = []
    for name in [only] if only else list_model_names():
        text = read_model_text(name)
        keys = tomllib.loads(text)
        rows.append({"name": name, "title": keys["title"], "source": keys["source"], "text": text})
    return rows


def models(name: str | None = None) -> dict[str, str] | str:
    """Return the titles of the bundled models by name or, given a `name`, the text of that model file."""
    return {row["name"]: row["title"] for row in read_catalogue()} if name is None else read_model_text(name)
