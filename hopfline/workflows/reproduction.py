"""`reproduce`: compare a paper's printed values with computed ones.

hopfline/data/published/NAME.toml belongs to the bundled model NAME. It lists `diagrams` to trace and `results` to find.
A result is the first point of a `kind` in a `diagram` (counted from 1) or along a `scan`: on the stability boundary, or
else in the given `modes`. Or it is a diagram's `crossing_set` of one mode. With none of these it is the equilibrium and
its roots. Each of its `values` names a `quantity`, its `printed` digits and, where those are known to differ, a key of
`reasons`.
"""

import tomllib
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from hopfline import data
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.scanning import scan
from hopfline.diagrams.tracing import trace_equilibria
from hopfline.model.model import Model
from hopfline.model.parsing.reader import restore_model
from hopfline.results.point import BifurcationPoint, compute_paper_scaling_at
from hopfline.runtime.diagnostics import Diagnosed, Diagnostic, build_note, build_warning
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.errors import InputError
from hopfline.steady_states.roots import Spectrum
from hopfline.steady_states.spectrum import roots

Quantities = dict[str, float | str | None]
_Findings = tuple[Quantities, list[Diagnostic]]


@dataclass(frozen=True)
class PublishedValue:
    """One printed value. `computed` is None if it was not found, and `reason` is empty where the two agree."""

    result: str
    where: str
    settings: dict[str, float]
    quantity: str
    printed: str
    computed: float | str | None
    agrees: bool
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Diagnosed):
    """The results for one bundled model. `diagrams` are keyed by the paper's figure.

    It is complete if every computation was, and every difference has a recorded reason.
    """

    name: str
    source: str
    diagrams: dict[str, Diagram]
    values: list[PublishedValue]
    diagnostics: list[Diagnostic]

    def __repr__(self) -> str:
        agreeing = f"{sum(value.agrees for value in self.values)} of {len(self.values)} values agree"
        return f"<hopfline reproduction of {self.name!r}: {agreeing}{', INCOMPLETE' * (not self.complete)}>"

    def to_dict(self) -> dict[str, Any]:
        diagrams = [
            {"figure": figure, "x": diagram.x._asdict(), "y": diagram.y._asdict(), "complete": diagram.complete}
            | {"parameters": diagram.model.parameters}
            | {part: len(getattr(diagram, part)) for part in ("curves", "points", "regions")}
            for figure, diagram in self.diagrams.items()
        ]
        head = {"name": self.name, "source": self.source} | self.serialize_diagnostics()
        return head | {"diagrams": diagrams, "values": [vars(value) for value in self.values]}


def reproduce(name: str | None = None, *, progress: Progress = ignore_progress) -> list[Reproduction]:
    """Recompute the diagrams and printed values of one bundled model's paper, or of them all."""
    if name in set(data.list_model_names()) - set(data.list_paper_names()):
        raise InputError(f"{name} comes from no paper. Choose from: {', '.join(data.list_paper_names())}.")
    return [_reproduce_paper(each, progress) for each in (data.list_paper_names() if name is None else [name])]


def _reproduce_paper(name: str, progress: Progress) -> Reproduction:
    model = restore_model(data.read_model_text(name), name, None)
    paper = tomllib.loads((data.DATA_DIRECTORY / "published" / f"{name}.toml").read_text(encoding="utf-8"))
    diagrams, values, diagnostics = {}, [], []
    for done, entry in enumerate(paper["diagrams"]):
        progress(f"Tracing {name}", done, len(paper["diagrams"]))
        diagram = diagrams[entry["figure"]] = trace_equilibria(model, entry["x"], entry["y"], params=entry.get("set"))
        diagnostics += _prefix_warnings(f"{name}, {entry['figure']}: ", diagram.diagnostics)
    for done, entry in enumerate(paper["results"]):
        progress(f"Comparing {name}", done, len(paper["results"]))
        settings = (paper["diagrams"][entry["diagram"] - 1] if "diagram" in entry else entry).get("set", {})
        quantities, problems = _compute_quantities(entry, model.with_parameters(settings), list(diagrams.values()))
        for value in entry["values"]:
            quantity, computed = value.get("symbol", value["quantity"]), quantities.get(value["quantity"])
            is_match, reason = matches_printed_value(value["printed"], computed), ""
            if computed is None:
                problems.append(build_warning("value-not-found", "{name} was not found.", name=quantity))
            elif not is_match and "reason" not in value:
                text = "{name} differs from the printed value for no known reason."
                problems.append(build_warning("unexplained-difference", text, name=quantity))
            elif not is_match:
                reason = paper["reasons"][value["reason"]]
            origin = entry["title"], entry["where"], settings
            values.append(PublishedValue(*origin, quantity, value["printed"], computed, is_match, reason))
        diagnostics += _prefix_warnings(f"{name}, {entry['where']}: ", problems)
    diagnostics += [build_note("paper-note", "{text}", text=note) for note in paper.get("notes", [])]
    return Reproduction(name, paper["source"], diagrams, values, diagnostics)


