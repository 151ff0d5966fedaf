"""Terminal output: JSON, tables, warnings and progress."""

import json
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import click

from hopfline.cli.console import transliterate
from hopfline.cli.tables import format_table
from hopfline.runtime.display import Progress, ignore_progress, wrap_text

_MAX_WARNINGS = 6
_MAX_LINE_WIDTH = 100
_RULE = "─"


def print_line(text: str = "", err: bool = False) -> None:
    """Print a line, replacing control characters so that user-supplied text cannot control the terminal."""
    click.echo(_replace_control_characters(text), err=err)


def print_wrapped(text: str) -> None:
    indent = " " * (len(text) - len(text.lstrip()) + 4)
    print_line(wrap_text(transliterate(text), _get_stdout_width(), indent))


def _get_stdout_width() -> int:
    columns = shutil.get_terminal_size((_MAX_LINE_WIDTH, 24)).columns if sys.stdout.isatty() else _MAX_LINE_WIDTH
    return min(columns, _MAX_LINE_WIDTH)


class CommandError(click.ClickException):
    """An error whose message is wrapped if stderr is a terminal."""

    def show(self, file: IO[Any] | None = None) -> None:
        _print_to_stderr(f"Error: {self.message}")


def _print_to_stderr(text: str) -> None:
    """Wrap only on a terminal, so that scripts get whole lines. Indented lines quote input and are never wrapped."""
    lines = text.split("\n")
    if sys.stderr.isatty():
        width = _get_stderr_width()
        lines = [line if line.startswith(" ") else wrap_text(transliterate(line), width, "  ") for line in lines]
    print_line("\n".join(lines), err=True)


def _get_stderr_width() -> int:
    """Query stderr itself, because stdout may be redirected."""
    try:
        return min(os.get_terminal_size(sys.stderr.fileno()).columns or _MAX_LINE_WIDTH, _MAX_LINE_WIDTH)
    except (OSError, ValueError):
        return _MAX_LINE_WIDTH


def _replace_control_characters(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def print_notes(notes: Iterable[str]) -> None:
    for text in notes:
        print_wrapped(f"Note: {text}")


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        _print_to_stderr(f"Warning: {warning}")


def exit_on_warnings(warnings: Sequence[str]) -> None:
    """If there are warnings, print them and exit with status 1."""
    print_warnings(warnings[:_MAX_WARNINGS])
    if len(warnings) > _MAX_WARNINGS:
        print_warnings([f"{len(warnings) - _MAX_WARNINGS} more warnings are in the JSON output."])
    if warnings:
        raise click.exceptions.Exit(1)


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, allow_nan=False))


def print_result(result: Any, as_json: bool, print_summary: Callable[[Any], None], files: object = None) -> None:
    """Print `result` as JSON, or its summary and the saved `files`. Exit with status 1 if it is incomplete."""
    if as_json:
        print_json(result.to_dict())
    else:
        print_summary(result)
        if files is not None:
            print_line(f"Saved {files}.")
    exit_on_warnings(result.warnings)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    titles, *cells = ([transliterate(_replace_control_characters(cell)) for cell in row] for row in (header, *rows))
    rule = _RULE if transliterate(_RULE) == _RULE else "-"
    heading, body = format_table(titles, cells, _get_stdout_width(), rule)
    click.echo(f"{click.style(heading, bold=True)}\n{body}")


@contextmanager
def show_progress() -> Iterator[Progress]:
    """Yield a progress callback, which draws a bar if stderr is a terminal."""
    if not sys.stderr.isatty():
        yield ignore_progress
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as ProgressBar

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with ProgressBar(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
