"""Draw a run: space-time plots, time series, a phase portrait and mode amplitudes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hopfline.numerics.arrays import Floats
from hopfline.plotting.snapshots import SNAPSHOT_FRACTIONS, draw_snapshots
from hopfline.plotting.style import COLOURS, PLAIN_TEXT, VERMILION, format_model_title, sanitize_text
from hopfline.runtime.errors import InputError
from hopfline.simulation.run import Run, format_regime
from hopfline.simulation.status import RunStatus
from hopfline.space.domain import get_domain

_MAX_SPECIES = 3
_MAX_MODES = 6
_FINAL_CYCLE_COUNT = 5
_MAX_IMAGE_COLUMNS = 2000
# If the stored history covers the whole run, the final interval starts at this fraction of it.
_FINAL_INTERVAL_START = 0.75
# A species smaller than the largest by this factor is rescaled, or its curve would look flat.
_RESCALE_RATIO = 20


def plot_run(run: Run, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw on `axes`, or on a new figure, and return the axes.

    With a domain they are: one space-time plot for each of the first three species, then the time series, the phase
    portrait or the steady pattern, and the mode amplitudes. In two dimensions three snapshots replace the space-time
    plots. Without a domain: the time series, its final interval and the phase portrait.
    """
    image_count = min(len(run.species), _MAX_SPECIES) if get_domain(run.model).is_spatial else 0
    image_count = image_count if run.y is None else len(SNAPSHOT_FRACTIONS)
    panels = _create_axes(run, image_count) if axes is None else list(np.ravel(np.asarray(axes, dtype=object)))
    if len(panels) != image_count + 3:
        raise InputError(f"This run is drawn on {image_count + 3} axes, not {len(panels)}. Give that many, or none.")
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
    times, states = _sample_final_interval(run)
    final_values = states @ run.end.basis.evaluate_functions(np.zeros(1))[:, 0]
    all_values = run.coefficients @ run.basis.evaluate_functions(np.zeros(1))[:, 0]
    # Undersampled output would alias the oscillation to a slower one.
    is_undersampled = _is_undersampled(run)
    if image_count:
        source = (times, states, run.end.basis) if is_undersampled else (run.times, run.coefficients, run.basis)
        sample_times, coefficients, basis = source
        if run.y is None:
            for index, name in enumerate(run.species[:image_count]):
                values = coefficients[:, index] @ basis.evaluate_functions(run.x)
                draw_space_time(panels[index], name, sample_times, run.x, values)
        else:
            draw_snapshots(panels[:-3], run)
        _draw_time_series(panels[-3], run, sample_times, final_values if is_undersampled else all_values)
        if run.regime == "pattern" and run.y is None:
            x = run.basis.build_uniform_grid(4, 400)
            _draw_time_series(panels[-2], run, x, run.basis.evaluate(run.coefficients[-1], x).T)
            panels[-2].set(xlabel="x", title=f"The pattern at t = {run.times[-1]:.5g}")
        else:
            _draw_phase_portrait(panels[-2], run, times, final_values)
        _draw_mode_amplitudes(panels[-1], run)
    else:
        if is_undersampled:
            _draw_envelope(panels[0], run)
        else:
            _draw_time_series(panels[0], run, run.times, all_values)
        start = min(times[0] + _FINAL_INTERVAL_START * run.time, times[-2]) if times[0] <= 0 else times[0]
        is_final = times >= start
        _draw_time_series(panels[1], run, times[is_final], final_values[is_final])
        panels[1].set_title("The end of the run")
        _draw_phase_portrait(panels[2], run, times, final_values)
    return panels


def _create_axes(run: Run, image_count: int) -> list[Axes]:
    figure = Figure(figsize=(13, 7.5 if image_count else 4), layout="constrained")
    grid = figure.add_gridspec(2 if image_count else 1, 1)
    image_axes = [figure.add_subplot(cell) for cell in grid[0].subgridspec(1, image_count)] if image_count else []  # type: ignore[attr-defined]
    outcome = format_regime(run) if run.status == RunStatus.FINISHED else run.status.value
    figure.suptitle(f"{format_model_title(run.model)}: {outcome}", **PLAIN_TEXT)
    return image_axes + [figure.add_subplot(cell) for cell in grid[-1].subgridspec(1, 3)]  # type: ignore[attr-defined]


def _is_undersampled(run: Run) -> bool:
    """Return whether the solution often leaves the range between consecutive samples by a significant amount."""
    if len(run.times) < 10:
        return len(run.times) < 2
    sampled = run.basis.compute_cosine_amplitudes(run.coefficients, run.envelope.shape[-1])
    excess = np.ptp(run.envelope, axis=0)[1:] - np.abs(np.diff(sampled, axis=0))
    amplitude = np.ptp(run.envelope, axis=(0, 1)).max(axis=1, keepdims=True)
    missed_fraction = (excess > 0.1 * amplitude + 1e-9 * np.abs(sampled).max()).any(axis=(1, 2)).mean()
    return bool(missed_fraction > 0.02 or (run.period or np.inf) < 8 * run.times[1])


