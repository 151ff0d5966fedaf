"""Draw nonuniform steady states and their eigenfunctions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from hopfline.plotting import style
from hopfline.results.point import BifurcationPoint
from hopfline.results.state import State
from hopfline.space.profile import Profile

_MAX_COLUMNS = 3
_PANEL_SIZE = (4.6, 3.7)


def plot_profile(profile: Profile) -> list[Axes]:
    return draw_profiles([create_figure(1, "").add_subplot()], profile, [])


def plot_steady_states(states: Mapping[str, State]) -> list[Axes]:
    """Draw one panel for each state, titled with its id."""
    column_count = min(len(states), _MAX_COLUMNS)
    figure, row_count = create_figure(column_count, ""), -(-len(states) // column_count)
    figure.set_figheight(_PANEL_SIZE[1] * row_count)
    panels: list[Axes] = [figure.add_subplot(row_count, column_count, index + 1) for index in range(len(states))]
    for ax, (name, state) in zip(panels, states.items(), strict=True):
        assert state.profile is not None
        stability = style.describe_stability(state.unstable)
        _draw_profile(ax, state.profile, f"Steady state {style.sanitize_without_math(name)}: {stability}")
    return panels


def plot_point_profiles(point: BifurcationPoint) -> list[Axes]:
    """Draw the steady state at a bifurcation, and the eigenfunction of each critical root."""
    figure = create_figure(1 + len(point.form.eigenfunctions), style.format_point_heading(point))
    return draw_point_profiles(figure, point)


def draw_point_profiles(figure: Figure | SubFigure, point: BifurcationPoint) -> list[Axes]:
    assert point.profile is not None
    pairs = zip(point.form.eigenfunctions, point.omegas, strict=False)
    panels = list(np.ravel(figure.subplots(1, 1 + len(point.form.eigenfunctions))))
    return draw_profiles(panels, point.profile, [(eigenfunction, 1j * omega) for eigenfunction, omega in pairs])


def create_figure(panel_count: int, heading: str, **text_properties: Any) -> Figure:
    figure = Figure(figsize=(_PANEL_SIZE[0] * panel_count + 1, _PANEL_SIZE[1]), layout="constrained")
    style.set_heading(figure, heading, **text_properties)
    return figure


def draw_profiles(
    panels: list[Axes], profile: Profile, eigenfunctions: Sequence[tuple[Profile, complex]]
) -> list[Axes]:
    """Draw the state and then each eigenfunction, with its root, on the first of `panels`."""
    _draw_profile(panels[0], profile, "Steady state")
    for ax, (eigenfunction, root) in zip(panels[1:], eigenfunctions, strict=False):
        _draw_profile(ax, eigenfunction, f"Eigenfunction of $\\lambda$ = {_format_root(root)}")
    return panels


def _format_root(root: complex) -> str:
    parts = [f"{part:.5g}{unit}" for part, unit in ((root.real, ""), (root.imag, "i")) if part]
    return " + ".join(parts).replace("-", "−") or "0"


def _draw_profile(ax: Axes, profile: Profile, title: str) -> None:
    x = np.linspace(0, profile.length, 401)
    values = profile.evaluate(x)[: min(profile.visible, len(style.COLOURS))]
    is_complex, handles = np.abs(values.imag).max() > 1e-9 * np.abs(values).max(), {}
    for name, row, colour in zip(profile.species, values, style.COLOURS, strict=False):
        label = style.format_symbol(name)
        (handles[f"Re {label}" if is_complex else label],) = ax.plot(x, row.real, color=colour, linewidth=1.8)
        if is_complex:
            (handles[f"Im {label}"],) = ax.plot(x, row.imag, color=colour, linewidth=1.3, linestyle="dashed")
    ax.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    ax.set_xlim(x[0], x[-1])
    ax.set_xlabel("$x$", fontsize=13)
    ax.set_title(title, fontsize=11)
    ax.legend(handles.values(), handles, fontsize=9, frameon=False)
