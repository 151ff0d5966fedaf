"""The layers of a two-parameter diagram."""

from collections.abc import Collection, Sequence

import numpy as np
import shapely

from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import Part
from hopfline.diagrams.verification import INCONCLUSIVE, VerificationCase
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.plotting.curves import MINOR_OPACITY, build_curve_layers, build_secondary_layers, compute_opacities
from hopfline.plotting.layers import Label, Layer, Plot, TooltipRegion
from hopfline.plotting.markers import MAX_LARGE_MARKERS, build_point_label, build_point_markers, build_verdict_markers
from hopfline.plotting.shading import build_fills
from hopfline.results.point import BifurcationPoint
from hopfline.results.region import Region
from hopfline.runtime.diagnostics import format_parameter_values
from hopfline.space.labels import Mode

# Smaller regions are not labelled. The area is a fraction of the window.
_MIN_LABELLED_AREA = 0.004
# Bounds the number of regions that are labelled, and thereby the time of label placement.
_MAX_LABELS = 60


def build_diagram_plot(diagram: Diagram, modes: Collection[Mode] | None = None, boundary_only: bool = False) -> Plot:
    """`modes` limits the curves and points. The fills take every mode into account."""
    curves = [curve for curve in diagram.curves if modes is None or curve.mode in modes]
    secondary_curves = [curve for curve in diagram.secondary_curves if modes is None or curve.mode in modes]
    points = [point for point in diagram.points if modes is None or set(point.modes) <= set(modes)]
    cases = diagram.verification.cases if diagram.verification else []
    opacities = {c: c.on_boundary * 1.0 for c in curves} if boundary_only else compute_opacities(diagram, curves)

    fills, fill_legend = build_fills(diagram)
    lines, curve_labels, curve_legend = build_curve_layers(diagram, opacities)
    secondary_lines, secondary_labels, secondary_legend = build_secondary_layers(
        diagram, secondary_curves, boundary_only
    )
    tooltips = [f"{style.format_point_name(p.form)}\n{format_parameter_values(p.at)}\n{p.summary}" for p in points]
    is_crowded = boundary_only or len(points) > MAX_LARGE_MARKERS
    markers, point_legend = build_point_markers(points, get_coordinates(diagram, points), tooltips, is_crowded)
    verdicts = build_verdict_markers(cases, get_coordinates(diagram, cases))

    layers: list[Layer] = [*fills, *lines, *secondary_lines, *markers, *verdicts]
    layers += [
        build_point_label(p, marker) for p, marker in zip(points, markers, strict=True) if not marker.is_chart_only
    ]
    curve_labels = secondary_labels + curve_labels
    layers += [*curve_labels[: 3 * _MAX_LABELS], *_build_region_layers(diagram, boundary_only)]

    legend = {**fill_legend, **curve_legend, **secondary_legend, **point_legend}
    for layer in verdicts:
        legend[f"{len(layer.positions)} {layer.id}" + " by simulation" * (layer.id != INCONCLUSIVE)] = layer
    notes = {
        "other modes left out": len(curves) < len(diagram.curves),
        "points off the\nboundary left out": not boundary_only and any(marker.is_chart_only for marker in markers),
        "faint: between\nunstable states": any(
            ((row > 0) & (row <= MINOR_OPACITY)).any() for row in opacities.values()
        ),
        "only the boundary is drawn": boundary_only,
        "no curve found": not diagram.curves,
        "no stable region found": not any(region.stable_states for region in diagram.map or diagram.regions),
    }
    legend |= {text: None for text, applies in notes.items() if applies}
    obstacles = [label.geometry[0] for label in curve_labels]
    return Plot(
        style.format_model_title(diagram.model), diagram.x, diagram.y, layers, legend, diagram.warnings, obstacles
    )


def get_coordinates(diagram: Diagram, items: Sequence[BifurcationPoint | VerificationCase]) -> Floats:
    return np.array([[item.at[name] for name in diagram.names] for item in items]).reshape(-1, 2)


def _build_region_layers(diagram: Diagram, stable_only: bool) -> list[Layer]:
    """Return the tooltips and labels of the map's parts or, without a map, of the regions."""
    regions: Sequence[Region | Part] = diagram.map or diagram.regions
    layers: list[Layer] = [TooltipRegion(rings=r.outline, tooltip=_describe_region(r)) for r in regions]
    for region in regions[:_MAX_LABELS]:
        area = shapely.Polygon(diagram.window.to_positions(region.outline[0])).area
        if area > _MIN_LABELLED_AREA and (region.stable_states or not stable_only):
            layers.append(Label(text=region.id, anchor="region", geometry=region.outline))
    return layers


def _describe_region(region: Region | Part) -> str:
    if isinstance(region, Region):
        return f"Region {region.id}: {region.full_summary}"
    return f"Part {region.id}: {'stable: ' if region.stable_states else ''}{region.summary}"
