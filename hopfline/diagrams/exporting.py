"""Export a diagram, a scan or branches as JSON or CSV text."""

import csv
import io
import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hopfline.diagrams.base import BranchDiagram
from hopfline.diagrams.coexistence import compute_bands
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.queries import Result, ResultLike, coerce_result
from hopfline.results.branch import Branch
from hopfline.results.formatting import serialize_attributes
from hopfline.runtime.errors import InputError, suggest_choice
from hopfline.runtime.files import PathLike, check_suffix, get_suffix
from hopfline.runtime.outputs import check_output, write_output
from hopfline.runtime.process_state import reduce_gc_frequency
from hopfline.space.domain import get_domain

EXPORT_FORMATS = ("json", "csv")
_DIAGRAM_COLUMNS = (
    *("record", "id", "kind", "mode", "x", "y", "omega", "mode2", "omega2"),
    *("cubic_re", "cubic_im", "on_boundary", "description"),
)
_BRANCH_COLUMNS = ("record", "id", "kind", "mode", "x", "x2", "period", "unstable", "branch", "on_boundary")


@reduce_gc_frequency()
def export(diagram: ResultLike, format: str | None = None, output: PathLike | None = None) -> str:
    """Return the result as text, and write it to `output` if that is given.

    `format` is "json" or "csv". The default is "csv" if `output` ends in .csv, and otherwise "json".
    """
    if output is not None:
        check_output(output, "export", [diagram])
    if format is None:
        format = "csv" if output is not None and get_suffix(output) == ".csv" else "json"
    if format not in EXPORT_FORMATS:
        raise InputError(f"There is no format {format!r}. {suggest_choice(str(format), EXPORT_FORMATS)}")
    if output is not None:
        check_suffix(output, format.upper(), (f".{format}", ".txt"), f"`export` writes {' or '.join(EXPORT_FORMATS)}.")
    result = coerce_result(diagram)
    text = (
        json.dumps(result.to_dict(), allow_nan=False, check_circular=False) + "\n"
        if format == "json"
        else _format_csv(result)
    )
    if output is not None:
        with write_output(output, "export") as temporary_path:
            temporary_path.write_text(text, encoding="utf-8", newline="")
    return text


def _format_csv(result: Result) -> str:
    if isinstance(result, Diagram):
        columns, rows = list(_DIAGRAM_COLUMNS), list(_generate_diagram_rows(result))
        columns += get_domain(result.model).wavenumber_columns
    else:
        ranges = [f"{end}_{name}" for name in result.branches[0].species for end in ("min", "mean", "max")]
        columns, rows = [*_BRANCH_COLUMNS, *ranges, "description"], list(_generate_branch_rows(result))
    for record, messages in (("note", result.notes), ("warning", result.warnings)):
        rows += [{"record": record, "description": text} for text in messages]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _escape_cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _escape_cell(value: Any) -> Any:
    # A spreadsheet would evaluate text that starts like a formula.
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return "'" + value
    return "" if value != value else value


def _generate_vertex_rows(record: str, branch: Branch, **columns: Iterable[Any]) -> Iterator[dict[str, Any]]:
    """A column by segment has no entry in the last row."""
    common = {"record": record, "id": branch.id, "kind": branch.kind, "mode": branch.mode}
    lists = (np.asarray(column, dtype=object).tolist() for column in columns.values())
    return (common | dict(zip(columns, row, strict=True)) for row in itertools.zip_longest(*lists))


def _generate_diagram_rows(diagram: Diagram) -> Iterator[dict[str, Any]]:
    for curve in diagram.curves:
        columns = {key: getattr(curve, key) for key in ("x", "y", "omega", "on_boundary")}
        columns |= {} if curve.wavenumber is None else {"wavenumber": curve.wavenumber}
        columns |= {"cubic_re": curve.cubic.real, "cubic_im": curve.cubic.imag}
        yield from _generate_vertex_rows("curve", curve, **columns)
    for point in diagram.points:
        row = {"record": "point", "id": point.id, "kind": point.kind, "on_boundary": point.on_boundary}
        for names, values in (
            (("x", "y"), point.at.values()),
            (("mode", "mode2"), point.modes),
            (("omega", "omega2"), point.omegas),
            (("wavenumber", "wavenumber2"), point.form.wavenumbers),
        ):
            row |= dict(zip(names, values, strict=False))
        yield row | {"description": point.summary}
    for region in diagram.regions:
        x, y = region.sample.values()
        yield {
            "record": "region",
            "id": region.id,
            "kind": region.status,
            "x": x,
            "y": y,
            "description": region.summary,
        }
    for curve in diagram.secondary_curves:
        omega = np.abs(curve.critical.imag) if curve.period is None else 2 * np.pi / curve.period
        columns = {"x": curve.x, "y": curve.y, "omega": omega, "on_boundary": curve.on_boundary}
        yield from _generate_vertex_rows("secondary-curve", curve, description=[curve.state] * len(omega), **columns)
    for part in diagram.map:
        x, y = part.sample.values()
        yield {"record": "part", "id": part.id, "x": x, "y": y, "description": part.summary}
    yield {"record": "note", "description": f"x is {diagram.x}; y is {diagram.y}"}


def _generate_branch_rows(result: BranchDiagram) -> Iterator[dict[str, Any]]:
    for branch in result.branches:
        columns = {key: getattr(branch, key) for key in ("x", "period", "unstable")}
        for name, limits in branch.range.items():
            columns |= {f"min_{name}": limits[:, 0], f"mean_{name}": branch.mean[name], f"max_{name}": limits[:, 1]}
        yield from _generate_vertex_rows("branch", branch, **columns)
    for point in result.points:
        row = serialize_attributes(point, "id kind mode period branch on_boundary")
        yield row | {"record": "point", "x": point.at[result.x.name], "description": point.detail}
    for band in compute_bands(result):
        yield {"record": "band", "x": band.low, "x2": band.high, "description": band.summary}
    yield {"record": "note", "description": f"x is {result.x}"}
