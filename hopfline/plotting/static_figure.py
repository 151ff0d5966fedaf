"""The matplotlib back end of `layers`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import AbstractPathEffect, Normal, Stroke
from matplotlib.transforms import IdentityTransform

from hopfline.plotting import style
from hopfline.plotting.labels import draw_labels
from hopfline.plotting.layers import AUTOSCALE_MARGIN, Fill, Layer, Lines, Markers, Plot


def draw_plot(plot: Plot, ax: Axes | None = None) -> Axes:
    """Draw on `ax`, or on a new figure."""
    ax = ax or style.create_axes()
    ax.set(xscale=plot.x.scale, yscale=plot.y.scale, xlim=plot.x[1:])
    for layer in plot.layers:
        _draw_layer(ax, layer)
    if plot.autoscale_y:
        ax.margins(y=AUTOSCALE_MARGIN)
    else:
        ax.set_ylim(plot.y[1:])
    style.label_axes(ax, style.format_symbol(plot.x.name), plot.y_template.format(style.format_symbol(plot.y.name)))
    ax.set_title(plot.title, fontsize=11, loc="left", **style.PLAIN_TEXT)
    style.add_legend(ax, {text: _create_handle(sample) for text, sample in plot.legend.items()})
    style.mark_incomplete(ax, plot.warnings)
    draw_labels(ax, plot)
    return ax


def _draw_layer(ax: Axes, layer: Layer) -> None:
    transform = ax.get_xaxis_transform() if layer.is_y_relative else ax.transData
    properties = get_properties(layer)
    properties.update(gid=layer.id, zorder=layer.zorder, transform=transform)
    if isinstance(layer, Fill):
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in layer.rings))
        ax.add_artist(PathPatch(path, **properties))
    elif isinstance(layer, Markers) and not layer.is_chart_only:
        ax.plot(*layer.positions.T, **properties)
    elif isinstance(layer, Lines) and layer.interpolated is not None:
        ax.plot(*layer.interpolated.T, **properties)
    elif isinstance(layer, Lines):
        # Lighter, not transparent: many faint curves must not add up to a dark one.
        properties["color"] = [style.compute_tint(layer.colour, line.opacity) for line in layer.polylines]
        ax.add_collection(LineCollection([line.vertices for line in layer.polylines], **properties), autolim=False)


def _create_handle(sample: Layer | None) -> Patch | Line2D:
    return Patch(**get_properties(sample)) if isinstance(sample, Fill) else Line2D([], [], **get_properties(sample))


def get_properties(layer: Layer | None) -> dict[str, Any]:
    """Return the keyword arguments that give a matplotlib artist the style of `layer`."""
    if isinstance(layer, Fill):
        edge = {"edgecolor": layer.edge_colour, "linewidth": layer.edge_width}
        return {"facecolor": layer.colour, "hatch": layer.hatch, "alpha": layer.alpha, **edge}
    if isinstance(layer, Markers):
        edge = {"mec": layer.edge_colour, "mew": layer.edge_width}
        return {"marker": layer.symbol, "ms": layer.size, "mfc": layer.colour, "linestyle": "none", **edge}
    if not isinstance(layer, Lines):
        return {"linestyle": "none"}
    properties: dict[str, Any] = {"color": layer.colour, "alpha": layer.alpha, "gapcolor": layer.gap_colour}
    properties |= {"linewidth": layer.width + layer.core_width, "linestyle": (0, layer.dashes) if layer.dashes else "-"}
    if layer.has_round_caps:
        properties["dash_capstyle"] = "round"
    if layer.core_width:
        properties["path_effects"] = [Normal(), Stroke(linewidth=layer.core_width, foreground="white")]
    elif layer.offset:
        properties["path_effects"] = [_NormalOffset(layer.offset)]
    return properties


class _NormalOffset(AbstractPathEffect):
    """Path effect that shifts a line along its normal on the page, without changing its data."""

    def __init__(self, points: float) -> None:
        super().__init__()
        self.points = points

    def draw_path(self, renderer: Any, gc: Any, tpath: Any, affine: Any, rgbFace: Any = None) -> None:
        positions = affine.transform(tpath.vertices) @ [1, 1j]
        positions = positions[np.append(True, np.diff(positions) != 0)]
        if len(positions) > 1:
            normals = 1j * np.exp(1j * np.angle(np.gradient(positions)))
            positions = positions + renderer.points_to_pixels(self.points) * normals
        renderer.draw_path(gc, Path(np.column_stack([positions.real, positions.imag])), IdentityTransform(), rgbFace)
