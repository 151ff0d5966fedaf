from typing import TYPE_CHECKING

import click

from hopfline.cli import options
from hopfline.cli.output import exit_on_warnings, print_json, print_line, print_notes, print_table, print_wrapped
from hopfline.cli.points import add_scalings, compute_paper_scalings, print_details, print_points
from hopfline.cli.saving import ResultFiles

if TYPE_CHECKING:
    from hopfline.diagrams.scanning import Scan
    from hopfline.normal_forms.text import PaperScaling

_MAX_DETAILED_POINTS = 6
_MAX_SPECIES_COLUMNS = 3


@click.command()
@click.argument("model")
@options.x_option
@options.set_option
@options.modes_option
@options.equilibria_option
@click.option("--all", "describe_all", is_flag=True, help="Print every point's normal form, not only the first few.")
@options.add_scaling_options
@click.option("-o", "--output", metavar="FILE.h5", help="Save the scan.")
@options.no_plot_option
@options.json_option
def scan(
    model: str, x: str | None, settings: tuple[str, ...], max_modes: int | None, equilibria: str | None,
    describe_all: bool, paper_scaling: bool, time_unit: str | None, output: str | None, no_plot: bool, as_json: bool,
) -> None:  # fmt: skip
    """Find every bifurcation along one parameter, and the stable intervals."""
    from hopfline.diagrams import scanning

    loaded_model = options.load_model_argument(model, settings)
    files = None if output is None else ResultFiles(output, scanning.SCAN_KIND, [model], no_plot)
    result = scanning.scan(loaded_model, x, max_modes=max_modes, equilibria=equilibria)
    scalings = compute_paper_scalings(result.model, result.points, paper_scaling, time_unit)
    if files is not None:
        files.save(result)
    if as_json:
        document = result.to_dict()
        print_json(document | {"points": add_scalings(document["points"], scalings)})
    else:
        _print_scan_points(result, scalings, describe_all)
        _print_stable_intervals(result)
        print_notes(result.notes)
        if files is not None:
            print_line(f"Saved {files}.")
    exit_on_warnings(result.warnings)


def _print_scan_points(result: "Scan", scalings: dict[str, "PaperScaling"], describe_all: bool) -> None:
    if not result.points:
        print_line(f"No bifurcation was found for {result.x}.")
        return
    branches = {
        point.id: ", ".join(branch.id for branch in result.branches if point.id in dict(branch.nodes).values())
        for point in (result.points if len(result.branches) > 1 else [])
    }
    species_count = min(_MAX_SPECIES_COLUMNS - bool(branches), result.model.visible_count)
    print_points(result.points, result.model.species[:species_count], branches)
    ranked = sorted(result.points, key=lambda point: not point.on_boundary)
    print_details(result.points if describe_all else ranked[:_MAX_DETAILED_POINTS], scalings)
    has_more = len(ranked) > _MAX_DETAILED_POINTS and not describe_all
    print_line("\n--all describes the other points.\n" if has_more else "")


def _print_stable_intervals(result: "Scan") -> None:
    from hopfline.diagrams.coexistence import compute_bands
    from hopfline.diagrams.listing import tabulate_branches

    if len(result.branches) > 1:
        print_table(*tabulate_branches(result))
        print_line()
    else:
        intervals = "; ".join(f"{low:.8g} < {result.x.name} < {high:.8g}" for low, high in result.stable)
        print_line(f"Stable for {intervals}." if intervals else "No stable interval was found.")
    for band in compute_bands(result):
        if len(band.stable) > 1 or len(result.branches) > 1:
            print_wrapped(band.summary)
