"""Draw a point's local bifurcation set over the traced curves, with a phase portrait for each sector."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from hopfline.normal_forms.coefficients import name_mixed_state, name_pure_state
from hopfline.normal_forms.equations import format_equations
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.unfolding import Ray, Sector, Unfolding, compute_root_changes, compute_unfolding, is_generic
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.plotting.streamlines import draw_streamlines
from hopfline.plotting.style import BLUE, COLOURS, PLAIN_TEXT, VERMILION, format_point_name, label_axes

_LabelledCurve = tuple[Floats, Floats, str]

# Rays also differ in their dashes, so that the figure is readable in greyscale.
_RAY_STYLES: dict[tuple[str, int | None], tuple[str, Any]] = {
    ("primary", 0): ("black", "solid"),
    ("primary", 1): ("black", "solid"),
    ("secondary", 0): (BLUE, "dashed"),
    ("secondary", 1): (VERMILION, "dashdot"),
    ("modulation", None): ("black", "dotted"),
}
_SECTOR_NUMBER_BOX = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": "0.3", "linewidth": 0.6}
_SECTOR_NUMBER_STYLE: dict[str, Any] = {"bbox": _SECTOR_NUMBER_BOX, "ha": "center", "va": "center", "fontsize": 9}
# In radians on the page. A narrower sector has no space for its number.
_NARROW_SECTOR_ANGLE = 0.16
# A sector at least this wide can also hold the numbers of narrow neighbours.
_WIDE_SECTOR_ANGLE = 0.5
_TEXT_WIDTH = 70


def get_figure_size(form: NormalForm) -> tuple[float, float]:
    return (13, 6.2) if compute_unfolding(form) else (11, 5.6)


def plot_unfolding(
    form: NormalForm,
    centre: Sequence[float],
    names: Sequence[str],
    curves: Sequence[_LabelledCurve],
    half_widths: Sequence[float],
    figure: Figure | SubFigure,
    colours: Mapping[str, str],
) -> None:
    """Draw the parameter range `centre` ± `half_widths`.

    `names` label the axes, `curves` are (x, y, label), and `colours` is keyed by label. If the generic unfolding does
    not apply, the figure gives the equations and the reason instead of rays and sectors.
    """
    unfolding = compute_unfolding(form)
    halves = figure.add_gridspec(1, 2, width_ratios=(1, 1.7 if unfolding else 1.1))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    plane = left.add_subplot()
    handles = _draw_curves(plane, np.array(centre), np.array(half_widths), curves, dict(colours))
    label_axes(plane, names[0], names[1])
    case = f"\n{form.headline}" if unfolding else ""
    plane.set_title(f"{format_point_name(form)}{case}", **PLAIN_TEXT)
    if unfolding:
        x, y = (np.array([list(ray.direction.values()) for ray in unfolding.rays]) / half_widths).T
        _draw_rays(plane, unfolding, np.arctan2(y, x), np.array(centre), np.array(half_widths))
        handles |= _build_ray_handles(form, unfolding.rays)
        _draw_sectors(right, unfolding)
    else:
        _draw_explanation(right, form, centre)
    if handles:
        left.legend(handles.values(), handles, loc="outside lower center", frameon=False, fontsize=9)


def _draw_curves(
    axes: Axes, centre: Floats, half_widths: Floats, curves: Sequence[_LabelledCurve], colours: dict[str, str]
) -> dict[str, Line2D]:
    low, high = centre - half_widths, centre + half_widths
    handles: dict[str, Line2D] = {}
    for x, y, label in curves:
        if Path(np.column_stack([x, y])).intersects_bbox(Bbox([low, high]), filled=False):
            colour = colours.setdefault(label, COLOURS[len(handles) % len(COLOURS)])
            (handles[label],) = axes.plot(x, y, color=colour, linewidth=4, alpha=0.45, zorder=1)
    axes.plot(*centre, "o", color="black", markersize=5, zorder=4)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    return handles


def _draw_rays(axes: Axes, unfolding: Unfolding, angles: Floats, centre: Floats, half_widths: Floats) -> None:
    """Draw the rays at the page angles `angles`, and the number of each sector between them."""

    def to_cartesian(angle: float, radius: float) -> tuple[float, float]:
        x, y = centre + radius * half_widths * (math.cos(angle), math.sin(angle))
        return x, y

    widths = (np.roll(angles, -1) - angles + math.pi) % math.tau - math.pi
    wide = np.abs(widths) >= _WIDE_SECTOR_ANGLE
    wide_edges = [*((angle, 1) for angle in angles[wide]), *((angle, -1) for angle in (angles + widths)[wide])]
    narrow_radii = itertools.cycle((0.9, 0.72, 0.54, 0.36))
    for ray, sector, angle, width in zip(unfolding.rays, unfolding.sectors, angles, widths, strict=True):
        colour, dashes = _RAY_STYLES[ray.kind, ray.root]
        x, y = np.transpose([centre, to_cartesian(angle, 1.5)])
        axes.plot(x, y, color=colour, linestyle=dashes, linewidth=1.1, zorder=2)
        middle, is_narrow = angle + width / 2, abs(width) < _NARROW_SECTOR_ANGLE
        radius = next(narrow_radii) if is_narrow else 0.85 if abs(width) < _WIDE_SECTOR_ANGLE else 0.65
        # The number of a narrow sector goes just inside the nearest wide sector.
        edge, inward = min(wide_edges, key=lambda pair: abs(math.remainder(pair[0] - middle, math.tau)))
        target = to_cartesian(middle, radius)
        position = to_cartesian(edge + inward * 0.13 / radius, radius) if is_narrow else target
        arrow = {"arrowstyle": "->", "linewidth": 0.6, "shrinkB": 0} if is_narrow else None
        axes.annotate(str(sector.number), target, position, arrowprops=arrow, **_SECTOR_NUMBER_STYLE)


def _build_ray_handles(form: NormalForm, rays: Sequence[Ray]) -> dict[str, Line2D]:
    handles, modulation = {}, f"the {name_mixed_state(form)} starts to be modulated"
    labels = {"primary": "tangents from the normal form", "modulation": modulation}
    for ray in sorted(rays, key=lambda ray: list(_RAY_STYLES).index((ray.kind, ray.root))):
        colour, dashes = _RAY_STYLES[ray.kind, ray.root]
        handles[labels.get(ray.kind, ray.text)] = Line2D([], [], color=colour, linestyle=dashes, linewidth=1.1)
    return handles


def _draw_sectors(figure: SubFigure, unfolding: Unfolding) -> None:
    form, cells = unfolding.form, figure.add_gridspec(2, 4)
    for index, sector in enumerate(unfolding.sectors):
        _draw_portrait(figure.add_subplot(cells[index]), form, sector)
    # Sectors can be very thin in the model's parameters, so a schematic spaces the rays evenly in each quadrant.
    key = figure.add_subplot(cells[-1], xlim=(-1, 1), ylim=(-1, 1), xticks=[0], yticks=[0], box_aspect=1)
    rates = np.array([compute_root_changes(form, ray.direction).real for ray in unfolding.rays])
    primary = [index for index, ray in enumerate(unfolding.rays) if ray.kind == "primary"]
    quadrants = np.unwrap(np.arctan2(*rates[[*primary, 0]].T[::-1]))
    angles = np.interp(range(len(rates)), [*primary, len(rates)], quadrants)
    _draw_rays(key, unfolding, angles, np.zeros(2), np.ones(2))
    key.set(xlabel=r"$\mu_1$", ylabel=r"$\mu_2$")
    key.set_title("sectors by the roots' growth\nrates (schematic)", fontsize=9)
    pure_states = "".join(f"$|z_{root + 1}|$: {name_pure_state(form, root)}.  " for root in (0, 1))
    stability = "Filled: stable.  Open: unstable."
    if form.unstable:
        stability = "Other roots are already unstable, so every state is, even where the arrows point to it."
    figure.supxlabel(f"{pure_states}Off the axes: {name_mixed_state(form)}.\n{stability}", fontsize=9)


def _draw_portrait(axes: Axes, form: NormalForm, sector: Sector) -> None:
    cubic, rates = np.array(form.cubic).real, compute_root_changes(form, sector.direction).real
    radii = np.array([state.radii for state in sector.states])
    limits = 1.3 * np.where(radii.any(axis=0), radii.max(axis=0), 1 / np.sqrt(np.abs(cubic).max(axis=0)))
    (a11, a12), (a21, a22) = cubic * limits**2

    def compute_flow(positions: Complexes) -> Complexes:
        x, y = positions.real, positions.imag
        return x * (rates[0] + a11 * x**2 + a12 * y**2) + 1j * y * (rates[1] + a21 * x**2 + a22 * y**2)

    draw_streamlines(axes, compute_flow, "0.5")
    for state in sector.states:
        face = "black" if state.stable else "white"
        axes.plot(*(state.radii / limits), "o", color="black", mfc=face, markersize=7, clip_on=False, zorder=5)
    axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], xlabel="$|z_1|$", ylabel="$|z_2|$", box_aspect=1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(textwrap.fill(f"{sector.number}: {sector.summary.split(';')[0]}", 26), fontsize=9)


def _draw_explanation(figure: SubFigure, form: NormalForm, centre: Sequence[float]) -> None:
    """Draw the summary and the equations and, for one simple root, a sketch of the branches."""
    sketches = _build_sketches(form)
    at = dict(zip(form.linear[0] if form.linear else form.constant, centre, strict=False))
    cells = figure.add_gridspec(1 + bool(sketches), max(len(sketches), 1))
    text_axes = figure.add_subplot(cells[0, :])
    text_axes.set_axis_off()
    paragraphs = [textwrap.fill(f"{form.summary[0].upper()}{form.summary[1:]}.", _TEXT_WIDTH)]
    paragraphs += [textwrap.fill(line, _TEXT_WIDTH, subsequent_indent=" " * 8) for line in format_equations(form, at)]
    text_axes.text(0.02, 1, "\n\n".join(paragraphs), va="top", fontsize=10, linespacing=1.4, **PLAIN_TEXT)
    for column, (title, polynomial) in enumerate(sketches):
        _draw_branches(figure.add_subplot(cells[1, column]), form, title, np.polynomial.Polynomial(polynomial))


def _build_sketches(form: NormalForm) -> list[tuple[str, list[float]]]:
    """Return titles and polynomials g, with coefficients reduced to signs, whose branches satisfy mu + g(z) = 0."""
    if form.flags or len(form.cubic) != 1:
        return []
    cubic = math.copysign(1, form.cubic[0][0].real)
    if "quintic" in form.coefficients:
        quintic = math.copysign(1, form.coefficients["quintic"].real)
        return [("supercritical side", [0, 0, -1, 0, quintic]), ("subcritical side", [0, 0, 1, 0, quintic])]
    if form.case in ("cusp", "dual cusp"):
        return [("past the cusp", [0, cubic, 0, cubic]), ("across the two fold curves", [0, -cubic, 0, cubic])]
    return [(str(form.case), [0, 0, cubic])] if is_generic(form) else []


def _draw_branches(axes: Axes, form: NormalForm, title: str, polynomial: np.polynomial.Polynomial) -> None:
    is_cusp = form.kind == "cusp"
    z = np.linspace(-1.5 if is_cusp else 0, 1.5, 601)
    branches = [(-polynomial(z), z, polynomial.deriv()(z) < 0)]
    if not is_cusp:
        mu = np.linspace(-1, 1, 401)
        branches.append((mu, 0 * mu, mu < 0))
    for x, y, attracting in branches:
        stable = attracting & (not form.unstable)
        axes.plot(np.where(stable, x, np.nan), y, color=BLUE, linewidth=1.8)
        axes.plot(np.where(stable, np.nan, x), y, color=VERMILION, linewidth=1.4, linestyle="dashed")
    axes.legend(["stable", "unstable"], frameon=False, fontsize=8)
    axes.set(xlim=(-0.8, 0.8), xticks=[0], yticks=[0], ylabel="$z$" if is_cusp else "$|z|$")
    axes.set_xlabel("constant term" if is_cusp else r"growth rate $\mu$")
    axes.set_title(f"{title} (schematic)", fontsize=9)
