"""Choose the plot range around a bifurcation point, and draw its unfolding there."""

import numpy as np
from matplotlib.figure import Figure, SubFigure

from hopfline.diagrams.diagram import Diagram
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.plotting.curves import SECONDARY_STYLES, assign_family_colours, describe_secondary_curve
from hopfline.plotting.profile import draw_point_profiles
from hopfline.plotting.unfolding import get_figure_size, plot_unfolding
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint

# Maximum half-width of the plot range, as a fraction of the diagram's window.
_MAX_HALF_WIDTH = 0.08
# Points closer than this fraction of the window do not shrink the plot range.
_MIN_HALF_WIDTH = 1e-4
_PROFILE_HEIGHT = 3.0


def plot_point(diagram: Diagram, point: BifurcationPoint) -> Figure:
    """Draw the local bifurcation set over the traced curves, with a phase portrait for each sector."""
    centre = [point.at[name] for name in diagram.names]
    curves = [(c.x, c.y, style.format_family_name(diagram.model, c.kind, [c.mode])) for c in diagram.curves]
    names = [style.format_symbol(name) for name in diagram.names]
    colours = {
        style.format_family_name(diagram.model, kind, [mode]): colour
        for (kind, mode), colour in assign_family_colours(diagram, diagram.curves).items()
    }
    for curve in diagram.secondary_curves:
        name = f"{describe_secondary_curve(diagram, curve)}, as traced"
        curves.append((curve.x, curve.y, name))
        if curve.origin == point.id and curve.mode in point.modes:
            colours.setdefault(name, _get_ray_colour(point, curve))
        else:
            colours.setdefault(name, SECONDARY_STYLES[curve.kind].colour)
    width, height = get_figure_size(point.form)
    figure = Figure(figsize=(width, height + (_PROFILE_HEIGHT if point.profile else 0)), layout="constrained")
    panel: Figure | SubFigure = figure
    if point.profile is not None:
        rows = figure.add_gridspec(2, height_ratios=(height, _PROFILE_HEIGHT))
        panel, lower_panel = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    plot_unfolding(point.form, centre, names, curves, _compute_half_widths(diagram, point).tolist(), panel, colours)
    if point.profile is not None:
        draw_point_profiles(lower_panel, point)
    location_text = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, centre, strict=True))
    figure.suptitle(f"{style.sanitize_without_math(point.id)} at {location_text}")
    style.mark_incomplete(figure.axes[0], diagram.warnings)
    return figure


def _get_ray_colour(point: BifurcationPoint, curve: Branch) -> str:
    """Return the colour of the ray tangent to `curve`, which is that of the root from which its state bifurcates."""
    nearest = np.linalg.norm(curve.vertices - list(point.at.values()), axis=1).argmin()
    omega = 0.0 if curve.period is None else 2 * np.pi / curve.period[nearest]
    mismatches = [
        (mode != curve.mode, abs(other - omega)) for mode, other in zip(point.modes, point.omegas, strict=True)
    ]
    return style.COLOURS[mismatches.index(min(mismatches))]


def _compute_half_widths(diagram: Diagram, point: BifurcationPoint) -> Floats:
    """Return half-widths that widen the angle between the two curves and exclude the nearest other point."""
    centre = np.array([point.at[name] for name in diagram.names])
    spans = diagram.window.compute_local_spans(centre)
    half_widths = np.minimum(_MAX_HALF_WIDTH * spans, np.where(diagram.window.logarithmic, np.abs(centre) / 2, np.inf))
    slopes = np.array([[row[name].real for name in diagram.names] for row in point.linear]).reshape(-1, 2) * spans
    if len(slopes) == 2 and np.isfinite(slopes).all() and (weights := np.abs(slopes).prod(axis=0) ** 0.5).all():
        half_widths *= np.maximum(weights.min() / weights, 0.1)
    offsets = [[other.at[name] - point.at[name] for name in diagram.names] for other in diagram.points]
    distances = (np.abs(offsets) / half_widths).max(axis=1)
    return half_widths * min(1, 0.7 * distances[distances > _MIN_HALF_WIDTH / _MAX_HALF_WIDTH].min(initial=np.inf))
