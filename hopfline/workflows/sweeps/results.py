"""The result of a sweep, which may be partial."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from hopfline.continuation.axis import Axis, read_axis
from hopfline.diagrams.diagram import Diagram, read_diagram, write_diagram
from hopfline.io.table import write_dataset
from hopfline.model.model import Model, parse_number
from hopfline.model.parsing.reader import restore_model
from hopfline.runtime import hdf5
from hopfline.runtime.diagnostics import (
    Diagnosed,
    Diagnostic,
    Severity,
    build_note,
    build_warning,
    format_parameter_values,
)
from hopfline.runtime.display import FigureDisplayMixin
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import PathLike
from hopfline.version import __version__
from hopfline.workflows.sweeps.cells import NO_START, RegimeCell

FORMAT_VERSION = 2

TaskResult = Diagram | RegimeCell


def write_results(file: h5py.File, results: dict[int, TaskResult]) -> None:
    """Write `results`, except the diagrams that `file` already has."""
    cells = []
    for index, result in results.items():
        if not isinstance(result, Diagram):
            cells.append(json.dumps({"index": index} | result.to_dict()))
        elif f"diagrams/{index}" not in file:
            write_diagram(file.create_group(f"diagrams/{index}"), result)
    write_dataset(file, "cells", np.array(cells, dtype=h5py.string_dtype()))


def read_results(file: h5py.File) -> dict[int, TaskResult]:
    results: dict[int, TaskResult] = {
        int(stored["index"]): RegimeCell.from_dict(stored) for stored in map(json.loads, file["cells"][()])
    }
    return results | {int(index): read_diagram(group) for index, group in file.get("diagrams", {}).items()}


@dataclass(eq=False, repr=False)
class Sweep(Diagnosed, FigureDisplayMixin):
    """One task for each of `places`. `results` has its diagram or cell, or None if it failed or is pending.

    `diagram` is the base of a regime map, whose `places` run along x first; it is None in a sweep of diagrams.
    `failures` gives the error of each failed task by its index, and `incidents` the errors that lost no result.
    """

    model: Model
    x: Axis
    y: Axis
    settings: dict[str, Any]
    places: list[dict[str, float]]
    results: list[Any]
    diagram: Diagram | None = None
    failures: dict[int, str] = field(default_factory=dict)
    incidents: list[str] = field(default_factory=list)
    version: str = __version__

    def __repr__(self) -> str:
        done = f"{len(self.finished)} of {len(self.places)} {self.kind}{', INCOMPLETE' * (not self.complete)}"
        return f"<hopfline sweep of {self.model.name!r}, {self.x}, {self.y}: {done}>"

    @property
    def kind(self) -> str:
        return "diagrams" if self.diagram is None else "regimes"

    @property
    def finished(self) -> list[tuple[dict[str, float], Any]]:
        """The parameter point and the result of each task that has a result."""
        return [(point, result) for point, result in zip(self.places, self.results, strict=True) if result is not None]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Warnings name each pending or failed task, incomplete diagram, and run that stopped early."""
        return [*self._generate_warnings(), *self._generate_notes()]

    def _generate_warnings(self) -> Iterator[Diagnostic]:
        if count := len(self.places) - len(self.finished) - len(self.failures):
            text = "Tasks not yet done: {count}. Run the same sweep again to resume."
            yield build_warning("pending-tasks", text, count=count)
        for index, error in self.failures.items():
            yield build_warning("task-failed", "At {at} the task failed: {error}", self.places[index], error=error)
        for point, result in self.finished:
            if isinstance(result, Diagram):
                prefix = f"At {format_parameter_values(point)}: "
                yield from (item.add_prefix(prefix) for item in result.diagnostics if item.is_warning)
            elif not result.complete:
                yield build_warning(result.status, "At {at}: {reason}", point, reason=result.message)

    def _generate_notes(self) -> Iterator[Diagnostic]:
        yield from (build_note("worker-incident", "{incident}", incident=incident) for incident in self.incidents)
        if self.diagram is None:
            return
        option = "budget" if self.settings["until"] is None else "until"
        unsettled = build_note("unsettled", "Not settled. Raise `{option}`.", option=option)
        no_start = build_note(NO_START, "No equilibrium to start from. Give the initial condition of every species.")
        groups: dict[tuple[Any, ...], dict[int, Diagnostic]] = {}
        for index, (_, cell) in enumerate(self.finished):
            extra = [unsettled] if cell.regime == "unsettled" else [no_start] if cell.status == NO_START else []
            for item in cell.diagnostics + extra:
                groups.setdefault((item.code, item.data.get("species"), item.data.get("pattern")), {})[index] = item
        for group in sorted(groups.values(), key=len, reverse=True):
            first, *others = dict.fromkeys(group.values())
            prefix = f"In {len(group)} of {len(self.places)} cells{', for example' * bool(others)}: "
            yield replace(first.add_prefix(prefix), severity=Severity.NOTE)
        if not self.diagram.complete:
            yield build_note("incomplete-diagram", "The diagram beneath the map is incomplete.")

    def diagram_at(self, value: float | str) -> Diagram:
        """Return the diagram at one of the swept values, which may be given to six digits."""
        if self.diagram is not None:
            raise InputError("A regime map has one diagram, which is its attribute `diagram`.")
        name = self.settings["over"]
        requested = parse_number(value, name)
        index = int(np.argmin([abs(point[name] - requested) for point in self.places]))
        point, result = self.places[index], self.results[index]
        if result is None or not math.isclose(point[name], requested, rel_tol=5e-6):
            known = ", ".join(f"{point[name]:g}" for point, _ in self.finished[:40])
            raise InputError(f"The sweep has no diagram at {name} = {requested:g}. It has them at: {known or 'none'}.")
        return result

    def save(self, path: PathLike) -> None:
        """Write one self-contained HDF5 file. A failure leaves any existing file intact."""
        with hdf5.create_file(path, "sweep", FORMAT_VERSION) as file:
            file["places"] = [list(point.values()) for point in self.places]
            if self.diagram is not None:
                write_diagram(file.create_group("diagram"), self.diagram)
            write_progress(file, self)

    def to_dict(self) -> dict[str, Any]:
        """Return the document of `hopfline sweep --json`. A diagram is given by its stable regions and its points."""
        tasks = []
        for index, (point, result) in enumerate(zip(self.places, self.results, strict=True)):
            summary = _summarise_diagram(result) if isinstance(result, Diagram) else result and result.to_dict()
            tasks.append({"at": point, "error": self.failures.get(index), "result": summary})
        return {
            **{key: getattr(self, key) for key in ("kind", "version", "settings")},
            **self.serialize_diagnostics(),
            "model": {"name": self.model.name, "title": self.model.title, "text": self.model.text},
            "parameters": self.model.parameters,
            "x": self.x._asdict(),
            "y": self.y._asdict(),
            "tasks": tasks,
        }


