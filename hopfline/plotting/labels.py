"""Position text labels on axes so that they overlap neither each other nor markers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.plotting.layers import Label, Markers, Plot
from hopfline.plotting.style import PLAIN_TEXT, sanitize_text

# Candidate distances of a label from its point, in typographic points. Beyond the first, it gets a leader line.
_OFFSET_RADII = (13, 26, 38, 52, 68, 86)
_DIRECTION_COUNT = 16
_OFFSETS = np.outer(_OFFSET_RADII, np.exp(2j * np.pi * (np.arange(_DIRECTION_COUNT) + 2) / _DIRECTION_COUNT)).ravel()
# Bin width of the histogram of line density, in typographic points.
_BIN_WIDTH = 3.0
# Minimum distance from a label's centre to its region's outline, as a fraction of the label's half diagonal.
_OUTLINE_CLEARANCE = 0.8
_LABEL_BOX = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


def draw_labels(ax: Axes, plot: Plot) -> None:
    """Add the labels of `plot`, once the limits, title and legend of `ax` are set."""
    if not (labels := [layer for layer in plot.layers if isinstance(layer, Label)]):
        return
    placer, placed_ids = _LabelPlacer(ax, plot.obstacles), set()
    for layer in plot.layers:
        if isinstance(layer, Markers) and not (layer.is_chart_only or layer.is_y_relative):
            placer.reserve_boxes(placer.to_page(layer.positions), 3.5 + 3.5j)
    methods = {"point": placer.label_point, "curve": placer.label_curve, "region": placer.label_region}
    for label in labels:
        if label.id not in placed_ids and methods[label.anchor](sanitize_text(label.text), label) and label.id:
            placed_ids.add(label.id)


class _LabelPlacer:
    """Greedy label placement. Page positions are complex numbers, in typographic points from the lower left corner.

    Each `label_` method returns whether it found space.
    """

    def __init__(self, ax: Axes, obstacles: Sequence[Floats]) -> None:
        figure = ax.figure.figure
        if isinstance(engine := figure.get_layout_engine(), ConstrainedLayoutEngine):
            engine.execute(figure)
        self.ax, self.scale = ax, 72 / figure.dpi
        self.size = complex(*ax.bbox.size) * self.scale
        self.centres, self.half_sizes = np.zeros(0, complex), np.zeros(0, complex)
        for artist in [*ax.texts, *filter(None, [ax.get_legend()])]:
            low, high = (artist.get_window_extent().padded(4).get_points() - ax.bbox.p0) @ [1, 1j] * self.scale
            self.reserve_boxes(np.array([(low + high) / 2]), (high - low) / 2)
        self.line_density = self._integrate_density(obstacles)

    def label_point(self, text: str, label: Label) -> bool:
        position = label.geometry[0].ravel()
        half_size, anchor = _estimate_half_size(text, 8.5), self.to_page(position)[0]
        # Shift wide labels outwards, so that their edge keeps the same distance from the point.
        offsets = _OFFSETS + np.cos(np.angle(_OFFSETS)) * (half_size.real - half_size.imag)
        offsets = offsets if label.allow_leader else offsets[:_DIRECTION_COUNT]
        best = self._reserve_best(anchor + offsets, half_size, 0.9 * np.abs(_OFFSETS[: len(offsets)]))
        if best is not None:
            leader = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3, "color": "black"}
            arrow = leader if best >= _DIRECTION_COUNT else None
            box = _LABEL_BOX if _sum_density(anchor + offsets[[best]], half_size, self.line_density)[0] else None
            self.reserve_boxes(anchor + offsets[best] * np.linspace(0, 1, 12), 1 + 1j)
            self._annotate(text, position, offsets[best], fontsize=8.5, arrowprops=arrow, zorder=8, bbox=box)
        return best is not None

    def label_curve(self, text: str, label: Label) -> bool:
        """Positions at which a nearby curve would make the label ambiguous are excluded."""
        positions, half_size = self._resample_line(label.geometry[0], 5), _estimate_half_size(text, 7)
        curve_density = _sum_density(positions, half_size, self._integrate_density(label.geometry))
        other_density = _sum_density(positions, half_size, self.line_density) - curve_density
        costs = 3 * other_density + 4 * np.abs(np.linspace(-0.6, 0.4, len(positions)))
        is_isolated = other_density <= 0.5 * curve_density
        if (best := self._reserve_best(positions[is_isolated], half_size, costs[is_isolated])) is not None:
            position = self._to_data(positions[is_isolated][best])
            self._annotate(text, position, 0j, fontsize=7, color=label.colour, zorder=5, bbox=_LABEL_BOX)
        return best is not None

    def label_region(self, text: str, label: Label) -> bool:
        half_size = _estimate_half_size(text, 8)
        outer, *holes = (np.column_stack([(page := self.to_page(ring)).real, page.imag]) for ring in label.geometry)
        interior = shapely.Polygon(outer, holes).buffer(-_OUTLINE_CLEARANCE * abs(half_size))
        if interior.is_empty:
            return False
        centre = shapely.get_coordinates(shapely.maximum_inscribed_circle(interior, 1.0))[0] @ [1, 1j]
        positions = centre + np.append(0, _OFFSETS)
        positions = positions[shapely.intersects_xy(interior, positions.real, positions.imag)]
        if (best := self._reserve_best(positions, half_size, np.abs(positions - centre))) is not None:
            self._annotate(text, self._to_data(positions[best]), 0j, fontsize=8, color="0.35", style="italic", zorder=5)
        return best is not None

    def _to_data(self, position: complex) -> Floats:
        pixels = np.array([position.real, position.imag]) / self.scale + self.ax.bbox.min
        return self.ax.transData.inverted().transform(pixels)

    def _annotate(self, text: str, position: Floats, offset: complex, **style: Any) -> None:
        style |= {"textcoords": "offset points", "ha": "center", "va": "center", "in_layout": False}
        self.ax.annotate(text, (position[0], position[1]), (offset.real, offset.imag), **style, **PLAIN_TEXT)

    def _reserve_best(self, centres: Complexes, half_size: complex, costs: Floats) -> int | None:
        """Reserve the free box that minimises cost plus covered line density, and return its index."""
        gaps, min_gaps = centres[:, None] - self.centres, self.half_sizes + half_size
        is_free = ~((np.abs(gaps.real) < min_gaps.real) & (np.abs(gaps.imag) < min_gaps.imag)).any(axis=1)
        inward, max_offset = centres - self.size / 2, self.size / 2 - half_size - (2 + 2j)
        is_free &= (np.abs(inward.real) < max_offset.real) & (np.abs(inward.imag) < max_offset.imag)
        if not is_free.any():
            return None
        covered = np.minimum(_sum_density(centres, half_size, self.line_density), 20)
        best = int(np.argmin(np.where(is_free, costs + 0.5 * covered, np.inf)))
        self.reserve_boxes(centres[[best]], half_size)
        return best

    def _integrate_density(self, lines: Sequence[Floats]) -> Floats:
        """Return the summed-area table of the density of `lines`."""
        samples = np.concatenate([np.zeros(0), *(self._resample_line(line, 2) for line in lines)])
        edges = [np.arange(0, side + 2 * _BIN_WIDTH, _BIN_WIDTH) for side in (self.size.real, self.size.imag)]
        return np.pad(np.histogram2d(samples.real, samples.imag, edges)[0].cumsum(0).cumsum(1), (1, 0))

    def reserve_boxes(self, centres: Complexes, half_size: complex) -> None:
        self.centres = np.concatenate([self.centres, centres])
        self.half_sizes = np.concatenate([self.half_sizes, np.full(len(centres), half_size)])

    def to_page(self, positions: Floats) -> Complexes:
        return (self.ax.transData.transform(positions.reshape(-1, 2)) - self.ax.bbox.min) @ [1, 1j] * self.scale

    def _resample_line(self, line: Floats, step: float) -> Complexes:
        positions = self.to_page(line)
        lengths = np.concatenate([[0], np.abs(np.diff(positions)).cumsum()])
        return np.interp(np.linspace(0, lengths[-1], min(int(lengths[-1] / step) + 1, 5000)), lengths, positions)


def _sum_density(centres: Complexes, half_size: complex, table: Floats) -> Floats:
    """Sum the line density over the boxes at `centres`, from its summed-area `table`."""
    corners = np.array([centres - half_size, centres + half_size]) / _BIN_WIDTH
    left, right = np.clip(corners.real.round().astype(int), 0, table.shape[0] - 1)
    low, high = np.clip(corners.imag.round().astype(int), 0, table.shape[1] - 1)
    return table[right, high] - table[left, high] - table[right, low] + table[left, low]


def _estimate_half_size(text: str, fontsize: float) -> complex:
    return complex(0.34 * fontsize * len(text) + 1.5, 0.55 * fontsize + 1.5)
