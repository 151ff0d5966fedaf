"""Draw one pattern or orbit, with its roots or multipliers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from hopfline.model.model import Model
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.plotting import style
from hopfline.plotting.run import draw_space_time
from hopfline.plotting.snapshots import draw_plane
from hopfline.results.formatting import describe_kind
from hopfline.results.state import State
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode, ModePair

_MAX_SPECIES = 3
_PERIOD_COUNT = 2
_TIME_SAMPLE_COUNT = 600
_SPACE_SAMPLE_COUNT = 401
# Larger multipliers are clipped to this modulus, so that the unit circle stays readable.
_MAX_MULTIPLIER_MODULUS = 2.5
# Roots further left, which diffusion dominates, would compress the relevant ones against the axis.
_MAX_STABLE_ROOTS = 12
_BLOCK_MARKERS = "osD^vp"


def plot_state(model: Model, state: State, name: str) -> list[Axes]:
    """Draw the first three species, the phase portrait of a uniform orbit, and the spectrum, on a new figure."""
    domain = get_domain(model.with_parameters(state.at))
    species = model.species[: min(model.visible_count, _MAX_SPECIES)]
    is_uniform = state.basis.size == 1
    panel_count = 3 if is_uniform else len(species) + 1
    figure = Figure(figsize=(4.1 * panel_count, 3.9), layout="constrained")
    grid = figure.add_gridspec(1, panel_count, wspace=0.06)
    if is_uniform:
        series = np.ravel(grid[0].subgridspec(len(species), 1).subplots(sharex=True))  # type: ignore[arg-type]
        panels = [*series, figure.add_subplot(grid[1])]
        _draw_uniform_orbit(panels[:-1], panels[-1], model, state, species)
    else:
        panels = [figure.add_subplot(grid[column]) for column in range(len(species))]
        x = domain.build_uniform_grid(_SPACE_SAMPLE_COUNT)
        phases = np.linspace(0, _PERIOD_COUNT, _TIME_SAMPLE_COUNT if state.period else 1)
        values = state.evaluate(phases, x)
        for column, (ax, label) in enumerate(zip(panels, species, strict=True)):
            if np.iscomplexobj(x):
                draw_plane(ax, values[0, column].reshape(_SPACE_SAMPLE_COUNT, -1), x[-1].real, x[-1].imag)
            elif state.period:
                draw_space_time(ax, label, phases * state.period, x, values[:, column])
                _label_axes(ax, "t", "x")
            else:
                ax.plot(x, values[0, column], color=style.COLOURS[column], linewidth=1.8)
                ax.set_xlim(x[0], x[-1])
                _label_axes(ax, "x", label)
            if ax.images:
                ax.set_title(style.format_symbol(label), fontsize=13, parse_math=True)
    spectrum_axes = figure.add_subplot(grid[-1])
    (_draw_multipliers if state.period else _draw_roots)(spectrum_axes, state, domain.has_modes)
    kind = describe_kind(state.kind, state.mode, domain.has_modes, state.cell)
    heading = f"{style.sanitize_without_math(name)}: {kind} at {style.format_parameters(state.at)}"
    style.set_heading(figure, heading + (f", period {state.period:.6g}" if state.period else ""))
    return [*panels, spectrum_axes]


def _label_axes(ax: Axes, x_name: str, y_name: str) -> None:
    style.label_axes(ax, style.format_symbol(x_name), style.format_symbol(y_name))


def _draw_uniform_orbit(
    series: list[Axes], portrait: Axes, model: Model, state: State, species: tuple[str, ...]
) -> None:
    period = state.period or 1.0
    # Include the mesh, which resolves the fast parts of the orbit that uniform samples would miss.
    period_phases = np.union1d(np.linspace(0, 1, _TIME_SAMPLE_COUNT), state.mesh.phases if state.mesh else [])
    phases = np.concatenate([period_phases + cycle for cycle in range(_PERIOD_COUNT)])
    values = _evaluate_uniform_orbit(state, phases)
    for column, (ax, label) in enumerate(zip(series, species, strict=True)):
        ax.plot(phases * period, values[:, column], color=style.COLOURS[column])
        ax.set_xlim(0, _PERIOD_COUNT * period)
        _label_axes(ax, "t", label)
        ax.label_outer()
    if len(species) > 1:
        x_values, y_values = values[: len(period_phases), :2].T
        _label_axes(portrait, *species[:2])
    else:
        lag = model.with_parameters(state.at).compute_max_delay() or period / 4
        x_values = values[: len(period_phases), 0]
        y_values = _evaluate_uniform_orbit(state, period_phases - lag / period)[:, 0]
        symbol = style.format_symbol(species[0])
        style.label_axes(portrait, f"{symbol}$(t)$", f"{symbol}$(t - {{{lag:.4g}}})$")
    portrait.locator_params(nbins=5)
    portrait.plot(x_values, y_values, color="0.2", linewidth=1.4)


def _evaluate_uniform_orbit(state: State, phases: Floats) -> Floats:
    return state.evaluate(phases, np.zeros(1))[:, :, 0]


def _draw_multipliers(ax: Axes, state: State, has_modes: bool) -> None:
    multipliers = np.concatenate([np.zeros(1), *state.block_spectra.values()])
    moduli = np.abs(multipliers)
    limit = 1.18 * np.clip(moduli.max(), 1, _MAX_MULTIPLIER_MODULUS)
    ax.add_patch(Circle((0, 0), 1, facecolor=style.STABLE_FILL, edgecolor="0.3", linewidth=0.8, zorder=0.5))
    handles: dict[str, Any] = {"trivial": ax.plot(1, 0, "+", color="black", ms=10, zorder=2)[0]}
    inside = {mode: block[np.abs(block) <= _MAX_MULTIPLIER_MODULUS] for mode, block in state.block_spectra.items()}
    handles |= _draw_blocks(ax, inside, state, has_modes)
    for angle in np.angle(multipliers[moduli > _MAX_MULTIPLIER_MODULUS]):
        position, arrow = _MAX_MULTIPLIER_MODULUS * np.exp(1j * angle), (3, 0, np.degrees(angle) - 90)
        (marker,) = ax.plot(position.real, position.imag, marker=arrow, ls="none", color=style.WARNING_COLOUR, ms=8)
        handles[f"further out,\nup to {moduli.max():.3g}"] = marker
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    _label_spectrum(ax, "Floquet multipliers", state, handles)


def _draw_roots(ax: Axes, state: State, has_modes: bool) -> None:
    reals = np.sort(np.concatenate([np.empty(0), *state.block_spectra.values()]).real)[::-1]
    min_real_part = reals[: _MAX_STABLE_ROOTS + (state.unstable or 0)].min(initial=0)
    visible_roots = {mode: block[block.real >= min_real_part] for mode, block in state.block_spectra.items()}
    handles = _draw_blocks(ax, visible_roots, state, has_modes)
    style.shade_left_half_plane(ax)
    _label_spectrum(ax, "Rightmost roots", state, handles)


def _draw_blocks(ax: Axes, blocks: dict[Mode, Complexes], state: State, has_modes: bool) -> dict[str, Any]:
    """Draw the spectrum with a distinct marker for each of the leading blocks."""
    handles = {}
    nonempty_blocks = [item for item in blocks.items() if len(item[1])]
    if len(nonempty_blocks) > len(_BLOCK_MARKERS):
        nonempty_blocks.sort(key=lambda item: -(np.abs(item[1]) if state.period else item[1].real).max())
    for row, (mode, block) in enumerate(nonempty_blocks):
        is_named = row < len(_BLOCK_MARKERS)
        marker, colour = (_BLOCK_MARKERS[row], style.COLOURS[row]) if is_named else (".", style.GREY)
        (markers,) = ax.plot(
            block.real, block.imag, marker, color=colour, mec="white", mew=0.5, zorder=3 + is_named, gid="spectrum"
        )
        if has_modes and len(blocks) > 1:
            handles[_describe_block(mode, state) if is_named else "other modes"] = markers
    return handles


def _describe_block(lowest_mode: Mode, state: State) -> str:
    """Name the modes of a block. A state of multiples of mode `cell` couples modes that differ by such multiples."""
    cell = state.cell
    if not cell:
        has_wavenumber = lowest_mode and state.wavenumber
        return f"wavenumber {state.wavenumber:.3g}" if has_wavenumber else f"mode {lowest_mode or state.mode}"
    if isinstance(cell, ModePair):
        return f"modes {lowest_mode or ModePair((0, 0))}, …"
    coupled = sorted({abs(lowest_mode + multiple * cell) for multiple in range(-2, 3)})
    if lowest_mode < 0:
        return f"sines {', '.join(map(str, [mode for mode in coupled if mode][:2]))}, …"
    return f"modes {', '.join(map(str, coupled[:3]))}, …"


def _label_spectrum(ax: Axes, title: str, state: State, handles: dict[str, Any]) -> None:
    style.label_axes(ax, "Re", "Im", fontsize=12)
    stability = "stability unknown" if state.unstable is None else f"{state.unstable or 'none'} unstable"
    ax.set_title(f"{title}: {stability}", fontsize=11)
    ax.locator_params(nbins=5)
    style.add_legend(ax, handles)
