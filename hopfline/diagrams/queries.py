"""Queries that accept a result or the path of its file."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from hopfline.diagrams.branches import BRANCHES_KIND, Branches, load_branches
from hopfline.diagrams.diagram import Diagram, load_diagram
from hopfline.diagrams.scanning import SCAN_KIND, Scan, load_scan
from hopfline.runtime import hdf5
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import PathLike
from hopfline.runtime.process_state import reduce_gc_frequency

Result = Diagram | Scan | Branches
ResultLike = Result | PathLike
DiagramLike = Diagram | PathLike


@reduce_gc_frequency()
def coerce_result(result: ResultLike) -> Result:
    if isinstance(result, Result):
        return result
    if not isinstance(result, str | os.PathLike):
        raise InputError(f"Give a diagram, a scan or branches, or the file of one, not a {type(result).__name__}.")
    loaders: dict[str, Callable[[PathLike], Result]] = {SCAN_KIND: load_scan, BRANCHES_KIND: load_branches}
    return loaders.get(hdf5.read_kind(result), load_diagram)(result)


def coerce_diagram(diagram: DiagramLike) -> Diagram:
    return diagram if isinstance(diagram, Diagram) else load_diagram(diagram)


def points(diagram: ResultLike) -> list[Any]:
    """Return the bifurcation points of a result. In a diagram, those on the stability boundary come first."""
    return coerce_result(diagram).points


def query(diagram: ResultLike, at: Mapping[str, float | str]) -> Any:
    """Return the region of a diagram that contains the axis values `at`, or the states of a scan or branches there."""
    result = coerce_result(diagram)
    return result.region_at(**at) if isinstance(result, Diagram) else result.states_at(**at)
