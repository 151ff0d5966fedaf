from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from hopfline.cli.options import add_scaling_options, json_option
from hopfline.cli.output import exit_on_warnings, print_json, print_line, print_table, print_wrapped
from hopfline.runtime.diagnostics import format_parameter_values

if TYPE_CHECKING:
    from hopfline.model.model import Model
    from hopfline.normal_forms.text import PaperScaling
    from hopfline.results.point import BifurcationPoint

_MAX_DETAILED_POINTS = 5


@click.command()
@click.argument("file")
@click.option("--point", "names", multiple=True, metavar="ID", help="Only this point, in full. Repeats.")
@click.option("--latex", is_flag=True, help="Print the amplitude equations of the boundary points, or those chosen.")
@add_scaling_options
@json_option
def points(
    file: str, names: tuple[str, ...], latex: bool, paper_scaling: bool, time_unit: str | None, as_json: bool
) -> None:
    """List the special points of a diagram, a scan or branches, with their normal forms."""
    from hopfline.diagrams.diagram import Diagram
    from hopfline.diagrams.listing import tabulate_points
    from hopfline.diagrams.queries import coerce_result

    result = coerce_result(file)
    selection = [result.point(name) for name in names] or result.points
    normal_form_points = [point for point in selection if point.normal_form]
    scalings = compute_paper_scalings(result.model, normal_form_points, paper_scaling, time_unit)
    detailed_points = [point for point in normal_form_points if names or point.on_boundary] or normal_form_points
    noun = "codimension-two points" if isinstance(result, Diagram) else "normal forms" if latex else "special points"
    if as_json:
        equations = {point.id: {"latex": _format_latex(point)} for point in normal_form_points if latex}
        documents = [point.to_dict(isinstance(result, Diagram)) | equations.get(point.id, {}) for point in selection]
        print_json(result.serialize_diagnostics() | {"points": add_scalings(documents, scalings)})
    elif latex:
        print_line("\n\n".join(map(_format_latex, detailed_points)) or f"% The diagram has no {noun}.")
    elif not selection:
        print_line(f"The diagram has no {noun}.")
    else:
        if isinstance(result, Diagram):
            has_several_states = any(len(region.states) > 1 for region in result.regions)
            print_points(selection, result.model.species[:1] if has_several_states else ())
        else:
            print_table(*tabulate_points(result, selection))
        print_details(detailed_points if names else detailed_points[:_MAX_DETAILED_POINTS], scalings)
        if not names and len(normal_form_points) > len(detailed_points[:_MAX_DETAILED_POINTS]):
            print_line("\n--point ID describes any other point.")
    exit_on_warnings(result.warnings)


def print_points(
    selection: Sequence["BifurcationPoint"], species: Sequence[str] = (), branches: Mapping[str, str] = {}
) -> None:
    """`branches` maps each point's id to its branch, if there are several branches."""
    from hopfline.diagrams.listing import tabulate_critical_roots

    roots = tabulate_critical_roots(selection)
    rows = [
        [
            point.id, point.kind, *([branches[point.id]] if branches else []),
            *(f"{value:.8g}" for value in point.at.values()),
            *(f"{point.equilibrium[name]:.6g}" for name in species), *cells, "yes" if point.on_boundary else "no",
            point.form.headline,
        ]
        for point, cells in zip(selection, roots.rows, strict=True)
    ]  # fmt: skip
    location_columns = ["branch", *selection[0].at] if branches else selection[0].at
    print_table(["id", "kind", *location_columns, *species, *roots.header, "boundary", "what happens"], rows)


def print_details(selection: Sequence["BifurcationPoint"], scalings: dict[str, "PaperScaling"]) -> None:
    from hopfline.normal_forms.text import describe_normal_form

    for point in selection:
        print_line(f"\n{point.id}: {point.kind} at {format_parameter_values(point.at)}")
        scaling_lines = scalings[point.id].format_lines() if scalings else []
        for line in describe_normal_form(point.form, point.at, point.equilibrium) + scaling_lines:
            print_wrapped("  " + line)


def compute_paper_scalings(
    model: "Model", selection: Sequence["BifurcationPoint"], is_requested: bool, time_unit: str | None
) -> dict[str, "PaperScaling"]:
    """Return K1 and K2 by point id, or an empty dict if they were not requested."""
    from hopfline.results.point import compute_paper_scaling_at

    return {
        point.id: compute_paper_scaling_at(model, point, time_unit) for point in selection if is_requested or time_unit
    }


def add_scalings(documents: list[dict[str, Any]], scalings: dict[str, "PaperScaling"]) -> list[dict[str, Any]]:
    return [item | scalings[item["id"]].to_dict() if item["id"] in scalings else item for item in documents]


def _format_latex(point: "BifurcationPoint") -> str:
    from hopfline.normal_forms.equations import format_latex_equations
    from hopfline.normal_forms.text import format_summary
    from hopfline.plotting.symbols import format_latex_name

    summary, *notes = format_summary(point.form, point.equilibrium)
    heading = f"{point.id}: {point.kind} at {format_parameter_values(point.at)}. {summary}"
    comment = "\n% ".join(" ".join(line.split()) for line in (heading, *notes)).replace("Δ", "Delta ")
    symbols = {name: format_latex_name(name) for name in point.at}
    return f"% {comment.encode('ascii', 'replace').decode()}\n{format_latex_equations(point.form, symbols, point.at)}"
