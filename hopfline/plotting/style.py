"""Colours, markers and label text shared by the figures and the report."""

import functools
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.texmanager import TexManager

from hopfline.model.model import Model
from hopfline.normal_forms.form import NormalForm
from hopfline.plotting.latex_text import convert_latex
from hopfline.plotting.symbols import format_latex_name, has_latex
from hopfline.results.formatting import describe_modes
from hopfline.results.point import BifurcationPoint
from hopfline.space.domain import get_domain

# Okabe and Ito's colours, with Tol's indigo and wine in place of the yellow, which is too faint for a line.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255")
BLUE, VERMILION = COLOURS[:2]
GREY = "#9A9A9A"
STABLE_FILL = "#DCEBDD"
WARNING_COLOUR = "#B2182B"
# Steady and corner curves have no mode, so each kind has a fixed colour.
MODELESS_COLOURS = {"steady": "#000000", "corner": "#7A5C3E"}
# Text properties for user-supplied strings, which must not be parsed as mathtext or LaTeX.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def compute_tint(colour: str, strength: float) -> str:
    """Mix `colour` with white. A `strength` of 0 gives white, and one above 1 a darker colour."""
    return to_hex(tuple(1 - strength * (1 - np.array(to_rgb(colour)))))


def darken_colour(colour: str) -> str:
    return to_hex(tuple(0.7 * np.array(to_rgb(colour))))


def get_bold_colour(colour: str) -> str:
    """Return the colour to use on the stability boundary, where light grey would not stand out."""
    return "#595959" if colour == GREY else colour


def format_kind(kind: str) -> str:
    """Return, for example, "Double Hopf" for "double-hopf"."""
    if kind in ("period-doubling", "branch-point"):
        return kind.replace("-", " ").capitalize()
    return re.sub("^(Double|Generalized|Degenerate)-", r"\1 ", kind.title())


def format_point_name(form: NormalForm) -> str:
    """Return, for example, "Double Hopf, modes 2 and 3"."""
    modes = f", mode{'s' * (len(form.modes) > 1)} {' and '.join(map(str, form.modes))}"
    return format_kind(form.kind) + modes * form.has_numbered_modes


def format_family_name(model: Model, kind: str, modes: Iterable[int]) -> str:
    """Return, for example, "Hopf, modes 2, 5–9". Modes are omitted if the model has no domain."""
    domain = get_domain(model)
    if domain.has_numbered_modes and kind not in MODELESS_COLOURS:
        return f"{format_kind(kind)}, {describe_modes(modes).replace('-', '–')}"
    return f"Hopf, {'waves' if any(modes) else 'uniform'}" if domain.has_modes and kind == "hopf" else format_kind(kind)


def describe_stability(unstable_count: int | None) -> str:
    return "stability unknown" if unstable_count is None else "unstable" if unstable_count else "stable"


def sanitize_text(text: str, max_length: int = 80) -> str:
    """Return `text` as one line of at most `max_length` characters, escaping those that the current fonts lack."""
    families = (font_manager.FontProperties(family=[name]) for name in matplotlib.rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    line = " ".join("".join(character if character.isprintable() else " " for character in text).split())
    line = "".join(c if any(font.get_char_index(ord(c)) for font in fonts) else ascii(c)[1:-1] for c in line)
    return line if len(line) <= max_length else f"{line[: max_length - 1]}…"


def sanitize_without_math(text: str) -> str:
    """Sanitize `text` for use in a string that matplotlib parses for mathtext."""
    return sanitize_text(text).replace("$", "")


def format_model_title(model: Model) -> str:
    return sanitize_text(convert_latex(model.title) or model.name)


def format_symbol(name: str) -> str:
    """Return the name of a parameter or species as matplotlib text."""
    if has_latex(name) and len(name) < 40:
        return f"${format_latex_name(name)}$"
    return sanitize_text(name, 40).replace("$", r"\$")


def format_parameters(at: Mapping[str, float]) -> str:
    return ", ".join(f"{format_symbol(name)} = {value:.7g}" for name, value in at.items())


def format_point_heading(point: BifurcationPoint) -> str:
    return f"{sanitize_without_math(point.id)}: {format_kind(point.kind)} at {format_parameters(point.at)}"


def set_heading(figure: Figure, text: str, **text_properties: Any) -> None:
    figure.suptitle(text, fontsize=12, x=0.01, ha="left", **text_properties)


def shade_left_half_plane(ax: Axes) -> None:
    """Call this after the roots are drawn, since it fixes the x limits."""
    ax.axvline(0, color="0.3", linewidth=0.8, zorder=1)
    ax.margins(0.1)
    left, right = ax.get_xlim()
    ax.axvspan(left, 0, facecolor=STABLE_FILL, linewidth=0, zorder=0.5)
    ax.set_xlim(left, right)


def label_axes(ax: Axes, x_label: str, y_label: str, fontsize: float = 13) -> None:
    ax.set_xlabel(x_label, fontsize=fontsize)
    ax.set_ylabel(y_label, fontsize=fontsize)


def create_axes() -> Axes:
    """Create axes without pyplot, so that no display is needed."""
    return Figure(figsize=(8.6, 5.4), layout="constrained").add_subplot()


def add_legend(ax: Axes, handles: dict[str, Any]) -> None:
    """Add the legend beside the axes if the figure has a layout engine, otherwise inside them."""
    if handles:
        placement: dict[str, Any] = {"loc": "upper right", "framealpha": 0.9}
        if ax.figure.figure.get_layout_engine():
            placement = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False, "borderaxespad": 0}
        ax.legend(handles.values(), handles, fontsize=8 if len(handles) > 18 else 9, handlelength=2.4, **placement)


def mark_incomplete(ax: Axes, warnings: Sequence[str]) -> None:
    """If there are warnings, add a notice inside the axes, where cropping cannot remove it."""
    if warnings:
        text = f"INCOMPLETE: {len(warnings)} warning{'s' * (len(warnings) > 1)}"
        notice = ax.text(0.02, 0.97, text, transform=ax.transAxes, va="top", color=WARNING_COLOUR, weight="bold")
        notice.set(bbox={"facecolor": "white", "edgecolor": WARNING_COLOUR}, zorder=9)


@contextmanager
def use_figure_settings() -> Iterator[None]:
    """Apply the user's matplotlib settings, except those that would fail. Create and save figures in this context."""
    settings: Any = {
        # Journals refuse the Type 3 fonts that matplotlib embeds by default.
        "pdf.fonttype": 42,
        # Text is measured in this format, whatever is saved. With pgf, that would need LaTeX.
        "savefig.format": "png",
        "text.usetex": matplotlib.rcParams["text.usetex"] and _has_tex(),
    }
    with matplotlib.rc_context(settings):
        yield


@functools.cache
def _has_tex() -> bool:
    try:
        TexManager().get_grey(r"modes 1–2, $\tau$", 10, 100)
    except (RuntimeError, OSError):
        logging.getLogger("hopfline").warning(
            "matplotlib's text.usetex is set, but LaTeX does not run here. The figure is drawn without it."
        )
        return False
    return True
