"""Line layers for the curves of a two-parameter diagram: those of equilibria, and those of patterns and orbits."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely

from hopfline.diagrams.diagram import Diagram
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.plotting.layers import Label, Legend, Lines, Polyline
from hopfline.results.branch import Branch
from hopfline.results.formatting import format_state_name
from hopfline.runtime.display import wrap_text
from hopfline.space.labels import Mode, format_mode_key

_BOLD_WIDTH = 2.4
# With more curves, those off the stability boundary are drawn thinner.
_MAX_FULL_WIDTH_CURVES = 40
# Each further pair of unstable roots multiplies the opacity by this factor.
_FADE_FACTOR = 0.6
# Up to this many curves are readable at full opacity.
_MAX_OPAQUE_CURVES = 10
# Lower bound of the opacity, so that every curve stays visible.
_MIN_OPACITY = 0.16
# Maximum opacity of a bifurcation of an unstable equilibrium that coexists with a more relevant one.
MINOR_OPACITY = 0.45
# Fainter segments are not labelled.
_MIN_LABEL_OPACITY = 0.3
# Secondary curves also differ in their dashes, so that the figure is readable in greyscale.
SECONDARY_STYLES = {
    "fold": Lines(colour="#A3122A", width=1.3),
    "torus": Lines(colour="#332288", width=1.3, dashes=(5, 1.2, 1, 1.2)),
    "period-doubling": Lines(colour="#00694C", width=1.3, dashes=(3.5, 1.2)),
    "branch-point": Lines(colour="#000000", width=1.3, dashes=(1, 1.1)),
    "hopf": Lines(colour="#0072B2", width=1.3, dashes=(5, 1.2, 1, 1.2, 1, 1.2)),
    "homoclinic": Lines(colour="#AA4499", width=1.3, dashes=(8, 1.2)),
    "heteroclinic": Lines(colour="#8C510A", width=1.3, dashes=(8, 1.2, 2.5, 1.2)),
    "snic": Lines(colour="#AA4499", width=1.9, dashes=(1.2, 0.9)),
}
_CONNECTION_NAMES = {"homoclinic": "Homoclinic loop", "heteroclinic": "Heteroclinic cycle", "snic": "SNIC"}


def assign_family_colours(diagram: Diagram, curves: Sequence[Branch]) -> dict[tuple[str, Mode], str]:
    """Return a colour for each kind and mode. Families on the stability boundary have priority, then low modes.

    On a map of stable states the palette is reserved for the patterns and orbits.
    """
    families = sorted({(curve.kind, curve.mode) for curve in curves})
    bounding = {(curve.kind, curve.mode) for curve in curves if curve.on_boundary.any()}
    ranked = sorted(families, key=lambda family: (family not in bounding, family[1]))
    palette = style.COLOURS if diagram.secondary is None else ()
    assigned = dict(
        zip([family for family in ranked if family[0] not in style.MODELESS_COLOURS], palette, strict=False)
    )
    return {family: style.MODELESS_COLOURS.get(family[0]) or assigned.get(family, style.GREY) for family in families}


def find_runs(*columns: Sequence[object] | np.ndarray) -> Iterator[slice]:
    """Yield the vertices of each run of segments on which all `columns`, which have a row per segment, are constant."""
    changes = np.flatnonzero(np.diff(np.array(columns, dtype=float)).any(axis=0)) + 1
    for first, last in itertools.pairwise(sorted({0, *changes.tolist(), len(columns[0])})):
        yield slice(first, last + 1)


def build_curve_layers(diagram: Diagram, opacities: Mapping[Branch, Floats]) -> tuple[list[Lines], list[Label], Legend]:
    """Return the lines, labels and legend of the curves in `opacities`. Segments of opacity 0 are omitted."""
    curves = [curve for curve, opacity in opacities.items() if opacity.any()]
    colours = assign_family_colours(diagram, curves)
    groups: dict[Lines, list[Polyline]] = {}
    for curve in sorted(curves, key=lambda curve: (curve.kind, curve.mode)):
        name, subcritical = style.format_family_name(diagram.model, curve.kind, [curve.mode]), curve.subcritical
        for rows in find_runs(curve.on_boundary, subcritical, opacities[curve]):
            if opacity := opacities[curve][rows.start]:
                flags = bool(curve.on_boundary[rows.start]), bool(subcritical[rows.start])
                lines = _get_curve_style(curve, colours[curve.kind, curve.mode], len(curves), *flags)
                values = [curve.omega[rows], curve.cubic.real[rows]]
                line = Polyline(
                    curve.vertices[rows], _describe_curve(curve, name, *flags), values, max(opacity, flags[0])
                )
                groups.setdefault(replace(lines, group=name), []).append(line)
    labels = [
        _build_label(curve, rows, style.darken_colour(colours[curve.kind, curve.mode]))
        for curve in sorted(curves, key=lambda curve: (not curve.on_boundary.any(), curve.mode))
        for rows in find_runs(curve.on_boundary, curve.subcritical, opacities[curve] >= _MIN_LABEL_OPACITY)
        if opacities[curve][rows.start] >= _MIN_LABEL_OPACITY
    ]
    legend = _build_family_legend(diagram, colours)
    if any(curve.on_boundary.any() for curve in curves):
        legend["stability boundary"] = Lines(colour="0.3", width=_BOLD_WIDTH)
    if any((curve.subcritical * opacities[curve]).any() for curve in curves):
        legend["subcritical"] = Lines(colour="0.3", dashes=(4, 2.5))
    return [replace(lines, polylines=polylines) for lines, polylines in groups.items()], labels, legend


def _get_curve_style(curve: Branch, colour: str, curve_count: int, on_boundary: bool, is_subcritical: bool) -> Lines:
    """Bold on the stability boundary, and dashed where subcritical."""
    if on_boundary:
        lines = Lines(colour=style.get_bold_colour(colour), width=_BOLD_WIDTH, dashes=(2.6, 1.3), zorder=4)
    else:
        width = (0.7 if curve_count > _MAX_FULL_WIDTH_CURVES else 1) * (0.7 if colour == style.GREY else 1)
        lines = Lines(colour=colour, width=width, dashes=(4, 2.5), zorder=2 if colour == style.GREY else 3)
    suffix = "-boundary" * on_boundary + "-subcritical" * is_subcritical
    lines = replace(lines, id=f"{curve.kind[0].upper()}{format_mode_key(curve.mode)}{suffix}")
    return _add_core(lines if is_subcritical else replace(lines, dashes=()), curve.kind)


def _add_core(lines: Lines, kind: str) -> Lines:
    """Dashes mean subcritical, so a Turing curve is distinguished by a double line."""
    return replace(lines, core_width=min(0.65 * lines.width, 1)) if kind == "turing" else lines


def _describe_curve(curve: Branch, name: str, on_boundary: bool, is_subcritical: bool) -> str:
    traits = ["on the stability boundary" * on_boundary, "subcritical" * is_subcritical, curve.type]
    traits.append(f"{curve.multiplicity} roots together" * (curve.multiplicity > 1))
    lines = [f"Curve {curve.id}: {name}", ", ".join(filter(None, traits)), f"ends: {', '.join(curve.ends)}"]
    return "\n".join(filter(None, lines))


def _build_label(curve: Branch, rows: slice, colour: str) -> Label:
    return Label(id=curve.id, text=curve.id, anchor="curve", geometry=[curve.vertices[rows]], colour=colour)


def _build_family_legend(diagram: Diagram, colours: Mapping[tuple[str, Mode], str]) -> dict[str, Lines]:
    """Families of one kind and colour share an entry."""
    modes: dict[tuple[str, str], list[Mode]] = {}
    for (kind, mode), colour in sorted(colours.items(), key=lambda item: (item[0][0], item[1] == style.GREY)):
        modes.setdefault((kind, colour), []).append(mode)
    legend = {}
    for (kind, colour), members in modes.items():
        name = style.format_family_name(diagram.model, kind, members)
        legend[wrap_text(name, 28)] = _add_core(Lines(colour=colour, width=1.4), kind)
    return legend


def build_secondary_layers(
    diagram: Diagram, curves: Sequence[Branch], boundary_only: bool
) -> tuple[list[Lines], list[Label], Legend]:
    """Return the lines, labels and legend of secondary curves, which are bold where they bound a stable state."""
    layers, labels, legend = [], [], {}
    for curve in curves:
        name, runs = describe_secondary_curve(diagram, curve), list(find_runs(curve.on_boundary))
        bold = replace(SECONDARY_STYLES[curve.kind], id=f"{curve.id}-boundary", group=name, zorder=4.5)
        thin = replace(bold, id=curve.id, width=0.6, alpha=0.4, zorder=3.5)
        for on_boundary in (False, True)[boundary_only:]:
            role = "bounds a stable state" if on_boundary else "between unstable states"
            tooltip = f"Curve {curve.id}: {name}\n{role}\nends: {', '.join(curve.ends)}"
            lines = [
                Polyline(curve.vertices[rows], tooltip) for rows in runs if curve.on_boundary[rows.start] == on_boundary
            ]
            layers += [replace(bold if on_boundary else thin, polylines=lines)] if lines else []
        labels += [_build_label(curve, rows, bold.colour) for rows in runs if curve.on_boundary[rows.start]]
        legend[_CONNECTION_NAMES.get(curve.kind) or _format_legend_entry(curve)] = bold
    if not boundary_only and not all(all(curve.on_boundary) for curve in curves):
        legend["thin: between\nunstable states"] = Lines(colour="0.3", width=0.6)
    return layers, labels, legend


def _format_legend_entry(curve: Branch) -> str:
    return f"{style.format_kind(curve.kind)} of {format_state_name(curve.state, 0, False)}s"


def describe_secondary_curve(diagram: Diagram, curve: Branch) -> str:
    """Return, for example, "Fold of the mode-2 oscillation"."""
    state_name = format_state_name(curve.state, curve.mode, diagram.window.domain.has_modes)
    return f"{_CONNECTION_NAMES.get(curve.kind) or style.format_kind(curve.kind)} of the {state_name}"


def compute_opacities(diagram: Diagram, curves: Sequence[Branch]) -> dict[Branch, Floats]:
    """Return the opacity of each segment of each curve. It is 1 next to the region with the fewest unstable roots."""
    regions = [region for region in diagram.regions if region.states and region.states[0].unstable is not None]
    segment_counts = [len(curve.x) - 1 for curve in curves]
    has_several_states = any(len(region.states) > 1 for region in regions)
    if not (regions and curves and (has_several_states or len(curves) > _MAX_OPAQUE_CURVES)):
        return dict(zip(curves, map(np.ones, segment_counts), strict=True))
    counts = np.array([min(s.unstable for s in region.states if s.unstable is not None) for region in regions])
    polygons = [shapely.Polygon(region.outline[0], region.outline[1:]) for region in regions]
    polylines = [curve.vertices for curve in curves]
    midpoints = np.vstack([(vertices[:-1] + vertices[1:]) / 2 for vertices in polylines])
    # A midpoint lies on the edge between two regions, so sample on both sides of it.
    tangents = np.vstack([np.diff(diagram.window.to_positions(vertices), axis=0) for vertices in polylines])
    normal_offsets = 1e-3 * tangents[:, ::-1] * [1, -1]
    tree, depths = shapely.STRtree(polygons), np.full(len(midpoints), counts.max())
    for side in (1, -1):
        samples = diagram.window.to_coordinates(diagram.window.to_positions(midpoints) + side * normal_offsets)
        rows, region_indices = tree.query(shapely.points(samples), "intersects")
        np.minimum.at(depths, rows, counts[region_indices])
    opacities = _FADE_FACTOR ** np.maximum((depths - counts.min()) / 2 - 1, 0)
    opacities = np.maximum(opacities, np.clip(_MAX_OPAQUE_CURVES / len(curves), _MIN_OPACITY, 1))
    is_minor = (depths == 0) | np.repeat([curve.sheet != "S1" for curve in curves], segment_counts)
    is_minor &= has_several_states & ~np.concatenate([curve.on_boundary for curve in curves])
    opacities = np.where(is_minor, np.minimum(opacities, MINOR_OPACITY), opacities)
    return dict(zip(curves, np.split(opacities, np.cumsum(segment_counts)[:-1]), strict=True))
