"""Draw a sweep: stable regions and boundary points along a third parameter, or regimes beneath a diagram's curves."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, to_hex

from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.plotting.curves import build_curve_layers, compute_opacities, find_runs
from hopfline.plotting.diagram import get_coordinates
from hopfline.plotting.layers import Fill, Label, Layer, Lines, Markers, Plot, Polyline
from hopfline.plotting.markers import get_point_symbol
from hopfline.plotting.shading import build_fill
from hopfline.plotting.static_figure import draw_plot, get_properties
from hopfline.space.domain import get_domain
from hopfline.workflows.sweeps.cells import RegimeCell
from hopfline.workflows.sweeps.results import Sweep

_MAX_TICKS = 12
_MAX_LEGEND_ENTRIES = 12
_MAX_LABELLED_POINTS = 30
# Pale, so that the curves stand out. A cell's mode is written in it.
_REGIME_FILLS = {
    "equilibrium": style.STABLE_FILL, "another equilibrium": "#A5C9A7", "pattern": "#F6E49C", "periodic": "#B5D5EE",
    "quasiperiodic": "#D5BFE6", "irregular": "#F2B5A5", "unsettled": "#CFCFCF",
}  # fmt: skip
_HATCHES = ("xx", "//", "\\\\", "++", "..", "oo", "--", "||")
# With more cells along a side, the mode number no longer fits in a cell.
_MAX_NUMBERED_GRID_SIZE = 40
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def plot_sweep(result: Sweep, ax: Axes | None = None) -> Axes:
    """Draw on `ax`, or on a new figure."""
    ax = ax or style.create_axes()
    plot = Plot(style.format_model_title(result.model), result.x, result.y, [], {}, result.warnings)
    if (diagram := result.diagram) is not None:
        lines, _, curve_legend = build_curve_layers(diagram, compute_opacities(diagram, diagram.curves))
        legend = {**_draw_cells(result, diagram.window, ax), **curve_legend}
        return draw_plot(plot._replace(layers=lines, legend=legend, warnings=result.warnings + diagram.warnings), ax)
    name, count = result.settings["over"], len(result.places)
    colours = list(map(to_hex, matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))))
    scale = ScalarMappable(BoundaryNorm(np.arange(count + 1) - 0.5, count), ListedColormap(colours))
    bar = ax.figure.colorbar(scale, ax=ax, location="bottom", aspect=50, pad=0.02, label=style.format_symbol(name))
    ticks = range(0, count, -(-count // _MAX_TICKS))
    bar.set_ticks(ticks, labels=[f"{result.places[index][name]:g}" for index in ticks])
    bar.minorticks_off()
    return draw_plot(_add_diagrams(plot, result, colours), ax)


def _add_diagrams(plot: Plot, result: Sweep, colours: list[str]) -> Plot:
    """Add the stable regions, stability boundary and boundary points of each diagram, in its colour."""
    layers, labels, obstacles, legend = list[Layer](), [], [], dict[str, Layer | None]()
    for diagram, colour in zip(result.results, colours, strict=True):
        if diagram is None:
            continue
        if stable_regions := [region for region in diagram.regions if region.stable_states]:
            fill = build_fill("stable", stable_regions, style.STABLE_FILL)
            layers.append(replace(fill, alpha=min(1, max(0.02, 2 / len(colours)))))
            legend["stable; darker for\nmore of the values"] = fill
        if lines := [
            c.vertices[rows] for c in diagram.curves for rows in find_runs(c.on_boundary) if c.on_boundary[rows.start]
        ]:
            layers.append(Lines(id="boundary", polylines=[*map(Polyline, lines)], colour=colour, width=1.5, zorder=2))
            legend["stability boundary"] = Lines(colour="0.3", width=1.5)
            obstacles += lines
        for point in (point for point in diagram.points if point.on_boundary):
            position, symbol = get_coordinates(diagram, [point]), get_point_symbol(point.kind)
            marker = Markers(id=point.kind, positions=position, symbol=symbol, colour="white", edge_colour="black")
            layers.append(replace(marker, colour=colour, edge_width=0.6, zorder=6))
            legend[style.format_kind(point.kind)] = marker
            labels.append(Label(text=", ".join(map(str, point.modes)), anchor="point", geometry=[position]))
    pairs = [pair for pair in itertools.pairwise(result.results) if all(pair)]
    if segments := [Polyline(segment) for pair in pairs for segment in _match_boundary_points(*pair)]:
        layers.append(Lines(id="moves", polylines=segments, colour="0.15", width=0.8, dashes=(1, 1.65), zorder=5))
        legend["same kind and modes\nat the next value"] = layers[-1]
    if result.finished and not legend:
        legend["stable nowhere"] = None
    if get_domain(result.model).has_modes and len(labels) <= _MAX_LABELLED_POINTS:
        layers += labels
    return plot._replace(layers=layers, legend=legend, obstacles=obstacles)


def _match_boundary_points(first: Diagram, second: Diagram) -> Iterator[Floats]:
    """Yield segments between mutually nearest boundary points that have the same kind and modes."""
    before, after = ([point for point in diagram.points if point.on_boundary] for diagram in (first, second))
    if before and after:
        starts, ends = get_coordinates(first, before), get_coordinates(second, after)
        is_same_kind = np.array([[(p.kind, p.modes) == (q.kind, q.modes) for q in after] for p in before])
        shifts = first.window.to_positions(starts)[:, None] - first.window.to_positions(ends)
        distances = np.where(is_same_kind, np.linalg.norm(shifts, axis=2), np.inf)
        for row, column in enumerate(distances.argmin(axis=1)):
            if is_same_kind[row, column] and distances[:, column].argmin() == row:
                yield np.array([starts[row], ends[column]])


def _draw_cells(result: Sweep, window: Window, ax: Axes) -> dict[str, Fill]:
    """Draw the regime of each cell, and return the legend."""
    grid = np.array(result.settings["grid"])
    centres = np.array([list(position.values()) for position in result.places])
    corners: Any = window.to_coordinates(window.to_positions(centres)[:, None] + _CORNERS / grid)
    is_numbered = grid.max() <= _MAX_NUMBERED_GRID_SIZE
    groups: dict[tuple[str, int | None], list[int]] = {}
    for index, cell in enumerate(result.results):
        key = ("failed" if index in result.failures else "not yet done", None) if cell is None else _classify_cell(cell)
        groups.setdefault(key, []).append(index)
    legend = {}
    hatches, order = itertools.cycle(_HATCHES), [*_REGIME_FILLS, *sorted(name for name, _ in groups)]
    for name, mode in sorted(groups, key=lambda key: (order.index(key[0]), key[1] or 0)):
        cells, label = groups[name, mode], name if mode is None else f"{name}, mode {mode}"
        if name in _REGIME_FILLS:
            modes = sorted(other or 0 for regime, other in groups if regime == name)
            strength = 1.0 if len(modes) == 1 else 0.55 + 1.1 * modes.index(mode or 0) / (len(modes) - 1)
            fill = Fill(colour=style.compute_tint(_REGIME_FILLS[name], strength))
        else:
            fill = Fill(colour="white", edge_colour="0.6", hatch=None if name == "not yet done" else next(hatches))
        squares = PolyCollection(corners[cells], antialiased=False, zorder=0.5, gid=label, **get_properties(fill))
        ax.add_collection(squares, autolim=False)
        if mode is not None and is_numbered:
            for x, y in centres[cells]:
                text = ax.text(x, y, str(mode), ha="center", va="center", color="0.3", zorder=1)
                text.set(fontsize=min(8, 170 / grid.max()), in_layout=False)
        if mode is not None and is_numbered and len(groups) > _MAX_LEGEND_ENTRIES:
            legend[f"{name} (mode in cell)"] = Fill(colour=_REGIME_FILLS.get(name, "white"))
        else:
            legend[style.sanitize_without_math(label)] = fill
    return legend


def _classify_cell(cell: RegimeCell) -> tuple[str, int | None]:
    return (cell.label, None) if cell.regime is None or cell.mode is None else (cell.regime, cell.mode)
