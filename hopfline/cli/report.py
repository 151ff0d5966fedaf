from contextlib import nullcontext

import click

from hopfline.cli.output import exit_on_warnings, print_line
from hopfline.cli.saving import back_up
from hopfline.runtime.files import derive_path
from hopfline.runtime.outputs import check_output


@click.command()
@click.argument("file")
@click.option("-o", "--output", metavar="FILE.html", help="Where to save the page.  [default: FILE.html]")
def report(file: str, output: str | None) -> None:
    """Write one HTML page about a result, which works offline."""
    from hopfline.diagrams.queries import coerce_result
    from hopfline.plotting.report.page import report as write_report

    result = coerce_result(file)
    output_path = check_output(output or derive_path(file, ".html"), "report", [file])
    with nullcontext() if output else back_up(output_path):
        write_report(result, output_path)
    print_line(f"Saved {output_path}.")
    exit_on_warnings(result.warnings)
