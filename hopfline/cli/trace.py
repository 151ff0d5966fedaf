from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from hopfline.cli import options
from hopfline.cli.output import (
    print_line,
    print_notes,
    print_result,
    print_table,
    print_wrapped,
    show_progress,
)
from hopfline.cli.points import print_points
from hopfline.cli.saving import ResultFiles
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.files import get_base_name

if TYPE_CHECKING:
    from hopfline.diagrams.diagram import Diagram

_MAX_LISTED_POINTS = 8


@click.command()
@click.argument("model")
@options.x_option
@options.y_option
@options.set_option
@options.modes_option
@options.equilibria_option
@click.option("--boundary-only", is_flag=True, help="Trace only the curves that bound a stable region.")
@click.option("--secondary", is_flag=True, help="Add the curves of patterns and orbits, and map the stable states.")
@click.option("--budget", type=float, metavar="STEPS", help="The step limit of --secondary.  [default: 20000]")
@click.option("--workers", type=int, metavar="N", help="Local processes for --secondary.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run --secondary on the Dask cluster with this scheduler.")
@click.option("-o", "--output", metavar="FILE.h5", help="Where to save the diagram.  [default: MODEL.h5]")
@options.no_plot_option
@options.json_option
def trace(
    model: str, settings: tuple[str, ...], scheduler: str | None, output: str | None, no_plot: bool, as_json: bool,
    **kwargs: Any,
) -> None:  # fmt: skip
    """Trace the whole diagram in a window of two parameters."""
    from hopfline.mapping.driver import trace as trace_diagram

    loaded_model = options.load_model_argument(model, settings)
    files = ResultFiles(output or f"{get_base_name(model)}.h5", "diagram", [model], no_plot, is_default_name=not output)
    with options.open_cluster(scheduler, kwargs["workers"]) as pool, show_progress() as progress:
        diagram = trace_diagram(loaded_model, executor=pool, progress=progress, **kwargs)
        files.save(diagram, progress)
    print_result(diagram, as_json, _print_summary, files)


def _print_summary(diagram: "Diagram") -> None:
    import shapely

    from hopfline.diagrams import listing
    from hopfline.results.formatting import describe_modes
    from hopfline.space.domain import get_domain

    print_line(f"{diagram.model.name}: {diagram.x}, {diagram.y}")
    groups, has_modes = [], get_domain(diagram.model).has_numbered_modes
    for kind, count in Counter(curve.kind for curve in diagram.curves).items():
        modes = describe_modes(curve.mode for curve in diagram.curves if curve.kind == kind)
        groups.append(f"{count} {kind}" + (f" ({modes})" if has_modes else ""))
    print_wrapped(f"Curves:  {', '.join(groups) or 'none'}")
    kinds = Counter(point.kind for point in diagram.points)
    print_wrapped(f"Points:  {', '.join(f'{count} {kind}' for kind, count in kinds.most_common()) or 'none'}")
    regions = sorted(diagram.regions, key=lambda region: -shapely.Polygon(region.outline[0]).area)
    stable = [format_parameter_values(region.sample) for region in regions if region.stable_states]
    location_text = f", around {'; '.join(stable[:2])}{'; ...' * (len(stable) > 2)}" if stable else ""
    state_count = max(len(region.states) for region in diagram.regions)
    stability_text = "with a stable equilibrium" if state_count > 1 else "stable"
    print_wrapped(f"Regions: {len(diagram.regions)}, of which {len(stable)} {stability_text}{location_text}")
    if state_count > 1:
        multistable = [format_parameter_values(region.sample) for region in regions if region.stable_states > 1]
        location_text = f"; several stable around {multistable[0]}" if multistable else ""
        print_wrapped(f"States:  up to {state_count} equilibria at one place{location_text}")
    if diagram.crossing_sets:
        types = Counter(curve.type for curve in diagram.curves if curve.type)
        type_text = ", ".join(f"{count} {name}" for name, count in types.items()) or "none"
        print_wrapped(f"Switching curves: {type_text}. `hopfline export` gives each mode's crossing set.")
    if boundary := [point for point in diagram.points if point.on_boundary]:
        print_line("\nOn the stability boundary:")
        print_points(boundary[:_MAX_LISTED_POINTS], diagram.model.species[:1] if state_count > 1 else ())
        if len(boundary) > _MAX_LISTED_POINTS:
            print_line(f"and {len(boundary) - _MAX_LISTED_POINTS} more, which `hopfline points` lists.")
    print_line()
    if diagram.secondary is not None:
        for table in (listing.tabulate_secondary_curves(diagram), listing.tabulate_map(diagram)):
            if table.rows:
                print_table(*table)
                print_line()
        print_line(listing.describe_search(diagram))
    print_notes(diagram.notes)
    criterion = diagram.completeness_criterion
    print_wrapped(f"Complete: {criterion}." if diagram.complete else "INCOMPLETE: see the warnings.")