def write_progress(file: h5py.File, sweep: Sweep) -> None:
    """Write the parts of a sweep's file that change as tasks finish."""
    file.attrs["complete"] = sweep.complete
    model = {key: getattr(sweep.model, key) for key in ("name", "text", "parameters")}
    stored = {key: getattr(sweep, key) for key in ("settings", "failures", "incidents", "version")}
    stored |= {"x": sweep.x.to_list(), "y": sweep.y.to_list(), "model": model, "names": list(sweep.places[0])}
    write_dataset(file, "sweep", json.dumps(stored))
    write_results(file, {index: result for index, result in enumerate(sweep.results) if result is not None})


def load_sweep(path: PathLike) -> Sweep:
    with hdf5.open_file(path, "sweep", FORMAT_VERSION) as file:
        stored = json.loads(file["sweep"][()])
        model = restore_model(stored["model"]["text"], str(stored["model"]["name"]), stored["model"]["parameters"])
        places = [dict(zip(stored["names"], map(float, row), strict=True)) for row in file["places"][()].tolist()]
        results = read_results(file)
        sweep = Sweep(
            model=model,
            x=read_axis(model, stored["x"], "x"),
            y=read_axis(model, stored["y"], "y"),
            settings=stored["settings"],
            places=places,
            results=[results.get(index) for index in range(len(places))],
            diagram=read_diagram(file["diagram"]) if "diagram" in file else None,
            failures={int(index): str(text) for index, text in stored["failures"].items()},
            incidents=list(map(str, stored["incidents"])),
            version=str(stored["version"]),
        )
        _check_consistent(sweep, results)
        return sweep


def _check_consistent(sweep: Sweep, results: dict[int, TaskResult]) -> None:
    settings, count = sweep.settings, len(sweep.places)
    if sweep.diagram is None:
        is_consistent = list(sweep.places[0]) == [settings["over"]]
    else:
        columns, rows = settings["grid"]
        is_consistent = range(count) == range(columns * rows) and rows > 0 and "until" in settings
    is_consistent &= all(0 <= index < count for index in (*results, *sweep.failures))
    if not is_consistent or any(isinstance(result, Diagram) != (sweep.diagram is None) for result in results.values()):
        raise ValueError("the results do not fit the settings")


def compute_stable_fraction(diagram: Diagram, of_any: bool = False) -> float:
    """Return the fraction of the window's drawn area in which the chosen equilibrium, or any one, is stable."""
    regions = (region for region in diagram.regions if (region.stable_states if of_any else region.stable))
    rings = (diagram.window.to_positions(ring) for region in regions for ring in region.outline)
    # Holes run clockwise, so the shoelace formula subtracts them.
    return float(sum(x @ np.roll(y, -1) - y @ np.roll(x, -1) for x, y in map(np.transpose, rings)) / 2)


def _summarise_diagram(diagram: Diagram) -> dict[str, Any]:
    return {
        "complete": diagram.complete,
        "notes": diagram.notes,
        "stable_share": compute_stable_fraction(diagram),
        "any_stable_share": compute_stable_fraction(diagram, of_any=True),
        "stable_outlines": [[ring.tolist() for ring in region.outline] for region in diagram.regions if region.stable],
        "points": [point.to_dict(with_unfolding=False) for point in diagram.points],
    }
