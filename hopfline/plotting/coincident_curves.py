"""Detect curves that coincide in a plot, and separate them without changing their data."""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from hopfline.continuation.axis import Axis
from hopfline.numerics.arrays import Floats
from hopfline.plotting.layers import scale_values

# Two curves coincide if at least this fraction of the shorter one is close to the longer one.
_MIN_OVERLAP_FRACTION = 0.5
# "Close" means within this fraction of the axes.
_MAX_DISTANCE = 1e-3
# A curve shorter than this fraction of the axes is hidden by its markers anyway.
_MIN_LENGTH = 0.03
# More parallel curves would displace the outer ones too far from their values.
_MAX_OFFSET_CURVES = 4
# Distance between offset curves, in typographic points.
_CURVE_SPACING = 2.8


def separate_curves(
    axes: Sequence[Axis], curves: Mapping[str, Floats], priority: Sequence[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return `Lines.offset` and `Lines.extra_width` by name, for those of `curves` that coincide on `axes`.

    The first names in `priority` get the offsets. Each curve is wider than those that follow it in `curves`.
    """
    offsets, extra_widths = {}, {}
    for group in _group_curves(axes, curves):
        names = [name for name in priority if name in group][:_MAX_OFFSET_CURVES]
        for index, name in enumerate(names):
            offsets[name] = group[name] * _CURVE_SPACING * (index - (len(names) - 1) / 2)
        for index, name in enumerate(name for name in reversed(list(curves)) if name in group):
            extra_widths[name] = 3.6 * min(index, _MAX_OFFSET_CURVES - 1)
    return offsets, extra_widths


def _group_curves(axes: Sequence[Axis], curves: Mapping[str, Floats]) -> list[dict[str, float]]:
    """Return the groups of coincident curves, with each curve's orientation (1 or -1)."""
    spans, lines = np.array([np.ptp(scale_values(axis, axis[1:])) for axis in axes]), {}
    for name, rows in curves.items():
        scaled = np.column_stack([scale_values(axis, column) for axis, column in zip(axes, rows.T, strict=True)])
        if len(rows) > 1 and np.isfinite(scaled).all():
            lines[name] = shapely.LineString(scaled / spans)
    groups: list[dict[str, float]] = []
    lengths = {name: line.length for name, line in lines.items() if line.length > _MIN_LENGTH}
    for name in sorted(lengths, key=lambda name: -lengths[name]):
        for group in groups:
            if orientation := _compute_orientation(lines[name], lines[next(iter(group))]):
                group[name] = orientation
                break
        else:
            groups.append({name: 1.0})
    return [group for group in groups if len(group) > 1]


def _compute_orientation(line: shapely.LineString, longer: shapely.LineString) -> float:
    """Return 1 if `line` runs along `longer`, -1 if it runs against it, and 0 if they do not coincide."""
    if not line.dwithin(longer, _MAX_DISTANCE):
        return 0.0
    positions = shapely.line_interpolate_point(line, np.linspace(0, 1, 200), normalized=True)
    is_near = shapely.dwithin(positions, longer, _MAX_DISTANCE)
    if is_near.mean() < _MIN_OVERLAP_FRACTION:
        return 0.0
    return float(np.sign(np.median(np.diff(shapely.line_locate_point(longer, positions[is_near])))))
