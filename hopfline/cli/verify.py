from pathlib import Path
from typing import TYPE_CHECKING

import click

from hopfline.cli.options import json_option
from hopfline.cli.output import exit_on_warnings, print_json, print_line, print_table, print_wrapped, show_progress
from hopfline.cli.saving import DerivedFigure
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.outputs import ConcurrentUpdateError, detect_concurrent_update

if TYPE_CHECKING:
    from hopfline.diagrams.verification import Verification


@click.command()
@click.argument("file", metavar="FILE.h5")
@click.option("--workers", type=int, metavar="N", help="Processes to run on.  [default: all cores]")
@click.option("--no-plot", is_flag=True, help="Do not redraw FILE.png beside it.")
@json_option
def verify(file: str, workers: int | None, no_plot: bool, as_json: bool) -> None:
    """Test the predictions of `trace` or `branches` by simulation."""
    from hopfline.workflows.verification import driver

    with detect_concurrent_update(file), show_progress() as progress:
        diagram = driver.load_for_verification(file)
        figure = None if no_plot else DerivedFigure(Path(file))
        result, save_errors = driver.verify(diagram, workers=workers, progress=progress), []
        try:
            driver.save_verification(result, file)
            if figure is not None:
                progress("Drawing", 0, 1)
                figure.draw(diagram)
        except ConcurrentUpdateError as error:
            save_errors = [f"The cases are not saved. {error}"]
    if as_json:
        print_json(result.to_dict())
    else:
        _print_summary(result)
        if not save_errors:
            print_line(f"Saved {file} and {figure.path}." if figure else f"Saved {file}.")
    problems = save_errors + [f"The diagram is incomplete. {warning}" for warning in diagram.warnings]
    if contradicted_ids := [case.id for case in result.cases if case.verdict == "contradicted"]:
        problems.insert(0, f"The diagram is contradicted in {', '.join(contradicted_ids)}. Do not rely on it.")
    exit_on_warnings(problems)


def _print_summary(result: "Verification") -> None:

    rows = []
    for case in result.cases:
        location = "\n".join([*case.subject.split(", ", 1), *format_parameter_values(case.at).split(", ")])
        rows.append((case.id, case.verdict, location, f"predicted: {case.predicted}\nobserved:  {case.observed}"))
    print_table(("case", "verdict", "where", "what"), rows)
    print_line()
    for text in result.untested:
        print_wrapped(f"Untested: {text}.")
    print_line(f"{len(result.cases)} cases: {result.summary}.")
