import itertools
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hopfline.cli.options import json_option
from hopfline.cli.output import (
    exit_on_warnings,
    print_json,
    print_line,
    print_notes,
    print_table,
    print_wrapped,
    show_progress,
)
from hopfline.cli.saving import ResultFiles
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.files import create_directory

if TYPE_CHECKING:
    from hopfline.workflows.reproduction import PublishedValue, Reproduction


@click.command()
@click.argument("name", required=False)
@click.option("-o", "--output", metavar="DIRECTORY", help="Save the diagrams and their figures here.")
@json_option
def reproduce(name: str | None, output: str | None, as_json: bool) -> None:
    """Recompute the papers' diagrams and printed values.

    NAME is a bundled model; without it, all are done.
    """
    from hopfline.workflows.reproduction import reproduce as recompute

    output_directory = None if output is None else create_directory(output)
    with show_progress() as progress:
        papers = recompute(name, progress=progress)
    warnings = [warning for paper in papers for warning in paper.warnings]
    if as_json:
        diagnostics = [diagnostic.to_dict() for paper in papers for diagnostic in paper.diagnostics]
        status = {"complete": not warnings, "warnings": warnings, "diagnostics": diagnostics}
        print_json(status | {"papers": [paper.to_dict() for paper in papers]})
    else:
        for paper in papers:
            _print_reproduction(paper)
    if output_directory is not None:
        saved = _save_diagrams(papers, output_directory)
        print_line(f"Saved in {output}, each as .h5 and .png: {', '.join(saved)}.", err=as_json)
    exit_on_warnings(warnings)


def _save_diagrams(papers: list["Reproduction"], output_directory: Path) -> list[str]:
    diagrams = {
        f"{paper.name}-{number}": diagram
        for paper in papers
        for number, diagram in enumerate(paper.diagrams.values(), start=1)
    }
    files = [ResultFiles(output_directory / f"{stem}.h5", "diagram", is_default_name=True) for stem in diagrams]
    for result_files, diagram in zip(files, diagrams.values(), strict=True):
        result_files.save(diagram)
    return list(diagrams)


def _print_reproduction(paper: "Reproduction") -> None:

    print_line(f"{paper.name}: {paper.source}")
    print_notes(paper.notes)
    for figure, diagram in paper.diagrams.items():
        model = diagram.model
        changed = {name: value for name, value in model.parameters.items() if value != model.defaults[name]}
        window = f"{diagram.x}, {diagram.y}" + (f" at {format_parameter_values(changed)}" if changed else "")
        counts = ", ".join(f"{part} {len(getattr(diagram, part))}" for part in ("curves", "points", "regions"))
        print_wrapped(f"Traced {figure}, {window}: {counts}; {'complete' if diagram.complete else 'INCOMPLETE'}.")
    reasons = list(dict.fromkeys(value.reason for value in paper.values if value.reason))
    rows = []
    for (result, where, settings), group in itertools.groupby(paper.values, lambda v: (v.result, v.where, v.settings)):
        heading = [f"{result}, {where}"]
        if 0 < len(settings) <= 3:
            heading.append(f"  at {format_parameter_values(settings)}")
        cells = [_format_comparison(value, reasons) for value in group]
        rows += [[left or "", *(right or [""] * 4)] for left, right in itertools.zip_longest(heading, cells)]
    print_line()
    print_table(["result", "quantity", "printed", "computed", ""], rows)
    for number, reason in enumerate(reasons, start=1):
        print_wrapped(f"[{number}] {reason}")
    agreement_count = sum(value.agrees for value in paper.values)
    print_line(f"{agreement_count} of {len(paper.values)} values agree to the printed digits.\n")


def _format_comparison(value: "PublishedValue", reasons: list[str]) -> list[str]:
    computed = "not found" if value.computed is None else str(value.computed)
    if isinstance(value.computed, float):
        computed = f"{value.computed:z.{max(4, len(value.printed.partition('.')[2])) + 2}f}"
    difference = f"differs [{reasons.index(value.reason) + 1}]" if value.reason else "DIFFERS"
    return [value.quantity, value.printed, computed, "agrees" if value.agrees else difference]
