"""The plotly back end of `layers`: the traces and tooltips that chart.js shows.

The `customdata` of a vertex are the index of its tooltip, then its `Polyline.values`. Tooltips are set as text. Plotly
parses its own labels as markup, so those are escaped.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from hopfline.continuation.axis import Axis
from hopfline.numerics.arrays import Floats
from hopfline.plotting.layers import Fill, Label, Lines, Markers, Plot, TooltipRegion, interpolate_axis, scale_values
from hopfline.plotting.symbols import split_name

Trace = dict[str, Any]

_SYMBOLS = {
    "o": "circle", "s": "square", "D": "diamond", "p": "pentagon", "h": "hexagon", "*": "star", "v": "triangle-down",
    "<": "triangle-left", "^": "triangle-up", "X": "x", "+": "cross-thin", "1": "y-down", "x": "x-thin",
}  # fmt: skip
_PIXELS_PER_POINT = 1.4
# A larger group of chart-only markers would bury the curves, so it is hidden until its legend entry is clicked.
_MAX_VISIBLE_MARKERS = 60


def build_chart(plot: Plot) -> dict[str, Any]:
    """Return the data of chart.js, which are valid in strict JSON."""
    builder = _TraceBuilder(plot)
    lines = [layer for layer in plot.layers if isinstance(layer, Lines)]
    traces = [builder.build_fill(layer) for layer in plot.layers if isinstance(layer, Fill)]
    traces += _build_line_legend(lines)
    for layer in sorted(lines, key=lambda layer: (-layer.extra_width, layer.zorder)):
        traces += builder.build_lines(layer)
    markers = sorted((layer for layer in plot.layers if isinstance(layer, Markers)), key=lambda layer: layer.zorder)
    for group in dict.fromkeys(layer.group for layer in markers):
        traces.append(builder.build_markers([layer for layer in markers if layer.group == group]))
    traces += _build_labels([layer for layer in plot.layers if isinstance(layer, Label) and layer.group])
    regions = [
        {"rings": [builder.to_data(layer, ring).tolist() for ring in layer.rings], "tooltip": layer.tooltip}
        for layer in plot.layers
        if isinstance(layer, TooltipRegion)
    ]
    axes = {"xaxis": _build_axis(plot.x, "{}"), "yaxis": _build_axis(plot.y, plot.y_template)}
    names = [plot.x.name, plot.y_template.format(plot.y.name)]
    return {"traces": traces, "axes": axes, "tooltips": list(builder.tooltips), "regions": regions, "names": names}


class _TraceBuilder:
    """Converts layers to traces, and collects their distinct tooltips."""

    def __init__(self, plot: Plot) -> None:
        self.y_axis = plot.y
        self.tooltips: dict[str, int] = {}

    def to_data(self, layer: Fill | Markers | TooltipRegion, rows: Floats) -> Floats:
        return np.column_stack([rows[:, 0], interpolate_axis(self.y_axis, rows[:, 1])]) if layer.is_y_relative else rows

    def build_fill(self, layer: Fill) -> Trace:
        trace = _build_trace(layer.group, [self.to_data(layer, ring) for ring in layer.rings])
        trace |= {"fill": "toself", "line": {"width": 0, "simplify": False}, "showlegend": bool(layer.group)}
        if layer.hatch is None:
            return trace | {"fillcolor": layer.colour}
        return trace | {
            "fillpattern": {"shape": layer.hatch[0], "fgcolor": "#999", "bgcolor": layer.colour, "solidity": 0.1}
        }

    def build_lines(self, layer: Lines) -> list[Trace]:
        parts = [
            np.column_stack([line.vertices, np.full(len(line.vertices), self._add_tooltip(line.tooltip)), *line.values])
            for line in layer.polylines
        ]
        trace, line = _build_trace(layer.group, parts), _get_line_style(layer)
        line["width"] = _PIXELS_PER_POINT * (layer.width + layer.core_width + layer.extra_width)
        core = line | {"width": _PIXELS_PER_POINT * layer.core_width, "color": "white"}
        return [trace | {"line": stroke} for stroke in (line, core) if stroke["width"]]

    def build_markers(self, layers: Sequence[Markers]) -> Trace:
        """Merge the `layers` of a group, which share their colours, since plotly is slow with many traces."""
        first, rows = layers[0], [(layer, tooltip) for layer in layers for tooltip in layer.tooltips]
        positions = np.vstack([self.to_data(layer, layer.positions) for layer in layers])
        trace = _build_trace(first.group, [np.column_stack([positions, [self._add_tooltip(text) for _, text in rows]])])
        marker = {
            "symbol": [_SYMBOLS[layer.symbol] for layer, _ in rows],
            "size": [_PIXELS_PER_POINT * layer.size for layer, _ in rows],
            "color": first.colour,
            "opacity": 1,
            "line": {"color": first.edge_colour, "width": _PIXELS_PER_POINT * first.edge_width},
        }
        visible = "legendonly" if first.is_chart_only and len(rows) > _MAX_VISIBLE_MARKERS else True
        return trace | {"mode": "markers", "marker": marker, "showlegend": True, "visible": visible}

    def _add_tooltip(self, text: str) -> int:
        return self.tooltips.setdefault(text, len(self.tooltips))


def _build_trace(group: str, parts: Sequence[Floats]) -> Trace:
    """Join `parts` with gaps between them. Columns after x and y become `customdata`."""
    rows = np.vstack([np.vstack([part, np.full(part.shape[1], np.nan)]) for part in parts])[:-1]
    cells = np.where(np.isfinite(rows), rows.astype(object), np.array(None))
    trace = {"x": cells[:, 0].tolist(), "y": cells[:, 1].tolist(), "mode": "lines", "showlegend": False}
    trace |= {"name": escape(group), "legendgroup": group}
    return trace | {"customdata": cells[:, 2:].tolist()} if rows.shape[1] > 2 else trace


def _get_line_style(layer: Lines) -> Trace:
    # Plotly has no round caps, without which a shorter dash is invisible.
    lengths = [max(2, _PIXELS_PER_POINT * layer.width * length) for length in layer.dashes]
    return {
        "color": layer.colour,
        "dash": ",".join(f"{length:.1f}px" for length in lengths) or "solid",
        "simplify": False,
    }


def _build_line_legend(layers: Sequence[Lines]) -> list[Trace]:
    """Return an empty trace as the legend sample of each group. It is dashed only if the whole group is."""
    samples: dict[str, Lines] = {}
    for layer in layers:
        if layer.group not in samples or (samples[layer.group].dashes and not layer.dashes):
            samples[layer.group] = layer
    return [
        _build_trace(group, [np.full((1, 2), np.nan)]) | {"line": _get_line_style(layer), "showlegend": True}
        for group, layer in samples.items()
    ]


def _build_labels(labels: Sequence[Label]) -> list[Trace]:
    traces = []
    for group in dict.fromkeys(label.group for label in labels):
        members = [label for label in labels if label.group == group]
        trace = _build_trace(group, [np.vstack([label.geometry[0] for label in members])])
        sides = [("top right", "bottom left")[index % 2] for index in range(len(members))]
        # Plotly offsets text by the size of its marker.
        trace |= {"mode": "markers+text", "marker": {"size": 10, "opacity": 0}, "textposition": sides}
        traces.append(trace | {"text": [escape(label.text) for label in members]})
    return traces


def _build_axis(axis: Axis, template: str) -> dict[str, Any]:
    stem, subscripts = split_name(axis.name)
    symbol = Markup("<i>{}</i><sub>{}</sub>" if subscripts else "<i>{}</i>").format(stem, ",".join(subscripts))
    low, high = scale_values(axis, axis[1:]).tolist()
    limits = {"type": axis.scale, "range": [low, high], "minallowed": low, "maxallowed": high}
    return {"title": {"text": template.format(symbol), "font": {"size": 20}}} | limits
