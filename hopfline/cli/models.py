import click

from hopfline.cli.options import json_option
from hopfline.cli.output import print_json, print_table


@click.command()
@click.argument("name", required=False)
@json_option
def models(name: str | None, as_json: bool) -> None:
    """List the bundled models, or print one to start from."""
    from hopfline.data import read_catalogue

    entries = read_catalogue(name)
    if as_json:
        print_json(entries[0] if name else {"models": entries})
    elif name:
        click.echo(entries[0]["text"], nl=False)
    else:
        print_table(["name", "title", "source"], [[row["name"], row["title"], row["source"]] for row in entries])
