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
from hopfline.cli.saving import ResultFiles
from hopfline.runtime import kernel_cache
from hopfline.runtime.files import get_base_name

if TYPE_CHECKING:
    from hopfline.diagrams.branches import Branches
    from hopfline.model.model import Model

# With more points, only those on the stability boundary are listed.
_MAX_LISTED_POINTS = 24


@click.command()
@click.argument("model")
@options.x_option
@options.set_option
@click.option("--from", "runs", multiple=True, metavar="RUN.h5", help="Also follow the end of this run. Repeats.")
@click.option(
    "--depth", type=int, metavar="N", help="Generations of branches.  [default: 2, and a third off a stable state]"
)
@click.option("--tolerance", type=float, help="The error of a state, relative to its size.  [default: 1e-4]")
@click.option(
    "--budget", type=float, metavar="STEPS", help="Step limit; a large state counts as several.  [default: 8000]"
)
@options.equilibria_option
@options.modes_option
@click.option("-o", "--output", metavar="FILE.h5", help="Where to save the result.  [default: MODEL-branches.h5]")
@options.no_plot_option
@options.json_option
def branches(
    model: str, settings: tuple[str, ...], output: str | None, no_plot: bool, as_json: bool, **kwargs: Any
) -> None:
    """Follow the equilibria, patterns and orbits along one parameter."""
    from hopfline.attractor_search.branching import branches as follow_branches
    from hopfline.diagrams.branches import BRANCHES_KIND

    loaded_model = options.load_model_argument(model, settings)
    kernel_cache.schedule_precompilation(_list_kernel_modules(loaded_model))
    default_name = f"{get_base_name(model)}-branches.h5"
    files = ResultFiles(
        output or default_name, BRANCHES_KIND, [model, *kwargs["runs"]], no_plot, is_default_name=not output
    )
    with show_progress() as progress:
        result = follow_branches(loaded_model, progress=progress, **kwargs)
        files.save(result, progress)
    print_result(result, as_json, _print_summary, files)


def _list_kernel_modules(model: "Model") -> list[str]:
    """A uniform orbit without delay has the kernels of ordinary equations, and every other orbit the general ones."""
    has_delay = len(model.delays) > 1
    ordinary = [] if has_delay else [kernel_cache.ORDINARY_ORBIT_KERNELS]
    general = [kernel_cache.ORBIT_KERNELS] if has_delay or model.shape.dimension else []
    return [kernel_cache.CURVE_KERNELS, *ordinary, *general, kernel_cache.SIMULATION_KERNELS]


def _print_summary(result: "Branches") -> None:
    from hopfline.diagrams.listing import BRANCHES_COMPLETENESS_CRITERION, tabulate_branches, tabulate_points

    print_line(f"{result.model.name}: {result.x}\n")
    print_table(*tabulate_branches(result))
    listed_points = [point for point in result.points if point.on_boundary or len(result.points) <= _MAX_LISTED_POINTS]
    if listed_points:
        print_line()
        print_table(*tabulate_points(result, listed_points))
    if len(listed_points) < len(result.points):
        print_line(f"`hopfline points` lists {len(result.points) - len(listed_points)} more, between unstable states.")
    print_line()
    for band in result.bands:
        print_wrapped(band.summary)
    print_line()
    print_notes(result.notes)
    print_line(f"Complete: {BRANCHES_COMPLETENESS_CRITERION}." if result.complete else "INCOMPLETE: see the warnings.")
