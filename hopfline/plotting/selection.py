"""Draw pattern selection at a repeated root: the amplitude and stability of each competing state."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hopfline.normal_forms.coefficients import get_reference_species
from hopfline.normal_forms.equations import format_equations
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.selection import (
    MAX_RELATIVE_AMPLITUDE,
    compute_hexagon_ranges,
    compute_relative_amplitude,
    describe_range_validity,
    find_crossing_speed,
    get_wave_amplitude_factor,
    list_competing_states,
)
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.results.point import BifurcationPoint

_SAMPLE_COUNT = 2001
# Branches are drawn up to this amplitude if the normal form gives no scale.
_DEFAULT_MAX_AMPLITUDE = 0.3

# The name, and along the branch the growth rate, the amplitude and the stability.
_AmplitudeBranch = tuple[str, Floats, Floats, Floats]


def plot_selection(point: BifurcationPoint) -> list[Axes]:
    form, figure = point.form, Figure(figsize=(12, 4.8), layout="constrained")
    ax, text_axes = figure.subplots(1, 2)
    name, slope = find_crossing_speed(form)
    branches, max_rate = (_compute_hexagonal_branches if form.is_hexagonal else _compute_two_wave_branches)(form)
    rates, handles = np.linspace(-max_rate, max_rate, _SAMPLE_COUNT), {}
    for (label, branch_rates, amplitudes, is_stable), colour in zip(
        [("equilibrium", rates, 0 * rates, rates < 0), *branches], ("black", *style.COLOURS), strict=False
    ):
        is_stable = (is_stable > 0) & (not form.unstable)
        x = branch_rates / slope
        (handles[label],) = ax.plot(np.where(is_stable, x, np.nan), amplitudes, color=colour, linewidth=2.2)
        ax.plot(np.where(is_stable, np.nan, x), amplitudes, color=colour, linewidth=1.1, linestyle="dashed")
    (handles["unstable"],) = ax.plot([], [], color=style.GREY, linewidth=1.1, linestyle="dashed")
    rates = np.concatenate([branch[1] for branch in branches])
    visible_amplitudes = np.concatenate([branch[2] for branch in branches])[np.abs(rates) <= max_rate]
    ax.set_xlim(sorted(np.array([max(-max_rate, min(1.5 * rates.min(), -max_rate / 4)), max_rate]) / slope))
    margin = 0.03 * np.ptp(visible_amplitudes)
    ax.set_ylim(1.1 * visible_amplitudes.min() - margin, 1.1 * visible_amplitudes.max() + margin)
    species = style.format_symbol(get_reference_species(form, 0))
    style.label_axes(ax, f"Δ{style.format_symbol(name)}", f"amplitude of {species}")
    handles |= _shade_large_amplitudes(ax, point)
    ax.legend(handles.values(), handles, edgecolor="none", framealpha=0.9, fontsize=9)
    paragraphs = [f"{form.summary[0].upper()}{form.summary[1:]}.", *describe_range_validity(form, point.equilibrium)]
    paragraphs += format_equations(form, point.at)
    text = "\n\n".join(textwrap.fill(paragraph, 64) for paragraph in paragraphs)
    text_axes.text(0, 1, text, va="top", **style.PLAIN_TEXT)
    text_axes.set_axis_off()
    style.set_heading(figure, style.format_point_heading(point))
    return [ax, text_axes]


def _shade_large_amplitudes(ax: Axes, point: BifurcationPoint) -> dict[str, Any]:
    (relative_amplitude, species), handles = compute_relative_amplitude(point.form, point.equilibrium), {}
    symbol = style.format_symbol(species)
    label = f"not to be trusted: {symbol} departs from its\nequilibrium by over {MAX_RELATIVE_AMPLITUDE:.0%}"
    ax.set_autoscale_on(False)
    for edge in ax.get_ylim():
        if abs(edge) * relative_amplitude > MAX_RELATIVE_AMPLITUDE:
            start = np.sign(edge) * MAX_RELATIVE_AMPLITUDE / relative_amplitude
            handles[label] = ax.axhspan(start, edge, facecolor="0.88", alpha=0.7, lw=0, zorder=2.5, gid="untrusted")
    return handles


def _compute_two_wave_branches(form: NormalForm) -> tuple[list[_AmplitudeBranch], float]:
    states = list_competing_states(form)
    squares = [max(state.squares, key=abs) * get_wave_amplitude_factor(form, state) ** 2 for state in states]
    amplitudes = np.linspace(0, _DEFAULT_MAX_AMPLITUDE, _SAMPLE_COUNT)
    branches = [
        (state.name, amplitudes**2 / square, amplitudes, np.full(_SAMPLE_COUNT, state.is_stable))
        for state, square in zip(states, squares, strict=True)
    ]
    return branches, _DEFAULT_MAX_AMPLITUDE**2 / max(map(abs, squares))


def _compute_hexagonal_branches(form: NormalForm) -> tuple[list[_AmplitudeBranch], float]:
    """The amplitude is the deviation where all waves have a maximum, so it is negative for holes."""
    quadratic, (self_coupling, cross_coupling, _) = form.coefficients["quadratic"].real, -np.real(form.cubic[0])
    ranges = compute_hexagon_ranges(form)
    limits = [abs(end) for pair in ranges.values() for end in pair if 0 < abs(end) < np.inf]
    max_rate = 1.3 * max(limits, default=abs(self_coupling) * (_DEFAULT_MAX_AMPLITUDE / 2) ** 2)
    total_coupling = self_coupling + 2 * cross_coupling
    max_amplitude = 1.5 * np.sqrt(max_rate / min(abs(self_coupling), abs(total_coupling))) + abs(
        quadratic / total_coupling
    )
    z, branches = np.linspace(0, max_amplitude, _SAMPLE_COUNT), []
    for name, sign in (("stripes", 0), ("spots", 1), ("holes", -1)):
        rates = total_coupling * z**2 - sign * quadratic * z if sign else self_coupling * z**2
        low, high = ranges.get(name, ranges.get("hexagons", (0, 0)) if sign else (0, 0))
        branches.append((name, rates, (6 * sign or 2) * z, (low < rates) & (rates < high) & (np.gradient(rates) > 0)))
    return branches, max_rate
