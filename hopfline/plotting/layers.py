"""A plot as plain data. `static_figure` draws it with matplotlib, and `report.chart` with plotly.

Colours are strings, sizes are in typographic points, and marker symbols and hatches are matplotlib's. Only the chart
shows tooltips. Since it can be zoomed and filtered, it ignores the fields that thin out a crowded figure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hopfline.continuation.axis import Axis
from hopfline.numerics.arrays import Floats

# Space above and below the data on an autoscaled axis, as a fraction of their range.
AUTOSCALE_MARGIN = 0.08


@dataclass(frozen=True, kw_only=True)
class Layer:
    """`id` identifies the layer in an SVG file, and `group` is the entry of the chart's legend that toggles it.

    If `is_y_relative`, y coordinates are fractions of the plot's height.
    """

    id: str = ""
    group: str = ""
    colour: str = "black"
    zorder: float = 0.5
    is_y_relative: bool = False


@dataclass(frozen=True, kw_only=True)
class Fill(Layer):
    """Closed `rings`: outer ones anticlockwise, and holes clockwise. The hatch has the colour of the edge."""

    rings: Sequence[Floats] = ()
    hatch: str | None = None
    edge_colour: str | None = None
    edge_width: float = 0
    alpha: float | None = None


class Polyline(NamedTuple):
    """`values` has a column for the frequency and one for the cubic coefficient, or fewer, for the tooltip."""

    vertices: Floats
    tooltip: str = ""
    values: Sequence[Floats] = ()
    opacity: float = 1


@dataclass(frozen=True, kw_only=True)
class Lines(Layer):
    """Polylines of one style. `dashes` are on and off lengths in line widths, and a double line has a white core.

    The figure draws `interpolated`, if given, instead of the computed vertices. It separates coincident lines by
    `offset` to their left. An offset would not survive a zoom, so the chart adds `extra_width` instead.
    """

    polylines: Sequence[Polyline] = ()
    width: float = 1
    dashes: tuple[float, ...] = ()
    core_width: float = 0
    gap_colour: str | None = None
    has_round_caps: bool = False
    alpha: float | None = None
    interpolated: Floats | None = None
    offset: float = 0
    extra_width: float = 0


@dataclass(frozen=True, kw_only=True)
class Markers(Layer):
    positions: Floats
    tooltips: Sequence[str] = ()
    symbol: str
    size: float = 6
    edge_colour: str
    edge_width: float = 1
    is_chart_only: bool = False


@dataclass(frozen=True, kw_only=True)
class Label(Layer):
    """Text beside a point, on a curve, or inside the rings of a region. The chart shows only labels with a `group`.

    Labels are placed in order, where there is space. Those with the same `id` are alternatives.
    """

    text: str
    anchor: Literal["point", "curve", "region"]
    geometry: Sequence[Floats]
    allow_leader: bool = True


@dataclass(frozen=True, kw_only=True)
class TooltipRegion(Layer):
    rings: Sequence[Floats]
    tooltip: str


# The figure's legend: a sample layer for each entry, or None for text alone.
Legend = Mapping[str, Layer | None]


class Plot(NamedTuple):
    """`y_template` formats the title of the y axis from its name. Labels avoid the polylines in `obstacles`.

    With `autoscale_y`, the figure's y range also covers whatever else is drawn on the same axes.
    """

    title: str
    x: Axis
    y: Axis
    layers: Sequence[Layer]
    legend: Legend
    warnings: Sequence[str]
    obstacles: Sequence[Floats] = ()
    y_template: str = "{}"
    autoscale_y: bool = False


def scale_values(axis: Axis, values: Floats | Sequence[float]) -> Floats:
    """Return `values` in the units in which `axis` is uniform."""
    return np.log10(values) if axis.scale == "log" else np.asarray(values)


def interpolate_axis(axis: Axis, fractions: Floats) -> Floats:
    """Return the values at `fractions` of the length of `axis`."""
    low, high = scale_values(axis, axis[1:])
    scaled = low + fractions * (high - low)
    return 10**scaled if axis.scale == "log" else scaled
