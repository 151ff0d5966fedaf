"""The layers of a scan or a branch diagram: each branch against the parameter, solid where it is stable."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from hopfline.continuation.axis import Axis, LogAxis
from hopfline.diagrams.base import BranchDiagram
from hopfline.diagrams.branches import Branches
from hopfline.diagrams.coexistence import compute_bands
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.plotting.coincident_curves import separate_curves
from hopfline.plotting.layers import (
    AUTOSCALE_MARGIN,
    Fill,
    Label,
    Layer,
    Legend,
    Lines,
    Plot,
    Polyline,
    TooltipRegion,
    interpolate_axis,
)
from hopfline.plotting.markers import build_point_label, build_point_markers, build_verdict_markers
from hopfline.results.branch import Branch
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.runtime.errors import InputError, suggest_choice
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode
from hopfline.steady_states.base import has_constant_base_state

_COEXISTENCE_FILL = Fill(id="coexistence", colour="#FDF5DF")
_STABILITY_STYLES = {
    "stable": Lines(colour="0.4", width=2.2, zorder=4),
    # Without white gaps, two coincident unstable branches could look like a solid line.
    "unstable": Lines(colour="0.4", width=1.1, zorder=3, dashes=(4, 2.2), gap_colour="white"),
    "stability unknown": Lines(colour="0.4", width=2.0, zorder=3, dashes=(0.1, 2.2), has_round_caps=True),
}
# A species whose relative variation is below this is treated as constant.
_CONSTANT_RTOL = 1e-8
# Values that span more than this factor get a logarithmic axis.
_LOG_SCALE_RATIO = 1e3
# With more points, only those on the stability boundary are labelled.
_MAX_LABELLED_POINTS = 24
# With more points, only those on the stability boundary are drawn.
_MAX_DRAWN_POINTS = 40
# Position of the verification markers, as a fraction of the axes' height.
_VERDICT_HEIGHT = 0.025
# Interpolated samples for each continuation step, so that branches look smooth.
_SAMPLES_PER_STEP = 8


class Measure(NamedTuple):
    """What the vertical axis shows: the "max", "min" or "mean" of a species, or the "period"."""

    kind: str
    species: str = ""

    def evaluate(self, branch: Branch) -> Floats:
        if self.kind in ("max", "min"):
            return branch.range[self.species][:, int(self.kind == "max")]
        return branch.mean[self.species] if self.kind == "mean" else branch.period


def parse_measure(result: BranchDiagram, text: str | None) -> Measure:
    """Parse "u", "min u" or "period". The default is the maximum of the first species that varies."""
    species = list(result.branches[0].range)
    if text is None:
        values = {name: np.concatenate([branch.range[name] for branch in result.branches]) for name in species}
        varying = (name for name, extrema in values.items() if np.ptp(extrema) > _CONSTANT_RTOL * np.abs(extrema).max())
        return Measure("max", next(varying, species[0]))
    choices = {"period": Measure("period")} | {name: Measure("max", name) for name in species}
    choices |= {f"{kind} {name}": Measure(kind, name) for kind in ("max", "min", "mean") for name in species}
    key = " ".join(str(text).replace(":", " ").split())
    if key not in choices:
        raise InputError(f"The figure cannot show {key[:60]!r}. {suggest_choice(key, choices)}")
    if choices[key].kind == "period" and not any(branch.kind == "orbit" for branch in result.branches):
        raise InputError(f"There is no orbit, so there is no period to show. Show a species, such as {species[0]}.")
    return choices[key]


def build_branch_plot(result: BranchDiagram, show: str | None = None, modes: Collection[Mode] | None = None) -> Plot:
    """`modes` limits the patterns and orbits. The shading takes all of them into account."""
    measure = parse_measure(result, show)
    selected = [b for b in result.branches if modes is None or b.kind == "equilibrium" or b.mode in modes]
    branches = [branch for branch in selected if np.isfinite(measure.evaluate(branch)).any()]
    y_axis, is_constant = _choose_y_axis(result.x, branches, measure)

    lines, branch_labels, legend = _build_branch_layers(result, branches, measure, y_axis)
    layers: list[Layer] = [*lines, *_build_band_layers(result)]
    if any(isinstance(layer, Fill) for layer in layers):
        legend["several stable states"] = _COEXISTENCE_FILL
    point_layers, point_legend, omits_points = _build_point_layers(result, branches, measure)
    layers += point_layers + branch_labels
    legend |= point_legend

    cases = result.verification.cases if isinstance(result, Branches) and result.verification else []
    positions = np.array([[case.at[result.x.name], _VERDICT_HEIGHT] for case in cases])
    for markers in build_verdict_markers(cases, positions):
        layers.append(replace(markers, is_y_relative=True))
        legend[f"{len(markers.positions)} {markers.id}"] = markers
    notes = {
        "branches that coincide\nare drawn side by side": any(layer.offset for layer in lines),
        "other modes left out": len(selected) < len(result.branches),
        "points between unstable\nstates left out": omits_points,
    }
    legend |= {text: None for text, applies in notes.items() if applies}

    y_template = "period" if measure.kind == "period" else f"{measure.kind} {{}}"
    if all(branch.kind == "equilibrium" for branch in result.branches) and has_constant_base_state(result.model):
        y_template = "{} at the equilibrium"
    title = style.format_model_title(result.model)
    obstacles = [layer.interpolated for layer in lines if layer.interpolated is not None]
    return Plot(title, result.x, y_axis, layers, legend, result.warnings, obstacles, y_template, not is_constant)


def _choose_y_axis(x_axis: Axis, branches: Sequence[Branch], measure: Measure) -> tuple[Axis, bool]:
    """Return an axis that covers the values of `measure`, and whether they are constant."""
    values = np.concatenate([np.empty(0), *map(measure.evaluate, branches)])
    low, high = (float(np.nanmin(values)), float(np.nanmax(values))) if branches else (0.0, 1.0)
    if high - low <= _CONSTANT_RTOL * max(-low, high):
        return Axis(measure.species, low - (abs(low) or 1), low + (abs(low) or 1)), True
    # A density that falls to zero is clearest on a linear axis.
    is_log = 0 < _LOG_SCALE_RATIO * low < high and (x_axis.scale == "log" or measure.kind in ("min", "period"))
    axis = (LogAxis if is_log else Axis)(measure.species, low, high)
    low, high = interpolate_axis(axis, np.array([-AUTOSCALE_MARGIN, 1 + AUTOSCALE_MARGIN])).tolist()
    return axis._replace(low=low, high=high), False


def _build_branch_layers(
    result: BranchDiagram, branches: Sequence[Branch], measure: Measure, y_axis: Axis
) -> tuple[list[Lines], list[Layer], dict[str, Layer | None]]:
    """Return the lines, labels and legend. Branches with a stable segment have priority for colours and offsets."""
    ranked = sorted(branches, key=lambda branch: 0 not in branch.unstable)
    colours = {branch.id: "#000000" if branch.kind == "equilibrium" else style.GREY for branch in branches}
    colours |= zip((branch.id for branch in ranked if branch.kind != "equilibrium"), style.COLOURS, strict=False)
    vertices = {branch.id: np.column_stack([branch.x, measure.evaluate(branch)]) for branch in branches}
    is_log = [axis.scale == "log" for axis in (result.x, y_axis)]
    curves = {name: _interpolate_monotone(rows, is_log) for name, rows in vertices.items()}
    offsets, extra_widths = separate_curves((result.x, y_axis), curves, [branch.id for branch in ranked])

    lines, labels, stabilities = [], list[Layer](), set()
    for branch in branches:
        name, curve, colour = f"{branch.id}: {result.describe_branch(branch)}", curves[branch.id], colours[branch.id]
        # The vertices of an equilibrium are dense enough, and its branch can have corners.
        stride = _SAMPLES_PER_STEP if branch.kind == "equilibrium" else 1
        for segment in branch.split_segments():
            stabilities.add(stability := style.describe_stability(segment.unstable))
            counted = f", with {segment.unstable} such {'multipliers' if branch.kind == 'orbit' else 'roots'}"
            tooltip = f"Branch {name}\n{stability}{counted if segment.unstable else ''}"
            layer = replace(
                _STABILITY_STYLES[stability],
                id=branch.id,
                group=name,
                colour=colour,
                polylines=[
                    Polyline(vertices[branch.id][segment.rows], tooltip, [2 * np.pi / branch.period[segment.rows]])
                ],
                interpolated=curve[_SAMPLES_PER_STEP * segment.first : _SAMPLES_PER_STEP * segment.last + 1 : stride],
                offset=offsets.get(branch.id, 0),
                extra_width=extra_widths.get(branch.id, 0),
            )
            lines.append(layer)
        # The legend names only the coloured branches. An equilibrium that coincides with another is named beside it.
        if len(result.branches) > 1 and colour not in style.COLOURS:
            label = Label(
                id=branch.id, text=branch.id, anchor="curve", geometry=[curve], colour=style.get_bold_colour(colour)
            )
            labels.append(label)
            if branch.kind == "equilibrium":
                labels.append(replace(label, anchor="point", geometry=[curve[[len(curve) // 2]]]))

    legend: dict[str, Layer | None] = {}
    for branch in sorted(branches, key=lambda branch: colours[branch.id] == style.GREY):
        name = f"{style.sanitize_text(branch.id)}: {result.describe_branch(branch)}"
        name = {"#000000": "equilibrium", style.GREY: "other branches"}.get(colours[branch.id], name)
        legend[name] = Lines(colour=colours[branch.id], width=1.6)
    return lines, labels, legend | {text: sample for text, sample in _STABILITY_STYLES.items() if text in stabilities}


def _interpolate_monotone(vertices: Floats, is_log: list[bool]) -> Floats:
    """Interpolate without leaving the box between consecutive vertices, so that folds do not move."""
    scaled = np.log(vertices, out=vertices.copy(), where=is_log)
    steps = np.hypot(*(np.diff(scaled, axis=0) / np.maximum(np.ptp(scaled, axis=0), np.finfo(float).tiny)).T)
    arclengths = np.concatenate([[0], np.maximum(steps, _CONSTANT_RTOL).cumsum()])
    if len(vertices) < 2 or not np.isfinite(arclengths).all():
        return np.repeat(vertices, _SAMPLES_PER_STEP, axis=0)
    indices = np.arange(_SAMPLES_PER_STEP * len(steps) + 1) / _SAMPLES_PER_STEP
    curve = PchipInterpolator(arclengths, scaled)(np.interp(indices, np.arange(len(vertices)), arclengths))
    return np.exp(curve, out=curve, where=is_log)


def _build_band_layers(result: BranchDiagram) -> list[Layer]:
    """Return a tooltip for each band, and a fill wherever several states are stable."""

    def build_rings(low: float, high: float) -> list[Floats]:
        return [np.array([[low, 0], [high, 0], [high, 1], [low, 1], [low, 0]])]

    bands = compute_bands(result)
    layers: list[Layer] = [TooltipRegion(rings=build_rings(b.low, b.high), tooltip=b.summary) for b in bands]
    for is_multistable, (*run,) in itertools.groupby(bands, lambda band: len(band.stable) > 1):
        if is_multistable:
            layers.append(replace(_COEXISTENCE_FILL, rings=build_rings(run[0].low, run[-1].high)))
    return [replace(layer, is_y_relative=True) for layer in layers]


def _build_point_layers(
    result: BranchDiagram, branches: Sequence[Branch], measure: Measure
) -> tuple[list[Layer], Legend, bool]:
    """Return the markers and labels of the points on `branches`, their legend, and whether the figure omits any."""
    positions: dict[str, tuple[float, float]] = {}
    for branch in branches:
        for vertex, point_id in branch.nodes:
            positions.setdefault(point_id, (branch.x[vertex], measure.evaluate(branch)[vertex]))
    points = [point for point in result.points if point.id in positions]
    tooltips = [
        f"{style.format_kind(p.kind)} on {p.branch}\n{format_parameter_values(p.at)}\n{p.detail}" for p in points
    ]
    coordinates = np.array([positions[point.id] for point in points])
    markers, legend = build_point_markers(points, coordinates, tooltips, len(points) > _MAX_DRAWN_POINTS)
    # Without coloured branches, the label gives the mode of an onset.
    shows_mode = get_domain(result.model).has_numbered_modes and all(b.kind == "equilibrium" for b in result.branches)
    labels = [
        build_point_label(point, marker, f" (mode {point.mode})" * shows_mode, branches[-1].kind == "equilibrium")
        for point, marker in sorted(zip(points, markers, strict=True), key=lambda pair: not pair[0].on_boundary)
        if point.on_boundary or len(points) <= _MAX_LABELLED_POINTS
    ]
    return [*markers, *labels], legend, any(marker.is_chart_only for marker in markers)