def _sample_final_interval(run: Run) -> tuple[Floats, Floats]:
    """Return dense samples of the last few cycles."""
    history = run.end.slice_from(max(0.0, run.time - _FINAL_CYCLE_COUNT * (run.period or np.inf)))
    times = np.linspace(max(history.times[0], min(0.0, history.times[-2])), run.time, 1500)
    return times, history.evaluate(times)


def draw_space_time(axes: Axes, name: str, times: Floats, x: Floats, values: Floats) -> None:
    extent = (times[0], times[-1], x[0], x[-1])
    pixels = values[:: 1 + len(values) // (2 * _MAX_IMAGE_COLUMNS)].T
    image = axes.imshow(pixels, origin="lower", aspect="auto", extent=extent, interpolation="bilinear")
    axes.figure.colorbar(image, ax=axes, pad=0.02)
    axes.set(xlabel="t", ylabel="x")
    axes.set_title(sanitize_text(name), **PLAIN_TEXT)
    axes.locator_params(axis="x", nbins=5)


def _draw_time_series(axes: Axes, run: Run, times: Floats, values: Floats) -> None:
    values = values[:, : len(run.species)]
    magnitudes = np.abs(values).max(axis=0)
    is_small = (magnitudes > 0) & (magnitudes < magnitudes.max() / _RESCALE_RATIO)
    powers = np.floor(np.log10(np.divide(magnitudes.max(), magnitudes, where=is_small, out=np.ones(len(magnitudes)))))
    factors = 10 ** np.where(np.isfinite(powers), powers, 0)
    lines = axes.plot(times, values * factors, linewidth=1)
    axes.set(xlabel="t", title="At x = 0" if get_domain(run.model).is_spatial else "")
    names = [name if factor == 1 else f"{factor:g} × {name}" for name, factor in zip(run.species, factors, strict=True)]
    _add_legend(axes, lines, names)


def _draw_envelope(axes: Axes, run: Run) -> None:
    low, high = run.envelope[..., 0]
    bands = [axes.fill_between(run.times, low[:, i], high[:, i], alpha=0.6) for i in range(len(run.species))]
    axes.set(xlabel="t", title="Range of the oscillation")
    _add_legend(axes, bands, run.species)


def _draw_phase_portrait(axes: Axes, run: Run, times: Floats, values: Floats) -> None:
    x, y, labels = values[:, 0], values[:, min(1, len(run.species) - 1)], list(run.species[:2])
    if len(labels) == 1:
        delay = run.model.compute_max_delay()
        lag = min(delay or np.inf, (times[-1] - times[0]) / 4, (run.period or np.inf) / (1 if delay else 4))
        x, y = x[times >= times[0] + lag], np.interp(times[times >= times[0] + lag] - lag, times, x)
        labels.append(f"{labels[0]}(t − {lag:.4g})")
    axes.plot(x, y, linewidth=0.8, color="0.25")
    axes.plot(x[-1:], y[-1:], "o", color=VERMILION)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(sanitize_text(labels[0]), **PLAIN_TEXT)
    axes.set_ylabel(sanitize_text(labels[1]), **PLAIN_TEXT)
    axes.set_title(f"Phase portrait{' at x = 0' if get_domain(run.model).is_spatial else ''}, from t = {times[0]:.5g}")


def _draw_mode_amplitudes(axes: Axes, run: Run) -> None:
    low, high = run.envelope[:, :, 0]
    amplitudes = np.abs(run.modes(run.species[0]))
    amplitudes[:, : low.shape[1]] = np.maximum(-low, high)
    window = int(np.ceil((run.period or 0) / run.times[1])) + 1 if len(run.times) > 1 else 1
    window = min(max(window, 2, len(amplitudes) // 100), len(amplitudes))
    sliding = np.lib.stride_tricks.sliding_window_view
    amplitudes = sliding(amplitudes, window, axis=0).max(axis=-1)
    amplitudes[:, 0] = (sliding(high[:, 0], window).max(axis=-1) - sliding(low[:, 0], window).min(axis=-1)) / 2
    floor = 1e-14 * np.abs(run.envelope).max() or 1e-300
    # On a periodic domain a mode has several basis functions. Draw the one with the largest amplitude.
    peaks = amplitudes[len(amplitudes) // 2 :].max(axis=0)
    strongest = {str(run.basis.get_mode_label(mode)): mode for mode in np.argsort(peaks)}
    modes = sorted(sorted(strongest.values(), key=lambda mode: -peaks[mode])[:_MAX_MODES])
    lines = axes.semilogy(run.times[window - 1 :], np.maximum(amplitudes[:, modes], floor), linewidth=1.2)
    axes.set_xlabel("t")
    axes.set_title(f"Mode amplitudes of {sanitize_text(run.species[0])}", **PLAIN_TEXT)
    _add_legend(axes, lines, [f"mode {run.basis.get_mode_label(mode)}" if mode else "mode 0 (swing)" for mode in modes])


def _add_legend(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    # Set the names afterwards, because matplotlib may hide a label that starts with an underscore.
    legend = axes.legend(handles, ["-"] * len(names), loc="lower right", fontsize="small", ncols=1 + len(names) // 6)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=sanitize_text(name), **PLAIN_TEXT)
    axes.locator_params(axis="x", nbins=5)