def _prefix_warnings(prefix: str, diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    return [diagnostic.add_prefix(prefix) for diagnostic in diagnostics if diagnostic.is_warning]


def matches_printed_value(printed: str, computed: float | str | None) -> bool:
    """Return whether `computed` rounds to the `printed` digits. An integer is exact, and text must be equal."""
    if computed is None or isinstance(computed, str):
        return computed == printed
    decimals = len(printed.partition(".")[2]) or 9
    return abs(Decimal(computed) - Decimal(printed)) <= Decimal("0.5").scaleb(-decimals)


def _compute_quantities(entry: dict[str, Any], model: Model, diagrams: list[Diagram]) -> _Findings:
    """Return the quantities of a result, and the diagnostics of their computation."""
    if "scan" in entry:
        result = scan(model, entry["scan"])
        return _compute_point_quantities(entry, model, result.points), list(result.diagnostics)
    if "diagram" not in entry:
        return _get_spectrum_quantities(roots(model, count=1))
    diagram = diagrams[entry["diagram"] - 1]
    if "crossing_set" not in entry:
        return _compute_point_quantities(entry, model, diagram.points), []
    intervals = (diagram.crossing_sets or {}).get(entry["crossing_set"])
    if not intervals:
        return {}, []
    types = ", ".join(interval.type for interval in intervals)
    return {"lowest omega": intervals[0].low, "highest omega": intervals[-1].high, "curves": types}, []


def _get_spectrum_quantities(spectrum: Spectrum) -> _Findings:
    quantities = _get_equilibrium_quantities(spectrum.equilibrium)
    if any(diagnostic.code == "ill-posed" for diagnostic in spectrum.diagnostics):
        return quantities | {"stability": "ill-posed"}, []
    if spectrum.unstable is None:
        return quantities | {"stability": "unknown"}, list(spectrum.diagnostics)
    quantities["stability"] = "stable" if spectrum.stable else "unstable" if spectrum.unstable else "critical"
    return quantities | {"unstable roots": sum(spectrum.unstable.values())}, list(spectrum.diagnostics)


def _get_equilibrium_quantities(state: dict[str, float]) -> Quantities:
    return {f"equilibrium {species}": value for species, value in state.items()}


def _compute_point_quantities(entry: dict[str, Any], model: Model, points: list[BifurcationPoint]) -> Quantities:
    candidates = (point for point in points if point.kind == entry["kind"])
    point = next((p for p in candidates if (p.modes == entry["modes"] if "modes" in entry else p.on_boundary)), None)
    if point is None:
        return {}
    k1, k2 = compute_paper_scaling_at(model, point, entry.get("time_unit"))
    quantities = _get_equilibrium_quantities(point.equilibrium) | point.at | {"modes": ", ".join(map(str, point.modes))}
    if len(point.modes) == 1:
        return quantities | {"omega": point.omegas[0], "K1": next(iter(k1[0].values())), "K2": k2[0][0]}
    for j, (slopes, cubic) in enumerate(zip(k1, k2, strict=True), start=1):
        quantities |= {f"K1[{j},{name}]": slope for name, slope in slopes.items()}
        quantities |= {f"K2[{j},{k}]": value for k, value in enumerate(cubic, start=1)}
    if unfolding := point.unfolding:
        quantities |= {f"unfolding {letter}": getattr(unfolding, letter) for letter in "bcd"}
    return quantities
