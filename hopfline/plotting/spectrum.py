"""Draw the result of `roots`: the dispersion relation, or a steady profile with its leading eigenfunction."""

import numpy as np
from matplotlib.axes import Axes

from hopfline.plotting import style
from hopfline.plotting.profile import create_figure, draw_profiles
from hopfline.space.domain import get_domain
from hopfline.spectra.dispersion import build_leading_root_function
from hopfline.steady_states.roots import Spectrum

_MAX_LABELLED_MODES = 16
_SAMPLE_COUNT = 161


def plot_spectrum(spectrum: Spectrum) -> list[Axes]:
    is_dispersive = spectrum.profile is None and get_domain(spectrum.model).is_spatial
    panel_count = 1 + is_dispersive + (spectrum.profile is not None) + (spectrum.eigenfunction is not None)
    figure = create_figure(panel_count, style.format_model_title(spectrum.model), **style.PLAIN_TEXT)
    panels = list(figure.subplots(1, panel_count, squeeze=False)[0])
    if spectrum.profile is not None:
        pairs = [] if spectrum.eigenfunction is None else [(spectrum.eigenfunction, spectrum.modes[0].roots[0])]
        draw_profiles(panels, spectrum.profile, pairs)
    if is_dispersive:
        _draw_dispersion(panels, spectrum)
    else:
        _draw_roots(panels[-1], spectrum)
    style.mark_incomplete(panels[0], spectrum.warnings)
    return panels


def _draw_roots(ax: Axes, spectrum: Spectrum) -> None:
    roots = np.array(spectrum.modes[0].roots, dtype=complex)
    roots = np.append(roots, roots[roots.imag != 0].conj())
    ax.plot(roots.real, roots.imag, "o", color=style.BLUE)
    style.shade_left_half_plane(ax)
    ax.set(xlabel=r"Re $\lambda$", ylabel=r"Im $\lambda$")
    ax.set_title("Rightmost roots", fontsize=11)


def _draw_dispersion(panels: list[Axes], spectrum: Spectrum) -> None:
    """Draw the rightmost root against the wavenumber, with markers at the wavenumbers of the domain's modes."""
    grid = spectrum.modes[-1].wavenumber * np.maximum(np.linspace(0, 1, _SAMPLE_COUNT), 0.1 / _SAMPLE_COUNT)
    leading = np.array(list(map(build_leading_root_function(spectrum.model, spectrum.state), grid)))
    mode_roots = [(entry.wavenumber, entry.roots[0], entry.mode) for entry in spectrum.modes if entry.roots]
    wavenumbers, roots = np.array([k for k, _, _ in mode_roots]), np.array([root for _, root, _ in mode_roots])
    for ax, part, title in zip(panels, (np.real, np.imag), ("Growth rate", "Frequency"), strict=True):
        # The frequency is discontinuous where another root becomes the rightmost.
        line_style = {"linewidth": 1.6} if part is np.real else {"linestyle": "none", "marker": ".", "ms": 2.5}
        ax.plot(grid, part(leading), color=style.BLUE, **line_style)
        ax.plot(wavenumbers, part(roots), "o", color=style.VERMILION, mec="white", clip_on=False, zorder=4)
        ax.set_xlim(0, grid[-1])
        style.label_axes(ax, "wavenumber $k$", r"Re $\lambda$" if part is np.real else r"Im $\lambda$", fontsize=12)
        ax.set_title(f"{title} of the rightmost root", fontsize=11)
    growth, frequency = panels
    if not all(entry.conjugate_pairs for entry in spectrum.modes):
        frequency.set_ylabel(r"Im $\lambda$ in $e^{ikx + \lambda t}$", fontsize=12)
        frequency.axhline(0, color="0.3", linewidth=0.8, zorder=1)
    growth.axhline(0, color="0.3", linewidth=0.8, zorder=1)
    low, high = growth.get_ylim()
    growth.axhspan(low, 0, facecolor=style.STABLE_FILL, linewidth=0, zorder=0.5)
    growth.set_ylim(low, high)
    if len(mode_roots) <= _MAX_LABELLED_MODES and get_domain(spectrum.model).has_numbered_modes:
        for wavenumber, root, mode in mode_roots:
            growth.annotate(f"{mode}", (wavenumber, root.real), (4, 5), textcoords="offset points", fontsize=8)
