import click

from hopfline.cli.output import exit_on_warnings, print_line
from hopfline.runtime.errors import InputError
from hopfline.runtime.outputs import check_output

_FORMATS = click.Choice(["json", "csv"], case_sensitive=False)


@click.command()
@click.argument("file")
@click.option("--format", "kind", type=_FORMATS, help="[default: by FILE's suffix, else json]")
@click.option("-o", "--output", metavar="FILE", help="Write here, not to standard output.")
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
def export(file: str, kind: str | None, output: str | None, as_json: bool) -> None:
    """Write a diagram, a scan or branches as JSON or CSV."""
    from hopfline.diagrams.exporting import export as export_result
    from hopfline.diagrams.queries import coerce_result

    if as_json and kind == "csv":
        raise InputError("--json and --format csv contradict each other. Give one.")
    if output:
        check_output(output, "export", [file])
    result = coerce_result(file)
    text = export_result(result, "json" if as_json else kind, output or None)
    if output:
        print_line(f"Saved {output}.", err=True)
    elif kind == "csv":
        print_line(text.removesuffix("\n"))
    else:
        click.echo(text, nl=False)
    exit_on_warnings(result.warnings)
