from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hopfline.cli import options
from hopfline.cli.output import print_line, print_notes, print_result, print_table, print_warnings, show_progress
from hopfline.cli.saving import ResultFiles, back_up
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import create_directory, get_base_name, lock_path
from hopfline.runtime.outputs import validate_output

if TYPE_CHECKING:
    from hopfline.workflows.sweeps.results import Sweep

_MAX_LISTED_POINTS = 4


@click.command()
@click.argument("source", metavar="MODEL|DIAGRAM.h5")
@click.option("--over", metavar="NAME=LOW:HIGH:COUNT[:log]", help="Trace MODEL at these values, or at NAME=A,B,C.")
@options.x_option
@options.y_option
@options.set_option
@options.modes_option
@options.equilibria_option
@click.option("--extract", metavar="DIRECTORY", help="Also save each traced diagram here, as a file of its own.")
@click.option("--grid", metavar="COLUMNSxROWS", help="Simulate in each cell of this grid over DIAGRAM.h5.")
@click.option("--until", metavar="T", help="The length of every run.  [default: until it converges]")
@click.option("--budget", type=float, help="Cost limit of a run; 1 is about a second.  [default: 1]")
@click.option("--initial", multiple=True, metavar="SPECIES=EXPR", help="As for `simulate`. Repeats.")
@click.option("--seed", type=int, help="The seed of the noise.  [default: 0]")
@click.option("--workers", type=int, metavar="N", help="Local processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
@click.option("-o", "--output", metavar="FILE.h5", help="Where to save.  [default: MODEL-sweep.h5 or DIAGRAM-map.h5]")
@options.no_plot_option
@options.json_option
def sweep(
    source: str, settings: tuple[str, ...], extract: str | None, scheduler: str | None, output: str | None,
    no_plot: bool, as_json: bool, **kwargs: Any,
) -> None:  # fmt: skip
    """Trace diagrams over a third parameter, or map regimes by simulation.

    Results are saved as they arrive. The same command again goes on from there, and retries failed tasks.
    """
    from hopfline.workflows.sweeps import driver

    is_map = kwargs["over"] is None
    default_name = f"{get_base_name(source)}-{'map' if is_map else 'sweep'}.h5"
    files = ResultFiles(output or default_name, "sweep", [source], no_plot)
    if extract is not None and is_map:
        raise InputError("--extract saves the diagrams that --over traces. Leave it out.")
    cluster = options.open_cluster(scheduler, kwargs["workers"])
    params = options.parse_assignments(settings, "--set")
    extract_paths = [] if extract is None else _prepare_extract_paths(source, kwargs["over"], extract)
    try:
        with cluster as pool, show_progress() as progress:
            result = driver.sweep(source, params=params, output=files.data, executor=pool, progress=progress, **kwargs)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"The same command goes on from what '{files.data}' holds.")
        raise
    print_warnings(result.model.warnings)
    for path, diagram in zip(extract_paths, result.results, strict=False):
        if diagram is not None:
            with lock_path(path), back_up(path):
                diagram.save(path)
    files.draw(result)
    saved = f"Saved {files}." + ("" if extract is None else f" The diagrams are in {Path(extract)}.")
    print_result(result, as_json, lambda result: _print_summary(result, saved))


def _print_summary(result: "Sweep", saved: str) -> None:
    print_line(f"{result.model.name}: {result.x}, {result.y}")
    if result.diagram is None:
        _print_diagram_table(result)
    else:
        counts = Counter("FAILED" if cell is None else cell.label for cell in result.results)
        print_table(["regime", "cells"], [[label, str(count)] for label, count in counts.most_common()])
    print_notes(result.notes)
    print_line(saved)
    task_count = len(result.results)
    print_line(f"Complete: all {task_count} tasks are done." if result.complete else "INCOMPLETE: see the warnings.")


def _prepare_extract_paths(source: str, over: str, directory_name: str) -> list[Path]:
    """Return a validated output path for each swept value, in order."""
    from hopfline.model.parsing.reader import load_model
    from hopfline.workflows.sweeps.planning import parse_sweep_range

    name, values = parse_sweep_range(load_model(source), over)
    directory = create_directory(directory_name)
    paths = [directory / f"{name}={str(value).removesuffix('.0')}.h5" for value in values]
    # These are not locked in advance: up to 1000 locks would exceed the limit on open files.
    return [validate_output(path, "diagram", [source]) for path in paths]


def _print_diagram_table(result: "Sweep") -> None:
    from hopfline.workflows.sweeps.results import compute_stable_fraction

    name, rows = result.settings["over"], []
    for parameter_point, diagram in zip(result.places, result.results, strict=True):
        if diagram is None:
            rows.append([f"{parameter_point[name]:g}", "", "", "", "FAILED"])
            continue
        points = [
            f"{point.kind}, modes {', '.join(map(str, point.modes))}: {format_parameter_values(point.at)}"
            for point in diagram.points
            if point.on_boundary
        ]
        if len(points) > _MAX_LISTED_POINTS:
            points[_MAX_LISTED_POINTS:] = [f"and {len(points) - _MAX_LISTED_POINTS} more"]
        primary_area, total_area = (f"{compute_stable_fraction(diagram, of_any):.1%}" for of_any in (False, True))
        area = primary_area if primary_area == total_area else f"{primary_area} (any equilibrium: {total_area})"
        boundary = "\n".join(points if diagram.complete else ["INCOMPLETE", *points])
        rows.append([f"{parameter_point[name]:g}", str(len(diagram.curves)), str(len(diagram.points)), area, boundary])
    print_table([name, "curves", "points", "stable area", "on the stability boundary"], rows)
