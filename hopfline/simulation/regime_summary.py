"""Measure the ranges and the modes of a run's regime."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hopfline.model.scales import convert_max_magnitude
from hopfline.numerics.arrays import Floats
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.regime import MAX_SAMPLED_VALUES, Regime
from hopfline.space.labels import Mode

# Modes listed in `mean` and `oscillation`, unless the dominant one is higher.
_MIN_LISTED_MODES = 64
# The minimum number of times sampled in a window.
_MIN_SAMPLE_COUNT = 200
# From this tolerance on, that number of times, and half as many positions, find the extremes accurately enough.
_MIN_COARSE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class RegimeSummary:
    """The regime and its measurements, over the times in `window`.

    `mode` is the cosine that oscillates most, or the largest in a steady pattern. `mean` and `oscillation` give, by
    species and mode, the middle and half the range of each cosine's amplitude. `reason` explains `unsettled`.
    """

    regime: str
    mode: Mode
    period: float | None
    reason: str
    window: list[float]
    range: dict[str, list[float]]
    range_at_x0: dict[str, list[float]]
    mean: dict[str, list[float]]
    oscillation: dict[str, list[float]]
    # On a ring, "travelling" or "standing" for a periodic wave that is one of them.
    wave: str | None = None
    # In two dimensions, the pattern type of the first species at the end, unless it is uniform.
    texture: str | None = None


def summarise_regime(
    history: DenseOutput, regime: Regime, names: Sequence[str], species_scales: Floats, tolerance: float
) -> RegimeSummary:
    """Measure the species `names`, which are the first in `history`, from the start of `regime` on."""
    basis, start, end = history.basis, regime.start, float(history.times[-1])
    history, is_coarse = history.slice_from(start), tolerance >= _MIN_COARSE_TOLERANCE
    max_count = (_MIN_SAMPLE_COUNT if is_coarse else 2000) + 4 * len(history.times)
    count = max(min(MAX_SAMPLED_VALUES // (8 * len(names) * basis.size), max_count), _MIN_SAMPLE_COUNT)
    states = history.evaluate(history.sample_times(start, end, count if end > start else 1))[:, : len(names)]
    positions = basis.build_uniform_grid(2 if is_coarse else 4, 64) if basis.size > 1 else np.zeros(1)
    subsample = states[:: 1 + len(states) * len(positions) // (4 * MAX_SAMPLED_VALUES)]
    values = basis.evaluate(subsample.swapaxes(0, 1).reshape(-1, basis.size), positions)
    profiles = values.reshape(len(names), len(subsample), -1)
    extremes = np.array([[u.min(), u.max(), u[:, 0].min(), u[:, 0].max()] for u in profiles])
    cosines = basis.compute_cosine_amplitudes(states, basis.size)
    low, high = cosines.min(axis=0), cosines.max(axis=0)
    mean, oscillation = (high + low) / 2, (high - low) / 2
    sizes = np.maximum(np.abs(extremes).max(axis=1), 1e-290)[:, None]
    is_present = sizes > 1e-9 * convert_max_magnitude(sizes[:, 0], species_scales)[:, None]
    variation, deviation = (is_present * np.abs([oscillation, mean]) / sizes).sum(axis=1)
    deviation[0] = 0
    is_stationary = regime.name == "pattern" or (regime.name == "unsettled" and deviation.max() > 5 * variation.max())
    mode = int((deviation if is_stationary else variation).argmax())
    listed_count = max(_MIN_LISTED_MODES, int(variation.argmax()) + 1, mode + 1)
    return RegimeSummary(
        regime=regime.name,
        mode=0 if regime.name == "equilibrium" else mode,
        period=regime.period,
        reason=regime.reason,
        window=[start, end],
        range=dict(zip(names, extremes[:, :2].tolist(), strict=True)),
        range_at_x0=dict(zip(names, extremes[:, 2:].tolist(), strict=True)),
        mean=dict(zip(names, mean[:, :listed_count].tolist(), strict=True)),
        oscillation=dict(zip(names, oscillation[:, :listed_count].tolist(), strict=True)),
    )
