"""`report`: fill the template page.html, which escapes every value that is not `Markup`."""

import base64
import hashlib
import io
import shlex
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from hopfline.diagrams import listing
from hopfline.diagrams.branches import Branches
from hopfline.diagrams.coexistence import compute_bands
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.queries import Result, ResultLike, coerce_result
from hopfline.diagrams.scanning import Scan
from hopfline.diagrams.suggested_commands import format_command, format_model_argument, is_bundled_model
from hopfline.diagrams.verification import CONTRADICTED, INCONCLUSIVE, VerificationCase
from hopfline.equilibrium_curves.tracker import EquilibriumScope
from hopfline.normal_forms.equations import format_equations
from hopfline.normal_forms.text import describe_normal_form
from hopfline.plotting import style
from hopfline.plotting.branches import build_branch_plot
from hopfline.plotting.diagram import build_diagram_plot
from hopfline.plotting.latex_text import convert_latex
from hopfline.plotting.neighbourhood import plot_point
from hopfline.plotting.report import mathml
from hopfline.plotting.report.chart import build_chart
from hopfline.plotting.run import draw_space_time
from hopfline.plotting.state import plot_state
from hopfline.plotting.static_figure import draw_plot
from hopfline.results.point import BifurcationPoint
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.files import PathLike
from hopfline.runtime.outputs import check_output, write_output
from hopfline.space.domain import get_domain

_MAX_STATE_FIGURES = 6


def report(diagram: ResultLike, output: PathLike | None = None) -> str:
    """Return a self-contained HTML page about a diagram, a scan or branches, and save it to `output` if given."""
    if output is not None:
        check_output(output, "report", [diagram])
    with style.use_figure_settings():
        # A name that comes from the command line can contain lone surrogates.
        page = _render_page(coerce_result(diagram)).encode(errors="replace")
    if output is not None:
        with write_output(output, "report") as temporary_path:
            temporary_path.write_bytes(page)
    return page.decode()


def _render_page(result: Result) -> str:
    plot = build_diagram_plot(result) if isinstance(result, Diagram) else build_branch_plot(result)
    verification = None if isinstance(result, Scan) else result.verification
    cases = verification.cases if verification else []
    axes = result.axes.values()
    parameter_texts = {name: f"= {value:.12g}" for name, value in result.model.parameters.items()}
    return _load_template().render(
        result=result,
        model=result.model,
        is_diagram=isinstance(result, Diagram),
        is_verifiable=not isinstance(result, Scan),
        has_mode_limit=get_domain(result.model).has_numbered_modes,
        parameter_texts=parameter_texts | {axis.name: f"from {axis.low:.12g} to {axis.high:.12g}" for axis in axes},
        figure=draw_plot(plot).figure,
        chart=build_chart(plot),
        verification=verification,
        cases=sorted(cases, key=lambda case: (case.verdict != CONTRADICTED, case.verdict != INCONCLUSIVE)),
        version=(result.scan if isinstance(result, Branches) else result).version,
        commands=_list_commands(result, verification is not None),
        scripts=[get_plotlyjs(), resources.files(__package__).joinpath("chart.js").read_text(encoding="utf-8")],
    )


def _load_template() -> jinja2.Template:
    loader = jinja2.PackageLoader(__package__, ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.trim_blocks = environment.lstrip_blocks = environment.keep_trailing_newline = True
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    functions = (
        *(
            compute_bands,
            convert_latex,
            describe_normal_form,
            format_equations,
            format_model_argument,
            is_bundled_model,
        ),
        *(format_parameter_values, plot_point, shlex.quote, style.format_point_name),
        *(encode_png, hash_script, plot_case, plot_stable_states, tabulate_case, tabulate_diagram_points),
    )
    environment.globals |= {function.__name__: function for function in functions}
    return environment.get_template("page.html", globals={"listing": listing, "mathml": mathml})


def _list_commands(result: Result, is_verified: bool) -> list[str]:
    """Return the commands that reproduce `result` and its report."""
    source = result.scan if isinstance(result, Branches) else result
    options: dict[str, Any] = {"--equilibria": source.equilibria, "--max-modes": source.max_modes}
    if isinstance(result, Diagram):
        is_explicit = result.equilibria in (EquilibriumScope.ALL, EquilibriumScope.CONNECTED)
        options = {"--max-modes": result.max_modes, "--equilibria": result.equilibria if is_explicit else None}
        name, command = "diagram", format_command("trace", result.model, (result.x, result.y), options)
        command += "" if result.secondary is None else f" --secondary --budget {result.secondary.budget:.15g}"
        command += " --boundary-only" * result.boundary_only
    else:
        if isinstance(result, Branches):
            options |= zip(("--depth", "--tolerance", "--budget", "--from"), result.settings, strict=True)
        name = "branches" if isinstance(result, Branches) else "scan"
        command = format_command(name, result.model, [result.x], options)
    return [f"{command} -o {name}.h5", *[f"hopfline verify {name}.h5"] * is_verified, f"hopfline report {name}.h5"]


def encode_png(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return base64.b64encode(image.getvalue()).decode()


def hash_script(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def tabulate_diagram_points(diagram: Diagram, points: Sequence[BifurcationPoint]) -> listing.TextTable:
    roots = listing.tabulate_critical_roots(points)
    # The name of a point includes its modes, but no wavenumbers.
    first = int(points[0].form.mode_heading == "mode")
    rows = []
    for point, cells in zip(points, roots.rows, strict=True):
        values = (f"{point.at[name]:.8g}" for name in diagram.names)
        rows.append([point.id, style.format_point_name(point.form), *values, *cells[first:], point.form.headline])
    header = ["", "kind", *map(mathml.render_symbol, diagram.names), *("k", "ω")[first:], "what happens"]
    return listing.TextTable(header, rows)


def tabulate_case(case: VerificationCase) -> listing.TextTable:
    rows = [
        [name, *("" if pair.get(side) is None else f"{pair[side]:.5g}" for side in ("predicted", "observed"))]
        for name, pair in case.figures.items()
    ]
    return listing.TextTable(["", "predicted", "observed"], rows)


def plot_case(case: VerificationCase, species: str) -> Figure:
    figure = Figure(figsize=(4.6, 2.8))
    ax = figure.add_axes((0.17, 0.17, 0.74, 0.72))
    if len(case.x) > 1:
        draw_space_time(ax, species, case.times, case.x, case.values)
    else:
        ax.plot(case.times, case.values[:, 0], color=style.BLUE, linewidth=1)
        ax.set_xlabel("t")
        ax.set_title(style.sanitize_text(species), **style.PLAIN_TEXT)
    return figure


def plot_stable_states(result: Scan | Branches) -> Iterator[tuple[str, Any]]:
    """Yield the branch id and a figure of the state at the middle of each of the longest stable segments."""
    segments = [segment for segment in result.segments if segment.unstable == 0 and segment.branch.states]
    for segment in sorted(segments, key=lambda segment: -np.ptp(segment.x))[:_MAX_STATE_FIGURES]:
        branch, middle = segment.branch, (segment.x.min() + segment.x.max()) / 2
        state = branch.states[segment.first + int(np.abs(segment.x - middle).argmin())]
        yield branch.id, plot_state(result.model, state, branch.id)[0].figure
